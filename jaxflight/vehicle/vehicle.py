"""The vehicle as a whole."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from jaxflight.core.curves import Readings
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented, is_exactly
from jaxflight.core.numerics import Scalar, is_traced
from jaxflight.core.parts import Part, Place
from jaxflight.environment.atmosphere import Vacuum
from jaxflight.vehicle.aero import Aero, Airbrake, Parachute
from jaxflight.vehicle.engine import Engine
from jaxflight.vehicle.heating import Heating

# How the dotted names of a user's components start.
USER_COMPONENTS = "vehicle.components."


@documented
class Vehicle(Part):
    """A point mass, with whatever acts on it.

    Examples:
        >>> capsule = jf.Vehicle(mass=5200, reference_area=12, nose_radius=4.5, aero=jf.Aero(drag=1.3, lift=0.35))
    """

    mass: Scalar = declare(
        "number",
        "The mass of the whole vehicle at the start, with its propellant and all that it will drop, but for `payload`.",
        unit="kg",
        above=0,
    )
    reference_area: Scalar | None = declare(
        "number", "The area that the drag and lift coefficients refer to.", None, unit="m^2", low=0
    )
    nose_radius: Scalar | None = declare(
        "number",
        "The radius of the nose at the stagnation point. Without it there is no heat rate.",
        None,
        unit="m",
        above=0,
    )
    aero: Callable[[Readings], tuple[Scalar, Scalar | None]] = declare(
        "part", "The drag and lift coefficients of the vehicle.", Aero, make=Aero
    )
    heating: Callable[[Readings], Scalar] | None = declare(
        "part", "The model of the heat rate at the stagnation point.", Heating, make=Heating, required=False
    )
    engine: Engine | None = declare("part", "The rocket engine of the vehicle, if it has one.", None, make=Engine)
    engines: dict[str, Engine | None] = declare(
        "parts", "Further engines by name, which burn beside `engine`.", dict, make=Engine
    )
    parachute: Parachute | None = declare(
        "part", "The parachute, whose drag adds to the vehicle's own.", None, make=Parachute
    )
    components: dict[str, eqx.Module | None] = declare(
        "parts", "Forces, states and quantities of your own, by name. They can be given only from Python.", dict
    )
    payload: Scalar = declare(
        "number",
        "A mass that is added to `mass`. A phase that changes it changes the vehicle's mass by as much.",
        0.0,
        unit="kg",
        low=0,
        kw_only=True,
    )
    airbrake: Airbrake | None = declare(
        "part", "The air brakes, whose drag adds to the vehicle's own.", None, make=Airbrake, kw_only=True
    )

    @property
    def loaded_mass(self) -> Scalar:
        """The mass with the payload."""
        return self.mass + self.payload

    @property
    def user_components(self) -> dict[str, Any]:
        """The user's components by their labels. Each is an `AbstractComponent`, once the scenario has been checked."""
        return {label: component for label, component in sorted(self.components.items()) if component is not None}

    @property
    def all_engines(self) -> dict[str, Engine]:
        """The engines by their dotted names."""
        engines = {"vehicle.engine": self.engine}
        engines |= {f"vehicle.engines.{label}": self.engines[label] for label in sorted(self.engines)}
        return {name: engine for name, engine in engines.items() if engine is not None}

    @property
    def sole_reserve(self) -> str | None:
        """The name of its one engine, if that burns until its propellant is gone."""
        engines = self.all_engines
        if len(engines) != 1:
            return None
        ((name, engine),) = engines.items()
        return name if engine.propellant_mass is not None and engine.timed_table is None else None

    @property
    def burnout_is_timed(self) -> bool:
        """Whether every engine ends with its thrust table, or has no thrust."""

        def is_timed(engine: Engine) -> bool:
            if not callable(engine.thrust):
                return bool(engine.thrust == 0)
            burns_a_known_mass = engine.curve is not None and not callable(engine.isp)
            return engine.timed_table is not None and (burns_a_known_mass or engine.propellant_mass is None)

        return all(map(is_timed, self.all_engines.values()))

    @property
    def is_heated(self) -> bool:
        """Whether it has all that a heat rate needs."""
        if isinstance(self.heating, Heating):
            return self.heating.coefficient is not None and self.nose_radius is not None
        return self.heating is not None

    def lacking_input(self, quantity: str, place: Place) -> str | None:
        if quantity not in ("heat_rate", "heat_load") or self.is_heated:
            return None
        return "vehicle.nose_radius" if self.nose_radius is None else "vehicle.heating.coefficient"

    def checks_numbers(self, place: Place) -> bool:
        """With air and no reference area, the coefficients must be 0."""
        return self.reference_area is None and not isinstance(place.scenario.atmosphere, Vacuum)

    def check_needs(self, place: Place) -> None:
        if not Vehicle.checks_numbers(self, place):
            return
        models = (self.aero.drag, self.aero.lift) if is_exactly(self.aero, Aero) else (self.aero,)
        for model in models:
            if callable(model) or (model is not None and not is_traced(model) and model != 0):
                raise InputError("vehicle.aero needs vehicle.reference_area.")
