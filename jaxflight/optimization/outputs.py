"""The outputs that a problem reads, and how they are read from a flight, whichever integrator flew it."""

import abc
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight.core.errors import InputError
from jaxflight.core.numerics import Scalar
from jaxflight.dynamics.quantities import Quantity
from jaxflight.scenario import paths
from jaxflight.scenario.outputs import Output, parse_output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight

SCOPES = ("final", "peak", "lowest", "path", "initial")
VARIABLE = "variable"  # the scope of an output that is one of the problem's variables
Reader = Callable[[Output], Scalar]


def checked_output(
    name: str, resolved: Resolved, key: str = "optimize", variables: Collection[str] = (), whole_vector: bool = False
) -> Output:
    """One that a problem may read. A name that is both an output and one of the `variables` is the output."""
    try:
        output = parse_output(name, resolved, key, SCOPES)
    except InputError:
        if name not in variables:
            raise
        return variable_output(name, resolved.scenario)
    if output.shape and not whole_vector:
        axes = ", ".join(output.traits.axes)
        raise InputError(f"{key}: {output.quantity} is a vector. Add one of its components: {axes}.")
    if output.released and output.scope == "path":
        raise InputError(f"{key}: a released body has no path constraints. Use its peak or its lowest.")
    if output.scope == "initial" and output.phase is not None:
        raise InputError(f"{key}: only the whole flight has initial values. Use the final ones of the phase before.")
    return output


def variable_output(name: str, scenario: Scenario) -> Output:
    return Output(VARIABLE, name, Quantity(paths.describe(scenario, name).unit))


class AbstractReadings(abc.ABC):
    """A flight of this `scenario`."""

    scenario: Scenario

    @abc.abstractmethod
    def _whole(self, output: Output) -> Array:
        """With all of its axes."""

    def __call__(self, output: Output) -> Scalar:
        value = self.scenario[output.quantity] if output.scope == VARIABLE else self._whole(output)
        return value if output.axis is None else value[output.axis]


class Flown(AbstractReadings):
    """The simulator's own flight, whose trajectory starts at time 0."""

    def __init__(self, scenario: Scenario, flight: Flight):
        self.scenario, self.flight = scenario, flight

    def _whole(self, output: Output) -> Array:
        if output.scope == "initial":
            return self.flight[f"trajectory.{output.quantity}"][0]
        return self.flight.read(output._replace(axis=None))


class Outputs:
    """Stands for the flight in a user's function: `flight.final.mass` and `flight["peak.load"]` call `reader`."""

    def __init__(self, resolved: Resolved, reader: Reader, name: str = ""):
        self._resolved, self._reader, self._name = resolved, reader, name

    def __getitem__(self, key: str) -> Any:
        name = f"{self._name}.{key}".lstrip(".")
        parts = name.split(".")
        least = 2 + 2 * (parts[0] == "phases") + (parts[2:3] == ["released"])
        # The state of a component may lie several names deep.
        is_unfinished = any(each.startswith(".".join([*parts[least - 1 :], ""])) for each in self._resolved.catalog)
        if len(parts) < least or is_unfinished:
            return Outputs(self._resolved, self._reader, name)
        output = checked_output(name, self._resolved, whole_vector=True)
        if output.scope == "path":
            raise InputError(f"optimize: a function cannot read {name}. Use peak or lowest in place of path.")
        return self._reader(output)

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_"):
            raise AttributeError(key)
        return self[key]


def outputs_read(function: Callable[..., Scalar], resolved: Resolved) -> list[Output]:
    seen = []

    def note(output: Output) -> Scalar:
        seen.append(output)
        return jnp.ones(output.shape)

    if getattr(jax.eval_shape(lambda: function(Outputs(resolved, note))), "shape", None) != ():
        raise InputError("optimize: a function of the flight must give one number.")
    return seen


def wrapped(angle: Scalar) -> Scalar:
    return (angle + np.pi) % (2 * np.pi) - np.pi
