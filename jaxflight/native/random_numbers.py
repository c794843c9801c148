"""These rules generate code for the primitives of `jax.random`, which give the same bits as they do on XLA.

JAX's usual generator is the hash Threefry 2x32 with 20 rounds, of Salmon, Moraes, Dror and Shaw, "Parallel random
numbers: as easy as 1, 2, 3" (SC 2011). From a key and a counter, each of two *words* of 32 bits, it makes two more
words. A kernel holds such a *pair* as one integer of 64 bits, with the first word in its upper half. So a key is a
scalar like any other, and the rules that move, choose and carry numbers serve for keys too.

Each rule takes a `ResultSite`, then the operands of its primitive, and then its parameters by JAX's names.
"""

import importlib
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxflight.native.arrays import Array, Shape, flat_position
from jaxflight.native.elementwise import broadcast_at
from jaxflight.native.functions import subroutine
from jaxflight.native.shapes import ResultSite
from jaxflight.native.ssa import Index, Unsupported, Value

PAIR = np.dtype(np.uint64)
_WORD = np.dtype(np.uint32)
_WORD_BITS = 32
_KEY_TYPE = "key<fry>"
# The key is added anew after each group of four rounds. The groups take these rotations by turns.
_GROUPS = 5
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA
# A call of the hash, with its counter and its result, takes about this many statements.
_HASH_COST = 3


def is_key(dtype: np.dtype) -> bool:
    """Say whether a type is that of a typed key, of any generator."""
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def check_generator(dtype: np.dtype) -> None:
    """Refuse the keys of any generator but Threefry 2x32."""
    if dtype.name != _KEY_TYPE:
        raise Unsupported(f"keys of the type {dtype.name}, but only JAX's usual ones, of threefry2x32")


def pairs_of(keys: jax.Array) -> np.ndarray:
    """Give the integers as which a kernel holds some constant keys."""
    with jax.ensure_compile_time_eval():
        words = np.asarray(jax.random.key_data(keys), PAIR)
    return np.asarray(words[..., 0] << PAIR.type(_WORD_BITS) | words[..., 1])


def filled_with(word: int) -> int:
    """Give the key that has this word twice, as a gather does for an index that is out of range."""
    return int(word) << _WORD_BITS | int(word)


# The hash


def _join(first: Value, second: Value) -> Value:
    return first.cast(PAIR) << _WORD_BITS | second.cast(PAIR)


def _part(pair: Value) -> tuple[Value, Value]:
    return (pair >> _WORD_BITS).cast(_WORD), pair.cast(_WORD)


@subroutine
def _threefry(key: Value, counter: Value) -> Value:
    """Hash a counter with a key. Each round adds, rotates and takes an exclusive or."""
    k0, k1 = _part(key)
    schedule = (k0, k1, k0 ^ k1 ^ _KEY_PARITY)
    x0, x1 = _part(counter)
    x0 += k0
    x1 += k1
    for group in range(_GROUPS):
        for rotation in _ROTATIONS[group % 2]:
            x0 += x1
            x1 = (x1 << rotation | x1 >> (_WORD_BITS - rotation)) ^ x0
        x0 += schedule[(group + 1) % 3]
        x1 += schedule[(group + 2) % 3] + (group + 1)
    return _join(x0, x1)


def _word_of_stream(key: Value, place: Value, length: int) -> Value:
    """Give one of `length` words, in the order that JAX takes if `jax_threefry_partitionable` is off.

    The counts from 0 are cut into two halves, of which the second is padded with 0. Each hash takes a count from either
    half, and gives the words at those two places.
    """
    if length >= np.iinfo(_WORD).max:
        raise Unsupported("so many random numbers at once")
    half = (length + 1) // 2
    is_in_first_half = place < half
    first_count = is_in_first_half.where(place, place - half)
    second_count = (first_count + half < length).where(first_count + half, 0)
    return is_in_first_half.where(*_part(_threefry(key, _join(first_count, second_count))))


# The rules


def _draw(site: ResultSite, keys: Array, shape: Shape, draw_one: Callable[[Value, Value], Value]) -> Array:
    """Make an array of a shape from each key, by `draw_one(key, place)` for each place in row-major order."""
    key_rank = len(keys.shape)

    def element(index: Sequence[Index]) -> Value:
        unknown, offset = flat_position(shape, index[key_rank:])
        place = site.as_value(offset if unknown is None else unknown + offset)
        return draw_one(keys.at(index[:key_rank]), place.cast(PAIR))

    return site.compute(element, _HASH_COST)


def _split(site: ResultSite, keys: Array, *, shape: Shape) -> Array:
    length = 2 * math.prod(shape)

    def key_from_stream(key: Value, place: Value) -> Value:
        return _join(_word_of_stream(key, 2 * place, length), _word_of_stream(key, 2 * place + 1, length))

    return _draw(site, keys, shape, _threefry if jax.threefry_partitionable.value else key_from_stream)


def _bits(site: ResultSite, keys: Array, *, bit_width: int, shape: Shape, num_streams: int = 1) -> Array:
    if num_streams != 1:
        raise Unsupported("several streams")
    size = math.prod(shape)

    def bits_from_counter(key: Value, place: Value) -> Value:
        pair = _threefry(key, place)
        first, second = _part(pair)
        return pair if site.dtype == PAIR else (first ^ second).cast(site.dtype)

    def bits_from_stream(key: Value, place: Value) -> Value:
        length = math.ceil(size * bit_width / _WORD_BITS)
        if site.dtype == PAIR:
            return _join(_word_of_stream(key, place, length), _word_of_stream(key, place + size, length))
        per_word = _WORD_BITS // bit_width
        word = _word_of_stream(key, place // per_word, length)
        return (word >> (place % per_word * bit_width).cast(_WORD)).cast(site.dtype)

    return _draw(site, keys, shape, bits_from_counter if jax.threefry_partitionable.value else bits_from_stream)


def _seed(site: ResultSite, seeds: Array, *, impl: object) -> Array:
    """Make keys of the seeds' own bits. A seed of up to 32 bits leaves the first word zero, even if it is negative."""
    width = PAIR if seeds.dtype.itemsize == PAIR.itemsize else _WORD
    return site.compute(lambda index: seeds.at(index).cast(width).cast(PAIR))


def _fold_in(site: ResultSite, keys: Array, counts: Array) -> Array:
    def element(index: Sequence[Index]) -> Value:
        return _threefry(broadcast_at(keys, index), broadcast_at(counts, index).cast(_WORD).cast(PAIR))

    return site.compute(element, _HASH_COST)


def _wrap(site: ResultSite, words: Array, *, impl: object) -> Array:
    return site.compute(lambda index: _join(words.at((*index, 0)), words.at((*index, 1))))


def _unwrap(site: ResultSite, keys: Array) -> Array:
    def element(index: Sequence[Index]) -> Value:
        is_first_word = site.as_value(index[-1]).equals(0)
        return is_first_word.where(*_part(keys.at(index[:-1])))

    return site.compute(element)


def draw_gamma(keys: jax.Array, shapes: jax.Array, *, log_space: bool) -> jax.Array:
    """Draw from gamma distributions by JAX's own loop of simpler draws, since no other would give the same numbers.

    That loop has no public name, and releases differ in its private one. If neither is found, the call runs on XLA.
    """
    source = vars(importlib.import_module("jax._src.random.core"))
    loop = source.get("_gamma_impl_local") or source["_gamma_impl"]
    return loop(keys, shapes, log_space=log_space)


RULES: dict[str, Callable[..., Array]] = {
    "random_seed": _seed,
    "random_split": _split,
    "random_fold_in": _fold_in,
    "random_bits": _bits,
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
}
