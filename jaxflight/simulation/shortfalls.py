"""The warning that a built-in law could not reach its goal."""

from collections.abc import Iterator

import jax

from jaxflight.core.errors import warn
from jaxflight.core.numerics import is_traced
from jaxflight.guidance.law import AbstractGoalLaw
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight


def warn_of_shortfalls(scenario: Scenario, flight: Flight) -> None:
    for message in shortfalls(scenario, flight):
        warn(message)


def shortfalls(scenario: Scenario, flight: Flight) -> list[str]:
    """Describe how each law of one flight has fallen short. A flight that is traced or has failed is passed over."""
    if "law.out_of_reach" not in flight.final or any(map(is_traced, [flight.ok, *jax.tree.leaves(scenario)])):
        return []
    return list(_ask_laws(Resolved(scenario), flight)) if flight.ok else []


def _ask_laws(resolved: Resolved, flight: Flight) -> Iterator[str]:
    """Ask each law at the end of the last phase that it has flown."""
    flown = [phase for phase in resolved.phases if flight.phases[phase.declared.name].reached]
    prefix = ""
    for phase, following in zip(flown, [*flown[1:], None], strict=True):
        law = phase.scenario.guidance.law
        prefix = phase.prefix if phase.sets("guidance.law") else prefix
        goes_on = following and following.scenario.guidance.law is not None and not following.sets("guidance.law")
        if goes_on or not isinstance(law, AbstractGoalLaw):
            continue
        result = flight.phases[phase.declared.name]
        if shortfall := law.shortfall(result.final.law, result.final, has_landed=bool(result.ended_by == "ground")):
            yield f"{prefix}guidance.law {shortfall}"
