"""These rules say how the result of an equation is a sum, so that `totals.py` can add its parts in place.

Each takes an equation, the destination of its result, and the variables that are known to be zeros. It gives None if
the result has to be made after all. `terms.py` defines destination, term and guard.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxflight.native.arrays import row_major_strides
from jaxflight.native.jaxprs import Atom, type_in
from jaxflight.native.terms import Destination, Guard, Term

_KEEP_ZEROS = ("broadcast_in_dim", "convert_element_type", "copy", "reshape")


class Zeros:
    """The operands of a jaxpr that are known to be zeros, given that its arguments at some `places` are."""

    def __init__(self, jaxpr: Jaxpr, places: Collection[int]):
        self._variables: set[Var] = {jaxpr.invars[place] for place in places}
        for equation in jaxpr.eqns:
            if equation.primitive.name in _KEEP_ZEROS and equation.invars[0] in self:
                self._variables.update(equation.outvars)

    def __contains__(self, atom: Atom) -> bool:
        if isinstance(atom, Literal):
            return type_in(atom).dtype.kind in "fiu" and not np.any(atom.val)
        return atom in self._variables


class Summands(NamedTuple):
    """The parts of a sum: some `operands`, each with its destination, and perhaps a `term` with its own operands."""

    operands: Sequence[tuple[Atom, Destination]]
    term: Term | None = None
    term_operands: Sequence[Atom] = ()


def _add(equation: JaxprEqn, destination: Destination, zeros: Zeros) -> Summands | None:
    if any(type_in(atom).shape != destination.shape for atom in equation.invars):
        return None
    return Summands([(atom, destination) for atom in equation.invars])


def _select(equation: JaxprEqn, destination: Destination, zeros: Zeros) -> Summands | None:
    which, *choices = equation.invars
    if isinstance(which, Literal) or type_in(which).shape or type_in(which).dtype != bool:
        return None
    guarded = [destination._replace(guards=(*destination.guards, Guard(which, wanted))) for wanted in (False, True)]
    return Summands(list(zip(choices, guarded, strict=False)))


def _convert(equation: JaxprEqn, destination: Destination, zeros: Zeros) -> Summands | None:
    """A term is converted as it is added, so it may have either precision."""
    (operand,) = equation.invars
    is_float = all(type_in(atom).dtype in (np.float32, np.float64) for atom in (operand, *equation.outvars))
    return Summands([(operand, destination)]) if is_float else None


def _transpose(equation: JaxprEqn, destination: Destination, zeros: Zeros) -> Summands:
    (operand,) = equation.invars
    strides = tuple(destination.strides[axis] for axis in np.argsort(equation.params["permutation"]))
    return Summands([(operand, destination._replace(shape=type_in(operand).shape, strides=strides))])


def _reshape(equation: JaxprEqn, destination: Destination, zeros: Zeros) -> Summands | None:
    """This also serves a broadcast or a sum, if it only adds or drops axes of the size 1."""
    operand = equation.invars[0]
    kind = type_in(operand)
    is_reordered = equation.primitive.name == "reshape" and equation.params["dimensions"] is not None
    if kind.size != type_in(equation.outvars[0]).size or is_reordered:
        return None
    if destination.is_contiguous:
        return Summands([(operand, destination._replace(shape=kind.shape, strides=row_major_strides(kind.shape)))])
    long_axes = [axis for axis, size in enumerate(destination.shape) if size != 1]
    if [destination.shape[axis] for axis in long_axes] != [size for size in kind.shape if size != 1]:
        return None
    long_strides = iter([destination.strides[axis] for axis in long_axes])
    strides = tuple(0 if size == 1 else next(long_strides) for size in kind.shape)
    return Summands([(operand, destination._replace(shape=kind.shape, strides=strides))])


def _pad(equation: JaxprEqn, destination: Destination, zeros: Zeros) -> Summands | None:
    operand, padding = equation.invars
    if padding not in zeros or np.any(np.less(equation.params["padding_config"], 0)):
        return None
    offset = destination.offset
    strides: list[int] = []
    for (before, _, between), stride in zip(equation.params["padding_config"], destination.strides, strict=True):
        offset += int(before) * stride
        strides.append((int(between) + 1) * stride)
    part = destination._replace(shape=type_in(operand).shape, strides=tuple(strides), offset=offset)
    return Summands([(operand, part)])


def _concatenate(equation: JaxprEqn, destination: Destination, zeros: Zeros) -> Summands:
    axis = equation.params["dimension"]
    parts: list[tuple[Atom, Destination]] = []
    offset = destination.offset
    for operand in equation.invars:
        shape = type_in(operand).shape
        parts.append((operand, destination._replace(shape=shape, offset=offset)))
        offset += shape[axis] * destination.strides[axis]
    return Summands(parts)


def _as_term(equation: JaxprEqn, destination: Destination) -> Term:
    return Term(destination, equation.primitive.name, equation.params)


def _scatter_add(equation: JaxprEqn, destination: Destination, zeros: Zeros) -> Summands:
    array, *rest = equation.invars
    return Summands([(array, destination)], _as_term(equation, destination), rest)


def _dynamic_update(equation: JaxprEqn, destination: Destination, zeros: Zeros) -> Summands | None:
    array, *rest = equation.invars
    return Summands([], _as_term(equation, destination), rest) if array in zeros else None


def _product(equation: JaxprEqn, destination: Destination, zeros: Zeros) -> Summands | None:
    """Take the outer product of two vectors, or the product of two matrices, which is a sum of such."""
    (summed_axes, _), (batch_axes, _) = equation.params["dimension_numbers"]
    kinds = [type_in(atom) for atom in equation.invars]
    has_one_free_axis_each = all(len(kind.shape) == len(summed_axes) + 1 for kind in kinds)
    are_floats = all(kind.dtype in (np.float32, np.float64) for kind in kinds)
    if batch_axes or not has_one_free_axis_each or not are_floats:
        return None
    return Summands([], _as_term(equation, destination), equation.invars)


_RULES: dict[str, Callable[[JaxprEqn, Destination, Zeros], Summands | None]] = {
    "add": _add,
    "add_any": _add,
    "copy": _add,
    "select_n": _select,
    "convert_element_type": _convert,
    "transpose": _transpose,
    **dict.fromkeys(("reshape", "squeeze", "broadcast_in_dim", "reduce_sum"), _reshape),
    "pad": _pad,
    "concatenate": _concatenate,
    "scatter-add": _scatter_add,
    "dynamic_update_slice": _dynamic_update,
    "dot_general": _product,
}


def of(equation: JaxprEqn, destination: Destination, zeros: Zeros) -> Summands | None:
    """Give the parts of an equation's one result, or None if it is no sum that can be added in parts."""
    rule = _RULES.get(equation.primitive.name)
    return None if rule is None else rule(equation, destination, zeros)
