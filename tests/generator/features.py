"""Every feature that a scenario can have. To add one, write a function under `@feature`.

A structure has at most one feature of each group. Features act on its draft in the order of this file.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxflight as jf
from tests.generator import models
from tests.generator.draft import Draft, Part
from tests.generator.numbers import Exactly, OneOf, Rows, Values

# All features share these, and so their breaks coincide.
TIMES = (2, 4, 6, 8, 12)
DELAYS = (0, 2, 4, 6)
ALTITUDES = (0, 1000, 2000, 3000, 4000)
LEVELS = (1000, 2000, 3000)
MACH_NUMBERS = (0.3, 0.5, 1, 1.5)
PERIODS = (1, 2, 4)


class Feature(NamedTuple):
    """One thing that a scenario can have, which `add_to` puts into a draft.

    It `needs` a feature of each of those groups. It `excludes` features or whole groups.
    """

    name: str
    group: str
    add_to: Callable[[Draft], None]
    needs: tuple[str, ...]
    excludes: tuple[str, ...]

    def suits(self, other):
        """Tell whether the two can be in one structure."""
        return self.group != other.group and not (self._refuses(other) or other._refuses(self))

    def _refuses(self, other):
        return other.name in self.excludes or other.group in self.excludes


FEATURES = {}


def feature(group, needs=(), excludes=()):
    """Register a function that adds a feature to a draft, under the function's name."""

    def register(add_to):
        FEATURES[add_to.__name__] = Feature(add_to.__name__, group, add_to, needs, excludes)
        return add_to

    return register


def table(values, interpolation="linear", step=True, **axes):
    """Give a table over these quantities, with a step along each."""
    count = 4 if len(axes) == 1 else 3
    rows = {name: Rows(choices, count, step) for name, choices in axes.items()}
    shape = [count] * len(axes)
    return Part(jf.Table, **rows, value=Values(values, *shape), interpolation=interpolation)


def plain_flight(draft):
    """Start the draft as a short dive with drag, over a planet of no name."""
    air = Part(jf.Exponential, density=OneOf(1, 1.2), scale_height=OneOf(8000), speed_of_sound=300.0, pressure=1e5)
    aero = Part(jf.Aero, drag=OneOf(0.4, 0.5))
    draft.root.inputs |= {
        "planet": Part(jf.Planet, radius=6.4e6, mu=4e14, rotation_rate=OneOf(7e-5)),
        "atmosphere": air,
        "vehicle": Part(jf.Vehicle, mass=OneOf(100, 120), reference_area=OneOf(0.05, 0.1), aero=aero),
        "initial": Part(
            jf.Initial,
            altitude=OneOf(4000, 5000),
            latitude=0.5,
            speed=OneOf(300, 450),
            flight_path_angle=OneOf(-0.5, -0.8),
            heading=1.0,
        ),
        "guidance": Part(jf.Guidance),
        "stop": Part(jf.Stop, time=OneOf(12, 16, 24)),
        # Differences need this tolerance. The limit of steps keeps a flight with an absurd input short.
        "solver": Part(jf.Solver, tolerance=1e-13, max_steps=4000),
    }
    draft.outputs += ["final.time", "final.altitude", "final.downrange", "final.crossrange", "final.speed"]


# Phases


def add_phases(draft, *conditions):
    """Add the phases a, b and perhaps c: one for each condition, and a last one that ends with the flight."""
    for name, until in zip("abc", [*conditions, {}], strict=False):
        jettison = {"jettison": OneOf(5, 10)} if name != "a" else {}
        draft.phases.append(Part(jf.Phase, name=name, until=Part(jf.Until, **until), changes={}, **jettison))
    draft.outputs += ["phases.a.final.time", "phases.a.final.speed"]


@feature("phases")
def phases_by_time(draft):
    add_phases(draft, {"time": OneOf(*TIMES)})


@feature("phases")
def phases_by_duration(draft):
    add_phases(draft, {"duration": OneOf(2, 4, 6)}, {"duration": OneOf(*DELAYS)})


@feature("phases")
def phases_by_altitude(draft):
    side = "above" if {"from_pad", "at_rest_by_components"} & draft.features else "below"
    add_phases(draft, {"altitude": {side: OneOf(*LEVELS)}, "time": OneOf(8, 12)})


@feature("phases")
def phases_by_apogee(draft):
    add_phases(draft, {"apogee": True})


@feature("phases", needs=("engine",))
def phases_by_burnout(draft):
    add_phases(draft, {"burnout": True}, {"duration": OneOf(2, 4)})


@feature("phases")
def phases_by_function(draft):
    add_phases(draft, {"function": Part(models.Timer, ends=OneOf(*TIMES))})


@feature("released", needs=("phases",))
def released_body(draft):
    area = draft.choose(OneOf(0.01, 0.02), table((0.01, 0.02), altitude=ALTITUDES))
    draft.phases[1].inputs["released"] = Part(jf.Released, drag_area=area)
    draft.outputs += ["phases.b.released.final.time", "phases.b.released.final.downrange"]


# The start, the planet and the form


@feature("start")
def thrown_up(draft):
    draft.set("initial.altitude", OneOf(1000, 2000))
    draft.set("initial.speed", OneOf(100, 150))
    draft.set("initial.flight_path_angle", OneOf(0.6, 1.0))


@feature("start", needs=("engine",), excludes=("form", "stop_at_altitude", "raised_ground"))
def from_pad(draft):
    start = {"altitude": Exactly(0), "speed": Exactly(0, stand_in=50), "flight_path_angle": OneOf(1.3, 1.4)}
    draft.set("initial", Part(jf.Initial, latitude=0.5, heading=1.0, **start))


@feature("start", needs=("engine",), excludes=("form", "stop_at_altitude", "raised_ground"))
def at_rest_by_components(draft):
    velocity = [0.0, 0.0, Exactly(0, stand_in=-5)]
    draft.set("initial", Part(jf.Initial, altitude=Exactly(0), latitude=0.5, velocity_ned=velocity))


@feature("start")
def inertial_start(draft):
    velocity = [OneOf(200, 300), OneOf(400, 500), OneOf(100, 200)]
    draft.set("initial", Part(jf.Initial, altitude=OneOf(4000), latitude=0.5, velocity_ned=velocity, frame="inertial"))


@feature("rail", needs=("engine",), excludes=("inertial_start",))
def rail(draft):
    draft.set("launch", Part(jf.Launch, rail=OneOf(2, 5), attitude_lag=OneOf(30, 60)))
    draft.outputs.append("final.rail_exit_speed")


def _named_planet(draft, name):
    draft.set("planet", Part(functools.partial(jf.Planet.named, name)))
    del draft.root.inputs["atmosphere"]


@feature("planet")
def earth(draft):
    _named_planet(draft, "earth")


@feature("planet")
def mars(draft):
    _named_planet(draft, "mars")


@feature("planet")
def weather_at_site(draft):
    _named_planet(draft, "earth")
    site = Part(jf.Site, altitude=OneOf(*LEVELS), temperature=OneOf(280, 290))
    draft.set("atmosphere", Part(jf.StandardAtmosphere, site=site))


@feature("planet")
def air_from_table(draft):
    if draft.choose(True, False):
        _named_planet(draft, "earth")
    rows = {"altitude": Rows(ALTITUDES, 3), "density": np.array([1.2, 1.0, 0.8]), "pressure": np.array([1e5, 8e4, 7e4])}
    draft.set("atmosphere", Part(jf.TabulatedAtmosphere, speed_of_sound=Values((300, 330), 3), **rows))


@feature("density_scale", excludes=("earth", "mars"))
def density_scale_table(draft):
    draft.change("atmosphere.density_scale", table((0.8, 1, 1.2), altitude=ALTITUDES))


def _register_form(name):
    def add_to(draft):
        draft.set("solver.parameterization", name)

    add_to.__name__ = f"{name}_form"
    feature("form")(add_to)


for _name in ("rv", "rvl", "rvh", "spherical"):
    _register_form(_name)


@feature("stop")
def stop_at_altitude(draft):
    draft.set("stop.altitude", {"below": OneOf(*LEVELS)})


@feature("stop")
def stop_at_load(draft):
    draft.set("stop.load", {"above": OneOf(6, 12)})


@feature("stop")
def raised_ground(draft):
    draft.set("stop.ground", OneOf(500, 1000))


# Aerodynamics and wind

_DRAG = (0.3, 0.5, 0.8)
_BANK = (-1, 0, 0.5, 1.5)
_WIND = (-20, 0, 10, 30)


@feature("drag")
def drag_over_mach(draft):
    draft.change("vehicle.aero.drag", table(_DRAG, mach=MACH_NUMBERS))


@feature("drag")
def drag_over_two_axes(draft):
    axes = draft.choose({"altitude": ALTITUDES, "time": TIMES}, {"mach": MACH_NUMBERS, "height": ALTITUDES})
    draft.change("vehicle.aero.drag", table(_DRAG, **axes))


@feature("drag")
def smooth_drag(draft):
    draft.change("vehicle.aero.drag", table(_DRAG, "smooth", time=TIMES))


@feature("drag")
def drag_polynomial(draft):
    draft.change("vehicle.aero.drag", Part(jf.Polynomial, polynomial=Values((0.2, 0.4), 2), over="mach"))


@feature("drag")
def drag_function(draft):
    draft.change("vehicle.aero.drag", models.drag_of_speed)


def _steer_lift(draft, name, value):
    draft.set("vehicle.aero.lift", OneOf(0.1, 0.2))
    draft.change(name, value)


@feature("lift", excludes=("at_rest_by_components",))
def bank_over_time(draft):
    clock = draft.choose("time", "phase_time")
    _steer_lift(draft, "guidance.bank", table(_BANK, **{clock: TIMES}))


@feature("lift", excludes=("at_rest_by_components",))
def bank_over_altitude(draft):
    _steer_lift(draft, "guidance.bank", table(_BANK, altitude=ALTITUDES))


@feature("lift")
def sigma_schedule(draft):
    _steer_lift(draft, "guidance.sigma", table(_BANK, time=TIMES))


@feature("lift")
def roll_rate(draft):
    _steer_lift(draft, "guidance.roll_rate", table((-0.2, 0, 0.1), time=TIMES))


@feature("wind")
def wind_over_altitude(draft):
    draft.change("wind", Part(jf.Wind, north=table(_WIND, altitude=ALTITUDES), east=table(_WIND, height=ALTITUDES)))


@feature("wind")
def wind_over_time(draft):
    draft.change("wind", Part(jf.Wind, north=OneOf(5, 10), east=table(_WIND, time=TIMES)))


@feature("wind")
def wind_by_direction(draft):
    speed = table((5, 10, 20), altitude=ALTITUDES)
    direction = table((0.5, 1, 2), step=False, altitude=ALTITUDES)
    draft.change("wind", Part(jf.Wind, speed=speed, direction=direction))


@feature("wind")
def wind_function(draft):
    draft.change("wind", models.swirling_wind)


@feature("parachute")
def parachute(draft):
    inflation = draft.choose({}, {"inflation_time": OneOf(2, 4)})
    area = draft.choose(OneOf(0.2, 0.4), table((0.2, 0.4), mach=MACH_NUMBERS))
    draft.change("vehicle.parachute", Part(jf.Parachute, drag_area=area, delay=OneOf(*DELAYS), **inflation))


@feature("heating")
def heating(draft):
    draft.set("vehicle.nose_radius", OneOf(0.1, 0.2))
    if not {"earth", "mars", "weather_at_site"} & draft.features:
        draft.set("vehicle.heating", Part(jf.Heating, coefficient=OneOf(2e-4)))
    draft.outputs.append("final.heat_load")


@feature("heating")
def heating_function(draft):
    draft.set("vehicle.heating", models.heating_of_airspeed)
    draft.outputs.append("final.heat_load")


# Engines


def add_engine(draft, **inputs):
    draft.set("vehicle.engine", Part(jf.Engine, ignition=OneOf(*DELAYS), **inputs))
    draft.outputs += ["final.mass", "final.delta_v"]


@feature("engine")
def steady_engine(draft):
    # It burns 2 or 4 kg a second, and so runs dry at a round time.
    add_engine(draft, thrust=OneOf(4000, 8000), isp=OneOf(2000 / 9.80665), propellant_mass=OneOf(8, 16))


@feature("engine")
def motor(draft):
    thrust = Part(jf.Table, time=Rows((0, 2, 4, 6), 4, step=True), value=Values((3000, 5000, 8000), 4))
    add_engine(draft, thrust=thrust, propellant_mass=OneOf(10, 15))


@feature("engine")
def engine_with_nozzle(draft):
    thrust = Part(jf.Table, time=Rows((0, 2, 4, 6), 3), value=Values((3000, 4000), 3))
    add_engine(draft, thrust=thrust, isp=OneOf(250), nozzle_area=OneOf(0.002), count=2)


@feature("second_engine", needs=("engine",))
def second_engine(draft):
    thrust = Part(jf.Table, time=Rows((0, 2, 4), 2), value=Values((1000, 2000), 2))
    draft.change("vehicle.engines.second", Part(jf.Engine, thrust=thrust, isp=OneOf(200), ignition=OneOf(*DELAYS)))


@feature("second_engine", needs=("engine", "phases"))
def upper_stage(draft):
    thrust = Part(jf.Table, time=Rows((0, 2, 4), 3, step=True), value=Values((1000, 2000), 3))
    engine = Part(jf.Engine, thrust=thrust, propellant_mass=OneOf(2, 4), ignition=OneOf(*DELAYS))
    draft.phases[1].inputs["changes"]["vehicle.engine"] = engine


@feature("thrust_steering", needs=("engine",))
def throttle_schedule(draft):
    draft.change("guidance.throttle", table((0.5, 1), time=TIMES))


@feature("thrust_steering", needs=("engine",))
def pitch_schedule(draft):
    draft.change("guidance.pitch", table((1.0, 1.2, 1.4), time=TIMES))


@feature("thrust_steering", needs=("engine",), excludes=("at_rest_by_components",))
def angle_of_attack_schedule(draft):
    draft.change("guidance.angle_of_attack", table((-0.1, 0, 0.1), phase_time=TIMES))


# Laws and components


@feature("law", excludes=("sigma_schedule", "roll_rate", "at_rest_by_components"))
def bank_law(draft):
    _steer_lift(draft, "guidance.law", Part(models.BankLaw, gain=OneOf(0.5, 1), period=OneOf(*PERIODS)))
    draft.set("guidance.bank_rate_limit", OneOf(0.2, 1))


@feature("law", needs=("engine",))
def throttle_law(draft):
    draft.change("guidance.law", Part(models.ThrottleLaw, gain=OneOf(0.2, 0.4), period=OneOf(*PERIODS)))


@feature("continuous_component")
def ablation(draft):
    draft.change("vehicle.components.shield", Part(models.Ablation, rate=OneOf(1e-6, 2e-6)))
    draft.outputs.append("final.components.shield.lost")


@feature("switching_component")
def airbrake(draft):
    area = table((0.05, 0.1), mach=MACH_NUMBERS)
    brake = Part(models.Airbrake, opens=OneOf(*TIMES), closes=OneOf(*LEVELS), area=area)
    draft.change_or_restate("vehicle.components.brake", brake)


@feature("switching_component")
def flaps(draft):
    pair = Part(models.Flaps, left=OneOf(2, 4, 6), right=OneOf(2, 4, 6))
    draft.change_or_restate("vehicle.components.flaps", pair)


@feature("sensor")
def sensor(draft):
    draft.set("vehicle.components.sensor", Part(models.Sensor, period=OneOf(*PERIODS)))
    draft.outputs.append("final.components.sensor.reading")


@feature("discrete_force")
def reefing(draft):
    draft.set("vehicle.components.reef", Part(models.Reefing, period=OneOf(2, 4), growth=OneOf(0.01, 0.02)))


# Peaks


@feature("peak")
def peak_load(draft):
    draft.outputs.append("peak.load")


@feature("peak")
def peak_speed_and_altitude(draft):
    draft.outputs += ["peak.speed", "peak.altitude"]
