"""One phase of a flight, as a system of equations for the integrator."""

import functools
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight.core.curves import AbstractPiecewise, Cell, HasCells, evaluate, is_piecewise, kinked_in
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Flag, Scalar, is_double, roundoff
from jaxflight.dynamics.catalog import Catalog
from jaxflight.dynamics.component import AbstractComponent, Boundary, defines, switches_of
from jaxflight.dynamics.edges import PartlySwitched, edges_at, flag_new_edges
from jaxflight.dynamics.events import AbstractEvent, Ground, clearance
from jaxflight.dynamics.instant import TIME_SCALE, Instant
from jaxflight.dynamics.layout import Entries, Layout
from jaxflight.dynamics.setting import Parts
from jaxflight.dynamics.start import Start
from jaxflight.dynamics.status import FAILURE, GROUND, PAUSED
from jaxflight.integration.system import RUNNING, AbstractSystem, EventFunction, Piece, State
from jaxflight.parameterizations import RVL
from jaxflight.vehicle.vehicle import OWN

_VANISHING_AIRSPEED = 0.05  # m/s
_CREEPING_SPEED = 1.0  # m/s
_ACCELERATION_AT_LIFT_OFF = 100.0  # m/s², at the most


class Decided(NamedTuple):
    """What is decided at the start of a step and kept through it, so that the step is smooth."""

    switches: dict[tuple[str, str], Flag]
    patches: tuple[HasCells, ...]
    break_times: dict[str, list[Scalar]]  # of each component; those that have passed are infinite


class PhaseSystem(AbstractSystem):
    """`events` end the phase with the codes that follow that of the ground. The first of them wins a tie."""

    parts: Parts
    components: OrderedDict[str, AbstractComponent]
    constants: Entries  # those that are not in the integrator's state
    events: tuple[AbstractEvent, ...]
    start: Start
    phase_start: Scalar
    phase_mass: Scalar
    per_mass: Scalar
    turns: dict[str, tuple[Scalar, Scalar]]  # the cosine and sine of each steering angle that is constant
    tolerance: Scalar
    time_limit: Scalar
    pause: Scalar | None  # when the caller wants the flight back
    may_move: Flag  # whether anything but this phase's engines could yet move a vehicle that is held still
    new_clock: dict[str, Flag]  # whether the clock of each component starts just now
    is_first_phase: Flag
    layout: Layout = eqx.field(static=True)
    catalog: Catalog = eqx.field(static=True)
    monitored: tuple[tuple[str, int], ...] = eqx.field(static=True)
    # Whether a step keeps to one row of all tables, or only of those over time.
    lands_on_rows: bool = eqx.field(static=True)

    def piecewise(self) -> list[AbstractPiecewise]:
        """The models on whose kinks the steps end."""
        _, air, wind, vehicle, guidance, _ = self.parts
        scale = air.density_scale if is_piecewise(air) else None
        declared = kinked_in((air, scale, wind, vehicle.aero, vehicle.heating, replace(guidance, law=None)))
        tables = [*declared, *(table for each in self.components.values() for table in each.tables())]
        # A user's model may hold tables over arguments of its own.
        known = self.catalog if self.lands_on_rows else ("time",)
        return [table for table in tables if all(name in known for name in table.over)]

    def any_defines(self, *methods: str) -> bool:
        return any(defines(each, method) for each in self.components.values() for method in methods)

    @property
    def smooth(self) -> bool:
        return not (self.piecewise() or self.any_defines("break_times", "boundaries", "next_update"))

    def at(self, t: Scalar, y: State, piece: Piece | None = None) -> Instant:
        coordinates, entries = self.layout.unpack(y)
        if piece is None:
            return Instant(self, t, coordinates, self.constants | entries)
        return Instant(self, t, coordinates, self.constants | entries, piece.data.switches, piece.data.patches)

    def _cells(self, now: Instant) -> Iterator[tuple[str, Cell]]:
        for model, patch in zip(self.piecewise(), now.patches, strict=True):
            yield from zip(model.over, patch.cells, strict=True)

    def _break_times(self, now: Instant) -> dict[str, list[Scalar]]:
        answers = now.answers("break_times")
        return {name: [jnp.where(now.soon < time, time, jnp.inf) for time in answers[name]] for name in answers}

    def next_break(self, now: Instant) -> Scalar:
        """The time at which the equations next change, as far as that is known beforehand."""
        breaks = [time for times in self._break_times(now).values() for time in times]
        breaks += [cell.high for name, cell in self._cells(now) if name == "time"]
        return functools.reduce(earlier, [*breaks, *now.answers("next_update").values()], jnp.inf)

    def piece(self, t: Scalar, y: State) -> Piece:
        return self._piece_at(self.at(t, y))

    def _piece_at(self, now: Instant) -> Piece:
        until, deadline, code = self.next_break(now), self.time_limit, FAILURE["time_limit"]
        for rival, time in self._deadlines(now, until):
            code, deadline = jnp.where(time < deadline, rival, code), jnp.where(time < deadline, time, deadline)
        switches = {
            (name, switch): getattr(component, switch)(now.state_of(name), now)
            for name, component in self.components.items()
            for switch in switches_of(component)
        }
        return Piece(until, deadline, code, Decided(switches, now.patches, self._break_times(now)))

    def chatters(self, t: Scalar, y: State) -> Flag | None:
        """A thrust that brakes along the airspeed turns about each time that the airspeed passes zero."""
        if not (self.parts.vehicle.all_engines and self.parts.guidance.along_body):
            return None
        now = self.at(t, y)
        brakes = now.thrust * jnp.cos(now.angle_of_attack + now.guidance.thrust_offset) < 0
        return brakes & (now.airspeed < _VANISHING_AIRSPEED) & now.flies_free

    def is_nearly_singular(self, t: Scalar, y: State) -> Flag | None:
        """The direction of flight, which the lift and the thrust follow, swings round as a vehicle lifts off."""
        if not self.any_defines("holds_still"):
            return None
        velocity = self.at(t, y).velocity
        return velocity.dot(velocity) < _CREEPING_SPEED**2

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

    def piece_count(self, t: Scalar, y: State) -> int:
        """About how many pieces there are: one for each row of a table over time, each break time and each boundary."""
        now = self.at(t, y)
        rows = sum(max(map(np.size, jax.tree.leaves(table))) for table in self.piecewise())
        return rows + sum(map(len, now.answers("break_times").values())) + len(list(self._boundaries(now)))

    def _deadlines(self, now: Instant, until: Scalar) -> Iterator[tuple[int, Scalar]]:
        if now.held_still is not None:
            stranded = now.held_still & now.burnt_out & jnp.logical_not(self.may_move)
            yield FAILURE["no_liftoff"], jnp.where(stranded, -jnp.inf, jnp.inf)
        for code, event in enumerate(self.events, start=GROUND + 1):
            if (time := event.deadline(now)) is not None:
                yield code, time
        if self.pause is not None:
            # A break that falls on the pause is met first, or the derivative by its time would be lost.
            breaks_first = (until <= self.pause * (1 + 2 * roundoff())) & (now.t < self.pause)
            yield PAUSED, jnp.where(breaks_first, jnp.inf, self.pause)

    def _gathered(self, now: Instant, method: str, no_remainder: float) -> Entries:
        """What a method gives for each integrated entry. The remainders of whole numbers get a value of their own."""
        entries: Entries = {}
        for name, component in self.components.items():
            slot = self.layout.slot[name]
            if not component.discrete and (slot.entries or defines(component, method)):
                entries |= slot.flatten(getattr(component, method)(now.state_of(name), now), method)
                entries |= dict.fromkeys(slot.remainders, no_remainder)
        return entries

    def rates(self, piece: Piece, t: Scalar, y: State) -> State:
        return self.rates_at(self.at(t, y, piece))

    def rates_at(self, now: Instant) -> State:
        form = self.layout.form
        if isinstance(form, RVL) and now.guidance.roll_rate is not None:
            coordinates = form.rates(now.coordinates, now.acceleration, evaluate(now.guidance.roll_rate, now))
        else:
            coordinates = form.rates(now.coordinates, now.acceleration)
        if (held := now.held_still) is not None:
            coordinates = jax.tree.map(lambda rate: jnp.where(held, 0, rate), coordinates)
        rates = self._gathered(now, "rates", 0.0) | ({} if now.mass_rate is None else {"mass": now.mass_rate})
        return self.layout.pack_integrated(coordinates, rates, absent=0.0)

    @property
    def length_scale(self) -> Scalar:
        return jnp.minimum(self.parts.planet.radius, 1e7)

    def _speed_scale(self, now: Instant) -> Scalar:
        """Give the size against which an error of the velocity is measured. Just after lift-off it goes with the speed.

        The thrust follows the direction of flight, so an error that is large beside the speed then grows with it.
        """
        usual = self.length_scale / TIME_SCALE
        may_lift_off = self.any_defines("holds_still") and self.parts.vehicle.all_engines
        # Diffrax's adjoints, whose steps do not land on rows, keep one scale for a whole piece.
        if not (may_lift_off and self.parts.guidance.along_body and self.lands_on_rows):
            return usual
        # The rounding of the time leaves an error of the acceleration times that, which no step could get under.
        least = _ACCELERATION_AT_LIFT_OFF * roundoff() * (1 + jnp.abs(now.t)) / self.tolerance
        at_lift_off = jnp.minimum(jnp.maximum(usual * now.velocity.norm() / _CREEPING_SPEED, least), usual)
        return jnp.where(now.flies_free & (now.thrust > 0), at_lift_off, usual)

    def scales(self, t: Scalar, y: State) -> State:
        now, length = self.at(t, y), self.length_scale
        coordinates = self.layout.form.scales(now.coordinates, length, self._speed_scale(now))
        entries = self._gathered(now, "error_scale", 1.0) | {"mass": now.mass}
        return self.layout.pack_integrated(coordinates, entries, absent=1.0)

    def event_functions(self, piece: Piece, t: Scalar, y: State) -> tuple[EventFunction, ...]:
        now = self.at(t, y, piece)
        coded = [*self._endings(now), *((RUNNING, each) for each in self._boundaries(now))]
        return tuple(EventFunction(b.value, b.tolerance, code, b.erratic) for code, b in coded)

    def _endings(self, now: Instant) -> list[tuple[int, Boundary]]:
        """Give the status code and the surface of each way to end that has a surface."""
        return [(code, boundary) for code, boundary in self._ways_to_end(now) if boundary is not None]

    def _ways_to_end(self, now: Instant) -> Iterator[tuple[int, Boundary | None]]:
        for name, margin in self.layout.form.margins(now.coordinates).items():
            yield FAILURE[name], Boundary(margin, 1e-9 if is_double() else 5e-7)
        yield GROUND, Ground(self.parts.ground).residual(now)
        if self.any_defines("mass_rate"):
            yield FAILURE["out_of_mass"], Boundary(now.mass / self.phase_mass - 1e-4, roundoff())
        yield from ((code, event.residual(now)) for code, event in enumerate(self.events, start=GROUND + 1))

    def _boundaries(self, now: Instant) -> Iterator[Boundary]:
        cells: dict[str, list[Cell]] = {}
        for name, cell in self._cells(now):
            cells.setdefault(name, []).append(cell)
        cells.pop("time", None)
        for name, group in cells.items():
            low = functools.reduce(jnp.maximum, (cell.low for cell in group))
            high = functools.reduce(jnp.minimum, (cell.high for cell in group))
            width = functools.reduce(jnp.minimum, (cell.width for cell in group))
            # Land further past a kink than a step's own error, or the next step may start short of it.
            past = width * jnp.minimum(1e3 * self.tolerance, 1e-3)
            for level, side in [(low, "below"), (high, "above")]:
                yield Boundary(clearance(getattr(now, name), level, side), past + now.rounding_of(name, level))
        for boundaries in now.all_boundaries().values():
            yield from boundaries

    def monitors(self, piece: Piece, t: Scalar, y: State) -> tuple[Scalar, ...]:
        now = self.at(t, y, piece)
        return tuple(sign * read(now, name) for name, sign in self.monitored)

    def update_times(self, t: Scalar, y: State) -> tuple[Scalar, ...]:
        return tuple(self.at(t, y).answers("next_update").values())

    def update(self, updater: int, t: Scalar, y: State, before: State) -> State:
        """A user's components that are due at one time see each other as they were. A law sees them as they are now."""
        now = self.at(t, y)
        name = list(now.answers("next_update"))[updater]
        slot, seen = self.layout.slot[name], now
        if name.startswith(OWN):
            earlier_entries = self.layout.unpack(before)[1]
            peers = [self.layout.slot[peer] for peer in list(now.answers("next_update"))[:updater]]
            unchanged = {key: earlier_entries[key] for peer in peers for key in peer.entries}
            seen = Instant(self, t, now.coordinates, now.entries | unchanged)
        new = slot.flatten(self.components[name].update(seen.state_of(name), seen), "update")
        return self.layout.pack(now.coordinates, now.entries | new)


def read(now: Instant, name: str) -> Array:
    """A quantity as an array. That of a component is zero in a phase that lacks the component."""
    value = getattr(now, name)
    if value is None:
        return jnp.zeros(now.system.catalog[name].shape)
    return jnp.stack([jnp.asarray(x, float) for x in value]) if isinstance(value, tuple) else jnp.asarray(value, float)


def earlier(a: Scalar, b: Scalar) -> Scalar:
    """Unlike `minimum`, it gives a tie the whole derivative of one side."""
    return jnp.where(b < a, b, a)
