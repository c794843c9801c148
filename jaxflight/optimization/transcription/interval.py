"""One shooting interval: classical Runge-Kutta steps on the simulator's equations, each cut short at a switch.

The loop takes one stage in each round, so the physics stands in the kernel once. It carries changes since the node,
not states, so that no digits are lost to the size of the planet.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxflight.core.numerics import Flag, Scalar, roundoff
from jaxflight.dynamics.component import switches_of
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.system import earlier, read
from jaxflight.frames import Vector
from jaxflight.integration.masks import select
from jaxflight.optimization.nlp.elements import Loop
from jaxflight.optimization.nlp.tracing import Packing, Scalars, Traced
from jaxflight.optimization.nlp.tracing import Vector as Packed
from jaxflight.optimization.transcription.chart import MOTION
from jaxflight.optimization.transcription.outline import Outline, PhaseOutline
from jaxflight.optimization.transcription.physics import Physics
from jaxflight.simulation.sequence import alike, picked

# A switch is placed to within this fraction of an interval.
_TOLERANCE = 1e-7


class Inputs(NamedTuple):
    node: Any
    first: Any  # the controls at its start
    last: Any
    start: Any  # of the phase
    length: Any
    clocks: Any
    constants: Any
    variables: Any


class Data(NamedTuple):
    low: Any  # the fraction of the phase at which it starts
    high: Any
    until: Any  # the fraction of the interval that is flown: 1, but for a probe
    substeps: Any
    rounding: Any
    stiffness: Any  # the cost of a change of each control, for each unit squared


class Outputs(NamedTuple):
    change: Any  # of the node
    cost: Any
    roughness: Any
    middle: Any  # the gap of each path
    end: Any
    overshoot: Any  # how far each gap rises over its values at the ends and the middle, with no derivative


class _Carry(NamedTuple):
    fraction: Any  # of the interval, at the start of the step
    stop: Any  # and at its end
    moved: Any  # the change of the state at the start of the step, with the cost last
    trial: Any  # for the next stage
    maxima: Any
    # No derivative depends on the values of the rest.
    total: Any  # by the stages so far
    middle: Any
    end: Any
    top: Any
    sampled: Any  # the highest of the gaps at the ends and the middle
    done: Any


def filled(kind: Callable[..., Any], sizes: Sequence[int | None], values: Iterable[Any]) -> Any:
    """A tuple whose fields take that many of the values each. None stands for a single one."""
    values = iter(values)
    return kind(*(next(values) if size is None else list(itertools.islice(values, size)) for size in sizes))


class Interval:
    """The element of the phases in one group, which differ only in their numbers. The last constant is the place of the
    phase in its group."""

    def __init__(self, outline: Outline, packing: Packing, group: int, phase: PhaseOutline, sizes: Inputs):
        self._outline, self._packing, self._group, self._controls = outline, packing, group, phase.controls
        paths, maxima = len(outline.paths), len(outline.maxima)
        self._states = states = sizes.node - maxima
        self.inputs, self.data = sizes, Data(None, None, None, None, None, sizes.first)
        self._carry = _Carry(None, None, states + 1, states + 1, maxima, states + 1, paths, paths, paths, paths, None)
        self.outputs = Outputs(sizes.node, None, None, paths, paths, paths)
        self._count, data, carry = (
            sum(1 if n is None else n for n in each) for each in (sizes, self.data, self._carry)
        )
        constants, both = packing.size + 1, self._count + MOTION + carry
        self.element = Loop(
            Traced(self._start, constants, data, self._count),
            Traced(self._advance, constants, data + 1, both),
            Traced(self._finish, constants, data, both),
            data,
            self._count,
            taped=2 + 2 * (states + 1) + maxima,
        )

    def _parts(self, scalars: Scalars) -> tuple[Inputs, list[Scalar], _Carry]:
        """The inputs, the state at the node in Cartesian coordinates, and the carry."""
        inputs, count = filled(Inputs, self.inputs, scalars), self._count
        state = [*scalars[count : count + MOTION], *inputs.node[MOTION : self._states]]
        return inputs, state, filled(_Carry, self._carry, scalars[count + MOTION :])

    def _start(self, constants: Packed, _: Scalars, scalars: Scalars) -> Scalars:
        node, lowest = filled(Inputs, self.inputs, scalars).node, [-np.inf] * len(self._outline.paths)
        carry = filled(_Carry, self._carry, itertools.repeat(0.0))
        carry = carry._replace(maxima=node[self._states :], top=lowest, sampled=lowest)
        return jax.tree.leaves((scalars, self._packing.unpacked(constants).chart.motion(node), carry))

    def _finish(self, constants: Packed, data: Scalars, scalars: Scalars) -> Scalars:
        inputs, _, carry = self._parts(scalars)
        (*moved, cost), chart = carry.moved, self._packing.unpacked(constants).chart
        change = chart.change(inputs.node, Vector(*moved[:3]), Vector(*moved[3:MOTION])) + moved[MOTION:]
        change += [new - old for new, old in zip(carry.maxima, inputs.node[self._states :], strict=True)]
        controls = zip(filled(Data, self.data, data).stiffness, inputs.first, inputs.last, strict=True)
        roughness = sum((stiffness * (last - first) ** 2 for stiffness, first, last in controls), 0.0)
        overshoot = [top - sampled for top, sampled in zip(carry.top, carry.sampled, strict=True)]
        return jax.tree.leaves(Outputs(change, cost, roughness, carry.middle, carry.end, overshoot))

    def _advance(self, constants: Packed, data: Scalars, scalars: Scalars) -> Scalars:
        (inputs, state, carry), own, stage = self._parts(scalars), filled(Data, self.data, data), data[-1] % 4
        physics = Physics(self._outline, self._packing.unpacked(constants), inputs.variables)
        phase = picked(alike(physics.phases)[0][self._group], constants[-1].astype(np.int32))
        origin, span = inputs.start + inputs.length * own.low, inputs.length * (own.high - own.low)
        is_first, is_last, is_over = stage == 0, stage == 3, carry.fraction >= own.until
        fraction = carry.fraction + jnp.where(is_first, 0, jnp.where(is_last, 1, 0.5)) * (carry.stop - carry.fraction)

        controls = [first + (last - first) * fraction for first, last in zip(inputs.first, inputs.last, strict=True)]
        entered = physics.state(inputs.start, inputs.clocks, inputs.constants)
        system = physics.system(physics.steered(phase, controls), entered)
        since = origin + span * carry.fraction
        soon = lax.stop_gradient(since + jnp.where(is_over, -1, 1) * (2 * _TOLERANCE * span + roundoff() * abs(since)))
        before, now = (
            physics.instant(system, t, [y + dy for y, dy in zip(state, change, strict=False)], soon, own.rounding)
            for t, change in [(since, carry.moved), (origin + span * fraction, carry.trial)]
        )
        _keep_switches(before, now)

        stop = jnp.where(is_first, _end_of_step(now, carry.fraction, origin, span, own), carry.stop)
        step = span * (stop - carry.fraction)
        rates = [*_tamed_rates(now, step), self._cost(physics, now, inputs, span)]
        weight, ahead = step * jnp.where(is_first | is_last, 1 / 6, 1 / 3), step * jnp.where(stage == 2, 1, 0.5)
        total = [each + weight * rate for each, rate in zip(carry.total, rates, strict=True)]
        trial = [each + ahead * rate for each, rate in zip(carry.moved, rates, strict=True)]

        gaps = [physics.path_gap(row, now) for row in self._outline.paths]
        maxima = [sign * read(now, name) for name, sign in self._outline.maxima]
        is_middle, is_end = is_first & (carry.fraction == 0.5), is_first & is_over
        advanced = _Carry(
            fraction=jnp.where(is_last, stop, carry.fraction),
            stop=stop,
            moved=select(is_last, total, carry.moved),
            trial=select(is_last, total, trial),
            total=total,
            maxima=_raised(is_first & (carry.fraction > 0), carry.maxima, maxima),
            middle=select(is_middle, gaps, carry.middle),
            end=select(is_end, gaps, carry.end),
            top=lax.stop_gradient(_raised(is_first, carry.top, gaps)),
            sampled=lax.stop_gradient(_raised(is_middle | is_end | (data[-1] == 0), carry.sampled, gaps)),
            done=lax.stop_gradient(jnp.where(is_end | jnp.isnan(stop), 1, carry.done)),
        )
        return jax.tree.leaves(advanced)

    def _cost(self, physics: Physics, now: Instant, inputs: Inputs, span: Scalar) -> Scalar:
        """A control that does not act in this phase has no rate."""
        if (cost := physics.problem.running_cost) is None:
            return 0.0
        rates = [(last - first) / jnp.where(span == 0, 1, span) for first, last in zip(*inputs[1:3], strict=True)]
        return cost(now, dict.fromkeys(physics.problem.controls, 0.0) | dict(zip(self._controls, rates, strict=True)))


def _raised(counts: Flag, tops: list[Scalar], values: Scalars) -> list[Scalar]:
    return [jnp.where(counts & (value > top), value, top) for top, value in zip(tops, values, strict=True)]


def _keep_switches(before: Instant, now: Instant) -> None:
    """A switch at which a force jumps stays as it was at the start of the step."""
    for name, component in now.system.components.items():
        for switch in sorted(set(switches_of(component)) - set(component.continuous_switches)):
            now.switches[name, switch] = getattr(component, switch)(before.state_of(name), before)


def _end_of_step(now: Instant, fraction: Scalar, origin: Scalar, span: Scalar, data: Data) -> Scalar:
    """The next point of an even grid, or a switch that comes before it."""
    grid = jnp.minimum((jnp.floor(lax.stop_gradient(fraction) * data.substeps + 1e-9) + 1) / data.substeps, data.until)
    waits = [now.t + wait + 0.1 * _TOLERANCE * span for wait in now.answers("time_to_boundary").values()]
    next_break = now.system.next_break(now)
    switch = functools.reduce(earlier, waits, next_break)
    # A break on the grid gets a step of its own too, or its time would have no derivative. The phase's end needs none.
    ends_phase = (data.high >= 1) & (grid >= 1)
    is_on_grid = (switch == next_break) & (switch <= origin + span * (grid + _TOLERANCE)) & ~ends_phase
    cuts = ((switch < origin + span * (grid - _TOLERANCE)) | is_on_grid) & (switch > now.t) & (span > 0)
    cut = (jnp.where(cuts, switch, origin) - origin) / jnp.where(cuts, span, 1)
    latest_cut = jnp.maximum(grid - _TOLERANCE, fraction)
    return jnp.where(cuts, cut - lax.stop_gradient(jnp.maximum(cut - latest_cut, 0)), grid)


def _tamed_rates(now: Instant, step: Scalar) -> Sequence[Scalar]:
    """A state that settles far faster than a step would make the steps unstable, so it is slowed."""
    layout = now.layout
    coordinates, rates = layout.unpack(now.system.rates_at(now))
    for name, settling in now.answers("settling_rate").items():
        rates |= {key: rates[key] * (1 + (step * settling / 2) ** 4) ** -0.25 for key in layout.slot[name].entries}
    return layout.pack(coordinates, rates)
