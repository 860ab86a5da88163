"""A method and a problem as a set of lanes sees them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxtraj.backend.compiling import Static, join, split
from jaxtraj.base.trees import Array, Namespace, PyTree, namespace
from jaxtraj.core.evaluation import host_tape, interned, map_on_host
from jaxtraj.core.flat import FlatProblem, Tolerances

if TYPE_CHECKING:
    from jaxtraj.expressions.intervals.contractor import Contractor


Derive = Callable[[PyTree, FlatProblem, PyTree], tuple[PyTree, FlatProblem]]
"""From a method, a problem and one lane's data, to the method and the problem that stand in for them."""


class Limits(NamedTuple):
    """The numbers of a problem that are not in its functions, with a last axis that suits the lanes."""

    lower: Array
    upper: Array
    units: Array
    reach: Array
    tolerances: Tolerances
    seed: Array | None
    cutoff: Array | None


class Batch:
    """The arrays of `(method, problem)`. Under `vmap` some differ by lane, along their last axis."""

    xp: Namespace = jnp
    """The module whose arrays the lanes are."""
    contractor: "Contractor | None" = None
    """For methods that narrow their bounds as they go. Only lanes on the host can have one."""

    def __init__(self, arrays: list[Array], rest: Static, by_lane: tuple[bool, ...]) -> None:
        self.arrays, self._rest, self._by_lane = arrays, rest, by_lane
        self.method, problem = join(arrays, rest)
        self.problem: FlatProblem = problem
        """For its sizes and its structure only: read numbers through `map` or `shared`."""

    @staticmethod
    def of(method: PyTree, problem: FlatProblem) -> "Batch":
        """The batch whose lanes all share one method and one problem."""
        arrays, rest = split((method, problem))
        return Batch(arrays, rest, (False,) * len(arrays))

    def map(self, function: Callable[..., PyTree], *lanes: PyTree) -> PyTree:
        """Call `function(method, problem, *one_lane)` for every lane. Lanes are last, in and out."""
        axes = [-1 if by_lane else None for by_lane in self._by_lane]

        def one(arrays: list[Array], *lane: PyTree) -> PyTree:
            return function(*join(arrays, self._rest), *lane)

        return jax.vmap(one, (axes, *[-1] * len(lanes)), -1)(self.arrays, *lanes)

    def shared(self, function: Callable[[FlatProblem], PyTree]) -> PyTree:
        """`function(problem)`, with a last axis that broadcasts against the lanes."""
        if any(self._by_lane):
            return self.map(lambda _, problem: function(problem))
        return jax.tree.map(lambda leaf: self.xp.asarray(leaf)[..., None], function(self.problem))

    def limits(self) -> Limits:
        """The bounds and the tolerances."""
        return self.shared(_limits)

    def values(self, x: Array) -> tuple[Array, Array]:
        """The objective and the rows of every lane."""
        return self.map(lambda _, problem, x: problem.values(x), x)


class HostBatch(Batch):
    """Lanes that are NumPy arrays. `width` of them go in one call of `map`.

    `own` has the fields of the problem that differ from lane to lane, by name.
    """

    xp = np

    def __init__(self, method: PyTree, problem: FlatProblem, own: dict[str, Array], width: int) -> None:
        self.method, self.problem = method, problem
        self._own, self.width, self._by_lane = own, width, ()
        self._limits = super().limits()._replace(**own)

    def map(self, function: Callable[..., PyTree], *lanes: PyTree) -> PyTree:
        """As for any batch, but `function` must close over nothing."""
        shared = (interned(function), self.method, self.problem)
        return map_on_host(_with_own_fields, shared, (self._own, *lanes), self.width)

    def limits(self) -> Limits:
        """The bounds and the tolerances."""
        return self._limits

    def values(self, x: Array) -> tuple[Array, Array]:
        """The objective and the rows of every lane."""
        tape, x = host_tape(self.problem.functions), x.astype(self.problem.dtype, copy=False)
        return tape.values(x) if tape else super().values(x)


class DerivedBatch(Batch):
    """The lanes of another batch, each with a problem that is derived from its own and from its `data`."""

    def __init__(self, batch: Batch, derive: Derive, data: PyTree) -> None:
        self._batch, self._derive, self._data = batch, derive, data
        self.method, self.problem, self.xp = batch.method, batch.problem, batch.xp

    def map(self, function: Callable[..., PyTree], *lanes: PyTree) -> PyTree:
        """As for any batch, on the derived problems."""
        return self._batch.map(Partial(_on_derived, interned(function), self._derive), self._data, *lanes)

    def limits(self) -> Limits:
        """Those of the other batch."""
        return self._batch.limits()


def _on_derived(
    function: Callable[..., PyTree], derive: Derive, method: PyTree, problem: FlatProblem, *lane: PyTree
) -> PyTree:
    return function(*derive(method, problem, lane[0]), *lane[1:])


def _limits(problem: FlatProblem) -> Limits:
    scales = (problem.units, problem.reach)
    units, reach = (namespace(scale).asarray(scale, problem.dtype).reshape(-1) for scale in scales)
    return Limits(
        problem.lower, problem.upper, units, reach, problem.tolerances, problem.seed, problem.cutoff
    )


def _with_own_fields(
    function: Callable[..., PyTree],
    method: PyTree,
    problem: FlatProblem,
    own: dict[str, Array],
    *lane: PyTree,
) -> PyTree:
    return function(method, problem.replace(**own) if own else problem, *lane)
