"""Results made from NumPy arrays, so that the tests of pictures, pages and maps compile nothing."""

from collections import OrderedDict

import numpy as np

import jaxflight as jf
from jaxflight.corridor.corridor import CorridorResult
from jaxflight.dynamics.status import Status
from jaxflight.optimization.optimum import Constraint, Control
from jaxflight.optimization.search import Progress
from jaxflight.simulation.results import PhaseResult, Quantities
from jaxflight.uncertainties.columns import Column
from tests.campaign_cases import output_column

RADIUS = 6371e3
HOSTILE = ["<script>alert(1)</script>", "=1+1 $x^$", "_]]>&\x1b[31m\\$"]


def status(text):
    return Status(np.int32(0), (text,))


def scenario(names=HOSTILE):
    return jf.Scenario(
        jf.Planet(RADIUS, 3.986e14),
        jf.Vehicle(mass=123.0),
        jf.Initial(1000.0, speed=10.0, flight_path_angle=np.radians(-3)),
        phases=[jf.Phase(name, jf.Until(duration=5.0)) for name in names],
        corridor=jf.Corridor(500e3, max_load=9.0),
    )


def flight(longitudes=(175, 185), latitudes=(10, 12), names=HOSTILE, ends=(30.5, 30.6, 100), outcome="ok", rows=101):
    """100 s between two places, in degrees, over an arch 20 km high. The load is held to 4 from 40 s to 60 s."""

    def at(time):
        latitude, longitude = (np.radians(np.interp(time, [0, 100], each)) for each in (latitudes, longitudes))
        altitude = 8.0 * time * (100 - time)
        up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
        values = {"time": time, "altitude": altitude, "latitude": latitude, "position": ((RADIUS + altitude) * up).T}
        values |= {"longitude": np.angle(np.exp(1j * longitude)), "speed": 4000 - 30 * time, "mass": 123 + 0 * time}
        values |= {"load": np.minimum(5 - abs(time - 50) / 10, 4), "heat_rate": 1e4 * time, "mach": None}
        return Quantities(values | {"flight_path_angle": (50 - time) / 100, "downrange": 1e3 * time})

    peak, ground = Quantities({"altitude": np.float64(20e3), "load": np.float64(4.25)}), status("ground")
    phases = OrderedDict(
        (name, PhaseResult(name, np.True_, ground, at(np.float64(end)), peak, peak))
        for name, end in zip(names, ends, strict=True)
    )
    final, trajectory = at(np.float64(ends[-1])), at(np.linspace(0, ends[-1], rows))
    return jf.Flight(np.bool_(outcome == "ok"), status(outcome), ground, final, peak, peak, phases, trajectory, 0)


def campaign(samples=400, failed=0, spread=1.0):
    """Landings astride the date line, with σ of 0.1° to the east and 0.02° to the north. Variances are 9 to 1."""
    a, b = spread * np.random.default_rng(0).normal(size=(2, samples))
    inputs = {"vehicle.mass": a, f"phases.{HOSTILE[1]}.jettison": b}
    outputs = {
        "final.latitude": np.radians(0.02 * b),
        "final.longitude": np.angle(np.exp(1j * np.radians(180 + 0.1 * a))),
        "peak.load": 8 + 0.3 * a + 0.1 * b,
        "final.apoapsis": np.where(a > 1, np.inf, 5e5 + 1e4 * a),
    }
    rows = inputs | {name: np.where(np.arange(samples) < failed, np.nan, each) for name, each in outputs.items()}
    rows["status"] = np.array([HOSTILE[0]] * failed + ["ok"] * (samples - failed), object)
    columns = dict.fromkeys(inputs, Column("input", "kg")) | {n: output_column(n) for n in [*outputs, "status"]}
    return jf.Campaign(0, "random", columns, (RADIUS, 0.0), True, lambda ns: iter([{n: rows[n] for n in ns}]), scenario)


def optimum(outcome="ok"):
    """The bank rides its upper bound from 75 s on."""
    time = np.linspace(0, 100, 21)
    bank = Control(time, np.radians(np.minimum(0.8 * time, 60)), "rad", {"min": -3, "max": np.pi / 3, "rate": 0.1})
    constraints = {
        f"phases.{HOSTILE[1]}.final.speed": Constraint(3082.0, "m/s", {"min": 10.0}, 0.0, False, 0.0),
        "path.load": Constraint(4.0, "g0", {"max": 4.0}, 0.0, True, 1.0),
    }
    history = tuple(Progress("optax", 11 if i < 3 else 21, 5 * i, 1e5 - 1e4 / 3**i, 10.0**-i) for i in range(6))
    answer = {"vehicle.mass": 123.0}, {"guidance.bank": bank}, constraints
    return jf.Optimum(outcome, 1e5, 1e-7, scenario(), flight(), *answer, history, np.nan, "final.downrange", "m", None)


def corridor(width=np.radians(2.0), outcome="ok"):  # noqa: B008
    """From -7° down. For a grid, `outcome` is that of the points with no width."""
    ok = np.asarray(width > 0)
    top, codes = np.radians(-7.0) + 0 * width, (~ok).astype(int)
    demands = 5 + 100 * width, 1e6 + 1e8 * width, 1e8 + 1e9 * width
    limited_by = Status(0 * codes, ("max_load",))
    return CorridorResult(ok, Status(codes, ("ok", outcome)), top, top - width, width, limited_by, *demands)
