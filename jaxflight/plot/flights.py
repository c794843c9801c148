"""This module draws a flight: its histories, which are quantities over time, its altitude over speed, and a map."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxflight.core.errors import InputError, suggestion, warn
from jaxflight.io.track import Track
from jaxflight.plot import style
from jaxflight.plot.gallery import figures_of
from jaxflight.plot.ground_track import draw_ground_track
from jaxflight.plot.histories import draw_by_phase, draw_history, draw_phase_legend
from jaxflight.plot.sampling import coarse_rows, rows_needed
from jaxflight.plot.scales import Scale
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight

_MOST_COLUMNS = 3
_MOST_COMMANDS = 5
_FULL_GRIDS = (4, 6, 9)  # histories
# The size of a panel, in inches.
_PANEL_WIDTH = 3.3
_PANEL_HEIGHT = 2.7


def flight(
    flight: Flight, quantities: Sequence[str] | None = None, *, title: str | None = None, figure: Figure | None = None
) -> Figure:
    """Draw a flight's histories, its altitude over speed and its ground track.

    Each phase has its own colour, and released bodies are dashed. Orbits whose rows are too far apart to be joined are
    drawn as the band that they span, with a warning.

    Args:
        flight: One flight, flown with a trajectory.
        quantities: The scalar quantities to draw over time. Default: altitude, speed, load, heating where there is any,
            and whatever a law commands.
        title: A title to write over the picture.
        figure: An empty Matplotlib figure to draw in, such as `pyplot.figure()` for a window. Default: a new one.

    Returns:
        The figure, which `savefig` writes to a file.

    Examples:
        >>> flight = jf.simulate(jf.load_example("capsule"), trajectory=True)
        >>> jf.plot.flight(flight, ["altitude", "load"]).savefig("flight.png")
    """
    track = Track.with_bodies(flight)
    names = _usual_quantities(track) if quantities is None else _check_quantities(track, quantities)
    # The histories fill at least two rows, beside a column of the two other panels.
    rows = max(2, math.ceil(len(names) / _MOST_COLUMNS))
    columns = math.ceil(len(names) / rows)
    size = (_PANEL_WIDTH * (columns + 1), _PANEL_HEIGHT * rows + 0.4)
    peaks = dict(flight.peak.items())
    peak_words = "the vehicle's peak" if track.bodies else "peak"

    with style.drawing(figure, size, title, flight.status) as figure:
        grid = figure.add_gridspec(rows, columns + 1)
        first_axes = None
        for index, name in enumerate(names):
            axes = figure.add_subplot(grid[divmod(index, columns)], sharex=first_axes)
            first_axes = first_axes or axes
            scale = draw_history(axes, track, name)
            peak = peaks.get(name)
            if peak is not None and np.isfinite(peak):
                style.note(axes, f"{peak_words} {scale.text(peak)}")
        _draw_altitude_over_speed(figure.add_subplot(grid[0, -1]), track)
        draw_ground_track(figure.add_subplot(grid[1, -1]), track)
        draw_phase_legend(figure, track)
        _tell_of_coarse_rows(figure, track)
    return figure


@figures_of.register
def _draw_for_report(result: Flight, scenario: Scenario | None) -> dict[str, Figure]:
    return {"Flight": flight(result)}


def _usual_quantities(track: Track) -> list[str]:
    """Choose the altitude, the speed, a law's commands, and to fill the grid, what the flight has felt or its path."""
    felt = []
    for name in ("load", "heat_rate", "dynamic_pressure"):
        if np.any(np.nan_to_num(track.values.get(name, 0))):
            felt.append(name)
    commands = track.commands[:_MOST_COMMANDS]
    panels = next(count for count in _FULL_GRIDS if count >= len(commands) + _FULL_GRIDS[0])
    others = [*felt, "flight_path_angle", "downrange", "mass", "crossrange"]
    return ["altitude", "speed", *others[: panels - len(commands) - 2], *commands]


def _check_quantities(track: Track, quantities: Sequence[str]) -> list[str]:
    """Give each of the names once, or raise an `InputError` for one that cannot be drawn."""
    names = [quantities] if isinstance(quantities, str) else list(dict.fromkeys(quantities))
    scalars = [name for name in track.values if not track.catalog[name].axes]
    for name in names:
        if name not in scalars:
            raise InputError(f"{name!r} is not a scalar quantity of this flight. {suggestion(str(name), scalars)}")
    return names


def _draw_altitude_over_speed(axes: Axes, track: Track) -> None:
    speed = track.values["speed"]
    altitude = track.values["altitude"]
    speed_scale = Scale.of("m/s", speed)
    altitude_scale = Scale.of("m", altitude)
    draw_by_phase(axes, track, speed_scale(speed), altitude_scale(altitude))
    axes.set(xlabel=speed_scale.label("Speed"), ylabel=altitude_scale.label("Altitude"))
    axes.update_datalim([(0, 0)])  # Both axes reach to zero.
    style.hide_rounding(axes)


def _tell_of_coarse_rows(figure: Figure, track: Track) -> None:
    if not any(coarse_rows(track, rows) for rows in track.stretches()):
        return
    message = (
        "trajectory has too few rows to draw each orbit, so a band shows the range of the values. "
        f"It would take {rows_needed(track):,} rows, or a shorter flight."
    )
    warn(f"the {message} In Python, give simulate that number as `trajectory`.")
    # The picture may be seen without the warning.
    caption = textwrap.fill(f"The {message}", style.title_width(figure))
    title = figure.get_suptitle()
    figure.suptitle(f"{title}\n{caption}" if title else caption)
