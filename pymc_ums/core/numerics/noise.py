"""Long vectors of random numbers, several times faster than a ``Generator`` makes them.

One number from the chain's generator picks a place in the sequence of SplitMix64 (Steele, Lea and
Flood, 2014). Each element of that sequence is a hash of its position, so a loop over them
vectorises. The chain's generator remains its only random state.
"""

import math

import numpy as np

from pymc_ums.core.numerics.jit import Array, in_place, inline
from pymc_ums.core.numerics.simd import from_bits, log, polynomial, to_bits

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_ONE = np.float64(1).view(np.uint64)
_SINE, _COSINE = (
    tuple((-1) ** k * math.pi ** (2 * k + odd) / math.factorial(2 * k + odd) for k in range(11))[
        ::-1
    ]
    for odd in (1, 0)
)


def uniforms(rng: np.random.Generator, size: int) -> Array:
    """Strictly between 0 and 1."""
    out = np.empty(size)
    _fill_uniforms(rng.random(), out)
    return out


def normals(rng: np.random.Generator, size: int) -> Array:
    """Standard normal."""
    out = np.empty(size)
    fill_normals(rng.random(), out)
    return out


@inline
def _hashed(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inline
def _uniform(bits: np.uint64) -> float:
    """From the highest 52 bits."""
    return from_bits(np.int64((bits >> np.uint64(12)) | _ONE)) - (1.0 - 2.0**-53)


@inline
def _bits(key: float, position: np.uint64) -> np.uint64:
    return _hashed(_hashed(np.uint64(to_bits(key))) + position * _STRIDE)


@inline
def uniform(key: float, position: np.uint64) -> float:
    """For a kernel: an element of the `uniforms` that follow from ``key = rng.random()``."""
    return _uniform(_bits(key, position))


@inline
def key(parent: float, position: int) -> float:
    """For a kernel: a key of its own for each of several uses of one key."""
    return uniform(parent, np.uint64(position))


@in_place
def _fill_uniforms(key: float, out: Array) -> None:
    for j in range(np.uint64(out.size)):
        out[j] = uniform(key, j)


@in_place
def fill_normals(key: float, out: Array) -> None:
    """By the method of Box and Muller. The angle spans half a turn, and a spare bit mirrors it."""
    first, second, half = out, out[out.size // 2 :], np.uint64(out.size // 2)
    if out.size % 2:
        radius, turn = uniform(key, half + half), uniform(key, np.uint64(out.size))
        out[-1] = math.sqrt(-2.0 * math.log(radius)) * math.cos(math.pi * turn)
    for j in range(half):
        radius, bits = math.sqrt(-2.0 * log(uniform(key, j))), _bits(key, half + j)
        angle = _uniform(bits) - 0.5
        first[j] = radius * angle * polynomial(angle * angle, _SINE)
        second[j] = (radius if bits & np.uint64(1) else -radius) * polynomial(
            angle * angle, _COSINE
        )
