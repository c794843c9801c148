"""A scenario with the changes of its phases worked out once, and the quantities that it can supply."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import Input, declared, replace
from jaxflight.core.located import located
from jaxflight.core.parts import Part, Place, ScenarioView, built_in_class, part_named, parts_under
from jaxflight.dynamics.catalog import YIELDING, Catalog
from jaxflight.dynamics.components.law import LAW, LawEnding
from jaxflight.dynamics.events import AbstractEvent
from jaxflight.dynamics.quantities import Source, quantities_of
from jaxflight.dynamics.ranges import WATCHED, Range, ranges_of
from jaxflight.environment.atmosphere import Vacuum
from jaxflight.guidance.guidance import Guidance
from jaxflight.guidance.law import ends_its_phase
from jaxflight.scenario import paths
from jaxflight.scenario.commanded import commanded_units, with_commands, with_successor
from jaxflight.scenario.conditions import Phase, Stop
from jaxflight.scenario.scenario import Scenario
from jaxflight.vehicle.aero import Aero
from jaxflight.vehicle.launch import Launch
from jaxflight.vehicle.vehicle import USER_COMPONENTS, Vehicle

_ONLY_PHASE = Phase("flight")


class ResolvedPhase(NamedTuple):
    """One phase, with all that is in force in it.

    Attributes:
        declared: The phase as the scenario has it.
        scenario: The scenario with the changes of this phase and of all before it, and with no phases.
        prefix: How the dotted names of the phase start. It is empty if the scenario declares no phases.
        flown: That scenario, with the inputs that its law commands handed over to the law.
    """

    declared: Phase
    scenario: Scenario
    prefix: str
    flown: Scenario

    @property
    def where(self) -> str:
        """The words with which an error in this phase starts."""
        return f"{self.prefix[:-1]}: " if self.prefix else ""

    @property
    def events(self) -> dict[str, AbstractEvent]:
        """All that could end it but the ground, by the name that `ended_by` gives."""
        by_law = {LAW: LawEnding(np.float64(0))} if ends_its_phase(self.scenario.guidance.law) else {}
        return self.declared.until.events() | self.scenario.stop.events() | by_law

    @property
    def ranges(self) -> dict[str, list[Range]]:
        """The ranges of the tables that it may leave, by the quantity that watches them."""
        air = self.scenario.atmosphere
        return {} if isinstance(air, Vacuum) else ranges_of(air, self.flown.wind, self.flown.vehicle)

    def inputs(self) -> Iterator[tuple[str, object, Input]]:
        """Yield each input that is in force, and then each of the phase's own, such as "until.time"."""
        yield from paths.walk(self.scenario)
        yield from paths.walk(self.declared)

    def sets(self, name: str) -> bool:
        """Say whether the phase itself gives this input, or a part that holds it."""
        return any(f"{name}.".startswith(f"{key}.") for key in self.declared.changes)

    def touches(self, name: str) -> bool:
        """Say whether the phase sets this part, or any input under it."""
        return self.sets(name) or any(key.startswith(f"{name}.") for key in self.declared.changes)


class PlacedPart(NamedTuple):
    """A part of a phase, with the built-in class through which it is asked, and with where it stands."""

    kind: type[Part]
    part: Part
    place: Place


class Resolved:
    """A scenario, with what is in force in each of its `phases`. It has one phase if it declares none."""

    def __init__(self, scenario: Scenario):
        self.scenario = scenario
        self.phases: list[ResolvedPhase] = []
        pairs = list(zip(scenario.phases or [_ONLY_PHASE], paths.in_force(scenario), strict=True))
        for (phase, in_force), following in zip(pairs, [*pairs[1:], None], strict=True):
            prefix = f"phases.{phase.name}." if scenario.phases else ""
            with located(prefix[:-1]) if prefix else contextlib.nullcontext():
                flown = with_successor(with_commands(in_force), following)
            self.phases.append(ResolvedPhase(phase, in_force, prefix, flown))

    @property
    def names(self) -> list[str]:
        """The names of the phases."""
        return [phase.declared.name for phase in self.phases]

    @functools.cached_property
    def parts(self) -> list[list[PlacedPart]]:
        """The parts that are flown in each phase. One that is set at the start sees no phase's changes."""
        flown = [cast(ScenarioView, phase.flown) for phase in self.phases]

        def place_parts(phase: ResolvedPhase) -> Iterator[PlacedPart]:
            for name, part in parts_under(phase.flown):
                seen = self.scenario if paths.is_set_at_the_start(name) else phase.scenario
                yield PlacedPart(built_in_class(part), part, Place(name, cast(ScenarioView, seen), flown))

        return [list(place_parts(phase)) for phase in self.phases]

    @functools.cached_property
    def catalog(self) -> Catalog:
        components = [phase.scenario.vehicle.user_components for phase in self.phases]
        laws = [phase.scenario.guidance.law for phase in self.phases]
        # A quantity is a condition under its own name, so it cannot have that of another condition.
        reserved = [*declared(Stop), "thresholds"]
        # The quantity of a part that the scenario lacks leaves its name free, so a new one breaks no user's component.
        for name, source in Catalog().sources.items() if any(components) else ():
            is_there = not all(lacks_part(phase.scenario, source.owner) for phase in self.phases)
            if is_there and name not in YIELDING:
                reserved.append(name)
        return Catalog.of(components, laws, [commanded_units(phase.scenario) for phase in self.phases], reserved)

    @functools.cached_property
    def bodies(self) -> dict[int, "Resolved"]:
        """Each released body as a scenario of its own, by the place of the phase that releases it."""
        return {
            place: Resolved(_scenario_of_body(phase))
            for place, phase in enumerate(self.phases)
            if phase.declared.released is not None
        }

    @functools.cached_property
    def watched(self) -> set[str]:
        """The quantities that tell of the tables which this flight may leave."""
        return {watcher for phase in self.phases for watcher in phase.ranges}

    @property
    def table_axes(self) -> list[str]:
        """The quantities that the watched tables are over. Their extremes say how far the flight has left those."""
        axes = {}
        for phase in self.phases:
            for ranges in phase.ranges.values():
                axes |= dict.fromkeys(table_range.quantity for table_range in ranges)
        return list(axes)

    @functools.cached_property
    def _suppliers(self) -> dict[str, list[PlacedPart]]:
        """The parts that answer for any quantity, by the prefix of their phase."""
        return {
            phase.prefix: [placed for placed in parts if placed.kind.lacking_input is not Part.lacking_input]
            for phase, parts in zip(self.phases, self.parts, strict=True)
        }

    def lacking_in(self, phase: ResolvedPhase, quantity: str) -> str | None:
        """Give the input that a quantity needs and that a phase does not have, or None if it has all."""
        if quantity in WATCHED:
            return None if quantity in self.watched else f"a table for {WATCHED[quantity]}, and air to fly in"
        source = self.catalog.sources.get(quantity)
        if source is not None and _lacks_source(phase.scenario, source):
            return source.owner
        for kind, part, place in self._suppliers[phase.prefix]:
            if lacking := kind.lacking_input(part, quantity, place):
                return lacking
        return None

    def lacking(self, quantity: str) -> str | None:
        """Give the input that a quantity lacks to be an output of the flight, or None if it lacks none."""
        by_phase = [self.lacking_in(phase, quantity) for phase in self.phases]
        first_lacking = next(filter(None, by_phase), None)
        if first_lacking and self.catalog[quantity].outlasts_its_phase and not all(by_phase):
            return None
        return first_lacking

    @functools.cached_property
    def available(self) -> list[str]:
        """The quantities that can be outputs of the flight."""
        return [name for name in self.catalog if not self.lacking(name)]

    def require(self, quantity: str, asked_as: str, scalar: bool = False) -> None:
        """Raise InputError unless a quantity can be an output. `asked_as` is the name that the user has written."""
        known = self.catalog.scalars if scalar else list(self.catalog)
        if quantity not in known:
            kind = "scalar quantity" if scalar else "quantity"
            raise InputError(f'{asked_as}: "{quantity}" is not a {kind}. {suggestion(quantity, known)}')
        if lacking := self.lacking(quantity):
            raise InputError(f"{asked_as} needs {lacking}.")


def _lacks_source(scenario: Scenario, source: Source) -> bool:
    """Say whether a phase lacks the user's component, or the declared part, from which a quantity comes."""
    if source.method is None:
        return False
    if source.owner.startswith(USER_COMPONENTS):
        component = scenario.vehicle.components.get(source.owner.removeprefix(USER_COMPONENTS))
        return source.method not in quantities_of(type(component))
    return lacks_part(scenario, source.owner)


def lacks_part(scenario: Scenario, component_name: str) -> bool:
    """Say whether a built-in component acts for a declared part, as its name tells, that the scenario leaves out."""
    acts_for_a_part = component_name.partition(".")[0] in declared(Scenario)
    return acts_for_a_part and part_named(scenario, component_name) is None


def _scenario_of_body(phase: ResolvedPhase) -> Scenario:
    """Give the scenario of a released body. It keeps the flight's `initial`, from which its ranges count."""
    scenario = phase.scenario
    released = phase.declared.released
    assert released is not None
    aero = replace(Aero(released.drag_area), lift=None)
    return replace(
        scenario,
        vehicle=Vehicle(phase.declared.jettison, reference_area=1.0, aero=aero, heating=None),
        guidance=Guidance(),
        navigation=None,
        launch=Launch(),
        stop=Stop(ground=scenario.stop.ground),
        solver=replace(scenario.solver, parameterization="auto"),
    )
