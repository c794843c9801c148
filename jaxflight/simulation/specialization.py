"""What can be left out of a flight, since it is known before the flight is traced that nothing needs it."""

import functools
from collections.abc import Collection, Iterator

from jaxflight.core.curves import Polynomial, Table, axes_of
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import is_known_to_be
from jaxflight.core.parts import Part, declared_parts, is_built_in, usual_class
from jaxflight.dynamics.component import AbstractComponent
from jaxflight.dynamics.ranges import WATCHED
from jaxflight.guidance.commands import input_of
from jaxflight.guidance.law import commands_of
from jaxflight.scenario.conditions import SIDES
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import STUDIES, Scenario


def specialize(scenario: Scenario, varied: Collection[str] = ()) -> Scenario:
    """Give the scenario without its studies, and without each term that its part knows not to be needed.

    Inputs that are `varied` later, that a phase changes or that a law commands are not known.
    """
    changed = [name for phase in scenario.phases for name in phase.changes]
    changed += [input_of(command) for law in _laws_of(scenario) for command in commands_of(law)]
    # The names are joined, each after a dot and before a space, since one text is quick to search.
    unknown = "".join(f".{name} " for name in (*varied, *changed))
    absent_studies = dict.fromkeys(STUDIES)
    return replace(scenario, **absent_studies, **_lean_children(scenario, "", unknown))


def _laws_of(scenario: Scenario) -> Iterator[object]:
    """Yield what the scenario and each of its phases give as the law, which may be None."""
    yield scenario.guidance.law
    for phase in scenario.phases:
        yield phase.changes.get("guidance.law")
        yield getattr(phase.changes.get("guidance"), "law", None)


# These run at every call of `simulate`, so they go past Equinox's attributes and methods, which are slow to read.


@functools.cache
def _keys_to_specialize(holder: type) -> list[str]:
    """List the inputs of a class that hold a part which may leave out terms, or which has such a part under it."""
    keys = []
    for key in declared_parts(holder):
        kind = usual_class(holder, key)
        if kind is not None and (kind.without_known_terms is not Part.without_known_terms or _keys_to_specialize(kind)):
            keys.append(key)
    return keys


def _lean_children(holder: Scenario | Part, prefix: str, unknown: str) -> dict[str, object]:
    """Give those parts under a holder that leave out any term, as they then are."""
    fields = vars(holder)
    lean_children = {}
    for key in _keys_to_specialize(type(holder)):
        lean = _specialize_part(fields[key], f"{prefix}.{key}", unknown)
        if lean is not fields[key]:
            lean_children[key] = lean
    return lean_children


def _specialize_part(part: object, path: str, unknown: str) -> object:
    """The `path` is the part's dotted name after a dot, so that it is found within "phases.coast.wind.north" too."""
    if isinstance(part, dict):
        return {label: _specialize_part(child, f"{path}.{label}", unknown) for label, child in part.items()}
    if not isinstance(part, Part):
        return part
    if lean_children := _lean_children(part, path, unknown):
        part = replace(part, **lean_children)
    if not is_built_in(part):
        return part
    fields = vars(part)

    def is_known(key: str, wanted: float | None) -> bool:
        has_value = fields[key] is None if wanted is None else is_known_to_be(fields[key], wanted)
        return has_value and f"{path}.{key}" not in unknown

    lean = type(part).without_known_terms(part, is_known)
    # A part that a phase gives anew is kept, so that the phases may share their code.
    return part if lean is None and f"{path} " in unknown else lean


def quantities_read(resolved: Resolved) -> set[str]:
    """Give the quantities that the scenario's own curves and conditions read. A user's code may read any."""
    read: set[str] = set()
    for phase in resolved.phases:
        for name, value, spec in phase.inputs():
            if isinstance(value, Table | Polynomial):
                read.update(axes_of(value))
            elif _may_read_anything(value):
                read |= set(resolved.available) - WATCHED.keys()
            elif name.rpartition(".")[2] in SIDES and spec.kind == "number":
                read.add(name.split(".")[-2])
    return read


def _may_read_anything(model: object) -> bool:
    if isinstance(model, Part) and is_built_in(model):
        return model.reads_any_quantity
    return isinstance(model, AbstractComponent) or callable(model)
