"""The steering at an instant, and the directions of lift and thrust that it gives."""

from collections import OrderedDict
from typing import Any, Self

import jax.numpy as jnp

from jaxflight.core.curves import evaluate
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar, cos_sin, safe_arctan2, safe_rsqrt
from jaxflight.dynamics.air import Air
from jaxflight.dynamics.evaluation import computed, computing
from jaxflight.dynamics.hooks import defines
from jaxflight.dynamics.quantities import quantity
from jaxflight.frames import EulerParameters, Vector
from jaxflight.frames.geodesy import direction
from jaxflight.parameterizations.bank import lift_by_beta
from jaxflight.parameterizations.base import EulerState

_SIGMA_FADE = 1e-3  # rad from the axis b2, within which a flow leaves σ no meaning
_LEAST_AIRSPEED = 1e-9  # m/s; a slower flow has no direction.


def inputs_steered_by(component: Any) -> tuple[str, ...]:
    """Name the inputs that a component takes the place of."""
    return component.steers() if defines(component, "steers") else ()


class Controls(Air):
    """The part of an `Instant` that follows from the guidance."""

    def steered_value(self, name: str) -> Scalar | None:
        """Give the value of an input that a component takes the place of, or None if none does."""
        for owner, component in self.system.components.items():
            if name in inputs_steered_by(component):
                return component.steering(name, self.state_of(owner), self)
        return None

    def control(self, name: str) -> Scalar | None:
        """Give an input of `guidance`, as its schedule or a component has it now."""
        if (steered := self.steered_value(name)) is not None:
            return steered
        curve = getattr(self.system.parts.guidance, name)
        with computing(self, f"guidance.{name}"):
            return None if curve is None else evaluate(curve, self)

    def _angle(self, name: str) -> Scalar:
        angle = self.control(name)
        assert angle is not None
        return angle

    def without(self, component: object) -> Self:
        """Give the same instant as it would be if a component were not there."""
        others = OrderedDict((name, other) for name, other in self.system.components.items() if other is not component)
        return type(self)(replace(self.system, components=others), self.t, self.coordinates, self.entries)

    def _cos_sin_of(self, name: str) -> tuple[Scalar, Scalar]:
        return self.system.constant_turns.get(name) or cos_sin(self._angle(name))

    @computed
    @quantity("rad", peaked=False)
    def angle_of_attack(self) -> Scalar:
        """The angle of attack α that is being flown."""
        return self._angle("angle_of_attack")

    @computed
    @quantity("rad", peaked=False, circular=True)
    def bank(self) -> Scalar:
        """The bank angle β that is being flown, however the lift is steered."""
        if not self.guidance.by_sigma:
            return self._angle("bank")
        right = self._flow.cross(self.position.unit())
        return safe_arctan2(self.lift_axis.dot(right), self.lift_axis.dot(right.cross(self._flow)))

    @computed
    @quantity("", peaked=False)
    def throttle(self) -> Scalar:
        """The factor by which the guidance multiplies the thrust."""
        throttle = self.control("throttle")
        return 1.0 if throttle is None else throttle

    @computed
    def _flow(self) -> Vector:
        """The direction of the airspeed or, at rest, the initial pointing."""
        return self.air_velocity.unit().where(self.airspeed > _LEAST_AIRSPEED, self.start.aim)

    @computed
    def b2(self) -> Vector | None:
        """The second axis of the velocity frame B, from which σ counts, if the flight keeps track of one."""
        if "b2" in self.layout.slot:
            return self.state_of("b2")
        if (euler := self._euler) is None:
            return None
        return euler.q_A.axes().compose(euler.q_B.axes().second)

    @computed
    def _euler(self) -> EulerState | None:
        return self.layout.form.to_euler(self.coordinates)

    @computed
    @quantity("", axes=EulerParameters._fields)
    def q_A(self) -> EulerParameters | None:
        """The Euler parameters of the position frame A in the planet's, as integrated, with the scalar last."""
        return None if self._euler is None else self._euler.q_A

    @computed
    @quantity("", axes=EulerParameters._fields)
    def q_B(self) -> EulerParameters | None:
        """The Euler parameters of the velocity frame B in A, as integrated, with the scalar last."""
        return None if self._euler is None else self._euler.q_B

    @computed
    def _sigma_axes(self) -> tuple[Vector, Vector]:
        """The directions of the lift at σ = 0 and at σ = 90°, before any roll of the frame."""
        assert self.b2 is not None
        across = self.b2.across(self._flow)
        # A wind on the pad may blow straight along b2. The axes have no direction then, so they fade away.
        second = across * safe_rsqrt(jnp.sqrt(across.dot(across) ** 2 + _SIGMA_FADE**4))
        return second, self._flow.cross(second)

    @computed
    def _frame_roll(self) -> Scalar:
        """How far b2 has rolled from the axis that σ counts from. Only the rvL form rolls it."""
        return self.entries.get("roll.frame", 0.0)

    @computed
    @quantity("rad", peaked=False, circular=True)
    def sigma(self) -> Scalar | None:
        """The bank angle σ from the axis b2 of the velocity frame, however the lift is steered."""
        if self.guidance.roll_rate is not None:
            return self.entries["roll.sigma"]
        if self.guidance.sigma is not None:
            return self._angle("sigma")
        if self.b2 is None:
            return None
        second, third = self._sigma_axes
        return safe_arctan2(self.lift_axis.dot(third), self.lift_axis.dot(second)) + self._frame_roll

    def lift_of(self, size: Scalar) -> Vector:
        """Give a vector of this size along the lift."""
        if not self.guidance.by_sigma:
            return lift_by_beta(self.position, self.air_velocity, *self._cos_sin_of("bank"), size)
        assert self.sigma is not None
        second, third = self._sigma_axes
        cos, sin = cos_sin(self.sigma - self._frame_roll)
        return second * (size * cos) + third * (size * sin)

    @computed
    def lift_axis(self) -> Vector:
        return self.lift_of(1.0)

    @computed
    def body_axis(self) -> Vector:
        """The body's axis at no angle of attack."""
        axis = self._flow
        for name, component in self.system.components.items():
            if defines(component, "attitude"):
                axis = component.attitude(self.state_of(name), self, axis)
        return axis

    def pitched_up(self, axis: Vector) -> Vector:
        """Turn an axis that lies along the flow toward the lift by the angle of attack."""
        cos, sin = self._cos_sin_of("angle_of_attack")
        return (axis * cos + self.lift_axis * sin).unit()

    @computed
    def thrust_to_flow_angle(self) -> Scalar:
        """The angle α + δ, by which a thrust that follows the body is turned toward the lift."""
        return self.angle_of_attack + self._angle("thrust_offset")

    @computed
    def _pointed_axis(self) -> Vector:
        """The direction of `guidance.point`. At rest, prograde is the initial pointing, and retrograde is up."""
        velocity = self.velocity if self.guidance.follows_ground_velocity else self.orbit.velocity
        is_moving = velocity.norm() > _LEAST_AIRSPEED
        if self.guidance.point == "prograde":
            return velocity.unit().where(is_moving, self.start.aim)
        return (-velocity.unit()).where(is_moving, self.up)

    @computed
    def steered_thrust_axis(self) -> Vector:
        """The direction of the thrust, as it would be with no rail."""
        guidance = self.guidance
        if guidance.along_body:
            constant_turn = self.system.constant_turns.get("thrust")
            cos, sin = constant_turn or cos_sin(self.thrust_to_flow_angle)
            return (self.body_axis * cos + self.lift_axis * sin).unit()

        if guidance.point is not None:
            return self._pointed_axis

        is_inertial = guidance.frame == "inertial"
        if guidance.direction is not None:
            pointing = Vector(*(evaluate(curve, self) for curve in guidance.direction)).unit()
        else:
            yaw = self.start.heading if guidance.yaw is None else self._angle("yaw")
            pointing = direction(self._angle("pitch"), yaw)
            if is_inertial:
                pointing = self.start.horizon.compose(pointing)
        return self.from_inertial(pointing) if is_inertial else self.horizon.compose(pointing)
