"""Griewank's generalized descent (1981), as (14) and (22) of the 2019 survey."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import compiled
from jaxtraj.base import noise
from jaxtraj.base.options import as_data, require_count, require_range
from jaxtraj.base.trees import Array, PyTree
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import FlatRuns, value_margin
from jaxtraj.core.starts import spread
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.search.trajectories.landscape import reflected
from jaxtraj.search.trajectories.rounds import Explored, TrajectorySearch, as_level, follow

# Lengths are fractions of the box.
_TIGHTEST_TURN = 1e-5
_LONGEST_STEP = 0.1
_THIRD_ORDER = diffrax.Bosh3(scan_kind="lax")


class _RayState(NamedTuple):
    x: Array
    heading: Array  # ẋ, a unit vector
    length: Array  # t, the length of the path
    time_step: Array
    controller: PyTree
    fun: Array
    best_x: Array
    best_fun: Array
    settled: Array  # Whether it has passed the target, and has begun to rise again.


class Ray(LocalMethod[_RayState]):
    """One trajectory of (22), at unit speed in units of the box. `Griewank` has the options."""

    target: float | Array
    sensitivity: float | Array = 1.0
    solver: diffrax.AbstractSolver = _THIRD_ORDER
    accuracy: float | Array = 0.03

    def _term(self, problem: FlatProblem) -> diffrax.ODETerm:
        width = problem.upper - problem.lower

        def field(_: object, both: Array, __: None) -> Array:
            x, heading = both[0], _normalised(both[1])
            fun, gradient = jax.value_and_grad(problem.objective)(problem.clip(x))
            force = self.sensitivity * jnp.where(width > 0, gradient * width, 0)
            # At the target (22) becomes steepest descent (21). A least mass keeps it an ODE.
            mass = jnp.maximum(fun - self.target, _TIGHTEST_TURN * jnp.linalg.norm(force))
            turn = (heading * jnp.sum(heading * force) - force) / jnp.where(mass == 0, 1, mass)
            return jnp.stack([heading * width, turn])

        return diffrax.ODETerm(field)

    def _controller(self) -> diffrax.PIDController:
        # Only the heading's error counts: the position's is that times a short step.
        return diffrax.PIDController(
            rtol=0, atol=self.accuracy, norm=lambda error: jnp.linalg.norm(error[1]), factormax=3
        )

    def init(self, problem: FlatProblem, x: Array) -> _RayState:
        """Head in a random direction, since a start may be a minimum of an earlier round."""
        draws = noise.uniform(noise.seed_of(jnp.append(x, self.target)), len(x), x.dtype)
        heading = _normalised(jnp.where(problem.lower < problem.upper, draws - 0.5, 0))
        zero, fun, term = jnp.zeros((), x.dtype), problem.height(x), self._term(problem)
        both, order = jnp.stack([x, heading]), self.solver.error_order(term)
        first, controller = self._controller().init(term, zero, 1, both, zero + 1e-3, None, None, order)  # pyright: ignore
        return _RayState(x, heading, zero, jnp.asarray(first), controller, fun, x, fun, fun == jnp.inf)

    def step(self, problem: FlatProblem, state: _RayState) -> _RayState:
        """One step of the solver, which the controller may reject."""
        term, before = self._term(problem), jnp.stack([state.x, state.heading])
        span = (jnp.zeros_like(state.time_step), state.time_step)
        # Each step starts afresh, because a bounce or the return to unit speed has changed the state.
        fresh = self.solver.init(term, *span, before, None)
        after, error, *_ = self.solver.step(term, *span, before, None, fresh, True)
        order = self.solver.error_order(term)
        assert error is not None and order is not None
        error = jnp.nan_to_num(error, nan=jnp.inf)
        kept, start, end, _, controller, _ = self._controller().adapt_step_size(
            *span, before, after, None, error, order, state.controller
        )
        x, heading = reflected(problem, after[0], _normalised(after[1]))
        fun = problem.height(x)
        kept &= fun < jnp.inf
        lower = kept & (fun < state.best_fun)
        time_step = jnp.where(fun < jnp.inf, jnp.minimum(end - start, _LONGEST_STEP), state.time_step / 4)
        return _RayState(
            x=jnp.where(kept, x, state.x),
            # Where the function is not defined the ray turns back, as it does at a bound.
            heading=jnp.where(kept, heading, jnp.where(fun < jnp.inf, state.heading, -state.heading)),
            length=state.length + jnp.where(kept, state.time_step, 0),
            time_step=time_step,
            controller=controller,
            fun=jnp.where(kept, fun, state.fun),
            best_x=jnp.where(lower, x, state.best_x),
            best_fun=jnp.where(lower, fun, state.best_fun),
            settled=kept & ~lower & (state.best_fun <= self.target),
        )

    def test(self, problem: FlatProblem, state: _RayState) -> Array:
        """It stops at the bottom of a descent below the target, and claims nothing."""
        return jnp.where(state.settled, Status.stalled, RUNNING)

    def result(self, problem: FlatProblem, state: _RayState) -> tuple[Array, None]:
        """The lowest point."""
        return state.best_x, None

    def series(self, problem: FlatProblem, state: _RayState) -> dict[str, Array]:
        """Time is the length of the path."""
        return {"t": state.length, "heading": state.heading, "target": self.target + 0 * state.length}

    def counts(self, problem: FlatProblem, state: _RayState, steps: Array) -> dict[str, Array]:
        """A gradient a stage, and one more value."""
        stages = getattr(getattr(self.solver, "tableau", None), "num_stages", 2)
        return {"fun_evals": (stages + 1) * steps + 1, "grad_evals": stages * steps}


def _normalised(vector: Array) -> Array:
    norm = jnp.linalg.norm(vector)
    return vector / jnp.where(norm > 0, norm, 1)


class _GriewankMemory(NamedTuple):
    starts: Array
    target: float | Array  # η
    depth: Array  # How far below the best value the target lies.
    best_fun: Array
    idle: Array  # Rounds since the best value fell.
    key: Array


class Griewank(TrajectorySearch[_GriewankMemory]):
    """Rays that bend downhill, weakly while they are far above a target level and sharply as they near it.

    A ray cannot settle above the target, so it passes over ripples. After each round the target is put below
    the best value: further if it was reached, and nearer if not. It suits a broad bowl with small ripples.

    Attributes:
        starts: The rays of one round. The first of all starts at `x0`.
        sensitivity: ω, how strongly the gradient bends a ray.
        target: The first target level η. By default it is estimated from the values at the starts.
        patience: The search ends after this many rounds with no better value.
        solver: An explicit diffrax solver with an error estimate. Griewank's own was also of third order.
        max_steps: The most steps of one ray.
        record: Whether to keep the best ray, with its `heading` and `target`.
    """

    starts: int = 16
    sensitivity: float | Array = eqx.field(default=1.0, converter=as_data, kw_only=True)
    target: float | Array | None = eqx.field(default=None, converter=as_data, kw_only=True)
    patience: int = eqx.field(default=8, kw_only=True)
    solver: diffrax.AbstractSolver = eqx.field(default=_THIRD_ORDER, kw_only=True)
    max_steps: int = eqx.field(default=200, kw_only=True)
    record: bool = eqx.field(default=False, kw_only=True)

    needs_box: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name in ("starts", "patience", "max_steps"):
            require_count(name, getattr(self, name))
        require_range(self, "sensitivity", above=0)
        if self.target is not None:
            require_range(self, "target")
        adaptive = isinstance(self.solver, diffrax.AbstractAdaptiveSolver)
        if not adaptive or isinstance(self.solver, diffrax.AbstractImplicitSolver):
            raise TypeError(
                f"`solver` must be an explicit adaptive solver such as `Tsit5()`, not {self.solver!r}."
            )

    def flattened(self, problem: Problem) -> Self:
        """Also `target` in the sense of a minimum."""
        method = super().flattened(problem)
        return dataclasses.replace(method, target=as_level(method.target, problem))

    def batch_size(self, problem: FlatProblem) -> int:
        """One point a ray."""
        return self.starts

    def begin(self, landscape: FlatProblem, key: Array) -> _GriewankMemory:
        """The first starts and the first target."""
        return _begin(landscape, key, self.starts, self.target)

    def explore(
        self, landscape: FlatProblem, memory: _GriewankMemory, key: Array, number: Array, due: Array
    ) -> tuple[_GriewankMemory, Explored]:
        """Follow a ray from each start."""
        ray = Ray(memory.target, self.sensitivity, self.solver, max_steps=self.max_steps, record=self.record)
        return memory, follow(ray, landscape, memory.starts, due)

    def review(
        self, landscape: FlatProblem, memory: _GriewankMemory, new: FlatRuns, runs: FlatRuns
    ) -> tuple[_GriewankMemory, Array]:
        """Set the next target. The better half of the rays go on, and the rest start afresh."""
        funs = jax.vmap(landscape.height)(new.x)
        best = jnp.minimum(memory.best_fun, funs.min())
        idle = jnp.where(best + value_margin(best) < memory.best_fun, 0, memory.idle + 1)
        depth = jnp.where(best <= memory.target, 2 * memory.depth, memory.depth / 4)
        depth = jnp.maximum(depth, value_margin(best))
        key, start_key = jax.random.split(memory.key)
        fresh = spread(landscape, start_key, self.starts, 1)
        goes_on = (np.arange(self.starts) < self.starts // 2)[:, None]
        starts = jnp.where(goes_on, new.x[jnp.argsort(funs)], fresh)
        return _GriewankMemory(starts, best - depth, depth, best, idle, key), idle >= self.patience


@compiled
def _begin(problem: FlatProblem, key: Array, count: int, target: float | Array | None) -> _GriewankMemory:
    key, start_key = jax.random.split(key)
    starts = spread(problem, start_key, max(count, 8))
    funs = jnp.sort(jax.vmap(problem.height)(starts))
    depth = funs[len(funs) // 4] - funs[0]
    depth = jnp.where((depth > 0) & (depth < jnp.inf), depth, 1)
    level = jnp.nan_to_num(funs[0], posinf=0.0) - depth if target is None else target
    return _GriewankMemory(starts[:count], level, depth, funs[0], jnp.zeros((), jnp.int32), key)
