"""Inputs that are reset when others are set. Each part names its own, in `displaced_by` and `displaced_in_phase`.

Setting "wind.speed" and "wind.direction", for example, also sets "wind.north" and "wind.east" to 0, since the two ways
to give a wind cannot stand together.
"""

import functools
from collections.abc import Mapping

from jaxflight.core.parts import Part, built_in_class, declared_parts, usual_class


def displaced_by(scenario: object, changes: Mapping[str, object]) -> dict[str, object]:
    """Give the further changes, by dotted name, that `Scenario.replace` makes along with these."""
    displaced = {}
    for owner, own_changes in _group_by_owner(changes).items():
        part = functools.reduce(_child, owner.split("."), scenario)
        if isinstance(part, Part):
            displaced |= _with_prefix(owner, built_in_class(part).displaced_by(own_changes))
    return {name: value for name, value in displaced.items() if name not in changes}


def displaced_in_phase(scenario_class: type, changes: Mapping[str, object]) -> dict[str, object]:
    """Give the further changes, by dotted name, that a phase makes along with these.

    The parts' classes are asked, and not the parts, since a phase may add one that the scenario has lacked until then.
    """
    displaced = {}
    for owner, own_changes in _group_by_owner(changes).items():
        kind = _usual_class_at(scenario_class, owner)
        if kind is not None:
            displaced |= _with_prefix(owner, kind.displaced_in_phase(own_changes))
    return displaced


def _group_by_owner(changes: Mapping[str, object]) -> dict[str, dict[str, object]]:
    """Group changes by the dotted name of what holds each input, and key them by their last word.

    What holds that in turn gets them too, by their last two words, as `initial` gets "orbit.eccentricity".
    """
    groups: dict[str, dict[str, object]] = {}
    for name, value in changes.items():
        owner, _, key = name.rpartition(".")
        groups.setdefault(owner, {})[key] = value
        holder, _, inner = owner.rpartition(".")
        if holder:
            groups.setdefault(holder, {})[f"{inner}.{key}"] = value
    return groups


def _with_prefix(owner: str, values: Mapping[str, object]) -> dict[str, object]:
    return {f"{owner}.{key}": value for key, value in values.items()}


def _child(parent: object, key: str) -> object:
    if isinstance(parent, dict):
        return parent.get(key)
    return getattr(parent, key) if key in declared_parts(type(parent)) else None


@functools.lru_cache(maxsize=256)
def _usual_class_at(holder: type, name: str) -> type[Part] | None:
    """Give the built-in class of the part under a dotted name, such as `Engine` for "vehicle.engines.booster"."""
    key, _, rest = name.partition(".")
    spec = declared_parts(holder).get(key)
    part_class = None if spec is None else usual_class(holder, key)
    if spec is None or part_class is None:
        return None
    is_dictionary = spec.kind == "parts"
    if is_dictionary:
        label, _, rest = rest.partition(".")
        if not label:
            return None
    return _usual_class_at(part_class, rest) if rest else part_class
