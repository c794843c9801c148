"""The maxima of the monitors: note the step that holds each while the search runs, and step to the very place after."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxflight.integration.cubic import Cubic
from jaxflight.integration.equations import Equations, Real, Vector
from jaxflight.integration.events import entry, resolution
from jaxflight.integration.masks import select
from jaxflight.integration.stepping import step_to
from jaxflight.integration.tape import Node

_MOST_REFINEMENTS = 4


class Maxima(NamedTuple):
    """For each monitor, the highest `value` so far. It lies at a `fraction` of the step from `t` that has this
    `length`, and the monitor has that `curvature` over the fraction."""

    value: Float[Array, " monitors"]
    t: Float[Array, " monitors"]
    length: Float[Array, " monitors"]
    fraction: Float[Array, " monitors"]
    curvature: Float[Array, " monitors"]

    def raised(self, allowed: Bool[Array, "..."], rival: "Maxima") -> "Maxima":
        return select(allowed & (rival.value > self.value), rival, self)


class Candidates(NamedTuple):
    """The maxima on the ends of steps are exact, and those in their interiors are estimates."""

    ends: Maxima
    interior: Maxima

    @classmethod
    def none(cls, count: int) -> "Candidates":
        zero = jnp.zeros(count)
        none = Maxima(zero - jnp.inf, zero - jnp.inf, zero, zero, zero)
        return cls(none, none)

    def tracked(
        self, counts: Bool[Array, ""], t: Real, length: Real, h: Real, values: Vector, rates: Vector
    ) -> "Candidates":
        """`values` and `rates` hold the monitors at both ends of a trial step `h`, of which `length` is kept."""
        (start, end), used = values, length / h
        cubic = Cubic.through(start, end, h * rates[0], h * rates[1])
        last = jnp.where(length == h, end, cubic(used))
        rises, top = (length > 0) & (last > start), cubic.turn(-1.0)
        on_end = Maxima(jnp.where(rises, last, start), t, length, rises.astype(h.dtype), self.ends.curvature)
        inside = Maxima(cubic(top), t, length, top / used, cubic.curvature(top) * used**2)
        return Candidates(
            self.ends.raised(counts, on_end), self.interior.raised(counts & (top > 0) & (top < used), inside)
        )


def refined(equations: Equations, candidates: Candidates, starts: Node) -> Maxima:
    """The true maxima. Each interior one is climbed by the secant method, on real steps from its node in `starts`."""
    enough = resolution(equations.problem.tolerance)

    def climb(monitor: Int[Array, ""], estimate: Maxima, start: Node) -> Maxima:
        def improve(carry: tuple[Array, Maxima, Real, Real]) -> tuple[Array, Maxima, Real, Real]:
            left, last, last_slope, fraction = carry
            t, piece = start.t + fraction * last.length, equations.piece(*start)
            y = step_to(equations, piece, start.t, t, start.y)
            value, rate = (
                entry(x, monitor) for x in equations.monitors_along(piece, t, y, equations.rates(piece, t, y))
            )
            slope, moved = rate * last.length, fraction - last.fraction
            secant = (slope - last_slope) / moved
            curvature = jnp.where((secant < 0) & (jnp.abs(moved) > 1e-6), secant, last.curvature)
            move = jnp.where((curvature < 0) & jnp.isfinite(slope), -slope / curvature, 0)
            here, better = last._replace(value=value, fraction=fraction, curvature=curvature), fraction + move
            return jnp.where(jnp.abs(move) > enough, left - 1, 0), here, slope, jnp.clip(better, 0, 1)

        rounds = jnp.where(estimate.value > -jnp.inf, _MOST_REFINEMENTS, 0)
        first = rounds, estimate, estimate.curvature, estimate.fraction
        _, top, _, fraction = lax.while_loop(lambda carry: carry[0] > 0, improve, first)
        return top._replace(fraction=fraction)

    monitors = jnp.arange(len(starts.t), dtype=jnp.int32)
    tops = lax.map(lambda args: climb(*args), (monitors, candidates.interior, starts))
    return candidates.ends.raised(jnp.array(True), tops)
