"""A pattern search that calls on DIRECT where its grid has a local minimum."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.base.options import require_count, require_range
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.engine.control import when
from jaxtraj.local.direct import lower_point
from jaxtraj.nonsmooth.stationarity import sampled_test
from jaxtraj.verdict.optimality import looks_unbounded

_REFINEMENT = 9  # Two of DIRECT's divisions by 3 at once, since it has looked between the grid's points.
_WIDEST_GRID = 100  # The grid widens up to this, in search of the edge of a plateau.
_RIDGE_TRIALS = 24  # Step sizes that are tried along a ridge, each half the last.


class PatternSearchState(NamedTuple):
    """One lane. A value that is NaN is kept as infinity."""

    x: Array
    fun: Array
    pattern: Array  # The last move, which is tried again.
    grid: Array  # The step along each variable, as a fraction of its length.
    widening: Array  # The grid has not yet been refined, so a plateau may still be larger than it.
    variation: Array  # The steepest rise from a minimum of the grid, over one length.
    evaluations: Array
    status: Array


class HookeJeevesDirect(LocalMethod[PatternSearchState]):
    """Hooke and Jeeves's pattern search, with DIRECT to find a way on where no step along an axis is lower.

    The local method of Wang, Shang and Zhang (2010). It uses values only, stays within the bounds, and treats
    NaN as higher than any number. It suits up to a few dozen variables. It converges where the generalized
    gradient, taken by differences, is zero.

    Where that gradient is not zero on the finest grid, it leads down a ridge that is too sharp for DIRECT.
    This is our addition. A step takes `2n + 1` values, and those of DIRECT.

    Attributes:
        grid: The first step along each variable, as a fraction of `max(1, |x|)` or of a narrower box.
        splits: The most boxes that DIRECT cuts before the grid is refined. Each takes two values.
    """

    grid: float = 0.1
    splits: int = 16
    max_steps: int = eqx.field(default=5000, kw_only=True)

    takes_constraints = False

    def __check_init__(self) -> None:
        require_count("splits", self.splits)
        require_range(self, "grid", above=0)

    def lanes(self, problem: FlatProblem) -> int:
        """One on a CPU: the lanes would wait for each other's inner loops."""
        return 1

    def init(self, problem: FlatProblem, x: Array) -> PatternSearchState:
        """No pattern yet."""
        one = jnp.ones((), jnp.int32)
        grid = jnp.asarray(self.grid, x.dtype)
        fun, pattern = problem.height(x), jnp.zeros_like(x)
        return PatternSearchState(x, fun, pattern, grid, one > 0, 0 * grid, one, one * RUNNING)

    def step(self, problem: FlatProblem, state: PatternSearchState) -> PatternSearchState:
        """A pattern move, and a step each way along each variable. If that fails with no pattern, DIRECT."""
        length = problem.lengths(state.x)
        x, fun, changes = _explore(problem, problem.clip(state.x + state.pattern), state.grid * length)
        lower, move = fun < state.fun, _relative_size(x - state.x, length)
        stuck = ~lower & jnp.all(state.pattern == 0) & (state.status == RUNNING)
        state = state._replace(
            x=jnp.where(lower, x, state.x),
            fun=jnp.where(lower, fun, state.fun),
            # A move of less than half a step is rounding, which could repeat for ever.
            pattern=jnp.where(lower & (move > state.grid / 2), x - state.x, 0),
            grid=jnp.where(lower, jnp.maximum(state.grid, move / 8), state.grid),
            evaluations=state.evaluations + 2 * problem.size + 1,
        )
        return when(stuck, functools.partial(self._at_grid_minimum, problem, length, changes), state)

    def _at_grid_minimum(
        self, problem: FlatProblem, length: Array, changes: Array, state: PatternSearchState
    ) -> PatternSearchState:
        evaluate, tol = functools.partial(_evaluate, problem), problem.tolerances.optimality
        steps = state.grid * length
        x, fun, splits = lower_point(evaluate, state.x, state.fun, steps, self.splits, state.evaluations)
        found = fun < state.fun
        widens = state.widening & (state.grid < _WIDEST_GRID) & jnp.any(changes == 0)
        # At a cusp the value still falls when the point hardly moves.
        rise = jnp.max(jnp.where(jnp.isfinite(changes), changes, 0))
        is_level = rise <= 100 * tol * jnp.maximum(abs(fun), 1)
        finest = (state.grid <= tol) & is_level | (state.grid <= 4 * jnp.finfo(x.dtype).eps)
        fitted = jnp.maximum(_relative_size(x - state.x, length), state.grid / _REFINEMENT)
        state = state._replace(
            x=x,
            fun=fun,
            pattern=x - state.x,
            grid=jnp.where(found, fitted, jnp.where(widens, 3 * state.grid, state.grid / _REFINEMENT)),
            widening=state.widening & (found | widens),
            variation=jnp.maximum(state.variation, jnp.where(state.grid > tol**0.5, rise / state.grid, 0)),
            evaluations=state.evaluations + 2 * splits,
        )
        return when(finest, functools.partial(_test_or_follow, problem, length), state)

    def test(self, problem: FlatProblem, state: PatternSearchState) -> Array:
        """The step has made the test."""
        escaped = looks_unbounded(problem, state.x, state.fun)
        return jnp.where(escaped, Status.unbounded, state.status)

    def series(self, problem: FlatProblem, state: PatternSearchState) -> dict[str, Array]:
        """The grid's step, as a fraction of each variable's length."""
        return {"grid": state.grid}

    def counts(self, problem: FlatProblem, state: PatternSearchState, steps: Array) -> dict[str, Array]:
        """No gradient is taken."""
        return {"fun_evals": state.evaluations, "grad_evals": 0 * steps}


def _evaluate(problem: FlatProblem, points: Array) -> tuple[Array, Array]:
    points = problem.clip(points)
    return points, jax.vmap(problem.height)(points)


def _relative_size(move: Array, length: Array) -> Array:
    """The largest component of a move, as a fraction of that variable's length."""
    return jnp.max(jnp.where(length > 0, abs(move) / length, 0))


def _explore(problem: FlatProblem, x: Array, steps: Array) -> tuple[Array, Array, Array]:
    """Take the better step along each variable in turn, if it is lower.

    Also returns how much each step changed the value, which is NaN where a bound left no room for it.
    """

    def along(best: tuple[Array, Array], variable: Array) -> tuple[tuple[Array, Array], Array]:
        x, fun = best
        step = jnp.where(jnp.arange(len(x)) == variable, steps, 0)
        points, values = _evaluate(problem, x + step * np.array([[-1], [1]], x.dtype))
        lowest = jnp.where(values.min() < fun, jnp.where(values[0] <= values[1], points[0], points[1]), x)
        changes = jnp.where(values == fun, 0, abs(values - fun))
        return (lowest, jnp.minimum(fun, values.min())), jnp.where(jnp.any(points != x, 1), changes, jnp.nan)

    (x, fun), changes = lax.scan(along, (x, problem.height(x)), jnp.arange(len(x)))
    return x, fun, changes


def _test_or_follow(problem: FlatProblem, length: Array, state: PatternSearchState) -> PatternSearchState:
    """The stationarity test. Where it fails it gives a way down, along a ridge too sharp for DIRECT."""
    tested = sampled_test(problem.objective, problem, state.x, jnp.isfinite(state.fun), state.variation)
    step_sizes = 0.5 ** np.arange(_RIDGE_TRIALS, dtype=state.x.dtype)
    points, values = _evaluate(problem, state.x + step_sizes[:, None] * tested.descent)
    best = jnp.argmin(values)
    follows = ~tested.stationary & (values[best] < state.fun)
    return state._replace(
        x=jnp.where(follows, points[best], state.x),
        fun=jnp.where(follows, values[best], state.fun),
        pattern=jnp.zeros_like(state.x),
        grid=jnp.where(follows, _relative_size(points[best] - state.x, length) / 3, state.grid),
        evaluations=state.evaluations + tested.samples * (2 * problem.size + 1) + _RIDGE_TRIALS + 1,
        status=jnp.where(
            follows, state.status, jnp.where(tested.stationary, Status.converged, Status.stalled)
        ).astype(jnp.int32),
    )
