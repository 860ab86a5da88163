"""A rough descent on first derivatives, for ranking thousands of minima. It decides no `success`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import compiled
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status

_MEMORY = 5  # Pairs. More saves few steps, and each costs about as much as a cheap gradient.
_CALM_STEPS = 3  # In a row that promise nothing. One alone may follow a steep wall.
_SHORTENING, _SHORTEST = 0.3, 1e-5  # Of a step that is refused.
_FIRST_LOOSENESS = 1e3  # Of the precision, until the multipliers are first updated.
_ROWS_MET = 30  # An update that changes the merit by less than so many precisions is the last.
_SHARE_OF_UPDATE = 1e-3  # The precision of the descent that follows a larger one.
_STILL_TO_FALL = 30  # Precisions, by which a descent that rests may yet be above its minimum.
_STIFFENING, _MOST_STIFFENING = 3, 1e5


class State(NamedTuple):
    """Slopes and steps are in units of `QuasiNewton.lengths`."""

    x: Array
    merit: Array  # Infinite where it has yet to be evaluated.
    slope: Array
    direction: Array
    share: Array  # Of the direction, for the next trial.
    pairs: tuple[tuple[Array, Array, Array], ...]  # A step, the slope's change, and 1 over their product.
    softness: Array  # The inverse of the latest curvature.
    multipliers: Array
    stiffness: Array
    precision: Array
    calm: Array
    status: Array


class QuasiNewton(LocalMethod):
    """Projected L-BFGS on the augmented Lagrangian. Each step takes one gradient, so no lane waits.

    Attributes:
        lengths: The unit of each variable.
        reach: The longest step, in those units.
        precision: The gain in the objective that is not worth a step.
        stiffness: The first weight of the rows' squares.
    """

    lengths: Any
    reach: Any
    precision: Any
    stiffness: Any

    def init(self, problem: FlatProblem, x: Array) -> State:
        """The first step only evaluates the start."""
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        return State(
            x=x,
            merit=zero + np.inf,
            slope=zeros,
            direction=zeros,
            share=zero + 1,
            pairs=((zeros, zeros, zero),) * _MEMORY,
            softness=zero + self.reach**2 / self.precision,
            multipliers=jnp.zeros(problem.rows, x.dtype),
            stiffness=zero + self.stiffness,
            precision=zero + self.precision * (_FIRST_LOOSENESS if problem.rows else 1),
            calm=jnp.int32(0),
            status=jnp.int32(RUNNING),
        )

    def step(self, problem: FlatProblem, state: State) -> State:
        """Try a point, and take it if it is lower."""
        x = problem.clip(state.x + state.share * state.direction * self.lengths)
        (value, pulls), slope = jax.value_and_grad(_merit, 1, has_aux=True)(
            problem, x, state.multipliers, state.stiffness
        )
        value, slope = value, slope * self.lengths
        step, change = (x - state.x) / self.lengths, slope - state.slope
        curvature, change_squared = jnp.sum(step * change), jnp.sum(change**2)
        falls = (value < state.merit) & jnp.isfinite(value + change_squared)
        learns = falls & (curvature > 0)
        pairs = choose(learns, ((step, change, 1 / curvature), *state.pairs[:-1]), state.pairs)
        softness = jnp.where(learns, curvature / change_squared, state.softness * jnp.where(falls, 2, 1))
        x, value, slope = choose(falls, (x, value, slope), (state.x, state.merit, state.slope))

        held = jnp.where(slope > 0, x <= problem.lower, x >= problem.upper)
        direction = jnp.where(held, 0, -_times_inverse(pairs, softness, jnp.where(held, 0, slope)))
        promise = -jnp.sum(direction * slope)
        direction *= jnp.minimum(1, self.reach / jnp.max(jnp.abs(direction)))
        share = jnp.where(falls, 1, _SHORTENING * state.share)
        calm = jnp.where(promise > state.precision, 0, state.calm + 1)
        state = state._replace(
            x=x, merit=value, slope=slope, direction=direction, share=share, pairs=pairs, softness=softness
        )
        rests = (calm >= _CALM_STEPS) | (share < _SHORTEST)
        if not problem.rows:
            return state._replace(calm=calm, status=jnp.where(rests, Status.converged, state.status))
        return self._updated(problem, state._replace(calm=calm), pulls, rests)

    def _updated(self, problem: FlatProblem, state: State, pulls: Array, rests: Array) -> State:
        """Where the descent rests, the rows' pulls become their multipliers."""
        update = jnp.sum((pulls - state.multipliers) ** 2) / (2 * state.stiffness)
        is_met = (update < _ROWS_MET * self.precision) & (state.precision <= self.precision)
        assert problem.cutoff is not None  # A penalty only lowers a minimum, so one above this stays above.
        gives_up = state.merit - _STILL_TO_FALL * state.precision > problem.cutoff
        gives_up |= ~(state.stiffness < _MOST_STIFFENING * self.stiffness)
        status = jnp.where(is_met, Status.converged, jnp.where(gives_up, Status.stalled, RUNNING))
        changes = {
            "merit": np.inf,
            "share": 0,
            "multipliers": pulls,
            "stiffness": _STIFFENING * state.stiffness,
            "precision": jnp.maximum(self.precision, _SHARE_OF_UPDATE * update),
            "calm": 0,
            "status": status.astype(np.int32),
        }
        return state._replace(
            **{name: jnp.where(rests, new, getattr(state, name)) for name, new in changes.items()}
        )

    def result(self, problem: FlatProblem, state: State) -> tuple[Array, Array]:
        """The point and its multipliers."""
        return state.x, state.multipliers


@compiled
def merits(problem: FlatProblem, points: Any, multipliers: Any, stiffness: Any) -> Array:
    """The augmented Lagrangian at each point, with infinity where it is not finite."""
    values = jax.vmap(lambda x, y: _merit(problem, x, y, stiffness)[0], -1)(points.T, multipliers.T)
    return jnp.where(jnp.isfinite(values), values, np.inf)


def _merit(problem: FlatProblem, x: Array, multipliers: Any, stiffness: Any) -> tuple[Array, Array]:
    """The augmented Lagrangian, and how hard it pulls on each row."""
    fun, rows = problem.values(x)
    pulls = multipliers + stiffness * rows
    pulls = jnp.where(problem.is_inequality & (pulls < 0), 0, pulls)
    return fun + jnp.sum(pulls**2 - multipliers**2) / (2 * stiffness), pulls


def _times_inverse(pairs: Any, softness: Array, slope: Array) -> Array:
    """Nocedal's two loops."""
    shares = []
    for step, change, inverse in pairs:
        shares.append(inverse * jnp.sum(step * slope))
        slope = slope - shares[-1] * change
    slope = softness * slope
    for (step, change, inverse), share in zip(pairs[::-1], shares[::-1]):
        slope = slope + (share - inverse * jnp.sum(change * slope)) * step
    return slope
