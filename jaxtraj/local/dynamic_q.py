"""`DynamicQ`: successive spherical approximations, each minimised by leap-frog trajectories."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import as_data, require_range
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.slopes import jacobian_of
from jaxtraj.core.status import Status
from jaxtraj.local.spherical_model import Proposal, SphericalModel, propose
from jaxtraj.nonsmooth.stationarity import confirmed_at_norms
from jaxtraj.verdict import optimality
from jaxtraj.verdict.judge import is_feasible

_WINDOW = 20  # A step must improve on the worst of this many points.
_MOST_IDLE_STEPS = 25
_LARGEST_JACOBIAN = 2**26


class DynamicQState(NamedTuple):
    """One lane of `DynamicQ`. The model is in units of `scale`."""

    x: Array
    scale: Array
    model: SphericalModel
    multipliers: Array
    limit: Array  # The move limit, which is the radius of a trust region.
    recent: Array  # The objective and the rows at the latest points, newest first.
    idle: Array  # Steps in a row that gained nothing.
    leaps: Array  # Leap-frog steps on the subproblems so far.


class DynamicQ(LocalMethod[DynamicQState]):
    """Snyman and Hay's Dynamic-Q, (49) of the 2019 survey, for functions that are costly to evaluate.

    A step evaluates the functions and their gradients once, and replaces each by `f + ∇fᵀd + c ‖d‖²/2`, with
    `c` fitted to the point before. Leap-frog trajectories with a rising penalty minimise that within a move
    limit. It stores no Hessian, and converges linearly.

    A step is refused if a merit of the objective and the violation is above that of the last 20 points.
    `stats["leaps"]` counts the steps of the trajectories.

    Attributes:
        move_limit: The first limit on a step, as a fraction of each variable's range or, without one, of its
            size. It shrinks after a step that fails, and grows after one that gains.
        curvature: The first `c` of each function, relative to the norm of its gradient.
    """

    move_limit: float | Array = eqx.field(default=0.2, converter=as_data)
    curvature: float | Array = eqx.field(default=0.02, converter=as_data)
    max_steps: int = eqx.field(default=1000, kw_only=True)

    def __check_init__(self) -> None:
        require_range(self, "move_limit", above=0)
        require_range(self, "curvature", least=0)

    def check(self, problem: FlatProblem) -> None:
        """Also refuse a Jacobian that is too large to hold."""
        super().check(problem)
        if (problem.rows + 1) * problem.size > _LARGEST_JACOBIAN:
            raise ValueError(
                f"DynamicQ would store a Jacobian of {problem.rows} by {problem.size}. "
                "Use Penalty, which stores none."
            )

    def lanes(self, problem: FlatProblem) -> int:
        """Few, since lanes wait for each other's subproblems."""
        return int(np.clip(2**16 // ((problem.rows + 1) * problem.size), 1, 8))

    def init(self, problem: FlatProblem, x: Array) -> DynamicQState:
        """Evaluate the start."""
        size, width = jnp.maximum(jnp.abs(x), 1), problem.upper - problem.lower
        scale = jnp.where(width <= 1e3 * size, width, size)
        model = _linear_model(problem, x, scale)
        model = model._replace(curvatures=(self.curvature * model.gradient_norms()).astype(x.dtype))
        zero, limit = jnp.zeros((), jnp.int32), jnp.asarray(self.move_limit, x.dtype)
        recent = jnp.tile(model.values, (_WINDOW, 1))
        return DynamicQState(x, scale, model, jnp.zeros(problem.rows, x.dtype), limit, recent, zero, zero)

    def step(self, problem: FlatProblem, state: DynamicQState) -> DynamicQState:
        """Solve one subproblem, and evaluate its solution."""
        old, scale = state.model, jnp.where(state.scale > 0, state.scale, 1)
        room = ((problem.lower - state.x) / scale, (problem.upper - state.x) / scale)
        proposal = propose(problem, old, *room, state.limit, state.multipliers)
        x = problem.clip(state.x + scale * proposal.step)
        near = optimality.rounding(x.dtype) * jnp.abs(proposal.step)  # Land on a bound exactly.
        x = jnp.where(proposal.step <= room[0] + near, problem.lower, x)
        x = jnp.where(proposal.step >= room[1] - near, problem.upper, x)
        step, new = (x - state.x) / scale, _linear_model(problem, x, state.scale)
        usable, length = _is_finite(new), jnp.linalg.norm(step)

        # A step that was to be feasible must not end where a violated row is too flat to lead back.
        recoverable = jnp.maximum(length, 1) * new.gradient_norms()[1:] + problem.tolerances.feasibility
        usable &= ~proposal.feasible | jnp.all(problem.excess(new.values[1:]) <= recoverable)
        merit, noise = _merit(problem, old, proposal)
        accepted = usable & (merit(new.values) <= jnp.max(merit(state.recent)) + noise)
        gained = usable & (merit(new.values) < merit(old.values) - noise)
        # Like Barzilai and Borwein's steps, these mix short ones with long ones. So the limit recovers fast.
        most = jnp.where(length > state.limit / 2, 2 * state.limit, state.limit)
        raised = jnp.maximum(most, jnp.minimum(8 * state.limit, jnp.asarray(self.move_limit, x.dtype)))
        shrunk = jnp.minimum(length, state.limit) / 3
        limit = jnp.where(gained, raised, jnp.where(accepted, state.limit, shrunk))
        new = new._replace(curvatures=jnp.where(length > 0, _fitted(new, old, -step), old.curvatures))
        recent = jnp.concatenate([new.values[None], state.recent[:-1]])
        x, model, recent = choose(accepted, (x, new, recent), (state.x, old, state.recent))
        moved = accepted & (gained | (proposal.feasible & (length > 0)))
        limit = jnp.maximum(limit, jnp.finfo(x.dtype).eps)
        idle = jnp.where(moved, 0, state.idle + 1)
        leaps = state.leaps + proposal.leaps
        return DynamicQState(x, state.scale, model, proposal.multipliers, limit, recent, idle, leaps)

    def test(self, problem: FlatProblem, state: DynamicQState) -> Array:
        """The shared first-order test, with the subproblem's multipliers."""
        fun, rows = state.model.values[0], state.model.values[1:]
        feasible, stuck = is_feasible(problem, state.x, rows), state.idle >= _MOST_IDLE_STEPS
        escaped = optimality.looks_unbounded(problem, state.x, fun)
        nearly_feasible = problem.excess(rows) <= 1e-6 * state.limit * state.model.gradient_norms()[1:]
        endings = {
            Status.nonfinite: ~_is_finite(state.model),
            Status.unbounded: escaped & jnp.all(nearly_feasible),
            Status.converged: feasible & (optimality.error(problem, state.x, state.multipliers) <= 1),
            Status.infeasible: stuck & ~feasible,
            Status.stalled: stuck | escaped,
        }
        return confirmed_at_norms(problem, state.x, state.multipliers, optimality.first_status(endings))

    def result(self, problem: FlatProblem, state: DynamicQState) -> tuple[Array, Array]:
        """The point and its multipliers."""
        return state.x, state.multipliers

    def series(self, problem: FlatProblem, state: DynamicQState) -> dict[str, Array]:
        """The move limit, the multipliers, and the curvatures of the objective and then the rows."""
        return {
            "move_limit": state.limit,
            "multipliers": state.multipliers,
            "curvatures": state.model.curvatures,
        }

    def counts(self, problem: FlatProblem, state: DynamicQState, steps: Array) -> dict[str, Array]:
        """One evaluation a step, and the leap-frog steps on the approximations."""
        return super().counts(problem, state, steps) | {"leaps": state.leaps}


def _linear_model(problem: FlatProblem, x: Array, scale: Array) -> SphericalModel:
    values = jnp.hstack(problem.values(x))
    slopes = jnp.where(scale > 0, jacobian_of(problem, x) * scale, 0)
    return SphericalModel(values, slopes, jnp.zeros_like(values))


def _is_finite(model: SphericalModel) -> Array:
    return jnp.all(jnp.isfinite(model.values + model.gradient_norms()))


def _fitted(here: SphericalModel, there: SphericalModel, step: Array) -> Array:
    """The curvatures with which the model `here` has the values `there`, one step away."""
    slope = jnp.sum(here.slopes * step, axis=1)
    remainder = there.values - here.values - slope
    # Where rounding hides that, the slopes give the same for a quadratic.
    terms = jnp.abs(here.values) + here.gradient_norms()
    hidden = jnp.abs(remainder) <= 100 * optimality.rounding(step.dtype) * terms
    return jnp.where(hidden, jnp.sum(there.slopes * step, axis=1) - slope, 2 * remainder) / jnp.sum(step**2)


def _merit(
    problem: FlatProblem, model: SphericalModel, proposal: Proposal
) -> tuple[Callable[[Array], Array], Array]:
    """A function of the values that the proposal should lower, and its rounding error.

    It is the objective plus a multiple of the violation; or the violation alone, if the subproblem had to
    leave some.
    """
    sizes = model.row_sizes()

    def violation(values: Array) -> Array:
        return jnp.linalg.norm(problem.excess(values.T[1:]).T / sizes, axis=-1)

    penalty = 2 * jnp.linalg.norm(proposal.multipliers * sizes) + 1e-2 * model.gradient_norms()[0]
    objective_weight = jnp.where(proposal.feasible, 1, 0)
    penalty = jnp.where(proposal.feasible & (penalty > 0), penalty, 1)
    noise = optimality.rounding(sizes.dtype) * (
        objective_weight * (jnp.abs(model.values[0]) + model.gradient_norms()[0]) + penalty
    )
    return lambda values: objective_weight * values[..., 0] + penalty * violation(values), noise
