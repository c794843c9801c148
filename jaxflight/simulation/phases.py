"""Fly the phases of a flight, one after the other."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.status import FAILURE, GROUND, PAUSED, from_integrator
from jaxflight.dynamics.system import PhaseSystem, read
from jaxflight.frames import Vector
from jaxflight.integration.masks import select, when
from jaxflight.integration.solve import shift_state, solve
from jaxflight.integration.system import RUNNING, SKIPPED, InitialValueProblem, Integration
from jaxflight.simulation.grouping import group_phases, pick_phase
from jaxflight.simulation.sequence import PhaseSequence, ReadyPhase, as_reals
from jaxflight.simulation.state import FlightState

NOT_REACHED = 0
# A flight that is stuck within this of a singularity of its form is taken to have met that.
_NEAR_SINGULARITY = 1e-2
# The trajectory, by quantity.
Rows = dict[str, Float[Array, "samples *axes"]]


class Request(NamedTuple):
    """How far to fly, and when to sample.

    Attributes:
        times: The times of the rows of the trajectory.
        valid: Whether the inputs keep all rules. If they do not, no step is taken.
        resumed: Whether the state may lie within a phase or be done, and not only before the first phase.
        pause: The time at which a resumed flight stops, if any.
    """

    times: Float[Array, " samples"]
    valid: Flag
    resumed: bool = False
    pause: Scalar | None = None


class Release(NamedTuple):
    """The flight as a phase starts, from where a released body goes on. It `happens` if the phase did start now."""

    happens: Flag
    time: Scalar
    position: Vector
    velocity: Vector
    entries: dict[str, Scalar]


class Report(NamedTuple):
    """What one phase gives to the flight's result.

    Attributes:
        code: The status code of what ended the phase, or `NOT_REACHED`.
        final: The quantities of the plan at its end.
        peaks: The maximum of each of the plan's peaks, times its sign.
        steps: The number of its steps.
        resting: Whether the vehicle has still not moved.
        release: Its start, if the flight releases any body.
    """

    code: Int[Array, ""]
    final: dict[str, Array]
    peaks: Float[Array, " peaks"]
    steps: Int[Array, ""]
    resting: Bool[Array, ""]
    release: Release | None


class _Carry(NamedTuple):
    state: FlightState
    trajectory: Rows


def _read_all(now: Instant, names: tuple[str, ...]) -> dict[str, Array]:
    return {name: read(now, name) for name in names}


def _pose_problem(
    system: PhaseSystem, phase: ReadyPhase, state: FlightState, active: Flag, times: Array, is_only_phase: bool
) -> InitialValueProblem:
    settings = phase.scenario.solver
    is_smooth = system.smooth
    return InitialValueProblem(
        system=system,
        t=state.time,
        y=system.layout.pack(state.coordinates, state.entries),
        active=active,
        times=times,
        tolerance=system.tolerance,
        max_step=np.float64(np.inf) if settings.max_step is None else settings.max_step,
        max_steps=settings.max_steps,
        solver=settings.method,
        monitored=len(system.monitored),
        smooth=is_smooth,
        notes_start=not is_smooth and (bool(system.new_clock) or not is_only_phase),
    )


def _integrate(problem: InitialValueProblem, system: PhaseSystem, phase: ReadyPhase) -> Integration:
    if (adjoint := phase.scenario.solver.adjoint) is None:
        return solve(problem)
    from jaxflight.integration.by_diffrax import solve_by_diffrax

    return solve_by_diffrax(problem, adjoint, system.piece_count(problem.t, problem.y))


def _status_code(integrator_code: Array, now: Instant, chatters: Flag | None, is_current: Flag) -> Array:
    """Give the status with which a phase has ended. A current phase is skipped only if it has no mass left."""
    skipped_code = jnp.where(is_current, FAILURE["out_of_mass"], NOT_REACHED)
    code = from_integrator(jnp.where(integrator_code == SKIPPED, skipped_code, integrator_code))

    # Steps may shrink to nothing just short of a singularity, which is then the better cause to name.
    margins = now.layout.form.margins(now.coordinates)
    is_near: dict[str, Flag] = {singularity: margin < _NEAR_SINGULARITY for singularity, margin in margins.items()}
    if chatters is not None:
        is_near["zero_airspeed"] = chatters
    for singularity, near in is_near.items():
        is_stuck = (code == FAILURE["stalled"]) | (code == FAILURE["not_finite"]) | (code == FAILURE["step_limit"])
        code = jnp.where(is_stuck & near, FAILURE[singularity], code)
    return code.astype(jnp.int32)


def _enter_or_resume(
    sequence: PhaseSequence, request: Request, phase: ReadyPhase, before: FlightState
) -> tuple[PhaseSystem, FlightState]:
    system, state = sequence.enter(phase, before)
    if not request.resumed:
        return system, state
    state = select(before.entered, before, state)
    pause = jnp.where(before.done, before.time, jnp.inf if request.pause is None else request.pause)
    new_clock = {name: is_new & ~before.entered for name, is_new in phase.new_clock.items()}
    return replace(sequence.system(phase, state), pause=pause, new_clock=new_clock), state


def _sample_phase(
    problem: InitialValueProblem, system: PhaseSystem, end: Integration, names: tuple[str, ...], earlier: Rows
) -> Rows:
    """Fill in the rows from the start of a phase on. Past its end, they hold its last values until a later phase's."""

    def fill_row(time: Scalar, is_within: Array, sample: Array, earlier_row: Rows) -> Rows:
        y = tuple(jnp.where(is_within, sample, jnp.stack(end.y)))
        return when(
            problem.active & (time >= problem.t),
            lambda: _read_all(system.at(jnp.minimum(time, end.t), y), names),
            earlier_row,
        )

    return lax.map(lambda row: fill_row(*row), (problem.times, end.sampled, end.samples, earlier))


def _fly_phase(sequence: PhaseSequence, request: Request, carry: _Carry, phase: ReadyPhase) -> tuple[_Carry, Report]:
    """Fly one phase. Every phase passes through here, and one that is not the current one changes nothing."""
    plan = sequence.plan
    before = carry.state
    is_current = request.valid & (before.phase == phase.place)
    system, state = _enter_or_resume(sequence, request, phase, before)
    release = None
    if plan.bodies:
        # The impulse comes after the jettison.
        at_release = state if phase.impulse is None else before
        position, velocity = as_reals(system.layout.form.to_cartesian(at_release.coordinates))
        release = Release(is_current & ~before.entered, state.time, position, velocity, dict(state.entries))

    is_active = is_current & (state.phase_mass > 0)
    if phase.impulse is not None:
        is_active &= state.code != FAILURE["impossible_impulse"]
    problem = _pose_problem(system, phase, state, is_active, request.times, len(sequence.phases) == 1)
    end = _integrate(problem, system, phase)
    if request.pause is not None and system.pause is not None:
        t, y = shift_state(problem, end.t, end.y, jnp.where(end.code == PAUSED, system.pause, end.t))
        end = end._replace(t=t, y=y)
    now = system.at(end.t, end.y)
    code = _status_code(end.code, now, system.chatters(end.t, end.y), is_current)
    if phase.impulse is not None:
        code = jnp.where(is_current & state.done, state.code, code)
    if request.resumed:
        code = jnp.where(is_current & before.done, before.code, code)

    trajectory = carry.trajectory
    if plan.sampled:
        trajectory = _sample_phase(problem, system, end, plan.sampled, trajectory)
    after = _state_after(sequence, system, phase, sequence.move(state, end.t, end.y), code)
    is_resting = functools.reduce(jnp.logical_or, (guide.is_resting for guide in now.constraints), jnp.zeros((), bool))
    report = Report(code, _read_all(now, plan.finals), end.peaks, end.steps, is_resting, release)
    return _Carry(select(is_current, after, before), trajectory), report


def _state_after(
    sequence: PhaseSequence, system: PhaseSystem, phase: ReadyPhase, end: FlightState, code: Array
) -> FlightState:
    """Hand on to the next phase if this one has ended by a condition of its own. Otherwise the flight stops here."""
    stopped = replace(end, code=jnp.where(code == PAUSED, RUNNING, code))
    if len(sequence.phases) == 1:
        return stopped
    last_stop_code = GROUND + sum(name.startswith("stop.") for name in sequence.endings)
    goes_on = (code > last_stop_code) & (phase.place < len(sequence.phases) - 1)
    return select(goes_on, sequence.leave(system, end), stopped)


def fly_phases(sequence: PhaseSequence, request: Request, state: FlightState) -> tuple[FlightState, Rows, Report]:
    """Give the last state, the trajectory, and a report with a row for each phase. Rows that no phase gives are NaN."""
    catalog = sequence.resolved.catalog
    row_count = len(request.times)
    blank_rows = {
        name: jnp.full((row_count, *catalog[name].shape), jnp.nan, state.time.dtype) for name in sequence.plan.sampled
    }
    request = request._replace(times=jnp.maximum(request.times, state.time))
    fly_phase = functools.partial(_fly_phase, sequence, request)
    carry, reports = _scan_phases(fly_phase, _Carry(state, blank_rows), sequence.phases)
    return carry.state, carry.trajectory, reports


def _scan_phases(
    fly_phase: Callable[[_Carry, ReadyPhase], tuple[_Carry, Report]], carry: _Carry, phases: list[ReadyPhase]
) -> tuple[_Carry, Report]:
    """Phases that differ only in their numbers are compiled once, however many there are."""
    if len(phases) == 1:
        carry, report = fly_phase(carry, phases[0])
        return carry, jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), report)
    groups, places = group_phases(phases)

    def fly_member(group: list[ReadyPhase], carry: _Carry, member: Array) -> tuple[_Carry, Report]:
        return fly_phase(carry, pick_phase(group, member))

    def fly_next(carry: _Carry, place: Array) -> tuple[_Carry, Report]:
        return lax.switch(place[0], branches, carry, place[1])

    branches = [functools.partial(fly_member, group) for group in groups]
    return lax.scan(fly_next, carry, np.array(places))  # pyright: ignore[reportArgumentType]
