"""The flight at one instant: what its components say, and the one sum of forces."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.numerics import STANDARD_GRAVITY, Flag, Scalar, is_double, roundoff, tiny
from jaxflight.dynamics.component import AbstractComponent, Boundary, Constraint, defines
from jaxflight.dynamics.controls import Controls
from jaxflight.dynamics.evaluation import computed, computing
from jaxflight.dynamics.layout import outline
from jaxflight.dynamics.quantities import quantity
from jaxflight.frames import Vector

# An error in speed counts as the error in position that it makes in this time.
TIME_SCALE = 800.0
_Term = TypeVar("_Term", Scalar, Vector)


def _total(terms: Iterable[_Term]) -> _Term | None:
    terms = list(terms)
    return functools.reduce(lambda total, term: total + term, terms) if terms else None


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
    """

    @computed
    def components(self) -> dict[str, PyTree]:
        """The state of each of `vehicle.components`, by name."""
        return {label: self.state_of(slot.name) for label, slot in self.system.catalog.slots}

    def __getattr__(self, name: str) -> Any:
        """The quantities that components declare."""
        if hasattr(type(self), name):
            # Python comes here when a property fails for want of some other attribute, whose error is the useful one.
            return getattr(type(self), name).__get__(self)
        catalog = self.system.catalog
        if (source := catalog.sources.get(name)) is None:
            raise AttributeError(f'the instant has no "{name}". {suggestion(name, catalog)}')
        if source.method is None:
            return self.entries[source.owner]
        if (component := self.system.components.get(source.owner)) is None:
            return None
        with computing(self, name):
            value = getattr(component, source.method)(self.state_of(source.owner), self)
        if value is not None and np.shape(jnp.asarray(value)) != catalog[name].shape:
            raise InputError(f"{source.owner}: the quantity {source.method} cannot be {outline(value)}.")
        return vars(self).setdefault(name, value)

    def answers(self, method: str) -> dict[str, Any]:
        """What a method gives, by the name of each component that defines it and does not give None."""
        if method not in self._answers:
            answers = {}
            for name, component in self.system.components.items():
                if defines(component, method):
                    with computing(self, f"the {method} of {name}"):
                        answers[name] = getattr(component, method)(self.state_of(name), self)
            self._answers[method] = {name: answer for name, answer in answers.items() if answer is not None}
        return self._answers[method]

    @computed
    def _answers(self) -> dict[str, dict[str, Any]]:
        return {}

    def decided(self, component: AbstractComponent, switch: str, decide: Callable[[], Flag]) -> Flag:
        """A switch as it stood at the start of the step."""
        name = next((name for name, each in self.system.components.items() if each is component), None)
        if name is None:
            return decide()
        if (name, switch) not in self.switches:
            self.switches[name, switch] = self._decide(name, switch, decide)
        return self.switches[name, switch]

    def _decide(self, component: str, switch: str, decide: Callable[[], Flag]) -> Flag:
        return decide()

    def all_boundaries(self) -> dict[str, list[Boundary]]:
        """The boundaries of each component that has any, each with its tolerance."""
        return {name: _as_boundaries(answer) for name, answer in self.answers("boundaries").items()}

    def rounding_of(self, name: str, level: Scalar) -> Scalar:
        """The rounding error of a quantity near a level."""
        radius = self.planet.radius
        size = {"m": radius, "m/s": radius / TIME_SCALE, "rad": 1.0}.get(self.system.catalog[name].unit, 0.0)
        if name in ("altitude", "height") and "altitude" in self.entries:
            size = 100.0
        return roundoff() * (size + jnp.where(jnp.isfinite(level), jnp.abs(level), 0)) + tiny()

    # The mass and the engines

    @computed
    @quantity("kg")
    def mass(self) -> Scalar:
        """The mass of the whole vehicle, with the propellant that is left."""
        return self.entries["mass"]

    @computed
    def per_mass(self) -> Scalar:
        return 1 / self.mass if "mass" in self.layout.integrated else self.system.per_mass

    @computed
    def mass_rate(self) -> Scalar | None:
        for name, rate in self.answers("mass_rate").items():
            if isinstance(rate, tuple | list | dict) or np.ndim(rate):
                raise InputError(f"{name}: mass_rate must give one number, not {outline(rate)}.")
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
        """The thrust over the mass, integrated over the flight so far."""
        return self.entries.get("delta_v", 0.0)

    @computed
    def burnt_out(self) -> Flag:
        return functools.reduce(jnp.logical_and, self.answers("is_spent").values(), np.True_)

    # Contact

    @computed
    def constraints(self) -> list[Constraint]:
        return list(self.answers("constraint").values())

    @computed
    def flies_free(self) -> Flag:
        return functools.reduce(jnp.logical_and, (jnp.logical_not(each.active) for each in self.constraints), np.True_)

    @computed
    def held_still(self) -> Flag | None:
        holds = list(self.answers("holds_still").values())
        return functools.reduce(jnp.logical_or, holds) if holds else None

    @computed
    def thrust_axis(self) -> Vector:
        axis = self.steered_thrust_axis
        for each in self.constraints if self.guidance.along_body else ():
            axis = each.axis.where(each.active, axis)
        return axis

    # The forces

    @computed
    def forces(self) -> dict[str, Vector]:
        """The force of each component that has one, by its name."""
        return {name: _as_vector(name, force) for name, force in self.answers("force").items()}

    @computed
    def _driven(self) -> Vector | None:
        force = _total(self.forces.values())
        return None if force is None else force * self.per_mass

    @computed
    def free_fall(self) -> Vector:
        return self.planet.free_fall(self.position, self.velocity)

    @computed
    def free_acceleration(self) -> Vector:
        """The acceleration as it would be with no constraint."""
        return self.free_fall if self._driven is None else self.free_fall + self._driven

    @computed
    def acceleration(self) -> Vector:
        """The acceleration as seen from the planet."""
        acceleration = self.free_acceleration
        for name, component in self.system.components.items():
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
        if self.acceleration is not self.free_acceleration:
            return self.sensed_acceleration.norm() / STANDARD_GRAVITY
        return 0.0 if self._driven is None else self._driven.norm() / STANDARD_GRAVITY

    @computed
    @quantity("m/s^2")
    def axial_acceleration(self) -> Scalar:
        """The reading of an accelerometer along the body: about 9.8 on a vertical rail, and below 0 in a coast."""
        axis = self.pitched_up(self._flow)
        if self.answers("is_spent"):
            powered = self.pitched_up(self.body_axis) if self.guidance.along_body else self.steered_thrust_axis
            axis = axis.where(self.burnt_out, powered)
        for each in self.constraints:
            axis = each.axis.where(each.active, axis)
        return self.sensed_acceleration.dot(axis)


def _as_boundaries(answer: Sequence[Boundary | Scalar] | Boundary | Scalar) -> list[Boundary]:
    is_list = isinstance(answer, Sequence) and not isinstance(answer, Boundary)
    tolerance = 1e-7 if is_double() else 1e-3
    given: Sequence[Any] = answer if is_list else [answer]  # pyright: ignore[reportAssignmentType]
    return [value if isinstance(value, Boundary) else Boundary(value, tolerance, True) for value in given]


def _as_vector(name: str, force: PyTree) -> Vector:
    is_triple = isinstance(force, tuple | list) and len(force) == 3 and not any(map(np.ndim, force))
    if not is_triple and getattr(force, "shape", None) != (3,):
        raise InputError(f"{name}: force must give a Vector of three numbers, not {outline(force)}.")
    return Vector(*force)
