"""`jax.random` in kernels, against XLA, published vectors and SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import special

from jaxflight.native import cpu, kernel
from jaxflight.native.program import Call, KernelProgram
from tests.native.comparison import (
    CALL,
    as_kernel,
    assert_same,
    backend,
    compare,
    compare_both_kernels,
    lowered,
    natively,
    on_xla,
    reasons,
    run,
    without_kernels,
)

SEEDS = np.array([0, 1, -1, 42, 2**31 - 1, -(2**31), 2**40 + 5, -(2**62), 7])


def test_the_hash_gives_the_vectors_of_its_authors():
    """Random123's `kat_vectors` has the key of zeros with the counter of zeros, which is what `fold_in` hashes here."""
    found = natively(lambda key, count: random.fold_in(key, count), (np.zeros(2, np.uint32), np.uint32(0)), None)
    assert found.tolist() == [0x6B200159, 0x99BA4EFE]


def integers(seed):
    key = random.key(seed)
    keys = random.split(key, 3)
    return {
        "keys": random.key_data(keys),
        "many keys": random.key_data(random.split(key, (5, 7))),
        "raw": random.fold_in(random.PRNGKey(seed.astype(np.int32)), seed.astype(np.uint32)),
        "of each key": jax.vmap(lambda key: random.bits(key, (2,), np.uint32))(keys),
        "widest": random.bits(key, (3,)),
        "bytes": random.bits(key, (5, 9), np.uint8),
        "halves": random.bits(key, (3,), np.uint16),
        "none": random.bits(key, (0,)),
        "randint": random.randint(key, (3,), -5, 1000),
        "permutation": random.permutation(key, 40),
    }


@pytest.mark.parametrize(("is_partitionable", "is_double"), [(True, True), (False, True), (True, False)])
def test_integers_are_those_of_xla(is_partitionable, is_double):
    with jax.threefry_partitionable(is_partitionable), jax.enable_x64(is_double):
        compare_both_kernels(integers, (SEEDS if is_double else SEEDS.astype(np.int32),))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_distributions_are_those_of_xla(dtype):
    def draws(seed):
        key = random.key(seed)
        return {
            "uniform": random.uniform(key, (3,), dtype, -2, 5),
            "normal": random.normal(key, (3,), dtype),
            "many normals": random.normal(key, (20, 3), dtype),
            "truncated": random.truncated_normal(key, -1, 2, (3,), dtype),
            "exponential": random.exponential(key, (3,), dtype),
            "laplace": random.laplace(key, (3,), dtype),
            "gumbel": random.gumbel(key, (3,), dtype),
            "bernoulli": random.bernoulli(key, dtype(0.3), (3,)),
            "categorical": random.categorical(key, jnp.arange(3, dtype=dtype)),
            "choice": random.choice(key, 3, (2,), p=jnp.array([0.2, 0.5, 0.3], dtype)),
            "without replacement": random.choice(key, 3, (2,), False, jnp.array([0.2, 0.5, 0.3], dtype)),
            "correlated": random.multivariate_normal(
                key, jnp.zeros(2, dtype), jnp.eye(2, dtype=dtype) + 1, dtype=dtype
            ),
            "dropout": eqx.nn.Dropout(0.5)(jnp.ones(3, dtype), key=key),
        }

    compare_both_kernels(draws, (SEEDS,), ulps=64, floor=1)


def test_draws_by_rejection_are_those_of_xla():
    def draws(seed):
        key = random.key(seed)
        return random.gamma(key, jnp.array([0.5, 3.0])), random.beta(key, 2.0, 0.7), random.t(key, 4.0)

    compare(draws, (SEEDS,), ulps=1000)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_inverse_error_function_is_good_to_a_few_ulp(dtype):
    near_one = 1 - np.geomspace(np.finfo(dtype).epsneg, 1, 2000)
    awkward = [0.0, -0.0, 1e-30, 1, -1, 1.5, np.inf, np.nan]
    x = np.concatenate([near_one, -near_one, np.linspace(-1, 1, 2001), awkward]).astype(dtype)
    expected = special.erfinv(x.astype(float)).astype(dtype)
    assert_same(natively(lax.erf_inv, (x,)), expected, ulps=6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_next_float_is_that_of_numpy(dtype):
    numbers = np.array([0.0, -0.0, 1, -1, 0.3, np.finfo(dtype).max, np.inf, -np.inf, np.nan], dtype)
    x, toward = (grid.ravel() for grid in np.meshgrid(numbers, numbers))
    with np.errstate(all="ignore"):
        assert_same(natively(lax.nextafter, (x, toward)), np.nextafter(x, toward), signed_zeros=True)


def test_keys_pass_in_and_out_and_through_loops_and_branches():
    constant = random.key(5)
    table = random.split(constant, 40)

    def function(own, shared, count):
        def advance(key, _):
            key, used = random.split(key)
            return key, used

        key = lax.fori_loop(0, count, lambda i, key: random.fold_in(key, i), own)
        key = lax.cond(count % 2 == 0, lambda: key, lambda: random.clone(constant))
        key, used = lax.scan(advance, key, length=3)
        chosen = jnp.where(count > 2, shared[1], table[7 * count])
        return key, used, table.at[count].set(chosen), jnp.take(table, 9 * count), key == chosen

    def raw_results(function):
        def with_raw_results(*args):
            *keys, are_equal = function(*args)
            return list(map(random.key_data, keys)), are_equal

        return with_raw_results

    args = random.split(random.key(1), 6), random.split(random.key(2)), np.arange(6)
    axes = 0, None, 0
    expected = on_xla(raw_results(function), args, axes)
    for name in ("native", "gpu-on-cpu"):
        with backend(name):
            assert_same(as_kernel(raw_results(kernel(function)), args, axes), expected)
    with backend("xla"):
        assert_same(on_xla(raw_results(kernel(function)), args, axes), expected)


def test_a_plain_call_takes_and_gives_a_key():
    key = random.key(3)
    assert kernel(random.fold_in)(key, np.uint32(9)) == random.fold_in(key, 9)


def test_a_setting_within_the_function_holds_with_kernels_and_without():
    def function(seed):
        with jax.threefry_partitionable(False):
            return random.bits(random.key(seed), (3,))

    expected = on_xla(function, (SEEDS,))
    assert_same(natively(function, (SEEDS,)), expected)
    assert_same(without_kernels(function, (SEEDS,)), expected)


def test_a_gradient_passes_through_the_noise():
    @kernel
    def walk(scale, key):
        def step(x, key):
            return jnp.sin(x) + scale * random.truncated_normal(key, -scale, 2.0), None

        return lax.scan(step, 0.0, random.split(key, 4))[0]

    keys = random.split(random.key(0), 5)
    scales = np.linspace(0.5, 1.5, 5)
    walks = jax.jit(jax.vmap(walk))
    differences = (walks(scales + 1e-6, keys) - walks(scales - 1e-6, keys)) / 2e-6
    for derivative in (jax.grad(walk), jax.jacfwd(walk)):
        np.testing.assert_allclose(as_kernel(derivative, (scales, keys)), differences, rtol=1e-6)


def test_each_further_draw_adds_little_code():
    def lines(draws):
        def function(seed):
            return [sum(random.normal(key) for key in random.split(random.key(seed), draws))]

        program = KernelProgram(function, [jax.ShapeDtypeStruct((), int)], [jax.ShapeDtypeStruct((), float)])
        return cpu.write(Call(program, (True,), (8,)), 32).text.count("\n")

    assert lines(11) - lines(1) < 10 * 20


@pytest.mark.falls_back
@pytest.mark.parametrize("is_argument", [True, False])
def test_another_generator_runs_on_xla(is_argument):
    def function(seed):
        return random.bits(seed if is_argument else random.key(seed, impl="rbg"), (2,))

    args = (random.key(3, impl="rbg") if is_argument else np.int32(3),)
    with reasons() as found:
        program = lowered(kernel(function), args, None)
    assert CALL not in program.as_text()
    assert "key<rbg>" in found[0]
    assert_same(run(program, args), on_xla(function, args, None))
