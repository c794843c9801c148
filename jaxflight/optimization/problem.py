"""What a user asks of the optimizer."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxflight import limits
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import Input, as_array, declare_key, documented
from jaxflight.core.numerics import Scalar, is_traced
from jaxflight.optimization.controls import locate_control
from jaxflight.optimization.entries import (
    ConstraintEntries,
    ControlEntries,
    VariableEntries,
    describe_control,
    describe_variable,
)
from jaxflight.optimization.outputs import parse_problem_output, trace_outputs, variable_output
from jaxflight.scenario import paths
from jaxflight.scenario.outputs import Output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario


@jax.tree_util.register_static
class Reference(str):
    """The name of an output or a variable, as the bound of a constraint."""


# Numbers by their keys, such as "min" and "max". Those of a constraint may be references.
Bounds = dict[str, PyTree]
_OPEN_END_MARGIN = 1e-9
_BOUND_KEYS = {
    "controls": ControlEntries.keys,
    "variables": VariableEntries.keys,
    "constraints": ConstraintEntries.keys,
}
_AN_OUTPUT = 'an output in quotes, such as "final.mass"'


@documented
class Problem(eqx.Module):
    """A problem for the optimizer. The scenario's own values are the first guess.

    It is the `[optimize]` table of a scenario, in SI units and radians. A control has a dictionary with any of `min`,
    `max`, `rate`, `initial` and `final`, and a variable one with any of `min` and `max`. A constraint has a value, or
    `min` and `max`, which may have a `probability`.

    An output such as "mean.final.altitude" or "std.final.downrange", or a probability, makes it a problem over the
    scenario's dispersions.

    In Python, the objective may be a function of the flight's outputs. So may a constraint, as a `function` beside its
    bounds, and its name is then your own. With no objective, the constraints alone are met.

    Args:
        running_cost: A function `f(now, rates)`, whose integral is added to the objective. `rates` holds the rate of
            each control, by name.

    Examples:
        >>> problem = jf.Problem(
        ...     maximize="final.crossrange",
        ...     controls={"guidance.bank": {"min": 0, "max": np.pi / 2}},
        ...     constraints={"path.load": {"max": 4}},
        ... )
    """

    running_cost: Callable[..., Scalar] | None = eqx.field(static=True)
    functions: tuple[tuple[str, Callable[..., Scalar]], ...] = eqx.field(static=True)
    maximize: str | Callable[..., Scalar] | None = declare_key(
        "text",
        'The output to maximize, such as "final.mass" or "mean.final.mass", or one of the variables.',
        None,
        takes=_AN_OUTPUT,
    )
    minimize: str | Callable[..., Scalar] | None = declare_key(
        "text",
        'The output to minimize, such as "final.time" or "std.final.time", or one of the variables.',
        None,
        takes=_AN_OUTPUT,
    )
    controls: dict[str, Bounds] = declare_key(
        "entries", "The inputs that the optimizer shapes over time, by dotted name.", None, make=ControlEntries
    )
    variables: dict[str, Bounds] = declare_key(
        "entries", "The scalar inputs that the optimizer chooses, by dotted name.", None, make=VariableEntries
    )
    constraints: dict[str, Bounds] = declare_key(
        "entries",
        "The outputs that must meet a value or bounds, by dotted name. A bound may be another output. "
        "`mean.OUTPUT` and `std.OUTPUT` are over the dispersions.",
        None,
        make=ConstraintEntries,
    )

    # The optimizer chooses when a phase ends if nothing else does, so a file with such a phase brings no warning.
    ends_phases: ClassVar[bool] = True

    def __init__(
        self,
        *,
        minimize: str | Callable[..., Scalar] | None = None,
        maximize: str | Callable[..., Scalar] | None = None,
        running_cost: Callable[..., Scalar] | None = None,
        controls: Mapping[str, PyTree] | None = None,
        variables: Mapping[str, PyTree] | None = None,
        constraints: Mapping[str, PyTree] | None = None,
    ):
        if minimize is not None and maximize is not None:
            raise InputError("optimize has both `minimize` and `maximize`. Keep one.")
        self.minimize = minimize
        self.maximize = maximize
        self.running_cost = running_cost
        if minimize is None and maximize is None and running_cost is None and not constraints:
            raise InputError(
                'optimize needs `maximize` or `minimize`, such as maximize = "final.altitude", or constraints.'
            )
        self.functions, constraint_bounds = _split_off_functions(constraints or {})
        self.controls = _parse_group("controls", _split_directions(controls or {}))
        self.variables = _parse_group("variables", variables or {})
        self.constraints = _parse_group("constraints", constraint_bounds)
        if not self.controls and not self.variables:
            raise InputError("optimize has nothing to change. Give it `controls` or `variables`.")

    @property
    def objective(self) -> str | Callable[..., Scalar] | None:
        """What is minimized or maximized."""
        return self.minimize if self.maximize is None else self.maximize

    @property
    def sign(self) -> int:
        """The factor that makes a cost of the objective: 1 to minimize, and -1 to maximize."""
        return 1 if self.maximize is None else -1

    @property
    def is_coded(self) -> bool:
        """Whether any of it is a function in Python."""
        return callable(self.objective) or self.running_cost is not None or bool(self.functions)

    def is_under_chance(self, resolved: Resolved) -> bool:
        """Say whether it is about the dispersed flights, by a probability, a mean or a standard deviation."""
        has_probability = any("probability" in bounds for bounds in self.constraints.values())
        return has_probability or any(output.statistic for output in self.outputs(resolved))

    def output(self, name: str, resolved: Resolved, key: str = "optimize") -> Output:
        """Give an output or one of the variables, by its name."""
        return parse_problem_output(name, resolved, key, self.variables)

    def constrained_output(self, name: str, resolved: Resolved, key: str = "optimize") -> Output | None:
        """Give the output that a constraint bounds, or None if it bounds a function."""
        return None if name in dict(self.functions) else self.output(name, resolved, key)

    def goal(self, resolved: Resolved) -> Output | None:
        """Give the objective, if it is given by name."""
        if not isinstance(self.objective, str):
            return None
        if self.objective in self.variables:
            return variable_output(self.objective, resolved.scenario)
        return self.output(self.objective, resolved, f"optimize.{'minimize' if self.sign > 0 else 'maximize'}")

    def outputs(self, resolved: Resolved) -> list[Output]:
        """Give all that the objective and the constraints read, once for each bound."""
        outputs = []
        if callable(self.objective):
            outputs += trace_outputs(self.objective, resolved)
        elif (goal := self.goal(resolved)) is not None:
            outputs.append(goal)
        for name, bounds in self.constraints.items():
            key = f"optimize.constraints.{name}"
            output = self.constrained_output(name, resolved, key)
            bounded = trace_outputs(dict(self.functions)[name], resolved) if output is None else [output]
            outputs += bounded * len(bounds)
            outputs += [self.output(bound, resolved, key) for bound in bounds.values() if isinstance(bound, Reference)]
        return outputs

    def limits(self, scenario: Scenario, name: str) -> tuple[float, float]:
        """Give the bounds of a variable or a control, within the range of its input."""
        bounds = (self.variables | self.controls)[name]
        low, high = allowed_range(paths.describe(scenario, name))
        return max(float(bounds.get("min", low)), low), min(float(bounds.get("max", high)), high)

    def check(self, scenario: Scenario) -> None:
        """Raise InputError for all that can be seen to be wrong without flying."""
        resolved = Resolved(scenario)
        self.outputs(resolved)
        if (goal := self.goal(resolved)) is not None and goal.scope == "path":
            raise InputError(f"optimize: {self.objective} is no single number. Use peak or lowest in place of path.")
        for name in self.constraints:
            self._check_constraint(name, resolved)
        for name, bounds in self.variables.items():
            _check_range(f"optimize.variables.{name}", bounds, describe_variable(scenario, name))
            if name in self.controls:
                raise InputError(f"optimize: {name} is both a control and a variable. Keep one.")
        self._check_controls(resolved)

    def _check_constraint(self, name: str, resolved: Resolved) -> None:
        key = f"optimize.constraints.{name}"
        bounds = self.constraints[name]
        output = self.constrained_output(name, resolved)
        if output is not None and output.scope == "path" and "equal" in bounds:
            raise InputError(f"{key} takes `min` or `max`, not one value.")
        unit = "" if output is None else output.traits.unit
        for bound in bounds.values():
            if not isinstance(bound, Reference):
                continue
            reference = self.output(bound, resolved)
            if reference.scope == "path":
                raise InputError(f"{key}: {bound} is no single number. Use peak or lowest in place of path.")
            if reference == output:
                raise InputError(f"{key} is compared with itself.")
            if unit and reference.traits.unit not in ("", unit):
                raise InputError(
                    f"{key} is in {unit}, so it cannot be compared with {bound}, in {reference.traits.unit}."
                )

    def _check_controls(self, resolved: Resolved) -> None:
        control_of: dict[tuple[str, int], str] = {}
        for name, bounds in self.controls.items():
            _check_range(f"optimize.controls.{name}", bounds, describe_control(resolved.scenario, name))
            input_name, phases = locate_control(resolved, name)
            for phase in phases:
                earlier = control_of.setdefault((input_name, phase), name)
                if earlier != name:
                    raise InputError(f"optimize.controls: {earlier} and {name} overlap. Keep one.")


def _split_off_functions(
    constraints: Mapping[str, PyTree],
) -> tuple[tuple[tuple[str, Callable[..., Scalar]], ...], dict[str, PyTree]]:
    """Give the function of each constraint that has one, and the bounds of all."""
    functions = {}
    bounds = dict(constraints)
    for name, given in list(bounds.items()):
        if isinstance(given, Mapping) and "function" in given:
            bounds[name] = dict(given)
            functions[name] = bounds[name].pop("function")
    return tuple(sorted(functions.items())), bounds


def _split_directions(controls: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """Make three controls of a direction, one for each of its components."""
    split = {}
    for name, bounds in controls.items():
        suffixes = (".0", ".1", ".2") if name.endswith("guidance.direction") else ("",)
        split |= {name + suffix: bounds for suffix in suffixes}
    return split


def _parse_group(group: str, entries: Mapping[str, PyTree]) -> dict[str, Bounds]:
    if len(entries) > limits.OPTIMIZE_ENTRIES:
        raise InputError(f"optimize.{group} has {len(entries)} entries, and the limit is {limits.OPTIMIZE_ENTRIES}.")
    return {name: parse_bounds(group, name, entries[name]) for name in sorted(entries)}


def parse_bounds(group: str, name: str, given: PyTree) -> Bounds:
    """Give the bounds of an entry in one of the groups "controls", "variables" and "constraints"."""
    key = f"optimize.{group}.{name}"
    is_constraint = group == "constraints"
    if not isinstance(given, Mapping):
        if not is_constraint:
            raise InputError(f"{key} takes a table with `min` and `max`.")
        given = {"equal": given}

    bounds: Bounds = {}
    for side, value in given.items():
        if side not in _BOUND_KEYS[group]:
            raise InputError(f'{key} has no "{side}". {suggestion(str(side), _BOUND_KEYS[group])}')
        if is_constraint and isinstance(value, str) and side != "probability":
            bounds[side] = Reference(value)
            continue
        bounds[side] = number = value if isinstance(value, str) else as_array(value)
        if not eqx.is_array(number) or np.ndim(number) or not (is_traced(number) or np.isfinite(number)):
            raise InputError(f"{key}.{side} takes one finite number.")
    if "probability" in bounds:
        bounds["probability"] = bounds["probability"].round(12)  # A percentage has an error in its last digit.
        _check_probability(key, bounds)
    if is_constraint and (not bounds or ("equal" in bounds and len(bounds) > 1)):
        raise InputError(f"{key} takes either one value, or `min` and `max`.")
    if any(is_traced(bound) or isinstance(bound, Reference) for bound in bounds.values()):
        return bounds

    _check_order(key, bounds)
    if is_constraint and "min" in bounds and bounds["min"] == bounds.get("max"):
        if "probability" in bounds:
            raise InputError(f"{key} has a probability, so its `min` must lie below its `max`.")
        return {"equal": bounds["min"]}
    return bounds


def _check_probability(key: str, bounds: Bounds) -> None:
    if "equal" in bounds or len(bounds) == 1:
        raise InputError(f"{key} has a probability, which needs `min`, `max` or both.")
    probability = bounds["probability"]
    if is_traced(probability) or 0 < probability <= limits.PROBABILITY:
        return
    start = f"{key}.probability = {probability:.10g}"
    if not 0 < probability <= 1:
        raise InputError(f"{start} must lie between 0 and 1, such as 0.99.")
    raise InputError(
        f"{start} is more than samples can show: the most is {limits.PROBABILITY}. Tighten the bound instead, and "
        "check the answer with a requirement."
    )


def _check_order(key: str, bounds: Bounds) -> None:
    low = bounds.get("min", -np.inf)
    high = bounds.get("max", np.inf)
    if low > high:
        raise InputError(f"{key} has `min` above `max`.")
    if bounds.get("rate", 1) <= 0:
        raise InputError(f"{key}.rate must be above 0.")
    for end in ("initial", "final"):
        if not low <= bounds.get(end, low) <= high:
            raise InputError(f"{key}.{end} must lie between `min` and `max`.")


def _check_range(key: str, bounds: Bounds, spec: Input) -> None:
    low, high = allowed_range(spec)
    if bounds.get("max", high) < low or bounds.get("min", low) > high:
        raise InputError(f"{key} leaves no room: the input must be {spec.range}.")


def allowed_range(spec: Input) -> tuple[float, float]:
    """Give the closed range of an input. An open end is pulled in a little."""
    return max(spec.low, spec.above + _OPEN_END_MARGIN), min(spec.high, spec.below - _OPEN_END_MARGIN)
