"""The objective of one batch of a training and its gradient, with each flight that would spoil them left out.

The gradient is summed over the batch as it is made, so it takes the memory of one however many the flights are.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxflight import native
from jaxflight.core import compiled
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.dynamics.status import Status
from jaxflight.simulation.model import Model
from jaxflight.simulation.results import Flight
from jaxflight.training.parameters import Parameters, with_parameters

FlightLoss: TypeAlias = Callable[[Flight], PyTree]
BatchLoss: TypeAlias = Callable[[PyTree], Scalar]
_Samples: TypeAlias = dict[str, np.ndarray]
_Flags: TypeAlias = Bool[np.ndarray, " samples"]
_PullBack: TypeAlias = Callable[[PyTree], tuple[Parameters]]


class Batch(NamedTuple):
    """The objective of a batch and its gradient, with the count of flights left out."""

    loss: float
    gradient: Parameters
    unusable_count: int


class NoUsableFlight(Exception):
    """Every flight of a batch had to be left out. The message says why the first was."""


def tail_weights(losses: Float[Array, " samples"], is_usable: Bool[Array, " samples"], level: Scalar) -> Array:
    """Give weights that average the usable losses above the quantile `level`. One at the quantile counts in part."""
    # Sorting twice gives each loss its rank. Those that are not usable come last.
    rank_from_worst = jnp.argsort(jnp.argsort(jnp.where(is_usable, -losses, jnp.inf)))
    tail_size = (1 - level) * is_usable.sum()
    return jnp.clip(tail_size - rank_from_worst, 0, 1) / jnp.where(tail_size > 0, tail_size, 1)


_compiled_tail_weights = jax.jit(tail_weights)


@native.kernel
def _fly_one(
    parameters: Parameters, model: Model, sample: dict[str, Array], skip: Flag, loss: FlightLoss
) -> tuple[PyTree, Status]:
    scenario = model.scenario
    # The draws were made about the first values, so they move with those that are trained.
    moved = {
        name: value + parameters[name] - scenario[name]
        for name, value in sample.items()
        if parameters.get(name) is not None
    }
    flight = replace(model, scenario=with_parameters(scenario, parameters)).fly(sample | moved, skip=skip)
    return jax.tree.map(jnp.asarray, loss(flight)), flight.status


@compiled.jit
def _fly_forward(
    parameters: Parameters, model: Model, samples: _Samples, skip: _Flags, loss: FlightLoss
) -> tuple[PyTree, _PullBack, Status]:
    def fly_all(parameters: Parameters) -> tuple[PyTree, Status]:
        values, status = jax.vmap(lambda sample, skip: _fly_one(parameters, model, sample, skip, loss))(samples, skip)
        leaves = jax.tree.leaves(values)
        if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
            raise InputError("loss must give one real number for a flight, or with a batch_loss real arrays alone.")
        return values, status

    return jax.vjp(fly_all, parameters, has_aux=True)


@jax.jit
def _fly_backward(pull_back: _PullBack, weights: PyTree) -> tuple[Parameters, Array]:
    """Give the gradient, and whether it is finite."""
    (gradient,) = pull_back(weights)
    return gradient, jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)]).all()


@compiled.jit
def _value_and_weights(batch_loss: BatchLoss, values: PyTree) -> tuple[Array, PyTree]:
    def objective(values: PyTree) -> Array:
        value = jnp.asarray(batch_loss(values))
        if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
            raise InputError("batch_loss must give one real number for a batch.")
        return value

    return jax.value_and_grad(objective)(values)


@dataclasses.dataclass(frozen=True)
class Objective:
    """What a training lowers: the `batch_loss` of what `loss` gives or, with none, the mean above the level `cvar`."""

    model: Model
    loss: FlightLoss
    batch_loss: BatchLoss | None
    cvar: float

    def of_batch(self, parameters: Parameters, samples: _Samples) -> Batch:
        """Fly a batch, and again without the flights to blame for as long as its gradient is not finite."""
        skip = np.zeros(len(next(iter(samples.values()))), bool)
        first_status = None
        while True:
            values, pull_back, status = _fly_forward(parameters, self.model, samples, skip, self.loss)
            values, status = jax.device_get((values, status))
            first_status = status[0] if first_status is None else first_status
            is_ok = np.asarray(status.code == 0)
            is_usable = is_ok & _are_finite(values)
            if not is_usable.any():
                is_first_ok = first_status == "ok"
                raise NoUsableFlight("its loss or its gradient is not finite" if is_first_ok else str(first_status))
            loss, weights = self._weigh(values, is_usable)
            gradient, is_finite = _fly_backward(pull_back, weights)
            if is_finite:
                return Batch(loss, gradient, int((~is_usable).sum()))
            # A flight that fails has no derivative, but one whose loss is not finite may have any.
            to_blame = is_ok & ~is_usable
            if not to_blame.any():
                to_blame = self._find_spoilers(parameters, samples, weights, is_usable)
            skip = ~is_usable | to_blame

    def _weigh(self, values: PyTree, is_usable: _Flags) -> tuple[float, PyTree]:
        """Give the objective, and its derivative by each flight's values."""
        if self.batch_loss is None:
            if not isinstance(values, np.ndarray) or values.ndim != 1:
                raise InputError("loss must give one real number for a flight, unless there is a batch_loss.")
            weights = np.asarray(_compiled_tail_weights(values, is_usable, self.cvar), values.dtype)
            return float(weights[is_usable] @ values[is_usable]), weights

        def spread(rows: Array) -> np.ndarray:
            whole = np.zeros((len(is_usable), *rows.shape[1:]), rows.dtype)
            whole[is_usable] = rows
            return whole

        loss, usable_weights = _value_and_weights(self.batch_loss, jax.tree.map(lambda rows: rows[is_usable], values))
        weights = jax.tree.map(spread, usable_weights)
        if not (np.isfinite(loss) and _are_finite(weights).all()):
            raise InputError("batch_loss or its gradient is not finite, though all the values that it was given are.")
        return float(loss), weights

    def _find_spoilers(self, parameters: Parameters, samples: _Samples, weights: PyTree, suspects: _Flags) -> _Flags:
        """Flag the flights whose gradient is not finite, by halving a group whose sum is not."""
        places = np.flatnonzero(suspects)
        if len(places) == 1:
            return suspects
        spoilers = np.zeros_like(suspects)
        for half in np.array_split(places, 2):
            group = np.isin(np.arange(len(suspects)), half)
            _, pull_back, _ = _fly_forward(parameters, self.model, samples, ~group, self.loss)
            _, is_finite = _fly_backward(pull_back, weights)
            if not is_finite:
                spoilers |= self._find_spoilers(parameters, samples, weights, group)
        # If neither half is to blame, their sum has overflowed.
        return spoilers if spoilers.any() else suspects


def _are_finite(values: PyTree) -> _Flags:
    """Flag the flights whose values are all finite."""
    by_leaf = [np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in jax.tree.leaves(values)]
    return np.all(by_leaf, axis=0)
