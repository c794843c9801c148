"""How a built-in body lies in the International Celestial Reference Frame (ICRF) at an epoch.

Earth's axes follow the IAU 2006/2000A precession and nutation, from ERFA. No measured corrections are at hand, so UT1
is taken to be UTC, and the pole not to wander. Any other body follows its rotation elements.
"""

import contextlib
import datetime
import functools
import math
from collections.abc import Callable

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.environment.data.rotations import ROTATIONS, Element
from jaxflight.frames import Axes, Vector

_FIRST_YEAR_OF_UTC = 1960
_J2000 = 2451545.0  # as a Julian date
_SECONDS_IN_DAY = 86400.0
_DAYS_IN_CENTURY = 36525.0


def parse_epoch(epoch: object, key: str) -> datetime.datetime:
    """Give the moment in UTC that a text in the form of ISO 8601 names. It may end in "UTC", "Z" or an offset."""
    moment = None
    if isinstance(epoch, str):
        with contextlib.suppress(ValueError, OverflowError):
            stated = datetime.datetime.fromisoformat(epoch.strip().upper().removesuffix("UTC").strip())
            moment = stated if stated.tzinfo is None else stated.astimezone(datetime.UTC)
    if moment is None:
        raise InputError(f'{key} = {epoch!r} is no date and time in UTC. Write it as in "2031-02-18 20:44:30.5".')
    if moment.year < _FIRST_YEAR_OF_UTC:
        raise InputError(f"{key} = {epoch!r} is before {_FIRST_YEAR_OF_UTC}, when UTC began. Give a later one.")
    return moment


@functools.lru_cache(maxsize=64)
def fixed_axes(body: str, moment: datetime.datetime) -> Axes:
    """Give the planet-fixed axes of a built-in body in ICRF components, at a moment in UTC."""
    import erfa

    # Unlike their wrappers, these functions do not warn of a year whose leap seconds are not yet known.
    seconds = moment.second + moment.microsecond / 1e6
    utc = erfa.ufunc.dtf2d(b"UTC", moment.year, moment.month, moment.day, moment.hour, moment.minute, seconds)[:2]
    # Each time is a Julian date in two parts: a whole day, and the fraction that has passed since.
    day, tt = erfa.taitt(*erfa.ufunc.utctai(*utc)[:2])
    if body == "earth":
        ut1_day, ut1, _ = erfa.ufunc.utcut1(*utc, 0.0)
        matrix = erfa.c2t06a(day, tt, ut1_day, ut1, xp=0.0, yp=0.0)
    else:
        tdb = tt + erfa.dtdb(day, tt, ut=0.0, elong=0.0, u=0.0, v=0.0) / _SECONDS_IN_DAY
        matrix = _matrix_of_elements(body, days=(day - _J2000) + tdb)
    return Axes(*(Vector(*row) for row in matrix.tolist()))


def _matrix_of_elements(body: str, days: float) -> np.ndarray:
    """Give the matrix whose rows are a body's axes, at a time since J2000 in days of TDB."""
    rotation = ROTATIONS[body]
    centuries = days / _DAYS_IN_CENTURY

    def angle_of(element: Element, elapsed: float, shape: Callable[[float], float]) -> float:
        waves = (wave.amplitude * shape(math.radians(wave.phase + wave.rate * centuries)) for wave in element.waves)
        return math.radians(element.at_j2000 + element.rate * elapsed + sum(waves))

    alpha = angle_of(rotation.right_ascension, centuries, math.sin)
    delta = angle_of(rotation.declination, centuries, math.cos)
    W = angle_of(rotation.prime_meridian, days, math.sin)
    pole = np.array([math.cos(delta) * math.cos(alpha), math.cos(delta) * math.sin(alpha), math.sin(delta)])
    node = np.array([-math.sin(alpha), math.cos(alpha), 0.0])
    x_axis = math.cos(W) * node + math.sin(W) * np.cross(pole, node)
    return np.array([x_axis, np.cross(pole, x_axis), pole])
