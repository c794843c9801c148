"""The sparse program and its solvers, on problems with no flight in them."""

import functools
import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from pytest import approx

from jaxflight.optimization.nlp import newton
from jaxflight.optimization.nlp.banded import Band
from jaxflight.optimization.nlp.builder import Builder
from jaxflight.optimization.nlp.elements import Formula, Loop
from jaxflight.optimization.nlp.ipopt import Ipopt
from jaxflight.optimization.nlp.lagrangian import AugmentedLagrangian
from jaxflight.optimization.nlp.sqp import Sqp
from jaxflight.optimization.nlp.tracing import Traced

NONE = np.zeros(1)


def formula(function, inputs):
    return Formula(Traced(lambda _, __, x: function(*x), 1, 0, inputs), 0, inputs)


@functools.cache
def hock_71():
    """Problem 71 of Hock and Schittkowski. Its optimum is 17.0140173."""
    element = formula(
        lambda a, b, c, d: [a * d * (a + b + c) + c, a * a + b * b + c * c + d * d - 40, 25 - a * b * c * d], 4
    )
    builder = Builder()
    ((cost, sphere, product),) = builder.add_elements(element, NONE, builder.add_unknowns([[1.0, 5, 5, 1]], 1.0, 1, 5))
    builder.add_to_cost([(cost, 0.1)])
    builder.add_to_objective([(cost, 1.0)])
    builder.add_constraints([(sphere, 1.0)], 40, True)
    builder.add_constraints([(product, 1.0)], 25, False)
    return builder.build()[:2]


@functools.cache
def chain(count=12):
    """y' = u - p y² in as many Euler steps as each interval's data says, from y = 2 p to y = 1 at the least ∫u²."""
    start = Traced(lambda _, data, x: [x[1], x[2], x[0], 0.0], 1, 1, 3)

    def advance(_, data, x):
        (steps, rounds), (u, p, y, _) = data, x
        return [y + (rounds < steps) * (u - p * y * y) / (count * steps), jnp.where(rounds + 1 >= steps, 1.0, 0.0)]

    loop = Loop(start, Traced(advance, 1, 2, 4), Traced(lambda _, data, x: [x[2], x[0] ** 2], 1, 1, 4), 1, 3, taped=1)
    builder = Builder()
    p, points = (
        builder.add_unknowns(0.8, 1.0, 0.7, 2),
        builder.add_unknowns(np.ones((count + 1, 2)), 1.0, weight=1 / count),
    )
    ((first, miss),) = builder.add_elements(
        formula(lambda p, y: [2 * p, y - 1], 2), NONE, np.array([[p, points[-1, 0]]])
    )
    steps = builder.add_known(1.0 + np.arange(count) % 4)
    ends, costs = builder.add_elements(loop, NONE, np.column_stack([points[:-1], np.full(count, p), steps])).T
    builder.derive(points[0, 0], first, 1.0)
    builder.define(points[1:, 0], [(ends, 1.0)], 1.0, count)
    builder.add_constraints([(miss, 1.0)], 1.0, True)
    builder.add_constraints([(points[-1, 1], 1.0)], 1.0, True)
    builder.add_to_cost([(costs, 1 / count)])
    return builder.build(1)[:2]


def dense(nlp, x, weights):
    (first, second), size = nlp.derivatives(x, weights), len(x)
    jacobian, lower = np.zeros((len(weights), size)), np.zeros((size, size))
    jacobian[nlp.jacobian[:2]], lower[nlp.hessian[:2]] = first, second
    return jacobian, lower + np.tril(lower, -1).T


def test_a_loop_has_the_derivatives_that_differences_give():
    (nlp, x), random = chain(), np.random.default_rng(0)
    x, way, weights = (
        x + 0.3 * random.normal(size=len(x)),
        random.normal(size=len(x)),
        random.normal(size=nlp.row_count),
    )
    jacobian, hessian = dense(nlp, x, weights)
    up, down = x + 1e-5 * way, x - 1e-5 * way
    assert jacobian @ way == approx((nlp.evaluate(up).rows - nlp.evaluate(down).rows) / 2e-5, abs=1e-8)
    assert hessian @ way == approx(
        weights @ (dense(nlp, up, weights)[0] - dense(nlp, down, weights)[0]) / 2e-5, abs=1e-7
    )
    assert nlp.gradient(x, weights) == approx(weights @ jacobian, abs=1e-12)


def test_the_band_solves_what_a_dense_matrix_does():
    (nlp, x), random = chain(), np.random.default_rng(1)
    weights, stiffness, vector = (
        random.normal(size=nlp.row_count),
        random.uniform(1, 9, len(nlp.equal)),
        random.normal(size=len(x)),
    )
    (jacobian, hessian), band = dense(nlp, x, weights), Band(nlp)
    assert band.width < 6 and band.border_width == 2

    @jax.jit
    def solved(added):
        factor = band.factor(band.assemble(nlp, *nlp.derivatives(x, weights)[::-1], stiffness, 0 * x), added + 0 * x)
        return factor.solve_transposed(factor.solve(band.scatter(vector)))[band.order]

    matrix = hessian + jacobian[1:].T @ (stiffness[:, None] * jacobian[1:]) + 2 * np.eye(len(x))
    assert solved(2.0) == approx(np.linalg.solve(matrix, vector), abs=1e-10)
    assert np.isnan(solved(-2.0)).any()


def test_what_depends_on_no_unknown_is_known_and_its_rows_are_left_out():
    builder = Builder()
    given, derived, free = builder.add_known(3.0), builder.add_unknowns(0.0, 1.0), builder.add_unknowns(1.0, 1.0)
    element = formula(lambda a, b, c: [a * a, b * c], 3)
    ((square, product),) = builder.add_elements(element, NONE, np.array([[given, derived, free]]))
    builder.derive(derived, square, 1.0)
    builder.add_constraints([(np.array([square, product]), 1.0)], 1.0, False)
    nlp, x, _, rows = builder.build(1)
    assert list(x) == [1] and list(rows) == [-1, -1, 0] and list(nlp.evaluate(x).rows) == [0, 9]


@pytest.mark.parametrize(
    "solver", [Ipopt(), Sqp(), AugmentedLagrangian(optimizer=optax.adam(0.05))], ids=lambda each: each.name
)
def test_each_solver_finds_the_published_optimum_and_its_multipliers(solver):
    nlp, x = hock_71()
    solution = solver.solve(nlp, x, False, lambda _: True)
    assert solution.converged and solution.objective == approx(17.0140173, abs=1e-4)
    assert solution.multipliers[:2] == approx([0.16146857 * 4, 0.55229366 * 2.5], rel=1e-3)
    assert newton.estimate_multipliers(nlp, np.asarray(solution.x))[:2] == approx(solution.multipliers[:2], rel=1e-2)


def test_many_starts_are_one_vmap():
    nlp, starts = hock_71()[0], np.array([[1.0, 5.0, 5.0, 1.0], [1.5, 4.0, 4.0, 2.0]])
    solutions = jax.vmap(functools.partial(AugmentedLagrangian().solve_in_jax, nlp, Band(nlp)))(starts)
    assert solutions.converged.all() and solutions.objective == approx(17.0140173, abs=1e-4)


def test_sqp_on_the_independent_unknowns_agrees_with_ipopt_on_all():
    nlp, x = chain()
    first, second = (each.solve(nlp, x, False, lambda _: True) for each in (Ipopt(), Sqp()))
    assert first.converged and second.converged and first.x == approx(second.x, abs=1e-4)
    assert first.multipliers == approx(second.multipliers, abs=1e-4)


def test_a_penalty_lets_ipopt_miss_each_constraint_by_its_multiplier_over_that():
    nlp, x = hock_71()
    solution = Ipopt(penalty=1e3).solve(nlp, x, False, lambda _: True)
    assert nlp.evaluate(solution.x).rows[1:] == approx([0.16146857 * 4e-3, 0.55229366 * 2.5e-3], rel=0.01)


def test_a_polish_closes_a_near_miss_and_keeps_to_the_bounds():
    nlp, x = hock_71()
    best = Ipopt().solve(nlp, x, False, lambda _: True).x
    x, violation = newton.polish(nlp, best, lambda x: nlp.evaluate(x).rows + [0, 1e-4, 2e-4], 1e-9)
    assert violation <= 1e-9 and 0 < abs(x - best).max() < 3e-3 and x.min() >= 1


@pytest.mark.parametrize(
    ("act", "error"),
    [(lambda: 1 / 0, ZeroDivisionError), (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt)],
)
def test_an_exception_and_ctrl_c_come_out_of_ipopt(act, error):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error):
            Ipopt().solve(*hock_71(), False, lambda now: now.rounds < 2 or act() or True)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_ipopt_prints_nothing_and_reads_no_file_of_options(capfd, tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 1\nprint_level 5\n")
    monkeypatch.chdir(tmp_path)
    assert Ipopt().solve(*hock_71(), False, lambda _: True).converged
    assert capfd.readouterr() == ("", "") and os.listdir() == ["ipopt.opt"]  # noqa: PTH208


@pytest.mark.falls_back
def test_a_function_that_has_no_kernel_runs_on_xla_in_blocks():
    """The logarithm of the gamma function is least at 1.4616321."""
    builder = Builder()
    x = builder.add_unknowns(np.linspace(1, 3, 70)[:, None], 1.0, 0.5, 9)
    builder.add_to_cost([(builder.add_elements(formula(lambda x: [jax.lax.lgamma(x)], 1), NONE, x), 1.0)])
    solution = Ipopt().solve(*builder.build()[:2], False, lambda _: True)
    assert solution.converged and solution.x == approx(1.4616321, abs=1e-5)
