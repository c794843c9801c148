"""From a first answer on the working sample to one that the large sample agrees with.

After each solve, the design is flown on the large sample, and the difference of the two corrects each row for the next.
A *pass* is one such check with the solve that it calls for.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxflight.optimization import endings, guess
from jaxflight.optimization.chance import failures, optimality, options, solving
from jaxflight.optimization.chance.assessment import Assessment
from jaxflight.optimization.chance.design import Track
from jaxflight.optimization.chance.search import Search

_MOST_GROWTH = 16
_MOST_INFEASIBLE_PASSES = 2
_MOST_LOOSENINGS = 4  # of cuts
_SHORT_OF_AIM = 0.7  # A cut that holds the share of failures under this part of its aim is loosened.


class Passes:
    """The passes of one search. Each step looks for one kind of trouble, and says whether it has solved again."""

    def __init__(self, search: Search):
        self._search = search
        self._random = np.random.default_rng([search.seed, 1])
        self._loosenings = 0
        self._may_refine = bool(search.design.tracks) and search.settings.refine is not None
        self._may_grow = True

    def settle(self) -> None:
        """Make passes until no step has anything to mend, or none can."""
        search = self._search
        steps: list[Callable[[solving.Solved, Assessment], bool]] = [
            self._keep_clear_of_failures,
            self._span_the_flight,
            self._refine_the_mesh,
            self._reach_the_bounds,
            self._seek_the_optimum,
        ]
        search.is_optimum = False
        infeasible_passes = 0
        for _ in range(options.MOST_PASSES):
            assert search.solved is not None
            large = search.assess_large()
            infeasible_passes = 0 if search.solved.is_feasible else infeasible_passes + 1
            if infeasible_passes >= _MOST_INFEASIBLE_PASSES or not np.isfinite(large.rows).all():
                return
            if not any(step(search.solved, large) for step in steps):
                return
        search.assess_large()

    def _keep_clear_of_failures(self, solved: solving.Solved, large: Assessment) -> bool:
        """Add a cut or move one, if too many flights fail, or if it holds them far under what is allowed."""
        search = self._search
        share = large.failed_share
        allowed = failures.allowed_share(search.formulation)
        aim = failures.aimed_share(search.formulation, large.size)
        level = failures.probit(share, large.size) - failures.probit(aim, large.size)
        _, multipliers = solved.program.split_multipliers(solved.balance.multipliers)
        is_held_back = multipliers.max(initial=0) > 0

        if share <= (aim + allowed) / 2:
            if not is_held_back or share >= _SHORT_OF_AIM * aim or self._loosenings >= _MOST_LOOSENINGS:
                return False
            self._loosenings += 1
        if is_held_back and level < 1:
            moved = int(np.argmax(multipliers))
            cuts = enumerate(search.cuts)
            search.cuts = tuple(cut.through(search.design, level) if place == moved else cut for place, cut in cuts)
        else:
            scales = solved.program.scales.of_vector(search.design)
            slope = failures.find_slope(search.flights, search.working.sample, search.design, scales, share, large.size)
            if not slope.any():
                return False
            cut = failures.Cut(slope, 0.0).through(search.design, level)
            search.cuts = failures.with_cut(search.cuts, cut, scales / np.sqrt(search.design.norm_weights))
        # The figures of a design in which many flights fail say little of one in which few do.
        if level >= 1:
            search.large = None
        search.solve_again()
        return True

    def _span_the_flight(self, solved: solving.Solved, large: Assessment) -> bool:
        """Move the knots, if the phases of the nominal flight have changed their lengths."""
        search = self._search
        if not search.design.tracks:
            return False
        flight = search.fly_nominal().flight
        lengths = endings.phase_lengths(flight)
        controls = search.formulation.problem.controls

        def is_off(track: Track) -> bool:
            error = options.SPAN_ERROR_WITH_FINAL if "final" in controls[track.name] else options.SPAN_ERROR
            length = lengths[track.phase]
            return length > 0 and abs(track.times[-1] / length - 1) > error

        if not flight.ok or not any(map(is_off, search.design.tracks)):
            return False
        program = search.program_from(search.design)
        search.solve_again(dataclasses.replace(program, design=search.design.spanning(guess.lengths_to_span(flight))))
        return True

    def _refine_the_mesh(self, solved: solving.Solved, large: Assessment) -> bool:
        search = self._search
        if not self._may_refine or not solved.is_feasible:
            return False
        refined = search.design.refined()
        search.cuts = tuple(cut.on_mesh_of(refined, search.design) for cut in search.cuts)
        gain = search.solve_again(search.program_from(refined)).gain
        search.mesh_change = abs(gain) * search.row_scales[0]
        # The error goes as the square of the spacing, so the next refinement would gain a quarter of this.
        is_worth_it = gain / 4 > max(self._least_gain(large), search.settings.refine or 0)
        self._may_refine = is_worth_it and 2 * refined.knot_count - 1 <= options.MOST_KNOTS
        return True

    def _least_gain(self, large: Assessment) -> float:
        """Give the scaled gain that is worth having. One within the objective's interval is not."""
        search = self._search
        return max(options.SETTLED_COST, options.BLOCKS_95 * large.errors[0] / search.row_scales[0])

    def _reach_the_bounds(self, solved: solving.Solved, large: Assessment) -> bool:
        """Solve again unless the large sample keeps half of each margin, and has no room that is worth using."""
        search = self._search
        scales = search.row_scales[1:]
        is_equality = search.formulation.is_equality
        margins = search.margins()[1:]
        gaps = (large.rows[1:] + margins) / scales
        allowances = np.where(is_equality, large.errors[1:], margins) / (2 * scales) + search.settings.tolerance
        multipliers, _ = solved.program.split_multipliers(solved.balance.multipliers)
        unused_room = abs(multipliers) @ np.maximum(-gaps - allowances, 0)
        if np.all(np.where(is_equality, abs(gaps), gaps) <= allowances) and unused_room < options.SETTLED_COST / 10:
            return False
        search.solve_again()
        return True

    def _seek_the_optimum(self, solved: solving.Solved, large: Assessment) -> bool:
        """Solve again if the solver has stalled short of an optimum, or if more samples would lead elsewhere."""
        search = self._search
        nlp = solved.program.nlp
        x = np.asarray(solved.solution.x)
        has_stalled = solved.balance.slope > options.BALANCED_SLOPE
        if has_stalled and optimality.touches_wall(nlp, x):
            return False
        # A variable that only makes discrete choices has no derivative, however much it matters.
        by_variables = solved.program.point_at(search.design).jacobian[:, : len(search.design.variables)]
        has_idle_variable = not by_variables.any(axis=0).all()
        least_gain = self._least_gain(large)
        if (has_stalled or has_idle_variable) and self._probe(solved, least_gain):
            return True
        if has_stalled and self._restart(solved, least_gain):
            return True

        if self._may_grow and search.working.can_grow and search.working.growth < _MOST_GROWTH:
            grown = dataclasses.replace(search.working, growth=options.GROWTH * search.working.growth)
            program = search.program_at(*grown.fitted_to(search.design))
            # The corrections of the last solve keep the same constraints active.
            at_answer = np.nan_to_num(solved.program.rows_at(search.design) - program.rows_at(search.design))
            aligned = dataclasses.replace(program, corrections=program.corrections + at_answer)
            if optimality.find_balance(aligned.nlp, aligned.x).slope > options.BALANCED_SLOPE:
                search.working = grown
                self._may_grow = search.solve_again(program).gain > self._least_gain(large)
                return True
        search.is_optimum = True
        return False

    def _probe(self, solved: solving.Solved, least_gain: float) -> bool:
        """Go on from a design nearby, if one is better."""
        search, program = self._search, solved.program
        x = np.asarray(solved.solution.x)
        better = optimality.probe_for_better(program.nlp, x, solved.balance, least_gain, self._random)
        if better is not None:
            corrected = search.program_from(search.design)
            search.solve_again(dataclasses.replace(corrected, design=program.design_at(better)))
        return better is not None

    def _restart(self, solved: solving.Solved, least_gain: float) -> bool:
        """Solve again from nearby, which can follow a crease as no straight line can. Keep that if it is better."""
        search, program = self._search, solved.program
        x = np.asarray(solved.solution.x)
        start = program.design_at(x + options.RESTART_STEP * self._random.normal(size=len(x)))
        again = search.solve(dataclasses.replace(program, design=start), keeps_progress=False)
        if not (again.is_feasible and again.cost < solved.cost - least_gain):
            return False
        search.solved, search.design = again, again.design
        return True
