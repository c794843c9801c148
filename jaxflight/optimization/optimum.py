"""What the optimizer gives back."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxflight.core.errors import InputError, printable
from jaxflight.core.inputs import replace
from jaxflight.optimization import outputs, sqp
from jaxflight.optimization.lagrangian import Solution
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.program import Program
from jaxflight.optimization.search import Candidate, Progress
from jaxflight.scenario import paths
from jaxflight.scenario.outputs import SIGNS
from jaxflight.scenario.printing import shown
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight

# A constraint with less scaled room than this is active.
_ACTIVE = 1e-4


class Control(NamedTuple):
    """Knots over the time of the flight. Where two phases meet, a time stands twice."""

    time: np.ndarray
    value: np.ndarray
    unit: str
    bounds: dict[str, float]


class Constraint(NamedTuple):
    """`value` is that of the flight; of a path, its extreme nearest to a bound. `violation` is scaled, and `multiplier`
    is the derivative of the optimum with respect to the active bound."""

    value: float
    unit: str
    bounds: dict[str, float]
    violation: float
    active: bool
    multiplier: float

    @property
    def state(self) -> str:
        """For people: "active", "VIOLATED" or nothing."""
        return "active" * bool(self.active) if self.violation <= _ACTIVE else "VIOLATED"


@dataclasses.dataclass(frozen=True, repr=False)
class Optimum:
    """The best iterate, in SI units and radians. Every figure is of its adaptive `flight`, which has a trajectory.

    `scenario` is the answer, ready to fly or to save. `mesh_change` is how far the last refinement moved the objective.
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
    program: Program
    solution: Solution

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def objective_name(self) -> str:
        objective = self.program.problem.objective
        return objective if isinstance(objective, str) else "objective"

    @property
    def unit(self) -> str:
        """Of the objective."""
        output = self.program.outline.objective
        return "" if output is None or self.program.problem.running_cost else output.traits.unit

    def sensitivity(self, name: str) -> float:
        """The derivative of the optimum with respect to a scalar input, with the controls free to follow.

        It takes no new solve: at an optimum it is the Lagrangian's own derivative.
        """
        check_sensitivity(self.scenario, self.program.problem, name)
        if not self.ok:
            raise InputError(f"this is no optimum, so it has no derivatives: {self.status}")
        multipliers = sqp.balancing_multipliers(self.program, self.solution.x)
        return float(
            _sensitivity(self.program, self.solution.x, multipliers, name, np.asarray(self.scenario[name], float))
        )

    def __repr__(self) -> str:
        rows = [(self.objective_name, shown(self.objective, self.unit), "")]
        rows += [(name, shown(v, paths.describe(self.scenario, name).unit), "") for name, v in self.variables.items()]
        rows += [(name, f"{len(each.time)} knots", "") for name, each in self.controls.items()]
        for name, each in self.constraints.items():
            rows.append((name, shown(each.value, each.unit), f"{wanted(each.bounds, each.unit)}  {each.state}"))
        width = max(len(row[0]) for row in rows)
        lines = [f"  {name:<{width}}  {value:<22}  {note}".rstrip() for name, value, note in rows]
        return "\n".join(map(printable, [f"Optimum: {self.status}", *lines]))


def check_sensitivity(scenario: Scenario, problem: Problem, name: str) -> None:
    if name in problem.variables or name in problem.controls:
        raise InputError(f"{name} is chosen by the optimizer, so the optimum has no derivative with respect to it.")
    if not eqx.is_array(value := scenario[name]) or np.ndim(value):
        raise InputError(f"{name} is not a single number in this scenario, so it has no sensitivity.")


def wanted(bounds: Mapping[str, float], unit: str, shown: Callable[[float, str], str] = shown) -> str:
    words = {"equal": "equal to", "min": "at least", "max": "at most"}
    return " and ".join(f"{word} {shown(bounds[key], unit)}" for key, word in words.items() if key in bounds)


@eqx.filter_jit
def _sensitivity(program: Program, x: Any, multipliers: Any, name: str, value: Any) -> Any:
    # The error of the fixed steps has a derivative too, which can outweigh a small one of the flight.
    program = replace(program, substeps=8 * program.substeps)
    weights = jnp.append(1.0, multipliers) * program.scales[0] * program.problem.sign
    return jax.jvp(lambda value: weights @ program.replace({name: value}).values(x).scaled, (value,), (1.0,))[1]


def _plain(bounds: Mapping[str, Any]) -> dict[str, float]:
    return {key: float(value) for key, value in bounds.items()}


def _constraints(scenario: Scenario, candidate: Candidate) -> dict[str, Constraint]:
    program, check, found = candidate.program, candidate.check, {}
    problem, records = program.problem, outputs.Flown.records(check.flight)
    forces = (
        -problem.sign * program.scales[0] * candidate.solution.multipliers[: len(program.equal)] / program.scales[1:]
    )
    for name, bounds in problem.constraints.items():
        if function := dict(problem.functions).get(name):
            value, unit = function(outputs.Outputs(scenario, lambda each: outputs.read(each, records))), ""
        else:
            output = outputs.checked_output(name, scenario)
            if output.scope == "path":
                high, low = (outputs.read(output._replace(scope=each), records) for each in SIGNS)
                value = high if high - bounds.get("max", np.inf) > bounds.get("min", -np.inf) - low else low
            else:
                value = outputs.read(output, records)
            unit = output.traits.unit
        own = [
            (row, at) for row, at in zip(program.outline.rows, program.outline.slices, strict=True) if row.key == name
        ]
        # At a corner, such as exactly vertical, the bound can move only one way. An event's level is an input.
        smooth = own and all(row.kind in ("point", "path") for row, _ in own)
        multiplier = sum((row.side or 1) * forces[at].sum() for row, at in own) if smooth else np.nan
        gap = check.gaps[name]
        found[name] = Constraint(float(value), unit, _plain(bounds), max(gap, 0.0), gap > -_ACTIVE, float(multiplier))
    return found


def _controls(scenario: Scenario, candidate: Candidate) -> dict[str, Control]:
    program, check, controls = candidate.program, candidate.check, {}
    starts = np.cumsum([0.0, *check.lengths])
    for name, bounds in program.problem.controls.items():
        pieces = [
            (starts[i] + check.lengths[i] * program.mesh[i], check.parts.knots[i][span.controls.index(name)])
            for i, span in enumerate(program.outline.spans)
            if name in span.controls
        ]
        time, value = np.concatenate([np.zeros((2, 0)), *pieces], axis=1)
        controls[name] = Control(time, value, paths.describe(scenario, name).unit, _plain(bounds))
    return controls


def _status(candidate: Candidate, constraints: Mapping[str, Constraint], tolerance: float) -> str:
    check = candidate.check
    if (status := check.flight.first_failure()) != "ok":
        return f"flight_failed: {status}"
    failing = sorted((name for name, gap in check.gaps.items() if gap > tolerance), key=lambda name: -check.gaps[name])
    if failing:
        worst = constraints.get(failing[0])
        cause = worst and f"is {shown(worst.value, worst.unit)}, and must be {wanted(worst.bounds, worst.unit)}"
        others = f"; also unmet: {', '.join(failing[1:])}" if failing[1:] else ""
        return f"infeasible: {failing[0]} {cause or 'is past its limit'}{others}"
    if not candidate.solution.converged:
        return "not_converged: every constraint holds, but the solver has not shown that this is an optimum"
    return "ok"


def optimum_of(
    scenario: Scenario, candidate: Candidate, history: list[Progress], tolerance: float, interrupted: bool
) -> Optimum:
    program, check = candidate.program, candidate.check
    constraints = _constraints(scenario, candidate)
    status = _status(candidate, constraints, tolerance)
    return Optimum(
        status=f"interrupted: the best iterate so far is {status}" if interrupted else status,
        objective=check.objective,
        violation=check.violation,
        scenario=program.applied(scenario, check.parts, check.lengths),
        flight=check.flight,
        variables=dict(zip(sorted(program.problem.variables), map(float, check.parts.variables), strict=True)),
        controls=_controls(scenario, candidate),
        constraints=constraints,
        history=tuple(history),
        mesh_change=float(candidate.change * program.scales[0]),
        program=program,
        solution=candidate.solution,
    )
