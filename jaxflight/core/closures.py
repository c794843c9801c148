"""A function that closes over traced values, as a module that holds them. Only then can JAX follow them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from jaxflight.core.numerics import is_traced

_Tree = TypeVar("_Tree")
_CODE = (FunctionType, MethodType, functools.partial)


@dataclasses.dataclass(frozen=True)
class _Blank:
    """It stands where a traced value was."""

    place: int


class Closure(eqx.Module):
    """The `template` is the function with blanks for the `values`. It holds no tracer, so its trace can be cached."""

    values: list[Array]
    template: Callable[..., object] = eqx.field(static=True)

    def __call__(self, *args: object) -> object:
        def fill(part: object) -> object:
            return self.values[part.place] if isinstance(part, _Blank) else part

        return _rebuilt(self.template, fill)(*args)


def lifted(tree: _Tree) -> _Tree:
    """With a `Closure` for each function among its leaves that needs one. With none, it is the same object."""
    leaves, structure = jax.tree.flatten(tree)
    new = [_lift(leaf) if isinstance(leaf, _CODE) else leaf for leaf in leaves]
    return tree if _are_the_same(leaves, new) else structure.unflatten(new)


def _lift(function: Callable[..., object]) -> Callable[..., object]:
    values: list[Array] = []

    def take_out(part: Any) -> object:
        if not is_traced(part):
            return part
        values.append(part)
        return _Blank(len(values) - 1)

    template = _rebuilt(function, take_out)
    return Closure(values, template) if values else function


def _rebuilt(value: object, swap: Callable[[object], object], within: tuple[int, ...] = ()) -> Any:
    """Copy a value with `swap` applied to all that it holds. Whatever that leaves as it was is not copied."""
    if id(value) in within:
        return value
    if (swapped := swap(value)) is not value:
        return swapped
    try:
        parts, assemble = _taken_apart(value)
    except ValueError:  # An empty cell, or keys that cannot be sorted.
        return value
    new = [_rebuilt(part, swap, (*within, id(value))) for part in parts]
    return value if _are_the_same(parts, new) else assemble(new)


def _are_the_same(old: Sequence[object], new: Sequence[object]) -> bool:
    return all(a is b for a, b in zip(old, new, strict=True))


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
