"""The ranges of the tables of drag, lift, wind and air, which a flight may leave."""

from typing import NamedTuple

from jaxflight.core.curves import Delayed, Table
from jaxflight.core.numerics import Scalar
from jaxflight.environment.atmosphere import AbstractAtmosphere
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.environment.wind import COMPONENTS, POLAR, WindModel
from jaxflight.vehicle.vehicle import Vehicle

# For each quantity that tells how much of a flight was beyond them, the inputs whose tables it watches.
WATCHED = {
    "outside_drag": ("vehicle.aero.drag", "vehicle.aero.induced_drag", "vehicle.parachute.drag_area"),
    "outside_lift": ("vehicle.aero.lift",),
    "outside_wind": tuple(f"wind.{name}" for name in (*COMPONENTS, *POLAR)),
    "outside_atmosphere": ("atmosphere",),
}
# Leaving a table matters when such a quantity ends above this.
MATTERS = 0.02
# Coefficients hardly change with the Mach number below the first of these, or above the second.
_INCOMPRESSIBLE, _HYPERSONIC = 0.6, 10.0
# The flight counts as wholly outside once it is past an end by this fraction of the table's span.
_WHOLLY = 0.05


class Range(NamedTuple):
    """The table of the input `key` has rows from `first` to `last` of a `quantity`."""

    key: str
    quantity: str
    first: Scalar
    last: Scalar

    def past(self, value: Scalar) -> tuple[Scalar, Scalar]:
        """How far a value is below the rows, and above them, in units of the distance that counts in full."""
        span = self.last - self.first
        # Rows that span nothing are a constant, such as the one that pads a phase with no table.
        below = above = (span > 0) / (_WHOLLY * (span + (span <= 0)))
        if self.quantity == "mach":
            below, above = below * (self.first > _INCOMPRESSIBLE), above * (self.last < _HYPERSONIC)
        return (self.first - value) * below, (value - self.last) * above


def ranges_of(atmosphere: AbstractAtmosphere, wind: WindModel | None, vehicle: Vehicle) -> dict[str, list[Range]]:
    """By the quantity that watches them. A table over time is a schedule, whose last value is meant to hold."""
    parts, found = {"atmosphere": atmosphere, "wind": wind, "vehicle": vehicle}, {}
    for name, key in ((name, key) for name, keys in WATCHED.items() for key in keys):
        head, *rest = key.split(".")
        model = parts[head]
        for attribute in rest:
            model = getattr(model, attribute, None)
        table, axes = model.table if isinstance(model, Delayed) else model, {}
        if isinstance(table, Table):
            axes = dict(zip(table.over, table.points, strict=True))
        elif isinstance(model, TabulatedAtmosphere) and len(model.altitude) > 1:
            axes = {"altitude": model.altitude}
        for quantity, points in axes.items():
            if not quantity.endswith("time") and quantity != "profile":
                found.setdefault(name, []).append(Range(key, quantity, points[0], points[-1]))
    return found
