"""One step of `InteriorFlow`: a regularized primal-dual direction, and one trial point along it.

The trial point is accepted or rejected by an augmented Lagrangian with a barrier. There is no inner loop, so
all lanes stay in step: a rejection only makes the next step more careful. Lanes are on the last axis.
"""

from typing import NamedTuple

import numpy as np

from jaxtraj.backend.vectors import log_product, most, total
from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.status import RUNNING
from jaxtraj.local.interior_flow import tuning
from jaxtraj.local.interior_flow.measures import DEGENERATE_GAP, Measures, measure
from jaxtraj.local.interior_flow.models import QuadraticModel, Values
from jaxtraj.local.interior_flow.state import Iterate, ProblemData, StepControl
from jaxtraj.local.interior_flow.termination import continues_past_test, with_status
from jaxtraj.verdict import optimality


class Subproblem(NamedTuple):
    """The barrier subproblem that this step works on, in the user's units."""

    data: ProblemData
    measures: Measures
    model: QuadraticModel
    barrier: Array
    dual_reg: Array  # δ, for each row.
    offset: Array  # Subtracted from each row: a violation to ignore, or a second-order correction.
    margin: Array  # 1 − τ: the fraction of each distance and multiplier that a step must leave.


class Direction(NamedTuple):
    """The changes, and the step sizes that keep the distances and the multipliers positive."""

    x: Array
    slack: Array
    multipliers: Array
    bound_multipliers: Array
    step_size: Array
    dual_step_size: Array
    solved: Array  # False where the regularized system had the wrong inertia.


def advance(data: ProblemData, state: Iterate, model: QuadraticModel, values: Values, exact: bool) -> Iterate:
    """Test the point, and try a step from it. `exact` says that the model solves to full accuracy."""
    xp, old = data.xp, state
    state, measures = measure(data, state, model)
    state, subproblem = _next_subproblem(data, state, measures, model, exact)
    direction = direction_of(state, subproblem)
    x, slack, accepted, fall = _trial(state, subproblem, direction, values)
    step, fall = x - state.x, xp.where(accepted, fall, 0)
    state, goes_on = continues_past_test(data, state, measures, model, step, fall)
    state = with_status(data, state, measures._replace(optimal=measures.optimal & ~goes_on), model)
    finite, margin, y, z = measures.finite, subproblem.margin, state.multipliers, state.bound_multipliers
    moves = accepted & finite & (state.status == RUNNING)
    new_y = y + direction.dual_step_size * direction.multipliers
    new_y = xp.where(data.is_inequality, xp.maximum(new_y, margin * y), new_y)
    new_z = xp.maximum(z + direction.dual_step_size * direction.bound_multipliers, margin * z)
    control = _adapted(state.control, direction, accepted, measures.error)
    is_long = moves & (direction.step_size > tuning.LONG_STEP)
    return state._replace(
        x=xp.where(moves, x, state.x),
        multipliers=xp.where(moves, new_y, xp.where(finite, y, 0)),
        slack=xp.where(moves, slack, xp.where(finite, state.slack, 0)),
        bound_multipliers=xp.where(moves, new_z, xp.where(finite, z, 0)),
        control=StepControl(*(xp.where(finite, new, kept) for new, kept in zip(control, old.control))),
        objective_size=xp.where(finite, state.objective_size, 1),
        error=measures.error,
        infeasibility=xp.where(is_long, measures.infeasibility, np.nan),
    )


def _next_subproblem(
    data: ProblemData, state: Iterate, measures: Measures, model: QuadraticModel, exact: bool
) -> tuple[Iterate, Subproblem]:
    """Lower μ once its subproblem is about solved, and δ with it."""
    xp, dtype, mu, size = data.xp, state.x.dtype, state.barrier, state.objective_size
    least_mu = tuning.LAST_BARRIER * measures.gap_tolerance / size
    solved = measures.error < xp.maximum(tuning.SOLVED_WITHIN * mu, optimality.rounding(dtype))
    solved &= state.restarts < 0
    mu = xp.where(solved, xp.clip(least_mu, mu * xp.minimum(tuning.BARRIER_FALL, xp.sqrt(mu)), mu), mu)
    # Along a curved valley of minima the barrier can push the point far, and undo the accuracy it had.
    slid = xp.maximum(state.error, mu) < tuning.SLIDE_FROM * data.tolerances.optimality
    slid &= (measures.error > tuning.SLIDE_RISE * state.error) & ~state.is_falling
    mu = xp.where(slid, xp.clip(tuning.SLIDE_FLOOR * least_mu, tuning.SLIDE_FALL * mu, mu), mu)
    primal_reg = xp.maximum(state.control.primal_reg, xp.where(slid, xp.sqrt(state.error), 0))

    accuracy = "single" if dtype == np.float32 else "exact" if exact else "iterative"
    (usual, least), multiplier = tuning.DUAL_REG_FLOORS[accuracy], xp.maximum(1, measures.largest_multiplier)
    dual_reg = xp.minimum(tuning.DUAL_REG_BY_ERROR * measures.error, tuning.DUAL_REG_BY_BARRIER * mu)
    dual_reg = xp.clip(dual_reg, usual, tuning.MOST_DUAL_REG) / multiplier
    # A long step that leaves most of the violation was held back by δ.
    was_long = state.infeasibility >= 0
    slow = measures.infeasibility > tuning.SLOW_FALL * state.infeasibility
    slow &= measures.infeasibility * multiplier > tuning.OUTWEIGHS * measures.dual_error
    change = xp.where(slow, tuning.DUAL_REG_FALL, xp.where(was_long, tuning.DUAL_REG_RISE, 1))
    dual_reg_factor = xp.clip(state.control.dual_reg_factor * change, np.finfo(dtype).eps ** 2, 1)
    # With a δ below `least`, AᵀA/δ would drown the Hessian in rounding.
    dual_reg = xp.maximum(dual_reg * dual_reg_factor * state.row_sizes**2, least * measures.row_norms**2)

    # Where no multiplier exists, chasing the last of a row's violation would move its multiplier for ever.
    residual = model.rows + state.slack
    met = (abs(residual) < data.tolerances.feasibility / 10) & measures.degenerate
    met &= abs(residual * state.multipliers) < DEGENERATE_GAP / 2 * measures.gap_tolerance
    control = state.control._replace(primal_reg=primal_reg, dual_reg_factor=dual_reg_factor)
    offset, margin = xp.where(met, residual, 0), xp.clip(mu, 10 * np.finfo(dtype).eps, tuning.BOUNDARY_MARGIN)
    subproblem = Subproblem(data, measures, model, mu * size, dual_reg * (1 / size), offset, margin)
    return state._replace(barrier=mu, control=control), subproblem


def direction_of(state: Iterate, subproblem: Subproblem) -> Direction:
    """Solve the primal-dual system with s and z eliminated, and apply the fraction-to-the-boundary rule."""
    data, measures, model, barrier, dual_reg, offset, margin = subproblem
    inequality, control = data.is_inequality, state.control
    xp, slack, z, tau = data.xp, state.slack, state.bound_multipliers, 1 - margin
    inverse_y = xp.where(inequality, 1 / state.multipliers, 0)
    inverse_distance = xp.where(data.bounded, 1 / measures.distance, 0)
    weights = 1 / (dual_reg + slack * inverse_y)
    shifted = model.rows - offset + barrier * inverse_y
    primal_reg = control.primal_reg * state.objective_size / measures.scale**2
    primal_reg = primal_reg + control.convexification * measures.concavity
    diagonal = xp.where(data.free, primal_reg + z[0] * inverse_distance[0] + z[1] * inverse_distance[1], 1)
    rhs = barrier * (inverse_distance[0] - inverse_distance[1]) - measures.lagrangian_gradient
    dx, dy = model.newton(weights, diagonal, rhs, shifted)
    ds = (barrier - slack * dy) * inverse_y - slack
    growth = data.inwards * dx * inverse_distance
    dz = barrier * inverse_distance - z - z * growth

    # Each rate is the largest fraction of a distance, a slack or a multiplier that a full step would use up.
    to_bounds = most(-xp.minimum(growth[0], growth[1])) / control.overshoot
    primal_rate = xp.maximum(to_bounds, tuning.SLACK_CAUTION * most(xp.where(inequality, -ds / slack, 0)))
    max_step_size = xp.minimum(control.max_step_size, model.max_step_size(dx))
    fall = xp.where(data.bounded, -dz / z, 0)
    dual_rate = xp.maximum(most(xp.maximum(fall[0], fall[1])), most(-dy * inverse_y))
    step_size = xp.minimum(max_step_size, tau / xp.maximum(primal_rate, tau))
    solved = xp.isfinite(primal_rate + total(dx))
    return Direction(dx, ds, dy, dz, step_size, tau / xp.maximum(dual_rate, tau), solved)


def _trial(
    state: Iterate, subproblem: Subproblem, direction: Direction, values: Values
) -> tuple[Array, Array, Array, Array]:
    """The trial point, its slacks, whether they are accepted, and the fall that no violation explains."""
    data, measures, model, barrier, dual_reg, offset, margin = subproblem
    xp, inequality, x, y, slack = data.xp, data.is_inequality, state.x, state.multipliers, state.slack
    nearest = data.bounds + data.inwards * xp.where(data.bounded, margin * measures.distance, 0)
    projected = xp.clip(x + direction.step_size * direction.x, nearest[0], nearest[1])
    new_x = xp.where(direction.solved, projected, x).astype(x.dtype)
    fun, rows = values(new_x)
    rows = rows - offset

    # Each slack takes the value that minimises the merit, but does not collapse in one step.
    shifted = rows + dual_reg * y
    root = abs(shifted) + xp.sqrt(shifted * shifted + 4 * barrier * dual_reg)
    minimiser = xp.where(shifted < 0, root / 2, 2 * barrier * dual_reg / root)
    linear = xp.maximum(slack + direction.step_size * direction.slack, margin * slack)
    new_slack = xp.where(inequality, xp.maximum(minimiser, tuning.SLACK_KEPT * linear), 0)

    # The rise of the merit function, f − μ Σ log(distances and slacks) + yᵀc + ‖c‖² / 2δ, with c = rows + s.
    before, after = model.rows - offset + slack, rows + new_slack
    ratios = data.distances(new_x) / measures.distance
    logarithms = log_product(ratios[0] * ratios[1]) + log_product(xp.where(inequality, new_slack / slack, 1))
    penalty = total((after - before) * (y + (after + before) / (2 * dual_reg)))
    rise = fun - model.fun - barrier * logarithms + penalty

    noise = optimality.rounding(x.dtype) * measures.row_terms
    rounding = float(np.finfo(x.dtype).eps) ** 0.7 * (abs(model.fun) + state.objective_size)
    rounding += total(noise * (abs(y) + (abs(before) + noise) / dual_reg))
    # A good step along a curved row raises the penalty. That is forgiven while the lane makes progress.
    most_forgiven = tuning.FORGIVEN_BARRIERS * barrier
    if state.is_warm is not None:  # Its barrier is tiny from the first step.
        most_forgiven = xp.where(state.is_warm, np.inf, most_forgiven)
    forgiven = xp.minimum(tuning.FORGIVEN_PENALTIES * abs(penalty), most_forgiven)
    forgiven = xp.where(state.idle_steps < tuning.FORGIVING_STEPS, forgiven, 0)
    accepted = direction.solved & (rise <= rounding + forgiven) & xp.isfinite(rise)
    # Near a pole the barrier terms dwarf the value, and their fall would excuse a leap across the pole.
    is_steep = measures.variation > tuning.STEEP * state.least_variation
    predicted, large = -total(model.gradient * (new_x - x)), abs(model.fun) / 2
    limit = xp.where(predicted > large, -tuning.LEAST_FALL_RATIO * predicted, large + state.least_variation)
    most_rise = limit + xp.maximum(-penalty, 0) + optimality.rounding(x.dtype) * state.least_variation
    accepted &= ~((is_steep | ((predicted > large) & (len(y) == 0))) & (fun - model.fun > most_rise))
    return new_x, new_slack, accepted, model.fun - fun - 2 * total(abs(y) * (abs(before) + abs(after)))


def _adapted(control: StepControl, direction: Direction, accepted: Array, error: Array) -> StepControl:
    """Grow bolder after a step that was accepted, and more careful after one rejected or indefinite."""
    xp = namespace(accepted)
    primal_reg, convexification, dual_reg_factor, max_step_size, overshoot = control

    def by_outcome(if_accepted: Array, if_rejected: Array, if_indefinite: Array) -> Array:
        return xp.where(accepted, if_accepted, xp.where(direction.solved, if_rejected, if_indefinite))

    floor = tuning.LEAST_PRIMAL_REG * xp.minimum(1, error)
    is_short = direction.step_size < tuning.SHORT_STEP
    fall = xp.where(is_short, tuning.PRIMAL_REG_FALL_IF_SHORT, tuning.PRIMAL_REG_FALL)
    lowered = xp.maximum(primal_reg / fall, np.finfo(primal_reg.dtype).eps ** 3)
    risen = xp.maximum(tuning.CONVEXIFICATION_RISE * convexification, tuning.LEAST_CONVEXIFICATION)
    convexification = by_outcome(convexification / tuning.CONVEXIFICATION_FALL, convexification, risen)
    return StepControl(
        primal_reg=by_outcome(
            lowered,
            xp.maximum(tuning.PRIMAL_REG_IF_REJECTED * primal_reg, floor),
            xp.maximum(tuning.PRIMAL_REG_IF_INDEFINITE * primal_reg, floor),
        ),
        convexification=xp.where(
            direction.solved | (convexification < tuning.DOUBTED_CONVEXIFICATION),
            xp.minimum(convexification, tuning.ENOUGH_CONVEXIFICATION),
            convexification,
        ),
        dual_reg_factor=xp.where(
            accepted, dual_reg_factor, xp.minimum(1, tuning.DUAL_REG_IF_REJECTED * dual_reg_factor)
        ),
        max_step_size=by_outcome(
            xp.minimum(1, tuning.LENGTHENING * max_step_size),
            tuning.SHORTENING * direction.step_size,
            max_step_size,
        ),
        overshoot=xp.where(
            direction.solved & ~accepted,
            1,
            xp.minimum(tuning.OVERSHOOT_RISE * overshoot, tuning.MOST_OVERSHOOT),
        ),
    )
