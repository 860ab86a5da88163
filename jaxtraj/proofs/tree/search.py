"""Branch and bound on batches of boxes."""

import numpy as np

from jaxtraj.proofs.certificate.formats import ProofRound
from jaxtraj.proofs.certificate.rules import MOST_RANGES, Cover, Rules
from jaxtraj.proofs.finder import Finder
from jaxtraj.proofs.tree.batch import BoundingMethod, BoxBatch

MOST_PROOF_BYTES = 2**27
"""The most memory that the steps recorded for the certificate may take."""
_SECONDS_A_BOX = 5e-6


class Tree:
    """At any moment its boxes cover the problem, so that it can stop with a proof of what it has.

    Attributes:
        cuts_at_target: Whether the cutoff is the target, which prunes the most. Otherwise it is the best
            value, which lets the bound rise above the target.
    """

    def __init__(
        self, rules: Rules, parts: list[BoundingMethod], finder: Finder, cuts_at_target: bool = True
    ) -> None:
        self.cover, self.parts, self.finder, self.cuts_at_target = Cover(rules), parts, finder, cuts_at_target
        self.rounds: list[ProofRound] = []
        self.work, self._proof_bytes = 0.0, 0
        self._numbers, self._bounds = np.zeros(1, np.int32), np.full(1, -np.inf)  # Of the boxes that wait.
        self._notes: dict[int, object] = {}

    @property
    def bound(self) -> float:
        """What it proves so far."""
        return min(self.cover.rules.cutoff, self.cover.settled, float(self._bounds.min(initial=np.inf)))

    @property
    def is_full(self) -> bool:
        """Whether it has reached a limit of size."""
        return self.cover.fullness > 1 or self._proof_bytes > MOST_PROOF_BYTES

    @property
    def is_finished(self) -> bool:
        """Whether more rounds could not raise the bound, or need not."""
        return self.is_full or self._bounds.min(initial=np.inf) >= min(self.finder.target, self.cover.settled)

    def grow(self) -> BoxBatch:
        """One round: take some boxes, narrow them, and split those that are left."""
        finder, cover, numbers = self.finder, self.cover, self._next()
        cutoff = finder.target if self.cuts_at_target else finder.value
        notes = [self._notes.pop(number, None) for number in numbers.tolist()]
        batch = BoxBatch(cover, cover.take(numbers, cutoff), finder.target, notes)
        for part in self.parts:
            part.visit(batch)
        if cover.rules.is_discrete:
            x = batch.z[: cover.rules.contractor.size]
            single = batch.live(np.flatnonzero((x.low == x.high).all(0)))
            batch.apply("evaluate", single)
            batch.points = np.vstack([x.low.T[batch.live(single)], batch.points])
        lanes = batch.live()
        lanes = lanes[batch.nodes[lanes] >= 0].astype(np.int32)
        split = {"lanes": lanes, "nodes": batch.nodes[lanes].astype(np.int32), "places": batch.places[lanes]}
        children = np.arange(cover.made, cover.made + 2 * len(lanes), dtype=np.int32)
        parents = np.repeat(lanes, 2)
        cover.split(batch.z, **split)
        self._numbers = np.append(self._numbers, children)
        self._bounds = np.append(self._bounds, batch.z.low[cover.rules.objective, parents])
        family = zip(children.tolist(), parents.tolist())
        self._notes.update((child, notes[parent]) for child, parent in family if notes[parent])
        stated_cutoff = cutoff if cutoff < np.inf else None
        self.rounds.append({"boxes": numbers, "cutoff": stated_cutoff, "steps": batch.steps, "split": split})
        self._proof_bytes += _size_of(self.rounds[-1])
        self.work = self.work + batch.work + _SECONDS_A_BOX * len(numbers)
        return batch

    def _next(self) -> np.ndarray:
        """Boxes of the least bounds, and some of the newest, which lead to feasible points sooner."""
        by_memory = MOST_RANGES // self.cover.rules.contractor.count // 8
        count = min(by_memory, *(part.lanes for part in self.parts))
        due = np.flatnonzero(self._bounds < self.finder.target)[::-1]
        if len(due) > count:
            newest = count if self.cover.fullness > 0.5 else count // 2  # Depth first keeps the store small.
            rest = due[newest:]
            lowest = rest[np.argsort(self._bounds[rest], kind="stable")[: count - newest]]
            due = np.append(due[:newest], lowest)
        numbers = np.sort(self._numbers[due])
        self._numbers, self._bounds = np.delete(self._numbers, due), np.delete(self._bounds, due)
        return numbers


def _size_of(value: object) -> int:
    if isinstance(value, dict | list):
        return 50 + sum(map(_size_of, value.values() if isinstance(value, dict) else value))
    return getattr(value, "nbytes", 8)
