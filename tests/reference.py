"""An independent point-mass model to check jaxflight against. It must import nothing from jaxflight.

Newton's law is integrated in inertial Cartesian axes, which are the planet-fixed axes at time 0. The planet turns about
z at the rate ω. With the position r, the inertial velocity v, the mass m and the heat load Q:

    dr/dt = v
    dv/dt = g(r) + F / m
    dm/dt = -mass_flow
    dQ/dt = heat_rate

    F = q S (C_L l - C_D f) + T (f cos α + l sin α)

Here q = ρ |u|² / 2 is the dynamic pressure of the velocity through the air, u = v - ω × r - wind. S is the reference
area, T the thrust and α the angle of attack. The unit vector f points forward, along u, and s points to the right,
along f × r. Lift acts along l = (s × f) cos β + s sin β, at the bank β. `_Planet.gravity` states g.

SciPy's DOP853, a Runge-Kutta method of order 8, integrates these in legs that end wherever an input jumps or kinks.
Units are SI and radians. Any argument that is described as a function may also be a constant.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp
from scipy.optimize import minimize_scalar

G0 = 9.80665
WGS84 = {
    "radius": 6378137.0,
    "mu": 3.986004418e14,
    "flattening": 1 / 298.257223563,
    "j2": 1.08262982e-3,
    "rotation_rate": 7.292115e-5,
}
PEAKS = ("load", "heat_rate", "dynamic_pressure", "altitude", "mach")

# The places in the state vector y. The caller's further states come last.
_POSITION = slice(0, 3)
_VELOCITY = slice(3, 6)
_MASS = 6
_HEAT_LOAD = 7
_FURTHER_STATES = slice(8, None)

# Below this airspeed, in m/s, the vehicle points as it did at the start.
_LEAST_AIRSPEED = 1e-9
# A local maximum of the samples is refined if it is within this share of their range from the highest one.
_PEAK_MARGIN = 0.1


def fly(
    *,
    radius=WGS84["radius"],
    mu=WGS84["mu"],
    flattening=0.0,
    j2=0.0,
    rotation_rate=0.0,
    density=0.0,  # (altitude)
    speed_of_sound=340.0,  # (altitude)
    wind=(0.0, 0.0),  # (altitude) -> north, east
    mass=1.0,
    reference_area=1.0,
    nose_radius=1.0,
    drag=0.0,  # (mach, alpha)
    lift=0.0,  # (mach, alpha)
    heating=0.0,  # k in k sqrt(density / nose_radius) airspeed^3, or (density, airspeed) -> heat rate
    bank=0.0,  # (time)
    alpha=0.0,  # (time)
    thrust=0.0,  # (time)
    mass_flow=0.0,  # (time), positive while burning
    altitude=0.0,
    latitude=0.0,
    longitude=0.0,
    speed=0.0,
    flight_path_angle=0.0,
    heading=0.0,
    velocity_ned=None,  # in place of the three above
    frame="relative",  # or "inertial": what the initial velocity is measured against
    breaks=(),  # times at which an input jumps or kinks
    own=None,  # (now, state) -> a further force, mass rate, and the rates of further states
    own_state=(),
    until=None,  # (now, state) -> a value that ends the flight as it falls through zero
    ground=0.0,
    exit_altitude=None,  # ends the flight on the way up only
    stop_time=1e5,
    tolerance=1e-12,
    max_step=np.inf,
):
    """Fly until the ground, the exit altitude, `until` or the stop time. The result's `event` says which.

    The result has the final value of every quantity in `_Model.describe`, the true maxima in `peak`, and the functions
    of time `at` (every quantity) and `position_at`. The default planet is a still, airless sphere: pass `**WGS84`.
    """
    planet = _Planet(radius, mu, flattening, j2, rotation_rate)
    local_axes = north_east_down(latitude, longitude)
    pointing = direction_ned(flight_path_angle, heading) @ local_axes
    position = planet.position(latitude, longitude, altitude)
    velocity = speed * pointing if velocity_ned is None else np.asarray(velocity_ned) @ local_axes
    frame_velocity = {"relative": planet.ground_velocity(position), "inertial": 0.0}[frame]
    first_state = np.concatenate([position, velocity + frame_velocity, [mass, 0.0], own_state])

    def sutton_graves(air_density, airspeed):
        return heating * np.sqrt(air_density / nose_radius) * airspeed**3

    model = _Model(
        planet=planet,
        density=_as_function(density),
        speed_of_sound=_as_function(speed_of_sound),
        wind=_as_function(wind),
        reference_area=reference_area,
        drag=_as_function(drag),
        lift=_as_function(lift),
        heat_rate=heating if callable(heating) else sutton_graves,
        bank=_as_function(bank),
        alpha=_as_function(alpha),
        thrust=_as_function(thrust),
        mass_flow=_as_function(mass_flow),
        further_physics=own,
        pointing_at_rest=pointing,
    )
    # The absolute tolerance follows a typical size of each state.
    state_sizes = np.array([1e6, 1e6, 1e6, 1e3, 1e3, 1e3, mass, 1e6] + [1] * len(own_state))
    inner_breaks = sorted({time for time in breaks if 0 < time < stop_time})
    legs, event = _integrate(
        model.rates,
        first_state,
        [0.0, *inner_breaks, stop_time],
        _ending_events(model, ground, exit_altitude, until),
        rtol=tolerance,
        atol=tolerance * state_sizes,
        max_step=max_step,
    )
    return _Flight(model, legs, event)


def place_of(flight):
    """Give the arguments that start another flight where this one has ended."""
    return {name: getattr(flight, name) for name in ("altitude", "latitude", "longitude", "velocity_ned")}


def after_impulse(flight, rotation_rate, prograde=0.0, normal=0.0, radial=0.0):
    """Give the arguments that start another flight where this one has ended, after a jump of its velocity."""
    velocity = flight.velocity + _cross([0, 0, rotation_rate], flight.position)
    ahead = _unit(velocity)
    outward = _unit(flight.position - (flight.position @ ahead) * ahead)
    jump = prograde * ahead + normal * _cross(outward, ahead) + radial * outward
    jump_ned = north_east_down(flight.latitude, flight.longitude) @ jump
    return place_of(flight) | {"velocity_ned": flight.velocity_ned + jump_ned}


def north_east_down(latitude, longitude):
    """Give the matrix whose rows are the unit vectors north, east and down."""
    sin_latitude = np.sin(latitude)
    cos_latitude = np.cos(latitude)
    sin_longitude = np.sin(longitude)
    cos_longitude = np.cos(longitude)
    north = [-sin_latitude * cos_longitude, -sin_latitude * sin_longitude, cos_latitude]
    east = [-sin_longitude, cos_longitude, 0.0]
    down = [-cos_latitude * cos_longitude, -cos_latitude * sin_longitude, -sin_latitude]
    return np.array([north, east, down])


def direction_ned(elevation, heading):
    """Give the north, east and down components of the unit vector at this elevation and heading."""
    horizontal = np.cos(elevation)
    return np.array([horizontal * np.cos(heading), horizontal * np.sin(heading), -np.sin(elevation)])


class _Planet:
    """A rotating ellipsoid with the equatorial radius R, the flattening f, and the eccentricity e² = f (2 - f)."""

    def __init__(self, radius, mu, flattening, j2, rotation_rate):
        self.radius = radius
        self.mu = mu
        self.e2 = flattening * (2 - flattening)
        self.j2 = j2
        self.rotation_rate = rotation_rate

    def ground_velocity(self, r):
        """Give ω × r, the inertial velocity of a point that is fixed to the planet."""
        return self.rotation_rate * np.array([-r[1], r[0], 0.0])

    def gravity(self, r):
        """Give g_i = -μ r_i / |r|³ (1 + 1.5 J2 (R / |r|)² (k_i - 5 z² / |r|²)), where k = (1, 1, 3)."""
        distance = np.linalg.norm(r)
        oblateness = 1.5 * self.j2 * (self.radius / distance) ** 2 * (np.array([1, 1, 3]) - 5 * (r[2] / distance) ** 2)
        return -self.mu / distance**3 * r * (1 + oblateness)

    def position(self, latitude, longitude, altitude):
        """Give the point at the geodetic latitude φ and the altitude h.

        The normal meets the polar axis N = R / sqrt(1 - e² sin² φ) below the surface, at z = -e² N sin φ.
        """
        down = north_east_down(latitude, longitude)[2]
        normal_radius = self.radius / np.sqrt(1 - self.e2 * np.sin(latitude) ** 2)
        return -(normal_radius + altitude) * down - [0, 0, self.e2 * normal_radius * np.sin(latitude)]

    def geodetic(self, r):
        """Give the latitude φ, the longitude and the altitude h of a point, which is p from the polar axis.

        The latitude is the fixed point of tan φ = (z + e² N sin φ) / p. Then h = p cos φ + z sin φ - R² / N.
        Turning about the pole changes only the longitude, so inertial axes will do as well as fixed ones.
        """
        radius, e2 = self.radius, self.e2
        p = np.hypot(r[0], r[1])
        z = r[2]
        latitude = np.arctan2(z, p * (1 - e2))  # This is exact on the surface.
        for _ in range(50):
            previous_latitude = latitude
            sine = np.sin(latitude)
            latitude = np.arctan2(z + e2 * radius * sine / np.sqrt(1 - e2 * sine**2), p)
            if abs(latitude - previous_latitude) < 1e-15:
                break
        sine = np.sin(latitude)
        altitude = p * np.cos(latitude) + z * sine - radius * np.sqrt(1 - e2 * sine**2)
        return latitude, np.arctan2(r[1], r[0]), altitude

    def orbit(self, r, v):
        """Give the osculating orbit, with its apsides as heights over the equatorial radius.

        From the angular momentum h = r × v and the energy E = v² / 2 - μ / |r|, the eccentricity is
        e = |v × h / μ - r / |r||. The apsides are -μ (1 + e) / (2 E) and h² / (μ (1 + e)) from the centre.
        An open orbit's apoapsis is infinite.
        """
        momentum = _cross(r, v)
        distance = np.linalg.norm(r)
        energy = v @ v / 2 - self.mu / distance
        eccentricity = np.linalg.norm(_cross(v, momentum) / self.mu - r / distance)
        return {
            "apoapsis": -self.mu / (2 * energy) * (1 + eccentricity) - self.radius if energy < 0 else np.inf,
            "periapsis": momentum @ momentum / self.mu / (1 + eccentricity) - self.radius,
            "inclination": np.arctan2(np.hypot(momentum[0], momentum[1]), momentum[2]),
        }


@dataclass
class _Model:
    """The equations of motion. Its functions are those that `fly` was given, and y is the state vector."""

    planet: _Planet
    density: Callable
    speed_of_sound: Callable
    wind: Callable
    reference_area: float
    drag: Callable
    lift: Callable
    heat_rate: Callable
    bank: Callable
    alpha: Callable
    thrust: Callable
    mass_flow: Callable
    further_physics: Callable | None
    pointing_at_rest: np.ndarray

    def conditions(self, t, y):
        """Give the air and the forces at an instant.

        In the result, `seen` is the `now` that the caller's functions get, and `own` is the caller's states. `rates`
        are those of the mass, the heat load and the caller's states. `acceleration` leaves out gravity.
        """
        r = y[_POSITION]
        mass = y[_MASS]
        latitude, longitude, altitude = self.planet.geodetic(r)

        wind_velocity = np.asarray(self.wind(altitude)) @ north_east_down(latitude, longitude)[:2]
        air_velocity = y[_VELOCITY] - self.planet.ground_velocity(r) - wind_velocity
        airspeed = np.linalg.norm(air_velocity)
        density = self.density(altitude)
        mach = airspeed / self.speed_of_sound(altitude)
        dynamic_pressure = density * airspeed**2 / 2
        heat_rate = self.heat_rate(density, airspeed)

        alpha = self.alpha(t)
        bank = self.bank(t)
        forward = air_velocity / airspeed if airspeed > _LEAST_AIRSPEED else self.pointing_at_rest
        right = _unit(_cross(forward, r))  # Zero along the vertical, where lift has no direction.
        lifting = np.cos(bank) * _cross(right, forward) + np.sin(bank) * right
        coefficients = self.lift(mach, alpha) * lifting - self.drag(mach, alpha) * forward
        force = dynamic_pressure * self.reference_area * coefficients
        force += self.thrust(t) * (np.cos(alpha) * forward + np.sin(alpha) * lifting)

        seen = SimpleNamespace(
            mass=mass,
            altitude=altitude,
            density=density,
            airspeed=airspeed,
            forward=forward,
            lifting=lifting,
            gravity=self.planet.gravity(r),
        )
        if self.further_physics is None:
            further_force, mass_rate = 0.0, 0.0
            further_rates = ()
        else:
            further_force, mass_rate, further_rates = self.further_physics(seen, y[_FURTHER_STATES])
        force = force + further_force
        return SimpleNamespace(
            seen=seen,
            own=y[_FURTHER_STATES],
            rates=[mass_rate - self.mass_flow(t), heat_rate, *further_rates],
            acceleration=force / mass,
            load=np.linalg.norm(force) / mass / G0,
            heat_rate=heat_rate,
            dynamic_pressure=dynamic_pressure,
            altitude=altitude,
            mach=mach,
            density=density,
        )

    def rates(self, t, y, leg_start, leg_end):
        """Give dy/dt."""
        now = self.conditions(_keep_inside(t, leg_start, leg_end), y)
        acceleration = self.planet.gravity(y[_POSITION]) + now.acceleration
        return np.concatenate([y[_VELOCITY], acceleration, now.rates])

    def describe(self, t, y):
        """Give every quantity at an instant. The position and the velocity are relative to the turning planet."""
        r = y[_POSITION]
        v = y[_VELOCITY]
        cosine = np.cos(self.planet.rotation_rate * t)
        sine = np.sin(self.planet.rotation_rate * t)
        to_fixed_axes = np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])
        position = to_fixed_axes @ r
        velocity = to_fixed_axes @ (v - self.planet.ground_velocity(r))
        latitude, longitude, _ = self.planet.geodetic(position)
        velocity_ned = north_east_down(latitude, longitude) @ velocity
        north, east, down = velocity_ned
        return SimpleNamespace(
            **vars(self.conditions(t, y)),
            **self.planet.orbit(r, v),
            time=t,
            position=position,
            velocity=velocity,
            velocity_ned=velocity_ned,
            latitude=latitude,
            longitude=longitude,
            speed=np.linalg.norm(velocity),
            flight_path_angle=np.arctan2(-down, np.hypot(north, east)),
            heading=np.arctan2(east, north),
            mass=y[_MASS],
            heat_load=y[_HEAT_LOAD],
        )


def _ending_events(model, ground, exit_altitude, until):
    """Give the events that end the flight, by name, as `solve_ivp` takes them."""

    def height_over(level):
        return lambda t, y, *_: model.planet.geodetic(y[_POSITION])[2] - level

    def callers_condition(t, y, *_):
        return until(model.conditions(t, y).seen, y[_FURTHER_STATES])

    events = {"ground": _make_terminal(height_over(ground), direction=-1)}
    if exit_altitude is not None:
        events["exit"] = _make_terminal(height_over(exit_altitude), direction=1)
    if until is not None:
        events["until"] = _make_terminal(callers_condition, direction=-1)
    return events


def _make_terminal(event, direction):
    """Mark a function to end the integration as it rises (1) or falls (-1) through zero."""
    event.terminal = True
    event.direction = direction
    return event


def _integrate(rates, state, leg_ends, events, **accuracy):
    """Integrate from each of `leg_ends` to the next. Give SciPy's solution of each leg, and what ended the last."""
    legs = []
    for span in pairwise(leg_ends):
        leg = solve_ivp(
            rates, span, state, "DOP853", args=span, events=[*events.values()], dense_output=True, **accuracy
        )
        if not leg.success:
            raise RuntimeError(leg.message)
        legs.append(leg)
        for name, times in zip(events, leg.t_events, strict=True):
            if times.size:
                return legs, name
        state = leg.y[:, -1]
    return legs, "time"


class _Flight(SimpleNamespace):
    """The result of `fly`. Its attributes are the quantities at the end, and the `event` that ended it."""

    def __init__(self, model, legs, event):
        final = model.describe(legs[-1].t[-1], legs[-1].y[:, -1])
        super().__init__(**vars(final), event=event)
        self._model = model
        self._legs = legs
        leg_ends = [0.0, *(leg.t[-1] for leg in legs)]
        self._state_at = OdeSolution(leg_ends, [leg.sol for leg in legs])

    def at(self, time):
        """Give every quantity at one time."""
        return self._model.describe(time, self._state_at(time))

    def position_at(self, times):
        """Give the planet-fixed position at a time, or at each of an array of times."""
        positions = np.array([self.at(time).position for time in np.ravel(times)])
        return positions.reshape(*np.shape(times), 3)

    @cached_property
    def peak(self):
        """The maxima of `PEAKS` are found only on demand, as they can take longer to find than the flight."""
        maxima = np.max([_find_peaks(self._model, leg) for leg in self._legs], axis=0)
        return SimpleNamespace(**dict(zip(PEAKS, maxima, strict=True)))


def _find_peaks(model, leg):
    """Find the maxima of `PEAKS` over one leg.

    Each quantity is sampled twice in each step. Brent's method then searches between the two neighbours of every
    sample that could hide the maximum.
    """

    def quantities_at(time):
        now = model.conditions(_keep_inside(time, leg.t[0], leg.t[-1]), leg.sol(time))
        return np.array([getattr(now, name) for name in PEAKS])

    def negative_value(offset, time, column):
        return -quantities_at(time + offset)[column]

    midpoints = (leg.t[:-1] + leg.t[1:]) / 2
    times = np.union1d(leg.t, midpoints)
    samples = np.array([quantities_at(time) for time in times])
    peaks = samples.max(axis=0)

    padded = np.pad(samples, ((1, 1), (0, 0)), mode="edge")
    before = padded[:-2]
    after = padded[2:]
    is_summit = (samples >= np.maximum(before, after)) & (samples > np.minimum(before, after))
    is_high = samples >= peaks - _PEAK_MARGIN * np.ptp(samples, axis=0)
    for row, column in np.argwhere(is_summit & is_high):
        neighbours = [max(row - 1, 0), min(row + 1, times.size - 1)]
        offsets = times[neighbours] - times[row]
        best = minimize_scalar(negative_value, bounds=offsets, args=(times[row], column), options={"xatol": 1e-9})
        peaks[column] = max(peaks[column], -best.fun)
    return peaks


def _keep_inside(time, start, end):
    """Keep the time off the ends of its leg, so that an input which jumps there is read on the leg's own side."""
    return min(max(time, np.nextafter(start, end)), np.nextafter(end, start))


def _as_function(value):
    return value if callable(value) else lambda *_: value


def _unit(vector):
    length = np.linalg.norm(vector)
    return vector / length if length else vector


def _cross(a, b):
    """Give a × b. On one pair of vectors, np.cross takes ten times as long."""
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])
