"""Warnings of what a scenario file may say, but can hardly mean. Each names the key that settles the matter."""

import math
from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx

from jaxflight.core.curves import axes_of
from jaxflight.core.inputs import declared
from jaxflight.core.numerics import STANDARD_GRAVITY
from jaxflight.environment.atmosphere import Vacuum
from jaxflight.environment.data.profiles import layers
from jaxflight.environment.standard import StandardAtmosphere
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.guidance.law import ends_its_phase
from jaxflight.io.scenario.declarations import default_of
from jaxflight.io.scenario.document import phase_tables, table_at
from jaxflight.scenario.entries import TomlTable
from jaxflight.scenario.printing import shown
from jaxflight.scenario.resolved import Resolved, ResolvedPhase
from jaxflight.scenario.scenario import STUDIES, Scenario
from jaxflight.simulation.specialization import quantities_read
from jaxflight.vehicle.aero import Parachute
from jaxflight.vehicle.engine import Engine

_HIGHEST_STAND = 1.0  # m over the ground, up to which a start is on a stand
_CLUSTER_SCALE = 1.5  # A thrust scale this large likely stands for several motors.
# A team may weigh its propellant, so only a large departure from the motor's file brings a warning.
_WEIGHED_PROPELLANT_TOLERANCE = 0.15
# A mass that is left over from the motor which `--set` replaced brings a warning at almost any departure.
_LEFT_OVER_PROPELLANT_TOLERANCE = 0.01
_WEATHER_PRESSURE_TOLERANCE = 0.07  # the fraction by which a site's pressure stays near the standard one
_AMBIENT_AXES = frozenset(("altitude", "height", "pressure"))
_MOTOR_INPUTS = [name for name in declared(Engine) if name != "thrust"]


def find_likely_mistakes(
    resolved: Resolved, document: TomlTable, motor_masses: Mapping[str, float | None], settings: Sequence[str]
) -> Iterator[str]:
    """Give the text of each warning about a scenario that has been read.

    Args:
        resolved: The scenario, checked.
        document: The tables that it was read from.
        motor_masses: The propellant that each file of thrust states, by the key of its engine.
        settings: The dotted names that `--set` gave.
    """
    yield from _check_launch_altitude(resolved, document)
    yield from _check_altitude_thresholds(resolved)
    yield from _check_idle_aerodynamics(resolved, document)
    yield from _check_phase_endings(resolved, document)
    yield from _check_gravity_turn(resolved)
    for name, engine in resolved.scenario.vehicle.all_engines.items():
        yield from _check_engine(name, engine, table_at(document, name), motor_masses, settings)

    tables_of_phases = phase_tables(document)
    for index, phase in enumerate(resolved.phases):
        if tables_of_phases:
            for name, engine in phase.scenario.vehicle.all_engines.items():
                if engine_table := table_at(tables_of_phases[index], name):
                    yield from _check_engine(phase.prefix + name, engine, engine_table, motor_masses, settings)
        if index == 0:
            yield from _check_air(phase.scenario, "")
            continue
        yield from _check_inherited_inputs(phase)
        if phase.sets("atmosphere"):
            yield from _check_air(phase.scenario, phase.prefix)


def _check_launch_altitude(resolved: Resolved, document: TomlTable) -> Iterator[str]:
    """Warn of a launch from high ground where the file leaves the ground at 0 m."""
    scenario = resolved.scenario
    start = scenario.initial.by_place(scenario.planet)
    altitude = start.altitude_over(scenario.planet)
    first_engines = resolved.phases[0].scenario.vehicle.all_engines.values()
    has_motor = any(engine.curve is not None for engine in first_engines)
    is_launch = start.speed == 0 and (scenario.launch.rail is not None or has_motor)
    is_aloft = altitude > scenario.stop.ground + _HIGHEST_STAND
    if is_launch and is_aloft and "ground" not in table_at(document, "stop") and _depends_on_the_ground(resolved):
        yield (
            f"the launch is at {altitude:g} m, but the ground is at 0 m, so the flight ends {altitude:g} m below its "
            f'pad. Set stop.ground = "{altitude:g} m", or stop.ground = 0 if that is meant.'
        )


def _depends_on_the_ground(resolved: Resolved) -> bool:
    """Say whether the ground's altitude matters: the flight or a released body may land, or `height` is read."""
    last = resolved.phases[-1]
    ends_aloft = last.declared.until.events() or any(name not in ("stop.time", "stop.duration") for name in last.events)
    return not ends_aloft or bool(resolved.bodies) or "height" in quantities_read(resolved)


def _check_altitude_thresholds(resolved: Resolved) -> Iterator[str]:
    for index, phase in enumerate(resolved.phases):
        ground = phase.scenario.stop.ground
        conditions = {f"{phase.prefix}until": phase.declared.until}
        if index == 0:
            conditions["stop"] = phase.scenario.stop
        for key, until in conditions.items():
            for side in ("below", "falls_below"):
                level = until.thresholds.get(f"altitude.{side}")
                if level is not None and level < ground:
                    yield (
                        f"{key}.altitude.{side} = {level:g} m is under the ground, at {ground:g} m, so it is never "
                        f"met. For a height over the ground, write {key}.height.{side}."
                    )


def _check_idle_aerodynamics(resolved: Resolved, document: TomlTable) -> Iterator[str]:
    scenario = resolved.scenario
    vehicles = [table_at(table, "vehicle") for table in (document, *phase_tables(document))]
    needing_air = [name for name in ("aero", "parachute", "airbrake") if any(name in vehicle for vehicle in vehicles)]
    if needing_air and scenario.planet.name is None and "atmosphere" not in document:
        yield (
            f"vehicle.{needing_air[0]} does nothing: a planet with no name has no air. "
            'Give an atmosphere, or write atmosphere.model = "none".'
        )
    has_drag = any(vehicle.get("aero") for vehicle in vehicles)
    if "reference_area" in vehicles[0] and not has_drag and not isinstance(scenario.atmosphere, Vacuum):
        yield "the vehicle has a reference_area but no drag. Set vehicle.aero.drag, to 0 if that is meant."
    parachute = resolved.phases[0].scenario.vehicle.parachute
    if scenario.launch.rail is not None and parachute is not None and parachute.delay == 0 and _opens(parachute):
        yield "vehicle.parachute is open on the rail. Put it in a phase that follows one with until.apogee = true."


def _check_gravity_turn(resolved: Resolved) -> Iterator[str]:
    first = resolved.phases[0].scenario
    is_at_rest = first.initial.may_be_at_rest(()) and first.launch.rail is None
    if is_at_rest and first.guidance.follows_ground_velocity and first.guidance.point == "prograde":
        yield (
            "guidance.point follows the velocity from a standstill, so the vehicle tips over at once. "
            "Rise by guidance.pitch in a first phase, or give a launch.rail."
        )


def _check_phase_endings(resolved: Resolved, document: TomlTable) -> Iterator[str]:
    for phase, next_name in zip(resolved.phases, resolved.names[1:], strict=False):
        has_ending = phase.declared.until.events() or ends_its_phase(phase.scenario.guidance.law)
        if not has_ending and not _has_study_that_ends_phases(document):
            yield f'nothing ends the phase before "{next_name}", which so never starts. Set {phase.prefix}until.'


def _has_study_that_ends_phases(document: TomlTable) -> bool:
    """Say whether a table such as [optimize] may end the phases itself, so that they need no `until`."""
    studies = [study for name, study in STUDIES.items() if name in document]
    return any(getattr(study.description, "ends_phases", False) for study in studies)


def _check_engine(
    key: str, engine: Engine, table: TomlTable, motor_masses: Mapping[str, float | None], settings: Sequence[str]
) -> Iterator[str]:
    """Warn of an engine whose inputs contradict its motor's file, or each other."""
    changing_the_motor = [name for name in settings if name != f"{key}.thrust.interpolation"]
    is_swapped = key in motor_masses and _is_set(f"{key}.thrust", changing_the_motor)
    left_over = []
    if is_swapped:
        unusual = [name for name in _MOTOR_INPUTS if name in table and _is_unusual(engine, name)]
        left_over = [name for name in unusual if not _is_set(f"{key}.{name}", settings)]

    stated_mass = motor_masses.get(key)
    if stated_mass is not None and not callable(engine.isp):
        name = "propellant_mass" if engine.isp is None else "isp"
        burnt_mass = engine.propellant_mass if engine.isp is None else engine.impulse / (engine.isp * STANDARD_GRAVITY)
        tolerance = _LEFT_OVER_PROPELLANT_TOLERANCE if name in left_over else _WEIGHED_PROPELLANT_TOLERANCE
        if burnt_mass is not None and abs(burnt_mass - stated_mass) > tolerance * stated_mass:
            yield (
                f"{key}.{name} makes the motor burn {burnt_mass:.4g} kg, but its file says {stated_mass:.4g} kg. "
                f"To use the file's, remove {key}.{name}."
            )
        if name in left_over:
            left_over.remove(name)
    if left_over:
        listed = _list_values(engine, left_over)
        yield f"{key}.thrust is a new motor, but keeps the old one's {listed}. Set each beside it."

    if engine.thrust_scale >= _CLUSTER_SCALE and engine.propellant_mass is not None and "thrust_scale" in table:
        yield (
            f"{key}.thrust_scale = {engine.thrust_scale:g} multiplies the thrust, but not the propellant. "
            f"For several motors, set {key}.count instead."
        )
    if engine.nozzle_area and not _AMBIENT_AXES.isdisjoint(axes_of(engine.thrust)):
        yield (
            f"{key}.thrust varies with the air already, and {key}.nozzle_area takes the air's pressure off it again. "
            f"Remove {key}.nozzle_area, or give the thrust in a vacuum."
        )
    elif engine.nozzle_area and key in motor_masses and "reference_pressure" not in table:
        yield (
            f"{key}.nozzle_area takes the file's thrust to be that in a vacuum. For a curve from a test stand, set "
            f'{key}.reference_pressure = "1 atm", and for one in a vacuum set it to 0.'
        )
    if engine.reference_pressure > 0 and engine.nozzle_area is None:
        yield f"{key}.reference_pressure does nothing without {key}.nozzle_area."


def _is_set(name: str, settings: Sequence[str]) -> bool:
    """Say whether `--set` gave an input, a table that holds it, or anything under it."""
    return any(f"{name}.".startswith(f"{setting}.") or setting.startswith(f"{name}.") for setting in settings)


def _check_inherited_inputs(phase: ResolvedPhase) -> Iterator[str]:
    """Warn of a new motor or parachute that keeps inputs of the last one, as a phase changes only the keys it gives."""
    vehicle = phase.scenario.vehicle
    for name, engine in vehicle.all_engines.items():
        sets_propellant = phase.sets(f"{name}.isp") or phase.sets(f"{name}.propellant_mass")
        if phase.sets(f"{name}.thrust") and (engine.curve is not None or sets_propellant):
            yield from _check_new_part(phase, name, engine, _MOTOR_INPUTS)
    if vehicle.parachute is not None and phase.sets("vehicle.parachute.drag_area") and _opens(vehicle.parachute):
        yield from _check_new_part(phase, "vehicle.parachute", vehicle.parachute, ["delay"])


def _check_new_part(phase: ResolvedPhase, key: str, part: eqx.Module, input_names: Sequence[str]) -> Iterator[str]:
    inherited = [name for name in input_names if _is_unusual(part, name) and not phase.sets(f"{key}.{name}")]
    if inherited:
        yield (
            f"{phase.prefix}{key} is a new one, but keeps the last one's {_list_values(part, inherited)}. "
            f"Set each in this phase, or write {key}.replace = true there to keep nothing."
        )


def _opens(parachute: Parachute) -> bool:
    return callable(parachute.drag_area) or bool(parachute.drag_area > 0)


def _is_unusual(part: eqx.Module, name: str) -> bool:
    """Say whether an input differs from its default. A nozzle with no area is the same as none."""
    value = getattr(part, name)
    if name == "nozzle_area" and value == 0:
        return False
    return callable(value) or bool(value != default_of(part, name))


def _list_values(part: eqx.Module, names: Sequence[str]) -> str:
    def with_value(name: str) -> str:
        value = getattr(part, name)
        return name if callable(value) else f"{name} = {shown(value, declared(part)[name].unit)}"

    return " and ".join(map(with_value, names))


def _check_air(scenario: Scenario, prefix: str) -> Iterator[str]:
    air = scenario.atmosphere
    if isinstance(air, TabulatedAtmosphere) and len(air.altitude) == 1 and scenario.planet.name is None:
        yield f"{prefix}atmosphere has one row, so its air is the same at every altitude. Set planet.name, or add rows."
    site = air.site if isinstance(air, StandardAtmosphere) and air.body == "earth" else None
    if site is None or site.altitude is None or site.pressure is None:
        return
    usual = math.exp(layers("earth").at("log_pressure", site.altitude))
    if abs(site.pressure / usual - 1) > _WEATHER_PRESSURE_TOLERANCE:
        yield (
            f"{prefix}atmosphere.site.pressure is {site.pressure:.6g} Pa, where {usual:.0f} Pa is usual at "
            f'{site.altitude:g} m. It takes the pressure at the site, such as "{usual / 100:.0f} hPa". '
            "Weather reports give the pressure reduced to sea level."
        )
