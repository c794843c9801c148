"""Optimal-control problems with known answers, each with the plain guess that a user would give."""

import runpy
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxflight as jf
from jaxflight.examples import bundled

jax.config.update("jax_enable_x64", True)

FOOT, BTU = 0.3048, 1055.05585262
ROOT = Path(__file__).resolve().parents[1]
EVERYDAY = ROOT.parent / "shared" / "scenarios" / "optima"


class Case(NamedTuple):
    """`factor` takes our objective to the unit of the reference."""

    title: str
    file: Path
    reference: float
    factor: float = 1.0
    constraints: dict | None = None

    def load(self):
        scenario = jf.load(self.file)
        old = scenario.optimize
        sense = {"minimize" if old.sign > 0 else "maximize": old.objective}
        constraints = old.constraints | (self.constraints or {})
        return scenario.replace(
            {"optimize": jf.Problem(**sense, controls=old.controls, variables=old.variables, constraints=constraints)}
        )


_HEATING = {"path.heat_rate": {"max": 70 * BTU / FOOT**2}}
PUBLISHED = {
    "shuttle": Case("Shuttle, latitude in deg", bundled()["shuttle"], 34.1412, np.degrees(1)),
    "shuttle, heated": Case(
        "Shuttle with limited heating, latitude in deg", bundled()["shuttle"], 30.6255, np.degrees(1), _HEATING
    ),
    "goddard": Case("Goddard, altitude in ft", bundled()["goddard"], 18550.872, 1 / FOOT),
    "delta-iii": Case("Delta III, mass in kg", bundled()["delta-iii"], 7529.712),
    "dynamic-soaring": Case("Zhao's soaring, wind gradient in 1/s", bundled()["dynamic-soaring"], 0.0635866),
}
# By Radau collocation with CasADi and IPOPT on the same models. Their files are not part of the project.
_REFERENCES = {
    "lunar-ascent": 425.50358,
    "mars-entry": 11671.1,
    "launcher": 1283.41,
    "glider": 8434.17,
    "climb": 321.59,
    "soaring": 69.375,
}
# Bryson's climb once more, with smooth tables from files. The reference is our own answer on 513 knots.
_DECK = Case("thrust-deck", ROOT / "tests" / "optimization" / "missions" / "thrust-deck" / "climb.toml", 323.55)
CASES = (
    PUBLISHED
    | {"thrust-deck": _DECK}
    | {name: Case(name, EVERYDAY / f"{name}.toml", value) for name, value in _REFERENCES.items() if EVERYDAY.is_dir()}
)
# The most that each input is varied, as a share of itself.
VARIED = {
    "glider": {"vehicle.mass": 0.2, "initial.speed": 0.2, "initial.altitude": 0.4, "vehicle.aero.lift": 0.3},
    "climb": {"vehicle.mass": 0.08, "initial.speed": 0.15, "vehicle.aero.drag_scale": 0.08, "stop.time": 0.2},
    "launcher": {
        "vehicle.engine.thrust": 0.05,
        "vehicle.engine.isp": 0.02,
        "vehicle.aero.drag_scale": 0.2,
        "phases.coast.until.duration": 0.5,
    },
}


def variations(name, count=10):
    scenario, shares = CASES[name].load(), VARIED[name]
    for draws in np.random.default_rng(0).uniform(-1, 1, (count, len(shares))):
        yield scenario.replace(
            {key: scenario[key] * (1 + shares[key] * draw) for key, draw in zip(shares, draws, strict=True)}
        )


def paper(seed=0):
    """The paper prints no optimum. Radau collocation on 100 intervals of degree 4 gives 25.39."""
    return runpy.run_path(str(ROOT / "examples" / "paper_example.py"))["solve"](seed)


def rows():
    """For the validation page: the case, ours and the published figure. A solve that fails its check gives NaN."""
    found = [(case.title, case.factor, jf.optimize(case.load()), case.reference) for case in PUBLISHED.values()]
    found.append(("Miller and Rao's example, J", 1.0, paper(), 25.39))
    return [(title, factor * each.objective if each.ok else np.nan, known) for title, factor, each, known in found]
