"""Steps of a flight that did not happen as a scenario's author can have meant.

These are a phase that ends as it starts, a parachute that never opens, and an engine that never lights. A part that
waits before it acts says so in its `misfire_timer`.
"""

import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxflight.core.errors import warn
from jaxflight.core.numerics import is_traced
from jaxflight.core.parts import Part, Timer, built_in_class, declared_parts, part_named, parts_under, usual_class
from jaxflight.scenario.conditions import CROSSINGS
from jaxflight.scenario.printing import shown
from jaxflight.scenario.resolved import Resolved, ResolvedPhase
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight
from jaxflight.vehicle.vehicle import Vehicle

# Any other stop cuts a flight short on purpose, so what was still to come is not missed.
_LANDINGS = ("stop.altitude.below", "stop.height.below", "stop.altitude.falls_below", "stop.height.falls_below")
# The scenario that was last flown, with its delays. It is held weakly, so that no tracer outlives its trace.
_last: "tuple[weakref.ref[Scenario], list[float]] | None" = None


class PhaseEnd(NamedTuple):
    """When a phase that was flown ended, and by which condition."""

    time: float
    ended_by: str


class _Wait(NamedTuple):
    """A part that is switched on, and waits for a `delay` before it acts."""

    timer: Timer
    delay: float


def _declared_timers(kind: type, prefix: str) -> Iterator[tuple[str, Timer]]:
    """Yield the timer of each kind of part that can lie under a class, after the dotted name of its input."""
    for key in declared_parts(kind):
        inner_kind = usual_class(kind, key)
        if inner_kind is None:
            continue
        if inner_kind.misfire_timer is not None:
            yield prefix + key, inner_kind.misfire_timer
        yield from _declared_timers(inner_kind, f"{prefix}{key}.")


_TIMERS = dict(_declared_timers(Vehicle, "vehicle."))


def warn_of_misfires(scenario: Scenario, flight: Flight) -> None:
    for message in misfires(scenario, flight):
        warn(message)


def misfires(scenario: Scenario, flight: Flight) -> list[str]:
    """Describe each misfire of one flight. A flight that is traced or has failed has none."""
    # Working out the phases would take as long as the flight, so the times of their ends rule out most flights first.
    delays = _recent_delays(scenario)
    if not delays:
        return []
    ends = [phase.final["time"] for phase in flight.phases.values()]
    if any(map(is_traced, ends)):
        return []
    times = [0.0, *(np.asarray(end).item() for end in ends)]
    if all(end - start > delay for start, end, delay in zip(times, times[1:], delays, strict=False)):
        return []
    if any(map(is_traced, [flight.ok, *jax.tree.leaves(scenario)])) or not flight.ok:
        return []
    flown = [phase for phase in flight.phases.values() if phase.reached]
    return misfires_of(scenario, [PhaseEnd(float(phase.final.time), str(phase.ended_by)) for phase in flown])


def has_steps(scenario: Scenario) -> bool:
    """Say whether a scenario has anything that could misfire."""
    return bool(_delays_by_phase(scenario))


def _recent_delays(scenario: Scenario) -> list[float]:
    global _last
    last = _last
    if last is None or last[0]() is not scenario:
        last = weakref.ref(scenario), _delays_by_phase(scenario)
        _last = last
    return last[1]


def _delays_by_phase(scenario: Scenario) -> list[float]:
    """Bound the delay that each phase may start. The list is empty if there are neither phases nor delays."""
    longest = max(_longest_delay(part_named(scenario, name)) for name in _TIMERS)
    phases = scenario.phases
    if not phases:
        return [longest] if longest > 0 else []
    delays = []
    for phase in phases:
        starts_a_timer = not delays
        for name, value in phase.changes.items():
            for part_name, timer in _TIMERS.items():
                if f"{part_name}.".startswith(f"{name}.") or name.startswith(f"{part_name}."):
                    starts_a_timer = True
                    is_delay = name.endswith(f".{timer.delay}")
                    longest = max(longest, _known_delay(value) if is_delay else _longest_delay(value))
        delays.append(longest if starts_a_timer else 0.0)
    return delays


def _known_delay(delay: ArrayLike) -> float:
    return 0.0 if is_traced(delay) else float(np.asarray(delay))


def _longest_delay(value: object) -> float:
    """Find the longest delay of a part and of those under it, or of several parts by name."""
    if value is None:
        return 0.0
    if isinstance(value, dict):
        return max(map(_longest_delay, value.values()), default=0.0)
    if not isinstance(value, Part):
        return 0.0
    longest = 0.0
    for part in (value, *(part for _, part in parts_under(value))):
        timer = built_in_class(part).misfire_timer
        if timer is not None:
            longest = max(longest, _known_delay(getattr(part, timer.delay)))
    return longest


def misfires_of(scenario: Scenario, ends: Sequence[PhaseEnd]) -> list[str]:
    """Describe each misfire of a successful flight, from the `ends` of the phases that it reached."""
    phases = Resolved(scenario).phases[: len(ends)]
    return [*_instant_phases(phases, ends), *_unfinished_timers(phases, ends)]


def _instant_phases(phases: Sequence[ResolvedPhase], ends: Sequence[PhaseEnd]) -> Iterator[str]:
    starts = [0.0, *(end.time for end in ends)]
    for phase, start, end in zip(phases, starts, ends, strict=False):
        until = phase.declared.until
        if end.time > start or end.ended_by not in until.events() or end.ended_by == "duration":
            continue
        if end.ended_by == "time" and until.time is not None and np.isclose(until.time, start):
            continue  # This is a duration of 0 by another name.
        advice = {
            "time": "It counts from the start of the flight. For a time within the phase, use until.duration.",
            "burnout": "No engine has anything left to burn in it. Give it an engine, or another condition.",
            "apogee": "The vehicle is not climbing then. If it climbs later, put a phase before this one.",
        }.get(end.ended_by, _advise_crossing(end.ended_by))
        yield (
            f"{phase.prefix[:-1]} ends as it starts, at {_seconds(start)}, "
            f"since until.{end.ended_by} already holds. {advice}"
        )


def _advise_crossing(condition: str) -> str:
    quantity, _, side = condition.rpartition(".")
    for crossing, met_side in CROSSINGS.items():
        if side == met_side:
            return f"To wait until the level is crossed, write until.{quantity}.{crossing}."
    return "To wait until the level is crossed, put a phase before it that ends on the other side."


def _waits_of(vehicle: Vehicle) -> dict[str, _Wait]:
    """Give the parts that will act after a delay, by their dotted names."""
    waits = {}
    for name, part in parts_under(vehicle, "vehicle."):
        timer = built_in_class(part).misfire_timer
        if timer is None:
            continue
        strength = getattr(part, timer.strength)
        if callable(strength) or strength > 0:
            waits[name] = _Wait(timer, float(getattr(part, timer.delay)))
    return waits


def _unfinished_timers(phases: Sequence[ResolvedPhase], ends: Sequence[PhaseEnd]) -> Iterator[str]:
    """A timer runs on through later phases, until one of them replaces its part or the flight ends."""
    last = ends[-1]
    is_cut_short = last.ended_by.startswith("stop.") and last.ended_by not in _LANDINGS
    waits = [_waits_of(phase.scenario.vehicle) for phase in phases]

    def restarts(place: int, name: str) -> bool:
        if place == 0 or name not in waits[place] or name not in waits[place - 1]:
            return True
        return any(phases[place].sets(f"{name}.{key}") for key in waits[place][name].timer.restarted_by)

    for first, phase in enumerate(phases):
        start = ends[first - 1].time if first else 0.0
        for name in waits[first]:
            if not restarts(first, name):
                continue
            successor = next((place for place in range(first + 1, len(phases)) if restarts(place, name)), len(phases))
            has_acted = any(start + waits[place][name].delay <= ends[place].time for place in range(first, successor))
            is_replaced = successor < len(phases)
            if has_acted or (is_cut_short and not is_replaced):
                continue
            timer, delay = waits[successor - 1][name]
            prefix = phase.prefix if first or phase.sets(f"{name}.{timer.delay}") else ""
            cause = f"{phases[successor].prefix[:-1]} replaces it" if is_replaced else "the flight ends"
            yield (
                f"{prefix}{name} never {timer.verb}: its {timer.delay} of {_seconds(delay)} counts from "
                f"{_seconds(start)}, but {cause} at {_seconds(ends[successor - 1].time)}. "
                f"Shorten {prefix}{name}.{timer.delay}."
            )


def _seconds(time: float) -> str:
    return shown(float(f"{time:.5g}"), "s")
