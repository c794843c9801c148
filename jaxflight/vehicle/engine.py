"""Rocket engines."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jaxflight.core.curves import Curve, Delayed, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented, replace
from jaxflight.core.numerics import STANDARD_GRAVITY, Scalar
from jaxflight.core.parts import Part, Place, Rule, Timer

# The propellant that a thrust table burns at a given isp may differ from the stated mass by this share.
_PROPELLANT_TOLERANCE = 0.01
_LONG_AGO = np.float64(-1e9)  # s


@documented
class Engine(Part):
    """A rocket engine, or a cluster of like motors.

    Its clock starts with the phase that sets its thrust, and a table over time is zero beyond its ends. Give `isp`, or
    `propellant_mass` with a table over time alone, or both: it then cuts off when the propellant is gone. The thrust
    and `isp` of an engine that breathes air are tables over the Mach number and the altitude.

    Examples:
        >>> motor = jf.Engine(thrust=jf.Table(time=[0, 0.1, 3, 3.2], value=[0, 1800, 1500, 0]), propellant_mass=2.5)
    """

    thrust: Curve = declare(
        "curve", "The thrust of one motor, as measured at `reference_pressure`.", 0.0, unit="N", low=0
    )
    isp: Curve | None = declare(
        "curve", "The specific impulse, which sets the mass flow for a given thrust.", None, unit="s", above=0
    )
    propellant_mass: Scalar | None = declare(
        "number",
        "The mass of one motor's propellant, which is counted in `vehicle.mass` too.",
        None,
        unit="kg",
        above=0,
    )
    thrust_scale: Scalar = declare("number", "A factor that multiplies the thrust.", 1.0, low=0)
    nozzle_area: Scalar | None = declare(
        "number", "The exit area of one nozzle, on which the pressure of the air pushes back.", None, unit="m^2", low=0
    )
    ignition: Scalar = declare(
        "number",
        "The time from the start of the engine's phase until it lights.",
        0.0,
        unit="s",
        low=0,
        clips_draws_at_zero=True,
    )
    count: Scalar = declare(
        "integer",
        "The number of such motors. It multiplies the thrust, the propellant and the nozzle area alike.",
        1,
        low=1,
    )
    reference_pressure: Scalar = declare(
        "number",
        "The pressure of the air in which the thrust was measured, where 0 is a vacuum. It needs `nozzle_area`.",
        0.0,
        unit="Pa",
        low=0,
    )

    # The thrust table counts from ignition, so steps end on the rows of the copy that the engine's component has.
    tables_end_steps: ClassVar[bool] = False
    # A table over time ends the burn, and a constant does not. With a constant isp, what that table burns is known.
    unpadded_inputs: ClassVar[tuple[str, ...]] = ("thrust", "isp")
    # This is for the warning that an engine never lights.
    misfire_timer: ClassVar[Timer | None] = Timer(
        delay="ignition", strength="thrust", restarted_by=("thrust",), verb="lights"
    )

    @property
    def timed_table(self) -> Table | None:
        """The thrust, if it is a table over time and perhaps other quantities. Its last time ends the burn."""
        table = self.thrust.table if isinstance(self.thrust, Delayed) else self.thrust
        if not isinstance(table, Table) or "time" not in table.over:
            return None
        return table if table.value.shape[table.over.index("time")] > 1 else None

    @property
    def curve(self) -> Table | None:
        """The thrust, if it is a table over time alone."""
        table = self.timed_table
        return table if table is not None and len(table.over) == 1 else None

    @property
    def burn(self) -> tuple[Scalar, Scalar]:
        """The times after ignition between which it can burn."""
        table = self.timed_table
        if table is None:
            end = jnp.inf if callable(self.thrust) else jnp.where(self.thrust > 0, jnp.inf, 0.0)
            return 0.0, end
        time_axis = table.over.index("time")
        times = jnp.asarray(table.points[time_axis])
        other_axes = tuple(axis for axis in range(len(table.over)) if axis != time_axis)
        thrusts = table.varied(table.value.max(axis=other_axes)) if other_axes else table.value
        first_push = jnp.min(jnp.where(thrusts > 0, jnp.arange(len(times)), len(times)))
        last_push = jnp.max(jnp.where(thrusts > 0, jnp.arange(len(times)), -1))
        return times[jnp.maximum(first_push - 1, 0)], times[jnp.minimum(last_push + 1, len(times) - 1)]

    @property
    def impulse(self) -> Scalar:
        """The impulse of the thrust table as it stands, before `thrust_scale` and `count`."""
        assert self.curve is not None
        return self.curve.integral

    @property
    def all_propellant(self) -> Scalar | None:
        """The mass of the propellant of all the motors, if that is given."""
        return None if self.propellant_mass is None else self.count * self.propellant_mass

    def flow_at(self, isp: Scalar) -> Scalar:
        """Give the mass flow of all the motors for each newton of `thrust`, at a specific impulse."""
        return self.count * self.thrust_scale / (isp * STANDARD_GRAVITY)

    @property
    def flow_per_thrust(self) -> Scalar | None:
        """The mass flow of all the motors for each newton of `thrust`, or None if it varies in flight."""
        if self.isp is not None:
            return None if callable(self.isp) else self.flow_at(self.isp)
        if self.curve is None or self.propellant_mass is None:
            return 0.0
        return self.count * self.propellant_mass / jnp.where(self.impulse > 0, self.impulse, jnp.inf)

    def check_needs(self, place: Place) -> None:
        scenario = place.scenario
        if self.nozzle_area is not None and not scenario.atmosphere.has_reading("pressure", scenario.planet.name):
            raise InputError(f"{place.name}.nozzle_area needs atmosphere.pressure.")

    def number_rules(self, place: Place) -> Iterator[Rule]:
        name = place.name
        propellant = self.all_propellant
        if self.isp is not None and not callable(self.isp) and self.curve is not None and propellant is not None:
            needed = self.count * self.impulse / (self.isp * STANDARD_GRAVITY)
            agree = abs(needed - propellant) <= _PROPELLANT_TOLERANCE * propellant
            text = f"{name}.isp and {name}.propellant_mass disagree on what the thrust table burns; give only one"
            yield Rule(agree, text, "{:g} kg and {:g} kg", (needed, propellant))
        if self.isp is None and (self.curve is None or propellant is None):
            is_off = False if callable(self.thrust) else self.thrust == 0
            needs = "isp" if self.curve is None else "isp or propellant_mass"
            yield Rule(is_off, f"{name} needs {needs}")

    @classmethod
    def displaced_in_phase(cls, changes: Mapping[str, object]) -> Mapping[str, object]:
        """A new thrust that comes with its own flow or propellant is another motor, which keeps neither of the last."""
        flow_inputs = {"isp": None, "propellant_mass": None}
        is_new_motor = "thrust" in changes and not flow_inputs.keys().isdisjoint(changes)
        return flow_inputs if is_new_motor else {}

    def idle_copy(self) -> Self | None:
        """Give one that has long been spent. A nozzle, or a table that is not over time, might not suit the phase."""
        if self.nozzle_area is not None or callable(self.isp) or (self.curve is None and callable(self.thrust)):
            return None
        return replace(self, ignition=_LONG_AGO, thrust=np.float64(0) if self.curve is None else self.curve)
