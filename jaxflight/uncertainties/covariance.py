"""Linear covariance: the spread of the outputs from one Jacobian.

The inputs change by L z about their means, where z are independent unit normals and L are the *loadings*. With the
Jacobian J of the outputs at those means, the outputs have the covariance (J L) (J L)ᵀ.

The *footprint* is the mean and the covariance of the place where the flight ends. The *nominal ranges* are measured
from the undispersed start, and not from each flight's own.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxflight.core.angles import written_unit
from jaxflight.core.errors import InputError, warn
from jaxflight.core.numerics import Flag, Scalar, has_tracers, is_double, numerics_for
from jaxflight.core.tables import Measure, ResultTable, UnitPlace, plain_numbers
from jaxflight.core.text import as_text
from jaxflight.dynamics.status import Status
from jaxflight.scenario.chance import noisy_parts
from jaxflight.scenario.dispersions import NO_DISPERSIONS
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.uncertainties.columns import FINAL_PLACE, fill_in_and_choose_outputs
from jaxflight.uncertainties.ellipse import Ellipse, Map
from jaxflight.uncertainties.highlights import STATISTIC_DIGITS, leading_drivers, main_outputs
from jaxflight.uncertainties.linear_flight import LinearFlight, as_numbers
from jaxflight.uncertainties.loadings import LinearInputs, Numbers
from jaxflight.uncertainties.space import Uncertainty
from jaxflight.uncertainties.statistics import consecutive_slices, deviation_from, exceeds_rounding, largest_first
from jaxflight.uncertainties.track import nominal_ranges_for

_BAD_DISPERSIONS = "invalid_input: the numbers of the dispersions must be finite, and their correlations consistent"


class _Arrays(NamedTuple):
    """The numbers of a linear covariance. Those that come out of `vmap` have more axes in front."""

    means: Float[Numbers, " outputs"]
    covariance: Float[Numbers, "outputs outputs"]
    jacobian: Float[Numbers, "outputs inputs"]
    input_covariance: Float[Numbers, "inputs inputs"]
    place: Float[Numbers, "2"]  # the latitude and the longitude of the footprint
    place_covariance: Float[Numbers, "2 2"]
    planet: Float[Numbers, "2"]  # its radius and its flattening


class _Names(NamedTuple):
    """The outputs with their units, and the dispersed inputs with their shapes, in the order of the arrays."""

    outputs: tuple[str, ...]
    units: tuple[str, ...]
    inputs: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def input_columns(self) -> dict[str, slice]:
        return consecutive_slices(self.inputs, map(math.prod, self.shapes))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinearCovariance:
    """The result of `linear_covariance`, in SI units and radians. It is a pytree, so `jit` and `vmap` may return it.

    Attributes:
        mean: By output, its value in the flight that has every input at its own mean.
        std: By output, its standard deviation.
        covariance: The covariance of the outputs, in the order of `mean`.
        jacobian: `jacobian[output][input]` is the derivative of an output by a dispersed input.
        drivers: `drivers[output][input]` is the fraction of the output's variance that the input explains, the largest
            first. In a traced result or a batch, the inputs keep their own order.
        ok: Whether the flight has succeeded. Under `jit` or `vmap` a failure cannot raise an error, and makes the
            means and the spreads NaN instead.
        status: "ok", or the cause of such a failure.
    """

    status: Status
    _given: _Arrays
    _names: _Names = dataclasses.field(metadata={"static": True})

    @property
    def _arrays(self) -> _Arrays:
        return _Arrays(*map(as_numbers, self._given))

    @property
    def _is_one_known_result(self) -> bool:
        return not has_tracers(self) and np.ndim(self.status.code) == 0

    def _by_output(self, values: Float[Numbers, "*batch outputs"]) -> dict[str, float]:
        entries = values.tolist() if self._is_one_known_result else numerics_for(values).moveaxis(values, -1, 0)
        return dict(zip(self._names.outputs, entries, strict=True))

    @property
    def ok(self) -> Flag:
        return self.status == "ok"

    @functools.cached_property
    def mean(self) -> dict[str, float]:
        return self._by_output(self._arrays.means)

    @functools.cached_property
    def std(self) -> dict[str, float]:
        return self._by_output(deviation_from(self._variances))

    @property
    def covariance(self) -> Float[Numbers, "outputs outputs"]:
        return self._arrays.covariance

    @property
    def _variances(self) -> Float[Numbers, "*batch outputs"]:
        return self.covariance.diagonal(axis1=-2, axis2=-1)

    @functools.cached_property
    def jacobian(self) -> dict[str, dict[str, Numbers]]:
        slopes = self._arrays.jacobian
        batch = slopes.shape[:-2]
        inputs = list(zip(self._names.input_columns.items(), self._names.shapes, strict=True))
        return {
            output: {name: slopes[..., row, columns].reshape(batch + shape)[()] for (name, columns), shape in inputs}
            for row, output in enumerate(self._names.outputs)
        }

    @functools.cached_property
    def drivers(self) -> dict[str, dict[str, float]]:
        """An input's share is its slope times its covariance with the output. The shares add up, even if correlated."""
        arrays = self._arrays
        numerics = numerics_for(*arrays)
        is_spread = (self._variances > 0) & numerics.isfinite(self._variances)
        slopes = numerics.where(is_spread[..., None], arrays.jacobian, 0)
        terms = slopes * (slopes @ arrays.input_covariance) / numerics.where(is_spread, self._variances, 1)[..., None]
        by_input = {
            name: self._by_output(terms[..., columns].sum(axis=-1))
            for name, columns in self._names.input_columns.items()
        }
        shares = {output: {name: by_input[name][output] for name in by_input} for output in self._names.outputs}
        if not self._is_one_known_result:
            return shares
        stds = np.sqrt(self._variances)
        radius = float(arrays.planet[0])
        varies = exceeds_rounding(np.asarray(arrays.means), stds, self._names.units, radius, is_double())
        return {output: largest_first(shares[output]) if varies[row] else {} for row, output in enumerate(shares)}

    def ellipse(self, probability: float = 0.99) -> Ellipse:
        """Give the ellipse that holds this `probability` of the places where the flight may end.

        Its centre, its semi-axes and its azimuth may be traced.
        """
        arrays = self._arrays
        if arrays.place.ndim > 1:
            raise InputError("an ellipse is of one flight. Take its semi-axes within the function that vmap is given.")
        centre = Map.centred_at(arrays.place, arrays.planet)
        return Ellipse.around(centre, arrays.place_covariance, probability)

    def to_dict(self) -> dict[str, object]:
        """Give the spreads, the ellipse and the drivers as plain data, in SI units and degrees."""
        statistics = {
            name: {
                "unit": written_unit(unit),
                "mean": plain_numbers(self.mean[name], unit),
                "std": plain_numbers(self.std[name], unit),
            }
            for name, unit in zip(self._names.outputs, self._names.units, strict=True)
        }
        ellipse = self.ellipse().to_dict()
        return {"status": str(self.status), "statistics": statistics, "ellipse": ellipse, "drivers": self.drivers}

    def tables(self) -> list[ResultTable]:
        """Give the spreads of the main outputs, and the ellipse."""
        varying = [name for name in self.mean if self.drivers[name]]
        units = dict(zip(self._names.outputs, self._names.units, strict=True))
        rows = []
        for name in main_outputs(varying, self.mean):
            mean = Measure(self.mean[name], units[name], STATISTIC_DIGITS)
            std = Measure(self.std[name], units[name], STATISTIC_DIGITS)
            rows.append((name, mean, std, leading_drivers(self.drivers[name])))
        header = ("output", "mean", "std", "driven by")
        return [ResultTable("Linear covariance", rows, header, UnitPlace.BEFORE_ROW), self.ellipse().table()]

    def __repr__(self) -> str:
        if not self._is_one_known_result:
            return f"LinearCovariance(of shape {np.shape(self.status.code)})"
        return as_text(self.tables()) if self.ok else f"Linear covariance: {self.status}"


def linear_covariance(scenario: Scenario, outputs: Sequence[str] | None = None) -> LinearCovariance:
    """Find the spread of a scenario's outputs from one Jacobian, as if they were linear in its dispersions.

    It holds where the dispersions are small, and knows nothing of samples that would fail. It works under `jit`,
    `vmap` and `grad`, by the nominal inputs and by the numbers of the distributions.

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
    inputs = LinearInputs.of(Uncertainty.of(scenario))
    flight = LinearFlight.of(filled, list(units), inputs)

    nominal_ranges = flight.nominal_ranges(filled, nominal_ranges_for(scenario, units, asked=outputs or ()))
    units |= dict.fromkeys(nominal_ranges, "m")
    linearized = [*flight.outputs.values(), *nominal_ranges.values()]
    means = _stack([output.value for output in linearized])
    jacobian = _stack([output.slopes for output in linearized])

    # An output that is infinite, as the apoapsis of an escape is, must not spoil the others.
    numerics = numerics_for(means, jacobian, inputs.loadings)
    is_finite = numerics.isfinite(means) & numerics.isfinite(jacobian).all(axis=1)
    output_loadings = numerics.where(is_finite[:, None], jacobian, 0) @ inputs.loadings
    covariance = numerics.where(is_finite[:, None] & is_finite, output_loadings @ output_loadings.T, np.inf)

    place = _stack([flight.outputs[name].value for name in FINAL_PLACE])
    planet = _stack([scenario.planet.radius, scenario.planet.flattening])
    place_covariance = _covariance_on_map(flight, inputs, Map.centred_at(place, planet))

    # A failed flight has derivatives of zero, which would pass for a flight with no scatter.
    status = _overall_status(flight, inputs)
    is_ok = status == "ok"
    means, covariance, place_covariance = (
        numerics_for(is_ok, array).where(is_ok, array, np.nan) for array in (means, covariance, place_covariance)
    )
    input_covariance = inputs.loadings @ inputs.loadings.T
    arrays = _Arrays(means, covariance, jacobian, input_covariance, place, place_covariance, planet)
    shapes = tuple(dispersed.shape for dispersed in inputs.dispersions)
    return LinearCovariance(status, arrays, _Names(tuple(units), tuple(units.values()), tuple(inputs.columns), shapes))


def _stack(rows: Sequence[Numbers | Scalar]) -> Numbers:
    return numerics_for(*rows).array(rows, float)


def _choose_scalar_outputs(scenario: Scenario, outputs: Sequence[str] | None) -> tuple[Scenario, dict[str, str]]:
    """Give the scenario to fly, and the unit of each output."""
    filled, columns = fill_in_and_choose_outputs(scenario, outputs)
    units = {}
    for name, column in columns.items():
        if outputs is None and (column.role != "output" or name.startswith("phases.")):
            continue
        if column.role != "output" or column.shape:
            raise InputError(f"{name} is not a scalar quantity, so it has no standard deviation.")
        units[name] = column.unit
    return filled, units


def _covariance_on_map(flight: LinearFlight, inputs: LinearInputs, centred_map: Map) -> Float[Numbers, "2 2"]:
    """Find the footprint from the final position, which is smooth at a pole, where latitude and longitude are not."""
    onto_surface = centred_map.radii / (centred_map.radii + flight.final_altitude)
    north_and_east = centred_map.axes[:2]
    loadings = onto_surface[:, None] * north_and_east @ flight.final_position.slopes @ inputs.loadings
    return loadings @ loadings.T


def _overall_status(flight: LinearFlight, inputs: LinearInputs) -> Status:
    """Give the status of the flight, unless traced dispersions have a fault for which known ones are refused."""
    code, texts = flight.status.code, flight.status.texts
    numerics = numerics_for(code, inputs.loadings)
    is_sound = numerics.isfinite(inputs.loadings).all()
    return Status(numerics.where(is_sound, code, len(texts)), (*texts, _BAD_DISPERSIONS))
