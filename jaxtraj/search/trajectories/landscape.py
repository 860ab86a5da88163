"""The unconstrained function that trajectories move on, and the units that they move in."""

import jax
import jax.numpy as jnp

from jaxtraj.backend.compiling import compiled
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.starts import WIDE, spread
from jaxtraj.local.penalty_function import penalized

_SAMPLES = 32


def units(problem: FlatProblem, x: Array) -> Array:
    """Each variable's width, or its size at `x` where the box is open or very wide. 0 if it is fixed."""
    width, size = problem.upper - problem.lower, jnp.maximum(jnp.abs(x), 1)
    return jnp.where(width > WIDE * size, 4 * size, width)


def reflected(problem: FlatProblem, x: Array, velocity: Array) -> tuple[Array, Array]:
    """The point put back on the bounds that it has crossed, and the velocity after the bounce."""
    outward = ((x < problem.lower) & (velocity < 0)) | ((x > problem.upper) & (velocity > 0))
    return problem.clip(x), jnp.where(outward, -velocity, velocity)


@compiled
def with_penalty(problem: FlatProblem, penalty: float | Array, key: Array) -> FlatProblem:
    """The penalty function (48). Each row is weighted so that `penalty` is free of the user's units."""
    funs, rows = jax.vmap(problem.values)(spread(problem, key, _SAMPLES))
    sizes = _typical_change(jnp.column_stack([funs, rows]))
    return penalized(problem, penalty * sizes[0] / sizes[1:] ** 2)


def _typical_change(samples: Array) -> Array:
    """Each column's median deviation, which a few huge values do not sway; 1 where there is none."""
    samples = jnp.where(jnp.isfinite(samples), samples, jnp.nan)
    deviation = jnp.nanmedian(jnp.abs(samples - jnp.nanmedian(samples, axis=0)), axis=0)
    return jnp.where(deviation > 0, deviation, 1)
