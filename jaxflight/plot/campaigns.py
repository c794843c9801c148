"""The picture of a campaign: where it lands, how its outputs spread, and why."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxflight.core.errors import InputError, suggestion
from jaxflight.montecarlo.campaign import Campaign
from jaxflight.montecarlo.kml import first_landings
from jaxflight.plot import style
from jaxflight.plot.style import BLUE, DASHED, GREY, RED, Scale
from jaxflight.uncertainties.printing import prefer_nominal_ranges

_POINTS, _COLUMNS, _INPUTS = 5000, 4, 7
_NEAR = 12  # times the semi-major axis
_USUAL = (
    "final.downrange final.crossrange peak.load peak.heat_rate peak.altitude final.speed peak.dynamic_pressure "
    "final.time"
)


def campaign(
    campaign: Campaign,
    outputs: Sequence[str] | None = None,
    *,
    probability: float = 0.99,
    title: str | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw the footprint with its ellipse, and the drivers and histograms of some outputs. Failed samples are left out.

    Args:
        campaign: The result of `monte_carlo` or `load_campaign`.
        outputs: The dotted names of the outputs to draw. Default: four of the usual ones that vary.
        probability: The fraction of the flights that the ellipse should hold.
        title: A title to write over the picture.
        figure: An empty Matplotlib figure to draw in, such as `pyplot.figure()` for a window. Default: a new one.

    Returns:
        The figure, which `savefig` writes to a file.

    Examples:
        >>> campaign = jf.monte_carlo(jf.load_example("capsule"), 200, outputs=["peak.load"])
        >>> figure = jf.plot.campaign(campaign, ["peak.load"], probability=0.95)
    """
    style.require(campaign, Campaign, "campaign")
    if campaign.failed == campaign.samples:
        with style.drawing(figure, (9.9, 2), title, next(iter(campaign.failures))) as figure:
            style.blank(figure.add_subplot(), f"All {campaign.samples:,} samples failed.")
        return figure
    names = _usual(campaign) if outputs is None else _checked(campaign, outputs)
    rows = math.ceil(len(names) / _COLUMNS)
    with style.drawing(figure, (9.9, 4.2 + 2.2 * rows), title, "ok") as figure:
        grid = figure.add_gridspec(2, height_ratios=[4, 2.2 * rows])
        top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        left, right = top.subplots(1, 2, width_ratios=[1, 0.15 * max(len(names), 3)])
        _footprint(left, campaign, probability)
        _drivers(right, campaign, names)
        for i, name in enumerate(names):
            _histogram(axes := bottom.add_subplot(rows, min(len(names), _COLUMNS), i + 1), campaign, name)
            axes.set_ylabel("" if i % _COLUMNS else "Samples")
    return figure


def _usual(campaign: Campaign) -> list[str]:
    statistics = campaign.statistics
    leaving = "final.flight_path_angle" in statistics and statistics["final.flight_path_angle"].mean > 0
    usual = [*["final.apoapsis", "final.periapsis"] * leaving, *prefer_nominal_ranges(_USUAL.split(), statistics)]
    names = list(dict.fromkeys([*(name for name in usual if name in statistics), *statistics]))
    return ([name for name in names if campaign.drivers[name] or math.isinf(statistics[name].std)] or names)[:_COLUMNS]


def _checked(campaign: Campaign, outputs: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys([outputs] if isinstance(outputs, str) else outputs))
    for name in names or [""]:
        if name not in campaign.statistics:
            hint = suggestion(str(name), campaign.statistics)
            raise InputError(f"{name!r} is not a scalar output of this campaign. {hint}")
    return names


def _footprint(axes: Axes, campaign: Campaign, probability: float) -> None:
    ellipse = campaign.ellipse(probability)
    assert ellipse is not None
    north, east = ellipse.offsets(*first_landings(campaign, _POINTS))
    bodies = {name: ellipse.offsets(*first_landings(body, _POINTS)) for name, body in campaign.bodies.items()}
    # One that lands far away would shrink this footprint to a dot. It has a picture of its own in the report.
    reach = _NEAR * ellipse.semi_major
    bodies = {name: places for name, places in bodies.items() if np.size(places) and np.abs(places).max() < reach}
    scale, count, good = Scale.of("m", north, east, *bodies.values()), len(north), campaign._landings.samples
    label = f"{count:,} sample{'s' * (count > 1)}" if count == good else f"the first {count:,} of {good:,} samples"
    if others := campaign.samples - campaign.failed - good:
        label += f" ended by {style.plain(campaign._landings.ending, 24)}; {others:,} ended otherwise"
    label += f"; {campaign.failed:,} more failed" if campaign.failed else ""
    size, alpha = (5, 0.45) if count > 300 else (14, 0.8)
    axes.scatter(scale(east), scale(north), size, BLUE, alpha=alpha, linewidths=0, rasterized=True, label=label)
    sizes = f"{style.number(float(scale(2 * ellipse.semi_major)), 3)} × {scale.text(2 * ellipse.semi_minor, 3)}"
    label = f"{100 * probability:g}% ellipse, {sizes}, holds {ellipse.inside:.1%}"
    axes.plot(*scale(ellipse.offsets(*ellipse.outline()))[::-1], color=RED, linewidth=1.3, label=label)
    axes.plot(0, 0, "+", color=RED, markersize=8)
    for (name, body), colour in zip(bodies.items(), itertools.cycle(style.COLOURS[2:])):
        label = f"released in {style.plain(name, 20)}"
        axes.scatter(
            scale(body[1]), scale(body[0]), size, colour, alpha=alpha, linewidths=0, rasterized=True, label=label
        )
    axes.update_datalim(scale([(-1, -1), (1, 1)]))
    axes.set(xlabel=scale.label("East of the centre"), ylabel=scale.label("North of the centre"))
    axes.margins(0.06, 0.2)
    axes.set_aspect(1, "datalim")
    axes.legend(loc="upper left", markerscale=1.5)
    latitude, longitude = math.degrees(ellipse.latitude), math.degrees(ellipse.longitude)
    axes.set_title("Footprint", loc="left", pad=3)
    style.note(axes, f"centre {abs(latitude):.4f}° {'NS'[latitude < 0]}, {abs(longitude):.4f}° {'EW'[longitude < 0]}")


def _drivers(axes: Axes, campaign: Campaign, outputs: list[str]) -> None:
    drivers = {name: campaign.drivers[name] for name in outputs if campaign.drivers[name]}
    if not drivers:
        return style.blank(axes, "No drivers: these outputs do not vary,\nare not finite, or have too few samples.")
    inputs = sorted(next(iter(drivers.values())), key=lambda name: -sum(abs(each[name]) for each in drivers.values()))
    shares = np.array([[each[name] for each in drivers.values()] for name in inputs])
    rows = {style.plain(name, 34): row for name, row in zip(inputs, shares[:_INPUTS], strict=False)}
    if len(inputs) > _INPUTS:
        rows[f"{len(inputs) - _INPUTS} more"] = shares[_INPUTS:].sum(axis=0)
    rows["not linear"] = 1 - shares.sum(axis=0)
    table = 100 * np.array(list(rows.values()))
    axes.pcolormesh(np.abs(table), cmap="Blues", vmin=0, vmax=110, edgecolors="white", linewidth=1.5)
    for (row, column), share in np.ndenumerate(table):
        colour = "white" if abs(share) > 55 else "black" if abs(share) >= 0.5 else "0.6"
        axes.text(column + 0.5, row + 0.5, style.number(round(share)), ha="center", va="center", color=colour)
    labels = [style.plain(name, 34).replace(".", ".\n") for name in drivers]
    axes.set_xticks(np.arange(len(drivers)) + 0.5, labels, rotation=90 * any(len(n) > 17 for n in drivers))
    axes.set_yticks(np.arange(len(rows)) + 0.5, list(rows))
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.grid(False)
    axes.spines[:].set_visible(False)
    axes.set_title("Share of the variance (%)", loc="left", pad=3)
    return None


def _histogram(axes: Axes, campaign: Campaign, name: str) -> None:
    whose = campaign.owner_of(name)[0]
    good, statistics = whose.samples - whose.failed, campaign.statistics[name]
    counts, edges = campaign.histogram(name, min(60, max(5, round(2.5 * good ** (1 / 3)))))
    scale = Scale.of(campaign.columns[name].unit, edges)
    axes.stairs(counts, scale(edges), fill=True, color=BLUE, alpha=0.75)
    for percent in (1, 99):
        if math.isfinite(value := statistics.percentiles[percent].value):
            axes.axvline(float(scale(value)), color=GREY, **DASHED)
            side, place = (-2, "right") if percent < 50 else (2, "left")
            where = {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points", "ha": place}
            axes.annotate(f"{percent}%", (float(scale(value)), 0.9), (side, 0), size=7, color=GREY, **where)
    axes.set_xlabel(scale.label(style.plain(name, 30)))
    axes.xaxis.set_major_locator(MaxNLocator(4 if np.ptp(edges) > 1e-3 * abs(edges[0]) else 2, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    if infinite := good - counts.sum():
        style.note(axes, f"{infinite:,} infinite, not drawn")
    else:
        style.note(axes, f"mean {style.number(float(scale(statistics.mean)))}, σ {scale.text(statistics.std, 3)}")
