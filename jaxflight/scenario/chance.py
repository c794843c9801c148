"""The seed of a flight, and whether anything in the flight depends on it."""

from collections.abc import Iterator

from jaxflight.core.noise import seed_limit
from jaxflight.core.numerics import is_double
from jaxflight.core.parts import Rule, is_built_in
from jaxflight.dynamics.hooks import defines
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario


def seed_rules(scenario: Scenario) -> Iterator[Rule]:
    """Yield the rule that a seed is a whole number which the present precision holds exactly."""
    seed = scenario.seed
    limit = seed_limit()
    precision = "" if is_double() else " in single precision"
    text = f"seed must be a whole number below 2^{limit.bit_length() - 1}{precision}"
    yield Rule((seed % 1 == 0) & (seed < float(limit)), text)


def noisy_parts(resolved: Resolved) -> list[str]:
    """Name the built-in parts that draw noise in any phase."""
    names = [place.name for parts in resolved.parts for kind, part, place in parts if kind.draws_noise(part)]
    return list(dict.fromkeys(names))


def may_depend_on_seed(scenario: Scenario) -> bool:
    """Say whether a flight draws noise, or has code of a user's that is given a key to draw with."""
    resolved = Resolved(scenario)
    for phase in resolved.phases:
        law = phase.scenario.guidance.law
        components = phase.scenario.vehicle.user_components.values()
        has_own_law = law is not None and not is_built_in(law)
        if has_own_law or any(defines(component, "update") for component in components):
            return True
    return bool(noisy_parts(resolved))
