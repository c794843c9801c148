"""The nonlinear parts of a program: small functions, each compiled once with its first and second derivatives.

A lane of a kernel takes one element in one direction. It gives a column of the Jacobian, by forward mode, and a column
of the Hessian of the weighted outputs, by forward mode over reverse mode.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxflight import native
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.integration.masks import repeat_most, while_any
from jaxflight.integration.tape import get, put
from jaxflight.native.explain import explain_backend
from jaxflight.optimization.nlp.tracing import Scalars, Traced, Vector

TAPE_ROUNDS = 257  # of a loop. A longer one has no second derivatives.
_MOST_ROUNDS = 100_000
_BLOCK = 64
_Function = Callable[[list[Array]], list[Array]]


class Dual(NamedTuple):
    """Values, and their derivatives in the direction of the lane."""

    values: list[Array]
    slopes: list[Array]

    def joined(self, other: "Dual") -> "Dual":
        return Dual([*self.values, *other.values], [*self.slopes, *other.slopes])

    def split(self, place: int) -> tuple["Dual", "Dual"]:
        return Dual(*(each[:place] for each in self)), Dual(*(each[place:] for each in self))


def _still(values: Sequence[Array]) -> Dual:
    return Dual(list(values), [jnp.zeros(())] * len(values))


def _pushed(function: _Function, at: Dual) -> Dual:
    return Dual(*jax.jvp(function, (at.values,), (at.slopes,)))


def _pulled(function: _Function, at: Dual, weights: Dual) -> Dual:
    def gradient(inputs: list[Array], weights: list[Array]) -> list[Array]:
        return jax.vjp(function, inputs)[1](weights)[0]

    return Dual(*jax.jvp(gradient, (at.values, weights.values), (at.slopes, weights.slopes)))


class AbstractElement(abc.ABC):
    """A function of `inputs` and then of `data`, which is never differentiated. All lanes share the `constants`."""

    data: int
    depends: Bool[np.ndarray, "outputs inputs"]
    is_curved: bool = True  # whether it has second derivatives
    recipe: tuple[Callable[..., "AbstractElement"], tuple]  # from its maker, since compiled code cannot be pickled

    def __reduce__(self) -> tuple[Callable[..., "AbstractElement"], tuple]:
        return self.recipe

    @abc.abstractmethod
    def values(self, constants: Vector, data: Scalars, inputs: list[Array]) -> list[Array]:
        """In plain JAX, for forward mode by the constants."""

    @abc.abstractmethod
    def derivatives(
        self, constants: Vector, data: Scalars, inputs: Dual, weights: list[Array], backward: Flag
    ) -> tuple[Dual, Dual]:
        """The outputs and, if `backward`, the gradient of their weighted sum."""

    @functools.cached_property
    def kernel(self) -> Callable[[Vector, Float[Array, "lanes given"]], Float[Array, "lanes results"]]:
        """From rows of inputs, data, a direction, weights and the flag `backward`, to rows of outputs, their slopes,
        the gradient and its slope. With one array each way, no caller's needs make another kernel of it."""
        outputs, inputs = self.depends.shape

        def lane(constants: Vector, given: Vector) -> Array:
            scalars = iter(jnp.unstack(given))
            values, data, slopes, weights = (
                [next(scalars) for _ in range(n)] for n in (inputs, self.data, inputs, outputs)
            )
            results, gradient = self.derivatives(constants, data, Dual(values, slopes), weights, next(scalars) > 0)
            return jnp.stack([*results.values, *results.slopes, *gradient.values, *gradient.slopes])

        return jax.vmap(native.kernel(lane), (None, 0))

    def is_native(self, constants: Vector) -> bool:
        if "_is_native" not in vars(self):
            outputs, inputs = self.depends.shape
            given = np.zeros((1, 2 * inputs + self.data + outputs + 1))
            self._is_native = explain_backend(self.kernel, constants, given) == "native"
        return self._is_native

    def in_blocks(self, constants: Vector, given: np.ndarray) -> np.ndarray:
        """For XLA, which would compile the whole kernel again for each count of lanes."""
        lanes = _BLOCK if self.is_curved else _BLOCK // 8
        blocks = np.pad(given, [(0, -len(given) % lanes), (0, 0)], "edge").reshape(-1, lanes, given.shape[1])
        return np.concatenate([self._compiled(constants, each) for each in blocks])[: len(given)]

    @functools.cached_property
    def _compiled(self) -> Callable[[Vector, np.ndarray], Array]:
        return jax.jit(self.kernel)

    @functools.cached_property
    def plain_kernel(self) -> Callable[[Vector, Float[Array, "lanes given"]], Float[Array, "lanes outputs"]]:
        """From rows of inputs and data, to the outputs alone."""
        inputs = self.depends.shape[1]

        def lane(constants: Vector, given: Vector) -> Array:
            return jnp.stack(self.values(constants, jnp.unstack(given)[inputs:], list(jnp.unstack(given)[:inputs])))

        return jax.vmap(native.kernel(lane), (None, 0))


def _matrix(masks: Sequence[int], inputs: int) -> np.ndarray:
    return np.array([[mask >> i & 1 for i in range(inputs)] for mask in masks], bool).reshape(len(masks), inputs)


class Formula(AbstractElement):
    """A function with no loop of unknown length."""

    def __init__(self, function: Traced, data: int, inputs: int):
        self._function, self.data = function, data
        self.depends = _matrix(function.depends([1 << i for i in range(inputs)]), inputs)

    def values(self, constants: Vector, data: Scalars, inputs: list[Array]) -> list[Array]:
        return self._function(constants, data, inputs)

    def derivatives(
        self, constants: Vector, data: Scalars, inputs: Dual, weights: list[Array], backward: Flag
    ) -> tuple[Dual, Dual]:
        def with_gradient(inputs: list[Array]) -> list[Array]:
            outputs, pull = jax.vjp(functools.partial(self._function, constants, data), inputs)
            return [*outputs, *pull(weights)[0]]

        return _pushed(with_gradient, inputs).split(len(weights))


class Loop(AbstractElement):
    """`start` gives parameters and then a carry. From those, `advance` gives the next carry, whose last entry is
    positive once it is done, and `finish` gives the outputs. `advance` has the count of rounds after the data, and
    leaves a carry that is done as it is.

    JAX has no reverse mode for such a loop, so the first entries of each carry are `taped`. No derivative may depend on
    the values of the others.
    """

    def __init__(self, start: Traced, advance: Traced, finish: Traced, data: int, inputs: int, taped: int):
        self._start, self._advance, self._finish, self.data = start, advance, finish, data
        self._taped = taped
        self._parameters = count = start.results - advance.results
        masks = start.depends([1 << i for i in range(inputs)])
        while (wider := [a | b for a, b in zip(masks, masks[:count] + advance.depends(masks), strict=True)]) != masks:
            masks = wider
        self.depends = _matrix(finish.depends(masks), inputs)

    def _round(self, constants: Vector, data: Scalars, count: Int[Array, ""]) -> _Function:
        return functools.partial(self._advance, constants, [*data, count.astype(float)])

    def values(self, constants: Vector, data: Scalars, inputs: list[Array]) -> list[Array]:
        first = self._start(constants, data, inputs)
        parameters = first[: self._parameters]
        _, carry = while_any(
            lambda state: _goes_on(state[0], state[1][-1]),
            lambda state: (state[0] + 1, self._round(constants, data, state[0])(parameters + state[1])),
            (jnp.int32(0), first[self._parameters :]),
        )
        return _if_done(carry[-1], self._finish(constants, data, parameters + carry))

    def derivatives(
        self, constants: Vector, data: Scalars, inputs: Dual, weights: list[Array], backward: Flag
    ) -> tuple[Dual, Dual]:
        start, finish = (functools.partial(each, constants, data) for each in (self._start, self._finish))
        parameters, first = _pushed(start, inputs).split(self._parameters)
        size, rest = self._taped, _still([jnp.zeros(())] * (len(first.values) - self._taped))

        def forth(state: tuple[Array, Dual, Array]) -> tuple[Array, Dual, Array]:
            count, carry, tape = state
            tape = put(
                tape, jnp.minimum(count, TAPE_ROUNDS - 1), jnp.stack([*carry.values[:size], *carry.slopes[:size]])
            )
            return count + 1, _pushed(self._round(constants, data, count), parameters.joined(carry)), tape

        blank = jnp.int32(0), first, lax.empty((TAPE_ROUNDS, 2 * size), np.dtype(float))
        rounds, last, tape = while_any(lambda state: _goes_on(state[0], state[1].values[-1]), forth, blank)
        outputs = _pushed(finish, parameters.joined(last))

        def back(i: Int[Array, ""], adjoint: Dual) -> Dual:
            count, (by_parameters, by_carry) = rounds - 1 - i, adjoint.split(self._parameters)
            row = list(jnp.unstack(get(tape, count)))
            at = parameters.joined(Dual(row[:size], row[size:])).joined(rest)
            more, by_carry = _pulled(self._round(constants, data, count), at, by_carry).split(self._parameters)
            return jax.tree.map(jnp.add, by_parameters, more).joined(by_carry)

        fits = rounds <= TAPE_ROUNDS
        adjoint = _pulled(finish, parameters.joined(last), _still(weights))
        gradient = _pulled(start, inputs, repeat_most(jnp.where(backward & fits, rounds, 0), back, adjoint))
        gradient = Dual(_if_done(fits, gradient.values), [jnp.where(fits, each, 0) for each in gradient.slopes])
        return outputs._replace(values=_if_done(last.values[-1], outputs.values)), gradient


def _goes_on(count: Int[Array, ""], done: Scalar) -> Array:
    return (done <= 0) & (count < _MOST_ROUNDS)


def _if_done(done: Scalar | Flag, values: list[Array]) -> list[Array]:
    return [jnp.where(done > 0, each, jnp.nan) for each in values]


class BlackBox(AbstractElement):
    """A function that is too large for second derivatives, and whose every output may depend on every input."""

    data, is_curved = 0, False

    def __init__(self, function: Callable[[Vector, Vector], Vector], inputs: int, outputs: int):
        self._function, self.depends = function, np.ones((outputs, inputs), bool)

    def values(self, constants: Vector, data: Scalars, inputs: list[Array]) -> list[Array]:
        return list(jnp.unstack(self._function(constants, jnp.stack(inputs))))

    def derivatives(
        self, constants: Vector, data: Scalars, inputs: Dual, weights: list[Array], backward: Flag
    ) -> tuple[Dual, Dual]:
        zeros = [jnp.zeros(())] * len(inputs.values)
        return _pushed(functools.partial(self.values, constants, data), inputs), _still(zeros)
