"""Multiple shooting, with a node at every knot."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.optimization import options
from jaxflight.optimization.nlp.elements import AbstractElement
from jaxflight.optimization.nlp.tracing import Vector
from jaxflight.optimization.transcription import boundary, mesh
from jaxflight.optimization.transcription.assembly import Assembly
from jaxflight.optimization.transcription.base import AbstractTranscriber, Group, Transcription, Tuning
from jaxflight.optimization.transcription.chart import MOTION
from jaxflight.optimization.transcription.iterate import Iterate, PhaseIterate
from jaxflight.optimization.transcription.kernels import Kernels
from jaxflight.optimization.transcription.outline import Outline
from jaxflight.optimization.transcription.paths import Paths
from jaxflight.optimization.transcription.physics import Constants
from jaxflight.optimization.transcription.rows import Row
from jaxflight.scenario.resolved import Resolved

_UNDERGROUND = 2000.0  # m; the air at a node that lay deeper could be dense enough to make the steps unstable


@dataclasses.dataclass(frozen=True)
class Shooting(AbstractTranscriber):
    @functools.cached_property
    def kernels(self) -> Kernels:
        return Kernels(self.outline, self.constants)

    @staticmethod
    def elements(outline: Outline, constants: Constants) -> list[tuple[AbstractElement, Vector]]:
        kernels = Kernels(outline, constants)
        intervals = zip((each.element for each in kernels.elements.intervals), kernels.constants, strict=True)
        return [(kernels.elements.boundary.element, kernels.constants[0]), *intervals]

    @functools.cached_property
    def floor(self) -> np.ndarray:
        """The least that each coordinate of a node may be."""
        scenario, layout = self.constants.model.scenario, self.kernels.elements.layout
        grounds = [phase.scenario.stop.ground for phase in Resolved(scenario).phases]
        grounds += [self.bounds[name][0] for name in self.outline.variables if name.endswith("stop.ground")]
        floor = np.full(self.kernels.elements.node, -np.inf)
        floor[0] = min(grounds) - (scenario.planet.flattening or 0) * scenario.planet.radius - _UNDERGROUND
        if "mass" in layout.integrated:
            floor[MOTION + layout.integrated.index("mass")] = 1e-4 * scenario.vehicle.mass
        return floor

    def flown(self, iterate: Iterate) -> Iterate:
        """A node that cannot be reached is a copy of the one before."""
        kernels, start = self.kernels, 0.0
        blanks = (kernels.elements.blank(each.knots, each.mesh, float(each.length)) for each in iterate.phases)
        iterate = iterate._replace(phases=tuple(blanks))
        for i, own in enumerate(iterate.phases):
            first = kernels.ends(iterate := iterate.with_phase(i, start=np.asarray(start))).phases[i]
            length = own.length if first.length is None else np.asarray(max(first.length, 0.0))
            iterate = iterate.with_phase(i, length=length, constants=np.array(first.constants))
            fine = iterate.with_phase(i, substeps=np.full(len(own.substeps), float(options.MOST_SUBSTEPS)))
            nodes = [np.array(first.node)]
            for row in kernels.interval_table(fine, i):
                row[: len(nodes[-1])] = nodes[-1]
                node = nodes[-1] + kernels.changes(i, [row[None]])[0, 0]
                nodes.append(node if np.isfinite(node).all() and (node > self.floor).all() else nodes[-1])
            iterate, start = iterate.with_phase(i, nodes=np.array(nodes)), start + length
        return iterate

    def adopted(self, iterate: Iterate) -> Iterate:
        """Its nodes are kept, unless this scenario has other states."""
        own, elements = iterate.phases[0], self.kernels.elements
        if (own.nodes.shape[1], len(own.constants)) != (elements.node, elements.constants):
            raise InputError("warm_start must answer a scenario with the same kinds of parts.")
        return iterate

    def remeshed(self, iterate: Iterate, meshes: Sequence[np.ndarray]) -> Iterate:
        """Each new node is flown to from the old one before it."""
        for i, (old, new) in enumerate(zip(iterate.phases, meshes, strict=True)):
            before = np.clip(np.searchsorted(old.mesh, new, "right") - 1, 0, len(old.substeps) - 1)
            knots, table = mesh.interpolated(old.mesh, old.knots, new), self.kernels.interval_table(iterate, i)[before]
            table[:, self.kernels.columns(i)[1].until] = (new - old.mesh[before]) / np.diff(old.mesh)[before]
            nodes = old.nodes[before] + np.nan_to_num(self.kernels.changes(i, [table])[0], posinf=0, neginf=0)
            iterate = iterate.with_phase(i, mesh=new, knots=knots, nodes=nodes, substeps=np.full(len(new) - 1, 2.0))
        return iterate

    def steadied(self, iterate: Iterate, tuning: Tuning, error: float) -> Iterate:
        matters = ~self._transient & ~self.kernels.elements.settling
        count = sum(len(each.substeps) for each in iterate.phases)
        for i, own in enumerate(iterate.phases):
            table = self.kernels.interval_table(iterate, i, tuning.rounding)
            column = self.kernels.columns(i)[1].substeps
            while True:
                finer = table.copy()
                finer[:, column] *= 2
                errors = abs(np.subtract(*self.kernels.changes(i, [table, finer])) / self.scales.nodes)[:, matters]
                is_short = (errors.max(axis=1) <= error / count) | (table[:, column] >= options.MOST_SUBSTEPS)
                if is_short.all():
                    break
                table[~is_short] = finer[~is_short]
            if (table[:, column] != own.substeps).any():
                iterate = iterate.with_phase(i, substeps=table[:, column])
        return iterate

    @functools.cached_property
    def _transient(self) -> np.ndarray:
        """The coordinates of a node that no longer matter once they have stopped changing."""
        resolved, elements = Resolved(self.constants.model.scenario), self.kernels.elements
        sources, layout = resolved.catalog.sources, elements.layout
        outputs = [row.output for row in (*self.outline.points, *self.outline.paths)] + [self.outline.objective]
        # The plan has what the functions of the problem read.
        quantities = {each.quantity for each in outputs if each is not None} | self.constants.model.plan.quantities
        read = {sources[name].owner for name in quantities if name in sources}
        entries = {entry for slot in layout.slots if slot.name not in read for entry in slot.entries}
        own = [name in layout.transient and name in entries for name in layout.integrated]
        return np.pad(np.array(own, bool), (MOTION, len(self.outline.maxima)))

    def _with_idle_states(self, iterate: Iterate) -> tuple[Iterate, list[np.ndarray]]:
        """With its transient states flown anew, and for each phase, where they are only carried along. They are
        unknowns only while they change. Before and after that they lie on a switch, which the least move would flip."""
        transient, idle = self._transient, [np.tile(self._transient, (len(each.mesh), 1)) for each in iterate.phases]
        if not transient.any():
            return iterate, idle
        state, has_begun, is_over = iterate.phases[0].nodes[0, transient], False, False
        for i, own in enumerate(iterate.phases):
            nodes, table = own.nodes.copy(), self.kernels.interval_table(iterate, i)
            for j, row in enumerate(table):
                nodes[j, transient] = row[np.flatnonzero(transient)] = state
                if (
                    not is_over
                    and (change := np.nan_to_num(self.kernels.changes(i, [row[None]])[0, 0, transient])).any()
                ):
                    idle[i][j] &= not has_begun
                    state, has_begun = state + change, True
                else:
                    is_over = has_begun
            nodes[-1, transient], idle[i][0] = state, False
            iterate = iterate.with_phase(i, nodes=nodes)
        return iterate, idle

    def _unknowns(self, assembly: Assembly, place: int, is_idle: np.ndarray) -> PhaseIterate:
        builder, own, scales = assembly.builder, assembly.iterate.phases[place], self.scales
        floor = np.where(np.arange(len(own.nodes))[:, None] > 0, self.floor, -np.inf)
        low, high = self.knot_bounds(place, len(own.mesh))
        # A node and its knot are neighbours, so that the program is a band.
        points = builder.unknowns(
            np.hstack([own.nodes, own.knots]),
            np.append(scales.nodes, self.control_sizes(place)),
            np.hstack([np.where(is_idle, own.nodes, floor), low]),
            np.hstack([np.where(is_idle, own.nodes, np.inf), high]),
            mesh.point_weights(own.mesh)[:, None] * assembly.shares[place],
        )
        return PhaseIterate(
            start=builder.unknowns(own.start, scales.time),
            length=builder.unknowns(own.length, scales.time * assembly.shares[place], 0.0),
            constants=builder.unknowns(own.constants, np.maximum(abs(own.constants), 1e-3)),
            knots=points[:, len(scales.nodes) :],
            nodes=points[:, : len(scales.nodes)],
            mesh=builder.known(own.mesh),
            substeps=builder.known(own.substeps),
        )

    def transcribed(self, iterate: Iterate, tuning: Tuning) -> Transcription:
        iterate, idle = self._with_idle_states(iterate)
        assembly, kernels, outline, scales = Assembly(self, iterate, tuning), self.kernels, self.outline, self.scales
        builder, count = assembly.builder, len(outline.ceilings)
        phases = tuple(self._unknowns(assembly, i, each) for i, each in enumerate(idle))
        places = Iterate(assembly.variables, builder.unknowns(iterate.levels, scales.levels), phases)
        own = kernels.elements.boundary
        symbols = builder.elements(own.element, kernels.constants[0], kernels.boundary_table(places, assembly.rounding))
        ends: boundary.Outputs = own.outputs.unflatten(symbols[0])
        assembly.objective([(ends.objective, 1.0)])
        assembly.points(ends.points)
        builder.derive(places.levels[count:], np.array(ends.levels, int), scales.levels[count:])
        for i, (own, first, now) in enumerate(zip(phases, ends.phases, kernels.ends(iterate).phases, strict=True)):
            builder.derive(own.start, first.start, scales.time)
            if first.length is not None:
                builder.derive(own.length, first.length, scales.time)
            builder.derive(own.constants, np.array(first.constants), np.maximum(abs(iterate.phases[i].constants), 1e-3))
            builder.derive(own.nodes[0], np.array(first.node), scales.nodes)
            self._intervals(assembly, places, i, Paths(assembly, i, first.gaps, now.gaps), ~idle[i][1:])
        return assembly.finished(places, 2 * len(phases) + 1)

    def _intervals(self, assembly: Assembly, places: Iterate, place: int, paths: Paths, moves: np.ndarray) -> None:
        builder, kernels, nodes, count = assembly.builder, self.kernels, places.phases[place].nodes, len(moves)
        stiffness = builder.known(self.stiffness(assembly.iterate, place, assembly.tuning))
        probed, until = paths.probes
        table = kernels.interval_table(places, place, assembly.rounding, stiffness)[[*range(count), *probed]]
        table[:, kernels.columns(place)[1].until] = builder.known(np.append(np.ones(count), until))
        element = kernels.elements.intervals[place].element
        outputs = kernels.interval_outputs(place, builder.elements(element, kernels.constants[place], table))
        scale, share = (np.broadcast_to(each, moves.shape) for each in (self.scales.nodes, 1 / paths.widths[:, None]))
        terms = [(nodes[:-1][moves], 1.0), (outputs.change[:count][moves], 1.0)]
        defects = builder.define(nodes[1:][moves], terms, scale[moves], share[moves])
        assembly.groups.append(Group(Row("the match of the intervals", "defect", "", 0), place, defects))
        if self.constants.problem.running_cost is not None:
            assembly.objective([(outputs.cost[:count], 1.0)])
            assembly.costs.append(outputs.cost[:count])
        builder.minimize([(outputs.roughness[:count], 1.0)])
        paths.add(outputs, places.levels)
