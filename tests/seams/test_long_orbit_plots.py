"""The picture of a month in orbit shows no beat that the flight does not have."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from jaxflight.plot import files

RADIUS, MU, SPEED = 6371e3, 3.986004418e14, 7750.0
MONTH = f"""
planet = {{ radius = {RADIUS}, mu = {MU} }}
vehicle.mass = 100
initial = {{ altitude = "400 km", speed = {SPEED}, flight_path_angle = 0, heading = "40 deg" }}
stop.time = "30 day"
"""
SEMI_MAJOR_AXIS = 1 / (2 / (RADIUS + 400e3) - SPEED**2 / MU)
PERIOD = 2 * np.pi * np.sqrt(SEMI_MAJOR_AXIS**3 / MU) / 3600  # h
APOAPSIS = (2 * (SEMI_MAJOR_AXIS - RADIUS) - 400e3) / 1e3  # km


def test_the_command_line_draws_every_orbit(cli, monkeypatch):
    Path("month.toml").write_text(MONTH)
    figures = []
    monkeypatch.setattr(files, "write_figure", lambda figure, path: figures.append(figure))
    answer = cli("run", "month.toml", "--plot", "month.png")
    assert (answer.code, answer.err) == (0, "")

    hours, altitudes = figures[0].axes[0].lines[0].get_data()
    for orbit in range(int(720 / PERIOD)):
        drawn = altitudes[hours // PERIOD == orbit]
        assert (drawn.min(), drawn.max()) == approx((400, APOAPSIS), abs=3)


def test_too_few_rows_are_drawn_as_a_band_with_a_warning(tmp_path):
    (tmp_path / "month.toml").write_text(MONTH)
    month = jf.load(tmp_path / "month.toml")
    with pytest.warns(jf.InputWarning, match="too few rows"):
        figure = jf.plot.flight(jf.simulate(month, trajectory=True))
    altitude = figure.axes[0]
    band = altitude.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == approx((400, APOAPSIS), abs=1)
    assert all(len(line.get_xdata()) <= 1 for line in altitude.lines)
    assert "too few rows" in figure.get_suptitle()

    day = jf.plot.flight(jf.simulate(month.replace({"stop.time": 86400.0}), trajectory=True))
    assert not day.axes[0].collections and not day.get_suptitle()
