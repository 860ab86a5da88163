"""The best distinct points so far, which restarts begin from."""

from typing import NamedTuple

import jax
import numpy as np

from jaxtraj.backend.compiling import light
from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.evaluation import values_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.runs import FlatRuns, value_margin
from jaxtraj.core.status import Status

FEASIBLE, INFEASIBLE, UNUSABLE = range(3)


class Pool(NamedTuple):
    """Points that rank by their tier and then by their value, as in `FlatRuns.best`."""

    x: Array
    tier: Array  # FEASIBLE, INFEASIBLE or UNUSABLE.
    value: Array  # The objective where feasible, and else the violation.
    converged: Array
    margin: Array  # How far another value may be, and still count as the same.

    @classmethod
    def of(cls, runs: FlatRuns) -> "Pool":
        """The ends of runs, in their own order."""
        xp, converged = namespace(runs), runs.status == Status.converged
        # One that has not converged must be clearly lower, also than a minimum of another round.
        value = xp.maximum(
            runs.ranks(),
            xp.where(
                converged | (runs.status == Status.unbounded), -np.inf, runs.fun + value_margin(runs.fun)
            ),
        )
        # A restart from a plateau only drifts further.
        feasible = runs.feasible & (runs.status != Status.plateau)
        usable = xp.isfinite(runs.fun + runs.violation) & (runs.status != Status.plateau)
        tier = xp.where(feasible, FEASIBLE, xp.where(usable, INFEASIBLE, UNUSABLE)).astype(np.int32)
        value = xp.where(feasible, value, xp.where(usable, runs.violation, 0))
        margin = xp.where(feasible, runs.margins, value_margin(value))
        return cls(xp.where(usable[:, None], runs.x, 0), tier, value, converged, margin)

    def beats(self, other: "Pool") -> Array:
        """Row by row."""
        return (self.tier < other.tier) | ((self.tier == other.tier) & (self.value < other.value))

    def joined_by(self, new: "Pool", integers: Array) -> "Pool":
        """The best of both, best first. Points of one value count as one, unless their integers differ.

        A new point wins a tie, so that the search can drift across a plateau.
        """
        xp = namespace(self, new)
        both = jax.tree.map(lambda *parts: xp.concatenate(parts), new, self)
        order = xp.lexsort((both.value, both.tier))
        tier, value, whole = both.tier[order], both.value[order], both.x[:, integers][order]
        margin = both.margin[order]
        same = (tier[1:] == tier[:-1]) & (value[1:] - value[:-1] <= xp.minimum(margin[1:], margin[:-1]))
        same &= (whole[1:] == whole[:-1]).all(1)
        tier = xp.concatenate([tier[:1], xp.where(same, UNUSABLE, tier[1:])])
        best = xp.argsort(tier, stable=True)[: len(self.x)]
        return jax.tree.map(lambda column: column[order[best]], both)._replace(tier=tier[best])


@light
def first_pool(problem: FlatProblem, count: int) -> Pool:
    """Room for `count` points. It holds a feasible `x0`, for a search that ends above it to go on from."""
    xp, zeros = namespace(problem), np.zeros(count, problem.dtype)
    x, tier = np.zeros((count, problem.size), problem.dtype), np.full(count, UNUSABLE, np.int32)
    if problem.x0 is None:
        return Pool(x, tier, zeros, zeros > 0, zeros)
    start = problem.clip(problem.x0)
    fun, rows = values_at(problem, start)
    kept = (
        (np.arange(count) == 0)
        & xp.isfinite(fun)
        & (problem.violation(start, rows) <= problem.tolerances.feasibility)
    )
    margin = xp.where(kept, value_margin(fun), zeros)
    value, tier = xp.where(kept, fun + margin, zeros), xp.where(kept, FEASIBLE, tier).astype(np.int32)
    return Pool(xp.where(kept[:, None], start, x), tier, value, zeros > 0, margin)
