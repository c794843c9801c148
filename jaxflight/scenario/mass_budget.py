"""The rules that keep a vehicle from dropping or burning more than it weighs, followed from phase to phase."""

from collections.abc import Iterator

from jaxflight.core.numerics import Scalar
from jaxflight.core.parts import Rule
from jaxflight.scenario.resolved import Resolved

_TWO_MASSES = "{:g} kg and {:g} kg"


def mass_rules(resolved: Resolved) -> Iterator[Rule]:
    """Yield the rules on the most that the vehicle can weigh. Only propellant that is sure to be burnt is taken off."""
    mass = resolved.scenario.vehicle.mass
    unburnt: dict[str, Scalar] = {}
    for place, (phase, _, prefix, in_force) in enumerate(resolved.phases):
        if "vehicle.mass" in phase.changes:
            mass = in_force.vehicle.mass
        if prefix:
            text = f"{prefix}jettison must be less than the mass left"
            yield Rule(phase.jettison < mass, text, _TWO_MASSES, (phase.jettison, mass))
            mass = mass - phase.jettison
        if phase.released is not None:
            yield Rule(phase.jettison > 0, f"{prefix}released needs a {prefix}jettison above 0, which is its mass")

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
            mass = mass - sum(unburnt.pop(name, 0.0) for name in engines)
