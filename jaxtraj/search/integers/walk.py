"""Large neighbourhood search: a walk in whose steps the master may change only some of the integers."""

import numpy as np
from scipy import sparse

from jaxtraj.search.integers.program import MasterResult, MixedIntegerProgram

_FIRST_SHARE, _LARGEST_SHARE, _GROWTH = 0.3, 0.8, 1.12  # The fraction of the integers that are free.
_MOST_FAILURES = 6
_SPREADS = 3  # How many rows away from the chosen columns the free integers may be.
# This near the best value, relatively, a walk is stuck only after twice the failures.
_NEAR_THE_RECORD, _PATIENCE_THERE = 0.03, 2
_LEAST_GAIN = 3e-3  # The least relative gain, but for a new best value. Less may be the tangents' error.
_MOST_LEFT = 20


class NeighbourhoodSearch:
    """It moves to any better point nearby, and looks further after each failure. When stuck, it must leave.

    Attributes:
        centre, value: The point that it is at, and the objective there.
        left: The points where it was stuck, to which it should not return.
    """

    def __init__(self, integers: np.ndarray, generator: np.random.Generator) -> None:
        self._integers, self._share, self._failures = integers, _FIRST_SHARE, 0
        self._generator = generator
        self.centre, self.value, self._record = np.zeros(0), np.inf, np.inf
        self._links = sparse.csr_array((0, 0))
        self.left: list[np.ndarray] = []

    @property
    def is_stuck(self) -> bool:
        """Whether its next move should be away, even to a worse point."""
        return self._failures >= self._patience

    @property
    def _patience(self) -> int:
        is_promising = self.value - self._record <= _NEAR_THE_RECORD * abs(self._record)
        return _MOST_FAILURES * (_PATIENCE_THERE if is_promising else 1)

    @property
    def aim(self) -> float:
        """The value that its next point must be below."""
        if self.is_stuck:
            return np.inf
        return max(self.value - _LEAST_GAIN * abs(self.value), min(self.value, self._record))

    def follow(self, best: np.ndarray, value: float) -> None:
        """Go to the search's best point, if that is new."""
        if value < self._record:
            self.centre, self.value, self._record, self._failures, self.left = best, value, value, 0, []

    def link(self, program: MixedIntegerProgram) -> None:
        """Learn which columns share rows, before the first `split`."""
        is_free = np.less(program.lower, program.upper)
        self._links = (program.matrix() != 0) @ sparse.diags_array(1.0 * is_free)

    def split(self) -> tuple[np.ndarray, np.ndarray]:
        """The free integers, which share rows with a few random columns, and the held ones."""
        generator, links = self._generator, self._links
        lengths, degrees = np.maximum(links.sum(1), 1), links.sum(0) + 1e-9
        nearness = np.zeros(len(degrees))
        nearness[generator.choice(len(degrees), generator.integers(1, 4), p=degrees / degrees.sum())] = 1
        for _ in range(_SPREADS):
            nearness += links.T @ (links @ nearness / lengths**2) / np.maximum(degrees, 1)
        nearness = (nearness[self._integers] + 1e-9) * generator.uniform(0.7, 1, len(self._integers))
        growths = _MOST_FAILURES if self.is_stuck else self._failures % _MOST_FAILURES
        share = min(self._share * _GROWTH**growths, _LARGEST_SHARE)
        order, count = self._integers[np.argsort(-nearness)], int(np.ceil(share * len(nearness)))
        return order[:count], order[count:]

    def move(self, answer: MasterResult, may_move: bool) -> None:
        """Take in a neighbourhood's answer. Unless `may_move`, only `follow` changes the centre."""
        if self._failures < _MOST_FAILURES / 2 and not answer.is_complete:
            self._share /= _GROWTH
        if self._failures == _MOST_FAILURES - 1 and answer.is_complete and answer.is_easy:
            self._share = min(self._share * _GROWTH, _LARGEST_SHARE)
        if len(answer.points) and may_move:
            point, self.left = answer.points[0], (self.left + [self.centre] * self.is_stuck)[-_MOST_LEFT:]
            self.centre, self.value, self._failures = point[: len(self.centre)].round(), answer.values[0], 0
        else:
            self._failures = (self._failures + 1) % (self._patience + may_move * _MOST_FAILURES)
