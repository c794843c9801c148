"""Where and how a flight starts."""

from collections.abc import Collection, Iterable, Iterator, Mapping

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxflight.core import compiled
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import QUARTER_TURN, declare, documented
from jaxflight.core.numerics import Scalar, is_known_to_be, is_traced, roundoff, safe_arctan2
from jaxflight.core.parts import Part, Place, Rule
from jaxflight.environment.orientation import fixed_axes, parse_epoch
from jaxflight.environment.planet import Planet
from jaxflight.frames import Vector
from jaxflight.frames.geodesy import axes_under, elevation_and_heading, latitude_of
from jaxflight.scenario.elements import OrbitalElements

# The inputs that each set of Euler parameters stands for, with the values that they have when they are not given.
STANDS_FOR = {"q_A": {"latitude": 0.0, "longitude": 0.0}, "q_B": {"flight_path_angle": None, "heading": None}}
# For each other way to give the velocity, the inputs that cannot stand beside it.
_RIVALS = {"velocity_ned": ("speed", "flight_path_angle", "heading", "q_B"), "q_B": tuple(STANDS_FOR["q_B"])}
# The three ways to give the start, each by its inputs with the values that they have when they are not given.
_BY_PLACE = {"altitude": None, **STANDS_FOR["q_A"], "speed": None, **STANDS_FOR["q_B"]}
_BY_PLACE |= dict.fromkeys(("velocity_ned", *STANDS_FOR))
_BY_VECTORS = dict.fromkeys(("position", "velocity"))
_BY_ORBIT = {"orbit": None}
_NORM_TOLERANCE = 0.04  # of the square of the length of Euler parameters, which are then normalized


@documented
class Initial(Part):
    """Where and how a flight starts.

    Give an `orbit`, or `position` and `velocity`, or the `altitude` of a place. With the last, give `speed` with its
    two angles or with `q_B`, or give `velocity_ned`. At zero speed the angles give the pointing.

    Examples:
        >>> entry = jf.Initial(altitude=125e3, speed=5600, flight_path_angle=np.radians(-12))
    """

    altitude: Scalar | None = declare(
        "number", "The altitude at the start, as a geometric height over the ellipsoid.", None, unit="m"
    )
    latitude: Scalar = declare(
        "number", "The geodetic latitude at the start.", 0.0, unit="rad", low=-QUARTER_TURN, high=QUARTER_TURN
    )
    longitude: Scalar = declare("number", "The longitude at the start, east of the prime meridian.", 0.0, unit="rad")
    speed: Scalar | None = declare(
        "number", "The speed at the start, relative to the planet unless `frame` is inertial.", None, unit="m/s", low=0
    )
    flight_path_angle: Scalar | None = declare(
        "number",
        "The angle of the initial velocity up from the horizon. At rest it gives the pointing. Default at rest: "
        "straight up.",
        None,
        unit="rad",
        low=-QUARTER_TURN,
        high=QUARTER_TURN,
    )
    heading: Scalar | None = declare(
        "number",
        "The direction of the initial velocity, clockwise from north. At rest it gives the pointing. Default: 0.",
        None,
        unit="rad",
    )
    velocity_ned: Float[Array, "3"] | None = declare(
        "array",
        "The north, east and down components of the initial velocity, in place of the speed and its two angles.",
        None,
        unit="m/s",
        size=3,
    )
    frame: str = declare(
        "choice",
        "Whether the initial velocity is relative to the turning planet or to inertial space, as that of an `orbit` "
        'always is. "icrf" is inertial too, and has the axes of the ICRF in place of the planet\'s.',
        "relative",
        choices=("relative", "inertial", "icrf"),
    )
    q_A: Float[Array, "4"] | None = declare(
        "array",
        "The Euler parameters of the position frame A, with the scalar last, in place of the latitude and longitude.",
        None,
        size=4,
    )
    q_B: Float[Array, "4"] | None = declare(
        "array",
        "The Euler parameters of the velocity frame B, with the scalar last, in place of the flight-path angle and "
        "heading.",
        None,
        size=4,
    )
    orbit: OrbitalElements | None = declare(
        "part",
        "The elements of the orbit at the start, in place of the place and the velocity.",
        None,
        make=OrbitalElements,
        kw_only=True,
    )
    position: Float[Array, "3"] | None = declare(
        "array",
        "The x, y and z of the start from the planet's centre, in `frame`. It goes with `velocity`.",
        None,
        unit="m",
        size=3,
        kw_only=True,
    )
    velocity: Float[Array, "3"] | None = declare(
        "array",
        "The x, y and z components of the initial velocity, in `frame`. It goes with `position`.",
        None,
        unit="m/s",
        size=3,
        kw_only=True,
    )
    epoch: str | None = declare(
        "text",
        'The date and time of the start in UTC, such as "2031-02-18 20:44:30". Only the frame "icrf" needs it.',
        None,
        kw_only=True,
    )

    @property
    def is_by_place(self) -> bool:
        """Whether it has neither an orbit nor vectors, and so gives the altitude, latitude and longitude itself."""
        return self.orbit is None and self.position is None and self.velocity is None

    @property
    def velocity_frame(self) -> str:
        """What the velocity is given against: "relative" or "inertial"."""
        return "relative" if self.frame == "relative" and self.orbit is None else "inertial"

    def fixed_vectors(self, planet: Planet) -> tuple[Vector, Vector]:
        """Give the position and the velocity of a start that is not by place, in planet-fixed axes.

        The velocity stays inertial if it was given so.
        """
        if self.orbit is not None:
            position, velocity = self.orbit.position_and_velocity(planet.mu)
        else:
            assert self.position is not None and self.velocity is not None
            position = Vector(*self.position)
            velocity = Vector(*self.velocity)
        if self.frame != "icrf":
            return position, velocity
        assert planet.name is not None
        axes = fixed_axes(planet.name, parse_epoch(self.epoch, "initial.epoch"))
        return axes.resolve(position), axes.resolve(velocity)

    def by_place(self, planet: Planet) -> "Initial":
        """Give the same start by its altitude, latitude and longitude, with the speed and its two angles."""
        if self.is_by_place:
            return self
        self._check_orbit_or_vectors(planet)
        return _convert_to_place(self, planet)

    def altitude_over(self, planet: Planet) -> Scalar:
        """Give the altitude of the start, however that is given."""
        altitude = self.by_place(planet).altitude
        assert altitude is not None
        return altitude

    def may_be_at_rest(self, varied: Collection[str]) -> bool:
        """Say whether the speed may be zero, given the dotted names of the inputs that will be varied."""
        if self.frame != "relative" or self.orbit is not None:
            return False
        key = "speed" if self.velocity_ned is None else "velocity_ned"
        key = key if self.velocity is None else "velocity"
        speed = getattr(self, key)
        is_varied = any(f"{name}.".startswith(f"initial.{key}.") for name in varied)
        return is_varied or is_traced(speed) or is_known_to_be(speed, 0.0)

    def check_needs(self, place: Place) -> None:
        if self.epoch is not None:
            parse_epoch(self.epoch, "initial.epoch")
        if self.is_by_place:
            self._check_place()
        else:
            self._check_orbit_or_vectors(place.scenario.planet)

    def _check_orbit_or_vectors(self, planet: Planet) -> None:
        # The latitude and the longitude are never None, so a rule on their numbers refuses them.
        keys = [key for key, absent in (_BY_ORBIT | _BY_VECTORS | _BY_PLACE).items() if absent is None]
        way, *others = (key for key in keys if getattr(self, key) is not None)
        for other in others:
            if way == "orbit" or other in _BY_PLACE:
                raise InputError(f"initial.{way} and initial.{other} both give the start. Keep one.")
        if self.orbit is None:
            for key in _BY_VECTORS:
                if getattr(self, key) is None:
                    raise InputError(f"initial.{way} needs initial.{key}.")
                if jnp.shape(getattr(self, key)) != (3,):
                    raise InputError(f"initial.{key} takes three numbers: x, y and z.")
        elif not isinstance(self.orbit, OrbitalElements):
            raise InputError(f"initial.orbit must be OrbitalElements, not {type(self.orbit).__name__}.")
        elif self.orbit.semi_major_axis is None:
            raise InputError("initial.orbit needs initial.orbit.semi_major_axis.")
        if self.frame == "icrf":
            self._check_icrf(planet)

    def _check_icrf(self, planet: Planet) -> None:
        if planet.name is None:
            advice = 'Name a body in planet.name, or give the start in the frame "inertial".'
            raise InputError(f'initial.frame = "icrf" needs to know how the planet lies in the sky. {advice}')
        if self.epoch is None:
            raise InputError('initial.frame = "icrf" needs initial.epoch, such as "2031-02-18 20:44:30" in UTC.')

    def _check_place(self) -> None:
        if self.altitude is None:
            raise InputError(
                "initial.altitude is missing. Give it with `speed` or `velocity_ned`, or else give initial.orbit, or "
                "initial.position and initial.velocity."
            )
        if self.frame == "icrf":
            raise InputError(
                'initial.frame = "icrf" goes with initial.orbit, or initial.position and initial.velocity. With '
                'initial.altitude, write "inertial" or "relative".'
            )
        for given, rivals in _RIVALS.items():
            for rival in rivals:
                if getattr(self, given) is not None and getattr(self, rival) is not None:
                    raise InputError(f"initial.{rival} and initial.{given} both give the velocity. Keep one.")
        if self.speed is None and self.velocity_ned is None:
            raise InputError("initial needs `speed` with its angles, or `velocity_ned`.")
        if self.q_B is not None and self.frame != "relative":
            cause = "initial.q_B is of the velocity relative to the planet"
            raise InputError(f'{cause}, so initial.frame must be "relative".')
        if self.velocity_ned is not None and jnp.shape(self.velocity_ned) != (3,):
            raise InputError("initial.velocity_ned takes three numbers: north, east and down.")
        for name, parameters in self._euler_parameters().items():
            if jnp.shape(parameters) != (4,):
                raise InputError(f"initial.{name} takes four numbers, with the scalar last.")

    def input_cautions(self) -> Iterable[str]:
        if self.epoch is not None and self.frame != "icrf":
            advice = 'For the axes of J2000, set initial.frame = "icrf".'
            yield f'initial.epoch does nothing in the frame "{self.frame}". {advice}'

    def number_rules(self, place: Place) -> Iterator[Rule]:
        planet = place.scenario.planet
        ground = place.scenario.stop.ground
        # This also refuses a second way to give the start, where only a batch has brought it in.
        altitude = self.altitude_over(planet)
        text = "initial.altitude must be at least stop.ground"
        if not self.is_by_place:
            way = "initial.position" if self.orbit is None else "initial.orbit"
            text = f"{way} counts from the planet's centre, and its altitude must be at least stop.ground"
            rivals = f"{way} stands for initial.latitude and initial.longitude, so those must be left out"
            yield Rule((self.latitude == 0) & (self.longitude == 0), rivals)
        if self.orbit is not None:
            yield Rule(planet.mu > 0, "initial.orbit needs a planet.mu above 0")
            yield from self.orbit.rules("initial.orbit")
        yield Rule(altitude >= ground - roundoff() * planet.radius, text, "{:g} m and {:g} m", (altitude, ground))
        if self.speed is not None and self.flight_path_angle is None and self.q_B is None:
            yield Rule(self.speed == 0, "initial.flight_path_angle is needed unless initial.speed is 0")
        for name, q in self._euler_parameters().items():
            yield Rule(abs((q * q).sum() - 1) <= _NORM_TOLERANCE, f"initial.{name} must have a length of 1")
        if self.q_A is not None:
            text = "initial.q_A stands for initial.latitude and initial.longitude, so those must be left out"
            yield Rule((self.latitude == 0) & (self.longitude == 0), text)

    def _euler_parameters(self) -> dict[str, Float[Array, "4"]]:
        return {name: getattr(self, name) for name in STANDS_FOR if getattr(self, name) is not None}

    @classmethod
    def displaced_by(cls, changes: Mapping[str, object]) -> Mapping[str, object]:
        """Changes that make up a whole start take the place of one that was given in another way."""
        given = {key for key, value in changes.items() if value is not None}
        displaced = {}
        for name, angles in STANDS_FOR.items():
            if name in given:
                displaced |= angles
        if given & {"orbit", "orbit.semi_major_axis"}:
            displaced |= _BY_PLACE | _BY_VECTORS
        elif given >= _BY_VECTORS.keys():
            displaced |= _BY_PLACE | _BY_ORBIT
        elif "altitude" in given and given & {"speed", "velocity_ned"}:
            displaced |= _BY_VECTORS | _BY_ORBIT
        return displaced


@compiled.jit
def _convert_to_place(initial: Initial, planet: Planet) -> Initial:
    position, velocity = initial.fixed_vectors(planet)
    up = planet.ellipsoid.up(position)
    horizon = axes_under(up)
    climb, heading = elevation_and_heading(horizon.resolve(velocity))
    return Initial(
        altitude=planet.ellipsoid.altitude(position),
        latitude=latitude_of(up),
        longitude=safe_arctan2(-horizon.second.x, horizon.second.y),
        speed=velocity.norm(),
        flight_path_angle=climb,
        heading=heading,
        frame=initial.velocity_frame,
    )
