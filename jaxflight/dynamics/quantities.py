"""How a quantity is declared. One declaration makes it an output, a condition, a constraint and a column."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxflight.core.errors import InputError
from jaxflight.dynamics.hooks import marked_methods

_Method = TypeVar("_Method", bound=Callable[..., object])


class Quantity(NamedTuple):
    """The traits of a quantity.

    Attributes:
        unit: Its SI unit.
        about: What it is, in a sentence or two.
        axes: The names of its entries, if it is a vector.
        peaked: Whether its peak is among the usual ones of `simulate`.
        circular: Whether it is an angle that wraps.
        outlasts_its_phase: Whether it can be an output even though only some of the phases supply it.
    """

    unit: str
    about: str = ""
    axes: tuple[str, ...] = ()
    peaked: bool = True
    circular: bool = False
    outlasts_its_phase: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.axes),) if self.axes else ()


class Source(NamedTuple):
    """Where a quantity comes from: a `method` of the component `owner` or, with none, the state's entry `owner`.

    The method takes the state, the instant, and any further `arguments`.
    """

    owner: str
    method: str | None
    arguments: tuple[str, ...] = ()


def quantity(
    unit: str = "", *, axes: tuple[str, ...] = (), peaked: bool = True, circular: bool = False
) -> Callable[[_Method], _Method]:
    """Declare a method `(self, state, now)` of a component as a quantity, under the method's name.

    It is then an output, a condition, a constraint, the axis of a table and a column of a trajectory.

    Args:
        unit: The SI unit of its value, for labels. One with "rad" in it is printed and written in degrees.
        axes: The names of the entries, if it is a vector.
        peaked: Whether its peak is among the usual ones of `simulate`.
        circular: Whether it is an angle that wraps.

    Returns:
        The decorator for the method.

    Examples:
        >>> class Meter(jf.AbstractComponent):
        ...     @jf.quantity("J")
        ...     def kinetic_energy(self, state, now):
        ...         return now.mass * now.speed**2 / 2
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> metered = ball.replace({"vehicle.components.meter": Meter()})
        >>> out = jf.simulate_batch(metered, {"vehicle.mass": np.array([1.0, 2.0])}, ["final.kinetic_energy"])
        >>> print(out["final.kinetic_energy"].round())
        [ 5000. 10000.]
    """
    if not isinstance(unit, str):
        raise InputError('quantity takes a unit: write @quantity("m"), or @quantity() for a pure number.')

    def declare(method: _Method) -> _Method:
        vars(method)["quantity"] = Quantity(unit, method.__doc__ or "", tuple(axes), peaked and not axes, circular)
        return method

    return declare


def outlasts_its_phase(method: _Method) -> _Method:
    """Mark a quantity that keeps its value through phases which cannot supply it, as an integral does."""
    vars(method)["quantity"] = vars(method)["quantity"]._replace(outlasts_its_phase=True)
    return method


def quantities_of(kind: type) -> dict[str, Quantity]:
    """Give the quantities that a class declares, by the names of their methods."""
    marks = marked_methods(kind, "quantity")
    return {name: traits for name, traits in marks.items() if isinstance(traits, Quantity)}
