"""What every solver offers."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from jaxflight.optimization.nlp.program import NLP, Solution

# It is given each iterate, and says whether to go on. It may raise.
Observer = Callable[[Solution], bool]


@dataclasses.dataclass(frozen=True, kw_only=True)
class AbstractSolver(abc.ABC):
    """A `rough` solve stops early, since it only gives the start of the next. With a `penalty`, it weighs the squares
    of the misses by that at first, and so follows the cost before it heeds the constraints."""

    name: ClassVar[str]
    usual_rounds: ClassVar[int]  # more than which show that a program is hard
    gentle_penalties: ClassVar[tuple[float, ...]] = ()  # that lead it from a poor start, in turn
    max_rounds: int = 300
    rough: bool = False
    penalty: float | None = None

    @abc.abstractmethod
    def solve(self, nlp: NLP, x: np.ndarray, is_near: bool, observer: Observer) -> Solution:
        """`is_near` says that x solves a program much like this one. A solve that is stopped is still RUNNING."""
