"""What ends a phase or a flight. An event's residual is the integrator's root and the optimizer's constraint."""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar, roundoff
from jaxflight.dynamics.component import Boundary
from jaxflight.dynamics.instant import Instant


class AbstractEvent(eqx.Module):
    """It comes when its `residual` falls through zero or, if it has none, at its `deadline`.

    An infinite `level` is never reached, so a phase that lacks an event can share its code with one that has it.
    """

    level: Scalar

    @property
    def watched(self) -> tuple[str, int] | None:
        """The quantity that meets the level, and the side that the flight keeps to until then: 1 is below."""
        return None

    def residual(self, now: Instant) -> Boundary | None:
        return None

    def deadline(self, now: Instant) -> Scalar | None:
        return None

    def target(self, now: Instant) -> Scalar:
        """The value of the watched quantity at the event, or else its time as far as that is known beforehand."""
        return self.level

    def never(self) -> Self:
        return replace(self, level=np.float64(np.inf))


class Time(AbstractEvent):
    def deadline(self, now: Instant) -> Scalar:
        return self.target(now)


class Duration(Time):
    def target(self, now: Instant) -> Scalar:
        return now.system.phase_start + self.level


class Burnout(AbstractEvent):
    def deadline(self, now: Instant) -> Scalar:
        return jnp.where(now.burnt_out & (self.level == 0), -jnp.inf, jnp.inf)

    def target(self, now: Instant) -> Scalar:
        engines = now.answers("is_spent")
        times = [time for name, own in now.answers("break_times").items() if name in engines for time in own]
        return jnp.max(jnp.array([now.system.phase_start, *times]))


class Threshold(AbstractEvent):
    quantity: str = eqx.field(static=True)
    side: str = eqx.field(static=True)  # "below" or "above", where it is met

    @property
    def watched(self) -> tuple[str, int]:
        return self.quantity, -1 if self.side == "below" else 1

    def residual(self, now: Instant) -> Boundary | None:
        if (value := getattr(now, self.quantity)) is None:
            return None
        return Boundary(
            clearance(value, self.level, self.side),
            now.rounding_of(self.quantity, self.level),
            self.quantity not in ("altitude", "height"),
        )

    def never(self) -> Self:
        return replace(self, level=np.float64(-np.inf if self.side == "below" else np.inf))


class Ground(AbstractEvent):
    watched: ClassVar[tuple[str, int]] = "altitude", -1  # pyright: ignore[reportIncompatibleMethodOverride]

    def residual(self, now: Instant) -> Boundary:
        return Boundary(now.altitude - self.level, now.rounding_of("altitude", self.level))


class Apogee(AbstractEvent):
    watched: ClassVar[tuple[str, int]] = "vertical_speed", -1  # pyright: ignore[reportIncompatibleMethodOverride]

    def residual(self, now: Instant) -> Boundary:
        armed = (self.level == 0) & now.flies_free
        for postponed in now.answers("postpones_apogee").values():
            armed &= jnp.logical_not(postponed)
        return Boundary(jnp.where(armed, now.vertical_speed, 1), now.rounding_of("vertical_speed", 0.0))


class Function(AbstractEvent):
    """A user's own."""

    function: Callable[[Instant], Scalar] | None

    def residual(self, now: Instant) -> Boundary | None:
        if self.function is None:
            return None
        value = jnp.asarray(self.function(now))
        if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
            raise InputError("a condition's function must give one real number, which falls through zero.")
        return Boundary(value, roundoff(), True)

    def never(self) -> Self:
        return replace(self, function=None)


def clearance(value: Scalar, level: Scalar, side: str) -> Scalar:
    """How far a value is from passing `side` of a level. It stays finite where either is infinite."""
    room = value - level if side == "below" else level - value
    return jnp.where(jnp.isfinite(room), room, jnp.where(jnp.isfinite(level) & (room < 0), -1e15, 1e15))
