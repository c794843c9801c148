"""This module lays a batch out on a GPU: its launches, their grids and their buffers.

The device and the emulator differ only in their `Launcher`, so all that is decided here is tested on the CPU.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxflight.native.blocks import Block, run_in_blocks
from jaxflight.native.gpu import bundles
from jaxflight.native.gpu.threads import BLOCK, ThreadCode, write_thread
from jaxflight.native.jaxprs import run_without_gc
from jaxflight.native.program import Call, Kernel, Type
from jaxflight.native.ssa import Unsupported
from jaxflight.native.translation import translate

# CUDA passes a kernel 4,096 bytes of parameters. Two of those pointers are for the count and the workspace.
MOST_BUFFERS = 4096 // 8 - 2
# A multiprocessor has 65,536 registers, and a thread of ours takes up to 255.
_RESIDENT_THREADS = 256
# Nothing can interrupt a launch, so a thread runs no more cases than this in one.
_MOST_ROUNDS = 4
_WORKSPACE_SHARE = 1 / 8  # of the device's memory

# It takes the number of blocks, the operands, the types of the results, and for some operands the result that takes
# over their buffer. It gives the results.
Launcher: TypeAlias = Callable[[int, Sequence[ArrayLike], Sequence[Type], dict[int, int]], Sequence[Array]]


class Gpu(NamedTuple):
    """What a kernel needs to know of a device.

    Attributes:
        capability: Its compute capability, such as 80 for 8.0.
        multiprocessors: The number of its streaming multiprocessors.
        memory_bytes: The memory that JAX may use on it.
    """

    capability: int
    multiprocessors: int
    memory_bytes: int


def _most_blocks(code: ThreadCode, gpu: Gpu) -> int:
    """Give the number of blocks that can run at once, and whose workspace the device can spare."""
    resident = gpu.multiprocessors * _RESIDENT_THREADS // BLOCK
    affordable = int(_WORKSPACE_SHARE * gpu.memory_bytes) // max(BLOCK * code.workspace_bytes, 1)
    return min(resident, affordable)


def _launch(code: ThreadCode, launcher: Launcher, most_blocks: int, call: Call, work: Block) -> Sequence[Array]:
    """Launch once, on the smallest grid that needs no more rounds of cases than the largest would."""
    (cases,) = call.batch or (1,)
    # Even an empty batch has a block, since CUDA refuses an empty grid.
    blocks_of_cases = max(math.ceil(cases / BLOCK), 1)
    rounds = math.ceil(blocks_of_cases / most_blocks)
    blocks = math.ceil(blocks_of_cases / rounds)
    workspace = jax.ShapeDtypeStruct((blocks, max(BLOCK * code.workspace_bytes, 1)), np.uint8)
    count = np.uint32(cases) if work.cases is None else work.cases
    operands = [count, *(work.args[number] for number in code.arguments)]
    # A launch does not clear its results, so each total starts as an operand that shares its buffer.
    aliases = dict(enumerate(call.summed, start=len(operands)))
    *results, _ = launcher(blocks, [*operands, *work.totals], [*call.result_types, workspace], aliases)
    return results


def _run(code: ThreadCode, launcher: Launcher, most_blocks: int, call: Call, *args: Array) -> Sequence[Array]:
    """Run a batch, in several launches of one size if one launch would be long."""
    (cases,) = call.batch or (1,)
    launches = math.ceil(cases / (_MOST_ROUNDS * most_blocks * BLOCK))
    size = math.ceil(cases / max(launches, 1))
    one_launch = call._replace(batch=(size,)) if launches > 1 else call
    return run_in_blocks(functools.partial(_launch, code, launcher, most_blocks, one_launch), call, args, size)


def build(call: Call, gpu: Gpu, compile_thread: Callable[[ThreadCode], Launcher]) -> Kernel:
    """Make the kernel of a call for a device."""
    if len(call.program.inputs) + len(call.program.outputs) + len(call.summed) > MOST_BUFFERS:
        return bundles.build(call, lambda bundled_call: build(bundled_call, gpu, compile_thread))
    code = run_without_gc(lambda: write_thread(translate(call.program, call.mapped, call.summed), len(call.mapped)))
    most_blocks = _most_blocks(code, gpu)
    if not most_blocks:
        raise Unsupported(f"{code.workspace_bytes / 2**20:.0f} MB of arrays for each thread of a GPU")
    return functools.partial(_run, code, compile_thread(code), most_blocks)
