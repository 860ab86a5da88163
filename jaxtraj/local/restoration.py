"""The restoration phase of a penalty method: least squares on the active constraints, with no matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.linalg import operators

_MOST_STEPS = 40
_MOST_CG_STEPS = 200


class Restored(NamedTuple):
    """A point that is as feasible as least squares could make it."""

    x: Array
    multipliers: Array
    steps: Array


class _GaussNewtonState(NamedTuple):
    x: Array
    rows: Array
    damping: Array  # Levenberg and Marquardt's parameter.
    holds_active: Array  # Whether the constraints that were active are still held as equalities.
    done: Array
    steps: Array


def row_sizes(problem: FlatProblem, x: Array) -> Array:
    """About how much each row changes over one length of `x`, or its value if that is more."""
    length = problem.lengths(x)
    rows, jvp = jax.linearize(lambda x: problem.values(x)[1], x)
    changes = jax.vmap(jvp)(operators.probes(problem.size, x.dtype) * length)
    sizes = jnp.maximum(jnp.max(jnp.abs(changes), axis=0), jnp.abs(rows))
    return jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, 1)


def restore(problem: FlatProblem, x: Array, multipliers: Array, sizes: Array) -> Restored:
    """Move `x` onto its active constraints by damped Gauss–Newton steps, and fit the multipliers there.

    The active constraints are the equalities, the inequalities with a positive multiplier, and the bounds
    that hold `x`. If they cannot all be met, only the violated ones are pursued. `sizes` are those of
    `row_sizes`.
    """
    length, noise = problem.lengths(x), float(jnp.finfo(x.dtype).eps)
    scale = 1 / sizes
    active = ~problem.is_inequality | (multipliers > 0)
    held = problem.blocked(x, jax.grad(problem.lagrangian)(x, multipliers), noise**0.5 * length)

    def rows_of(x: Array) -> Array:
        return problem.values(x)[1] * scale

    def to_satisfy(rows: Array, holds_active: Array) -> Array:
        return ~problem.is_inequality | (active & holds_active) | ~(rows <= 0)

    def step(search: _GaussNewtonState) -> _GaussNewtonState:
        rows, jvp = jax.linearize(rows_of, search.x)
        vjp, wanted = jax.linear_transpose(jvp, x), to_satisfy(rows, search.holds_active)
        residual = jnp.where(wanted, rows, 0)
        free = length * ~jnp.where(search.holds_active, held, problem.blocked(search.x, vjp(residual)[0]))
        dual_step = _solve(jvp, free, wanted, residual, search.damping)
        trial = problem.clip(search.x - _scaled(free**2, vjp(dual_step)[0]))
        fun, trial_rows = problem.values(trial)
        trial_rows *= scale
        before = jnp.linalg.norm(residual)
        after = jnp.linalg.norm(jnp.where(to_satisfy(trial_rows, search.holds_active), trial_rows, 0))
        better = (after < before) & jnp.isfinite(fun)
        solved = (before <= noise) | (~(after < before / 2) & (before <= 64 * noise))
        stuck = jnp.where(better, after > 0.99 * before, search.damping > 1)
        released = search.holds_active & (stuck | (search.steps >= _MOST_STEPS // 4))
        damping = jnp.where(better, search.damping / 30, jnp.maximum(30 * search.damping, 1e-3))
        return _GaussNewtonState(
            x=jnp.where(better, trial, search.x),
            rows=jnp.where(better, trial_rows, rows),
            damping=jnp.where(released, noise, jnp.maximum(damping, noise)),
            holds_active=search.holds_active & ~released,
            done=solved | (stuck & ~search.holds_active) | ~jnp.isfinite(before),
            steps=search.steps + 1,
        )

    yes, zero = jnp.ones((), bool), jnp.zeros((), jnp.int32)
    start = _GaussNewtonState(x, jnp.zeros_like(multipliers), jnp.asarray(noise, x.dtype), yes, ~yes, zero)
    end = lax.while_loop(lambda search: ~search.done & (search.steps < _MOST_STEPS), step, start)

    # Correct the multipliers by least squares on the gradient of the Lagrangian.
    held &= jnp.minimum(end.x - problem.lower, problem.upper - end.x) <= noise**0.5 * length
    free, jvp = length * ~held, jax.linearize(rows_of, end.x)[1]
    active = ~problem.is_inequality | (end.rows > -(noise**0.5))
    multipliers = jnp.where(active, multipliers, 0)
    misfit = jvp(_scaled(free**2, jax.grad(problem.lagrangian)(end.x, multipliers)))
    multipliers -= scale * _solve(jvp, free, active, jnp.where(active, misfit, 0), noise)
    multipliers = jnp.where(problem.is_inequality & (multipliers < 0), 0, multipliers)
    return Restored(end.x, multipliers, end.steps + 1)


def _scaled(factor: Array, vector: Array) -> Array:
    """A product in which 0 wins over an infinite slope at a bound."""
    return jnp.where(factor > 0, factor * vector, 0)


def _solve(
    jvp: Callable[[Array], Array], free: Array, rows: Array, right: Array, damping: Array | float
) -> Array:
    """Solve `(A Aᵀ + damping) y = right` for the chosen `rows` of the Jacobian, with columns times `free`."""
    vjp = jax.linear_transpose(jvp, free)

    def normal(y: Array) -> Array:
        return jnp.where(rows, jvp(_scaled(free**2, vjp(y)[0])), 0) + damping * y

    # Squares of a tiny right side would underflow.
    size = jnp.max(jnp.abs(right), initial=jnp.finfo(right.dtype).tiny)
    tolerance = float(jnp.finfo(right.dtype).eps) ** 0.6
    y = cg(normal, right / size, tol=tolerance, maxiter=min(2 * len(right) + 2, _MOST_CG_STEPS))[0]
    return jnp.nan_to_num(y * size)
