"""Warnings about a problem that can be solved, but that is unlikely to be the one which its author had in mind."""

from jaxflight.core.errors import warn
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.transcription.rows import phases_of
from jaxflight.scenario.outputs import Output
from jaxflight.scenario.resolved import Resolved


def warn_of_problem(resolved: Resolved, problem: Problem) -> None:
    """Warn of each constraint on an angle of attack that says nothing of where the vehicle points."""
    for name in problem.constraints:
        output = problem.constrained_output(name, resolved)
        if output is None or output.quantity != "angle_of_attack" or output.released:
            continue
        if steering := _find_own_pointing(resolved, output):
            warn(
                f"optimize.constraints.{name} does not limit the angle between the vehicle and the air. Under "
                f"guidance.{steering}, angle_of_attack reads only what guidance.angle_of_attack gives, which is 0 by "
                "default. Constrain total_angle_of_attack or q_alpha instead."
            )


def _find_own_pointing(resolved: Resolved, output: Output) -> str | None:
    """Give the key that points the thrust apart from the angle of attack, in some phase that an output reads."""
    phase_count = len(resolved.phases)
    if output.scope == "final":
        indices = (output.place_among(phase_count),)
    else:
        indices = (0,) if output.scope == "initial" else phases_of(output, phase_count)
    for index in indices:
        scenario = resolved.phases[index].scenario
        for key in ("pitch", "direction", "point"):
            if scenario.vehicle.all_engines and getattr(scenario.guidance, key) is not None:
                return key
    return None
