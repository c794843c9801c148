"""SciPy models of the laws of whole missions, from the equations in the manual. They import nothing from jaxflight.

The planet is a still sphere in exponential air. A state is the position, the velocity, the mass, and then the believed
position and velocity, which follow a perfect accelerometer from their first errors.
"""

from types import SimpleNamespace

import numpy as np
from numpy.linalg import norm
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from tests import reference

RADIUS = 3.39e6
MU = 4.283e13
DENSITY = 0.02
SCALE_HEIGHT = 9000.0
AXES = reference.north_east_down(0.0, 0.0)


def gravity(r):
    return -MU * r / norm(r) ** 3


def nominal_density(r):
    return DENSITY * np.exp((RADIUS - norm(r)) / SCALE_HEIGHT)


def first_state(altitude, velocity_ned, mass, position_error, velocity_error):
    r = np.array([RADIUS + altitude, 0, 0])
    v = velocity_ned @ AXES
    return np.array([*r, *v, mass, *(r + position_error @ AXES), *(v + velocity_error @ AXES)])


def falls_through_zero(function):
    function.terminal = True
    function.direction = -1
    return function


def fly_leg(sensed, span, y, event=None, flow=lambda t: 0.0):
    """Integrate a state under `sensed(t, y)`, the acceleration by all forces but gravity."""

    def rates(t, y):
        force = sensed(t, y)
        return [*y[3:6], *(gravity(y[:3]) + force), -flow(t), *y[10:], *(gravity(y[7:10]) + force)]

    return solve_ivp(rates, span, y, "DOP853", rtol=1e-12, atol=1e-9, events=event and falls_through_zero(event))


def coast(r, v, drag, span, event=None):
    """Predict a ballistic flight. Its deceleration is `drag` times the nominal density and the speed squared."""

    def rates(t, y):
        return [*y[3:], *(gravity(y[:3]) - drag * nominal_density(y[:3]) * norm(y[3:]) * y[3:])]

    events = event and falls_through_zero(event)
    end = solve_ivp(rates, span, np.concatenate([r, v]), "DOP853", rtol=1e-10, atol=1e-6, events=events)
    return end.y[:3, -1], end.y[3:, -1]


def air_drag(y, area, density_scale):
    return -0.5 * density_scale * nominal_density(y[:3]) * area / y[6] * norm(y[3:6]) * y[3:6]


def jettison_time(y, area, ballistic_ratio, apoapsis, density_scale, period, filter_time, start_load):
    """Fly with the skirt on until the law drops it."""
    entry = norm(y[:3])

    def miss(r, v, drag):
        r, v = coast(r, v, drag, (0, 2000), lambda t, y: entry - norm(y[:3]) if y[:3] @ y[3:] > 0 else 1.0)
        goal = RADIUS + apoapsis
        return v @ v / 2 - MU / norm(r) + MU / goal - norm(np.cross(r, v)) ** 2 / (2 * goal**2)

    log_drag = None
    for time in np.arange(0, 1000, period):
        r, v = y[7:10], y[10:]
        sensed = air_drag(y, area, density_scale)
        if norm(sensed) > start_load * reference.G0:
            reading = np.log(-sensed @ v / norm(v) ** 3 / nominal_density(r))
            gain = 1 - np.exp(-period / filter_time)
            log_drag = reading if log_drag is None else log_drag + gain * (reading - log_drag)
            bare = np.exp(log_drag) / ballistic_ratio
            later = miss(*coast(r, v, np.exp(log_drag), (0, period)), bare)
            if later <= 0:
                now = miss(r, v, bare)
                return time + period * now / (now - later)
        y = fly_leg(lambda t, y: air_drag(y, area, density_scale), (time, time + period), y).y[:, -1]
    raise AssertionError("the skirt was never dropped")


def _climb(t, y):
    return y[:3] @ y[3:6]


def braked_coast(y, body_area, brake_area, apogee, density_scale, period, filter_time):
    """Coast to the apogee. Give its height, and the opening of the brakes at each call."""
    openings = [0.0]
    body = None
    for time in np.arange(0, 1000, period):
        r, v = y[7:10], y[10:]
        opening = openings[-1]
        sensed = air_drag(y, body_area + opening * brake_area, density_scale)
        brake = brake_area / (2 * y[6])
        if norm(sensed) > 0.05 * reference.G0:
            reading = -sensed @ v / norm(v) ** 3 / nominal_density(r) - opening * brake
            body = reading if body is None else body + (1 - np.exp(-period / filter_time)) * (reading - body)

        def excess(trial, r=r, v=v, body=body, brake=brake, opening=opening):
            top, _ = coast(r, v, body + trial * brake, (0, 1000), _climb)
            return norm(top) - RADIUS - apogee - 0.5 * (trial - opening)

        is_within_reach = r @ v > 0 and excess(0) > 0
        command = 0.0 if not is_within_reach else 1.0 if excess(1) > 0 else brentq(excess, 0, 1, xtol=1e-7)
        ramp = np.poly1d(np.polyfit([time, time + period], [opening, command], 1))

        def sensed_at(t, y, ramp=ramp):
            return air_drag(y, body_area + ramp(t) * brake_area, density_scale)

        leg = fly_leg(sensed_at, (time, time + period), y, _climb)
        y = leg.y[:, -1]
        if leg.status == 1:
            return norm(y[:3]) - RADIUS, openings
        openings.append(command)
    raise AssertionError("there was no apogee")


class Lander(SimpleNamespace):
    """A lander with `thrust`, `isp`, `drag_area`, a `site`, and the law's `period`, `sink` rate and `gate` height."""

    def view(self, y):
        """Give the believed vertical, velocity, and way to the gate on a stereographic map."""
        r, v = y[7:10], y[10:]
        up = r / norm(r)
        cosine = up @ self.site / RADIUS
        level_way = 2 * (self.site - RADIUS * cosine * up) / (1 + cosine)
        return up, v, level_way + up * (RADIUS + self.gate - norm(r))

    def flat_gravity(self, y, velocity):
        up = y[7:10] / norm(y[7:10])
        return gravity(y[7:10]) + up * norm(np.cross(velocity, up)) ** 2 / norm(y[7:10])

    def best_time_to_go(self, y):
        """Find where the cost stops falling, for a path whose only penalty is for a throttle over 0.8."""
        up, v, way = self.view(y)
        sinking = -self.sink * up
        x = np.linspace(1, 0, 13)
        weights = np.array([0.5, *[1] * 11, 0.5]) / 12
        first_speed_squared = v @ v + self.sink**2
        fall_speed = np.sqrt(first_speed_squared + 2 * norm(gravity(y[7:10])) * (norm(y[7:10]) - RADIUS))

        def cost(T):
            A = 12 * (way / T - sinking) - 3 * (v - sinking)
            B = v - sinking - A
            velocities = sinking + np.outer(x**2, A) + np.outer(x**3, B)
            shares = np.minimum(norm(velocities, axis=1) ** 2 / first_speed_squared, 1)
            thrusts = -(np.outer(2 * x, A) + np.outer(3 * x**2, B)) / T
            thrusts -= [self.flat_gravity(y, velocity) for velocity in velocities]
            thrusts -= np.outer(shares * (1 + shares) / 2, air_drag(y, self.drag_area, 1.0))
            spent = T * weights * norm(thrusts, axis=1)
            masses = y[6] * np.exp(-(np.cumsum(spent) - spent) / (self.isp * reference.G0))
            excess = np.maximum(norm(thrusts, axis=1) * masses / self.thrust - 0.8, 0)
            return spent.sum() / fall_speed + 300 * weights @ excess**2

        return brentq(lambda T: cost(T * 2**-0.02) - cost(T * 2**0.02), 20, 100)

    def command(self, y, time_left, present):
        """Give the thrust as a share of the full one. `present` is the sensed acceleration, or None at first."""
        up, v, way = self.view(y)
        sinking = -self.sink * up
        h = self.period
        T = max(time_left - h, 4, 4 * h)
        g = self.flat_gravity(y, v)

        def law_after_a_period(u):
            a = u if present is None else present + g
            later_way = way - v * h - (2 * a + u) * h**2 / 6
            later_velocity = v + (a + u) * h / 2
            return 12 * (later_way - sinking * (time_left - h)) / T**2 - 6 * (later_velocity - sinking) / T

        at_zero = law_after_a_period(np.zeros(3))
        u = at_zero / (1 - (law_after_a_period(np.ones(3)) - at_zero))
        return (u - g - air_drag(y, self.drag_area, 1.0)) * y[6] / self.thrust

    def land(self, y, gate_time):
        """Fly a descent in which no limit is met. Give the time and the state of the touchdown."""
        last = None
        present = None
        for time in np.arange(0, 1000, self.period):
            command = self.command(y, gate_time - time, present)
            ends = np.array([command if last is None else last, command])
            sizes = norm(ends, axis=1)

            def weights(t, time=time):
                return np.array([time + self.period - t, t - time]) / self.period

            def sensed(t, y, ends=ends, sizes=sizes, weights=weights):
                pointing = weights(t) @ (ends / sizes[:, None])
                thrust = self.thrust * (weights(t) @ sizes) * pointing / norm(pointing)
                return thrust / y[6] + air_drag(y, self.drag_area, 1.0)

            def flow(t, sizes=sizes, weights=weights):
                return self.thrust * (weights(t) @ sizes) / (self.isp * reference.G0)

            leg = fly_leg(sensed, (time, time + self.period), y, lambda t, y: norm(y[:3]) - RADIUS, flow)
            y = leg.y[:, -1]
            if leg.status == 1:
                return leg.t[-1], y
            last = command
            present = sensed(time + self.period, y)
        raise AssertionError("it never landed")
