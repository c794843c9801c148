"""Sorts in kernels, against XLA and NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxflight.native import kernel
from tests.native.comparison import as_kernel, assert_same, compare_both_kernels, natively

AWKWARD = np.array([0.0, -0.0, 1.0, 1.0, -2.5, np.inf, -np.inf, np.nan, -np.nan])


def test_every_order_of_zeros_and_ones_is_sorted():
    """A network of exchanges that sorts all of these sorts anything (Knuth's zero-one principle)."""
    rows = np.array(list(itertools.product([0, 1], repeat=13)), np.int8)
    found = natively(lambda x: [jnp.sort(x[:length]) for length in range(14)], (rows,))
    assert_same(found, [np.sort(rows[:, :length]) for length in range(14)])


@pytest.mark.parametrize("length", [33, 1000])
def test_a_long_sort_is_stable(length):
    rows = np.random.default_rng(0).integers(0, 20, (5, length))
    assert_same(natively(jnp.argsort, (rows,)), np.argsort(rows, kind="stable"))


@pytest.mark.parametrize(("shape", "dtype"), [((1, 4), np.float64), ((5, 9), np.float32)])
def test_ties_zeros_and_nan_are_ordered_as_on_xla(shape, dtype):
    def function(x, y):
        return {
            "sort": jnp.sort(x),
            "first axis": jnp.argsort(x, axis=0),
            "descending": jnp.argsort(x, descending=True),
            "two keys": lax.sort([x > 0, y, x], num_keys=2),
            "median": jnp.median(x, axis=1),
            "top": lax.top_k(x, 3),
            "top of integers": lax.top_k(y, 1, axis=0),
        }

    generator = np.random.default_rng(1)
    x = generator.choice(AWKWARD, (40, *shape)).astype(dtype)
    compare_both_kernels(function, (x, generator.integers(0, 3, x.shape, np.uint8)), signed_zeros=True)


def test_derivatives_are_the_differences():
    @kernel
    def function(x):
        return jnp.sort(x) @ jnp.arange(7.0) + jnp.median(x) ** 2 + lax.top_k(x, 2)[0].prod()

    x = np.random.default_rng(2).normal(size=7)
    steps = 1e-6 * np.eye(7)
    values = jax.jit(jax.vmap(function))
    differences = (values(x + steps) - values(x - steps)) / 2e-6
    for derivative in (jax.grad(function), jax.jacfwd(function)):
        np.testing.assert_allclose(as_kernel(derivative, (x,), None), differences, atol=1e-7)
