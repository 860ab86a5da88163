"""The master's relaxation, with the tangents and the no-good cuts that it has learnt."""

import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.starts import spread
from jaxtraj.engine.control import current_watch
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.search.integers.digits import BinaryExpansions
from jaxtraj.search.integers.graph import has_functions, ranges
from jaxtraj.search.integers.lifting import Lifting
from jaxtraj.search.integers.program import MasterResult, MixedIntegerProgram
from jaxtraj.search.integers.tangents import SAMPLES, OuterApproximation

_SECONDS_A_LAYER, _SECONDS_A_COLUMN = 3e-3, 2e-5  # To find the ranges, and to make a program.
_LINEAR_ROUNDS, _POINTS_TO_CUT = 6, 3
_GAP, _GAP_IF_WHOLE = 1e-5, 1e-6  # A gain below this fraction of the best value counts as none.
_GAPS_IF_EXCLUDED = 5  # Values that no cut has removed may be this many gaps better, for all that is known.
_ZERO, _GAP_AT_ZERO = 1e-12, 1e-9  # In the objective's unit: what counts as a value of 0, and the gap there.
_LEAST_SPREAD = 1e-3  # HiGHS's tolerances would blur an objective that varies by less than this many units.


class MasterRelaxation:
    """Makes and solves the programs.

    Attributes:
        barred: Values of the integers that no-good cuts keep out of a program.
        work: Estimated seconds so far.
    """

    def __init__(self, problem: FlatProblem, contractor: Contractor, key: Array) -> None:
        self._problem, self._contractor, self._key = problem, contractor, key
        self.lifting, self._integers = Lifting(contractor, problem.is_integer), np.array(problem.integers)
        self.excluded: dict[bytes, np.ndarray] = {}
        self.work, self._seed, self._has_functions = 0.0, 0, has_functions(contractor)
        is_wanted = self.lifting.has_product if self._has_functions else np.ones(1 + problem.rows, bool)
        self._tangents, samples = OuterApproximation(problem, is_wanted), self._samples(SAMPLES)
        for x in samples:
            self._tangents.learn(x)
        values = contractor.at(np.pad(samples.T, ((0, contractor.leaves - problem.size), (0, 0)))).middle()
        self._spread = float(np.subtract(*np.percentile(values[self.lifting.objective], [75, 25])))

    def _samples(self, count: int) -> np.ndarray:
        problem, z = self._problem, self.ranges(self._problem.lower, self._problem.upper, np.inf)
        if z is not None:
            lower, upper = (side[: problem.size, 0].astype(problem.dtype) for side in (z.low, z.high))
            problem = problem.replace(lower=lower, upper=upper)
        return np.asarray(spread(problem, self._key, count, 1), float)

    @property
    def is_uninformed(self) -> bool:
        """Whether it knows nothing of the functions."""
        return not (self._has_functions or self._tangents.is_convex.any())

    def cutoff(self, value: float, gaps: float = 1) -> float:
        """What a point must be below to be better than one of this value."""
        share = _GAP_IF_WHOLE if self._problem.is_integer.all() else _GAP
        unit = min(self.lifting.unit, self._spread or np.inf)
        gap = _GAP_AT_ZERO * unit if abs(value) < _ZERO * unit else share * abs(value)
        return value if value == np.inf else value - gaps * gap

    def ranges(self, lower: Array, upper: Array, cutoff: float) -> Interval | None:
        """The nodes' ranges in a part of the box. None if no point there is below the cutoff."""
        self.work += _SECONDS_A_LAYER * len(self._contractor.layers)
        return ranges(self._contractor, lower, upper, cutoff)

    def ranges_holding(self, held: np.ndarray, values: np.ndarray, cutoff: float) -> Interval | None:
        """The same, where some variables are fixed."""
        lower, upper = np.array([self._problem.lower, self._problem.upper], float)
        lower[held] = upper[held] = values
        return self.ranges(lower, upper, cutoff)

    def program(
        self, box: Interval, with_no_good_cuts: bool = True
    ) -> tuple[MixedIntegerProgram, BinaryExpansions]:
        """The mixed-integer program for some ranges of the nodes."""
        program, digits = self.lifting.program(box)
        self._tangents.add_to(program, self.lifting.objective)
        for values in self.excluded.values() if with_no_good_cuts else ():
            digits.require_distance(self._integers, values, 1)
        self.work += _SECONDS_A_COLUMN * len(program.lower)
        return program, digits

    def solve(
        self, program: MixedIntegerProgram, cutoff: float, nodes: int | None, best: float = np.inf
    ) -> MasterResult:
        """The answer, from whose points it learns cuts if they are below `best`."""
        objective, self._seed = self.lifting.objective, self._seed + 1
        answer = program.solve(cutoff, nodes, self._seed, presolve=self.lifting.is_well_scaled)
        self.work += answer.work
        for point in answer.points[answer.values < best][:_POINTS_TO_CUT]:
            self.lifting.learn(point)
            self._tangents.learn(point[: self._problem.size], point[objective])
        return answer

    def tighten(self, box: Interval, cutoff: float) -> float:
        """Add cuts at the linear relaxation's points for as long as its value rises, and return that."""
        floor = -np.inf
        for _ in range(_LINEAR_ROUNDS):
            last, floor = floor, self.solve(self.program(box, False)[0], cutoff, None).floor
            if not last + 1e-3 * abs(floor) < floor < cutoff or current_watch().should_stop():
                break
        return floor

    def learn_at(self, x: np.ndarray) -> None:
        """Add cuts at a point of the problem."""
        self.lifting.learn_at(x)
        self._tangents.learn(x)

    def drop_unproven_cuts(self) -> bool:
        """Drop the tangents of functions that only look convex, if others remain. Say if there were any."""
        if not (self._has_functions and self._tangents.is_convex.any()):
            return False
        return not self._tangents.keep_convex_quadratics(self._samples(self._problem.size + SAMPLES))

    def rules_out_better(self, value: float) -> bool:
        """Given that the programs have no point below `value`: whether that is also true of the problem."""
        is_resolved = max(self._spread, abs(value)) > _LEAST_SPREAD * self.lifting.unit
        if not (self._has_functions and self.lifting.is_well_scaled and is_resolved):
            return False
        cutoff = self.cutoff(value, gaps=_GAPS_IF_EXCLUDED)
        for values in self.excluded.values():
            box = self.ranges_holding(self._integers, values, cutoff)
            if box is not None and (current_watch().should_stop() or self.tighten(box, cutoff) < cutoff):
                return False
        return True
