"""Seeded random programs of nested loops, branches and updates in place, whose paths differ from case to case.

    python -m tests.native.random_programs FIRST LAST

compares those seeds with XLA. All numbers stay small and whole, so rounding cannot change a path, and the results must
be equal. The `smooth` programs have real numbers that never steer, and can be differentiated.
"""

import itertools
import random
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxflight.native import kernel
from tests.native.comparison import as_kernel, assert_same, natively, on_xla, without_kernels

# One length is unrolled, and the other lies in memory.
SHORT, LONG = 6, 36
REGISTERS_OF_A_KIND = 3
REGISTERS = 4 * REGISTERS_OF_A_KIND
# By the depth of a block, the chance of each loop, branch or call that it may hold.
CONTROL_CHANCES = {0: [1, 0.3], 1: [0.7, 0.1], 2: [0.3]}
# From this seed on, programs also sort, factorize and draw random numbers. Tests keep some earlier seeds as they are.
FIRST_WITH_ALGORITHMS = 100


class State(NamedTuple):
    """The registers of a program, three of each kind. Counts are integers, and shorts and longs are arrays."""

    counts: tuple
    scalars: tuple
    shorts: tuple
    longs: tuple

    @classmethod
    def from_flat(cls, registers):
        starts = range(0, REGISTERS, REGISTERS_OF_A_KIND)
        return cls(*(tuple(registers[start : start + REGISTERS_OF_A_KIND]) for start in starts))

    def get(self, kind, place):
        return getattr(self, kind)[place]

    def put(self, kind, place, value):
        """Give a copy in which one register has a new value."""
        old = getattr(self, kind)
        return self._replace(**{kind: (*old[:place], value, *old[place + 1 :])})


class Carried(NamedTuple):
    """The registers that pass through a loop or a branch, each as its kind and place. The others are closed over."""

    slots: list[tuple[str, int]]

    def take_from(self, state):
        return [state.get(*slot) for slot in self.slots]

    def put_into(self, state, values):
        for slot, value in zip(self.slots, values, strict=True):
            state = state.put(*slot, value)
        return state


def _element(array, index):
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _overwrite(array, part, index):
    return lax.dynamic_update_slice(array, part, [index], allow_negative_indices=False)


def _remainder(x, divisor):
    return lax.rem(x, x.dtype.type(divisor))


def _do_nothing(state, outer):
    return state


class Writer:
    """Draws the pieces of one program.

    Each method draws all its choices at once, and gives a function, which JAX may then trace many times. Such a
    function takes a scope: the `state`, and the `outer` states of the enclosing blocks as they began, innermost first.
    An expression gives a value, and a statement gives the next state.

    Tests keep seeds that once found a fault, so the order of the draws must not change.

    Attributes:
        smooth: Whether real numbers never steer, so that the program can be differentiated.
        reversible: Whether to leave out `while_loop`, which has no reverse mode.
        has_algorithms: Whether the program may sort, factorize and draw random numbers.
    """

    def __init__(self, seed, smooth=False, reversible=False):
        self.random = random.Random(seed)
        self.smooth = smooth
        self.reversible = reversible
        self.has_algorithms = seed >= FIRST_WITH_ALGORITHMS

    def bound(self, x):
        """Keep a result small."""
        return lax.sin(x) if self.smooth else _remainder(x, 64)

    def draw_place(self):
        return self.random.randrange(REGISTERS_OF_A_KIND)

    def happens(self, chance):
        return self.random.random() < chance

    def read(self, kind):
        """Draw an expression that reads a register, now or as an enclosing block found it."""
        place = self.draw_place()
        blocks_back = self.random.choice([0, 0, 0, 0, 1, 1, 2, 3])

        def expression(state, outer):
            source = (state, *outer)[min(blocks_back, len(outer))]
            return source.get(kind, place)

        return expression

    def count(self):
        """Draw an expression that gives an integer."""
        a = self.read("counts")
        b = self.read("counts")
        scalar = self.read("scalars")
        constant = np.int32(self.random.randrange(-2, 40))
        options = [
            a,
            a,
            lambda *scope: constant + 0 * a(*scope),
            lambda *scope: _remainder(a(*scope) * 3 + b(*scope) + constant, 41),
            lambda *scope: lax.full((), constant),
        ]
        if not self.smooth:
            options.append(lambda *scope: scalar(*scope).astype(np.int32))
        return self.random.choice(options)

    def scalar(self):
        """Draw an expression that gives a scalar."""
        a = self.read("scalars")
        b = self.read("scalars")
        index = self.count()
        other_index = self.count()
        array = self.read(self.random.choice(["shorts", "longs"]))
        fixed_index = self.random.randrange(SHORT)
        options = [
            a,
            lambda *scope: self.bound(a(*scope) * b(*scope) + 1),
            lambda *scope: self.bound(a(*scope) + index(*scope).astype(a(*scope).dtype)),
            lambda *scope: lax.select(index(*scope) < other_index(*scope), a(*scope), b(*scope)),
            lambda *scope: _element(array(*scope), index(*scope)),
            lambda *scope: _element(array(*scope), index(*scope)),
            lambda *scope: array(*scope)[fixed_index],
            lambda *scope: self.bound(lax.reduce_sum(array(*scope), [0])),
        ]
        return self.random.choice(options)

    def array(self, kind, target=None):
        """Draw an expression that gives an array. With a `target`, it is an update in place of that expression."""
        size = SHORT if kind == "shorts" else LONG
        a = target or self.read(kind)
        b = self.read(kind)
        short = self.read("shorts")
        long = self.read("longs")
        scalar = self.scalar()
        index = self.count()
        offset = self.random.randrange(1, SHORT)
        mode = self.random.choice(["clip", "drop"])

        def places(*scope):
            """Give indices, of which some may repeat or lie out of bounds."""
            return _remainder(lax.iota(np.int32, SHORT) * offset + index(*scope), LONG + 3)

        updates = [
            lambda *scope: _overwrite(a(*scope), scalar(*scope)[None], index(*scope)),
            lambda *scope: _overwrite(a(*scope), b(*scope)[1 : offset + 1], index(*scope)),
            lambda *scope: _overwrite(a(*scope).reshape(3, -1).reshape(-1), scalar(*scope)[None], offset),
            lambda *scope: a(*scope).at[index(*scope)].set(scalar(*scope), mode=mode),
            # The terms are bounded and the sum is not, so that the buffer stays the same.
            lambda *scope: a(*scope).at[places(*scope)].add(self.bound(short(*scope)), mode=mode),
        ]
        others = [
            a,
            lambda *scope: a(*scope).reshape(2, -1).T.reshape(-1),
            lambda *scope: lax.rev(a(*scope), [0]),
            lambda *scope: self.bound(a(*scope) + b(*scope) * scalar(*scope)),
            lambda *scope: lax.full(size, scalar(*scope)),
            lambda *scope: lax.concatenate([a(*scope)[offset:], b(*scope)[:offset]], 0),
            lambda *scope: lax.select(index(*scope) > 9, a(*scope), b(*scope)),
            lambda *scope: self.bound(lax.cumsum(a(*scope))),
        ]
        if kind == "shorts":
            others += [
                lambda *scope: lax.dynamic_slice(long(*scope), [index(*scope)], [SHORT]),
                lambda *scope: long(*scope).at[places(*scope)].get(mode=mode, fill_value=2),
            ]
        else:
            others += [
                lambda *scope: lax.broadcast(short(*scope), [LONG // SHORT]).reshape(-1),
                lambda *scope: lax.dynamic_slice(lax.concatenate([a(*scope), b(*scope)], 0), [index(*scope)], [LONG]),
            ]
        if self.has_algorithms and target is None and self.happens(0.5):
            return self.algorithm(a, b, long, index)
        is_update = target is not None or self.happens(0.3)
        return self.random.choice(updates if is_update else others)

    def algorithm(self, a, b, long, index):
        """Draw an expression that sorts, solves or draws, and gives an array like that of `a`."""
        size = self.random.choice([2, 3, SHORT])

        def key(*scope):
            return jax.random.split(jax.random.fold_in(jax.random.key(size), index(*scope)))[1]

        def lower(*scope):
            """Give a triangular matrix with ones on its diagonal. If its numbers are whole, no solve has to round."""
            entries = long(*scope)[: size * size].reshape(size, size)
            small = lax.sin(entries) if self.smooth else _remainder(entries, 2).astype(np.float32)
            return jnp.tril(small, -1) + jnp.eye(size, dtype=small.dtype)

        def solved_by(solve):
            def expression(*scope):
                L = lower(*scope)
                columns = self.bound(a(*scope)).reshape(size, -1)
                return self.bound(solve(L, columns.astype(L.dtype)).astype(columns.dtype)).reshape(-1)

            return expression

        options = [
            lambda *scope: jnp.sort(a(*scope).reshape(size, -1), axis=0).reshape(-1),
            lambda *scope: lax.sort_key_val(a(*scope), b(*scope))[1],
            lambda *scope: jnp.concatenate([lax.top_k(a(*scope), size)[0], b(*scope)[size:]]),
            lambda *scope: jax.random.permutation(key(*scope), a(*scope)),
            lambda *scope: jnp.where(jax.random.bernoulli(key(*scope), shape=a(*scope).shape), a(*scope), b(*scope)),
            solved_by(lambda L, columns: jnp.linalg.solve(L.T[::-1], columns)),
            solved_by(lambda L, columns: jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(L @ L.T), True), columns)),
        ]
        if self.smooth:
            options.append(lambda *scope: a(*scope) * jax.random.normal(key(*scope), a(*scope).shape))
        return self.random.choice(options)

    def assignment(self):
        """Draw a statement that swaps two registers, copies one, or gives one a new value."""
        kind = self.random.choice(["counts", "scalars", "scalars", "shorts", "longs", "longs", "longs"])
        place = self.draw_place()
        other_place = self.draw_place()
        roll = self.random.random()

        def swap(state, outer):
            swapped = state.put(kind, place, state.get(kind, other_place))
            return swapped.put(kind, other_place, state.get(kind, place))

        if self.happens(0.2):
            return self.checksum()
        if roll < 0.15:
            return swap
        if roll < 0.25:
            value = self.read(kind)
        elif kind == "counts":
            value = self.count()
        elif kind == "scalars":
            value = self.scalar()
        elif roll < 0.7:
            value = self.array(kind, target=lambda state, outer: state.get(kind, place))
        else:
            value = self.array(kind)
        return lambda state, outer: state.put(kind, place, value(state, outer))

    def checksum(self):
        """Draw a statement in which every element of a long array leaves a mark on a scalar.

        So a spoiled array shows even if it is dropped.
        """
        array = self.read("longs")
        place = self.draw_place()

        def statement(state, outer):
            elements = array(state, outer)
            weights = lax.iota(elements.dtype, LONG) + 1
            total = state.scalars[place] + lax.dot(elements, weights)
            return state.put("scalars", place, self.bound(total))

        return statement

    def carried(self):
        """Draw the registers that pass through a loop or a branch."""
        share = self.random.choice([0.5, 0.8, 1])
        slots = itertools.product(State._fields, range(REGISTERS_OF_A_KIND))
        return Carried([slot for slot in slots if self.happens(share)])

    def loop(self, depth):
        """Draw a `while_loop` of up to four trips, which its test may also end early."""
        carried = self.carried()
        body = self.block(depth)
        trips = self.count()
        # A test may hold loops and updates of its own, and read what the body writes.
        before_test = self.block(depth + 1) if self.happens(0.25) else _do_nothing
        tested_count = self.count()
        place = self.draw_place()

        def statement(state, outer):
            limit = _remainder(lax.abs(trips(state, outer)), 5)
            enclosing = (state, *outer)

            def goes_on(carry):
                trip, values = carry
                has_trips_left = trip < limit
                tested = before_test(carried.put_into(state, values), enclosing)
                return has_trips_left & (_remainder(tested_count(tested, enclosing), 9) != 4)

            def step(carry):
                trip, values = carry
                next_trip = trip + 1
                now = carried.put_into(state, values)
                now = now.put("counts", place, now.counts[place] + trip)
                return next_trip, carried.take_from(body(now, enclosing))

            _, last_values = lax.while_loop(goes_on, step, (np.int32(0), carried.take_from(state)))
            return carried.put_into(state, last_values)

        return statement

    def scan(self, depth):
        """Draw a `scan` over the rows of an array, whose results are stacked into another."""
        carried = self.carried()
        body = self.block(depth)
        place = self.draw_place()
        kind = self.random.choice(["shorts", "longs"])
        reverse = self.happens(0.5)
        source = self.read(kind)
        result = self.read(kind)
        length = self.random.choice([1, 2, 3])

        def statement(state, outer):
            enclosing = (state, *outer)

            def step(values, row):
                now = carried.put_into(state, values).put("scalars", place, row[-1])
                now = body(now, enclosing)
                return carried.take_from(now), result(now, enclosing)[: len(row)]

            rows = source(state, outer).reshape(length, -1)
            last_values, stacked = lax.scan(step, carried.take_from(state), rows, reverse=reverse)
            return carried.put_into(state, last_values).put(kind, place, stacked.reshape(-1))

        return statement

    def switch(self, depth):
        """Draw a `cond` of two branches or a `switch` of three."""
        carried = self.carried()
        selector = self.count()
        branch_count = self.random.choice([2, 2, 3])
        bodies = [self.block(depth) for _ in range(branch_count)]

        def statement(state, outer):
            def as_branch(body):
                return lambda values: carried.take_from(body(carried.put_into(state, values), (state, *outer)))

            branches = [as_branch(body) for body in bodies]
            values = carried.take_from(state)
            selected = selector(state, outer)
            if branch_count == 2:
                values = lax.cond(_remainder(selected, 2) == 0, *branches, values)
            else:
                values = lax.switch(_remainder(selected, 4), branches, values)
            return carried.put_into(state, values)

        return statement

    def call(self, depth):
        """Draw a block under `jit`."""
        body = self.block(depth)
        return lambda state, outer: jax.jit(lambda now: body(now, (state, *outer)))(state)

    def inner_batch(self, depth):
        """Draw a `vmap` of two rows within the case, so that a loop has a test for each row. One row is kept."""
        body = self.block(depth)
        place = self.draw_place()

        def statement(state, outer):
            def row(index):
                return body(state.put("counts", place, state.counts[place] + index), (state, *outer))

            rows = jax.vmap(row)(lax.iota(np.int32, 2))
            return jax.tree.map(lambda register: _element(register, state.counts[0] & 1), rows)

        return statement

    def block(self, depth):
        """Draw some assignments, with loops, branches and calls among them."""
        # A kind that is listed more often is drawn more often.
        controls = [self.scan, self.switch] * 3
        if not self.reversible:
            controls += [self.loop] * 5
        controls += [self.call, self.inner_batch]

        assignment_count = self.random.randint(2, 5) if depth else self.random.randint(0, 2)
        statements = [self.assignment() for _ in range(assignment_count)]
        for chance in CONTROL_CHANCES.get(depth, []):
            if self.happens(chance):
                draw_control = self.random.choice(controls)
                control = draw_control(depth + 1)
                statements.insert(self.random.randint(0, len(statements)), control)

        def block(state, outer):
            enclosing = (state, *outer)
            for statement in statements:
                state = statement(state, enclosing)
            return state

        return block


def program(seed, smooth=False, reversible=False):
    """Draw a function of a state. It drops some registers at the end, so that their buffers may be overwritten."""
    writer = Writer(seed, smooth, reversible)
    body = writer.block(0)
    is_kept = [writer.happens(0.7) for _ in range(REGISTERS)]
    is_fresh = [writer.happens(0.7) for _ in range(REGISTERS_OF_A_KIND)]

    def function(state):
        # An argument is never overwritten, but a result of arithmetic may be.
        for place in range(REGISTERS_OF_A_KIND):
            if is_fresh[place]:
                state = state.put("longs", place, state.longs[place] + state.scalars[0])
        state = body(state, ())
        return state.longs[0], list(itertools.compress(jax.tree.leaves(state), is_kept))

    return function


def arguments(seed, cases=None, smooth=False):
    """Draw a state, and its axes for `vmap`. Some registers are shared, and now and then there is no batch."""
    generator = np.random.default_rng(seed)
    dtype = np.float64 if smooth else [np.float64, np.float64, np.float32, np.int32][generator.integers(4)]
    chance_of_sharing = generator.choice([0, 0.3, 0.7])
    drawn_cases = generator.choice([0, 1, 3, 5, 13, 37, 37, 37])
    if cases is None:
        cases = drawn_cases

    is_batched = [False] * REGISTERS
    if cases > 0:
        # The first is never shared, since `vmap` needs something to map over.
        is_batched = [True] + [generator.random() >= chance_of_sharing for _ in range(REGISTERS - 1)]

    shapes = {"counts": (), "scalars": (), "shorts": (SHORT,), "longs": (LONG,)}
    registers = []
    for index in range(REGISTERS):
        kind = State._fields[index // REGISTERS_OF_A_KIND]
        shape = (cases, *shapes[kind]) if is_batched[index] else shapes[kind]
        registers.append(generator.integers(-3, 40, shape).astype(np.int32 if kind == "counts" else dtype))
    if smooth:
        for index in range(REGISTERS_OF_A_KIND, REGISTERS):
            registers[index] = generator.uniform(-1, 1, registers[index].shape)

    state = State.from_flat(registers)
    if not cases:
        return (state,), None
    axes = State.from_flat([0 if batched else None for batched in is_batched])
    return (state,), (axes,)


def check(seed, others=False):
    """Compare a program's kernel with XLA. With `others`, also its hasty kernel, and the batch that XLA is given."""
    function = program(seed)
    args, axes = arguments(seed)
    expected = on_xla(function, args, axes)
    assert_same(natively(function, args, axes), expected)
    if others:
        assert_same(as_kernel(kernel(function, compile_quickly=True), args, axes), expected)
        assert_same(without_kernels(function, args, axes), expected)


def check_derivative(seed, reverse):
    """Compare the kernel of a smooth program's derivative with XLA, in forward or in reverse mode."""
    function = program(seed, smooth=True, reversible=reverse)
    args, axes = arguments(seed, smooth=True)

    def derivative(state):
        def real_results(*reals):
            results = function(State(state.counts, *reals))
            return [result for result in jax.tree.leaves(results) if result.dtype.kind == "f"]

        def total(reals):
            return sum(lax.sin(result).sum() for result in real_results(*reals))

        reals = (state.scalars, state.shorts, state.longs)
        if reverse:
            return jax.grad(total)(reals)
        return jax.jvp(real_results, reals, jax.tree.map(lax.cos, reals))

    assert_same(natively(derivative, args, axes), on_xla(derivative, args, axes), ulps=1e7, floor=1)


def main(first, last):
    """Check these seeds, and count the failures. Of every twenty, one is for forward mode and one for reverse mode."""
    jax.config.update("jax_enable_x64", True)
    failures = 0
    for seed in range(first, last + 1):
        try:
            if seed % 10 == 0:
                check_derivative(seed, reverse=seed % 20 == 0)
            else:
                check(seed, others=seed % 3 == 0)
        except AssertionError as error:
            failures += 1
            print(f"Seed {seed}: {error}", flush=True)
        if seed % 50 == 0 or seed == last:
            print(f"{seed - first + 1} programs, {failures} failed", flush=True)
            jax.clear_caches()
    return failures


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
