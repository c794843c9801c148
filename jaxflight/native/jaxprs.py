"""These helpers trace a function to a jaxpr, JAX's own program, and read one in any supported release of JAX."""

import contextlib
import functools
import gc
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var  # pyright: ignore
from jax.typing import DTypeLike

from jaxflight.core import compiled

Flags: TypeAlias = tuple[bool, ...]
Atom: TypeAlias = Var | Literal  # an operand of an equation

KERNEL_PRIMITIVE = "jaxflight_kernel"
PLAIN_CALL = "jaxflight_call"  # the call of a jaxpr that one of our passes has rewritten
UNWRITTEN = "jaxflight_unwritten"  # the name that marks an array of `unwritten`
# The primitives that only call another jaxpr.
_CALLS = ("jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2", PLAIN_CALL)
_LARGE_FRAME = 70_000  # slots of the stack

_Result = TypeVar("_Result")


def run_without_gc(work: Callable[[], _Result]) -> _Result:
    """Do some work with the garbage collector off.

    Tracing and compiling make millions of objects that stay, which the collector would search again and again.
    """
    if not gc.isenabled():
        return work()
    gc.disable()
    try:
        return work()
    finally:
        gc.enable()


# Tracing and compiling also recurse deeply. Python keeps its frames in chunks of 16 kB, and asks the system for a new
# chunk each time that a call crosses the end of the last. One large frame makes it take a chunk of 1 MB, whose rest
# holds those calls.
run_without_gc.__code__ = run_without_gc.__code__.replace(co_stacksize=_LARGE_FRAME)


@contextlib.contextmanager
def plain_settings() -> Iterator[None]:
    """Trace with no mesh and with JAX's usual rules of promotion. A caller's stricter ones are for its own code."""
    no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    with compiled.tracing(), no_mesh, jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def unwritten(shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Give an array of which no element is read before it is written. A kernel does not clear it, though XLA does.

    `lax.empty` would not serve, since `vmap` gives that a row for each case, and `jacfwd` then fails.
    """
    return checkpoint_name(jax.lax.full(shape, 0, dtype), UNWRITTEN)


def trace(function: Callable[..., object], types: Sequence[jax.ShapeDtypeStruct]) -> ClosedJaxpr:
    with plain_settings(), jax.disable_jit(False):
        return run_without_gc(lambda: jax.make_jaxpr(function)(*types))  # pyright: ignore[reportReturnType]


def per_jaxpr(analysis: Callable[[Jaxpr, Flags], _Result]) -> Callable[[Jaxpr, Flags], _Result]:
    """Keep the results of an analysis of a jaxpr for as long as that jaxpr lives."""
    results: weakref.WeakKeyDictionary[Jaxpr, dict[Flags, _Result]] = weakref.WeakKeyDictionary()

    @functools.wraps(analysis)
    def look_up(jaxpr: Jaxpr, flags: Flags) -> _Result:
        known = results.setdefault(jaxpr, {})
        if flags not in known:
            known[flags] = analysis(jaxpr, flags)
        return known[flags]

    return look_up


def opened(closed: Jaxpr | ClosedJaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """Give a jaxpr, closed or not, as an open one and its constants."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())  # pyright: ignore[reportReturnType]


def type_in(variable: Atom) -> jax.ShapeDtypeStruct:
    """Give the abstract value of a variable, as the type that has its shape and its dtype."""
    return variable.aval  # pyright: ignore[reportReturnType]


def plain_type_in(variable: Atom) -> jax.ShapeDtypeStruct:
    """Give the shape and the dtype of a variable, and nothing else of its abstract value."""
    aval = type_in(variable)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def while_operands(params: Mapping[str, int]) -> tuple[slice, slice, slice]:
    """Say where the constants of the test, those of the body, and the carries lie among the operands of a `while`."""
    body_start = params["cond_nconsts"]
    carry_start = body_start + params["body_nconsts"]
    return slice(body_start), slice(body_start, carry_start), slice(carry_start, None)


def scan_operands(params: Mapping[str, Any]) -> tuple[slice, slice, slice]:
    """Say where the constants, the carries and the scanned arrays lie among the operands of a `scan`."""
    # Later releases of JAX give the groups of operands as a tree, in place of two counts.
    if "ft_in" in params:
        constants, carries = (len(list(group)) for group in params["ft_in"].unpack()[:2])
    else:
        constants = params["num_consts"]
        carries = params["num_carry"]
    return slice(constants), slice(constants, constants + carries), slice(constants + carries, None)


def body_of(equation: JaxprEqn) -> Jaxpr | ClosedJaxpr | None:
    """Give the jaxpr of an equation that does nothing but call one, and None for any other equation."""
    name, params = equation.primitive.name, equation.params
    if name == KERNEL_PRIMITIVE and not params["call"].batch:
        return params["call"].program.pruned_jaxpr
    if name in _CALLS:
        return params.get("jaxpr", params.get("call_jaxpr"))
    return None
