"""Arrays of polynomials of degree 2 or less, with the rounding error of every coefficient.

An array is a sparse matrix with one row an element. Its columns are 1, the variables, and then *atoms*:
either the product of two affine functions, or a value that is not quadratic. Products are multiplied out only
at the end, when a sum of squares becomes one matrix product. An entry's real part is the coefficient, and its
imaginary part the radius of an interval that holds the exact one, so that moving rows moves both.
"""

import bisect
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxtraj.base.rounding import EPS, SMALLEST_COEFFICIENT

Matrix = Any  # A `scipy.sparse.csr_array`.
MOST_TERMS = 30_000_000


def require_room(terms: float) -> None:
    """Refuse a step that would not fit in memory."""
    if terms > MOST_TERMS:
        raise ValueError(
            f"The problem is too large for a proof: expanding it takes {terms:,.0f} terms, "
            f"and the limit is {MOST_TERMS:,}."
        )


def from_entries(values: ArrayLike, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]) -> Matrix:
    """A matrix from its entries. Those that share a place must add up exactly."""
    values, rows, columns = (np.ravel(a) for a in np.broadcast_arrays(values, rows, columns))
    kept = values != 0
    matrix = sparse.csr_array((values[kept].astype(complex), (rows[kept], columns[kept])), shape=shape)
    return _floored(matrix)


def times(left: Matrix, right: Matrix, roundoff: float = 0.0) -> Matrix:
    """The matrix product, with radii that cover those of the factors and the rounding.

    With a `roundoff`, they also cover the rounding when each row's sum is computed in that precision.
    """
    terms = np.diff(left.indptr)
    inexact = _any_in_row(left, ~_is_short(left) | _any_in_row(right, ~_is_short(right))[left.indices])
    rounding = np.repeat(np.where(inexact | (terms > 2**12), (terms + 2) * EPS, 0), terms)
    rounding += roundoff * (np.repeat(terms - 1, terms) + 2 * (np.abs(left.data) != 1))
    size, spread = np.abs(left.data.real), left.data.imag
    value = _product(_with(left, left.data.real), _with(right, right.data.real))
    if not (rounding.any() or spread.any() or right.data.imag.any()):
        return _floored(value.astype(complex))
    radius = _product(
        _with(left, rounding * size + spread), _with(right, np.abs(right.data.real) + right.data.imag)
    ) + _product(_with(left, size), _with(right, right.data.imag))
    return _floored(value + radius * (1j * (1 + 1e-8)))  # The radius was rounded too.


def _is_short(matrix: Matrix) -> np.ndarray:
    """Which entries have so few digits that 2¹² products of them add up exactly."""
    value = matrix.data.real
    return (matrix.data.imag == 0) & (np.abs(value) <= 2**12) & (value * 2**8 == np.round(value * 2**8))


def _any_in_row(matrix: Matrix, marked: np.ndarray) -> np.ndarray:
    return np.diff(np.concatenate([[0], np.cumsum(marked)])[matrix.indptr]) > 0


def _with(matrix: Matrix, data: np.ndarray) -> Matrix:
    return sparse.csr_array((np.ascontiguousarray(data), matrix.indices, matrix.indptr), shape=matrix.shape)


def _product(left: Matrix, right: Matrix) -> Matrix:
    work = int(np.diff(right.indptr)[left.indices].sum())
    (rows, inner), columns = left.shape, right.shape[1]
    if work > 1e6 and rows * inner * columns < 8 * work and inner * max(rows, columns) < MOST_TERMS:
        require_room(rows * columns)
        return sparse.csr_array(left.toarray() @ right.toarray())
    require_room(min(work, rows * columns))
    return left @ right


def _floored(matrix: Matrix) -> Matrix:
    """Widen tiny entries, so that no later product underflows to nothing."""
    matrix.data.imag[np.abs(matrix.data) < SMALLEST_COEFFICIENT] = SMALLEST_COEFFICIENT
    return matrix


class PolynomialAlgebra:
    """Arithmetic on the arrays of one problem. It keeps what each atom stands for."""

    roundoff = 0.0
    """That of the operation being read, if the radii are to cover the error of computing its value too."""

    def __init__(self, size: int) -> None:
        self.affine = self.width = size + 1
        self._starts: list[int] = []
        self._blocks: list[tuple[Matrix, Matrix] | str] = []

    def variables(self, origin: np.ndarray, relative_error: float = 0.0) -> Matrix:
        """The vector `x`, by its distance from `origin`. Each element may be wrong by a `relative_error`."""
        index, values = np.arange(len(origin)), np.array([origin, np.ones_like(origin)])
        entries = values + 1j * relative_error * np.abs(values)
        return from_entries(entries, index, [0 * index, index + 1], self._shape(index))

    def constants(self, values: np.ndarray) -> Matrix:
        """Known numbers."""
        values = np.ravel(values).astype(float)
        return from_entries(values, np.arange(len(values)), 0, self._shape(values))

    def faults(self, operation: str, count: int) -> Matrix:
        """Results of `operation` that are not quadratic. Their radius keeps them from cancelling."""
        return self._new_atoms(operation, count) * (1 + 1j)

    def fault_in(self, matrix: Matrix) -> tuple[int, str] | None:
        """The first element that is not quadratic, and the operation that made it so."""
        is_fault = np.array([False] + [isinstance(block, str) for block in self._blocks])
        places = np.flatnonzero(is_fault[np.searchsorted(self._starts, matrix.indices, "right")])
        if not places.size:
            return None
        block = self._blocks[bisect.bisect_right(self._starts, matrix.indices[places[0]]) - 1]
        return int(np.searchsorted(matrix.indptr, places[0], "right")) - 1, str(block)

    def join(self, parts: Sequence[Matrix]) -> Matrix:
        """The elements of all the parts, end to end."""
        parts = [sparse.csr_array((p.data, p.indices, p.indptr), (p.shape[0], self.width)) for p in parts]
        return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")

    def take(self, data: Matrix, places: np.ndarray) -> Matrix:
        """The elements at some places."""
        require_room(np.diff(data.indptr)[places].sum())
        return data[places]

    def combine(
        self, weights: ArrayLike, targets: ArrayLike, sources: ArrayLike, data: Matrix, count: int
    ) -> Matrix:
        """`count` sums: each source element, times its weight, is added to its target."""
        return times(from_entries(weights, targets, sources, (count, data.shape[0])), data, self.roundoff)

    def constant_parts(self, matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """Each element's constant term with its radius, and whether that is all of it."""
        constants, first = np.zeros(matrix.shape[0], complex), matrix.indices == 0
        constants[np.repeat(np.arange(len(constants)), np.diff(matrix.indptr))[first]] = matrix.data[first]
        return constants, ~_any_in_row(matrix, ~first)

    def multiply(self, factors: list[Matrix], name: str) -> Matrix:
        """The product, element by element."""
        return functools.reduce(functools.partial(self._multiply, name), factors)

    def _multiply(self, operation: str, left: Matrix, right: Matrix) -> Matrix:
        count = left.shape[0]
        (left_value, left_known), (right_value, right_known) = map(self.constant_parts, (left, right))
        curved = _any_in_row(left, left.indices >= self.affine)
        curved |= _any_in_row(right, right.indices >= self.affine)
        varying = ~left_known & ~right_known
        products, failures = np.flatnonzero(varying & ~curved), np.flatnonzero(varying & curved)
        parts, sources = [right, left], np.arange(count) + np.where(left_known, 0, count)
        sources[np.concatenate([products, failures])] = 2 * count + np.arange(varying.sum())
        if products.size:
            parts.append(self._new_atoms((left[products], right[products]), products.size))
        if failures.size:
            earlier = self.fault_in(self.join([left[failures], right[failures]]))
            cause = earlier[1] if earlier else f"`{operation}`, with a result of degree above 2"
            parts.append(self.faults(cause, failures.size))
        weights = np.where(left_known, left_value, np.where(right_known, right_value, 1 + 1j * self.roundoff))
        return self.combine(weights, np.arange(count), sources, self.join(parts), count)

    def expand(self, matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Multiply out: the element, `i <= j` and the entry of each term in `z_i z_j`, with `z = (1, x)`."""
        size, entries, self.roundoff = self.affine, matrix.tocoo(), 0.0
        if not entries.nnz:
            return *np.zeros((3, 0), int), np.zeros(0, complex)  # pyright: ignore
        lefts = [self.constants(np.ones(size))]
        rights = [from_entries(1, np.arange(size), np.arange(size), (size, size))]
        for block, count in zip(self._blocks, np.diff([*self._starts, self.width])):
            left, right = (
                (sparse.csr_array((count, size), dtype=complex),) * 2 if isinstance(block, str) else block
            )
            lefts.append(left)
            rights.append(right)
        left, right = self.join(lefts)[:, :size], self.join(rights)[:, :size]
        require_room(np.diff(left.indptr)[entries.col].sum())
        weighted = self.combine(entries.data, np.arange(entries.nnz), entries.col, left, entries.nnz).tocoo()
        head_keys = entries.row[weighted.row].astype(int) * size + weighted.col
        heads, head = np.unique(head_keys, return_inverse=True)
        terms = self.combine(weighted.data, head, entries.col[weighted.row], right, len(heads)).tocoo()
        element, i = np.divmod(heads[terms.row], size)
        keys = (element * size + np.minimum(i, terms.col)) * size + np.maximum(i, terms.col)
        keys, place = np.unique(keys, return_inverse=True)
        column = from_entries(terms.data, np.arange(terms.nnz), 0, (terms.nnz, 1))
        sums = self.combine(1, place, np.arange(terms.nnz), column, len(keys)).tocoo()
        keys = keys[sums.row]
        return keys // size**2, keys // size % size, keys % size, sums.data

    def _shape(self, elements: np.ndarray) -> tuple[int, int]:
        return len(elements), self.width

    def _new_atoms(self, meaning: tuple[Matrix, Matrix] | str, count: int) -> Matrix:
        self._starts.append(self.width)
        self._blocks.append(meaning)
        self.width += count
        require_room(self.width)
        index = np.arange(count)
        return from_entries(1, index, self._starts[-1] + index, self._shape(index))
