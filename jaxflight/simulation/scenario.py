"""A scenario: everything that a flight depends on, as one pytree whose leaves have dotted names."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import Array, Float

from jaxflight.environment.atmosphere import AbstractAtmosphere, StandardAtmosphere, Vacuum
from jaxflight.environment.data.bodies import BODIES
from jaxflight.environment.planet import Planet
from jaxflight.environment.wind import Wind
from jaxflight.guidance.guidance import Guidance
from jaxflight.inputs import as_array, changed, declare
from jaxflight.integration.dop853 import Dop853
from jaxflight.numerics import Scalar
from jaxflight.parameterizations import RV, RVH, RVL, Cartesian, Spherical
from jaxflight.simulation import names, printing
from jaxflight.simulation.conditions import Phase, Stop
from jaxflight.vehicle.heating import Heating
from jaxflight.vehicle.vehicle import Vehicle

# Of the forms that are regular in vertical flight and over the poles, Cartesian is the fastest, and regular at rest.
FORMS = {"auto": Cartesian, "rv": RV, "rvl": RVL, "rvh": RVH, "spherical": Spherical, "cartesian": Cartesian}
_QUARTER_TURN = math.pi / 2 * (1 + 1e-7)  # 90° in single precision is a little over


class Initial(eqx.Module):
    """Give `speed` with its two angles, or `velocity_ned`. At zero speed the angles give the pointing."""

    altitude: Scalar = declare("number", "Over the ellipsoid.", unit="m")
    latitude: Scalar = declare("number", "Geodetic.", 0.0, unit="rad", low=-_QUARTER_TURN, high=_QUARTER_TURN)
    longitude: Scalar = declare("number", "East of the prime meridian.", 0.0, unit="rad")
    speed: Scalar | None = declare("number", "In `frame`.", None, unit="m/s", low=0)
    flight_path_angle: Scalar | None = declare(
        "number", "Up from the horizon. Default at rest: 90°.", None, unit="rad", low=-_QUARTER_TURN, high=_QUARTER_TURN
    )
    heading: Scalar | None = declare("number", "Clockwise from north. Default: 0.", None, unit="rad")
    velocity_ned: Float[Array, "3"] | None = declare("array", "North, east and down.", None, unit="m/s")
    frame: str = declare("choice", "Of the velocity.", "relative", choices=("relative", "inertial"))


class Launch(eqx.Module):
    """A start from a pad or a rail, which lies along the initial pointing."""

    rail: Scalar | None = declare("number", "Its length.", None, unit="m", low=0)
    attitude_lag: Scalar = declare(
        "number",
        "The distance in which fins turn a launched rocket into the wind; 0 is at once.",
        30.0,
        unit="m",
        low=0,
    )


class Solver(eqx.Module):
    """How the flight is integrated. `method` is any Diffrax solver for ordinary differential equations."""

    parameterization: str = declare("choice", "The form of the equations.", "auto", choices=tuple(FORMS))
    tolerance: Scalar = declare(
        "number", "Error of a step, relative to the planet's radius.", 1e-11, above=0, high=0.01
    )
    max_step: Scalar | None = declare("number", "The longest step.", None, unit="s", above=0)
    max_steps: Scalar = declare("integer", "Steps in a phase before the flight fails.", 200_000, low=1)
    max_time: Scalar = declare("number", "When a flight with no `stop.time` fails.", 864_000.0, unit="s", above=0)
    method: diffrax.AbstractSolver = eqx.field(default_factory=Dop853)


class Scenario(eqx.Module):
    """A flight to be flown. With no `atmosphere`, a named planet has its own and any other has none."""

    planet: Planet = declare("part", "The central body.")
    vehicle: Vehicle = declare("part", "What flies.")
    initial: Initial = declare("part", "Where and how it starts.")
    atmosphere: AbstractAtmosphere = declare("part", "The air.", None, required=True)
    wind: Wind | Any = declare("part", "The motion of the air.", Wind, make=Wind, required=False)
    launch: Launch = declare("part", "The pad and the rail.", Launch, make=Launch)
    guidance: Guidance = declare("part", "Steering.", Guidance, make=Guidance)
    stop: Stop = declare("part", "What ends the flight.", Stop, make=Stop)
    solver: Solver = declare("part", "The integration.", Solver, make=Solver)
    phases: Sequence[Phase] = eqx.field(default=(), converter=lambda phases: tuple(phases))
    # What the studies and the optimizer read. A flight ignores them.
    dispersions: Any = None
    corridor: Any = None
    optimize: Any = None

    def __post_init__(self) -> None:
        name, heating = self.planet.name, self.vehicle.heating
        if self.atmosphere is None:
            self.atmosphere = Vacuum() if name is None else StandardAtmosphere(name)
        if name is not None and isinstance(heating, Heating) and heating.coefficient is None:
            own = changed(heating, coefficient=as_array(BODIES[name].sutton_graves))
            self.vehicle = changed(self.vehicle, heating=own)

    def replace(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with inputs changed by dotted name. Values are SI and radians, and may be traced."""
        scenario = self
        for name, value in changes.items():
            scenario = names.put(scenario, name, value)
        return scenario

    def __getitem__(self, name: str) -> Any:
        """The input of that dotted name. Within a phase, it is the value in force there."""
        return names.get(self, name)

    def __repr__(self) -> str:
        return printing.listing("Scenario", printing.input_rows(self))
