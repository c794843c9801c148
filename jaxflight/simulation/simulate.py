"""`simulate`: one flight."""

import functools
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
from jaxflight.simulation.model import Model, check_and_warn, model_by_structure
from jaxflight.simulation.results import Flight, PhaseResult, Quantities
from jaxflight.simulation.sequence import PhaseSequence, as_reals
from jaxflight.simulation.shortfalls import warn_of_shortfalls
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
    warn_of_shortfalls(scenario, flight)
    return flight


def simulate_quietly(
    scenario: Scenario,
    times: Float[ArrayLike, " samples"] | Sequence[float] | None = None,
    trajectory: bool | int = False,
    peaks: Sequence[str] | None = None,
    lowest: Sequence[str] = (),
    compile_quickly: bool = False,
) -> Flight:
    """Fly with no warning of a table that is left, for a flight that is only a step on the way to an answer.

    With `compile_quickly`, a flight at given times compiles in a tenth of the time, and runs a few times as long.
    """
    rows = _GRID_ROWS if trajectory is True else int(trajectory)
    # One row too many is enough for the error, and takes no memory.
    blank_grid = np.zeros(max(0, min(rows, limits.OUTPUT_ROWS + 1)))
    grid = as_time_grid(blank_grid if times is None else times)
    usual_peaks = peaks is None

    def run(model: Model) -> Flight:
        if times is not None or rows <= 0:
            return as_flight(fly_in_kernel(model, grid, usual_peaks, compile_quickly))
        # An even grid needs the length of the flight, so the same compiled flight runs twice.
        first_flight = as_flight(fly_in_kernel(model, np.zeros((1 + len(model.plan.bodies), rows)), usual_peaks))
        return as_flight(fly_in_kernel(model, _even_grids(first_flight, rows), usual_peaks))

    return with_full_model(run, scenario, len(grid) > 0, peaks, lowest)


def _even_grids(flight: Flight, rows: int) -> Times:
    """Give evenly spaced times from the start to the end of the flight, and likewise of each released body."""
    spans = flight.spans()
    numerics = numerics_for(flight.final.time)
    starts, ends = numerics.nan_to_num(numerics.asarray(spans)).T[..., None]
    return starts + np.linspace(0, 1, rows)[None] * (ends - starts)


def as_time_grid(times: object) -> Float[Array, " samples"]:
    """Give the times of a trajectory as an array, or raise InputError."""
    grid = as_array(times)
    is_list = eqx.is_array(grid) and grid.ndim == 1
    if not is_list or not (is_traced(grid) or (np.isfinite(grid) & (grid >= 0)).all()):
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
    """Give the flight that `run` makes of the model with every quantity."""
    peaks = None if peaks is None else tuple(peaks)
    lowest = tuple(lowest)
    outputs = functools.partial(every_output, sampled=sampled, peaks=peaks, lowest=lowest)
    model, was_checked = model_by_structure(scenario, outputs, outputs_key=("full", sampled, peaks, lowest))
    flight = run(model)
    if not was_checked and (is_traced(flight.ok) or not flight.ok):
        check_and_warn(scenario)
    return flight


def _fly_full_model(model: Model, times: Times, usual_peaks: bool) -> Flight | StackedFlight:
    return fill_in_absent(fly(model.scenario, times, model.plan), usual_peaks)


_kernel = native.kernel(_fly_full_model)
_quickly_compiled_kernel = native.kernel(_fly_full_model, compile_quickly=True)


def fly_in_kernel(
    model: Model, times: ArrayLike, usual_peaks: bool, compile_quickly: bool = False
) -> Flight | StackedFlight:
    """Fly a model that gives every quantity. The result must still go through `as_flight`."""
    kernel = _quickly_compiled_kernel if compile_quickly else _kernel
    return kernel(model, times, usual_peaks)  # pyright: ignore[reportArgumentType]


def fill_in_absent(flight: StackedFlight, usual_peaks: bool) -> Flight | StackedFlight:
    """Give what a kernel hands back: the flight with None for each quantity that the scenario cannot supply."""
    peaked = [name for name, traits in QUANTITIES.items() if traits.peaked and usual_peaks]

    def fill_values(values: Quantities, names: Iterable[str]) -> Quantities:
        return Quantities(dict.fromkeys(names) | dict(values.items()), values.catalog)

    def fill_result(result: _Result) -> _Result:
        return replace(result, final=fill_values(result.final, QUANTITIES), peak=fill_values(result.peak, peaked))

    def fill_flight(flight: StackedFlight) -> StackedFlight:
        whole = fill_result(flight.whole)
        if whole.trajectory is not None:
            whole = replace(whole, trajectory=fill_values(whole.trajectory, QUANTITIES))
        bodies = {name: fill_flight(body) for name, body in flight.bodies.items()}
        return replace(flight, whole=whole, phases=fill_result(flight.phases), bodies=bodies)

    flight = fill_flight(flight)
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
    layout = sequence.layout
    if layout.updated:
        owner = next(slot.name for slot in layout.slots if layout.updated[0] in slot.entries)
        raise InputError(f"{owner} changes its state in jumps, which a vector field cannot do. Use simulate.")
    system, start = sequence.enter(sequence.phases[0], sequence.begin())

    def field(t: Scalar, state: PyTree, args: object = None) -> PyTree:
        y = layout.pack(*state)
        return as_reals(layout.unpack(system.rates(system.piece(t, y), t, y)))

    return field, layout.unpack(layout.pack(start.coordinates, start.entries))
