"""The points of a front that are known so far, and where to look for more."""

import jax
import numpy as np

from jaxtraj.core.flat import lengths
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import Status
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.descend import descend
from jaxtraj.fronts import geometry
from jaxtraj.fronts.objectives import TRADE_OFF, Evaluated, Objectives, achievement

_FAR = 1e3  # A reference this many extents of the front away in an objective leaves that objective free.
_OVERSHOOT = 0.2  # How far beyond a surface's known rim its references lie while exploring.
# A hole this many times wider than the even spacing, which a solve has aimed at and failed to fill, is a
# break in the front.
_GAP_FACTOR = 2.5
_ENOUGH_CONVERGED = 2 / 3  # Where this fraction of the runs converges, no kink is in the way.
_MOST_KEPT = 4  # The most points that are kept, in multiples of the batch size.


def best_for(candidates: Evaluated, references: np.ndarray, scale: np.ndarray) -> Evaluated:
    """For each reference, its best candidate. They are stacked in blocks that hold one for each reference."""
    count = len(references)
    merit = achievement(candidates.fun.reshape(-1, *references.shape), references, scale)
    excess = candidates.excess.reshape(-1, count)
    merit = np.where((excess == excess.min(axis=0)) & ~np.isnan(merit), merit, np.inf)
    return candidates.take(merit.argmin(axis=0) * count + np.arange(count))


class KnownFront:
    """The points so far that no other dominates, or the least infeasible one; and the front's extent."""

    def __init__(
        self,
        objectives: Objectives,
        found: Evaluated,
        local: LocalMethod,
        wanted: int,
        *,
        starts: int,
        smooths: bool,
    ) -> None:
        """`starts` is the most that a round of exploration has. `smooths` is for kinks, and costs time."""
        self.objectives, self.local, self.wanted = objectives, local, wanted
        self.batch = max(wanted, starts + objectives.count)  # One size, so that nothing compiles twice.
        self.smooths, self._converged = smooths, 1.0
        self.min_distance = 1e-3 if objectives.rows.dtype == np.float32 else 1e-5
        defined = found.fun[np.isfinite(found.excess)]
        typical = np.median(abs(defined - np.median(defined, axis=0)), axis=0) if len(defined) else 0
        self.scale = np.where(typical > 0, typical, np.ones(objectives.count))
        self.points = found.take(slice(0))
        local.check(objectives.subproblem(self.scale))
        self._add(found)

    def solved(self, starts: Evaluated, references: np.ndarray) -> Evaluated:
        """Minimise each start's `achievement`, in one batch. Returns each end, or the start if better."""
        objectives, scale = self.objectives, self.scale
        flat, count = objectives.constraints, len(starts.x)
        problem, targets = objectives.subproblem(scale), references / scale
        level = np.nan_to_num(((starts.fun - references) / scale).max(axis=1), posinf=0, neginf=0)

        def columns(x: np.ndarray, t: float | np.ndarray) -> np.ndarray:
            rows = np.column_stack([np.broadcast_to(x, starts.x.shape), np.broadcast_to(t, count), targets])
            return np.resize(rows, (self.batch, problem.size)).astype(flat.dtype)

        bounds = columns(flat.lower, -np.inf), columns(flat.upper, np.inf)
        x, active = columns(starts.x, level), np.arange(self.batch) < count
        runs = descend(self.local, problem, x, active=active, bounds=bounds, smooth=self.smooths)
        runs = jax.tree.map(lambda column: np.asarray(column)[:count], runs)
        objectives.stats.update({name: int(column.sum()) for name, column in runs.counts.items()})
        converged = runs.status == Status.converged
        objectives.stats.update(steps=int(runs.steps.sum()), solves=count, converged=int(converged.sum()))
        ends = objectives.at(runs.x[:, : flat.size])
        # In float32 the judge allows each row its rounding.
        excess = np.where(runs.feasible & np.isfinite(ends.excess), 0, ends.excess)
        ends = ends._replace(excess=np.where(runs.status == Status.unbounded, np.inf, excess))
        self._converged = converged.mean()
        return best_for(ends.joined(starts), references, scale)

    def begins_to_smooth(self) -> bool:
        """Smooth kinks from now on, if there are any, and the last runs seem to have jammed at them."""
        if self.smooths or self._converged >= _ENOUGH_CONVERGED:
            return False
        self.smooths = self.local.suited_to(self.objectives.subproblem(self.scale)).unsmoothed() is not None
        return self.smooths

    def gain_from(self, new: Evaluated) -> float:
        """Take in points, and say by how much the best of them is ahead of all that were known."""
        old = self.points
        self._add(new)
        if old.excess[0] > 0:
            return np.inf  # The search for a feasible point goes on.
        return geometry.shortfalls(old.fun / self.scale, self.points.fun / self.scale).min(axis=0).max()

    def _add(self, new: Evaluated) -> np.ndarray:
        """Merge in points, drop the dominated and the crowded, and return the rows of the new ones."""
        both = new.joined(self.points)
        rows = np.flatnonzero(both.excess == 0)
        if not len(rows):
            self.points = both.take([both.excess.argmin()])
            return rows
        fun = both.fun[rows] / self.scale
        rows = rows[geometry.undominated(fun + TRADE_OFF * fun.sum(axis=1, keepdims=True))]
        x, fun, flat = both.x[rows], both.fun[rows], self.objectives.constraints
        sizes = lengths(x[0], flat.lower, flat.upper, self.objectives.sizes["units"])
        if np.all(np.ptp(x, axis=0) <= self.min_distance / 100 * sizes):
            rows, fun = rows[:1], fun[:1]  # The objectives do not conflict, and the rest is rounding.
        extent = np.ptp(fun, axis=0)
        self.scale = np.where(extent > 100 * np.finfo(flat.dtype).eps * abs(fun[0]), extent, self.scale)
        first = np.append(np.flatnonzero(rows < len(new.x)), fun.argmin(axis=0))
        rows = rows[geometry.farthest(fun / self.scale, _MOST_KEPT * self.batch, first, self.min_distance)]
        self.points = both.take(rows)
        return np.flatnonzero(rows < len(new.x))

    def extremes(self) -> tuple[Evaluated, np.ndarray]:
        """Starts and references that minimise each objective alone."""
        ends = self.points.take(self.points.fun.argmin(axis=0))
        return ends, ends.fun + _FAR * self.scale * (1 - np.eye(len(self.scale)))

    def blends(
        self, count: int, max_gap: float, generator: np.random.Generator | None = None
    ) -> tuple[Evaluated, np.ndarray]:
        """Starts and references that lie evenly between the known points."""
        x, fun = self.points.x, self.points.fun
        one, other, fraction = geometry.even_blends(fun / self.scale, count, max_gap, generator)
        x, references = (a[one] + fraction[:, None] * (a[other] - a[one]) for a in (x, fun))
        if generator and len(self.scale) > 2:
            references += _OVERSHOOT * (references - fun.mean(axis=0))
        flat = self.objectives.constraints
        return self.objectives.at(np.clip(x, flat.lower, flat.upper)), references

    def spread_evenly(self) -> Evaluated:
        """A solve for each point that is wanted, and again without the gaps if there are any."""
        max_gap, latest = np.inf, np.zeros(0, int)
        while len(self.points.x) > 1 and not current_watch().should_stop():
            starts, references = self.blends(self.wanted, max_gap)
            starts, references = starts.take(slice(self.wanted)), references[: self.wanted]
            known = achievement(self.points.fun[:, None], references, self.scale).argmin(axis=0)
            starts = best_for(starts.joined(self.points.take(known)), references, self.scale)
            latest = self._add(self.solved(starts, references))
            if max_gap < np.inf or len(references) < 2:
                break
            spacings = geometry.distances(references / self.scale, references / self.scale)
            max_gap = _GAP_FACTOR * np.median(np.partition(spacings, 1, axis=1)[:, 1])
            reached = geometry.distances(references / self.scale, self.points.fun[latest] / self.scale)
            if len(latest) == self.wanted and reached.min(axis=1).max() < max_gap / (2 * _GAP_FACTOR):
                break
        if self.points.excess[0] > 0:
            return self.points
        first = latest if len(latest) else self.points.fun.argmin(axis=0)
        return self.points.take(geometry.farthest(self.points.fun / self.scale, self.wanted, first))
