"""The quantities of a flight, by name: those that every flight has, and those of a user's components."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxflight.core.errors import InputError
from jaxflight.dynamics.component import AbstractComponent, slot_of
from jaxflight.dynamics.components import BUILT_IN
from jaxflight.dynamics.components.law import LAW, memory_slot, stored_as
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.layout import Slot
from jaxflight.dynamics.quantities import Quantity, Source, quantities_of
from jaxflight.dynamics.setting import Parts
from jaxflight.guidance.law import AbstractLaw
from jaxflight.vehicle.vehicle import USER_COMPONENTS

# Trajectory files have a column for each quantity. Those that have been released keep this order, and others follow.
_RELEASED_ORDER = """
    time phase_time altitude latitude longitude speed flight_path_angle heading vertical_speed velocity_ned position
    velocity downrange crossrange inertial_speed apoapsis periapsis inclination orbital_energy semi_major_axis
    eccentricity ascending_node argument_of_periapsis true_anomaly density airspeed mach dynamic_pressure heat_rate
    heat_load angle_of_attack bank throttle mass thrust load rail_exit_speed height distance pressure temperature
    barometric_height axial_acceleration delta_v profile outside_drag outside_lift outside_wind outside_atmosphere sigma
    q_A q_B miss_distance total_angle_of_attack q_alpha free_molecular_heat_rate impact_latitude impact_longitude
    has_impact_point position_error velocity_error turbulence_path gust airbrake_opening
""".split()  # noqa: SIM905
# No quantity of a user's may hide these attributes of an instant, or of a flight's results.
_ATTRIBUTES = (
    *("system", "t", "layout", "start", "planet", "vehicle", "atmosphere", "guidance", "ground"),
    *("coordinates", "entries", "switches", "keys", "items", "catalog"),
)


def _built_in_quantities() -> dict[str, Quantity]:
    declared = quantities_of(Instant)
    for _, name, kind in BUILT_IN:
        # A part may come and go with the phases, and its quantities then read 0 as those of a user's component do.
        acts_for_a_part = name.partition(".")[0] in Parts._fields
        for method, traits in quantities_of(kind).items():
            declared[method] = traits._replace(outlasts_its_phase=acts_for_a_part)
    return {name: declared[name] for name in _RELEASED_ORDER} | declared


QUANTITIES = _built_in_quantities()
YIELDING = {method for _, _, kind in BUILT_IN if kind.yields_its_names for method in quantities_of(kind)}
_BUILT_IN_SOURCES = {method: Source(name, method) for _, name, kind in BUILT_IN for method in quantities_of(kind)}


class _UserQuantity(NamedTuple):
    name: str
    traits: Quantity
    source: Source


@dataclasses.dataclass(frozen=True)
class Catalog(Mapping[str, Quantity]):
    """All quantities of a flight by their names. With no arguments, it has the built-in ones.

    Attributes:
        user_quantities: Those of the user's components. Each entry of the state of a component or a law is one too.
        slots: Where the state of each of those components lies, after its label.
        laws: For each phase, how to read the state of its law, or of the last before it. It is empty with no law.
        commands: For each phase, the quantities that show what its law commands. It too is empty with no law.
    """

    user_quantities: tuple[_UserQuantity, ...] = ()
    slots: tuple[tuple[str, Slot], ...] = ()
    laws: tuple[Slot | None, ...] = ()
    commands: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def of(
        cls,
        phases: list[dict[str, AbstractComponent]],
        laws: Sequence[object],
        commanded: Sequence[Mapping[str, str]],
        reserved: Collection[str],
    ) -> "Catalog":
        """Make the catalog of a flight whose phases have these components of a user's, by their labels, and these laws.

        `commanded` has the unit of each input that each law commands. No quantity of the components may take one of
        the `reserved` names.
        """
        law_slots = _slots_of_laws(laws)
        if not any(phases) and not law_slots:
            return _BUILT_IN_CATALOG
        slots: dict[str, Slot] = {}
        declared: dict[tuple[str, str], Quantity] = {}
        for components in phases:
            for label, component in components.items():
                slot = slot_of(USER_COMPONENTS + label, component, component.initial_state())
                if slots.setdefault(label, slot) != slot:
                    raise InputError(
                        f"{slot.name} has states of two kinds in two phases. Give one of them another name."
                    )
                for method, traits in quantities_of(type(component)).items():
                    declared[label, method] = traits

        quantities = _name_quantities(declared, reserved)
        state_traits = Quantity("", peaked=False, outlasts_its_phase=True)
        for slot in slots.values():
            for entry in slot.entries:
                quantities.append(_UserQuantity(entry.removeprefix("vehicle."), state_traits, Source(entry, None)))
        if any(quantity.name == "law" for quantity in quantities):
            law_slots = ()  # A quantity of a user's keeps its name.
        for entry in dict.fromkeys(entry for slot in law_slots if slot is not None for entry in slot.entries):
            source = Source(stored_as(entry), None)
            quantities.append(_UserQuantity(entry.removeprefix("guidance."), state_traits, source))
        quantities += _command_quantities(commanded)
        commands = tuple(tuple(map(_quantity_of_command, units)) for units in commanded)
        return cls(tuple(quantities), tuple(slots.items()), law_slots, commands if any(commands) else ())

    def in_phase(self, place: int) -> "Catalog":
        """Give the catalog of the results of one phase, whose law may not be the flight's last."""
        is_same = not self.laws or self.laws[place] == self.laws[-1]
        return self if is_same else dataclasses.replace(self, laws=self.laws[: place + 1])

    @functools.cached_property
    def _table(self) -> dict[str, Quantity]:
        return QUANTITIES | {name: traits for name, traits, _ in self.user_quantities}

    @functools.cached_property
    def _sources(self) -> dict[str, Source]:
        return _BUILT_IN_SOURCES | {name: source for name, _, source in self.user_quantities}

    @property
    def sources(self) -> dict[str, Source]:
        """The source of each quantity that the instant does not compute itself."""
        return self._sources

    @property
    def scalars(self) -> list[str]:
        """The names of the quantities that are one number, and no vector."""
        return [name for name, traits in self.items() if not traits.axes]

    def __getitem__(self, name: str) -> Quantity:
        return self._table[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)


_BUILT_IN_CATALOG = Catalog()


def _slots_of_laws(laws: Sequence[object]) -> tuple[Slot | None, ...]:
    slots = []
    latest = None
    for law in laws:
        if isinstance(law, AbstractLaw):
            latest = memory_slot(law)
        slots.append(latest)
    return () if latest is None else tuple(slots)


def _quantity_of_command(name: str) -> str:
    """Name the quantity that shows a commanded input: a built-in one such as `bank`, or else "command.NAME"."""
    own_name = name.removeprefix("guidance.").removeprefix("vehicle.").replace(".", "_")
    return own_name if own_name in QUANTITIES else f"command.{name.removeprefix('guidance.')}"


def _command_quantities(commanded: Sequence[Mapping[str, str]]) -> Iterator[_UserQuantity]:
    units = {name: unit for by_name in commanded for name, unit in by_name.items()}
    for name, unit in units.items():
        if _quantity_of_command(name) not in QUANTITIES:
            traits = Quantity(unit, peaked=False, circular=name == "guidance.yaw", outlasts_its_phase=True)
            yield _UserQuantity(_quantity_of_command(name), traits, Source(LAW, "commanded", (name,)))


def _name_quantities(declared: dict[tuple[str, str], Quantity], reserved: Collection[str]) -> list[_UserQuantity]:
    """Name each after its method. Where two components have methods of one name, their labels go in front."""
    method_counts = Counter(method for _, method in declared)
    quantities = []
    for (label, method), traits in declared.items():
        owner = USER_COMPONENTS + label
        name = method if method_counts[method] == 1 else f"{label}_{method}"
        if hasattr(Instant, name) or name in _ATTRIBUTES or name in reserved:
            raise InputError(f'{owner}: a quantity cannot be named "{name}", which jaxflight uses. Rename it.')
        quantities.append(_UserQuantity(name, traits._replace(outlasts_its_phase=True), Source(owner, method)))
    return quantities
