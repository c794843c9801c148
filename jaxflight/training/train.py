"""`train`: gradient descent on a scenario's inputs, through batches of its dispersed flights."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxflight import limits
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import whole
from jaxflight.core.optimizers import check_optimizer
from jaxflight.scenario import paths
from jaxflight.scenario.dispersions import Dispersed, gridded, resolve
from jaxflight.scenario.distributions import Normal
from jaxflight.scenario.outputs import Output, every_output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import Model, check_and_warn
from jaxflight.training.batches import BatchLoss, FlightLoss, NoUsableFlight, Objective
from jaxflight.training.parameters import Bounds, Box, Parameters, free_parameters, trainable_arrays, with_parameters
from jaxflight.uncertainties.draws import Sampler

if TYPE_CHECKING:
    import optax

_DEFAULT_LEARNING_RATE = 0.01
_DEFAULT_GRADIENT_NORM = 1.0


class Training(NamedTuple):
    """The result of `train`.

    Attributes:
        scenario: The scenario with its trained inputs.
        losses: For each step, the objective on its batch.
        failed: For each step, the number of flights that it had to leave out.
    """

    scenario: Scenario
    losses: Float[np.ndarray, " steps"]
    failed: Int[np.ndarray, " steps"]


def _check_inputs(scenario: Scenario, inputs: Sequence[str]) -> None:
    if not inputs:
        raise InputError('inputs needs the name of something to train, such as "guidance.law".')
    for name in inputs:
        if not jax.tree.leaves(trainable_arrays(scenario[name])):
            raise InputError(f"{name} has no real numbers to train. Give the scenario a first guess for it.")
        for other in inputs:
            if other.startswith(f"{name}."):
                raise InputError(f"{name} already includes {other}. Train one of them.")
        for dispersed in resolve(scenario):
            overlaps = f"{dispersed.name}.".startswith(f"{name}.") or name.startswith(f"{dispersed.name}.")
            if overlaps and not _only_adds_noise(dispersed, name):
                raise InputError(
                    f'{name} cannot be trained, since dispersions."{dispersed.name}" sets it. Only a number that is '
                    "dispersed by a plain sigma, in its own unit, can be."
                )


def _only_adds_noise(dispersed: Dispersed, name: str) -> bool:
    """Say whether a dispersion adds to the input of this name a noise that does not depend on its value."""
    distribution = dispersed.distribution
    if not isinstance(distribution, Normal) or distribution.relative:
        return False
    is_plain = distribution.mean is None and distribution.min is None and distribution.max is None
    return is_plain and dispersed.key == name and dispersed.meaning == "value"


def _make_model(scenario: Scenario, inputs: Sequence[str], peaks: Sequence[str]) -> Model:
    varied = [*inputs, *(dispersed.key for dispersed in resolve(scenario))]
    # A term that is zero now must stay in the equations if it lies under a trained part.
    varied += [inner_name for name in inputs for inner_name, _, _ in paths.walk(scenario[name], name)]

    def choose_outputs(resolved: Resolved) -> list[Output]:
        return every_output(resolved, False, peaks, ())  # with no trajectory, and no lowest values

    return Model.of(gridded(scenario), choose_outputs, varied)


def train(
    scenario: Scenario,
    loss: FlightLoss,
    inputs: str | Sequence[str] = "guidance.law",
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 200,
    batch_size: int = 64,
    cvar: float = 0.0,
    seed: int = 0,
    peaks: Sequence[str] = (),
    bounds: Mapping[str, Bounds] | None = None,
    fixed: str | Sequence[str] = (),
    batch_loss: BatchLoss | None = None,
) -> Training:
    """Lower a loss over the scenario's dispersions. Each step flies samples, and noise, that no earlier one has seen.

    Args:
        scenario: A scenario with `dispersions`, or with noise. Its own values are the first guess.
        loss: A function that gives a number from one flight. A flight that fails, or whose loss or gradient is not
            finite, is left out and counted.
        inputs: The dotted names of what to train. A part, such as a law, stands for all of its real arrays.
        optimizer: An Optax optimizer, which sees a dictionary by those names, in SI units and radians. Default: Adam at
            0.01, with the gradient clipped.
        steps: The number of steps that the optimizer takes.
        batch_size: The number of flights in each step.
        cvar: 0 lowers the mean loss, and 0.9 the mean of the worst tenth, which is the conditional value at risk.
        seed: The seed from which the samples are drawn.
        peaks: The quantities of `flight.peak` that the loss reads.
        bounds: A pair (least, greatest) for any trained input, or anything under one, by its dotted name. None leaves a
            side open. The values are put back within their bounds after each step.
        fixed: The dotted names of what lies under the trained inputs but is to stay as it is.
        batch_loss: A function that gives the number to lower, in place of the mean. It takes what `loss` gives, which
            may then be any pytree of real arrays, with a row for each flight that is not left out.

    Returns:
        The trained scenario, with the loss and the count of failed flights at each step.

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> uncertain = ball.replace({"dispersions": {"initial.speed": jf.Normal(1.0)}})
        >>> training = jf.train(uncertain, lambda flight: -flight.final.downrange, "initial.flight_path_angle")
        >>> print(f"{np.degrees(training.scenario['initial.flight_path_angle']):.0f} deg")
        45 deg
    """
    import optax

    check_and_warn(scenario)
    inputs = [inputs] if isinstance(inputs, str) else list(inputs)
    _check_inputs(scenario, inputs)
    steps = whole("steps", steps, 1, limits.SAMPLES)
    batch_size = whole("batch_size", batch_size, 1, limits.SAMPLES)
    if not 0 <= cvar < 1:
        raise InputError(f"cvar must be at least 0 and below 1, not {cvar}. For the worst tenth, give 0.9.")
    optimizer = optimizer or optax.chain(
        optax.clip_by_global_norm(_DEFAULT_GRADIENT_NORM), optax.adam(_DEFAULT_LEARNING_RATE)
    )
    if cvar and batch_loss is not None:
        raise InputError("cvar and batch_loss both say how to sum up a batch. Give one of them.")

    model = _make_model(scenario, inputs, peaks)
    objective = Objective(model, loss, batch_loss, float(cvar))
    if isinstance(fixed, Mapping):
        raise InputError("fixed takes a list of names. Give their values to the scenario, with `replace`.")
    fixed = [fixed] if isinstance(fixed, str) else fixed
    parameters, box = free_parameters(model.scenario, inputs, bounds or {}, fixed)
    check_optimizer(optimizer, parameters)

    @jax.jit
    def descend(parameters: Parameters, gradient: Parameters, state: PyTree, box: Box) -> tuple[Parameters, PyTree]:
        updates, state = optimizer.update(box.without_fixed(gradient), state, parameters)
        return box.clip(optax.apply_updates(parameters, updates)), state  # pyright: ignore[reportArgumentType]

    sampler = Sampler(scenario, seed)
    box = jax.device_put(box)
    optimizer_state = optimizer.init(parameters)
    losses = np.empty(steps)
    failed = np.empty(steps, int)
    for step in range(steps):
        samples = sampler.inputs(sampler.values(step * batch_size + np.arange(batch_size)))
        try:
            losses[step], gradient, failed[step] = objective.of_batch(parameters, samples)
        except NoUsableFlight as cause:
            message = f"at step {step} of the training, no flight could be used. In the first, {cause}."
            raise InputError(message) from None
        parameters, optimizer_state = descend(parameters, gradient, optimizer_state, box)
    return Training(with_parameters(scenario, jax.tree.map(np.asarray, parameters)), losses, failed)
