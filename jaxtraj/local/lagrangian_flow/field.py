"""The vector field of equation (10) of Wah, Wang, Shang and Wu (1997), and its linear systems.

The state `y` is `x` and then a multiplier for each constraint, in the units of the `Frame`. The constraints
are the rows, then `lower − x`, then `x − upper`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.local.lagrangian_flow.frame import Frame
from jaxtraj.local.lagrangian_flow.rosenbrock import StructuredTerm
from jaxtraj.local.lagrangian_terms import terms

_OPEN = -1e15  # The value of an open bound: an inequality that always holds.
_LARGEST_PLAIN_PRODUCT = 2**13  # Multiplications in `AᵀDA`, below which a library call does not pay.


class Tangent(NamedTuple):
    """The derivatives where a step begins. A variable that a wall holds is not `free`."""

    multipliers: Array
    constraints: Array
    velocity: Array
    jacobian: Array
    hessian: Array  # At fixed forces.
    free: Array

    def push(self, move: Array) -> Array:
        """How a move of `x` changes the constraints."""
        return jnp.concatenate([jnp.sum(self.jacobian * move, axis=1), -move, move])


class SaddleField(StructuredTerm):
    """Descent of the Lagrangian in `x`, and ascent in the multipliers."""

    problem: FlatProblem
    frame: Frame
    weight: Array
    is_equality: Array
    form: str = eqx.field(static=True)
    tangent: Tangent | None = None

    def within_walls(self, x: Array) -> Array:
        """Where the functions are evaluated."""
        return jnp.clip(x, self.frame.walls[0], self.frame.walls[1])

    def values(self, x: Array) -> tuple[Array, Array]:
        """The objective and the rows."""
        return self.frame.values(self.problem, x)

    def constraints(self, x: Array, rows: Array) -> Array:
        """The rows and the bounds."""
        units = self.frame.units
        bounds = jnp.concatenate([self.problem.lower / units - x, x - self.problem.upper / units])
        return jnp.concatenate([rows, jnp.where(jnp.isinf(bounds), _OPEN, bounds)])

    def slopes(self, constraints: Array, multipliers: Array) -> tuple[Array, Array]:
        """The Lagrangian's derivatives by each constraint (its force on `x`) and by each multiplier."""
        return jax.grad(terms, (2, 3))(self.form, self.is_equality, constraints, multipliers)

    def vf(self, t: Any, y: Array, args: Any) -> Array:
        """The velocity."""
        x, multipliers = self._split(y)
        (_, rows), pull_back = jax.vjp(self.values, x)
        forces, ascent = self.slopes(self.constraints(x, rows), multipliers)
        gradient = pull_back((self.weight, forces[: len(rows)]))[0] + self._of_bounds(forces)
        return jnp.concatenate([jnp.where(self._is_held(x, gradient), 0, -gradient), ascent])

    def linearised(self, y: Array) -> "SaddleField":
        """The field for a step from `y`, which `factor` and `time_to_kink` need."""
        x, multipliers = self._split(y)
        constraints = self.constraints(x, self.values(x)[1])
        forces, _ = self.slopes(constraints, multipliers)

        def slope_and_rows(x: Array) -> tuple[tuple[Array, Array], Array]:
            (_, rows), pull_back = jax.vjp(self.values, x)
            (gradient,) = pull_back((self.weight, forces[: len(rows)]))
            return (gradient, rows), gradient + self._of_bounds(forces)

        (hessian, jacobian), gradient = jax.jacfwd(slope_and_rows, has_aux=True)(x)
        free = ~self._is_held(x, gradient)
        velocity, jacobian = jnp.where(free, -gradient, 0), jnp.where(free, jacobian, 0)
        hessian = jnp.where(free & free[:, None], hessian, 0)
        tangent = Tangent(multipliers, constraints, velocity, jacobian, hessian, free)
        return dataclasses.replace(self, tangent=tangent)

    def factor(self, shift: Array) -> Callable[[Array], Array]:
        """Eliminate the multipliers, which leaves a symmetric system the size of `x`.

        It is positive definite unless the step is long enough to jump over a growing mode. Such a step would
        be drawn to a maximum, so Cholesky's NaN rightly refuses it.
        """
        tangent, size, rows = self.tangent, self.problem.size, self.problem.rows
        assert tangent is not None
        stiffness, coupling, decay = self._curvatures(tangent.constraints, tangent.multipliers)
        lag = 1 / (shift - decay)
        weights = stiffness + coupling**2 * lag
        diagonal = jnp.where(np.eye(size, dtype=bool), shift + weights[rows:].reshape(2, -1).sum(0), 0)
        matrix = tangent.hessian + _gram(tangent.jacobian, weights[:rows]) + diagonal
        cholesky = lax.linalg.cholesky(matrix, symmetrize_input=False)

        def solve(target: Array) -> Array:
            of_x, of_multipliers = jnp.split(target, [size])
            pushes = coupling * lag * of_multipliers
            of_x -= jnp.sum(tangent.jacobian * pushes[:rows, None], axis=0) + self._of_bounds(pushes)
            move = cho_solve((cholesky, True), jnp.where(tangent.free, of_x, 0))
            return jnp.concatenate([move, lag * (of_multipliers + coupling * tangent.push(move))])

        return solve

    def time_to_kink(self) -> Array:
        """The longest step that does not run far into an inequality that is not yet felt.

        The Jacobian knows nothing of such a constraint, so a longer step bounces off it, again and again. The
        flow comes almost up to it, and then crosses within the time that the constraint takes to respond.
        """
        tangent = self.tangent
        assert tangent is not None
        constraints, multipliers = tangent.constraints, tangent.multipliers
        kinks = -multipliers if self.form == "slack" else jnp.zeros_like(multipliers)
        speeds = tangent.push(tangent.velocity) + 2 * kinks  # An idle slack multiplier decays at the rate 2.
        stiffness = 2 if self.form == "slack" else 2 + self._curvatures(kinks + 1e-12, multipliers)[0]
        sizes = jnp.pad(jnp.sum(tangent.jacobian**2, axis=1), (0, 2 * len(tangent.free)), constant_values=1)
        times = 0.99 * (kinks - constraints) / speeds + 1 / (stiffness * sizes)
        is_ahead = ~self.is_equality & (constraints <= kinks) & (constraints > _OPEN) & (speeds > 0)
        return jnp.min(jnp.where(is_ahead, times, np.inf))

    def is_stuck(self, y: Array) -> Array:
        """Whether the multipliers grow in a way that no move of `x` can answer, a sign of infeasibility."""
        x, multipliers = self._split(y)
        (_, rows), pull_back = jax.vjp(self.values, x)
        constraints = self.constraints(x, rows)
        _, growth = self.slopes(constraints, multipliers)
        _, coupling, _ = self._curvatures(constraints, multipliers)
        growth = coupling * jnp.where(self.is_equality, growth, jnp.maximum(growth, 0))  # Of the forces.
        pull = pull_back((jnp.zeros_like(self.weight), growth[: len(rows)]))[0] + self._of_bounds(growth)
        reach = jnp.where(self._is_held(x, pull), 0, jnp.abs(pull)) * jnp.maximum(jnp.abs(x), 1)
        return jnp.sum(reach) < (1e-3 if x.dtype == np.float32 else 1e-5) * jnp.sum(growth * constraints)

    def _curvatures(self, constraints: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """Each term's second derivatives: by its constraint twice, by both, and by its multiplier twice."""
        _, along = jax.linearize(self.slopes, constraints, multipliers)
        ones, zeros = jnp.ones_like(constraints), jnp.zeros_like(constraints)
        return *along(ones, zeros), along(zeros, ones)[1]

    def _split(self, y: Array) -> tuple[Array, Array]:
        return self.within_walls(y[: self.problem.size]), y[self.problem.size :]

    def _of_bounds(self, forces: Array) -> Array:
        lower, upper = forces[self.problem.rows :].reshape(2, -1)
        return upper - lower

    def _is_held(self, x: Array, gradient: Array) -> Array:
        lowest, highest = self.frame.walls
        return ((x <= lowest) & ~(gradient < 0)) | ((x >= highest) & ~(gradient > 0))


def _gram(jacobian: Array, weights: Array) -> Array:
    weighted = jacobian * weights[:, None]
    if jacobian.size * jacobian.shape[1] <= _LARGEST_PLAIN_PRODUCT:
        return jnp.sum(weighted[:, :, None] * jacobian[:, None], axis=0)
    return jnp.matmul(weighted.T, jacobian, precision="highest")
