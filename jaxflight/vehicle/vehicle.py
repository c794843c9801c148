"""The vehicle as a whole."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from jaxflight.core.curves import Readings
from jaxflight.core.inputs import declare
from jaxflight.core.numerics import Scalar
from jaxflight.vehicle.aero import Aero, Parachute
from jaxflight.vehicle.engine import Engine
from jaxflight.vehicle.heating import Heating

# How the dotted names of a user's components start.
OWN = "vehicle.components."


class Vehicle(eqx.Module):
    """A point mass, with whatever acts on it. `engines` holds further engines by name, which burn beside `engine`."""

    mass: Scalar = declare("number", "All of it, at the start.", unit="kg", above=0)
    reference_area: Scalar | None = declare("number", "Of the coefficients.", None, unit="m^2", low=0)
    nose_radius: Scalar | None = declare("number", "Needed for heating.", None, unit="m", above=0)
    aero: Callable[[Readings], tuple[Scalar, Scalar | None]] = declare("part", "Drag and lift.", Aero, make=Aero)
    heating: Callable[[Readings], Scalar] | None = declare(
        "part", "At the stagnation point.", Heating, make=Heating, required=False
    )
    engine: Engine | None = declare("part", "A rocket engine.", None, make=Engine)
    engines: dict[str, Engine | None] = declare("parts", "More engines, by name.", dict, make=Engine)
    parachute: Parachute | None = declare("part", "A parachute.", None, make=Parachute)
    components: dict[str, eqx.Module | None] = declare("parts", "Physics of your own, by name. Only from Python.", dict)

    @property
    def own_components(self) -> dict[str, Any]:
        """Each is an `AbstractComponent`, once the scenario has been checked."""
        return {label: each for label, each in sorted(self.components.items()) if each is not None}

    @property
    def sole_reserve(self) -> str | None:
        """The name of its one engine, if that burns until its propellant is gone."""
        engines = self.all_engines
        limited = [name for name, each in engines.items() if each.propellant_mass is not None and each.curve is None]
        return limited[0] if len(engines) == len(limited) == 1 else None

    @property
    def burnout_is_timed(self) -> bool:
        """Whether every engine ends with its thrust table."""
        engines = self.all_engines.values()
        return all(each.curve is not None or (not callable(each.thrust) and each.thrust == 0) for each in engines)

    @property
    def is_heated(self) -> bool:
        if isinstance(self.heating, Heating):
            return self.heating.coefficient is not None and self.nose_radius is not None
        return self.heating is not None

    @property
    def all_engines(self) -> dict[str, Engine]:
        """By dotted name."""
        named = {"vehicle.engine": self.engine} | {f"vehicle.engines.{k}": v for k, v in sorted(self.engines.items())}
        return {name: engine for name, engine in named.items() if engine is not None}
