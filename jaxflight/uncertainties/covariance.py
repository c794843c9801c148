"""Linear covariance: the spread of the outputs from one Jacobian.

The inputs change by L z about their means, where z are independent unit normals and L are the *loadings*. With the
Jacobian J of the outputs at those means, the outputs have the covariance (J L) (J L)ᵀ.

A *score* is one entry of z. The *footprint* is the mean and the covariance of the place where the flight ends. The
*nominal ranges* are measured from the undispersed start, and not from each flight's own.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflight import native
from jaxflight.core import compiled
from jaxflight.core.angles import written_unit
from jaxflight.core.errors import InputError, warn
from jaxflight.core.numerics import is_double
from jaxflight.core.tables import Measure, ResultTable, UnitPlace, plain_numbers
from jaxflight.core.text import as_text
from jaxflight.dynamics.status import Status
from jaxflight.scenario.chance import noisy_parts
from jaxflight.scenario.dispersions import NO_DISPERSIONS, Dispersed, mixing, resolve
from jaxflight.scenario.distributions import Choice
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import Model
from jaxflight.uncertainties.columns import FINAL_PLACE, choose_outputs
from jaxflight.uncertainties.ellipse import Ellipse, Footprint, Map
from jaxflight.uncertainties.highlights import STATISTIC_DIGITS, leading_drivers, main_outputs
from jaxflight.uncertainties.statistics import consecutive_slices, exceeds_rounding, largest_first, variance_shares
from jaxflight.uncertainties.track import NominalTrack, nominal_ranges_for

# The moments of an input are sums over these scores. The trapezoidal rule is exact to rounding on a smooth bell.
_QUADRATURE_SCORES = np.linspace(-9, 9, 181)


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
    jacobian: dict[str, dict[str, np.float64 | np.ndarray]]
    drivers: dict[str, dict[str, float]]
    _footprint: Footprint
    _units: dict[str, str]

    def ellipse(self, probability: float = 0.99) -> Ellipse:
        """Give the ellipse that holds this `probability` of the places where the flight may end."""
        return Ellipse.around(*self._footprint, probability)

    def to_dict(self) -> dict[str, object]:
        """Give the spreads, the ellipse and the drivers as plain data, in SI units and degrees."""
        statistics = {
            name: {
                "unit": written_unit(unit),
                "mean": plain_numbers(self.mean[name], unit),
                "std": plain_numbers(self.std[name], unit),
            }
            for name, unit in self._units.items()
        }
        return {"status": "ok", "statistics": statistics, "ellipse": self.ellipse().to_dict(), "drivers": self.drivers}

    def tables(self) -> list[ResultTable]:
        """Give the spreads of the main outputs, and the ellipse."""
        varying = [name for name in self.mean if self.drivers[name]]
        rows = []
        for name in main_outputs(varying, self.mean):
            mean = Measure(self.mean[name], self._units[name], STATISTIC_DIGITS)
            std = Measure(self.std[name], self._units[name], STATISTIC_DIGITS)
            rows.append((name, mean, std, leading_drivers(self.drivers[name])))
        header = ("output", "mean", "std", "driven by")
        return [ResultTable("Linear covariance", rows, header, UnitPlace.BEFORE_ROW), self.ellipse().table()]

    def __repr__(self) -> str:
        return as_text(self.tables())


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
    filled, units = _choose_scalar_outputs(scenario, outputs)
    if not scenario.dispersions:
        raise InputError(NO_DISPERSIONS)
    for name in noisy_parts(Resolved(filled)):
        warn(f"a linear covariance leaves out the scatter from {name}, and flies one seed. monte_carlo counts it.")
    inputs = _LinearInputs.of(resolve(scenario))
    flight = _linearize_flight(filled, list(units), inputs)
    planet = (float(scenario.planet.radius), float(scenario.planet.flattening))
    footprint = _linear_footprint(flight, inputs, planet)

    nominal_ranges = _linearize_nominal_ranges(filled, nominal_ranges_for(scenario, units), flight)
    units |= dict.fromkeys(nominal_ranges, "m")
    linearized = flight.outputs | nominal_ranges
    means = np.array([output.value for output in linearized.values()])
    jacobian = np.array([output.slopes for output in linearized.values()])

    is_finite = np.isfinite(means) & np.isfinite(jacobian).all(axis=1)
    output_loadings = np.where(is_finite[:, None], jacobian, 0) @ inputs.loadings
    covariance = np.where(np.outer(is_finite, is_finite), output_loadings @ output_loadings.T, np.inf)
    stds = np.sqrt(np.diag(covariance))

    input_covariance = inputs.loadings @ inputs.loadings.T
    varies = exceeds_rounding(means, stds, list(units.values()), planet[0], is_double())
    drivers: dict[str, dict[str, float]] = {name: {} for name in linearized}
    for row, name in enumerate(linearized):
        if varies[row]:
            shares = variance_shares(input_covariance, jacobian[row], covariance[row, row], inputs.columns)
            drivers[name] = largest_first(shares)
    return LinearCovariance(
        mean=dict(zip(linearized, means.tolist(), strict=True)),
        std=dict(zip(linearized, stds.tolist(), strict=True)),
        covariance=covariance,
        jacobian={name: inputs.by_name(slopes) for name, slopes in zip(linearized, jacobian, strict=True)},
        drivers=drivers,
        _footprint=footprint,
        _units=units,
    )


def _choose_scalar_outputs(scenario: Scenario, outputs: Sequence[str] | None) -> tuple[Scenario, dict[str, str]]:
    """Give the scenario to fly, and the unit of each output."""
    filled, columns = choose_outputs(scenario, outputs)
    units = {}
    for name, column in columns.items():
        if outputs is None and (column.role != "output" or name.startswith("phases.")):
            continue
        if column.role != "output" or column.shape:
            raise InputError(f"{name} is not a scalar quantity, so it has no standard deviation.")
        units[name] = column.unit
    return filled, units


class _LinearInputs(NamedTuple):
    """The dispersed inputs as one vector, in which each has its `columns`, with their means and their loadings."""

    dispersions: list[Dispersed]
    means: Sequence[np.ndarray]
    columns: dict[str, slice]
    loadings: Float[np.ndarray, "inputs scores"]

    @classmethod
    def of(cls, dispersions: list[Dispersed]) -> "_LinearInputs":
        means, factors = zip(*map(_mean_and_factor, dispersions), strict=True)
        names = [dispersed.name for dispersed in dispersions]
        columns = consecutive_slices(names, map(len, factors))
        scores = consecutive_slices(names, (dispersed.size for dispersed in dispersions))

        loadings = np.zeros((columns[names[-1]].stop, scores[names[-1]].stop))
        weights = mixing(dispersions)
        for name, factor in zip(names, factors, strict=True):
            for source, weight in weights.get(name, {name: 1.0}).items():
                loadings[columns[name], scores[source]] = factor * weight
        return cls(dispersions, means, columns, loadings)

    def by_name(self, vector: np.ndarray) -> dict[str, np.float64 | np.ndarray]:
        """Give each input its part of a vector, in its own shape."""
        return {
            dispersed.name: vector[self.columns[dispersed.name]].reshape(dispersed.shape)[()]
            for dispersed in self.dispersions
        }


def _mean_and_factor(dispersed: Dispersed) -> tuple[np.ndarray, Float[np.ndarray, "values scores"]]:
    """Give the mean of an input's value, and the matrix that turns its scores into changes with its covariance."""
    from scipy.special import ndtri

    if dispersed.spec.kind == "integer" or dispersed.name.endswith("atmosphere.profile"):
        raise InputError(
            f'dispersions."{dispersed.name}" picks among alternatives, and so has no derivative. '
            "Use monte_carlo, or a random profile of atmosphere.density_scale."
        )
    if dispersed.altitudes is not None:
        process, sigma = dispersed.profile(np.eye(dispersed.size))
        return dispersed.nominal, (process * sigma).T

    if isinstance(dispersed.distribution, Choice):
        count = np.size(np.asarray(dispersed.distribution.values))
        scores = ndtri((np.arange(count) + 0.5) / count)
        weights = np.ones(count)
    else:
        scores = _QUADRATURE_SCORES
        weights = np.exp(-(scores**2) / 2)
    values = dispersed.value(scores[:, None].repeat(dispersed.size, axis=1))
    # Summing about the median keeps the digits of a small spread.
    median = values[len(values) // 2]
    mean = median + np.average(values - median, 0, weights)
    return mean, np.diag(np.sqrt(np.average((values - mean) ** 2, 0, weights)).ravel())


class _Linearized(NamedTuple):
    """A value at the mean of the inputs, and its derivatives by those."""

    value: np.ndarray
    slopes: np.ndarray


class _LinearFlight(NamedTuple):
    outputs: dict[str, _Linearized]
    final_altitude: float
    final_position: _Linearized


@native.kernel
def _fly_with_tangent(
    model: Model, inputs: dict[str, Array], direction: dict[str, Array]
) -> tuple[Array, Array, Status]:
    def fly(inputs: dict[str, Array]) -> tuple[Array, Status]:
        flight = model.fly(inputs)
        return jnp.hstack([flight.read(output) for _, output in model.outputs]), flight.first_failure()

    return jax.jvp(fly, (inputs,), (direction,), has_aux=True)


@compiled.jit
def _fly_with_jacobian(
    model: Model, inputs: dict[str, Array], directions: dict[str, Array]
) -> tuple[Array, Array, Status]:
    values, tangents, status = jax.vmap(lambda direction: _fly_with_tangent(model, inputs, direction))(directions)
    return values[0], tangents.T, status[0]


def _linearize_flight(scenario: Scenario, outputs: Sequence[str], inputs: _LinearInputs) -> _LinearFlight:
    identity = np.eye(len(inputs.loadings))
    at_mean = {}
    directions = {}
    for dispersed, mean in zip(inputs.dispersions, inputs.means, strict=True):
        unit_changes = identity[:, inputs.columns[dispersed.name]].reshape(len(identity), *dispersed.shape)
        at_mean[dispersed.key] = np.asarray(dispersed.rows(np.asarray(mean)[None])[0])
        # `rows` is affine, as for an offset to a table, so this difference is its derivative.
        directions[dispersed.key] = dispersed.rows(unit_changes) - dispersed.rows(0 * unit_changes)

    shapes = {key: value.shape for key, value in at_mean.items()}
    model = Model.of(scenario, (*outputs, "final.altitude", "final.position"), shapes)
    values, jacobian, status = _fly_with_jacobian(model, at_mean, directions)
    if status != "ok":
        raise InputError(f"the flight at the mean of the dispersions fails, so it cannot be linearized: {status}.")
    values = np.asarray(values, float)
    jacobian = np.asarray(jacobian, float)
    by_name = {name: _Linearized(values[row], jacobian[row]) for row, name in enumerate(outputs)}
    return _LinearFlight(by_name, values[len(outputs)], _Linearized(values[-3:], jacobian[-3:]))


def _linear_footprint(flight: _LinearFlight, inputs: _LinearInputs, planet: tuple[float, float]) -> Footprint:
    """Find the footprint from the final position, which is smooth at a pole, where latitude and longitude are not."""
    centred_map = Map.centred_at([flight.outputs[name].value for name in FINAL_PLACE], planet)
    onto_surface = centred_map.radii / (centred_map.radii + flight.final_altitude)
    north_and_east = centred_map.axes[:2]
    loadings = onto_surface[:, None] * north_and_east @ flight.final_position.slopes @ inputs.loadings
    return Footprint(centred_map, loadings @ loadings.T)


def _linearize_nominal_ranges(
    scenario: Scenario, names: Sequence[str], flight: _LinearFlight
) -> dict[str, _Linearized]:
    if not names:
        return {}
    position = flight.final_position
    own_downrange = flight.outputs["final.downrange"].value if "final.downrange" in flight.outputs else None
    # Ranges bend over a planet's radius, so a central difference over a metre is their derivative.
    metre_steps = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    ranges = NominalTrack.of(scenario).ranges(position.value + metre_steps, own_downrange)
    linearized = {}
    for name in names:
        (at_mean,), ahead, behind = np.split(ranges[name], [1, 4])
        linearized[name] = _Linearized(at_mean, (ahead - behind) / 2 @ position.slopes)
    return linearized
