"""The constraints along the paths of one phase, which are sampled at each node and halfway between.

What a path rises between its samples is added to the samples beside it. That cannot be done at an end which the problem
pins to the bound, so a *probe* samples the path just inside such an end, and so bounds its slope.

A *path* is a constraint that holds at all times, such as a limit on the load. Its *gap* is its miss, which is negative
where there is room. A *node* is the state at a point of the mesh, and a *symbol* is the index of a scalar in the
program. Keeping clear of an event, such as the ground, is a path too.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxflight.optimization import options
from jaxflight.optimization.transcription import interval
from jaxflight.optimization.transcription.assembly import Assembly
from jaxflight.optimization.transcription.base import PathSamples, TouchingEquality
from jaxflight.optimization.transcription.rows import Row

_SAME_QUANTITY = {"height": "altitude"}


class _Pins(NamedTuple):
    """Whether the problem may pin a path to its bound at the start of the phase, and at the end."""

    start: bool
    end: bool


class Probe(NamedTuple):
    """An interval that is flown only in part. It is the first of its phase, or the last."""

    interval: int
    share_flown: float


_START_PROBE = Probe(0, options.PROBE_SHARE)
_END_PROBE = Probe(-1, 1 - options.PROBE_SHARE)


class PhasePaths:
    """The paths of one phase. It takes the symbols of their gaps at its start, and the values that those have now.

    `sample_gaps` gives the values at all later samples, by sample and path.

    Attributes:
        interval_weights: How much each interval of the phase counts in the whole flight.
        probes: The probes that it needs. Their outputs must follow those of the intervals.
    """

    def __init__(
        self,
        assembly: Assembly,
        phase_index: int,
        first_gap_symbols: Sequence[int | None],
        first_gaps: Sequence[float | None],
        sample_gaps: Callable[[], np.ndarray],
    ):
        self._sample_gaps = sample_gaps
        self._assembly = assembly
        self._phase_index = phase_index
        self._phase = assembly.iterate.phases[phase_index]
        self._first_gap_symbols = first_gap_symbols
        self._interval_count = len(self._phase.mesh) - 1
        self.interval_weights = np.diff(self._phase.mesh) * assembly.phase_weights[phase_index]

        self._pins_by_path = {
            path_index: self._find_pins(row, gap)
            for path_index, (row, gap) in enumerate(zip(assembly.outline.paths, first_gaps, strict=True))
            if gap is not None
        }
        self.probes: list[Probe] = []
        if not assembly.tuning.is_rough:
            if any(pins.start for pins in self._pins_by_path.values()):
                self.probes.append(_START_PROBE)
            if any(pins.end for pins in self._pins_by_path.values()):
                self.probes.append(_END_PROBE)

    def _find_pins(self, row: Row, first_gap: float) -> _Pins:
        index = self._phase_index
        active_room = options.ACTIVE_ROOM * self._assembly.scales.rows[row]
        may_start_on_bound = row.reference is not None or abs(first_gap) < active_room
        is_start_fixed = index == 0 or self._find_equality(row, index - 1) is not None
        return _Pins(
            start=may_start_on_bound and is_start_fixed and row.kind != "ceiling",
            end=self._find_equality(row, index) is not None,
        )

    def _find_equality(self, path: Row, phase_index: int) -> Row | None:
        """Find an equality that holds a path's quantity at the end of a phase, at what may be the path's bound."""
        assert path.output is not None
        outline = self._assembly.outline
        quantity = _SAME_QUANTITY.get(path.output.quantity, path.output.quantity)
        for point in outline.points:
            output = point.output
            if not point.is_equality or output is None or output.scope != "final":
                continue
            is_same_quantity = _SAME_QUANTITY.get(output.quantity, output.quantity) == quantity
            if is_same_quantity and output.place_among(len(outline.phases)) == phase_index:
                return point
        return None

    def add_constraints(self, outputs: interval.Outputs[np.ndarray, np.ndarray], level_symbols: np.ndarray) -> None:
        """Add the constraints of all paths, from the symbols of the outputs of the intervals and the probes."""
        for path_index, pins in self._pins_by_path.items():
            self._add_path(path_index, pins, outputs, level_symbols)

    def _add_path(
        self, path_index: int, pins: _Pins, outputs: interval.Outputs[np.ndarray, np.ndarray], level_symbols: np.ndarray
    ) -> None:
        assembly, outline, count = self._assembly, self._assembly.outline, self._interval_count
        row = outline.paths[path_index]
        is_event = row.kind == "clear"
        ends_phase = is_event and row.key == outline.phases[self._phase_index].ending.name
        end_gaps = outputs.end_gaps[:, path_index]
        if is_event and not ends_phase and (equality := self._find_equality(row, self._phase_index)):
            assembly.touching_equalities.append(TouchingEquality(equality, row, end_gaps[count - 1]))

        later_gaps = np.column_stack([outputs.middle_gaps[:count, path_index], end_gaps[:count]])
        gaps = np.append(np.array(self._first_gap_symbols[path_index]), later_gaps)
        # The places of the samples count in intervals. A phase may start on an event, and a pinned end needs no sample.
        places = np.arange(len(gaps)) / 2
        kept = slice(1 if is_event else 0, -1 if pins.end else None)
        gaps = gaps[kept]
        places = places[kept]
        takes_overshoot = (places > 0) | (not pins.start)

        for probe, probe_gap in zip(self.probes, end_gaps[count:], strict=True):
            is_pinned = pins.start if probe is _START_PROBE else pins.end
            if is_pinned:
                gaps = np.append(probe_gap, gaps)
                places = np.append(probe.interval % count + probe.share_flown, places)
                takes_overshoot = np.append(False, takes_overshoot)

        if row.is_crossing:
            # The slope at the end of the phase is held in any case, so that the level is crossed the right way.
            latest = count - 0.5 if ends_phase else np.inf
            is_held = places >= min(_armed_from(self._sample_gaps()[:, path_index]), latest)
            gaps, places, takes_overshoot = (column[is_held] for column in (gaps, places, takes_overshoot))

        intervals_beside = np.column_stack([np.ceil(places) - 1, np.floor(places)]).clip(0, count - 1).astype(int)
        margin_shares = self._margin_shares(places, ends_phase) * is_event
        overshoots = outputs.overshoots[intervals_beside, path_index]
        samples = PathSamples(intervals_beside, overshoots, takes_overshoot, margin_shares)
        terms = [(gaps, 1.0)]
        if row.reference is not None:
            terms.append((level_symbols[outline.levels.index(row.reference)], -row.side))
        assembly.add_row(row, self._phase_index, terms, self.interval_weights[intervals_beside[:, 0]] / 2, samples)

    def _margin_shares(self, places: np.ndarray, ends_phase: bool) -> np.ndarray:
        """Give the share of the margin off an event that holds at each sample.

        A flight may start along an event and end along it, so the share grows as the square of the time from either
        end. It must cross the event that ends its phase, so there the share falls in proportion to the time. That asks
        for only a slight slope, whatever the mesh, as a soft landing needs.
        """
        mesh = self._phase.mesh
        fractions = np.interp(places, np.arange(len(mesh)), mesh)
        length_in_ramps = self._phase.length / (options.MARGIN_RAMP * self._assembly.scales.time)
        from_start = (fractions * length_in_ramps) ** 2
        to_end = ((1 - fractions) * length_in_ramps) ** (1 if ends_phase else 2)
        return np.minimum(from_start, np.minimum(to_end, 1))


def _armed_from(gaps: np.ndarray) -> float:
    """Give the place, in intervals, from which a flight must keep clear of a crossing, by its gaps after the start.

    A flight that starts on the far side of the level is held only from where it lies deepest on the near side, so that
    the solver is free to move the time at which it gets there.
    """
    is_near = gaps < 0
    if is_near[0]:
        return 0.0
    if not is_near.any():
        return np.inf
    first = int(np.argmax(is_near))
    count = int(np.argmin(np.append(is_near[first:], False)))
    return (1 + first + int(np.argmin(gaps[first : first + count]))) / 2
