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


# Seeds 11, 14, 20 and 30 overwrite a buffer too early, or from an idle lane, unless the compiler guards against it.
@pytest.mark.parametrize("seed", [*range(1, 15), 20, 30, 101, 102])
def test_a_random_program_agrees_with_xla(seed):
    random_programs.check(seed, others=seed % 3 == 0)


def test_vectors_of_the_other_width_agree_with_xla(monkeypatch):
    """LLVM splits a vector that is too wide for this processor."""
    monkeypatch.setattr(machine(), "vector_bytes", {32: 64, 64: 32}[machine().vector_bytes])
    random_programs.check(11)


@pytest.mark.parametrize(("seed", "reverse"), [(1, False), (2, True), (80, True)])
def test_a_derivative_of_a_random_program_agrees_with_xla(seed, reverse):
    random_programs.check_derivative(seed, reverse)


@pytest.mark.parametrize("seed", [1, 11])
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

    whole = rows(np.arange(37))
    others = slice(1, None, 2)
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

    def row(k):
        return times(k, lambda _, a: a.at[1].add(1), x + k)

    few = x[:4] * 3
    both = x + 19
    old = x + 1
    twice = x + 2
    constant = x + 3
    return {
        "read after an update": (bumped(old, 1), old),
        "a view read after an update": times(n, read_later, (x + 4, x + 5)),
        "shifted within itself": (lambda a: lax.dynamic_update_slice(a, a[:-2], [n]))(x + 6),
        "swapped": times(n, lambda i, s: (bumped(s[1], i), s[0]), (x + 7, x + 8)),
        "rotated views": times(n, lambda _, s: (s[1][::-1], s[2], s[0]), (x + 9, x + 10, x + 11)),
        "reversed in place": times(n, lambda _, a: a[::-1], x + 12),
        "carried twice": times(n, lambda i, s: (bumped(s[0], i), s[1] + s[0]), (twice, twice)),
        "carried and constant": times(n, lambda i, a: bumped(a, i) + constant[::-1], constant),
        "updated in an inner loop": times(n, lambda i, a: times(1 + n % 3, lambda j, b: bumped(b, j), a), x + 13),
        "updated in a branch": times(n, branch, x + 14),
        "updated from the same start": times(n, lambda i, a, b=x + 15: a + bumped(b, i), x),
        "updated at a shared place": times(n, lambda _, a: a.at[3].add(1), x + 16),
        "updated in a test": lax.while_loop(test_that_writes, lambda s: (s[0] + 1, s[1] + 1), (0, x + 17)),
        "updated in rows that end apart": jax.vmap(row)(n + jnp.arange(2)),
        "looked up in both branches": lax.cond(n >= 0, lambda: few[n - 3], lambda: few[n]),
        "invariant in both branches": times(3, lambda i, a: a + lax.cond(i == n, lambda: -both, lambda: 2 * both), x),
        "stacked twice": lax.scan(lambda a, row: (a, (row + a, row + a)), x[0], x),
        "stacked and updated": lax.scan(lambda a, i: (bumped(a, i), a), x + 18, jnp.arange(3)),
    }


@pytest.mark.parametrize(("size", "axes"), [(5, 0), (40, 0), (40, (None, 0))], ids=str)
def test_no_buffer_is_overwritten_while_it_is_needed(size, axes):
    x = np.arange(13.0 * size).reshape(13, size)
    compare(hazards, (x if axes == 0 else x[0], np.arange(13) * 3 % 5), axes)


def test_an_idle_lane_keeps_no_loop_going():
    """The loop would never end for an odd number, so XLA, which takes all branches for all cases, cannot run this."""

    def halves(n):
        return lax.while_loop(lambda s: s[0] != 0, lambda s: (s[0] - 2, s[1] + 1), (n, 0))[1]

    def function(n):
        return lax.cond(n % 2 == 0, lambda: lax.cond(n > 4, halves, lambda n: -halves(n), n), lambda: 99)

    assert as_kernel(kernel(function), (np.arange(9),)).tolist() == [0, 99, -1, 99, -2, 99, 3, 99, 4]
