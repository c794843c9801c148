"""A flight may have as many phases as the limit allows."""

import jax
import numpy as np
from pytest import approx

import jaxflight as jf
from jaxflight import limits
from tests.scenarios import on_the_ball

# Straight up at 100 m/s on the ball.
PEAK, LANDING = 509.192675, 20.368250


def in_phases(count, seconds):
    return on_the_ball(phases=[jf.Phase(f"p{i}", jf.Until(duration=seconds)) for i in range(count)])


def test_every_phase_has_its_own_results():
    flight = jf.simulate(in_phases(limits.PHASES, 0.125), peaks=["altitude"])
    phases = list(flight.phases.values())
    assert [phase.name for phase in phases] == list(flight.phases) == [f"p{i}" for i in range(limits.PHASES)]
    assert [phase.final.time for phase in phases] == approx(np.minimum(0.125 * np.arange(1, 201), LANDING))
    assert [bool(phase.reached) for phase in phases] == [True] * 163 + [False] * 37
    assert [str(phase.ended_by) for phase in phases[162:164]] == ["ground", "not reached"]
    assert flight.peak.altitude == phases[81].peak.altitude == approx(PEAK)
    assert flight.final.time == approx(LANDING) and phases[0].final.heat_rate is None


def test_the_results_of_the_flights_kernel_do_not_grow_in_number():
    """The memory that LLVM and XLA take grows faster than that number does."""

    def results(count):
        jaxpr = jax.make_jaxpr(lambda: jf.simulate(in_phases(count, 0.125), peaks=["altitude"]))()
        return next(len(equation.outvars) for equation in jaxpr.eqns if equation.primitive.name == "jit")

    assert results(limits.PHASES) == results(20)


def test_a_derivative_passes_through_them_all():
    def time_at_the_end(seconds):
        return jf.simulate(in_phases(20, seconds), peaks=[]).phases["p14"].final.time

    assert jax.value_and_grad(time_at_the_end)(0.5) == approx((7.5, 15))
