"""Curves along a flight, with a colour for each phase. The pictures of flights and of optima share them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import LineStyleType

from jaxflight.io.track import Track
from jaxflight.plot import style
from jaxflight.plot.sampling import coarse_rows
from jaxflight.plot.scales import Scale, name_in_words

BAND_OPACITY = 0.35

_BODY_DASHES = (0, (3, 1.5))
_MOST_NAMED_PHASES = 14
_LEAST_TILT = 0.01  # rad
_STRAIGHT = 0.99  # the correlation with time above which values follow a line
# The width of an entry of the legend, in inches: that of its line, and that of each character.
_HANDLE_WIDTH = 0.7
_CHARACTER_WIDTH = 0.07


def phase_colour(phase: int) -> str:
    return style.COLOURS[phase % len(style.COLOURS)]


def phase_dashes(track: Track, phase: int) -> LineStyleType:
    return _BODY_DASHES if track.is_body(phase) else "-"


def draw_by_phase(axes: Axes, track: Track, x: np.ndarray, y: np.ndarray, over_time: bool = False) -> None:
    """Draw a line for each phase. Rows too far apart to be joined become a band over time, and otherwise dots."""
    for phase, rows in enumerate(track.stretches()):
        colour = phase_colour(phase)
        dashes = phase_dashes(track, phase)
        coarse = coarse_rows(track, rows)
        if coarse is None or (over_time and _is_a_trend(x[coarse], y[coarse])):
            marker = "" if np.ptp(x) else "."  # A line of no length would not show.
            axes.plot(x[rows], y[rows], marker=marker, color=colour, linestyle=dashes)
            continue
        before = slice(rows.start, coarse.start + 1)
        after = slice(coarse.stop - 1, rows.stop)
        for joined in (before, after):
            axes.plot(x[joined], y[joined], color=colour, linestyle=dashes)
        if over_time:
            span = x[coarse][[0, -1]]
            axes.fill_between(span, y[coarse].min(), y[coarse].max(), color=colour, alpha=BAND_OPACITY)
        else:
            axes.plot(x[coarse], y[coarse], ".", color=colour, markersize=2, rasterized=True)


def _is_a_trend(time: np.ndarray, values: np.ndarray) -> bool:
    """Say whether values move one way, as a range or a mass does, so that what lies between the rows hardly shows."""
    steps = np.diff(values)
    if (steps >= 0).all() or (steps <= 0).all():
        return True
    return bool(np.isfinite(values).all() and abs(np.corrcoef(time, values)[0, 1]) > _STRAIGHT)


def draw_time_axis(axes: Axes, track: Track) -> Scale:
    """Put time along the bottom, with a line where each phase gives way to the next, and give its scale."""
    time = track.values["time"]
    time_scale = Scale.of("s", time)
    phase_count = len(track.phases) - track.bodies
    for rows in track.stretches()[1:phase_count]:
        style.mark_change(axes, float(time_scale(time[rows.start])), zorder=1)
    axes.set_xlabel(time_scale.label("Time"))
    axes.margins(x=0.02)
    return time_scale


def draw_history(axes: Axes, track: Track, name: str) -> Scale:
    """Draw a quantity over time, and give its scale."""
    quantity = track.catalog[name]
    scale = Scale.of(quantity.unit, track.values[name])
    values = track.unwrapped(name) if quantity.circular else track.values[name]
    if name.startswith("command."):
        values = np.where(_is_command_shown(track, name), track.values[name], np.nan)
    time_scale = draw_time_axis(axes, track)
    draw_by_phase(axes, track, time_scale(track.values["time"]), scale(values), over_time=True)
    axes.set_ylabel(scale.label(name_in_words(name)))
    style.hide_rounding(axes)
    return scale


def _is_command_shown(track: Track, name: str) -> np.ndarray:
    """A command is drawn in the phases whose law gives it, and a yaw not where the thrust is all but vertical."""
    is_shown = track.is_commanded(name)
    if name == "command.yaw" and "command.pitch" in track.values:
        is_shown &= np.abs(np.cos(track.values["command.pitch"])) > _LEAST_TILT
    return is_shown


def draw_phase_legend(figure: Figure, track: Track) -> None:
    """Name the phases and the released bodies under a figure, if there are several."""
    if len(track.phases) <= 1:
        return
    labels = []
    lines = []
    for phase, name in enumerate(track.phases[:_MOST_NAMED_PHASES]):
        labels.append(style.plain(name, 32 if track.is_body(phase) else 20))
        lines.append(Line2D([], [], linewidth=2.5, color=phase_colour(phase), linestyle=phase_dashes(track, phase)))
    if unnamed_count := len(track.phases) - len(labels):
        labels.append(f"and {unnamed_count} more")
        lines.append(Line2D([], [], linestyle=""))

    entry_width = _HANDLE_WIDTH + _CHARACTER_WIDTH * max(map(len, labels))
    columns = max(1, int(figure.get_figwidth() / entry_width))
    legend = figure.legend(lines, ["phase"] * len(lines), loc="outside lower center", ncols=columns)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)  # `legend` itself might drop a name that starts with an underscore.
