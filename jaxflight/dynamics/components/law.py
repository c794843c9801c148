"""A closed-loop guidance law, called at its own period. `guidance/commands.py` says what a channel is."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxflight.core.curves import AbstractPiecewise, evaluate
from jaxflight.core.errors import InputError
from jaxflight.core.numerics import Flag, Scalar, Structure, rounding_margin
from jaxflight.dynamics.built_in import BuiltIn, Stage, built_in
from jaxflight.dynamics.calls import BelievedCall, Call
from jaxflight.dynamics.events import AbstractEvent
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.layout import Slot
from jaxflight.dynamics.roles import ChoosesTables, Entering, Navigating, Steering
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.frames import Vector
from jaxflight.frames.geodesy import elevation_and_heading
from jaxflight.frames.vector import is_three_numbers
from jaxflight.guidance.commands import DIRECTION, POINTING, Commanded, channels_of, input_of, is_commanded
from jaxflight.guidance.guidance import Guidance
from jaxflight.guidance.law import AbstractGoalLaw, AbstractLaw
from jaxflight.integration.masks import select

LAW = "guidance.law"
_NEVER = 1e15  # s; the time of a call that is not to come. A state must be finite.


class Commands(NamedTuple):
    """The state of a law between two calls, in which each channel moves at a constant rate.

    Attributes:
        last: The time of the last call.
        next: The time of the next call.
        excess: The rounding error by which that time is too late. The next period makes up for it.
        values: The value of each channel at the last call.
        rates: The rate at which each has moved since.
        is_unset: For each channel that may have no value to start from, 1 until it has been commanded.
        memory: The law's own state, by the entries of its `memory_slot`.
    """

    last: Scalar
    next: Scalar
    excess: Scalar
    values: dict[str, Scalar]
    rates: dict[str, Scalar]
    is_unset: dict[str, Scalar]
    memory: dict[str, Scalar]


class _Answer(NamedTuple):
    """What a law has answered: the target of each channel, and its new state with the slot that holds that."""

    targets: dict[str, Scalar]
    memory: PyTree
    slot: Slot


@built_in(LAW, Stage.STEERING)
class Autopilot(BuiltIn, Steering, Entering, ChoosesTables):
    """The component that calls a law. Its state has room for the channels and the memory of every phase's law.

    Attributes:
        law: The law of this phase.
        channels: The channels of all laws.
        unset_channels: Those among them to which some phase gives no value.
        first_memory: The entries of the memories of all laws, as they are before any has been called.
    """

    discrete: ClassVar[bool] = True

    law: AbstractLaw
    channels: tuple[str, ...] = eqx.field(static=True)
    unset_channels: tuple[str, ...] = eqx.field(static=True)
    first_memory: dict[str, Scalar]

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        if parts.guidance.law is None:
            return None
        channels: set[str] = set()
        unset_channels: set[str] = set()
        first_memory: dict[str, Scalar] = {}
        for phase in setting.phases:
            if (law := phase.guidance.law) is not None:
                given = {channel for channel, curve in _commanded_curves(phase).items() if curve.is_given}
                channels.update(_channels_of(law))
                unset_channels.update(set(_channels_of(law)) - given)
                first_memory = _first_memory(law) | first_memory
        return cls(parts.guidance.law, tuple(sorted(channels)), tuple(sorted(unset_channels)), first_memory)

    def initial_state(self) -> Commands:
        zeros: dict[str, Scalar] = dict.fromkeys(self.channels, 0.0)
        return Commands(0.0, 0.0, 0.0, zeros, zeros, dict.fromkeys(self.unset_channels, 0.0), self.first_memory)

    def enter(self, state: Commands, now: Instant, restarts: Flag) -> Commands:
        """A new law starts from the values that the scenario gives to its commands, and is called at once."""
        blank = self.initial_state()
        open_loop = now.without(self)
        # A component's copy of a curve comes last, since its tables count from the component's own clock.
        curves = _commanded_curves((now.system.parts, now.system.components))
        values = blank.values | {channel: evaluate(curve, open_loop) for channel, curve in curves.items()}
        if DIRECTION in map(input_of, self.law.commands):
            values |= _unit_direction(Vector(*(values[channel] for channel in channels_of(DIRECTION))))
        is_unset: dict[str, Scalar] = {
            channel: float(channel not in curves or not curves[channel].is_given) for channel in self.unset_channels
        }
        first = Commands(now.t, now.t, 0.0, values, blank.rates, is_unset, state.memory | _first_memory(self.law))
        return select(restarts, first, state)

    def tables(self) -> list[AbstractPiecewise]:
        """The law's own are read only when it is called."""
        return []

    def steers(self) -> tuple[str, ...]:
        return _channels_of(self.law)

    def steering(self, name: str, state: Commands, now: Instant) -> Scalar:
        return state.values[name] + state.rates[name] * (now.t - state.last)

    def commanded(self, state: Commands, now: Instant, name: str) -> Scalar | None:
        """Give the present value of an input that it commands. A direction is given by the pitch and the yaw."""
        if DIRECTION in map(input_of, self.law.commands) and name in POINTING:
            return dict(zip(POINTING, elevation_and_heading(now.horizon.resolve(now.thrust_axis)), strict=True))[name]
        return self.steering(name, state, now) if name in self.steers() else None

    def next_update(self, state: Commands, now: Instant) -> Scalar:
        return state.next

    def ask(self, state: Commands, now: Call) -> _Answer:
        """Call the law, with the flight as the vehicle believes it to be."""
        beliefs = list(now.answers("belief", Navigating).values())
        seen = BelievedCall(now, beliefs[0]) if beliefs else now
        slot = memory_slot(self.law)
        while True:
            answer = self.law(slot.state(state.memory), seen)
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise InputError(f"{LAW} must return a pair: its commands by name, and its state.")
            commands, memory = answer
            targets = _targets_of(self.law, commands)
            if _structure_and_shapes(memory) != _structure_and_shapes(self.law.initial_state()):
                raise InputError(f"{LAW} must return a state like its initial_state, in structure and in shapes.")
            # A law whose memory starts at `0` and then holds fractions is traced again, with a real number there.
            widened = slot.widened_for(memory)
            if widened == slot:
                return _Answer(targets, memory, slot)
            slot = widened

    def update(self, state: Commands, now: Instant) -> Commands:
        assert isinstance(now, Call)
        period = self.law.period
        answer = self.ask(state, now)
        values = state.values | {channel: self.steering(channel, state, now) for channel in answer.targets}
        rates = dict(state.rates)
        for channel, target in _held_if_no_direction(answer.targets, values).items():
            if channel in state.is_unset:
                values[channel] = jnp.where(state.is_unset[channel] > 0, target, values[channel])
            rate = (target - values[channel]) / period
            limit = Guidance.rate_limit_of(now.guidance, channel)
            rates[channel] = rate if limit is None else jnp.clip(rate, -limit, limit)
        memory = state.memory | answer.slot.flatten(answer.memory, "__call__")
        next_call, excess = _schedule_next_call(state, now.t, period)
        has_finished = self.law.has_finished(answer.memory) if isinstance(self.law, AbstractGoalLaw) else None
        if has_finished is not None:
            next_call = jnp.where(has_finished, _NEVER, next_call)
            rates |= {channel: jnp.where(has_finished, 0, rate) for channel, rate in rates.items()}
        return Commands(now.t, next_call, excess, values, rates, dict.fromkeys(state.is_unset, 0.0), memory)


class LawEnding(AbstractEvent):
    """The time that a law has chosen for the end of its phase. Its `level` is 0 if it is to come at all."""

    def deadline(self, now: Instant) -> Scalar | None:
        law = now.system.parts.guidance.law
        if not (isinstance(law, AbstractGoalLaw) and law.ends_its_phase):
            return None
        return self.level + law.ending_time(memory_slot(law).state(now.state_of(LAW).memory))


def _schedule_next_call(state: Commands, t: Scalar, period: Scalar) -> tuple[Scalar, Scalar]:
    """Give the time of the next call and its rounding error. Kahan's summation keeps ten calls of 0.1 s to 1 s.

    A step may have ended on another break within rounding of this call, so the sum goes on from when the call was due.
    """
    is_on_time = jnp.abs(t - state.next) <= rounding_margin(t)
    due = lax.stop_gradient(jnp.where(is_on_time, state.next, t))
    stride = lax.stop_gradient(period - state.excess)
    next_call = due + stride
    plain_sum = t + period
    return next_call + (plain_sum - lax.stop_gradient(plain_sum)), (next_call - due) - stride


def _held_if_no_direction(targets: dict[str, Scalar], values: dict[str, Scalar]) -> dict[str, Scalar]:
    """A direction of zero length points nowhere, and leaves the thrust as it points now."""
    channels = channels_of(DIRECTION)
    if channels[0] not in targets:
        return targets
    wanted = Vector(*(targets[channel] for channel in channels))
    present = Vector(*(values[channel] for channel in channels))
    return targets | dict(zip(channels, present.where(wanted.dot(wanted) == 0, wanted), strict=True))


def memory_slot(law: AbstractLaw) -> Slot:
    """Give the slot of a law's own state. It keeps its types, and Python's integers and truth values count as such."""

    def typed(value: object) -> object:
        return np.asarray(value) if isinstance(value, int) else value

    return Slot.of(LAW, jax.tree.map(typed, law.initial_state()), kept_kinds="iubf")


def _first_memory(law: AbstractLaw) -> dict[str, Scalar]:
    return memory_slot(law).flatten(law.initial_state(), "initial_state")


def stored_as(memory_entry: str) -> str:
    """Give the entry of the flight's state that holds an entry of a `memory_slot`."""
    return f"{LAW}.memory.{memory_entry}"


def _channels_of(law: AbstractLaw) -> tuple[str, ...]:
    return tuple(channel for command in law.commands for channel in channels_of(command))


def _commanded_curves(tree: PyTree) -> dict[str, Commanded]:
    curves = filter(is_commanded, jax.tree.leaves(tree, is_leaf=is_commanded))
    return {curve.channel: curve for curve in curves}


def _unit_direction(direction: Vector) -> dict[str, Scalar]:
    """Give the channels of a direction at unit length, so that it turns evenly from one command to the next."""
    return dict(zip(channels_of(DIRECTION), direction.unit(), strict=True))


def _targets_of(law: AbstractLaw, commands: object) -> dict[str, Scalar]:
    """Give the value of each channel from what a law has returned, or raise InputError."""
    wanted = f"{LAW} must return one number for each of: {', '.join(law.commands)}, by name."
    if not isinstance(commands, Mapping) or set(commands) != set(law.commands):
        raise InputError(wanted)
    targets = {}
    for command, value in commands.items():
        if input_of(command) == DIRECTION:
            if not is_three_numbers(value):
                raise InputError(f"{LAW} must return three numbers for {command}, in the axes of guidance.frame.")
            targets |= _unit_direction(Vector(*(jnp.asarray(component, float) for component in value)))
        elif isinstance(value, tuple | list) or np.ndim(value):
            raise InputError(wanted)
        else:
            targets[input_of(command)] = value
    return targets


def _structure_and_shapes(tree: PyTree) -> tuple[Structure, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [np.shape(leaf) for leaf in leaves]
