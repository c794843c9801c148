"""All that a program solves for, in SI units, with its mesh. The same classes hold the places of those numbers."""

from typing import NamedTuple

import numpy as np


class PhaseIterate(NamedTuple):
    """A node and a knot lie at each point of the `mesh`, which is in fractions of the phase's length."""

    start: np.ndarray
    length: np.ndarray
    constants: np.ndarray  # the mass at the start, and the entries that have no rates
    knots: np.ndarray  # by point and control
    nodes: np.ndarray  # by point and coordinate
    mesh: np.ndarray
    substeps: np.ndarray  # in each interval, and even


class Iterate(NamedTuple):
    variables: np.ndarray
    levels: np.ndarray  # see `Outline.levels`
    phases: tuple[PhaseIterate, ...]

    @property
    def lengths(self) -> np.ndarray:
        return np.array([each.length for each in self.phases])

    def with_phase(self, place: int, **fields: np.ndarray) -> "Iterate":
        own = self.phases[place]._replace(**fields)
        return self._replace(phases=(*self.phases[:place], own, *self.phases[place + 1 :]))
