"""The answer, flown again by the adaptive integrator. Only what this finds is reported.

The solver's program only approximates the flight, in fixed steps. An *iterate* holds that program's unknowns in SI
units. A `Row` is one constraint of the problem, which may take many of the program's *rows*, its scalar constraints. A
*gap* is a scaled miss, which is negative where there is room.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxflight.core.inputs import replace
from jaxflight.optimization import options
from jaxflight.optimization.controls import with_schedules
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.transcription.base import AbstractTranscriber, Transcription
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.outline import Outline
from jaxflight.optimization.transcription.rows import STATED_KINDS, Row, read_objective, stated_gaps
from jaxflight.scenario.printing import shown
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight
from jaxflight.simulation.simulate import simulate_quietly

_TIGHT_TOLERANCE = 1e-13
_TRAJECTORY_ROWS = 501
_SAME_END = 1e-9  # A trajectory that ends within this share of the flight's time is whole.
# Tables of controls are padded to this, so that every mesh shares one compiled flight.
PADDED_ROWS = options.MOST_KNOTS

# It flies a scenario, with a trajectory up to the time at which that is expected to end.
Flyer = Callable[[Scenario, float], Flight]


def make_flyer(resolved: Resolved, problem: Problem, most_tolerance: float = _TIGHT_TOLERANCE) -> Flyer:
    """Give a flyer whose flights have an even trajectory, their usual peaks, and the extremes that a problem reads."""
    outputs = problem.outputs(resolved)
    usual_peaks = [name for name in resolved.available if resolved.catalog[name].peaked]
    # The sign 1 marks an output that needs a quantity's peak, and -1 one that needs its lowest value.
    peaks_read = [output.quantity for output in outputs if 1 in output.signs]
    peaks = list(dict.fromkeys([*usual_peaks, *resolved.table_axes, *peaks_read]))
    lowest = sorted({output.quantity for output in outputs if -1 in output.signs} | {*resolved.table_axes})

    def fly(scenario: Scenario, expected_end: float) -> Flight:
        solver = replace(scenario.solver, tolerance=np.minimum(scenario.solver.tolerance, most_tolerance))
        scenario = replace(scenario, solver=solver, optimize=None)
        times = np.linspace(0, expected_end, _TRAJECTORY_ROWS)
        # It is flown only a few times, so it is compiled in haste.
        flight = simulate_quietly(scenario, times, peaks=peaks, lowest=lowest, compile_quickly=True)
        return jax.tree.map(np.asarray, flight)

    return fly


def fly_with_whole_trajectory(fly: Flyer, scenario: Scenario, expected_end: float) -> Flight:
    """Fly a scenario, and once more if it has not ended when it was expected to."""
    flight = fly(scenario, expected_end)
    end = float(np.nan_to_num(flight.final.time))
    return flight if abs(end - expected_end) <= _SAME_END * end else fly(scenario, end)


def apply_iterate(scenario: Scenario, outline: Outline, iterate: Iterate, least_rows: int = 0) -> Scenario:
    """Give the scenario with the variables and the controls of an iterate."""
    schedules = []
    for phase_outline, phase in zip(outline.phases, iterate.phases, strict=True):
        times = phase.mesh * max(phase.length, 0)
        columns = zip(phase_outline.inputs, phase.knots.T, strict=True)
        schedules.append({input_name: (times, values) for input_name, values in columns})
    scenario = scenario.replace(dict(zip(outline.variables, iterate.variables, strict=True)))
    return with_schedules(scenario, schedules, least_rows)


def knots_of_control(outline: Outline, iterate: Iterate, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give the times of a control's knots since the start of the flight, and its values there."""
    starts = np.cumsum([0.0, *iterate.lengths[:-1]])
    times = [np.zeros(0)]
    values = [np.zeros(0)]
    for phase_outline, phase, start in zip(outline.phases, iterate.phases, starts, strict=True):
        if name in phase_outline.controls:
            times.append(start + phase.length * phase.mesh)
            values.append(phase.knots[:, phase_outline.controls.index(name)])
    return np.concatenate(times), np.concatenate(values)


class Check(NamedTuple):
    """An iterate, and how it has flown.

    Attributes:
        iterate: The iterate.
        flown: Its scenario and its flight.
        objective: The objective of that flight.
        gaps: The scaled violation of each constraint, by its name. It is negative where there is room.
        corrections: What the flight adds to each row of the program.
        disagreement: Where the flight is not the one that the solver had in mind, in words.
        stray_ending: The ending and the phase at which it has left that one.
    """

    iterate: Iterate
    flown: Flown
    objective: float
    gaps: dict[str, float]
    corrections: np.ndarray
    disagreement: str = ""
    stray_ending: tuple[str, int] | None = None

    @property
    def flight(self) -> Flight:
        return self.flown.flight

    @property
    def violation(self) -> float:
        """The worst of the gaps, which is infinite if the flight or a released body has failed."""
        are_all_ok = all(flight.ok for flight in (self.flight, *self.flight.bodies.values()))
        return max([0.0, *self.gaps.values()]) if are_all_ok else np.inf


def check_answer(fly: Flyer, resolved: Resolved, transcription: Transcription, x: np.ndarray) -> Check:
    """Fly the unknowns of a program, and compare that flight with the problem and with the program."""
    transcriber = transcription.transcriber
    outline, constants, scales = transcriber.outline, transcriber.constants, transcriber.scales
    problem = constants.problem
    x = transcription.lower_ceilings(x)
    iterate = transcription.iterate_at(x)
    expected = transcription.evaluate_truly(x, {})
    expected_rows = np.asarray(expected.rows)
    expected_ends = np.cumsum(np.maximum(iterate.lengths, 0))

    answer = apply_iterate(resolved.scenario, outline, iterate, PADDED_ROWS)
    flown = Flown(answer, fly_with_whole_trajectory(fly, answer, float(expected_ends[-1])))
    objective = float(read_objective(problem, outline.objective, resolved, flown, constants.objective_at_guess))
    objective += float(np.sum(expected.symbols[transcription.cost_symbols]))

    flown_gaps = measure_gaps(transcriber, resolved, flown)
    rate_groups = [group for group in transcription.groups if group.row.kind == "rate"]
    rate_gaps = [(group.row, expected_rows[group.row_indices]) for group in rate_groups]
    gaps = worst_gaps([*flown_gaps.items(), *rate_gaps], flown.flight)
    check = Check(iterate, flown, objective, gaps, _find_corrections(transcription, flown_gaps, expected_rows))

    if outline.has_fixed_steps:
        for index, (phase, end) in enumerate(zip(flown.flight.phases.values(), expected_ends, strict=False)):
            if not abs(phase.final.time - end) <= options.AGREEMENT * expected_ends[-1]:
                what = f"phase {phase.name}" if resolved.scenario.phases else "the flight"
                when = f"at {shown(phase.final.time, 's')} by {phase.ended_by}, and not at {shown(end, 's')}"
                return check._replace(disagreement=f"{what} ends {when}", stray_ending=(str(phase.ended_by), index))
    if not abs(objective - expected.objective) <= options.AGREEMENT * scales.objective:
        return check._replace(disagreement=f"the objective is {objective:.8g}, and not {expected.objective:.8g} (SI)")
    return check


def measure_gaps(transcriber: AbstractTranscriber, resolved: Resolved, flown: Flown) -> dict[Row, np.ndarray]:
    """Give the gaps that a flight has in each row that the user has stated."""
    return {
        row: np.array(stated_gaps(row, transcriber.constants.problem, resolved, flown)) / transcriber.scales.rows[row]
        for row in transcriber.outline.all_rows
        if row.kind in STATED_KINDS
    }


def worst_gaps(gaps_by_row: Iterable[tuple[Row, np.ndarray]], flight: Flight) -> dict[str, float]:
    """Give the worst gap under each name. That of a row on a phase which the flight has not reached is infinite."""
    phases = list(flight.phases.values())
    worst: dict[str, float] = {}
    for row, gaps in gaps_by_row:
        gap = float(np.linalg.norm(gaps) if row.is_equality else gaps.max())
        outputs = [output for output in (row.output, row.reference) if output is not None]
        is_reached = all(output.phase is None or phases[output.phase].reached for output in outputs)
        if np.isnan(gap) or not is_reached:
            gap = np.inf
        worst[row.name] = max(worst.get(row.name, -np.inf), gap)
    return worst


def _find_corrections(
    transcription: Transcription, flown_gaps: dict[Row, np.ndarray], expected_rows: np.ndarray
) -> np.ndarray:
    """Give what the flight adds to each row. An inequality that is missed is aimed a little inside its bound."""
    corrections = np.zeros(len(expected_rows))
    for row, gaps in flown_gaps.items():
        indices = np.concatenate([np.zeros(0, int), *(group.row_indices for group in transcription.groups_of(row))])
        if row.is_equality and len(indices) == len(gaps):
            corrections[indices] = gaps - expected_rows[indices]
        elif not row.is_equality and len(indices) and gaps[0] > 0:
            corrections[indices] = gaps[0] + min(gaps[0], options.REACHED_ROOM / 2) - expected_rows[indices].max()
    return np.nan_to_num(corrections, posinf=0, neginf=0)
