"""Which tables a flight left where that matters, and by how much."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxflight.core.angles import from_written, written
from jaxflight.core.errors import warn
from jaxflight.core.numerics import is_traced
from jaxflight.dynamics.ranges import MATTERS, WATCHED, Range
from jaxflight.scenario.printing import shown
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight, PhaseResult

_NOTABLE_OVERSHOOT = 0.1  # of the distance past its rows at which a flight counts as wholly outside a table
_PLACE_AND_TIME = ("latitude", "longitude", "time")


class Excursion(NamedTuple):
    """One table that a flight has left. Its text is the warning.

    Attributes:
        table: The dotted name of the table's input.
        quantity: The quantity of the axis along which it was left.
        unit: The unit of that quantity.
        first: The first row along that axis.
        last: The last row.
        reached: The furthest values past them, on one side or on both. There are none if they are not known.
        share: The share of the whole flight that lay beyond the tables of this kind.
        rule: A sentence on what was flown there.
    """

    table: str
    quantity: str
    unit: str
    first: float
    last: float
    reached: tuple[float, ...]
    share: float
    rule: str

    def __str__(self) -> str:
        def rounded(value: float) -> str:
            in_written_unit = np.asarray(f"{written(value, self.unit):.5g}", float)
            return shown(float(from_written(in_written_unit, self.unit)), self.unit)

        first = rounded(self.first)
        last = rounded(self.last)
        went = f"reached {' and '.join(map(rounded, self.reached))}" if self.reached else "left it"
        return (
            f"the table of {self.table} covers {self.quantity} {first} to {last}, but the flight {went}, and felt "
            f"{self.share:.0%} of its dynamic pressure outside. {self.rule}"
        )


def _shares_outside(flight: Flight) -> dict[str, float]:
    """Give the share of the flight that was outside each kind of table, where that is known and matters."""
    shares = {}
    for watcher in WATCHED:
        share = getattr(flight.final, watcher, None)
        if share is not None and not is_traced(share) and float(share) > MATTERS:
            shares[watcher] = float(share)
    return shares


def excursions(scenario: Scenario, flight: Flight) -> list[Excursion]:
    """List the tables that a flight or its released bodies left. Without its extremes, list all that it may have."""
    if not any(map(_shares_outside, (flight, *flight.bodies.values()))):
        return []
    if any(map(is_traced, jax.tree.leaves(scenario))):
        return []
    resolved = Resolved(scenario)
    found = list(_excursions_of_one(resolved, flight))
    for place, body in resolved.bodies.items():
        key = f"{resolved.phases[place].prefix}released"
        for excursion in _excursions_of_one(body, flight.bodies[resolved.names[place]]):
            is_drag = excursion.table == "vehicle.aero.drag"
            found.append(excursion._replace(table=f"{key}.drag_area" if is_drag else f"{excursion.table}, for {key},"))
    return found


def _excursions_of_one(resolved: Resolved, flight: Flight) -> Iterator[Excursion]:
    for watcher, share in _shares_outside(flight).items():
        # Phases that have the same table give one excursion together.
        values_reached: dict[Excursion, list[float]] = {}
        for phase, flown in zip(resolved.phases, flight.phases.values(), strict=True):
            if not flown.reached:
                continue
            for rows in phase.ranges.get(watcher, ()):
                extremes = _extremes_past(rows, flown)
                if extremes is None:
                    continue
                key = "wind" if watcher == "outside_wind" else rows.key
                unit = resolved.catalog[rows.quantity].unit
                rule = _describe_rule(key, rows.quantity, phase.scenario)
                excursion = Excursion(key, rows.quantity, unit, float(rows.first), float(rows.last), (), share, rule)
                values_reached.setdefault(excursion, []).extend(extremes)

        # A field has many edges. If one is known to have been passed, the others are not guessed at.
        if any(values_reached.values()) and any(excursion.quantity in _PLACE_AND_TIME for excursion in values_reached):
            values_reached = {excursion: values for excursion, values in values_reached.items() if values}

        for excursion, values in values_reached.items():
            furthest = []
            if min(values, default=excursion.first) < excursion.first:
                furthest.append(min(values))
            if max(values, default=excursion.last) > excursion.last:
                furthest.append(max(values))
            yield excursion._replace(reached=tuple(furthest))


def _extremes_past(rows: Range, phase: PhaseResult) -> list[float] | None:
    """Give those extremes of a phase that are known to lie past the rows, or None if it has surely kept within them."""
    lowest, peak = (dict(values.items()).get(rows.quantity) for values in (phase.lowest, phase.peak))
    extremes = [lowest, peak]
    if rows.quantity == "longitude" and lowest is not None and peak is not None and peak - lowest > math.pi:
        extremes = [None, None]  # The extremes of a flight that has crossed ±180° say nothing.
    is_unknown = any(extreme is None for extreme in extremes)
    if is_unknown and rows.quantity in _PLACE_AND_TIME:
        extremes.append(dict(phase.final.items()).get(rows.quantity))

    past = []
    for extreme in extremes:
        if extreme is not None and max(rows.overshoots(extreme)) > _NOTABLE_OVERSHOOT:
            past.append(float(rows.beside_rows(extreme)))
    return past if past or is_unknown else None


def _describe_rule(key: str, quantity: str, scenario: Scenario) -> str:
    if quantity in _PLACE_AND_TIME:
        return "There the values at its edge were held. Give a table or a weather file that goes further."
    if key == "atmosphere":
        beyond = "its last scale height was kept" if scenario.planet.name is None else "the planet's own air was flown"
        return f"There {beyond}. A table that goes further would be surer."
    rule = "There the value at its end was held. Add rows to say what holds."
    if quantity == "altitude" and scenario.stop.ground != 0:
        return f'{rule} If its heights count from the ground, put it over "height".'
    return rule


def warn_of_excursions(scenario: Scenario, flight: Flight) -> None:
    for excursion in excursions(scenario, flight):
        warn(str(excursion))
