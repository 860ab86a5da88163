"""Bounds from linear relaxations."""

import collections
import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxtraj.engine.control import current_watch
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.proofs.certificate.rules import MOST_RANGES, Rules
from jaxtraj.proofs.finder import Finder
from jaxtraj.proofs.tree.batch import BoundingMethod, BoxBatch, Contraction, shrinkage
from jaxtraj.proofs.tree.outer import GIVEN_PLACES, CutPattern, ScaledPrograms
from jaxtraj.proofs.tree.splitting import Split, Splitter

if TYPE_CHECKING:
    from highspy import HighsBasis

_ROOT_ROUNDS, _ROOT_WORK = 15, 2.5
# Another round at the root follows one that closed this share of the gap, or of a variable's range.
_LEAST_GAIN, _LEAST_NARROWING = 0.02, 0.2
_MOST_SIDE_WORK = 3e6  # Rows times sides, in one round at the root.
_TOUCHING = 0.02  # A solution touches a side within this share of the range.
_SECONDS_A_SOLVE, _SECONDS_A_ROW, _SECONDS_A_PIVOT = 2e-4, 1.5e-6, 1.5e-5


@dataclasses.dataclass
class _WarmStart:
    """What a box leaves to its parts: the places of its tangents, HiGHS's basis, and its split."""

    places: np.ndarray
    basis: "HighsBasis | None" = None
    split: Split | None = None


class Linear(BoundingMethod):
    """Tangents, secants and McCormick's planes around every node, solved by HiGHS."""

    lanes = 64

    def __init__(self, rules: Rules, finder: Finder, counts: collections.Counter[str]) -> None:
        self.pattern, self.contractor = CutPattern(rules.contractor), rules.contractor
        self.finder, self.counts = finder, counts
        self.objective, self.splitter = rules.objective, Splitter(rules.contractor)

    def visit(self, batch: BoxBatch) -> None:
        """Solve each lane's relaxation, and at the root do so in rounds."""
        lanes, size = batch.live(), self.contractor.size
        if not lanes.size or not self.pattern.nodes.size:
            return
        fresh = _WarmStart(np.full((len(self.pattern.builder.curve_arguments), GIVEN_PLACES), np.nan))
        for lane in lanes:
            parent = batch.notes[lane] or fresh
            batch.notes[lane] = dataclasses.replace(parent, places=parent.places.copy())
        points, prices = np.full((2, *batch.z.low.shape), np.nan)
        for _ in range(_ROOT_ROUNDS if batch.is_root else 1):
            before, bound = batch.z[:size].copy(), batch.z.low[self.objective, 0]
            self._solve(batch, lanes, points, prices)
            goes_on = batch.is_root and batch.live().size and batch.work < _ROOT_WORK
            if not goes_on or current_watch().should_stop():
                break
            Contraction().visit(batch)
            gain = (batch.z.low[self.objective, 0] - bound) / min(batch.target - bound, 1 + abs(bound))
            has_gained = gain > _LEAST_GAIN or shrinkage(before, batch.z[:size]) > _LEAST_NARROWING
            if not (batch.live().size and has_gained):
                break
        for lane in lanes:
            if split := batch.notes[lane].split:
                self.splitter.learn(split, batch.z.low[:, lane], points[self.objective, lane], batch.target)
        if (lanes := batch.live()).size:
            splits = self.splitter.choose(batch, lanes, points[:, lanes], prices[:, lanes], self.finder.scale)
            for lane, split in zip(lanes, splits):
                batch.notes[lane].split = split

    def _solve(self, batch: BoxBatch, lanes: np.ndarray, points: np.ndarray, prices: np.ndarray) -> None:
        """One program a lane, and at the root one more for each side of each curved variable and sum."""
        pattern, notes = self.pattern, [batch.notes[lane] for lane in lanes]
        given = np.stack([note.places for note in notes])
        given[..., 0] = self.finder.nodes[pattern.builder.curve_arguments]
        programs, found = ScaledPrograms(pattern, batch.z[:, lanes], given, self.finder.scale), []
        y = np.zeros((len(lanes), len(pattern.nodes)))
        for box, (lane, note) in enumerate(zip(lanes, notes)):
            programs.load(box, note.basis)
            solved = programs.minimise(self.objective)
            if solved is not None:
                found.append((box, solved.y))
                if solved.point is None:
                    points[self.objective, lane] = np.inf
                    continue
                note.basis, y[box], points[:, lane] = pattern.highs.getBasis(), solved.y, solved.point
                of_cuts = np.bincount(pattern.nodes, np.abs(solved.y), len(points))
                prices[:, lane] = np.abs(solved.reduced_costs) + of_cuts
            if batch.is_root and not points[self.objective, lane] >= batch.target:
                found += [(box, side) for side in self._sides(programs, batch.z[:, lane], points[:, lane])]
        arguments = points[pattern.builder.curve_arguments][:, lanes].T
        for note, mean, last in zip(notes, programs.mean_places(y), arguments):
            note.places[:, 1], note.places[:, 2] = np.where(np.isnan(mean), note.places[:, 2], mean), last
        self.counts["lp_iterations"] += programs.iterations
        batch.charge(3 * len(lanes))
        seconds = _SECONDS_A_SOLVE + _SECONDS_A_ROW * len(pattern.nodes)
        batch.work += programs.solves * seconds + programs.iterations * _SECONDS_A_PIVOT
        if found:
            boxes, weights = map(np.array, zip(*found))
            batch.apply("cuts", lanes[boxes], **programs.step(boxes, weights))

    def _sides(self, programs: ScaledPrograms, z: Interval, point: np.ndarray) -> list[np.ndarray]:
        """The weights that move each side. One that some solution has touched cannot move."""
        size, found = self.contractor.size, []
        most = min(MOST_RANGES // self.contractor.count - 1, int(_MOST_SIDE_WORK) // len(self.pattern.nodes))
        near = np.where(np.isinf(z.high - z.low), 0, _TOUCHING * (z.high - z.low))
        is_wanted = (self.splitter.is_curved | np.isinf(z.high - z.low)) & (z.high > z.low)
        is_wanted &= (np.arange(len(point)) < size) | self.splitter.is_argument
        is_due = np.array([~(point <= z.low + near), ~(point >= z.high - near)]) & is_wanted
        programs.add_cutoff()
        for node, side in np.argwhere(is_due.T)[:most].tolist():
            if is_due[side, node] and not current_watch().should_stop():
                if (solved := programs.minimise(node, 1 - 2 * side)) is None:
                    continue
                if solved.point is None:
                    return [solved.y]
                is_due &= np.array([solved.point > z.low + near, solved.point < z.high - near])
                found += [solved.y] * bool(is_due[side, node])
        return found
