"""Columns that share no row can be found by one product, as Curtis, Powell and Reid showed."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxtraj.symbolic.sparsity.pattern import Pattern, TooDense

_MOST_PRODUCTS = 200


class Entries(NamedTuple):
    """Each entry of a matrix, and its place in the flattened products."""

    row: np.ndarray
    column: np.ndarray
    place: np.ndarray


class Compression(NamedTuple):
    """How to read the Jacobian `A` and the upper triangle of the Hessian `W` from products.

    The products are `[A; W] v` for each colour's `v`, and then `Aᵀ e` for each of the `long_rows`.
    """

    colours: np.ndarray
    long_rows: np.ndarray
    jacobian: Entries
    hessian: Entries

    def triangle(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns in `[[W, Aᵀ], [A, 0]]` of the entries of `W`, of `Aᵀ` and of the diagonal."""
        size = len(self.colours)
        diagonal = np.arange(size + rows)
        first = np.concatenate([self.hessian.row, self.jacobian.column, diagonal])
        return first, np.concatenate([self.hessian.column, size + self.jacobian.row, diagonal])


def compress(jacobian: Pattern, hessian: Pattern) -> Compression:
    """A long row of `A` gets a product of its own, and one of `W` is read from its column."""
    rows, size = jacobian.shape
    both: Pattern = sparse.vstack([jacobian, hessian], format="csr")
    is_long = _long(np.diff(both.indptr))
    long_rows, is_hub = np.flatnonzero(is_long[:rows]), is_long[rows:]
    colours = _greedy(both[~is_long], is_hub)
    count = int(colours.max()) + 1
    if count + len(long_rows) > _MOST_PRODUCTS:
        raise TooDense

    row, column = (axis.astype(np.intp) for axis in jacobian.nonzero())
    own = count * (rows + size) + np.searchsorted(long_rows, row) * size + column
    in_jacobian = Entries(row, column, np.where(is_long[row], own, colours[column] * (rows + size) + row))
    row, column = (axis.astype(np.intp) for axis in sparse.triu(hessian).nonzero())
    seeded, found = np.where(is_hub[row], [row, column], [column, row])
    in_hessian = Entries(row, column, colours[seeded] * (rows + size) + rows + found)
    return Compression(colours, long_rows, in_jacobian, in_hessian)


def _long(lengths: np.ndarray) -> np.ndarray:
    """The rows to set apart: each costs a product, and the longest of the rest about one for each entry."""
    falling = np.pad(np.sort(lengths)[::-1], (0, 1))
    products = falling + 2 * np.arange(len(falling))
    if products.min() > _MOST_PRODUCTS:
        raise TooDense
    return lengths > falling[products.argmin()]


def _greedy(pattern: Pattern, alone: np.ndarray) -> np.ndarray:
    """Each column takes the first colour that none of its rows has. Those that are `alone` share none."""
    by_column = pattern.tocsc()
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    used, colours = [0] * pattern.shape[0], np.zeros(len(alone), np.intp)  # A bit for each colour.
    for column in np.flatnonzero(~alone).tolist():
        own, taken = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            taken |= used[row]
        first = ~taken & (taken + 1)
        for row in own:
            used[row] |= first
        colours[column] = first.bit_length() - 1
    colours[alone] = colours.max() + 1 + np.arange(alone.sum())
    return colours
