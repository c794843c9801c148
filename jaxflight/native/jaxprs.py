"""Tracing, what differs in a jaxpr between releases of JAX, and the equations that only stand for others."""

import contextlib
import functools
import gc
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn  # pyright: ignore

from jaxflight.core import compiled

_Result = TypeVar("_Result")
_CALLS = ("jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


def unhindered(work: Callable[[], _Result]) -> _Result:
    """Tracing and compiling make millions of objects that stay, which the collector would search again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return work()
    finally:
        if was_enabled:
            gc.enable()


# They also recurse deeply. Python keeps its frames in chunks of 16 kB, and asks the system for a new one each time that
# a call crosses the end of the last. One large frame makes it take a chunk of 1 MB, whose rest holds those calls.
unhindered.__code__ = unhindered.__code__.replace(co_stacksize=70_000)


@contextlib.contextmanager
def plain_settings() -> Iterator[None]:
    """A program knows of no mesh, and a caller's stricter rules of promotion are for the caller's own code."""
    no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    with compiled.tracing(), no_mesh, jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def trace(function: Callable[..., Any], types: Sequence[jax.ShapeDtypeStruct]) -> ClosedJaxpr:
    with plain_settings(), jax.disable_jit(False):
        return unhindered(lambda: jax.make_jaxpr(function)(*types))  # pyright: ignore[reportReturnType]


def per_jaxpr(analysis: Callable[[Any, tuple[bool, ...]], _Result]) -> Callable[[Any, tuple[bool, ...]], _Result]:
    """Keep the results of an analysis of a jaxpr for as long as that jaxpr lives."""
    results: weakref.WeakKeyDictionary[Any, dict[tuple[bool, ...], _Result]] = weakref.WeakKeyDictionary()

    @functools.wraps(analysis)
    def look_up(jaxpr: Any, flags: tuple[bool, ...]) -> _Result:
        known = results.setdefault(jaxpr, {})
        if flags not in known:
            known[flags] = analysis(jaxpr, flags)
        return known[flags]

    return look_up


def opened(closed: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr, closed or not, and its constants."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def type_in(variable: Any) -> jax.ShapeDtypeStruct:
    return variable.aval


def scan_counts(params: Mapping[str, Any]) -> tuple[int, int]:
    """Where the carries start among the operands of a `scan`, and where they end."""
    if "ft_in" in params:
        constants, carried = (len(list(group)) for group in params["ft_in"].unpack()[:2])
    else:
        constants, carried = params["num_consts"], params["num_carry"]
    return constants, constants + carried


def body_of(equation: JaxprEqn) -> Any:
    """The jaxpr that an equation calls, if it does."""
    name, params = equation.primitive.name, equation.params
    if name == "jaxflight_kernel" and not params["call"].batch:
        return params["call"].program.own_jaxpr
    return params.get("jaxpr", params.get("call_jaxpr")) if name in _CALLS else None
