"""The compiled physics of a program in fixed steps, and the flying of intervals with it. No mesh changes its code."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxflight.core import compiled
from jaxflight.core.numerics import numerics_for
from jaxflight.dynamics.component import defines
from jaxflight.dynamics.layout import Layout
from jaxflight.optimization.nlp.elements import AbstractElement
from jaxflight.optimization.nlp.program import outputs_of
from jaxflight.optimization.nlp.tracing import Packing, Vector, packed
from jaxflight.optimization.transcription import boundary, interval
from jaxflight.optimization.transcription.chart import MOTION
from jaxflight.optimization.transcription.iterate import Iterate, PhaseIterate
from jaxflight.optimization.transcription.outline import Outline
from jaxflight.optimization.transcription.physics import Constants, Physics
from jaxflight.simulation.sequence import alike


class _Structure(NamedTuple):
    layout: Layout
    places: list[tuple[int, int]]  # of each phase: its group, and its place in that
    clocks: list[list[int]]  # of each phase: those at whose starts its clocks started
    settling: np.ndarray  # which coordinates of a node forget their errors


def _structure(outline: Outline, packing: Packing) -> _Structure:
    found = []

    def note(vector: Vector, variables: Vector) -> None:
        physics, clocks = Physics(outline, packing.unpacked(vector), list(variables)), []
        for i, phase in enumerate(physics.phases):
            flags = [flag for _, flag in sorted(phase.new_clock.items())]
            clocks.append([i if flag else clocks[-1][place] for place, flag in enumerate(flags)])
        layout, components = physics.layout, physics.sequence.components
        stiff = {
            each for slot in layout.slots if defines(components[slot.name], "settling_rate") for each in slot.entries
        }
        settling = np.pad(np.array([each in stiff for each in layout.integrated], bool), (MOTION, len(outline.maxima)))
        found.append(_Structure(layout, alike(physics.phases)[1], clocks, settling))

    jax.eval_shape(note, np.zeros(packing.size), np.zeros(len(outline.variables)))
    return found[0]


class Elements:
    """An interval for each group of like phases, and the boundary."""

    def __init__(self, outline: Outline, packing: Packing):
        self.layout, self.places, self.clocks, self.settling = _structure(outline, packing)
        self.node, self.constants = self.layout.moving + len(outline.maxima), 1 + len(self.layout.constants)
        groups: dict[int, interval.Interval] = {}
        for phase, (group, _) in zip(outline.phases, self.places, strict=True):
            if group not in groups:
                controls, others = len(phase.controls), (len(self.clocks[0]), self.constants, len(outline.variables))
                sizes = interval.Inputs(self.node, controls, controls, None, None, *others)
                groups[group] = interval.Interval(outline, packing, group, phase, sizes)
        self.intervals = [groups[group] for group, _ in self.places]
        phases = [self.blank(np.zeros((2, len(each.controls))), np.arange(2.0)) for each in outline.phases]
        like = Iterate(np.zeros(len(outline.variables)), np.zeros(len(outline.levels)), tuple(phases))
        self.boundary = boundary.Boundary(outline, packing, self.clocks, boundary.Inputs.of(like))
        for place, each in enumerate([self.boundary, *self.intervals]):
            each.element.recipe = _element, (outline, packing, place)

    def blank(self, knots: np.ndarray, mesh: np.ndarray, length: float = 1.0) -> PhaseIterate:
        nodes, substeps = np.ones((len(mesh), self.node)), np.full(len(mesh) - 1, 2.0)
        return PhaseIterate(np.zeros(()), np.asarray(length), np.ones(self.constants), knots, nodes, mesh, substeps)


_elements = compiled.cached(32)(Elements)


def _element(outline: Outline, packing: Packing, place: int) -> AbstractElement:
    return [(own := _elements(outline, packing)).boundary, *own.intervals][place].element


class Kernels:
    """The elements with their constants. The tables that they take may hold numbers, or the places of numbers."""

    def __init__(self, outline: Outline, constants: Constants):
        packing, vector = packed(constants)
        self.elements = _elements(outline, packing)
        self.constants = [numerics_for(vector).append(vector, member) for _, member in self.elements.places]

    def boundary_table(self, iterate: Iterate, rounding: float | np.ndarray) -> np.ndarray:
        return np.array([[*jax.tree.leaves(boundary.Inputs.of(iterate)), rounding]])

    def interval_table(
        self, iterate: Iterate, place: int, rounding: ArrayLike = 0.0, stiffness: ArrayLike = 0.0
    ) -> np.ndarray:
        own, starts = iterate.phases[place], [iterate.phases[each].start for each in self.elements.clocks[place]]
        inputs = interval.Inputs(
            own.nodes[:-1],
            own.knots[:-1],
            own.knots[1:],
            own.start,
            own.length,
            starts,
            own.constants,
            iterate.variables,
        )
        data = interval.Data(own.mesh[:-1], own.mesh[1:], 1.0, own.substeps, rounding, stiffness)
        columns = list(itertools.chain(*self.columns(place)))
        table = np.zeros((len(own.substeps), sum(map(np.size, columns))), own.nodes.dtype)
        for column, values in zip(columns, (*inputs, *data), strict=True):
            table[:, column] = values
        return table

    def interval_outputs(self, place: int, table: np.ndarray) -> interval.Outputs:
        """From a table of the outputs, those by name, each with a row for every interval."""
        columns = interval.filled(interval.Outputs, self.elements.intervals[place].outputs, range(table.shape[1]))
        return interval.Outputs(*(table[:, each] for each in columns))

    def columns(self, place: int) -> tuple[interval.Inputs, interval.Data]:
        """Where each lies in the table of an interval."""
        own, places = self.elements.intervals[place], itertools.count()
        return interval.filled(interval.Inputs, own.inputs, places), interval.filled(interval.Data, own.data, places)

    def ends(self, iterate: Iterate) -> boundary.Outputs:
        own = self.elements.boundary
        return own.outputs.unflatten(outputs_of(own.element, self.constants[0], self.boundary_table(iterate, 0.0))[0])

    def changes(self, place: int, tables: Sequence[np.ndarray]) -> np.ndarray:
        """Of the nodes, over the intervals of some tables of one size."""
        table, element = np.concatenate(tables), self.elements.intervals[place].element
        # With few sizes, few calls are compiled.
        lanes = np.minimum(np.arange(1 if len(table) == 1 else 4 ** np.ceil(np.log2(len(table)) / 2)), len(table) - 1)
        outputs = np.asarray(outputs_of(element, self.constants[place], table[lanes.astype(int)]))
        return outputs[: len(table), : self.elements.node].reshape(len(tables), -1, self.elements.node)
