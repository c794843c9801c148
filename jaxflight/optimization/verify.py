"""The answer, flown again by the adaptive integrator. Only what this finds is reported."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxflight.core.inputs import replace
from jaxflight.optimization import mesh, outputs, rows
from jaxflight.optimization.outline import STATED, Parts, Row
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.program import Program, Unknowns, evaluate
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight
from jaxflight.simulation.simulate import simulate_quietly

_TIGHT = 1e-13
_ROWS = 501
# A constraint with more scaled room than this needs no correction.
_ROOM = 1e-2
# Where in a step a path is sampled for its overshoot.
_WITHIN = np.arange(1, 6) / 6

Flyer = Callable[[np.ndarray], Flight]


def flyer(scenario: Scenario, problem: Problem) -> Flyer:
    """From a fixed number of times to the flight, with its usual peaks and the extremes that a problem reads."""
    read = [(each.quantity, sign) for each in problem.outputs(scenario) for sign in each.signs]
    resolved = Resolved(scenario)
    usual = [name for name in resolved.available if resolved.catalog[name].peaked]
    axes = resolved.table_axes
    peaks = list(dict.fromkeys([*usual, *axes, *(name for name, sign in read if sign > 0)]))
    lowest = sorted({name for name, sign in read if sign < 0} | {*axes})
    tight = replace(scenario, solver=replace(scenario.solver, tolerance=np.minimum(scenario.solver.tolerance, _TIGHT)))
    return lambda times: jax.device_get(simulate_quietly(tight, times, peaks=peaks, lowest=lowest))


def whole_flight(fly: Flyer, expected_end: float = 0.0) -> Flight:
    """With an even trajectory from its start to its end."""
    flight = fly(np.linspace(0, expected_end, _ROWS))
    end = float(np.nan_to_num(flight.final.time))
    return flight if abs(end - expected_end) <= 1e-9 * end else fly(np.linspace(0, end, _ROWS))


class Check(NamedTuple):
    """An iterate and how it flew. `gaps` holds the scaled violation of each constraint, negative where it has room.

    `shifts` would make the program agree with the flight, from which its steps differ by `discrepancy`. `strays` says
    that a phase did not end as it should.
    """

    parts: Parts
    lengths: np.ndarray
    flight: Flight
    objective: float
    gaps: dict[str, float]
    shifts: np.ndarray
    discrepancy: float = 0.0
    strays: bool = False

    @property
    def violation(self) -> float:
        return (
            max([0.0, *self.gaps.values()])
            if all(each.ok for each in (self.flight, *self.flight.bodies.values()))
            else np.inf
        )


@eqx.filter_jit
def _measured(program: Program, stated: tuple[Row, ...], flight: Flight, parts: Parts) -> Any:
    records, scenario = outputs.Flown.records(flight), program.varied(program.scenario, parts)
    gaps = [(row.side or 1) * jnp.ravel(rows.stated_gap(row, program.problem, scenario, records)) for row in stated]
    return program.goal(records), gaps


_parts_of = eqx.filter_jit(Program.parts)


def _overshoots(fly: Flyer, program: Program, row: Row, lengths: np.ndarray, modelled: np.ndarray, scale: float) -> Any:
    """For each point of a path, how far the flight rises over the points in the steps on either side."""
    assert row.output is not None
    times = lengths[: row.phase].sum() + lengths[row.phase] * mesh.halved(program.mesh[row.phase])
    tops = np.maximum(modelled[:-1], modelled[1:])
    steps, excess = np.flatnonzero(tops > -_ROOM), np.zeros(len(tops))
    if len(steps) and not row.output.traits.circular:
        inside = (times[steps, None] + np.diff(times)[steps, None] * _WITHIN).ravel()
        blocks = np.pad(inside, (0, -len(inside) % _ROWS), "edge").reshape(-1, _ROWS)
        flown = np.concatenate([fly(block)[f"trajectory.{row.output.quantity}"] for block in blocks])[: len(inside)]
        gaps = row.side * (flown - program.problem.constraints[row.key][rows.BOUNDS[row.side]]) / scale
        excess[steps] = np.maximum(gaps.reshape(len(steps), -1).max(1) - tops[steps], 0)
    return np.maximum(np.append(0, excess), np.append(excess, 0))


def _scale_of(program: Program, row: Row) -> float:
    """An equality that an event implies has the scale of that event."""
    outline = program.outline
    if row in outline.implied and row.output is not None:
        row = next(
            r for r in outline.rows if r.kind == "event" and r.output and r.output.quantity == row.output.quantity
        )
    return float(program.scales[1:][outline.slices[outline.rows.index(row)]][0])


def check(scenario: Scenario, program: Program, x: Unknowns) -> Check:
    outline, problem = program.outline, program.problem
    x = np.clip(x, *map(np.asarray, program.bounds))
    parts = jax.device_get(_parts_of(program, x))
    values = jax.device_get(evaluate(program, x)) if outline.stepped else None
    lengths = np.asarray(program.lengths if values is None else np.maximum(np.nan_to_num(values.lengths), 0))
    fly = flyer(program.applied(scenario, parts, lengths, mesh.PADDED_ROWS), problem)
    flight = whole_flight(fly, float(lengths.sum()))
    phases = list(flight.phases.values())

    stated = (*(row for row in outline.rows if row.kind in STATED), *outline.implied)
    goal, flown = jax.device_get(_measured(program, stated, replace(flight, trajectory=None), parts))
    flown = {row: gap / _scale_of(program, row) for row, gap in zip(stated, flown, strict=True)}
    for row in (row for row in outline.rows if row.kind in ("rate", "join")):
        flown[row] = (row.side or 1) * np.asarray(rows.own_gap(row, program, parts, lengths, [None] * len(lengths)))
    gaps: dict[str, float] = {}
    for row, gap in flown.items():
        size = float(gap.max() if row.side else np.linalg.norm(gap))
        is_missed = row.output is not None and row.output.phase is not None and not phases[row.output.phase].reached
        gaps[row.name] = max(gaps.get(row.name, -np.inf), np.inf if is_missed or np.isnan(size) else size)
    if values is None:
        return Check(parts, lengths, flight, float(goal), gaps, np.asarray(program.shifts))

    objective, shifts = float(goal + values.integral), np.array(program.shifts[1:])
    modelled = np.asarray(values.scaled - program.shifts)[1:]
    errors = [0.0 if outline.capped else abs(objective - values.objective) / program.scales[0]]
    for row, at in zip(outline.rows, outline.slices, strict=True):
        if row.kind not in STATED or not np.isfinite(gap := flown[row]).all() or (row.side and gap[0] < -_ROOM):
            continue
        if row.kind != "path":
            shifts[at] = gap - modelled[at]
            errors += list(abs(shifts[at]))
            continue
        if gap[0] > 2e-5 and (modelled + shifts)[at].max() < 1e-5:
            shifts[at] = _overshoots(fly, program, row, lengths, modelled[at], _scale_of(program, row))
        shifts[at] += gap[0] - (modelled + shifts)[at].max()
        # The start of a flight is given.
        shifts[at][0] *= row.phase > 0
    ends = np.array([float(phase.final.time) for phase in phases])[: len(lengths)]
    strays = not flight.ok or bool(np.any(abs(ends - np.cumsum(lengths)) > 2e-3 * lengths.sum()))
    return Check(parts, lengths, flight, objective, gaps, np.append(0.0, shifts), float(max(errors)), strays)
