"""A rough descent on first derivatives, for ranking thousands of minima. It decides no `success`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import compiled
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status

_MEMORY = 5  # Pairs. More saves few steps, and each costs about as much as a cheap gradient.
_SMALL_STEPS = 3  # In a row that predict no gain end a descent. One alone may only be a steep wall.
_SHORTENING, _SHORTEST = 0.3, 1e-5  # The factor on a step size that is refused, and its floor.
_FIRST_LOOSENESS = 1e3  # Times the precision, until the multipliers are first updated.
_ROWS_MET = 30  # An update that changes the merit by less than so many precisions is the last.
_FRACTION_OF_UPDATE = 1e-3  # After a larger update, the next descent needs only this fraction of it.
_STILL_TO_FALL = 30  # Precisions by which a descent that has stopped may still be above its minimum.
_PENALTY_RISE, _MOST_PENALTY_RISE = 3, 1e5


_Pairs = tuple[tuple[Array, Array, Array], ...]  # L-BFGS's s, y and 1 / sᵀy, the newest first.


class _DescentState(NamedTuple):
    """Gradients and steps are in units of `QuasiNewton.lengths`."""

    x: Array
    merit: Array  # Infinite where it has yet to be evaluated.
    gradient: Array
    direction: Array
    step_size: Array  # For the next trial.
    pairs: _Pairs
    gamma: Array  # sᵀy / yᵀy, which scales L-BFGS's first inverse Hessian.
    multipliers: Array
    penalty: Array
    precision: Array
    small_steps: Array
    status: Array


class QuasiNewton(LocalMethod[_DescentState]):
    """Projected L-BFGS on the augmented Lagrangian. Each step takes one gradient, so no lane waits.

    Attributes:
        lengths: The unit of each variable.
        reach: The longest step, in those units.
        precision: The gain in the objective that is not worth a step.
        penalty: The first weight of the rows' squares.
    """

    lengths: Array
    reach: Array
    precision: Array
    penalty: Array

    def lanes(self, problem: FlatProblem) -> int:
        """On a CPU one lane is as quick as many, and compiles sooner."""
        return 1

    def init(self, problem: FlatProblem, x: Array) -> _DescentState:
        """The first step only evaluates the start."""
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        return _DescentState(
            x=x,
            merit=zero + np.inf,
            gradient=zeros,
            direction=zeros,
            step_size=zero + 1,
            pairs=((zeros, zeros, zero),) * _MEMORY,
            gamma=zero + self.reach**2 / self.precision,
            multipliers=jnp.zeros(problem.rows, x.dtype),
            penalty=zero + self.penalty,
            precision=zero + self.precision * (_FIRST_LOOSENESS if problem.rows else 1),
            small_steps=jnp.int32(0),
            status=jnp.int32(RUNNING),
        )

    def step(self, problem: FlatProblem, state: _DescentState) -> _DescentState:
        """Try a point, and take it if it is lower."""
        x = problem.clip(state.x + state.step_size * state.direction * self.lengths)
        (value, estimates), gradient = jax.value_and_grad(_merit, 1, has_aux=True)(
            problem, x, state.multipliers, state.penalty
        )
        gradient *= self.lengths
        step, change = (x - state.x) / self.lengths, gradient - state.gradient
        curvature, change_squared = jnp.sum(step * change), jnp.sum(change**2)
        falls = (value < state.merit) & jnp.isfinite(value + change_squared)
        has_curvature = falls & (curvature > 0)
        pairs = choose(has_curvature, ((step, change, 1 / curvature), *state.pairs[:-1]), state.pairs)
        gamma = jnp.where(has_curvature, curvature / change_squared, state.gamma * jnp.where(falls, 2, 1))
        x, value, gradient = choose(falls, (x, value, gradient), (state.x, state.merit, state.gradient))

        is_blocked = jnp.where(gradient > 0, x <= problem.lower, x >= problem.upper)
        direction = jnp.where(
            is_blocked, 0, -_times_inverse(pairs, gamma, jnp.where(is_blocked, 0, gradient))
        )
        predicted = -jnp.sum(direction * gradient)
        direction *= jnp.minimum(1, self.reach / jnp.max(jnp.abs(direction)))
        step_size = jnp.where(falls, 1, _SHORTENING * state.step_size)
        small_steps = jnp.where(predicted > state.precision, 0, state.small_steps + 1)
        state = state._replace(x=x, merit=value, gradient=gradient, pairs=pairs, gamma=gamma)
        state = state._replace(direction=direction, step_size=step_size, small_steps=small_steps)
        has_stopped = (small_steps >= _SMALL_STEPS) | (step_size < _SHORTEST)
        if not problem.rows:
            return state._replace(status=jnp.where(has_stopped, Status.converged, state.status))
        return self._updated(problem, state, estimates, has_stopped)

    def _updated(
        self, problem: FlatProblem, state: _DescentState, estimates: Array, has_stopped: Array
    ) -> _DescentState:
        """Where the inner descent has stopped, update the multipliers and raise the penalty."""
        update = jnp.sum((estimates - state.multipliers) ** 2) / (2 * state.penalty)
        is_met = (update < _ROWS_MET * self.precision) & (state.precision <= self.precision)
        assert problem.cutoff is not None  # A penalty only lowers a minimum, so one above this stays above.
        gives_up = state.merit - _STILL_TO_FALL * state.precision > problem.cutoff
        gives_up |= ~(state.penalty < _MOST_PENALTY_RISE * self.penalty)
        status = jnp.where(is_met, Status.converged, jnp.where(gives_up, Status.stalled, RUNNING))
        changes = {
            "merit": np.inf,
            "step_size": 0,
            "multipliers": estimates,
            "penalty": _PENALTY_RISE * state.penalty,
            "precision": jnp.maximum(self.precision, _FRACTION_OF_UPDATE * update),
            "small_steps": 0,
            "status": status.astype(np.int32),
        }
        return state._replace(
            **{name: jnp.where(has_stopped, new, getattr(state, name)) for name, new in changes.items()}
        )

    def result(self, problem: FlatProblem, state: _DescentState) -> tuple[Array, Array]:
        """The point and its multipliers."""
        return state.x, state.multipliers


@compiled
def merits(problem: FlatProblem, points: Array, multipliers: Array, penalty: Array) -> Array:
    """The augmented Lagrangian at each point, with infinity where it is not finite."""
    values = jax.vmap(lambda x, y: _merit(problem, x, y, penalty)[0], -1)(points.T, multipliers.T)
    return jnp.where(jnp.isfinite(values), values, np.inf)


def _merit(problem: FlatProblem, x: Array, multipliers: Array, penalty: Array) -> tuple[Array, Array]:
    """The augmented Lagrangian, and the first-order estimates of the multipliers."""
    fun, rows = problem.values(x)
    estimates = multipliers + penalty * rows
    estimates = jnp.where(problem.is_inequality & (estimates < 0), 0, estimates)
    return fun + jnp.sum(estimates**2 - multipliers**2) / (2 * penalty), estimates


def _times_inverse(pairs: _Pairs, gamma: Array, gradient: Array) -> Array:
    """L-BFGS's two-loop recursion."""
    alphas = []
    for step, change, inverse in pairs:
        alphas.append(inverse * jnp.sum(step * gradient))
        gradient = gradient - alphas[-1] * change
    gradient = gamma * gradient
    for (step, change, inverse), alpha in zip(pairs[::-1], alphas[::-1]):
        gradient = gradient + (alpha - inverse * jnp.sum(change * gradient)) * step
    return gradient
