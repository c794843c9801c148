"""The form of a closed-loop guidance law."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import PyTree

from jaxflight.core.curves import Readings
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented
from jaxflight.core.numerics import Scalar
from jaxflight.core.parts import Part


@documented
class AbstractLaw(Part):
    """The base of a closed-loop law, which is called every `period` from the start of the phase that sets it.

    A subclass has `commands`, which names what it steers: values of `guidance`, such as "bank", "throttle" or
    "direction", and any other input that takes a curve, by its dotted name. Each starts from the scenario's own value,
    and moves linearly to the command by the next call, or as far as its rate limit allows.

    Examples:
        >>> class LiftUpUnderLoad(jf.AbstractLaw):
        ...     commands = ("bank",)
        ...
        ...     def __call__(self, state, now):
        ...         return {"bank": jax.numpy.where(now.load > 2, 0.0, 1.0)}, state
        >>> guided = jf.load_example("capsule").replace({"guidance.law": LiftUpUnderLoad(period=2.0)})
    """

    commands: eqx.AbstractVar[tuple[str, ...]]
    period: Scalar = declare(
        "number", "The time from one call of the law to the next.", 1.0, unit="s", above=0, kw_only=True
    )

    # A law's tables are read only when it is called.
    tables_end_steps: ClassVar[bool] = False
    reads_any_quantity: ClassVar[bool] = True

    def check(self, scenario: Any) -> None:
        """Raise InputError if the law cannot steer this scenario."""

    def initial_state(self) -> PyTree:
        """Give what the law remembers at first. Its memory may be any pytree of numbers, arrays and keys."""
        return ()

    @abc.abstractmethod
    def __call__(self, state: PyTree, now: Readings) -> tuple[Mapping[str, Scalar], PyTree]:
        """Give the commands by name, with angles in radians, and the state for the next call."""


def commands_of(law: object) -> tuple[str, ...]:
    """Give the names of what a law commands. Anything that is no law commands nothing."""
    if not isinstance(law, AbstractLaw):
        return ()
    commands = law.commands
    if isinstance(commands, str) or not all(isinstance(command, str) for command in commands):
        raise InputError(f'guidance.law.commands must be a tuple of names, such as ("bank",), not {commands!r}.')
    return tuple(commands)
