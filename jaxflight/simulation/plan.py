"""What a flight is to give. It is decided before the flight is traced, and nothing else is computed."""

import dataclasses
from collections.abc import Sequence

from jaxflight.scenario.outputs import Output


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that is asked of a flight, and all that is known of how it will be used.

    Attributes:
        finals: The quantities that are wanted at the end of each phase.
        peaks: The quantities whose extremes are wanted, each with 1 for its peak or -1 for its lowest.
        sampled: The quantities that are wanted at given times.
        bodies: The plan of each released body that is wanted, after the place of its phase.
        may_start_at_rest: Whether the initial speed may be zero.
        is_steered_from_outside: Whether the flight is flown by `advance`, so that its guidance may change on the way.
        values_only: Whether it is sure never to be differentiated.
        watches_crossings: Whether it keeps the states that arm its crossings. Without them, each is a plain threshold.
    """

    finals: tuple[str, ...] = ()
    peaks: tuple[tuple[str, int], ...] = ()
    sampled: tuple[str, ...] = ()
    bodies: tuple[tuple[int, "Plan"], ...] = ()
    may_start_at_rest: bool = False
    is_steered_from_outside: bool = False
    values_only: bool = False
    watches_crossings: bool = True

    @classmethod
    def of(cls, outputs: Sequence[Output], may_start_at_rest: bool = False) -> "Plan":
        """Make the plan that gives these outputs."""
        of_vehicle = []
        by_body: dict[int, list[Output]] = {}
        for output in outputs:
            if output.released:
                by_body.setdefault(output.phase or 0, []).append(output._replace(released=False))
            else:
                of_vehicle.append(output)

        finals = ["time", *(output.quantity for output in of_vehicle if output.scope == "final")]
        peaks = [(output.quantity, sign) for output in of_vehicle for sign in output.signs]
        sampled = [output.quantity for output in of_vehicle if output.scope == "trajectory"]
        return cls(
            finals=tuple(dict.fromkeys(finals)),
            peaks=tuple(dict.fromkeys(peaks)),
            sampled=tuple(dict.fromkeys(sampled)),
            bodies=tuple((place, cls.of(by_body[place])) for place in sorted(by_body)),
            may_start_at_rest=may_start_at_rest,
        )

    @property
    def quantities(self) -> set[str]:
        """Every quantity that is wanted, of the vehicle or of a released body."""
        of_vehicle = {*self.finals, *self.sampled, *(name for name, _ in self.peaks)}
        return of_vehicle.union(*(plan.quantities for _, plan in self.bodies))
