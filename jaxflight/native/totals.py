"""This pass rewrites a jaxpr so that a large result which is a sum is added to in place. Start at `add_in_place`.

Reverse mode makes the cotangent of an array as a sum. Each lookup gives an array of zeros with a few entries set, each
product with a matrix gives an outer product, and each loop carries the sum of those so far. For a field or a network,
to make and to add these arrays takes far longer than all else does.

The pass goes back from such a result, and hands a *destination* to each array that is only ever added to it. An
equation whose result has a destination is taken out. It hands the destination on to its operands, as a sum does, or
becomes a *term*, as a scatter does. Any other array with a destination is made as before, and is then added as a whole.
`terms.py` has the new equations.

A scalar zero stands in for each array that is no longer passed, so every call, loop and branch keeps its layout.
"""

import collections
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, new_jaxpr_eqn  # pyright: ignore

from jaxflight.native import summands
from jaxflight.native.arrays import is_small
from jaxflight.native.jaxprs import PLAIN_CALL, Atom, body_of, opened, scan_operands, type_in, while_operands
from jaxflight.native.program import KernelProgram, is_real, take_flagged
from jaxflight.native.terms import ADD_TERM, ADDS, NOTE_GUARD, Destination, Guard, Term

_NOTHING = Literal(np.False_, ShapedArray((), np.dtype(bool)))
_CALL = Primitive(PLAIN_CALL)

# Destinations by the places of arguments or of results.
_ByPlace: TypeAlias = dict[int, Destination]
# It says whether the caller will add the argument at a place to a destination itself.
_TakesOver: TypeAlias = Callable[[int, Destination], bool]


class _Rewritten(NamedTuple):
    """A new jaxpr, the destinations of arguments that it leaves to its caller, and the totals that its loops add to."""

    jaxpr: ClosedJaxpr
    handed_back: _ByPlace
    added_in_loops: set[int]


def _takes_none(place: int, destination: Destination) -> bool:
    return False


def _variables(atoms: Sequence[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _without(atoms: Sequence[Atom], places: Collection[int]) -> list[Atom]:
    return [_NOTHING if place in places else atom for place, atom in enumerate(atoms)]


class _Rewriter:
    """The pass over one jaxpr, from its last equation to its first. `zero_places` are arguments known to be zeros."""

    def __init__(self, closed: Jaxpr | ClosedJaxpr, zero_places: Collection[int] = ()):
        self._jaxpr, self._constants = opened(closed)
        self._zeros = summands.Zeros(self._jaxpr, zero_places)
        # For each variable, the number of the equations that come before it can be read.
        self._known_from = dict.fromkeys([*self._jaxpr.constvars, *self._jaxpr.invars], 0)
        for count, equation in enumerate(self._jaxpr.eqns, start=1):
            self._known_from |= dict.fromkeys(equation.outvars, count)
        self._destinations: dict[Var, list[Destination]] = collections.defaultdict(list)
        self._read: set[Var] = set()
        self._backwards: list[JaxprEqn] = []
        self._last_terms: list[JaxprEqn] = []
        self._added_in_loops: set[int] = set()

    def rewrite(
        self, results: _ByPlace, takes_over: _TakesOver = _takes_none, dropped: Collection[int] = ()
    ) -> _Rewritten:
        """Have some `results` added to their destinations, and leave those and the `dropped` ones out."""
        jaxpr = self._jaxpr
        outvars = _without(jaxpr.outvars, {*results, *dropped})
        self._read.update(_variables(outvars))
        for place, destination in results.items():
            self._send(jaxpr.outvars[place], destination)
        for number in reversed(range(len(jaxpr.eqns))):
            self._visit(jaxpr.eqns[number], number)

        handed_back: _ByPlace = {}
        for place, variable in enumerate(jaxpr.invars):
            destination = self._only_destination(variable, 0)
            if destination is not None and takes_over(place, destination):
                handed_back[place] = destination
            else:
                self._add_as_a_whole(variable)
        for variable in jaxpr.constvars:
            self._add_as_a_whole(variable)
        equations = [*reversed(self._backwards), *self._last_terms]
        closed = ClosedJaxpr(jaxpr.replace(eqns=equations, outvars=outvars), self._constants)
        return _Rewritten(closed, handed_back, self._added_in_loops)

    def _send(self, atom: Atom, destination: Destination) -> None:
        if atom in self._zeros:
            return
        if isinstance(atom, Literal):
            self._last_terms += self._term([atom], Term(destination, "copy", {}))
        else:
            self._destinations[atom].append(destination)

    def _only_destination(self, variable: Var, number: int) -> Destination | None:
        """Give a variable's destination, if it has no other use, and the guards are known at an equation's `number`."""
        destinations = self._destinations.get(variable, ())
        if len(destinations) != 1 or variable in self._read:
            return None
        (destination,) = destinations
        # A guard that is no variable of this jaxpr has been noted before its call.
        are_guards_known = all(self._known_from.get(guard.variable, 0) <= number for guard in destination.guards)
        return destination if are_guards_known and not is_small(destination.shape) else None

    def _add_as_a_whole(self, variable: Var) -> None:
        """Add a variable to the destinations that it still has. That comes last, where every guard is known."""
        for destination in self._destinations.pop(variable, ()):
            self._last_terms += self._term([variable], Term(destination, "copy", {}))

    def _note_guards(self, destinations: Collection[Destination]) -> list[JaxprEqn]:
        variables = dict.fromkeys(guard.variable for destination in destinations for guard in destination.guards)
        defined_here = [variable for variable in variables if variable in self._known_from]
        self._read.update(defined_here)
        return [new_jaxpr_eqn([variable], [], NOTE_GUARD, {"variable": variable}, {ADDS}) for variable in defined_here]

    def _term(self, operands: Sequence[Atom], term: Term) -> list[JaxprEqn]:
        self._read.update(_variables(operands))
        addition = new_jaxpr_eqn(list(operands), [], ADD_TERM, {"term": term}, {ADDS})
        return [*self._note_guards([term.destination]), addition]

    def _visit(self, equation: JaxprEqn, number: int) -> None:
        results: _ByPlace = {}
        for place, variable in enumerate(equation.outvars):
            if (destination := self._only_destination(variable, number)) is not None:
                results[place] = destination
        if results and self._take_out(equation, results):
            return
        for variable in equation.outvars:
            self._add_as_a_whole(variable)
        if equation.effects or not self._read.isdisjoint(equation.outvars):
            self._read.update(_variables(equation.invars))
            self._backwards.append(equation)

    def _take_out(self, equation: JaxprEqn, results: _ByPlace) -> bool:
        """Replace an equation by one that does not make these results, and say whether that was possible."""
        name = equation.primitive.name
        if (body := body_of(equation)) is not None:
            return self._take_out_of_call(equation, body, results)
        if name == "cond":
            return self._take_out_of_branches(equation, results)
        if name in ("while", "scan"):
            return self._take_out_of_loop(equation, results)
        parts = summands.of(equation, results[0], self._zeros) if len(equation.outvars) == 1 else None
        if parts is None:
            return False
        for atom, destination in parts.operands:
            self._send(atom, destination)
        if parts.term is not None:
            self._backwards += reversed(self._term(parts.term_operands, parts.term))
        return True

    def _replace(self, equation: JaxprEqn, results: _ByPlace, operands: _ByPlace) -> None:
        """Keep an equation whose jaxprs have been rewritten. It lacks those results, and these operands are sent on."""
        for place, destination in operands.items():
            self._send(equation.invars[place], destination)
        invars = _without(equation.invars, operands)
        outvars = list(equation.outvars)
        for place, variable in enumerate(equation.outvars):
            if place in results:
                outvars[place] = Var(_NOTHING.aval)
            else:
                self._add_as_a_whole(variable)
        self._read.update(_variables(invars))
        self._backwards.append(equation.replace(invars=invars, outvars=outvars, effects={*equation.effects, ADDS}))
        self._backwards += self._note_guards(results.values())

    def _zero_places(self, operands: Sequence[Atom]) -> list[int]:
        return [place for place, atom in enumerate(operands) if atom in self._zeros]

    def _take_out_of_call(self, equation: JaxprEqn, body: Jaxpr | ClosedJaxpr, results: _ByPlace) -> bool:
        jaxpr, _ = opened(body)
        operand_for = dict(zip(jaxpr.invars, equation.invars, strict=True))

        def has_no_literal_guard(place: int, destination: Destination) -> bool:
            variables = [guard.variable for guard in destination.guards]
            is_constant = [isinstance(operand_for.get(variable), Literal) for variable in variables]
            return not any(is_constant) and set(jaxpr.constvars).isdisjoint(variables)

        def seen_from_outside(destination: Destination) -> Destination:
            variables = _variables([operand_for.get(variable, variable) for variable, _ in destination.guards])
            guards = [Guard(variable, old.wanted) for variable, old in zip(variables, destination.guards, strict=True)]
            return destination._replace(guards=tuple(guards))

        new = _Rewriter(body, self._zero_places(equation.invars)).rewrite(results, has_no_literal_guard)
        self._added_in_loops |= new.added_in_loops
        operands = {place: seen_from_outside(destination) for place, destination in new.handed_back.items()}
        self._replace(equation.replace(primitive=_CALL, params={"jaxpr": new.jaxpr}), results, operands)
        return True

    def _take_out_of_branches(self, equation: JaxprEqn, results: _ByPlace) -> bool:
        if equation.params.get("branches_platforms"):  # Only JAX itself can make that choice.
            return False
        zero_places = self._zero_places(equation.invars[1:])
        branches = [_Rewriter(branch, zero_places).rewrite(results) for branch in equation.params["branches"]]
        for branch in branches:
            self._added_in_loops |= branch.added_in_loops
        params = {**equation.params, "branches": tuple(branch.jaxpr for branch in branches)}
        self._replace(equation.replace(params=params), results, {})
        return True

    def _take_out_of_loop(self, equation: JaxprEqn, results: _ByPlace) -> bool:
        """Take out the carries to which each round only adds. Their first values then get their destinations."""
        loop = _Loop.of(equation)
        carries = {place: destination for place, destination in results.items() if place in loop.free_carries}

        def is_carried_on(place: int, destination: Destination) -> bool:
            return carries.get(place - loop.first_argument) == destination

        while carries:
            new = _Rewriter(equation.params[loop.body_name]).rewrite(carries, is_carried_on)
            if len(new.handed_back) == len(carries):
                self._added_in_loops.update(destination.total for destination in carries.values())
                operands = {loop.first_operand + place: destination for place, destination in carries.items()}
                params = {**equation.params, loop.body_name: new.jaxpr}
                self._replace(equation.replace(params=params), carries, operands)
                return True
            carries = {place - loop.first_argument: destination for place, destination in new.handed_back.items()}
        return False


class _Loop(NamedTuple):
    """The layout of a `while` or a `scan`.

    Attributes:
        body_name: The name of the parameter that is its body.
        first_operand: The place of its first carry among its operands.
        first_argument: The place of that among the arguments of its body.
        free_carries: The carries that only the body reads, by their places among the carries.
    """

    body_name: str
    first_operand: int
    first_argument: int
    free_carries: Collection[int]

    @classmethod
    def of(cls, equation: JaxprEqn) -> "_Loop":
        params = equation.params
        if equation.primitive.name == "scan":
            _, carries, _ = scan_operands(params)
            return cls("jaxpr", carries.start, carries.start, range(carries.stop - carries.start))
        _, _, carries = while_operands(params)
        test, _ = opened(params["cond_jaxpr"])
        tested = {variable for inner in test.eqns for variable in _variables(inner.invars)}
        # Under `vmap`, each row of a carry may end in a round of its own.
        has_one_test = not type_in(test.outvars[0]).shape
        test_carries = test.invars[params["cond_nconsts"] :]
        free = [place for place, variable in enumerate(test_carries) if has_one_test and variable not in tested]
        return cls("body_jaxpr", carries.start, params["body_nconsts"], free)


class InPlace(NamedTuple):
    """A jaxpr that adds to some `totals` in place. Of its results, the program gives those that it has `kept`."""

    jaxpr: ClosedJaxpr
    totals: list[int]


def likely_cotangents(program: KernelProgram) -> list[int]:
    """List the numbers of the results that are large and have the shape of an argument, as its cotangent has."""
    shapes = {kind.shape for kind in program.inputs if not is_small(kind.shape)}
    return [number for number, kind in enumerate(program.outputs) if is_real(kind) and kind.shape in shapes]


def add_in_place(program: KernelProgram, required: Collection[int], optional: Collection[int] = ()) -> InPlace:
    """Make totals of the results with the `required` numbers, and of those `optional` ones that a loop adds to."""
    wanted = {*required, *optional}
    if not wanted:
        return InPlace(program.jaxpr, [])
    places = take_flagged(range(len(program.kept)), program.kept)
    results = {places[number]: Destination.whole(number, program.outputs[number].shape) for number in sorted(wanted)}
    dropped = set(range(len(program.kept))).difference(places)
    rewritten = _Rewriter(program.jaxpr).rewrite(results, dropped=dropped)
    totals = {*required, *rewritten.added_in_loops}
    if totals != wanted:
        return add_in_place(program, totals)
    return InPlace(rewritten.jaxpr, sorted(totals))


def pruned_with_totals(program: KernelProgram, totals: Collection[int]) -> ClosedJaxpr:
    """Give a program's `pruned_jaxpr`, with totals in place of the results that have these numbers."""
    results = {number: Destination.whole(number, program.outputs[number].shape) for number in totals}
    return _Rewriter(program.pruned_jaxpr).rewrite(results).jaxpr
