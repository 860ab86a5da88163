"""Ways to disturb a minimum that is made of blocks."""

import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.engine.control import current_watch
from jaxtraj.search.auto.proposals import reflected
from jaxtraj.search.auto.quasi_newton import merits

TRIALS = 32  # Places, and then blocks, that are tried for one relocation.
_RELOCATIONS, _STIRS = (
    0.4,
    0.35,
)  # The fractions of the hops that move one block, and a neighbourhood. Others move all.
# How far a block moves, in spacings. Less mostly returns to the same minimum, and more forgets it.
_SHAKE, _STIR, _SCRAMBLE = (0.3, 0.5), 0.75, 1.0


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
        lengths = problem.lengths(x)
        self.lengths = np.where(lengths > 0, lengths, 1)
        self.lengths[places] = self._units = np.median(self.lengths[places], 0)
        nearest = [np.partition(self._distances(x, block), 1)[1] for block in x[places]]
        self.spacing = max(np.median(nearest), 0.1 / len(places))
        # A column that hardly varies, such as a radius, moves less than a position does.
        shape = np.clip((x[places] / self._units).std(0) / self.spacing, 0.1, 1)
        self._strides = self._units * self.spacing * shape / np.linalg.norm(shape)

    def scrambled(self, x: Array) -> np.ndarray:
        """A start that has forgotten the arrangement of `x`."""
        return self._shaken(x, self._places, _SCRAMBLE)

    def hop(self, x: Array, penalty: Array) -> tuple[np.ndarray, int]:
        """A start near `x`, and the evaluations that it took. `penalty` weighs the rows' violations."""
        places, random = self._places, self._random
        kind = random.uniform()
        if kind < _RELOCATIONS and not current_watch().should_stop():
            return self._relocated(x, penalty), 2 * TRIALS
        if kind < _RELOCATIONS + _STIRS:
            nearest = np.argsort(self._distances(x, x[random.choice(places)]))
            return self._shaken(x, places[nearest[: random.integers(2, 3 + len(places) // 3)]], _STIR), 0
        return self._shaken(x, places, random.uniform(*_SHAKE)), 0

    def _shaken(self, x: Array, places: np.ndarray, size: float) -> np.ndarray:
        x = np.array(x)
        x[places] += size * self._steps(len(places))
        return reflected(self._problem, x)

    def _relocated(self, x: Array, penalty: Array) -> np.ndarray:
        """The function itself picks a vacancy, and then the block that is best moved there."""
        places, random = self._places, self._random
        spots = x[random.choice(places, TRIALS)] + self._steps(TRIALS)
        mover = random.integers(len(places))
        trials, values = self._tried(x, np.full(TRIALS, mover), spots, penalty)
        is_home = np.linalg.norm((spots - x[places[mover]]) / self._units, axis=1) < self.spacing
        spot = trials[np.where(is_home, np.inf, values).argmin(), places[mover]]
        # A neighbour of the vacancy would only slide back.
        others = np.argsort(self._distances(x, spot))[min(4, len(places) // 4) :]
        trials, values = self._tried(x, random.choice(others, TRIALS), spot, penalty)
        return trials[values.argmin()]

    def _tried(
        self, x: Array, movers: np.ndarray, spots: Array, penalty: Array
    ) -> tuple[np.ndarray, np.ndarray]:
        trials = np.tile(x, (TRIALS, 1))
        trials[np.arange(TRIALS)[:, None], self._places[movers]] = spots
        trials = reflected(self._problem, trials)
        multipliers = np.zeros((TRIALS, self._problem.rows), x.dtype)
        return trials, np.asarray(merits(self._problem, trials, multipliers, penalty))

    def _steps(self, count: int) -> np.ndarray:
        """Each is about a spacing long."""
        return self._strides * self._random.standard_normal((count, len(self._strides)))

    def _distances(self, x: Array, block: Array) -> np.ndarray:
        return np.linalg.norm((x[self._places] - block) / self._units, axis=1)
