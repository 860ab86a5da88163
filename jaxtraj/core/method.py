"""What a local and a global method must provide."""

import abc
from collections.abc import Callable
from typing import ClassVar, Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import require_count
from jaxtraj.base.trees import Array, PyTree, is_traced
from jaxtraj.core.batch import Batch
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import Outcome
from jaxtraj.core.solution import Solution

State = TypeVar("State")

_LARGEST_RESULT_BYTES = 2**34


class Method(eqx.Module):
    """A small immutable module of options."""

    takes_constraints: ClassVar[bool] = True
    takes_integers: ClassVar[bool] = False
    needs_box: ClassVar[bool] = False
    minimises: ClassVar[bool] = True
    """If so, its answer is never worse than a feasible `x0`."""
    has_fixed_runs: ClassVar[bool] = True
    """Whether its options alone settle how many runs it returns."""
    is_compiled: ClassVar[bool] = False
    """Whether it has compiled pieces of its own, beside the loop that runs a local method."""

    def flattened(self, problem: Problem) -> Self:
        """The method with any option that is shaped like the user's `x` made flat."""
        return self

    def check(self, problem: FlatProblem) -> None:
        """Raise `ValueError`, before any work, if this method cannot take the problem."""
        name = type(self).__name__
        if problem.integers and not self.takes_integers:
            raise ValueError(f"{name} cannot take `integer` variables. Use Auto, the default method.")
        if problem.rows and not self.takes_constraints:
            raise ValueError(
                f"{name} cannot take `ineq` or `eq`. Wrap a local method in Penalty, or use Auto."
            )
        bounds = (problem.lower, problem.upper)
        if self.needs_box and any(not is_traced(b) and np.isinf(b).any() for b in bounds):
            raise ValueError(f"{name} needs a finite box: give `lower` and `upper` for every variable.")


class LocalMethod(Method, Generic[State]):
    """Goes from one point to one solution.

    Write `init`, `step` and `test` for one lane. The state is any pytree of arrays with a field `x`. The
    loop in `engine.loop` adds batching, the step limit, recording and counting, and `verdict.judge` has the
    last word on success.
    """

    max_steps: int = eqx.field(default=1000, kw_only=True)
    record: bool = eqx.field(default=False, kw_only=True)

    steps_per_test: ClassVar[int] = 1
    """Raise this where a test costs more than a step."""

    def __check_init__(self) -> None:
        require_count("max_steps", self.max_steps)

    def suited_to(self, problem: FlatProblem) -> "LocalMethod":
        """The method that the loop runs: this one, or a variant for the problem's structure."""
        return self

    def unsmoothed(self) -> "LocalMethod | None":
        """For a method that smooths kinks: the same without."""
        return None

    @abc.abstractmethod
    def init(self, problem: FlatProblem, x: Array) -> State:
        """The state at a start, which lies within the bounds."""

    @abc.abstractmethod
    def step(self, problem: FlatProblem, state: State) -> State:
        """The state one step on."""

    def test(self, problem: FlatProblem, state: State) -> Array:
        """A `Status`, or `RUNNING` to go on. By default the step has made the test, and left a `status`."""
        return state.status  # pyright: ignore[reportAttributeAccessIssue]

    def result(self, problem: FlatProblem, state: State) -> tuple[Array, Array | None]:
        """The point to report, and the rows' multipliers in the user's units if the method has them."""
        return state.x, None  # pyright: ignore[reportAttributeAccessIssue]

    def series(self, problem: FlatProblem, state: State) -> dict[str, Array]:
        """What `record=True` keeps besides `x`, `fun` and `violation`. A "t" replaces the step number."""
        return {}

    def counts(self, problem: FlatProblem, state: State, steps: Array) -> dict[str, Array]:
        """The lane's share of `stats`."""
        return {"fun_evals": steps + 1, "grad_evals": steps + 1}

    def lanes(self, problem: FlatProblem) -> int:
        """How many lanes to advance together on a CPU, so that their working memory stays near the cache."""
        return int(np.clip(2**18 // (problem.functions.program.work() + 8 * problem.size), 4, 64))

    @property
    def runs_on_host(self) -> bool:
        """Whether the four methods that follow also take NumPy arrays, and so need no compiling."""
        return False

    def needs_host(self, problem: FlatProblem) -> bool:
        """Whether its best way with this problem cannot be compiled."""
        return False

    def init_lanes(self, batch: Batch, x: Array) -> State:
        """`init` with the lanes on the last axis. Override this and `step_lanes` to batch by hand."""
        return batch.map(lambda method, problem, x: method.init(problem, x), x)

    def step_lanes(self, batch: Batch, state: State) -> State:
        """`step` with the lanes on the last axis."""
        return batch.map(lambda method, problem, state: method.step(problem, state), state)

    def test_lanes(self, batch: Batch, state: State) -> Array:
        """`test` with the lanes on the last axis."""
        return batch.map(
            lambda method, problem, state: jnp.asarray(method.test(problem, state), np.int32), state
        )

    def end_lanes(
        self, batch: Batch, state: State, steps: Array
    ) -> tuple[Array, Array | None, dict[str, Array]]:
        """`result` and `counts` with the lanes on the last axis."""

        def end(method: LocalMethod, problem: FlatProblem, state: State, steps: Array) -> PyTree:
            return *method.result(problem, state), method.counts(problem, state, steps)

        return batch.map(end, state, steps)


class LanewiseMethod(LocalMethod[State]):
    """A local method that is written on lanes, in `batch.xp`. The forms for one lane follow from those.

    Its `test`, `result` and `counts` only read the state, so they serve one lane and many alike.
    """

    # Equinox makes a pytree of each bound method, which takes as long as a tenth of a step on the host.
    __getattribute__ = object.__getattribute__

    def init(self, problem: FlatProblem, x: Array) -> State:
        """`init_lanes` for one lane, for methods that wrap this one."""
        return self._one_lane(self.init_lanes, problem, x)

    def step(self, problem: FlatProblem, state: State) -> State:
        """`step_lanes` for one lane."""
        return self._one_lane(self.step_lanes, problem, state)

    def _one_lane(
        self, function: Callable[[Batch, PyTree], State], problem: FlatProblem, value: PyTree
    ) -> State:
        batch = Batch.of(self, problem)
        as_lanes = jax.tree.map(lambda leaf: leaf[..., None], value)
        return jax.tree.map(lambda leaf: leaf[..., 0], function(batch, as_lanes))

    def test_lanes(self, batch: Batch, state: State) -> Array:
        """`test` itself."""
        return self.test(batch.problem, state)

    def end_lanes(
        self, batch: Batch, state: State, steps: Array
    ) -> tuple[Array, Array | None, dict[str, Array]]:
        """`result` and `counts` themselves."""
        return *self.result(batch.problem, state), self.counts(batch.problem, state, steps)


class WrappingMethod(LanewiseMethod[State]):
    """Takes the steps of another method, and so runs where that does."""

    local: LocalMethod

    @property
    def runs_on_host(self) -> bool:
        """If `local` does."""
        return self.local.runs_on_host

    def needs_host(self, problem: FlatProblem) -> bool:
        """If `local` does."""
        return self.local.needs_host(problem)


class GlobalMethod(Method):
    """Proposes points, and hands them to its `local` method.

    `search` is plain Python over `engine.descend.descend`, `engine.control` and pieces that are
    `backend.compiling.compiled`.
    """

    is_compiled: ClassVar[bool] = True
    __getattribute__ = object.__getattribute__  # As in `LanewiseMethod`.

    @abc.abstractmethod
    def search(self, problem: FlatProblem, key: jax.Array) -> Outcome:
        """Run the search."""


class HostMethod(GlobalMethod):
    """A global method that leaves JAX, and so cannot be traced. It makes the whole `Solution` itself."""

    @abc.abstractmethod
    def solve(self, problem: Problem, flat: FlatProblem, key: jax.Array) -> Solution:
        """Solve, under the current watch."""

    def search(self, problem: FlatProblem, key: jax.Array) -> Outcome:
        """Refuse: only `solve` can run it."""
        raise ValueError(
            f"{type(self).__name__} calls SCS on the host, so it cannot be traced: "
            "call it outside `jit`, `vmap` and `grad`."
        )


def require_runs_fit(problem: FlatProblem, runs: int, remedy: str) -> None:
    """Raise `ValueError` if the results of so many runs cannot be held."""
    if runs * (problem.size + problem.rows + 6) * problem.dtype.itemsize > _LARGEST_RESULT_BYTES:
        raise ValueError(f"The results of {runs} runs need more than 16 GB. {remedy}")


def require_local(name: str, value: object, optional: bool = False) -> None:
    """Raise `TypeError` unless an option is a local method, or None if it is `optional`."""
    if not isinstance(value, LocalMethod) and not (optional and value is None):
        raise TypeError(f"`{name}` must be a local method such as `InteriorFlow()`, not {value!r}.")
