"""The way from a problem under chance to its judged optimum."""

import dataclasses

import jax
import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import whole
from jaxflight.optimization import guess, verify
from jaxflight.optimization.chance import options, samples, starts
from jaxflight.optimization.chance.design import Design
from jaxflight.optimization.chance.optimum import ChanceOptimum
from jaxflight.optimization.chance.passes import Passes
from jaxflight.optimization.chance.report import make_optimum
from jaxflight.optimization.chance.search import Search
from jaxflight.optimization.chance.terms import Formulation
from jaxflight.optimization.controls import locate_control
from jaxflight.optimization.nlp.solver import AbstractSolver
from jaxflight.optimization.optimum import Optimum
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.search import OutOfTime, Settings
from jaxflight.scenario.dispersions import resolve
from jaxflight.scenario.resolved import Resolved

_MOST_SAMPLES = 2**24
_FEWEST_BY_DEFAULT = 2048
_LEAST_TAIL = 16  # The large sample must have so many flights in each tail.


def optimize_under_chance(
    resolved: Resolved,
    problem: Problem,
    solver: AbstractSolver,
    settings: Settings,
    knots: int | None,
    sample_count: int | None,
    start_count: int,
    seed: int,
    warm_start: Optimum | None,
) -> ChanceOptimum:
    """Search from the scenario's own values or from an earlier answer, and give the judged result."""
    formulation = Formulation(resolved, problem)
    _check_dispersions(resolved, problem)
    large_count = _choose_large_count(formulation, sample_count)
    # The nominal flight is flown as the samples are, at the scenario's own tolerance.
    fly = verify.make_flyer(resolved, formulation.problem, most_tolerance=np.inf)
    flown, crash, _ = guess.fly_and_repair(fly, resolved, formulation.problem)

    knots = knots or options.DEFAULT_KNOTS
    if warm_start is None:
        first = Design.of_guess(problem, flown, settings.first_knots(knots))
    else:
        first = _design_of(warm_start, resolved, problem, knots)
    search = Search(formulation, first, fly, solver, settings, large_count, seed)
    if isinstance(warm_start, ChanceOptimum) and _has_same_form(warm_start.solve.problem, problem):
        search.scales = warm_start.solve.scales

    failure = None
    try:
        if sample_count is None:
            starts.shrink_samples_to_fit(search, max(_least_count(formulation), _FEWEST_BY_DEFAULT))
        _search_and_judge(search, flown, start_count)
    except (KeyboardInterrupt, OutOfTime) as stop:
        if isinstance(stop, KeyboardInterrupt) and not search.history:
            raise
        failure = settings.describe_stop(stop)
    if failure is not None or search.fresh is None:
        search.judge_in_haste()
    if failure is None and search.solved is None:
        failure = f"bad_guess: {crash or _describe_bad_guess(search)}. Give one that flies"
    return make_optimum(search, problem, failure)


def _search_and_judge(search: Search, flown_guess: Flown, start_count: int) -> None:
    if not starts.solve_from_starts(search, flown_guess, start_count):
        return
    starts.tighten_scales(search, flown_guess)
    passes = Passes(search)
    for _ in range(options.MOST_VERDICTS):
        passes.settle()
        search.judge(options.FRESH_FACTOR * search.working.most)
        if search.is_borne_out_by(search.fresh) or not search.is_borne_out_by(search.large):
            return
        # The large sample has misled the search, or the fresh one was unlucky.
        search.margin_errors += 1
        search.working = dataclasses.replace(search.working, most=2 * search.working.most)


def _describe_bad_guess(search: Search) -> str:
    assert search.fresh is not None
    readings = search.fresh.readings
    if readings.has_failed.mean() > 0.5:
        return f"the samples of the first guess fail with {readings.failure.text[readings.has_failed][0]}"
    cause = search.fly_nominal().flight.first_failure()
    return "the first guess has figures that are not finite" if cause == "ok" else f"the first guess fails with {cause}"


def _least_count(formulation: Formulation) -> int:
    return max(options.WORKING_SAMPLES, round(_LEAST_TAIL / (formulation.least_tail or 1)))


def _choose_large_count(formulation: Formulation, sample_count: int | None) -> int:
    if sample_count is None:
        return samples.large_size(formulation.least_tail)
    return samples.power_of_two(whole("samples", sample_count, _least_count(formulation), _MOST_SAMPLES))


def _check_dispersions(resolved: Resolved, problem: Problem) -> None:
    """Refuse a dispersion that would hide an unknown from the samples, or that a control would hide from them."""
    try:
        dispersions = resolve(resolved.scenario)
    except InputError as error:
        raise InputError(f"optimize has a mean, a std or a probability, but {error}") from None
    for dispersed in dispersions:
        key = f'dispersions."{dispersed.name}"'
        for name in (*problem.variables, *problem.controls):
            if f"{name}.".startswith(f"{dispersed.name}.") and not dispersed.follows_nominal:
                raise InputError(
                    f"{key} does not lie about the input's own value, so optimizing {name} would change no sample. "
                    "Give it a sigma with no mean, or percentages."
                )
        for name in problem.controls:
            if dispersed.name.startswith(f"{name}."):
                raise InputError(f"{key} is a part of the control {name}. Disperse the whole of that.")
            input_name, phases = locate_control(resolved, name)
            if resolved.scenario.phases and dispersed.name == name == input_name:
                own_name = f"{resolved.phases[phases[0]].prefix}{name}"
                raise InputError(f'{key} would be lost, since each phase gets its own table. Disperse "{own_name}".')


def _has_same_form(one: Problem, other: Problem) -> bool:
    return jax.tree.structure(one) == jax.tree.structure(other) and one.objective == other.objective


def _design_of(earlier: Optimum, resolved: Resolved, problem: Problem, knots: int) -> Design:
    """Give the design of an earlier answer. That of a nominal one gets so many knots."""
    has_same_unknowns = (set(earlier.variables), set(earlier.controls)) == (
        set(problem.variables),
        set(problem.controls),
    )
    if not has_same_unknowns or Resolved(earlier.scenario).names != resolved.names:
        raise InputError("warm_start must answer a problem with the same phases and unknowns.")
    if isinstance(earlier, ChanceOptimum):
        return earlier.solve.design
    return Design.of_guess(problem, Flown(earlier.scenario, earlier.flight), knots)
