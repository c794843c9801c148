"""The one pipeline. Flights, batches, corridors, training, fits and the optimizer each build a `Model` and fly it."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxflight.core import compiled
from jaxflight.core.closures import lifted
from jaxflight.core.errors import InputError, warn
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Flag, is_double
from jaxflight.environment.data.profiles import ROUGH
from jaxflight.environment.standard import StandardAtmosphere
from jaxflight.scenario import paths, validation
from jaxflight.scenario.outputs import Output, parse_output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.flight import Times, fly
from jaxflight.simulation.plan import Plan
from jaxflight.simulation.results import Flight
from jaxflight.simulation.specialization import specialized

# Outputs, their names, or both; or a function that chooses them once the scenario is known to be sound.
_Outputs = Sequence[str | Output] | Mapping[str, Output]
Wanted = _Outputs | Callable[[Resolved], _Outputs]
# For each kind of scenario that has passed the checks, its model without the scenario.
_templates: compiled.Cache["Model | None"] = compiled.Cache(256)


class PrecisionWarning(UserWarning):
    """The warning that JAX is in single precision, in which flights are less accurate.

    Call `jax.config.update("jax_enable_x64", True)` at the start of the program to use double precision.
    """


@functools.cache
def _warn_of_single_precision() -> None:
    warn(
        "JAX is in float32, where an entry lands within tens of metres and positions come in steps of half a metre. "
        'For millimetres, call jax.config.update("jax_enable_x64", True) first.',
        PrecisionWarning,
    )


def checked(scenario: Scenario) -> Resolved:
    resolved = validation.check(scenario)
    if not is_double():
        _warn_of_single_precision()
    airs = [phase.scenario.atmosphere for phase in resolved.phases]
    for body in {air.body for air in airs if isinstance(air, StandardAtmosphere)} & ROUGH.keys():
        message = f"the built-in air of {body} is a rough model: its density is {ROUGH[body]}."
        warn(f"{message} For more than a first estimate, set atmosphere.file.")
    return resolved


class Model(eqx.Module):
    """A checked scenario without the terms that it does not use, and the plan of its flights."""

    scenario: Scenario
    plan: Plan = eqx.field(static=True)
    outputs: tuple[tuple[str, Output], ...] = eqx.field(static=True, default=())  # those that were asked for by name

    @classmethod
    def of(
        cls, scenario: Scenario, outputs: Wanted, varied: Mapping[str, tuple[int, ...]] | Collection[str] = ()
    ) -> "Model":
        """`varied` names the inputs that `fly` will be given. With the shape of each, those are checked too."""
        resolved = checked(scenario)
        if isinstance(varied, Mapping) and (filled := _filled(scenario, varied)) is not scenario:
            resolved = Resolved(filled)
        wanted = outputs(resolved) if callable(outputs) else outputs
        given = wanted.values() if isinstance(wanted, Mapping) else wanted
        parsed = [each if isinstance(each, Output) else parse_output(each, resolved) for each in given]
        named = tuple((name, each) for name, each in zip(wanted, parsed, strict=True) if isinstance(name, str))
        lean, may_rest = specialized(lifted(scenario), varied)
        return cls(lean, Plan.of(parsed, may_rest), named)

    @classmethod
    def recalled(
        cls, scenario: Scenario, outputs: Wanted, key: Hashable, varied: tuple[str, ...] = ()
    ) -> tuple["Model", bool]:
        """Like `of`, and whether the scenario was checked. The `key` stands for the outputs.

        The checks take longer than a flight, so a scenario of a kind that has passed them is not checked again. If its
        flight then fails, the caller has `checked` say why.
        """
        kind = validation.kind_of(scenario, key, varied, is_double())
        if kind is None:
            return cls.of(scenario, outputs, varied), True
        checked_model: Model | None = None

        def make_template() -> Model | None:
            nonlocal checked_model
            checked_model = cls.of(scenario, outputs, varied)
            is_reusable = lifted(scenario) is scenario and validation.rules_suffice(Resolved(scenario))
            return replace(checked_model, scenario=None) if is_reusable else None

        template = _templates.get(kind, make_template)
        if checked_model is not None:
            return checked_model, True
        assert template is not None
        lean, may_rest = specialized(scenario, varied)
        plan = template.plan
        if plan.may_rest != may_rest:
            plan = dataclasses.replace(plan, may_rest=may_rest)
        return replace(template, scenario=lean, plan=plan), False

    def fly(
        self, changes: Mapping[str, object] | None = None, times: Times | None = None, skip: Flag = False
    ) -> Flight:
        """One flight, in plain JAX. A caller makes a kernel of it, with whatever it computes from the flight."""
        scenario = self.scenario.replace(changes or {})
        return fly(scenario, jnp.zeros(0) if times is None else times, self.plan, skip=skip).split()

    def read(self, flight: Flight) -> dict[str, Any]:
        return {name: flight.read(output) for name, output in self.outputs}


def _filled(scenario: Scenario, varied: Mapping[str, tuple[int, ...]]) -> Scenario:
    """An input that the scenario leaves out may bring a quantity with it, so it is given some value."""
    filled = scenario
    for name, shape in varied.items():
        spec, nominal = paths.describe(scenario, name), scenario[name]
        if not spec.is_numeric:
            raise InputError(f"{name} is not a number, so it cannot vary within a batch.")
        wanted = np.shape(nominal) if eqx.is_array(nominal) else (spec.size,) if spec.size else ()
        if shape != wanted:
            raise InputError(
                f"{name} needs {f'an array of shape {wanted}' if wanted else 'one number'} for each sample."
            )
        if nominal is None:
            filled = paths.put(filled, name, np.ones(shape), checked=False)
    return filled
