"""Corridors, against the SciPy model. The cases share one structure, so that they compile once."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from jaxflight.cli import cache
from jaxflight.cli.app import main
from jaxflight.io.scenario import dumps, loads
from tests import reference
from tests.corridor_cases import EXPECTED, corridor_case

MARS = {"radius": 3396190.0, "mu": 4.282837e13, "flattening": 0.005886, "j2": 1.9564e-3, "rotation_rate": 7.08822e-5}
START = {"altitude": 125e3, "latitude": 0.6, "speed": 6000.0, "heading": 2.2, "frame": "inertial"}
CAPSULE = jf.Scenario(
    planet=jf.Planet(**MARS),
    atmosphere=jf.Exponential(0.02, 8500),
    vehicle=jf.Vehicle(1000, 7, 0.8, jf.Aero(drag=1.4, lift=0.4), jf.Heating(1.9e-4)),
    initial=jf.Initial(**START, flight_path_angle=-0.2),
    corridor=jf.Corridor(1500e3, exit_altitude=125e3, beta_ratio=1, max_load=1e3, max_heat_rate=1e12),
)
NEAR = np.radians(1e-5)


def corridor(changes=None):
    return jf.find_corridor(CAPSULE.replace(changes or {}))


def flown(angle, bank, **changes):
    settings = {"mass": 1000, "reference_area": 7, "nose_radius": 0.8, "drag": 1.4, "lift": 0.4, "heating": 1.9e-4}
    settings |= {"density": lambda h: 0.02 * np.exp(-h / 8500), "exit_altitude": 125e3, "tolerance": 1e-10}
    return reference.fly(**MARS | START | settings | changes, flight_path_angle=float(angle), bank=bank)


def assert_reaches(apoapsis, angle, bank, **changes):
    """The reference model's own limit is within 0.00001° of the angle."""
    assert flown(angle - NEAR, bank, **changes).apoapsis < apoapsis < flown(angle + NEAR, bank, **changes).apoapsis


def test_lift_modulation_on_a_rotating_ellipsoid():
    result = corridor()
    assert result.ok and result.limited_by == "apoapsis"
    assert result.width == result.overshoot - result.undershoot > 0
    assert_reaches(1500e3, result.overshoot, np.pi)
    assert_reaches(1500e3, result.undershoot, 0.0)
    shallow, steep = flown(result.overshoot, np.pi), flown(result.undershoot, 0.0)
    assert (result.load, result.heat_rate) == approx((steep.peak.load, steep.peak.heat_rate), rel=1e-6)
    assert result.heat_load == approx(shallow.heat_load, rel=1e-5)


def test_drag_modulation():
    result = corridor({"vehicle.aero.lift_scale": 0, "corridor.beta_ratio": 5})
    assert_reaches(1500e3, result.overshoot, 0.0, lift=0.0)
    assert_reaches(1500e3, result.undershoot, 0.0, lift=0.0, reference_area=7 / 5)


def test_with_no_control_the_limits_meet():
    result = corridor({"vehicle.aero.lift_scale": 0})
    assert result.ok and result.width == approx(0, abs=1e-9)


@pytest.mark.parametrize("altitude", [70e3, 400e3])
def test_the_exit_may_be_below_or_above_the_start(altitude):
    assert_reaches(1500e3, corridor({"corridor.exit_altitude": altitude}).undershoot, 0.0, exit_altitude=altitude)


@pytest.mark.parametrize(
    "changes",
    [
        {"initial.flight_path_angle": 0.5, "guidance.bank": jf.Table(time=[0, 9], value=[1, 2])},
        {"guidance.sigma": 1.0, "solver.parameterization": "spherical"},
        {"guidance.law": jf.LandingLaw(0, 0), "vehicle.engine": jf.Engine(thrust=1e4, isp=300)},
        {"stop.time": 5, "stop.altitude.below": 100e3},
        {"vehicle.aero.lift": -0.4},
        {"vehicle.mass": 1100, "phases": [jf.Phase("a", jf.Until(duration=1), 100), jf.Phase("b", jettison=500)]},
        {
            **dict.fromkeys(["initial.speed", "initial.flight_path_angle", "initial.heading"]),
            "initial.velocity_ned": 6000 * np.array([0.8 * np.cos(2.2), 0.8 * np.sin(2.2), 0.6]),
        },
    ],
)
def test_what_else_the_scenario_holds_plays_no_part(changes):
    result, plain = corridor(changes), corridor()
    np.testing.assert_allclose([result.overshoot, result.undershoot], [plain.overshoot, plain.undershoot], atol=1e-9)


@pytest.mark.parametrize("name", ["load", "heat_rate"])
def test_a_limit_cuts_the_steep_side(name):
    level = 0.9 * float(getattr(corridor(), name))
    result = corridor({f"corridor.max_{name}": level})
    assert result.ok and result.limited_by == f"max_{name}" and result.overshoot == corridor().overshoot
    assert getattr(flown(result.undershoot, 0.0).peak, name) == approx(level, rel=1e-6)


def test_the_ground_cuts_the_steep_side():
    result = corridor({"stop.ground": 40e3})
    assert result.ok and result.limited_by == "ground"
    flight = flown(result.undershoot, 0.0)
    assert min(flight.at(t).altitude for t in np.linspace(0, flight.time, 400)) == approx(40e3, abs=3)


@pytest.mark.parametrize(
    ("changes", "cause", "has_angles"),
    [
        ({"corridor.max_load": 0.3}, "max_load", True),
        ({"corridor.max_heat_rate": 1e5}, "max_heat_rate", True),
        ({"initial.speed": 3600}, "too_slow", False),
        ({"initial.speed": 1000}, "too_slow", False),
        ({"atmosphere.density": 1e-6}, "too_little_drag", False),
        ({"atmosphere.density": 0}, "too_little_drag", False),
        ({"corridor.beta_ratio": 1e4, "stop.ground": 40e3, "vehicle.aero.lift_scale": 0}, "ok", True),
        ({"solver.max_steps": 3}, "step_limit", False),
    ],
)
def test_it_says_why_there_is_no_corridor(changes, cause, has_angles):
    result = corridor(changes)
    assert result.status == cause, result.status
    assert result.ok == (cause == "ok") == (result.width > 0)
    assert np.isfinite(result.overshoot) == np.isfinite(result.undershoot) == has_angles


def test_derivatives_match_differences():
    names = ["vehicle.mass", "initial.speed", "corridor.apoapsis", "corridor.beta_ratio", "corridor.max_load"]

    def numbers(values):
        result = corridor(dict(zip(names, values, strict=True)))
        return jnp.array([result.overshoot, result.undershoot, result.load, result.heat_load])

    jacobian = jax.jit(jax.jacrev(numbers))
    for max_load in (100, 0.9 * numbers(np.array([1000, 6000, 1500e3, 1.5, 100]))[2]):
        values = np.array([1000, 6000, 1500e3, 1.5, max_load])
        differences = [(numbers(values + h) - numbers(values - h)) / 2e-3 for h in np.diag(1e-3 * values)]
        scale = np.abs(numbers(values))[:, None]
        np.testing.assert_allclose(jacobian(values) * values / scale, np.transpose(differences) / scale, atol=5e-5)
    # Bad numbers that are traced cannot raise, and must not spoil a sum over many corridors.
    for bad in ([np.nan, 6000, 1500e3, 1.5, 3], [1000, 6000, 1500e3, 0.5, 3], [1000, 3600, 1500e3, 1.5, 3]):
        assert not jacobian(np.array(bad)).any()


def test_a_chart_holds_the_corridor_of_each_point():
    chart = jf.corridor_chart(CAPSULE, [3600, 6000, 7000], [0.1, 0.3])
    assert chart.ok.tolist() == [[False, False], [True, True], [True, True]]
    point = corridor({"initial.speed": 7000, "vehicle.aero.lift": 0.14})
    np.testing.assert_allclose([chart.width[2, 0], chart.heat_load[2, 0]], [point.width, point.heat_load], rtol=1e-6)


def test_the_six_published_cases(shared):
    def even(scenario):
        """Rows are added above the table, on its own slope, so that all cases run as one batch."""
        heights, density = scenario.atmosphere.altitude, scenario.atmosphere.density
        extra = np.arange(1, 1001 - len(heights))
        air = jf.TabulatedAtmosphere(
            np.append(heights, heights[-1] + extra * (heights[-1] - heights[-2])),
            np.append(density, density[-1] * (density[-1] / density[-2]) ** extra),
        )
        return scenario.replace({"atmosphere": air, "corridor.beta_ratio": scenario.corridor.beta_ratio or 1})

    cases = jax.tree.map(lambda *leaves: np.stack(leaves), *(even(corridor_case(shared, name)) for name in EXPECTED))
    result = eqx.filter_vmap(jf.find_corridor)(cases)
    assert result.ok.all()
    np.testing.assert_allclose(np.degrees([result.overshoot, result.undershoot]).T, list(EXPECTED.values()), atol=2e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"corridor": None}, r"needs a \[corridor\] table"),
        ({"corridor.apoapsis": 100e3}, "corridor.apoapsis = 100000 m must be above the exit altitude"),
        ({"corridor.exit_altitude": -1}, "must be above stop.ground"),
        ({"corridor": jf.Corridor(1e6, beta_ratio=0.5)}, "corridor.beta_ratio = 0.5 is out of range"),
        ({"corridor": jf.Corridor([1e6, 2e6])}, "takes one number"),
        ({"vehicle.nose_radius": None}, "corridor.max_heat_rate needs vehicle.nose_radius"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(jf.InputError, match=message):
        corridor(changes)


@pytest.mark.parametrize("speeds", [[], 6000, [np.nan], [[1, 2]], "fast"])
def test_a_chart_needs_lists(speeds):
    with pytest.raises(jf.InputError, match="speeds must be a list"):
        jf.corridor_chart(CAPSULE, speeds, [0.3])


def test_the_table_reads_back_and_names_its_faults():
    text = dumps(CAPSULE)
    assert eqx.tree_equal(loads(text).corridor, CAPSULE.corridor)
    with pytest.raises(jf.InputError, match='Did you mean "corridor.apoapsis"'):
        loads(text.replace("apoapsis", "apoapse"))
    with pytest.raises(jf.InputError, match="corridor.apoapsis is missing"):
        loads(text.replace("apoapsis", "# apoapsis"))


def test_the_picture_is_of_the_two_limiting_flights():
    result = corridor()
    profile, load = jf.plot.corridor(result, CAPSULE).axes[1:3]
    for i, (angle, bank) in enumerate([(result.overshoot, np.pi), (result.undershoot, 0.0)]):
        assert profile.lines[i].get_ydata()[[0, -1]] == approx([125, 125])
        assert load.lines[i].get_ydata().max() == approx(flown(angle, bank).peak.load, rel=1e-3)


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cache, "call", lambda solve, arguments: eqx.filter_jit(solve)(*arguments))
    file = tmp_path / "capsule.toml"
    file.write_text(dumps(CAPSULE))

    assert main(["corridor", str(file), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["status"] == "ok" and report["frame"] == "inertial"
    assert_reaches(1500e3, np.radians(report["undershoot"]), 0.0)
    assert main(["corridor", str(file)]) == 0
    assert f"{report['overshoot']:.5f}  deg" in capsys.readouterr().out

    slow = "--set", "initial.speed=3 km/s", "--report", str(tmp_path / "a.html")
    assert main(["corridor", str(file), *slow, "--json"]) == 1
    assert "Failed:</strong> too_slow" in (tmp_path / "a.html").read_text("utf-8")
    report = json.loads(capsys.readouterr().out)
    assert report["status"].startswith("too_slow") and report["overshoot"] is None
    assert main(["corridor", str(file), "--set", "corridor=false"]) == 2
    assert "[corridor]" in capsys.readouterr().err
