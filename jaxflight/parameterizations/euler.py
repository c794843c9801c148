"""These forms of the equations of motion use Euler parameters, which are unit quaternions and not Euler angles.

Unlike spherical coordinates, they are regular over the poles and, but for `RVH`, in vertical flight. They are from the
section "Derivation of the Equations of Motion" of the paper: A. T. Miller and A. V. Rao, *Nonsingular Euler
Parameterizations for Motion of a Point Mass in Atmospheric Flight*.

E is the frame that turns with the planet. Velocity and acceleration are relative to E, so the caller includes the
Coriolis and centrifugal terms. A is the position frame, whose first axis a1 lies along the position, of the length r. B
is the velocity frame, whose first axis b1 lies along the velocity, of the size v. The bank angle σ is the angle about
b1 from b2 to the lift.

The Euler parameters q_A turn E into A, and q_B turn A into B. Their direction cosine matrices are C_AE, whose rows are
the axes of A in E components, and C_BA. `C.resolve(x)` is C x, and `C.compose(x)` is Cᵀ x. `x.across(u)` is the part of
x that is normal to u.

omega_A is the angular velocity of A in E, in A components, and omega_B is that of B in A, in B components. Their first
components only roll the frames about a1 and b1, and so are free. A choice of the two is a *gauge*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxflight.core.numerics import Scalar, cos_sin, safe_arctan2
from jaxflight.frames import Axes, EulerParameters, Vector
from jaxflight.parameterizations.base import LEAST_COSINE, LEAST_SPEED, AbstractParameterization, EulerState, turn_scale

# A unit hint counts as lying along the first axis if the square of its part across that axis is under this.
_PARALLEL = 1e-10
# East turns too fast to serve as an axis where the sine of the latitude is over this.
_NEAR_POLE = 0.9
# A direction counts as reversed if one plus the cosine of its turn is under this.
_REVERSED = 1e-6


def _complete_axes(first: Vector, hint: Vector, fallback: Vector) -> Axes:
    """Make axes whose second lies toward `hint`, or toward `fallback` where the hint is along the first."""
    second = hint.across(first)
    second = second.where(second.dot(second) > _PARALLEL, fallback.across(first)).unit()
    return Axes(first, second, first.cross(second))


def position_frame(position: Vector) -> Axes:
    """Give the frame A of a position. Its a2 points east, except near the poles."""
    a1 = position.unit()
    east = Vector(-a1.y, a1.x, 0.0)
    y_axis = Vector(0.0, 1.0, 0.0)
    return _complete_axes(a1, east.where(abs(a1.z) < _NEAR_POLE, y_axis), y_axis)


def carried_along(b2: Vector, old_b1: Vector, new_b1: Vector) -> Vector:
    """Turn b2 as the shortest turn takes b1 to its new direction, as a burn does that has no roll.

    A reversal has no shortest turn, and is taken about b2 itself.
    """
    alignment = 1 + old_b1.dot(new_b1)
    is_reversed = alignment < _REVERSED
    share = jnp.where(is_reversed, 0, b2.dot(new_b1) / jnp.where(is_reversed, 1, alignment))
    return b2 - (old_b1 + new_b1) * share


class AbstractEulerForm(AbstractParameterization[EulerState]):
    """A form in the ten coordinates r, q_A, v and q_B. It is singular only at zero speed."""

    def from_cartesian(self, position: Vector, velocity: Vector, b2: Vector | None = None) -> EulerState:
        C_AE = position_frame(position)
        # The rows of C_BA are in A components. At rest, b1 points up.
        a1 = Vector(1.0, 0.0, 0.0)
        a2 = Vector(0.0, 1.0, 0.0)
        b1 = C_AE.resolve(velocity.unit()).where(velocity.norm() > 0, a1)
        C_BA = _complete_axes(b1, a1 if b2 is None else C_AE.resolve(b2), a2)
        return EulerState(
            r=position.norm(),
            q_A=EulerParameters.from_axes(C_AE),
            v=velocity.norm(),
            q_B=EulerParameters.from_axes(C_BA),
        )

    def to_cartesian(self, state: EulerState) -> tuple[Vector, Vector]:
        C_AE, C_BA = _frames(state)
        return C_AE.first * state.r, C_AE.compose(C_BA.first) * state.v

    def to_euler(self, state: EulerState) -> EulerState:
        return state

    # The state is the paper's variables already, so both conversions are the identity.
    from_euler = to_euler

    def with_velocity(self, state: EulerState, velocity: Vector) -> EulerState:
        """The frame A stays as it is, and B turns without rolling."""
        C_AE, C_BA = _frames(state)
        b1 = C_AE.resolve(velocity.unit()).where(velocity.norm() > 0, C_BA.first)
        q_B = EulerParameters.from_axes(_complete_axes(b1, carried_along(C_BA.second, C_BA.first, b1), C_BA.third))
        sign = _sign_toward(q_B, state.q_B)
        return state._replace(v=velocity.norm(), q_B=EulerParameters(*(sign * parameter for parameter in q_B)))

    def b2(self, state: EulerState) -> Vector:
        """Give the axis from which σ is measured."""
        C_AE, C_BA = _frames(state)
        return C_AE.compose(C_BA.second)

    def angular_velocities(
        self, state: EulerState, acceleration: Vector, omega_A1: Scalar = 0.0, omega_B1: Scalar = 0.0
    ) -> tuple[Vector, Vector]:
        """Give omega_A and omega_B, in the gauge that their first components set."""
        _, _, omega_A, omega_B = _motion(state, acceleration, omega_A1, omega_B1)
        return omega_A, omega_B

    # The error of a step is measured against these sizes, one for each coordinate.
    def scales(self, state: EulerState, length: Scalar, speed: Scalar) -> EulerState:
        # Euler parameters change by half the angle.
        arc = length / state.r / 2
        turn = turn_scale(state.v, speed) / 2
        return EulerState(length, EulerParameters(arc, arc, arc, arc), speed, EulerParameters(turn, turn, turn, turn))

    # The flight ends as singular where a margin falls to zero. The rates divide by v.
    def margins(self, state: EulerState) -> dict[str, Scalar]:
        return {"zero_speed": state.v - LEAST_SPEED}


def _frames(state: EulerState) -> tuple[Axes, Axes]:
    """Give C_AE and C_BA."""
    return state.q_A.axes(), state.q_B.axes()


def _motion(
    state: EulerState, acceleration: Vector, omega_A1: Scalar, omega_B1: Scalar
) -> tuple[Scalar, Scalar, Vector, Vector]:
    """Give the rates of r and of v, and the angular velocities omega_A and omega_B.

    These are the kinematic and the kinetic equations of the paper's "General Form". Cij are the entries of C_BA, and f
    is the acceleration in B components.
    """
    C_AE, C_BA = _frames(state)
    v = state.v
    f1, f2, f3 = C_BA.resolve(C_AE.resolve(acceleration))
    C11, C12, C13 = C_BA.first
    C21, C31 = C_BA.second.x, C_BA.third.x
    v_over_r = v / state.r
    omega_A2 = -v_over_r * C13
    omega_A3 = v_over_r * C12
    omega_B2 = -f3 / v - omega_A1 * C21 - v_over_r * C31
    omega_B3 = f2 / v - omega_A1 * C31 + v_over_r * C21
    return v * C11, f1, Vector(omega_A1, omega_A2, omega_A3), Vector(omega_B1, omega_B2, omega_B3)


def _rates(state: EulerState, acceleration: Vector, omega_A1: Scalar, omega_B1: Scalar) -> EulerState:
    r_rate, v_rate, omega_A, omega_B = _motion(state, acceleration, omega_A1, omega_B1)
    return EulerState(r_rate, state.q_A.rates(omega_A), v_rate, state.q_B.rates(omega_B))


class General(AbstractEulerForm):
    """The general form in Euler parameters, whose state is `r`, `q_A`, `v` and `q_B`. It is singular only at zero
    speed.

    Args:
        gauge: A function `gauge(state, acceleration)` that gives omega_A1 and omega_B1 in rad/s. These turn the frames
            about their first axes, and do not affect the motion.
    """

    gauge: Callable[[EulerState, Vector], tuple[Scalar, Scalar]]

    def rates(self, state: EulerState, acceleration: Vector) -> EulerState:
        return _rates(state, acceleration, *self.gauge(state, acceleration))


class RV(AbstractEulerForm):
    """The rv form, whose state is `r`, `q_A`, `v` and `q_B`. It is singular only at zero speed.

    Neither frame turns about its first axis. Lift lies at the bank angle σ from b2.
    """

    def rates(self, state: EulerState, acceleration: Vector) -> EulerState:
        return _rates(state, acceleration, 0.0, 0.0)


class RVL(AbstractEulerForm):
    """The rvL form, whose state is `r`, `q_A`, `v` and `q_B`. It is singular only at zero speed.

    B rolls with the vehicle, so that b2 is the direction of lift. The control is omega_B1, which `rates` takes as
    `roll_rate`, in rad/s.
    """

    def rates(self, state: EulerState, acceleration: Vector, roll_rate: Scalar = 0.0) -> EulerState:
        return _rates(state, acceleration, 0.0, roll_rate)


class RVHState(NamedTuple):
    """The paper's variables, less the two parameters of q_B that are zero when B turns from A about a3 alone.

    The other two are e_B3 = sin(φ/2) and eta_B = cos(φ/2), where φ is the angle from the position to the velocity.
    """

    r: Scalar
    q_A: EulerParameters
    v: Scalar
    e_B3: Scalar
    eta_B: Scalar

    def to_euler_state(self) -> EulerState:
        return EulerState(self.r, self.q_A, self.v, EulerParameters(0.0, 0.0, self.e_B3, self.eta_B))


def _sign_toward(q: EulerParameters, target: EulerParameters) -> Scalar:
    """Give the sign that brings q nearer to a target. Euler parameters and their negatives are one rotation."""
    alignment = sum(a * b for a, b in zip(q, target, strict=True))
    return jnp.where(alignment < 0, -1.0, 1.0)


class RVH(AbstractParameterization[RVHState]):
    """The rvh form, whose state is `r`, `q_A`, `v`, `e_B3` and `eta_B`. It is singular in vertical flight too.

    The axes a3 and b3 lie along the angular momentum, which leaves eight coordinates.
    """

    def from_cartesian(self, position: Vector, velocity: Vector, b2: Vector | None = None) -> RVHState:
        b1 = velocity.unit()
        # a2 lies along the horizontal velocity, unless there is none.
        a1, fallback_a2, _ = position_frame(position)
        C_AE = _complete_axes(a1, b1.across(a1).unit(), fallback_a2)
        phi = safe_arctan2(b1.across(a1).norm(), b1.dot(a1))  # from the position to the velocity
        eta_B, e_B3 = cos_sin(phi / 2)
        return RVHState(position.norm(), EulerParameters.from_axes(C_AE), velocity.norm(), e_B3, eta_B)

    def to_cartesian(self, state: RVHState) -> tuple[Vector, Vector]:
        return RV().to_cartesian(state.to_euler_state())

    def to_euler(self, state: RVHState) -> EulerState:
        return state.to_euler_state()

    def from_euler(self, state: EulerState) -> RVHState:
        # The conversion may give -q for q. Keep the signs that were given, so that the parameters do not jump.
        converted = super().from_euler(state)
        sign_A = _sign_toward(converted.q_A, state.q_A)
        sign_B = _sign_toward(converted.to_euler_state().q_B, state.q_B)
        q_A = EulerParameters(*(sign_A * parameter for parameter in converted.q_A))
        return RVHState(converted.r, q_A, converted.v, sign_B * converted.e_B3, sign_B * converted.eta_B)

    def with_velocity(self, state: RVHState, velocity: Vector) -> RVHState:
        return self.from_euler(RV().with_velocity(state.to_euler_state(), velocity))

    def rates(self, state: RVHState, acceleration: Vector) -> RVHState:
        C_AE, C_BA = _frames(state.to_euler_state())
        v = state.v
        f1, f2, f3 = C_BA.resolve(C_AE.resolve(acceleration))
        cos_phi, sin_phi, _ = C_BA.first  # phi is the angle from the position to the velocity.
        # The force out of the plane of the motion turns that plane about the position.
        omega_A1 = f3 / (v * sin_phi)
        omega_A3 = v / state.r * sin_phi
        omega_B3 = f2 / v - omega_A3
        q_A_rate = state.q_A.rates(Vector(omega_A1, 0.0, omega_A3))
        return RVHState(
            r=v * cos_phi, q_A=q_A_rate, v=f1, e_B3=omega_B3 * state.eta_B / 2, eta_B=-omega_B3 * state.e_B3 / 2
        )

    def scales(self, state: RVHState, length: Scalar, speed: Scalar) -> RVHState:
        r, q_A, v, q_B = RV().scales(state.to_euler_state(), length, speed)
        return RVHState(r, q_A, v, q_B.e3, q_B.eta)

    def margins(self, state: RVHState) -> dict[str, Scalar]:
        # phi is measured from the vertical, so sin phi is the cosine of the flight-path angle. `rates` divides by it.
        sin_phi = 2 * jnp.asarray(state.e_B3 * state.eta_B)
        return {"zero_speed": state.v - LEAST_SPEED, "vertical_flight": sin_phi - LEAST_COSINE}
