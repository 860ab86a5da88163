"""What `InteriorFlow` reads off the derivatives at its point: sizes, errors and the stopping test."""

from typing import NamedTuple

import numpy as np

from jaxtraj.backend.kernels import once
from jaxtraj.backend.vectors import most, total
from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.flat import lengths
from jaxtraj.local.interior_flow import tuning
from jaxtraj.local.interior_flow.models import Model
from jaxtraj.local.interior_flow.state import Setting, State
from jaxtraj.verdict import optimality

# On a row like `x² = 0` the value is as far off as the root of the violation. There a violation within the
# feasibility tolerance may be worth this many times `tol`.
DEGENERATE_GAP = 100


class Reading(NamedTuple):
    """Lanes are on the last axis. The errors are pure numbers."""

    length: Array
    unit: Array  # The distance over which each variable's slope is measured.
    concavity: Array
    distance: Array
    slope: Array  # ∇f + Aᵀy
    slope_noise: Array  # Its rounding.
    row_slopes: Array  # |A| unit
    terms: Array  # |A| |x|, for the rounding of each row.
    variation: Array
    gap: Array  # The most that a multiplier times its row may be.
    largest: Array  # The largest multiplier, as a pure number.
    dual_error: Array
    infeasibility: Array
    error: Array
    finite: Array
    degenerate: Array  # Whether the lane behaves as it does where no multiplier exists.
    optimal: Array
    feasible: Array


def read(setting: Setting, state: State, model: Model) -> tuple[State, Reading]:
    """The state with its sizes brought up to date (and at a start, its multipliers set), and the reading."""
    xp, x, inequality, bounded, rows = setting.xp, state.x, setting.is_inequality, setting.bounded, model.rows
    length = once(lengths(x, setting.lower, setting.upper, _units(setting, x, model)))
    width = setting.upper - setting.lower
    unit = xp.where(
        xp.isfinite(width), xp.minimum(width, tuning.BOX_REACH * length), tuning.OPEN_REACH * length
    )
    unit, distance = once(unit, setting.distances(x))
    curvature = once(model.curvature(length))
    row_slopes = once(model.row_sizes(unit))
    state = _with_sizes(setting, state, model, unit, curvature, row_slopes)

    fresh, size, row_size = state.restarts >= 0, state.objective_size, state.row_sizes
    barrier = state.barrier * size
    slack = xp.where(fresh & inequality, xp.maximum(-rows, state.barrier * row_size), state.slack)
    y, z = state.multipliers, state.bound_multipliers  # At a start these are 0, unless it is warm.
    y = xp.where(fresh & inequality, xp.maximum(tuning.FIRST_PULL * barrier / slack, y), y)
    z = xp.where(fresh & bounded, xp.maximum(barrier / distance, z), z)

    slack, y, z = once(slack, y, z)
    slope, terms = once(model.gradient + model.pull(y), model.row_sizes(abs(x)))
    residual = abs(slope - z[0] + z[1])
    of_rows = optimality.Slopes(model.gradient, once(model.pull_sizes(y)), curvature)
    slopes = of_rows._replace(terms=of_rows.terms + z[0] + z[1])
    variation, tol = optimality.variation(length, slopes), setting.tolerances.optimality
    usual = xp.fmin(state.variation, xp.where(variation > 0, variation, np.inf))
    gap, noise = optimality.gap_tolerance(model.fun, variation, tol, usual), optimality.rounding(x.dtype)
    variation, gap, usual = once(variation, gap, usual)
    allowed = optimality.residual_tolerance(x, length, slopes, variation, tol, model.fun)
    unclosed = _either_side(z * (distance - noise * abs(x))) - gap
    excess = xp.where(inequality, rows, abs(rows))
    degenerate = (state.idle > tuning.DEGENERATE_IDLE) | (
        state.controls.firmness < tuning.DEGENERATE_FIRMNESS
    )
    row_gap = gap * xp.where(degenerate & (excess > 0), DEGENERATE_GAP, 1)
    # A multiplier that hardly counts pulls a variable that nothing else moves. That is no fault.
    stray = model.pull_sizes(once(xp.where(abs(y) * row_size <= xp.sqrt(tol) * variation, y, 0)))
    unbalanced = abs(slope) - stray - optimality.own_tolerance(of_rows, tol)
    ahead = xp.where(slope > 0, x - setting.lower, setting.upper - x) - noise * abs(x)
    unbalanced = xp.where(unbalanced > 0, unbalanced * ahead - 2 * gap, 0)
    failing = xp.maximum(
        most(xp.maximum(xp.maximum(residual * length - allowed, unclosed), unbalanced)),
        most(abs(y) * (abs(rows) - noise * terms) - row_gap),
    )
    feasible = most(excess - setting.tolerances.for_rows(lambda: terms / 4) / 2) <= 0

    largest = most(abs(y) * row_size) / size
    norm = size * xp.maximum(1, tuning.LARGE_MULTIPLIER * largest)
    slope_noise = noise * (slopes.terms + curvature)
    dual_error = most((residual - slope_noise) * unit) / norm
    off_centre = xp.maximum(
        most(_either_side(xp.where(bounded, abs(z * distance - barrier), 0))),
        most(xp.where(inequality, abs(y * slack - barrier), 0)),
    )
    infeasibility = most(abs(rows + slack) / row_size)
    error = xp.maximum(xp.maximum(dual_error, tuning.OFF_CENTRE * off_centre / norm), infeasibility)
    # By Gershgorin's theorem, adding this to the Hessian's diagonal makes it positive semidefinite.
    concavity = curvature / xp.where(setting.free, length, 1) - 2 * xp.maximum(model.hessian_diagonal, 0)
    return state._replace(slack=slack, multipliers=y, bound_multipliers=z, variation=usual), Reading(
        length=length,
        unit=unit,
        concavity=xp.maximum(concavity, 0),
        distance=distance,
        slope=slope,
        slope_noise=slope_noise,
        row_slopes=row_slopes,
        terms=terms,
        variation=variation,
        gap=gap,
        largest=largest,
        dual_error=dual_error,
        infeasibility=infeasibility,
        error=once(xp.maximum(error, model.unsettled)),
        finite=xp.isfinite(model.fun + total(rows) + total(residual + curvature)),
        degenerate=degenerate,
        optimal=(failing <= 0) & (model.unsettled == 0),
        feasible=feasible,
    )


def _units(setting: Setting, x: Array, model: Model) -> Array:
    """The problem's units, but less for a variable that has settled where the value is very sensitive."""
    xp, stiffness = setting.xp, model.own_curvature()
    settled = abs(model.gradient) < tuning.SETTLED * stiffness * abs(x)
    own = tuning.STIFFEST * xp.sqrt(abs(model.fun) / xp.where(settled, stiffness, 1))
    return xp.where(settled, xp.minimum(own, setting.units), setting.units)


def _either_side(values: Array) -> Array:
    return namespace(values).maximum(values[0], values[1])


def _with_sizes(
    setting: Setting, state: State, model: Model, unit: Array, curvature: Array, row_slopes: Array
) -> State:
    """A size follows its measurement only when that has drifted, so that the merit is mostly one function.

    It grows only by slopes that hold over some distance: that of `√x` grows without limit at its bound.
    """
    xp, x, fresh, steepness = setting.xp, state.x, state.restarts >= 0, abs(model.gradient)
    held = xp.minimum(unit, tuning.BOUND_REACH * xp.minimum(x - setting.lower, setting.upper - x))
    measured = most((steepness + tuning.CURVATURE_SHARE * curvature) * unit)
    lasting = most(steepness * held)
    size = state.objective_size
    size = xp.where(
        fresh | (tuning.SIZE_FALL * measured < size),
        measured,
        xp.where(lasting > tuning.SIZE_RISE * size, lasting, size),
    )
    size = xp.where((most(steepness) > 0) & (size > 0), size, state.objective_size)

    rows, old, lasting = model.rows, state.row_sizes, model.row_sizes(held)
    measured = xp.maximum(row_slopes, xp.where(setting.is_inequality & ~fresh, rows, abs(rows)))
    shrunk = xp.maximum(measured, xp.minimum(old, tuning.LEAST_ROW_SIZE))
    row_sizes = xp.where(
        tuning.ROW_FALL * shrunk < old, shrunk, xp.where(lasting > tuning.ROW_RISE * old, lasting, old)
    )
    row_sizes = xp.where(fresh, xp.where(measured > 0, measured, 1), row_sizes)
    # Down a slope that steepens, like that of -1/x, the barrier would grow with it and throw the lane back.
    thrown_back = (state.idle > tuning.THROWN_BACK_IDLE) & (size > tuning.SIZE_RISE * state.objective_size)
    barrier = xp.where(thrown_back, state.barrier / tuning.SIZE_RISE, state.barrier)
    return state._replace(objective_size=once(size), row_sizes=once(row_sizes), barrier=barrier)
