"""The range of numbers that a proof works in, and rounding in a safe direction.

Error bounds of the form `k · EPS · Σ|terms|` hold only while nothing underflows or overflows. Keeping
coefficients, bounds and multipliers within these limits ensures that.
"""

from typing import Any

import numpy as np

EPS = float(np.finfo(float).eps)
SMALLEST_COEFFICIENT, LARGEST_COEFFICIENT = 1e-50, 1e60
SMALLEST_BOUND, LARGEST_BOUND = 1e-30, 1e30
_SMALLEST_MULTIPLIER, _LARGEST_MULTIPLIER = 1e-40, 1e40
_LONGEST_PROBE = 1.5  # The judge estimates that sum along directions with entries up to this size.
REACH = 1e6
"""Rounding errors grow with the numbers. In an open range, a proof allows for those of numbers this large."""


def share_of_terms(tolerances: Any) -> float:
    """The share of `Σ |x ∂row/∂x|` by which the judge may let a row miss, beyond the tolerance itself."""
    allowed = tolerances.for_rows(lambda: np.full((), _LONGEST_PROBE))
    return float(allowed) - float(tolerances.feasibility)


def down(values: np.ndarray | float) -> np.ndarray:
    """A little lower, by more than the rounding of a few operations. NaN becomes -inf."""
    lowered = values * np.where(values > 0, 1 - 8 * EPS, 1 + 8 * EPS)
    return np.where(np.isnan(values), -np.inf, lowered)


def up(values: np.ndarray | float) -> np.ndarray:
    """A little higher."""
    return -down(-values)


def rounded_down(value: float, dtype: np.dtype) -> float:
    """The nearest number of a precision that is not above a value."""
    with np.errstate(over="ignore"):
        rounded = dtype.type(value)
    return float(np.nextafter(rounded, dtype.type(-np.inf)) if float(rounded) > value else rounded)


def usable(multipliers: np.ndarray) -> np.ndarray:
    """The multipliers in float64, with 0 for any of extreme size."""
    y = multipliers.astype(float)
    return np.where((np.abs(y) >= _SMALLEST_MULTIPLIER) & (np.abs(y) <= _LARGEST_MULTIPLIER), y, 0)


def down_into(values: np.ndarray | float, smallest: float, largest: float) -> np.ndarray:
    """The nearest number at or below that is 0, -inf, or of a size between `smallest` and `largest`."""
    values = np.where(np.abs(values) < smallest, np.where(values < 0, -smallest, 0.0), values)
    return np.where(values < -largest, -np.inf, np.minimum(values, largest))
