"""Where a control would jump if it could, as a bang-bang control does from one bound to the other.

The cost on a control's rate smears a jump into a *ramp*: a run of intervals over which the control moves one way, and
fast. A ramp is made sharp by a finer mesh there, and by far less of that cost.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxflight.optimization.transcription.base import AbstractTranscriber, Jump, Tuning
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.mesh import Mesh

_RAMP_RATE_SHARE = 0.02  # A ramp reaches as far as the control moves at this share of its highest rate.
_SWITCH_SHARE = 0.9  # A ramp over this share of the way from one bound to the other is a switch.
# The widths of a ramp, as fractions of its phase
_WIDEST_RAMP = 0.3  # A wider one is the shape of the control itself.
_SHARP_RAMP = 2e-3
_INTERVALS_IN_RAMP = 24  # Lighter smoothing leaves a tenth of the ramp, which should still span two intervals.


def find_jumps(transcriber: AbstractTranscriber, iterate: Iterate, tuning: Tuning, allowed_cost: float) -> list[Jump]:
    """Find the ramps that are switches, or whose smoothing costs too much, and that may yet become sharper."""
    stated = transcriber.constants.problem.controls
    found = []
    for index, (outline, phase) in enumerate(zip(transcriber.outline.phases, iterate.phases, strict=True)):
        changes = np.diff(phase.knots, axis=0)
        roughness = transcriber.roughness_weights(iterate, index, tuning) * changes**2
        for column, name in enumerate(outline.controls):
            if "rate" in stated[name]:
                continue
            low, high = transcriber.bounds[name]
            for ramp in _find_ramps(changes[:, column] / np.diff(phase.mesh)):
                jump = Jump(index, column, float(phase.mesh[ramp.start]), float(phase.mesh[ramp.stop]))
                is_switch = abs(changes[ramp, column].sum()) > _SWITCH_SHARE * (high - low)
                is_costly = roughness[ramp, column].sum() > allowed_cost
                if (is_switch or is_costly) and _may_sharpen(jump, tuning.jumps):
                    found.append(jump)
    return found


def _find_ramps(rates: np.ndarray) -> Iterator[slice]:
    """Yield the intervals of each ramp."""
    directions = np.sign(rates) * (abs(rates) > _RAMP_RATE_SHARE * abs(rates).max())
    edges = [0, *(1 + np.flatnonzero(np.diff(directions))), len(rates)]
    for start, stop in itertools.pairwise(edges):
        if directions[start]:
            yield slice(start, stop)


def _may_sharpen(jump: Jump, earlier_jumps: tuple[Jump, ...]) -> bool:
    """A ramp that lighter smoothing has not halved is no jump after all."""
    width = jump.end - jump.start
    for earlier in earlier_jumps:
        is_same_control = (earlier.phase, earlier.column) == (jump.phase, jump.column)
        overlaps = earlier.start < jump.end and jump.start < earlier.end
        if is_same_control and overlaps and 2 * width > earlier.end - earlier.start:
            return False
    return _SHARP_RAMP < width < _WIDEST_RAMP


def parts_for(jump: Jump, mesh: Mesh) -> Int[np.ndarray, " intervals"]:
    """Give the number of parts into which each interval of its phase is to be cut for a jump."""
    is_inside = (mesh[:-1] >= jump.start) & (mesh[1:] <= jump.end)
    longest = max((jump.end - jump.start) / _INTERVALS_IN_RAMP, _SHARP_RAMP / 4)
    return np.where(is_inside, np.ceil(np.diff(mesh) / longest), 1).astype(int)
