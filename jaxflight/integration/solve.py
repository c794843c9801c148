"""`solve`: one problem from its start to its ending. It works under `jit`, `vmap`, `jvp` and `vjp`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxflight import native
from jaxflight.integration import adjoint, extrema, search
from jaxflight.integration.adjoint import Places, Solved, Tangents
from jaxflight.integration.equations import Equations, Vector
from jaxflight.integration.extrema import Candidates, Maxima
from jaxflight.integration.masks import select, when
from jaxflight.integration.stepping import step_to
from jaxflight.integration.system import Problem, Solution
from jaxflight.integration.tape import Node, Tape
from jaxflight.numerics import Scalar


class _Found(NamedTuple):
    end: search.Progress
    tape: Tape
    windows: Int[Array, ""]
    peaks: Maxima
    sampled: Bool[Array, " samples"]
    samples: Float[Array, "samples entries"]


def _nodes_before(tape: Tape, times: Float[Array, " times"], earlier: Node) -> Node:
    """The node from which each time is reached: on this tape, or as found on an `earlier` one."""

    def one(time: Scalar, old: Node) -> Node:
        return select(time >= tape.t[0], tape.node(tape.row_before(time)), old)

    return lax.map(lambda args: one(*args), (times, earlier)) if len(times) else earlier


@jax.custom_jvp
def _find(equations: Equations) -> _Found:
    problem, start = equations.problem, search.begin(equations)
    gauged, times = problem.gauged, jnp.asarray(problem.times, float)

    def one_more(carry: tuple[search.Window, Array, Node]) -> tuple[search.Window, Array, Node]:
        last, count, nodes = carry
        window = search.next_window(equations, last.progress, last.candidates)
        wanted = times if window.candidates is None else jnp.concatenate([window.candidates.interior.t, times])
        return window, count + 1, _nodes_before(window.tape, wanted, nodes)

    node = Node(start.t, start.y)
    nodes = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (gauged + len(times), *leaf.shape)), node)
    first = search.Window(start, Tape.starting_at(node), Candidates.none(gauged) if gauged else None)
    (end, tape, candidates), windows, nodes = lax.while_loop(
        lambda carry: carry[0].progress.running, one_more, (first, jnp.zeros((), jnp.int32), nodes)
    )

    def sample(found: Bool[Array, ""], time: Scalar, node: Node) -> Vector:
        return when(
            found & (time > node.t), lambda: step_to(equations, equations.piece(*node), node.t, time, node.y), node.y
        )

    peaks = Candidates.none(0).ends
    if candidates is not None:
        peaks = extrema.refined(equations, candidates, Node(nodes.t[:gauged], nodes.y[:gauged]))
    sampled, nodes = (windows > 0) & (times >= start.t) & (times <= end.t), Node(nodes.t[gauged:], nodes.y[gauged:])
    samples = lax.map(lambda args: sample(*args), (sampled, times, nodes)) if len(times) else nodes.y
    return _Found(end, tape, windows, peaks, sampled, samples)


@_find.defjvp
def _second_derivative(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "A flight has first derivatives only. For second ones, difference the gradient, or differentiate your own "
        "diffeqsolve of jaxflight.vector_field."
    )


def _solution(found: _Found) -> Solution:
    end = found.end
    return Solution(end.t, tuple(end.y), found.peaks.value, found.samples, found.sampled, end.ending, end.steps)


@eqx.filter_custom_jvp
def _solve(equations: Equations) -> Solution:
    return _solution(_find(equations))


def solve(problem: Problem) -> Solution:
    return _solve(Equations.of(problem))


def _places_of(peaks: Maxima) -> Places:
    """A peak on an end of a step is sought from just inside that step."""
    side = (peaks.fraction >= 1).astype(jnp.int32) - (peaks.fraction <= 0)
    return Places(peaks.t + peaks.length * jnp.where(side == 0, peaks.fraction, 0.5 + 0.49 * side), side)


@_solve.def_jvp
def _solve_jvp(primals: tuple[Equations], tangents: tuple[Equations]) -> tuple[Solution, Solution]:
    (equations,), (tangent,) = primals, tangents
    found, problem = _find(equations), equations.problem
    moves = [
        each is not None and eqx.is_inexact_array(x)
        for x, each in zip(*(t.arrays for t in (equations, tangent)), strict=True)
    ]

    def part(source: Equations, wanted: bool) -> Equations:
        arrays = [array if flag == wanted else None for array, flag in zip(source.arrays, moves, strict=True)]
        return Equations(arrays, source.others, source.structure)

    times = jnp.where(found.sampled, problem.times, -jnp.inf)
    places = _places_of(found.peaks), Places(times, jnp.zeros(times.shape, jnp.int32))
    solved = Solved(part(equations, False), part(equations, True), found.tape, found.windows, *places)
    like = Tangents(Node(found.end.t, found.end.y), found.peaks.value, found.samples)
    end, peaks, samples = native.linear(adjoint.forward, adjoint.backward, solved, part(tangent, True), like)

    if (later := part(tangent, True).problem.times) is not None and len(times):

        def rates(t: Scalar, y: Vector) -> Vector:
            return jnp.pad(rate := equations.rates(equations.piece(t, y), t, y), (0, len(y) - len(rate)))

        slopes = lax.map(lambda args: rates(*args), (jnp.maximum(times, problem.t), found.samples))
        samples += jnp.where(found.sampled[:, None], slopes, 0) * jnp.asarray(later)[:, None]
    return _solution(found), Solution(end.t, tuple(end.y), peaks, samples, None, None, None)  # pyright: ignore
