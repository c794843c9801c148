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
from jaxflight.integration.solve import shifted, solve
from jaxflight.integration.system import RUNNING, SKIPPED, InitialValueProblem, Integration
from jaxflight.simulation.sequence import PhaseSequence, ReadyPhase, alike, picked, strong
from jaxflight.simulation.state import FlightState

NOT_REACHED = 0
Rows = dict[str, Float[Array, "samples *axes"]]


class Request(NamedTuple):
    """A flight is `resumed` if its state may lie within a phase, or be done. It then stops at `pause`, if any."""

    times: Float[Array, " samples"]
    valid: Flag
    resumed: bool = False
    pause: Scalar | None = None


class Release(NamedTuple):
    """The flight as a phase starts, and whether it did start now."""

    happens: Flag
    time: Scalar
    position: Vector
    velocity: Vector
    entries: dict[str, Scalar]


class Report(NamedTuple):
    """What one phase gives to the flight's result."""

    code: Int[Array, ""]
    final: dict[str, Array]
    peaks: Float[Array, " peaks"]
    steps: Int[Array, ""]
    resting: Bool[Array, ""]  # whether the vehicle has still not moved
    release: Release | None


class _Carry(NamedTuple):
    state: FlightState
    trajectory: Rows


def _read(now: Instant, names: tuple[str, ...]) -> dict[str, Array]:
    return {name: read(now, name) for name in names}


def _problem(
    system: PhaseSystem, phase: ReadyPhase, state: FlightState, active: Flag, times: Array, is_only_phase: bool
) -> InitialValueProblem:
    settings = phase.scenario.solver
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
        smooth=system.smooth,
        notes_start=not system.smooth and (bool(system.new_clock) or not is_only_phase),
    )


def _integrate(problem: InitialValueProblem, system: PhaseSystem, phase: ReadyPhase) -> Integration:
    if (adjoint := phase.scenario.solver.adjoint) is None:
        return solve(problem)
    from jaxflight.integration.by_diffrax import solve_by_diffrax

    return solve_by_diffrax(problem, adjoint, system.piece_count(problem.t, problem.y))


def _code(code: Array, now: Instant, here: Flag) -> Array:
    code = from_integrator(jnp.where(code == SKIPPED, jnp.where(here, FAILURE["out_of_mass"], NOT_REACHED), code))
    # Steps may shrink to nothing just short of a singularity.
    is_near: dict[str, Flag] = {
        name: margin < 1e-2 for name, margin in now.layout.form.margins(now.coordinates).items()
    }
    if (chatters := now.system.chatters(now.t, now.layout.pack(now.coordinates, now.entries))) is not None:
        is_near["zero_airspeed"] = chatters
    for name, near in is_near.items():
        stuck = (code == FAILURE["stalled"]) | (code == FAILURE["not_finite"]) | (code == FAILURE["step_limit"])
        code = jnp.where(stuck & near, FAILURE[name], code)
    return code.astype(jnp.int32)


def _fly_phase(sequence: PhaseSequence, request: Request, carry: _Carry, phase: ReadyPhase) -> tuple[_Carry, Report]:
    plan, before = sequence.plan, carry.state
    here, (system, state) = request.valid & (before.phase == phase.place), sequence.enter(phase, before)
    if request.resumed:
        state = select(before.entered, before, state)
        pause = jnp.where(before.done, before.time, jnp.inf if request.pause is None else request.pause)
        new_clock = {name: is_new & ~before.entered for name, is_new in phase.new_clock.items()}
        system = replace(sequence.system(phase, state), pause=pause, new_clock=new_clock)
    release = None
    if plan.bodies:
        position, velocity = strong(system.layout.form.to_cartesian(state.coordinates))
        release = Release(here & ~before.entered, state.time, position, velocity, dict(state.entries))

    problem = _problem(system, phase, state, here & (state.phase_mass > 0), request.times, len(sequence.phases) == 1)
    t, y, peaks, samples, sampled, code, steps = _integrate(problem, system, phase)
    if request.pause is not None and system.pause is not None:
        t, y = shifted(problem, t, y, jnp.where(code == PAUSED, system.pause, t))
    now = system.at(t, y)
    code = _code(code, now, here)
    if request.resumed:
        code = jnp.where(here & before.done, before.code, code)

    def row(time: Scalar, found: Array, sample: Array, earlier: Rows) -> Rows:
        """Past the end of the phase, a row holds its final values until a later phase gives others."""
        there = tuple(jnp.where(found, sample, jnp.stack(y)))
        return when(
            problem.active & (time >= problem.t),
            lambda: _read(system.at(jnp.minimum(time, t), there), plan.sampled),
            earlier,
        )

    trajectory = carry.trajectory
    if plan.sampled:
        trajectory = lax.map(lambda args: row(*args), (request.times, sampled, samples, trajectory))
    state = sequence.moved(state, t, y)
    after = replace(state, code=jnp.where(code == PAUSED, RUNNING, code))
    if len(sequence.phases) > 1:
        by_its_own = code > GROUND + sum(name.startswith("stop.") for name in sequence.endings)
        after = select(by_its_own & (phase.place < len(sequence.phases) - 1), sequence.leave(system, state), after)
    resting = functools.reduce(jnp.logical_or, (each.resting for each in now.constraints), jnp.zeros((), bool))
    report = Report(code, _read(now, plan.finals), peaks, steps, resting, release)
    return _Carry(select(here, after, before), trajectory), report


def fly_phases(sequence: PhaseSequence, request: Request, state: FlightState) -> tuple[FlightState, Rows, Report]:
    """Each array of the report has a row for each phase. A row of the trajectory that no phase gives is NaN."""
    catalog, rows = sequence.resolved.catalog, len(request.times)
    blank = {name: jnp.full((rows, *catalog[name].shape), jnp.nan, state.time.dtype) for name in sequence.plan.sampled}
    step = functools.partial(_fly_phase, sequence, request._replace(times=jnp.maximum(request.times, state.time)))
    carry, reports = _scan(step, _Carry(state, blank), sequence.phases)
    return carry.state, carry.trajectory, reports


def _scan(
    step: Callable[[_Carry, ReadyPhase], tuple[_Carry, Report]], carry: _Carry, phases: list[ReadyPhase]
) -> tuple[_Carry, Report]:
    """Phases that differ only in their numbers are compiled once, however many there are."""
    if len(phases) == 1:
        carry, report = step(carry, phases[0])
        return carry, jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), report)
    groups, places = alike(phases)

    def branch(members: list[ReadyPhase], carry: _Carry, member: Array) -> tuple[_Carry, Report]:
        return step(carry, picked(members, member))

    branches = [functools.partial(branch, members) for members in groups]
    return lax.scan(lambda carry, place: lax.switch(place[0], branches, carry, place[1]), carry, np.array(places))
