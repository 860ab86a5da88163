"""The subproblem of `DynamicQ`, and its solution by leap-frog trajectories with a rising penalty (LFOPC)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxtraj.base.trees import Array, PyTree
from jaxtraj.core.flat import FlatProblem
from jaxtraj.local.penalty_function import multiplier_estimates, penalized
from jaxtraj.local.projected import ProjectedPoint
from jaxtraj.local.restoration import restore
from jaxtraj.optim import leapfrog

_FIRST_WEIGHT, _GROWTH, _ROUNDS = 3.0, 6.0, 3
_MOST_LEAPS = 200  # Leap-frog steps in a round.
_ACCURACY = 1e-3  # A round ends when its gradient has fallen to this fraction of its first.


class SphericalModel(NamedTuple):
    """The approximations (49), `value + slopeᵀd + curvature ‖d‖²/2`, of the objective and then the rows."""

    values: Array
    slopes: Array
    curvatures: Array

    def change(self, step: Array) -> Array:
        """What a step adds to each value."""
        return jnp.sum(self.slopes * step, axis=1) + self.curvatures * jnp.sum(step**2) / 2

    def gradient_norms(self) -> Array:
        """The norm of each function's gradient."""
        return jnp.linalg.norm(self.slopes, axis=1)

    def row_sizes(self) -> Array:
        """What to divide each row by, so that rows compare."""
        sizes = jnp.maximum(self.gradient_norms(), jnp.abs(self.values))[1:]
        return jnp.where(sizes > 0, sizes, 1)


class Proposal(NamedTuple):
    """The subproblem's solution."""

    step: Array
    multipliers: Array
    feasible: Array  # Whether the approximated rows can be met within the move limit.
    leaps: Array


def propose(
    problem: FlatProblem, model: SphericalModel, lower: Array, upper: Array, limit: Array, guess: Array
) -> Proposal:
    """Minimise the model over steps within the bounds and the move limit, from the multipliers `guess`."""
    # In units of the move limit, the rows' sizes and the Lagrangian's curvature, the same weights suit all.
    lower, upper = jnp.maximum(lower / limit, -1), jnp.minimum(upper / limit, 1)
    both = jnp.concatenate([jnp.ones(1, guess.dtype), guess])
    residual = jnp.matmul(both, model.slopes, precision="highest")
    residual = jnp.where(jnp.where(residual > 0, lower, upper) == 0, 0, residual)
    slope = jnp.maximum(jnp.linalg.norm(residual), 1e-3 * jnp.minimum(limit, 1) * model.gradient_norms()[0])
    curvature = jnp.sum(both * model.curvatures)
    stiffness = jnp.maximum(curvature, slope / limit)
    # This much more curvature acts as a spherical trust region. The box alone sends a flat model to a corner.
    model = model._replace(curvatures=jnp.asarray(model.curvatures).at[0].add(stiffness - curvature))
    unit, sizes = jnp.where(stiffness > 0, stiffness, 1) * limit**2, model.row_sizes() * limit

    def functions(z: Array) -> tuple[Array, Array]:
        change = model.change(limit * z)
        return change[0] / unit, (model.values[1:] + change[1:]) / sizes

    subproblem = problem.with_functions(functions, problem.inequalities, lower=lower, upper=upper, x0=None)

    def one_round(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, multipliers, leaps = carry
        weight = _FIRST_WEIGHT * _GROWTH ** jnp.asarray(number, z.dtype)
        z, more = _descend(penalized(subproblem, weight, multipliers), z, 0.4 / jnp.sqrt(weight))
        return z, multiplier_estimates(subproblem, subproblem.values(z)[1], weight, multipliers), leaps + more

    start = (jnp.zeros_like(lower), guess * sizes / unit, jnp.zeros((), jnp.int32))
    z, multipliers, leaps = lax.fori_loop(0, _ROUNDS if problem.rows else 1, one_round, start)
    if problem.rows:
        z, multipliers, _ = restore(subproblem, z, multipliers, jnp.ones_like(sizes))
    feasible = jnp.all(subproblem.excess(subproblem.values(z)[1]) <= jnp.finfo(z.dtype).eps ** 0.5)
    return Proposal(limit * z, jnp.where(feasible, multipliers * unit / sizes, 0), feasible, leaps)


def _descend(problem: FlatProblem, x: Array, time_step: jax.Array) -> tuple[Array, Array]:
    """The end of a leap-frog trajectory within the bounds, and its number of steps."""
    optimizer, first = leapfrog(time_step), ProjectedPoint.at(problem, x)
    enough = jnp.maximum(_ACCURACY * jnp.max(jnp.abs(first.gradient)), jnp.finfo(x.dtype).eps)

    def leap(carry: tuple[ProjectedPoint, PyTree]) -> tuple[ProjectedPoint, PyTree]:
        point, state = carry
        # A bound stops the particle. Speed into it would count against the step limit, and hide a slowdown.
        state = state._replace(velocity=jnp.where(point.held, 0, state.velocity))
        update, state = optimizer.update(point.gradient, state, point.x)
        return ProjectedPoint.at(problem, problem.clip(point.x + jnp.asarray(update))), state

    last, state = lax.while_loop(
        lambda carry: (jnp.max(jnp.abs(carry[0].gradient)) > enough) & (carry[1].count < _MOST_LEAPS),
        leap,
        (first, optimizer.init(x)),
    )
    return last.x, state.count
