"""`jaxflight sweep`."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated

import typer

from jaxflight.cli import answer, start
from jaxflight.cli.outputs import claim
from jaxflight.cli.pictures import Pictures, PlotOption, ReportOption
from jaxflight.core.errors import InputError

_SECONDS_BETWEEN_LINES = 5.0  # of progress
_EXAMPLE = '--vary "vehicle.mass=3 t:4 t:5"'


def command(
    file: start.FileArgument,
    ranges: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            metavar="NAME=FIRST:LAST:COUNT",
            help='An input and its values, such as "initial.heading=0 deg:90 deg:7" or "vehicle.mass=3,3.2,4 t". '
            "Give it once or twice.",
        ),
    ] = None,
    optimize: Annotated[
        bool, typer.Option("--optimize", help="Solve the [optimize] table at each point. A bound may then vary too.")
    ] = False,
    settings: start.SetOption = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option("--output", metavar="NAME", help='Show this output, such as "peak.load". Repeat it for more.'),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Write a row for each point to a .csv or .parquet file.", readable=False),
    ] = None,
    solver: Annotated[
        str | None, typer.Option(metavar="NAME", help="With --optimize, the solver: ipopt, optax, sqp or auto.")
    ] = None,
    knots: Annotated[
        int | None, typer.Option(metavar="N", help="With --optimize, the knots that each control has at first.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="With --optimize, the time allowed for each solve.")
    ] = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="With --optimize, the flights of a problem under chance.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="S", help="With --optimize, the seed of those.")] = None,
    plot: PlotOption = None,
    page: ReportOption = None,
    as_json: answer.JsonOption = False,
) -> None:
    """Fly or optimize a scenario over a grid of one or two inputs. Ctrl-C keeps the points that are done."""
    vary = _parse_ranges(ranges or ())
    pictures = Pictures.checked(plot, page, file)
    claim("--out", out)
    scenario = start.load_scenario(file, settings)
    from jaxflight.sweeps.driver import sweep

    given = {"solver": solver, "knots": knots, "time_limit": time_limit, "samples": samples, "seed": seed}
    options = {name: value for name, value in given.items() if value is not None}
    result = sweep(scenario, vary, optimize=optimize, outputs=outputs, out=out, progress=_make_log(), **options)
    pictures.write(result, scenario)
    failed = result.ok.size - result.ok.sum()
    if as_json and failed and result.status == "ok":
        answer.tell(f"warning: {failed:,} of {result.ok.size:,} points failed. Each row has its status.")
    answer.finish(result, as_json)


def _parse_ranges(ranges: Iterable[str]) -> dict[str, str]:
    """Give the text of each range of `--vary` by its name."""
    vary: dict[str, str] = {}
    for text in ranges:
        name, equals, values = (piece.strip() for piece in text.partition("="))
        if not (name and equals and values):
            raise InputError(f"--vary {text} needs a name and its values, such as {_EXAMPLE}.")
        if name in vary:
            raise InputError(f"--vary names {name} twice. Keep one.")
        vary[name] = values
    if not vary:
        raise InputError(f"a sweep needs an input to vary, such as {_EXAMPLE}.")
    return vary


def _make_log() -> Callable[[int, int], None]:
    """Give a function that tells of progress on standard error. Of a quick sweep it tells nothing."""
    last_line_time = time.monotonic()

    def log(done: int, total: int) -> None:
        nonlocal last_line_time
        if done < total and time.monotonic() >= last_line_time + _SECONDS_BETWEEN_LINES:
            answer.tell(f"{done:,} of {total:,} points are done")
            last_line_time = time.monotonic()

    return log
