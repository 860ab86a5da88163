"""A method and a problem as a set of lanes sees them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import join, split
from jaxtraj.base.trees import namespace
from jaxtraj.core.evaluation import host_tape, known_again, map_on_host
from jaxtraj.core.flat import FlatProblem, Tolerances


class Limits(NamedTuple):
    """The numbers of a problem that are not in its functions, with a last axis that suits the lanes."""

    lower: Any
    upper: Any
    units: Any
    reach: Any
    tolerances: Tolerances


class Batch:
    """The arrays of `(method, problem)`. Under `vmap` some differ by lane, along their last axis."""

    xp: Any = jnp
    """The module whose arrays the lanes are."""

    def __init__(self, arrays: list[Any], rest: Any, by_lane: tuple[bool, ...]) -> None:
        self._arrays, self._rest, self._by_lane = arrays, rest, by_lane
        self.method, problem = join(arrays, rest)
        self.problem: FlatProblem = problem
        """For its sizes and its structure only: read numbers through `map` or `shared`."""

    @staticmethod
    def of(method: Any, problem: FlatProblem) -> "Batch":
        """The batch whose lanes all share one method and one problem."""
        arrays, rest = split((method, problem))
        return Batch(arrays, rest, (False,) * len(arrays))

    def map(self, function: Callable[..., Any], *lanes: Any) -> Any:
        """Call `function(method, problem, *one_lane)` for every lane. Lanes are last, in and out."""
        axes = [-1 if by_lane else None for by_lane in self._by_lane]

        def one(arrays: list[Any], *lane: Any) -> Any:
            return function(*join(arrays, self._rest), *lane)

        return jax.vmap(one, (axes, *[-1] * len(lanes)), -1)(self._arrays, *lanes)

    def shared(self, function: Callable[[FlatProblem], Any]) -> Any:
        """`function(problem)`, with a last axis that broadcasts against the lanes."""
        if any(self._by_lane):
            return self.map(lambda _, problem: function(problem))
        return jax.tree.map(lambda leaf: self.xp.asarray(leaf)[..., None], function(self.problem))

    def limits(self) -> Limits:
        """The bounds and the tolerances."""
        return self.shared(_limits)

    def values(self, x: Any) -> tuple[Any, Any]:
        """The objective and the rows of every lane."""
        return self.map(lambda _, problem, x: problem.values(x), x)


class HostBatch(Batch):
    """Lanes that are NumPy arrays. Each may have its own bounds, and `width` go in one call of `map`."""

    xp = np

    def __init__(self, method: Any, problem: FlatProblem, bounds: Any, width: int) -> None:
        self.method, self.problem, self._bounds, self._width, self._by_lane = (
            method,
            problem,
            bounds,
            width,
            (),
        )
        limits = super().limits()
        self._limits = limits if bounds is None else limits._replace(lower=bounds[0], upper=bounds[1])

    def map(self, function: Callable[..., Any], *lanes: Any) -> Any:
        """As for any batch, but `function` must close over nothing."""
        shared = (known_again(function), self.method, self.problem)
        return map_on_host(_in_own_box, shared, (self._bounds, *lanes), self._width)

    def limits(self) -> Limits:
        """The bounds and the tolerances."""
        return self._limits

    def values(self, x: Any) -> tuple[Any, Any]:
        """The objective and the rows of every lane."""
        tape, x = host_tape(self.problem.functions), x.astype(self.problem.dtype, copy=False)
        return tape.values(x) if tape else super().values(x)


def _limits(problem: FlatProblem) -> Limits:
    scales = (namespace(scale).asarray(scale, problem.dtype) for scale in (problem.units, problem.reach))
    return Limits(problem.lower, problem.upper, *(scale.reshape(-1) for scale in scales), problem.tolerances)  # pyright: ignore


def _in_own_box(
    function: Callable[..., Any], method: Any, problem: FlatProblem, bounds: Any, *lane: Any
) -> Any:
    return function(method, problem.replace(lower=bounds[0], upper=bounds[1]) if bounds else problem, *lane)
