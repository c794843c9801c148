"""`vmap` for XLA, with the cases on the last axis.

JAX's own puts them first, so that an entry of a small state is strided, and it takes every branch of a `cond`. Here
each entry is a contiguous vector, and a branch runs only if some case takes it. An array `varies` if it has that axis.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array

from jaxflight.native import elementwise
from jaxflight.native.jaxprs import body_of, opened, per_jaxpr, scan_counts, type_in
from jaxflight.native.program import Flags

# Equinox's way to say that a value is one for the whole batch.
_OVER_CASES = {"unvmap_any": jnp.any, "unvmap_all": jnp.all, "unvmap_max": jnp.max}
# These count their axes from the front, so a further one at the back changes nothing.
_BY_AXIS = {"squeeze", "unstack", "split", "rev", "reduce_sum", "reduce_min", "reduce_max", "reduce_and", "reduce_or"}


def _settled(body: Any, before: Flags, carry: Flags, after: Flags = ()) -> Flags:
    """Which carries of a loop vary in some round."""
    while True:
        wider = tuple(a or b for a, b in zip(carry, results_vary(body, before + carry + after), strict=False))
        if wider == carry:
            return carry
        carry = wider


def _equation_varies(equation: JaxprEqn, flags: Flags) -> Flags:
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    if not any(flags) or name in _OVER_CASES:
        return (False,) * count
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = _settled(params["body_jaxpr"], flags[first:second], flags[second:])
        return (True,) * count if results_vary(params["cond_jaxpr"], flags[:first] + carry)[0] else carry
    if name == "scan":
        first, second = scan_counts(params)
        carry = _settled(params["jaxpr"], flags[:first], flags[first:second], flags[second:])
        return carry + results_vary(params["jaxpr"], flags[:first] + carry + flags[second:])[len(carry) :]
    if name == "cond" and not flags[0]:
        return tuple(map(any, zip(*(results_vary(branch, flags[1:]) for branch in params["branches"]), strict=True)))
    return (True,) * count if (body := body_of(equation)) is None else results_vary(body, flags)


@per_jaxpr
def _varying(jaxpr: Any, flags: Flags) -> set[Any]:
    varying = {var for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for equation in jaxpr.eqns:
        results = _equation_varies(equation, _among(equation.invars, varying))
        varying.update(var for var, flag in zip(equation.outvars, results, strict=True) if flag)
    return varying


def _among(variables: Sequence[Any], varying: set[Any]) -> Flags:
    return tuple(not isinstance(var, Literal) and var in varying for var in variables)


def results_vary(closed: Any, flags: Flags) -> Flags:
    jaxpr, _ = opened(closed)
    return _among(jaxpr.outvars, _varying(jaxpr, flags))


class Batch:
    """Within a branch, `live` flags the cases that take it. No loop waits for the others."""

    def __init__(self, cases: int, live: Array | None = None):
        self.cases = cases
        self.live = live

    def broadcast(self, arrays: Sequence[Array], flags: Flags, wanted: Flags | None = None) -> list[Array]:
        """With the axis of cases wherever it is `wanted`: by default, in all."""
        return [
            lax.broadcast_in_dim(x, (*jnp.shape(x), self.cases), range(jnp.ndim(x))) if want and not flag else x
            for x, flag, want in zip(arrays, flags, wanted or (True,) * len(flags), strict=True)
        ]

    def call(self, closed: Any, args: Sequence[Array], flags: Flags, wanted: Flags | None = None) -> list[Array]:
        jaxpr, constants = opened(closed)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))
        varying = _varying(jaxpr, flags)

        def read(variables: Sequence[Any]) -> list[Array]:
            return [var.val if isinstance(var, Literal) else known[var] for var in variables]

        for equation in jaxpr.eqns:
            flags_in, flags_out = _among(equation.invars, varying), _among(equation.outvars, varying)
            results = self._apply(equation, read(equation.invars), flags_in, flags_out)
            known.update(zip(equation.outvars, results, strict=True))
        return self.broadcast(read(jaxpr.outvars), _among(jaxpr.outvars, varying), wanted)

    def _apply(self, equation: JaxprEqn, args: list[Array], flags: Flags, wanted: Flags) -> Sequence[Array]:
        name, params = equation.primitive.name, equation.params

        def bind(*args: Array) -> Sequence[Array]:
            results = equation.primitive.bind(*args, **equation.primitive.get_bind_params(params))
            return results if equation.primitive.multiple_results else [results]

        if (body := body_of(equation)) is not None:
            return self.call(body, args, flags, wanted)
        if not any(flags):
            return bind(*args)
        if name in _OVER_CASES:
            return [_OVER_CASES[name](args[0])]
        if name in ("while", "scan", "cond"):
            return getattr(self, f"_{name}")(args, flags, wanted, params)
        if name in _BY_AXIS:
            return bind(*args)
        shape = (*type_in(equation.outvars[0]).shape, self.cases) if equation.outvars else ()
        # A cast of bits may add an axis at the back, or take one away.
        same_rank = max(len(type_in(each).shape) for each in equation.invars) == len(shape) - 1
        if (name in elementwise.RULES and same_rank) or name == "stop_gradient":
            return bind(*(jnp.broadcast_to(x, shape) for x in self.broadcast(args, flags)))
        if (rule := getattr(self, f"_{name}", None)) and (result := rule(args, flags, params)) is not None:
            return [result]
        return jax.vmap(bind, tuple(-1 if flag else None for flag in flags), -1)(*args)

    # Control

    def _while(self, args: list[Array], flags: Flags, carried: Flags, params: dict[str, Any]) -> Sequence[Array]:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        uneven = results_vary(params["cond_jaxpr"], flags[:first] + carried)

        def test(carry: list[Array]) -> Array:
            (goes_on,) = self.call(params["cond_jaxpr"], args[:first] + carry, flags[:first] + carried, uneven)
            if self.live is None or not uneven[0]:
                return goes_on
            return goes_on & jnp.broadcast_to(self.live, goes_on.shape)

        def step(carry: list[Array]) -> list[Array]:
            new = self.call(params["body_jaxpr"], args[first:second] + carry, flags[first:second] + carried, carried)
            return _chosen(test(carry), new, carry) if uneven[0] else new

        return lax.while_loop(
            lambda carry: test(carry).any(), step, self.broadcast(args[second:], flags[second:], carried)
        )

    def _scan(self, args: list[Array], flags: Flags, wanted: Flags, params: dict[str, Any]) -> Sequence[Array]:
        first, second = scan_counts(params)
        carried = wanted[: second - first]

        def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            own = flags[:first] + carried + flags[second:]
            results = self.call(params["jaxpr"], args[:first] + carry + rows, own, wanted)
            return results[: len(carry)], results[len(carry) :]

        start = self.broadcast(args[first:second], flags[first:second], carried)
        last, rows = lax.scan(step, start, args[second:], params["length"], params["reverse"])
        return last + rows

    def _cond(self, args: list[Array], flags: Flags, wanted: Flags, params: dict[str, Any]) -> Sequence[Array]:
        def path(batch: Batch, branch: Any) -> Callable[[], list[Array]]:
            return functools.partial(batch.call, branch, args[1:], flags[1:], wanted)

        if not flags[0]:
            return lax.switch(args[0], [path(self, branch) for branch in params["branches"]])
        results = [lax.full((*aval.shape, self.cases), 0, aval.dtype) for aval in params["branches"][0].out_avals]
        for number, branch in enumerate(params["branches"]):
            taken = args[0] == number
            if self.live is not None:
                taken &= self.live
            results = _where_taken(taken, path(Batch(self.cases, taken), branch), results)
        return results

    # Shapes. A rule that gives None leaves the work to `vmap`.

    def _broadcast_in_dim(self, args: list[Array], flags: Flags, params: dict[str, Any]) -> Array:
        shape = params["shape"]
        return lax.broadcast_in_dim(args[0], (*shape, self.cases), (*params["broadcast_dimensions"], len(shape)))

    def _reshape(self, args: list[Array], flags: Flags, params: dict[str, Any]) -> Array | None:
        return None if params["dimensions"] else lax.reshape(args[0], (*params["new_sizes"], self.cases))

    def _concatenate(self, args: list[Array], flags: Flags, params: dict[str, Any]) -> Array:
        parts, axis = self.broadcast(args, flags), params["dimension"]
        join = functools.partial(lax.concatenate, parts, axis)
        # XLA would fuse all that the parts depend on into each of them. It fuses nothing into a branch.
        return lax.cond(lax.optimization_barrier(np.True_), join, lambda: jnp.zeros_like(jax.eval_shape(join)))

    def _stack(self, args: list[Array], flags: Flags, params: dict[str, Any]) -> Array:
        return self._concatenate(
            [lax.expand_dims(x, [params["axis"]]) for x in args], flags, {"dimension": params["axis"]}
        )

    def _dynamic_slice(self, args: list[Array], flags: Flags, params: dict[str, Any]) -> Array | None:
        (x, *starts), sizes = args, params["slice_sizes"]
        if not any(flags[1:]):
            return lax.dynamic_slice(x, _corner(starts), (*sizes, self.cases), allow_negative_indices=False)
        if not flags[0]:
            return None
        axes = tuple(range(len(sizes)))
        numbers = lax.GatherDimensionNumbers(axes, (), axes, (len(axes),), (0,))
        return lax.gather(x, jnp.stack(self.broadcast(starts, flags[1:]), 1), numbers, (*sizes, 1), mode="clip")

    def _dynamic_update_slice(self, args: list[Array], flags: Flags, params: dict[str, Any]) -> Array:
        (x, update), starts = self.broadcast(args[:2], flags[:2]), args[2:]
        if not any(flags[2:]):
            return lax.dynamic_update_slice(x, update, _corner(starts), allow_negative_indices=False)
        axes = tuple(range(len(starts)))
        numbers = lax.ScatterDimensionNumbers(axes, (), axes, (len(axes),), (0,))
        places = jnp.stack(self.broadcast(starts, flags[2:]), 1)
        return lax.scatter(x, places, update, numbers, unique_indices=True, mode="clip")


def _corner(starts: list[Array]) -> list[Array]:
    return [*starts, jnp.zeros_like(starts[0]) if starts else jnp.zeros((), int)]


def _chosen(cases: Array, new: Sequence[Array], old: Sequence[Array]) -> list[Array]:
    """A loop that `vmap` has made has a test for each row, on the leading axes."""

    def one(a: Array, b: Array) -> Array:
        return lax.select(lax.broadcast_in_dim(cases, a.shape, (*range(cases.ndim - 1), a.ndim - 1)), a, b)

    return list(map(one, new, old))


def _where_taken(cases: Array, path: Callable[[], list[Array]], otherwise: list[Array]) -> list[Array]:
    return lax.cond(cases.any(), lambda: _chosen(cases, path(), otherwise), lambda: otherwise)
