"""This module compiles a thread's code to PTX, NVIDIA's assembly, and has XLA launch it.

XLA's custom call `__gpu$xla.gpu.ptx` hands the PTX to the driver, which compiles it for the device, so nothing but
JAX's own CUDA plug-in is needed. docs/platforms.md lists what this relies on in XLA's source.
"""

import functools
import hashlib
from collections.abc import Sequence

import jax
import llvmlite
import llvmlite.binding as llvm
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxflight.core import cache
from jaxflight.native.gpu import launch
from jaxflight.native.gpu.launch import Gpu, Launcher
from jaxflight.native.gpu.threads import BLOCK, ThreadCode
from jaxflight.native.program import Call, Kernel, Type
from jaxflight.native.ssa import Unsupported

CUSTOM_CALL = "__gpu$xla.gpu.ptx"
# Every driver from CUDA 11.8 on reads this version of PTX, which knows these architectures. Later GPUs run the last.
_PTX_VERSION = "+ptx78"
_CAPABILITIES = (50, 52, 53, 60, 61, 62, 70, 72, 75, 80, 86, 87, 89, 90)
_TRIPLE = "nvptx64-nvidia-cuda"
_GRID_REGISTERS = {"%block": "ctaid", "%blocks": "nctaid", "%place": "tid"}
# Code that is lowered for CUDA with no word of the device is laid out for a T4, and runs on any later one.
_MODEST_GPU = Gpu(capability=75, multiprocessors=40, memory_bytes=12 * 10**9)


def describe(devices: Sequence[jax.Device]) -> Gpu:  # pyright: ignore[reportInvalidTypeForm]
    """Describe a GPU that is no better in any way than each of these, so that its code runs on them all."""

    def least(name: str, usual: int) -> int:
        stated = [getattr(device, name, None) or 0 for device in devices]
        return min((value if value > 0 else usual for value in stated), default=usual)

    capabilities = [round(10 * float(device.compute_capability)) for device in devices]
    return Gpu(
        capability=min(capabilities, default=_MODEST_GPU.capability),
        multiprocessors=least("core_count", _MODEST_GPU.multiprocessors),
        memory_bytes=least("device_memory_bytes_limit", _MODEST_GPU.memory_bytes),
    )


def _kernel_text(code: ThreadCode, name: str) -> str:
    declarations: list[str] = []
    readings: list[str] = []
    for variable, register in _GRID_REGISTERS.items():
        declarations.append(f"declare i32 @llvm.nvvm.read.ptx.sreg.{register}.x()")
        readings.append(f"{variable} = call i32 @llvm.nvvm.read.ptx.sreg.{register}.x()")
    # Unless it is told that one block may have the multiprocessor to itself, the assembler holds registers back.
    limits = f'"nvvm.maxntid"="{BLOCK}" "nvvm.minctasm"="1"'
    head = f"define ptx_kernel void @{name}({', '.join(code.parameters)}) nounwind {limits} {{"
    return "\n".join([code.prelude, *declarations, head, "entry:", *readings, code.body])


def _emit_ptx(text: str, architecture: str) -> str:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(_TRIPLE).create_target_machine(architecture, _PTX_VERSION, opt=1)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple = _TRIPLE
        module.data_layout = str(target.target_data)
        module.verify()
        return target.emit_assembly(module)


def compile_to_ptx(code: ThreadCode, capability: int) -> tuple[str, str]:
    """Give the name of a kernel and its PTX, from the cache if that has it."""
    if capability < _CAPABILITIES[0]:
        raise Unsupported(f"a GPU of compute capability {capability / 10}")
    architecture = f"sm_{max(known for known in _CAPABILITIES if known <= capability)}"
    # XLA knows loaded PTX by its address, which may be used again. A name of its own rules out a mix-up.
    identity = _kernel_text(code, "kernel") + architecture + _PTX_VERSION + llvmlite.__version__
    name = "jaxflight_" + hashlib.sha256(identity.encode()).hexdigest()
    if (ptx := cache.read(name)) is None:
        ptx = _emit_ptx(_kernel_text(code, name), architecture).encode()
        cache.write(name, ptx)
    return name, ptx.decode()


def _launch(
    name: str, ptx: str, blocks: int, operands: Sequence[ArrayLike], types: Sequence[Type], aliases: dict[int, int]
) -> Sequence[Array]:
    sizes = {"grid_x": blocks, "grid_y": 1, "grid_z": 1, "block_x": BLOCK, "block_y": 1, "block_z": 1}
    numbers = {key: np.int32(size) for key, size in sizes.items()}
    custom_call = jax.ffi.ffi_call(CUSTOM_CALL, types, input_output_aliases=aliases)
    return custom_call(
        *operands, name=name, kernel_type="ptx", kernel_data=ptx, shared_mem_bytes=np.int32(0), **numbers
    )


def build(call: Call, gpu: Gpu) -> Kernel:
    """Make the CUDA kernel of a call."""

    def compile_thread(code: ThreadCode) -> Launcher:
        return functools.partial(_launch, *compile_to_ptx(code, gpu.capability))

    return launch.build(call, gpu, compile_thread)
