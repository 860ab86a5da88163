"""From a start to a point whose integer variables are whole, by a chain of relaxations."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj.base.trees import choose
from jaxtraj.core.batch import Batch
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status

_DEEPEST = 64  # By this depth every variable is rounded, however many there are.
_MOST_UNTRIED = 6
_MOST_FAILURES = 8
_NEARLY = 1e-3  # How near a relaxation must come to a whole number, or to feasibility, to count as there.
_LOOSE_TOL = 1e-5  # A relaxation only guides the rounding.
_LEAST_PATIENCE = 40  # Steps for a relaxation, unless the first one took longer.


class State(NamedTuple):
    """One lane of a dive."""

    x: Array
    inner: Any  # The local method's state.
    box: Array  # The lower and the upper bounds of the relaxation that is being solved.
    untried: Array  # A stack of boxes: the other sides of the last branchings.
    stacked: Array
    chance: Array  # Two numbers in [0, 1) a variable: its turn, and above what fraction it goes up.
    depth: Array
    failures: Array
    steps: Array  # Of this relaxation.
    patience: Array
    counts: dict[str, Array]  # Of the relaxations before this one.
    status: Array


class Dive(LocalMethod):
    """Solves the relaxation, tightens the bounds of fractional variables, and repeats until none is left.

    Then it fixes the integers and polishes the rest. Where a relaxation fails, it turns back to the other
    side of an earlier branching. Each lane has its own box and moves on as soon as it is ready, so one
    compiled loop runs all the relaxations and polishes. It runs only in lanes: `init` and `step` are the
    dive's own part, around which `init_lanes` and `step_lanes` call the local method.

    Attributes:
        local: The method that solves the relaxations.
        later: The same, as it begins each relaxation after the first, from the end of the one before.
        cutoff: A relaxation above this value fails. If it is infinite, a failed dive is rounded and polished.
    """

    local: LocalMethod
    later: LocalMethod
    cutoff: Any

    takes_integers: ClassVar[bool] = True

    @classmethod
    def over(cls, local: LocalMethod, later: LocalMethod, problem: FlatProblem, cutoff: Any) -> "Dive":
        """The dive for a problem, with steps enough for its relaxations."""
        local, later = (method.suited_to(problem.replace(integers=())) for method in (local, later))
        relaxations = _deepest(problem) + 2 * _MOST_FAILURES + 3
        return cls(local, later, cutoff, max_steps=relaxations * local.max_steps, record=local.record)

    def lanes(self, problem: FlatProblem) -> int:
        """As many as for one relaxation."""
        return self.local.lanes(problem)

    def init_lanes(self, batch: Batch, x: Array) -> State:
        """Begin the first relaxation."""
        state = super().init_lanes(batch, x)
        within = _Within(batch, state.box)
        inner = self.local.init_lanes(within, x)
        counts = within.map(lambda local, problem, *lane: local.counts(problem, *lane), inner, state.steps)
        return state._replace(inner=inner, counts=dict.fromkeys([*counts, "relaxations"], state.steps))

    def step_lanes(self, batch: Batch, state: State) -> State:
        """Step every relaxation, and begin the next where one has ended."""
        inner = self.local.step_lanes(_Within(batch, state.box), state.inner)
        state = super().step_lanes(batch, state._replace(inner=inner, steps=state.steps + 1))
        fresh = self.later.init_lanes(_Within(batch, state.box, "later"), state.x)
        return state._replace(inner=choose(state.steps == 0, fresh, inner))

    def init(self, problem: FlatProblem, x: Array) -> State:
        """The start's last digits serve as the dive's random numbers."""
        noise = 997 * jnp.sin(991 * x + np.arange(2 * len(x), dtype=x.dtype).reshape(2, -1))
        box, zero = jnp.stack([problem.lower, problem.upper]), jnp.zeros((), jnp.int32)
        return State(
            x=x,
            inner=None,
            box=box,
            untried=jnp.zeros((_MOST_UNTRIED, *box.shape), x.dtype),
            stacked=zero,
            chance=noise - jnp.floor(noise),
            depth=zero,
            failures=zero,
            steps=zero,
            patience=zero + self.local.max_steps,
            counts={},
            status=zero + RUNNING,
        )

    def step(self, problem: FlatProblem, state: State) -> State:
        """If the relaxation has ended: branch, turn back, round everything, or stop."""
        relaxed, polishing = _relaxation(problem, state.box), _is_fixed(problem, state.box)
        x, verdict = self.local.result(relaxed, state.inner)[0], self.local.test(relaxed, state.inner)
        late = state.steps >= jnp.where(polishing, self.local.max_steps, state.patience)
        verdict = jnp.where((verdict == RUNNING) & late, Status.max_steps, verdict)
        ended, unbounded = verdict != RUNNING, verdict == Status.unbounded

        fun, rows = problem.values(x)
        feasible = (verdict == Status.converged) | jnp.all(problem.excess(rows) <= _NEARLY)
        succeeded = unbounded | (feasible & (polishing | (fun <= self.cutoff)))
        box, other_box, settled = _branch(problem, state, x)
        turns_back = ~succeeded & (state.stacked > 0) & (state.failures < _MOST_FAILURES)
        gives_up = ~succeeded & ~turns_back & (polishing | (self.cutoff < jnp.inf))
        done = gives_up | (succeeded & (polishing | (unbounded & settled)))
        last_resort = _rounded(problem, state.box, x)
        box = jnp.where(succeeded, box, jnp.where(turns_back, state.untried[0], last_resort))

        status = jnp.where(gives_up & ~polishing, Status.stalled, verdict)
        state = state._replace(x=x, status=jnp.where(ended & done, status, RUNNING).astype(jnp.int32))
        counts = self.local.counts(relaxed, state.inner, state.steps) | {"relaxations": ~polishing}
        pushed = jnp.concatenate([other_box[None], state.untried[:-1]])
        following = state._replace(
            x=jnp.clip(jnp.where(unbounded | ~jnp.isfinite(x), 0, x), *box),
            box=box,
            untried=jnp.where(succeeded, pushed, jnp.roll(state.untried, -1, 0)),
            stacked=jnp.clip(state.stacked + jnp.where(succeeded, 1, -1), 0, _MOST_UNTRIED),
            depth=state.depth + succeeded,
            failures=state.failures + ~succeeded,
            steps=0 * state.steps,
            patience=jnp.where(state.depth == 0, _LEAST_PATIENCE + state.steps, state.patience),
            counts={name: count + counts[name] for name, count in state.counts.items()},
        )
        return choose(ended & ~done, following, state)

    def test(self, problem: FlatProblem, state: State) -> Array:
        """Only a polish can converge."""
        return state.status

    def result(self, problem: FlatProblem, state: State) -> tuple[Array, Array | None]:
        """The point, whole even if the dive was cut short, and the last relaxation's multipliers."""
        multipliers = self.local.result(_relaxation(problem, state.box), state.inner)[1]
        return jnp.where(problem.is_integer, _whole(state.x), state.x), multipliers

    def series(self, problem: FlatProblem, state: State) -> dict[str, Array]:
        """How many branchings lie behind the point."""
        return {"depth": state.depth}

    def counts(self, problem: FlatProblem, state: State, steps: Array) -> dict[str, Array]:
        """The local method's counts over all the relaxations, and the number of those."""
        last = self.local.counts(_relaxation(problem, state.box), state.inner, state.steps)
        return {name: count + last.get(name, 0) for name, count in state.counts.items()}


def _branch(problem: FlatProblem, state: State, x: Array) -> tuple[Array, Array, Array]:
    """The box to go on in, the box to turn back to, and whether the first fixes every integer.

    One fractional variable goes up or down, with the odds of its fraction. Those odds mislead beside a large
    coefficient, so one dive in eight always goes up, and one always down. Until its first failure a hasty
    dive also fixes the variables that are near a whole number, and every dive grows hastier with depth.
    """
    (lower, upper), (turn, threshold) = state.box, state.chance
    is_open = problem.is_integer & (lower < upper)
    gap = jnp.where(is_open, jnp.abs(x - jnp.round(x)), 0)
    fractional = gap > _NEARLY
    score = jnp.where(fractional, 1 + turn, jnp.where(is_open, gap, -1))
    chosen = score == score.max()
    below = jnp.clip(jnp.floor(x), lower, upper - 1)
    down, up = jnp.stack([lower, below]), jnp.stack([below + 1, upper])
    lean = jnp.round((jnp.sum(threshold) % 1 - 0.5) / 0.75)
    goes_up = x - below > jnp.where(fractional, threshold + lean, 0.5)

    haste = (state.failures == 0) * (jnp.sum(turn) % 1) ** 4 / 2
    haste += (state.depth.astype(x.dtype) / _DEEPEST) ** 4 / 2
    settled = ~fractional.any() | (state.depth >= _deepest(problem))
    rounded = _rounded(problem, state.box, x)
    box = jnp.where(
        chosen, jnp.where(goes_up, up, down), jnp.where(fractional & (gap < haste), rounded, state.box)
    )
    other_box = jnp.where(chosen & is_open, jnp.where(goes_up, down, up), state.box)
    return jnp.where(settled, rounded, box), other_box, settled


def _deepest(problem: FlatProblem) -> int:
    return min(_DEEPEST, 4 * len(problem.integers))


def _whole(x: Array) -> Array:
    return jnp.where(jnp.abs(x) <= 0.5, 0, jnp.round(x))  # Never -0.


def _rounded(problem: FlatProblem, box: Array, x: Array) -> Array:
    return jnp.where(problem.is_integer, jnp.clip(_whole(jnp.where(jnp.isfinite(x), x, 0)), *box), box)


def _is_fixed(problem: FlatProblem, box: Array) -> Array:
    return jnp.all((box[0] >= box[1]) | ~problem.is_integer)


def _relaxation(problem: FlatProblem, box: Array) -> FlatProblem:
    tol = problem.tolerances.optimality
    tol = jnp.where(_is_fixed(problem, box), tol, jnp.maximum(tol, _LOOSE_TOL))
    tolerances = eqx.tree_at(lambda tolerances: tolerances.optimality, problem.tolerances, tol)
    return problem.replace(lower=box[0], upper=box[1], tolerances=tolerances, integers=())


class _Within(Batch):
    """A batch of dives as their local method sees it: each lane has the relaxation in its own box."""

    def __init__(self, dives: Batch, box: Array, role: str = "local") -> None:
        self._dives, self._box, self._role = dives, box, role
        self.method, self.problem = getattr(dives.method, role), dives.problem.replace(integers=())

    def map(self, function: Callable[..., Any], *lanes: Any) -> Any:
        def one(dive: Dive, problem: FlatProblem, box: Array, *lane: Any) -> Any:
            return function(getattr(dive, self._role), _relaxation(problem, box), *lane)

        return self._dives.map(one, self._box, *lanes)

    def shared(self, function: Callable[[FlatProblem], Any]) -> Any:
        return self.map(lambda _, problem: function(problem))
