"""The sizes against which unknowns, the objective and the constraints are measured. They come from the first guess."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxflight.optimization.outputs import VARIABLE, Flown
from jaxflight.optimization.problem import Limits, Problem
from jaxflight.optimization.transcription import rows
from jaxflight.optimization.transcription.chart import MOTION
from jaxflight.optimization.transcription.corners import THINNING
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.outline import Outline
from jaxflight.scenario import paths
from jaxflight.scenario.outputs import Output
from jaxflight.scenario.resolved import Resolved


class Scales(NamedTuple):
    objective: float
    rows: dict[rows.Row, float]
    inputs: dict[str, float]  # of the variables and the controls
    levels: np.ndarray
    nodes: np.ndarray
    time: float


def size_of_input(guess: ArrayLike, bounds: Limits, unit: str) -> float:
    """A change that is large, yet not absurd."""
    room = float(bounds.get("max", np.inf) - bounds.get("min", -np.inf)) or np.inf
    if unit == "rad":
        return min(room / 2, 0.5)
    largest = float(np.max(np.abs(guess), initial=0))
    return min(room / 2, max(largest, room / 10)) if np.isfinite(room) else largest or 1.0


class Extents:
    """How far each quantity ranges in a flight with a trajectory."""

    def __init__(self, flown: Flown):
        assert flown.flight.trajectory is not None
        self.trajectory, self.radius = flown.flight.trajectory, float(flown.scenario.planet.radius)
        self.distance = max(float(np.linalg.norm(np.diff(self.trajectory.position, axis=0), axis=1).sum()), 10.0)
        self.speed = max(float(np.max(self.trajectory.speed)), 1.0)

    def of(self, quantity: str, target: float | None = None) -> float:
        """With a `target`, the scale of a constraint or an objective that lies there."""
        values, unit = np.asarray(self.trajectory[quantity]), self.trajectory.catalog[quantity].unit
        values = values[np.isfinite(values).all(axis=tuple(range(1, values.ndim)))]
        values = values if len(values) else np.array([self.radius])
        if quantity in ("apoapsis", "semi_major_axis"):
            values = np.clip(values, -2 * self.radius, 2 * self.radius)
        extent = float(np.max(np.ptp(values, axis=0)))
        if quantity in ("latitude", "longitude"):
            return float(np.clip(extent, min(0.2 * self.distance / self.radius, 1), 1))
        if unit == "rad":
            return float(np.clip(extent, 0.2, 1))
        if quantity in ("downrange", "crossrange", "distance", "position"):
            return max(extent, 0.2 * self.distance)
        if quantity == "mass" and target:
            # What is left of a rocket matters more the less there is of it.
            return min(extent or np.inf, abs(target) / 4)
        if target is not None and np.isfinite(target) and values.ndim == 1:
            extent = max(extent, abs(target - values[-1]))
            extent = max(min(extent, 5 * abs(target)), extent / 20, abs(target) / 20) if target else extent
        floor = {"m": 1e-3 * self.distance, "m/s": 0.02 * self.speed}.get(unit, 0.05 * float(np.max(np.abs(values))))
        return max(extent, floor) or 1.0


def _node_sizes(nodes: np.ndarray, extents: Extents) -> np.ndarray:
    spread, largest = np.ptp(nodes, axis=0), np.abs(nodes).max(axis=0)
    sizes = np.maximum(spread, np.where(largest > 0, largest / 10, 1))
    # The entries of a unit vector may move by 1, however little they do in the guess.
    sizes = np.where(largest <= 1 + 1e-6, np.maximum(sizes, 1), sizes)
    climb, speed = max(spread[0], extents.distance / 100), extents.speed
    sizes[:MOTION] = climb, *[extents.distance / 2] * 2, max(spread[3], speed / 10), speed, speed
    return sizes


def scales_of(outline: Outline, problem: Problem, resolved: Resolved, flown: Flown, guess: Iterate) -> Scales:
    extents, scenario = Extents(flown), resolved.scenario

    def values_of(control: str) -> Sequence[float]:
        own = zip(outline.phases, guess.phases, strict=True)
        return [each for a, b in own if control in a.controls for each in b.knots[:, a.controls.index(control)]]

    guesses = dict(zip(outline.variables, guess.variables, strict=True)) | {c: values_of(c) for c in problem.controls}
    inputs = {
        name: size_of_input(guesses[name], bounds, paths.describe(scenario, name).unit)
        for name, bounds in (problem.variables | problem.controls).items()
    }

    def size(output: Output, target: float | None = None) -> float:
        return inputs[output.quantity] if output.scope == VARIABLE else extents.of(output.quantity, target)

    def scale(row: rows.Row) -> float:
        if row.kind in ("deadline", "reserve"):
            return extents.of("time") if row.kind == "deadline" else extents.of("mass", float(flown.flight.final.mass))
        if row.kind == "corner":
            return extents.of("speed") if row.size == 3 else 1.0
        if row.reference is not None:
            target = float(flown(row.reference))
        else:
            target = float(rows.stated_bound(row, problem)) if row.kind in rows.STATED else None
        if row.kind == "path" and row.output is not None and row.output.quantity in THINNING and target:
            return min(size(row.output, target), 5 * abs(target))
        if row.output is not None:
            return size(row.output, target)
        gap = float(rows.stated_gaps(row, problem, resolved, flown)[0])
        return float(np.nanmax([abs(gap), abs(target or 0)])) or 1.0

    nodes = np.concatenate([each.nodes for each in guess.phases])
    return Scales(
        objective=1.0 if outline.objective is None else size(outline.objective, float(flown(outline.objective))),
        rows={row: scale(row) for row in (*outline.points, *outline.paths, *outline.implied)},
        inputs=inputs,
        levels=np.array([size(each, float(flown(each))) for each in outline.levels]),
        nodes=_node_sizes(nodes, extents) if outline.stepped else np.zeros(0),
        time=max(float(guess.lengths.sum()), 1e-3),
    )
