"""This is the compiler's own program: scalars in static single assignment (SSA) form, with nested loops and branches.

`translation.py` builds it from a jaxpr, for one case (one element of a batch), and `vectorizer.py` writes it as LLVM's
text. A *switch* chooses a branch by its number, and a *carry* is a variable that a loop passes from round to round.

A pure value is made only once (value numbering), and outside every loop that it does not depend on (hoisting). That is
safe because no operation here can trap, whatever its operands.

The `op` of a value says what it is, and what its `args` and its `data` hold:

    op          args                                        data
    constant                                                the number
    parameter                                               nothing: it is an argument of a function
    add, ...    the operands
    select      the condition and the two choices
    library     where it is needed, and the operands        the name of a C function
    subroutine  the operands                                the Python function that builds its code
    buffer      its stores                                  see `Buffer`
    load        the buffer, and an index if it has one      the offset, and the buffer's version
    store       the value, any index, and the guards        a `StoreData`
    outer       the buffers of two vectors                  an `OuterProductData`
    loop        its test                                    a `LoopData`
    carry       its first and next values, and its loop
    last        the carry whose last value it is
    switch      the number of the branch                    a `SwitchData`
    merge       its value in each branch, and its switch
    cases                                                   the body, and the value `case` that numbers its rounds
"""

import contextlib
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

BOOL = np.dtype(bool)
BYTE = np.dtype(np.uint8)
INDEX = np.dtype(np.int64)
DOUBLE = np.dtype(np.float64)
Operand: TypeAlias = "Value | float"
Index: TypeAlias = "Value | int"

# A loop of fewer rounds than this ends soon enough without looking for Ctrl-C.
_INTERRUPTIBLE_ROUNDS = 256

_COMPARISONS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}
_COMMUTATIVE = ("add", "mul", "and", "or")
# These are computed at once if their operands are constants.
_FOLDS = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    **_COMPARISONS,
}


class Unsupported(Exception):
    """The program needs something that the native compiler lacks."""


class Region:
    """The body of a loop or of a branch, or the whole program.

    Attributes:
        builder: The builder of the program.
        control: The loop or the switch that runs the region. It is None for the whole program.
        path: The regions from the whole program down to this one.
        depth: The index of this region in its path.
        statements: The region's values, in order.
        written: The buffers that the region stores to.
        hoist_targets: The region in which to put a new value, by the depth of its deepest operand. A value moves out
            of loops, but never out of a branch alone, where it might not be needed.
    """

    def __init__(self, builder: "SsaBuilder", parent: "Region | None" = None, control: "Value | None" = None):
        self.builder = builder
        self.control = control
        self.path: list[Region] = [self] if parent is None else [*parent.path, self]
        self.depth = len(self.path) - 1
        self.statements: list[Value] = []
        self.written: list[Buffer] = []
        self.hoist_targets: list[Region] = [self]
        if parent is not None and control is not None:
            in_place_of_parent = parent if control.op == "loop" else self
            inherited = [in_place_of_parent if target is parent else target for target in parent.hoist_targets]
            self.hoist_targets = [*inherited, self]

    def lies_within(self, other: "Region") -> bool:
        """Say whether this region is the other or is inside it, and so can use the other's values."""
        return other.depth <= self.depth and self.path[other.depth] is other


def _binary(op: str, reflected: bool = False) -> Callable[["Value", Operand], "Value"]:
    """Make the method of `Value` for an operation on two operands."""
    if reflected:
        return lambda self, other: self.region.builder.apply(op, other, self)
    return lambda self, other: self.region.builder.apply(op, self, other)


class Value:
    """A scalar or a statement. Its operators add to the program, as those of a JAX tracer do.

    `args` lists all that it depends on. `analysis.py` later sets `live` and `varying`, and `vectorizer.py` sets `name`.
    """

    __slots__ = "args", "data", "dtype", "live", "name", "op", "region", "varying"
    # A value is also an array of no dimensions, as `arrays.py` has them.
    shape: tuple[int, ...] = ()
    buffers: tuple["Buffer", ...] = ()

    def __init__(self, op: str, dtype: np.dtype, args: Sequence["Value"], region: Region, data: Any = None):
        self.op = op
        self.dtype = dtype
        self.args = args
        self.region = region
        self.data = data
        self.live = False
        self.varying = False
        self.name = ""

    __add__ = _binary("add")
    __sub__ = _binary("sub")
    __mul__ = _binary("mul")
    __truediv__ = _binary("div")
    # On integers, both divisions truncate toward zero, as in C and not as in Python.
    __floordiv__ = _binary("div")
    __mod__ = _binary("rem")
    __radd__ = _binary("add", reflected=True)
    __rsub__ = _binary("sub", reflected=True)
    __rmul__ = _binary("mul", reflected=True)
    __rtruediv__ = _binary("div", reflected=True)
    __lshift__ = _binary("shl")
    __rshift__ = _binary("shr")
    __and__ = _binary("and")
    __or__ = _binary("or")
    __xor__ = _binary("xor")
    __lt__ = _binary("lt")
    __le__ = _binary("le")
    __gt__ = _binary("lt", reflected=True)
    __ge__ = _binary("le", reflected=True)
    # Values are keys of dictionaries, so `==` must stay their identity.
    equals = _binary("eq")
    differs = _binary("ne")
    minimum = _binary("min")
    maximum = _binary("max")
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
        """Make a plain number a constant of this value's type. A value stays as it is."""
        return number if isinstance(number, Value) else self.region.builder.constant(number, self.dtype)

    def where(self, chosen: Operand, otherwise: Operand) -> "Value":
        """Choose between two operands by this truth value. If both are plain numbers, the result is a double."""
        builder = self.region.builder
        if isinstance(chosen, Value):
            typed = chosen
        elif isinstance(otherwise, Value):
            typed = otherwise
        else:
            typed = builder.constant(0, DOUBLE)
        chosen = typed.like(chosen)
        otherwise = typed.like(otherwise)
        if self.dtype != BOOL or chosen.dtype != otherwise.dtype:
            raise Unsupported(f"a choice by {self.dtype} between {chosen.dtype} and {otherwise.dtype}")
        if self.op == "constant" or chosen is otherwise:
            # If both choices are the same value, `data` does not matter.
            return chosen if self.data else otherwise
        return builder.pure("select", chosen.dtype, (self, chosen, otherwise))

    def cast(self, dtype: np.dtype) -> "Value":
        """Convert the value as C does, so a float must fit the integer that it becomes."""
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
        """Read the same bits as another type."""
        if dtype.itemsize != self.dtype.itemsize or BOOL in (dtype, self.dtype):
            raise Unsupported(f"the bits of {self.dtype} as {dtype}")
        return self.region.builder.pure("view", dtype, (self,))

    def at(self, index: Sequence[Index]) -> "Value":
        """Give the one element of this array of no dimensions."""
        return self


class Buffer(Value):
    """A stretch of memory with `size` elements. Its `args` are its stores.

    Its `data` is None for a case's own memory, the array for a constant, and a number for an argument or a result.
    `version` changes with each store, so that no load is used again across one. `last_written` is that store's region.
    """

    __slots__ = "last_written", "size", "version"

    def __init__(self, dtype: np.dtype, size: int, region: Region, data: np.ndarray | int | None = None):
        super().__init__("buffer", dtype, [], region, data)
        self.size = size
        self.last_written = region
        self.version = 0


class StoreData(NamedTuple):
    """Where a store writes, and the loops and switches that decide whether a case gets to it.

    One that `adds` goes to a shared total. It adds its value to the element, for each case that gets to it.
    """

    buffer: Buffer
    index_value: Value | None
    offset: int
    guards: list[Value]
    adds: bool = False


class OuterProductData(NamedTuple):
    """The matrix within a shared `total` to which each case adds an outer product. Its rows are contiguous."""

    total: Buffer
    offset: int
    rows: int
    columns: int
    row_stride: int


class LoopData(NamedTuple):
    """The `body` of a loop, whose first `test_length` statements compute its test, and whether Ctrl-C ends it.

    `lasts` has the value of each of the `carries` after the loop.
    """

    body: Region
    test_length: int
    carries: list[Value]
    lasts: list[Value]
    is_interruptible: bool


class SwitchData(NamedTuple):
    """The `branches` of a switch, and the values in which their results merge."""

    branches: list[Region]
    merges: list[Value]


def _simplify(op: str, a: Value, constant: Value) -> Value | None:
    """Give the operand that is exactly the result of an operation with a constant, as a is of a * 1, or else None."""
    if op in ("mul", "div") and constant.data == 1:
        return a
    # Adding zero changes the float -0.0.
    if op in ("add", "sub") and constant.data == 0 and a.dtype.kind != "f":
        return a
    if op in ("and", "or") and a.dtype == BOOL:
        neutral = op == "and"
        return a if constant.data == neutral else constant
    return None


class SsaBuilder:
    """A program while it is built. New statements go into `region`, or are hoisted out of it.

    A program of more than `most_statements` is refused.

    Attributes:
        has_lanes: Whether the cases will run in the lanes of SIMD vectors.
        results: The buffers of the program's results.
        shared_totals: Those among them that have no row for each case, since all cases add to them.
        case: The number of the present case, once the loop over the cases has begun.
    """

    case: Value

    def __init__(self, most_statements: int, has_lanes: bool = False):
        self.root = Region(self)
        self.region = self.root
        self.has_lanes = has_lanes
        self.results: list[Value] = []
        self.shared_totals: list[Buffer] = []
        self._known: dict[Hashable, Value] = {}
        self._statements_left = most_statements

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        # The sign tells -0.0 from 0.0, which are equal as keys.
        key = dtype, number, math.copysign(1, number)
        if (value := self._known.get(key)) is None:
            value = self._known[key] = Value("constant", dtype, (), self.root, dtype.type(number))
        return value

    def apply(self, op: str, first: Operand, second: "Operand | None" = None) -> Value:
        """Add an operation on one operand or two, which have one type. Either of two may be a plain number."""
        a = first if isinstance(first, Value) else self.constant(first, second.dtype)  # pyright: ignore
        if second is None:
            if a.op == "constant" and op in _FOLDS:
                return self._fold(op, a.dtype, a.data)
            return self.pure(op, a.dtype, (a,))

        b = a.like(second)
        if a.dtype != b.dtype:
            raise Unsupported(f"{op} of {a.dtype} and {b.dtype}")
        dtype = BOOL if op in _COMPARISONS else a.dtype
        if a.op == "constant":
            if b.op == "constant" and op in _FOLDS:
                return self._fold(op, dtype, a.data, b.data)
            if op in _COMMUTATIVE:
                a, b = b, a
        if b.op == "constant" and (simple := _simplify(op, a, b)) is not None:
            return simple
        return self.pure(op, dtype, (a, b))

    def _fold(self, op: str, dtype: np.dtype, *numbers: np.generic) -> Value:
        with np.errstate(all="ignore"):
            return self.constant(_FOLDS[op](*numbers), dtype)

    def pure(self, op: str, dtype: np.dtype, args: tuple[Value, ...], data: Hashable = None, depth: int = 0) -> Value:
        """Give a value with no side effects, made anew only if no equal one is in reach.

        It is hoisted as far as its operands allow, but stays in the regions down to `depth`.
        """
        key = op, dtype, args, data
        value = self._known.get(key)
        if value is None or not self.region.lies_within(value.region):
            for arg in args:
                depth = max(depth, arg.region.depth)
            value = self._known[key] = self._append(Value(op, dtype, args, self.region.hoist_targets[depth], data))
        return value

    def _append(self, value: Value) -> Value:
        self._statements_left -= 1
        if self._statements_left < 0:
            raise Unsupported("a program this long")
        value.region.statements.append(value)
        return value

    @contextlib.contextmanager
    def hoist(self, depth: int) -> Iterator[None]:
        """Build outside the loops that are deeper than `depth`."""
        inner = self.region
        self.region = inner.hoist_targets[depth]
        yield
        self.region = inner

    # Memory. An element lies at `index`, if there is one, plus `offset`. Truth values are held as bytes.

    def buffer(self, dtype: np.dtype, size: int, data: np.ndarray | int | None = None) -> Buffer:
        region = self.region if data is None else self.root
        return Buffer(BYTE if dtype == BOOL else dtype, size, region, data)

    def load(self, buffer: Buffer, index: Value | None, offset: int) -> Value:
        if index is None and isinstance(buffer.data, np.ndarray):
            return self.constant(buffer.data[offset], buffer.dtype)
        args = (buffer,) if index is None else (buffer, index)
        return self.pure("load", buffer.dtype, args, (offset, buffer.version), buffer.last_written.depth)

    def store(self, buffer: Buffer, index: Value | None, offset: int, value: Value) -> None:
        if value.dtype == BOOL:
            value = value.cast(BYTE)
        if value.dtype != buffer.dtype:
            raise Unsupported(f"a store of {value.dtype} among {buffer.dtype}")
        # The guards decide whether a case gets here, once its buffer exists.
        inner_regions = self.region.path[buffer.region.depth + 1 :] if buffer.data is None else ()
        guards = [region.control for region in inner_regions if region.control is not None]
        args = (value, *guards) if index is None else (value, index, *guards)
        self._write(buffer, Value("store", value.dtype, args, self.region, StoreData(buffer, index, offset, guards)))

    def add(self, total: Buffer, index: Value | None, offset: int, value: Value) -> None:
        """Add a value to an element of a total. The loops around this need not list the total as `updated`."""
        if total in self.shared_totals:
            args = (value,) if index is None else (value, index)
            target = StoreData(total, index, offset, guards=[], adds=True)
            self._write(total, Value("store", value.dtype, args, self.region, target))
            return
        self._note_write(total)  # This keeps the load in the present region.
        self.store(total, index, offset, self.load(total, index, offset) + value)

    def add_outer_product(self, place: OuterProductData, left: Buffer, right: Buffer) -> None:
        """Add the outer product of two vectors to a shared total. It may overwrite them."""
        for vector in (left, right):
            # Each then has a number for every lane, even if all of those are equal.
            vector.args = [*vector.args, self.case]
        self._write(place.total, Value("outer", place.total.dtype, (left, right), self.region, place))

    def _write(self, buffer: Buffer, statement: Value) -> None:
        self._append(statement)
        buffer.args.append(statement)  # pyright: ignore[reportAttributeAccessIssue]
        self._note_write(buffer)

    def _note_write(self, buffer: Buffer) -> None:
        if buffer.last_written is not self.region:
            self.region.written.append(buffer)
        buffer.last_written = self.region
        buffer.version += 1

    # Control

    @contextlib.contextmanager
    def _inside(self, control: Value) -> Iterator[Region]:
        """Build in a new region of a loop or a switch. What it writes then counts as written in the one around it."""
        outer = self.region
        inner = Region(self, outer, control)
        self.region = inner
        yield inner
        self.region = outer
        for buffer in inner.written:
            if outer.lies_within(buffer.region):
                self._note_write(buffer)

    def loop(
        self,
        initial: Sequence[Value],
        goes_on: Callable[[list[Value]], Value],
        step: Callable[[list[Value]], Sequence[Value]],
        updated: Iterable[Buffer] = (),
        is_interruptible: bool = True,
    ) -> list[Value]:
        """Add a while loop, and give its last carries. `updated` lists the buffers that it both reads and writes."""
        control = Value("loop", BOOL, (), self.region)
        with self._inside(control) as body:
            # No load of these may be hoisted, even one that comes before the first store.
            for buffer in updated:
                self._note_write(buffer)
            carries = [Value("carry", first.dtype, (), body) for first in initial]
            control.args = (goes_on(carries),)
            test_length = len(body.statements)
            for carry, first, following in zip(carries, initial, step(carries), strict=True):
                if following.dtype != carry.dtype:
                    raise Unsupported(f"a loop that turns {carry.dtype} into {following.dtype}")
                carry.args = first, following, control
        self._append(control)
        lasts = [self._append(Value("last", carry.dtype, (carry,), self.region)) for carry in carries]
        control.data = LoopData(body, test_length, carries, lasts, is_interruptible)
        return list(lasts)

    def repeat(
        self,
        count: int,
        initial: Sequence[Value],
        step: Callable[[Value, list[Value]], Sequence[Value]],
        updated: Iterable[Buffer] = (),
    ) -> list[Value]:
        """Add a loop of `count` rounds, each of which is `step(counter, carries)`, and give its last carries."""

        def counted_step(all_carries: list[Value]) -> list[Value]:
            counter, *carries = all_carries
            return [counter + 1, *step(counter, carries)]

        _, *last = self.loop(
            [self.constant(0, INDEX), *initial],
            lambda all_carries: all_carries[0] < count,
            counted_step,
            updated,
            is_interruptible=count >= _INTERRUPTIBLE_ROUNDS,
        )
        return last

    def switch(self, index: Value, branches: Sequence[Callable[[], Sequence[Value]]]) -> list[Value]:
        """Add a choice among branches, and give their merged results. `index` must be the number of one."""
        control = Value("switch", index.dtype, (index,), self.region)
        regions: list[Region] = []
        results: list[Sequence[Value]] = []
        for branch in branches:
            with self._inside(control) as region:
                results.append(branch())
            regions.append(region)

        merges: list[Value] = []
        for alternatives in zip(*results, strict=True):
            dtype = alternatives[0].dtype
            if any(value.dtype != dtype for value in alternatives):
                raise Unsupported("branches whose results differ in type")
            merges.append(Value("merge", dtype, (*alternatives, control), self.region))
        control.data = SwitchData(regions, merges)
        self._append(control)
        return merges

    @contextlib.contextmanager
    def cases(self) -> Iterator[Value]:
        """Build inside the loop over all cases, and give the number of the present one."""
        # It counts as a loop while it is built, so that what all cases share is hoisted out of it.
        control = Value("loop", BOOL, (), self.region)
        with self._inside(control) as body:
            self.case = Value("case", INDEX, (), body)
            yield self.case
        control.op = "cases"
        control.data = body, self.case
        self._append(control)
