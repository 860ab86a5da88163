"""A cheap descent of the filled function, which looks at every stride of its way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.engine.control import when

_STRIDES = 12  # Points that a step tries along its direction.
_EVEN_STRIDES = 25  # Beyond this many from the origin, a stride is a fixed fraction of the distance.
_MOST_REFINEMENTS = 2  # Times that the stride is cut to a third, after which the walk has stalled.


class WalkState(NamedTuple):
    """One lane. A value that is NaN is kept as infinity."""

    x: Array
    fun: Array
    direction: Array
    stride: Array
    refinements: Array
    evaluations: Array


class Walk(LocalMethod[WalkState]):
    """A compass search that sets out away from the origin, and keeps its direction while the value falls.

    A pattern search gathers speed and leaves its line at once, since any move away from the peak lowers the
    filled function. So it steps over the narrow basins that it is there to find.
    """

    takes_constraints = False

    def lanes(self, problem: FlatProblem) -> int:
        """One on a CPU: the lanes would wait for each other's turns."""
        return 1

    def init(self, problem: FlatProblem, x: Array) -> WalkState:
        """The stride is the start's distance from the origin."""
        stride, count = jnp.linalg.norm(x), jnp.zeros((), jnp.int32)
        return WalkState(x, problem.height(x), x / stride, stride, count, count + 1)

    def step(self, problem: FlatProblem, state: WalkState) -> WalkState:
        """Go to the lowest of the next strides. Unless that is the last, look along each axis."""
        stride = jnp.maximum(state.stride, jnp.linalg.norm(state.x) / _EVEN_STRIDES) / 3**state.refinements
        moves = np.arange(1, _STRIDES + 1, dtype=stride.dtype)[:, None] * stride * state.direction
        state, best = _to_the_lowest(problem, state, moves)

        def turn(state: WalkState) -> WalkState:
            axes = np.kron([[1], [-1]], np.eye(problem.size)).astype(stride.dtype)
            state, best = _to_the_lowest(problem, state, stride * axes)
            direction = jnp.where(best < 0, state.direction, jnp.asarray(axes)[best])
            return state._replace(direction=direction, refinements=state.refinements + (best < 0))

        has_room = (abs(state.x) < _room(problem, state)).all()
        return when((best < _STRIDES - 1) & (state.fun >= 0) & has_room, turn, state)

    def test(self, problem: FlatProblem, state: WalkState) -> Array:
        """It never claims a minimum."""
        return jnp.where(state.refinements >= _MOST_REFINEMENTS, Status.stalled, RUNNING)

    def counts(self, problem: FlatProblem, state: WalkState, steps: Array) -> dict[str, Array]:
        """No gradient is taken."""
        return {"fun_evals": state.evaluations}


def _room(problem: FlatProblem, state: WalkState) -> Array:
    """How far each variable may go on its side of the origin. A side with no room does not end the way."""
    room = jnp.where(state.x > 0, problem.upper, -problem.lower)
    return jnp.where(room > 0, room, jnp.inf)


def _to_the_lowest(problem: FlatProblem, state: WalkState, moves: Array) -> tuple[WalkState, Array]:
    """The state after the best move, and its place among the moves, which is -1 if none is lower."""
    points = problem.clip(state.x + moves)
    values = jax.vmap(problem.height)(points)
    best, lower = jnp.argmin(values), values.min() < state.fun
    return state._replace(
        x=jnp.where(lower, points[best], state.x),
        fun=jnp.where(lower, values[best], state.fun),
        evaluations=state.evaluations + len(moves),
    ), jnp.where(lower, best, -1)
