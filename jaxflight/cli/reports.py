"""Each kind of result as the plain data that `--json` prints: SI units, with angles in degrees."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxflight.core.angles import written, written_unit
from jaxflight.scenario.paths import describe
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.excursions import Excursion, excursions
from jaxflight.simulation.results import Flight, PhaseResult, Quantities

if TYPE_CHECKING:
    from jaxflight.corridor.corridor import CorridorResult
    from jaxflight.estimation.result import ChannelFit, Estimate, Fit
    from jaxflight.montecarlo.campaign import Campaign
    from jaxflight.optimization.optimum import Optimum


Report = dict[str, Any]


def flight_report(flight: Flight, scenario: Scenario) -> Report:
    """Every entry of `phases` was flown, so each has final values of its own."""

    def values(quantities: Quantities) -> Report:
        return {
            name: None if value is None else written(value, quantities.catalog[name].unit).tolist()
            for name, value in quantities.items()
        }

    def whole(flight: Flight) -> Report:
        return {"status": str(flight.status)} | part(flight)

    def part(result: Flight | PhaseResult) -> Report:
        return {"ended_by": str(result.ended_by), "final": values(result.final), "peak": values(result.peak)}

    flown = [phase for phase in flight.phases.values() if phase.reached]
    return whole(flight) | {
        "phases": [
            {"name": each.name} | part(each) | ({} if each.released is None else {"released": whole(each.released)})
            for each in flown
        ],
        "phases_not_reached": [name for name, phase in flight.phases.items() if not phase.reached],
        "excursions": list(map(_excursion, excursions(scenario, flight))),
        "units": {name: written_unit(flight.final.catalog[name].unit) for name in flight.final},
    }


def _excursion(excursion: Excursion) -> Report:
    places = {name: written(getattr(excursion, name), excursion.unit) for name in ("first", "last", "reached")}
    return excursion._asdict() | places | {"unit": written_unit(excursion.unit)}


def optimum_report(optimum: "Optimum", sensitivities: list[str]) -> Report:
    """The report of the flight, with the optimizer's answer."""

    def figure(value: ArrayLike, unit: str) -> Report:
        return {"value": written(value, unit), "unit": written_unit(unit)}

    def slope(value: float, per: str) -> Report:
        unit = f"{written_unit(optimum.unit) or 1} per {written_unit(per) or 1}"
        return {"value": written(value, optimum.unit) / written(1.0, per), "unit": unit}

    scenario = optimum.scenario
    return flight_report(optimum.flight, scenario) | {
        "status": optimum.status,
        "objective": written(optimum.objective, optimum.unit),
        "objective_unit": written_unit(optimum.unit),
        "violation": optimum.violation,
        "mesh_change": written(optimum.mesh_change, optimum.unit),
        "variables": {name: figure(each, describe(scenario, name).unit) for name, each in optimum.variables.items()},
        "controls": {
            name: {"time": each.time} | figure(each.value, each.unit) for name, each in optimum.controls.items()
        },
        "constraints": {
            name: figure(each.value, each.unit)
            | {key: written(bound, each.unit) for key, bound in each.bounds.items()}
            | {"violation": each.violation, "active": each.active, "multiplier": slope(each.multiplier, each.unit)}
            for name, each in optimum.constraints.items()
        },
        "sensitivities": {
            name: slope(optimum.sensitivity(name), describe(scenario, name).unit) for name in sensitivities
        },
    }


def fit_report(fit: "Fit") -> Report:
    """The report of the flight, with the estimates. A sigma that nothing limits is infinite."""

    def estimate(own: "Estimate") -> Report:
        figures = {name: written(getattr(own, name), own.unit) for name in ("value", "sigma")}
        return figures | {"unit": written_unit(own.unit), "on_bound": own.on_bound}

    def channel(own: "ChannelFit") -> Report:
        plain = ("name", "quantity", "rows", "wild", "outside", "clock_offset", "clock_offset_sigma")
        figures = {name: written(getattr(own, name), own.unit) for name in ("rms", "bias", "bias_sigma")}
        return {name: getattr(own, name) for name in plain} | figures | {"unit": written_unit(own.unit)}

    return flight_report(fit.flight, fit.scenario) | {
        "status": fit.status,
        "flight_status": str(fit.flight.status),
        "variables": {name: estimate(each) for name, each in fit.variables.items()},
        "data": list(map(channel, fit.data)),
        "correlation": {"names": fit.names, "matrix": fit.correlation},
        "inseparable": fit.inseparable,
        "warnings": fit.warnings,
    }


def campaign_report(campaign: "Campaign") -> Report:
    """Failed samples are a finding, so it is "ok" unless all of them failed."""

    def statistics(name: str) -> Report:
        entry, unit = campaign.statistics[name], campaign.columns[name].unit

        def numbers(values: Any, count: int) -> dict[str, float]:
            return dict(zip(values._fields, written(values[:count], unit).tolist(), strict=False))

        percentiles = {f"{percent:g}": numbers(each, 3) for percent, each in entry.percentiles.items()}
        return {"unit": written_unit(unit)} | numbers(entry, 4) | {"percentiles": percentiles}

    def ellipse(campaign: "Campaign") -> Report | None:
        if (found := campaign.ellipse()) is None:
            return None
        units = dict.fromkeys(["latitude", "longitude", "azimuth"], "rad") | {"semi_major": "m", "semi_minor": "m"}
        return {name: written(getattr(found, name), unit).tolist() for name, unit in units.items()} | {
            "probability": found.probability,
            "inside": found.inside,
            "units": {name: written_unit(unit) for name, unit in units.items()},
        }

    bodies = {
        name: {"failed": body.failed, "failures": body.failures, "ellipse": ellipse(body)}
        for name, body in campaign.bodies.items()
    }
    return {
        "status": "ok" if campaign.failed < campaign.samples else f"all_failed: {next(iter(campaign.failures))}",
        "samples": campaign.samples,
        "failed": campaign.failed,
        "failures": campaign.failures,
        "endings": campaign.endings,
        "excursions": campaign.excursions,
        "seed": campaign.seed,
        "sampling": campaign.sampling,
        "statistics": {name: statistics(name) for name in campaign.statistics},
        "ellipse": ellipse(campaign),
        "drivers": campaign.drivers,
    } | ({"released": bodies} if bodies else {})


def corridor_report(result: "CorridorResult", frame: str) -> Report:
    """A figure that does not exist is None."""
    from jaxflight.corridor.corridor import UNITS

    report: Report = {"status": str(result.status)}
    for name, unit in UNITS.items():
        value = getattr(result, name)
        report[name] = written(value, unit).tolist() if value is not None and np.isfinite(value) else None
    limited_by = None if report["undershoot"] is None else str(result.limited_by)
    units = {name: written_unit(unit) for name, unit in UNITS.items()}
    return report | {"limited_by": limited_by, "frame": frame, "units": units}
