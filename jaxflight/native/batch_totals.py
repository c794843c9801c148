"""This module adds the terms of `terms.py` to totals for a batch that runs on XLA, where the cases share each total.

As in `batching.py`, an array that *varies* has the cases on its last axis. XLA has no effects, so the totals pass
through each loop and branch that adds to them.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, PyTree

from jaxflight.native.terms import NOTE_GUARD, Destination, Term

_Tree = TypeVar("_Tree")


def _add_whole(sum_so_far: Array, counts: Array, x: Array) -> Array:
    return sum_so_far + jnp.where(counts, x, 0).sum(-1).astype(sum_so_far.dtype)


def _add_product(
    sum_so_far: Array, counts: Array, a: Array, b: Array, *, dimension_numbers: lax.DotDimensionNumbers, **hints: object
) -> Array:
    (a_summed, b_summed), no_batch = dimension_numbers
    with_cases = (*a_summed, a.ndim - 1), (*b_summed, b.ndim - 1)
    factors = [jnp.where(counts, factor, 0).astype(sum_so_far.dtype) for factor in (a, b)]
    return sum_so_far + lax.dot_general(factors[0], factors[1], (with_cases, no_batch), precision="highest")


def _add_scattered(
    sum_so_far: Array,
    counts: Array,
    starts: Array,
    update: Array,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    **hints: object,
) -> Array:
    """The cases become the last of the axes along which the windows are listed. The starts' own last stays last."""
    update = jnp.where(counts, update, 0).astype(sum_so_far.dtype)
    # A kernel drops a window that does not fit, even if it was promised to.
    mode = mode if mode == lax.GatherScatterMode.CLIP else lax.GatherScatterMode.FILL_OR_DROP
    return lax.scatter_add(sum_so_far, jnp.swapaxes(starts, -1, -2), update, dimension_numbers, mode=mode)


def _add_window(sum_so_far: Array, counts: Array, update: Array, *starts: Array) -> Array:
    axes = tuple(range(len(starts)))
    numbers = lax.ScatterDimensionNumbers(axes, (), axes)
    clip = lax.GatherScatterMode.CLIP
    return _add_scattered(sum_so_far, counts, jnp.stack(starts), update, dimension_numbers=numbers, mode=clip)


# Each takes the sum so far, a flag for each case that counts, and the operands and the parameters of a term.
_RULES: dict[str, Callable[..., Array]] = {
    "copy": _add_whole,
    "dot_general": _add_product,
    "scatter-add": _add_scattered,
    "dynamic_update_slice": _add_window,
}


def _add_at(total: Array, destination: Destination, add: Callable[[Array], Array]) -> Array:
    """Pass the part of a total that is a destination through a function that adds to it."""
    shape, strides = destination.shape, destination.strides
    if np.prod(shape) == total.size:
        # It is all of the total, perhaps with its axes in another order.
        order = np.argsort(np.negative(strides), kind="stable")
        view = total.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
        return add(view).transpose(order).reshape(total.shape)
    steps = [lax.broadcasted_iota(np.int32, shape, axis) * stride for axis, stride in enumerate(strides)]
    positions = sum(steps, destination.offset)
    return total.ravel().at[positions].add(add(jnp.zeros(shape, total.dtype))).reshape(total.shape)


class BatchTotals:
    """The totals so far, as `arrays` by their numbers. The methods for control are those of `lax`, and carry them."""

    def __init__(self, arrays: dict[int, Array]):
        self.arrays = arrays
        self._guards: dict[Var, Array] = {}

    def apply(self, equation: JaxprEqn, operands: Sequence[Array], live: Array) -> None:
        """Run one of the equations of `terms.py` for the cases that are `live`. All of its operands vary."""
        if equation.primitive is NOTE_GUARD:
            self._guards[equation.params["variable"]] = operands[0]
            return
        term: Term = equation.params["term"]
        counts = live
        for variable, wanted in term.destination.guards:
            counts &= self._guards[variable] == wanted

        def add(part: Array) -> Array:
            return _RULES[term.operation](part, counts, *operands, **term.params)

        number = term.destination.total
        self.arrays = self.arrays | {number: _add_at(self.arrays[number], term.destination, add)}

    def _carrying(self, function: Callable[..., _Tree]) -> Callable[..., tuple[dict[int, Array], _Tree]]:
        """Make a function that takes the totals before its arguments, and gives them before its result."""

        def with_totals(arrays: dict[int, Array], *args: PyTree) -> tuple[dict[int, Array], _Tree]:
            self.arrays = arrays
            result = function(*args)
            return self.arrays, result

        return with_totals

    def while_loop(self, test: Callable[[_Tree], Array], step: Callable[[_Tree], _Tree], carry: _Tree) -> _Tree:
        step_with_totals = self._carrying(step)
        self.arrays, last = lax.while_loop(
            lambda both: test(both[1]), lambda both: step_with_totals(*both), (self.arrays, carry)
        )
        return last

    def scan(
        self,
        step: Callable[..., tuple[_Tree, PyTree]],
        first: _Tree,
        rows: PyTree,
        length: int,
        reverse: bool,
        unroll: bool,
    ) -> tuple[_Tree, PyTree]:
        def step_with_totals(both: tuple[PyTree, _Tree], row: PyTree) -> tuple[tuple[PyTree, _Tree], PyTree]:
            arrays, (carry, new_row) = self._carrying(step)(*both, row)
            return (arrays, carry), new_row

        (self.arrays, last), stacks = lax.scan(step_with_totals, (self.arrays, first), rows, length, reverse, unroll)
        return last, stacks

    def switch(self, index: Array, branches: Sequence[Callable[[], _Tree]]) -> _Tree:
        self.arrays, result = lax.switch(index, list(map(self._carrying, branches)), self.arrays)
        return result

    def cond(self, condition: Array, if_true: Callable[[], _Tree], if_false: Callable[[], _Tree]) -> _Tree:
        return self.switch(condition.astype(np.int32), [if_false, if_true])
