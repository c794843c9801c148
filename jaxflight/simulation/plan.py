"""What can be decided before a flight is traced: which terms, state entries and outputs it needs."""

import dataclasses
from collections.abc import Collection, Iterable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxflight.curves import Polynomial, Table
from jaxflight.environment.planet import Planet
from jaxflight.environment.wind import Wind
from jaxflight.frames import Vector
from jaxflight.inputs import changed
from jaxflight.numerics import is_double, is_traced
from jaxflight.parameterizations.euler import AbstractEulerForm
from jaxflight.simulation import names
from jaxflight.simulation.conditions import Until
from jaxflight.simulation.layout import Layout, components
from jaxflight.simulation.scenario import FORMS, Scenario
from jaxflight.vehicle.aero import Aero
from jaxflight.vehicle.heating import Heating


@dataclasses.dataclass(frozen=True)
class Plan:
    """Quantities wanted at the ends of phases, at their `peaks` (sign 1) or lowest (-1), and at sampled times."""

    finals: tuple[str, ...] = ()
    peaks: tuple[tuple[str, int], ...] = ()
    sampled: tuple[str, ...] = ()
    may_rest: bool = True  # whether the flight may start at zero speed


def _is_known(value: Any, equal: float = 0.0) -> bool:
    if isinstance(value, np.generic):
        return bool(value == equal)
    known = isinstance(value, np.ndarray | jax.Array) and not is_traced(value)
    return known and bool(np.all(np.asarray(value) == equal))


def specialized(scenario: Scenario, varied: Collection[str] = ()) -> tuple[Scenario, bool]:
    """The scenario with None for each costly term that is known to be zero, or to be the usual power in the heat
    rate, and whether it may start at rest.

    Inputs that are `varied` later, or that a phase changes, are not known.
    """
    touched = [*varied, *(name for phase in scenario.phases for name in phase.changes)]

    def known(name: str, *values: Any, equal: float = 0.0) -> bool:
        return all(_is_known(value, equal) for value in values) and not any(
            f".{name}" in f".{each}" for each in touched
        )

    planet, wind, vehicle, initial = scenario.planet, scenario.wind, scenario.vehicle, scenario.initial
    if type(planet) is Planet:
        absent = [name for name in ("flattening", "j2") if known(f"planet.{name}", getattr(planet, name))]
        planet = changed(planet, **dict.fromkeys(absent))
    if type(wind) is Wind and known("wind", wind.north, wind.east):
        wind = None
    if type(vehicle.aero) is Aero and known("vehicle.aero.lift", vehicle.aero.lift):
        vehicle = changed(vehicle, aero=changed(vehicle.aero, lift=None))
    heating = vehicle.heating
    if type(heating) is Heating:
        usual = [
            name
            for name, value in Heating.USUAL.items()
            if known(f"vehicle.heating.{name}", getattr(heating, name), equal=value)
        ]
        vehicle = changed(vehicle, heating=changed(heating, **dict.fromkeys(usual)))
    key = "speed" if initial.velocity_ned is None else "velocity_ned"
    speed = getattr(initial, key)
    may_rest = initial.frame == "relative" and (is_traced(speed) or _is_known(speed) or f"initial.{key}" in varied)
    bare = changed(scenario, planet=planet, wind=wind, vehicle=vehicle, dispersions=None, corridor=None, optimize=None)
    return bare, may_rest


def conditions_of(scenario: Scenario) -> list[Until]:
    return [phase.until for phase in scenario.phases] or [Until()]


def quantities_read(scenario: Scenario) -> set[str] | None:
    """The quantities that the scenario's own curves and conditions read; None if it has code that may read any."""
    read: set[str] = set()
    for phase, until in zip(names.in_force(scenario), conditions_of(scenario), strict=True):
        for name, value, spec in [*names.walk(phase), *names.walk(until)]:
            if isinstance(value, Table | Polynomial):
                read |= {value.over} if isinstance(value, Polynomial) else set(value.over)
            elif callable(value) and type(value) not in (Aero, Heating, Wind):
                return None
            elif name.endswith((".below", ".above")) and spec.kind == "number":
                read.add(name.split(".")[-2])
    return read


def layout_of(scenario: Scenario, plan: Plan) -> Layout:
    phases, read = names.in_force(scenario), quantities_read(scenario)
    outputs = {*plan.finals, *plan.sampled, *(name for name, _ in plan.peaks)}
    form = FORMS[scenario.solver.parameterization]()
    powered = [phase for phase in phases if phase.vehicle.all_engines]
    railed = scenario.launch.rail is not None
    needs = {
        # In float32, a position gives the altitude only to half a metre, which makes the density noisy.
        "altitude": not is_double(),
        "mass": bool(powered),
        "heat_load": (read is None or "heat_load" in read | outputs) and any(map(has_heating, phases)),
        "arc": read is None or "downrange" in read | outputs,
        "roll": any(phase.guidance.roll_rate is not None for phase in phases),
        "rail": railed or (plan.may_rest and bool(powered)),
    }
    integrated = [name for name, needed in needs.items() if needed] + ["rail_speed"] * needs["rail"]
    if any(phase.guidance.by_sigma for phase in phases) and not isinstance(form, AbstractEulerForm):
        integrated += components("b2")
    if (railed or plan.may_rest) and any(phase.guidance.along_body for phase in powered):
        integrated += components("axis")
    integrated += sorted({f"{name}.propellant" for phase in powered for name in _metered(phase)})
    x_axis, y_axis = Vector(1.0, 0.0, 0.0), Vector(0.0, 1.0, 0.0)
    structure = jax.tree.structure(jax.eval_shape(form.from_cartesian, x_axis, y_axis))
    return Layout(form, structure, tuple(integrated), _law_entries(phase.guidance.law for phase in phases))


def has_heating(scenario: Scenario) -> bool:
    heating = scenario.vehicle.heating
    if isinstance(heating, Heating):
        return heating.coefficient is not None and scenario.vehicle.nose_radius is not None
    return heating is not None


def _metered(scenario: Scenario) -> list[str]:
    """The engines whose propellant may run out at a time that is not known beforehand."""
    guidance = scenario.guidance
    throttled = guidance.throttle is not None or (guidance.law is not None and "throttle" in guidance.law.commands)
    engines = scenario.vehicle.all_engines.items()
    limited = [(name, each) for name, each in engines if each.propellant_mass is not None]
    return [name for name, each in limited if throttled or each.curve is None or each.isp is not None]


def _law_entries(laws: Iterable[Any]) -> tuple[str, ...]:
    entries: dict[str, None] = {}
    for law in filter(None, laws):
        commands = [f"law.{name}{part}" for name in law.commands for part in ("", ".rate")]
        state = [f"law.state.{i}" for i in range(len(ravel_pytree(law.initial_state())[0]))]
        entries |= dict.fromkeys(["law.last", "law.next", *commands, *state])
    return tuple(entries)
