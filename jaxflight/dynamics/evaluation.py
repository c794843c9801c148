"""How an instant finds its values: each when it is first read, and those of components by asking them."""

import contextlib
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.numerics import Scalar
from jaxflight.dynamics.context import PhaseContext
from jaxflight.dynamics.hooks import defines
from jaxflight.dynamics.layout import Entries, describe_structure
from jaxflight.guidance.guidance import Guidance


@contextlib.contextmanager
def computing(instant: object, name: str) -> Iterator[None]:
    """Note that a quantity or an input of an instant is being computed, and refuse to start on it a second time."""
    pending: list[str] = vars(instant).setdefault("_pending", [])
    if name in pending:
        raise InputError(_circle_message(pending[pending.index(name) :]))
    pending.append(name)
    try:
        yield
    finally:
        pending.pop()


def _circle_message(circle: list[str]) -> str:
    names = [name for name in circle if not name.startswith("_")]
    # The user can change only an input, so the message starts at one.
    first = next((place for place, name in enumerate(names) if "." in name or name == "wind"), 0)
    names = names[first:] + names[:first]
    chain = ", which needs ".join([*names[1:], names[0]])
    return f"{names[0]} reads a quantity that depends on it: it needs {chain}. Let one of them read something else."


class _Computed(functools.cached_property):
    """A cached property that raises InputError if it depends on itself."""

    def __get__(self, instant: object, owner: type | None = None) -> object:  # pyright: ignore[reportIncompatibleMethodOverride]
        if instant is None:
            return self
        with computing(instant, self.func.__name__):
            return super().__get__(instant, owner)


if TYPE_CHECKING:
    computed = functools.cached_property
else:
    computed = _Computed


class LazyReadings:
    """The base of `Instant`, which `Motion`, `Air` and `Controls` build up in turn, each from those before it.

    Each attribute is computed when it is first read, so a flight pays only for what it uses.

    Args:
        system: The phase in which the instant lies.
        t: The time since the start of the flight.
        coordinates: The position and the velocity, in the coordinates of the form.
        entries: The mass, and each number of the states of the components, by name.
    """

    def __init__(self, system: PhaseContext, t: Scalar, coordinates: PyTree, entries: Entries):
        self.system = system
        self.t = t
        self.coordinates = coordinates
        self.entries = entries
        self.layout = system.layout
        self.start = system.start
        self.planet = system.parts.planet
        self.atmosphere = system.parts.atmosphere
        self.vehicle = system.parts.vehicle
        self.guidance = Guidance.with_own_trim(system.parts.guidance)
        self.ground = system.parts.ground
        self._answers: dict[str, dict[str, Any]] = {}

    def state_of(self, component: str) -> PyTree:
        """Give the state of the component of that name."""
        return self.layout.slot[component].state(self.entries)

    def answers(self, method: str, role: type = object) -> dict[str, Any]:
        """Call a method `(state, now)` of each component that defines it, and give by name what is not None.

        With a `role`, only components of that class are asked. A user's may then have a method of the same name.
        """
        if method not in self._answers:
            answers = {}
            for name, component in self.system.components.items():
                if defines(component, method) and isinstance(component, role):
                    with computing(self, f"the {method} of {name}"):
                        answers[name] = getattr(component, method)(self.state_of(name), self)
            self._answers[method] = {name: answer for name, answer in answers.items() if answer is not None}
        return self._answers[method]

    def __getattr__(self, name: str) -> Any:
        """Give a quantity that a component declares. It is None in a phase that lacks the component."""
        if hasattr(type(self), name):
            # Python comes here when a property fails for want of some other attribute, whose error is the useful one.
            return getattr(type(self), name).__get__(self)
        catalog = self.system.catalog
        source = catalog.sources.get(name)
        if source is None and name in ("key", "truth"):
            raise AttributeError(f"now.{name} is there only in the call of a law, and in a component's `update`.")
        if source is None:
            raise AttributeError(f'the instant has no "{name}". {suggestion(name, catalog)}')
        if source.method is None:
            return self.entries[source.owner]
        component = self.system.components.get(source.owner)
        if component is None:
            return None

        with computing(self, name):
            value = getattr(component, source.method)(self.state_of(source.owner), self, *source.arguments)
        if value is not None and np.shape(jnp.asarray(value)) != catalog[name].shape:
            raise InputError(f"{source.owner}: the quantity {source.method} cannot be {describe_structure(value)}.")
        return vars(self).setdefault(name, value)
