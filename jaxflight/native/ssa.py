"""A program on scalars, for one case: values that are assigned once, in nested loops and branches.

A pure value is made only once, and outside every loop that it does not depend on. That is safe because no operation
here can trap, whatever its operands.
"""

import contextlib
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

BOOL, BYTE, INDEX, DOUBLE = map(np.dtype, (bool, np.uint8, np.int64, np.float64))
Operand: TypeAlias = "Value | float"
Index: TypeAlias = "Value | int"

_COMPARISONS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}
_BITWISE = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}
_FOLDS = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    **_COMPARISONS,
    **_BITWISE,
}


class Unsupported(Exception):
    """The program needs something that the native compiler lacks."""


class Region:
    """The statements of a loop's body or of a branch, which `control` runs."""

    def __init__(self, builder: "Builder", parent: "Region | None" = None, control: "Value | None" = None):
        self.builder, self.control = builder, control
        self.path: list[Region] = [*(parent.path if parent else ()), self]
        self.depth = len(self.path) - 1
        self.statements: list[Value] = []
        self.written: list[Buffer] = []
        # For the depth of a value's deepest operand, the region to put that value in.
        self.homes: list[Region] = [self]
        if parent is not None and control is not None:
            stays = parent if control.op == "loop" else self
            self.homes = [*(stays if home is parent else home for home in parent.homes), self]

    def sees(self, other: "Region") -> bool:
        return other.depth <= self.depth and self.path[other.depth] is other


def _binary(op: str, reflected: bool = False) -> Callable[["Value", Operand], "Value"]:
    if reflected:
        return lambda self, other: self.region.builder.apply(op, other, self)
    return lambda self, other: self.region.builder.apply(op, self, other)


class Value:
    """A scalar or a statement. `args` lists all that it depends on."""

    __slots__ = "args", "data", "dtype", "live", "name", "op", "region", "varying"
    shape: tuple[int, ...] = ()
    buffers: tuple["Buffer", ...] = ()

    def __init__(self, op: str, dtype: np.dtype, args: Sequence["Value"], region: Region, data: Any = None):
        self.op, self.dtype, self.args, self.region, self.data = op, dtype, args, region, data
        self.live = self.varying = False
        self.name = ""

    __add__, __sub__, __mul__, __truediv__ = _binary("add"), _binary("sub"), _binary("mul"), _binary("div")
    __radd__, __rsub__ = _binary("add", True), _binary("sub", True)
    __rmul__, __rtruediv__ = _binary("mul", True), _binary("div", True)
    __floordiv__, __mod__, __lshift__, __rshift__ = _binary("div"), _binary("rem"), _binary("shl"), _binary("shr")
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __lt__, __le__, __gt__, __ge__ = _binary("lt"), _binary("le"), _binary("lt", True), _binary("le", True)
    equals, differs, minimum, maximum = _binary("eq"), _binary("ne"), _binary("min"), _binary("max")
    copysign = _binary("copysign")

    def __neg__(self) -> "Value":
        return self.apply("neg") if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Value":
        return self.apply("abs") if self.dtype.kind == "f" else (self < 0).where(-self, self)

    def __invert__(self) -> "Value":
        return self ^ ~self.dtype.type(0)

    def __bool__(self) -> bool:
        raise TypeError("a value is not known while the program is built")

    def apply(self, op: str) -> "Value":
        return self.region.builder.apply(op, self)

    def like(self, number: Operand) -> "Value":
        return number if isinstance(number, Value) else self.region.builder.constant(number, self.dtype)

    def where(self, chosen: Operand, otherwise: Operand) -> "Value":
        """Of two plain numbers, the result is a double."""
        builder = self.region.builder
        model = next((x for x in (chosen, otherwise) if isinstance(x, Value)), None)
        model = builder.constant(0, DOUBLE) if model is None else model
        chosen, otherwise = model.like(chosen), model.like(otherwise)
        if self.dtype != BOOL or chosen.dtype != otherwise.dtype:
            raise Unsupported(f"a choice by {self.dtype} between {chosen.dtype} and {otherwise.dtype}")
        if self.op == "constant" or chosen is otherwise:
            return chosen if self.data else otherwise
        return builder.pure("select", chosen.dtype, (self, chosen, otherwise))

    def cast(self, dtype: np.dtype) -> "Value":
        """As in C, so a float must fit the integer that it becomes."""
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.differs(0)
        if self.op == "constant":
            with np.errstate(all="ignore"):
                return self.region.builder.constant(self.data.astype(dtype), dtype)
        if self.dtype == BOOL:
            return self.where(self.region.builder.constant(1, dtype), 0)
        return self.region.builder.pure("cast", dtype, (self,))

    def view(self, dtype: np.dtype) -> "Value":
        """The same bits."""
        if dtype.itemsize != self.dtype.itemsize or BOOL in (dtype, self.dtype):
            raise Unsupported(f"the bits of {self.dtype} as {dtype}")
        return self.region.builder.pure("view", dtype, (self,))

    def at(self, index: Sequence[Index]) -> "Value":
        """A value is also an array of no dimensions."""
        return self


class Buffer(Value):
    """Memory. `data` is None for a case's own, a constant's array, or the number of an argument or result.

    Its `args` are its stores. `version` changes with each store, and `current` is the region where that happened.
    """

    __slots__ = "current", "size", "version"

    def __init__(self, dtype: np.dtype, size: int, region: Region, data: np.ndarray | int | None = None):
        super().__init__("buffer", dtype, [], region, data)
        self.size, self.current, self.version = size, region, 0


def _simplified(op: str, a: Value, b: Value) -> Value | None:
    """What an operation with a constant `b` comes to, where that is exact."""
    if (op in ("mul", "div") and b.data == 1) or (op in ("add", "sub") and b.data == 0 and a.dtype.kind != "f"):
        return a
    if op in ("and", "or") and a.dtype == BOOL:
        return a if b.data == (op == "and") else b
    return None


class Builder:
    """Statements go into `region`."""

    def __init__(self, limit: int):
        self.root = self.region = Region(self)
        self.results: list[Buffer] = []
        self._known: dict[Any, Value] = {}
        self._room = limit

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        # The sign tells -0.0 from 0.0, which are equal as keys.
        key = dtype, number, math.copysign(1, number)
        if (value := self._known.get(key)) is None:
            value = self._known[key] = Value("constant", dtype, (), self.root, dtype.type(number))
        return value

    def apply(self, op: str, first: Operand, second: "Operand | None" = None) -> Value:
        """An operation on operands of one type."""
        a = first if isinstance(first, Value) else self.constant(first, second.dtype)  # pyright: ignore
        b = a if second is None else a.like(second)
        if a.dtype != b.dtype:
            raise Unsupported(f"{op} of {a.dtype} and {b.dtype}")
        args, dtype = (a,) if second is None else (a, b), BOOL if op in _COMPARISONS else a.dtype
        if a.op == "constant":
            if b.op == "constant" and op in _FOLDS:
                with np.errstate(all="ignore"):
                    return self.constant(_FOLDS[op](*(arg.data for arg in args)), dtype)
            if op in ("add", "mul", "and", "or"):
                a, b = args = b, a
        if b.op == "constant" and second is not None and (simple := _simplified(op, a, b)) is not None:
            return simple
        return self.pure(op, dtype, args)

    def pure(self, op: str, dtype: np.dtype, args: tuple[Value, ...], data: Any = None, depth: int = 0) -> Value:
        key = op, dtype, args, data
        value = self._known.get(key)
        if value is None or not self.region.sees(value.region):
            for arg in args:
                depth = max(depth, arg.region.depth)
            value = self._known[key] = self._append(Value(op, dtype, args, self.region.homes[depth], data))
        return value

    def _append(self, value: Value) -> Value:
        self._room -= 1
        if self._room < 0:
            raise Unsupported("a program this long")
        value.region.statements.append(value)
        return value

    @contextlib.contextmanager
    def hoisted(self, depth: int) -> Iterator[None]:
        """Build outside the loops that are deeper than `depth`."""
        inner, self.region = self.region, self.region.homes[depth]
        yield
        self.region = inner

    # Memory. An element lies at `index`, if there is one, plus `offset`. Truth values are held as bytes.

    def buffer(self, dtype: np.dtype, size: int, data: np.ndarray | int | None = None) -> Buffer:
        return Buffer(BYTE if dtype == BOOL else dtype, size, self.region if data is None else self.root, data)

    def load(self, buffer: Buffer, index: Value | None, offset: int) -> Value:
        if index is None and isinstance(buffer.data, np.ndarray):
            return self.constant(buffer.data[offset], buffer.dtype)
        args = (buffer,) if index is None else (buffer, index)
        return self.pure("load", buffer.dtype, args, (offset, buffer.version), buffer.current.depth)

    def store(self, buffer: Buffer, index: Value | None, offset: int, value: Value) -> None:
        value = value.cast(BYTE) if value.dtype == BOOL else value
        if value.dtype != buffer.dtype:
            raise Unsupported(f"a store of {value.dtype} among {buffer.dtype}")
        # What decides whether a case gets here, once its buffer exists.
        inside = self.region.path[buffer.region.depth + 1 :] if buffer.data is None else ()
        guards = [region.control for region in inside if region.control is not None]
        args = (value, *(() if index is None else (index,)), *guards)
        store = self._append(Value("store", value.dtype, args, self.region, (buffer, index, offset, guards)))
        buffer.args.append(store)  # pyright: ignore[reportAttributeAccessIssue]
        self._touch(buffer)

    def _touch(self, buffer: Buffer) -> None:
        if buffer.current is not self.region:
            self.region.written.append(buffer)
        buffer.current, buffer.version = self.region, buffer.version + 1

    # Control

    @contextlib.contextmanager
    def _inside(self, control: Value) -> Iterator[Region]:
        outer, inner = self.region, Region(self, self.region, control)
        self.region = inner
        yield inner
        self.region = outer
        for buffer in inner.written:
            if outer.sees(buffer.region):
                self._touch(buffer)

    def loop(
        self,
        initial: Sequence[Value],
        goes_on: Callable[[list[Value]], Value],
        step: Callable[[list[Value]], Sequence[Value]],
        updated: Iterable[Buffer] = (),
        brief: bool = False,
    ) -> list[Value]:
        """A while loop. `updated` lists the buffers that it both reads and writes. A `brief` one ignores Ctrl-C."""
        control = Value("loop", BOOL, (), self.region)
        with self._inside(control) as body:
            for buffer in updated:
                self._touch(buffer)
            carries = [Value("carry", first.dtype, (), body) for first in initial]
            control.args = (goes_on(carries),)
            test = len(body.statements)
            for carry, first, following in zip(carries, initial, step(carries), strict=True):
                if following.dtype != carry.dtype:
                    raise Unsupported(f"a loop that turns {carry.dtype} into {following.dtype}")
                carry.args = first, following, control
        control.data = body, test, carries, brief
        self._append(control)
        return [self._append(Value("last", carry.dtype, (carry,), self.region)) for carry in carries]

    def repeat(
        self,
        count: int,
        initial: Sequence[Value],
        step: Callable[[Value, list[Value]], Sequence[Value]],
        updated: Iterable[Buffer] = (),
    ) -> list[Value]:
        return self.loop(
            [self.constant(0, INDEX), *initial],
            lambda carries: carries[0] < count,
            lambda carries: [carries[0] + 1, *step(carries[0], carries[1:])],
            updated,
            brief=count < 256,
        )[1:]

    def switch(self, index: Value, branches: Sequence[Callable[[], Sequence[Value]]]) -> list[Value]:
        """`index` must be the number of a branch."""
        control, regions, outputs = Value("switch", index.dtype, (index,), self.region), [], []
        for branch in branches:
            with self._inside(control) as region:
                outputs.append(branch())
            regions.append(region)
        merges = [Value("merge", each[0].dtype, (*each, control), self.region) for each in zip(*outputs, strict=True)]
        if any(value.dtype != merge.dtype for merge in merges for value in merge.args[:-1]):
            raise Unsupported("branches whose results differ in type")
        control.data = regions, merges
        self._append(control)
        return merges

    @contextlib.contextmanager
    def cases(self) -> Iterator[Value]:
        """The loop over all cases, which gives the number of one. Its `control` has no test, and `data` is its body."""
        control = Value("loop", BOOL, (), self.region)
        with self._inside(control) as body:
            case = Value("case", INDEX, (), body)
            yield case
        control.op, control.data = "cases", (body, case)
        self._append(control)
