"""When a run of `InteriorFlow` ends, and with what status. Lanes are on the last axis."""

import numpy as np

from jaxtraj.backend.vectors import most, total
from jaxtraj.base.trees import Array
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.local.interior_flow import tuning
from jaxtraj.local.interior_flow.measures import Measures
from jaxtraj.local.interior_flow.models import QuadraticModel
from jaxtraj.local.interior_flow.state import Iterate, ProblemData
from jaxtraj.verdict import optimality


def continues_past_test(
    data: ProblemData, state: Iterate, measures: Measures, model: QuadraticModel, step: Array, fall: Array
) -> tuple[Iterate, Array]:
    """Whether a lane goes on, even from a point that passes the test.

    In a narrow valley, as of a close fit, small slopes still hide digits of the value. So a lane goes on if a
    long step predicts a fall, or a short one brings a fall, that rounding and the barrier cannot explain.
    """
    dtype, size = state.x.dtype, abs(step)
    eps, tol = float(np.finfo(dtype).eps), data.tolerances.optimality
    barrier_terms = data.bounded.sum((0, 1)).astype(dtype) + int(data.is_inequality.sum())
    rounding = 4 * eps * (abs(model.fun) + total(abs(state.multipliers) * measures.row_terms))
    explained = rounding + barrier_terms * measures.gap_tolerance
    is_long = most(size - 100 * tol * measures.length) > 0
    predicted = -total(measures.lagrangian_gradient * step + measures.gradient_rounding * size)
    falling = (fall > explained) & (most(size - eps**1.5 * measures.length) > 0)
    goes_on = (is_long & (predicted > explained)) | (falling & (state.extra_steps < tuning.MOST_EXTRA_STEPS))
    extra_steps = state.extra_steps + (measures.optimal & falling & ~is_long)
    return state._replace(is_falling=falling, extra_steps=extra_steps), goes_on


def with_status(data: ProblemData, state: Iterate, measures: Measures, model: QuadraticModel) -> Iterate:
    """The status of the point that the step started from, and the record of progress."""
    xp, is_first, feasible, fun = data.xp, state.is_first, measures.feasible, model.fun
    error = xp.maximum(measures.error, state.barrier)
    by_size = tuning.VALUE_FALL * state.objective_size
    least_fall = xp.where(state.is_falling, xp.minimum(by_size, tuning.RELATIVE_FALL * abs(fun)), by_size)
    nearly_feasible = feasible | (measures.infeasibility < tuning.NEARLY_FEASIBLE)
    has_fallen = nearly_feasible & (fun < state.best_fun - least_fall)
    progress = is_first | has_fallen | (error < tuning.ERROR_FALL * state.best_error)
    idle_steps = xp.where(progress, 0, state.idle_steps + 1)
    patience = tuning.PATIENCE + min(len(state.x) // 2, tuning.MOST_EXTRA_PATIENCE)
    stuck = (idle_steps > patience) | (state.control.primal_reg > tuning.MOST_PRIMAL_REG)
    is_violated = (measures.infeasibility > tuning.LASTING_VIOLATION) & ~feasible
    diverging = is_violated & (measures.largest_multiplier > tuning.HUGE_MULTIPLIER)

    excess = xp.where(data.is_inequality, model.rows, abs(model.rows))
    allowed = data.tolerances.feasibility + optimality.rounding(fun.dtype) ** 0.5 * measures.row_terms
    escaped = optimality.has_escaped(state.x, fun, data.lower, data.upper, model.gradient, data.reach)
    escaped &= (most(excess - allowed) <= 0) & ~is_first & (fun <= state.best_fun)

    status = xp.where(stuck | diverging, xp.where(feasible, Status.stalled, Status.infeasible), RUNNING)
    status = xp.where(escaped, Status.unbounded, status)
    status = xp.where(measures.optimal & feasible, Status.converged, status)
    given_up = ~is_first | (state.restarts >= tuning.MOST_RESTARTS)
    status = xp.where(measures.finite, status, xp.where(given_up, Status.nonfinite, RUNNING))
    return state._replace(
        best_error=xp.where(progress, error, state.best_error),
        best_fun=xp.where(progress, fun, state.best_fun),
        idle_steps=idle_steps,
        restarts=xp.where(measures.finite | ~is_first, -1, state.restarts + 1),
        status=status.astype(np.int32),
    )
