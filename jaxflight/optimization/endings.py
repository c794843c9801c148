"""Which condition is to end each phase. A program holds to these, and keeps the flight clear of all others."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxflight.dynamics.component import AbstractComponent, defines
from jaxflight.dynamics.events import AbstractEvent, Function, Ground
from jaxflight.optimization.controls import controls_by_phase
from jaxflight.optimization.problem import Problem, Reference
from jaxflight.scenario.resolved import Resolved, ResolvedPhase
from jaxflight.simulation.results import Flight

_ORBITAL = ("apoapsis", "periapsis", "semi_major_axis", "eccentricity")


class Ending(NamedTuple):
    """It `is_timed` if its time is known without flying.

    `reserve` names a component that is to last the phase out, either because that ends it or because the throttle can
    close. A constraint on what is left is smooth, where a cut-off is not.
    """

    name: str
    is_timed: bool
    reserve: str | None = None


def endings_of(resolved: Resolved) -> list[dict[str, AbstractEvent]]:
    """For each phase, all that could end it but a user's function, with the ground last."""
    return [
        {name: event for name, event in phase.events.items() if not isinstance(event, Function)}
        | {"ground": Ground(phase.scenario.stop.ground)}
        for phase in resolved.phases
    ]


def can_step(resolved: Resolved, problem: Problem, endings: Sequence[Ending]) -> bool:
    """Jumps of the state, a user's boundaries and conditions in Python are left to the adaptive integrator."""

    def searches(component: AbstractComponent) -> bool:
        unforeseen = defines(component, "boundaries") and not defines(component, "time_to_boundary")
        return unforeseen or defines(component, "update")

    def is_unknown(ending: Ending) -> bool:
        return ending.name.endswith("burnout") and not ending.is_timed and ending.reserve is None

    cannot = [
        phase.scenario.guidance.law is not None
        or any(isinstance(event, Function) for event in phase.events.values())
        or any(map(searches, phase.scenario.vehicle.own_components.values()))
        for phase in resolved.phases
    ]
    for each in problem.outputs(resolved):
        needs_a_gauge = each.quantity in ("q_A", "q_B") or (
            each.quantity == "sigma" and not any(phase.scenario.guidance.by_sigma for phase in resolved.phases)
        )
        cannot.append(each.released or (each.phase or 0) >= len(endings) or needs_a_gauge)
    return not any(cannot) and not any(map(is_unknown, endings))


def flown_lengths(flight: Flight) -> np.ndarray:
    return np.diff([0.0, *(float(phase.final.time) for phase in flight.phases.values())])


def input_of(phase: ResolvedPhase, ending: str) -> str:
    """The input that holds the level of an ending."""
    return ending if ending.startswith("stop.") else f"{phase.prefix}until.{ending}"


def _final_height(resolved: Resolved, problem: Problem) -> str | None:
    """Whether the problem puts the end of the flight "on" the ground or "over" it."""
    ground = resolved.phases[-1].scenario.stop.ground
    for name, given in problem.constraints.items():
        output = None if name in dict(problem.functions) else problem.output(name, resolved)
        if output is None or output.scope != "final" or output.released:
            continue
        if output.phase not in (None, len(resolved.phases) - 1):
            continue
        bounds = {side: each for side, each in given.items() if not isinstance(each, Reference)}
        level = {"altitude": ground, "height": 0.0}.get(output.quantity, np.inf)
        if output.quantity in _ORBITAL or bounds.get("equal", bounds.get("min", -np.inf)) > level:
            return "over"
        if level < np.inf and len(bounds) < len(given):
            return "over"
        if bounds.get("equal", bounds.get("max")) == level < np.inf:
            return "on"
    return "over" if problem.sign < 0 and problem.objective in ("final.altitude", "final.height") else None


def _ending(name: str, phase: ResolvedPhase, event: AbstractEvent | None, closes: bool) -> Ending:
    vehicle, is_burnout = phase.scenario.vehicle, name.endswith("burnout")
    is_timed = vehicle.burnout_is_timed if is_burnout else event is None or event.watched is None
    reserve = vehicle.sole_reserve if is_burnout or closes else None
    return Ending(name, bool(is_timed) and not (is_burnout and reserve), reserve)


def chosen_endings(resolved: Resolved, problem: Problem, flight: Flight, forced: Mapping[int, str]) -> list[Ending]:
    """Those of the guess, unless a phase's time is a variable, or the guess hit the ground before it should."""
    chosen, lengths, height = [], flown_lengths(flight), _final_height(resolved, problem)
    by_phase = (
        resolved.phases,
        flight.phases.values(),
        endings_of(resolved),
        controls_by_phase(resolved, problem.controls),
    )
    for i, (phase, result, events, controls) in enumerate(zip(*by_phase, strict=True)):
        last, flown = i == len(lengths) - 1, str(result.ended_by)
        own = [each for each in list(events)[:-1] if last or not each.startswith("stop.")]
        varied = [each for each in own if not events[each].watched and input_of(phase, each) in problem.variables]
        if i in forced or varied:
            name = forced.get(i) or varied[0]
        elif last and height == "on":
            name = "ground"
        elif flown in own:
            name = flown if lengths[i] > 0 or flown == "duration" else "at once"
        elif flown.startswith("stop.") or not own or (last and flown == "ground" and height != "over"):
            name = flown if flown in events else "ground"
        else:
            name = next((each for each in own if events[each].watched), own[0])
        throttles = [each for each, inner in controls.items() if inner.endswith((".throttle", ".thrust"))]
        closes = any(problem.controls[each].get("min", 0) <= 0 for each in throttles)
        chosen.append(_ending(name, phase, events.get(name), closes))
        if name == "ground" or name.startswith("stop."):
            break
    return chosen
