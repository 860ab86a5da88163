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
    matvec: Operator, rhs: Array, length: Array, compression: "Compression", envelope: "Envelope"
) -> KKTSolution:
    """Solve with `[[H, Jᵀ], [J, 0]]`, which `matvec` applies."""
    size, unknowns = len(length), len(rhs)
    row, column = compression.triangle(unknowns - size)
    entries, is_variable = _entries(matvec, rhs, compression), jnp.arange(unknowns) < size

    def scaled(scale: Array) -> jax.Array:
        return jnp.pad(entries, (0, unknowns)) * take(scale, row) * take(scale, column)

    def largest(scale: Array) -> Array:
        sizes, places = jnp.abs(scaled(scale)), np.append(row, column).astype(np.int32)
        return jax.ops.segment_max(jnp.tile(sizes, 2), places, unknowns, mode="promise_in_bounds")

    # The curvature and the rows get the size 1, and then Ruiz's equilibration follows.
    scale = jnp.pad(jnp.where(length > 0, length, 1), (0, unknowns - size))
    scale *= jnp.sqrt(reciprocal(largest(scale).max()))
    scale = jnp.where(is_variable, scale, reciprocal(largest(jnp.where(is_variable, scale, 1))))
    scale = lax.fori_loop(0, 3, lambda _, s: s * jnp.sqrt(reciprocal(largest(s))), scale)
    rhs *= scale
    shifted = scaled(scale).at[-unknowns:].add(jnp.where(is_variable, *_SHIFTS))
    factor = Factor(envelope, row, column, shifted[:, None])

    def balanced(vector: Array) -> Array:
        return scale * matvec(scale * vector)

    reachable = jnp.where(largest(scale) > 0, rhs, 0)
    solution = _conjugate_residuals(
        balanced, lambda residual: factor.solve(residual[:, None])[:, 0], reachable
    )
    return KKTSolution.of(solution, rhs - balanced(solution), rhs, scale)


def _entries(matvec: Operator, like: Array, compression: "Compression") -> Array:
    """The nonzeros of `H` and then of `J`, from one product for each colour and each dense row."""
    colours, long_rows, jacobian, hessian = compression
    size, count = len(colours), colours.max() + 1
    seeded = np.append(colours, np.full(len(like) - size, -1)).astype(np.int32)
    seeded[size + long_rows] = count + np.arange(len(long_rows))
    seeds = lax.optimization_barrier(seeded) == jnp.arange(count + len(long_rows))[:, None]
    found = jax.vmap(matvec)(seeds.astype(like.dtype))
    found = jnp.concatenate([jnp.roll(found[:count], -size, 1).ravel(), found[count:, :size].ravel()])
    return take(found, np.append(hessian.place, jacobian.place))


def _conjugate_residuals(matvec: Operator, precondition: Operator, rhs: Array) -> Array:
    """The generalised conjugate residual method. It equals GMRES, which in JAX would call LAPACK."""
    enough = float(jnp.finfo(rhs.dtype).eps) ** 0.9 * jnp.linalg.norm(rhs)

    def iterate(state: _Iteration) -> _Iteration:
        solution, residual, earlier, count = state
        step = precondition(residual)
        pair = jnp.stack([step, matvec(step)])
        pair = lax.fori_loop(0, count, lambda k, new: new - (earlier[k, 1] * new[1]).sum() * earlier[k], pair)
        pair /= jnp.linalg.norm(pair[1])
        change = (pair[1] * residual).sum() * pair
        return solution + change[0], residual - change[1], earlier.at[count].set(pair), count + 1

    return lax.while_loop(
        lambda state: (jnp.linalg.norm(state[1]) > enough) & (state[3] < _MOST_STEPS),
        iterate,
        (jnp.zeros_like(rhs), rhs, jnp.zeros((_MOST_STEPS, 2, len(rhs)), rhs.dtype), 0),
    )[0]
