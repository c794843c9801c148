"""The aids to the solver: what each costs an answer, and how those that cost too much are made lighter.

A program is easier to solve than the problem that it stands for. Its controls are *smoothed* by a small cost on their
rates, the corners of its tables are *rounded*, and its paths keep a *margin* inside their bounds. Each of these moves
the optimum. A *cost* here is the scaled objective, with the sign that makes less better.

The price of an aid is estimated by the Lagrangian L = cost + Σ λ c, with the multipliers λ of the constraints c. To
first order, a change of the program moves its optimum as much as it moves L at the old answer.
"""

import numpy as np

from jaxflight.optimization import jumps, options
from jaxflight.optimization.nlp.program import Solution
from jaxflight.optimization.transcribe import has_room_for
from jaxflight.optimization.transcription import mesh
from jaxflight.optimization.transcription.base import Group, Transcription, Tuning
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.rows import STATED_KINDS
from jaxflight.optimization.verify import Check

# An answer that rides a corner lies near the edge of its rounding, where that changes nothing. A wider one shows it.
_TRIAL_ROUNDING_FACTOR = 1.5
_PARTS_AT_LIMIT = 2  # Halving an interval leaves a quarter of a path's rise between its samples.


def size_of_cost(cost: float) -> float:
    """Give the size of which a tolerance on the cost is a share."""
    return float(np.clip(2 * abs(cost), 2 * options.LEAST_COST_SIZE, 1))


def allowed_cost(cost: float) -> float:
    """Give the most that one aid may cost."""
    return options.AID_COST * size_of_cost(cost)


def lighten(
    program: Transcription, solution: Solution, check: Check, may_remesh: bool, is_gaining: bool, shrinkage: float
) -> tuple[Iterate, Tuning] | None:
    """Give an answer with the tuning to solve it with next, or None if its aids are light enough.

    The prices err on the high side, so they count only while the last pass `is_gaining`. A limit is brought to its
    bound, and a switch is sharpened, whatever that gains.
    """
    transcriber, tuning, iterate = program.transcriber, program.tuning, check.iterate
    problem = transcriber.constants.problem
    if problem.objective is None and problem.running_cost is None:
        return None
    allowed = allowed_cost(check.objective / transcriber.scales.objective) if is_gaining else np.inf
    parts = [np.ones(len(phase.mesh) - 1, int) for phase in iterate.phases]

    new_jumps = jumps.find_jumps(transcriber, iterate, tuning, allowed)
    for jump in new_jumps:
        parts[jump.phase] = np.maximum(parts[jump.phase], jumps.parts_for(jump, iterate.phases[jump.phase].mesh))
    tuning = tuning._replace(jumps=(*tuning.jumps, *new_jumps))
    if not new_jumps and _price_of_smoothing(program, iterate) > allowed:
        tuning = tuning._replace(smoothing=shrinkage**2 * tuning.smoothing)

    unreached = []
    program_rooms = -np.asarray(program.nlp.evaluate(solution.x).constraints)
    if transcriber.outline.has_fixed_steps:
        if is_gaining and _price_of_rounding(program, solution) > allowed:
            # Steps that are shorter in proportion have the square of that share of their error at a corner.
            step_error = max(shrinkage**2 * tuning.step_error, options.SMOOTH_STEP_ERROR)
            tuning = tuning._replace(rounding=shrinkage * tuning.rounding, step_error=step_error)
        price_of_events, price_of_all = _prices_of_margins(program, solution)
        if price_of_events > allowed:
            tuning = tuning._replace(event_margin=shrinkage * tuning.event_margin)
        unreached = _find_unreached_limits(program, solution, check, program_rooms)
        if unreached or price_of_all > allowed:
            tuning = tuning._replace(safety_factor=1.0)
    if unreached:
        tuning = tuning.with_finer_truth()
    for group in unreached:
        if group.samples is not None:
            # These samples lie on their bound, so it is what has been added to them that keeps the flight off it.
            is_on_bound = program_rooms[group.constraints] < options.REACHED_ROOM / 2
            intervals = group.samples.intervals[is_on_bound]
            parts[group.phase][intervals] = np.maximum(parts[group.phase][intervals], _PARTS_AT_LIMIT)

    if tuning == program.tuning and not unreached:
        return None
    meshes = [mesh.subdivide(phase.mesh, counts) for phase, counts in zip(iterate.phases, parts, strict=True)]
    is_finer = any((counts > 1).any() for counts in parts)
    if may_remesh and is_finer and has_room_for(transcriber, [len(points) for points in meshes]):
        iterate = transcriber.remesh(iterate, meshes)
    return iterate, tuning


def _price_of_smoothing(program: Transcription, iterate: Iterate) -> float:
    """Give the cost of the controls' roughness. The answer has given up less than that to keep it so low."""
    price = 0.0
    for index, phase in enumerate(iterate.phases):
        weights = program.transcriber.roughness_weights(iterate, index, program.tuning)
        price += float(np.sum(weights * np.diff(phase.knots, axis=0) ** 2))
    return price


def _price_of_rounding(program: Transcription, solution: Solution) -> float:
    rounded = program.with_fine_steps(_TRIAL_ROUNDING_FACTOR * program.tuning.rounding).evaluate(solution.x).rows
    sharp = program.evaluate_fine(solution.x).rows
    row_weights = np.append(1.0, solution.multipliers[: len(sharp) - 1])
    return float(abs(row_weights @ np.nan_to_num(rounded - sharp)))


def _prices_of_margins(program: Transcription, solution: Solution) -> tuple[float, float]:
    """Give what the room that is left to the true flight costs: that off the events, and that off all limits."""
    no_margins = {(group.row.key, group.phase): 0.0 for group in program.groups}
    rooms = np.maximum(-np.nan_to_num(program.evaluate_truly(solution.x, no_margins).constraints), 0)
    prices = np.where(program.nlp.equal, 0, solution.multipliers[: len(rooms)] * rooms)
    of_events = sum(prices[group.constraints].sum() for group in program.groups if group.row.kind == "clear")
    return float(of_events), float(prices.sum())


def _find_unreached_limits(program: Transcription, solution: Solution, check: Check, rooms: np.ndarray) -> list[Group]:
    """Find the user's limits that hold the optimum back, though its flight stays short of them."""
    unreached = []
    for group in program.groups:
        row = group.row
        if row.kind not in STATED_KINDS or row.is_equality or check.gaps[row.name] > -options.REACHED_ROOM:
            continue
        # Under a barrier, a constraint that is active has more multiplier than room, and any other has less.
        least_multipliers = np.maximum(rooms[group.constraints], options.LEAST_MULTIPLIER)
        if (solution.multipliers[group.constraints] > least_multipliers).any():
            unreached.append(group)
    return unreached
