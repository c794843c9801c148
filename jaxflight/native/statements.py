"""This module writes the loops and the branches of a program of `ssa.py` as LLVM's text, for every kind of device.

A value *varies* if it differs between the cases in the lanes of a SIMD vector, and a *mask* flags the lanes that are at
work. Where the test of a loop or of a branch varies, the lanes run it together under a mask, and those that are idle
keep their values. A GPU's thread has one case at a time, so nothing varies there.
"""

import abc
from collections.abc import Sequence
from typing import cast

from jaxflight.native.instructions import InstructionWriter
from jaxflight.native.ssa import DOUBLE, Buffer, LoopData, Region, StoreData, SwitchData, Value


def _empty_branch(branches: Sequence[Region]) -> int | None:
    """Give the number of a branch that only hands on values from outside it, if there is one."""
    are_empty = [not any(value.live for value in branch.statements) for branch in branches]
    return are_empty.index(True) if any(are_empty) else None


def _leaves_idle_lanes(value: Value, carry: Value) -> bool:
    """Say whether a value is sure to equal a carry in the lanes that are idle in the carry's loop.

    That is so if it is the carry, passed through inner loops and branches that change only the lanes at work.
    """
    while value is not carry:
        if value.op == "last":
            first, _, control = value.args[0].args
        elif value.op == "merge":
            control = value.args[-1]
            empty = _empty_branch(control.data.branches)
            if empty is None:
                return False
            first = value.args[empty]
        else:
            return False
        if not control.varying:
            return False
        value = first
    return True


class StatementWriter(InstructionWriter, abc.ABC):
    """The writer of a program's control flow. A back end adds its memory, and the way in which it takes its cases.

    It writes in the basic block `_block`, for the lanes that are set in `_mask`.
    """

    def __init__(self, lanes: int, mask_bits: int):
        super().__init__(lanes, mask_bits)
        self._block = "%entry"
        self._mask = f"splat (i{mask_bits} -1)"

    @abc.abstractmethod
    def _write_cases(self, control: Value) -> None:
        """Write the loop over the cases that a thread takes."""

    @abc.abstractmethod
    def _check_for_interrupt(self) -> None:
        """Write what a long loop does in each round to notice Ctrl-C."""

    @abc.abstractmethod
    def _add_to_total(self, statement: Value) -> None:
        """Write a statement that adds to a total which the cases share."""

    # Basic blocks

    def _begin(self, label: str) -> None:
        self.lines.append(f"{label.removeprefix('%')}:")
        self._block = label

    def _branch(self, test: str, target: str, otherwise: str, is_rare: bool = False) -> None:
        """End the block with a choice between two others, and go on writing in `target`.

        If that `is_rare`, LLVM moves it out of the way, and saves registers there instead of around it.
        """
        weights = ', !prof !{!"branch_weights", i32 1, i32 100000}' if is_rare else ""
        self.lines.append(f"br i1 {test}, label {target}, label {otherwise}{weights}")
        self._begin(target)

    def _jump(self, target: str) -> str:
        """End the block with a jump, and give the label of the block that has ended."""
        self.lines.append(f"br label {target}")
        return self._block

    def _phi(self, value_type: str, sources: Sequence[tuple[str, str]]) -> str:
        """Give the instruction that merges values, each of which is paired with the block that it comes from."""
        return f"phi {value_type} " + ", ".join(f"[{name}, {block}]" for name, block in sources)

    # Statements

    def write(self, statements: list[Value]) -> None:
        for value in statements:
            if not value.live:
                continue
            if value.op == "outer" or (value.op == "store" and value.data.adds):
                self._add_to_total(value)
            elif value.op == "store":
                self._write_store(value)
            elif value.op == "loop":
                self._write_loop(value)
            elif value.op == "switch":
                self._write_switch(value)
            elif value.op == "cases":
                self._write_cases(value)
            else:
                value.name = self._compute(value)
                # This keeps a place for the value's splat, its copy in all lanes, in case one is needed later.
                self.lines.append(value)

    def _write_store(self, store: Value) -> None:
        target: StoreData = store.data
        mask = self._mask if any(guard.varying for guard in target.guards) else None
        self.store(target.buffer, target.index_value, target.offset, store.args[0], mask)

    def _compute(self, value: Value) -> str:
        if value.op == "load":
            index = value.args[1] if len(value.args) > 1 else None
            offset, _ = value.data
            return self.load(cast(Buffer, value.args[0]), index, offset)
        if value.op == "last":
            return value.args[0].name
        if value.op == "library":
            return self._call_library(value)
        return self.operation(value)

    def _call_in_lanes(self, value: Value) -> str:
        """Call a C function for each lane."""
        _, *args = value.args
        lanes = range(self.lanes if value.varying else 1)
        args_by_lane = [[self.in_lane(arg, lane) for arg in args] for lane in lanes]
        results = [self.call("double", value.data, names, ["double"] * len(args)) for names in args_by_lane]
        return self.join_lanes(DOUBLE, results) if value.varying else results[0]

    def _call_library(self, value: Value) -> str:
        """Call a C function, or skip it and give zero if no lane needs it."""
        is_needed = value.args[0]
        if is_needed.op == "constant" and is_needed.data:
            return self._call_in_lanes(value)
        before = self._block
        after = self.new_name()
        test = self.any_lane(is_needed.name) if is_needed.varying else self.name(is_needed, False)
        self._branch(test, self.new_name(), after, is_rare=True)
        result = self._call_in_lanes(value)
        end = self._jump(after)
        self._begin(after)
        return self.emit(self._phi(self.type(DOUBLE, value.varying), [("zeroinitializer", before), (result, end)]))

    def _write_loop(self, control: Value) -> None:
        """Write a while loop. If its test varies, it runs while any lane goes on.

        A lane that has ended stays idle, and keeps those of its carries that are read after the loop.
        """
        loop: LoopData = control.data
        carries = [carry for carry in loop.carries if carry.live]
        read_later = {last.args[0] for last in loop.lasts if last.live}
        outer_mask = self._mask
        mask_before = self.new_name()
        head = self.new_name()
        after = self.new_name()
        before = self._jump(head)
        self._begin(head)

        # The carries' phi instructions come first, but name values of the body. An empty line keeps their place.
        phi_line = len(self.lines)
        for carry in carries:
            carry.name = self.new_name()
        self.lines += ["", *carries]
        if control.varying:
            self._mask = mask_before

        self.write(loop.body.statements[: loop.test_length])
        goes_on = self.name(control.args[0], False)
        if control.varying:
            self._mask = self.emit(f"and {self.mask_type} {goes_on}, {mask_before}")
            goes_on = self.any_lane(self._mask)
        self._branch(goes_on, self.new_name(), after)
        if loop.is_interruptible:
            self._check_for_interrupt()
        self.write(loop.body.statements[loop.test_length :])

        phis: list[str] = []
        if control.varying:
            phi = self._phi(self.mask_type, [(outer_mask, before), (self._mask, self._block)])
            phis.append(f"{mask_before} = {phi}")
        for carry in carries:
            carry_type = self.type(carry.dtype, carry.varying)
            first = self.name(carry.args[0], carry.varying)
            following = self.name(carry.args[1], carry.varying)
            if control.varying and carry in read_later and not _leaves_idle_lanes(carry.args[1], carry):
                bits = self.mask_to_bits(self._mask)
                following = self.emit(f"select {bits}, {carry_type} {following}, {carry_type} {carry.name}")
            phi = self._phi(carry_type, [(first, before), (following, self._block)])
            phis.append(f"{carry.name} = {phi}")
        self.lines[phi_line] = "\n".join(phis)
        self._mask = outer_mask
        self._jump(head)
        self._begin(after)

    def _write_switch(self, control: Value) -> None:
        switch: SwitchData = control.data
        (index,) = control.args
        merges = [merge for merge in switch.merges if merge.live]
        if control.varying:
            self._write_branches_in_turn(index, switch.branches, merges)
        else:
            self._write_one_branch_for_all(index, switch.branches, merges)
        self.lines += merges

    def _write_one_branch_for_all(self, index: Value, branches: list[Region], merges: list[Value]) -> None:
        """Write a switch on an index that all lanes share. The last branch is the default."""
        labels = [self.new_name() for _ in branches]
        after = self.new_name()
        index_type = self.type(index.dtype, False)
        targets = " ".join(f"{index_type} {i}, label {label}" for i, label in enumerate(labels[:-1]))
        self.lines.append(f"switch {self.typed(index, False)}, label {labels[-1]} [{targets}]")
        ends: list[str] = []
        for label, branch in zip(labels, branches, strict=True):
            self._begin(label)
            self.write(branch.statements)
            ends.append(self._jump(after))
        self._begin(after)
        for merge in merges:
            sources = [(self.name(arg, merge.varying), end) for arg, end in zip(merge.args, ends, strict=False)]
            merge.name = self.emit(self._phi(self.type(merge.dtype, merge.varying), sources))

    def _write_branches_in_turn(self, index: Value, branches: list[Region], merges: list[Value]) -> None:
        """Write each branch under the mask of the lanes that take it. It runs only if there is such a lane.

        A branch that computes nothing needs no turn, since the merges can start from its results.
        """
        outer_mask = self._mask
        lanes_left = outer_mask
        types = [self.type(merge.dtype, True) for merge in merges]
        empty = _empty_branch(branches)
        results = ["zeroinitializer" if empty is None else self.name(merge.args[empty], True) for merge in merges]
        for i, branch in enumerate(branches):
            if i == len(branches) - 1:
                self._mask = lanes_left
            else:
                number = f"splat ({self.type(index.dtype, False)} {i})"
                has_number = self.compare_to_mask(f"icmp eq {self.typed(index, True)}, {number}")
                self._mask = self.emit(f"and {self.mask_type} {has_number}, {lanes_left}")
                lanes_left = self.emit(f"xor {self.mask_type} {self._mask}, {lanes_left}")
            if i == empty:
                continue

            before = self._block
            after = self.new_name()
            self._branch(self.any_lane(self._mask), self.new_name(), after)
            self.write(branch.statements)
            bits = self.mask_to_bits(self._mask)
            updated = [
                self.emit(f"select {bits}, {self.typed(merge.args[i], True)}, {result_type} {old}")
                for merge, result_type, old in zip(merges, types, results, strict=True)
            ]
            end = self._jump(after)

            self._begin(after)
            results = [
                self.emit(self._phi(result_type, [(old, before), (new, end)]))
                for result_type, old, new in zip(types, results, updated, strict=True)
            ]
        self._mask = outer_mask
        for merge, result in zip(merges, results, strict=True):
            merge.name = result

    def body_lines(self) -> list[str]:
        """Give all that has been written, with the splats that have turned out to be needed."""
        lines: list[str] = []
        for line in self.lines:
            if isinstance(line, str):
                lines.append(line)
            elif line in self.splats:
                lines.append(self.splat_lines(line))
        return lines
