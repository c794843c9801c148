"""From a design that has been judged to its `ChanceOptimum`: the status, the figures and the notes."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from jaxflight.core.inputs import replace
from jaxflight.core.text import format_cell
from jaxflight.optimization import endings
from jaxflight.optimization.chance import failures, options, verdict
from jaxflight.optimization.chance.assessment import Assessment
from jaxflight.optimization.chance.optimum import ChanceOptimum, ChanceSolve, as_percent
from jaxflight.optimization.chance.search import Search
from jaxflight.optimization.nlp.program import STALLED, Solution
from jaxflight.optimization.optimum import (
    Constraint,
    Control,
    Estimate,
    describe_bounds,
    describe_miss,
    read_constraint,
)
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.problem import Problem, Reference
from jaxflight.scenario import paths
from jaxflight.uncertainties.intervals import probability_interval


def make_optimum(search: Search, stated: Problem, failure: str | None) -> ChanceOptimum:
    """Give the design of a search that has been judged. The `failure` says why that was cut short, if it was."""
    return _Report(search, stated).optimum(failure)


class _Report:
    """What the figures of a judged design say."""

    def __init__(self, search: Search, stated: Problem):
        assert search.fresh is not None
        self._search = search
        self._stated = stated
        self._formulation = search.formulation
        self._fresh = search.fresh
        self._flown = search.fly_nominal()
        self._gaps = search.gaps_in(search.fresh)
        self._tolerance = search.settings.tolerance
        self._multipliers = np.zeros(len(self._formulation.conditions))
        self._cut_multipliers = np.zeros(0)
        if (solved := search.solved) is not None:
            self._multipliers, self._cut_multipliers = solved.program.split_multipliers(solved.balance.multipliers)
        scales = search.row_scales
        self._row_weights = np.append(1, stated.sign * scales[0] * self._multipliers / scales[1:])

    def optimum(self, failure: str | None) -> ChanceOptimum:
        search, stated, goal = self._search, self._stated, self._formulation.goal
        objective_name = stated.objective if isinstance(stated.objective, str) else "objective"
        unit = "" if goal is None else goal.traits.unit
        constraints = {name: self._make_constraint(name) for name in stated.constraints}

        estimates = {}
        if any(output.statistic for output in self._formulation.objective_outputs):
            estimates[objective_name] = self._estimate_row(0, float(self._fresh.rows[0]), 1, unit)
        for name, constraint in constraints.items():
            if not self._formulation.conditions[self._places_of(name)[0] - 1].is_nominal:
                estimates[name] = self._estimate_constraint(name, constraint)

        violation = max([0.0, *self._gaps.values()])
        status = self._find_status(constraints, estimates)
        if failure is not None:
            outcome = "meets every constraint" if violation <= self._tolerance else f"is {status}"
            status = failure if search.scales is None else f"{failure}. The best iterate {outcome}"
        return ChanceOptimum(
            status=status,
            objective=float(self._fresh.rows[0]),
            violation=violation,
            scenario=search.design.apply(replace(self._formulation.resolved.scenario, optimize=stated)),
            flight=self._flown.flight,
            variables=dict(search.design.variables),
            controls={name: self._make_control(name) for name in stated.controls},
            constraints=constraints,
            history=tuple(search.history),
            mesh_change=float(search.mesh_change),
            objective_name=objective_name,
            unit=unit,
            solve=self._make_solve(),
            notes=self._write_notes(constraints, estimates),
            estimates=estimates,
        )

    def _make_solve(self) -> ChanceSolve:
        search = self._search
        no_solution = Solution(np.zeros(0), np.nan, np.inf, np.zeros(0), STALLED, rounds=0, steps=0)
        return ChanceSolve(
            problem=self._stated,
            design=search.design,
            scales=search.scales,
            solution=no_solution if search.solved is None else search.solved.solution,
            row_weights=self._row_weights,
            seed=search.seed,
            growth=search.working.growth,
            solved_count=0 if search.large is None else search.large.size,
            fresh_count=self._fresh.size,
            failed_count=int(self._fresh.readings.has_failed.sum()),
        )

    def _places_of(self, name: str) -> list[int]:
        """Give the rows of a constraint."""
        return [place for place, (row, _) in enumerate(self._formulation.conditions, start=1) if row.key == name]

    def _bounds_of(self, name: str) -> dict[str, float]:
        problem, resolved = self._formulation.problem, self._formulation.resolved

        def value_of(reference: Reference) -> float:
            output = problem.output(reference, resolved)
            read = self._formulation.reader(self._fresh.terms) if output.statistic else self._flown
            return float(read(output))

        bounds = problem.constraints[name].items()
        return {side: value_of(bound) if isinstance(bound, Reference) else float(bound) for side, bound in bounds}

    def _nearest_bound(self, name: str) -> tuple[int, int]:
        """Give the row of a constraint that is nearest to being missed, and the side of the bound that it nears."""
        place = max(self._places_of(name), key=lambda place: self._fresh.rows[place])
        row, term = self._formulation.conditions[place - 1]
        if term is None or term.probability is None:
            return place, row.side
        readings = self._fresh.readings
        gaps = np.asarray(readings.columns)[~readings.has_failed][:, self._formulation.places_of(term)]
        nearest = term.columns[int(np.argmax(np.quantile(gaps, term.probability, axis=0))) if len(gaps) else 0]
        return place, nearest.row.side  # pyright: ignore[reportAttributeAccessIssue]

    def _make_constraint(self, name: str) -> Constraint:
        formulation = self._formulation
        bounds = self._bounds_of(name)
        places = self._places_of(name)
        conditions = [formulation.conditions[place - 1] for place in places]
        signs = [condition.row.sign for condition in conditions]
        if conditions[0].is_nominal:
            value, unit = read_constraint(formulation.problem, formulation.resolved, self._flown, name, bounds)
        else:
            place, side = self._nearest_bound(name)
            value = bounds[{0: "equal", 1: "max", -1: "min"}[side]] + (side or 1) * float(self._fresh.rows[place])
            output = conditions[0].row.output
            unit = "" if output is None else output.traits.unit
            if conditions[0].probability is not None:
                signs = [side]

        gap = self._gaps[name]
        weights = self._row_weights[places]
        is_active = gap <= self._tolerance and bool(weights.any() or gap > -self._tolerance)
        multiplier = np.nan if conditions[0].row.kind in ("corner", "radius") else -float(weights @ signs) + 0.0
        return Constraint(value, unit, bounds, max(gap, 0.0), is_active, multiplier, self._tolerance)

    def _estimate_row(self, place: int, value: float, sign: int, unit: str) -> Estimate:
        """Give the estimate of a figure that has this value, and that moves with a row or against it."""
        large = self._search.large
        reach = options.BLOCKS_95 * float(self._fresh.errors[place])
        solved = np.nan if large is None else value + sign * float(large.rows[place] - self._fresh.rows[place])
        return Estimate(value, value - reach, value + reach, solved, unit)

    def _estimate_constraint(self, name: str, constraint: Constraint) -> Estimate:
        place, side = self._nearest_bound(name)
        if self._formulation.conditions[place - 1].probability is None:
            return self._estimate_row(place, constraint.value, side or 1, constraint.unit)

        def kept_in(assessment: Assessment) -> int:
            return verdict.count_kept(self._formulation, assessment, self._search.row_scales, self._tolerance)[name]

        fresh, large = self._fresh, self._search.large
        solved = np.nan if large is None else kept_in(large) / large.size
        return Estimate(kept_in(fresh) / fresh.size, *probability_interval(kept_in(fresh), fresh.size), solved, "")

    def _make_control(self, name: str) -> Control:
        flight = self._flown.flight
        lengths = np.nan_to_num(endings.phase_lengths(flight))
        starts = np.cumsum([0, *lengths])
        tracks = [track for track in self._search.design.tracks if track.name == name]
        # A track may reach a little past its phase, and its times must not run into the next one's.
        ends = [starts[track.phase] for track in tracks[1:]] + [np.inf]
        times = [np.minimum(starts[track.phase] + track.times, end) for track, end in zip(tracks, ends, strict=True)]
        bounds = {side: float(bound) for side, bound in self._stated.controls[name].items()}
        unit = paths.describe(self._formulation.resolved.scenario, name).unit
        return Control(np.concatenate(times), np.concatenate([track.values for track in tracks]), unit, bounds)

    def _describe_failures(self) -> str:
        readings = self._fresh.readings
        cause, _ = Counter(readings.failure.text[readings.has_failed]).most_common(1)[0]
        return f"{as_percent(self._fresh.failed_share)} of the fresh samples fail, most with {cause}"

    def _find_status(self, constraints: Mapping[str, Constraint], estimates: Mapping[str, Estimate]) -> str:
        gaps = dict(self._gaps)
        if gaps.pop(verdict.FAILURES, None):
            allowed = as_percent(failures.allowed_share(self._formulation))
            return f"infeasible: at most {allowed} may fail, and {self._describe_failures()}"
        if not np.isfinite(self._fresh.rows).all():
            cause = self._flown.flight.first_failure()
            return f"flight_failed: {'the objective or a constraint is not finite' if cause == 'ok' else cause}"
        unmet = sorted((name for name in gaps if gaps[name] > self._tolerance), key=lambda name: -gaps[name])
        if not unmet:
            doubt = "not_converged: every constraint holds, but the solver has not shown that this is an optimum"
            return "ok" if self._search.is_optimum else doubt

        worst, *others = unmet
        miss = describe_miss(constraints.get(worst))
        if (probability := self._stated.constraints.get(worst, {}).get("probability")) is not None:
            bounds = format_cell(describe_bounds(constraints[worst].bounds, constraints[worst].unit))
            share = as_percent(estimates[worst].value)
            miss = f"is {bounds} in {share} of the fresh samples, and must be so in {as_percent(float(probability))}"
        return f"infeasible: {worst} {miss}" + (f"; also unmet: {', '.join(others)}" if others else "")

    def _write_notes(self, constraints: Mapping[str, Constraint], estimates: Mapping[str, Estimate]) -> tuple[str, ...]:
        notes = []
        for name, constraint in constraints.items():
            if constraint.active and name not in estimates and "equal" not in constraint.bounds:
                notes.append(f"{name} has no probability, so it holds for the nominal flight alone.")
        if self._fresh.readings.has_failed.any() and verdict.FAILURES not in self._gaps:
            notes.append(f"{self._describe_failures()}. Each counts against the design.")
        if self._search.has_few_samples:
            notes.append("The flights are slow, so fewer samples were taken, to keep to the time limit. See `samples`.")
        if self._cut_multipliers.any():
            notes.append("The answer is held back by the samples that would fail beyond it.")
        return (*notes, *_describe_other_endings(self._fresh, self._flown))


def _describe_other_endings(fresh: Assessment, nominal: Flown) -> list[str]:
    """A sample that ends otherwise has not failed, but its outputs may not be those that the user has in mind."""
    readings = fresh.readings
    counts = Counter(readings.ended_by.text[~readings.has_failed])
    usual = str(nominal.flight.ended_by)
    return [
        f"{as_percent(count / fresh.size)} of the fresh samples end by {ending}, and the nominal flight by {usual}."
        for ending, count in counts.most_common()
        if ending != usual and nominal.flight.ok
    ]
