"""What a flow learns at its start: which bounds it must not cross, and the units to move in."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem

# With a row of slope `a` below these, the flow oscillates for about `1/a` cycles. A row above them acts as a
# kink, along which the solver must take tiny steps.
_GOOD_SLOPES = (0.5, 100.0)
_ROW_SLOPE = 4.0  # The slope that a row is scaled to. It damps the row's oscillation with room to spare.
# Likewise for the objective. It is low so that the bounds' penalty outweighs most concave objectives.
_OBJECTIVE_SLOPE = 0.25


class FlowScaling(NamedTuple):
    """The flow moves in `x / units`, on the objective and the rows times `factors`. All are powers of two."""

    units: Array
    factors: Array
    walls: Array
    """The lowest and highest value that each variable may take on its way, in the flow's units.

    A bound is an inequality, which the flow crosses, so most are infinite. Where a function is not
    defined beyond a bound, as with `√x`, it is a wall instead, and so are the bounds of a fixed variable.
    """

    @classmethod
    def at(
        cls, problem: FlatProblem, x: Array, always: bool | Array, if_needed: bool | Array
    ) -> "FlowScaling":
        """Probe along each variable. The last two arguments say when to leave the user's units."""
        bounds, width = jnp.stack([problem.lower, problem.upper]), problem.upper - problem.lower
        outward, size = np.array([[-1], [1]], x.dtype), jnp.maximum(jnp.abs(x), 1)
        units = _power_of_two(jnp.where(width < 1e3 * size, width, size))
        stride = jnp.where(problem.upper - x > x - problem.lower, 1, -1) * units / 16
        beyond = bounds + outward * 1e-3 * jnp.maximum(jnp.abs(bounds), 1)
        here, probed = _probe(problem, x, jnp.stack([*jnp.where(jnp.isinf(bounds), x, beyond), x + stride]))

        slopes = jnp.where(width[:, None] > 0, (probed[2] - here) / stride[:, None], 0)
        row_slopes = jnp.sqrt(jnp.sum(slopes[:, 1:] ** 2, axis=0))
        is_badly_scaled = (row_slopes > 0) & ((row_slopes < _GOOD_SLOPES[0]) | (row_slopes > _GOOD_SLOPES[1]))
        targets = jnp.array([_OBJECTIVE_SLOPE] + [_ROW_SLOPE] * problem.rows, x.dtype)
        factors = _power_of_two(targets / jnp.sqrt(jnp.sum((slopes * units[:, None]) ** 2, axis=0)))
        scaled = always | (if_needed & jnp.any(is_badly_scaled))
        units, factors = jnp.where(scaled, units, 1), jnp.where(scaled, factors, 1)

        # A wall stands just inside its bound, since the slope on the bound itself may be infinite.
        least_margin = 1e-12 if x.dtype == np.float32 else 1e-20
        margin = jnp.maximum(np.finfo(x.dtype).eps * jnp.abs(bounds), least_margin)
        is_wall = ~jnp.isfinite(jnp.sum(probed[:2], axis=-1)) & jnp.isfinite(bounds)
        walls = jnp.where(is_wall, bounds - outward * margin, outward * np.inf)
        return cls(units, factors, jnp.where(width == 0, bounds, walls) / units)

    def values(self, problem: FlatProblem, x: Array) -> tuple[Array, Array]:
        """The objective and the rows, with both `x` and the results in the flow's units."""
        fun, rows = problem.values(x * self.units)
        return fun * self.factors[0], rows * self.factors[1:]


def _probe(problem: FlatProblem, x: Array, entries: Array) -> tuple[Array, Array]:
    """The objective and the rows at `x`, and at `x` with each of `entries` in turn for its variable."""

    def values(change: tuple[Array, Array]) -> Array:
        fun, rows = problem.values(jnp.where(jnp.arange(len(x)) == change[0], change[1], x))
        return jnp.concatenate([fun[None], rows])

    places = np.append(np.tile(np.arange(len(x)), len(entries)), -1)
    results = lax.map(values, (places, jnp.pad(entries.ravel(), (0, 1))), batch_size=min(len(places), 512))
    return results[-1], results[:-1].reshape(*entries.shape, -1)


def _power_of_two(value: Array) -> Array:
    """The nearest one, by which a product is exact; or 1 where `value` says nothing."""
    usable = jnp.isfinite(value) & (value > 0)
    exponent = jnp.clip(jnp.round(jnp.log2(jnp.where(usable, value, 1))), -100, 100)
    bits, whole = np.finfo(value.dtype), jnp.int32 if value.dtype == np.float32 else jnp.int64
    return lax.bitcast_convert_type((exponent.astype(whole) + bits.maxexp - 1) * 2**bits.nmant, value.dtype)
