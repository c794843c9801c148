"""This is the JAX primitive that calls a `KernelProgram`, with its rules for `vmap`, derivatives and dead code.

As one primitive, the function stays whole under JAX's transformations, and can be compiled whole. `vmap` only records
which arguments are *mapped*, with a row for each case of the batch. The program of a derivative takes *fixed*
arguments, the point at which it is taken, and then *linear* ones, the tangents or the cotangents.

A linear argument is mapped too, so that the transpose gives each case's own share, which JAX then sums. But a large one
that all cases share stays one array. Its cotangent is a *summed* result, to which the cases add in place.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from jaxflight.core.errors import InputError
from jaxflight.native import backends, shards
from jaxflight.native.jaxprs import KERNEL_PRIMITIVE
from jaxflight.native.program import Call, KernelProgram, Type, is_real, replace_flagged, spread, take_flagged

primitive = Primitive(KERNEL_PRIMITIVE)
primitive.multiple_results = True

# Up to this size, a cotangent for each case stays in the processor's cache, and is quicker to add to than a shared one.
MOST_COPIED_ELEMENTS = 1024
# An inner batch of this many cases fills the lanes by itself.
_FULL_BATCH = 16


def _stays_shared(kind: Type) -> bool:
    """Say whether a linear argument of a type, which is the same for all cases, is passed only once."""
    return math.prod(kind.shape) > MOST_COPIED_ELEMENTS and jnp.issubdtype(kind.dtype, jnp.floating)


def bind(call: Call, *args: Array) -> Sequence[Array]:
    """Make a call. If its arguments are sharded, each device runs its own cases."""
    if not shards.are_on_a_mesh(args):
        return primitive.bind(*args, call=call)

    def on_one_device(local_args: list[Array]) -> Sequence[Array]:
        mapped_args = take_flagged(local_args, call.mapped)
        batch = mapped_args[0].shape[:1] if mapped_args else call.batch
        results = primitive.bind(*shards.vary_alike(local_args), call=call._replace(batch=batch))
        # Each device's sum is a row of its own.
        return [result[None] if number in call.summed else result for number, result in enumerate(results)]

    results = shards.by_shard(on_one_device, list(args), list(call.mapped))
    return [result.sum(0) if number in call.summed else result for number, result in enumerate(results)]


@primitive.def_abstract_eval
def _result_types(*args: ShapedArray, call: Call) -> list[ShapedArray]:
    return [shards.result_type(args, kind.shape, kind.dtype) for kind in call.result_types]


def _jit(call: Call) -> Callable[..., Sequence[Array]]:
    """Compile a call. The code is kept with its program, and so is freed with it."""
    jitted_calls = call.program.jitted_calls
    if call not in jitted_calls:
        jitted_calls[call] = jax.jit(functools.partial(bind, call))
    return jitted_calls[call]


@primitive.def_impl
def _evaluate(*args: Array, call: Call) -> Sequence[Array]:
    with jax.disable_jit(False):
        strongly_typed = [jnp.asarray(arg, arg.dtype) if jax.typeof(arg).weak_type else arg for arg in args]
        return _jit(call)(*strongly_typed)


def _vmap(args: Sequence[Array], axes: Sequence[int | None], *, call: Call) -> tuple[list[Array], list[int]]:
    """Make a call for a batch. If it was for one already, the outer and the inner batch become one."""
    outer = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    inner = call.batch
    cases = outer * inner[0] if inner else outer
    if call.summed and inner[0] >= _FULL_BATCH:
        return _map_in_turn(call, args, axes), [0] * len(call.program.outputs)

    def with_row_per_case(arg: Array, axis: int | None, was_mapped: bool) -> Array:
        arg = jnp.expand_dims(arg, 0) if axis is None else jnp.moveaxis(arg, axis, 0)
        if inner and not was_mapped:
            arg = jnp.expand_dims(arg, 1)
        row_shape = arg.shape[1 + len(inner) :]
        return jnp.broadcast_to(arg, (outer, *inner, *row_shape)).reshape(cases, *row_shape)

    def is_mapped(place: int) -> bool:
        is_copied = place >= call.program.fixed_count and not _stays_shared(call.program.inputs[place])
        return call.mapped[place] or axes[place] is not None or is_copied

    mapped = tuple(map(is_mapped, range(len(args))))
    args = [with_row_per_case(arg, axes[i], call.mapped[i]) if mapped[i] else arg for i, arg in enumerate(args)]
    rows = bind(call._replace(mapped=mapped, batch=(cases,), summed=()), *args)
    results = [result.reshape(outer, *inner, *result.shape[1:]) for result in rows]
    results = [result.sum(1) if number in call.summed else result for number, result in enumerate(results)]
    return results, [0] * len(results)


def _map_in_turn(call: Call, args: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """Make a call for each element of an outer batch, so that the cases of each can still share their sums."""
    has_axis = [axis is not None for axis in axes]
    outer_args = [jnp.moveaxis(arg, axis, 0) for arg, axis in zip(args, axes, strict=True) if axis is not None]
    return jax.lax.map(lambda parts: list(bind(call, *replace_flagged(args, has_axis, parts))), outer_args)


def _jvp(
    args: Sequence[Array], tangents: Sequence[Array], *, call: Call
) -> tuple[Sequence[Array], Sequence[Array | ad.Zero]]:
    """Give the results, and their tangents from a call of their own. A tangent that is given may be `ad.Zero`."""
    pairs = zip(tangents, call.program.inputs, strict=True)
    moving = tuple(type(tangent) is not ad.Zero and is_real(kind) for tangent, kind in pairs)
    results = bind(call, *args)
    is_real_result = [is_real(kind) for kind in call.program.outputs]
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if not any(moving) or not any(is_real_result):
        return results, zeros
    if call.program.captures_tracers:
        raise InputError(
            "a model reads a traced value that it does not hold, so the flight cannot be differentiated. "
            "Make the model an equinox.Module with that value as a field that is not static."
        )

    tangent_program = call.program.tangent(moving)
    if call.program.linear_count:
        # Trace it now, so that a function that has no second derivative raises here, and not when it is compiled.
        _ = tangent_program.jaxpr
    tangent_call = _derived_call(call, tangent_program, take_flagged(call.mapped, moving))
    tangent_call = tangent_call.summing(take_flagged(call.is_summed, is_real_result))
    linear_args = _with_rows(tangent_call, take_flagged(tangents, moving), take_flagged(call.mapped, moving))
    result_tangents = bind(tangent_call, *args, *linear_args)
    return results, replace_flagged(zeros, is_real_result, result_tangents)


def _derived_call(call: Call, derivative: KernelProgram, have_rows: Sequence[bool]) -> Call:
    """Make the call of a derivative of a call's program, for linear arguments of which some `have_rows` already."""
    pairs = zip(derivative.inputs[derivative.fixed_count :], have_rows, strict=True)
    linear_mapped = tuple(bool(call.batch) and (has_rows or not _stays_shared(kind)) for kind, has_rows in pairs)
    return call._replace(program=derivative, mapped=call.mapped[: derivative.fixed_count] + linear_mapped)


def _with_rows(call: Call, linear_args: Sequence[Array], have_rows: Sequence[bool]) -> list[Array]:
    """Give each linear argument that a call maps a row for each case, unless it has those."""
    are_mapped = call.mapped[call.program.fixed_count :]
    return [
        jnp.broadcast_to(arg, call.batch + jnp.shape(arg)) if is_mapped and not has_rows else arg
        for arg, is_mapped, has_rows in zip(linear_args, are_mapped, have_rows, strict=True)
    ]


def _transpose(cotangents: Sequence[Array], *args: Array, call: Call) -> list[Array | None]:
    """Give the cotangents of the linear arguments that JAX has left undefined. One that is given may be `ad.Zero`."""
    given = tuple(type(cotangent) is not ad.Zero for cotangent in cotangents)
    if not any(given):
        return [None] * len(args)
    fixed_count = call.program.fixed_count
    transposed = call.program.transposed(given)
    if not fixed_count:
        # Trace it now, so that a transpose that only refuses reverse mode raises its error before JAX goes on.
        _ = transposed.jaxpr
    # The transpose of a sum over the cases is an argument that they share, and the other way round.
    have_rows = [not is_summed for is_summed in take_flagged(call.is_summed, given)]
    are_shared = [bool(call.batch) and not is_mapped for is_mapped in call.mapped[fixed_count:]]
    transposed_call = _derived_call(call, transposed, have_rows).summing(are_shared)
    results = bind(transposed_call, *args[:fixed_count], *take_flagged(cotangents, given))
    wanted = [ad.is_undefined_primal(arg) for arg in args[fixed_count:]]
    return [None] * fixed_count + spread(take_flagged(results, wanted), wanted)


def _prune(used: Sequence[bool], *rest: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """Drop the results that the caller does not use, so that they are never computed. Flag the operands still used."""
    equation = rest[-1]  # Releases of JAX differ in what comes before it.
    if not any(used):
        return [False] * len(equation.invars), None
    if not all(used):
        call: Call = equation.params["call"]
        call = call._replace(program=call.program.pruned(tuple(used))).summing(take_flagged(call.is_summed, used))
        equation = equation.replace(outvars=take_flagged(equation.outvars, used), params={"call": call})
    return [True] * len(equation.invars), equation


batching.primitive_batchers[primitive] = _vmap
ad.primitive_jvps[primitive] = _jvp
ad.primitive_transposes[primitive] = _transpose
partial_eval.dce_rules[primitive] = _prune
mlir.register_lowering(primitive, backends.lower_for_cpu, platform="cpu")
mlir.register_lowering(primitive, backends.lower_for_cuda, platform="cuda")
mlir.register_lowering(primitive, backends.lower_for_others)
