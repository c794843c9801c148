"""Phases, and the conditions that end them."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxflight.core.curves import Curve
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import Input, as_array, as_arrays, declare, declared, documented
from jaxflight.core.numerics import Scalar
from jaxflight.dynamics.catalog import QUANTITIES, Catalog
from jaxflight.dynamics.crossings import Crossing
from jaxflight.dynamics.events import AbstractEvent, Apogee, Burnout, Duration, Function, Threshold, Time
from jaxflight.vehicle.impulse import Impulse

# The conditions that wait for a crossing, each with the side of the level on which it is met.
CROSSINGS = {"falls_below": "below", "rises_above": "above"}
SIDES = ("below", "above", *CROSSINGS)


@documented
class Until(eqx.Module):
    """The conditions that end a phase, of which the earliest counts.

    To differentiate with respect to a number in a `function`, make that an Equinox module with the number as a field.

    Args:
        **conditions: Any scalar quantity by its name, with a level in SI units or radians, as `{"below": level}` or
            `{"above": level}`. With `"falls_below"` or `"rises_above"`, the quantity must cross the level.

    Examples:
        >>> until = jf.Until(duration=60, altitude={"below": 500})
    """

    time: Scalar | None = declare(
        "number", "The condition is met this long after the start of the flight.", None, unit="s", low=0
    )
    duration: Scalar | None = declare(
        "number",
        "The condition is met this long after the start of the phase or, in `stop`, of the flight.",
        None,
        unit="s",
        low=0,
    )
    apogee: bool = declare("flag", "If true, the condition is met when the vehicle stops climbing.", False)
    burnout: bool = declare("flag", "If true, the condition is met when every engine is spent.", False)
    function: Callable[..., Scalar] | None = declare(
        "function", "A condition of your own, `function(now)`, which is met when its value falls through zero.", None
    )
    thresholds: dict[str, Scalar] = eqx.field(default_factory=dict)  # by names such as "altitude.below"

    table_name: ClassVar[str] = "until"

    def __init__(self, **conditions: Any):
        specs = declared(self)
        for name, spec in specs.items():
            default = getattr(type(self), name)
            setattr(self, name, spec.convert(conditions.get(name, default)))

        self.thresholds = {}
        for name, levels in conditions.items():
            if not isinstance(levels, Mapping):
                if name in specs:
                    continue
                hint = "" if name in QUANTITIES else f" {suggestion(name, [*QUANTITIES, *specs])}"
                raise InputError(f'the condition on {name} needs a side: {{"below": ...}} or {{"above": ...}}.{hint}')
            if name in specs:
                # The time is a quantity too, and has been given as a threshold.
                setattr(self, name, None)
            for side, level in levels.items():
                self.threshold(f"{name}.{side}")  # It refuses a side that is neither.
                self.thresholds[f"{name}.{side}"] = as_array(level)

    @classmethod
    def threshold(cls, name: str) -> Input:
        """Give the input that a name such as "altitude.below" stands for. The quantity may be a user's own."""
        quantity, _, side = name.partition(".")
        if side not in SIDES:
            if not side:
                cls.check_quantity(quantity, Catalog())
            raise InputError(f"the condition on {quantity} takes `below`, `above`, `falls_below` or `rises_above`.")
        unit = QUANTITIES[quantity].unit if quantity in QUANTITIES else ""
        meets = side.replace("_", " ") if side in CROSSINGS else f"is {side}"
        return Input("number", f"Met when the {quantity} {meets} this.", unit)

    @classmethod
    def check_quantity(cls, quantity: str, catalog: Catalog) -> None:
        """Raise InputError unless a threshold can be on this quantity."""
        if quantity not in catalog.scalars:
            known = [*catalog.scalars, *declared(cls)]
            raise InputError(f'"{quantity}" is not a condition. {suggestion(quantity, known)}')

    def events(self) -> dict[str, AbstractEvent]:
        """Give the event of each condition that is set, by its name."""
        zero = np.float64(0)
        found: dict[str, AbstractEvent] = {}
        if self.time is not None:
            found["time"] = Time(self.time)
        if self.duration is not None:
            found["duration"] = Duration(self.duration)
        if self.apogee:
            found["apogee"] = Apogee(zero)
        if self.burnout:
            found["burnout"] = Burnout(zero)
        for name, level in self.thresholds.items():
            quantity, side = name.split(".")
            if side in CROSSINGS:
                found[name] = Crossing(level, quantity, CROSSINGS[side], name=f"{self.table_name}.{name}")
            else:
                found[name] = Threshold(level, quantity, side)
        if self.function is not None:
            found["function"] = Function(zero, self.function)
        return found


@documented
class Stop(Until):
    """The conditions that end the whole flight, in any phase. The ground is always one of them.

    Args:
        **conditions: Any scalar quantity by its name, with a level in SI units or radians, as `{"below": level}` or
            `{"above": level}`. With `"falls_below"` or `"rises_above"`, the quantity must cross the level.

    Examples:
        >>> stop = jf.Stop(ground=1400, time=600)
    """

    ground: Scalar = declare(
        "number",
        "The altitude of the ground, at which every flight ends and from which `height` counts.",
        0.0,
        unit="m",
    )

    table_name: ClassVar[str] = "stop"

    __init__ = Until.__init__

    def events(self) -> dict[str, AbstractEvent]:
        """A duration counts from the start of the flight here."""
        found = super().events()
        if self.duration is not None:
            found["duration"] = Time(self.duration)
        return {f"stop.{name}": event for name, event in found.items()}


@documented
class Released(eqx.Module):
    """What a phase jettisons, as a body of its own. It falls to the ground with drag alone."""

    drag_area: Curve = declare(
        "curve", "The drag coefficient of the released body times its area.", 0.0, unit="m^2", low=0
    )


@documented
class Phase(eqx.Module):
    """A stretch of the flight, from one event to the next.

    Args:
        name: The name of the phase in dotted names, such as "descent" in "phases.descent.final.time".
        changes: The inputs that change as the phase starts, by dotted name. They stay in force in later phases too.

    Examples:
        >>> entry = jf.Phase("entry", until=jf.Until(mach={"below": 1.8}))
        >>> descent = jf.Phase("descent", jettison=70, changes={"vehicle.parachute.drag_area": 65})
    """

    name: str = eqx.field(static=True)
    until: Until = declare(
        "part", "The conditions that end the phase, of which the earliest counts.", Until, make=Until
    )
    jettison: Scalar = declare("number", "The mass that is dropped as the phase starts.", 0.0, unit="kg", low=0)
    changes: dict[str, Any] = eqx.field(default_factory=dict, converter=as_arrays)
    released: Released | None = declare(
        "part", "With this, the jettisoned mass flies on to its landing as a body of its own.", None, make=Released
    )
    impulse: Impulse | None = declare(
        "part", "A jump of the velocity as the phase starts, after its jettison.", None, make=Impulse, kw_only=True
    )
