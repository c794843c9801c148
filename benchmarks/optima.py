"""Published optima from plain guesses, with each solver; then 20 variations of the shuttle, and a sensitivity."""

import runpy
from pathlib import Path

import jax
import numpy as np

import jaxflight as jf

jax.config.update("jax_enable_x64", True)

FOOT, BTU = 0.3048, 1055.05585262
SOLVERS = ("optax", "sqp")


def _heated(shuttle):
    old = shuttle.optimize
    constraints = old.constraints | {"path.heat_rate": {"max": 70 * BTU / FOOT**2}}
    problem = jf.Problem(
        maximize=old.objective, controls=old.controls, variables=old.variables, constraints=constraints
    )
    return shuttle.replace({"optimize": problem})


def optima(solvers=("auto",)):
    """Rows of (case, ours, published). A solve that fails its check gives NaN."""
    shuttle, goddard, delta = (jf.load_example(name) for name in ("shuttle", "goddard", "delta-iii"))
    cases = [
        ("Shuttle, latitude in deg", shuttle, np.degrees(1), 34.1412),
        ("Shuttle with limited heating, latitude in deg", _heated(shuttle), np.degrees(1), 30.6255),
        ("Goddard, altitude in ft", goddard, 1 / FOOT, 18550.872),
        ("Delta III, mass in kg", delta, 1.0, 7529.712),
    ]
    for case, scenario, factor, published in cases:
        for solver in solvers:
            optimum = jf.optimize(scenario, solver=solver)
            yield (
                case + f" ({solver})" * (solver != "auto"),
                factor * optimum.objective if optimum.ok else np.nan,
                published,
            )


def paper():
    """The paper prints no optimum. The figure is that of Radau collocation on 100 intervals of degree 4."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "paper_example.py"))
    optimum = example["solve"]()
    return "Miller and Rao's example, J", optimum.objective if optimum.ok else np.nan, 25.39


def rows():
    """For the validation page."""
    return [*optima(), paper()]


def variations(count=20, seed=0):
    """How many converge from the one guess, with the mass within 20%, the speed within 5% and the angle within 0.5°."""
    shuttle, converged = jf.load_example("shuttle"), 0
    for mass, speed, angle in np.random.default_rng(seed).uniform(-1, 1, (count, 3)):
        changes = {
            "vehicle.mass": shuttle.vehicle.mass * (1 + 0.2 * mass),
            "initial.speed": shuttle.initial.speed * (1 + 0.05 * speed),
            "initial.flight_path_angle": shuttle.initial.flight_path_angle + np.radians(0.5 * angle),
        }
        optimum = jf.optimize(shuttle.replace(changes))
        converged += optimum.ok
        if not optimum.ok:
            print(f"  {changes}: {optimum.status}")
    return converged


def mass_sensitivity():
    """In degrees a tonne: from the multipliers, and from two more solves."""
    shuttle = jf.load_example("shuttle")
    optimum, step = jf.optimize(shuttle), 0.01 * shuttle.vehicle.mass
    heavy, light = (
        jf.optimize(shuttle.replace({"vehicle.mass": shuttle.vehicle.mass + change}), warm_start=optimum).objective
        for change in (step, -step)
    )
    return np.degrees(1e3 * optimum.sensitivity("vehicle.mass")), np.degrees(1e3 * (heavy - light) / (2 * step))


if __name__ == "__main__":
    print(f"{'case':<54} {'ours':>12} {'published':>10} {'relative':>9}")
    for case, ours, published in optima(SOLVERS):
        print(f"{case:<54} {ours:12.5f} {published:10} {ours / published - 1:9.1e}", flush=True)
    print(f"variations of the shuttle that converge: {variations()} of 20", flush=True)
    print("latitude by mass, deg/t: {:.6f} from the multipliers, {:.6f} from two solves".format(*mass_sensitivity()))
