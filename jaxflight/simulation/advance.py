"""`initial_state` and `advance`: a flight that is stopped, looked at, and flown on."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxflight import native
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import as_array, replace
from jaxflight.core.numerics import Scalar, is_traced
from jaxflight.scenario.outputs import every_output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.flight import Times, fly
from jaxflight.simulation.model import Model
from jaxflight.simulation.results import Flight
from jaxflight.simulation.sequence import PhaseSequence
from jaxflight.simulation.simulate import as_time_grid, fill_in_absent, with_full_model
from jaxflight.simulation.stacked import StackedFlight, as_flight
from jaxflight.simulation.state import FlightState


def _for_steering(model: Model, may_start_at_rest: bool) -> Model:
    plan = dataclasses.replace(model.plan, is_steered_from_outside=True, may_start_at_rest=may_start_at_rest)
    return replace(model, plan=plan)


@native.kernel
def _begin(model: Model) -> FlightState:
    return PhaseSequence(Resolved(model.scenario), model.plan).begin()


def initial_state(scenario: Scenario) -> FlightState:
    """Give the state of a flight at time 0, for `advance`. It works under `jit`, `vmap` and `grad`.

    Args:
        scenario: The scenario to start. It must already hold each input that brings a state with it, such as a
            component.

    Returns:
        The state, a pytree that holds the time, the phase, the clocks and the states of components and laws.

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> jf.initial_state(ball)
        FlightState(at 0 s, in flight)
    """
    model = Model.of(scenario, lambda resolved: every_output(resolved, sampled=False, peaks=(), lowest=()))
    # A state keeps its structure whether or not the initial speed is traced.
    return _begin(_for_steering(model, may_start_at_rest=scenario.initial.velocity_frame == "relative"))


@native.kernel
def _advance(
    model: Model, state: FlightState, duration: Scalar, times: Times, usual_peaks: bool
) -> Flight | StackedFlight:
    return fill_in_absent(fly(model.scenario, times, model.plan, state, duration), usual_peaks)


def advance(
    scenario: Scenario,
    state: FlightState,
    duration: Scalar,
    times: Float[ArrayLike, " samples"] | Sequence[float] | None = None,
    *,
    peaks: Sequence[str] | None = None,
    lowest: Sequence[str] = (),
) -> Flight:
    """Fly on from a state, through any phases that end on the way. It works under `jit`, `vmap`, `scan` and `grad`.

    Args:
        scenario: The scenario that `initial_state` was given. Its numbers may differ from call to call, which is how a
            flight is steered from outside.
        state: The result of `initial_state`, or the `state` of the last call's result.
        duration: How long to fly, in seconds. The flight stops sooner if it ends.
        times: The times at which to sample `flight.trajectory`, in seconds since the start of the whole flight.
        peaks: The quantities whose true maxima go in `flight.peak`, as in `simulate`.
        lowest: The quantities whose true minima go in `flight.lowest`.

    Returns:
        This stretch of the flight, with the `state` to go on from. Its `ended_by` is "paused" unless the flight has
        ended. After that, further calls give the same final values.

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> first = jf.advance(ball, jf.initial_state(ball), 10.0, peaks=[])
        >>> second = jf.advance(ball, first.state, 100.0, peaks=[])
        >>> print(first.ended_by, second.ended_by, f"{second.final.time:.1f} s")
        paused ground 36.5 s
    """
    if not isinstance(state, FlightState):
        raise InputError(f"state must come from initial_state, or be flight.state, not a {type(state).__name__}.")
    seconds = as_array(duration)
    if np.ndim(state.time) or (eqx.is_array(seconds) and seconds.ndim):
        raise InputError("advance takes the state of one flight, and one duration. For many, use jax.vmap.")
    if not eqx.is_array(seconds) or not (is_traced(seconds) or seconds >= 0):
        raise InputError(f"duration must be a number of seconds, at least 0, not {duration!r}.")
    grid = as_time_grid(np.zeros(0) if times is None else times)

    def run(model: Model) -> Flight:
        flight = _advance(_for_steering(model, state.may_start_at_rest), state, seconds, grid, peaks is None)
        return as_flight(flight)

    return with_full_model(run, scenario, len(grid) > 0, peaks, lowest)
