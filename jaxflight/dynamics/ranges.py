"""The ranges of the tables of drag, lift, wind and air, which a flight may leave."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp

from jaxflight.core.cells import goes_round, near_longitude
from jaxflight.core.curves import Delayed, Table
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.core.parts import Part, declared_parts, usual_class
from jaxflight.environment.atmosphere import AbstractAtmosphere
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.environment.wind import Wind, WindModel
from jaxflight.vehicle.vehicle import Vehicle

# The quantities that tell how much of a flight was beyond some tables, each with a typical input that it watches.
# A part says which of its own they watch, in `watched_tables`.
WATCHED = {
    "outside_drag": "vehicle.aero.drag",
    "outside_lift": "vehicle.aero.lift",
    "outside_wind": "wind.north",
    "outside_atmosphere": "atmosphere",
}
# Leaving a table matters when such a quantity ends above this.
MATTERS = 0.02
# Coefficients hardly change with the Mach number below the first of these, or above the second.
_INCOMPRESSIBLE_MACH = 0.6
_HYPERSONIC_MACH = 10.0
# The flight counts as wholly outside once it is past an end by this fraction of the table's span.
_WHOLLY_OUTSIDE = 0.05


class Range(NamedTuple):
    """The rows of the table of the input `key`, which run from `first` to `last` of a `quantity`.

    One that is `endless`, as are longitudes that go round the planet, cannot be left.
    """

    key: str
    quantity: str
    first: Scalar
    last: Scalar
    endless: Flag = False

    def beside_rows(self, value: Scalar) -> Scalar:
        """Give a value as it is compared with the rows. For a longitude, that is in their own turn."""
        return near_longitude(value, (self.first + self.last) / 2) if self.quantity == "longitude" else value

    def overshoots(self, value: Scalar) -> tuple[Scalar, Scalar]:
        """Give how far a value is below the rows, and above them, in units of the distance that counts in full."""
        value = self.beside_rows(value)
        span = self.last - self.first
        if self.quantity == "longitude":
            span = jnp.where(self.endless, 0, span)
        # Rows that span nothing are a constant, such as the one that pads a phase with no table.
        weight_below = weight_above = (span > 0) / (_WHOLLY_OUTSIDE * (span + (span <= 0)))
        if self.quantity == "mach":
            weight_below = weight_below * (self.first > _INCOMPRESSIBLE_MACH)
            weight_above = weight_above * (self.last < _HYPERSONIC_MACH)
        return (self.first - value) * weight_below, (value - self.last) * weight_above


def ranges_of(atmosphere: AbstractAtmosphere, wind: WindModel | None, vehicle: Vehicle) -> dict[str, list[Range]]:
    """Give the ranges of the tables of these parts, by the quantity that watches them."""
    found: dict[str, list[Range]] = {watcher: [] for watcher in WATCHED}
    for watcher, key, curve in [*_watched_inputs("vehicle", vehicle, Vehicle), *_watched_inputs("wind", wind, Wind)]:
        found[watcher] += _ranges_of_table(key, curve)
    if isinstance(atmosphere, TabulatedAtmosphere):
        for watcher, _, curve in _watched_inputs("atmosphere", atmosphere, TabulatedAtmosphere):
            found[watcher] += _ranges_of_table("atmosphere", curve)
        rows = atmosphere.altitude
        if len(rows) > 1:
            found["outside_atmosphere"].append(Range("atmosphere", "altitude", rows[0], rows[-1]))
    return {watcher: ranges for watcher, ranges in found.items() if ranges}


def _watched_inputs(name: str, model: object, kind: type[Part]) -> Iterator[tuple[str, str, object]]:
    """Yield the watcher, the dotted name and the value of each input under a model that stands for a kind of part."""
    for key, watcher in kind.watched_tables.items():
        yield watcher, f"{name}.{key}", getattr(model, key, None)
    for key in declared_parts(kind):
        inner_kind = usual_class(kind, key)
        if inner_kind is None:
            continue
        value = getattr(model, key, None)
        if isinstance(value, dict):
            for label, part in value.items():
                yield from _watched_inputs(f"{name}.{key}.{label}", part, inner_kind)
        else:
            yield from _watched_inputs(f"{name}.{key}", value, inner_kind)


def _ranges_of_table(key: str, curve: object) -> list[Range]:
    """Give a range for each axis. Only a field has one in time: any other table is a schedule, whose end holds."""
    table = curve.table if isinstance(curve, Delayed) else curve
    if not isinstance(table, Table):
        return []
    ranges = []
    for quantity, points in zip(table.over, table.points, strict=True):
        is_schedule = quantity.endswith("time") and not (table.is_field and quantity == "time")
        if not is_schedule and quantity != "profile":
            endless = goes_round(points) if quantity == "longitude" else False
            ranges.append(Range(key, quantity, points[0], points[-1], endless))
    return ranges
