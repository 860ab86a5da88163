"""The best distinct points so far, which restarts begin from."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtraj.base.trees import namespace
from jaxtraj.core.runs import FlatRuns, value_margin
from jaxtraj.core.status import Status

FEASIBLE, INFEASIBLE, UNUSABLE = range(3)


class Pool(NamedTuple):
    """Points that rank by their tier and then by their value, as in `FlatRuns.best`."""

    x: Any
    tier: Any
    value: Any  # The objective where feasible, and else the violation.
    converged: Any

    @classmethod
    def empty(cls, count: int, size: int, dtype: Any) -> "Pool":
        """Room for `count` points."""
        zeros = np.zeros(count, dtype)
        return cls(np.zeros((count, size), dtype), np.full(count, UNUSABLE, np.int32), zeros, zeros > 0)

    @classmethod
    def of(cls, runs: FlatRuns) -> "Pool":
        """The ends of runs, in their own order."""
        xp, converged = namespace(runs), runs.status == Status.converged
        value = runs.fun + xp.where(converged, 0, value_margin(runs.fun))
        value = xp.where(runs.status == Status.unbounded, -np.inf, value)
        usable = xp.isfinite(runs.fun + runs.violation)
        tier = xp.where(runs.feasible, FEASIBLE, xp.where(usable, INFEASIBLE, UNUSABLE)).astype(np.int32)
        value = xp.where(runs.feasible, value, xp.where(usable, runs.violation, 0))
        return cls(xp.where(usable[:, None], runs.x, 0), tier, value, converged)

    def beats(self, other: "Pool") -> Any:
        """Row by row."""
        return (self.tier < other.tier) | ((self.tier == other.tier) & (self.value < other.value))

    def joined_by(self, new: "Pool", integers: Any) -> "Pool":
        """The best of both, best first. Points of one value count as one, unless their integers differ.

        A new point wins a tie, so that the search can drift across a plateau.
        """
        xp = namespace(self, new)
        both = jax.tree.map(lambda *parts: xp.concatenate(parts), new, self)
        order = xp.lexsort((both.value, both.tier))
        tier, value, whole = both.tier[order], both.value[order], both.x[:, integers][order]
        same = (tier[1:] == tier[:-1]) & (value[1:] - value[:-1] <= value_margin(value[1:]))
        same &= (whole[1:] == whole[:-1]).all(1)
        tier = xp.concatenate([tier[:1], xp.where(same, UNUSABLE, tier[1:])])
        best = xp.argsort(tier, stable=True)[: len(self.x)]
        return jax.tree.map(lambda column: column[order[best]], both)._replace(tier=tier[best])
