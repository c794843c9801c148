"""A law for aerocapture by drag modulation, which chooses the moment at which a drag skirt is dropped.

The method is the numerical predictor-corrector for a single jettison of Putnam and Braun, "Drag-modulation
flight-control system options for planetary aerocapture", Journal of Spacecraft and Rockets 51, 2014.
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxflight.core.curves import Curve, Readings, evaluate
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented, replace
from jaxflight.core.numerics import Flag, Scalar, tiny
from jaxflight.core.parts import Place, Rule
from jaxflight.guidance.drag_law import AbstractDragLaw
from jaxflight.guidance.law import Successor
from jaxflight.guidance.predictor import Predictor, apoapsis_miss, exit_bounds, sensed_log_drag
from jaxflight.vehicle.vehicle import Vehicle

# Nothing can be corrected after the jettison, so its prediction takes shorter steps than those of a banking law.
_STEP_SHARE = 0.5
_DENSEST_AIR_OF_AN_ORBIT = 1e-7  # kg/m³, as 110 km over Earth
_THINNEST_AIR = 1e-10  # kg/m³; a vehicle that climbs through this has made its pass, even if it has felt no load.


class Memory(NamedTuple):
    """What the law keeps from one call to the next.

    Attributes:
        has_estimate: Whether it has sensed the air yet.
        log_drag: The filtered logarithm of the drag's acceleration, over the nominal density times the speed squared.
        is_due: Whether it has chosen the time of the jettison.
        jettison_time: That time.
        out_of_reach: Whether the skirt had to go as soon as the air was sensed, or was kept until the air was left.
        was_kept: Whether it was the latter.
    """

    has_estimate: Flag = False
    log_drag: Scalar = 0.0
    is_due: Flag = False
    jettison_time: Scalar = 0.0
    out_of_reach: Flag = False
    was_kept: Flag = False


@documented
class DragJettisonLaw(AbstractDragLaw):
    """A law that ends its phase at the moment from which the next phase's vehicle coasts out to a given apoapsis.

    The next phase drops the skirt, by a smaller `vehicle.reference_area` or drag, and a `jettison`.
    """

    commands: ClassVar[tuple[str, ...]] = ()  # pyright: ignore[reportIncompatibleVariableOverride]
    ends_its_phase: ClassVar[bool] = True
    steps: ClassVar[int] = 80

    apoapsis: Scalar = declare(
        "number", "The apoapsis with which to leave the air, as a height over the equatorial radius.", unit="m", above=0
    )
    exit_altitude: Scalar | None = declare(
        "number",
        "The altitude at which the orbit is read on the way up. Default: the initial altitude.",
        None,
        unit="m",
    )
    ballistic_ratio: Curve | None = declare(
        "curve",
        "The ballistic coefficient that the law expects without the skirt, over that with it. Default: that of the "
        "two phases' vehicles.",
        None,
        above=1,
    )

    def number_rules(self, place: Place) -> Iterator[Rule]:
        air = place.scenario.atmosphere.in_flight(place.scenario.planet.name)
        is_above_the_air = air.density_at(self.apoapsis) < _DENSEST_AIR_OF_AN_ORBIT
        yield Rule(is_above_the_air, f"{place.name}.apoapsis must lie above the air, where an orbit can last")

    def before(self, successor: Successor | None) -> Self:
        if successor is None:
            raise InputError(
                "guidance.law ends its phase when the drag skirt is to go, so the very next phase must give the "
                "vehicle without it, such as a smaller vehicle.reference_area. Set the law in the phase before that."
            )
        return replace(self, ballistic_ratio=_BallisticRatio(successor)) if self.ballistic_ratio is None else self

    def initial_state(self) -> Memory:
        return Memory()

    def ending_time(self, state: Memory) -> Scalar:
        return jnp.where(state.is_due, state.jettison_time, jnp.inf)

    def __call__(self, state: Memory, now: Readings) -> tuple[dict, Memory]:
        is_in_air = now.load > self.start_load
        decided = lax.cond(is_in_air & ~state.is_due, lambda: self._decide(state, now.anew()), lambda: state)

        # A skirt that has not slowed the vehicle enough goes as the air is left, and the next phase takes over.
        has_dived = state.has_estimate | (self.model_air(now).atmosphere.density_at(now.altitude) > _THINNEST_AIR)
        is_leaving = has_dived & (now.vertical_speed > 0) & ~is_in_air & ~state.is_due
        given_up = state._replace(is_due=True, jettison_time=now.t, out_of_reach=True, was_kept=True)
        return {}, jax.tree.map(lambda late, timely: jnp.where(is_leaving, late, timely), given_up, decided)

    def _decide(self, state: Memory, now: Readings) -> Memory:
        """Predict the apoapsis for a jettison now and for one at the next call. It is due if the goal lies between."""
        assert self.ballistic_ratio is not None
        air = self.model_air(now)
        log_drag = self.filtered(state.log_drag, sensed_log_drag(now, air), state.has_estimate)
        with_skirt = Predictor(
            now.planet, air, log_drag, None, now.position, now.velocity, 0.0, 1.0, *exit_bounds(now, self.exit_altitude)
        )
        bare_log_drag = log_drag - jnp.log(evaluate(self.ballistic_ratio, now))
        bare = with_skirt._replace(log_drag=bare_log_drag, step_share=_STEP_SHARE)

        def miss_after(wait: Scalar) -> Scalar:
            position, velocity = with_skirt.step(now.position, now.velocity, wait, bank=(1.0, 0.0))
            end = bare._replace(position=position, velocity=velocity).fly(0.0, self.steps)
            return apoapsis_miss(now.planet, end.position, end.velocity, self.apoapsis)

        miss_now, miss_later = lax.map(miss_after, jnp.array([0.0, 1.0]) * self.period)
        is_late = miss_now <= 0
        is_due = is_late | (miss_later <= 0)
        is_between = is_due & ~is_late
        share = jnp.where(is_between, miss_now / jnp.where(is_between, miss_now - miss_later, 1), 0)
        out_of_reach = is_late & ~state.has_estimate
        jettison_time = jnp.where(is_due, now.t + share * self.period, 0)
        return Memory(jnp.ones((), bool), log_drag, is_due, jettison_time, out_of_reach, state.was_kept)

    def shortfall(self, state: Memory, end: Readings, has_landed: bool) -> str | None:
        if not state.out_of_reach:
            return None
        goal = f"cannot reach the apoapsis of {self.apoapsis / 1e3:,.6g} km"
        if not state.was_kept:
            return f"{goal}: even with no skirt, the vehicle slows too much. Enter less steeply."
        return f"{goal}: even with its skirt, the vehicle slows too little. Enter more steeply."


class _BallisticRatio(eqx.Module):
    """The ballistic coefficient of the next phase's vehicle over that of this one."""

    successor: Successor

    def __call__(self, now: Readings) -> Scalar:
        vehicle, new_mass, jettison = self.successor
        bare_mass = (now.mass if new_mass is None else new_mass) - jettison
        return (bare_mass / now.mass) * (_drag_area(now.vehicle, now) + tiny()) / (_drag_area(vehicle, now) + tiny())


def _drag_area(vehicle: Vehicle, now: Readings) -> Scalar:
    """Give the drag coefficient times the area of a whole vehicle, at the present Mach number."""
    area = 0.0
    if vehicle.reference_area is not None:
        area += vehicle.reference_area * vehicle.aero(now)[0]
    if vehicle.parachute is not None:
        area += evaluate(vehicle.parachute.drag_area, now)
    if vehicle.airbrake is not None:
        area += vehicle.airbrake.open_area(now)
    return area
