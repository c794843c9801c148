"""Steps of a flight that did not happen as a scenario's author can have meant.

These are a phase that ends as it starts, a parachute that never opens, and an engine that never lights.
"""

import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflight.core.errors import warn
from jaxflight.core.numerics import is_traced
from jaxflight.scenario.printing import shown
from jaxflight.scenario.resolved import Resolved, ResolvedPhase
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight
from jaxflight.vehicle.aero import Parachute
from jaxflight.vehicle.engine import Engine
from jaxflight.vehicle.vehicle import Vehicle

# Any other stop cuts a flight short on purpose, so what was still to come is not missed.
_LANDINGS = ("stop.altitude.below", "stop.height.below")
# The scenario that was last flown, with its delays. It is held weakly, so that no tracer outlives its trace.
_last: "tuple[weakref.ref[Scenario], list[float]] | None" = None


class PhaseEnd(NamedTuple):
    """When a phase that was flown ended, and by which condition."""

    time: float
    ended_by: str


class _Timer(NamedTuple):
    """A parachute or an engine, which waits for the `delay` that its input `key` gives."""

    key: str
    delay: float
    verb: str
    restarted_by: tuple[str, ...]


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
    """Whether a scenario has anything that could misfire."""
    return bool(_delays_by_phase(scenario))


def _recent_delays(scenario: Scenario) -> list[float]:
    global _last
    last = _last
    if last is None or last[0]() is not scenario:
        _last = last = weakref.ref(scenario), _delays_by_phase(scenario)
    return last[1]


def _delays_by_phase(scenario: Scenario) -> list[float]:
    """Bound the delay that each phase may start. The list is empty if there are neither phases nor delays."""
    longest = _longest_delay(scenario.vehicle)
    phases = scenario.phases
    if not phases:
        return [longest] if longest > 0 else []
    delays = []
    for phase in phases:
        starts_a_timer = not delays
        for name, value in phase.changes.items():
            if name == "vehicle" or name.startswith(("vehicle.parachute", "vehicle.engine")):
                starts_a_timer = True
                if not name.endswith((".drag_area", ".inflation_time", ".thrust")):
                    longest = max(longest, _longest_delay(value, name))
        delays.append(longest if starts_a_timer else 0.0)
    return delays


def _longest_delay(value: Any, name: str = "") -> float:
    """Find the longest delay within a part of a vehicle, or in the input of this dotted name."""
    if name.endswith((".delay", ".ignition")):
        return 0.0 if is_traced(value) else float(value)
    if isinstance(value, Vehicle):
        parts = value.parachute, value.engine, *value.engines.values()
    elif isinstance(value, dict):
        parts = value.values()
    elif isinstance(value, Parachute):
        return _longest_delay(value.delay, ".delay")
    elif isinstance(value, Engine):
        return _longest_delay(value.ignition, ".ignition")
    else:
        return 0.0
    return max([_longest_delay(part) for part in parts if part is not None], default=0.0)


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
        }.get(end.ended_by, "To wait until the level is crossed, put a phase before it that ends on the other side.")
        yield (
            f"{phase.prefix[:-1]} ends as it starts, at {_seconds(start)}, "
            f"since until.{end.ended_by} already holds. {advice}"
        )


def _timers(vehicle: Vehicle) -> dict[str, _Timer]:
    """List the parts that will act after a delay. One with no area or no thrust is switched off."""
    timers = {}
    parachute = vehicle.parachute
    if parachute is not None and (callable(parachute.drag_area) or parachute.drag_area > 0):
        timers["vehicle.parachute"] = _Timer("delay", float(parachute.delay), "opens", ("drag_area", "delay"))
    for name, engine in vehicle.all_engines.items():
        if callable(engine.thrust) or engine.thrust > 0:
            timers[name] = _Timer("ignition", float(engine.ignition), "lights", ("thrust",))
    return timers


def _unfinished_timers(phases: Sequence[ResolvedPhase], ends: Sequence[PhaseEnd]) -> Iterator[str]:
    """A timer runs on through later phases, until one of them replaces its part or the flight ends."""
    last = ends[-1]
    is_cut_short = last.ended_by.startswith("stop.") and last.ended_by not in _LANDINGS
    timers = [_timers(phase.scenario.vehicle) for phase in phases]

    def restarts(place: int, name: str) -> bool:
        if place == 0 or name not in timers[place] or name not in timers[place - 1]:
            return True
        return any(phases[place].sets(f"{name}.{key}") for key in timers[place][name].restarted_by)

    for first, phase in enumerate(phases):
        start = ends[first - 1].time if first else 0.0
        for name in filter(lambda name, first=first: restarts(first, name), timers[first]):
            successor = next((place for place in range(first + 1, len(phases)) if restarts(place, name)), len(phases))
            places = range(first, successor)
            delays = [timers[place][name].delay for place in places]
            has_acted = any(start + delay <= ends[place].time for delay, place in zip(delays, places, strict=True))
            is_replaced = successor < len(phases)
            if has_acted or (is_cut_short and not is_replaced):
                continue
            timer = timers[successor - 1][name]
            prefix = phase.prefix if first or phase.sets(f"{name}.{timer.key}") else ""
            cause = f"{phases[successor].prefix[:-1]} replaces it" if is_replaced else "the flight ends"
            yield (
                f"{prefix}{name} never {timer.verb}: its {timer.key} of {_seconds(timer.delay)} counts from "
                f"{_seconds(start)}, but {cause} at {_seconds(ends[successor - 1].time)}. "
                f"Shorten {prefix}{name}.{timer.key}."
            )


def _seconds(time: float) -> str:
    return shown(float(f"{time:.5g}"), "s")
