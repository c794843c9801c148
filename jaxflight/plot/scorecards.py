"""This module draws a campaign's scorecard, with a panel for each requirement."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxflight.core.errors import InputError
from jaxflight.montecarlo.bounds import Bounds, columns_to_judge, values_or_nan
from jaxflight.montecarlo.campaign import Campaign
from jaxflight.montecarlo.scorecard import MET, NOT_MET, TOO_FEW_SAMPLES, Score, as_percent
from jaxflight.plot import style
from jaxflight.plot.scales import Scale
from jaxflight.plot.style import BLUE, GREEN, GREY, RED

_COLUMNS = 3
_ROW_HEIGHT = 2.6  # inches
_MOST_SAMPLES = 200_000
_BINS = 40
_COLOURS = {MET: GREEN, NOT_MET: RED, TOO_FEW_SAMPLES: GREY}


def requirements(campaign: Campaign, *, title: str | None = None, figure: Figure | None = None) -> Figure:
    """Draw the samples of each requirement against its bounds, with its verdict. What is out of bounds is shaded.

    Args:
        campaign: The result of `monte_carlo` or `load_campaign`, for a scenario with `requirements`.
        title: A title to write over the picture.
        figure: An empty Matplotlib figure to draw in, such as `pyplot.figure()` for a window. Default: a new one.

    Returns:
        The figure, which `savefig` writes to a file.

    Examples:
        >>> capsule = jf.load_example("capsule").replace({"requirements": {"peak.load": {"max": 4.0}}})
        >>> figure = jf.plot.requirements(jf.monte_carlo(capsule, 200, outputs=["peak.load"]))
    """
    style.require(campaign, Campaign, "requirements")
    scores = list(campaign.requirements.values())
    if not scores:
        raise InputError("this campaign has no requirements to draw. Add [requirements] to its scenario.")
    columns = min(len(scores), _COLUMNS)
    rows = math.ceil(len(scores) / columns)
    with style.drawing(figure, (style.WIDTH, _ROW_HEIGHT * rows), title, "ok") as figure:
        for index, score in enumerate(scores):
            _draw_panel(figure.add_subplot(rows, columns, index + 1), campaign, score)
    return figure


def _draw_panel(axes: Axes, campaign: Campaign, score: Score) -> None:
    requirement = score.requirement
    bounds = Bounds(*requirement.bounds, campaign.columns[requirement.output].circular)
    if requirement.statistic is None:
        values = bounds.unwrap(_first_values(campaign, requirement.output))
    else:
        values = np.array([score.value, score.low, score.high], float)
    scale = Scale.of(requirement.unit, values, requirement.bounds)

    if requirement.statistic is None:
        _draw_samples(axes, scale(values), score)
    else:
        _draw_statistic(axes, *scale(values))
    _shade_beyond(axes, *scale(requirement.bounds))
    axes.set_xlabel(scale.label(style.plain(requirement.name, 40)))
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=style.ROUND_STEPS))
    axes.set_title(_summary(score, scale), loc="left", color=_COLOURS[score.verdict])


def _first_values(campaign: Campaign, output: str) -> np.ndarray:
    """Give an output of the first samples, with NaN for those that have failed."""
    parts = []
    for rows in campaign.parts(["status", *columns_to_judge(output)]):
        parts.append(values_or_nan(output, rows))
        if sum(map(len, parts)) >= _MOST_SAMPLES:
            break
    return np.concatenate(parts)


def _draw_samples(axes: Axes, values: np.ndarray, score: Score) -> None:
    """Draw a histogram on a logarithmic scale, on which the few samples in a tail show."""
    finite = values[np.isfinite(values)]
    if len(finite):
        low = finite.min()
        high = finite.max()
        padding = 1e-6 * max(abs(low), abs(high), 1)  # Values that differ only by rounding share one bin.
        counts, edges = np.histogram(finite, _BINS, (low - padding, high + padding))
        # Its outline shows a histogram that is too narrow to fill.
        axes.stairs(counts, edges, fill=True, facecolor=BLUE, edgecolor=BLUE, linewidth=1, alpha=0.75)
        axes.set_yscale("log")
        axes.set_ylim(0.6, max(2 * counts.max(), 12))
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.yaxis.minorticks_off()
    else:
        axes.set_yticks([])
    label = "Samples" if len(values) == score.samples else f"First {len(values):,} samples"
    missing = len(values) - len(finite)
    axes.set_ylabel(f"{label}\n({missing:,} failed or infinite)" if missing else label)


def _draw_statistic(axes: Axes, value: float, low: float, high: float) -> None:
    axes.plot([low, high], [0, 0], "|-", color=BLUE, markersize=10)
    axes.plot(value, 0, "o", color=BLUE)
    axes.set(yticks=[], ylim=(-1, 1), ylabel="With its 95% interval")


def _shade_beyond(axes: Axes, least: float, greatest: float) -> None:
    for bound in filter(math.isfinite, (least, greatest)):
        axes.axvline(bound, color=RED, linewidth=1.2)
        axes.update_datalim([(bound, 1)], updatey=False)
    axes.margins(x=0.12)
    axes.autoscale_view(scaley=False)
    left, right = axes.get_xlim()
    for start, end in [(left, least), (greatest, right)]:
        if start < end:
            axes.axvspan(start, end, color=RED, alpha=0.1, linewidth=0)
    axes.set_xlim(left, right)


def _summary(score: Score, scale: Scale) -> str:
    margin = f"margin {scale.text(score.margin, 3)}" if math.isfinite(score.margin) else "no margin"
    verdict = f"{score.verdict.capitalize()}, {margin}"
    if score.probability is None:
        return verdict if score.kept == score.samples else f"{verdict}\n{score.samples - score.kept:,} failed"
    required = score.requirement.probability
    needs = "all" if required is None else as_percent(required, digits=6)
    return f"{verdict}\n{as_percent(score.probability)} kept, and it needs {needs}"
