"""What the rounds have found, in arrays whose size does not grow with their number."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxtraj.backend.compiling import is_staged, light
from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.runs import FlatRuns, Outcome, bayesian_confidence, share_of_minima_found
from jaxtraj.core.status import Status, StoppedBy
from jaxtraj.engine.control import current_watch
from jaxtraj.search.auto.basins import BasinCounts
from jaxtraj.search.auto.effort import CONFIDENT, ONE_MINIMUM, UNSURE, Effort
from jaxtraj.search.auto.pool import FEASIBLE, Pool, first_pool

_KEPT_ROUNDS = 4  # The size of `SearchState.runs`.
_ENOUGH_CONFIDENCE = 0.999  # To stop. A search that the integer master has closed also reports this.
_OFTEN_INFEASIBLE = 0.1  # A fraction of the independent starts.


class SearchState(NamedTuple):
    """The state of a search."""

    runs: FlatRuns  # The first rounds in order. In the last block each row is the best of all later rounds.
    pool: Pool
    counts: dict[str, Array]  # Over every run, kept or not.
    independent: Array  # The number of starts that knew nothing of earlier rounds.
    restarts: Array  # The number of the others.
    rounds: Array
    weighted_rounds: Array  # The same, with a round of many steps counted as several.
    idle_rounds: Array  # The weighted rounds since the last gain.
    best_value: Array  # At the last gain.
    hits: Array  # The independent starts that converged to that value.
    has_several_minima: Array  # Whether a run has converged to another value.
    is_degenerate: Array  # The best run is on a plateau, in noise or not finite, so more rounds seldom help.
    confidence: Array  # Snyman and Fatti's, which assumes that the global minimum has the widest basin.
    basins: BasinCounts
    miss_probability: Array  # The chance that another start would find a minimum not seen yet.
    has_time_limit: Array  # Only then does the search go on for that chance.
    due: Array  # Whether another round should run.
    is_closed: Array = np.array(False)  # Whether the integer master has ruled out any better point.

    @classmethod
    def initial(cls, like: FlatRuns, effort: Effort, problem: FlatProblem) -> "SearchState":
        """Before the first round. `like` has the shapes of one round's runs."""
        count, dtype = like.x.shape[0], like.x.dtype
        kept, zero = count * min(int(effort.rounds), _KEPT_ROUNDS), np.array(0, np.int32)

        def column(like: Array) -> Array:
            fill = np.nan if np.issubdtype(like.dtype, np.floating) else 0
            return np.full((kept, *like.shape[1:]), fill, like.dtype)

        pool = first_pool(problem, min(32, 4 * count))
        return cls(
            runs=jax.tree.map(column, like).replace(status=np.full(kept, Status.not_run, np.int32)),
            pool=pool,
            counts=dict.fromkeys([*like.counts, "steps"], np.zeros((), jax.dtypes.canonicalize_dtype(int))),
            independent=zero,
            restarts=zero,
            rounds=zero,
            weighted_rounds=zero,
            idle_rounds=zero,
            best_value=np.zeros((), dtype),
            hits=zero,
            has_several_minima=np.array(False),
            is_degenerate=np.array(False),
            confidence=np.zeros((), dtype),
            basins=BasinCounts.initial(pool),
            miss_probability=np.zeros((), dtype),
            has_time_limit=np.array(not is_staged() and current_watch().seconds_left() < np.inf),
            due=np.array(True),
        )

    def closed(self) -> "SearchState":
        """Once the master leaves no room for a better point. HiGHS rounds, so that is no proof."""
        return self._replace(
            confidence=np.maximum(self.confidence, _ENOUGH_CONFIDENCE), is_closed=np.array(True)
        )

    def certainty(self) -> Array:
        """How sure the search is of its best value, which sets its patience.

        It is UNSURE until confident. Then it is ONE_MINIMUM if only one value was seen, and else CONFIDENT.
        """
        xp = namespace(self)
        is_unsure = (self.confidence < _ENOUGH_CONFIDENCE) | self.may_have_missed()
        return xp.where(is_unsure, UNSURE, xp.where(self.has_several_minima, CONFIDENT, ONE_MINIMUM))

    def may_have_missed(self) -> Array:
        """Whether there is a sign of a minimum that independent starts miss, and time to look for it."""
        return self.has_time_limit & (self.miss_probability > 1 - _ENOUGH_CONFIDENCE)

    def often_ends_infeasible(self) -> Array:
        """Whether independent starts end as `infeasible` more often than by chance."""
        return self.basins.infeasible > _OFTEN_INFEASIBLE * self.independent

    def calls_for_restarts(self) -> Array:
        """Whether the next round starts near the best points.

        Two rounds in three do, and the third too after a gain. None does while all starts find one minimum.
        """
        in_turn = (self.rounds % 3 != 0) | (self.idle_rounds == 0)
        may_gain = self.has_several_minima | (self.hits == 0) | self.may_have_missed()
        return (self.rounds > 0) & in_turn & may_gain


@light
def with_round(
    state: SearchState, new: FlatRuns, is_restart: Array, effort: Effort, integers: np.ndarray
) -> SearchState:
    """Add a round of runs, and decide whether another is due. `integers` holds their places in `x`."""
    xp, found = namespace(state, new), Pool.of(new)
    # Before the first round the pool holds only `x0`, which must be clearly better to stay first.
    handicap = (state.rounds == 0) * found.margin[new.best()]
    pool = state.pool._replace(value=state.pool.value + handicap).joined_by(found, integers)
    tier, value, margin = pool.tier[0], pool.value[0], pool.margin[0]
    least_gain = xp.where(tier == FEASIBLE, xp.minimum(margin, state.pool.margin[0]), 0.1 * value)
    gained = (tier < state.pool.tier[0]) | (value < state.best_value - least_gain) | (state.rounds == 0)

    matches = abs(new.fun - value) <= xp.minimum(margin, found.margin)
    hits = ~gained * state.hits + ~is_restart * (found.converged & matches).sum(dtype=np.int32)
    ran = (new.status != Status.not_run).sum(dtype=np.int32)
    independent = state.independent + ~is_restart * ran
    has_several_minima = (
        state.has_several_minima | (found.converged & ~matches).any() | (gained & (state.hits > 0))
    )
    basins = state.basins.after(state.pool, pool, new, is_restart, gained)
    runs = _kept(state.runs, new, state.rounds)
    best = runs.status[runs.best()]
    weight = xp.maximum(new.steps.sum() / effort.steps, 1).astype(np.int32)
    # Dives often fail, and rarely end on one value twice, so with integers the counts say nothing.
    miss_probability = basins.miss_probability(pool, independent, has_several_minima) * (len(integers) == 0)
    state = SearchState(
        runs=runs,
        pool=pool,
        counts={name: state.counts[name] + total for name, total in _totals(new).items()},
        independent=independent,
        restarts=state.restarts + is_restart * ran,
        rounds=state.rounds + 1,
        weighted_rounds=state.weighted_rounds + weight,
        idle_rounds=~gained * (state.idle_rounds + weight),
        best_value=xp.where(gained, value, state.best_value),
        hits=hits,
        has_several_minima=has_several_minima,
        is_degenerate=(best == Status.plateau) | (best == Status.nonfinite) | (best == Status.noisy),
        confidence=bayesian_confidence(independent, hits).astype(value.dtype),
        basins=basins,
        miss_probability=miss_probability.astype(value.dtype),
        has_time_limit=state.has_time_limit,
        due=~new.hopeless(),
    )
    certainty = state.certainty()
    patience = effort.patience[xp.where(state.is_degenerate, xp.minimum(certainty, CONFIDENT), certainty)]
    has_rounds = (state.weighted_rounds < effort.rounds) | (
        state.rounds < xp.minimum(effort.rounds, _KEPT_ROUNDS)
    )
    return state._replace(due=state.due & (state.idle_rounds < patience) & has_rounds)


@light
def outcome(state: SearchState, more: Mapping[str, Array]) -> Outcome:
    """What the search hands back. `more` holds further counts."""
    stats = {name: state.counts[name] - kept for name, kept in _totals(state.runs).items()}
    stats |= {"multistart_runs": state.independent, "restart_runs": state.restarts, "rounds": state.rounds}
    stats |= {name: stats.get(name, 0) + count for name, count in more.items()}
    decided = (state.certainty() != UNSURE) | state.runs.hopeless()
    xp = namespace(state)
    stopped_by = xp.where(decided, StoppedBy.test, StoppedBy.budget)
    minima = ((state.pool.tier == FEASIBLE) & state.pool.converged).sum()
    of_minima = xp.where(
        state.is_closed, _ENOUGH_CONFIDENCE, share_of_minima_found(state.independent, minima)
    )
    confidence = (
        xp.minimum(xp.minimum(state.confidence, of_minima), 1 - state.miss_probability) * ~state.is_degenerate
    )
    return Outcome(state.runs, stopped_by, confidence, stats)


def _totals(runs: FlatRuns) -> dict[str, Array]:
    return {name: count.sum(dtype=int) for name, count in (runs.counts | {"steps": runs.steps}).items()}


def _kept(runs: FlatRuns, new: FlatRuns, number: Array) -> FlatRuns:
    xp, count = namespace(runs, new), len(new.x)
    blocks = jax.tree.map(lambda column: column.reshape(len(column) // count, count, *column.shape[1:]), runs)
    better = Pool.of(new).beats(Pool.of(blocks.take(-1)))
    here = np.arange(len(blocks.x))[:, None] == xp.minimum(number, len(blocks.x) - 1)
    # A run that is cut short before it is feasible must not hide the verdict of the finished rounds.
    is_admitted = (new.status != Status.interrupted) | new.feasible | (number == 0)
    written = here & is_admitted & (better | (blocks.status == Status.not_run))

    def write(old: Array, block: Array, rows: Array) -> Array:
        mask = written.reshape(written.shape + (1,) * (rows.ndim - 1))
        return xp.where(mask, rows, block).reshape(old.shape)

    return jax.tree.map(write, runs, blocks, new)
