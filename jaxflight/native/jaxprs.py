"""Tracing, what differs in a jaxpr between releases of JAX, and the equations that only stand for others."""

import contextlib
import gc
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn

_CALLS = ("jit", "pjit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Tracing and compiling make millions of objects that stay, through which Python would look again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def trace(function: Callable[..., Any], types: Sequence[jax.ShapeDtypeStruct]) -> ClosedJaxpr:
    # A derivative is traced with the mesh set. Set it always, or each `jit` inside would be traced a second time.
    with uncollected(), jax.disable_jit(False), jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        return jax.make_jaxpr(function)(*types)  # pyright: ignore[reportReturnType]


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
