"""What a scenario file may say, but can hardly mean. Each doubt names the key that settles it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx

from jaxflight.core.inputs import declared
from jaxflight.core.numerics import STANDARD_GRAVITY
from jaxflight.environment.atmosphere import Vacuum
from jaxflight.environment.data.profiles import layers
from jaxflight.environment.standard import StandardAtmosphere
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.io.scenario.parts import default_of
from jaxflight.scenario.printing import shown
from jaxflight.scenario.resolved import Resolved, ResolvedPhase
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.specialization import quantities_read
from jaxflight.vehicle.aero import Parachute
from jaxflight.vehicle.engine import Engine

_PAD = 1.0  # m over the ground, up to which a start is on a stand
_CLUSTER = 1.5  # a thrust scale that no motor's scatter explains
# A team may weigh its propellant, so only a large departure from the motor's file is doubted.
_WEIGHED = 0.15
_WEATHER = 0.07  # the fraction by which a site's pressure stays near the standard one
_OF_A_MOTOR = [name for name in declared(Engine) if name != "thrust"]


def doubts(
    resolved: Resolved, document: Mapping[str, Any], motor_masses: Mapping[str, float | None], settings: Sequence[str]
) -> Iterator[str]:
    """`motor_masses` are as files of thrust state them, by engine. `settings` are the names that `--set` gave."""
    yield from _of_the_ground(resolved, document)
    yield from _of_idle_inputs(resolved, document)
    for name, engine in resolved.scenario.vehicle.all_engines.items():
        yield from _of_an_engine(name, engine, _table_at(document, name), motor_masses, settings)
    for place, phase in enumerate(resolved.phases):
        for name, engine in phase.scenario.vehicle.all_engines.items() if phase.prefix else ():
            if given := _table_at(document["phases"][place], name):
                yield from _of_an_engine(phase.prefix + name, engine, given, motor_masses, settings)
        if place:
            yield from _of_inherited(phase)
        if place == 0 or phase.sets("atmosphere"):
            yield from _of_the_air(phase.scenario, phase.prefix if place else "")


def _table_at(table: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    for part in name.split("."):
        table = table.get(part) or {}
    return table


def _of_the_ground(resolved: Resolved, document: Mapping[str, Any]) -> Iterator[str]:
    scenario, first, last = resolved.scenario, resolved.phases[0], resolved.phases[-1]
    altitude, ground = scenario.initial.altitude, scenario.stop.ground
    has_motor = any(each.curve is not None for each in first.scenario.vehicle.all_engines.values())
    is_launch = scenario.initial.speed == 0 and (scenario.launch.rail is not None or has_motor)
    ends_aloft = last.declared.until.events() or any(name not in ("stop.time", "stop.duration") for name in last.events)
    matters = not ends_aloft or resolved.bodies or "height" in quantities_read(resolved)
    if is_launch and matters and altitude > ground + _PAD and "ground" not in document.get("stop", {}):
        yield (
            f"the launch is at {altitude:g} m, but the ground is at 0 m, so the flight ends {altitude:g} m below its "
            f'pad. Set stop.ground = "{altitude:g} m", or stop.ground = 0 if that is meant.'
        )
    for phase in resolved.phases:
        for key, until in ((f"{phase.prefix}until", phase.declared.until), ("stop", phase.scenario.stop)):
            level, ground = until.thresholds.get("altitude.below"), phase.scenario.stop.ground
            if level is not None and level < ground and (key != "stop" or phase is first):
                yield (
                    f"{key}.altitude.below = {level:g} m is under the ground, at {ground:g} m, so it is never met. "
                    f"For a height over the ground, write {key}.height.below."
                )


def _of_idle_inputs(resolved: Resolved, document: Mapping[str, Any]) -> Iterator[str]:
    scenario, vehicle = resolved.scenario, document["vehicle"]
    tables = [vehicle, *(phase.get("vehicle", {}) for phase in document.get("phases", ()))]
    in_air = [part for part in ("aero", "parachute") if any(part in table for table in tables)]
    if in_air and scenario.planet.name is None and "atmosphere" not in document:
        yield (
            f"vehicle.{in_air[0]} does nothing: a planet with no name has no air. "
            'Give an atmosphere, or write atmosphere.model = "none".'
        )
    has_drag = any(table.get("aero") for table in tables)
    if "reference_area" in vehicle and not has_drag and not isinstance(scenario.atmosphere, Vacuum):
        yield "the vehicle has a reference_area but no drag. Set vehicle.aero.drag, to 0 if that is meant."
    first = resolved.phases[0].scenario.vehicle.parachute
    if scenario.launch.rail is not None and first is not None and first.delay == 0 and _opens(first):
        yield "vehicle.parachute is open on the rail. Put it in a phase that follows one with until.apogee = true."
    for phase, following in zip(resolved.phases, resolved.names[1:], strict=False):
        if not phase.declared.until.events() and "optimize" not in document:
            yield f'nothing ends the phase before "{following}", which so never starts. Set {phase.prefix}until.'


def _of_an_engine(
    key: str,
    engine: Engine,
    given: Mapping[str, Any],
    motor_masses: Mapping[str, float | None],
    settings: Sequence[str],
) -> Iterator[str]:
    """`given` is its table."""

    def is_set(name: str) -> bool:
        return any(f"{key}.{name}.".startswith(f"{each}.") or each.startswith(f"{key}.{name}.") for each in settings)

    is_swapped = key in motor_masses and is_set("thrust")
    kept = [name for name in _OF_A_MOTOR if name in given and _is_unusual(engine, name) and not is_set(name)]
    if (stated := motor_masses.get(key)) is not None:
        name = "propellant_mass" if engine.isp is None else "isp"
        burnt = engine.propellant_mass if engine.isp is None else engine.impulse / (engine.isp * STANDARD_GRAVITY)
        if burnt is not None and abs(burnt - stated) > (0.01 if is_swapped and name in kept else _WEIGHED) * stated:
            yield (
                f"{key}.{name} makes the motor burn {burnt:.4g} kg, but its file says {stated:.4g} kg. "
                f"To use the file's, remove {key}.{name}."
            )
        kept = [each for each in kept if each != name]
    if is_swapped and kept:
        yield f"{key}.thrust is a new motor, but keeps the old one's {_listed(engine, kept)}. Set each beside it."
    if engine.thrust_scale >= _CLUSTER and engine.propellant_mass is not None and "thrust_scale" in given:
        yield (
            f"{key}.thrust_scale = {engine.thrust_scale:g} multiplies the thrust, but not the propellant. "
            f"For several motors, set {key}.count instead."
        )
    if engine.nozzle_area and key in motor_masses and "reference_pressure" not in given:
        yield (
            f"{key}.nozzle_area takes the file's thrust to be that in a vacuum. For a curve from a test stand, set "
            f'{key}.reference_pressure = "1 atm", and for one in a vacuum set it to 0.'
        )
    if engine.reference_pressure > 0 and engine.nozzle_area is None:
        yield f"{key}.reference_pressure does nothing without {key}.nozzle_area."


def _of_inherited(phase: ResolvedPhase) -> Iterator[str]:
    """A phase changes only the keys that it gives, which is seldom meant of a new motor or a new parachute."""
    vehicle, new = phase.scenario.vehicle, {}
    for name, engine in vehicle.all_engines.items():
        is_other = engine.curve is not None or any(phase.sets(f"{name}.{each}") for each in ("isp", "propellant_mass"))
        if is_other and phase.sets(f"{name}.thrust"):
            new[name] = engine, _OF_A_MOTOR
    if vehicle.parachute is not None and phase.sets("vehicle.parachute.drag_area") and _opens(vehicle.parachute):
        new["vehicle.parachute"] = vehicle.parachute, ["delay"]
    for name, (part, inputs) in new.items():
        if kept := [each for each in inputs if _is_unusual(part, each) and not phase.sets(f"{name}.{each}")]:
            yield (
                f"{phase.prefix}{name} is a new one, but keeps the last one's {_listed(part, kept)}. "
                f"Set each in this phase, or write {name}.replace = true there to keep nothing."
            )


def _opens(parachute: Parachute) -> bool:
    return callable(parachute.drag_area) or bool(parachute.drag_area > 0)


def _is_unusual(part: eqx.Module, name: str) -> bool:
    return bool(getattr(part, name) != default_of(part, name)) and (name != "nozzle_area" or getattr(part, name) != 0)


def _listed(part: eqx.Module, names: Sequence[str]) -> str:
    return " and ".join(f"{name} = {shown(getattr(part, name), declared(part)[name].unit)}" for name in names)


def _of_the_air(scenario: Scenario, prefix: str) -> Iterator[str]:
    air = scenario.atmosphere
    if isinstance(air, TabulatedAtmosphere) and len(air.altitude) == 1 and scenario.planet.name is None:
        yield f"{prefix}atmosphere has one row, so its air is the same at every altitude. Set planet.name, or add rows."
    site = air.site if isinstance(air, StandardAtmosphere) and air.body == "earth" else None
    if site is not None and site.altitude is not None and site.pressure is not None:
        usual = math.exp(layers("earth").at("log_pressure", site.altitude))
        if abs(site.pressure / usual - 1) > _WEATHER:
            yield (
                f"{prefix}atmosphere.site.pressure is {site.pressure:.6g} Pa, where {usual:.0f} Pa is usual at "
                f'{site.altitude:g} m. It takes the pressure at the site, such as "{usual / 100:.0f} hPa". '
                "Weather reports give the pressure reduced to sea level."
            )
