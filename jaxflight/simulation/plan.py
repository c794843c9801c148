"""What a flight is to give. It is decided before the flight is traced, and nothing else is computed."""

import dataclasses
from collections.abc import Sequence

from jaxflight.scenario.outputs import Output


@dataclasses.dataclass(frozen=True)
class Plan:
    """Quantities wanted at the ends of phases, at their `peaks` (sign 1) or lowest (-1), and at sampled times."""

    finals: tuple[str, ...] = ()
    peaks: tuple[tuple[str, int], ...] = ()
    sampled: tuple[str, ...] = ()
    bodies: tuple[tuple[int, "Plan"], ...] = ()  # of the released ones, each with the place of its phase
    may_rest: bool = False  # whether the flight may start at zero speed
    steered: bool = False  # whether it is flown by `advance`
    values_only: bool = False  # whether it is sure never to be differentiated

    @classmethod
    def of(cls, outputs: Sequence[Output], may_rest: bool = False) -> "Plan":
        own = [each for each in outputs if not each.released]

        def body(phase: int) -> Plan:
            return cls.of([each._replace(released=False) for each in outputs if each.released and each.phase == phase])

        return cls(
            finals=tuple(dict.fromkeys(["time", *(each.quantity for each in own if each.scope == "final")])),
            peaks=tuple(dict.fromkeys((each.quantity, sign) for each in own for sign in each.signs)),
            sampled=tuple(dict.fromkeys(each.quantity for each in own if each.scope == "trajectory")),
            bodies=tuple((i, body(i)) for i in sorted({each.phase or 0 for each in outputs if each.released})),
            may_rest=may_rest,
        )

    @property
    def quantities(self) -> set[str]:
        own = {*self.finals, *self.sampled, *(name for name, _ in self.peaks)}
        return own.union(*(plan.quantities for _, plan in self.bodies))
