"""The nonlinear program that a solver is given: the rows over the working sample, corrected and scaled.

Its one element gives those rows. The limits on the controls' rates and the cuts against failures are linear.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxflight.optimization.chance import options
from jaxflight.optimization.chance.assessment import Rows
from jaxflight.optimization.chance.design import Design, Vector
from jaxflight.optimization.chance.failures import Cut
from jaxflight.optimization.chance.terms import Formulation
from jaxflight.optimization.chance.working import WorkingPoint, WorkingSample
from jaxflight.optimization.nlp.builder import Builder, Built
from jaxflight.optimization.nlp.hosted import AbstractHostFunction, hosted_element
from jaxflight.optimization.nlp.program import NLP
from jaxflight.optimization.outputs import VARIABLE, Flown
from jaxflight.optimization.transcription.scaling import Extents


class Scales(NamedTuple):
    """A large change of each variable and control, and about what that does to each row."""

    inputs: Mapping[str, float]
    rows: Rows

    def of_vector(self, design: Design) -> Vector:
        return np.array([self.inputs[name] for name in design.names])


def find_scales(point: WorkingPoint, flown: Flown, inputs: Mapping[str, float]) -> Scales:
    """Measure each row by its gradient at a point. A solver with no curvature then takes steps of the right size."""
    design, formulation = point.design, point.formulation
    steps = Scales(inputs, point.rows).of_vector(design) / np.sqrt(design.norm_weights)
    slopes = np.linalg.norm(point.jacobian * steps, axis=1)

    # The point may lie where a row has no gradient.
    extents = Extents(flown)
    outputs = [formulation.goal, *(condition.row.output for condition in formulation.conditions)]
    ranges = [
        0.0 if output is None or output.scope == VARIABLE else extents.scale_of(output.quantity) for output in outputs
    ]
    is_corner = np.array([False, *(condition.row.kind == "corner" for condition in formulation.conditions)])
    sizes = np.where(is_corner, 1, np.maximum(ranges, abs(point.rows)))
    changes = np.max(np.nan_to_num([slopes, point.scatter_of_rows()]), axis=0)
    is_still = changes < options.STILL_SHARE * sizes
    scales = np.where(is_still, sizes, np.maximum(changes, options.LEAST_SCALE_SHARE * sizes))
    return Scales(inputs, np.where(scales > 0, scales, 1))


@dataclasses.dataclass(eq=False)
class _ScaledRows(AbstractHostFunction):
    """The cost and the scaled gaps, as a function of a design's vector."""

    program: "Program"

    def __post_init__(self) -> None:
        program = self.program
        formulation = program.formulation
        signs = np.append(formulation.problem.sign, np.ones(len(formulation.conditions)))
        self._factors = signs / program.scales.rows
        self._ranges = program.design.allowed_ranges(formulation.resolved.scenario)
        self._steps = program.scales.of_vector(program.design)
        self._roughness = _roughness_matrix(program.design, program.scales)
        self._last_point = program.known_point
        self._last_step: WorkingPoint | None = None

    def point_at(self, vector: Vector) -> WorkingPoint:
        # A solver may step a little past its bounds.
        design = self.program.design.with_vector(np.clip(vector, *self._ranges))
        if self._last_point is None or not self._last_point.design.is_same_as(design):
            self._last_point = self.program.working.at(design)
        return self._last_point

    def values(self, inputs: Vector) -> Rows:
        if not np.isfinite(inputs).all() or self.point_at(inputs).failed_share > self.program.wall:
            return np.full(len(self._factors), np.nan)
        rows = self._factors * (self.point_at(inputs).rows + self.program.corrections)
        rows[0] += inputs @ self._roughness @ inputs
        return rows

    def jacobian(self, inputs: Vector) -> np.ndarray:
        if not np.isfinite(self.values(inputs)).all():
            return np.full((len(self._factors), len(inputs)), np.nan)
        point = self.point_at(inputs)
        jacobian = self._factors[:, None] * point.jacobian
        # A solver would follow the rounding errors of a row that nothing moves, as is the altitude of a landing.
        jacobian[abs(jacobian * self._steps).max(axis=1) < options.STILL_SHARE] = 0
        jacobian[0] += 2 * self._roughness @ inputs
        if point is not self._last_step:
            self._last_step = point
            self.program.on_step(point.design, self.values(inputs))
        return jacobian


def _roughness_matrix(design: Design, scales: Scales) -> np.ndarray:
    """Give the matrix of the small cost on the controls' rates, which keeps a knot that has no effect in line."""
    unit_vectors = np.eye(len(design.vector))
    matrix = np.zeros_like(unit_vectors)
    for track, places in zip(design.tracks, design.track_places, strict=True):
        changes = np.diff(unit_vectors[places], axis=0) / scales.inputs[track.name]
        widths = np.diff(track.times) / track.times[-1]
        matrix += options.SMOOTHING * changes.T @ (changes / widths[:, None])
    return matrix


class _Assembled(NamedTuple):
    function: _ScaledRows
    built: Built
    unknowns: np.ndarray
    conditions: np.ndarray
    cuts: np.ndarray


@dataclasses.dataclass(frozen=True)
class Program:
    """A program, and the design from which it is solved.

    Attributes:
        working: The sample that it flies.
        design: The start, which also gives the mesh.
        scales: The scales of the unknowns and of the rows.
        corrections: What is added to each row, in its own unit.
        cuts: The linear bounds that keep it away from failures.
        wall: A design in which more than this share of the flights fail has no rows.
        on_step: It is called with each design that is differentiated, and with the scaled rows there.
        known_point: A point that has been flown on that sample, and need not be again.
    """

    working: WorkingSample
    design: Design
    scales: Scales
    corrections: Rows
    cuts: tuple[Cut, ...] = ()
    wall: float = 1.0
    on_step: Callable[[Design, Rows], None] = lambda design, rows: None
    known_point: WorkingPoint | None = None

    @property
    def formulation(self) -> Formulation:
        return self.working.flights.formulation

    @functools.cached_property
    def _assembled(self) -> _Assembled:
        design, formulation = self.design, self.formulation
        builder = Builder()
        low, high = design.bounds(formulation.resolved.scenario, formulation.problem)
        unknowns = builder.add_unknowns(design.vector, self.scales.of_vector(design), low, high, design.norm_weights)

        function = _ScaledRows(self)
        element = hosted_element(len(unknowns), len(self.corrections))
        ((cost, *gaps),) = builder.add_elements(element, function.as_constants(), unknowns[None])
        builder.add_to_cost([(cost, 1.0)])
        by_condition = zip(gaps, formulation.is_equality, strict=True)
        conditions = [builder.add_constraints([(gap, 1.0)], 1.0, is_equality) for gap, is_equality in by_condition]

        one = builder.add_known(1.0)
        cuts = []
        for cut in self.cuts:
            length = np.linalg.norm(cut.slope * self.scales.of_vector(design) / np.sqrt(design.norm_weights))
            terms = [*zip(unknowns, cut.slope, strict=True), (one, cut.constant)]
            cuts.append(builder.add_constraints(terms, length, equal=False))
        self._add_rate_limits(builder, unknowns, one)
        return _Assembled(function, builder.build(), unknowns, np.array(conditions, int), np.array(cuts, int))

    def _add_rate_limits(self, builder: Builder, unknowns: np.ndarray, one: np.ndarray) -> None:
        """A control with a limit on its rate does not jump between phases either."""
        last_knots: dict[tuple[str, int], np.ndarray] = {}
        for track, places in zip(self.design.tracks, self.design.track_places, strict=True):
            rate = self.formulation.problem.controls[track.name].get("rate")
            if rate is None:
                continue
            knots = unknowns[places]
            scale = self.scales.inputs[track.name]
            most_changes = float(rate) * np.diff(track.times)
            for sign in (1.0, -1.0):
                gaps = [(knots[1:], sign), (knots[:-1], -sign), (one, -most_changes)]
                builder.add_constraints(gaps, np.minimum(most_changes, scale), equal=False)
            if (before := last_knots.get((track.name, track.phase - 1))) is not None:
                builder.add_constraints([(knots[0], 1.0), (before, -1.0)], scale, equal=True)
            last_knots[track.name, track.phase] = knots[-1]

    @property
    def nlp(self) -> NLP:
        return self._assembled.built.nlp

    @property
    def x(self) -> np.ndarray:
        """The start, as the solver's scaled unknowns."""
        return self._assembled.built.x

    def design_at(self, x: np.ndarray) -> Design:
        nlp = self.nlp
        values = np.concatenate([np.clip(x, nlp.low, nlp.high) * nlp.scales, nlp.known])
        vector = values[self._assembled.built.symbol_indices[self._assembled.unknowns]]
        # Scaling may have rounded a value past its bound.
        bounds = self.design.bounds(self.formulation.resolved.scenario, self.formulation.problem)
        return self.design.with_vector(np.clip(vector, *bounds))

    def point_at(self, design: Design) -> WorkingPoint:
        return self._assembled.function.point_at(design.vector)

    def rows_at(self, design: Design) -> Rows:
        """Give the corrected rows of a design, in their own units."""
        return self.point_at(design).rows + self.corrections

    def is_still(self, design: Design) -> np.ndarray:
        """Say of each row whether no unknown moves it, at this design."""
        return np.count_nonzero(self._assembled.function.jacobian(design.vector), axis=1) == 0

    def raise_any_error(self) -> None:
        """Raise what has been raised within a solver's callback."""
        if self._assembled.function.error is not None:
            raise self._assembled.function.error

    def split_multipliers(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the multipliers of the conditions, and those of the cuts."""
        # A constraint that no unknown moves has the index -1.
        by_number = np.append(multipliers, 0)[self._assembled.built.constraint_indices]
        return by_number[self._assembled.conditions], by_number[self._assembled.cuts]
