"""Writes the stored files of this folder: `python -m tests.release.record`, in a checkout of the release itself."""

import json
import os
import sys
from unittest import mock

import jax
import numpy as np

import jaxflight as jf
from tests.release.recording import HERE, RELEASES, answer, printed, stored_campaign
from tests.release.results import CORRIDORS, agrees, flown
from tests.release.surface import SECTIONS, units

RELEASE = jf.__version__
CAMPAIGN = stored_campaign(RELEASE)


def write(kind, groups):
    """A line for each entry."""

    def lines(group):
        return ",\n".join(f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in group.items())

    body = ",\n".join(f" {json.dumps(name)}: {{\n{lines(group)}\n }}" for name, group in groups.items())
    (HERE / f"{kind}-{RELEASE}.json").write_text(f"{{\n{body}\n}}\n", "utf-8")


def rounded(value):
    return (
        np.vectorize(lambda each: float(f"{each:.11g}"))(value).tolist() if isinstance(value, float | list) else value
    )


def noise(name, table):
    """Angles that have no meaning where they are read, however well two tolerances agree on them."""
    found = set()
    if jf.load_example(name).initial.speed == 0:
        first = f"phases.{table['phases'][0]}.peak"
        found |= {(key, angle) for key in ("peak", first) for angle in ("heading", "flight_path_angle")}
    for phase in table["phases"]:
        final, angles = table[f"phases.{phase}.final"], []
        if abs(final["flight_path_angle"]) > 89.999:
            angles = ["heading", "bank", "inclination", "ascending_node", "argument_of_periapsis"]
        elif final["inclination"] < 1e-3:
            angles = ["ascending_node", "argument_of_periapsis"]
        found |= {(key, angle) for key in ("peak", f"phases.{phase}.peak", f"phases.{phase}.final") for angle in angles}
    return found


def settled(name):
    """The results, less noise and whatever other steps move by over half of what the test allows."""
    table = flown(name)
    others = [flown(name, "--set", f"solver.tolerance={each}") for each in (2e-11, 5e-12, 1e-13)]
    meaningless = noise(name, table)
    for key, values in table.items():
        if isinstance(values, dict):
            table[key] = {}
            for quantity, value in values.items():
                if (key, quantity) in meaningless:
                    continue
                again = [other[key][quantity] for other in others]
                if all(agrees(quantity, units()[quantity], value, each, key.endswith("peak"), 0.5) for each in again):
                    table[key][quantity] = rounded(value)
                else:
                    print(f"{name}: {key}.{quantity} is left out: {value} or {again}")
    return table


if __name__ == "__main__":
    if RELEASE not in RELEASES or CAMPAIGN.exists():
        sys.exit(f"This is jaxflight {RELEASE}. It must be listed in RELEASES, and not be recorded already.")
    os.environ["JAXFLIGHT_CACHE"] = "off"
    jax.config.update("jax_enable_x64", True)
    write("surface", {name: describe() for name, (describe, _) in SECTIONS.items()})
    bundled = [line.split()[0] for line in printed("examples").partition("\n\n")[0].splitlines()]
    write("flights", {name: settled(name) for name in bundled})
    write("corridors", {name: answer("corridor", name) for name in CORRIDORS})
    # Small parts, so that a small folder has both a whole one and one that is cut short.
    with mock.patch("jaxflight.montecarlo.driver.PART_ROWS", 16):
        printed("montecarlo", "mars-entry", "--samples", 24, "--seed", 1, "--out", CAMPAIGN)
    (CAMPAIGN / ".lock").unlink()
