"""This module writes the program of `ssa.py` as an LLVM function that runs a case of a batch in each SIMD lane.

Start at `assemble`. This is the CPU's own part: its memory, its threads and Ctrl-C. `statements.py` writes the rest.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxflight.native import functions, shared_totals, special_functions, x86
from jaxflight.native.analysis import analyze
from jaxflight.native.instructions import MARGIN, table_constant
from jaxflight.native.scheduling import schedule
from jaxflight.native.shared_totals import OuterProduct
from jaxflight.native.ssa import DOUBLE, INDEX, Buffer, SsaBuilder, Unsupported, Value
from jaxflight.native.statements import StatementWriter

# Even if every value is spilled, a stack frame of this size fits the 8 MB stack of XLA's threads.
_MOST_FRAME = 6_400_000  # bytes
_NARROWEST_VECTOR = 16  # bytes
# A thread's arrays take this many bytes at most. A kernel never reuses an array's memory, so XLA may need far less.
_MOST_SCRATCH = 2**30
# A program of no more operations and scratch than these runs two vectors at once. A larger one would gain nothing, as
# it would outgrow the processor's caches, and it would take far longer to compile.
_MOST_PAIRED_OPERATIONS = 8000
_MOST_PAIRED_SCRATCH = 2**19  # bytes
_ALIGNMENT = 64  # bytes
# The width of a tile of an outer product, by whether the processor has AVX-512, with its 32 registers of 64 bytes.
_TILE_ROW_BYTES = {True: 256, False: 64}
# A single case goes on for this many rounds after Ctrl-C. If it ends in those, its caller sees only KeyboardInterrupt.
_ROUNDS_AFTER_INTERRUPT = 2**16
# These are left to the C library, a lane at a time. Huge angles are rare, and it is quicker at a remainder.
_KEPT_IN_C = ("fmod", "sin", "cos")


class KernelAssembly(NamedTuple):
    """LLVM's `text` for `@run`, as runtime.ll describes that, with its `lanes` and the memory that a thread needs."""

    text: str
    lanes: int
    scratch_bytes: int


def _scratch_bytes(buffer: Buffer, lanes: int) -> int:
    """Give the room that a case's own buffer takes in the scratch."""
    scalars = (buffer.size + MARGIN) * lanes if buffer.varying else buffer.size
    size = buffer.dtype.itemsize * scalars
    return size + -size % _ALIGNMENT


class _Vectorizer(StatementWriter):
    """The writer of a program for the CPU.

    Attributes:
        tables: The text of each constant table.
        definitions: The text of each function that it calls. One that stands for the C library's has its name in C.
        scratch_bytes: The memory that a thread needs for its cases' own buffers.
    """

    def __init__(self, lanes: int, mask_bits: int, most_shares: int = 1):
        super().__init__(lanes, mask_bits)
        self._mask_bits = mask_bits
        self._most_shares = most_shares
        self._has_case = self._mask
        self.definitions: dict[str, str] = {}
        self.tables: list[str] = []
        self.scratch_bytes = 0

    def allocate(self, buffer: Buffer) -> None:
        """Give a buffer its address: that of a constant table, of one of XLA's buffers, or in the thread's scratch."""
        if isinstance(buffer.data, np.ndarray):
            buffer.name = f"@table{len(self.tables)}"
            self.tables.append(f"{buffer.name} = private {table_constant(buffer.data)}")
        elif buffer.data is not None:
            slot = self.emit(f"getelementptr ptr, ptr %buffers, i64 {buffer.data}")
            buffer.name = self.emit(f"load ptr, ptr {slot}")
        else:
            buffer.name = self._reserve(_scratch_bytes(buffer, self.lanes))

    def _reserve(self, size: int) -> str:
        """Give the address of so many bytes of the scratch."""
        address = self.emit(f"getelementptr i8, ptr %scratch, i64 {self.scratch_bytes}")
        self.scratch_bytes += size + -size % _ALIGNMENT
        return address

    def write(self, statements: list[Value]) -> None:
        super().write(schedule(statements))

    def _call_in_lanes(self, value: Value) -> str:
        """Call one function for a whole vector, which is written only once however often the program needs it."""
        _, *args = value.args
        is_left_to_c = value.data in _KEPT_IN_C and args[0].op == "parameter" and value.args[0].op == "constant"
        if not value.varying or is_left_to_c:
            return super()._call_in_lanes(value)
        if value.data not in self.definitions:
            self._define(value.data)
        operands = ", ".join(self.typed(arg, True) for arg in args)
        return self.emit(f"call {self.type(DOUBLE, True)} @vector_{value.data}({operands})")

    def _define(self, name: str) -> None:
        """Write the function of vectors that stands for the C function of a name."""
        in_c = functools.partial(functions.library, name) if name in _KEPT_IN_C else None
        program, parameters, result = special_functions.build(name, in_c)
        analyze(program, True)

        writer = _Vectorizer(self.lanes, self._mask_bits)
        writer.declarations = self.declarations
        writer.definitions = self.definitions
        writer.write(program.root.statements)
        typed_parameters = ", ".join(self.typed(parameter, True) for parameter in parameters)
        head = f"define internal {self.type(DOUBLE, True)} @vector_{name}({typed_parameters}) nounwind #0 {{"
        lines = [head, "entry:", *writer.body_lines(), f"ret {self.typed(result, True)}", "}"]
        self.definitions[name] = "\n".join(lines)

    def operation(self, value: Value) -> str:
        is_extreme = value.op in ("min", "max") and value.dtype.kind == "f"
        if is_extreme and value.varying and x86.IS_PRESENT:
            return x86.write_extreme(self, value)
        return super().operation(value)

    def _add_to_total(self, statement: Value) -> None:
        mask = self.emit(f"and {self.mask_type} {self._mask}, {self._has_case}")
        if statement.op == "store":
            shared_totals.write_addition(self, statement, mask)
            return
        has_mask_registers = self._mask_bits == 1
        product = OuterProduct.of(statement, self.lanes, _TILE_ROW_BYTES[has_mask_registers])
        if product.name not in self.definitions:
            self.definitions[product.name] = product.definition()
        first_byte = statement.data.offset * statement.dtype.itemsize
        matrix = self.emit(f"getelementptr i8, ptr {statement.data.total.name}, i64 {first_byte}")
        addresses = [matrix, *(vector.name for vector in statement.args), self._reserve(product.by_lane_bytes)]
        pointers = ", ".join(f"ptr {address}" for address in addresses)
        self.lines.append(f"call void {product.name}({pointers}, {self.mask_to_bits(mask)})")

    def _write_cases(self, control: Value) -> None:
        """Write the loop in which a thread takes its next cases from a shared counter."""
        if control.region.builder.shared_totals:
            self._write_shares(control)
            return
        head = self.new_name()
        after = self.new_name()
        self._jump(head)
        self._begin(head)
        first = self.emit(f"atomicrmw add ptr %next, i64 {self.lanes} monotonic")
        self._branch(self.emit(f"icmp slt i64 {first}, %count"), self.new_name(), after)
        self._write_vector_of_cases(control, first)
        self._jump(head)
        self._begin(after)

    def _write_shares(self, control: Value) -> None:
        """Write the loop in which a thread takes its next *share* of the cases, with a row of each total for that.

        Share s of n has the vectors s, s + n, s + 2 n and so on. Its sums are the same whichever thread takes it.
        """
        next_share, next_vector, tail, after, following = (self.new_name() for _ in range(5))
        self._jump(next_share)
        self._begin(next_share)
        share = self.emit("atomicrmw add ptr %next, i64 1 monotonic")
        start = self.emit(f"mul i64 {share}, {self.lanes}")
        has_row = self.emit(f"icmp slt i64 {share}, {self._most_shares}")
        has_cases = self.emit(f"icmp slt i64 {start}, %count")
        self._branch(self.emit(f"and i1 {has_row}, {has_cases}"), self.new_name(), after)
        for total in control.region.builder.shared_totals:
            size = total.size * total.dtype.itemsize
            total.name = self.emit(f"getelementptr [{size} x i8], ptr {total.name}, i64 {share}")
            self.lines.append(f"call void @llvm.memset.p0.i64(ptr {total.name}, i8 0, i64 {size}, i1 false)")

        before = self._jump(next_vector)
        self._begin(next_vector)
        first = self.emit(self._phi("i64", [(start, before), (following, tail)]))
        cases_left = self.emit(f"sub i64 %count, {first}")
        lane_numbers = ", ".join(f"i64 {lane}" for lane in range(self.lanes))
        limits = self.join_lanes(INDEX, [cases_left] * self.lanes)
        self._has_case = self.compare_to_mask(f"icmp slt {self.type(INDEX, True)} <{lane_numbers}>, {limits}")
        self._write_vector_of_cases(control, first)
        self._jump(tail)
        self._begin(tail)
        self.lines.append(f"{following} = add i64 {first}, {self._most_shares * self.lanes}")
        goes_on = self.emit(f"icmp slt i64 {following}, %count")
        self.lines.append(f"br i1 {goes_on}, label {next_vector}, label {next_share}")
        self._begin(after)

    def _write_vector_of_cases(self, control: Value, first: str) -> None:
        """Write the work of the cases from the number `first` on. Spare lanes repeat the last case."""
        body, case = control.data
        self._check_for_interrupt()
        case.name = first
        if case.varying:
            last = self.emit("sub i64 %count, 1")
            numbers: list[str] = []
            for lane in range(self.lanes):
                number = self.emit(f"add i64 {first}, {lane}")
                numbers.append(self.call("i64", "llvm.smin.i64", [number, last], ["i64", "i64"]))
            case.name = self.join_lanes(case.dtype, numbers)
        self.write(body.statements)

    def _check_for_interrupt(self) -> None:
        """Leave the kernel if Ctrl-C has come since it began, and `%patience` has counted down to zero."""
        count = self.emit("load atomic i32, ptr %interrupts monotonic, align 4")
        go_on = self.new_name()
        self._branch(self.emit(f"icmp ne i32 {count}, %interrupts_before"), self.new_name(), go_on)
        rounds_left = self.emit("atomicrmw sub ptr %patience, i32 1 monotonic")
        self._branch(self.emit(f"icmp sgt i32 {rounds_left}, 0"), go_on, "%interrupted")

    def function_text(self, rounds_after_interrupt: int) -> str:
        """Put together all that has been written, with the splats that have turned out to be needed."""
        lines = [
            *self.tables,
            *self.declarations,
            *self.definitions.values(),
            "define internal i32 @run(ptr noalias %buffers, ptr noalias %scratch, ptr %next, i64 %count, "
            "ptr %interrupts,",
            "    i32 %interrupts_before) nounwind #0 {",
            "entry:",
            "%patience = alloca i32",
            f"store i32 {rounds_after_interrupt}, ptr %patience",
        ]
        lines += self.body_lines()
        lines += ["ret i32 0", "interrupted:", "ret i32 1", "}"]
        return "\n".join(lines)


def _count_lanes(live: list[Value], vector_bytes: int, lane_bytes: int) -> int:
    """Choose the number of cases that run at once.

    A long chain of operations, in which each waits for the last, leaves most of the processor idle. So a short program
    takes two vectors at once, whose chains overlap. A very long one takes narrower vectors, so that its frame fits the
    stack.
    """
    lanes = vector_bytes // lane_bytes
    own_buffers = [value for value in live if isinstance(value, Buffer) and value.data is None]
    paired_scratch = sum(_scratch_bytes(buffer, 2 * lanes) for buffer in own_buffers)
    # On Arm, `vector_bytes` is two vectors already.
    if x86.IS_PRESENT and len(live) <= _MOST_PAIRED_OPERATIONS and paired_scratch <= _MOST_PAIRED_SCRATCH:
        lanes *= 2
    while len(live) * lanes * lane_bytes > _MOST_FRAME:
        lanes //= 2
    return lanes


def assemble(program: SsaBuilder, vector_bytes: int | None, most_shares: int = 1) -> KernelAssembly:
    """Write a program as LLVM's text, for a processor with vectors of a size. With None, cases run one at a time.

    A total that the cases share has a row for each vector of cases, but no more rows than `most_shares`.
    """
    live = analyze(program, vector_bytes is not None)
    if len(live) * _NARROWEST_VECTOR > _MOST_FRAME:
        raise Unsupported(f"a program of {len(live)} operations")
    # Single precision calls the C library in double, so only buffers and carries set a lane's width.
    floats = [value for value in live if value.dtype.kind == "f" and value.op in ("buffer", "carry")]
    lane_bytes = max((value.dtype.itemsize for value in floats), default=DOUBLE.itemsize)
    lanes = 1 if vector_bytes is None else _count_lanes(live, vector_bytes, lane_bytes)

    has_mask_registers = x86.IS_PRESENT and vector_bytes == x86.AVX_512_BYTES
    writer = _Vectorizer(lanes, 1 if has_mask_registers else 8 * lane_bytes, most_shares)
    for value in live:
        if isinstance(value, Buffer):
            writer.allocate(value)
    if writer.scratch_bytes > _MOST_SCRATCH:
        raise Unsupported(f"{writer.scratch_bytes / 2**30:.1f} GB of arrays")
    writer.write(program.root.statements)
    text = writer.function_text(rounds_after_interrupt=0 if vector_bytes else _ROUNDS_AFTER_INTERRUPT)
    return KernelAssembly(text, lanes, writer.scratch_bytes)
