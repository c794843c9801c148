import jax
import numpy as np
import pytest

import jaxflight as jf
from jaxflight.examples import bundled
from tests import drawn_results as made


@pytest.mark.parametrize(
    ("thing", "words"),
    [
        (made.scenario(), "initial.flight_path_angle -3 deg"),
        (made.flight(), "phases.=1+1 $x^$ ended by ground at 30.6 s"),
        (made.flight().phases[made.HOSTILE[2]], "final.speed 1000 m/s"),
        (made.optimum("infeasible: \x1b[2J"), "path.load 4 g0 at most 4 g0 active"),
        (made.corridor(), "undershoot -9 deg"),
        (made.corridor(np.radians(np.arange(12.0).reshape(3, 4))), "width 3 x 4 values from 0 to 11 deg"),
    ],
)
def test_objects_print_their_values_and_nothing_that_steers_a_terminal(thing, words):
    assert words in " ".join(repr(thing).split()) and "\x1b" not in repr(thing)


@pytest.mark.parametrize("name", bundled())
def test_a_scenario_prints_whatever_its_leaves_are(name):
    scenario = jf.load(bundled()[name])
    assert f" {scenario.vehicle.mass:.8g} kg" in repr(scenario)
    for leaf in (None, True, 0, "x", np.zeros(0)):
        assert repr(jax.tree.map(lambda _, leaf=leaf: leaf, scenario)).startswith("Scenario\n")
    texts = []
    jax.eval_shape(lambda mass: texts.append(repr(scenario.replace({"vehicle.mass": mass}))), 1.0)
    assert "traced" in texts[0]
