"""Bounds on a quadratic problem: from its best point's multipliers, and from the canonical dual with cuts."""

import collections

import numpy as np

from jaxtraj.engine.control import current_watch
from jaxtraj.proofs.bounds import cuts
from jaxtraj.proofs.bounds.conic import Relaxed, solve_relaxation
from jaxtraj.proofs.bounds.relaxation import NO_CUTS, Cuts, LiftedRelaxation, MonomialRows
from jaxtraj.proofs.certificate.region import QuadraticRegion
from jaxtraj.proofs.finder import Finder
from jaxtraj.proofs.quadratic.points import Polisher, samples
from jaxtraj.proofs.tree import tightening
from jaxtraj.proofs.tree.batch import BoundingMethod, BoxBatch
from jaxtraj.proofs.tree.branching import choose_split

_SMALL = 32  # Up to this many variables all are lifted, so that every linear row can be multiplied.
_ITERATIONS = 200  # SCS's iterations in one round. The next round starts where it stopped.
_CUTS_A_VARIABLE, _SAMPLES = 12, 128
# The most rounds of cuts, the share of the gap that one should close, and how often in a row it may fail to.
_AT_THE_ROOT, _BELOW_THE_ROOT = (40, 0.05, 1), (8, 0.15, 0)
_SECONDS_A_SOLVE = 5e-3
_SECONDS_A_MOMENT, _SECONDS_A_TERM = 2e-7, 2e-8  # In one iteration of SCS.


class Convex(BoundingMethod):
    """Tries the multipliers of the best point on the whole box, which proves a convex problem."""

    def __init__(self, points: Polisher) -> None:
        self.points = points

    def visit(self, batch: BoxBatch) -> None:
        """Bound the one box, and split nothing."""
        region = tightening.propagated(batch.cover.rules.region(batch.z[:, 0]))
        _record(batch, tightening.by_kkt_point(region, self.points))


class Semidefinite(BoundingMethod):
    """Intervals, linear programs, and then semidefinite ones with products and triangles as cuts."""

    lanes = 1

    def __init__(self, points: Polisher, finder: Finder, counts: collections.Counter[str]) -> None:
        self.points, self.forms, self.finder, self.counts = points, points.forms, finder, counts
        self.root: QuadraticRegion | None = None

    def visit(self, batch: BoxBatch) -> None:
        """Tighten the one box, and relax it if that is not enough."""
        region = self._tightened(batch.cover.rules.region(batch.z[:, 0]), batch.is_root)
        batch.work += (0.01 + 1e-3 * self.forms.size * self.points.has_rows) * (5 if batch.is_root else 1)
        if region.bound < self.finder.target:
            region, rows, relaxed = self._relax(batch, region)
            frame, self.root = rows.relaxation.frame, self.root or region
            x = frame.centre + (0 if relaxed.moments is None else frame.half * relaxed.moments[0, 1:])
            batch.notes[0], batch.points = relaxed, (x + self.forms.origin)[None]
            if split := choose_split(region, self.root, rows, relaxed):
                variable, place = split
                batch.nodes[0], batch.places[0] = variable, place + self.forms.origin[variable]
        _record(batch, region)

    def _tightened(self, region: QuadraticRegion, is_root: bool) -> QuadraticRegion:
        target = self.finder.target
        if is_root:
            region = tightening.closed(region)
            self.points.rescale(region.lower, region.upper)
            region = tightening.by_kkt_point(region, self.points)
        else:
            region = tightening.propagated(region)
        chosen = self.forms.is_curved | (self.forms.spacing > 0) | region.is_open
        for _ in range(8 if is_root else 1):
            if region.bound >= target or not self.points.has_rows:
                break
            before, region = region, tightening.by_linear_programs(region, chosen, target)
            gain = tightening.shrinkage(before, region)
            region = tightening.propagated(region) if gain else region
            if gain < 0.2:
                break
        return region

    def _relax(
        self, batch: BoxBatch, region: QuadraticRegion
    ) -> tuple[QuadraticRegion, MonomialRows, Relaxed]:
        """Solve the semidefinite relaxation, and add cuts while they close a good share of the gap."""
        finder = self.finder
        rounds, least_share, patience = _AT_THE_ROOT if batch.is_root else _BELOW_THE_ROOT
        relaxation = LiftedRelaxation(region.frame(), lifts_linear=self.forms.size <= _SMALL)
        region, rows, relaxed = self._round(batch, region, relaxation, NO_CUTS, batch.notes[0])
        previous, slow = -np.inf, 0
        for number in range(rounds):
            if relaxed.moments is None or region.bound >= finder.target:
                break
            if self.points.has_only_a_box or (batch.is_root and number == 0):
                frame, draws = relaxation.frame, samples(relaxed.moments, finder.generator, _SAMPLES)
                finder.search(frame.centre + frame.half * draws + self.forms.origin)
            fresh = cuts.violated(relaxation, relaxed.moments, _CUTS_A_VARIABLE * relaxation.is_lifted.sum())
            # The safe bound trails SCS's value until that has converged. Go on while either promises a gain.
            left = finder.target - region.bound if finder.target < np.inf else rows.scale
            gain = relaxed.value - previous if len(fresh) else 0
            lag = 0 if relaxed.is_converged else (relaxed.value - region.bound) / 4
            previous, slow = relaxed.value, 0 if max(gain, lag) > least_share * left else slow + 1
            if left <= 0 or slow > patience or current_watch().should_stop():
                break
            region, rows, relaxed = self._round(batch, region, relaxation, fresh, relaxed)
        return region, rows, relaxed

    def _round(
        self,
        batch: BoxBatch,
        region: QuadraticRegion,
        relaxation: LiftedRelaxation,
        fresh: Cuts,
        warm: Relaxed | None,
    ) -> tuple[QuadraticRegion, MonomialRows, Relaxed]:
        """Solve once, with the fresh cuts and those that had a multiplier, and raise the region's bound."""
        kept = NO_CUTS if warm is None else warm.cuts[np.abs(warm.y) > 1e-9]
        rows = relaxation.state(relaxation.with_basics(kept, fresh))
        wanted = np.inf if self.finder.x is None else self.finder.gap.share * self.finder.scale
        accuracy = float(np.clip(0.02 * wanted / rows.scale, 1e-9, 1e-5))
        relaxed = solve_relaxation(rows, accuracy, _ITERATIONS, warm)
        self.counts["sdp_iterations"] += relaxed.iterations
        seconds = _SECONDS_A_MOMENT * relaxation.is_lifted.sum() ** 2 + _SECONDS_A_TERM * rows.matrix.nnz
        batch.work += _SECONDS_A_SOLVE + relaxed.iterations * seconds
        if relaxed.is_infeasible:
            region = tightening.strongest(region, "empty", rows, relaxed.y, 1.0)
        elif relaxed.moments is not None:
            region = tightening.strongest(region, "bound", rows, relaxed.y, rows.scale)
        return region, rows, relaxed


def _record(batch: BoxBatch, region: QuadraticRegion) -> None:
    batch.apply("quadratic", np.zeros(1, int), steps=region.needed_steps())
