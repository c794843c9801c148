"""Conditions that wait for a crossing, as `falls_below` and `rises_above` do.

The *room* of a quantity is its distance from the level. It is positive on the *near side*, from which the crossing must
come. A crossing is *armed* once the flight has been on that side, and is from then on a threshold like any other. Until
then, the level is only an edge of the smooth piece, so the integrator looks for both passages of it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxflight.core.numerics import Flag, Scalar, roundoff
from jaxflight.dynamics.boundary import Boundary
from jaxflight.dynamics.component import AbstractComponent, switch
from jaxflight.dynamics.events import AbstractEvent, Threshold
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.roles import Entering, Leaving

# A flight is still on the level within this many roundings of it.
_ROUNDINGS_ON_LEVEL = 4
# The phase before may have ended on the level too, and missed it by this many times the error of a step.
_ERRORS_ON_LEVEL = 10
# An angle that goes round is armed only within this of its level, and so never where it jumps by a turn.
_ARMED_ARC = jnp.pi / 2
_NO_ERROR_CONTROL = 1e25


class Crossing(Threshold):
    """A level that is met only from its other side. `name` is its dotted name, as in "until.load.falls_below"."""

    name: str = eqx.field(static=True)

    def residual(self, now: Instant) -> Boundary | None:
        room = self.room(now)
        if room is None or self.name not in now.system.components:
            return room
        is_armed = now.system.components[self.name].is_armed(now.state_of(self.name), now)
        return room._replace(value=jnp.where(is_armed, room.value, 1))

    def room(self, now: Instant) -> Boundary | None:
        """Give the room, or None if the phase lacks the quantity. That of an angle is the shorter way round."""
        room = super().residual(now)
        if room is None or not now.system.catalog[self.quantity].circular:
            return room
        turns = jnp.round(room.value / (2 * jnp.pi))
        return room._replace(value=jnp.where(jnp.isfinite(self.level), room.value - 2 * jnp.pi * turns, jnp.pi))


class _Approach(NamedTuple):
    """Where a flight is, beside the level of a crossing.

    Attributes:
        room: The room, with its rounding.
        margin: The room up to which the flight counts as being on the level.
        way_to_near_side: A smooth number that falls through zero as the flight comes to the near side.
        goes_round: Whether the quantity is an angle that goes round.
    """

    room: Boundary
    margin: Scalar
    way_to_near_side: Scalar
    goes_round: bool


class CrossingWatch(AbstractComponent, Entering, Leaving):
    """The memory of a crossing. Its state is the time for which that has been armed, of which only the sign matters.

    It is an integral and not a flag, so that it needs no jump, which Diffrax's own loop could not make.
    """

    crossing: Crossing

    def initial_state(self) -> Scalar:
        return 0.0

    def enter(self, state: Scalar, now: Instant, restarts: Flag) -> Scalar:
        """A stop stays armed from phase to phase, unless one of them gives it a new level."""
        return jnp.where(restarts, 0.0, state) if self.crossing.name.startswith("stop.") else 0.0

    def leave(self, state: Scalar, now: Instant) -> Scalar:
        """A phase that takes no time may arm a stop too."""
        return state + self.rates(state, now)

    def _approach(self, now: Instant) -> _Approach | None:
        room = self.crossing.room(now)
        if room is None:
            return None
        step_error = jnp.where(now.system.is_first_phase, 0, now.system.tolerance / roundoff())
        margin = room.tolerance * (_ROUNDINGS_ON_LEVEL + _ERRORS_ON_LEVEL * step_error)
        if not now.system.catalog[self.crossing.quantity].circular:
            return _Approach(room, margin, margin - room.value, goes_round=False)
        # This is negative for the rooms between the margin and the end of the arc, and does not jump with the angle.
        way_to_arc = jnp.cos((_ARMED_ARC - margin) / 2) - jnp.cos(room.value - (_ARMED_ARC + margin) / 2)
        return _Approach(room, margin, way_to_arc, goes_round=True)

    @switch
    def is_armed(self, state: Scalar, now: Instant) -> Flag:
        approach = self._approach(now)
        if approach is None:
            return state > 0
        stays_armed = state > 0
        if approach.goes_round:  # The angle may have left the arc by its far end, and come round from behind.
            room = approach.room
            stays_armed &= (room.value >= -room.tolerance) & (room.value < _ARMED_ARC / 2)
        return stays_armed | (approach.way_to_near_side < 0)

    def rates(self, state: Scalar, now: Instant) -> Scalar:
        return jnp.where(self.is_armed(state, now), 1.0, 0.0)

    def error_scale(self, state: Scalar, now: Instant) -> Scalar:
        return _NO_ERROR_CONTROL

    def boundaries(self, state: Scalar, now: Instant) -> list[Boundary]:
        approach = self._approach(now)
        if approach is None:
            return []
        way_to_disarming = _ARMED_ARC - approach.room.value if approach.goes_round else 1
        way = jnp.where(self.is_armed(state, now), way_to_disarming, approach.way_to_near_side)
        return [Boundary(way, approach.margin / 2, approach.room.erratic)]


def watches_of(events: Iterable[AbstractEvent]) -> dict[str, CrossingWatch]:
    """Give the component that each crossing among some events needs, by the crossing's name."""
    return {event.name: CrossingWatch(event) for event in events if isinstance(event, Crossing)}
