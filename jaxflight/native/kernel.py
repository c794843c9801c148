"""`kernel`, `opaque` and `linear`: functions of pytrees as calls of programs."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jaxtyping import Array, PyTree

from jaxflight.core import compiled
from jaxflight.core.forks import refuse_if_forked
from jaxflight.core.numerics import Structure, is_double, is_traced
from jaxflight.native import backends
from jaxflight.native.backends import Call
from jaxflight.native.jaxprs import trace, type_in
from jaxflight.native.primitive import bind
from jaxflight.native.program import Flags, Program, Type, chosen, merged, type_of

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ARRAYS = (np.generic, np.ndarray, jax.Array)


class _Signature(NamedTuple):
    """All that decides the code: the arguments' structure, each array's type, the other leaves, and the precision."""

    structure: Structure
    is_array: Flags
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]
    others: tuple[Any, ...]
    double: bool


class _Traced:
    """The program gives each array once. `order` has the place among those of each leaf of the `results`."""

    results: Structure
    order: list[int]

    def __init__(self, function: Callable[..., Any], signature: _Signature):
        def flat(*arrays: Array) -> list[Array]:
            args, keywords = jax.tree.unflatten(
                signature.structure, merged(signature.is_array, arrays, signature.others)
            )
            results, self.results = jax.tree.flatten(function(*args, **keywords))
            distinct = {id(result): result for result in results}
            places = {key: place for place, key in enumerate(distinct)}
            self.order = [places[id(result)] for result in results]
            return list(distinct.values())

        types = [
            jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype, True)) for shape, dtype in signature.types
        ]
        jaxpr = trace(flat, types)
        self.captured = list(jaxpr.consts) if any(map(is_traced, jaxpr.consts)) else []
        outputs = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in map(type_in, jaxpr.jaxpr.outvars)]
        inputs = [*map(type_of, self.captured), *types]
        opened, count = jaxpr.jaxpr, len(self.captured)

        def with_captured(*args: Array) -> Sequence[Array]:
            return eval_jaxpr(opened, args[:count], *args[count:])

        self.program = Program(with_captured if count else jaxpr, inputs, outputs)
        self.program.captures = bool(count)
        self.packed = functools.cache(self._packed)

    def _packed(self, in_vector: Flags, native: bool, hasty: bool) -> Callable[..., Sequence[Array]]:
        """Compiled, with the arrays that are flagged in one vector. Passing each alone takes longer than a flight."""
        refuse_if_forked()
        inner, apart = self.program, [not flag for flag in in_vector]
        types: list[Type] = chosen(inner.inputs, in_vector)
        ends = np.cumsum([0, *(math.prod(kind.shape) for kind in types)]).tolist()

        def unpacked(vector: Array, *others: Array) -> Sequence[Array]:
            parts = [lax.reshape(lax.slice(vector, [ends[i]], [ends[i + 1]]), x.shape) for i, x in enumerate(types)]
            return bind(Call(inner, (False,) * len(apart)), *merged(in_vector, parts, merged(apart, others)))

        vector = jax.ShapeDtypeStruct((ends[-1],), jax.dtypes.canonicalize_dtype(float))
        outer = Program(unpacked, [vector, *chosen(inner.inputs, apart)], inner.outputs)
        return jax.jit(functools.partial(bind, Call(outer, (False,) * len(outer.inputs), native=native, hasty=hasty)))


class _Captures(Exception):
    """A trace that holds its caller's tracers, and so must not be cached."""


_traces: compiled.Cache[_Traced] = compiled.Cache(128)


def _cached_trace(function: Callable[..., Any], signature: _Signature) -> _Traced:
    def trace_for_cache() -> _Traced:
        traced = _Traced(function, signature)
        if traced.captured:
            raise _Captures(traced)
        return traced

    try:
        return _traces.get((function, signature), trace_for_cache)
    except _Captures as captures:
        return captures.args[0]


def kernel(function: _Function, *, parallel: bool = True, hasty: bool = False) -> _Function:
    """A function of one case, which on a CPU runs as native code with a case of a `vmap` in each vector lane.

    As in `equinox.filter_jit`, arrays are traced and all other arguments are compiled in. It works under `jit`, `vmap`,
    `jvp` and `vjp`. A derivative is a kernel too, which computes the function again. Unless it is `parallel`, a batch
    keeps to one thread. A `hasty` kernel takes a tenth of the time to compile, and a few times as long to run.
    """

    @functools.wraps(function)
    def run(*args: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, keywords))
        is_array = tuple([isinstance(leaf, _ARRAYS) for leaf in leaves])
        arrays = chosen(leaves, is_array)
        types = tuple([(array.shape, array.dtype) for array in arrays])
        others = tuple([None if flag else leaf for leaf, flag in zip(leaves, is_array, strict=True)])
        traced = _cached_trace(function, _Signature(structure, is_array, types, others, is_double()))
        arrays, native = [*traced.captured, *arrays], backends.is_wanted()
        backends.watch_for_interrupts()
        is_transformed = any(map(is_traced, arrays))
        if is_transformed or not native:
            refuse_if_forked()
        if is_transformed:
            results = bind(Call(traced.program, (False,) * len(arrays), (), native, parallel, hasty), *arrays)
        else:
            in_vector = tuple([not isinstance(array, jax.Array) and array.dtype == np.float64 for array in arrays])
            vector = np.concatenate([np.zeros(0), *chosen(arrays, in_vector)], axis=None)
            results = traced.packed(in_vector, native, hasty)(vector, *chosen(arrays, [not flag for flag in in_vector]))
        return traced.results.unflatten([results[place] for place in traced.order])

    return run  # pyright: ignore[reportReturnType]


def opaque(function: Callable[..., PyTree], args: Sequence[PyTree], like: PyTree) -> PyTree:
    """`function(*args)`, whose result has the types of `like`, as one operation that JAX does not look into.

    When jax 0.10 differentiates a `scan`, it drops the rules of the `custom_jvp`s in it, and a second derivative is
    then wrong without a word. In here, a rule is kept.
    """
    (arrays, form), (results, result_form) = jax.tree.flatten(args), jax.tree.flatten(like)
    inputs, outputs = list(map(type_of, arrays)), list(map(type_of, results))
    program = Program(lambda *own: jax.tree.leaves(function(*form.unflatten(own))), inputs, outputs)
    return result_form.unflatten(bind(Call(program, (False,) * len(arrays)), *arrays))


def linear(
    forward: Callable[[PyTree, PyTree], PyTree],
    transpose: Callable[[PyTree, PyTree], PyTree],
    fixed: PyTree,
    tangents: PyTree,
    like: PyTree,
) -> PyTree:
    """`forward(fixed, tangents)`, for the rule of a `custom_jvp`. It is linear in `tangents`, and its result has the
    types of `like`. Reverse mode calls `transpose(fixed, cotangents)` instead, with None for those that are
    zero. Neither may close over a tracer."""
    (constants, fixed_form), (moving, tangent_form), (results, result_form) = map(
        jax.tree.flatten, (fixed, tangents, like)
    )
    count, outputs = len(constants), list(map(type_of, results))

    def push(*args: Array) -> Sequence[Array]:
        return jax.tree.leaves(forward(fixed_form.unflatten(args[:count]), tangent_form.unflatten(args[count:])))

    def pull(args: Sequence[Array], cotangents: Sequence[Array | None]) -> Sequence[Array]:
        return jax.tree.leaves(transpose(fixed_form.unflatten(args), result_form.unflatten(cotangents)))

    program = Program(push, [*map(type_of, constants), *map(type_of, moving)], outputs, len(moving), pull)
    return result_form.unflatten(bind(Call(program, (False,) * len(program.inputs)), *constants, *moving))
