"""This module chooses how a call runs: as a kernel (our own code for a CPU or a GPU) where it can, or else on XLA.

The choice is made when JAX lowers the call. A *case* is one element of a batch, such as one flight.
"""

import contextlib
import functools
import logging
import os
import re
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar

import jax
from jax.interpreters import mlir
from jaxlib.mlir import ir
from jaxtyping import Array

from jaxflight.core.errors import InputError
from jaxflight.native import raw_keys, shards, verdicts, xla
from jaxflight.native.jaxprs import plain_settings
from jaxflight.native.program import Call, Kernel
from jaxflight.native.ssa import Unsupported

VARIABLE = "JAXFLIGHT_BACKEND"
_SETTINGS = ("native", "xla", "gpu-on-cpu")
_log = logging.getLogger("jaxflight.native")
# While this holds a list, each call that is lowered adds to it why it runs on XLA, or None if it is native.
xla_reasons: ContextVar[list[str | None] | None] = ContextVar("xla_reasons", default=None)


def wanted_backend() -> str:
    """Give the back end that the environment asks for."""
    setting = os.environ.get(VARIABLE, "").strip().lower() or "native"
    if setting not in _SETTINGS:
        raise InputError(
            f'{VARIABLE} = "{os.environ[VARIABLE]}" is not a back end. Write "native", "xla" or "gpu-on-cpu".'
        )
    return setting


def on_cpu() -> contextlib.AbstractContextManager[object]:
    """Give a context in which JAX computes on the CPU, for work that is too small for an accelerator.

    It changes nothing if the user has chosen a default device, or for arrays that the user has put on one.
    """
    if jax.default_backend() != "cpu" and jax.config.values["jax_default_device"] is None:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


# Kernels


def _kept_kernel(call: Call, device: Hashable, build: Callable[[Call], Kernel]) -> Kernel | str:
    """Give the kernel of a call for a kind of device, which is built only once, or the reason why it has none."""
    kernels = call.program.kernels
    shares_totals_among_threads = call.parallel and bool(call.summed)
    key = device, call.mapped, call.summed, shares_totals_among_threads, bool(call.batch), call.optimize
    if key not in kernels:
        _ = call.program.jaxpr  # An error in the function itself is the caller's to see.
        try:
            kernels[key] = raw_keys.build(call, build)
        except (Unsupported, RuntimeError) as error:
            kernels[key] = f"the native compiler does not take {error}"
            _log.info("This runs on XLA, since %s.", kernels[key])
    return kernels[key]


def _kernel_for_cpu(call: Call) -> Kernel | str:
    if fault := verdicts.fault_of("cpu"):
        return fault
    if call.backend == "gpu-on-cpu":
        from jaxflight.native.gpu.emulator import build
    else:
        from jaxflight.native.cpu import build

    watch_for_interrupts()
    return _kept_kernel(call, call.backend, build)


def _kernel_for_cuda(module: mlir.ModuleContext, call: Call) -> Kernel | str:
    # Code may also be lowered with no word of the GPU, or compiled for one that is only described.
    client = module.backend
    devices = []
    if client is not None and client.platform in ("gpu", "cuda"):
        if client.runtime_type != "compile_only_runtime" and (fault := verdicts.fault_of("cuda")):
            return fault
        devices = client.devices()
    from jaxflight.native.gpu import cuda

    gpu = cuda.describe(devices)
    return _kept_kernel(call, gpu, functools.partial(cuda.build, gpu=gpu))


# Lowering


def _lower_call(
    context: mlir.LoweringRuleContext,
    args: Sequence[ir.Value],
    call: Call,
    find_kernel: Callable[[], Kernel | str],
    target: xla.Target,
) -> Sequence[ir.Value]:
    """Lower a call to its kernel if it may have one, and otherwise for XLA."""
    on_xla = functools.partial(xla.run, call, target)
    if call.backend is None:  # The program around it runs on XLA, and has given the reason.
        return _lower(on_xla, context, args)
    if context.module_context.lowering_parameters.for_export:
        kernel = "it is exported"  # It must then run in a process that has never seen this code.
    elif call.backend == "xla":
        kernel = f"{VARIABLE} is xla"
    else:
        kernel = find_kernel()

    if (reasons := xla_reasons.get()) is not None:
        reasons.append(kernel if isinstance(kernel, str) else None)
    return _lower(on_xla if isinstance(kernel, str) else functools.partial(kernel, call), context, args)


def lower_for_cpu(context: mlir.LoweringRuleContext, *args: ir.Value, call: Call) -> Sequence[ir.Value]:
    return _lower_call(context, args, call, lambda: _kernel_for_cpu(call), xla.CPU)


def lower_for_cuda(context: mlir.LoweringRuleContext, *args: ir.Value, call: Call) -> Sequence[ir.Value]:
    return _lower_call(context, args, call, lambda: _kernel_for_cuda(context.module_context, call), xla.GPU)


def lower_for_others(context: mlir.LoweringRuleContext, *args: ir.Value, call: Call) -> Sequence[ir.Value]:
    target = xla.accelerator(context.platforms or context.module_context.platforms)
    return _lower_call(context, args, call, lambda: "the device is neither a CPU nor a GPU by NVIDIA", target)


def _lower(
    function: Callable[..., Sequence[Array]], context: mlir.LoweringRuleContext, args: Sequence[ir.Value]
) -> Sequence[ir.Value]:
    plain_context = context.replace(
        avals_in=shards.without_mesh(context.avals_in), avals_out=shards.without_mesh(context.avals_out)
    )
    with plain_settings():
        return mlir.lower_fun(function)(plain_context, *args)


# The process


def watch_for_interrupts() -> None:
    """Let Ctrl-C end the CPU's kernels. A notebook sets Python's handler anew for each cell, so this is asked often.

    The first call begins the CPU's trial, which then runs while the caller is still tracing.
    """
    fault = verdicts.begin("cpu")
    if fault.done() and not fault.result():
        from jaxflight.native.machine import machine

        machine().interrupts.arm()


def targets_in(lowered: str) -> list[str]:
    """List the CPU's kernels that lowered code calls."""
    return sorted(set(re.findall(r"custom_call @(jaxflight_\w+)", lowered)))


def load(target: str) -> bool:
    """Make a kernel from an earlier run callable, if the cache still has it. That run had passed the trial."""
    from jaxflight.native.machine import machine

    machine().interrupts.arm()
    return machine().load(target)
