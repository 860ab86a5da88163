"""`Optax`: any optax optimizer as a local method."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from jaxtraj.base.trees import Array, PyTree, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.runs import value_margin
from jaxtraj.local.projected import ProjectedPoint, descent_status
from jaxtraj.optim import Evaluations, evaluations
from jaxtraj.optim.arguments import require_optimizer
from jaxtraj.verdict import optimality

# One object, so that every `Optax()` shares its compiled code. Its search can double far enough to see that
# an objective is unbounded.
_LBFGS = optax.lbfgs(linesearch=optax.scale_by_zoom_linesearch(75, initial_guess_strategy="one"))
_MOST_IDLE_STEPS = 60
_LONG_SEARCH = 16  # Evaluations. A line search this long that finds nothing lower has failed.


class OptaxState(NamedTuple):
    """One lane of `Optax`."""

    point: ProjectedPoint
    lowest: ProjectedPoint
    optimizer: optax.OptState
    # Multiplies the next update. It is below 1 after a step to where the objective is undefined.
    step_size: Array
    idle: Array  # Recent steps that did not move. A failed line search counts as ten.
    spent: Evaluations

    @property
    def x(self) -> Array:
        """Where the optimizer is."""
        return self.point.x


class Optax(LocalMethod[OptaxState]):
    """Runs an optax optimizer on the whole objective. For constraints, wrap it in `Penalty`.

    Each step is projected onto the bounds, and halved while it ends where the objective is undefined. A run
    that does not converge reports the lowest point that it met.

    Sophia, SAM and lookahead work too; `x` is lookahead's fast weights.

    Attributes:
        optimizer: Any optax optimizer, such as those of `jaxtraj.optim`; L-BFGS by default. It sees `x` as
            one vector, and gets `value`, `grad` and `value_fn`. Each new optimizer object compiles again.
    """

    optimizer: optax.GradientTransformation = eqx.field(default=_LBFGS, static=True)
    max_steps: int = eqx.field(default=10_000, kw_only=True)

    takes_constraints: ClassVar[bool] = False
    steps_per_test: ClassVar[int] = 10

    def __check_init__(self) -> None:
        require_optimizer(self.optimizer)

    def init(self, problem: FlatProblem, x: Array) -> OptaxState:
        """Evaluate the start."""
        point, zero = ProjectedPoint.at(problem, x), jnp.zeros((), jnp.int32)
        optimizer = _adapted(self.optimizer, x).init(x)
        return OptaxState(point, point, optimizer, jnp.ones((), x.dtype), zero, Evaluations(zero, zero))

    def step(self, problem: FlatProblem, state: OptaxState) -> OptaxState:
        """One update of the optimizer."""
        here, adapted = state.point, _adapted(self.optimizer, state.x)

        def within_bounds(x: Array) -> Array:
            # Not `clip`, whose derivative on a bound is a half.
            outside = here.held | (x < problem.lower) | (x > problem.upper)
            return jnp.where(outside, jax.lax.stop_gradient(jnp.where(here.held, here.x, problem.clip(x))), x)

        update, optimizer = adapted.update(
            here.gradient,
            state.optimizer,
            here.x,
            value=here.fun,
            grad=here.gradient,
            value_fn=lambda x: problem.objective(within_bounds(x.astype(here.x.dtype))),
        )
        target = within_bounds(here.x + jnp.asarray(update, here.x.dtype))
        shortened = here.x + state.step_size * (target - here.x)
        there = ProjectedPoint.at(problem, choose(state.step_size < 1, shortened, target))
        spent = evaluations(optimizer)
        fell = there.fun < state.lowest.fun - optimality.rounding(here.x.dtype) * jnp.abs(state.lowest.fun)
        failed = (spent.values >= _LONG_SEARCH) & ~fell
        moved = there.is_finite & jnp.any(there.x != here.x)
        # Near a minimum, rounding can corrupt an optimizer's memory, so it is reset.
        resets = failed | ~jnp.all(jnp.isfinite(target))
        optimizer = choose(there.is_finite, optimizer, state.optimizer)
        return OptaxState(
            point=choose(there.is_finite, there, here),
            lowest=choose(there.is_finite & (there.fun <= state.lowest.fun), there, state.lowest),
            optimizer=choose(resets, adapted.init(here.x), optimizer),
            step_size=jnp.where(there.is_finite, 1, state.step_size / 2),
            idle=jnp.where(
                fell, 0, jnp.maximum(state.idle + jnp.where(failed, 10, jnp.where(moved, -1, 1)), 0)
            ),
            spent=jax.tree.map(jnp.add, state.spent, spent),
        )

    def test(self, problem: FlatProblem, state: OptaxState) -> Array:
        """The shared first-order test, at the point that is reported."""
        return descent_status(problem, _reported(state), state.idle >= _MOST_IDLE_STEPS)

    def result(self, problem: FlatProblem, state: OptaxState) -> tuple[Array, None]:
        """The last point, or an earlier one that is clearly lower."""
        return _reported(state).x, None

    def counts(self, problem: FlatProblem, state: OptaxState, steps: Array) -> dict[str, Array]:
        """One evaluation a step, and those that the optimizer made."""
        return {"fun_evals": steps + 1 + state.spent.values, "grad_evals": steps + 1 + state.spent.gradients}


def _adapted(given: optax.GradientTransformation, x: Array) -> optax.GradientTransformationExtraArgs:
    """The optimizer with the usual interface, from which lookahead, Sophia and SAM depart."""
    optimizer: Any = optax.with_extra_args_support(given)
    try:
        probe = jax.eval_shape(optimizer.init, optax.LookaheadParams(x, x))
    except Exception:  # It takes a vector alone, so it is none of them.
        return optimizer

    def holds(kind: type) -> bool:
        parts = jax.tree.leaves(probe, lambda node: isinstance(node, kind))
        return any(isinstance(part, kind) for part in parts)

    def init(params: PyTree) -> tuple[PyTree, PyTree]:
        if holds(optax.LookaheadState):
            return optimizer.init(optax.LookaheadParams(params, params)), params
        return optimizer.init(params), None

    def update(
        updates: PyTree, state: PyTree, params: PyTree = None, **extra: PyTree
    ) -> tuple[optax.Updates, tuple[PyTree, PyTree]]:
        inner, slow = state  # Lookahead's fast weights are `x`.
        value_fn = extra["value_fn"]
        if holds(optax.contrib.SAMState):
            extra = {"grad_fn": lambda x, _: jax.grad(value_fn)(x)}
        elif holds(optax.contrib.SophiaState):
            extra["obj_fn"] = value_fn
        if slow is None:
            step, inner = optimizer.update(updates, inner, params, **extra)
            return step, (inner, None)
        step, inner = optimizer.update(updates, inner, optax.LookaheadParams(params, slow), **extra)
        return step.fast, (inner, slow + step.slow)

    return optax.GradientTransformationExtraArgs(init, update)


def _reported(state: OptaxState) -> ProjectedPoint:
    """The lowest point, unless the last is as low, or is settling in another minimum."""
    last, lowest = state.point, state.lowest
    as_low = last.fun <= lowest.fun + value_margin(lowest.fun)
    settling = jnp.max(jnp.abs(last.gradient)) < 1e-4 * jnp.max(jnp.abs(lowest.gradient))
    return choose(as_low | settling, last, lowest)
