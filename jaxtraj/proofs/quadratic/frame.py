"""A box in unit coordinates, and sums of constraints that hold on it."""

import functools
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from jaxtraj.base.rounding import EPS, REACH, up, usable
from jaxtraj.proofs.quadratic.forms import Quadratic, sums

Multipliers = dict[str, np.ndarray]
"""Arrays named "rows", "products" and "triangles". Each line has 1, 2 or 3 indices, and then a multiplier."""

INDICES = {"rows": 1, "products": 2, "triangles": 3}


class UnitFrame:
    """Coordinates `s`, with `x = centre + half · s`, in which each finite side of a box is at -1 or 1.

    Products are made of numbered *factors*, affine functions of `s`. With `n` variables, factor 0 is 1,
    factor `i` is `1 + s_i`, factor `n + i` is `1 - s_i`, and factor `2n + 1 + k` is minus row `k`. Row 0 is
    `f - cutoff`.
    """

    def __init__(self, forms: Quadratic, lower: np.ndarray, upper: np.ndarray, cutoff: float) -> None:
        self.forms, self.cutoff = forms, cutoff
        self.has_lower, self.has_upper = np.isfinite(lower), np.isfinite(upper)
        self.is_open = ~(self.has_lower & self.has_upper)
        low, high = np.where(self.has_lower, lower, 0), np.where(self.has_upper, upper, 0)
        reach = np.maximum(np.abs(low + high), 1)
        low = np.where(self.has_lower, low, np.where(self.has_upper, high - 2 * reach, -1))
        high = np.where(self.has_upper, high, low + 2 * reach)
        self.centre = (low + high) / 2
        is_exact = ~self.is_open & (forms.spacing > 0) & (np.abs(low) + np.abs(high) < 1e12)
        self.half = np.maximum(high - self.centre, self.centre - low) * np.where(is_exact, 1, 1 + 2 * EPS)
        self.is_binary = is_exact & (high - low == forms.spacing)
        self.lower, self.upper = np.where(self.has_lower, -1, -np.inf), np.where(self.has_upper, 1, np.inf)
        self.transform = transform(self.centre, self.half)
        self.has_row = np.append(np.isfinite(cutoff), np.ones(forms.count - 1, bool))
        sides = np.concatenate([[True], self.has_lower, self.has_upper])
        self.is_affine = np.concatenate([np.ones_like(sides), forms.is_linear & self.has_row])
        self.is_positive = self.is_affine & np.concatenate([sides, np.ones(forms.count, bool)])
        self.is_zero = self.is_affine & np.concatenate([np.zeros_like(sides), forms.is_equality])

    @functools.cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of each factor in `(1, s)`, and bounds on their errors."""
        size, (value, radius, _) = self.forms.size, self.forms.affine
        slopes = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        sides = np.hstack([np.ones((2 * size + 1, 1)), slopes])
        rows = -value @ self.transform
        errors = (radius + (size + 4) * EPS * np.abs(value)) @ np.abs(self.transform)
        if self.has_row[0]:
            rows[0, 0] += self.cutoff
            errors[0, 0] += 2 * EPS * abs(self.cutoff)
        return np.vstack([sides, rows]), np.vstack([np.zeros_like(sides), errors])

    def side(self, factor: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """For a factor `1 ± s_i`, the index `i` (from 1) and the sign."""
        return np.subtract(factor, 1) % self.forms.size + 1, np.where(factor > self.forms.size, -1, 1)

    def is_equation(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Whether the product of two factors is zero at every feasible point."""
        size, first = self.forms.size, np.minimum(a, b)
        is_pair = (first >= 1) & (first <= size) & (np.abs(a - b) == size)
        return self.is_zero[a] | self.is_zero[b] | (is_pair & self.is_binary[self.side(first)[0] - 1])

    def combination(self, multipliers: Multipliers, objective: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """A symmetric `M` with `zᵀ M z <= objective · f` at each feasible `z = (1, s)`, and its errors.

        A multiplier that has the wrong sign, or whose constraint does not hold on this box, counts as zero.
        """
        forms = self.forms
        lines = sum(len(multipliers.get(kind, ())) for kind in INDICES)
        rounding = (4 * lines + 2 * forms.size + 16) * EPS
        (row,), y = _columns(multipliers, "rows", forms.count)
        y = _usable(y, self.has_row[row], forms.is_equality[row])
        weights, sizes = sums(row, y, forms.count), sums(row, np.abs(y), forms.count)
        shift = weights[0] * self.cutoff if weights[0] else 0.0
        weights[0] += objective
        sizes[0] += objective
        matrix = forms.matrix(weights)
        error = forms.matrix(sizes, forms.radius + rounding * np.abs(forms.value))
        matrix[0, 0] -= shift
        error[0, 0] += rounding * abs(shift)
        matrix = self.transform.T @ matrix @ self.transform
        error = np.abs(self.transform.T) @ error @ np.abs(self.transform)
        for index in self._cancelled([0, *row], [objective, *y], matrix, error):
            error[0, 0] += REACH * (sizes @ forms.affine[2, :, index]) * self.half[index - 1]
            matrix[0, index] = matrix[index, 0] = error[0, index] = error[index, 0] = 0
        self._subtract_products(multipliers, matrix, error, rounding)
        self._subtract_triangles(multipliers, matrix, error, rounding)
        return (matrix + matrix.T) / 2, (error + error.T) * (0.5 + rounding)

    def _cancelled(
        self, rows: list[int], y: list[float], matrix: np.ndarray, error: np.ndarray
    ) -> Iterator[int]:
        """The open variables whose slope is exactly zero. An error in that slope would leave no bound."""
        forms = self.forms
        for index in 1 + np.flatnonzero(self.is_open & (np.abs(matrix[0]) < error[0])[1:]):
            values, radii, allowances = forms.affine[:, rows, index]
            products = (forms.i > 0) & ((forms.i == index) | (forms.j == index))
            is_exact = not np.any((np.isin(rows, forms.row[products]) | (radii > up(allowances))) * y)
            if is_exact and sum(Fraction(a) * Fraction(b) for a, b in zip(values, y)) == 0:
                yield int(index)

    def _subtract_products(
        self, multipliers: Multipliers, matrix: np.ndarray, error: np.ndarray, rounding: float
    ) -> None:
        (a, b), y = _columns(multipliers, "products", len(self.is_affine))
        is_equation = self.is_equation(a, b)
        are_positive = self.is_positive[a] & self.is_positive[b]
        holds = self.is_affine[a] & self.is_affine[b] & (is_equation | are_positive)
        y = _usable(y, holds, is_equation)
        if y.any():
            factors, errors = self.factors
            left, right = np.abs(factors[a].T * y), np.abs(factors[b]) + errors[b]
            matrix -= (factors[a].T * y) @ factors[b]
            error += (errors[a].T * np.abs(y) + rounding * left) @ right + left @ errors[b]

    def _subtract_triangles(
        self, multipliers: Multipliers, matrix: np.ndarray, error: np.ndarray, rounding: float
    ) -> None:
        """`1 + t_a t_b + t_b t_c + t_c t_a >= 0` for any three numbers `t = ±s_i` between -1 and 1."""
        corners, y = _columns(multipliers, "triangles", 2 * self.forms.size + 1)
        index, sign = self.side(corners)
        y = _usable(y, np.all((corners > 0) & ~self.is_open[index - 1], 0), False)
        places = (index, np.roll(index, 1, 0))
        np.subtract.at(matrix, places, sign * np.roll(sign, 1, 0) * y)
        np.add.at(error, places, rounding * np.tile(y, (3, 1)))
        matrix[0, 0] -= y.sum()
        error[0, 0] += rounding * y.sum()


def transform(centre: np.ndarray, half: np.ndarray) -> np.ndarray:
    """The matrix that takes `(1, s)` to `(1, centre + half · s)`."""
    matrix = np.diag(np.append(1.0, half))
    matrix[1:, 0] = centre
    return matrix


def require_indices(indices: np.ndarray | int, start: int, stop: int, what: str) -> None:
    """Refuse a certificate that names something which the problem does not have."""
    if np.any((np.asarray(indices) < start) | (np.asarray(indices) >= stop)):
        raise ValueError(f"The certificate does not fit this problem: an index in `{what}` is out of range.")


def _columns(multipliers: Multipliers, kind: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    lines = np.reshape(multipliers.get(kind, ()), (-1, INDICES[kind] + 1))
    require_indices(lines[:, :-1], 0, count, kind)
    return lines[:, :-1].T.astype(int), lines[:, -1]


def _usable(y: np.ndarray, holds: np.ndarray, is_equation: np.ndarray | bool) -> np.ndarray:
    return np.where(holds & ((y > 0) | is_equation), usable(y), 0)
