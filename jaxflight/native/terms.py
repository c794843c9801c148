"""These are the equations by which a jaxpr adds to a result in place. `totals.py` writes them.

A *total* is a result that starts as zeros, and a *term* is one addition to it. A *guard* is a truth value that decides
whether a case makes that addition. JAX knows none of these equations, so only our own interpreters can run them.
"""

from collections.abc import Mapping
from typing import NamedTuple

from jax.extend.core import Effect, JaxprEqn, Primitive, Var

from jaxflight.native.arrays import row_major_strides

# Its operands are those of a term, and its parameter `term` says how to add them.
ADD_TERM = Primitive("jaxflight_add_term")
# Its operand is a guard, which the terms that follow know by the parameter `variable`, however deeply they are nested.
NOTE_GUARD = Primitive("jaxflight_note_guard")
# Those two have this effect, and so has each call, loop and branch around them. It keeps them from being dropped.
ADDS = Effect()


def adds(equation: JaxprEqn) -> bool:
    return ADDS in equation.effects


class Guard(NamedTuple):
    """A condition that holds if a variable has the `wanted` truth value."""

    variable: Var
    wanted: bool


class Destination(NamedTuple):
    """Where an array is added: its element at an index goes to the flat position `offset` + index · `strides`.

    Attributes:
        total: The number of the result.
        shape: The shape of the array.
        strides: The distance in the total between two neighbours along each axis of the array.
        offset: The position of the first element.
        guards: The conditions that must all hold.
    """

    total: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int = 0
    guards: tuple[Guard, ...] = ()

    @classmethod
    def whole(cls, total: int, shape: tuple[int, ...]) -> "Destination":
        return cls(total, shape, row_major_strides(shape))

    @property
    def is_contiguous(self) -> bool:
        axes = zip(self.shape, self.strides, row_major_strides(self.shape), strict=True)
        return all(size == 1 or stride == usual for size, stride, usual in axes)


class Term(NamedTuple):
    """An array that is added to a `destination` without being made.

    Attributes:
        destination: Where it is added.
        operation: The name of JAX's primitive that would make it, or "copy" if it is the one operand. An update, such
            as a scatter, is one of zeros, and those are left out of the operands.
        params: The parameters of that primitive.
    """

    destination: Destination
    operation: str
    params: Mapping[str, object]
