"""Implicit steps of the flow that descends in `x` and ascends in `y`, within a box.

Explicit descent–ascent spirals outwards on `x·y`, and the flow itself circles for ever. An implicit Euler
step is a proximal step, which converges for every convex-concave function at any time step. Each is solved by
a few semismooth Newton iterations, and the time step grows while they succeed, so that the last steps are
Newton's.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.linalg import operators
from jaxtraj.search.trajectories.landscape import units
from jaxtraj.verdict import optimality

_MOST_ITERATIONS = 6  # Newton iterations for one implicit step, after which the time step is cut.


class _SaddleState(NamedTuple):
    x: Array  # The last point of the flow: both players' variables.
    trial: Array  # The Newton iterate for the next.
    time_step: Array  # 0 until the first derivatives set it.
    time: Array
    iterations: Array  # Newton iterations spent on this implicit step.
    unit: Array  # The scale of each variable; 0 if it is fixed.
    status: Array


class SaddleFlow(LocalMethod[_SaddleState]):
    """Minimises over the first `minimised` variables, and maximises over the rest."""

    minimised: int = eqx.field(static=True)

    minimises: ClassVar[bool] = False

    def signs(self, problem: FlatProblem) -> np.ndarray:
        """1 for a variable of `x`, and −1 for one of `y`."""
        return np.where(np.arange(problem.size) < self.minimised, 1, -1).astype(problem.dtype)

    def init(self, problem: FlatProblem, x: Array) -> _SaddleState:
        """At the start, with no time step yet."""
        zero, count = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        # One player's wide box must not dwarf the other variables.
        unit = jnp.minimum(units(problem, x), 100 * jnp.maximum(jnp.abs(x), 1))
        return _SaddleState(x, x, zero, zero, count, unit, count + RUNNING)

    def step(self, problem: FlatProblem, state: _SaddleState) -> _SaddleState:
        """Judge the trial point, and make the next by one Newton iteration."""
        z, unit, signs = state.trial, state.unit, self.signs(problem)
        fun, gradient = jax.value_and_grad(problem.objective)(z)
        force = jnp.where(unit > 0, signs * gradient, 0)  # The flow is `ż = −unit² force`.
        hessian = jnp.nan_to_num(jax.hessian(problem.objective)(z), posinf=0.0, neginf=0.0)
        scaled, finite = hessian * unit * unit[:, None], jnp.isfinite(fun + force.sum())
        stiffness = jnp.maximum(jnp.max(jnp.abs(scaled)), jnp.max(jnp.abs(force * unit)))
        stiffness = jnp.where(stiffness > 0, stiffness, 1)
        h = jnp.where(state.time_step == 0, 1 / stiffness, state.time_step)

        def size(offset: Array) -> Array:
            return jnp.linalg.norm(offset / jnp.where(unit > 0, unit, 1))

        # Has the implicit step been solved, closely enough beside its length?
        residual = size(z - problem.clip(state.x - h * unit**2 * force))
        solved = finite & (residual <= 0.5 * size(z - state.x))
        failed = ~solved & (~finite | (state.iterations >= _MOST_ITERATIONS))
        centre = jnp.where(solved, z, state.x)
        growth = jnp.where(state.iterations <= 2, 4.0, 1.5).astype(h.dtype)
        new_h = jnp.where(solved, jnp.minimum(growth * h, 1e30 / jnp.maximum(stiffness, 1e-6)), h)
        trial = self._newton_step(problem, centre, z, new_h, force, scaled, unit)
        failed |= ~jnp.all(jnp.isfinite(trial))

        stationary, held = _first_order(problem, z, force, hessian)
        is_min_max = self._second_order(problem, z, scaled / stiffness, ~held & (unit > 0))
        converged = finite & stationary & is_min_max
        # The flow rests at a stationary point of the wrong kind too, so only a perturbation can leave it.
        is_perturbed = finite & stationary & ~is_min_max
        offset = 1e-3 * unit * operators.probes(problem.size, z.dtype)[0]
        perturbed = problem.clip(z + jnp.where(problem.clip(z + offset) == z, -offset, offset))
        centre = jnp.where(converged, z, jnp.where(is_perturbed, perturbed, centre))

        restart = failed | is_perturbed
        status = jnp.where(new_h * stiffness < np.finfo(z.dtype).eps ** 2, Status.stalled, RUNNING)
        status = jnp.where(~finite & jnp.all(z == state.x), Status.nonfinite, status)
        escaped = optimality.looks_unbounded(problem, centre, -jnp.abs(fun) * solved)
        status = jnp.where(converged, Status.converged, jnp.where(escaped, Status.unbounded, status))
        return _SaddleState(
            x=centre,
            trial=jnp.where(restart, centre, trial),
            time_step=jnp.where(is_perturbed, 1 / stiffness, jnp.where(failed, new_h / 4, new_h)),
            time=state.time + jnp.where(solved, h, 0),
            iterations=jnp.where(restart, 0, jnp.where(solved, 1, state.iterations + 1)),
            unit=unit,
            status=status.astype(jnp.int32),
        )

    def _newton_step(
        self,
        problem: FlatProblem,
        centre: Array,
        z: Array,
        h: Array,
        force: Array,
        scaled: Array,
        unit: Array,
    ) -> Array:
        """Newton's step on `z = clip(centre − h force(z))`. A variable that is clipped goes to its bound."""
        aim = centre - h * unit**2 * force
        goal = problem.clip(aim)
        # A long time step aims every variable out of the box, so only those on a bound are held.
        free = (unit > 0) & ~((goal != aim) & (goal == z))
        target = jnp.where(free, (aim - z) / jnp.where(free, unit, 1), 0)
        return problem.clip(z + unit * self._solve(scaled * free * free[:, None], h, target))

    def _second_order(self, problem: FlatProblem, z: Array, hessian: Array, free: Array) -> Array:
        """Whether the Hessian is negative in `y`, and its Schur complement positive in `x`."""
        # A variable of `y` that rests on a bound can move one way only, so the test is also made without it.
        resting = (self.signs(problem) < 0) & ((z <= problem.lower) | (z >= problem.upper))
        long_step = jnp.asarray(float(np.finfo(z.dtype).eps) ** -0.4, z.dtype)
        steps = jax.vmap(lambda mask: self._solve(hessian * mask * mask[:, None], long_step, z))
        return jnp.all(jnp.isfinite(steps(jnp.stack([free, free & ~resting]))))

    def _solve(self, hessian: Array, h: Array, target: Array) -> Array:
        """Solve `(I + h S H) d = target`, for the signs `S`. NaN unless its model has a min-max point.

        So a step that is long enough to be drawn to a stationary point of another kind fails.
        """
        n, matrix = self.minimised, h * hessian
        inner = jnp.linalg.cholesky(jnp.eye(len(target) - n, dtype=h.dtype) - matrix[n:, n:])
        reply = cho_solve((inner, True), jnp.column_stack([matrix[n:, :n], target[n:]]))
        schur_complement = jnp.eye(n, dtype=h.dtype) + matrix[:n, :n] + matrix[:n, n:] @ reply[:, :n]
        outer = jnp.linalg.cholesky(schur_complement)
        dx = cho_solve((outer, True), target[:n] - matrix[:n, n:] @ reply[:, n])
        return jnp.concatenate([dx, reply[:, n] + reply[:, :n] @ dx])

    def series(self, problem: FlatProblem, state: _SaddleState) -> dict[str, Array]:
        """The flow's time, and its step."""
        return {"t": state.time, "time_step": state.time_step}

    def counts(self, problem: FlatProblem, state: _SaddleState, steps: Array) -> dict[str, Array]:
        """One of each a step."""
        return {"fun_evals": steps, "grad_evals": steps, "hessian_evals": steps}


def _first_order(problem: FlatProblem, z: Array, force: Array, hessian: Array) -> tuple[Array, Array]:
    """Whether neither player gains from a small move, and which variables a bound holds."""
    length = problem.lengths(z)
    slopes = optimality.Slopes(force, jnp.zeros_like(z), jnp.abs(hessian) @ length)
    variation = optimality.variation(length, slopes)
    tol = problem.tolerances.optimality
    allowed = optimality.residual_tolerance(z, length, slopes, variation, tol, variation)
    balanced = jnp.abs(force) * length <= allowed
    blocked = problem.blocked(z, force)
    return jnp.all(balanced | blocked), blocked & ~balanced
