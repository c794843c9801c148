"""Drawing a scenario's dispersions: `simulate_batch(gridded(scenario), draw(scenario, seed, indices))`.

It is done in NumPy, outside any `jit`.
"""

import numpy as np
from numpy.typing import ArrayLike

from jaxflight import limits
from jaxflight.core.errors import InputError, suggestion
from jaxflight.montecarlo.sampling import SAMPLINGS, uniforms
from jaxflight.scenario.dispersions import Dispersed, mixing, resolve
from jaxflight.scenario.scenario import Scenario


def check_draws(seed: object, sampling: str) -> None:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**128:
        raise InputError("seed must be a whole number, at least 0 and below 2^128.")
    if sampling not in SAMPLINGS:
        raise InputError(f"sampling = {sampling!r} is not a choice. {suggestion(str(sampling), SAMPLINGS)}")


def values(
    dispersed: list[Dispersed], seed: int, indices: ArrayLike, sampling: str = "random"
) -> dict[str, np.ndarray]:
    """The value of each dispersed input in each of these samples."""
    from scipy.special import ndtri

    check_draws(seed, sampling)
    indices = np.asarray(indices)
    whole = indices.dtype.kind in "iu" and ((indices >= 0) & (indices < limits.SAMPLES)).all()
    if indices.ndim != 1 or (indices.size and not whole):
        raise InputError(f"a sample's index is a whole number from 0 to {limits.SAMPLES - 1}.")
    streams = [f"{each.name} {i}" for each in dispersed for i in range(each.size)]
    drawn = ndtri(uniforms(int(seed), streams, indices.astype(np.int64), sampling))
    edges = np.cumsum([each.size for each in dispersed])[:-1]
    scores = dict(zip((each.name for each in dispersed), np.split(drawn, edges, axis=1), strict=True))
    mixed = {name: sum(w * scores[k] for k, w in row.items()) for name, row in mixing(dispersed).items()}
    return {each.name: each.value(np.asarray((scores | mixed)[each.name])) for each in dispersed}


def draw(scenario: Scenario, seed: int, indices: ArrayLike, sampling: str = "random") -> dict[str, np.ndarray]:
    """The inputs of these samples, for `simulate_batch`. With a RandomProfile, fly them on `gridded(scenario)`."""
    dispersed = resolve(scenario)
    return inputs_of(scenario, dispersed, values(dispersed, seed, indices, sampling))


def folding(dispersed: list[Dispersed]) -> list[str]:
    """The angles of the start that may be drawn past the vertical, or past a pole."""
    names = ("initial.flight_path_angle", "initial.latitude")
    return [each.name for each in dispersed if each.name in names and each.passes(np.pi / 2)]


def inputs_of(scenario: Scenario, dispersed: list[Dispersed], drawn: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What the values set. A rail past the vertical leans the other way, and a start past a pole is on its far side."""
    inputs = {each.key: each.rows(drawn[each.name]) for each in dispersed}

    def given(name: str) -> np.ndarray:
        return inputs[name] if name in inputs else np.asarray(0.0 if scenario[name] is None else scenario[name])

    for name in folding(dispersed):
        angle = inputs[name]
        past = (np.abs(angle) > np.pi / 2) & (np.abs(angle) < np.pi)
        inputs[name] = np.where(past, np.sign(angle) * np.pi - angle, angle)
        if name == "initial.latitude":
            inputs["initial.longitude"] = given("initial.longitude") + np.pi * past
        if scenario.initial.velocity_ned is not None:
            inputs["initial.velocity_ned"] = given("initial.velocity_ned") * np.where(past[:, None], [-1, -1, 1], 1)
        elif scenario.initial.q_B is None:
            inputs["initial.heading"] = given("initial.heading") + np.pi * past
    return inputs
