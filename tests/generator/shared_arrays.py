"""The features with a large array that all flights share, and the check of its one cotangent."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxflight as jf
from tests.generator.draft import Part
from tests.generator.features import PERIODS, feature
from tests.generator.numbers import OneOf

# It is large enough for the flights of a batch to add to one cotangent.
WEIGHTS = np.random.default_rng(0).normal(size=(33, 35)) / 6


def network(weights, now):
    """Give a smooth number between -1 and 1, from a hidden layer."""
    phases = now.altitude / 3000 + jnp.arange(weights.shape[1]) * (1 + now.time / 100)
    return jnp.tanh(weights @ jnp.sin(phases)).mean()


class NetworkDrag(jf.AbstractComponent):
    weights: jax.Array
    gain: jax.Array = eqx.field(converter=jnp.asarray)

    def force(self, state, now):
        return now.air_velocity * (-self.gain * (1 + network(self.weights, now)))


class NetworkLaw(jf.AbstractLaw):
    commands = ("vehicle.aero.drag",)
    weights: jax.Array = eqx.field(kw_only=True)
    gain: jax.Array = eqx.field(converter=jnp.asarray, kw_only=True)

    def __call__(self, state, now):
        return {"vehicle.aero.drag": 0.5 + self.gain * network(self.weights, now)}, state


@feature("network_force")
def network_force(draft):
    draft.change("vehicle.components.network", Part(NetworkDrag, weights=WEIGHTS, gain=OneOf(0.5, 1)))


@feature("law")
def network_law(draft):
    draft.change("guidance.law", Part(NetworkLaw, weights=WEIGHTS, gain=OneOf(0.2, 0.4), period=OneOf(*PERIODS)))


def shared_cotangent(trial):
    """The gradient by an array that all draws share agrees with forward mode, which has no cotangent."""
    leaves, structure = jax.tree.flatten(trial.scenario)
    are_weights = [np.shape(leaf) == WEIGHTS.shape for leaf in leaves]
    if not any(are_weights):
        return

    def total(weights):
        scenario = structure.unflatten(
            [weights if flag else leaf for leaf, flag in zip(leaves, are_weights, strict=True)]
        )
        results = jf.simulate_batch(scenario, trial.inputs, trial.outputs, workers=1)
        values = jnp.stack([results[name] for name in trial.outputs], axis=-1)
        return jnp.where(np.isfinite(trial.values), values / trial.sizes, 0).sum()

    direction = np.random.default_rng(trial.seed).normal(size=WEIGHTS.shape)
    _, forward = jax.jit(lambda weights: jax.jvp(total, (weights,), (direction,)))(WEIGHTS)
    terms = jax.jit(jax.grad(total))(WEIGHTS) * direction
    if not abs(terms.sum() - forward) <= 1e-7 * abs(terms).sum():
        yield f"the gradient by the shared weights gives {terms.sum()}, and forward mode {forward}"
