"""Entries to Mars under chance, each solved by `jf.optimize` and by SciPy's SLSQP over `simulate_batch`.

The dispersions are written out again here, and the answers are checked on 100,000 plain random samples of those.

    python -m tests.optimization.chance.by_hand        # variables, a control and a law
    python -m tests.optimization.chance.by_hand 20     # so many seeded variations of them
"""

import dataclasses
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxflight as jf

OUTPUTS = ["final.altitude", "peak.load", "final.downrange"]
ANGLE = "initial.flight_path_angle"
ANGLES = np.radians([-18, -12])
BANKS = np.radians([10, 120])
CORRELATION_LENGTH = 24e3
ALTITUDES = np.arange(0, 126001, CORRELATION_LENGTH / 4)
FRESH = 100_000


class HoldLoad(jf.AbstractLaw):
    """Rolls the lift down as the capsule slows, and less so where the load is high."""

    commands: tuple[str, ...] = eqx.field(default=("bank",), static=True)
    gains: jax.Array = eqx.field(kw_only=True)

    def initial_state(self):
        return 0.0

    def __call__(self, state, now):
        errors = jnp.array([1.0, (now.speed - 3000) / 1000, (now.load - 5) / 5])
        return {"bank": BANKS[0] + np.ptp(BANKS) * jax.nn.sigmoid(self.gains @ errors)}, state


@dataclasses.dataclass(frozen=True)
class Entry:
    """The highest parachute on average, with the load and the scatter held in. It is steered by its `kind`."""

    kind: str  # "variables", "control" or "law"
    has_profile: bool = False
    mass: float = 3200.0
    density_sigma: float = 0.08
    angle_sigma: float = np.radians(0.1)
    most_load: float = 10.0
    probability: float = 0.99
    most_scatter: float = 14e3

    @property
    def flown(self):
        steering = {
            "variables": {"bank": jf.Table(speed=np.linspace(500, 5400, 6), value=np.full(6, np.radians(50)))},
            "control": {"bank": np.radians(50)},
            "law": {"bank": np.radians(50), "law": HoldLoad(gains=np.zeros(3), period=4.0)},
        }
        return jf.Scenario(
            planet=jf.Planet(radius=3396.19e3, mu=4.282837e13),
            atmosphere=jf.Exponential(density=0.0158, scale_height=9354.5),
            vehicle=jf.Vehicle(mass=self.mass, reference_area=15.9, aero=jf.Aero(drag=1.45, lift=0.35)),
            initial=jf.Initial(altitude=125e3, speed=5400.0, flight_path_angle=np.radians(-15), heading=np.pi / 2),
            guidance=jf.Guidance(**steering[self.kind]),
        ).replace({"stop.speed.below": 500.0, "stop.ground": -20e3})

    @property
    def scenario(self):
        density = jf.RandomProfile(self.density_sigma, CORRELATION_LENGTH) if self.has_profile else None
        dispersions = {
            ANGLE: jf.Normal(self.angle_sigma),
            "vehicle.aero.drag_scale": jf.Normal(0.03),
            "vehicle.aero.lift_scale": jf.Normal(0.05),
            "atmosphere.density_scale": density or jf.Normal(self.density_sigma),
        }
        bank = dict(zip(("min", "max"), BANKS, strict=True))
        variables = {
            "variables": {f"guidance.bank.value.{place}": bank for place in range(6)},
            "control": {},
            "law": {f"guidance.law.gains.{place}": {"min": -4, "max": 4} for place in range(3)},
        }
        problem = jf.Problem(
            maximize="mean.final.altitude",
            controls={"guidance.bank": bank} if self.kind == "control" else {},
            variables={ANGLE: {"min": ANGLES[0], "max": ANGLES[1]}, **variables[self.kind]},
            constraints={
                "peak.load": {"max": self.most_load, "probability": self.probability},
                "std.final.downrange": {"max": self.most_scatter},
            },
        )
        return self.flown.replace({"dispersions": dispersions, "optimize": problem})

    @property
    def size(self):
        return 3 + (len(ALTITUDES) if self.has_profile else 1)

    def fly(self, scenario, normals):
        """The outputs of the samples about a scenario's own values. A profile is a lognormal Gauss-Markov process."""
        density = 1 + self.density_sigma * normals[:, 3]
        density_name = "atmosphere.density_scale"
        if self.has_profile:
            covariance = np.exp(-abs(ALTITUDES[:, None] - ALTITUDES) / CORRELATION_LENGTH)
            variance = np.log1p(self.density_sigma**2)
            density = np.exp(np.sqrt(variance) * normals[:, 3:] @ np.linalg.cholesky(covariance).T - variance / 2)
            scenario = scenario.replace({density_name: jf.Table(altitude=ALTITUDES, value=np.ones(len(ALTITUDES)))})
            density_name += ".value"
        inputs = {
            ANGLE: scenario[ANGLE] + self.angle_sigma * normals[:, 0],
            "vehicle.aero.drag_scale": 1 + 0.03 * normals[:, 1],
            "vehicle.aero.lift_scale": 1 + 0.05 * normals[:, 2],
            density_name: density,
        }
        return jf.simulate_batch(scenario.replace({"dispersions": None, "optimize": None}), inputs, OUTPUTS)

    def misses(self, answer, samples=FRESH):
        """The mean altitude of an answer, and by how many standard errors it misses each constraint."""
        flown = self.fly(answer, np.random.default_rng(1).normal(size=(samples, self.size)))
        kept = np.mean(flown["ok"] & (flown["peak.load"] <= self.most_load))
        ranges = flown["final.downrange"]
        error_of_share = np.sqrt(self.probability * (1 - self.probability) / samples)
        error_of_std = ranges.std() * np.sqrt((stats.kurtosis(ranges) + 2) / (4 * samples))
        misses = (self.probability - kept) / error_of_share, (ranges.std() - self.most_scatter) / error_of_std
        return flown["final.altitude"].mean(), np.array(misses)

    def solve_by_hand(self, samples=4096, knots=17, span=260.0):
        """The answer as a scenario, and whether it is feasible. A quantile is the mean of a few ranks about it."""
        normals = stats.norm.ppf(stats.qmc.Sobol(self.size, seed=0).random(samples))
        count, first, bounds = {
            "variables": (6, np.radians(50), BANKS),
            "control": (knots, np.radians(50), BANKS),
            "law": (3, 0.0, (-4, 4)),
        }[self.kind]

        def design(x):
            if self.kind == "control":
                steering = {"guidance.bank": jf.Table(time=np.linspace(0, span, knots), value=x[1:])}
            else:
                steering = {"guidance.law.gains" if self.kind == "law" else "guidance.bank.value": x[1:]}
            return self.flown.replace({ANGLE: x[0] / 10, **steering})

        rank = round(self.probability * samples)
        reach = max((samples - rank) // 4, 1)

        def figures(x):
            altitude, load, downrange = map(self.fly(design(x), normals).get, OUTPUTS)
            quantile = jnp.sort(load)[rank - reach : rank + reach].mean()
            rooms = 1 - quantile / self.most_load, 1 - downrange.std() / self.most_scatter
            return jnp.array([-altitude.mean() / 2000, *rooms])

        values, slopes = _remembering(jax.jit(figures)), _remembering(jax.jit(lambda x: _by_rows(figures, x)))
        result = optimize.minimize(
            lambda x: values(x)[0],
            np.append(10 * self.flown[ANGLE], np.full(count, first)),
            jac=lambda x: slopes(x)[0],
            bounds=[10 * ANGLES] + [bounds] * count,
            constraints={"type": "ineq", "fun": lambda x: values(x)[1:], "jac": lambda x: slopes(x)[1:]},
            method="SLSQP",
            options={"maxiter": 100, "ftol": 1e-6},
        )
        return design(result.x), -2000 * result.fun, values(result.x)[1:].min() > -1e-4


def _by_rows(function, x):
    return jax.lax.map(lambda row: jax.grad(lambda x: function(x) @ row)(x), jnp.eye(3))


def _remembering(function):
    last = {}

    def remembered(x):
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = np.array(function(x))
        return last[x.tobytes()].copy()

    return remembered


def variation(seed):
    """Some of these cannot be met."""
    random = np.random.default_rng(seed)
    return Entry(
        kind=("variables", "law", "variables", "control")[seed % 4],
        has_profile=bool(random.integers(2)),
        mass=random.choice([2400.0, 3200.0, 4000.0]),
        density_sigma=random.choice([0.03, 0.08, 0.12]),
        angle_sigma=np.radians(random.choice([0.05, 0.1, 0.2])),
        most_load=random.choice([7.0, 9.0, 10.0, 12.0]),
        probability=random.choice([0.9, 0.95, 0.99, 0.997]),
        most_scatter=random.choice([10e3, 14e3, 20e3]),
    )


def compare(entry, samples):
    """Print both answers, and say whether ours is falsely ok."""
    started = time.monotonic()
    optimum = jf.optimize(entry.scenario)
    seconds = time.monotonic() - started
    _, misses = entry.misses(optimum.scenario)
    answer, by_hand, is_feasible = entry.solve_by_hand(samples)
    print(f"{entry}\n  {optimum.status[:100]}: {optimum.objective:.1f} m in {seconds:.0f} s, misses {misses.round(1)}")
    print(f"  by hand, feasible {is_feasible}: {by_hand:.1f} m, misses {entry.misses(answer)[1].round(1)}", flush=True)
    return optimum.ok and misses.max() > 3


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        falsely_ok = [compare(variation(seed), 2048) for seed in range(*map(int, sys.argv[1:]))]
    else:
        entries = Entry("variables"), Entry("control", has_profile=True), Entry("law")
        falsely_ok = [compare(entry, 8192) for entry in entries]
    sys.exit(f"{sum(falsely_ok)} are falsely ok" if any(falsely_ok) else 0)
