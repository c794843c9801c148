"""Noise that is a function of a seed and a place, so that it can be looked up anywhere and in any order.

Each draw is one block of Threefry (Salmon and others, 2011), with the seed and the stream as its key and the place as
its counter. So it depends on none of JAX's settings, and is the same in single and double precision but for rounding.

A *stream* is the draws of one source of noise, which its name tells from all others.
"""

import math
import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxflight.core.numerics import Scalar

Word = UInt32[Array, ""]
Triple = Float[Array, "3"]

# The nodes of the correlated process in each correlation length.
NODES_PER_LENGTH = 8
# Nodes that lie this many doublings apart are drawn independently. Their correlation would be exp(-16).
_HALVINGS = 7
_UNIFORM_BITS = 21  # Three uniform numbers share a block of 64 bits.
_WORD_RANGE = 2.0**32


def seed_limit() -> int:
    """Give the count of the seeds that real numbers of the present precision can tell apart."""
    return 2 ** (jnp.finfo(jnp.result_type(float)).nmant + 1)


def as_word(count: Scalar) -> Word:
    """Give a whole number that is held as a real one as an unsigned integer."""
    return jnp.asarray(lax.stop_gradient(count)).astype(np.uint32)


def key_at(seed: Scalar, stream: str, index: Word) -> PRNGKeyArray:
    """Give the JAX key at one place of a stream."""
    seed = lax.stop_gradient(jnp.asarray(seed, float))
    high = jnp.floor(seed / _WORD_RANGE)
    low = seed - high * _WORD_RANGE
    words = jnp.stack([as_word(high) ^ np.uint32(zlib.crc32(stream.encode())), as_word(low)])
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)


def normals_at(seed: Scalar, stream: str, index: Word) -> Triple:
    """Give the three independent unit normals at one place of a stream. None is larger than 5.04."""
    first, second = jax.random.key_data(key_at(seed, stream, index))
    spare_bits = 32 - _UNIFORM_BITS
    # The third number is made of the low bits, which the other two leave.
    third = (first << _UNIFORM_BITS) | ((second << _UNIFORM_BITS) >> spare_bits)
    levels = (jnp.stack([first, second, third]) >> spare_bits).astype(np.int32).astype(float)
    signed_uniforms = (levels + 0.5) * 2.0 ** (1 - _UNIFORM_BITS) - 1
    return math.sqrt(2) * lax.erf_inv(signed_uniforms)


def correlated_pair_at(seed: Scalar, stream: str, index: Word) -> tuple[Triple, Triple]:
    """Give three unit Gauss-Markov processes at a node and at the next one.

    Nodes that lie s correlation lengths apart have the correlation exp(-s). The span between two independent nodes is
    halved until it is the cell that is wanted. Given the values a and b at its ends, the process at its middle is

        (a + b) ρ / (1 + ρ²) + z √((1 - ρ²) / (1 + ρ²)),

    where ρ is the correlation over half the span, and z is the middle node's own normal. The ends of the first span are
    made by the same loop, so that the generator is compiled once.
    """
    whole_span = 2**_HALVINGS
    halves = whole_span // 2 ** np.arange(1, _HALVINGS + 1)
    correlations = np.exp(-halves / NODES_PER_LENGTH)
    # For each round: how far its node lies past the start of its span, that span, and the two weights.
    offsets = np.array([0, whole_span, *halves], np.uint32)
    spans = np.array([whole_span, whole_span, *(2 * halves)], np.uint32)
    end_weights = np.array([0, 0, *(correlations / (1 + correlations**2))])
    own_weights = np.array([1, 1, *np.sqrt((1 - correlations**2) / (1 + correlations**2))])

    def draw_node(ends: tuple[Triple, Triple], row: tuple[Array, ...]) -> tuple[tuple[Triple, Triple], None]:
        left, right = ends
        offset, span, end_weight, own_weight = row
        node = (index & ~(span - 1)) + offset
        value = end_weight * (left + right) + own_weight * normals_at(seed, stream, node)
        is_on_left = node <= index
        return (jnp.where(is_on_left, value, left), jnp.where(is_on_left, right, value)), None

    rounds = tuple(map(jnp.asarray, (offsets, spans, end_weights, own_weights)))
    ends, _ = lax.scan(draw_node, (jnp.zeros(3), jnp.zeros(3)), rounds)
    return ends
