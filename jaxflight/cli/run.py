"""`jaxflight run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxflight import limits
from jaxflight.cli import answer, outputs, start
from jaxflight.cli.pictures import Pictures, PlotOption, ReportOption
from jaxflight.cli.summary import print_flight
from jaxflight.core.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from jaxflight.scenario.scenario import Scenario
    from jaxflight.simulation.model import Model
    from jaxflight.simulation.results import Flight

OutOption = Annotated[
    Path | None,
    typer.Option(metavar="PATH", help="Write the trajectory to a .csv, .parquet or .kml file.", readable=False),
]

_USUAL_ROWS = 501
_BLOCK_ROWS = 512
# With more blocks than this, faster code is worth the wait for it.
_FEW_BLOCKS = 256
_PICTURE_ROWS, _PHASE_ROWS = 1024, 256
# Each block of rows flies the whole flight again, so a picture of years in orbit would take minutes without a limit.
_MOST_PICTURE_ROWS = 65536


def command(
    file: start.FileArgument,
    settings: start.SetOption = None,
    out: OutOption = None,
    rows: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=2, max=limits.OUTPUT_ROWS, help="The number of evenly spaced rows to write. Default: 501."
        ),
    ] = None,
    step: Annotated[
        str | None, typer.Option(metavar="TIME", help='Write a row at each multiple of this time, such as "0.1 s".')
    ] = None,
    plot: PlotOption = None,
    page: ReportOption = None,
    as_json: answer.JsonOption = False,
) -> None:
    """Fly a scenario."""
    from jaxflight.io.units import to_si

    if (rows or step) and out is None:
        raise InputError("--rows and --step choose the rows of a trajectory, so they need --out.")
    if rows and step:
        raise InputError("--rows and --step both choose the rows. Keep one.")
    seconds = None if step is None else to_si(step, "s", "--step")
    if seconds is not None and seconds <= 0:
        raise InputError(f"--step {step} must be above 0 s.")
    pictures = Pictures.checked(plot, page, file)
    outputs.claim("--out", out)
    fly_and_answer(start.load_scenario(file, settings), out, pictures, as_json, rows or _USUAL_ROWS, seconds)


def fly_and_answer(
    scenario: "Scenario",
    out: Path | None,
    pictures: Pictures,
    as_json: bool,
    rows: int = _USUAL_ROWS,
    step: float | None = None,
) -> None:
    from jaxflight.cli.reports import flight_report
    from jaxflight.io import results
    from jaxflight.simulation.excursions import warn_of_excursions
    from jaxflight.simulation.misfires import warn_of_misfires
    from jaxflight.simulation.rocketry import rocket_figures

    flight = None
    if out is not None:
        results.check_flight_path(out)
        flight = fly_with_trajectory(scenario, rows, step)
        results.write_flight(flight, out, title=pictures.title, planet=scenario.planet.name)
    if pictures.wanted:
        pictures.write(flight := fly_for_pictures(scenario), scenario)
    report = flight_report(flight := fly(scenario) if flight is None else flight, scenario)
    warn_of_excursions(scenario, flight)
    warn_of_misfires(scenario, flight)
    for phase in report["phases"]:
        if (status := phase.get("released", {}).get("status", "ok")) != "ok":
            answer.tell(f"warning: the body released in {phase['name']} did not land. {status}")
    answer.finish(report, as_json, lambda: print_flight(report, rocket_figures(scenario, flight)))


def fly(scenario: "Scenario", times: "np.ndarray | None" = None, hasty: bool = True) -> "Flight":
    """`simulate` for a scenario from a file, through the cache of compiled flights.

    There is always one block of rows, so that a run with a table or a picture shares its code with one without.
    """
    import numpy as np

    from jaxflight.cli import cache
    from jaxflight.simulation.simulate import fly_in_kernel, with_full_model
    from jaxflight.simulation.stacked import as_flight

    def run(model: "Model") -> "Flight":
        rows = np.zeros(_BLOCK_ROWS) if times is None else times
        rows = np.broadcast_to(rows, (1 + len(model.plan.bodies), _BLOCK_ROWS))
        return as_flight(cache.call(fly_in_kernel, (model, rows), usual_peaks=True, hasty=hasty))

    return with_full_model(run, scenario, sampled=True)


def fly_with_trajectory(scenario: "Scenario", rows: int, step: float | None = None) -> "Flight":
    import numpy as np

    flight = fly(scenario)
    end = float(np.nan_to_num(flight.final.time))
    if step is not None and end / step > limits.OUTPUT_ROWS - 1:
        raise InputError(f"--step {step:g} s over {end:g} s gives more than the limit of {limits.OUTPUT_ROWS:,} rows.")
    times = np.linspace(0, end, rows) if step is None else np.append(np.arange(0, end - 1e-9 * step, step), end)
    return _sampled(scenario, flight, times)


def fly_for_pictures(scenario: "Scenario") -> "Flight":
    """With rows of its own for each phase, since a burn of seconds may come before a descent of minutes.

    A flight of many orbits gets enough rows to draw each of them.
    """
    import numpy as np

    from jaxflight.io.track import Track
    from jaxflight.plot.sampling import rows_needed

    flight = fly(scenario)
    ends = np.nan_to_num([0, *(phase.final.time for phase in flight.phases.values())])
    # What a phase sets off, such as the opening of a parachute, is over soon, so the rows crowd towards its start.
    crowded = ends[:-1] + np.diff(ends) * np.linspace(0, 1, _PHASE_ROWS)[:, None] ** 2

    def with_rows(count: int) -> "Flight":
        return _sampled(scenario, flight, np.union1d(crowded, np.linspace(0, ends[-1], count)))

    sampled = with_rows(_PICTURE_ROWS)
    needed = rows_needed(Track.with_bodies(sampled))
    return sampled if needed <= _PICTURE_ROWS else with_rows(min(needed, _MOST_PICTURE_ROWS))


def _sampled(scenario: "Scenario", flight: "Flight", times: "np.ndarray") -> "Flight":
    """Rows are sampled in blocks of one size, so that any number of them takes the same compiled flight.

    A released body gets as many rows, over its own flight.
    """
    import jax
    import numpy as np

    from jaxflight.core.inputs import replace

    count = len(times)
    grids = np.vstack([times, *(np.linspace(start, end, count) for start, end in np.nan_to_num(flight.spans())[1:])])
    grids = np.pad(grids, [(0, 0), (0, -count % _BLOCK_ROWS)], "edge")
    blocks = np.split(grids, grids.shape[1] // _BLOCK_ROWS, axis=1)
    pieces = [fly(scenario, block, len(blocks) <= _FEW_BLOCKS) for block in blocks]

    def joined(parts: "list[Flight]") -> "Flight":
        rows = jax.tree.map(lambda *each: np.concatenate(each)[:count], *(part.trajectory for part in parts))
        phases = parts[0].phases.copy()
        for name in parts[0].bodies:
            phases[name] = replace(phases[name], released=joined([part.bodies[name] for part in parts]))
        return replace(parts[0], trajectory=rows, phases=phases)

    return joined(pieces)
