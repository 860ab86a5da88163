"""Arrays of intervals, rounded outwards.

No end is NaN, and each is 0 or beyond about 1e-116 in size, so that no product underflows. An exact 0 stays
exact: otherwise the product of two variables in `[0, inf)` would have no lower bound. Call everything here
under `np.errstate(all="ignore")`.
"""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtraj.base.rounding import EPS, down_into

Index = ArrayLike | slice | tuple[ArrayLike | slice | None, ...]
SMALLEST, LARGEST = 1e-100, 1e100


def below(values: np.ndarray | float, error: float = 2 * EPS) -> np.ndarray:
    """A lower bound on numbers that were computed with this relative error. NaN becomes -inf."""
    values = np.minimum(values, LARGEST)
    return np.fmax(values - (np.abs(values) * error + SMALLEST * (values != 0)), -np.inf)


def above(values: np.ndarray | float, error: float = 2 * EPS) -> np.ndarray:
    """An upper bound, likewise."""
    values = np.maximum(values, -LARGEST)
    return np.fmin(values + (np.abs(values) * error + SMALLEST * (values != 0)), np.inf)


@dataclasses.dataclass(slots=True)
class Interval:
    """The real numbers from `low` to `high`, element by element. There is none where `low > high`."""

    low: Any
    high: Any

    @classmethod
    def of(cls, low: np.ndarray | float, high: np.ndarray | float | None = None) -> "Interval":
        """Exact numbers as an interval, or as a point. Only an end of extreme size is moved."""
        high = low if high is None else high
        return cls(down_into(low, SMALLEST, LARGEST), -down_into(-high, SMALLEST, LARGEST))

    @classmethod
    def rounded(cls, low: np.ndarray | float, high: np.ndarray | float, error: float = 2 * EPS) -> "Interval":
        """The interval around ends that were computed with this relative error."""
        return cls(below(low, error), above(high, error))

    def __getitem__(self, index: Index) -> "Interval":
        return Interval(self.low[index], self.high[index])

    def __setitem__(self, index: Index, other: "Interval") -> None:
        self.low[index], self.high[index] = other.low, other.high

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __add__(self, other: "Interval") -> "Interval":
        return Interval.rounded(self.low + other.low, self.high + other.high)

    def __sub__(self, other: "Interval") -> "Interval":
        return Interval.rounded(self.low - other.high, self.high - other.low)

    def __mul__(self, other: "Interval") -> "Interval":
        a, b = self.low * other.low, self.low * other.high
        c, d = self.high * other.low, self.high * other.high
        # A corner is NaN where 0 meets an open side. The other corners cover it, unless all four are such.
        low, high = np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))
        if (is_zero := np.isnan(low)).any():
            low, high = np.where(is_zero, 0, low), np.where(is_zero, 0, high)
        return Interval.rounded(low, high)

    def __and__(self, other: "Interval") -> "Interval":
        return Interval(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def __or__(self, other: "Interval") -> "Interval":
        return Interval(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def __abs__(self) -> "Interval":
        return Interval(np.maximum(np.maximum(self.low, -self.high), 0), np.maximum(-self.low, self.high))

    def has_zero(self) -> np.ndarray:
        """Where 0 is in the interval."""
        return (self.low <= 0) & (self.high >= 0)

    def where(self, condition: ArrayLike, otherwise: "Interval") -> "Interval":
        """This interval where the condition holds, and the other elsewhere."""
        low = np.where(condition, self.low, otherwise.low)
        return Interval(low, np.where(condition, self.high, otherwise.high))

    def clipped(self, low: float, high: float) -> "Interval":
        """The range of `clip(x, low, high)`."""
        return Interval(np.clip(self.low, low, high), np.clip(self.high, low, high))

    def reciprocal(self) -> "Interval":
        """The range of `1 / x`, for `x` other than 0."""
        is_positive = self.low >= 0
        near, far = np.abs(self.low), np.abs(self.high)
        result = Interval.rounded(np.where(is_positive, 1, -1) / far, np.where(is_positive, 1, -1) / near)
        return result.where(is_positive | (self.high <= 0), EVERYTHING)

    def solved_for(self, factor: "Interval") -> "Interval":
        """The `x` for which `factor · x` can be in this interval."""
        return EVERYTHING.where(self.has_zero() & factor.has_zero(), self * factor.reciprocal())

    def middle(self) -> np.ndarray:
        """A finite point of the interval: its centre, or if it is open, the point nearest to 0."""
        centre = self.low / 2 + self.high / 2
        return np.clip(np.where(np.abs(centre) < LARGEST, centre, 0), self.low, self.high)

    def copy(self) -> "Interval":
        """The same, in arrays of its own."""
        return Interval(self.low.copy(), self.high.copy())


def exactly(number: float) -> Interval:
    """A number of ordinary size as an interval."""
    return Interval(number, number)


def sum_error(terms: Any) -> Any:
    """The most that rounding changes a sum of that many rounded products, relative to their sizes' sum."""
    return (terms + 4) * EPS


EVERYTHING, POSITIVE = Interval(-np.inf, np.inf), Interval(0.0, np.inf)
ZERO, ONE = exactly(0.0), exactly(1.0)
