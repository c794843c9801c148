"""The trial that a device must pass before kernels run on it. `verdicts.py` runs it in another process.

Each case is a ball that falls through a table of drag, meets a soft floor and is thrown up again. So the trial has a
lookup, an event, a loop whose length varies, calls of other functions, and a gradient with its tape.
NumPy computes the same on the CPU, with the gradient by a complex step. A second, smaller kernel has all the cases add
to one total, as they do to the cotangent of a large array.

`python -m jaxflight.native.trial NAME` prints the difference, for a name of `BACKENDS`.
"""

import functools
import math
import sys
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxflight.native.program import Call, Kernel, KernelProgram

# The largest difference that passes, in roundings of the precision.
MOST_ROUNDINGS = 5000
# The exit code if JAX itself cannot use the device. That says nothing of our kernels, and may be over soon.
NO_DEVICE = 75
_STEPS = 160  # enough for a tape that does not fit a GPU's local memory
_STEP = 1 / 64
_STIFFNESS = 40
_ROWS = 40
_ROWS_PER_METRE = 8
_LOWEST_ROW = -1.5  # metres
_COMPLEX_STEP = 1e-30
# It fills no vector and no block, and takes a small GPU two launches of several rounds.
_CASES = 2101


def _fall(table: Array, height: Array) -> list[Array]:
    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        y, v = state
        position = (y - _LOWEST_ROW) * _ROWS_PER_METRE
        row = lax.floor(position)
        low, high = lax.dynamic_slice(table, [row.astype(np.int32)], [2], allow_negative_indices=False)
        u = position - row
        # It is smooth across the rows and at the floor, so that rounding cannot make the gradient jump.
        drag = low + (high - low) * u * u * (3 - 2 * u)
        push = lax.cond(y < 0, lambda: _STIFFNESS * y * y, lambda: 0 * y)
        v = v + _STEP * (push - 1 - drag * v)
        return (y + _STEP * v, v), None

    def final_outcome(height: Array) -> Array:
        (y, _), _ = lax.scan(step, (height, 0 * height), length=_STEPS)
        return lax.sinh(y) + lax.cos(y)

    _, doublings = lax.while_loop(lambda s: s[0] < 8, lambda s: (2 * s[0], s[1] + 1), (height, np.int32(0)))
    outcome, slope = jax.value_and_grad(final_outcome)(height)
    return [jnp.stack([outcome, slope, doublings.astype(height.dtype)])]


def _fall_in_numpy(table: np.ndarray, height: np.ndarray) -> np.ndarray:
    y = height.astype(float) + 1j * _COMPLEX_STEP
    table = table.astype(float)
    v = 0 * y
    for _ in range(_STEPS):
        position = (y - _LOWEST_ROW) * _ROWS_PER_METRE
        row = np.floor(position.real).astype(int)
        u = position - row
        drag = table[row] + (table[row + 1] - table[row]) * u * u * (3 - 2 * u)
        v = v + _STEP * (np.where(y.real < 0, _STIFFNESS * y * y, 0) - 1 - drag * v)
        y = y + _STEP * v
    outcome = np.sinh(y) + np.cos(y)
    _, exponents = np.frexp(height)
    return np.column_stack([np.real(outcome), np.imag(outcome) / _COMPLEX_STEP, 4 - exponents])


class Trial:
    """The trial in one precision, for which JAX must be set.

    Attributes:
        args: The table, and the height of each case.
        call: The call of the batch.
    """

    def __init__(self, dtype: type[np.floating], cases: int = _CASES):
        table = 0.3 + 0.1 * np.cos(np.arange(_ROWS) / 3)
        self.args = table.astype(dtype), np.linspace(0.1, 2.5, cases, dtype=dtype)
        inputs = [jax.ShapeDtypeStruct(table.shape, dtype), jax.ShapeDtypeStruct((), dtype)]
        program = KernelProgram(_fall, inputs, [jax.ShapeDtypeStruct((3,), dtype)])
        self.call = Call(program, mapped=(False, True), batch=(cases,))

    def roundings_off(self, results: ArrayLike) -> float:
        """Give the largest difference of some results from NumPy's, in roundings of the precision. It may be NaN."""
        differences = np.asarray(results) - _fall_in_numpy(*self.args)
        return float(abs(differences).max() / np.finfo(self.args[0].dtype).eps)


def _count_in_bins(height: Array) -> list[Array]:
    return [jnp.zeros(_ROWS, height.dtype).at[(height * _ROWS_PER_METRE).astype(np.int32)].add(1)]


def _are_counts_right(build: Callable[[Call], Kernel], heights: np.ndarray, devices: Iterable[object]) -> bool:
    """Try a total that the cases share. It counts them, so its sums are exact in any order."""
    height_type, counts_type = (jax.ShapeDtypeStruct(shape, heights.dtype) for shape in ((), (_ROWS,)))
    call = Call(KernelProgram(_count_in_bins, [height_type], [counts_type]), (True,), heights.shape, summed=(0,))
    function = jax.jit(functools.partial(build(call), call))
    expected = np.bincount((heights * _ROWS_PER_METRE).astype(int), minlength=_ROWS)
    return all(np.array_equal(function(jax.device_put(heights, device))[0], expected) for device in devices)


def _build_for_cpu(call: Call) -> Kernel:
    from jaxflight.native import cpu

    return cpu.build(call)


def _build_for_emulator(call: Call) -> Kernel:
    from jaxflight.native.gpu import emulator

    return emulator.build(call)


def _build_for_cuda(call: Call) -> Kernel:
    from jaxflight.native.gpu import cuda

    # With one multiprocessor, the trial's few cases go through all that a large batch does.
    return cuda.build(call, cuda.describe(jax.local_devices(backend="cuda"))._replace(multiprocessors=1))


# Each has JAX's name for its platform, and its way to make a kernel.
BACKENDS: dict[str, tuple[str, Callable[[Call], Kernel]]] = {
    "cpu": ("cpu", _build_for_cpu),
    "gpu-on-cpu": ("cpu", _build_for_emulator),
    "cuda": ("cuda", _build_for_cuda),
}


def run(backend: str) -> float:
    """Run the trial in both precisions, on a device of each kind, and give the largest difference in roundings."""
    platform, build = BACKENDS[backend]
    devices = {device.device_kind: device for device in jax.local_devices(backend=platform)}
    differences: list[float] = []
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype is np.float64):
            trial = Trial(dtype)
            function = jax.jit(functools.partial(build(trial.call), trial.call))
            for device in devices.values():
                (results,) = function(*jax.device_put(trial.args, device))
                differences.append(trial.roundings_off(results))
            _, heights = trial.args
            if not _are_counts_right(build, heights, devices.values()):
                return math.inf
    return float(np.max(differences))


def _main(backend: str) -> None:
    platform, _ = BACKENDS[backend]
    try:
        jax.device_put(np.zeros(1), jax.local_devices(backend=platform)[0]).block_until_ready()
    except Exception as error:
        print(f"no use of the device: {error!r}", file=sys.stderr)
        sys.exit(NO_DEVICE)
    print(run(backend))


if __name__ == "__main__":
    _main(sys.argv[1])
