"""A program straight through the adaptive flight, for what fixed steps cannot fly. It has first derivatives only.

Its one element takes the variables and then each phase's knots. It gives the objective, the roughness of the controls
and then the gaps of the rows.

This is single shooting. An *element* is a nonlinear function within a program. The *knots* are the values between which
a control is linear, the *roughness* is a small cost on their changes, and a *gap* is a constraint's miss.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxflight.core import compiled
from jaxflight.core.inputs import replace
from jaxflight.core.packing import Packing, pack_whole
from jaxflight.integration.implicit import with_derivative
from jaxflight.optimization.controls import with_schedules
from jaxflight.optimization.nlp.elements import AbstractElement, BlackBox
from jaxflight.optimization.nlp.sparse import FlatArray
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.problem import allowed_range
from jaxflight.optimization.transcription import mesh, rows
from jaxflight.optimization.transcription.assembly import Assembly
from jaxflight.optimization.transcription.base import AbstractTranscriber, Transcription, Tuning
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.outline import Outline
from jaxflight.optimization.transcription.physics import Constants
from jaxflight.scenario import paths
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario


def _clip_to_range(scenario: Scenario, name: str, value: Array) -> Array:
    """Keep a value within the range of its input. Unlike `clip`, this keeps the whole derivative."""
    clipped = lax.stop_gradient(jnp.clip(value, *allowed_range(paths.describe(scenario, name))))
    return with_derivative(clipped, value)


def _apply_inputs(outline: Outline, constants: Constants, inputs: FlatArray) -> tuple[Scenario, Array]:
    """Give the scenario with the variables and the controls in it, and the roughness of those controls."""
    scenario = constants.model.scenario
    variables, *knots_by_phase = jnp.split(inputs, np.cumsum(_input_sizes(outline, constants)[:-1]))
    named = zip(outline.variables, variables, strict=True)
    scenario = scenario.replace({name: _clip_to_range(scenario, name, value) for name, value in named})

    schedules = []
    roughness = jnp.zeros(())
    for phase, (times, weights), flat_knots in zip(outline.phases, constants.knot_tables, knots_by_phase, strict=True):
        knots = flat_knots.reshape(len(times), len(phase.controls))
        controls = zip(phase.controls, phase.inputs, knots.T, strict=True)
        schedules.append({key: (times, _clip_to_range(scenario, name, values)) for name, key, values in controls})
        roughness += jnp.sum(weights * jnp.diff(knots, axis=0) ** 2)
    return with_schedules(scenario, schedules), roughness


def _input_sizes(outline: Outline, constants: Constants) -> list[int]:
    knot_counts = [len(times) * weights.shape[1] for times, weights in constants.knot_tables]
    return [len(outline.variables), *knot_counts]


def _evaluate(outline: Outline, packing: Packing, packed_constants: FlatArray, inputs: FlatArray) -> Array:
    constants: Constants = packing.unpack(packed_constants)
    model, problem = constants.model, constants.problem
    scenario, roughness = _apply_inputs(outline, constants, inputs)
    # The one sample, at time 0, is for a problem that reads initial values.
    flight = replace(model, scenario=scenario).fly(times=jnp.zeros(1 if model.plan.sampled else 0))

    flown = Flown(scenario, flight)
    resolved = Resolved(scenario)
    gaps = [gap for row in outline.points for gap in rows.gaps_for_solver(row, problem, resolved, flown)]
    objective = rows.read_objective(problem, outline.objective, resolved, flown, constants.objective_at_guess)
    return jnp.where(flight.first_failure() == "ok", jnp.array([objective, roughness, *gaps]), jnp.nan)


@compiled.cached(32)
def _make_element(outline: Outline, packing: Packing) -> BlackBox:
    def blank_inputs(packed_constants: FlatArray) -> Array:
        return jnp.zeros(sum(_input_sizes(outline, packing.unpack(packed_constants))))

    input_count = jax.eval_shape(blank_inputs, np.zeros(packing.size)).size
    output_count = 2 + sum(row.size for row in outline.points)
    element = BlackBox(functools.partial(_evaluate, outline, packing), input_count, output_count)
    element.recipe = (_make_element, (outline, packing))
    return element


@dataclasses.dataclass(frozen=True)
class Direct(AbstractTranscriber):
    """The transcriber for the adaptive flight. Its knots lie at fixed times, over the length that a phase last had."""

    @staticmethod
    def elements(outline: Outline, constants: Constants) -> list[tuple[AbstractElement, FlatArray]]:
        packing, vector = pack_whole(constants)
        return [(_make_element(outline, packing), vector)]

    def fly(self, iterate: Iterate) -> Iterate:
        """Give the iterate as it is, since single shooting has no states among its unknowns."""
        return iterate

    def remesh(self, iterate: Iterate, meshes: Sequence[np.ndarray]) -> Iterate:
        for index, (old, new_mesh) in enumerate(zip(iterate.phases, meshes, strict=True)):
            knots = mesh.interpolate_knots(old.mesh, old.knots, new_mesh)
            iterate = iterate.with_phase(index, mesh=new_mesh, knots=knots)
        return iterate

    def transcribe(self, iterate: Iterate, tuning: Tuning) -> Transcription:
        knot_tables = tuple(
            (phase.mesh * phase.length, self.roughness_weights(iterate, index, tuning))
            for index, phase in enumerate(iterate.phases)
        )
        constants = self.constants._replace(knot_tables=knot_tables)
        assembly = Assembly(dataclasses.replace(self, constants=constants), iterate, tuning)
        builder = assembly.builder

        phases = []
        for index, phase in enumerate(iterate.phases):
            weights = mesh.point_weights(phase.mesh)[:, None] * assembly.phase_weights[index]
            low, high = self.knot_bounds(index, len(phase.mesh))
            knots = builder.add_unknowns(phase.knots, self.control_scales(index), low, high, weights)
            phases.append(jax.tree.map(builder.add_known, phase)._replace(knots=knots))
        symbols = Iterate(assembly.variable_symbols, builder.add_known(iterate.levels), tuple(phases))

        inputs = np.concatenate([symbols.variables, *(phase.knots for phase in phases)], axis=None)
        ((element, packed_constants),) = self.elements(self.outline, constants)
        (outputs,) = builder.add_elements(element, packed_constants, inputs[None])
        objective, roughness = outputs[:2]
        assembly.add_to_objective(objective)
        builder.add_to_cost([(roughness, 1.0)])
        row_ends = np.cumsum([row.size for row in self.outline.points], dtype=int)
        assembly.add_points(np.split(outputs[2:], row_ends)[:-1])
        return assembly.finish(symbols)
