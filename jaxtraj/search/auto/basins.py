"""How many starts have ended in each basin, which shows whether there are minima still to find."""

from typing import NamedTuple

import numpy as np

from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.status import Status
from jaxtraj.search.auto.pool import FEASIBLE, Pool

_SAME_POINT = 1e-3  # Two ends are one point if each variable agrees to this, times 1 plus its size.
_INFEASIBLE_BY_CHANCE = 0.05  # This fraction of the starts fails on easy problems too.


class BasinCounts(NamedTuple):
    """How the independent starts have ended."""

    seen: Array  # How many converged to each value of the pool.
    infeasible: Array  # How many ended as `infeasible`.
    is_isolated: Array  # Whether two of them converged to the best point itself, and not only to its value.

    @classmethod
    def initial(cls, pool: Pool) -> "BasinCounts":
        """Before the first round."""
        return cls(np.zeros(len(pool.x), np.int32), np.array(0, np.int32), np.array(False))

    def after(
        self, before: Pool, pool: Pool, new: FlatRuns, is_restart: Array, gained: Array
    ) -> "BasinCounts":
        """With the round that made `pool` of `before`."""
        xp, minima = namespace(pool, new), ~is_restart & (new.status == Status.converged)

        def tally(values: Array, counts: Array) -> Array:
            matches = abs(pool.value[:, None] - values) <= pool.margin[:, None]
            return (matches * counts).sum(1, dtype=np.int32)

        def repeats(x: Array) -> Array:
            return (minima & (abs(new.x - x) <= _SAME_POINT * (1 + abs(x))).all(1)).sum()

        seen = xp.where(pool.tier == FEASIBLE, tally(before.value, self.seen) + tally(new.fun, minima), 0)
        infeasible = ~is_restart & (new.status == Status.infeasible)
        again = ~gained & (self.is_isolated | (repeats(before.x[0]) > 0))
        return BasinCounts(
            seen.astype(np.int32),
            self.infeasible + infeasible.sum(dtype=np.int32),
            again | (repeats(pool.x[0]) > 1),
        )

    def miss_probability(self, pool: Pool, starts: Array, has_several_minima: Array) -> Array:
        """The fraction of starts that may belong to minima not yet found.

        Where there are several minima, this is the Good-Turing estimate: the number of those seen at most
        once, plus one, over the starts. A flat set of minima attracts many starts however poor it is. So if
        the best value is never reached at one point twice, the starts that ended as infeasible count too.
        """
        xp, starts = namespace(self, pool), starts + (starts == 0)
        rare = ((pool.tier == FEASIBLE) & pool.converged & (self.seen <= 1))[1:].sum()
        infeasible = self.infeasible * (
            ~self.is_isolated & (self.infeasible > _INFEASIBLE_BY_CHANCE * starts)
        )
        return xp.minimum((has_several_minima * (rare + 1) + infeasible) / starts, 1)
