"""The pure function behind every flight: single, batched or differentiated."""

import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflight.frames import Vector
from jaxflight.integration.masks import select, when
from jaxflight.integration.perturbed import Perturbed
from jaxflight.integration.solve import solve
from jaxflight.integration.stepping import adapted
from jaxflight.integration.system import SKIPPED, Problem
from jaxflight.numerics import Scalar
from jaxflight.simulation import checks
from jaxflight.simulation.instant import Instant
from jaxflight.simulation.plan import Plan
from jaxflight.simulation.results import Flight, PhaseResult, Quantities
from jaxflight.simulation.scenario import Scenario
from jaxflight.simulation.stages import Course, Handover, Stage
from jaxflight.simulation.status import FAILURE, FAILURES, GROUND, Status, from_integrator

_NOT_REACHED = 0


class _Report(NamedTuple):
    """Of one phase."""

    ending: Array
    final: dict[str, Array]
    peaks: Array
    steps: Array


class _Carry(NamedTuple):
    handover: Handover
    flying: Array
    on_rail: Array
    trajectory: dict[str, Array]


def _read(now: Instant, names: tuple[str, ...]) -> dict[str, Array]:
    values = {name: getattr(now, name) for name in names}
    return {
        name: each.array() if isinstance(each, Vector) else jnp.asarray(each, float) for name, each in values.items()
    }


def _fly_stage(course: Course, times: Array, carry: _Carry, stage: Stage) -> tuple[_Carry, _Report]:
    leg, y = course.enter(stage, carry.handover)
    settings, plan = stage.scenario.solver, course.plan
    active = carry.flying & (leg.mass > 0)
    problem = Problem(
        system=leg,
        t=carry.handover.t,
        y=y,
        active=active,
        times=times,
        tolerance=lax.stop_gradient(leg.tolerance),
        max_step=np.float64(np.inf) if settings.max_step is None else settings.max_step,
        max_steps=settings.max_steps,
        solver=adapted(settings.method),
        gauged=len(plan.peaks),
        smooth=leg.smooth,
    )
    t, y, peaks, samples, sampled, ending, steps = solve(problem)
    now = leg.at(t, y)
    ending = jnp.where(ending == SKIPPED, jnp.where(carry.flying, FAILURE["out_of_mass"], _NOT_REACHED), ending)
    ending = from_integrator(ending)
    for name, margin in course.layout.form.margins(now.coordinates).items():
        # Steps may shrink to nothing just short of a singularity.
        stuck = (ending == FAILURE["stalled"]) | (ending == FAILURE["not_finite"]) | (ending == FAILURE["step_limit"])
        ending = jnp.where(stuck & (margin < 1e-2), FAILURE[name], ending)

    def row(time: Scalar, found: Array, state: Array, earlier: dict[str, Array]) -> dict[str, Array]:
        """Past the end of the phase, a row holds its final values until a later phase gives others."""
        there = tuple(jnp.where(found, state, jnp.stack(y)))
        return when(
            active & (time >= problem.t), lambda: _read(leg.at(jnp.minimum(time, t), there), plan.sampled), earlier
        )

    trajectory = carry.trajectory
    if plan.sampled:
        trajectory = lax.map(lambda args: row(*args), (times, sampled, samples, trajectory))
    own_conditions = GROUND + sum(name.startswith("stop.") for name in course.endings)
    on_rail = carry.on_rail if now.on_rail is None else jnp.where(active, now.on_rail, carry.on_rail)
    after = _Carry(
        select(active, course.leave(leg, t, y), carry.handover), ending > own_conditions, on_rail, trajectory
    )
    return after, _Report(ending.astype(jnp.int32), _read(now, plan.finals), peaks, steps)


def _scan_stages(step: Callable[[_Carry, Stage], tuple[_Carry, _Report]], carry: _Carry, stages: list[Stage]) -> Any:
    """Stages that differ only in their numbers are compiled once, however many there are."""
    if len(stages) == 1:
        carry, report = step(carry, stages[0])
        return carry, [report]
    groups: list[tuple[Any, list[Any]]] = []
    places = []
    for stage in stages:
        arrays, rest = eqx.partition(stage, eqx.is_array)
        kind = jax.tree.structure(stage), [leaf.shape for leaf in jax.tree.leaves(arrays)], jax.tree.leaves(rest)
        group = next((i for i, (other, _) in enumerate(groups) if other == kind), len(groups))
        if group == len(groups):
            groups.append((kind, []))
        places.append((group, len(groups[group][1])))
        groups[group][1].append(stage)

    def branch(members: list[Stage], carry: _Carry, member: Array) -> tuple[_Carry, _Report]:
        def pick(*leaves: Any) -> Any:
            alike = not eqx.is_array(leaves[0]) or all(leaf is leaves[0] for leaf in leaves)
            return leaves[0] if alike else jnp.stack(leaves)[member]

        return step(carry, jax.tree.map(pick, *members))

    branches = [functools.partial(branch, members) for _, members in groups]
    carry, reports = lax.scan(
        lambda carry, place: lax.switch(place[0], branches, carry, place[1]), carry, np.array(places)
    )
    return carry, [jax.tree.map(lambda leaf, i=i: leaf[i], reports) for i in range(len(stages))]


def _fly(scenario: Scenario, times: Float[Array, " samples"], plan: Plan) -> Flight:
    course = Course(scenario, plan)
    rules = [*checks.rules(scenario), checks.Rule(jnp.isfinite(times).all(), "times must be finite")]
    broken = jnp.argmin(jnp.stack([True, *(rule.holds for rule in rules)]))
    valid = broken == 0
    blank = {name: jnp.zeros((len(times), *checks.shape_of(name))) for name in plan.sampled}
    carry = _Carry(course.begin(), valid, jnp.array(False), blank)
    times = jnp.maximum(times, 0)
    carry, reports = _scan_stages(functools.partial(_fly_stage, course, times), carry, course.stages)

    def extremes(peaks: Array) -> dict[str, Quantities]:
        signs = {"peak": 1, "lowest": -1}
        named = [
            (name, sign, sign * jnp.where(valid, peak, jnp.nan))
            for (name, sign), peak in zip(plan.peaks, peaks, strict=True)
        ]
        return {key: Quantities({name: peak for name, sign, peak in named if sign == signs[key]}) for key in signs}

    endings = ("not reached", *(text.partition(":")[0] for text in FAILURES), "ground", *course.endings)
    last, highest, phases = reports[0], reports[0].peaks, OrderedDict()
    for name, report in zip(course.names, reports, strict=True):
        reached = report.ending != _NOT_REACHED
        last = select(reached, report, last)
        highest = jnp.where(reached & (report.peaks > highest), report.peaks, highest)
        final = Quantities({each: jnp.where(valid, last.final[each], jnp.nan) for each in plan.finals})
        phases[name] = PhaseResult(name, reached, Status(report.ending, endings), final, **extremes(last.peaks))

    # An apoapsis may be infinite; nothing may be NaN.
    numbers = [leaf.ravel() for leaf in jax.tree.leaves((last.final, highest))]
    code = jnp.where(last.ending < GROUND, last.ending, 0)
    code = jnp.where(
        (code == 0) & functools.reduce(jnp.logical_or, (jnp.isnan(each).any() for each in numbers)),
        FAILURE["not_finite"],
        code,
    )
    waiting = carry.on_rail & _never_moved(course, carry.handover)
    code = jnp.where(waiting & ((code == 0) | (code == FAILURE["time_limit"])), FAILURE["no_liftoff"], code)
    code = jnp.where(valid, code, len(FAILURES) + broken)
    return Flight(
        ok=code == 0,
        status=Status(code.astype(jnp.int32), ("ok", *FAILURES, *(f"invalid_input: {rule.text}" for rule in rules))),
        ended_by=Status(last.ending, endings),
        final=phases[course.names[-1]].final,
        phases=phases,
        trajectory=Quantities({name: carry.trajectory[name] for name in plan.sampled}) if plan.sampled else None,
        steps=functools.reduce(jnp.add, (report.steps for report in reports)),
        **extremes(highest),
    )


def _never_moved(course: Course, end: Handover) -> Scalar:
    return course.layout.unpack(end.y)[1].get("rail_speed", 1.0) <= 0


@eqx.filter_custom_jvp
def fly(scenario: Scenario, times: Float[Array, " samples"], *, plan: Plan) -> Flight:
    """Fly a scenario that has been checked and specialized."""
    return _fly(scenario, times, plan)


@fly.def_jvp
def _fly_jvp(primals: tuple[Scenario, Array], tangents: Any, *, plan: Plan) -> tuple[Flight, Any]:
    """A failed flight's tangents are cut off at both ends, so its NaN never reaches an input that others share."""
    perturbed = Perturbed(primals, tangents)

    def flown(*own: Array) -> tuple[Any, Any]:
        return eqx.partition(_fly(*perturbed.tree(own), plan=plan), eqx.is_inexact_array)

    values, linear, rest = jax.linearize(flown, *perturbed.values, has_aux=True)
    moved = linear(*(jnp.where(rest.ok, tangent, 0) for tangent in perturbed.tangents))
    return eqx.combine(values, rest), jax.tree.map(lambda tangent: jnp.where(rest.ok, tangent, 0), moved)
