"""From one phase to the next: what each phase brings, and the state that passes between them.

`PhaseSequence.enter` is the one way into a phase. The simulator, the optimizer and `vector_field` all take it.
"""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxflight.core.curves import delay_tables
from jaxflight.core.inputs import is_exactly, replace
from jaxflight.core.numerics import Flag, Scalar, cos_sin, is_double
from jaxflight.dynamics.built_in import BuiltIn, pushes_at_rest
from jaxflight.dynamics.calls import CALL_COUNTS, Call
from jaxflight.dynamics.catalog import Catalog
from jaxflight.dynamics.component import AbstractComponent, slot_of
from jaxflight.dynamics.components import components_of
from jaxflight.dynamics.components.law import LAW
from jaxflight.dynamics.controls import inputs_steered_by
from jaxflight.dynamics.crossings import watches_of
from jaxflight.dynamics.events import AbstractEvent, Apogee
from jaxflight.dynamics.hooks import defines
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.layout import Entries, Layout, Slot
from jaxflight.dynamics.roles import Contact, FeelsImpulses, state_on_entering
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.dynamics.status import FAILURE
from jaxflight.dynamics.system import PhaseSystem
from jaxflight.environment.wind import Wind
from jaxflight.frames import Vector
from jaxflight.guidance.guidance import Guidance
from jaxflight.integration.masks import select
from jaxflight.integration.system import RUNNING, State
from jaxflight.scenario.mass_budget import dropped_mass
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.scenario.solver import FORMS
from jaxflight.scenario.start import start_of
from jaxflight.simulation.padding import pad_impulses, pad_phases
from jaxflight.simulation.plan import Plan
from jaxflight.simulation.specialization import quantities_read
from jaxflight.simulation.state import FlightState
from jaxflight.vehicle.impulse import Impulse

# The tolerance is held within these, whatever the scenario asks. The tightest depends on the precision.
_LOOSEST_TOLERANCE = 1e-5
_TIGHTEST_TOLERANCE = 1e-16
_TIGHTEST_TOLERANCE_SINGLE = 1e-8

_Components = Mapping[str, AbstractComponent]


class ReadyPhase(NamedTuple):
    """A phase as it is flown. All have the same keys and events, so that those with like models share compiled code.

    Attributes:
        place: Its place among the phases.
        scenario: The inputs that are in force, padded.
        events: An event for each of the sequence's `endings`. Those that the phase lacks never come.
        dropped_mass: The mass that it drops as it starts: its jettison, and any payload that it unloads.
        impulse: Its impulse, which is zero if only other phases have one, and None if none has.
        new_mass: Whether it sets the mass anew.
        new_clock: Whether it starts the clock of each component that has one.
        new_state: Whether it restarts the state of each component.
        may_move: Whether anything but its own engines could yet move a vehicle that is held still.
    """

    place: np.int32
    scenario: Scenario
    events: tuple[AbstractEvent, ...]
    dropped_mass: Scalar
    impulse: Impulse | None
    new_mass: Flag
    new_clock: dict[str, Flag]
    new_state: dict[str, Flag]
    may_move: Flag


class PhaseSequence:
    """The phases of a flight, and the steps between them.

    Attributes:
        resolved: The scenario.
        plan: What the flight is to give.
        setting: What the components are made from.
        components: Every component of the flight by its name, as it is in the first phase that has it.
        layout: Where each number of the state lies.
        endings: The name of each condition that ends any phase. The stop's come first, and so win a tie.
        phases: The phases.
    """

    def __init__(self, resolved: Resolved, plan: Plan):
        scenario = resolved.scenario
        in_force = pad_phases(resolved)
        self.resolved = resolved
        self.plan = plan
        self._impulses = pad_impulses(resolved)
        self.setting = Setting(
            start=start_of(scenario.planet, scenario.initial),
            seed=scenario.seed,
            phases=list(map(_parts_in_flight, in_force)),
            launch=scenario.launch,
            form=FORMS[scenario.solver.parameterization](),
            quantities_read=quantities_read(resolved) | plan.quantities,
            may_start_at_rest=plan.may_start_at_rest,
            is_steered_from_outside=plan.is_steered_from_outside,
            has_impulses=self._impulses[0] is not None,
        )
        events = [phase.events for phase in resolved.phases]
        never = {name: event.never() for by_name in events for name, event in by_name.items()}
        self.endings = tuple(sorted(never, key=lambda name: (not name.startswith("stop."), name)))
        self._awaits_apogee = any(isinstance(event, Apogee) for event in never.values())

        by_phase = [self._components_of(parts, never.values()) for parts in self.setting.phases]
        self.components: dict[str, AbstractComponent] = {}
        for components in reversed(by_phase):
            self.components |= components
        self._initial_states = {name: component.initial_state() for name, component in self.components.items()}
        callers = [name for name, component in self.components.items() if defines(component, "update")]
        self._initial_states[CALL_COUNTS] = dict.fromkeys(callers, 0.0)
        self.layout = self._lay_out(by_phase)
        self.phases = self._make_phases(in_force, by_phase, [never | by_name for by_name in events])

        for name, component in self.components.items():
            if self.layout.slot[name].has_whole_numbers and defines(component, "update"):
                first_place = next(place for place, components in enumerate(by_phase) if name in components)
                self._settle_types(name, self.phases[first_place])

    # Working out the phases

    def _components_of(self, parts: Parts, events: Iterable[AbstractEvent]) -> OrderedDict[str, AbstractComponent]:
        components = components_of(parts, self.setting)
        if self.plan.watches_crossings:
            components.update(watches_of(events))
        return components

    def _lay_out(self, by_phase: Iterable[_Components]) -> Layout:
        loses_mass = any(defines(component, "mass_rate") for phase in by_phase for component in phase.values())
        integrated = ["mass"] if loses_mass else []
        updated: list[str] = []
        transient: list[str] = []
        slots = []
        for name, component in sorted(self.components.items()):
            slot = slot_of(name, component, self._initial_states[name])
            slots.append(slot)
            if not component.discrete:
                integrated += slot.entries
            elif defines(component, "update"):
                updated += slot.entries
            if isinstance(component, Contact):
                transient += slot.entries
        slots.append(Slot.of(CALL_COUNTS, self._initial_states[CALL_COUNTS]))
        updated += slots[-1].entries

        form = self.setting.form
        start = self.setting.start
        structure = jax.tree.structure(jax.eval_shape(form.from_cartesian, start.position, start.velocity))
        return Layout(form, structure, tuple(slots), tuple(integrated), tuple(updated), tuple(transient))

    def _make_phases(
        self, in_force: list[Scenario], by_phase: Sequence[_Components], events: list[dict[str, AbstractEvent]]
    ) -> list[ReadyPhase]:
        with_clocks = [name for name, component in self.components.items() if _has_clock(component)]
        engines = [name for name, component in self.components.items() if defines(component, "is_spent")]

        # Whether the vehicle may yet move depends on the phases that follow, so they are made from the last.
        phases: list[ReadyPhase] = []
        is_pushed = False
        lights_later = False
        for place, phase in reversed(list(enumerate(self.resolved.phases))):
            new_clock = self._restarts(place, "clock_inputs")
            is_pushed = is_pushed or any(map(pushes_at_rest, by_phase[place].values()))
            phases.append(
                ReadyPhase(
                    place=np.int32(place),
                    scenario=in_force[place],
                    events=tuple(events[place][name] for name in self.endings),
                    dropped_mass=dropped_mass(self.resolved, place),
                    impulse=self._impulses[place],
                    new_mass=np.bool_(place == 0 or phase.sets("vehicle.mass")),
                    new_clock={name: new_clock[name] for name in with_clocks},
                    new_state=self._restarts(place, "state_inputs"),
                    may_move=np.bool_(is_pushed or lights_later),
                )
            )
            lights_later = lights_later or any(new_clock[name] for name in engines)
        return phases[::-1]

    def _restarts(self, place: int, inputs: str) -> dict[str, Flag]:
        """Flag the components that a phase sets, as a whole or by one of their "clock_inputs" or "state_inputs"."""
        phase = self.resolved.phases[place]
        flags: dict[str, Flag] = {}
        for name, component in self.components.items():
            keys = getattr(type(component), inputs, ())
            flags[name] = np.bool_(place == 0 or phase.sets(name) or any(phase.sets(f"{name}.{key}") for key in keys))
        return flags

    def _first_call(self, name: str, phase: ReadyPhase) -> Call:
        """Give an instant at which to trace the update of a component, for the types of its results."""
        return Call(instant_of(*self.enter(phase, self.begin())), name)

    def _settle_types(self, name: str, phase: ReadyPhase) -> None:
        """Find which whole numbers of a component's state stay so through its updates. The others are real numbers."""

        def update_once() -> PyTree:
            now = self._first_call(name, phase)
            return now.system.components[name].update(now.state_of(name), now)

        slot = self.layout.slot[name]
        try:
            widened = slot.widened_for(jax.eval_shape(update_once))
        except TypeError:  # As when the branches of a `cond` give an integer and a real number.
            widened = slot.widened_for([0.0] * len(slot.leaves))
        if widened != slot:
            slots = tuple(widened if other is slot else other for other in self.layout.slots)
            self.layout = dataclasses.replace(self.layout, slots=slots)
            self._settle_types(name, phase)

    def _settled_memory(self, slot: Slot | None, place: int) -> Slot | None:
        """Give the slot of the state of a phase's law, with real numbers wherever the law turns an integer into one."""
        phase = self.phases[place]
        if slot is None or not slot.has_whole_numbers or phase.scenario.guidance.law is None:
            return slot

        def call_once() -> PyTree:
            now = self._first_call(LAW, phase)
            return now.system.components[LAW].ask(now.state_of(LAW), now).memory

        return slot.widened_for(jax.eval_shape(call_once))

    @functools.cached_property
    def catalog(self) -> Catalog:
        """The quantities of the flight, with the states of its components and laws in the types that it flies."""
        catalog = self.resolved.catalog
        slots = tuple((label, self.layout.slot[slot.name]) for label, slot in catalog.slots)
        laws = list(catalog.laws)
        if laws and any(name.partition(".")[0] == "law" for name in self.plan.quantities):
            for place, phase in enumerate(self.resolved.phases):
                keeps_its_law = place > 0 and not (phase.sets(LAW) and phase.scenario.guidance.law is not None)
                laws[place] = laws[place - 1] if keeps_its_law else self._settled_memory(laws[place], place)
        is_same = slots == catalog.slots and tuple(laws) == catalog.laws
        return catalog if is_same else dataclasses.replace(catalog, slots=slots, laws=tuple(laws))

    # Flying them

    def begin(self) -> FlightState:
        """Give the state before the first phase is entered."""
        start = self.setting.start
        form = self.layout.form
        mass = self.resolved.scenario.vehicle.loaded_mass
        entries: Entries = {"mass": mass}
        for slot in self.layout.slots:
            entries |= slot.flatten(self._initial_states[slot.name], "initial_state")
        if start.euler is None:
            coordinates = form.from_cartesian(start.position, start.velocity, start.b2)
        else:
            coordinates = form.from_euler(start.euler)
        return FlightState(
            time=as_reals(0.0),
            phase=jnp.zeros((), jnp.int32),
            coordinates=as_reals(coordinates),
            entries=as_reals(entries),
            clocks=as_reals(dict.fromkeys(self.phases[0].new_clock, 0.0)),
            phase_start=as_reals(0.0),
            phase_mass=as_reals(mass),
            entered=jnp.zeros((), bool),
            code=jnp.full((), RUNNING, jnp.int32),
            layout=self.layout,
            phases=tuple(self.resolved.names),
            may_start_at_rest=self.plan.may_start_at_rest,
        )

    def enter(self, phase: ReadyPhase, before: FlightState) -> tuple[PhaseSystem, FlightState]:
        """Do all that happens as a phase starts, and give its system and its first state.

        If nothing moves the vehicle, the state has the very `coordinates` that it had before.
        """
        t = before.time
        mass = jnp.where(phase.new_mass, phase.scenario.vehicle.loaded_mass, before.mass) - phase.dropped_mass
        if phase.impulse is not None:
            mass = mass * phase.impulse.mass_ratio
        clocks = {name: jnp.where(phase.new_clock[name], t, since) for name, since in before.clocks.items()}
        state = replace(before, clocks=clocks, phase_start=t, phase_mass=mass, entered=jnp.ones((), bool))
        system = self.system(phase, state)

        state = replace(state, entries=before.entries | {"mass": mass})
        change = None
        if phase.impulse is not None:
            state, change = self._change_velocity(phase.impulse, instant_of(system, state), state)
        for name, component in system.components.items():
            now = instant_of(system, state)
            component_state = state_on_entering(component, now.state_of(name), now, phase.new_state[name])
            if change is not None and isinstance(component, FeelsImpulses):
                component_state = component.after_impulse(component_state, now, change)
            state = self._with_component_state(state, name, component_state, "enter")
        if change is not None:
            is_supported = jnp.logical_not(instant_of(system, state).flies_free)
            state = _fail_impulse_if(is_supported & (change.dot(change) > 0), state)
        if not self.plan.values_only:
            state = self._stop_if_held(system, state)
        state = replace(state, entries=as_reals(state.entries))
        return replace(system, constants=self._constants(state)), state

    def _change_velocity(self, impulse: Impulse, now: Instant, state: FlightState) -> tuple[FlightState, Vector]:
        """Give the state with the velocity that an impulse leaves, and the change in planet-fixed axes."""
        surface_velocity = now.planet.surface_velocity(now.position)
        change, has_axes = impulse.velocity_change(now.position, now.velocity, surface_velocity)
        coordinates = self.layout.form.with_velocity(state.coordinates, now.velocity + change)
        return _fail_impulse_if(jnp.logical_not(has_axes), replace(state, coordinates=as_reals(coordinates))), change

    def _stop_if_held(self, system: PhaseSystem, state: FlightState) -> FlightState:
        """A vehicle that is held would stop again, whatever small speed it had. So that speed has no derivative."""
        now = instant_of(system, state)
        is_held = now.held_still
        if is_held is None:
            return state
        coordinates = select(is_held, self.layout.form.at_rest(state.coordinates), state.coordinates)
        for name in now.answers("holds_still"):
            if not defines(system.components[name], "stopped"):
                continue
            moving = now.state_of(name)
            stopped = select(is_held, system.components[name].stopped(moving), moving)
            state = self._with_component_state(state, name, stopped, "stopped")
        return replace(state, coordinates=as_reals(coordinates))

    def _with_component_state(self, state: FlightState, name: str, component_state: PyTree, method: str) -> FlightState:
        return replace(state, entries=state.entries | self.layout.slot[name].flatten(component_state, method))

    def system(self, phase: ReadyPhase, state: FlightState) -> PhaseSystem:
        """Give the system of a phase that has been entered."""
        scenario = phase.scenario
        parts = delay_tables(_parts_in_flight(scenario), "phase_time", state.phase_start)
        components = self._components_of(parts, phase.events)
        for name, component in components.items():
            if defines(component, "started"):
                components[name] = component.started(state.clocks[name])  # pyright: ignore[reportAttributeAccessIssue]
        tightest = _TIGHTEST_TOLERANCE if is_double() else _TIGHTEST_TOLERANCE_SINGLE
        return PhaseSystem(
            parts=parts,
            components=components,
            constants=self._constants(state),
            start=self.setting.start,
            seed=self.setting.seed,
            phase_start=state.phase_start,
            phase_mass=state.phase_mass,
            per_mass=1 / state.phase_mass,
            constant_turns=_constant_turns(parts.guidance, components.values()),
            tolerance=lax.stop_gradient(jnp.clip(scenario.solver.tolerance, tightest, _LOOSEST_TOLERANCE)),
            new_clock=phase.new_clock,
            is_first_phase=phase.place == 0,
            layout=self.layout,
            catalog=self.resolved.catalog,
            awaits_apogee=self._awaits_apogee,
            by_diffeqsolve=scenario.solver.adjoint is not None,
            events=phase.events,
            time_limit=scenario.solver.max_time if scenario.stop.time is None else np.float64(np.inf),
            pause=None,
            may_move=phase.may_move,
            monitored=self.plan.peaks,
        )

    def _constants(self, state: FlightState) -> Entries:
        return {name: state.entries[name] for name in self.layout.constants}

    def move(self, state: FlightState, t: Scalar, y: State) -> FlightState:
        """Give the state, moved to where the integrator has taken it."""
        coordinates, entries = self.layout.unpack(y)
        return replace(
            state, time=as_reals(t), coordinates=as_reals(coordinates), entries=state.entries | as_reals(entries)
        )

    def leave(self, system: PhaseSystem, state: FlightState) -> FlightState:
        """Give the state that a phase hands to the next, which has yet to be entered."""
        now = instant_of(system, state)
        for name, component_state in now.answers("leave").items():
            state = self._with_component_state(state, name, component_state, "leave")
        return replace(state, entries=as_reals(state.entries), phase=state.phase + 1, entered=jnp.zeros((), bool))


def instant_of(system: PhaseSystem, state: FlightState) -> Instant:
    """Give the instant of a state that lies between two steps."""
    return Instant(system, state.time, state.coordinates, dict(state.entries))


def as_reals(tree: PyTree) -> PyTree:
    """Turn each number of a pytree into an array of the full real type, so that a loop can carry it."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), tree)


def _fail_impulse_if(fails: Flag, state: FlightState) -> FlightState:
    return replace(state, code=jnp.where(fails, FAILURE["impossible_impulse"], state.code))


def _parts_in_flight(scenario: Scenario) -> Parts:
    air = scenario.atmosphere.in_flight(scenario.planet.name)
    wind = scenario.wind.in_flight() if is_exactly(scenario.wind, Wind) else scenario.wind
    turbulence = scenario.wind.turbulence if isinstance(scenario.wind, Wind) else None
    return Parts(
        scenario.planet,
        air,
        wind,
        turbulence,
        scenario.vehicle,
        scenario.guidance,
        scenario.navigation,
        scenario.destination,
        scenario.stop.ground,
    )


def _has_clock(component: AbstractComponent) -> bool:
    """Say whether a component may have edges that count from the phase which sets it. A support lasts the flight."""
    if not isinstance(component, BuiltIn) or defines(component, "started"):
        return True
    has_edges = defines(component, "break_times") or defines(component, "boundaries")
    return has_edges and not isinstance(component, Contact)


def _constant_turns(guidance: Guidance, components: Iterable[AbstractComponent]) -> dict[str, tuple[Scalar, Scalar]]:
    """Work out the cosine and sine of the bank and of the thrust's angle once for a phase if they are constant."""
    steered = {name for component in components for name in inputs_steered_by(component)}
    turns = {}
    if not callable(guidance.bank) and "bank" not in steered:
        turns["bank"] = cos_sin(guidance.bank)
    alpha = guidance.angle_of_attack
    delta = guidance.thrust_offset
    if not callable(alpha) and not callable(delta) and "angle_of_attack" not in steered:
        turns["thrust"] = cos_sin(alpha + delta)
    return turns
