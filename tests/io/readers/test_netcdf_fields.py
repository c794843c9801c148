"""Weather that follows a flight through a NetCDF file."""

import math
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxflight as jf
from jaxflight.io.readers import netcdf_extent, read_atmosphere, read_wind
from jaxflight.io.scenario import loads
from tests.io.readers.test_netcdf import LAYOUTS, NOON, PLACE, dataset, xarray
from tests.weather_reference import R0

G0 = 9.80665
GAS_CONSTANT = 287.053
SCALE_HEIGHT = 7500.0
LEVELS = np.array([300.0, 400, 500, 700, 850, 925, 1000])
AT = jax.jit(jf.Table.at)


def east_of(longitude):
    """Give the degrees east of the date line."""
    return longitude % 360 - 180


def truth(altitude, latitude, longitude, hour):
    """Give invented weather, by the file's names. The wind, the temperature and the log of the pressure are linear."""
    tilt = east_of(longitude) + 2 * (latitude - 50) + (hour - 12)
    return {
        "p": 1e5 * np.exp((60 + 20 * tilt - altitude) / SCALE_HEIGHT),
        "t": 288 - 0.006 * altitude + tilt,
        "u": 20 + altitude / 500 + 3 * tilt,
        "v": 5 - altitude / 1000 + 4 * east_of(longitude),
        "w": 0.2 + 0.1 * tilt,
    }


def weather(longitudes=(179, 179.5, 180, 180.5, 181), latitudes=(51, 50.5, 50, 49.5), hours=(11, 12, 13, 14)):
    """Give that weather on levels of pressure, whose heights vary with place and time."""
    axes = [np.array(axis, float) for axis in (hours, LEVELS, latitudes, longitudes)]
    hour, level, latitude, longitude = np.meshgrid(*axes, indexing="ij")
    altitude = SCALE_HEIGHT * np.log(truth(0, latitude, longitude, hour)["p"] / (100 * level))
    values = truth(altitude, latitude, longitude, hour) | {"z": G0 * R0 * altitude / (R0 + altitude)}
    units = {"z": "m**2 s**-2", "t": "K", "u": "m s**-1", "v": "m s**-1", "w": "m s**-1"}
    names = ("time", "level", "latitude", "longitude")
    dates = np.datetime64("2024-05-01", "ns") + (3600 * axes[0]).astype("timedelta64[s]")
    variables = {name: (names, values[name], {"units": unit}) for name, unit in units.items()}
    return xarray.Dataset(variables, dict(zip(names, [dates, *axes[1:]], strict=True)))


START = {"latitude": math.radians(50.2), "longitude": math.radians(179.8), "time": "2024-05-01 12:20"}
DROP = """
planet = { radius = 6.4e6, mu = 4e14 }
atmosphere = { file = "weather.nc", time = "2024-05-01 12:20", follow = true }
wind = { file = "weather.nc", follow = true }
vehicle = { mass = 1, reference_area = 2, aero.drag = 1 }
initial = { altitude = 8000, latitude = "50.2 deg", longitude = "179.8 deg", speed = 0 }
stop.ground = 500
"""


def look_up(table, altitude, latitude, longitude, hour):
    return float(AT(table, altitude, math.radians(latitude), math.radians(longitude), 3600 * (hour - 12 - 1 / 3)))


@pytest.fixture(scope="module")
def wind(tmp_path_factory):
    path = tmp_path_factory.mktemp("weather") / "weather.nc"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        weather(longitudes=(-179.5, -179, -180, 179, 179.5)).sortby("longitude").to_netcdf(path)
    return read_wind(path, **START, follow=True).to_wind()


@given(st.floats(100, 9000), st.floats(49.5, 51), st.floats(179, 181), st.floats(12, 14))
def test_the_wind_is_that_of_its_place_and_time(wind, altitude, latitude, longitude, hour):
    expected = truth(altitude, latitude, longitude, hour)
    found = [look_up(table, altitude, latitude, longitude, hour) for table in (wind.north, wind.east, wind.down)]
    assert found == pytest.approx([expected["v"], expected["u"], -expected["w"]], abs=1e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_one_column_at_the_start(saved, layout):
    path = saved(dataset(layout, longitudes=(351, 351.5, 352)))
    column = read_atmosphere(path, **PLACE, time=NOON)
    air = read_atmosphere(path, **PLACE, time=NOON, follow=True)
    fields = air.fields | read_wind(path, **PLACE, time=NOON, follow=True).fields
    expected = {"pressure_factor": 1, "temperature_factor": 1, "north": column.wind.north, "east": column.wind.east}
    assert fields.keys() == expected.keys() and air.density == pytest.approx(column.density, rel=1e-12)
    for name, table in fields.items():
        found = [float(AT(table, altitude, *PLACE.values(), 0.0)) for altitude in column.altitude]
        np.testing.assert_allclose(found, expected[name], rtol=1e-7)


def test_omega_becomes_a_speed(saved):
    data = weather()
    data["w"] = (-data.w * 100 * data.level / (GAS_CONSTANT * data.t) * G0).assign_attrs(units="Pa s**-1")
    packed = {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32767}
    down = read_wind(saved(data, encoding={"w": packed}), **START, follow=True).fields["down"]
    assert look_up(down, 3000.0, 50.5, 180.5, 13) == pytest.approx(-truth(3000, 50.5, 180.5, 13)["w"], abs=1e-3)
    with pytest.warns(jf.InputWarning, match='the vertical wind "w" is left out'):
        assert "down" not in read_wind(saved(data.drop_vars("t")), **START, follow=True).fields


def test_levels_under_the_ground_at_the_start_are_flown_elsewhere(saved):
    data = weather()
    path = saved(data.where((data.level < 900) | (data.longitude > 180)))
    air = read_atmosphere(path, **START, follow=True)
    expected = truth(air.altitude[0], 50.5, 181, 13)
    assert air.altitude[0] < 200 and len(air.altitude) == len(LEVELS)
    for rows, name, key in [(air.pressure, "pressure_factor", "p"), (air.temperature, "temperature_factor", "t")]:
        assert rows[0] * look_up(air.fields[name], air.altitude[0], 50.5, 181, 13) == pytest.approx(expected[key])
    assert air.density == pytest.approx(air.pressure / (GAS_CONSTANT * air.temperature), rel=1e-5)


@pytest.mark.parametrize(
    ("hours", "expected"),
    [((9, 12, 13, 14), (12, 13, 14)), ((11, 12, 13, 40), (12, 13)), ((11, 12 + 1 / 3), (11, 12 + 1 / 3))],
)
def test_times_are_read_from_the_start_to_the_first_gap(saved, hours, expected):
    east = read_wind(saved(weather(hours=hours)), **START, follow=True).fields["east"]
    assert east.points[3] == pytest.approx(3600 * (np.array(expected) - 12) - 1200, abs=1)


def test_one_time_gives_steady_weather(saved):
    place = START | {"time": "2024-05-01 12:00"}
    east = read_wind(saved(weather(hours=[12])), **place, follow=True).fields["east"]
    assert look_up(east, 3000.0, 50.5, 180.5, 20) == pytest.approx(truth(3000, 50.5, 180.5, 12)["u"])
    with pytest.warns(jf.InputWarning, match="no other time within 12 hours"):
        read_wind(saved(weather(hours=[12, 36])), **place, follow=True)


@pytest.mark.parametrize("last", [350, 360])
def test_a_global_file_closes_on_itself(saved, last):
    data = weather(latitudes=(60, 50, 40), longitudes=[180] * (last // 10 + 1))
    data = data.assign_coords(longitude=np.arange(0.0, last + 1, 10))
    data["u"] = 0 * data.u + data.longitude % 360
    east = read_wind(saved(data), **START, follow=True).fields["east"]
    expected = {5: 5, -5: 175, -175: 185, 100: 100}
    assert [look_up(east, 2000.0, 45, degrees, 13) for degrees in expected] == pytest.approx(list(expected.values()))


def test_only_a_part_of_a_large_file_is_read(saved, monkeypatch):
    path = saved(weather(np.arange(170, 190.1, 0.5), np.arange(60, 40, -0.5), range(10, 16)))
    east = read_wind(path, **START, follow=True, reach="100 km", duration="30 min").fields["east"]
    ends = [np.degrees(points[[0, -1]]) for points in east.points[1:3]]
    assert np.ravel(ends) == pytest.approx([49, 51.5, 178, 181.5]) and list(east.points[3]) == [-1200, 2400]

    monkeypatch.setattr(netcdf_extent, "_USUAL_VALUES", 5000)
    with pytest.warns(jf.InputWarning, match="read only within 200 km of the start, and for 2.66667 h. To choose"):
        read_wind(path, **START, follow=True)
    monkeypatch.setattr("jaxflight.limits.TABLE_VALUES", 5000)
    with pytest.raises(jf.InputError, match="Set a smaller reach or duration"):
        read_wind(path, **START, follow=True, reach=1e6)


def test_a_column_with_no_values_is_named_unless_the_file_ends_there(saved):
    data = weather()
    ends_early = read_wind(saved(data.where(data.time < data.time[-1])), **START, follow=True)
    assert list(ends_early.fields["east"].points[3]) == [-1200, 2400]
    with pytest.raises(jf.InputError, match="no values at latitude 51 deg and longitude 179 deg at 2024-05-01 12:00"):
        read_wind(saved(data.where(data.latitude < 51)), **START, follow=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wind": "{ east = 3, follow = true }"}, "wind.follow needs a NetCDF file"),
        ({"atmosphere": "{ follow = true }"}, "atmosphere.follow needs a NetCDF file"),
        ({"wind.file": "wind.csv"}, "wind.csv is no NetCDF file, so its weather cannot follow"),
        ({"wind.follow": "yes"}, "follow takes true or false"),
        ({"wind.reach": "3 h"}, "reach"),
        ({"atmosphere.duration": 0}, "duration must be above 0 s"),
        ({"initial.latitude": "60 deg"}, "covers latitudes from 49.5 to 51"),
    ],
)
def test_bad_keys_are_refused(saved, tmp_path, settings, message):
    saved(weather())
    (tmp_path / "wind.csv").write_text("altitude,north,east\n0,1,2\n100,2,3\n")
    with pytest.raises(jf.InputError, match=message):
        loads(DROP, tmp_path, settings)


def test_keys_beside_the_file_change_its_wind(saved, tmp_path):
    saved(weather())
    wind = loads(DROP, tmp_path, {"wind.east.offset": "2 m/s", "wind.down": 0}).wind
    assert look_up(wind.east, 3000.0, 50.5, 180.5, 13) == pytest.approx(truth(3000, 50.5, 180.5, 13)["u"] + 2)
    assert wind.down == 0
    assert loads(DROP, tmp_path, {"wind.follow": False}).wind.east.over == ("altitude",)


def scipy_landing(latitude, longitude):
    """Fly the drop through the invented weather itself, and give the time and the position of its landing."""

    def axes_at(position):
        up = position / np.linalg.norm(position)
        east = np.array([-up[1], up[0], 0]) / math.hypot(up[0], up[1])
        return np.cross(up, east), east, up

    def rates(time, state):
        position, velocity = state[:3], state[3:]
        north, east, up = axes_at(position)
        distance = np.linalg.norm(position)
        place = np.degrees([math.asin(up[2]), math.atan2(up[1], up[0])])
        air = truth(distance - 6.4e6, *place, 12 + (time + 1200) / 3600)
        flow = velocity - air["v"] * north - air["u"] * east - air["w"] * up
        drag = air["p"] / (GAS_CONSTANT * air["t"]) * np.linalg.norm(flow) * flow
        return [*velocity, *(-4e14 * up / distance**2 - drag)]

    def lands(time, state):
        return np.linalg.norm(state[:3]) - 6.4e6 - 500

    lands.terminal = True
    up = [math.cos(latitude) * math.cos(longitude), math.cos(latitude) * math.sin(longitude), math.sin(latitude)]
    flight = solve_ivp(rates, (0, 1e4), [*np.multiply(up, 6.408e6), 0, 0, 0], "LSODA", events=lands, rtol=1e-10)
    return flight.t[-1], flight.y[:3, -1]


def test_dispersed_drops_across_the_date_line_agree_with_scipy(saved, tmp_path):
    saved(weather())
    scenario = loads(DROP, tmp_path)
    starts = {"initial.latitude": np.radians([50.2, 49.7]), "initial.longitude": np.radians([179.8, 179.6])}
    outputs = ["final.time", "final.position", "final.outside_wind", "final.outside_atmosphere"]
    out = jf.simulate_batch(scenario, starts, outputs)
    for row, start in enumerate(zip(*starts.values(), strict=True)):
        time, position = scipy_landing(*start)
        # Between its levels, the file's density is an exponential. The invented one is not quite that.
        assert out["final.time"][row] == pytest.approx(time, rel=1e-4)
        assert np.linalg.norm(out["final.position"][row] - position) < 12  # m, of a drift of 60 km
    assert not out["final.outside_wind"].any() and not out["final.outside_atmosphere"].any()

    jf.save(scenario, tmp_path / "saved.toml")
    (tmp_path / "weather.nc").unlink()
    assert eqx.tree_equal(jf.load(tmp_path / "saved.toml"), scenario)


def test_leaving_the_file_is_reported(saved, tmp_path):
    saved(weather())
    late = {"atmosphere.time": "2024-05-01 13:50", "initial.longitude": "179.1 deg"}
    early = {"atmosphere.time": "2024-05-01 13:00", "initial.longitude": "-179.2 deg"}
    for settings, message in [(late, "time -3000 s to 600 s"), (early, "longitude -181 deg to -179 deg")]:
        with pytest.warns(jf.InputWarning) as caught:
            jf.simulate(loads(DROP, tmp_path, settings), peaks=[])
        starts = sorted(str(warning.message).partition(", but the flight reached")[0] for warning in caught)
        assert starts == [f"the table of {name} covers {message}" for name in ("atmosphere", "wind")]


def test_real_era5_files_agree_with_their_columns(shared):
    logs = shared / "data/flight-logs"
    for name, latitude, longitude, time in [
        ("genesis/euroc_2023_all_windows.nc", 39.39, -8.29, "2023-10-12 13:10"),
        ("hedy/hedy_euroc_2025_weather_data.nc", 39.39, -8.29, "2025-10-12 16:40"),
    ]:
        start = {"latitude": math.radians(latitude), "longitude": math.radians(longitude), "time": time}
        east = read_wind(logs / name, **start, follow=True).fields["east"]
        place = math.radians(latitude + 0.4), math.radians(longitude + 0.7)
        later = np.datetime64(time) + np.timedelta64(90, "m")
        column = read_wind(logs / name, latitude=place[0], longitude=place[1], time=later)
        found = [float(AT(east, altitude, *place, 5400.0)) for altitude in column.altitude[1:-1]]
        assert found == pytest.approx(column.east[1:-1], abs=0.3)
