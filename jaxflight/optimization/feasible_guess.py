"""The user's own guess as an answer, so that the optimizer never gives back a worse one."""

import numpy as np

from jaxflight.optimization import endings, guess, options, verify
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.problem import Bounds
from jaxflight.optimization.transcription.base import AbstractTranscriber, Tuning
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.rows import read_objective
from jaxflight.scenario.resolved import Resolved


def check_guess(
    resolved: Resolved, transcriber: AbstractTranscriber, flown: Flown, tolerance: float
) -> verify.Check | None:
    """Give the check of a guess that has been flown, or None unless it meets all that the problem asks."""
    outline, constants = transcriber.outline, transcriber.constants
    problem = constants.problem
    gaps = verify.worst_gaps(verify.measure_gaps(transcriber, resolved, flown).items(), flown.flight)
    if not all(gap <= tolerance for gap in gaps.values()) or _ends_too_soon(resolved, transcriber, flown):
        return None

    # A guess may be any curve, so it is read off on the finest mesh.
    iterate = guess.first_iterate(outline, problem, flown, options.MOST_KNOTS, from_rest=False)
    iterate = iterate._replace(variables=np.array([float(resolved.scenario[name]) for name in outline.variables]))
    for name, bounds in problem.controls.items():
        times, values = verify.knots_of_control(outline, iterate, name)
        if not _keeps_bounds(times, values, bounds, tolerance * transcriber.scales.inputs[name]):
            return None

    objective = float(read_objective(problem, outline.objective, resolved, flown, constants.objective_at_guess))
    if problem.running_cost is not None:
        objective += _integrate_running_cost(transcriber, iterate)
    check = verify.Check(iterate, flown, objective, gaps, corrections=np.zeros(0))
    return check if check.violation <= tolerance and np.isfinite(objective) else None


def _ends_too_soon(resolved: Resolved, transcriber: AbstractTranscriber, flown: Flown) -> bool:
    """Say whether a flight leaves out a phase, or meets the ground where the optimizer must keep clear of it."""
    phases = transcriber.outline.phases
    if not list(flown.flight.phases.values())[len(phases) - 1].reached:
        return True
    final_height = endings.find_final_height(resolved, transcriber.constants.problem)
    may_land = phases[-1].ending.name == "ground" or final_height == "on the ground"
    return flown.flight.ended_by == "ground" and not may_land


def _keeps_bounds(times: np.ndarray, values: np.ndarray, bounds: Bounds, tolerance: float) -> bool:
    if not len(values):
        return True
    misses = [
        bounds.get("min", -np.inf) - values.min(),
        values.max() - bounds.get("max", np.inf),
        abs(values[0] - bounds.get("initial", values[0])),
        abs(values[-1] - bounds.get("final", values[-1])),
    ]
    if "rate" in bounds:
        misses.append(np.max(abs(np.diff(values)) - bounds["rate"] * np.diff(times)))
    return all(miss <= tolerance for miss in misses)


def _integrate_running_cost(transcriber: AbstractTranscriber, iterate: Iterate) -> float:
    program = transcriber.transcribe(transcriber.fly(iterate), Tuning(rounding=0.0, smoothing=0.0))
    return float(np.sum(program.evaluate_fine(program.x).symbols[program.cost_symbols]))
