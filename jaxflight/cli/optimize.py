"""`jaxflight optimize`."""

import contextlib
import functools
import math
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxflight.cli import answer, outputs, start
from jaxflight.cli.pictures import Pictures, PlotOption, ReportOption, is_kml
from jaxflight.core.errors import InputError

if TYPE_CHECKING:
    from jaxflight.optimization.search import Progress

_SECONDS_BETWEEN_LINES = 5.0  # of progress, in a log


def command(
    file: start.FileArgument,
    settings: start.SetOption = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Write the answer as a scenario file, or its path as .kml.", readable=False),
    ] = None,
    solver: Annotated[
        str, typer.Option(metavar="NAME", help="The solver to use: ipopt, optax, sqp, or auto for the one that suits.")
    ] = "auto",
    knots: Annotated[
        int | None, typer.Option(metavar="N", help="The number of knots that each control has at first.")
    ] = None,
    refine: Annotated[bool, typer.Option(help="Move and double the knots until the objective settles.")] = True,
    segments: Annotated[
        int, typer.Option(metavar="N", help="Shoot a problem that has no controls in this many segments.")
    ] = 1,
    starts: Annotated[
        int, typer.Option(metavar="N", help="The number of starts: the guess, and then random ones near it.")
    ] = 1,
    seed: Annotated[
        int, typer.Option(metavar="S", help="The seed from which the random starts and any samples are drawn.")
    ] = 0,
    samples: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="The flights on which a problem under chance is solved. Twice as many check it."
        ),
    ] = None,
    time_limit: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="The time allowed for each start, after which the best so far is kept."),
    ] = 600,
    sensitivities: Annotated[
        list[str] | None,
        typer.Option(
            "--sensitivity", metavar="NAME", help="Give the optimum's derivative by this input. Repeat it for more."
        ),
    ] = None,
    plot: PlotOption = None,
    page: ReportOption = None,
    as_json: answer.JsonOption = False,
) -> None:
    """Solve a scenario's [optimize] table. Ctrl-C keeps the best so far."""
    pictures = Pictures.checked(plot, page, file)
    writes_scenario = out is not None and not is_kml(out)
    outputs.claim("--out", out, may_replace=start.scenario_path(file) if writes_scenario else None)
    scenario = start.load_scenario(file, settings)
    from jaxflight.io.atomic import check_target
    from jaxflight.io.kml import write_flight_kml
    from jaxflight.io.scenario import save
    from jaxflight.optimization.optimize import optimize
    from jaxflight.optimization.optimum import check_sensitivity
    from jaxflight.optimization.problem import Problem

    if not isinstance(scenario.optimize, Problem):
        raise InputError(f"{file} has no [optimize] table. For one to start from: jaxflight examples shuttle")
    if out is not None:
        check_target(out)
    for name in sensitivities or ():
        check_sensitivity(scenario, scenario.optimize, name)

    solve = optimize if refine else functools.partial(optimize, refine=None)
    with _showing_progress() as show:
        optimum = solve(
            scenario,
            solver=solver,
            knots=knots,
            segments=segments,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            progress=show,
            samples=samples,
        )
        if optimum.ok and sensitivities:
            optimum = optimum.with_sensitivities(sensitivities)

    if out is not None and is_kml(out):
        write_flight_kml(optimum.flight, out, pictures.title, scenario.planet.name)
    elif out is not None:
        outputs.keep_copy(out)
        save(optimum.scenario, out)
    pictures.write(optimum, optimum.scenario)
    for note in optimum.notes if as_json else ():
        answer.tell(note)
    answer.finish(optimum, as_json)


def _is_terminal() -> bool:
    return sys.stderr.isatty()


def _describe_progress(progress: "Progress") -> str:
    mesh = f"{progress.knots} knots, " if progress.knots else ""
    return (
        f"{progress.solver}: {mesh}step {progress.steps}, "
        f"objective {progress.objective:.8g} (SI), violation {progress.violation:.1e}"
    )


@contextlib.contextmanager
def _showing_progress() -> Iterator[Callable[["Progress"], None]]:
    """Give a function that shows progress on standard error: in a terminal as one line, and otherwise as a log."""
    if _is_terminal():
        from rich.console import Console

        with Console(stderr=True).status("flying the guess, and compiling") as status:
            yield lambda progress: status.update(_describe_progress(progress))
        return
    next_line_time = -math.inf

    def log(progress: "Progress") -> None:
        nonlocal next_line_time
        if time.monotonic() >= next_line_time:
            answer.tell(_describe_progress(progress))
            next_line_time = time.monotonic() + _SECONDS_BETWEEN_LINES

    yield log
