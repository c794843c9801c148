"""The flight at the mean of the dispersed inputs, with the derivatives of its outputs by those."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight import native
from jaxflight.core import compiled
from jaxflight.core.errors import InputError
from jaxflight.core.numerics import is_traced, numerics_for
from jaxflight.dynamics.status import Status
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import Model
from jaxflight.uncertainties.loadings import LinearInputs, Numbers
from jaxflight.uncertainties.track import NominalTrack


class Linearized(NamedTuple):
    """A value at the mean of the inputs, and its derivatives by those."""

    value: Numbers
    slopes: Numbers


class LinearFlight(NamedTuple):
    """The outputs that were asked for, and where the flight ends. Only a traced `status` can be that of a failure."""

    outputs: dict[str, Linearized]
    final_altitude: Numbers
    final_position: Linearized
    status: Status

    @classmethod
    def of(cls, scenario: Scenario, outputs: Sequence[str], inputs: LinearInputs) -> "LinearFlight":
        identity = np.eye(len(inputs.loadings))
        at_mean = {}
        directions = {}
        for dispersed, mean in zip(inputs.dispersions, inputs.means, strict=True):
            unit_changes = identity[:, inputs.columns[dispersed.name]].reshape(len(identity), *dispersed.shape)
            at_mean[dispersed.key] = as_numbers(dispersed.rows(as_numbers(mean)[None])[0])  # pyright: ignore
            # `rows` is affine, as for an offset to a table, so this difference is its derivative.
            directions[dispersed.key] = dispersed.rows(unit_changes) - dispersed.rows(0 * unit_changes)

        shapes = {key: value.shape for key, value in at_mean.items()}
        model = Model.of(scenario, (*outputs, "final.altitude", "final.position"), shapes)
        values, jacobian, status = _fly_with_jacobian(model, at_mean, directions)
        if not is_traced(status.code) and status != "ok":
            raise InputError(f"the flight at the mean of the dispersions fails, so it cannot be linearized: {status}.")
        values = as_numbers(values)
        jacobian = as_numbers(jacobian)
        by_name = {name: Linearized(values[row], jacobian[row]) for row, name in enumerate(outputs)}
        return cls(by_name, values[len(outputs)], Linearized(values[-3:], jacobian[-3:]), status)

    def nominal_ranges(self, scenario: Scenario, names: Sequence[str]) -> dict[str, Linearized]:
        """Give some ranges along the track of the flight that has no dispersions."""
        if not names:
            return {}
        position = self.final_position
        own_downrange = self.outputs["final.downrange"].value if "final.downrange" in self.outputs else None
        track = NominalTrack.of(scenario)
        ranges = track.ranges(position.value, own_downrange)
        gradients = track.gradients(position.value)
        return {name: Linearized(ranges[name], gradients[name] @ position.slopes) for name in names}


def as_numbers(array: Numbers) -> Numbers:
    """Give a known array in NumPy and in double precision, and a traced one as it is."""
    return numerics_for(array).asarray(array, float)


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
