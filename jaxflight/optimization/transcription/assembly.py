"""What both ways to transcribe a problem add to a program: the variables, the objective, the rows and the rates.

The two ways are `Shooting` and `Direct`. A `Row` is one constraint of the problem, which may take many scalar ones. A
*symbol* is the index of a scalar in the program. In an *elastic* program, the constraints that the user has stated may
be missed by *slacks*, which have a cost.
"""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

from jaxflight.optimization import options
from jaxflight.optimization.nlp.builder import Builder, Built, Terms
from jaxflight.optimization.transcription import mesh
from jaxflight.optimization.transcription.base import (
    AbstractTranscriber,
    Group,
    PathSamples,
    TouchingEquality,
    Transcription,
    Tuning,
)
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.rows import STATED_KINDS, Row

_NO_PHASE = -1


class Assembly:
    """A program in the making. Until `finish`, its symbols and its constraints have the builder's numbers."""

    def __init__(self, transcriber: AbstractTranscriber, iterate: Iterate, tuning: Tuning):
        self.transcriber = transcriber
        self.iterate = iterate
        self.tuning = tuning
        self.outline = transcriber.outline
        self.scales = transcriber.scales
        self.problem = transcriber.constants.problem
        self.phase_weights = mesh.phase_weights(iterate.lengths)

        self.builder = Builder()
        self.groups: list[Group] = []
        self.touching_equalities: list[TouchingEquality] = []
        self.cost_symbols: list[np.ndarray] = []
        self._slack_symbols: dict[Row, np.ndarray] = {}

        variable_scales = [self.scales.inputs[name] for name in self.outline.variables]
        low, high = transcriber.variable_bounds()
        self.variable_symbols = self.builder.add_unknowns(iterate.variables, variable_scales, low, high)
        self.rounding_symbol = self.builder.add_known(tuning.rounding)

    def add_to_objective(self, symbols: np.ndarray | int) -> None:
        weight = self.problem.sign / self.scales.objective
        if self.tuning.is_elastic:
            weight *= options.ELASTIC_OBJECTIVE_WEIGHT
        self.builder.add_to_objective([(symbols, 1.0)])
        self.builder.add_to_cost([(symbols, weight)])

    def add_row(
        self, row: Row, phase: int, gaps: Terms, weight: np.ndarray | float = 1.0, samples: PathSamples | None = None
    ) -> None:
        """Add the constraints of a row in one phase. In an elastic program, a stated row has slacks for all phases."""
        constraints = self.builder.add_constraints(gaps, self.scales.rows.get(row, 1.0), row.is_equality, weight)
        self.groups.append(Group(row, phase, constraints, samples))
        if not (self.tuning.is_elastic and row.kind in STATED_KINDS):
            return
        # An equality may be missed on either side.
        signs = (-1.0, 1.0) if row.is_equality else (-1.0,)
        if row not in self._slack_symbols:
            self._slack_symbols[row] = self.builder.add_slacks((len(signs), row.size))
            self.builder.add_to_cost([(self._slack_symbols[row], 1.0)])
        self.builder.add_terms(constraints, list(zip(self._slack_symbols[row], signs, strict=True)))

    def add_points(self, gap_symbols: Sequence[Sequence[int] | np.ndarray]) -> None:
        for row, symbols in zip(self.outline.points, gap_symbols, strict=True):
            self.add_row(row, row.phases[0] if row.phases else _NO_PHASE, [(np.array(symbols), 1.0)])

    def _add_rate_limits(self, symbols: Iterate) -> None:
        """Limit the rates of the controls. One that has such a limit does not jump between phases either."""
        last_knots_before: dict[str, int] = {}
        for index, (outline, phase) in enumerate(zip(self.outline.phases, symbols.phases, strict=True)):
            last_knots = {}
            for name, knots in zip(outline.controls, phase.knots.T, strict=True):
                if "rate" not in self.problem.controls[name]:
                    continue
                row = Row(f"the rate of {name}", "rate", name, side=1)
                self._add_rate_limit(row, index, knots, phase.length)
                if name in last_knots_before:
                    per_scale = 1 / self.scales.inputs[name]
                    jump = [(knots[:1], per_scale), (last_knots_before[name], -per_scale)]
                    self.add_row(row._replace(side=0), index, jump)
                last_knots[name] = knots[-1]
            last_knots_before = last_knots

    def _add_rate_limit(self, row: Row, phase_index: int, knots: np.ndarray, length: np.ndarray) -> None:
        """Hold ±Δu / (rate Δmesh) - length to at most zero, over the usual length of the phase. That is linear."""
        widths = np.diff(self.iterate.phases[phase_index].mesh)
        phase_weight = self.phase_weights[phase_index]
        usual_length = phase_weight * self.scales.time
        per_change = 1 / (float(self.problem.controls[row.key]["rate"]) * widths * usual_length)
        for sign in (1, -1):
            gaps = [(knots[1:], sign * per_change), (knots[:-1], -sign * per_change), (length, -1 / usual_length)]
            self.add_row(row, phase_index, gaps, widths * phase_weight)

    def finish(self, symbols: Iterate, derivation_depth: int = 0) -> Transcription:
        """Build the program, and renumber all that refers to it."""
        self._add_rate_limits(symbols)
        built = self.builder.build(derivation_depth)
        renumbered = built.symbol_indices

        def renumber_all(arrays: Iterable[np.ndarray]) -> np.ndarray:
            return renumbered[np.concatenate([np.zeros(0, int), *arrays], axis=None)]

        groups = [_renumber_group(group, built) for group in self.groups]
        return Transcription(
            self.transcriber,
            self.tuning,
            built.nlp,
            built.x,
            origin=self.iterate,
            symbols=jax.tree.map(lambda array: renumbered[array], symbols),
            groups=[group for group in groups if len(group.constraints)],
            touching_equalities=[
                touching._replace(event_gap_symbol=renumbered[touching.event_gap_symbol])
                for touching in self.touching_equalities
            ],
            rounding_symbol=renumbered[self.rounding_symbol],
            cost_symbols=renumber_all(self.cost_symbols),
            slack_symbols=renumber_all(self._slack_symbols.values()),
        )


def _renumber_group(group: Group, built: Built) -> Group:
    """Give a group with the program's numbers, and without the constraints that it has left out."""
    constraints = built.constraint_indices[group.constraints]
    is_kept = constraints >= 0
    samples = group.samples
    if samples is not None:
        samples = samples._replace(overshoots=built.symbol_indices[samples.overshoots])
        samples = PathSamples(*(column[is_kept] for column in samples))
    return group._replace(constraints=constraints[is_kept], samples=samples)
