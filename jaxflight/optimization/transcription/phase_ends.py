"""The ends of the phases: how each starts from the one before, how it ends, and what the problem reads there.

They make one *element*, a nonlinear function within the program. A *node* is the state at a point of the mesh, and its
*motion* is its position and velocity. A *gap* is a constraint's miss. A *level* is an output that bounds a path, and
the *rounding* says how far the corners of tables are rounded.
"""

import functools
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar, roundoff
from jaxflight.core.packing import Packing
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.system import read
from jaxflight.optimization.endings import AT_ONCE, Ending
from jaxflight.optimization.nlp.elements import Formula
from jaxflight.optimization.nlp.sparse import FlatArray
from jaxflight.optimization.nlp.tracing import Scalars, Traced
from jaxflight.optimization.outputs import AbstractReadings
from jaxflight.optimization.transcription import corners, rows
from jaxflight.optimization.transcription.chart import MOTION_SIZE
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.outline import Outline
from jaxflight.optimization.transcription.physics import Physics, with_control_values
from jaxflight.scenario.outputs import SIGNS, Output
from jaxflight.simulation.state import FlightState

_ROUNDING_MARGIN = 1e3  # A switch, such as a burnout, within this many roundoffs of a phase's end lies on it.

# A traced scalar, a number, or the symbol of one.
_Number = TypeVar("_Number")


class PhaseInputs(NamedTuple):
    start: Scalar
    length: Scalar
    constants: Scalars
    first_controls: Scalars
    last_controls: Scalars
    last_node: Scalars


class EndsInputs(NamedTuple):
    variables: Scalars
    levels: Scalars
    phases: Sequence[PhaseInputs]

    @classmethod
    def of(cls, iterate: Iterate) -> "EndsInputs":
        """Take them from an iterate, with each number as a leaf of its own."""
        phases = [
            (phase.start, phase.length, phase.constants, phase.knots[0], phase.knots[-1], phase.nodes[-1])
            for phase in iterate.phases
        ]
        variables, levels, phases = jax.tree.map(
            lambda array: np.asarray(array).tolist(), (iterate.variables, iterate.levels, phases)
        )
        return cls(variables, levels, [PhaseInputs(*phase) for phase in phases])


class PhaseOutputs(NamedTuple, Generic[_Number]):
    """What a phase must start with. It has a `length` if the clock ends it, and a gap for each path that it has."""

    start: _Number
    length: _Number | None
    constants: Sequence[_Number]
    first_node: Sequence[_Number]
    first_gaps: Sequence[_Number | None]


class EndsOutputs(NamedTuple, Generic[_Number]):
    """What the ends give. `levels` are those that are not ceilings, and `point_gaps` has the gaps of each point row."""

    phases: Sequence[PhaseOutputs[_Number]]
    levels: Sequence[_Number]
    objective: _Number
    point_gaps: Sequence[Sequence[_Number]]


class _ProgramReadings(AbstractReadings):
    """The outputs of the flight that a program's unknowns stand for."""

    def __init__(self, physics: Physics, inputs: EndsInputs, start: Instant, phase_ends: list[Instant]):
        self.scenario = physics.scenario
        self.phase_ends = phase_ends
        self._outline = physics.outline
        self._inputs = inputs
        self._start = start

    def read_whole(self, output: Output) -> Array:
        outline = self._outline
        phase_count = len(self.phase_ends)
        if output.scope == "initial":
            return read(self._start, output.quantity)
        if output.scope not in SIGNS:
            return read(self.phase_ends[output.place_among(phase_count)], output.quantity)
        if output in outline.ceilings:
            return jnp.asarray(self._inputs.levels[outline.levels.index(output)])

        # The maxima are the last coordinates of a node.
        sign = SIGNS[output.scope]
        coordinate = outline.maxima.index((output.quantity, sign)) - len(outline.maxima)
        by_phase = [self._inputs.phases[index].last_node[coordinate] for index in rows.phases_of(output, phase_count)]
        return sign * functools.reduce(jnp.maximum, by_phase)  # pyright: ignore[reportReturnType]


class PhaseEnds:
    """One element for the whole flight. Its one datum is the rounding.

    Args:
        outline: The structure of the program.
        packing: How its constants lie in a vector. Like an interval's, that has one more entry, which is not read.
        clock_phases: For each phase, the phases at whose starts its clocks have started.
        template: Inputs of the right structure.
    """

    def __init__(self, outline: Outline, packing: Packing, clock_phases: Sequence[Sequence[int]], template: EndsInputs):
        self._outline = outline
        self._packing = packing
        self._clock_phases = clock_phases
        self._input_structure = jax.tree.structure(template)
        input_count = self._input_structure.num_leaves
        traced = Traced(self._evaluate, packing.size + 1, data=1, inputs=input_count)
        self.element = Formula(traced, data_count=1, input_count=input_count)

    def split_outputs(self, flat: Sequence[_Number] | np.ndarray) -> EndsOutputs[_Number]:
        """Give a row of the element's outputs, or of their symbols, by name."""
        return self._output_structure.unflatten(flat)

    def _evaluate(self, constants: FlatArray, data: Scalars, scalars: Scalars) -> Scalars:
        outline = self._outline
        (rounding,) = data
        inputs: EndsInputs = self._input_structure.unflatten(scalars)
        physics = Physics(outline, self._packing.unpack(constants), inputs.variables)

        # These three are what the phase before has left.
        state = physics.sequence.begin()
        time = 0.0
        motion = physics.chart.from_cartesian(*state.coordinates)
        phases: list[PhaseOutputs[Scalar]] = []
        starts: list[Instant] = []
        ends: list[Instant] = []
        for index, given in enumerate(inputs.phases):
            start, entered, y = _enter_phase(physics, index, given, state, rounding)
            motion = _motion_on_entering(physics, motion, state, entered)
            maxima = [sign * read(start, quantity) for quantity, sign in outline.maxima]
            gaps = [physics.path_gap(row, start) if index in row.phases else None for row in outline.paths]
            phase_constants = [entered.phase_mass, *(entered.entries[name] for name in physics.layout.constants)]

            clock_starts = [inputs.phases[earlier].start for earlier in self._clock_phases[index]]
            end, state = _leave_phase(physics, index, given, clock_starts, rounding)
            length = _timed_length(physics, outline.phases[index].ending, given, end)
            phases.append(PhaseOutputs(time, length, phase_constants, [*motion, *y[MOTION_SIZE:], *maxima], gaps))
            starts.append(start)
            ends.append(end)
            time = end.t
            motion = given.last_node[:MOTION_SIZE]

        readings = _ProgramReadings(physics, inputs, starts[0], ends)
        at_guess = physics.objective_at_guess
        outputs = EndsOutputs(
            phases=phases,
            levels=[readings(level) for level in outline.levels[len(outline.ceilings) :]],
            objective=rows.read_objective(physics.problem, outline.objective, physics.resolved, readings, at_guess),
            point_gaps=[_point_gaps(row, physics, readings) for row in outline.points],
        )
        # The structure is known only once this has been traced, which the constructor does.
        flat_outputs, self._output_structure = jax.tree.flatten(outputs)
        return flat_outputs


def _enter_phase(
    physics: Physics, index: int, given: PhaseInputs, before: FlightState, rounding: Scalar
) -> tuple[Instant, FlightState, Scalars]:
    """Give the first instant of a phase, with its state as the simulator has it and as the integrator does."""
    phase = with_control_values(physics.phases[index], given.first_controls)
    system, state = physics.sequence.enter(phase, replace(before, time=given.start))
    y = physics.layout.pack(state.coordinates, state.entries)
    return physics.instant(system, given.start, y, _just_beside(given.start, 1), rounding), state, y


def _motion_on_entering(physics: Physics, motion: Scalars, before: FlightState, entered: FlightState) -> Scalars:
    """Give the motion of a phase's first node: that which the phase before has left, and any jump on the way in."""
    if entered.coordinates is before.coordinates:
        return motion
    position_jump, velocity_jump = (new - old for new, old in zip(entered.coordinates, before.coordinates, strict=True))
    jumps = physics.chart.change_of_node(motion, position_jump, velocity_jump)
    return [coordinate + jump for coordinate, jump in zip(motion, jumps, strict=True)]


def _leave_phase(
    physics: Physics, index: int, given: PhaseInputs, clock_starts: Scalars, rounding: Scalar
) -> tuple[Instant, FlightState]:
    """Give the instant at the last node of a phase, and the state that it leaves to the next."""
    state = physics.entered_state(given.start, clock_starts, given.constants)
    system = physics.system(with_control_values(physics.phases[index], given.last_controls), state)
    t = given.start + given.length
    motion = jax.tree.leaves(physics.chart.to_cartesian(given.last_node))
    y = (*motion, *given.last_node[MOTION_SIZE : physics.layout.moving])
    end = physics.instant(system, t, y, _just_beside(t, -1), rounding)
    return end, physics.sequence.leave(system, physics.sequence.move(state, t, y))


def _timed_length(physics: Physics, ending: Ending, given: PhaseInputs, end: Instant) -> Scalar | None:
    """Give the length of a phase, if the clock ends it."""
    if not ending.is_timed:
        return None
    if ending.name == AT_ONCE:
        return 0.0
    return physics.event_target(ending.name, end) - given.start


def _just_beside(t: Scalar, side: int) -> Scalar:
    """Give a time just after or before, past any switch that is due now but for rounding."""
    return lax.stop_gradient(t + side * _ROUNDING_MARGIN * roundoff() * abs(t))


def _point_gaps(row: rows.Row, physics: Physics, readings: _ProgramReadings) -> list[Scalar]:
    if row.kind in rows.STATED_KINDS:
        return rows.gaps_for_solver(row, physics.problem, physics.resolved, readings)
    end = readings.phase_ends[row.phases[0]]
    if row.kind == "reserve":
        return [-end.answers("reserve")[row.key]]
    target = physics.event_target(row.key, end)
    if row.output is None:
        return [end.t - target]
    if row.output.quantity in corners.THINNING_QUANTITIES:
        return [corners.logarithmic_gap(read(end, row.output.quantity), target)]
    return [corners.final_gap(functools.partial(read, end), row.output.quantity, target, end.planet)]
