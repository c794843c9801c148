"""The vehicle as a whole."""

from typing import Any

import equinox as eqx

from jaxflight.inputs import declare
from jaxflight.numerics import Scalar
from jaxflight.vehicle.aero import Aero, Parachute
from jaxflight.vehicle.engine import Engine
from jaxflight.vehicle.heating import Heating


class Vehicle(eqx.Module):
    """A point mass, with whatever acts on it. `engines` holds further engines by name, which burn beside `engine`."""

    mass: Scalar = declare("number", "All of it, at the start.", unit="kg", above=0)
    reference_area: Scalar | None = declare("number", "Of the coefficients.", None, unit="m^2", low=0)
    nose_radius: Scalar | None = declare("number", "Needed for heating.", None, unit="m", above=0)
    aero: Aero | Any = declare("part", "Drag and lift.", Aero, make=Aero)
    heating: Heating | Any = declare("part", "At the stagnation point.", Heating, make=Heating, required=False)
    engine: Engine | None = declare("part", "A rocket engine.", None, make=Engine)
    engines: dict[str, Engine | None] = declare("parts", "More engines, by name.", dict, make=Engine)
    parachute: Parachute | None = declare("part", "A parachute.", None, make=Parachute)

    @property
    def all_engines(self) -> dict[str, Engine]:
        """By dotted name."""
        named = {"vehicle.engine": self.engine} | {f"vehicle.engines.{k}": v for k, v in sorted(self.engines.items())}
        return {name: engine for name, engine in named.items() if engine is not None}
