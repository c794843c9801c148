"""The roles that built-in components play beyond what `AbstractComponent` offers to users.

The rest of the package finds each of these methods by its name, with `Instant.answers` or `hooks.defines`. A component
inherits from a role so that its methods are checked against the descriptions here. They are not public.
"""

import abc
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxflight.core.curves import AbstractPiecewise
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.dynamics.calls import Belief
from jaxflight.dynamics.component import AbstractComponent
from jaxflight.dynamics.hooks import defines
from jaxflight.dynamics.instant import Guide, Instant
from jaxflight.frames import Vector

# From one phase to the next


class Clocked(abc.ABC):
    """A component with times that count from the phase which sets it, as a parachute's delay does."""

    # A phase that sets one of these inputs, or the whole part, starts the clock anew.
    clock_inputs: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def started(self, clock: Scalar) -> Self:
        """Give the component as it acts in a phase, with its clock started at this time. Its constants go here too."""


class Entering(abc.ABC):
    """A component whose state does more at the start of a phase than go on, or go back to `initial_state`."""

    # A phase that sets one of these inputs, or the whole part, restarts the state. So does the first phase.
    state_inputs: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def enter(self, state: PyTree, now: Instant, restarts: Flag) -> PyTree:
        """Give the state with which a phase starts."""


class Leaving(abc.ABC):
    """A component that notes something for the next phase."""

    @abc.abstractmethod
    def leave(self, state: PyTree, now: Instant) -> PyTree:
        """Give the state that a phase leaves to the next."""


class FeelsImpulses(abc.ABC):
    """A component whose state jumps with the velocity, where a phase starts with an impulse."""

    @abc.abstractmethod
    def after_impulse(self, state: PyTree, now: Instant, change: Vector) -> PyTree:
        """Give the state after the velocity has jumped by `change`. The instant has the new velocity already."""


def state_on_entering(component: AbstractComponent, state: PyTree, now: Instant, restarts: Flag) -> PyTree:
    """Give the state with which any component starts a phase."""
    if defines(component, "enter"):
        return component.enter(state, now, restarts)  # pyright: ignore[reportAttributeAccessIssue]
    return jax.tree.map(lambda first, present: jnp.where(restarts, first, present), component.initial_state(), state)


# Tables, engines, steering and contact


class ChoosesTables(abc.ABC):
    """A component for which the steps need not end on the rows of every table among its fields."""

    @abc.abstractmethod
    def tables(self) -> list[AbstractPiecewise]:
        """List the tables on whose rows the steps end."""


class Propulsive(abc.ABC):
    """An engine."""

    @abc.abstractmethod
    def engine_thrust(self, state: PyTree, now: Instant) -> Scalar:
        """Give its part of the quantity `thrust`."""

    @abc.abstractmethod
    def is_spent(self, state: PyTree, now: Instant) -> Flag:
        """Say whether it will never burn again. The condition `burnout` is met when that holds of every engine."""

    @abc.abstractmethod
    def postpones_apogee(self, state: PyTree, now: Instant) -> Flag:
        """Say whether the condition `apogee` must wait for it."""

    @abc.abstractmethod
    def thrust_chatters(self, state: PyTree, now: Instant) -> Flag | None:
        """Say whether the thrust may flip back and forth here for ever, or give None if it never can."""


class Steering(abc.ABC):
    """A component that takes the place of some inputs. Its updates see those that are due with them."""

    @abc.abstractmethod
    def steers(self) -> tuple[str, ...]:
        """Name the inputs."""

    @abc.abstractmethod
    def steering(self, name: str, state: PyTree, now: Instant) -> Scalar:
        """Give the value of one of them."""


class Navigating(abc.ABC):
    """A component that decides what a law is told of the flight."""

    @abc.abstractmethod
    def belief(self, state: PyTree, now: Instant) -> Belief:
        """Give the position, the velocity and the sensed acceleration as the vehicle has them."""


class Pointing(abc.ABC):
    """A component that turns the body away from the flow."""

    @abc.abstractmethod
    def attitude(self, state: PyTree, now: Instant, axis: Vector) -> Vector:
        """Give the body's axis at no angle of attack, which would otherwise be `axis`."""


class Rolling(abc.ABC):
    """A component that rolls the velocity frame of the form."""

    @abc.abstractmethod
    def frame_roll_rate(self, state: PyTree, now: Instant) -> Scalar | None:
        """Give the rate of that roll in rad/s, or None if the form is to keep to its own gauge."""


class Contact(abc.ABC):
    """A support on which a flight starts. Its state no longer matters once the flight is under way."""

    @abc.abstractmethod
    def constraint(self, state: PyTree, now: Instant) -> Guide:
        """Say whether the vehicle is on it, and how it points there."""

    @abc.abstractmethod
    def constrained(self, state: PyTree, now: Instant, acceleration: Vector) -> Vector:
        """Give the acceleration, once the support has pushed back."""

    @abc.abstractmethod
    def holds_still(self, state: PyTree, now: Instant) -> Flag:
        """Say whether it keeps the vehicle at rest."""

    @abc.abstractmethod
    def stopped(self, state: PyTree) -> PyTree:
        """Give the state with no motion left in it, for a phase that starts with the vehicle held still."""

    @abc.abstractmethod
    def creeps_off_support(self, state: PyTree, now: Instant) -> Flag:
        """Say whether the vehicle is so slow that its direction of flight may swing round within a step."""

    @abc.abstractmethod
    def lift_off_speed_scale(self, state: PyTree, now: Instant) -> Scalar | None:
        """Give the size against which an error of the velocity is measured, or None for the usual one."""


# For the optimizer's fixed steps, which neither search for a boundary nor shrink


class ForeseesBoundaries(abc.ABC):
    """A component that can tell when it will meet a boundary. One with boundaries that cannot takes adaptive steps."""

    # The switches at which no force jumps, so that they may be decided anew within a step.
    continuous_switches: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def time_to_boundary(self, state: PyTree, now: Instant) -> Scalar | None:
        """Give the time that is left at the present rates."""


class Exhaustible(abc.ABC):
    """A component that stops when it has used up some mass."""

    @abc.abstractmethod
    def reserve(self, state: PyTree, now: Instant) -> Scalar | None:
        """Give the mass that it has yet to use."""

    @abc.abstractmethod
    def never_spent(self, is_guarded: Flag) -> Self:
        """Give one that does not stop if it `is_guarded`, since a constraint then keeps it from running out."""


class Stiff(abc.ABC):
    """A component whose state may settle far faster than a step."""

    @abc.abstractmethod
    def settling_rate(self, state: PyTree, now: Instant) -> Scalar:
        """Give the rate at which it settles, in 1/s."""


def needs_adaptive_steps(kind: type[AbstractComponent]) -> bool:
    """Say whether a class of components has jumps, or boundaries that it cannot foresee."""
    hides_boundaries = defines(kind, "boundaries") and not defines(kind, "time_to_boundary")
    return hides_boundaries or defines(kind, "update")
