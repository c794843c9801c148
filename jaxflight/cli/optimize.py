"""`jaxflight optimize`."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxflight.cli import answer, outputs, start
from jaxflight.cli.pictures import Pictures, PlotOption, ReportOption, is_kml
from jaxflight.cli.summary import print_flight
from jaxflight.core.errors import InputError, printable

if TYPE_CHECKING:
    from jaxflight.optimization.search import Progress

_QUIET = 5.0  # s between two lines of progress, in a log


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
    seed: Annotated[int, typer.Option(metavar="S", help="The seed from which the random starts are drawn.")] = 0,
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
    from jaxflight.cli.reports import optimum_report
    from jaxflight.io.atomic import check_target
    from jaxflight.io.kml import write_path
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
    options: dict[str, Any] = {"solver": solver, "knots": knots, "segments": segments, "starts": starts, "seed": seed}
    if not refine:
        options["refine"] = None
    with _progress() as show:
        optimum = optimize(scenario, time_limit=time_limit, progress=show, **options)
        report = optimum_report(optimum, list(sensitivities or ()) if optimum.ok else [])
    if out is not None and is_kml(out):
        write_path(optimum.flight, out, pictures.title, scenario.planet.name)
    elif out is not None:
        outputs.keep_copy(out)
        save(optimum.scenario, out)
    pictures.write(optimum, optimum.scenario)

    def summarize() -> None:
        print(optimum)
        for name, each in report["sensitivities"].items():
            print(printable(f"  d(optimum)/d({name}) = {each['value']:.6g} {each['unit']}"))
        print()
        print_flight(report | {"status": str(optimum.flight.status)})

    answer.finish(report, as_json, summarize)


def _is_terminal() -> bool:
    return sys.stderr.isatty()


def _line(now: "Progress") -> str:
    return (
        f"{now.solver}: {f'{now.knots} knots, ' * bool(now.knots)}step {now.steps}, "
        f"objective {now.objective:.8g} (SI), violation {now.violation:.1e}"
    )


@contextlib.contextmanager
def _progress() -> Iterator[Callable[["Progress"], None]]:
    """On standard error: one line that changes in a terminal, and otherwise a new one now and then."""
    if _is_terminal():
        from rich.console import Console

        with Console(stderr=True).status("flying the guess, and compiling") as status:
            yield lambda now: status.update(_line(now))
        return
    due = -float("inf")

    def log(now: "Progress") -> None:
        nonlocal due
        if time.monotonic() >= due:
            answer.tell(_line(now))
            due = time.monotonic() + _QUIET

    yield log
