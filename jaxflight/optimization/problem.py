"""What a user asks of the optimizer."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxflight import limits
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import Input, as_array
from jaxflight.core.numerics import Scalar, is_traced
from jaxflight.optimization.controls import phases_under
from jaxflight.optimization.outputs import checked_output, outputs_read
from jaxflight.scenario import paths
from jaxflight.scenario.outputs import Output
from jaxflight.scenario.scenario import Scenario

Limits = dict[str, Scalar]
KEYS = {
    "controls": ("min", "max", "rate", "initial", "final"),
    "variables": ("min", "max"),
    "constraints": ("min", "max", "equal"),
}


class Problem(eqx.Module):
    """The `[optimize]` table of a scenario, in SI units and radians.

    Args:
        minimize, maximize: an output's dotted name, or a function of the flight's outputs.
        running_cost: `f(now, rates)`, whose integral is added to the objective. `rates` holds each control's, by name.
        controls: inputs over time, each with any of `min`, `max`, `rate`, `initial` and `final`.
        variables: scalar inputs, each with any of `min` and `max`.
        constraints: outputs, each with a value or with `min` and `max`. With a `function` of the flight's outputs
            beside them, the name is your own.
    """

    objective: str | Callable[..., Scalar] | None = eqx.field(static=True)
    sign: int = eqx.field(static=True)  # 1 to minimize, -1 to maximize
    running_cost: Callable[..., Scalar] | None = eqx.field(static=True)
    functions: tuple[tuple[str, Callable[..., Scalar]], ...] = eqx.field(static=True)
    controls: dict[str, Limits]
    variables: dict[str, Limits]
    constraints: dict[str, Limits]

    def __init__(
        self,
        *,
        minimize: str | Callable[..., Scalar] | None = None,
        maximize: str | Callable[..., Scalar] | None = None,
        running_cost: Callable[..., Scalar] | None = None,
        controls: Mapping[str, Any] | None = None,
        variables: Mapping[str, Any] | None = None,
        constraints: Mapping[str, Any] | None = None,
    ):
        if minimize is not None and maximize is not None:
            raise InputError("optimize has both `minimize` and `maximize`. Keep one.")
        self.objective, self.sign = (minimize, 1) if maximize is None else (maximize, -1)
        self.running_cost = running_cost
        if self.objective is None and running_cost is None:
            raise InputError('optimize needs `maximize` or `minimize`, such as maximize = "final.altitude".')
        given = dict(constraints or {})
        coded = {name: each for name, each in given.items() if isinstance(each, Mapping) and "function" in each}
        self.functions = tuple((name, each["function"]) for name, each in sorted(coded.items()))
        given |= {name: {key: each[key] for key in each if key != "function"} for name, each in coded.items()}
        self.controls = _group("controls", _by_component(controls or {}))
        self.variables = _group("variables", variables or {})
        self.constraints = _group("constraints", given)
        if not self.controls and not self.variables:
            raise InputError("optimize has nothing to change. Give it `controls` or `variables`.")

    def outputs(self, scenario: Scenario) -> list[Output]:
        """All that the objective and the constraints read."""
        functions = dict(self.functions)
        sources = [(f"optimize.constraints.{name}", functions.get(name, name)) for name in self.constraints]
        if self.objective is not None:
            sources.append((f"optimize.{'minimize' if self.sign > 0 else 'maximize'}", self.objective))
        return [
            output
            for key, source in sources
            for output in (
                outputs_read(source, scenario) if callable(source) else [checked_output(source, scenario, key)]
            )
        ]

    def check(self, scenario: Scenario) -> None:
        """Raise InputError for all that can be seen to be wrong without flying."""
        self.outputs(scenario)
        if isinstance(self.objective, str) and checked_output(self.objective, scenario).scope == "path":
            raise InputError(f"optimize: {self.objective} is no single number. Use peak or lowest in place of path.")
        for name, bounds in self.constraints.items():
            if (
                "equal" in bounds
                and name not in dict(self.functions)
                and checked_output(name, scenario).scope == "path"
            ):
                raise InputError(f"optimize.constraints.{name} takes `min` or `max`, not one value.")
        for name, bounds in self.variables.items():
            _check_range(f"optimize.variables.{name}", bounds, describe_variable(scenario, name))
            if name in self.controls:
                raise InputError(f"optimize: {name} is both a control and a variable. Keep one.")
        taken: dict[tuple[str, int], str] = {}
        for name, bounds in self.controls.items():
            _check_range(f"optimize.controls.{name}", bounds, describe_control(scenario, name))
            inner, phases = phases_under(scenario, name)
            for phase in phases:
                if taken.setdefault((inner, phase), name) != name:
                    raise InputError(f"optimize.controls: {taken[inner, phase]} and {name} overlap. Keep one.")


def describe_variable(scenario: Scenario, name: str) -> Input:
    spec, value = paths.describe(scenario, name), scenario[name]
    if spec.kind not in ("number", "curve", "array") or callable(value) or np.ndim(value):
        hint = " To change it over time, list it under `controls`." if spec.kind == "curve" else ""
        raise InputError(f"optimize.variables.{name} is not a single number in this scenario.{hint}")
    return spec


def describe_control(scenario: Scenario, name: str) -> Input:
    spec = paths.describe(scenario, name)
    if spec.kind not in ("curve", "curves"):
        raise InputError(f"optimize.controls.{name} cannot change in flight. List it under `variables`.")
    return spec


def _by_component(controls: Mapping[str, Any]) -> dict[str, Any]:
    parts = {name: [".0", ".1", ".2"] if name.endswith("guidance.direction") else [""] for name in controls}
    return {name + part: bounds for name, bounds in controls.items() for part in parts[name]}


def _group(group: str, entries: Mapping[str, Any]) -> dict[str, Limits]:
    if len(entries) > limits.OPTIMIZE_ENTRIES:
        raise InputError(f"optimize.{group} has {len(entries)} entries, and the limit is {limits.OPTIMIZE_ENTRIES}.")
    return {name: as_limits(group, name, entries[name]) for name in sorted(entries)}


def as_limits(group: str, name: str, given: Any) -> Limits:
    key, known = f"optimize.{group}.{name}", KEYS[group]
    if not isinstance(given, Mapping):
        if group != "constraints":
            raise InputError(f"{key} takes a table with `min` and `max`.")
        given = {"equal": given}
    bounds = {side: as_array(value) for side, value in given.items()}
    for side, value in bounds.items():
        if side not in known:
            raise InputError(f'{key} has no "{side}". {suggestion(str(side), known)}')
        if not eqx.is_array(value) or value.ndim or not (is_traced(value) or np.isfinite(value)):
            raise InputError(f"{key}.{side} takes one finite number.")
    if group == "constraints" and (not bounds or ("equal" in bounds and len(bounds) > 1)):
        raise InputError(f"{key} takes either one value, or `min` and `max`.")
    if any(map(is_traced, bounds.values())):
        return bounds
    low, high = bounds.get("min", -np.inf), bounds.get("max", np.inf)
    if low > high:
        raise InputError(f"{key} has `min` above `max`.")
    if bounds.get("rate", 1) <= 0:
        raise InputError(f"{key}.rate must be above 0.")
    for end in ("initial", "final"):
        if not low <= bounds.get(end, low) <= high:
            raise InputError(f"{key}.{end} must lie between `min` and `max`.")
    return {"equal": low} if group == "constraints" and low == high else bounds


def _check_range(key: str, bounds: Limits, spec: Input) -> None:
    low, high = allowed_range(spec)
    if bounds.get("max", high) < low or bounds.get("min", low) > high:
        raise InputError(f"{key} leaves no room: the input must be {spec.range}.")


def allowed_range(spec: Input) -> tuple[float, float]:
    """The closed range of an input. An open end is pulled in a little."""
    return max(spec.low, spec.above + 1e-9), min(spec.high, spec.below - 1e-9)
