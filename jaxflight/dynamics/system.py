"""One phase of a flight, as a system of equations for the integrator. `AbstractSystem` says what each method means."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight.core.cells import near_cell
from jaxflight.core.curves import Cell, HasCells
from jaxflight.core.numerics import Flag, Scalar, is_double, roundoff
from jaxflight.dynamics.boundary import Boundary, clearance
from jaxflight.dynamics.calls import Call
from jaxflight.dynamics.context import PhaseContext
from jaxflight.dynamics.edges import PartlySwitched, edges_at, flag_new_edges
from jaxflight.dynamics.events import AbstractEvent, Ground
from jaxflight.dynamics.hooks import defines, switches_of
from jaxflight.dynamics.instant import Instant, any_says, length_scale, usual_speed_scale
from jaxflight.dynamics.layout import Entries
from jaxflight.dynamics.roles import Contact, Propulsive, Rolling, Steering
from jaxflight.dynamics.status import FAILURE, GROUND, PAUSED
from jaxflight.integration.system import RUNNING, AbstractSystem, EventFunction, Piece, State

_LEAST_MASS = 1e-4  # A flight is out of mass when this share of the phase's first mass is left.
# The tolerance of a form's distance from its singularity, in double and in single precision.
_MARGIN_TOLERANCE = 1e-9
_MARGIN_TOLERANCE_SINGLE = 5e-7
# A step lands past a table's row by this many times its own relative error, and at most by this share of the cell.
_ERRORS_PAST_ROW = 1e3
_MOST_PAST_ROW = 1e-3


class Decisions(NamedTuple):
    """What is decided at the start of a step and kept through it, so that the step is smooth.

    Attributes:
        switches: Whether each switch is on, by the name of its component and its own.
        patches: The smooth piece of each of the `piecewise_models`.
        break_times: The break times of each component. Those that have passed are infinite.
    """

    switches: dict[tuple[str, str], Flag]
    patches: tuple[HasCells, ...]
    break_times: dict[str, list[Scalar]]


class PhaseSystem(PhaseContext, AbstractSystem):
    """The equations of one phase. It loops over the components, and names none of them.

    Attributes:
        events: What may end the phase, with the codes that follow that of the ground. The first of them wins a tie.
        time_limit: The time at which the flight fails for never ending.
        pause: The time at which the caller wants the flight back, if any.
        may_move: Whether anything but this phase's engines could yet move a vehicle that is held still.
        monitored: Each quantity whose extreme is wanted, with 1 for its peak and -1 for its lowest.
    """

    events: tuple[AbstractEvent, ...]
    time_limit: Scalar
    pause: Scalar | None
    may_move: Flag
    monitored: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def at(self, t: Scalar, y: State, piece: Piece | None = None) -> Instant:
        """Give the instant of a state. With a `piece`, it keeps to what was decided for that."""
        coordinates, entries = self.layout.unpack(y)
        if piece is None:
            return Instant(self, t, coordinates, self.constants | entries)
        return Instant(self, t, coordinates, self.constants | entries, piece.data.switches, piece.data.patches)

    # The smooth pieces

    @property
    def smooth(self) -> bool:
        """Whether one piece serves the whole phase."""
        return not (self.piecewise_models() or self.any_defines("break_times", "boundaries", "next_update"))

    def piece(self, t: Scalar, y: State) -> Piece:
        return self._piece_at(self.at(t, y))

    def is_in_piece(self, piece: Piece, t: Scalar, y: State) -> Flag:
        """A table's patch holds throughout its cells, so none is looked up. All else is decided anew, and compared."""
        coordinates, entries = self.layout.unpack(y)
        now = Instant(self, t, coordinates, self.constants | entries, patches=piece.data.patches)
        flags = []
        for quantity, cell in self._cells(now):
            place = now.soon if quantity == "time" else near_cell(quantity, cell, getattr(now, quantity))
            flags.append((cell.low <= place) & (place < cell.high))

        def decided_in(piece: Piece) -> list[Scalar]:
            return jax.tree.leaves(piece._replace(data=piece.data._replace(patches=())))

        flags += [new == old for new, old in zip(decided_in(self._piece_at(now)), decided_in(piece), strict=True)]
        return functools.reduce(jnp.logical_and, flags)

    def _piece_at(self, now: Instant) -> Piece:
        next_break = self.next_break(now)
        deadline = self.time_limit
        code = FAILURE["time_limit"]
        for rival_code, time in self._deadlines(now, next_break):
            is_sooner = time < deadline
            code = jnp.where(is_sooner, rival_code, code)
            deadline = jnp.where(is_sooner, time, deadline)

        switches = {}
        for name, component in self.components.items():
            for switch in switches_of(component):
                switches[name, switch] = getattr(component, switch)(now.state_of(name), now)
        return Piece(next_break, deadline, code, Decisions(switches, now.patches, self._break_times(now)))

    def next_break(self, now: Instant) -> Scalar:
        """Give the time at which the equations next change, as far as that is known beforehand."""
        breaks = [time for times in self._break_times(now).values() for time in times]
        breaks += [cell.high for quantity, cell in self._cells(now) if quantity == "time"]
        breaks += now.answers("next_update").values()
        return functools.reduce(earlier, breaks, jnp.inf)

    def _break_times(self, now: Instant) -> dict[str, list[Scalar]]:
        def unless_passed(time: Scalar) -> Scalar:
            return jnp.where(now.soon < time, time, jnp.inf)

        return {name: list(map(unless_passed, times)) for name, times in now.answers("break_times").items()}

    def _cells(self, now: Instant) -> Iterator[tuple[str, Cell]]:
        """Yield the present cell along each axis of each table, after the quantity of that axis."""
        for model, patch in zip(self.piecewise_models(), now.patches, strict=True):
            yield from zip(model.over, patch.cells, strict=True)

    def _deadlines(self, now: Instant, next_break: Scalar) -> Iterator[tuple[int, Scalar]]:
        """Yield the status code and the time of each way to end whose time is known beforehand."""
        if now.held_still is not None:
            is_stranded = now.held_still & now.burnt_out & jnp.logical_not(self.may_move)
            yield FAILURE["no_liftoff"], jnp.where(is_stranded, -jnp.inf, jnp.inf)
        for code, event in enumerate(self.events, start=GROUND + 1):
            time = event.deadline(now)
            if time is not None:
                yield code, time
        if self.pause is not None:
            # A break that falls on the pause is met first, or the derivative by its time would be lost.
            breaks_first = (next_break <= self.pause * (1 + 2 * roundoff())) & (now.t < self.pause)
            yield PAUSED, jnp.where(breaks_first, jnp.inf, self.pause)

    def piece_count(self, t: Scalar, y: State) -> int:
        """Estimate the number of pieces: one for each row of a table, each break time and each boundary."""
        now = self.at(t, y)
        rows = sum(max(map(np.size, jax.tree.leaves(table))) for table in self.piecewise_models())
        break_times = sum(map(len, now.answers("break_times").values()))
        return rows + break_times + len(list(self._boundaries(now)))

    # Where several edges of a piece coincide

    def surfaces(self, piece: Piece, t: Scalar, y: State) -> tuple[list[Scalar], list[Scalar]]:
        now = self.at(t, y, piece)
        edges = [edge.height for edge in edges_at(now, piece.data.break_times)]
        endings = [boundary.value for _, boundary in self._endings(now)]
        return edges, endings

    def piece_between(self, before: Piece, unpassed: Sequence[Flag], t: Scalar, y: State) -> Piece:
        old = self.at(t, y, before)
        return self._piece_at(PartlySwitched(old, edges_at(old, before.data.break_times), unpassed))

    def new_edges(self, piece: Piece, t: Scalar, y: State) -> tuple[Flag, ...]:
        return flag_new_edges(self.at(t, y, piece), piece.data.break_times)

    # The rates, and the sizes of their errors

    def rates(self, piece: Piece, t: Scalar, y: State) -> State:
        return self.rates_at(self.at(t, y, piece))

    def rates_at(self, now: Instant) -> State:
        """Give the rate of each integrated entry of the state."""
        acceleration = now.acceleration
        roll_rates = now.answers("frame_roll_rate", Rolling).values()
        coordinate_rates = self.layout.form.rates(now.coordinates, acceleration, *roll_rates)
        is_held = now.held_still
        if is_held is not None:
            coordinate_rates = jax.tree.map(lambda rate: jnp.where(is_held, 0, rate), coordinate_rates)

        entry_rates = self._gather(now, "rates", for_remainders=0.0)
        if now.mass_rate is not None:
            entry_rates["mass"] = now.mass_rate
        return self.layout.pack_integrated(coordinate_rates, entry_rates, absent=0.0)

    def scales(self, t: Scalar, y: State) -> State:
        now = self.at(t, y)
        # Diffrax's own loop keeps one scale for a whole piece, so it cannot follow one that changes quickly.
        special_scales = [] if self.by_diffeqsolve else list(now.answers("lift_off_speed_scale", Contact).values())
        speed_scale = functools.reduce(jnp.minimum, special_scales) if special_scales else usual_speed_scale(now)
        coordinate_scales = self.layout.form.scales(now.coordinates, length_scale(now), speed_scale)
        entry_scales = self._gather(now, "error_scale", for_remainders=1.0) | {"mass": now.mass}
        return self.layout.pack_integrated(coordinate_scales, entry_scales, absent=1.0)

    def _gather(self, now: Instant, method: str, for_remainders: float) -> Entries:
        """Give what a method of the components gives for each integrated entry, but for remainders of whole numbers."""
        entries: Entries = {}
        for name, component in self.components.items():
            slot = self.layout.slot[name]
            if not component.discrete and (slot.entries or defines(component, method)):
                answer = getattr(component, method)(now.state_of(name), now)
                entries |= slot.flatten(answer, method)
                entries |= dict.fromkeys(slot.remainders, for_remainders)
        return entries

    def chatters(self, t: Scalar, y: State) -> Flag | None:
        return any_says(self.at(t, y), "thrust_chatters", Propulsive)

    def is_nearly_singular(self, t: Scalar, y: State) -> Flag | None:
        return any_says(self.at(t, y), "creeps_off_support", Contact)

    # The boundaries of a piece, and the endings of the phase

    def event_functions(self, piece: Piece, t: Scalar, y: State) -> tuple[EventFunction, ...]:
        now = self.at(t, y, piece)
        with_codes = self._endings(now) + [(RUNNING, boundary) for boundary in self._boundaries(now)]
        return tuple(EventFunction(value, tolerance, code, erratic) for code, (value, tolerance, erratic) in with_codes)

    def _endings(self, now: Instant) -> list[tuple[int, Boundary]]:
        """Give the status code and the surface of each way to end that has a surface."""
        endings = []
        margin_tolerance = _MARGIN_TOLERANCE if is_double() else _MARGIN_TOLERANCE_SINGLE
        for singularity, margin in self.layout.form.margins(now.coordinates).items():
            endings.append((FAILURE[singularity], Boundary(margin, margin_tolerance)))
        endings.append((GROUND, Ground(self.parts.ground).residual(now)))
        if self.any_defines("mass_rate"):
            endings.append((FAILURE["out_of_mass"], Boundary(now.mass / self.phase_mass - _LEAST_MASS, roundoff())))
        for code, event in enumerate(self.events, start=GROUND + 1):
            residual = event.residual(now)
            if residual is not None:
                endings.append((code, residual))
        return endings

    def _boundaries(self, now: Instant) -> Iterator[Boundary]:
        """Yield the nearest rows on either side along each quantity but time, and then the components' boundaries."""
        cells_by_quantity: dict[str, list[Cell]] = {}
        for quantity, cell in self._cells(now):
            if quantity != "time":
                cells_by_quantity.setdefault(quantity, []).append(cell)
        for quantity, cells in cells_by_quantity.items():
            low = functools.reduce(jnp.maximum, (cell.low for cell in cells))
            high = functools.reduce(jnp.minimum, (cell.high for cell in cells))
            width = functools.reduce(jnp.minimum, (cell.width for cell in cells))
            # Land further past a kink than a step's own error, or the next step may start short of it.
            overshoot = width * jnp.minimum(_ERRORS_PAST_ROW * self.tolerance, _MOST_PAST_ROW)
            place = near_cell(quantity, cells[0], getattr(now, quantity))
            for level, side in [(low, "below"), (high, "above")]:
                room = clearance(place, level, side)
                yield Boundary(room, overshoot + now.rounding_of(quantity, level))
        for boundaries in now.all_boundaries().values():
            yield from boundaries

    def monitors(self, piece: Piece, t: Scalar, y: State) -> tuple[Scalar, ...]:
        now = self.at(t, y, piece)
        return tuple(sign * read(now, name) for name, sign in self.monitored)

    # The jumps of discrete states

    def update_times(self, t: Scalar, y: State) -> tuple[Scalar, ...]:
        return tuple(self.at(t, y).answers("next_update").values())

    def update(self, updater: int, t: Scalar, y: State, before: State) -> State:
        """Components that are due at one time see each other as they were. A law sees them as they are now."""
        now = self.at(t, y)
        updaters = list(now.answers("next_update"))
        name = updaters[updater]
        component = self.components[name]

        seen = now
        is_law = bool(isinstance(component, Steering))
        if not is_law:
            _, old_entries = self.layout.unpack(before)
            already_updated = [key for peer in updaters[:updater] for key in self.layout.slot[peer].entries]
            seen = Instant(self, t, now.coordinates, now.entries | {key: old_entries[key] for key in already_updated})
        call = Call(seen, name)
        new_entries = self.layout.slot[name].flatten(component.update(call.state_of(name), call), "update")
        new_entries[call.count_entry] = now.entries[call.count_entry] + 1
        return self.layout.pack(now.coordinates, now.entries | new_entries)


def system_of(now: Instant) -> PhaseSystem:
    """Give the whole system of an instant, which itself knows only the context of its phase."""
    assert isinstance(now.system, PhaseSystem)
    return now.system


def read(now: Instant, name: str) -> Array:
    """Give a quantity as an array. That of a component is zero in a phase that lacks the component."""
    value = getattr(now, name)
    if value is None:
        return jnp.zeros(now.system.catalog[name].shape)
    if isinstance(value, tuple):
        return jnp.stack([jnp.asarray(entry, float) for entry in value])
    return jnp.asarray(value, float)


def earlier(a: Scalar, b: Scalar) -> Scalar:
    """Give the earlier of two times. Unlike `minimum`, it gives a tie the whole derivative of the first."""
    return jnp.where(b < a, b, a)
