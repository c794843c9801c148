"""The commands fly a scenario through this module, which uses the cache of compiled flights.

A row is the flight's values at one time. Compiled code is tied to the shapes of its arrays, so rows are always asked
for in blocks of one size, and the blocks are joined afterwards.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jaxflight import limits, native
from jaxflight.cli import cache
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace
from jaxflight.io.track import Track
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.excursions import warn_of_excursions
from jaxflight.simulation.misfires import warn_of_misfires
from jaxflight.simulation.model import Model
from jaxflight.simulation.results import Flight
from jaxflight.simulation.shortfalls import warn_of_shortfalls
from jaxflight.simulation.simulate import fly_in_kernel, with_full_model
from jaxflight.simulation.stacked import as_flight

_BLOCK_ROWS = 512
# With more blocks than this, optimized code saves more time than it takes to compile.
_FEW_BLOCKS = 256
_PICTURE_ROWS = 1024
_PHASE_ROWS = 256
# Each block of rows flies the whole flight again, so a picture of years in orbit would take minutes without a limit.
_MOST_PICTURE_ROWS = 65536
# A row that would fall within this share of a step before the end is left to the row at the end.
_STEP_ROUNDING = 1e-9


def fly(scenario: Scenario, times: np.ndarray | None = None, compile_quickly: bool = True) -> Flight:
    """Do what `simulate` does, for a scenario from a file. By default, it compiles quickly to slower code.

    There is always one block of rows, so that a run with a table or a picture shares its code with one without.
    """
    block = np.zeros(_BLOCK_ROWS) if times is None else times

    def fly_model(model: Model) -> Flight:
        block_by_body = np.broadcast_to(block, (1 + len(model.plan.bodies), _BLOCK_ROWS))
        return as_flight(
            cache.call(fly_in_kernel, (model, block_by_body), usual_peaks=True, compile_quickly=compile_quickly)
        )

    with native.on_cpu():
        return with_full_model(fly_model, scenario, sampled=True)


def fly_with_trajectory(scenario: Scenario, rows: int, step: float | None = None) -> Flight:
    """Fly with that many evenly spaced `rows`, or with a row at each multiple of a `step` and one at the end."""
    flight = fly(scenario)
    end = float(np.nan_to_num(flight.final.time))
    if step is None:
        return _fly_with_rows(scenario, flight, np.linspace(0, end, rows))
    if end / step > limits.OUTPUT_ROWS - 1:
        raise InputError(f"--step {step:g} s over {end:g} s gives more than the limit of {limits.OUTPUT_ROWS:,} rows.")
    multiples = np.arange(0, end - _STEP_ROUNDING * step, step)
    return _fly_with_rows(scenario, flight, np.append(multiples, end))


def fly_for_pictures(scenario: Scenario) -> Flight:
    """Fly with rows of its own for each phase, since a burn of seconds may come before a descent of minutes.

    A flight of many orbits gets enough rows to draw each of them.
    """
    from jaxflight.plot.sampling import rows_needed

    flight = fly(scenario)
    boundaries = np.nan_to_num([0, *(phase.final.time for phase in flight.phases.values())])
    # What a phase sets off, such as the opening of a parachute, is over soon, so the rows crowd towards its start.
    shares = np.linspace(0, 1, _PHASE_ROWS) ** 2
    phase_times = boundaries[:-1] + np.outer(shares, np.diff(boundaries))

    def with_even_rows(count: int) -> Flight:
        even_times = np.linspace(0, boundaries[-1], count)
        return _fly_with_rows(scenario, flight, np.union1d(phase_times, even_times))

    sampled = with_even_rows(_PICTURE_ROWS)
    needed = rows_needed(Track.with_bodies(sampled))
    return sampled if needed <= _PICTURE_ROWS else with_even_rows(min(needed, _MOST_PICTURE_ROWS))


def _fly_with_rows(scenario: Scenario, flight: Flight, times: np.ndarray) -> Flight:
    """Fly a flight again, with a row at each time. A released body gets as many rows, over its own flight.

    Rows are sampled in blocks of one size, so that any number of them takes the same compiled flight.
    """
    count = len(times)
    body_spans = np.nan_to_num(flight.spans())[1:]
    grids = np.vstack([times, *(np.linspace(start, end, count) for start, end in body_spans)])
    padding = -count % _BLOCK_ROWS
    grids = np.pad(grids, [(0, 0), (0, padding)], "edge")
    blocks = np.split(grids, grids.shape[1] // _BLOCK_ROWS, axis=1)
    compile_quickly = len(blocks) <= _FEW_BLOCKS
    return _join_blocks([fly(scenario, block, compile_quickly) for block in blocks], count)


def _join_blocks(pieces: Sequence[Flight], count: int) -> Flight:
    """Join flights that differ only in their rows into one, which keeps the first `count` of those."""
    first = pieces[0]
    trajectories = [piece.trajectory for piece in pieces]
    trajectory = jax.tree.map(lambda *blocks: np.concatenate(blocks)[:count], *trajectories)
    phases = first.phases.copy()
    for name in first.bodies:
        body = _join_blocks([piece.bodies[name] for piece in pieces], count)
        phases[name] = replace(phases[name], released=body)
    return replace(first, trajectory=trajectory, phases=phases)


def warn_of_surprises(scenario: Scenario, flight: Flight) -> None:
    """Warn if a flight left a data table, if a phase, a parachute or an engine misfired, or if a law fell short."""
    warn_of_excursions(scenario, flight)
    warn_of_misfires(scenario, flight)
    warn_of_shortfalls(scenario, flight)
