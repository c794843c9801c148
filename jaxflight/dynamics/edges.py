"""The edges of a smooth piece one by one, so that derivatives can pass them in turn where they coincide."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxflight.core.cells import Cell, near_cell
from jaxflight.core.curves import AbstractPiecewise
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.dynamics.built_in import BuiltIn
from jaxflight.dynamics.hooks import defines, switches_of
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.switch_causes import causes_of_switches


class Edge(NamedTuple):
    """One edge of a smooth piece.

    Attributes:
        owner: The name of a component, or the identity of a table with the place of one of its axes.
        height: A number that is positive within the piece, and zero on this edge.
    """

    owner: str | tuple[int, int]
    height: Scalar


def edges_at(now: Instant, break_times: Mapping[str, Sequence[Scalar]]) -> list[Edge]:
    """Give the edges of the piece that `now` keeps to: of each axis of each table, and then of each component."""
    edges = []
    for table, patch in zip(now.system.piecewise_models(), now.patches, strict=True):
        for axis, (quantity, cell) in enumerate(zip(table.over, patch.cells, strict=True)):
            height = cell.high - now.soon if quantity == "time" else _room_in(cell, quantity, now)
            edges.append(Edge((id(table), axis), height))
    for name, times in break_times.items():
        edges += [Edge(name, time - now.soon) for time in times]
    for name, boundaries in now.all_boundaries().items():
        edges += [Edge(name, boundary.value) for boundary in boundaries]
    return edges


def flag_new_edges(now: Instant, break_times: Mapping[str, Sequence[Scalar]]) -> tuple[Flag, ...]:
    """Flag the edges that count from the start of this phase, and that no phase before it can have passed."""
    system = now.system
    edges = edges_at(now, break_times)
    flags: list[Flag] = []
    moves_with_start = None
    for place, edge in enumerate(edges):
        if not isinstance(edge.owner, str) or edge.owner not in system.new_clock:
            flags.append(False)
        elif defines(system.components[edge.owner], "started"):
            flags.append(system.new_clock[edge.owner])
        else:
            # An edge at a fixed time or place is the one that it was in the phase before, even if it is given anew.
            moves_with_start = moves_with_start or _move_with_phase_start(now)
            flags.append(system.new_clock[edge.owner] & (system.is_first_phase | moves_with_start[place]))
    return tuple(flags)


def _move_with_phase_start(now: Instant) -> list[Flag]:
    """Flag the edges that a component works out from the start of the phase, as by reading `phase_time`."""

    def heights(phase_start: Scalar) -> list[Scalar]:
        system = replace(now.system, phase_start=phase_start)
        moved = Instant(system, now.t, now.coordinates, now.entries, now.switches, now.patches)
        return [jnp.asarray(edge.height, float) for edge in edges_at(moved, moved.answers("break_times"))]

    start = jnp.asarray(now.system.phase_start, float)
    _, slopes = jax.jvp(heights, (start,), (jnp.ones_like(start),))
    return [slope != 0 for slope in slopes]


def _room_in(cell: Cell, quantity: str, now: Instant) -> Scalar:
    """Give the distance to the nearer end of a cell."""
    place = near_cell(quantity, cell, getattr(now, quantity))
    below = place - cell.low
    above = cell.high - place
    return jnp.where(below < above, below, above)


def _place_within(cell: Cell) -> Scalar:
    """Give a place that lies well inside a cell."""
    beyond_the_rows = jnp.where(jnp.isfinite(cell.low), cell.low + cell.width, cell.high - cell.width)
    return jnp.where(jnp.isfinite(cell.high - cell.low), (cell.low + cell.high) / 2, beyond_the_rows)


class PartlySwitched(Instant):
    """An instant just past several edges, at which the owners of the `unpassed` ones still decide as at `old`.

    All else is decided anew, so what follows from a switch comes with it, as a lift-off does with an ignition.
    """

    def __init__(self, old: Instant, edges: Sequence[Edge], unpassed: Sequence[Flag]):
        super().__init__(old.system, old.t, old.coordinates, old.entries)
        self._old = old
        self._unpassed: dict[str | tuple[int, int], list[Flag]] = {}
        for edge, flag in zip(edges, unpassed, strict=True):
            self._unpassed.setdefault(edge.owner, []).append(flag)
        self._causes = {}
        for name, component in old.system.components.items():
            has_several_edges = len(self._unpassed.get(name, ())) > 1
            switches_together = isinstance(component, BuiltIn) and component.switches_together
            if has_several_edges and switches_of(component) and not switches_together:
                self._causes[name] = causes_of_switches(old, name)

    def _waits(self, owner: str | tuple[int, int]) -> Flag:
        """Say whether any edge of an owner has yet to be passed."""
        return functools.reduce(jnp.logical_or, self._unpassed.get(owner, ()), False)

    def _place_in(self, model: AbstractPiecewise) -> list[Scalar]:
        place = super()._place_in(model)
        if (id(model), 0) not in self._unpassed:
            return place
        cells = self._old.patch_of(model).cells
        return [
            jnp.where(self._waits((id(model), axis)), _place_within(cell), place[axis])
            for axis, cell in enumerate(cells)
        ]

    def _decide(self, component: str, switch: str, decide: Callable[[], Flag]) -> Flag:
        waits = self._waits(component)
        if component in self._causes:
            causes = self._causes[component][switch]
            waits = jnp.where(causes.any(), (causes & jnp.array(self._unpassed[component])).any(), waits)
        return jnp.where(waits, self._old.switches[component, switch], decide())
