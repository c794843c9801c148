"""The nonlinear program that both solvers share: minimize f(x), with c(x) = 0 where `equal` and c(x) ≤ 0 elsewhere."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxflight import native
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar
from jaxflight.optimization import derivatives, lagrangian, outputs, rows
from jaxflight.optimization.controls import with_schedules
from jaxflight.optimization.outline import STATED, Outline, Parts
from jaxflight.optimization.problem import Problem, as_limits
from jaxflight.optimization.shooting import Marcher, shoot
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import Model

Unknowns = Float[Array | np.ndarray, " unknowns"]


class Values(NamedTuple):
    """`scaled` is the objective and then the constraints. `states` are by phase, segment and step."""

    scaled: Float[Array, " rows"]
    objective: Scalar
    integral: Scalar
    lengths: Float[Array, " phases"]
    states: list[Array]


class Program(eqx.Module):
    """A problem as plain functions of scaled unknowns `x`, from `jaxflight.transcribe`. It is a pytree, and all of its
    methods work under `jit`, `vmap` and `grad`. Those after `solve` serve the solvers, and are not public."""

    scenario: Scenario
    problem: Problem
    outline: Outline = eqx.field(static=True)
    guess: Unknowns
    sizes: Unknowns  # x times this is in SI units
    weights: Unknowns  # of the norm in which steps are measured, so that no mesh changes it
    mesh: tuple[Array, ...]  # the knots of each phase, as fractions of its length
    coarse: Array  # whether every other knot only follows its neighbours
    lengths: Array  # of the phases, as last flown
    references: tuple[Array, ...]  # the states about which the nodes count
    substeps: Array
    centre: Scalar  # the objective as last flown
    scales: Array  # of the objective, then of the constraints
    shifts: Array  # what the adaptive integrator adds to each constraint
    margin: Scalar  # by which the flight keeps off events that should not end it

    def objective(self, x: Unknowns) -> Scalar:
        """Scaled, and to be minimized."""
        return self.scaled(x)[0]

    def constraints(self, x: Unknowns) -> Array:
        """Scaled. Each is to be zero where `equal`, and at most zero elsewhere."""
        return self.scaled(x)[1:]

    def gradient(self, x: Unknowns) -> Unknowns:
        return linearized(self, x)[1][0]

    def jacobian(self, x: Unknowns) -> Array:
        return linearized(self, x)[1][1:]

    def scaled(self, x: Unknowns) -> Array:
        return evaluate(self, x).scaled

    @property
    def equal(self) -> np.ndarray:
        return self.outline.equal

    @property
    def names(self) -> list[str]:
        """Of each constraint."""
        return self.outline.each_row([row.name for row in self.outline.rows]).tolist()

    @property
    def bounds(self) -> tuple[Unknowns, Unknowns]:
        """The lowest and highest `x`. An unknown whose two are equal takes no part."""
        return _bounds(self)

    def replace(self, changes: Mapping[str, Any]) -> "Program":
        """A copy with inputs, or the bounds of constraints, changed by dotted name. Values may be traced."""
        constraints = self.problem.constraints
        stated = {name: as_limits("constraints", name, each) for name, each in changes.items() if name in constraints}
        inputs = {name: each for name, each in changes.items() if name not in stated}
        problem = replace(self.problem, constraints=constraints | {k: constraints[k] | v for k, v in stated.items()})
        return replace(self, scenario=self.scenario.replace(inputs), problem=problem)

    def solve(
        self,
        start: "Unknowns | lagrangian.Solution | None" = None,
        optimizer: optax.GradientTransformation | None = None,
        max_rounds: int = 300,
    ) -> lagrangian.Solution:
        """The augmented Lagrangian as one pure function. It neither refines the mesh nor flies the answer again."""
        if optimizer is not None:
            lagrangian.check(optimizer)
        return lagrangian.solve(self, self.guess if start is None else start, optimizer, max_rounds)

    def parts(self, x: Unknowns) -> Parts:
        """The unknowns in SI units."""
        parts = self.outline.split(x * self.sizes)
        low, high = np.reshape(self.outline.ranges, (-1, 2)).T
        # Unlike `clip`, this keeps the whole derivative on a bound.
        variables = jnp.where(parts.variables < low, low, jnp.where(parts.variables > high, high, parts.variables))

        def followed(knots: Array) -> Array:
            return knots.at[:, 1::2].set(jnp.where(self.coarse, (knots[:, :-1:2] + knots[:, 2::2]) / 2, knots[:, 1::2]))

        return parts._replace(variables=variables, knots=[followed(jnp.asarray(each)) for each in parts.knots])

    def applied(self, scenario: Scenario, parts: Parts, lengths: Any, rows: int = 0) -> Scenario:
        """A scenario with the variables and controls of `parts`, for phases of these lengths."""
        schedules = [
            {name: (mesh * length, values) for name, values in zip(span.inputs, knots, strict=True)}
            for span, mesh, length, knots in zip(self.outline.spans, self.mesh, lengths, parts.knots, strict=True)
        ]
        return with_schedules(self.varied(scenario, parts), schedules, rows)

    def varied(self, scenario: Scenario, parts: Parts) -> Scenario:
        return scenario.replace(dict(zip(sorted(self.problem.variables), parts.variables, strict=True)))

    def goal(self, records: Any) -> Scalar:
        """The objective, but for its running cost."""
        objective, output = self.problem.objective, self.outline.objective
        if callable(objective):
            return objective(outputs.Outputs(self.scenario, lambda each: outputs.read(each, records)))
        if output is None:
            return jnp.zeros(())
        value = outputs.read(output, records)
        return self.centre + outputs.wrapped(value - self.centre) if output.traits.circular else value

    def values(self, x: Unknowns, marcher: Marcher | None = None) -> Values:
        outline, problem, parts = self.outline, self.problem, self.parts(x)
        if outline.stepped:
            scenario = self.varied(self.scenario, parts)
            marcher = marcher or derivatives.kicked_marcher(self, None)
            records: Any = shoot(scenario, outline, self.mesh, self.references, parts, marcher)
            lengths, states = jnp.stack([each.t[-1] - each.t[0] for each in records]), [each.states for each in records]
            sound = functools.reduce(jnp.logical_and, [each.final("mass") > 0 for each in records])
        else:
            scenario = self.applied(self.scenario, parts, self.lengths)
            flight = native.kernel(Model.fly)(Model(scenario, outline.plan))
            records, lengths, states, sound = (
                outputs.Flown.records(flight),
                self.lengths,
                [],
                flight.first_failure() == "ok",
            )
        cost = problem.running_cost
        integral = 0.0 if cost is None else sum(each.integral(cost, list(problem.controls)) for each in records)
        objective = integral + (parts.ceiling[0] if outline.capped else self.goal(records))
        gaps, margins = [jnp.reshape(problem.sign * objective, 1)], [jnp.zeros(1)]
        for row in outline.rows:
            if row.kind in STATED:
                gap = rows.stated_gap(row, problem, scenario, records)
            else:
                gap = rows.own_gap(row, self, parts, lengths, records)
            gaps.append((row.side or 1) * jnp.ravel(gap))
            last = row.phase == len(outline.spans) - 1
            clear = row.kind == "clear"
            margins.append(rows.clearance(row, self.mesh[row.phase], last) if clear else jnp.zeros(row.size))
        scaled = jnp.concatenate(gaps) / self.scales + self.shifts + self.margin * jnp.concatenate(margins)
        return Values(scaled + jnp.where(sound, 0, jnp.nan), objective, integral, lengths, states)

    def local(self, x: Unknowns) -> derivatives.Local:
        return derivatives.local(self, jnp.asarray(x))

    def with_gradient(self, x: Unknowns) -> Array:
        return derivatives.with_gradient(self, jnp.asarray(x))


@eqx.filter_jit
def evaluate(program: Program, x: Unknowns) -> Values:
    return program.values(x)


@eqx.filter_jit
def linearized(program: Program, x: Unknowns) -> tuple[Array, Array]:
    return program.local(x)[:2]


@eqx.filter_jit
def _bounds(program: Program) -> tuple[Unknowns, Unknowns]:
    outline, problem = program.outline, program.problem
    ranges = {name: (low, high) for name, low, high in outline.control_ranges}

    def bound(key: str) -> Unknowns:
        end, tighter = (0, jnp.maximum) if key == "min" else (1, jnp.minimum)

        def limit(given: Any, allowed: tuple[float, float]) -> Scalar:
            return tighter(given.get(key, allowed[end]), allowed[end])

        def knots(phase: int, name: str) -> Array:
            given, acting = problem.controls[name], [i for i, span in enumerate(outline.spans) if name in span.controls]
            row = jnp.full(outline.spans[phase].intervals + 1, limit(given, ranges[name]))
            for pin, place in [("initial", 0), ("final", -1)]:
                row = row.at[place].set(given[pin]) if pin in given and phase == acting[place] else row
            return row.at[1::2].set(jnp.where(program.coarse, 0, row[1::2]))

        far = (-np.inf, np.inf)[end]
        variables = [
            limit(problem.variables[name], own)
            for name, own in zip(sorted(problem.variables), outline.ranges, strict=True)
        ]
        tables = [[knots(i, name) for name in span.controls] or far for i, span in enumerate(outline.spans)]
        return outline.join(Parts(variables, far, far, tables, [far] * len(tables)), jnp) / program.sizes

    return bound("min"), bound("max")
