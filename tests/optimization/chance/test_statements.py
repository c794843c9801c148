"""How a problem under chance is written, refused and reported."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflight as jf
from jaxflight.cli import cache, main
from tests.optimization.chance.test_closed_forms import ANY_ANGLE, BALL, GRAVITY, SPEED, best_mean_range, under_ceiling


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        ({"peak.altitude": {"probability": 0.9}}, "needs `min`, `max` or both"),
        ({"peak.altitude": {"equal": 5, "probability": 0.9}}, "needs `min`, `max` or both"),
        ({"peak.altitude": {"min": 5, "max": 5, "probability": 0.9}}, "must lie below"),
        ({"peak.altitude": {"max": 5, "probability": 99}}, "between 0 and 1"),
        ({"peak.altitude": {"max": 5, "probability": 0}}, "between 0 and 1"),
        ({"peak.altitude": {"max": 5, "probability": 1}}, "more than samples can show"),
        ({"peak.altitude": {"max": 5, "probability": "final.time"}}, "one finite number"),
        ({"peak.altitude": {"max": 5, "probabilty": 0.9}}, "probability"),
        ({"std.peak.altitude": {"max": 5, "probability": 0.9}}, "takes no probability"),
        ({"peak.altitude": {"max": "mean.final.downrange", "probability": 0.9}}, "takes no probability"),
        ({"mean.path.altitude": {"max": 5}}, "a path has no mean"),
        ({"mean.final.position": {"max": 5}}, "is a vector"),
        ({"mean.final.altitde": {"max": 5}}, "altitude"),
    ],
)
def test_a_wrong_constraint_is_named(constraints, words):
    with pytest.raises(jf.InputError, match=words):
        jf.optimize(BALL, jf.Problem(variables=ANY_ANGLE, constraints=constraints))


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"dispersions": None}, {}, "has a mean, a std or a probability, but the scenario has no dispersions"),
        ({"dispersions": {"initial.flight_path_angle": jf.Normal(0.1, mean=0.3)}}, {}, "would change no sample"),
        ({}, {"samples": 1000}, "samples .* 1,?600"),
        ({}, {"segments": 2}, "no segments"),
    ],
)
def test_what_cannot_be_solved_under_chance(changes, options, words):
    with pytest.raises(jf.InputError, match=words):
        jf.optimize(BALL.replace(changes), under_ceiling(), **options)


def test_what_belongs_to_one_kind_of_problem_alone():
    with pytest.raises(jf.InputError, match="samples is for a problem with a mean"):
        jf.optimize(BALL, jf.Problem(maximize="final.time", variables=ANY_ANGLE), samples=4096)
    with pytest.raises(jf.InputError, match="no such program"):
        jf.transcribe(BALL, under_ceiling())
    with pytest.raises(jf.InputError, match="running cost"):
        jf.optimize(BALL, jf.Problem(maximize="mean.final.time", running_cost=lambda now, _: 1, variables=ANY_ANGLE))


def test_the_command_reports_both_figures_and_saves_the_problem(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cache, "enable_for_jax", lambda: None)
    file, answer, page = (str(tmp_path / name) for name in ("ball.toml", "answer.toml", "page.html"))
    jf.save(BALL.replace({"optimize": under_ceiling()}), file)
    setting = "optimize.constraints.peak.altitude.probability=95 %"
    assert (
        main(["optimize", file, "--set", setting, "--samples", "4000", "--out", answer, "--report", page, "--json"])
        == 0
    )

    printed = json.loads(capsys.readouterr().out)
    assert printed["objective"] == pytest.approx(best_mean_range(probability=0.95), rel=3e-3)
    assert printed["samples"] == {"solved": 4096, "fresh": 8192, "failed": 0}
    ceiling, estimate = printed["constraints"]["peak.altitude"], printed["estimates"]["peak.altitude"]
    assert ceiling["required_probability"] == 0.95 <= ceiling["probability"] == estimate["value"]
    assert estimate["low"] < estimate["solved"] < estimate["high"]
    assert jf.load(answer).optimize.constraints["peak.altitude"] == {"max": 100, "probability": 0.95}
    assert "8,192 fresh samples" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_an_optimum_on_a_kink_is_recognized():
    """Every flight ends on the ground, so its constraint holds but for rounding, and must not lead the solver off."""
    problem = jf.Problem(
        minimize=lambda flight: jnp.abs(flight.mean.final.downrange - 600),
        variables=ANY_ANGLE,
        constraints={"final.altitude": {"min": 0, "probability": 0.99}},
    )
    found = jf.optimize(BALL, problem, samples=4096)
    assert found.ok and found.objective < 1


class Tally(jf.AbstractLaw):
    """It notes whether the ball has been seen above its `height`, which has no derivative."""

    commands = ("bank",)
    height: jax.Array = eqx.field(kw_only=True, converter=jnp.asarray)

    def initial_state(self):
        return {"seen": 0.0}

    def __call__(self, state, now):
        return {"bank": 0.0}, {"seen": jnp.where(now.altitude > self.height, 1.0, state["seen"])}


def test_a_variable_that_only_makes_discrete_choices_is_not_left_as_it_was():
    """The share of the balls that are seen is to be a half, so the height is their median apogee."""
    problem = jf.Problem(
        minimize=lambda flight: (flight.mean.final.law.seen - 0.5) ** 2,
        variables={"guidance.law.height": {"min": 30, "max": 60}},
    )
    found = jf.optimize(BALL.replace({"guidance.law": Tally(height=50.0, period=0.25)}), problem, samples=2048)
    median_apogee = (SPEED * np.sin(0.3)) ** 2 / (2 * GRAVITY)
    assert found.ok and found.variables["guidance.law.height"] == pytest.approx(median_apogee, abs=0.5)
