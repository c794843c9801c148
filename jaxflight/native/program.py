"""A function of one case on flat arrays, and those that follow from it: its derivatives, and its parts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, primal_dtype_to_tangent_dtype  # pyright: ignore
from jax.interpreters import partial_eval
from jaxtyping import Array

from jaxflight.native.jaxprs import opened, trace

Type: TypeAlias = jax.ShapeDtypeStruct
Flags: TypeAlias = tuple[bool, ...]
# From the fixed arguments of a linear function and its results' cotangents, of which some may be None.
Transpose: TypeAlias = Callable[[Sequence[Array], Sequence[Array | None]], Sequence[Array]]


def type_of(array: Any) -> Type:
    """Never a weak one, so that a Python number and a NumPy one share their code."""
    aval = jax.typeof(array)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def chosen(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def merged(flags: Sequence[bool], flagged: Sequence[Any], others: Sequence[Any] | None = None) -> list[Any]:
    """The inverse of `chosen`. `others` has an entry for every flag, or else None is taken."""
    remaining = iter(flagged)
    return [next(remaining) if flag else None if others is None else others[i] for i, flag in enumerate(flags)]


def is_real(kind: Type) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.inexact)


def _memoized(method: Callable[["Program", Flags], "Program"]) -> Callable[["Program", Flags], "Program"]:
    def memoized(self: "Program", flags: Flags) -> "Program":
        if (method, flags) not in self.derived:
            self.derived[method, flags] = method(self, flags)
        return self.derived[method, flags]

    return functools.update_wrapper(memoized, method)


class Program:
    """It is traced only when it is needed, so reverse mode never pays for tracing forward mode.

    It is linear in its last `linear` arguments, and `transpose` then gives their cotangents.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Array]] | ClosedJaxpr,
        inputs: Sequence[Type],
        outputs: Sequence[Type],
        linear: int = 0,
        transpose: Transpose | None = None,
    ):
        self._function, self.inputs, self.outputs = function, tuple(inputs), tuple(outputs)
        self.linear, self.transpose = linear, transpose
        self.kept: Flags = (True,) * len(outputs)  # which results of `jaxpr` it gives
        self.captures = False  # whether it closes over a caller's traced value, which a rule could not find again
        self.derived: dict[Any, Any] = {}

    def __repr__(self) -> str:
        return f"Program({len(self.inputs)} -> {len(self.outputs)})"

    @functools.cached_property
    def jaxpr(self) -> ClosedJaxpr:
        if not callable(self._function):
            return self._function
        return trace(lambda *args: list(self(*args)), self.inputs)

    @functools.cached_property
    def own_jaxpr(self) -> ClosedJaxpr:
        """With only the results that are kept, and only the equations that they need."""
        jaxpr, constants = opened(self.jaxpr)
        jaxpr, _ = partial_eval.dce_jaxpr(jaxpr, self.kept, instantiate=True)
        return ClosedJaxpr(jaxpr, constants)

    def __call__(self, *args: Array) -> Sequence[Array]:
        return self._function(*args) if callable(self._function) else jaxpr_as_fun(self._function)(*args)

    @_memoized
    def tangent(self, moving: Flags) -> "Program":
        """From the arguments and the tangents of those that are `moving`, to the tangents of the real results."""
        real, count = [is_real(kind) for kind in self.outputs], len(self.inputs)

        def push(*args: Array) -> Sequence[Array]:
            def function(*own: Array) -> Sequence[Array]:
                return chosen(self(*merged(moving, own, args[:count])), real)

            return jax.jvp(function, chosen(args[:count], moving), list(args[count:]))[1]

        def pull(args: Sequence[Array], cotangents: Sequence[Array | None]) -> Sequence[Array]:
            given = [each is not None for each in cotangents]

            def function(*own: Array) -> Sequence[Array]:
                return chosen(chosen(self(*merged(moving, own, args)), real), given)

            return jax.vjp(function, *chosen(args, moving))[1](chosen(cotangents, given))

        tangents = [
            jax.ShapeDtypeStruct(x.shape, primal_dtype_to_tangent_dtype(x.dtype)) for x in chosen(self.inputs, moving)
        ]
        return Program(push, [*self.inputs, *tangents], chosen(self.outputs, real), len(tangents), pull)

    @_memoized
    def transposed(self, given: Flags) -> "Program":
        """From the fixed arguments and the cotangents that are `given`, to the cotangents of the linear arguments."""
        fixed, transpose = len(self.inputs) - self.linear, self.transpose
        assert transpose is not None

        def back_again(args: Sequence[Array], tangents: Sequence[Array | None]) -> Sequence[Array]:
            whole = [
                jnp.zeros(x.shape, x.dtype) if t is None else t
                for t, x in zip(tangents, self.inputs[fixed:], strict=True)
            ]
            return chosen(self(*args, *whole), given)

        return Program(
            lambda *args: transpose(args[:fixed], merged(given, args[fixed:])),
            [*self.inputs[:fixed], *chosen(self.outputs, given)],
            self.inputs[fixed:],
            sum(given),
            back_again,
        )

    @_memoized
    def pruned(self, used: Flags) -> "Program":
        """With only the results that are `used`."""
        return _Pruned(self, used)


class _Pruned(Program):
    def __init__(self, whole: Program, used: Flags):
        def transpose(args: Sequence[Array], cotangents: Sequence[Array | None]) -> Sequence[Array]:
            assert whole.transpose is not None
            return whole.transpose(args, merged(used, cotangents))

        outputs = chosen(whole.outputs, used)
        super().__init__(lambda *args: chosen(whole(*args), used), whole.inputs, outputs, whole.linear, transpose)
        self.captures = whole.captures
        self._whole, self.kept = whole, tuple(map(bool, merged(whole.kept, used)))

    @functools.cached_property
    def jaxpr(self) -> ClosedJaxpr:
        return self._whole.jaxpr
