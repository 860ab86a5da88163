"""A sparse LDLᵀ on the host, by QDLDL. Lanes are on the last axis."""

import threading

import numpy as np
import qdldl
from scipy import sparse

from jaxtraj.base.trees import Array
from jaxtraj.linalg.frontal import has_inertia, refined
from jaxtraj.symbolic.sparsity.colouring import Compression

_last = threading.local()  # A factorisation is overwritten by the next, so threads do not share one.


def solve(compression: Compression, entries: Array, rhs: Array) -> np.ndarray:
    """Solve each lane in turn. `entries` are those that `compression.triangle` lists."""
    if not hasattr(_last, "system") or _last.system.compression is not compression:
        _last.system = _Factorisation(compression, len(rhs) - len(compression.colours))
    lanes = (np.asarray(array.T, float) for array in (entries, rhs))
    return np.stack(list(map(_last.system.solve, *lanes)), -1)


class _Factorisation:
    """The quasi-definite `[[W + diagonal, Aᵀ], [A, −1 / weights]]`, whose ordering is found only once."""

    def __init__(self, compression: Compression, rows: int) -> None:
        self.compression, self._size = compression, len(compression.colours)
        self._unknowns = unknowns = self._size + rows
        row, column = compression.triangle(rows)
        keys, self._places = np.unique(column * unknowns + row, return_inverse=True)
        self._diagonal = self._places[-unknowns:]
        starts = np.searchsorted(keys, unknowns * np.arange(unknowns + 1))
        self._upper = sparse.csc_matrix((np.zeros(len(keys)), keys % unknowns, starts), (unknowns, unknowns))
        self._lower = self._upper.T  # It shares the entries.
        self._upper.data[self._diagonal] = 1
        self._factors = qdldl.Solver(self._upper, upper=True)

    def solve(self, entries: np.ndarray, rhs: np.ndarray) -> Array:
        """NaN unless the inertia is that of a minimum."""
        data, failed = self._upper.data, np.full(self._unknowns, np.nan)
        data[:] = np.bincount(self._places, entries)
        if not np.isfinite(data).all():
            return failed
        try:
            self._factors.update(self._upper, upper=True)
        except RuntimeError:  # A pivot is zero.
            return failed
        if not has_inertia(self._factors.factors()[1], self._size):
            return failed
        diagonal = data[self._diagonal]
        return refined(self._factors.solve, lambda v: self._upper @ v + self._lower @ v - diagonal * v, rhs)
