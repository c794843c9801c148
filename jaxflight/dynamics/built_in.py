"""How a built-in component makes itself known. Each is a class under `@built_in`, in a file of `components/`."""

import abc
import enum
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Self, TypeVar

from jaxflight.dynamics.component import AbstractComponent
from jaxflight.dynamics.hooks import defines
from jaxflight.dynamics.setting import Parts, Setting


class Stage(enum.IntEnum):
    """The order in which components enter a phase, after the user's. Each may read the states of earlier stages."""

    ENGINES = enum.auto()
    TRACKING = enum.auto()  # These keep a state that follows the flight, and exert no force.
    FORCES = enum.auto()
    STEERING = enum.auto()
    CONTACT = enum.auto()


class BuiltIn(AbstractComponent):
    """The base of the built-in components. By default, one is treated just as a user's would be."""

    # Whether its force counts beside the thrust in lifting a vehicle off its pad, as buoyancy does and drag does not.
    pushes_at_rest: ClassVar[bool] = True
    # Whether those of its break times and boundaries that can coincide all flip the same switches.
    switches_together: ClassVar[bool] = False
    # Whether a user's quantity takes the place of one of its own that has the same name, since the user's may be older.
    yields_its_names: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | Mapping[str, Self] | None:
        """Give the component of a phase. With None, the phase compiles none of its code.

        A class that declares no quantity may give several by their names, as one for each engine.
        """


class Registration(NamedTuple):
    """A class of built-in components. If it acts for a declared part, its `name` is the dotted name of that part."""

    stage: Stage
    name: str
    kind: type[BuiltIn]


_Kind = TypeVar("_Kind", bound=type[BuiltIn])
_registrations: dict[str, Registration] = {}


def built_in(name: str, stage: Stage) -> Callable[[_Kind], _Kind]:
    """Register a class of components, so that each flight asks it whether it takes part.

    If it acts for a declared part, its `name` is that part's, such as "vehicle.parachute". A phase that sets the part
    then restarts the component, and a scenario that lacks the part lacks the component's quantities.
    """

    def register(kind: _Kind) -> _Kind:
        _registrations[name] = Registration(stage, name, kind)
        return kind

    return register


def registrations() -> list[Registration]:
    """List the classes that have been registered, by stage and then by name."""
    return sorted(_registrations.values())


def pushes_at_rest(component: AbstractComponent) -> bool:
    """Say whether any component has a force that may lift a vehicle off its pad, other than by thrust."""
    return defines(component, "force") and (not isinstance(component, BuiltIn) or component.pushes_at_rest)
