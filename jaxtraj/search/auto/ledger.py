"""What the rounds have found, in arrays whose size does not grow with their number."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtraj.backend.compiling import is_staged, light
from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.runs import FlatRuns, Outcome, bayesian_confidence, share_of_minima_found
from jaxtraj.core.status import Status, StoppedBy
from jaxtraj.engine.control import current_watch
from jaxtraj.search.auto.census import Census
from jaxtraj.search.auto.effort import EASY, OPEN, SETTLED, Effort
from jaxtraj.search.auto.pool import FEASIBLE, Pool, first_pool

_KEPT_ROUNDS = 4
_CONFIDENT = 0.999
_MANY_LOST = 0.1


class Ledger(NamedTuple):
    """The state of a search."""

    runs: FlatRuns  # The first rounds in order. In the last block each row is the best of all later rounds.
    pool: Pool
    counts: dict[str, Any]  # Over every run, kept or not.
    independent: Any  # How many starts were, ...
    restarts: Any  # ... and how many were not.
    rounds: Any
    spent: Any  # The same, with a long round counted as several.
    quiet: Any  # So many of those since the last gain, ...
    record: Any  # ... and the value then.
    hits: Any  # Independent starts that converged to it.
    varied: Any  # Whether a run has converged to another value.
    levels: (
        Any  # Whether the best run so far is on a plateau, in noise or not finite: more rounds seldom help.
    )
    confidence: Any  # Snyman and Fatti's, which takes the global minimum to have the widest basin.
    census: Census
    doubt: Any  # That it has.
    heeds_doubt: Any  # Only a search with a time limit goes on for that.
    due: Any
    is_closed: Any = np.False_

    @classmethod
    def blank(cls, like: FlatRuns, effort: Effort, problem: FlatProblem) -> "Ledger":
        """Before the first round. `like` has the shapes of one round's runs."""
        count, dtype = like.x.shape[0], like.x.dtype
        kept, zero = count * min(int(effort.rounds), _KEPT_ROUNDS), np.int32(0)

        def column(like: Any) -> Any:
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
            spent=zero,
            quiet=zero,
            record=np.zeros((), dtype),
            hits=zero,
            varied=np.False_,
            levels=np.False_,
            confidence=np.zeros((), dtype),
            census=Census.blank(pool),
            doubt=np.zeros((), dtype),
            heeds_doubt=np.bool_(not is_staged() and current_watch().seconds_left() < np.inf),
            due=np.True_,
        )

    def closed(self) -> "Ledger":
        """Once the master leaves no room for a better point. HiGHS rounds, so that is no proof."""
        return self._replace(confidence=np.maximum(self.confidence, _CONFIDENT), is_closed=np.True_)

    def kind(self) -> Any:
        """OPEN until confident. Then EASY if only one value was seen, and SETTLED otherwise."""
        xp = namespace(self)
        is_open = (self.confidence < _CONFIDENT) | self.is_doubted()
        return xp.where(is_open, OPEN, xp.where(self.varied, SETTLED, EASY))

    def is_doubted(self) -> Any:
        """Whether there is a sign of a minimum that independent starts miss, and time to look for it."""
        return self.heeds_doubt & (self.doubt > 1 - _CONFIDENT)

    def loses_many(self) -> Any:
        """Whether independent starts end as `infeasible` more often than by chance."""
        return self.census.lost > _MANY_LOST * self.independent

    def calls_for_restarts(self) -> Any:
        """Two rounds in three do, and the third too after a gain, unless all starts converge to one value."""
        in_turn = (self.rounds % 3 != 0) | (self.quiet == 0)
        return (self.rounds > 0) & in_turn & (self.varied | (self.hits == 0) | self.is_doubted())


@light
def enter(ledger: Ledger, new: FlatRuns, is_restart: Any, effort: Effort, integers: np.ndarray) -> Ledger:
    """Add a round of runs, and decide whether another is due. `integers` holds their places in `x`."""
    xp, found = namespace(ledger, new), Pool.of(new)
    # Until now the pool has held only `x0`, which must be clearly better to lead.
    handicap = (ledger.rounds == 0) * found.margin[new.best()]
    pool = ledger.pool._replace(value=ledger.pool.value + handicap).joined_by(found, integers)
    tier, value, margin = pool.tier[0], pool.value[0], pool.margin[0]
    least_gain = xp.where(tier == FEASIBLE, xp.minimum(margin, ledger.pool.margin[0]), 0.1 * value)
    gained = (tier < ledger.pool.tier[0]) | (value < ledger.record - least_gain) | (ledger.rounds == 0)

    matches = abs(new.fun - value) <= xp.minimum(margin, found.margin)
    hits = ~gained * ledger.hits + ~is_restart * (found.converged & matches).sum(dtype=np.int32)
    ran = (new.status != Status.not_run).sum(dtype=np.int32)
    independent = ledger.independent + ~is_restart * ran
    varied = ledger.varied | (found.converged & ~matches).any() | (gained & (ledger.hits > 0))
    census = ledger.census.after(ledger.pool, pool, new, is_restart, gained)
    runs = _kept(ledger.runs, new, ledger.rounds)
    best = runs.status[runs.best()]
    length = xp.maximum(new.steps.sum() / effort.steps, 1).astype(np.int32)
    ledger = Ledger(
        runs=runs,
        pool=pool,
        counts={name: ledger.counts[name] + total for name, total in _totals(new).items()},
        independent=independent,
        restarts=ledger.restarts + is_restart * ran,
        rounds=ledger.rounds + 1,
        spent=ledger.spent + length,
        quiet=~gained * (ledger.quiet + length),
        record=xp.where(gained, value, ledger.record),
        hits=hits,
        varied=varied,
        levels=(best == Status.plateau) | (best == Status.nonfinite) | (best == Status.noisy),
        confidence=bayesian_confidence(independent, hits).astype(value.dtype),
        census=census,
        # Dives often fail, and rarely end on one value twice, on problems of any kind.
        doubt=(census.doubt(pool, independent, varied) * (len(integers) == 0)).astype(value.dtype),
        heeds_doubt=ledger.heeds_doubt,
        due=~new.hopeless(),
    )
    kind = ledger.kind()
    patient = ledger.quiet < effort.patience[xp.where(ledger.levels, xp.minimum(kind, SETTLED), kind)]
    return ledger._replace(
        due=ledger.due
        & patient
        & ((ledger.spent < effort.rounds) | (ledger.rounds < xp.minimum(effort.rounds, _KEPT_ROUNDS)))
    )


@light
def outcome(ledger: Ledger, more: dict[str, Any]) -> Outcome:
    """What the search hands back. `more` holds further counts."""
    stats = {name: ledger.counts[name] - kept for name, kept in _totals(ledger.runs).items()}
    stats |= {"multistart_runs": ledger.independent, "restart_runs": ledger.restarts, "rounds": ledger.rounds}
    stats |= {name: stats.get(name, 0) + count for name, count in more.items()}
    decided = (ledger.kind() != OPEN) | ledger.runs.hopeless()
    xp = namespace(ledger)
    stopped_by = xp.where(decided, StoppedBy.test, StoppedBy.budget)
    minima = ((ledger.pool.tier == FEASIBLE) & ledger.pool.converged).sum()
    share = xp.where(ledger.is_closed, _CONFIDENT, share_of_minima_found(ledger.independent, minima))
    confidence = xp.minimum(xp.minimum(ledger.confidence, share), 1 - ledger.doubt) * ~ledger.levels
    return Outcome(ledger.runs, stopped_by, confidence, stats)


def _totals(runs: FlatRuns) -> dict[str, Array]:
    return {name: count.sum(dtype=int) for name, count in (runs.counts | {"steps": runs.steps}).items()}


def _kept(runs: FlatRuns, new: FlatRuns, number: Array) -> FlatRuns:
    xp, count = namespace(runs, new), len(new.x)
    blocks = jax.tree.map(lambda column: column.reshape(len(column) // count, count, *column.shape[1:]), runs)
    better = Pool.of(new).beats(Pool.of(blocks.take(-1)))
    here = np.arange(len(blocks.x))[:, None] == xp.minimum(number, len(blocks.x) - 1)
    # A run that is cut short before it is feasible must not hide the verdict of the finished rounds.
    counts = (new.status != Status.interrupted) | new.feasible | (number == 0)
    written = here & counts & (better | (blocks.status == Status.not_run))

    def write(old: Array, block: Array, rows: Array) -> Array:
        return xp.where(written.reshape(written.shape + (1,) * (rows.ndim - 1)), rows, block).reshape(
            old.shape
        )

    return jax.tree.map(write, runs, blocks, new)
