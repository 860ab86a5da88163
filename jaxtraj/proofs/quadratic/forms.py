"""A quadratic problem as a list of coefficients."""

import functools
import math

import numpy as np

from jaxtraj.base.rounding import LARGEST_BOUND, SMALLEST_BOUND, down_into, up

_NEAR = 1e-4  # Of the step between two values. A variable that may be further from both is not discrete.


class Quadratic:
    """Minimise row 0, with the other rows at most zero, or zero where `is_equality`.

    Row `k` is the sum of its terms `value · z_i z_j`, with `i <= j` and `z = (1, x)`. The exact coefficient
    is within `radius` of `value`. Here `x` is the user's, less `origin`.

    The radii include each term's `allowance` for the tolerance and for rounding. So at a point that passes as
    feasible, some coefficients within the radii make the rows hold exactly.

    Attributes:
        spacing: A discrete variable takes the values `anchor + spacing · k` for whole `k`. It is 0 for any
            other.
        restates: For an equality that only gives one variable two values, such as `x² = 1`, that variable;
            else -1. A proof takes each point to the nearer of those values, and the radii cover that too.
    """

    def __init__(
        self,
        terms: tuple[np.ndarray, ...],
        allowance: np.ndarray,
        is_equality: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        is_integer: np.ndarray,
        origin: np.ndarray,
    ) -> None:
        self.row, self.i, self.j, self.value, self.radius = terms
        self.allowance = allowance
        self.is_equality, self.origin = is_equality, origin
        self.size, self.count = len(lower), len(is_equality)
        self.lower, self.upper = lower.copy(), upper.copy()
        self.spacing, self.anchor = is_integer.astype(float), np.zeros(self.size)
        self.restates = np.full(self.count, -1)
        self.is_linear = np.bincount(self.row[self.i > 0], minlength=self.count) == 0
        self.is_curved = np.isin(np.arange(1, self.size + 1), [self.i[self.i > 0], self.j[self.i > 0]])
        distances = np.zeros(self.size + 1)
        for row in np.flatnonzero(is_equality & ~self.is_linear).tolist():
            self._note_two_values(row, distances)
        self.radius = self.radius + allowance
        if distances.any():
            self._cover_moves(distances)

    def _note_two_values(self, row: int, distances: np.ndarray) -> None:
        """It notes the distance from those values at which the row may still pass."""
        terms = slice(*np.searchsorted(self.row, [row, row + 1]))
        i, j, value = self.i[terms], self.j[terms], self.value[terms]
        variable = j.max()
        if self.radius[terms].any() or not np.isin([i, j], (0, variable)).all():
            return
        c, b, a = np.bincount((i > 0).astype(int) + (j > 0), value).tolist()
        width = math.sqrt(max(b * b - 4 * a * c, 0)) / abs(a)
        low, high = round((-b / a - width) / 2), round((-b / a + width) / 2)
        # The coefficients are exact, so they have few digits, and so these products are exact too.
        is_exact = low < high and max(-low, high) < 2**12 and (-a * (low + high), a * low * high) == (b, c)
        if not is_exact or variable - 1 in self.restates:
            return
        # At a distance `d` from the nearer value, the row is at least `|a| d (high - low - d)` in size.
        index, farthest = variable - 1, _NEAR * (high - low)
        reach = np.append(1, [1 + max(-low, high)] * self.size)
        slack = self.allowance[terms] @ (reach[i] * reach[j])
        distance = 0.0 if self.spacing[index] else slack / (abs(a) * (high - low - farthest))
        if distance < farthest:
            self.restates[row], distances[variable] = index, distance
            self.anchor[index], self.spacing[index] = low, high - low
            self.lower[index] = max(self.lower[index] - distance, low)
            self.upper[index] = min(self.upper[index] + distance, high)

    def _cover_moves(self, distances: np.ndarray) -> None:
        """Widen the terms, for variables that have been moved by these distances to a whole value."""
        is_moved, width = distances > 0, self.size + 1
        reach = np.append(1, np.maximum(-self.lower, self.upper))
        keys, parts = [(self.row * width + self.i) * width + self.j], [self.radius]
        for moved, other in ((self.i, self.j), (self.j, self.i)):
            # A product changes by the move times the other factor, whose size is known if it has moved too.
            change = (np.abs(self.value) + self.radius) * distances[moved] * (self.restates[self.row] < 0)
            parts.append(up(change * np.where(is_moved, reach + distances, 1)[other]))
            keys.append(self.row * width**2 + np.where(is_moved[other], 0, other))
        every, place = np.unique(np.concatenate(keys), return_inverse=True)
        radius = sums(place, np.concatenate(parts), len(every)) * (1 + 1e-8)
        value, allowance = (sums(place[: len(a)], a, len(every)) for a in (self.value, self.allowance))
        kept = (radius > 0) | (value != 0)
        self.row, self.i, self.j = np.unravel_index(every[kept], (self.count, width, width))
        self.value, self.radius, self.allowance = value[kept], radius[kept], allowance[kept]

    def snapped(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A box with discrete variables rounded inwards, and extreme sides moved outwards."""
        step = np.maximum(self.spacing, 1)

        def side(values: np.ndarray, anchor: np.ndarray) -> np.ndarray:
            rounded = anchor + step * np.ceil((values - anchor) / step)
            values = np.where((self.spacing > 0) & (np.abs(values) < 1e12), rounded, values)
            return down_into(values, SMALLEST_BOUND, LARGEST_BOUND)

        return side(lower, self.anchor), -side(-upper, -self.anchor)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The nearest point within the bounds whose discrete variables have allowed values."""
        step = np.maximum(self.spacing, 1)
        whole = self.anchor + step * np.round((x - self.anchor) / step)
        whole = np.clip(whole, *self.snapped(self.lower, self.upper))
        return np.clip(np.where(self.spacing > 0, whole, x), self.lower, self.upper)

    def values(self, x: np.ndarray) -> np.ndarray:
        """Every row at a point."""
        z = np.append([1.0], x)
        return sums(self.row, self.value * z[self.i] * z[self.j], self.count)

    def magnitudes(self, x: np.ndarray) -> np.ndarray:
        """The sum of the sizes of each row's terms."""
        z = np.append([1.0], x)
        return sums(self.row, np.abs(self.value * z[self.i] * z[self.j]), self.count)

    def slack(self, x: np.ndarray) -> np.ndarray:
        """How far each row's value at a point may be from the one that counts."""
        z = np.abs(np.append([1.0], x))
        return sums(self.row, self.radius * z[self.i] * z[self.j], self.count)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The gradient of every row."""
        z, width = np.append([1.0], x), self.size + 1
        slopes = sums(self.row * width + self.i, self.value * z[self.j], self.count * width)
        slopes += sums(self.row * width + self.j, self.value * z[self.i], self.count * width)
        return slopes.reshape(self.count, width)[:, 1:]

    def matrix(self, weights: np.ndarray, coefficients: np.ndarray | None = None) -> np.ndarray:
        """The symmetric `M` for which `zᵀ M z` is the weighted sum of the rows, or of `coefficients`."""
        width = self.size + 1
        entries = weights[self.row] * (self.value if coefficients is None else coefficients)
        upper = sums(self.i * width + self.j, entries, width**2).reshape(width, width)
        return (upper + upper.T) / 2

    @functools.cached_property
    def affine(self) -> np.ndarray:
        """The values, the radii and the allowances of each row's constant and linear terms."""
        parts, chosen = np.zeros((3, self.count, self.size + 1)), self.i == 0
        columns = (self.value, self.radius, self.allowance)
        parts[:, self.row[chosen], self.j[chosen]] = [column[chosen] for column in columns]
        return parts


def sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the values in each of `count` groups."""
    return np.bincount(groups, values, count).astype(float, copy=False)
