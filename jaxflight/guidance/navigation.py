"""What a vehicle knows of its own flight: the errors that it starts with, and those of its accelerometer."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflight.core import noise
from jaxflight.core.curves import AbstractPiecewise, Cell
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented, replace
from jaxflight.core.numerics import Scalar, is_known_to_be
from jaxflight.core.parts import IsKnown, Part, Place
from jaxflight.frames import Vector

_NO_ERROR = (0, 0, 0)


@documented
class Accelerometer(Part):
    """The errors of an accelerometer, whose three axes keep the north, east and down of the start.

    It reads the true acceleration times 1 + `scale_error`, plus `bias` and `noise`. Each of those is one number for all
    three axes, or a list with one for each.

    Examples:
        >>> sensor = jf.Accelerometer(bias=[1e-3, 0, -2e-3], noise=5e-4)
    """

    bias: Float[Array, "3"] = declare("array", "What it reads in free fall.", 0.0, unit="m/s^2", size=3, spreads=True)
    scale_error: Float[Array, "3"] = declare(
        "array", "The share by which it reads too much.", 0.0, above=-1, size=3, spreads=True
    )
    noise: Float[Array, "3"] = declare(
        "array",
        "The standard deviation of its white noise, averaged over one second. It is also the velocity's random walk "
        "in m/s per root of a second.",
        0.0,
        unit="m/s^2",
        low=0,
        size=3,
        spreads=True,
        clips_draws_at_zero=True,
    )
    period: Scalar = declare(
        "number", "The time for which each draw of the noise is held. Steps end at each.", 1.0, unit="s", above=0
    )

    def check_needs(self, place: Place) -> None:
        for key in ("bias", "scale_error", "noise"):
            if np.shape(getattr(self, key)) not in ((), (3,)):
                raise InputError(f"{place.name}.{key} takes one number, or three: north, east and down.")
        if place.scenario.solver.adjoint is not None and Accelerometer.draws_noise(self):
            raise InputError(f"{place.name}.noise has too many jumps for diffeqsolve. Leave out solver.adjoint.")

    def checks_numbers(self, place: Place) -> bool:
        return place.scenario.solver.adjoint is not None

    def draws_noise(self) -> bool:
        return self.noise is not None and not is_known_to_be(self.noise, 0.0)

    def without_known_terms(self, is_known: IsKnown) -> Self:
        """With no noise, no step need end on its draws."""
        return replace(self, noise=None) if is_known("noise", 0.0) else self


@documented
class Navigation(Part):
    """Inertial navigation, which gives every law the flight as the vehicle believes it to be.

    The believed position and velocity start from the true ones and these errors. They then follow the accelerometer's
    readings, and the gravity at the believed position. A phase that sets either error starts both anew, as a fix does.

    Examples:
        >>> navigation = jf.Navigation(position_error=[500, 0, 100], accelerometer=jf.Accelerometer(bias=1e-3))
    """

    position_error: Float[Array, "3"] = declare(
        "array",
        "The believed position less the true one at the start: north, east and down.",
        _NO_ERROR,
        unit="m",
        size=3,
    )
    velocity_error: Float[Array, "3"] = declare(
        "array",
        "The believed velocity less the true one at the start: north, east and down.",
        _NO_ERROR,
        unit="m/s",
        size=3,
    )
    accelerometer: Accelerometer = declare(
        "part", "The errors of the accelerometer whose readings are integrated.", Accelerometer, make=Accelerometer
    )

    def check_needs(self, place: Place) -> None:
        for key in ("position_error", "velocity_error"):
            if np.shape(getattr(self, key)) != (3,):
                raise InputError(f"{place.name}.{key} takes three numbers: north, east and down.")
        if not isinstance(self.accelerometer, Accelerometer):
            kind = type(self.accelerometer).__name__
            raise InputError(f"{place.name}.accelerometer must be an Accelerometer, not {kind}.")


class NoiseSample(NamedTuple):
    """One draw of the noise on each axis, with the span of time for which it holds."""

    cells: tuple[Cell]
    value: Vector


class WhiteNoise(AbstractPiecewise):
    """Noise on three axes that is held for a `period` at a time, and whose mean over one second has unit variance."""

    seed: Scalar
    period: Scalar
    over: tuple[str, ...] = eqx.field(static=True, default=("time",))

    def patch(self, *x: Scalar) -> NoiseSample:
        (time,) = x
        count = jnp.floor(lax.stop_gradient(time / self.period))
        # The quotient may round the other way than the product, from which a step takes its end.
        count = jnp.where(time >= (count + 1) * self.period, count + 1, count)
        normals = noise.normals_at(self.seed, "navigation.accelerometer", noise.as_word(count))
        start = count * self.period
        cell = Cell(start, (count + 1) * self.period, start, self.period)
        return NoiseSample((cell,), Vector(*normals) * lax.rsqrt(jnp.asarray(self.period)))
