"""This module draws an optimum: its controls, the limits that it meets, and how the solver got there.

A control is an input that the optimizer varies over time. Its knots are the times at which it has a value of its own,
and together they are the mesh. A path constraint bounds a quantity all along the flight or a phase.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxflight.core.tables import Measure, Phrase
from jaxflight.io.track import Track
from jaxflight.optimization.optimum import Constraint, Control, Optimum
from jaxflight.plot import style
from jaxflight.plot.flights import flight
from jaxflight.plot.gallery import figures_of
from jaxflight.plot.histories import draw_history, draw_phase_legend, draw_time_axis
from jaxflight.plot.scales import Scale, format_number
from jaxflight.plot.style import BLUE, DASH_WIDTH, DASHES, GREY, RED
from jaxflight.scenario.outputs import split_statistic
from jaxflight.scenario.scenario import Scenario

_COLUMNS = 3
_MOST_PANELS = 6  # of controls, and as many of path constraints
_SOLVER_PANELS = 2
_MOST_LISTED_CONSTRAINTS = 12
# In inches.
_PANEL_HEIGHT = 2.6
_LINE_HEIGHT = 0.19
# With more points than these, a curve has no dots.
_MOST_DOTTED_KNOTS = 40
_MOST_DOTTED_ROUNDS = 100
_ON_BOUND = 2e-3  # of the range that the curve covers
_LEAST_VIOLATION = 1e-10  # The axis of violations is logarithmic above this, and linear below so that zero has a place.
_DIGITS = 7
# Where each column of the list of constraints starts, as a share of the width, and its colour.
_LIST_COLUMNS = ((0.05, "black"), (0.4, "black"), (0.56, "black"), (0.88, RED))


def optimum(optimum: Optimum, *, title: str | None = None, figure: Figure | None = None) -> Figure:
    """Draw an optimum's controls and path constraints, its convergence, and the values of its constraints.

    A curve is shaded where it rides a bound. Under chance, the curves are those of the nominal flight.

    Args:
        optimum: The result of `optimize`.
        title: A title to write over the picture.
        figure: An empty Matplotlib figure to draw in, such as `pyplot.figure()` for a window. Default: a new one.

    Returns:
        The figure, which `savefig` writes to a file.

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> problem = jf.Problem(maximize="final.downrange", variables={"initial.flight_path_angle": {"min": 0.1}})
        >>> figure = jf.plot.optimum(jf.optimize(ball, problem))
    """
    style.require(optimum, Optimum, "optimum")
    track = Track.joined(optimum.flight)
    constraints = _active_first(optimum.constraints)
    controls = list(optimum.controls)[:_MOST_PANELS]
    paths = [name for name in constraints if _limited_quantity(name) in track.values][:_MOST_PANELS]

    # Histories of the state fill up the last row, and there is at least one.
    fixed_panels = len(controls) + len(paths) + _SOLVER_PANELS
    rows = fixed_panels // _COLUMNS + 1
    third_state = "mass" if np.ptp(track.values["mass"]) > 0 else "flight_path_angle"
    states = ["altitude", "speed", third_state][: rows * _COLUMNS - fixed_panels]

    panels_height = _PANEL_HEIGHT * rows
    listed_lines = min(len(constraints), _MOST_LISTED_CONSTRAINTS + 1)
    list_height = _LINE_HEIGHT * (listed_lines + 1.5) if constraints else 1e-3
    with style.drawing(figure, (style.WIDTH, panels_height + list_height + 0.4), title, optimum.status) as figure:
        grid = figure.add_gridspec(2, height_ratios=[panels_height, list_height])
        top = figure.add_subfigure(grid[0])
        bottom = figure.add_subfigure(grid[1])
        panels = iter(np.ravel(top.subplots(rows, _COLUMNS)))
        for name in controls:
            _draw_control(next(panels), track, name, optimum.controls[name])
        for name in paths:
            _draw_path_constraint(next(panels), track, name, constraints[name], name in optimum.estimates)
        for name in states:
            draw_history(next(panels), track, name)
        _draw_objective(next(panels), optimum)
        _draw_violation(next(panels), optimum)
        if constraints:
            _list_constraints(bottom.add_subplot(), optimum, constraints)
        draw_phase_legend(figure, track)
    return figure


@figures_of.register
def _draw_for_report(result: Optimum, scenario: Scenario | None) -> dict[str, Figure]:
    return {"Optimum": optimum(result), "Flight": flight(result.flight)}


def _active_first(constraints: Mapping[str, Constraint]) -> dict[str, Constraint]:
    """Put the active constraints first, and then the most violated."""
    names = sorted(constraints, key=lambda name: (not constraints[name].active, -constraints[name].violation))
    return {name: constraints[name] for name in names}


def _limited_quantity(name: str) -> str | None:
    """Give the quantity whose whole history the constraint of this name bounds, or None if it bounds anything else."""
    owner, _, quantity = name.rpartition(".")
    scope = owner.rpartition(".")[2]
    return quantity if scope in ("path", "peak", "lowest") and split_statistic(name)[0] is None else None


def _draw_bounds(axes: Axes, time: np.ndarray, values: np.ndarray, bounds: Mapping[str, float], scale: Scale) -> None:
    """Draw each bound that is near enough not to flatten the curve, and shade the times at which the curve is on it."""
    if not len(time):
        return
    # A bound is drawn if its distance from the curve is at most the curve's span. A "rate" bounds the slope, so it has
    # no line.
    reach = np.ptp(values) or abs(values[0]) or 1
    for side, bound in bounds.items():
        gaps = np.abs(values - bound)
        if side != "rate" and gaps.min() <= reach:
            level = scale([bound, bound])
            axes.plot(time[[0, -1]], level, color=RED, zorder=1.5, linestyle=DASHES, linewidth=DASH_WIDTH)
            is_on_bound = (gaps <= _ON_BOUND * reach).tolist()
            full_height = axes.get_xaxis_transform()
            axes.fill_between(time, 0, 1, where=is_on_bound, transform=full_height, color=RED, alpha=0.1, linewidth=0)


def _draw_control(axes: Axes, track: Track, name: str, control: Control) -> None:
    scale = Scale.of(control.unit, control.value)
    time_scale = draw_time_axis(axes, track)
    time = time_scale(control.time)
    marker = "." if len(time) <= _MOST_DOTTED_KNOTS else ""
    axes.plot(time, scale(control.value), color="black", linewidth=1.3, marker=marker)
    _draw_bounds(axes, time, control.value, control.bounds, scale)
    axes.set_ylabel(scale.label(style.plain(name, 28)))
    style.note(axes, f"control, {len(time)} knots")
    style.hide_rounding(axes)


def _draw_path_constraint(axes: Axes, track: Track, name: str, constraint: Constraint, is_sampled: bool) -> None:
    quantity = str(_limited_quantity(name))
    scale = draw_history(axes, track, quantity)
    rows = _constrained_rows(track, name)
    time_scale = Scale.of("s", track.values["time"])
    time = time_scale(track.values["time"][rows])
    _draw_bounds(axes, time, track.values[quantity][rows], constraint.bounds, scale)
    state = "the nominal flight" if is_sampled else constraint.state or "not active"
    style.note(axes, f"{style.plain(name, 34)}: {state}")


def _constrained_rows(track: Track, name: str) -> slice:
    """Give the rows over which a path constraint holds. There are none if its phase was not reached."""
    if not name.startswith("phases."):
        return slice(None)
    rows_by_phase = dict(zip(track.phases, track.stretches(), strict=True))
    return rows_by_phase.get(name.split(".")[1], slice(0))


def _draw_objective(axes: Axes, optimum: Optimum) -> None:
    scale = Scale.of(optimum.unit, optimum.objective)
    _draw_over_steps(axes, optimum, scale([progress.objective for progress in optimum.history]))
    if math.isfinite(optimum.objective):
        axes.axhline(float(scale(optimum.objective)), color=BLUE, linestyle=DASHES, linewidth=DASH_WIDTH)
    axes.set_ylabel(scale.label(style.plain(optimum.objective_name, 28)))
    style.note(axes, f"objective {scale.text(optimum.objective, _DIGITS)}")
    style.hide_rounding(axes)
    _draw_steps_axis(axes, optimum)


def _draw_violation(axes: Axes, optimum: Optimum) -> None:
    axes.set_yscale("symlog", linthresh=_LEAST_VIOLATION)
    _draw_over_steps(axes, optimum, np.array([progress.violation for progress in optimum.history]))
    top = max(3 * axes.dataLim.y1, 1e-6)
    axes.set_ylim(-_LEAST_VIOLATION / 2, top)
    tick_powers = np.arange(round(math.log10(_LEAST_VIOLATION)), math.log10(top), 2)
    axes.set_yticks([0, *10.0**tick_powers])
    axes.set_ylabel("Scaled violation")
    style.note(axes, f"flown again: {format_number(optimum.violation, 2)}")
    _draw_steps_axis(axes, optimum)


def _draw_over_steps(axes: Axes, optimum: Optimum, values: np.ndarray) -> None:
    """Draw a value for each round of the solvers."""
    steps = [progress.steps for progress in optimum.history]
    marker = "." if len(steps) <= _MOST_DOTTED_ROUNDS else ""
    axes.plot(steps, values, color=GREY, linewidth=1.1, marker=marker, markersize=4)


def _draw_steps_axis(axes: Axes, optimum: Optimum) -> None:
    """Put the solver's steps along the bottom, with a line where the mesh changes."""
    changes = [before.steps for before, after in itertools.pairwise(optimum.history) if before.knots != after.knots]
    axes.set_xlabel("Solver steps (dotted: new mesh)" if changes else "Solver steps")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=style.ROUND_STEPS))
    for step in changes:
        style.mark_change(axes, step)


def _list_constraints(axes: Axes, optimum: Optimum, constraints: Mapping[str, Constraint]) -> None:
    rows = [("Constraint", "Flown", "Must be", "")]
    for name, constraint in list(constraints.items())[:_MOST_LISTED_CONSTRAINTS]:
        scale = Scale.of(constraint.unit, constraint.value)
        flown = scale.text(constraint.value, _DIGITS)
        rows.append(
            (style.plain(name), flown, _write_bounds(optimum.describe_constraint(name), scale), constraint.state)
        )
    if len(constraints) > _MOST_LISTED_CONSTRAINTS:
        rows.append((f"and {len(constraints) - _MOST_LISTED_CONSTRAINTS} more", "", "", ""))

    axes.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
    axes.set_axis_off()
    axes.axhline(0.5, 0.05, 0.97, color=GREY, linewidth=0.6)
    for index, row in enumerate(rows):
        y = index + 0.1 if index else 0  # The rows stand a little clear of the line under the header.
        for (x, colour), cell in zip(_LIST_COLUMNS, row, strict=True):
            axes.text(x, y, cell, va="center", size=8.5, color=colour)


def _write_bounds(phrase: Phrase, scale: Scale) -> str:
    """Write the bounds of a constraint in the unit in which its value is shown."""
    return "".join(
        scale.text(np.asarray(part.value), _DIGITS) if isinstance(part, Measure) else part for part in phrase
    )
