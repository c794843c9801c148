"""Every rule of the native compiler against XLA. Many operations share a kernel, since compiling takes the time."""

import functools
import gc
import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.extend.core import Primitive, subjaxprs

from jaxflight.native import control, elementwise, indexing, shapes
from tests.native.comparison import assert_same, compare, natively, on_xla

FLOATS = ["float64", "float32"]
INTEGERS = ["int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"]
TYPES = [*FLOATS, *INTEGERS, "bool"]


def awkward(name):
    """The numbers at which an operation may go wrong. XLA takes a subnormal one for zero, so there is none."""
    dtype = np.dtype(name)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind == "f":
        info = np.finfo(dtype)
        below_half = np.nextafter(dtype.type(0.5), dtype.type(0))
        ends = [127.5, 128, 255.5, 256, 2**15, 2**16, 2**31, 2**32, 2**63, 2**64, 1 / info.eps + 1]
        sizes = [0, info.tiny * 4, 1e-20, 0.3, below_half, 0.5, 1, 1.5, 2, 2.5, 3, 41, *ends, info.max, np.inf, np.nan]
        return np.array([sign * size for size in sizes for sign in (1, -1)], dtype)
    info = np.iinfo(dtype)
    numbers = [0, 1, 2, 3, 7, -1, -2, -7, 100, info.bits - 1, info.bits, info.bits + 1, -info.bits]
    numbers += [info.min, info.min + 1, info.max // 2 + 1, info.max - 1, info.max]
    return np.array([number % 2**64 for number in numbers], np.uint64).astype(dtype)


def pairs(name):
    return tuple(grid.ravel() for grid in np.meshgrid(awkward(name), awkward(name)))


def named(names, *args):
    """An operation that this release of JAX lacks is left out."""
    return {name: getattr(lax, name)(*args) for name in names.split() if hasattr(lax, name)}


def exact(x, y):
    """The elementwise operations whose results are defined to the last bit."""
    kind = x.dtype.kind
    bits = 8 * x.dtype.itemsize
    results = named("lt le gt ge eq ne", x, y) | {name: lax.convert_element_type(x, name) for name in TYPES}
    results["select"] = lax.select(x < y, x, y)
    results["select of three"] = lax.select_n((x < y).astype(np.int32) + (x <= y), x, y, lax.full_like(x, 1))
    if kind != "f":
        results |= named("bitwise_and bitwise_or bitwise_xor min max", x, y) | named("bitwise_not", x)
    if kind != "b":
        results |= named("add sub mul div rem", x, y) | named("neg sign square one_minus_square", x)
        results["bits"] = lax.bitcast_convert_type(x, f"{'u' * (kind != 'u')}int{bits}")
        results |= {f"power {n}": lax.integer_pow(x, n) for n in (0, 1, 2)}
    if kind in "iu":
        results |= named("shift_left shift_right_logical shift_right_arithmetic", x, y)
        results |= {"power 5": lax.integer_pow(x, 5), "clamp": lax.clamp(y, x, lax.full_like(x, 7))}
    if kind == "i":
        results |= named("abs", x)
    if kind == "f":
        results |= named("abs floor ceil sqrt is_finite round", x)
        results["round to even"] = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
        results |= {name: getattr(lax, f"{name}_p").bind(x, y) for name in ("eq_to", "lt_to", "le_to")}
    return results


def rounded(x, y):
    """The elementwise operations that may differ in their last bits, or in the sign of a zero."""
    results = named("exp expm1 exp2 log log1p log2 sin cos tan asin acos atan tanh logistic rsqrt erf erfc", x)
    results |= named("erf_inv", x) | named("nextafter", x, y)
    results |= named("atan2 pow min max", x, y) | named("asinh acosh atanh", x)
    # XLA is less exact than the C library at the far end of these.
    near = lax.select(lax.is_finite(x), lax.clamp(x.dtype.type(-41), x, x.dtype.type(41)), x)
    results |= named("sinh cosh cbrt", near)
    results |= {f"power {n}": lax.integer_pow(x, n) for n in (-2, -1, 3, 5)}
    results["whole power"] = lax.pow(x, lax.rem(y.astype(np.int32), np.int32(5)))
    results["clamp"] = lax.clamp(y, x, x.dtype.type(2))
    results["by a constant"] = [x / x.dtype.type(divisor) for divisor in (3, 0, -0.0, np.inf, 1e35)]
    results["polynomial"] = jnp.polyval(np.array([1, 2, 3], x.dtype), abs(x))
    results["sum of tangents"] = jax.jvp(lambda a, b: a * b, (x, y), (jnp.ones_like(x),) * 2)[1]
    results["same precision"] = lax.reduce_precision(x, np.finfo(x.dtype).nexp, np.finfo(x.dtype).nmant)
    return results


@functools.cache
def exact_table(name):
    """XLA's results, with a row for each second operand and a column for each first."""
    size = len(awkward(name))
    return jax.tree.map(lambda a: a.reshape(size, size), on_xla(exact, pairs(name)))


@pytest.mark.parametrize("name", TYPES)
def test_exact_operations_agree_to_the_bit(name):
    assert_same(natively(exact, pairs(name)), jax.tree.map(np.ravel, exact_table(name)), signed_zeros=True)


@pytest.mark.parametrize("name", FLOATS)
def test_rounded_operations_agree_to_some_ulp(name):
    compare(rounded, pairs(name), ulps=32, floor=1e-25)


@pytest.mark.parametrize("name", ["float64", "int32", "bool"])
def test_shared_operands_give_the_same_as_mapped_ones(name):
    """What no case changes is scalar code, and it meets vectors in a broadcast."""

    def function(x, shared):
        return lax.map(lambda y: exact(y, x), shared)

    numbers = awkward(name)
    table = exact_table(name)
    assert_same(natively(function, (numbers, numbers), (0, None)), table, signed_zeros=True)
    alone = natively(lambda *pair: lax.map(lambda each: exact(*each), pair), pairs(name), None)
    assert_same(alone, jax.tree.map(np.ravel, table), signed_zeros=True)


@pytest.mark.parametrize(
    ("name", "places"), [("float64", [0, 1, 12, -1]), ("int32", [0, 1, 5, 13]), ("bool", [0, 1])], ids=str
)
def test_constant_operands_give_the_same_as_unknown_ones(name, places):
    """The compiler folds and simplifies these: zeros, 1, -1, NaN and the least integer."""
    known = awkward(name)[places]
    table = exact_table(name)

    def function(x):
        x = lax.full(known.shape, x)
        row = jnp.asarray(known)
        return exact(row, x), exact(x, row), exact(row, row[::-1])

    left, right, folded = natively(function, (awkward(name),))
    assert_same(left, jax.tree.map(lambda a: a[:, places], table), signed_zeros=True)
    assert_same(right, jax.tree.map(lambda a: a[places].T, table), signed_zeros=True)
    first = jax.tree.map(lambda a: a[0], folded)
    assert_same(first, jax.tree.map(lambda a: a[places[::-1], places], table), signed_zeros=True)


def spread(generator, low, high):
    """Of either sign, and even in their logarithm."""
    return np.exp(generator.uniform(math.log(low), math.log(high), 20_000)) * generator.choice([-1, 1], 20_000)


@pytest.mark.parametrize("name", FLOATS)
def test_our_elementary_functions_are_good_to_a_few_ulp(name):
    generator = np.random.default_rng(0)
    info = np.finfo(name)
    wide = [spread(generator, float(info.tiny) * 1e3, float(info.max) / 2) for _ in range(2)]
    middling = [spread(generator, 1e-3, 1e7), generator.uniform(-750, 750, 20_000), generator.uniform(-2, 2, 20_000)]
    # Cancellation is worst beside a multiple of a quarter turn, and beside 1 for the logarithm.
    hard = [generator.integers(0, 700_000, 20_000) * (np.pi / 2), 1 + spread(generator, 1e-16, 0.5)]
    hard.append(generator.integers(-700, 700, 20_000) * (np.pi / 2))
    x = np.concatenate([wide[0], *middling, *hard]).astype(name)
    y = np.concatenate([wide[1], generator.permutation(x[20_000:])]).astype(name)
    found = natively(lambda x, y: named("exp expm1 tanh log sin cos atan logistic", x) | named("atan2", x, y), (x, y))
    x = x.astype(np.longdouble)
    y = y.astype(np.longdouble)
    with np.errstate(all="ignore"):
        expected = {key: getattr(np, key)(x) for key in ("exp", "expm1", "tanh", "log", "sin", "cos")}
        expected |= {"atan": np.arctan(x), "atan2": np.arctan2(x, y), "logistic": 1 / (1 + np.exp(-x))}
        assert_same(found, {key: a.astype(name) for key, a in expected.items()}, ulps=3, floor=info.tiny / info.eps)


def rearranged(x, y):
    """Of two arrays of one shape, with three axes."""
    a, b, c = x.shape
    zero = x.dtype.type(0)
    turned = lax.transpose(x, (2, 0, 1))
    return {
        "elementwise": lax.select(x < y[:, :1], x, y),
        "broadcast": lax.broadcast_in_dim(x[:, :1], (a, 1, 2, c), (0, 2, 3)),
        "transpose": turned,
        "reshape": [x.reshape(c, a * b), turned.reshape(b, c * a), lax.max(x, y).reshape(-1), turned[:, None]],
        "reshape in another order": lax.reshape(x, (a * b * c,), (1, 2, 0)),
        "slice": [x[:, 1:, ::2], x[:, 0], x[:, :0], lax.slice(x, (0, 1, 0), x.shape, (1, 2, 3))],
        "reverse": lax.rev(x, (0, 2)),
        "split": lax.split(x, (1, 0, b - 1), 1),
        "unstack": jnp.unstack(x, axis=1),
        "concatenate": [lax.concatenate([x, y[:, :0], y[:, 1:]], 1), lax.concatenate([x[:, 0], y[:, 1]], 0)],
        "stack": [jnp.stack([x, y], 2), jnp.stack([x[:, 0], y[:, 0]])],
        "pad": [
            lax.pad(x, zero, [(0, 0, 0), (1, -1, 0), (0, 1, 0)]),
            lax.pad(x, y.max(initial=zero), [(1, 0, 0), (-1, 2, 1), (0, -1, 2)]),
            lax.pad(x[:, 0, :2], zero, [(0, 1, 0), (-1, 1, 2)]),
        ],
        "tile": [lax.tile(x, (1, 2, 1)), lax.tile(x[:, 0, 0], (2,))],
        "iota": [lax.broadcasted_iota(kind, x.shape, 1) for kind in ("int32", "float32")],
        "empty": lax.dynamic_update_slice(lax.empty(x.shape, x.dtype), x, (0, 0, 0)),
    }


def reduced(x, y):
    _, b, c = x.shape
    kind = x.dtype.kind
    results = {}
    names = ["max", "min"] + ["sum", "prod"] * (kind != "b") + ["and", "or", "xor"] * (kind != "f")
    for name, axes in zip(names, itertools.cycle([(1,), (1, 2), (0, 2), (2,)]), strict=False):
        results[name] = getattr(lax, f"reduce_{name}")(x, axes)
    results["all axes"] = lax.reduce_min(y, (0, 1, 2))
    results["places"] = [lax.argmax(x, 1, np.int32), lax.argmin(x, 2, np.int64), lax.argmin(x[:, :1], 1, np.uint8)]
    results["matrix"] = lax.dot_general(x, y, (((2,), (2,)), ((0,), (0,))))
    results["two summed axes"] = lax.dot_general(x, y.reshape(-1, c, b), (((1, 2), (2, 1)), ((), ())))
    results["outer"] = lax.dot_general(x[:, 0], y[:, :, 0], (((), ()), ((0,), (0,))))
    results["first axis summed"] = lax.dot_general(x[:, 0], y[:, 1], (((0,), (0,)), ((), ())))
    if kind != "b":
        results["cumulative"] = [lax.cumsum(x, 2), lax.cumprod(x, 1, True), lax.cummax(x, 0), lax.cummin(x, 2, True)]
        results["wider"] = lax.dot_general(x[:, 0], y[:, 0], (((1,), (1,)), ((), ())), None, np.dtype(f"{kind}8"))
    return results


def drawn(generator, shape, name):
    """Whole numbers, so that the order of a sum does not matter, and among floats a few that are not finite."""
    numbers = generator.integers(-2, 4, shape)
    if name in FLOATS:
        odd = generator.choice([np.nan, np.inf, -np.inf], shape)
        return np.where(generator.random(shape) < 0.02, odd, np.minimum(numbers, 2)).astype(name)
    return numbers > 0 if name == "bool" else (numbers * 37).astype(name)


SMALL = (2, 3, 4)
LARGE = (2, 5, 35)
EMPTY = (0, 3, 40)
# The type, the shape, the count of cases, and which of two arguments are mapped.
LAYOUTS = [
    ("float64", SMALL, 5, (0, 0)),
    ("float64", LARGE, 37, (0, None)),
    ("float32", LARGE, 3, (None, 0)),
    ("int32", SMALL, 0, None),
    ("uint8", LARGE, 0, None),
    ("bool", LARGE, 1, (0, 0)),
    ("float64", EMPTY, 3, (0, None)),
]


def both(x, y):
    return rearranged(x, y) | reduced(x, y)


@pytest.mark.parametrize(("name", "shape", "cases", "axes"), LAYOUTS, ids=str)
def test_arrays_are_rearranged_and_reduced(name, shape, cases, axes):
    generator = np.random.default_rng(1)
    args = [drawn(generator, (cases,) * (axis == 0) + shape, name) for axis in axes or (None, None)]
    compare(both, args, axes)


def indexed(x, places):
    """Of a matrix, and six places that may lie outside it."""
    i = places[0]
    j = places[1]
    rows = places[:3]
    columns = places[3:]
    part = x[::-1][:3]
    known = np.array([2, -9, 0, 99])
    windows = lax.GatherDimensionNumbers((1, 2), (), (0, 1))
    patches = lax.ScatterDimensionNumbers((1, 2), (), (0, 1))
    results = {
        "slice": lax.dynamic_slice(x, (i, j), (2, x.shape[1] - 1), allow_negative_indices=False),
        "known slice": lax.dynamic_slice(x, (99, -1), (2, 2)),
        "empty slice": lax.dynamic_slice(x, (i, j), (0, 2)),
        "update": lax.dynamic_update_slice(x, part[:2, 1:], (i, j), allow_negative_indices=False),
        "known update": lax.dynamic_update_slice(x, part[:2, :2], (99, 1)),
        "empty update": x.at[rows[:0]].set(part[:0]),
        "table": jnp.asarray(np.arange(50.0) ** 2)[places],
        "known places": [x.at[known].get(mode="fill"), x.at[known, 1].set(x[0, 0], mode="drop")],
        "along an axis": jnp.take_along_axis(x[:3], columns[:, None], 1),
        "each row": jax.vmap(lambda row, k: row.at[k].max(row[0]))(x[:3], columns),
        "promised": x.at[places % 3].get(mode="promise_in_bounds"),
    }
    for mode in ("clip", "fill"):
        results[mode] = {
            "windows": lax.gather(x, places.reshape(3, 2), windows, (2, 3), mode=mode),
            "points": x.at[rows, columns].get(mode=mode),
            "set": x.at[i, 1:].set(part[0, 1:], mode=mode),
            "min": x.at[rows, columns].min(part[:, 0], mode=mode),
        }
        if x.dtype != bool:
            results[mode] |= {
                "add": lax.scatter_add(x, places.reshape(3, 2), part[:, None, :3], patches, mode=mode),
                "subtract": x.at[rows].subtract(part, mode=mode),
                "multiply": x.at[:, columns].multiply(x[:, :3], mode=mode),
            }
    return results


@pytest.mark.parametrize(
    ("name", "shape", "index", "cases", "axes"),
    [
        ("float64", (4, 5), "int32", 37, (0, 0)),
        ("float32", (5, 40), "int64", 37, (None, 0)),
        ("int16", (4, 200), "uint8", 5, (0, None)),
        ("bool", (5, 9), "int8", 37, (0, 0)),
        ("float64", (5, 40), "uint32", 0, None),
    ],
    ids=str,
)
def test_places_out_of_range_are_clipped_or_dropped(name, shape, index, cases, axes):
    generator = np.random.default_rng(2)
    x_axis, place_axis = axes or (None, None)
    info = np.iinfo(index)
    # XLA takes the least integer of 64 bits for a place that needs no filling.
    ends = [max(info.min, -(2**31)), info.max]
    choices = np.array([0, 1, 2, 3] * 3 + [4, 5, shape[1] - 1, shape[1], -1, -2, -shape[1] - 1, *ends])
    places = generator.choice(choices, (cases,) * (place_axis == 0) + (6,)).astype(index)
    compare(indexed, (drawn(generator, (cases,) * (x_axis == 0) + shape, name), places), axes)


def controlled(x, n):
    def doubled(limit):
        return lax.while_loop(lambda s: s[0] < limit, lambda s: (s[0] + 1, s[1] * 2, ~s[2]), (0, x, x > 0))

    def step(total, row):
        return total + row, (total, row > n)

    branches = [lambda: (x, n > 0), lambda: (-x, n < 0), lambda: (x[::-1], True)]
    return {
        "while": doubled(n),
        "never": doubled(0),
        "a test for each row": jax.vmap(lambda k: doubled(n - k % 3)[1][0])(jnp.arange(len(x))),
        "scan": [lax.scan(step, x[0], x, reverse=reverse) for reverse in (False, True)],
        "empty scan": lax.scan(step, x[0], x[:0]),
        "unrolled scan": lax.scan(lambda a, _: (a + 1, a), x, length=3, unroll=2),
        "switch": [lax.switch(n, branches), lax.switch(7, branches)],
        "cond": lax.cond(x[0] > 0, lambda: x.at[n].set(9), lambda: x),
        "platform": lax.platform_dependent(x, cpu=jnp.negative, default=jnp.square),
        "gradient of a branch": jax.grad(lambda a: lax.cond(n > 0, lambda: a * a * a, lambda: a))(x[0].astype(float)),
        "calls": [jax.checkpoint(jnp.square)(x), lax.stop_gradient(x), lax.optimization_barrier(x), jnp.copy(x)],
    }


@pytest.mark.parametrize(
    ("name", "size", "cases", "axes"),
    [("float64", 3, 37, (0, 0)), ("float32", 40, 5, (None, 0)), ("int8", 40, 3, (0, None)), ("float64", 40, 0, None)],
    ids=str,
)
def test_loops_and_branches_follow_each_case(name, size, cases, axes):
    generator = np.random.default_rng(3)
    x_axis, count_axis = axes or (None, None)
    count = np.arange(cases) % 7 - 1 if count_axis == 0 else np.int64(2)
    compare(controlled, (drawn(generator, (cases,) * (x_axis == 0) + (size,), name), count), axes)


_GRID = np.linspace(0, 1, 50)


def looked_up(x):
    methods = "scan", "scan_unrolled", "compare_all"
    return {
        "interp": [jnp.interp(x[0], _GRID, _GRID**2), jnp.interp(x[1], jnp.cumsum(x), x)],
        "searchsorted": [jnp.searchsorted(_GRID[::7], x[0], "right", method=method) for method in methods],
        "choices": [jnp.clip(x, 0.3, 0.6), jnp.where(x > 0.5, x, 0), x[jnp.argmin(x)], x[jnp.argmax(x)]],
        "products": [jnp.cross(x, x[::-1]), jnp.outer(x, x) @ x, jnp.einsum("i,j,j", x, x, x), jnp.arange(3) @ x],
        "others": [jnp.polyval(x, x[0]), jnp.linalg.norm(x), jnp.roll(x, 1), jax.device_put(x)],
    }


def elementary(x):
    names = "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh exp exp2 expm1 log log2 log10 log1p cbrt"
    a = x[0]
    b = x[1]
    results = {name: getattr(jnp, name)(a) for name in names.split()}
    results |= {name: getattr(jnp, name)(a, b) for name in ("arctan2", "hypot", "power", "mod")}
    return results | {"arccosh": jnp.arccosh(1 + a), "checkpoint": jax.checkpoint(lambda a: jnp.sin(a * a))(b)}


def activations(x):
    return [f(x[:2] - 0.5) for f in (nn.relu, nn.gelu, nn.softplus, nn.sigmoid, nn.silu, nn.softmax, nn.elu)]


@functools.cache
def _layers():
    """With weights from NumPy, since drawing them with JAX would compile for seconds."""
    generator = np.random.default_rng(4)
    key = jax.ShapeDtypeStruct((2,), np.uint32)
    layers = eqx.filter_eval_shape(
        lambda key: (eqx.nn.MLP(3, 3, 40, 1, key=key), eqx.nn.GRUCell(3, 3, key=key), eqx.nn.LayerNorm(3)), key
    )
    return jax.tree.map(lambda x: generator.normal(size=x.shape) if isinstance(x, type(key)) else x, layers)


def network(x):
    perceptron, cell, norm = _layers()
    return cell(norm(perceptron(x)), x)


@pytest.mark.parametrize("model", [looked_up, elementary, activations, network])
def test_what_models_are_made_of_runs_natively_with_its_gradient(model):
    def total(x):
        results = model(x)
        return sum(lax.square(y).sum() for y in jax.tree.leaves(results)), results

    x = np.random.default_rng(5).uniform(0.05, 0.95, (5, 3))
    compare(jax.jit(jax.grad(total, has_aux=True)), (x,), ulps=1000, floor=1)


def _primitives(jaxpr):
    return {equation.primitive.name for equation in jaxpr.eqns}.union(*map(_primitives, subjaxprs(jaxpr)))


def test_every_rule_has_a_case():
    real = np.zeros(SMALL)
    whole = np.zeros(SMALL, np.int32)
    cases = [(function, real, real) for function in (exact, rounded, both)]
    cases += [(exact, whole, whole), (reduced, whole, whole)]
    cases += [(indexed, np.zeros((4, 5)), np.zeros(6, int)), (controlled, np.zeros(3), 0)]
    met = set().union(*(_primitives(jax.make_jaxpr(function)(*args).jaxpr) for function, *args in cases))
    # Some rules are for the primitives of other releases of JAX.
    existing = {instance.name for instance in gc.get_objects() if issubclass(type(instance), Primitive)}
    rules = {name for module in (elementwise, shapes, indexing, control) for name in module.RULES}
    assert rules & existing <= met
    assert rules - existing <= {"log2", "one_minus_square", "polynomial"}


@pytest.mark.parametrize("name", FLOATS)
def test_extremes_order_the_zeros_and_keep_nan(name):
    """These are the `minimum` and the `maximum` of IEEE 754."""
    x = np.array([0.0, -0.0, -0.0, 0.0, np.nan, 1, -np.inf], name)
    y = np.array([-0.0, 0.0, -0.0, 0.0, 1, np.nan, 3], name)
    found = natively(lambda x, y: (lax.min(x, y), lax.max(x, y), lax.max(x, x.dtype.type(-2))), (x, y))
    least = [-0.0, -0.0, -0.0, 0.0, np.nan, np.nan, -np.inf]
    greatest = [0.0, 0.0, -0.0, 0.0, np.nan, np.nan, 3]
    limited = [0.0, -0.0, -0.0, 0.0, np.nan, 1, -2]
    assert_same(found, tuple(np.array(row, name) for row in (least, greatest, limited)), signed_zeros=True)
