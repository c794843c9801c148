"""A program straight through the adaptive flight, for what fixed steps cannot fly. It has first derivatives only."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight.core import compiled
from jaxflight.core.inputs import replace
from jaxflight.optimization.controls import with_schedules
from jaxflight.optimization.nlp.elements import AbstractElement, BlackBox
from jaxflight.optimization.nlp.tracing import Packing, Vector, packed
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


def _allowed(scenario: Scenario, name: str, value: Array) -> Array:
    """Within the range of its input. Unlike `clip`, it keeps the whole derivative."""
    inside = jax.lax.stop_gradient(jnp.clip(value, *allowed_range(paths.describe(scenario, name))))
    return inside + (value - jax.lax.stop_gradient(value))


@compiled.cached(32)
def _element(outline: Outline, packing: Packing) -> BlackBox:
    """From the variables and each phase's knots, to the objective, the roughness and the gaps."""
    sizes = [len(outline.variables), *(np.prod(shape) for shape in _shapes(packing))]

    def values(vector: Vector, inputs: Vector) -> Array:
        model, problem, _, near, tables = packing.unpacked(vector)
        variables, *knots = jnp.split(inputs, np.cumsum(sizes[:-1]))
        given = zip(outline.variables, variables, strict=True)
        scenario = model.scenario.replace({name: _allowed(model.scenario, name, each) for name, each in given})
        schedules, roughness = [], jnp.zeros(())
        for phase, (times, stiffness), own in zip(outline.phases, tables, knots, strict=True):
            own = own.reshape(len(times), len(phase.controls))
            columns = zip(phase.controls, phase.inputs, own.T, strict=True)
            schedules.append({inner: (times, _allowed(scenario, name, each)) for name, inner, each in columns})
            roughness += jnp.sum(stiffness * jnp.diff(own, axis=0) ** 2)
        scenario = with_schedules(scenario, schedules)
        flight = replace(model, scenario=scenario).fly(times=jnp.zeros(1 if model.plan.sampled else 0))
        flown, resolved = Flown(scenario, flight), Resolved(scenario)
        gaps = [gap for row in outline.points for gap in rows.stated_gaps(row, problem, resolved, flown)]
        results = jnp.array([rows.goal(problem, outline.objective, resolved, flown, near), roughness, *gaps])
        return jnp.where(flight.first_failure() == "ok", results, jnp.nan)

    element = BlackBox(values, int(sum(sizes)), 2 + sum(row.size for row in outline.points))
    element.recipe = _element, (outline, packing)
    return element


def _shapes(packing: Packing) -> list[tuple[int, int]]:
    tables = jax.eval_shape(lambda vector: packing.unpacked(vector).tables, np.zeros(packing.size))
    return [(len(times), stiffness.shape[1]) for times, stiffness in tables]


@dataclasses.dataclass(frozen=True)
class Direct(AbstractTranscriber):
    """The knots lie at fixed times, over the length that each phase had when it was last flown."""

    @staticmethod
    def elements(outline: Outline, constants: Constants) -> list[tuple[AbstractElement, Vector]]:
        packing, vector = packed(constants)
        return [(_element(outline, packing), vector)]

    def flown(self, iterate: Iterate) -> Iterate:
        return iterate

    def remeshed(self, iterate: Iterate, meshes: Sequence[np.ndarray]) -> Iterate:
        for i, (old, new) in enumerate(zip(iterate.phases, meshes, strict=True)):
            iterate = iterate.with_phase(i, mesh=new, knots=mesh.interpolated(old.mesh, old.knots, new))
        return iterate

    def transcribed(self, iterate: Iterate, tuning: Tuning) -> Transcription:
        own = tuple(
            (each.mesh * each.length, self.stiffness(iterate, i, tuning)) for i, each in enumerate(iterate.phases)
        )
        assembly = Assembly(dataclasses.replace(self, constants=self.constants._replace(tables=own)), iterate, tuning)
        builder, phases = assembly.builder, []
        for i, phase in enumerate(iterate.phases):
            weights = mesh.point_weights(phase.mesh)[:, None] * assembly.shares[i]
            low, high = self.knot_bounds(i, len(phase.mesh))
            knots = builder.unknowns(phase.knots, self.control_sizes(i), low, high, weights)
            phases.append(jax.tree.map(builder.known, phase)._replace(knots=knots))
        places = Iterate(assembly.variables, builder.known(iterate.levels), tuple(phases))
        inputs = np.concatenate([places.variables, *(each.knots for each in phases)], axis=None)
        outputs = builder.elements(*self.elements(self.outline, assembly.transcriber.constants)[0], inputs[None])[0]
        assembly.objective([(outputs[0], 1.0)])
        builder.minimize([(outputs[1], 1.0)])
        assembly.points(np.split(outputs[2:], np.cumsum([row.size for row in self.outline.points], dtype=int))[:-1])
        return assembly.finished(places)
