"""An independent point-mass model to check jaxflight against. It must import nothing from jaxflight.

Newton's law is integrated in inertial Cartesian axes, which are the planet-fixed axes at time 0. Units are SI and
radians. Any argument that is described as a function may also be a constant.
"""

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

    The result has the final value of every quantity in `describe`, the true maxima in `peak`, and the functions of
    time `at` (every quantity) and `position_at`. The default planet is a still, airless sphere: pass `**WGS84`.
    """
    density, speed_of_sound, wind, drag, lift, bank, alpha, thrust, mass_flow = map(
        _function, (density, speed_of_sound, wind, drag, lift, bank, alpha, thrust, mass_flow)
    )
    heat_rate = heating if callable(heating) else lambda rho, v: heating * np.sqrt(rho / nose_radius) * v**3
    e2 = flattening * (2 - flattening)

    def ground_velocity(r):
        return rotation_rate * np.array([-r[1], r[0], 0.0])

    def gravity(r):
        distance = np.linalg.norm(r)
        oblateness = 1.5 * j2 * (radius / distance) ** 2 * (np.array([1, 1, 3]) - 5 * (r[2] / distance) ** 2)
        return -mu / distance**3 * r * (1 + oblateness)

    def conditions(t, y):
        r, v, m = y[:3], y[3:6], y[6]
        lat, lon, h = _geodetic(r, radius, e2)
        air_velocity = v - ground_velocity(r) - np.asarray(wind(h)) @ _north_east_down(lat, lon)[:2]
        airspeed, rho, a, b = np.linalg.norm(air_velocity), density(h), alpha(t), bank(t)
        mach, q = airspeed / speed_of_sound(h), rho * airspeed**2 / 2
        forward = air_velocity / airspeed if airspeed > 1e-9 else pointing
        right = _unit(_cross(forward, r))  # Zero along the vertical, where lift has no direction.
        lifting = np.cos(b) * _cross(right, forward) + np.sin(b) * right
        force = q * reference_area * (lift(mach, a) * lifting - drag(mach, a) * forward)
        force += thrust(t) * (np.cos(a) * forward + np.sin(a) * lifting)
        seen = {"mass": m, "altitude": h, "density": rho, "airspeed": airspeed, "forward": forward, "lifting": lifting}
        seen = SimpleNamespace(**seen, gravity=gravity(r))
        more, mass_rate, own_rates = (0.0, 0.0, ()) if own is None else own(seen, y[8:])
        force = force + more
        return SimpleNamespace(
            seen=seen,
            own=y[8:],
            rates=[mass_rate - mass_flow(t), heat_rate(rho, airspeed), *own_rates],
            acceleration=force / m,
            load=np.linalg.norm(force) / m / G0,
            heat_rate=heat_rate(rho, airspeed),
            dynamic_pressure=q,
            altitude=h,
            mach=mach,
            density=rho,
        )

    def rates(t, y, start, end):
        t = _inside(t, start, end)
        now = conditions(t, y)
        return np.concatenate([y[3:6], gravity(y[:3]) + now.acceleration, now.rates])

    def describe(t, y):
        r, v = y[:3], y[3:6]
        c, s = np.cos(rotation_rate * t), np.sin(rotation_rate * t)
        to_fixed = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])
        position, velocity = to_fixed @ r, to_fixed @ (v - ground_velocity(r))
        lat, lon, _ = _geodetic(position, radius, e2)
        north, east, down = ned = _north_east_down(lat, lon) @ velocity
        return SimpleNamespace(
            **vars(conditions(t, y)),
            **_orbit(r, v, mu, radius),
            time=t,
            position=position,
            velocity=velocity,
            velocity_ned=ned,
            latitude=lat,
            longitude=lon,
            speed=np.linalg.norm(velocity),
            flight_path_angle=np.arctan2(-down, np.hypot(north, east)),
            heading=np.arctan2(east, north),
            mass=y[6],
            heat_load=y[7],
        )

    def crossing(level, direction):
        def event(t, y, *_):
            return _geodetic(y[:3], radius, e2)[2] - level

        event.terminal, event.direction = True, direction
        return event

    events = {"ground": crossing(ground, -1)}
    if exit_altitude is not None:
        events["exit"] = crossing(exit_altitude, 1)
    if until is not None:
        events["until"] = lambda t, y, *_: until(conditions(t, y).seen, y[8:])
        events["until"].terminal, events["until"].direction = True, -1

    axes = _north_east_down(latitude, longitude)
    normal_radius = radius / np.sqrt(1 - e2 * np.sin(latitude) ** 2)
    r0 = -(normal_radius + altitude) * axes[2] - [0, 0, e2 * normal_radius * np.sin(latitude)]
    horizontal = np.cos(flight_path_angle)
    pointing = np.array([horizontal * np.cos(heading), horizontal * np.sin(heading), -np.sin(flight_path_angle)]) @ axes
    v0 = speed * pointing if velocity_ned is None else np.asarray(velocity_ned) @ axes
    v0 = v0 + {"relative": ground_velocity(r0), "inertial": 0.0}[frame]

    y = np.concatenate([r0, v0, [mass, 0.0], own_state])
    options = {
        "rtol": tolerance,
        "atol": tolerance * np.array([1e6, 1e6, 1e6, 1e3, 1e3, 1e3, mass, 1e6] + [1] * len(own_state)),
    }
    options |= {"events": list(events.values()), "dense_output": True, "max_step": max_step}
    legs, event = [], "time"
    for span in pairwise([0.0, *sorted({t for t in breaks if 0 < t < stop_time}), stop_time]):
        leg = solve_ivp(rates, span, y, "DOP853", args=span, **options)
        if not leg.success:
            raise RuntimeError(leg.message)
        legs.append(leg)
        y = leg.y[:, -1]
        if leg.status == 1:
            event = next(name for name, times in zip(events, leg.t_events, strict=True) if times.size)
            break

    path = OdeSolution([0.0, *(leg.t[-1] for leg in legs)], [leg.sol for leg in legs])
    flight = _Flight(**vars(describe(legs[-1].t[-1], y)))
    flight.event = event
    flight.at = lambda t: describe(t, path(t))
    flight.position_at = lambda t: np.array([flight.at(x).position for x in np.ravel(t)]).reshape(*np.shape(t), 3)
    flight.find_peaks = lambda: np.max([_peaks(conditions, leg) for leg in legs], axis=0)
    return flight


class _Flight(SimpleNamespace):
    @cached_property
    def peak(self):
        """They can take longer to find than the flight."""
        return SimpleNamespace(**dict(zip(PEAKS, self.find_peaks(), strict=True)))


def place_of(flight):
    """The arguments that start another flight where this one has ended."""
    return {name: getattr(flight, name) for name in ("altitude", "latitude", "longitude", "velocity_ned")}


def _peaks(conditions, leg):
    """The maxima over one leg: sampled twice in each step, then refined around every sample that could hide one."""

    def values(t):
        now = conditions(_inside(t, leg.t[0], leg.t[-1]), leg.sol(t))
        return np.array([getattr(now, name) for name in PEAKS])

    times = np.union1d(leg.t, (leg.t[:-1] + leg.t[1:]) / 2)
    samples = np.array([values(t) for t in times])
    padded = np.pad(samples, ((1, 1), (0, 0)), mode="edge")
    before, after, peaks = padded[:-2], padded[2:], samples.max(axis=0)
    summits = (samples >= np.maximum(before, after)) & (samples > np.minimum(before, after))
    for i, k in np.argwhere(summits & (samples >= peaks - 0.1 * np.ptp(samples, axis=0))):
        bounds = times[[max(i - 1, 0), min(i + 1, times.size - 1)]] - times[i]
        best = minimize_scalar(lambda dt, i=i, k=k: -values(times[i] + dt)[k], bounds=bounds, options={"xatol": 1e-9})
        peaks[k] = max(peaks[k], -best.fun)
    return peaks


def _geodetic(r, radius, e2):
    """Latitude, longitude and height. Turning about the pole changes only the longitude, so any such axes will do."""
    p, z = np.hypot(r[0], r[1]), r[2]
    latitude = np.arctan2(z, p * (1 - e2))
    for _ in range(50):
        previous, s = latitude, np.sin(latitude)
        latitude = np.arctan2(z + e2 * radius * s / np.sqrt(1 - e2 * s**2), p)
        if abs(latitude - previous) < 1e-15:
            break
    s = np.sin(latitude)
    return latitude, np.arctan2(r[1], r[0]), p * np.cos(latitude) + z * s - radius * np.sqrt(1 - e2 * s**2)


def _north_east_down(latitude, longitude):
    s, c, sl, cl = np.sin(latitude), np.cos(latitude), np.sin(longitude), np.cos(longitude)
    return np.array([[-s * cl, -s * sl, c], [-sl, cl, 0.0], [-c * cl, -c * sl, -s]])


def _orbit(r, v, mu, radius):
    """Apsides as heights over the equatorial radius. An open orbit's apoapsis is infinite."""
    momentum, distance = _cross(r, v), np.linalg.norm(r)
    energy = v @ v / 2 - mu / distance
    eccentricity = np.linalg.norm(_cross(v, momentum) / mu - r / distance)
    return {
        "apoapsis": -mu / (2 * energy) * (1 + eccentricity) - radius if energy < 0 else np.inf,
        "periapsis": momentum @ momentum / mu / (1 + eccentricity) - radius,
        "inclination": np.arctan2(np.hypot(momentum[0], momentum[1]), momentum[2]),
    }


def _inside(t, start, end):
    """Keep the time off the ends of its leg, so that an input which jumps there is read on the leg's own side."""
    return min(max(t, np.nextafter(start, end)), np.nextafter(end, start))


def _function(value):
    return value if callable(value) else lambda *_: value


def _unit(vector):
    length = np.linalg.norm(vector)
    return vector / length if length else vector


def _cross(a, b):
    """np.cross takes ten times as long on one pair of vectors."""
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])
