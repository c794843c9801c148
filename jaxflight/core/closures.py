"""A function that closes over traced values, as a module that holds them. Only then can JAX follow them."""

import functools
from collections.abc import Callable, Sequence
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from jaxflight.core.numerics import is_traced

_Tree = TypeVar("_Tree")
# From arrays in the places of an object's traced values, to a copy of the object.
_Maker = Callable[[Sequence[Array]], Any]
_CODE = (FunctionType, MethodType, functools.partial)


class Closure(eqx.Module):
    values: list[Array]
    make: _Maker = eqx.field(static=True)

    def __call__(self, *args: object) -> object:
        return self.make(self.values)(*args)


def lifted(tree: _Tree) -> _Tree:
    """With a `Closure` for each function among its leaves that needs one. With none, it is the same object."""

    def lift(leaf: object) -> object:
        values: list[Array] = []
        make = _maker(leaf, values, ()) if isinstance(leaf, _CODE) else None
        return leaf if make is None else Closure(values, make)

    leaves, structure = jax.tree.flatten(tree)
    new = list(map(lift, leaves))
    return tree if all(a is b for a, b in zip(leaves, new, strict=True)) else structure.unflatten(new)


def _maker(value: object, found: list[Array], within: tuple[int, ...]) -> _Maker | None:
    """None if it holds no traced value. Those that it does hold are added to `found`."""
    if is_traced(value):
        place = len(found)
        found.append(value)  # pyright: ignore[reportArgumentType]
        return lambda values: values[place]
    try:
        parts, assemble = _taken_apart(value)
    except ValueError:  # An empty cell, or keys that cannot be sorted.
        return None
    within = (*within, id(value))
    makers = [None if id(part) in within else _maker(part, found, within) for part in parts]
    if not any(makers):
        return None
    kept = [None if make else part for make, part in zip(makers, parts, strict=True)]
    return lambda values: assemble([make(values) if make else part for make, part in zip(makers, kept, strict=True)])


def _taken_apart(value: object) -> tuple[Sequence[object], Callable[[list[Any]], object]]:
    if isinstance(value, FunctionType):
        code, names = value.__code__, value.__globals__

        def function(parts: list[Any]) -> FunctionType:
            made = FunctionType(code, names, None, parts[0], tuple(map(CellType, parts[2:])))
            made.__kwdefaults__ = parts[1]
            return made

        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__defaults__, value.__kwdefaults__, *cells], function
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__], lambda parts: MethodType(*parts)
    if type(value) is functools.partial:
        return [value.func, value.args, value.keywords], lambda parts: functools.partial(
            parts[0], *parts[1], **parts[2]
        )
    leaves, structure = jax.tree.flatten(value)
    return leaves, structure.unflatten
