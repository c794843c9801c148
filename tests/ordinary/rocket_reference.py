"""A rocket from its rail to its landing, and a fall under parachutes, on the SciPy model. Angles are in degrees."""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from tests import reference


def _calm(altitude):
    return np.zeros(2)


def launch(
    *, air, drag, thrust, flow, breaks, mass, area, rail, altitude, latitude, wind=_calm, elevation=90, heading=0,
    chutes=(), ground=None, drops=(), to_apogee=False,
):  # fmt: skip
    """`thrust` is of the time and the pressure. Each of `drops` is a time and a mass, and the first of `chutes` opens
    at apogee. The body's axis lags 30 m behind the airspeed."""
    latitude, elevation, heading = np.radians([latitude, elevation, heading])
    way = np.array([np.cos(elevation) * np.cos(heading), np.cos(elevation) * np.sin(heading), -np.sin(elevation)])
    # Somigliana's normal gravity, less the usual gradient with height.
    gravity = (
        9.7803253359 * (1 + 0.00193185265 * np.sin(latitude) ** 2) / np.sqrt(1 - 0.00669438 * np.sin(latitude) ** 2)
    )
    gravity -= 3.086e-6 * altitude

    def on_the_rail(t, y):
        height = altitude - y[0] * way[2]
        density, pressure, _, sound = air(height)
        through = y[1] * way - np.r_[wind(height), 0]
        speed, push = np.linalg.norm(through), thrust(t, pressure)
        rate = (push - density * speed * area * drag(speed / sound) * (through @ way) / 2) / y[2] + gravity * way[2]
        return [y[1], rate if y[1] > 0 or (rate > 0 and push > y[2] * gravity) else 0, -flow(t), push / y[2]]

    def leaves(t, y):
        return y[0] - rail

    leaves.terminal = True
    slide = solve_ivp(on_the_rail, (0, 30), [0, 0, mass, 0], events=leaves, rtol=1e-10, atol=1e-12, max_step=0.002)
    start, (_, exit_speed, mass, delta_v) = slide.t[-1], slide.y[:, -1]
    north, east, down = way * rail
    place = {"altitude": altitude - down, "latitude": latitude + north / 6.36e6, "velocity_ned": way * exit_speed}
    place["longitude"] = east / 6.38e6 / np.cos(latitude)

    def powered(now, state):
        t, axis = state[0], state[1:4] / np.linalg.norm(state[1:4])
        push, through = thrust(t, air(now.altitude)[1]), now.forward * now.airspeed
        spin = reference.WGS84["rotation_rate"] * np.array([-axis[1], axis[0], 0])
        return push * axis, -flow(t), [1, *(through - (through @ axis) * axis) / 30 + spin, push / now.mass]

    common = model_of(air, wind, drag, area, altitude if ground is None else ground)
    state = [start, *way @ reference._north_east_down(latitude, place["longitude"]), delta_v]
    for end, dropped in [*drops, (breaks[-1], 0)]:
        own = {"own": powered, "own_state": state, "breaks": [t - state[0] for t in breaks], "max_step": 0.05}
        burn = reference.fly(**common, **place, **own, mass=mass, stop_time=end - state[0])
        turned = -reference.WGS84["rotation_rate"] * burn.time
        axis = (
            np.array([[np.cos(turned), -np.sin(turned), 0], [np.sin(turned), np.cos(turned), 0], [0, 0, 1]])
            @ burn.own[1:4]
        )
        place, mass, state = reference.place_of(burn), burn.mass - dropped, [end, *axis, burn.own[4]]
    coast = reference.fly(**common, **place, mass=mass)
    times = np.linspace(0, coast.time, 200)
    top = times[np.argmax([coast.at(t).altitude for t in times])] + coast.time / 199 * np.array([-1, 1])
    apogee = coast.at(brentq(lambda t: coast.at(t).velocity_ned[2], *top))
    end = apogee if to_apogee else coast
    if chutes:
        end = descend(common, reference.place_of(apogee), mass, chutes)
        end.time += apogee.time
    figures = {"apogee": apogee.altitude, "rail_exit_speed": exit_speed, "delta_v": state[4]}
    return SimpleNamespace(**figures, time=breaks[-1] + end.time, distance=distance(latitude, end))


def model_of(air, wind, drag, area, ground):
    return reference.WGS84 | {
        "density": lambda h: air(h)[0],
        "speed_of_sound": lambda h: air(h)[3],
        "wind": wind,
        "drag": lambda mach, alpha: drag(mach),
        "reference_area": area,
        "ground": ground,
        "tolerance": 1e-11,
    }


def descend(common, place, mass, chutes):
    """Each of `chutes` is a drag area and the altitude down to which it is flown."""
    time = 0.0
    for drag_area, floor in chutes:

        def canopy(now, state, drag_area=drag_area):
            return -now.density * now.airspeed**2 * drag_area / 2 * now.forward, 0.0, ()

        leg = reference.fly(**common | ({} if floor is None else {"ground": floor}), **place, mass=mass, own=canopy)
        place, time = reference.place_of(leg), time + leg.time
    leg.time = time
    return leg


def distance(latitude, end):
    """From a start at longitude 0, by the angle between the two points of the surface, at the equatorial radius."""
    first, last = np.arctan((1 - reference.WGS84["flattening"]) ** 2 * np.tan([latitude, end.latitude]))
    haversine = np.sin((last - first) / 2) ** 2 + np.cos(first) * np.cos(last) * np.sin(end.longitude / 2) ** 2
    return reference.WGS84["radius"] * 2 * np.arcsin(np.sqrt(haversine))
