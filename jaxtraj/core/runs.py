"""The results of local runs, before they are put in the user's shapes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.status import Status

_TIE = 1e-3  # Of the margin: minima that differ by less differ by their tolerance alone.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FlatRuns:
    """One row a start, as `verdict.judge` left them."""

    x: Array
    fun: Array
    violation: Array
    feasible: Array
    status: Array
    steps: Array
    counts: dict[str, Array]
    multipliers: Array | None = None
    trajectory: dict[str, Array] | None = None
    margin: Array | None = None
    error: Array | None = None

    @property
    def margins(self) -> Array:
        """How far another value may be from each run's, and still count as the same. Of two, the less."""
        return value_margin(self.fun) if self.margin is None else self.margin

    @property
    def at_worst(self) -> Array:
        """Each value, plus what it may owe to noise or rounding. A search would take that for a gain."""
        return self.fun if self.error is None else self.fun + self.error

    def take(self, index: Any) -> "FlatRuns":
        """Some of the rows, or one."""
        return jax.tree.map(lambda column: column[index], self)

    def replace(self, **changes: Any) -> "FlatRuns":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def put(self, start: Any, rows: "FlatRuns") -> "FlatRuns":
        """A copy with `rows` written from row `start` on."""
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, start, 0), self, rows
        )

    def blank(self, count: int) -> "FlatRuns":
        """`count` rows of this kind that were not run, to be filled by `put`."""

        def column(like: Array) -> Array:
            fill = jnp.nan if jnp.issubdtype(like.dtype, jnp.floating) else 0
            return jnp.full((count, *like.shape[1:]), fill, like.dtype)

        return jax.tree.map(column, self).replace(status=jnp.full(count, np.int32(Status.not_run)))

    def ranks(self) -> Array:
        """The values by which feasible runs are compared. Minima that tie with the best get its own."""
        xp, converged = namespace(self), self.status == Status.converged
        fun = xp.where(self.at_worst > self.fun + self.margins, self.at_worst, self.fun)
        lowest = xp.argmin(xp.where(converged, fun, np.inf))
        margins = xp.minimum(self.margins, xp.where(converged.any(), self.margins[lowest], 0))
        # At a value of 0 there may be no margin, and a converged run must still come first.
        handicap = xp.maximum(margins, np.finfo(self.fun.dtype).tiny)
        value = xp.where(converged, fun, self.at_worst + handicap)
        ties = converged & (fun <= fun[lowest] + _TIE * margins)
        return xp.where(self.status == Status.unbounded, -np.inf, xp.where(ties, fun[lowest], value))

    def best(self) -> Array:
        """The row to report.

        A converged point wins, unless a feasible point that is not converged is clearly lower: a run that is
        cut short can gain a little from the feasibility tolerance, but a large gain is a better point. Among
        equal minima the first wins, so that rounding does not choose.
        """
        xp, ran, value = namespace(self), self.status != Status.not_run, self.ranks()
        usable = ran & self.feasible & ((self.status != Status.nonfinite) | xp.isfinite(self.fun))
        largest = np.finfo(self.fun.dtype).max
        violation = xp.where(xp.isfinite(self.fun + self.violation), self.violation, largest)
        fallback = xp.where(ran, violation, np.inf)
        return xp.argmin(xp.where(usable.any(), xp.where(usable, value, np.inf), fallback))

    def hits(self) -> Array:
        """How many runs converged to the best value."""
        best = self.best()
        same = abs(self.fun - self.fun[best]) <= namespace(self).minimum(self.margins, self.margins[best])
        return (same & (self.status == Status.converged)).sum()

    def hopeless(self) -> Array:
        """Whether a run has shown that searching on is of no use."""
        return ((self.status == Status.unbounded) | (self.status == Status.invalid)).any()

    def confidence(self) -> Array:
        """Snyman and Fatti's estimate that the best value is global, if the starts were independent."""
        return bayesian_confidence((self.status != Status.not_run).sum(), self.hits()).astype(self.fun.dtype)

    def cautious_confidence(self, minima: Array) -> Array:
        """`confidence`, but no more than the share of all minima that the runs are likely to have found.

        `minima` has the values of those found, in order and then NaN.
        """
        xp = namespace(self, minima)
        count = 1 + (abs(xp.diff(minima)) > value_margin(minima[1:]) + self.margins[self.best()]).sum()
        share = share_of_minima_found((self.status != Status.not_run).sum(), count)
        return xp.minimum(self.confidence(), share).astype(self.fun.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """What a search hands back. `stats` is added to the runs' own counts, name by name."""

    runs: FlatRuns
    stopped_by: Any
    confidence: Any = None
    stats: dict[str, Any] = dataclasses.field(default_factory=dict)
    trajectory: dict[str, Array] | None = None
    """The method's own record: "t", "x", "fun", "violation" and more. By default, the best run's."""
    independent: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether the starts were, so that the runs themselves give the confidence."""


def value_margin(value: Array) -> Array:
    """How far apart two values of the objective may be, and still count as one, for their size alone."""
    return (1e-3 if value.dtype == np.float32 else 1e-5) * abs(value)


def bayesian_confidence(starts: Array, hits: Array) -> Array:
    """`1 - (n+1)! (2n-r)! / ((2n+1)! (n-r)!)` for `r` hits in `n` starts, or 0 with no hit."""
    # The ratio is the product of (n+1-k) / (2n+1-k) for k = 0..r. Each factor is about a half or less, so
    # 64 of them are enough.
    xp, k = namespace(starts, hits), np.arange(64, dtype=np.int32)
    doubt = xp.prod(xp.where(k <= hits, (starts + 1 - k) / xp.maximum(2 * starts + 1 - k, 1), 1.0))
    return xp.where(hits > 0, 1 - doubt, 0.0)


def share_of_minima_found(starts: Array, minima: Array) -> Array:
    """`w` minima from `n` starts, over the Bayesian estimate `w (n-1) / (n-w-2)` of them all.

    It is the chance of having found the global minimum, if a narrow basin is as likely as a wide one.
    """
    xp = namespace(starts, minima)
    return xp.maximum(starts - minima - 2, 0) / xp.maximum(starts - 1, 1)
