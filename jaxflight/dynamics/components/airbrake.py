"""The drag of air brakes."""

from typing import ClassVar, Self

from jaxflight.core.curves import evaluate
from jaxflight.core.numerics import Scalar
from jaxflight.dynamics.built_in import BuiltIn, Stage, built_in
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.quantities import quantity
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.frames import Vector


@built_in("vehicle.airbrake", Stage.FORCES)
class AirbrakeDrag(BuiltIn):
    """The drag of the brakes, which is in proportion to their opening."""

    pushes_at_rest: ClassVar[bool] = False

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        return None if parts.vehicle.airbrake is None else cls()

    def force(self, state: tuple[()], now: Instant) -> Vector:
        assert now.vehicle.airbrake is not None
        return now.air_velocity * (-0.5 * now.vehicle.airbrake.open_area(now) * now.airspeed * now.density)

    @quantity("")
    def airbrake_opening(self, state: tuple[()], now: Instant) -> Scalar:
        """How far the air brakes are open, from 0 to 1."""
        assert now.vehicle.airbrake is not None
        return evaluate(now.vehicle.airbrake.opening, now)
