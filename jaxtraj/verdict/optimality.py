"""The first-order optimality test that methods share. It holds no number in the user's units.

Let the objective's `variation` be the most that its slope and curvature change it over one length of a
variable. A point passes when, with an allowance for rounding,

- each component of the Lagrangian's gradient changes it, over one length, by less than `tol` times the
  variation (a hundredth of it, as the value nears zero) plus the terms that cancel in that component;
- each component is also below `√tol` times its own terms and curvature, unless a bound holds the variable, so
  that a variable which matters little, or has drifted onto a plateau, is judged by itself; and
- each multiplier times its row or its distance is below `tol` times the variation, or the value if that is
  less (down to a thousandth of the variation).

Everything is measured at the point, so neither a far start nor a wide box loosens the test.

A variable's "length" is its natural scale, `FlatProblem.lengths`. The functions without a problem argument
take lanes on further axes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxtraj.backend.kernels import once
from jaxtraj.backend.vectors import most, total
from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.linalg.operators import probes

# Where the value is 0, the tolerances on the gradient and on complementarity use these fractions of the
# variation.
_LEAST_FOR_SLOPES, _LEAST_FOR_GAPS = 1e-2, 1e-3
# Distances that suggest an unbounded problem, in multiples of `FlatProblem.reach`.
_FAR_AND_FARTHER = {"float32": (1e12, 1e15), "float64": (1e20, 1e40)}
_VERY_LOW = {"float32": -1e30, "float64": -1e100}


def rounding(dtype: DTypeLike) -> float:
    """The relative error allowed for a quantity that is summed from rounded terms."""
    return float(np.finfo(dtype).eps) * (8 if dtype == np.float32 else 64)


def finite_or_zero(values: Array) -> Array:
    """The values, with 0 for NaN and infinity."""
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, 0)


class Slopes(NamedTuple):
    """What the test needs to know of the derivatives at a point. Each has one entry a variable."""

    gradient: Array  # ∇f
    terms: Array  # |Jᵀ| |y|
    curvature: Array  # |∇²L| length


def variation(length: Array, slopes: Slopes) -> Array:
    """How much the objective changes over one length; 1 where it is flat, and any point will do."""
    xp, slope = namespace(length, slopes.gradient), abs(slopes.gradient) * length
    change = most(slope + slopes.curvature * length)
    return xp.where(most(slope) > 0, change, xp.maximum(change, 1))


def residual_tolerance(
    x: Array, length: Array, slopes: Slopes, size: Array, tol: float | Array, fun: float | Array = 0.0
) -> Array:
    """The tolerance on `length` times each component of `∇L`. `size` is the `variation`."""
    xp, slope, terms = namespace(x, size), abs(slopes.gradient) * length, slopes.terms * length
    steepest = most(slope)
    # Huge multipliers that cancel must not loosen the test, so they count up to the objective's slope.
    cancelling = slope + xp.minimum(terms, steepest)
    # Beside a pole the curvature dwarfs the slope too, but the value is negative and about to fall much more.
    at_pole = (fun < 0) & (size > 1e3 * steepest) & (steepest / size * steepest > -1e-4 * fun)
    noise = terms + slopes.curvature * xp.maximum(abs(x), 0.01 * length)
    fraction = xp.minimum(xp.maximum(xp.sqrt(abs(fun) / size), _LEAST_FOR_SLOPES), 1)
    of_variation, of_noise = once(
        xp.where(at_pole, 0, tol * fraction * size), ~at_pole * x.dtype.type(rounding(x.dtype))
    )
    return tol * cancelling + of_variation + of_noise * noise


def own_tolerance(slopes: Slopes, tol: float | Array) -> Array:
    """The tolerance on each component of `∇L`, relative to that variable's own terms alone."""
    return namespace(tol).sqrt(tol) * (abs(slopes.gradient) + slopes.terms + slopes.curvature)


def gap_tolerance(fun: Array, size: Array, tol: float | Array, usual: Array | None = None) -> Array:
    """The tolerance on complementarity: a multiplier times its row. `size` is the `variation`.

    Where the value is near zero, a fraction of the variation takes its place. Give the `usual` variation for
    that if a steep spot may have inflated `size`.
    """
    xp = namespace(fun, size)
    return tol * xp.minimum(size, xp.maximum(abs(fun), _LEAST_FOR_GAPS * (size if usual is None else usual)))


def error(problem: FlatProblem, x: Array, multipliers: Array | None = None) -> Array:
    """The test at one point, as a ratio: it holds where this is at most 1. Feasibility is not part of it.

    The bounds' multipliers follow from the gradient. The cost is about ten gradients, since the curvature and
    the sizes of the rows are estimated along a few directions. Beside the apex of a norm any slope passes:
    see `nonsmooth.stationarity.confirmed_at_norms`.
    """
    y = jnp.zeros(problem.rows, x.dtype) if multipliers is None else multipliers
    y = jnp.where(problem.is_inequality, jnp.maximum(y, 0), y)
    length = problem.continuous_lengths(x)
    (fun, rows), vjp = jax.vjp(problem.values, x)

    def masked(vector: Array) -> Array:
        return jnp.where(length > 0, vector, 0)

    def jvp_along(probe: Array) -> tuple[Array, Array]:
        def slope_and_rows(x: Array) -> tuple[Array, Array]:
            return jax.grad(problem.lagrangian)(x, y), problem.values(x)[1]

        return jax.jvp(slope_and_rows, (x,), (probe * length,))[1]

    gradient = masked(vjp((jnp.ones_like(fun), jnp.zeros_like(y)))[0])
    of_rows = masked(vjp((jnp.zeros_like(fun), y))[0]) if problem.rows else jnp.zeros_like(x)
    changes = jax.vmap(jvp_along)(probes(problem.size, x.dtype, 2))
    curvature, row_sizes = (jnp.abs(jnp.nan_to_num(c, posinf=0.0, neginf=0.0)).max(0) for c in changes)
    slopes = Slopes(gradient, jnp.abs(of_rows), masked(curvature))
    size, tol, noise = variation(length, slopes), problem.tolerances.optimality, rounding(x.dtype)
    gap = gap_tolerance(fun, size, tol)
    # Each variable may pass as a free one, or as one that a bound holds with the residual as its multiplier.
    residual = gradient + of_rows
    room_downhill = jnp.where(residual > 0, x - problem.lower, problem.upper - x)
    distance = jnp.maximum(room_downhill - noise * jnp.abs(x), 0)
    as_free = jnp.abs(residual) * length / residual_tolerance(x, length, slopes, size, tol, fun)
    own = jnp.minimum(jnp.abs(gradient), jnp.abs(residual))  # `Jᵀy` is too inexact to count against it.
    as_free = jnp.maximum(as_free, jnp.where(own > 0, own / own_tolerance(slopes, tol), 0))
    as_held = jnp.abs(residual) * distance / gap
    is_held = (distance == 0) & ~jnp.isnan(residual)  # An infinite slope has a side, but NaN has none.
    variables = jnp.max(jnp.where((residual == 0) | is_held, 0, jnp.minimum(as_free, as_held)))
    complementarity = jnp.max(jnp.abs(y) * (jnp.abs(rows) - noise * row_sizes) / gap, initial=0)
    return jnp.nan_to_num(jnp.maximum(variables, complementarity), nan=jnp.inf)


def has_escaped(
    x: Array,
    fun: Array,
    lower: Array,
    upper: Array,
    gradient: Array | None = None,
    reach: float | Array = 1.0,
) -> Array:
    """Whether a descent has gone so far, through an open side or in value, that it may be unbounded.

    The judge has the last word. A barrier also pushes a point out along a ray of minima: with the `gradient`,
    a far point counts only if the objective still falls along its ray, and has fallen, by more than the terms
    that cancel can explain.
    """
    xp = namespace(x, fun, lower, upper, reach)
    far, farther = _FAR_AND_FARTHER[x.dtype.name]
    distance = most(xp.where(xp.where(x > 0, upper == np.inf, lower == -np.inf), abs(x) / reach, 0))
    is_far = distance > far
    if gradient is not None and (xp is jnp or is_far.any()):
        terms = total(abs(gradient * x))
        noise = rounding(x.dtype) ** 0.5 * terms
        # A value far above its terms is mostly a constant, as in 1e6 - log(x), or its minimum is further on.
        has_fallen = (fun < -noise) | ((fun > noise) & ((fun < 1e3 * terms) | (distance > farther)))
        is_far &= (total(gradient * x) < -noise) & has_fallen
    return is_far | is_very_low(fun)


def looks_unbounded(problem: FlatProblem, x: Array, fun: Array) -> Array:
    """`has_escaped` for one point of a problem."""
    return has_escaped(x, fun, problem.lower, problem.upper, reach=problem.reach)


def first_status(endings: dict[Status, Array] | dict[int, Array]) -> Array:
    """The first status whose condition holds, or `RUNNING`."""
    return jnp.select(list(endings.values()), list(map(np.int32, endings)), np.int32(RUNNING))


def is_very_low(fun: Array) -> Array:
    """Whether a value alone suggests that there is no lower bound."""
    return fun < _VERY_LOW[fun.dtype.name]
