"""The landing ellipse, on a map centred on the landings, so that neither the date line nor a pole is special.

A place's *vertical* is the unit normal of the planet's surface there.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxflight.core.angles import is_angle, written_unit
from jaxflight.core.errors import InputError
from jaxflight.core.numerics import is_traced, numerics_for
from jaxflight.core.tables import Label, Measure, ResultTable, Row, plain_numbers
from jaxflight.uncertainties.statistics import Moments, deviation_from

Angles = Float[np.ndarray, "*points"] | float

_TINY = 1e-100
_MARGIN = 1e-6  # m; with this, an ellipse of no width holds the points that have made it.
_UNITS = {"latitude": "rad", "longitude": "rad", "semi_major": "m", "semi_minor": "m", "azimuth": "rad"}
_ANGLE_DIGITS = 7
_LENGTH_DIGITS = 5


def vertical(latitude: Angles, longitude: Angles) -> Float[np.ndarray, "*points 3"]:
    """Give the unit vector that points up at a geodetic place."""
    numerics = numerics_for(latitude, longitude)
    latitude, longitude = numerics.broadcast_arrays(
        *(numerics.asarray(angle, float) for angle in (latitude, longitude))
    )
    from_axis = numerics.cos(latitude)
    parts = [from_axis * numerics.cos(longitude), from_axis * numerics.sin(longitude), numerics.sin(latitude)]
    return numerics.stack(parts, -1)


def place_of_vertical(up: Float[np.ndarray, "*points 3"]) -> tuple[np.ndarray, np.ndarray]:
    """Give the latitude and the longitude of a vertical of any length."""
    x, y, z = np.moveaxis(up, -1, 0)
    longitude = np.arctan2(y, x)
    return np.arctan2(z, np.hypot(x, y)), np.where(longitude <= -np.pi, np.pi, longitude)


def _as_float(number: Any) -> Any:
    """Give a known number as a Python float, and a traced one as it is."""
    return number if is_traced(number) else float(number)


class Map(NamedTuple):
    """A map that is azimuthal equidistant in the angle between verticals, and scaled by the curvature at its centre."""

    latitude: float
    longitude: float
    radius: float
    flattening: float

    @classmethod
    def centred_at(cls, place: Iterable[Angles | Array], planet: Iterable[float | Array]) -> "Map":
        """Make the map about a latitude and a longitude, on a planet of some radius and flattening."""
        return cls(*map(_as_float, (*place, *planet)))

    @property
    def axes(self) -> Float[np.ndarray, "3 3"]:
        """The directions north, east and up at the centre."""
        up = vertical(self.latitude, self.longitude)
        east = vertical(0, self.longitude + np.pi / 2)
        numerics = numerics_for(up, east)
        return numerics.array([numerics.cross(up, east), east, up])

    @property
    def radii(self) -> Float[np.ndarray, "2"]:
        """The radii of curvature: a (1 - e²) / w³ to the north and a / w to the east, with w² = 1 - e² sin² φ."""
        numerics = numerics_for(*self)
        one_less_e2 = (1 - self.flattening) ** 2
        w2 = 1 - (1 - one_less_e2) * numerics.sin(self.latitude) ** 2
        return self.radius / numerics.sqrt(w2) * numerics.array([one_less_e2 / w2, 1])

    def project(self, latitude: Angles, longitude: Angles) -> Float[np.ndarray, "*points 2"]:
        """Give the metres north and east of the centre at which some places lie on the map."""
        north, east, up = np.moveaxis(vertical(latitude, longitude) @ self.axes.T, -1, 0)
        north = north + _TINY  # The centre and its antipode get a bearing too.
        sine_of_arc = np.sqrt(north * north + east * east)
        stretch = np.arctan2(sine_of_arc, up) / sine_of_arc
        return np.stack([north * stretch, east * stretch], -1) * self.radii

    def unproject(self, offsets: Float[np.ndarray, "*points 2"]) -> tuple[np.ndarray, np.ndarray]:
        """Give the latitudes and the longitudes of points on the map."""
        angles = offsets / self.radii
        arc = np.linalg.norm(angles, axis=-1, keepdims=True)
        return place_of_vertical(np.concatenate([angles * np.sinc(arc / np.pi), np.cos(arc)], -1) @ self.axes)


class Footprint(NamedTuple):
    """A map about the mean of some places, and their covariance on that."""

    map: Map
    covariance: Float[np.ndarray, "2 2"]

    @classmethod
    def of_places(cls, read: Callable[[], Iterable[Sequence[np.ndarray]]], planet: tuple[float, float]) -> "Footprint":
        """Find it in three passes over latitudes and longitudes, which `read` gives part by part."""

        def moments_on(chart: Map) -> Moments:
            moments = Moments(2)
            for latitude, longitude in read():
                moments.add(chart.project(latitude, longitude))
            return moments

        sum_of_verticals = sum((vertical(*places).sum(axis=0) for places in read()), np.zeros(3))
        first_map = Map.centred_at(place_of_vertical(sum_of_verticals), planet)
        # The mean of the verticals is not quite the mean on the map, if the footprint is long and skewed.
        centred_map = Map.centred_at(first_map.unproject(moments_on(first_map).mean), planet)
        return cls(centred_map, moments_on(centred_map).covariance)


@dataclasses.dataclass(frozen=True)
class Ellipse:
    """The ellipse on the surface within which flights end.

    Attributes:
        latitude: The geodetic latitude of the centre, in radians.
        longitude: The longitude of the centre, in radians.
        semi_major: Half of the long axis, in metres along the surface.
        semi_minor: Half of the short axis, in metres along the surface.
        azimuth: The direction of the long axis, clockwise from north, in radians from 0 to π.
        probability: The fraction of the flights that it would hold if their places were normally distributed.
        inside: The fraction of the samples in a campaign's footprint that it does hold.
    """

    latitude: float
    longitude: float
    semi_major: float
    semi_minor: float
    azimuth: float
    probability: float
    inside: float | None
    _planet: tuple[float, float] = dataclasses.field(repr=False)

    @classmethod
    def around(cls, centre: Map, covariance: Float[np.ndarray | Array, "2 2"], probability: float) -> "Ellipse":
        """Give the ellipse that holds the probability p of a normal distribution, at √(-2 ln(1 - p)) sigmas."""
        if not isinstance(probability, float | np.floating) or not 0 < probability < 1:
            raise InputError(f"probability must lie between 0 and 1, such as 0.99, not {probability!r}.")
        numerics = numerics_for(covariance)
        variances = numerics.maximum(numerics.linalg.eigvalsh(covariance), 0)
        semi_minor, semi_major = map(_as_float, deviation_from(variances * -2 * math.log1p(-probability)))
        azimuth = _as_float(numerics.arctan2(2 * covariance[0, 1], covariance[0, 0] - covariance[1, 1]) / 2)
        # The first remainder of a tiny negative angle rounds to π itself.
        azimuth = azimuth % math.pi % math.pi
        planet = (centre.radius, centre.flattening)
        return cls(centre.latitude, centre.longitude, semi_major, semi_minor, azimuth, float(probability), None, planet)

    @property
    def _map(self) -> Map:
        return Map(self.latitude, self.longitude, *self._planet)

    @property
    def _axes(self) -> Float[np.ndarray, "2 2"]:
        """The directions of the long and the short axis, to the north and to the east."""
        cos = math.cos(self.azimuth)
        sin = math.sin(self.azimuth)
        return np.array([[cos, sin], [-sin, cos]])

    def offsets(self, latitude: Angles, longitude: Angles) -> tuple[np.ndarray, np.ndarray]:
        """Say how many metres north and east of the centre these places lie. They are given in radians."""
        offsets = self._map.project(latitude, longitude)
        return offsets[..., 0], offsets[..., 1]

    def outline(self, points: int = 181) -> tuple[np.ndarray, np.ndarray]:
        """Give the latitudes and longitudes of that many `points` around the closed curve, in radians."""
        angles = np.linspace(0, 2 * np.pi, points)
        along_axes = np.stack([self.semi_major * np.cos(angles), self.semi_minor * np.sin(angles)], -1)
        return self._map.unproject(along_axes @ self._axes)

    def contains(self, latitude: Angles, longitude: Angles) -> np.ndarray:
        """Say whether each of these places, given in radians, lies within the ellipse."""
        semi_axes = np.array([self.semi_major, self.semi_minor]) + _MARGIN
        along_axes = self._map.project(latitude, longitude) @ self._axes.T
        return np.linalg.norm(along_axes / semi_axes, axis=-1) <= 1

    def to_dict(self) -> dict[str, object]:
        """Give it as plain data, in metres and degrees."""
        return {
            **{name: plain_numbers(getattr(self, name), unit) for name, unit in _UNITS.items()},
            "probability": self.probability,
            "inside": self.inside,
            "units": {name: written_unit(unit) for name, unit in _UNITS.items()},
        }

    def table(self) -> ResultTable:
        """Give its centre, its axes and the share of the samples that it holds."""
        rows: list[Row] = []
        for name, unit in _UNITS.items():
            digits = _ANGLE_DIGITS if is_angle(unit) else _LENGTH_DIGITS
            rows.append((Label(name), Measure(getattr(self, name), unit, digits)))
        if self.inside is not None:
            rows.append(("Samples inside", f"{self.inside:.2%}"))
        return ResultTable(f"{100 * self.probability:g}% ellipse", rows, in_words=str(self).splitlines())

    def __str__(self) -> str:
        held = "" if self.inside is None else f"; it holds {self.inside:.2%} of the samples"
        return (
            f"{100 * self.probability:g}% ellipse: semi-axes {self.semi_major:.6g} m and {self.semi_minor:.6g} m, "
            f"major axis toward {math.degrees(self.azimuth):.1f} deg\n"
            f"centred at latitude {math.degrees(self.latitude):.6f} deg, "
            f"longitude {math.degrees(self.longitude):.6f} deg{held}"
        )
