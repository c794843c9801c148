"""Density, speed of sound and pressure by altitude."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflight.core.curves import AbstractPiecewise, Cell, Curve, Table, locate
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare
from jaxflight.core.numerics import Scalar, horner, is_traced
from jaxflight.environment.data.bodies import BODIES
from jaxflight.environment.data.profiles import layers


class AbstractAtmosphere(eqx.Module):
    """Subclass it with `density_at` for an atmosphere of your own. A flight multiplies that by `density_scale`."""

    density_scale: Curve = declare("curve", "A factor on the density.", 1.0, low=0, kw_only=True)

    @abc.abstractmethod
    def density_at(self, altitude: Scalar) -> Scalar: ...

    def speed_of_sound_at(self, altitude: Scalar) -> Scalar | None:
        """None in an atmosphere that does not say."""
        return None

    def pressure_at(self, altitude: Scalar) -> Scalar | None:
        """None in an atmosphere that does not say."""
        return None


class Vacuum(AbstractAtmosphere):
    """No air."""

    def density_at(self, altitude: Scalar) -> Scalar:
        return jnp.zeros_like(altitude, float)

    pressure_at = density_at


class Exponential(AbstractAtmosphere):
    """Isothermal air, whose density falls by a factor of e in each scale height."""

    density: Scalar = declare("number", "Density at altitude 0.", unit="kg/m^3", low=0)
    scale_height: Scalar = declare("number", "The climb that thins the air by a factor of e.", unit="m", above=0)
    speed_of_sound: Scalar | None = declare("number", "Needed for the Mach number.", None, unit="m/s", above=0)
    pressure: Scalar | None = declare("number", "At altitude 0. Needed for a nozzle area.", None, unit="Pa", low=0)

    def density_at(self, altitude: Scalar) -> Scalar:
        return self.density * jnp.exp(altitude * (-1 / self.scale_height))

    def speed_of_sound_at(self, altitude: Scalar) -> Scalar | None:
        return self.speed_of_sound

    def pressure_at(self, altitude: Scalar) -> Scalar | None:
        return None if self.pressure is None else self.pressure * jnp.exp(-altitude / self.scale_height)


class Layer(NamedTuple):
    """Smooth air: polynomials in the height over the layer's base, taken as a fraction of its width."""

    cells: tuple[Cell]
    log_density: tuple[Scalar, ...]
    speed_of_sound: tuple[Scalar, ...] | None
    log_pressure: tuple[Scalar, ...] | None

    def _at(self, polynomial: tuple[Scalar, ...], altitude: Scalar) -> Scalar:
        return horner(polynomial, (altitude - self.cells[0].base) * (1 / self.cells[0].width))

    def density_at(self, altitude: Scalar) -> Scalar:
        return jnp.exp(self._at(self.log_density, altitude))

    def speed_of_sound_at(self, altitude: Scalar) -> Scalar | None:
        return None if self.speed_of_sound is None else self._at(self.speed_of_sound, altitude)

    def pressure_at(self, altitude: Scalar) -> Scalar | None:
        return None if self.log_pressure is None else jnp.exp(self._at(self.log_pressure, altitude))


class AbstractLayered(AbstractAtmosphere, AbstractPiecewise):
    """Past either end, density and pressure keep the scale height of that end, and the speed of sound is held."""

    over: ClassVar[tuple[str, ...]] = ("altitude",)  # pyright: ignore[reportIncompatibleVariableOverride]

    def density_at(self, altitude: Scalar) -> Scalar:
        return self.patch(altitude).density_at(altitude)

    def speed_of_sound_at(self, altitude: Scalar) -> Scalar | None:
        return self.patch(altitude).speed_of_sound_at(altitude)

    def pressure_at(self, altitude: Scalar) -> Scalar | None:
        return self.patch(altitude).pressure_at(altitude)


class StandardAtmosphere(AbstractLayered):
    """The built-in atmosphere of a body. Earth's is the U.S. Standard Atmosphere of 1976."""

    body: str = declare("choice", "Whose atmosphere it is.", "earth", choices=tuple(BODIES))

    def patch(self, *x: Scalar) -> Layer:
        air = layers(self.body)
        lower, upper, cell = locate(air.edges, x[0])
        row = jnp.where(upper > 0, lower + 1, 0)
        outer_width = np.ptp(air.edges) / len(air.edges)

        def pick(inner: np.ndarray, sloped: bool) -> tuple[Scalar, ...]:
            rows, widths = np.pad(inner, ((1, 1), (0, 0))), np.diff(air.edges)
            rows[0, 0], rows[-1, 0] = inner[0, 0], inner[-1].sum()
            if sloped:
                slopes = inner[0, 1] / widths[0], inner[-1] @ np.arange(inner.shape[1]) / widths[-1]
                rows[[0, -1], 1] = np.multiply(slopes, outer_width)
            return tuple(jnp.asarray(column)[row] for column in rows.T)

        return Layer(
            (cell,), pick(air.log_density, True), pick(air.speed_of_sound, False), pick(air.log_pressure, True)
        )


class TabulatedAtmosphere(AbstractLayered):
    """Rows by rising altitude. Density and pressure are interpolated in their logarithms."""

    altitude: Float[Array, " rows"] = declare("array", "Of each row, rising.", unit="m")
    density: Float[Array, " rows"] = declare("array", "At each row.", unit="kg/m^3", above=0)
    speed_of_sound: Scalar | None = declare("array", "At each row, or one for all.", None, unit="m/s", above=0)
    pressure: Float[Array, " rows"] | None = declare("array", "At each row.", None, unit="Pa", above=0)
    profiles: Float[Array, "count rows"] | None = declare("array", "Other densities.", None, unit="kg/m^3", above=0)
    profile: Scalar = declare("number", "Which of `profiles` to fly, from 1; 0 is `density` itself.", 0.0, low=0)

    def __check_init__(self) -> None:
        columns = {"density": self.density, "speed_of_sound": self.speed_of_sound, "pressure": self.pressure}
        for name, column in (columns | {"profiles": None if self.profiles is None else self.profiles[0]}).items():
            if column is not None and (name != "speed_of_sound" or np.ndim(column)):
                try:
                    Table(altitude=self.altitude, value=column)
                except InputError as error:
                    raise InputError(f"atmosphere.{name}: {error}") from None
        if not is_traced(self.altitude) and not (np.diff(self.altitude) > 0).all():
            raise InputError("atmosphere.altitude must rise from each row to the next.")

    def patch(self, *x: Scalar) -> Layer:
        heights = jnp.asarray(self.altitude)
        lower, upper, cell = locate(heights, x[0])
        start = jnp.clip(lower, 0, max(len(heights) - 2, 0))
        end = jnp.minimum(start + 1, len(heights) - 1)
        stretch = cell.width / jnp.where(end > start, heights[end] - heights[start], 1)

        def logarithm(rows: Array, *profile: Array) -> tuple[Scalar, Scalar]:
            slope = jnp.log(rows[*profile, end] / rows[*profile, start]) * stretch
            # Beyond the table, air never thickens with height.
            return jnp.log(rows[*profile, lower]), jnp.where(lower == upper, jnp.minimum(slope, 0), slope)

        if self.profiles is None:
            density = logarithm(jnp.asarray(self.density))
        else:
            density = logarithm(jnp.vstack([self.density, self.profiles]), jnp.round(self.profile).astype(int))
        sound = None
        if self.speed_of_sound is not None:
            speeds = jnp.broadcast_to(self.speed_of_sound, heights.shape)
            sound = speeds[lower], speeds[upper] - speeds[lower]
        return Layer((cell,), density, sound, None if self.pressure is None else logarithm(jnp.asarray(self.pressure)))
