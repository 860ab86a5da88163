"""The master: which values of the integers to try next."""

import jax
import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.runs import FlatRuns
from jaxtraj.engine.control import current_watch
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.search.integers.program import NOTHING, MasterResult
from jaxtraj.search.integers.relaxation import MasterRelaxation
from jaxtraj.search.integers.walk import NeighbourhoodSearch

# HiGHS's node limits: in the whole box, where it then doubles; in a neighbourhood; and if any point will do.
_FIRST_NODES, _NODES_NEARBY, _FEW_NODES = 200, 300, 30
_LEAST_SECONDS_A_NODE = 1e-4  # Charged even if HiGHS gives up at once, so that the dives get their turn.
# After a search of the whole box, the neighbourhoods get its work again for each 400 nodes, up to 4 times.
_NODES_A_SHARE, _MOST_SHARES = 400, 4
_SHARE_TO_LEAVE = 0.3  # A walk that is stuck must change this fraction of the free integers.
_SHARE_TO_STAY_AWAY = 0.15  # From then on it must differ from that point in this fraction of all integers.
# The relative trust radius of the variables in a cover, and its factors after a failure and a success.
_FIRST_RADIUS, _RADIUS_RISE, _RADIUS_FALL = 0.05, 2.5, 0.7
_COVERS = 8  # While no point is feasible, this many are tried in one turn.


class Master:
    """Solves the relaxation in the whole box and in parts of it. It is *tight* if it lacks only tangents.

    Attributes:
        is_spent: Whether it has no more values to propose.
        closed_at: If moreover the relaxation leaves room for no point below some value, that value.
    """

    def __init__(self, problem: FlatProblem, contractor: Contractor, key: Array) -> None:
        self._problem, self._contractor, self._integers = problem, contractor, np.array(problem.integers)
        self.relaxation = MasterRelaxation(problem, contractor, key)
        self._generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self._walk, self._work_to_walk = NeighbourhoodSearch(self._integers, self._generator), 0.0
        self._tried: set[bytes] = set()
        self._turns, self._nodes, self._floor, self._radius = 0, _FIRST_NODES, -np.inf, _FIRST_RADIUS
        self._is_loose, self._last = np.ones(contractor.count, bool), np.zeros(problem.size)
        self.is_exhausted, self.closed_at = self.relaxation.is_uninformed, np.nan

    @property
    def is_tight(self) -> bool:
        """Whether more tangents alone would make the relaxation of the whole box exact."""
        return not self._is_loose.any()

    def is_about_to_close(self, value: float) -> bool:
        """Whether the next `propose` need solve no master."""
        return not self.is_exhausted and self._floor >= self.relaxation.cutoff(value)

    def propose(self, best: np.ndarray | None, value: float) -> np.ndarray:
        """Points whose integers are new, the most promising first. `best` is feasible, with the `value`."""
        problem, relaxation, cutoff = self._problem, self.relaxation, self.relaxation.cutoff(value)
        box = relaxation.ranges(problem.lower, problem.upper, cutoff)
        if box is None or self._floor >= cutoff:
            self._floor, self.is_exhausted = -np.inf, not relaxation.drop_unproven_cuts()
            self.closed_at = value if self.is_exhausted and relaxation.rules_out_better(value) else np.nan
            return np.zeros((0, problem.size))
        turn, self._turns = self._turns, self._turns + 1
        if best is not None:
            self._walk.follow(best, value)
        if self.is_tight or turn % 3 == 0:
            walks = best is not None and self._work_to_walk > 0
            answer = self._search_on_the_walk(cutoff) if walks else self._search_all(box, cutoff)
        elif best is None and turn % 3 == 1:
            answer = self._search_at_random(box)
        else:
            answer = self._search_around(self._last if best is None else best, box, cutoff)
        self._last = answer.points[0, : problem.size] if len(answer.points) else self._last
        return self._new_points(answer, cutoff)

    def _search_all(self, box: Interval, cutoff: float) -> MasterResult:
        relaxation = self.relaxation
        if self._turns == 1:
            relaxation.tighten(box, cutoff)
        program = relaxation.program(box)[0]
        answer = relaxation.solve(program, cutoff, self._nodes)
        self._floor, self._is_loose = max(self._floor, answer.floor), relaxation.lifting.is_loose
        if not answer.is_complete:
            relaxation.work += max(_LEAST_SECONDS_A_NODE * self._nodes - answer.work, 0)
            self._nodes = min(2 * self._nodes, 2**30)
            self._walk.link(program)
            self._work_to_walk += answer.work * min(self._nodes / _NODES_A_SHARE, _MOST_SHARES)
        return answer

    def _search_on_the_walk(self, cutoff: float) -> MasterResult:
        """A loose relaxation's values mislead, so then the walk stays at the best point."""
        relaxation, walk, integers, before = self.relaxation, self._walk, self._integers, self.relaxation.work
        free, held = walk.split()
        answer, wanted = NOTHING, relaxation.cutoff(walk.aim)
        if part := relaxation.ranges_holding(held, walk.centre[held], wanted):
            program, digits = relaxation.program(part)
            for point in walk.left:
                distance = np.ceil(_SHARE_TO_STAY_AWAY * len(integers))
                digits.require_distance(integers, point[integers], distance)
            if walk.is_stuck:
                digits.require_distance(free, walk.centre[free], np.ceil(_SHARE_TO_LEAVE * len(free)))
            answer = relaxation.solve(program, wanted, _FEW_NODES if walk.is_stuck else _NODES_NEARBY, cutoff)
        walk.move(answer, may_move=self.is_tight)
        self._work_to_walk -= relaxation.work - before
        return answer

    def _search_around(self, centre: np.ndarray, box: Interval, cutoff: float) -> MasterResult:
        """With a cover held near a point, a loose relaxation is nearly exact. All the integers are free."""
        relaxation, x, answer = self.relaxation, box[: self._problem.size, 0], NOTHING
        centre = np.clip(centre, x.low, x.high)
        radii = self._radius * np.minimum(np.maximum(np.abs(centre), self._problem.units), x.high - x.low)
        for _ in range(_COVERS if cutoff == np.inf else 1):
            reach = np.where(relaxation.lifting.cover(self._is_loose, self._generator), radii, np.inf)
            if part := relaxation.ranges(centre - reach, centre + reach, cutoff):
                answer = relaxation.solve(relaxation.program(part)[0], cutoff, _NODES_NEARBY)
            if len(answer.points) or current_watch().should_stop():
                break
        self._radius *= _RADIUS_FALL if len(answer.points) else _RADIUS_RISE
        self._radius = self._radius if self._radius < 1 else _FIRST_RADIUS
        return answer

    def _search_at_random(self, box: Interval) -> MasterResult:
        """Any point of a loose relaxation. Its best points are the least likely to be feasible."""
        program = self.relaxation.program(box)[0]
        program.costs = dict(zip(self._integers.tolist(), self._generator.normal(size=len(self._integers))))
        return self.relaxation.solve(program, np.inf, _FEW_NODES)

    def _new_points(self, answer: MasterResult, cutoff: float) -> np.ndarray:
        """Values that come again get a no-good cut, since no tangent has removed them."""
        problem, excluded, points = self._problem, self.relaxation.excluded, {}
        for x in answer.points[answer.values < cutoff, : problem.size]:
            x = problem.clip(np.where(problem.is_integer, np.round(x), x)) + 0.0
            points.setdefault(x[self._integers].tobytes(), x)
        x = np.reshape([x for name, x in points.items() if name not in self._tried], (-1, problem.size))
        self.is_exhausted = not len(x) and not excluded.keys().isdisjoint(points)  # A wide range gets no cut.
        excluded |= {name: x[self._integers] for name, x in points.items() if name in self._tried}
        lower, upper = (np.where(problem.is_integer, x, side) for side in (problem.lower, problem.upper))
        is_refuted = self._contractor.contract(lower, upper, cutoff)[2]
        for point in x[is_refuted]:
            self._note(point[self._integers])
        return x[~is_refuted]

    def learn(self, runs: FlatRuns) -> None:
        """Take cuts from the ends of local solves: for each value of the integers, from the best."""
        order = np.lexsort((runs.fun, np.where(runs.feasible, 0, runs.violation)))
        order = order[np.isfinite(runs.fun + runs.violation)[order]]
        for x in np.asarray(runs.x[order], float) + 0.0:
            if x[self._integers].tobytes() not in self._tried:
                self.relaxation.learn_at(x)
            self._note(x[self._integers])

    def _note(self, values: np.ndarray) -> None:
        """Note values as tried. Binaries that are likely to come again get a no-good cut at once."""
        self._tried.add(values.tobytes())
        if not self.is_tight and np.all((self._problem.upper - self._problem.lower)[self._integers] <= 1):
            self.relaxation.excluded[values.tobytes()] = values
