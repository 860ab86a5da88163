"""`Auto`: rounds of starts, each chosen by what the rounds before have found."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import compiled, is_staged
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
from jaxtraj.search.auto.ledger import Ledger, enter, outcome
from jaxtraj.search.auto.proposals import Round
from jaxtraj.search.auto.scouts import Scouts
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
        scouts, run = (None, _staged_run) if staged else (Scouts(problem, key), _run)
        integers = np.array(problem.integers, np.int32)
        referee = None if staged else current_watch().referee

        def restart(round_: Round, ledger: Ledger) -> Round:
            if referee and referee.tip is not None:
                return proposals.confirming(round_, referee.tip)
            round_ = proposals.around(problem, key, ledger.rounds, ledger.pool, round_)
            return scouts.improve(round_, ledger) if scouts else round_

        def next_round(ledger: Ledger) -> Ledger:
            round_ = proposals.independent(problem, key, ledger.rounds, effort.starts)
            if problem.rows and not problem.integers:
                round_ = choose(ledger.loses_many(), proposals.drawn_in(problem, round_), round_)
            is_restart = ledger.calls_for_restarts() | bool(referee and referee.tip is not None)
            round_ = when(is_restart, lambda round_: restart(round_, ledger), round_)
            return enter(ledger, run(self.local, problem, round_, ledger.due), is_restart, effort, integers)

        def is_due(ledger: Ledger) -> Any:
            if staged or not ledger.due:
                return ledger.due
            return not ((referee and referee.has_proof(problem, ledger)) or current_watch().should_stop())

        if scouts and has_master(problem, local, staged) and not current_watch().should_stop():
            from jaxtraj.search.integers.turns import Turns  # HiGHS and SciPy are slow to import.

            turns = Turns(problem, key, effort, functools.partial(_run, self.local, problem), scouts)
            ledger, counts = turns.search(is_tireless=has_time_limit or self.rounds is not None)
            return outcome(ledger, scouts.stats() | counts)
        first = proposals.independent(problem, key, np.int32(0), effort.starts)
        if staged:  # The first round goes inside the loop too, so that the solver is compiled once.
            like = jax.eval_shape(lambda: run(self.local, problem, first, np.True_))
            ledger = Ledger.blank(like, effort, problem)
        else:
            runs = run(self.local, problem, first, np.True_)
            ledger = enter(Ledger.blank(runs, effort, problem), runs, np.False_, effort, integers)
            current_watch().tell(ledger.runs)
        return outcome(repeat(is_due, next_round, ledger), scouts.stats() if scouts else {})


def _run(
    local: LocalMethod,
    problem: FlatProblem,
    round_: Round,
    due: Any,
    smooth: bool = True,
    contractor: "Contractor | None" = None,
) -> FlatRuns:
    # Under `vmap` the instances that are done still go round, with nothing to run.
    active = (jnp if is_staged(due) else np).full(len(round_.starts), due)
    first = _warmed(local, round_.warmth)
    if not problem.integers or local.takes_integers:
        return descend(first, problem, round_.starts, active=active, best_only=True)
    dive = Dive.over(first, _warmed(local, proposals.MILD), problem)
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


def _warmed(local: LocalMethod, warmth: Any) -> LocalMethod:
    if not isinstance(local, InteriorFlow):
        return local
    xp = namespace(warmth, local.barrier)
    return dataclasses.replace(local, barrier=xp.asarray(xp.asarray(warmth) * local.barrier))


_staged_run = compiled(_run)
