"""The boxes that one round of the tree works on, and the interface of a bounding method."""

import abc
from typing import Any

import numpy as np

from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.expressions.intervals.layers import Sums
from jaxtraj.proofs.certificate.region import Step
from jaxtraj.proofs.certificate.rules import Cover

LEAST_SHARE = 0.2
"""Each child of a split gets at least this fraction of a continuous range."""
FOLLOWERS_SHARE = 0.2
"""The factor on the branching score of a variable whose range follows from the others'."""

FARTHEST = 1e12
"""An open variable that has been split this far out is given up."""
_NARROWEST = 1e-11  # A range narrower than this fraction of its size is not split.
_OPEN_REACH = 10  # An open side is split at this many times the closed one.
_SECONDS_A_LAYER, _SECONDS_A_RANGE = 2e-4, 1.5e-7  # The estimated cost of one pass over a batch.
# The most passes of a contraction, and the share of a width that one must gain for another to follow.
_AT_THE_ROOT, _BELOW_THE_ROOT = (20, 0.03), (3, 0.3)


class BoxBatch:
    """A box is a *lane*: a column of `z`.

    Attributes:
        target: The bound at which a box is done with.
        notes: For each lane, what a method left on the parent box, such as a warm start.
        nodes, places: Where to split each lane. A node of -1 says that no split can help.
        points: Promising points, as rows.
        work: An estimate of the seconds spent. It comes from counts, so that each run makes the same proof.
    """

    def __init__(self, cover: Cover, z: Interval, target: float, notes: list[Any]) -> None:
        self.cover, self.z, self.target, self.notes = cover, z, target, notes
        self.contractor, self.is_root = cover.rules.contractor, cover.made == 1
        self.steps: list[Step] = []
        self.nodes, self.places = np.full(len(notes), -1), np.zeros(len(notes))
        self.points = np.zeros((0, self.contractor.size))
        self.work = 0.0

    def live(self, lanes: np.ndarray | None = None) -> np.ndarray:
        """The lanes that are not done with, among those given."""
        is_live = self.cover.bounds(self.z) < self.target
        return np.flatnonzero(is_live) if lanes is None else lanes[is_live[lanes]]

    def apply(self, rule: str, lanes: np.ndarray, **arguments: object) -> None:
        """Apply a rule, and write it down for the certificate."""
        if lanes.size:
            self.steps.append({"rule": rule, "lanes": lanes.astype(np.int32), **arguments})
            self.cover.rules.apply(self.z, **self.steps[-1])
            self.charge(len(lanes))

    def charge(self, boxes: float) -> None:
        """Count the work of one pass over the nodes of that many boxes."""
        contractor = self.contractor
        self.work += _SECONDS_A_LAYER * len(contractor.layers) + _SECONDS_A_RANGE * boxes * contractor.count

    def split_by(self, lanes: np.ndarray, scores: np.ndarray, wanted: np.ndarray | None = None) -> None:
        """Split each lane at its node of the best positive score, near the `wanted` value or else in half."""
        z, is_whole = self.z[: len(scores), lanes], self.contractor.is_whole[: len(scores), None]
        is_open, size = np.isinf(z.high - z.low), np.abs(z.middle())
        is_wide = z.high - z.low > _NARROWEST * np.maximum(size, _NARROWEST)
        has_room = np.where(is_open, size < FARTHEST, is_wide)
        scores = np.where(has_room, np.nan_to_num(scores), 0)
        best = scores.argmax(0), np.arange(len(lanes))
        is_hopeless = (is_open & ~has_room).any(0) & np.isinf(self.z.low[self.cover.rules.objective, lanes])
        self.nodes[lanes] = np.where((scores[best] > 0) & ~is_hopeless, best[0], -1)
        u, is_whole = z[best], is_whole[best[0], 0]
        margin = np.where(is_whole, 0.25, LEAST_SHARE * (u.high - u.low))
        place = u.middle() if wanted is None else np.clip(wanted[best], u.low + margin, u.high - margin)
        reach = _OPEN_REACH * np.maximum(1, size[best])
        far = np.where(np.isfinite(u.low), u.low + reach, np.where(np.isfinite(u.high), u.high - reach, 0))
        if wanted is not None:  # A fraction is cut off, also in an open range.
            far = np.where(is_whole & (np.abs(wanted[best] - np.round(wanted[best])) > 1e-3), place, far)
        place = np.where(is_open[best], far, place)
        self.places[lanes] = np.where(is_whole, np.floor(place) + 0.5, place)


def widths(z: Interval) -> np.ndarray:
    """The width of each range. An open one counts as far as its next split would reach."""
    return np.where(np.isinf(z.high - z.low), _OPEN_REACH * np.maximum(1, np.abs(z.middle())), z.high - z.low)


def followers(contractor: Contractor) -> tuple[np.ndarray, np.ndarray]:
    """Each variable `x` of an equality `x = g(others)` that is not linear, and the node of that equality.

    Its range follows from the others', so it is better to split those.
    """
    is_equality = (contractor.limits.low == contractor.limits.high)[:, 0]
    is_equality[contractor.equalities] = True
    pairs = {}
    for layer in contractor.layers:
        if isinstance(layer, Sums):
            is_variable, rows = layer.arguments < contractor.size, layer.nodes.start + layer.owners
            is_alone = (layer.adding @ (1.0 * is_variable) == 1) & (layer.adding @ (1.0 * ~is_variable) > 0)
            chosen = is_variable & is_alone[layer.owners] & is_equality[rows]
            pairs.update(zip(layer.arguments[chosen].tolist(), rows[chosen].tolist()))
    return np.array(list(pairs), int), np.array(list(pairs.values()), int)


def shrinkage(before: Interval, after: Interval) -> np.ndarray:
    """For each box, the largest share of its width that a range has lost. Closing a side is 1."""
    old, new = before.high - before.low, after.high - after.low
    share = np.where(np.isfinite(old) & (old > 1e-9 * np.abs(before.low)), 1 - new / old, 0)
    is_closed = (np.isinf(before.low) > np.isinf(after.low)) | (np.isinf(before.high) > np.isinf(after.high))
    return np.where(is_closed, 1, share).max(0)


class BoundingMethod(abc.ABC):
    """One way to narrow boxes. A tree runs its methods in order, and the last says where to split."""

    lanes = 4096
    """The most boxes that it wants at once."""

    @abc.abstractmethod
    def visit(self, batch: BoxBatch) -> None:
        """Work on the live lanes."""


class Contraction(BoundingMethod):
    """Forward and backward passes, while they pay."""

    def visit(self, batch: BoxBatch) -> None:
        """Contract each lane until it shrinks too little."""
        lanes = batch.live()
        passes, least_gain = _AT_THE_ROOT if batch.is_root else _BELOW_THE_ROOT
        for _ in range(passes):
            before = batch.z[: batch.contractor.size, lanes]
            batch.apply("contract", lanes)
            lanes = batch.live(lanes[shrinkage(before, batch.z[: batch.contractor.size, lanes]) > least_gain])
            if not lanes.size:
                break
