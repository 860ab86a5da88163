"""The quadratic model of a large sparse problem. QDLDL solves it on the host, and `frontal` in a trace."""

# ruff: noqa: D102

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxtraj.backend.vectors import take
from jaxtraj.base.trees import Array
from jaxtraj.core.batch import Batch, HostBatch
from jaxtraj.core.sparse import derivatives, gathered, products, require_sparse, seeds
from jaxtraj.linalg import quasidefinite
from jaxtraj.linalg.frontal import Factor, has_inertia, refined, sums
from jaxtraj.local.interior_flow.models import QuadraticModel


class FactoredModel(QuadraticModel):
    """Holds only the nonzeros: of `A` at `(_row, _column)`, and of `W`'s triangle at `(_first, _second)`."""

    def __init__(self, batch: Batch, x: Array, y: Array, free: Array) -> None:
        compression, self._envelope = require_sparse(batch.problem.functions)
        self._xp = xp = batch.xp
        if isinstance(batch, HostBatch):
            lanes = [derivatives(batch.problem, compression, *lane) for lane in zip(x.T, y.T)]
            found = [np.stack(each, -1) for each in zip(*lanes)]
        else:  # In a trace; or each lane has functions of its own, whose kinks are smoothed.
            colouring = seeds(compression)
            if xp is not np:  # XLA would compute with these constants as it compiles, which is slow.
                colouring, free = lax.optimization_barrier((colouring, free))
            found = gathered(compression, *batch.map(Partial(products, *colouring), x, y))
        self.fun, self.rows, gradient, jacobian, hessian = found
        self._compression, self._size = compression, len(gradient)
        self._row, self._column, _ = compression.jacobian
        self._first, self._second, _ = compression.hessian
        self.gradient = xp.where(free, gradient, 0)
        self._jacobian = xp.where(take(free, self._column), jacobian, 0)
        self._hessian = xp.where(take(free, self._first) & take(free, self._second), hessian, 0)
        self._abs_jacobian, self._off_diagonal = abs(self._jacobian), (self._first != self._second)[:, None]
        self.hessian_diagonal = sums(self._first, xp.where(self._off_diagonal, 0, self._hessian), self._size)

    def jvp(self, step: Array) -> Array:
        return sums(self._row, self._jacobian * take(step, self._column), len(self.rows))

    def vjp(self, weights: Array) -> Array:
        return sums(self._column, self._jacobian * take(weights, self._row), self._size)

    def abs_jvp(self, lengths: Array) -> Array:
        return sums(self._row, self._abs_jacobian * take(lengths, self._column), len(self.rows))

    def abs_vjp(self, weights: Array) -> Array:
        return sums(self._column, self._abs_jacobian * take(abs(weights), self._row), self._size)

    def abs_hvp(self, lengths: Array) -> Array:
        return self._symmetric_matvec(abs(self._hessian), lengths)

    def _symmetric_matvec(self, upper: Array, vector: Array) -> Array:
        lower = self._xp.where(self._off_diagonal, upper, 0)
        above = sums(self._first, upper * take(vector, self._second), self._size)
        return above + sums(self._second, lower * take(vector, self._first), self._size)

    def solve(self, weights: Array, diagonal: Array, rhs: Array) -> Array:
        return self.newton(weights, diagonal, rhs, self._xp.zeros_like(weights))[0]

    def newton(self, weights: Array, diagonal: Array, rhs: Array, rows: Array) -> tuple[Array, Array]:
        """`dx` and `dy` come from one augmented system, so that no rounding is multiplied by the weights."""
        xp = self._xp
        entries = xp.concatenate([self._hessian, self._jacobian, diagonal, -1 / weights])
        solve = functools.partial(quasidefinite.solve, self._compression) if xp is np else self._solve_frontal
        solutions = solve(entries, xp.concatenate([rhs, -rows])).astype(rhs.dtype)
        return solutions[: self._size], solutions[self._size :]

    def _solve_frontal(self, entries: Array, rhs: Array) -> Array:
        factor = Factor(self._envelope, *self._compression.triangle(len(self.rows)), entries)
        is_convex = has_inertia(factor.signs, self._size)

        def matvec(vector: Array) -> Array:
            dx, dy = vector[: self._size], vector[self._size :]
            top = self._symmetric_matvec(self._hessian, dx) + self.vjp(dy)
            return jnp.concatenate([top, self.jvp(dx)]) + entries[-len(vector) :] * vector

        return refined(factor.solve, matvec, jnp.where(is_convex, rhs, np.nan))
