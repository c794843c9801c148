"""Features with tables of three and four axes, as following weather has."""

import math

import numpy as np

import jaxflight as jf
from tests.generator.draft import Part
from tests.generator.features import ALTITUDES, MACH_NUMBERS, TIMES, feature
from tests.generator.numbers import OneOf, Rows, Values

# Every flight starts at the latitude 0.5 and the longitude 0, and passes some of these lines.
_LATITUDES = (0.4999, 0.5, 0.5001, 0.5002)
_LONGITUDES = (-1e-4, 0, 2e-4, 4e-4)
_MOVED_VALUES = 4


class _Angles(Rows):
    """Rows of latitude or longitude, which stay near the flight and are moved by a few kilometres at most."""

    def __init__(self, choices, turns=0):
        super().__init__(choices, 2)
        self.turns = turns

    def draw(self, random):
        # A flight that starts at rest stays on its lines for a while, and has no derivative across them.
        points = np.sort(random.choice(self.choices, self.count, replace=False)) + random.uniform(1e-5, 3e-5)
        return points + 2 * math.pi * self.turns

    def directions(self, value):
        return list(1e-3 * np.eye(len(value)))


class _FieldValues(Values):
    """A field has too many values to move each alone, so a few directions move all of them."""

    def directions(self, value):
        weights = np.random.default_rng(0).uniform(0, 1, (_MOVED_VALUES, *value.shape))
        return list(max(map(abs, self.choices)) * weights)


def _field(values, **axes):
    shape = [rows.count for rows in axes.values()]
    return Part(jf.Table, **axes, value=_FieldValues(values, *shape))


def _over_place_and_time(draft, values):
    longitudes = _Angles(_LONGITUDES, turns=draft.choose(0, 1))
    axes = {"altitude": Rows(ALTITUDES, 3), "latitude": _Angles(_LATITUDES), "longitude": longitudes}
    return _field(values, **axes, time=Rows(TIMES, 2))


@feature("drag")
def drag_over_three_axes(draft):
    clock = {draft.choose("time", "phase_time"): Rows(TIMES, 3, step=True)}
    axes = {"mach": Rows(MACH_NUMBERS, 2), "height": Rows(ALTITUDES, 3, step=True), **clock}
    draft.change("vehicle.aero.drag", _field((0.3, 0.5, 0.8), **axes))


@feature("density_scale", excludes=("earth", "mars"))
def density_field(draft):
    draft.change("atmosphere.density_scale", _over_place_and_time(draft, (0.8, 1, 1.2)))


@feature("wind")
def wind_field(draft):
    draft.change("wind", Part(jf.Wind, north=OneOf(5, 10), east=_over_place_and_time(draft, (-20, 0, 10, 30))))


@feature("planet", excludes=("density_scale",))
def air_that_follows(draft):
    rows = {"altitude": Rows(ALTITUDES, 3), "density": np.array([1.2, 1.0, 0.8]), "pressure": np.array([1e5, 8e4, 7e4])}
    factors = {"pressure_factor": OneOf(0.9, 1.1), "temperature_factor": _over_place_and_time(draft, (0.9, 1, 1.1))}
    draft.set("atmosphere", Part(jf.TabulatedAtmosphere, speed_of_sound=Values((300, 330), 3), **rows, **factors))
