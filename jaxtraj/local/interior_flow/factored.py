"""The quadratic model of a large sparse problem, which QDLDL solves on the host, and the front in a trace."""

# ruff: noqa: D102

import threading
from typing import Any

import jax.numpy as jnp
import numpy as np
import qdldl
from jax import lax
from jax.tree_util import Partial
from scipy import sparse

from jaxtraj.core.batch import Batch, HostBatch
from jaxtraj.core.sparse import derivatives, gathered, products, require_sparse, seeds
from jaxtraj.linalg.frontal import Factor, refined, sums, take
from jaxtraj.local.interior_flow.models import Model
from jaxtraj.symbolic.sparsity.colouring import Compression

_last = threading.local()  # A factorisation is overwritten by the next, so threads do not share one.


class _System:
    """The quasi-definite `[[W + diagonal, Aᵀ], [A, −1 / weights]]`, whose order is found only once."""

    def __init__(self, compression: Compression, rows: int) -> None:
        self.compression, self._size = compression, len(compression.colours)
        self._whole = whole = self._size + rows
        row, column = compression.triangle(rows)
        keys, self._places = np.unique(column * whole + row, return_inverse=True)
        self._diagonal = self._places[-whole:]
        starts = np.searchsorted(keys, whole * np.arange(whole + 1))
        self._upper = sparse.csc_matrix((np.zeros(len(keys)), keys % whole, starts), (whole, whole))
        self._lower = self._upper.T  # It shares the entries.
        self._upper.data[self._diagonal] = 1
        self._factors = qdldl.Solver(self._upper, upper=True)

    def solve(self, entries: np.ndarray, target: np.ndarray) -> np.ndarray:
        """NaN unless there is a positive pivot for each variable, and no other."""
        data, failed = self._upper.data, np.full(self._whole, np.nan)
        data[:] = np.bincount(self._places, entries)
        if not np.isfinite(data).all():
            return failed
        try:
            self._factors.update(self._upper, upper=True)
        except RuntimeError:  # A pivot is zero.
            return failed
        if not _is_convex(self._factors.factors()[1], self._size):
            return failed
        diagonal = data[self._diagonal]
        return refined(
            self._factors.solve, lambda v: self._upper @ v + self._lower @ v - diagonal * v, target
        )


def _is_convex(pivots: Any, size: int) -> Any:
    return ((pivots > 0).sum(0) == size) & ((pivots < 0).sum(0) == len(pivots) - size)


class FactoredModel(Model):
    """Only the entries that the pattern has."""

    def __init__(self, batch: Batch, x: Any, y: Any, free: Any) -> None:
        compression, self._envelope = require_sparse(batch.problem.functions)
        self._xp = xp = batch.xp
        if isinstance(batch, HostBatch):
            lanes = [derivatives(batch.problem, compression, *lane) for lane in zip(x.T, y.T)]
            found = [np.stack(each, -1) for each in zip(*lanes)]
        else:  # In a trace; or each lane has functions of its own, whose kinks are smoothed.
            directions = seeds(compression)
            if xp is not np:  # XLA would compute with these constants as it compiles, which is slow.
                directions, free = lax.optimization_barrier((directions, free))
            found = gathered(compression, *batch.map(Partial(products, *directions), x, y))
        self.fun, self.rows, gradient, jacobian, hessian = found
        self._compression, self._size = compression, len(gradient)
        self._row, self._column, _ = compression.jacobian
        self._first, self._second, _ = compression.hessian
        self.gradient = xp.where(free, gradient, 0)
        self._jacobian = xp.where(take(free, self._column), jacobian, 0)
        self._hessian = xp.where(take(free, self._first) & take(free, self._second), hessian, 0)
        self._sizes, self._off_diagonal = abs(self._jacobian), (self._first != self._second)[:, None]
        self.hessian_diagonal = sums(self._first, xp.where(self._off_diagonal, 0, self._hessian), self._size)

    def push(self, step: Any) -> Any:
        return sums(self._row, self._jacobian * take(step, self._column), len(self.rows))

    def pull(self, weights: Any) -> Any:
        return sums(self._column, self._jacobian * take(weights, self._row), self._size)

    def row_sizes(self, lengths: Any) -> Any:
        return sums(self._row, self._sizes * take(lengths, self._column), len(self.rows))

    def pull_sizes(self, weights: Any) -> Any:
        return sums(self._column, self._sizes * take(abs(weights), self._row), self._size)

    def curvature(self, lengths: Any) -> Any:
        return self._symmetric_times(abs(self._hessian), lengths)

    def _symmetric_times(self, upper: Any, vector: Any) -> Any:
        lower = self._xp.where(self._off_diagonal, upper, 0)
        above = sums(self._first, upper * take(vector, self._second), self._size)
        return above + sums(self._second, lower * take(vector, self._first), self._size)

    def solve(self, weights: Any, diagonal: Any, target: Any) -> Any:
        return self.newton(weights, diagonal, target, self._xp.zeros_like(weights))[0]

    def newton(self, weights: Any, diagonal: Any, force: Any, rows: Any) -> tuple[Any, Any]:
        """Both parts come from one system, so that no rounding is multiplied by the weights."""
        xp = self._xp
        entries = xp.concatenate([self._hessian, self._jacobian, diagonal, -1 / weights])
        solve = self._lane_by_lane if xp is np else self._by_the_front
        solutions = solve(entries, xp.concatenate([force, -rows])).astype(force.dtype)
        return solutions[: self._size], solutions[self._size :]

    def _lane_by_lane(self, entries: Any, targets: Any) -> Any:
        if not hasattr(_last, "system") or _last.system.compression is not self._compression:
            _last.system = _System(self._compression, len(self.rows))
        lanes = (np.asarray(array.T, float) for array in (entries, targets))
        return np.stack(list(map(_last.system.solve, *lanes)), -1)

    def _by_the_front(self, entries: Any, targets: Any) -> Any:
        factor = Factor(self._envelope, *self._compression.triangle(len(self.rows)), entries)
        is_convex = _is_convex(factor.signs, self._size)

        def times(vector: Any) -> Any:
            step, weights = vector[: self._size], vector[self._size :]
            force = self._symmetric_times(self._hessian, step) + self.pull(weights)
            return jnp.concatenate([force, self.push(step)]) + entries[-len(vector) :] * vector

        return refined(factor.solve, times, jnp.where(is_convex, targets, np.nan))
