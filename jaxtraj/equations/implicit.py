"""Derivatives of a point that is defined by equations. No iteration is differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtraj.base.trees import gated
from jaxtraj.core.flat import FlatProblem

Conditions = Callable[[FlatProblem, Array], Array]


def implicitly(conditions: Conditions, problem: FlatProblem, x: Array, valid: Array) -> Array:
    """`x`, which if `valid` moves with the problem's data so as to keep `conditions` at zero."""
    # Gating both ends keeps the NaNs of a failed solve out of derivatives of either mode.
    return gated(valid, _solution(conditions, gated(valid, problem), lax.stop_gradient(x)))


def held_or(slope: Array, problem: FlatProblem, x: Array, near: Any = 0) -> Array:
    """What is zero at a minimum in a box: the distance to a bound that holds, or else the slope."""
    at_lower = (problem.lower == problem.upper) | ((x - problem.lower <= near) & (slope > 0))
    at_upper = (problem.upper - x <= near) & (slope < 0)
    return jnp.where(at_lower, x - problem.lower, jnp.where(at_upper, x - problem.upper, slope))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(conditions: Conditions, problem: FlatProblem, x: Array) -> Array:
    return x


@_solution.defjvp
def _(conditions: Conditions, primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, x = primals[0], _solution(conditions, *primals)  # Through the rule again, for higher orders.
    change = jax.jvp(lambda problem: conditions(problem, x), (problem,), (tangents[0],))[1]
    jacobian = jax.jacfwd(conditions, 1)(problem, x)
    sizes = lax.stop_gradient(jnp.max(jnp.abs(jacobian), axis=1))
    sizes = jnp.where(sizes > 0, sizes, 1)
    return x, -jnp.linalg.pinv(jacobian / sizes[:, None]) @ (change / sizes)
