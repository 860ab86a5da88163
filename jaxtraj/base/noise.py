"""Cheap random numbers, which are the same in NumPy and in a trace.

JAX's generator takes longer to compile than a small search takes to run, and on a CPU it is a loop of its
own, which costs more than a whole step. This hash fuses with the arithmetic around it.
"""

import jax
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxtraj.base.trees import Array, Scalar, namespace

Seed = Array | np.uint32
_GOLDEN = np.uint32(0x9E3779B9)


def _mixed(words: Array) -> Array:
    """The finaliser of MurmurHash3."""
    with np.errstate(over="ignore"):
        words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
        words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)


def _digest(words: Array) -> Array:
    places = namespace(words).arange(1, len(words) + 1, dtype=np.uint32)
    return _mixed(words + _GOLDEN * places).sum(dtype=np.uint32)


def seed_of(x: Array) -> Array:
    """A seed that differs from point to point. Only in a trace."""
    return _digest(lax.bitcast_convert_type(x, np.uint32).ravel())


def seed_from(key: Array, stream: Scalar = 0) -> Array:
    """A seed that differs from key to key, and from one whole number `stream` to the next."""
    words = jax.random.key_data(key)
    xp = namespace(words, stream)
    return _digest(xp.concatenate([xp.asarray(words), xp.asarray(stream).astype(np.uint32)[None]]))


def next_seed(seed: Array, stream: int = 0) -> Array:
    """A seed unrelated to this one. Each `stream` gives another."""
    return _mixed(seed ^ np.uint32(0x5BD1E995 + stream))


def bits(seed: Seed, *shape: int) -> Array:
    """An array of 32 random bits an element."""
    places = namespace(seed).arange(1, np.prod(shape, dtype=int) + 1, dtype=np.uint32)
    # Mixed before the seed comes in, or two seeds would give one sequence with a lag.
    return _mixed(seed ^ _mixed(_GOLDEN * places)).reshape(shape)


def in_unit_interval(words: Array, dtype: DTypeLike) -> Array:
    """The first 24 bits, which a float32 holds, as a number strictly between 0 and 1."""
    return ((words >> 8) | 1).astype(np.int32).astype(dtype) * 2.0**-24


def uniform(seed: Seed, shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
    """Numbers strictly between 0 and 1."""
    return in_unit_interval(bits(seed, *np.atleast_1d(shape).tolist()), dtype)
