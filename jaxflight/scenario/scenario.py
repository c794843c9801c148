"""A scenario: everything that a flight depends on, as one pytree whose leaves have dotted names."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx

from jaxflight.core.inputs import declare, documented
from jaxflight.core.numerics import Scalar
from jaxflight.core.tables import ResultTable
from jaxflight.core.text import as_text
from jaxflight.environment.atmosphere import AbstractAtmosphere
from jaxflight.environment.planet import Planet
from jaxflight.environment.wind import Wind, WindModel
from jaxflight.guidance.destination import Destination
from jaxflight.guidance.guidance import Guidance
from jaxflight.guidance.navigation import Navigation
from jaxflight.scenario import defaults, paths, printing
from jaxflight.scenario.conditions import Phase, Stop
from jaxflight.scenario.corridor import Corridor
from jaxflight.scenario.distributions import AbstractDistribution
from jaxflight.scenario.initial import Initial
from jaxflight.scenario.overrides import displaced_by
from jaxflight.scenario.solver import Solver
from jaxflight.scenario.studies import declare_study, declared_studies
from jaxflight.vehicle.launch import Launch
from jaxflight.vehicle.vehicle import Vehicle


@documented
class Scenario(eqx.Module):
    """Everything that a flight depends on, as an immutable pytree whose inputs have dotted names.

    `scenario["vehicle.mass"]` reads an input, and `replace` changes some.

    Args:
        phases: The phases, in order. Default: one phase, which lasts until the flight stops.
        dispersions: A distribution for each input that varies, by dotted name, for `monte_carlo` and its like.
        corridor: The `Corridor` that `find_corridor` looks for.
        optimize: The `Problem` that `optimize` solves.
        fit: The `FitProblem` that `fit` solves.
        requirements: The bounds that a campaign judges, by the name of an output, such as
            `{"peak.load": {"max": 12, "probability": 0.99}}`.

    Examples:
        >>> ball = jf.Scenario(
        ...     planet=jf.Planet(radius=1737e3, mu=4.9e12),
        ...     vehicle=jf.Vehicle(mass=1.0),
        ...     initial=jf.Initial(altitude=0.0, speed=100.0, flight_path_angle=0.3),
        ... )
        >>> print(ball["initial.speed"])
        100.0
    """

    planet: Planet = declare("part", "The planet or moon over which the vehicle flies.")
    vehicle: Vehicle = declare("part", "The vehicle, with its mass, aerodynamics, engines and parachute.")
    initial: Initial = declare("part", "The place and the velocity with which the flight starts.")
    atmosphere: AbstractAtmosphere = declare(
        "part",
        "The air through which the vehicle flies. Default: a named planet's own, and a vacuum on any other.",
        None,
        required=True,
    )
    wind: WindModel | None = declare("part", "The motion of the air.", Wind, make=Wind, required=False)
    launch: Launch = declare(
        "part", "The rail, and how the vehicle turns after it leaves the pad.", Launch, make=Launch
    )
    guidance: Guidance = declare("part", "The steering of the lift and the thrust.", Guidance, make=Guidance)
    stop: Stop = declare("part", "The conditions that end the whole flight.", Stop, make=Stop)
    solver: Solver = declare("part", "The settings of the integration.", Solver, make=Solver)
    phases: Sequence[Phase] = ()
    dispersions: Mapping[str, AbstractDistribution] | None = declare_study(
        "jaxflight.scenario.dispersion_entries:DispersionEntries"
    )
    corridor: Corridor | None = declare_study(
        "jaxflight.scenario.corridor:Corridor", check="jaxflight.corridor.corridor:check_corridor"
    )
    optimize: eqx.Module | None = declare_study("jaxflight.optimization.problem:Problem")
    fit: eqx.Module | None = declare_study("jaxflight.estimation.problem:FitProblem")
    requirements: Mapping[str, Mapping[str, float]] | None = declare_study(
        "jaxflight.scenario.requirements:RequirementEntries"
    )
    navigation: Navigation | None = declare(
        "part",
        "The errors with which the vehicle knows its own flight. Without it, a law is told the truth.",
        None,
        make=Navigation,
        kw_only=True,
    )
    destination: Destination | None = declare(
        "part", "The landing site, from which `miss_distance` counts.", None, make=Destination, kw_only=True
    )
    seed: Scalar = declare(
        "integer",
        "The whole number from which all chance within the flight follows. A campaign gives each sample its own.",
        0,
        low=0,
        kw_only=True,
    )

    def __post_init__(self) -> None:
        self.phases = tuple(self.phases)
        self.atmosphere = defaults.air_over(self.planet.name, self.atmosphere)
        self.vehicle = defaults.vehicle_over(self.planet.name, self.vehicle)

    def replace(self, changes: Mapping[str, object]) -> "Scenario":
        """Make a copy with some inputs changed.

        The copy has the defaults of a scenario that is built anew. So a new `planet` brings its own air and heating
        coefficient, in place of those that were the old planet's own.

        Args:
            changes: The new values by dotted name, in SI units and radians. They may be traced, and may be whole parts.

        Returns:
            The new scenario. This one stays as it is.

        Examples:
            >>> heavier = jf.load_example("capsule").replace({"vehicle.mass": 6000.0})
            >>> print(heavier["vehicle.mass"])
            6000.0
        """
        scenario = self
        for name, value in paths.planet_first([*displaced_by(self, changes).items(), *changes.items()]):
            scenario = paths.put(scenario, name, value)
        if "planet" in changes and "atmosphere" not in changes:
            defaults.warn_of_lost_air(self, scenario)
        return scenario

    def __getitem__(self, name: str) -> Any:
        """Give the input of that dotted name. Within a phase, it is the value in force there."""
        return paths.get(self, name)

    def __repr__(self) -> str:
        heading = "Gradient by a scenario" if printing.is_gradient(self) else "Scenario"
        return as_text([ResultTable(heading, list(printing.input_rows(self)))])


STUDIES = declared_studies(Scenario)
