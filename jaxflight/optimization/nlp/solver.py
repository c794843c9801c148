"""What every solver offers.

A *round* is one outer iteration of a solver, after which the observer is called. A *miss* is the amount by which a
constraint is broken.
"""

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
    """A method for sparse programs, with its settings. It may ignore `rough`, `exacting` and `penalty`.

    Attributes:
        name: What a user calls it.
        usual_rounds: More rounds than these show that a program is hard.
        gentle_penalties: The penalties that lead it from a poor start, in turn.
        max_rounds: The most rounds of one solve.
        rough: Whether to stop early, as the solve only gives the start of the next.
        exacting: Whether to go on until even a limit that costs next to nothing has been reached.
        penalty: A first weight on the squares of the misses. With a light one, the solver follows the cost before it
            heeds the constraints.
    """

    name: ClassVar[str]
    usual_rounds: ClassVar[int]
    gentle_penalties: ClassVar[tuple[float, ...]] = ()
    max_rounds: int = 300
    rough: bool = False
    exacting: bool = False
    penalty: float | None = None

    @abc.abstractmethod
    def solve(self, nlp: NLP, x: np.ndarray, warm_start: bool, observer: Observer) -> Solution:
        """Solve from x, which in a `warm_start` solves a like program. A solve that is stopped is still RUNNING."""
