"""Seeded rare events whose probabilities are known, against which `jf.probability` is checked. Run it by hand:

    python -m tests.montecarlo.rare_cases [COUNT [FIRST_SEED]]

Each flight is free of drag over a sphere that does not turn, so its output has a closed form, and the probability is a
quadrature of that in SciPy. The exit code is 1 if fewer than 90% of the intervals hold the truth.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, stats

import jaxflight as jf

RADIUS, MU = 1737e3, 4.9e12
SPEED = 100.0
# The trapezoidal rule over these unit normals has no error that matters here.
SCORES = np.linspace(-9, 9, 7201)
WEIGHTS = stats.norm.pdf(SCORES) * (SCORES[1] - SCORES[0])


class Case(NamedTuple):
    scenario: jf.Scenario
    output: str
    levels: dict[str, float]
    truth: float


def ball(angle, dispersions):
    """Give a throw on the Moon. Speed, angle and mass are always dispersed, so that all throws share their code."""
    steady = {name: jf.Normal(0.0) for name in ("initial.speed", "initial.flight_path_angle", "vehicle.mass")}
    throw = jf.Initial(altitude=0, speed=SPEED, flight_path_angle=angle)
    return jf.Scenario(jf.Planet(radius=RADIUS, mu=MU), jf.Vehicle(mass=1), throw, dispersions=steady | dispersions)


def speed_to_reach(distance, angle):
    """Give the speed of the Kepler ellipse that comes down at this distance."""
    tangent = np.tan(distance / RADIUS / 2)
    return np.sqrt(MU / RADIUS * tangent / (np.cos(angle) * (np.sin(angle) + tangent * np.cos(angle))))


def level_for(probability, tail: Callable[[float], float], low, high):
    return optimize.brentq(lambda level: np.log(max(tail(level), 1e-300) / probability), low, high, xtol=1e-12)


def range_tails(angle, speed_sigma, angle_sigma, correlation=0.0):
    """Give a throw of normal speed and angle, and the probabilities that it lands beyond and short of a distance."""
    speeds = stats.norm(SPEED + correlation * speed_sigma * SCORES, speed_sigma * np.sqrt(1 - correlation**2))
    angles = angle + angle_sigma * SCORES
    dispersions = {
        "initial.speed": jf.Normal(speed_sigma),
        "initial.flight_path_angle": jf.Normal(angle_sigma, correlation={"initial.speed": correlation}),
    }
    return (
        ball(angle, dispersions),
        lambda distance: WEIGHTS @ speeds.sf(speed_to_reach(distance, angles)),
        lambda distance: WEIGHTS @ speeds.cdf(speed_to_reach(distance, angles)),
    )


def one_way(random, probability):
    """The ball lands long, and its speed and angle are correlated."""
    spreads = random.uniform(0.5, 3), random.uniform(0.005, 0.03), random.uniform(-0.8, 0.8)
    scenario, beyond, _ = range_tails(random.uniform(0.3, 0.7), *spreads)
    return Case(scenario, "final.downrange", {"above": level_for(probability, beyond, 1e3, 2e4)}, probability)


def long_or_short(random, probability):
    """The ball lands outside two bounds."""
    scenario, beyond, short = range_tails(random.uniform(0.3, 0.7), random.uniform(0.5, 3), random.uniform(0.005, 0.03))
    share = random.uniform(0.1, 0.9)
    above = level_for(share * probability, beyond, 1e3, 2e4)
    below = level_for((1 - share) * probability, short, 1, 2e4)
    return Case(scenario, "final.downrange", {"above": above, "below": below}, probability)


def steep_or_flat(random, probability):
    """The ball is thrown near its best angle, so it lands short of one bound in two ways."""
    angle_sigma = random.uniform(0.02, 0.06)
    angle = np.pi / 4 + angle_sigma * random.uniform(-0.2, 0.2)
    scenario, _, short = range_tails(angle, random.uniform(0.1, 0.5), angle_sigma)
    return Case(scenario, "final.downrange", {"below": level_for(probability, short, 1, 2e4)}, probability)


def long_or_failed(random, probability):
    """The ball lands long, or its mass is drawn below zero, which no gradient points to."""
    scenario, beyond, _ = range_tails(0.5, random.uniform(0.5, 3), random.uniform(0.005, 0.03))
    failing = random.uniform(0.1, 0.9) * probability
    mass = {"vehicle.mass": jf.Normal(1 / stats.norm.isf(failing))}
    above = level_for((probability - failing) / (1 - failing), beyond, 1e3, 2e4)
    scenario = scenario.replace({"dispersions": scenario.dispersions | mass})
    return Case(scenario, "final.downrange", {"above": above}, probability)


def bounded(random, probability):
    """The ball lands long only in a corner of a truncated speed and a uniform angle."""
    cut = random.uniform(1, 3)
    flattest, steepest = 0.3, random.uniform(0.31, 0.4)
    speeds = stats.truncnorm(-cut, cut, SPEED, 1)
    angles = flattest + (steepest - flattest) * stats.norm.cdf(SCORES)
    dispersions = {
        "initial.speed": jf.Normal(1.0, min=SPEED - cut, max=SPEED + cut),
        "initial.flight_path_angle": jf.Uniform(flattest, steepest),
    }
    above = level_for(probability, lambda distance: WEIGHTS @ speeds.sf(speed_to_reach(distance, angles)), 1e3, 2e4)
    return Case(ball(0.3, dispersions), "final.downrange", {"above": above}, probability)


def chosen(random, probability):
    """The angle is one of up to 200 in no order, as the profiles of an atmosphere are."""
    angles = random.normal(0.4, 0.02, random.choice([2, 5, 30, 200]))
    speeds = stats.norm(SPEED, random.uniform(1, 3))
    dispersions = {"initial.speed": jf.Normal(speeds.std()), "initial.flight_path_angle": jf.Choice(angles)}
    above = level_for(probability, lambda distance: speeds.sf(speed_to_reach(distance, angles)).mean(), 1e3, 2e4)
    return Case(ball(0.4, dispersions), "final.downrange", {"above": above}, probability)


def ring(random, probability):
    """The ball lands as fast as it starts, and that is too fast in any direction of a nearly round scatter."""
    north = random.uniform(2, 5)
    east = north * random.choice([1, random.uniform(0.8, 1)])
    throw = jf.Initial(altitude=0, velocity_ned=[0, 0, -50])
    dispersions = {"initial.velocity_ned": jf.Normal([north, east, 0])}
    scenario = jf.Scenario(jf.Planet(radius=RADIUS, mu=MU), jf.Vehicle(mass=1), throw, dispersions=dispersions)
    directions = np.linspace(0, np.pi, 720, endpoint=False)
    variances = (north * np.cos(directions)) ** 2 + (east * np.sin(directions)) ** 2
    above = level_for(probability, lambda speed: np.exp(-(speed**2 - 50**2) / (2 * variances)).mean(), 50, 100)
    return Case(scenario, "final.speed", {"above": above}, probability)


def drop(**parts):
    """Give a fall of a kilometre through air of one density, which the ball does not feel."""
    return jf.Scenario(
        planet=jf.Planet(radius=RADIUS, mu=MU),
        atmosphere=jf.Exponential(density=1.0, scale_height=1e15),
        vehicle=jf.Vehicle(mass=1, reference_area=1, aero=jf.Aero(drag=0.0)),
        initial=jf.Initial(altitude=1000, speed=SPEED, flight_path_angle=-1.5),
        **parts,
    )


def profile(random, probability):
    """A random profile of 41 rows is too dense at any of them, so that there are as many ways.

    The rows are a Markov chain. The density of those that have stayed below the level is carried from row to row.
    """
    sigma = random.uniform(0.03, 0.15)
    scenario = drop(dispersions={"atmosphere.density_scale": jf.RandomProfile(sigma, 100.0, relative=True)})
    rho = np.exp(-1 / 4)

    def passes(score):
        nodes, weights = np.polynomial.legendre.leggauss(200)
        half_width = (score + 9) / 2
        scores = half_width * nodes + score - half_width
        next_row = stats.norm(rho * scores, np.sqrt(1 - rho**2))
        transition = next_row.pdf(scores[:, None])
        density = stats.norm.pdf(scores)
        total = stats.norm.sf(score)
        for _ in range(40):
            masses = density * weights * half_width
            total += masses @ next_row.sf(score)
            density = transition @ masses
        return total

    log_sigma = np.sqrt(np.log1p(sigma**2))
    above = np.exp(log_sigma * level_for(probability, passes, 2, 8) - log_sigma**2 / 2)
    return Case(scenario, "peak.density", {"above": above}, probability)


def gusty(random, probability, noise_share=None):
    """The airspeed at the ground is too high, partly by a gust. Its square is a noncentral chi-square."""
    share = random.uniform(0.02, 0.5) if noise_share is None else noise_share
    gust, speed_sigma = 2 * np.sqrt(share), 2 * np.sqrt(1 - share)
    wind = jf.Wind(turbulence=jf.Turbulence(sigma=gust, length=2000.0))
    scenario = drop(wind=wind, dispersions={"initial.speed": jf.Normal(speed_sigma)})
    squared_speeds = (SPEED + speed_sigma * SCORES[::10]) ** 2 + 2 * MU * (1 / RADIUS - 1 / (RADIUS + 1000))

    def passes(airspeed):
        return 10 * WEIGHTS[::10] @ stats.ncx2.sf((airspeed / gust) ** 2, 3, squared_speeds / gust**2)

    return Case(scenario, "final.airspeed", {"above": level_for(probability, passes, 110, 130)}, probability)


KINDS = (one_way, long_or_short, steep_or_flat, long_or_failed, bounded, chosen, ring, profile, gusty)


def case_of(seed):
    """Give the kinds in turn. Every other round has a probability of 1e-6, and the rest lie from 1e-9 to 1e-2."""
    random = np.random.default_rng(seed)
    turn, place = divmod(seed, len(KINDS))
    return KINDS[place](random, 10 ** random.uniform(-9, -2) if turn % 2 else 1e-6)


def main(count=450, first_seed=0):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jf.InputWarning)
    rows = {kind.__name__: [] for kind in KINDS}
    for seed in range(first_seed, first_seed + count):
        case = case_of(seed)
        found = jf.probability(case.scenario, case.output, **case.levels, seed=seed)
        holds = found.low <= case.truth <= found.high
        error = abs(found.value / case.truth - 1)
        rows[KINDS[seed % len(KINDS)].__name__].append((holds, found.ok, error, case.truth == 1e-6, found.flights))
        if not holds:
            print(f"seed {seed}: {case.truth:.3g} is outside {found.low:.3g} to {found.high:.3g}", flush=True)

    rows["all"] = [row for of_a_kind in rows.values() for row in of_a_kind]
    print("kind            cases  held  ok   of those held  median error  worst at 1e-6  most flights")
    for name, of_a_kind in filter(lambda entry: entry[1], rows.items()):
        holds, ok, errors, is_millionth, flights = map(np.array, zip(*of_a_kind, strict=True))
        print(
            f"{name:15} {len(holds):5} {holds.sum():5} {ok.sum():4} {holds[ok].sum():14} {np.median(errors[ok]):13.1%} "
            f"{errors[ok & is_millionth].max(initial=0):14.1%} {flights.max():13,}"
        )
    return int(np.mean([row[0] for row in rows["all"]]) < 0.9)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
