"""Loops, branches and updates in place, which are where one case could leak into another or a buffer be spoiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxflight.native import kernel
from jaxflight.native.machine import machine
from tests.native import random_programs
from tests.native.comparison import as_kernel, assert_same, compare


@pytest.mark.parametrize("seed", range(1, 25))
def test_a_random_program_agrees_with_xla(seed):
    random_programs.check(seed)


@pytest.mark.parametrize("vector_bytes", [32, 64])
def test_vectors_of_either_width_agree_with_xla(monkeypatch, vector_bytes):
    """LLVM splits a vector that is too wide for this processor."""
    monkeypatch.setattr(machine(), "vector_bytes", vector_bytes)
    random_programs.check(2)


@pytest.mark.parametrize(("seed", "reverse"), [(1, False), (2, False), (1, True), (2, True)])
def test_a_derivative_of_a_random_program_agrees_with_xla(seed, reverse):
    random_programs.check_derivative(seed, reverse)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_case_gives_the_same_bits_in_any_lane_beside_any_others(seed):
    function = kernel(random_programs.program(seed, smooth=True))
    (state,), axes = random_programs.arguments(seed, 37, smooth=True)

    def rows(order, spoiled=slice(0)):
        def chosen(x, axis):
            x = x if axis is None else x[order]
            if axis is not None and x.dtype.kind == "f":
                # A huge angle sends all lanes to the C library.
                x[spoiled] = np.resize([np.nan, 1e300, -np.inf], x[spoiled].shape)
            return x

        return as_kernel(function, (jax.tree.map(chosen, state, axes[0]),), axes)

    def part(results, order):
        return jax.tree.map(lambda x: x[order], results)

    whole, others = rows(np.arange(37)), slice(1, None, 2)
    for order in ([36], [9, 2, 30, 2, 17]):
        assert_same(rows(order), part(whole, order), signed_zeros=True)
    order = np.random.default_rng(seed).permutation(37)
    assert_same(part(rows(order, slice(0, None, 2)), others), part(whole, order[others]), signed_zeros=True)


def hazards(x, n):
    """Each result would be wrong if a buffer were overwritten too early, or by an idle lane."""

    def times(count, step, first):
        return lax.fori_loop(0, count, step, first)

    def bumped(a, i):
        return lax.dynamic_update_slice(a, a[:1] + i + 100, [i + n])

    def read_later(i, s):
        view = s[0][::-1]
        return bumped(s[0], i), s[1] + view

    def branch(i, a):
        return lax.cond((i + n) % 2 == 0, lambda: bumped(a, i), lambda: a)

    def test_that_writes(s):
        return (s[0] < n) & (bumped(s[1], s[0]).sum() > 0)

    old, twice, constant = x + 1, x + 2, x + 3
    return {
        "read after an update": (bumped(old, 1), old),
        "a view read after an update": times(n, read_later, (x + 4, x + 5)),
        "shifted within itself": (lambda a: lax.dynamic_update_slice(a, a[:-2], [n]))(x + 6),
        "swapped": times(n, lambda i, s: (bumped(s[1], i), s[0]), (x + 7, x + 8)),
        "rotated views": times(n, lambda _, s: (s[1][::-1], s[2], s[0]), (x + 9, x + 10, x + 11)),
        "reversed in place": times(n, lambda _, a: a[::-1], x + 12),
        "carried twice": times(n, lambda i, s: (bumped(s[0], i), s[1] + s[0]), (twice, twice)),
        "carried and constant": times(n, lambda i, a: bumped(a, i) + constant[::-1], constant),
        "updated in an inner loop": times(n, lambda i, a: times(n - i, lambda j, b: bumped(b, j), a), x + 13),
        "updated in a branch": times(n, branch, x + 14),
        "updated from the same start": times(n, lambda i, a, b=x + 15: a + bumped(b, i), x),
        "updated at a shared place": times(n, lambda _, a: a.at[3].add(1), x + 16),
        "updated in a test": lax.while_loop(test_that_writes, lambda s: (s[0] + 1, s[1] + 1), (0, x + 17)),
        "stacked and updated": lax.scan(lambda a, i: (bumped(a, i), a), x + 18, jnp.arange(3)),
    }


@pytest.mark.parametrize(("size", "axes"), [(5, 0), (40, 0), (40, (None, 0))], ids=str)
def test_no_buffer_is_overwritten_while_it_is_needed(size, axes):
    x = np.arange(13.0 * size).reshape(13, size)
    compare(hazards, (x if axes == 0 else x[0], np.arange(13) * 3 % 5), axes)
