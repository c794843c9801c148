"""A flight in fixed steps, phase by phase and segment by segment."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar
from jaxflight.dynamics.events import AbstractEvent, Duration, Ground
from jaxflight.dynamics.system import PhaseSystem, read
from jaxflight.optimization import nodes
from jaxflight.optimization.outline import Outline, Parts, Span
from jaxflight.optimization.outputs import AbstractRecord
from jaxflight.optimization.stepping import Line, frozen, fuelled, slopes, steered
from jaxflight.scenario import paths
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.sequence import PhaseSequence

# From a phase's place, its system, the states at which its segments start, and their steps, to all their states.
Marcher = Callable[[int, PhaseSystem, Array, Array], Array]
Events = dict[str, AbstractEvent]
_OF_THE_START = ("position", "velocity", "altitude", "b2", "euler")


class Stepped(AbstractRecord):
    """A phase with its `states` by segment, and the `defects` between the segments."""

    def __init__(self, system: PhaseSystem, events: Events, span: Span, steps: Array, states: Array, defects: Array):
        self.system, self.events, self.span = system, events, span
        self.steps, self.states, self.defects = steps, states, defects
        self.t = jnp.append(steps[:, 0], steps[-1, 1])
        self.y = jnp.concatenate([states[0, :1], jnp.concatenate(states[:, 1:])])
        self.end = steered(system, steps[-1]).at(self.t[-1], tuple(self.y[-1]))

    def final(self, quantity: str) -> Array:
        return read(self.end, quantity)

    def _sample(self, function: Callable[..., Scalar], points: Any, steps: Any, inward: Any) -> Array:
        """A function of the instant and the step. `inward` moves each time a hair into its step, past any switch."""

        def at(t: Scalar, y: Array, step: Array, inward: Scalar) -> Scalar:
            t = t + inward * 1e-9 * (step[1] - step[0])
            now = steered(self.system, step).at(t, fuelled(self.system, self.span, y))
            return jnp.asarray(function(now, step), float)

        return jnp.asarray(jax.vmap(at)(self.t[points], self.y[points], self.steps[steps], inward))

    def along(self, quantity: str, sign: int = 1) -> Array:
        points = np.arange(len(self.t))
        last = points == points[-1]
        return self._sample(lambda now, _: read(now, quantity), points, points - last, -1.0 * last)

    def extreme(self, quantity: str, sign: int) -> Array:
        """The top of the parabola through the highest point and its neighbours."""
        values = sign * self.along(quantity)
        near = jnp.clip(jnp.argmax(values), 1, len(values) - 2) + np.arange(-1, 2)
        (t0, t1, t2), (f0, f1, f2) = self.t[near], values[near]
        left, right = (jnp.where(each > 0, each, 1) for each in (t1 - t0, t2 - t1))
        bend = ((f2 - f1) / right - (f1 - f0) / left) / (left + right)
        slope = (f1 - f0) / left + bend * left
        offset = -slope / (2 * jnp.where(bend < 0, bend, -1))
        inside = (bend < 0) & (offset > -left) & (offset < right)
        return sign * jnp.where(inside, f1 + slope * offset / 2, values.max())

    def integral(self, cost: Callable[..., Scalar], controls: Sequence[str]) -> Scalar:
        """By Simpson's rule between knots. A control that does not act in this phase has no rate."""
        first = np.arange(0, len(self.steps), 2)[:, None]

        def integrand(now: Any, step: Array) -> Scalar:
            return cost(now, dict.fromkeys(controls, 0.0) | dict(zip(self.span.controls, slopes(step), strict=True)))

        points, steps = (first + np.array([0, 1, 2])).ravel(), (first + np.array([0, 1, 1])).ravel()
        values = self._sample(integrand, points, steps, np.tile([0.0, 0.0, -1.0], len(first)))
        return jnp.diff(self.t[::2]) @ values.reshape(-1, 3) @ (np.array([1, 4, 1]) / 6)

    def level(self, ending: str) -> Scalar:
        """The value at which an event comes. That of a timed one is a time since the start of the flight."""
        return self.events[ending].target(self.end)


def with_midpoints(knots: Array) -> Array:
    """Along the last axis."""
    pairs = jnp.stack([knots[..., :-1], (knots[..., :-1] + knots[..., 1:]) / 2], axis=-1)
    return jnp.concatenate([pairs.reshape(*knots.shape[:-1], 2 * knots.shape[-1] - 2), knots[..., -1:]], axis=-1)


def _for_marching(system: PhaseSystem) -> PhaseSystem:
    """Each number of a system that has a tangent widens every step's Jacobian. These take no part in the rates."""
    start = system.start._replace(**frozen({name: getattr(system.start, name) for name in _OF_THE_START}))
    return replace(system, start=start, events=frozen(system.events), phase_mass=frozen(system.phase_mass))


def shoot(
    scenario: Scenario,
    outline: Outline,
    mesh: Sequence[Array],
    references: Sequence[Array],
    parts: Parts,
    marcher: Marcher,
) -> list[Stepped]:
    sequence, lengths, records = PhaseSequence(Resolved(scenario), outline.plan), iter(parts.lengths), []
    state, layout = sequence.begin(), sequence.layout
    for i, (span, phase) in enumerate(zip(outline.spans, sequence.phases, strict=False)):
        for place, name in enumerate(span.inputs):
            phase = phase._replace(scenario=paths.put(phase.scenario, name, Line(place), checked=False))
        system, state = sequence.enter(phase, state)
        y = layout.pack(state.coordinates, state.entries)
        events = dict(zip(sequence.endings, phase.events, strict=True))
        events |= {"ground": Ground(system.parts.ground), "at once": Duration(0.0)}
        length = next(lengths) if span.free else events[span.ending].target(system.at(state.time, y)) - state.time
        t, controls = state.time + length * with_midpoints(mesh[i]), with_midpoints(parts.knots[i]).T
        steps = jnp.column_stack([t[:-1], t[1:], controls[:-1], controls[1:]])
        starts, defects = jnp.stack(y)[None], jnp.zeros(0)
        if outline.segments > 1:
            later = jax.vmap(lambda near, node: nodes.state_of(layout, near, node, outline.rolls))(
                references[i], parts.nodes[i]
            )
            starts = jnp.concatenate([starts, later])
        states = marcher(i, _for_marching(system), starts, steps.reshape(outline.segments, -1, steps.shape[1]))
        if outline.segments > 1:
            reached = jax.vmap(lambda near, end: nodes.node_of(layout, near, end, outline.rolls))(
                references[i], states[:-1, -1]
            )
            defects = reached - parts.nodes[i]
        records.append(record := Stepped(system, events, span, steps, states, defects))
        state = sequence.leave(record.end.system, sequence.moved(state, t[-1], tuple(record.y[-1])))
    return records
