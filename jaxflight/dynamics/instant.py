"""The flight at one instant: what its components say, and the one sum of forces."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxflight.core.errors import InputError
from jaxflight.core.numerics import STANDARD_GRAVITY, Flag, Scalar, is_double, roundoff, tiny
from jaxflight.dynamics.boundary import Boundary
from jaxflight.dynamics.controls import Controls
from jaxflight.dynamics.evaluation import computed
from jaxflight.dynamics.hooks import defines
from jaxflight.dynamics.layout import describe_structure
from jaxflight.dynamics.quantities import quantity
from jaxflight.frames import Vector
from jaxflight.frames.vector import is_three_numbers

_TIME_SCALE = 800.0  # s; an error in speed counts as the error in position that it makes in this time.
_LONGEST_SCALE = 1e7  # m; the flights over a giant planet are held to the same error as those over a small one.
_POLAR_ROUNDINGS = 10  # At a pole itself, a longitude is taken to be known to one over this, in radians.
_INTEGRATED_ALTITUDE_SIZE = 100.0  # m; an altitude that is a state of its own is not rounded as a position is.
# The tolerance of a boundary that gives none, in its own unit, in double and in single precision.
_BOUNDARY_TOLERANCE = 1e-7
_BOUNDARY_TOLERANCE_SINGLE = 1e-3

_Term = TypeVar("_Term", Scalar, Vector)


class Guide(NamedTuple):
    """What a rail or a pad does to the vehicle.

    Attributes:
        is_active: Whether the vehicle is still on it.
        axis: The direction in which the vehicle points until it leaves.
        is_resting: Whether the vehicle is on it and has not begun to move.
    """

    is_active: Flag
    axis: Vector
    is_resting: Flag


class Instant(Controls):
    """The flight at one instant, which a model, a component, a condition or a law of your own is given as `now`.

    Each quantity is an attribute, in SI units and radians, and is computed when it is first read. One that the scenario
    cannot supply, such as `mach` in air with no speed of sound, is None. The vectors below are `frames.Vector`s in
    planet-fixed axes.

    Attributes:
        position: The position from the planet's centre, in metres.
        velocity: The velocity relative to the planet, in m/s.
        air_velocity: The velocity of the vehicle through the air, in m/s.
        up: The unit vector along the geodetic vertical.
        lift_axis: The direction of the lift.
        thrust_axis: The direction of the thrust.
        free_fall: The acceleration with no force but gravity, as seen from the turning planet, in m/s².
        sensed_acceleration: What an accelerometer reads, in m/s².
        soon: The time plus its rounding error, in seconds, to compare with the time of a switch.
        components: The state of each of `vehicle.components`, by name.
        key: In the call of a law or in an `update`, a JAX key that is new for each caller and each call.
        truth: In such a call, the flight as it really is. With `navigation`, a law's `now` is the flight as believed.
    """

    @computed
    def components(self) -> dict[str, PyTree]:
        """The state of each of `vehicle.components`, by name."""
        return {label: self.state_of(slot.name) for label, slot in self.system.catalog.slots}

    def decided(self, component: object, switch: str, decide: Callable[[], Flag]) -> Flag:
        """Give a switch of a component as it stood at the start of the step. If this is the start, `decide` it."""
        name = next((name for name, other in self.system.components.items() if other is component), None)
        if name is None:
            return decide()
        if (name, switch) not in self.switches:
            self.switches[name, switch] = self._decide(name, switch, decide)
        return self.switches[name, switch]

    def _decide(self, component: str, switch: str, decide: Callable[[], Flag]) -> Flag:
        return decide()

    def all_boundaries(self) -> dict[str, list[Boundary]]:
        """Give the boundaries of each component that has any, each with its tolerance."""
        return {name: _as_boundaries(answer) for name, answer in self.answers("boundaries").items()}

    def rounding_of(self, name: str, level: Scalar) -> Scalar:
        """Estimate the rounding error of a quantity near a level, from the size of what it is computed from."""
        radius = self.planet.radius
        size_by_unit = {"m": radius, "m/s": radius / _TIME_SCALE, "rad": 1.0}
        size = size_by_unit.get(self.system.catalog[name].unit, 0.0)
        if name in ("altitude", "height") and "altitude" in self.entries:
            size = _INTEGRATED_ALTITUDE_SIZE
        if name == "longitude":  # The meridians draw together toward a pole.
            size = 1 / (jnp.sqrt(self.up.x**2 + self.up.y**2) + _POLAR_ROUNDINGS * roundoff())
        return roundoff() * (size + jnp.where(jnp.isfinite(level), jnp.abs(level), 0)) + tiny()

    # The mass and the engines

    @computed
    @quantity("kg")
    def mass(self) -> Scalar:
        """The mass of the whole vehicle, with the propellant that is left."""
        return self.entries["mass"]

    @computed
    def per_mass(self) -> Scalar:
        """One over the mass. If the mass is constant, it is worked out once for the phase."""
        return 1 / self.mass if "mass" in self.layout.integrated else self.system.per_mass

    @computed
    def mass_rate(self) -> Scalar | None:
        """The rate of the mass from all components together, or None if none has one."""
        for name, rate in self.answers("mass_rate").items():
            if isinstance(rate, tuple | list | dict) or np.ndim(rate):
                raise InputError(f"{name}: mass_rate must give one number, not {describe_structure(rate)}.")
        return _total(self.answers("mass_rate").values())

    @computed
    @quantity("N", peaked=False)
    def thrust(self) -> Scalar:
        """The thrust of all engines together."""
        total = _total(self.answers("engine_thrust").values())
        return 0.0 if total is None else total

    @computed
    @quantity("m/s")
    def delta_v(self) -> Scalar:
        """The thrust over the mass, integrated over the flight so far, and its impulses."""
        return self.entries.get("delta_v", 0.0)

    @computed
    def burnt_out(self) -> Flag:
        """Whether every engine is spent."""
        return functools.reduce(jnp.logical_and, self.answers("is_spent").values(), np.True_)

    # Contact

    @computed
    def constraints(self) -> list[Guide]:
        """The guide of each support that the flight may be on."""
        return list(self.answers("constraint").values())

    @computed
    def flies_free(self) -> Flag:
        """Whether the vehicle has left every support."""
        have_been_left = (jnp.logical_not(guide.is_active) for guide in self.constraints)
        return functools.reduce(jnp.logical_and, have_been_left, np.True_)

    @computed
    def held_still(self) -> Flag | None:
        """Whether a support keeps the vehicle at rest, or None if the flight has no support."""
        return any_says(self, "holds_still")

    @computed
    def thrust_axis(self) -> Vector:
        """The direction of the thrust."""
        axis = self.steered_thrust_axis
        is_guided = self.guidance.along_body or self.guidance.point is not None
        return self._along_guides(axis) if is_guided else axis

    def _along_guides(self, free_axis: Vector) -> Vector:
        axis = free_axis
        for guide in self.constraints:
            axis = guide.axis.where(guide.is_active, axis)
        return axis

    # The forces

    @computed
    def forces(self) -> dict[str, Vector]:
        """The force of each component that has one, by its name."""
        return {name: _as_vector(name, force) for name, force in self.answers("force").items()}

    @computed
    def _forced_acceleration(self) -> Vector | None:
        """The acceleration from the forces of all components, or None if none has a force."""
        force = _total(self.forces.values())
        return None if force is None else force * self.per_mass

    @computed
    def free_fall(self) -> Vector:
        """The acceleration with no force but gravity, as seen from the turning planet."""
        return self.planet.free_fall(self.position, self.velocity)

    @computed
    def free_acceleration(self) -> Vector:
        """The acceleration as it would be with no support."""
        return self.free_fall if self._forced_acceleration is None else self.free_fall + self._forced_acceleration

    @computed
    def acceleration(self) -> Vector:
        """The acceleration as seen from the planet."""
        acceleration = self.free_acceleration
        for name, component in self.system.components.items():
            if defines(component, "constrained"):
                acceleration = component.constrained(self.state_of(name), self, acceleration)
        return acceleration

    @computed
    def sensed_acceleration(self) -> Vector:
        """What an accelerometer reads, in planet-fixed axes."""
        return self.acceleration - self.free_fall

    @computed
    @quantity("g0")
    def load(self) -> Scalar:
        """The acceleration from all forces but gravity, in units of 9.80665 m/s²."""
        has_support = self.acceleration is not self.free_acceleration
        if has_support:
            return self.sensed_acceleration.norm() / STANDARD_GRAVITY
        return 0.0 if self._forced_acceleration is None else self._forced_acceleration.norm() / STANDARD_GRAVITY

    @computed
    @quantity("m/s^2")
    def axial_acceleration(self) -> Scalar:
        """The reading of an accelerometer along the body: about 9.8 on a vertical rail, and below 0 in a coast."""
        return self.sensed_acceleration.dot(self._long_axis)

    @computed
    def _long_axis(self) -> Vector:
        """The direction in which the vehicle's nose points."""
        axis = self.pitched_up(self._flow)
        if self.answers("is_spent"):
            under_power = self.pitched_up(self.body_axis) if self.guidance.along_body else self.steered_thrust_axis
            axis = axis.where(self.burnt_out, under_power)
        return self._along_guides(axis)


def any_says(now: Instant, method: str, role: type = object) -> Flag | None:
    """Say whether a method of any component gives true, or give None if no component answers."""
    answers = list(now.answers(method, role).values())
    return functools.reduce(jnp.logical_or, answers) if answers else None


def length_scale(now: Instant) -> Scalar:
    """Give the size against which an error of the position is measured."""
    return jnp.minimum(now.planet.radius, _LONGEST_SCALE)


def usual_speed_scale(now: Instant) -> Scalar:
    """Give the size against which an error of the velocity is measured in free flight."""
    return length_scale(now) / _TIME_SCALE


def _total(terms: Iterable[_Term]) -> _Term | None:
    terms = list(terms)
    return functools.reduce(lambda total, term: total + term, terms) if terms else None


def _as_boundaries(answer: Sequence[Boundary | Scalar] | Boundary | Scalar) -> list[Boundary]:
    """A component may give one boundary or several, each with its tolerance or as a bare number."""
    tolerance = _BOUNDARY_TOLERANCE if is_double() else _BOUNDARY_TOLERANCE_SINGLE
    given = [answer] if isinstance(answer, Boundary) or not isinstance(answer, Sequence) else answer
    return [value if isinstance(value, Boundary) else Boundary(value, tolerance, erratic=True) for value in given]


def _as_vector(name: str, force: PyTree) -> Vector:
    if not is_three_numbers(force):
        raise InputError(f"{name}: force must give a Vector of three numbers, not {describe_structure(force)}.")
    return Vector(*force)
