"""This is the fallback where there is no native kernel: it runs a batch on XLA, a block of cases at a time."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr  # pyright: ignore
from jaxtyping import Array

from jaxflight.native import costs, totals
from jaxflight.native.batch_totals import BatchTotals
from jaxflight.native.batching import Batch, Target
from jaxflight.native.blocks import Block, run_in_blocks
from jaxflight.native.jaxprs import Flags
from jaxflight.native.program import Call, KernelProgram, replace_flagged, take_flagged

# A processor wants blocks that stay in its cache.
CPU = Target(most_cases=128)
# An accelerator wants all its threads busy, and an H100 holds 270,336. A larger block would only keep more cases
# waiting for the slowest. The memory is a quarter of what a T4 or a TPU v5e has.
GPU = Target(most_cases=2**18, memory=4 * 2**30, avoids_branches=True)
TPU = GPU._replace(masks_rows=True)
# A block is a multiple of this, which is the width of a TPU's vectors and a whole number of a GPU's warps.
_LANES = 128
# A shared array that passes through a branch is copied for each case of a block, so a CPU needs a limit too.
_MEMORY_WITH_LARGE_ARRAYS = 2**30


def accelerator(platforms: Sequence[str]) -> Target:
    """Give the target for code that is to run on these of JAX's platforms."""
    return TPU if "tpu" in platforms else GPU


def block_size(jaxpr: ClosedJaxpr, mapped: Flags, cases: int, target: Target) -> int:
    """Choose how many cases to run at once. They take as few blocks as the target allows, and share them evenly."""
    most = target.most_cases
    if target.memory is not None:
        bytes_per_case = max(costs.bytes_per_case(jaxpr, mapped), 1)
        most = min(most, max(target.memory // bytes_per_case, 1))
    if cases <= most:
        return cases
    lanes = _LANES if most >= _LANES else 1
    vectors = math.ceil(cases / lanes)
    blocks = math.ceil(vectors / (most // lanes))
    return lanes * math.ceil(vectors / blocks)


def run(call: Call, target: Target, *args: Array) -> Sequence[Array]:
    """Make a call, for one case or for a batch."""
    program, mapped = call.program, call.mapped
    if not call.batch:
        return _run_one_case(program, target, args)
    (cases,) = call.batch
    jaxpr = program.pruned_jaxpr
    if call.summed:
        jaxpr = totals.pruned_with_totals(program, call.summed)
        target = target._replace(memory=target.memory or _MEMORY_WITH_LARGE_ARRAYS)
    size = block_size(jaxpr, mapped, cases, target)

    def run_block(block: Block) -> list[Array]:
        with_cases_last = [jnp.moveaxis(rows, 0, -1) for rows in take_flagged(block.args, mapped)]
        operands = replace_flagged(block.args, mapped, with_cases_last)
        sums = BatchTotals(dict(zip(call.summed, block.totals, strict=True)))
        is_case = None if block.cases is None else jnp.arange(size, dtype=block.cases.dtype) < block.cases
        results = Batch(size, target, is_case, sums).call(jaxpr, operands, mapped)
        rows = [jnp.moveaxis(result, -1, 0) for result in results]
        return replace_flagged(rows, call.is_summed, [sums.arrays[number] for number in call.summed])

    return run_in_blocks(run_block, call, args, size)


def _run_one_case(program: KernelProgram, target: Target, args: Sequence[Array]) -> Sequence[Array]:
    if not target.avoids_branches:
        return program(*args)
    # Nothing varies, so this only rewrites the branches and the loops.
    varies = (False,) * len(args)
    wanted = (False,) * len(program.outputs)
    return Batch(1, target).call(program.pruned_jaxpr, args, varies, wanted)
