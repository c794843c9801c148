"""What a problem under chance reads from each flight, and how its rows follow from that.

A *column* is one number of each flight: an output, or the gap of a bound. A *term* is one figure of some columns over
the samples. A *condition* is one scalar constraint. Its gap is a term, or like the objective follows from several.
"""

import functools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar
from jaxflight.optimization.outputs import FlightProxy, Reader, trace_outputs
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.transcription import rows
from jaxflight.optimization.transcription.rows import Row
from jaxflight.scenario.outputs import Output
from jaxflight.scenario.resolved import Resolved

Kind = Literal["nominal", "mean", "std", "quantile"]
TermValues = Float[np.ndarray, " terms"]


class Gap(NamedTuple):
    """The gap of a bound in one flight. In the solver's form, which nominal bounds take, a row may have several."""

    row: Row
    is_for_solver: bool = False
    place: int = 0


Column = Output | Gap


class Term(NamedTuple):
    """A figure of some columns. Only a quantile may have two, and it is then of the greater in each flight."""

    kind: Kind
    columns: tuple[Column, ...]
    probability: float | None = None

    @property
    def is_circular(self) -> bool:
        """Whether it is taken over angles that go round, which then count from that of the nominal flight."""
        column = self.columns[0]
        return self.kind != "nominal" and isinstance(column, Output) and column.traits.circular


class Condition(NamedTuple):
    """One scalar constraint. Its `term` is its gap, unless that is worked out from means and standard deviations."""

    row: Row
    term: Term | None = None

    @property
    def is_nominal(self) -> bool:
        return self.term is not None and self.term.kind == "nominal"

    @property
    def probability(self) -> float | None:
        return None if self.term is None else self.term.probability


def plain_gap(row: Row, problem: Problem, resolved: Resolved, read: Reader) -> Scalar:
    """Give the value less the bound, in their own unit and with the sign that makes a miss positive."""
    if row.output is None:
        value = dict(problem.functions)[row.key](FlightProxy(resolved, read))
    elif row.output.scope == "path":
        value = read(row.output._replace(scope="peak" if row.side > 0 else "lowest"))
    else:
        value = read(row.output)
    bound = rows.stated_bound(row, problem) if row.reference is None else read(row.reference)
    return row.sign * rows.wrap_difference(row, problem, value - bound)


def terms_of(output: Output) -> list[Term]:
    """Give the term of an output, or one for each entry of a vector."""
    kind: Kind = output.statistic or "nominal"  # pyright: ignore[reportAssignmentType]
    column = output._replace(statistic=None)
    if not output.shape:
        return [Term(kind, (column,))]
    return [Term(kind, (column._replace(axis=place),)) for place in np.ndindex(output.shape)]


class Formulation:
    """A problem as terms and conditions.

    Attributes:
        resolved: The scenario.
        problem: The problem, with its bounds alone and no probabilities.
        conditions: The constraints, in the order of the rows after the first.
        terms: All that the rows are made of.
        columns: All that those are taken over.
    """

    def __init__(self, resolved: Resolved, stated: Problem):
        if stated.running_cost is not None:
            raise InputError("optimize: a running cost needs fixed steps, so it cannot be in a problem under chance.")
        bounds_alone = {
            name: {side: bound for side, bound in bounds.items() if side != "probability"}
            for name, bounds in stated.constraints.items()
        }
        self.resolved = resolved
        self.problem = replace(stated, constraints=bounds_alone)
        self.goal = stated.goal(resolved)
        self.conditions = [
            condition
            for name, bounds in stated.constraints.items()
            for condition in self._conditions_of(name, bounds.get("probability"))
        ]

        read = self.objective_outputs
        for condition in self.conditions:
            read += self._outputs_of(condition.row) if condition.term is None else []
        terms = [term for output in read for term in terms_of(output)]
        terms += [condition.term for condition in self.conditions if condition.term is not None]
        self.terms = list(dict.fromkeys(terms))
        self.columns = tuple(dict.fromkeys(column for term in self.terms for column in term.columns))

    @property
    def objective_outputs(self) -> list[Output]:
        if callable(self.problem.objective):
            return trace_outputs(self.problem.objective, self.resolved)
        return [] if self.goal is None else [self.goal]

    def _outputs_of(self, row: Row) -> list[Output]:
        references = [] if row.reference is None else [row.reference]
        if row.output is None:
            return trace_outputs(dict(self.problem.functions)[row.key], self.resolved) + references
        if row.output.scope == "path":
            return [row.output._replace(scope="peak" if row.side > 0 else "lowest"), *references]
        return [row.output, *references]

    def _conditions_of(self, name: str, probability: Scalar | None) -> Iterator[Condition]:
        plain_rows = list(rows.plain_rows(self.resolved, self.problem, name))
        has_statistic = any(output.statistic for row in plain_rows for output in self._outputs_of(row))
        if probability is not None and has_statistic:
            raise InputError(
                f"optimize.constraints.{name} reads a figure of all the samples, so it takes no probability."
            )
        if probability is not None:
            yield Condition(plain_rows[0], Term("quantile", tuple(map(Gap, plain_rows)), float(probability)))
        elif has_statistic:
            yield from map(Condition, plain_rows)
        else:
            all_rows = rows.stated_rows(self.resolved, self.problem, len(self.resolved.phases))
            for row in (row for row in all_rows if row.key == name):
                for place in range(row.size):
                    yield Condition(row, Term("nominal", (Gap(row, is_for_solver=True, place=place),)))

    def places_of(self, term: Term) -> list[int]:
        """Give the places of a term's columns among all."""
        return [self.columns.index(column) for column in term.columns]

    @property
    def is_equality(self) -> np.ndarray:
        """Whether each condition is an equality."""
        return np.array([condition.row.is_equality for condition in self.conditions], bool)

    def worst_miss(self, gaps: np.ndarray) -> float:
        return float(np.max(np.where(self.is_equality, abs(gaps), gaps), initial=0))

    @property
    def least_tail(self) -> float | None:
        """The share of the samples that may break the strictest of the bounds with a probability."""
        return min((1 - term.probability for term in self.terms if term.probability is not None), default=None)

    def reader(self, values: Array | np.ndarray) -> Reader:
        """Give the function that reads an output from the values of the terms."""

        def read(output: Output) -> Scalar:
            entries = [values[self.terms.index(term)] for term in terms_of(output)]
            return jnp.stack(entries).reshape(output.shape) if output.shape else entries[0]

        return read

    def _rows_at(self, values: Array) -> Array:
        read = self.reader(values)
        if callable(self.problem.objective):
            objective = self.problem.objective(FlightProxy(self.resolved, read))
        else:
            objective = 0.0 if self.goal is None else read(self.goal)
        gaps = [
            plain_gap(row, self.problem, self.resolved, read) if term is None else values[self.terms.index(term)]
            for row, term in self.conditions
        ]
        return jnp.array([objective, *gaps], float)

    @functools.cached_property
    def _rows_and_slopes(self) -> jax.stages.Wrapped:
        return jax.jit(lambda values: (self._rows_at(values), jax.jacfwd(self._rows_at)(values)))

    def combine(self, values: TermValues) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows terms"]]:
        """Give the rows from the values of the terms, with their derivatives by those."""
        row_values, slopes = self._rows_and_slopes(values)
        return np.array(row_values), np.array(slopes)
