"""How a call runs: as a native kernel where it can, and on XLA anywhere else."""

import functools
import logging
import os
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.interpreters import mlir
from jaxtyping import Array

from jaxflight.core.errors import InputError
from jaxflight.native import shards, xla
from jaxflight.native.jaxprs import plain_settings, unhindered
from jaxflight.native.program import Flags, Program
from jaxflight.native.ssa import Unsupported

VARIABLE = "JAXFLIGHT_BACKEND"
_ALL_THREADS = 2**20
_log = logging.getLogger("jaxflight.native")
# While it is set, each call that is lowered adds why it is not native, or None.
witness: ContextVar[list[str | None] | None] = ContextVar("witness", default=None)


class Call(NamedTuple):
    """A program for each case of a `batch` of shape () or (cases,). The `mapped` arguments have a row for each."""

    program: Program
    mapped: Flags
    batch: tuple[int, ...] = ()
    native: bool | None = None  # whether to try for a kernel; None within a program, which decides for its parts
    parallel: bool = True
    hasty: bool = False  # whether to compile at once, to slower code


class Kernel(NamedTuple):
    target: str
    lanes: int


def is_wanted() -> bool:
    setting = os.environ.get(VARIABLE, "").strip().lower()
    if setting not in ("", "native", "xla"):
        raise InputError(f'{VARIABLE} = "{os.environ[VARIABLE]}" is not a back end. Write "native" or "xla".')
    return setting != "xla"


def _build(call: Call) -> Kernel:
    from jaxflight.native.machine import machine
    from jaxflight.native.translation import translate
    from jaxflight.native.vectorizer import assemble

    width = machine().vector_bytes if call.batch else None
    assembly = unhindered(lambda: assemble(translate(call.program, call.mapped), width))
    return Kernel(machine().install(assembly, call.hasty), assembly.lanes)


def kernel_for(call: Call) -> Kernel | str:
    """The kernel, or why there is none."""
    if not call.native:
        return f"{VARIABLE} is xla"
    if reason := fault():
        return reason
    key = Kernel, call.mapped, bool(call.batch), call.hasty
    if key not in call.program.derived:
        _ = call.program.jaxpr  # An error in the function itself is the caller's to see.
        try:
            call.program.derived[key] = _build(call)
        except (Unsupported, RuntimeError) as error:
            call.program.derived[key] = reason = f"the native compiler does not take {error}"
            _log.info("This runs on XLA, since %s.", reason)
    return call.program.derived[key]


def _run(kernel: Kernel, call: Call, *args: Array) -> Sequence[Array]:
    (cases,) = call.batch or (1,)
    sizes = np.array([cases, min(-(-cases // kernel.lanes), _ALL_THREADS if call.parallel else 1)], np.uint32)
    if call.batch:
        # JAX runs a program of under 1000 operations in the caller's own thread, where it cannot look for Ctrl-C.
        sizes = jax.lax.optimization_barrier(jax.numpy.pad(sizes[None], [(0, 511), (0, 0)])).sum(0, np.uint32)
    types = [jax.ShapeDtypeStruct(call.batch + kind.shape, kind.dtype) for kind in call.program.outputs]
    return jax.ffi.ffi_call(kernel.target, types)(*args, sizes)


def _note(reason: str | None) -> None:
    if (found := witness.get()) is not None:
        found.append(reason)


def lower_for_cpu(context: mlir.LoweringRuleContext, *args: Any, call: Call) -> Any:
    if call.native is None:  # The program around it runs on XLA, and has given the reason.
        return _lower_for_xla(context, args, call, xla.CPU_BLOCK)
    # What is exported must run in a process that has never seen this code.
    is_exported = context.module_context.lowering_parameters.for_export
    kernel = "it is exported" if is_exported else kernel_for(call)
    _note(kernel if isinstance(kernel, str) else None)
    if isinstance(kernel, str):
        return _lower_for_xla(context, args, call, xla.CPU_BLOCK)
    watch_for_interrupts()
    return _lowered(functools.partial(_run, kernel, call), context, args)


def lower_for_accelerator(context: mlir.LoweringRuleContext, *args: Any, call: Call) -> Any:
    _note("the device is not a CPU")
    return _lower_for_xla(context, args, call, xla.ACCELERATOR_BLOCK)


def _lower_for_xla(context: mlir.LoweringRuleContext, args: Sequence[Any], call: Call, block: int) -> Any:
    return _lowered(functools.partial(xla.run, call.program, call.mapped, call.batch, block), context, args)


def _lowered(function: Callable[..., Sequence[Array]], context: mlir.LoweringRuleContext, args: Sequence[Any]) -> Any:
    plain = context.replace(avals_in=shards.unplaced(context.avals_in), avals_out=shards.unplaced(context.avals_out))
    with plain_settings():
        return mlir.lower_fun(function)(plain, *args)


def watch_for_interrupts() -> None:
    """Let Ctrl-C end kernels. A notebook sets Python's handler anew for each cell, so this is asked often."""
    if fault.cache_info().currsize and not fault():
        from jaxflight.native.machine import machine

        machine().interrupts.arm()


def targets_in(lowered: str) -> list[str]:
    """The kernels that lowered code calls."""
    return sorted(set(re.findall(r"custom_call @(jaxflight_\w+)", lowered)))


def load(target: str) -> bool:
    """Make a kernel from an earlier run callable, if the cache still has it. That run has passed the self-test."""
    from jaxflight.native.machine import machine

    machine().interrupts.arm()
    return machine().load(target)


def _trial(table: Array, x: Array) -> list[Array]:
    """A loop whose length varies, a lookup, and functions of ours and of the C library."""
    halved, count = jax.lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] * 0.5, s[1] + 1), (x, np.int32(0)))
    return [jax.lax.exp(halved) + jax.lax.tan(jax.lax.dynamic_index_in_dim(table, count, keepdims=False))]


def _self_test() -> bool:
    table, x = np.linspace(0, 1, 40, dtype=np.float32), np.linspace(1.5, 99, 37, dtype=np.float32)
    scalar = jax.ShapeDtypeStruct((), x.dtype)
    call = Call(Program(_trial, [jax.ShapeDtypeStruct(table.shape, x.dtype), scalar], [scalar]), (False, True), x.shape)
    run = jax.jit(functools.partial(_run, _build(call), call))
    with jax.disable_jit(False):
        (found,) = run(*jax.device_put((table, x), jax.local_devices(backend="cpu")[0]))
    count = np.ceil(np.log2(x)).astype(int)
    return np.allclose(found, np.exp(x / 2.0**count) + np.tan(table[count]), rtol=1e-5)


@functools.cache
def fault() -> str | None:
    """What keeps kernels from running on this platform, if anything."""
    try:
        # A thread of its own is outside any transformation that the caller is in.
        with ThreadPoolExecutor(1) as thread:
            reason = None if thread.submit(_self_test).result() else "a trial kernel gave a wrong answer"
    except Exception as error:
        reason = f"a trial kernel failed with {error!r}"
    if reason:
        _log.info("Everything runs on XLA, since %s.", reason)
    return reason
