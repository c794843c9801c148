import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

# dynamics/test_example_models.py runs these.
MODELS = ("meteoroid", "balloon", "neural_force", "steering_from_outside")
EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
SCRIPTS = sorted(each for each in EXAMPLES.glob("*.py") if each.stem not in (*MODELS, "sobol_indices"))


@pytest.mark.parametrize(
    "script",
    [pytest.param(each, marks=[pytest.mark.slow] * (each.stem == "posterior"), id=each.name) for each in SCRIPTS],
)
def test_a_script_runs_and_reports(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    assert "nan" not in (report := capsys.readouterr().out.lower().split()) and report


def test_the_sobol_indices_of_a_nearly_linear_entry_are_its_linear_shares(monkeypatch, capsys):
    script = str(EXAMPLES / "sobol_indices.py")
    monkeypatch.setattr(sys, "argv", [script, "--quick"])
    runpy.run_path(script, run_name="__main__")
    rows = [line.split()[1:] for line in capsys.readouterr().out.splitlines() if line.startswith(" ")]
    first_order, total, linear = np.array(rows, float).T
    assert linear.reshape(2, 4).sum(axis=1) == pytest.approx([1, 1], abs=0.003)
    np.testing.assert_allclose([first_order, total], [linear, linear], atol=0.015)
