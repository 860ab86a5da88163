"""Derivatives of a problem at a point where some slope may be infinite, as that of `sqrt(x)` is at 0."""

import jax
import jax.numpy as jnp

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.symbolic.steep import STEEP_AT, beside_the_steep_point

_MOST_ENTRIES = 4_000_000  # Of a Jacobian that is formed.
_CHEAP_RANK = 250  # Past this rank, factorising costs more than forming, and grows in proportion.


def with_finite_slopes(problem: FlatProblem) -> FlatProblem:
    """The same values, with huge slopes in place of infinite ones.

    Automatic differentiation multiplies one variable's infinite slope by the others' zero tangents, and so
    makes every derivative NaN. That would spoil a problem whose steep variable is fixed or on its bound.
    """
    if problem.functions.program.operations.isdisjoint(STEEP_AT):
        return problem

    def values(x: Array) -> tuple[Array, Array]:
        fun, rows = problem.functions.interpret([x], beside_the_steep_point)
        return fun, rows

    return problem.with_functions(values, problem.inequalities)


def jacobian_of(problem: FlatProblem, x: Array) -> Array:
    """The dense Jacobian of the objective and then the rows, by the cheaper mode."""
    reverse_only = "custom_vjp_call" in problem.functions.program.operations
    mode = jax.jacrev if reverse_only or problem.size > 2 * problem.rows + 2 else jax.jacfwd
    return mode(lambda x: jnp.concatenate([part.ravel() for part in problem.values(x)]))(x)


def has_small_jacobian(problem: FlatProblem) -> bool:
    """Whether there are rows, and few enough to form their Jacobian and to factorise it."""
    passes = max(1, min(problem.rows, problem.size) // _CHEAP_RANK)
    return 0 < problem.rows * problem.size * passes <= _MOST_ENTRIES
