"""The structure of a program, whatever its mesh: its phases and its rows. Programs that share it share their code.

A *row* is one constraint, which holds either at a *point* in time or along a *path*. An *extreme* is a peak or a lowest
value, which is not smooth. If the problem only gains by a lower peak, that becomes a *ceiling*: an unknown c with the
path constraint value ≤ c. A phase's *ending* is the event that is to end it.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace
from jaxflight.optimization.controls import controls_by_phase, with_schedules
from jaxflight.optimization.endings import AT_ONCE, Ending, possible_endings
from jaxflight.optimization.outputs import VARIABLE, AbstractReadings
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.transcription import corners
from jaxflight.optimization.transcription.rows import Row, phases_of, read_objective, stated_gaps, stated_rows
from jaxflight.optimization.transcription.running_cost import quantities_in_cost
from jaxflight.scenario.outputs import SIGNS, Output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import Model

_TRIAL_PUSH = 1e-3  # An extreme is moved by this share of itself, to see what gains by that.


class PhaseOutline(NamedTuple):
    """One phase. `controls` names its controls as the problem does, and `inputs` as the scenario in force does."""

    ending: Ending
    controls: tuple[str, ...]
    inputs: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Outline:
    """The structure of a program.

    Attributes:
        has_fixed_steps: Whether it is multiple shooting. If not, it flies with the adaptive integrator, and all of its
            rows are `points`.
        phases: The phases that it flies.
        variables: The names of the problem's variables.
        objective: The objective, if that is an output.
        points: The rows that hold at one time.
        paths: The rows that hold along phases.
        implied: The equalities that an event already holds, which only the final check measures.
        ceilings: The extremes that the problem would have smaller in size. Each is an unknown over its path.
        maxima: The quantity and the sign of each other extreme. A node carries it along as the greatest value so far.
    """

    has_fixed_steps: bool
    phases: tuple[PhaseOutline, ...]
    variables: tuple[str, ...]
    objective: Output | None
    points: tuple[Row, ...]
    paths: tuple[Row, ...] = ()
    implied: tuple[Row, ...] = ()
    ceilings: tuple[Output, ...] = ()
    maxima: tuple[tuple[str, int], ...] = ()

    @property
    def levels(self) -> tuple[Output, ...]:
        """The outputs that are unknowns, since a path is bounded by them. The ceilings come first."""
        references = [row.reference for row in self.paths if row.reference]
        return tuple(dict.fromkeys([*self.ceilings, *references]))

    @property
    def all_rows(self) -> tuple[Row, ...]:
        return (*self.points, *self.paths, *self.implied)


def make_outline(
    resolved: Resolved, problem: Problem, endings: Sequence[Ending], guess: AbstractReadings, has_fixed_steps: bool
) -> Outline:
    """Work out the structure of a problem whose phases are to have these endings."""
    phases = tuple(
        PhaseOutline(ending, tuple(controls), tuple(controls.values()))
        for ending, controls in zip(endings, controls_by_phase(resolved, problem.controls), strict=False)
    )
    stated = tuple(stated_rows(resolved, problem, len(phases)))
    outline = Outline(has_fixed_steps, phases, tuple(sorted(problem.variables)), problem.goal(resolved), stated)
    if not has_fixed_steps:
        return outline

    stated_points = tuple(row for row in stated if row.kind != "path")
    stated_paths = tuple(row for row in stated if row.kind == "path")
    outline = dataclasses.replace(outline, points=stated_points, paths=stated_paths)
    extremes = _extremes_read(problem, resolved, stated_paths)
    ceilings = tuple(extreme for extreme in extremes if _is_pressed_down(extreme, outline, problem, resolved, guess))
    maxima = [(extreme.quantity, extreme.signs[0]) for extreme in extremes if extreme not in ceilings]

    ending_points, ending_paths = _rows_of_endings(resolved, endings)
    implied = tuple(row for row in stated_points if _is_implied(row, ending_points, len(phases)))
    return dataclasses.replace(
        outline,
        points=(*(row for row in stated_points if row not in implied), *ending_points),
        paths=(*stated_paths, *ending_paths, *(_ceiling_row(extreme, len(phases)) for extreme in ceilings)),
        implied=implied,
        ceilings=ceilings,
        maxima=tuple(dict.fromkeys(maxima)),
    )


def _extremes_read(problem: Problem, resolved: Resolved, paths: Sequence[Row]) -> list[Output]:
    """Give the peaks and lowest values that the problem reads other than to bound a path."""
    outputs = problem.outputs(resolved)
    for row in paths:
        assert row.output is not None
        outputs.remove(row.output)
    return list(dict.fromkeys(output for output in outputs if output.scope in SIGNS))


def _ceiling_row(extreme: Output, phase_count: int) -> Row:
    name = f"{extreme.scope}.{extreme.quantity}"
    return Row(name, "ceiling", "", extreme.signs[0], phases_of(extreme, phase_count), extreme, reference=extreme)


def _rows_of_endings(resolved: Resolved, endings: Sequence[Ending]) -> tuple[list[Row], list[Row]]:
    """Give the points and the paths by which each phase ends by its own ending, and by no other before."""
    points = []
    paths: dict[str, Row] = {}
    by_phase = zip(endings, resolved.phases, possible_endings(resolved), strict=False)
    for index, (ending, phase, events) in enumerate(by_phase):
        if ending.name == AT_ONCE:
            continue
        in_phase = f" in phase {phase.declared.name}" if phase.prefix else ""
        if ending.reserve is not None:
            side = 0 if ending.is_burnout else -1
            points.append(Row(f"what is left in {ending.reserve}{in_phase}", "reserve", ending.reserve, side, (index,)))
        for key, event in events.items():
            name = "the ground" if key == "ground" else key
            # A watched event is a quantity's crossing of a level. The others come at a time.
            if event.watched:
                quantity, side = event.watched
                output = Output("final", quantity, resolved.catalog[quantity])
                path = paths.get(key, Row(name, "clear", key, side, output=output))
                paths[key] = path._replace(phases=(*path.phases, index))
                if key == ending.name:
                    points.append(Row(name + in_phase, "event", key, 0, (index,), output._replace(phase=index)))
            elif key != ending.name and (not key.endswith("burnout") or phase.scenario.vehicle.burnout_is_timed):
                points.append(Row(name + in_phase, "deadline", key, 1, (index,)))
    return points, list(paths.values())


def _is_implied(row: Row, ending_points: Sequence[Row], phase_count: int) -> bool:
    """Say whether a row is an equality on the very quantity whose event ends its phase."""
    if not row.is_equality or row.kind != "point" or row.output is None or row.reference is not None:
        return False
    output = row.output._replace(phase=row.output.place_among(phase_count))
    return any(point.kind == "event" and point.output == output for point in ending_points)


class _PushedOut(AbstractReadings):
    """A flight with one of its extremes a little further out."""

    def __init__(self, flight: AbstractReadings, extreme: Output):
        self.scenario = flight.scenario
        self._flight = flight
        self._extreme = extreme

    def read_whole(self, output: Output) -> np.ndarray:  # pyright: ignore[reportIncompatibleMethodOverride]
        value = np.asarray(self._flight.read_whole(output))
        if output != self._extreme:
            return value
        return value + SIGNS[output.scope] * _TRIAL_PUSH * (abs(value) + _TRIAL_PUSH)


def _is_pressed_down(
    extreme: Output, outline: Outline, problem: Problem, resolved: Resolved, guess: AbstractReadings
) -> bool:
    """Say whether, at the guess, nothing is better for the extreme's being further out, and no equality reads it."""
    if any(row.reference == extreme for row in outline.paths):
        return False
    pushed = _PushedOut(guess, extreme)

    def cost_of(readings: AbstractReadings) -> float:
        return float(problem.sign * read_objective(problem, outline.objective, resolved, readings, 0.0))

    for row in outline.points:
        old_gap = stated_gaps(row, problem, resolved, guess)[0]
        new_gap = stated_gaps(row, problem, resolved, pushed)[0]
        if new_gap < old_gap or (new_gap > old_gap and row.is_equality):
            return False
    return cost_of(pushed) >= cost_of(guess)


def make_model(scenario: Scenario, problem: Problem, outline: Outline) -> Model:
    """Give the model as a program holds it, with a blank table in the place of each control."""
    outputs = outputs_for_model(scenario, problem, outline.has_fixed_steps)
    if outline.has_fixed_steps:
        # Every parameterization of the state flies the same flight, and this one has the fewest operations.
        scenario = replace(scenario, solver=replace(scenario.solver, parameterization="cartesian"))
    blank_schedule = (np.arange(2.0), np.ones(2))
    try:
        scenario = with_schedules(scenario, [dict.fromkeys(phase.inputs, blank_schedule) for phase in outline.phases])
        in_cost = quantities_in_cost(scenario, problem, len(outline.phases))
        outputs += [f"final.{name}" for name in sorted(in_cost)]
        model = Model.of(scenario, outputs, [*problem.variables, *problem.controls])
    except InputError as error:
        raise InputError(f"optimize: {error}") from None
    if not outline.has_fixed_steps:
        return model
    # The program's own constraints hold a flight to its crossings, so it needs no memory of them.
    model = replace(model, plan=replace(model.plan, watches_crossings=False))
    return replace(model, scenario=replace(model.scenario, phases=model.scenario.phases[: len(outline.phases)]))


def outputs_for_model(scenario: Scenario, problem: Problem, has_fixed_steps: bool) -> list[Output | str]:
    """Give outputs that make a model keep every quantity which the program reads."""
    read = [output for output in problem.outputs(Resolved(scenario)) if output.scope != VARIABLE]
    finals = [
        output._replace(scope="final", phase=output.phase if output.released else None, axis=None) for output in read
    ]
    finals += [final._replace(quantity=name) for final in finals if final.released for name in corners.QUANTITIES_READ]
    outputs = [*sorted(finals, key=str), *(f"final.{name}" for name in corners.QUANTITIES_READ)]
    if not has_fixed_steps:
        # The adaptive flight gives its initial values as a sample of its trajectory.
        outputs += [output._replace(scope="trajectory") if output.scope == "initial" else output for output in read]
    return outputs
