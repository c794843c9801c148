"""Numerical predictor-correctors that steer the bank: to an apoapsis, or to a landing site."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxflight.core.curves import Readings, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import QUARTER_TURN, declare, documented
from jaxflight.core.numerics import STANDARD_GRAVITY, Flag, Scalar, is_traced, safe_arctan2, tiny
from jaxflight.core.parts import ScenarioView
from jaxflight.frames import Orbit, Vector
from jaxflight.guidance.law import AbstractGoalLaw, AbstractLaw
from jaxflight.guidance.predictor import (
    NominalAir,
    PredictedEnd,
    Predictor,
    apoapsis_miss,
    check_density,
    exit_bounds,
    sensed_drag,
    sensed_log_drag,
)

_HALVINGS = 6  # of the range of the bank, at each call
_HALF_TURN = 2 * QUARTER_TURN
_FULL_TURN = 4 * QUARTER_TURN
_TOLERANCES_IN_REACH = 5
_OVERSHOOT = 1000.0  # m; a prediction that comes down ends well within this of its floor

# The bank that flies long and the one that flies short. Each row has its size, its miss and its sideways miss.
_Bracket = Float[Array, "2 3"]


class Memory(NamedTuple):
    """What a law keeps from one call to the next.

    Attributes:
        log_drag: The filtered logarithm of the drag's acceleration, over the nominal density times the speed squared.
        lift_to_drag: The filtered ratio of lift to drag.
        side: The side to which the vehicle banks: 1 for right, -1 for left, and 0 before guidance starts.
    """

    log_drag: Scalar = 0.0
    lift_to_drag: Scalar = 0.0
    side: Scalar = 0.0


class LandingMemory(NamedTuple):
    """The `Memory` of a landing, and whether its last prediction has missed the `destination` by five tolerances."""

    log_drag: Scalar = 0.0
    lift_to_drag: Scalar = 0.0
    side: Scalar = 0.0
    out_of_reach: Flag = False


class _Correction(NamedTuple):
    """The `size` of the bank to fly, with the miss `along` the track and the `sideways` one that are left at it."""

    size: Scalar
    along: Scalar
    sideways: Scalar | None


class AbstractPredictorCorrector(AbstractLaw):
    """A law that finds the constant bank at which its own model meets the target, and reverses it to keep on track.

    It reads the position, the velocity, the bank, the sensed acceleration and the planet's constants. The true air,
    wind, mass and coefficients reach it only through that acceleration.
    """

    commands: ClassVar[tuple[str, ...]] = ("bank",)  # pyright: ignore[reportIncompatibleVariableOverride]
    steps: ClassVar[int]
    density: Table | None = declare(
        "curve",
        "The density that the law assumes in its predictions, as a table over altitude. Default: the planet's own.",
        None,
        unit="kg/m^3",
        above=0,
        kw_only=True,
    )
    start_load: Scalar = declare(
        "number",
        "The load from which the law steers. Below it, the bank is held.",
        0.05,
        unit="g0",
        above=0,
        kw_only=True,
    )
    filter_time: Scalar = declare(
        "number",
        "The time constant of the filter that estimates the drag and the lift from the sensed acceleration.",
        10.0,
        unit="s",
        above=0,
        kw_only=True,
    )
    min_bank: Scalar = declare(
        "number",
        "The smallest bank that the law commands, to either side.",
        math.radians(15),
        unit="rad",
        low=0,
        high=_HALF_TURN,
        kw_only=True,
    )
    max_bank: Scalar = declare(
        "number",
        "The largest bank that the law commands, to either side.",
        math.radians(165),
        unit="rad",
        low=0,
        high=_HALF_TURN,
        kw_only=True,
    )
    reversal_ratio: Scalar = declare(
        "number",
        "The law reverses the bank when that would make the sideways miss this many times smaller.",
        4.0,
        above=1,
        kw_only=True,
    )

    @abc.abstractmethod
    def bounds(self, now: Readings) -> tuple[Scalar, Scalar]:
        """Give the altitudes at which a prediction ends, on the way down and on the way up."""

    @abc.abstractmethod
    def misses(self, now: Readings, position: Vector, velocity: Vector) -> tuple[Scalar, Scalar | None]:
        """Give two misses of a predicted end: one that grows with upward lift, and the sideways one in tolerances."""

    def _miss_on_the_way(self, now: Readings, prediction: PredictedEnd) -> Scalar:
        """Give the part of the first miss that the end of a prediction does not show."""
        return 0.0

    def check(self, scenario: ScenarioView) -> None:
        if self.density is not None:
            check_density(self.density)
        elif scenario.planet.name is None:
            raise InputError("guidance.law.density is needed, since a planet with no name has no air of its own.")
        limits_cross = self.min_bank > self.max_bank
        if not is_traced(limits_cross) and limits_cross:
            raise InputError("guidance.law.min_bank must be at most guidance.law.max_bank.")

    def initial_state(self) -> Memory | LandingMemory:
        return Memory()

    def __call__(self, state: Memory, now: Readings) -> tuple[dict[str, Scalar], Memory]:
        air = NominalAir.nominal(now.planet, self.density)
        sensed = now.sensed_acceleration
        active = sensed.norm() > self.start_load * STANDARD_GRAVITY
        memory = self._estimate(state, now, air, sensed)
        limit = now.guidance.bank_rate_limit
        bank_rate = math.pi / self.period if limit is None else limit
        predictor = Predictor(
            now.planet, air, *memory[:2], now.position, now.velocity, now.bank, bank_rate, *self.bounds(now)
        )

        def command(bank: Scalar) -> Scalar:
            """Give the angle of the same bank that is reached the short way round."""
            return now.bank + (bank - now.bank + math.pi) % (2 * math.pi) - math.pi

        def misses(bank: Scalar) -> tuple[Scalar, Scalar | None]:
            prediction = predictor.fly(command(bank), self.steps)
            along, sideways = self.misses(now, prediction.position, prediction.velocity)
            return along + self._miss_on_the_way(now, prediction), sideways

        correction = self._correct(lambda size: misses(memory.side * size))
        size, _, sideways = correction
        memory = self._with_verdict(memory, now, correction)
        if sideways is not None:
            reversed_miss = jnp.abs(misses(-memory.side * size)[1])  # pyright: ignore[reportArgumentType]
            reverse = jnp.abs(sideways) > jnp.maximum(self.reversal_ratio * reversed_miss, 1)
            memory = memory._replace(side=jnp.where(reverse, -memory.side, memory.side))
        kept = jax.tree.map(lambda new, old: jnp.where(active, new, old), memory, state)
        return {"bank": jnp.where(active, command(memory.side * size), now.bank)}, kept

    def _estimate(self, state: Memory, now: Readings, air: NominalAir, sensed: Vector) -> Memory:
        """Filter the sensed drag, and the sensed ratio of lift to drag."""
        log_drag = sensed_log_drag(now, air)
        lift_to_drag = sensed.across(now.velocity.unit()).norm() / sensed_drag(now)
        first = state.side == 0
        gain = jnp.where(first, 1, -jnp.expm1(-self.period / self.filter_time))
        return state._replace(
            log_drag=state.log_drag + gain * (log_drag - state.log_drag),
            lift_to_drag=state.lift_to_drag + gain * (lift_to_drag - state.lift_to_drag),
            side=jnp.where(first, jnp.where(jnp.sin(now.bank) < -1e-6, -1.0, 1.0), state.side),
        )

    def _with_verdict(self, memory: PyTree, now: Readings, correction: _Correction) -> PyTree:
        """Note in the memory what a correction says of the target."""
        return memory

    def _correct(self, misses: Callable[[Scalar], tuple[Scalar, Scalar | None]]) -> _Correction:
        """Find the size of the bank that has no miss.

        The range of the bank is halved a few times, and a secant is then drawn across what is left. That takes the same
        work at every call, and a target out of reach gives the nearer limit.
        """

        def halve(bracket: _Bracket, _: None) -> tuple[_Bracket, Scalar | None]:
            size = (bracket[0, 0] + bracket[1, 0]) / 2
            miss, sideways = misses(size)
            tried = jnp.array([size, miss, 0.0 if sideways is None else sideways])
            is_replaced = jnp.array([[miss > 0], [~jnp.asarray(miss > 0)]])
            return jnp.where(is_replaced, tried, bracket), sideways

        # A limit that was never tried has a miss of zero, so the secant lands on it.
        untried = jnp.array([[self.min_bank, 0.0, 0.0], [self.max_bank, 0.0, 0.0]])
        (long, short), sideways_tried = lax.scan(halve, untried, length=_HALVINGS)
        share = long[1] / (long[1] - short[1] + tiny())
        size, _, sideways_between = long + share * (short - long)
        is_bracketed = long[1] * short[1] < 0
        along = jnp.where(is_bracketed, 0, long[1] + short[1])
        if sideways_tried is None:
            return _Correction(size, along, None)
        return _Correction(size, along, jnp.where(is_bracketed, sideways_between, jnp.asarray(sideways_tried)[-1]))


@documented
class AerocaptureLaw(AbstractPredictorCorrector):
    """A predictor-corrector that steers the bank so that the vehicle leaves the air with a given apoapsis.

    With an `inclination`, it reverses the bank to meet that too.
    """

    steps: ClassVar[int] = 32
    apoapsis: Scalar = declare(
        "number", "The apoapsis with which to leave the air, as a height over the equatorial radius.", unit="m", above=0
    )
    inclination: Scalar | None = declare(
        "number",
        "The inclination of the orbit with which to leave the air. Without it, the bank is never reversed.",
        None,
        unit="rad",
        low=0,
        high=_HALF_TURN,
    )
    tolerance: Scalar = declare(
        "number",
        "The largest miss in inclination that is not worth a reversal of the bank.",
        math.radians(0.1),
        unit="rad",
        above=0,
    )
    exit_altitude: Scalar | None = declare(
        "number",
        "The altitude at which the orbit is read on the way up. Default: the initial altitude.",
        None,
        unit="m",
    )

    def bounds(self, now: Readings) -> tuple[Scalar, Scalar]:
        return exit_bounds(now, self.exit_altitude)

    def misses(self, now: Readings, position: Vector, velocity: Vector) -> tuple[Scalar, Scalar | None]:
        planet = now.planet
        orbit = Orbit(position, velocity + planet.surface_velocity(position), planet.mu)
        miss = apoapsis_miss(planet, position, velocity, self.apoapsis)
        return miss, None if self.inclination is None else (orbit.inclination - self.inclination) / self.tolerance


@documented
class LandingLaw(AbstractPredictorCorrector, AbstractGoalLaw):
    """A predictor-corrector that steers the bank so that the vehicle comes down over a site.

    It aims at the place where the vehicle passes through `altitude`, as for a parachute's opening.
    """

    steps: ClassVar[int] = 80
    latitude: Scalar | None = declare(
        "number",
        "The geodetic latitude of the landing site. Default: that of the `destination`.",
        None,
        unit="rad",
        low=-QUARTER_TURN,
        high=QUARTER_TURN,
    )
    longitude: Scalar | None = declare(
        "number",
        "The longitude of the landing site, east of the prime meridian. Default: that of the `destination`.",
        None,
        unit="rad",
    )
    altitude: Scalar = declare("number", "The altitude at which the vehicle is to be over the site.", 0.0, unit="m")
    tolerance: Scalar = declare(
        "number", "The largest sideways miss that is not worth a reversal of the bank.", 1000.0, unit="m", above=0
    )

    def check(self, scenario: ScenarioView) -> None:
        super().check(scenario)
        missing = [key for key in ("latitude", "longitude") if getattr(self, key) is None]
        if len(missing) == 1 or (missing and scenario.destination is None):
            raise InputError(f"guidance.law.{missing[0]} is missing. Give the site's two angles, or a destination.")

    def initial_state(self) -> LandingMemory:
        return LandingMemory()

    def _with_verdict(self, memory: PyTree, now: Readings, correction: _Correction) -> PyTree:
        if self.latitude is not None or correction.sideways is None:
            return memory
        along = correction.along * now.planet.radius / self.tolerance
        return memory._replace(out_of_reach=along**2 + correction.sideways**2 > _TOLERANCES_IN_REACH**2)

    def shortfall(self, state: LandingMemory, end: Readings, has_landed: bool) -> str | None:
        if not state.out_of_reach:
            return None
        return f"cannot reach the destination by banking. It ends {end.miss_distance / 1e3:,.1f} km from it."

    def bounds(self, now: Readings) -> tuple[Scalar, Scalar]:
        return self.altitude, 10 * now.planet.radius

    def misses(self, now: Readings, position: Vector, velocity: Vector) -> tuple[Scalar, Scalar]:
        outward, ahead = _track_axes(now)
        end = position.unit()
        place: Any = now.system.parts.destination if self.latitude is None else self
        site = now.planet.ellipsoid.position(place.latitude, place.longitude, self.altitude).unit()
        sideways = (end - site).dot(ahead.cross(outward)) * now.planet.radius
        return _arc_to(end, now) - _arc_to(site, now), sideways / self.tolerance

    def _miss_on_the_way(self, now: Readings, prediction: PredictedEnd) -> Scalar:
        """A skip may carry a prediction round the planet, and its place alone would then look short of the site."""
        turns = jnp.round((prediction.swept - QUARTER_TURN - _arc_to(prediction.position.unit(), now)) / _FULL_TURN)
        # One that has not come back down when its steps run out is long too, wherever it is by then.
        altitude = now.planet.ellipsoid.altitude(prediction.position)
        is_aloft = altitude > jnp.maximum(now.altitude, self.altitude) + _OVERSHOOT
        return _FULL_TURN * jnp.maximum(turns, jnp.where(is_aloft, 1, 0))


def _track_axes(now: Readings) -> tuple[Vector, Vector]:
    """Give the unit vectors outward and ahead, at the vehicle."""
    outward = now.position.unit()
    return outward, now.velocity.across(outward).unit()


def _arc_to(point: Vector, now: Readings) -> Scalar:
    """Give the arc from a quarter turn ahead, which wraps only a quarter turn behind the vehicle."""
    outward, ahead = _track_axes(now)
    return safe_arctan2(-point.dot(outward), point.dot(ahead))
