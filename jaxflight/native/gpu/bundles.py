"""A CUDA kernel takes only some 500 buffers. A program with more has its arrays joined into a few long ones.

A *bundle* holds the arrays of one type end to end, with a row for each case if they have one.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from jaxflight.native.program import Call, Kernel, KernelProgram, Type


class _Bundles:
    """The bundles of a list of arrays, each of which has its type for one case, and may have rows.

    Attributes:
        types: The type of each bundle, for one case.
        have_rows: For each bundle, whether it has a row for each case.
    """

    def __init__(self, types: Sequence[Type], have_rows: Sequence[bool]):
        self._array_types = types
        self._places: dict[tuple[np.dtype, bool], list[int]] = {}
        for place, (kind, has_rows) in enumerate(zip(types, have_rows, strict=True)):
            # The tangent of an integer holds nothing.
            if kind.dtype != jax.float0:
                self._places.setdefault((kind.dtype, has_rows), []).append(place)
        self.have_rows = tuple(has_rows for _, has_rows in self._places)
        self.types = [
            jax.ShapeDtypeStruct((sum(map(self._size, places)),), dtype) for (dtype, _), places in self._places.items()
        ]

    def _size(self, place: int) -> int:
        return math.prod(self._array_types[place].shape)

    def join(self, arrays: Sequence[Array], batch: tuple[int, ...]) -> list[Array]:
        bundles: list[Array] = []
        for (_, has_rows), places in self._places.items():
            rows = batch if has_rows else ()
            flat = [jnp.reshape(arrays[place], (*rows, self._size(place))) for place in places]
            bundles.append(jax.lax.concatenate(flat, len(rows)))
        return bundles

    def part(self, bundles: Sequence[Array], batch: tuple[int, ...]) -> list[Array]:
        arrays: dict[int, Array] = {}
        for bundle, places in zip(bundles, self._places.values(), strict=True):
            pieces = jax.lax.split(bundle, list(map(self._size, places)), bundle.ndim - 1)
            for place, piece in zip(places, pieces, strict=True):
                arrays[place] = piece.reshape(*bundle.shape[:-1], *self._array_types[place].shape)
        for place, kind in enumerate(self._array_types):
            if kind.dtype == jax.float0:
                arrays[place] = np.zeros(batch + kind.shape, kind.dtype)  # pyright: ignore[reportArgumentType]
        return [arrays[place] for place in range(len(arrays))]


def build(call: Call, build_kernel: Callable[[Call], Kernel]) -> Kernel:
    """Make the kernel of a call from that of the same call on bundles."""
    program = call.program
    inputs = _Bundles(program.inputs, call.mapped)
    outputs = _Bundles(program.outputs, [not is_summed for is_summed in call.is_summed])

    def on_bundles(*bundles: Array) -> Sequence[Array]:
        results = jaxpr_as_fun(program.pruned_jaxpr)(*inputs.part(bundles, ()))
        return outputs.join(results, ())

    bundled_program = KernelProgram(on_bundles, inputs.types, outputs.types)
    bundled_call = call._replace(program=bundled_program, mapped=inputs.have_rows)
    bundled_call = bundled_call.summing([not has_rows for has_rows in outputs.have_rows])
    kernel = build_kernel(bundled_call)

    def run(call: Call, *args: Array) -> Sequence[Array]:
        bundles = kernel(bundled_call._replace(batch=call.batch), *inputs.join(args, call.batch))
        return outputs.part(bundles, call.batch)

    return run
