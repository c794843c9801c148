"""From a variable of a fit to the numbers that it stands for, with their bounds and their prior.

A *variable* is an input that the user names, and a *number* is one scalar of it: a table has one for each row. A
*profile* is a table over one quantity, as a rule the altitude. A *module* is a user's Equinox module, such as a neural
network, all of whose real arrays are fitted.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxflight import limits
from jaxflight.core.curves import Polynomial, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import Input
from jaxflight.core.numerics import is_traced
from jaxflight.estimation.variables import GRID_KEYS, Variable
from jaxflight.scenario import paths
from jaxflight.scenario.scenario import STUDIES, Scenario

Vector = Float[np.ndarray, " numbers"]
Matrix = Float[np.ndarray, "numbers numbers"]

_ROWS_PER_CORRELATION_LENGTH = 4
_COLUMNS_OF_AN_ATMOSPHERE = ("density", "pressure", "temperature", "speed_of_sound")
# Two rows at one point, which make a step, are fully correlated. This on the diagonal keeps the matrix invertible.
_CORRELATION_JITTER = 1e-9
# An excluded end of a range, as 0 is for a density, is pulled in by this share of the guess. A fixed margin could be
# larger than the density itself.
_OPEN_END_MARGIN = 1e-9


class Unknown(NamedTuple):
    """The numbers that one variable, clock offset or bias adds to a fit.

    Attributes:
        name: What the user calls it.
        key: The input that takes the numbers, which for a table is its values. It is empty for a clock or a bias.
        unit: The SI unit of the numbers.
        guess: The first guess, which is also the mean of the prior.
        low: The lower bounds.
        high: The upper bounds.
        sigma: The standard deviations of the prior, which are infinite if there is none.
        scale: For each number, a change that would count as large.
        shape: The shape of the input, or None if the numbers are the arrays of a user's module.
        correlation: The correlation matrix of the prior, if its numbers are not independent.
        shared: Whether all flights of the fit have the same numbers.
        is_positive: Whether 0 itself is out of range, as for a mass or a density.
        rows: The rows of the input that are estimated, if the others stay at 0.
    """

    name: str
    key: str
    unit: str
    guess: Vector
    low: Vector
    high: Vector
    sigma: Vector
    scale: Vector
    shape: tuple[int, ...] | None = ()
    correlation: Matrix | None = None
    shared: bool = False
    is_positive: bool = False
    rows: tuple[int, ...] | None = None

    @classmethod
    def of_sensor(cls, name: str, unit: str, scale: float, guess: float = 0.0) -> "Unknown":
        """Make a clock offset or a bias, which is no input and has no bounds and no prior."""
        unbounded = np.array([np.inf])
        return cls(name, "", unit, np.array([guess]), -unbounded, unbounded, sigma=unbounded, scale=np.array([scale]))

    @property
    def size(self) -> int:
        """The count of its numbers."""
        return len(self.guess)

    @property
    def is_module(self) -> bool:
        """Whether the numbers are the arrays of a user's module, such as a network."""
        return self.shape is None

    @property
    def names(self) -> list[str]:
        """The name of each number. Except for those of a module, they are the dotted names of inputs."""
        if self.shape == ():
            return [self.name]
        indices = np.ndindex(self.shape or self.guess.shape)
        names = [".".join([self.key, *map(str, index)]) for index in indices]
        return names if self.rows is None else [names[row] for row in self.rows]

    @property
    def keys(self) -> list[str]:
        """The inputs that take the numbers, in turn."""
        return [self.key] if self.rows is None else self.names

    @property
    def precision(self) -> Matrix:
        """The inverse of the prior's covariance."""
        if self.correlation is None:
            return np.diag(self.sigma**-2.0)
        correlation = self.correlation + _CORRELATION_JITTER * np.eye(self.size)
        return np.linalg.inv(correlation) / np.outer(self.sigma, self.sigma)

    def reshape(self, numbers: Vector) -> float | np.ndarray:
        """Give the numbers the shape of their input, which must not be a module."""
        array = np.zeros(self.shape or ())
        rows = slice(None) if self.rows is None else list(self.rows)
        array.flat[rows] = numbers
        return array if array.ndim else float(array)


def find_unknowns(scenario: Scenario, variables: Mapping[str, Variable]) -> tuple[Scenario, list[Unknown]]:
    """Give the scenario with a table in place of each constant that is fitted as a profile, and its unknowns."""
    unknowns = []
    for name, variable in variables.items():
        try:
            scenario = _with_profile_rows(scenario, name, variable)
            unknowns.append(_make_unknown(scenario, name, variable))
        except InputError as error:
            raise InputError(f'fit.variables."{name}": {error}') from None
    for outer, inner in itertools.permutations(unknowns, 2):
        if f"{inner.key}.".startswith(f"{outer.key}."):
            raise InputError(f'fit.variables: "{outer.name}" and "{inner.name}" are the same numbers. Keep one.')
    return scenario, unknowns


def axis_of(scenario: Scenario, name: str) -> tuple[np.ndarray | None, str]:
    """Give the points at which an input has its rows, or None if it has none, and the quantity that they measure."""
    owner, _, last = name.rpartition(".")
    value = scenario[owner if last == "value" else name]
    if isinstance(value, Table) and len(value.over) == 1:
        return np.asarray(value.points[0]), value.over[0]
    if owner.endswith("atmosphere") and last in _COLUMNS_OF_AN_ATMOSPHERE and getattr(value, "ndim", 0) == 1:
        return np.asarray(scenario[f"{owner}.altitude"]), "altitude"
    return None, "altitude"


def fill_arrays(template: PyTree, numbers: Float[Array | np.ndarray, " numbers"]) -> PyTree:
    """Give a copy of an array or of a module whose arrays hold these numbers, in turn."""
    leaves, structure = jax.tree.flatten(template)
    start = 0
    for index, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            leaves[index] = numbers[start : start + leaf.size].reshape(leaf.shape)
            start += leaf.size
    return structure.unflatten(leaves)


def changes_for_numbers(
    scenario: Scenario, keys: tuple[str, ...], numbers: Float[Array | np.ndarray, " numbers"]
) -> dict[str, object]:
    """Give the changes to a scenario that put the numbers, in turn, into the inputs of those keys."""
    changes = {}
    start = 0
    for key in keys:
        template = scenario[key]
        size = sum(array.size for array in _arrays_in(template))
        changes[key] = fill_arrays(template, numbers[start : start + size])
        start += size
    return changes


def _arrays_in(tree: PyTree) -> list[np.ndarray]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]


def _with_profile_rows(scenario: Scenario, name: str, variable: Variable) -> Scenario:
    """Turn a constant that has a correlation length into a table over altitude, with that value in every row."""
    if variable.correlation_length is None:
        return scenario
    points, _ = axis_of(scenario, name)
    if points is not None:
        for key in GRID_KEYS:
            if getattr(variable, key) is not None:
                raise InputError(f"it has rows of its own, so it takes no `{key}`.")
        return scenario

    constant = scenario[name]
    if paths.describe(scenario, name).kind != "curve" or not eqx.is_array(constant):
        raise InputError("correlation_length needs a table over one quantity, or a constant that could be one.")
    bottom = float(scenario.stop.ground) if variable.bottom is None else variable.bottom
    top = float(scenario.initial.altitude_over(scenario.planet)) if variable.top is None else variable.top
    if top <= bottom:
        raise InputError("a profile over altitude needs `top`, the highest altitude of the flight, above `bottom`.")
    spacing = variable.spacing or variable.correlation_length / _ROWS_PER_CORRELATION_LENGTH
    count = np.ceil((top - bottom) / spacing) + 1
    if count > limits.FITTED_NUMBERS:
        raise InputError(f"the profile would have {count:.0f} rows, and the limit is {limits.FITTED_NUMBERS}.")
    profile = Table(altitude=np.linspace(bottom, top, int(count)), value=np.full(int(count), constant))
    return scenario.replace({name: profile})


def _make_unknown(scenario: Scenario, name: str, variable: Variable) -> Unknown:
    value, spec = paths.described(scenario, name)
    key, shape, all_numbers = _read_numbers(name, value, spec)
    if shape is not None:
        # A scenario of a known structure is not checked again, and its guess would be clipped into range in silence.
        numbers_and_spec = (value, spec) if key == name else paths.described(scenario, key)
        paths.check_value(key, *numbers_and_spec)
    low, high = _find_bounds(key, all_numbers, spec, variable)

    # A share of 0 is 0, so under a relative sigma such a row, as the last of a thrust curve, stays as it is.
    rows = np.flatnonzero(all_numbers) if variable.relative else np.arange(len(all_numbers))
    has_all_rows = len(rows) == len(all_numbers)
    if not len(rows) or (shape is None and not has_all_rows):
        raise InputError("a percentage needs a value other than 0. Give sigma in the input's own unit.")
    guess = all_numbers[rows]
    low = low[rows]
    high = high[rows]

    sigma = (variable.sigma or np.inf) * (np.abs(guess) if variable.relative else np.ones_like(guess))
    correlation = None
    if variable.correlation_length is not None and (points := axis_of(scenario, name)[0]) is not None:
        # The prior is a first-order Gauss-Markov process along the table's axis.
        distances = np.abs(points[rows, None] - points[rows])
        correlation = np.exp(-distances / variable.correlation_length)
    return Unknown(
        name,
        key,
        spec.unit,
        guess,
        low,
        high,
        sigma,
        scale=_choose_scale(guess, sigma, high - low, is_module=shape is None),
        shape=shape,
        correlation=correlation,
        shared=variable.shared,
        is_positive=bool(spec.above == 0 and (low > 0).all()),
        rows=None if has_all_rows else tuple(rows.tolist()),
    )


def _read_numbers(name: str, value: object, spec: Input) -> tuple[str, tuple[int, ...] | None, Vector]:
    """Give the key under which an input keeps its numbers, their shape (None for a module), and the numbers."""
    if name.startswith(("solver.", *STUDIES)) or spec.kind in ("integer", "flag", "choice"):
        raise InputError("it is a setting or a count, which a fit cannot estimate.")
    if value is None:
        raise InputError("the scenario gives it no value, and that is the first guess. Give it one.")
    key = name
    if isinstance(value, Table | Polynomial):
        field = "value" if isinstance(value, Table) else "polynomial"
        key = f"{name}.{field}"
        value = getattr(value, field)

    is_users_module = isinstance(value, eqx.Module) and not type(value).__module__.startswith("jaxflight.")
    arrays = _arrays_in(value) if eqx.is_array(value) or is_users_module else []
    if not arrays:
        raise InputError("it is not a number, a table, or a module of your own with arrays. Name an input under it.")
    if any(map(is_traced, arrays)):
        raise InputError("it is traced. A fit runs outside jit, vmap and grad; its log_density runs inside.")
    shape = None if is_users_module else arrays[0].shape
    return key, shape, np.concatenate(arrays, axis=None, dtype=float)


def _find_bounds(key: str, guess: Vector, spec: Input, variable: Variable) -> tuple[Vector, Vector]:
    """Give the tighter of the input's own range and the user's bounds."""
    if key.endswith(".polynomial"):
        # The range is that of the polynomial's value, and says nothing of its coefficients.
        low = np.full_like(guess, -np.inf)
        high = np.full_like(guess, np.inf)
    else:
        margin = _OPEN_END_MARGIN * np.abs(guess)
        low = np.maximum(spec.low, spec.above + margin)
        high = np.minimum(spec.high, spec.below - margin)
    if variable.min is not None:
        low = np.maximum(low, variable.min)
    if variable.max is not None:
        high = np.minimum(high, variable.max)
    if (low >= high).any():
        raise InputError(f"its bounds leave no room: the input must be {spec.range}.")
    return low, high


def _choose_scale(guess: Vector, sigma: Vector, width: Vector, is_module: bool) -> Vector:
    """Take three sigmas of the prior or else the number's own size, but no more than the width of its bounds."""
    size = np.abs(guess)
    if is_module:
        # A weight that happens to be near 0 may have to move as far as the others.
        size = np.maximum(size, np.sqrt(np.mean(guess**2)))
    scale = np.where(np.isinf(sigma) & (size > 0), size, 3 * sigma)
    scale = np.minimum(scale, width)
    return np.where(np.isfinite(scale), scale, 1.0)
