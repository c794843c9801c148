"""This module writes single operations as LLVM's text, for `statements.py`, which adds the loops and the branches.

A value *varies* if it differs between the cases of a batch. It is then a SIMD vector with a case in each lane. Other
values are scalars. A lane is *idle* while its case takes no part in the present loop or branch.
"""

import numpy as np

from jaxflight.native.ssa import BOOL, Buffer, SsaBuilder, Value

# A buffer that varies has this many spare elements at its end, to which idle lanes write.
MARGIN = 64
_LONGEST_SUBROUTINE = 1000  # statements
# LLVM's names for operations, by NumPy's kind of their operands. One that is not listed has the same name as ours.
_ARITHMETIC = {
    "f": {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv"},
    "i": {"div": "sdiv", "rem": "srem", "shr": "ashr"},
    "u": {"div": "udiv", "rem": "urem", "shr": "lshr"},
    "b": {},
}
_COMPARISONS = {
    "f": {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"},
    "i": {"lt": "icmp slt", "le": "icmp sle", "eq": "icmp eq", "ne": "icmp ne"},
    "u": {"lt": "icmp ult", "le": "icmp ule", "eq": "icmp eq", "ne": "icmp ne"},
    "b": {"lt": "icmp ult", "le": "icmp ule", "eq": "icmp eq", "ne": "icmp ne"},
}
_INTRINSICS = {
    "f": {"abs": "fabs", "min": "minimum", "max": "maximum"}
    | {name: name for name in ("sqrt", "floor", "ceil", "rint", "copysign", "fma")},
    "i": {"min": "smin", "max": "smax"},
    "u": {"min": "umin", "max": "umax"},
    "b": {},
}


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _literal(value: Value) -> str:
    """Write a constant. LLVM takes a float of either precision as the bits of a double."""
    if value.dtype.kind == "f":
        return f"0x{np.float64(value.data).view(np.uint64):016X}"
    if value.dtype == BOOL:
        return "-1" if value.data else "0"
    return str(value.data)


def table_constant(numbers: np.ndarray) -> str:
    """Write the definition of a constant array, from the word `constant` on."""
    data = numbers.tobytes()
    escaped = "\\" + data.hex("\\")
    return f'constant [{len(data)} x i8] c"{escaped}", align 8'


def _conversion(old: np.dtype, new: np.dtype) -> str:
    """Name the instruction that converts a number from one type to another."""
    is_wider = new.itemsize > old.itemsize
    if old.kind == "f" and new.kind == "f":
        return "fpext" if is_wider else "fptrunc"
    if old.kind == "f":
        return "fptosi" if new.kind == "i" else "fptoui"
    if new.kind == "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    if is_wider:
        return "sext" if old.kind == "i" else "zext"
    return "trunc" if new.itemsize < old.itemsize else "bitcast"


class InstructionWriter:
    """The lines of one LLVM function. A method that adds an instruction gives the name of its result.

    A *mask* is a vector of truth values, with `mask_bits` in each lane, of which all or none are set. One bit will do
    where the processor has registers for masks. Elsewhere a mask is as wide as a vector of floats, since LLVM would
    otherwise pack and unpack it between basic blocks. A *splat* is a scalar in all lanes.

    Attributes:
        lanes: The number of cases in a vector.
        mask_type: The type of a mask.
        bits_type: The type of a vector with one bit for each lane, which comparisons give and `select` takes.
        lines: The text so far. A value among the lines stands for its splat, if that turns out to be needed.
        splats: The name of each splat that is needed.
        declarations: The functions that are called, as an ordered set. A subroutine stands here with its definition.
    """

    def __init__(self, lanes: int, mask_bits: int):
        self.lanes = lanes
        self.mask_type = f"<{lanes} x i{mask_bits}>"
        self.bits_type = f"<{lanes} x i1>"
        self.lines: list[str | Value] = []
        self.splats: dict[Value, str] = {}
        self.declarations: dict[str, None] = {}
        self._mask_lane_bits = mask_bits
        self._mask_lane_type = f"i{mask_bits}"
        self._name_count = 0
        self._subroutines: set[str] = set()
        self._types: dict[tuple[np.dtype, bool], str] = {}

    def new_name(self) -> str:
        self._name_count += 1
        return f"%v{self._name_count}"

    def emit(self, instruction: str) -> str:
        name = self.new_name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def type(self, dtype: np.dtype, as_vector: bool) -> str:
        if (text := self._types.get((dtype, as_vector))) is None:
            vector_type = self.mask_type if dtype == BOOL else f"<{self.lanes} x {scalar_type(dtype)}>"
            text = self._types[dtype, as_vector] = vector_type if as_vector else scalar_type(dtype)
        return text

    def name(self, value: Value, as_vector: bool) -> str:
        """Write a value as an operand. One that does not vary is splatted if it is wanted as a vector."""
        if value.op == "constant":
            if not as_vector:
                return _literal(value)
            lane_type = self._mask_lane_type if value.dtype == BOOL else scalar_type(value.dtype)
            return f"splat ({lane_type} {_literal(value)})"
        if as_vector and not value.varying:
            if value not in self.splats:
                self.splats[value] = self.new_name()
            return self.splats[value]
        return value.name

    def typed(self, value: Value, as_vector: bool) -> str:
        """Write a value as an operand, after its type."""
        return f"{self.type(value.dtype, as_vector)} {self.name(value, as_vector)}"

    def splat_lines(self, value: Value) -> str:
        """Give the lines that copy a scalar to all lanes."""
        name = self.splats[value]
        vector = self.type(value.dtype, True)
        if value.dtype == BOOL:
            all_true = f"splat ({self._mask_lane_type} -1)"
            return f"{name} = select i1 {value.name}, {vector} {all_true}, {vector} zeroinitializer"
        return (
            f"{name}.0 = insertelement {vector} poison, {self.typed(value, False)}, i32 0\n"
            f"{name} = shufflevector {vector} {name}.0, {vector} poison, <{self.lanes} x i32> zeroinitializer"
        )

    def mask_to_bits(self, mask: str) -> str:
        """Turn a mask into a bit for each lane, and write that as an operand with its type."""
        is_wide = self.mask_type != self.bits_type
        bits = self.emit(f"icmp slt {self.mask_type} {mask}, zeroinitializer") if is_wide else mask
        return f"{self.bits_type} {bits}"

    def compare_to_mask(self, comparison: str) -> str:
        """Add a comparison of vectors, and widen its result to a mask."""
        bits = self.emit(comparison)
        is_wide = self.mask_type != self.bits_type
        return self.emit(f"sext {self.bits_type} {bits} to {self.mask_type}") if is_wide else bits

    def any_lane(self, mask: str) -> str:
        packed = self.emit(f"bitcast {self.mask_to_bits(mask)} to i{self.lanes}")
        return self.emit(f"icmp ne i{self.lanes} {packed}, 0")

    def call(self, result_type: str, function: str, args: list[str], arg_types: list[str]) -> str:
        self.declarations[f"declare {result_type} @{function}({', '.join(arg_types)})"] = None
        operands = [f"{arg_type} {arg}" for arg_type, arg in zip(arg_types, args, strict=True)]
        return self.emit(f"call {result_type} @{function}({', '.join(operands)})")

    def operation(self, value: Value) -> str:
        """Add the instruction that computes a value of arithmetic, logic or conversion."""
        op, args, as_vector = value.op, value.args, value.varying
        first = args[0]
        result_type = self.type(value.dtype, as_vector)
        if op == "select":
            test = self.mask_to_bits(first.name) if first.varying else self.typed(first, False)
            return self.emit(f"select {test}, {self.typed(args[1], as_vector)}, {self.typed(args[2], as_vector)}")
        if op in ("cast", "view"):
            conversion = "bitcast" if op == "view" else _conversion(first.dtype, value.dtype)
            return self.emit(f"{conversion} {self.typed(first, as_vector)} to {result_type}")
        if op == "subroutine":
            return self._call_subroutine(value)
        if op == "neg":
            return self.emit(f"fneg {self.typed(first, as_vector)}")
        kind = first.dtype.kind
        if intrinsic := _INTRINSICS[kind].get(op):
            function = f"llvm.{intrinsic}.{self._intrinsic_suffix(first.dtype, as_vector)}"
            names = [self.name(arg, as_vector) for arg in args]
            return self.call(result_type, function, names, [result_type] * len(args))
        operands = f"{self.typed(first, as_vector)}, {self.name(args[1], as_vector)}"
        if op in _COMPARISONS[kind]:
            comparison = f"{_COMPARISONS[kind][op]} {operands}"
            return self.compare_to_mask(comparison) if as_vector else self.emit(comparison)
        return self.emit(f"{_ARITHMETIC[kind].get(op, op)} {operands}")

    def _call_subroutine(self, value: Value) -> str:
        """Call a function of `functions.subroutine`, which is defined when it is first called with this type."""
        name = f"@subroutine_{value.data.__name__}_{self._intrinsic_suffix(value.dtype, value.varying)}"
        if name not in self._subroutines:
            self._subroutines.add(name)
            self._define_subroutine(name, value)
        operands = ", ".join(self.typed(arg, value.varying) for arg in value.args)
        return self.emit(f"call {self.type(value.dtype, value.varying)} {name}({operands})")

    def _define_subroutine(self, name: str, call: Value) -> None:
        program = SsaBuilder(_LONGEST_SUBROUTINE)
        parameters = [Value("parameter", call.dtype, (), program.root) for _ in call.args]
        result = call.data(*parameters)

        writer = InstructionWriter(self.lanes, self._mask_lane_bits)
        writer.declarations = self.declarations
        for parameter in parameters:
            parameter.varying = call.varying
            parameter.name = writer.new_name()
        for statement in program.root.statements:
            statement.varying = call.varying
            statement.name = writer.operation(statement)

        # A vector is passed in whole registers only if both functions have the attributes #0 of `machine.py`.
        attributes = "nounwind memory(none) #0" if call.varying else "nounwind memory(none)"
        typed_parameters = ", ".join(self.typed(parameter, call.varying) for parameter in parameters)
        head = f"define internal {self.type(call.dtype, call.varying)} {name}({typed_parameters}) {attributes} {{"
        lines = [head, "entry:", *map(str, writer.lines), f"ret {self.typed(result, call.varying)}", "}"]
        self.declarations["\n".join(lines)] = None

    def _intrinsic_suffix(self, dtype: np.dtype, as_vector: bool) -> str:
        """Write a type as it stands in the name of an intrinsic, such as v8f64."""
        letter = "f" if dtype.kind == "f" else "i"
        scalar = f"{letter}{8 * dtype.itemsize}"
        return f"v{self.lanes}{scalar}" if as_vector else scalar

    def in_lane(self, value: Value, lane: int) -> str:
        """Give the scalar that a value has in one lane."""
        if not value.varying:
            return self.name(value, False)
        return self.emit(f"extractelement {self.typed(value, True)}, i32 {lane}")

    def join_lanes(self, dtype: np.dtype, scalars: list[str]) -> str:
        """Make a vector from a scalar for each lane."""
        vector_type = self.type(dtype, True)
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            vector = self.emit(f"insertelement {vector_type} {vector}, {scalar_type(dtype)} {scalar}, i32 {lane}")
        return vector

    # Memory. In a case's own buffer that varies, each element is a vector. All other buffers hold scalars.

    def _address(self, buffer: Buffer, index: str, offset: int, lane: int = 0) -> str:
        """Compute the address of one lane of the element at `index` plus `offset`."""
        holds_vectors = buffer.varying and buffer.data is None
        address = buffer.name
        if index != "0":
            address = self.emit(f"getelementptr {self.type(buffer.dtype, holds_vectors)}, ptr {address}, i64 {index}")
        scalars_past = offset * self.lanes + lane if holds_vectors else offset
        if scalars_past:
            address = self.emit(f"getelementptr {scalar_type(buffer.dtype)}, ptr {address}, i64 {scalars_past}")
        return address

    def load(self, buffer: Buffer, index: Value | None, offset: int) -> str:
        """Load an element: at once if all lanes have one index, and otherwise a lane at a time."""
        dtype = buffer.dtype
        if index is None or not index.varying:
            address = self._address(buffer, "0" if index is None else self.name(index, False), offset)
            return self.emit(f"load {self.type(dtype, buffer.varying)}, ptr {address}")
        addresses = [self._address(buffer, self.in_lane(index, lane), offset, lane) for lane in range(self.lanes)]
        scalars = [self.emit(f"load {scalar_type(dtype)}, ptr {address}") for address in addresses]
        return self.join_lanes(dtype, scalars)

    def store(self, buffer: Buffer, index: Value | None, offset: int, value: Value, mask: str | None) -> None:
        """Store an element, in all lanes or in those of a mask."""
        if index is not None and index.varying:
            self._store_by_lane(buffer, index, offset, value, mask)
            return
        address = self._address(buffer, "0" if index is None else self.name(index, False), offset)
        element_type = self.type(buffer.dtype, buffer.varying)
        new = self.name(value, buffer.varying)
        if mask is not None:
            old = self.emit(f"load {element_type}, ptr {address}")
            new = self.emit(f"select {self.mask_to_bits(mask)}, {element_type} {new}, {element_type} {old}")
        self.lines.append(f"store {element_type} {new}, ptr {address}")

    def _store_by_lane(self, buffer: Buffer, index: Value, offset: int, value: Value, mask: str | None) -> None:
        index_type = self.type(index.dtype, True)
        indices = index.name
        if mask is not None:
            # With the offset added, the index of an idle lane lies in the margin past the end of the buffer.
            idle_index = buffer.size - (offset - offset % MARGIN)
            indices = self.emit(
                f"select {self.mask_to_bits(mask)}, {index_type} {indices}, {index_type} splat (i64 {idle_index})"
            )
        for lane in range(self.lanes):
            lane_index = self.emit(f"extractelement {index_type} {indices}, i32 {lane}")
            address = self._address(buffer, lane_index, offset, lane)
            new = self.in_lane(value, lane)
            self.lines.append(f"store {scalar_type(value.dtype)} {new}, ptr {address}")
