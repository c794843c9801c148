"""CasADi's IPOPT comes with terms that not every user can accept, so the README says what does not load it."""

import subprocess
import sys
from pathlib import Path

import pytest

# After each step, it prints whether any file of CasADi's is in the memory of the process.
SCRIPT = """
from pathlib import Path

import jax

import jaxflight as jf

jax.config.update("jax_enable_x64", True)


def report(step):
    print(step, "/casadi/" in Path("/proc/self/maps").read_text())


throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
heights = jf.Channel("altitude", [1, 2, 3, 4], [28.8, 55.8, 81.4, 105.2], sigma=0.1)
assert jf.fit(ball, jf.FitProblem(["initial.speed"], heights)).ok
report("fit")

# No throw goes this far, so the solver fails, and the optimizer goes on to its rescues.
angle = {"initial.flight_path_angle": {"min": 0.1, "max": 1.5}}
hopeless = jf.Problem(minimize="final.time", variables=angle, constraints={"final.downrange": 1e4})
few = {"knots": 3, "segments": 2, "refine": None, "max_rounds": 5}
for solver in ("sqp", "optax", "auto"):
    assert not jf.optimize(ball, hopeless, solver=solver, **few).ok
    report(solver)
"""


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux lists the files that a process has loaded")
def test_only_the_default_solver_and_ipopt_load_casadi():
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, stdout=subprocess.PIPE, text=True, check=True)
    assert done.stdout.splitlines() == ["fit False", "sqp False", "optax False", "auto True"]
