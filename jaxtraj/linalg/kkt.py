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

_Refinement = tuple[
    Array, Array, Array, int
]  # The solution, its residual, the norm of the one before, a count.

_MOST_DENSE_VARIABLES = 1000
_MOST_DENSE_ENTRIES = 2**25
_MOST_REFINEMENTS = 30


class KKTSolution(NamedTuple):
    """The best `step` that a solver found, and what it could not solve for."""

    step: Array
    ray: Array
    """Zero if the step is a solution. Else a null vector of the matrix, along which the target has a part."""
    scale: Array
    """The size of each unknown, in units where the matrix has entries of about 1."""

    @classmethod
    def of(cls, step: Array, left: Array, target: Array, scale: Array) -> "KKTSolution":
        """From a scaled system's step and target, and the part of that target which is `left`."""
        is_solved = jnp.linalg.norm(left) <= accuracy(left.dtype) * jnp.linalg.norm(target)
        return cls(step * scale, jnp.where(is_solved, 0, left * scale), scale)

    def or_nan(self) -> Array:
        """The step, if it is a solution."""
        return jnp.where(self.ray.any(), jnp.nan, self.step)


def accuracy(dtype: np.dtype) -> float:
    """The share of its target that a solution may leave."""
    return float(jnp.finfo(dtype).eps) ** 0.35


def is_dense(variables: int, rows: int) -> bool:
    """Whether a matrix of this size is formed. Then its rank is known, and no iteration can fail."""
    return variables <= _MOST_DENSE_VARIABLES and variables * (variables + rows) <= _MOST_DENSE_ENTRIES


def solve(times: Operator, target: Array, length: Array, work: int) -> KKTSolution:
    """Solve with the matrix that `times` applies, at a cost of about `work` numbers a product.

    `length` is the natural length of each variable.
    """
    if not is_dense(len(length), len(target) - len(length)):
        return _matrix_free(times, target, length)
    with jax.default_matmul_precision("highest"):
        return _dense(times, target, length, work)


def _dense(times: Operator, target: Array, length: Array, work: int) -> KKTSolution:
    """The null-space method, which judges the rank of the rows apart from that of the curvature."""
    size, cutoff = len(length), float(jnp.finfo(length.dtype).eps) ** 0.75
    steps = jnp.eye(size, len(target), dtype=length.dtype) * length[:, None]
    columns = jax.vmap(times)(steps) if size * work <= _MOST_DENSE_ENTRIES else lax.map(times, steps)
    scale, row_scale, hessian, jacobian, gain = _balanced(columns[:, :size] * length, columns[:, size:].T)
    scale = jnp.concatenate([scale * length * jnp.sqrt(gain), row_scale / jnp.sqrt(gain)])
    right = jnp.linalg.pinv(jacobian, rtol=cutoff)
    along = jnp.eye(size, dtype=length.dtype) - right @ jacobian  # Projects onto the rows' null space.
    curvatures, directions = jnp.linalg.eigh(along @ hessian @ along)
    directions, is_curved = along @ directions, jnp.abs(curvatures) > cutoff
    top, bottom = jnp.split(target * scale, [size])
    across = right @ bottom
    parts = (top - hessian @ across) @ directions
    step = across + directions @ jnp.where(is_curved, parts / curvatures, 0)
    left = jnp.concatenate([directions @ jnp.where(is_curved, 0, parts), bottom - jacobian @ across])
    return KKTSolution.of(
        jnp.concatenate([step, (top - hessian @ step) @ right]), left, target * scale, scale
    )


def _balanced(hessian: Array, jacobian: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Ruiz's equilibration: the variables' and rows' scales, both matrices, and the objective's scale."""

    def scaled(scale: Array, row_scale: Array) -> tuple[Array, Array]:
        return hessian * gain * scale * scale[:, None], jacobian * scale * row_scale[:, None]

    def balance(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        both = jnp.abs(jnp.concatenate(scaled(*scales)))
        return (
            scales[0] * jnp.sqrt(reciprocal(both.max(0))),
            scales[1] * jnp.sqrt(reciprocal(both[len(hessian) :].max(1))),
        )

    gain = reciprocal(jnp.abs(hessian).max())
    scales = lax.fori_loop(0, 5, balance, (jnp.ones_like(hessian[0]), reciprocal(jnp.abs(jacobian).max(1))))
    return *scales, *scaled(*scales), gain


def _matrix_free(times: Operator, target: Array, length: Array) -> KKTSolution:
    """The method of multipliers, with conjugate gradients inside."""
    size, rows, eps = len(length), len(target) - len(length), float(jnp.finfo(length.dtype).eps)
    is_variable, dual_reg = jnp.arange(size + rows) < size, eps**0.4

    def sizes(scale: Array) -> Array:
        return row_sizes(lambda step: times(jnp.pad(step, (0, rows))), scale)

    curvature = sizes(length)[:size] * length
    scale = length * lax.rsqrt(jnp.where(curvature > 0, curvature, 1 / reciprocal(curvature.max())))
    scale = jnp.concatenate([scale, reciprocal(sizes(scale)[size:])])

    def scaled(vector: Array) -> Array:
        return scale * times(scale * vector)

    def eliminated(vector: Array) -> Array:
        return jnp.where(is_variable, vector + scaled(jnp.where(is_variable, 0, vector)) / dual_reg, 0)

    def refine(state: _Refinement) -> _Refinement:
        total, left, _, count = state
        step, _ = cg(
            lambda v: eliminated(scaled(v)) + eps**0.8 * v, eliminated(left), tol=eps**0.7, maxiter=5000
        )
        total += jnp.where(is_variable, step, (scaled(step) - left) / dual_reg)
        return total, target - scaled(total), jnp.linalg.norm(left), count + 1

    def unfinished(state: _Refinement) -> Array:
        error = jnp.linalg.norm(state[1])
        return (error > eps**0.8 * whole) & (error < 0.9 * state[2]) & (state[3] < _MOST_REFINEMENTS)

    target *= scale
    whole = jnp.linalg.norm(target)
    total, left, *_ = lax.while_loop(unfinished, refine, (jnp.zeros_like(target), target, 2 * whole, 0))
    return KKTSolution.of(total, left, target, scale)
