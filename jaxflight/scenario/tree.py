"""The inputs of a scenario as a tree: what lies under each node by name, and how one child is replaced.

A node is a part, a table, a dictionary of parts, a tuple of phases or curves, or an array whose numbers have places.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeGuard

import equinox as eqx
import jax
import numpy as np

from jaxflight.core.curves import Polynomial, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import Input, declared, replace
from jaxflight.core.numerics import numerics_for
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.scenario.conditions import Phase, Until

# It stands for the declaration of a field of a user's own module.
UNDECLARED = Input("array", "An input of a module of your own.")


class InputNode(NamedTuple):
    """A value in the tree of inputs, with its declaration if it has one."""

    value: Any
    spec: Input | None


def one_of(parts: Input) -> Input:
    """Give the declaration of one named part among several, any of which may be taken away."""
    return dataclasses.replace(parts, kind="part", required=False)


def children_of(value: object, spec: Input | None) -> dict[str, InputNode]:
    """Give what lies under a node, by name. The numbers of an array are left to `entry_of`."""
    if value is None or isinstance(value, np.generic):
        return {}
    if isinstance(value, Table):
        return _columns_of(value, spec)
    if isinstance(value, Polynomial):
        return {"polynomial": InputNode(value.polynomial, dataclasses.replace(UNDECLARED, required=True))}
    if isinstance(value, dict):
        return {name: InputNode(child, spec and one_of(spec)) for name, child in value.items()}
    if isinstance(value, list | tuple):
        entry_spec = spec and dataclasses.replace(spec, kind="curve", required=True)
        return {_name_in_list(place, child): InputNode(child, entry_spec) for place, child in enumerate(value)}
    return _fields_of(value) if isinstance(value, eqx.Module) else {}


def _name_in_list(place: int, child: object) -> str:
    return child.name if isinstance(child, Phase) else str(place)


def _columns_of(table: Table, spec: Input | None) -> dict[str, InputNode]:
    columns = {}
    for quantity, points in zip(table.over, table.points, strict=True):
        unit = QUANTITIES[quantity].unit if quantity in QUANTITIES else ""
        columns[quantity] = InputNode(points, Input("array", "Rows.", unit, required=True))
    columns["value"] = InputNode(table.value, dataclasses.replace(spec or UNDECLARED, kind="array", required=True))
    if table.can_be_varied:
        unit = (spec or UNDECLARED).unit
        columns.setdefault("factor", InputNode(table.factor, Input("number", "A factor on all values.")))
        columns.setdefault("offset", InputNode(table.offset, Input("number", "An offset of all values.", unit)))
    return columns


@functools.lru_cache(maxsize=256)
def _input_fields(kind: type) -> list[tuple[str, Input | None]]:
    """List the fields of a class that are declared or hold numbers, each with its declaration if it has one."""
    specs = declared(kind)
    fields = dataclasses.fields(kind)
    return [
        (field.name, specs.get(field.name))
        for field in fields
        if field.name in specs or not field.metadata.get("static")
    ]


def _fields_of(module: eqx.Module) -> dict[str, InputNode]:
    children = {name: InputNode(getattr(module, name), spec) for name, spec in _input_fields(type(module))}
    if isinstance(module, Until):
        del children["thresholds"]
        children |= {name: InputNode(level, module.threshold(name)) for name, level in module.thresholds.items()}
    return children


def has_places(value: object) -> TypeGuard[np.ndarray]:
    """Say whether a value is an array whose entries can be named by their places."""
    return isinstance(value, np.ndarray | jax.Array) and value.ndim > 0


def entry_of(numbers: np.ndarray, spec: Input | None, place: str, full_name: str) -> InputNode:
    """Give one number of a list, or one row of a table over several quantities."""
    if not (place.isascii() and place.isdigit() and int(place) < len(numbers)):
        advice = f'in place of "{place}", write a place from 0 to {len(numbers) - 1}'
        raise InputError(f"{full_name} is not an input: {advice}.")
    kind = "array" if numbers.ndim > 1 else "number"
    return InputNode(
        numbers[int(place)], dataclasses.replace(spec or UNDECLARED, kind=kind, size=0, spreads=False, required=True)
    )


def with_child(parent: Any, name: str, child: Any) -> Any:
    """Give a copy of a node's value in which the child of that name is another."""
    if has_places(parent):
        is_chosen = np.arange(len(parent)) == int(name)
        is_chosen = is_chosen.reshape(-1, *[1] * (parent.ndim - 1))
        return numerics_for(parent, child).where(is_chosen, child, parent)
    if isinstance(parent, Table) and name in parent.over:
        points = dict(zip(parent.over, parent.points, strict=True)) | {name: child}
        return replace(parent, points=tuple(points.values()))
    if isinstance(parent, dict):
        return parent | {name: child}
    if isinstance(parent, list | tuple):
        return type(parent)(child if _name_in_list(place, old) == name else old for place, old in enumerate(parent))
    if isinstance(parent, Until) and "." in name:
        levels = parent.thresholds | {name: child}
        return replace(parent, thresholds={key: level for key, level in levels.items() if level is not None})
    return replace(parent, **{name: child})


def walk(value: object, prefix: str = "", spec: Input | None = None) -> Iterator[tuple[str, Any, Input]]:
    """Yield the dotted name, the value and the declaration of every declared input at or under a node."""
    if spec is not None:
        yield prefix, value, spec
    for name, child in children_of(value, spec).items():
        if child.spec is not None:
            yield from walk(child.value, f"{prefix}.{name}".lstrip("."), child.spec)
