"""A batch of cases on XLA, a block at a time."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxflight.native.batching import Batch
from jaxflight.native.program import Flags, Program, chosen, merged

# A processor wants blocks that stay in its cache. An accelerator wants all its threads busy.
CPU_BLOCK, ACCELERATOR_BLOCK = 128, 16384


def run(program: Program, mapped: Flags, batch: tuple[int, ...], block: int, *args: Array) -> Sequence[Array]:
    if not batch:
        return program(*args)
    (cases,), rows = batch, chosen(args, mapped)

    def together(own: list[Array]) -> list[Array]:
        operands = merged(mapped, [jnp.moveaxis(rows, 0, -1) for rows in own], args)
        results = Batch(min(cases, block)).call(program.own_jaxpr, operands, mapped)
        return [jnp.moveaxis(result, -1, 0) for result in results]

    if cases <= block:
        return together(rows)
    count = -(-cases // block)

    def split(rows: Array) -> Array:
        padding = jnp.broadcast_to(rows[-1:], (count * block - cases, *rows.shape[1:]))
        return jnp.concatenate([rows, padding]).reshape(count, block, *rows.shape[1:])

    results = lax.map(together, list(map(split, rows)))
    return [result.reshape(count * block, *result.shape[2:])[:cases] for result in results]
