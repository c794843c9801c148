"""The result of `jf.probability`, for programs and for people."""

import dataclasses

from jaxflight.core.angles import written_unit
from jaxflight.core.tables import Measure, Phrase, ResultTable, UnitPlace, plain_numbers, value_and_unit
from jaxflight.core.text import FULL_DIGITS, as_text, format_cell
from jaxflight.montecarlo.rare.ways import Way
from jaxflight.uncertainties.highlights import leading_drivers
from jaxflight.uncertainties.statistics import largest_first

_DIGITS = 3
_MOST_PRINTED_WAYS = 5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Probability:
    """The probability of an event, from `probability`. A flight that fails counts as part of the event.

    Attributes:
        value: The estimate of the probability.
        low: The lower end of its 95% interval.
        high: The upper end of that interval.
        flights: The number of flights that it took, those of the search among them.
        status: "ok", or else "unresolved: " and the reason why `value` is only a guess and the interval is wide.
        ok: Whether the status is "ok".
        ways: Each `Way` in which the event comes about, the likeliest first.
        drivers: The share that each dispersed input has in leading to the event, the largest first.
    """

    value: float
    low: float
    high: float
    flights: int
    status: str
    ways: list[Way]
    _output: str
    _unit: str
    _above: float | None
    _below: float | None
    _input_units: dict[str, str]

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def drivers(self) -> dict[str, float]:
        names = dict.fromkeys(name for way in self.ways for name in way.drivers)
        total = sum(way.share for way in self.ways)
        shares = {name: sum(way.share * way.drivers.get(name, 0) for way in self.ways) / total for name in names}
        return largest_first(shares)

    def to_dict(self) -> dict[str, object]:
        """Give its figures as plain data, in SI units and degrees."""
        levels = {"above": self._above, "below": self._below}
        return {
            "status": self.status,
            "output": self._output,
            "unit": written_unit(self._unit),
            **{side: None if level is None else plain_numbers(level, self._unit) for side, level in levels.items()},
            "value": self.value,
            "low": self.low,
            "high": self.high,
            "flights": self.flights,
            "drivers": self.drivers,
            "ways": [way._asdict() | {"inputs": self._inputs_to_dict(way)} for way in self.ways],
        }

    def _inputs_to_dict(self, way: Way) -> dict[str, object]:
        return {name: value_and_unit(value, self._input_units[name]) for name, value in way.inputs.items()}

    def tables(self) -> list[ResultTable]:
        """Give the probability with its interval, and the likeliest ways."""
        rows = [
            ("Probability", Measure(self.value, digits=_DIGITS)),
            ("95% interval", (Measure(self.low, digits=_DIGITS), " to ", Measure(self.high, digits=_DIGITS))),
            ("Flights", self.flights),
        ]
        if not self.ok:
            rows.append(("Status", self.status))
        ways = [
            (way.cause, f"{way.share:.0%}", f"{way.sigmas:.2f}", leading_drivers(way.drivers))
            for way in self.ways[:_MOST_PRINTED_WAYS]
        ]
        if others := self.ways[_MOST_PRINTED_WAYS:]:
            ways.append((f"{len(others)} more", f"{sum(way.share for way in others):.0%}", "", ""))
        header = ("way", "share", "sigmas", "driven by")
        return [
            ResultTable(format_cell(self._event_in_words()), rows),
            ResultTable("Ways", ways, header, UnitPlace.IN_HEADER, heading=""),
        ]

    def _event_in_words(self) -> Phrase:
        above, below = (Measure(level, self._unit, FULL_DIGITS) for level in (self._above, self._below))
        if self._below is None:
            return f"{self._output} above ", above
        if self._above is None:
            return f"{self._output} below ", below
        return f"{self._output} above ", above, " and below " if self._above < self._below else " or below ", below

    def __repr__(self) -> str:
        return as_text(self.tables())
