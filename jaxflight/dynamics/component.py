"""What a part of the physics may do. The system loops over components, and knows none of them by its class."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxflight.core.curves import AbstractPiecewise, kinked_in
from jaxflight.core.inputs import as_array
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.dynamics.layout import Slot
from jaxflight.dynamics.quantities import marked
from jaxflight.frames import Vector

if TYPE_CHECKING:
    from jaxflight.dynamics.instant import Instant

_Method = TypeVar("_Method", bound=Callable[..., Flag])


class Boundary(NamedTuple):
    """A boundary of a component with a tolerance of its own. It is crossed when `value` falls through zero.

    Args:
        value: A number that is positive while the component's switches stay as they are.
        tolerance: Values this near to zero are not told apart, so it must exceed their rounding. It is in the unit of
            `value`.
        erratic: Whether the value may dip and rise again within one step.
    """

    value: Scalar
    tolerance: Scalar
    erratic: bool = False


class Constraint(NamedTuple):
    """While it is `active`, the vehicle points along `axis`. It is `resting` until it has begun to move."""

    active: Flag
    axis: Vector
    resting: Flag


def switch(method: _Method) -> _Method:
    """Declare a method `(self, state, now)` of a component, which gives true or false, as a switch.

    It is decided at the start of each step and kept through it, so that the step is smooth. The component's
    `break_times` or `boundaries` must end the step where the answer changes.

    Args:
        method: The method that says whether the switch is on.

    Returns:
        The method, with its answer held through each step.

    Examples:
        >>> class Airbrake(jf.AbstractComponent):
        ...     opens: jax.Array  # s
        ...
        ...     @jf.switch
        ...     def is_open(self, state, now):
        ...         return now.soon >= self.opens
        ...
        ...     def break_times(self, state, now):
        ...         return [self.opens]
        ...
        ...     def force(self, state, now):
        ...         return now.air_velocity.unit() * (-2 * now.dynamic_pressure * self.is_open(state, now))
        >>> braked = jf.load_example("capsule").replace({"vehicle.components.brake": Airbrake(100.0)})
    """

    @functools.wraps(method)
    def decided(self: "AbstractComponent", state: PyTree, now: "Instant") -> Flag:
        return now.decided(self, method.__name__, lambda: method(self, state, now))

    vars(decided)["switch"] = True
    return decided  # pyright: ignore[reportReturnType]


class AbstractComponent(eqx.Module):
    """A piece of physics, with a state of its own. Every method is optional, and is written for one flight.

    Put it in a scenario under `vehicle.components.NAME`. Its fields are inputs like any other, and `now` is the flight
    at one `Instant`. All is in SI units, and vectors are in planet-fixed axes.

    Attributes:
        discrete: A class variable that says that the state has no rates, and changes only in jumps.

    Examples:
        >>> class Leak(jf.AbstractComponent):
        ...     rate: jax.Array  # kg/s
        ...
        ...     def mass_rate(self, state, now):
        ...         return -self.rate
        >>> leaky = jf.load_example("capsule").replace({"vehicle.components.leak": Leak(0.1)})
        >>> print(leaky["vehicle.components.leak.rate"])
        0.1
    """

    # Whether the state has no rates, and changes only in `update`, `enter` and `leave`.
    discrete: ClassVar[bool] = False
    # A phase that sets the whole component, or one of these inputs of it, restarts its clock or its state.
    clock_inputs: ClassVar[tuple[str, ...]] = ()
    state_inputs: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        # A Python float would be compiled in, and have no gradient.
        for field in dataclasses.fields(self):
            if isinstance(value := getattr(self, field.name), float) and not field.metadata.get("static"):
                vars(self)[field.name] = as_array(value)

    def initial_state(self) -> PyTree:
        """The state at the start: a pytree of scalars, which are integrated with the flight."""
        return ()

    def rates(self, state: PyTree, now: "Instant") -> PyTree:
        """The rate of each entry of the state, in the same structure."""
        return ()

    def error_scale(self, state: PyTree, now: "Instant") -> PyTree:
        """For each entry, the size of which a step's error may be `solver.tolerance`."""

        def scale(value: Scalar, first: Scalar) -> Scalar:
            return jnp.abs(jnp.asarray(value, float)) + jnp.where(first == 0, 1, jnp.abs(jnp.asarray(first, float)))

        return jax.tree.map(scale, state, self.initial_state())

    def force(self, state: PyTree, now: "Instant") -> Vector | None:
        """The force on the vehicle, in newtons and planet-fixed axes. It is a part of `load`."""
        return None

    def mass_rate(self, state: PyTree, now: "Instant") -> Scalar | None:
        """The rate of the vehicle's mass in kg/s, which is negative for a loss. What is lost gives no thrust."""
        return None

    # Switches and jumps

    def break_times(self, state: PyTree, now: "Instant") -> Sequence[Scalar]:
        """The times at which a switch changes, in seconds since the start of the flight."""
        return ()

    def boundaries(self, state: PyTree, now: "Instant") -> Sequence[Boundary | Scalar]:
        """Values that are positive while the switches stay as they are. A step ends just past the zero of each."""
        return ()

    def tables(self) -> list[AbstractPiecewise]:
        """The tables on whose rows the steps end: by default, all among its fields."""
        return kinked_in(self)

    def next_update(self, state: PyTree, now: "Instant") -> Scalar | None:
        """The time at which `update` is due, in seconds since the start of the flight."""
        return None

    def update(self, state: PyTree, now: "Instant") -> PyTree:
        """The state after a jump, which must move `next_update` on."""
        return state

    # Phases

    def started(self, clock: Scalar) -> Self:
        """The component as it acts in a phase, given the time at which its clock started. Constants go here."""
        return self

    def enter(self, state: PyTree, now: "Instant", restarts: Flag) -> PyTree:
        """The state with which a phase starts."""
        return jax.tree.map(lambda new, old: jnp.where(restarts, new, old), self.initial_state(), state)

    def leave(self, state: PyTree, now: "Instant") -> PyTree:
        """The state that a phase leaves to the next."""
        return state

    # Engines and steering

    def engine_thrust(self, state: PyTree, now: "Instant") -> Scalar | None:
        """Its part of the quantity `thrust`."""
        return None

    def is_spent(self, state: PyTree, now: "Instant") -> Flag | None:
        """`burnout` is met when this holds of every component that answers."""
        return None

    def postpones_apogee(self, state: PyTree, now: "Instant") -> Flag | None:
        """`apogee` is not met while this holds of any component."""
        return None

    def steers(self) -> tuple[str, ...]:
        """The inputs of `guidance` that `steering` takes the place of."""
        return ()

    def steering(self, name: str, state: PyTree, now: "Instant") -> Scalar:
        raise NotImplementedError(f"{type(self).__name__} steers {name}, so it needs a method `steering`.")

    def attitude(self, state: PyTree, now: "Instant", axis: Vector) -> Vector:
        """The body's axis at no angle of attack, which would otherwise be `axis`."""
        return axis

    # Contact

    def constraint(self, state: PyTree, now: "Instant") -> Constraint | None:
        return None

    def constrained(self, state: PyTree, now: "Instant", acceleration: Vector) -> Vector:
        """The acceleration, once the constraint has pushed back."""
        return acceleration

    def holds_still(self, state: PyTree, now: "Instant") -> Flag | None:
        """Whether it keeps the vehicle at rest."""
        return None

    def stopped(self, state: PyTree) -> PyTree:
        """The state with no motion left in it, for a phase that starts with the vehicle held still."""
        return state

    # For the optimizer's fixed steps, which neither search for a boundary nor shrink

    # The switches at which no force jumps, so that they may be decided anew within a step.
    continuous_switches: ClassVar[tuple[str, ...]] = ()
    # Whether the state no longer matters once the flight is under way.
    transient: ClassVar[bool] = False

    def time_to_boundary(self, state: PyTree, now: "Instant") -> Scalar | None:
        """The time left at the present rates. Without it, a component with boundaries is flown in adaptive steps."""
        return None

    def reserve(self, state: PyTree, now: "Instant") -> Scalar | None:
        """The mass that it has yet to use before it is spent."""
        return None

    def never_spent(self, guarded: Flag) -> Self:
        """If `guarded`, as it would be with no end to its `reserve`, which a constraint then keeps from running out."""
        return self

    def settling_rate(self, state: PyTree, now: "Instant") -> Scalar | None:
        """The rate in 1/s at which a stiff state settles."""
        return None


def slot_of(name: str, component: AbstractComponent, state: PyTree) -> Slot:
    """Signed integers in a state that has rates are only a way to write its start, and so become real numbers."""
    return Slot.of(name, state, kept_kinds="iub" if component.discrete else "ub")


def defines(component: AbstractComponent, method: str) -> bool:
    return getattr(type(component), method) is not getattr(AbstractComponent, method)


def switches_of(component: AbstractComponent) -> list[str]:
    return list(marked(type(component), "switch"))
