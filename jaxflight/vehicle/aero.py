"""Drag and lift."""

import equinox as eqx

from jaxflight.core.curves import Curve, Readings, evaluate
from jaxflight.core.inputs import declare
from jaxflight.core.numerics import Scalar


class Aero(eqx.Module):
    """Coefficients on the reference area. Any function of the instant that gives (drag, lift) can stand in for it."""

    drag: Curve = declare("curve", "Drag coefficient.", 0.0, low=0)
    lift: Curve = declare("curve", "Lift coefficient.", 0.0)
    induced_drag: Curve = declare(
        "curve", "k of a drag polar: k times the square of the lift adds to the drag.", 0.0, low=0
    )
    drag_scale: Scalar = declare("number", "A factor on the whole drag coefficient.", 1.0, low=0)
    lift_scale: Scalar = declare("number", "A factor on the lift coefficient.", 1.0)

    def __call__(self, now: Readings) -> tuple[Scalar, Scalar | None]:
        drag = evaluate(self.drag, now)
        if self.lift is None:
            return drag * self.drag_scale, None
        lift = evaluate(self.lift, now) * self.lift_scale
        return (drag + evaluate(self.induced_drag, now) * lift * lift) * self.drag_scale, lift


class Parachute(eqx.Module):
    """Drag on top of the vehicle's own. Its clock starts with the phase that sets it.

    It takes over from an earlier parachute as it inflates.
    """

    drag_area: Curve = declare("curve", "Drag coefficient times area, when full.", 0.0, unit="m^2", low=0)
    delay: Scalar = declare(
        "number", "From the start of the phase until it begins to open.", 0.0, unit="s", low=0, floored=True
    )
    inflation_time: Scalar = declare(
        "number", "Over which the drag area grows linearly.", 0.0, unit="s", low=0, floored=True
    )
