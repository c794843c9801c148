"""The steering at an instant, and the direction of lift that it gives."""

from functools import cached_property

from jaxflight.curves import evaluate
from jaxflight.frames import Vector
from jaxflight.numerics import Scalar, angle, cos_sin
from jaxflight.parameterizations import RVL
from jaxflight.parameterizations.bank import lift_by_beta
from jaxflight.parameterizations.euler import AbstractEulerForm
from jaxflight.simulation.air import Air
from jaxflight.simulation.layout import gathered
from jaxflight.simulation.quantities import quantity


class Controls(Air):
    def control(self, name: str) -> Scalar | None:
        """A guidance input, as its schedule or the law has it now."""
        if self.guidance.law is not None and name in self.guidance.law.commands:
            return self.entries[f"law.{name}"] + self.entries[f"law.{name}.rate"] * (self.t - self.entries["law.last"])
        return evaluate(getattr(self.guidance, name), self)

    def _turn(self, name: str) -> tuple[Scalar, Scalar]:
        return self.leg.turns[name] if name in self.leg.turns else cos_sin(self.control(name))

    @quantity("rad", peaked=False)
    def angle_of_attack(self) -> Scalar:
        """α."""
        return self.control("angle_of_attack")

    @quantity("rad", peaked=False, circular=True)
    def bank(self) -> Scalar:
        """β, however the lift is steered."""
        if not self.guidance.by_sigma:
            return self.control("bank")
        right = self._flow.cross(self.position.unit())
        return angle(self.lift_axis.dot(right), self.lift_axis.dot(right.cross(self._flow)))

    @quantity("", peaked=False)
    def throttle(self) -> Scalar:
        """The factor on the thrust."""
        throttle = self.control("throttle")
        return 1.0 if throttle is None else throttle

    @cached_property
    def _flow(self) -> Vector:
        """The direction of the airspeed or, at rest, the initial pointing."""
        return self.air_velocity.unit().where(self.airspeed > 1e-9, self.start.aim)

    @cached_property
    def b2(self) -> Vector:
        form = self.layout.form
        return form.b2(self.coordinates) if isinstance(form, AbstractEulerForm) else gathered("b2", self.entries)

    @cached_property
    def _sigma_axes(self) -> tuple[Vector, Vector]:
        second = self.b2.across(self._flow).unit()
        return second, self._flow.cross(second)

    @cached_property
    def _frame_roll(self) -> Scalar:
        """How far b2 has rolled from the axis that σ counts from. Only the rvL form rolls it."""
        return self.entries.get("roll", 0.0) if isinstance(self.layout.form, RVL) else 0.0

    @cached_property
    def sigma(self) -> Scalar:
        if self.guidance.roll_rate is not None:
            return self.leg.sigma_offset + self.entries["roll"]
        if self.guidance.sigma is not None:
            return self.control("sigma")
        second, third = self._sigma_axes
        return angle(self.lift_axis.dot(third), self.lift_axis.dot(second)) + self._frame_roll

    def _lift(self, size: Scalar) -> Vector:
        if not self.guidance.by_sigma:
            return lift_by_beta(self.position, self.air_velocity, *self._turn("bank"), size)
        (second, third), (cos, sin) = self._sigma_axes, cos_sin(self.sigma - self._frame_roll)
        return second * (size * cos) + third * (size * sin)

    @cached_property
    def lift_axis(self) -> Vector:
        return self._lift(1.0)
