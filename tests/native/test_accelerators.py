"""The form that a batch takes on XLA for a GPU or a TPU. It is run here on the CPU, and compared with the others."""

import re
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxflight as jf
from jaxflight.integration.masks import change_if
from jaxflight.integration.tape import WINDOW
from jaxflight.native import kernel, xla
from jaxflight.native.program import KernelProgram
from tests.native import random_programs
from tests.native.comparison import CALL, assert_same, backend, lowered, natively, on_xla, run, without_kernels
from tests.native.test_operations import controlled, drawn, indexed


def in_form(target, function, args, axes=0):
    """Run a function on the CPU, in the form that it has for a target."""
    with mock.patch.object(xla, "CPU", target):
        return without_kernels(function, args, axes)


def text_for(platform, function, *args):
    """Lower a function for a platform, which need not be present, and give the operations of its StableHLO."""
    with backend("xla"):
        return jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).as_text()


def count_branches(text):
    return len(re.findall(r"stablehlo\.(case|if)\b", text))


# The answers


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 11, 14])
def test_a_random_program_agrees_with_its_kernel(seed):
    function = random_programs.program(seed)
    args, axes = random_programs.arguments(seed)
    target = xla.TPU if seed % 2 else xla.GPU
    assert_same(in_form(target, function, args, axes), natively(function, args, axes))


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0), None], ids=str)
def test_loops_and_branches_follow_each_case(axes):
    x = np.arange(35.0).reshape(7, 5)
    n = np.arange(7) * 3 % 5
    x_axis, n_axis = axes or (None, None)
    args = x if x_axis == 0 else x[1], n if n_axis == 0 else n[1]
    expected = on_xla(controlled, args, axes)
    assert_same(in_form(xla.GPU, controlled, args, axes), expected)
    assert_same(in_form(xla.CPU, controlled, args, axes), expected)


def test_slices_that_are_not_rows_are_still_gathered_and_scattered():
    generator = np.random.default_rng(0)
    args = drawn(generator, (9, 4, 5), "float64"), generator.integers(-6, 7, (9, 6))
    assert_same(in_form(xla.TPU, indexed, args), on_xla(indexed, args))


@pytest.mark.parametrize(("name", "index"), [("float32", "int16"), ("int32", "uint32"), ("bool", "int64")])
def test_a_masked_row_keeps_every_bit(name, index):
    def move_row(rows, place):
        row = lax.dynamic_index_in_dim(rows, place, allow_negative_indices=False)
        return row, lax.dynamic_update_index_in_dim(rows, row[0, ::-1], place - 1, 0, allow_negative_indices=False)

    values = [-0.0, np.nan, -np.inf, 0.0, np.inf] if name == "float32" else [-(2**31), 0, -1, 2**31 - 1, 0]
    rows = np.resize(np.array(values).astype(name), (8, 130, 3))
    places = np.array([0, 1, 2, 3, 4, 127, -1, -128]).astype(index)
    assert_same(in_form(xla.TPU, move_row, (rows, places)), on_xla(move_row, (rows, places)), signed_zeros=True)
    assert ("stablehlo.scatter" in text_for("tpu", jax.vmap(kernel(move_row)), rows, places)) == (name == "bool")


def test_a_branch_that_is_not_taken_leaves_no_trace():
    def function(x, n):
        return lax.cond(x > 0, lambda: (jnp.log(x), 12 // n), lambda: (-x, n))

    args = np.array([-1.0, 0, 1, 2]), np.array([0, 0, 3, 4])
    assert count_branches(text_for("cuda", jax.vmap(kernel(function)), *args)) == 0
    assert_same(in_form(xla.GPU, function, args), on_xla(function, args), ulps=2)


def test_a_loop_that_would_never_end_stays_in_its_branch():
    def function(n):
        return lax.cond(n % 2 == 0, lambda: lax.while_loop(lambda n: n != 0, lambda n: n - 2, n), lambda: n)

    assert in_form(xla.GPU, function, (np.arange(5),)).tolist() == [0, 1, 0, 3, 0]
    assert in_form(xla.GPU, function, (np.int64(3),), None) == 3


def test_a_light_loop_goes_on_past_the_rounds_that_are_written_out():
    def function(n):
        return lax.while_loop(lambda carry: carry[0] < n, lambda carry: (carry[0] + 1, 2 * carry[1]), (0, 1))[1]

    assert in_form(xla.GPU, function, (np.arange(6),)).tolist() == [1, 2, 4, 8, 16, 32]


def test_a_loop_of_one_round_is_no_loop():
    def function(x):
        return change_if(x > 1, jnp.negative, x)

    x = np.arange(4.0)
    assert "stablehlo.while" not in text_for("cuda", jax.vmap(kernel(function)), x)
    assert in_form(xla.GPU, function, (x,)).tolist() == [0, 1, -2, -3]


def test_the_many_stacks_of_a_long_scan_are_packed_and_come_apart_again():
    def function(x):
        def step(total, i):
            rows = [total * k for k in range(14)]
            return total + i, [i, total > 9, *rows, -i, total.astype(int), total[0], total[:0], total[:, None] + total]

        return lax.scan(step, x, jnp.arange(40), reverse=True)

    x = np.arange(12.0).reshape(4, 3)
    assert text_for("cuda", jax.vmap(kernel(function)), x).count("stablehlo.dynamic_update_slice") <= 5
    assert_same(in_form(xla.GPU, function, (x,)), on_xla(function, (x,)))


def test_a_callback_stays_in_its_branch():
    def function(x):
        return lax.cond(x < 0, lambda: eqx.error_if(x, x > 0, "this branch is not taken"), lambda: 2 * x)

    assert in_form(xla.GPU, function, (np.arange(1.0, 4),)).tolist() == [2, 4, 6]
    assert in_form(xla.GPU, function, (np.float64(1),), None) == 2


def test_a_costly_branch_stays_a_branch():
    def function(matrix, x):
        return lax.cond(x[0] > 0, lambda: matrix @ x, lambda: x)

    for size, branches in [(5, 0), (500, 1)]:
        batch = jax.vmap(kernel(function), (None, 0))
        assert count_branches(text_for("cuda", batch, np.ones((size, size)), np.ones((3, size)))) == branches


# Flights

LANDER = jf.load_example("mars-entry")
MASSES = np.linspace(560, 680, 5)


def land(mass):
    """Fly through the rows of a table, three phases and their events, and give a peak and the time of landing."""
    flight = jf.simulate(LANDER.replace({"vehicle.mass": mass}), peaks=["load"])
    return flight.peak.load + flight.final.time


def sample_altitude(mass):
    """Give the altitude at a fixed time, which is found from the tape."""
    return jf.simulate(LANDER.replace({"vehicle.mass": mass}), times=[20], peaks=[]).trajectory.altitude[0]


@pytest.mark.slow
def test_a_flight_and_its_gradient_agree_with_the_kernel():
    both = jax.value_and_grad(land)
    expected = jax.jit(jax.vmap(both))(MASSES)
    with backend("xla"), mock.patch.object(xla, "CPU", xla.TPU):
        program = lowered(both, (MASSES,), 0)
    assert CALL not in program.as_text()
    np.testing.assert_allclose(run(program, (MASSES,)), expected, rtol=1e-6)


@pytest.mark.parametrize(("platform", "is_batch"), [("cuda", True), ("rocm", True), ("tpu", True), ("rocm", False)])
def test_a_flight_has_no_branch(platform, is_batch):
    text = text_for(platform, jax.vmap(land), MASSES) if is_batch else text_for(platform, land, MASSES[0])
    assert count_branches(text) == 0


def test_a_tpu_neither_gathers_nor_scatters_in_a_tape():
    def count_in_tapes(platform):
        text = text_for(platform, jax.vmap(sample_altitude), MASSES)
        # A scatter's types come after its region, and those of a gather on its own line.
        return len(re.findall(rf'(?:"stablehlo\.gather".*|\}}\)) : \(tensor<{WINDOW + 2}x', text))

    assert count_in_tapes("rocm") > 0
    assert count_in_tapes("tpu") == 0


# Blocks


def filling(count):
    """Make a program that holds so many numbers of 8 bytes for each case, beside an operand that the cases share."""

    def function(shared, x):
        return [(x * jnp.ones(count)).sum() + (2 * shared).sum()]

    scalar = jax.ShapeDtypeStruct((), float)
    return KernelProgram(function, [jax.ShapeDtypeStruct((10**7,), float), scalar], [scalar])


@pytest.mark.parametrize(
    ("count", "cases", "block"),
    [
        (10, 1, 1),
        (10, 100_001, 100_001),  # All fit in one block.
        (10, 2**18 + 1, 2**17 + 128),  # Two even blocks, and not a second for one case.
        (10**4, 100_000, 50_048),
        (10**7, 100, 50),
        (10**9, 3, 1),  # Even one case is over the limit.
    ],
)
def test_a_block_is_as_large_as_memory_allows(count, cases, block):
    assert xla.block_size(filling(count).pruned_jaxpr, (False, True), cases, xla.GPU) == block


def test_only_a_flight_that_reads_its_tape_has_smaller_blocks():
    def block_of(function):
        scalar = jax.ShapeDtypeStruct((), float)
        program = KernelProgram(lambda mass: [function(mass)], [scalar], [scalar])
        return xla.block_size(program.pruned_jaxpr, (True,), 2**18, xla.GPU)

    assert block_of(land) == 2**18
    assert 2**15 < block_of(sample_altitude) < 2**18


def test_blocks_of_any_size_give_the_same_answers():
    args = np.arange(35.0).reshape(7, 5), np.arange(7) * 3 % 5
    assert_same(in_form(xla.GPU._replace(most_cases=3), controlled, args), on_xla(controlled, args))
