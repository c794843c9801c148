"""From a jaxpr to a program on scalars."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal

from jaxflight.native import arrays, control, elementwise, indexing, shapes, xla
from jaxflight.native.arrays import Array, Stored
from jaxflight.native.jaxprs import body_of, opened, per_jaxpr, trace, type_in
from jaxflight.native.program import Flags, Program, Type, chosen, merged
from jaxflight.native.shapes import Site
from jaxflight.native.ssa import BOOL, Builder, Index, Unsupported, Value

_MOST_STATEMENTS = 400_000
_TYPES = {np.dtype(name) for name in ("?", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")}
_IDENTITIES = ("copy", "device_put", "reshard", "stop_gradient", "optimization_barrier", "name", "stage")
# Equinox's tell `vmap` what to do, and there is only one case here.
_IDENTITIES += ("nonbatchable",)
_BY_IMPLEMENTATION = ("unvmap_any", "unvmap_all", "unvmap_max", "select_if_vmap", "maybe_set")
# Parameters that do not change a result. A rule refuses any other that it does not name.
_HINTS = {"sharding", "out_sharding", "weak_type", "precision", "accuracy", "unique_indices", "indices_are_sorted"}


class _Located(Unsupported):
    """It names the operation."""


def dtype_of(aval: Type) -> np.dtype:
    if aval.dtype == jax.float0:  # the tangent of an integer, which holds nothing
        return BOOL
    if aval.dtype not in _TYPES:
        raise Unsupported(f"the type {aval.dtype}")
    return aval.dtype


class _Step(NamedTuple):
    equation: JaxprEqn
    used: Flags  # of its results
    last_read: list[Any]  # the arrays that nothing reads after it
    fused: bool  # whether its one reader is elementwise, so that its result need not be stored


def _reads_first(equations: Sequence[JaxprEqn]) -> list[JaxprEqn]:
    """Reverse mode updates an array and then reads the old one, which in that order takes a copy."""
    ordered = list(equations)
    for i in range(len(ordered) - 1):
        update, read = ordered[i : i + 2]
        is_pair = update.primitive.name in indexing.UPDATES and read.primitive.name in ("dynamic_slice", "gather")
        if is_pair and read.invars[0] is update.invars[0] and all(var is not update.outvars[0] for var in read.invars):
            ordered[i : i + 2] = read, update
    return ordered


@per_jaxpr
def _needed(jaxpr: Any, wanted: Flags) -> tuple[list[_Step], set[Any]]:
    """The steps that the wanted results need, and all the variables that are read."""
    read = {var for var, want in zip(jaxpr.outvars, wanted, strict=True) if want and not isinstance(var, Literal)}
    steps, fused = [], set()
    for equation in reversed(_reads_first(jaxpr.eqns)):
        used = tuple(var in read for var in equation.outvars)
        if any(used) or equation.effects:
            operands = [var for var in equation.invars if not isinstance(var, Literal)]
            arrays = [var for var in operands if type_in(var).shape]
            fresh = {var for var in arrays if var not in read}
            steps.append(_Step(equation, used, list(fresh), is_fused := bool(used) and equation.outvars[0] in fused))
            fused.difference_update(arrays)
            if equation.primitive.name in elementwise.RULES or (equation.primitive.name == "transpose" and is_fused):
                size = type_in(equation.outvars[0]).size
                fused.update(var for var in fresh if type_in(var).size == size and arrays.count(var) == 1)
            read.update(operands)
    return steps[::-1], read


class Translator:
    def __init__(self, builder: Builder):
        self.builder = builder
        # For each call in progress, the arrays that it has yet to read.
        self._frames: list[dict[Any, Array]] = []

    def blank(self, aval: Type) -> Stored:
        return Stored.blank(self.builder, aval.shape, dtype_of(aval))

    def may_overwrite(self, place: int, operands: Sequence[Array]) -> bool:
        """Whether an operand's buffer was written in this very region, and nothing else will read it.

        Ask before hoisting: a loop or a branch that is being built still holds the operands that it was given.
        """
        array = operands[place]
        if not isinstance(array, Stored) or array.buffer.data is not None or array.region is not self.builder.region:
            return False
        others = [*operands[:place], *operands[place + 1 :], *(x for frame in self._frames for x in frame.values())]
        return not any(array.buffer in other.buffers for other in others)

    def _constant(self, numbers: Any, aval: Type) -> Array:
        dtype = dtype_of(aval)
        return arrays.constant(
            self.builder, np.zeros(aval.shape, dtype) if aval.dtype != dtype else np.asarray(numbers, dtype)
        )

    def call(
        self, jaxpr: Any, args: Sequence[Array], held: Sequence[Array] = (), wanted: Flags | None = None
    ) -> list[Any]:
        """The results of a jaxpr, with None for those that are not wanted."""
        jaxpr, constants = opened(jaxpr)
        wanted = wanted or (True,) * len(jaxpr.outvars)
        steps, read = _needed(jaxpr, wanted)
        known: dict[Any, Array] = dict(enumerate(held))
        known |= {var: arg for var, arg in zip(jaxpr.invars, args, strict=True) if var in read}
        for var, numbers in zip(jaxpr.constvars, constants, strict=True):
            known[var] = self._constant(numbers, var.aval)

        def operand(var: Any) -> Array:
            return self._constant(var.val, type_in(var)) if isinstance(var, Literal) else known[var]

        self._frames.append(known)
        for equation, used, last_read, fused in steps:
            operands = [operand(var) for var in equation.invars]
            for var in last_read:
                del known[var]
            try:
                results = self._apply(equation, operands, used, fused)
                for var, result, use in zip(equation.outvars, results, used, strict=True):
                    if use:
                        known[var] = _checked(result, var.aval)
            except _Located:
                raise
            except Exception as error:  # A later JAX may give a primitive operands or parameters that break its rule.
                raise _Located(_explained(equation, error)) from error
        self._frames.pop()
        return [operand(var) if want else None for var, want in zip(jaxpr.outvars, wanted, strict=True)]

    def _apply(self, equation: JaxprEqn, operands: list[Array], used: Flags, fused: bool) -> Sequence[Array]:
        name, avals = equation.primitive.name, list(map(type_in, equation.outvars))
        params = {key: value for key, value in equation.params.items() if key not in _HINTS}
        if rule := elementwise.RULES.get(name):
            if params.pop("out_dtype", None) is not None:
                raise Unsupported("a result of another type")
            if not avals[0].shape:
                dtype_of(avals[0])
                return [rule(*operands, **params)]
            cost = 30 if name in elementwise.COSTLY else 1
            return [self._elementwise(functools.partial(rule, **params), operands, avals[0], cost, fused)]
        if name in ("empty", "empty2"):
            # It is made right here and left as it lies in memory, so that a tape costs only what is written on it.
            return [shapes.blank(Site(self.builder, avals[0].shape, dtype_of(avals[0])))]
        if rule := shapes.RULES.get(name) or indexing.RULES.get(name):
            spent = operands[0] if name in indexing.UPDATES and self.may_overwrite(0, operands) else None
            site = Site(self.builder, avals[0].shape, dtype_of(avals[0]), spent, fused)  # pyright: ignore
            with self._outside_loops(operands):
                results: Any = rule(site, *operands, **params)
            return results if equation.primitive.multiple_results else [results]
        if name in control.RULES:
            return control.RULES[name](self, avals, *operands, **params)
        if name in _IDENTITIES:
            return operands
        if name == "platform_index":
            fits = [platforms is None or "cpu" in platforms for platforms in params["platforms"]]
            return [self._constant(fits.index(True), avals[0])]
        if name == "jaxflight_kernel" and not params["call"].batch:
            return self.run(params["call"].program, operands, used)
        return self.call(body_of(equation) or _expanded(equation), operands, wanted=used)

    def _elementwise(
        self, rule: Callable[..., Value], operands: list[Array], aval: Type, cost: int, fused: bool
    ) -> Array:
        def element(index: Sequence[Index]) -> Value:
            places = ([0 if size == 1 else i for size, i in zip(x.shape, index, strict=False)] for x in operands)
            return rule(*(x.at(place) for x, place in zip(operands, places, strict=True)))

        site = Site(self.builder, aval.shape, dtype_of(aval))
        is_large = not arrays.is_small(site.shape)
        if is_large and fused and cost == 1:
            with self._outside_loops(operands):
                return site.view(element, *operands)
        for place, x in enumerate(operands if is_large else ()):
            is_alike = isinstance(x, Stored) and (x.shape, x.dtype) == (site.shape, site.dtype)
            if is_alike and self.may_overwrite(place, operands):
                return x.fill(element, cost)  # pyright: ignore[reportAttributeAccessIssue]
        with self._outside_loops(operands):
            return site.compute(element, cost)

    def run(self, program: Program, args: Sequence[Array], used: Flags | None = None) -> list[Array]:
        wanted = program.kept if used is None else tuple(map(bool, merged(program.kept, used)))
        return chosen(self.call(program.jaxpr, args, wanted=wanted), program.kept)

    def _outside_loops(self, operands: Sequence[Array]) -> AbstractContextManager[None]:
        return self.builder.hoisted(arrays.deepest(self.builder, operands).depth)


def _checked(result: Array, aval: Any) -> Array:
    if result.shape != aval.shape or (result.dtype != aval.dtype and result.dtype != dtype_of(aval)):
        raise Unsupported(f"a result of type {aval.str_short()}")
    return result if aval.shape else result.at(())


def _expanded(equation: JaxprEqn) -> Any:
    """The jaxpr that an equation stands for."""
    primitive, params = equation.primitive, equation.params
    if primitive.name == "jaxflight_kernel":
        call = params["call"]
        expansion, params = functools.partial(xla.run, call.program, call.mapped, call.batch, call.batch[0]), {}
    elif primitive.name == "call_hi_primitive":
        expansion = primitive.to_lojax
    elif primitive.name in _BY_IMPLEMENTATION:
        expansion = primitive.impl
    else:
        raise Unsupported
    types = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in map(type_in, equation.invars)]
    return trace(lambda *args: expansion(*args, **params), types)


def _explained(equation: JaxprEqn, error: Exception) -> str:
    what = f" with {error}" if isinstance(error, Unsupported) else f" in this form ({error!r})"
    where = source_info_util.summarize(equation.source_info)
    return f"the operation `{equation.primitive.name}`{what * bool(error.args)}" + f", at {where}" * bool(where)


def translate(program: Program, mapped: Sequence[bool]) -> Builder:
    """The buffers are the arguments, then the results. Results and `mapped` arguments have a row for each case."""
    builder = Builder(_MOST_STATEMENTS)

    def external(number: int, aval: Type, rows: bool) -> Stored:
        return Stored.blank(builder, (1,) * rows + aval.shape, dtype_of(aval), number)

    with builder.cases() as case:

        def argument(number: int, aval: Type) -> Array:
            whole = external(number, aval, mapped[number])
            if aval.dtype == jax.float0:
                return arrays.constant(builder, np.zeros(aval.shape, bool))
            if not mapped[number]:
                return whole if aval.shape else whole.at(())
            return arrays.viewed(builder, lambda index: whole.at((case, *index)), aval.shape, whole.dtype, [case])

        results = Translator(builder).run(program, [argument(*each) for each in enumerate(program.inputs)])
        for number, (result, aval) in enumerate(zip(results, program.outputs, strict=True), start=len(mapped)):
            whole = external(number, aval, True)
            arrays.for_each(builder, aval.shape, lambda i, whole=whole, x=result: whole.set((case, *i), x.at(i)))
            builder.results.append(whole.buffer)
    return builder
