"""The built-in air of a body, as it stands or started from the readings at a site."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflight.core.cells import Cell, locate
from jaxflight.core.curves import Curve
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented, is_exactly
from jaxflight.core.numerics import Flag, Scalar, in_present_precision
from jaxflight.core.parts import Part, Place, Rule
from jaxflight.environment.atmosphere import COLUMNS, AbstractAtmosphere, AbstractLayered, AnyLayer, Layer, Terms
from jaxflight.environment.data.bodies import BODIES
from jaxflight.environment.data.layers import DEGREE, NODES
from jaxflight.environment.data.profiles import ROUGH, layers


@functools.cache
def _polynomials(body: str) -> dict[str, Float[np.ndarray, "layers+2 terms"]]:
    """Give the polynomials of each column of a body's air, with one more layer past either end.

    In those two, the density and the pressure keep their scale height, and the rest is held.
    """
    air = layers(body)
    widths = np.diff(air.edges)
    outer_width = np.ptp(air.edges) / len(air.edges)  # It is the width that `locate` gives beyond the rows.
    extended = {}
    for name in COLUMNS:
        inner = getattr(air, name)
        rows = np.pad(inner, ((1, 1), (0, 0)))
        rows[0, 0] = inner[0, 0]
        rows[-1, 0] = inner[-1].sum()
        if name.startswith("log_"):
            bottom_slope = inner[0, 1] / widths[0]
            top_slope = inner[-1] @ np.arange(inner.shape[1]) / widths[-1]
            rows[0, 1] = bottom_slope * outer_width
            rows[-1, 1] = top_slope * outer_width
        extended[name] = rows
    return extended


def _find_layer(body: str, altitude: Scalar) -> tuple[Array, Layer]:
    """Give the layer at an altitude, after its row among the `_polynomials`."""
    lower, upper, cell = locate(in_present_precision(layers(body).edges), altitude)
    row = jnp.where(upper > 0, lower + 1, 0)

    def terms_in_row(polynomials: np.ndarray) -> Terms:
        return tuple(jnp.asarray(term_by_row)[row] for term_by_row in polynomials.T)

    return row, Layer((cell,), *map(terms_in_row, _polynomials(body).values()))


def standard_layer(body: str, altitude: Scalar) -> Layer:
    """Give the layer of a body's built-in air that holds at an altitude."""
    _, layer = _find_layer(body, altitude)
    return layer


@documented
class Site(Part):
    """The weather as measured at one place. A reading that is left out is that of the built-in air there."""

    altitude: Scalar | None = declare("number", "The altitude at which the readings were taken.", None, unit="m")
    temperature: Scalar | None = declare("number", "The temperature of the air at the site.", None, unit="K", above=0)
    pressure: Scalar | None = declare(
        "number", "The pressure at the site itself, and not one that is reduced to sea level.", None, unit="Pa", above=0
    )

    def warming(self, body: str) -> Scalar:
        """Estimate how much warmer the site is than the built-in air. It takes no JAX, and so is checked quickly."""
        if self.altitude is None or self.temperature is None:
            return np.float64(0)
        air = layers(body)
        shares_climbed = ((self.altitude - air.edges[:-1]) / np.diff(air.edges)).clip(0, 1)
        change_by_layer = air.temperature[:, 1:].sum(axis=1)
        return self.temperature - air.temperature[0, 0] - (shares_climbed * change_by_layer).sum()

    def is_plausible(self, body: str) -> Flag:
        """Say whether the coldest air aloft keeps half of its temperature."""
        return abs(self.warming(body)) < layers(body).temperature[:, 0].min() / 2

    def check_needs(self, place: Place) -> None:
        if self.altitude is None:
            raise InputError("atmosphere.site.altitude is missing. It says where the readings were taken.")


@documented
class StandardAtmosphere(AbstractLayered):
    """The built-in atmosphere of a body. Earth's is the U.S. Standard Atmosphere of 1976."""

    body: str = declare("choice", "The body whose built-in atmosphere this is.", "earth", choices=tuple(BODIES))
    site: Site | None = declare(
        "part", "The weather at one place, from which the standard lapse rates then start.", None, make=Site
    )

    def in_flight(self, body: str | None) -> AbstractAtmosphere:
        if self.site is None or not is_exactly(self, StandardAtmosphere):
            return self
        return SiteAir(self.body, self.site, self.density_scale)

    def patch(self, *x: Scalar) -> AnyLayer:
        return standard_layer(self.body, x[0]) if self.site is None else SiteAir(self.body, self.site).patch(*x)

    def has_reading(self, reading: str, body: str | None) -> bool:
        return True

    def number_rules(self, place: Place) -> Iterator[Rule]:
        if self.site is not None and self.site.temperature is not None:
            text = 'atmosphere.site.temperature is far from that of the planet. For Celsius, write "25 degC"'
            yield Rule(self.site.is_plausible(self.body), text)

    def input_cautions(self) -> Iterator[str]:
        if self.body in ROUGH:
            yield (
                f"the built-in air of {self.body} is a rough model: its density is {ROUGH[self.body]}. "
                "For more than a first estimate, set atmosphere.file."
            )


class SiteLayer(NamedTuple):
    """A built-in layer with `warming` added to its temperature, and `pressure_shift` to the log of its pressure."""

    standard: Layer
    warming: Scalar
    pressure_shift: Terms

    @property
    def cells(self) -> tuple[Cell]:
        return self.standard.cells

    def column_at(self, name: str, altitude: Scalar) -> Scalar:
        standard = self.standard
        assert standard.temperature is not None
        value = standard.at(getattr(standard, name), altitude)
        temperature_ratio = 1 + self.warming / standard.at(standard.temperature, altitude)
        if name == "temperature":
            return value * temperature_ratio
        if name == "speed_of_sound":
            return value * jnp.sqrt(temperature_ratio)
        shifted = value + standard.at(self.pressure_shift, altitude)
        return shifted - jnp.log(temperature_ratio) if name == "log_density" else shifted


class SiteAir(AbstractLayered):
    """The built-in air with all of its temperatures shifted alike, and the pressure of hydrostatic balance in them.

    Where the built-in temperature T has grown by the `warming` w, the slope of ln p shrinks by T / (T + w). So ln p
    shifts by the integral of -w / (T + w) times its built-in slope, and by a constant that meets the site's pressure.
    """

    body: str = eqx.field(static=True, kw_only=True)
    warming: Scalar = eqx.field(kw_only=True)
    pressure_shift: Float[Array, "layers terms"] = eqx.field(kw_only=True)

    def __init__(self, body: str, site: Site, density_scale: Curve = 1.0):
        if site.altitude is None:
            raise InputError("atmosphere.site needs the `altitude` at which its readings were taken.")
        row, layer = _find_layer(body, site.altitude)
        assert layer.temperature is not None and layer.log_pressure is not None
        warming = 0.0 if site.temperature is None else site.temperature - layer.at(layer.temperature, site.altitude)

        temperature, slope, integration = map(in_present_precision, _at_nodes(body))
        change_of_slope = -warming / (temperature + warming) * slope
        shift_within = (change_of_slope[:, :, None] * integration).sum(axis=1)
        shift_at_base = (shift_within.sum(axis=1) * _layers_below(len(shift_within))).sum(axis=1)
        shift = jnp.concatenate([shift_at_base[:, None], shift_within], axis=1)

        shift_at_site = 0.0
        if site.pressure is not None:
            shift_at_site = jnp.log(site.pressure) - layer.at(layer.log_pressure, site.altitude)
        constant = shift_at_site - layer.at(tuple(shift[row]), site.altitude)

        self.body = body
        self.warming = warming
        self.density_scale = density_scale
        self.pressure_shift = shift + constant * np.eye(1, shift.shape[1])

    def patch(self, *x: Scalar) -> SiteLayer:
        row, standard = _find_layer(self.body, x[0])
        return SiteLayer(standard, self.warming, tuple(self.pressure_shift[row]))


@functools.cache
def _at_nodes(body: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the temperature and the slope of ln p at the nodes of each layer.

    The third array is the matrix that takes values at the nodes to the terms of their integral.
    """
    polynomials = _polynomials(body)
    powers = np.vander(NODES, increasing=True)
    temperatures = polynomials["temperature"] @ powers.T
    slope_polynomials = (polynomials["log_pressure"] * np.arange(DEGREE + 1))[:, 1:]
    slopes = slope_polynomials @ powers[:, :-1].T
    integration = np.linalg.inv(powers).T / np.arange(1, DEGREE + 2)
    return temperatures, slopes, integration


def _layers_below(count: int) -> np.ndarray:
    """Flag, for each layer, those below it. The first hangs down from the base of the second, so it is below none."""
    return np.tri(count, k=-1) * (np.arange(count) > 0)
