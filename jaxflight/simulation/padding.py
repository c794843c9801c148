"""Give the phases of a flight one structure where that changes no force, so that they share compiled code."""

import jax
import numpy as np

from jaxflight.core.curves import Table
from jaxflight.core.inputs import replace
from jaxflight.core.parts import Part, is_built_in
from jaxflight.scenario import paths
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.vehicle.impulse import Impulse

# A table that stands for a constant has all of its rows here, where no flight comes.
_FAR_BELOW = np.float64(-1e9)
_ENDLESS_ISP = np.float64(np.inf)  # An impulse uses no mass with it.


def pad_phases(resolved: Resolved) -> list[Scenario]:
    """Give the scenario that is in force in each phase, padded to be as like the others as it can."""
    phases = [phase.flown for phase in resolved.phases]
    if len(phases) == 1:
        return phases
    return _even_out_tables(_add_idle_parts(phases, resolved), resolved)


def pad_impulses(resolved: Resolved) -> list[Impulse | None]:
    """Give the impulse of each phase. Where any has one, the others get one of zero."""
    impulses = [phase.declared.impulse for phase in resolved.phases]
    if all(impulse is None for impulse in impulses):
        return impulses
    padded = [Impulse() if impulse is None else impulse for impulse in impulses]
    if all(impulse.isp is None for impulse in padded):
        return list(padded)
    return [replace(impulse, isp=_ENDLESS_ISP) if impulse.isp is None else impulse for impulse in padded]


def _add_idle_parts(phases: list[Scenario], resolved: Resolved) -> list[Scenario]:
    """A phase that lacks a part which another has gets an idle copy, such as a parachute of no area."""
    idle_parts: dict[str, Part] = {}
    for parts in resolved.parts:
        for kind, part, place in parts:
            idle = kind.idle_copy(part) if is_built_in(part) else None
            if idle is not None:
                idle_parts[place.name] = idle
    return [phase.replace({name: idle for name, idle in idle_parts.items() if phase[name] is None}) for phase in phases]


def _even_out_tables(phases: list[Scenario], resolved: Resolved) -> list[Scenario]:
    """Where any phase has a table, each constant or shorter table in that place becomes one of the same length."""
    longest = _longest_tables(phases)
    unpadded = {
        f"{place.name}.{key}" for parts in resolved.parts for kind, _, place in parts for key in kind.unpadded_inputs
    }
    # Phases that share a value share its padded table too, so that it is not stacked once for each.
    made: dict[tuple[str, int], Table] = {}
    padded_phases = []
    for phase, resolved_phase in zip(phases, resolved.phases, strict=True):
        padded_phase = phase
        for name, value, _ in paths.walk(phase):
            like = longest.get(name)
            if like is None or value is like:
                continue
            if isinstance(value, Table) and value.can_be_padded:
                table = value.padded(len(like.value))
            elif isinstance(value, np.generic | np.ndarray | jax.Array):
                if name in unpadded or resolved.lacking_in(resolved_phase, like.over[0]):
                    continue
                table = _level_table(value, like)
            else:
                continue
            padded_phase = paths.put(padded_phase, name, made.setdefault((name, id(value)), table), checked=False)
        padded_phases.append(padded_phase)
    return padded_phases


def _longest_tables(phases: list[Scenario]) -> dict[str, Table]:
    """Find, for each input that is a table over one quantity in any phase, the one with the most rows."""
    longest: dict[str, Table] = {}
    for phase in phases:
        for name, table, _ in paths.walk(phase):
            is_line = isinstance(table, Table) and table.can_be_padded
            if is_line and (name not in longest or len(table.value) > len(longest[name].value)):
                longest[name] = table
    return longest


def _level_table(constant: np.generic | np.ndarray | jax.Array, like: Table) -> Table:
    values = constant + np.zeros(like.value.shape)  # pyright: ignore[reportOperatorIssue]
    return replace(like, points=(np.full(like.value.shape, _FAR_BELOW),), value=values)
