"""The site's own air, what lies beyond a table of it, an altimeter's height, and wind by speed and direction."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import jaxflight as jf
from jaxflight.environment.altimeter import pressure_height
from tests.weather_reference import geopotential, site_air

US76 = jf.StandardAtmosphere()


@jax.jit
def columns(air, altitude):
    methods = air.density_at, air.pressure_at, air.temperature_at, air.speed_of_sound_at
    return jnp.array([jax.vmap(method)(altitude) for method in methods])


@pytest.mark.parametrize("site", [(226, 297.15, 99070), (1401, 299.96, 86444), (-400, 240, 108e3), (12e3, 205, 2e4)])
def test_the_standard_lapse_rates_start_from_a_site(site):
    altitudes = np.r_[site[0], np.linspace(-2e3, 84e3, 40)]
    expected = np.array([site_air(*site)(each) for each in altitudes]).T
    np.testing.assert_allclose(columns(jf.StandardAtmosphere(site=jf.Site(*site)), altitudes), expected, rtol=2e-7)


def test_a_reading_that_is_left_out_is_the_standards():
    altitudes = np.array([-9e3, 1e3, 3e4, 2e6])
    plain = columns(US76, altitudes)
    np.testing.assert_allclose(columns(jf.StandardAtmosphere(site=jf.Site(500.0)), altitudes), plain, rtol=1e-12)
    assert plain[2, :3] == pytest.approx([320.676, 281.651, 226.509], abs=1e-3)
    assert US76.temperature_at(200e3) == pytest.approx(854.56, abs=0.02)


def test_a_site_serves_both_precisions_in_one_process():
    air = jf.StandardAtmosphere("titan", jf.Site(0.0, 95.0, 1.4e5))
    for double in (False, True):
        with jax.enable_x64(double):
            assert columns(air, np.zeros(1))[1:3, 0] == pytest.approx([1.4e5, 95], rel=1e-5)


def test_a_site_on_mars_is_in_hydrostatic_balance():
    air = jf.StandardAtmosphere("mars", jf.Site(-2500.0, 240.0, 750.0))
    (density, *_), (pressure, below, above), (temperature, *_), _ = columns(air, np.array([-2500.0, -2501, -2499]))
    assert (pressure, temperature) == pytest.approx((750, 240))
    assert (below - above) / 2 / density == pytest.approx(3.71, rel=3e-3)


def table(top=16e3, factor=1.2, **more):
    altitude = np.linspace(1e3, top, 16)
    density, pressure, temperature, sound = np.asarray(columns(US76, altitude))
    return jf.TabulatedAtmosphere(
        altitude, density * factor, sound / factor**0.5, pressure, temperature=temperature / factor, **more
    )


@pytest.mark.parametrize("factor", [1.2, 0.02])
def test_a_table_joins_the_planets_own_air_at_both_ends(factor):
    air = table(factor=factor, body="earth")
    for end in (1e3, 16e3):
        below, above = np.asarray(columns(air, end + np.array([-1e-6, 1e-6]))).T
        np.testing.assert_allclose(below, above, rtol=1e-8)
    altitudes = np.linspace(16e3, 200e3, 400)
    joined, own = np.asarray(columns(air, altitudes)), np.asarray(columns(US76, altitudes))
    np.testing.assert_allclose(joined[:, -100:], own[:, -100:], rtol=1e-12)
    departure = np.log(joined[0] / own[0]) / np.log(factor)
    assert departure[2] > 0.99 and (np.diff(departure) < 1e-12).all() and (np.diff(joined[0]) < 0).all()


def test_the_air_beyond_a_table_has_its_derivatives():
    air = table(body="earth")

    @jax.jit
    def density(x):
        rows = jnp.asarray(air.density).at[-1].mul(x[0])
        return jf.TabulatedAtmosphere(air.altitude, rows, body="earth").density_at(25e3 * x[1])

    differences = [(density(1 + step) - density(1 - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert jax.grad(density)(np.ones(2)) == pytest.approx(np.array(differences), rel=1e-7)


def test_with_no_planet_rounding_in_the_last_rows_does_not_spoil_the_slope():
    altitude = np.r_[np.arange(0, 16001, 1000), 16190, 16210]
    density = np.array([float(f"{each:.3g}") for each in 1.2 * np.exp(-altitude / 7000)])
    density[-1] = density[-2]
    air = jf.TabulatedAtmosphere(altitude, density)
    for beyond in (36e3, -3e3):
        assert air.density_at(beyond) == pytest.approx(1.2 * np.exp(-beyond / 7000), rel=0.05)


def test_a_smooth_table_is_a_pchip_in_the_logarithm():
    air, altitudes = table(interpolation="smooth"), np.linspace(1e3, 16e3, 77)
    expected = np.exp(PchipInterpolator(air.altitude, np.log(air.density))(altitudes))
    np.testing.assert_allclose(columns(air, altitudes)[0], expected, rtol=1e-12)


def test_an_altimeter_shows_the_geopotential_height_of_standard_air():
    altitudes = np.linspace(-3e3, 86e3, 60)
    pressures = np.array([site_air()(each)[1] for each in altitudes])
    np.testing.assert_allclose(pressure_height(pressures), geopotential(altitudes), atol=1e-4)
    assert np.isfinite(jax.value_and_grad(pressure_height)(0.0)).all()


def blowing(wind, altitude):
    return np.array(wind(SimpleNamespace(altitude=altitude, patch_of=lambda table: table.patch(altitude))))


def test_a_direction_is_the_one_that_the_wind_blows_from():
    assert blowing(jf.Wind(speed=5, direction=np.radians(270)), 0.0) == pytest.approx([0, 5])
    veering = jf.Table(altitude=[0, 1000], value=np.radians([350, 10]))
    assert blowing(jf.Wind(speed=10, direction=veering), 500.0) == pytest.approx([-9.848, 0], abs=1e-3)
    assert blowing(jf.Wind(speed=2, direction=lambda now: now.altitude * np.pi), 0.5) == pytest.approx([0, -2])


def test_components_become_the_same_wind_by_speed_and_direction():
    north, east = jf.Table(altitude=[0, 400, 900], value=[0, -3, 5]), jf.Table(altitude=[0, 700], value=[0, 8])
    polar = jf.Wind(north, east).turned()
    for altitude in (-50.0, 100.0, 555.0, 850.0, 2e3):
        expected = np.interp(altitude, [0, 400, 900], [0, -3, 5]), np.interp(altitude, [0, 700], [0, 8])
        assert blowing(polar, altitude) == pytest.approx(expected, abs=1e-8)
        assert blowing(polar.turned(), altitude) == pytest.approx(expected, abs=1e-8)
