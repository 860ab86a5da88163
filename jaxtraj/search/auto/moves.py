"""Ways to disturb minima that are made of blocks. Points are rows, and each function moves many at once."""

import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.search.auto.proposals import reflected
from jaxtraj.search.auto.quasi_newton import merits

TRIALS = 32  # Places, and then blocks, that are tried for one relocation.
_RELOCATIONS = 13  # Of every `TRIALS` hops, so many move one block to a vacancy.
_LOCAL_MOVES = 0.6  # Of the others, this fraction moves a block and its neighbours. The rest move all blocks.
# How far a block moves, in spacings: when all move, when a few do, and when the chain starts afresh. Less
# mostly returns to the same minimum, and more forgets it.
_GLOBAL, _LOCAL, _AFRESH = (0.3, 0.5), 0.75, 1.0


class Moves:
    """Their sizes are taken from a good point, `x`. `places` has the variables of one block a row.

    Attributes:
        lengths: The unit of each variable, which is the same in every block.
        spacing: The usual distance from a block to the nearest other, in those units.
    """

    def __init__(
        self, problem: FlatProblem, places: np.ndarray, x: Array, random: np.random.Generator
    ) -> None:
        self._problem, self._places, self._random = problem, places, random
        lengths, blocks = problem.lengths(x), np.asarray(x)[places]
        self.lengths = np.where(lengths > 0, lengths, 1)
        self.lengths[places] = self._units = np.median(self.lengths[places], 0)
        nearest = np.partition(self._distances(blocks[None], blocks), 1)[:, 1]
        self.spacing = max(np.median(nearest), 0.1 / len(places))
        # A column that hardly varies, such as a radius, moves less than a position does.
        shape = np.clip((blocks / self._units).std(0) / self.spacing, 0.1, 1)
        self._strides = self._units * self.spacing * shape / np.linalg.norm(shape)

    def hops(self, x: np.ndarray, afresh: np.ndarray, penalty: Array) -> tuple[np.ndarray, int]:
        """A start near each point, and the evaluations that they took. The points are a multiple of `TRIALS`.

        Those marked `afresh` forget their arrangement. `penalty` weighs the rows' violations.
        """
        random, count, blocks = self._random, len(x), x[:, self._places]
        ranks = self._distances(blocks, self._any_of(blocks)).argsort(1).argsort(1)
        is_near = ranks < random.integers(2, 3 + len(self._places) // 3, (count, 1))
        is_local = random.uniform(size=(count, 1)) < _LOCAL_MOVES
        sizes = np.where(is_local, _LOCAL * is_near, random.uniform(*_GLOBAL, (count, 1)))
        sizes = np.where(afresh[:, None], _AFRESH, sizes)
        starts = x.copy()
        starts[:, self._places] += sizes[..., None] * self._steps(*blocks.shape[:2])
        chosen = random.permutation(count)[: count // TRIALS * _RELOCATIONS]
        relocated = self._relocated(x[chosen], penalty)
        starts[chosen] = np.where(afresh[chosen, None], starts[chosen], relocated)
        return reflected(self._problem, starts), 2 * TRIALS * len(chosen)

    def _relocated(self, x: np.ndarray, penalty: Array) -> np.ndarray:
        """The function itself picks a vacancy, and then the block that is best moved there."""
        random, each, blocks = self._random, np.arange(len(x)), x[:, self._places]
        count, first = len(self._places), self._places[0]
        spots = blocks[each[:, None], random.integers(count, size=(len(x), TRIALS))] + self._steps(
            len(x), TRIALS
        )
        box = self._problem.replace(lower=self._problem.lower[first], upper=self._problem.upper[first])
        spots, movers = reflected(box, spots), random.integers(count, size=(len(x), 1))
        _, values = self._tried(x, movers, spots, penalty)
        is_home = self._distances(spots, blocks[each, movers[:, 0]]) < self.spacing
        vacancies = spots[each, np.where(is_home, np.inf, values).argmin(1)]
        # A neighbour of the vacancy would only slide back.
        ranks = random.integers(min(4, count // 4), count, (len(x), TRIALS))
        movers = np.take_along_axis(self._distances(blocks, vacancies).argsort(1), ranks, 1)
        trials, values = self._tried(x, movers, vacancies[:, None], penalty)
        return trials[each, values.argmin(1)]

    def _tried(
        self, x: np.ndarray, movers: np.ndarray, spots: np.ndarray, penalty: Array
    ) -> tuple[np.ndarray, np.ndarray]:
        """`TRIALS` copies of each point with one block moved, and their merits."""
        trials = x[:, None].repeat(TRIALS, 1)
        trials[np.arange(len(x))[:, None, None], np.arange(TRIALS)[:, None], self._places[movers]] = spots
        # In batches as large as a generation, so that `merits` is compiled for one shape.
        batches = trials.reshape(_RELOCATIONS, -1, x.shape[1])
        multipliers = np.zeros((batches.shape[1], self._problem.rows), x.dtype)
        values = [merits(self._problem, batch, multipliers, penalty) for batch in batches]
        return trials, np.reshape(values, (len(x), TRIALS))

    def _any_of(self, blocks: np.ndarray) -> np.ndarray:
        return blocks[np.arange(len(blocks)), self._random.integers(len(self._places), size=len(blocks))]

    def _steps(self, *shape: int) -> np.ndarray:
        """Each is about a spacing long."""
        return self._strides * self._random.standard_normal((*shape, len(self._strides)))

    def _distances(self, blocks: np.ndarray, others: np.ndarray) -> np.ndarray:
        """From each point's blocks to its own one of `others`."""
        return np.linalg.norm((blocks - others[:, None]) / self._units, axis=-1)
