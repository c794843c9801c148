"""The form of a closed-loop guidance law."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from jaxflight.core.curves import Readings
from jaxflight.core.inputs import declare
from jaxflight.core.numerics import Scalar

COMMANDS = ("bank", "angle_of_attack", "throttle")


class AbstractLaw(eqx.Module):
    """A law that is called every `period`, from the start of the phase that sets it.

    `commands` names what it steers, among "bank", "angle_of_attack" and "throttle". Each starts from the scenario's
    own value, and moves linearly to the command by the next call, or as far as its rate limit allows.
    """

    commands: eqx.AbstractVar[tuple[str, ...]]
    period: Scalar = declare("number", "Between calls.", 1.0, unit="s", above=0, kw_only=True)

    def check(self, scenario: Any) -> None:
        """Raise InputError if the law cannot steer this scenario."""

    def initial_state(self) -> PyTree:
        """What the law remembers between calls: any pytree of real numbers."""
        return ()

    @abc.abstractmethod
    def __call__(self, state: PyTree, now: Readings) -> tuple[dict[str, Scalar], PyTree]:
        """The commands by name, and the next state."""
