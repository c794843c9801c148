"""Which condition is to end each phase. A program holds to these, and keeps the flight clear of all others."""

from collections.abc import Mapping

import numpy as np

from jaxflight.dynamics.component import AbstractComponent, defines
from jaxflight.dynamics.events import Function
from jaxflight.optimization.outputs import checked_output
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.rows import endings_of
from jaxflight.scenario import paths
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight

_ORBITAL = ("apoapsis", "periapsis", "semi_major_axis", "eccentricity")
# Each phase in fixed steps is compiled by itself.
_STEPPED_PHASES = 12


def can_step(scenario: Scenario) -> bool:
    """Jumps of the state, a user's boundaries and conditions in Python are left to the adaptive integrator."""
    phases = Resolved(scenario).phases

    def searches(component: AbstractComponent) -> bool:
        unforeseen = defines(component, "boundaries") and not defines(component, "time_to_boundary")
        return unforeseen or defines(component, "update")

    return len(phases) <= _STEPPED_PHASES and not any(
        phase.scenario.guidance.law is not None
        or any(isinstance(event, Function) for event in phase.events.values())
        or any(map(searches, phase.scenario.vehicle.own_components.values()))
        for phase in phases
    )


def flown_lengths(flight: Flight) -> np.ndarray:
    return np.diff([0.0, *(float(phase.final.time) for phase in flight.phases.values())])


def _final_height(scenario: Scenario, problem: Problem) -> str | None:
    """Whether the constraints put the end of the flight "on" the ground or "over" it."""
    ground = paths.in_force(scenario)[-1].stop.ground
    for name, bounds in problem.constraints.items():
        output = None if name in dict(problem.functions) else checked_output(name, scenario)
        if (
            output is None
            or output.scope != "final"
            or output.released
            or output.phase not in (None, len(scenario.phases) - 1)
        ):
            continue
        level = {"altitude": ground, "height": 0.0}.get(output.quantity, np.inf)
        if output.quantity in _ORBITAL or bounds.get("equal", bounds.get("min", -np.inf)) > level:
            return "over"
        if bounds.get("equal", bounds.get("max")) == level < np.inf:
            return "on"
    return None


def chosen_endings(scenario: Scenario, problem: Problem, flight: Flight, forced: Mapping[int, str]) -> list[str]:
    """Those of the guess, unless a phase's time is a variable, or the guess hit the ground before it should."""
    chosen, lengths, height = [], flown_lengths(flight), _final_height(scenario, problem)
    for i, (phase, endings) in enumerate(zip(flight.phases.values(), endings_of(scenario), strict=True)):
        last, flown = i == len(lengths) - 1, str(phase.ended_by)
        own = [each for each in list(endings)[:-1] if last or not each.startswith("stop.")]
        timed = [each for each in own if not endings[each].watched]
        inputs = {each: each if each.startswith("stop.") else f"phases.{phase.name}.until.{each}" for each in timed}
        varied = [each for each in timed if inputs[each] in problem.variables]
        if i in forced or varied:
            ending = forced.get(i) or varied[0]
        elif last and height == "on":
            ending = "ground"
        elif flown in own:
            ending = flown if lengths[i] > 0 or flown == "duration" else "at once"
        elif flown.startswith("stop.") or not own or (last and flown == "ground" and height != "over"):
            ending = flown if flown in endings else "ground"
        else:
            ending = next((each for each in own if endings[each].watched), own[0])
        chosen.append(ending)
        if ending == "ground" or ending.startswith("stop."):
            break
    return chosen


def guarded_tanks(scenario: Scenario, ending: str, throttled: bool) -> tuple[str, ...]:
    """The tank of a phase whose one engine is to last it out, either because that ends it or because the throttle can
    close. A constraint on what is left is smooth, where a cut-off is not."""
    engines = scenario.vehicle.all_engines
    limited = [name for name, each in engines.items() if each.propellant_mass is not None and each.curve is None]
    lasts = throttled or ending.endswith("burnout")
    return (f"{limited[0]}.propellant",) if lasts and len(engines) == len(limited) == 1 else ()


def burnout_is_known(scenario: Scenario) -> bool:
    """Whether every engine ends with its thrust table."""
    engines = scenario.vehicle.all_engines.values()
    return all(each.curve is not None or (not callable(each.thrust) and each.thrust == 0) for each in engines)
