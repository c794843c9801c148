import csv

import jax
import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxflight as jf
from tests.sweep_cases import ANGLE, BALL, SPEED, angle_for_height, reach

CEILING = BALL.replace({"requirements": {"peak.altitude": {"max": 1000}, "std.final.time": {"max": 1}}})


@settings(max_examples=15)
@given(
    st.lists(st.floats(10, 900) | st.just(-1.0), min_size=1, max_size=4),
    st.lists(st.floats(0.05, 1.5) | st.just(2.0), min_size=1, max_size=4),
)
def test_each_point_has_its_own_range_whatever_fails_beside_it(speeds, angles):
    speed, angle = np.meshgrid([*speeds, 100], [*angles, 1], indexing="ij")
    result = jf.sweep(BALL, {SPEED: speed[:, 0], ANGLE: angle[0]})
    is_valid = (speed > 0) & (angle < 2)
    np.testing.assert_array_equal(result.ok, is_valid)
    np.testing.assert_allclose(result["final.downrange"], np.where(is_valid, reach(speed, angle), np.nan), rtol=1e-6)
    assert all(status.startswith("invalid_input: initial.") for status in result.statuses[~is_valid])


def test_an_interrupted_sweep_keeps_its_points_and_its_table(tmp_path):
    path = tmp_path / "table.parquet"
    written_meanwhile = []

    def press_ctrl_c(done, total):
        written_meanwhile.append(pq.read_table(path)["status"].to_pylist().count("ok"))
        if done > total / 2:
            raise KeyboardInterrupt

    speeds, angles = np.linspace(50, 200, 30), np.linspace(0.1, 1.5, 20)
    result = jf.sweep(BALL, {SPEED: speeds, ANGLE: angles}, out=path, progress=press_ctrl_c)
    done = result.ok.sum()
    assert 0 < written_meanwhile[0] < done < 600
    assert result.status == f"interrupted: stopped after {done} of 600 points"
    assert result.statuses[-1, -1].startswith("not_reached")
    ranges = pq.read_table(path)["final.downrange"].to_pylist()
    assert ranges[:done] == pytest.approx(reach(speeds[:, None], angles).ravel()[:done], rel=1e-6)
    assert set(ranges[done:]) == {None}


def test_a_table_has_units_and_empty_cells_where_a_flight_failed(tmp_path):
    result = jf.sweep(CEILING, {SPEED: [100, 3000], ANGLE: "30:60:2 deg"}, out=tmp_path / "table.csv")
    with (tmp_path / "table.csv").open() as file:
        low, high, *escapes = csv.DictReader(file)
    assert (low[f"{ANGLE} (deg)"], low["unmet_requirements"]) == ("30.0", "")
    assert (high["status"], high["unmet_requirements"]) == ("ok", "peak.altitude")
    assert float(low["final.flight_path_angle (deg)"]) == pytest.approx(-30)
    assert {(row["ended_by"], row["final.downrange (m)"]) for row in escapes} == {("time_limit", "")}
    assert result.meets_requirements.tolist() == [[True, False], [False, False]]
    assert result.to_dataframe()["final.downrange"].isna().tolist() == [False, False, True, True]
    assert "std.final.time is left out" in str(result)


def test_many_phases_keep_their_own_results():
    phases = [jf.Phase(f"leg{number}", jf.Until(duration=1.0)) for number in range(13)]
    result = jf.sweep(BALL.replace({"phases": phases}), {"phases.leg1.until.duration": [2, 3, 500]})
    np.testing.assert_allclose(result["phases.leg11.final.time"], [13, 14, np.nan])
    assert [len(row["phases"]) for row in result.to_dict()["rows"]] == [13, 13, 2]


def test_the_shade_of_a_line_starts_where_the_requirement_is_broken():
    result = jf.sweep(CEILING, {SPEED: [100], ANGLE: [*np.linspace(1.5, 0.1, 57), 2.0]})
    figure = jf.plot.sweep(result, ["final.downrange"])
    (panel,) = figure.axes
    (shade,) = panel.patches
    left, right = shade.get_patch_transform().transform(shade.get_path().vertices)[[0, 2], 0]
    assert (left, right) == pytest.approx(np.degrees([angle_for_height(100, 1000), 1.5]), abs=0.02)
    legend = [text.get_text() for text in figure.legends[0].texts]
    assert legend == ["peak.altitude over 1000 m", "failed: invalid_input"]


def test_the_shade_of_contours_covers_the_points_that_break_the_requirement():
    result = jf.sweep(CEILING, {SPEED: "80:120:9", ANGLE: "10:80:15 deg"})
    (panel,) = jf.plot.sweep(result, ["final.time"]).axes
    (shade,) = [contours for contours in panel.collections if contours.filled]
    edge = np.degrees(angle_for_height(90, 1000))
    assert shade.get_paths()[0].contains_points([(90, edge + 0.5), (90, edge - 0.5)]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"vehicle.mas": [1]}, {}, 'Did you mean "vehicle.mass"'),
        ({"vehicle": [1]}, {}, "vehicle is not a number"),
        ({SPEED: 100}, {}, "initial.speed takes a list"),
        ({SPEED: [np.nan]}, {}, "initial.speed takes a list"),
        ({SPEED: [-1, -2]}, {}, "initial.speed = -1 m/s is out of range"),
        ({"seed": "0:1:3"}, {}, "seed takes whole numbers"),
        ({SPEED: [1], ANGLE: [1], "seed": [1]}, {}, "one or two inputs"),
        ({SPEED: "1:2:300", ANGLE: "0:1:300 deg"}, {}, "90,000 points"),
        ({"peak.altitude.max": [1]}, {}, "Add --optimize"),
        ({SPEED: [1]}, {"solver": "sqp"}, "Add --optimize"),
        ({SPEED: [1]}, {"outputs": ["final.position"]}, "not one number"),
        ({SPEED: [1]}, {"out": "table.xlsx"}, "must end in .csv or .parquet"),
        ({ANGLE: [1]}, {"optimize": True}, "leaves nothing to optimize"),
        ({"optimize.constraints.peak.altitud.max": [1]}, {"optimize": True}, 'Did you mean "peak.altitude"'),
        ({"peak.altitude": [1], "peak.altitude.max": [1]}, {"optimize": True}, "the same number"),
        ({SPEED: [1, 2]}, {"optimize": True, "solver": "newton"}, "is not a choice"),
    ],
)
def test_bad_input_is_refused_before_any_flight(vary, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.sweep(BALL, vary, **options)


def test_a_traced_scenario_is_refused():
    with pytest.raises(jf.InputError, match="Use simulate_batch"):
        jax.grad(lambda mass: jf.sweep(BALL.replace({"vehicle.mass": mass}), {SPEED: [1]}))(1.0)
