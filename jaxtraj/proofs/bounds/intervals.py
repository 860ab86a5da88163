"""Interval propagation: what each quadratic row implies for each of its variables, rounded outwards.

Stored certificates replay it as the rule `propagate`, so `expressions.intervals` cannot take its place.
"""

import numpy as np

from jaxtraj.base.rounding import EPS, down, down_into, up
from jaxtraj.proofs.quadratic.forms import Quadratic, sums

Interval = tuple[np.ndarray, np.ndarray]


def least_of_parabola(a: np.ndarray, b: Interval, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A lower bound on `a x² + b x` between `lower` and `upper`, for any `b` in its interval."""
    with np.errstate(all="ignore"):
        a, slope, start, end, exists = _halves(a, b, lower, upper)
        vertex = np.clip(np.where(a > 0, -slope / (2 * a), start), start, end)
        points = np.array([start, vertex, np.where(np.isinf(end), start, end)])
        least = down(np.where(points == 0, 0, points * (a * points + slope))).min(0)
    falls = np.isinf(end) & ((a < 0) | ((a == 0) & (slope < 0)))
    return np.where(exists, np.where(falls, -np.inf, least), np.inf).min(0)


def _halves(a: np.ndarray, b: Interval, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
    """The positive part of the range, and the mirror image of the negative part.

    On each, lowering a coefficient lowers the parabola, which covers the rounding of what follows.
    """
    start, end = np.maximum([lower, -upper], 0), np.array([upper, -lower])
    exists = np.array([(upper > 0) | (lower >= 0), lower < 0])
    return _lowered(a), _lowered(np.array([b[0], -b[1]])), start, end, exists


def _lowered(values: np.ndarray) -> np.ndarray:
    return down_into(down(values), 1e-100, 1e100)


def _where_not_positive(
    a: np.ndarray, b: Interval, c: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Interval:
    """The range of those `x` between `lower` and `upper` at which `a x² + b x + c <= 0` may hold."""
    a, slope, start, end, exists = _halves(a, b, lower, upper)
    c = _lowered(c)
    is_known = np.isfinite(a + slope + c)
    discriminant = slope**2 - 4 * a * c
    pivot = -(slope + np.copysign(np.sqrt(discriminant), slope)) / 2
    roots = np.where(pivot == 0, 0, [pivot / a, c / pivot])
    small, large = roots.min(0), roots.max(0)
    is_cup, is_line = is_known & (a > 0), is_known & (a == 0)
    is_cap = is_known & (a < 0) & (discriminant > 0)
    first = np.where(is_cup, small, np.where(is_line & (slope < 0), -c / slope, -np.inf))
    last = np.where(is_cup, large, np.where(is_line & (slope > 0), -c / slope, np.inf))
    first = np.where(is_cap & (start > up(small)), large, first)
    last = np.where(is_cap & (end < down(large)), small, last)
    start, end = np.maximum(start, down(first)), np.minimum(end, up(last))
    exists &= (start <= end) & ~(is_cup & (discriminant < 0)) & ~(is_line & (slope == 0) & (c > 0))
    least = np.where(exists, [start[0], -end[1]], np.inf).min(0)
    return least, np.where(exists, [end[0], -start[1]], -np.inf).max(0)


def _times(left: Interval, right: Interval) -> Interval:
    corners = np.array([a * b for a in left for b in right])
    corners[np.isnan(corners)] = 0  # Zero times an open side.
    return corners.min(0), corners.max(0)


class Propagator:
    """A problem's rows as inequalities, with the terms that each *pair* of a row and a variable shares."""

    def __init__(self, forms: Quadratic) -> None:
        mirrored = np.flatnonzero(forms.is_equality[forms.row])
        terms = np.concatenate([np.arange(len(forms.row)), mirrored])
        row = np.concatenate([forms.row, forms.row[mirrored] + forms.count])
        value = np.concatenate([forms.value, -forms.value[mirrored]])
        i, j, radius = forms.i[terms] - 1, forms.j[terms] - 1, forms.radius[terms]
        low = np.where(radius > 0, down(value - radius), value)
        high = np.where(radius > 0, up(value + radius), value)
        self.size, self.rows = forms.size, 2 * forms.count
        keys = row * forms.size + np.array([i, j])
        pairs = np.unique(keys[np.array([i, j]) >= 0])
        self.row, self.variable = np.divmod(pairs, forms.size)
        pair_of = np.searchsorted(pairs, keys)

        def of_pairs(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
            return sums(pair_of[1, chosen], values[chosen], len(pairs))

        self.constant = sums(row[j < 0], low[j < 0], self.rows)
        self.square = of_pairs((i == j) & (i >= 0), low)
        self.linear = of_pairs((i < 0) & (j >= 0), low), of_pairs((i < 0) & (j >= 0), high)
        cross = (i >= 0) & (i != j)
        self.cross_row, self.cross_pairs = row[cross], pair_of[:, cross].ravel()
        self.cross_variables, self.cross = np.array([i[cross], j[cross]]), (low[cross], high[cross])
        self.rounding = (2 * np.bincount(row, minlength=self.rows) + 8) * EPS

    def round(
        self, lower: np.ndarray, upper: np.ndarray, cutoff: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """A smaller box around the feasible points with `f <= cutoff`, and a bound on `f` among them."""
        with np.errstate(all="ignore"):
            box = lower[self.variable], upper[self.variable]
            ends = lower[self.cross_variables], upper[self.cross_variables]
            slopes = _times(self.cross, (ends[0][::-1], ends[1][::-1]))
            crosses = _times((slopes[0][0], slopes[1][0]), (ends[0][0], ends[1][0]))[0]
            alone = least_of_parabola(self.square, self.linear, *box)
            rest, least = self._rests(alone, crosses, cutoff)
            least_slope = self._least_slope(self.linear[0], slopes[0])
            slope = least_slope, -self._least_slope(-self.linear[1], -slopes[1])
            first, last = _where_not_positive(self.square, slope, rest, *box)
        lower, upper = lower.copy(), upper.copy()
        np.maximum.at(lower, self.variable, first)
        np.minimum.at(upper, self.variable, last)
        is_empty = np.any(least[1:] > 0) or np.any(lower > upper)
        return lower, upper, np.inf if is_empty else float(least[0])

    def _least_slope(self, linear: np.ndarray, crosses: np.ndarray) -> np.ndarray:
        total = linear + sums(self.cross_pairs, crosses.ravel(), len(linear))
        size = np.abs(linear) + sums(self.cross_pairs, np.abs(crosses).ravel(), len(linear))
        return total - self.rounding[self.row] * size

    def _rests(self, alone: np.ndarray, crosses: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
        """Lower bounds on each pair's row without the terms in its variable, and on each whole row."""

        def totals(alone: np.ndarray, crosses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            of_rows = sums(self.row, alone, self.rows) + sums(self.cross_row, crosses, self.rows)
            return of_rows, alone + sums(self.cross_pairs, np.tile(crosses, 2), len(alone))

        open_terms, own_open_terms = totals(np.isinf(alone) * 1.0, np.isinf(crosses) * 1.0)
        alone, crosses = np.where(np.isinf(alone), 0, alone), np.where(np.isinf(crosses), 0, crosses)
        total, own = totals(alone, crosses)
        size = totals(np.abs(alone), np.abs(crosses))[0] + np.abs(self.constant)
        total = total + self.constant - self.rounding * size
        rest = np.where(open_terms[self.row] > own_open_terms, -np.inf, total[self.row] - own)
        return np.where(self.row == 0, rest - cutoff, rest), np.where(open_terms > 0, -np.inf, total)
