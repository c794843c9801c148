"""The scorecard of a campaign. Most tests judge rows that are made up, and the rest throw a ball on the Moon."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxflight as jf
from jaxflight.cli import main
from jaxflight.core.text import as_text
from jaxflight.montecarlo.scorecard import as_percent, judge, scorecard_tables
from jaxflight.scenario.requirements import Requirement
from tests.campaign_cases import contents
from tests.montecarlo.rare_cases import MU, RADIUS, SPEED, ball

# The ball lands as fast as it is thrown.
THROW = ball(0.4, {"initial.speed": jf.Normal(1.0)})


def score_of(values, least=None, greatest=None, probability=None, *, statistic=None, failed=0, circular=False):
    """Judge some values, of which the first few are of failed flights. They are read in two parts."""
    status = np.where(np.arange(len(values)) < failed, "time_limit", "ok").astype(object)
    name = f"{statistic}.peak.load" if statistic else "peak.load"

    def read(_):
        for part in np.array_split(np.arange(len(values)), 2):
            yield {"peak.load": np.asarray(values, float)[part], "status": status[part]}

    return judge(Requirement(name, "g0", least, greatest, probability, statistic), read, circular)


def fly(requirements, samples=1000, **options):
    scenario = THROW.replace({"requirements": requirements})
    return jf.monte_carlo(scenario, samples, outputs=["final.time"], **options)


@given(st.integers(1, 400), st.floats(-3, 3), st.floats(0.5, 0.995), st.integers(0, 3))
def test_the_verdict_follows_the_binomial_interval(samples, bound, required, failed):
    values = np.random.default_rng(samples).normal(size=samples)
    score = score_of(values, greatest=bound, probability=required, failed=failed)
    kept = int((values[failed:] <= bound).sum())
    interval = stats.binomtest(kept, samples).proportion_ci()
    assert (score.probability, score.low, score.high) == pytest.approx((kept / samples, *interval))
    assert score.met == (interval.low >= required)
    assert (score.verdict == "not met") == (interval.high < required)
    if not failed:
        assert score.margin == pytest.approx(bound - np.quantile(values, required))


def test_too_few_samples_say_how_many_would_do():
    """With no break among n samples, the interval starts at 0.025^(1/n), which passes 0.99 at 368."""
    few = score_of(np.zeros(100), greatest=1, probability=0.99)
    assert (few.met, few.verdict, few.samples_needed) == (False, "too few samples", 370)
    assert "About 370 would do" in as_text(scorecard_tables({"peak.load": few}))
    assert score_of(np.zeros(370), greatest=1, probability=0.99).met
    assert score_of(np.arange(100), greatest=89.5, probability=0.9).samples_needed is None


def test_without_a_probability_every_sample_must_succeed_and_keep_the_bounds():
    values = [1.0, 2.0, 3.5]
    assert (score_of(values, 0, 4).met, score_of(values, 0, 4).margin) == (True, 0.5)
    assert (score_of(values, 1.25, 4).met, score_of(values, 1.25, 4).margin) == (False, -0.25)
    assert (score_of(values, 0, 4, failed=1).met, score_of(values, 0, 4, failed=1).margin) == (False, -math.inf)
    assert not score_of([1.0, math.nan], 0).met
    assert score_of([1.0, math.inf], 0).met and not score_of([1.0, math.inf], None, 4).met


def test_a_mean_and_a_std_are_judged_by_their_intervals():
    values = np.random.default_rng(0).normal(10, 2, 400)
    mean = score_of(values, greatest=11, statistic="mean")
    assert (mean.low, mean.high) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    assert mean.met and mean.margin == pytest.approx(11 - values.mean()) and mean.probability is None
    assert not score_of(values, greatest=11, statistic="mean", failed=1).met
    assert not score_of(values, greatest=11, statistic="mean", failed=400).met
    assert score_of(values, greatest=1.5, statistic="std").verdict == "not met"
    close = score_of(values, greatest=1.01 * values.std(ddof=1), statistic="std")
    # The standard deviation of n normal samples has a relative error of 1 / √(2 n).
    assert close.verdict == "too few samples" and close.samples_needed == pytest.approx(196**2 / 2, rel=0.4)


def test_an_angle_with_two_bounds_wraps():
    headings = np.radians(np.tile([358, 1, 359, 2], 10))
    assert score_of(headings, *np.radians([-5, 5]), circular=True).margin == pytest.approx(np.radians(3))
    assert score_of(headings, *np.radians([-5, 5]), statistic="mean", circular=True).value == pytest.approx(0)
    assert score_of(headings, None, np.radians(3), statistic="std", circular=True).met


def test_a_share_is_never_rounded_up_to_certainty():
    shares = [1, 0.99999996, 0.9987, 0.8734, 0]
    assert list(map(as_percent, shares)) == ["100%", "99.999996%", "99.87%", "87.3%", "0%"]


def test_a_rare_requirement_is_judged_by_its_probability():
    for score, is_met in [(5.5, True), (4.5, False)]:
        found = fly({"final.speed": {"max": SPEED + score, "probability": 1 - 1e-6}}).requirements["final.speed"]
        assert found.met == is_met and found.kept == 1000
        assert 1 - found.probability == pytest.approx(stats.norm.sf(score), rel=0.15)
        assert found.margin == pytest.approx(score - stats.norm.isf(1e-6), abs=0.05)
    far = fly({"final.speed": {"max": 2 * SPEED, "probability": 1 - 1e-6}}).requirements["final.speed"]
    assert far.met and far.low < 1


def test_a_folder_is_judged_anew_when_only_its_requirements_change(tmp_path):
    assert fly({"final.speed": {"max": SPEED + 9}}, out=tmp_path).requirements["final.speed"].met
    part = contents(tmp_path)["part-000000.parquet"]
    assert fly(None, out=tmp_path).requirements == {}
    tighter = {"final.speed": {"max": SPEED + 1, "probability": 0.9}}
    score = fly(tighter, out=tmp_path).requirements["final.speed"]
    assert score.verdict == "not met" and score.low < stats.norm.cdf(1) < score.high
    assert contents(tmp_path)["part-000000.parquet"] == part

    stored = jf.load_campaign(tmp_path)
    assert stored.requirements["final.speed"] == score and stored.scenario.requirements == tighter
    assert fly(tighter, 1500, out=tmp_path).requirements["final.speed"].samples == 1500
    with pytest.raises(jf.InputError, match=r"has not kept peak\.altitude, which the requirements need"):
        fly({"peak.altitude": {"max": 1.0}}, 1500, out=tmp_path)


def test_a_flight_that_never_reaches_a_phase_breaks_the_requirements_on_it(tmp_path):
    """Half of the balls peak under the nominal apex, which is that of a Kepler ellipse."""
    squared_momentum = (RADIUS * SPEED * np.cos(0.4)) ** 2
    energy = SPEED**2 / 2 - MU / RADIUS
    apex = max(np.roots([energy, MU, -squared_momentum / 2])) - RADIUS
    phases = [jf.Phase("low", until=jf.Until(altitude={"above": apex})), jf.Phase("high")]
    scenario = THROW.replace({"phases": phases, "requirements": {"phases.high.final.time": {"min": 0.0}}})
    campaign = jf.monte_carlo(scenario, 200, outputs=["final.time"], out=tmp_path)
    score = campaign.requirements["phases.high.final.time"]
    assert not score.met and score.kept == np.count_nonzero(campaign["initial.speed"] > SPEED)


def test_a_campaign_of_an_earlier_release_is_judged_by_its_stored_rows(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / "campaign-1", tmp_path / "old")
    old = jf.load_campaign(folder)
    assert old.requirements == {}
    median = np.median(old["peak.load"])
    scenario = old.scenario.replace({"requirements": {"peak.load": {"max": median}}})
    outputs = [name for name, column in old.columns.items() if column.role == "output"]
    campaign = jf.monte_carlo(scenario, old.samples, seed=old.seed, sampling=old.sampling, outputs=outputs, out=folder)
    assert campaign.requirements["peak.load"].kept == np.count_nonzero(old["ok"] & (old["peak.load"] <= median))


def test_the_command_prints_the_scorecard_and_exits_by_it(tmp_path, capsys):
    requirements = {"final.speed": {"max": SPEED + 2, "probability": 0.9}, "std.final.speed": {"max": 2}}
    jf.save(THROW.replace({"requirements": requirements}), tmp_path / "throw.toml")
    command = ["montecarlo", str(tmp_path / "throw.toml"), "--output", "final.time"]
    assert main([*command, "--report", str(tmp_path / "page.html")]) == 0
    assert "Requirements: 2 of 2 met" in capsys.readouterr().out
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "Requirements: 2 of 2 met" in page and page.count("<img") == 2

    assert main([*command, "--set", f"requirements.final.speed.max={SPEED}", "--json"]) == 1
    report = json.loads(capsys.readouterr().out)
    speed = report["requirements"]["final.speed"]
    assert report["status"] == "requirement_not_met: final.speed"
    assert speed["met"] is False and speed["low"] < 0.5 < speed["high"] < 0.55
    assert report["requirements"]["std.final.speed"]["met"] is True
