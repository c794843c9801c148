"""Give the phases of a flight one structure where that changes no force, so that they share compiled code."""

import jax
import numpy as np

from jaxflight.core.curves import Table
from jaxflight.core.inputs import replace
from jaxflight.scenario import paths
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.vehicle.aero import Parachute
from jaxflight.vehicle.engine import Engine

_LONG_AGO = np.float64(-1e9)


def padded(resolved: Resolved) -> list[Scenario]:
    """The scenario in force in each phase."""
    phases = [phase.scenario for phase in resolved.phases]
    return phases if len(phases) == 1 else _with_even_tables(_with_all_parts(phases), resolved)


def _with_all_parts(phases: list[Scenario]) -> list[Scenario]:
    """A phase with no parachute gets one of no area, and one that lacks an engine gets a spent copy."""
    idle: dict[str, Parachute | Engine] = {}
    for vehicle in (phase.vehicle for phase in phases):
        if type(vehicle.parachute) is Parachute:
            idle["vehicle.parachute"] = Parachute()
        for name, engine in vehicle.all_engines.items():
            if type(engine) is Engine and engine.nozzle_area is None and (engine.curve or not callable(engine.thrust)):
                idle[name] = replace(engine, ignition=_LONG_AGO, thrust=engine.curve or np.float64(0))
    return [phase.replace({name: part for name, part in idle.items() if phase[name] is None}) for phase in phases]


def _with_even_tables(phases: list[Scenario], resolved: Resolved) -> list[Scenario]:
    """Where any phase has a table, each constant or shorter table in that place becomes one of the same length."""
    longest: dict[str, Table] = {}
    for name, table, _ in (each for phase in phases for each in paths.walk(phase)):
        if isinstance(table, Table) and len(table.over) == 1 and len(table.value) > _rows(longest.get(name)):
            longest[name] = table
    made: dict[tuple[str, int], Table] = {}
    phases, originals = list(phases), phases
    for i, phase in enumerate(originals):
        for name, value, _ in paths.walk(phase):
            like = longest.get(name)
            if like is None or value is like:
                continue
            if isinstance(value, Table) and len(value.over) == 1:
                table = value.padded(len(like.value))
            elif (
                isinstance(value, np.generic | np.ndarray | jax.Array)
                and not name.endswith(".thrust")
                and not resolved.lacking_in(resolved.phases[i], like.over[0])
            ):
                level = value + np.zeros(like.value.shape)  # pyright: ignore[reportOperatorIssue]
                table = replace(like, points=(np.full(like.value.shape, _LONG_AGO),), value=level)
            else:
                continue
            phases[i] = paths.put(phases[i], name, made.setdefault((name, id(value)), table), checked=False)
    return phases


def _rows(table: Table | None) -> int:
    return 0 if table is None else len(table.value)
