"""Factorizations and solves in kernels, against SciPy and XLA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from jax.scipy import linalg

from jaxflight.native import cpu, kernel
from jaxflight.native.program import Call, KernelProgram
from tests.native.comparison import as_kernel, assert_same, backend, compare_both_kernels, natively, without_kernels


def matrices(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def uses(numpy, linalg, a, b):
    """Use each function on a matrix and a vector, with NumPy and SciPy or with their counterparts in JAX."""
    definite = a @ a.T + numpy.eye(len(a))
    return {
        "solve": numpy.linalg.solve(a, b),
        "inv": numpy.linalg.inv(a),
        "det": numpy.linalg.det(a),
        "slogdet": tuple(numpy.linalg.slogdet(a)),
        "cholesky": numpy.linalg.cholesky(definite),
        "cho_solve": linalg.cho_solve(linalg.cho_factor(definite), a),
        "solve if definite": linalg.solve(definite, b, assume_a="pos"),
        "solve_triangular": linalg.solve_triangular(definite, b),
        "lu_factor": tuple(linalg.lu_factor(a)),
        "lu_solve": linalg.lu_solve(linalg.lu_factor(a), b, trans=1),
        "qr": tuple(numpy.linalg.qr(a)),
    }


def in_jax(a, b):
    return uses(jnp, linalg, a, b)


@pytest.mark.parametrize(
    ("size", "run_on"), [(1, "native"), (3, "native"), (4, "gpu-on-cpu"), (4, "xla"), (20, "native")]
)
def test_each_function_agrees_with_scipy(size, run_on):
    a = matrices(9, size, size)
    b = matrices(9, size, seed=1)
    by_case = [uses(np, scipy.linalg, *case) for case in zip(a, b, strict=True)]
    expected = jax.tree.map(lambda *cases: np.array(cases), *by_case)
    with backend(run_on):
        found = (without_kernels if run_on == "xla" else natively)(in_jax, (a, b))
    assert_same(found, expected, ulps=1e4, floor=1)


@pytest.mark.parametrize("shape", [(2, 3), (3, 2), (2, 7, 4), (2, 4, 7), (0, 3)])
def test_stacks_of_oblong_matrices_are_factored_as_on_xla(shape):
    def function(a):
        return lax.linalg.lu(a), lax.linalg.qr(a, full_matrices=True), lax.linalg.qr(a, full_matrices=False)

    compare_both_kernels(function, (matrices(5, *shape).astype(np.float32),), ulps=100, floor=1)


@pytest.mark.parametrize("shape", [(2, 2), (2, 5, 5)])
def test_each_form_of_a_triangular_solve_is_that_of_xla(shape):
    def function(a, b):
        results = []
        for left_side, lower, transpose_a in itertools.product([False, True], repeat=3):
            options = {"left_side": left_side, "lower": lower, "transpose_a": transpose_a}
            results.append(lax.linalg.triangular_solve(a, b if left_side else b.mT, **options, unit_diagonal=lower))
        return results

    a = matrices(5, *shape) + 5 * np.eye(shape[-1])
    compare_both_kernels(function, (a, matrices(5, *shape[:-1], 3, seed=1)), ulps=100, floor=1)


@pytest.mark.parametrize("size", [2, 5])
def test_singular_and_indefinite_matrices_fail_as_on_xla(size):
    corners = [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[0, 0], [0, 1]], [[0, 0], [0, 0]], [[-1, 1], [1, 1]], np.eye(2)]
    a = np.array([scipy.linalg.block_diag(np.eye(size - 2), corner) for corner in corners])

    def function(a):
        solved = jnp.isfinite(jnp.linalg.solve(a, jnp.ones(size))).all()
        return jnp.linalg.cholesky(a), lax.linalg.lu(a), jnp.linalg.slogdet(a), jnp.linalg.qr(a), solved

    compare_both_kernels(function, (a,), ulps=8, floor=1)


def test_a_nan_spoils_only_its_own_case():
    a = np.array([np.eye(4)] * 3)
    a[1, 2, 2] = np.nan
    for result in natively(lambda a: (jnp.linalg.cholesky(a), jnp.linalg.inv(a)), (a,)):
        assert np.isnan(np.diag(result[1])).all()
        assert (result[::2] == np.eye(4)).all()


def test_qr_takes_numbers_whose_squares_overflow_or_vanish():
    a = matrices(4, 4)
    scales = np.array([1e200, 1e-200])
    found = natively(lambda a: jnp.linalg.qr(a, mode="r"), (a * scales[:, None, None],))
    np.testing.assert_allclose(found / scales[:, None, None], [np.linalg.qr(a, mode="r")] * 2, atol=1e-14)


@pytest.mark.parametrize("size", [2, 6])
def test_derivatives_are_the_differences(size):
    def total(numpy, linalg, x):
        results = jax.tree.leaves(uses(numpy, linalg, x[1:], x[0]))
        return sum(numpy.sin(result).sum() for result in results if result.dtype == float)

    x = matrices(size + 1, size) / size + np.eye(size + 1, size, -1)[:, ::-1]
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    differences = [(total(np, scipy.linalg, x + step) - total(np, scipy.linalg, x - step)) / 2e-6 for step in steps]
    function = kernel(lambda x: total(jnp, linalg, x))
    for derivative in (jax.grad(function), jax.jacfwd(function)):
        np.testing.assert_allclose(as_kernel(derivative, (x,), None).ravel(), differences, atol=1e-6)


def test_the_code_does_not_grow_with_the_matrix():
    def lines(size):
        types = [jax.ShapeDtypeStruct((size, size), float)]
        program = KernelProgram(lambda a: [jnp.linalg.cholesky(jnp.sort(jnp.linalg.inv(a)))], types, types)
        return cpu.write(Call(program, (True,), (8,)), 32).text.count("\n")

    assert lines(40) <= lines(10)
