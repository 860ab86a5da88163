"""The rows of a linear program, in the form that HiGHS takes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class LinearRows(NamedTuple):
    """`low <= matrix @ columns <= high`, with the matrix in compressed sparse rows.

    For a batch of programs with one sparsity pattern, `low`, `high` and `data` have a first axis more.
    """

    low: np.ndarray
    high: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, low: np.ndarray, matrix: sparse.csr_array, high: np.ndarray) -> "LinearRows":
        """From a SciPy matrix."""
        return cls(low, high, matrix.indptr, matrix.indices, matrix.data)

    @property
    def row_of_entry(self) -> np.ndarray:
        """The row that each element of `data` is in."""
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr))

    def member(self, number: int) -> "LinearRows":
        """One program's rows, out of a batch."""
        return self._replace(low=self.low[number], high=self.high[number], data=self.data[number])

    def without(self, is_dropped: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "LinearRows":
        """The rows with some entries set to 0. Their sides widen to match, so that no point is lost."""
        is_dropped = is_dropped & (self.data != 0)
        if not is_dropped.any():
            return self
        owners = self.row_of_entry[is_dropped]
        ends = self.data[is_dropped] * np.array([lower, upper])[:, self.indices[is_dropped]]
        least, most = (np.bincount(owners, end, len(self.low)) for end in (ends.min(0), ends.max(0)))
        with np.errstate(invalid="ignore"):
            low, high = np.fmax(self.low - most, -np.inf), np.fmin(self.high - least, np.inf)
        return self._replace(low=low, high=high, data=np.where(is_dropped, 0, self.data))

    def take(self, is_kept: np.ndarray) -> "LinearRows":
        """The rows in a mask."""
        indptr, has_entry = np.append(0, np.cumsum(np.diff(self.indptr)[is_kept])), is_kept[self.row_of_entry]
        indices, data = self.indices[has_entry], self.data[has_entry]
        return LinearRows(self.low[is_kept], self.high[is_kept], indptr, indices, data)
