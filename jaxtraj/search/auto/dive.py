"""From a start to a point whose integer variables are whole, by a chain of relaxations."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxtraj.base import noise
from jaxtraj.base.trees import Array, PyTree, choose, namespace
from jaxtraj.core.batch import Batch, DerivedBatch, Limits
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod, WrappingMethod
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.search.auto.propagation import narrowed

_DEEPEST = 64  # By this depth every variable is rounded, however many there are.
_MOST_UNTRIED = 6
_MOST_FAILURES = 8
_NEARLY = 1e-3  # How near a relaxation must come to a whole number, or to feasibility, to count as there.
_LOOSE_TOL = 1e-5  # A relaxation only guides the rounding.
_LEAST_PATIENCE = 40  # Steps for a relaxation, unless the first one took longer.


class _DiveState(NamedTuple):
    """The dives. Lanes are on the last axis."""

    x: Array
    inner: PyTree  # The local method's state.
    box: Array  # The lower and the upper bounds of the relaxation that is being solved.
    untried: Array  # A stack of boxes: the other sides of the last branchings.
    stack_size: Array  # How many there are.
    draws: Array  # Two numbers in [0, 1) a variable: its priority, and the fraction above which it goes up.
    depth: Array
    failures: Array
    steps: Array  # Of this relaxation.
    patience: Array  # The most steps that it may take.
    counts: dict[str, Array]  # Of the relaxations before this one.
    status: Array


class Dive(WrappingMethod[_DiveState]):
    """Solves the relaxation, tightens the bounds of fractional variables, and repeats until none is left.

    Then it fixes the integers and polishes the rest. Where a relaxation fails, it backtracks to the other
    side of an earlier branching. Each lane has its own box and moves on as soon as it is ready, so one
    loop runs all the relaxations and polishes. Given a contractor, it propagates bounds after each branching.

    Each dive needs a seed and a cutoff. A relaxation above the cutoff fails. If the cutoff is infinite, a
    dive that fails is still rounded and polished.

    Attributes:
        local: The method that solves the relaxations.
        later: The same, as it begins each relaxation after the first, from the end of the one before.
    """

    later: LocalMethod

    takes_integers: ClassVar[bool] = True

    @classmethod
    def over(cls, local: LocalMethod, later: LocalMethod, problem: FlatProblem) -> "Dive":
        """The dive for a problem, with steps enough for its relaxations."""
        local, later = (method.suited_to(problem.replace(integers=())) for method in (local, later))
        relaxations = _deepest(len(problem.integers)) + 2 * _MOST_FAILURES + 3
        return cls(local, later, max_steps=relaxations * local.max_steps, record=local.record)

    def unsmoothed(self) -> "Dive | None":
        """If the local method smooths kinks, the same dive without."""
        local, later = self.local.unsmoothed(), self.later.unsmoothed()
        return local and later and dataclasses.replace(self, local=local, later=later)

    def lanes(self, problem: FlatProblem) -> int:
        """As many as for one relaxation."""
        return self.local.lanes(problem)

    def init_lanes(self, batch: Batch, x: Array) -> _DiveState:
        """Begin the first relaxation."""
        xp, (size, lanes), seeds = batch.xp, x.shape, batch.limits().seed
        assert seeds is not None
        draws = noise.next_seed(seeds ^ noise.bits(np.uint32(0), 2, size, 1))
        box = xp.stack([xp.broadcast_to(b, x.shape) for b in batch.limits()[:2]])
        zero: Array = xp.zeros(lanes, np.int32)
        box = narrowed(batch, box[None], zero == 0)[0][0]
        relaxations, x = _Relaxations(batch, box), xp.clip(x, *box)
        inner = self.local.init_lanes(relaxations, x)
        return _DiveState(
            x=x,
            inner=inner,
            box=box,
            untried=xp.zeros((_MOST_UNTRIED, *box.shape), x.dtype),
            stack_size=zero,
            draws=noise.in_unit_interval(draws, x.dtype),
            depth=zero,
            failures=zero,
            steps=zero,
            patience=zero + self.local.max_steps,
            counts=dict.fromkeys([*self.local.end_lanes(relaxations, inner, zero)[2], "relaxations"], zero),
            status=zero + RUNNING,
        )

    def step_lanes(self, batch: Batch, state: _DiveState) -> _DiveState:
        """Step every relaxation, and begin the next where one has ended."""
        xp, relaxations = batch.xp, _Relaxations(batch, state.box)
        state = state._replace(inner=self.local.step_lanes(relaxations, state.inner), steps=state.steps + 1)
        outcome = self.local.test_lanes(relaxations, state.inner)
        late = state.steps >= xp.where(relaxations.polishing, self.local.max_steps, state.patience)
        late |= relaxations.is_a_point
        outcome = xp.where((outcome == RUNNING) & late, Status.max_steps, outcome)
        x, _, counts = self.local.end_lanes(relaxations, state.inner, state.steps)
        if xp is np and (outcome == RUNNING).all():
            return state._replace(x=x)
        following = self._next_relaxation(batch, state._replace(x=x, inner=None), outcome, counts)
        fresh = self.later.init_lanes(_Relaxations(batch, following.box, "later"), following.x)
        return following._replace(inner=choose(following.steps == 0, fresh, state.inner))

    def _next_relaxation(
        self, batch: Batch, state: _DiveState, outcome: Array, counts: dict[str, Array]
    ) -> _DiveState:
        """Where the relaxation has ended: branch, backtrack, round everything, or stop."""
        relaxations, cutoff = _Relaxations(batch, state.box), batch.limits().cutoff
        assert cutoff is not None
        xp, x, polishing, is_integer = relaxations.xp, state.x, relaxations.polishing, relaxations.is_integer
        fun, rows = relaxations.values(x)
        feasible = (outcome == Status.converged) | (relaxations.problem.excess(rows) <= _NEARLY).all(0)
        # With nothing to move, the judge's test of feasibility is all that is left.
        outcome = xp.where(
            relaxations.is_a_point, xp.where(feasible, Status.converged, Status.infeasible), outcome
        )
        ended, unbounded = outcome != RUNNING, outcome == Status.unbounded
        succeeded = unbounded | (feasible & (polishing | (fun <= cutoff)))
        *boxes, settled = _branch(is_integer, state)
        branches = ended & succeeded & ~polishing & ~unbounded
        (box, other_box), is_nonempty = narrowed(batch, xp.stack(boxes), branches)
        box, has_other = xp.where(is_nonempty[0], box, other_box), is_nonempty.all(0)
        succeeded &= is_nonempty.any(0)
        backtracks = ~succeeded & (state.stack_size > 0) & (state.failures < _MOST_FAILURES)
        gives_up = ~succeeded & ~backtracks & (polishing | (cutoff < np.inf))
        done = gives_up | (succeeded & (polishing | (unbounded & settled)))
        box = xp.where(
            succeeded, box, xp.where(backtracks, state.untried[0], _rounded(is_integer, state.box, x))
        )

        status = xp.where(gives_up & ~polishing, Status.stalled, outcome)
        state = state._replace(status=xp.where(ended & done, status, RUNNING).astype(np.int32))
        counts = counts | {"relaxations": ~polishing}
        pushed = xp.where(has_other, xp.concatenate([other_box[None], state.untried[:-1]]), state.untried)
        following = state._replace(
            x=xp.clip(xp.where(unbounded | ~xp.isfinite(x), 0, x), *box),
            box=box,
            untried=xp.where(succeeded, pushed, xp.roll(state.untried, -1, 0)),
            stack_size=xp.clip(
                state.stack_size + xp.where(succeeded, has_other.astype(np.int32), -1), 0, _MOST_UNTRIED
            ),
            depth=state.depth + succeeded,
            failures=state.failures + ~succeeded,
            steps=0 * state.steps,
            patience=xp.where(state.depth == 0, _LEAST_PATIENCE + state.steps, state.patience),
            counts={name: count + counts[name] for name, count in state.counts.items()},
        )
        return choose(ended & ~done, following, state)

    def test(self, problem: FlatProblem, state: _DiveState) -> Array:
        """Only a polish can converge."""
        return state.status

    def end_lanes(
        self, batch: Batch, state: _DiveState, steps: Array
    ) -> tuple[Array, Array | None, dict[str, Array]]:
        """The point, whole even if cut short; the last relaxation's multipliers; and all the counts."""
        relaxations = _Relaxations(batch, state.box)
        _, multipliers, last = self.local.end_lanes(relaxations, state.inner, state.steps)
        counts = {name: count + last.get(name, 0) for name, count in state.counts.items()}
        return batch.xp.where(relaxations.is_integer, _whole(state.x), state.x), multipliers, counts

    def series(self, problem: FlatProblem, state: _DiveState) -> dict[str, Array]:
        """How many branchings lie behind the point."""
        return {"depth": state.depth}


def _branch(is_integer: np.ndarray, state: _DiveState) -> tuple[Array, Array, Array]:
    """The box to go on in, the box to backtrack to, and whether the first fixes every integer.

    One fractional variable goes up or down, with the odds of its fraction. Those odds mislead beside a large
    coefficient, so one dive in eight always goes up, and one always down. Variables near a whole number
    are fixed too. How near is random until the dive's first failure, and grows with its depth.
    """
    xp, x, (lower, upper), (priority, threshold) = namespace(state.x), state.x, state.box, state.draws
    is_open = is_integer & (lower < upper)
    gap = xp.where(is_open, abs(x - xp.round(x)), 0)
    fractional = gap > _NEARLY
    score = xp.where(fractional, 1 + priority, xp.where(is_open, gap, -1))
    chosen = score == score.max(0)
    below = xp.clip(xp.floor(x), lower, upper - 1)
    down, up = xp.stack([lower, below]), xp.stack([below + 1, upper])
    bias = xp.round((threshold.sum(0) % 1 - 0.5) / 0.75)  # -1 and 1 for an eighth of the dives each, else 0.
    goes_up = x - below > xp.where(fractional, threshold + bias, 0.5)

    fixing_distance = (state.failures == 0) * (priority.sum(0) % 1) ** 4 / 2
    fixing_distance += (state.depth.astype(x.dtype) / _DEEPEST) ** 4 / 2
    settled = ~fractional.any(0) | (state.depth >= _deepest(int(is_integer.sum())))
    rounded = _rounded(is_integer, state.box, x)
    box = xp.where(
        chosen,
        xp.where(goes_up, up, down),
        xp.where(fractional & (gap < fixing_distance), rounded, state.box),
    )
    other_box = xp.where(chosen & is_open, xp.where(goes_up, down, up), state.box)
    return xp.where(settled, rounded, box), other_box, settled


def _deepest(integers: int) -> int:
    return min(_DEEPEST, 4 * integers)


def _whole(x: Array) -> Array:
    xp = namespace(x)
    return xp.where(abs(x) <= 0.5, 0, xp.round(x))  # Never -0.


def _rounded(is_integer: np.ndarray, box: Array, x: Array) -> Array:
    xp = namespace(box, x)
    return xp.where(is_integer, xp.clip(_whole(xp.where(xp.isfinite(x), x, 0)), *box), box)


class _Relaxations(DerivedBatch):
    """A batch of dives as their local method sees it: each lane has the relaxation in its own box."""

    def __init__(self, dives: Batch, box: Array, role: str = "local") -> None:
        self.is_integer = dives.problem.is_integer[:, None]
        self.polishing = ((box[0] >= box[1]) | ~self.is_integer).all(0)
        self.is_a_point = (box[0] >= box[1]).all(0)
        limits = dives.limits()
        tol = limits.tolerances.optimality
        tol = dives.xp.where(self.polishing, tol, dives.xp.maximum(tol, _LOOSE_TOL))
        super().__init__(dives, Partial(_relaxed, role), (box, tol))
        self.method, self.problem = getattr(dives.method, role), dives.problem.replace(integers=())
        tolerances = dataclasses.replace(limits.tolerances, optimality=tol)
        self._limits = limits._replace(lower=box[0], upper=box[1], tolerances=tolerances)

    def shared(self, function: Callable[[FlatProblem], PyTree]) -> PyTree:
        return self.map(lambda _, problem: function(problem))

    def limits(self) -> Limits:
        return self._limits

    def values(self, x: Array) -> tuple[Array, Array]:
        return self._batch.values(x)


def _relaxed(
    role: str, dive: Dive, problem: FlatProblem, own: tuple[Array, Array]
) -> tuple[LocalMethod, FlatProblem]:
    box, tol = own
    tolerances = dataclasses.replace(problem.tolerances, optimality=tol)
    relaxation = problem.replace(lower=box[0], upper=box[1], tolerances=tolerances, integers=())
    return getattr(dive, role), relaxation
