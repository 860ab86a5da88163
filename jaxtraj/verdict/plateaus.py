"""Telling a value that keeps falling from one that levels out, far away, at a pole, or by underflow."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array, is_traced, namespace
from jaxtraj.core.evaluation import at_points, values_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.status import Status
from jaxtraj.symbolic.saturation import can_saturate, saturated_arguments
from jaxtraj.verdict.optimality import probes, rounding

_RUN_OFF = 1e4  # Times its reach: a variable that has gone so far through an open side is followed further.
_STRIDE = {"float32": 1e3, "float64": 1e8}  # The factor on it, from one point ahead to the next.
# Distances, in lengths. A well that is narrower than the last cannot be told from a pole.
_TOWARDS_A_POLE = {"float32": (1e-2, 1e-3, 1e-4, 1e-5), "float64": (1e-5, 1e-7, 1e-9, 1e-11)}


def points_ahead(problem: FlatProblem, x: Array, claim: Array) -> tuple[Array, Array]:
    """Which points have run off without converging, and two more along the ray of each."""
    xp, far, stride = namespace(problem, x), _RUN_OFF * problem.reach, _STRIDE[x.dtype.name]
    gone = ((x > far) & (problem.upper == np.inf)) | ((x < -far) & (problem.lower == -np.inf))
    unfinished = (claim == Status.unbounded) | (claim == Status.stalled) | (claim == Status.max_steps)
    return gone.any(-1) & unfinished, xp.stack([xp.where(gone, x * stride**k, x) for k in (1, 2)])


def along_the_ray(problem: FlatProblem, status: Array, fun: Array, ahead: Array, beyond: Array) -> Array:
    """The status of a point that has run off, from its value and those at the two points ahead."""
    xp, first, second, noise = namespace(fun), fun - ahead, ahead - beyond, rounding(fun.dtype) * abs(fun)
    levels = xp.isfinite(first) & (first >= -noise) & (abs(second) <= abs(first) / 2 + noise)
    # The ray may leave the feasible set, and then a rise along it says nothing.
    rises = ((first < 0) | (second < 0)) & (problem.rows == 0) & (status == Status.unbounded)
    return xp.where(levels, Status.plateau, xp.where(rises, Status.diverged, status))


def is_at_a_pole(problem: FlatProblem, x: Array, fun: Array, violation: Array, due: Array) -> Any:
    """Whether the value falls towards the lowest point that is `due` as it does towards a pole: ever faster.

    Towards a minimum, even a cusp, the falls shrink with the distance.
    """
    xp = namespace(problem, x, due)
    if xp is np and not due.any():
        return due
    lowest = xp.argmin(xp.where(due, fun, np.inf))
    point, value = x.reshape(-1, problem.size)[lowest], fun.ravel()[lowest]
    length = problem.continuous_lengths(point)
    distances = np.array(_TOWARDS_A_POLE[x.dtype.name], x.dtype)[:, None, None]
    around = problem.clip(
        point + distances * np.array([[1], [-1]], x.dtype) * probes(len(point), x.dtype, 1) * length
    )
    values, rows = values_at(problem, around)
    falls = values[:-1] - values[1:]
    keeps_falling = (falls[0] > rounding(x.dtype) * abs(values[0])) & (falls[1:] >= 0.9 * falls[:-1]).all(0)
    keeps_falling &= values[-1] > value
    # A constraint that is as near as the pole may be all that keeps the point from it.
    room = xp.minimum(point - problem.lower, problem.upper - point) >= distances[-1, 0] * length
    inside = problem.violation(around[-1], rows[-1]).max() <= violation.ravel()[lowest]
    return due & (fun == value) & keeps_falling.any() & room.all() & inside


def has_underflowed(problem: FlatProblem, x: Array, due: Array) -> Any:
    """Whether some variable has no slope and no curvature only because an `exp` or its like has saturated."""
    if not can_saturate(problem.functions.program) or not (is_traced(due) or due.any()):
        return np.False_
    if not is_traced((problem, x)):  # Most problems are spared the tracing of second derivatives.
        due = due & (at_points(_saturation, problem, x) != 0)
        if not due.any():
            return due
    return due & at_points(_is_blind, problem, x)


def _saturation(problem: FlatProblem, x: Array) -> Array:
    return saturated_arguments(problem.functions, x)


def _is_blind(problem: FlatProblem, x: Array) -> Array:
    length = problem.continuous_lengths(x)
    hidden = (jax.grad(_saturation, 1)(problem, x) != 0) & (length > 0)

    def is_level(x: Array) -> Array:  # One formula of a slope underflows a little before another does.
        limits = np.finfo(x.dtype)
        return abs(jax.grad(problem.objective)(x)) < limits.tiny / limits.eps

    blind = hidden & is_level(x)
    # Moved a little, they must change no slope, and no row that is active.
    moved = problem.clip(x + jnp.where(blind, 1e-3 * probes(problem.size, x.dtype, 1)[0] * length, 0))
    rows, moved_rows = problem.values(x)[1], problem.values(moved)[1]
    active = ~problem.is_inequality | (jnp.maximum(rows, moved_rows) > 0)
    return (blind & is_level(moved)).any() & (~active | (rows == moved_rows)).all()
