"""This module solves a program by IPOPT, with exact sparse second derivatives, through its C interface.

A *miss* is the amount by which a constraint is broken. With a `penalty`, IPOPT is given the `Relaxed` program, in which
the misses are unknowns that have a cost.
"""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Callable, Iterator
from ctypes import c_int
from typing import ClassVar, Generic, TypeVar

import numpy as np

from jaxflight.core.inputs import replace
from jaxflight.optimization.nlp import ipopt_library
from jaxflight.optimization.nlp.ipopt_library import array_at
from jaxflight.optimization.nlp.program import CONVERGED, INFEASIBLE, NLP, RUNNING, STALLED, Solution, zero_multipliers
from jaxflight.optimization.nlp.relaxed import Relaxed
from jaxflight.optimization.nlp.solver import AbstractSolver, Observer
from jaxflight.optimization.nlp.sparse import FlatArray, Indices

_STATUS = {
    ipopt_library.SOLVED: CONVERGED,
    ipopt_library.ACCEPTABLE: CONVERGED,
    ipopt_library.LOCALLY_INFEASIBLE: INFEASIBLE,
    ipopt_library.STOPPED: RUNNING,
}
_INFINITY = 1e20  # IPOPT takes a bound of this size for none.
_INDICES_FROM_ZERO = 0
_BARRIER_PER_MISS = 0.1  # A warm start's barrier parameter is at least this share of its worst miss.
_MOST_PUSH = 1e-2  # A start is moved off its bounds by its barrier parameter, up to IPOPT's own default.

Address = int
_Result = TypeVar("_Result")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ipopt(AbstractSolver):
    """The interior-point method of Wächter and Biegler.

    Attributes:
        iterations_per_round: How many iterations it may take for each of `max_rounds`. It reports each as a round.
        cost_factor: A factor on the cost, so that the barriers of hundreds of bounds do not outweigh it.
        cold_barrier: The first barrier parameter.
        warm_barrier: The same in a warm start, if that is next to feasible.
        most_total_miss: The sum of the misses may grow to this, or by a fifth. Far outside the constraints, the physics
            means nothing.
    """

    name: ClassVar[str] = "ipopt"
    usual_rounds: ClassVar[int] = 20
    gentle_penalties: ClassVar[tuple[float, ...]] = (1.0, 10.0, 100.0, 1000.0)
    iterations_per_round: int = 3
    cost_factor: float = 100.0
    cold_barrier: float = 0.1
    warm_barrier: float = 1e-5
    most_total_miss: float = 2.0

    def _options(self, nlp: NLP | Relaxed, constraints: np.ndarray, warm_start: bool) -> dict[str, str | int | float]:
        misses = np.where(nlp.equal, abs(constraints), np.maximum(constraints, 0))
        total_miss = float(np.nansum(misses))
        barrier = self.cold_barrier
        if warm_start:
            # Under too small a barrier, a start that has far to go would crawl along its bounds.
            barrier = float(np.clip(_BARRIER_PER_MISS * np.nanmax(misses, initial=0), self.warm_barrier, barrier))
        push_off_bounds = min(barrier, _MOST_PUSH)
        # This is the product of a limit's multiplier and of the room that the barrier leaves to it.
        complementarity = 1.0 if self.rough else 1e-9 if self.exacting else 1e-7
        return {
            "print_level": 0,
            "sb": "yes",  # no banner
            "option_file_name": "",  # An ipopt.opt in the working folder is not read.
            # The program is scaled already, and is so small that MUMPS would spend most of its time preparing.
            "linear_solver": "mumps",
            "mumps_scaling": 0,
            "mumps_permuting_scaling": 0,
            "mumps_pivot_order": 6,  # approximate minimum degree, with detection of dense rows
            "mumps_mem_percent": 100,
            "min_refinement_steps": 0,
            "max_iter": min(self.iterations_per_round * self.max_rounds, 2**31 - 1),
            "tol": 1e-2 if self.rough else 1e-3,
            "compl_inf_tol": complementarity,
            "theta_max_fact": max(1.2, self.most_total_miss / max(total_miss, 1)),
            "constr_viol_tol": 1e-4 if self.rough else 1e-7,
            "acceptable_tol": 1e-3,
            "acceptable_constr_viol_tol": 1e-6,
            "acceptable_obj_change_tol": 1e-7,
            "acceptable_iter": 5,
            "nlp_scaling_method": "none",
            "obj_scaling_factor": self.cost_factor,
            "hessian_approximation": "exact" if nlp.has_hessian else "limited-memory",
            "mu_init": barrier,
            "bound_mult_init_method": "mu-based",
            "constr_mult_init_max": 1e6,
            **dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), push_off_bounds),
        }

    def solve(self, nlp: NLP, x: np.ndarray, warm_start: bool, observer: Observer) -> Solution:
        if self.penalty is None:
            return self._solve(nlp, x, warm_start, observer)

        def without_misses(solution: Solution) -> Solution:
            unknowns = solution.x[: len(x)]
            violation = nlp.violation(nlp.evaluate(unknowns).rows)
            return replace(solution, x=unknowns, violation=violation, multipliers=zero_multipliers(nlp.equal, x))

        def observe(solution: Solution) -> bool:
            return observer(without_misses(solution))

        relaxed = Relaxed(nlp, self.penalty)
        return without_misses(self._solve(relaxed, relaxed.with_misses(x), warm_start, observe))

    def _solve(self, nlp: NLP | Relaxed, x: np.ndarray, warm_start: bool, observer: Observer) -> Solution:
        library = ipopt_library.library()
        callbacks = _Callbacks(nlp, x, observer)
        problem = _create_problem(nlp, callbacks)
        if not problem:
            return callbacks.solution_at(x, STALLED)

        # IPOPT writes its results into these.
        x = np.array(x)
        of_constraints = np.zeros(len(nlp.equal))
        of_lower_bounds = np.zeros(len(x))
        of_upper_bounds = np.zeros(len(x))
        try:
            constraints = np.asarray(callbacks.evaluate(x).constraints)
            ipopt_library.set_options(problem, self._options(nlp, constraints, warm_start))
            library.SetIntermediateCallback(problem, callbacks.c_iteration)
            with callbacks.deferring_interrupts():
                # The Nones are the final constraints and the final cost, which are not wanted, and the user's data.
                code = library.IpoptSolve(
                    problem, x, None, None, of_constraints, of_lower_bounds, of_upper_bounds, None
                )
        finally:
            library.FreeIpoptProblem(problem)
        if callbacks.error is not None:
            raise callbacks.error
        multipliers = np.concatenate([of_constraints, of_upper_bounds, of_lower_bounds])
        return callbacks.solution_at(np.clip(x, nlp.low, nlp.high), _STATUS.get(code, STALLED), multipliers)


def _create_problem(nlp: NLP | Relaxed, callbacks: "_Callbacks") -> Address | None:
    low, high = np.clip([nlp.low, nlp.high], -_INFINITY, _INFINITY)
    constraint_count = len(nlp.equal)
    return ipopt_library.library().CreateIpoptProblem(
        len(low),
        low,
        high,
        constraint_count,
        np.where(nlp.equal, 0, -_INFINITY),  # the lower bounds of the constraints, whose upper bounds are all 0
        np.zeros(constraint_count),
        len(nlp.jacobian.rows) - callbacks.gradient_size,
        len(nlp.hessian.rows),
        _INDICES_FROM_ZERO,
        *callbacks.c_functions,
    )


class _LastCall(Generic[_Result]):
    """A function of x that remembers its last result, since IPOPT asks for the parts of that one by one."""

    def __init__(self, function: Callable[[np.ndarray], _Result]):
        self._function = function
        self._last: tuple[bytes, _Result] | None = None

    def __call__(self, x: np.ndarray) -> _Result:
        key = x.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = (key, self._function(x))
        return self._last[1]


class _Callbacks:
    """What IPOPT calls, with the arguments of its C interface. Each says whether it has succeeded.

    An exception cannot pass through IPOPT, so it is kept as the `error`, and the solve is stopped.
    """

    def __init__(self, nlp: NLP | Relaxed, x: np.ndarray, observer: Observer):
        self._nlp = nlp
        self._observer = observer
        self._accepted_x = x
        self._iterations = 0
        self._derivatives = _LastCall(nlp.derivatives)
        self.evaluate = _LastCall(nlp.evaluate)
        self.error: BaseException | None = None
        # The first entries of the program's Jacobian are those of the cost's gradient.
        self.gradient_size = int(np.count_nonzero(nlp.jacobian.rows == 0))

        # These must live for as long as IPOPT may call them.
        self.c_functions = (
            ipopt_library.Function(self._guard(self._cost)),
            ipopt_library.Constraints(self._guard(self._constraints)),
            ipopt_library.Function(self._guard(self._gradient)),
            ipopt_library.Jacobian(self._guard(self._jacobian)),
            ipopt_library.Hessian(self._guard(self._hessian)),
        )
        self.c_iteration = ipopt_library.Iteration(self._guard(self._iteration))

    def _guard(self, function: Callable[..., bool]) -> Callable[..., bool]:
        def call(*arguments: object) -> bool:
            try:
                return self.error is None and function(*arguments)
            except BaseException as error:
                self.error = error
                return False

        return call

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Keep Ctrl-C as the error. Python would raise it on its way into a callback, where it is printed and lost."""
        is_main_thread = threading.current_thread() is threading.main_thread()
        if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "error", KeyboardInterrupt()))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def solution_at(self, x: np.ndarray, status: int, multipliers: np.ndarray | None = None) -> Solution:
        evaluation = self.evaluate(x)
        if multipliers is None:
            multipliers = zero_multipliers(self._nlp.equal, x)
        violation = float(self._nlp.violation(evaluation.rows))
        return Solution(x, evaluation.objective, violation, multipliers, status, self._iterations, self._iterations)

    def _jacobian_entries(self, x: np.ndarray) -> FlatArray:
        self._accepted_x = x.copy()  # IPOPT differentiates only at a point that it has accepted.
        entries, _ = self._derivatives(x)
        return entries

    def _cost(self, size: int, x: Address, _is_new_x: bool, result: Address, _user_data: None) -> bool:
        return _write_values(result, self.evaluate(array_at(x, size)).rows[:1])

    def _constraints(
        self, size: int, x: Address, _is_new_x: bool, _count: int, result: Address, _user_data: None
    ) -> bool:
        return _write_values(result, self.evaluate(array_at(x, size)).constraints)

    def _gradient(self, size: int, x: Address, _is_new_x: bool, result: Address, _user_data: None) -> bool:
        entries = self._jacobian_entries(array_at(x, size))[: self.gradient_size]
        columns = self._nlp.jacobian.columns[: self.gradient_size]
        return _write_values(result, np.bincount(columns, entries, size))

    def _jacobian(
        self,
        size: int,
        x: Address,
        _is_new_x: bool,
        _constraint_count: int,
        _entry_count: int,
        rows: Address,
        columns: Address,
        result: Address | None,
        _user_data: None,
    ) -> bool:
        # IPOPT first calls with no `result`, to ask for the sparsity. Its rows do not count the cost, which is our row
        # 0.
        of_constraints = slice(self.gradient_size, None)
        if result is None:
            sparsity = self._nlp.jacobian
            return _write_sparsity(rows, columns, sparsity.rows[of_constraints] - 1, sparsity.columns[of_constraints])
        return _write_values(result, self._jacobian_entries(array_at(x, size))[of_constraints])

    def _hessian(
        self,
        size: int,
        x: Address,
        _is_new_x: bool,
        cost_factor: float,
        constraint_count: int,
        multipliers: Address,
        _are_new_multipliers: bool,
        _entry_count: int,
        rows: Address,
        columns: Address,
        result: Address | None,
        _user_data: None,
    ) -> bool:
        if result is None:
            return _write_sparsity(rows, columns, self._nlp.hessian.rows, self._nlp.hessian.columns)
        row_weights = np.append(cost_factor, array_at(multipliers, constraint_count))
        _, entries = self._nlp.derivatives(array_at(x, size), row_weights)
        assert entries is not None
        return _write_values(result, entries)

    def _iteration(self, _mode: int, iterations: int, *_statistics: object) -> bool:
        self._iterations = iterations
        return self._observer(self.solution_at(self._accepted_x, RUNNING))


def _write_values(address: Address, values: FlatArray) -> bool:
    array_at(address, len(values))[:] = values
    return bool(np.isfinite(values).all())


def _write_sparsity(row_address: Address, column_address: Address, rows: Indices, columns: Indices) -> bool:
    array_at(row_address, len(rows), c_int)[:] = rows
    array_at(column_address, len(columns), c_int)[:] = columns
    return True
