"""Low-discrepancy starting points, also where bounds are open."""

from typing import Any

import numpy as np

from jaxtraj.backend.compiling import compiled, is_for_the_device, light
from jaxtraj.base import noise
from jaxtraj.base.sobol import unit_points
from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.flat import FlatProblem

WIDE = 1e6  # A bound this many times further off than a point's size says as little as an open one.


@light
def centre(problem: FlatProblem) -> Array:
    """`x0`, or else the middle of the box, or the point nearest to 0 where that is open or very wide."""
    xp, lower, upper = namespace(problem), problem.lower, problem.upper
    if problem.x0 is not None:
        return problem.clip(problem.x0)
    anchor = problem.clip(xp.zeros_like(lower))
    return xp.where(_is_wide(lower, upper, xp.maximum(abs(anchor), 1)), anchor, lower / 2 + upper / 2)


def spread(problem: FlatProblem, key: Array, count: int, number: Any = 0) -> Array:
    """`count` starts. Each `number` gives others, and with 0 the first is `x0` if there is one.

    They fill the box. Where it is open or very wide, each start draws a reach of 0.3 to 1,000 times the
    size of `x0`, small ones more often, and stays within that. One in four takes 1 for any smaller size. In
    a very wide box, half of the starts range over all of it.
    """
    box = (problem.lower, problem.upper, problem.x0, problem.units * problem.reach)
    seed = noise.seed_from(key, number)
    make = _spread_on_the_device if is_for_the_device(count * problem.size) else _spread
    return make(*box, seed, count, number == 0)


@light
def _spread(lower: Any, upper: Any, x0: Any, sizes: Any, seed: Any, count: int, with_x0: Any) -> Array:
    xp, points = namespace(lower, seed), unit_points(seed, count, len(lower) + 1, lower.dtype)
    unit, draw, row = points[:, :-1], points[:, -1:], np.arange(count)[:, None]
    anchor = xp.clip(xp.zeros_like(lower) if x0 is None else x0, lower, upper)
    own = xp.maximum(abs(anchor), xp.where((anchor != 0) & (row % 2 == 0) & (x0 is not None), 0, sizes))
    size = xp.where(row % 4 == 1, xp.maximum(abs(anchor), 1), own)
    reach = size * 10 ** (3.5 * draw**2 - 0.5)
    near = _is_wide(lower, upper, size) & ((row % 8 < 4) | xp.isinf(upper - lower))
    low = xp.where(near, xp.maximum(lower, anchor - reach), lower)
    high = xp.where(near, xp.minimum(upper, anchor + reach), upper)
    starts = xp.clip(low * (1 - unit) + high * unit, lower, upper).astype(lower.dtype)
    return starts if x0 is None else xp.where((row == 0) & with_x0, anchor, starts)


_spread_on_the_device = compiled(_spread)


def _is_wide(lower: Any, upper: Any, size: Any) -> Any:
    return upper - lower > WIDE * size
