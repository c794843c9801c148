"""What differs in a jaxpr between releases of JAX, and the equations that only stand for others."""

from collections.abc import Mapping, Sequence
from typing import Any

from jax.extend.core import JaxprEqn

_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


def opened(closed: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr, closed or not, and its constants."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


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
