"""The cotangent of a large array is added to in place, and the cases of a batch share it. Plain JAX is the judge."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.scipy.ndimage import map_coordinates

from jaxflight.native import cpu, kernel, primitive
from jaxflight.native.analysis import analyze
from jaxflight.native.gpu import launch
from jaxflight.native.jaxprs import KERNEL_PRIMITIVE, opened
from jaxflight.native.primitive import bind
from jaxflight.native.ssa import Buffer
from jaxflight.native.translation import translate
from tests.native import random_programs
from tests.native.comparison import as_kernel, assert_same, backend, compare, lowered, on_xla, run

# No size is a multiple of a tile or of a vector.
ROWS, COLUMNS = 37, 43
SHARED = np.random.default_rng(0).normal(size=(ROWS, COLUMNS)) / 4
# They are not round, so that no case lies on a row of the array or on the test of a branch.
STARTS = np.linspace(-1.013, 0.989, 21)
BACKENDS = ("native", "gpu-on-cpu", "xla")


def features(x, count):
    return jnp.sin(x * jnp.arange(1, count + 1, dtype=x.dtype))


def row_at(x):
    return (20 + 30 * x).astype(jnp.int32)


# Each gives a number from the shared array and a number. Some indices lie outside the array.
READINGS = {
    "matrix times vector": lambda shared, x: jnp.tanh(shared @ features(x, COLUMNS)).mean(),
    "vector times matrix": lambda shared, x: jnp.tanh(features(x, ROWS) @ shared).mean(),
    "matrix times matrix": lambda shared, x: jnp.tanh(shared @ features(x, 3 * COLUMNS).reshape(-1, 3)).mean(),
    "narrow part": lambda shared, x: jnp.tanh(shared[2:, 5:11:2] @ features(x, 3)).mean(),
    "part of a vector": lambda shared, x: jnp.tanh(shared.ravel()[7:607].reshape(20, 30) @ features(x, 30)).mean(),
    "interpolation": lambda shared, x: map_coordinates(shared, [20 + 30 * x, 9 - 7 * x], order=1, mode="nearest"),
    "lookup or zero": lambda shared, x: (
        x * shared.at[row_at(x) + jnp.arange(3), 4].get(mode="fill", fill_value=0).sum()
    ),
    "window": lambda shared, x: (lax.dynamic_slice(shared.T, (row_at(x), np.int32(3)), (2, 3)) ** 2).sum() * x,
    "whole": lambda shared, x: jnp.cos(x * shared).mean(),
}


def walk(names, shared, x):
    """Take steps that read the shared array in each of the named ways, in a branch that only some cases take."""

    def read(x):
        return 0.5 * x + sum(READINGS[name](shared, x) for name in names) / len(names)

    def step(x, shift):
        return lax.cond(x + shift > 0, read, lambda x: x + 0.3, x), x

    last, path = lax.scan(step, x, jnp.linspace(-0.5, 0.5, 4, dtype=x.dtype))
    return last + path.sum()


ALL = functools.partial(walk, tuple(READINGS))
SOME = functools.partial(walk, ("matrix times vector", "interpolation"))


def batch_of(function):
    return jax.vmap(function, (None, 0))


def gradient_of(function):
    return jax.grad(lambda shared, starts: (batch_of(function)(shared, starts) ** 2).sum(), (0, 1))


def run_on(name, function, args):
    with backend(name):
        return run(lowered(function, args, None), args) if name == "xla" else as_kernel(function, args, None)


@functools.cache
def expected_gradient(dtype):
    return on_xla(gradient_of(ALL), (SHARED.astype(dtype), STARTS.astype(dtype)), None)


def calls_in(jaxpr):
    for equation in opened(jaxpr)[0].eqns:
        if equation.primitive.name == KERNEL_PRIMITIVE:
            yield equation.params["call"]
        for inner in jaxprs_in_params(equation.params):
            yield from calls_in(inner)


def largest_own_array(function, *args):
    """Give the most elements of any array that a kernel of a function keeps for a case, or gives for each."""
    sizes = [0]
    for call in calls_in(jax.make_jaxpr(function)(*args)):
        program = translate(call.program, call.mapped, call.summed, has_lanes=True)
        sizes += [value.size for value in analyze(program, True) if isinstance(value, Buffer) and value.data is None]
        sizes += [kind.size for number, kind in enumerate(call.program.outputs) if number not in call.summed]
    return max(sizes)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", BACKENDS)
def test_the_cases_add_to_one_cotangent(name, dtype):
    with jax.enable_x64(dtype is np.float64):
        found = run_on(name, gradient_of(kernel(ALL)), (SHARED.astype(dtype), STARTS.astype(dtype)))
        assert_same(found, expected_gradient(dtype), ulps=3000, floor=1)


def test_no_case_has_a_copy_of_the_array_or_of_its_cotangent():
    in_parts = functools.partial(walk, tuple(name for name in READINGS if name != "whole"))
    assert largest_own_array(gradient_of(kernel(in_parts)), SHARED, STARTS) < SHARED.size / 2


def test_an_array_in_single_precision_may_meet_numbers_in_double():
    args = SHARED.astype(np.float32), STARTS
    by_products = functools.partial(walk, ("matrix times vector",))
    found, _ = as_kernel(gradient_of(kernel(by_products)), args, None)
    expected, _ = on_xla(gradient_of(by_products), args, None)
    assert_same(found, expected, ulps=100, floor=1)


def sum_while_below(shared, x):
    """Add in a loop whose length varies, as an adjoint does. A case that has ended would go on with NaN."""

    def add(carry):
        x, total = carry
        vector = features(x, ROWS) * jnp.sqrt(1 - x)
        total = (total + lax.dot_general(vector, vector @ shared, (((), ()), ((), ())))).at[row_at(x), 2].add(vector[0])
        return x + 0.37, total

    _, total = lax.while_loop(lambda carry: carry[0] < 1, add, (x, jnp.zeros_like(shared)))
    return total


def read_while_adding(shared, x):
    _, total = lax.fori_loop(0, 3, lambda i, pair: (pair[1][i, 1] + x, pair[1].at[i + 1].add(pair[0])), (x, shared))
    return total


def choose_after_adding(shared, x):
    total = sum_while_below(shared, x)
    x, _ = lax.scan(lambda x, _: (jnp.sin(3 * x), None), x, length=2)
    return jnp.where(x > 0, total, 2 * shared)


def start_anew(shared, x):
    return lax.fori_loop(0, 3, lambda i, total: jnp.where(x > i - 1.5, total + shared, x * shared), shared)


@pytest.mark.parametrize("function", [sum_while_below, read_while_adding, choose_after_adding, start_anew])
def test_each_case_may_have_a_total_of_its_own(function):
    compare(function, (SHARED, STARTS), (None, 0), ulps=100, floor=1)


@pytest.mark.parametrize("name", BACKENDS)
def test_idle_cases_and_padding_add_nothing(name):
    """The number of cases takes several blocks on XLA and several launches on the emulated GPU, and fills neither."""
    starts = np.linspace(-1.013, 1.4871, 2051)
    (call,) = calls_in(jax.make_jaxpr(batch_of(kernel(sum_while_below)))(SHARED, starts))
    summed = call._replace(backend=name, summed=(0,))
    (found,) = jax.jit(functools.partial(bind, summed))(SHARED, starts)
    expected = on_xla(sum_while_below, (SHARED, starts), (None, 0)).sum(0)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-10)


@pytest.mark.parametrize("name", BACKENDS)
def test_a_case_that_is_cut_off_leaves_no_nan(name):
    def guarded(shared, x):
        return SOME(jnp.where(jnp.isfinite(x), shared, lax.stop_gradient(shared)), jnp.nan_to_num(x)) * x

    starts = np.where(np.arange(len(STARTS)) % 5 == 0, np.nan, STARTS)
    found, _ = run_on(name, gradient_of(kernel(guarded)), (SHARED, starts))
    expected, _ = on_xla(gradient_of(guarded), (SHARED, starts[np.isfinite(starts)]), None)
    assert_same(found, expected, ulps=1e6, floor=1)


def of_shared(function):
    return lambda shared: batch_of(function)(shared, STARTS)


def total_of(function):
    return lambda shared: (of_shared(function)(shared) ** 2).sum()


TRANSFORMS = {
    "a gradient for each case": lambda f: lambda shared: batch_of(jax.grad(f))(shared, STARTS),
    "jacrev": lambda f: jax.jacrev(of_shared(f)),
    "jacrev of a few": lambda f: jax.jacrev(lambda shared: batch_of(f)(shared, STARTS[::7])),
    "jvp": lambda f: lambda shared: jax.jvp(of_shared(f), (shared,), (shared**2,)),
    "an ensemble": lambda f: lambda shared: jax.vmap(jax.grad(total_of(f)))(jnp.stack([shared, -shared])),
    "forward over reverse": lambda f: lambda shared: jax.jvp(jax.grad(total_of(f)), (shared,), (shared**2,)),
    "reverse over reverse": lambda f: jax.grad(lambda shared: (jax.grad(total_of(f))(shared) ** 2).sum()),
    "no cases": lambda f: jax.grad(lambda shared: batch_of(f)(shared, STARTS[:0]).sum()),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_other_derivatives(name):
    transform = TRANSFORMS[name]
    found = run(lowered(transform(kernel(SOME)), (SHARED,), None), (SHARED,))
    assert_same(found, on_xla(transform(SOME), (SHARED,), None), ulps=1e6, floor=1)


def test_a_sum_is_the_same_in_every_run(monkeypatch):
    """More shares than threads make each thread take several, in whatever order they come."""
    monkeypatch.setattr(cpu, "_most_shares", lambda call: 5)
    starts = np.linspace(-1.013, 0.989, 999)
    gradient = jax.jit(gradient_of(kernel(functools.partial(SOME))))
    first = jax.device_get(gradient(SHARED, starts))
    assert_same(first, on_xla(gradient_of(SOME), (SHARED, starts), None), ulps=1e6, floor=1)
    for _ in range(5):
        assert_same(jax.device_get(gradient(SHARED, starts)), first)


def test_a_gpu_may_have_its_buffers_joined(monkeypatch):
    def both(arrays, x):
        return SOME(arrays[0], x) * SOME(arrays[1], -x) * arrays[2] * arrays[3] * arrays[4]

    monkeypatch.setattr(launch, "MOST_BUFFERS", 7)
    args = (SHARED, SHARED[::-1], *np.arange(1.0, 4.0)), STARTS
    found = run_on("gpu-on-cpu", gradient_of(kernel(both)), args)
    assert_same(found, on_xla(gradient_of(both), args, None), ulps=1e6, floor=1)


def test_a_gpu_starts_from_zeros_and_adds_atomically():
    with backend("native"):
        traced = jax.jit(gradient_of(kernel(SOME))).trace(SHARED, STARTS)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    (launch_line,) = [line for line in text.splitlines() if ".add.f64" in line and "atom." in line]
    assert "output_operand_alias<output_tuple_indices = [0]" in launch_line


@pytest.mark.parametrize("shapes", [((ROWS, COLUMNS), (COLUMNS,)), ((5, 64), (64, 19)), ((3, 7, 20), (3, 20, 6))])
def test_a_product_in_blocks(shapes):
    random = np.random.default_rng(1)
    a, b = (random.normal(size=(9, *shape)) for shape in shapes)
    compare(jnp.matmul, (a[0], b), (None, 0), ulps=100, floor=1)


def check_random_program(seed, name):
    """Compare the gradient of a random program's batch by the long arrays, of which the cases share some."""
    function = random_programs.program(seed, smooth=True, reversible=True)
    (state,), (axes,) = random_programs.arguments(seed, cases=13, smooth=True)
    state = jax.tree.map(jnp.asarray, state)
    shared = [row if axis is None else row[0] for row, axis in zip(state.longs, axes.longs, strict=True)]
    axes = axes._replace(longs=None)

    def gradient(function):
        def total(longs):
            results = jax.vmap(function, (axes,))(state._replace(longs=type(state.longs)(longs)))
            return sum(lax.sin(result).sum() for result in jax.tree.leaves(results) if result.dtype.kind == "f")

        return jax.grad(total)

    with mock.patch.object(primitive, "MOST_COPIED_ELEMENTS", random_programs.LONG - 1), backend(name):
        found = run(lowered(gradient(kernel(function)), (shared,), None), (shared,))
    assert_same(found, on_xla(gradient(function), (shared,), None), ulps=1e7, floor=1)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(BACKENDS, start=1)))
def test_a_random_program(seed, name):
    check_random_program(seed, name)
