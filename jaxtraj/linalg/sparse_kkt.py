"""Solving with the KKT matrix of a sparse problem's minimum, by the factorisation that its steps use."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.backend.vectors import take
from jaxtraj.base.trees import Array
from jaxtraj.linalg.frontal import Factor
from jaxtraj.linalg.kkt import KKTSolution
from jaxtraj.linalg.operators import Operator, reciprocal

if TYPE_CHECKING:
    from jaxtraj.symbolic.sparsity.colouring import Compression
    from jaxtraj.symbolic.sparsity.fill import Envelope

_Iteration = tuple[Array, Array, jax.Array, int]  # The solution, its residual, the earlier steps, a count.

_MOST_STEPS = 16
# On the variables' and the rows' diagonal, beside entries of 1, to make the matrix quasi-definite. More hides
# the slow modes of a long chain, which the iteration must then find. Less drowns small curvatures.
_SHIFTS = (1e-11, -1e-9)


def solve(
    times: Operator, target: Array, length: Array, compression: "Compression", envelope: "Envelope"
) -> KKTSolution:
    """Solve with `[[H, Jᵀ], [J, 0]]`, which `times` applies."""
    size, whole = len(length), len(target)
    row, column = compression.triangle(whole - size)
    entries, is_variable = _entries(times, target, compression), jnp.arange(whole) < size

    def scaled(scale: Array) -> jax.Array:
        return jnp.pad(entries, (0, whole)) * take(scale, row) * take(scale, column)

    def largest(scale: Array) -> Array:
        sizes, places = jnp.abs(scaled(scale)), np.append(row, column).astype(np.int32)
        return jax.ops.segment_max(jnp.tile(sizes, 2), places, whole, mode="promise_in_bounds")

    # The curvature and the rows get the size 1, and then Ruiz's equilibration follows.
    scale = jnp.pad(jnp.where(length > 0, length, 1), (0, whole - size))
    scale *= jnp.sqrt(reciprocal(largest(scale).max()))
    scale = jnp.where(is_variable, scale, reciprocal(largest(jnp.where(is_variable, scale, 1))))
    scale = lax.fori_loop(0, 3, lambda _, s: s * jnp.sqrt(reciprocal(largest(s))), scale)
    target *= scale
    shifted = scaled(scale).at[-whole:].add(jnp.where(is_variable, *_SHIFTS))
    factor = Factor(envelope, row, column, shifted[:, None])

    def balanced(vector: Array) -> Array:
        return scale * times(scale * vector)

    reachable = jnp.where(largest(scale) > 0, target, 0)
    total = _conjugate_residuals(balanced, lambda left: factor.solve(left[:, None])[:, 0], reachable)
    return KKTSolution.of(total, target - balanced(total), target, scale)


def _entries(times: Operator, like: Array, compression: "Compression") -> Array:
    """Those of `H` and then of `J`, from one product a colour and one a long row."""
    colours, long_rows, jacobian, hessian = compression
    size, count = len(colours), colours.max() + 1
    seeded = np.append(colours, np.full(len(like) - size, -1)).astype(np.int32)
    seeded[size + long_rows] = count + np.arange(len(long_rows))
    seeds = lax.optimization_barrier(seeded) == jnp.arange(count + len(long_rows))[:, None]
    found = jax.vmap(times)(seeds.astype(like.dtype))
    found = jnp.concatenate([jnp.roll(found[:count], -size, 1).ravel(), found[count:, :size].ravel()])
    return take(found, np.append(hessian.place, jacobian.place))


def _conjugate_residuals(times: Operator, precondition: Operator, target: Array) -> Array:
    """The generalised method, whose residual is least over all its steps. JAX's GMRES would call LAPACK."""
    enough = float(jnp.finfo(target.dtype).eps) ** 0.9 * jnp.linalg.norm(target)

    def iterate(state: _Iteration) -> _Iteration:
        total, left, earlier, count = state
        step = precondition(left)
        pair = jnp.stack([step, times(step)])
        pair = lax.fori_loop(0, count, lambda k, new: new - (earlier[k, 1] * new[1]).sum() * earlier[k], pair)
        pair /= jnp.linalg.norm(pair[1])
        change = (pair[1] * left).sum() * pair
        return total + change[0], left - change[1], earlier.at[count].set(pair), count + 1

    return lax.while_loop(
        lambda state: (jnp.linalg.norm(state[1]) > enough) & (state[3] < _MOST_STEPS),
        iterate,
        (jnp.zeros_like(target), target, jnp.zeros((_MOST_STEPS, 2, len(target)), target.dtype), 0),
    )[0]
