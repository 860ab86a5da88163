"""The quadratic model of a large problem, with no matrix."""

# ruff: noqa: D102

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jax.tree_util import Partial

from jaxtraj.base.trees import Array
from jaxtraj.core.batch import Batch
from jaxtraj.core.evaluation import known_again
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.slopes import with_finite_slopes
from jaxtraj.local.interior_flow.models import Model
from jaxtraj.verdict import optimality
from jaxtraj.verdict.kkt import Operator, row_sizes

_FEW_ROWS = 32
_MOST_PRODUCTS = 2000
_MOST_ATTEMPTS = 5


class MatrixFreeModel(Model):
    """Products with vectors only, in memory linear in the problem's size.

    The sizes of rows are estimated by probing.
    """

    def __init__(self, batch: Batch, x: Array, y: Array, free: Array) -> None:
        self._batch, self._point = batch, (x, y, batch.xp.broadcast_to(free, x.shape))
        self.fun, self.rows = batch.values(x)
        self.gradient = self._map(_Products.gradient)

    def _map(self, function: Callable[..., Array], *vectors: Array) -> Array:
        return self._batch.map(Partial(_in_one_lane, known_again(function)), *self._point, *vectors)

    def push(self, step: Array) -> Array:
        return self._map(lambda products, step: products.push()(step), step)

    def pull(self, weights: Array) -> Array:
        return self._map(lambda products, weights: products.pull()(weights), weights)

    def row_sizes(self, lengths: Array) -> Array:
        return self._map(lambda products, lengths: row_sizes(products.push(), lengths), lengths)

    def pull_sizes(self, weights: Array) -> Array:
        return self._map(lambda products, weights: row_sizes(products.pull(), weights), weights)

    def curvature(self, lengths: Array) -> Array:
        return self._map(lambda products, lengths: row_sizes(products.bend(), lengths), lengths)

    def solve(self, weights: Array, diagonal: Array, target: Array) -> Array:
        return self._map(_Products.solve, weights, diagonal, target)


def _in_one_lane(function: Callable[..., Array], _: Any, problem: FlatProblem, *lane: Array) -> Array:
    return function(_Products(with_finite_slopes(problem), *lane[:3]), *lane[3:])


class _Products(NamedTuple):
    """One lane's matrices, as functions of a vector."""

    problem: FlatProblem
    x: Array
    y: Array
    free: Array

    def gradient(self) -> Array:
        return jnp.where(self.free, jax.grad(self.problem.objective)(self.x), 0)

    def push(self) -> Operator:
        transposed = jax.linear_transpose(self.pull(), self.y)  # Works for `custom_vjp` functions too.
        return lambda step: transposed(step)[0]

    def pull(self) -> Operator:
        pull_back = jax.vjp(lambda x: self.problem.values(x)[1], self.x)[1]
        return lambda weights: jnp.where(self.free, pull_back(weights)[0], 0)

    def bend(self) -> Operator:
        linear = jax.linearize(lambda x: jax.grad(self.problem.lagrangian)(x, self.y), self.x)[1]
        return lambda step: jnp.where(self.free, linear(step * self.free), 0)

    def solve(self, weights: Array, diagonal: Array, target: Array) -> Array:
        """Solve, and solve again with more damping on each variable that is concave or crosses its bound.

        Among so many variables a few always are or do, and would cut short the step of all the others.
        """
        problem, push, pull, bend = self.problem, self.push(), self.pull(), self.bend()
        length = problem.lengths(self.x)
        divisor = jnp.where(self.free, length, 1)
        stiffness = row_sizes(bend, length) / divisor
        # Gershgorin's bound: how far each diagonal entry of W falls short of the rest of its row.
        shortfall = row_sizes(lambda v: bend(v) - stiffness * v, length) / divisor - stiffness
        if 0 < len(weights) <= _FEW_ROWS:
            rows = jax.vmap(pull)(jnp.diag(jnp.sqrt(weights)))
        else:
            rows, stiffness = None, stiffness + row_sizes(pull, jnp.sqrt(weights)) ** 2

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            diagonal = state[1]
            step = _conjugate_gradients(
                lambda step: bend(step) + pull(weights * push(step)) + diagonal * step,
                _inverse(diagonal + stiffness, rows),
                target,
            )
            room = jnp.where(step < 0, self.x - problem.lower, problem.upper - self.x)
            reach = jnp.where(room > 0, jnp.abs(step) / room, 0)
            more = jnp.where(reach > 1, (reach / 0.8 - 1) * (diagonal + stiffness), 0)
            concave = jnp.isnan(step[0])
            more = jnp.where(concave, jnp.maximum(1.1 * shortfall - diagonal, 0), more)
            return step, diagonal + more, jnp.where(concave, jnp.inf, reach.max()), state[3] + 1

        start = (target, diagonal, jnp.full((), jnp.inf, target.dtype), 0)
        return lax.while_loop(lambda state: (state[2] > 1.3) & (state[3] < _MOST_ATTEMPTS), attempt, start)[0]


def _inverse(diagonal: Array, rows: Array | None) -> Operator:
    """The inverse of `diag(diagonal) + rowsᵀ rows`, by Woodbury's identity."""
    if rows is None:
        return lambda vector: vector / diagonal
    scaled = rows / diagonal
    inner = jnp.matmul(scaled, rows.T, precision="highest")
    # The little more on the diagonal keeps the inverse positive definite under rounding.
    inner += jnp.diag(1 + 16 * optimality.rounding(rows.dtype) * jnp.diag(inner))
    inverse = cho_solve((jnp.linalg.cholesky(inner), True), jnp.eye(len(rows), dtype=rows.dtype))
    return lambda v: v / diagonal - (scaled * (inverse * (scaled * v).sum(1)).sum(1)[:, None]).sum(0)


def _conjugate_gradients(times: Operator, precondition: Operator, target: Array) -> Array:
    """NaN as soon as a direction has negative curvature, which the libraries' solvers do not report."""

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        step, residual, direction, energy, count = state
        product = times(direction)
        curvature = jnp.sum(direction * product)
        share = jnp.where(curvature > 0, energy / curvature, jnp.nan)
        residual -= share * product
        eased = precondition(residual)
        left = jnp.sum(residual * eased)
        return step + share * direction, residual, eased + left / energy * direction, left, count + 1

    direction = precondition(target)
    energy = jnp.sum(target * direction)
    enough = energy * float(np.finfo(target.dtype).eps) ** 0.6
    step, *_ = lax.while_loop(
        lambda state: (state[3] > enough) & (state[4] < min(_MOST_PRODUCTS, 10 * len(target))),
        iterate,
        (jnp.zeros_like(target), target, direction, energy, 0),
    )
    return jnp.where(energy >= 0, step, jnp.nan)
