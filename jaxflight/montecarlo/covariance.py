"""Linear covariance: the spread of the outputs from one Jacobian."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflight import native
from jaxflight.core import compiled
from jaxflight.core.errors import InputError
from jaxflight.core.numerics import is_double
from jaxflight.dynamics.status import Status
from jaxflight.montecarlo import printing
from jaxflight.montecarlo.design import PLACE, chosen_outputs
from jaxflight.montecarlo.ellipse import Ellipse, Map
from jaxflight.montecarlo.statistics import ranked, shares, varies
from jaxflight.montecarlo.track import Track, nominal_outputs
from jaxflight.scenario.dispersions import Dispersed, mixing, resolve
from jaxflight.scenario.distributions import Choice
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import Model


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinearCovariance:
    """The result of `linear_covariance`, in SI units and radians.

    Attributes:
        mean: By output, its value in the flight that has every input at its own mean.
        std: By output, its standard deviation.
        covariance: The covariance of the outputs, in the order of `mean`.
        jacobian: `jacobian[output][input]` is the derivative of an output by a dispersed input.
        drivers: `drivers[output][input]` is the fraction of the output's variance that the input explains, the largest
            first.
    """

    mean: dict[str, float]
    std: dict[str, float]
    covariance: Float[np.ndarray, "outputs outputs"]
    jacobian: dict[str, dict[str, Any]]
    drivers: dict[str, dict[str, float]]
    _footprint: tuple[Map, np.ndarray]
    _units: dict[str, str]

    def ellipse(self, probability: float = 0.99) -> Ellipse:
        """The ellipse that holds this `probability` of the places where the flight may end."""
        return Ellipse.around(*self._footprint, probability)

    def __repr__(self) -> str:
        rows = [["output", "unit", "mean", "std", "driven by"]]
        for name in printing.main_outputs(filter(self.drivers.get, self.mean), self.mean):
            figures = printing.figures(self._units[name], self.mean[name], self.std[name])
            rows.append([name, *figures, printing.leading(self.drivers[name])])
        return printing.joined(["Linear covariance", "", printing.table(rows), "", str(self.ellipse())])


def _moments(each: Dispersed) -> tuple[np.ndarray, Float[np.ndarray, "values size"]]:
    """The mean of an input's value, and the matrix that turns its scores into changes with the right covariance."""
    from scipy.special import ndtri

    if each.spec.kind == "integer" or each.name.endswith("atmosphere.profile"):
        raise InputError(
            f'dispersions."{each.name}" picks among alternatives, and so has no derivative. '
            "Use monte_carlo, or a random profile of atmosphere.density_scale."
        )
    if each.altitudes is not None:
        process, sigma = each.profile(np.eye(each.size))
        return each.nominal, (process * sigma).T
    if isinstance(each.distribution, Choice):
        count = np.size(np.asarray(each.distribution.values))
        scores, weights = ndtri((np.arange(count) + 0.5) / count), np.ones(count)
    else:
        scores = np.linspace(-9, 9, 181)  # The trapezoidal rule is exact to rounding on a smooth bell.
        weights = np.exp(-(scores**2) / 2)
    values = each.value(scores[:, None].repeat(each.size, axis=1))
    middle = values[len(values) // 2]
    mean = middle + np.average(values - middle, 0, weights)
    return mean, np.diag(np.sqrt(np.average((values - mean) ** 2, 0, weights)).ravel())


@native.kernel
def _along(model: Model, inputs: dict[str, Array], direction: dict[str, Array]) -> tuple[Array, Array, Status]:
    def flown(inputs: dict[str, Array]) -> tuple[Array, Status]:
        flight = model.fly(inputs)
        return jnp.hstack([flight.read(output) for _, output in model.outputs]), flight.first_failure()

    return jax.jvp(flown, (inputs,), (direction,), has_aux=True)


@compiled.jit
def _linearized(model: Model, inputs: dict[str, Array], directions: dict[str, Array]) -> tuple[Array, Array, Status]:
    values, slopes, status = jax.vmap(lambda each: _along(model, inputs, each))(directions)
    return values[0], slopes.T, status[0]


def linear_covariance(scenario: Scenario, outputs: Sequence[str] | None = None) -> LinearCovariance:
    """Find the spread of a scenario's outputs from one Jacobian, as if they were linear in its dispersions.

    It holds where the dispersions are small, and knows nothing of samples that would fail.

    Args:
        scenario: A scenario with `dispersions`.
        outputs: The dotted names of scalar outputs. Default: each final quantity and the main peaks.

    Returns:
        The mean, the standard deviation and the drivers of each output, in SI units and radians.

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> uncertain = ball.replace({"dispersions": {"initial.speed": jf.Normal(1.0)}})
        >>> linear = jf.linear_covariance(uncertain, ["final.downrange"])
        >>> print(f"{linear.mean['final.downrange']:.0f} ± {linear.std['final.downrange']:.0f} m")
        3488 ± 70 m
    """
    filled, columns = chosen_outputs(scenario, outputs)
    if outputs is None:
        columns = {
            name: column
            for name, column in columns.items()
            if column.role == "output" and not name.startswith("phases.")
        }
    outputs, units = list(columns), {name: column.unit for name, column in columns.items()}
    for name, column in columns.items():
        if column.role != "output" or column.shape:
            raise InputError(f"{name} is not a scalar quantity, so it has no standard deviation.")
    dispersed = resolve(scenario)
    means, factors = zip(*map(_moments, dispersed), strict=True)
    edges = np.cumsum([0, *map(len, factors)]).tolist()
    places = {each.name: slice(*edges[i : i + 2]) for i, each in enumerate(dispersed)}

    inputs, directions, identity = {}, {}, np.eye(edges[-1])
    for each, mean in zip(dispersed, means, strict=True):
        steps = identity[:, places[each.name]].reshape(edges[-1], *each.shape)
        inputs[each.key] = np.asarray(each.rows(np.asarray(mean)[None])[0])
        directions[each.key] = each.rows(steps) - each.rows(0 * steps)
    asked = (*outputs, "final.altitude", "final.position")
    model = Model.of(filled, asked, {key: each.shape for key, each in inputs.items()})
    values, slopes, status = _linearized(model, inputs, directions)
    if status != "ok":
        raise InputError(f"the flight at the mean of the dispersions fails, so it cannot be linearized: {status}.")
    values, slopes = np.asarray(values, float), np.asarray(slopes, float)

    weights = mixing(dispersed)
    loadings = np.block(  # They turn independent scores into changes of the inputs.
        [
            [
                factor * weight
                if (weight := weights.get(each.name, {each.name: 1.0}).get(other.name))
                else np.zeros((len(factor), other.size))
                for other in dispersed
            ]
            for each, factor in zip(dispersed, factors, strict=True)
        ]
    )
    # The position is smooth at a pole, where latitude and longitude are not.
    planet = float(scenario.planet.radius), float(scenario.planet.flattening)
    centre = Map.at([values[outputs.index(name)] for name in PLACE], planet)
    altitude, position, shifts = values[-4], values[-3:], slopes[-3:]
    moves = (centre.radii / (centre.radii + altitude))[:, None] * centre.axes[:2] @ shifts @ loadings

    values, slopes, of_inputs = values[:-4], slopes[:-4], loadings @ loadings.T
    if beside := nominal_outputs(scenario, outputs):
        track, downrange = Track.of(filled), dict(zip(outputs, values, strict=True)).get("final.downrange")
        # Ranges bend over a planet's radius, so a difference over a metre is their derivative.
        ranges = track.ranges(position + np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]), downrange)
        for name in beside:
            values = np.append(values, ranges[name][0])
            slopes = np.vstack([slopes, (ranges[name][1:4] - ranges[name][4:]) / 2 @ shifts])
        outputs, units = outputs + beside, units | dict.fromkeys(beside, "m")
    finite = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
    changes = np.where(finite[:, None], slopes, 0) @ loadings
    covariance = np.where(np.outer(finite, finite), changes @ changes.T, np.inf)
    stds = np.sqrt(np.diag(covariance))
    moving = varies(values, stds, list(units.values()), planet[0], is_double())
    return LinearCovariance(
        dict(zip(outputs, values.tolist(), strict=True)),
        dict(zip(outputs, stds.tolist(), strict=True)),
        covariance,
        {
            name: {each.name: row[places[each.name]].reshape(each.shape)[()] for each in dispersed}
            for name, row in zip(outputs, slopes, strict=True)
        },
        {
            name: ranked(shares(of_inputs, slopes[i], covariance[i, i], places)) if moving[i] else {}
            for i, name in enumerate(outputs)
        },
        (centre, moves @ moves.T),
        units,
    )
