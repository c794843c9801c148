"""The constraints that a user has stated: their rows, and the value of each.

A `Row` is one bound of one constraint, and may take many scalar constraints of the program. A *corner* is a value at
which a quantity has no derivative, as the speed has none at 0.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from jaxtyping import Array

from jaxflight.core.angles import wrap_angle
from jaxflight.core.numerics import Scalar
from jaxflight.frames import Vector
from jaxflight.optimization.outputs import AbstractReadings, FlightProxy
from jaxflight.optimization.problem import Problem, Reference
from jaxflight.optimization.transcription import corners
from jaxflight.scenario.conditions import CROSSINGS
from jaxflight.scenario.outputs import SIGNS, Output
from jaxflight.scenario.resolved import Resolved

_SIDE_OF_BOUND = {"equal": 0, "max": 1, "min": -1}
_BOUND_OF_SIDE = {side: bound for bound, side in _SIDE_OF_BOUND.items()}
# A bound on a final magnitude, such as the speed of a touchdown, is often far smaller than a solver's step.
_CONE_WIDTHS = 20.0

Kind = Literal[
    "point",  # an output or a function, at one time or of the whole flight
    "corner",  # smooth conditions in place of one at a corner of its quantity
    "radius",  # the final radius, in place of the apoapsis of an orbit that is to be circular
    "path",  # a quantity at all times
    "event",  # the event that is to end a phase is met at its end
    "clear",  # an event is not met along the way
    "deadline",  # a phase ends before a time that would end it otherwise
    "reserve",  # a tank lasts a phase out
    "ceiling",  # a path keeps under the unknown that stands for its extreme
    "rate",  # a control changes slowly enough
    "defect",  # an interval ends on the next node
]
# A user has written these kinds, and the final check measures them again.
STATED_KINDS = ("point", "corner", "radius", "path")


class Row(NamedTuple):
    """Constraints of one kind. The *gap* of each is its value less its bound, with the sign that makes a miss positive.

    Attributes:
        name: What a user is told.
        kind: What it holds.
        key: Where the bound is found: the name of a constraint, a control, a component or an ending.
        side: 0 for an equality, 1 for an upper bound, and -1 for a lower bound.
        phases: The phases along which it holds, or the one at whose end it does.
        output: What it bounds, unless that is a function or no output at all.
        reference: The output that is its bound, if that is no number.
        size: How many constraints it has at one place.
    """

    name: str
    kind: Kind
    key: str
    side: int
    phases: tuple[int, ...] = ()
    output: Output | None = None
    reference: Output | None = None
    size: int = 1

    @property
    def is_equality(self) -> bool:
        return self.side == 0

    @property
    def is_crossing(self) -> bool:
        """Whether it keeps a flight clear of a level that counts only once the flight has been on its near side."""
        return self.kind == "clear" and self.key.endswith(tuple(CROSSINGS))

    @property
    def sign(self) -> int:
        """The factor that leads from the value less the bound to the gap."""
        return self.side or 1


def phases_of(output: Output, phase_count: int) -> tuple[int, ...]:
    """Give the phases that an output spans."""
    return tuple(index for index in range(phase_count) if output.phase in (None, index))


def plain_rows(resolved: Resolved, problem: Problem, name: str) -> Iterator[Row]:
    """Give a row for each bound of one constraint, just as it is written."""
    output = problem.constrained_output(name, resolved)
    for bound_name, bound in sorted(problem.constraints[name].items()):
        reference = problem.output(bound, resolved) if isinstance(bound, Reference) else None
        yield Row(name, "point", name, _SIDE_OF_BOUND[bound_name], output=output, reference=reference)


def stated_rows(resolved: Resolved, problem: Problem, phase_count: int) -> Iterator[Row]:
    """Give a row for each bound of each constraint, of the kind that suits a solver."""
    for name in sorted(problem.constraints):
        for row in plain_rows(resolved, problem, name):
            output = row.output
            if output is not None and _holds_along_path(output, row.side):
                yield row._replace(kind="path", phases=phases_of(output, phase_count))
            elif output is not None and output.scope == "final" and row.reference is None:
                yield _smooth_final_row(row, output, problem)
            else:
                yield row


def _holds_along_path(output: Output, side: int) -> bool:
    """An upper bound on a peak is a bound on the whole path, and so is a lower bound on a lowest value."""
    return output.scope == "path" or (SIGNS.get(output.scope) == side and not output.released)


def _smooth_final_row(row: Row, output: Output, problem: Problem) -> Row:
    """Restate a bound on a final value, if it can be met only at a corner of its quantity."""
    bound = problem.constraints[row.key][_BOUND_OF_SIDE[row.side]]
    quantity = output.quantity
    # An inequality such as speed ≤ 0, or flight_path_angle ≥ 90°, can be met only at the corner itself.
    side_that_pins = -1 if bound > 0 else 1
    if row.side in (0, side_that_pins) and corners.is_corner(quantity, float(bound)):
        return row._replace(kind="corner", side=0, size=corners.CONDITIONS_AT_CORNER[quantity])

    apsides = ("apoapsis", "periapsis")
    prefix = row.key.removesuffix(quantity)
    is_circle = quantity in apsides and all(
        problem.constraints.get(prefix + apsis, {}).get("equal") == bound for apsis in apsides
    )
    if not is_circle:
        return row
    if quantity == "apoapsis":
        return row._replace(kind="radius")
    return row._replace(kind="corner", size=2, output=output._replace(quantity="eccentricity"))


def stated_bound(row: Row, problem: Problem) -> Scalar:
    """Give the number that bounds a row. A corner has become an equality, and takes whichever bound there is."""
    bounds = problem.constraints[row.key]
    return bounds.get(_BOUND_OF_SIDE[row.side], next(iter(bounds.values())))


def wrap_difference(row: Row, problem: Problem, difference: Scalar) -> Scalar:
    """Take a value less its bound the short way round, if it is an angle that has one value or both bounds."""
    bounds = list(problem.constraints[row.key].values())
    is_one_sided = not row.is_equality and len(bounds) < 2
    if row.output is None or not row.output.traits.circular or is_one_sided:
        return difference
    if any(isinstance(bound, Reference) for bound in bounds):
        return wrap_angle(difference) if row.is_equality else difference
    middle_to_bound = stated_bound(row, problem) - sum(bounds) / len(bounds)
    return wrap_angle(difference + middle_to_bound) - middle_to_bound


def stated_gaps(row: Row, problem: Problem, resolved: Resolved, readings: AbstractReadings) -> list[Scalar]:
    """Give the gaps of a stated row in a flight. That of a path is the gap of its extreme."""
    bound = stated_bound(row, problem) if row.reference is None else readings(row.reference)
    output, planet = row.output, readings.scenario.planet
    if output is None:
        function = dict(problem.functions)[row.key]
        return [row.sign * (function(FlightProxy(resolved, readings)) - bound)]

    def final(quantity: str) -> Array:
        return readings(output._replace(quantity=quantity))  # pyright: ignore[reportReturnType]

    if row.kind == "corner" and output.quantity == "miss_distance":
        return corners.destination_gaps(final, readings.scenario)
    if row.kind == "corner":
        return corners.corner_gaps(final, output.quantity, bound, planet)
    if row.kind == "radius":
        return [Vector(*final("position")).norm() - planet.radius - bound]
    if row.kind == "path":
        difference = readings(output._replace(scope="peak" if row.side > 0 else "lowest")) - bound
    elif output.scope == "final" and output.axis is None and row.reference is None:
        difference = corners.final_gap(final, output.quantity, bound, planet)
    else:
        difference = readings(output) - bound
    return [row.sign * wrap_difference(row, problem, difference)]


def gaps_for_solver(row: Row, problem: Problem, resolved: Resolved, readings: AbstractReadings) -> list[Scalar]:
    """Give the gaps of a stated row, in a form that has the same roots and suits Newton's method."""
    output = row.output
    is_upper_bound = row.kind == "point" and row.side > 0 and row.reference is None
    if is_upper_bound and output is not None and output.scope == "final" and output.quantity in corners.MAGNITUDES:
        return [corners.hyperbolic_gap(readings(output), stated_bound(row, problem), _CONE_WIDTHS)]
    return stated_gaps(row, problem, resolved, readings)


def read_objective(
    problem: Problem, objective: Output | None, resolved: Resolved, readings: AbstractReadings, at_guess: Scalar
) -> Scalar:
    """Give the objective, but for its running cost. An angle is taken within half a turn of its value at the guess."""
    if callable(problem.objective):
        return problem.objective(FlightProxy(resolved, readings))
    if objective is None:
        return 0.0
    if objective.traits.circular:
        return at_guess + wrap_angle(readings(objective) - at_guess)
    return readings(objective)
