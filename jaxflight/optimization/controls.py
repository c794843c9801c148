"""Where a control acts, its first guess, and how its knots go back into a scenario."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxflight.core.curves import Polynomial, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace
from jaxflight.scenario import paths
from jaxflight.scenario.conditions import Phase
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario


def _acts(scenario: Scenario, inner: str) -> bool:
    guidance, key = scenario.guidance, inner.split(".")[1]
    if not inner.startswith("guidance."):
        node: Any = scenario
        for part in inner.split(".")[:-1]:
            node = node.get(part) if isinstance(node, dict) else getattr(node, part, None)
        return node is not None
    if guidance.law is not None and key in guidance.law.commands:
        return False
    powered = bool(scenario.vehicle.all_engines)
    return {
        "bank": not guidance.by_sigma,
        "sigma": guidance.roll_rate is None,
        "throttle": powered,
        "pitch": powered and guidance.pitch is not None,
        "yaw": powered and guidance.pitch is not None,
        "direction": powered and guidance.direction is not None,
    }.get(key, True)


def phases_under(resolved: Resolved, name: str) -> tuple[str, list[int]]:
    """The input that a control sets, and the phases in which that steers anything."""
    in_force = [each.scenario for each in resolved.phases]
    inner, phases = name, range(len(in_force))
    if name.startswith("phases."):
        _, phase, inner = name.split(".", 2)
        phases = [resolved.names.index(phase)]
    acting = [i for i in phases if _acts(in_force[i], inner)]
    if not acting:
        needs = "an engine, and a first guess in the scenario"
        raise InputError(
            f"optimize.controls.{name} steers nothing here. Thrust controls need {needs}; "
            "sigma, roll_rate and a law each take the place of the bank."
        )
    return inner, acting


def controls_by_phase(resolved: Resolved, controls: Iterable[str]) -> list[dict[str, str]]:
    """Those that act in each phase, with the input that each sets."""
    places = {name: phases_under(resolved, name) for name in sorted(controls)}
    return [{name: inner for name, (inner, own) in places.items() if i in own} for i in range(len(resolved.phases))]


def default_of(scenario: Scenario, inner: str) -> Any:
    """The curve in force in a phase, or what its absence stands for."""
    absent = {
        "guidance.throttle": 1.0,
        "guidance.yaw": scenario.initial.heading,
        "guidance.sigma": scenario.guidance.bank,
    }
    value = absent.get(inner) if scenario[inner] is None else scenario[inner]
    return np.float64(0) if value is None else value


def as_schedule(scenario: Scenario, inner: str, start: float) -> tuple[Any, Any] | None:
    """A curve as (times since `start`, values), if it is a constant or a plain table over time."""
    curve = default_of(scenario, inner)
    if not callable(curve):
        return np.zeros(1), np.full(1, curve)
    if isinstance(curve, Table) and curve.over == ("phase_time",):
        return curve.points[0], curve.value
    if isinstance(curve, Table) and curve.over == ("time",) and not inner.endswith(".thrust"):
        return curve.points[0] - start, curve.value
    return None


def guess_at(curve: Any, inner: str, flown: Mapping[str, Any]) -> np.ndarray:
    """A curve's values where the guess had the quantities `flown`."""
    if isinstance(curve, Table) and len(curve.over) == 1:
        over = "phase_time" if inner.endswith(".thrust") and curve.over == ("time",) else curve.over[0]
        return np.interp(flown[over], curve.points[0], curve.value)
    if isinstance(curve, Table):
        return np.asarray(curve.at(*(flown[name] for name in curve.over)))
    if isinstance(curve, Polynomial):
        return np.polynomial.polynomial.polyval(flown[curve.over], curve.polynomial)
    if not callable(curve):
        return np.full(len(flown["time"]), float(curve))
    if (quantity := inner.rpartition(".")[2]) not in flown:
        raise InputError(f"optimize.controls.{inner} needs a number or a table as its first guess, not a function.")
    return flown[quantity]


def with_schedules(scenario: Scenario, schedules: Sequence[Mapping[str, tuple[Any, Any]]], rows: int = 0) -> Scenario:
    """For each phase, set inputs to tables of (times in the phase, values), padded to at least `rows`."""

    def table(inner: str, times: Any, values: Any) -> Table:
        # The thrust of a table over `time` ends with the table.
        clock = "phase_time" if scenario.phases or inner.endswith(".thrust") else "time"
        own = Table(value=values, **{clock: times})
        return own.padded(rows) if rows > len(values) else own

    changes = [{inner: table(inner, *each) for inner, each in schedule.items()} for schedule in schedules]
    if not scenario.phases:
        return scenario.replace(changes[0])
    in_force, phases = functools.cache(lambda: paths.in_force(scenario)), list(scenario.phases)
    for i, (phase, own, before) in enumerate(zip(phases, [*changes, {}], [{}, *schedules], strict=False)):
        for inner in before.keys() - own.keys():
            if _is_inherited(phase, inner) and _acts(in_force()[i], inner):
                own[inner] = default_of(in_force()[i], inner)
        kept = {key: old for key, old in phase.changes.items() if not key.startswith(tuple(f"{each}." for each in own))}
        phases[i] = replace(phase, changes=kept | own)
    return replace(scenario, phases=tuple(phases))


def _is_inherited(phase: Phase, inner: str) -> bool:
    """Whether a phase would fly on with the table of the one before."""
    return not any(f"{inner}.".startswith(f"{key}.") for key in phase.changes)
