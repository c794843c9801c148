"""How a flight is integrated: its coordinates, its tolerance and its limits."""

import diffrax
import equinox as eqx

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented
from jaxflight.core.numerics import Scalar
from jaxflight.core.parts import Part, Place
from jaxflight.integration.dop853 import Dop853
from jaxflight.integration.stepping import takes_one_field
from jaxflight.parameterizations import RV, RVH, RVL, Cartesian, Spherical

# Of the forms that are regular in vertical flight and over the poles, Cartesian is the fastest, and regular at rest.
FORMS = {"auto": Cartesian, "rv": RV, "rvl": RVL, "rvh": RVH, "spherical": Spherical, "cartesian": Cartesian}
EULER_FORMS = ("rv", "rvl", "rvh")


@documented
class Solver(Part):
    """How the flight is integrated.

    Args:
        method: Any Diffrax solver for ordinary differential equations. Default: `Dop853()`.
        adjoint: Any Diffrax adjoint. With one, `diffrax.diffeqsolve` flies each phase in place of jaxflight's own loop.
    """

    parameterization: str = declare(
        "choice",
        'The coordinates in which the equations of motion are integrated. "auto" takes Cartesian ones.',
        "auto",
        choices=tuple(FORMS),
    )
    tolerance: Scalar = declare(
        "number",
        "The error that one step may make, as a fraction of the planet's radius, or of 10,000 km if that is less.",
        1e-11,
        above=0,
        high=0.01,
    )
    max_step: Scalar | None = declare(
        "number", "The longest step in time that the integrator may take.", None, unit="s", above=0
    )
    max_steps: Scalar = declare(
        "integer", "The number of steps in one phase after which the flight fails.", 200_000, low=1
    )
    max_time: Scalar = declare(
        "number",
        "The time at which a flight with no `stop.time` fails, if nothing has ended it.",
        864_000.0,
        unit="s",
        above=0,
    )
    method: diffrax.AbstractSolver = eqx.field(default_factory=Dop853)
    adjoint: diffrax.AbstractAdjoint | None = None

    def check_needs(self, place: Place) -> None:
        method = self.method
        if not isinstance(method, diffrax.AbstractSolver):
            raise InputError(f"solver.method takes a Diffrax solver, such as diffrax.Tsit5(), not {method!r}.")
        if not takes_one_field(method):
            raise InputError(
                f"solver.method: {type(method).__name__} needs equations in several terms, and a flight's are one. "
                "Use a solver that takes one ODETerm, such as jaxflight.Dop853, diffrax.Tsit5 or diffrax.Kvaerno5."
            )
        adjoint = self.adjoint
        if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
            raise InputError(f"solver.adjoint takes a Diffrax adjoint, such as diffrax.ForwardMode(), not {adjoint!r}.")
        if isinstance(adjoint, diffrax.ImplicitAdjoint):
            raise InputError("solver.adjoint: ImplicitAdjoint is for steady states, and a flight is none. Use another.")

    def lacking_input(self, quantity: str, place: Place) -> str | None:
        """The other forms have no Euler parameters. They keep track of σ only for a flight that is steered by it."""
        if quantity not in ("q_A", "q_B", "sigma") or self.parameterization in EULER_FORMS:
            return None
        if quantity == "sigma" and any(phase.guidance.by_sigma for phase in place.phases):
            return None
        return 'solver.parameterization = "rv", "rvl" or "rvh"'
