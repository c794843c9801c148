"""`sweep`: the whole way from a scenario and its varied inputs to a table."""

import dataclasses
import inspect
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.forks import refuse_if_forked
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import has_tracers
from jaxflight.io.results import check_table_path, write_table
from jaxflight.optimization.optimize import optimize as find_optimum
from jaxflight.optimization.problem import Problem
from jaxflight.scenario.requirements import Requirement, resolve_requirements
from jaxflight.scenario.scenario import Scenario
from jaxflight.sweeps.flights import FlownPoints
from jaxflight.sweeps.grid import Grid
from jaxflight.sweeps.optima import SolvedPoints
from jaxflight.sweeps.points import NOT_REACHED, AbstractPoints
from jaxflight.sweeps.result import Sweep

# The table is written again as the sweep goes, but only after work that took so many times as long as the last writing.
_WORK_PER_WRITING = 10


def sweep(
    scenario: Scenario,
    vary: Mapping[str, ArrayLike | str],
    *,
    optimize: bool | Problem = False,
    outputs: Sequence[str] | None = None,
    out: str | os.PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Sweep:
    """Fly or optimize a scenario at each point of a grid over one or two of its inputs.

    Args:
        scenario: The scenario, which gives every input that does not vary.
        vary: By dotted name, the values of each input: a list in SI units or radians, or a text such as "3 t:4 t:5".
            Over optima, a name may also be that of a bound, such as "optimize.constraints.peak.load.max".
        optimize: True to solve the scenario's `optimize` at each point, or a `Problem` to solve in its place.
        outputs: The outputs to show and to draw. They are computed beside the usual ones. Default: a few that vary.
        out: A .csv or .parquet file for the table. It is kept up to date as the sweep goes.
        progress: A function that is called with the count of the points that are done, and the count of all.
        **options: Any options of `optimize`, such as `solver` or `time_limit`, which hold for each point.

    Returns:
        The result at each point. One that fails has its cause in `statuses`. Ctrl-C ends the sweep with the points
        that are done, once there are any.

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> result = jf.sweep(ball, {"initial.flight_path_angle": "15 deg:75 deg:3"})
        >>> print(result["final.downrange"].round())
        [3089. 6168. 3079.]
    """
    refuse_if_forked()
    if out is not None:
        check_table_path(out)
    points = _make_points(scenario, vary, optimize, options)
    shown = (outputs,) if isinstance(outputs, str) else tuple(outputs or ())
    for name in shown:
        points.column(name)  # This refuses an unknown name before time goes into the work.
    requirements = _choose_requirements(points)
    # While the work goes on, a table that has been written must not pass for a whole one.
    unfinished = Sweep(scenario, points, shown, requirements, _was_interrupted=True)

    next_writing_time = 0.0
    was_interrupted = False
    try:
        for _ in points.run([*shown, *(requirement.name for requirement in requirements)]):
            done = int(np.count_nonzero(points.statuses != NOT_REACHED))
            if out is not None and done < points.grid.size and (started_at := time.monotonic()) >= next_writing_time:
                _write(dataclasses.replace(unfinished), out)
                next_writing_time = time.monotonic() + _WORK_PER_WRITING * (time.monotonic() - started_at)
            if progress is not None:
                progress(done, points.grid.size)
    except KeyboardInterrupt:
        if (points.statuses == NOT_REACHED).all():
            raise
        was_interrupted = True

    if all(status.startswith("invalid_input") for status in points.statuses):
        raise InputError(points.statuses[0].removeprefix("invalid_input: "))
    result = dataclasses.replace(unfinished, _was_interrupted=was_interrupted)
    if out is not None:
        _write(result, out)
    return result


def _make_points(
    scenario: Scenario, vary: Mapping[str, ArrayLike | str], optimize: bool | Problem, options: Mapping[str, Any]
) -> AbstractPoints:
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a Scenario, not {type(scenario).__name__}. Read a file with jaxflight.load.")
    if has_tracers(scenario):
        raise InputError("a sweep cannot run under jit, vmap or grad. Use simulate_batch there.")
    if not isinstance(optimize, bool | Problem):
        raise InputError(f"optimize takes True, False or a Problem, not {type(optimize).__name__}.")
    known = inspect.signature(find_optimum).parameters.keys() - {"scenario", "problem"}
    for name in options:
        if name not in known:
            raise InputError(f"{name} is an option of neither sweep nor optimize. {suggestion(name, known)}")
        if optimize is False:
            raise InputError(f"{name} is an option of the optimizer. Add --optimize, or optimize=True in Python.")

    if optimize is False:
        return FlownPoints(Grid.of(scenario, vary, is_optimized=False))
    if isinstance(optimize, Problem):
        scenario = replace(scenario, optimize=optimize)
    return SolvedPoints(Grid.of(scenario, vary, is_optimized=True), options)


def _choose_requirements(points: AbstractPoints) -> tuple[Requirement, ...]:
    """Give the requirements that the points can be judged by, and note what that leaves out."""
    own_figures = points.own_figures()
    chosen = []
    for requirement in resolve_requirements(points.resolved.scenario):
        name = requirement.name
        if requirement.statistic is None or name in own_figures or f"constraints.{name}" in own_figures:
            chosen.append(requirement)
        else:
            points.notes.append(f"The requirement on {name} is left out, since only a campaign can judge it.")
    if points.resolved.scenario.dispersions and any(requirement.statistic is None for requirement in chosen):
        points.notes.append("Requirements are judged by the nominal flight. A campaign tells how often they hold.")
    return tuple(chosen)


def _write(result: Sweep, path: str | os.PathLike) -> None:
    write_table(path, *result.columns_and_units(), content="sweep", status=result.status)
