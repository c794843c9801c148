"""The motion of the air over the planet."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import ClassVar, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight.core.curves import AbstractPiecewise, Curve, Delayed, Readings, Table, evaluate
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented, replace
from jaxflight.core.numerics import Scalar, cos_sin
from jaxflight.core.parts import IsKnown, Part, Place, Rule
from jaxflight.environment.turbulence import FOLLOW_THE_WIND, Turbulence

# A function of the instant that gives the speeds of the air toward the north and the east, and perhaps downward.
WindModel: TypeAlias = Callable[[Readings], tuple[Scalar, Scalar] | tuple[Scalar, Scalar, Scalar]]
# The two ways to give a wind, with the values that their inputs have when the other way is used.
COMPONENTS = {"north": 0.0, "east": 0.0}
POLAR = {"speed": None, "direction": None}
_CALM = 1e-9  # m/s; it leaves a direction to two calm rows.
_BEFORE_EDGE = 1e-12  # The edge of a cell of latitude or longitude lies short of its row, by less than this.


class _GridReadings:
    """Readings of nothing but the quantities that some tables are over, at all points of a grid."""

    def __init__(self, values: dict[str, Array]):
        self.values = values

    def __getattr__(self, name: str) -> Array:
        return self.values[name]

    def patch_of(self, model: AbstractPiecewise) -> object:
        # The patch of a smooth field is for one place. At its nodes, it is the same as a linear one.
        if isinstance(model, Table) and model.is_field:
            model = replace(model, interpolation="linear")
        return model.patch(*(self.values[name] for name in model.over))


def _merge_rows(axes: Sequence[Array]) -> np.ndarray:
    """Give the rows of all the axes, with two where any of them has a step."""
    steps = [np.asarray(points)[1:][np.diff(points) == 0] for points in axes]
    every_point = np.unique(np.concatenate(axes))
    every_step = np.unique(np.concatenate(steps))
    return np.sort(np.concatenate([every_point, every_step]))


def _part_steps(points: np.ndarray) -> np.ndarray:
    """Move the first of the two rows of each step to just before it, where a table has that row's value."""
    starts_step = np.diff(points, append=np.inf) == 0
    return np.where(starts_step, np.nextafter(points - _BEFORE_EDGE, -np.inf), points)


@documented
class Wind(Part):
    """The motion of the air.

    Give `north` and `east`, the way that the air moves, or `speed` and the `direction` that it blows from. Any function
    of the instant that gives north and east, or north, east and down, in m/s can stand in for it.

    Examples:
        >>> westerly = jf.Wind(speed=jf.Table(height=[0, 3000], value=[4, 13]), direction=np.radians(270))
    """

    north: Curve = declare("curve", "The speed at which the air moves toward the north.", 0.0, unit="m/s")
    east: Curve = declare("curve", "The speed at which the air moves toward the east.", 0.0, unit="m/s")
    speed: Curve | None = declare(
        "curve",
        "The speed of the wind. With `direction`, it takes the place of `north` and `east`.",
        None,
        unit="m/s",
        low=0,
        clips_draws_at_zero=True,
    )
    direction: Curve | None = declare(
        "curve", "The direction that the wind blows from, clockwise from north.", None, unit="rad"
    )
    down: Curve = declare("curve", "The speed at which the air sinks.", 0.0, unit="m/s", kw_only=True)
    turbulence: Turbulence | None = declare(
        "part", "Random gusts, which add to the wind.", None, make=Turbulence, kw_only=True
    )

    watched_tables: ClassVar[Mapping[str, str]] = dict.fromkeys((*COMPONENTS, *POLAR, "down"), "outside_wind")

    @property
    def is_polar(self) -> bool:
        """Whether it is given by its speed and direction."""
        return self.speed is not None or self.direction is not None

    def _check_pair(self) -> None:
        if (self.speed is None) != (self.direction is None):
            given, absent = ("direction", "speed") if self.speed is None else ("speed", "direction")
            raise InputError(f"wind.{given} needs wind.{absent}. The two stand for wind.north and wind.east.")

    def check_needs(self, place: Place) -> None:
        self._check_pair()

    def number_rules(self, place: Place) -> Iterator[Rule]:
        for key in COMPONENTS if self.is_polar else ():
            component = getattr(self, key)
            is_absent = False if callable(component) else component == 0
            yield Rule(is_absent, f"wind.{key} and wind.speed with wind.direction both give the wind. Keep one")

    def consequences_of(self, key: str) -> Collection[str]:
        return FOLLOW_THE_WIND

    @classmethod
    def displaced_by(cls, changes: Mapping[str, object]) -> Mapping[str, object]:
        """A wind that is given whole in one way is no longer given in the other."""
        for given, other in ((POLAR, COMPONENTS), (COMPONENTS, POLAR)):
            if all(changes.get(key) is not None for key in given):
                return other
        return {}

    def without_known_terms(self, is_known: IsKnown) -> Self | None:
        is_calm = all(is_known(key, 0.0) for key in COMPONENTS) and all(is_known(key, None) for key in POLAR)
        if not is_known("down", 0.0):
            return self
        return None if is_calm and is_known("turbulence", None) else replace(self, down=None)

    def turned(self) -> "Wind":
        """Give the same wind in the other way: by its speed and direction, or by its components. It must be known."""
        curves = (self.speed, self.direction) if self.is_polar else (self.north, self.east)
        tables = [curve for curve in curves if isinstance(curve, Table)]
        has_other_functions = len(tables) < sum(map(callable, curves))
        if has_other_functions or len({table.over for table in tables}) > 1:
            raise InputError("the two inputs of the wind must be over one quantity to be dispersed the other way.")

        axes, north, east = self._components_on_grid(tables)

        def curve_of(values: np.ndarray) -> Curve:
            return replace(tables[0].unvaried(), points=axes, value=values.copy()) if tables else float(values)

        if self.is_polar:
            return Wind(north=curve_of(north), east=curve_of(east), down=self.down, turbulence=self.turbulence)
        if not (np.any(north) or np.any(east)):
            raise InputError("a calm has no direction. Give wind.speed and wind.direction to vary about.")
        direction = np.arctan2(-east, -north) % (2 * np.pi)
        speed = np.hypot(north, east)
        return Wind(speed=curve_of(speed), direction=curve_of(direction), down=self.down, turbulence=self.turbulence)

    def _components_on_grid(self, tables: Sequence[Table]) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
        """Give the rows of all its tables together, and the north and east components at each node of those."""
        fields = [curve for curve in (self.north, self.east) if isinstance(curve, Table) and curve.can_be_varied]
        if len(fields) == 2 and all(map(np.array_equal, fields[0].points, fields[1].points)):
            # Looking up each node of a field would take many times its memory.
            north, east = (np.asarray(field.varied(field.value)) for field in fields)
            return tuple(map(np.asarray, fields[0].points)), north, east

        points_by_axis = zip(*(table.points for table in tables), strict=True)
        axes = tuple(map(_merge_rows, points_by_axis))
        grid = np.meshgrid(*map(_part_steps, axes), indexing="ij")
        quantities = tables[0].over if tables else ()
        readings = _GridReadings(dict(zip(quantities, map(jnp.asarray, grid), strict=True)))
        north, east, *_ = np.broadcast_arrays(*self(readings), *grid)
        return axes, north, east

    def in_flight(self) -> WindModel:
        """Give the wind as it is flown, with all worked out that stays the same in flight."""
        self._check_pair()
        if self.speed is None or self.direction is None:
            return self
        return PolarWind(self.speed, self.direction, self.down)

    def __call__(self, now: Readings) -> tuple[Scalar, Scalar]:
        """Give the speeds of the air toward the north and the east, with no gusts."""
        if self.is_polar:
            north, east, *_ = self.in_flight()(now)
            return north, east
        return evaluate(self.north, now), evaluate(self.east, now)


class PolarWind(eqx.Module):
    """A wind that is given by its speed and direction, as it is flown.

    Between the rows of a table of directions it is the components that are interpolated, so that a wind from 350° and
    then from 10° passes through north.

    Attributes:
        speed: The speed of the wind.
        direction: Its direction, if that is a function. A number or a table has become `north` and `east`.
        north: The northward component that the wind has at the speed `weight`.
        east: The eastward component at that speed.
        weight: The speed at the rows of the directions if both are tables over the same quantities, and otherwise 1.
        veer: The offset of a field of directions, by which those components have yet to be turned, if it has one.
        down: The speed at which the air sinks, or None if it is known not to.
    """

    speed: Curve
    direction: Curve | None
    north: Curve
    east: Curve
    weight: Curve
    veer: Scalar | None
    down: Curve | None

    def __init__(self, speed: Curve, direction: Curve, down: Curve | None):
        self.speed = speed
        self.down = down
        self.direction = None
        self.weight = 1.0
        self.veer = None
        if not callable(direction):
            cos, sin = cos_sin(direction)
            self.north = -cos
            self.east = -sin
        elif isinstance(direction, Table):
            self.veer = direction.offset
            rows = direction.unvaried()
            weights = _speeds_at_nodes(speed, direction)
            if weights is None:
                weights = 1.0
            else:
                self.weight = replace(rows, value=weights)
            cos, sin = cos_sin(replace(direction, offset=None).varied(direction.value))
            self.north = replace(rows, value=-weights * cos)
            self.east = replace(rows, value=-weights * sin)
        else:
            self.direction = direction
            self.north = self.east = 0.0

    def __call__(self, now: Readings) -> tuple[Scalar, Scalar]:
        speed = evaluate(self.speed, now)
        table = self.speed.table if isinstance(self.speed, Delayed) else self.speed
        if isinstance(table, Table) and table.is_varied:
            speed = jnp.maximum(speed, 0)  # A wind that is drawn below zero is a calm.
        speed = speed / evaluate(self.weight, now)
        if self.direction is not None:
            cos, sin = cos_sin(evaluate(self.direction, now))
            return -speed * cos, -speed * sin

        north = speed * evaluate(self.north, now)
        east = speed * evaluate(self.east, now)
        if self.veer is None:
            return north, east
        cos, sin = cos_sin(self.veer)
        return north * cos - east * sin, east * cos + north * sin


def _speeds_at_nodes(speed: Curve, direction: Table) -> Scalar | None:
    """Give the speed at each node of a table of directions, if it is a table over the same quantities."""
    if not isinstance(speed, Table) or speed.over != direction.over:
        return None
    # Two fields of one shape are taken to share their rows. If they do not, these are still fair weights.
    if speed.can_be_varied and speed.value.shape == direction.value.shape:
        return speed.value + _CALM
    return speed.unvaried().at(*jnp.meshgrid(*direction.points, indexing="ij")) + _CALM


def wind_components(wind: WindModel, now: Readings) -> tuple[Scalar, Scalar, Scalar | None]:
    """Give the north, east and down components of any wind, with no gusts. The last is None if the wind is level."""
    answer = wind(now)
    count = len(answer) if isinstance(answer, tuple | list) or np.ndim(answer) else 1
    if count not in (2, 3) or any(map(np.ndim, answer)):
        raise InputError("wind must give two numbers, north and east, or three, with down as the last.")
    north, east, *downs = answer
    if isinstance(wind, Wind | PolarWind) and wind.down is not None:
        downs.append(evaluate(wind.down, now))
    return north, east, sum(downs[1:], downs[0]) if downs else None
