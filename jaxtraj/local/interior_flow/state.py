"""The state of `InteriorFlow`, and how a start becomes its first point. Lanes are on the last axis.

The problem is to minimise f(x) within bounds, subject to *rows*: inequalities g(x) + s = 0 with slacks s > 0,
and equalities h(x) = 0. A is the rows' Jacobian and W the Lagrangian's Hessian. The multipliers are y for the
rows and z for the bounds. The barrier parameter is μ, and the primal and dual regularizations are ρ and δ.

Points and multipliers stay in the user's units. μ, ρ and δ have no units: the measured sizes of the
objective, the rows and the variables convert them, so the problem itself is never rescaled.
"""

from typing import NamedTuple

import numpy as np

from jaxtraj.base.trees import Array, Namespace
from jaxtraj.core.batch import Batch
from jaxtraj.core.flat import Tolerances, Warm
from jaxtraj.core.status import RUNNING
from jaxtraj.local.interior_flow import tuning


class ProblemData(NamedTuple):
    """The parts of the problem that no step changes. A first axis of 2 is the lower, then the upper side."""

    lower: Array
    upper: Array
    units: Array  # This and the next are those of `FlatProblem`.
    reach: Array
    free: Array  # Variables that are not fixed.
    bounds: Array  # `lower` and `upper`, stacked.
    bounded: Array  # Which sides are finite, and so have a barrier term.
    inwards: np.ndarray  # The direction away from each side: 1 and -1.
    is_inequality: np.ndarray
    tolerances: Tolerances
    xp: Namespace

    @classmethod
    def of(cls, batch: Batch) -> "ProblemData":
        """Read them from a batch."""
        xp, (lower, upper, units, reach, tolerances, *_) = batch.xp, batch.limits()
        inwards = np.array([1, -1], lower.dtype)[:, None, None]
        free, bounds = lower < upper, xp.where(inwards > 0, lower, upper)
        bounded, is_inequality = free & xp.isfinite(bounds), batch.problem.is_inequality[:, None]
        return cls(lower, upper, units, reach, free, bounds, bounded, inwards, is_inequality, tolerances, xp)

    def distances(self, x: Array) -> Array:
        """To each bound, but no less than rounding can tell; 1 for a side with no barrier."""
        xp, limits = self.xp, np.finfo(x.dtype)
        least = limits.eps * abs(x) + limits.tiny**0.5
        return xp.where(self.bounded, xp.maximum(self.inwards * (x - self.bounds), least), 1)


class StepControl(NamedTuple):
    """The parameters that adapt as steps are accepted or rejected."""

    primal_reg: Array  # ρ, which is also the inverse time step of x in the flow.
    convexification: Array  # θ: this multiple of `Measures.concavity` is added to W's diagonal.
    dual_reg_factor: Array  # On δ, which it lowers while the violation persists. `line_search` divides by it.
    max_step_size: Array  # Below 1 after a rejection, so that the next step does the backtracking.
    overshoot: Array  # A step may be so many times the distance to a bound, and is then projected onto it.


class Iterate(NamedTuple):
    """One lane's point, and the parameters of its flow."""

    x: Array
    multipliers: Array  # y
    slack: Array  # s, which is 0 for an equality
    bound_multipliers: Array  # z, for each side
    barrier: Array  # μ
    control: StepControl
    objective_size: Array  # About how much the objective changes over one `Measures.scale`.
    row_sizes: Array  # The same for each row.
    least_variation: Array  # The least `Measures.variation` so far.
    error: Array  # The scaled KKT error of the barrier subproblem.
    infeasibility: Array  # The scaled violation before the last step, or NaN if that step was short.
    best_error: Array  # The error when the lane last made progress.
    best_fun: Array  # The value at that time.
    idle_steps: Array  # The steps since then.
    is_falling: Array  # Whether the last step clearly lowered the value.
    extra_steps: Array  # Tiny steps taken from points that had passed the test.
    restarts: Array  # The moves in search of a point with finite values. Negative once one is found.
    status: Array  # The step makes the test, since it has the derivatives at hand.
    funnel: Array | None = None  # The most violation that `line_search` allows, and None under `step`.
    is_warm: Array | None = None  # With a warm start: whether the lane began there, and has not failed.

    @property
    def is_first(self) -> Array:
        """Whether the lane has yet to take its first step from a finite point."""
        return self.restarts >= 0


def first_iterate(data: ProblemData, x: Array, barrier: float | Array) -> Iterate:
    """The state before the first step, which will set the sizes and the multipliers."""
    xp = data.xp
    one = xp.ones_like(x[0])
    rows = xp.zeros((len(data.is_inequality), len(one)), x.dtype)
    count = xp.zeros(len(one), np.int32)
    return Iterate(
        x=x,
        multipliers=rows,
        slack=rows,
        bound_multipliers=xp.zeros((2, *x.shape), x.dtype),
        barrier=(barrier * one).astype(x.dtype),
        control=StepControl(
            primal_reg=tuning.FIRST_PRIMAL_REG * one,
            convexification=tuning.FIRST_CONVEXIFICATION * one,
            dual_reg_factor=one,
            max_step_size=one,
            overshoot=tuning.MOST_OVERSHOOT * one,
        ),
        objective_size=one,
        row_sizes=rows + 1,
        least_variation=np.inf * one,
        error=one,
        infeasibility=np.nan * one,
        best_error=np.inf * one,
        best_fun=one,
        idle_steps=count,
        is_falling=count > 0,
        extra_steps=count,
        restarts=count,
        status=count + RUNNING,
    )


def warm_started(data: ProblemData, state: Iterate, warm: Warm) -> Iterate:
    """A lane that starts at the warm point takes its multipliers, and Newton's steps from the first."""
    xp, control = data.xp, state.control
    is_warm = (state.x == warm.x).all(0)
    # A line search needs no ρ, which would hold back variables with tiny units, as at the end of a decay.
    primal_reg = tuning.WARM_PRIMAL_REG if state.funnel is None else tuning.SEARCH_LEAST_PRIMAL_REG
    return state._replace(
        is_warm=is_warm,
        multipliers=xp.where(is_warm, warm.multipliers, 0),
        bound_multipliers=xp.where(is_warm & data.bounded, warm.bound_multipliers, 0),
        barrier=xp.where(is_warm, tuning.WARM_BARRIER * data.tolerances.optimality, state.barrier),
        control=control._replace(
            primal_reg=xp.where(is_warm, primal_reg, control.primal_reg),
            convexification=xp.where(is_warm, 0, control.convexification),
        ),
    )


def next_point(data: ProblemData, state: Iterate) -> Array:
    """Where to take the derivatives: the lane's point, unless it has yet to find one that is finite.

    A start moves inside the bounds, and a little aside, so that it cannot sit on a maximum or a line of
    symmetry. Where the functions are not finite it moves further each time, and every other time to positive
    values.
    """
    xp = data.xp
    if xp is np and state.restarts.max() < 0:
        return state.x
    x, lower, upper, restarts = state.x, data.lower, data.upper, state.restarts.astype(state.x.dtype)
    width, length, odd = upper - lower, xp.maximum(abs(x), data.units), state.restarts & 1 == 1
    multiples = np.random.default_rng(0).uniform(size=(len(x), 1)).astype(x.dtype) * (restarts + 1)
    fractions = multiples - xp.floor(multiples)  # A Kronecker sequence in [0, 1).
    nudge = xp.minimum(tuning.NUDGE, tuning.MOST_NUDGE * state.barrier)
    aside = x + nudge * (fractions + 0.5) * xp.minimum(xp.where(x == 0, data.units, abs(x)), width)
    low = xp.maximum(lower, xp.where(odd & (upper > 0), 0, x - length * restarts / 4))
    high = xp.where(odd, xp.maximum(low, 0) + data.units * (restarts + 1) / 2, x + length * restarts / 4)
    moved = xp.where(restarts == 0, aside, low + fractions * (xp.minimum(upper, high) - low))
    margin = tuning.MARGIN * state.barrier * xp.minimum(width, length)
    return xp.where(restarts < 0, x, xp.clip(moved, lower + margin, upper - margin)).astype(x.dtype)
