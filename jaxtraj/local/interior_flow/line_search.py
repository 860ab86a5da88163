"""The step of `InteriorFlow` on a sparse problem: almost no dual regularization, and a line search.

Along a chain of thousands of rows, the violations that δ allows add up to a path that obeys no dynamics, and
it takes hundreds of steps to come back. But with a tiny δ the augmented Lagrangian would reject nearly every
step. So a trial point is judged by a funnel instead: a limit on the violation, which narrows as steps reduce
it. The direction, the test and the statuses are those of `step`. Lanes are on the last axis.
"""

from typing import NamedTuple

import numpy as np

from jaxtraj.backend.vectors import most
from jaxtraj.base.trees import Array, choose, namespace, while_loop
from jaxtraj.core.status import RUNNING
from jaxtraj.local.interior_flow import tuning
from jaxtraj.local.interior_flow.measures import Measures, measure
from jaxtraj.local.interior_flow.models import QuadraticModel, Values
from jaxtraj.local.interior_flow.state import Iterate, ProblemData, StepControl
from jaxtraj.local.interior_flow.step import Direction, Subproblem, direction_of
from jaxtraj.local.interior_flow.termination import continues_past_test, with_status
from jaxtraj.verdict import optimality


class _TrialPoint(NamedTuple):
    direction: Direction
    step_size: Array
    x: Array
    slack: Array
    residual: Array  # Each row plus its slack.
    violation: Array
    fall: Array  # How far the value falls, beyond what the violation can explain.
    descends: Array  # Whether the step was judged by the objective, and passed. The funnel then stays.
    accepted: Array


def first_iterate(state: Iterate) -> Iterate:
    """The usual first state, with the line search's ρ and funnel."""
    one = namespace(state.barrier).ones_like(state.barrier)
    control = state.control._replace(primal_reg=tuning.SEARCH_FIRST_PRIMAL_REG * one)
    return state._replace(control=control, funnel=np.inf * one)


def advance(data: ProblemData, state: Iterate, model: QuadraticModel, values: Values) -> Iterate:
    """Test the point, and search for the next."""
    xp, old = data.xp, state
    state, measures = measure(data, state, model)
    state, subproblem = _next_subproblem(data, state, measures, model)
    active = measures.finite & (state.status == RUNNING)  # A lane that has stopped must not prolong a loop.
    state, direction = _inertia_corrected(state, subproblem, active)
    search = _LineSearch(state, subproblem, values)
    trial = search.along(direction, active & direction.solved)
    model.note_direction(direction.x)
    state, goes_on = continues_past_test(data, state, measures, model, trial.x - state.x, trial.fall)
    tested = measures._replace(
        optimal=measures.optimal & ~(goes_on & trial.accepted),
        largest_multiplier=measures.largest_multiplier / tuning.SEARCH_HUGE,
    )
    state = with_status(data, state, tested, model)

    moves, taken = trial.accepted & measures.finite & (state.status == RUNNING), trial.direction
    step_sizes = xp.where(data.is_inequality, taken.dual_step_size, trial.step_size)
    narrowed = tuning.FUNNEL_KEPT * search.funnel + (1 - tuning.FUNNEL_KEPT) * trial.violation
    moved = state._replace(
        x=trial.x,
        slack=trial.slack,
        multipliers=state.multipliers + step_sizes * taken.multipliers,
        bound_multipliers=state.bound_multipliers + taken.dual_step_size * taken.bound_multipliers,
        funnel=xp.where(trial.descends, search.funnel, narrowed),
    )
    control = _adapted(state.control, xp.where(moves, trial.step_size, 0), taken.step_size)
    state = choose(moves, moved, state)._replace(control=control, error=measures.error)
    return choose(measures.finite, state, old._replace(restarts=state.restarts, status=state.status))


def _next_subproblem(
    data: ProblemData, state: Iterate, measures: Measures, model: QuadraticModel
) -> tuple[Iterate, Subproblem]:
    """Lower μ once its subproblem is about solved, and the last step was a long one."""
    xp, mu, size, dtype = data.xp, state.barrier, state.objective_size, state.x.dtype
    # The dual error is scaled by the largest multiplier. Among thousands one is always huge, so use the mean.
    typical = (abs(state.multipliers) * state.row_sizes).sum(0) / (size * max(len(state.row_sizes), 1))
    by_largest = xp.maximum(1, tuning.LARGE_MULTIPLIER * measures.largest_multiplier)
    by_typical = xp.maximum(1, tuning.LARGE_MULTIPLIER * typical)
    error = xp.maximum(measures.error, measures.dual_error * by_largest / by_typical)
    solved = error < xp.maximum(tuning.SOLVED_WITHIN * mu, optimality.rounding(dtype))
    solved &= ~state.is_first & (state.control.max_step_size >= tuning.LONG_STEP)
    lowered = mu * xp.minimum(tuning.SEARCH_BARRIER_FALL, xp.sqrt(mu))
    mu = xp.where(solved, xp.clip(tuning.LAST_BARRIER * measures.gap_tolerance / size, lowered, mu), mu)
    is_cold = state.is_first & (state.control.convexification > 0)  # A warm start begins with θ = 0.
    mu = xp.where(is_cold & (len(state.slack) > 0), tuning.SEARCH_FIRST_BARRIER * mu, mu)
    dual_reg = tuning.SEARCH_DUAL_REG / state.control.dual_reg_factor * state.row_sizes**2 / size
    margin = xp.clip(mu, 10 * np.finfo(dtype).eps, tuning.SEARCH_BOUNDARY_MARGIN)
    subproblem = Subproblem(data, measures, model, mu * size, dual_reg, xp.zeros_like(dual_reg), margin)
    return state._replace(barrier=mu), subproblem


def _inertia_corrected(state: Iterate, subproblem: Subproblem, active: Array) -> tuple[Iterate, Direction]:
    """The direction, with the regularization raised until the model is convex on the null space of A."""
    xp, has_few_rows = subproblem.data.xp, len(state.slack) < tuning.FEW_ROWS * len(state.x)

    def attempt(last: tuple[StepControl, Direction, Array]) -> tuple[StepControl, Direction, Array]:
        control, direction, due = last
        found = direction_of(state._replace(control=control), subproblem)
        failed = due & ~found.solved & (control.primal_reg <= tuning.MOST_PRIMAL_REG)
        # With few rows the concavity is each variable's own, and a larger ρ would hold back the others.
        by_variable = has_few_rows & (control.convexification < 1)
        risen = tuning.SEARCH_CONVEXIFICATION_RISE * control.convexification
        convexification = xp.clip(risen, tuning.LEAST_CONVEXIFICATION, tuning.ENOUGH_CONVEXIFICATION)
        raised = control._replace(
            primal_reg=xp.where(by_variable, 1, tuning.SEARCH_PRIMAL_REG_RISE) * control.primal_reg,
            convexification=xp.where(by_variable, convexification, control.convexification),
        )
        return choose(failed, raised, control), choose(due, found, direction), failed

    one = xp.ones_like(state.barrier)
    x, rows, bounds = map(xp.zeros_like, (state.x, state.slack, state.bound_multipliers))
    control = state.control._replace(convexification=0 * one, max_step_size=one, overshoot=one)
    start = (control, Direction(x, rows, rows, bounds, one, one, one < 0), active)
    control, direction, _ = while_loop(lambda last: last[2].any(), attempt, start)
    return state._replace(control=control), direction


def _adapted(control: StepControl, step_size: Array, allowed: Array) -> StepControl:
    """Raise ρ after a step that the line search cut short, and δ after one that the bounds did."""
    xp, cut, jammed = namespace(step_size), step_size < tuning.CUT_SHORT * allowed, allowed < tuning.JAMMED
    primal_change = xp.where(cut, tuning.PRIMAL_REG_IF_CUT, 1 / tuning.SEARCH_PRIMAL_REG_FALL)
    dual_change = xp.where(jammed, 1 / tuning.DUAL_REG_IF_JAMMED, tuning.DUAL_REG_FALL_IF_FREE)
    primal_reg, dual_reg_factor = control.primal_reg * primal_change, control.dual_reg_factor * dual_change
    return control._replace(
        primal_reg=xp.maximum(primal_reg, tuning.SEARCH_LEAST_PRIMAL_REG),
        dual_reg_factor=xp.clip(dual_reg_factor, tuning.SEARCH_DUAL_REG / tuning.MOST_DUAL_REG, 1),
        max_step_size=step_size,  # Here it limits nothing, and only records the step.
    )


class _LineSearch:
    """Trial points about one point."""

    def __init__(self, state: Iterate, subproblem: Subproblem, values: Values) -> None:
        self._state, self._subproblem, self._values = state, subproblem, values
        self._xp = xp = subproblem.data.xp
        self._residual = subproblem.model.rows + state.slack
        self._violation = self._violation_of(self._residual)
        terms = subproblem.measures.row_terms + state.slack
        self._noise = optimality.rounding(state.x.dtype) * self._violation_of(terms)
        least = tuning.LEAST_FIRST_FUNNEL * len(self._residual)
        first = tuning.FIRST_FUNNEL * xp.maximum(self._violation, least)
        # The rows' sizes drift, which must not leave the point outside.
        self.funnel = xp.maximum(xp.where(xp.isinf(state.funnel), first, state.funnel), self._violation)

    def _violation_of(self, residual: Array) -> Array:
        return (abs(residual) / self._state.row_sizes).sum(0)

    def along(self, direction: Direction, active: Array) -> _TrialPoint:
        """Try the longest step, then second-order corrections of it, and then backtrack."""
        xp, step_size, slope = self._xp, self._max_step_size(direction), self._slope(direction)

        def correct(last: tuple[_TrialPoint, Array, int]) -> tuple[_TrialPoint, Array, int]:
            trial, missed, count = last
            # The next solve also corrects for what the rows' linear model missed.
            missed = missed + (trial.residual - (1 - trial.step_size) * self._residual) / trial.step_size
            corrected = direction_of(self._state, self._subproblem._replace(offset=-missed))
            new = self._trial(corrected, self._max_step_size(corrected), slope * step_size)
            return choose(trial.accepted, trial, new), missed, count + 1

        def may_correct(last: tuple[_TrialPoint, Array, int]) -> Array | np.bool_:
            due = active & ~last[0].accepted & xp.isfinite(last[0].violation)
            return due.any() & (last[2] < tuning.MOST_CORRECTIONS)

        def halve(last: tuple[_TrialPoint, Array, int]) -> tuple[_TrialPoint, Array, int]:
            trial, step_size, count = last[0], last[1] / 2, last[2] + 1
            new = self._trial(direction, step_size, slope * step_size)
            return choose(trial.accepted, trial, new), step_size, count

        def may_halve(last: tuple[_TrialPoint, Array, int]) -> Array | np.bool_:
            return (active & ~last[0].accepted).any() & (last[2] < tuning.MOST_HALVINGS)

        trial = self._trial(direction, step_size, slope * step_size)
        if len(self._residual):
            trial = while_loop(may_correct, correct, (trial, xp.zeros_like(self._residual), 0))[0]
        return while_loop(may_halve, halve, (trial, step_size, 0))[0]

    def _max_step_size(self, direction: Direction) -> Array:
        """The fraction-to-the-boundary rule in full, without `tuning.SLACK_CAUTION`."""
        xp, state, (data, *_, margin) = self._xp, self._state, self._subproblem
        tau, fall = 1 - margin, xp.where(data.is_inequality, -direction.slack / state.slack, 0)
        return xp.minimum(direction.step_size, tau / xp.maximum(most(fall), tau))

    def _slope(self, direction: Direction) -> Array:
        """The directional derivative of the objective with its barrier."""
        xp, state, (data, measures, model, barrier, *_) = self._xp, self._state, self._subproblem
        growth = xp.where(data.bounded, data.inwards * direction.x / measures.distance, 0).sum((0, 1))
        growth += xp.where(data.is_inequality, direction.slack / state.slack, 0).sum(0)
        return (model.gradient * direction.x).sum(0) - barrier * growth

    def _trial(self, direction: Direction, step_size: Array, predicted: Array) -> _TrialPoint:
        xp, state, (data, measures, model, barrier, *_) = self._xp, self._state, self._subproblem
        x = xp.where(direction.solved, state.x + step_size * direction.x, state.x)
        x = xp.clip(x, data.lower, data.upper).astype(state.x.dtype)
        fun, rows = self._values(x)
        slack = xp.where(data.is_inequality, xp.maximum(state.slack + step_size * direction.slack, -rows), 0)
        logarithms = xp.log(data.distances(x) / measures.distance).sum((0, 1))
        logarithms += xp.log(xp.where(data.is_inequality, slack / state.slack, 1)).sum(0)
        rise, residual = fun - model.fun - barrier * logarithms, rows + slack

        size, before, violation = state.objective_size, self._violation, self._violation_of(residual)
        rounding = float(np.finfo(x.dtype).eps) ** 0.7 * (abs(model.fun) + size)
        cost = (abs(state.multipliers) * abs(self._residual)).sum(0)  # Of meeting the rows, at most.
        small_violation = tuning.SWITCH_VIOLATION * self.funnel
        descends = (-predicted > tuning.SWITCH_FALL * step_size * cost) & (before <= small_violation)
        meets_armijo = rise <= tuning.ARMIJO * predicted + rounding
        is_more_feasible = violation <= (1 - tuning.ARMIJO * step_size) * before + self._noise
        improves = xp.where(descends, meets_armijo, is_more_feasible | (rise < -rounding))
        # Along curved rows a good step can raise both, and still lower the Lagrangian.
        of_rows = ((state.multipliers + direction.multipliers) * (residual - self._residual)).sum(0)
        descends &= improves
        improves |= (rise + of_rows <= rounding) & (violation <= small_violation)
        accepted = direction.solved & xp.isfinite(rise) & improves & (violation <= self.funnel + self._noise)
        fall = model.fun - fun - 2 * (cost + (abs(state.multipliers) * abs(residual)).sum(0))
        return _TrialPoint(direction, step_size, x, slack, residual, violation, fall, descends, accepted)
