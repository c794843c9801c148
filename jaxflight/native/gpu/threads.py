"""This module writes the program of `ssa.py` as the LLVM code of one thread of a GPU. Start at `write_thread`.

The grid has `%blocks` blocks of `BLOCK` threads, and a thread is number `%place` in block number `%block`. Thread t of
n runs the cases t, t + n, t + 2 n and so on. No thread reads what another writes, so they may run in any order.
They add to a shared total by atomic operations.

The kernel's parameters are pointers, in the order in which XLA passes them: the number of cases, the arguments that are
read, the first values of the shared totals, the results, and the workspace. A total has the buffer of its first value.
"""

from typing import NamedTuple

import numpy as np

from jaxflight.native import special_functions
from jaxflight.native.analysis import analyze
from jaxflight.native.gpu import parking, workspace
from jaxflight.native.gpu.workspace import WARP
from jaxflight.native.instructions import scalar_type, table_constant
from jaxflight.native.ssa import Buffer, SsaBuilder, StoreData, Value
from jaxflight.native.statements import StatementWriter

# Blocks are small, so that even a small batch spreads over many multiprocessors.
BLOCK = 2 * WARP
GLOBAL_POINTER = "ptr addrspace(1)"


class ThreadCode(NamedTuple):
    """The code of a thread, which lacks only the head of its function.

    Attributes:
        prelude: The tables and the functions that it uses.
        parameters: Its parameters, each with its type.
        body: The rest of the function, which reads `%block`, `%blocks` and `%place`.
        arguments: The numbers of the program's arguments that it reads.
        workspace_bytes: The size of one thread's share of the workspace.
    """

    prelude: str
    parameters: list[str]
    body: str
    arguments: list[int]
    workspace_bytes: int


class _Address(NamedTuple):
    """An array's element i lies `stride` i + `offset` bytes after `base`, which is a typed pointer."""

    base: str
    offset: int
    stride: int


class ThreadWriter(StatementWriter):
    """The writer of one function for a GPU.

    Attributes:
        tables: The definitions of its constant arrays.
        library_calls: The names of the C library's functions that it calls.
    """

    def __init__(self, function_name: str):
        super().__init__(lanes=1, mask_bits=64)
        self.tables: list[str] = []
        self.library_calls: set[str] = set()
        self._function_name = function_name
        self._addresses: dict[Buffer, _Address] = {}

    # Memory

    def place_shared(self, buffer: Buffer) -> None:
        """Give its address to an array that all threads see: a constant table, an argument or a result."""
        if isinstance(buffer.data, np.ndarray):
            name = f"@{self._function_name}_table{len(self.tables)}"
            self.tables.append(f"{name} = internal addrspace(1) {table_constant(buffer.data)}")
        else:
            name = f"%buffer{buffer.data}"
        self._addresses[buffer] = _Address(f"{GLOBAL_POINTER} {name}", 0, buffer.dtype.itemsize)

    def find_thread(self) -> None:
        """Compute the thread's number, the number of all threads, and that of the cases."""
        first = self.emit(f"mul i32 %block, {BLOCK}")
        number = self.emit(f"add i32 {first}, %place")
        total = self.emit(f"mul i32 %blocks, {BLOCK}")
        cases = self.emit(f"load i32, {GLOBAL_POINTER} %count_at")
        for name, narrow in (("%thread", number), ("%threads", total), ("%count", cases)):
            self.lines.append(f"{name} = zext i32 {narrow} to i64")

    def place_own(self, memory: workspace.Workspace) -> None:
        """Give their addresses to the thread's own arrays."""
        for buffer in memory.local:
            name = self.emit(f"alloca [{buffer.size} x {scalar_type(buffer.dtype)}]")
            self._addresses[buffer] = _Address(f"ptr {name}", 0, buffer.dtype.itemsize)

        warp = self.emit(f"udiv i64 %thread, {WARP}")
        lane = self.emit(f"urem i64 %thread, {WARP}")
        of_warp = self.emit(
            f"getelementptr [{WARP * memory.thread_bytes} x i8], {GLOBAL_POINTER} %workspace, i64 {warp}"
        )
        for size in workspace.ELEMENT_SIZES:
            of_lane = self.emit(f"getelementptr [{size} x i8], {GLOBAL_POINTER} {of_warp}, i64 {lane}")
            for buffer, offset in memory.offsets.items():
                if buffer.dtype.itemsize == size:
                    self._addresses[buffer] = _Address(f"{GLOBAL_POINTER} {of_lane}", WARP * offset, WARP * size)

    def _pointer(self, buffer: Buffer, index: Value | None, offset: int) -> str:
        """Compute the typed pointer to the element at `index` plus `offset`."""
        pointer, first_byte, stride = self._addresses[buffer]
        pointer_type, _ = pointer.rsplit(" ", 1)
        if index is not None:
            moved = self.emit(f"getelementptr [{stride} x i8], {pointer}, {self.typed(index, False)}")
            pointer = f"{pointer_type} {moved}"
        if bytes_past := first_byte + offset * stride:
            moved = self.emit(f"getelementptr i8, {pointer}, i64 {bytes_past}")
            pointer = f"{pointer_type} {moved}"
        return pointer

    def load(self, buffer: Buffer, index: Value | None, offset: int) -> str:
        return self.emit(f"load {scalar_type(buffer.dtype)}, {self._pointer(buffer, index, offset)}")

    def store(self, buffer: Buffer, index: Value | None, offset: int, value: Value, mask: str | None) -> None:
        pointer = self._pointer(buffer, index, offset)
        self.lines.append(f"store {self.typed(value, False)}, {pointer}")

    def _add_to_total(self, statement: Value) -> None:
        target: StoreData = statement.data
        pointer = self._pointer(target.buffer, target.index_value, target.offset)
        self.emit(f'atomicrmw fadd {pointer}, {self.typed(statement.args[0], False)} syncscope("device") monotonic')

    # Control

    def leave_if_idle(self) -> None:
        """End a thread of the last block that has no case."""
        self._branch(self.emit("icmp ult i64 %thread, %count"), self.new_name(), "%end")

    def _write_cases(self, control: Value) -> None:
        body, case = control.data
        head = self.new_name()
        tail = self.new_name()
        before = self._jump(head)
        self._begin(head)
        case.name = self.emit(self._phi("i64", [("%thread", before), ("%next_case", tail)]))
        self.write(body.statements)
        self._jump(tail)
        self._begin(tail)
        self.lines.append(f"%next_case = add i64 {case.name}, %threads")
        is_done = self.emit("icmp uge i64 %next_case, %count")
        self._branch(is_done, self.new_name(), head)

    def _check_for_interrupt(self) -> None:
        """A GPU cannot hear Ctrl-C. Its launches are kept short instead."""

    def call(self, result_type: str, function: str, args: list[str], arg_types: list[str]) -> str:
        """Call an intrinsic of LLVM, or our own function in place of one of the C library."""
        if function.startswith("llvm."):
            return super().call(result_type, function, args, arg_types)
        self.library_calls.add(function)
        operands = ", ".join(f"double {arg}" for arg in args)
        return self.emit(f"call double @own_{function}({operands})")


def _write_library_function(name: str) -> tuple[ThreadWriter, str]:
    """Write our version of a function of the C library, and give its writer and its text."""
    program, parameters, result = special_functions.build(name)
    writer = ThreadWriter(f"own_{name}")
    for value in analyze(program, False):
        if isinstance(value, Buffer):
            writer.place_shared(value)
    writer.write(program.root.statements)
    typed_parameters = ", ".join(writer.typed(parameter, False) for parameter in parameters)
    head = f"define internal double @own_{name}({typed_parameters}) noinline nounwind memory(none) {{"
    return writer, "\n".join([head, "entry:", *writer.body_lines(), f"ret double {result.name}", "}"])


def _prelude(writer: ThreadWriter) -> str:
    """Put together the tables and the functions that a writer's code needs, and those that they need in turn."""
    writers = [writer]
    functions: dict[str, str] = {}
    for caller in writers:
        for name in sorted(caller.library_calls - functions.keys()):
            callee, functions[name] = _write_library_function(name)
            writers.append(callee)
    tables = [table for writer in writers for table in writer.tables]
    declarations = dict.fromkeys(line for writer in writers for line in writer.declarations)
    return "\n".join([*tables, *declarations, *functions.values()])


def write_thread(program: SsaBuilder, argument_count: int) -> ThreadCode:
    """Write a program, which has so many arguments, as the code of a thread."""
    live = analyze(program, False)
    live += parking.park(program.root)
    writer = ThreadWriter("kernel")
    shared = [value for value in live if isinstance(value, Buffer) and value.data is not None]
    for buffer in shared:
        writer.place_shared(buffer)
    memory = workspace.plan(program.root, live)
    writer.find_thread()
    writer.place_own(memory)
    writer.leave_if_idle()
    writer.write(program.root.statements)

    numbers = sorted(buffer.data for buffer in shared if isinstance(buffer.data, int))
    arguments = [number for number in numbers if number < argument_count]
    read = ["%count_at", *(f"%buffer{number}" for number in arguments)]
    read += [f"%first_value{number}" for number in range(len(program.shared_totals))]
    written = [*(f"%buffer{number}" for number in numbers[len(arguments) :]), "%workspace"]
    # XLA may pass one buffer as two arguments, but never as a result too. The first values are results, and not read.
    parameters = [f"{GLOBAL_POINTER} noalias readonly {name}" for name in read]
    parameters += [f"{GLOBAL_POINTER} noalias {name}" for name in written]
    body = "\n".join([*writer.body_lines(), "br label %end", "end:", "ret void", "}"])
    return ThreadCode(_prelude(writer), parameters, body, arguments, memory.thread_bytes)
