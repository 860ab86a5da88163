"""The generalized-gradient test by sampling, which needs to know nothing of where the kinks are."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.status import Status
from jaxtraj.linalg.operators import probes
from jaxtraj.nonsmooth.blunt import members_of_norms
from jaxtraj.nonsmooth.hull import Hull, Sample, shortest_in_hull
from jaxtraj.symbolic.kinks.sites import survey
from jaxtraj.symbolic.steep import STEEP_AT
from jaxtraj.verdict.judge import is_feasible
from jaxtraj.verdict.optimality import error, rounding

_TOL_FACTOR = 100  # The samples' radius and the test's tolerance, in multiples of `tol`.
_LARGEST_RADIUS = 0.01  # As a fraction of each variable's length.
_JUMP_FACTOR = 10  # A change in value this many times more than the slopes explain is a jump.


class Stationarity(NamedTuple):
    """The result of `sampled_test`."""

    stationary: Array
    descent: Array  # If the point is not stationary: a descent direction, scaled to the variables' lengths.
    samples: Array


def sampled_test(
    function: Callable[[Array], Array],
    problem: FlatProblem,
    x: Array,
    due: bool | Array,
    variation: Array | None = None,
    has_converged: bool | Array = False,
    cancelled: float | Array = 0.0,
) -> Stationarity:
    """Test `x` as a minimum of `function` within the problem's bounds, if that is `due`.

    It passes if the shortest generalized gradient is small against the slopes that cancel in it, and the
    value does not jump down beside it. The slopes beyond a jump say nothing about `x`, and are left out.

    The tolerance grows with the curvature, but one variable's curvature must not hide another's slope. The
    smooth test rules that out. So unless the point `has_converged` by that test, each variable's own slopes
    must nearly cancel too.

    A Lagrangian is flat along a face of minima, so the objective's slopes, `cancelled`, count too.

    Given `variation`, about how much the function changes over one length, the slopes are taken by
    differences.
    """
    eps, length = float(np.finfo(x.dtype).eps), problem.lengths(x)
    tolerance = _TOL_FACTOR * problem.tolerances.optimality
    radius = jnp.maximum(tolerance, 8192 * eps)
    value, spacing, difference_error = function(x), radius / 256, 0
    by_differences = variation is not None
    if variation is None:
        variation = _variation(function, problem, x, value, jnp.sqrt(radius))
    else:
        # Where the value is large beside its changes, the samples spread until rounding hides no slope.
        spacing = jnp.maximum(spacing, 512 * eps)
        needed = jnp.nan_to_num(200 * eps * abs(value) / (variation * spacing))
        wider = jnp.clip(needed, 1, _LARGEST_RADIUS / radius)
        radius, spacing = radius * jnp.maximum(wider, 1), spacing * jnp.maximum(wider, 1)
        difference_error = 2 * eps * abs(value) / spacing
    margin = 1.5 * spacing * length
    below = jnp.where(length > 0, (x - problem.lower) / length, 0)
    above = jnp.where(length > 0, (problem.upper - x) / length, 0)
    noise = rounding(x.dtype) * abs(value)

    def sample(direction: Array, steepest: Array) -> Sample:
        point = jnp.clip(x + radius * length * direction, problem.lower + margin, problem.upper - margin)
        if by_differences:
            there, gradient, mismatches = _differences(function, point, spacing * length)
            gradient, mismatch = gradient * length, jnp.max(mismatches * length)
            is_smooth = mismatch <= 4 * spacing / radius * abs(gradient).max() + 4 * difference_error
            gradient = jnp.where(is_smooth, gradient, jnp.nan)
        else:
            there, gradient = jax.value_and_grad(function)(point)
            gradient = jnp.where(length > 0, gradient * length, 0)
        explained = _JUMP_FACTOR * radius * jnp.maximum(abs(gradient).sum(), len(x) * steepest) + noise
        return Sample(jnp.where(abs(there - value) <= explained, gradient, jnp.nan), there - value)

    def is_short(hull: Hull) -> Array:
        room = jnp.minimum(jnp.where(hull.shortest > 0, below, above), 1)
        curvature = jnp.minimum(hull.steepest / radius, variation)
        by_own_slopes = jnp.where(has_converged, jnp.inf, tolerance**0.5 * hull.slopes)
        for_curvature = jnp.minimum(tolerance * curvature, by_own_slopes)
        allowed = tolerance * jnp.maximum(hull.steepest, cancelled) + for_curvature + difference_error
        return jnp.all(abs(hull.shortest) * room <= allowed)

    held = (below <= radius) * 1 - (above <= radius)
    hull = shortest_in_hull(sample, x, is_short, held, due, accuracy=0.01)
    continuous = hull.drop <= _JUMP_FACTOR * radius * len(x) * hull.steepest + noise
    descent = jnp.nan_to_num(-hull.shortest / jnp.max(abs(hull.shortest))) * length
    return Stationarity(due & is_short(hull) & continuous, descent, hull.steps)


def confirmed(problem: FlatProblem, x: Array, y: Array, status: Array, due: Array) -> tuple[Array, Array]:
    """`status`, or where it is `due` the sampled test's `converged` or `stalled`; and the samples taken."""
    rows, has_converged = problem.values(x)[1], status == Status.converged
    # A method that stalled has not shown that its multipliers belong to rows that are active.
    y = jnp.where(has_converged | (rows >= -problem.tolerances.feasibility), y, 0).astype(x.dtype)
    tested = due & is_feasible(problem, x, rows)
    slopes = abs(jax.grad(problem.objective)(x)) * problem.continuous_lengths(x) if problem.rows else 0 * x
    cancelled = has_converged * jnp.nan_to_num(slopes, posinf=0.0)
    found = sampled_test(
        lambda x: problem.lagrangian(x, y), problem, x, tested, None, has_converged, cancelled
    )
    sampled = jnp.where(found.stationary, Status.converged, Status.stalled)
    return jnp.where(due, sampled, status), found.samples


def confirmed_at_norms(problem: FlatProblem, x: Array, y: Array | None, status: Array) -> Array:
    """The `status` from `optimality.error`, but `stalled` for a `converged` that a norm's apex explains.

    A descent jams beside an apex, where the curvature is so large that any slope passes that test.
    """
    program = problem.functions.program
    if program.operations.isdisjoint(STEEP_AT) or not any(found := survey(program)):
        return status
    if not found.has_switches and not jax.tree.leaves(jax.eval_shape(members_of_norms, problem, x)):
        return status
    y = jnp.zeros(problem.rows, x.dtype) if y is None else y
    return confirmed(problem, x, y, status, status == Status.converged)[0]


def first_order_status(problem: FlatProblem, x: Array, y: Array | None) -> Array:
    """`converged` if a point passes `optimality.error` and no norm's apex explains that; else `stalled`."""
    status = jnp.where(error(problem, x, y) <= 1, Status.converged, Status.stalled)
    return confirmed_at_norms(problem, x, y, status)


def _variation(
    function: Callable[[Array], Array], problem: FlatProblem, x: Array, value: Array, near: Array
) -> Array:
    """How much the function changes over half a length, or less if its curvature within `near` says so.

    A wall further off, such as that of a penalty, says nothing about `x`.
    """
    step_sizes = jnp.stack([jnp.full_like(near, 0.5), jnp.minimum(near, 0.5)])
    directions = np.array([[1], [-1]], x.dtype) * probes(len(x), x.dtype, 1) * problem.lengths(x)
    values = jax.vmap(function)(problem.clip(x + step_sizes[:, None, None] * directions).reshape(4, -1))
    far, close = jnp.nan_to_num(abs(values - value), posinf=0.0).reshape(2, 2).max(1)
    return jnp.minimum(far, (close + rounding(x.dtype) * abs(value)) * (step_sizes[0] / step_sizes[1]) ** 2)


def _differences(function: Callable[[Array], Array], x: Array, steps: Array) -> tuple[Array, Array, Array]:
    """The value, the slopes by central differences, and how far their two sides disagree."""
    places = jnp.arange(len(x))
    value = function(x)

    def slopes(place: Array) -> tuple[Array, Array]:
        ends = x + jnp.where(places == place, steps, 0) * np.array([[-1], [1]], x.dtype)
        taken = (ends - x).sum(1)
        one_sided = jnp.where(taken == 0, 0, (jax.vmap(function)(ends) - value) / taken)
        return one_sided.mean(), abs(one_sided[1] - one_sided[0])

    return value, *jax.lax.map(slopes, places)
