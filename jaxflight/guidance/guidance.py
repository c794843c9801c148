"""The steering inputs of a scenario."""

import equinox as eqx

from jaxflight.core.curves import Curve
from jaxflight.core.inputs import declare
from jaxflight.core.numerics import Scalar
from jaxflight.guidance.law import AbstractLaw


class Guidance(eqx.Module):
    """Lift is steered by `bank`, unless there is a `sigma` or a `roll_rate`.

    Thrust lies along the body, unless there is a `pitch` (with `yaw`) or a `direction`.
    """

    bank: Curve = declare("curve", "β, about the airspeed: 0 is lift up, positive turns right.", 0.0, unit="rad")
    angle_of_attack: Curve = declare("curve", "α.", 0.0, unit="rad")
    sigma: Curve | None = declare(
        "curve", "σ: bank from an axis that starts as lift up and never rolls.", None, unit="rad"
    )
    roll_rate: Curve | None = declare("curve", "The rate of σ.", None, unit="rad/s")
    throttle: Curve | None = declare("curve", "A factor on the thrust and the flow of all engines.", None, low=0)
    thrust_offset: Scalar = declare(
        "number", "δ: from the body's axis to the thrust, toward the lift.", 0.0, unit="rad"
    )
    pitch: Curve | None = declare("curve", "Of the thrust, up from the horizon.", None, unit="rad")
    yaw: Curve | None = declare(
        "curve", "Of the thrust, clockwise from north. Default: the initial heading.", None, unit="rad"
    )
    direction: tuple[Curve, ...] | None = declare(
        "curves", "Of the thrust: north, east, down, or inertial x, y, z.", None
    )
    frame: str = declare(
        "choice",
        "Of `pitch`, `yaw` and `direction`. Inertial angles count from the horizon of the start, as it lay at time 0.",
        "local",
        choices=("local", "inertial"),
    )
    law: AbstractLaw | None = declare("part", "Closed-loop guidance.", None)
    bank_rate_limit: Scalar | None = declare("number", "On a law's commands.", None, unit="rad/s", above=0)
    angle_of_attack_rate_limit: Scalar | None = declare("number", "On a law's commands.", None, unit="rad/s", above=0)
    throttle_rate_limit: Scalar | None = declare("number", "On a law's commands.", None, unit="1/s", above=0)

    @property
    def by_sigma(self) -> bool:
        return self.sigma is not None or self.roll_rate is not None

    @property
    def along_body(self) -> bool:
        return self.pitch is None and self.direction is None
