"""From one phase to the next: what each phase brings, and the state that passes between them."""

import dataclasses
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxflight.core.curves import delayed
from jaxflight.core.inputs import is_exactly, replace
from jaxflight.core.numerics import Flag, Scalar, cos_sin, is_double
from jaxflight.dynamics.catalog import Catalog
from jaxflight.dynamics.component import AbstractComponent, defines, slot_of
from jaxflight.dynamics.components import components_of
from jaxflight.dynamics.events import AbstractEvent
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.layout import Entries, Layout
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.dynamics.system import PhaseSystem
from jaxflight.environment.wind import Wind
from jaxflight.integration.masks import select
from jaxflight.integration.system import RUNNING, State
from jaxflight.scenario.initial import start_of
from jaxflight.scenario.resolved import Resolved, ResolvedPhase
from jaxflight.scenario.scenario import FORMS, Scenario
from jaxflight.simulation.padding import padded
from jaxflight.simulation.plan import Plan
from jaxflight.simulation.specialization import quantities_read
from jaxflight.simulation.state import FlightState
from jaxflight.vehicle.vehicle import OWN


class ReadyPhase(NamedTuple):
    """All phases of a flight have the same keys and events, so that those with like models can share compiled code."""

    place: np.int32
    scenario: Scenario
    events: tuple[AbstractEvent, ...]
    jettison: Scalar
    new_mass: Flag
    new_clock: dict[str, Flag]
    new_state: dict[str, Flag]
    may_move: Flag  # see `PhaseSystem.may_move`


def _parts(scenario: Scenario) -> Parts:
    air, wind, ground = scenario.atmosphere.in_flight(scenario.planet.name), scenario.wind, scenario.stop.ground
    wind = wind.in_flight() if is_exactly(wind, Wind) else wind
    return Parts(scenario.planet, air, wind, scenario.vehicle, scenario.guidance, ground)


class PhaseSequence:
    """The phases of a flight, and the steps between them."""

    def __init__(self, resolved: Resolved, plan: Plan):
        scenario, in_force = resolved.scenario, padded(resolved)
        self.resolved, self.plan, self.start = resolved, plan, start_of(scenario.planet, scenario.initial)
        form, reads = FORMS[scenario.solver.parameterization](), quantities_read(resolved) | plan.quantities
        parts = list(map(_parts, in_force))
        self.setting = Setting(parts, scenario.launch, self.start, form, reads, plan.may_rest, plan.steered)
        by_phase = [components_of(each, self.setting) for each in parts]
        # Each as it is in the first phase that has it.
        self.components = {name: own[name] for own in reversed(by_phase) for name in own}
        self._first = {name: each.initial_state() for name, each in self.components.items()}
        self.layout = self._layout(any(defines(each, "mass_rate") for own in by_phase for each in own.values()))

        events = [phase.events for phase in resolved.phases]
        absent = {name: event.never() for own in events for name, event in own.items()}
        # The stop's come first, and so win a tie.
        self.endings = tuple(sorted(absent, key=lambda name: (not name.startswith("stop."), name)))
        clocks = [self._restarts(i, "clock_inputs") for i in range(len(parts))]
        engines = {name for each in parts for name in each.vehicle.all_engines}
        pushed = [any(name.startswith(OWN) and defines(own[name], "force") for name in own) for own in by_phase]
        self.phases = [
            ReadyPhase(
                place=np.int32(i),
                scenario=in_force[i],
                events=tuple(events[i].get(name, absent[name]) for name in self.endings),
                jettison=phase.declared.jettison,
                new_mass=_sets(phase, i, "vehicle.mass"),
                new_clock={name: flag for name, flag in clocks[i].items() if self._has_clock(name)},
                new_state=self._restarts(i, "state_inputs"),
                may_move=np.bool_(any(pushed[i:]) or any(own[name] for own in clocks[i + 1 :] for name in engines)),
            )
            for i, phase in enumerate(resolved.phases)
        ]
        for name, component in self.components.items():
            if self.layout.slot[name].has_whole_numbers and defines(component, "update"):
                first_phase = next(phase for phase, own in zip(self.phases, by_phase, strict=True) if name in own)
                self._settle_types(name, first_phase)

    def _settle_types(self, name: str, phase: ReadyPhase) -> None:
        """Find which whole numbers of a component's state stay so through its updates. The others are real numbers."""

        def updated() -> PyTree:
            system, state = self.enter(phase, self.begin())
            now = Instant(system, state.time, state.coordinates, dict(state.entries))
            return system.components[name].update(now.state_of(name), now)

        slot = self.layout.slot[name]
        try:
            widened = slot.widened_for(jax.eval_shape(updated))
        except TypeError:  # As when the branches of a `cond` give an integer and a real number.
            widened = slot.widened_for([0.0] * len(slot.leaves))
        if widened != slot:
            slots = tuple(widened if other is slot else other for other in self.layout.slots)
            self.layout = dataclasses.replace(self.layout, slots=slots)
            self._settle_types(name, phase)

    @property
    def catalog(self) -> Catalog:
        """The quantities of the flight, with the states of its components in the types that it flies."""
        catalog = self.resolved.catalog
        slots = tuple((label, self.layout.slot[slot.name]) for label, slot in catalog.slots)
        return catalog if slots == catalog.slots else dataclasses.replace(catalog, slots=slots)

    def _has_clock(self, name: str) -> bool:
        return name.startswith(OWN) or defines(self.components[name], "started")

    def _restarts(self, place: int, inputs: str) -> dict[str, Flag]:
        phase = self.resolved.phases[place]
        return {
            name: _sets(phase, place, name, *(f"{name}.{key}" for key in getattr(each, inputs)))
            for name, each in self.components.items()
        }

    def _layout(self, loses_mass: bool) -> Layout:
        slots = tuple(slot_of(name, self.components[name], self._first[name]) for name in sorted(self._first))
        integrated, updated, transient = ["mass"] * loses_mass, [], []
        for slot in slots:
            component = self.components[slot.name]
            integrated += slot.entries * (not component.discrete)
            updated += slot.entries * (component.discrete and defines(component, "update"))
            transient += slot.entries * component.transient
        form = self.setting.form
        structure = jax.tree.structure(jax.eval_shape(form.from_cartesian, *self.start[:2]))
        return Layout(form, structure, slots, tuple(integrated), tuple(updated), tuple(transient))

    def begin(self) -> FlightState:
        """The state before the first phase is entered."""
        start, form, mass = self.start, self.layout.form, self.resolved.scenario.vehicle.mass
        entries: Entries = {"mass": mass}
        for slot in self.layout.slots:
            entries |= slot.flatten(self._first[slot.name], "initial_state")
        coordinates = form.from_cartesian(*start[:2], start.b2) if start.euler is None else form.from_euler(start.euler)
        return FlightState(
            time=strong(0.0),
            phase=jnp.zeros((), jnp.int32),
            coordinates=strong(coordinates),
            entries=strong(entries),
            clocks=strong(dict.fromkeys(self.phases[0].new_clock, 0.0)),
            phase_start=strong(0.0),
            phase_mass=strong(mass),
            entered=jnp.zeros((), bool),
            code=jnp.full((), RUNNING, jnp.int32),
            layout=self.layout,
            phases=tuple(self.resolved.names),
            may_rest=self.plan.may_rest,
        )

    def system(self, phase: ReadyPhase, state: FlightState) -> PhaseSystem:
        """The system of a phase that has been entered."""
        scenario, parts = phase.scenario, delayed(_parts(phase.scenario), "phase_time", state.phase_start)
        components = OrderedDict(
            (name, each.started(state.clocks[name]) if name in state.clocks else each)
            for name, each in components_of(parts, self.setting).items()
        )
        return PhaseSystem(
            parts=parts,
            components=components,
            constants=self._constants(state),
            events=phase.events,
            start=self.start,
            phase_start=state.phase_start,
            phase_mass=state.phase_mass,
            per_mass=1 / state.phase_mass,
            turns=_constant_turns(parts, list(components.values())),
            tolerance=lax.stop_gradient(jnp.clip(scenario.solver.tolerance, 1e-16 if is_double() else 1e-8, 1e-5)),
            time_limit=scenario.solver.max_time if scenario.stop.time is None else np.float64(np.inf),
            pause=None,
            may_move=phase.may_move,
            new_clock=phase.new_clock,
            is_first_phase=phase.place == 0,
            layout=self.layout,
            catalog=self.resolved.catalog,
            monitored=self.plan.peaks,
            lands_on_rows=scenario.solver.adjoint is None,
        )

    def _constants(self, state: FlightState) -> Entries:
        return {name: state.entries[name] for name in self.layout.constants}

    def enter(self, phase: ReadyPhase, before: FlightState) -> tuple[PhaseSystem, FlightState]:
        """The system of a phase, and the state with which it starts."""
        t, coordinates, slots = before.time, before.coordinates, self.layout.slot
        mass = jnp.where(phase.new_mass, phase.scenario.vehicle.mass, before.mass) - phase.jettison
        clocks = {name: jnp.where(phase.new_clock[name], t, since) for name, since in before.clocks.items()}
        state = replace(before, clocks=clocks, phase_start=t, phase_mass=mass, entered=jnp.ones((), bool))
        system, entries = self.system(phase, state), {**before.entries, "mass": mass}
        for name, component in system.components.items():
            now = Instant(system, t, coordinates, dict(entries))
            entries |= slots[name].flatten(component.enter(now.state_of(name), now, phase.new_state[name]), "enter")

        # A vehicle that is held would stop again, whatever small speed it had. So that speed has no derivative.
        now = Instant(system, t, coordinates, dict(entries))
        if not self.plan.values_only and (held := now.held_still) is not None:
            coordinates = select(held, self.layout.form.at_rest(coordinates), coordinates)
            for name in now.answers("holds_still"):
                own = now.state_of(name)
                entries |= slots[name].flatten(select(held, system.components[name].stopped(own), own), "stopped")
        state = replace(state, coordinates=strong(coordinates), entries=strong(entries))
        return replace(system, constants=self._constants(state)), state

    def moved(self, state: FlightState, t: Scalar, y: State) -> FlightState:
        """The state, moved to where the integrator has taken it."""
        coordinates, entries = self.layout.unpack(y)
        return replace(state, time=strong(t), coordinates=strong(coordinates), entries=state.entries | strong(entries))

    def leave(self, system: PhaseSystem, state: FlightState) -> FlightState:
        now, entries = Instant(system, state.time, state.coordinates, dict(state.entries)), dict(state.entries)
        for name, component in system.components.items():
            entries |= strong(self.layout.slot[name].flatten(component.leave(now.state_of(name), now), "leave"))
        return replace(state, entries=entries, phase=state.phase + 1, entered=jnp.zeros((), bool))


def alike(phases: Sequence[ReadyPhase]) -> tuple[list[list[ReadyPhase]], list[tuple[int, int]]]:
    """The groups of phases that differ only in their numbers, and for each phase its group and its place in that."""
    kinds, groups, places = [], [], []
    for phase in phases:
        arrays, rest = eqx.partition(phase, eqx.is_array)
        kind = jax.tree.structure(phase), [leaf.shape for leaf in jax.tree.leaves(arrays)], jax.tree.leaves(rest)
        if kind not in kinds:
            kinds.append(kind)
            groups.append([])
        places.append((group := kinds.index(kind), len(groups[group])))
        groups[group].append(phase)
    return groups, places


def picked(group: Sequence[ReadyPhase], member: Int[Array, ""]) -> ReadyPhase:
    def pick(*leaves: PyTree) -> PyTree:
        is_shared = not eqx.is_array(leaves[0]) or all(leaf is leaves[0] for leaf in leaves)
        return leaves[0] if is_shared else jnp.stack(leaves)[member]

    return jax.tree.map(pick, *group)


def strong(tree: PyTree) -> PyTree:
    """Arrays of full type, which a loop can carry."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), tree)


def _sets(phase: ResolvedPhase, place: int, *names: str) -> Flag:
    return np.bool_(place == 0 or any(map(phase.sets, names)))


def _constant_turns(parts: Parts, components: list[AbstractComponent]) -> dict[str, tuple[Scalar, Scalar]]:
    guidance, steered, turns = parts.guidance, {name for each in components for name in each.steers()}, {}
    if not callable(guidance.bank) and "bank" not in steered:
        turns["bank"] = cos_sin(guidance.bank)
    if not callable(guidance.angle_of_attack) and "angle_of_attack" not in steered:
        turns["thrust"] = cos_sin(guidance.angle_of_attack + guidance.thrust_offset)
    return turns
