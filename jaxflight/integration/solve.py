"""`solve`: one problem from its start to its ending. It works under `jit`, `vmap`, `jvp` and `vjp`, twice over."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxflight import native
from jaxflight.core.inputs import replace
from jaxflight.integration import derivatives, extrema, search
from jaxflight.integration.adjoint import SavePoints, Solved, Tangents
from jaxflight.integration.equations import Equations, Real, Vector, with_held
from jaxflight.integration.extrema import Candidates, Maxima
from jaxflight.integration.masks import select, when
from jaxflight.integration.stepping import adapted, step_to
from jaxflight.integration.system import InitialValueProblem, Integration, State
from jaxflight.integration.tape import Node, Tape


class _Found(NamedTuple):
    end: search.Progress
    tape: Tape
    windows: Int[Array, ""]
    peaks: Maxima
    sampled: Bool[Array, " samples"]
    samples: Float[Array, "samples entries"]


def _nodes_before(tape: Tape, times: Float[Array, " times"], earlier: Node) -> Node:
    """The node from which each time is reached: on this tape, or as found on an `earlier` one."""

    def one(time: Real, old: Node) -> Node:
        return select(time >= tape.t[0], tape.node(tape.row_before(time)), old)

    return lax.map(lambda args: one(*args), (times, earlier)) if len(times) else earlier


@eqx.filter_custom_jvp
def _find(equations: Equations) -> _Found:
    problem, start = equations.problem, search.begin(equations)
    monitored, times = problem.monitored, jnp.asarray(problem.times, float)

    def one_more(carry: tuple[search.Window, Array, Node]) -> tuple[search.Window, Array, Node]:
        last, count, nodes = carry
        window = search.next_window(equations, last.progress, last.candidates)
        wanted = times if window.candidates is None else jnp.concatenate([window.candidates.interior.t, times])
        return window, count + 1, _nodes_before(window.tape, wanted, nodes)

    node = Node(start.t, start.y)
    nodes = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (monitored + len(times), *leaf.shape)), node)
    first = search.Window(start, Tape.starting_at(node), Candidates.none(monitored) if monitored else None)
    (end, tape, candidates), windows, nodes = lax.while_loop(
        lambda carry: carry[0].progress.running, one_more, (first, jnp.zeros((), jnp.int32), nodes)
    )

    def sample(found: Bool[Array, ""], time: Real, node: Node) -> Vector:
        return when(
            found & (time > node.t), lambda: step_to(equations, equations.piece(*node), node.t, time, node.y), node.y
        )

    peaks = Candidates.none(0).ends
    if candidates is not None:
        peaks = extrema.refined(equations, candidates, Node(nodes.t[:monitored], nodes.y[:monitored]))
    sampled = (windows > 0) & (times >= start.t) & (times <= end.t)
    nodes = Node(nodes.t[monitored:], nodes.y[monitored:])
    samples = lax.map(lambda args: sample(*args), (sampled, times, nodes)) if len(times) else nodes.y
    return _Found(end, tape, windows, peaks, sampled, samples)


@_find.def_jvp
def _find_jvp(primals: tuple[Equations], tangents: object) -> tuple[_Found, _Found]:
    """It has no derivatives. Behind `stop_gradient` alone, JAX would still spend a second on its loops."""
    found = _find(*primals)
    return found, jax.tree.map(lambda _: None, found)


def _as_found(found: _Found) -> Integration:
    end = found.end
    return Integration(end.t, tuple(end.y), found.peaks.value, found.samples, found.sampled, end.code, end.steps)


@eqx.filter_custom_jvp
def _integration(equations: Equations, found: _Found) -> Integration:
    """What was found, as a function of the equations."""
    return _as_found(found)


def solve(problem: InitialValueProblem) -> Integration:
    equations = _equations(problem)
    found = _find(lax.stop_gradient(equations))
    return native.opaque(_integration, (equations, found), _as_found(found))


def _equations(problem: InitialValueProblem) -> Equations:
    return Equations.of(replace(problem, solver=adapted(problem.solver)))


def shifted(problem: InitialValueProblem, t: Real, y: State, later: Real) -> tuple[Real, State]:
    """Move a state to a time that differs from `t` only by rounding, though its derivatives may differ."""
    equations, state = _equations(problem), jnp.stack(y)
    rate = equations.rates(equations.piece(t, state), t, state)
    return later, tuple(with_held(state[: len(rate)] + jnp.where(jnp.isfinite(rate), rate, 0) * (later - t), state))


def _places_of(peaks: Maxima) -> SavePoints:
    """A peak on an end of a step is sought from just inside that step."""
    side = (peaks.fraction >= 1).astype(jnp.int32) - (peaks.fraction <= 0)
    return SavePoints(peaks.t + peaks.length * jnp.where(side == 0, peaks.fraction, 0.5 + 0.49 * side), side)


def _first_rate(equations: Equations) -> Vector | None:
    if not equations.problem.notes_start:
        return None
    fixed = lax.stop_gradient(equations)
    t, y = fixed.start()
    rate = fixed.rates(fixed.piece(t, y), t, y)
    return jnp.where(jnp.isfinite(rate), rate, 0)


@_integration.def_jvp
def _integration_jvp(
    primals: tuple[Equations, _Found], tangents: tuple[Equations, _Found]
) -> tuple[Integration, Integration]:
    equations, found = primals
    times = jnp.where(found.sampled, lax.stop_gradient(equations.problem.times), -jnp.inf)
    places = _places_of(found.peaks), SavePoints(times, jnp.zeros(times.shape, jnp.int32))
    solved = Solved(equations, found.tape, found.windows, *places, found.peaks.value, _first_rate(equations))
    like = Tangents(Node(found.end.t, found.end.y), found.peaks.value, found.samples)
    end, peaks, samples = derivatives.pushed(solved, equations.moving_part(tangents[0]), like)
    moved = Integration(end.t, tuple(end.y), peaks, samples, None, None, None)  # pyright: ignore[reportArgumentType]
    return _integration(equations, found), moved
