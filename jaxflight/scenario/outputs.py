"""The one parser of outputs: from a name such as "phases.coast.peak.load" to what it means."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from jaxflight.core.errors import InputError, suggestion
from jaxflight.dynamics.quantities import Quantity
from jaxflight.scenario.resolved import Resolved

# An extreme is found as the maximum of the quantity times this sign.
SIGNS = {"peak": 1, "lowest": -1}
# The scope of the outputs that are no quantity, such as "status".
LABEL = "label"
USUAL_SCOPES = ("final", *SIGNS, LABEL)
# What may be taken of an output over the dispersions, as in "mean.final.altitude".
STATISTICS = ("mean", "std")

_LABELS_OF_A_FLIGHT = ("ok", "status", "ended_by", "steps")
_LABELS_OF_A_PHASE = ("reached", "ended_by")
_SIGNS_BY_SCOPE = {"peak": (1,), "lowest": (-1,), "path": (1, -1)}
_MAIN_PEAKS = ("altitude", "speed", "mach", "dynamic_pressure", "load", "heat_rate")
_OF_A_LANDING = ("time", "latitude", "longitude", "speed", "downrange", "crossrange", "distance")


class Output(NamedTuple):
    """One result of a flight.

    Attributes:
        scope: Where the quantity is taken, such as "final", "peak" or "trajectory", or else `LABEL`.
        quantity: The name of the quantity, or of the label.
        traits: Its unit and the like.
        phase: The place of its phase, or None if it is of the whole flight.
        released: Whether it is of the body that this phase releases.
        axis: The place of one entry of a vector, or None for all of it.
        statistic: One of `STATISTICS`, or None if it is of one flight.
    """

    scope: str
    quantity: str
    traits: Quantity
    phase: int | None = None
    released: bool = False
    axis: int | None = None
    statistic: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.traits.shape if self.axis is None else ()

    def place_among(self, phases: int) -> int:
        """Give the place of its phase among so many. The whole flight ends with the last."""
        return phases - 1 if self.phase is None else self.phase

    @property
    def signs(self) -> tuple[int, ...]:
        """The extremes that it needs: 1 for the peak, and -1 for the lowest."""
        return _SIGNS_BY_SCOPE.get(self.scope, ())


def split_statistic(name: str) -> tuple[str | None, str]:
    """Split a name such as "std.final.downrange" into its statistic, if it has one, and the name of the output."""
    first_word, _, rest = str(name).partition(".")
    return (first_word, rest) if first_word in STATISTICS and rest else (None, name)


def parse_output(name: object, resolved: Resolved, key: str = "", scopes: Collection[str] = USUAL_SCOPES) -> Output:
    """Parse the name of an output, or raise InputError. `key` says where it was given, for the message."""
    where = key or str(name)
    phase, is_released, words = _split_off_phase(str(name).split("."), resolved, where)
    if phase is not None and is_released:
        resolved = resolved.bodies[phase]

    scope, *rest = words
    labels = _LABELS_OF_A_FLIGHT if phase is None or is_released else _LABELS_OF_A_PHASE
    if LABEL in scopes and not rest and scope in labels:
        return Output(LABEL, scope, Quantity(""), phase, is_released)
    if not rest or scope == LABEL or scope not in scopes:
        start = f"{key}: " if key else ""
        raise InputError(f'{start}"{name}" is not an output. {_advice_on(words, resolved, scopes)}')

    quantity = ".".join(rest)
    axis = None
    if quantity not in resolved.catalog and rest[0] in resolved.catalog:
        quantity = rest[0]
        axis = ".".join(rest[1:])
    resolved.require(quantity, where, scalar=scope not in ("final", "initial"))
    traits = resolved.catalog[quantity]
    if axis is None:
        return Output(scope, quantity, traits, phase, is_released)
    if axis not in traits.axes:
        has = f"has the components {', '.join(traits.axes)}" if traits.axes else "is one number"
        raise InputError(f'{where}: {quantity} {has}, so it has no "{axis}".')
    return Output(scope, quantity, traits, phase, is_released, traits.axes.index(axis))


def _split_off_phase(words: list[str], resolved: Resolved, where: str) -> tuple[int | None, bool, list[str]]:
    """Give the place of the phase that a name starts with, whether its released body is meant, and the words left."""
    if words[0] != "phases" or len(words) <= 2:
        return None, False, words
    _, phase_name, *rest = words
    if phase_name not in resolved.names:
        raise InputError(f'{where}: there is no phase "{phase_name}". {suggestion(phase_name, resolved.names)}')
    phase = resolved.names.index(phase_name)
    if rest[0] != "released" or len(rest) == 1:
        return phase, False, rest
    if phase not in resolved.bodies:
        raise InputError(f"{where} needs {resolved.phases[phase].prefix}released.drag_area.")
    return phase, True, rest[1:]


def _advice_on(words: list[str], resolved: Resolved, scopes: Collection[str]) -> str:
    """Name the output that is nearest to these words, or else say how one is written."""
    quantity_scopes = [scope for scope in scopes if scope != LABEL]
    meant = ".".join(words) if len(words) > 1 else f"final.{words[0]}"
    nearest = suggestion(meant, (f"{scope}.{quantity}" for scope in quantity_scopes for quantity in resolved.catalog))
    if "?" in nearest:
        return nearest
    return f"Write {', '.join(f'{scope}.Q' for scope in quantity_scopes)} for a quantity Q."


def default_outputs(resolved: Resolved) -> list[str]:
    """Name each final quantity, the peaks that size a vehicle, and where each released body lands."""
    names = [f"final.{name}" for name in resolved.available]
    names += [f"peak.{name}" for name in _MAIN_PEAKS if name in resolved.available]
    if resolved.scenario.launch.rail is not None:
        names.append("peak.height")
    for phase in resolved.bodies:
        prefix = f"{resolved.phases[phase].prefix}released"
        names += [f"{prefix}.status", *(f"{prefix}.final.{name}" for name in _OF_A_LANDING)]
    return names


def every_output(resolved: Resolved, sampled: bool, peaks: Sequence[str] | None, lowest: Sequence[str]) -> list[Output]:
    """List the outputs of `simulate`, with the usual peaks if `peaks` is None. A released body has what it can."""
    for scope, names in [("peak", peaks or ()), ("lowest", lowest)]:
        for name in names:
            resolved.require(name, f"{scope}.{name}", scalar=True)

    def outputs_of(flight: Resolved, releasing_phase: int | None) -> Iterator[Output]:
        names_by_scope = {"final": flight.available, "trajectory": flight.available if sampled else []}
        if peaks is None:
            usual_peaks = [name for name in flight.available if flight.catalog[name].peaked]
            table_axes = flight.table_axes
            names_by_scope |= {"lowest": [*lowest, *table_axes], "peak": usual_peaks + table_axes}
        else:
            names_by_scope |= {"lowest": list(lowest), "peak": list(peaks)}
        for scope, names in names_by_scope.items():
            for name in names:
                if name in flight.available:
                    yield Output(scope, name, flight.catalog[name], releasing_phase, releasing_phase is not None)

    outputs = list(outputs_of(resolved, None))
    for place, body in resolved.bodies.items():
        outputs += outputs_of(body, place)
    return outputs
