"""Where to split a box, from the solution of its linear relaxation and from what earlier splits gained."""

from typing import NamedTuple

import numpy as np

from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.expressions.intervals.layers import Sums
from jaxtraj.proofs.tree.batch import FOLLOWERS_SHARE, BoxBatch, followers, widths

_FRACTION = 1e-5
_UNPRICED_SHARE = 0.1  # The weight in the score of errors that the program's multipliers do not feel.
_FOLLOWER_DEPTH = 4  # How often a score passes through the equalities that define variables.
_BREADTH = 2  # The score that variables share just for being wide, so that none is left unsplit for ever.
_OPTIMISM = 4  # A variable that was never split is taken to gain this many times the mean.


class Split(NamedTuple):
    """A box's relaxed `value`, the variable that it was split at, and that one's value if fractional."""

    value: float
    variable: int
    fraction: float | None


class Splitter:
    """Splits a fractional variable by its pseudocosts; or else the one that causes most of the error.

    Attributes:
        is_curved: The nodes that some cut depends on.
        is_argument: The sums that are an argument of a product or a curve.
    """

    def __init__(self, contractor: Contractor) -> None:
        self.contractor, self.is_curved = contractor, np.zeros(contractor.count, bool)
        for layer in reversed(contractor.layers):
            is_used = self.is_curved[layer.nodes][layer.owners] | (not isinstance(layer, Sums))
            self.is_curved[layer.arguments[is_used]] = True
        is_argument, is_sum = np.zeros((2, contractor.count), bool)
        for layer in contractor.layers:
            is_argument[layer.arguments] |= not isinstance(layer, Sums)
            is_sum[layer.nodes] = (layer.adding.sum(1) > 1) & (isinstance(layer, Sums) and layer.is_sure)
        self.is_argument = is_argument & is_sum
        self._followers, self._their_rows = followers(contractor)
        self._leads = np.where(np.isin(np.arange(contractor.size), self._followers), 1e-3, 1)[:, None]
        self._first_widths = np.ones((contractor.count, 1))
        # For each variable: the gain a unit rounded down, the same up, and else the share of the gap.
        self._gains, self._trials = np.zeros((2, 3, contractor.size))

    def learn(self, split: Split, lower: np.ndarray, value: float, target: float) -> None:
        """Note the relaxed value of one part of a split. `lower` has that part's bounds."""
        gain = float(np.maximum(np.minimum(value, target) - split.value, 0))
        if not np.isfinite(gain + split.value):
            return
        if split.fraction is None:
            kind, gain = 2, min(gain / max(min(target - split.value, 1 + abs(split.value)), 1e-300), 1)
        else:
            kind = int(lower[split.variable] > split.fraction)
            gain /= max((-split.fraction if kind else split.fraction) % 1, 0.01)
        self._gains[kind, split.variable] += gain
        self._trials[kind, split.variable] += 1

    def choose(
        self, batch: BoxBatch, lanes: np.ndarray, points: np.ndarray, prices: np.ndarray, size_of_f: float
    ) -> list[Split]:
        """Set the lanes' splits. `points` and `prices` have each node's value and multipliers, or NaN."""
        contractor, size, z = self.contractor, self.contractor.size, batch.z[:, lanes]
        if batch.is_root:
            self._first_widths = np.maximum(widths(z), 1e-30)
        objective = contractor.outputs[0]
        values = points[objective]
        points = np.where(np.isfinite(points), np.clip(points, z.low, z.high), z.middle())
        x, box, is_whole = points[:size], z[:size], contractor.is_whole[:size, None]
        mean = (self._gains.sum(1, keepdims=True) + 1e-9) / (self._trials.sum(1, keepdims=True) + 1)
        expected = np.where(self._trials > 0, self._gains / np.maximum(self._trials, 1), _OPTIMISM * mean)
        down, up, _ = expected + 1e-6 * mean
        closing = (self._gains[2] + _OPTIMISM * mean[2]) / (self._trials[2] + 2)
        left = widths(box) / self._first_widths[:size] * (self.is_curved[:size, None] | is_whole)
        for_breadth = _BREADTH * np.minimum(left, 1) ** 2 * self._leads / size
        scores = (self._error_scores(z, points, np.nan_to_num(prices)) + for_breadth) * closing[:, None]
        is_fraction = is_whole & (np.abs(x - np.round(x)) > _FRACTION) & np.isfinite(values)
        scores = np.where(is_fraction.any(0), is_fraction * (down * up)[:, None] * (x % 1) * (-x % 1), scores)
        # Where the proven bound trails the program's value, an open variable has spoilt it.
        open_sides = 1.0 * np.isinf(box.low) + np.isinf(box.high)
        is_spoilt = ~(values - z.low[objective] < 1e-5 * (size_of_f + np.abs(values))) & open_sides.any(0)
        by_open_sides = open_sides / np.maximum(widths(box), 1) * (1 + self.is_curved[:size, None])
        scores = np.where(is_spoilt, by_open_sides, scores)
        batch.split_by(lanes, scores, np.where(is_whole, x, (x + box.middle()) / 2))
        batch.points = x.T[np.lexsort([values, is_fraction.any(0)])]
        return [
            Split(values[k], node, x[node, k] if is_fraction[node, k] else None)
            for k, node in enumerate(batch.nodes[lanes].tolist())
        ]

    def _error_scores(self, z: Interval, points: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """Each node's error at the relaxed point, weighted by its price, and handed down to the variables."""
        errors, at, width = np.zeros_like(points), Interval.of(points), widths(z)
        for layer in self.contractor.layers:
            if not isinstance(layer, Sums):
                misfit = layer.forward(at).middle() - points[layer.nodes]
                errors[layer.nodes] = np.minimum(np.abs(misfit), 1e30)
        errors[errors < 1e-9 * np.abs(points) + 1e-12] = 0
        relative_errors = np.minimum(errors / np.maximum(width, 1e-30), 1)
        score = _shares(errors * prices) + _UNPRICED_SHARE * _shares(relative_errors)
        kept = np.zeros_like(score[: self.contractor.size])
        for passes_left in reversed(range(_FOLLOWER_DEPTH if self._followers.size else 1)):
            self._pass_to_arguments(score, width)
            passed = score[self._followers] * (1 - FOLLOWERS_SHARE) * bool(passes_left)
            kept += score[: self.contractor.size]
            kept[self._followers] -= passed
            score = np.zeros_like(score)
            score[self._their_rows] = passed
        return kept

    def _pass_to_arguments(self, score: np.ndarray, width: np.ndarray) -> None:
        for layer in reversed(self.contractor.layers):
            sizes = width[layer.arguments] * (
                np.abs(layer.weights) if isinstance(layer, Sums) else 1 / self._first_widths[layer.arguments]
            )
            shares = sizes / np.maximum(layer.adding @ sizes, 1e-300)[layer.owners]
            score[layer.targets] += layer.gathering @ (shares * score[layer.nodes][layer.owners])


def _shares(sizes: np.ndarray) -> np.ndarray:
    return sizes / np.maximum(sizes.sum(0), 1e-300)
