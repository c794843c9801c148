"""A *gated* array is either one that all cases share, or zeros. Which of the two is known only as a case runs.

In reverse mode, a branch hands on all that its derivative will need, and gives zeros if it is not taken. That includes
a whole field or the weights of a network. As a gated array, such a result is not copied for each case. The code that
would copy it is still generated, but nothing reads the copy, so it is dropped.
"""

from collections.abc import Sequence

from jaxflight.native.arrays import Array, ArrayView, FilledArray
from jaxflight.native.ssa import BOOL, Index, SsaBuilder, Value


class GatedArray(ArrayView):
    """The array `source` where the `gate` holds, and otherwise zeros. Any axes of the gate come before the source's."""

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


def _source_of(array: Array) -> Array:
    return array.source if isinstance(array, GatedArray) and not array.gate.shape else array


def gate_of(builder: SsaBuilder, array: Array) -> Value:
    """Give the gate that an array would have as a gated one."""
    if isinstance(array, GatedArray) and not array.gate.shape:
        return array.gate.at(())
    return builder.constant(not _is_zeros(array), BOOL)


def common_source(arrays: Sequence[Array]) -> "Array | None":
    """Give the one shared array of which these are all gated forms, if there is such a one."""
    sources = {_source_of(array) for array in arrays if not _is_zeros(array)}
    if len(sources) != 1:
        return None
    (source,) = sources
    # What lies outside the loop over the cases never changes, and can be read from anywhere.
    return source if source.region.depth == 0 and source.dtype.kind == "f" else None
