"""What the optimizer gives back.

A *transcription* is the nonlinear program on one mesh, a *transcriber* makes it, and an *iterate* holds its unknowns in
SI units. The program's *rows* are its cost and then its constraints. The *gap* of a constraint is its scaled miss,
which is negative where there is room.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.core
import numpy as np

from jaxflight.core.angles import written, written_unit
from jaxflight.core.errors import InputError
from jaxflight.core.tables import Measure, Phrase, ResultTable, Row, plain_numbers, value_and_unit
from jaxflight.core.text import FULL_DIGITS, as_text, format_cell
from jaxflight.optimization import aids, options, verify
from jaxflight.optimization.nlp.program import Solution
from jaxflight.optimization.nlp.sparse import FlatArray
from jaxflight.optimization.outputs import FlightProxy, Flown
from jaxflight.optimization.problem import Problem, Reference
from jaxflight.optimization.program import Program
from jaxflight.optimization.search import Candidate, Progress, Search
from jaxflight.optimization.transcription.base import AbstractTranscriber, Transcription, Tuning
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.scenario import paths
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight
from jaxflight.simulation.scenario_flight import ScenarioFlight

_BOUND_WORDS = {"equal": "equal to", "min": "at least", "max": "at most"}
_NOMINAL_NOTE = (
    "This is the optimum of the nominal flight, without the [dispersions]. "
    "About half of their samples will break a limit that is active, unless you give it a probability."
)


class Control(NamedTuple):
    """A control of an optimum, which is linear between its knots.

    Attributes:
        time: The time of each knot, in seconds since the start. Where two phases meet, a time stands twice.
        value: The value at each knot.
        unit: The unit of the values, which is an SI unit or radians.
        bounds: The bounds that the problem gave it, such as "min" and "max".
    """

    time: np.ndarray
    value: np.ndarray
    unit: str
    bounds: dict[str, float]


class Constraint(NamedTuple):
    """A constraint, as the flight of an optimum meets it.

    Attributes:
        value: The value in the flight. For a path, it is the extreme that is nearest to a bound.
        unit: The unit of the value, which is an SI unit or radians.
        bounds: The bounds that the problem gave it. One that is another output has the value that it had in the flight.
        violation: The miss, as a fraction of the constraint's scale.
        active: Whether the value lies on a bound.
        multiplier: The derivative of the optimum with respect to the active bound.
    """

    value: float
    unit: str
    bounds: dict[str, float]
    violation: float
    active: bool
    multiplier: float
    tolerance: float = 1e-6

    @property
    def state(self) -> str:
        """The word that a summary shows for it: "active", "VIOLATED" or none."""
        if self.violation <= self.tolerance:
            return "active" if self.active else ""
        return "VIOLATED"


class Estimate(NamedTuple):
    """A figure of the dispersed flights, as the fresh samples of an optimum under chance give it.

    Attributes:
        value: The figure. For a constraint with a probability, it is the share of the samples that keep the bounds.
        low: The lower end of its 95% interval.
        high: The upper end.
        solved: The same figure on the samples that the optimizer has used.
        unit: Its unit, which is an SI unit or radians.
    """

    value: float
    low: float
    high: float
    solved: float
    unit: str


class Solve(NamedTuple):
    """How the solver ended, with no compiled code in it, so that an optimum can be pickled."""

    transcriber: AbstractTranscriber
    origin: Iterate
    tuning: Tuning
    answer: Iterate
    solution: Solution

    def transcription(self) -> Transcription:
        with jax.core.eval_context():  # It may be asked for under `jit`.
            return self.transcriber.transcribe(self.origin, self.tuning)


@dataclasses.dataclass(frozen=True, repr=False)
class Optimum:
    """The result of `optimize`: the best iterate, in SI units and radians. Every figure is of its adaptive flight.

    Attributes:
        ok: Whether it is an optimum that meets every constraint.
        status: "ok", or the cause of the failure.
        objective: The value of the objective.
        objective_name: The name of the objective.
        unit: The unit of the objective.
        violation: The worst miss of a constraint, as a fraction of its scale.
        scenario: The answer as a scenario, ready to fly or to save.
        flight: The flight of the answer, with its trajectory.
        variables: The value of each variable, by its name.
        controls: Each `Control`, by its name.
        constraints: Each `Constraint`, by its name.
        history: The `Progress` of each round of the solvers.
        mesh_change: How far the last refinement of the mesh moved the objective.
        notes: What else a reader should know, such as that the scenario's dispersions played no part.
        estimates: Under chance, the `Estimate` of the objective and of each constraint on the samples, by its name.
        program: The nonlinear program on the last mesh.
        solution: Where the solver ended in that program.
    """

    status: str
    objective: float
    violation: float
    scenario: Scenario
    flight: Flight
    variables: dict[str, float]
    controls: dict[str, Control]
    constraints: dict[str, Constraint]
    history: tuple[Progress, ...]
    mesh_change: float
    objective_name: str
    unit: str
    solve: Solve
    notes: tuple[str, ...] = ()
    _sensitivities: tuple[tuple[str, float], ...] = ()
    estimates: Mapping[str, Estimate] = dataclasses.field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def solution(self) -> Solution:
        return self.solve.solution

    @property
    def program(self) -> Program:
        """The nonlinear program on the last mesh."""
        return Program(self.solve.transcription())

    def sensitivity(self, name: str) -> float:
        """Give the derivative of the optimum with respect to a scalar input, with the controls free to follow.

        It takes no new solve: at an optimum it is the Lagrangian's own derivative.

        Args:
            name: The dotted name of the input.

        Returns:
            The change of the objective for each SI unit, or radian, of the input.
        """
        transcriber = self.solve.transcriber
        problem = transcriber.constants.problem
        check_sensitivity(self.scenario, problem, name)
        if not self.ok:
            raise InputError(f"this is no optimum, so it has no derivatives: {self.status}")
        # The error of the fixed steps has a derivative too, which can outweigh a small one of the flight.
        transcription = self.solve.transcription()
        program = Program(dataclasses.replace(transcription, nlp=transcription.fine_nlp))
        row_weights = np.append(1.0, self.solution.multipliers[: len(program.equal)])
        slopes = _differentiate_rows(program, self.solution.x, name, np.asarray(self.scenario[name], float))
        return float(problem.sign * transcriber.scales.objective * (row_weights @ np.asarray(slopes)))

    def with_sensitivities(self, names: Iterable[str]) -> "Optimum":
        """Give this optimum with its `sensitivity` to each of these inputs in `to_dict` and `tables`."""
        sensitivities = {name: self.sensitivity(name) for name in names}
        return dataclasses.replace(self, _sensitivities=tuple(sensitivities.items()))

    def to_dict(self) -> dict[str, object]:
        """Give the flight of the answer and the optimizer's figures as plain data, in SI units and degrees."""
        return ScenarioFlight(self.scenario, self.flight).to_dict() | {
            "status": self.status,
            "objective": plain_numbers(self.objective, self.unit),
            "objective_unit": written_unit(self.unit),
            "violation": self.violation,
            "mesh_change": plain_numbers(self.mesh_change, self.unit),
            "variables": {name: value_and_unit(value, self._unit_of(name)) for name, value in self.variables.items()},
            "controls": {
                name: {"time": control.time.tolist(), **value_and_unit(control.value, control.unit)}
                for name, control in self.controls.items()
            },
            "constraints": {name: self._constraint_to_dict(entry) for name, entry in self.constraints.items()},
            "sensitivities": {
                name: self._slope_to_dict(slope, self._unit_of(name)) for name, slope in self._sensitivities
            },
            "notes": list(self.notes),
        }

    def _unit_of(self, name: str) -> str:
        return paths.describe(self.scenario, name).unit

    def _constraint_to_dict(self, constraint: Constraint) -> dict[str, object]:
        return {
            **value_and_unit(constraint.value, constraint.unit),
            **{side: plain_numbers(bound, constraint.unit) for side, bound in constraint.bounds.items()},
            "violation": constraint.violation,
            "active": constraint.active,
            "multiplier": self._slope_to_dict(constraint.multiplier, constraint.unit),
        }

    def _slope_to_dict(self, slope: float, per_unit: str) -> dict[str, object]:
        """Give a derivative of the objective by something of the unit `per_unit`, with degrees on both sides."""
        value = written(slope, self.unit) / written(1.0, per_unit)
        return {"value": float(value), "unit": f"{written_unit(self.unit) or 1} per {written_unit(per_unit) or 1}"}

    def tables(self) -> list[ResultTable]:
        """Give the answer, and then the tables of its flight."""
        accuracy = [
            ("Change at the last refinement", Measure(self.mesh_change, self.unit, digits=2)),
            ("Scaled violation", Measure(self.violation, digits=2)),
        ]
        return [
            self._answer_table(),
            self._sensitivities_table(),
            ResultTable("Notes", [(note,) for note in self.notes], in_words=self.notes),
            ResultTable("Accuracy", accuracy, in_words=()),
            *self.flight.tables(),
        ]

    def describe_constraint(self, name: str) -> Phrase:
        """Give in words what a constraint asks."""
        return describe_bounds(self.constraints[name].bounds, self.constraints[name].unit)

    def _answer_table(self) -> ResultTable:
        rows: list[Row] = [(self.objective_name, Measure(self.objective, self.unit, FULL_DIGITS), "", "")]
        for name, value in self.variables.items():
            rows.append((name, Measure(value, self._unit_of(name), FULL_DIGITS), "", ""))
        for name, control in self.controls.items():
            rows.append((name, f"{len(control.time)} knots", describe_bounds(control.bounds, control.unit), ""))
        for name, constraint in self.constraints.items():
            flown = Measure(constraint.value, constraint.unit, FULL_DIGITS)
            rows.append((name, flown, self.describe_constraint(name), constraint.state))
        title = "Objective, variables, controls and constraints"
        return ResultTable(title, rows, ("name", "value", "must be", ""), heading=f"Optimum: {self.status}")

    def _sensitivities_table(self) -> ResultTable:
        rows: list[Row] = []
        for name, slope in self._sensitivities:
            derivative = self._slope_to_dict(slope, self._unit_of(name))
            rows.append((f"d(optimum)/d({name}) = {derivative['value']:.6g} {derivative['unit']}",))
        return ResultTable("Sensitivities", rows, heading="", continues=True)

    def __repr__(self) -> str:
        return "\n".join([as_text([self._answer_table()]), *self.notes])


def check_sensitivity(scenario: Scenario, problem: Problem, name: str) -> None:
    """Raise an `InputError` unless an optimum has a derivative with respect to this input."""
    if name in problem.variables or name in problem.controls:
        raise InputError(f"{name} is chosen by the optimizer, so the optimum has no derivative with respect to it.")
    value = scenario[name]
    if not eqx.is_array(value) or np.ndim(value):
        raise InputError(f"{name} is not a single number in this scenario, so it has no sensitivity.")


def describe_bounds(bounds: Mapping[str, float], unit: str) -> Phrase:
    """Give bounds in words, such as "at least 1 km and at most 2 km"."""
    phrase: Phrase = ()
    for side, words in _BOUND_WORDS.items():
        if side in bounds:
            opening = f" and {words} " if phrase else f"{words} "
            phrase += (opening, Measure(bounds[side], unit, FULL_DIGITS))
    return phrase


@eqx.filter_jit
def _differentiate_rows(program: Program, x: FlatArray, name: str, value: np.ndarray) -> jax.Array:
    _, slopes = jax.jvp(lambda value: program.replace({name: value}).scaled(x), (value,), (1.0,))
    return slopes


def make_optimum(search: Search, failure: str | None) -> Optimum:
    """Give the best candidate of a search as its result. The `failure` says why that was cut short, if it was."""
    problem, tolerance = search.problem, search.settings.tolerance
    best = search.answer()
    transcription, check = best.transcription, best.check
    transcriber = transcription.transcriber
    outline = transcriber.outline

    constraints = {name: _make_constraint(search, best, name) for name in problem.constraints}
    status = _find_status(best, constraints, tolerance)
    if best is search.feasible_guess:
        disagreement = search.best_candidate().check.disagreement
        cause = f"flown again, {disagreement}" if disagreement else "the solver has found nothing better"
        status = f"not_converged: {cause}. The first guess meets every constraint, and is kept"
    if failure is not None:
        verdict = "meets every constraint" if check.violation <= tolerance else f"is {status}"
        status = f"{failure}. The best iterate {verdict}"
    unit = "" if outline.objective is None or problem.running_cost else outline.objective.traits.unit
    scenario = search.resolved.scenario
    if best.is_guess:
        solvers_answer = transcription.iterate_at(best.solution.x)
    else:
        solvers_answer = check.iterate
        scenario = verify.apply_iterate(scenario, outline, check.iterate)
    return Optimum(
        status=status,
        objective=check.objective,
        violation=check.violation,
        scenario=scenario,
        flight=check.flight,
        variables=dict(zip(outline.variables, map(float, check.iterate.variables), strict=True)),
        controls={name: _make_control(search, best, name) for name in problem.controls},
        constraints=constraints,
        history=tuple(search.history),
        mesh_change=float(best.mesh_change * transcriber.scales.objective),
        objective_name=problem.objective if isinstance(problem.objective, str) else "objective",
        unit=unit,
        solve=Solve(transcriber, transcription.origin, transcription.tuning, solvers_answer, best.solution),
        notes=_write_notes(search, best, unit),
    )


def _write_notes(search: Search, answer: Candidate, unit: str) -> tuple[str, ...]:
    notes = [_NOMINAL_NOTE] if search.resolved.scenario.dispersions else []
    if answer.aid_cost > options.NOTED_AID_COST * aids.size_of_cost(search.cost_of(answer)):
        price = Measure(answer.aid_cost * answer.transcription.transcriber.scales.objective, unit, digits=2)
        words = ("The solver could not do without its smoothing and rounded corners, which may cost up to ", price, ".")
        notes.append(format_cell(words))
    return tuple(notes)


def _make_constraint(search: Search, candidate: Candidate, name: str) -> Constraint:
    problem, flown, tolerance = search.problem, candidate.check.flown, search.settings.tolerance
    bounds = {
        side: float(flown(problem.output(bound, search.resolved)) if isinstance(bound, Reference) else bound)
        for side, bound in problem.constraints[name].items()
    }
    value, unit = read_constraint(problem, search.resolved, flown, name, bounds)
    gap = candidate.check.gaps[name]
    is_active = -options.ACTIVE_ROOM < gap <= tolerance
    return Constraint(value, unit, bounds, max(gap, 0.0), is_active, _find_multiplier(candidate, name), tolerance)


def read_constraint(
    problem: Problem, resolved: Resolved, flown: Flown, name: str, bounds: Mapping[str, float]
) -> tuple[float, str]:
    """Give the value of a constraint in a flight, and its unit."""
    output = problem.constrained_output(name, resolved)
    if output is None:
        function = dict(problem.functions)[name]
        return float(function(FlightProxy(resolved, flown))), ""
    if output.scope != "path":
        return float(flown(output)), output.traits.unit
    peak = flown(output._replace(scope="peak"))
    lowest = flown(output._replace(scope="lowest"))
    is_peak_nearer = peak - bounds.get("max", np.inf) > bounds.get("min", -np.inf) - lowest
    return float(peak if is_peak_nearer else lowest), output.traits.unit


def _find_multiplier(candidate: Candidate, name: str) -> float:
    """Give the derivative of the optimum by a constraint's bound, in their own units, or NaN if there is none."""
    transcriber = candidate.transcription.transcriber
    groups = [group for group in candidate.transcription.groups if group.row.name == name]
    # At a corner, such as exactly vertical, the bound can move only one way. An event's level is an input.
    if not groups or any(group.row.kind not in ("point", "path") for group in groups):
        return np.nan
    multipliers, scales = candidate.solution.multipliers, transcriber.scales
    total = sum(group.row.sign * multipliers[group.constraints].sum() / scales.rows[group.row] for group in groups)
    return float(-transcriber.constants.problem.sign * scales.objective * total)


def _make_control(search: Search, candidate: Candidate, name: str) -> Control:
    times, values = verify.knots_of_control(candidate.transcription.transcriber.outline, candidate.check.iterate, name)
    bounds = {side: float(bound) for side, bound in search.problem.controls[name].items()}
    unit = paths.describe(search.resolved.scenario, name).unit
    return Control(times, values, unit, bounds)


def _find_status(candidate: Candidate, constraints: Mapping[str, Constraint], tolerance: float) -> str:
    check = candidate.check
    if check.violation == np.inf and (flight_status := check.flight.first_failure()) != "ok":
        return f"flight_failed: {flight_status}"
    unmet = sorted((name for name, gap in check.gaps.items() if gap > tolerance), key=lambda name: -check.gaps[name])
    if unmet:
        worst, *others = unmet
        also = f"; also unmet: {', '.join(others)}" if others else ""
        return f"infeasible: {worst} {describe_miss(constraints.get(worst))}{also}"
    if not candidate.solution.converged:
        return "not_converged: every constraint holds, but the solver has not shown that this is an optimum"
    if check.disagreement:
        return f"not_converged: flown again, {check.disagreement}"
    return "ok"


def describe_miss(constraint: Constraint | None) -> str:
    """Say how a constraint is missed. The limit on a control's rate is none of the problem's constraints."""
    if constraint is None:
        return "is past its limit"
    flown = Measure(constraint.value, constraint.unit, FULL_DIGITS)
    return format_cell(("is ", flown, ", and must be ", *describe_bounds(constraint.bounds, constraint.unit)))
