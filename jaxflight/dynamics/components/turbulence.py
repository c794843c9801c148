"""The gusts that a vehicle meets on its way through the air."""

from typing import Self

from jaxflight.core.curves import evaluate
from jaxflight.core.numerics import Scalar
from jaxflight.dynamics.air import TURBULENCE
from jaxflight.dynamics.built_in import BuiltIn, Stage, built_in
from jaxflight.dynamics.evaluation import computing
from jaxflight.dynamics.instant import Instant, length_scale
from jaxflight.dynamics.quantities import quantity
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.environment.turbulence import Turbulence, UnitGusts
from jaxflight.frames import Vector


@built_in(TURBULENCE, Stage.TRACKING)
class Gusts(BuiltIn):
    """The gusts as a function of its state, which is the path through the mean wind in correlation lengths."""

    turbulence: Turbulence
    unit_gusts: UnitGusts

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        return None if parts.turbulence is None else cls(parts.turbulence, UnitGusts(seed=setting.seed))

    def initial_state(self) -> Scalar:
        return 0.0

    def _length(self, now: Instant) -> Scalar:
        assert self.turbulence.length is not None
        return evaluate(self.turbulence.length, now)

    def rates(self, state: Scalar, now: Instant) -> Scalar:
        return now.velocity_through_mean_wind.norm() / self._length(now)

    def error_scale(self, state: Scalar, now: Instant) -> Scalar:
        return length_scale(now) / self._length(now)

    @quantity("", peaked=False)
    def turbulence_path(self, state: Scalar, now: Instant) -> Scalar:
        """The path through the air so far, in units of `wind.turbulence.length`."""
        return state

    @quantity("m/s", axes=("north", "east", "down"))
    def gust(self, state: Scalar, now: Instant) -> Vector:
        """The north, east and down components of what the turbulence adds to the wind."""
        with computing(now, f"{TURBULENCE}.sigma"):
            sigma = evaluate(self.turbulence.sigma, now)
        return now.patch_of(self.unit_gusts).at(state) * sigma
