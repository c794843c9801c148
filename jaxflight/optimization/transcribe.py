"""From a problem and its first guess to a program."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from jaxflight import limits
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace, whole
from jaxflight.core.numerics import is_double
from jaxflight.optimization import endings, mesh, nodes, outputs, rows
from jaxflight.optimization.guess import fly_guess, guessed_knots, guessed_variables, within_bounds
from jaxflight.optimization.outline import Outline, Parts, Row, Span
from jaxflight.optimization.outlining import outline_of, spans_of
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.program import Program, evaluate
from jaxflight.optimization.scaling import Extents, size_of_input
from jaxflight.scenario import paths, validation
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight
from jaxflight.simulation.sequence import layout_of
from jaxflight.vehicle.vehicle import OWN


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
    knots, segments = checked_mesh(scenario, problem, knots, segments)
    scenario = within_bounds(scenario, problem)
    return build(scenario, problem, fly_guess(scenario, problem), knots, segments)


def checked_problem(scenario: Scenario, problem: Problem | None) -> Problem:
    validation.check(scenario)
    problem = cast("Problem | None", scenario.optimize) if problem is None else problem
    if not isinstance(problem, Problem):
        raise InputError("there is nothing to optimize: add an [optimize] table to the scenario, or pass a Problem.")
    if not is_double():
        raise InputError('optimization needs double precision: call jax.config.update("jax_enable_x64", True) first.')
    problem.check(scenario)
    return problem


def checked_mesh(scenario: Scenario, problem: Problem, knots: int | None, segments: int) -> tuple[int, int]:
    """A flight that rides a path constraint needs more knots, and a finer mesh later would compile again."""
    most = limits.KNOTS // max(1, len(problem.controls))
    if knots is None:
        rides = any(each.scope != "final" for each in problem.outputs(scenario))
        knots = 129 if rides and len(problem.controls) <= 2 else min(65, most)
    return whole("knots", knots, 3, most), whole("segments", segments, 1, limits.SEGMENTS)


def _node_sizes(program: Program, extents: Extents) -> np.ndarray:
    outline = program.outline
    if outline.segments == 1:
        return np.zeros(0)
    sizes = [extents.of("altitude") / 2, *[extents.distance / 4] * 2, *[extents.speed / 4] * 3, *[1.0] * outline.rolls]
    for name in nodes.plain_entries(layout_of(program.scenario, outline.plan)):
        is_own = name.startswith(OWN)
        quantity = name.removeprefix("vehicle.") if is_own else "mass" if name.endswith("propellant") else name
        sizes.append(extents.of(quantity) / 10 if is_own or quantity in ("mass", "heat_load") else 1.0)
    return np.array(sizes)


def _row_scale(row: Row, problem: Problem, extents: Extents, flight: Flight, scenario: Scenario) -> float:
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


def _outline_for(
    scenario: Scenario, problem: Problem, chosen: Sequence[str], intervals: int, segments: int, stepped: bool
) -> tuple[Outline, Scenario]:
    """In fixed steps with these endings where that can be, and otherwise on the adaptive flight."""
    spans, possible = spans_of(scenario, problem, chosen, intervals)
    reached = all((each.phase or 0) < len(spans) and not each.released for each in problem.outputs(scenario))
    needs_steps = problem.running_cost is not None or segments > 1
    if stepped and possible and reached and endings.can_step(scenario) and (problem.controls or needs_steps):
        return outline_of(scenario, problem, spans, True, segments)
    if needs_steps:
        raise InputError(
            "optimize: a running cost and multiple shooting need fixed steps, which cannot fly a closed-loop law, "
            "a condition in Python, a component's boundaries or updates, a released body, the burnout of several "
            "tanks, or more than 12 phases."
        )
    spans, _ = spans_of(scenario, problem, [""] * max(1, len(scenario.phases)), intervals)
    return outline_of(scenario, problem, [dataclasses.replace(span, free=False) for span in spans], False, segments)


def _first_mesh(outline: Outline) -> tuple[np.ndarray, ...]:
    corners = [row for row in outline.rows if row.kind == "corner" and row.name.endswith("flight_path_angle")]
    vertical = {row.phase % len(outline.spans) for row in corners}
    return tuple(
        mesh.first(span.intervals, i == 0 and outline.plan.may_rest, i in vertical)
        for i, span in enumerate(outline.spans)
    )


def _sizes(scenario: Scenario, problem: Problem, spans: Sequence[Span], guess: Parts) -> Parts:
    """Of the variables and the controls. The other parts are left as they are."""

    def size(name: str, value: Any, group: Mapping[str, Any]) -> float:
        return size_of_input(value, group[name], paths.describe(scenario, name).unit)

    return guess._replace(
        variables=[
            size(*each, problem.variables) for each in zip(sorted(problem.variables), guess.variables, strict=True)
        ],
        knots=[
            np.reshape([size(*each, problem.controls) for each in zip(span.controls, table, strict=True)], (-1, 1))
            for span, table in zip(spans, guess.knots, strict=True)
        ],
    )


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
    """The program whose first guess is `scenario`, which flew as `flight`. `forced` names the endings of phases."""
    chosen, flown = endings.chosen_endings(scenario, problem, flight, forced or {}), endings.flown_lengths(flight)
    intervals = mesh.intervals_for(len(flown), knots, segments)
    outline, bare = _outline_for(scenario, problem, chosen, intervals, segments, stepped)
    spans, fractions = outline.spans, _first_mesh(outline)
    lengths = np.where(flown > 0, flown, max(flown.sum(), 10.0) / 10)[: len(spans)]
    blank = Program(bare, problem, outline, *[None] * 12)  # pyright: ignore[reportArgumentType]

    centre = float(replace(blank, centre=0.0).goal(outputs.Flown.records(flight)))
    centre = centre if np.isfinite(centre) else 0.0
    each_phase = zip(paths.in_force(scenario), spans, np.cumsum([0, *flown]), fractions, lengths, strict=False)
    guess = Parts(
        variables=list(guessed_variables(scenario, problem, spans, flight).values()),
        lengths=lengths[[span.free for span in spans]],
        ceiling=centre,
        knots=[
            guessed_knots(phase, span, flight, float(start), at * length)
            for phase, span, start, at, length in each_phase
        ],
        nodes=[0.0] * len(spans),
    )

    extents = Extents(flight, float(scenario.planet.radius))
    goal_size = 1.0 if outline.objective is None else extents.of(outline.objective.quantity, centre)
    node_sizes = _node_sizes(blank, extents)
    sizes = _sizes(scenario, problem, spans, guess)._replace(ceiling=goal_size, nodes=[node_sizes] * len(spans))
    scales = [
        np.tile(node_sizes, segments - 1)
        if row.kind == "defect"
        else np.full(row.size, _row_scale(row, problem, extents, flight, scenario))
        for row in outline.rows
    ]
    program = replace(
        blank,
        guess=outline.join(guess) / outline.join(sizes),
        sizes=outline.join(sizes),
        weights=mesh.weights(outline, fractions, lengths),
        mesh=fractions,
        coarse=np.asarray(False),
        lengths=lengths,
        references=(np.ones((segments - 1, layout_of(bare, outline.plan).moving)),) * len(spans),
        substeps=np.asarray(1.0),
        centre=np.asarray(centre),
        scales=np.concatenate([[goal_size], *scales]),
        shifts=np.zeros(1 + len(outline.equal)),
        margin=np.asarray(0.0),
    )
    program = mesh.joined(replace(program, guess=np.clip(program.guess, *map(np.asarray, program.bounds))))
    return _with_goal_size(program) if outline.objective is None or problem.running_cost is not None else program


def _with_goal_size(program: Program) -> Program:
    """An objective in Python is as large as its value at the guess, or as its change nearby."""
    here, near = (float(evaluate(program, x).objective) for x in (program.guess, mesh.nudged(program, 0.1, 0)))
    size = np.nanmax([abs(here), abs(near - here), 0.0]) or 1.0
    return replace(program, scales=np.concatenate([[size], program.scales[1:]]))
