"""The picture of a sweep: lines over one input, or contours over two, shaded where a requirement is not met."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxflight.core.errors import InputError
from jaxflight.plot import style
from jaxflight.plot.contours import draw_contours, draw_marks
from jaxflight.plot.gallery import figures_of
from jaxflight.plot.scales import Scale
from jaxflight.scenario.scenario import Scenario
from jaxflight.sweeps.axes import Axis
from jaxflight.sweeps.result import Sweep, Verdict

_MOST_COLUMNS = 3
_PANEL_HEIGHT = 2.7  # inches
_LEAST_WIDTH = 6.6  # inches
_MOST_MARKED_POINTS = 40
_SHADE_COLOURS = (style.RED, *style.COLOURS[2:5], style.GREY)
_SHADE_OPACITY = 0.25
_LABEL_WIDTH = 36  # characters
_LEAST_LENGTH = 1e-6  # m; a shorter one is rounding, as the altitude of a landing is.


class _Direction(NamedTuple):
    """An axis of the sweep as one of the picture. `order` picks its points so that the `positions` rise."""

    positions: np.ndarray
    order: np.ndarray
    label: str

    @classmethod
    def of(cls, axis: Axis) -> "_Direction":
        values, order = np.unique(axis.values, return_index=True)
        scale = Scale.of(axis.unit, values)
        name = axis.name.removeprefix("optimize.").removeprefix("constraints.")
        return cls(scale(values), order, scale.label(style.plain(name, _LABEL_WIDTH)))


class _Layout(NamedTuple):
    """The directions along which a sweep is drawn. An axis with a single value is none of them."""

    result: Sweep
    of_each_axis: list[_Direction]

    @property
    def directions(self) -> list[_Direction]:
        return [direction for direction in self.of_each_axis if len(direction.order) > 1] or self.of_each_axis[:1]

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Put a value for each point in the order of the directions."""
        in_order = values.reshape(self.result.ok.shape)[np.ix_(*(direction.order for direction in self.of_each_axis))]
        return in_order.reshape([len(direction.order) for direction in self.directions])

    def margins_of(self, verdict: Verdict) -> Iterator[np.ndarray]:
        """Yield the room that is left to each bound of a requirement, if any point that has succeeded lacks it."""
        for margin in verdict.margins:
            if (margin < 0).any():
                reach = np.abs(margin[np.isfinite(margin)]).max(initial=1)
                yield self.arrange(margin.clip(-reach, reach))


def sweep(
    result: Sweep, outputs: Sequence[str] | None = None, *, title: str | None = None, figure: Figure | None = None
) -> Figure:
    """Draw the outputs of a sweep, as lines over one input or as contours over two.

    Where a requirement is not met, every panel is shaded in its colour. A cross marks each point that has failed.

    Args:
        result: The result of `sweep`.
        outputs: The outputs to draw, a panel each. Default: those that its summary shows.
        title: A title to write over the picture.
        figure: An empty Matplotlib figure to draw in, such as `pyplot.figure()` for a window. Default: a new one.

    Returns:
        The figure, which `savefig` writes to a file.

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> figure = jf.plot.sweep(jf.sweep(ball, {"initial.flight_path_angle": "15 deg:75 deg:13"}), ["final.time"])
    """
    style.require(result, Sweep, "sweep")
    names = result.shown_figures() if outputs is None else [outputs] if isinstance(outputs, str) else list(outputs)
    if not names:
        raise InputError("plot.sweep needs at least one output to draw.")
    layout = _Layout(result, list(map(_Direction.of, result.axes)))
    draw_panel = _draw_line_panel if len(layout.directions) == 1 else _draw_contour_panel
    rows = math.ceil(len(names) / _MOST_COLUMNS)
    columns = math.ceil(len(names) / rows)
    size = max(style.WIDTH * columns / _MOST_COLUMNS, _LEAST_WIDTH), _PANEL_HEIGHT * rows + 0.8

    with style.drawing(figure, size, title, result.status) as figure:
        marks: list[Artist] = []
        for place, name in enumerate(names, start=1):
            marks = draw_panel(figure.add_subplot(rows, columns, place), layout, name)
        shades = [
            Patch(color=colour, alpha=_SHADE_OPACITY, label=_describe_breach(verdict))
            for verdict, colour in _with_colours(result)
            if any(True for _ in layout.margins_of(verdict))
        ]
        if shades or marks:
            figure.legend(handles=[*shades, *marks], loc="outside lower center", ncols=max(columns, 2))
    return figure


@figures_of.register
def _(result: Sweep, scenario: Scenario | None) -> dict[str, Figure]:
    return {"Sweep": sweep(result)}


def _with_colours(result: Sweep) -> Iterator[tuple[Verdict, str]]:
    return zip(result.verdicts, itertools.cycle(_SHADE_COLOURS))


def _describe_breach(verdict: Verdict) -> str:
    requirement = verdict.requirement
    scale = Scale.of(requirement.unit, requirement.bounds)
    sides = {"under": requirement.min, "over": requirement.max}
    breaches = [f"{word} {scale.text(bound)}" for word, bound in sides.items() if bound is not None]
    return f"{style.plain(requirement.name)} {' or '.join(breaches)}"


def _describe_failures(result: Sweep) -> str:
    causes = {status.partition(":")[0] for status in result.statuses[~result.ok]}
    return style.plain(f"failed: {', '.join(sorted(causes))}", 60)


def _read(layout: _Layout, name: str) -> tuple[np.ndarray, str]:
    values, unit = layout.result.column(name)
    is_noise = unit == "m" and not (np.abs(values) > _LEAST_LENGTH).any()
    return layout.arrange(0 * values if is_noise else values), unit


def _draw_line_panel(axes: Axes, layout: _Layout, name: str) -> list[Artist]:
    """Draw one output over one input, and give the marks that need a legend."""
    (direction,) = layout.directions
    x = direction.positions
    values, unit = _read(layout, name)
    scale = Scale.of(unit, values)
    axes.plot(x, scale(values), color=style.BLUE, marker="o" if len(x) <= _MOST_MARKED_POINTS else "", markersize=3)
    axes.set_title(scale.label(style.plain(name, _LABEL_WIDTH)), loc="left", pad=3)
    axes.set_xlabel(direction.label)

    for verdict, colour in _with_colours(layout.result):
        for margin in layout.margins_of(verdict):
            for start, end in _spans_below_zero(x, margin):
                axes.axvspan(start, end, color=colour, alpha=_SHADE_OPACITY, linewidth=0 if end > start else 4)
        if verdict.requirement.name == name:
            for bound in filter(math.isfinite, verdict.requirement.bounds):
                axes.axhline(float(scale(bound)), color=colour, linestyle=style.DASHES, linewidth=style.DASH_WIDTH)
    style.hide_rounding(axes)

    failed = x[~layout.arrange(layout.result.ok)]
    if not failed.size:
        return []
    bottom, top = axes.get_ylim()
    crosses = draw_marks(axes, failed, np.full(failed.size, bottom), "x", _describe_failures(layout.result))
    axes.set_ylim(bottom, top)
    return [crosses]


def _spans_below_zero(x: np.ndarray, margin: np.ndarray) -> Iterator[tuple[float, float]]:
    """Yield the start and the end of each stretch where a margin is negative, if it is linear between its points."""

    def edge(inside: int, outside: int) -> float:
        if not 0 <= outside < len(x) or np.isnan(margin[outside]):
            return x[inside]
        share = margin[inside] / (margin[inside] - margin[outside])
        return x[inside] + share * (x[outside] - x[inside])

    (changes,) = np.nonzero(np.diff(margin < 0, prepend=False, append=False))
    for first, past_last in changes.reshape(-1, 2):
        yield edge(first, first - 1), edge(past_last - 1, past_last)


def _draw_contour_panel(axes: Axes, layout: _Layout, name: str) -> list[Artist]:
    """Draw one output over two inputs, and give the marks that need a legend."""
    across, up = layout.directions
    x, y = np.meshgrid(across.positions, up.positions, indexing="ij")
    values, unit = _read(layout, name)
    # Beside requirements the contours are not filled, so that a shade has only one meaning.
    colour_map = None if layout.result.verdicts else "Blues"
    draw_contours(axes, x, y, values, unit, style.plain(name, _LABEL_WIDTH), colour_map)
    axes.set(xlabel=across.label, ylabel=up.label, xlim=across.positions[[0, -1]], ylim=up.positions[[0, -1]])

    for verdict, colour in _with_colours(layout.result):
        for margin in map(np.ma.masked_invalid, layout.margins_of(verdict)):
            axes.contourf(x, y, margin, [2 * margin.min(), 0], colors=[colour], alpha=_SHADE_OPACITY)
            if margin.max() > 0:
                axes.contour(x, y, margin, [0], colors=[colour], linewidths=1.6)

    is_failed = ~layout.arrange(layout.result.ok)
    if not is_failed.any():
        return []
    return [draw_marks(axes, x[is_failed], y[is_failed], "x", _describe_failures(layout.result))]
