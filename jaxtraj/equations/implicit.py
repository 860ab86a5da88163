"""Derivatives of a point that is defined by equations. No iteration is differentiated."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxtraj.base.trees import Array, gated
from jaxtraj.core.flat import FlatProblem
from jaxtraj.linalg.operators import reciprocal
from jaxtraj.symbolic.sealed import sealed

Conditions = Callable[[FlatProblem, Array], Array]


def implicitly(conditions: Conditions, problem: FlatProblem, x: Array, valid: Array) -> tuple[Array, Array]:
    """`x`, which if `valid` moves with the data so as to keep `conditions` at 0; and whether it is regular.

    It is regular if it is valid and the conditions' Jacobian has full rank. Only then does it have a
    derivative, so pass what comes of `x` through `defined_if`.
    """
    x, frozen = lax.stop_gradient((x, problem))
    jacobian = _equilibrated(conditions, frozen, x)[0]
    rank = jnp.linalg.matrix_rank(jnp.where(valid & jnp.isfinite(jacobian).all(), jacobian, 0))
    is_regular = rank >= min(problem.rows or problem.size, problem.size)
    return gated(valid, _solution(conditions, gated(valid, problem), x)), is_regular


def _equilibrated(conditions: Conditions, problem: FlatProblem, x: Array) -> tuple[Array, Array, Array]:
    """The conditions' Jacobian with rows and columns of size 1, and the factors of those."""
    jacobian = jax.jacfwd(conditions, 1)(problem, x)
    sizes = lax.stop_gradient(jnp.abs(jacobian))
    rows = reciprocal(sizes.max(1))
    columns = reciprocal((sizes * rows[:, None]).max(0))
    return jacobian * rows[:, None] * columns, rows, columns


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(conditions: Conditions, problem: FlatProblem, x: Array) -> Array:
    return x


@_solution.defjvp
def _(
    conditions: Conditions, primals: tuple[FlatProblem, Array], tangents: tuple[FlatProblem, Array]
) -> tuple[Array, Array]:
    problem, x = primals[0], sealed(functools.partial(_solution, conditions), *primals)
    change = jax.jvp(lambda problem: conditions(problem, x), (problem,), (tangents[0],))[1]
    jacobian, rows, columns = _equilibrated(conditions, problem, x)
    cutoff = max(jacobian.shape) * jnp.finfo(x.dtype).eps  # As for the rank.
    return x, -columns * (jnp.linalg.pinv(jacobian, rtol=cutoff) @ (change * rows))
