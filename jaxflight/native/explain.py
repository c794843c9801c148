"""`explain_backend`: where a function's kernels would run, and why."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxflight.core.errors import InputError
from jaxflight.native import backends


def explain_backend(function: Callable[..., Any], /, *args: Any, **keywords: Any) -> str:
    """Say "native" if every flight in `function(*args, **keywords)` runs as a native kernel, or else why not.

    The function must work under `jit`, as `simulate`, `simulate_batch` and their gradients do. Nothing is flown.
    """
    if not callable(function):
        raise InputError("explain_backend takes a function and its arguments: explain_backend(jf.simulate, scenario).")
    found: list[str | None] = []
    token = backends.witness.set(found)
    try:
        jax.jit(lambda: eqx.filter(function(*args, **keywords), eqx.is_array)).lower()
    finally:
        backends.witness.reset(token)
    reasons = [f"XLA, since {reason}." for reason in dict.fromkeys(found) if reason]
    return "\n".join(reasons) or ("native" if found else "XLA, since no result depends on a flight.")
