"""A scenario's dispersions, which map dotted names to distributions: what each varies, and how a draw sets it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxflight import limits
from jaxflight.core.curves import Polynomial, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import Input, is_exactly, replace
from jaxflight.core.located import located
from jaxflight.core.numerics import has_tracers, is_traced, numerics_for
from jaxflight.environment.wind import COMPONENTS, POLAR, Wind
from jaxflight.scenario import paths
from jaxflight.scenario.chance import may_depend_on_seed
from jaxflight.scenario.correlations import Weights, cholesky_rows
from jaxflight.scenario.distributions import AbstractDistribution, Choice, Normal, RandomProfile
from jaxflight.scenario.scenario import Scenario

NO_DISPERSIONS = 'the scenario has no dispersions. Add some, such as "vehicle.mass" = { sigma = "1 %" }.'
_FARTHEST_SCORE = 8.3  # No normal score is drawn beyond it.
_SAME_ALTITUDE_TOLERANCE = 1e-6  # relative


@dataclasses.dataclass(frozen=True)
class Dispersed:
    """One dispersed input. A sample's `value` is what a campaign records, and its `rows` are what `key` is set to.

    Attributes:
        name: The dotted name that the user has dispersed.
        key: The input that takes the numbers, which for a curve is its values or its coefficients.
        distribution: The distribution, with any defaults that the scenario decides.
        spec: The declaration of the input.
        nominal: The array that the scenario has under `key`, or None if it has none.
        meaning: Whether a sample's value is that of the input, or one factor or offset for all the rows of a curve.
        altitudes: The altitudes of the rows, if it is a random profile.
    """

    name: str
    key: str
    distribution: AbstractDistribution
    spec: Input
    nominal: Any
    meaning: Literal["value", "factor", "offset"] = "value"
    altitudes: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample's value."""
        return np.shape(self.nominal) if self.meaning == "value" else ()

    @property
    def size(self) -> int:
        """The count of independent numbers that a value takes."""
        if isinstance(self.distribution, RandomProfile):
            return len(self.distribution.altitudes)
        return int(np.prod(self.shape))

    @property
    def unit(self) -> str:
        """The SI unit of a sample's value."""
        return "" if self.meaning == "factor" else self.spec.unit

    @property
    def centre(self) -> Any:
        """The draw that leaves the input as the scenario has it."""
        if self.distribution.relative:
            return 1.0
        return 0.0 if self.meaning == "offset" else self.nominal

    @property
    def follows_nominal(self) -> bool:
        """Whether the draws lie about the scenario's own value, and so move with that."""
        distribution = self.distribution
        has_no_mean = isinstance(distribution, Normal) and distribution.mean is None
        return distribution.relative or has_no_mean or isinstance(distribution, RandomProfile)

    def value(self, scores: Float[np.ndarray, "samples size"]) -> Float[np.ndarray, "samples *shape"]:
        """Give the value of each sample from its standard normal scores."""
        if isinstance(self.distribution, RandomProfile):
            return self._profile_value(scores)
        drawn = self.distribution.at(scores.reshape(len(scores), *self.shape), self.centre)
        if self.meaning != "value":
            return drawn
        return self._hold_at_zero(drawn * self.nominal if self.distribution.relative else drawn)

    def _profile_value(self, scores: np.ndarray) -> np.ndarray:
        """Scale the unit process x to the nominal m and the standard deviation σ.

        An input that may be negative is m + σ x. Any other is lognormal with the same two moments:
        m exp(s x - s²/2), where s² = ln(1 + σ²/m²).
        """
        process, sigma = self.profile(scores)
        may_be_negative = self.spec.low < 0 and self.spec.above < 0
        if may_be_negative:
            return self.nominal + sigma * process
        numerics = numerics_for(process, sigma, self.nominal)
        relative_sigma = sigma / numerics.where(self.nominal > 0, self.nominal, np.inf)
        log_variance = numerics.log1p(relative_sigma**2)
        # The square root has no derivative at 0, where s equals σ/m.
        varies = log_variance > 0
        log_sigma = numerics.where(varies, numerics.sqrt(numerics.where(varies, log_variance, 1)), relative_sigma)
        return self.nominal * numerics.exp(log_sigma * process - log_variance / 2)

    def _hold_at_zero(self, values: np.ndarray) -> np.ndarray:
        """Raise negative draws to zero where the input asks for that: such a delay is none, and such a wind a calm."""
        return numerics_for(values).maximum(values, 0) if self.spec.clips_draws_at_zero else values

    def passes(self, bound: float) -> bool:
        """Say whether any draw can be larger in size than a bound. With traced numbers, it may be."""
        if has_tracers((self.nominal, self.distribution)):
            return True
        extreme_scores = np.outer([-_FARTHEST_SCORE, _FARTHEST_SCORE], np.ones(self.size))
        return bool(np.abs(self.value(extreme_scores)).max() > bound)

    def profile(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give a random profile's unit process and its sigma at `altitudes`, which include a nominal table's rows."""
        profile = self.distribution
        assert isinstance(profile, RandomProfile) and self.altitudes is not None
        grid = profile.altitudes
        on_grid = profile.at(scores, None)
        position = np.interp(self.altitudes, grid, np.arange(len(grid)))
        below = np.minimum(position.astype(int), len(grid) - 2)
        process = on_grid[:, below] * (below + 1 - position) + on_grid[:, below + 1] * (position - below)
        sigmas = profile.sigmas()
        sigma = numerics_for(sigmas).interp(self.altitudes, grid, sigmas)
        if profile.relative:
            sigma = sigma * abs(self.nominal)
        return process, sigma

    def rows(self, value: Float[np.ndarray, "samples *shape"]) -> Float[np.ndarray, "samples *rows"]:
        """Give what `key` is set to for each sample's value."""
        if self.meaning == "value":
            return value
        value = value.reshape(-1, *[1] * self.nominal.ndim)
        return self._hold_at_zero(self.nominal * value if self.meaning == "factor" else self.nominal + value)


def _as_floats(numbers: Any) -> Any:
    """Give known numbers as a NumPy array, and traced ones as they are."""
    return numbers if is_traced(numbers) else np.asarray(numbers, float)


def resolve(scenario: Scenario) -> list[Dispersed]:
    """Give the scenario's dispersions, checked and in their order. Only a flight with noise may have none."""
    distributions = scenario.dispersions
    if not distributions and may_depend_on_seed(scenario):
        return []
    if not isinstance(distributions, Mapping) or not distributions:
        raise InputError(NO_DISPERSIONS)
    scenario = _with_wind_as_dispersed(scenario)
    dispersions = []
    for name, distribution in distributions.items():
        with located(f'dispersions."{name}"'):
            dispersions.append(_resolve_input(scenario, name, distribution))
        for other in distributions:
            if other.startswith(f"{name}."):
                raise InputError(f'dispersions."{name}" and dispersions."{other}" vary the same numbers. Keep one.')
    if sum(dispersed.size for dispersed in dispersions) > limits.DISPERSED_NUMBERS:
        raise InputError(f"dispersions: a sample may draw at most {limits.DISPERSED_NUMBERS} numbers.")
    mixing(dispersions)  # This checks the correlations.
    return dispersions


def _resolve_input(scenario: Scenario, name: str, given: object) -> Dispersed:
    if not isinstance(given, AbstractDistribution):
        raise InputError(f"it must be a Normal, Uniform, Choice or RandomProfile, not {type(given).__name__}.")
    distribution = jax.tree.map(lambda leaf: _as_floats(leaf) if eqx.is_array(leaf) else leaf, given)
    nominal, spec = paths.described(scenario, name)
    if not spec.is_numeric:
        raise InputError("it is not a number, so it cannot be dispersed.")
    if isinstance(distribution, RandomProfile):
        return _resolve_profile(scenario, name, distribution, nominal, spec)
    if name.endswith("atmosphere.profile") and isinstance(distribution, Choice) and distribution.values is None:
        profiles = scenario[f"{name}s"]
        if profiles is None:
            raise InputError("the atmosphere has no profiles to choose from.")
        distribution = replace(distribution, values=np.arange(1.0, len(profiles) + 1))

    if isinstance(nominal, Table | Polynomial):
        dispersed = _resolve_curve(name, distribution, nominal, spec)
    elif nominal is None:
        dispersed = Dispersed(name, name, distribution, spec, None)
    elif eqx.is_array(nominal):
        dispersed = Dispersed(name, name, distribution, spec, _as_floats(nominal))
    else:
        raise InputError("it is a function, which cannot be dispersed. Disperse the inputs under it.")
    _check_against_nominal(dispersed)
    return dispersed


def _resolve_curve(name: str, distribution: AbstractDistribution, curve: Table | Polynomial, spec: Input) -> Dispersed:
    """Vary a curve as a whole: by one factor or, for a table with a plain normal distribution, by one offset."""
    is_plain_normal = isinstance(distribution, Normal) and all(
        parameter is None for parameter in (distribution.mean, distribution.min, distribution.max)
    )
    if not distribution.relative and not (is_plain_normal and isinstance(curve, Table)):
        raise InputError('it is a curve. Scale it by percentages, such as sigma = "5 %" (relative=True in Python).')
    meaning = "factor" if distribution.relative else "offset"
    if isinstance(curve, Table) and curve.can_be_varied:
        # The samples share the values of a field, and differ only in its own factor or offset.
        given = getattr(curve, meaning)
        nominal = _as_floats(float(distribution.relative) if given is None else given)
        unclipped = dataclasses.replace(spec, clips_draws_at_zero=False)
        return Dispersed(name, f"{name}.{meaning}", distribution, unclipped, nominal, meaning)
    field = "value" if isinstance(curve, Table) else "polynomial"
    nominal = _as_floats(getattr(curve, field))
    return Dispersed(name, f"{name}.{field}", distribution, spec, nominal, meaning)


def _check_against_nominal(dispersed: Dispersed) -> None:
    distribution = dispersed.distribution
    nominal = dispersed.nominal
    if distribution.relative and (nominal is None or not (is_traced(nominal) or nominal.any())):
        raise InputError("a percentage needs a nominal value other than 0. Give the spread in the input's own unit.")
    if nominal is None and dispersed.spec.kind == "array":
        raise InputError("the scenario gives it no value to vary about.")
    for field in ("sigma", "mean", "min", "max"):
        parameter = getattr(distribution, field, None)
        if isinstance(parameter, np.ndarray | jax.Array) and parameter.shape not in ((), dispersed.shape):
            alternative = f", or {dispersed.size}" if dispersed.shape else ""
            raise InputError(f"{field} takes one number{alternative}.")
    distribution.check(dispersed.centre)


def _resolve_profile(
    scenario: Scenario, name: str, profile: RandomProfile, nominal: np.ndarray | Table, spec: Input
) -> Dispersed:
    is_over_altitude = isinstance(nominal, Table) and nominal.over == ("altitude",)
    if spec.kind != "curve" or not (is_over_altitude or eqx.is_array(nominal)):
        raise InputError("a random profile needs an input that is a number or a table over altitude, as a wind is.")
    if profile.top is None:
        with jax.ensure_compile_time_eval():
            profile = replace(profile, top=_as_floats(scenario.initial.altitude_over(scenario.planet)))
    profile.check(nominal)
    if isinstance(nominal, Table):
        altitudes, values = _add_rows(nominal, profile.altitudes)
    else:
        altitudes = profile.altitudes
        values = _as_floats(nominal) * np.ones(len(altitudes))
    return Dispersed(name, f"{name}.value", profile, spec, values, altitudes=altitudes)


def _add_rows(table: Table, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the altitudes and the values of a table that has gained a row wherever a grid has one."""
    if is_traced(table.points[0]):
        raise InputError("a random profile adds rows to its table, so the altitudes of that cannot be traced.")
    old_altitudes = np.asarray(table.points[0], float)
    old_values = _as_floats(table.value)
    numerics = numerics_for(old_values)
    is_present = np.isclose(grid[:, None], old_altitudes, rtol=_SAME_ALTITUDE_TOLERANCE, atol=0).any(axis=1)
    new_altitudes = grid[~is_present]
    if table.interpolation == "linear":
        new_values = numerics.interp(new_altitudes, old_altitudes, old_values)
    else:
        with jax.ensure_compile_time_eval():
            new_values = _as_floats(table.at(jnp.asarray(new_altitudes)))
    altitudes = np.append(old_altitudes, new_altitudes)
    values = numerics.append(old_values, new_values)
    order = np.argsort(altitudes, kind="stable")
    return altitudes[order], values[order]


def mixing(dispersed: list[Dispersed]) -> dict[str, Weights]:
    """Give, for each correlated input, the weights of the independent scores that make up its own."""
    stated = {entry.name: entry.distribution.correlation for entry in dispersed}
    sizes = {entry.name: entry.size for entry in dispersed}
    return cholesky_rows(stated, sizes)


def gridded(scenario: Scenario) -> Scenario:
    """Give the same flight, with a table over altitude in place of each input that has a random profile."""
    scenario = _with_wind_as_dispersed(scenario)
    tables = {}
    for dispersed in resolve(scenario):
        if dispersed.altitudes is None:
            continue
        old = scenario[dispersed.name]
        interpolation = old.interpolation if isinstance(old, Table) else "linear"
        tables[dispersed.name] = Table(
            altitude=dispersed.altitudes, value=dispersed.nominal, interpolation=interpolation
        )
    return scenario.replace(tables)


def _with_wind_as_dispersed(scenario: Scenario) -> Scenario:
    """Give the same wind in the form in which it is dispersed: by its components, or by its speed and direction."""
    wind = scenario.wind
    varied = {name.split(".")[1] for name in scenario.dispersions or () if name.startswith("wind.")}
    varies_polar = bool(varied & POLAR.keys())
    varies_components = bool(varied & COMPONENTS.keys())
    if varies_polar and varies_components:
        raise InputError("dispersions: vary either wind.speed and wind.direction, or wind.north and wind.east.")
    if not is_exactly(wind, Wind):
        return scenario
    is_in_other_form = varies_components if wind.is_polar else varies_polar
    if not is_in_other_form:
        return scenario
    with located("dispersions"), jax.ensure_compile_time_eval():
        if has_tracers((wind.north, wind.east, wind.speed, wind.direction)):
            raise InputError(
                "a traced wind must be dispersed as it is given: by components, or by speed and direction."
            )
        return replace(scenario, wind=wind.turned())
