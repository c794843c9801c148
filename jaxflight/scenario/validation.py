"""What a scenario must satisfy. A rule on known numbers raises; the same rule on traced ones sets the status.

The checks here hold for any input. Each part has its own in `check_needs` and `number_rules`.
"""

import functools
import operator
from collections.abc import Collection, Hashable, Iterator

import equinox as eqx
import jax
import numpy as np

from jaxflight import limits
from jaxflight.core.curves import Table, axes_of
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import Input
from jaxflight.core.numerics import is_traced
from jaxflight.core.parts import Rule
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.scenario import paths
from jaxflight.scenario.chance import seed_rules
from jaxflight.scenario.commanded import check_commands_act
from jaxflight.scenario.component_checks import check_components
from jaxflight.scenario.conditions import Phase, Until
from jaxflight.scenario.mass_budget import mass_rules
from jaxflight.scenario.resolved import PlacedPart, Resolved, ResolvedPhase
from jaxflight.scenario.scenario import Scenario
from jaxflight.scenario.studies import without_studies
from jaxflight.vehicle.impulse import Impulse

# These quantities follow from the forces, and so cannot be what any input depends on.
_RESULTANTS = ("load", "thrust", "axial_acceleration")
_ARRAYS = (np.generic, np.ndarray, jax.Array)


def check(scenario: Scenario) -> Resolved:
    """Raise InputError for all that can be seen to be wrong without flying."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a Scenario, not {type(scenario).__name__}. Read a file with jaxflight.load.")
    _check_phases(scenario)
    resolved = Resolved(scenario)
    for name, value, spec in _given_inputs(resolved):
        _check_input(name, value, spec)
    for phase in resolved.phases:
        check_components(phase)
    check_commands_act([phase.scenario for phase in resolved.phases])
    for place, phase in enumerate(resolved.phases):
        _check_curves(resolved, place)
        _check_conditions(resolved, phase)
        _check_needs(resolved, place)
    for rule in _rules_between_inputs(resolved):
        if rule.raises and not is_traced(rule.holds) and not rule.holds:
            figures = f": they are {rule.figures.format(*map(float, rule.values))}" if rule.values else ""
            raise InputError(f"{rule.text}{figures}.")
    return resolved


def rules(resolved: Resolved) -> Iterator[Rule]:
    """Yield every rule on numbers, for a flight to check as it starts."""
    for name, value, spec in _given_inputs(resolved):
        if eqx.is_array(value):
            yield Rule(spec.allows(value).all(), f"{name} must be {spec.range}")  # pyright: ignore[reportArgumentType]
        elif isinstance(value, Table):
            axes_rise = [(points[1:] >= points[:-1]).all() for points in value.points]
            yield Rule(functools.reduce(operator.and_, axes_rise), f"the rows of {name} must be in rising order")
            if value.is_varied and not spec.clips_draws_at_zero:
                are_allowed = [spec.allows(value.varied(end)) for end in (value.value.min(), value.value.max())]
                yield Rule(are_allowed[0] & are_allowed[1], f"{name} must be {spec.range}")
    yield from _rules_between_inputs(resolved)


def status_shows_any_fault(resolved: Resolved) -> bool:
    """Say whether `rules` holds all that `check` asks of the numbers, so that a status would show any fault."""
    return not any(kind.checks_numbers(part, place) for parts in resolved.parts for kind, part, place in parts)


def structure_key(scenario: Scenario) -> Hashable | None:
    """Give a key that scenarios share if they differ only in their numbers, or None if the scenario can have none."""
    try:
        leaves, structure = jax.tree.flatten(without_studies(scenario))
        types = [(leaf.shape, leaf.dtype) if isinstance(leaf, _ARRAYS) else (leaf, type(leaf)) for leaf in leaves]
        key = (structure, *types)
        hash(key)
    except (TypeError, AttributeError):  # `check` has words for it.
        return None
    return key


def _given_inputs(resolved: Resolved) -> Iterator[tuple[str, object, Input]]:
    """Yield each input once, under the name by which it was given."""
    yield from paths.walk(resolved.scenario)
    for phase, in_force, prefix, _ in resolved.phases:
        if prefix:
            yield from paths.walk(phase, prefix[:-1])
        for name in phase.changes:
            value, spec = paths.described(in_force, name)
            yield from paths.walk(value, prefix + name, spec)


def _rules_between_inputs(resolved: Resolved) -> Iterator[Rule]:
    """Yield the rules of each part as it is at first and in each phase that changes it, and those of the masses."""
    for number, (phase, parts) in enumerate(zip(resolved.phases, resolved.parts, strict=True)):
        for kind, part, place in parts:
            part_rules = kind.number_rules(part, place)
            if phase.touches(place.name):
                yield from (rule._replace(text=phase.prefix + rule.text) for rule in part_rules)
            elif number == 0:
                yield from part_rules
    yield from mass_rules(resolved)
    yield from seed_rules(resolved.scenario)


def _check_phases(scenario: Scenario) -> None:
    if len(scenario.phases) > limits.PHASES:
        raise InputError(f"phases: there are {len(scenario.phases)}, and the limit is {limits.PHASES}.")
    seen = set()
    for phase in scenario.phases:
        if not isinstance(phase, Phase):
            raise InputError(f"phases must each be a Phase, not {type(phase).__name__}.")
        if not isinstance(phase.name, str) or not phase.name or "." in phase.name:
            raise InputError(f"phases: the name {phase.name!r} must be a text with no dot in it.")
        if phase.name in seen:
            raise InputError(f"phases: two are named {phase.name!r}.")
        seen.add(phase.name)
        if not isinstance(phase.impulse, Impulse | None):
            given = type(phase.impulse).__name__
            raise InputError(f"phases.{phase.name}.impulse takes an Impulse(prograde=...), not a {given}.")


def _check_input(name: str, value: object, spec: Input) -> None:
    paths.check_value(name, value, spec)
    if isinstance(value, _ARRAYS) and value.ndim and spec.kind != "array":
        raise InputError(f"{name} takes one number, not {value.size}. For many, use simulate_batch or jax.vmap.")
    if isinstance(value, Table):
        try:
            value.check()
        except InputError as error:
            raise InputError(f"{name}: {error}") from None


def _check_needs(resolved: Resolved, number: int) -> None:
    """Ask each part of a phase whether it has the inputs that it depends on."""
    phase = resolved.phases[number]
    for kind, part, place in resolved.parts[number]:
        try:
            kind.check_needs(part, place)
        except InputError as error:
            # It is raised again as it is, since a user's law may have a class of errors of its own.
            if phase.where and not paths.is_set_at_the_start(place.name):
                error.args = (f"{phase.where}{error}",)
            raise


def check_new_parts(before: Resolved, after: Resolved) -> None:
    """Ask the parts that a batch has brought into a scenario whether they have the inputs that they depend on."""
    for old_parts, new_parts in zip(before.parts, after.parts, strict=True):
        known = {placed.place.name for placed in old_parts}
        for kind, part, place in new_parts:
            if place.name not in known:
                kind.check_needs(part, place)


def _check_curves(resolved: Resolved, number: int) -> None:
    """Check that each table and polynomial of a phase is over quantities that it can read."""
    phase = resolved.phases[number]
    owners = {placed.place.name: placed for placed in resolved.parts[number]}
    scalars = resolved.catalog.scalars
    for name, curve, _ in phase.inputs():
        if not axes_of(curve):
            continue
        subject = f"{phase.where}{name}"
        for quantity in axes_of(curve):
            if quantity not in scalars:
                hint = suggestion(quantity, scalars)
                raise InputError(f'{subject} is over "{quantity}", which is no quantity. {hint}')
            if quantity in _RESULTANTS or quantity in _consequences_of(name, owners):
                raise InputError(f"{subject} cannot be over {quantity}, which depends on it.")
        for quantity in axes_of(curve):
            if name.startswith("released."):
                lacking = resolved.bodies[number].lacking(quantity)
            else:
                lacking = resolved.lacking_in(phase, quantity)
            if lacking:
                raise InputError(f"{subject} depends on {quantity}, which needs {lacking}.")


def _consequences_of(name: str, owners: dict[str, PlacedPart]) -> Collection[str]:
    owner, _, key = name.rpartition(".")
    if owner not in owners:
        return ()
    kind, part, _ = owners[owner]
    return kind.consequences_of(part, key)


def _check_conditions(resolved: Resolved, phase: ResolvedPhase) -> None:
    """Check that the quantity of each threshold is one that the phase can supply."""
    for owner, conditions in [("stop", phase.scenario.stop), ("until", phase.declared.until)]:
        for threshold in conditions.thresholds:
            quantity, _, _ = threshold.rpartition(".")
            subject = f"{phase.where}{owner}.{threshold}"
            try:
                Until.check_quantity(quantity, resolved.catalog)
            except InputError as error:
                raise InputError(f"{subject}: {error}") from None
            # A stop on a component's quantity holds only in the phases that have the component.
            if owner == "stop" and quantity not in QUANTITIES and not resolved.lacking(quantity):
                continue
            if lacking := resolved.lacking_in(phase, quantity):
                raise InputError(f"{subject} depends on {quantity}, which needs {lacking}.")
