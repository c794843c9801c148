"""The JAX primitive that calls a program. Under `vmap` it only records which arguments differ from case to case."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from jaxflight.core.errors import InputError
from jaxflight.native import backends, shards
from jaxflight.native.backends import Call
from jaxflight.native.program import Program, chosen, is_real, merged

primitive = Primitive("jaxflight_kernel")
primitive.multiple_results = True


def bind(call: Call, *args: Array) -> Sequence[Array]:
    if not shards.are_on_a_mesh(args):
        return primitive.bind(*args, call=call)

    def on_one_device(own: list[Array]) -> Sequence[Array]:
        batch = chosen(own, call.mapped)[0].shape[:1] if any(call.mapped) else call.batch
        return primitive.bind(*shards.varying_alike(own), call=call._replace(batch=batch))

    return shards.by_shard(on_one_device, list(args), list(call.mapped))


@primitive.def_abstract_eval
def _result_types(*args: ShapedArray, call: Call) -> list[ShapedArray]:
    return [shards.placed_like(args, (*call.batch, *kind.shape), kind.dtype) for kind in call.program.outputs]


def _compiled(call: Call) -> Callable[..., Sequence[Array]]:
    """The code is kept with its program, and so is freed with it."""
    if call not in call.program.derived:
        call.program.derived[call] = jax.jit(functools.partial(bind, call))
    return call.program.derived[call]


@primitive.def_impl
def _evaluate(*args: Array, call: Call) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _compiled(call)(*(jnp.asarray(arg, arg.dtype) if jax.typeof(arg).weak_type else arg for arg in args))


def _vmap(args: Sequence[Array], axes: Sequence[int | None], *, call: Call) -> tuple[list[Array], list[int]]:
    """Nested batches become one."""
    outer = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    inner, first_linear = call.batch, len(args) - call.program.linear
    cases = outer * (inner[0] if inner else 1)

    def rows(arg: Array, axis: int | None, was_mapped: bool) -> Array:
        arg = jnp.expand_dims(arg, 0) if axis is None else jnp.moveaxis(arg, axis, 0)
        if inner and not was_mapped:
            arg = jnp.expand_dims(arg, 1)
        shape = arg.shape[1 + len(inner) :]
        return jnp.broadcast_to(arg, (outer, *inner, *shape)).reshape(cases, *shape)

    # A linear argument always has a row for each case, so that the transpose gives each case's own share.
    mapped = tuple(call.mapped[i] or axis is not None or i >= first_linear for i, axis in enumerate(axes))
    args = [rows(arg, axes[i], call.mapped[i]) if mapped[i] else arg for i, arg in enumerate(args)]
    results = bind(call._replace(mapped=mapped, batch=(cases,)), *args)
    return [result.reshape(outer, *inner, *result.shape[1:]) for result in results], [0] * len(results)


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, call: Call) -> tuple[Sequence[Array], list[Any]]:
    moving = tuple(type(t) is not ad.Zero and is_real(x) for t, x in zip(tangents, call.program.inputs, strict=True))
    results, real = bind(call, *args), [is_real(kind) for kind in call.program.outputs]
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if not any(moving) or not any(real):
        return results, zeros
    if call.program.captures:
        raise InputError(
            "a model reads a traced value that it does not hold, so the flight cannot be differentiated. "
            "Make the model an equinox.Module with that value as a field that is not static."
        )
    program = call.program.tangent(moving)
    if call.program.linear:
        _ = program.jaxpr  # A function that has no second derivative says so now, and not when it is compiled.
    rows = [
        tangent if mapped else jnp.broadcast_to(tangent, call.batch + jnp.shape(tangent))
        for tangent, mapped in chosen(list(zip(tangents, call.mapped, strict=True)), moving)
    ]
    return results, merged(real, bind(_followed_by(call, program, len(args), len(rows)), *args, *rows), zeros)


def _followed_by(call: Call, program: Program, fixed: int, linear: int) -> Call:
    return call._replace(program=program, mapped=call.mapped[:fixed] + (bool(call.batch),) * linear)


def _transpose(cotangents: Sequence[Any], *args: Any, call: Call) -> list[Any]:
    fixed, given = len(args) - call.program.linear, tuple(type(each) is not ad.Zero for each in cotangents)
    if not any(given):
        return [None] * len(args)
    transposed = _followed_by(call, call.program.transposed(given), fixed, sum(given))
    if not fixed:
        _ = transposed.program.jaxpr  # One that is there to refuse reverse mode says so before JAX goes on.
    results = bind(transposed, *args[:fixed], *chosen(cotangents, given))
    wanted = [ad.is_undefined_primal(arg) for arg in args[fixed:]]
    return [None] * fixed + merged(wanted, chosen(results, wanted))


def _prune(used: Sequence[bool], *rest: Any) -> tuple[list[bool], Any]:
    """A result that the caller drops is never computed."""
    equation = rest[-1]  # Releases of JAX differ in what comes before it.
    if not any(used):
        return [False] * len(equation.invars), None
    if not all(used):
        call = equation.params["call"]
        call = call._replace(program=call.program.pruned(tuple(used)))
        equation = equation.replace(outvars=chosen(equation.outvars, used), params={"call": call})
    return [True] * len(equation.invars), equation


batching.primitive_batchers[primitive] = _vmap
ad.primitive_jvps[primitive] = _jvp
ad.primitive_transposes[primitive] = _transpose
partial_eval.dce_rules[primitive] = _prune
mlir.register_lowering(primitive, backends.lower_for_cpu, platform="cpu")
mlir.register_lowering(primitive, backends.lower_for_accelerator)
