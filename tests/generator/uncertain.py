"""The check of what is built on a scenario's dispersions: the figures of a problem under chance, and a sweep."""

import numpy as np

import jaxflight as jf
from jaxflight.optimization.chance.design import Design
from jaxflight.optimization.chance.flights import Flights
from jaxflight.optimization.chance.samples import Sample
from jaxflight.optimization.chance.terms import Formulation
from jaxflight.optimization.chance.working import WorkingSample
from jaxflight.scenario.resolved import Resolved
from tests.generator.trial import SAME_DERIVATIVE, SAME_SIDES, SAME_VALUE, STEP

SAMPLES = 16
SCATTER = 0.01


def under_uncertainty(trial):
    """Of three drawn numbers, the first two are dispersed and the last two are variables."""
    draw = trial.draws[0]
    scalars = [name for name, value in draw.items() if np.ndim(value) == 0 and value != 0 and name != "seed"]
    names = [str(name) for name in trial.random.permutation(scalars)[:3]]
    dispersed, variables = names[:2], names[1:]
    scenario = trial.scenario.replace({"dispersions": dict.fromkeys(dispersed, jf.Normal(SCATTER, relative=True))})
    constraints = {f"{kind}.{name}": {"max": 0.0} for kind in ("mean", "std") for name in trial.outputs}
    problem = jf.Problem(variables=dict.fromkeys(variables, {}), constraints=constraints)
    design = Design({name: float(draw[name]) for name in variables})
    sample = Sample(scenario, trial.seed, 0)
    formulation = Formulation(Resolved(scenario), problem)
    point = WorkingSample(Flights(formulation, design), sample, growth=1, most=SAMPLES).at(design)
    space = jf.uncertainty(scenario)
    draws = sample.draws(np.arange(SAMPLES))
    factors = dict(zip(space.slices, 1 + SCATTER * draws.normals.T, strict=True))
    seeds = {"seed": draws.seeds} if space.draws_seeds else {}

    def figures(changes):
        """The same rows from a plain batch, over the flights that the optimizer takes to have succeeded."""
        inputs = {name: np.repeat([value], SAMPLES, axis=0) for name, value in (draw | changes).items()}
        values = trial.fly(inputs | seeds | {name: inputs[name] * factor for name, factor in factors.items()})
        values = values[~point.readings.has_failed]
        return np.array([values.mean(axis=0), values.std(axis=0, ddof=1)]).ravel()

    if point.failed_share < 0.5:
        order = [1 + list(problem.constraints).index(name) for name in constraints]
        is_plain = np.array([not problem.output(name, formulation.resolved).traits.circular for name in constraints])
        yield from _faults_of_figures(trial, point, order, figures, is_plain, list(constraints))

    swept = jf.sweep(trial.scenario, {variables[0]: [draw[variables[0]]]}, outputs=trial.outputs)
    if swept.ok.all() and np.isfinite(trial.values[0]).all():
        yield from trial.value_faults([np.array([swept[name][0] for name in trial.outputs])], "a sweep", draws=[0])


def _faults_of_figures(trial, point, order, figures, is_plain, labels):
    sizes = np.tile(trial.sizes, 2)
    centre = figures({})
    for place in np.flatnonzero(is_plain & ~(abs(point.rows[order] - centre) <= SAME_VALUE * sizes)):
        yield f"under chance, {labels[place]} is {point.rows[order][place]:.10g}, not {centre[place]:.10g}"

    for (name, value), slopes in zip(point.design.variables.items(), point.jacobian[order].T, strict=True):
        far_left, left, right, far_right = (figures({name: value * (1 + STEP * offset)}) for offset in (-2, -1, 1, 2))
        from_left = (3 * centre - 4 * left + far_left) / (2 * STEP)
        from_right = (4 * right - 3 * centre - far_right) / (2 * STEP)
        is_smooth = is_plain & (abs(from_left - from_right) <= SAME_SIDES * sizes)
        expected = (from_left + from_right) / 2
        trial.counts["derivatives"] += int(is_smooth.sum())
        is_near = abs(slopes * value - expected) <= SAME_DERIVATIVE * np.maximum(sizes, abs(expected))
        for place in np.flatnonzero(is_smooth & ~is_near):
            figures_in_words = f"{slopes[place]:.7g}, not {expected[place] / value:.7g}"
            yield f"under chance, d({labels[place]})/d({name}) is {figures_in_words}"
