"""A user's functions see the same quantities in the optimizer as in a flight, even those that need a state."""

import numpy as np
import pytest
from scipy.integrate import simpson

import jaxflight as jf

# Full throttle gives 10 m/s², in empty space.
BURN = jf.Scenario(
    planet=jf.Planet(radius=1e9, mu=1.0),
    vehicle=jf.Vehicle(mass=100.0, engine=jf.Engine(thrust=1000.0, isp=1e12)),
    initial=jf.Initial(altitude=0.0, speed=10.0, flight_path_angle=np.pi / 2),
    guidance=jf.Guidance(throttle=0.5),
    stop=jf.Stop(time=10.0),
)
THROTTLE = {"guidance.throttle": {"min": 0, "max": 1}}
FEW = {"knots": 9, "refine": None}

# It climbs through two phases, and slows to below the first row of its table of drag.
CLIMB = jf.Scenario(
    planet=jf.Planet.named("earth"),
    vehicle=jf.Vehicle(
        mass=100.0,
        reference_area=0.1,
        nose_radius=0.1,
        aero=jf.Aero(drag=jf.Table(speed=[700, 900], value=[0.4, 0.4])),
        engine=jf.Engine(thrust=1000.0, isp=200.0),
    ),
    initial=jf.Initial(altitude=1000.0, speed=800.0, flight_path_angle=1.0),
    guidance=jf.Guidance(throttle=0.5),
    phases=[jf.Phase("first", until=jf.Until(duration=4.0)), jf.Phase("second")],
    stop=jf.Stop(time=10.0),
)
# The size of each, so that all count alike in a sum.
SIZES = {"delta_v": 50, "heat_load": 1e6, "downrange": 2000, "barometric_height": 3000, "outside_drag": 0.3}


def test_a_running_cost_that_reads_delta_v():
    """By parts, the integral of u² - Δv / 50 is that of u² - u (10 - t) / 5, which is least at u = 1 - t / 10."""
    problem = jf.Problem(running_cost=lambda now, rates: now.throttle**2 - now.delta_v / 50, controls=THROTTLE)
    optimum = jf.optimize(BURN, problem, **FEW)
    time, throttle, *_ = optimum.controls["guidance.throttle"]
    assert optimum.ok and optimum.objective == pytest.approx(-10 / 3, rel=1e-5)
    assert throttle == pytest.approx(1 - time / 10, abs=5e-3)


@pytest.mark.parametrize(
    ("names", "tolerance"),
    [
        (["delta_v", "heat_load", "downrange", "barometric_height"], 1e-7),
        # A flight does not choose its steps for this share, and so has it only roughly.
        (["outside_drag"], 2e-3),
    ],
)
def test_a_running_cost_is_the_integral_along_the_flight_of_its_answer(names, tolerance):
    def total(now):
        return sum(getattr(now, name) / SIZES[name] for name in names)

    controls = {"guidance.throttle": {"min": 0.2, "max": 1}}
    problem = jf.Problem(running_cost=lambda now, rates: total(now), controls=controls)
    with pytest.warns(jf.InputWarning, match="the table of vehicle.aero.drag"):
        optimum = jf.optimize(CLIMB, problem, **FEW)
    path = optimum.flight.trajectory
    assert optimum.ok and optimum.objective == pytest.approx(simpson(total(path), x=path.time), rel=tolerance)
    assert all(path[name][-1] > SIZES[name] / 10 for name in names)


def test_a_running_cost_counts_the_whole_turns_of_the_downrange():
    """A circular orbit goes round one and a half times, so its mean downrange is three quarters of a turn."""
    radius, altitude, mu = 1e6, 1e5, 1e12
    speed = np.sqrt(mu / (radius + altitude))
    duration = 1.5 * 2 * np.pi * (radius + altitude) / speed
    orbit = jf.Scenario(
        planet=jf.Planet(radius=radius, mu=mu),
        vehicle=jf.Vehicle(mass=1.0),
        initial=jf.Initial(altitude=altitude, speed=speed, flight_path_angle=0.0),
        stop=jf.Stop(time=1.1 * duration),
    )
    problem = jf.Problem(running_cost=lambda now, rates: now.downrange, variables={"stop.time": {"min": duration}})
    optimum = jf.optimize(orbit, problem, refine=None)
    assert optimum.ok and optimum.objective == pytest.approx(0.75 * 2 * np.pi * radius * duration, rel=1e-5)


def test_an_objective_a_constraint_and_a_model_may_read_delta_v():
    """The thrust falls as 1 - Δv / 100, so Δv = 100 (1 - exp(-u t / 10)) at a throttle u: 50 m/s at u = ln 2."""
    fading = BURN.replace({"vehicle.engine.thrust": lambda now: 1000 * (1 - now.delta_v / 100)})
    problem = jf.Problem(
        maximize=lambda flight: flight.final.delta_v,
        variables=THROTTLE,
        constraints={"half": {"function": lambda flight: flight.peak.delta_v / 100, "max": 0.5}},
    )
    optimum = jf.optimize(fading, problem, segments=2, **FEW)
    assert optimum.ok and optimum.objective == pytest.approx(50, rel=1e-5)
    assert optimum.variables["guidance.throttle"] == pytest.approx(np.log(2), rel=1e-5)


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (lambda now, rates: now.heat_load, "reads heat_load, which needs vehicle.nose_radius"),
        (lambda now, rates: 2 * now.heat_load, "reads heat_load, which needs vehicle.nose_radius"),
        (lambda now, rates: now.q_A.e1, "reads q_A, but the optimizer's fixed steps are Cartesian"),
        (lambda now, rates: now.position, "must give one number"),
    ],
)
def test_a_running_cost_that_cannot_be_had_is_refused(cost, words):
    with pytest.raises(jf.InputError, match=words):
        jf.transcribe(BURN, jf.Problem(running_cost=cost, controls=THROTTLE))
