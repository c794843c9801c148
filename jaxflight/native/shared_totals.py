"""This module writes the LLVM text by which the lanes of a CPU add to one total, which they share.

The lanes add one after the other, or are first summed in a fixed order, so a total is the same in every run. The `mask`
flags the lanes that have a case and are at work. The others add zeros, whatever they hold.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxflight.native.instructions import InstructionWriter, scalar_type
from jaxflight.native.ssa import OuterProductData, StoreData, Value

# A tile of an outer product has this many rows. It takes half of the processor's registers.
_TILE_ROWS = 4


def _add_at(writer: InstructionWriter, element: str, address: str, addend: str) -> None:
    old = writer.emit(f"load {element}, ptr {address}")
    new = writer.emit(f"fadd {element} {old}, {addend}")
    writer.lines.append(f"store {element} {new}, ptr {address}")


def write_addition(writer: InstructionWriter, store: Value, mask: str) -> None:
    """Add each lane's value to an element of a total."""
    target: StoreData = store.data
    value = store.args[0]
    element = scalar_type(value.dtype)
    vector = writer.type(value.dtype, True)
    addends = writer.emit(f"select {writer.mask_to_bits(mask)}, {writer.typed(value, True)}, {vector} zeroinitializer")
    first = writer.emit(f"getelementptr {element}, ptr {target.buffer.name}, i64 {target.offset}")
    index = target.index_value

    def address_in(lane: int) -> str:
        position = "0" if index is None else writer.in_lane(index, lane)
        return writer.emit(f"getelementptr {element}, ptr {first}, i64 {position}")

    if index is not None and index.varying:
        for lane in range(writer.lanes):
            _add_at(writer, element, address_in(lane), writer.emit(f"extractelement {vector} {addends}, i32 {lane}"))
        return
    function = f"@llvm.vector.reduce.fadd.v{writer.lanes}f{8 * value.dtype.itemsize}"
    writer.declarations[f"declare {element} {function}({element}, {vector})"] = None
    # With `reassoc`, the lanes are summed in pairs.
    lanes_sum = writer.emit(f"call reassoc {element} {function}({element} -0.0, {vector} {addends})")
    _add_at(writer, element, address_in(0), lanes_sum)


class OuterProduct(NamedTuple):
    """A function that adds to a matrix the outer products of two vectors in each lane: M += Σ left rightᵀ.

    That is the product of a matrix of `rows` by `lanes` with one of `lanes` by `columns`. The function makes it a tile
    at a time, in registers, with the SIMD vectors along the rows. So it reads and writes M only once for all lanes.

    Attributes:
        dtype: The type of the elements.
        lanes: The number of cases in a vector.
        rows: The length of the left vector.
        columns: The length of the right one.
        row_stride: The distance between the rows of M.
        tile_columns: The width of a tile.
    """

    dtype: np.dtype
    lanes: int
    rows: int
    columns: int
    row_stride: int
    tile_columns: int

    @classmethod
    def of(cls, statement: Value, lanes: int, tile_row_bytes: int) -> "OuterProduct":
        place: OuterProductData = statement.data
        dtype = place.total.dtype
        return cls(dtype, lanes, place.rows, place.columns, place.row_stride, tile_row_bytes // dtype.itemsize)

    @property
    def name(self) -> str:
        return f"@outer_{self.dtype}_{self.rows}_{self.columns}_{self.row_stride}"

    @property
    def by_lane_bytes(self) -> int:
        """The size of `%by_lane`, in which the function keeps the right vector of each lane in a row of its own."""
        return self.lanes * self.columns * self.dtype.itemsize

    def definition(self) -> str:
        return _OuterProductWriter(self).text()


class _OuterProductWriter(InstructionWriter):
    def __init__(self, product: OuterProduct):
        super().__init__(product.lanes, mask_bits=1)
        self._product = product
        self._element = scalar_type(product.dtype)
        self._block = "%entry"

    def text(self) -> str:
        product = self._product
        self._in_steps(product.rows, 1, self._clear_idle_lanes)
        self._in_steps(product.columns, self.lanes, self._sort_by_lane)
        self._in_steps(product.rows, _TILE_ROWS, self._add_rows)
        pointers = ", ".join(f"ptr noalias %{name}" for name in ("matrix", "left", "right", "by_lane"))
        head = f"define internal void {product.name}({pointers}, {self.bits_type} %mask) nounwind #0 {{"
        return "\n".join([head, "entry:", *map(str, self.lines), "ret void", "}"])

    def _in_steps(self, length: int, step: int, write: Callable[[str, int], None]) -> None:
        """Write a loop of `write(start, step)` over a length, and then one more for the rest, if there is any."""
        whole = length - length % step
        if whole:
            head, tail, after, start, following = (self.new_name() for _ in range(5))
            self.lines += [f"br label {head}", f"{head[1:]}:"]
            self.lines.append(f"{start} = phi i64 [0, {self._block}], [{following}, {tail}]")
            self._block = head
            write(start, step)
            self.lines += [f"br label {tail}", f"{tail[1:]}:", f"{following} = add i64 {start}, {step}"]
            goes_on = self.emit(f"icmp ult i64 {following}, {whole}")
            self.lines += [f"br i1 {goes_on}, label {head}, label {after}", f"{after[1:]}:"]
            self._block = after
        if length > whole:
            write(str(whole), length - whole)

    def _vector(self, width: int) -> str:
        return f"<{width} x {self._element}>"

    def _at(self, base: str, index: str | int, stride: int = 1) -> str:
        return self.emit(f"getelementptr [{stride} x {self._element}], ptr {base}, i64 {index}")

    def _read(self, width: int, address: str) -> str:
        return self.emit(f"load {self._vector(width)}, ptr {address}, align {self._product.dtype.itemsize}")

    def _write(self, width: int, address: str, vector: str) -> None:
        self.lines.append(f"store {self._vector(width)} {vector}, ptr {address}, align {self._product.dtype.itemsize}")

    def _read_lanes_at_work(self, address: str) -> str:
        vector = self._vector(self.lanes)
        lanes = self._read(self.lanes, address)
        return self.emit(f"select {self.bits_type} %mask, {vector} {lanes}, {vector} zeroinitializer")

    def _clear_idle_lanes(self, row: str, height: int) -> None:
        address = self._at("%left", row, self.lanes)
        self._write(self.lanes, address, self._read_lanes_at_work(address))

    def _interleave(self, a: str, b: str, start: int) -> str:
        """Take half of the elements of each of two vectors in turn, from a `start`."""
        vector = self._vector(self.lanes)
        picks = [f"i32 {start + i // 2 + i % 2 * self.lanes}" for i in range(self.lanes)]
        return self.emit(f"shufflevector {vector} {a}, {vector} {b}, <{self.lanes} x i32> <{', '.join(picks)}>")

    def _sort_by_lane(self, column: str, width: int) -> None:
        """Transpose a square of the right vectors. That takes log₂(lanes) rounds of interleaving its two halves."""
        first = self._at("%right", column, self.lanes)
        square = [self._read_lanes_at_work(self._at(first, i, self.lanes)) for i in range(width)]
        square += ["zeroinitializer"] * (self.lanes - width)
        half = self.lanes // 2
        for _ in range(half.bit_length()):
            pairs = zip(square[:half], square[half:], strict=True)
            square = [self._interleave(a, b, start) for a, b in pairs for start in (0, half)]
        picks = f"<{width} x i32> <{', '.join(f'i32 {i}' for i in range(width))}>"
        vector = self._vector(self.lanes)
        for lane, of_lane in enumerate(square):
            part = self.emit(f"shufflevector {vector} {of_lane}, {vector} poison, {picks}")
            self._write(width, self._at(self._at("%by_lane", column), lane, self._product.columns), part)

    def _add_rows(self, row: str, height: int) -> None:
        def add_tile(column: str, width: int) -> None:
            self._add_tile(row, height, column, width)

        self._in_steps(self._product.columns, self._product.tile_columns, add_tile)

    def _add_tile(self, row: str, height: int, column: str, width: int) -> None:
        product = self._product
        vector = self._vector(width)
        corner = self._at(self._at("%matrix", row, product.row_stride), column)
        left = self._at("%left", row, self.lanes)
        right = self._at("%by_lane", column)
        addresses = [self._at(corner, i, product.row_stride) for i in range(height)]
        sums = [self._read(width, address) for address in addresses]
        for lane in range(self.lanes):
            of_right = self._read(width, self._at(right, lane, product.columns))
            for i in range(height):
                one = self._read(1, self._at(left, i * self.lanes + lane))
                single = self._vector(1)
                of_left = self.emit(f"shufflevector {single} {one}, {single} poison, <{width} x i32> zeroinitializer")
                addend = self.emit(f"fmul contract {vector} {of_left}, {of_right}")
                sums[i] = self.emit(f"fadd contract {vector} {sums[i]}, {addend}")
        for address, new in zip(addresses, sums, strict=True):
            self._write(width, address, new)
