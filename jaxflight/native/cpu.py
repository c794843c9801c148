"""This module makes a call's kernel for the CPU, and calls it from XLA."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxflight.core.processor import usable_cores
from jaxflight.native.jaxprs import run_without_gc
from jaxflight.native.machine import machine
from jaxflight.native.program import Call, Kernel
from jaxflight.native.translation import translate
from jaxflight.native.vectorizer import KernelAssembly, assemble

_ALL_THREADS = 2**20
# JAX runs a program of under 1000 operations in the caller's own thread, where it cannot look for Ctrl-C. A sum over
# this many rows of two numbers makes it longer than that.
_BALLAST_ROWS = 512


def sizes_operand(cases: int, threads: int, is_long: bool) -> ArrayLike:
    """Make a kernel's last operand, which has the number of cases and the most threads that it may use."""
    sizes = np.array([cases, threads], np.uint32)
    if not is_long:
        return sizes
    # The sum gives `sizes` back unchanged. It is there only for its cost; see `_BALLAST_ROWS`.
    ballast = jax.numpy.pad(sizes[None], [(0, _BALLAST_ROWS - 1), (0, 0)])
    return jax.lax.optimization_barrier(ballast).sum(0, np.uint32)


def _most_shares(call: Call) -> int:
    """Give the most rows that a total has while the cases add to it: one for each thread that can run at once."""
    return usable_cores() if call.parallel else 1


def _run(target: str, lanes: int, most_shares: int, call: Call, *args: ArrayLike) -> Sequence[Array]:
    """Call the machine code that XLA knows as `target`, and that runs so many cases at once."""
    (cases,) = call.batch or (1,)
    vectors = (cases + lanes - 1) // lanes
    threads = min(vectors, _ALL_THREADS if call.parallel else 1)
    types = call.result_types
    for number in call.summed:
        threads = min(vectors, most_shares)
        types[number] = jax.ShapeDtypeStruct((threads, *types[number].shape), types[number].dtype)
    results = jax.ffi.ffi_call(target, types)(*args, sizes_operand(cases, threads, is_long=bool(call.batch)))
    return [result.sum(0) if number in call.summed else result for number, result in enumerate(results)]


def write(call: Call, vector_bytes: int, most_shares: int = 1) -> KernelAssembly:
    """Write a call as LLVM's text, for a processor whose vectors have this size."""
    width = vector_bytes if call.batch else None

    def translate_and_assemble() -> KernelAssembly:
        program = translate(call.program, call.mapped, call.summed, has_lanes=width is not None)
        return assemble(program, width, most_shares)

    return run_without_gc(translate_and_assemble)


def build(call: Call) -> Kernel:
    """Make the kernel of a call for this processor."""
    most_shares = _most_shares(call)
    assembly = write(call, machine().vector_bytes, most_shares)
    return functools.partial(_run, machine().install(assembly, call.optimize), assembly.lanes, most_shares)
