"""The sizes against which unknowns, the objective and the constraints are measured. They come from the first guess."""

from typing import Any

import numpy as np

from jaxflight.optimization.problem import Limits
from jaxflight.simulation.results import Flight


def size_of_input(guess: Any, bounds: Limits, unit: str) -> float:
    """A change that is large, yet not absurd."""
    room = float(bounds.get("max", np.inf) - bounds.get("min", -np.inf)) or np.inf
    if unit == "rad":
        return min(room / 2, 0.5)
    largest = float(np.max(np.abs(guess)))
    return min(room / 2, max(largest, room / 10)) if np.isfinite(room) else largest or 1.0


class Extents:
    """How far each quantity ranges in a flight with a trajectory."""

    def __init__(self, flight: Flight, radius: float):
        assert flight.trajectory is not None
        self.trajectory, self.radius = flight.trajectory, radius
        self.distance = max(float(np.linalg.norm(np.diff(self.trajectory.position, axis=0), axis=1).sum()), 10.0)
        self.speed = max(float(np.max(self.trajectory.speed)), 1.0)

    def of(self, quantity: str, target: Any = None) -> float:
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
