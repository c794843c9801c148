"""What the laws that steer by drag have in common: a model of the air, and a filter for what they sense of it."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxflight.core.curves import Readings, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, replace
from jaxflight.core.numerics import Flag, Scalar, tiny
from jaxflight.core.parts import ScenarioView
from jaxflight.environment.atmosphere import AbstractAtmosphere, Vacuum
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.guidance.law import AbstractGoalLaw
from jaxflight.guidance.predictor import check_density

_SLOPE_SPAN = 1000.0  # m; over this the slope of the air has no jump, even where two layers meet.


class ModelAir(NamedTuple):
    """An atmosphere as a predictor reads it."""

    atmosphere: AbstractAtmosphere

    def log_density(self, altitude: Scalar) -> Scalar:
        return jnp.log(self.atmosphere.density_at(altitude) + tiny())

    def around(self, altitude: Scalar) -> tuple[Scalar, Scalar]:
        """Give the logarithm of the density and its slope."""
        log_density = self.log_density(altitude)
        return log_density, (self.log_density(altitude + _SLOPE_SPAN) - log_density) / _SLOPE_SPAN


class AbstractDragLaw(AbstractGoalLaw):
    """A law that predicts its flight from the drag that it senses."""

    density: Table | None = declare(
        "curve",
        "The density that the law assumes in its predictions, as a table over altitude. Default: the scenario's "
        "atmosphere, with no `density_scale`, and the mean of its profiles.",
        None,
        unit="kg/m^3",
        above=0,
        kw_only=True,
    )
    start_load: Scalar = declare(
        "number", "The least load from which the law estimates its drag.", 0.05, unit="g0", above=0, kw_only=True
    )
    filter_time: Scalar = declare(
        "number", "The time constant of the filter that estimates the drag.", 1.0, unit="s", above=0, kw_only=True
    )

    def check(self, scenario: ScenarioView) -> None:
        if isinstance(scenario.atmosphere, Vacuum):
            raise InputError("guidance.law steers by drag, which needs an atmosphere.")
        if self.density is not None:
            check_density(self.density)

    def model_air(self, now: Readings) -> ModelAir:
        if self.density is not None:
            return ModelAir(TabulatedAtmosphere(self.density.points[0], self.density.value))
        air = now.atmosphere
        has_profiles = isinstance(air, TabulatedAtmosphere) and air.profiles is not None
        return ModelAir(replace(air, profile=jnp.zeros(())) if has_profiles else air)

    def filtered(self, estimate: Scalar, reading: Scalar, has_estimate: Flag) -> Scalar:
        """Take a reading into a low-pass filter. The first is taken whole."""
        gain = jnp.where(has_estimate, -jnp.expm1(-self.period / self.filter_time), 1)
        return estimate + gain * (reading - estimate)
