"""The inputs of drag, lift, parachutes and air brakes. Their forces are worked out in `dynamics/components/`."""

from collections.abc import Collection, Mapping
from typing import ClassVar, Self

from jaxflight.core.curves import Curve, Readings, evaluate
from jaxflight.core.inputs import declare, documented, replace
from jaxflight.core.numerics import Scalar
from jaxflight.core.parts import IsKnown, Part, Timer


@documented
class Aero(Part):
    """The drag and lift coefficients of a vehicle.

    Any function of the instant that gives the pair (drag, lift) can stand in for it.

    Examples:
        >>> aero = jf.Aero(drag=jf.Table(mach=[0.5, 1.2, 3], value=[0.85, 1.25, 1.35]), lift=0.35)
    """

    drag: Curve = declare("curve", "The drag coefficient, which refers to `vehicle.reference_area`.", 0.0, low=0)
    lift: Curve = declare("curve", "The lift coefficient, which refers to `vehicle.reference_area`.", 0.0)
    induced_drag: Curve = declare(
        "curve",
        "The factor k of a drag polar: k times the square of the lift coefficient adds to the drag coefficient.",
        0.0,
        low=0,
    )
    drag_scale: Scalar = declare("number", "A factor that multiplies the whole drag coefficient.", 1.0, low=0)
    lift_scale: Scalar = declare("number", "A factor that multiplies the lift coefficient.", 1.0)

    # The quantity that reports how much of a flight lay beyond the rows of each input's table.
    watched_tables: ClassVar[Mapping[str, str]] = {
        "drag": "outside_drag",
        "induced_drag": "outside_drag",
        "lift": "outside_lift",
    }

    def without_known_terms(self, is_known: IsKnown) -> Self:
        """A lift that is known to be zero is left out, so that its direction is never computed."""
        return replace(self, lift=None) if is_known("lift", 0.0) else self

    def __call__(self, now: Readings) -> tuple[Scalar, Scalar | None]:
        drag = evaluate(self.drag, now)
        if self.lift is None:
            return drag * self.drag_scale, None
        lift = evaluate(self.lift, now) * self.lift_scale
        return (drag + evaluate(self.induced_drag, now) * lift * lift) * self.drag_scale, lift


@documented
class Parachute(Part):
    """A parachute, whose drag adds to the vehicle's own.

    Its clock starts with the phase that sets it. It takes over from an earlier parachute as it inflates.
    """

    drag_area: Curve = declare(
        "curve", "The drag coefficient of the fully open parachute times its area.", 0.0, unit="m^2", low=0
    )
    delay: Scalar = declare(
        "number",
        "The time from the start of the phase until the parachute begins to open.",
        0.0,
        unit="s",
        low=0,
        clips_draws_at_zero=True,
    )
    inflation_time: Scalar = declare(
        "number",
        "The time over which the drag area grows linearly to its full value.",
        0.0,
        unit="s",
        low=0,
        clips_draws_at_zero=True,
    )

    # The integrator ends its steps on the rows of the component's copy of the table, and so can ignore this one.
    tables_end_steps: ClassVar[bool] = False
    watched_tables: ClassVar[Mapping[str, str]] = {"drag_area": "outside_drag"}
    # This is for the warning that a parachute never opens.
    misfire_timer: ClassVar[Timer | None] = Timer(
        delay="delay", strength="drag_area", restarted_by=("drag_area", "delay"), verb="opens"
    )

    def idle_copy(self) -> Self:
        """A phase with no parachute gets one of no area, so that all phases can share compiled code."""
        return type(self)()


@documented
class Airbrake(Part):
    """Air brakes, whose drag adds to the vehicle's own. They are shut unless `opening`, or a law, opens them.

    Examples:
        >>> brakes = jf.Airbrake(drag_area=0.008, opening=jf.Table(time=[5, 6], value=[0, 1]))
    """

    drag_area: Curve = declare(
        "curve", "The drag coefficient of the fully open brakes times their area.", 0.0, unit="m^2", low=0
    )
    opening: Curve = declare("curve", "The share of `drag_area` that is out in the flow.", 0.0, low=0, high=1)

    watched_tables: ClassVar[Mapping[str, str]] = {"drag_area": "outside_drag"}

    def open_area(self, now: Readings) -> Scalar:
        """Give the drag area at the present opening."""
        return evaluate(self.opening, now) * evaluate(self.drag_area, now)

    def consequences_of(self, key: str) -> Collection[str]:
        return ("airbrake_opening",) if key == "opening" else ()

    def idle_copy(self) -> Self:
        return type(self)()
