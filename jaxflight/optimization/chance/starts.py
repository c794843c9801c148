"""The beginning of a search under chance: its sizes, its scales, and its first solves on the working sample alone."""

import dataclasses
import functools
import time
from collections.abc import Iterator, Mapping

import numpy as np

from jaxflight.optimization import options as nominal_options
from jaxflight.optimization.chance import options
from jaxflight.optimization.chance.design import Design
from jaxflight.optimization.chance.program import Program, find_scales
from jaxflight.optimization.chance.search import Search
from jaxflight.optimization.outputs import Flown

_TRIES_FOR_A_START = 8  # So many random designs are tried in place of a guess that has no figures.
_MOST_RESCALINGS = 3
_FLIGHTS_PER_SAMPLE = 5  # A usual search flies the large sample three times, and then the fresh one.
_SHARE_OF_TIME = 0.3  # Those flights may take this share of the time limit.


def _nudged(search: Search, design: Design, moves: np.ndarray, input_scales: Mapping[str, float]) -> Design:
    """Make some scaled moves. A control takes only its first and its last, so it shifts and tilts."""
    scenario, problem = search.formulation.resolved.scenario, search.formulation.problem
    for places in design.track_places:
        moves[places] = np.linspace(moves[places[0]], moves[places[-1]], len(places))
    vector = design.vector + moves * [input_scales[name] for name in design.names]
    return design.with_vector(np.clip(vector, *design.bounds(scenario, problem)))


def _starts(search: Search, flown_guess: Flown) -> Iterator[Program]:
    """Give the programs that start from the guess and from random designs near it, if those have figures."""
    first = search.design
    random = np.random.default_rng(search.seed)
    input_scales = first.input_scales(search.formulation.resolved.scenario, search.formulation.problem)
    # The guess itself may be a saddle.
    size = nominal_options.SMALL_NUDGE
    misses = 0
    while misses <= _TRIES_FOR_A_START:
        moves = size * random.normal(size=len(first.vector))
        working, point = search.working.fitted_to(_nudged(search, first, moves, input_scales))
        if np.isfinite(point.rows).all():
            search.scales = search.scales or find_scales(point, flown_guess, input_scales)
            yield search.program_at(working, point)
        else:
            misses += 1
        size = nominal_options.RANDOM_NUDGE


def solve_from_starts(search: Search, flown_guess: Flown, start_count: int) -> bool:
    """Solve on the working sample alone, and keep the best answer. Say whether there is any."""
    best = None
    for count, start in enumerate(_starts(search, flown_guess), start=1):
        solved = search.solve(start, is_warm=False, keeps_progress=best is None)
        if best is None or solved.rank < best.rank:
            best = solved
        search.solved, search.design = best, best.design
        if count >= start_count + (0 if best.is_feasible else options.FURTHER_STARTS):
            break
    return best is not None


def tighten_scales(search: Search, flown_guess: Flown) -> None:
    """Solve again on the answer's own scales if those are far smaller, since every tolerance is a share of them."""
    for _ in range(_MOST_RESCALINGS):
        assert search.scales is not None and search.solved is not None
        point = search.solved.program.point_at(search.design)
        scales = find_scales(point, flown_guess, search.scales.inputs).rows
        # The objective has no gradient where no constraint holds it back.
        scales[0] = max(scales[0], options.LEAST_OBJECTIVE_SHARE * abs(point.rows[0]))
        if not search.solved.is_feasible or not np.any(scales < options.RESCALED_SHARE * search.scales.rows):
            return
        search.scales = search.scales._replace(rows=np.minimum(scales, search.scales.rows))
        search.solve_again()


def shrink_samples_to_fit(search: Search, least: int) -> None:
    """Take fewer samples, but at least so many, if the flights are too slow for the time that is left."""
    fly = functools.partial(search.flights.read, search.design, search.working.sample)
    fly(np.arange(1))  # This may compile.
    started_at = time.perf_counter()
    fly(np.arange(options.WORKING_SAMPLES))
    seconds_each = (time.perf_counter() - started_at) / options.WORKING_SAMPLES
    seconds_allowed = _SHARE_OF_TIME * (search.settings.deadline - time.monotonic())

    count = search.working.most
    while count // 2 >= least and _FLIGHTS_PER_SAMPLE * count * seconds_each > seconds_allowed:
        count //= 2
    search.has_few_samples = count < search.working.most
    if search.has_few_samples:
        search.working = dataclasses.replace(search.working, most=count, least=options.FEW_WORKING_SAMPLES)
