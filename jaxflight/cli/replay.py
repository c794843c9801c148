"""`jaxflight replay`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxflight.cli import answer, outputs, run, start
from jaxflight.cli.pictures import Pictures, PlotOption, ReportOption


def command(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The folder of a campaign.")],
    sample: Annotated[
        int,
        typer.Argument(metavar="SAMPLE", min=0, help="The number of the sample, as in the campaign's `sample` column."),
    ],
    out: run.OutOption = None,
    save: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Write the sample as a scenario file.", readable=False)
    ] = None,
    plot: PlotOption = None,
    page: ReportOption = None,
    as_json: answer.JsonOption = False,
) -> None:
    """Fly one sample of a campaign again, alone."""
    pictures = Pictures.checked(plot, page, f"Sample {sample} of {Path(folder).resolve().name}")
    outputs.claim("--out", out)
    outputs.claim("--save", save)
    start.start_jax()
    from jaxflight.io import results
    from jaxflight.io import scenario as files
    from jaxflight.montecarlo.driver import load_campaign

    scenario = load_campaign(folder).sample(sample)
    if out is not None:
        results.check_flight_path(out)
    if save is not None:
        files.save(scenario, save)
    run.fly_and_answer(scenario, out, pictures, as_json)
