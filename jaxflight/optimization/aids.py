"""The aids to the solver: what each costs an answer, and how those that cost too much are made lighter.

A program is easier to solve than the problem that it stands for. Its controls are *smoothed* by a small cost on their
rates, the corners of its tables are *rounded*, and its paths keep a *margin* inside their bounds. Each of these moves
the optimum. A *cost* here is the scaled objective, with the sign that makes less better.

The price of an aid is estimated by the Lagrangian L = cost + Σ λ c, with the multipliers λ of the constraints c. To
first order, a change of the program moves its optimum as much as it moves L at the old answer.
"""

import jax
import numpy as np

from jaxflight.optimization import jumps, options
from jaxflight.optimization.nlp.program import Solution
from jaxflight.optimization.transcribe import has_room_for
from jaxflight.optimization.transcription import mesh
from jaxflight.optimization.transcription.base import Group, Jump, Transcription, Tuning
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


class Lightening:
    """The way from an answer to one with aids that cost next to nothing, pass by pass.

    A pass multiplies each costly aid by the *shrinkage*. That comes nearer to 1 after a failure, and goes back after a
    success. The prices err on the high side, so they count only for as long as the passes gain. A limit is brought to
    its bound, and a switch is sharpened, whatever that gains.
    """

    def __init__(self, may_remesh: bool):
        self._may_remesh = may_remesh
        self._shrinkage = options.AID_SHRINKAGE
        self._is_gaining = True
        self._answer_before: tuple[Tuning, Iterate] | None = None
        self._failed_tuning: Tuning | None = None

    def note_success(self, old_tuning: Tuning, old_answer: Iterate, gain: float, cost: float) -> None:
        # Aids whose cost is in proportion to them would give up this much in all the passes to come.
        gain_to_come = gain * self._shrinkage / (1 - self._shrinkage)
        self._is_gaining = gain_to_come > allowed_cost(cost) / 2
        self._shrinkage = max(self._shrinkage**2, options.AID_SHRINKAGE)
        self._answer_before = (old_tuning, old_answer)

    def note_failure(self, tuning: Tuning) -> bool:
        """Say whether a gentler pass is left to try."""
        is_repeat = tuning == self._failed_tuning
        self._failed_tuning = tuning
        self._shrinkage = self._shrinkage**0.5
        return self._shrinkage < options.MILDEST_SHRINKAGE and not is_repeat

    def propose(self, program: Transcription, solution: Solution, check: Check) -> tuple[Iterate, Tuning] | None:
        """Give the start and the tuning of the next pass, or None if the aids of an answer are light enough."""
        transcriber = program.transcriber
        problem = transcriber.constants.problem
        if problem.objective is None and problem.running_cost is None:
            return None
        allowed = allowed_cost(check.objective / transcriber.scales.objective) if self._is_gaining else np.inf
        new_jumps = jumps.find_jumps(transcriber, check.iterate, program.tuning, allowed)
        rooms = -np.asarray(program.nlp.evaluate(solution.x).constraints)
        unreached = _find_unreached_limits(program, solution, check, rooms)

        tuning = program.tuning._replace(jumps=(*program.tuning.jumps, *new_jumps))
        if not new_jumps and _price_of_smoothing(program, check.iterate) > allowed:
            tuning = tuning._replace(smoothing=self._shrinkage**2 * tuning.smoothing)
        if transcriber.outline.has_fixed_steps and self._is_gaining:
            tuning = self._lighten_rounding_and_margins(tuning, program, solution, allowed)
        if unreached:
            tuning = tuning._replace(safety_factor=1.0).with_finer_truth()
        elif tuning == program.tuning:
            return None

        iterate = transcriber.clip_to_bounds(self._extrapolate(check.iterate, program.tuning, tuning))
        meshes = _subdivide(iterate, new_jumps, unreached, rooms)
        point_counts = [len(points) for points in meshes]
        is_finer = point_counts != [len(phase.mesh) for phase in iterate.phases]
        if self._may_remesh and is_finer and has_room_for(transcriber, point_counts):
            iterate = transcriber.remesh(iterate, meshes)
        return iterate, tuning

    def _lighten_rounding_and_margins(
        self, tuning: Tuning, program: Transcription, solution: Solution, allowed: float
    ) -> Tuning:
        if _price_of_rounding(program, solution) > allowed:
            # Steps that are shorter in proportion have the square of that share of their error at a corner.
            step_error = max(self._shrinkage**2 * tuning.step_error, options.SMOOTH_STEP_ERROR)
            tuning = tuning._replace(rounding=self._shrinkage * tuning.rounding, step_error=step_error)
        price_of_events, price_of_all = _prices_of_margins(program, solution)
        if price_of_events > allowed:
            tuning = tuning._replace(event_margin=self._shrinkage * tuning.event_margin)
        return tuning._replace(safety_factor=1.0) if price_of_all > allowed else tuning

    def _extrapolate(self, answer: Iterate, tuning: Tuning, new_tuning: Tuning) -> Iterate:
        """Carry on the line through the last two answers, as far as the new rounding.

        An answer that rides a corner lies off it in proportion to the rounding. It would start outside a narrower one,
        where Newton's method has no curvature to go by.
        """
        if self._answer_before is None:
            return answer
        old_tuning, old_answer = self._answer_before
        both_phases = zip(old_answer.phases, answer.phases, strict=True)
        if old_tuning.rounding == tuning.rounding or any(len(old.mesh) != len(new.mesh) for old, new in both_phases):
            return answer
        share = (new_tuning.rounding - tuning.rounding) / (tuning.rounding - old_tuning.rounding)
        moved = jax.tree.map(lambda old, new: new + share * (new - old), old_answer, answer)
        for index, phase in enumerate(answer.phases):
            moved = moved.with_phase(index, substeps=phase.substeps)
        return moved


def _subdivide(iterate: Iterate, new_jumps: list[Jump], unreached: list[Group], rooms: np.ndarray) -> list[mesh.Mesh]:
    """Give the mesh of each phase with more points in its jumps, and where a path falls short of its limit."""
    parts = [np.ones(len(phase.mesh) - 1, int) for phase in iterate.phases]
    for group in unreached:
        if group.samples is not None:
            # These samples lie on their bound, so it is what has been added to them that keeps the flight off it.
            is_on_bound = rooms[group.constraints] < options.REACHED_ROOM / 2
            parts[group.phase][group.samples.intervals[is_on_bound]] = _PARTS_AT_LIMIT
    for jump in new_jumps:
        parts[jump.phase] = np.maximum(parts[jump.phase], jumps.parts_for(jump, iterate.phases[jump.phase].mesh))
    return [mesh.subdivide(phase.mesh, counts) for phase, counts in zip(iterate.phases, parts, strict=True)]


def total_price(program: Transcription, solution: Solution, answer: Iterate) -> float:
    """Give the most that the aids of a program are likely to cost its answer."""
    price = _price_of_smoothing(program, answer)
    if not program.transcriber.outline.has_fixed_steps:
        return price
    _, price_of_margins = _prices_of_margins(program, solution)
    return price + price_of_margins + _price_of_rounding(program, solution)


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
    if not program.transcriber.outline.has_fixed_steps:
        return []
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
