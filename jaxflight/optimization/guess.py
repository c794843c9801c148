"""The first guess: the scenario's own values, flown and read off at the knots."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.optimization import endings, mesh
from jaxflight.optimization.controls import as_schedule, default_of, guess_at, with_schedules
from jaxflight.optimization.outline import Span
from jaxflight.optimization.outlining import controls_by_phase
from jaxflight.optimization.outputs import phase_names
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.verify import flyer, whole_flight
from jaxflight.scenario import paths
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight


def within_bounds(scenario: Scenario, problem: Problem) -> Scenario:
    """With each variable inside its bounds. One that the scenario leaves out starts between them."""
    changes = {}
    for name, bounds in problem.variables.items():
        if (value := scenario[name]) is None and not bounds:
            raise InputError(f"optimize.variables.{name} needs a first guess: give {name} a value in the scenario.")
        value = np.mean(np.array(list(bounds.values()))) if value is None else value
        changes[name] = np.clip(value, bounds.get("min", -np.inf), bounds.get("max", np.inf))
    return scenario.replace(changes)


def fly_guess(scenario: Scenario, problem: Problem) -> Flight:
    """Where it can, this writes the guess as an answer is written, so that one compiled flight serves both."""
    phases = list(zip(paths.in_force(scenario), controls_by_phase(scenario, problem), strict=True))

    def flown(starts: np.ndarray) -> Flight:
        schedules = [
            {inner: rows for inner in controls.values() if (rows := as_schedule(phase, inner, start))}
            for (phase, controls), start in zip(phases, starts, strict=True)
        ]
        return whole_flight(flyer(with_schedules(scenario, schedules, mesh.PADDED_ROWS), problem))

    # An answer's tables count from the start of their phase. Each flight gets one more of those starts right.
    flight = flown(starts := np.zeros(len(phases)))
    for _ in phases[1:] if problem.controls else ():
        starts, before = np.cumsum([0, *endings.flown_lengths(flight)[:-1]]), starts
        if np.allclose(starts, before, rtol=1e-12, atol=0):
            break
        flight = flown(starts)
    return flight


def guessed_knots(scenario: Scenario, span: Span, flight: Flight, start: float, times: np.ndarray) -> np.ndarray:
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


def guessed_variables(scenario: Scenario, problem: Problem, spans: Sequence[Span], flight: Flight) -> dict[str, float]:
    """A guess that ended early is no guide to what comes after, so a time that was to end it starts there."""
    variables = {name: float(scenario[name]) for name in sorted(problem.variables)}
    last, ending, flown = len(spans) - 1, spans[-1].ending, endings.flown_lengths(flight)
    key = ending if ending.startswith("stop.") else f"phases.{phase_names(scenario)[last]}.until.{ending}"
    if key in variables and str(flight.ended_by) != ending and flown[last] > 0:
        variables[key] = flown[last] if ending == "duration" else flown[: last + 1].sum()
    return variables
