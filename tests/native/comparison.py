"""A function of one case, run as a kernel and on XLA."""

import contextlib
import logging
import os
from unittest import mock

import jax
import numpy as np

from jaxflight.native import kernel

# The text of a lowered program holds this wherever it calls a kernel.
CALL = "custom_call @jaxflight_"
# XLA's answers are wanted here, and not its speed. The YNN library of jax 0.10 loses a NaN in a long minimum.
_PLAIN = {"xla_backend_optimization_level": 0, "xla_cpu_experimental_ynn_fusion_type": ""}


@contextlib.contextmanager
def reasons():
    """Yield a list that collects the logged reasons why functions run on XLA."""
    messages = []
    handler = logging.Handler()
    handler.emit = lambda record: messages.append(record.getMessage())
    log = logging.getLogger("jaxflight.native")
    previous_level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield messages
    finally:
        log.removeHandler(handler)
        log.setLevel(previous_level)


def backend(name):
    """Give a context in which kernels use this backend."""
    return mock.patch.dict(os.environ, JAXFLIGHT_BACKEND=name)


def lowered(function, args, axes):
    """Lower a function over a batch with these axes for `vmap`. With `axes` None, there is no batch."""
    return jax.jit(function if axes is None else jax.vmap(function, axes)).lower(*args)


def run(program, args):
    """Compile and run a lowered program, and give its results as NumPy arrays."""
    return jax.tree.map(np.asarray, program.compile(_PLAIN)(*args))


def on_xla(function, args, axes=0):
    return run(lowered(function, args, axes), args)


def natively(function, args, axes=0):
    return as_kernel(kernel(function), args, axes)


def without_kernels(function, args, axes=0):
    """Run a function as a kernel's batch runs where there is no native code."""
    with backend("xla"):
        program = lowered(kernel(function), args, axes)
    assert CALL not in program.as_text()
    return run(program, args)


def as_kernel(function, args, axes=0):
    """Run a function that calls kernels, none of which may fall back to XLA."""
    with reasons() as found:
        program = lowered(function, args, axes)
    assert not found, found
    assert CALL in program.as_text()
    return run(program, args)


def _are_same(found, expected, ulps, floor, signed_zeros):
    """Compare two arrays element by element. A NaN is the same as a NaN."""
    if found.dtype.kind != "f":
        return found == expected
    # A GPU keeps a subnormal result, where XLA on a CPU gives zero.
    same = (found == expected) | ((expected == 0) & (abs(found) < np.finfo(found.dtype).tiny))
    with np.errstate(all="ignore"):
        tolerance = ulps * np.finfo(found.dtype).eps * (abs(expected) + floor)
        same |= np.isfinite(expected) & (abs(found - expected) <= tolerance)
    if signed_zeros:
        same &= (expected != 0) | (np.signbit(found) == np.signbit(expected))
    return same | (np.isnan(found) & np.isnan(expected))


def assert_same(found, expected, ulps=0, floor=0, signed_zeros=False):
    """Compare two pytrees, whose floats may differ by `ulps` of their size plus `floor`.

    The error names every result that differs.
    """
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    faults = []
    for (path, ours), theirs in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        name = jax.tree_util.keystr(path)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
        differs = ~_are_same(ours, theirs, ulps, floor, signed_zeros)
        if differs.any():
            places = np.argwhere(differs)[:4].tolist()
            faults.append(f"{name} at {places}: {ours[differs][:4]}, not {theirs[differs][:4]}")
    assert not faults, "\n".join(faults)


def compare_both_kernels(function, args, axes=0, **tolerance):
    """Assert that a function gives the same results on XLA as in the CPU's kernel and in the GPU's."""
    expected = on_xla(function, args, axes)
    for name in ("native", "gpu-on-cpu"):
        with backend(name):
            assert_same(natively(function, args, axes), expected, **tolerance)


def compare(function, args, axes=0, **tolerance):
    """Assert that a function gives the same results as a kernel and on XLA."""
    assert_same(natively(function, args, axes), on_xla(function, args, axes), **tolerance)
