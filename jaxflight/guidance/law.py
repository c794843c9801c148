"""The form of a closed-loop guidance law."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import PyTree

from jaxflight.core.curves import Readings
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.core.parts import Part
from jaxflight.vehicle.vehicle import Vehicle


@documented
class AbstractLaw(Part):
    """The base of a closed-loop law, which is called every `period` from the start of the phase that sets it.

    A subclass has `commands`, which names what it steers: values of `guidance`, such as "bank", "throttle" or
    "direction", and any other input that takes a curve, by its dotted name. Each starts from the scenario's own value,
    and moves linearly to the command by the next call, or as far as its rate limit allows.

    Examples:
        >>> class LiftUpUnderLoad(jf.AbstractLaw):
        ...     commands = ("bank",)
        ...
        ...     def __call__(self, state, now):
        ...         return {"bank": jax.numpy.where(now.load > 2, 0.0, 1.0)}, state
        >>> guided = jf.load_example("capsule").replace({"guidance.law": LiftUpUnderLoad(period=2.0)})
    """

    commands: eqx.AbstractVar[tuple[str, ...]]
    period: Scalar = declare(
        "number", "The time from one call of the law to the next.", 1.0, unit="s", above=0, kw_only=True
    )

    # A law's tables are read only when it is called.
    tables_end_steps: ClassVar[bool] = False
    reads_any_quantity: ClassVar[bool] = True

    def check(self, scenario: Any) -> None:
        """Raise InputError if the law cannot steer this scenario."""

    def initial_state(self) -> PyTree:
        """Give what the law remembers at first. Its memory may be any pytree of numbers, arrays and keys."""
        return ()

    @abc.abstractmethod
    def __call__(self, state: PyTree, now: Readings) -> tuple[Mapping[str, Scalar], PyTree]:
        """Give the commands by name, with angles in radians, and the state for the next call."""


class Successor(NamedTuple):
    """The `vehicle` of the next phase, the `mass` that it sets anew if it does, and the mass of its `jettison`."""

    vehicle: Vehicle
    mass: Scalar | None
    jettison: Scalar


class AbstractGoalLaw(AbstractLaw):
    """A built-in law with a goal that may be out of its reach. Its state then has a true `out_of_reach`.

    These hooks are not on `AbstractLaw`, so that a user's law may have members of any name.
    """

    # Whether it gives the time at which its phase ends. The next phase is then left without it.
    ends_its_phase: ClassVar[bool] = False
    # Whether it throttles from its first command on, and points in axes that are regular over the poles. That holds
    # where the scenario gives no throttle, and no direction, for it to start from.
    owns_the_thrust: ClassVar[bool] = False

    @abc.abstractmethod
    def shortfall(self, state: PyTree, end: Any, has_landed: bool) -> str | None:
        """Say how it has fallen short, if it has, in words that go on from its name. `end` has the last quantities."""

    def has_finished(self, state: PyTree) -> Flag | None:
        """Say whether its commands are at rest for good, so that it need not be called again."""
        return None

    def before(self, successor: Successor | None) -> Self:
        """Give a law that ends its phase as it is flown. With no new vehicle next, `successor` is None."""
        return self

    def ending_time(self, state: PyTree) -> Scalar:
        """Give the time at which a law that ends its phase does so, or infinity if it has yet to choose."""
        return float("inf")


def ends_its_phase(law: object) -> bool:
    return isinstance(law, AbstractGoalLaw) and law.ends_its_phase


def owns_the_thrust(law: object) -> bool:
    return isinstance(law, AbstractGoalLaw) and law.owns_the_thrust


def commands_of(law: object) -> tuple[str, ...]:
    """Give the names of what a law commands. Anything that is no law commands nothing."""
    if not isinstance(law, AbstractLaw):
        return ()
    commands = law.commands
    if isinstance(commands, str) or not all(isinstance(command, str) for command in commands):
        raise InputError(f'guidance.law.commands must be a tuple of names, such as ("bank",), not {commands!r}.')
    return tuple(commands)
