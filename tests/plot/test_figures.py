import dataclasses
import subprocess
import sys

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from pytest import approx

import jaxflight as jf
from jaxflight.core.inputs import replace
from jaxflight.plot import corridors, files
from tests import drawn_results as made


def panel(figure, label):
    return next(axes for axes in figure.axes if label in (axes.get_ylabel(), axes.get_title("left")))


def curves(axes):
    """The solid lines."""
    return [line.get_xydata() for line in axes.lines if line.get_linestyle() == "-"]


def texts(figure):
    return {each.get_text() for each in figure.findobj(Text)}


def test_a_flight_is_drawn_by_phase_in_readable_units():
    figure = jf.plot.flight(made.flight())
    phases = curves(panel(figure, "Altitude (km)"))
    # The second phase falls between two rows, and still shows.
    assert [(each[0, 0], each[-1, 0]) for each in phases] == [(0, 30.5), (30.5, 30.6), (30.6, 100)]
    time, altitude = np.vstack(phases).T
    assert altitude == approx(8e-3 * time * (100 - time))
    assert curves(panel(figure, "Heat rate (kW/m²)"))[-1][-1] == approx([100, 1000])
    assert "peak 4.25 g" in texts(figure)  # the true one, which no row holds


def test_a_ground_track_runs_on_across_the_date_line():
    axes = panel(jf.plot.flight(made.flight(), []), "Latitude (deg)")
    assert np.diff(np.vstack(curves(axes))[:, 0]).max() < 0.11 and np.ptp(axes.get_xlim()) < 15
    assert [axes.xaxis.get_major_formatter()(each) for each in (178, 180, 182)] == ["178", "180", "−178"]


def test_an_orbit_is_cut_at_the_edges_of_the_globe():
    axes = panel(jf.plot.flight(made.flight(longitudes=(10, 1000)), []), "Latitude (deg)")
    longitude = np.vstack(curves(axes))[:, 0]
    assert np.nanmax(abs(np.diff(longitude))) < 10 and np.sum(abs(longitude) == 180) == 6


def test_a_short_track_is_in_metres_even_over_a_pole():
    figure = jf.plot.flight(made.flight(longitudes=(0, 0), latitudes=(89.99, 90.01)), [])
    assert curves(panel(figure, "North of the start (m)"))[-1][-1] == approx([0, 2223.9], abs=0.1)


def test_names_stay_text_whatever_the_users_settings(tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "text.parse_math": False}):
        figure = jf.plot.flight(made.flight(outcome="stalled: $x^$"), [], title="$a$ <b>")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        files.write_figure(figure, tmp_path / "a.svg")
    svg = (tmp_path / "a.svg").read_text("utf-8")
    for words in [">=1+1 $x^$<", ">$a$ &lt;b&gt;<", ">Failed: stalled: $x^$<", r">_]]&gt;&amp;\x1b[31m\$<"]:
        assert words in svg
    assert "<script" not in svg


def test_flights_of_no_length_no_values_or_many_phases_are_drawn():
    still = made.flight(names=["only"], ends=[0])
    invalid = jax.tree.map(lambda leaf: leaf * np.nan if np.asarray(leaf).dtype.kind == "f" else leaf, still)
    many = made.flight(names=[f"phase {i}" for i in range(40)], ends=np.linspace(1, 100, 40))
    for flight, words in [(still, "start"), (invalid, "No ground track"), (many, "and 26 more")]:
        figure = jf.plot.flight(flight, "altitude")
        assert figure._repr_png_().startswith(b"\x89PNG") and words in texts(figure)


def test_a_footprint_astride_the_date_line_is_one_small_cloud():
    campaign = made.campaign(failed=10)
    figure = jf.plot.campaign(campaign, ["peak.load", "final.apoapsis"])
    points = np.asarray(panel(figure, "Footprint").collections[0].get_offsets())
    assert len(points) == 390 and points.std(axis=0) == approx([11.12, 2.224], rel=0.1)
    assert np.ptp(curves(panel(figure, "Footprint"))[0], axis=0) == approx(2 * 3.035 * points.std(axis=0), rel=0.01)
    shares = [int(each.get_text()) for each in panel(figure, "Share of the variance (%)").texts]
    assert shares == approx([90, 10, 0], abs=3)
    assert panel(figure, "Samples").patches[0].get_data().values.sum() == 390
    infinite = np.isinf(campaign["final.apoapsis"]).sum()
    assert {"390 samples; 10 more failed", f"{infinite} infinite, not drawn"} <= texts(figure)


@pytest.mark.parametrize(
    ("options", "words"), [({"samples": 1}, "1 sample"), ({"spread": 0}, "400 samples"), ({"failed": 400}, "All 400")]
)
def test_a_campaign_with_no_spread_is_drawn(options, words):
    figure = jf.plot.campaign(made.campaign(**options), ["peak.load"])
    figure.draw_without_rendering()
    assert any(words in each for each in texts(figure))


def test_an_optimum_is_shaded_where_it_rides_a_bound():
    figure = jf.plot.optimum(made.optimum())
    for label, bound, span in [("guidance.bank (deg)", 60, (75, 100)), ("Load (g)", 4, (40, 60))]:
        axes = panel(figure, label)
        assert [line.get_ydata()[0] for line in axes.lines if line.get_linestyle() == "--"] == approx([bound])
        times = axes.collections[0].get_paths()[0].vertices[:, 0]
        assert (times.min(), times.max()) == approx(span)
    assert curves(panel(figure, "Scaled violation"))[0][-1] == approx([25, 1e-5])
    assert {"path.load: active", "at most 4 g", "objective 100 km"} <= texts(figure)


def test_an_optimum_that_never_flew_is_drawn_under_its_cause():
    optimum = made.optimum("flight_failed: not_finite")
    lost = optimum.history[0]._replace(objective=np.nan, violation=np.inf)
    figure = jf.plot.optimum(dataclasses.replace(optimum, objective=np.nan, violation=np.inf, history=(lost,)))
    figure.draw_without_rendering()
    assert "Failed: flight_failed: not_finite" in texts(figure)


def test_a_corridor_shows_its_limits_or_why_it_has_none():
    flights = dict.fromkeys(["overshoot", "undershoot"], made.flight())
    figure = corridors.flown_corridor(made.corridor(), made.scenario(), flights)
    assert {"corridor\n2° wide", "undershoot −9°\nset by max_load", "limit 9 g"} <= texts(figure)
    assert len(curves(panel(figure, "Load (g)"))) == 2
    assert "Failed: too_slow" in texts(jf.plot.corridor(made.corridor(np.nan, "too_slow"), made.scenario()))


def test_a_chart_has_speed_across_whatever_the_order_of_its_lists():
    speeds, ratios = np.array([8e3, 6e3, 7e3]), np.array([0.1, 0.2, 0.3, 0.5])
    width = np.radians(10 * ratios + 0 * speeds[:, None])
    width[0, 0] = np.nan
    figure = jf.plot.corridor_chart(made.corridor(width, "too_slow: why"), speeds, ratios)
    axes = panel(figure, "Corridor width (deg)")
    assert axes.lines[0].get_xydata().tolist() == [[8, 0.1]] and "no corridor: too_slow" in texts(figure)
    contours = axes.collections[1]
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        assert path.vertices[:, 1] == approx(level / 10)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.plot.flight(replace(made.flight(), trajectory=None)), "trajectory=True"),
        (lambda: jf.plot.flight(made.flight(), ["altitud"]), 'Did you mean "altitude"'),
        (lambda: jf.plot.flight(made.flight(), ["position"]), "not a scalar"),
        (lambda: jf.plot.flight(made.flight(), figure=3), "Matplotlib figure"),
        (lambda: jf.plot.campaign(made.campaign(), ["peak.lod"]), 'Did you mean "peak.load"'),
        (lambda: jf.plot.optimum(made.flight()), "not Flight"),
        (lambda: jf.plot.corridor(made.corridor(np.ones((2, 2))), made.scenario()), "corridor_chart"),
        (lambda: jf.plot.corridor_chart(made.corridor(np.ones((2, 3))), [1, 2, 3], [1, 2]), "shape"),
        (lambda: jf.plot.corridor_chart(made.corridor(np.ones((1, 2))), [1], [1, 2]), "at least two"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(jf.InputError, match=words):
        call()


def test_a_given_figure_is_drawn_in_and_no_setting_changes():
    before, figure = dict(matplotlib.rcParams.copy().find_all("font|axes|text")), Figure((5, 4))
    assert jf.plot.flight(made.flight(), "speed", figure=figure) is figure and len(figure.axes) == 3
    assert dict(matplotlib.rcParams.find_all("font|axes|text")) == before and figure.get_figwidth() == 5


def test_pyplot_is_never_imported(tmp_path):
    script = (
        "import sys, jaxflight as jf; from jaxflight.plot.files import write_figure; from tests import drawn_results;"
        "write_figure(jf.plot.flight(drawn_results.flight(), []), sys.argv[1]);"
        "print('matplotlib.pyplot' in sys.modules)"
    )
    root = made.__file__.rpartition("tests")[0]
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "a.pdf"], cwd=root, capture_output=True, timeout=200
    )
    assert done.stdout.strip() == b"False" and (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
