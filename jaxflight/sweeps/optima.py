"""An optimum at each point. Each starts from its nearest neighbour that has been solved."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.optimization.optimize import optimize
from jaxflight.optimization.optimum import Optimum
from jaxflight.scenario import paths
from jaxflight.scenario.outputs import Output
from jaxflight.simulation.simulate import simulate_quietly
from jaxflight.sweeps.axes import problem_of, with_problem_changed
from jaxflight.sweeps.grid import Grid
from jaxflight.sweeps.points import AbstractPoints, Column, read_output

_CONSTRAINTS = "constraints."


class SolvedPoints(AbstractPoints):
    """The optima of a sweep. The `options` are those of `optimize`."""

    noun = "optima"
    slack = 1e-5  # An optimum that rides a constraint may pass it by the optimizer's tolerance.

    def __init__(self, grid: Grid, options: Mapping[str, Any]):
        problem = problem_of(grid.scenario)
        held = [name for name in grid.input_names if name in problem.variables or name in problem.controls]
        super().__init__(_with_inputs_held(grid, held))
        self.notes += [f"The sweep sets {name}, so the optimizer does not choose it." for name in held]
        self.problem = problem_of(self.resolved.scenario)
        self.problem.check(self.resolved.scenario)
        self.optima: list[Optimum | None] = [None] * grid.size
        self._options = options
        self._places = np.transpose(np.unravel_index(np.arange(grid.size), grid.shape))
        self._tried_starts: set[tuple[int, int]] = set()
        self._outputs_read: dict[tuple[int, str], float] = {}

    def run(self, wanted: Sequence[str]) -> Iterator[None]:
        points = range(self.grid.size)
        for point in points:
            self._solve_from_neighbour(point)
            if self.statuses[point] != "ok":
                self._solve_from_guess(point)
            yield
        # A point that has failed may by now have a solved neighbour on its other side.
        for point in reversed(points):
            if self.optima[point] is not None and self.statuses[point] != "ok":
                self._solve_from_neighbour(point, reach=1)
                yield

    def _solve_from_guess(self, point: int) -> None:
        try:
            self._keep(point, optimize(self.grid.scenario_at(point), **self._options))
        except InputError as error:
            self.statuses[point] = f"invalid_input: {error}"

    def _solve_from_neighbour(self, point: int, reach: float = np.inf) -> None:
        """Start from the nearest solved point within `reach` steps, and keep the answer only if it is an optimum."""
        distances = np.where(self.ok, np.abs(self._places - self._places[point]).sum(axis=1), np.inf)
        neighbour = int(np.argmin(distances))
        if not self.ok.any() or distances[neighbour] > reach or (point, neighbour) in self._tried_starts:
            return
        self._tried_starts.add((point, neighbour))
        # A neighbour may not suit, as when two bounds meet. A fault of the point itself shows from the guess too.
        with contextlib.suppress(InputError):
            options = {**self._options, "warm_start": self.optima[neighbour]}
            optimum = optimize(self.grid.scenario_at(point), **options)
            if optimum.ok:
                self._keep(point, optimum)
            _pass_on_interruption(optimum)

    def _keep(self, point: int, optimum: Optimum) -> None:
        self.optima[point] = optimum
        self.endings[point] = str(optimum.flight.ended_by)
        self.statuses[point] = optimum.status
        self.notes += [note for note in optimum.notes if note not in self.notes]
        _pass_on_interruption(optimum)

    def own_figures(self) -> list[str]:
        objective = self.problem.objective
        names = [objective] if isinstance(objective, str) else []
        names += ["objective", *self.problem.variables]
        names += [_CONSTRAINTS + name for name in self.problem.constraints]
        return list(dict.fromkeys([*names, "violation"]))

    def column(self, name: str) -> Column:
        if name not in self.own_figures() and name in self.problem.constraints and not self._is_output(name):
            name = _CONSTRAINTS + name
        output = None if name in self.own_figures() else self.parse(name)
        values = np.full(self.grid.size, np.nan)
        unit = "" if output is None else output.traits.unit
        for point, optimum in enumerate(self.optima):
            if optimum is None:
                continue
            if output is None:
                values[point], unit = _read_figure(optimum, name)
            elif optimum.ok:
                if (point, name) not in self._outputs_read:
                    self._outputs_read[point, name] = _read_flight(optimum, output)
                values[point] = self._outputs_read[point, name]
        return Column(np.where(self.ok, values, np.nan), unit)

    def _is_output(self, name: str) -> bool:
        try:
            self.parse(name)
        except InputError:
            return False
        return True

    def entries_of(self, point: int) -> dict[str, object]:
        optimum = self.optima[point]
        return {} if optimum is None else optimum.to_dict()


def _with_inputs_held(grid: Grid, held: Sequence[str]) -> Grid:
    """Take the varied inputs from among the optimizer's unknowns, where their values would be mere guesses."""
    problem = problem_of(grid.scenario)
    for name in grid.input_names:
        if name == problem.objective:
            raise InputError(f"{name} is the objective, so a sweep of optima cannot set it.")
        for unknown in (*problem.variables, *problem.controls):
            if name.startswith(f"{unknown}.") or unknown.startswith(f"{name}."):
                raise InputError(f"the optimizer chooses {unknown}, so a sweep of optima cannot set {name}.")
    if not held:
        return grid
    variables = {name: bounds for name, bounds in problem.variables.items() if name not in held}
    controls = {name: bounds for name, bounds in problem.controls.items() if name not in held}
    if not variables and not controls:
        raise InputError(f"the sweep sets {' and '.join(held)}, which leaves nothing to optimize. Sweep the flights.")
    scenario = with_problem_changed(grid.scenario, variables=variables, controls=controls)
    return dataclasses.replace(grid, scenario=scenario)


def _pass_on_interruption(optimum: Optimum) -> None:
    """`optimize` answers Ctrl-C with its best iterate, but it is the whole sweep that is to stop."""
    if optimum.status.startswith("interrupted"):
        raise KeyboardInterrupt


def _read_figure(optimum: Optimum, name: str) -> tuple[float, str]:
    """Give the objective, the violation, a variable or a constraint, with its unit."""
    if name in ("objective", optimum.objective_name):
        return optimum.objective, optimum.unit
    if name == "violation":
        return optimum.violation, ""
    if name in optimum.variables:
        return optimum.variables[name], paths.describe(optimum.scenario, name).unit
    constraint = optimum.constraints[name.removeprefix(_CONSTRAINTS)]
    return constraint.value, constraint.unit


def _read_flight(optimum: Optimum, output: Output) -> float:
    """Read an output of an optimum's flight. For an extreme that the optimizer had no use for, it is flown again."""
    with contextlib.suppress(InputError):
        return float(read_output(optimum.flight, output))
    extreme = [output.quantity]
    flight = simulate_quietly(optimum.scenario, peaks=extreme, lowest=extreme, compile_quickly=True)
    return float(read_output(flight, output))
