"""This module chooses which condition is to end each phase: its *ending*, such as "duration" or "ground".

A simulation ends a phase at whichever event comes first, which is not smooth. So the nonlinear program fixes the ending
beforehand, and keeps the flight clear of all other events. An event is *watched* if a quantity must cross a *level*,
such as an altitude. The others come at a time.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxflight.dynamics.crossings import Crossing
from jaxflight.dynamics.events import AbstractEvent, Function, Ground
from jaxflight.dynamics.roles import needs_adaptive_steps
from jaxflight.optimization.controls import controls_by_phase, is_throttle
from jaxflight.optimization.problem import Problem, Reference
from jaxflight.scenario.chance import noisy_parts
from jaxflight.scenario.component_checks import component_classes
from jaxflight.scenario.outputs import Output
from jaxflight.scenario.resolved import Resolved, ResolvedPhase
from jaxflight.simulation.results import Flight

AT_ONCE = "at once"  # This is the ending of a phase whose condition already holds as it starts.
_ORBITAL_QUANTITIES = ("apoapsis", "periapsis", "semi_major_axis", "eccentricity")

_FinalHeight = Literal["on the ground", "in the air", "either"]


class Ending(NamedTuple):
    """How a phase is to end.

    Attributes:
        name: The name of the event, or `AT_ONCE`.
        is_timed: Whether its time is known without flying.
        reserve: The engine whose propellant must last the phase, either because burnout ends it or the throttle can
            close. A constraint on what is left is smooth, where a cut-off is not.
    """

    name: str
    is_timed: bool
    reserve: str | None = None

    @property
    def is_burnout(self) -> bool:
        return self.name.endswith("burnout")


def ends_flight(ending_name: str) -> bool:
    """Say whether an event ends the whole flight, and not only its phase."""
    return ending_name == "ground" or ending_name.startswith("stop.")


def possible_endings(resolved: Resolved) -> list[dict[str, AbstractEvent]]:
    """Give for each phase all that could end it but a user's function, with the ground last."""
    return [
        {name: event for name, event in phase.events.items() if not isinstance(event, Function)}
        | {"ground": Ground(phase.scenario.stop.ground)}
        for phase in resolved.phases
    ]


def input_of_level(phase: ResolvedPhase, ending_name: str) -> str:
    """Give the name of the input that holds the level of an ending."""
    return ending_name if ending_name.startswith("stop.") else f"{phase.prefix}until.{ending_name}"


def phase_lengths(flight: Flight) -> np.ndarray:
    return np.diff([0.0, *(float(phase.final.time) for phase in flight.phases.values())])


def suits_fixed_steps(resolved: Resolved, problem: Problem, endings: Sequence[Ending]) -> bool:
    """Say whether fixed steps can fly a problem. They cannot jump, nor search for where something happens."""
    steers_by_sigma = any(phase.flown.guidance.by_sigma for phase in resolved.phases)

    def is_out_of_reach(output: Output) -> bool:
        # Fixed steps integrate Cartesian coordinates, which have none of the Euler parameters that give these.
        needs_euler_form = output.quantity in ("q_A", "q_B") or (output.quantity == "sigma" and not steers_by_sigma)
        return output.released or (output.phase or 0) >= len(endings) or needs_euler_form

    def has_unknown_time(ending: Ending) -> bool:
        return ending.is_burnout and not ending.is_timed and ending.reserve is None

    def crosses_on_circle(phase: ResolvedPhase) -> bool:
        crossings = [event for event in phase.events.values() if isinstance(event, Crossing)]
        return any(resolved.catalog[crossing.quantity].circular for crossing in crossings)

    return not (
        any(map(_needs_adaptive_steps, resolved.phases))
        or any(map(crosses_on_circle, resolved.phases))
        or noisy_parts(resolved)
        or any(map(is_out_of_reach, problem.outputs(resolved)))
        or any(map(has_unknown_time, endings))
    )


def _needs_adaptive_steps(phase: ResolvedPhase) -> bool:
    has_function = any(isinstance(event, Function) for event in phase.events.values())
    return has_function or any(map(needs_adaptive_steps, component_classes(phase).values()))


def choose_endings(resolved: Resolved, problem: Problem, guess: Flight, forced: Mapping[int, str]) -> list[Ending]:
    """Choose an ending for each phase, up to the one that ends the flight. Those of some phases may be forced.

    It is that of the guess, unless a phase's time is a variable, or the guess has hit the ground before it should.
    """
    final_height = find_final_height(resolved, problem)
    lengths = phase_lengths(guess)
    flown_endings = [str(phase.ended_by) for phase in guess.phases.values()]
    all_events = possible_endings(resolved)
    all_controls = controls_by_phase(resolved, problem.controls)

    chosen = []
    for index, (phase, events) in enumerate(zip(resolved.phases, all_events, strict=True)):
        is_last = index == len(resolved.phases) - 1
        # These are the conditions that are meant to end the phase. The flight's stops count only for the last.
        conditions = [name for name in events if name != "ground" and (is_last or not name.startswith("stop."))]
        varied_times = [
            name for name in conditions if not events[name].watched and input_of_level(phase, name) in problem.variables
        ]
        flown = flown_endings[index]
        is_landing = is_last and flown == "ground" and final_height != "in the air"
        if index in forced:
            name = forced[index]
        elif varied_times:
            name = varied_times[0]
        elif is_last and final_height == "on the ground":
            name = "ground"
        elif flown in conditions:
            name = flown if lengths[index] > 0 or flown == "duration" else AT_ONCE
        elif flown.startswith("stop.") or not conditions or is_landing:
            name = flown if flown in events else "ground"
        else:
            # The guess has crashed or failed. A condition on its state is a likelier ending than a limit of time.
            name = next((name for name in conditions if events[name].watched), conditions[0])

        throttles = [control for control, input_name in all_controls[index].items() if is_throttle(input_name)]
        can_shut_down = any(problem.controls[control].get("min", 0) <= 0 for control in throttles)
        chosen.append(_make_ending(name, phase, events.get(name), can_shut_down))
        if ends_flight(name):
            break
    return chosen


def _make_ending(name: str, phase: ResolvedPhase, event: AbstractEvent | None, can_shut_down: bool) -> Ending:
    vehicle = phase.scenario.vehicle
    if name.endswith("burnout"):
        reserve = vehicle.sole_reserve
        return Ending(name, bool(vehicle.burnout_is_timed) and not reserve, reserve)
    is_timed = event is None or event.watched is None
    return Ending(name, is_timed, vehicle.sole_reserve if can_shut_down else None)


def find_final_height(resolved: Resolved, problem: Problem) -> _FinalHeight:
    """Say where the problem puts the end of the flight."""
    ground_levels = {"altitude": resolved.phases[-1].scenario.stop.ground, "height": 0.0}
    for name, bounds in problem.constraints.items():
        output = problem.constrained_output(name, resolved)
        if output is None or output.scope != "final" or output.released:
            continue
        if output.phase not in (None, len(resolved.phases) - 1):
            continue
        if output.quantity in _ORBITAL_QUANTITIES:
            return "in the air"
        if output.quantity not in ground_levels:
            continue
        ground = ground_levels[output.quantity]
        if any(isinstance(bound, Reference) for bound in bounds.values()):
            return "in the air"
        if bounds.get("equal", bounds.get("min", -np.inf)) > ground:
            return "in the air"
        if bounds.get("equal", bounds.get("max")) == ground:
            return "on the ground"
    maximizes_height = problem.sign < 0 and problem.objective in ("final.altitude", "final.height")
    return "in the air" if maximizes_height else "either"
