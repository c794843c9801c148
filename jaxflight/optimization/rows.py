"""The constraints of a program: which rows it has, and the value of each."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp

from jaxflight.dynamics.events import AbstractEvent, Function, Ground
from jaxflight.optimization import outputs
from jaxflight.optimization.outline import Parts, Row, Span
from jaxflight.optimization.outputs import CORNERS, Outputs, checked_output, phase_names, wrapped
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.shooting import with_midpoints
from jaxflight.scenario.outputs import SIGNS, Output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario

SIDES = {"equal": 0, "max": 1, "min": -1}
BOUNDS = {side: key for key, side in SIDES.items()}


def endings_of(scenario: Scenario) -> list[dict[str, AbstractEvent]]:
    """For each phase, all that could end it but a user's function, with the ground last."""
    return [
        {name: event for name, event in phase.events.items() if not isinstance(event, Function)}
        | {"ground": Ground(phase.scenario.stop.ground)}
        for phase in Resolved(scenario).phases
    ]


def _along(name: str, kind: str, output: Output, side: int, spans: Sequence[Span], stepped: bool) -> Iterator[Row]:
    for i, span in enumerate(spans):
        if output.phase in (None, i):
            yield Row(name, kind, name, side, 2 * span.intervals + 1 if stepped else 1, i, output)


def stated_rows(scenario: Scenario, problem: Problem, spans: Sequence[Span], stepped: bool) -> Iterator[Row]:
    for name in sorted(problem.constraints):
        bounds = problem.constraints[name]
        output = None if name in dict(problem.functions) else checked_output(name, scenario)
        for key in sorted(bounds):
            side = SIDES[key]
            if output is None:
                yield Row(name, "point", name, side)
            elif output.scope == "path" or (SIGNS.get(output.scope) == side and not output.released):
                yield from _along(name, "path", output, side, spans, stepped)
            elif output.scope != "final":
                yield Row(name, "point", name, side, output=output)
            else:
                yield _final_row(name, output, side, problem)


def _final_row(name: str, output: Output, side: int, problem: Problem) -> Row:
    bound, quantity, phase = problem.constraints[name][BOUNDS[side]], output.quantity, output.phase
    phase = -1 if phase is None else phase
    outward = -1 if bound > 0 else 1
    if side in (0, outward) and outputs.is_corner(quantity, float(bound)):
        return Row(name, "corner", name, 0, CORNERS[quantity], phase, output)
    apsides = [problem.constraints.get(name.removesuffix(quantity) + each, {}) for each in ("apoapsis", "periapsis")]
    if quantity in ("apoapsis", "periapsis") and all(each.get("equal") == bound for each in apsides):
        if quantity == "apoapsis":
            return Row(name, "radius", name, 0, 1, phase, output)
        return Row(name, "corner", name, 0, 2, phase, output._replace(quantity="eccentricity"))
    return Row(name, "point", name, side, 1, phase, output)


def ceiling_rows(objective: Output, spans: Sequence[Span], stepped: bool) -> Iterator[Row]:
    return _along("the objective", "ceiling", objective, SIGNS[objective.scope], spans, stepped)


def rate_rows(problem: Problem, spans: Sequence[Span]) -> Iterator[Row]:
    for i, span in enumerate(spans):
        for control in (name for name in span.controls if "rate" in problem.controls[name]):
            name = f"the rate of {control}"
            yield from (Row(name, "rate", control, side, span.intervals, i) for side in (1, -1))
            if i > 0 and control in spans[i - 1].controls:
                yield Row(name, "join", control, 0, 1, i)


def phase_rows(scenario: Scenario, spans: Sequence[Span], defects: int) -> Iterator[Row]:
    """Each phase ends by its own ending, and by no other before."""
    catalog = Resolved(scenario).catalog
    for i, (span, phase, endings) in enumerate(zip(spans, phase_names(scenario), endings_of(scenario), strict=False)):
        within = f" in phase {phase}" if scenario.phases else ""
        if defects:
            yield Row(f"the match of the segments{within}", "defect", "", 0, defects, i)
        if span.ending == "at once":
            continue
        yield Row(f"a length of at least 0{within}", "length", "", -1, 1, i)
        for tank in span.tanks:
            emptied = span.free and span.ending.endswith("burnout")
            yield Row(f"{tank}_mass{within}", "tank", tank, 0 if emptied else -1, 1, i)
        for ending, event in endings.items():
            name, own = f"{'the ground' if ending == 'ground' else ending}{within}", ending == span.ending
            if watched := event.watched:
                output = Output("final", watched[0], catalog[watched[0]], i)
                yield Row(name, "clear", ending, watched[1], 2 * span.intervals - own, i, output)
                if own:
                    yield Row(name, "event", ending, 0, 1, i, output)
            elif not own and not (ending.endswith("burnout") and span.tanks):
                yield Row(name, "deadline", ending, 1, 1, i)


def stated_gap(row: Row, problem: Problem, scenario: Scenario, records: Sequence[Any]) -> Any:
    """Value less bound, for a row that the user wrote."""
    bounds, output = problem.constraints[row.key], row.output
    bound = bounds.get(BOUNDS[row.side], next(iter(bounds.values())))
    if output is None:
        return dict(problem.functions)[row.key](Outputs(scenario, lambda each: outputs.read(each, records))) - bound
    record, quantity = outputs.record_of(output, row.phase, records), output.quantity
    if row.kind == "corner":
        return outputs.corner_gaps(record, quantity, bound, scenario.planet)
    if row.kind == "radius":
        return jnp.linalg.norm(record.final("position")) - scenario.planet.radius - bound
    if row.kind == "path":
        gap = record.along(quantity, row.side) - bound
    elif output.scope == "final" and output.axis is None:
        gap = outputs.final_gap(record, quantity, bound, scenario.planet)
    else:
        gap = outputs.read(output, records) - bound
    if output.traits.circular and (row.side == 0 or len(bounds) == 2):
        to_middle = bound - sum(bounds.values()) / len(bounds)
        return wrapped(gap + to_middle) - to_middle
    return gap


def own_gap(row: Row, program: Any, parts: Parts, lengths: Any, records: Sequence[Any]) -> Any:
    """Value less bound, for a row that the transcription added."""
    record, spans, mesh = records[row.phase], program.outline.spans, program.mesh[row.phase]
    quantity = "" if row.output is None else row.output.quantity
    match row.kind:
        case "ceiling":
            return record.along(quantity, row.side) - parts.ceiling[0]
        case "rate":
            knots = parts.knots[row.phase][spans[row.phase].controls.index(row.key)]
            allowed = program.problem.controls[row.key]["rate"] * jnp.diff(mesh)
            return (jnp.diff(knots) / allowed - row.side * lengths[row.phase]) / program.lengths[row.phase]
        case "join":
            earlier, later = (parts.knots[i][spans[i].controls.index(row.key)] for i in (row.phase - 1, row.phase))
            return later[0] - earlier[-1]
        case "defect":
            return record.defects
        case "length":
            return lengths[row.phase]
        case "tank":
            return record.end.entries[row.key]
        case "deadline":
            return jnp.maximum(record.t[-1] - record.level(row.key), -10 * program.lengths.sum())
        case "event":
            return outputs.final_gap(record, quantity, record.level(row.key), record.system.parts.planet)
    gap = record.along(quantity) - record.level(row.key)
    return jnp.where(jnp.isinf(gap), jnp.sign(gap) * 1e9, gap)[1 : row.size + 1]


def clearance(row: Row, mesh: Any, last: bool) -> Any:
    """The shape of the margin that keeps a flight off an event. It is nil where the flight may touch the event."""
    fraction = with_midpoints(mesh)[1 : row.size + 1]
    may_end_on_it = last or row.size < 2 * (len(mesh) - 1)
    return jnp.minimum(10 * fraction, 1) ** 2 * (jnp.minimum(10 * (1 - fraction), 1) ** 2 if may_end_on_it else 1)
