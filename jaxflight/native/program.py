"""A `KernelProgram` is what gets compiled: a function of a list of arrays, for one case (one element of a batch).

It derives the programs that the rules of `primitive.py` need: its tangent, its transpose, and itself with fewer
results. An argument is *moving* if it has a tangent. `push` names a forward-mode function, and `pull` a reverse-mode
one.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, primal_dtype_to_tangent_dtype  # pyright: ignore
from jax.interpreters import partial_eval
from jaxtyping import Array, ArrayLike

from jaxflight.native.jaxprs import Flags, opened, trace

Type: TypeAlias = jax.ShapeDtypeStruct
# A transpose takes the fixed arguments of a linear function and the cotangents of its results, with None for those that
# are zero, and gives the cotangents of the linear arguments.
Transpose: TypeAlias = Callable[[Sequence[Array], Sequence[Array | None]], Sequence[Array]]

_Item = TypeVar("_Item")
_Other = TypeVar("_Other")


def type_of(array: ArrayLike) -> Type:
    """Give the type of an array. It is never a weak one, so that a Python number and a NumPy one share their code."""
    aval = jax.typeof(array)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def is_real(kind: Type) -> bool:
    """Say whether arrays of a type can have derivatives."""
    return jnp.issubdtype(kind.dtype, jnp.inexact)


def take_flagged(items: Sequence[_Item], flags: Sequence[bool]) -> list[_Item]:
    """List the items whose flags are set."""
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def replace_flagged(items: Sequence[_Other], flags: Sequence[bool], new: Sequence[_Item]) -> list[_Item | _Other]:
    """List the items, with the `new` ones in turn in place of those whose flags are set."""
    remaining = iter(new)
    return [next(remaining) if flag else items[i] for i, flag in enumerate(flags)]


def spread(items: Sequence[_Item], flags: Sequence[bool]) -> list[_Item | None]:
    """List the items in turn at the flags that are set, with None at the others. It undoes `take_flagged`."""
    remaining = iter(items)
    return [next(remaining) if flag else None for flag in flags]


def narrow_flags(flags: Flags, kept: Flags) -> Flags:
    """Clear some of the flags that are set. `kept` has an entry for each of those."""
    return tuple(bool(is_kept) for is_kept in spread(kept, flags))


# A kernel is our own code for a program. It takes a `Call` and its arguments, and adds its custom call to JAX's trace.
Kernel: TypeAlias = Callable[..., Sequence[Array]]
_Derivation: TypeAlias = Callable[["KernelProgram", Flags], "KernelProgram"]


def _memoize(method: _Derivation) -> _Derivation:
    """Keep the results of a method in its program, so that they are freed with it."""

    def look_up(self: "KernelProgram", flags: Flags) -> "KernelProgram":
        if (method, flags) not in self.derived:
            self.derived[method, flags] = method(self, flags)
        return self.derived[method, flags]

    return functools.update_wrapper(look_up, method)


class KernelProgram:
    """A function of one case, from a list of arrays to a list of arrays.

    It is traced only when it is needed, so reverse mode never pays for tracing forward mode.

    Attributes:
        inputs: The types of its arguments.
        outputs: The types of its results.
        linear_count: The number of its last arguments in which it is linear.
        transpose: The function that gives the cotangents of those.
        kept: For each result of `jaxpr`, whether the program gives it.
        captures_tracers: Whether it closes over a caller's traced value, which a rule could not find again.
        derived: The programs that have been derived from it.
        kernels: For each way in which it has been compiled, its kernel or the reason why it has none.
        jitted_calls: For each way in which it has been called outside `jit`, the compiled call.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Array]] | ClosedJaxpr,
        inputs: Sequence[Type],
        outputs: Sequence[Type],
        linear_count: int = 0,
        transpose: Transpose | None = None,
    ):
        self._function = function
        self.inputs = tuple(inputs)
        self.outputs = tuple(outputs)
        self.linear_count = linear_count
        self.transpose = transpose
        self.kept: Flags = (True,) * len(outputs)
        self.captures_tracers = False
        self.derived: dict[Hashable, KernelProgram] = {}
        self.kernels: dict[Hashable, Kernel | str] = {}
        self.jitted_calls: dict[Hashable, Callable[..., Sequence[Array]]] = {}

    def __repr__(self) -> str:
        return f"Program({len(self.inputs)} -> {len(self.outputs)})"

    @property
    def fixed_count(self) -> int:
        """The number of the arguments that come before the linear ones."""
        return len(self.inputs) - self.linear_count

    @functools.cached_property
    def jaxpr(self) -> ClosedJaxpr:
        if not callable(self._function):
            return self._function
        return trace(lambda *args: list(self(*args)), self.inputs)

    @functools.cached_property
    def pruned_jaxpr(self) -> ClosedJaxpr:
        """The jaxpr with only the results that are kept, and only the equations that they need."""
        jaxpr, constants = opened(self.jaxpr)
        jaxpr, _ = partial_eval.dce_jaxpr(jaxpr, self.kept, instantiate=True)
        return ClosedJaxpr(jaxpr, constants)

    def __call__(self, *args: Array) -> Sequence[Array]:
        function = self._function if callable(self._function) else jaxpr_as_fun(self._function)
        return function(*args)

    @_memoize
    def tangent(self, moving: Flags) -> "KernelProgram":
        """Derive the program that gives the tangents of the real results.

        It takes this program's arguments, and then the tangents of those that are `moving`.
        """
        is_real_result = [is_real(kind) for kind in self.outputs]
        count = len(self.inputs)

        def push(*args_and_tangents: Array) -> Sequence[Array]:
            args = args_and_tangents[:count]
            tangents = list(args_and_tangents[count:])

            def real_results(*moving_args: Array) -> Sequence[Array]:
                results = self(*replace_flagged(args, moving, moving_args))
                return take_flagged(results, is_real_result)

            _, result_tangents = jax.jvp(real_results, take_flagged(args, moving), tangents)
            return result_tangents

        def pull(args: Sequence[Array], cotangents: Sequence[Array | None]) -> Sequence[Array]:
            has_cotangent = [cotangent is not None for cotangent in cotangents]

            def results_with_cotangents(*moving_args: Array) -> Sequence[Array]:
                results = self(*replace_flagged(args, moving, moving_args))
                return take_flagged(take_flagged(results, is_real_result), has_cotangent)

            _, pull_back = jax.vjp(results_with_cotangents, *take_flagged(args, moving))
            return pull_back(take_flagged(cotangents, has_cotangent))

        tangent_types = [
            jax.ShapeDtypeStruct(kind.shape, primal_dtype_to_tangent_dtype(kind.dtype))
            for kind in take_flagged(self.inputs, moving)
        ]
        outputs = take_flagged(self.outputs, is_real_result)
        return KernelProgram(push, [*self.inputs, *tangent_types], outputs, len(tangent_types), pull)

    @_memoize
    def transposed(self, given: Flags) -> "KernelProgram":
        """Derive the program that gives the cotangents of the linear arguments.

        It takes the fixed arguments, and then the cotangents of the results that `given` flags.
        """
        transpose = self.transpose
        assert transpose is not None
        fixed_count = self.fixed_count
        linear_types = self.inputs[fixed_count:]

        def pull(*args: Array) -> Sequence[Array]:
            return transpose(args[:fixed_count], spread(args[fixed_count:], given))

        def push(fixed_args: Sequence[Array], tangents: Sequence[Array | None]) -> Sequence[Array]:
            linear_args = [
                jnp.zeros(kind.shape, kind.dtype) if tangent is None else tangent
                for tangent, kind in zip(tangents, linear_types, strict=True)
            ]
            return take_flagged(self(*fixed_args, *linear_args), given)

        inputs = [*self.inputs[:fixed_count], *take_flagged(self.outputs, given)]
        return KernelProgram(pull, inputs, linear_types, linear_count=sum(given), transpose=push)

    @_memoize
    def pruned(self, used: Flags) -> "KernelProgram":
        """Derive the program that gives only the results that are `used`."""
        return _PrunedProgram(self, used)


class _PrunedProgram(KernelProgram):
    """Some results of a program. It shares the trace of the whole."""

    def __init__(self, whole: KernelProgram, used: Flags):
        def function(*args: Array) -> Sequence[Array]:
            return take_flagged(whole(*args), used)

        def transpose(args: Sequence[Array], cotangents: Sequence[Array | None]) -> Sequence[Array]:
            assert whole.transpose is not None
            return whole.transpose(args, spread(cotangents, used))

        super().__init__(function, whole.inputs, take_flagged(whole.outputs, used), whole.linear_count, transpose)
        self._whole = whole
        self.captures_tracers = whole.captures_tracers
        self.kept = narrow_flags(whole.kept, used)

    @functools.cached_property
    def jaxpr(self) -> ClosedJaxpr:
        return self._whole.jaxpr


class Call(NamedTuple):
    """The parameters of a call of a program.

    Attributes:
        program: The function of one case.
        mapped: For each argument, whether it has a row for each case.
        batch: The shape () for one case, or (cases,).
        backend: The back end that the user wants. It is None within another program, which decides for its parts.
        parallel: Whether a batch may use more than one thread.
        optimize: Whether LLVM is to optimize the code, which takes most of the time of compiling.
        summed: The numbers of the results that have no row for each case, but are the sum over the cases.
    """

    program: KernelProgram
    mapped: Flags
    batch: tuple[int, ...] = ()
    backend: str | None = None
    parallel: bool = True
    optimize: bool = True
    summed: tuple[int, ...] = ()

    @classmethod
    def for_one_case(
        cls, program: KernelProgram, backend: str | None = None, parallel: bool = True, optimize: bool = True
    ) -> "Call":
        return cls(program, (False,) * len(program.inputs), (), backend, parallel, optimize)

    @property
    def is_summed(self) -> Flags:
        """For each result, whether it is the sum over the cases."""
        return tuple(number in self.summed for number in range(len(self.program.outputs)))

    def summing(self, flags: Sequence[bool]) -> "Call":
        """Give the call in which the flagged results are summed, and no others."""
        return self._replace(summed=tuple(take_flagged(range(len(flags)), flags)))

    @property
    def result_types(self) -> list[Type]:
        pairs = zip(self.program.outputs, self.is_summed, strict=True)
        return [Type(kind.shape if is_summed else self.batch + kind.shape, kind.dtype) for kind, is_summed in pairs]
