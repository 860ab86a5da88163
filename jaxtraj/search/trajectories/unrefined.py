"""What `local=None` runs."""

from typing import NamedTuple

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.nonsmooth.stationarity import first_order_status
from jaxtraj.verdict import multipliers


class _UnrefinedState(NamedTuple):
    x: Array


class Unrefined(LocalMethod[_UnrefinedState]):
    """Leaves a point where it is, and says whether it passes the optimality test."""

    def init(self, problem: FlatProblem, x: Array) -> _UnrefinedState:
        """The point."""
        return _UnrefinedState(x)

    def step(self, problem: FlatProblem, state: _UnrefinedState) -> _UnrefinedState:
        """The same point."""
        return state

    def test(self, problem: FlatProblem, state: _UnrefinedState) -> Array:
        """Converged or stalled."""
        y = multipliers.estimate(problem, state.x) if problem.rows else None
        return first_order_status(problem, state.x, y)
