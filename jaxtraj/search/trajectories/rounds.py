"""A search in rounds: trajectories explore, and the local method refines what they found."""

import abc
import dataclasses
import functools
from typing import Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxtraj.backend.compiling import compiled, is_staged
from jaxtraj.base.options import as_data, in_precision, require_count, require_range
from jaxtraj.base.trees import Array, is_traced, namespace
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import GlobalMethod, LocalMethod, require_local, require_runs_fit
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import FlatRuns, Outcome, value_margin
from jaxtraj.core.status import Status
from jaxtraj.engine.descend import descend
from jaxtraj.local.interior_flow import InteriorFlow
from jaxtraj.search.trajectories.landscape import with_penalty
from jaxtraj.search.trajectories.progress import RoundsState, run_rounds
from jaxtraj.search.trajectories.unrefined import Unrefined

Memory = TypeVar("Memory")


class Explored(NamedTuple):
    """The lowest point of each trajectory of a round, its value on the landscape, and what it cost."""

    x: Array
    fun: Array
    counts: dict[str, Array]
    paths: dict[str, Array] | None = None

    @classmethod
    def of(cls, runs: FlatRuns) -> "Explored":
        """From trajectories that ran as a local method."""
        return cls(runs.x, runs.fun, runs.counts | {"steps": runs.steps}, runs.trajectory)


class TrajectorySearch(GlobalMethod, Generic[Memory]):
    """The options and the loop that the trajectory methods share.

    Attributes:
        local: Refines the lowest point of each trajectory. With None, the trajectories do all the work.
        rounds: The most rounds.
        stop_at: A value that is good enough: the search ends with the round that reaches it at a feasible
            point.
        penalty: μ. With constraints, trajectories move on the penalty function (48), and `local` then solves
            the problem itself. A typical violation of one row costs this many typical changes of the
            objective.
    """

    local: LocalMethod | None = InteriorFlow(barrier=1e-3)  # Low, to stay in the basin that was found.
    rounds: int = eqx.field(default=32, kw_only=True)
    stop_at: float | Array | None = eqx.field(default=None, converter=as_data, kw_only=True)
    penalty: float | Array = eqx.field(default=100.0, converter=as_data, kw_only=True)

    def __check_init__(self) -> None:
        require_local("local", self.local, optional=True)
        require_count("rounds", self.rounds)
        require_range(self, "penalty", above=0)
        if self.stop_at is not None:
            require_range(self, "stop_at")

    @abc.abstractmethod
    def batch_size(self, problem: FlatProblem) -> int:
        """How many points a round hands to the local method."""

    @abc.abstractmethod
    def begin(self, landscape: FlatProblem, key: Array) -> Memory:
        """What the method remembers from round to round, as a pytree of arrays."""

    @abc.abstractmethod
    def explore(
        self, landscape: FlatProblem, memory: Memory, key: Array, number: Array, due: Array
    ) -> tuple[Memory, Explored]:
        """Run the trajectories of round `number`. Under `vmap`, `due` is false once a search ends."""

    @abc.abstractmethod
    def review(
        self, landscape: FlatProblem, memory: Memory, new: FlatRuns, runs: FlatRuns
    ) -> tuple[Memory, Array]:
        """Learn from the round's refined points, and say whether to stop. `runs` includes `new`."""

    def estimate(self, runs: FlatRuns) -> Array | None:
        """The confidence, for a method whose starts are independent."""
        return None

    def refiner(self, problem: FlatProblem) -> LocalMethod:
        """The local method to run on this problem."""
        return Unrefined() if self.local is None else self.local

    def flattened(self, problem: Problem) -> Self:
        """The method with `stop_at` in the sense of a minimum, and its numbers in the problem's precision."""
        return in_precision(dataclasses.replace(self, stop_at=as_level(self.stop_at, problem)), problem.dtype)

    def check(self, problem: FlatProblem) -> None:
        """Also refuse what the local method refuses, and results that cannot be held."""
        super().check(problem)
        self.refiner(problem).check(problem)
        require_runs_fit(problem, self.rounds * self.batch_size(problem), "Lower `rounds` or `starts`.")

    def search(self, problem: FlatProblem, key: Array) -> Outcome:
        """Run rounds until the method's test, `stop_at` or the budget ends them."""
        if self.needs_box and is_traced((problem.lower, problem.upper)):
            # `check` could not see these bounds. A NaN makes the status `invalid`.
            is_open = jnp.isinf(problem.upper - problem.lower)
            problem = problem.replace(lower=jnp.where(is_open, jnp.nan, problem.lower))
        landscape = with_penalty(problem, self.penalty, key) if problem.rows else problem
        round_ = functools.partial(_round, self, problem, landscape, key)
        state = run_rounds(round_, RoundsState(self.begin(landscape, key)), is_staged(problem, key, self))
        return state.outcome(self.estimate(state.runs))


def _round(
    method: TrajectorySearch, problem: FlatProblem, landscape: FlatProblem, key: Array, state: RoundsState
) -> RoundsState:
    memory, found = method.explore(landscape, state.memory, key, state.number, state.due)
    active = namespace(state.due).full(len(found.x), state.due)
    new = _descend(method.refiner(problem), problem, found.x, active)
    return _end_round(method, problem, landscape, state._replace(memory=memory), found, new)


def _descend(method: LocalMethod, problem: FlatProblem, starts: Array, active: Array) -> FlatRuns:
    # Inside a trace the round is traced twice, and `compiled` remembers the costly part.
    run = _traced_once if is_staged(starts, problem) else descend
    return run(method, problem, starts, active=active)


_traced_once = compiled(descend)


def follow(trajectories: LocalMethod, landscape: FlatProblem, starts: Array, due: Array) -> Explored:
    """Run a trajectory, written as a local method, from each start."""
    return Explored.of(_descend(trajectories, landscape, starts, namespace(due).full(len(starts), due)))


@compiled
def _end_round(
    method: TrajectorySearch,
    problem: FlatProblem,
    landscape: FlatProblem,
    state: RoundsState,
    found: Explored,
    new: FlatRuns,
) -> RoundsState:
    new = new if problem.rows else _no_worse_than(found, new)
    stats = {name: jnp.sum(count, dtype=int) for name, count in found.counts.items()}
    path = None if found.paths is None else _path(problem, found, new.best())
    state = state.with_round(method.rounds, new, stats, path)
    memory, done = method.review(landscape, state.memory, new, state.runs)
    if method.stop_at is not None:
        done |= jnp.any(new.feasible & (new.fun <= method.stop_at))
    return state._replace(memory=memory).decided(done | new.hopeless(), state.number < method.rounds)


def _no_worse_than(found: Explored, new: FlatRuns) -> FlatRuns:
    """Keep a trajectory's own point where the local method left it for a higher one."""
    margin = jnp.where(new.status == Status.converged, value_margin(new.fun), 0)
    lost = jnp.isfinite(found.fun) & ~(new.fun - margin <= found.fun)
    lost &= (new.status != Status.invalid) & (new.status != Status.unbounded) & (new.status != Status.not_run)
    return new.replace(
        x=jnp.where(lost[:, None], found.x, new.x),
        fun=jnp.where(lost, found.fun, new.fun),
        violation=jnp.where(lost, 0, new.violation),
        feasible=lost | new.feasible,
        status=jnp.where(lost & (new.status != Status.interrupted), Status.stalled, new.status).astype(
            jnp.int32
        ),
    )


def _path(problem: FlatProblem, found: Explored, lane: Array) -> dict[str, Array]:
    """One trajectory's record, held at its last point, with the problem's own values."""
    assert found.paths is not None
    frames = jnp.minimum(jnp.arange(found.paths["x"].shape[1]), found.counts["steps"][lane])
    path = {name: series[lane, frames] for name, series in found.paths.items()}
    fun, rows = jax.vmap(problem.values)(path["x"])
    return path | {"fun": fun, "violation": jax.vmap(problem.violation)(path["x"], rows)}


def as_level(value: float | Array | None, problem: Problem) -> float | Array | None:
    """A value of the user's objective, or None, as a value of the function that is minimised."""
    return -value if problem.maximize and value is not None else value
