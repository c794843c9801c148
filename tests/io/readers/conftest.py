import warnings

import pytest


@pytest.fixture
def saved(tmp_path):
    """Give a function that saves a dataset as a NetCDF file, and returns its path."""

    def saved(data, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data.to_netcdf(tmp_path / "weather.nc", **options)
        return tmp_path / "weather.nc"

    return saved
