"""The quadratic penalty function, (48) of the 2019 survey, with shifts."""

import jax.numpy as jnp

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem


def penalized(problem: FlatProblem, weights: float | Array, multipliers: float | Array = 0.0) -> FlatProblem:
    """The penalty function (48) on the same box, with one weight or one a row, shifted by `multipliers`."""

    def functions(x: Array) -> tuple[Array, Array]:
        fun, rows = problem.values(x)
        # The shifted square less its constant, which would swamp the objective's digits.
        residual = residuals(problem, rows, weights, multipliers)
        return fun + jnp.sum(residual * (multipliers + weights * residual)), rows[:0]

    return problem.with_functions(functions)


def residuals(problem: FlatProblem, rows: Array, weights: float | Array, multipliers: float | Array) -> Array:
    """The rows as the penalty sees them: an inequality's term is constant below `−y / 2ρ`."""
    floor = jnp.where(problem.is_inequality, -multipliers / (2 * weights), -jnp.inf)
    return jnp.maximum(rows, floor.astype(rows.dtype))


def multiplier_estimates(
    problem: FlatProblem, rows: Array, weights: float | Array, multipliers: float | Array
) -> Array:
    """The penalty's derivative by each row. At its minimum these estimate the multipliers."""
    force = multipliers + 2 * weights * rows
    return jnp.where(problem.is_inequality, jnp.maximum(force, 0), force)
