"""This is the interface of a form of the equations of motion, that is, of a choice of coordinates for them.

A flight takes from its form the `rates` to integrate, the `scales` against which the error of a step is measured, and
the `margins` at whose zero it ends as singular. "The paper" is Miller and Rao's; `euler.py` cites it and defines its
variables. Their *gauge* is the free roll of two frames, about the position and about the velocity.
"""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
from jaxtyping import PyTree

from jaxflight.core.numerics import Scalar
from jaxflight.frames import EulerParameters, Vector

# A form counts as singular once its speed, or the cosine of its latitude or flight-path angle, falls to these.
LEAST_SPEED = 1e-4  # m/s
LEAST_COSINE = 1e-6

State = TypeVar("State")


class EulerState(NamedTuple):
    """The paper's variables: the radius, the speed, and the Euler parameters of the position and velocity frames."""

    r: Scalar
    q_A: EulerParameters
    v: Scalar
    q_B: EulerParameters


class AbstractParameterization(eqx.Module, Generic[State]):
    """A form of the equations of motion: coordinates for a position and a velocity, and their rates.

    It is kinematics alone, in SI units and radians. Vectors are in planet-fixed axes, and velocity and acceleration are
    as seen from the planet. A state is a named tuple of scalars.

    Examples:
        >>> from jaxflight.frames import Vector
        >>> form = jf.parameterizations.RV()
        >>> state = form.from_cartesian(Vector(7e6, 0.0, 0.0), Vector(-300.0, 400.0, 0.0))
        >>> rates = form.rates(state, Vector(-10.0, 0.0, 0.0))
        >>> print(f"{state.v:.0f} m/s, growing by {rates.v:.0f} m/s^2")
        500 m/s, growing by 6 m/s^2
    """

    @abc.abstractmethod
    def from_cartesian(self, position: Vector, velocity: Vector, b2: Vector | None = None) -> State:
        """Give the state that has this position and velocity.

        `b2` sets the second axis of the velocity frame, in the forms that leave it free. Default: lift up.
        """

    @abc.abstractmethod
    def to_cartesian(self, state: State) -> tuple[Vector, Vector]:
        """Give the position in metres and the velocity in m/s of a state."""

    @abc.abstractmethod
    def rates(self, state: State, acceleration: Vector) -> State:
        """Give the rate of each coordinate under an acceleration in m/s²."""

    @abc.abstractmethod
    def scales(self, state: State, length: Scalar, speed: Scalar) -> State:
        """Give the change in each coordinate that moves the point by about `length` or its velocity by `speed`."""

    def to_euler(self, state: State) -> EulerState | None:
        """Give the paper's variables in the forms that integrate them, and None in the others."""
        return None

    def from_euler(self, state: EulerState) -> State:
        """Give the state that has the paper's variables. It keeps their gauge, as far as the form allows."""
        C_AE = state.q_A.axes()
        C_BA = state.q_B.axes()
        return self.from_cartesian(C_AE.first * state.r, C_AE.compose(C_BA.first) * state.v)

    def with_velocity(self, state: State, velocity: Vector) -> State:
        """Give the state at the same position with another velocity, as after an impulse."""
        position, _ = self.to_cartesian(state)
        return self.from_cartesian(position, velocity)

    def at_rest(self, state: State) -> State:
        """Give the state with no velocity, in the forms that are regular there."""
        return state

    def margins(self, state: State) -> dict[str, Scalar]:
        """Give a number for each singularity of the form, which is positive while the state is clear of it."""
        return {}

    def vector_field(self, acceleration: Callable[[Scalar, Vector, Vector, PyTree], Vector]) -> Callable[..., State]:
        """Make the function for a `diffrax.ODETerm` from `acceleration(t, position, velocity, args)`."""

        def field(t: Scalar, state: State, args: PyTree) -> State:
            position, velocity = self.to_cartesian(state)
            return self.rates(state, acceleration(t, position, velocity, args))

        return field


def turn_scale(v: Scalar, speed: Scalar) -> Scalar:
    """Give the error scale of an angle of the velocity: the turn that changes a velocity of the size `v` by `speed`.

    That is about speed / v radians. The second term of the divisor holds it to 4 radians at rest.
    """
    return speed / (abs(v) + speed / 4)
