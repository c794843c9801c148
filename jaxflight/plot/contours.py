"""A panel of labelled contours, and marks on some points of its grid."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxflight.plot import style
from jaxflight.plot.scales import Scale, format_number

_ROUNDING = 1e-6  # Values that span less than this share of their size are a constant.
_OUTLYING_SHARE = 0.1


def draw_contours(
    axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, unit: str, title: str, colour_map: str | None
) -> None:
    """Draw the contours of some values in the SI `unit`. With a `colour_map` they are filled, wherever finite."""
    scale = Scale.of(unit, values)
    z = np.ma.masked_invalid(scale(values))
    axes.set_title(scale.label(title), loc="left", pad=3)
    axes.grid(False)
    if not z.count():
        return
    lowest = z.min()
    highest = z.max()
    if highest - lowest <= _ROUNDING * abs(highest):
        style.note(axes, f"{scale.text(highest * scale.size)} throughout")
        return

    levels = _choose_levels(z.compressed())
    if colour_map is not None:
        # The dark end of the colour map is left unused, so that the labels can be read on every level.
        darkest = levels[-1] + 0.7 * np.ptp(levels)
        axes.contourf(x, y, z.clip(levels[0], levels[-1]), levels, cmap=colour_map, vmax=darkest)
    inner_levels = [level for level in levels if lowest < level < highest - _ROUNDING * abs(level)]
    lines = axes.contour(x, y, z, inner_levels, colors="0.2", linewidths=0.6, linestyles="solid")
    # Levels that lie close together need more digits to be told apart.
    more_digits = max(int(np.log10(np.abs(levels).max() / np.ptp(levels))) - 1, 0)
    for label in lines.clabel(fontsize=8, fmt=lambda level: format_number(level, 4 + more_digits)):
        label.set(clip_on=False, in_layout=False)  # Cut off at the edge, 2.5 would read as 5.
    style.note(axes, f"{format_number(lowest, 3 + more_digits)} to {format_number(highest, 3 + more_digits)}")


def _choose_levels(values: np.ndarray) -> np.ndarray:
    """Choose round levels. A few values far from the rest, as of a flight that skips out, must not take them all."""
    low, high = np.quantile(values, [_OUTLYING_SHARE, 1 - _OUTLYING_SHARE])
    has_outliers = _ROUNDING * abs(high) < high - low < _OUTLYING_SHARE * np.ptp(values)
    ends = (low, high) if has_outliers else (values.min(), values.max())
    return np.asarray(MaxNLocator(9, steps=[1, 2, 2.5, 5, 10]).tick_values(*ends))


def draw_marks(axes: Axes, x: np.ndarray, y: np.ndarray, marker: str, label: str) -> Line2D:
    """Mark some points, even on the edge of the panel, and give the line that stands for them in a legend."""
    (line,) = axes.plot(
        x,
        y,
        marker,
        label=label,
        color="black",
        markersize=4,
        markeredgewidth=0.7,
        fillstyle="none",
        zorder=3,
        clip_on=False,
        in_layout=False,
    )
    return line
