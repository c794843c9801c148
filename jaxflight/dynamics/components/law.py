"""A closed-loop guidance law, called at its own period."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxflight.core.curves import AbstractPiecewise
from jaxflight.core.errors import InputError
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.dynamics.component import AbstractComponent
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.layout import Slot
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.guidance.law import AbstractLaw
from jaxflight.integration.masks import select


class Commanded(NamedTuple):
    """Each command moves from its value at the `last` call, at its rate. `memory` is the law's own state, flattened."""

    last: Scalar
    next: Scalar
    values: dict[str, Scalar]
    rates: dict[str, Scalar]
    memory: tuple[Scalar, ...]


class Autopilot(AbstractComponent):
    """Its state has room for the laws of all phases: their `commands`, and a memory of this `size`."""

    discrete: ClassVar[bool] = True

    law: AbstractLaw
    commands: tuple[str, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        if parts.guidance.law is None:
            return None
        laws = [phase.guidance.law for phase in setting.phases if phase.guidance.law is not None]
        size = max(len(_memory_slot(law).entries) for law in laws)
        return cls(parts.guidance.law, tuple({name: None for law in laws for name in law.commands}), size)

    def initial_state(self) -> Commanded:
        zeros: dict[str, Scalar] = dict.fromkeys(self.commands, 0.0)
        return Commanded(0.0, 0.0, zeros, zeros, (0.0,) * self.size)

    def _padded(self, slot: Slot, memory: PyTree) -> tuple[Scalar, ...]:
        entries = slot.flatten(memory, "__call__")
        return tuple(entries[name] for name in slot.entries) + (0.0,) * (self.size - len(entries))

    def enter(self, state: Commanded, now: Instant, restarts: Flag) -> Commanded:
        blank, open_loop = self.initial_state(), now.without(self)
        values = blank.values | {name: getattr(open_loop, name) for name in self.law.commands}
        memory = self._padded(_memory_slot(self.law), self.law.initial_state())
        first = Commanded(now.t, now.t, values, blank.rates, memory)
        return select(restarts, first, state)

    def tables(self) -> list[AbstractPiecewise]:
        """The law's own are read only when it is called."""
        return []

    def steers(self) -> tuple[str, ...]:
        return self.law.commands

    def steering(self, name: str, state: Commanded, now: Instant) -> Scalar:
        return state.values[name] + state.rates[name] * (now.t - state.last)

    def next_update(self, state: Commanded, now: Instant) -> Scalar:
        return state.next

    def update(self, state: Commanded, now: Instant) -> Commanded:
        law, slot = self.law, _memory_slot(self.law)
        while True:
            commands, memory = law(slot.state(dict(zip(slot.entries, state.memory, strict=False))), now)
            _check_answer(law, commands, memory)
            # A law whose memory starts at `0` and then holds fractions is traced again, with a real number there.
            if (widened := slot.widened_for(memory)) == slot:
                break
            slot = widened
        values, rates = dict(state.values), dict(state.rates)
        for name in law.commands:
            values[name], limit = self.steering(name, state, now), getattr(now.guidance, f"{name}_rate_limit")
            rate = (commands[name] - values[name]) / law.period
            rates[name] = rate if limit is None else jnp.clip(rate, -limit, limit)
        return Commanded(now.t, now.t + law.period, values, rates, self._padded(slot, memory))


def _memory_slot(law: AbstractLaw) -> Slot:
    """A law's memory keeps its types, and Python's integers and truth values count as such."""

    def typed(value: object) -> object:
        return np.asarray(value) if isinstance(value, int) else value

    return Slot.of("guidance.law", jax.tree.map(typed, law.initial_state()), kept_kinds="iubf")


def _check_answer(law: AbstractLaw, commands: object, state: PyTree) -> None:
    if not isinstance(commands, dict) or set(commands) != set(law.commands) or any(map(jnp.ndim, commands.values())):
        raise InputError(f"guidance.law must return one number for each of: {', '.join(law.commands)}, by name.")
    new, first = ((jax.tree.structure(x), [*map(jnp.shape, jax.tree.leaves(x))]) for x in (state, law.initial_state()))
    if new != first:
        raise InputError("guidance.law must return a state like its initial_state, in structure and in shapes.")
