"""The constraints that a user has stated: their rows, and the value of each."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxflight.core.numerics import Scalar
from jaxflight.frames import Vector
from jaxflight.optimization.outputs import AbstractReadings, Outputs, wrapped
from jaxflight.optimization.problem import Problem, Reference
from jaxflight.optimization.transcription import corners
from jaxflight.scenario.outputs import SIGNS, Output
from jaxflight.scenario.resolved import Resolved

SIDES = {"equal": 0, "max": 1, "min": -1}
BOUNDS = {side: key for key, side in SIDES.items()}
# The kinds of row that a user wrote, and that the final check measures again.
STATED = ("point", "corner", "radius", "path")


class Row(NamedTuple):
    """Constraints of one kind: zero with a `side` of 0, at most a bound with 1, at least with -1.

    `name` is what a user is told. `key` finds the bound: a constraint, a control, a component or an ending. The bound
    may be the output `reference`. A row along a path holds in all of its `phases`, and any other at the end of one.
    """

    name: str
    kind: str
    key: str
    side: int
    phases: tuple[int, ...] = ()
    output: Output | None = None
    reference: Output | None = None
    size: int = 1


def phases_of(output: Output, count: int) -> tuple[int, ...]:
    return tuple(i for i in range(count) if output.phase in (None, i))


def stated_rows(resolved: Resolved, problem: Problem, phases: int) -> Iterator[Row]:
    for name in sorted(problem.constraints):
        output = None if name in dict(problem.functions) else problem.output(name, resolved)
        for key, bound in sorted(problem.constraints[name].items()):
            reference = problem.output(bound, resolved) if isinstance(bound, Reference) else None
            row = Row(name, "point", name, SIDES[key], (), output, reference)
            if output is None or output.scope not in ("path", "final", *SIGNS):
                yield row
            elif output.scope == "path" or (SIGNS.get(output.scope) == row.side and not output.released):
                yield row._replace(kind="path", phases=phases_of(output, phases))
            else:
                yield _final_row(row, output, problem) if output.scope == "final" and reference is None else row


def _final_row(row: Row, output: Output, problem: Problem) -> Row:
    bound, quantity = problem.constraints[row.key][BOUNDS[row.side]], output.quantity
    if row.side in (0, -1 if bound > 0 else 1) and corners.is_corner(quantity, float(bound)):
        return row._replace(kind="corner", side=0, size=corners.CORNERS[quantity])
    apsides = [problem.constraints.get(row.key.removesuffix(quantity) + each, {}) for each in ("apoapsis", "periapsis")]
    if quantity in ("apoapsis", "periapsis") and all(each.get("equal") == bound for each in apsides):
        if quantity == "apoapsis":
            return row._replace(kind="radius")
        return row._replace(kind="corner", size=2, output=output._replace(quantity="eccentricity"))
    return row


def stated_bound(row: Row, problem: Problem) -> Scalar:
    bounds = problem.constraints[row.key]
    return bounds.get(BOUNDS[row.side], next(iter(bounds.values())))


def on_the_circle(row: Row, problem: Problem, gap: Scalar) -> Scalar:
    """An angle that has one value or both bounds is compared the short way round."""
    bounds = list(problem.constraints[row.key].values())
    if row.output is None or not row.output.traits.circular or (row.side and len(bounds) < 2):
        return gap
    if any(isinstance(each, Reference) for each in bounds):
        return gap if row.side else wrapped(gap)
    to_middle = stated_bound(row, problem) - sum(bounds) / len(bounds)
    return wrapped(gap + to_middle) - to_middle


def stated_gaps(row: Row, problem: Problem, resolved: Resolved, read: AbstractReadings) -> list[Scalar]:
    """Value less bound, on the row's side. Of a path, it is that of the extreme."""
    bound = stated_bound(row, problem) if row.reference is None else read(row.reference)
    output, planet = row.output, read.scenario.planet
    if output is None:
        return [(row.side or 1) * (dict(problem.functions)[row.key](Outputs(resolved, read)) - bound)]

    def final(quantity: str) -> Any:
        return read(output._replace(quantity=quantity))

    if row.kind == "corner":
        return corners.corner_gaps(final, output.quantity, bound, planet)
    if row.kind == "radius":
        return [Vector(*final("position")).norm() - planet.radius - bound]
    if row.kind == "path":
        gap = read(output._replace(scope="peak" if row.side > 0 else "lowest")) - bound
    elif output.scope == "final" and output.axis is None and row.reference is None:
        gap = corners.final_gap(final, output.quantity, bound, planet)
    else:
        gap = read(output) - bound
    return [(row.side or 1) * on_the_circle(row, problem, gap)]


def goal(
    problem: Problem, objective: Output | None, resolved: Resolved, read: AbstractReadings, near: Scalar
) -> Scalar:
    """The objective, but for its running cost. An angle is taken within half a turn of `near`."""
    if callable(problem.objective):
        return problem.objective(Outputs(resolved, read))
    if objective is None:
        return 0.0
    return near + wrapped(read(objective) - near) if objective.traits.circular else read(objective)
