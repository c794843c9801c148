"""Rebuild the table in docs/validation.md: `python -m benchmarks.validation`, with the reference data in ../shared."""

import csv
import re
from pathlib import Path

import jax
import numpy as np

import jaxflight as jf
from benchmarks import optima
from jaxflight.io.scenario import loads
from tests import cases, corridor_cases, nesc_cases, random_scenarios

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"


def compared(case, ours, theirs, source, digits=6):
    return case, f"{ours:.{digits}g}", f"{theirs:.{digits}g}", f"{100 * (ours / theirs - 1):+.2g}%", source


def nesc():
    for case in nesc_cases.CHANGES:
        ours, theirs, miss = nesc_cases.compare(case)
        yield (
            f"NESC {case[:2]}, altitude at 30 s, m",
            f"{ours:.4f}",
            f"{theirs:.4f}",
            f"{1e3 * miss:.3f} mm in position",
            "Simulation 4",
        )


def us76():
    with (SHARED / "data/us76/us76_printed_values.csv").open() as file:
        printed = np.array([[row["z_geometric_m"], row["rho_kg_m3"]] for row in csv.DictReader(file)], float)
    for band, rows in {"below": printed[printed[:, 0] < 86e3], "above": printed[printed[:, 0] >= 86e3]}.items():
        ours = np.asarray(jf.StandardAtmosphere("earth").density_at(rows[:, 0]))
        worst = np.argmax(np.abs(ours / rows[:, 1] - 1))
        yield compared(f"US 1976 density, worst {band} 86 km, kg/m³", ours[worst], rows[worst, 1], "The standard", 5)


def entries():
    for name, load in cases.PEAK_LOADS.items():
        flight = jf.simulate(loads(cases.entry(SHARED, name), ROOT), peaks=["load"])
        yield compared(f"{name.split('_')[0].title()}, peak load, g", flight.peak.load, load, "AMAT", 5)
    for name, limits in corridor_cases.EXPECTED.items():
        found = jf.find_corridor(corridor_cases.corridor_case(SHARED, name))
        ours = np.degrees([found.overshoot, found.undershoot])
        shown = [" to ".join(f"{each:.4f}" for each in pair) for pair in (ours, limits)]
        yield f"Corridor `{name}`, deg", *shown, f"{np.abs(ours - limits).max():.4f}°", "AMAT's case, inertial"


def rockets():
    for name, case in cases.ROCKETS.items():
        ours = cases.apogee(name, jf.simulate(loads(cases.rocket(SHARED, name), ROOT), peaks=[]).final.altitude)
        source = f"RocketPy; measured {case['measured']:g}"
        yield compared(f"Rocket `{name}`, apogee, m", ours, case["rocketpy"], source, 5)


def optimal():
    for case, ours, published in optima.rows():
        yield compared(case, ours, published, "Collocation", 8)


def random_flights():
    _, out = random_scenarios.fly(100_000, seed=0)
    causes, counts = np.unique([text.partition(":")[0] for text in out["status"]], return_counts=True)
    tally = ", ".join(f"{count} `{cause}`" for cause, count in zip(causes, counts, strict=True))
    yield "100,000 random scenarios", tally, "", "all finite" if random_scenarios.all_finite(out) else "NOT FINITE", ""


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = ["| Case | Ours | Theirs | Difference | Source |", "|---|---|---|---|---|"]
    for part in (nesc, us76, entries, rockets, optimal, random_flights):
        for row in part():
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
        jax.clear_caches()
    page = ROOT / "docs" / "validation.md"
    page.write_text(
        re.sub(r"(?m)^\| Case \|.*\n(\|.*\n)*", "\n".join(lines) + "\n", page.read_text(encoding="utf-8")),
        encoding="utf-8",
    )
