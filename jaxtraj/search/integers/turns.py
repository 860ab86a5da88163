"""How the master and the dives share the work, and when they stop."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.starts import centre
from jaxtraj.core.status import Status
from jaxtraj.engine.control import current_watch
from jaxtraj.search.auto import proposals
from jaxtraj.search.auto.effort import Effort, seconds_of, usual_steps
from jaxtraj.search.auto.heuristics import Heuristics
from jaxtraj.search.auto.pool import FEASIBLE
from jaxtraj.search.auto.proposals import Round
from jaxtraj.search.auto.state import SearchState, with_round
from jaxtraj.search.integers.graph import graph_of, has_functions, may_have_kinks, ranges
from jaxtraj.search.integers.master import Master

# The master's work, in the dives': if it is tight and there are rows, otherwise, and while the dives lead.
_TIGHT_SHARE, _LOOSE_SHARE, _TRAILING_SHARE = 15, 1, 0.25
_HEAD_START = 0.3  # Estimated seconds, in which the master closes most small problems.
_MOST_PROPOSALS, _STARTS_EACH = 4, 4  # In a round. Several starts are for a relaxation that is not tight.
_PATIENCE_EACH, _PATIENCE = 0.2, (2, 8)  # Estimated seconds with no gain, for each integer, and their range.
_PATIENCE_IF_INFEASIBLE = 3  # Times that.
_DIVES_IF_REFUTED = 2  # Rounds, which look for the least violation.


class Turns:
    """A search of a problem with integers, outside a trace."""

    def __init__(
        self,
        problem: FlatProblem,
        key: Array,
        effort: Effort,
        run: Callable[..., FlatRuns],
        heuristics: Heuristics,
    ) -> None:
        """`run` takes a round, a mask of its starts, whether to smooth, and a contractor."""
        self._problem, self._key, self._effort, self._heuristics = problem, key, effort, heuristics
        with np.errstate(all="ignore"):
            self._contractor = graph_of(problem)
            self._master = Master(problem, self._contractor, key)
            box = ranges(self._contractor, problem.lower, problem.upper)
            smooth = box is None or may_have_kinks(self._contractor, box)
        contractor = self._contractor if has_functions(self._contractor) else None
        self._run = functools.partial(run, smooth=smooth, contractor=contractor)
        self._state: SearchState | None = None
        self._dives, self._dive_work, self._proposed = 0, 0.0, 0
        self._work_at_gain, self._master_leads, self._dived_from = 0.0, True, np.inf

    def search(self, is_tireless: bool) -> tuple[SearchState, dict[str, np.ndarray]]:
        """Take turns until none is due or, unless tireless, they gain nothing. Also return more counts."""
        watch, count = current_watch(), len(self._problem.integers)
        patience = np.inf if is_tireless else np.clip(_PATIENCE_EACH * count, *_PATIENCE)
        while self._state is None or (self._is_due(self._state, patience) and not watch.should_stop()):
            if watch.prover and watch.prover.better_point is not None:
                self._try(watch.prover.better_point[None])
            elif self._is_the_masters_turn() and not watch.should_stop():
                self._ask_the_master()
            else:
                self._dive()
        state, proposed = self._state, np.asarray(self._proposed)
        if self._is_closed(state) and state.pool.converged[0]:
            state = state.closed()
        # The state has taken the master's runs for restarts, since they are not independent either.
        return state, {"master_runs": proposed, "restart_runs": -proposed}

    def _is_due(self, state: SearchState, patience: float) -> bool:
        master, pool = self._master, state.pool
        idle_work = master.relaxation.work + self._dive_work - self._work_at_gain
        is_patient = idle_work < patience * (1 if pool.tier[0] == FEASIBLE else _PATIENCE_IF_INFEASIBLE)
        is_patient |= master.is_about_to_close(float(pool.value[0]))
        prover, is_open = current_watch().prover, state.due and is_patient and not self._is_closed(state)
        return bool(is_open and not (prover and prover.take_turn(self._problem, state)))

    def _is_closed(self, state: SearchState) -> bool:
        """Whether the master has ruled out any better point, and no run has shown it to be wrong."""
        pool, closed_at = state.pool, self._master.closed_at
        if pool.tier[0] != FEASIBLE:
            return closed_at == np.inf and self._dives >= _DIVES_IF_REFUTED
        return bool(pool.converged[0] and abs(pool.value[0] - closed_at) <= pool.margin[0])

    def _is_the_masters_turn(self) -> bool:
        """A round of dives cannot be split, so the next one counts already."""
        master = self._master
        share = _TIGHT_SHARE if master.is_tight and self._problem.rows else _LOOSE_SHARE
        steps = usual_steps(self._problem, self._effort.starts)
        of_dives = self._dive_work + seconds_of(self._problem, steps)
        allowed = _HEAD_START + of_dives * (share if self._master_leads else _TRAILING_SHARE)
        return not master.is_exhausted and master.relaxation.work < allowed

    def _dive(self) -> None:
        problem, number, is_restart = self._problem, np.int32(self._dives), False
        round_ = proposals.independent(problem, self._key, number, self._effort.starts)
        state = self._state and self._state._replace(rounds=np.array(number))
        if number == 0:
            # Open variables are often meant to be near 1, and their products have no slope at 0.
            plain = centre(problem) + (np.isinf(problem.upper - problem.lower) & (problem.x0 is None))
            round_ = _with_a_free_dive(problem, round_, problem.clip(plain))
        elif state and (state.calls_for_restarts() or self._has_a_rare_find(state)):
            round_, is_restart = self._restarts(round_, state), True
        runs = jax.device_get(self._run(round_, True))
        self._dives += 1
        self._dive_work += seconds_of(problem, runs.steps)
        self._add_round(runs, is_restart, by_master=False)

    def _restarts(self, round_: Round, state: SearchState) -> Round:
        problem, pool = self._problem, state.pool
        round_ = proposals.around(problem, self._key, state.rounds, pool, round_)
        if not has_functions(self._contractor):
            return self._heuristics.improve(round_, state)
        if not self._has_a_rare_find(state):
            return round_
        self._dived_from = pool.value[0] - pool.margin[0]
        return _with_a_free_dive(problem, round_, pool.x[0])

    def _has_a_rare_find(self, state: SearchState) -> bool:
        """Whether no dive has begun at the best point yet, where few other starts meet nonconvex rows."""
        is_loose = self._problem.rows and has_functions(self._contractor) and not self._master.is_tight
        return bool(is_loose and state.hits <= 1 and self._best()[1] < self._dived_from)

    def _best(self) -> tuple[np.ndarray | None, float]:
        """The best feasible point, and its value."""
        if self._state and (pool := self._state.pool).tier[0] == FEASIBLE:
            return np.asarray(pool.x[0]), float(pool.value[0])
        return None, np.inf

    def _ask_the_master(self) -> None:
        with np.errstate(all="ignore"):
            points = self._master.propose(*self._best())[:_MOST_PROPOSALS]
        if len(points):
            self._try(points)

    def _try(self, points: np.ndarray) -> None:
        round_, active = self._round_at(points.astype(self._problem.dtype), self._best()[0])
        runs = jax.device_get(self._run(round_, active))
        self._master.relaxation.work += seconds_of(self._problem, runs.steps)
        self._proposed += int((runs.status != Status.not_run).sum())
        self._add_round(runs, True, by_master=True)

    def _round_at(self, points: np.ndarray, best: np.ndarray | None) -> tuple[Round, np.ndarray]:
        """A round that holds the points' integers, and the starts to run. The very first is still `x0`.

        The other variables start at the point, and if the master is loose also at the best one and afresh.
        """
        problem, state, count = self._problem, self._state, self._effort.starts
        number = np.int32(2**20 + state.rounds if state else 0)
        round_ = proposals.independent(problem, self._key, number, count)
        is_x0 = (np.arange(count) == 0) & (state is None and problem.x0 is not None)
        repeat, which = np.divmod(np.arange(count) - is_x0.sum(), len(points))
        each = 1 if self._master.is_tight or problem.is_integer.all() else _STARTS_EACH
        starts = round_.starts if best is None else np.where(repeat[:, None] == 1, best, round_.starts)
        starts = np.where(problem.is_integer | (repeat[:, None] == 0), points[which], starts)
        is_own = (repeat >= 0) & (repeat < each)
        round_ = proposals.replaced(problem, round_, starts, is_own)
        return round_._replace(barrier_factor=proposals.SMALL_BARRIER * round_.barrier_factor), is_own | is_x0

    def _add_round(self, runs: FlatRuns, is_restart: bool, by_master: bool) -> None:
        problem, effort, master = self._problem, self._effort, self._master
        before = self._state or SearchState.initial(runs, effort, problem)
        integers = np.array(problem.integers, np.int32)
        self._state = with_round(before, runs, np.array(is_restart), effort, integers)
        current_watch().tell(self._state.runs)
        if self._state.idle_rounds == 0:
            self._work_at_gain = master.relaxation.work + self._dive_work
            if self._state.pool.tier[0] == FEASIBLE:
                self._master_leads = by_master
        with np.errstate(all="ignore"):
            master.learn(runs if by_master else runs.take(runs.best()[None]))


def _with_a_free_dive(problem: FlatProblem, round_: Round, start: Array) -> Round:
    """The round whose second dive begins at `start`, and holds no integer."""
    is_second = np.arange(len(round_.starts))[:, None] == 1
    starts, *bounds = (
        np.where(is_second, new, old)
        for new, old in zip((start, problem.lower, problem.upper), (round_.starts, *(round_.bounds or ())))
    )
    return round_._replace(starts=starts, bounds=tuple(bounds))
