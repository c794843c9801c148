"""Sobol indices of an entry by SciPy, beside the shares of a linear covariance. --quick flies fewer samples.

An input's first-order index is the share of an output's variance that it explains alone. Its total index adds what it
explains together with others. Where the flight is linear in independent inputs, both equal the linear share.
"""

import sys

import jax
import numpy as np
from scipy import stats

import jaxflight as jf

jax.config.update("jax_enable_x64", True)

scenario = jf.Scenario(
    planet=jf.Planet(radius=3396.19e3, mu=4.282837e13),
    atmosphere=jf.Exponential(density=0.0158, scale_height=9354.5),
    vehicle=jf.Vehicle(mass=3200, reference_area=15.9, aero=jf.Aero(drag=1.45, lift=0.35)),
    initial=jf.Initial(altitude=125e3, speed=5400, flight_path_angle=np.radians(-15), heading=np.pi / 2),
    guidance=jf.Guidance(bank=np.radians(50)),
    dispersions={
        "initial.flight_path_angle": jf.Normal(np.radians(0.1)),
        "atmosphere.density_scale": jf.Normal(0.04),
        "vehicle.aero.drag_scale": jf.Uniform(0.97, 1.03),
        "vehicle.aero.lift_scale": jf.Normal(0.02),
    },
)
outputs = ["final.downrange", "peak.load"]
space = jf.uncertainty(scenario)


def fly(normals):
    """SciPy gives a column of unit normals for each sample, and takes a row for each output."""
    flown = space.simulate(normals.T, outputs)
    if not flown["ok"].all():
        raise RuntimeError(f"A sample has failed, which leaves no variance to share: {set(flown['status'])}")
    return np.array([flown[name] for name in outputs])


# It takes (2 + space.size) times as many flights as samples.
samples = 2**10 if "--quick" in sys.argv else 2**14
indices = stats.sobol_indices(func=fly, n=samples, dists=[stats.norm()] * space.size, random_state=0)
linear = jf.linear_covariance(scenario, outputs)

for row, output in enumerate(outputs):
    print(f"{output:30} first order   total  linear")
    for name, place in space.slices.items():
        # Each of these inputs takes one normal. A random profile would have an index for each of its rows.
        first_order = indices.first_order[row, place.start]
        total = indices.total_order[row, place.start]
        print(f"  {name:28} {first_order:11.3f} {total:7.3f} {linear.drivers[output][name]:7.3f}")
