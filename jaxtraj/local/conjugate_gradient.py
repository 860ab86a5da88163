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

_FIRST_REACH = 0.1
_MOST_TRIALS = 60
_PATIENCE = 30


class State(NamedTuple):
    """One lane. The gradient is zero where a bound holds the variable."""

    x: Array
    fun: Array
    gradient: Array
    direction: Array
    reach: Array  # The longest step, as a share of the variables' lengths.
    least_slope: Array
    idle: Array  # Steps since the value last fell, or the slope was at its least.
    evaluations: Array


class ConjugateGradient(LocalMethod):
    """Nonlinear conjugate gradients for smooth functions, projected onto the bounds.

    The method that Wang, Shang and Zhang (2010) use where a function is smooth. The first trial of each
    search is the minimum of the quadratic along the direction, from one Hessian-vector product. It stores a
    few vectors only.

    Attributes:
        slope_rtol: Armijo's constant: the share of the slope's promised fall that a step must gain.
        shrink: What a step is multiplied by when it does not.
    """

    slope_rtol: float = 1e-4
    shrink: float = 0.5

    takes_constraints = False
    steps_per_test = 4

    def __check_init__(self) -> None:
        require_range(self, "slope_rtol", "shrink", above=0, below=1)

    def init(self, problem: FlatProblem, x: Array) -> State:
        """The first direction is that of steepest descent."""
        fun, gradient = _value_and_gradient(problem, x)
        count = jnp.zeros((), jnp.int32)
        reach = jnp.asarray(_FIRST_REACH, x.dtype)
        return State(x, fun, gradient, -gradient, reach, jnp.max(abs(gradient)), count, count + 1)

    def step(self, problem: FlatProblem, state: State) -> State:
        """A search along the direction, and the next direction."""
        length = problem.lengths(state.x)
        speed = jnp.max(jnp.where(length > 0, abs(state.direction) / length, 0))
        unit = jnp.where(speed > 0, state.direction / speed, 0)
        bend = jax.jvp(jax.grad(problem.objective), (state.x,), (unit,))[1]
        curvature = jnp.sum(jnp.where(unit == 0, 0, unit * bend))
        first = jnp.where(
            curvature > 0, jnp.fmin(-jnp.sum(state.gradient * unit) / curvature, state.reach), state.reach
        )
        x, trials = self._armijo(problem, state, first * unit)
        fun, gradient = _value_and_gradient(problem, x)
        scale = jnp.max(abs(state.gradient))
        new, old = gradient / scale, state.gradient / scale
        direction = _free(
            problem, x, jnp.sum(new * (new - old)) / jnp.sum(old * old) * state.direction - gradient
        )
        slope, fell = jnp.max(abs(gradient)), state.fun - fun > 16 * optimality.rounding(x.dtype) * abs(fun)
        return State(
            x=x,
            fun=fun,
            gradient=gradient,
            direction=jnp.where(jnp.sum(direction * new) < 0, direction, -gradient),
            reach=jnp.where((first == state.reach) & (trials == 1), jnp.minimum(2 * first, 1e3), state.reach),
            least_slope=jnp.minimum(slope, state.least_slope),
            idle=jnp.where(fell | (slope < 0.99 * state.least_slope), 0, state.idle + 1),
            evaluations=state.evaluations + trials + 1,
        )

    def _armijo(self, problem: FlatProblem, state: State, step: Array) -> tuple[Array, Array]:
        # Near the minimum the fall is below the value's rounding, and the quadratic's step is taken on trust.
        noise = optimality.rounding(step.dtype) * abs(state.fun)

        def attempt(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x = problem.clip(state.x + self.shrink ** search[2].astype(step.dtype) * step)
            promise = jnp.minimum(jnp.sum(state.gradient * (x - state.x)), 0)
            return x, problem.objective(x) <= state.fun + self.slope_rtol * promise + noise, search[2] + 1

        x, accepted, trials = lax.while_loop(
            lambda search: ~search[1] & (search[2] < _MOST_TRIALS),
            attempt,
            (state.x, jnp.asarray(False), jnp.zeros((), jnp.int32)),
        )
        return jnp.where(accepted, x, state.x), trials

    def test(self, problem: FlatProblem, state: State) -> Array:
        """The shared first-order test, or at a kink that of the generalized gradient."""
        finite = jnp.all(jnp.isfinite(state.gradient))
        status = jnp.where((state.idle >= _PATIENCE) | ~finite, Status.stalled, RUNNING)
        status = jnp.where(optimality.error(problem, state.x) <= 1, Status.converged, status)
        if any(survey(problem.functions.program)):
            status = confirmed(problem, state.x, jnp.zeros(0, state.x.dtype), status, status != RUNNING)[0]
        status = jnp.where(~finite & (status == Status.stalled), Status.nonfinite, status)
        escaped = optimality.has_escaped(
            state.x, state.fun, problem.lower, problem.upper, reach=problem.reach
        )
        return jnp.where(escaped, Status.unbounded, status)

    def counts(self, problem: FlatProblem, state: State, steps: Array) -> dict[str, Array]:
        """A step takes a gradient, and a product with the Hessian that costs about two more."""
        return {"fun_evals": state.evaluations, "grad_evals": 3 * steps + 1}


def _free(problem: FlatProblem, x: Array, move: Array) -> Array:
    """The move without its parts that would leave the bounds at once."""
    return jnp.where(((x <= problem.lower) & ~(move > 0)) | ((x >= problem.upper) & ~(move < 0)), 0, move)


def _value_and_gradient(problem: FlatProblem, x: Array) -> tuple[Array, Array]:
    fun, gradient = jax.value_and_grad(problem.objective)(x)
    return fun, -_free(problem, x, -gradient)
