"""`jaxflight fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxflight.cli import answer, outputs, start
from jaxflight.cli.pictures import Pictures, PlotOption, ReportOption
from jaxflight.cli.summary import print_flight
from jaxflight.core.errors import InputError, printable

if TYPE_CHECKING:
    from jaxflight.cli.reports import Report
    from jaxflight.estimation.result import Fit


def command(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="A scenario file or a bundled example. Several are fitted together."),
    ],
    settings: start.SetOption = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", help="Write the fitted scenario, with its uncertainty as [dispersions].", readable=False
        ),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="The most that the solver may take. Default: 300.")
    ] = None,
    plot: PlotOption = None,
    page: ReportOption = None,
    as_json: answer.JsonOption = False,
) -> None:
    """Estimate a scenario's [fit] variables from its measurements."""
    from jaxflight.io.atomic import check_target

    def own(path: Path | None, place: int) -> Path | None:
        """Of several flights, each gets its place after the name."""
        return path if path is None or len(files) == 1 else path.with_name(f"{path.stem}-{place}{path.suffix}")

    pictures = [Pictures.checked(own(plot, i), own(page, i), file) for i, file in enumerate(files)]
    outs = [own(out, i) for i in range(len(files))]
    for path in filter(None, outs):
        check_target(path)
        if path.suffix.lower() != ".toml":
            raise InputError(f"--out {path} must end in .toml, since it is a scenario file.")
        if path.exists() and any(path.samefile(each) for each in map(start.scenario_path, files) if each.exists()):
            raise InputError(
                f"--out {path} is the scenario itself, whose [fit] table would be lost. Give another path."
            )
        outputs.claim("--out", path)
    scenarios = [start.load_scenario(file, settings) for file in files]
    from jaxflight.cli import cache
    from jaxflight.estimation.fit import fit_together

    for file in (file for file, scenario in zip(files, scenarios, strict=True) if scenario.fit is None):
        raise InputError(f"{file} has no [fit] table. For one to start from: jaxflight examples rocket-fit")
    fits = fit_together(scenarios, steps=steps, hasty=True, run=cache.call)
    reports = list(map(_finished, fits, outs, pictures))

    def summarize() -> None:
        for i, (file, fit, report) in enumerate(zip(files, fits, reports, strict=True)):
            if len(files) > 1:
                print("\n" * bool(i) + printable(f"Flight {i}: {file}"))
            print(fit, end="\n\n")
            print_flight(report | {"status": report["flight_status"]})

    whole = reports[0] if len(files) == 1 else {"status": fits[0].status, "flights": reports}
    answer.finish(whole, as_json, summarize)


def _finished(fit: "Fit", out: Path | None, pictures: Pictures) -> "Report":
    """Write a flight's files, and give its report."""
    from jaxflight.cli import run
    from jaxflight.cli.reports import fit_report
    from jaxflight.io.scenario import save
    from jaxflight.simulation.excursions import warn_of_excursions
    from jaxflight.simulation.misfires import warn_of_misfires

    if out is not None:
        save(fit.scenario, out)
        if fit.ok and fit.has_open_combinations:
            answer.tell(f"warning: the dispersions in {out} leave out what the data do not determine.")
    fit.flight = run.fly_for_pictures(fit.scenario) if pictures.wanted else run.fly(fit.scenario)
    pictures.write(fit, fit.scenario)
    warn_of_excursions(fit.scenario, fit.flight)
    warn_of_misfires(fit.scenario, fit.flight)
    if fit.ok and not fit.flight.ok:
        answer.tell(f"warning: the fitted flight fails after the last row. {fit.flight.status}")
    return fit_report(fit)
