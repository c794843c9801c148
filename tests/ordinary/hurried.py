"""Twenty scenarios as a hurried user writes them, each against the SciPy model: `python -m tests.ordinary.hurried`.

It takes a few minutes, so it is not among the tests. It exits with 1 if an answer or a warning is wrong.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import openpyxl
from scipy.interpolate import PchipInterpolator

import jaxflight as jf
from jaxflight.io.scenario import loads
from tests import reference
from tests.ordinary.rocket_reference import descend, distance, launch, model_of
from tests.weather_reference import R0, site_air

FT, LB, KT, STANDARD = 0.3048, 0.45359237, 1852 / 3600, site_air()
TIMES, THRUSTS = np.array([0, 0.05, 1.5, 1.8]), np.array([0, 700, 600, 0])
LEVELS = np.arange(0, 36001, 1500.0)
COLD = site_air(0, 268.15, 99000)
MACH, DRAG = [0, 0.8, 1.2, 3, 30], [0.8, 0.9, 1.2, 1.4, 1.5]


def write_files(folder):
    air = np.array([COLD(each) for each in LEVELS])
    heights = R0 * LEVELS / (R0 + LEVELS)
    cells = zip(
        air[:, 1] / 100, heights, air[:, 2] - 273.15, (200 + LEVELS / 200) % 360, 10 + LEVELS / 1000, strict=True
    )
    sounding = "".join(f"{p:9.3f}{h:9.1f}{t:8.2f}{d:7.1f}{s:7.1f}\n" for p, h, t, d, s in cells)
    era5 = (
        f"2024-01-05 12:00:00,{p / 100},{9.80665 * h},{t},7,-2\n" for h, (_, p, t, _) in zip(heights, air, strict=True)
    )
    files = {
        "J600.ENG": "; from the web\r\nJ600 38 300 6-10 0.55 1.0 ACME\r\n0.05 700\r\n1.5 600\r\n1.8 0\r\n;",
        "all.eng": "J600 38 300 6 0.3 1 OTHER\n1 10\n2 0\nJ600 38 300 P 0.55 1 ACME\n0.05 700\n1.5 600\n1.8 0",
        "stand.csv": "Zeit (ms);Schub (kN)\n0;0\n50;0,7\n1500;0,6\n1800;0\n",
        "winds.csv": "Winds aloft\nAlt (ft AGL),Dir,Speed (kt)\n0,350,8\n3000,20,15\n12000,60,30\n",
        "sonde.txt": "72403 Observations\n     PRES     HGHT    TEMP   DRCT   SKNT\n hPa m C deg knot\n" + sounding,
        "era5.csv": "valid_time,pressure_level,z,t,u,v\n" + "".join(era5),
        "short.csv": "h (km),rho\n" + "".join(f"{h / 1e3},{STANDARD(h)[0]:.4g}\n" for h in np.arange(0, 12001, 250)),
        "pad.csv": "Elevation (ft),Temp (F),Pressure (inHg)\n4600,95,25.4\n",
        "mars.dat": "# Var_X DENSAV LOGSCALE\n"
        + "".join(f"{h} {2e7 * np.exp(-h / 11):.6E} 3\n" for h in range(-5, 131, 5)),
    }
    for name, text in files.items():
        (folder / name).write_text(text, newline="")
    book = openpyxl.Workbook()
    for row in [["Capsule aero, rev B"], [], ["MACH", "CD"], *zip(MACH, DRAG, strict=True)]:
        book.active.append(row)
    book.save(folder / "aero.xlsx")


def blowing(altitudes, speeds, directions):
    north, east = (-np.asarray(speeds) * turn(np.radians(directions)) for turn in (np.cos, np.sin))
    return lambda h: np.array([np.interp(h, altitudes, north), np.interp(h, altitudes, east)])


def rocket(more="", motor='thrust.file = "J600.ENG"', start="altitude = 0", mass='"11 lb"'):
    return f"""planet.name = "Earth"
    launch.rail = "8 ft"
    initial = {{ {start}, latitude = "40°", speed = 0 }}
    vehicle.mass = {mass}
    vehicle.reference_area = "8 in^2"
    vehicle.aero.drag = 0.55
    vehicle.engine = {{ {motor} }}
    {more}"""


def flown(count=1, delay=0.0, **changes):
    def curve(t):
        return count * np.interp(t - delay, TIMES, THRUSTS)

    given = {"air": STANDARD, "drag": lambda mach: 0.55, "thrust": lambda t, _: curve(t), "breaks": TIMES + delay}
    given |= {"flow": lambda t: curve(t) * 0.55 / np.trapezoid(THRUSTS, TIMES), "mass": 11 * LB, "rail": 8 * FT}
    truth = launch(**given | {"area": 8 * 0.0254**2, "altitude": 0, "latitude": 40} | changes)
    return {"peak.altitude": truth.apogee, "final.time": truth.time, "final.distance": truth.distance}


def payload(more, altitude, chute='vehicle.parachute.drag_area = "12 ft^2"'):
    return f"""planet.name = "earth"
    vehicle.mass = "1500 g"
    initial = {{ altitude = "{altitude}", latitude = "52 deg", speed = 0 }}
    {chute}
    {more}"""


def fallen(altitude, air=STANDARD, wind=(0, 0), ground=0, chutes=((12 * FT**2, None),)):
    place = {"altitude": altitude, "latitude": np.radians(52), "velocity_ned": np.zeros(3)}
    end = descend(model_of(air, wind, lambda mach: 0, 0, ground), place, 1.5, chutes)
    return {"final.time": end.time, "final.distance": distance(np.radians(52), end), "final.speed": end.speed}


def entry(more, drag="1.4", start='altitude = "80 km", speed = "6,5 km/s", flight_path_angle = "-6 deg"', body="earth"):
    return f"""planet.name = "{body}"
    initial = {{ {start}, heading = "90 deg" }}
    vehicle.mass = "0.4 t"
    vehicle.reference_area = "2 m²"
    vehicle.aero.drag = {drag}
    {more}"""


def entered(air=STANDARD, drag=lambda mach: 1.4, wind=(0, 0), ground=0, **changes):
    start = {"altitude": 80e3, "speed": 6500, "flight_path_angle": np.radians(-6), "heading": np.pi / 2, "mass": 400}
    end = reference.fly(**model_of(air, wind, drag, 2, ground) | start | changes)
    return {"final.time": end.time, "peak.load": end.peak.load, "final.longitude": end.longitude}


DUAL = """[[phases]]
until.apogee = true
[[phases]]
vehicle.parachute.drag_area = "2 ft^2"
until.{}.below = "500 ft"
[[phases]]
vehicle.parachute.drag_area = "20 ft^2"
"""
PAD, HIGH, CHUTES = 4600 * FT, 'altitude = "4600 ft"', [(2 * FT**2, 5100 * FT), (20 * FT**2, None)]
SOUNDING = blowing(LEVELS, KT * (10 + LEVELS / 1000), 200 + LEVELS / 200)
MARS = {"radius": 3396190, "mu": 4.282837e13, "flattening": 0.005886, "j2": 1.9564e-3, "rotation_rate": 7.08822e-5}
STAGED = """[[phases]]
until.burnout = true
[[phases]]
jettison = "1.2 kg"
vehicle.engine = { thrust.file = "J600.ENG", ignition = "1.5 s" }
"""


def two_burns(t):
    return np.interp(t, TIMES, THRUSTS) + np.interp(t - 3.3, TIMES, THRUSTS)


# Each has its text, its right figures, and words of the one warning that it must give, if any.
SCENARIOS = {
    "a rocket in feet and pounds": (rocket(), flown, None),
    "dual deployment on a hot day, by height": (
        rocket(
            'stop.ground = "4600 ft"\n'
            'atmosphere.site = { altitude = "4600 ft", temperature = "95 F", pressure = "860 mb" }\n'
            + DUAL.format("height"),
            start=HIGH,
        ),
        lambda: flown(air=site_air(PAD, 308.15, 86000), altitude=PAD, chutes=CHUTES),
        None,
    ),
    "a main parachute at an altitude under the ground": (
        rocket('stop.ground = "4600 ft"\n' + DUAL.format("altitude"), start=HIGH),
        lambda: flown(altitude=PAD, chutes=[(2 * FT**2, None)]),
        "until.height.below",
    ),
    "a pad's one reading, in feet, °F and inHg": (
        rocket('stop.ground = "4600 ft"\natmosphere.file = "pad.csv"', start=HIGH),
        lambda: flown(air=site_air(PAD, 308.15, 25.4 * 3386.389), altitude=PAD),
        None,
    ),
    "a tilted rail in a wind in mph": (
        rocket(
            'wind = { speed = "12 mph", direction = "225°" }',
            start='altitude = 0, flight_path_angle = "85 deg", heading = "200 deg"',
        ),
        lambda: flown(wind=blowing([0], [12 * 0.44704], [225]), elevation=85, heading=200),
        None,
    ),
    "winds aloft over the ground, through north": (
        rocket('stop.ground = "4600 ft"\nwind.file = "winds.csv"\n' + DUAL.format("height"), start=HIGH),
        lambda: flown(
            wind=blowing(PAD + FT * np.array([0, 3e3, 12e3]), KT * np.array([8, 15, 30]), [350, 20, 60]),
            altitude=PAD,
            chutes=CHUTES,
        ),
        None,
    ),
    "four motors, chosen by maker": (
        rocket(motor='thrust = { file = "all.eng", motor = "Acme J600" }, count = 4', mass='"15 kg"'),
        lambda: flown(count=4, mass=15),
        None,
    ),
    "a German test stand's curve, lit late": (
        rocket(motor='thrust.file = "stand.csv", propellant_mass = "550 g", ignition = "2 s"'),
        lambda: flown(delay=2),
        None,
    ),
    "two stages with a gap, to apogee": (
        rocket("stop.apogee = true\n" + STAGED),
        lambda: flown(
            thrust=lambda t, _: two_burns(t),
            flow=lambda t: two_burns(t) * 0.55 / np.trapezoid(THRUSTS, TIMES),
            breaks=[*TIMES, *TIMES + 3.3],
            drops=[(1.8, 1.2)],
            to_apogee=True,
        ),
        None,
    ),
    "a high pad with no ground": (rocket(start=HIGH), lambda: flown(altitude=PAD, ground=0), "stop.ground"),
    "a payload from 100,000 ft": (payload("", "100000 ft"), lambda: fallen(1e5 * FT), None),
    "a payload in a sounding": (
        payload('atmosphere.file = "sonde.txt"\nwind.file = "sonde.txt"', "32 km"),
        lambda: fallen(32e3, COLD, SOUNDING),
        None,
    ),
    "a payload in ERA5 saved as CSV, onto a hill": (
        payload('atmosphere.file = "era5.csv"\nwind.file = "era5.csv"\nstop.ground = "300m"', "28km"),
        lambda: fallen(28e3, COLD, (-2, 7), 300),
        None,
    ),
    "a payload from far above a short table": (
        payload('atmosphere.file = "short.csv"', "35 km"),
        lambda: fallen(35e3),
        "table of atmosphere",
    ),
    "a payload that opens its main at a pressure": (
        payload(
            '[[phases]]\nuntil.pressure.above = "700 hPa"\n[[phases]]\nvehicle.parachute.drag_area = 2',
            "25 km",
            "vehicle.parachute.drag_area = 0.1",
        ),
        lambda: fallen(25e3, chutes=[(0.1, 3013.6), (2, None)]),
        None,
    ),
    "a capsule whose drag is in a workbook": (
        entry("", '{ file = "aero.xlsx" }'),
        lambda: entered(drag=lambda mach: np.interp(mach, MACH, DRAG)),
        None,
    ),
    "the same, smooth": (
        entry("", '{ file = "aero.xlsx", interpolation = "Smooth" }'),
        lambda: entered(drag=PchipInterpolator(MACH, DRAG)),
        None,
    ),
    "a capsule with a drag table only to Mach 3": (
        entry("", "{ mach = [0, 1.2, 3], value = [0.8, 1.2, 1.4] }"),
        lambda: entered(drag=lambda mach: np.interp(mach, [0, 1.2, 3], [0.8, 1.2, 1.4])),
        "table of vehicle.aero.drag",
    ),
    "a capsule into a jet stream, in knots": (
        entry(
            'wind.speed = { altitude = [0, "35000 ft", "80 km"], value = ["10 kt", "120 kt", 0] }\n'
            'wind.direction = "300 deg"',
            start='altitude = "43 nmi", speed = "21000 ft/s", flight_path_angle = "-6 deg"',
        ),
        lambda: entered(
            wind=blowing([0, 35e3 * FT, 80e3], [10 * KT, 120 * KT, 0], [300] * 3), altitude=43 * 1852, speed=21e3 * FT
        ),
        None,
    ),
    "a Mars lander in Mars-GRAM's kg/km³": (
        entry(
            'atmosphere.file = "mars.dat"\nstop.ground = "-3.5 km"',
            start='altitude = "125 km", speed = "5.5 km/s", flight_path_angle = "-14 deg"',
            body="MARS",
        ),
        lambda: entered(
            lambda h: (0.02 * np.exp(-h / 11e3), 0, 0, 230),
            **MARS | {"ground": -3500, "altitude": 125e3, "speed": 5500, "flight_path_angle": np.radians(-14)},
        ),
        None,
    ),
}
# A sounding's rows are joined by straight lines, where the SciPy model has the air itself.
TOLERANCE = 1e-3


def main():
    jax.config.update("jax_enable_x64", True)
    write_files(folder := Path(tempfile.mkdtemp()))
    failures = 0
    for name, (text, truth, words) in SCENARIOS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                flight = jf.simulate(loads(text, folder))
                error = max(
                    abs(flight[key] - right) / max(abs(right), 100 * (key == "final.distance"))
                    for key, right in truth().items()
                )
                outcome = f"{flight.status}, within {error:.0e}"
            except jf.InputError as refusal:
                error, outcome = np.inf, str(refusal)
        said = [str(each.message) for each in caught]
        is_right = error < TOLERANCE and (len(said) == 1 and words in said[0] if words else not said)
        failures += not is_right
        print(f"{'right' if is_right else 'WRONG'}  {name}: {outcome}", *(f"\n         {each}" for each in said))
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
