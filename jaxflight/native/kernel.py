"""`kernel` makes a JAX function run as our own machine code. `opaque` and `linear` control how JAX differentiates one.

All three flatten a function of pytrees into a `KernelProgram`, a function of a list of arrays, and call it through the
one JAX primitive of `primitive.py`. A *case* is one element of a batch, such as one flight.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jaxtyping import Array, PyTree

from jaxflight.core import compiled
from jaxflight.core.forks import refuse_if_forked
from jaxflight.core.numerics import Structure, is_double, is_traced
from jaxflight.native import backends
from jaxflight.native.jaxprs import Flags, plain_type_in, trace
from jaxflight.native.primitive import bind
from jaxflight.native.program import Call, KernelProgram, replace_flagged, take_flagged, type_of

_Function = TypeVar("_Function", bound=Callable[..., object])
_ARRAYS = (np.generic, np.ndarray, jax.Array)
_CACHED_TRACES = 128


class _Signature(NamedTuple):
    """All that decides the code of a call.

    Attributes:
        structure: The structure of the arguments and the keyword arguments.
        is_array: For each leaf, whether it is an array.
        types: The shape and the dtype of each array.
        others: For each leaf, the leaf itself if it is not an array, and otherwise None.
        is_double: Whether JAX is in double precision.
        random_settings: The settings that change what `jax.random` draws.
    """

    structure: Structure
    is_array: Flags
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]
    others: tuple[object, ...]
    is_double: bool
    random_settings: tuple[object, ...]


class _TracedFunction:
    """A function of pytrees, traced for one signature.

    Attributes:
        program: The function on flat arrays. It gives an array only once, however often that stands in the result.
        captured: The caller's tracers that the function closes over. They are the program's first arguments.
        result_structure: The structure of the function's result.
        result_places: For each leaf of that result, its index among the results of the program.
    """

    result_structure: Structure
    result_places: list[int]

    def __init__(self, function: Callable[..., object], signature: _Signature):
        def on_flat_arrays(*arrays: Array) -> list[Array]:
            leaves = replace_flagged(signature.others, signature.is_array, arrays)
            args, keywords = jax.tree.unflatten(signature.structure, leaves)
            results, self.result_structure = jax.tree.flatten(function(*args, **keywords))
            result_by_id = {id(result): result for result in results}
            place_by_id = {key: place for place, key in enumerate(result_by_id)}
            self.result_places = [place_by_id[id(result)] for result in results]
            return list(result_by_id.values())

        types = [
            jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype, True)) for shape, dtype in signature.types
        ]
        closed = trace(on_flat_arrays, types)
        jaxpr = closed.jaxpr
        self.captured = list(closed.consts) if any(map(is_traced, closed.consts)) else []
        captured_count = len(self.captured)

        def with_captured(*args: Array) -> Sequence[Array]:
            return eval_jaxpr(jaxpr, args[:captured_count], *args[captured_count:])

        inputs = [*map(type_of, self.captured), *types]
        outputs = [plain_type_in(variable) for variable in jaxpr.outvars]
        self.program = KernelProgram(with_captured if self.captured else closed, inputs, outputs)
        self.program.captures_tracers = bool(self.captured)
        self.packed_call = functools.cache(self._compile_packed_call)

    def _compile_packed_call(self, is_packed: Flags, backend: str, optimize: bool) -> Callable[..., Sequence[Array]]:
        """Compile a call that takes the flagged arrays in one vector, and then the others.

        To pass each of a model's many small arrays to JAX by itself would take longer than the flight does.
        """
        refuse_if_forked()
        program = self.program
        is_separate = [not flag for flag in is_packed]
        shapes = [kind.shape for kind in take_flagged(program.inputs, is_packed)]
        bounds = [0, *itertools.accumulate(math.prod(shape) for shape in shapes)]

        def unpack_and_call(vector: Array, *separate: Array) -> Sequence[Array]:
            unpacked = iter(
                [lax.reshape(lax.slice(vector, [bounds[i]], [bounds[i + 1]]), shape) for i, shape in enumerate(shapes)]
            )
            others = iter(separate)
            args = [next(unpacked if flag else others) for flag in is_packed]
            return bind(Call.for_one_case(program), *args)

        vector_type = jax.ShapeDtypeStruct((bounds[-1],), jax.dtypes.canonicalize_dtype(float))
        inputs = [vector_type, *take_flagged(program.inputs, is_separate)]
        packed_program = KernelProgram(unpack_and_call, inputs, program.outputs)
        return jax.jit(functools.partial(bind, Call.for_one_case(packed_program, backend=backend, optimize=optimize)))


class _CapturesTracers(Exception):
    """This is raised to return a trace without caching it, since one that holds its caller's tracers goes stale."""


_traces: compiled.Cache[_TracedFunction] = compiled.Cache(_CACHED_TRACES)


def _cached_trace(function: Callable[..., object], signature: _Signature) -> _TracedFunction:
    def trace_for_cache() -> _TracedFunction:
        traced = _TracedFunction(function, signature)
        if traced.captured:
            raise _CapturesTracers(traced)
        return traced

    try:
        return _traces.get((function, signature), trace_for_cache)
    except _CapturesTracers as captures:
        return captures.args[0]


def kernel(function: _Function, *, parallel: bool = True, compile_quickly: bool = False) -> _Function:
    """Wrap a function of one case, so that it runs as native code.

    Each case of a `vmap` takes a vector lane of a CPU, or a thread of a GPU. A plain call of one case takes the CPU.

    As in `equinox.filter_jit`, arrays are traced and all other arguments are compiled in. It works under `jit`, `vmap`,
    `jvp` and `vjp`. A derivative is a kernel too, which computes the function again.

    Args:
        function: The function of one case.
        parallel: Whether a batch may use more than one thread.
        compile_quickly: Whether to leave LLVM's optimizations out. The kernel then takes a tenth of the time to
            compile, and a few times as long to run.
    """
    optimize = not compile_quickly

    @functools.wraps(function)
    def run(*args: object, **keywords: object) -> object:
        backend = backends.wanted_backend()
        if backend != "xla":
            backends.watch_for_interrupts()

        leaves, structure = jax.tree.flatten((args, keywords))
        is_array = tuple([isinstance(leaf, _ARRAYS) for leaf in leaves])
        arrays = take_flagged(leaves, is_array)
        types = tuple([(array.shape, array.dtype) for array in arrays])
        others = tuple([None if flag else leaf for leaf, flag in zip(leaves, is_array, strict=True)])
        random_settings = jax.threefry_partitionable.value, jax.default_prng_impl.value
        traced = _cached_trace(function, _Signature(structure, is_array, types, others, is_double(), random_settings))
        arrays = [*traced.captured, *arrays]

        is_transformed = any(map(is_traced, arrays))
        if is_transformed or backend != "native":
            refuse_if_forked()
        if is_transformed:
            call = Call.for_one_case(traced.program, backend=backend, parallel=parallel, optimize=optimize)
            results = bind(call, *arrays)
        else:
            is_packed = tuple([not isinstance(array, jax.Array) and array.dtype == np.float64 for array in arrays])
            vector = np.concatenate([np.zeros(0), *take_flagged(arrays, is_packed)], axis=None)
            separate = take_flagged(arrays, [not flag for flag in is_packed])
            with backends.on_cpu():
                results = traced.packed_call(is_packed, backend, optimize)(vector, *separate)
        return traced.result_structure.unflatten([results[place] for place in traced.result_places])

    return run  # pyright: ignore[reportReturnType]


def opaque(function: Callable[..., PyTree], args: Sequence[PyTree], like: PyTree) -> PyTree:
    """Call `function(*args)`, whose result has the types of `like`, as one operation that JAX does not look into.

    When jax 0.10 differentiates a `scan`, it drops the rules of the `custom_jvp`s in it, and a second derivative is
    then wrong without a word. In here, a rule is kept.
    """
    arrays, structure = jax.tree.flatten(args)
    results, result_structure = jax.tree.flatten(like)

    def on_flat_arrays(*arrays: Array) -> Sequence[Array]:
        return jax.tree.leaves(function(*structure.unflatten(arrays)))

    program = KernelProgram(on_flat_arrays, list(map(type_of, arrays)), list(map(type_of, results)))
    return result_structure.unflatten(bind(Call.for_one_case(program), *arrays))


def linear(
    forward: Callable[[PyTree, PyTree], PyTree],
    transpose: Callable[[PyTree, PyTree], PyTree],
    fixed: PyTree,
    tangents: PyTree,
    like: PyTree,
) -> PyTree:
    """Call a linear function that has a transpose of its own, in the rule of a `custom_jvp`.

    Neither function may close over a tracer.

    Args:
        forward: The function `forward(fixed, tangents)`, which is linear in `tangents`.
        transpose: The function `transpose(fixed, cotangents)`, which reverse mode calls instead. It is given None for
            the cotangents that are zero.
        fixed: The first argument of both.
        tangents: The second argument of `forward`.
        like: A pytree with the types of the result.
    """
    fixed_arrays, fixed_structure = jax.tree.flatten(fixed)
    tangent_arrays, tangent_structure = jax.tree.flatten(tangents)
    results, result_structure = jax.tree.flatten(like)
    fixed_count = len(fixed_arrays)

    def push(*args: Array) -> Sequence[Array]:
        fixed = fixed_structure.unflatten(args[:fixed_count])
        tangents = tangent_structure.unflatten(args[fixed_count:])
        return jax.tree.leaves(forward(fixed, tangents))

    def pull(fixed_args: Sequence[Array], cotangents: Sequence[Array | None]) -> Sequence[Array]:
        fixed = fixed_structure.unflatten(fixed_args)
        return jax.tree.leaves(transpose(fixed, result_structure.unflatten(cotangents)))

    args = [*fixed_arrays, *tangent_arrays]
    program = KernelProgram(push, list(map(type_of, args)), list(map(type_of, results)), len(tangent_arrays), pull)
    return result_structure.unflatten(bind(Call.for_one_case(program), *args))
