"""The Jacobian of a program, and the curvature of its Lagrangian."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar
from jaxflight.optimization import nodes
from jaxflight.optimization.shooting import Marcher
from jaxflight.optimization.stepping import hamiltonian, march
from jaxflight.simulation.sequence import layout_of

# Up to this many unknowns, an adaptive flight is differentiated forward, which compiles sooner.
_FEW = 24


class Local(NamedTuple):
    """`scaled` and its Jacobian. `curvature(weights)` is close to the Hessian of `weights @ scaled`."""

    scaled: Float[Array, " rows"]
    jacobian: Float[Array, "rows unknowns"]
    curvature: Callable[[Array], Array]


def kicked_marcher(program: Any, kicks: list[Array] | None) -> Marcher:
    def marcher(phase: int, system: Any, starts: Array, steps: Array) -> Array:
        own = jnp.zeros((len(starts), steps.shape[1] + 1, starts.shape[1])) if kicks is None else kicks[phase]
        starts, span = starts + own[:, 0], program.outline.spans[phase]
        return jnp.concatenate(
            [starts[:, None], march(system, program.substeps, starts, steps, own[:, 1:], span=span)], 1
        )

    return marcher


def local(program: Any, x: Array) -> Local:
    if not program.outline.stepped:
        jacobian, scaled = (jax.jacfwd if len(x) <= _FEW else jax.jacrev)(
            lambda x: (program.values(x).scaled,) * 2, has_aux=True
        )(x)
        return Local(scaled, jacobian, lambda _: jnp.diag(0.1 * program.weights))

    if program.scenario.solver.parameterization not in ("auto", "cartesian"):
        jacobian, scaled = jax.jacfwd(lambda x: (program.values(x).scaled,) * 2, has_aux=True)(x)
        return Local(scaled, jacobian, lambda weights: local(_cartesian(program), x).curvature(weights))

    def kicked(x: Array, kicks: list[Array]) -> Any:
        values = program.values(x, kicked_marcher(program, kicks))
        return values.scaled, values.states

    segments, width = program.outline.segments, program.references[0].shape[1]
    kicks = [jnp.zeros((segments, 2 * span.intervals // segments + 1, width)) for span in program.outline.spans]
    (scaled, states), linear = jax.linearize(kicked, x, kicks)
    basis = jnp.eye(len(x))
    jacobian, motions = jax.vmap(lambda each: linear(each, kicks))(basis)

    def curvature(weights: Array) -> Array:
        """The second variation: that of the Hamiltonian and the ends, along the motions of the states."""
        _, costates = jax.linear_transpose(lambda *given: linear(*given)[0], x, kicks)(weights)
        slope = jax.grad(lambda first, second: _hamiltonian(program, first, second, weights, costates), (0, 1))
        by_x, by_states = jax.vmap(lambda *along: jax.jvp(slope, (x, states), along)[1])(basis, motions)
        for motion, each in zip(motions, by_states, strict=True):
            by_x += each.reshape(len(x), -1) @ motion.reshape(len(x), -1).T
        return (by_x + by_x.T) / 2

    return Local(scaled, jacobian.T, curvature)


def _cartesian(program: Any) -> Any:
    """The same function of `x`. The second derivatives of the other forms take minutes to compile."""
    scenario = program.scenario.replace({"solver.parameterization": "cartesian"})
    convert = functools.partial(
        nodes.converted, *(layout_of(each, program.outline.plan) for each in (program.scenario, scenario))
    )
    return replace(program, scenario=scenario, references=tuple(map(jax.vmap(convert), program.references)))


def _hamiltonian(program: Any, x: Array, states: list[Array], weights: Array, costates: list[Array]) -> Scalar:
    """The Lagrangian with the states as unknowns of their own, less the terms that are linear in them."""
    terms = []

    def marcher(phase: int, system: Any, starts: Array, steps: Array) -> Array:
        y, costate = states[phase], costates[phase]
        terms.append(
            jnp.vdot(costate[:, 0], starts) + hamiltonian(system, program.outline.spans[phase], y, costate, steps)
        )
        return y

    return weights @ program.values(x, marcher).scaled + sum(terms)


def with_gradient(program: Any, x: Array) -> Array:
    """`scaled`, with the cheapest derivative for reverse mode."""
    if program.outline.stepped or len(x) > _FEW:
        return program.values(x).scaled
    scaled, jacobian, _ = local(program, fixed := jax.lax.stop_gradient(x))
    return scaled + jacobian @ (x - fixed)
