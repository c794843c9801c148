"""Features that start a flight from vectors or from an orbit, and that change it on the way."""

import numpy as np

import jaxflight as jf
from jaxflight.environment.orientation import fixed_axes, parse_epoch
from jaxflight.scenario.start import start_of
from tests.generator.draft import Part
from tests.generator.features import ALTITUDES, DELAYS, LEVELS, MACH_NUMBERS, add_engine, add_phases, feature, table
from tests.generator.numbers import Numbers, OneOf, Rows, Values

_EPOCH = "2031-02-18 20:44:30"
# Each of these changes the altitude of the plain flight's start by a kilometre or two.
_SIZES_OF_ELEMENTS = {
    "semi_major_axis": 1e3,
    "eccentricity": 1e-6,
    "inclination": 1e-3,
    "ascending_node": 1e-3,
    "argument_of_periapsis": 1e-3,
    "true_anomaly": 1e-6,
}


class _Near(Numbers):
    """A number or a vector of which only small changes leave a short flight, as the position from the centre does."""

    def __init__(self, nominal, size):
        self.nominal = np.array(nominal, float)
        self.size = size

    def draw(self, random):
        return self.nominal + self.size * random.uniform(-0.1, 0.1, self.nominal.shape)

    def directions(self, value):
        return list(self.size * np.eye(value.size).reshape(-1, *value.shape))


# The start


def _plain_start(draft):
    """Give the frame in which to state the plain flight's start, its position and inertial velocity there, and μ."""
    planet = draft.build(draft.draw(draft.random)).planet
    start = start_of(planet, jf.Initial(4500, 0.5, speed=400, flight_path_angle=-0.6, heading=1.0))
    vectors = start.position, start.velocity + planet.surface_velocity(start.position)
    if planet.name is None:
        return {"frame": "inertial"}, *vectors, planet.mu
    axes = fixed_axes(planet.name, parse_epoch(_EPOCH, "epoch"))
    return {"frame": "icrf", "epoch": _EPOCH}, *map(axes.compose, vectors), planet.mu


@feature("start", excludes=("rail",))
def start_by_vectors(draft):
    frame, position, velocity, _ = _plain_start(draft)
    draft.set("initial", Part(jf.Initial, position=_Near(position, 2000), velocity=_Near(velocity, 300), **frame))


@feature("start", excludes=("rail",))
def start_by_elements(draft):
    frame, *state = _plain_start(draft)
    orbit = jf.frames.Orbit(*state)
    elements = {name: _Near(getattr(orbit, name), size) for name, size in _SIZES_OF_ELEMENTS.items()}
    draft.set("initial", Part(jf.Initial, orbit=Part(jf.OrbitalElements, **elements), **frame))


# Crossings


@feature("phases")
def phases_by_crossing(draft):
    """The second phase starts on its own level in some draws, and so does the first of a flight that is thrown up."""
    falls = {"altitude": {"falls_below": OneOf(*LEVELS)}, "time": OneOf(8, 12)}
    add_phases(draft, falls, {"height": {"falls_below": OneOf(*LEVELS)}, "duration": OneOf(2, 4)})


@feature("stop")
def stop_at_crossing(draft):
    draft.set("stop.load", {draft.choose("falls_below", "rises_above"): OneOf(2, 3.5)})


# Impulses, the payload and decks


@feature("impulse", needs=("phases",), excludes=("from_pad", "at_rest_by_components", "rail", "drag_jettison"))
def impulse(draft):
    parts = {"prograde": OneOf(-50, 30), "normal": OneOf(0, 20), "radial": OneOf(-10, 0, 40)}
    uses_mass = draft.choose({}, {"isp": OneOf(200, 300)})
    draft.choose(*draft.phases).inputs["impulse"] = Part(jf.Impulse, **parts, **uses_mass)
    draft.outputs += [name for name in ("final.mass", "final.delta_v") if name not in draft.outputs]


@feature("payload")
def payload(draft):
    draft.set("vehicle.payload", OneOf(10, 20))
    draft.change("vehicle.payload", OneOf(5, 30))


@feature("engine")
def engine_from_deck(draft):
    interpolation = draft.choose("linear", "smooth")
    thrust = table((3000, 5000, 8000), interpolation, mach=MACH_NUMBERS, altitude=ALTITUDES)
    add_engine(draft, thrust=thrust, isp=table((200, 300), mach=MACH_NUMBERS), propellant_mass=OneOf(8, 16))


@feature("engine")
def motor_over_time_and_altitude(draft):
    rows = {"time": Rows(DELAYS, 3), "altitude": Rows(ALTITUDES, 2)}
    thrust = Part(jf.Table, **rows, value=Values((3000, 5000, 8000), 3, 2))
    add_engine(draft, thrust=thrust, isp=table((200, 300), time=DELAYS))
