"""Polak, Ribière and Polyak's conjugate gradients, with Armijo's search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxtraj.base.options import require_range
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.nonsmooth.stationarity import confirmed
from jaxtraj.symbolic.kinks.sites import survey
from jaxtraj.verdict import optimality

_FIRST_STEP_LIMIT = 0.1
_MOST_TRIALS = 60  # Of one line search.
_PATIENCE = 30  # Steps with no progress, after which it has stalled.


class ConjugateGradientState(NamedTuple):
    """One lane. The gradient is zero where a bound holds the variable."""

    x: Array
    fun: Array
    gradient: Array
    direction: Array
    step_limit: Array  # The longest step, as a fraction of the variables' lengths.
    least_slope: Array  # The least max-norm of the gradient so far.
    idle: Array  # Steps since the value last fell, or the slope was at its least.
    evaluations: Array


class ConjugateGradient(LocalMethod[ConjugateGradientState]):
    """Nonlinear conjugate gradients for smooth functions, projected onto the bounds.

    The method that Wang, Shang and Zhang (2010) use where a function is smooth. The first trial of each
    search is the minimum of the quadratic along the direction, from one Hessian-vector product. It stores a
    few vectors only.

    Attributes:
        slope_rtol: Armijo's constant: a step must gain this fraction of the decrease that the slope predicts.
        shrink: What a step is multiplied by when it does not.
    """

    slope_rtol: float = 1e-4
    shrink: float = 0.5

    takes_constraints = False
    steps_per_test = 4

    def __check_init__(self) -> None:
        require_range(self, "slope_rtol", "shrink", above=0, below=1)

    def init(self, problem: FlatProblem, x: Array) -> ConjugateGradientState:
        """The first direction is that of steepest descent."""
        fun, gradient = _value_and_gradient(problem, x)
        count = jnp.zeros((), jnp.int32)
        step_limit = jnp.asarray(_FIRST_STEP_LIMIT, x.dtype)
        slope = jnp.max(abs(gradient))
        return ConjugateGradientState(x, fun, gradient, -gradient, step_limit, slope, count, count + 1)

    def step(self, problem: FlatProblem, state: ConjugateGradientState) -> ConjugateGradientState:
        """A search along the direction, and the next direction."""
        length = problem.lengths(state.x)
        relative_size = jnp.max(jnp.where(length > 0, abs(state.direction) / length, 0))
        unit = jnp.where(relative_size > 0, state.direction / relative_size, 0)
        hvp = jax.jvp(jax.grad(problem.objective), (state.x,), (unit,))[1]
        curvature = jnp.sum(jnp.where(unit == 0, 0, unit * hvp))
        to_minimum = -jnp.sum(state.gradient * unit) / curvature
        step_size = jnp.where(curvature > 0, jnp.fmin(to_minimum, state.step_limit), state.step_limit)
        x, trials = self._armijo(problem, state, step_size * unit)
        fun, gradient = _value_and_gradient(problem, x)
        scale = jnp.max(abs(state.gradient))
        new, old = gradient / scale, state.gradient / scale
        # Polak and Ribière's β, from gradients that are scaled so that their squares cannot overflow.
        beta = jnp.sum(new * (new - old)) / jnp.sum(old * old)
        direction = _within_bounds(problem, x, beta * state.direction - gradient)
        slope, fell = jnp.max(abs(gradient)), state.fun - fun > 16 * optimality.rounding(x.dtype) * abs(fun)
        was_limited = (step_size == state.step_limit) & (trials == 1)
        return ConjugateGradientState(
            x=x,
            fun=fun,
            gradient=gradient,
            direction=jnp.where(jnp.sum(direction * new) < 0, direction, -gradient),
            step_limit=jnp.where(was_limited, jnp.minimum(2 * step_size, 1e3), state.step_limit),
            least_slope=jnp.minimum(slope, state.least_slope),
            idle=jnp.where(fell | (slope < 0.99 * state.least_slope), 0, state.idle + 1),
            evaluations=state.evaluations + trials + 1,
        )

    def _armijo(
        self, problem: FlatProblem, state: ConjugateGradientState, step: Array
    ) -> tuple[Array, Array]:
        # Near the minimum the decrease is below the value's rounding, so the test allows for that.
        noise = optimality.rounding(step.dtype) * abs(state.fun)

        def attempt(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x = problem.clip(state.x + self.shrink ** search[2].astype(step.dtype) * step)
            predicted = jnp.minimum(jnp.sum(state.gradient * (x - state.x)), 0)
            return x, problem.objective(x) <= state.fun + self.slope_rtol * predicted + noise, search[2] + 1

        x, accepted, trials = lax.while_loop(
            lambda search: ~search[1] & (search[2] < _MOST_TRIALS),
            attempt,
            (state.x, jnp.asarray(False), jnp.zeros((), jnp.int32)),
        )
        return jnp.where(accepted, x, state.x), trials

    def test(self, problem: FlatProblem, state: ConjugateGradientState) -> Array:
        """The shared first-order test, or at a kink that of the generalized gradient."""
        finite = jnp.all(jnp.isfinite(state.gradient))
        status = jnp.where((state.idle >= _PATIENCE) | ~finite, Status.stalled, RUNNING)
        status = jnp.where(optimality.error(problem, state.x) <= 1, Status.converged, status)
        if any(survey(problem.functions.program)):
            status = confirmed(problem, state.x, jnp.zeros(0, state.x.dtype), status, status != RUNNING)[0]
        status = jnp.where(~finite & (status == Status.stalled), Status.nonfinite, status)
        escaped = optimality.looks_unbounded(problem, state.x, state.fun)
        return jnp.where(escaped, Status.unbounded, status)

    def counts(self, problem: FlatProblem, state: ConjugateGradientState, steps: Array) -> dict[str, Array]:
        """A step takes a gradient, and a product with the Hessian that costs about two more."""
        return {"fun_evals": state.evaluations, "grad_evals": 3 * steps + 1}


def _within_bounds(problem: FlatProblem, x: Array, move: Array) -> Array:
    """The move without its parts that would leave the bounds at once."""
    return jnp.where(((x <= problem.lower) & ~(move > 0)) | ((x >= problem.upper) & ~(move < 0)), 0, move)


def _value_and_gradient(problem: FlatProblem, x: Array) -> tuple[Array, Array]:
    fun, gradient = jax.value_and_grad(problem.objective)(x)
    return fun, -_within_bounds(problem, x, -gradient)
