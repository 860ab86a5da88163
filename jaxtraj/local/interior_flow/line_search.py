"""The step of `InteriorFlow` on a sparse problem: firm rows, and a search along the direction.

Along a chain of thousands of rows, soft ones add up to a path that obeys no dynamics, and the flow takes
hundreds of steps to come back from it. With firm rows the flow's merit would refuse nearly every step. So a
trial point is judged by a funnel: a limit on the violation, which narrows.
The direction, the test and the statuses are the flow's own. Lanes are on the last axis.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxtraj.backend.vectors import most
from jaxtraj.base.trees import choose, namespace, while_loop
from jaxtraj.core.status import RUNNING
from jaxtraj.local.interior_flow import tuning
from jaxtraj.local.interior_flow.models import Model, Values
from jaxtraj.local.interior_flow.reading import Reading, read
from jaxtraj.local.interior_flow.state import Controls, Setting, State
from jaxtraj.local.interior_flow.step import Direction, Subproblem, direction_of, judged, lingering
from jaxtraj.verdict import optimality


class _Trial(NamedTuple):
    direction: Direction
    share: Any
    x: Any
    slack: Any
    left: Any  # Each row plus its slack.
    violation: Any
    fall: Any  # Of the value, beyond what the violation can explain.
    descends: Any  # Whether the step is for the objective's sake, and not the rows'.
    accepted: Any


def begun(state: State) -> State:
    """The flow's first state, as this step needs it."""
    one = namespace(state.barrier).ones_like(state.barrier)
    controls = state.controls._replace(damping=tuning.SEARCH_FIRST_DAMPING * one)
    return state._replace(controls=controls, funnel=np.inf * one)


def advance(setting: Setting, state: State, model: Model, values: Values) -> State:
    """Test the point, and search for the next."""
    xp, old = setting.xp, state
    state, reading = read(setting, state, model)
    state, subproblem = _tightened(setting, state, reading)
    wanted = reading.finite & (state.status == RUNNING)  # A compiled lane that has stopped still goes round.
    state, direction = _convex_direction(setting, state, reading, model, subproblem, wanted)
    search = _Search(setting, state, reading, model, subproblem, values)
    trial = search.along(direction, wanted & direction.solved)
    model.searched(direction.x)
    state, goes_on = lingering(setting, state, reading, model, trial.x - state.x, trial.fall)
    tested = reading._replace(
        optimal=reading.optimal & ~(goes_on & trial.accepted), largest=reading.largest / tuning.SEARCH_HUGE
    )
    state = judged(setting, state, tested, model)

    moves, taken = trial.accepted & reading.finite & (state.status == RUNNING), trial.direction
    shares = xp.where(setting.is_inequality, taken.dual_share, trial.share)
    narrowed = tuning.FUNNEL_KEPT * search.funnel + (1 - tuning.FUNNEL_KEPT) * trial.violation
    moved = state._replace(
        x=trial.x,
        slack=trial.slack,
        multipliers=state.multipliers + shares * taken.multipliers,
        bound_multipliers=state.bound_multipliers + taken.dual_share * taken.bound_multipliers,
        funnel=xp.where(trial.descends, search.funnel, narrowed),
    )
    controls = _learned(state.controls, xp.where(moves, trial.share, 0), taken.share)
    state = choose(moves, moved, state)._replace(controls=controls, error=reading.error)
    return choose(reading.finite, state, old._replace(restarts=state.restarts, status=state.status))


def _tightened(setting: Setting, state: State, reading: Reading) -> tuple[State, Subproblem]:
    """Lower μ once its subproblem is about solved, and the last step was a long one."""
    xp, mu, size, dtype, fresh = (
        setting.xp,
        state.barrier,
        state.objective_size,
        state.x.dtype,
        state.restarts >= 0,
    )
    # The flow forgives a dual error by the largest multiplier. Among thousands, one is always huge.
    typical = (abs(state.multipliers) * state.row_sizes).sum(0) / (size * max(len(state.row_sizes), 1))
    by_largest, by_typical = (xp.maximum(1, tuning.LARGE_MULTIPLIER * y) for y in (reading.largest, typical))
    error = xp.maximum(reading.error, reading.dual_error * by_largest / by_typical)
    solved = error < xp.maximum(tuning.SOLVED_WITHIN * mu, optimality.rounding(dtype))
    solved &= ~fresh & (state.controls.longest >= tuning.LONG_STEP)
    lower = mu * xp.minimum(tuning.SEARCH_BARRIER_FALL, xp.sqrt(mu))
    mu = xp.where(solved, xp.clip(tuning.LAST_BARRIER * reading.gap / size, lower, mu), mu)
    is_cold = fresh & (state.controls.convexity > 0)  # A warm start has none.
    mu = xp.where(is_cold & (len(state.slack) > 0), tuning.SEARCH_FIRST_BARRIER * mu, mu)
    softness = tuning.FIRM / state.controls.firmness * state.row_sizes**2 / size
    keep = xp.clip(mu, 10 * np.finfo(dtype).eps, tuning.SEARCH_MOST_KEPT)
    return state._replace(barrier=mu), Subproblem(mu * size, softness, xp.zeros_like(softness), keep)


def _convex_direction(
    setting: Setting, state: State, reading: Reading, model: Model, subproblem: Subproblem, wanted: Any
) -> tuple[State, Direction]:
    """The direction at the least damping, of those tried, that makes the model convex along the rows."""
    xp, has_few_rows = setting.xp, len(state.slack) < tuning.FEW_ROWS * len(state.x)

    def attempt(last: tuple[Controls, Direction, Any]) -> tuple[Controls, Direction, Any]:
        controls, direction, due = last
        found = direction_of(setting, state._replace(controls=controls), reading, model, subproblem)
        failed = due & ~found.solved & (controls.damping <= tuning.MOST_DAMPING)
        # With few rows, the concavity is each variable's own, and damping all would hold back the others.
        by_variable = has_few_rows & (controls.convexity < 1)
        convexity = xp.clip(
            tuning.SEARCH_CONVEXITY_RISE * controls.convexity, tuning.LEAST_CONVEXITY, tuning.ENOUGH_CONVEXITY
        )
        raised = controls._replace(
            damping=xp.where(by_variable, 1, tuning.SEARCH_DAMPING_RISE) * controls.damping,
            convexity=xp.where(by_variable, convexity, controls.convexity),
        )
        return choose(failed, raised, controls), choose(due, found, direction), failed

    one = xp.ones_like(state.barrier)
    x, rows, bounds = map(xp.zeros_like, (state.x, state.slack, state.bound_multipliers))
    controls = state.controls._replace(convexity=0 * one, longest=one, overshoot=one)
    start = (controls, Direction(x, rows, rows, bounds, one, one, one < 0), wanted)
    controls, direction, _ = while_loop(lambda last: last[2].any(), attempt, start)
    return state._replace(controls=controls), direction


def _learned(controls: Controls, share: Any, allowed: Any) -> Controls:
    """Damp more after a step that the search cut short, and soften the rows after one that the bounds did."""
    xp, cut, jammed = namespace(share), share < tuning.CUT_SHORT * allowed, allowed < tuning.JAMMED
    damping = controls.damping * xp.where(cut, tuning.DAMPING_IF_CUT, 1 / tuning.SEARCH_EASING)
    firmness = controls.firmness * xp.where(jammed, 1 / tuning.SOFTER_IF_JAMMED, tuning.FIRMER_IF_FREE)
    return controls._replace(
        damping=xp.maximum(damping, tuning.SEARCH_LEAST_DAMPING),
        firmness=xp.clip(firmness, tuning.FIRM / tuning.SOFTEST, 1),
        longest=share,
    )


class _Search:
    """Trial points about one point."""

    def __init__(
        self,
        setting: Setting,
        state: State,
        reading: Reading,
        model: Model,
        subproblem: Subproblem,
        values: Values,
    ) -> None:
        self._parts, self._values = (setting, state, reading, model, subproblem), values
        self._xp = xp = setting.xp
        self._left = model.rows + state.slack
        self._violation = self._violation_of(self._left)
        self._noise = optimality.rounding(state.x.dtype) * self._violation_of(reading.terms + state.slack)
        first = tuning.FIRST_FUNNEL * xp.maximum(self._violation, tuning.LEAST_FIRST_FUNNEL * len(self._left))
        # The rows' sizes drift, which must not leave the point outside.
        self.funnel = xp.maximum(xp.where(xp.isinf(state.funnel), first, state.funnel), self._violation)

    def _violation_of(self, left: Any) -> Any:
        return (abs(left) / self._parts[1].row_sizes).sum(0)

    def along(self, direction: Direction, wanted: Any) -> _Trial:
        """Try the longest step, then that step bent back to the rows, and then ever shorter ones."""
        xp, (setting, state, reading, model, subproblem) = self._xp, self._parts
        share, slope = self._longest(direction), self._slope(direction)

        def bend(last: tuple[_Trial, Any, int]) -> tuple[_Trial, Any, int]:
            trial, missed, count = last
            # What the rows' linear model missed is asked for too: a second-order correction.
            missed = missed + (trial.left - (1 - trial.share) * self._left) / trial.share
            bent = direction_of(setting, state, reading, model, subproblem._replace(offset=-missed))
            new = self._trial(bent, self._longest(bent), slope * share)
            return choose(trial.accepted, trial, new), missed, count + 1

        def may_bend(last: tuple[_Trial, Any, int]) -> Any:
            due = wanted & ~last[0].accepted & xp.isfinite(last[0].violation)
            return due.any() & (last[2] < tuning.MOST_CORRECTIONS)

        def halve(last: tuple[_Trial, Any, int]) -> tuple[_Trial, Any, int]:
            trial, share, count = last[0], last[1] / 2, last[2] + 1
            return choose(trial.accepted, trial, self._trial(direction, share, slope * share)), share, count

        def may_halve(last: tuple[_Trial, Any, int]) -> Any:
            return (wanted & ~last[0].accepted).any() & (last[2] < tuning.MOST_HALVINGS)

        trial = self._trial(direction, share, slope * share)
        if len(self._left):
            trial = while_loop(may_bend, bend, (trial, xp.zeros_like(self._left), 0))[0]
        return while_loop(may_halve, halve, (trial, share, 0))[0]

    def _longest(self, direction: Direction) -> Any:
        xp, (setting, state, *_, subproblem) = self._xp, self._parts
        room, fall = 1 - subproblem.keep, xp.where(setting.is_inequality, -direction.slack / state.slack, 0)
        return xp.minimum(direction.share, room / xp.maximum(most(fall), room))

    def _slope(self, direction: Direction) -> Any:
        """Of the objective with its barrier."""
        xp, (setting, state, reading, model, subproblem) = self._xp, self._parts
        retreat = xp.where(setting.bounded, setting.inwards * direction.x / reading.distance, 0).sum((0, 1))
        retreat += xp.where(setting.is_inequality, direction.slack / state.slack, 0).sum(0)
        return (model.gradient * direction.x).sum(0) - subproblem.barrier * retreat

    def _trial(self, direction: Direction, share: Any, promised: Any) -> _Trial:
        xp, (setting, state, reading, model, subproblem) = self._xp, self._parts
        x = xp.where(direction.solved, state.x + share * direction.x, state.x)
        x = xp.clip(x, setting.lower, setting.upper).astype(state.x.dtype)
        fun, rows = self._values(x)
        slack = xp.where(setting.is_inequality, xp.maximum(state.slack + share * direction.slack, -rows), 0)
        logarithms = xp.log(setting.distances(x) / reading.distance).sum((0, 1))
        logarithms += xp.log(xp.where(setting.is_inequality, slack / state.slack, 1)).sum(0)
        rise, violation = fun - model.fun - subproblem.barrier * logarithms, self._violation_of(rows + slack)

        size, before = state.objective_size, self._violation
        rounding = float(np.finfo(x.dtype).eps) ** 0.7 * (abs(model.fun) + size)
        # The most that meeting the rows may cost the objective.
        worth = (abs(state.multipliers) * abs(self._left)).sum(0)
        descends = (-promised > tuning.DESCENDS * share * worth) & (before <= tuning.NARROW * self.funnel)
        gains = xp.where(
            descends,
            rise <= tuning.ENOUGH_DESCENT * promised + rounding,
            (violation <= (1 - tuning.ENOUGH_DESCENT * share) * before + self._noise) | (rise < -rounding),
        )
        # Along curved rows a good step can raise both, and still lower the Lagrangian.
        bend = ((state.multipliers + direction.multipliers) * (rows + slack - self._left)).sum(0)
        descends &= gains
        gains |= (rise + bend <= rounding) & (violation <= tuning.NARROW * self.funnel)
        accepted = direction.solved & xp.isfinite(rise) & gains & (violation <= self.funnel + self._noise)
        fall = model.fun - fun - 2 * (worth + (abs(state.multipliers) * abs(rows + slack)).sum(0))
        return _Trial(direction, share, x, slack, rows + slack, violation, fall, descends, accepted)
