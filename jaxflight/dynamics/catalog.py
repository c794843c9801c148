"""The quantities of a flight, by name: those that every flight has, and those of a user's components."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxflight.core.errors import InputError
from jaxflight.dynamics.component import AbstractComponent, slot_of
from jaxflight.dynamics.components import BUILT_IN
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.layout import Slot
from jaxflight.dynamics.quantities import Quantity, quantities_of
from jaxflight.dynamics.ranges import WATCHED
from jaxflight.vehicle.vehicle import OWN


class Source(NamedTuple):
    """A `method` of the component `owner` or, with no method, the entry of the state that has that name."""

    owner: str
    method: str | None


_SOURCES = {name: Source(owner, name) for owner, cls in BUILT_IN.items() for name in quantities_of(cls)}
_ALL = quantities_of(Instant) | {name: each for cls in BUILT_IN.values() for name, each in quantities_of(cls).items()}
# Files have a column for each, in this order. Those that release 0.1.0 lacked come last, so that no column moves.
_LAST = (
    *("height", "distance", "pressure", "temperature", "barometric_height", "axial_acceleration", "delta_v"),
    *("profile", *WATCHED, "sigma", "q_A", "q_B"),
)
QUANTITIES = {name: _ALL[name] for name in (*(name for name in _ALL if name not in _LAST), *_LAST)}


@dataclasses.dataclass(frozen=True)
class Catalog(Mapping[str, Quantity]):
    """`slots` hold the states of the user's components. Each of their entries is a quantity too."""

    own: tuple[tuple[str, Quantity, Source], ...] = ()
    slots: tuple[tuple[str, Slot], ...] = ()

    @classmethod
    def of(cls, phases: list[dict[str, AbstractComponent]]) -> "Catalog":
        """From the user's components in each phase, by their labels."""
        if not any(phases):
            return _PLAIN
        slots: dict[str, Slot] = {}
        declared: dict[tuple[str, str], Quantity] = {}
        for label, component in (entry for phase in phases for entry in phase.items()):
            slot = slot_of(OWN + label, component, component.initial_state())
            if slots.setdefault(label, slot) != slot:
                raise InputError(f"{slot.name} has states of two kinds in two phases. Give one of them another name.")
            declared |= {(label, method): each for method, each in quantities_of(type(component)).items()}
        own, counts = [], Counter(method for _, method in declared)
        for (label, method), each in declared.items():
            name = method if counts[method] == 1 else f"{label}_{method}"
            if name in QUANTITIES or hasattr(Instant, name) or name in _RESERVED:
                raise InputError(f'{OWN}{label}: a quantity cannot be named "{name}", which jaxflight uses. Rename it.')
            own.append((name, each, Source(OWN + label, method)))
        for entry in (entry for slot in slots.values() for entry in slot.entries):
            own.append((entry.removeprefix("vehicle."), Quantity("", peaked=False), Source(entry, None)))
        return cls(tuple(own), tuple(slots.items()))

    @functools.cached_property
    def _table(self) -> dict[str, Quantity]:
        return QUANTITIES | {name: each for name, each, _ in self.own}

    @functools.cached_property
    def sources(self) -> dict[str, Source]:
        """The source of each quantity that the instant does not compute itself."""
        return _SOURCES | {name: source for name, _, source in self.own}

    @property
    def scalars(self) -> list[str]:
        return [name for name, each in self.items() if not each.axes]

    def __getitem__(self, name: str) -> Quantity:
        return self._table[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)


_PLAIN = Catalog()
# Attributes of the instant, of conditions and of results.
_RESERVED = (
    *("system", "t", "layout", "start", "planet", "vehicle", "atmosphere", "guidance", "coordinates", "entries"),
    *("switches", "duration", "apogee", "burnout", "function", "ground", "thresholds", "keys", "items", "catalog"),
)
