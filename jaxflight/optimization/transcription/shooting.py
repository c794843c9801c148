"""Multiple shooting, with a node at every knot.

Each node is defined by the one before it and the change over their interval. The first node of a phase, its start and
its constants are derived from the end of the phase before, and so is its length if the clock ends it.

A *node* is the state at a point of the mesh, and a *knot* is the controls there. A *defect* is node + change - next
node, which the solver drives to 0. A *symbol* is the index of a scalar in the program. A *table* here has a row of
arguments for each interval, and a *probe* is an interval that is flown only in part, to sample a constraint there.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxflight.core.errors import InputError
from jaxflight.optimization import options
from jaxflight.optimization.nlp.elements import AbstractElement
from jaxflight.optimization.nlp.sparse import FlatArray
from jaxflight.optimization.transcription import mesh, phase_ends
from jaxflight.optimization.transcription.assembly import Assembly
from jaxflight.optimization.transcription.base import AbstractTranscriber, Group, Transcription, Tuning
from jaxflight.optimization.transcription.chart import MOTION_SIZE
from jaxflight.optimization.transcription.iterate import Iterate, PhaseIterate
from jaxflight.optimization.transcription.kernels import FIRST_SUBSTEPS, Kernels, flags_by_coordinate
from jaxflight.optimization.transcription.outline import Outline
from jaxflight.optimization.transcription.paths import PhasePaths
from jaxflight.optimization.transcription.physics import Constants
from jaxflight.optimization.transcription.rows import Row
from jaxflight.scenario.resolved import Resolved

_MOST_DEPTH = 2000.0  # m; the air at a node further underground could be dense enough to make the steps unstable.
_LEAST_MASS_SHARE = 1e-4
_LEAST_CONSTANT_SCALE = 1e-3
_DEFECTS = Row("the match of the intervals", "defect", "", side=0)

NodeFlags = Bool[np.ndarray, "points coordinates"]


@dataclasses.dataclass(frozen=True)
class Shooting(AbstractTranscriber):
    """This transcriber flies each interval in fixed Runge-Kutta steps, and so has exact second derivatives."""

    @functools.cached_property
    def _kernels(self) -> Kernels:
        return Kernels(self.outline, self.constants)

    @staticmethod
    def elements(outline: Outline, constants: Constants) -> list[tuple[AbstractElement, FlatArray]]:
        """Give the function of the phases' ends, and then that of each phase's intervals, each with its constants."""
        kernels = Kernels(outline, constants)
        return list(zip(kernels.elements.in_order, [kernels.constants[0], *kernels.constants], strict=True))

    @functools.cached_property
    def _lowest_node(self) -> np.ndarray:
        """The least that each coordinate of a node may be."""
        scenario, elements = self.constants.model.scenario, self._kernels.elements
        grounds = [phase.scenario.stop.ground for phase in Resolved(scenario).phases]
        grounds += [self.bounds[name][0] for name in self.outline.variables if name.endswith("stop.ground")]
        # A node's altitude counts from a sphere, under which the poles of a flattened planet lie.
        polar_depth = (scenario.planet.flattening or 0) * scenario.planet.radius
        lowest = np.full(elements.node_size, -np.inf)
        lowest[0] = min(grounds) - polar_depth - _MOST_DEPTH
        if "mass" in elements.layout.integrated:
            lowest[MOTION_SIZE + elements.layout.integrated.index("mass")] = _LEAST_MASS_SHARE * scenario.vehicle.mass
        return lowest

    def fly(self, iterate: Iterate) -> Iterate:
        """Fill in the nodes, and each phase's start, by flying the iterate's controls from the initial state."""
        kernels = self._kernels
        blanks = [
            kernels.elements.blank_phase(phase.knots, phase.mesh, float(phase.length)) for phase in iterate.phases
        ]
        iterate = iterate._replace(phases=tuple(blanks))
        start = 0.0
        for index, blank in enumerate(blanks):
            iterate = iterate.with_phase(index, start=np.asarray(start))
            entered = kernels.evaluate_ends(iterate).phases[index]
            length = blank.length if entered.length is None else np.asarray(max(entered.length, 0.0))
            iterate = iterate.with_phase(index, length=length, constants=np.array(entered.constants))
            iterate = iterate.with_phase(index, nodes=self._fly_nodes(iterate, index, np.array(entered.first_node)))
            start = start + length
        return iterate

    def _fly_nodes(self, iterate: Iterate, phase_index: int, first_node: np.ndarray) -> np.ndarray:
        """Fly a phase from node to node in short steps. A node that cannot be reached is a copy of the one before."""
        substeps = np.full_like(iterate.phases[phase_index].substeps, options.MOST_SUBSTEPS)
        table = self._kernels.interval_table(iterate.with_phase(phase_index, substeps=substeps), phase_index)
        nodes = [first_node]
        for row in table:
            row[: len(first_node)] = nodes[-1]
            node = nodes[-1] + self._kernels.fly_intervals(phase_index, row[None])[0]
            is_reached = np.isfinite(node).all() and (node > self._lowest_node).all()
            nodes.append(node if is_reached else nodes[-1])
        return np.array(nodes)

    def check_warm_start(self, iterate: Iterate) -> None:
        phase = iterate.phases[0]
        elements = self._kernels.elements
        if phase.nodes.shape[1] != elements.node_size or len(phase.constants) != elements.constant_count:
            raise InputError("warm_start must answer a scenario with the same kinds of parts.")

    def remesh(self, iterate: Iterate, meshes: Sequence[np.ndarray]) -> Iterate:
        """Fly to each new node from the old one before it."""
        kernels = self._kernels
        for index, (old, new_mesh) in enumerate(zip(iterate.phases, meshes, strict=True)):
            old_intervals = np.clip(np.searchsorted(old.mesh, new_mesh, "right") - 1, 0, len(old.substeps) - 1)
            table = kernels.interval_table(iterate, index)[old_intervals]
            shares_flown = (new_mesh - old.mesh[old_intervals]) / np.diff(old.mesh)[old_intervals]
            table[:, kernels.elements.intervals[index].data_column("share_flown")] = shares_flown
            changes = np.nan_to_num(kernels.fly_intervals(index, table), posinf=0, neginf=0)
            iterate = iterate.with_phase(
                index,
                mesh=new_mesh,
                knots=mesh.interpolate_knots(old.mesh, old.knots, new_mesh),
                nodes=old.nodes[old_intervals] + changes,
                substeps=np.full(len(new_mesh) - 1, FIRST_SUBSTEPS),
            )
        return iterate

    def shorten_steps(self, iterate: Iterate, tuning: Tuning, error: float) -> Iterate:
        """Halve the steps of each interval until halving them again changes it by less than its share of the error."""
        kernels = self._kernels
        matters = ~self._is_transient & ~kernels.elements.is_settling
        interval_count = sum(len(phase.substeps) for phase in iterate.phases)
        for index, phase in enumerate(iterate.phases):
            table = kernels.interval_table(iterate, index, tuning.rounding)
            substeps = kernels.elements.intervals[index].data_column("substeps")
            while True:
                finer_table = table.copy()
                finer_table[:, substeps] *= 2
                coarse, finer = np.split(kernels.fly_intervals(index, np.concatenate([table, finer_table])), 2)
                errors = abs((coarse - finer) / self.scales.nodes)[:, matters].max(axis=1)
                is_short = (errors <= error / interval_count) | (table[:, substeps] >= options.MOST_SUBSTEPS)
                if is_short.all():
                    break
                table[~is_short] = finer_table[~is_short]
            if (table[:, substeps] != phase.substeps).any():
                iterate = iterate.with_phase(index, substeps=table[:, substeps])
        return iterate

    @functools.cached_property
    def _is_transient(self) -> Bool[np.ndarray, " coordinates"]:
        """Whether each coordinate of a node no longer matters once it has stopped changing, as a rail's travel."""
        model, layout = self.constants.model, self._kernels.elements.layout
        outputs = [row.output for row in (*self.outline.points, *self.outline.paths)] + [self.outline.objective]
        # The plan has what the functions of the problem read.
        quantities = {output.quantity for output in outputs if output is not None} | model.plan.quantities
        sources = Resolved(model.scenario).catalog.sources
        components_read = {sources[name].owner for name in quantities if name in sources}
        unread = {entry for slot in layout.slots if slot.name not in components_read for entry in slot.entries}
        by_entry = [name in layout.transient and name in unread for name in layout.integrated]
        return flags_by_coordinate(self.outline, by_entry)

    def _fly_transient_states(self, iterate: Iterate) -> tuple[Iterate, list[NodeFlags]]:
        """Fly the transient states anew, and flag for each phase where they are only carried along.

        They are unknowns only while they change. Before and after that they lie on a switch, which the least move would
        flip.
        """
        is_transient = self._is_transient
        is_carried = [np.tile(is_transient, (len(phase.mesh), 1)) for phase in iterate.phases]
        if not is_transient.any():
            return iterate, is_carried

        columns = np.flatnonzero(is_transient)
        states = iterate.phases[0].nodes[0, columns]
        has_begun = has_ended = False
        for index, phase in enumerate(iterate.phases):
            nodes = phase.nodes.copy()
            for point, row in enumerate(self._kernels.interval_table(iterate, index)):
                nodes[point, columns] = row[columns] = states
                if has_ended:
                    continue
                change = np.nan_to_num(self._kernels.fly_intervals(index, row[None])[0, columns])
                if change.any():
                    is_carried[index][point] &= not has_begun
                    states = states + change
                    has_begun = True
                else:
                    has_ended = has_begun
            nodes[-1, columns] = states
            is_carried[index][0] = False  # The first node of a phase is derived.
            iterate = iterate.with_phase(index, nodes=nodes)
        return iterate, is_carried

    def transcribe(self, iterate: Iterate, tuning: Tuning) -> Transcription:
        iterate, is_carried = self._fly_transient_states(iterate)
        assembly = Assembly(self, iterate, tuning)
        builder, kernels = assembly.builder, self._kernels
        phases = tuple(self._add_unknowns(assembly, index, flags) for index, flags in enumerate(is_carried))
        symbols = Iterate(assembly.variable_symbols, builder.add_unknowns(iterate.levels, self.scales.levels), phases)

        arguments = kernels.ends_table(symbols, assembly.rounding_symbol)
        (outputs,) = builder.add_elements(kernels.elements.ends.element, kernels.constants[0], arguments)
        ends: phase_ends.EndsOutputs[int] = kernels.elements.ends.split_outputs(outputs)
        assembly.add_to_objective(ends.objective)
        assembly.add_points(ends.point_gaps)
        not_ceilings = slice(len(self.outline.ceilings), None)
        builder.derive(symbols.levels[not_ceilings], np.array(ends.levels, int), self.scales.levels[not_ceilings])

        ends_now = kernels.evaluate_ends(iterate)
        for index, entered in enumerate(ends.phases):
            self._derive_start(assembly, phases[index], entered, iterate.phases[index])
            sample_gaps = functools.partial(kernels.sample_gaps, iterate, index)
            paths = PhasePaths(assembly, index, entered.first_gaps, ends_now.phases[index].first_gaps, sample_gaps)
            self._add_intervals(assembly, symbols, index, paths, has_defect=~is_carried[index][1:])
        # Each phase adds two links to the chain of derived values: its start, and then what follows from that.
        return assembly.finish(symbols, derivation_depth=2 * len(phases) + 1)

    def _add_unknowns(self, assembly: Assembly, phase_index: int, is_carried: NodeFlags) -> PhaseIterate:
        """Add the numbers of a phase, and give their symbols."""
        builder = assembly.builder
        phase = assembly.iterate.phases[phase_index]
        phase_weight = assembly.phase_weights[phase_index]
        is_later_node = np.arange(len(phase.nodes))[:, None] > 0
        lowest_nodes = np.where(is_later_node, self._lowest_node, -np.inf)
        lowest_knots, highest_knots = self.knot_bounds(phase_index, len(phase.mesh))
        # A node and its knot are neighbours, so that the program is a band.
        points = builder.add_unknowns(
            guess=np.hstack([phase.nodes, phase.knots]),
            scale=np.append(self.scales.nodes, self.control_scales(phase_index)),
            low=np.hstack([np.where(is_carried, phase.nodes, lowest_nodes), lowest_knots]),
            high=np.hstack([np.where(is_carried, phase.nodes, np.inf), highest_knots]),
            weight=mesh.point_weights(phase.mesh)[:, None] * phase_weight,
        )
        node_size = len(self.scales.nodes)
        return PhaseIterate(
            start=builder.add_unknowns(phase.start, self.scales.time),
            length=builder.add_unknowns(phase.length, self.scales.time * phase_weight, low=0.0),
            constants=builder.add_unknowns(phase.constants, _constant_scales(phase)),
            knots=points[:, node_size:],
            nodes=points[:, :node_size],
            mesh=builder.add_known(phase.mesh),
            substeps=builder.add_known(phase.substeps),
        )

    def _derive_start(
        self, assembly: Assembly, symbols: PhaseIterate, entered: phase_ends.PhaseOutputs[int], phase: PhaseIterate
    ) -> None:
        builder = assembly.builder
        builder.derive(symbols.start, np.array(entered.start), self.scales.time)
        if entered.length is not None:
            builder.derive(symbols.length, np.array(entered.length), self.scales.time)
        builder.derive(symbols.constants, np.array(entered.constants), _constant_scales(phase))
        builder.derive(symbols.nodes[0], np.array(entered.first_node), self.scales.nodes)

    def _add_intervals(
        self, assembly: Assembly, symbols: Iterate, phase_index: int, paths: PhasePaths, has_defect: NodeFlags
    ) -> None:
        """Add the intervals and the probes of a phase, with their defects, their costs and their paths."""
        builder, kernels = assembly.builder, self._kernels
        interval = kernels.elements.intervals[phase_index]
        count = len(has_defect)
        roughness_weights = builder.add_known(self.roughness_weights(assembly.iterate, phase_index, assembly.tuning))
        table = kernels.interval_table(symbols, phase_index, assembly.rounding_symbol, roughness_weights)
        table = table[[*range(count), *(probe.interval for probe in paths.probes)]]
        shares_flown = np.append(np.ones(count), [probe.share_flown for probe in paths.probes])
        table[:, interval.data_column("share_flown")] = builder.add_known(shares_flown)
        output_table = builder.add_elements(interval.element, kernels.constants[phase_index], table)
        outputs = interval.outputs.split_table(output_table)

        nodes = symbols.phases[phase_index].nodes
        defects = builder.define(
            unknowns=nodes[1:][has_defect],
            terms=[(nodes[:-1][has_defect], 1.0), (outputs.change[:count][has_defect], 1.0)],
            scale=np.broadcast_to(self.scales.nodes, has_defect.shape)[has_defect],
            weight=np.broadcast_to(1 / paths.interval_weights[:, None], has_defect.shape)[has_defect],
        )
        assembly.groups.append(Group(_DEFECTS, phase_index, defects))
        if self.constants.problem.running_cost is not None:
            assembly.add_to_objective(outputs.cost[:count])
            assembly.cost_symbols.append(outputs.cost[:count])
        builder.add_to_cost([(outputs.roughness[:count], 1.0)])
        paths.add_constraints(outputs, symbols.levels)


def _constant_scales(phase: PhaseIterate) -> np.ndarray:
    return np.maximum(abs(phase.constants), _LEAST_CONSTANT_SCALE)
