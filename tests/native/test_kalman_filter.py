"""A user's Kalman filter flies in a kernel, and so does its gradient."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflight as jf
from tests.scenarios import capsule

PERIOD = 2.0  # s
FIXES = 5
PRIOR_VARIANCE = 1e4
INPUTS = np.array([0.5, 7.5])


def transition(order):
    """Give the matrix that carries a position and its next derivatives through a period, on each of three axes."""
    one_axis = sum(np.eye(order, k=k) * PERIOD**k / math.factorial(k) for k in range(order))
    return np.kron(one_axis, np.eye(3))


class Tracker(jf.AbstractComponent):
    """It filters noisy fixes of the position, in kilometres, and keeps them."""

    discrete: ClassVar[bool] = True
    sigma: float
    order: int = eqx.field(static=True)

    def initial_state(self):
        size = 3 * self.order
        return {"count": 0, "x": jnp.zeros(size), "P": PRIOR_VARIANCE * jnp.eye(size), "fixes": jnp.zeros((FIXES, 3))}

    def next_update(self, state, now):
        return PERIOD * (state["count"] + 1)

    def update(self, state, now):
        count = state["count"].astype(int)
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), count), (3,))
        fix = jnp.asarray(now.position) / 1e3 + self.sigma * noise

        F = transition(self.order)
        H = np.eye(3, len(F))
        R = self.sigma**2 * jnp.eye(3)
        x = F @ state["x"]
        P = F @ state["P"] @ F.T + np.eye(len(F))
        K = jnp.linalg.solve(H @ P @ H.T + R, H @ P).T
        kept = np.eye(len(F)) - K @ H
        P = kept @ P @ kept.T + K @ R @ K.T  # Joseph's form
        # Passing through its factor keeps the covariance symmetric.
        L = jnp.linalg.cholesky(P)
        fixes = state["fixes"].at[count].set(fix)
        return {"count": state["count"] + 1, "x": x + K @ (fix - H @ x), "P": L @ L.T, "fixes": fixes}


def information_filter(fixes, sigma, order):
    """Filter the fixes by adding up inverse covariances, which needs no gain."""
    F = transition(order)
    H = np.eye(3, len(F))
    x = np.zeros(len(F))
    P = PRIOR_VARIANCE * np.eye(len(F))
    for fix in fixes:
        prior_information = np.linalg.inv(F @ P @ F.T + np.eye(len(F)))
        P = np.linalg.inv(prior_information + H.T @ H / sigma**2)
        x = P @ (prior_information @ F @ x + H.T @ fix / sigma**2)
    return x, P


def tracked(order, inputs):
    """Fly a tracker with this sigma and this speed, in km/s. Give a number that depends on both, and its last state."""
    sigma, speed = inputs
    changes = {"vehicle.components.tracker": Tracker(sigma, order), "initial.speed": 1e3 * speed}
    scenario = capsule(stop=jf.Stop(time=PERIOD * (FIXES + 0.5))).replace(changes)
    state = jf.simulate(scenario, peaks=[]).final.components["tracker"]
    return jnp.sum(state["x"][3:6] ** 2) + jnp.trace(state["P"]), state


def assert_is_filtered(state, order):
    x, P = information_filter(np.asarray(state["fixes"]), INPUTS[0], order)
    assert state["count"] == FIXES
    np.testing.assert_allclose(state["x"], x, atol=1e-6)
    np.testing.assert_allclose(state["P"], P, atol=1e-8)


def test_a_filter_of_six_states():
    _, state = tracked(2, INPUTS)
    assert_is_filtered(state, 2)


@pytest.mark.slow
def test_a_filter_of_nine_states_and_its_gradient():
    fly = jax.jit(jax.value_and_grad(lambda inputs: tracked(3, inputs), has_aux=True))
    (_, state), gradient = fly(INPUTS)
    assert_is_filtered(state, 3)

    def value(inputs):
        (result, _), _ = fly(inputs)
        return result

    differences = [(value(INPUTS + step) - value(INPUTS - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(gradient, differences, rtol=0, atol=1e-6)
