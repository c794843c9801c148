"""This module draws an aerocapture corridor: its range of entry angles, and the two flights that bound it.

Those are its two limits, or sides: the overshoot at the shallowest angle, and the undershoot at the steepest.
"""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxflight.core.errors import InputError
from jaxflight.core.numerics import is_traced
from jaxflight.corridor.corridor import CorridorResult, limiting_scenarios, undershoot_switch
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.io.track import Track
from jaxflight.plot import style
from jaxflight.plot.gallery import figures_of
from jaxflight.plot.scales import Scale, format_number, name_in_words
from jaxflight.plot.style import BLUE, DASH_WIDTH, DASHES, GREEN, GREY, RED
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight
from jaxflight.simulation.simulate import simulate_quietly

_COLOUR_BY_SIDE = {"overshoot": BLUE, "undershoot": RED}
_TRAJECTORY_ROWS = 2001
_LEAST_MARGIN = 0.05  # degrees, beside a corridor of no width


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
    limits = limiting_scenarios(scenario, result)
    flights = {side: simulate_quietly(limit, trajectory=_TRAJECTORY_ROWS, peaks=[]) for side, limit in limits.items()}
    return flown_corridor(result, scenario, flights, title, figure)


@figures_of.register
def _draw_for_report(result: CorridorResult, scenario: Scenario | None) -> dict[str, Figure]:
    if scenario is None:
        raise InputError("the report of a corridor needs its scenario, to fly the two limits.")
    return {"Corridor": corridor(result, scenario)}


def flown_corridor(
    result: CorridorResult,
    scenario: Scenario,
    flights: Mapping[str, Flight],
    title: str | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw what `corridor` does, from limiting flights that the caller has flown."""
    if not flights:
        with style.drawing(figure, (style.WIDTH, 2), title, result.status) as figure:
            style.blank(figure.add_subplot(), "There is no corridor.")
        return figure
    tracks = {side: Track.joined(flight) for side, flight in flights.items()}
    heating = "dynamic_pressure" if result.heat_rate is None else "heat_rate"
    panels = [("speed", "altitude"), ("time", "load"), ("time", heating)]
    with style.drawing(figure, (style.WIDTH, 4.7), title, result.status) as figure:
        grid = figure.add_gridspec(2, len(panels), height_ratios=[1, 3.6])
        _draw_entry_angles(figure.add_subplot(grid[0, :]), result, scenario)
        for column, (x_name, y_name) in enumerate(panels):
            _draw_limiting_flights(figure.add_subplot(grid[1, column]), tracks, x_name, y_name, scenario)
        lines = figure.axes[-1].lines[: len(tracks)]
        figure.legend(lines, _describe_limits(result, scenario), loc="outside lower center", ncols=2)
    return figure


def _draw_limiting_flights(
    axes: Axes, tracks: Mapping[str, Track], x_name: str, y_name: str, scenario: Scenario
) -> None:
    """Draw one quantity over another for both flights, with the corridor's limit on it if there is one."""

    def scale_of(name: str) -> Scale:
        return Scale.of(QUANTITIES[name].unit, *(track.values[name] for track in tracks.values()))

    x_scale = scale_of(x_name)
    y_scale = scale_of(y_name)
    for side, track in tracks.items():
        axes.plot(x_scale(track.values[x_name]), y_scale(track.values[y_name]), color=_COLOUR_BY_SIDE[side])
    axes.set(xlabel=x_scale.label(name_in_words(x_name)), ylabel=y_scale.label(name_in_words(y_name)))
    limit = getattr(scenario.corridor, f"max_{y_name}", None)
    if limit is not None:
        axes.axhline(float(y_scale(limit)), color=GREY, linestyle=DASHES, linewidth=DASH_WIDTH)
        style.note(axes, f"limit {y_scale.text(limit)}")


def _describe_limits(result: CorridorResult, scenario: Scenario) -> list[str]:
    """Say how the flights at the overshoot limit and at the undershoot limit are steered."""
    beta_ratio = None if scenario.corridor is None else scenario.corridor.beta_ratio
    if beta_ratio is None:
        overshoot, undershoot = "lift down", "lift up"
    else:
        overshoot = "most braking"
        undershoot = f"least braking, at {beta_ratio:g} × the ballistic coefficient"
    # This is the time at which the steering changes, with a sign that says how. It is infinite if it never does.
    switch = undershoot_switch(result)
    if np.isfinite(switch):
        change = "drops its drag skirt" if switch > 0 else "rolls the lift down"
        undershoot = f"{change} at {format_number(abs(switch))} s"
    return [f"overshoot: {overshoot}", f"undershoot: {undershoot}"]


def _draw_entry_angles(axes: Axes, result: CorridorResult, scenario: Scenario) -> None:
    shallow, steep = np.degrees([result.overshoot, result.undershoot])
    if result.ok:
        axes.axvspan(steep, shallow, color=GREEN, alpha=0.15, linewidth=0)
        middle = (shallow + steep) / 2
        axes.text(middle, 0.5, f"corridor\n{format_number(shallow - steep)}° wide", ha="center", va="center")
    # The labels stand outside the two lines, even where the limits have crossed.
    _mark_limit(axes, "overshoot", shallow, "apoapsis", label_left=shallow < steep)
    _mark_limit(axes, "undershoot", steep, str(result.limited_by), label_left=shallow >= steep)

    margin = max(0.6 * abs(shallow - steep), _LEAST_MARGIN)
    axes.set(xlim=(min(steep, shallow) - margin, max(steep, shallow) + margin), ylim=(0, 1), yticks=[])
    axes.set_xlabel(f"Entry flight-path angle, {scenario.initial.velocity_frame} (deg)")
    axes.spines["left"].set_visible(False)
    axes.grid(False)
    assert scenario.corridor is not None
    apoapsis = scenario.corridor.apoapsis
    style.note(axes, f"to an apoapsis of {Scale.of('m', apoapsis).text(apoapsis)}")


def _mark_limit(axes: Axes, side: str, degrees: float, cause: str, label_left: bool) -> None:
    colour = _COLOUR_BY_SIDE[side]
    axes.axvline(degrees, color=colour)
    axes.annotate(
        f"{side} {format_number(degrees, 5)}°\nset by {cause}",
        xy=(degrees, 0.5),
        xytext=(-6 if label_left else 6, 0),
        textcoords="offset points",
        ha="right" if label_left else "left",
        va="center",
        color=colour,
    )
