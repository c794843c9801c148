"""What a scenario must satisfy. A rule on known numbers raises; the same rule on traced ones sets the status."""

import re
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxflight import limits
from jaxflight.curves import Polynomial, Table
from jaxflight.environment.atmosphere import (
    AbstractAtmosphere,
    AbstractLayered,
    StandardAtmosphere,
    TabulatedAtmosphere,
    Vacuum,
)
from jaxflight.errors import InputError, suggestion
from jaxflight.guidance.law import COMMANDS, AbstractLaw
from jaxflight.inputs import changed
from jaxflight.numerics import STANDARD_GRAVITY, Scalar, is_traced, noise
from jaxflight.simulation import names
from jaxflight.simulation.conditions import Phase
from jaxflight.simulation.instant import QUANTITIES
from jaxflight.simulation.plan import has_heating
from jaxflight.simulation.scenario import Scenario
from jaxflight.vehicle.aero import Aero

# Quantities that follow from the forces, and so cannot be what a force depends on.
_RESULTANTS = ("load", "thrust")
_ARRAYS = (np.generic, np.ndarray, jax.Array)


class Rule(NamedTuple):
    """`figures` are the masses or heights that an error shows."""

    holds: Any
    text: str
    figures: str = ""
    values: tuple[Scalar, ...] = ()


def shape_of(quantity: str) -> tuple[int, ...]:
    return (3,) if QUANTITIES[quantity].vector else ()


def lacking(scenario: Scenario, quantity: str) -> str | None:
    """The key that a quantity needs and that a scenario, with one phase in force, does not have."""
    if quantity == "mach" and not _supplies(scenario.atmosphere, "speed_of_sound"):
        return "atmosphere.speed_of_sound"
    if quantity in ("heat_rate", "heat_load") and not has_heating(scenario):
        return "vehicle.nose_radius" if scenario.vehicle.nose_radius is None else "vehicle.heating.coefficient"
    if quantity == "rail_exit_speed" and scenario.launch.rail is None:
        return "launch.rail"
    return None


def _supplies(atmosphere: AbstractAtmosphere, name: str) -> bool:
    if isinstance(atmosphere, StandardAtmosphere | TabulatedAtmosphere):
        return getattr(atmosphere, name, True) is not None
    if isinstance(atmosphere, AbstractLayered):
        return jax.eval_shape(getattr(atmosphere, f"{name}_at"), 0.0) is not None
    return getattr(atmosphere, f"{name}_at")(np.float64(0)) is not None


def _phases(scenario: Scenario) -> Iterator[tuple[str, Phase, Scenario]]:
    """For each phase: the prefix of its keys, the phase, and the scenario in force."""
    for phase, in_force in zip(scenario.phases or [Phase("flight")], names.in_force(scenario), strict=True):
        yield f"phases.{phase.name}." if scenario.phases else "", phase, in_force


def _inputs(scenario: Scenario) -> Iterator[tuple[str, Any, Any]]:
    """Each input once, under the name by which it was given."""
    yield from names.walk(scenario)
    for prefix, phase, in_force in _phases(scenario):
        if prefix:
            yield from names.walk(phase, prefix[:-1])
        for name in phase.changes:
            yield from names.walk(in_force[name], prefix + name, names.describe(in_force, name))


def rules(scenario: Scenario) -> Iterator[Rule]:
    """The rules on numbers."""
    for name, value, spec in _inputs(scenario):
        if eqx.is_array(value):
            yield Rule(spec.allows(value).all(), f"{name} must be {spec.range}")
        elif isinstance(value, Table):
            rising = [(points[1:] >= points[:-1]).all() for points in value.points]
            yield Rule(rising[0] & rising[-1], f"the rows of {name} must be in rising order")
        elif isinstance(value, TabulatedAtmosphere):
            count = 0 if value.profiles is None else len(value.profiles)
            yield Rule(value.profile <= count, f"{name}.profile must be at most {count}, the number of profiles")
    yield from _relations(scenario)


def _relations(scenario: Scenario) -> Iterator[Rule]:
    initial, ground = scenario.initial, scenario.stop.ground
    above = initial.altitude >= ground - noise() * scenario.planet.radius
    yield Rule(above, "initial.altitude must be at least stop.ground", "{:g} m and {:g} m", (initial.altitude, ground))
    if initial.speed is not None and initial.flight_path_angle is None:
        yield Rule(initial.speed == 0, "initial.flight_path_angle is needed unless initial.speed is 0")

    # The most that the vehicle can weigh: only propellant that is sure to be burnt is taken off.
    mass, unburnt = scenario.vehicle.mass, {}
    for i, (prefix, phase, in_force) in enumerate(_phases(scenario)):
        mass = in_force.vehicle.mass if "vehicle.mass" in phase.changes else mass
        if prefix:
            yield Rule(
                phase.jettison < mass,
                f"{prefix}jettison must be less than the mass left",
                "{:g} kg and {:g} kg",
                (phase.jettison, mass),
            )
            mass = mass - phase.jettison
        engines = in_force.vehicle.all_engines
        for name, engine in engines.items():
            key, propellant = f"{prefix}{name}", engine.propellant_mass
            if i > 0 and not any(
                f"{name}.".startswith(f"{each}.") or each.startswith(f"{name}.") for each in phase.changes
            ):
                continue
            if propellant is not None and (i == 0 or {name, f"{name}.propellant_mass"} & phase.changes.keys()):
                unburnt[name] = propellant
                yield Rule(
                    propellant < mass,
                    f"{key}.propellant_mass must be less than the vehicle's mass",
                    "{:g} kg and {:g} kg",
                    (propellant, mass),
                )
            if propellant is not None and engine.isp is not None and engine.curve is not None:
                needed = engine.impulse / (engine.isp * STANDARD_GRAVITY)
                text = f"{key}.isp and {name}.propellant_mass disagree on what the thrust table burns; give only one"
                yield Rule(
                    abs(needed - propellant) <= 0.01 * propellant, text, "{:g} kg and {:g} kg", (needed, propellant)
                )
            if engine.isp is None and (engine.curve is None or propellant is None):
                needs = "isp" if engine.curve is None else "isp or propellant_mass"
                yield Rule(False if callable(engine.thrust) else engine.thrust == 0, f"{key} needs {needs}")
        if list(phase.until.levels) == ["burnout"] and in_force.guidance.throttle is None:
            mass = mass - sum(unburnt.pop(name, 0.0) for name in engines)


def check(scenario: Scenario) -> None:
    """Raise InputError for all that can be seen to be wrong without flying."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a Scenario, not {type(scenario).__name__}. Read a file with jaxflight.load.")
    _check_phases(scenario)
    for name, value, spec in _inputs(scenario):
        names.check_value(name, value, spec)
        if eqx.is_array(value) and value.ndim and spec.kind != "array":
            raise InputError(f"{name} takes one number, not {value.size}. For many, use simulate_batch or jax.vmap.")
        if isinstance(value, Table):
            try:
                value.check()
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
    _check_initial(scenario)
    for prefix, phase, in_force in _phases(scenario):
        _check_needs(prefix, phase, in_force)
    for rule in _relations(scenario):
        if not is_traced(rule.holds) and not rule.holds:
            raise InputError(
                rule.text + (f": they are {rule.figures.format(*map(float, rule.values))}." if rule.values else ".")
            )


def rules_suffice(scenario: Scenario) -> bool:
    """Whether `rules` holds all that `check` asks of the numbers, so that a flight's status would show any fault."""
    return all(
        phase.guidance.law is None
        and (phase.vehicle.reference_area is not None or isinstance(phase.atmosphere, Vacuum))
        for phase in names.in_force(scenario)
    )


def kind_of(scenario: Scenario, *more: Hashable) -> Hashable | None:
    """A key that scenarios share if they differ only in their numbers."""
    try:
        leaves, structure = jax.tree.flatten(changed(scenario, dispersions=None, corridor=None, optimize=None))
        forms = [(leaf.shape, leaf.dtype) if isinstance(leaf, _ARRAYS) else (leaf, type(leaf)) for leaf in leaves]
        hash(key := (structure, *forms, *more))
    except (TypeError, AttributeError):  # `check` has words for it.
        return None
    return key


def _check_phases(scenario: Scenario) -> None:
    if len(scenario.phases) > limits.PHASES:
        raise InputError(f"phases: there are {len(scenario.phases)}, and the limit is {limits.PHASES}.")
    seen = set()
    for phase in scenario.phases:
        if not isinstance(phase, Phase):
            raise InputError(f"phases must each be a Phase, not {type(phase).__name__}.")
        if not isinstance(phase.name, str) or not re.fullmatch(r"[^.]+", phase.name):
            raise InputError(f"phases: the name {phase.name!r} must be a text with no dot in it.")
        if phase.name in seen:
            raise InputError(f"phases: two are named {phase.name!r}.")
        seen.add(phase.name)


def _check_initial(scenario: Scenario) -> None:
    initial = scenario.initial
    if initial.velocity_ned is None:
        if initial.speed is None:
            raise InputError("initial needs `speed` with its angles, or `velocity_ned`.")
        return
    for name in ("speed", "flight_path_angle", "heading"):
        if getattr(initial, name) is not None:
            raise InputError(f"initial.{name} and initial.velocity_ned both give the velocity. Keep one.")
    if jnp.shape(initial.velocity_ned) != (3,):
        raise InputError("initial.velocity_ned takes three numbers: north, east and down.")


def _check_needs(prefix: str, phase: Phase, scenario: Scenario) -> None:
    """That each model in force has what it depends on."""
    where = f"{prefix[:-1]}: " if prefix else ""
    scalars = [name for name, entry in QUANTITIES.items() if not entry.vector]
    for name, value, _ in [*names.walk(scenario), *names.walk(phase)]:
        reads = value.over if isinstance(value, Table) else (value.over,) if isinstance(value, Polynomial) else ()
        for quantity in reads:
            if quantity not in scalars:
                raise InputError(
                    f'{where}{name} is over "{quantity}", which is no quantity. {suggestion(quantity, scalars)}'
                )
            if (
                quantity in _RESULTANTS
                or name.endswith(f".{quantity}")
                or (name.startswith("wind") and quantity in _OF_THE_WIND)
            ):
                raise InputError(f"{where}{name} cannot be over {quantity}, which depends on it.")
        for quantity in (name.split(".")[-2],) if name.endswith((".below", ".above")) else reads:
            if key := lacking(scenario, quantity):
                raise InputError(f"{where}{name} depends on {quantity}, which needs {key}.")

    vehicle, guidance = scenario.vehicle, scenario.guidance
    aero = (vehicle.aero.drag, vehicle.aero.lift) if type(vehicle.aero) is Aero else (vehicle.aero,)
    has_aero = any(callable(each) or (each is not None and not is_traced(each) and each != 0) for each in aero)
    if has_aero and vehicle.reference_area is None and not isinstance(scenario.atmosphere, Vacuum):
        raise InputError(f"{where}vehicle.aero needs vehicle.reference_area.")
    for name, engine in vehicle.all_engines.items():
        if engine.nozzle_area is not None and not _supplies(scenario.atmosphere, "pressure"):
            raise InputError(f"{where}{name}.nozzle_area needs atmosphere.pressure.")
    if guidance.direction is not None and (guidance.pitch is not None or len(guidance.direction) != 3):
        raise InputError(f"{where}guidance.direction takes three components, and no guidance.pitch beside it.")
    if guidance.yaw is not None and guidance.pitch is None:
        raise InputError(f"{where}guidance.yaw needs guidance.pitch.")
    if guidance.law is not None:
        if not isinstance(guidance.law, AbstractLaw):
            raise InputError(f"{where}guidance.law must be an AbstractLaw, not {type(guidance.law).__name__}.")
        guidance.law.check(scenario)
    for command in () if guidance.law is None else guidance.law.commands:
        if command not in COMMANDS:
            raise InputError(f'{where}guidance.law cannot command "{command}". {suggestion(command, COMMANDS)}')
        if command == "bank" and guidance.by_sigma:
            raise InputError(
                f"{where}guidance.law commands the bank, so guidance.sigma and guidance.roll_rate must go."
            )


_OF_THE_WIND = ("airspeed", "mach", "dynamic_pressure", "heat_rate")
