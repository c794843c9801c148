"""This module translates a jaxpr into the program on scalars of `ssa.py`, by a rule for each of JAX's primitives.

Start at `translate`. An *equation* is one operation of a jaxpr, and a *case* is one element of a batch. Whatever has no
rule raises `Unsupported`, and the call then runs on XLA.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var  # pyright: ignore
from jaxtyping import ArrayLike

from jaxflight.native import (
    arrays,
    control,
    elementwise,
    indexing,
    linear_algebra,
    products,
    random_numbers,
    shapes,
    sorting,
    totals,
    xla,
)
from jaxflight.native.additions import Additions
from jaxflight.native.arrays import Array, StoredArray
from jaxflight.native.jaxprs import (
    KERNEL_PRIMITIVE,
    UNWRITTEN,
    Atom,
    Flags,
    body_of,
    opened,
    per_jaxpr,
    plain_type_in,
    trace,
    type_in,
)
from jaxflight.native.program import KernelProgram, Type, narrow_flags, take_flagged
from jaxflight.native.shapes import ResultSite
from jaxflight.native.ssa import BOOL, Index, SsaBuilder, Unsupported, Value
from jaxflight.native.terms import ADD_TERM, NOTE_GUARD

_MOST_STATEMENTS = 400_000
_COSTLY_OPERATIONS = 30  # in an elementary function, roughly
_TYPES = {np.dtype(name) for name in ("?", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")}
_IDENTITIES = ("copy", "device_put", "reshard", "stop_gradient", "optimization_barrier", "name", "stage")
_IDENTITIES += ("random_clone",)
# These primitives of Equinox guide JAX's transformations, which are over by now. So their plain implementations serve.
_IDENTITIES += ("nonbatchable", "nontraceable", "nondifferentiable_backward")
_BY_IMPLEMENTATION = ("unvmap_any", "unvmap_all", "unvmap_max", "select_if_vmap", "maybe_set")
# These solves of JAX and of Lineax only call their solvers. They are primitives for the sake of their derivatives.
_BY_IMPLEMENTATION += ("custom_linear_solve", "linear_solve")
# The rules of these make new arrays, and neither overwrite an operand nor fuse into a reader.
_ALGORITHMS = {**random_numbers.RULES, **linear_algebra.RULES, **sorting.RULES}
# These primitives are written as JAX functions of simpler ones. Each takes its operands, and its parameters by name.
_EXPANSIONS: dict[str, Callable[..., object]] = {"random_gamma": random_numbers.draw_gamma}
# A check of a large input is one of these, of comparisons that need not be stored.
_TESTS_OF_ALL = ("reduce_and", "reduce_or")
# Parameters that do not change a result. A rule refuses any other that it does not name.
_HINTS = {"sharding", "out_sharding", "weak_type", "precision", "accuracy", "unique_indices", "indices_are_sorted"}

_Parameter = TypeVar("_Parameter")


class _UnsupportedOperation(Unsupported):
    """This error already names the operation that failed, so the enclosing calls pass it on unchanged."""


def _without_hints(params: dict[str, _Parameter]) -> dict[str, _Parameter]:
    return {key: value for key, value in params.items() if key not in _HINTS}


def dtype_of(aval: Type) -> np.dtype:
    """Give the type in which a kernel holds the elements of an array, or refuse the array."""
    if aval.dtype == jax.float0:  # the tangent of an integer, which holds nothing
        return BOOL
    if aval.dtype in _TYPES:
        return aval.dtype
    if not random_numbers.is_key(aval.dtype):
        raise Unsupported(f"the type {aval.dtype}")
    random_numbers.check_generator(aval.dtype)
    return random_numbers.PAIR


class _LiveEquation(NamedTuple):
    """An equation that is needed, with what is known of the uses of its results and its operands.

    Attributes:
        equation: The equation.
        used: For each result, whether anything reads it.
        last_read: The arrays among its operands that nothing reads after it.
        fused: Whether each element of its result is read only once, so that the result need not be stored.
    """

    equation: JaxprEqn
    used: Flags
    last_read: list[Var]
    fused: bool


def _move_reads_first(equations: Sequence[JaxprEqn]) -> list[JaxprEqn]:
    """Swap each update of an array with a read of the old array that follows it, as reverse mode has them.

    In their first order, the update would need a copy.
    """
    ordered = list(equations)
    for i in range(len(ordered) - 1):
        update, read = ordered[i : i + 2]
        if update.primitive.name not in indexing.UPDATES or read.primitive.name not in ("dynamic_slice", "gather"):
            continue
        reads_old_array = read.invars[0] is update.invars[0]
        needs_update = any(var is update.outvars[0] for var in read.invars)
        if reads_old_array and not needs_update:
            ordered[i : i + 2] = read, update
    return ordered


@per_jaxpr
def _find_live_equations(jaxpr: Jaxpr, wanted: Flags) -> tuple[list[_LiveEquation], set[Var]]:
    """List the equations that the wanted results need, and all the variables that are read, by a pass from the end."""
    read = {var for var in take_flagged(jaxpr.outvars, wanted) if not isinstance(var, Literal)}
    fusible: set[Var] = set()  # the arrays of which, so far, each element is read only once
    live: list[_LiveEquation] = []
    for equation in reversed(_move_reads_first(jaxpr.eqns)):
        used = tuple(var in read for var in equation.outvars)
        if not any(used) and not equation.effects:
            continue
        operands = [var for var in equation.invars if not isinstance(var, Literal)]
        array_operands = [var for var in operands if type_in(var).shape]
        last_read = {var for var in array_operands if var not in read}
        is_fused = bool(used) and equation.outvars[0] in fusible
        live.append(_LiveEquation(equation, used, list(last_read), is_fused))

        fusible.difference_update(array_operands)
        name = equation.primitive.name
        if name in elementwise.RULES or (name == "transpose" and is_fused):
            size = type_in(equation.outvars[0]).size
            fusible.update(var for var in last_read if type_in(var).size == size and array_operands.count(var) == 1)
        elif name in _TESTS_OF_ALL:
            fusible.update(last_read)
        read.update(operands)
    return live[::-1], read


class Translator:
    """An interpreter of jaxprs, whose arrays are those of `arrays.py` and whose operations add to a `builder`."""

    def __init__(self, builder: SsaBuilder):
        self.builder = builder
        # For each call in progress, the arrays that it has yet to read by variable, and those that it holds by number.
        self._frames: list[dict[Var | int, Array]] = []
        self._additions = Additions(builder, {})

    def blank(self, aval: Type) -> StoredArray:
        """Make an array of a type in a new buffer."""
        return StoredArray.blank(self.builder, aval.shape, dtype_of(aval))

    def overwritable(self, place: int, operands: Sequence[Array]) -> StoredArray | None:
        """Give the operand at a place if its buffer was written in this very region, and nothing else will read it.

        Ask before hoisting: a loop or a branch that is being built still holds the operands that it was given.
        """
        array = operands[place]
        if (
            not isinstance(array, StoredArray)
            or array.buffer.data is not None
            or array.region is not self.builder.region
        ):
            return None
        others = [*operands[:place], *operands[place + 1 :]]
        for frame in self._frames:
            others += frame.values()
        return None if any(array.buffer in other.buffers for other in others) else array

    def _constant(self, numbers: ArrayLike, aval: Type) -> Array:
        dtype = dtype_of(aval)
        if aval.dtype == dtype:
            array = np.asarray(numbers, dtype)
        elif aval.dtype == jax.float0:
            array = np.zeros(aval.shape, dtype)
        else:
            array = random_numbers.pairs_of(cast(jax.Array, numbers))
        return arrays.constant(self.builder, array)

    def call(
        self,
        closed: Jaxpr | ClosedJaxpr,
        args: Sequence[Array],
        held: Sequence[Array] = (),
        wanted: Flags | None = None,
    ) -> list[Array]:
        """Translate a jaxpr and give its results. It overwrites none of the arrays that are `held`.

        If only some results are `wanted`, None stands for each of the others.
        """
        jaxpr, constants = opened(closed)
        wanted = wanted or (True,) * len(jaxpr.outvars)
        live_equations, read = _find_live_equations(jaxpr, wanted)
        frame: dict[Var | int, Array] = dict(enumerate(held))
        frame |= {var: arg for var, arg in zip(jaxpr.invars, args, strict=True) if var in read}
        for var, numbers in zip(jaxpr.constvars, constants, strict=True):
            frame[var] = self._constant(numbers, type_in(var))

        def look_up(atom: Atom) -> Array:
            return self._constant(atom.val, type_in(atom)) if isinstance(atom, Literal) else frame[atom]

        self._frames.append(frame)
        for equation, used, last_read, fused in live_equations:
            operands = [look_up(atom) for atom in equation.invars]
            for var in last_read:
                del frame[var]
            try:
                results = self._apply(equation, operands, used, fused)
                for var, result, is_used in zip(equation.outvars, results, used, strict=True):
                    if is_used:
                        frame[var] = _check_type(result, var)
            except _UnsupportedOperation:
                raise
            except Exception as error:  # A later JAX may give a primitive operands or parameters that break its rule.
                raise _UnsupportedOperation(_describe_failure(equation, error)) from error
        self._frames.pop()
        outputs = [look_up(atom) if is_wanted else None for atom, is_wanted in zip(jaxpr.outvars, wanted, strict=True)]
        return cast("list[Array]", outputs)

    def _apply(self, equation: JaxprEqn, operands: list[Array], used: Flags, fused: bool) -> Sequence[Array]:
        """Translate one equation by the rule of its primitive."""
        name = equation.primitive.name
        result_types = list(map(type_in, equation.outvars))
        params = _without_hints(equation.params)
        if equation.primitive in (ADD_TERM, NOTE_GUARD):
            self._additions.apply(equation, operands)
            return []
        if name == "select_n" and all(choice is operands[1] for choice in operands[2:]):
            return [operands[1]]
        if rule := elementwise.RULES.get(name):
            if params.pop("out_dtype", None) is not None:
                raise Unsupported("a result of another type")
            if not result_types[0].shape:
                dtype_of(result_types[0])  # It refuses a type that kernels lack.
                return [rule(*operands, **params)]
            cost = _COSTLY_OPERATIONS if name in elementwise.COSTLY else 1
            return [self._elementwise(functools.partial(rule, **params), operands, result_types[0], cost, fused)]
        if name in ("empty", "empty2") or (name == "name" and params["name"] == UNWRITTEN):
            # It is neither hoisted nor cleared, so a large array that a loop fills costs only the elements written.
            return [shapes.blank(ResultSite(self.builder, result_types[0].shape, dtype_of(result_types[0])))]
        if params.get("fill_value") is not None and random_numbers.is_key(result_types[0].dtype):
            params["fill_value"] = random_numbers.filled_with(params["fill_value"])
        if rule := shapes.RULES.get(name) or products.RULES.get(name) or indexing.RULES.get(name):
            overwritable = self.overwritable(0, operands) if name in indexing.UPDATES else None
            site = ResultSite(self.builder, result_types[0].shape, dtype_of(result_types[0]), overwritable, fused)
            with self._outside_loops(operands):
                result = rule(site, *operands, **params)
            return result if isinstance(result, list) else [result]
        if rule := _ALGORITHMS.get(name):
            site = ResultSite(self.builder, result_types[0].shape, dtype_of(result_types[0]))
            # The equation's context has the value of `jax_threefry_partitionable` with which it was traced.
            with self._outside_loops(operands), equation.ctx.manager:
                result = rule(site, *operands, **params)
            return result if isinstance(result, list) else [result]
        if name in control.RULES:
            return control.RULES[name](self, result_types, *operands, **params)
        if name in _IDENTITIES:
            return operands
        if name == "platform_index":
            suits_cpu = [platforms is None or "cpu" in platforms for platforms in params["platforms"]]
            return [self._constant(suits_cpu.index(True), result_types[0])]
        if name == KERNEL_PRIMITIVE and not params["call"].batch:
            return self.run(params["call"].program, operands, used)
        return self.call(body_of(equation) or _expand(equation), operands, wanted=used)

    def _elementwise(
        self, rule: Callable[..., Value], operands: list[Array], aval: Type, cost: int, fused: bool
    ) -> Array:
        """Apply a rule to each element. A large result is fused into its reader or overwrites an operand, if it can."""

        def element(index: Sequence[Index]) -> Value:
            return rule(*(elementwise.broadcast_at(operand, index) for operand in operands))

        site = ResultSite(self.builder, aval.shape, dtype_of(aval))
        if not arrays.is_small(site.shape):
            if fused and cost == 1:
                with self._outside_loops(operands):
                    return site.view(element, *operands)
            for place, operand in enumerate(operands):
                has_same_type = operand.shape == site.shape and operand.dtype == site.dtype
                if has_same_type and (target := self.overwritable(place, operands)):
                    return target.fill(element, cost)
        with self._outside_loops(operands):
            return site.compute(element, cost)

    def run(
        self,
        program: KernelProgram,
        args: Sequence[Array],
        used: Flags | None = None,
        shared_totals: Mapping[int, StoredArray] = {},
    ) -> list[Array]:
        """Translate a program and give its results, with None for those that are not `used`.

        The results with the numbers of the `shared_totals` are added to those.
        """
        wanted = program.kept if used is None else narrow_flags(program.kept, used)
        cotangents = [number for number in totals.likely_cotangents(program) if used is None or used[number]]
        jaxpr, numbers = totals.add_in_place(program, shared_totals, cotangents)
        sums = {number: shared_totals.get(number) or self._zeros(program.outputs[number]) for number in numbers}

        outer_additions = self._additions
        self._additions = Additions(self.builder, {number: total.buffer for number, total in sums.items()})
        results = take_flagged(self.call(jaxpr, args, wanted=wanted), program.kept)
        self._additions = outer_additions
        return [sums.get(number, result) for number, result in enumerate(results)]

    def _zeros(self, aval: Type) -> StoredArray:
        array = self.blank(aval)
        return array.fill(lambda index: self.builder.constant(0, array.dtype))

    def _outside_loops(self, operands: Sequence[Array]) -> AbstractContextManager[None]:
        """Build outside the loops that none of the operands depends on."""
        return self.builder.hoist(arrays.deepest_region(self.builder, operands).depth)


def _check_type(result: Array, var: Var) -> Array:
    """Check that a rule's result has the type of its variable. An array of no dimensions becomes a plain value."""
    aval = type_in(var)
    if result.shape != aval.shape or (result.dtype != aval.dtype and result.dtype != dtype_of(aval)):
        raise Unsupported(f"a result of type {var.aval.str_short()}")
    return result if aval.shape else result.at(())


def _expand(equation: JaxprEqn) -> ClosedJaxpr:
    """Trace the simpler operations that an equation stands for, or refuse it."""
    primitive, params = equation.primitive, equation.params
    if primitive.name == KERNEL_PRIMITIVE:
        # A `vmap` within one case has no SIMD lanes left to use, so it becomes operations on whole arrays.
        call = params["call"]
        in_one_block = xla.Target(most_cases=call.batch[0])
        expansion = functools.partial(xla.run, call, in_one_block)
    elif primitive.name == "call_hi_primitive":
        expansion = functools.partial(primitive.to_lojax, **params)
    elif primitive.name in _BY_IMPLEMENTATION:
        expansion = functools.partial(primitive.impl, **params)
    elif primitive.name in _EXPANSIONS:
        expansion = functools.partial(_EXPANSIONS[primitive.name], **_without_hints(params))
    else:
        raise Unsupported
    with equation.ctx.manager:
        return trace(lambda *args: expansion(*args), [plain_type_in(atom) for atom in equation.invars])


def _describe_failure(equation: JaxprEqn, error: Exception) -> str:
    """Name an operation, what about it is not supported, and where the user's code has it."""
    description = f"the operation `{equation.primitive.name}`"
    if error.args:
        description += f" with {error}" if isinstance(error, Unsupported) else f" in this form ({error!r})"
    if source := source_info_util.summarize(equation.source_info):
        description += f", at {source}"
    return description


def translate(
    program: KernelProgram, mapped: Sequence[bool], summed: Sequence[int] = (), has_lanes: bool = False
) -> SsaBuilder:
    """Translate a program into a loop over the cases of a batch, for a device that `has_lanes` or not.

    The buffers that XLA passes are numbered: first the arguments, and then the results. The `mapped` arguments have a
    row for each case. So have the results, but for those whose numbers are `summed`, to which all cases add.
    """
    builder = SsaBuilder(_MOST_STATEMENTS, has_lanes)

    def external_array(number: int, aval: Type, has_rows: bool) -> StoredArray:
        # The number of rows is not known, and no index depends on it.
        shape = (1, *aval.shape) if has_rows else aval.shape
        return StoredArray.blank(builder, shape, dtype_of(aval), number)

    def read_argument(case: Value, number: int, aval: Type) -> Array:
        whole = external_array(number, aval, mapped[number])
        if aval.dtype == jax.float0:
            return arrays.constant(builder, np.zeros(aval.shape, bool))
        if not mapped[number]:
            return whole if aval.shape else whole.at(())
        return arrays.view_array(builder, lambda index: whole.at((case, *index)), aval.shape, whole.dtype, [case])

    def write_result(case: Value, number: int, aval: Type, result: Array) -> None:
        whole = external_array(number, aval, has_rows=True)
        arrays.for_each(builder, aval.shape, lambda index: whole.set((case, *index), result.at(index)))
        builder.results.append(whole.buffer)

    shared_totals = {
        number: external_array(len(mapped) + number, program.outputs[number], has_rows=False) for number in summed
    }
    builder.shared_totals += [total.buffer for total in shared_totals.values()]
    builder.results += builder.shared_totals
    with builder.cases() as case:
        args = [read_argument(case, number, aval) for number, aval in enumerate(program.inputs)]
        results = Translator(builder).run(program, args, shared_totals=shared_totals)
        for number, (aval, result) in enumerate(zip(program.outputs, results, strict=True)):
            if number not in summed:
                write_result(case, len(mapped) + number, aval, result)
    return builder
