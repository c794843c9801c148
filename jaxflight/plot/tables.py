"""The key figures of each kind of result, as tables of text."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxflight.corridor.corridor import UNITS, CorridorResult
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.estimation.result import Fit
from jaxflight.montecarlo.campaign import Campaign
from jaxflight.optimization.optimum import Optimum, describe_bounds
from jaxflight.plot.style import Scale, number, words
from jaxflight.scenario import paths
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.excursions import excursions
from jaxflight.simulation.misfires import misfires
from jaxflight.simulation.results import Flight
from jaxflight.simulation.rocketry import rocket_figures
from jaxflight.uncertainties import printing

_FINALS = "time altitude latitude longitude speed flight_path_angle heading downrange crossrange mass rail_exit_speed"
_PEAKS = ("altitude", "speed", "mach", "dynamic_pressure", "load", "heat_rate")
_ORBIT = ("apoapsis", "periapsis", "inclination")


class Table(NamedTuple):
    """`align` has "<" or ">" for each column."""

    title: str
    head: Sequence[str]
    align: str
    rows: Sequence[Sequence[str]]


def _text(value: Any, unit: str, digits: int = 6) -> str:
    """With no rounding noise about zero."""
    if value is None or np.isnan(value):
        return "–"
    value = round(float(value), {"m": 3, "m/s": 6, "rad": 10}.get(unit, 300))
    return Scale.of(unit, value).text(value, digits + 2 * (unit == "rad"))


def of_flight(flight: Flight) -> list[Table]:
    def row(name: str, values: dict[str, Any]) -> tuple[str, str]:
        return words(name), _text(values[name], QUANTITIES[name].unit)

    final, peak = ({name: v for name, v in each.items() if v is not None} for each in (flight.final, flight.peak))
    in_orbit = final.get("periapsis", 0) > 0 or final.get("eccentricity", 1) < 0.5
    finals = [row(name, final) for name in (*_FINALS.split(), "heat_load", *_ORBIT * bool(in_orbit)) if name in final]
    columns = ("time", "altitude", "speed", "mass")
    phases = [
        (name, str(each.ended_by), *(_text(each.final[key], QUANTITIES[key].unit) for key in columns))
        if each.reached
        else (name, "not reached", *[""] * len(columns))
        for name, each in flight.phases.items()
    ]
    landing = ("time", "latitude", "longitude", "downrange", "speed")
    bodies = [
        (name, str(body.ended_by), *(_text(body.final[key], QUANTITIES[key].unit) for key in landing))
        for name, body in flight.bodies.items()
        if flight.phases[name].reached
    ]
    return [
        Table("At the end", (), "<>", finals),
        Table("Peaks", (), "<>", [row(name, peak) for name in _PEAKS if name in peak]),
        Table("Where each phase ends", ("Phase", "Ended by", *map(words, columns)), "<<>>>>", phases),
        Table("Where each released body ends", ("Released in", "Ended by", *map(words, landing)), "<<>>>>>", bodies),
    ]


def of_rocket(scenario: Scenario, flight: Flight) -> Table:
    rows = [(name[0].upper() + name[1:], _text(value, unit)) for name, value, unit in rocket_figures(scenario, flight)]
    return Table("The rocket", (), "<>", rows)


def of_misfires(scenario: Scenario, flight: Flight) -> Table:
    return Table("Warnings", (), "<", [(message,) for message in misfires(scenario, flight)])


def of_excursions(scenario: Scenario, flight: Flight) -> Table:
    return Table(
        "Tables that the flight left", (), "<", [(f"T{str(each)[1:]}",) for each in excursions(scenario, flight)]
    )


def of_optimum(optimum: Optimum) -> list[Table]:
    answer = [
        (optimum.objective_name, _text(optimum.objective, optimum.unit, 8)),
        ("Change at the last refinement", _text(optimum.mesh_change, optimum.unit, 2)),
        ("Scaled violation", number(optimum.violation, 2)),
        *((name, _text(each, paths.describe(optimum.scenario, name).unit)) for name, each in optimum.variables.items()),
    ]
    controls = [
        (name, str(len(c.time)), describe_bounds(c.bounds, c.unit, _text)) for name, c in optimum.controls.items()
    ]
    constraints = [
        (name, _text(each.value, each.unit), describe_bounds(each.bounds, each.unit, _text), each.state)
        for name, each in optimum.constraints.items()
    ]
    return [
        Table("Objective and variables", (), "<>", answer),
        Table("Controls", ("Input", "Knots", "Must be"), "<><", controls),
        Table("Constraints", ("Output", "Flown", "Must be", ""), "<><<", constraints),
        *of_flight(optimum.flight),
    ]


def of_fit(fit: Fit) -> list[Table]:
    channels = [
        (
            each.name,
            each.quantity,
            _text(each.rms, each.unit, 3),
            *(f"{n:,}" for n in (each.rows, each.wild, each.outside)),
        )
        for each in fit.data
    ]
    pairs = [(first, second, number(value, 3)) for first, second, value in fit.strong_correlations()]
    return [
        Table("Warnings", (), "<", [(each,) for each in fit.warnings]),
        Table("Estimates, with one sigma", (), "<>", list(fit.estimates())),
        Table(
            "Channels", ("Name", "Quantity", "Residual", "Rows used", "Wild", "Outside the flight"), "<<>>>>", channels
        ),
        Table("Strong correlations", (), "<<>", pairs),
        *of_flight(fit.flight),
    ]


def _footprint(campaign: Campaign) -> list[tuple[str, str]]:
    if (ellipse := campaign.ellipse()) is None:
        return []
    units = {"latitude": "rad", "longitude": "rad", "semi_major": "m", "semi_minor": "m", "azimuth": "rad"}
    rows = [(words(name), _text(getattr(ellipse, name), unit, 5)) for name, unit in units.items()]
    rows.append(("Samples inside", f"{ellipse.inside:.2%}"))
    if campaign._landings.differ:
        rows.append(("Drawn from", str(campaign._landings)))
    return rows


def of_campaign(campaign: Campaign) -> list[Table]:
    about = [("Samples", f"{campaign.samples:,}"), ("Failed", f"{campaign.failed:,}")]
    about += [("Sampling", campaign.sampling), ("Seed", str(campaign.seed))]
    rows = []
    means = {name: each.mean for name, each in campaign.statistics.items()}
    for name in printing.main_outputs(filter(campaign.drivers.get, means), means):
        entry = campaign.statistics[name]
        values = entry.mean, entry.std, *(entry.percentiles[percent].value for percent in (1, 50, 99))
        drivers = printing.leading_drivers(campaign.drivers[name])
        scale = Scale.of(campaign.columns[name].unit, values)
        rows += [(name, scale.unit, *(number(v, 5) for v in scale(values)), drivers)]
    head = ("Output", "Unit", "Mean", "σ", "1%", "50%", "99%", "Driven by")
    return [
        Table("Campaign", (), "<>", about),
        Table("99% ellipse", (), "<>", _footprint(campaign)),
        *(
            Table(f"Released in {name}: 99% ellipse", (), "<>", [*_footprint(body), ("Not landed", f"{body.failed:,}")])
            for name, body in campaign.bodies.items()
        ),
        Table("Endings", ("Samples", "Ended by"), "><", [(f"{n:,}", name) for name, n in campaign.endings.items()]),
        Table("Failures", ("Samples", "Cause"), "><", [(f"{n:,}", cause) for cause, n in campaign.failures.items()]),
        Table(
            "Left a table", ("Samples", "Table"), "><", [(f"{n:,}", kind) for kind, n in campaign.excursions.items()]
        ),
        Table("Successful samples", head, "<<>>>>><", rows),
    ]


def of_corridor(result: CorridorResult) -> list[Table]:
    if np.isnan(result.overshoot):
        return []
    rows = [
        (words(name), _text(v, unit, 4)) for name, unit in UNITS.items() if (v := getattr(result, name)) is not None
    ]
    return [
        Table("Entry angles", (), "<>", [*rows[:3], ("Steep side set by", str(result.limited_by))]),
        Table("The higher of the two limiting flights", (), "<>", rows[3:]),
    ]
