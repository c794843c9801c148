"""Where a control acts, its first guess, and how its knots go back into a scenario.

A control's name may be that of a phase's change, as in "phases.burn.guidance.pitch". Its *input* is the name in the
scenario that is in force there, "guidance.pitch".

The *knots* are the values between which a control is linear in time. A *schedule* is those values with their times.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Array, Float

from jaxflight.core.curves import Curve, Polynomial, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace
from jaxflight.guidance.commands import input_of
from jaxflight.guidance.law import commands_of
from jaxflight.scenario import paths
from jaxflight.scenario.conditions import Phase
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario

_Column = Float[Array | np.ndarray, " rows"]
# The times since the start of a phase, and a control's values there.
Schedule = tuple[_Column, _Column]


def _has_effect(scenario: Scenario, input_name: str) -> bool:
    """Say whether an input steers anything in the scenario of one phase."""
    guidance = scenario.guidance
    if any(f"{input_name}.".startswith(f"{input_of(command)}.") for command in commands_of(guidance.law)):
        return False
    if not input_name.startswith("guidance."):
        return _has_owner(scenario, input_name)
    key = input_name.split(".")[1]
    is_powered = bool(scenario.vehicle.all_engines)
    return {
        "bank": not guidance.by_sigma,
        "sigma": guidance.roll_rate is None,
        "throttle": is_powered,
        "pitch": is_powered and guidance.pitch is not None,
        "yaw": is_powered and guidance.pitch is not None,
        "direction": is_powered and guidance.direction is not None,
    }.get(key, True)


def _has_owner(scenario: Scenario, input_name: str) -> bool:
    """Say whether the scenario has the part that an input belongs to."""
    node: object = scenario
    for name in input_name.split(".")[:-1]:
        node = node.get(name) if isinstance(node, dict) else getattr(node, name, None)
    return node is not None


def locate_control(resolved: Resolved, name: str) -> tuple[str, list[int]]:
    """Give the input that a control sets, and the phases in which that steers anything."""
    input_name = name
    phases = range(len(resolved.phases))
    if name.startswith("phases."):
        _, phase_name, input_name = name.split(".", 2)
        phases = [resolved.names.index(phase_name)]
    acting_phases = [index for index in phases if _has_effect(resolved.phases[index].scenario, input_name)]
    if not acting_phases:
        raise InputError(
            f"optimize.controls.{name} steers nothing here. Thrust controls need an engine, and a first guess in the "
            "scenario; sigma, roll_rate and a law each take the place of the bank."
        )
    return input_name, acting_phases


def controls_by_phase(resolved: Resolved, controls: Iterable[str]) -> list[dict[str, str]]:
    """Give for each phase the controls that act in it, with the input that each sets."""
    by_phase: list[dict[str, str]] = [{} for _ in resolved.phases]
    for name in sorted(controls):
        input_name, acting_phases = locate_control(resolved, name)
        for index in acting_phases:
            by_phase[index][name] = input_name
    return by_phase


def is_throttle(input_name: str) -> bool:
    """Say whether an input sets how hard an engine burns."""
    return input_name.endswith((".throttle", ".thrust"))


def _counts_from_ignition(input_name: str) -> bool:
    """A table of thrust over `time` counts from the ignition, and ends the burn where it ends."""
    return input_name.endswith(".thrust")


def curve_in_force(scenario: Scenario, input_name: str) -> Curve:
    """Give the curve of an input in the scenario of one phase, or what its absence stands for."""
    if (curve := scenario[input_name]) is not None:
        return curve
    stand_in = {
        "guidance.throttle": 1.0,
        "guidance.yaw": scenario.initial.heading,
        "guidance.sigma": scenario.guidance.bank,
    }.get(input_name)
    return np.float64(0) if stand_in is None else stand_in


def as_schedule(scenario: Scenario, input_name: str, phase_start: float) -> Schedule | None:
    """Give an input as a schedule, if it is a constant or a plain table over time."""
    curve = curve_in_force(scenario, input_name)
    if not callable(curve):
        return np.zeros(1), np.full(1, curve)
    if isinstance(curve, Table) and curve.over == ("phase_time",):
        return curve.points[0], curve.value
    if isinstance(curve, Table) and curve.over == ("time",) and not _counts_from_ignition(input_name):
        return curve.points[0] - phase_start, curve.value
    return None


def sample_input(scenario: Scenario, input_name: str, quantities: Mapping[str, np.ndarray]) -> np.ndarray:
    """Give the values of an input where a flight has these quantities."""
    curve = curve_in_force(scenario, input_name)
    if isinstance(curve, Table) and len(curve.over) == 1:
        axis = "phase_time" if _counts_from_ignition(input_name) and curve.over == ("time",) else curve.over[0]
        return np.interp(quantities[axis], curve.points[0], curve.value)
    if isinstance(curve, Table):
        return curve.at_each(*(quantities[axis] for axis in curve.over))
    if isinstance(curve, Polynomial):
        return np.polynomial.polynomial.polyval(quantities[curve.over], curve.polynomial)
    if not callable(curve):
        return np.full(len(quantities["time"]), float(curve))

    # A function is known only by what the flight has recorded of it.
    quantity = input_name.rpartition(".")[2]
    if quantity not in quantities:
        raise InputError(
            f"optimize.controls.{input_name} needs a number or a table as its first guess, not a function."
        )
    return quantities[quantity]


def with_schedules(scenario: Scenario, schedules: Sequence[Mapping[str, Schedule]], least_rows: int = 0) -> Scenario:
    """Set the inputs of each phase to tables of their schedules, which are padded to at least so many rows."""

    def as_table(input_name: str, schedule: Schedule) -> Table:
        times, values = schedule
        axis = "phase_time" if scenario.phases or _counts_from_ignition(input_name) else "time"
        table = Table(value=values, **{axis: times})  # pyright: ignore[reportArgumentType]
        return table.padded(least_rows) if least_rows > len(values) else table

    changes_by_phase: list[dict[str, Curve]] = [
        {name: as_table(name, schedule) for name, schedule in by_input.items()} for by_input in schedules
    ]
    if not scenario.phases:
        return scenario.replace(changes_by_phase[0])

    in_force = functools.cache(lambda: paths.in_force(scenario))
    phases = list(scenario.phases)
    # The schedules may end before the phases do. The `{}` at the end lets the first phase without any be restored too.
    by_phase = zip(scenario.phases, [*changes_by_phase, {}], [{}, *schedules], strict=False)
    for index, (phase, changes, scheduled_before) in enumerate(by_phase):
        # A phase would fly on with the table of the one before, so it is given back the curve that it had.
        for name in scheduled_before.keys() - changes.keys():
            if not _sets(phase, name) and _has_effect(in_force()[index], name):
                changes[name] = curve_in_force(in_force()[index], name)
        replaced = tuple(f"{name}." for name in changes)
        kept = {name: value for name, value in phase.changes.items() if not name.startswith(replaced)}
        phases[index] = replace(phase, changes=kept | changes)
    return replace(scenario, phases=tuple(phases))


def _sets(phase: Phase, input_name: str) -> bool:
    """Say whether a phase sets an input, or the part that holds it."""
    return any(f"{input_name}.".startswith(f"{name}.") for name in phase.changes)
