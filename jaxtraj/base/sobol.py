"""Scrambled Sobol points, in NumPy or in a trace.

SciPy has them, but importing `scipy.stats` takes almost a second, a third of a first solve.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from jax.typing import DTypeLike

from jaxtraj.base import noise
from jaxtraj.base.trees import Array, namespace

_MOST_DIMENSIONS = 1024  # Beyond this a few thousand Sobol points are no more even than random ones.
_DIGITS = 24


def unit_points(seed: noise.Seed, count: int, dimensions: int, dtype: DTypeLike) -> Array:
    """Points strictly inside the unit cube. The seed shifts them, so that each is uniform on its own."""
    if dimensions > _MOST_DIMENSIONS or count > 2**_DIGITS:
        return noise.uniform(seed, (count, dimensions), dtype)
    words, index = noise.bits(seed, 1, dimensions), namespace(seed).arange(count, dtype=np.uint32)[:, None]
    for digit, numbers in enumerate(_direction_numbers(dimensions)[: max(1, (count - 1).bit_length())]):
        words = words ^ ((index >> digit) & 1) * numbers
    return noise.in_unit_interval(words, dtype)


@functools.lru_cache(maxsize=32)
def _direction_numbers(dimensions: int) -> np.ndarray:
    """One row a digit. The free numbers of each recurrence are random, and so is a linear scrambling."""
    generator, columns = np.random.default_rng(0), []
    for polynomial in itertools.islice(_irreducible_polynomials(), dimensions):
        degree = polynomial.bit_length() - 1
        odd = [int(generator.integers(2**k)) * 2 + 1 for k in range(degree)]
        while len(odd) < _DIGITS:
            number = odd[-degree]
            for lag in range(1, degree + 1):
                number ^= (polynomial >> (degree - lag) & 1) * odd[-lag] << lag
            odd.append(number)
        columns.append([number << (31 - k) for k, number in enumerate(odd)])
    plain, scrambled = np.array(columns, np.uint32).T, np.zeros((_DIGITS, dimensions), np.uint32)
    for place in range(32 - _DIGITS, 32):  # Each binary digit also flips some of the lower ones.
        column = generator.integers(2**place, 2 ** (place + 1), dimensions, np.uint32)
        scrambled ^= (plain >> place & 1) * column
    return scrambled


def _irreducible_polynomials() -> Iterator[int]:
    """Over the field of two elements, in order, with the coefficients as binary digits."""
    found: list[int] = []
    for candidate in itertools.count(2):
        divisors = itertools.takewhile(lambda p, c=candidate: 2 * p.bit_length() - 1 <= c.bit_length(), found)
        if all(_remainder(candidate, divisor) for divisor in divisors):
            found.append(candidate)
            yield candidate


def _remainder(polynomial: int, divisor: int) -> int:
    while (excess := polynomial.bit_length() - divisor.bit_length()) >= 0:
        polynomial ^= divisor << excess
    return polynomial
