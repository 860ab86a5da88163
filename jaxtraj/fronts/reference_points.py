"""`ReferencePoints`: a front by batches of constrained local solves."""

import equinox as eqx
import numpy as np

from jaxtraj.base import noise
from jaxtraj.base.options import require_count
from jaxtraj.base.trees import Array
from jaxtraj.core.method import LocalMethod, require_local
from jaxtraj.core.starts import WIDE
from jaxtraj.engine.control import current_watch
from jaxtraj.fronts.objectives import TRADE_OFF, Evaluated, Objectives, achievement
from jaxtraj.fronts.pool import KnownFront, best_for
from jaxtraj.local.interior_flow import InteriorFlow

# A round must advance the front by this fraction of its references' spacing to count as new. Filling in a
# known front gains less.
_LEAST_GAIN = 0.6
_SCAN_WORK = 2**24  # For one scan of all the starts: about a twentieth of a second.
_PROBES = 4  # The ends that are scanned to learn whether scanning pays.
_MOST_VALUES = 256  # The most values that a scan tries for each variable.


class ReferencePoints(eqx.Module):
    """Finds a front by local solves, each of which pushes towards its own reference point.

    Rounds of `starts` solves explore the front's extent and its breaks. Then one batch, with references
    spread evenly over what was found, gives a point each.

    Attributes:
        local: Solves the subproblems, which have inequalities.
        starts: The solves in a round of exploration.
        rounds: The most rounds. They end sooner when one finds nothing new.
        scan: Where local solves end in poor basins, each variable of a start first tries this many values
            across its range. By default up to 256, fewer for a costly function, and 0 for a black box.
    """

    local: LocalMethod = InteriorFlow(barrier=1e-4, max_steps=60)  # Low, to stay in the start's basin.
    starts: int = 32
    rounds: int = 12
    scan: int | None = None

    def __check_init__(self) -> None:
        require_local("local", self.local)
        require_count("starts", self.starts)
        require_count("rounds", self.rounds)
        if self.scan not in (None, 0):
            require_count("scan", self.scan)

    def search(self, objectives: Objectives, points: int, key: Array) -> Evaluated:
        """Explore, and then spread the points."""
        generator = np.random.default_rng(int(noise.seed_from(key)))
        starts = objectives.scattered(key, self.starts, 0)
        front = KnownFront(objectives, starts, self.local, points, starts=self.starts, smooths=False)
        references = starts.fun  # At first each start only has to improve in every objective.
        spacing, is_rugged = self.starts ** (1 / (1 - objectives.count)), False
        for number in range(1, self.rounds + 1):
            extremes, targets = front.extremes()
            starts, references = starts.joined(extremes), np.vstack([references, targets])
            references = np.where(np.isfinite(references), references, 0)
            if is_rugged:
                starts = self._scanned(front, starts, references, generator)
            ends = front.solved(starts, references)
            objectives.stats["rounds"] = number
            if not is_rugged:
                ends, is_rugged = self._probed(front, ends, references, generator)
            is_known = front.gain_from(ends) < _LEAST_GAIN * spacing and number > 1
            if (is_known or 2 * number >= self.rounds) and front.begins_to_smooth():
                is_known = False
            if is_known or current_watch().should_stop():
                break
            if len(front.points.x) > 2:
                starts, references = front.blends(self.starts, np.inf, generator)
            else:
                starts = objectives.scattered(key, self.starts, number)
                references = starts.fun
        return front.spread_evenly()

    def _probed(
        self, front: KnownFront, ends: Evaluated, references: np.ndarray, generator: np.random.Generator
    ) -> tuple[Evaluated, bool]:
        """The ends with scans of a few added, and whether a scan beat the local method.

        Scanning every start is costly, so it is done only once this has shown that it pays.
        """
        probes, targets, scale = ends.take(slice(_PROBES)), references[:_PROBES], front.scale
        moved = self._scanned(front, probes, targets, generator)
        falls = achievement(probes.fun, targets, scale) - achievement(moved.fun, targets, scale)
        return ends.joined(moved), bool(np.any((falls > TRADE_OFF) | (moved.excess < probes.excess)))

    def _scanned(
        self, front: KnownFront, starts: Evaluated, references: np.ndarray, generator: np.random.Generator
    ) -> Evaluated:
        """Each start after a search along each axis, over the whole range where that is bounded."""
        objectives, scale = front.objectives, front.scale
        flat, count = objectives.constraints, len(starts.x)
        affordable = _SCAN_WORK // (self.starts * flat.size * (objectives.work + flat.size))
        values = min(affordable, _MOST_VALUES) if self.scan is None else self.scan
        width = flat.upper - flat.lower
        for variable in generator.permutation(np.flatnonzero((width > 0) & (width < WIDE))):
            if not values or current_watch().should_stop():
                break
            x = np.repeat(starts.x[None], values, axis=0)
            fractions = (np.arange(values)[:, None] + generator.random(count)) / values
            x[..., variable] = flat.lower[variable] + width[variable] * fractions
            starts = best_for(starts.joined(objectives.at(x.reshape(-1, flat.size))), references, scale)
        return starts
