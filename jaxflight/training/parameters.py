"""What a training may change: the real arrays of its inputs, within their bounds and less those held fixed."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import replace
from jaxflight.guidance.law import AbstractLaw
from jaxflight.scenario import paths, tree
from jaxflight.scenario.scenario import Scenario

# For each trained input by its dotted name, a pytree of its arrays with None for all else.
Parameters: TypeAlias = dict[str, PyTree]
# The least and the greatest value, of which either may be None.
Bounds: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]


def trainable_arrays(value: PyTree) -> PyTree:
    """Give the real arrays of an input, with None for all else. A law's period decides its calls, and is left out."""
    arrays = eqx.filter(value, eqx.is_inexact_array)
    return replace(arrays, period=None) if isinstance(value, AbstractLaw) else arrays


def with_parameters(scenario: Scenario, parameters: Parameters) -> Scenario:
    return scenario.replace({name: eqx.combine(arrays, scenario[name]) for name, arrays in parameters.items()})


class Box(NamedTuple):
    """The least and the greatest value of each number that is trained. For one that is fixed, they are the same."""

    lowest: Parameters
    highest: Parameters

    def clip(self, parameters: Parameters) -> Parameters:
        return jax.tree.map(jnp.clip, parameters, self.lowest, self.highest)

    def without_fixed(self, gradient: Parameters) -> Parameters:
        """Set the derivative by each fixed number to zero, so that it does not count where a gradient is clipped."""
        return jax.tree.map(lambda slope, low, high: jnp.where(low == high, 0, slope), gradient, *self)


def free_parameters(
    scenario: Scenario, inputs: Sequence[str], bounds: Mapping[str, Bounds], fixed: Sequence[str]
) -> tuple[Parameters, Box]:
    """Give the first values of what is trained, and the box that it keeps to. A wholly fixed array is left out."""
    first = {name: jax.tree.map(np.asarray, trainable_arrays(scenario[name])) for name in inputs}
    lowest = _filled(first, -np.inf)
    highest = _filled(first, np.inf)
    for name, pair in bounds.items():
        low, high = _checked_bounds(name, pair)
        _check_is_trained(scenario, first, name, "bounds")
        lowest = _change(lowest, name, lambda old, low=low, name=name: np.maximum(old, _like(old, low, name)))
        highest = _change(highest, name, lambda old, high=high, name=name: np.minimum(old, _like(old, high, name)))

    # NaN marks a number that is fixed.
    marks = _filled(first, 0.0)
    for name in fixed:
        _check_is_trained(scenario, first, name, "fixed")
        marks = _change(marks, name, lambda old: old * np.nan)

    def held(bound: np.ndarray, mark: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(mark), value, bound)

    box = Box(jax.tree.map(held, lowest, marks, first), jax.tree.map(held, highest, marks, first))
    if any(np.any(low > high) for low, high in zip(*map(jax.tree.leaves, box), strict=True)):
        raise InputError("bounds: a least value lies above its greatest.")
    is_free = jax.tree.map(lambda mark: not np.isnan(mark).all(), marks)
    if not any(jax.tree.leaves(is_free)):
        raise InputError("fixed holds all of the inputs, and leaves nothing to train.")
    first = jax.tree.map(np.clip, first, *box)
    return jax.device_put(eqx.filter(first, is_free)), Box(*(eqx.filter(side, is_free) for side in box))


def _filled(parameters: Parameters, number: float) -> Parameters:
    return jax.tree.map(lambda array: np.full_like(array, number), parameters)


def _checked_bounds(name: str, pair: object) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = pair  # pyright: ignore[reportGeneralTypeIssues]
        low = np.asarray(-np.inf if low is None else low, float)
        high = np.asarray(np.inf if high is None else high, float)
    except (TypeError, ValueError):
        raise InputError(f'bounds["{name}"] takes a pair (least, greatest), with None for an open side.') from None
    if np.isnan(low).any() or np.isnan(high).any():
        raise InputError(f'bounds["{name}"] cannot be NaN.')
    return low, high


def _like(array: np.ndarray, bound: np.ndarray, name: str) -> np.ndarray:
    if bound.shape not in ((), array.shape):
        raise InputError(f'bounds["{name}"] takes one number on each side, or arrays of the shape {array.shape}.')
    return bound.astype(array.dtype)


def _check_is_trained(scenario: Scenario, parameters: Parameters, name: str, argument: str) -> None:
    if not any(_lies_under(name, trained) for trained in parameters):
        raise InputError(f"{argument}: {name} is not among the inputs that are trained. {suggestion(name, parameters)}")
    try:
        paths.get(scenario, name)
    except InputError as error:
        raise InputError(f"{argument}: {error}") from None
    marked = _change(_filled(parameters, 0.0), name, lambda old: old + 1)
    if not any(np.any(marks) for marks in jax.tree.leaves(marked)) and argument == "bounds":
        raise InputError(f"bounds: {name} holds no number that is trained.")


def _lies_under(name: str, trained: str) -> bool:
    return f"{name}.".startswith(f"{trained}.")


def _change(parameters: Parameters, name: str, change: Callable[[np.ndarray], np.ndarray]) -> Parameters:
    """Apply a change to each array at or under a dotted name, which may end with a place in an array."""

    def rebuild(node: PyTree, words: Sequence[str]) -> PyTree:
        if not words:
            return jax.tree.map(lambda array: change(np.asarray(array)), node)
        key, *rest = words
        children = tree.children_of(node, None)
        if tree.has_places(node):
            child = node[int(key)]
        elif key in children:
            child = children[key].value
        elif ".".join(words) in children:  # A threshold's name has two words.
            return tree.with_child(node, ".".join(words), rebuild(children[".".join(words)].value, ()))
        else:
            return node  # It holds nothing that is trained.
        return tree.with_child(node, key, rebuild(child, rest))

    trained = next(trained for trained in parameters if _lies_under(name, trained))
    words = name.split(".")[trained.count(".") + 1 :]
    return parameters | {trained: rebuild(parameters[trained], words)}
