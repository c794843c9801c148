"""The compiled physics of a program in fixed steps, and the flying of intervals with it. No mesh changes its code.

An *element* is a nonlinear function within a program. There is one for the ends of all phases, and one for the
intervals of each *group* of phases that differ only in their numbers. A *table* here has a row of arguments for each
use of an element. A *node* is the state at a point of the mesh.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxflight.core import compiled
from jaxflight.core.numerics import numerics_for
from jaxflight.core.packing import Packing, pack_whole
from jaxflight.dynamics.hooks import defines
from jaxflight.dynamics.layout import Layout
from jaxflight.optimization.nlp.elements import AbstractElement
from jaxflight.optimization.nlp.program import evaluate_element
from jaxflight.optimization.nlp.sparse import FlatArray
from jaxflight.optimization.transcription import phase_ends
from jaxflight.optimization.transcription.chart import MOTION_SIZE
from jaxflight.optimization.transcription.interval import Interval
from jaxflight.optimization.transcription.iterate import Iterate, PhaseIterate
from jaxflight.optimization.transcription.outline import Outline
from jaxflight.optimization.transcription.physics import Constants, Physics
from jaxflight.simulation.grouping import group_phases

FIRST_SUBSTEPS = 2.0


class _Structure(NamedTuple):
    """What is known of the phases without their numbers.

    Attributes:
        layout: The layout of the simulator's state, which has a slot for each component and an entry for each number.
        groups: For each phase, its group of like phases and its index in that.
        clock_phases: For each phase, the phases at whose starts its clocks have started.
        is_settling: Whether each coordinate of a node belongs to a state that settles by itself, so its errors decay.
    """

    layout: Layout
    groups: list[tuple[int, int]]
    clock_phases: list[list[int]]
    is_settling: Bool[np.ndarray, " coordinates"]

    @classmethod
    def of(cls, physics: Physics) -> "_Structure":
        clock_phases: list[list[int]] = []
        for index, phase in enumerate(physics.phases):
            restarts = [is_new for _, is_new in sorted(phase.new_clock.items())]
            clock_phases.append([index if is_new else clock_phases[-1][clock] for clock, is_new in enumerate(restarts)])

        layout = physics.layout
        components = physics.sequence.components
        settling_slots = [layout.slot[name] for name, part in components.items() if defines(part, "settling_rate")]
        settling_entries = {entry for slot in settling_slots for entry in slot.entries}
        is_settling = flags_by_coordinate(physics.outline, [entry in settling_entries for entry in layout.integrated])
        return cls(layout, group_phases(physics.phases).places, clock_phases, is_settling)


def flags_by_coordinate(outline: Outline, by_entry: Sequence[bool]) -> Bool[np.ndarray, " coordinates"]:
    """Turn flags of the integrated entries into those of a node, whose motion and maxima are not flagged."""
    return np.pad(np.array(by_entry, bool), (MOTION_SIZE, len(outline.maxima)))


def _trace_structure(outline: Outline, packing: Packing) -> _Structure:
    found = []

    def inspect(constants: FlatArray, variables: FlatArray) -> None:
        found.append(_Structure.of(Physics(outline, packing.unpack(constants), list(variables))))

    jax.eval_shape(inspect, np.zeros(packing.size), np.zeros(len(outline.variables)))
    return found[0]


class Elements:
    """The element of the `ends`, and that of the `intervals` of each phase, which like phases share."""

    def __init__(self, outline: Outline, packing: Packing):
        self.layout, self.groups, self.clock_phases, self.is_settling = _trace_structure(outline, packing)
        self.node_size = self.layout.moving + len(outline.maxima)
        # The first is the mass at the start of the phase.
        self.constant_count = 1 + len(self.layout.constants)

        clock_count = len(self.clock_phases[0])
        by_group: dict[int, Interval] = {}
        for phase, (group, _) in zip(outline.phases, self.groups, strict=True):
            if group not in by_group:
                by_group[group] = Interval(
                    outline, packing, group, phase, self.node_size, clock_count, self.constant_count
                )
        self.intervals = [by_group[group] for group, _ in self.groups]

        phases = [self.blank_phase(np.zeros((2, len(phase.controls))), np.arange(2.0)) for phase in outline.phases]
        template = Iterate(np.zeros(len(outline.variables)), np.zeros(len(outline.levels)), tuple(phases))
        self.ends = phase_ends.PhaseEnds(outline, packing, self.clock_phases, phase_ends.EndsInputs.of(template))
        for index, element in enumerate(self.in_order):
            element.recipe = (_remake_element, (outline, packing, index))

    @property
    def in_order(self) -> list[AbstractElement]:
        """The element of each block of a program."""
        return [self.ends.element, *(interval.element for interval in self.intervals)]

    def blank_phase(self, knots: np.ndarray, mesh: np.ndarray, length: float = 1.0) -> PhaseIterate:
        """Give a phase with these controls, and ones in place of its states."""
        return PhaseIterate(
            start=np.zeros(()),
            length=np.asarray(length),
            constants=np.ones(self.constant_count),
            knots=knots,
            nodes=np.ones((len(mesh), self.node_size)),
            mesh=mesh,
            substeps=np.full(len(mesh) - 1, FIRST_SUBSTEPS),
        )


_cached_elements = compiled.cached(32)(Elements)


def _remake_element(outline: Outline, packing: Packing, index: int) -> AbstractElement:
    return _cached_elements(outline, packing).in_order[index]


class Kernels:
    """The elements with the `constants` of each phase. Their tables may hold numbers, or the symbols of numbers."""

    def __init__(self, outline: Outline, constants: Constants):
        packing, vector = pack_whole(constants)
        self.elements = _cached_elements(outline, packing)
        # Each phase's vector ends with the index of that phase in its group.
        self.constants = [numerics_for(vector).append(vector, member) for _, member in self.elements.groups]

    def ends_table(self, iterate: Iterate, rounding: float | np.ndarray) -> np.ndarray:
        """Give the one row of arguments of the phases' ends."""
        return np.array([[*jax.tree.leaves(phase_ends.EndsInputs.of(iterate)), rounding]])

    def interval_table(
        self, iterate: Iterate, phase_index: int, rounding: ArrayLike = 0.0, roughness_weights: ArrayLike = 0.0
    ) -> np.ndarray:
        """Give a row of arguments for each interval of a phase. Each row starts with its node."""
        phase = iterate.phases[phase_index]
        interval = self.elements.intervals[phase_index]
        count = len(phase.substeps)
        inputs = interval.inputs.make_table(
            count,
            phase.nodes.dtype,
            node=phase.nodes[:-1],
            first_controls=phase.knots[:-1],
            last_controls=phase.knots[1:],
            phase_start=phase.start,
            phase_length=phase.length,
            clock_starts=[iterate.phases[index].start for index in self.elements.clock_phases[phase_index]],
            constants=phase.constants,
            variables=iterate.variables,
        )
        data = interval.data.make_table(
            count,
            phase.nodes.dtype,
            mesh_start=phase.mesh[:-1],
            mesh_end=phase.mesh[1:],
            share_flown=1.0,
            substeps=phase.substeps,
            rounding=rounding,
            roughness_weights=roughness_weights,
        )
        return np.hstack([inputs, data])

    def evaluate_ends(self, iterate: Iterate) -> phase_ends.EndsOutputs[float]:
        """Work out the ends of the phases, with sharp corners."""
        ends = self.elements.ends
        outputs = evaluate_element(ends.element, self.constants[0], self.ends_table(iterate, 0.0))
        return ends.split_outputs(np.asarray(outputs)[0])

    def fly_intervals(self, phase_index: int, table: np.ndarray) -> Float[np.ndarray, "rows coordinates"]:
        """Give the change of the node over each row of an interval table."""
        return self._evaluate_intervals(phase_index, table)[:, : self.elements.node_size]

    def sample_gaps(self, iterate: Iterate, phase_index: int) -> Float[np.ndarray, "samples paths"]:
        """Give the gaps of the paths in the middle and at the end of each interval of a phase, in the order of time."""
        table = self._evaluate_intervals(phase_index, self.interval_table(iterate, phase_index))
        outputs = self.elements.intervals[phase_index].outputs.split_table(table)
        return np.stack([outputs.middle_gaps, outputs.end_gaps], axis=1).reshape(2 * len(table), -1)

    def _evaluate_intervals(self, phase_index: int, table: np.ndarray) -> Float[np.ndarray, "rows outputs"]:
        # The last row is repeated up to a power of 4, since each count of rows compiles a call of its own.
        lane_count = 4 ** int(np.ceil(np.log2(len(table)) / 2))
        rows = np.minimum(np.arange(lane_count), len(table) - 1)
        element = self.elements.intervals[phase_index].element
        outputs = np.asarray(evaluate_element(element, self.constants[phase_index], table[rows]))
        return outputs[: len(table)]
