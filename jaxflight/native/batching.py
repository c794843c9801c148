"""This is our own `vmap` for batches that run on XLA. It puts the cases, the elements of the batch, on the last axis.

JAX's own puts them first, so that an entry of a small state is strided, and it takes every branch of a `cond`. Here
each entry is a contiguous vector, and a branch runs only if some case takes it. An accelerator gets a form with fewer
branches, as its `Target` says.

An array *varies* if it has the axis of cases. Throughout, `varies` has a flag for each operand, and `wanted` a flag for
each result that is to have that axis.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal  # pyright: ignore
from jaxtyping import Array, PyTree

from jaxflight.native import costs, elementwise, terms
from jaxflight.native.batch_totals import BatchTotals
from jaxflight.native.jaxprs import Atom, Flags, body_of, opened, scan_operands, type_in, while_operands
from jaxflight.native.program import replace_flagged, spread, take_flagged
from jaxflight.native.varying import OVER_CASES, are_among, varying_variables, which_results_vary

# These count their axes from the front, so a further one at the back changes nothing.
_BY_AXIS = {"squeeze", "unstack", "split", "rev", "reduce_sum", "reduce_min", "reduce_max", "reduce_and", "reduce_or"}
# A mask touches every row to reach one, so it is used for no more rows than this. A tape of steps has 130.
_MOST_MASKED_ROWS = 256
# So many rounds of a light loop run before the host is first asked. A step seldom comes near more boundaries than this.
_UNASKED_ROUNDS = 2
# A GPU launches a kernel for each array to which a `scan` adds a row, and in reverse mode each stage of a step adds to
# over a hundred. More than this many are therefore packed together.
_FEW_STACKS = 16


class Target(NamedTuple):
    """What a kind of device wants of a batch.

    Attributes:
        most_cases: The most cases to run at once.
        memory: The most bytes that those cases should take, or None for no limit.
        avoids_branches: Whether light branches always run, and short loops are written out. On a GPU, each branch makes
            the host wait for its predicate, and each round of a loop launches kernels of its own.
        masks_rows: Whether a case reads or writes its own row of a short array by a mask over all of the rows. A TPU
            pads an array's last axis to 128 elements, and a gather or a scatter may make a short axis the last.
    """

    most_cases: int
    memory: int | None = None
    avoids_branches: bool = False
    masks_rows: bool = False


class Batch:
    """An interpreter of jaxprs for so many `cases` at once.

    Within a branch, `live` flags the cases that take it. A loop in that branch ends once those cases are done. Only the
    cases that are live add to the `totals`.
    """

    def __init__(self, cases: int, target: Target, live: Array | None = None, totals: BatchTotals | None = None):
        self.cases = cases
        self.target = target
        self.live = live
        self.totals = totals or BatchTotals({})

    def _only(self, live: Array) -> "Batch":
        return Batch(self.cases, self.target, live, self.totals)

    def _control_for(self, equation: JaxprEqn) -> BatchTotals | ModuleType:
        """Give what makes the loop or the branch of an equation. One that adds to the totals has to carry them."""
        return self.totals if terms.adds(equation) else lax

    def broadcast(self, arrays: Sequence[Array], varies: Flags, wanted: Flags | None = None) -> list[Array]:
        """Add the axis of cases to the arrays that lack it, wherever it is `wanted`. By default that is in all."""
        wanted = wanted or (True,) * len(varies)
        return [
            self._add_axis(array) if is_wanted and not has_axis else array
            for array, has_axis, is_wanted in zip(arrays, varies, wanted, strict=True)
        ]

    def _add_axis(self, array: Array) -> Array:
        return lax.broadcast_in_dim(array, (*jnp.shape(array), self.cases), range(jnp.ndim(array)))

    def call(
        self, closed: Jaxpr | ClosedJaxpr, args: Sequence[Array], varies: Flags, wanted: Flags | None = None
    ) -> list[Array]:
        """Run a jaxpr for all the cases."""
        jaxpr, constants = opened(closed)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))
        varying = varying_variables(jaxpr, varies)

        def look_up(atoms: Sequence[Atom]) -> list[Array]:
            return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            operands_vary = are_among(equation.invars, varying)
            results_vary = are_among(equation.outvars, varying)
            results = self._apply(equation, look_up(equation.invars), operands_vary, results_vary)
            known.update(zip(equation.outvars, results, strict=True))
        return self.broadcast(look_up(jaxpr.outvars), are_among(jaxpr.outvars, varying), wanted)

    def _apply(self, equation: JaxprEqn, args: list[Array], varies: Flags, wanted: Flags) -> Sequence[Array]:
        primitive = equation.primitive
        name = primitive.name

        def bind(*args: Array) -> Sequence[Array]:
            with equation.ctx.manager:  # It has the settings of `jax.random` with which the equation was traced.
                results = primitive.bind(*args, **primitive.get_bind_params(equation.params))
            return results if primitive.multiple_results else [results]

        if (body := body_of(equation)) is not None:
            return self.call(body, args, varies, wanted)
        if primitive in (terms.ADD_TERM, terms.NOTE_GUARD):
            live = jnp.ones(self.cases, bool) if self.live is None else self.live
            self.totals.apply(equation, self.broadcast(args, varies), live)
            return []
        # A choice between platforms is JAX's to make, since a branch may not compile for another.
        is_run_time_control = name in self._CONTROL_RULES and not equation.params.get("branches_platforms")
        if is_run_time_control and (self.target.avoids_branches or terms.adds(equation)):
            return self._CONTROL_RULES[name](self, equation, args, varies, wanted)
        if not any(varies) or name in _BY_AXIS:
            return bind(*args)
        if name == "nonbatchable":
            # Equinox marks its loops' counters so, since JAX's `vmap` could not follow one for each case. Ours can.
            return args
        if name in OVER_CASES:
            return [OVER_CASES[name](args[0])]
        if name in self._CONTROL_RULES:
            return self._CONTROL_RULES[name](self, equation, args, varies, wanted)
        if _is_elementwise(equation):
            shape = (*type_in(equation.outvars[0]).shape, self.cases)
            return bind(*(jnp.broadcast_to(arg, shape) for arg in self.broadcast(args, varies)))
        if name in self._SHAPE_RULES and (result := self._SHAPE_RULES[name](self, equation, args, varies)) is not None:
            return [result]
        axes = tuple(-1 if has_axis else None for has_axis in varies)
        return jax.vmap(bind, axes, -1)(*args)

    # Control

    def _while(self, equation: JaxprEqn, args: list[Array], varies: Flags, carries_vary: Flags) -> Sequence[Array]:
        """Loop while any case goes on. If the test varies, the cases that have ended keep their values.

        On an accelerator, the first rounds of a light loop are written out, so the loop itself seldom has any left.
        """
        is_written_out = self.target.avoids_branches and costs.has_short_rounds(equation)
        if is_written_out:
            args = _computed_once(args, varies)
        test_jaxpr = equation.params["cond_jaxpr"]
        body_jaxpr = equation.params["body_jaxpr"]
        test_constants, body_constants, carries = while_operands(equation.params)
        test_operands_vary = varies[test_constants] + carries_vary
        body_operands_vary = varies[body_constants] + carries_vary
        (test_varies,) = which_results_vary(test_jaxpr, test_operands_vary)

        def test(carry: list[Array]) -> Array:
            (goes_on,) = self.call(test_jaxpr, args[test_constants] + carry, test_operands_vary, (test_varies,))
            if self.live is None or not test_varies:
                return goes_on
            return goes_on & jnp.broadcast_to(self.live, goes_on.shape)

        def step_where_due(carry: list[Array]) -> list[Array]:
            new = step(carry)
            select = _select_cases if test_varies else _select_rows
            return select(test(carry), new, carry)

        def step(carry: list[Array]) -> list[Array]:
            batch = self._only(test(carry)) if test_varies and terms.adds(equation) else self
            return batch.call(body_jaxpr, args[body_constants] + carry, body_operands_vary, carries_vary)

        carry = self.broadcast(args[carries], varies[carries], carries_vary)
        if is_written_out:
            if _runs_once_at_most(equation):
                return step_where_due(carry)
            for _ in range(_UNASKED_ROUNDS):
                carry = step_where_due(carry)
        # A `vmap` within one case makes a test for each row, and those may end apart even if the cases do not.
        may_end_apart = test_varies or bool(test_jaxpr.out_avals[0].shape)
        while_loop = self._control_for(equation).while_loop
        return while_loop(lambda carry: test(carry).any(), step_where_due if may_end_apart else step, carry)

    def _scan(self, equation: JaxprEqn, args: list[Array], varies: Flags, wanted: Flags) -> Sequence[Array]:
        params = equation.params
        constants, carries, scanned = scan_operands(params)
        carry_count = len(args[carries])
        carries_vary = wanted[:carry_count]
        body_operands_vary = varies[constants] + carries_vary + varies[scanned]

        def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            results = self.call(params["jaxpr"], args[constants] + carry + rows, body_operands_vary, wanted)
            return results[:carry_count], results[carry_count:]

        def scan(step: Callable[..., tuple[list[Array], PyTree]]) -> tuple[list[Array], PyTree]:
            first = self.broadcast(args[carries], varies[carries], carries_vary)
            control = self._control_for(equation)
            return control.scan(step, first, args[scanned], params["length"], params["reverse"], is_written_out)

        def step_and_pack(carry: list[Array], rows: list[Array]) -> tuple[list[Array], PyTree]:
            carry, new_rows = step(carry, rows)
            return carry, (take_flagged(new_rows, are_shared), _pack(take_flagged(new_rows, rows_vary)))

        is_written_out = self.target.avoids_branches and costs.is_short(equation)
        rows_vary = wanted[carry_count:]
        if is_written_out or not self.target.avoids_branches or sum(rows_vary) <= _FEW_STACKS:
            last, stacks = scan(step)
            return last + stacks
        are_shared = [not row_varies for row_varies in rows_vary]
        last, (shared_stacks, packed) = scan(step_and_pack)
        row_types = take_flagged(params["jaxpr"].out_avals[carry_count:], rows_vary)
        stacks = replace_flagged(spread(shared_stacks, are_shared), rows_vary, _unpack(packed, row_types))
        return last + cast(list[Array], stacks)

    def _cond(self, equation: JaxprEqn, args: list[Array], varies: Flags, wanted: Flags) -> Sequence[Array]:
        """Take one branch for all the cases, or if they differ, each branch in turn that some case takes.

        A light branch on an accelerator runs whether or not it is taken, and its results are then chosen or dropped.
        """
        branches = equation.params["branches"]
        index, *operands = args
        control = self._control_for(equation)

        def branch_function(batch: Batch, branch: ClosedJaxpr) -> Callable[[], list[Array]]:
            return functools.partial(batch.call, branch, operands, varies[1:], wanted)

        if self.target.avoids_branches and costs.is_light(branches):
            by_branch = [branch_function(self, branch)() for branch in branches]
            results = [_select_branch(index, choices) for choices in zip(*by_branch, strict=True)]
            return results if varies[0] else _computed_once(results, wanted)
        if not varies[0]:
            return control.switch(index, [branch_function(self, branch) for branch in branches])
        results = [lax.full((*aval.shape, self.cases), 0, aval.dtype) for aval in branches[0].out_avals]
        for number, branch in enumerate(branches):
            takes_branch = index == number
            if self.live is not None:
                takes_branch &= self.live
            run_branch = branch_function(self._only(takes_branch), branch)
            if self.target.avoids_branches and costs.is_light([branch]):
                results = _select_cases(takes_branch, run_branch(), results)
            else:
                results = _run_where(control.cond, takes_branch, run_branch, results)
        return results

    _CONTROL_RULES = {"while": _while, "scan": _scan, "cond": _cond}

    # Shapes. A rule that gives None leaves the work to `vmap`.

    def _broadcast_in_dim(self, equation: JaxprEqn, args: list[Array], varies: Flags) -> Array:
        shape = equation.params["shape"]
        axes = equation.params["broadcast_dimensions"]
        return lax.broadcast_in_dim(args[0], (*shape, self.cases), (*axes, len(shape)))

    def _reshape(self, equation: JaxprEqn, args: list[Array], varies: Flags) -> Array | None:
        if equation.params["dimensions"]:
            return None
        return lax.reshape(args[0], (*equation.params["new_sizes"], self.cases))

    def _concatenate(self, equation: JaxprEqn, args: list[Array], varies: Flags) -> Array:
        return self._join(self.broadcast(args, varies), equation.params["dimension"])

    def _stack(self, equation: JaxprEqn, args: list[Array], varies: Flags) -> Array:
        axis = equation.params["axis"]
        parts = [lax.expand_dims(arg, [axis]) for arg in args]
        return self._join(self.broadcast(parts, varies), axis)

    def _join(self, parts: list[Array], axis: int) -> Array:
        if self.target.avoids_branches:
            return lax.concatenate(parts, axis)
        return _concatenate_unfused(parts, axis)

    def _row_mask(self, x: Array, sizes: Sequence[int], starts: list[Array]) -> Array | None:
        """Flag each case's slice of `x`, if it is one whole row and the target wants masks. Otherwise give None."""
        rows, *row_shape, _ = x.shape
        is_one_row = tuple(sizes) == (1, *row_shape)
        if not (self.target.masks_rows and is_one_row and rows <= _MOST_MASKED_ROWS and _has_order(x)):
            return None
        # A slice that starts outside its array is moved inside.
        last_row = min(rows - 1, jnp.iinfo(starts[0].dtype).max)
        row = jnp.clip(starts[0], 0, last_row).astype(np.int32)
        return lax.broadcasted_iota(np.int32, x.shape, 0) == row

    def _dynamic_slice(self, equation: JaxprEqn, args: list[Array], varies: Flags) -> Array | None:
        """Take one slice for all the cases, or if their starts differ, gather one for each."""
        x, *starts = args
        starts_vary = varies[1:]
        sizes = equation.params["slice_sizes"]
        if not any(starts_vary):
            return lax.dynamic_slice(x, _from_first_case(starts), (*sizes, self.cases), allow_negative_indices=False)
        if not varies[0]:
            return None
        if (is_row := self._row_mask(x, sizes, starts)) is not None:
            return _read_masked(x, is_row)
        axes = tuple(range(len(sizes)))
        case_axis = len(axes)
        # The last two arguments pair the case axis of x with axis 0 of `corners`, so each case reads its own slice.
        numbers = lax.GatherDimensionNumbers(axes, (), axes, (case_axis,), (0,))
        corners = jnp.stack(self.broadcast(starts, starts_vary), 1)
        return lax.gather(x, corners, numbers, (*sizes, 1), mode="clip")

    def _dynamic_update_slice(self, equation: JaxprEqn, args: list[Array], varies: Flags) -> Array:
        """Update one slice for all the cases, or if their starts differ, scatter one for each."""
        x, update = self.broadcast(args[:2], varies[:2])
        starts = args[2:]
        starts_vary = varies[2:]
        if not any(starts_vary):
            return lax.dynamic_update_slice(x, update, _from_first_case(starts), allow_negative_indices=False)
        if (is_row := self._row_mask(x, update.shape[:-1], starts)) is not None:
            return jnp.where(is_row, update, x)
        axes = tuple(range(len(starts)))
        case_axis = len(axes)
        numbers = lax.ScatterDimensionNumbers(axes, (), axes, (case_axis,), (0,))
        corners = jnp.stack(self.broadcast(starts, starts_vary), 1)
        return lax.scatter(x, corners, update, numbers, unique_indices=True, mode="clip")

    _SHAPE_RULES = {
        "broadcast_in_dim": _broadcast_in_dim,
        "reshape": _reshape,
        "concatenate": _concatenate,
        "stack": _stack,
        "dynamic_slice": _dynamic_slice,
        "dynamic_update_slice": _dynamic_update_slice,
    }


def _is_elementwise(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in elementwise.RULES:
        return name == "stop_gradient"
    # A cast of bits may add an axis at the back, or take one away.
    operand_rank = max(len(type_in(atom).shape) for atom in equation.invars)
    return operand_rank == len(type_in(equation.outvars[0]).shape)


def _runs_once_at_most(loop: JaxprEqn) -> bool:
    """Say whether the test of a `while` is just one of its carries, which its body sets to False."""
    test, _ = opened(loop.params["cond_jaxpr"])
    body, _ = opened(loop.params["body_jaxpr"])
    (flag,) = test.outvars
    carries = test.invars[loop.params["cond_nconsts"] :]
    pairs = zip(carries, body.outvars, strict=True)
    return any(carry is flag and isinstance(new, Literal) and not np.any(new.val) for carry, new in pairs)


def _concatenate_unfused(parts: list[Array], axis: int) -> Array:
    """Concatenate in a branch that is always taken.

    XLA would otherwise fuse all that the parts depend on into each of them. It fuses nothing into a branch.
    """
    join = functools.partial(lax.concatenate, parts, axis)
    return lax.cond(lax.optimization_barrier(np.True_), join, lambda: jnp.zeros_like(jax.eval_shape(join)))


def _computed_once(arrays: list[Array], varies: Flags) -> list[Array]:
    """Keep XLA from fusing the making of the varying arrays into each of their readers, which is slow to compile.

    This stands where a loop or a branch did so. A GPU's compiler keeps such a barrier, but the CPU's drops it.
    """
    return replace_flagged(arrays, varies, lax.optimization_barrier(take_flagged(arrays, varies)))


def _pack(rows: Sequence[Array]) -> dict[str, Array]:
    """Join varying arrays into one of the shape (elements, cases) for each dtype, by the name of that dtype."""
    parts = collections.defaultdict(list)
    for row in rows:
        *shape, cases = row.shape
        parts[row.dtype.name].append(row.reshape(math.prod(shape), cases))
    return {name: lax.concatenate(of_dtype, 0) for name, of_dtype in parts.items()}


def _unpack(stacks: dict[str, Array], row_types: Sequence[jax.ShapeDtypeStruct]) -> list[Array]:
    """Split what `_pack` has joined, once a `scan` has stacked it. `row_types` are those of the rows of one case."""
    used = collections.Counter()
    results = []
    for kind in row_types:
        name = kind.dtype.name
        rounds, _, cases = stacks[name].shape
        start = used[name]
        used[name] += math.prod(kind.shape)
        results.append(lax.slice_in_dim(stacks[name], start, used[name], axis=1).reshape(rounds, *kind.shape, cases))
    return results


def _from_first_case(starts: list[Array]) -> list[Array]:
    """Add to the starts of a slice a zero for the axis of cases."""
    zero = jnp.zeros_like(starts[0]) if starts else jnp.zeros((), int)
    return [*starts, zero]


def _has_order(x: Array) -> bool:
    """Say whether an array holds real numbers or integers, of which there is a greatest."""
    return jnp.issubdtype(x.dtype, jnp.floating) or jnp.issubdtype(x.dtype, jnp.integer)


def _read_masked(x: Array, is_row: Array) -> Array:
    """Give the one row that is flagged for each case. A maximum keeps the sign of a zero, which a sum would lose."""
    lowest = -np.inf if jnp.issubdtype(x.dtype, jnp.floating) else jnp.iinfo(x.dtype).min
    return jnp.where(is_row, x, np.array(lowest, x.dtype)).max(axis=0, keepdims=True)


def _select_branch(index: Array, choices: Sequence[Array]) -> Array:
    """Choose among the branches' versions of one result, by one index for all the cases or by one for each."""
    return lax.select_n(jnp.broadcast_to(index, jnp.shape(choices[0])), *choices)


def _select_cases(is_new: Array, new: Sequence[Array], old: Sequence[Array]) -> list[Array]:
    """Choose between arrays, case by case. In a loop that `vmap` has made, the flags have its leading axes too."""

    def select(new_array: Array, old_array: Array) -> Array:
        axes = (*range(is_new.ndim - 1), new_array.ndim - 1)
        return lax.select(lax.broadcast_in_dim(is_new, new_array.shape, axes), new_array, old_array)

    return list(map(select, new, old))


def _select_rows(is_new: Array, new: Sequence[Array], old: Sequence[Array]) -> list[Array]:
    """Choose between arrays along their leading axes, in the same way for all the cases."""

    def select(new_array: Array, old_array: Array) -> Array:
        flags = lax.broadcast_in_dim(is_new, jnp.shape(new_array), range(is_new.ndim))
        return lax.select(flags, new_array, old_array)

    return list(map(select, new, old))


def _run_where(
    cond: Callable[..., list[Array]], takes_branch: Array, branch: Callable[[], list[Array]], otherwise: list[Array]
) -> list[Array]:
    """Give a branch's results for the cases that take it. It does not run if none does."""
    return cond(takes_branch.any(), lambda: _select_cases(takes_branch, branch(), otherwise), lambda: otherwise)
