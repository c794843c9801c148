"""The published figures, against closed forms and against tables that were not used to make them."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import polynomial
from pytest import approx
from scipy.integrate import quad

from jaxflight.core.errors import InputError
from jaxflight.environment.data.bodies import BODIES
from jaxflight.environment.data.layers import DEGREE, fit_layers
from jaxflight.environment.data.profiles import layers
from jaxflight.environment.data.us76 import us76

GIANTS = ["jupiter", "saturn", "uranus", "neptune"]


def air(model, altitude):
    """Density, pressure and speed of sound."""
    i = np.clip(np.searchsorted(model.edges, altitude) - 1, 0, model.edges.size - 2)
    x = (altitude - model.edges[i]) / np.diff(model.edges)[i]
    columns = model.log_density, model.log_pressure, model.speed_of_sound
    log_density, log_pressure, speed_of_sound = (polynomial.polyval(x, c[i].T, tensor=False) for c in columns)
    return np.exp(log_density), np.exp(log_pressure), speed_of_sound


@given(st.lists(st.floats(-1, 1), min_size=DEGREE + 1, max_size=DEGREE + 1), st.floats(0.05, 0.95))
def test_fit_recovers_any_polynomial_of_its_degree(coefficients, edge):
    def exact(altitude):
        value = polynomial.polyval(altitude / 1e4, coefficients)
        return np.exp(value), np.exp(-value), 300 + value, 200 - value

    altitudes = np.linspace(0, 1e4, 23)
    fitted = air(fit_layers([0, 1e4 * edge, 1e4], exact), altitudes)
    np.testing.assert_allclose(fitted, exact(altitudes)[:3], rtol=1e-11)


@pytest.mark.parametrize("name", BODIES)
def test_layers_are_continuous_and_thin_with_height(name):
    model = layers(name)
    assert model.edges[0] < 0 and np.all(np.diff(model.edges) > 0)
    for rows in model.log_density, model.log_pressure, model.speed_of_sound:
        assert rows.shape == (model.edges.size - 1, DEGREE + 1) and not rows.flags.writeable
        assert rows[:-1].sum(axis=1) == approx(rows[1:, 0], abs=1e-10)
    density, pressure, speed_of_sound = air(model, np.linspace(model.edges[0], model.edges[-1], 5000))
    assert np.all(np.diff(density) < 0) and np.all(np.diff(pressure) < 0)
    assert speed_of_sound**2 == approx(BODIES[name].heat_capacity_ratio * pressure / density, rel=5e-3)
    assert density[-1] < 1e-11


def test_us76_matches_its_defining_equation_below_86_km():
    heights = [-6e3, 11e3, 20e3, 32e3, 47e3, 51e3, 71e3, 85e3]
    temperatures = [327.15, 216.65, 216.65, 228.65, 270.65, 270.65, 214.65, 186.65]
    gas_constant = 8314.32 / 28.9644
    for altitude in np.linspace(-5e3, 86e3, 92):
        height = 6356766 * altitude / (6356766 + altitude)
        kinks = [h for h in heights if 0 < h < height]
        integral, _ = quad(lambda h: 1 / np.interp(h, heights, temperatures), 0, height, points=kinks or None)
        pressure = 101325 * np.exp(-9.80665 / gas_constant * integral)
        rt = gas_constant * np.interp(height, heights, temperatures)
        np.testing.assert_allclose(air(us76(), altitude), (pressure / rt, pressure, np.sqrt(1.4 * rt)), rtol=2e-9)


def test_us76_is_hydrostatic_above_86_km():
    for altitude in np.geomspace(87e3, 990e3, 200):
        density, pressure, _ = air(us76(), altitude + np.array([-1.0, 0.0, 1.0]))
        weight = density[1] * 9.80665 * (6356766 / (6356766 + altitude)) ** 2
        assert (pressure[0] - pressure[2]) / 2 / weight == approx(1, rel=0.02)


def test_us76_matches_the_printed_values(shared):
    table = np.genfromtxt(shared / "data/us76/us76_printed_values.csv", delimiter=",", skip_header=1)
    for altitude, _, pressure, density, speed_of_sound, _ in table:
        printed = np.array([density, pressure, speed_of_sound])
        ratio = (np.array(air(us76(), altitude)) / printed)[~np.isnan(printed)]
        assert ratio == approx(1, rel=1e-4 if altitude <= 86e3 else 3e-3), altitude


def test_us76_matches_every_row_of_the_upper_table(shared):
    path = shared / "data/us76/us76_upper_pressure_molweight.csv"
    altitude, pressure, _ = np.loadtxt(path, delimiter=",", skiprows=1).T
    np.testing.assert_allclose(air(us76(), altitude)[1], pressure, rtol=3e-4)


@pytest.mark.parametrize("name", [name for name in BODIES if name != "earth"])
def test_pressure_is_the_weight_of_the_air_above(name):
    body, model = BODIES[name], layers(name)

    def potential(r):
        return -body.mu / r * (1 + body.j2 * (body.radius / r) ** 2 / 2) - (body.rotation_rate * r) ** 2 / 2

    def weight(altitude):
        r = body.radius + altitude
        return air(model, altitude)[0] * (potential(r + 50) - potential(r - 50)) / 100

    drops = -np.diff(air(model, model.edges)[1])
    weights = [quad(weight, *model.edges[i : i + 2], epsabs=0, epsrel=1e-6)[0] for i in range(drops.size)]
    np.testing.assert_allclose(weights, drops, rtol=1e-3)


@pytest.mark.parametrize(("name", "kelvin"), list(zip(GIANTS, [165, 134, 76, 72], strict=True)))
def test_a_giant_spans_ten_bar_to_a_picobar_with_one_bar_at_zero(name, kelvin):
    model = layers(name)
    density, pressure, _ = air(model, np.array([model.edges[0], 0, model.edges[-1]]))
    np.testing.assert_allclose(pressure, [1e6, 1e5, 1e-7], rtol=1e-6)
    assert pressure[1] / density[1] / BODIES[name].gas_constant == approx(kelvin)


@pytest.mark.parametrize(
    ("name", "kilometres", "published"),
    [
        ("venus", [0, 50, 70, 90, 100], [64.79, 1.594, 0.08393, 1.151e-3, 7.89e-5]),  # Seiff et al.
        (
            "titan",
            [0, 50, 100, 200, 400, 600],
            [5.270, 0.3575, 2.219e-2, 1.393e-3, 2.438e-5, 7.129e-7],
        ),  # Justus, Braun
    ],
)
def test_density_follows_from_the_temperatures_of_the_same_source(name, kilometres, published):
    np.testing.assert_allclose(air(layers(name), 1e3 * np.array(kilometres))[0], published, rtol=0.1)


@pytest.mark.parametrize(
    ("name", "top", "tolerance"),
    [("earth", 140e3, 0.25), ("venus", 110e3, 0.25), ("titan", 480e3, 0.25), ("mars", 90e3, 0.3)],
)
def test_density_is_near_that_of_gram_where_entries_decelerate(shared, name, top, tolerance):
    table = np.loadtxt(shared / f"data/user-files/atmospheres/{name}-gram-avg.dat")
    rows = table[(table[:, 0] >= 0) & (table[:, 0] <= top)]
    assert len(rows) >= 5
    np.testing.assert_allclose(air(layers(name), rows[:, 0])[0], rows[:, 3], rtol=tolerance)


def test_an_unknown_body_is_named():
    with pytest.raises(InputError, match="'marz'.*mars"):
        layers("marz")


@pytest.mark.parametrize("name", ["earth", "mars", *GIANTS])
def test_a_spinning_body_is_near_its_figure_of_equilibrium(name):
    """To first order the flattening is 3/2 J2 plus half the ratio of centrifugal to gravitational acceleration."""
    body = BODIES[name]
    spin = body.rotation_rate**2 * body.radius**3 / body.mu
    assert body.flattening == approx(1.5 * body.j2 + spin / 2, rel=0.15)


def test_constants_agree_with_amat(shared):
    for name, theirs in json.loads((shared / "data/entries/cases.json").read_text())["planets"].items():
        body = BODIES[name]
        assert body.radius * (1 - body.flattening) ** (1 / 3) == approx(theirs["radius_m"], rel=0.01)
        assert body.mu == approx(theirs["GM_m3_s2"], rel=3e-4)
        assert body.rotation_rate == approx(theirs["omega_rad_s"], rel=4e-3)
        assert body.j2 == approx(theirs["J2"], rel=0.06)
        if theirs["sutton_graves_k_W_cm2"]:
            assert body.sutton_graves == approx(1e4 * theirs["sutton_graves_k_W_cm2"])
