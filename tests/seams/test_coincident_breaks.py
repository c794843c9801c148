"""Derivatives where a switch falls on a row, a call or the end of a phase."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import jaxflight as jf

ENTRY = jf.Scenario(
    planet=jf.Planet.named("mars"),
    vehicle=jf.Vehicle(3200, reference_area=15.9, aero=jf.Aero(drag=1.45, lift=0.35)),
    initial=jf.Initial(altitude=125e3, speed=5400, flight_path_angle=-0.27),
    stop=jf.Stop(speed={"below": 450.0}),
    solver=jf.Solver(tolerance=1e-13),
)
CALM = jf.Table(time=np.arange(0.0, 301, 10), value=np.zeros(31))


def step_at(place, over="time", values=(0.0, 0.0, 1.5, 1.5), last=300.0):
    return jf.Table(**{over: jnp.array([0, place, place, last])}, value=values)


def downrange(changes):
    return jf.simulate(ENTRY.replace(changes), peaks=[]).final.downrange


# The expected values are the one-sided differences, which agree.


def test_a_step_on_a_row_and_on_the_end_of_a_phase():
    phases = [jf.Phase("a", until=jf.Until(time=80.0)), jf.Phase("b")]

    def flown(time):
        return downrange({"guidance.bank": step_at(time), "wind.east": CALM, "phases": phases})

    assert jax.grad(flown)(80.0) == pytest.approx(2237.87, abs=0.01)


def test_a_step_over_altitude_on_a_row():
    calm = jf.Table(altitude=np.arange(0.0, 130e3, 10e3), value=np.zeros(13))

    def flown(level):
        bank = step_at(500 * level, "altitude", (1.5, 1.5, 0.0, 0.0), last=2e5)
        return downrange({"guidance.bank": bank, "wind.east": calm})

    assert jax.jacfwd(flown)(80.0) == pytest.approx(-472.15, abs=0.01)


class LoadLaw(jf.AbstractLaw):
    commands = ("bank",)

    def __call__(self, state, now):
        return {"bank": 0.6 + 0.1 * now.load}, state


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_calls_of_a_law_on_rows(derivative):
    def flown(period):
        return downrange({"guidance.law": LoadLaw(period=period), "wind.east": CALM})

    assert derivative(flown)(2.0) == pytest.approx(1428.78, abs=0.01)


class Pushes(jf.AbstractComponent):
    """Three upward accelerations, of 1, 2 and 4 m/s², each of which starts at a time of its own."""

    first: jf.Table
    second: jax.Array
    third: jax.Array

    @jf.switch
    def has_second(self, state, now):
        return now.soon >= self.second

    @jf.switch
    def has_third(self, state, now):
        return now.soon >= self.third

    def break_times(self, state, now):
        return [self.second, self.third]

    def force(self, state, now):
        push = self.first(now) + 2.0 * self.has_second(state, now) + 4.0 * self.has_third(state, now)
        return now.up * (now.mass * push)


# With no gravity, the altitude at 10 s gains a (10 - t)² / 2 from a push a that starts at t.
# The fourth time ends a phase.
PUSHES, TIMES = np.array([1.0, 2.0, 4.0, 0.0]), np.full(4, 4.0)


def pushed(times, **solver):
    pushes = Pushes(step_at(times[0], values=(0.0, 0.0, 1.0, 1.0)), times[1], times[2])
    return jf.Scenario(
        jf.Planet(radius=1e6, mu=0.0),
        jf.Vehicle(10, components={"pushes": pushes}),
        jf.Initial(100.0, speed=5, flight_path_angle=np.pi / 2),
        stop=jf.Stop(time=10),
        phases=[jf.Phase("a", jf.Until(time=times[3])), jf.Phase("b")],
        solver=jf.Solver(**solver),
    )


@pytest.mark.slow
def test_samples_and_pauses_on_four_coincident_times():
    def altitudes(times):
        scenario = pushed(times)
        first = jf.advance(scenario, jf.initial_state(scenario), 4.0, times=[4.0, 7.0], peaks=[])
        second = jf.advance(scenario, first.state, 6.0, times=[4.0, 7.0], peaks=[])
        return jnp.append(second.trajectory.altitude, second.final.altitude)

    assert jax.jacfwd(altitudes)(TIMES) == pytest.approx(-np.outer([0, 3, 6], PUSHES), abs=1e-8)


def test_an_ignition_with_no_delay_has_the_derivative_of_a_later_one():
    def altitudes(ignitions):
        first, second = (jf.Engine(thrust=10.0, isp=1e12, ignition=ignition) for ignition in ignitions)
        phases = [jf.Phase("a", jf.Until(time=4)), jf.Phase("b", changes={"vehicle.engines.second": second})]
        scenario = pushed(TIMES).replace({"vehicle": jf.Vehicle(10, engine=first), "phases": phases})
        state = jf.initial_state(scenario)

        def fly_on(state, duration):
            flight = jf.advance(scenario, state, duration, peaks=[])
            return flight.state, flight.final.altitude

        return jax.lax.scan(fly_on, state, jnp.array([0.0, 4.0, 0.0, 6.0]))[1][-1]

    assert jax.grad(altitudes)(jnp.zeros(2)) == pytest.approx(np.array([-10, -6]), abs=1e-7)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(("thrust", "by_ignition"), [(-20.0, 0.0), (20.0, -2.0)])
def test_a_peak_at_the_start_does_not_move_with_an_ignition_there(derivative, thrust, by_ignition):
    """A push of 1 m/s² slows the vehicle. Unless the engine outdoes that, the top speed is the first."""

    def top_speed(ignition, pitch):
        vehicle = jf.Vehicle(10, engine=jf.Engine(thrust=abs(thrust), isp=1e12, ignition=ignition))
        changes = {"vehicle": vehicle, "vehicle.components.push": LatePush(-1.0), "guidance.pitch": pitch}
        changes |= {"initial.flight_path_angle": -np.pi / 2, "initial.altitude": 1e4, "initial.speed": 50.0}
        return jf.simulate(pushed(TIMES).replace(changes | {"phases": []}), peaks=["speed"]).peak.speed

    assert derivative(top_speed)(0.0, -np.sign(thrust) * np.pi / 2) == pytest.approx(by_ignition, abs=1e-8)


class LatePush(jf.AbstractComponent):
    """An upward acceleration of 1 m/s², which starts some time into its phase."""

    delay: jax.Array

    def start(self, now):
        return now.time - now.phase_time + self.delay

    @jf.switch
    def has_started(self, state, now):
        return now.soon >= self.start(now)

    def break_times(self, state, now):
        return [self.start(now)]

    def force(self, state, now):
        return now.up * (now.mass * self.has_started(state, now))


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_component_that_a_phase_gives_anew_switches_once(derivative):
    """The pushes go on as they were, so the phase's end moves only the push that counts from there."""

    def altitude(times):
        scenario = pushed(times)
        components = scenario.vehicle.components | {"late": LatePush(times[4])}
        return jf.simulate(scenario.replace({"phases.b.vehicle.components": components}), peaks=[]).final.altitude

    assert derivative(altitude)(np.append(TIMES, 0.0)) == pytest.approx(-6 * np.array([1, 2, 4, 1, 1]), abs=1e-8)


@pytest.mark.parametrize("ignition", [8.0, 8.25])
def test_a_switch_on_a_node_or_a_step_of_the_optimizer_keeps_its_derivative(ignition):
    engine = jf.Engine(thrust=10.0, isp=1e12, ignition=ignition)
    scenario = pushed(TIMES).replace({"vehicle": jf.Vehicle(10, engine=engine), "phases": [], "stop.time": 32})
    problem = jf.Problem(running_cost=lambda now, rates: now.thrust, variables={"vehicle.engine.ignition": {"min": 1}})
    program = jf.transcribe(scenario, problem)
    step = 1e-5 * np.eye(len(program.guess))[0]
    later, earlier = (program._nlp.evaluate(program.guess + sign * step).cost for sign in (1, -1))
    assert program.gradient(program.guess)[0] == pytest.approx((later - earlier) / 2e-5, rel=1e-6)
    assert later < earlier


@pytest.mark.slow
def test_second_derivatives_by_four_coincident_times():
    hessian = jax.hessian(lambda times: jf.simulate(pushed(times), peaks=[]).final.altitude)(TIMES)
    assert hessian == pytest.approx(np.diag(PUSHES), abs=1e-8)


@pytest.mark.slow
@pytest.mark.falls_back
def test_a_diffrax_adjoint_at_four_coincident_times():
    def altitude(times):
        return jf.simulate(pushed(times, adjoint=diffrax.ForwardMode()), peaks=[]).final.altitude

    assert jax.jit(jax.jacfwd(altitude))(TIMES) == pytest.approx(-6 * PUSHES, abs=1e-6)


@pytest.mark.parametrize("interpolation", ["linear", "smooth"])
def test_a_value_that_is_held_far_beyond_the_rows_keeps_its_gradient(interpolation):
    def value(rows):
        return jf.Table(time=[0.0, 1.0, 2.0], value=rows, interpolation=interpolation).at(1e17)

    assert jax.grad(value)(jnp.array([0.3, 0.5, 0.4])).tolist() == [0, 0, 1]


def test_two_level_rows_of_a_smooth_table_have_the_derivatives_of_a_line():
    def value(rows):
        return jf.Table(time=[0.0, 4.0], value=rows, interpolation="smooth").at(1.0)

    weights = [PchipInterpolator([0.0, 4.0], unit)(1.0) for unit in np.eye(2)]
    assert jax.grad(value)(jnp.array([0.5, 0.5])) == pytest.approx(np.array(weights))
