"""The steering inputs of a scenario."""

from collections.abc import Collection, Mapping
from typing import Self

import jax

from jaxflight.core.curves import Curve
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented, replace
from jaxflight.core.numerics import Scalar
from jaxflight.core.parts import Part, Place
from jaxflight.guidance.commands import input_of, is_commanded
from jaxflight.guidance.law import AbstractLaw, commands_of

# For each way to bank or to point the thrust, the other ways that a phase gives up when it takes that one.
_RIVALS = {
    "bank": ("sigma", "roll_rate"),
    "sigma": ("roll_rate",),
    "pitch": ("direction", "point"),
    "direction": ("pitch", "yaw", "point"),
    "point": ("pitch", "yaw", "direction"),
}


@documented
class Guidance(Part):
    """How the lift and the thrust are steered.

    Lift is steered by `bank`, unless there is a `sigma` or a `roll_rate`. Thrust lies along the body, unless there is a
    `pitch` (with `yaw`), a `direction` or a `point`.
    """

    bank: Curve = declare(
        "curve",
        "The bank angle β, which turns the lift about the velocity through the air: 0 is lift up, and positive turns "
        "right.",
        0.0,
        unit="rad",
    )
    angle_of_attack: Curve = declare(
        "curve",
        "The angle of attack α, from the velocity through the air to the body's axis, toward the lift.",
        0.0,
        unit="rad",
    )
    sigma: Curve | None = declare(
        "curve",
        "The bank angle σ, measured from an axis that starts as lift up and never rolls. It replaces `bank`, and "
        "keeps its meaning in vertical flight.",
        None,
        unit="rad",
    )
    roll_rate: Curve | None = declare(
        "curve", "The rate at which σ changes, to steer the lift by a rate and not by an angle.", None, unit="rad/s"
    )
    throttle: Curve | None = declare(
        "curve", "A factor that multiplies the thrust and the mass flow of all engines.", None, low=0
    )
    thrust_offset: Curve = declare(
        "curve", "The angle δ from the body's axis to the thrust, toward the lift.", 0.0, unit="rad"
    )
    pitch: Curve | None = declare(
        "curve",
        "The angle of the thrust up from the horizon. With it, the thrust no longer lies along the body.",
        None,
        unit="rad",
    )
    yaw: Curve | None = declare(
        "curve",
        "The direction of the thrust clockwise from north, which goes with `pitch`. Default: the initial heading.",
        None,
        unit="rad",
    )
    direction: tuple[Curve, ...] | None = declare(
        "curves",
        "The direction of the thrust as three components: north, east and down, or x, y and z in the inertial `frame`.",
        None,
    )
    frame: str = declare(
        "choice",
        "The axes in which `pitch`, `yaw` and `direction` are given. Inertial angles count from the horizon of the "
        "start, as it lay at time 0.",
        "local",
        choices=("local", "inertial"),
    )
    law: AbstractLaw | None = declare(
        "part", "A closed-loop law that steers the vehicle from what it senses in flight.", None
    )
    bank_rate_limit: Scalar | None = declare(
        "number",
        "The highest rate at which the bank, or σ, follows the commands of a law.",
        None,
        unit="rad/s",
        above=0,
    )
    angle_of_attack_rate_limit: Scalar | None = declare(
        "number",
        "The highest rate at which the angle of attack follows the commands of a law.",
        None,
        unit="rad/s",
        above=0,
    )
    throttle_rate_limit: Scalar | None = declare(
        "number", "The highest rate at which the throttle follows the commands of a law.", None, unit="1/s", above=0
    )
    point: str | None = declare(
        "choice",
        "Points the thrust along the velocity or against it, in place of `pitch` or `direction`.",
        None,
        choices=("prograde", "retrograde"),
        kw_only=True,
    )
    point_frame: str = declare(
        "choice",
        "Whether `point` goes by the velocity over the ground or by the inertial one.",
        "relative",
        choices=("relative", "inertial"),
        kw_only=True,
    )

    @property
    def by_sigma(self) -> bool:
        """Whether the lift is steered by σ or its rate, and not by the bank β."""
        return self.sigma is not None or self.roll_rate is not None

    @property
    def along_body(self) -> bool:
        """Whether the thrust follows the body's axis, and has no pointing of its own."""
        return self.pitch is None and self.direction is None and self.point is None

    @property
    def follows_ground_velocity(self) -> bool:
        """Whether the thrust points by the velocity over the ground, which has no direction at rest."""
        return self.point is not None and self.point_frame == "relative"

    def rate_limit_of(self, channel: str) -> Scalar | None:
        """Give the highest rate at which the input of this dotted name follows a law, or None if it has none."""
        key = "bank" if channel == "guidance.sigma" else channel.removeprefix("guidance.")
        return getattr(self, f"{key}_rate_limit", None)

    def with_own_trim(self) -> Self:
        """Give it with the scenario's own bank, angle of attack and throttle, even where a law commands them."""
        curves = {key: getattr(self, key) for key in ("bank", "angle_of_attack", "throttle")}
        trim = {key: curve.open_loop for key, curve in curves.items() if is_commanded(curve)}
        return replace(self, **trim) if trim else self

    def check_needs(self, place: Place) -> None:
        for key, rivals in _RIVALS.items():
            is_steered = any(map(is_commanded, jax.tree.leaves(getattr(self, key), is_leaf=is_commanded)))
            if is_steered and any(getattr(self, rival) is not None for rival in rivals):
                listed = " and ".join(f"guidance.{rival}" for rival in rivals if getattr(self, rival) is not None)
                raise InputError(f"guidance.law commands the {key}, so {listed} must go.")
        if self.direction is not None and (self.pitch is not None or len(self.direction) != 3):
            raise InputError("guidance.direction takes three components, and no guidance.pitch beside it.")
        for rival in _RIVALS["point"]:
            if self.point is not None and getattr(self, rival) is not None:
                raise InputError(f"guidance.point and guidance.{rival} both point the thrust. Keep one.")
        if self.yaw is not None and self.pitch is None:
            raise InputError("guidance.yaw needs guidance.pitch.")
        if self.law is None:
            return
        if not isinstance(self.law, AbstractLaw):
            raise InputError(f"guidance.law must be an AbstractLaw, not {type(self.law).__name__}.")
        self.law.check(place.scenario)

    def checks_numbers(self, place: Place) -> bool:
        """The check of a law may read anything."""
        return self.law is not None

    def consequences_of(self, key: str) -> Collection[str]:
        """An input such as `bank` is what the quantity of that name reads."""
        return (key,)

    @classmethod
    def displaced_in_phase(cls, changes: Mapping[str, object]) -> Mapping[str, object]:
        commanded = [input_of(command).removeprefix("guidance.") for command in commands_of(changes.get("law"))]
        given = [key for key, value in changes.items() if key != "point" or value is not None]
        return {rival: None for key in [*given, *commanded] for rival in _RIVALS.get(key, ())}
