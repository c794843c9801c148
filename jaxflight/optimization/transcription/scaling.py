"""The sizes against which unknowns, the objective and the constraints are measured. They come from the first guess.

The rules are those of experience. A scale should be about the change that the optimizer may make, so it is the range of
a quantity in the guess, with floors for a quantity that the guess happens to hold steady.

A *node* is the state at a point of the mesh. A *target* is the bound of a constraint, or the objective at the guess.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxflight.core.angles import is_angle
from jaxflight.optimization.outputs import VARIABLE, Flown
from jaxflight.optimization.problem import Bounds, Problem
from jaxflight.optimization.transcription import rows
from jaxflight.optimization.transcription.chart import MOTION_SIZE
from jaxflight.optimization.transcription.corners import THINNING_QUANTITIES
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.outline import Outline
from jaxflight.scenario import paths
from jaxflight.scenario.outputs import Output
from jaxflight.scenario.resolved import Resolved

_LARGE_TURN = 0.5  # rad, of an input
_LEAST_ANGLE = 0.2  # rad, of an output
_LEAST_DISTANCE = 10.0  # m
_LEAST_SPEED = 1.0  # m/s
_LEAST_TIME = 1e-3  # s
# The least scales, as shares of the length of the path, of the top speed, or of the quantity's own size
_RANGE_SHARE = 0.2
_LENGTH_SHARE = 1e-3
_SPEED_SHARE = 0.02
_SIZE_SHARE = 0.05
_MOST_TARGETS = 5  # The scale of a constraint is at most this many times its bound, unless the guess is far from that.
_MOST_SHRINKAGE = 20  # That cap leaves at least 1/20 of the larger of the bound and the range in the guess.


class Scales(NamedTuple):
    """The scales of a program. `inputs` has those of the variables and the controls, and `nodes` of the coordinates."""

    objective: float
    rows: dict[rows.Row, float]
    inputs: dict[str, float]
    levels: np.ndarray
    nodes: np.ndarray
    time: float


def scale_of_input(guess: ArrayLike, bounds: Bounds, unit: str) -> float:
    """Give a change of an input that is large, yet not absurd."""
    width = float(bounds.get("max", np.inf) - bounds.get("min", -np.inf)) or np.inf
    if is_angle(unit):
        return min(width / 2, _LARGE_TURN)
    largest = float(np.max(np.abs(guess), initial=0))
    if not np.isfinite(width):
        return largest or 1.0
    return min(width / 2, max(largest, width / 10))


class Extents:
    """How far each quantity ranges in a flight with a trajectory."""

    def __init__(self, flown: Flown):
        assert flown.flight.trajectory is not None
        self._trajectory = flown.flight.trajectory
        self._is_whole = bool(flown.flight.ok)
        self._radius = float(flown.scenario.planet.radius)
        strides = np.linalg.norm(np.diff(self._trajectory.position, axis=0), axis=1)
        self.path_length = max(float(strides.sum()), _LEAST_DISTANCE)
        self.top_speed = max(float(np.max(self._trajectory.speed)), _LEAST_SPEED)

    def _finite_values(self, quantity: str) -> np.ndarray:
        values = np.asarray(self._trajectory[quantity])
        values = values[np.isfinite(values).all(axis=tuple(range(1, values.ndim)))]
        if not len(values):
            values = np.array([self._radius])
        if quantity in ("apoapsis", "semi_major_axis"):
            values = np.clip(values, -2 * self._radius, 2 * self._radius)
        return values

    def scale_of(self, quantity: str, target: float | None = None) -> float:
        """Give the scale of a quantity, or that of a constraint or an objective on it which lies at some target."""
        values = self._finite_values(quantity)
        unit = self._trajectory.catalog[quantity].unit
        extent = float(np.max(np.ptp(values, axis=0)))
        if quantity in ("latitude", "longitude"):
            return float(np.clip(extent, min(_RANGE_SHARE * self.path_length / self._radius, 1), 1))
        if is_angle(unit):
            return float(np.clip(extent, _LEAST_ANGLE, 1))
        if quantity == "q_alpha":
            # However tight its limit, it changes with the steering as the angle does.
            return max(extent, _LEAST_ANGLE * float(np.max(self._finite_values("dynamic_pressure")))) or 1.0
        if quantity in ("downrange", "crossrange", "distance", "miss_distance", "position"):
            return max(extent, _RANGE_SHARE * self.path_length)
        if quantity == "mass" and target:
            # What is left of a rocket matters more the less there is of it.
            # That says nothing if the guess has failed, as one does that burns all of its mass.
            left = abs(target) if self._is_whole else max(abs(target), extent)
            return min(extent or np.inf, left / 4)

        if target is not None and np.isfinite(target) and values.ndim == 1:
            extent = max(extent, abs(target - values[-1]))
            if target:
                extent = max(min(extent, _MOST_TARGETS * abs(target)), max(extent, abs(target)) / _MOST_SHRINKAGE)
        floors = {"m": _LENGTH_SHARE * self.path_length, "m/s": _SPEED_SHARE * self.top_speed}
        return max(extent, floors.get(unit, _SIZE_SHARE * float(np.max(np.abs(values))))) or 1.0


def find_scales(outline: Outline, problem: Problem, resolved: Resolved, flown: Flown, guess: Iterate) -> Scales:
    """Work out all scales from the guess, and from its flight."""
    extents = Extents(flown)
    inputs = _input_scales(outline, problem, resolved, guess)

    def scale_of_output(output: Output, target: float | None) -> float:
        return inputs[output.quantity] if output.scope == VARIABLE else extents.scale_of(output.quantity, target)

    def scale_of_row(row: rows.Row) -> float:
        if row.kind == "deadline":
            return extents.scale_of("time")
        if row.kind == "reserve":
            return extents.scale_of("mass", float(flown.flight.final.mass))
        if row.kind == "corner":
            # The conditions of all but these two are ratios.
            like = {"speed": "speed", "miss_distance": "downrange"}.get(row.output.quantity if row.output else "")
            return extents.scale_of(like) if like else 1.0

        if row.kind in ("event", "clear") and row.output and row.output.quantity in THINNING_QUANTITIES:
            # The level may be a tiny share of the range, as is the heating at which a fairing is dropped.
            level = min(float(resolved.phases[index].events[row.key].level) for index in row.phases)
            return min(scale_of_output(row.output, None), _MOST_TARGETS * abs(level) or np.inf)

        target = None
        if row.reference is not None:
            target = float(flown(row.reference))
        elif row.kind in rows.STATED_KINDS:
            target = float(rows.stated_bound(row, problem))
        if row.output is None:
            gap = float(rows.stated_gaps(row, problem, resolved, flown)[0])
            return float(np.nanmax([abs(gap), abs(target or 0)])) or 1.0
        if row.kind == "path" and row.output.quantity in THINNING_QUANTITIES and target:
            return min(scale_of_output(row.output, target), _MOST_TARGETS * abs(target))
        return scale_of_output(row.output, target)

    objective = outline.objective
    return Scales(
        objective=1.0 if objective is None else scale_of_output(objective, float(flown(objective))),
        rows={row: scale_of_row(row) for row in outline.all_rows},
        inputs=inputs,
        levels=np.array([scale_of_output(level, float(flown(level))) for level in outline.levels]),
        nodes=_node_scales(guess, extents) if outline.has_fixed_steps else np.zeros(0),
        time=max(float(guess.lengths.sum()), _LEAST_TIME),
    )


def _input_scales(outline: Outline, problem: Problem, resolved: Resolved, guess: Iterate) -> dict[str, float]:
    values = {name: [value] for name, value in zip(outline.variables, guess.variables, strict=True)}
    values |= {name: [] for name in problem.controls}
    for phase_outline, phase in zip(outline.phases, guess.phases, strict=True):
        for name, knots in zip(phase_outline.controls, phase.knots.T, strict=True):
            values[name].extend(knots)
    return {
        name: scale_of_input(values[name], bounds, paths.describe(resolved.scenario, name).unit)
        for name, bounds in (problem.variables | problem.controls).items()
    }


def _node_scales(guess: Iterate, extents: Extents) -> np.ndarray:
    nodes = np.concatenate([phase.nodes for phase in guess.phases])
    spread = np.ptp(nodes, axis=0)
    largest = np.abs(nodes).max(axis=0)
    scales = np.maximum(spread, np.where(largest > 0, largest / 10, 1))
    # The entries of a unit vector may move by 1, however little they do in the guess.
    scales = np.where(largest <= 1 + 1e-6, np.maximum(scales, 1), scales)

    altitude = max(spread[0], extents.path_length / 100)
    along_ground = extents.path_length / 2
    vertical_speed = max(spread[3], extents.top_speed / 10)
    scales[:MOTION_SIZE] = [altitude, along_ground, along_ground, vertical_speed, extents.top_speed, extents.top_speed]
    return scales
