"""`Penalty`: constraints for any local method that takes none."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxtraj.base.options import as_data, require_count, require_range
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod, require_local
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.engine.control import when
from jaxtraj.local.optax import Optax
from jaxtraj.local.penalty_function import forces, penalized, residuals
from jaxtraj.local.restoration import restore, row_sizes
from jaxtraj.nonsmooth.stationarity import confirmed_at_norms
from jaxtraj.verdict import optimality
from jaxtraj.verdict.judge import is_feasible

_NEAR = 0.02  # The violation, against the rows' sizes, at which shifts take over from the weight.
_ENOUGH_FALL = 0.25


def _unit_weights(problem: FlatProblem, x: Array, sizes: Array) -> Array:
    """Weights at which a row violated by its size costs the objective's variation over one length."""
    length = problem.lengths(x)
    direction = optimality.probes(problem.size, x.dtype)[0] * length
    gradient, curvature = jax.jvp(jax.grad(problem.objective), (x,), (direction,))
    variation = jnp.max(jnp.nan_to_num((jnp.abs(gradient) + jnp.abs(curvature)) * length, posinf=0.0))
    return jnp.where(variation > 0, variation, 1) / sizes**2


class Round(NamedTuple):
    """One penalty function."""

    number: Array
    start: Array
    weight: Array  # μ
    weights: Array  # ρ of each row
    multipliers: Array  # the shifts; 0 while the penalty is the plain one
    violation: Array  # where the round before ended, against the rows' sizes


class Candidate(NamedTuple):
    """A point after the last phase."""

    x: Array
    multipliers: Array
    fun: Array
    violation: Array  # 0 if it is feasible


class State(NamedTuple):
    """One lane of `Penalty`."""

    x: Array
    inner: Any
    round: Round
    best: Candidate
    status: Array
    steps: Array
    round_steps: Array
    counts: dict[str, Array]


class Penalty(LocalMethod):
    """Minimises the rising penalty `f + Σ ρ max(0, g)² + Σ ρ h²`, (48) of the 2019 survey, by `method`.

    After each round a last phase solves the active constraints by least squares, and the best such point is
    reported. A step is one step of `method`, whose own `max_steps` limits a round.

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
    penalty: Any = eqx.field(default=10.0, converter=as_data)
    growth: Any = eqx.field(default=10.0, converter=as_data)
    max_penalty: Any = eqx.field(default=1e8, converter=as_data)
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

    def init(self, problem: FlatProblem, x: Array) -> State:
        """Begin the first round."""
        zero, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, x.dtype)
        multipliers = jnp.zeros(problem.rows, x.dtype)
        first = _round(problem, zero, x, jnp.minimum(self.penalty, self.max_penalty), multipliers, unknown)
        inner = self.method.init(_posed(problem, first), x)
        counts = dict.fromkeys(self.method.counts(problem, inner, zero), zero)
        return State(
            x, inner, first, Candidate(x, multipliers, unknown, unknown), zero + RUNNING, zero, zero, counts
        )

    def step(self, problem: FlatProblem, state: State) -> State:
        """One step of the inner method, and now and then its test."""
        posed = _posed(problem, state.round)
        inner = self.method.step(posed, state.inner)
        moved = state._replace(
            x=inner.x, inner=inner, steps=state.steps + 1, round_steps=state.round_steps + 1
        )
        spent = (moved.round_steps >= self.method.max_steps) | (moved.steps >= self.max_steps)
        running = state.status == RUNNING
        due = running & (spent | (moved.steps % self.steps_per_test == 0))
        ended = when(due, lambda _: jnp.asarray(self.method.test(posed, inner), jnp.int32), state.status)
        moved = when(due & (spent | (ended != RUNNING)), lambda s: self._end_round(problem, s, ended), moved)
        return choose(running, moved, state)

    def result(self, problem: FlatProblem, state: State) -> tuple[Array, Array]:
        """The best point after a last phase, or the current one if there is none yet."""
        return jnp.where(state.best.violation < jnp.inf, state.best.x, state.x), state.best.multipliers

    def series(self, problem: FlatProblem, state: State) -> dict[str, Array]:
        """μ."""
        return {"penalty": state.round.weight}

    def counts(self, problem: FlatProblem, state: State, steps: Array) -> dict[str, Array]:
        """The inner method's counts over all rounds, and the Gauss–Newton steps of the last phases."""
        return self._counts_so_far(problem, state) | {"penalty_rounds": state.round.number}

    def _counts_so_far(self, problem: FlatProblem, state: State) -> dict[str, Array]:
        current = self.method.counts(problem, state.inner, state.round_steps)
        return {name: (count + current[name]).astype(jnp.int32) for name, count in state.counts.items()}

    def _end_round(self, problem: FlatProblem, state: State, ended: Array) -> State:
        old = state.round
        x = self.method.result(_posed(problem, old), state.inner)[0]
        rows = problem.values(x)[1]
        residual = residuals(problem, rows, old.weights, old.multipliers)
        multipliers = forces(problem, rows, old.weights, old.multipliers)
        sizes = row_sizes(problem, x)
        violation = jnp.max(jnp.abs(residual) / sizes, initial=0)
        found, passes, steps = _last_phase(problem, x, multipliers, sizes)

        # A penalty that is too weak may have no minimum. Then the round is run again with a higher weight.
        escaped = ended == Status.unbounded
        unbounded = escaped & (violation <= problem.tolerances.feasibility)
        at_most = old.weight >= jnp.asarray(self.max_penalty, x.dtype)
        shifts = self.shift & ~escaped & ((violation <= _NEAR) | at_most)
        slow = (violation > _ENOUGH_FALL * old.violation) & (violation > optimality.rounding(x.dtype))
        rises = ~shifts | (slow & ((ended == Status.converged) | (found.violation > 0)))
        new = _round(
            problem,
            old.number + 1,
            jnp.where(escaped, old.start, x),
            jnp.minimum(jnp.where(rises, self.growth, 1) * old.weight, self.max_penalty),
            jnp.where(shifts, multipliers, old.multipliers),
            violation,
        )
        better = (found.violation < state.best.violation) | (
            (found.violation == state.best.violation) & (found.fun <= state.best.fun)
        )
        best = choose(passes | (better & ~escaped), found, state.best)
        best = choose(unbounded, found._replace(x=x, violation=0 * violation), best)
        exhausted = (rises & at_most) | (new.number >= self.rounds)
        status = jnp.select(
            [unbounded, passes, ended == Status.nonfinite, exhausted & (best.violation > 0), exhausted],
            [Status.unbounded, Status.converged, Status.nonfinite, Status.infeasible, Status.stalled],
            RUNNING,
        ).astype(jnp.int32)
        counts = self._counts_so_far(problem, state)
        counts |= {name: counts[name] + steps for name in ("fun_evals", "grad_evals") if name in counts}
        last = (status != RUNNING) | (state.steps >= self.max_steps)
        inner = self.method.init(_posed(problem, new), new.start)
        new = new._replace(weight=jnp.where(last, old.weight, new.weight))
        return State(jnp.where(last, best.x, x), inner, new, best, status, state.steps, 0 * steps, counts)


def _round(
    problem: FlatProblem, number: Array, x: Array, weight: Any, multipliers: Array, violation: Array
) -> Round:
    weight, sizes = jnp.asarray(weight, x.dtype), row_sizes(problem, x)
    return Round(number, x, weight, weight * _unit_weights(problem, x, sizes), multipliers, violation)


def _posed(problem: FlatProblem, round: Round) -> FlatProblem:
    """What the inner method solves. Its tolerance is tighter, to leave room for the last phase."""
    tolerances = dataclasses.replace(problem.tolerances, optimality=problem.tolerances.optimality / 4)
    return penalized(problem, round.weights, round.multipliers).replace(tolerances=tolerances)


def _last_phase(
    problem: FlatProblem, x: Array, multipliers: Array, sizes: Array
) -> tuple[Candidate, Array, Array]:
    """The restored point, whether it passes the optimality test, and the steps that it took."""
    x, multipliers, steps = restore(problem, x, multipliers, sizes)
    fun, rows = problem.values(x)
    feasible = is_feasible(problem, x, rows)
    violation = jnp.where(jnp.isfinite(fun), jnp.where(feasible, 0, problem.violation(x, rows)), jnp.nan)
    passes = (violation == 0) & (optimality.error(problem, x, multipliers) <= 1)
    status = confirmed_at_norms(problem, x, multipliers, jnp.where(passes, Status.converged, Status.stalled))
    return Candidate(x, multipliers, fun, violation), status == Status.converged, steps
