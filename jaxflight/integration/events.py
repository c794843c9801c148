"""Find the first boundary that a trial step crosses, and decide whether to keep the step or to take it again shorter.

A step is kept only if it ends on the crossing, but for a small overshoot. An event is thus as exact as the solver's
own steps, whatever the solver, and needs no dense output.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxflight.core.numerics import Scalar, rounding_margin
from jaxflight.integration.cubic import Cubic
from jaxflight.integration.masks import when
from jaxflight.integration.system import NOT_FINITE, RUNNING, EventFunction, Piece
from jaxflight.integration.tape import AT_DEADLINE, BY_JUMP, FREELY

# A dip this near to an end of the step is known well enough from that end.
_NEAR_END = 0.005
# An ending is only just met while it is passed by no more than this many times its rounding.
_JUST_MET = 4


class Location(NamedTuple):
    """Keep `fraction` of the step, which then lands on `event` (or -1); or, if `again`, take that fraction anew."""

    fraction: Array
    event: Array
    again: Array


def entry(values: Array, index: Array) -> Array:
    """`values[index]`, or zero if there is no such entry. Of a few values, it is quicker than a lookup."""
    return jnp.where(lax.iota(index.dtype, len(values)) == index, values, 0).sum(dtype=values.dtype)


def first_true(flags: Array) -> Array:
    """The index of the first true entry, or else their number."""
    return jnp.where(flags, lax.iota(jnp.int32, len(flags)), len(flags)).min()


def first_after(flags: Bool[Array, " flags"], index: Int[Array, ""]) -> Int[Array, ""]:
    """Give the index of the first true flag after an index, or else the number of flags."""
    return first_true(flags & (lax.iota(jnp.int32, len(flags)) > index))


def last_before(flags: Bool[Array, " flags"], index: Int[Array, ""] | int) -> Int[Array, ""]:
    """Give the index of the last true flag before an index, or else -1."""
    places = lax.iota(jnp.int32, len(flags))
    return jnp.where(flags & (places < index), places, -1).max()


def resolution(tolerance: Scalar) -> Array:
    """The fraction of a step over which a cubic or a parabola is as good as the solver."""
    return jnp.minimum(10 * jnp.sqrt(tolerance), 0.01)


def already_ended(piece: Piece, t: Array, rate: Array, event: EventFunction, slope: Array) -> Array:
    """The ending that holds at the start of a step: that of a boundary which is passed, or touched on the way through,
    or else that of the deadline, or of a rate that is not finite."""
    code = entry(jnp.asarray(event.code), _first_that_holds(event, slope))
    code = jnp.where((code == RUNNING) & (t >= piece.deadline), piece.code, code)
    return jnp.where((code == RUNNING) & ~jnp.isfinite(rate.sum()), NOT_FINITE, code)


def _first_that_holds(event: EventFunction, slope: Array) -> Array:
    holds = (event.value < -event.tolerance) | ((event.value <= event.tolerance) & (slope < -event.tolerance))
    return first_true(holds & (event.code != RUNNING))


def how_already_ended(piece: Piece, t: Array, event: EventFunction, slope: Array) -> Array:
    """Say how an ending that holds at the start of a step was reached, as a tape notes it.

    One that is only just met decides the time of the end. One that has been passed does not.
    """
    index = _first_that_holds(event, slope)
    is_just_met = entry(jnp.asarray(event.value + _JUST_MET * event.tolerance), index) >= 0
    by_event = jnp.where(is_just_met, index, BY_JUMP)
    by_deadline = jnp.where(t - piece.deadline <= rounding_margin(t), AT_DEADLINE, BY_JUMP)
    return jnp.where(index < len(slope), by_event, by_deadline).astype(jnp.int32)


def how_step_ended(piece: Piece, end: Array, event: Array, is_ending: Array) -> Array:
    """Say how the end of a step was reached, as a tape notes it. `is_ending` says that its `event` ends the solve."""
    return jnp.where(is_ending, event, jnp.where(end >= piece.deadline, AT_DEADLINE, FREELY))


def height(start: EventFunction) -> Array:
    """The start's height over the level at which to land: an ending's own, and just past the edge of a piece."""
    value, tolerance = start.value, start.tolerance
    return jnp.where(start.code == RUNNING, jnp.maximum(value, 0) + tolerance, jnp.maximum(value, tolerance))


def reach(start: EventFunction, slope: Array) -> Array:
    """A step length that passes the nearest boundary ahead by a little, so that no step runs far outside its piece."""
    return jnp.where(slope < 0, -1.2 * height(start) / slope, jnp.inf).min()


def locate(
    start: EventFunction,
    start_slope: Array,
    end: Array,
    end_slope: Array,
    overshoot: Array,
    revisit: Array,
    live: Array,
) -> Location:
    """Slopes are per step. `overshoot` is the fraction that may be trimmed off; `revisit` marks a step taken again."""
    # From an ending's boundary and heading away, the way back is to the boundary itself.
    leaves = (start.code != RUNNING) & (start_slope > 10 * start.tolerance)
    start_height = jnp.where(leaves, jnp.maximum(start.value, 0), height(start))
    end_height = end + (start_height - start.value)
    swing = jnp.abs(start_slope) + jnp.abs(end_slope)
    touched = (end <= jnp.where(start.code == RUNNING, 0, start.tolerance)) & (end_slope < 0)
    turned = (start_slope < 0) & (end_slope > 0)
    # The cubic stays above its Bernstein coefficients; a whole slope in place of a third leaves a margin.
    near = jnp.minimum(end_height, jnp.minimum(start_height + start_slope, end_height - end_slope)) < 0
    suspect = near | touched | (turned & start.erratic)

    def inspect() -> Location:
        cubic = Cubic.through(start_height, end_height, start_slope, end_slope)
        dip = cubic.turn(1.0)
        depth = jnp.where((dip > 0) & (dip < 1), cubic(dip), jnp.inf)
        dives = (depth < -start.tolerance) & (depth < end_height)
        doubtful = (depth < 0.25 * swing) | (turned & start.erratic)
        doubtful &= (jnp.abs(dip - 0.5) < 0.5 - _NEAR_END) & (swing > start.tolerance) & ~revisit & suspect
        crosses = dives | (end_height < 0)
        root = cubic.root(jnp.where(dives, dip, 1.0))
        lands = jnp.where(crosses, root, jnp.where(touched, 1.0, jnp.inf))
        late = crosses & (root < 1 - overshoot) & (dives | (end_height < -2 * start.tolerance))
        retry = jnp.where(late, root * (1 + overshoot / 2), jnp.where(doubtful & ~crosses, dip, jnp.inf))
        retry, landing = retry.min(), lands.min()
        again = retry < jnp.inf
        event = jnp.where(landing <= 1, first_true(lands == landing), -1)
        return Location(
            jnp.where(again, jnp.minimum(retry, landing + overshoot), jnp.minimum(landing, 1)), event, again
        )

    clear = Location(
        jnp.ones_like(overshoot), jnp.full(overshoot.shape, -1, jnp.int32), jnp.zeros(overshoot.shape, bool)
    )
    return when(suspect.any() & live, inspect, clear)
