"""One step of any Diffrax solver, within one smooth piece."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, PyTree

from jaxflight.core import compiled
from jaxflight.integration.dop853 import Dop853, SteadyDop853
from jaxflight.integration.equations import Equations, Real, Vector, with_held
from jaxflight.integration.system import Piece


def takes_one_field(solver: diffrax.AbstractSolver) -> bool:
    """Whether it can solve equations that are one `ODETerm`."""
    terms = solver.term_structure
    return isinstance(terms, type) and issubclass(diffrax.ODETerm, terms)


def adapted(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """A solver as `step` needs it: with an error estimate, and with derivatives in both modes."""
    import optimistix

    def adapt(part: PyTree) -> PyTree:
        if isinstance(part, diffrax.AbstractRungeKutta):
            part = eqx.tree_at(lambda part: part.scan_kind, part, "bounded", is_leaf=lambda leaf: leaf is None)
        if isinstance(part, diffrax.AbstractImplicitSolver):
            part = eqx.tree_at(lambda part: part.root_finder, part, optimistix.Newton(rtol=1e-12, atol=1e-2))
        return part

    if type(solver) is Dop853:
        return SteadyDop853()
    single = (diffrax.AbstractRungeKutta, diffrax.AbstractImplicitSolver)
    solver = jax.tree.map(adapt, solver, is_leaf=lambda part: isinstance(part, single))
    return solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)


def error_order(solver: diffrax.AbstractSolver) -> float:
    term = diffrax.ODETerm(lambda t, y, args: y)
    return float(solver.error_order(term) or (solver.order(term) or 1) + 1)


@compiled.jit
def step(equations: Equations, piece: Piece, t: Real, end: Real, y: Vector, rate: Vector) -> tuple[Vector, Real]:
    """The state at `end`, and its error over the tolerance. `rate` is that at the start."""
    solver, start = equations.problem.solver, y[: len(rate)]
    tolerances = lax.stop_gradient(equations.tolerances(t, y))
    # An implicit solver sees the change from the start in units of the tolerance, so that it knows when to stop.
    scaled = isinstance(solver, diffrax.AbstractImplicitSolver)

    def state(seen: Vector) -> Vector:
        return with_held(start + seen * tolerances if scaled else seen, y)

    def field(t: ArrayLike, seen: Vector, args: None) -> Vector:
        rates = equations.rates(piece, jnp.asarray(t, y.dtype), state(seen))
        return rates / tolerances if scaled else rates

    term, first = diffrax.ODETerm(field), jnp.zeros_like(start) if scaled else start
    memory = rate if isinstance(solver, Dop853) else solver.init(term, t, end, first, None)
    last, error, _, _, result = solver.step(term, t, end, first, None, memory, False)
    assert error is not None
    size = lax.stop_gradient(jnp.sqrt(jnp.sum(lax.stop_gradient(error if scaled else error * (1 / tolerances)) ** 2)))
    return state(last), jnp.where(result == diffrax.RESULTS.successful, size, jnp.inf)


def step_to(equations: Equations, piece: Piece, t: Real, end: Real, y: Vector) -> Vector:
    """The state at `end`, by a step that is known to be short enough."""
    return step(equations, piece, t, end, y, equations.rates(piece, t, y))[0]
