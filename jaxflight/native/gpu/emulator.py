"""This module runs a GPU's kernel on the CPU, a thread after another, to test it where there is no GPU.

The code of a thread, the grid, the workspace and the order of the buffers are the device's own. What is left untested
is LLVM's PTX, the driver and XLA's launch. `emulator.ll` keeps guard zones around the buffers.
"""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxflight.native import cpu, x86
from jaxflight.native.gpu import launch
from jaxflight.native.gpu.launch import Gpu, Launcher
from jaxflight.native.gpu.threads import BLOCK, GLOBAL_POINTER, ThreadCode
from jaxflight.native.machine import machine
from jaxflight.native.program import Call, Kernel, Type
from jaxflight.native.vectorizer import KernelAssembly

# It is so small that a few thousand cases need several rounds of each thread, and several launches.
SMALL_GPU = Gpu(capability=80, multiprocessors=2, memory_bytes=8 * 10**9)
_GUARD_BYTES = 4096
_ALIGNMENT = 16  # bytes, which is all that XLA promises of an argument on a GPU

# XLA has the processor take subnormal numbers for zero, which a GPU does not. `@keep_subnormals` undoes that, and gives
# the earlier mode for `@set_mode`.
_MODES_OF_X86 = """
define internal void @set_mode(i32 %mode) nounwind {
  %at = alloca i32
  store i32 %mode, ptr %at
  call void @llvm.x86.sse.ldmxcsr(ptr %at)
  ret void
}
define internal i32 @keep_subnormals() nounwind {
  %at = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %at)
  %mode = load i32, ptr %at
  %plain = and i32 %mode, u0xFFFF7FBF
  call void @set_mode(i32 %plain)
  ret i32 %mode
}
"""
_MODES_OF_ARM = """
define internal void @set_mode(i32 %mode) nounwind {
  %wide = zext i32 %mode to i64
  call void @llvm.aarch64.set.fpcr(i64 %wide)
  ret void
}
define internal i32 @keep_subnormals() nounwind {
  %wide = call i64 @llvm.aarch64.get.fpcr()
  %mode = trunc i64 %wide to i32
  %plain = and i32 %mode, u0xFEFFFFFF
  call void @set_mode(i32 %plain)
  ret i32 %mode
}
"""


def _text(code: ThreadCode) -> str:
    """Write a kernel for the CPU whose `@thread` is the GPU's, with its place in the grid as further parameters."""
    grid = "i32 %block, i32 %blocks, i32 %place"
    lines = [code.prelude, f"define internal void @thread({grid}, {', '.join(code.parameters)}) nounwind {{", "entry:"]
    lines += [code.body, f"define internal void @start_thread({grid}, ptr %arena, ptr %plan) nounwind {{"]
    pointers: list[str] = []
    for number in range(len(code.parameters)):
        lines.append(f"%copy{number} = call ptr @copy_of(ptr %arena, ptr %plan, i64 {number})")
        lines.append(f"%global{number} = addrspacecast ptr %copy{number} to {GLOBAL_POINTER}")
        pointers.append(f"{GLOBAL_POINTER} %global{number}")
    lines += [f"call void @thread({grid}, {', '.join(pointers)})", "ret void", "}"]
    lines.append(_MODES_OF_X86 if x86.IS_PRESENT else _MODES_OF_ARM)
    return "\n".join([*lines, Path(__file__).with_name("emulator.ll").read_text()])


def _plan(blocks: int, operand_count: int, buffers: Sequence[Type], aliases: dict[int, int]) -> np.ndarray:
    """Lay the buffers out between guard zones, and write that down as `%Plan` of emulator.ll has it."""
    operand_of = {operand_count + result: operand for operand, result in aliases.items()}
    extents: list[tuple[int, int]] = []
    end = _GUARD_BYTES
    for number, buffer in enumerate(buffers):
        if number in operand_of:
            extents.append(extents[operand_of[number]])
            continue
        # XLA holds the tangent of an integer as a truth value.
        size = math.prod(buffer.shape) * max(buffer.dtype.itemsize, 1)
        extents.append((end, size))
        end += size + -size % _ALIGNMENT + _GUARD_BYTES
    # JAX passes no integers of 64 bits in single precision.
    return np.array([blocks, BLOCK, operand_count, len(buffers), end, *np.ravel(extents)], np.int64).view(np.uint32)


def _launch(
    target: str, blocks: int, operands: Sequence[ArrayLike], types: Sequence[Type], aliases: dict[int, int]
) -> Sequence[Array]:
    operand_types = [jax.ShapeDtypeStruct(np.shape(operand), jax.typeof(operand).dtype) for operand in operands]
    plan = _plan(blocks, len(operands), [*operand_types, *types], aliases)
    return jax.ffi.ffi_call(target, types)(plan, *operands, cpu.sizes_operand(cases=1, threads=1, is_long=True))


def _compile_thread(optimize: bool, code: ThreadCode) -> Launcher:
    target = machine().install(KernelAssembly(_text(code), lanes=1, scratch_bytes=0), optimize)
    return functools.partial(_launch, target)


def build(call: Call) -> Kernel:
    """Make the kernel of a call for the emulated GPU."""
    return launch.build(call, SMALL_GPU, functools.partial(_compile_thread, call.optimize))
