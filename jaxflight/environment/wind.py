"""The motion of the air over the planet."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx

from jaxflight.core.curves import Curve, Readings, evaluate
from jaxflight.core.inputs import declare
from jaxflight.core.numerics import Scalar

WindModel: TypeAlias = Callable[[Readings], tuple[Scalar, Scalar]]


class Wind(eqx.Module):
    """The way that the air moves. Any function of the instant that gives these two components can stand in for it."""

    north: Curve = declare("curve", "Speed of the air toward the north.", 0.0, unit="m/s")
    east: Curve = declare("curve", "Speed of the air toward the east.", 0.0, unit="m/s")

    def __call__(self, now: Readings) -> tuple[Scalar, Scalar]:
        return evaluate(self.north, now), evaluate(self.east, now)
