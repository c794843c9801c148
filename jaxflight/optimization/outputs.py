"""The outputs that a problem reads, and how they are read from a flight, whichever integrator flew it.

An *output* is a dotted name such as "peak.load", whose first word is its *scope*. The scope "path" means at all times.
With "mean." or "std." in front, it is that *statistic* over the scenario's dispersions.
"""

import abc
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxflight.core.errors import InputError
from jaxflight.core.numerics import Scalar
from jaxflight.dynamics.quantities import Quantity
from jaxflight.scenario import paths
from jaxflight.scenario.outputs import STATISTICS, Output, parse_output, split_statistic
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight

SCOPES = ("final", "peak", "lowest", "path", "initial")
VARIABLE = "variable"  # This is the scope of an output that is one of the problem's variables.
Reader = Callable[[Output], Scalar]


def parse_problem_output(
    name: str, resolved: Resolved, key: str = "optimize", variables: Collection[str] = (), may_be_vector: bool = False
) -> Output:
    """Parse the name of an output that a problem may read. One that also names a variable is taken as the output."""
    statistic, of_one_flight = split_statistic(name)
    try:
        output = parse_output(of_one_flight, resolved, key, SCOPES)._replace(statistic=statistic)
    except InputError:
        if name not in variables:
            raise
        return variable_output(name, resolved.scenario)
    if output.shape and not may_be_vector:
        axes = ", ".join(output.traits.axes)
        raise InputError(f"{key}: {output.quantity} is a vector. Add one of its components: {axes}.")
    if output.released and output.scope == "path":
        raise InputError(f"{key}: a released body has no path constraints. Use its peak or its lowest.")
    if statistic and output.scope == "path":
        raise InputError(f"{key}: a path has no {statistic}. Use peak or lowest in place of path.")
    if output.scope == "initial" and output.phase is not None:
        raise InputError(f"{key}: only the whole flight has initial values. Use the final ones of the phase before.")
    return output


def variable_output(name: str, scenario: Scenario) -> Output:
    return Output(VARIABLE, name, Quantity(paths.describe(scenario, name).unit))


class AbstractReadings(abc.ABC):
    """The outputs of a flight of some `scenario`. A call with an output gives its value."""

    scenario: Scenario

    @abc.abstractmethod
    def read_whole(self, output: Output) -> Array:
        """Give an output of the flight with all of its axes."""

    def __call__(self, output: Output) -> Scalar:
        value = self.scenario[output.quantity] if output.scope == VARIABLE else self.read_whole(output)
        return value if output.axis is None else value[output.axis]


class Flown(AbstractReadings):
    """A scenario and the simulator's own flight of it, whose trajectory starts at time 0."""

    def __init__(self, scenario: Scenario, flight: Flight):
        self.scenario = scenario
        self.flight = flight

    def read_whole(self, output: Output) -> Array:
        if output.scope == "initial":
            return self.flight[f"trajectory.{output.quantity}"][0]
        return self.flight.read(output._replace(axis=None))


class FlightProxy:
    """What a user's function is given for the flight: `flight.final.mass` and `flight["peak.load"]` call a reader."""

    def __init__(self, resolved: Resolved, reader: Reader, prefix: str = ""):
        self._resolved = resolved
        self._reader = reader
        self._prefix = prefix

    def __getitem__(self, key: str) -> "Scalar | FlightProxy":
        name = f"{self._prefix}.{key}".lstrip(".")
        if self._is_incomplete(name):
            return FlightProxy(self._resolved, self._reader, name)
        output = parse_problem_output(name, self._resolved, may_be_vector=True)
        if output.scope == "path":
            raise InputError(f"optimize: a function cannot read {name}. Use peak or lowest in place of path.")
        return self._reader(output)

    def __getattr__(self, key: str) -> "Scalar | FlightProxy":
        if key.startswith("_"):
            raise AttributeError(key)
        return self[key]

    def _is_incomplete(self, name: str) -> bool:
        """Say whether a name is only the start of one such as "phases.NAME.released.final.QUANTITY"."""
        if name in STATISTICS:
            return True
        parts = split_statistic(name)[1].split(".")
        quantity_start = 1
        if parts[0] == "phases":
            quantity_start += 2
        if parts[2:3] == ["released"]:
            quantity_start += 1
        if len(parts) <= quantity_start:
            return True
        # The state of a component may lie several names deep.
        quantity_prefix = ".".join(parts[quantity_start:]) + "."
        return any(quantity.startswith(quantity_prefix) for quantity in self._resolved.catalog)


def trace_outputs(function: Callable[..., Scalar], resolved: Resolved) -> list[Output]:
    """Give the outputs that a user's function of the flight reads."""
    outputs = []

    def note(output: Output) -> Scalar:
        outputs.append(output)
        return jnp.ones(output.shape)

    result = jax.eval_shape(lambda: function(FlightProxy(resolved, note)))
    if getattr(result, "shape", None) != ():
        raise InputError("optimize: a function of the flight must give one number.")
    return outputs
