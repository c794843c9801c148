"""Pictures of an aerocapture corridor, and of corridors over speed and L/D."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxflight.core.errors import InputError
from jaxflight.core.numerics import is_traced
from jaxflight.corridor.corridor import UNITS, CorridorResult, limiting_scenarios, undershoot_switch
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.io.track import Track
from jaxflight.plot import style
from jaxflight.plot.style import BLUE, COLOURS, DASHED, GREY, RED, Scale
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight
from jaxflight.simulation.simulate import simulate_quietly

_SIDES = {"overshoot": BLUE, "undershoot": RED}
_CHARTED = {
    "width": ("Corridor width", "Blues"),
    "load": ("Peak load", "Purples"),
    "heat_rate": ("Peak heat rate", "Oranges"),
    "heat_load": ("Heat load", "Reds"),
}
_LIMITS = {"width": ("ground", "s"), "load": ("max_load", "o"), "heat_rate": ("max_heat_rate", "^")}
_MARK: dict[str, Any] = {"color": "black", "markersize": 4, "markeredgewidth": 0.7, "fillstyle": "none"}
_MARK |= {"zorder": 3, "clip_on": False, "in_layout": False}


def corridor(
    result: CorridorResult, scenario: Scenario, *, title: str | None = None, figure: Figure | None = None
) -> Figure:
    """Draw the range of entry angles, and the two flights that bound it, which this flies.

    Args:
        result: The result of `find_corridor(scenario)`.
        scenario: The scenario whose corridor it is.
        title: A title to write over the picture.
        figure: An empty Matplotlib figure to draw in, such as `pyplot.figure()` for a window. Default: a new one.

    Returns:
        The figure, which `savefig` writes to a file.

    Examples:
        >>> venus = jf.load_example("venus-corridor")
        >>> figure = jf.plot.corridor(jf.find_corridor(venus), venus)
    """
    style.require(result, CorridorResult, "corridor")
    if is_traced(result.ok) or np.ndim(result.ok):
        raise InputError("plot.corridor takes one corridor. For a grid of them, use plot.corridor_chart.")
    limits = limiting_scenarios(scenario, result).items()
    flights = {side: simulate_quietly(each, trajectory=2001, peaks=[]) for side, each in limits}
    return flown_corridor(result, scenario, flights, title, figure)


def flown_corridor(
    result: CorridorResult,
    scenario: Scenario,
    flights: Mapping[str, Flight],
    title: str | None = None,
    figure: Figure | None = None,
) -> Figure:
    """`corridor`, with the limiting flights supplied by the caller."""
    if not flights:
        with style.drawing(figure, (9.9, 2), title, result.status) as figure:
            style.blank(figure.add_subplot(), "There is no corridor.")
        return figure
    tracks = {side: Track.joined(each).values for side, each in flights.items()}
    heating = "dynamic_pressure" if result.heat_rate is None else "heat_rate"
    pairs = [("speed", "altitude"), ("time", "load"), ("time", heating)]
    with style.drawing(figure, (9.9, 4.7), title, result.status) as figure:
        grid = figure.add_gridspec(2, len(pairs), height_ratios=[1, 3.6])
        _angles(figure.add_subplot(grid[0, :]), result, scenario)
        for i, pair in enumerate(pairs):
            axes = figure.add_subplot(grid[1, i])
            x, y = (Scale.of(QUANTITIES[name].unit, *(each[name] for each in tracks.values())) for name in pair)
            for side, track in tracks.items():
                axes.plot(x(track[pair[0]]), y(track[pair[1]]), color=_SIDES[side])
            axes.set(xlabel=x.label(style.words(pair[0])), ylabel=y.label(style.words(pair[1])))
            if (limit := getattr(scenario.corridor, f"max_{pair[1]}", None)) is not None:
                axes.axhline(float(y(limit)), color=GREY, **DASHED)
                style.note(axes, f"limit {y.text(limit)}")
        labels = ["overshoot: lift down", "undershoot: lift up"]
        if scenario.corridor is not None and (ratio := scenario.corridor.beta_ratio) is not None:
            labels = ["overshoot: most braking", f"undershoot: least braking, at {ratio:g} × the ballistic coefficient"]
        if np.isfinite(switch := undershoot_switch(result)):
            change = "drops its drag skirt" if switch > 0 else "rolls the lift down"
            labels[1] = f"undershoot: {change} at {style.number(abs(switch))} s"
        figure.legend(figure.axes[-1].lines[:2], labels, loc="outside lower center", ncols=2)
    return figure


def _angles(axes: Axes, result: CorridorResult, scenario: Scenario) -> None:
    shallow, steep = np.degrees([result.overshoot, result.undershoot])
    margin, middle = max(0.6 * abs(shallow - steep), 0.05), (shallow + steep) / 2
    if result.ok:
        axes.axvspan(steep, shallow, color=COLOURS[2], alpha=0.15, linewidth=0)
        axes.text(middle, 0.5, f"corridor\n{style.number(shallow - steep)}° wide", ha="center", va="center")
    causes = {"overshoot": "apoapsis", "undershoot": str(result.limited_by)}
    for side, angle, is_left in [("overshoot", shallow, shallow < steep), ("undershoot", steep, shallow >= steep)]:
        axes.axvline(angle, color=_SIDES[side])
        axes.annotate(
            f"{side} {style.number(angle, 5)}°\nset by {causes[side]}",
            (angle, 0.5),
            (-6 if is_left else 6, 0),
            textcoords="offset points",
            ha="right" if is_left else "left",
            va="center",
            color=_SIDES[side],
        )
    axes.set(xlim=(min(steep, shallow) - margin, max(steep, shallow) + margin), ylim=(0, 1), yticks=[])
    axes.set_xlabel(f"Entry flight-path angle, {scenario.initial.frame} (deg)")
    axes.spines["left"].set_visible(False)
    axes.grid(False)
    assert scenario.corridor is not None
    style.note(axes, f"to an apoapsis of {Scale.of('m', top := scenario.corridor.apoapsis).text(top)}")


def corridor_chart(
    chart: CorridorResult,
    speeds: Sequence[float] | Any,
    lift_to_drag: Sequence[float] | Any,
    *,
    title: str | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw contours of the width, load and heating over entry speed and the ratio of lift to drag.

    Marks show where a limit narrows or closes the corridor.

    Args:
        chart: The result of `corridor_chart(scenario, speeds, lift_to_drag)`.
        speeds: The entry speeds that made the chart, in m/s. There must be at least two.
        lift_to_drag: The ratios that made the chart. There must be at least two.
        title: A title to write over the picture.
        figure: An empty Matplotlib figure to draw in, such as `pyplot.figure()` for a window. Default: a new one.

    Returns:
        The figure, which `savefig` writes to a file.

    Examples:
        >>> venus = jf.load_example("venus-corridor")
        >>> grid = [10.5e3, 11.2e3], [0.2, 0.3]
        >>> figure = jf.plot.corridor_chart(jf.corridor_chart(venus, *grid), *grid)
    """
    style.require(chart, CorridorResult, "corridor_chart")
    shape = np.shape(chart.ok)
    if len(shape) != 2 or np.shape(speeds) + np.shape(lift_to_drag) != shape:
        raise InputError(f"speeds and lift_to_drag must be the two lists that made this chart, of shape {shape}.")
    (speeds, rows), (ratios, columns) = (np.unique(each, return_index=True) for each in (speeds, lift_to_drag))
    if min(len(speeds), len(ratios)) < 2:
        raise InputError("contours need at least two speeds and two values of lift_to_drag.")
    names, across = [name for name in _CHARTED if getattr(chart, name) is not None], Scale.of("m/s", speeds)
    x, y = np.meshgrid(across(speeds), ratios, indexing="ij")
    legend = {}
    with style.drawing(figure, (8.6, 1.6 * len(names) + 0.4), title, "ok") as figure:
        panels = np.ravel(figure.subplots(len(names) // 2, 2, sharex=True, sharey=True))
        for axes, name in zip(panels, names, strict=True):
            values = np.asarray(getattr(chart, name))[np.ix_(rows, columns)]
            _contours(axes, x, y, values, UNITS[name], *_CHARTED[name])
            for label, (marker, where) in _marks(chart, name).items():
                where = where[np.ix_(rows, columns)]
                legend[label] = axes.plot(x[where], y[where], marker, label=label, **_MARK)[0]
            axes.set(xlabel=across.label("Entry speed"), ylabel="L/D", xlim=x[[0, -1], 0], ylim=ratios[[0, -1]])
            axes.label_outer()
        if legend:
            figure.legend(handles=list(legend.values()), loc="outside lower center", ncols=2)
    return figure


def _marks(chart: CorridorResult, panel: str) -> dict[str, tuple[str, np.ndarray]]:
    """By label, a marker and its points: those that have no corridor, and those where this panel's limit narrows it."""
    ok, causes = np.asarray(chart.ok), sorted({text.partition(":")[0] for text in chart.status.text.flat} - {"ok"})
    marks = {style.plain(f"no corridor: {', '.join(causes)}", 60): ("x", ~ok)}
    if panel in _LIMITS:
        limit, marker = _LIMITS[panel]
        marks[f"steep side set by {limit}"] = marker, ok & (chart.limited_by == limit)
    return {label: mark for label, mark in marks.items() if mark[1].any()}


def _contours(axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, unit: str, name: str, colours: str) -> None:
    scale = Scale.of(unit, values)
    z = np.ma.masked_invalid(scale(values))
    axes.set_title(scale.label(name), loc="left", pad=3)
    axes.grid(False)
    if z.count() and np.ptp(z.compressed()) > 1e-6 * z.max():
        levels = MaxNLocator(9, steps=[1, 2, 2.5, 5, 10]).tick_values(z.min(), z.max())
        axes.contourf(x, y, z, levels, cmap=colours, vmax=levels[-1] + 0.7 * np.ptp(levels))
        inner = [each for each in levels if z.min() < each < z.max() - 1e-6 * abs(each)]
        for label in axes.contour(x, y, z, inner, colors="0.2", linewidths=0.6).clabel(fontsize=8, fmt=style.number):
            label.set(clip_on=False, in_layout=False)  # Cut off at the edge, 2.5 would read as 5.
        style.note(axes, f"{style.number(z.min(), 3)} to {style.number(z.max(), 3)}")
    elif z.count():
        style.note(axes, f"{scale.text(np.nanmax(values))} throughout")
