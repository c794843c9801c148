"""`jaxflight montecarlo`."""

from typing import Annotated

import typer

from jaxflight import limits
from jaxflight.cli import answer, start
from jaxflight.cli.outputs import claim
from jaxflight.cli.pictures import Pictures, PlotOption, ReportOption, is_kml
from jaxflight.core.errors import InputError
from jaxflight.io.atomic import check_target


def command(
    file: start.FileArgument,
    samples: Annotated[
        int, typer.Option(metavar="N", min=1, max=limits.SAMPLES, help="The number of flights to fly.")
    ] = 1000,
    seed: Annotated[
        int, typer.Option(metavar="S", min=0, help="The seed, which decides the inputs and the noise of every sample.")
    ] = 0,
    out: Annotated[
        list[str] | None,
        typer.Option(
            metavar="DIR",
            help="A folder for the samples, where the same command resumes; or a .kml file for the footprint. "
            "Repeat it for both.",
        ),
    ] = None,
    settings: start.SetOption = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option(
            "--output", metavar="NAME", help='Compute only this output, such as "peak.load". Repeat it for more.'
        ),
    ] = None,
    sampling: Annotated[
        str, typer.Option(metavar="KIND", help='How the samples are drawn: "random" or "sobol".')
    ] = "random",
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="The number of threads to use on this machine. Default: all cores."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Fly on the Dask cluster whose scheduler is here.")
    ] = None,
    plot: PlotOption = None,
    page: ReportOption = None,
    as_json: answer.JsonOption = False,
) -> None:
    """Fly samples of a scenario's dispersions, and judge its requirements."""
    pictures = Pictures.checked(plot, page, file)
    targets = out or []
    maps = [path for path in targets if is_kml(path)]
    folders = [path for path in targets if not is_kml(path)]
    if len(folders) > 1:
        raise InputError(f"--out names {len(folders)} folders, and a campaign has one.")
    for path in maps:
        check_target(path)
    for path in targets:
        claim("--out", path)
    scenario = start.load_scenario(file, settings)
    from jaxflight.montecarlo.driver import monte_carlo
    from jaxflight.montecarlo.kml import write_kml

    campaign = monte_carlo(
        scenario,
        samples,
        seed=seed,
        out=folders[0] if folders else None,
        outputs=outputs or None,
        sampling=sampling.lower(),
        workers=workers,
        scheduler=scheduler,
    )
    for path in maps:
        write_kml(campaign, path, title=pictures.title, planet=scenario.planet.name)
    pictures.write(campaign, scenario)
    if as_json and 0 < campaign.failed < campaign.samples:
        answer.tell(f"warning: {campaign.failed} of {campaign.samples} samples failed, and the statistics omit them.")
    answer.finish(campaign, as_json)
