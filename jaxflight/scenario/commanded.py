"""Hand the inputs that a law commands over to it.

Each becomes a `Commanded` curve. All else then treats it as it would any function of a user's, and knows of no law.
"""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import equinox as eqx
import numpy as np

from jaxflight.core.curves import Readings
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import declared
from jaxflight.core.numerics import Scalar
from jaxflight.frames.geodesy import elevation_and_heading
from jaxflight.guidance.commands import DIRECTION, POINTING, Commanded, channels_of, input_of
from jaxflight.guidance.guidance import Guidance
from jaxflight.guidance.law import Successor, commands_of, ends_its_phase, owns_the_thrust
from jaxflight.scenario import paths
from jaxflight.scenario.conditions import Phase
from jaxflight.scenario.scenario import Scenario

_StandIn: TypeAlias = Commanded | tuple[Commanded, ...]

_CURVE_KINDS = ("curve", "curves")
# What these inputs amount to where a scenario leaves them out.
_NEUTRAL_VALUES = {"guidance.throttle": np.float64(1), "guidance.roll_rate": np.float64(0)}


class _AlongBody(eqx.Module):
    """The value of a `channel` of the thrust's pointing at which the thrust lies along the body."""

    channel: str = eqx.field(static=True)

    def __call__(self, now: Readings) -> Scalar:
        is_inertial = now.guidance.frame == "inertial"
        axis = now.from_inertial(now.body_axis, sense=-1.0) if is_inertial else now.horizon.resolve(now.body_axis)
        if self.channel.startswith(DIRECTION):
            return axis[channels_of(DIRECTION).index(self.channel)]
        pitch, yaw = elevation_and_heading(now.start.horizon.resolve(axis) if is_inertial else axis)
        return yaw if self.channel == "guidance.yaw" else pitch


def with_commands(scenario: Scenario) -> Scenario:
    """Give the scenario of one phase with a `Commanded` curve in place of each input that its law commands.

    A command to a part that the phase lacks, such as an engine that has been dropped, has no effect.
    """
    flown = scenario
    law = getattr(scenario.guidance, "law", None)
    if owns_the_thrust(law) and scenario.guidance.direction is None:
        flown = paths.put(flown, "guidance.frame", "inertial")
    for command in commands_of(law):
        name = input_of(command)
        _check_command(scenario, command)
        if not paths.lacks_owner(scenario, name):
            flown = paths.put(flown, name, _stand_in(scenario, name), checked=False)
    return flown


def with_successor(flown: Scenario, following: tuple[Phase, Scenario] | None) -> Scenario:
    """Tell a law that ends its phase of the `following` phase, which is given with all that is in force in it."""
    law = getattr(flown.guidance, "law", None)
    if law is None or not ends_its_phase(law):
        return flown
    successor = None
    if following is not None:
        phase, scenario = following
        if any(name.partition(".")[0] == "vehicle" for name in phase.changes):
            sets_mass = not phase.changes.keys().isdisjoint(("vehicle", "vehicle.mass"))
            successor = Successor(scenario.vehicle, scenario.vehicle.loaded_mass if sets_mass else None, phase.jettison)
    return paths.put(flown, "guidance.law", law.before(successor), checked=False)


def commanded_units(scenario: Scenario) -> dict[str, str]:
    """Give the unit of each input that the law of one phase commands. A direction counts as a pitch and a yaw."""
    names: list[str] = []
    for name in map(input_of, commands_of(scenario.guidance.law)):
        names += POINTING if name == DIRECTION else [name]
    return {name: paths.describe(scenario, name).unit for name in names}


def check_commands_act(phases: Sequence[Scenario]) -> None:
    """Raise InputError for a command whose part is in no phase that has the law."""
    acts: dict[str, bool] = {}
    for phase in phases:
        for name in map(input_of, commands_of(phase.guidance.law)):
            acts[name] = acts.get(name, False) or not paths.lacks_owner(phase, name)
    for name, does_act in acts.items():
        if not does_act:
            owner, _, _ = name.rpartition(".")
            raise InputError(f"guidance.law commands {name}, but the scenario has no {owner}. Give it one.")


def _check_command(scenario: Scenario, command: str) -> None:
    refusal = f'guidance.law cannot command "{command}".'
    if "." not in command:
        values = [key for key, spec in declared(Guidance).items() if spec.kind in _CURVE_KINDS]
        if command not in values:
            raise InputError(f"{refusal} {suggestion(command, [*values, *_curves_of(scenario)])}")
        return
    try:
        spec = paths.describe(scenario, command)
    except InputError as error:
        raise InputError(f"{refusal} {error}") from None
    if spec.kind not in _CURVE_KINDS or command.startswith((f"{DIRECTION}.", "guidance.law.")):
        raise InputError(f"{refusal} It can command an input that takes a curve, such as vehicle.aero.drag.")
    engine = scenario.vehicle.all_engines.get(command.removesuffix(".thrust"))
    if engine is not None and engine.timed_table is not None:
        raise InputError(f'{refusal} Its table over time decides when it burns out. Command "throttle" instead.')


def _curves_of(scenario: Scenario) -> Iterator[str]:
    """Yield the dotted name of each input outside `guidance` that takes a curve."""
    for name, _, spec in paths.walk(scenario):
        if spec.kind in _CURVE_KINDS and not name.startswith("guidance."):
            yield name


def _stand_in(scenario: Scenario, name: str) -> _StandIn:
    given = paths.get(scenario, name)
    if name == DIRECTION:
        channels = channels_of(name)
        if given is None:
            return tuple(Commanded(channel, _AlongBody(channel), is_given=False) for channel in channels)
        # One of the wrong length is left for the guidance to refuse.
        return tuple(map(Commanded, channels, given)) if len(given) == len(channels) else given
    if given is not None:
        return Commanded(name, given)
    if name in _NEUTRAL_VALUES:
        return Commanded(name, _NEUTRAL_VALUES[name], is_given=not owns_the_thrust(scenario.guidance.law))
    if name in POINTING:
        return Commanded(name, _AlongBody(name), is_given=False)
    if name == "guidance.sigma":
        return Commanded(name, scenario.guidance.bank)
    return Commanded(name, np.float64(0), is_given=False)
