"""The caches see a user's code as it is now. Nothing here flies."""

import collections
import dataclasses
import enum
import functools
import gc
import logging
import sys
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate

import jaxflight as jf
from jaxflight.core import compiled
from jaxflight.core.fingerprints import holds_user_code
from jaxflight.examples import bundled

# Each is a notebook's cell that defines `model`, and a later cell that changes what the model gives.
EDITS = {
    "global": ("k = 1\nmodel = lambda: k", "k = 2"),
    "sign of zero": ("k = 0.0\nmodel = lambda: k", "k = -0.0"),
    "global in a comprehension": ("k = 1\nmodel = lambda: sum(k for _ in 'ab')", "k = 2"),
    "global by its name": ("k = 1\nmodel = lambda: globals()['k']", "k = 2"),
    "shadowed built-in": ("model = lambda: abs(-1)", "abs = lambda x: 2"),
    "helper": ("f = lambda: 1\nmodel = lambda: f()", "f = lambda: 2"),
    "recursive helper": ("k = 1\nf = lambda n: f(n - 1) if n else k\nmodel = lambda: f(3)", "k = 2"),
    "reloaded code": ("model = lambda: 1", "model.__code__ = (lambda: 2).__code__"),
    "cell": ("model = (lambda k: lambda: k)(1)", "model.__closure__[0].cell_contents = 2"),
    "default": ("def model(*, k=[1]): return k[0]", "model.__kwdefaults__['k'][0] = 2"),
    "function's attribute": ("model = lambda: model.k\nmodel.k = 1", "model.k = 2"),
    "dict": ("p = {'a': {'k': 1}}\nmodel = lambda: p['a']['k']", "p['a']['k'] = 2"),
    "defaultdict": ("p = collections.defaultdict(int)\nmodel = lambda: p.get('k', 1)", "p['k'] = 2"),
    "deque": ("p = collections.deque([1])\nmodel = lambda: p[-1]", "p.append(2)"),
    "long array": ("p = np.ones(10_000)\nmodel = lambda: p[5000]", "p[5000] = 2"),
    "view": ("p = np.ones((3, 3))\nq = p[:, 1]\nmodel = lambda: q[1]", "p[1, 1] = 2"),
    "masked array": ("p = np.ma.ones(3)\nmodel = lambda: p.sum()", "p[1] = np.ma.masked"),
    "array's method": ("p = np.ones(3)\nf = p.sum\nmodel = lambda: f()", "p[0] = 2"),
    "JAX array": ("p = jnp.ones(3)\nmodel = lambda: p[0]", "p = 2 * p"),
    "data frame": ("p = pd.DataFrame({'k': [1.0]})\nmodel = lambda: p.k[0]", "p.loc[0, 'k'] = 2"),
    "spline": ("p = scipy.interpolate.CubicSpline([0, 1], [1, 1])\nmodel = lambda: p(0.5)", "p.c[-1] = 2"),
    "namespace": ("p = types.SimpleNamespace(k=1)\nmodel = lambda: p.k", "p.k = 2"),
    "module": ("p = types.ModuleType('p')\np.k = 1\nf = lambda m: m.k\nmodel = lambda: f(p)", "p.k = 2"),
    "import": ("def model():\n  from settings_of_mine import k\n  return k", "sys.modules['settings_of_mine'].k = 2"),
    "enum": ("E = enum.Enum('E', 'a b')\np = E.a\nmodel = lambda: p.value", "p = E.b"),
    "partial": ("p = [1]\nmodel = functools.partial(lambda of: of[0], of=p)", "p[0] = 2"),
    "transformed": ("k = 1.0\nf = jax.vmap(jax.grad(lambda x: k * x))\nmodel = lambda: f(np.ones(1))[0]", "k = 2.0"),
    "custom rule": ("k = 1\nf = jax.custom_jvp(lambda x: k * x)\nmodel = lambda: f.fun(1)", "k = 2"),
    "scenario": (
        "s = jf.load_example('capsule')\nmodel = lambda: s.vehicle.mass",
        "s = s.replace({'vehicle.mass': 2})",
    ),
    "attribute": ("class M:\n  __call__ = lambda s: s.k\nmodel = M()\nmodel.k = 1", "model.k = 2"),
    "class attribute": ("class B: k = 1\nclass M(B):\n  __call__ = lambda s: s.k\nmodel = M()", "B.k = 2"),
    "slot": ("class M:\n  __slots__ = 'k'\n  __call__ = lambda s: s.k\nmodel = M()\nmodel.k = 1", "model.k = 2"),
    "built name": ("class M: k1 = 1\nn = 1\nmodel = lambda: getattr(M, f'k{n}')", "M.k1 = 2"),
    "property": ("k = 1\nclass M:\n  p = property(lambda s: k)\n  def f(s): return s.p\nmodel = M().f", "k = 2"),
    "static method": ("k = 1\nclass M:\n  f = staticmethod(lambda: k)\nmodel = lambda: M.f()", "k = 2"),
    "class method": ("class M:\n  k = 1\n  f = classmethod(lambda c: c.k)\nmodel = lambda: M.f()", "M.k = 2"),
    "no hash": ("@dataclasses.dataclass\nclass M:\n  k: int\n  __call__ = lambda s: s.k\nmodel = M(1)", "model.k = 2"),
    "module's method": ("k = 1\nclass M(eqx.Module):\n  def __call__(s): return k\nmodel = M()", "k = 2"),
    "class by a call": ("k = 1\nmodel = type('M', (eqx.Module,), {'__call__': lambda s: k})()", "k = 2"),
    "static field": (
        "class M(eqx.Module):\n  p: list = eqx.field(static=True)\n  def __call__(s): return s.p[0]\nmodel = M([1])",
        "model.p[0] = 2",
    ),
}
# And here the later cell changes nothing that the model reads.
HARMLESS = {
    "same code": ("model = lambda: 1", "\n\nmodel = lambda: 1"),
    "same cell": ("make = lambda k: lambda: k[0]\nmodel = make(np.ones(2))", "model = make(np.ones(2))"),
    "not a number": ("k = float('nan')\nmodel = lambda: k", "k = float('nan')"),
    "global named as an attribute": ("real = 1\nmodel = lambda: (1).real", "real = 2"),
    "results": ("class S:\n  k = 1\n  def f(s): return s.k\ns = S()\ns.found = []\nmodel = s.f", "s.found.append(1)"),
    "counter": ("calls = []\nmodel = lambda: calls.append(0) or 1", ""),
    "lazy table": ("p = {}\nmodel = lambda: p.setdefault('k', 1)", ""),
    "logger": ("log = logging.getLogger('mine')\nmodel = lambda: log.debug('') or 1", "logging.getLogger('other')"),
    "network": (
        "n = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))\nmodel = lambda: n(jnp.ones(1))[0]",
        "jnp.tanh(1.0)",
    ),
}
MODULES = {"eqx": eqx, "jnp": jnp, "np": np, "pd": pd, "jf": jf} | {
    module.__name__: module for module in (collections, dataclasses, enum, functools, jax, logging, scipy, sys, types)
}


class Notebook:
    """Cells, and a cache of what their `model` gives."""

    def __init__(self):
        self.names = {"__name__": "notebook"} | MODULES
        self.cache = compiled.Cache(8)
        self.misses = 0

    def run(self, cell):
        exec(cell, self.names)
        leaves, structure = jax.tree.flatten(self.names["model"])
        return self.cache.get((structure, *leaves), self.evaluate)

    def evaluate(self):
        self.misses += 1
        return repr(self.names["model"]())


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_seen(name, monkeypatch):
    settings = types.ModuleType("settings_of_mine")
    settings.k = 1
    monkeypatch.setitem(sys.modules, settings.__name__, settings)
    definition, edit = EDITS[name]
    notebook = Notebook()
    before = notebook.run(definition)
    assert notebook.run("") == before and notebook.misses == 1
    assert notebook.run(edit) == notebook.evaluate() != before


@pytest.mark.parametrize("name", HARMLESS)
def test_a_model_that_has_not_changed_is_not_traced_again(name):
    notebook = Notebook()
    for cell in (*HARMLESS[name], ""):
        notebook.run(cell)
    assert notebook.misses == 1


@pytest.mark.parametrize(
    "definition",
    [
        "f = lambda: k[0]\nmodel = lambda x: jax.lax.cond(x > 0, f, f)",
        "f = jax.jit(lambda x: k[0] * x)\nmodel = lambda x: f(x)",
        "model = lambda x: (x * k)[0]",
    ],
)
def test_an_edit_is_seen_through_the_caches_of_jax(definition):
    """JAX knows a helper by its identity, and in single precision an array too."""
    names = {"jax": jax, "k": np.ones(2)}
    exec(definition, names)
    evaluate = compiled.jit(lambda model, x: model(x))
    with jax.enable_x64(False):
        for names["k"][0] in (1.0, 2.0):
            assert evaluate(names["model"], np.float32(1)) == names["k"][0]
        names["k"] = np.full(2, 3.0)
        assert evaluate(names["model"], np.float32(1)) == 3


def test_an_entry_is_not_shared_once_the_function_behind_it_has_changed():
    """A derivative is traced later than the value, from the function that the entry was made from."""
    identity = compiled.cached(8)(lambda function: function)

    def reader(numbers):
        return lambda: numbers[0]

    numbers = [1]
    identity(reader(numbers))
    numbers[0] = 2
    assert identity(reader([1]))() == 1


def test_entries_are_bounded_and_clear_caches_frees_them():
    evaluate = compiled.jit(lambda function, x: function(x))
    functions = weakref.WeakSet()
    for k in range(compiled.MOST_WITH_USER_CODE + 8):
        function = functools.partial(lambda k, x: k * x, k)
        functions.add(function)
        assert jax.eval_shape(functools.partial(evaluate, function), np.ones(3)).shape == (3,)
    del function
    gc.collect()
    assert len(functions) == compiled.MOST_WITH_USER_CODE
    jax.clear_caches()
    gc.collect()
    assert not functions


@pytest.mark.parametrize("name", bundled())
def test_an_example_needs_no_fingerprint(name):
    assert not holds_user_code(jf.load_example(name).replace({"optimize": None, "fit": None}))
