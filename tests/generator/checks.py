"""What each draw must satisfy. A check yields a line of text for each fault that it finds."""

import itertools
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxflight as jf
from tests.generator.additions import ANOTHER_OUTPUT, with_idle_additions
from tests.generator.shared_arrays import shared_cotangent
from tests.generator.uncertain import under_uncertainty
from tests.native.comparison import backend

CHECKS = {}


def check(function):
    """Register a check under the name of its function."""
    CHECKS[function.__name__] = function
    return function


def _batch_function(trial, scenario, *more_outputs):
    """Give a function that flies a batch, and returns a row for each flight with a column for each output."""
    outputs = [*trial.outputs, *more_outputs]

    def fly(inputs):
        results = jf.simulate_batch(scenario, inputs, outputs, workers=1)
        return jnp.stack([results[name] for name in outputs], axis=-1)

    return fly


def _forward(trial, fly):
    """Give the values and the derivatives in each direction, in forward mode."""

    @jax.jit
    def push_forward(inputs, tangents):
        return jax.jvp(fly, (inputs,), (tangents,))

    values, derivatives = push_forward(trial.inputs_by_direction(), trial.tangents())
    count = len(trial.outputs)
    return np.array(values)[:, :count], np.array(derivatives)[:, :count]


def _reverse(trial, fly):
    """Give the values and the derivatives in each direction, in reverse mode.

    Each draw is flown once for each output, so that one pass backward gives the gradients of all.
    """
    draw_count = len(trial.draws)
    output_count = len(trial.outputs)

    @jax.jit
    def values_and_gradients(inputs):
        values, pull_back = jax.vjp(fly, inputs)
        one_output_each = jnp.tile(jnp.eye(output_count, values.shape[1]), (draw_count, 1))
        return values, pull_back(one_output_each)[0]

    repeated_inputs = {name: np.repeat(column, output_count, axis=0) for name, column in trial.inputs.items()}
    values, gradients = jax.device_get(values_and_gradients(repeated_inputs))
    jacobians = {name: np.reshape(rows, (draw_count, output_count, -1)) for name, rows in gradients.items()}
    derivatives = [jacobians[name][draw] @ np.ravel(change) for draw, name, change in trial.directions]
    values_by_draw = np.array(values)[::output_count, :output_count]
    return values_by_draw[trial.draw_of], np.array(derivatives)


def _faults_of_mode(trial, mode, fly, remark):
    """Compare what `_forward` or `_reverse` gives with the plain batch and its differences."""
    values, derivatives = mode(trial, fly)
    has_failed = np.isnan(trial.values[trial.draw_of])
    values[has_failed] = np.nan
    first_row_of_draw = np.searchsorted(trial.draw_of, range(len(trial.draws)))
    source = f"{mode.__name__.strip('_')} mode{remark}"
    yield from trial.value_faults(values[first_row_of_draw], source)
    yield from trial.derivative_faults(derivatives, source, values)
    if not np.isfinite(derivatives).all():
        first_bad_row = np.argwhere(~np.isfinite(derivatives))[0, 0]
        yield f"draw {trial.draw_of[first_bad_row]}: {source} is not finite"


def _modes(trial):
    """Each mode compiles for seconds, so one flies the scenario and the other its twin with additions, turn about."""
    return (_forward, _reverse) if trial.seed % 2 else (_reverse, _forward)


@check
def derivatives(trial):
    """Derivatives agree with differences."""
    mode, _ = _modes(trial)
    yield from _faults_of_mode(trial, mode, _batch_function(trial, trial.scenario), "")


@check
def idle_additions(trial):
    """Parts that do nothing, and a further output, change no value and no derivative."""
    scenario, added = with_idle_additions(trial.scenario, trial.draft)
    fly = _batch_function(trial, scenario, ANOTHER_OUTPUT)
    _, mode = _modes(trial)
    yield from _faults_of_mode(trial, mode, fly, f" with {', '.join(added)}")


check(shared_cotangent)
check(under_uncertainty)


@check
def batch_sizes(trial):
    """A flight gives the same bits in batches of one, of three and of more than a chunk."""
    draw_count = len(trial.draws)
    three_draws = [1 % draw_count, 0, draw_count - 1]
    many_draws = np.arange(2051) % draw_count
    for rows in ([0], three_draws, many_draws):
        values = trial.fly({name: column[rows] for name, column in trial.inputs.items()})
        if not np.array_equal(values, trial.values[rows], equal_nan=True):
            yield f"a batch of {len(rows)} differs from one of {draw_count}"


@check
def emulated_gpu(trial):
    """The GPU's kernel gives the CPU's flights."""
    with backend("gpu-on-cpu"):
        values = trial.fly(trial.inputs)
    yield from trial.value_faults(values, "the emulated GPU")


def _peaks(trial):
    return [name.removeprefix("peak.") for name in trial.outputs if name.startswith("peak.")]


def _read(trial, flight):
    """Give a flight's outputs as `Trial.fly` does."""

    def read(name):
        body, is_released, _ = name.partition(".released.")
        is_ok = flight.ok and (not is_released or flight[f"{body}.released.ok"])
        return flight[name] if is_ok else np.nan

    return np.array(list(map(read, trial.outputs)))


def _fly_alone(trial, scenario):
    try:
        return _read(trial, jf.simulate(scenario, peaks=_peaks(trial)))
    except jf.InputError:
        return np.full(len(trial.outputs), np.nan)


def _build_by_replacing(trial, draw):
    """Give the scenario of a draw by way of another: on Venus, with all else that the draft gives replaced whole."""
    parts = trial.draft.parts(trial.draws[draw])
    other = jf.Scenario(jf.Planet.named("venus"), parts["vehicle"], jf.Initial(1e4, speed=1, flight_path_angle=0))
    if draw % 2 == 0:
        del parts["vehicle"]  # Every other draw keeps the vehicle that it had on Venus.
    return other.replace(parts)


def _save_and_load(scenario):
    """Pass a scenario through a file. Give None for one that holds code, which no file can."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            jf.save(scenario, Path(folder) / "drawn.toml")
        except jf.InputError:
            return None
        return jf.load(Path(folder) / "drawn.toml")


@check
def single_flights(trial):
    """A flight alone agrees with the batch, however its scenario was made."""
    for draw, values in enumerate(trial.draws):
        anew = trial.draft.build(values)
        ways = {
            "a scenario built anew": anew,
            "replace": _build_by_replacing(trial, draw),
            "a file": _save_and_load(anew),
        }
        for source, scenario in ways.items():
            if scenario is not None:
                yield from trial.value_faults([_fly_alone(trial, scenario)], source, [draw])


@check
def advance_in_pieces(trial):
    """A flight with pauses agrees with the batch. Most pauses fall on round times."""
    for draw, values in enumerate(trial.draws):
        scenario = trial.draft.build(values)
        try:
            state = jf.initial_state(scenario)
        except jf.InputError:
            continue
        pieces = []
        for duration in [*trial.random.choice([2.0, 2.0, 4.0, 0.0, 1.3], 6), 100.0]:
            pieces.append(jf.advance(scenario, state, duration, peaks=_peaks(trial)))
            state = pieces[-1].state
        yield from trial.value_faults([_join_pieces(trial, pieces)], "advance", [draw])


def _join_pieces(trial, pieces):
    """Give the outputs of a whole flight from those of its pieces."""
    rows = np.array([_read(trial, piece) for piece in pieces])
    joined = rows[-1].copy()
    for column, name in enumerate(trial.outputs):
        if name.startswith("peak."):
            joined[column] = rows[:, column].max()
        elif ".released." in name:
            finite_values = rows[np.isfinite(rows[:, column]), column]
            joined[column] = finite_values[0] if finite_values.size else np.nan
        elif name.startswith("phases."):
            phase = name.split(".")[1]
            pieces_in_phase = np.flatnonzero([piece.phases[phase].reached for piece in pieces])
            joined[column] = rows[pieces_in_phase[-1], column]
    return joined if pieces[-1].ok else np.full_like(joined, np.nan)


def _running_cost(now, rates):
    """Give a cost whose integral is known from the end of the flight, and which reads two quantities that need a state.

    It is the rate of change of altitude + time (0.1 delta_v + 1e-6 heat_load).
    """
    heat = 0.0 if now.heat_rate is None else 1e-6 * (now.heat_load + now.time * now.heat_rate)
    return now.vertical_speed + 0.1 * (now.delta_v + now.time * now.thrust / now.mass) + heat


def _jumps_of_cost(scenario, flight):
    """Give the part of the term 0.1 time delta_v that comes by impulses, which no integral of its rate holds."""
    starts = [0.0, *(phase.final.time for phase in flight.phases.values())]
    jumps = 0.0
    for phase, start in zip(scenario.phases, starts, strict=False):
        if phase.impulse is not None and flight.phases[phase.name].reached:
            jumps += 0.1 * start * phase.impulse.parts.norm()
    return jumps


@check
def optimizer_flight(trial):
    """The optimizer's objective at its guess agrees with the batch.

    It takes coarse fixed steps and rounds the corners of tables, so it agrees only roughly.
    """
    problem = jf.Problem(
        minimize="final.downrange", running_cost=_running_cost, variables={"vehicle.mass": {"min": 50}}
    )
    for draw, values in enumerate(trial.draws):
        row = dict(zip(trial.outputs, trial.values[draw], strict=True))
        if not row["final.time"] > 0:
            continue  # The optimizer gives a guess that fails, or that ends as it starts, a length of its own.
        scenario = trial.draft.build(values)
        flight = jf.simulate(scenario, peaks=_peaks(trial))
        if flight.ended_by == "ground" and not all(phase.reached for phase in flight.phases.values()):
            continue  # The optimizer takes that for a poor guess, and flies on through the ground.
        try:
            program = jf.transcribe(scenario, problem)
        except jf.InputError:
            continue
        integrals = 0.1 * row.get("final.delta_v", 0.0) + 1e-6 * row.get("final.heat_load", 0.0)
        climb = row["final.altitude"] - scenario.initial.altitude_over(scenario.planet)
        expected = row["final.downrange"] + climb + row["final.time"] * integrals - _jumps_of_cost(scenario, flight)
        size = abs(row["final.downrange"]) + abs(climb) + row["final.time"] * integrals + 100
        objective = float(program._nlp.evaluate(program.guess).objective)
        trial.counts["programs"] = trial.counts.get("programs", 0) + 1
        if not abs(objective - expected) <= 0.01 * size:
            yield f"draw {draw}: the optimizer's objective at its guess is {objective:.7g}, not {expected:.7g}"


@check
def absurd_inputs(trial):
    """An absurd input flies or has a status, and leaves the healthy flights of its batch as they were."""
    absurd = list(itertools.product(trial.inputs, (0.0, -1.0, 1e30, np.inf, np.nan)))
    # Each even row has one absurd input, and the odd rows are healthy.
    rows = np.arange(2 * len(absurd)) % len(trial.draws)
    inputs = {name: column[rows] for name, column in trial.inputs.items()}
    for place, (name, value) in enumerate(absurd):
        inputs[name][2 * place] = value
    if not np.array_equal(trial.fly(inputs)[1::2], trial.values[rows[1::2]], equal_nan=True):
        yield "an absurd input has changed another flight of its batch"
    for place in trial.random.choice(len(absurd), 5):
        name, value = absurd[place]
        # Every element of the input takes the value, with -0.5 in place of 0.
        spoiled = trial.draws[0][name] * 0 + (value or -0.5)
        try:
            scenario = trial.draft.build(trial.draws[0] | {name: spoiled})
        except jf.InputError:
            continue
        _fly_alone(trial, scenario)
