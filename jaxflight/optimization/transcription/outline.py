"""The structure of a program, whatever its mesh: its phases and its rows. Programs that share it share their code."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace
from jaxflight.optimization.controls import controls_by_phase, with_schedules
from jaxflight.optimization.endings import Ending, endings_of
from jaxflight.optimization.outputs import VARIABLE, AbstractReadings
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.transcription import corners
from jaxflight.optimization.transcription.rows import Row, goal, phases_of, stated_gaps, stated_rows
from jaxflight.optimization.transcription.running_cost import quantities_in_cost
from jaxflight.scenario.outputs import SIGNS, Output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import Model


class PhaseOutline(NamedTuple):
    """`controls` names its controls as the problem does, and `inputs` as the scenario in force does."""

    ending: Ending
    controls: tuple[str, ...]
    inputs: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Outline:
    """Unless it is `stepped`, a program flies with the adaptive integrator, and has only `points`.

    An extreme that the problem would have smaller in size is one of the `ceilings`: an unknown that the path keeps
    under. Any other is one of the `maxima`, which a node carries along as the greatest value so far.
    """

    stepped: bool
    phases: tuple[PhaseOutline, ...]
    variables: tuple[str, ...]
    objective: Output | None
    points: tuple[Row, ...]
    paths: tuple[Row, ...] = ()
    implied: tuple[Row, ...] = ()  # equalities that an event already holds, which only the final check measures
    ceilings: tuple[Output, ...] = ()
    maxima: tuple[tuple[str, int], ...] = ()

    @property
    def levels(self) -> tuple[Output, ...]:
        """The outputs that are unknowns, since a path is bounded by them."""
        return tuple(dict.fromkeys([*self.ceilings, *(row.reference for row in self.paths if row.reference)]))


def _own_rows(resolved: Resolved, endings: Sequence[Ending]) -> tuple[list[Row], list[Row]]:
    """At the ends and along the paths: each phase ends by its own ending, and by no other before."""
    points, paths = [], {}
    for i, (ending, phase, events) in enumerate(zip(endings, resolved.phases, endings_of(resolved), strict=False)):
        within = f" in phase {phase.declared.name}" if phase.prefix else ""
        if ending.name == "at once":
            continue
        if ending.reserve is not None:
            side = 0 if ending.name.endswith("burnout") else -1
            points.append(Row(f"what is left in {ending.reserve}{within}", "reserve", ending.reserve, side, (i,)))
        for key, event in events.items():
            name = "the ground" if key == "ground" else key
            if watched := event.watched:
                output = Output("final", watched[0], resolved.catalog[watched[0]])
                row = paths.get(key, Row(name, "clear", key, watched[1], (), output))
                paths[key] = row._replace(phases=(*row.phases, i))
                points += [Row(name + within, "event", key, 0, (i,), output._replace(phase=i))] * (key == ending.name)
            elif key != ending.name and (not key.endswith("burnout") or phase.scenario.vehicle.burnout_is_timed):
                points.append(Row(name + within, "deadline", key, 1, (i,)))
    return points, list(paths.values())


def _is_implied(row: Row, own: Sequence[Row], phases: int) -> bool:
    """Whether it is an equality on the very quantity whose event ends its phase."""
    if row.side or row.kind != "point" or row.output is None or row.reference is not None:
        return False
    output = row.output._replace(phase=row.output.place_among(phases))
    return any(each.kind == "event" and each.output == output for each in own)


class _Raised(AbstractReadings):
    """A flight with one of its extremes a little further out."""

    def __init__(self, flown: AbstractReadings, extreme: Output):
        self.scenario, self.flown, self.extreme = flown.scenario, flown, extreme

    def _whole(self, output: Output) -> np.ndarray:  # pyright: ignore[reportIncompatibleMethodOverride]
        value = np.asarray(self.flown._whole(output))
        return value + SIGNS[output.scope] * 1e-3 * (abs(value) + 1e-3) if output == self.extreme else value


def _is_held_down(
    extreme: Output, outline: Outline, problem: Problem, resolved: Resolved, flown: AbstractReadings
) -> bool:
    """Whether, at the guess, nothing is better for the extreme's being further out, and no equality reads it."""
    if any(row.reference == extreme for row in outline.paths):
        return False
    both = flown, _Raised(flown, extreme)
    before, after = (problem.sign * goal(problem, outline.objective, resolved, read, 0.0) for read in both)
    for row in outline.points:
        old, new = (stated_gaps(row, problem, resolved, read)[0] for read in both)
        if new < old or (new > old and not row.side):
            return False
    return bool(after >= before)


def outline_of(
    resolved: Resolved, problem: Problem, endings: Sequence[Ending], flown: AbstractReadings, stepped: bool
) -> Outline:
    by_phase = zip(endings, controls_by_phase(resolved, problem.controls), strict=False)
    phases = tuple(PhaseOutline(ending, tuple(own), tuple(own.values())) for ending, own in by_phase)
    stated = list(stated_rows(resolved, problem, len(phases)))
    outline = Outline(stepped, phases, tuple(sorted(problem.variables)), problem.goal(resolved), tuple(stated))
    if not stepped:
        return outline
    along = tuple(row for row in stated if row.kind == "path")
    outline = dataclasses.replace(outline, points=tuple(row for row in stated if row not in along), paths=along)

    read = problem.outputs(resolved)
    for row in along:
        read.remove(row.output)  # pyright: ignore[reportArgumentType]
    extremes = list(dict.fromkeys(each for each in read if each.scope in SIGNS))
    ceilings = tuple(each for each in extremes if _is_held_down(each, outline, problem, resolved, flown))
    points, paths = _own_rows(resolved, endings)
    paths += [
        Row(f"{each.scope}.{each.quantity}", "ceiling", "", each.signs[0], phases_of(each, len(phases)), each, each)
        for each in ceilings
    ]
    implied = tuple(row for row in outline.points if _is_implied(row, points, len(phases)))
    return dataclasses.replace(
        outline,
        points=(*(row for row in outline.points if row not in implied), *points),
        paths=(*along, *paths),
        implied=implied,
        ceilings=ceilings,
        maxima=tuple(dict.fromkeys((each.quantity, each.signs[0]) for each in extremes if each not in ceilings)),
    )


def model_of(scenario: Scenario, problem: Problem, outline: Outline) -> Model:
    """The model as a program holds it, with a table in the place of each control."""
    blank = [dict.fromkeys(each.inputs, (np.arange(2.0), np.ones(2))) for each in outline.phases]
    read = [each for each in problem.outputs(Resolved(scenario)) if each.scope != VARIABLE]
    ends = [each._replace(scope="final", phase=each.phase if each.released else None, axis=None) for each in read]
    ends += [each._replace(quantity=name) for each in ends if each.released for name in corners.HELPERS]
    wanted = [*sorted(ends, key=str), *(f"final.{name}" for name in corners.HELPERS)]
    if outline.stepped:
        # Every form flies the same flight, and this one has the fewest operations.
        scenario = replace(scenario, solver=replace(scenario.solver, parameterization="cartesian"))
    else:
        wanted += [each._replace(scope="trajectory") if each.scope == "initial" else each for each in read]
    try:
        scenario = with_schedules(scenario, blank)
        in_cost = quantities_in_cost(scenario, problem, len(outline.phases))
        wanted += [f"final.{name}" for name in sorted(in_cost)]
        model = Model.of(scenario, wanted, [*problem.variables, *problem.controls])
    except InputError as error:
        raise InputError(f"optimize: {error}") from None
    phases = model.scenario.phases[: len(outline.phases) if outline.stepped else None]
    return replace(model, scenario=replace(model.scenario, phases=phases))
