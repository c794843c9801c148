"""From a problem and its first guess to a program."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxflight import limits
from jaxflight.errors import InputError
from jaxflight.inputs import changed
from jaxflight.numerics import is_double
from jaxflight.optimization import endings, mesh, nodes, outputs, rows
from jaxflight.optimization.controls import as_schedule, default_of, guess_at, phases_under, with_schedules
from jaxflight.optimization.outline import Outline, Parts, Row, Span
from jaxflight.optimization.problem import Problem, allowed_range
from jaxflight.optimization.program import Program, evaluate
from jaxflight.optimization.scaling import Extents, size_of_input
from jaxflight.optimization.verify import flyer, whole_flight
from jaxflight.simulation import checks, names
from jaxflight.simulation.plan import Plan, layout_of, specialized
from jaxflight.simulation.results import Flight
from jaxflight.simulation.scenario import Scenario


def transcribe(
    scenario: Scenario, problem: Problem | None = None, *, knots: int | None = None, segments: int = 1
) -> Program:
    """The nonlinear program of a problem, for `jit`, `vmap` or a solver of your own. This itself cannot be traced: it
    flies the first guess, to find the scales and what ends each phase.

    Args:
        problem: default: `scenario.optimize`.
        knots: of each control, and fewer in each of several phases. Default: 65, or 129 with a path constraint.
        segments: in each phase. More than one is multiple shooting.
    """
    problem = checked_problem(scenario, problem)
    knots = checked_knots(scenario, problem, knots, segments)
    scenario = within_bounds(scenario, problem)
    return build(scenario, problem, fly_guess(scenario, problem), knots, segments)


def checked_problem(scenario: Scenario, problem: Problem | None) -> Problem:
    checks.check(scenario)
    problem = scenario.optimize if problem is None else problem
    if not isinstance(problem, Problem):
        raise InputError("there is nothing to optimize: add an [optimize] table to the scenario, or pass a Problem.")
    if not is_double():
        raise InputError('optimization needs double precision: call jax.config.update("jax_enable_x64", True) first.')
    problem.check(scenario)
    return problem


def checked_knots(scenario: Scenario, problem: Problem, knots: int | None, segments: int) -> int:
    """A flight that rides a path constraint needs more of them, and a finer mesh later would compile again."""
    if knots is None:
        rides = any(each.scope != "final" for each in problem.outputs(scenario))
        knots = 129 if rides and len(problem.controls) <= 2 else min(65, limits.KNOTS // max(1, len(problem.controls)))
    check_count("knots", knots, 3, limits.KNOTS // max(1, len(problem.controls)))
    check_count("segments", segments, 1, limits.SEGMENTS)
    return knots


def check_count(name: str, value: Any, low: int, high: int) -> None:
    if not isinstance(value, int | np.integer) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high} in this problem, not {value!r}.")


def within_bounds(scenario: Scenario, problem: Problem) -> Scenario:
    """With each variable inside its bounds. One that the scenario leaves out starts between them."""
    changes = {}
    for name, bounds in problem.variables.items():
        if (value := scenario[name]) is None and not bounds:
            raise InputError(f"optimize.variables.{name} needs a first guess: give {name} a value in the scenario.")
        value = np.mean(list(bounds.values())) if value is None else value
        changes[name] = np.clip(value, bounds.get("min", -np.inf), bounds.get("max", np.inf))
    return scenario.replace(changes)


def _controls_by_phase(scenario: Scenario, problem: Problem) -> list[dict[str, str]]:
    places = {name: phases_under(scenario, name) for name in sorted(problem.controls)}
    phases = range(max(1, len(scenario.phases)))
    return [{name: inner for name, (inner, acting) in places.items() if i in acting} for i in phases]


def fly_guess(scenario: Scenario, problem: Problem) -> Flight:
    """Where it can, this writes the guess as an answer is written, so that one compiled flight serves both."""
    phases = list(zip(names.in_force(scenario), _controls_by_phase(scenario, problem), strict=True))
    starts = np.zeros(len(phases))
    # An answer's tables count from the start of their phase. Each flight gets one more of those starts right.
    for _ in phases:
        schedules = [
            {inner: rows for inner in controls.values() if (rows := as_schedule(phase, inner, start))}
            for (phase, controls), start in zip(phases, starts, strict=True)
        ]
        flight = whole_flight(flyer(with_schedules(scenario, schedules, mesh.PADDED_ROWS), problem))
        starts, before = np.cumsum([0, *endings.flown_lengths(flight)[:-1]]), starts
        if np.allclose(starts, before, rtol=1e-12, atol=0):
            break
    return flight  # pyright: ignore[reportPossiblyUnbound]


def steerable(scenario: Scenario, problem: Problem, spans: Sequence[Span], stepped: bool) -> tuple[Scenario, bool]:
    """The scenario as a program holds it, and whether it may start at rest."""
    blank = [dict.fromkeys(span.inputs, (np.arange(2.0), np.ones(2))) for span in spans]
    bare, may_rest = specialized(with_schedules(scenario, blank), [*problem.variables, *problem.controls])
    return (changed(bare, phases=bare.phases[: len(spans)]) if stepped else bare), may_rest


def _spans(scenario: Scenario, problem: Problem, chosen: Sequence[str], intervals: int) -> tuple[list[Span], bool]:
    """The phases, and whether fixed steps can find the end of each."""
    spans, possible = [], True
    each = zip(names.in_force(scenario), _controls_by_phase(scenario, problem), chosen, strict=False)
    for phase, controls, ending in each:
        closing = [name for name, inner in controls.items() if inner.endswith((".throttle", ".thrust"))]
        tanks = endings.guarded_tanks(phase, ending, any(problem.controls[n].get("min", 0) <= 0 for n in closing))
        burnout = ending.endswith("burnout")
        possible &= not burnout or bool(tanks) or endings.burnout_is_known(phase)
        free = rows.watched_by(ending) is not None or (burnout and bool(tanks))
        spans.append(Span(ending, free, intervals, tuple(controls), tuple(controls.values()), tanks))
    return spans, possible


def _is_implied(row: Row, own: Sequence[Row], count: int) -> bool:
    """Whether it is an equality on the very quantity whose event ends its phase."""
    if row.side or row.kind != "point" or row.output is None:
        return False
    return any(each.kind == "event" and each.output == row.output._replace(phase=row.phase % count) for each in own)


def _outline(scenario: Scenario, problem: Problem, spans: Sequence[Span], stepped: bool, segments: int) -> Outline:
    bare, may_rest = steerable(scenario, problem, spans, stepped)
    read = problem.outputs(scenario)
    objective = outputs.parse_output(problem.objective, scenario) if isinstance(problem.objective, str) else None
    capped = objective is not None and stepped and outputs.SIGNS.get(objective.scope) == problem.sign
    finals = tuple(sorted({*(each.quantity for each in read), *outputs.HELPERS}))
    peaks = {(each.quantity, sign) for each in read if each.scope != "final" for sign in outputs.signs_of(each)}
    plan = Plan(finals, () if stepped else tuple(sorted(peaks)), (), may_rest)
    rolls = any(each.guidance.by_sigma for each in names.in_force(bare))
    node_size = 6 + rolls + len(nodes.plain_entries(layout_of(bare, plan))) if segments > 1 else 0
    own = list(rows.phase_rows(scenario, spans, (segments - 1) * node_size)) if stepped else []
    own += rows.rate_rows(problem, spans)
    if capped and objective is not None:
        own += rows.ceiling_rows(objective, spans, stepped)
    stated = list(rows.stated_rows(scenario, problem, spans, stepped))
    implied = tuple(row for row in stated if _is_implied(row, own, len(spans)))
    return Outline(
        plan=plan,
        stepped=stepped,
        spans=tuple(spans),
        rows=(*(row for row in stated if row not in implied), *own),
        implied=implied,
        objective=objective,
        capped=capped,
        ranges=tuple(allowed_range(names.describe(scenario, name)) for name in sorted(problem.variables)),
        control_ranges=tuple((name, *allowed_range(names.describe(scenario, name))) for name in problem.controls),
        segments=segments,
        node_size=node_size,
        rolls=rolls,
    )


def _knots(scenario: Scenario, span: Span, flight: Flight, start: float, times: np.ndarray) -> np.ndarray:
    """The guess of each control of a phase, at times since its start."""
    trajectory: Any = flight.trajectory
    scalars = {name: each for name, each in trajectory.items() if each is not None and each.ndim == 1}
    flown = {name: np.interp(start + times, trajectory.time, each) for name, each in scalars.items()}
    flown |= {"time": start + times, "phase_time": times}
    values = np.array([guess_at(default_of(scenario, inner), inner, flown) for inner in span.inputs])
    for i, inner in enumerate(span.inputs):
        if span.tanks and inner.endswith((".throttle", ".thrust")) and not span.ending.endswith("burnout"):
            # The program's engine does not cut off, so the guess must.
            values[i] *= (flown["thrust"] > 0) | (times < times[-1] / 20)
    return values.reshape(len(span.inputs), len(times))


def _node_sizes(program: Program, extents: Extents) -> np.ndarray:
    outline = program.outline
    if outline.segments == 1:
        return np.zeros(0)
    sizes = [extents.of("altitude") / 2, *[extents.distance / 4] * 2, *[extents.speed / 4] * 3, *[1.0] * outline.rolls]
    for name in nodes.plain_entries(layout_of(program.scenario, outline.plan)):
        quantity = "mass" if name.endswith("propellant") else name
        sizes.append(extents.of(quantity) / 10 if quantity in ("mass", "heat_load") else 1.0)
    return np.array(sizes)


def row_scale(row: Row, problem: Problem, extents: Extents, flight: Flight, scenario: Scenario) -> float:
    """For a row that is not a defect."""
    if row.kind in ("length", "deadline", "tank"):
        return extents.of("mass", float(flight.final.mass)) if row.kind == "tank" else extents.of("time")
    if row.kind in ("rate", "join"):
        return 1.0
    if row.kind == "corner":
        return extents.of("speed") if row.size == 3 else 1.0
    bounds = problem.constraints.get(row.key)
    target = None if bounds is None else float(bounds.get(rows.BOUNDS[row.side], 0))
    if row.output is None:
        return (
            max(abs(float(rows.stated_gap(row, problem, scenario, outputs.Flown.records(flight)))), abs(target or 0))
            or 1
        )
    return extents.of(row.output.quantity, target)


def build(
    scenario: Scenario,
    problem: Problem,
    flight: Flight,
    knots: int,
    segments: int,
    *,
    stepped: bool = True,
    forced: Mapping[int, str] | None = None,
) -> Program:
    """The program whose first guess is `scenario`, which flew as `flight`."""
    chosen = endings.chosen_endings(scenario, problem, flight, forced or {})
    flown = endings.flown_lengths(flight)
    lengths = np.where(flown > 0, flown, max(flown.sum(), 10.0) / 10)
    intervals = mesh.intervals_for(len(lengths), knots, segments)
    spans, possible = _spans(scenario, problem, chosen, intervals)
    reached = all((each.phase or 0) < len(spans) for each in problem.outputs(scenario))
    stepped &= possible and reached and endings.can_step(scenario)
    stepped &= bool(problem.controls) or problem.running_cost is not None or segments > 1
    if not stepped:
        if problem.running_cost is not None or segments > 1:
            raise InputError(
                "optimize: a running cost and multiple shooting need fixed steps, which cannot fly a closed-loop law, "
                "a condition in Python, the burnout of several tanks, or more than 12 phases."
            )
        spans = [dataclasses.replace(s, free=False) for s in _spans(scenario, problem, [""] * len(flown), intervals)[0]]
    outline, lengths = _outline(scenario, problem, spans, stepped, segments), lengths[: len(spans)]
    bare, in_force = steerable(scenario, problem, spans, stepped)[0], names.in_force(scenario)
    corners = [row for row in outline.rows if row.kind == "corner" and row.output is not None]
    vertical = {row.phase % len(spans) for row in corners if row.name.endswith("flight_path_angle")}
    fractions = tuple(mesh.first(intervals, i == 0 and outline.plan.may_rest, i in vertical) for i in range(len(spans)))
    starts, extents = np.cumsum([0, *flown]), Extents(flight, float(scenario.planet.radius))

    variables = {name: float(scenario[name]) for name in sorted(problem.variables)}
    last = len(spans) - 1
    if str(flight.ended_by) != (ending := spans[last].ending) and flown[last] > 0 and stepped:
        # A guess that ended early is no guide to what comes after.
        key = ending if ending.startswith("stop.") else f"phases.{outputs.phase_names(scenario)[last]}.until.{ending}"
        if key in variables:
            variables[key] = flown[last] if ending == "duration" else starts[last + 1]
    tables = [_knots(in_force[i], span, flight, starts[i], fractions[i] * lengths[i]) for i, span in enumerate(spans)]
    free = lengths[[span.free for span in spans]]
    blank = Program(bare, problem, outline, *[None] * 12)  # pyright: ignore[reportArgumentType]
    centre = float(changed(blank, centre=0.0).goal(outputs.Flown.records(flight)))
    centre = centre if np.isfinite(centre) else 0.0
    goal_size = 1.0 if outline.objective is None else extents.of(outline.objective.quantity, centre)

    def size(name: str, guess: Any, group: Mapping[str, Any]) -> float:
        return size_of_input(guess, group[name], names.describe(scenario, name).unit)

    node_sizes = _node_sizes(blank, extents)
    sizes = Parts(
        [size(name, value, problem.variables) for name, value in variables.items()],
        free,
        goal_size,
        [
            np.reshape([size(*each, problem.controls) for each in zip(s.controls, t, strict=True)], (-1, 1))
            for s, t in zip(spans, tables, strict=True)
        ],
        [node_sizes] * len(spans),
    )
    scales = [
        np.tile(node_sizes, segments - 1)
        if row.kind == "defect"
        else np.full(row.size, row_scale(row, problem, extents, flight, scenario))
        for row in outline.rows
    ]
    width = len(layout_of(bare, outline.plan).integrated) + layout_of(bare, outline.plan).structure.num_leaves
    program = changed(
        blank,
        guess=outline.join(Parts(list(variables.values()), free, centre, tables, [0.0] * len(spans)))
        / outline.join(sizes),
        sizes=outline.join(sizes),
        weights=mesh.weights(outline, fractions, lengths),
        mesh=fractions,
        coarse=np.asarray(False),
        lengths=lengths,
        references=(np.ones((segments - 1, width)),) * len(spans),
        substeps=np.asarray(1.0),
        centre=np.asarray(centre),
        scales=np.concatenate([[goal_size], *scales]),
        shifts=np.zeros(1 + len(outline.equal)),
        margin=np.asarray(0.0),
    )
    program = mesh.joined(changed(program, guess=np.clip(program.guess, *map(np.asarray, program.bounds))))
    return _with_goal_size(program) if outline.objective is None or problem.running_cost is not None else program


def _with_goal_size(program: Program) -> Program:
    """An objective in Python is as large as its value at the guess, or as its change nearby."""
    here, near = (float(evaluate(program, x).objective) for x in (program.guess, mesh.nudged(program, 0.1, 0)))
    size = np.nanmax([abs(here), abs(near - here), 0.0]) or 1.0
    return changed(program, scales=np.concatenate([[size], program.scales[1:]]))
