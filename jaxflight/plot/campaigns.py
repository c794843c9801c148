"""This module draws a Monte Carlo campaign: its footprint, histograms of its outputs, and their drivers.

The footprint is where the samples land. The drivers are the shares of an output's variance that the inputs explain.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxflight.core.errors import InputError, suggestion
from jaxflight.montecarlo.campaign import Campaign
from jaxflight.montecarlo.kml import destination_of, first_landings
from jaxflight.plot import style
from jaxflight.plot.gallery import figures_of
from jaxflight.plot.scales import Scale, format_number
from jaxflight.plot.scorecards import requirements
from jaxflight.plot.style import BLUE, DASH_WIDTH, DASHES, GREY, RED
from jaxflight.scenario.scenario import Scenario
from jaxflight.uncertainties.ellipse import Ellipse
from jaxflight.uncertainties.highlights import prefer_nominal_ranges

_COLUMNS = 4
_HISTOGRAM_HEIGHT = 2.2  # inches
_MOST_POINTS = 5000
_MANY_POINTS = 300  # which get smaller and paler dots
_MOST_INPUTS = 7
_MOST_UPRIGHT_CHARACTERS = 17  # The names of the outputs are turned if one is longer.
_NEAR = 12  # A released body is drawn if it lands within this many semi-major axes of the ellipse's centre.
_ALWAYS_NEAR = 10.0  # m
_FEWEST_BINS = 5
_MOST_BINS = 60
_USUAL_OUTPUTS = (
    *("final.miss_distance", "final.downrange", "final.crossrange", "peak.load", "peak.heat_rate"),
    *("peak.altitude", "final.speed", "peak.dynamic_pressure", "final.time"),
)

# Places on the map of a footprint, in metres north and east of its centre.
Offsets = tuple[np.ndarray, np.ndarray]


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
        with style.drawing(figure, (style.WIDTH, 2), title, next(iter(campaign.failures))) as figure:
            style.blank(figure.add_subplot(), f"All {campaign.samples:,} samples failed.")
        return figure
    names = _usual_outputs(campaign) if outputs is None else _check_outputs(campaign, outputs)
    rows = math.ceil(len(names) / _COLUMNS)
    columns = min(len(names), _COLUMNS)
    histograms_height = _HISTOGRAM_HEIGHT * rows
    with style.drawing(figure, (style.WIDTH, 4.2 + histograms_height), title, "ok") as figure:
        grid = figure.add_gridspec(2, height_ratios=[4, histograms_height])
        top = figure.add_subfigure(grid[0])
        bottom = figure.add_subfigure(grid[1])
        left, right = top.subplots(1, 2, width_ratios=[1, 0.15 * max(len(names), 3)])
        _draw_footprint(left, campaign, probability)
        _draw_drivers(right, campaign, names)
        for index, name in enumerate(names):
            axes = bottom.add_subplot(rows, columns, index + 1)
            _draw_histogram(axes, campaign, name)
            axes.set_ylabel("" if index % _COLUMNS else "Samples")
    return figure


@figures_of.register
def _draw_for_report(result: Campaign, scenario: Scenario | None) -> dict[str, Figure]:
    bodies = {f"Released in {name}": campaign(body) for name, body in result.bodies.items()}
    scorecard = {"Requirements": requirements(result)} if result.requirements else {}
    return {"Campaign": campaign(result)} | scorecard | bodies


def _usual_outputs(campaign: Campaign) -> list[str]:
    """Choose a row of outputs that vary: the usual ones first, led by the orbit if the flights end on their way up."""
    statistics = campaign.statistics
    preferred = prefer_nominal_ranges(_USUAL_OUTPUTS, statistics)
    if "final.flight_path_angle" in statistics and statistics["final.flight_path_angle"].mean > 0:
        preferred = ["final.apoapsis", "final.periapsis", *preferred]
    names = [name for name in dict.fromkeys([*preferred, *statistics]) if name in statistics]
    varying = [name for name in names if campaign.drivers[name] or math.isinf(statistics[name].std)]
    return (varying or names)[:_COLUMNS]


def _check_outputs(campaign: Campaign, outputs: Sequence[str]) -> list[str]:
    """Give each of the names once, or raise an `InputError` if there is none or one cannot be drawn."""
    names = [outputs] if isinstance(outputs, str) else list(dict.fromkeys(outputs))
    for name in names or [""]:  # An empty list is refused as an empty name.
        if name not in campaign.statistics:
            hint = suggestion(str(name), campaign.statistics)
            raise InputError(f"{name!r} is not a scalar output of this campaign. {hint}")
    return names


def _draw_footprint(axes: Axes, campaign: Campaign, probability: float) -> None:
    ellipse = campaign.ellipse(probability)
    assert ellipse is not None
    landings = ellipse.offsets(*first_landings(campaign, _MOST_POINTS))
    bodies = _landings_of_near_bodies(campaign, ellipse)
    scale = Scale.of("m", landings, *bodies.values())
    count = len(landings[0])

    def scatter(places: Offsets, colour: str, label: str) -> None:
        north, east = scale(places)
        size, opacity = (5, 0.45) if count > _MANY_POINTS else (14, 0.8)
        axes.scatter(east, north, size, colour, alpha=opacity, linewidths=0, rasterized=True, label=label)

    scatter(landings, BLUE, _describe_samples(campaign, count))
    _draw_ellipse(axes, ellipse, probability, scale)
    for (name, places), colour in zip(bodies.items(), itertools.cycle(style.COLOURS[2:])):
        scatter(places, colour, f"released in {style.plain(name, 20)}")
    _draw_destination(axes, campaign, ellipse, scale)

    axes.update_datalim(scale([(-1, -1), (1, 1)]))  # Samples with no spread would show only rounding errors.
    axes.set(xlabel=scale.label("East of the centre"), ylabel=scale.label("North of the centre"))
    axes.margins(0.06, 0.2)
    axes.set_aspect(1, "datalim")
    axes.legend(loc="upper left", markerscale=1.5)
    axes.set_title("Footprint", loc="left", pad=3)
    latitude = _format_coordinate(ellipse.latitude, "N", "S")
    longitude = _format_coordinate(ellipse.longitude, "E", "W")
    style.note(axes, f"centre {latitude}, {longitude}")


def _draw_destination(axes: Axes, campaign: Campaign, ellipse: Ellipse, scale: Scale) -> None:
    """Mark the destination. One that is far away would shrink the footprint to a dot, so the legend says how far."""
    site = destination_of(campaign)
    if site is None:
        return
    north, east = ellipse.offsets(*site)
    distance = math.hypot(north, east)
    label = f"destination, {Scale.of('m', distance).text(distance, 3)} from the centre"
    place = (scale(east), scale(north)) if distance < max(_NEAR * ellipse.semi_major, _ALWAYS_NEAR) else ([], [])
    axes.plot(*place, "*", color="black", markersize=8, label=label)


def _landings_of_near_bodies(campaign: Campaign, ellipse: Ellipse) -> dict[str, Offsets]:
    """Give where released bodies land, by phase. One that lands far away would shrink the footprint to a dot."""
    near = {}
    for name, body in campaign.bodies.items():
        places = ellipse.offsets(*first_landings(body, _MOST_POINTS))
        if np.size(places) and np.abs(places).max() < _NEAR * ellipse.semi_major:
            near[name] = places
    return near


def _describe_samples(campaign: Campaign, drawn_count: int) -> str:
    """Say which samples the footprint shows, and which it leaves out."""
    landings = campaign._landings
    if drawn_count != landings.samples:
        label = f"the first {drawn_count:,} of {landings.samples:,} samples"
    else:
        label = f"{drawn_count:,} samples" if drawn_count > 1 else f"{drawn_count} sample"
    if other_count := campaign.samples - campaign.failed - landings.samples:
        label += f" ended by {style.plain(landings.ending, 24)}; {other_count:,} ended otherwise"
    if campaign.failed:
        label += f"; {campaign.failed:,} more failed"
    return label


def _draw_ellipse(axes: Axes, ellipse: Ellipse, probability: float, scale: Scale) -> None:
    length = format_number(float(scale(2 * ellipse.semi_major)), 3)
    width = scale.text(2 * ellipse.semi_minor, 3)
    label = f"{100 * probability:g}% ellipse, {length} × {width}, holds {ellipse.inside:.1%}"
    north, east = scale(ellipse.offsets(*ellipse.outline()))
    axes.plot(east, north, color=RED, linewidth=1.3, label=label)
    axes.plot(0, 0, "+", color=RED, markersize=8)


def _format_coordinate(angle: float, positive: str, negative: str) -> str:
    return f"{abs(math.degrees(angle)):.4f}° {negative if angle < 0 else positive}"


def _draw_drivers(axes: Axes, campaign: Campaign, outputs: list[str]) -> None:
    """Draw a grid of the share that each input has in the variance of each output."""
    drivers = {name: campaign.drivers[name] for name in outputs if campaign.drivers[name]}
    if not drivers:
        style.blank(
            axes, "No drivers: these outputs do not vary with\nany input, are not finite, or have too few samples."
        )
        return
    rest = "not linear, or noise" if "seed" in campaign.columns else "not linear"
    rows = _shares_by_input(list(drivers.values()), rest)
    percents = 100 * np.array(list(rows.values()))
    # The colours run on past 100%, so that the darkest is never used.
    axes.pcolormesh(np.abs(percents), cmap="Blues", vmin=0, vmax=110, edgecolors="white", linewidth=1.5)
    for (row, column), percent in np.ndenumerate(percents):
        text = format_number(round(percent))
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=_legible_colour(percent))

    labels = [style.plain(name, 34).replace(".", ".\n") for name in drivers]
    rotation = 90 if max(map(len, drivers)) > _MOST_UPRIGHT_CHARACTERS else 0
    axes.set_xticks(np.arange(len(drivers)) + 0.5, labels, rotation=rotation)
    axes.set_yticks(np.arange(len(rows)) + 0.5, list(rows))
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.grid(False)
    axes.spines[:].set_visible(False)
    axes.set_title("Share of the variance (%)", loc="left", pad=3)


def _shares_by_input(drivers_by_output: Sequence[Mapping[str, float]], rest: str) -> dict[str, np.ndarray]:
    """Give the rows of the grid by their labels: the strongest inputs, the others together, and the `rest`."""
    by_input = {name: [drivers[name] for drivers in drivers_by_output] for name in drivers_by_output[0]}
    inputs = sorted(by_input, key=lambda name: -sum(map(abs, by_input[name])))
    shares = np.array([by_input[name] for name in inputs])
    rows = {style.plain(name, 34): row for name, row in zip(inputs, shares[:_MOST_INPUTS], strict=False)}
    if len(inputs) > _MOST_INPUTS:
        rows[f"{len(inputs) - _MOST_INPUTS} more"] = shares[_MOST_INPUTS:].sum(axis=0)
    rows[rest] = 1 - shares.sum(axis=0)
    return rows


def _legible_colour(percent: float) -> str:
    """Choose the colour of a share's text: white on a dark cell, and pale if it rounds to zero."""
    if abs(percent) > 55:
        return "white"
    return "black" if abs(percent) >= 0.5 else "0.6"


def _draw_histogram(axes: Axes, campaign: Campaign, name: str) -> None:
    owner, _ = campaign.owner_of(name)
    success_count = owner.samples - owner.failed
    statistics = campaign.statistics[name]
    # The best number of bins grows as the cube root of the number of samples.
    bins = min(max(round(2.5 * success_count ** (1 / 3)), _FEWEST_BINS), _MOST_BINS)
    counts, edges = campaign.histogram(name, bins)
    scale = Scale.of(campaign.columns[name].unit, edges)
    axes.stairs(counts, scale(edges), fill=True, color=BLUE, alpha=0.75)
    for percent in (1, 99):
        _mark_percentile(axes, percent, float(scale(statistics.percentiles[percent].value)))

    axes.set_xlabel(scale.label(style.plain(name, 30)))
    has_long_labels = np.ptp(edges) <= 1e-3 * abs(edges[0])
    axes.xaxis.set_major_locator(MaxNLocator(2 if has_long_labels else 4, steps=style.ROUND_STEPS))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=style.ROUND_STEPS))
    if infinite_count := success_count - counts.sum():
        style.note(axes, f"{infinite_count:,} infinite, not drawn")
    else:
        style.note(axes, f"mean {format_number(float(scale(statistics.mean)))}, σ {scale.text(statistics.std, 3)}")


def _mark_percentile(axes: Axes, percent: int, x: float) -> None:
    """Draw a line at a percentile, with its label on the outer side."""
    if not math.isfinite(x):
        return
    axes.axvline(x, color=GREY, linestyle=DASHES, linewidth=DASH_WIDTH)
    is_low = percent < 50
    axes.annotate(
        f"{percent}%",
        xy=(x, 0.9),
        xycoords=axes.get_xaxis_transform(),
        xytext=(-2 if is_low else 2, 0),
        textcoords="offset points",
        ha="right" if is_low else "left",
        size=7,
        color=GREY,
    )
