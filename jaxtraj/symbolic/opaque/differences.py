"""Finite differences that stay inside the bounds. Each function takes many points, one a row.

A point that holds a NaN is not evaluated, which is how a row or a variable is left out.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from jaxtraj.base.trees import Array, namespace, while_loop

Evaluate = Callable[[Array], Array]
"""From points of shape `(rows, points, n)` to values of shape `(rows, points, k)`."""

_LEAST_FORWARD_SIGNAL = 1e6  # In roundings: a forward difference below this has fewer digits than `tol` asks.
_LEAST_CENTRAL_SIGNAL = 100
_WIDENING, _WIDEST = 30, 0.1  # Of a step whose effect is lost in rounding, relative to a variable's length.


def frame_of(lower: Array, upper: Array) -> Array:
    """The bounds and each variable's typical size, end to end."""
    xp = namespace(lower, upper)
    return xp.concatenate([lower, upper, xp.ones_like(lower)])


def narrowed(frame: Array, units: Array) -> Array:
    """The frame with other typical sizes."""
    return namespace(frame, units).concatenate([frame[: -len(units)], units])


def open_frame(size: int, dtype: DTypeLike) -> np.ndarray:
    """The frame of variables that have no bounds."""
    return np.repeat(np.array([-np.inf, np.inf, 1], dtype), size)


def _sides(x: Array, frame: Array) -> tuple[Array, Array, Array]:
    """The bounds, widened to hold `x`, and the lengths that steps are relative to."""
    xp = namespace(x, frame)
    lower, upper, typical = xp.split(frame, 3, axis=-1)
    length = xp.minimum(xp.maximum(abs(x), typical), upper - lower)
    return xp.minimum(lower, x), xp.maximum(upper, x), length


def quotients(
    evaluate: Evaluate, x: Array, value: Array, frame: Array, step_size: Array | float, central: bool
) -> tuple[Array, Array]:
    """The Jacobians from steps of `step_size` times each length, and the largest change of each value.

    Beside a bound, both points of a central difference lie on the inner side.
    """
    xp, (lower, upper, length) = namespace(x, value, frame, step_size), _sides(x, frame)
    step = xp.maximum(step_size * length, 4 * np.finfo(x.dtype).eps * abs(x))
    step = xp.minimum(step, xp.maximum(upper - x, x - lower) / 2)
    first = xp.where(upper - x >= 2 * step, step, -step)
    moves = [first, xp.where(xp.minimum(upper - x, x - lower) >= step, -first, 2 * first)][: 1 + central]
    ends = xp.stack([xp.where(step > 0, xp.clip(x + move, lower, upper), np.nan) for move in moves], 1)
    rows, size = x.shape
    points = xp.where(np.eye(size, dtype=bool), ends[..., None], x[:, None, None])
    found, value = evaluate(points.reshape(rows, -1, size)).reshape(*ends.shape, -1), value[:, None, None]
    changes = xp.where(found == value, 0, found - value)  # A row with no limit stays infinite.
    taken = (ends - x[:, None])[..., None]
    slopes = changes / taken
    slope = slopes[:, 0]
    if central:
        both = (taken[:, 1] * slope - taken[:, 0] * slopes[:, 1]) / (taken[:, 1] - taken[:, 0])
        slope = xp.where(xp.isfinite(both), both, xp.where(xp.isfinite(slope), slope, slopes[:, 1]))
    largest = xp.where(xp.isfinite(changes), abs(changes), 0).max((1, 2))
    return xp.where(step[..., None] == 0, 0, slope).swapaxes(1, 2), largest


def jacobians(evaluate: Evaluate, x: Array, value: Array, frame: Array) -> Array:
    """By forward differences; by central ones where those are lost in rounding, as near a minimum.

    Those are widened in turn, since a slope of zero that only means "too small to see" is a false success.
    """
    xp, eps = namespace(x, value, frame), float(np.finfo(x.dtype).eps)

    def attempt(pending: Array, step_size: Array | float, central: bool) -> tuple[Array, Array]:
        where_pending = xp.where(pending[:, None], x, np.nan)
        slopes, change = quotients(evaluate, where_pending, value, frame, step_size, central)
        noise = eps * (abs(value) + abs(slopes * x[:, None]).sum(-1))
        least = _LEAST_CENTRAL_SIGNAL if central else _LEAST_FORWARD_SIGNAL
        return slopes, pending & ~(change > least * noise).any(-1)

    def widen(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slopes, pending, step_size = state
        wider, is_noise = attempt(pending, step_size, True)
        return xp.where(pending[:, None, None], wider, slopes), is_noise, step_size * _WIDENING

    slopes = xp.full((*value.shape, x.shape[1]), np.nan, x.dtype)
    pending = xp.isfinite(x).all(-1) & xp.isfinite(value).any(-1)
    if eps**-0.5 > _LEAST_FORWARD_SIGNAL:
        slopes, pending = attempt(pending, eps**0.5, False)
    first = (slopes, pending, xp.asarray(eps ** (1 / 3), x.dtype))
    return while_loop(lambda state: state[1].any() & (state[2] <= _WIDEST * 2), widen, first)[0]


def along(
    evaluate: Callable[[Array], Array], x: Array, frame: Array, direction: Array, step_size: float
) -> Array:
    """The derivative along one direction, from two points. `evaluate` takes points shaped like `x`."""
    xp, (lower, upper, length) = namespace(x, frame, direction), _sides(x, frame)
    reach = xp.where(length > 0, abs(direction) / length, 0).max(-1, keepdims=True)
    time = step_size / xp.where(reach > 0, reach, 1)
    move = xp.where(length > 0, time * direction, 0)
    # Each variable's two ends slide together until both are inside.
    middle = xp.clip(x, lower + abs(move), upper - abs(move))
    change = evaluate(xp.clip(middle + move, lower, upper)) - evaluate(xp.clip(middle - move, lower, upper))
    return change / (2 * time.reshape(time.shape[:-1] + (1,) * (change.ndim - time.ndim + 1)))
