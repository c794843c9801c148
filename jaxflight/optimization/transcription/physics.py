"""The simulator's own phases, as a program sees them: from its unknowns to an instant of the flight.

An *instant* gives every quantity of the flight at one time and state. A phase's *system* is its equations of motion.
The *kernels* are the compiled functions of the program.
"""

import functools
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxflight.core.curves import AbstractPiecewise, HasCells
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar
from jaxflight.dynamics.boundary import clearance
from jaxflight.dynamics.events import Ground
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.system import PhaseSystem, read, system_of
from jaxflight.environment.atmosphere import AbstractLayered
from jaxflight.frames import Vector
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.transcription.chart import Chart
from jaxflight.optimization.transcription.corners import (
    ANGLES_OF_ATTACK,
    THINNING_QUANTITIES,
    hyperbolic_gap,
    logarithmic_gap,
)
from jaxflight.optimization.transcription.outline import Outline, PhaseOutline
from jaxflight.optimization.transcription.rounding import RoundedLayer, RoundedTable, has_corners
from jaxflight.optimization.transcription.rows import Row, stated_bound, wrap_difference
from jaxflight.scenario import paths
from jaxflight.scenario.resolved import Resolved
from jaxflight.simulation.model import Model
from jaxflight.simulation.sequence import PhaseSequence, ReadyPhase
from jaxflight.simulation.state import FlightState

_FADE_ANGLE = 0.7  # The lift fades within this many radians of the vertical, times the rounding.
_CONE_WIDTHS = 1.0  # More would steepen the many samples of a path that are far from their bound.
_TINY = 1e-40


class Constants(NamedTuple):
    """All that the kernels of a program are given beside its unknowns.

    Attributes:
        model: The model of the flight.
        problem: The problem, for its bounds.
        chart: The coordinates of the nodes.
        objective_at_guess: The objective of the first guess, near which an angle is taken.
        knot_tables: For each phase of an adaptive flight, the times of its knots and its roughness weights.
    """

    model: Model
    problem: Problem
    chart: Chart
    objective_at_guess: Scalar
    knot_tables: tuple[tuple[np.ndarray, np.ndarray], ...] = ()


class _ControlValue(eqx.Module):
    """A curve that has the value of a control at one instant. `index` is its own among the controls of its phase."""

    index: int = eqx.field(static=True)
    name: str = eqx.field(static=True)  # A running cost reads rates by name, so phases must agree in it to share code.
    value: Scalar = 0.0

    def __call__(self, now: Instant) -> Scalar:
        return self.value


def with_control_values(phase: ReadyPhase, values: Sequence[Scalar]) -> ReadyPhase:
    """Give one of the phases of a `Physics` with its controls at these values."""

    def set_value(node: object) -> object:
        return replace(node, value=values[node.index]) if isinstance(node, _ControlValue) else node

    return jax.tree.map(set_value, phase, is_leaf=lambda node: isinstance(node, _ControlValue))


class _RoundedInstant(Instant):
    """An instant whose corners are rounded: those of its tables, of its air, and of the lift in vertical flight."""

    rounding: Scalar = 0.0

    def patch_of(self, model: AbstractPiecewise) -> HasCells:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Give the smooth piece of a model that holds now. A rounded table is smooth all over, and so is one piece."""
        if isinstance(model, AbstractLayered):
            return RoundedLayer.at(model, self.altitude, self.rounding)
        return RoundedTable(model, self.rounding) if has_corners(model) else super().patch_of(model)  # pyright: ignore

    @functools.cached_property
    def lift_axis(self) -> Vector:
        """The direction of the lift keeps its unit length, and so bypasses the fading of `lift_of`."""
        return super().lift_of(1.0)

    def lift_of(self, size: Scalar) -> Vector:
        """Fade the lift near the vertical, since the bank β turns it right round as a flight passes that.

        With the sine s of the angle from the vertical, the factor is s / (s⁴ + fade⁴)^(1/4).
        """
        if self.guidance.by_sigma:
            return super().lift_of(size)
        level_part = self._flow.across(self.position.unit())
        sine_to_fourth = level_part.dot(level_part) ** 2 + _TINY
        share = sine_to_fourth / (sine_to_fourth + (self.rounding * _FADE_ANGLE) ** 4)
        return super().lift_of(size * jnp.sqrt(jnp.sqrt(share)))


class Physics:
    """The phases of a program at some values of its variables. Their controls await `with_control_values`."""

    def __init__(self, outline: Outline, constants: Constants, variables: Sequence[Scalar]):
        self.outline = outline
        self.problem = constants.problem
        self.chart = constants.chart
        self.objective_at_guess = constants.objective_at_guess

        self.scenario = constants.model.scenario.replace(dict(zip(outline.variables, variables, strict=True)))
        self.resolved = Resolved(self.scenario)
        self.sequence = PhaseSequence(self.resolved, replace(constants.model.plan, values_only=True))
        self.layout = self.sequence.layout
        self.phases = [
            self._with_blank_controls(phase, phase_outline)
            for phase, phase_outline in zip(self.sequence.phases, outline.phases, strict=True)
        ]

    def _with_blank_controls(self, phase: ReadyPhase, outline: PhaseOutline) -> ReadyPhase:
        scenario = phase.scenario
        for index, (name, input_name) in enumerate(zip(outline.controls, outline.inputs, strict=True)):
            control = _ControlValue(index, name if self.problem.running_cost else "")
            scenario = paths.put(scenario, input_name, control, checked=False)
        return phase._replace(scenario=scenario)

    def entered_state(self, start: Scalar, clock_starts: Sequence[Scalar], constants: Sequence[Scalar]) -> FlightState:
        """Give the state of a phase that has been entered, with none of what moves in it."""
        mass, *others = constants
        entries = dict(zip(self.layout.constants, others, strict=True))
        clocks = dict(zip(sorted(self.phases[0].new_clock), clock_starts, strict=True))
        return replace(self.sequence.begin(), phase_start=start, phase_mass=mass, clocks=clocks, entries=entries)

    def system(self, phase: ReadyPhase, state: FlightState) -> PhaseSystem:
        """Give the system of a phase.

        An engine that is the phase's reserve never cuts off, since a constraint keeps its propellant from running out.
        """
        system = self.sequence.system(phase, state)
        reserves = [phase_outline.ending.reserve for phase_outline in self.outline.phases]
        components = OrderedDict(system.components)
        for name, component in system.components.items():
            if name in reserves:
                is_reserve_by_phase = jnp.asarray([reserve == name for reserve in reserves])
                components[name] = component.never_spent(is_reserve_by_phase[phase.place])
        return replace(system, components=components)

    def instant(self, system: PhaseSystem, t: Scalar, y: Sequence[Scalar], soon: Scalar, rounding: Scalar) -> Instant:
        """Give the instant of a state. What switches with time is as it is at `soon`."""
        coordinates, entries = self.layout.unpack(tuple(y))
        now = _RoundedInstant(system, t, coordinates, system.constants | entries)
        # `soon` is a time just beside t, which decides the side of a jump that falls on t.
        vars(now).update(soon=soon, rounding=rounding)
        return now

    def event_target(self, name: str, now: Instant) -> Scalar:
        """Give the level of the event of that name, or else its time as far as that is known at an instant."""
        event = Ground(now.ground) if name == "ground" else system_of(now).events[self.sequence.endings.index(name)]
        return event.target(now)

    def path_gap(self, row: Row, now: Instant) -> Scalar:
        """Give the gap of a path at an instant. A bound that is an unknown is left for the program to subtract."""
        assert row.output is not None
        value = read(now, row.output.quantity)
        if row.kind == "clear":
            target = self.event_target(row.key, now)
            if row.side < 0 and row.output.quantity in THINNING_QUANTITIES:
                # A phase that lacks the event has an infinite level, and its gap is not read.
                return -logarithmic_gap(value, jnp.where(jnp.isfinite(target), target, 0))
            return -clearance(value, target, "above" if row.side > 0 else "below")
        if row.reference is not None:
            return row.side * value
        bound = stated_bound(row, self.problem)
        if row.kind == "path" and row.side < 0 and row.output.quantity in THINNING_QUANTITIES:
            return -logarithmic_gap(value, bound)
        if row.kind == "path" and row.side > 0 and row.output.quantity in ANGLES_OF_ATTACK:
            return hyperbolic_gap(value, bound, _CONE_WIDTHS)
        return row.side * wrap_difference(row, self.problem, value - bound)
