"""`simulate`: one flight."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxflight import limits, native
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import as_array, replace
from jaxflight.core.numerics import Scalar, is_traced, numerics_for
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.scenario.outputs import every_output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.excursions import warn_of_excursions
from jaxflight.simulation.flight import Times, fly
from jaxflight.simulation.misfires import warn_of_misfires
from jaxflight.simulation.model import Model, checked
from jaxflight.simulation.results import Flight, PhaseResult, Quantities
from jaxflight.simulation.sequence import PhaseSequence, strong
from jaxflight.simulation.stacked import FEW_PHASES, StackedFlight, as_flight

_GRID_ROWS = 501
_Result = TypeVar("_Result", Flight, PhaseResult)


def simulate(
    scenario: Scenario,
    times: Float[ArrayLike, " samples"] | Sequence[float] | None = None,
    *,
    trajectory: bool | int = False,
    peaks: Sequence[str] | None = None,
    lowest: Sequence[str] = (),
) -> Flight:
    """Fly a scenario. It works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    Args:
        scenario: The scenario to fly.
        times: The times at which to sample `flight.trajectory`, in seconds since the start. Past the end of the flight,
            rows hold its final values.
        trajectory: True, or a number of rows, to sample the flight evenly from its start to its end instead.
        peaks: The quantities whose true maxima go in `flight.peak`. Default: the usual ones. Fewer compile and run
            faster.
        lowest: The quantities whose true minima go in `flight.lowest`.

    Returns:
        The flight, in SI units and radians. If it fails, `ok` is false and `status` names the cause.

    Examples:
        >>> flight = jf.simulate(jf.load_example("capsule"), trajectory=True)
        >>> print(flight.status, f"{flight.final.time:.0f} s, {flight.peak.load:.1f} g")
        ok 669 s, 3.3 g
        >>> flight.trajectory.altitude.shape
        (501,)
    """
    flight = simulate_quietly(scenario, times, trajectory, peaks, lowest)
    warn_of_excursions(scenario, flight)
    warn_of_misfires(scenario, flight)
    return flight


def simulate_quietly(
    scenario: Scenario,
    times: Float[ArrayLike, " samples"] | Sequence[float] | None = None,
    trajectory: bool | int = False,
    peaks: Sequence[str] | None = None,
    lowest: Sequence[str] = (),
    hasty: bool = False,
) -> Flight:
    """Fly with no warning of a table that is left, for a flight that is only a step on the way to an answer."""
    rows = _GRID_ROWS if trajectory is True else int(trajectory)
    grid = checked_times(np.zeros(max(0, min(rows, limits.OUTPUT_ROWS + 1))) if times is None else times)

    def run(model: Model) -> Flight:
        if times is not None or rows <= 0:
            return fly_in_full(model, grid, peaks is None, hasty)
        # The grid needs the length of the flight, so the same compiled flight runs twice.
        spans = fly_in_full(model, np.zeros((1 + len(model.plan.bodies), rows)), peaks is None).spans()
        numerics = numerics_for(spans[0][1])
        start, end = numerics.nan_to_num(numerics.asarray(spans)).T[..., None]
        return fly_in_full(model, start + np.linspace(0, 1, rows)[None] * (end - start), peaks is None)

    return with_full_model(run, scenario, len(grid) > 0, peaks, lowest)


def checked_times(times: object) -> Float[Array, " samples"]:
    grid = as_array(times)
    if not eqx.is_array(grid) or grid.ndim != 1 or not (is_traced(grid) or (np.isfinite(grid) & (grid >= 0)).all()):
        raise InputError("times must be a list of finite times, none before 0.")
    if len(grid) > limits.OUTPUT_ROWS:
        raise InputError(f"a trajectory may have at most {limits.OUTPUT_ROWS} rows.")
    return grid


def with_full_model(
    run: Callable[[Model], Flight],
    scenario: Scenario,
    sampled: bool,
    peaks: Sequence[str] | None = None,
    lowest: Sequence[str] = (),
) -> Flight:
    """What `run` makes of the model that gives every quantity."""
    peaks, lowest = None if peaks is None else tuple(peaks), tuple(lowest)
    key = "full", sampled, peaks, lowest
    model, was_checked = Model.recalled(scenario, lambda resolved: every_output(resolved, sampled, peaks, lowest), key)
    flight = run(model)
    if not was_checked and (is_traced(flight.ok) or not flight.ok):
        checked(scenario)
    return flight


def _flown(model: Model, times: Times, usual_peaks: bool) -> Flight | StackedFlight:
    return completed(fly(model.scenario, times, model.plan), usual_peaks)


_kernel, _hasty_kernel = native.kernel(_flown), native.kernel(_flown, hasty=True)


def fly_in_kernel(model: Model, times: ArrayLike, usual_peaks: bool, hasty: bool = False) -> Flight | StackedFlight:
    """Fly a model that gives every quantity. The result must still go through `as_flight`."""
    return (_hasty_kernel if hasty else _kernel)(model, times, usual_peaks)  # pyright: ignore[reportArgumentType]


def fly_in_full(model: Model, times: ArrayLike, usual_peaks: bool, hasty: bool = False) -> Flight:
    return as_flight(fly_in_kernel(model, times, usual_peaks, hasty))


def completed(flight: StackedFlight, usual_peaks: bool) -> Flight | StackedFlight:
    """Give what a kernel hands back: the flight with None for each quantity that the scenario cannot supply."""
    peaked = [name for name, entry in QUANTITIES.items() if entry.peaked and usual_peaks]

    def filled(values: Quantities, names: Iterable[str]) -> Quantities:
        return Quantities(dict.fromkeys(names) | dict(values.items()), values.catalog)

    def complete(result: _Result) -> _Result:
        return replace(result, final=filled(result.final, QUANTITIES), peak=filled(result.peak, peaked))

    def complete_all(flight: StackedFlight) -> StackedFlight:
        trajectory = flight.whole.trajectory
        whole = replace(complete(flight.whole), trajectory=trajectory and filled(trajectory, QUANTITIES))
        bodies = {name: complete_all(body) for name, body in flight.bodies.items()}
        return replace(flight, whole=whole, phases=complete(flight.phases), bodies=bodies)

    flight = complete_all(flight)
    return flight.split() if len(flight.names) <= FEW_PHASES else flight


def vector_field(scenario: Scenario) -> tuple[Callable[[Scalar, PyTree, object], PyTree], PyTree]:
    """Give the equations of a scenario's first phase, for a `diffrax.diffeqsolve` of your own.

    The state is a pair: the coordinates of the scenario's form, and a dictionary of further entries, such as the mass.
    Nothing ends the flight, not even the ground.

    Args:
        scenario: A scenario in which no state changes in jumps, so one with no closed-loop law.

    Returns:
        The function `field(t, state, args)`, which gives the rates of the state at `t` seconds, and the initial state.
        Both are in SI units.

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> field, state = jf.vector_field(ball)
        >>> rates, _ = field(0.0, state, None)
        >>> print(f"{rates.velocity.norm():.2f} m/s^2")
        1.62 m/s^2
    """
    model = Model.of(scenario, [])
    sequence = PhaseSequence(Resolved(model.scenario), model.plan)
    if (layout := sequence.layout).updated:
        owner = next(slot.name for slot in layout.slots if layout.updated[0] in slot.entries)
        raise InputError(f"{owner} changes its state in jumps, which a vector field cannot do. Use simulate.")
    system, start = sequence.enter(sequence.phases[0], sequence.begin())

    def field(t: Scalar, state: PyTree, args: object = None) -> PyTree:
        y = layout.pack(*state)
        return strong(layout.unpack(system.rates(system.piece(t, y), t, y)))

    return field, layout.unpack(layout.pack(start.coordinates, start.entries))
