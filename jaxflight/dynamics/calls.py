"""The instant at which a law or a component's `update` is called. It has a key, and may be the flight as believed."""

from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from jaxflight.core import noise
from jaxflight.core.numerics import STANDARD_GRAVITY, Scalar
from jaxflight.dynamics.evaluation import computed
from jaxflight.dynamics.instant import Instant
from jaxflight.frames import Vector

# The name of the slot that counts the calls of each component, by the component's name.
CALL_COUNTS = "calls"


class Belief(NamedTuple):
    """What navigation makes of the flight, in planet-fixed axes."""

    position: Vector
    velocity: Vector
    sensed_acceleration: Vector


class Call(Instant):
    """An instant at which the component of the name `caller` is updated."""

    def __init__(self, now: Instant, caller: str):
        super().__init__(now.system, now.t, now.coordinates, now.entries)
        self.caller = caller

    @property
    def count_entry(self) -> str:
        """The name of the entry that counts the caller's earlier calls."""
        return f"{CALL_COUNTS}.{self.caller}"

    @computed
    def key(self) -> PRNGKeyArray:
        """It goes by the count of calls and not by their time, so that the noise stays as it is when a call moves."""
        return noise.key_at(self.system.seed, self.caller, noise.as_word(self.entries[self.count_entry]))

    @property
    def truth(self) -> "Call":
        """The flight as it really is."""
        return self

    def anew(self) -> "Call":
        """Give the same call with nothing computed yet. A branch of a `cond` must not leave its values in this one."""
        return Call(self, self.caller)

    def at_throttle(self, throttle: Scalar) -> "Call":
        """Give the same call as it would be at another throttle."""
        call = self.anew()
        vars(call)["throttle"] = throttle
        return call


class BelievedCall(Call):
    """A call as the vehicle believes it to be. Every quantity follows from the believed position and velocity."""

    def __init__(self, truth: Call, belief: Belief):
        super().__init__(truth, truth.caller)
        self._truth = truth
        self._belief = belief

    @property
    def truth(self) -> Call:
        return self._truth

    def anew(self) -> "BelievedCall":
        return BelievedCall(self._truth.anew(), self._belief)

    @computed
    def _cartesian(self) -> tuple[Vector, Vector]:
        return self._belief.position, self._belief.velocity

    @computed
    def altitude(self) -> Scalar:
        """The true altitude may be a state of its own, with more digits than a position gives."""
        ellipsoid = self.planet.ellipsoid
        error = ellipsoid.altitude(self.position) - ellipsoid.altitude(self._truth.position)
        return self._truth.altitude + error

    @computed
    def sensed_acceleration(self) -> Vector:
        return self._belief.sensed_acceleration

    @computed
    def acceleration(self) -> Vector:
        return self.free_fall + self.sensed_acceleration

    @computed
    def load(self) -> Scalar:
        return self.sensed_acceleration.norm() / STANDARD_GRAVITY

    # The vehicle knows its attitude.

    @computed
    def _long_axis(self) -> Vector:
        return self._truth._long_axis

    @computed
    def thrust_axis(self) -> Vector:
        return self._truth.thrust_axis
