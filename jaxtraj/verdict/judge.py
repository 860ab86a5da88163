"""The one place that decides success: the user's own functions, evaluated again at each end point.

Points may lie along leading axes. Outside a trace everything here is NumPy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array, is_traced, namespace
from jaxtraj.core.evaluation import at_points, values_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.runs import FlatRuns, value_margin
from jaxtraj.core.starts import centre
from jaxtraj.core.status import Status
from jaxtraj.symbolic.cancellation import has_log_gammas, rounding_of_log_gammas
from jaxtraj.verdict.optimality import is_very_low, probes, rounding
from jaxtraj.verdict.plateaus import along_the_ray, has_underflowed, is_at_a_pole, points_ahead

# A move, in lengths, and how many times its effect is no gain. So short a one leaves out most of the
# curvature.
_NO_GAIN = {"float32": (1e-5, 10), "float64": (1e-9, 1e3)}
_TOUCHING = 1e-8  # In lengths: a point this near a bound is as good as on it.
_OUTGROWN = 1e3  # Times the rounding at the start, which tells it from that of a value near zero.


class Verdict(NamedTuple):
    """What is true of each point."""

    fun: Array
    violation: Array
    feasible: Array
    status: Array
    margin: Array  # How far another value may be from `fun`, and still count as the same.


def is_feasible(problem: FlatProblem, x: Array, rows: Array) -> Array:
    """Whether each point, whose rows are given, is feasible to the tolerance."""
    xp, excess, tolerances = namespace(problem, x, rows), problem.excess(rows.T).T, problem.tolerances
    within = excess <= tolerances.feasibility
    if is_traced(within) or not within.all():
        within = excess <= tolerances.for_rows(lambda: at_points(_term_sizes, problem, x))
    return within.all(-1) & (problem.violation(x, xp.zeros_like(rows)) <= tolerances.feasibility)


def _term_sizes(problem: FlatProblem, x: Array) -> Array:
    def change(probe: Any) -> Array:
        return jnp.abs(jax.jvp(problem.values, (x,), (probe * x,))[1][1])

    return jax.vmap(change)(probes(problem.size, problem.dtype)).max(0)


def judge(problem: FlatProblem, x: Array, claim: Array) -> Verdict:
    """The verdict on each point. `claim` is the status that the method gave it."""
    xp, (ran_off, points) = namespace(problem, x, claim), _points_to_evaluate(problem, x, claim)
    (fun, on, beside, first, second), rows = values_at(problem, points)
    if has_log_gammas(problem.functions.program):
        is_lost = _is_lost_in_rounding(problem, x, fun) & (claim != Status.not_run)
        fun, claim = xp.where(is_lost, np.nan, fun), xp.where(is_lost, Status.nonfinite, claim)
    violation, violation_on = problem.violation(points[:2], rows[:2])
    feasible = is_feasible(problem, x, rows[0])

    status = xp.where(~feasible & (claim == Status.converged), Status.stalled, claim)
    status = xp.where(feasible & (claim == Status.infeasible), Status.stalled, status)
    # The method may have followed a stand-in, such as a smoothing, that fell where the function does not.
    status = xp.where((claim == Status.unbounded) & ~ran_off & ~is_very_low(fun), Status.diverged, status)
    followed = ran_off & (feasible | (claim == Status.unbounded))
    status = xp.where(followed, along_the_ray(problem, status, fun, first, second), status)
    # Beside a pole, as of log(x) at 0, the curvature is so large that any slope passes for rounding.
    fall = xp.where(xp.isinf(second), first - fun, fun - second)  # There may be no nearer number.
    at_pole = xp.isinf(on) & (fall > value_margin(fun)) & ~ran_off
    at_pole &= feasible & (violation_on <= problem.tolerances.feasibility)
    status = xp.where(at_pole & (status == Status.converged), Status.stalled, status)
    status = xp.where(at_pole & (on < 0), Status.unbounded, status)
    status = xp.where(has_underflowed(problem, x, status == Status.converged), Status.plateau, status)
    stuck = feasible & (fun < 0) & ((status == Status.stalled) | (status == Status.max_steps))
    status = xp.where(is_at_a_pole(problem, x, fun, violation, stuck), Status.unbounded, status)

    finite = xp.isfinite(fun) & xp.isfinite(violation) & xp.isfinite(x).all(-1)
    status = xp.where(finite | (status == Status.unbounded), status, Status.nonfinite)
    valid, ran = _is_well_stated(problem), claim != Status.not_run
    return Verdict(
        xp.where(ran, fun, np.nan),
        xp.where(ran, violation, np.nan),
        # Far along a ray to infinity, rounding alone violates the rows.
        ran & valid & ((feasible & finite) | (status == Status.unbounded)),
        xp.where(ran, xp.where(valid, status, Status.invalid), claim).astype(np.int32),
        xp.where(finite & ~at_pole, _margin_of(fun, beside), 0).astype(fun.dtype),
    )


def margin_between(problem: FlatProblem, x: Array, fun: Array, run: FlatRuns) -> Array:
    """How far the value `fun`, at one point `x`, must lie below a run's to be better.

    That is the run's margin. But where a tiny move doubles the value, as in a spike, the margin can cover
    any value at all. Then the point's own counts, unless its value is as near to zero.
    """
    xp, factor = namespace(problem, x, run), _NO_GAIN[x.dtype.name][1]
    is_spike = (run.margins > factor * abs(run.fun)) & (fun < run.fun)
    if xp is np and not is_spike:
        return run.margins
    own = _margin_of(fun, values_at(problem, _point_beside(problem, x))[0])
    return xp.where(is_spike & (own < factor * abs(fun)), xp.minimum(own, run.margins), run.margins)


def _point_beside(problem: FlatProblem, x: Array) -> Array:
    """A point so near to each that it counts as the same."""
    shares = _NO_GAIN[x.dtype.name][0] * abs(probes(problem.size, x.dtype, 1)[0])
    return (x + problem.inwards(x, shares * problem.lengths(x) * ~problem.is_integer)).astype(x.dtype)


def _margin_of(fun: Array, beside: Array) -> Array:
    """A `Verdict`'s margin, from the values at a point and at its `_point_beside`."""
    change = namespace(fun, beside).nan_to_num(abs(beside - fun), posinf=0.0)
    return value_margin(fun) + _NO_GAIN[fun.dtype.name][1] * change


def _is_lost_in_rounding(problem: FlatProblem, x: Array, fun: Array) -> Array:
    """Where the value's terms have outgrown it, so that a search would take their rounding for a gain."""
    noise, at_first = (at_points(_rounding, problem, points) for points in (x, centre(problem)))
    return (noise > value_margin(fun)) & (noise > _OUTGROWN * at_first)


def _rounding(problem: FlatProblem, x: Array) -> Array:
    return rounding_of_log_gammas(problem.functions, x)


def _points_to_evaluate(problem: FlatProblem, x: Array, claim: Array) -> tuple[Array, Array]:
    """Which points have run off, and five points for each, which are evaluated in one call.

    They are the point; the point put on the bounds that it touches; one so near that it counts as the same;
    and two more. For a point that has run off those lie further along its ray. For any other they lie four
    times further from those bounds, and four times nearer.
    """
    xp, length = namespace(problem, x, claim), problem.lengths(x)
    reach = max(100 * rounding(x.dtype), _TOUCHING) * length
    on = xp.where(x - problem.lower < reach, problem.lower, x)
    on = xp.where(problem.upper - x < reach, problem.upper, on)
    ran_off, ahead = points_ahead(problem, x, claim)
    others = xp.where(ran_off[..., None], ahead, xp.stack([x + 3 * (x - on), on + (x - on) / 4]))
    return ran_off, xp.concatenate([xp.stack([x, on, _point_beside(problem, x)]), others]).astype(x.dtype)


def _is_well_stated(problem: FlatProblem) -> Array:
    """What `Problem` checks of the bounds and `x0`, but cannot if they are traced."""
    valid = ((problem.lower <= problem.upper) & (problem.lower < np.inf) & (problem.upper > -np.inf)).all()
    return valid if problem.x0 is None else valid & namespace(problem).isfinite(problem.x0).all()
