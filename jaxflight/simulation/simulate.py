"""`simulate`: one flight."""

import dataclasses
import functools
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxflight import limits, native
from jaxflight.errors import InputError, suggestion
from jaxflight.inputs import as_array, changed
from jaxflight.numerics import Scalar, is_double, is_traced
from jaxflight.simulation import checks, names
from jaxflight.simulation.flying import fly
from jaxflight.simulation.instant import QUANTITIES
from jaxflight.simulation.plan import Plan, specialized
from jaxflight.simulation.results import Flight, Quantities
from jaxflight.simulation.scenario import Scenario
from jaxflight.simulation.stages import Course

_GRID_ROWS = 501
# The checks take longer than a flight. A scenario of a kind that has passed them is checked again only if it fails.
_plans: dict[Hashable, Plan] = {}
_MOST_PLANS = 256


class PrecisionWarning(UserWarning):
    """JAX is in single precision."""


@functools.cache
def _warn_of_single_precision() -> None:
    warnings.warn(
        "JAX is in float32, where an entry lands within tens of metres and positions come in steps of half a metre. "
        'For millimetres, call jax.config.update("jax_enable_x64", True) first.',
        PrecisionWarning,
        stacklevel=4,
    )


def prepare(scenario: Scenario) -> None:
    checks.check(scenario)
    if not is_double():
        _warn_of_single_precision()


def available(scenario: Scenario) -> list[str]:
    """The quantities that every phase can supply. A heat load needs only one phase with heating."""
    phases = names.in_force(scenario)
    lacks = {name: [checks.lacking(phase, name) for phase in phases] for name in QUANTITIES}
    return [name for name, keys in lacks.items() if not (all if name == "heat_load" else any)(keys)]


def require(scenario: Scenario, quantity: str, asked_as: str, scalar: bool = False) -> None:
    known = [name for name, entry in QUANTITIES.items() if not (scalar and entry.vector)]
    if quantity not in known:
        raise InputError(
            f'{asked_as}: "{quantity}" is not a {"scalar " * scalar}quantity. {suggestion(quantity, known)}'
        )
    keys = [checks.lacking(phase, quantity) for phase in names.in_force(scenario)]
    if (all if quantity == "heat_load" else any)(keys):
        raise InputError(f"{asked_as} needs {next(filter(None, keys))}.")


def plan_of(
    scenario: Scenario, may_rest: bool, sampled: bool, peaks: Iterable[str] | None = None, lowest: Iterable[str] = ()
) -> Plan:
    """The plan of a flight that gives every quantity."""
    supplied = tuple(available(scenario))
    for name in [*(peaks or ()), *lowest]:
        require(scenario, name, f"peak.{name}", scalar=True)
    peaks = [name for name in supplied if QUANTITIES[name].peaked] if peaks is None else peaks
    extremes = (*((name, 1) for name in peaks), *((name, -1) for name in lowest))
    return Plan(supplied, extremes, supplied if sampled else (), may_rest)


def simulate(
    scenario: Scenario,
    times: Float[ArrayLike, " samples"] | Sequence[float] | None = None,
    *,
    trajectory: bool | int = False,
    peaks: Sequence[str] | None = None,
    lowest: Sequence[str] = (),
) -> Flight:
    """Fly a scenario. It works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        times: when to sample `flight.trajectory`. Past the end of the flight, rows hold its final values.
        trajectory: True, or a number of rows, to sample evenly from the start to the end instead.
        peaks: the quantities of `flight.peak`. Default: the usual ones. Fewer compile and run faster.
        lowest: the quantities of `flight.lowest`, their true minima.
    """
    return simulate_with(fly_in_full, scenario, times, trajectory, peaks, lowest)


def _flown(scenario: Scenario, times: Float[Array, " samples"], plan: Plan, usual_peaks: bool) -> Flight:
    flight = fly(scenario, times, plan=plan)
    # Each array that is handed back takes time, so the results that are the same are one.
    *earlier, last = flight.phases.values()
    flight = changed(flight, final=last.final, **{} if earlier else {"peak": last.peak, "lowest": last.lowest})
    return _with_absent(flight, usual_peaks)


_kernel, _hasty_kernel = native.kernel(_flown), native.kernel(_flown, hasty=True)


def fly_in_full(scenario: Scenario, times: Array, plan: Plan, usual_peaks: bool, hasty: bool = False) -> Flight:
    return (_hasty_kernel if hasty else _kernel)(scenario, times, plan, usual_peaks)


def simulate_with(
    run: Callable[[Scenario, Any, Plan, bool], Flight],
    scenario: Scenario,
    times: Any = None,
    trajectory: bool | int = False,
    peaks: Sequence[str] | None = None,
    lowest: Sequence[str] = (),
) -> Flight:
    """`simulate`, with the compiled flight supplied by the caller."""
    rows = _GRID_ROWS if trajectory is True else int(trajectory)
    grid = np.zeros(max(0, min(rows, limits.OUTPUT_ROWS + 1))) if times is None else as_array(times)
    if not eqx.is_array(grid) or grid.ndim != 1 or not (is_traced(grid) or (np.isfinite(grid) & (grid >= 0)).all()):
        raise InputError("times must be a list of finite times, none before 0.")
    if len(grid) > limits.OUTPUT_ROWS:
        raise InputError(f"a trajectory may have at most {limits.OUTPUT_ROWS} rows.")

    peaks, lowest = None if peaks is None else tuple(peaks), tuple(lowest)
    kind = checks.kind_of(scenario, len(grid) > 0, peaks, lowest, is_double())
    if (known := _plans.get(kind)) is None:
        prepare(scenario)
    bare, may_rest = specialized(scenario)
    plan = dataclasses.replace(known or plan_of(scenario, may_rest, len(grid) > 0, peaks, lowest), may_rest=may_rest)
    flight = run(bare, grid, plan, peaks is None)
    if known is None and kind is not None and checks.rules_suffice(scenario):
        if len(_plans) >= _MOST_PLANS:
            _plans.clear()
        _plans[kind] = plan
    elif known is not None and (is_traced(flight.ok) or not flight.ok):
        prepare(scenario)

    if times is None and rows > 0:
        # The grid needs the length of the flight, so the same compiled flight runs twice.
        end = flight.final.time
        numerics = jnp if is_traced(end) else np
        flight = run(bare, np.linspace(0, 1, rows) * numerics.nan_to_num(numerics.asarray(end)), plan, peaks is None)
    return flight


def _with_absent(flight: Flight, usual_peaks: bool) -> Flight:
    """Enter None for each quantity that the scenario cannot supply."""

    def filled(values: Quantities, names: Iterable[str]) -> Quantities:
        return Quantities(dict.fromkeys(names) | dict(values.items()))

    def complete(result: Any) -> Any:
        peaked = [name for name, entry in QUANTITIES.items() if entry.peaked and usual_peaks]
        return changed(result, final=filled(result.final, QUANTITIES), peak=filled(result.peak, peaked))

    phases = OrderedDict((name, complete(phase)) for name, phase in flight.phases.items())
    return changed(
        complete(flight), phases=phases, trajectory=flight.trajectory and filled(flight.trajectory, QUANTITIES)
    )


def vector_field(scenario: Scenario) -> tuple[Callable[[Scalar, Any, Any], Any], Any]:
    """The equations of a scenario's first phase and its initial state, for a `diffeqsolve` of your own.

    The state is a pair: the coordinates of the scenario's form, and a dictionary of further entries, such as the mass.
    """
    prepare(scenario)
    bare, may_rest = specialized(scenario)
    course = Course(bare, Plan(may_rest=may_rest))
    if course.layout.held:
        raise InputError("guidance.law changes its state in jumps, which a vector field cannot do. Use simulate.")
    leg, y = course.enter(course.stages[0], course.begin())

    def field(t: Scalar, state: Any, args: Any = None) -> Any:
        y = leg.layout.pack(*state)
        return jax.tree.map(lambda rate: jnp.asarray(rate, float), leg.layout.unpack(leg.rates(leg.piece(t, y), t, y)))

    return field, leg.layout.unpack(y)
