"""Solving with the KKT matrix `[[H, Jᵀ], [J, 0]]` of a minimum, which is known by its products with vectors.

The matrix is singular where rows are dependent or the minimum is not isolated. Both solvers then leave out
the directions of which it says nothing. Held variables and inactive rows are zero rows and columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg

from jaxtraj.base.trees import Array
from jaxtraj.linalg.operators import Operator, reciprocal, row_sizes

_Refinement = tuple[Array, Array, Array, int]  # The solution, its residual, the norm before that, a count.

_MOST_DENSE_VARIABLES = 1000
_MOST_DENSE_ENTRIES = 2**25
_MOST_REFINEMENTS = 30


class KKTSolution(NamedTuple):
    """The best `step` that a solver found, and what it could not solve for."""

    step: Array
    ray: Array
    """Zero if the step is a solution. Else a null vector that is not orthogonal to the right-hand side."""
    scale: Array
    """The size of each unknown, in units where the matrix has entries of about 1."""

    @classmethod
    def of(cls, step: Array, residual: Array, rhs: Array, scale: Array) -> "KKTSolution":
        """From the scaled system's step, residual and right-hand side."""
        is_solved = jnp.linalg.norm(residual) <= accuracy(residual.dtype) * jnp.linalg.norm(rhs)
        return cls(step * scale, jnp.where(is_solved, 0, residual * scale), scale)

    def or_nan(self) -> Array:
        """The step, if it is a solution."""
        return jnp.where(self.ray.any(), jnp.nan, self.step)


def accuracy(dtype: np.dtype) -> float:
    """The largest relative residual of a solution."""
    return float(jnp.finfo(dtype).eps) ** 0.35


def is_dense(variables: int, rows: int) -> bool:
    """Whether a matrix of this size is formed. Then its rank is known, and no iteration can fail."""
    return variables <= _MOST_DENSE_VARIABLES and variables * (variables + rows) <= _MOST_DENSE_ENTRIES


def solve(matvec: Operator, rhs: Array, length: Array, work: int) -> KKTSolution:
    """Solve with the matrix that `matvec` applies, at a cost of about `work` numbers a product.

    `length` is the natural length of each variable.
    """
    if not is_dense(len(length), len(rhs) - len(length)):
        return _matrix_free(matvec, rhs, length)
    with jax.default_matmul_precision("highest"):
        return _dense(matvec, rhs, length, work)


def _dense(matvec: Operator, rhs: Array, length: Array, work: int) -> KKTSolution:
    """The null-space method, which judges the rank of the rows apart from that of the curvature."""
    size, cutoff = len(length), float(jnp.finfo(length.dtype).eps) ** 0.75
    steps = jnp.eye(size, len(rhs), dtype=length.dtype) * length[:, None]
    columns = jax.vmap(matvec)(steps) if size * work <= _MOST_DENSE_ENTRIES else lax.map(matvec, steps)
    scale, row_scale, hessian, jacobian, weight = _balanced(columns[:, :size] * length, columns[:, size:].T)
    scale = jnp.concatenate([scale * length * jnp.sqrt(weight), row_scale / jnp.sqrt(weight)])
    inverse = jnp.linalg.pinv(jacobian, rtol=cutoff)
    projector = jnp.eye(size, dtype=length.dtype) - inverse @ jacobian  # Onto the null space of J.
    curvatures, directions = jnp.linalg.eigh(projector @ hessian @ projector)
    directions, is_curved = projector @ directions, jnp.abs(curvatures) > cutoff
    top, bottom = jnp.split(rhs * scale, [size])
    normal = inverse @ bottom  # The part of the step that meets the rows.
    components = (top - hessian @ normal) @ directions
    step = normal + directions @ jnp.where(is_curved, components / curvatures, 0)
    residual = jnp.concatenate([directions @ jnp.where(is_curved, 0, components), bottom - jacobian @ normal])
    multipliers = (top - hessian @ step) @ inverse
    return KKTSolution.of(jnp.concatenate([step, multipliers]), residual, rhs * scale, scale)


def _balanced(hessian: Array, jacobian: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Ruiz's equilibration: the variables' and rows' scales, both matrices, and the Hessian's weight."""

    def scaled(scale: Array, row_scale: Array) -> tuple[Array, Array]:
        return hessian * weight * scale * scale[:, None], jacobian * scale * row_scale[:, None]

    def balance(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        both = jnp.abs(jnp.concatenate(scaled(*scales)))
        of_columns, of_rows = both.max(0), both[len(hessian) :].max(1)
        return scales[0] * jnp.sqrt(reciprocal(of_columns)), scales[1] * jnp.sqrt(reciprocal(of_rows))

    weight = reciprocal(jnp.abs(hessian).max())
    scales = lax.fori_loop(0, 5, balance, (jnp.ones_like(hessian[0]), reciprocal(jnp.abs(jacobian).max(1))))
    return *scales, *scaled(*scales), weight


def _matrix_free(matvec: Operator, rhs: Array, length: Array) -> KKTSolution:
    """The method of multipliers, with conjugate gradients inside."""
    size, rows, eps = len(length), len(rhs) - len(length), float(jnp.finfo(length.dtype).eps)
    is_variable, dual_reg = jnp.arange(size + rows) < size, eps**0.4

    def sizes(scale: Array) -> Array:
        return row_sizes(lambda step: matvec(jnp.pad(step, (0, rows))), scale)

    curvature = sizes(length)[:size] * length
    scale = length * lax.rsqrt(jnp.where(curvature > 0, curvature, 1 / reciprocal(curvature.max())))
    scale = jnp.concatenate([scale, reciprocal(sizes(scale)[size:])])

    def scaled(vector: Array) -> Array:
        return scale * matvec(scale * vector)

    def eliminated(vector: Array) -> Array:
        return jnp.where(is_variable, vector + scaled(jnp.where(is_variable, 0, vector)) / dual_reg, 0)

    def condensed(vector: Array) -> Array:
        return eliminated(scaled(vector)) + eps**0.8 * vector

    def refine(state: _Refinement) -> _Refinement:
        solution, residual, _, count = state
        step, _ = cg(condensed, eliminated(residual), tol=eps**0.7, maxiter=5000)
        solution += jnp.where(is_variable, step, (scaled(step) - residual) / dual_reg)
        return solution, rhs - scaled(solution), jnp.linalg.norm(residual), count + 1

    def unfinished(state: _Refinement) -> Array:
        error = jnp.linalg.norm(state[1])
        return (error > eps**0.8 * rhs_norm) & (error < 0.9 * state[2]) & (state[3] < _MOST_REFINEMENTS)

    rhs *= scale
    rhs_norm = jnp.linalg.norm(rhs)
    solution, residual, *_ = lax.while_loop(unfinished, refine, (jnp.zeros_like(rhs), rhs, 2 * rhs_norm, 0))
    return KKTSolution.of(solution, residual, rhs, scale)
