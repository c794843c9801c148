"""A problem as plain functions, for `jit`, `vmap`, `grad` and solvers of one's own."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar
from jaxflight.integration.perturbed import Perturbed
from jaxflight.optimization.nlp.banded import Band
from jaxflight.optimization.nlp.elements import AbstractElement
from jaxflight.optimization.nlp.program import NLP, Map, Solution
from jaxflight.optimization.nlp.tracing import Vector
from jaxflight.optimization.problem import Problem, Reference, as_limits
from jaxflight.optimization.transcription.base import Transcription
from jaxflight.optimization.transcription.outline import Outline
from jaxflight.optimization.transcription.physics import Constants
from jaxflight.scenario.scenario import Scenario

if TYPE_CHECKING:
    import optax

Unknowns = Float[Array | np.ndarray, " unknowns"]


class Program(eqx.Module):
    """A problem as plain functions of scaled unknowns `x`, from `transcribe`.

    It is a pytree, and all of its methods work under `jit`, `vmap` and `grad`.

    Attributes:
        guess: The unknowns of the first guess.
        bounds: The lowest and the highest unknowns.
        equal: For each constraint, whether it must be zero, and not just at most zero.
        names: The name of each constraint.
        problem: The problem that it was made from.
        scenario: The inputs that it holds, to read by dotted name. Each control there is a blank table, so it is not
            one to fly.
    """

    guess: Unknowns
    _constants: Constants
    _nlp: NLP
    _band: Band
    _outline: Outline = eqx.field(static=True)
    _elements: Callable[[Outline, Constants], list[tuple[AbstractElement, Vector]]] = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, transcription: Transcription):
        transcriber, nlp = transcription.transcriber, transcription.nlp
        self.guess, self._constants, self._nlp, self._band = transcription.x, transcriber.constants, nlp, Band(nlp)
        self._outline, self._elements = transcriber.outline, transcriber.elements
        names = np.full(len(nlp.equal), "the start of a phase", object)
        for group in transcription.groups:
            names[group.places] = group.row.name
        self._names = tuple(names)

    def objective(self, x: Unknowns) -> Scalar:
        """The scaled objective at `x`, which is to be minimized."""
        return self.scaled(x)[0]

    def constraints(self, x: Unknowns) -> Array:
        """The scaled constraints at `x`. Each is to be zero where `equal`, and at most zero elsewhere."""
        return self.scaled(x)[1:]

    def gradient(self, x: Unknowns) -> Unknowns:
        """The gradient of the scaled objective at `x`."""
        return _dense_jacobian(self, x)[0]

    def jacobian(self, x: Unknowns) -> Array:
        """The dense Jacobian of the scaled constraints at `x`, with a row for each constraint."""
        return _dense_jacobian(self, x)[1:]

    def scaled(self, x: Unknowns) -> Array:
        """The objective, and then the constraints."""
        return _compiled_values(self, jnp.asarray(x, float))

    @property
    def problem(self) -> Problem:
        return self._constants.problem

    @property
    def scenario(self) -> Scenario:
        return self._constants.model.scenario

    @property
    def equal(self) -> np.ndarray:
        return self._nlp.equal

    @property
    def names(self) -> list[str]:
        """The name of each constraint."""
        return list(self._names)

    @property
    def bounds(self) -> tuple[Unknowns, Unknowns]:
        """The lowest and highest `x`."""
        return self._nlp.low, self._nlp.high

    def replace(self, changes: Mapping[str, Any]) -> "Program":
        """A copy with inputs, or the bounds of constraints, changed by dotted name. Values may be traced."""
        model, problem = self._constants[:2]
        old = problem.constraints
        stated = {name: as_limits("constraints", name, each) for name, each in changes.items() if name in old}
        for name, bounds in stated.items():
            if any(isinstance(each, Reference) for each in (*bounds.values(), *(old[name].get(key) for key in bounds))):
                raise InputError(f"{name}: a program can change a bound that is a number, and only to another number.")
        problem = replace(problem, constraints=old | {name: old[name] | bounds for name, bounds in stated.items()})
        scenario = model.scenario.replace({name: each for name, each in changes.items() if name not in stated})
        return replace(
            self, _constants=self._constants._replace(model=replace(model, scenario=scenario), problem=problem)
        )

    def solve(
        self,
        start: Unknowns | Solution | None = None,
        optimizer: "optax.GradientTransformation | None" = None,
        max_rounds: int = 300,
    ) -> Solution:
        """Run the augmented Lagrangian as one pure function. It neither refines the mesh nor flies the answer again.

        Args:
            start: The unknowns, or an earlier solution, to start from. Default: `guess`.
            optimizer: Any Optax optimizer. Default: L-BFGS.
            max_rounds: The most rounds that it may take.

        Returns:
            The solution, with its unknowns `x`, its `objective` in SI units, its scaled `violation`, and whether it has
            `converged`.
        """
        from jaxflight.optimization.nlp import lagrangian

        if optimizer is not None:
            lagrangian.check(optimizer)
        solver = lagrangian.AugmentedLagrangian(optimizer=optimizer, max_rounds=max_rounds)
        x, multipliers = (start.x, start.multipliers) if isinstance(start, Solution) else (start, None)
        return solver.whole_solve(self._current(), self._band, self.guess if x is None else x, multipliers)

    def _current(self, plain: bool = False) -> NLP:
        """With the inputs as they are now."""
        blocks = []
        for old, (element, constants) in zip(
            self._nlp.blocks, self._elements(self._outline, self._constants), strict=True
        ):
            was, now = old.element.depends, element.depends
            if was.shape != now.shape or (now.any(axis=0) & ~was.any(axis=0)).any():
                raise InputError("that change alters the structure of the program. Make it before `transcribe`.")
            blocks.append(replace(old, element=element, constants=constants))
        return self._nlp.with_constants(self.guess, blocks, plain)


@eqx.filter_jit
def _dense_jacobian(program: Program, x: Unknowns) -> Array:
    nlp = program._current()
    return jnp.zeros((len(nlp.shifts), len(x))).at[nlp.first[:2]].set(nlp.derivatives(x)[0])


@eqx.filter_custom_jvp
def _values(program: Program, x: Array) -> Array:
    return jnp.asarray(program._current().values(x).scaled)


@_values.def_jvp
def _values_jvp(primals: tuple[Program, Array], tangents: tuple[Program, Array | None]) -> tuple[Array, Array]:
    """By whole Jacobians, since reverse mode cannot follow the loop of an interval."""
    (program, x), values = primals, _values(*primals)
    change, perturbed = jnp.zeros_like(values), Perturbed(program._constants, tangents[0]._constants)
    if tangents[1] is not None:
        nlp = program._current()
        change += Map(*nlp.first[:2], nlp.derivatives(x)[0])(tangents[1], len(values))
    if perturbed.values:
        inputs, unravel = ravel_pytree(perturbed.values)

        def by_inputs(inputs: Array) -> Vector:
            return replace(program, _constants=perturbed.tree(unravel(inputs)))._current(True).values(x, True).scaled

        change += jax.jacfwd(by_inputs)(inputs) @ ravel_pytree(perturbed.tangents)[0]
    return values, change


_compiled_values = eqx.filter_jit(_values)
