"""The first guess: the scenario's own values, flown, repaired if they crash at once, and read off at the knots.

The *knots* are the values between which a control is linear in time, and a *schedule* is those with their times. An
*iterate* holds all that the optimizer solves for. Its *nodes*, the states at the knots, are flown later.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.optimization import endings, options
from jaxflight.optimization.controls import (
    Schedule,
    as_schedule,
    controls_by_phase,
    is_throttle,
    sample_input,
    with_schedules,
)
from jaxflight.optimization.endings import Ending
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.transcription import mesh
from jaxflight.optimization.transcription.iterate import Iterate, PhaseIterate
from jaxflight.optimization.transcription.outline import Outline, PhaseOutline
from jaxflight.optimization.transcription.scaling import scale_of_input
from jaxflight.optimization.verify import PADDED_ROWS, Flyer, fly_with_whole_trajectory
from jaxflight.scenario import paths
from jaxflight.scenario.printing import shown
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight

_SAME_START = 1e-12  # Starts of phases that differ by less than this share are the same.
_LEAST_FLIGHT = 1.0  # s; a guess that ends sooner has crashed at once, if the scenario gives it no time.
# A phase that the guess never reaches starts with the length max(time flown, _LEAST_TOTAL_TIME) / _UNFLOWN_PARTS.
_UNFLOWN_PARTS = 10
_LEAST_TOTAL_TIME = 10.0  # s
_IGNITION_PARTS = 20  # No thrust in the first 1/20 of a phase means that the engine has yet to light.


class _Shift(NamedTuple):
    """A change of a control, which fades away by some time of the flight. That may be infinite."""

    control: str
    size: float
    until: float


class FlownGuess(NamedTuple):
    """The guess to start from, what was wrong with the scenario's own, and whether the one to start from flies."""

    flown: Flown
    crash: str | None
    flies: bool


def with_variables_in_bounds(scenario: Scenario, problem: Problem) -> Scenario:
    """Move each variable inside its bounds. One that the scenario leaves out starts between them."""
    changes = {}
    for name, bounds in problem.variables.items():
        value = scenario[name]
        if value is None:
            if not bounds:
                raise InputError(f"optimize.variables.{name} needs a first guess: give {name} a value in the scenario.")
            value = np.mean(np.array(list(bounds.values())))
        changes[name] = np.clip(value, bounds.get("min", -np.inf), bounds.get("max", np.inf))
    return scenario.replace(changes)


def fly_and_repair(fly: Flyer, resolved: Resolved, problem: Problem) -> FlownGuess:
    """Fly the scenario's own guess, and look for a better one if that crashes at once."""
    flown = with_trajectory(fly, _fly_guess(fly, resolved, problem, shift=None))
    crash = _describe_crash(resolved, problem, flown.flight)
    if crash is None:
        return FlownGuess(_cut_if_it_never_ends(fly, resolved, problem, flown), crash, flies=True)
    repaired = _repair(fly, resolved, problem, flown.flight)
    if repaired is None:
        return FlownGuess(flown, crash, flies=False)
    return FlownGuess(with_trajectory(fly, repaired), crash, flies=True)


def _cut_if_it_never_ends(fly: Flyer, resolved: Resolved, problem: Problem, flown: Flown) -> Flown:
    """Stop a guess where it comes nearest to its ending, if it fails without having met that.

    A lander that brakes too early climbs away until it has burnt all of its mass, and that part would spoil the scales.
    """
    flight = flown.flight
    if flight.ok:
        return flown
    chosen = endings.choose_endings(resolved, problem, flight, forced={})
    event = endings.possible_endings(resolved)[len(chosen) - 1].get(chosen[-1].name)
    if event is None or event.watched is None:
        return flown

    quantity, side = event.watched
    times = flight["trajectory.time"]
    is_in_last_phase = times > endings.phase_lengths(flight)[: len(chosen) - 1].sum()
    nearness = np.nan_to_num(side * flight[f"trajectory.{quantity}"][is_in_last_phase], nan=-np.inf)
    if not len(nearness) or np.argmax(nearness) in (0, len(nearness) - 1):
        return flown
    nearest_time = float(times[is_in_last_phase][np.argmax(nearness)])
    return Flown(flown.scenario, fly(flown.scenario.replace({"solver.max_time": nearest_time}), nearest_time))


def with_trajectory(fly: Flyer, flown: Flown) -> Flown:
    end = float(np.nan_to_num(flown.flight.final.time))
    return Flown(flown.scenario, fly_with_whole_trajectory(fly, flown.scenario, end))


def _fly_guess(fly: Flyer, resolved: Resolved, problem: Problem, shift: _Shift | None) -> Flown:
    """Fly the guess, with no trajectory, and perhaps with a shift of one control.

    Where it can, this writes the guess as an answer is written, so that one compiled flight serves both.
    """
    # An answer's tables count from the start of their phase. Each flight gets one more of those starts right.
    # These flights need no trajectory, so they are given 0 as the time up to which it is sampled.
    durations = [float(phase.declared.until.duration or 0) for phase in resolved.phases[:-1]]
    starts = np.cumsum([0.0, *durations])
    scenario = _write_as_schedules(resolved, problem, starts, shift)
    flight = fly(scenario, 0.0)
    for _ in range(len(durations) if problem.controls else 0):
        flown_starts = np.cumsum([0, *endings.phase_lengths(flight)[:-1]])
        if np.allclose(flown_starts, starts, rtol=_SAME_START, atol=0):
            break
        starts = flown_starts
        scenario = _write_as_schedules(resolved, problem, starts, shift)
        flight = fly(scenario, 0.0)
    return Flown(scenario, flight)


def _write_as_schedules(
    resolved: Resolved, problem: Problem, phase_starts: np.ndarray, shift: _Shift | None
) -> Scenario:
    schedules = []
    all_controls = controls_by_phase(resolved, problem.controls)
    for phase, controls, start in zip(resolved.phases, all_controls, phase_starts, strict=True):
        by_input: dict[str, Schedule] = {}
        for name, input_name in controls.items():
            if (schedule := as_schedule(phase.scenario, input_name, start)) is None:
                continue
            if shift is not None and name == shift.control:
                times, values = _add_shift(schedule, shift, start)
                schedule = (times, np.clip(values, *problem.limits(resolved.scenario, name)))
            by_input[input_name] = schedule
        schedules.append(by_input)
    return with_schedules(resolved.scenario, schedules, PADDED_ROWS)


def _add_shift(schedule: Schedule, shift: _Shift, phase_start: float) -> Schedule:
    times, values = schedule
    if shift.until == np.inf:
        return times, values + shift.size
    fade_times = np.array([0, shift.until]) - phase_start
    new_times = np.union1d(times, fade_times)
    return new_times, np.interp(new_times, times, values) + np.interp(new_times, fade_times, [shift.size, 0])


def _describe_crash(resolved: Resolved, problem: Problem, flight: Flight) -> str | None:
    """Say what is wrong with a guess that ends before it is under way."""
    time = float(np.nan_to_num(flight.final.time))
    ending = str(flight.ended_by)
    has_started = time > 0 and flight.status != "no_liftoff"
    ends_well = flight.ok and ending != "ground"
    if has_started and (ends_well or time >= _least_time(resolved, problem, flight)):
        return None
    how = f"ends by {'the ground' if ending == 'ground' else ending}" if flight.ok else f"fails with {flight.status}"
    return f"the first guess {how} after {shown(time, 's')}"


def _least_time(resolved: Resolved, problem: Problem, flight: Flight) -> float:
    """Give the time within which a flight counts as crashed: a share of what the scenario plans for it."""
    planned = 0.0
    chosen = endings.choose_endings(resolved, problem, flight, forced={})
    for ending, events in zip(chosen, endings.possible_endings(resolved), strict=False):
        if ending.is_timed and ending.name.endswith(("time", "duration")):
            level = float(events[ending.name].level)
            planned = planned + level if ending.name == "duration" else level
    return options.CRASH_SHARE * planned or _LEAST_FLIGHT


def _repair(fly: Flyer, resolved: Resolved, problem: Problem, crashed: Flight) -> Flown | None:
    """Find the least shift of one control after which the guess does not crash at once, and flies longest.

    A shift that lasts may well make the vehicle loop later on. So one that soon fades is tried first, and is taken if
    the flight then keeps off the ground to its end.
    """
    scales = {
        name: scale_of_input(1.0, bounds, paths.describe(resolved.scenario, name).unit)
        for name, bounds in problem.controls.items()
    }
    fade_time = _least_time(resolved, problem, crashed)
    for until, size in itertools.product((fade_time, np.inf), options.REPAIR_SHIFTS):
        trials = [
            _fly_guess(fly, resolved, problem, _Shift(name, sign * size * scales[name], until))
            for name, sign in itertools.product(scales, (1, -1))
        ]
        flying = [trial for trial in trials if _describe_crash(resolved, problem, trial.flight) is None]
        if until < np.inf:
            flying = [trial for trial in flying if trial.flight.ok and trial.flight.ended_by != "ground"]
        if flying:
            return max(flying, key=lambda trial: float(trial.flight.final.time))
    return None


def lengths_to_span(flight: Flight) -> np.ndarray:
    """Give the length of each phase for its knots. One that has not been flown is given some."""
    lengths = endings.phase_lengths(flight)
    return np.where(lengths > 0, lengths, max(np.nansum(lengths), _LEAST_TOTAL_TIME) / _UNFLOWN_PARTS)


def first_iterate(outline: Outline, problem: Problem, flown: Flown, knots: int, from_rest: bool) -> Iterate:
    """Give the guess on the first mesh. It has no nodes yet."""
    resolved = Resolved(flown.scenario)
    lengths = endings.phase_lengths(flown.flight)
    spans = lengths_to_span(flown.flight)
    starts = np.cumsum([0, *lengths])
    intervals = mesh.intervals_per_phase(len(lengths), knots)
    ending_vertically = {
        row.output.place_among(len(outline.phases))
        for row in outline.points
        if row.kind == "corner" and row.output and row.output.quantity == "flight_path_angle"
    }

    phases = []
    for index, phase_outline in enumerate(outline.phases):
        length = spans[index]
        points = mesh.first_mesh(intervals, index == 0 and from_rest, to_vertical=index in ending_vertically)
        scenario = resolved.phases[index].scenario
        phase = PhaseIterate(
            start=np.asarray(starts[index]),
            length=np.asarray(length),
            constants=np.zeros(0),
            knots=_read_knots(scenario, phase_outline, flown.flight, float(starts[index]), points * length),
            nodes=np.zeros((len(points), 0)),
            mesh=points,
            substeps=np.zeros(0),
        )
        phases.append(phase)
    variables = _first_variables(resolved, problem, [phase.ending for phase in outline.phases], flown.flight)
    levels = [float(flown(level)) for level in outline.levels]
    return Iterate(np.array(variables), np.array(levels), tuple(phases))


def _read_knots(scenario: Scenario, phase: PhaseOutline, flight: Flight, start: float, times: np.ndarray) -> np.ndarray:
    """Give the guess of each control of a phase, at times since its start."""
    quantities = quantities_at(flight, start, times)
    by_control = np.array([sample_input(scenario, input_name, quantities) for input_name in phase.inputs])
    if phase.ending.reserve and not phase.ending.is_burnout:
        # The program's engine does not cut off, so the guess must.
        is_burning = (quantities["thrust"] > 0) | (times < times[-1] / _IGNITION_PARTS)
        for index, input_name in enumerate(phase.inputs):
            if is_throttle(input_name):
                by_control[index] *= is_burning
    return by_control.reshape(len(phase.inputs), len(times)).T


def quantities_at(flight: Flight, start: float, times: np.ndarray) -> dict[str, np.ndarray]:
    """Give the scalar quantities of a flight, at times since the `start` of a phase."""
    assert flight.trajectory is not None
    scalars = {name: values for name, values in flight.trajectory.items() if values is not None and values.ndim == 1}
    quantities = {name: np.interp(start + times, scalars["time"], values) for name, values in scalars.items()}
    return quantities | {"time": start + times, "phase_time": times}


def _first_variables(resolved: Resolved, problem: Problem, chosen: Sequence[Ending], flight: Flight) -> list[float]:
    """Give the first values of the variables.

    A guess that has ended early says nothing of what comes later. So if its end time is a variable, that starts at the
    time which it has really flown.
    """
    variables = {name: float(resolved.scenario[name]) for name in sorted(problem.variables)}
    ending = chosen[-1]
    lengths = endings.phase_lengths(flight)[: len(chosen)]
    level_input = endings.input_of_level(resolved.phases[len(chosen) - 1], ending.name)
    is_cut_short = str(flight.ended_by) != ending.name and lengths[-1] > 0
    if level_input in variables and ending.is_timed and is_cut_short:
        variables[level_input] = lengths[-1] if ending.name == "duration" else lengths.sum()
    return list(variables.values())
