"""The noise of a flight, written out in plain Python from its description. It must import nothing from jaxflight.

Stored campaigns replay with this noise, so it must never change.
"""

import functools
import zlib

import numpy as np
from scipy.special import ndtri

_MASK = 2**32 - 1
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key, counter):
    """Give one block of Threefry-2x32 with 20 rounds (Salmon and others, 2011)."""
    keys = (*key, key[0] ^ key[1] ^ 0x1BD11BDA)
    first, second = (counter[0] + keys[0]) & _MASK, (counter[1] + keys[1]) & _MASK
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            first = (first + second) & _MASK
            second = ((second << bits | second >> (32 - bits)) & _MASK) ^ first
        first = (first + keys[(group + 1) % 3]) & _MASK
        second = (second + keys[(group + 2) % 3] + group + 1) & _MASK
    return first, second


def block(seed, stream, index):
    high, low = divmod(seed, 2**32)
    return threefry((high ^ zlib.crc32(stream.encode()), low), (0, index))


def normals(seed, stream, index):
    first, second = block(seed, stream, index)
    levels = np.array([first >> 11, second >> 11, (first % 2**11) << 10 | (second % 2**11) >> 1])
    return ndtri((levels + 0.5) / 2**21)


@functools.cache
def gust_node(seed, node):
    """Give the unit gusts at a node, by conditioning a Gauss-Markov process on the two nodes around it."""
    own = normals(seed, "wind.turbulence", node)
    if node % 128 == 0:
        return own
    half = node & -node
    places = np.array([node - half, node + half, node]) / 8
    covariance = np.exp(-np.abs(places[:, None] - places))
    weights = np.linalg.solve(covariance[:2, :2], covariance[:2, 2])
    mean = weights @ [gust_node(seed, node - half), gust_node(seed, node + half)]
    return mean + np.sqrt(1 - weights @ covariance[:2, 2]) * own


def unit_gusts(seed, path):
    """Give north, east and down at a path in correlation lengths: the line between two nodes, at unit variance."""
    node, share = divmod(max(path, 0) * 8, 1)
    weights = np.array([1 - share, share])
    variance = weights @ np.exp(-np.array([[0, 1], [1, 0]]) / 8) @ weights
    return weights @ [gust_node(seed, int(node)), gust_node(seed, int(node) + 1)] / np.sqrt(variance)
