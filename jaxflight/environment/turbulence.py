"""Gusts, which lie frozen in the air that the vehicle flies through."""

import math
from collections.abc import Collection
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from jaxflight.core import noise
from jaxflight.core.curves import AbstractPiecewise, Cell, Curve
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented
from jaxflight.core.numerics import Scalar
from jaxflight.core.parts import Part, Place
from jaxflight.frames import Vector

# The quantities that depend on the wind.
FOLLOW_THE_WIND = ("airspeed", "mach", "dynamic_pressure", "heat_rate")

_NODE_SPACING = 1 / noise.NODES_PER_LENGTH
_NODE_CORRELATION = math.exp(-_NODE_SPACING)


@documented
class Turbulence(Part):
    """Random gusts, which add to the wind in each of its three components.

    Their correlation falls as exp(−s / `length`) along the path s through the air. They follow from the `seed`.

    Examples:
        >>> gusty = jf.Wind(east=5.0, turbulence=jf.Turbulence(sigma=2.0, length=300.0))
    """

    sigma: Curve = declare(
        "curve",
        "The standard deviation of the gusts in each of north, east and down.",
        0.0,
        unit="m/s",
        low=0,
        clips_draws_at_zero=True,
    )
    length: Curve | None = declare(
        "curve",
        "The distance through the air over which the correlation of the gusts falls by a factor of e.",
        None,
        unit="m",
        above=0,
    )

    # Steps end on the rows of the tables that its component holds.
    tables_end_steps: ClassVar[bool] = False

    def check_needs(self, place: Place) -> None:
        if self.length is None:
            raise InputError(f'{place.name} needs {place.name}.length, the size of its gusts, such as "500 m".')
        if place.scenario.solver.adjoint is not None:
            raise InputError(f"{place.name} has too many kinks for diffeqsolve. Leave out solver.adjoint.")

    def consequences_of(self, key: str) -> Collection[str]:
        return FOLLOW_THE_WIND

    def draws_noise(self) -> bool:
        return True


class GustPatch(NamedTuple):
    """The unit gusts between two nodes, with their values at the `first` and at the `last`."""

    cells: tuple[Cell]
    first: Vector
    last: Vector

    def at(self, path: Scalar) -> Vector:
        """Give the line between the nodes, scaled up by the little variance that it lacks there."""
        share = (path - self.cells[0].base) / _NODE_SPACING
        variance = 1 - 2 * share * (1 - share) * (1 - _NODE_CORRELATION)
        return (self.first + (self.last - self.first) * share) * lax.rsqrt(jnp.asarray(variance))


class UnitGusts(AbstractPiecewise):
    """Three independent processes of unit variance, over the path through the air in correlation lengths."""

    seed: Scalar
    over: tuple[str, ...] = eqx.field(static=True, default=("turbulence_path",))

    def patch(self, *x: Scalar) -> GustPatch:
        (path,) = x
        node = jnp.maximum(jnp.floor(lax.stop_gradient(path) * noise.NODES_PER_LENGTH), 0)
        first, last = noise.correlated_pair_at(self.seed, "wind.turbulence", noise.as_word(node))
        base = node * _NODE_SPACING
        # The first cell has no lower end, or every flight would start on an edge.
        cell = Cell(jnp.where(node > 0, base, -jnp.inf), base + _NODE_SPACING, base, _NODE_SPACING)
        return GustPatch((cell,), Vector(*first), Vector(*last))
