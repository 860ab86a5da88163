"""`Auto`: rounds of starts, each chosen by what the rounds before have found."""

import functools
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import compiled, fetched, is_staged
from jaxtraj.base.options import require_count
from jaxtraj.base.trees import Array, choose, namespace
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import GlobalMethod, LocalMethod, require_local
from jaxtraj.core.runs import FlatRuns, Outcome
from jaxtraj.engine.control import current_watch, repeat, when
from jaxtraj.engine.descend import descend
from jaxtraj.local.interior_flow import InteriorFlow
from jaxtraj.search.auto import proposals
from jaxtraj.search.auto.dive import Dive
from jaxtraj.search.auto.effort import Effort, has_master
from jaxtraj.search.auto.heuristics import Heuristics
from jaxtraj.search.auto.proposals import Round
from jaxtraj.search.auto.state import SearchState, outcome, with_round
from jaxtraj.search.multistart import Multistart

if TYPE_CHECKING:
    from jaxtraj.expressions.intervals.contractor import Contractor


class Auto(GlobalMethod):
    """Chooses where to spend its effort, from the problem and from what it finds. It also takes integers.

    It runs rounds of independent starts, and stops early if they agree. If they do not, it restarts around
    the best points until those stop improving. Integers are made whole by dives through their relaxations,
    and outside a trace also by a mixed-integer linear master.

    Attributes:
        local: The method that each start runs.
        starts: The starts of one round. By default there are up to 256, and fewer as a start costs more.
        rounds: The most rounds, all of which a search that is not confident uses. By default this follows
            from the cost of a round, and from whether there is a `time_limit`.
    """

    local: LocalMethod = InteriorFlow()
    starts: int | None = None
    rounds: int | None = None

    takes_integers: ClassVar[bool] = True
    has_fixed_runs: ClassVar[bool] = False
    is_compiled: ClassVar[bool] = False

    def __check_init__(self) -> None:
        require_local("local", self.local)
        for name in ("starts", "rounds"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))

    def check(self, problem: FlatProblem) -> None:
        """Refuse what the local method refuses, and results that cannot be held."""
        seen = problem if self.local.takes_integers else problem.replace(integers=())
        Multistart(self.local, 4 * int(self.starts or 1)).check(seen)

    def search(self, problem: FlatProblem, key: Array) -> Outcome:
        """Run rounds until no more are due."""
        staged = is_staged(problem, key)
        has_time_limit = not staged and current_watch().seconds_left() < np.inf
        local = self.local.suited_to(problem)
        effort = Effort.of(problem, local, self.starts, self.rounds, staged, has_time_limit)
        heuristics, run = (None, _staged_run) if staged else (Heuristics(self.local, problem, key), _run)
        integers = np.array(problem.integers, np.int32)
        prover = None if staged else current_watch().prover

        def restart(round_: Round, state: SearchState) -> Round:
            if prover and prover.better_point is not None:
                return proposals.confirming(round_, prover.better_point)
            round_ = proposals.around(problem, key, state.rounds, state.pool, round_)
            return heuristics.improve(round_, state) if heuristics else round_

        def next_round(state: SearchState) -> SearchState:
            round_ = proposals.independent(problem, key, state.rounds, effort.starts)
            if problem.rows and not problem.integers:
                round_ = choose(state.often_ends_infeasible(), proposals.near_origin(problem, round_), round_)
            is_restart = state.calls_for_restarts() | bool(prover and prover.better_point is not None)
            round_ = when(is_restart, lambda round_: restart(round_, state), round_)
            return with_round(
                state, run(self.local, problem, round_, state.due), is_restart, effort, integers
            )

        def is_due(state: SearchState) -> Array | bool:
            if staged or not state.due:
                return state.due
            return not ((prover and prover.take_turn(problem, state)) or current_watch().should_stop())

        if heuristics and has_master(problem, local, staged) and not current_watch().should_stop():
            from jaxtraj.search.integers.turns import Turns  # HiGHS and SciPy are slow to import.

            turns = Turns(problem, key, effort, functools.partial(_run, self.local, problem), heuristics)
            state, counts = turns.search(is_tireless=has_time_limit or self.rounds is not None)
            return outcome(state, heuristics.stats() | counts)
        first = proposals.independent(problem, key, np.array(0, np.int32), effort.starts)
        if staged:  # The first round goes inside the loop too, so that the solver is compiled once.
            like = jax.eval_shape(lambda: run(self.local, problem, first, np.array(True)))
            state = SearchState.initial(like, effort, problem)
        else:
            runs = run(self.local, problem, first, np.array(True))
            state = with_round(
                SearchState.initial(runs, effort, problem), runs, np.array(False), effort, integers
            )
            current_watch().tell(state.runs)
        return outcome(repeat(is_due, next_round, state), heuristics.stats() if heuristics else {})


def _run(
    local: LocalMethod,
    problem: FlatProblem,
    round_: Round,
    due: Array,
    smooth: bool = True,
    contractor: "Contractor | None" = None,
) -> FlatRuns:
    # Under `vmap` the instances that are done still go round, with nothing to run.
    active = (jnp if is_staged(due) else np).full(len(round_.starts), due)
    first = proposals.with_barrier(local, round_.barrier_factor)
    if not problem.integers or local.takes_integers:
        return fetched(descend(first, problem, round_.starts, active=active, best_only=True))
    dive = Dive.over(first, proposals.with_barrier(local, proposals.SMALL_BARRIER), problem)
    cutoffs = namespace(round_.cutoff).full(len(active), round_.cutoff, problem.dtype)
    return descend(
        dive,
        problem,
        round_.starts,
        active=active,
        bounds=round_.bounds,
        seeds=round_.seeds,
        cutoffs=cutoffs,
        contractor=contractor,
        best_only=True,
        smooth=smooth,
    )


_staged_run = compiled(_run)
