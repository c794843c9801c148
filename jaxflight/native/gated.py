"""A *gated* array is either one that all cases share, or zeros. Which of the two is known only as a case runs.

In reverse mode, a branch hands on all that its derivative will need, and gives zeros if it is not taken. That includes
a whole field or the weights of a network. As a gated array, such a result is not copied for each case. The code that
would copy it is still generated, but nothing reads the copy, so it is dropped.
"""

from collections.abc import Sequence

from jaxflight.native.arrays import LOOPED, Array, ArrayView, FilledArray, Shape, StoredArray
from jaxflight.native.ssa import BOOL, Index, SsaBuilder, Value


class GatedArray(ArrayView):
    """The array `source` where the `gate` holds, and otherwise zeros. A stack of such has a gate for each row."""

    def __init__(self, builder: SsaBuilder, gate: Array, source: Array):
        rank = len(gate.shape)

        def element(index: Sequence[Index]) -> Value:
            return gate.at(index[:rank]).where(source.at(index[rank:]), 0)

        super().__init__(builder, element, gate.shape + source.shape, source.dtype, [gate, source])
        self.gate = gate
        self.source = source


def _is_zeros(array: Array) -> bool:
    """Say whether an array is known to have none of its bits set, which rules out -0.0."""
    return isinstance(array, FilledArray) and array.value.op == "constant" and not any(array.value.data.tobytes())


def _is_shared(array: Array) -> bool:
    """Say whether an array lies outside the loop over the cases. It then never changes, and can be read anywhere."""
    return array.region.depth == 0 and array.dtype.kind == "f"


class GatedResult:
    """What is known of a large result of a branch or of a scan, which has a `shape`."""

    def __init__(self, builder: SsaBuilder, shape: Shape):
        self._builder = builder
        self._shape = shape
        self._gate = StoredArray.blank(builder, (), BOOL)
        self._row_gates = StoredArray.blank(builder, shape[:1], BOOL)
        self._sources: set[Array] = set()

    def note(self, array: Array) -> None:
        """Note the array that a branch gives."""
        if _is_zeros(array):
            for gate in (self._gate, self._row_gates):
                gate.fill(lambda index: self._builder.constant(False, BOOL), cost=LOOPED)
        elif isinstance(array, GatedArray):
            self._sources.add(array.source)
            (self._row_gates if array.gate.shape else self._gate).fill(array.gate.at, cost=LOOPED)
        else:
            self._sources.add(array)
            self._gate.set((), self._builder.constant(True, BOOL))

    def note_row(self, i: Index, row: Array) -> None:
        """Note the row that a round of a scan gives."""
        if isinstance(row, GatedArray) and not row.gate.shape:
            self._sources.add(row.source)
            self._row_gates.set((i,), row.gate.at(()))

    def or_else(self, otherwise: Array) -> Array:
        """Give the result as a gated array, if all that has been noted are gated forms of one shared array."""
        if len(self._sources) != 1:
            return otherwise
        (source,) = self._sources
        gate = self._gate if source.shape == self._shape else self._row_gates
        return GatedArray(self._builder, gate, source) if _is_shared(source) else otherwise
