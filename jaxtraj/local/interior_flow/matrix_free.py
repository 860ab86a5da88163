"""The quadratic model of a large problem, with no matrix."""

# ruff: noqa: D102

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jaxtraj.base.trees import Array
from jaxtraj.core.batch import Batch
from jaxtraj.core.evaluation import interned
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.slopes import with_finite_slopes
from jaxtraj.linalg import conjugate_gradients
from jaxtraj.linalg.operators import Operator, row_sizes
from jaxtraj.local.interior_flow.models import QuadraticModel
from jaxtraj.verdict import optimality

_FEW_ROWS = 32  # Up to so many rows enter the preconditioner exactly, and more only by their diagonal.
_MOST_ATTEMPTS = 5


class MatrixFreeModel(QuadraticModel):
    """Products with vectors only, in memory linear in the problem's size.

    The products with `|A|` and `|W|` are estimates, from `operators.row_sizes`.
    """

    def __init__(self, batch: Batch, x: Array, y: Array, free: Array) -> None:
        self._batch, self._point = batch, (x, y, batch.xp.broadcast_to(free, x.shape))
        self.fun, self.rows = batch.values(x)
        self.gradient = self._map(_LaneProducts.gradient)

    def _map(self, function: Callable[..., Array], *vectors: Array) -> Array:
        return self._batch.map(Partial(_in_one_lane, interned(function)), *self._point, *vectors)

    def jvp(self, step: Array) -> Array:
        return self._map(lambda products, step: products.jvp()(step), step)

    def vjp(self, weights: Array) -> Array:
        return self._map(lambda products, weights: products.vjp()(weights), weights)

    def abs_jvp(self, lengths: Array) -> Array:
        return self._map(lambda products, lengths: row_sizes(products.jvp(), lengths), lengths)

    def abs_vjp(self, weights: Array) -> Array:
        return self._map(lambda products, weights: row_sizes(products.vjp(), weights), weights)

    def abs_hvp(self, lengths: Array) -> Array:
        return self._map(lambda products, lengths: row_sizes(products.hvp(), lengths), lengths)

    def solve(self, weights: Array, diagonal: Array, rhs: Array) -> Array:
        return self._map(_LaneProducts.solve, weights, diagonal, rhs)


def _in_one_lane(function: Callable[..., Array], _: LocalMethod, problem: FlatProblem, *lane: Array) -> Array:
    return function(_LaneProducts(with_finite_slopes(problem), *lane[:3]), *lane[3:])


class _LaneProducts(NamedTuple):
    """One lane's matrices, as functions of a vector."""

    problem: FlatProblem
    x: Array
    y: Array
    free: Array

    def gradient(self) -> Array:
        return jnp.where(self.free, jax.grad(self.problem.objective)(self.x), 0)

    def jvp(self) -> Operator:
        transposed = jax.linear_transpose(self.vjp(), self.y)  # Works for `custom_vjp` functions too.
        return lambda step: transposed(step)[0]

    def vjp(self) -> Operator:
        vjp = jax.vjp(lambda x: self.problem.values(x)[1], self.x)[1]
        return lambda weights: jnp.where(self.free, vjp(weights)[0], 0)

    def hvp(self) -> Operator:
        linear = jax.linearize(lambda x: jax.grad(self.problem.lagrangian)(x, self.y), self.x)[1]
        return lambda step: jnp.where(self.free, linear(step * self.free), 0)

    def solve(self, weights: Array, diagonal: Array, rhs: Array) -> Array:
        """Solve, and again with more regularization on each variable that is concave or crosses its bound.

        Among so many variables a few always are or do, and would cut short the step of all the others.
        """
        problem, jvp, vjp, hvp = self.problem, self.jvp(), self.vjp(), self.hvp()
        length, rounding = problem.lengths(self.x), optimality.rounding(rhs.dtype)
        divisor = jnp.where(self.free, length, 1)
        curvature = row_sizes(hvp, length) / divisor
        # Gershgorin's bound: how far each diagonal entry of W falls short of the rest of its row.
        shortfall = row_sizes(lambda v: hvp(v) - curvature * v, length) / divisor - curvature
        if 0 < len(weights) <= _FEW_ROWS:
            rows = jax.vmap(vjp)(jnp.diag(jnp.sqrt(weights)))
        else:
            rows, curvature = None, curvature + row_sizes(vjp, jnp.sqrt(weights)) ** 2

        def attempt(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
            diagonal = state[1]
            step = conjugate_gradients.solve(
                lambda step: hvp(step) + vjp(weights * jvp(step)) + diagonal * step,
                conjugate_gradients.preconditioner(diagonal + curvature, rows, rounding),
                rhs,
            )
            room = jnp.where(step < 0, self.x - problem.lower, problem.upper - self.x)
            overshoot = jnp.where(room > 0, jnp.abs(step) / room, 0)
            extra = jnp.where(overshoot > 1, (overshoot / 0.8 - 1) * (diagonal + curvature), 0)
            concave = jnp.isnan(step[0])
            extra = jnp.where(concave, jnp.maximum(1.1 * shortfall - diagonal, 0), extra)
            return step, diagonal + extra, jnp.where(concave, jnp.inf, overshoot.max()), state[3] + 1

        # The state is the step, the next diagonal, the step's largest overshoot, and a count.
        start = (rhs, diagonal, jnp.full((), jnp.inf, rhs.dtype), 0)
        return lax.while_loop(lambda state: (state[2] > 1.3) & (state[3] < _MOST_ATTEMPTS), attempt, start)[0]
