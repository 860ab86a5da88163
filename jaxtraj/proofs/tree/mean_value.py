"""Bounds from mean-value forms, for thousands of boxes at once and with no solver."""

import numpy as np

from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.proofs.tree.batch import FOLLOWERS_SHARE, BoundingMethod, BoxBatch, followers, widths
from jaxtraj.relaxations.inequalities import slopes_of

_SWEEPS = 12
_NUMBERS_AT_ONCE = 150_000  # In one array of slopes, so that it stays near the cache.


class MeanValue(BoundingMethod):
    """Finds weights on the rows whose sum refutes each box, and splits the variable of the largest smear."""

    def __init__(self, contractor: Contractor) -> None:
        self.lanes = int(np.clip(_NUMBERS_AT_ONCE // (contractor.count * len(contractor.outputs)), 16, 2048))

        self._favour = np.ones((contractor.size, 1))
        self._favour[followers(contractor)[0]] = FOLLOWERS_SHARE

    def visit(self, batch: BoxBatch) -> None:
        """Impose one mean-value form on each lane."""
        contractor, lanes = batch.contractor, batch.live()
        if not lanes.size:
            return
        z, outputs, size = batch.z[:, lanes].copy(), contractor.outputs, contractor.size
        seeds = np.broadcast_to(np.eye(len(outputs))[:, :, None], (len(outputs), len(outputs), len(lanes)))
        centre, slopes = slopes_of(contractor, z, seeds)
        batch.charge((2 + len(outputs)) * len(lanes))
        radii = widths(z[: contractor.leaves])[:, None] / 2
        slack = contractor.slack(z)
        is_equality = np.isin(outputs[1:], contractor.equalities)[:, None]
        limits = Interval(
            np.vstack([np.full(len(lanes), -np.inf), np.where(is_equality, -slack, -np.inf)]),
            np.vstack([np.full(len(lanes), batch.cover.rules.cutoff), slack]),
        )
        weights = _weights(centre[outputs], slopes, radii, limits)
        batch.apply("slopes", lanes, weights=weights.astype(np.float32).ravel())
        # A row that holds on the whole box gives no reason to split.
        is_slack = (z.high[outputs] < 0) & np.isinf(limits.low)
        is_slack[0] = False
        smear = np.minimum(abs(slopes).high, 1e30)[:size] * widths(batch.z[:size, lanes])[:, None]
        shares = smear / np.maximum(smear.sum(0), 1e-300) * ~is_slack
        batch.split_by(lanes, shares.sum(1) * self._favour)
        batch.points = centre.low[:size].T[np.argsort(centre.low[outputs[0]])]


def _weights(centre: Interval, slopes: Interval, radii: np.ndarray, limits: Interval) -> np.ndarray:
    """Coordinate ascent on the dual of: least `|s|²` in `[-1, 1]ⁿ` with each `F + A s ± e` allowed."""
    matrix = (slopes.low + slopes.high) / 2 * radii
    error = ((slopes.high - slopes.low) / 2 * radii).sum(0)
    lengths = np.sqrt((matrix**2).sum(0)) + 1e-3 * error
    is_usable = np.isfinite(lengths + error + centre.low + centre.high) & (lengths > 0)
    matrix = np.ascontiguousarray(np.where(is_usable, matrix / lengths, 0).swapaxes(0, 1))
    most = np.where(is_usable, (limits.high - centre.low + error) / lengths, np.inf)
    least = np.where(is_usable, (limits.low - centre.high - error) / lengths, -np.inf)
    y, pull = np.zeros(lengths.shape), np.zeros(matrix.shape[1:])
    for _ in range(_SWEEPS if len(y) > 1 else 1):
        for k, row in enumerate(matrix):
            value = y[k] + (row * np.clip(pull, -1, 1)).sum(0)
            change = value - np.clip(value, least[k], most[k]) - y[k]
            y[k] += change
            pull -= change * row
    y[0] += 1e-3 * np.abs(y).max(0) + ~y.any(0)  # With some weight, the objective gets a bound too.
    y = np.where(is_usable, y / lengths, 0)
    return np.nan_to_num(y / np.abs(y).max(0))
