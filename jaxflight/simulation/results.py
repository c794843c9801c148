"""What a flight gives back."""

from collections import OrderedDict
from collections.abc import ItemsView, Iterator, KeysView
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxflight.core.angles import is_angle, written, written_unit
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.numerics import is_traced
from jaxflight.core.tables import Cell, Measure, ResultTable, Row, plain_numbers
from jaxflight.core.text import FULL_DIGITS, as_text
from jaxflight.dynamics.catalog import Catalog
from jaxflight.dynamics.status import Status
from jaxflight.scenario.outputs import LABEL, Output
from jaxflight.simulation.flight_tables import LegEnd, bodies_table, phases_table, values_table
from jaxflight.simulation.state import FlightState

# What the `repr` of a flight or a phase shows.
_MAIN_FINALS = ("time", "altitude", "latitude", "longitude", "speed")
_MAIN_PEAKS = ("altitude", "load", "heat_rate")
_STATES = ("components", "law")
_MOST_LISTED_VALUES = 4  # as many as a set of Euler parameters has


class Quantities(eqx.Module):
    """Values by quantity, in SI units and radians, read as `values.altitude` or `values["altitude"]`.

    A quantity that the scenario cannot supply is None. `keys()` and `items()` list them all. `components` has the
    state of each of `vehicle.components` by name, and `law` has that of the guidance law.
    """

    _values: OrderedDict[str, Any] = eqx.field(converter=OrderedDict)
    catalog: Catalog = eqx.field(static=True, default=Catalog())

    @property
    def components(self) -> dict[str, PyTree]:
        """The state of each of `vehicle.components`, by name."""
        entries = {f"vehicle.{name}": value for name, value in self.items()}
        return {label: slot.state(entries) for label, slot in self.catalog.slots if entries.keys() >= set(slot.entries)}

    @property
    def law(self) -> PyTree:
        """The state of the guidance law, or None if there is none."""
        slot = self.catalog.laws[-1] if self.catalog.laws else None
        if slot is None:
            return self._values.get("law")  # A user's component may have a quantity of this name.
        entries = {f"guidance.{name}": value for name, value in self.items()}
        return slot.state(entries) if entries.keys() >= set(slot.entries) else None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except InputError as error:
            raise AttributeError(str(error)) from None

    def __getitem__(self, name: str) -> Any:
        if name in _STATES and name not in self._values:
            return getattr(self, name)
        if name not in self._values:
            raise InputError(f'"{name}" is not among these results. {suggestion(name, self._values)}')
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __dir__(self) -> list[str]:
        return [*self._values, *_STATES, "items", "keys"]

    def keys(self) -> KeysView[str]:
        return self._values.keys()

    def items(self) -> ItemsView[str, Any]:
        return self._values.items()

    def __repr__(self) -> str:
        supplied = {name: value for name, value in self.items() if value is not None}
        return "\n".join(f"{name:<21} {_describe(value, self.catalog[name].unit)}" for name, value in supplied.items())


def _describe(value: ArrayLike, unit: str) -> str:
    """Write a number or a vector in full, and a history or a batch by its shape."""
    if is_traced(value) or np.size(value) > _MOST_LISTED_VALUES:
        return f"array of shape {np.shape(value)}, {unit}".rstrip(", ")
    if is_angle(unit):
        value = written(value, unit)
        unit = written_unit(unit)
    numbers = ", ".join(f"{number:.{FULL_DIGITS}g}" for number in np.ravel(value))
    return f"{numbers} {unit}".rstrip()


def _as_measures(values: Quantities, digits: int | None = None) -> dict[str, Measure]:
    """Give each quantity that the scenario can supply, with its unit."""
    return {
        name: Measure(value, values.catalog[name].unit, digits) for name, value in values.items() if value is not None
    }


def _as_plain_numbers(values: Quantities) -> dict[str, object]:
    return {
        name: None if value is None else plain_numbers(value, values.catalog[name].unit)
        for name, value in values.items()
    }


class PhaseResult(eqx.Module):
    """One phase of a flight. A phase that was not reached holds the flight's last values.

    Attributes:
        name: The name of the phase.
        reached: Whether the flight came to this phase.
        ended_by: The condition that ended the phase.
        final: Each quantity at the end of the phase.
        peak: The true maxima within the phase.
        lowest: The true minima within the phase.
        released: The flight of the body that the phase releases, or None.
    """

    name: str = eqx.field(static=True)
    reached: Bool[Array, ""]
    ended_by: Status
    final: Quantities
    peak: Quantities
    lowest: Quantities
    released: "Flight | None" = None

    def __repr__(self) -> str:
        if is_traced(self.reached) or np.ndim(self.reached):
            return as_text([ResultTable(f"Phase {self.name}, of shape {np.shape(self.reached)}", [])])
        if not self.reached:
            return as_text([ResultTable(f"Phase {self.name}: not reached", [])])
        return as_text([ResultTable(f"Phase {self.name}: ended by {self.ended_by}", _main_figures(self))])


class Flight(eqx.Module):
    """A flown scenario. `flight["phases.coast.final.altitude"]` reads any output by its dotted name.

    A flight that is not `ok` holds its last good values, or NaN if its inputs were invalid, and has zero derivatives.

    Attributes:
        ok: Whether the flight succeeded.
        status: "ok", or the cause of the failure and what to do about it.
        ended_by: "ground", or the condition that ended the flight, such as "stop.time".
        final: Each quantity at the end of the flight, as in `flight.final.altitude`.
        peak: The true maxima of the quantities that `peaks` named, whatever the grid of the trajectory.
        lowest: The true minima of the quantities that `lowest` named.
        phases: The result of each phase, by its name.
        bodies: The flight of each released body, by the name of its phase.
        trajectory: Each quantity at each sampled time, or None if no times were asked for.
        steps: The number of steps that the integrator took, the rejected ones included.
        state: After `advance`, the state to go on from.
    """

    ok: Bool[Array, ""]
    status: Status
    ended_by: Status
    final: Quantities
    peak: Quantities
    lowest: Quantities
    phases: OrderedDict[str, PhaseResult]
    trajectory: Quantities | None
    steps: Int[Array, ""]
    state: FlightState | None = None

    def __getitem__(self, name: str) -> Any:
        node: Any = self
        parts = name.split(".")
        for index, part in enumerate(parts):
            # The name of a component's state has dots of its own.
            rest = ".".join(parts[index:])
            if isinstance(node, Quantities) and rest in node:
                return node[rest]
            if isinstance(node, Quantities) and part in node and node[part] is not None:
                axis = rest.removeprefix(f"{part}.")
                if axis in (axes := node.catalog[part].axes):
                    return node[part][..., axes.index(axis)]
            is_mapping = isinstance(node, Quantities | dict)
            known = list(node) if is_mapping else list(getattr(node, "__dataclass_fields__", ()))
            names_a_state = isinstance(node, Quantities) and part in _STATES
            if part not in known and not names_a_state:
                raise InputError(f'"{name}" is not an output. {suggestion(part, known)}')
            node = node[part] if is_mapping else getattr(node, part)
        return node

    def read(self, output: Output) -> Any:
        """Give the value of an output whose name has been parsed."""
        owner = self
        if output.phase is not None:
            phase = list(self.phases.values())[output.phase]
            owner = phase.released if output.released else phase
        if output.scope == LABEL:
            return getattr(owner, output.quantity)
        value = getattr(owner, output.scope)[output.quantity]
        return value if output.axis is None else value[..., output.axis]

    @property
    def bodies(self) -> "dict[str, Flight]":
        """The flights of the released bodies, by the names of their phases."""
        return {name: phase.released for name, phase in self.phases.items() if phase.released is not None}

    def first_failure(self) -> Status:
        """Give the status of the flight or, if that is "ok", of the first released body that has failed."""
        code = self.status.code
        for body in self.bodies.values():
            code = jnp.where(code == 0, body.status.code, code)
        return Status(code, self.status.texts)

    def spans(self) -> list[tuple[Array | float, Array]]:
        """Give the times at which the flight starts and ends, and then those of each released body."""
        ends = [self.final.time, *(body.final.time for body in self.bodies.values())]
        starts = [0.0, *(body.final.time - body.final.phase_time for body in self.bodies.values())]
        return list(zip(starts, ends, strict=True))

    def to_dict(self) -> dict[str, object]:
        """Give one flight as plain data, in SI units and degrees. Each entry of its "phases" was flown."""
        return {
            "status": str(self.status),
            **_ending_to_dict(self),
            "phases": [_phase_to_dict(phase) for phase in self.phases.values() if phase.reached],
            "phases_not_reached": [name for name, phase in self.phases.items() if not phase.reached],
            "units": {name: written_unit(self.final.catalog[name].unit) for name in self.final},
        }

    def tables(self) -> list[ResultTable]:
        """Give the last values and the peaks of one flight, and where its phases and its released bodies end."""
        outcome = f"ended by {self.ended_by}" if self.ok else "failed. Its last values"
        phase_ends = {name: _end_of(phase) if phase.reached else None for name, phase in self.phases.items()}
        body_ends = {name: _end_of(body) for name, body in self.bodies.items() if self.phases[name].reached}
        return [
            values_table(outcome, _as_measures(self.final), _as_measures(self.peak)),
            phases_table(phase_ends),
            bodies_table(body_ends),
        ]

    def __repr__(self) -> str:
        if is_traced(self.ok) or np.ndim(self.ok):
            return f"Flight(of shape {np.shape(self.ok)})"
        rows = _main_figures(self)
        if len(self.phases) > 1:
            rows += [(f"phases.{name}", _describe_phase(phase)) for name, phase in self.phases.items()]
        for name, body in self.bodies.items():
            landing = ("landed at ", Measure(body.final.time, "s", FULL_DIGITS))
            rows.append((f"phases.{name}.released", landing if body.ok else str(body.status)))
        title = f"Flight: {self.status}, ended by {self.ended_by}" if self.ok else f"Flight: {self.status}"
        return as_text([ResultTable(title, rows)])


def _ending_to_dict(leg: PhaseResult | Flight) -> dict[str, object]:
    return {"ended_by": str(leg.ended_by), "final": _as_plain_numbers(leg.final), "peak": _as_plain_numbers(leg.peak)}


def _phase_to_dict(phase: PhaseResult) -> dict[str, object]:
    entries: dict[str, object] = {"name": phase.name, **_ending_to_dict(phase)}
    if phase.released is not None:
        entries["released"] = {"status": str(phase.released.status), **_ending_to_dict(phase.released)}
    return entries


def _end_of(leg: PhaseResult | Flight) -> LegEnd:
    return LegEnd(str(leg.ended_by), _as_measures(leg.final))


def _main_figures(leg: PhaseResult | Flight) -> list[Row]:
    final = _as_measures(leg.final, FULL_DIGITS)
    peak = _as_measures(leg.peak, FULL_DIGITS)
    return [
        *((f"final.{name}", measure) for name, measure in final.items() if name in _MAIN_FINALS),
        *((f"peak.{name}", measure) for name, measure in peak.items() if name in _MAIN_PEAKS),
    ]


def _describe_phase(phase: PhaseResult) -> Cell:
    if not phase.reached:
        return "not reached"
    ending = f"ended by {phase.ended_by}"
    time = _as_measures(phase.final, FULL_DIGITS).get("time")
    return ending if time is None else (f"{ending} at ", time)
