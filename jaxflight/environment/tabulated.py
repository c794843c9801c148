"""An atmosphere from rows, and what lies beyond them."""

from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflight.core import hermite
from jaxflight.core.cells import Cell, four_rows, locate
from jaxflight.core.curves import INTERPOLATIONS, Curve, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented, is_exactly, replace
from jaxflight.core.numerics import Flag, Scalar, is_traced
from jaxflight.core.parts import Place, Rule
from jaxflight.environment.atmosphere import COLUMNS, AbstractAtmosphere, AbstractLayered, AnyLayer, Layer, Terms
from jaxflight.environment.data.bodies import BODIES
from jaxflight.environment.standard import Site, SiteAir, standard_layer

# A table's departure from the body's own air fades over at least this many scale heights, and over this many more
# for each factor of e in it, so that the air does not thicken with height.
_FADE = 4.0
_FADE_PER_FOLD = 3.0
# A slope is taken between rows whose densities differ by this factor, which their rounding cannot spoil.
_CLEAR_CHANGE = 2.0

# The inputs by which the air may differ from its rows, from place to place.
FACTORS = ("pressure_factor", "temperature_factor")

# A column of a table, as a function of the row.
_Column = Callable[[Array], Scalar]


class JoinedLayer(NamedTuple):
    """A layer of a table that joins a body's built-in air past its ends.

    Attributes:
        cells: The span in which the layer is smooth.
        rows: Inside the table, its own air. Outside, its departure from the built-in air at its end.
        built_in: The layer of the built-in air.
        is_outside: Whether the layer lies past an end of the table.
        end: The altitude of that end.
        fade_rate: One over the distance from there in which the departure fades away.
    """

    cells: tuple[Cell]
    rows: Layer
    built_in: Layer
    is_outside: Flag
    end: Scalar
    fade_rate: Scalar

    def column_at(self, name: str, altitude: Scalar) -> Scalar | None:
        value = self.rows.column_at(name, altitude)
        if value is None:
            return None
        x = (altitude - self.end) * self.fade_rate
        built_in = self.built_in.at(getattr(self.built_in, name), altitude)
        share_left = 1 - x * x * (3 - 2 * x)
        return jnp.where(self.is_outside, built_in + value * share_left, value)


@documented
class TabulatedAtmosphere(AbstractLayered):
    """An atmosphere from rows by rising altitude. Density and pressure are interpolated in their logarithms.

    Past either end it joins the built-in air of the scenario's named planet. With no such planet, density and pressure
    keep the scale height of that end, and the rest is held.

    Args:
        body: The planet whose air it joins. A scenario sets this itself.
    """

    altitude: Float[Array, " rows"] = declare("array", "The altitude of each row, in rising order.", unit="m")
    density: Float[Array, " rows"] = declare("array", "The density of the air at each row.", unit="kg/m^3", above=0)
    speed_of_sound: Scalar | None = declare(
        "array", "The speed of sound at each row, or one value for all rows.", None, unit="m/s", above=0
    )
    pressure: Float[Array, " rows"] | None = declare(
        "array", "The pressure of the air at each row.", None, unit="Pa", above=0
    )
    profiles: Float[Array, "count rows"] | None = declare(
        "array",
        "Other profiles of the density, such as perturbed ones, each with a value for every row.",
        None,
        unit="kg/m^3",
        above=0,
    )
    profile: Scalar = declare(
        "number",
        "The number of the one among `profiles` to fly, counted from 1. With 0, `density` itself is flown.",
        0.0,
        low=0,
    )
    temperature: Scalar | None = declare(
        "array", "The temperature at each row, or one value for all rows.", None, unit="K", above=0
    )
    interpolation: str = declare(
        "choice", "Whether straight lines or smooth cubics join the rows.", "linear", choices=INTERPOLATIONS
    )
    pressure_factor: Curve | None = declare(
        "curve",
        "A factor on the pressure and the density, by which they vary with place and time.",
        None,
        above=0,
        kw_only=True,
    )
    temperature_factor: Curve | None = declare(
        "curve",
        "A factor on the temperature. The density and the speed of sound follow it, as in an ideal gas.",
        None,
        above=0,
        kw_only=True,
    )
    body: str | None = eqx.field(static=True, default=None, kw_only=True)

    watched_tables: ClassVar[Mapping[str, str]] = dict.fromkeys(FACTORS, "outside_atmosphere")

    def __check_init__(self) -> None:
        columns = {name: getattr(self, name) for name in ("density", "speed_of_sound", "pressure", "temperature")}
        columns["profiles"] = None if self.profiles is None else self.profiles[0]
        for name, column in columns.items():
            is_one_for_all = name in ("speed_of_sound", "temperature") and np.ndim(column) == 0
            if column is None or is_one_for_all:
                continue
            try:
                Table(altitude=self.altitude, value=column)
            except InputError as error:
                raise InputError(f"atmosphere.{name}: {error}") from None
        if not is_traced(self.altitude) and not (np.diff(self.altitude) > 0).all():
            raise InputError("atmosphere.altitude must rise from each row to the next.")

    @property
    def is_a_reading(self) -> bool:
        """One row with a pressure, on a named planet, is the reading at a site."""
        return len(self.altitude) == 1 and self.pressure is not None and self.profiles is None

    @property
    def site(self) -> Site | None:
        """The site that a single reading stands for, with the temperature of the gas law."""
        if self.body is None or self.pressure is None or not self.is_a_reading:
            return None
        temperature = self.pressure[0] / (self.density[0] * BODIES[self.body].gas_constant)
        return Site(self.altitude[0], temperature, self.pressure[0])

    def in_flight(self, body: str | None) -> AbstractAtmosphere:
        air = replace(self, body=body)
        site = air.site
        if body is None or site is None or not is_exactly(self, TabulatedAtmosphere):
            return air
        has_factors = self.pressure_factor is not None or self.temperature_factor is not None
        return air if has_factors else SiteAir(body, site, self.density_scale)

    def has_reading(self, reading: str, body: str | None) -> bool:
        return getattr(self, reading) is not None or (body is not None and self.is_a_reading)

    def lacking_input(self, quantity: str, place: Place) -> str | None:
        if quantity == "profile" and self.profiles is not None:
            return None
        return AbstractLayered.lacking_input(self, quantity, place)

    def number_rules(self, place: Place) -> Iterator[Rule]:
        count = 0 if self.profiles is None else len(self.profiles)
        text = f"atmosphere.profile must be at most {count}, the number of profiles"
        yield Rule(self.profile <= count, text, raises=False)

    def patch(self, *x: Scalar) -> AnyLayer:
        if self.body is not None and (site := self.site) is not None:
            return SiteAir(self.body, site).patch(*x)
        altitude = x[0]
        heights = jnp.asarray(self.altitude)
        lower, upper, cell = locate(heights, altitude)

        def interpolate(column: _Column | None) -> Terms | None:
            if column is None:
                return None
            if self.interpolation == "linear":
                start = column(lower)
                return start, column(upper) - start
            rows = four_rows(lower, upper, len(heights))
            values = list(map(column, rows))
            slopes = hermite.slopes([heights[row] for row in rows], values)
            return hermite.cubic(1.0, *values[1:3], *(slope * cell.width for slope in slopes))

        columns = self._columns()
        log_density, *others = map(interpolate, columns.values())
        assert log_density is not None
        layer = Layer((cell,), log_density, *others)
        is_outside = lower == upper
        side = jnp.where(altitude < heights[0], -1, 1)
        if self.body is None:
            return self._keep_scale_height(layer, columns, lower, is_outside, side)
        return _join_built_in_air(layer, self.body, altitude, is_outside, side)

    def _columns(self) -> dict[str, _Column | None]:
        """Give each of `COLUMNS` as a function of the row, or None if the table does not have it."""

        def plain(values: Scalar | None) -> _Column | None:
            return None if values is None else lambda row: jnp.broadcast_to(values, self.altitude.shape)[row]

        def log_density(row: Array) -> Scalar:
            if self.profiles is None:
                return jnp.log(jnp.asarray(self.density)[row])
            every_profile = jnp.vstack([self.density, self.profiles])
            return jnp.log(every_profile[jnp.round(self.profile).astype(int), row])

        pressure = plain(self.pressure)
        return {
            "log_density": log_density,
            "speed_of_sound": plain(self.speed_of_sound),
            "log_pressure": None if pressure is None else lambda row: jnp.log(pressure(row)),
            "temperature": plain(self.temperature),
        }

    def _keep_scale_height(
        self, layer: Layer, columns: dict[str, _Column | None], end: Array, is_outside: Flag, side: Array
    ) -> Layer:
        """Let the density and the pressure fall on past the row `end`. `side` is 1 above the table and -1 below it."""
        heights = jnp.asarray(self.altitude)
        last_row = len(heights) - 1
        log_density = columns["log_density"]
        assert log_density is not None

        # A bisection finds the nearest row that differs clearly from the end, or else the other end.
        still_alike = end
        for power in reversed(range(last_row.bit_length())):
            trial = jnp.clip(still_alike - side * 2**power, 0, last_row)
            is_alike = jnp.abs(log_density(trial) - log_density(end)) < np.log(_CLEAR_CHANGE) - 1e-6
            still_alike = jnp.where(is_alike, trial, still_alike)
        far = jnp.clip(still_alike - side, 0, last_row)
        stretch = layer.cells[0].width / jnp.where(far == end, 1, heights[end] - heights[far])

        def with_outer_slope(terms: Terms, column: _Column) -> Terms:
            start, slope, *higher_terms = terms
            # Beyond the table, air never thickens with height.
            outer_slope = jnp.minimum((start - column(far)) * stretch, 0)
            return start, jnp.where(is_outside, outer_slope, slope), *higher_terms

        layer = layer._replace(log_density=with_outer_slope(layer.log_density, log_density))
        log_pressure = columns["log_pressure"]
        if layer.log_pressure is None or log_pressure is None:
            return layer
        return layer._replace(log_pressure=with_outer_slope(layer.log_pressure, log_pressure))


def _join_built_in_air(layer: Layer, body: str, altitude: Scalar, is_outside: Flag, side: Array) -> JoinedLayer:
    """Let a table's departure from a body's air fade away past its end. `side` is 1 above the table and -1 below it."""
    (cell,) = layer.cells
    end = cell.base
    built_in = standard_layer(body, altitude)
    built_in_at_end = standard_layer(body, end)
    given = {name: getattr(layer, name) for name in COLUMNS if getattr(layer, name) is not None}
    departures = {
        name: terms[0] - built_in_at_end.at(getattr(built_in_at_end, name), end) for name, terms in given.items()
    }

    # The scale height is the pressure over the weight of the air, or the square of the speed of sound over γ g.
    constants = BODIES[body]
    assert built_in_at_end.speed_of_sound is not None
    gamma_g = constants.heat_capacity_ratio * constants.mu / (constants.radius + end) ** 2
    scale_heights = jnp.sqrt(_FADE**2 + (_FADE_PER_FOLD * departures["log_density"]) ** 2)
    reach = side * scale_heights * built_in_at_end.at(built_in_at_end.speed_of_sound, end) ** 2 / gamma_g
    is_fading = jnp.where(side > 0, altitude < end + reach, altitude >= end + reach)

    # Outside, the air is smooth where it is within one built-in layer, and on one side of the end of the fading.
    nearer = jnp.where(is_fading, end, end + reach)
    further = jnp.where(is_fading, end + reach, side * jnp.inf)
    low = jnp.maximum(jnp.where(side > 0, nearer, further), built_in.cells[0].low)
    high = jnp.minimum(jnp.where(side > 0, further, nearer), built_in.cells[0].high)
    cell = cell._replace(low=jnp.where(is_outside, low, cell.low), high=jnp.where(is_outside, high, cell.high))

    for name, (constant, *higher_terms) in given.items():
        constant = jnp.where(is_outside, departures[name] * is_fading, constant)
        layer = layer._replace(**{name: (constant, *higher_terms)})  # pyright: ignore[reportArgumentType]
    fade_rate = jnp.where(is_fading & is_outside, 1 / reach, 0)
    return JoinedLayer((cell,), layer, built_in, is_outside, end, fade_rate)
