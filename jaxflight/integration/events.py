"""Find the first boundary that a trial step crosses, and decide whether to keep the step or to take it again shorter.

A step is kept only if it ends on the crossing, to within a sliver. An event is thus as exact as the solver's own
steps, whatever the solver, and needs no dense output.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxflight.integration.cubic import Cubic
from jaxflight.integration.masks import when
from jaxflight.integration.system import RUNNING, Watch

# A dip this near to an end of the step is known well enough from that end.
_NEAR_END = 0.005


class Verdict(NamedTuple):
    """Keep `fraction` of the step, which then lands on `watch` (or -1); or, if `again`, take that fraction anew."""

    fraction: Array
    watch: Array
    again: Array


def entry(values: Array, index: Array) -> Array:
    """`values[index]`, or zero if there is no such entry. Of a few values, it is quicker than a lookup."""
    return jnp.where(lax.iota(index.dtype, len(values)) == index, values, 0).sum(dtype=values.dtype)


def _first(flags: Array) -> Array:
    """The index of the first true entry, or else their number."""
    return jnp.where(flags, lax.iota(jnp.int32, len(flags)), len(flags)).min()


def resolution(tolerance: Array) -> Array:
    """The fraction of a step over which a cubic or a parabola is as good as the solver."""
    return jnp.minimum(10 * jnp.sqrt(tolerance), 0.01)


def already_ended(watch: Watch, slope: Array) -> Array:
    """The ending that holds at the start of a step: past its boundary, or on it and heading through."""
    holds = (watch.value < -watch.slack) | ((watch.value <= watch.slack) & (slope < -watch.slack))
    return entry(jnp.asarray(watch.ending), _first(holds & (watch.ending != RUNNING)))


def _height(start: Watch) -> Array:
    """The start's height over the level at which to land: an ending's own, and just past the edge of a piece."""
    value, slack = start.value, start.slack
    return jnp.where(start.ending == RUNNING, jnp.maximum(value, 0) + slack, jnp.maximum(value, slack))


def reach(start: Watch, slope: Array) -> Array:
    """A step length that passes the nearest boundary ahead by a little, so that no step runs far outside its piece."""
    return jnp.where(slope < 0, -1.2 * _height(start) / slope, jnp.inf).min()


def judge(
    start: Watch, start_slope: Array, end: Array, end_slope: Array, sliver: Array, revisit: Array, live: Array
) -> Verdict:
    """Slopes are per step. `sliver` is the fraction that may be trimmed off; `revisit` marks a step taken again."""
    # From an ending's boundary and heading away, the way back is to the boundary itself.
    leaves = (start.ending != RUNNING) & (start_slope > 10 * start.slack)
    height = jnp.where(leaves, jnp.maximum(start.value, 0), _height(start))
    end_height = end + (height - start.value)
    swing = jnp.abs(start_slope) + jnp.abs(end_slope)
    touched = (end <= jnp.where(start.ending == RUNNING, 0, start.slack)) & (end_slope < 0)
    turned = (start_slope < 0) & (end_slope > 0)
    # The cubic stays above its Bernstein coefficients; a whole slope in place of a third leaves a margin.
    near = jnp.minimum(end_height, jnp.minimum(height + start_slope, end_height - end_slope)) < 0
    suspect = near | touched | (turned & start.erratic)

    def inspect() -> Verdict:
        cubic = Cubic.through(height, end_height, start_slope, end_slope)
        dip = cubic.turn(1.0)
        depth = jnp.where((dip > 0) & (dip < 1), cubic(dip), jnp.inf)
        dives = (depth < -start.slack) & (depth < end_height)
        doubtful = (depth < 0.25 * swing) | (turned & start.erratic)
        doubtful &= (jnp.abs(dip - 0.5) < 0.5 - _NEAR_END) & (swing > start.slack) & ~revisit & suspect
        crosses = dives | (end_height < 0)
        root = cubic.root(jnp.where(dives, dip, 1.0))
        lands = jnp.where(crosses, root, jnp.where(touched, 1.0, jnp.inf))
        late = crosses & (root < 1 - sliver) & (dives | (end_height < -2 * start.slack))
        retry = jnp.where(late, root * (1 + sliver / 2), jnp.where(doubtful & ~crosses, dip, jnp.inf))
        retry, landing = retry.min(), lands.min()
        again = retry < jnp.inf
        watch = jnp.where(landing <= 1, _first(lands == landing), -1)
        return Verdict(jnp.where(again, jnp.minimum(retry, landing + sliver), jnp.minimum(landing, 1)), watch, again)

    clear = Verdict(jnp.ones_like(sliver), jnp.full(sliver.shape, -1, jnp.int32), jnp.zeros(sliver.shape, bool))
    return when(suspect.any() & live, inspect, clear)
