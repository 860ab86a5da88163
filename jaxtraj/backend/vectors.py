"""Operations in forms that XLA's CPU backend runs on a vector of lanes at a time. Lanes are on the last axis.

On the host, and for few lanes, each is the plain operation.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer

from jaxtraj import backend
from jaxtraj.backend.kernels import has_kernels, once
from jaxtraj.base.trees import Array, namespace

_FEWEST_LANES = 16
_LONGEST_REDUCTION = 32  # XLA rewrites a longer one as windows, which it takes a lane at a time.
# π in parts of 30 bits and a rest, so that the first two times a count of half turns are exact.
_PI_PARTS = (3.141592651605606, 1.9841871583270443e-09, 1.034036596358821e-18)
_LARGEST_ANGLE = 1e6
_SINE_TERMS = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)]  # Enough up to π/2.


def is_wide(values: Array) -> bool:
    """Whether this is compiled code for enough lanes to fill the CPU's vectors."""
    return (
        isinstance(values, Tracer) and values.ndim > 1 and values.shape[-1] >= _FEWEST_LANES and has_kernels()
    )


def is_worth_writing_out(values: Array) -> bool:
    """Whether a short loop over the rows of these lanes should be unrolled, at a cost in compiling.

    On an accelerator each turn of a loop would be several kernels.
    """
    return is_wide(values) or backend.current().is_accelerator


def stored(values: Array) -> Array:
    """`once`, for lanes. A gather or a join that is fused into its use keeps that from being vectorised."""
    return once(values) if is_wide(values) else values


def take(table: Array, rows: np.ndarray) -> Array:
    """`table[rows]` for constant rows, with none of the index arithmetic that slows compilation."""
    if isinstance(table, np.ndarray):
        return table.take(rows, 0)
    rows = np.asarray(rows, np.int32)
    if rows.ndim == 1 and rows.size and np.array_equal(rows, np.arange(rows[0], rows[0] + rows.size)):
        return lax.slice_in_dim(table, int(rows[0]), int(rows[0]) + rows.size)
    if not rows.size:
        return jnp.zeros(rows.shape + table.shape[1:], table.dtype)
    numbers = lax.GatherDimensionNumbers(tuple(range(rows.ndim, rows.ndim + table.ndim - 1)), (0,), (0,))
    return lax.gather(table, rows[..., None], numbers, (1, *table.shape[1:]), mode="promise_in_bounds")


def padded(table: Array, value: int) -> Array:
    """The table with one more row, of `value`. A whole number stays a constant in a tape of this code."""
    row = lax.convert_element_type(lax.broadcast(np.int32(value), (1, *table.shape[1:])), table.dtype)
    return lax.concatenate([table, row], 0)


def total(values: Array) -> Array:
    """The sum of each lane's values."""
    return _reduced("sum", values) if is_wide(values) else values.sum(0)


def most(values: Array) -> Array:
    """The largest of each lane's values, and 0."""
    return (
        jnp.maximum(_reduced("max", values), 0)
        if is_wide(values) and len(values)
        else values.max(0, initial=0)
    )


def _reduced(name: str, values: Array) -> Array:
    """A reduction is vectorised only if nothing is fused with it, and its axis is short."""
    if len(values) > _LONGEST_REDUCTION:
        groups = -(-len(values) // _LONGEST_REDUCTION)
        padding = [(0, -len(values) % groups)] + [(0, 0)] * (values.ndim - 1)
        values = _reduced(name, jnp.pad(values, padding).reshape(-1, groups, *values.shape[1:]))
    return once(getattr(once(values), name)(0)) if len(values) > 1 else getattr(values, name)(0)


def log_product(ratios: Array) -> Array:
    """The sum of each lane's logarithms. In float64 one costs twenty products, so XLA gets them in groups."""
    xp = namespace(ratios)
    if xp is np or ratios.dtype == np.float32 or not len(ratios):
        return xp.log(ratios).sum(0)
    groups = -(-len(ratios) // 16)
    grouped = xp.pad(ratios, [(0, -len(ratios) % groups), (0, 0)], constant_values=1)
    return xp.log(grouped.reshape(-1, groups, ratios.shape[1]).prod(0)).sum(0)


def sin(angle: Array) -> Array:
    """The sine. In float64 XLA would call the C library for each lane."""
    return _wave(angle, 0.0, jnp.sin)


def cos(angle: Array) -> Array:
    """The cosine, likewise."""
    return _wave(angle, 0.5, jnp.cos)


def _wave(angle: Array, lead: float, plain: Callable[[Array], Array]) -> Array:
    """`sin(angle + lead π)`, by Cody and Waite's reduction and Taylor's series."""
    if not is_wide(angle) or angle.dtype != np.float64:
        return plain(angle)
    rest = angle = once(angle)
    turns = jnp.floor(angle / math.pi + (lead + 0.5))
    for part in _PI_PARTS:
        rest = rest - (turns - lead) * part
    square = rest * rest
    series = rest + rest * functools.reduce(lambda tail, term: (tail + term) * square, _SINE_TERMS[::-1], 0.0)
    series = once(jnp.where(turns / 2 == jnp.floor(turns / 2), series, -series))
    is_huge = abs(angle) > _LARGEST_ANGLE
    any_huge = total(is_huge.astype(angle.dtype)).any()
    return lax.cond(any_huge, lambda: jnp.where(is_huge, plain(angle), series), lambda: series)
