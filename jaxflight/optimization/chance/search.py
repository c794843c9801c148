"""The search for an optimum under chance.

The solver sees only the small working sample. After each solve, the design is flown on the large sample, and the
difference of the two corrects each row for the next. A *pass* is one such check with the solve that it calls for. When
a check calls for none, the design goes before a fresh sample.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxflight.optimization import endings, guess
from jaxflight.optimization import options as nominal_options
from jaxflight.optimization.chance import failures, optimality, options, solving, verdict
from jaxflight.optimization.chance.assessment import Assessment, Rows, assess
from jaxflight.optimization.chance.design import Design
from jaxflight.optimization.chance.flights import Flights
from jaxflight.optimization.chance.program import Program, Scales, find_scales
from jaxflight.optimization.chance.samples import Sample
from jaxflight.optimization.chance.terms import Formulation
from jaxflight.optimization.chance.working import WorkingPoint, WorkingSample
from jaxflight.optimization.nlp.solver import AbstractSolver
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.search import OutOfTime, Progress, Settings
from jaxflight.optimization.verify import Flyer

_TRIES_FOR_A_START = 8  # So many random designs are tried in place of a guess that has no figures.
_MOST_RESCALINGS = 3
_MOST_GROWTH = 16
_FLIGHTS_PER_SAMPLE = 5  # A usual search flies the large sample three times, and then the fresh one.
_SHARE_OF_TIME = 0.3  # Those flights may take this share of the time limit.
_MOST_INFEASIBLE_PASSES = 2
_MOST_LOOSENINGS = 4  # of cuts
_SHORT_OF_AIM = 0.7  # A cut that holds the share of failures under this part of its aim is loosened.
_HASTY_SHARE = 16  # A search that is cut short is judged on so many times fewer flights.


class Search:
    """The state of one call of `optimize` under chance.

    Attributes:
        design: The design so far, which an interrupt keeps.
        scales: The scales, once a design has had figures.
        solved: The last solve.
        large: The last figures on the large sample.
        fresh: The figures of the design on a fresh sample, once it has been judged.
        is_optimum: Whether the design has been shown to be one.
        has_few_samples: Whether it has taken fewer samples than usual, for want of time.
        mesh_change: How far the last refinement moved the objective.
        history: The progress of each step of the solver.
    """

    def __init__(
        self,
        formulation: Formulation,
        first: Design,
        fly: Flyer,
        solver: AbstractSolver,
        settings: Settings,
        large_count: int,
        seed: int,
    ):
        self.formulation = formulation
        self.fly = fly
        self.solver = solver
        self.settings = settings
        self.seed = seed
        self.design = first
        self.scales: Scales | None = None
        self.solved: solving.Solved | None = None
        self.large: Assessment | None = None
        self.fresh: Assessment | None = None
        self.is_optimum = False
        self.has_few_samples = False
        self.mesh_change = np.nan
        self.history: list[Progress] = []

        self._flights = Flights(formulation, first, self._check_time)
        self._samples = self._independent_samples(first)
        self._random = np.random.default_rng(seed)
        self.working = WorkingSample(self._flights, next(self._samples), growth=1, most=large_count)
        self._margin_errors = options.MARGIN_ERRORS
        self._cuts: tuple[failures.Cut, ...] = ()
        self._loosenings = 0
        self._may_refine = bool(first.tracks) and settings.refine is not None
        self._may_grow = True

    def _independent_samples(self, design: Design) -> Iterator[Sample]:
        scenario = design.apply(self.formulation.resolved.scenario)
        for number in range(options.MOST_VERDICTS + 2):
            yield Sample(scenario, self.seed, number)

    def _check_time(self) -> None:
        if time.monotonic() > self.settings.deadline:
            raise OutOfTime

    def run(self, flown_guess: Flown, start_count: int) -> None:
        """Search from the design, and judge the answer. The flight of the guess gives the least scales."""
        starts = self._starts(flown_guess)
        if not self._solve_from_starts(starts, start_count):
            return
        self._tighten_scales(flown_guess)
        for _ in range(options.MOST_VERDICTS):
            self._settle()
            self._judge(options.FRESH_FACTOR * self.working.most)
            if self._is_borne_out_by(self.fresh) or not self._is_borne_out_by(self.large):
                return
            # The large sample has misled the search, or the fresh one was unlucky.
            self._margin_errors += 1
            self.working = dataclasses.replace(self.working, most=2 * self.working.most)

    def judge_in_haste(self) -> None:
        """Judge a design that the search has not finished with, whatever the time."""
        self.is_optimum = False
        self._flights.before_chunks = lambda: None
        self._judge(max(self.working.most // _HASTY_SHARE, self.working.size))

    def _judge(self, count: int) -> None:
        self.fresh = assess(self._flights, self.design, next(self._samples), count)

    def gaps_in(self, assessment: Assessment) -> dict[str, float]:
        return verdict.find_gaps(self.formulation, self.design, assessment, self.row_scales, self.settings.tolerance)

    def _is_borne_out_by(self, assessment: Assessment | None) -> bool:
        return assessment is not None and max(self.gaps_in(assessment).values(), default=0) <= self.settings.tolerance

    @property
    def row_scales(self) -> Rows:
        return np.ones(1 + len(self.formulation.conditions)) if self.scales is None else self.scales.rows

    def fly_nominal(self) -> Flown:
        """Fly the design with no dispersions, and with its trajectory."""
        scenario = self.design.apply(self.formulation.resolved.scenario, nominal_options.MOST_KNOTS)
        return guess.with_trajectory(self.fly, Flown(scenario, self.fly(scenario, 0.0)))

    # The first solves

    def _nudged(self, design: Design, size: float, input_scales: Mapping[str, float]) -> Design:
        """Move the variables at random, and shift and tilt each control."""
        scenario, problem = self.formulation.resolved.scenario, self.formulation.problem
        moves = self._random.normal(size=len(design.vector))
        for places in design.track_places:
            moves[places] = np.linspace(moves[places[0]], moves[places[-1]], len(places))
        vector = design.vector + size * moves * [input_scales[name] for name in design.names]
        return design.with_vector(np.clip(vector, *design.bounds(scenario, problem)))

    def _starts(self, flown_guess: Flown) -> Iterator[Program]:
        """Give the programs that start from the guess and from random designs near it, if those have figures."""
        first = self.design
        input_scales = first.input_scales(self.formulation.resolved.scenario, self.formulation.problem)
        # The guess itself may be a saddle.
        size = nominal_options.SMALL_NUDGE
        misses = 0
        while misses <= _TRIES_FOR_A_START:
            working, point = self.working.fitted_to(self._nudged(first, size, input_scales))
            if np.isfinite(point.rows).all():
                self.scales = self.scales or find_scales(point, flown_guess, input_scales)
                yield self._program_at(working, point)
            else:
                misses += 1
            size = nominal_options.RANDOM_NUDGE

    def _solve_from_starts(self, starts: Iterator[Program], start_count: int) -> bool:
        """Solve on the working sample alone, and keep the best answer. Say whether there is any."""
        best = None
        for count, start in enumerate(starts, start=1):
            solved = self._solve(start, is_warm=False, keeps_progress=best is None)
            if best is None or solved.rank < best.rank:
                best = solved
            self.solved, self.design = best, best.design
            if count >= start_count + (0 if best.is_feasible else options.FURTHER_STARTS):
                break
        return best is not None

    def _tighten_scales(self, flown_guess: Flown) -> None:
        """Solve again on the answer's own scales if those are far smaller, since every tolerance is a share of them."""
        for _ in range(_MOST_RESCALINGS):
            assert self.scales is not None and self.solved is not None
            point = self.solved.program.point_at(self.design)
            scales = find_scales(point, flown_guess, self.scales.inputs).rows
            # The objective has no gradient where no constraint holds it back.
            scales[0] = max(scales[0], options.LEAST_OBJECTIVE_SHARE * abs(point.rows[0]))
            if not self.solved.is_feasible or not np.any(scales < options.RESCALED_SHARE * self.scales.rows):
                return
            self.scales = self.scales._replace(rows=np.minimum(scales, self.scales.rows))
            self._solve_again()

    def shrink_samples_to_fit(self, least: int) -> None:
        """Take fewer samples, but at least so many, if the flights are too slow for the time that is left."""
        point = self.working.at(self.design)  # This may compile.
        started_at = time.monotonic()
        self.working.at(self.design)
        now = time.monotonic()
        flights_in_time = (
            _SHARE_OF_TIME * (self.settings.deadline - now) * len(point.readings.columns) / (now - started_at)
        )
        count = self.working.most
        while count // 2 >= least and _FLIGHTS_PER_SAMPLE * count > flights_in_time:
            count //= 2
        self.has_few_samples = count < self.working.most
        if self.has_few_samples:
            self.working = dataclasses.replace(self.working, most=count, least=options.FEW_WORKING_SAMPLES)

    # Solves

    def _program_from(self, design: Design) -> Program:
        return self._program_at(*self.working.fitted_to(design))

    def _program_at(self, working: WorkingSample, point: WorkingPoint) -> Program:
        """Give the program whose rows, at this point, are those of the large sample with their margins."""
        assert self.scales is not None
        corrections = np.zeros(len(point.rows))
        if self.large is not None:
            corrections = np.nan_to_num(self.large.rows + self._margins() - point.rows)
        wall = point.failed_share + options.WALL_SHARE
        return Program(working, point.design, self.scales, corrections, self._cuts, wall, known_point=point)

    def _margins(self) -> Rows:
        assert self.large is not None and self.solved is not None
        tolerance = self.settings.tolerance
        margins = verdict.find_margins(self.formulation, self.large, self.row_scales, self._margin_errors, tolerance)
        # No design could make room for the margin of a row that none moves.
        return np.where(self.solved.is_still, 0, margins)

    def _solve(self, program: Program, is_warm: bool = True, keeps_progress: bool = True) -> solving.Solved:
        def keep(design: Design) -> None:
            if keeps_progress:
                self.design = design

        program = dataclasses.replace(program, on_step=self._report)
        return solving.solve(self.solver, program, is_warm, self.settings.tolerance / 2, keep)

    def _report(self, design: Design, rows: Rows) -> None:
        objective = float(self.formulation.problem.sign * rows[0] * self.row_scales[0])
        violation = self.formulation.worst_miss(rows[1:])
        self.history.append(Progress(self.solver.name, design.knot_count, len(self.history), objective, violation))
        if self.settings.progress is not None:
            self.settings.progress(self.history[-1])

    def _solve_again(self, program: Program | None = None) -> solving.Solved:
        self.solved = self._solve(program or self._program_from(self.design))
        self.design = self.solved.design
        return self.solved

    # Passes. Each step looks for one kind of trouble, solves again if it finds that, and says whether it has.

    def _settle(self) -> None:
        steps: list[Callable[[solving.Solved, Assessment], bool]] = [
            self._keep_clear_of_failures,
            self._span_the_flight,
            self._refine_the_mesh,
            self._reach_the_bounds,
            self._seek_the_optimum,
        ]
        infeasible_passes = 0
        for _ in range(options.MOST_PASSES):
            assert self.solved is not None
            self.large = assess(self._flights, self.design, self.working.sample, self.working.most)
            infeasible_passes = 0 if self.solved.is_feasible else infeasible_passes + 1
            if infeasible_passes >= _MOST_INFEASIBLE_PASSES or not np.isfinite(self.large.rows).all():
                return
            self.is_optimum = False
            if not any(step(self.solved, self.large) for step in steps):
                return
        self.large = assess(self._flights, self.design, self.working.sample, self.working.most)

    def _keep_clear_of_failures(self, solved: solving.Solved, large: Assessment) -> bool:
        share = large.failed_share
        allowed = failures.allowed_share(self.formulation)
        aim = failures.aimed_share(self.formulation, large.size)
        level = failures.probit(share, large.size) - failures.probit(aim, large.size)
        _, multipliers = solved.program.split_multipliers(solved.balance.multipliers)
        is_held_back = multipliers.max(initial=0) > 0

        if share <= (aim + allowed) / 2:
            if not is_held_back or share >= _SHORT_OF_AIM * aim or self._loosenings >= _MOST_LOOSENINGS:
                return False
            self._loosenings += 1
        if is_held_back and level < 1:
            moved = int(np.argmax(multipliers))
            cuts = enumerate(self._cuts)
            self._cuts = tuple(cut.through(self.design, level) if place == moved else cut for place, cut in cuts)
        else:
            scales = solved.program.scales.of_vector(self.design)
            slope = failures.find_slope(self._flights, self.working.sample, self.design, scales, share, large.size)
            if not slope.any():
                return False
            cut = failures.Cut(slope, 0.0).through(self.design, level)
            self._cuts = failures.with_cut(self._cuts, cut, scales / np.sqrt(self.design.norm_weights))
        # The figures of a design in which many flights fail say little of one in which few do.
        if level >= 1:
            self.large = None
        self._solve_again()
        return True

    def _span_the_flight(self, solved: solving.Solved, large: Assessment) -> bool:
        if not self.design.tracks:
            return False
        flight = self.fly_nominal().flight
        lengths = endings.phase_lengths(flight)
        controls = self.formulation.problem.controls

        def is_off(track_end: float, length: float, name: str) -> bool:
            error = options.SPAN_ERROR_WITH_FINAL if "final" in controls[name] else options.SPAN_ERROR
            return length > 0 and abs(track_end / length - 1) > error

        if not flight.ok or not any(is_off(t.times[-1], lengths[t.phase], t.name) for t in self.design.tracks):
            return False
        program = self._program_from(self.design)
        self._solve_again(dataclasses.replace(program, design=self.design.spanning(guess.lengths_to_span(flight))))
        return True

    def _refine_the_mesh(self, solved: solving.Solved, large: Assessment) -> bool:
        if not self._may_refine or not solved.is_feasible:
            return False
        refined = self.design.refined()
        self._cuts = tuple(cut.on_mesh_of(refined, self.design) for cut in self._cuts)
        gain = self._solve_again(self._program_from(refined)).gain
        self.mesh_change = abs(gain) * self.row_scales[0]
        # The error goes as the square of the spacing, so the next refinement would gain a quarter of this.
        is_worth_it = gain / 4 > max(self._least_gain(large), self.settings.refine or 0)
        self._may_refine = is_worth_it and 2 * refined.knot_count - 1 <= options.MOST_KNOTS
        return True

    def _least_gain(self, large: Assessment) -> float:
        """Give the scaled gain that is worth having. One within the objective's interval is not."""
        return max(options.SETTLED_COST, options.BLOCKS_95 * large.errors[0] / self.row_scales[0])

    def _reach_the_bounds(self, solved: solving.Solved, large: Assessment) -> bool:
        """Solve again unless the large sample keeps half of each margin, and has no room that is worth using."""
        scales = self.row_scales[1:]
        is_equality = self.formulation.is_equality
        margins = self._margins()[1:]
        gaps = (large.rows[1:] + margins) / scales
        allowances = np.where(is_equality, large.errors[1:], margins) / (2 * scales) + self.settings.tolerance
        multipliers, _ = solved.program.split_multipliers(solved.balance.multipliers)
        unused_room = abs(multipliers) @ np.maximum(-gaps - allowances, 0)
        if np.all(np.where(is_equality, abs(gaps), gaps) <= allowances) and unused_room < options.SETTLED_COST / 10:
            return False
        self._solve_again()
        return True

    def _seek_the_optimum(self, solved: solving.Solved, large: Assessment) -> bool:
        """Solve again if the solver has stalled short of an optimum, or if more samples would lead elsewhere."""
        nlp, x = solved.program.nlp, np.asarray(solved.solution.x)
        if solved.balance.slope > options.BALANCED_SLOPE:
            if optimality.touches_wall(nlp, x):
                return False
            better = optimality.probe_for_better(nlp, x, solved.balance, self._least_gain(large))
            if better is not None:
                program = self._program_from(self.design)
                self._solve_again(dataclasses.replace(program, design=solved.program.design_at(better)))
                return True

        if self._may_grow and self.working.can_grow and self.working.growth < _MOST_GROWTH:
            grown = dataclasses.replace(self.working, growth=options.GROWTH * self.working.growth)
            program = self._program_at(*grown.fitted_to(self.design))
            # The corrections of the last solve keep the same constraints active.
            at_answer = np.nan_to_num(solved.program.rows_at(self.design) - program.rows_at(self.design))
            aligned = dataclasses.replace(program, corrections=program.corrections + at_answer)
            if optimality.find_balance(aligned.nlp, aligned.x).slope > options.BALANCED_SLOPE:
                self.working = grown
                self._may_grow = self._solve_again(program).gain > self._least_gain(large)
                return True
        self.is_optimum = True
        return False
