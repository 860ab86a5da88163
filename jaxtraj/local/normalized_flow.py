"""`NormalizedFlow`: the descent of Schäffler and Warsitz, along which the objective is known in advance."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import as_data, require_range
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.local.lagrangian_flow.integrator import require_solver, step_cost
from jaxtraj.local.projected import ProjectedPoint, descent_status
from jaxtraj.verdict import optimality

_MOST_REJECTIONS = 100
# Gauss–Legendre quadrature, for the integral of the speed over a step.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class NormalizedFlowState(NamedTuple):
    """One lane of `NormalizedFlow`."""

    point: ProjectedPoint
    t: Array
    level: Array  # G(t) of Theorem 5.
    step_length: Array  # About how far the next step goes.
    noise_floor: Array  # The size of the objective's terms, where they cancel to about 0.
    rejections: Array

    @property
    def x(self) -> Array:
        """Where the flow is."""
        return self.point.x


class NormalizedFlow(LocalMethod[NormalizedFlowState]):
    """Follows `dx/dt = −s(t) ∇f / ‖∇f‖²`, (51) of the 2019 survey, on which `f = f(x0) − ∫ s` (Theorem 5).

    A step is accepted if the objective falls by at least a fraction of what that promises (52). The flow is
    projected onto the bounds. For constraints, wrap it in `Penalty`.

    Where rounding hides the fall, (52) uses the slopes at both ends of the step. `record=True` adds the
    flow's time `t`, and the promised value as `level`, which for a maximum is that of `-fun`.

    Attributes:
        solver: An explicit diffrax solver, or `Rosenbrock()`. Euler's makes this steepest descent with
            Armijo's rule.
        speed: s, a positive number or function of `t`. It changes the clock, and not the path.
        slope_rtol: δ of (52). Near 1, the objective keeps to Theorem 5, at the price of short steps.
    """

    solver: diffrax.AbstractSolver = diffrax.Euler()
    speed: float | Array | Callable[[Array], float | Array] = eqx.field(default=1.0, converter=as_data)
    slope_rtol: float | Array = eqx.field(default=0.1, converter=as_data)
    max_steps: int = eqx.field(default=20_000, kw_only=True)

    takes_constraints: ClassVar[bool] = False
    steps_per_test: ClassVar[int] = 10

    def __check_init__(self) -> None:
        require_solver(self.solver)
        if isinstance(self.solver, diffrax.AbstractImplicitSolver):
            raise ValueError("`solver` must not iterate within a step. For a stiff flow, use `Rosenbrock()`.")
        require_range(self, "slope_rtol", above=0, most=1)
        if not callable(self.speed):
            require_range(self, "speed", above=0)

    def init(self, problem: FlatProblem, x: Array) -> NormalizedFlowState:
        """The first step is a tenth of the size of `x`."""
        point, step_length = ProjectedPoint.at(problem, x), jnp.max(problem.lengths(x)) / 10
        floor = jnp.minimum(jnp.abs(point.fun), 1)
        t, rejections = jnp.zeros_like(point.fun), jnp.zeros((), jnp.int32)
        return NormalizedFlowState(point, t, point.fun, step_length, floor, rejections)

    def step(self, problem: FlatProblem, state: NormalizedFlowState) -> NormalizedFlowState:
        """Try one step of the solver, and choose the length of the next."""
        here = state.point
        duration = state.step_length * _norm(here.gradient) / self._speed(state.t)
        there = ProjectedPoint.at(problem, problem.clip(self._integrate(problem, state, duration)))
        promised = duration * sum(
            float(w / 2) * self._speed(state.t + duration * float(1 + node) / 2)
            for node, w in zip(_NODES, _WEIGHTS)
        )
        move, change = there.x - here.x, there.fun - here.fun
        # Where rounding hides the change of the objective, the slopes at both ends still show it.
        hidden = jnp.abs(change) <= optimality.rounding(move.dtype) * (jnp.abs(here.fun) + state.noise_floor)
        change = jnp.where(hidden, jnp.sum((here.gradient + there.gradient) * move) / 2, change)
        accepted = there.is_finite & (change <= -self.slope_rtol * promised) & jnp.any(move != 0)  # (52)

        length = _next_step_length(state.step_length, move, there.gradient - here.gradient, there.gradient)
        t, level = state.t + duration, state.level - promised
        onward = NormalizedFlowState(there, t, level, length, state.noise_floor, 0 * state.rejections)
        shorter = jnp.where(jnp.all(move == 0), 4, 1 / 3) * state.step_length
        return choose(accepted, onward, state._replace(step_length=shorter, rejections=state.rejections + 1))

    def test(self, problem: FlatProblem, state: NormalizedFlowState) -> Array:
        """The shared first-order test."""
        return descent_status(problem, state.point, state.rejections >= _MOST_REJECTIONS)

    def series(self, problem: FlatProblem, state: NormalizedFlowState) -> dict[str, Array]:
        """The flow's time, and the value that Theorem 5 gives the minimised function then."""
        return {"t": state.t, "level": state.level}

    def counts(self, problem: FlatProblem, state: NormalizedFlowState, steps: Array) -> dict[str, Array]:
        """One evaluation at the end of a step, and those of the solver. Euler's needs none of its own."""
        fields, jacobians = (0, 0) if isinstance(self.solver, diffrax.Euler) else step_cost(self.solver)
        total = 1 + steps * (1 + fields)
        return {"fun_evals": total, "grad_evals": total} | ({"hessian_evals": steps} if jacobians else {})

    def _speed(self, t: Array) -> Array:
        return jnp.asarray(self.speed(t) if callable(self.speed) else self.speed, t.dtype)

    def _integrate(self, problem: FlatProblem, state: NormalizedFlowState, duration: Array) -> Array:
        """One step, on a clock that runs from 0 to 1: near a minimum `t + duration` rounds to `t`."""

        def field(fraction: float | Array, x: Array, _: None) -> Array:
            at_start = isinstance(self.solver, diffrax.Euler)
            gradient = (state.point if at_start else ProjectedPoint.at(problem, problem.clip(x))).gradient
            size = _norm(gradient)
            pace = duration * self._speed(state.t + fraction * duration)
            return jnp.where(size > 0, -(pace / size) * (gradient / size), 0).astype(x.dtype)

        step = (diffrax.ODETerm(field), jnp.zeros_like(duration), jnp.ones_like(duration), state.x, None)
        return self.solver.step(*step, self.solver.init(*step), False)[0]


def _next_step_length(step_length: Array, move: Array, gradient_change: Array, gradient: Array) -> Array:
    """Barzilai and Borwein's long step where the gradient turned along the move, else their short one."""
    cosine = jnp.sum(move / _norm(move) * (gradient_change / _norm(gradient_change)))
    secant = _norm(move) * (_norm(gradient) / _norm(gradient_change))
    convex = jnp.where(cosine**2 > 0.5, secant / cosine, secant * cosine)
    return jnp.minimum(jnp.where(cosine > 0, convex, jnp.fmax(secant, 2 * step_length)), 1e3 * step_length)


def _norm(vector: Array) -> Array:
    """The Euclidean length, without underflow of the squares."""
    largest = jnp.max(jnp.abs(vector))
    return largest * jnp.linalg.norm(vector / jnp.where(largest > 0, largest, 1))
