"""The picture of a flight."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxflight.core.errors import InputError, suggestion, warn
from jaxflight.io.track import Track, cut_at_date_line, wrapped
from jaxflight.plot import style
from jaxflight.plot.sampling import coarse_rows, rows_needed
from jaxflight.plot.style import COLOURS, GREY, Scale
from jaxflight.simulation.results import Flight
from jaxflight.uncertainties.ellipse import Map, vertical

_NAMED_PHASES = 14
_STRAIGHT = 0.99  # the correlation with time above which values follow a line
_LOCAL = math.radians(0.5)  # A track within this angle of its start is drawn in metres.


def flight(
    flight: Flight, quantities: Sequence[str] | None = None, *, title: str | None = None, figure: Figure | None = None
) -> Figure:
    """Draw a flight's histories, its altitude over speed and its ground track.

    Each phase has its own colour, and released bodies are dashed. Orbits whose rows are too far apart to be joined are
    drawn as the band that they span, with a warning.

    Args:
        flight: One flight, flown with a trajectory.
        quantities: The scalar quantities to draw over time. Default: altitude, speed, load, and heating where there is
            any.
        title: A title to write over the picture.
        figure: An empty Matplotlib figure to draw in, such as `pyplot.figure()` for a window. Default: a new one.

    Returns:
        The figure, which `savefig` writes to a file.

    Examples:
        >>> flight = jf.simulate(jf.load_example("capsule"), trajectory=True)
        >>> jf.plot.flight(flight, ["altitude", "load"]).savefig("flight.png")
    """
    track = Track.with_bodies(flight)
    names = _usual(track) if quantities is None else _checked(track, quantities)
    rows, columns = (2, math.ceil(len(names) / 2)) if len(names) <= 6 else (math.ceil(len(names) / 3), 3)
    with style.drawing(figure, (3.3 * (columns + 1), 2.7 * rows + 0.4), title, flight.status) as figure:
        grid, first = figure.add_gridspec(rows, columns + 1), None
        for i, name in enumerate(names):
            axes = figure.add_subplot(grid[divmod(i, columns)], sharex=first)
            first = first or axes
            scale = history(axes, track, name)
            if (peak := dict(flight.peak.items()).get(name)) is not None and np.isfinite(peak):
                style.note(axes, "the vehicle's " * (track.bodies > 0) + f"peak {scale.text(peak)}")
        _profile(figure.add_subplot(grid[0, -1]), track)
        ground_track(figure.add_subplot(grid[1, -1]), track)
        phase_legend(figure, track)
        _tell_of_coarse_rows(figure, track)
    return figure


def _tell_of_coarse_rows(figure: Figure, track: Track) -> None:
    if not any(coarse_rows(track, rows) for rows in track.stretches()):
        return
    message = (
        "trajectory has too few rows to draw each orbit, so a band shows the range of the values. "
        f"It would take {rows_needed(track):,} rows, or a shorter flight."
    )
    warn(f"the {message} In Python, give simulate that number as `trajectory`.")
    # The picture may be seen without the warning.
    caption = textwrap.fill(f"The {message}", int(11 * figure.get_figwidth()))
    figure.suptitle("\n".join(filter(None, [figure.get_suptitle(), caption])))


def _usual(track: Track) -> list[str]:
    wanted = ("load", "heat_rate", "dynamic_pressure", "flight_path_angle", "downrange")
    felt = [name for name in wanted[:3] if np.any(np.nan_to_num(track.values.get(name, 0)))]
    return ["altitude", "speed", *[*felt, *wanted[3:]][:2]]


def _checked(track: Track, quantities: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys([quantities] if isinstance(quantities, str) else quantities))
    known = [name for name in track.values if not track.catalog[name].axes]
    for name in names:
        if name not in known:
            raise InputError(f"{name!r} is not a scalar quantity of this flight. {suggestion(str(name), known)}")
    return names


def _line(track: Track, phase: int) -> dict[str, Any]:
    return {"color": COLOURS[phase % len(COLOURS)], "linestyle": (0, (3, 1.5)) if track.is_body(phase) else "-"}


def _by_phase(axes: Axes, track: Track, x: np.ndarray, y: np.ndarray, over_time: bool = False) -> None:
    """Draw a line for each phase. Rows too far apart to be joined become a band over time, and otherwise dots."""
    for i, rows in enumerate(track.stretches()):
        look = _line(track, i)
        coarse = coarse_rows(track, rows)
        if coarse is None or (over_time and _is_a_trend(x[coarse], y[coarse])):
            axes.plot(x[rows], y[rows], marker="" if np.ptp(x) else ".", **look)
            continue
        for joined in (slice(rows.start, coarse.start + 1), slice(coarse.stop - 1, rows.stop)):
            axes.plot(x[joined], y[joined], **look)
        if over_time:
            span = x[coarse][[0, -1]]
            axes.fill_between(span, y[coarse].min(), y[coarse].max(), color=look["color"], alpha=0.35)
        else:
            axes.plot(x[coarse], y[coarse], ".", color=look["color"], markersize=2, rasterized=True)


def _is_a_trend(time: np.ndarray, values: np.ndarray) -> bool:
    """Whether values move one way, as a range or a mass does, so that what lies between the rows hardly shows."""
    steps = np.diff(values)
    if (steps >= 0).all() or (steps <= 0).all():
        return True
    return bool(np.isfinite(values).all() and abs(np.corrcoef(time, values)[0, 1]) > _STRAIGHT)


def time_axis(axes: Axes, track: Track) -> Scale:
    """Time along the bottom, with a line where each phase gives way to the next."""
    clock = Scale.of("s", time := track.values["time"])
    for rows in track.stretches()[1 : len(track.phases) - track.bodies]:
        axes.axvline(float(clock(time[rows.start])), color=GREY, linewidth=0.6, linestyle=":", zorder=1)
    axes.set_xlabel(clock.label("Time"))
    axes.margins(x=0.02)
    return clock


def history(axes: Axes, track: Track, name: str) -> Scale:
    values = track.values[name]
    scale = Scale.of(track.catalog[name].unit, values)
    values = track.unwrapped(name) if track.catalog[name].circular else values
    _by_phase(axes, track, time_axis(axes, track)(track.values["time"]), scale(values), over_time=True)
    axes.set_ylabel(scale.label(style.words(name)))
    style.hide_rounding(axes)
    return scale


def phase_legend(figure: Figure, track: Track) -> None:
    if len(track.phases) > 1:
        labels = [
            style.plain(name, 32 if track.is_body(i) else 20) for i, name in enumerate(track.phases[:_NAMED_PHASES])
        ]
        lines = [Line2D([], [], linewidth=2.5, **_line(track, i)) for i in range(len(labels))]
        if more := len(track.phases) - len(labels):
            labels, lines = [*labels, f"and {more} more"], [*lines, Line2D([], [], linestyle="")]
        columns = max(1, int(figure.get_figwidth() / (0.7 + 0.07 * max(map(len, labels)))))
        legend = figure.legend(lines, ["phase"] * len(lines), loc="outside lower center", ncols=columns)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)  # Given at once, a name that starts with an underscore might be dropped.


def _profile(axes: Axes, track: Track) -> None:
    speed, altitude = track.values["speed"], track.values["altitude"]
    across, up = Scale.of("m/s", speed), Scale.of("m", altitude)
    _by_phase(axes, track, across(speed), up(altitude))
    axes.set(xlabel=across.label("Speed"), ylabel=up.label("Altitude"))
    axes.update_datalim([(0, 0)])
    style.hide_rounding(axes)


def ground_track(axes: Axes, track: Track) -> None:
    """In metres if it is short, on a map that runs on across the date line if longer, or else on the whole globe."""
    latitude, longitude = track.values["latitude"], track.values["longitude"]
    if not np.isfinite([latitude, longitude]).all():
        return style.blank(axes, "No ground track")
    up = vertical(latitude, longitude)
    x, y = np.degrees(track.unwrapped("longitude")), np.degrees(latitude)
    if (up @ up[0]).min() > math.cos(_LOCAL):
        ground = track.values["position"] - track.values["altitude"][:, None] * up
        north, east, _ = Map(latitude[0], longitude[0], 1, 0).axes @ (ground - ground[0]).T
        scale = Scale.of("m", north, east)
        _by_phase(axes, track, x := scale(east), y := scale(north))
        axes.update_datalim(scale([(-1, -1), (1, 1)]))
        axes.set(xlabel=scale.label("East of the start"), ylabel=scale.label("North of the start"))
        axes.set_aspect(1, "datalim")
    else:
        axes.set(xlabel="Longitude (deg)", ylabel="Latitude (deg)")
        if np.ptp(x) < 300:
            _by_phase(axes, track, x, y)
            _regional(axes, x, y)
        else:
            _global(axes, track, x := wrapped(x), y)
    for rows in track.stretches()[len(track.phases) - track.bodies :]:
        axes.plot(x[rows][-1], y[rows][-1], "x", color=_line(track, track.phase[rows][0])["color"], clip_on=False)
    for i, marker, label in [(0, "o", "start"), (track.own_rows - 1, "X", "end")]:
        axes.plot(x[i], y[i], marker, color=GREY, markersize=6, markeredgewidth=0, label=label, clip_on=False)
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=2, fontsize=8, labelcolor=GREY, borderaxespad=0, borderpad=0,
        handletextpad=0, columnspacing=0.5
    )  # fmt: skip
    return None


def _regional(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """True to scale at its middle latitude, as far as the poles allow."""
    middle = (y.min() + y.max()) / 2
    squeeze = max(math.cos(math.radians(middle)), 0.05)
    width = min(1.15 * max(np.ptp(x), np.ptp(y) * 1.25 / squeeze), 360)
    height = max(width * squeeze / 1.25, 1.15 * np.ptp(y))
    axes.set_xlim((x.min() + x.max() - width) / 2, (x.min() + x.max() + width) / 2)
    axes.set_ylim(max(middle - height / 2, -90), min(middle + height / 2, 90))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 3, 6, 10] if width > 60 else [1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: style.number(wrapped(round(value, 6)), 7)))


def _global(axes: Axes, track: Track, x: np.ndarray, y: np.ndarray) -> None:
    for i, rows in enumerate(track.stretches()):
        if coarse_rows(track, rows):
            axes.axhspan(y[rows].min(), y[rows].max(), color=_line(track, i)["color"], alpha=0.35)
            continue
        pieces = cut_at_date_line(np.column_stack([x[rows], y[rows]]))
        line = np.vstack([part for piece in pieces for part in (piece, [np.nan, np.nan])])
        # Hundreds of passes would merge into one block at the usual width.
        width = max(0.1, min(1.1, 25 / len(pieces)))
        axes.plot(*line.T, linewidth=width, **_line(track, i))
    axes.set(xlim=(-180, 180), ylim=(-90, 90), xticks=range(-180, 181, 90), yticks=range(-90, 91, 30))
