"""The loop over lanes in NumPy, which starts at once. `engine.loop` is its compiled twin.

All lanes of a group start together, and each leaves the arrays as it stops, so the last steps are cheap.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxtraj.base.trees import Array, PyTree
from jaxtraj.core.batch import HostBatch
from jaxtraj.core.evaluation import width_for
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.runs import value_margin
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.jobs import Jobs
from jaxtraj.engine.loop import Ends, ends_of, filled, frame_of

if TYPE_CHECKING:
    from jaxtraj.expressions.intervals.contractor import Contractor

_MOST_LANES = 256  # Beyond this NumPy's own overhead is small, and the arrays leave the cache.
_MOST_IN_A_CALL = 64  # Lanes, of a function that has no tape.
_NUMBERS_A_GROUP = 2**19
# A step costs nearly as much for one lane as for dozens. So where only the best end counts, once this share
# of the lanes has stopped the rest get a few more steps, and go on after those only while they lead.
_MOST_STOPPED, _GRACE = 0.8, 5
_NEARLY_FEASIBLE = 1e4  # Feasibility tolerances.


class Work(NamedTuple):
    """How many steps were taken, of whole groups and of single lanes."""

    group_steps: int
    lane_steps: int


class Listeners(NamedTuple):
    """Who hears of the lanes as they go, and whether only the best end counts."""

    each_step: Callable[[Ends], None] | None
    converged: Callable[[Ends], None] | None
    best_only: bool


def lanes_on_host(problem: FlatProblem) -> int:
    """How many starts advance together."""
    numbers = problem.size * (problem.size + problem.rows) + problem.functions.program.work()
    return int(np.clip(_NUMBERS_A_GROUP // numbers, 1, _MOST_LANES))


def run_on_host(
    method: LocalMethod,
    problem: FlatProblem,
    jobs: Jobs,
    lanes: int,
    listeners: Listeners,
    contractor: "Contractor | None" = None,
) -> tuple[Ends, Work]:
    """Run the active starts, `lanes` at a time, for as long as the watch allows."""
    method, problem, jobs = jax.tree.map(_in_numpy, (method, problem.replace(x0=None), jobs))
    watch, starts, queue = current_watch(), jobs.starts, np.flatnonzero(jobs.active)
    _keep_freed_memory()
    watch.plan(jobs.active)
    work_a_lane = (problem.size + 1) * problem.functions.program.work()
    width = width_for(work_a_lane, min(lanes, len(starts), _MOST_IN_A_CALL))

    def group_of(some: np.ndarray) -> _Group:
        own, x = _lanes_last((jobs.own_fields(), starts), some)
        return _Group(_Stoppable(method, problem, own, width, contractor), x)

    groups = []
    with np.errstate(all="ignore"):  # A lane may meet NaN, and deals with it.
        if not len(queue):  # One start, with no step, gives the results their shapes.
            return _in_place([group_of(np.zeros(1, int)).ends()], queue, len(starts)), Work(0, 0)
        for some in np.array_split(queue, -(-len(queue) // lanes)):
            if groups and watch.should_stop():
                break
            groups.append(group_of(some).run(listeners))
    work = Work(sum(int(ends.steps.max()) for ends in groups), sum(int(ends.steps.sum()) for ends in groups))
    return _in_place(groups, queue[: sum(len(ends.x) for ends in groups)], len(starts)), work


def _keep_freed_memory() -> None:
    """glibc hands large blocks back to the system until it has freed a larger one.

    Each step would then fault its arrays in again, which can take longer than its arithmetic.
    """
    np.empty(2**25 - 2**16, np.uint8)


class _CutShort(Exception):
    pass


class _Stoppable(HostBatch):
    """A step may trace several functions, or call a costly one. The watch is heeded between them."""

    def __init__(
        self,
        method: LocalMethod,
        problem: FlatProblem,
        own: dict[str, Array],
        width: int,
        contractor: "Contractor | None" = None,
    ) -> None:
        super().__init__(method, problem, own, width)
        self.contractor, self._is_stepping = contractor, False

    def some(self, lanes: np.ndarray) -> "_Stoppable":
        """The batch of these lanes only."""
        if not self._own:
            return self
        return _Stoppable(self.method, self.problem, _some(self._own, lanes), self.width, self.contractor)

    def stepped(self, state: PyTree) -> PyTree:
        """The state one step on, or None if the watch ended the step."""
        self._is_stepping = True
        try:
            return self.method.step_lanes(self, state)
        except _CutShort:
            return None
        finally:
            self._is_stepping = False

    def map(self, function: Callable[..., PyTree], *lanes: PyTree) -> PyTree:
        if self._is_stepping and current_watch().should_stop():
            raise _CutShort
        return super().map(function, *lanes)


class _Group:
    """Lanes that start together. `_lanes` numbers those that still run, in `_state` and `_batch`."""

    def __init__(self, batch: _Stoppable, starts: np.ndarray) -> None:
        self._method: LocalMethod = batch.method
        count = starts.shape[1]
        self._lanes, self._steps = np.arange(count), np.zeros(count, np.int32)
        self._statuses = np.full(count, RUNNING, np.int32)
        self._batch = self._whole = batch
        limits = self._batch.limits()
        self._state = self._method.init_lanes(self._batch, np.clip(starts, limits.lower, limits.upper))
        self._stopped: list[tuple[np.ndarray, PyTree]] = []  # Lanes, and their last state.
        self._frames: list[tuple[np.ndarray, PyTree]] = []
        self._record()

    def run(self, listeners: Listeners) -> Ends:
        """Step until every lane has stopped."""
        watch, late = current_watch(), 0
        while len(self._lanes):
            status = np.asarray(self._step_and_test(listeners))
            late += listeners.best_only and len(self._lanes) <= (1 - _MOST_STOPPED) * len(self._steps)
            if late and late % _GRACE == 0:
                trails = self._trailing() & (self._lanes > 0)  # The first lane may be the user's own start.
                status = np.where((status == RUNNING) & trails, Status.max_steps, status)
            running = status == RUNNING
            if running.any() and watch.should_stop():
                running[:] = False
            if not running.all():
                self._statuses[self._lanes] = status
                self._keep(running)
                watch.count(len(running) - len(self._lanes))
        return self.ends()

    def ends(self) -> Ends:
        """Where every lane is, in the order of the starts."""
        parts = [*self._stopped, (self._lanes, self._state)]
        order, state = jax.tree.map(lambda *columns: np.concatenate(columns, -1), *parts)
        ends = ends_of(self._whole, _some(state, np.argsort(order)), self._statuses, self._steps)
        return ends._replace(trajectory=self._trajectory())

    def _step_and_test(self, listeners: Listeners) -> Array:
        if (stepped := self._batch.stepped(self._state)) is not None:
            self._state = jax.tree.map(_like, stepped, self._state)
            self._steps[self._lanes] += 1
            self._record()
        batch, state, steps = self._batch, self._state, self._steps[self._lanes]
        status = self._method.test_lanes(batch, state)
        if listeners.each_step:
            listeners.each_step(ends_of(batch, state, status, steps))
        if listeners.converged and (done := status == Status.converged).any():
            listeners.converged(ends_of(batch, state, np.where(done, status, Status.not_run), steps))
        if steps[0] >= self._method.max_steps:
            return np.where(status == RUNNING, Status.max_steps, status)
        return status

    def _keep(self, running: np.ndarray) -> None:
        """Take the other lanes out of the arrays."""
        both = (self._lanes, self._state)
        self._stopped.append(_some(both, np.flatnonzero(~running)))
        self._lanes, self._state = _some(both, np.flatnonzero(running))
        self._batch = self._whole.some(self._lanes)

    def _trailing(self) -> np.ndarray | np.bool_:
        """Which of the running lanes are no better, so far, than one that has converged."""
        converged = np.concatenate(
            [state.x[:, self._statuses[lanes] == Status.converged] for lanes, state in self._stopped], -1
        )
        if not converged.size:
            return np.False_
        count, problem = len(self._lanes), self._whole.problem
        batch = HostBatch(self._method, problem, {}, self._whole.width)
        fun, rows = batch.values(np.concatenate([self._state.x, converged], -1))
        near = problem.excess(rows).max(0, initial=0) <= _NEARLY_FEASIBLE * problem.tolerances.feasibility
        return ~np.asarray(near & (fun + value_margin(fun) < fun[count:].min()))[:count]

    def _record(self) -> None:
        if self._method.record:
            self._frames.append((self._lanes, frame_of(self._batch, self._state, self._steps[self._lanes])))

    def _trajectory(self) -> dict[str, Array] | None:
        if not self._frames:
            return None
        length = (len(self._steps), self._method.max_steps + 1)
        series = {name: filled(length + a.shape[1:], a.dtype, np) for name, a in self._frames[0][1].items()}
        for step, (lanes, frame) in enumerate(self._frames):
            for name, values in frame.items():
                series[name][lanes, step] = values
        return series


def _in_place(groups: list[Ends], places: np.ndarray, count: int) -> Ends:
    """The ends in the order of the starts, with those that were not run."""

    def column(*parts: np.ndarray) -> Array:
        result = filled((count, *parts[0].shape[1:]), parts[0].dtype, np)
        result[places] = np.concatenate(parts)[: len(places)]
        return result

    ends = jax.tree.map(column, *groups)
    ends.status[np.setdiff1d(np.arange(count), places, assume_unique=True)] = Status.not_run
    return ends


def _in_numpy(leaf: PyTree) -> PyTree:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def _like(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """NumPy widens a type where JAX would not."""
    return new if new.dtype == old.dtype else new.astype(old.dtype)


def _lanes_last(rows: PyTree, chosen: np.ndarray) -> PyTree:
    return jax.tree.map(lambda array: np.ascontiguousarray(array[chosen].T), rows)


def _some(tree: PyTree, lanes: np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.take(lanes, -1), tree)
