"""`Penalty`: constraints for any local method that takes none."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxtraj.base.options import as_data, require_count, require_range
from jaxtraj.base.trees import Array, PyTree, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod, require_local
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.engine.control import when
from jaxtraj.linalg import operators
from jaxtraj.local.optax import Optax
from jaxtraj.local.penalty_function import multiplier_estimates, penalized, residuals
from jaxtraj.local.restoration import restore, row_sizes
from jaxtraj.nonsmooth.stationarity import confirmed_at_norms
from jaxtraj.verdict import optimality
from jaxtraj.verdict.judge import is_feasible

# The violation, relative to the rows' sizes, below which the multipliers are updated and the weight need not
# rise. That makes it an augmented Lagrangian method.
_SHIFT_BELOW = 0.02
_ENOUGH_FALL = 0.25  # The weight rises again unless a round cuts the violation to this fraction.


def _unit_weights(problem: FlatProblem, x: Array, sizes: Array) -> Array:
    """Weights at which a row violated by its size costs the objective's variation over one length."""
    length = problem.lengths(x)
    direction = operators.probes(problem.size, x.dtype)[0] * length
    gradient, curvature = jax.jvp(jax.grad(problem.objective), (x,), (direction,))
    variation = jnp.max(jnp.nan_to_num((jnp.abs(gradient) + jnp.abs(curvature)) * length, posinf=0.0))
    return jnp.where(variation > 0, variation, 1) / sizes**2


class PenaltyRound(NamedTuple):
    """One penalty function."""

    number: Array
    start: Array
    weight: Array  # μ
    weights: Array  # ρ of each row.
    multipliers: Array  # These shift the rows. They are 0 while the penalty is the plain one.
    violation: Array  # Where the round before ended, relative to the rows' sizes.


class RestoredPoint(NamedTuple):
    """A point that `restore` has moved onto its active constraints at the end of a round."""

    x: Array
    multipliers: Array
    fun: Array
    violation: Array  # 0 if it is feasible


class PenaltyState(NamedTuple):
    """One lane of `Penalty`."""

    x: Array
    inner: PyTree  # The state of `method`.
    round: PenaltyRound
    best: RestoredPoint
    status: Array
    steps: Array
    round_steps: Array
    counts: dict[str, Array]


class Penalty(LocalMethod[PenaltyState]):
    """Minimises the rising penalty `f + Σ ρ max(0, g)² + Σ ρ h²`, (48) of the 2019 survey, by `method`.

    After each round a restoration phase solves the active constraints by least squares, and the best such
    point is reported. A step is one step of `method`, whose own `max_steps` limits a round.

    Attributes:
        method: Any local method. It sees the bounds, and no other constraint.
        penalty: μ0. Each ρ is μ times the objective's variation over the row's size squared, so units do not
            matter.
        growth: c, the factor by which μ rises from one round to the next.
        max_penalty: μ_max.
        shift: Whether, once the violation is small, the rows are shifted by their multipliers and μ rises
            only where that is too slow. Without it the error is of the order of 1/μ, and few runs meet the
            optimality test.
        rounds: The most rounds.
    """

    method: LocalMethod = Optax(max_steps=2000)
    penalty: float | Array = eqx.field(default=10.0, converter=as_data)
    growth: float | Array = eqx.field(default=10.0, converter=as_data)
    max_penalty: float | Array = eqx.field(default=1e8, converter=as_data)
    shift: bool = True
    rounds: int = 30
    max_steps: int = eqx.field(default=30_000, kw_only=True)

    def __check_init__(self) -> None:
        require_local("method", self.method)
        require_range(self, "penalty", "max_penalty", above=0)
        require_range(self, "growth", above=1)
        require_count("rounds", self.rounds)

    @property
    def steps_per_test(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        """As for the inner method."""
        return self.method.steps_per_test

    def check(self, problem: FlatProblem) -> None:
        """Also refuse what the inner method refuses."""
        super().check(problem)
        self.method.check(penalized(problem, 1.0))

    def suited_to(self, problem: FlatProblem) -> LocalMethod:
        """The inner method suits itself to the user's functions: the penalty adds no kink of its own."""
        summed = problem.with_functions(lambda x: (jnp.sum(jnp.hstack(problem.values(x))), x[:0]))
        return dataclasses.replace(self, method=self.method.suited_to(summed))

    def init(self, problem: FlatProblem, x: Array) -> PenaltyState:
        """Begin the first round."""
        zero, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, x.dtype)
        multipliers, weight = jnp.zeros(problem.rows, x.dtype), jnp.minimum(self.penalty, self.max_penalty)
        first = _new_round(problem, zero, x, weight, multipliers, unknown)
        inner = self.method.init(_subproblem(problem, first), x)
        counts: dict[str, Array] = dict.fromkeys(self.method.counts(problem, inner, zero), zero)
        best = RestoredPoint(x, multipliers, unknown, unknown)
        return PenaltyState(x, inner, first, best, zero + RUNNING, zero, zero, counts)

    def step(self, problem: FlatProblem, state: PenaltyState) -> PenaltyState:
        """One step of the inner method, and now and then its test."""
        subproblem = _subproblem(problem, state.round)
        inner = self.method.step(subproblem, state.inner)
        moved = state._replace(
            x=inner.x, inner=inner, steps=state.steps + 1, round_steps=state.round_steps + 1
        )
        spent = (moved.round_steps >= self.method.max_steps) | (moved.steps >= self.max_steps)
        running = state.status == RUNNING
        due = running & (spent | (moved.steps % self.steps_per_test == 0))
        status = jnp.asarray(state.status)
        ended = when(due, lambda _: jnp.asarray(self.method.test(subproblem, inner), jnp.int32), status)
        moved = when(due & (spent | (ended != RUNNING)), lambda s: self._end_round(problem, s, ended), moved)
        return choose(running, moved, state)

    def result(self, problem: FlatProblem, state: PenaltyState) -> tuple[Array, Array]:
        """The best restored point, or the current one if there is none yet."""
        return jnp.where(state.best.violation < jnp.inf, state.best.x, state.x), state.best.multipliers

    def series(self, problem: FlatProblem, state: PenaltyState) -> dict[str, Array]:
        """μ."""
        return {"penalty": state.round.weight}

    def counts(self, problem: FlatProblem, state: PenaltyState, steps: Array) -> dict[str, Array]:
        """The inner method's counts over all rounds, and the Gauss–Newton steps of the restorations."""
        return self._counts_so_far(problem, state) | {"penalty_rounds": state.round.number}

    def _counts_so_far(self, problem: FlatProblem, state: PenaltyState) -> dict[str, Array]:
        current = self.method.counts(problem, state.inner, state.round_steps)
        return {name: (count + current[name]).astype(jnp.int32) for name, count in state.counts.items()}

    def _end_round(self, problem: FlatProblem, state: PenaltyState, ended: Array) -> PenaltyState:
        old = state.round
        x = self.method.result(_subproblem(problem, old), state.inner)[0]
        rows = problem.values(x)[1]
        residual = residuals(problem, rows, old.weights, old.multipliers)
        multipliers = multiplier_estimates(problem, rows, old.weights, old.multipliers)
        sizes = row_sizes(problem, x)
        violation = jnp.max(jnp.abs(residual) / sizes, initial=0)
        found, passes, steps = _restored(problem, x, multipliers, sizes)

        # A penalty that is too weak may have no minimum. Then the round is run again with a higher weight.
        escaped = ended == Status.unbounded
        unbounded = escaped & (violation <= problem.tolerances.feasibility)
        at_most = old.weight >= jnp.asarray(self.max_penalty, x.dtype)
        shifts = self.shift & ~escaped & ((violation <= _SHIFT_BELOW) | at_most)
        slow = (violation > _ENOUGH_FALL * old.violation) & (violation > optimality.rounding(x.dtype))
        rises = ~shifts | (slow & ((ended == Status.converged) | (found.violation > 0)))
        start = jnp.where(escaped, old.start, x)
        weight = jnp.minimum(jnp.where(rises, self.growth, 1) * old.weight, self.max_penalty)
        multipliers = jnp.where(shifts, multipliers, old.multipliers)
        new = _new_round(problem, old.number + 1, start, weight, multipliers, violation)
        better = (found.violation < state.best.violation) | (
            (found.violation == state.best.violation) & (found.fun <= state.best.fun)
        )
        best = choose(passes | (better & ~escaped), found, state.best)
        best = choose(unbounded, found._replace(x=x, violation=0 * violation), best)
        exhausted = (rises & at_most) | (new.number >= self.rounds)
        endings = {
            Status.unbounded: unbounded,
            Status.converged: passes,
            Status.nonfinite: ended == Status.nonfinite,
            Status.infeasible: exhausted & (best.violation > 0),
            Status.stalled: exhausted,
        }
        status, counts = optimality.first_status(endings), self._counts_so_far(problem, state)
        counts |= {name: counts[name] + steps for name in ("fun_evals", "grad_evals") if name in counts}
        last = (status != RUNNING) | (state.steps >= self.max_steps)
        inner = self.method.init(_subproblem(problem, new), new.start)
        new = new._replace(weight=jnp.where(last, old.weight, new.weight))
        x = jnp.where(last, best.x, x)
        return PenaltyState(x, inner, new, best, status, state.steps, 0 * steps, counts)


def _new_round(
    problem: FlatProblem, number: Array, x: Array, weight: float | Array, multipliers: Array, violation: Array
) -> PenaltyRound:
    weight, sizes = jnp.asarray(weight, x.dtype), row_sizes(problem, x)
    return PenaltyRound(number, x, weight, weight * _unit_weights(problem, x, sizes), multipliers, violation)


def _subproblem(problem: FlatProblem, round: PenaltyRound) -> FlatProblem:
    """What the inner method solves. Its tolerance is tighter, to leave room for the restoration."""
    tolerances = dataclasses.replace(problem.tolerances, optimality=problem.tolerances.optimality / 4)
    return penalized(problem, round.weights, round.multipliers).replace(tolerances=tolerances)


def _restored(
    problem: FlatProblem, x: Array, multipliers: Array, sizes: Array
) -> tuple[RestoredPoint, Array, Array]:
    """The restored point, whether it passes the optimality test, and the steps that it took."""
    x, multipliers, steps = restore(problem, x, multipliers, sizes)
    fun, rows = problem.values(x)
    feasible = is_feasible(problem, x, rows)
    violation = jnp.where(jnp.isfinite(fun), jnp.where(feasible, 0, problem.violation(x, rows)), jnp.nan)
    passes = (violation == 0) & (optimality.error(problem, x, multipliers) <= 1)
    status = confirmed_at_norms(problem, x, multipliers, jnp.where(passes, Status.converged, Status.stalled))
    return RestoredPoint(x, multipliers, fun, violation), status == Status.converged, steps
