"""Batches whose cases lie on several devices. Each device runs its own, and needs no word from the others."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

_Tree = TypeVar("_Tree")


def are_on_a_mesh(arrays: Sequence[Array]) -> bool:
    return any(isinstance(array, jax.Array) and not jax.typeof(array).sharding.mesh.empty for array in arrays)


def by_shard(function: Callable[[PyTree], _Tree], arguments: PyTree, mapped: PyTree[bool]) -> _Tree:
    """A function whose `mapped` arguments and whose results have a row for each case.

    Where the type of such an argument says that its rows are sharded, the function is given one shard at a time.
    """
    arrays, structure = jax.tree.flatten(arguments)
    flags, shardings = jax.tree.leaves(jax.tree.broadcast(mapped, arguments)), [jax.typeof(x).sharding for x in arrays]
    if not (split := [(each, flag) for each, flag in zip(shardings, flags, strict=True) if any(each.spec)]):
        return function(arguments)
    mesh, rows = split[0][0].mesh, PartitionSpec(next((each.spec[0] for each, flag in split if flag), None))
    specs = tuple(rows if flag else PartitionSpec() for flag in flags)
    sharded = jax.shard_map(
        lambda *own: function(structure.unflatten(own)),
        mesh=mesh,
        in_specs=specs,
        out_specs=rows if any(rows) else PartitionSpec(),
        axis_names=set(mesh.explicit_axes),
    )
    return jax.jit(lambda *all: sharded(*jax.sharding.reshard(all, tuple(NamedSharding(mesh, s) for s in specs))))(
        *arrays
    )


def _varying(kind: ShapedArray) -> frozenset[str]:
    """The axes of a `shard_map` along which a value may differ."""
    return kind.manual_axis_type.varying


def varying_alike(arrays: Sequence[Array]) -> list[Array]:
    own = [_varying(jax.typeof(array)) for array in arrays]
    every = frozenset().union(*own)
    pairs = zip(arrays, own, strict=True)
    return [array if axes == every else lax.pcast(array, tuple(every - axes), to="varying") for array, axes in pairs]


def placed_like(arguments: Sequence[ShapedArray], shape: tuple[int, ...], dtype: np.dtype) -> ShapedArray:
    """The type of a result of arguments that vary alike, and are not sharded."""
    if (like := next((each for each in arguments if not each.sharding.mesh.empty), None)) is None:
        return ShapedArray(shape, dtype)
    whole = NamedSharding(like.sharding.mesh, PartitionSpec(*[None] * len(shape)))
    return like.update(shape=shape, dtype=dtype, weak_type=False, sharding=whole)


def unplaced(kinds: Sequence[PyTree]) -> list[ShapedArray]:
    return [ShapedArray(kind.shape, kind.dtype, kind.weak_type) for kind in kinds]
