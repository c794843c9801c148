"""The picture of an optimum: its controls, the limits that it meets, and how the solver got there."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxflight.io.track import Track
from jaxflight.optimization.optimum import Constraint, Control, Optimum, describe_bounds
from jaxflight.plot import flights, style
from jaxflight.plot.style import BLUE, DASHED, GREY, RED, Scale

_COLUMNS, _PANELS, _ROWS = 3, 6, 12
_ON_BOUND = 2e-3  # of the range that the curve and its bounds cover


def optimum(optimum: Optimum, *, title: str | None = None, figure: Figure | None = None) -> Figure:
    """Draw an optimum's controls and path constraints, its convergence, and the values of its constraints.

    A curve is shaded where it rides a bound.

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
    constraints = dict(sorted(optimum.constraints.items(), key=lambda entry: (-entry[1].active, -entry[1].violation)))
    controls = list(optimum.controls)[:_PANELS]
    paths = [name for name in constraints if _limited(name) in track.values][:_PANELS]
    spare = -(len(controls) + len(paths) + 3) % _COLUMNS + 1
    states = ["altitude", "speed", "mass" if np.ptp(track.values["mass"]) > 0 else "flight_path_angle"][:spare]
    rows = (len(controls) + len(paths) + len(states) + 2) // _COLUMNS
    listed = 0.19 * (min(len(constraints), _ROWS + 1) + 1.5) if constraints else 1e-3
    with style.drawing(figure, (9.9, 2.6 * rows + listed + 0.4), title, optimum.status) as figure:
        grid = figure.add_gridspec(2, height_ratios=[2.6 * rows, listed])
        top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        panels = iter(np.ravel(top.subplots(rows, _COLUMNS)))
        for name in controls:
            _control(next(panels), track, name, optimum.controls[name])
        for name in paths:
            _path(next(panels), track, name, constraints[name])
        for name in states:
            flights.history(next(panels), track, name)
        _convergence(next(panels), next(panels), optimum)
        if constraints:
            _table(bottom.add_subplot(), constraints)
        flights.phase_legend(figure, track)
    return figure


def _limited(name: str) -> str | None:
    """The quantity whose whole history a constraint bounds."""
    *scope, quantity = name.split(".")
    return quantity if scope[-1:] in (["path"], ["peak"], ["lowest"]) else None


def _bounds(axes: Axes, time: np.ndarray, values: np.ndarray, bounds: Mapping[str, float], scale: Scale) -> None:
    """Each bound that is near enough not to flatten the curve, and the times at which the curve lies on it."""
    reach = np.ptp(values) or abs(values[0]) or 1
    for bound in (value for key, value in bounds.items() if key != "rate"):
        if np.abs(values - bound).min() <= reach:
            axes.plot(time[[0, -1]], scale([bound, bound]), color=RED, zorder=1.5, **DASHED)
            riding = np.abs(values - bound) <= _ON_BOUND * reach
            across = axes.get_xaxis_transform()
            axes.fill_between(time, 0, 1, where=riding.tolist(), transform=across, color=RED, alpha=0.1, linewidth=0)


def _control(axes: Axes, track: Track, name: str, control: Control) -> None:
    scale, time = Scale.of(control.unit, control.value), flights.time_axis(axes, track)(control.time)
    axes.plot(time, scale(control.value), color="black", linewidth=1.3, marker="." * (len(time) <= 40))
    if len(time):
        _bounds(axes, time, control.value, control.bounds, scale)
    axes.set_ylabel(scale.label(style.plain(name, 28)))
    style.note(axes, f"control, {len(time)} knots")
    style.hide_rounding(axes)


def _path(axes: Axes, track: Track, name: str, constraint: Constraint) -> None:
    quantity, parts = str(_limited(name)), name.split(".")
    scale, rows = flights.history(axes, track, quantity), slice(None)
    if parts[0] == "phases":
        rows = dict(zip(track.phases, track.stretches(), strict=True)).get(parts[1], slice(0))
    time = Scale.of("s", track.values["time"])(track.values["time"][rows])
    if len(time):
        _bounds(axes, time, track.values[quantity][rows], constraint.bounds, scale)
    style.note(axes, f"{style.plain(name, 34)}: {constraint.state or 'not active'}")


def _convergence(left: Axes, right: Axes, optimum: Optimum) -> None:
    history = optimum.history
    steps = np.array([each.steps for each in history])
    scale = Scale.of(optimum.unit, optimum.objective)
    marks = {"color": GREY, "linewidth": 1.1, "marker": "." * (len(history) <= 100), "markersize": 4}
    left.plot(steps, scale([each.objective for each in history]), **marks)
    if math.isfinite(optimum.objective):
        left.axhline(float(scale(optimum.objective)), color=BLUE, **DASHED)
    left.set_ylabel(scale.label(style.plain(optimum.objective_name, 28)))
    style.note(left, f"objective {scale.text(optimum.objective, 7)}")
    style.hide_rounding(left)
    # Logarithmic, but with a place for zero.
    right.set_yscale("symlog", linthresh=1e-10)
    right.plot(steps, [each.violation for each in history], **marks)
    right.set_ylim(-5e-11, top := max(3 * right.dataLim.y1, 1e-6))
    right.set_yticks([0, *10.0 ** np.arange(-10, math.log10(top), 2)])
    right.set_ylabel("Scaled violation")
    style.note(right, f"flown again: {style.number(optimum.violation, 2)}")
    changes = [i for i in range(1, len(history)) if history[i].knots != history[i - 1].knots]
    for axes in (left, right):
        axes.set_xlabel("Solver steps" + " (dotted: new mesh)" * bool(changes))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        for i in changes:
            axes.axvline(steps[i - 1], color=GREY, linewidth=0.6, linestyle=":")


def _table(axes: Axes, constraints: Mapping[str, Constraint]) -> None:
    rows = [("Constraint", "Flown", "Must be", "")]
    for name, each in list(constraints.items())[:_ROWS]:
        scale = Scale.of(each.unit, each.value)
        bounds = describe_bounds(each.bounds, each.unit, lambda value, _, scale=scale: scale.text(value, 7))
        rows.append((style.plain(name), scale.text(each.value, 7), bounds, each.state))
    if len(constraints) > _ROWS:
        rows.append((f"and {len(constraints) - _ROWS} more", "", "", ""))
    axes.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
    axes.set_axis_off()
    axes.axhline(0.5, 0.05, 0.97, color=GREY, linewidth=0.6)
    for i, row in enumerate(rows):
        for x, cell in zip((0.05, 0.4, 0.56, 0.88), row, strict=True):
            axes.text(x, i + 0.1 * bool(i), cell, va="center", size=8.5, color=RED if x > 0.8 else "black")
