"""The pure function behind every flight: single, batched, stepped or differentiated."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float, Int, PyTree

from jaxflight.core.errors import InputError
from jaxflight.core.fingerprints import holds_user_code
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.dynamics.status import FAILURE, FAILURES, PAUSED, Status
from jaxflight.integration.masks import select, when
from jaxflight.integration.modes import linearized
from jaxflight.integration.perturbed import Perturbed
from jaxflight.integration.system import RUNNING
from jaxflight.scenario import validation
from jaxflight.scenario.outputs import SIGNS
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.scenario.validation import Rule
from jaxflight.simulation.phases import NOT_REACHED, Release, Report, Request, Rows, fly_phases
from jaxflight.simulation.plan import Plan
from jaxflight.simulation.results import Flight, PhaseResult, Quantities
from jaxflight.simulation.sequence import PhaseSequence, strong
from jaxflight.simulation.stacked import StackedFlight
from jaxflight.simulation.state import FlightState

# With released bodies, there may be a row of times for the vehicle and one for each of them.
Times = Float[Array, "*bodies samples"]
_Tree = TypeVar("_Tree")


def fly(
    scenario: Scenario,
    times: Times,
    plan: Plan,
    state: FlightState | None = None,
    duration: Scalar | None = None,
    skip: Flag = False,
) -> StackedFlight:
    """Fly a scenario that has been checked and specialized: to its end or, from a `state`, for a `duration`.

    With `skip`, it takes no step, as if an input were invalid.
    """
    rules = [*validation.rules(Resolved(scenario)), Rule(jnp.isfinite(times).all(), "times must be finite")]
    if state is not None and duration is not None:
        rules.append(Rule(duration >= 0, "duration must be at least 0 s"))
        rules.append(Rule(jnp.isfinite(state.time), "state must be finite, and is not after an invalid input"))
    broken = jnp.argmin(jnp.stack([True, *(rule.holds for rule in rules)]))
    if skip is not False:
        broken = jnp.where(skip, 1, broken)
    texts = tuple(f"invalid_input: {rule.text}" for rule in rules)
    return _guarded(broken, (scenario, times, state, duration), function=_fly_vehicle, plan=plan, texts=texts)


def _fly_vehicle(
    broken: Int[Array, ""],
    scenario: Scenario,
    times: Times,
    state: FlightState | None,
    duration: Scalar | None,
    plan: Plan,
    texts: tuple[str, ...],
) -> StackedFlight:
    sequence = PhaseSequence(resolved := Resolved(scenario), plan)
    times = jnp.broadcast_to(times, (1 + len(plan.bodies), times.shape[-1]))
    if state is None or duration is None:
        end, rows, reports = _fly_if_valid(sequence, Request(times[0], broken == 0), sequence.begin())
    else:
        _check_fits(state, sequence)
        end, rows, reports = _fly_if_valid(sequence, Request(times[0], broken == 0, True, state.time + duration), state)
    flight = _result(sequence, rows, reports, broken, texts)
    for own_times, (place, own_plan) in zip(times[1:], plan.bodies, strict=True):
        name = resolved.names[place]
        given = resolved.bodies[place].scenario, own_times, _row(reports.release, place)
        body = _guarded(broken, given, function=_fly_body, plan=own_plan, texts=texts)
        flight.bodies[name] = body
    if state is None:
        return flight
    # A flight that fails stays failed.
    whole = flight.whole
    code = jnp.where(whole.ok, end.code, jnp.where(broken == 0, whole.status.code, FAILURE["not_finite"]))
    end = replace(end, code=code, time=jnp.where(broken == 0, end.time, jnp.nan))
    return replace(flight, whole=replace(whole, state=end))


def _fly_if_valid(sequence: PhaseSequence, request: Request, state: FlightState) -> tuple[FlightState, Rows, Report]:
    """Fly the phases, but keep invalid inputs from a user's models, in which a loop might never end on NaN.

    An invalid flight takes no step in any case. Only its first instant is computed, which the built-in models can bear.
    """
    if not holds_user_code(sequence.resolved.scenario):
        return fly_phases(sequence, request, state)
    # It is traced ahead of the branch, since the other side needs the types of its results.
    flown, types = jax.make_jaxpr(lambda: fly_phases(sequence, request, state), return_shape=True)()
    _, row_types, report_types = types
    no_rows = jax.tree.map(lambda kind: jnp.full(kind.shape, jnp.nan, kind.dtype), row_types)
    not_reached = jax.tree.map(lambda kind: jnp.full(kind.shape, NOT_REACHED, kind.dtype), report_types)
    leaves, structure = jax.tree.flatten((state, no_rows, not_reached))
    return structure.unflatten(when(request.valid, jaxpr_as_fun(flown), leaves))


def _check_fits(state: FlightState, sequence: PhaseSequence) -> None:
    differing = state.entries.keys() ^ {"mass", *(name for slot in sequence.layout.slots for name in slot.entries)}
    if differing or (state.phases, state.layout.form) != (tuple(sequence.resolved.names), sequence.layout.form):
        what = ", ".join(sorted(differing)) or "their phases or their form"
        raise InputError(
            f"the state is of another kind of scenario: they differ in {what}. "
            "Give initial_state a scenario that already has each input that is set along the way."
        )


def _fly_body(
    broken: Int[Array, ""], scenario: Scenario, times: Times, release: Release, plan: Plan, texts: tuple[str, ...]
) -> StackedFlight:
    """One that is not released stays with the vehicle, and so ends where that does."""
    sequence = PhaseSequence(Resolved(scenario), plan)
    blank = sequence.begin()
    state = replace(
        blank,
        time=release.time,
        phase_start=release.time,
        coordinates=strong(sequence.layout.form.from_cartesian(release.position, release.velocity)),
        entries={name: release.entries.get(name, own) for name, own in blank.entries.items()} | {"mass": blank.mass},
        entered=jnp.ones((), bool),
        code=jnp.where(release.happens, RUNNING, FAILURE["not_released"]).astype(jnp.int32),
    )
    return _result(sequence, *_fly_if_valid(sequence, Request(times, broken == 0, True), state)[1:], broken, texts)


def _row(rows: _Tree, place: int) -> _Tree:
    return jax.tree.map(lambda leaf: lax.index_in_dim(leaf, place, keepdims=False), rows)


def _result(
    sequence: PhaseSequence, rows: Rows, reports: Report, broken: Int[Array, ""], texts: tuple[str, ...]
) -> StackedFlight:
    plan, valid, catalog = sequence.plan, broken == 0, sequence.catalog
    endings = ("not reached", *FAILURE, "paused", "ground", *sequence.endings)

    def finals(report: Report) -> Quantities:
        return Quantities({name: jnp.where(valid, report.final[name], jnp.nan) for name in plan.finals}, catalog)

    def extremes(peaks: Array, scope: str) -> Quantities:
        own = {name: peak for (name, sign), peak in zip(plan.peaks, peaks, strict=True) if sign == SIGNS[scope]}
        return Quantities({name: jnp.where(valid, SIGNS[scope] * peak, jnp.nan) for name, peak in own.items()}, catalog)

    def summarize(so_far: tuple[Report, Array], report: Report) -> tuple[tuple[Report, Array], PhaseResult]:
        """Carry the report of the last phase that was reached, and the highest peaks."""
        last, highest = so_far
        reached = report.code != NOT_REACHED
        last = select(reached, report, last)
        highest = jnp.where(reached & (report.peaks > highest), report.peaks, highest)
        peak, lowest = (extremes(last.peaks, scope) for scope in SIGNS)
        return (last, highest), PhaseResult("", reached, Status(report.code, endings), finals(last), peak, lowest)

    reports = reports._replace(release=None)
    first = _row(reports, 0)
    (last, highest), phases = lax.scan(summarize, (first, first.peaks), reports)

    # An apoapsis may be infinite; nothing may be NaN.
    has_nan = functools.reduce(jnp.logical_or, (jnp.isnan(x).any() for x in jax.tree.leaves((last.final, highest))))
    code = jnp.where(last.code < PAUSED, last.code, 0)
    code = jnp.where((code == 0) & has_nan, FAILURE["not_finite"], code)
    stranded = last.resting & (last.code != PAUSED) & ((code == 0) | (code == FAILURE["time_limit"]))
    code = jnp.where(valid, jnp.where(stranded, FAILURE["no_liftoff"], code), len(FAILURES) + broken)
    whole = Flight(
        ok=code == 0,
        status=Status(code.astype(jnp.int32), ("ok", *FAILURES, *texts)),
        ended_by=Status(last.code, endings),
        final=finals(last),
        phases=OrderedDict(),
        trajectory=Quantities({name: rows[name] for name in plan.sampled}, catalog) if plan.sampled else None,
        steps=reports.steps.sum(dtype=reports.steps.dtype),
        peak=extremes(highest, "peak"),
        lowest=extremes(highest, "lowest"),
    )
    return StackedFlight(whole, phases, tuple(sequence.resolved.names), {})


@eqx.filter_custom_jvp
def _guarded(
    broken: Array, given: PyTree, *, function: Callable[..., StackedFlight], plan: Plan, texts: tuple[str, ...]
) -> StackedFlight:
    """The first of what is `given` is the scenario."""
    return function(broken, *given, dataclasses.replace(plan, values_only=True), texts)


@_guarded.def_jvp
def _guarded_jvp(
    primals: tuple[Array, PyTree], tangents: PyTree, *, function: Callable[..., StackedFlight], **static: object
) -> tuple[StackedFlight, PyTree]:
    """A failed flight's tangents are cut off at both ends, so its NaN never reaches an input that others share."""
    broken, perturbed = primals[0], Perturbed(primals[1], tangents[1])

    def flown(own: list[Array]) -> tuple[StackedFlight, StackedFlight]:
        return eqx.partition(function(broken, *perturbed.tree(own), **static), eqx.is_inexact_array)

    # A second derivative comes through the values as well.
    inputs = [jnp.where(broken == 0, value, lax.stop_gradient(value)) for value in perturbed.values]
    values, linear, rest = linearized(flown, inputs, primals[1][0].solver.adjoint)
    moved = linear([jnp.where(rest.whole.ok, tangent, 0) for tangent in perturbed.tangents])
    return eqx.combine(values, rest), jax.tree.map(lambda tangent: jnp.where(rest.whole.ok, tangent, 0), moved)
