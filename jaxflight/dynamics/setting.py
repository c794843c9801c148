"""What components are made from: the declared parts of a phase, and what is known of the whole flight."""

from collections.abc import Collection
from typing import NamedTuple

from jaxflight.core.curves import AbstractPiecewise, is_piecewise, tables_with_kinks
from jaxflight.core.inputs import declared
from jaxflight.core.numerics import Scalar
from jaxflight.core.parts import Part, built_in_class
from jaxflight.dynamics.start import Start
from jaxflight.environment.atmosphere import AbstractAtmosphere
from jaxflight.environment.planet import Planet
from jaxflight.environment.turbulence import Turbulence
from jaxflight.environment.wind import WindModel
from jaxflight.guidance.destination import Destination
from jaxflight.guidance.guidance import Guidance
from jaxflight.guidance.navigation import Navigation
from jaxflight.parameterizations import AbstractParameterization
from jaxflight.vehicle.launch import Launch
from jaxflight.vehicle.vehicle import Vehicle


class Parts(NamedTuple):
    """The declared parts, as they are in force in one phase. `ground` is the altitude of the ground."""

    planet: Planet
    atmosphere: AbstractAtmosphere
    wind: WindModel | None
    turbulence: Turbulence | None
    vehicle: Vehicle
    guidance: Guidance
    navigation: Navigation | None
    destination: Destination | None
    ground: Scalar

    def piecewise_models(self) -> list[AbstractPiecewise]:
        """Find every table and layered model among the parts on whose kinks the steps should end."""
        # The walk stops at a layered atmosphere, and so would miss the tables within it.
        air = self.atmosphere
        air_models = (air, _built_in_inputs(air)) if is_piecewise(air) else (air,)
        models = (_declared_inputs(self.planet), air_models, self.wind, _declared_inputs(self.vehicle), self.guidance)
        return tables_with_kinks(models, is_skipped=_keeps_its_tables)


def _built_in_inputs(part: Part) -> list[object]:
    return [getattr(part, key) for key in declared(built_in_class(part))]


def _declared_inputs(part: Part) -> list[object]:
    """A user's subclass may hold further tables, over arguments of its own. The user's components are asked apart."""
    return [getattr(part, key) for key in {**declared(built_in_class(part)), **declared(part)} if key != "components"]


def _keeps_its_tables(node: object) -> bool:
    return isinstance(node, Part) and not built_in_class(node).tables_end_steps


class Setting(NamedTuple):
    """What is known of the whole flight. A component needs it since a state that one phase has is carried through all.

    Attributes:
        phases: The parts of each phase.
        launch: The rail or the pad.
        start: Where and how the flight starts.
        seed: The number from which all chance within the flight follows.
        form: The coordinates in which it is integrated.
        quantities_read: The quantities that an output, a model or a condition may read.
        may_start_at_rest: Whether its initial speed may be zero.
        is_steered_from_outside: Whether the guidance may be changed between calls of `advance`.
        has_impulses: Whether any phase starts with an impulse.
    """

    phases: list[Parts]
    launch: Launch
    start: Start
    seed: Scalar
    form: AbstractParameterization
    quantities_read: Collection[str]
    may_start_at_rest: bool
    is_steered_from_outside: bool
    has_impulses: bool

    @property
    def powered_phases(self) -> list[Parts]:
        return [phase for phase in self.phases if phase.vehicle.all_engines]
