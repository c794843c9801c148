"""The figures that a rocket's team looks for first."""

from jaxflight.core.tables import Label, Measure, ResultTable, UnitPlace
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight
from jaxflight.simulation.specialization import specialize

# Vertical speeds, in m/s. A flight that ends at its apogee may still rise by rounding.
_LEAST_CLIMB = 1e-3
_LEAST_DESCENT = 0.01


def rocket_table(scenario: Scenario, flight: Flight) -> ResultTable:
    """Make the table of a rocket's figures. It has no rows unless the flight was a launch that passed its apogee."""
    is_rocket = _is_launch(scenario) and _has_passed_apogee(scenario, flight)
    figures = _rocket_figures(scenario, flight) if is_rocket else {}
    rows = [(Label(name), measure) for name, measure in figures.items() if measure.value is not None]
    return ResultTable("The rocket", rows, units=UnitPlace.AFTER_ROW, heading="")


def _is_launch(scenario: Scenario) -> bool:
    """Say whether the flight starts from a rail, or at rest under an engine."""
    if scenario.launch.rail is not None:
        return True
    first_vehicle = Resolved(scenario).phases[0].scenario.vehicle
    return bool(scenario.initial.by_place(scenario.planet).speed == 0 and first_vehicle.all_engines)


def _has_passed_apogee(scenario: Scenario, flight: Flight) -> bool:
    """Say whether the flight rose over its pad and has stopped climbing, without reaching orbit."""
    if not (flight.ok and "altitude" in flight.peak and "vertical_speed" in flight.final):
        return False
    has_risen = flight.peak.altitude > scenario.initial.altitude_over(scenario.planet)
    return bool(has_risen and flight.final.vertical_speed < _LEAST_CLIMB and flight.final.periapsis <= 0)


def _rocket_figures(scenario: Scenario, flight: Flight) -> dict[str, Measure]:
    peak = dict(flight.peak.items())
    figures = {
        "apogee over the pad": Measure(peak["altitude"] - scenario.initial.altitude_over(scenario.planet), "m"),
        "apogee by an altimeter": Measure(peak.get("barometric_height"), "m"),
        "rail exit speed": Measure(flight.final.rail_exit_speed, "m/s"),
        "top speed": Measure(peak.get("speed"), "m/s"),
        "top Mach number": Measure(peak.get("mach")),
    }
    for name, phase in flight.phases.items():
        if phase.reached and phase.final.vertical_speed < -_LEAST_DESCENT:
            where = f'at the end of "{name}"' if len(flight.phases) > 1 else "at the end"
            figures[f"descent rate {where}"] = Measure(-phase.final.vertical_speed, "m/s")

    without_idle_parts = specialize(scenario)
    drift = "drift from the pad, in no wind" if without_idle_parts.wind is None else "drift from the pad"
    figures[drift] = Measure(flight.final.distance, "m")
    return figures
