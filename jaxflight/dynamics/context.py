"""All that stays the same through a phase, as an instant reads it."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import equinox as eqx

from jaxflight.core.curves import AbstractPiecewise, tables_with_kinks
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.dynamics.hooks import defines
from jaxflight.dynamics.layout import Entries, Layout, Slot
from jaxflight.dynamics.quantities import Quantity, Source
from jaxflight.dynamics.setting import Parts
from jaxflight.dynamics.start import Start


class QuantityIndex(Protocol):
    """What an instant needs of the `Catalog`, which lists the instant's own quantities and so lies above it."""

    @property
    def sources(self) -> Mapping[str, Source]: ...

    @property
    def slots(self) -> tuple[tuple[str, Slot], ...]: ...

    def __getitem__(self, name: str, /) -> Quantity: ...

    def __iter__(self) -> Iterator[str]: ...

    def __contains__(self, name: object, /) -> bool: ...


class PhaseContext(eqx.Module):
    """The models and the constants of one phase. `PhaseSystem` adds the equations that the integrator asks for.

    Attributes:
        parts: The declared parts that are in force.
        components: Each `AbstractComponent` by its name. That class is written in terms of the instant, further up.
        constants: The entries of the state that do not change in this phase, and that the integrator does not carry.
        start: Where the flight has started.
        seed: The number from which all chance within it follows.
        phase_start: The time at which the phase has started.
        phase_mass: The mass with which it has started.
        per_mass: One over that.
        constant_turns: The cosine and the sine of each steering angle that is constant.
        tolerance: The relative error that a step may make.
        new_clock: Whether the clock of each component that has one starts just now.
        is_first_phase: Whether no phase has come before.
        layout: Where each entry of the state lies.
        catalog: The quantities of the flight.
        awaits_apogee: Whether any phase of the flight can end at an apogee.
        by_diffeqsolve: Whether Diffrax's own loop flies the phase. Its steps end only on the rows of tables over time.
    """

    parts: Parts
    components: OrderedDict[str, Any]
    constants: Entries
    start: Start
    seed: Scalar
    phase_start: Scalar
    phase_mass: Scalar
    per_mass: Scalar
    constant_turns: dict[str, tuple[Scalar, Scalar]]
    tolerance: Scalar
    new_clock: dict[str, Flag]
    is_first_phase: Flag
    layout: Layout = eqx.field(static=True)
    catalog: QuantityIndex = eqx.field(static=True)
    awaits_apogee: bool = eqx.field(static=True)
    by_diffeqsolve: bool = eqx.field(static=True)

    def piecewise_models(self) -> list[AbstractPiecewise]:
        """List the models on whose kinks the steps end: those of the parts, and then those of the components."""
        models = self.parts.piecewise_models()
        for component in self.components.values():
            models += component.tables() if defines(component, "tables") else tables_with_kinks(component)

        # A user's model may hold tables over arguments of its own.
        quantities = ("time",) if self.by_diffeqsolve else self.catalog
        return [model for model in models if all(name in quantities for name in model.over)]

    def any_defines(self, *methods: str) -> bool:
        """Say whether any component has one of these methods."""
        return any(defines(component, method) for component in self.components.values() for method in methods)
