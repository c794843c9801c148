"""A program on one mesh, and what makes one from an iterate.

An *iterate* holds the unknowns in SI units, and a *symbol* is the index of a scalar in the program. A *path* is a
constraint that holds at all times, and is sampled. Its *overshoot* is how far it rises between two samples. A *ceiling*
is an unknown that stands for a peak or a lowest value, and bounds that quantity along its path.
"""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflight.core.inputs import replace
from jaxflight.optimization import options
from jaxflight.optimization.nlp.elements import AbstractElement
from jaxflight.optimization.nlp.program import NLP, Evaluation
from jaxflight.optimization.nlp.sparse import FlatArray
from jaxflight.optimization.transcription import mesh
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.outline import Outline
from jaxflight.optimization.transcription.physics import Constants
from jaxflight.optimization.transcription.rows import Row
from jaxflight.optimization.transcription.scaling import Scales

# By ending and phase, how far the flight keeps off an event, where that is not the usual margin.
Margins = Mapping[tuple[str, int], float]


class Jump(NamedTuple):
    """A span of a phase, in fractions of its length, over which the control in some column is to jump."""

    phase: int
    column: int
    start: float
    end: float


class Tuning(NamedTuple):
    """How a program is eased for its solver.

    Attributes:
        rounding: The share of a table's cell over which a corner is rounded.
        smoothing: The cost of the mean square of a control's rate.
        is_rough: Whether it is on the first mesh, where a path gets no extra sample beside an end of its phase.
        is_elastic: Whether the stated constraints may be missed, at a cost.
        shortfall: How far short of its event a `TouchingEquality` ends its phase.
        step_error: The error that the steps may make over the whole flight.
        safety_factor: The factor on each overshoot and each margin.
        event_margin: How far the flight keeps off each event that is not to end it.
        jumps: Where the smoothing is lighter, so that a control can jump.
        fine_step_factor: So many times the steps stand for the true flight.
    """

    rounding: float
    smoothing: float
    is_rough: bool = False
    is_elastic: bool = False
    shortfall: float = 0.0
    step_error: float = options.STEP_ERROR
    safety_factor: float = options.SAFETY_FACTOR
    event_margin: float = options.EVENT_MARGIN
    jumps: tuple[Jump, ...] = ()
    fine_step_factor: int = options.FINE_STEP_FACTOR

    def with_finer_truth(self) -> "Tuning":
        """Give a tuning whose true flight takes shorter steps still, as the end of a slow landing needs."""
        factor = min(options.FINE_STEP_FACTOR * self.fine_step_factor, options.MOST_FINE_STEP_FACTOR)
        return self._replace(fine_step_factor=factor)


class PathSamples(NamedTuple):
    """What must be added to the samples of a path, for it to hold between them too.

    Attributes:
        intervals: The intervals on both sides of each sample.
        overshoots: The symbols of the path's overshoots in those.
        takes_overshoot: Whether the larger of those is added to it.
        margin_shares: The share of the margin off an event that holds there.
    """

    intervals: Int[np.ndarray, "samples 2"]
    overshoots: Int[np.ndarray, "samples 2"]
    takes_overshoot: Bool[np.ndarray, " samples"]
    margin_shares: Float[np.ndarray, " samples"]


class TouchingEquality(NamedTuple):
    """An equality that may end a phase on an event which is not its ending, as a landing at a given time does."""

    equality: Row
    event: Row
    event_gap_symbol: int


class Group(NamedTuple):
    """The constraints of one row in one phase, by their indices among the program's."""

    row: Row
    phase: int
    constraints: np.ndarray
    samples: PathSamples | None = None

    @property
    def row_indices(self) -> np.ndarray:
        """Their indices among the program's rows, of which the first is the cost."""
        return 1 + self.constraints


@dataclasses.dataclass(frozen=True)
class Transcription:
    """A program on one mesh.

    Attributes:
        transcriber: What has made it.
        tuning: How it is eased.
        nlp: The program itself.
        x: The unknowns from which a solver starts.
        origin: The iterate from which it was made.
        symbols: The symbol of each number of an iterate.
        groups: Its constraints, row by row.
        touching_equalities: The equalities that may end a phase on another event.
        rounding_symbol: The symbol of the tuning's rounding.
        cost_symbols: The symbols of the running cost of each interval.
        slack_symbols: The symbols of the misses, if it is elastic.
        margins: The margins with which it has been corrected, if it has been.
    """

    transcriber: "AbstractTranscriber"
    tuning: Tuning
    nlp: NLP
    x: np.ndarray
    origin: Iterate
    symbols: Iterate
    groups: list[Group]
    touching_equalities: list[TouchingEquality]
    rounding_symbol: np.ndarray
    cost_symbols: np.ndarray
    slack_symbols: np.ndarray
    margins: Margins | None = None

    def iterate_at(self, x: FlatArray) -> Iterate:
        values = np.append(np.clip(x, self.nlp.low, self.nlp.high) * self.nlp.scales, self.nlp.known)
        return jax.tree.map(lambda symbols: np.asarray(values[symbols]), self.symbols)

    def starting_at(self, x: FlatArray) -> "Transcription":
        return dataclasses.replace(self, x=np.asarray(x))

    def groups_of(self, row: Row) -> list[Group]:
        return [group for group in self.groups if group.row == row]

    def largest_slack(self, x: FlatArray) -> float:
        return float(np.max(x[self.slack_symbols], initial=0))

    @functools.cached_property
    def fine_nlp(self) -> NLP:
        """The program with sharp corners, and with steps so short that they have next to no error."""
        return self.with_fine_steps(rounding=0.0)

    def with_fine_steps(self, rounding: float) -> NLP:
        """Give the program with steps that have next to no error, no offsets, and corners that are rounded so far."""
        known = np.array(self.nlp.known)
        # The known values follow the unknowns among the symbols.
        substeps = np.concatenate([phase.substeps for phase in self.symbols.phases]) - len(self.x)
        fine_substeps = self.tuning.fine_step_factor * np.maximum(known[substeps], options.RESOLVING_SUBSTEPS)
        known[substeps] = np.minimum(fine_substeps, options.MOST_FINE_SUBSTEPS)
        known[self.rounding_symbol - len(self.x)] = rounding
        return replace(self.nlp, known=known, offsets=np.zeros_like(self.nlp.offsets))

    @functools.cached_property
    def _last_fine_evaluation(self) -> dict[bytes, Evaluation]:
        """This is a cache with one entry. It is a dictionary, since the dataclass is frozen."""
        return {}

    def evaluate_fine(self, x: FlatArray) -> Evaluation:
        last = self._last_fine_evaluation
        key = np.asarray(x).tobytes()
        if key not in last:
            last.clear()
            last[key] = self.fine_nlp.evaluate(x)
        return last[key]

    def evaluate_truly(self, x: FlatArray, margins: Margins, safety_factor: float = 1.0) -> Evaluation:
        """Evaluate the fine program, with the paths as they are between their samples.

        Their overshoots and their margins are multiplied by the safety factor.
        """
        evaluation = self.evaluate_fine(x)
        row_scales = self.transcriber.scales.rows
        rows = np.array(evaluation.rows)
        for group in self.groups:
            if (samples := group.samples) is not None:
                overshoot = np.nan_to_num(evaluation.symbols[samples.overshoots]).max(axis=1) / row_scales[group.row]
                margin = margins.get((group.row.key, group.phase), self.tuning.event_margin)
                added = samples.takes_overshoot * overshoot + samples.margin_shares * margin
                rows[group.row_indices] += safety_factor * added
        for equality, event, event_gap_symbol in self.touching_equalities:
            if abs(evaluation.symbols[event_gap_symbol]) < options.ACTIVE_ROOM * row_scales[event]:
                for group in self.groups_of(equality):
                    rows[group.row_indices] += event.side * self.tuning.shortfall
        return evaluation._replace(rows=rows)

    def lower_ceilings(self, x: FlatArray) -> np.ndarray:
        """Give x with each ceiling moved onto the extreme of its path, if the solver has left it only a little off."""
        outline, row_scales = self.transcriber.outline, self.transcriber.scales.rows
        rows = self.evaluate_truly(x, {}).rows
        x = np.array(x)
        for row in outline.paths:
            if row.kind != "ceiling" or row.reference is None:
                continue
            room = -max((rows[group.row_indices].max() for group in self.groups_of(row)), default=0.0)
            if room < options.GROSS_STEP_ERROR:
                level = self.symbols.levels[outline.levels.index(row.reference)]
                x[level] -= row.side * room * row_scales[row] / self.nlp.scales[level]
        return x

    def correct_at(self, x: FlatArray, margins: Margins) -> "Transcription":
        """Start from x, with each constraint offset so that it has its true value there, with the safety factor."""
        true_rows = self.evaluate_truly(x, margins, self.tuning.safety_factor).rows
        errors = np.nan_to_num(true_rows - self.nlp.evaluate(x).rows, posinf=0, neginf=0)
        offsets = np.append(0, (self.nlp.offsets + errors)[1:])
        return dataclasses.replace(self, nlp=replace(self.nlp, offsets=offsets), x=np.asarray(x), margins=margins)

    def with_tighter_limits(self, corrections: np.ndarray) -> "Transcription":
        """Add to each inequality what a flight has been found to add to it, where that is positive."""
        is_limit = np.append(False, ~self.nlp.equal)
        offsets = self.nlp.offsets + is_limit * np.maximum(corrections, 0)
        return dataclasses.replace(self, nlp=replace(self.nlp, offsets=offsets))


@dataclasses.dataclass(frozen=True)
class AbstractTranscriber(abc.ABC):
    """A way to turn the iterates of one problem into programs."""

    outline: Outline
    constants: Constants
    scales: Scales

    @abc.abstractmethod
    def fly(self, iterate: Iterate) -> Iterate:
        """Fill in all that follows from an iterate's variables, controls and lengths."""

    @abc.abstractmethod
    def remesh(self, iterate: Iterate, meshes: Sequence[np.ndarray]) -> Iterate:
        """Give the same flight on another mesh in each phase."""

    @abc.abstractmethod
    def transcribe(self, iterate: Iterate, tuning: Tuning) -> Transcription:
        """Give the program on an iterate's mesh, which starts from that iterate."""

    @staticmethod
    @abc.abstractmethod
    def elements(outline: Outline, constants: Constants) -> list[tuple[AbstractElement, FlatArray]]:
        """Give the element of each of the program's blocks, with its constants."""

    def shorten_steps(self, iterate: Iterate, tuning: Tuning, error: float) -> Iterate:
        """Give steps short enough for this error over the whole flight, and the same object if they are already."""
        return iterate

    def check_warm_start(self, iterate: Iterate) -> None:
        """Raise an `InputError` unless an iterate of the same problem for another scenario suits this one."""
        return

    def __getstate__(self) -> dict[str, object]:
        """Leave the compiled code out of a pickle."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def with_scales(self, scales: Scales) -> Self:
        return replace(self, scales=scales)

    @functools.cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of each variable and each control."""
        scenario, problem = self.constants.model.scenario, self.constants.problem
        return {name: problem.limits(scenario, name) for name in (*problem.variables, *problem.controls)}

    def _stack_bounds(self, names: Sequence[str]) -> Float[np.ndarray, "2 names"]:
        return np.reshape([self.bounds[name] for name in names], (-1, 2)).T

    def variable_bounds(self) -> Float[np.ndarray, "2 variables"]:
        """Give the lower bounds of the variables, and the upper ones."""
        return self._stack_bounds(self.outline.variables)

    def knot_bounds(self, phase_index: int, point_count: int) -> Float[np.ndarray, "2 points controls"]:
        """Give the lower bounds of a phase's knots, and the upper ones. A stated first or last value is both."""
        names = self.outline.phases[phase_index].controls
        bounds = np.tile(self._stack_bounds(names)[:, None], (1, point_count, 1))
        for column, name in enumerate(names):
            stated = self.constants.problem.controls[name]
            acting_phases = [index for index, phase in enumerate(self.outline.phases) if name in phase.controls]
            if "initial" in stated and phase_index == acting_phases[0]:
                bounds[:, 0, column] = stated["initial"]
            if "final" in stated and phase_index == acting_phases[-1]:
                bounds[:, -1, column] = stated["final"]
        return bounds

    def clip_to_bounds(self, iterate: Iterate) -> Iterate:
        for index, phase in enumerate(iterate.phases):
            iterate = iterate.with_phase(index, knots=np.clip(phase.knots, *self.knot_bounds(index, len(phase.mesh))))
        return iterate._replace(variables=np.clip(iterate.variables, *self.variable_bounds()))

    def control_scales(self, phase_index: int) -> np.ndarray:
        return np.array([self.scales.inputs[name] for name in self.outline.phases[phase_index].controls])

    def roughness_weights(
        self, iterate: Iterate, phase_index: int, tuning: Tuning
    ) -> Float[np.ndarray, "intervals controls"]:
        """Give the cost of a change of each control over each interval of a phase, for each unit squared."""
        points = iterate.phases[phase_index].mesh
        widths = np.diff(points)[:, None] * mesh.phase_weights(iterate.lengths)[phase_index]
        weights = tuning.smoothing / (widths * self.control_scales(phase_index) ** 2)
        middles = (points[1:] + points[:-1]) / 2
        for jump in tuning.jumps:
            if jump.phase == phase_index:
                weights[(jump.start < middles) & (middles < jump.end), jump.column] *= options.JUMP_SMOOTHING_SHARE
        return weights

    def refine_mesh(self, iterate: Iterate) -> Iterate:
        """Give the same flight with twice the knots, of which more lie where the controls bend.

        In a phase with no controls, only the intervals that take many steps are halved.
        """
        meshes = []
        for index, phase in enumerate(iterate.phases):
            if phase.has_controls:
                scaled_knots = phase.knots / self.control_scales(index)
                meshes.append(mesh.adapt(phase.mesh, scaled_knots, intervals=2 * (len(phase.mesh) - 1)))
            elif phase.substeps.size:
                meshes.append(mesh.subdivide(phase.mesh, 1 + (phase.substeps >= options.MOST_SUBSTEPS / 2)))
            else:
                meshes.append(phase.mesh)
        return self.remesh(iterate, meshes)
