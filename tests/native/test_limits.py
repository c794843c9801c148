"""No program may crash the compiler. What it cannot take runs on XLA, and the log says why."""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxflight.native import cpu, kernel, translation, vectorizer
from tests.native.comparison import CALL, assert_same, compare, lowered, natively, on_xla, reasons, run

NUMBERS = np.linspace(0.1, 0.9, 5)
MATRICES = np.random.default_rng(0).random((5, 6, 8))

pytestmark = pytest.mark.falls_back


def repeated(step, count):
    def function(x):
        for _ in range(count):
            x = step(x)
        return x

    return function


def refused(function, *args):
    """The program for XLA, and the reason for it."""
    with reasons() as found:
        program = lowered(kernel(function), args, 0)
    assert CALL not in program.as_text()
    (reason,) = found
    return program, reason


def test_a_long_chain_of_operations_runs_natively():
    function = repeated(lambda x: (x ^ 5) + x, sys.getrecursionlimit())
    assert_same(natively(function, (np.arange(5),)), function(np.arange(5)))


def test_a_long_chain_of_views_runs_natively():
    """NumPy gives the answer, since a chain like this overflows the stack of XLA's compiler."""
    function = repeated(lambda x: x.T[::-1].reshape(6, 8), sys.getrecursionlimit() // 5)
    assert_same(natively(function, (MATRICES,)), np.array([function(x) for x in MATRICES]))


def test_deeply_nested_loops_branches_and_calls_run_natively():
    def nested(depth, x):
        if not depth:
            return x
        inner = jax.jit(lambda x: nested(depth - 1, x + 1))
        body = lambda s: (s[0] + 1, lax.cond(s[1] < 12, inner, lax.neg, s[1]))  # noqa: E731
        return lax.while_loop(lambda s: s[0] < 1, body, (0, x))[1]

    found = natively(lambda x: nested(12, x), (np.array([-5, 0, 1, 7, 20]),))
    assert found.tolist() == [7, 12, -12, -12, -20]


def test_large_arrays_are_not_on_the_stack():
    size = 500_000
    found = natively(lambda x: jnp.cumsum(x + jnp.arange(size))[-1], (np.arange(3.0),))
    assert found.tolist() == [size * (size - 1) / 2 + size * x for x in range(3)]


def test_a_loop_with_a_test_for_each_of_many_rows_is_not_unrolled(monkeypatch):
    monkeypatch.setattr(translation, "_MOST_STATEMENTS", 500)
    halved = jax.vmap(lambda y: lax.while_loop(lambda y: y > 1, lambda y: y / 2, y))
    compare(lambda x: halved(x + jnp.arange(1000.0)), (NUMBERS,))


def test_a_narrow_index_reaches_all_its_places_in_a_long_array():
    """The last place does not fit the index's type."""
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))

    def function(i):
        x = lax.scatter_add(jnp.arange(300.0), i[None], 0.5, numbers, mode="drop")
        return lax.dynamic_slice(x, [i], [1], allow_negative_indices=False)[0]

    assert natively(function, (np.array([-128, 0, 44, 127], np.int8),)).tolist() == [0, 0.5, 44.5, 127.5]


@pytest.mark.parametrize("size", [10**8, 2**59])
def test_arrays_too_large_for_a_thread_are_left_to_xla(size):
    _, reason = refused(lambda x: (x * lax.iota(float, size))[-1], NUMBERS[:1])
    assert "GB of arrays" in reason


@pytest.mark.parametrize(
    ("module", "limit", "words"),
    [
        (translation, "_MOST_STATEMENTS", "with a program this long"),
        (vectorizer, "_MOST_FRAME", "a program of"),
        (vectorizer, "_MOST_SCRATCH", "GB of arrays"),
    ],
)
def test_a_program_over_a_limit_gives_the_answer_of_xla(monkeypatch, module, limit, words):
    natively(lambda x: x, (NUMBERS,))  # The trial kernel must not meet the lowered limit.
    monkeypatch.setattr(module, limit, 60)
    # Equal code would share one kernel, and with it the reason that was found under another limit.
    function = repeated(lambda x: x[::-1] + len(limit), 12)
    program, reason = refused(function, MATRICES)
    assert words in reason
    assert_same(run(program, (MATRICES,)), np.array([function(x) for x in MATRICES]), ulps=8)


def test_a_program_too_long_for_wide_vectors_takes_narrow_ones(monkeypatch):
    lanes = []
    analyze = vectorizer.analyze
    assemble = vectorizer.assemble

    def analyzed(*args):
        live = analyze(*args)
        monkeypatch.setattr(vectorizer, "_MOST_FRAME", 20 * len(live))
        return live

    def assemble_and_note_lanes(*args):
        assembly = assemble(*args)
        lanes.append(assembly.lanes)
        return assembly

    natively(lambda x: x, (NUMBERS,))
    monkeypatch.setattr(vectorizer, "analyze", analyzed)
    monkeypatch.setattr(cpu, "assemble", assemble_and_note_lanes)
    function = repeated(lambda x: jnp.sin(x[::-1]) + 1, 3)
    assert_same(natively(function, (MATRICES,)), np.array([function(x) for x in MATRICES]), ulps=8)
    assert lanes == [2]


UNKNOWN = {
    "`eigh`": lambda x: lax.linalg.eigh(x[:1, :1]),
    "`fft`": lambda x: lax.fft(x, "RFFT", (8,)),
    "`qr` with pivoting": lambda x: lax.linalg.qr(x[:1, :1], pivoting=True),
    "`complex`": lambda x: lax.abs(lax.complex(x, x)),
    "`convert_element_type` with the type float16": lambda x: x.astype(np.float16),
    "`scatter` with a function of its own": lambda x: x.at[1].apply(jnp.negative),
    "`reduce_precision` with fewer bits": lambda x: lax.reduce_precision(x, 5, 10),
    "`bitcast_convert_type`": lambda x: lax.bitcast_convert_type(x, np.uint32),
    "`dot_general` with a product": lambda x: lax.dot(x[0, :1], x[1, :1], preferred_element_type=np.int64),
    "`lgamma`": lambda x: lax.cond(x[0, 0] > 0.5, jax.jit(lax.lgamma), lax.neg, x[0, 1]),
}


@pytest.mark.parametrize("words", UNKNOWN)
def test_an_unknown_operation_is_named_and_gives_the_answer_of_xla(words):
    program, reason = refused(UNKNOWN[words], MATRICES)
    assert f"the operation {words}" in reason
    assert_same(run(program, (MATRICES,)), on_xla(UNKNOWN[words], (MATRICES,)))


def test_an_unknown_operation_whose_result_is_unused_does_no_harm():
    assert_same(natively(lambda x: jax.jit(lambda: (lax.lgamma(x), -x))()[1], (NUMBERS,)), -NUMBERS)


def test_an_argument_of_an_unknown_type_is_named():
    halves = np.arange(5, dtype=np.float16)
    program, reason = refused(lambda x: x.astype(int), halves)
    assert "the type float16" in reason
    assert run(program, (halves,)).tolist() == list(range(5))


def test_a_callback_is_still_called():
    seen = []

    def function(x):
        jax.jit(lambda: jax.debug.callback(lambda y: seen.append(float(y)), x))()
        return -x

    program, reason = refused(function, NUMBERS)
    assert "`debug_callback`" in reason
    assert_same(run(program, (NUMBERS,)), -NUMBERS)
    jax.effects_barrier()
    assert sorted(seen) == NUMBERS.tolist()


def test_a_check_by_equinox_still_raises():
    program, reason = refused(lambda x: eqx.error_if(x, x > 1, "It is too large."), NUMBERS)
    assert "`pure_callback`" in reason
    assert_same(run(program, (NUMBERS,)), NUMBERS)
    with pytest.raises(Exception, match="It is too large"):
        run(program, (2 * NUMBERS,))
