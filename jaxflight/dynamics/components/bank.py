"""The states behind the bank angle σ: the axis that it counts from, and the roll."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp

from jaxflight.core.curves import evaluate
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.dynamics.built_in import BuiltIn, Stage, built_in
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.roles import Entering, FeelsImpulses, Leaving, Rolling
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.frames import Vector
from jaxflight.parameterizations import RVL
from jaxflight.parameterizations.euler import AbstractEulerForm, carried_along

_LEAST_SPEED_SQUARED = 1e-6  # m²/s²; it keeps the turning of b2 finite at rest.


@built_in("b2", Stage.TRACKING)
class BankAxis(BuiltIn, FeelsImpulses):
    """The axis b2 as the rv form would have it, for the forms that have no such axis of their own."""

    first: Vector

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        needed = any(phase.guidance.by_sigma for phase in setting.phases)
        return cls(setting.start.b2) if needed and not isinstance(setting.form, AbstractEulerForm) else None

    def initial_state(self) -> Vector:
        return self.first

    def rates(self, state: Vector, now: Instant) -> Vector:
        """It turns only as much as it must to stay normal to the velocity."""
        return now.velocity * (-state.dot(now.acceleration) / (now.velocity.dot(now.velocity) + _LEAST_SPEED_SQUARED))

    def after_impulse(self, state: Vector, now: Instant, change: Vector) -> Vector:
        return carried_along(state, (now.velocity - change).unit(), now.velocity.unit())

    def error_scale(self, state: Vector, now: Instant) -> Vector:
        return Vector(1.0, 1.0, 1.0)


@built_in("roll", Stage.TRACKING)
class Roll(BuiltIn, Entering, Leaving, Rolling):
    """The integral of `guidance.roll_rate`. Its state has "sigma" and, in the rvL form, the roll of the "frame" B."""

    rolls_the_frame: bool = eqx.field(static=True)

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        needed = any(phase.guidance.roll_rate is not None for phase in setting.phases)
        return cls(isinstance(setting.form, RVL)) if needed else None

    def initial_state(self) -> dict[str, Scalar]:
        return dict.fromkeys(("sigma", "frame"), 0.0)

    def enter(self, state: dict[str, Scalar], now: Instant, restarts: Flag) -> dict[str, Scalar]:
        guidance = now.guidance
        if guidance.roll_rate is None:
            return state
        given = evaluate(guidance.bank if guidance.sigma is None else guidance.sigma, now)
        return state | {"sigma": jnp.where(restarts, given, state["sigma"])}

    def leave(self, state: dict[str, Scalar], now: Instant) -> dict[str, Scalar]:
        assert now.sigma is not None
        return state | {"sigma": now.sigma}

    def rates(self, state: dict[str, Scalar], now: Instant) -> dict[str, Scalar]:
        rate = 0.0 if now.guidance.roll_rate is None else evaluate(now.guidance.roll_rate, now)
        return {"sigma": rate, "frame": rate if self.rolls_the_frame else 0.0}

    def frame_roll_rate(self, state: dict[str, Scalar], now: Instant) -> Scalar | None:
        roll_rate = now.guidance.roll_rate
        return evaluate(roll_rate, now) if self.rolls_the_frame and roll_rate is not None else None

    def error_scale(self, state: dict[str, Scalar], now: Instant) -> dict[str, Scalar]:
        return dict.fromkeys(state, 1.0)
