"""The names of a law's commands, and the curve that stands in for each input that a law commands.

A *command* names a value of `guidance`, such as "bank", or any other input by its dotted name. It sets one *channel*,
which is one number, or three for a direction. A channel has the dotted name of its number.
"""

import equinox as eqx

from jaxflight.core.curves import Curve, Readings, evaluate
from jaxflight.core.numerics import Scalar

DIRECTION = "guidance.direction"
POINTING = ("guidance.pitch", "guidance.yaw")


def input_of(command: str) -> str:
    """Give the dotted name of the input that a command sets."""
    return command if "." in command else f"guidance.{command}"


def channels_of(command: str) -> tuple[str, ...]:
    """Name the channels that a command sets."""
    name = input_of(command)
    return tuple(f"{name}.{axis}" for axis in range(3)) if name == DIRECTION else (name,)


class Commanded(eqx.Module):
    """A curve that has the value which a law has given to a channel.

    Attributes:
        channel: The name of the channel.
        open_loop: The value that it has with no law.
        is_given: Whether the scenario gives that value. If not, the law's first command takes effect at once.
    """

    channel: str = eqx.field(static=True)
    open_loop: Curve
    is_given: bool = eqx.field(static=True, default=True)

    def __call__(self, now: Readings) -> Scalar:
        steered = now.steered_value(self.channel)
        return evaluate(self.open_loop, now) if steered is None else steered


def is_commanded(node: object) -> bool:
    return isinstance(node, Commanded)
