"""Tests of a point that hold for any function: how noisy it is, how it falls, and why it is flat.

They rest on values and slopes, so loops and black boxes get the same verdict as formulas. Points lie along
the first axis, and distances are in each variable's `length`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import lax

from jaxtraj.backend.kernels import once
from jaxtraj.base.trees import Array, namespace, while_loop
from jaxtraj.core.evaluation import at_points, gradients_at, values_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.linalg.operators import probes
from jaxtraj.symbolic.kinks.sites import survey
from jaxtraj.symbolic.opaque.parts import calls, takes_differences
from jaxtraj.symbolic.operations import has_own_slopes, is_elementary, is_piecewise_rational
from jaxtraj.symbolic.rounding_error import rounding_error
from jaxtraj.verdict.optimality import finite_or_zero, rounding

Finding = TypeVar("Finding")


class _Distances(NamedTuple):
    # Between the points of the difference table. No smooth function bends over so short a step.
    spacing: float
    least: float  # A negligible move: a point so near counts as the same.
    near: float  # The difference table lies this far off, clear of any kink or pole at the point itself.
    # The distances at which a pole is approached. A well that is narrower than the last cannot be told from a
    # pole.
    to_a_pole: tuple[float, ...]
    stride: float  # The factor from one point to the next, along a ray to infinity.


_DISTANCES = {
    "float32": _Distances(1e-5, 1e-5, 1e-3, (1e-2, 1e-3, 1e-4, 1e-5), 1e2),
    "float64": _Distances(1e-12, 1e-9, 1e-5, (1e-5, 1e-7, 1e-9, 1e-11), 2e5),
}
# The change in a value over this distance is taken as its size, if the value itself is near zero.
_WIDE = 0.1
_MOST_NOISE = 0.01  # The noise that is tolerated, as a fraction of that size, where gradients are exact.
# A term that rounding has swallowed is taken to be this many times its change over one length.
_SWALLOWED_FACTOR = 1e3
_TOUCHING = 1e-8  # A point this near a bound is as good as on it.
# A variable has run off towards infinity once it is this many times its `reach` out, on a side with no bound.
_RUN_OFF = 1e4
# `falls_along_an_axis` moves each variable alone, so it is skipped with more than this many.
_MOST_AXES = 200
_SCANNED = (1e-5, 1e4)  # The distances between which the edge of a flat region is looked for, ...
_SECONDS_PER_SCAN = 0.02  # ... as finely as this allows. A black box gets the fewest calls.


class Surroundings(NamedTuple):
    """What `look_around` finds at each point."""

    fun: Array
    rows: Array
    beside: Array  # The value after a negligible move.
    on_bounds: Array  # The value with the point put on the bounds that it touches; 0 if that is infeasible.
    error: Array  # How much of `fun` may be noise or rounding.
    is_noisy: Array  # Whether that, or the noise of an active row, hides any minimum.
    is_flat: Array  # For each variable: whether it has no slope, in the objective or in an active row.
    is_nearly_flat: Array  # Likewise, counting a slope that changes the value only by rounding as none.


def look_around(problem: FlatProblem, x: Array) -> Surroundings:
    """Measure the noise beside each point by Moré and Wild's table of differences, and check the slope.

    Noise is what third differences leave. Rounding may also swallow a term whole, as in `(1e30 + x) - 1e30`.
    The value is then smooth, but does not follow its own slope, over a tiny step or over a longer one.
    """
    xp, program, limits = namespace(problem, x), problem.functions.program, np.finfo(x.dtype)
    # `points` holds the point put on its bounds, the point itself, three points along one direction, and then
    # the seven of the difference table.
    (spacing, least, near, *_), direction = _DISTANCES[x.dtype.name], once(_inwards(problem, x))
    steps = np.array([0, least, 2 * near, _WIDE, *(near + spacing * np.arange(-3, 4))], x.dtype)
    points = xp.concatenate([once(_on_bounds(problem, x))[None], x + steps[:, None, None] * direction])
    objective, rows = once(*values_at(problem, once(points.astype(x.dtype))))
    (on_bounds, fun, beside, beyond, far_off), table = objective[:5], objective[5:]
    tolerance, by_differences = problem.tolerances.feasibility, takes_differences(program)
    noise, size = _noise_and_size(table, far_off)
    is_active = ~problem.is_inequality | (rows[1] >= -10 * finite_or_zero(abs(rows[3] - rows[1])) - tolerance)

    error, is_flat, is_nearly_flat = 10 * noise, xp.zeros(x.shape, bool), xp.zeros(x.shape, bool)
    if not is_piecewise_rational(program):
        weights = xp.where(is_active, probes(problem.rows, x.dtype, 1), 0)
        gradient, of_rows = gradients_at(problem, points[8], weights)  # In the middle of the table.
        slope, uncertainty = (gradient * direction).sum(-1), error + rounding(x.dtype) * abs(table[3])
        over_a_tiny_step = _misfit(table[::3], slope, 3 * spacing, uncertainty)
        over_a_longer_one = _misfit(xp.stack([fun, table[3], beyond]), slope, near, uncertainty)
        misfit = finite_or_zero(xp.minimum(over_a_tiny_step, over_a_longer_one))
        misfit = misfit * (not has_own_slopes(program))  # A user's own rule need not match the values.
        error += (misfit > xp.maximum(abs(slope) / 2, _MOST_NOISE * size)) * _SWALLOWED_FACTOR * misfit
        if not is_elementary(program):  # Elementary programs skip this, which needs a trace.
            # Huge terms that cancel may be off by the same amount at every point of the table.
            at_x, further = finite_or_zero(at_points(_rounding_error, problem, points[1:5:3], 64))
            error, size = error + 10 * at_x, xp.maximum(size - 10 * further, xp.minimum(size, abs(table[3])))
        change, underflow = abs(gradient * direction), limits.tiny**0.75
        is_negligible = change <= underflow + 100 * limits.eps * abs(fun[:, None])
        is_nearly_flat = is_negligible & (of_rows == 0) & (direction != 0)
        is_flat = is_nearly_flat & (by_differences | (change <= underflow))

    # The table may lie outside a narrow well, whose own depth is then its size.
    jump = finite_or_zero(abs(beside - fun))
    size += xp.where(jump < abs(fun) / 2, finite_or_zero(abs(fun)), 0)
    allowed = 4 * limits.eps ** (2 / 3) if by_differences else _MOST_NOISE  # Differences magnify noise.
    is_noisy = (noise > allowed * size) | (error > 10 * _MOST_NOISE * size)
    if calls(program) or not is_elementary(program):  # In other rows, the noise is that of their terms.
        row_noise, row_size = _noise_and_size(rows[5:], rows[4])
        is_noisy |= (is_active & (row_noise > allowed * row_size + tolerance / 100)).any(-1)
    # Among rough values a search finds the outliers, which may lie far below the rest.
    error += (noise > _MOST_NOISE * abs(table[3])) * 10 * jump
    on_bounds = xp.where(problem.violation(points[0], rows[0]) <= tolerance, on_bounds, 0)
    return Surroundings(fun, rows[1], beside, on_bounds, error, is_noisy, is_flat, is_nearly_flat)


def _rounding_error(problem: FlatProblem, x: Array) -> Array:
    return rounding_error(problem.functions, x)


def _noise_and_size(table: Array, far: Array) -> tuple[Array, Array]:
    """The standard deviation of the noise in a difference table, and the size of the value.

    A third difference of independent errors has 20 times their variance.
    """
    noise = abs(namespace(table).diff(table, 3, axis=0)).mean(0) / math.sqrt(20)
    size = finite_or_zero(abs(table[3])) + finite_or_zero(abs(far - table[3]))
    return finite_or_zero(noise), size + np.finfo(far.dtype).tiny ** 0.75


def _misfit(values: Array, slope: Array, step: float, uncertainty: Array) -> Array:
    """How far the slope at the middle of three points lies outside the slopes of their two secants."""
    xp, changes = namespace(values, slope), values[1:] - values[:-1]
    outside = xp.maximum(changes.min(0) - slope * step, slope * step - changes.max(0))
    return xp.maximum(outside - uncertainty, 0) / step


class Fall(NamedTuple):
    """How the value behaves further out, for a point that has run off; and else close to the point."""

    has_run_off: Array  # Whether a variable has gone far out on a side with no bound.
    levels_out: Array  # If so: whether the value tends to a finite limit further out.
    rises: Array  # If so: whether it rises again.
    is_pole: Array  # If not: whether the value falls without limit towards the point.


def fall(problem: FlatProblem, x: Array, seen: Surroundings, feasible: Array, unfinished: Array) -> Fall:
    """Tell an unbounded problem from one whose value only levels out, by steps in geometric progression.

    Towards a finite limit the decreases from step to step shrink. Towards minus infinity they do not.
    """
    xp, far = namespace(problem, x, feasible), _RUN_OFF * problem.reach
    is_far_out = ((x > far) & (problem.upper == np.inf)) | ((x < -far) & (problem.lower == -np.inf))
    due = unfinished | (feasible & ~xp.isfinite(seen.on_bounds))
    test = functools.partial(_fall, problem, x, seen, is_far_out & unfinished[:, None])
    return _if_any(due, test, Fall(due, due, due, due))


def _fall(problem: FlatProblem, x: Array, seen: Surroundings, is_far_out: Array, due: Array) -> Fall:
    xp, distances = namespace(problem, x, due), _DISTANCES[x.dtype.name]
    has_run_off, is_singular = xp.any(is_far_out, -1), ~xp.isfinite(seen.on_bounds)
    # A pole on the bounds is neared by the variables that touch them, and any other by the rest.
    limit = _on_bounds(problem, x)
    touches = (limit == problem.lower) | (limit == problem.upper)
    direction = xp.where(touches == is_singular[:, None], _inwards(problem, x), 0)
    steps = np.multiply.outer(distances.to_a_pole, [1, -1]).astype(x.dtype)[..., None, None]
    around = problem.clip(xp.where(is_singular[:, None], limit, x) + steps * direction)
    factors = (distances.stride ** np.arange(4)).astype(x.dtype)[:, None, None, None]
    ahead = xp.where(is_far_out, x * factors, x)
    points = xp.where(due[:, None], xp.where(has_run_off[:, None], ahead, around), x)
    values, rows = values_at(problem, points.astype(x.dtype))
    falls, noise = values[:-1] - values[1:], rounding(x.dtype) * abs(values[0])

    first, last = falls[0, 0], falls[-1, 0]
    levels_out = xp.isfinite(first) & (first >= -noise[0]) & (abs(last) <= abs(first) / 4 + noise[0])
    # The ray may leave the feasible set, and then a rise along it says nothing.
    rises = (falls[:, 0] < 0).any(0) & (problem.rows == 0)
    keeps_falling = (falls[1:] >= 0.9 * falls[:-1]).all(0) | (seen.on_bounds == -np.inf)
    keeps_falling = (
        keeps_falling & (falls > noise).all(0) & (is_singular | (values[-1] - seen.fun >= 0.9 * falls[-1]))
    ).any(0)
    # A constraint that is as near as the pole may be all that keeps the point from it.
    is_free = problem.violation(points[-1], rows[-1]).max(0) <= problem.violation(x, seen.rows)
    # A fit has very narrow wells where its model has poles, but no value below zero.
    is_pole = due & ~has_run_off & keeps_falling & (is_singular | (is_free & (seen.fun < 0)))
    return Fall(has_run_off, has_run_off & levels_out, has_run_off & rises, is_pole)


def falls_along_an_axis(problem: FlatProblem, x: Array, seen: Surroundings, due: Array) -> Array:
    """Whether moving one variable lowers the value steadily, and leaves the point as feasible as it is."""
    if problem.size > _MOST_AXES:
        return due & False
    return _if_any(due, functools.partial(_falls_along_an_axis, problem, x, seen), due)


def _falls_along_an_axis(problem: FlatProblem, x: Array, seen: Surroundings, due: Array) -> Array:
    xp, near = namespace(problem, x, due), _DISTANCES[x.dtype.name].near
    steps = (near * np.array([[1, -1], [30, -30]], x.dtype))[..., None, None]
    length = xp.where(due[:, None], problem.continuous_lengths(x), 0)

    def falls_along(axis: Array) -> Array:
        points = problem.clip(x + steps * length * (np.arange(problem.size) == axis))
        values, rows = values_at(problem, points)
        short, long = seen.fun - values
        is_free = problem.violation(points, rows) <= problem.violation(x, seen.rows)
        return ((short > near * abs(seen.fun) / 100) & (long > 20 * short) & is_free.all(0)).any(0)

    axes = xp.arange(problem.size)
    return due & (np.any(list(map(falls_along, axes)), 0) if xp is np else lax.map(falls_along, axes).any(0))


def is_on_a_plateau(problem: FlatProblem, x: Array, seen: Surroundings, due: Array) -> Array:
    """Whether variables are flat only because a tail, as of `exp(-x²)`, has underflowed.

    Only the lowest point that is `due` is tested, and its result stands for all of them. The test finds the
    distances at which the change in value passes three levels, each a fixed factor above the last. From the
    edge of a region that is truly flat, as for a hinge, the value grows like a power of the distance, so the
    second gap between those distances is much longer than the first. In an exponential tail it is not.
    """
    xp, program, limits = namespace(problem, x, due), problem.functions.program, np.finfo(x.dtype)
    due = due & seen.is_nearly_flat.any(-1)
    if is_piecewise_rational(program) or (xp is np and not due.any()):
        return xp.zeros_like(due)
    lowest = xp.argmin(xp.where(due, seen.fun, np.inf))
    point, value, is_exact = x[lowest], seen.fun[lowest], seen.is_flat[lowest].any()
    is_flat = xp.where(is_exact, seen.is_flat[lowest], seen.is_nearly_flat[lowest])
    length = problem.continuous_lengths(point)
    direction = xp.where(is_flat, probes(problem.size, x.dtype, 1) * length, 0)
    directions = np.array([[1], [-1]], x.dtype) * direction
    growth = limits.eps ** (-np.arange(3, dtype=x.dtype)[:, None] / 5)
    # A value of zero may be that of terms which cancel, as in `1 - tanh(x)`. They show at the origin.
    at_origin = values_at(problem, xp.where(is_flat, problem.clip(0 * point), point))[0]
    size = xp.maximum(abs(value), finite_or_zero(abs(at_origin)))
    levels = (4 * limits.eps * size + limits.tiny / limits.eps) * growth
    sources = [call.source for call in calls(program)]
    seconds = 1e-9 * program.work() + sum(1 if source.in_python else source.seconds for source in sources)
    finest = int(np.clip(_SECONDS_PER_SCAN / seconds, 8, 512 if xp is np else 128))

    def is_within(distances: Array) -> Array:
        points = problem.clip(point + distances[..., None] * directions).astype(x.dtype)
        return abs(values_at(problem, points)[0] - value) <= levels

    def refine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Where the value first passes each level, on each side, lies between `start` and `start + width`."""
        start, width = state
        count = 8 if xp is np and width < 1 else finest  # Only the first pass can step over a narrow well.
        fractions = np.linspace(0, 1, count + 1, dtype=x.dtype)[1:, None, None]
        distances = xp.exp(xp.where(xp.isfinite(start), start + fractions * width, -np.inf))
        # In a trace they are taken one by one, which bounds the memory of a `vmap`.
        within = is_within(distances) if xp is np else lax.map(is_within, distances)
        return xp.where(within.all(0), np.inf, start + xp.argmin(within, 0) * (width / count)), width / count

    # These are logarithms of distances. The width ends at 1e-6.
    start = xp.where(due.any(), np.full((3, 2), math.log(_SCANNED[0]), x.dtype), np.inf)
    first = (start, xp.asarray(math.log(_SCANNED[1] / _SCANNED[0]), x.dtype))
    edges = while_loop(lambda state: xp.isfinite(state[0]).any() & (state[1] > 1e-6), refine, first)[0]
    gaps = xp.diff(xp.exp(edges), axis=0)
    has_tail = ((edges[1] > edges[0] + 1e-5) & (gaps[1] < 1.5 * gaps[0])).any()
    # A true minimum can be nearly flat too, but then the value rises on both sides.
    has_tail &= is_exact | xp.isinf(edges[0]).any()
    # No edge was found, and no variable matters. A hinge would explain that, and with rows so would a
    # constant black box, since that asks for any feasible point.
    is_explained = any(survey(program)) or (problem.rows > 0 and takes_differences(program))
    is_constant = is_exact & xp.isinf(edges).all() & (is_flat | (length == 0)).all()
    return due & (has_tail | (is_constant & (not is_explained)))


def _if_any(due: Array, test: Callable[[Array], Finding], otherwise: Finding) -> Finding:
    """`test(due)` if any point is due. A loop of one pass is skipped under `vmap` too, as `cond` is not."""
    return while_loop(
        lambda state: state[0].any(), lambda state: (state[0] & False, test(state[0])), (due, otherwise)
    )[1]


def _inwards(problem: FlatProblem, x: Array) -> Array:
    """A direction of no special structure, about one length long, away from bounds and from overflow."""
    xp, length = namespace(problem, x), problem.continuous_lengths(x)
    steps, back = abs(probes(problem.size, x.dtype, 1)) * length, problem.clip(0 * x) - x
    return xp.where(abs(back) > 2 * _WIDE * length, xp.sign(back) * steps, problem.inwards(x, steps))


def _on_bounds(problem: FlatProblem, x: Array) -> Array:
    xp, reach = namespace(problem, x), max(100 * rounding(x.dtype), _TOUCHING) * problem.lengths(x)
    on = xp.where(x - problem.lower < reach, problem.lower, x)
    return xp.where(problem.upper - x < reach, problem.upper, on)
