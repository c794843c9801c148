"""Dotted names: read, set and describe any input of a scenario, and work out what is in force in each phase."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxflight.core.angles import is_angle
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import Input, as_array, declared, replace
from jaxflight.core.numerics import is_key, is_traced, kind_of
from jaxflight.core.parts import part_named
from jaxflight.dynamics.catalog import Catalog
from jaxflight.guidance.law import ends_its_phase
from jaxflight.scenario import defaults
from jaxflight.scenario.conditions import Phase, Until
from jaxflight.scenario.overrides import displaced_in_phase
from jaxflight.scenario.studies import declared_studies
from jaxflight.scenario.tree import UNDECLARED, InputNode, children_of, entry_of, has_places, one_of, with_child
from jaxflight.scenario.tree import walk as walk
from jaxflight.scenario.view import AnyScenario, ScenarioFields
from jaxflight.vehicle.vehicle import USER_COMPONENTS

_SET_AT_THE_START = (
    *("initial.", "launch.", "phases.", "seed."),
    *("solver.parameterization.", "solver.method.", "solver.adjoint."),
)


class _Step(NamedTuple):
    """One level down a dotted name.

    Attributes:
        parent: The value from which the step starts. If the scenario leaves that part out, it has been made.
        key: The name of the child. That of a threshold has two words, such as "altitude.below".
        child: The node that it leads to.
        rest: The words of the name that are left.
    """

    parent: object
    key: str
    child: InputNode
    rest: list[str]


def _step_down(node: InputNode, words: list[str], full_name: str, checks_quantities: bool) -> _Step:
    parent, spec = node
    if parent is None and spec is not None and spec.make is not None:
        parent = spec.make()
    key, *rest = words
    if has_places(parent):
        return _Step(parent, key, entry_of(parent, spec, key, full_name), rest)

    children = children_of(parent, spec)
    if isinstance(parent, Until) and (key not in children or (rest and key == "time")):
        threshold = ".".join(words[:2])
        try:
            if checks_quantities:
                parent.check_quantity(key, Catalog())
            level = InputNode(parent.thresholds.get(threshold), parent.threshold(threshold))
        except InputError as error:
            raise InputError(f"{full_name}: {error}") from None
        return _Step(parent, threshold, level, words[2:])
    if key in children:
        return _Step(parent, key, children[key], rest)
    if spec is not None and spec.kind == "parts":
        return _Step(parent, key, InputNode(None, one_of(spec)), rest)

    prefix = full_name.removesuffix(".".join(words))
    if not children:
        raise InputError(f"{full_name} is not an input: {prefix[:-1]} has nothing under it in this scenario.")
    raise InputError(f"{full_name} is not an input. {suggestion(prefix + key, [prefix + name for name in children])}")


def _has_only_built_in_quantities(scenario: ScenarioFields) -> bool:
    """Say whether no phase can have a user's component, whose quantities a condition might be on."""
    if getattr(scenario.vehicle, "components", None):
        return False
    changed = (name for phase in scenario.phases for name in phase.changes)
    return not any(USER_COMPONENTS.startswith(name[: len(USER_COMPONENTS)]) for name in changed)


def _split_at_phase(scenario: ScenarioFields, name: str) -> tuple[int, str] | None:
    """Split a name such as "phases.coast.vehicle.mass" into the place of its phase and the input that it changes."""
    words = name.split(".", 2)
    if len(words) < 3 or words[0] != "phases":
        return None
    _, phase_name, changed = words
    if not changed or changed.partition(".")[0] in declared(Phase):
        return None
    known = [phase.name for phase in scenario.phases]
    if phase_name not in known:
        hint = suggestion(phase_name, known) if known else "The scenario has no phases."
        raise InputError(f'{name}: there is no phase "{phase_name}". {hint}')
    return known.index(phase_name), changed


def _find(scenario: ScenarioFields, name: str) -> InputNode:
    if in_phase := _split_at_phase(scenario, name):
        place, changed = in_phase
        return _find(in_force(scenario)[place], changed)
    checks_quantities = _has_only_built_in_quantities(scenario)
    node = InputNode(scenario, None)
    words = name.split(".")
    while words:
        _, _, node, words = _step_down(node, words, name, checks_quantities)
    return node


def described(scenario: ScenarioFields, name: str) -> tuple[Any, Input]:
    """Give the value of an input, and its declaration."""
    value, spec = _find(scenario, name)
    if spec is None:
        is_number = isinstance(value, int | float) or getattr(value, "shape", None) == ()
        spec = dataclasses.replace(UNDECLARED, kind="number") if is_number else UNDECLARED
    return as_array(value) if isinstance(value, float) else value, spec


def get(scenario: ScenarioFields, name: str) -> Any:
    """Give the value of an input."""
    value, _ = described(scenario, name)
    return value


def describe(scenario: ScenarioFields, name: str) -> Input:
    """Give the declaration of an input, which has its kind, its unit and its range."""
    _, spec = described(scenario, name)
    return spec


def lacks_owner(scenario: ScenarioFields, name: str) -> bool:
    """Say whether a scenario leaves out a part on the way to an input, so that setting the input would make it."""
    owner, _, _ = name.rpartition(".")
    if not owner or (owner.startswith("phases.") and owner.count(".") == 1):
        return False
    try:
        return get(scenario, owner) is None or lacks_owner(scenario, owner)
    except InputError:  # Half of a threshold's name is no input.
        return False


def put(scenario: AnyScenario, name: str, value: Any, *, checked: bool = True) -> AnyScenario:
    """Give a scenario in which one input has another value. Unless it is `checked`, that may be out of range."""
    if in_phase := _split_at_phase(scenario, name):
        return _put_in_phase(scenario, *in_phase, value, checked)
    if name == "planet.name":
        raise InputError('planet.name also decides the air and the heating: build a Scenario on Planet.named("...").')
    checks_quantities = _has_only_built_in_quantities(scenario)

    def rebuild(node: InputNode, words: list[str]) -> Any:
        parent, key, child, rest = _step_down(node, words, name, checks_quantities)
        if rest:
            return with_child(parent, key, rebuild(child, rest))
        if name == "phases":
            return with_child(parent, key, tuple(value))
        if name in declared_studies(type(scenario)):
            return with_child(parent, key, value)

        new = child.spec.convert(value) if child.spec else as_array(value)
        if checked and child.spec:
            check_value(name, new, child.spec)
        if has_places(parent) and np.shape(new) != parent.shape[1:]:
            wanted = f"{parent.shape[1]} numbers" if parent.ndim > 1 else "one number"
            raise InputError(f"{name} takes {wanted}.")
        return with_child(parent, key, new)

    changed = rebuild(InputNode(scenario, None), name.split("."))
    return defaults.complete_change(scenario, changed, name)


def _put_in_phase(scenario: AnyScenario, place: int, name: str, value: object, checked: bool) -> AnyScenario:
    phase = scenario.phases[place]
    try:
        changed = put(in_force(scenario)[place], name, value, checked=checked)
        # A phase holds the whole list, as its table in a file does.
        parent, _, key = name.rpartition(".")
        while key.isdigit() and has_places(get(changed, parent)):
            name = parent
            parent, _, key = name.rpartition(".")
        value = get(changed, name)
    except InputError as error:
        raise InputError(f"phases.{phase.name}: {error}") from None
    kept = {key: old for key, old in phase.changes.items() if not key.startswith(f"{name}.")}
    phase = replace(phase, changes=kept | {name: value})
    return replace(scenario, phases=with_child(scenario.phases, phase.name, phase))


def planet_first(changes: Iterable[tuple[str, object]]) -> list[tuple[str, object]]:
    """Order changes so that they may override the defaults which a new planet brings. The others keep their order."""
    return sorted(changes, key=lambda change: change[0] != "planet")


def is_set_at_the_start(part: str) -> bool:
    """Say whether a part, by its dotted name, has inputs that no phase can change."""
    return any(fixed.startswith(f"{part}.") for fixed in _SET_AT_THE_START)


def _holds_for_whole_flight(name: str) -> bool:
    """Say whether an input is one that no phase can change."""
    return f"{name}.".startswith(_SET_AT_THE_START)


def in_force(scenario: AnyScenario) -> list[AnyScenario]:
    """Give, for each phase, the scenario with the changes of that phase and of all before it, and with no phases."""
    studies = declared_studies(type(scenario))
    current = replace(scenario, phases=())
    scenarios = []
    for phase in scenario.phases:
        if scenarios and ends_its_phase(part_named(current, "guidance.law")):
            current = put(current, "guidance.law", None)
        changes = displaced_in_phase(type(scenario), phase.changes) | phase.changes
        try:
            for name, value in planet_first(sorted(changes.items())):
                if _holds_for_whole_flight(name) or name.partition(".")[0] in studies:
                    raise InputError(f"{name} holds for the whole flight, so a phase cannot change it.")
                current = put(current, name, value, checked=False)
        except InputError as error:
            raise InputError(f"phases.{phase.name}: {error}") from None
        scenarios.append(current)
    return scenarios or [current]


def check_value(name: str, value: object, spec: Input) -> None:
    """Refuse a value of the wrong type, or a known number out of range. A batch of numbers is left to its flights."""
    if value is None and spec.required:
        raise InputError(f"{name} needs a value, and cannot be None.")
    if spec.kind == "choice" and value is not None and value not in spec.choices:
        raise InputError(f"{name} = {value!r} is not a choice. {suggestion(str(value), spec.choices)}")
    if spec.kind == "flag" and not isinstance(value, bool):
        raise InputError(f"{name} takes true or false, not {value!r}.")
    if spec.kind == "parts" and not isinstance(value, Mapping):
        raise InputError(f'{name} holds parts by name, as in {{"first": ...}}, and cannot be {value!r}.')
    if spec.kind == "part" and not (value is None or isinstance(value, eqx.Module) or callable(value)):
        raise InputError(f"{name} is a part with inputs of its own, and cannot be {value!r}.")
    is_function = spec.kind == "curve" and callable(value)
    if spec.is_numeric and value is not None and not is_function:
        _check_numbers(name, value, spec)


def _check_numbers(name: str, value: object, spec: Input) -> None:
    if not isinstance(value, np.generic | np.ndarray | jax.Array) or kind_of(value) not in "fiu":
        in_unit = f" in {spec.unit}" if spec.unit else ""
        shown = "a JAX key. Draw one with jax.random.randint" if is_key(value) else repr(value)
        raise InputError(f"{name} takes a number{in_unit}, not {shown}.")
    is_batch = value.ndim > 0 and spec.kind != "array"
    if is_traced(value) or is_batch:
        return
    numbers = np.asarray(value)
    are_allowed = spec.allows(numbers)
    if not np.all(are_allowed):
        bad = numbers[~are_allowed].flat[0]
        shown = f"{np.degrees(bad):g} deg" if is_angle(spec.unit) else f"{bad:g} {spec.unit}".rstrip()
        raise InputError(f"{name} = {shown} is out of range: it must be {spec.range}.")
