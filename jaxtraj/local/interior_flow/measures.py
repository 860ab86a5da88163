"""What `InteriorFlow` measures at its point: the scaling, the KKT errors and the stopping test."""

from typing import NamedTuple

import numpy as np

from jaxtraj.backend.vectors import most, total
from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.flat import lengths
from jaxtraj.local.interior_flow import tuning
from jaxtraj.local.interior_flow.models import QuadraticModel
from jaxtraj.local.interior_flow.state import Iterate, ProblemData
from jaxtraj.verdict import optimality

# On a row like `x² = 0` the value is as far off as the root of the violation. There a violation within the
# feasibility tolerance may be worth this many times `tol`.
DEGENERATE_GAP = 100


class Measures(NamedTuple):
    """What is measured at a point. Lanes are on the last axis, and the errors have no units."""

    length: Array  # Each variable's size, at least its unit and at most its box. The stopping test uses it.
    scale: Array  # A longer distance for each variable, which scales the step.
    concavity: Array  # What W's diagonal lacks to be dominant, and so make W positive semidefinite.
    distance: Array  # To each bound.
    lagrangian_gradient: Array  # ∇f + Aᵀy
    gradient_rounding: Array  # The rounding error of that.
    row_norms: Array  # |A| scale
    row_terms: Array  # |A| |x|: the size of the terms in each row, which sets its rounding error.
    variation: Array  # How much the objective changes over one length.
    gap_tolerance: Array  # For complementarity: the most that a multiplier times its row may be.
    largest_multiplier: Array  # Of the scaled rows.
    dual_error: Array
    infeasibility: Array
    error: Array  # The KKT error: the largest of those two, complementarity's and the smoothing's.
    finite: Array  # Whether the values and the derivatives are.
    degenerate: Array  # Whether the lane behaves as it does where no multipliers exist.
    optimal: Array  # Whether it passes the test of `verdict.optimality`.
    feasible: Array


def measure(data: ProblemData, state: Iterate, model: QuadraticModel) -> tuple[Iterate, Measures]:
    """The state with its sizes brought up to date (and at a start, its multipliers set), and the measures."""
    xp, x, inequality, bounded, rows = data.xp, state.x, data.is_inequality, data.bounded, model.rows
    length = lengths(x, data.lower, data.upper, _units(data, x, model))
    width = data.upper - data.lower
    in_a_box = xp.minimum(width, tuning.BOX_REACH * length)
    scale = xp.where(xp.isfinite(width), in_a_box, tuning.OPEN_REACH * length)
    distance = data.distances(x)
    curvature = model.abs_hvp(length)
    row_norms = model.abs_jvp(scale)
    state = _with_sizes(data, state, model, scale, curvature, row_norms)

    is_first, size, row_size = state.is_first, state.objective_size, state.row_sizes
    barrier = state.barrier * size
    slack = xp.where(is_first & inequality, xp.maximum(-rows, state.barrier * row_size), state.slack)
    y, z = state.multipliers, state.bound_multipliers  # At a start these are 0, unless it is warm.
    y = xp.where(is_first & inequality, xp.maximum(tuning.FIRST_MULTIPLIER * barrier / slack, y), y)
    z = xp.where(is_first & bounded, xp.maximum(barrier / distance, z), z)

    # The stopping test. `worst_excess` is the most by which any part of it exceeds its tolerance.
    slope, terms = model.gradient + model.vjp(y), model.abs_jvp(abs(x))
    residual = abs(slope - z[0] + z[1])
    without_bounds = optimality.Slopes(model.gradient, model.abs_vjp(y), curvature)
    slopes = without_bounds._replace(terms=without_bounds.terms + z[0] + z[1])
    variation, tol = optimality.variation(length, slopes), data.tolerances.optimality
    least_variation = xp.fmin(state.least_variation, xp.where(variation > 0, variation, np.inf))
    gap = optimality.gap_tolerance(model.fun, variation, tol, least_variation)
    noise = optimality.rounding(x.dtype)
    allowed = optimality.residual_tolerance(x, length, slopes, variation, tol, model.fun)
    bound_gap = _larger_side(z * (distance - noise * abs(x))) - gap
    excess = xp.where(inequality, rows, abs(rows))
    degenerate = state.idle_steps > tuning.DEGENERATE_IDLE
    degenerate |= state.control.dual_reg_factor < tuning.DEGENERATE_DUAL_REG
    row_gap = gap * xp.where(degenerate & (excess > 0), DEGENERATE_GAP, 1)
    # Each component of the gradient is also judged by itself, leaving out multipliers that are negligible.
    negligible = model.abs_vjp(xp.where(abs(y) * row_size <= xp.sqrt(tol) * variation, y, 0))
    unbalanced = abs(slope) - negligible - optimality.own_tolerance(without_bounds, tol)
    room_downhill = xp.where(slope > 0, x - data.lower, data.upper - x) - noise * abs(x)
    unbalanced = xp.where(unbalanced > 0, unbalanced * room_downhill - 2 * gap, 0)
    worst_excess = xp.maximum(
        most(xp.maximum(xp.maximum(residual * length - allowed, bound_gap), unbalanced)),
        most(abs(y) * (abs(rows) - noise * terms) - row_gap),
    )
    feasible = most(excess - data.tolerances.for_rows(lambda: terms / 4) / 2) <= 0

    # The error of the barrier subproblem, which steers μ, ρ and δ.
    largest_multiplier = most(abs(y) * row_size) / size
    norm = size * xp.maximum(1, tuning.LARGE_MULTIPLIER * largest_multiplier)
    gradient_rounding = noise * (slopes.terms + curvature)
    dual_error = most((residual - gradient_rounding) * scale) / norm
    complementarity = xp.maximum(
        most(_larger_side(xp.where(bounded, abs(z * distance - barrier), 0))),
        most(xp.where(inequality, abs(y * slack - barrier), 0)),
    )
    infeasibility = most(abs(rows + slack) / row_size)
    complementarity_error = tuning.COMPLEMENTARITY_WEIGHT * complementarity / norm
    error = xp.maximum(xp.maximum(dual_error, complementarity_error), infeasibility)
    # By Gershgorin's theorem, adding this to the Hessian's diagonal makes it positive semidefinite.
    concavity = curvature / xp.where(data.free, length, 1) - 2 * xp.maximum(model.hessian_diagonal, 0)
    state = state._replace(slack=slack, multipliers=y, bound_multipliers=z, least_variation=least_variation)
    return state, Measures(
        length=length,
        scale=scale,
        concavity=xp.maximum(concavity, 0),
        distance=distance,
        lagrangian_gradient=slope,
        gradient_rounding=gradient_rounding,
        row_norms=row_norms,
        row_terms=terms,
        variation=variation,
        gap_tolerance=gap,
        largest_multiplier=largest_multiplier,
        dual_error=dual_error,
        infeasibility=infeasibility,
        error=xp.maximum(error, model.smoothing_error),
        finite=xp.isfinite(model.fun + total(rows) + total(residual + curvature)),
        degenerate=degenerate,
        optimal=(worst_excess <= 0) & (model.smoothing_error == 0),
        feasible=feasible,
    )


def _units(data: ProblemData, x: Array, model: QuadraticModel) -> Array:
    """The problem's units, but less for a variable that has settled where the value is very sensitive."""
    xp, curvature = data.xp, model.own_curvature()
    settled = abs(model.gradient) < tuning.SETTLED * curvature * abs(x)
    own = tuning.STIFFEST * xp.sqrt(abs(model.fun) / xp.where(settled, curvature, 1))
    return xp.where(settled, xp.minimum(own, data.units), data.units)


def _larger_side(values: Array) -> Array:
    return namespace(values).maximum(values[0], values[1])


def _with_sizes(
    data: ProblemData, state: Iterate, model: QuadraticModel, scale: Array, curvature: Array, row_norms: Array
) -> Iterate:
    """Update the sizes of the objective and the rows, but only where they are off by a large factor.

    The merit function then stays the same for many steps. A size grows only by slopes that hold over some
    distance, since that of `√x` grows without limit at its bound.
    """
    xp, x, is_first, steepness = data.xp, state.x, state.is_first, abs(model.gradient)
    valid_over = xp.minimum(scale, tuning.BOUND_REACH * xp.minimum(x - data.lower, data.upper - x))
    measured = most((steepness + tuning.CURVATURE_WEIGHT * curvature) * scale)
    sustained = most(steepness * valid_over)
    size = state.objective_size
    grown = xp.where(sustained > tuning.SIZE_RISE * size, sustained, size)
    size = xp.where(is_first | (tuning.SIZE_FALL * measured < size), measured, grown)
    size = xp.where((most(steepness) > 0) & (size > 0), size, state.objective_size)

    rows, old, sustained = model.rows, state.row_sizes, model.abs_jvp(valid_over)
    measured = xp.maximum(row_norms, xp.where(data.is_inequality & ~is_first, rows, abs(rows)))
    shrunk = xp.maximum(measured, xp.minimum(old, tuning.LEAST_ROW_SIZE))
    grown = xp.where(sustained > tuning.ROW_RISE * old, sustained, old)
    row_sizes = xp.where(tuning.ROW_FALL * shrunk < old, shrunk, grown)
    row_sizes = xp.where(is_first, xp.where(measured > 0, measured, 1), row_sizes)
    # Down a slope that steepens, like that of -1/x, the barrier would grow with it and throw the lane back.
    thrown_back = state.idle_steps > tuning.THROWN_BACK_IDLE
    thrown_back &= size > tuning.SIZE_RISE * state.objective_size
    barrier = xp.where(thrown_back, state.barrier / tuning.SIZE_RISE, state.barrier)
    return state._replace(objective_size=size, row_sizes=row_sizes, barrier=barrier)
