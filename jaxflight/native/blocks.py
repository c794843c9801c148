"""This helper runs a batch a block of cases at a time, in a loop whose length XLA knows."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxflight.native.program import Call, replace_flagged, spread, take_flagged


class Block(NamedTuple):
    """The work of one block.

    Attributes:
        args: The arguments of the call, with only this block's rows.
        totals: The summed results of the blocks before, to which this one adds.
        cases: The number of the rows that are cases, or None if all may be taken for cases. The rest are padding.
    """

    args: Sequence[Array]
    totals: list[Array]
    cases: Array | None


def run_in_blocks(
    run_block: Callable[[Block], Sequence[Array]], call: Call, args: Sequence[Array], size: int
) -> Sequence[Array]:
    """Make a call for a batch, by a function that gives the results of a block of so many cases."""
    (cases,) = call.batch or (1,)
    zeros = [jnp.zeros(kind.shape, kind.dtype) for kind in take_flagged(call.program.outputs, call.is_summed)]
    if cases == size:
        return run_block(Block(args, zeros, None))
    blocks = math.ceil(cases / size)
    have_rows = [not is_summed for is_summed in call.is_summed]

    def split_into_blocks(rows: Array) -> Array:
        # The last case is repeated to fill the last block.
        padding = jnp.broadcast_to(rows[-1:], (blocks * size - cases, *rows.shape[1:]))
        return jnp.concatenate([rows, padding]).reshape(blocks, size, *rows.shape[1:])

    def add_block(totals: list[Array], part: tuple[list[Array], Array | None]) -> tuple[list[Array], list[Array]]:
        block_rows, count = part
        results = run_block(Block(replace_flagged(args, call.mapped, block_rows), totals, count))
        return take_flagged(results, call.is_summed), take_flagged(results, have_rows)

    split_args = [split_into_blocks(rows) for rows in take_flagged(args, call.mapped)]
    counts = jnp.asarray(np.minimum(cases - size * np.arange(blocks), size), np.uint32) if call.summed else None
    totals, stacks = lax.scan(add_block, zeros, (split_args, counts))
    rows = [stack.reshape(blocks * size, *stack.shape[2:])[:cases] for stack in stacks]
    return replace_flagged(spread(totals, call.is_summed), have_rows, rows)  # pyright: ignore[reportReturnType]
