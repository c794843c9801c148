"""`solve`: the search and the replay as one function that works under `jit`, `vmap`, `jvp` and `vjp`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxflight.inputs import changed
from jaxflight.integration import marks, packing, replay, search
from jaxflight.integration.block import Block
from jaxflight.integration.lanewise import Kernel
from jaxflight.integration.marks import Peaks, Samples
from jaxflight.integration.packing import in_blocks, lanes_first, lanes_last
from jaxflight.integration.perturbed import Perturbed, substituted
from jaxflight.integration.replay import Moves, Probes
from jaxflight.integration.system import Problem, Solution


class _Found(NamedTuple):
    t: Array
    y: Array
    ending: Array
    steps: Array
    peaks: Peaks
    sampled: Array
    samples: Array
    sample_rates: Array


class _Flat:
    """A problem as a list of arrays, and the way back."""

    def __init__(self, problem: Problem):
        arrays, self.rest = eqx.partition(problem, eqx.is_array)
        self.arrays, self.structure = jax.tree.flatten(arrays)

    def problem(self, arrays: Sequence[Array]) -> Problem:
        return eqx.combine(jax.tree.unflatten(self.structure, arrays), self.rest)

    def block(self, arrays: Sequence[Array], mapped: Sequence[bool], shape: tuple[int, ...]) -> Block:
        axes = jax.tree.unflatten(self.structure, [0 if each else None for each in mapped])
        return Block(self.problem(arrays), axes, shape)


def _like(template: PyTree, leaves: Sequence[Array]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def _find(problem: Problem) -> _Found:
    flat = _Flat(problem)

    def conclude(block: Block, end: search.Progress) -> _Found:
        peaks, samples = marks.settle(block, end.nodes, end.crests), marks.states_at(block, end.samples)
        return _Found(end.t, end.y, end.ending, end.steps, peaks, end.samples.found, *samples)

    def blank() -> _Found:
        t, y, count = jnp.zeros(()), jnp.zeros(len(problem.y)), jnp.zeros((), jnp.int32)
        found, (_, _, states) = Samples.none(jnp.shape(problem.times)[0], t, y)
        return _Found(
            t, y, count, count, Peaks.none(problem.gauged, t, y), found, states, states[:, : problem.integrated]
        )

    types = jax.eval_shape(blank)
    return _like(types, Kernel(packing.searching(flat.block, conclude), jax.tree.leaves(types))(*flat.arrays))


def _solution(found: _Found) -> Solution:
    return Solution(found.t, tuple(found.y), found.peaks.value, found.samples, found.sampled, found.ending, found.steps)


@eqx.filter_custom_jvp
def solve(problem: Problem) -> Solution:
    return _solution(_find(problem))


def _probes(problem: Problem, found: _Found) -> Probes:
    """The peaks, then the samples. A peak on the end of a step is sought from just inside that step."""
    span, fraction = found.peaks.span, found.peaks.fraction
    inside = (fraction > 0) & (fraction < 1)
    time = span.t + (span.end - span.t) * jnp.where(inside, fraction, jnp.clip(fraction, 0.01, 0.99))
    peaks = Probes(time, (fraction == 0) & (span.end > span.t), jnp.where(inside, time, jnp.inf))
    times = jnp.where(found.sampled, problem.times, -jnp.inf)
    return Probes(*map(jnp.append, peaks, Probes(times, jnp.zeros_like(found.sampled), times)))


def _moves(problem: Problem, probes: Probes, perturbed: list[int], tangents: list[Array]) -> Moves:
    """The linear map from the perturbed arrays of a problem to its end and its probes."""
    flat, count = _Flat(problem), len(probes.time)
    size, real = len(flat.arrays), jnp.result_type(float)

    def blocks(args: Sequence[Array], mapped: Sequence[bool], shape: tuple[int, ...]) -> tuple[Any, Any, Any]:
        axes = [mapped[i] or (i in perturbed and bool(shape)) for i in range(size)]

        def build(own: list[Array]) -> Block:
            block = flat.block(substituted(args[:size], perturbed, own), axes, shape)
            steps = block.problem.max_steps + count
            return Block(changed(block.problem, gauged=0, times=jnp.zeros(0), max_steps=steps), block.axes, shape)

        def spread(i: int) -> Array:
            return args[i] if mapped[i] else jnp.broadcast_to(args[i], shape + args[i].shape)

        return build, list(map(spread, perturbed)), lanes_last(Probes(*map(spread, range(size, size + 3))), shape)

    def forward(args: Sequence[Array], mapped: Sequence[bool], shape: tuple[int, ...]) -> Moves:
        return lanes_first(replay.forward(*blocks(args, mapped, shape), list(args[size + 3 :])), shape)

    def backward(args: Sequence[Array], mapped: Sequence[bool], shape: tuple[int, ...]) -> list[Array]:
        return replay.backward(*blocks(args, mapped, shape), lanes_last(Moves(*args[size + 3 :]), shape))

    results = [
        jax.ShapeDtypeStruct(shape, real) for shape in [(), (len(problem.y),), (count,), (count, len(problem.y))]
    ]
    linear = [jax.ShapeDtypeStruct(tangent.shape, tangent.dtype) for tangent in tangents]
    return Moves(*Kernel(in_blocks(forward), results, in_blocks(backward), linear)(*flat.arrays, *probes, *tangents))


@solve.def_jvp
def _solve_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Solution, Solution]:
    (problem,) = primals
    perturbed, found = Perturbed(eqx.filter(problem, eqx.is_array), tangents[0]), _find(problem)
    moves, gauged = _moves(problem, _probes(problem, found), perturbed.places, perturbed.tangents), problem.gauged

    def marked(own: list[Array], t: Array, y: Array) -> tuple[Array, Array]:
        problem = eqx.combine(perturbed.tree(own), primals[0])

        def gauges(span: marks.Span, t: Array, y: Array) -> Array:
            piece = problem.system.piece(span.t, tuple(span.y))
            return jnp.array(problem.system.gauges(piece, t, tuple(y)), float)

        peaks = jnp.diagonal(jax.vmap(gauges)(found.peaks.span, t, y)) if gauged else t
        return peaks, jnp.asarray(problem.times, float)

    span = found.peaks.span
    at_peaks = span.t + found.peaks.fraction * (span.end - span.t), found.peaks.y
    along = perturbed.tangents, moves.probed_t[:gauged], moves.probed_y[:gauged]
    _, (peaks, times) = jax.jvp(marked, (perturbed.values, *at_peaks), along)
    # A sample stays at its own time, even where that is the end of a step that moves.
    rates = jnp.pad(found.sample_rates, [(0, 0), (0, len(problem.y) - problem.integrated)])
    samples = moves.probed_y[gauged:] + rates * (times - moves.probed_t[gauged:])[:, None]
    return _solution(found), Solution(moves.t, tuple(moves.y), peaks, samples, None, None, None)  # pyright: ignore
