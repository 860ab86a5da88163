"""Preconditioned conjugate gradients for one Newton system, which report negative curvature."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxtraj.base.trees import Array
from jaxtraj.linalg.operators import Operator

_MOST_PRODUCTS = 2000


class _Iteration(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    squared_norm: Array  # Of the residual, in the preconditioner's metric.
    products: int


def preconditioner(diagonal: Array, rows: Array | None, rounding: float) -> Operator:
    """The inverse of `diag(diagonal) + rowsᵀ rows`, by Woodbury's identity."""
    if rows is None:
        return lambda vector: vector / diagonal
    scaled = rows / diagonal
    inner = jnp.matmul(scaled, rows.T, precision="highest")
    # The little more on the diagonal keeps the inverse positive definite under rounding.
    inner += jnp.diag(1 + 16 * rounding * jnp.diag(inner))
    inverse = cho_solve((jnp.linalg.cholesky(inner), True), jnp.eye(len(rows), dtype=rows.dtype))
    return lambda v: v / diagonal - (scaled * (inverse * (scaled * v).sum(1)).sum(1)[:, None]).sum(0)


def solve(matvec: Operator, precondition: Operator, rhs: Array) -> Array:
    """NaN as soon as a direction has negative curvature, which the libraries' solvers do not report."""

    def iterate(last: _Iteration) -> _Iteration:
        product = matvec(last.direction)
        curvature = jnp.sum(last.direction * product)
        step_size = jnp.where(curvature > 0, last.squared_norm / curvature, jnp.nan)
        residual = last.residual - step_size * product
        preconditioned = precondition(residual)
        squared_norm = jnp.sum(residual * preconditioned)
        direction = preconditioned + squared_norm / last.squared_norm * last.direction
        solution = last.solution + step_size * last.direction
        return _Iteration(solution, residual, direction, squared_norm, last.products + 1)

    direction = precondition(rhs)
    first = _Iteration(jnp.zeros_like(rhs), rhs, direction, jnp.sum(rhs * direction), 0)
    enough = first.squared_norm * float(np.finfo(rhs.dtype).eps) ** 0.6
    most = min(_MOST_PRODUCTS, 10 * len(rhs))
    last = lax.while_loop(lambda last: (last.squared_norm > enough) & (last.products < most), iterate, first)
    return jnp.where(first.squared_norm >= 0, last.solution, jnp.nan)
