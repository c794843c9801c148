"""These estimates, read from a jaxpr, decide what form a batch takes on an accelerator. Each is for one case."""

import math
import operator
from collections.abc import Iterable, Sequence

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var  # pyright: ignore

from jaxflight.native import elementwise, indexing, products, shapes
from jaxflight.native.jaxprs import (
    KERNEL_PRIMITIVE,
    Atom,
    Flags,
    body_of,
    opened,
    per_jaxpr,
    scan_operands,
    type_in,
    while_operands,
)
from jaxflight.native.program import take_flagged
from jaxflight.native.varying import OVER_CASES, are_among, varying_variables

# A branch with this many operations on scalars takes a GPU about as long, for ten thousand cases, as does a wait for
# the host. That is judged from published rates, and has not been measured.
_LIGHT_WORK = 10_000
# A loop, or a round of one, is written out if that makes no more equations than this. More take long to compile.
_SHORT_LOOP = 500

# These only choose among the elements of their operand, and XLA fuses them into whatever reads them.
_VIEWS = {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", "copy", "name", "stage", "stop_gradient"}
_LOOKUPS = {"dynamic_slice", "gather"}
# These end in a known time, cannot fail and do nothing else, whatever their operands. A callback, for one, may raise.
_HARMLESS = {*elementwise.RULES, *shapes.RULES, *products.RULES, *indexing.RULES, *_VIEWS, *OVER_CASES}


def is_light(branches: Iterable[Jaxpr | ClosedJaxpr]) -> bool:
    """Say whether it is safe to run these branches when they are not taken, and cheaper than to ask the host."""
    return sum(map(_work, branches)) <= _LIGHT_WORK


def is_short(scan: JaxprEqn) -> bool:
    """Say whether a `scan` is short and simple enough to be written out, round by round."""
    body = scan.params["jaxpr"]
    return scan.params["length"] * _count_equations(body) <= _SHORT_LOOP and is_light([body])


def has_short_rounds(loop: JaxprEqn) -> bool:
    """Say whether a round of a `while` is short and simple enough to be written out, and to run when it is not due."""
    parts = loop.params["cond_jaxpr"], loop.params["body_jaxpr"]
    return sum(map(_count_equations, parts)) <= _SHORT_LOOP and is_light(parts)


def _work(closed: Jaxpr | ClosedJaxpr) -> float:
    """Count the operations on scalars, with those that choose the results. Loops and unknown operations are endless."""
    jaxpr, _ = opened(closed)
    return _work_of_equations(jaxpr) + sum(map(_size, jaxpr.outvars))


def _work_of_equations(closed: Jaxpr | ClosedJaxpr) -> float:
    jaxpr, _ = opened(closed)
    return sum(map(_work_of, jaxpr.eqns))


def _work_of(equation: JaxprEqn) -> float:
    name, params = equation.primitive.name, equation.params
    if equation.effects:
        return math.inf
    if (body := body_of(equation)) is not None:
        return _work_of_equations(body)
    if name == "cond":
        return sum(map(_work, params["branches"]))
    if name == "scan" and is_short(equation):
        return params["length"] * _work_of_equations(params["jaxpr"])
    if name not in _HARMLESS:
        return math.inf
    if name in _VIEWS:
        return 0
    if name in _LOOKUPS:
        return _size(equation.outvars[0])
    if name == "dot_general":
        (summed_axes, _), _ = params["dimension_numbers"]
        left_shape = type_in(equation.invars[0]).shape
        return _size(equation.outvars[0]) * math.prod(left_shape[axis] for axis in summed_axes)
    return max(map(_size, [*equation.invars, *equation.outvars]))


def _count_equations(closed: Jaxpr | ClosedJaxpr) -> int:
    """Count the equations that a jaxpr has once its calls, its branches and its scans are all written out."""
    jaxpr, _ = opened(closed)
    return sum(map(_count_written_out, jaxpr.eqns))


def _count_written_out(equation: JaxprEqn) -> int:
    name, params = equation.primitive.name, equation.params
    if (body := body_of(equation)) is not None:
        return _count_equations(body)
    if name == "cond":
        return sum(map(_count_equations, params["branches"]))
    if name == "scan":
        return params["length"] * _count_equations(params["jaxpr"])
    return 1


def _size(atom: Atom) -> int:
    return math.prod(type_in(atom).shape)


def bytes_per_case(closed: Jaxpr | ClosedJaxpr, varies: Flags, used: Flags | None = None) -> int:
    """Estimate the memory that each case adds to a batch: the most that its arrays hold at once, but for the operands.

    Only the results that are `used` count, and by default all are. It errs on the high side, since XLA fuses many
    arrays away and updates others in place.
    """
    jaxpr, _ = opened(closed)
    return _peak_bytes(jaxpr, varies + (used or (True,) * len(jaxpr.outvars)))


@per_jaxpr
def _peak_bytes(jaxpr: Jaxpr, varies_and_used: Flags) -> int:
    """Go back from the results, and keep the set of the varying arrays that have been made and are yet to be read."""
    varies = varies_and_used[: len(jaxpr.invars)]
    used = varies_and_used[len(jaxpr.invars) :]
    varying = varying_variables(jaxpr, varies)
    needed = _needed_variables(jaxpr, used)
    counted = (varying & needed) - set(jaxpr.invars)

    held = counted.intersection(_variables(jaxpr.outvars))
    held_bytes = _bytes(held)
    peak = held_bytes
    for equation in reversed(jaxpr.eqns):
        results_used = are_among(equation.outvars, needed)
        if not any(results_used) and not equation.effects:
            continue
        last_read = counted.intersection(_variables(equation.invars)) - held
        held |= last_read
        held_bytes += _bytes(last_read)
        peak = max(peak, held_bytes + _bytes_within(equation, varying, results_used))
        results = held.intersection(equation.outvars)
        held -= results
        held_bytes -= _bytes(results)
    return peak


def _bytes_within(equation: JaxprEqn, varying: set[Var], used: Flags) -> int:
    """Estimate what a call, a branch or a loop holds while it runs, beside its operands and its results."""
    name, params = equation.primitive.name, equation.params
    varies = are_among(equation.invars, varying)
    results_vary = are_among(equation.outvars, varying)
    if name == "while":
        _, constants, _ = while_operands(params)
        return bytes_per_case(params["body_jaxpr"], varies[constants] + results_vary, _needed_carries(equation, used))
    if name == "scan":
        constants, carries, scanned = scan_operands(params)
        carries_vary = results_vary[: len(varies[carries])]
        return bytes_per_case(params["jaxpr"], varies[constants] + carries_vary + varies[scanned])
    if name == "cond":
        return max(bytes_per_case(branch, varies[1:], used) for branch in params["branches"])
    if (body := body_of(equation)) is not None:
        results = varying.intersection(take_flagged(equation.outvars, used))
        return max(bytes_per_case(body, varies, used) - _bytes(results), 0)
    if name == KERNEL_PRIMITIVE:
        # This is a batch within each case.
        call = params["call"]
        return call.batch[0] * bytes_per_case(call.program.pruned_jaxpr, varies)
    return 0


def _bytes(variables: Iterable[Var]) -> int:
    return sum(_size(variable) * type_in(variable).dtype.itemsize for variable in variables)


def _variables(atoms: Iterable[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


# JAX leaves in a `while` the carries that nothing reads, such as the tape of most flights. XLA drops them.


@per_jaxpr
def _needed_variables(jaxpr: Jaxpr, used: Flags) -> set[Var]:
    """Find the variables on which the results that are `used` depend."""
    needed = set(_variables(take_flagged(jaxpr.outvars, used)))
    for equation in reversed(jaxpr.eqns):
        results_used = are_among(equation.outvars, needed)
        if any(results_used) or equation.effects:
            needed.update(_variables(_needed_operands(equation, results_used)))
    return needed


def _needed_inputs(closed: Jaxpr | ClosedJaxpr, used: Flags) -> Flags:
    jaxpr, _ = opened(closed)
    return are_among(jaxpr.invars, _needed_variables(jaxpr, used))


def _needed_operands(equation: JaxprEqn, used: Flags) -> Sequence[Atom]:
    operands = equation.invars
    if equation.primitive.name == "while":
        _, _, carries = while_operands(equation.params)
        return [*operands[: carries.start], *take_flagged(operands[carries], _needed_carries(equation, used))]
    body = body_of(equation)
    return operands if body is None else take_flagged(operands, _needed_inputs(body, used))


def _needed_carries(loop: JaxprEqn, used: Flags) -> Flags:
    """Flag the carries of a `while` that its test or its `used` results need, by iterating to a fixed point."""
    params = loop.params
    by_test = _needed_inputs(params["cond_jaxpr"], (True,))[params["cond_nconsts"] :]
    needed = tuple(map(operator.or_, used, by_test))
    while True:
        by_body = _needed_inputs(params["body_jaxpr"], needed)[params["body_nconsts"] :]
        wider = tuple(map(operator.or_, needed, by_body))
        if wider == needed:
            return needed
        needed = wider
