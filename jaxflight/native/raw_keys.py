"""XLA passes a kernel only plain arrays. So typed random keys enter and leave it as their raw words."""

from collections.abc import Callable, Sequence

import jax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from jaxflight.native.program import Call, Kernel, KernelProgram, Type
from jaxflight.native.random_numbers import check_generator, is_key


def _unwrap(arrays: Sequence[Array]) -> list[Array]:
    return [jax.random.key_data(array) if is_key(array.dtype) else array for array in arrays]


def _wrap(arrays: Sequence[Array], types: Sequence[Type]) -> list[Array]:
    return [
        jax.random.wrap_key_data(array, impl="threefry2x32") if is_key(kind.dtype) else array
        for array, kind in zip(arrays, types, strict=True)
    ]


def _raw_types(types: Sequence[Type]) -> list[Type]:
    return [jax.ShapeDtypeStruct((*kind.shape, 2), "uint32") if is_key(kind.dtype) else kind for kind in types]


def build(call: Call, build_kernel: Callable[[Call], Kernel]) -> Kernel:
    """Make the kernel of a call, from that of the same call on raw words if it has keys."""
    program = call.program
    key_types = [kind.dtype for kind in (*program.inputs, *program.outputs) if is_key(kind.dtype)]
    if not key_types:
        return build_kernel(call)
    for dtype in key_types:
        check_generator(dtype)

    def on_raw_words(*args: Array) -> Sequence[Array]:
        return _unwrap(jaxpr_as_fun(program.pruned_jaxpr)(*_wrap(args, program.inputs)))

    raw_program = KernelProgram(on_raw_words, _raw_types(program.inputs), _raw_types(program.outputs))
    kernel = build_kernel(call._replace(program=raw_program))

    def run(call: Call, *args: Array) -> Sequence[Array]:
        return _wrap(kernel(call._replace(program=raw_program), *_unwrap(args)), program.outputs)

    return run
