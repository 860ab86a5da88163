"""One step of `InteriorFlow`: the direction, a trial point, and the verdict. Lanes are on the last axis."""

from typing import NamedTuple

import numpy as np

from jaxtraj.backend.kernels import once
from jaxtraj.backend.vectors import most, total
from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.local.interior_flow import tuning
from jaxtraj.local.interior_flow.models import Model, Values
from jaxtraj.local.interior_flow.reading import DEGENERATE_GAP, Reading, read
from jaxtraj.local.interior_flow.state import Controls, Setting, State
from jaxtraj.verdict import optimality


class Subproblem(NamedTuple):
    """The barrier and the softened rows that this step works on, in the user's units."""

    barrier: Array
    softness: Array  # δ, for each row.
    offset: Array  # What is left of a row that is as good as met.
    keep: Array  # The share of any distance or multiplier that a step must leave.


class Direction(NamedTuple):
    """The changes, and the shares of them that keep the distances and the multipliers positive."""

    x: Array
    slack: Array
    multipliers: Array
    bound_multipliers: Array
    share: Array
    dual_share: Array
    solved: Array


def advance(setting: Setting, state: State, model: Model, values: Values, exact: bool) -> State:
    """Test the point, and try a step from it. `exact` says that the model solves to full accuracy."""
    xp, old = setting.xp, state
    state, reading = read(setting, state, model)
    state, subproblem = _tightened(setting, state, reading, model, exact)
    direction = direction_of(setting, state, reading, model, subproblem)
    x, slack, accepted, fall = _trial(setting, state, reading, model, subproblem, direction, values)
    state, goes_on = lingering(setting, state, reading, model, x - state.x, xp.where(accepted, fall, 0))
    state = judged(setting, state, reading._replace(optimal=reading.optimal & ~goes_on), model)
    finite, keep, y, z = reading.finite, subproblem.keep, state.multipliers, state.bound_multipliers
    accepted, finite = once(accepted, finite)
    moves = once(accepted & finite & (state.status == RUNNING))
    new_y = y + direction.dual_share * direction.multipliers
    new_y = xp.where(setting.is_inequality, xp.maximum(new_y, keep * y), new_y)
    new_z = xp.maximum(z + direction.dual_share * direction.bound_multipliers, keep * z)
    controls = _learned(state.controls, direction, accepted, reading.error)
    return state._replace(
        x=xp.where(moves, x, state.x),
        multipliers=xp.where(moves, new_y, xp.where(finite, y, 0)),
        slack=xp.where(moves, slack, xp.where(finite, state.slack, 0)),
        bound_multipliers=xp.where(moves, new_z, xp.where(finite, z, 0)),
        controls=Controls(*(xp.where(finite, new, kept) for new, kept in zip(controls, old.controls))),
        objective_size=xp.where(finite, state.objective_size, 1),
        error=reading.error,
        infeasibility=xp.where(moves & (direction.share > tuning.LONG_STEP), reading.infeasibility, np.nan),
    )


def _tightened(
    setting: Setting, state: State, reading: Reading, model: Model, exact: bool
) -> tuple[State, Subproblem]:
    """Lower μ once its subproblem is about solved, and δ with it."""
    xp, dtype, mu, size = setting.xp, state.x.dtype, state.barrier, state.objective_size
    least_mu = tuning.LAST_BARRIER * reading.gap / size
    solved = (reading.error < xp.maximum(tuning.SOLVED_WITHIN * mu, optimality.rounding(dtype))) & (
        state.restarts < 0
    )
    mu = xp.where(solved, xp.clip(least_mu, mu * xp.minimum(tuning.BARRIER_FALL, xp.sqrt(mu)), mu), mu)
    # Along a curved valley of minima the barrier's pull slides far, and undoes the accuracy that was reached.
    slid = (xp.maximum(state.error, mu) < tuning.SLIDE * setting.tolerances.optimality) & (
        reading.error > tuning.SLIDE_RISE * state.error
    )
    slid &= ~state.falling
    mu = once(xp.where(slid, xp.clip(tuning.SLIDE_FLOOR * least_mu, tuning.SLIDE_FALL * mu, mu), mu))
    damping = xp.maximum(state.controls.damping, xp.where(slid, xp.sqrt(state.error), 0))

    usual, least = tuning.USUAL_AND_LEAST[
        "single" if dtype == np.float32 else "exact" if exact else "iterative"
    ]
    softness = xp.clip(
        xp.minimum(tuning.SOFTNESS_BY_ERROR * reading.error, tuning.SOFTNESS_BY_BARRIER * mu),
        usual,
        tuning.SOFTEST,
    ) / xp.maximum(1, reading.largest)
    # A long step that leaves most of the violation was held back by soft rows.
    outweighs = reading.infeasibility * xp.maximum(1, reading.largest) > tuning.OUTWEIGHS * reading.dual_error
    slow = outweighs & (reading.infeasibility > tuning.SLOW_FALL * state.infeasibility)
    firmness = state.controls.firmness * xp.where(
        slow, tuning.FIRMER, xp.where(state.infeasibility >= 0, tuning.SOFTER, 1)
    )
    firmness = once(xp.clip(firmness, np.finfo(dtype).eps ** 2, 1))
    # Firmer rows than `least` would drown the Hessian in rounding.
    softness = xp.maximum(once(softness * firmness) * state.row_sizes**2, least * reading.row_slopes**2)

    # Where no multiplier exists, chasing the last of a row's violation would move its multiplier for ever.
    left = model.rows + state.slack
    met = (abs(left) < setting.tolerances.feasibility / 10) & reading.degenerate
    met &= abs(left * state.multipliers) < DEGENERATE_GAP / 2 * reading.gap
    controls = state.controls._replace(damping=once(damping), firmness=firmness)
    return state._replace(barrier=mu, controls=controls), Subproblem(
        barrier=mu * size,
        softness=once(softness * once(1 / size)),
        offset=once(xp.where(met, left, 0)),
        keep=xp.clip(mu, 10 * np.finfo(dtype).eps, tuning.MOST_KEPT),
    )


def direction_of(
    setting: Setting, state: State, reading: Reading, model: Model, subproblem: Subproblem
) -> Direction:
    """The linearly implicit step, and how much of it the bounds allow."""
    inequality, controls, barrier = setting.is_inequality, state.controls, subproblem.barrier
    xp, slack, z, room = setting.xp, state.slack, state.bound_multipliers, 1 - subproblem.keep
    per_y = xp.where(inequality, 1 / state.multipliers, 0)
    per_distance = xp.where(setting.bounded, 1 / reading.distance, 0)
    weights = 1 / (subproblem.softness + slack * per_y)
    shifted = model.rows - subproblem.offset + barrier * per_y
    damping = (
        controls.damping * state.objective_size / reading.unit**2 + controls.convexity * reading.concavity
    )
    diagonal = xp.where(setting.free, damping + z[0] * per_distance[0] + z[1] * per_distance[1], 1)
    force = barrier * (per_distance[0] - per_distance[1]) - reading.slope
    dx, dy = model.newton(weights, diagonal, force, shifted)
    ds = (barrier - slack * dy) * per_y - slack
    retreat = setting.inwards * dx * per_distance
    dz = barrier * per_distance - z - z * retreat

    to_bounds = most(-xp.minimum(retreat[0], retreat[1])) / controls.overshoot
    fastest = xp.maximum(to_bounds, tuning.SLACK_CAUTION * most(xp.where(inequality, -ds / slack, 0)))
    longest = xp.minimum(controls.longest, model.longest(dx))
    fall = xp.where(setting.bounded, -dz / z, 0)
    falling = xp.maximum(most(xp.maximum(fall[0], fall[1])), most(-dy * per_y))
    share = xp.minimum(longest, room / xp.maximum(fastest, room))
    solved = xp.isfinite(fastest + total(dx))
    return Direction(dx, ds, dy, dz, *once(share, room / xp.maximum(falling, room), solved))


def _trial(
    setting: Setting,
    state: State,
    reading: Reading,
    model: Model,
    subproblem: Subproblem,
    direction: Direction,
    values: Values,
) -> tuple[Array, Array, Array, Array]:
    """The trial point, its slacks, whether the merit accepts them, and how far the value falls."""
    inequality, x, y, slack = setting.is_inequality, state.x, state.multipliers, state.slack
    xp, (barrier, softness, offset, keep) = setting.xp, subproblem
    nearest = setting.bounds + setting.inwards * xp.where(setting.bounded, keep * reading.distance, 0)
    new_x = xp.where(direction.solved, xp.clip(x + direction.share * direction.x, nearest[0], nearest[1]), x)
    new_x = once(new_x.astype(x.dtype))
    fun, rows = values(new_x)
    rows = once(rows - offset)

    # Each slack takes the value that minimises the merit, but does not collapse in one step.
    lead = rows + softness * y
    root = abs(lead) + xp.sqrt(lead * lead + 4 * barrier * softness)
    ideal = xp.where(lead < 0, root / 2, 2 * barrier * softness / root)
    linear = xp.maximum(slack + direction.share * direction.slack, keep * slack)
    new_slack = once(xp.where(inequality, xp.maximum(ideal, tuning.SLACK_KEPT * linear), 0))

    before, after = model.rows - offset + slack, rows + new_slack
    nearer = setting.distances(new_x) / reading.distance
    logarithms = _log_product(nearer[0] * nearer[1]) + _log_product(
        xp.where(inequality, new_slack / slack, 1)
    )
    penalty = total((after - before) * (y + (after + before) / (2 * softness)))
    rise = fun - model.fun - barrier * logarithms + penalty

    noise = optimality.rounding(x.dtype) * reading.terms
    rounding = float(np.finfo(x.dtype).eps) ** 0.7 * (abs(model.fun) + state.objective_size)
    rounding += total(noise * (abs(y) + (abs(before) + noise) / softness))
    # A good step along a curved row raises the penalty. That is forgiven while the lane makes progress.
    most_forgiven = tuning.FORGIVEN_BARRIERS * barrier
    if state.is_warm is not None:  # Its barrier is tiny from the first step.
        most_forgiven = xp.where(state.is_warm, np.inf, most_forgiven)
    forgiven = xp.where(
        state.idle < tuning.FORGIVING_STEPS,
        xp.minimum(tuning.FORGIVEN_PENALTIES * abs(penalty), most_forgiven),
        0,
    )
    accepted = direction.solved & (rise <= rounding + forgiven) & xp.isfinite(rise)
    # Near a pole the barrier dwarfs the value, and would pay for a leap across it or away from it.
    is_steep = reading.variation > tuning.STEEP * state.variation
    promised, large = -total(model.gradient * (new_x - x)), abs(model.fun) / 2
    most_rise = xp.where(promised > large, -tuning.LEAST_KEPT_PROMISE * promised, large + state.variation)
    leaps = (
        fun - model.fun > most_rise + xp.maximum(-penalty, 0) + optimality.rounding(x.dtype) * state.variation
    )
    accepted &= ~((is_steep | ((promised > large) & (len(y) == 0))) & leaps)
    return new_x, new_slack, accepted, model.fun - fun - 2 * total(abs(y) * (abs(before) + abs(after)))


def lingering(
    setting: Setting, state: State, reading: Reading, model: Model, step: Array, fall: Array
) -> tuple[State, Array]:
    """Whether a lane goes on, even from a point that passes the test.

    In a narrow valley, as of a close fit, small slopes still hide digits of the value. The step shows that,
    by what it promises if it is long, and else by what it gains.
    """
    dtype, size = state.x.dtype, abs(step)
    eps, tol = float(np.finfo(dtype).eps), setting.tolerances.optimality
    barriers = setting.bounded.sum((0, 1)).astype(dtype) + int(setting.is_inequality.sum())
    explained = (
        4 * eps * (abs(model.fun) + total(abs(state.multipliers) * reading.terms)) + barriers * reading.gap
    )
    is_long = most(size - 100 * tol * reading.length) > 0
    promised = -total(reading.slope * step + reading.slope_noise * size)
    falling = (fall > explained) & (most(size - eps**1.5 * reading.length) > 0)
    is_long, falling = once(is_long, falling)
    goes_on = (is_long & (promised > explained)) | (falling & (state.lingered < tuning.MOST_LINGERING))
    lingered = state.lingered + (reading.optimal & falling & ~is_long)
    return state._replace(falling=falling, lingered=lingered), goes_on


def _learned(controls: Controls, direction: Direction, accepted: Array, error: Array) -> Controls:
    """Grow bolder after a step that was accepted, and more careful after one refused or indefinite."""
    xp, (damping, convexity, firmness, longest, overshoot) = namespace(accepted), controls

    def by_fate(if_accepted: Array | float, if_refused: Array | float, if_indefinite: Array | float) -> Array:
        return xp.where(accepted, if_accepted, xp.where(direction.solved, if_refused, if_indefinite))

    floor = tuning.LEAST_DAMPING * xp.minimum(1, error)
    eased = xp.maximum(
        damping / xp.where(direction.share < tuning.SHORT_STEP, tuning.EASING_IF_SHORT, tuning.EASING),
        np.finfo(damping.dtype).eps ** 3,
    )
    convexity = by_fate(
        convexity / tuning.CONVEXITY_FALL,
        convexity,
        xp.maximum(tuning.CONVEXITY_RISE * convexity, tuning.LEAST_CONVEXITY),
    )
    return Controls(
        damping=by_fate(
            eased,
            xp.maximum(tuning.DAMPING_IF_REFUSED * damping, floor),
            xp.maximum(tuning.DAMPING_IF_INDEFINITE * damping, floor),
        ),
        convexity=xp.where(
            direction.solved | (convexity < tuning.DOUBTED_CONVEXITY),
            xp.minimum(convexity, tuning.ENOUGH_CONVEXITY),
            convexity,
        ),
        firmness=xp.where(accepted, firmness, xp.minimum(1, tuning.SOFTER_IF_REFUSED * firmness)),
        longest=by_fate(
            xp.minimum(1, tuning.LENGTHENING * longest), tuning.SHORTENING * direction.share, longest
        ),
        overshoot=xp.where(
            direction.solved & ~accepted,
            1,
            xp.minimum(tuning.OVERSHOOT_RISE * overshoot, tuning.LONGEST_OVERSHOOT),
        ),
    )


def judged(setting: Setting, state: State, reading: Reading, model: Model) -> State:
    """The status of the point that the step started from, and the record of progress."""
    xp, fresh, feasible, fun = setting.xp, state.restarts >= 0, reading.feasible, model.fun
    level = xp.maximum(reading.error, state.barrier)
    least_fall = tuning.VALUE_FALL * state.objective_size
    least_fall = xp.where(state.falling, xp.minimum(least_fall, tuning.RELATIVE_FALL * abs(fun)), least_fall)
    lower = (feasible | (reading.infeasibility < tuning.NEARLY_FEASIBLE)) & (
        fun < state.record_fun - least_fall
    )
    progress = once(fresh | lower | (level < tuning.ERROR_FALL * state.record))
    idle = xp.where(progress, 0, state.idle + 1)
    stuck = (idle > tuning.PATIENCE + min(len(state.x) // 2, tuning.MOST_EXTRA_PATIENCE)) | (
        state.controls.damping > tuning.MOST_DAMPING
    )
    diverging = (
        (reading.largest > tuning.HUGE_MULTIPLIER)
        & (reading.infeasibility > tuning.LASTING_VIOLATION)
        & ~feasible
    )

    excess = xp.where(setting.is_inequality, model.rows, abs(model.rows))
    allowed = setting.tolerances.feasibility + optimality.rounding(fun.dtype) ** 0.5 * reading.terms
    escaped = optimality.has_escaped(
        state.x, fun, setting.lower, setting.upper, model.gradient, setting.reach
    )
    escaped &= (most(excess - allowed) <= 0) & ~fresh & (fun <= state.record_fun)

    status = xp.where(stuck | diverging, xp.where(feasible, Status.stalled, Status.infeasible), RUNNING)
    status = xp.where(escaped, Status.unbounded, status)
    status = xp.where(reading.optimal & feasible, Status.converged, status)
    given_up = ~fresh | (state.restarts >= tuning.MOST_RESTARTS)
    status = xp.where(reading.finite, status, xp.where(given_up, Status.nonfinite, RUNNING))
    return state._replace(
        record=xp.where(progress, level, state.record),
        record_fun=xp.where(progress, fun, state.record_fun),
        idle=idle,
        restarts=xp.where(reading.finite | ~fresh, -1, state.restarts + 1),
        status=once(status.astype(np.int32)),
    )


def _log_product(ratios: Array) -> Array:
    """The sum of the logarithms. In XLA's float64 one costs twenty products, so they are taken in groups."""
    xp = namespace(ratios)
    if xp is np or ratios.dtype == np.float32 or not len(ratios):
        return xp.log(ratios).sum(0)
    groups = -(-len(ratios) // 16)
    grouped = xp.pad(ratios, [(0, -len(ratios) % groups), (0, 0)], constant_values=1)
    return xp.log(grouped.reshape(-1, groups, ratios.shape[1]).prod(0)).sum(0)
