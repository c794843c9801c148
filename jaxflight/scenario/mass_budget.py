"""The rules that keep a vehicle from dropping or burning more than it weighs, followed from phase to phase."""

from collections.abc import Iterator

from jaxflight.core.numerics import Scalar
from jaxflight.core.parts import Rule
from jaxflight.scenario.resolved import Resolved
from jaxflight.vehicle.engine import Engine

_TWO_MASSES = "{:g} kg and {:g} kg"


def dropped_mass(resolved: Resolved, place: int) -> Scalar:
    """Give the mass that a phase drops as it starts: its jettison, and whatever it takes off the payload."""
    jettison = resolved.phases[place].declared.jettison
    unloaded = _unloaded_payload(resolved, place)
    return jettison if unloaded is None else jettison + unloaded


def _unloaded_payload(resolved: Resolved, place: int) -> Scalar | None:
    """Give by how much a phase lowers the payload, or None if it leaves that, or gives the whole mass anew."""
    phase = resolved.phases[place]
    if place == 0 or phase.sets("vehicle.mass") or not phase.sets("vehicle.payload"):
        return None
    return resolved.phases[place - 1].scenario.vehicle.payload - phase.scenario.vehicle.payload


def mass_rules(resolved: Resolved) -> Iterator[Rule]:
    """Yield the rules on the most that the vehicle can weigh. Only propellant that is sure to be burnt is taken off."""
    mass: Scalar = 0.0
    unburnt: dict[str, Scalar] = {}
    for place, (phase, _, prefix, in_force) in enumerate(resolved.phases):
        if place == 0 or resolved.phases[place].sets("vehicle.mass"):
            mass = in_force.vehicle.loaded_mass
        unloaded = _unloaded_payload(resolved, place)
        if unloaded is not None:
            text = f"{prefix}vehicle.payload must take off less than the mass left"
            yield Rule(unloaded < mass, text, _TWO_MASSES, (unloaded, mass))
            mass = mass - unloaded
        if prefix:
            text = f"{prefix}jettison must be less than the mass left"
            yield Rule(phase.jettison < mass, text, _TWO_MASSES, (phase.jettison, mass))
            mass = mass - phase.jettison
        if phase.released is not None:
            yield Rule(phase.jettison > 0, f"{prefix}released needs a {prefix}jettison above 0, which is its mass")
        if phase.impulse is not None:
            mass = mass * phase.impulse.mass_ratio

        engines = in_force.vehicle.all_engines
        for name, engine in engines.items():
            propellant = engine.all_propellant
            is_filled = place == 0 or name in phase.changes or f"{name}.propellant_mass" in phase.changes
            if propellant is not None and is_filled:
                unburnt[name] = propellant
                text = f"{prefix}{name}.propellant_mass must be less than the vehicle's mass, with all `count` motors"
                yield Rule(propellant < mass, text, _TWO_MASSES, (propellant, mass))

        burns_all = list(phase.until.events()) == ["burnout"] and in_force.guidance.throttle is None
        if burns_all:
            mass = mass - sum(unburnt.pop(name, 0.0) for name, engine in engines.items() if _empties_tank(engine))


def _empties_tank(engine: Engine) -> bool:
    """Say whether an engine has burnt all its propellant at burnout. A deck over time may end with some left."""
    return engine.timed_table is None or (engine.curve is not None and not callable(engine.isp))
