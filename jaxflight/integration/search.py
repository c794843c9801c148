"""The adaptive loop: find the steps and events of a solve, a window at a time, with no derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxflight.core import compiled
from jaxflight.integration import events, stepping
from jaxflight.integration.cubic import Cubic
from jaxflight.integration.equations import Equations, Real, Vector, with_held
from jaxflight.integration.extrema import Candidates
from jaxflight.integration.masks import when, while_any
from jaxflight.integration.system import NOT_FINITE, RUNNING, SKIPPED, STALLED, STEP_LIMIT, Piece
from jaxflight.integration.tape import AT_START, BY_UPDATE, WINDOW, Node, Tape

_FIRST_STEP, _SHORT_STEP = 10.0, 0.01
_MAX_GROWTH, _MAX_SHRINK, _SAFETY = 6.0, 0.2, 0.8
# With more monitors than this, a second copy of their code takes longer to compile than it saves.
_FEW_MONITORS = 8
# Seconds. A full window that is shorter than this has hardly moved the solve on.
_CHATTERING_WINDOW = 0.25


class Progress(NamedTuple):
    t: Real
    y: Vector
    rate: Vector | None  # at (t, y), where the end of one step can serve as the start of the next
    due: Bool[Array, ""] | None  # whether an update comes before the next step
    h: Real  # the step that the error allows
    goal: Real  # the time at which a step taken again must end
    beyond: Real  # a time known to lie past a boundary
    code: Int[Array, ""]
    steps: Int[Array, ""]

    @property
    def running(self) -> Bool[Array, ""]:
        return self.code == RUNNING


class _Trial(NamedTuple):
    """An attempted step from `t` to `end`. Each of `states` and `rates` is a pair, for its two ends.

    A step of no length is `kept` if an ending holds where it starts.
    """

    piece: Piece
    t: Real
    end: Real
    states: tuple[Vector, Vector]
    rates: tuple[Vector, Vector]
    kept: Bool[Array, ""]
    reached: Int[Array, ""]


class Window(NamedTuple):
    progress: Progress
    tape: Tape
    candidates: Candidates | None


def _any_due(equations: Equations, t: Real, y: Vector) -> Bool[Array, ""] | None:
    due = equations.due(t, y)
    return None if due is None else due.any()


def _after_updates(equations: Equations, t: Real, before: Vector) -> Vector:
    return equations.apply_due_updates(t, before, lambda updater, y: equations.update(updater, t, y, before), before)


def begin(equations: Equations) -> Progress:
    problem, (t, y) = equations.problem, equations.start()
    never = jnp.full_like(t, jnp.inf)
    return Progress(
        t=t,
        y=y,
        rate=equations.rates(equations.piece(t, y), t, y) if problem.smooth else None,
        due=_any_due(equations, t, y),
        h=jnp.full_like(t, _FIRST_STEP),
        goal=never,
        beyond=never,
        code=jnp.where(problem.active, RUNNING, SKIPPED).astype(jnp.int32),
        steps=jnp.zeros((), jnp.int32),
    )


@compiled.jit
def _attempt(equations: Equations, now: Progress, live: Bool[Array, ""]) -> tuple[Progress, _Trial]:
    """Try one step. Nothing changes unless the solve is `live`."""
    problem, t, y = equations.problem, now.t, now.y
    piece = equations.piece(t, y)
    rate = equations.rates(piece, t, y) if now.rate is None else now.rate
    start, start_slope = equations.event_functions_along(piece, t, y, rate)
    code = events.already_ended(piece, t, rate, start, start_slope)
    ends_at_once = live & (code != RUNNING)

    tick = 4 * jnp.finfo(t.dtype).eps * jnp.abs(t) + 1e-20
    horizon = jnp.minimum(piece.until, piece.deadline)
    revisit = now.goal < now.beyond
    allowed = jnp.minimum(now.h, problem.max_step)
    aim = jnp.where(revisit, now.goal, jnp.minimum(t + events.reach(start, start_slope), now.goal))
    end = jnp.minimum(jnp.maximum(jnp.minimum(t + allowed, aim), t + tick), horizon)
    end = jnp.where(live & (code == RUNNING), end, t)
    h = end - t
    end_y, error = stepping.step(equations, piece, t, end, y, rate)
    end_rate = equations.rates(piece, end, end_y)
    finish, end_slope = equations.event_functions_along(piece, end, end_y, end_rate)

    sound = (error <= 1) & (h > 0) & jnp.isfinite(end_rate.sum())
    overshoot = jnp.maximum(events.resolution(problem.tolerance), 2 * tick / h)
    location = events.locate(
        start, h * start_slope, jnp.asarray(finish.value), h * end_slope, overshoot, revisit, sound
    )
    kept, again = sound & ~location.again, sound & location.again
    landed = kept & (location.event >= 0)
    trimmed, cut = landed & (location.fraction < 1), t + location.fraction * h
    path = Cubic.through(y[: len(rate)], end_y[: len(rate)], h * rate, h * end_rate)
    new_t = jnp.where(kept, jnp.where(trimmed, cut, end), t)
    new_y = jnp.where(kept, jnp.where(trimmed, with_held(path(location.fraction), y), end_y), y)

    steps = now.steps + (h > 0)
    event_code = events.entry(jnp.asarray(start.code), location.event)
    for happens, cause in [
        (landed, event_code),
        (kept & (new_t >= piece.deadline), piece.code),
        (jnp.isnan(h), NOT_FINITE),  # as when the level of a boundary is NaN
        (_meets_nan(equations, now, rate, h, error + end_rate.sum()), NOT_FINITE),
        (~sound & (h <= 2 * tick), STALLED),
        (steps >= problem.max_steps, STEP_LIMIT),
    ]:
        code = jnp.where((code == RUNNING) & happens, cause, code)

    proposal = h * _growth(error, sound, stepping.error_order(problem.solver))
    bracketed = kept & ~landed & (new_t < now.beyond)
    beyond = jnp.where(again, end, jnp.where(kept & ~bracketed, jnp.inf, now.beyond))
    progress = Progress(
        t=new_t,
        y=new_y,
        rate=None if now.rate is None else jnp.where(kept, end_rate, rate),
        due=None if now.due is None else jnp.where(kept, _any_due(equations, new_t, new_y), now.due),  # pyright: ignore
        # A step cut short for a boundary says little of how long the next may be.
        h=jnp.where(live, jnp.where(sound & (end < t + allowed), jnp.maximum(proposal, now.h), proposal), now.h),
        goal=jnp.where(again, cut, jnp.where(kept, beyond, now.goal)),
        beyond=beyond,
        code=jnp.where(live, code, now.code).astype(jnp.int32),
        steps=steps,
    )
    reached = events.how_step_ended(piece, new_t, location.event, landed & (event_code != RUNNING))
    reached = jnp.where(ends_at_once, events.how_already_ended(piece, t, start, start_slope), reached)
    return progress, _Trial(piece, t, end, (y, end_y), (rate, end_rate), kept | ends_at_once, reached)


def _meets_nan(equations: Equations, now: Progress, rate: Vector, h: Real, outcome: Real) -> Bool[Array, ""]:
    """Whether a step has failed that hardly moves the state. Shorter ones would be lost in rounding, and never end."""

    def hardly_moves() -> Bool[Array, ""]:
        rounding = 64 * jnp.finfo(rate.dtype).eps * jnp.abs(now.y[: len(rate)])
        return (jnp.abs(h * rate) <= equations.tolerances(now.t, now.y) + rounding).all()

    return when(jnp.isnan(outcome) & (h < _SHORT_STEP), hardly_moves, jnp.array(False))


def _growth(error: Real, sound: Bool[Array, ""], order: float) -> Real:
    shrink = lax.rsqrt(jnp.sqrt(jnp.sqrt(error))) if order == 8 else error ** (-1 / order)
    factor = jnp.clip(_SAFETY * shrink, _MAX_SHRINK, _MAX_GROWTH)
    return jnp.where(sound | (error > 1), factor, _MAX_SHRINK)


def _monitored(equations: Equations, trial: _Trial) -> tuple[Array, Array]:
    """The monitors and their rates, at both ends."""
    ends = (trial.t, trial.end), trial.states, trial.rates
    if equations.problem.monitored > _FEW_MONITORS:
        return lax.map(lambda end: equations.monitors_along(trial.piece, *end), tuple(map(jnp.stack, ends)))
    values, rates = zip(*(equations.monitors_along(trial.piece, *end) for end in zip(*ends, strict=True)), strict=True)
    return jnp.stack(values), jnp.stack(rates)


def next_window(equations: Equations, progress: Progress, candidates: Candidates | None = None) -> Window:
    """Step until the solve ends or a new tape is full. Given `candidates`, follow the maxima too."""

    def has_room(window: Window) -> Bool[Array, ""]:
        return window.progress.running & (window.tape.last < WINDOW)

    def may_step(window: Window) -> Bool[Array, ""]:
        return has_room(window) if window.progress.due is None else has_room(window) & ~window.progress.due

    def step(window: Window) -> Window:
        live, candidates = may_step(window), window.candidates
        now, trial = _attempt(equations, window.progress, live)
        if candidates is not None:
            h = trial.end - trial.t
            # A solve that stalls where it starts has its maxima there.
            counts = trial.kept | (live & (h == 0))
            candidates = candidates.tracked(counts, trial.t, now.t - trial.t, h, *_monitored(equations, trial))
        return Window(now, window.tape.extended(trial.kept, Node(now.t, now.y), trial.reached), candidates)

    def update_and_step(window: Window) -> Window:
        """An update may cost far more than a step. In a loop of their own, the cases of a batch take it together."""
        now, due = window.progress, has_room(window) & ~may_step(window)
        assert now.due is not None
        y = when(due, lambda: _after_updates(equations, now.t, now.y), now.y)
        tape = window.tape.extended(due, Node(now.t, y), BY_UPDATE)
        return while_any(may_step, step, Window(now._replace(y=y, due=now.due & ~due), tape, window.candidates))

    start = Node(progress.t, progress.y)
    tape = Tape.starting_at(start)
    if equations.problem.notes_start:
        tape = tape.extended(progress.running & (progress.steps == 0), start, AT_START)
    first = Window(progress, tape, candidates)
    window = while_any(has_room, step if progress.due is None else update_and_step, first)
    return window._replace(progress=_end_if_chattering(equations, window.progress, progress.t))


def _end_if_chattering(equations: Equations, now: Progress, window_start: Real) -> Progress:
    """End a solve that has spent a whole window of steps where its rates flip, long before its limit of steps."""
    chatters = equations.problem.system.chatters(now.t, tuple(now.y))
    if chatters is None:
        return now
    is_stuck = now.running & chatters & (now.t - window_start < _CHATTERING_WINDOW)
    return now._replace(code=jnp.where(is_stuck, STALLED, now.code))
