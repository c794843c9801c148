"""The picture of corridors over a grid of entry speeds and ratios of lift to drag."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxflight.core.errors import InputError
from jaxflight.corridor.corridor import UNITS, CorridorResult
from jaxflight.plot import style
from jaxflight.plot.contours import draw_contours, draw_marks
from jaxflight.plot.scales import Scale


class _ChartPanel(NamedTuple):
    """A panel shows one quantity. Its `marker` shows where the `limit` decides the steepest entry angle."""

    title: str
    colour_map: str
    limit: str | None = None
    marker: str = ""


_PANELS = {
    "width": _ChartPanel("Corridor width", "Blues", "ground", "s"),
    "load": _ChartPanel("Peak load", "Purples", "max_load", "o"),
    "heat_rate": _ChartPanel("Peak heat rate", "Oranges", "max_heat_rate", "^"),
    "heat_load": _ChartPanel("Heat load", "Reds"),
}


class _Marks(NamedTuple):
    """Some points of the grid, which share an entry of the legend."""

    label: str
    marker: str
    is_marked: np.ndarray


def corridor_chart(
    chart: CorridorResult,
    speeds: ArrayLike,
    lift_to_drag: ArrayLike,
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
    # Contours need a grid that rises along both axes.
    sorted_speeds, rows = np.unique(speeds, return_index=True)
    ratios, columns = np.unique(lift_to_drag, return_index=True)
    if min(len(sorted_speeds), len(ratios)) < 2:
        raise InputError("contours need at least two speeds and two values of lift_to_drag.")
    in_order = np.ix_(rows, columns)
    speed_scale = Scale.of("m/s", sorted_speeds)
    x, y = np.meshgrid(speed_scale(sorted_speeds), ratios, indexing="ij")

    names = [name for name in _PANELS if getattr(chart, name) is not None]
    legend_lines = {}
    with style.drawing(figure, (8.6, 1.6 * len(names) + 0.4), title, "ok") as figure:
        all_axes = np.ravel(figure.subplots(len(names) // 2, 2, sharex=True, sharey=True))
        for axes, name in zip(all_axes, names, strict=True):
            values = np.asarray(getattr(chart, name))[in_order]
            draw_contours(axes, x, y, values, UNITS[name], _PANELS[name].title, _PANELS[name].colour_map)
            for marks in _find_marks(chart, _PANELS[name]):
                is_marked = marks.is_marked[in_order]
                legend_lines[marks.label] = draw_marks(axes, x[is_marked], y[is_marked], marks.marker, marks.label)
            axes.set(xlabel=speed_scale.label("Entry speed"), ylabel="L/D", xlim=x[[0, -1], 0], ylim=ratios[[0, -1]])
            axes.label_outer()
        if legend_lines:
            figure.legend(handles=list(legend_lines.values()), loc="outside lower center", ncols=2)
    return figure


def _find_marks(chart: CorridorResult, panel: _ChartPanel) -> list[_Marks]:
    """Find the points that have no corridor, and those where the limit of a panel narrows it."""
    ok = np.asarray(chart.ok)
    causes = {text.partition(":")[0] for text in chart.status.text.flat} - {"ok"}
    found = [_Marks(style.plain(f"no corridor: {', '.join(sorted(causes))}", 60), "x", ~ok)]
    if panel.limit is not None:
        is_limited = ok & (chart.limited_by == panel.limit)
        found.append(_Marks(f"steep side set by {panel.limit}", panel.marker, is_limited))
    return [marks for marks in found if marks.is_marked.any()]
