"""The state of a search under chance, and the solves and the verdicts that move it on."""

import dataclasses
import time
from collections.abc import Iterator

import numpy as np

from jaxflight.optimization import guess
from jaxflight.optimization import options as nominal_options
from jaxflight.optimization.chance import failures, options, solving, verdict
from jaxflight.optimization.chance.assessment import Assessment, Rows, assess
from jaxflight.optimization.chance.design import Design
from jaxflight.optimization.chance.flights import Flights
from jaxflight.optimization.chance.program import Program, Scales
from jaxflight.optimization.chance.samples import Sample
from jaxflight.optimization.chance.terms import Formulation
from jaxflight.optimization.chance.working import WorkingPoint, WorkingSample
from jaxflight.optimization.nlp.solver import AbstractSolver
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.search import OutOfTime, Progress, Settings
from jaxflight.optimization.verify import Flyer

_HASTY_SHARE = 16  # A search that is cut short is judged on so many times fewer flights,
_LEAST_HASTY_SAMPLES = 2048  # but on at least these.


class Search:
    """The state of one call of `optimize` under chance.

    Attributes:
        design: The design so far, which an interrupt keeps.
        working: The sample that the solver sees. Its `most` is the size of the large one.
        margin_errors: The standard errors by which the solver aims inside a bound.
        cuts: The bounds that keep it away from failures.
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

        self.flights = Flights(formulation, first, self._check_time)
        self._samples = self._independent_samples(first)
        self.working = WorkingSample(self.flights, next(self._samples), growth=1, most=large_count)
        self.margin_errors = options.MARGIN_ERRORS
        self.cuts: tuple[failures.Cut, ...] = ()

    def _independent_samples(self, design: Design) -> Iterator[Sample]:
        scenario = design.apply(self.formulation.resolved.scenario)
        for number in range(options.MOST_VERDICTS + 2):
            yield Sample(scenario, self.seed, number)

    def _check_time(self) -> None:
        if time.monotonic() > self.settings.deadline:
            raise OutOfTime

    def assess_large(self) -> Assessment:
        self.large = assess(self.flights, self.design, self.working.sample, self.working.most)
        return self.large

    def judge_in_haste(self) -> None:
        """Judge a design that the search has not finished with, whatever the time."""
        self.is_optimum = False
        self.flights.before_chunks = lambda: None
        if self.solved is None or self.solved.design is not self.design:
            self.solved = None
        # These figures may be of an earlier design.
        self.large = None
        most = self.working.most
        self.judge(max(most // _HASTY_SHARE, min(most, _LEAST_HASTY_SAMPLES)))

    def judge(self, count: int) -> None:
        """Fly the design on so many flights of a sample that has not been used."""
        self.fresh = assess(self.flights, self.design, next(self._samples), count)

    def gaps_in(self, assessment: Assessment) -> dict[str, float]:
        return verdict.find_gaps(self.formulation, self.design, assessment, self.row_scales, self.settings.tolerance)

    def is_borne_out_by(self, assessment: Assessment | None) -> bool:
        return assessment is not None and max(self.gaps_in(assessment).values(), default=0) <= self.settings.tolerance

    @property
    def row_scales(self) -> Rows:
        return np.ones(1 + len(self.formulation.conditions)) if self.scales is None else self.scales.rows

    def fly_nominal(self) -> Flown:
        """Fly the design with no dispersions, and with its trajectory."""
        scenario = self.design.apply(self.formulation.resolved.scenario, nominal_options.MOST_KNOTS)
        return guess.with_trajectory(self.fly, Flown(scenario, self.fly(scenario, 0.0)))

    def program_from(self, design: Design) -> Program:
        return self.program_at(*self.working.fitted_to(design))

    def program_at(self, working: WorkingSample, point: WorkingPoint) -> Program:
        """Give the program whose rows, at this point, are those of the large sample with their margins."""
        assert self.scales is not None
        corrections = np.zeros(len(point.rows))
        if self.large is not None:
            corrections = np.nan_to_num(self.large.rows + self.margins() - point.rows)
        wall = point.failed_share + options.WALL_SHARE
        return Program(working, point.design, self.scales, corrections, self.cuts, wall, known_point=point)

    def margins(self) -> Rows:
        """Give how far inside its bound each row is aimed."""
        assert self.large is not None and self.solved is not None
        tolerance = self.settings.tolerance
        margins = verdict.find_margins(self.formulation, self.large, self.row_scales, self.margin_errors, tolerance)
        # No design could make room for the margin of a row that none moves.
        return np.where(self.solved.is_still, 0, margins)

    def solve(self, program: Program, is_warm: bool = True, keeps_progress: bool = True) -> solving.Solved:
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

    def solve_again(self, program: Program | None = None) -> solving.Solved:
        """Solve a program, which by default starts from the design, and go on from its answer."""
        self.solved = self.solve(program or self.program_from(self.design))
        self.design = self.solved.design
        return self.solved
