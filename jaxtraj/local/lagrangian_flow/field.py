"""The vector field of equation (10) of Wah, Wang, Shang and Wu (1997), and its linear systems.

The state `y` is `x` and then a multiplier for each constraint, in the units of the `FlowScaling`. The
constraints are the rows, then `lower − x`, then `x − upper`. A constraint's "force" is the Lagrangian's
derivative by that constraint, which is what multiplies its gradient in the flow.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.local.lagrangian_flow.rosenbrock import StructuredTerm
from jaxtraj.local.lagrangian_flow.scaling import FlowScaling
from jaxtraj.local.lagrangian_terms import terms

_OPEN = -1e15  # The value of an open bound: an inequality that always holds.
_LARGEST_PLAIN_PRODUCT = 2**13  # Multiplications in `AᵀDA`, below which a library call does not pay.


class Linearisation(NamedTuple):
    """The derivatives where a step begins. A variable that a wall holds is not `free`."""

    multipliers: Array
    constraints: Array
    velocity: Array
    jacobian: Array
    hessian: Array  # At fixed forces.
    free: Array

    def jvp(self, move: Array) -> Array:
        """The constraints' Jacobian times a move of `x`."""
        return jnp.concatenate([jnp.sum(self.jacobian * move, axis=1), -move, move])


class SaddleField(StructuredTerm):
    """Descent of the Lagrangian in `x`, and ascent in the multipliers."""

    problem: FlatProblem
    scaling: FlowScaling
    weight: Array
    is_equality: Array
    form: str = eqx.field(static=True)
    linearisation: Linearisation | None = None

    def within_walls(self, x: Array) -> Array:
        """Where the functions are evaluated."""
        return jnp.clip(x, self.scaling.walls[0], self.scaling.walls[1])

    def values(self, x: Array) -> tuple[Array, Array]:
        """The objective and the rows."""
        return self.scaling.values(self.problem, x)

    def constraints(self, x: Array, rows: Array) -> Array:
        """The rows and the bounds."""
        units = self.scaling.units
        bounds = jnp.concatenate([self.problem.lower / units - x, x - self.problem.upper / units])
        return jnp.concatenate([rows, jnp.where(jnp.isinf(bounds), _OPEN, bounds)])

    def slopes(self, constraints: Array, multipliers: Array) -> tuple[Array, Array]:
        """The Lagrangian's derivatives by each constraint (its force on `x`) and by each multiplier."""
        return jax.grad(terms, (2, 3))(self.form, self.is_equality, constraints, multipliers)

    def vf(self, t: float | Array, y: Array, args: None) -> Array:
        """The velocity."""
        x, multipliers = self._split(y)
        (_, rows), vjp = jax.vjp(self.values, x)
        forces, ascent = self.slopes(self.constraints(x, rows), multipliers)
        gradient = vjp((self.weight, forces[: len(rows)]))[0] + self._of_bounds(forces)
        return jnp.concatenate([jnp.where(self._is_held(x, gradient), 0, -gradient), ascent])

    def linearised(self, y: Array) -> "SaddleField":
        """The field for a step from `y`, which `factor` and `time_to_kink` need."""
        x, multipliers = self._split(y)
        constraints = self.constraints(x, self.values(x)[1])
        forces, _ = self.slopes(constraints, multipliers)

        def slope_and_rows(x: Array) -> tuple[tuple[Array, Array], Array]:
            (_, rows), vjp = jax.vjp(self.values, x)
            (gradient,) = vjp((self.weight, forces[: len(rows)]))
            return (gradient, rows), gradient + self._of_bounds(forces)

        (hessian, jacobian), gradient = jax.jacfwd(slope_and_rows, has_aux=True)(x)
        free = ~self._is_held(x, gradient)
        velocity, jacobian = jnp.where(free, -gradient, 0), jnp.where(free, jacobian, 0)
        hessian = jnp.where(free & free[:, None], hessian, 0)
        linearisation = Linearisation(multipliers, constraints, velocity, jacobian, hessian, free)
        return dataclasses.replace(self, linearisation=linearisation)

    def factor(self, shift: float | Array) -> Callable[[Array], Array]:
        """Eliminate the multipliers, which leaves a symmetric system the size of `x`.

        It is positive definite unless the step is long enough to jump over a growing mode. Such a step would
        be drawn to a maximum, so Cholesky's NaN rightly refuses it.
        """
        linear, size, rows = self.linearisation, self.problem.size, self.problem.rows
        assert linear is not None
        stiffness, coupling, decay = self._curvatures(linear.constraints, linear.multipliers)
        inverse_diagonal = 1 / (shift - decay)
        weights = stiffness + coupling**2 * inverse_diagonal
        diagonal = jnp.where(np.eye(size, dtype=bool), shift + weights[rows:].reshape(2, -1).sum(0), 0)
        matrix = linear.hessian + _gram(linear.jacobian, weights[:rows]) + diagonal
        cholesky = lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)

        def solve(target: Array) -> Array:
            of_x, of_multipliers = jnp.split(target, [size])
            forces = coupling * inverse_diagonal * of_multipliers
            of_x -= jnp.sum(linear.jacobian * forces[:rows, None], axis=0) + self._of_bounds(forces)
            move = cho_solve((cholesky, True), jnp.where(linear.free, of_x, 0))
            return jnp.concatenate([move, inverse_diagonal * (of_multipliers + coupling * linear.jvp(move))])

        return solve

    def time_to_kink(self) -> Array:
        """The longest step that does not run far into an inequality whose term is still flat.

        The Jacobian knows nothing of such a constraint, so a longer step bounces off it, again and again. The
        flow comes almost up to it, and then crosses within the time that the constraint takes to respond.
        """
        linear = self.linearisation
        assert linear is not None
        constraints, multipliers = linear.constraints, linear.multipliers
        kinks = -multipliers if self.form == "slack" else jnp.zeros_like(multipliers)
        speeds = linear.jvp(linear.velocity) + 2 * kinks  # An idle slack multiplier decays at the rate 2.
        stiffness = 2 if self.form == "slack" else 2 + self._curvatures(kinks + 1e-12, multipliers)[0]
        sizes = jnp.pad(jnp.sum(linear.jacobian**2, axis=1), (0, 2 * len(linear.free)), constant_values=1)
        times = 0.99 * (kinks - constraints) / speeds + 1 / (stiffness * sizes)
        is_ahead = ~self.is_equality & (constraints <= kinks) & (constraints > _OPEN) & (speeds > 0)
        return jnp.min(jnp.where(is_ahead, times, np.inf))

    def is_stuck(self, y: Array) -> Array:
        """Whether the multipliers grow in a way that no move of `x` can answer, a sign of infeasibility."""
        x, multipliers = self._split(y)
        (_, rows), vjp = jax.vjp(self.values, x)
        constraints = self.constraints(x, rows)
        _, growth = self.slopes(constraints, multipliers)
        _, coupling, _ = self._curvatures(constraints, multipliers)
        growth = coupling * jnp.where(self.is_equality, growth, jnp.maximum(growth, 0))  # Of the forces.
        gradient = vjp((jnp.zeros_like(self.weight), growth[: len(rows)]))[0] + self._of_bounds(growth)
        response = jnp.where(self._is_held(x, gradient), 0, jnp.abs(gradient)) * jnp.maximum(jnp.abs(x), 1)
        return jnp.sum(response) < (1e-3 if x.dtype == np.float32 else 1e-5) * jnp.sum(growth * constraints)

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
        lowest, highest = self.scaling.walls
        return ((x <= lowest) & ~(gradient < 0)) | ((x >= highest) & ~(gradient > 0))


def _gram(jacobian: Array, weights: Array) -> Array:
    weighted = jacobian * weights[:, None]
    if jacobian.size * jacobian.shape[1] <= _LARGEST_PLAIN_PRODUCT:
        return jnp.sum(weighted[:, :, None] * jacobian[:, None], axis=0)
    return jnp.matmul(weighted.T, jacobian, precision="highest")
