import datetime
import sys
import warnings

import numpy as np
import pytest

import jaxflight as jf
from jaxflight.io.readers import netcdf, read_atmosphere, read_wind
from jaxflight.io.scenario import dumps, loads
from tests.ordinary.rocket_reference import launch
from tests.weather_reference import R0

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import netCDF4
    import xarray

LEVELS = np.array([500.0, 850, 1000])
HEIGHTS = np.array([5570.0, 1460, 110])
PLACE = {"latitude": np.radians(39.4), "longitude": np.radians(-8.3)}
NOON = "2023-10-12 12:30"
ERA5 = {"z": "m**2 s**-2", "t": "K", "u": "m s**-1", "v": "m s**-1"}
LAYOUTS = {
    "old ERA5": ("time level latitude longitude", ERA5, "millibars"),
    "new ERA5": ("valid_time pressure_level latitude longitude", ERA5, "hPa"),
    "NOMADS": ("time lev lat lon", dict.fromkeys(["hgtprs", "tmpprs", "ugrdprs", "vgrdprs"], ""), "millibar"),
    "THREDDS": (
        "time1 isobaric3 lat lon",
        {"Geopotential_height_isobaric": "gpm", "Temperature_isobaric": "K"}
        | {f"{axis}-component_of_wind_isobaric": "m/s" for axis in "uv"},
        "Pa",
    ),
    "cfgrib": ("valid_time isobaricInhPa latitude longitude", {"gh": "gpm", "t": "K", "u": "m/s", "v": "m/s"}, "hPa"),
    "MERRA-2": ("time lev lat lon", {"H": "m", "T": "K", "U": "m s-1", "V": "m s-1"}, "hPa"),
    "NCEP": ("time level lat lon", {"hgt": "m", "air": "degK", "uwnd": "m/s", "vwnd": "m/s"}, "millibar"),
    "CMIP": ("time plev lat lon", {"zg": "m", "ta": "K", "ua": "m s-1", "va": "m s-1"}, "Pa"),
}


def fields(hour, level, latitude, longitude):
    """Height, temperature, east and north. They are linear, so that interpolation gives them exactly."""
    slope = hour + 2 * (latitude - 39) + np.abs((longitude + 180) % 360 - 180)
    height = np.interp(level, LEVELS, HEIGHTS)
    return height + slope, 288 - 0.0065 * height + slope / 10, slope + height / 1000, -slope + 0 * height


def dataset(layout="new ERA5", longitudes=(-9, -8.5, -8), hours=(11, 12, 13)):
    """Make a small file's contents, with the names and the units of one of the `LAYOUTS`."""
    dimension_names, units, level_unit = LAYOUTS[layout]
    dimensions = dimension_names.split()
    hours = np.array(hours)
    latitudes = np.array([40, 39.5, 39])
    longitudes = np.array(longitudes, float)
    grid = np.meshgrid(hours, LEVELS, latitudes, longitudes, indexing="ij")
    variables = {}
    for (name, unit), values in zip(units.items(), fields(*grid), strict=True):
        scale = 9.80665 if name == "z" else 1
        variables[name] = (dimensions, values * scale, {"units": unit} if unit else {})
    dates = np.datetime64("2023-10-12", "ns") + hours * np.timedelta64(1, "h")
    levels = (dimensions[1], LEVELS * (100 if level_unit == "Pa" else 1), {"units": level_unit})
    coordinates = dict(zip(dimensions, (dates, levels, latitudes, longitudes), strict=True))
    return xarray.Dataset(variables, coordinates)


def assert_right(path, time=NOON, place=PLACE, expected=None, rtol=1e-9):
    height, temperature, east, north = expected or fields(12.5, LEVELS[::-1], 39.4, -8.3)
    air = read_atmosphere(path, time=time, **place)
    wind = read_wind(path, time=time, **place)
    found = air.altitude, air.density, wind.east, wind.north, air.wind.east
    right = R0 * height / (R0 - height), 100 * LEVELS[::-1] / 287.053072 / temperature, east, north, east
    np.testing.assert_allclose(found, right, rtol=rtol)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_column_at_the_site_and_the_time(saved, layout):
    assert_right(saved(dataset(layout, (-9, -8.5, -8) if "ERA5" in layout else (351, 351.5, 352))))


def test_packed_classic_files_with_two_experiments(saved):
    data = dataset("old ERA5")
    early = data.time > data.time[1]
    packing = {
        name: {"dtype": "int16", "scale_factor": float(abs(data[name]).max()) / 3e4, "_FillValue": -32767}
        for name in ERA5
    }
    both = xarray.concat([data.where(~early), data.where(early)], "expver").assign_coords(expver=[1, 5])
    assert_right(saved(both, format="NETCDF3_64BIT", encoding=packing), rtol=1e-3)


@pytest.mark.parametrize(
    "time",
    ["2023-10-12T12:30:00Z", "2023-10-12 13:30+01:00", "2023-10-12 12:30 UTC", datetime.datetime(2023, 10, 12, 12, 30)],
)
def test_ways_to_write_the_time(saved, time):
    assert_right(saved(dataset()), time)


def test_one_point_at_one_time_and_the_seam_of_a_global_grid(saved):
    lone = dataset().isel(valid_time=1, latitude=1, longitude=1)
    assert_right(saved(lone), None, expected=fields(12, LEVELS[::-1], 39.5, -8.5))
    place = PLACE | {"longitude": np.radians(-0.4)}
    assert_right(saved(dataset("NOMADS", range(360))), NOON, place, fields(12.5, LEVELS[::-1], 39.4, -0.4))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time": "2023-10-12 10:00"}, "covers 2023-10-12 11:00 to 2023-10-13 16:00 UTC, and time is 2023-10-12 10:00"),
        ({"time": "2023-10-13 01:00"}, "nothing between 2023-10-12 13:00 and 2023-10-13 16:00"),
        ({"time": None}, "Choose with time"),
        ({"time": "2023-10-12"}, "no date with its hour"),
        ({"time": "12/10/2023 12:00"}, "no date with its hour"),
        ({"longitude": np.radians(8.3)}, "longitudes from -9 to -8 deg, and initial.longitude is 8.3"),
        ({"longitude": np.radians(171.5)}, "longitudes from -9 to -8 deg"),
        ({"latitude": 0.0}, "latitudes from 39 to 40 deg"),
        ({"latitude": None}, "Set initial.latitude and initial.longitude"),
        ({"decimal": ","}, "Remove decimal"),
    ],
)
def test_refusals_give_the_files_range(saved, options, cause):
    with pytest.raises(jf.InputError, match=cause):
        read_atmosphere(saved(dataset(hours=(11, 12, 13, 40))), **PLACE | {"time": NOON} | options)


def test_files_that_cannot_serve(saved, monkeypatch):
    with pytest.raises(jf.InputError, match="no temperature on pressure levels"):
        read_atmosphere(saved(dataset().drop_vars("t")), time=NOON, **PLACE)
    path = saved(dataset())
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(jf.InputError, match="cannot be read as NetCDF"):
        read_wind(path, time=NOON, **PLACE)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(jf.InputError, match="needs the extra `weather`"):
        read_wind(path, time=NOON, **PLACE)


@pytest.mark.parametrize("encoding", [{"_FillValue": 1e15}, {"_FillValue": None}], ids=["named", "unnamed"])
def test_merra_has_no_values_under_the_ground(saved, encoding):
    data = dataset("MERRA-2")
    options = {"encoding": dict.fromkeys("HTUV", encoding)}
    # A mountain in the east rises over the lowest level, so that the western corners alone give it.
    beside_a_mountain = data.where((data.lev < 1000) | (data.lon < -8), 1e15)
    expected = fields(12.5, LEVELS[::-1], 39.4, np.array([-8.5, -8.3, -8.3]))
    assert_right(saved(beside_a_mountain, **options), expected=expected)
    on_a_plateau = data.where(data.lev < 1000, 1e15)
    assert list(read_atmosphere(saved(on_a_plateau, **options), time=NOON, **PLACE).pressure) == [85000, 50000]


MODEL_LEVELS = {
    "old ERA5": ("level", {"long_name": "model_level_number"}),
    "new ERA5": ("model_level", {}),
    "cfgrib": ("hybrid", {"units": "1"}),
    "MERRA-2": ("lev", {"units": "layer", "long_name": "vertical level"}),
    "climate model": ("lev", {"units": "hPa", "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate"}),
    "undescribed": ("level", {}),
    "called millibars": ("lev", {"units": "millibar"}),
}


@pytest.mark.parametrize("read", [read_atmosphere, read_wind])
@pytest.mark.parametrize("layout", MODEL_LEVELS)
def test_model_levels_are_refused_by_name(saved, layout, read):
    name, attributes = MODEL_LEVELS[layout]
    data = dataset().rename(pressure_level=name).assign_coords({name: (name, [96, 114, 133], attributes)})
    with pytest.raises(jf.InputError, match=r"on model levels.*Get the file on pressure levels"):
        read(saved(data), time=NOON, **PLACE)


@pytest.mark.parametrize("heading", ["level", "model_level", "hybrid"])
def test_model_levels_are_refused_in_a_table_too(write, heading):
    """ERA5 stores the geopotential of the ground as that of level 1, and has none for the others."""
    path = write(f"time,{heading},z,t\n2021-05-04,1,4040.3,200.1\n2021-05-04,2,,210.5\n2021-05-04,137,,288.2\n")
    with pytest.raises(jf.InputError, match=r"line 2: .*model levels.*Get the file on pressure levels"):
        read_atmosphere(path)


def hours_after_midnight(hours):
    return np.datetime64("2023-10-12", "ns") + np.array(hours) * np.timedelta64(1, "h")


def over_steps(start=6):
    """Make a run that starts at an hour, as cfgrib gives it: over its steps, with the start as `time`."""
    data = dataset("cfgrib")
    time = ((), hours_after_midnight(start), {"standard_name": "forecast_reference_time"})
    steps = data.valid_time.to_numpy() - hours_after_midnight(start)
    return data.assign_coords(step=("valid_time", steps), time=time).swap_dims(valid_time="step")


FORECASTS = {
    "cfgrib": over_steps,
    "no valid time": lambda: over_steps().drop_vars("valid_time"),
    "an undescribed start": lambda: over_steps().drop_vars("valid_time").assign_coords(time=hours_after_midnight(6)),
    "an axis of one run": lambda: over_steps().expand_dims("time"),
    "forecast_time": lambda: dataset("NOMADS").assign_coords(forecast_time=hours_after_midnight(6)),
    "THREDDS": lambda: dataset("THREDDS").assign_coords(reftime=hours_after_midnight(6)),
    "THREDDS's best": lambda: dataset("THREDDS").assign_coords(reftime1=("time1", hours_after_midnight([6, 6, 12]))),
    "a period beside the valid time": lambda: (
        over_steps()
        .rename(time="forecast_reference_time", step="forecast_period")
        .rename(valid_time="time")
        .swap_dims(forecast_period="time")
    ),
}


@pytest.mark.parametrize("layout", FORECASTS)
def test_a_forecast_is_read_at_its_valid_time(saved, layout):
    assert_right(saved(FORECASTS[layout]()))


def test_one_step_of_a_forecast_is_not_dated_by_its_start(saved):
    lone = over_steps().drop_vars("valid_time").isel(step=1)
    assert_right(saved(lone), "2023-10-12 12:00", expected=fields(12, LEVELS[::-1], 39.4, -8.3))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("has_valid_time", [True, False])
def test_of_several_runs_the_latest_that_reaches_the_time_is_read(saved, has_valid_time, order):
    runs = []
    for start, warming in [(10, 5), (11, 0), (14, 9)][::order]:
        run = dataset("cfgrib", hours=start + np.arange(4)).rename(valid_time="step")
        run = run.assign(t=run.t + warming).assign_coords(step=np.arange(4) * np.timedelta64(3600, "s"))
        runs.append(run.expand_dims(time=[hours_after_midnight(start)]))
    data = xarray.concat(runs, "time")
    assert_right(saved(data.assign_coords(valid_time=data.time + data.step) if has_valid_time else data))


def test_the_runs_of_thredds_share_one_table_of_times(saved):
    runs = [dataset("THREDDS", hours=(start, start + 1, start + 2)) for start in (10, 11)]
    times = np.array([run.time1 for run in runs])
    runs[0]["Temperature_isobaric"] += 5
    data = xarray.concat([run.drop_vars("time1") for run in runs], "reftime")
    data = data.assign_coords(reftime=times[:, 0], time1=(("reftime", "time1"), times))
    assert_right(saved(data))


def test_a_single_point_from_thredds(saved, tmp_path):
    """Its levels and its times have the dimensions of a station's profiles."""
    source = dataset("THREDDS").isel(lat=1, lon=1)
    dimensions = ("station", "profile", "isobaric")
    with netCDF4.Dataset(tmp_path / "point.nc", "w") as file:
        for name, size in zip(dimensions, (1, 3, 3), strict=True):
            file.createDimension(name, size)

        def add(name, dimension_count, values, **attributes):
            variable = file.createVariable(name, "f8", dimensions[:dimension_count])
            variable[:] = np.broadcast_to(values, variable.shape)
            variable.setncatts(attributes)

        add("latitude", 1, 39.5)
        add("longitude", 1, 351.5)
        add("time", 2, [5, 6, 7], units="Hour since 2023-10-12T06:00:00Z")
        add("isobaric", 3, 100 * LEVELS, units="Pa")
        for name, variable in source.data_vars.items():
            add(name, 3, variable.to_numpy(), coordinates="time longitude latitude isobaric", **variable.attrs)
    assert_right(tmp_path / "point.nc", expected=fields(12.5, LEVELS[::-1], 39.5, -8.5))


def test_a_time_in_days_since_the_year_1_is_rounded(saved):
    # The calendar of NOMADS is Julian before 1582, which adds two days to Python's count.
    days = datetime.date(2023, 10, 12).toordinal() + 1 + np.array([11, 12, 13]) / 24
    data = dataset("NOMADS").assign_coords(time=("time", days, {"units": "days since 1-1-1 00:00:0.0"}))
    path = saved(data)
    assert_right(path, "2023-10-12 13:00", expected=fields(13, LEVELS[::-1], 39.4, -8.3))
    with pytest.raises(jf.InputError, match="covers 2023-10-12 11:00 to 2023-10-12 13:00 UTC"):
        read_wind(path, **PLACE)


@pytest.mark.parametrize("largest_copied", [0, 10**6], ids=["mapped", "copied"])
@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_path_with_accents_never_reaches_the_library(saved, monkeypatch, file_format, largest_copied):
    """On Windows, netCDF4 finds no such path."""
    # A long header in a short file is the hardest for the library to read from memory.
    data = dataset().assign_attrs(history="x" * 5000) if largest_copied else dataset(longitudes=np.arange(-9, 9, 0.5))
    path = saved(data, format=file_format)
    path = path.rename(path.with_name("Plön été.nc"))
    opened_names = []
    make_store = xarray.backends.NetCDF4DataStore

    def note_name(file):
        opened_names.append(file.filepath())
        return make_store(file)

    monkeypatch.setattr(xarray.backends, "NetCDF4DataStore", note_name)
    monkeypatch.setattr(netcdf, "_LARGEST_COPIED_FILE", largest_copied)
    assert_right(path)
    assert opened_names and all(name.isascii() for name in opened_names)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(jf.InputError, match="cut short"):
        read_wind(path, time=NOON, **PLACE)


def test_a_classic_file_that_was_cut_short_gives_no_zeros(saved):
    path = saved(dataset(longitudes=np.arange(-9, 9, 0.5)), format="NETCDF3_64BIT")
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(jf.InputError, match="was cut short"):
        read_wind(path, time=NOON, **PLACE)


def test_a_campaign_flies_each_member_with_its_own_air_and_wind(saved):
    data = dataset()
    members = [data.assign(t=data.t + 10 * n, u=data.u * 0 + 5 * n, v=data.v * 0) for n in range(3)]
    path = saved(xarray.concat(members, "number").assign_coords(number=range(3)))
    text = """planet.name = "earth"
    atmosphere = { file = "weather.nc", time = 2023-10-12T12:30:00 }
    wind.file = "weather.nc"
    vehicle = { mass = 1, parachute.drag_area = 1 }
    initial = { altitude = 1000, latitude = "39.4 deg", longitude = "-8.3 deg", speed = 0 }
    stop.ground = 132.65
    dispersions."atmosphere.profile".choice = "all"
    """
    scenario = loads(dumps(loads(text, path.parent)))
    campaign = jf.monte_carlo(scenario, 30, outputs=["final.velocity_ned.east", "final.density"])
    member = campaign["atmosphere.profile"] - 1
    assert set(member) == {0, 1, 2} and campaign["final.velocity_ned.east"] == pytest.approx(5 * member, abs=1e-3)
    temperature = fields(12.5, 1000, 39.4, -8.3)[1] + 10 * member
    assert campaign["final.density"] == pytest.approx(1e5 / 287.053 / temperature, rel=2e-4)


LOGS = {
    "genesis": (39.38895, -8.28837, "2023-10-12 13:00"),
    "ndrt_2020": (41.775447, -86.572467, "2020-02-23 16:00"),
    "hedy": (39.390461, -8.288534, "2025-10-12 16:00"),
}


@pytest.mark.parametrize("name", LOGS)
def test_real_files_give_their_profiles(shared, name):
    (path,) = (shared / "data/flight-logs" / name).glob("*.nc")
    latitude, longitude, time = LOGS[name]
    air = read_atmosphere(path, time=time, latitude=np.radians(latitude), longitude=np.radians(longitude))
    height, *expected = np.loadtxt(path.with_name("era5_profile.csv"), delimiter=",", skiprows=1).T
    found = air.altitude, air.pressure, air.temperature, air.wind.east, air.wind.north
    np.testing.assert_allclose(found, [R0 * height / (R0 - height), *expected], rtol=1e-4, atol=6e-4)


def test_genesis_flies_from_its_file(shared):
    folder = shared / "data/flight-logs/genesis"
    text = """planet.name = "earth"
    atmosphere = { file = "euroc_2023_all_windows.nc", time = "2023-10-12 13:00" }
    wind.file = "euroc_2023_all_windows.nc"
    launch.rail = 12
    stop = { ground = 160, apogee = true }
    [initial]
    altitude = 160
    latitude = "39.38895 deg"
    longitude = "-8.28837 deg"
    speed = 0
    flight_path_angle = "84 deg"
    heading = "133 deg"
    [vehicle]
    mass = 10.988
    reference_area = 0.00693978
    aero.drag.file = "drag_coefficient_power_off.csv"
    engine = { thrust.file = "Cesaroni_3618L995-P.eng", propellant_mass = 1.774 }
    """
    flight = jf.simulate(loads(text, folder), peaks=[])
    height, pressure, temperature, east, north = np.loadtxt(folder / "era5_profile.csv", delimiter=",", skiprows=1).T
    levels = R0 * height / (R0 - height)
    density = pressure / 287.053 / temperature
    times, thrusts = np.vstack([[0, 0], np.loadtxt(folder / "Cesaroni_3618L995-P.eng", skiprows=1, comments=";")]).T
    truth = launch(
        air=lambda h: (np.exp(np.interp(h, levels, np.log(density))), 0, 0, 340),
        wind=lambda h: np.array([np.interp(h, levels, north), np.interp(h, levels, east)]),
        drag=lambda mach: 0.55,
        thrust=lambda t, _: np.interp(t, times, thrusts),
        flow=lambda t: 1.774 * np.interp(t, times, thrusts) / np.trapezoid(thrusts, times),
        **{"mass": 10.988, "area": 0.00693978, "rail": 12, "altitude": 160, "latitude": 39.38895},
        **{"breaks": times, "elevation": 84, "heading": 133, "to_apogee": True},
    )
    assert flight.final.altitude == pytest.approx(truth.apogee, abs=0.1)
    assert flight.final.barometric_height == pytest.approx(2917, rel=0.1)  # as logged
