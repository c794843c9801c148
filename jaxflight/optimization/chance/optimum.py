"""What the optimizer gives back under chance. Every figure of the dispersed flights is of the fresh sample."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.core.tables import Measure, Phrase, ResultTable, Row, plain_numbers, value_and_unit
from jaxflight.core.text import as_text, format_cell
from jaxflight.optimization.chance import options
from jaxflight.optimization.chance.design import Design
from jaxflight.optimization.chance.flights import Flights
from jaxflight.optimization.chance.program import Scales
from jaxflight.optimization.chance.samples import Sample
from jaxflight.optimization.chance.terms import Formulation
from jaxflight.optimization.chance.working import WorkingSample
from jaxflight.optimization.nlp.program import Solution
from jaxflight.optimization.optimum import (
    Estimate,
    Optimum,
    check_sensitivity,
)
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.program import Program
from jaxflight.scenario.resolved import Resolved

_DIGITS = 7


class ChanceSolve(NamedTuple):
    """How a search under chance has ended, with no compiled code in it, so that an optimum can be pickled.

    Attributes:
        problem: The problem, as it was stated.
        design: The answer.
        scales: The scales, if any design has had figures.
        solution: Where the solver ended.
        row_weights: The derivative of the optimum by a constant that is added to each row.
        seed: The seed of the samples.
        growth: The factor on the usual size of the working sample.
        solved_count: The flights of the large sample.
        fresh_count: The flights of the fresh sample.
        failed_count: How many of those have failed.
    """

    problem: Problem
    design: Design
    scales: Scales | None
    solution: Solution
    row_weights: np.ndarray
    seed: int
    growth: int
    solved_count: int
    fresh_count: int
    failed_count: int


@dataclasses.dataclass(frozen=True, repr=False)
class ChanceOptimum(Optimum):
    """An `Optimum` of a problem under chance. Its `flight` is the nominal one."""

    solve: ChanceSolve  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def program(self) -> Program:
        raise InputError("an optimum under chance has no program of plain functions. Build one on `jf.uncertainty`.")

    def sensitivity(self, name: str) -> float:
        """Give the derivative of the optimum by a scalar input, as that of the Lagrangian on the solver's sample."""
        solve = self.solve
        check_sensitivity(self.scenario, solve.problem, name)
        if not self.ok:
            raise InputError(f"this is no optimum, so it has no derivatives: {self.status}")
        design = Design({name: float(self.scenario[name])})
        flights = Flights(Formulation(Resolved(self.scenario), solve.problem), design)
        sample = Sample(self.scenario, solve.seed, 0)
        working = WorkingSample(flights, sample, options.GROWTH * solve.growth, solve.solved_count)
        return float(solve.row_weights @ working.at(design).jacobian[:, 0])

    def _probability_of(self, name: str) -> float | None:
        probability = self.solve.problem.constraints.get(name, {}).get("probability")
        return None if probability is None else float(probability)

    def describe_constraint(self, name: str) -> Phrase:
        probability = self._probability_of(name)
        bounds = super().describe_constraint(name)
        return bounds if probability is None else (*bounds, f" in {as_percent(probability)}")

    def to_dict(self) -> dict[str, object]:
        entries = super().to_dict()
        constraints: dict[str, dict[str, object]] = entries["constraints"]  # pyright: ignore[reportAssignmentType]
        for name, constraint in constraints.items():
            if (probability := self._probability_of(name)) is not None:
                constraint |= {"probability": self.estimates[name].value, "required_probability": probability}
        solve = self.solve
        return entries | {
            "estimates": {name: _estimate_to_dict(estimate) for name, estimate in self.estimates.items()},
            "samples": {"solved": solve.solved_count, "fresh": solve.fresh_count, "failed": solve.failed_count},
        }

    def tables(self) -> list[ResultTable]:
        answer, *others = super().tables()
        return [answer, self._estimates_table(), *others]

    def _estimates_table(self) -> ResultTable:
        rows: list[Row] = []
        for name, estimate in self.estimates.items():
            figures = (estimate.value, estimate.low, estimate.high, estimate.solved)
            if self._probability_of(name) is None:
                value, low, high, solved = (format_cell(Measure(figure, estimate.unit, _DIGITS)) for figure in figures)
            else:
                value, low, high, solved = map(as_percent, figures)
                name += " holds in"
            rows.append((name, value, f"({low} to {high})", f"solved as {solved}" if self.solve.solved_count else ""))
        solve = self.solve
        heading = f"On {solve.fresh_count:,} fresh samples, with 95% intervals"
        if solve.solved_count:
            heading += f", and as solved on {solve.solved_count:,}"
        return ResultTable(heading, rows, ("name", "fresh", "95% interval", "the solver's sample"))

    def __repr__(self) -> str:
        return "\n".join([as_text([self._answer_table(), self._estimates_table()]), *self.notes])


def as_percent(share: float) -> str:
    return f"{100 * share:.5g}%"


def _estimate_to_dict(estimate: Estimate) -> dict[str, object]:
    others = {"low": estimate.low, "high": estimate.high, "solved": estimate.solved}
    return value_and_unit(estimate.value, estimate.unit) | {
        key: plain_numbers(figure, estimate.unit) for key, figure in others.items()
    }
