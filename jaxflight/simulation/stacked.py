"""A flight's result before it is split by phase.

A phase has some sixty results. Compiled code that handed back each of them alone would take gigabytes to compile at 200
phases, so they stay in arrays with a row for each phase for as long as they can.
"""

from collections import OrderedDict
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight import native
from jaxflight.core.inputs import replace
from jaxflight.simulation.results import Flight, PhaseResult

# Up to this many phases, it is faster to split a flight within its kernel than after it.
FEW_PHASES = 12


class StackedFlight(eqx.Module):
    """The `whole` flight has no phases. Each array of `phases` has a row for each of the `names`."""

    whole: Flight
    phases: PhaseResult
    names: tuple[str, ...] = eqx.field(static=True)
    bodies: dict[str, "StackedFlight"]  # by the phases that release them

    def split(self, within_kernel: bool = True) -> Flight:
        """Give the flight with a result for each phase."""
        columns, structure = jax.tree.flatten(self.phases)
        rows = zip(*map(jnp.unstack if within_kernel else _rows_of, columns), strict=True)
        phases = OrderedDict()
        for place, (name, row) in enumerate(zip(self.names, rows, strict=True)):
            released = self.bodies[name].split(within_kernel) if name in self.bodies else None
            phase = structure.unflatten(row)
            final = replace(phase.final, catalog=phase.final.catalog.in_phase(place))
            phases[name] = replace(phase, name=name, final=final, released=released)

        # Each array that a kernel hands back takes time, so the results that are the same are one.
        last = phases[self.names[-1]]
        flight = replace(self.whole, phases=phases, final=last.final)
        return replace(flight, peak=last.peak, lowest=last.lowest) if len(phases) == 1 else flight


def as_flight(result: Flight | StackedFlight) -> Flight:
    """Split what a kernel has handed back, unless the kernel has done so."""
    return result if isinstance(result, Flight) else result.split(within_kernel=False)


@native.kernel
def _unstack(column: Array) -> Sequence[Array]:
    return jnp.unstack(column)


def _rows_of(column: Array | np.ndarray) -> Sequence[Array | np.ndarray]:
    """A kernel takes them apart, since XLA would compile a function for each row."""
    if isinstance(column, np.ndarray):
        return [column[place, ...] for place in range(len(column))]
    return _unstack(column)
