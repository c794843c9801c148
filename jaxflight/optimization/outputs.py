"""Outputs by dotted name, and smooth measures of how far one is from its bound."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight.core.errors import InputError
from jaxflight.core.numerics import Scalar
from jaxflight.environment.planet import Planet
from jaxflight.frames import Vector
from jaxflight.scenario.outputs import SIGNS, Output, parse_output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight, PhaseResult

SCOPES = ("final", "peak", "lowest", "path")


def phase_names(scenario: Scenario) -> list[str]:
    return [phase.name for phase in scenario.phases] or ["flight"]


def checked_output(name: object, scenario: Scenario, key: str = "optimize", whole_vector: bool = False) -> Output:
    """One that a problem may read."""
    output = parse_output(name, Resolved(scenario), key, SCOPES)
    if output.shape and not whole_vector:
        axes = ", ".join(output.traits.axes)
        raise InputError(f"{key}: {output.quantity} is a vector. Add one of its components: {axes}.")
    if output.released and output.scope == "path":
        raise InputError(f"{key}: a released body has no path constraints. Use its peak or its lowest.")
    return output


class AbstractRecord(abc.ABC):
    """A flown phase, whichever integrator flew it."""

    @abc.abstractmethod
    def final(self, quantity: str) -> Array: ...

    @abc.abstractmethod
    def along(self, quantity: str, sign: int) -> Array:
        """The values that a path constraint bounds: from above with a `sign` of 1."""

    @abc.abstractmethod
    def extreme(self, quantity: str, sign: int) -> Array: ...


class Flown(AbstractRecord):
    """A phase of the simulator's own flight."""

    def __init__(self, phase: PhaseResult | Flight):
        self.phase = phase

    @classmethod
    def records(cls, flight: Flight) -> list["Flown"]:
        return [cls(phase) for phase in flight.phases.values()]

    def final(self, quantity: str) -> Array:
        return self.phase.final[quantity]

    def along(self, quantity: str, sign: int) -> Array:
        return self.extreme(quantity, sign)[None]

    def extreme(self, quantity: str, sign: int) -> Array:
        return (self.phase.peak if sign > 0 else self.phase.lowest)[quantity]


def record_of(output: Output, phase: int, records: Sequence[AbstractRecord]) -> AbstractRecord:
    record = records[phase]
    if not output.released:
        return record
    assert isinstance(record, Flown) and isinstance(record.phase, PhaseResult) and record.phase.released is not None
    return Flown(record.phase.released)


def read(output: Output, records: Sequence[AbstractRecord]) -> Scalar:
    chosen = records if output.phase is None else [record_of(output, output.phase, records)]
    if output.scope == "final":
        value = chosen[-1].final(output.quantity)
        return value if output.axis is None else value[output.axis]
    sign = SIGNS[output.scope]
    return sign * functools.reduce(jnp.maximum, [sign * each.extreme(output.quantity, sign) for each in chosen])


class Outputs:
    """Stands for the flight in a user's function: `flight.final.mass` and `flight["peak.load"]` call `reader`."""

    def __init__(self, scenario: Scenario, reader: Callable[[Output], Scalar], name: str = ""):
        self._scenario, self._reader, self._name = scenario, reader, name

    def __getitem__(self, key: str) -> Any:
        name = f"{self._name}.{key}".lstrip(".")
        if name.count(".") < 1 + 2 * name.startswith("phases") + (
            name.split(".")[2:3] == ["released"]
        ) or name.endswith(".components"):
            return Outputs(self._scenario, self._reader, name)
        output = checked_output(name, self._scenario, whole_vector=True)
        if output.scope == "path":
            raise InputError(f"optimize: a function cannot read {name}. Use peak or lowest in place of path.")
        return self._reader(output)

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_"):
            raise AttributeError(key)
        return self[key]


def outputs_read(function: Callable[..., Scalar], scenario: Scenario) -> list[Output]:
    seen = []

    def note(output: Output) -> Scalar:
        seen.append(output)
        return jnp.ones(output.shape)

    if getattr(jax.eval_shape(lambda: function(Outputs(scenario, note))), "shape", None) != ():
        raise InputError("optimize: a function of the flight must give one number.")
    return seen


def wrapped(angle: Scalar) -> Scalar:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def final_gap(record: AbstractRecord, quantity: str, bound: Scalar, planet: Planet) -> Scalar:
    """The final value less its bound, to first order. The size of an orbit goes by its inverse, which stays finite as
    the orbit opens."""
    if quantity == "apoapsis":
        size, inverse_axis = bound + planet.radius, -2 * record.final("orbital_energy") / planet.mu
        return size * (1 - size * inverse_axis / (1 + record.final("eccentricity")))
    if quantity == "semi_major_axis":
        return bound * (1 + 2 * bound * record.final("orbital_energy") / planet.mu)
    return record.final(quantity) - bound


# What `final_gap` and `corner_gaps` read, beside the quantity itself.
HELPERS = ("eccentricity", "orbital_energy", "position", "velocity", "velocity_ned", "speed")
# The quantities that have a corner at some value, and how many smooth conditions say the same.
CORNERS = {"flight_path_angle": 2, "eccentricity": 2, "inclination": 2, "speed": 3}


def is_corner(quantity: str, bound: float) -> bool:
    if quantity == "flight_path_angle":
        return abs(abs(bound) - np.pi / 2) < 1e-9
    return quantity in CORNERS and bound == 0


def corner_gaps(record: AbstractRecord, quantity: str, bound: Scalar, planet: Planet) -> Array:
    """A vector whose length is, to first order, the distance from exactly vertical, circular, equatorial or at rest."""
    if quantity == "speed":
        return record.final("velocity_ned")
    if quantity == "flight_path_angle":
        north, east, down = record.final("velocity_ned")
        return 2 * jnp.stack([north, east]) / (record.final("speed") - jnp.sign(bound) * down)
    position = Vector(*record.final("position"))
    velocity = Vector(*record.final("velocity")) + planet.surface_velocity(position)
    if quantity == "inclination":
        normal = position.cross(velocity).unit()
        return 2 * jnp.stack([normal.x, normal.y]) / (1 + normal.z)
    radius = position.norm()
    excess = velocity.dot(velocity) * radius / planet.mu - 1
    return jnp.stack([excess, position.dot(velocity) / jnp.sqrt(planet.mu * radius)])
