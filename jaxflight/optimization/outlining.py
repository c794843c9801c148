"""From a problem and the endings of its phases to the outline of its program."""

from collections.abc import Sequence

import numpy as np

from jaxflight.core.inputs import replace
from jaxflight.optimization import endings, nodes, outputs, rows
from jaxflight.optimization.controls import phases_under, with_schedules
from jaxflight.optimization.outline import Outline, Row, Span
from jaxflight.optimization.problem import Problem, allowed_range
from jaxflight.scenario import paths
from jaxflight.scenario.outputs import SIGNS
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import Model
from jaxflight.simulation.sequence import layout_of


def controls_by_phase(scenario: Scenario, problem: Problem) -> list[dict[str, str]]:
    places = {name: phases_under(scenario, name) for name in sorted(problem.controls)}
    phases = range(max(1, len(scenario.phases)))
    return [{name: inner for name, (inner, acting) in places.items() if i in acting} for i in phases]


def steerable(scenario: Scenario, problem: Problem, spans: Sequence[Span], stepped: bool) -> Model:
    """The model as a program holds it. In fixed steps, the program finds the extremes itself."""
    blank = [dict.fromkeys(span.inputs, (np.arange(2.0), np.ones(2))) for span in spans]
    read = problem.outputs(scenario)
    ends = [each._replace(scope="final", phase=each.phase if each.released else None, axis=None) for each in read]
    ends += [each._replace(quantity=name) for each in ends if each.released for name in outputs.HELPERS]
    wanted = [*sorted(ends, key=str), *(f"final.{name}" for name in outputs.HELPERS), *(() if stepped else read)]
    model = Model.of(with_schedules(scenario, blank), wanted, [*problem.variables, *problem.controls])
    phases = model.scenario.phases[: len(spans) if stepped else None]
    return replace(model, scenario=replace(model.scenario, phases=phases))


def spans_of(scenario: Scenario, problem: Problem, chosen: Sequence[str], intervals: int) -> tuple[list[Span], bool]:
    """The phases, and whether fixed steps can find the end of each."""
    spans, possible = [], True
    by_phase = paths.in_force(scenario), controls_by_phase(scenario, problem), rows.endings_of(scenario)
    for phase, controls, events, ending in zip(*by_phase, chosen, strict=False):
        closing = [name for name, inner in controls.items() if inner.endswith((".throttle", ".thrust"))]
        tanks = endings.guarded_tanks(phase, ending, any(problem.controls[n].get("min", 0) <= 0 for n in closing))
        burnout = ending.endswith("burnout")
        possible &= not burnout or bool(tanks) or endings.burnout_is_known(phase)
        free = (ending in events and events[ending].watched is not None) or (burnout and bool(tanks))
        spans.append(Span(ending, free, intervals, tuple(controls), tuple(controls.values()), tanks))
    return spans, possible


def _is_implied(row: Row, own: Sequence[Row], count: int) -> bool:
    """Whether it is an equality on the very quantity whose event ends its phase."""
    if row.side or row.kind != "point" or row.output is None:
        return False
    return any(each.kind == "event" and each.output == row.output._replace(phase=row.phase % count) for each in own)


def outline_of(
    scenario: Scenario, problem: Problem, spans: Sequence[Span], stepped: bool, segments: int
) -> tuple[Outline, Scenario]:
    """With the scenario as the program holds it."""
    model = steerable(scenario, problem, spans, stepped)
    bare, plan = model.scenario, model.plan
    objective = outputs.checked_output(problem.objective, scenario) if isinstance(problem.objective, str) else None
    capped = objective is not None and stepped and SIGNS.get(objective.scope) == problem.sign
    rolls = any(each.guidance.by_sigma for each in paths.in_force(bare))
    node_size = 6 + rolls + len(nodes.plain_entries(layout_of(bare, plan))) if segments > 1 else 0
    own = list(rows.phase_rows(scenario, spans, (segments - 1) * node_size)) if stepped else []
    own += rows.rate_rows(problem, spans)
    if capped and objective is not None:
        own += rows.ceiling_rows(objective, spans, stepped)
    stated = list(rows.stated_rows(scenario, problem, spans, stepped))
    implied = tuple(row for row in stated if _is_implied(row, own, len(spans)))
    outline = Outline(
        plan=plan,
        stepped=stepped,
        spans=tuple(spans),
        rows=(*(row for row in stated if row not in implied), *own),
        implied=implied,
        objective=objective,
        capped=capped,
        ranges=tuple(allowed_range(paths.describe(scenario, name)) for name in sorted(problem.variables)),
        control_ranges=tuple((name, *allowed_range(paths.describe(scenario, name))) for name in problem.controls),
        segments=segments,
        node_size=node_size,
        rolls=rolls,
    )
    return outline, bare
