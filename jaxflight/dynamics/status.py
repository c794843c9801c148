"""Why a flight or a phase ended."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree
from numpy.typing import DTypeLike

from jaxflight.core.numerics import is_traced, numerics_for
from jaxflight.integration import system

_CAUSES = {
    "time_limit": "the flight reached solver.max_time without ending; give a stop.time, or raise that limit",
    "no_liftoff": (
        "the vehicle never left the pad or the rail, for want of thrust over its weight, or since a condition ended "
        "the flight first"
    ),
    "out_of_mass": "a burn, a jettison or a component used up all the mass; give a propellant_mass, or end it sooner",
    "zero_speed": 'this form is singular at zero speed; use solver.parameterization = "cartesian" or "auto"',
    "vertical_flight": 'this form is singular in vertical flight; use solver.parameterization = "rv" or "auto"',
    "pole": 'this form is singular at a pole; use solver.parameterization = "rv" or "auto"',
    "step_limit": "a phase took more than solver.max_steps; raise that limit, or loosen solver.tolerance",
    "stalled": "the step size fell to nothing; a model is singular just ahead",
    "not_finite": "a force or an output is not finite; look at the models of your own",
    "not_released": "the flight did not start the phase that releases this body",
    "zero_airspeed": (
        "the thrust points against the airspeed, or the speed, and has brought it to zero, where it has no direction "
        "to follow; end the burn on airspeed or speed, or steer the thrust by guidance.pitch"
    ),
    "impossible_impulse": (
        "an impulse was due on the pad or the rail, or has a part with no direction: vertical flight has only a "
        "prograde one, and a vehicle at rest in space only a radial one"
    ),
}
FAILURES = tuple(f"{name}: {cause}" for name, cause in _CAUSES.items())
# The codes of the endings. The failures come first, and each condition of a flight has one after GROUND.
FAILURE = {name: code for code, name in enumerate(_CAUSES, start=1)}
PAUSED = len(FAILURE) + 1
GROUND = PAUSED + 1
_INTEGRATOR_FAILURES = {system.STEP_LIMIT: "step_limit", system.STALLED: "stalled", system.NOT_FINITE: "not_finite"}


def from_integrator(code: Array) -> Array:
    """Translate the codes of the integrator's own failures. Any other code stays as it is."""
    for integrator_code, name in _INTEGRATOR_FAILURES.items():
        code = jnp.where(code == integrator_code, FAILURE[name], code)
    return code


class Status(eqx.Module):
    """A text for each flight, held as a number so that it passes through `jit` and `vmap`.

    `str(status)` gives the text of one, and `status.text` an array of them. `status == "time_limit"` compares with
    the part before the colon, and works on traced values.
    """

    code: Int[Array, "*flights"]
    texts: tuple[str, ...] = eqx.field(static=True)

    @property
    def text(self) -> np.ndarray:
        return np.array(self.texts, dtype=object)[np.asarray(self.code)]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.text, dtype or object)

    def __getitem__(self, index: PyTree) -> "Status":
        return Status(self.code[index], self.texts)

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Iterator[str]:
        return iter(self.text)

    def __contains__(self, words: str) -> bool:
        return any(words in text for text in np.atleast_1d(self.text))

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, str):
            return eqx.tree_equal(self, other)
        matches = [other in (text, text.partition(":")[0]) for text in self.texts]
        return numerics_for(self.code).asarray(matches)[self.code]

    def __ne__(self, other: object) -> Any:
        return (self == other) ^ True

    __hash__ = None  # pyright: ignore[reportAssignmentType]

    def __str__(self) -> str:
        return "Status(traced)" if is_traced(self.code) else str(self.text)

    __repr__ = __str__
