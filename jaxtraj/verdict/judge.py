"""The one place that decides success: the user's own functions, evaluated again at each end point.

Points lie along the first axis. Outside a trace everything here is NumPy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array, is_traced, namespace
from jaxtraj.core.evaluation import at_points
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.runs import value_margin
from jaxtraj.core.status import Status
from jaxtraj.linalg.operators import probes
from jaxtraj.verdict import probing
from jaxtraj.verdict.optimality import is_very_low

# Two values count as the same if they differ by less than this many times the change that a negligible move
# of `x` makes.
_MARGIN_FACTOR = {"float32": 10, "float64": 1e3}


class Verdict(NamedTuple):
    """What is true of each point."""

    fun: Array
    violation: Array
    feasible: Array
    status: Array
    margin: Array  # How far another value may be from `fun`, and still count as the same.
    error: Array  # How much too low `fun` may be, from noise or rounding.


def is_feasible(problem: FlatProblem, x: Array, rows: Array) -> Array:
    """Whether each point, whose rows are given, is feasible to the tolerance."""
    xp, excess, tolerances = namespace(problem, x, rows), problem.excess(rows.T).T, problem.tolerances
    within = excess <= tolerances.feasibility
    if is_traced(within) or not within.all():
        within = excess <= tolerances.for_rows(lambda: at_points(_term_sizes, problem, x))
    return within.all(-1) & (problem.violation(x, xp.zeros_like(rows)) <= tolerances.feasibility)


def _term_sizes(problem: FlatProblem, x: Array) -> Array:
    """About `|J| |x|`: how large the terms of each row are, which sets its rounding error."""

    def change(probe: Array) -> Array:
        return jnp.abs(jax.jvp(problem.values, (x,), (probe * x,))[1][1])

    return jax.vmap(change)(probes(problem.size, problem.dtype)).max(0)


def judge(problem: FlatProblem, x: Array, claim: Array, minimises: bool = True) -> Verdict:
    """The verdict on each point. `claim` is the status that the method gave it.

    Unless the method `minimises`, it may converge to a point with lower ones beside it, such as a saddle.
    """
    xp, around = namespace(problem, x, claim), probing.look_around(problem, x)
    fun, violation = around.fun, problem.violation(x, around.rows)
    feasible = is_feasible(problem, x, around.rows)
    finite = xp.isfinite(fun) & xp.isfinite(violation) & xp.isfinite(x).all(-1)
    converged, unbounded = claim == Status.converged, claim == Status.unbounded
    gave_up = (claim == Status.stalled) | (claim == Status.max_steps) | (claim == Status.infeasible)
    # Far along a ray to infinity, rounding alone violates the rows.
    fall = probing.fall(problem, x, around, feasible, (feasible & gave_up) | unbounded)
    is_noisy = around.is_noisy | ((unbounded | fall.is_pole) & (around.error > abs(fun) / 100))
    # Where a negligible move doubles the value, the curvature in one variable is huge. The optimality test
    # allows for curvature, so it may have overlooked the slope in another variable.
    change = xp.nan_to_num(abs(around.beside - fun), posinf=0.0)
    is_spike = change > abs(fun)
    is_suspect = feasible & converged & is_spike & minimises
    is_still_falling = probing.falls_along_an_axis(problem, x, around, is_suspect)
    valid, ran = _is_well_stated(problem), claim != Status.not_run
    findings = [  # The first that holds decides.
        (~ran, Status.not_run),
        (~valid, Status.invalid),
        (~finite & ~unbounded, Status.nonfinite),
        (converged & ~feasible, Status.stalled),
        (fall.levels_out, Status.plateau),
        (is_noisy & (unbounded | (feasible & (converged | gave_up))), Status.noisy),
        (fall.is_pole, Status.unbounded),
        (unbounded & (fall.rises | ~(fall.has_run_off | is_very_low(fun))), Status.diverged),
        (probing.is_on_a_plateau(problem, x, around, feasible & converged), Status.plateau),
        (is_still_falling | (feasible & (claim == Status.infeasible)), Status.stalled),
    ]
    status = claim
    for holds, finding in reversed(findings):
        status = xp.where(holds, finding, status).astype(np.int32)
    has_margin = finite & ~fall.is_pole & (~is_spike | (status == Status.converged))
    margin = value_margin(fun) + _MARGIN_FACTOR[fun.dtype.name] * change
    return Verdict(
        xp.where(ran, fun, np.nan),
        xp.where(ran, violation, np.nan),
        ran & valid & ((feasible & finite) | (status == Status.unbounded)),
        status,
        xp.where(has_margin, margin, 0).astype(fun.dtype),
        xp.where(finite, around.error, 0).astype(fun.dtype),
    )


def _is_well_stated(problem: FlatProblem) -> Array | np.bool_:
    """What `Problem` checks of the bounds and `x0`, but cannot if they are traced."""
    valid = ((problem.lower <= problem.upper) & (problem.lower < np.inf) & (problem.upper > -np.inf)).all()
    return valid if problem.x0 is None else valid & namespace(problem).isfinite(problem.x0).all()
