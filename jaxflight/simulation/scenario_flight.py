"""A flight together with its scenario, which says more than the flight alone can."""

import dataclasses

from jaxflight.core.angles import written_unit
from jaxflight.core.tables import Result, ResultTable, plain_numbers, warnings_table
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.excursions import Excursion, excursions
from jaxflight.simulation.misfires import misfires
from jaxflight.simulation.results import Flight
from jaxflight.simulation.rocketry import rocket_table
from jaxflight.simulation.shortfalls import shortfalls


@dataclasses.dataclass(frozen=True)
class ScenarioFlight:
    """The result of `jaxflight run`: a flight with the tables that it left, its misfires and a rocket's figures."""

    scenario: Scenario
    flight: Flight

    def to_dict(self) -> dict[str, object]:
        """Give what `--json` prints."""
        left_tables = list(map(_excursion_to_dict, excursions(self.scenario, self.flight)))
        return self.flight.to_dict() | {"excursions": left_tables}

    def tables(self) -> list[ResultTable]:
        """Give what the command prints and a page shows."""
        clauses = map(str, excursions(self.scenario, self.flight))
        return [
            warnings_table("Warnings", misfires(self.scenario, self.flight) + shortfalls(self.scenario, self.flight)),
            warnings_table("Tables that the flight left", [clause[0].upper() + clause[1:] for clause in clauses]),
            rocket_table(self.scenario, self.flight),
            *self.flight.tables(),
        ]


def with_scenario(result: Result, scenario: Scenario | None) -> Result:
    """Join a bare flight to its scenario, if that is known. The result of a study is complete as it is."""
    return ScenarioFlight(scenario, result) if isinstance(result, Flight) and scenario is not None else result


def _excursion_to_dict(excursion: Excursion) -> dict[str, object]:
    unit = excursion.unit
    return excursion._asdict() | {
        "unit": written_unit(unit),
        "first": plain_numbers(excursion.first, unit),
        "last": plain_numbers(excursion.last, unit),
        "reached": plain_numbers(excursion.reached, unit),
    }
