"""The state of `InteriorFlow`, and how a start becomes its first point. Lanes are on the last axis.

Points and multipliers stay in the user's units. The barrier μ, the damping ρ and the softness δ are pure
numbers, which the sizes of the objective, the rows and the variables turn into those units.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.batch import Batch
from jaxtraj.core.flat import Tolerances, Warm
from jaxtraj.core.status import RUNNING
from jaxtraj.local.interior_flow import tuning


class Setting(NamedTuple):
    """The parts of the problem that no step changes. A first axis of 2 is the lower, then the upper side."""

    lower: Array
    upper: Array
    units: Array
    reach: Array
    free: Array  # Variables that are not fixed.
    bounds: Array
    bounded: Array  # Where a side has a barrier.
    inwards: np.ndarray  # 1 and -1.
    is_inequality: np.ndarray
    tolerances: Tolerances
    xp: Any  # NumPy or `jax.numpy`.

    @classmethod
    def of(cls, batch: Batch) -> "Setting":
        """Read them from a batch."""
        xp, (lower, upper, units, reach, tolerances, *_) = batch.xp, batch.limits()
        inwards = np.array([1, -1], lower.dtype)[:, None, None]
        free, bounds = lower < upper, xp.where(inwards > 0, lower, upper)
        is_inequality = batch.problem.is_inequality[:, None]
        return cls(
            lower,
            upper,
            units,
            reach,
            free,
            bounds,
            free & xp.isfinite(bounds),
            inwards,
            is_inequality,
            tolerances,
            xp,
        )

    def distances(self, x: Array) -> Array:
        """To each bound, but no less than rounding can tell; 1 for a side with no barrier."""
        xp, limits = self.xp, np.finfo(x.dtype)
        least = limits.eps * abs(x) + limits.tiny**0.5
        return xp.where(self.bounded, xp.maximum(self.inwards * (x - self.bounds), least), 1)


class Controls(NamedTuple):
    """What a lane learns from the fate of its steps."""

    damping: Array  # ρ, the inverse time step of x.
    convexity: Array  # θ, the share of the Hessian's concavity that is cancelled.
    firmness: Array  # A factor on δ, which falls while the violation does not.
    longest: Array  # The share of the next step that may be taken.
    overshoot: Array  # How many times a step may pass a bound, and be cut off there, before it is shortened.


class State(NamedTuple):
    """One lane's point, and the parameters of its flow."""

    x: Array
    multipliers: Array  # y
    slack: Array  # s, which is 0 for an equality
    bound_multipliers: Array  # z, for each side
    barrier: Array  # μ
    controls: Controls
    objective_size: Array
    row_sizes: Array
    variation: Array  # The least so far.
    error: Array
    infeasibility: Array  # Before the last step, or NaN if that was a short one.
    record: Array  # The error ...
    record_fun: Array  # ... and the value when the lane last made progress ...
    idle: Array  # ... and the steps since.
    falling: Array  # Whether the last step clearly lowered the value.
    lingered: Array  # Tiny steps taken from points that had passed the test.
    restarts: Array  # Negative once a finite point is found.
    status: Array
    funnel: Any = None  # The most violation that `line_search` allows, if that takes the steps.
    is_warm: Any = None  # If the problem has a warm start: whether the lane is still on its way from that.


def begin(setting: Setting, x: Array, barrier: Any) -> State:
    """The state before the first step, which will set the sizes and the multipliers."""
    xp = setting.xp
    one = xp.ones_like(x[0])
    rows = xp.zeros((len(setting.is_inequality), len(one)), x.dtype)
    count = xp.zeros(len(one), np.int32)
    return State(
        x=x,
        multipliers=rows,
        slack=rows,
        bound_multipliers=xp.zeros((2, *x.shape), x.dtype),
        barrier=(barrier * one).astype(x.dtype),
        controls=Controls(
            tuning.FIRST_DAMPING * one, tuning.FIRST_CONVEXITY * one, one, one, tuning.LONGEST_OVERSHOOT * one
        ),
        objective_size=one,
        row_sizes=rows + 1,
        variation=np.inf * one,
        error=one,
        infeasibility=np.nan * one,
        record=np.inf * one,
        record_fun=one,
        idle=count,
        falling=count > 0,
        lingered=count,
        restarts=count,
        status=count + RUNNING,
    )


def warmed(setting: Setting, state: State, warm: Warm) -> State:
    """A lane that starts at the warm point takes its multipliers, and Newton's steps from the first."""
    xp, controls = setting.xp, state.controls
    is_warm = (state.x == warm.x).all(0)
    # A line search needs none. Any would hold back the tail of a path that decays, whose units are tiny.
    damping = tuning.WARM_DAMPING if state.funnel is None else tuning.SEARCH_LEAST_DAMPING
    return state._replace(
        is_warm=is_warm,
        multipliers=xp.where(is_warm, warm.multipliers, 0),
        bound_multipliers=xp.where(is_warm & setting.bounded, warm.bound_multipliers, 0),
        barrier=xp.where(is_warm, tuning.WARM_BARRIER * setting.tolerances.optimality, state.barrier),
        controls=controls._replace(
            damping=xp.where(is_warm, damping, controls.damping),
            convexity=xp.where(is_warm, 0, controls.convexity),
        ),
    )


def next_point(setting: Setting, state: State) -> Array:
    """Where to take the derivatives: the lane's point, unless it has yet to find one that is finite.

    A start moves inside the bounds, and a little aside, so that it cannot sit on a maximum or a line of
    symmetry. Where the functions are not finite it moves further each time, and every other time to positive
    values.
    """
    xp = setting.xp
    if xp is np and state.restarts.max() < 0:
        return state.x
    x, lower, upper, restarts = state.x, setting.lower, setting.upper, state.restarts.astype(state.x.dtype)
    width, length, odd = upper - lower, xp.maximum(abs(x), setting.units), state.restarts & 1 == 1
    turns = np.random.default_rng(0).uniform(size=(len(x), 1)).astype(x.dtype) * (restarts + 1)
    scatter = turns - xp.floor(turns)
    nudge = xp.minimum(tuning.NUDGE, tuning.MOST_NUDGE * state.barrier)
    aside = x + nudge * (scatter + 0.5) * xp.minimum(xp.where(x == 0, setting.units, abs(x)), width)
    low = xp.maximum(lower, xp.where(odd & (upper > 0), 0, x - length * restarts / 4))
    high = xp.where(odd, xp.maximum(low, 0) + setting.units * (restarts + 1) / 2, x + length * restarts / 4)
    moved = xp.where(restarts == 0, aside, low + scatter * (xp.minimum(upper, high) - low))
    margin = tuning.MARGIN * state.barrier * xp.minimum(width, length)
    return xp.where(restarts < 0, x, xp.clip(moved, lower + margin, upper - margin)).astype(x.dtype)
