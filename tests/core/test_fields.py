"""Tables of three and four axes and over longitude: their values, their flights and their derivatives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator

import jaxflight as jf

AT = jax.jit(jf.Table.at)
RADIUS = 6.4e6
MU = 4e14
MASS = 100.0
DRAG_AREA = 0.05
DURATION = 40.0
STEP = 5e-4  # rad between the grid's lines of latitude and of longitude


def random_values(*shape):
    return np.random.default_rng(0).uniform(0.5, 1.5, shape)


@given(st.integers(3, 4), st.lists(st.floats(-1, 4), min_size=4, max_size=4))
def test_a_field_is_linear_along_each_axis_and_held_beyond_its_ends(count, place):
    axes = {"mach": [0, 1, 3], "altitude": [0, 0.5], "latitude": [0, 0.1, 0.4, 1.5], "time": [1, 2, 2.5]}
    axes = dict(list(axes.items())[:count])
    value = random_values(*map(len, axes.values()))
    held = [np.clip(x, points[0], points[-1]) for x, points in zip(place, axes.values(), strict=False)]
    (expected,) = RegularGridInterpolator(list(axes.values()), value)(held)
    assert AT(jf.Table(**axes, value=value), *place[:count]) == pytest.approx(expected)


@given(st.floats(-720, 720), st.sampled_from([0, -180, -135, 360]), st.booleans())
def test_longitudes_that_go_round_close_on_themselves(degrees, first, repeats_first):
    points = first + np.arange(0, 361, 45)
    values = np.resize(random_values(8), 9)
    rows = slice(None if repeats_first else -1)
    linear = jf.Table(longitude=np.radians(points[rows]), value=values[rows])
    assert AT(linear, math.radians(degrees)) == pytest.approx(np.interp(degrees, points[:-1], values[:-1], period=360))

    smooth = jf.Table(longitude=np.radians(points[rows]), value=values[rows], interpolation="smooth")
    three_turns = PchipInterpolator(first + np.arange(-360, 720, 45), np.tile(values[:-1], 3))
    assert AT(smooth, math.radians(degrees)) == pytest.approx(three_turns(first + (degrees - first) % 360))


@pytest.mark.parametrize("points", [[170, 180, 190], [-190, -180, -170], [170, 180, -170]])
def test_a_region_may_lie_across_the_date_line(points):
    table = jf.Table(longitude=np.radians(points), value=[1, 2, 4])
    expected = {175: 1.5, 180: 2, -180: 2, -175: 3, 185: 3, 100: 1, 1: 1, -1: 4, -100: 4}
    assert [AT(table, math.radians(degrees)) for degrees in expected] == pytest.approx(list(expected.values()))


SMOOTH_AXES = {"mach": [0, 1, 3, 3.5], "altitude": [0, 0.5, 2], "height": [0, 1, 1.2, 3], "time": [1, 2, 2.5]}
SLOPES = jax.jit(jax.grad(lambda place, table: table.at(*place)))


@given(st.lists(st.floats(-1, 4), min_size=4, max_size=4), st.integers(0, 3), st.booleans())
def test_a_smooth_field_keeps_within_each_cell_and_has_no_corners(place, axis, rises):
    points = list(SMOOTH_AXES.values())
    value = random_values(4, 3, 4, 3) ** 6
    for along in range(4 * rises):  # Slopes that all rise are the likeliest to overshoot together.
        value = np.sort(value, axis=along)
    table = jf.Table(**SMOOTH_AXES, value=value, interpolation="smooth")
    uppers = [np.searchsorted(rows, x, side="right") for rows, x in zip(points, place, strict=True)]
    corners = value[tuple(slice(max(upper - 1, 0), upper + 1) for upper in uppers)]
    assert corners.min() - 1e-12 <= AT(table, *place) <= corners.max() + 1e-12

    for row, point in enumerate(points[axis]):
        sides = [[point + step if other == axis else x for other, x in enumerate(place)] for step in (-1e-10, 1e-10)]
        assert float(AT(table, *sides[0])) == pytest.approx(float(AT(table, *sides[1])), abs=1e-7)
        if 0 < row < len(points[axis]) - 1:
            np.testing.assert_allclose(SLOPES(sides[0], table), SLOPES(sides[1], table), atol=1e-5)


def test_a_smooth_field_gives_its_nodes_and_a_plane_exactly():
    nodes = np.meshgrid(*SMOOTH_AXES.values(), indexing="ij")
    rough = jf.Table(**SMOOTH_AXES, value=random_values(4, 3, 4, 3), interpolation="smooth")
    np.testing.assert_allclose(AT(rough, *nodes), rough.value)
    slopes = np.array([9, -1, 0.5, 2])
    plane = jf.Table(**SMOOTH_AXES, value=np.tensordot(slopes, nodes, 1), interpolation="smooth")
    assert float(AT(plane, 0.3, 0.7, 1.1, 2.2)) == pytest.approx(slopes @ [0.3, 0.7, 1.1, 2.2])


def test_a_bad_field_is_refused():
    axes = dict.fromkeys(("altitude", "latitude", "longitude", "time"), (0, 1))
    with pytest.raises(jf.InputError, match="one to four quantities"):
        jf.Table(**axes, mach=[0, 1], value=np.ones((2,) * 5))
    with pytest.raises(jf.InputError, match="`time` has 2, `value` has 2 by 2 by 2"):
        jf.Table(**axes, value=np.ones((2,) * 3))
    with pytest.warns(jf.InputWarning, match="`latitude` reaches 52 rad"):
        jf.Table(**axes | {"latitude": (50, 52)}, value=np.ones((2,) * 4))


def through_fields(latitude=0.0, longitude=0.0, climb=0.3, heading=1.0):
    """Give a throw whose density and wind are fields. It starts on a node, and crosses several cells of each axis."""
    axes = {
        "altitude": np.array([0.0, 3000, 4000, 6000]),
        "latitude": latitude + STEP * np.arange(-1, 3),
        "longitude": longitude + STEP * np.arange(-1, 3),
        "time": np.array([0.0, 10, 30]),
    }
    values = random_values(4, 4, 4, 3)
    return jf.Scenario(
        planet=jf.Planet(radius=RADIUS, mu=MU),
        atmosphere=jf.Exponential(density=1.2, scale_height=8000.0, density_scale=jf.Table(**axes, value=values)),
        vehicle=jf.Vehicle(mass=MASS, reference_area=DRAG_AREA, aero=jf.Aero(drag=1.0)),
        initial=jf.Initial(
            altitude=3000.0,
            latitude=latitude,
            longitude=longitude,
            speed=400.0,
            flight_path_angle=climb,
            heading=heading,
        ),
        stop=jf.Stop(time=DURATION, ground=-5000.0),
        solver=jf.Solver(tolerance=1e-12),
    )


def scipy_flight(scenario, density_scale):
    """Give the last position, where `density_scale` is a function of altitude, latitude, longitude and time."""
    start = scenario.initial
    sin, cos = np.sin, np.cos
    east = np.array([-sin(start.longitude), cos(start.longitude), 0])
    up = np.array([cos(start.longitude), sin(start.longitude), 0]) * cos(start.latitude) + [0, 0, sin(start.latitude)]
    level = np.cross(up, east) * cos(start.heading) + east * sin(start.heading)
    velocity = start.speed * (level * cos(start.flight_path_angle) + up * sin(start.flight_path_angle))

    def rates(time, state):
        position, velocity = state[:3], state[3:]
        x, y, z = position
        distance = np.linalg.norm(position)
        scale = density_scale(distance - RADIUS, np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x), time)
        density = 1.2 * np.exp((RADIUS - distance) / 8000) * scale
        drag = 0.5 * density * DRAG_AREA / MASS * np.linalg.norm(velocity) * velocity
        return [*velocity, *(-MU * position / distance**3 - drag)]

    state = [*(up * (RADIUS + start.altitude)), *velocity]
    return solve_ivp(rates, (0, DURATION), state, rtol=1e-12, atol=1e-9).y[:3, -1]


STARTS = {
    "across cells": {"latitude": 0.5, "longitude": 0.3},
    "across the date line": {"latitude": -0.4, "longitude": math.pi - 0.7 * STEP},
    "along the equator": {"heading": math.pi / 2},
    "along a meridian": {"latitude": 0.5, "longitude": math.pi / 4, "heading": 0.0},
    "along the date line": {"latitude": 0.5, "longitude": math.pi, "heading": 0.0},
    "up from a node": {"latitude": 0.5, "longitude": 2.0, "climb": math.pi / 2},
    "through nodes": {"heading": math.pi / 4},
    "out to the south-west": {"latitude": 0.5, "longitude": 0.3, "heading": -2.0},
}
FIELD = "atmosphere.density_scale"


@jax.jit
def last_position(scenario):
    return jf.simulate(scenario, peaks=[]).final.position


@pytest.mark.parametrize("name", ["across cells", "across the date line", "along the date line", "through nodes"])
def test_a_flight_through_a_field_agrees_with_scipy(name):
    scenario = through_fields(**STARTS[name])
    table = scenario[FIELD]
    interpolate = RegularGridInterpolator(table.points, table.value)

    def density_scale(altitude, latitude, longitude, time):
        place = (altitude, latitude, longitude % (2 * math.pi) if longitude < -1 else longitude, time)
        return interpolate([np.clip(x, rows[0], rows[-1]) for x, rows in zip(place, table.points, strict=True)])[0]

    assert last_position(scenario) == pytest.approx(scipy_flight(scenario, density_scale), abs=2e-3)


@pytest.mark.parametrize("heading", [0.0, 1e-5, 0.3])
def test_a_flight_passes_over_the_pole(heading):
    latitudes = math.pi / 2 - STEP * np.arange(4)[::-1]
    longitudes = np.radians(np.arange(0, 360, 90))
    values = random_values(4, 4, 4, 3)
    values[:, -1] = values[:, -1, :1]  # The pole is one place.
    changes = {"latitude": latitudes, "longitude": longitudes, "value": values}
    scenario = through_fields(latitudes[-2], 0.4, heading=heading)
    scenario = scenario.replace({f"{FIELD}.{name}": rows for name, rows in changes.items()})
    points = list(scenario[FIELD].points)
    points[2] = np.append(longitudes, 2 * math.pi)
    interpolate = RegularGridInterpolator(points, np.concatenate([values, values[:, :, :1]], axis=2))

    def density_scale(altitude, latitude, longitude, time):
        place = (altitude, latitude, longitude % (2 * math.pi), time)
        return interpolate([np.clip(x, rows[0], rows[-1]) for x, rows in zip(place, points, strict=True)])[0]

    assert last_position(scenario) == pytest.approx(scipy_flight(scenario, density_scale), abs=2e-3)
    check_derivatives(scenario, [f"{FIELD}.value", "initial.speed", "initial.latitude"])


# The inputs to differentiate by, each with the size of a step of the differences.
STEPS = {
    f"{FIELD}.value": 1e-4,
    f"{FIELD}.altitude": 0.1,
    f"{FIELD}.latitude": 1e-8,
    f"{FIELD}.longitude": 1e-8,
    f"{FIELD}.time": 1e-3,
    "initial.speed": 1e-2,
    "initial.altitude": 0.1,
    "initial.latitude": 1e-8,
    "initial.longitude": 1e-8,
}


@jax.jit
def distance_flown(inputs, scenario):
    final = jf.simulate(scenario.replace(inputs), peaks=[]).final
    return final.altitude + 30 * final.speed


gradient = jax.jit(jax.grad(distance_flown))


def check_derivatives(scenario, names):
    """Compare with the differences on either side. Along a line of the grid they differ, and one of them must agree."""
    inputs = {name: jnp.asarray(scenario[name]) for name in STEPS}
    derivatives = gradient(inputs, scenario)
    random = np.random.default_rng(1)
    for name in names:
        step = STEPS[name] * random.uniform(0.5, 1, inputs[name].shape)
        values = [distance_flown(inputs | {name: inputs[name] + count * step}, scenario) for count in range(-2, 3)]
        ahead = (4 * values[3] - 3 * values[2] - values[4]) / 2
        behind = (3 * values[2] - 4 * values[1] + values[0]) / 2
        change = (derivatives[name] * step).sum()
        assert np.isclose(change, [ahead, behind], rtol=1e-3, atol=3e-7).any(), (name, change, ahead, behind)


@pytest.mark.parametrize("name", STARTS)
@pytest.mark.slow
def test_derivatives_agree_with_differences(name):
    check_derivatives(through_fields(**STARTS[name]), STEPS)


@pytest.mark.slow
def test_a_flight_through_a_smooth_field_and_its_derivatives():
    scenario = through_fields(**STARTS["across cells"])
    linear = scenario[FIELD]
    table = jf.Table(**dict(zip(linear.over, linear.points, strict=True)), value=linear.value, interpolation="smooth")
    scenario = scenario.replace({FIELD: table})
    expected = scipy_flight(scenario, lambda *place: float(AT(table, *place)))
    assert last_position(scenario) == pytest.approx(expected, abs=2e-3)
    check_derivatives(scenario, STEPS)
