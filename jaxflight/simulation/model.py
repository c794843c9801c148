"""From a scenario to what can be flown. Every caller, from `simulate` to the optimizer, builds a `Model` and flies it.

`Model.of` checks the scenario, which takes longer than a flight. Two functions spare that on later calls:

- `model_by_structure` is for calls whose numbers differ each time. It checks only the first scenario of a structure,
  since a bad number in a later one makes its flight fail, and the caller can check then.
- `packed_model_by_value` is for a batch, in which a failed flight is no sign of a bad scenario. It checks each scenario
  that differs in any number.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxflight.core import compiled
from jaxflight.core.closures import lift_closures
from jaxflight.core.errors import InputError, warn
from jaxflight.core.fingerprints import array_contents
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Flag, is_double
from jaxflight.scenario import paths, validation
from jaxflight.scenario.initial import Initial
from jaxflight.scenario.outputs import Output, parse_output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.scenario.studies import without_studies
from jaxflight.simulation.compilation import Packed
from jaxflight.simulation.flight import Times, fly
from jaxflight.simulation.plan import Plan
from jaxflight.simulation.results import Flight
from jaxflight.simulation.specialization import specialize

# Outputs, their names, or both; or a function that chooses them once the scenario is known to be sound.
_Outputs = Sequence[str | Output] | Mapping[str, Output]
Wanted = _Outputs | Callable[[Resolved], _Outputs]
Shapes = Mapping[str, tuple[int, ...]]

# The checks of a scenario take longer than its flight, so the models that have passed them are kept.
_checked_models: compiled.Cache[Any] = compiled.Cache(256)


class PrecisionWarning(UserWarning):
    """The warning that JAX is in single precision, in which flights are less accurate.

    Call `jax.config.update("jax_enable_x64", True)` at the start of the program to use double precision.
    """


@functools.cache
def _warn_of_single_precision() -> None:
    warn(
        "JAX is in float32, where an entry lands within tens of metres and positions come in steps of "
        'half a metre. For millimetres, call jax.config.update("jax_enable_x64", True) first.',
        PrecisionWarning,
    )


def check_and_warn(scenario: Scenario) -> Resolved:
    """Check a scenario that is about to be flown, and warn of what may make its flight less accurate."""
    resolved = validation.check(scenario)
    if not is_double():
        _warn_of_single_precision()
    cautions = [caution for parts in resolved.parts for kind, part, _ in parts for caution in kind.input_cautions(part)]
    for caution in dict.fromkeys(cautions):
        warn(caution)
    return resolved


class Model(eqx.Module):
    """A checked scenario without the terms that it does not use, and the plan of its flights.

    Attributes:
        scenario: The scenario, with None for each term that is known to be zero, such as a calm wind.
        plan: What its flights are to give.
        outputs: A pair of a name and its output, for each that was asked for by name.
    """

    scenario: Scenario
    plan: Plan = eqx.field(static=True)
    outputs: tuple[tuple[str, Output], ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, scenario: Scenario, outputs: Wanted, varied: Shapes | Collection[str] = ()) -> "Model":
        """Check a scenario, and make its model.

        Args:
            scenario: The scenario.
            outputs: What its flights are to give.
            varied: The names of the inputs that `fly` will be given. With the shape of each, those are checked too.
        """
        resolved = check_and_warn(scenario)
        if isinstance(varied, Mapping):
            resolved = _resolve_with_varied(resolved, varied)
        wanted = outputs(resolved) if callable(outputs) else outputs
        if isinstance(wanted, Mapping):
            parsed = list(wanted.values())
        else:
            parsed = [output if isinstance(output, Output) else parse_output(output, resolved) for output in wanted]
        named = tuple((name, output) for name, output in zip(wanted, parsed, strict=True) if isinstance(name, str))
        plan = Plan.of(parsed, scenario.initial.may_be_at_rest(varied))
        # A user's function that closes over traced values becomes a module that holds them, so that JAX follows them.
        return cls(specialize(lift_closures(scenario), varied), plan, named)

    def fly(
        self, changes: Mapping[str, object] | None = None, times: Times | None = None, skip: Flag = False
    ) -> Flight:
        """Fly once, in plain JAX. A caller compiles this together with whatever it computes from the flight.

        Args:
            changes: The values of the varied inputs, by dotted name.
            times: The times at which to sample the trajectory.
            skip: Whether to take no step, as for a row that only pads a batch.
        """
        scenario = self.scenario.replace(changes or {})
        with_phases_stacked = fly(scenario, jnp.zeros(0) if times is None else times, self.plan, skip=skip)
        return with_phases_stacked.split()

    def read(self, flight: Flight) -> dict[str, Any]:
        """Give the outputs that were asked for by name."""
        return {name: flight.read(output) for name, output in self.outputs}


class FoundModel(NamedTuple):
    """A model, and whether its scenario has been checked. If it has not and its flight fails, a check may say why."""

    model: Model
    was_checked: bool


def model_by_structure(
    scenario: Scenario, outputs: Wanted, outputs_key: Hashable, varied: tuple[str, ...] = ()
) -> FoundModel:
    """Give the model of a scenario, with no check if one that differs only in its numbers has passed.

    The `outputs_key` stands for the outputs, which may be a function.
    """
    structure = validation.structure_key(scenario)
    if structure is None:  # It holds something of a user's that has no hash.
        return FoundModel(Model.of(scenario, outputs, varied), was_checked=True)
    checked_model: Model | None = None

    def make_template() -> Model | None:
        """Give the model without its scenario, or None if the next scenario of this structure must be checked too."""
        nonlocal checked_model
        checked_model = Model.of(scenario, outputs, varied)
        closes_over_tracers = lift_closures(scenario) is not scenario
        is_reusable = not closes_over_tracers and validation.status_shows_any_fault(Resolved(scenario))
        return replace(checked_model, scenario=None) if is_reusable else None

    # The cache keeps no None, so there is a template whenever the scenario has not just been checked.
    template: Model = _checked_models.get((structure, outputs_key, varied, is_double()), make_template)
    if checked_model is not None:
        return FoundModel(checked_model, was_checked=True)
    plan = template.plan
    # It is called through its class, since Equinox takes microseconds to bind a method.
    may_start_at_rest = Initial.may_be_at_rest(scenario.initial, varied)
    if plan.may_start_at_rest != may_start_at_rest:
        plan = dataclasses.replace(plan, may_start_at_rest=may_start_at_rest)
    return FoundModel(replace(template, scenario=specialize(scenario, varied), plan=plan), was_checked=False)


def packed_model_by_value(scenario: Scenario, outputs: Wanted, outputs_key: Hashable, varied: Shapes) -> Packed[Model]:
    """Give the packed model of a scenario with no traced numbers, and check it only if it is new in any of them.

    The key holds the numbers themselves, since a NumPy array may be changed in place between two calls.
    """

    def make_copy() -> Packed[Model]:
        packed = Packed.of(Model.of(scenario, outputs, varied))
        return jax.tree.map(lambda array: array.copy() if isinstance(array, np.ndarray) else array, packed)

    if not isinstance(scenario, Scenario):
        return make_copy()  # It raises the error that says so.
    leaves, structure = jax.tree.flatten(without_studies(scenario))
    contents = tuple(array_contents(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _checked_models.get((structure, contents, outputs_key, tuple(varied.items()), is_double()), make_copy)


def _resolve_with_varied(resolved: Resolved, varied: Shapes) -> Resolved:
    """Check the inputs that vary, and give some value to each that the scenario leaves out.

    An output may depend on that, as the heat rate does on a nose radius that only the batch gives.
    """
    scenario = filled = resolved.scenario
    for name, shape in varied.items():
        nominal, spec = paths.described(scenario, name)
        if not spec.is_numeric:
            raise InputError(f"{name} is not a number, so it cannot vary within a batch.")
        declared_shape = (spec.size,) if spec.size else ()
        wanted_shape = np.shape(nominal) if eqx.is_array(nominal) else declared_shape
        if shape != wanted_shape and not (spec.spreads and shape == ()):
            wanted = f"an array of shape {wanted_shape}" if wanted_shape else "one number"
            raise InputError(f"{name} needs {wanted} for each sample.")
        if nominal is None:
            filled = paths.put(filled, name, np.ones(shape), checked=False)
        elif paths.lacks_owner(filled, name):
            filled = paths.put(filled, name, nominal, checked=False)
    if filled is scenario:
        return resolved
    with_varied = Resolved(filled)
    validation.check_new_parts(resolved, with_varied)
    return with_varied
