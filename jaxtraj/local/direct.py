"""DIRECT (dividing rectangles) in a small box, run only until it finds a point below the centre."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.base.trees import Array


class _Boxes(NamedTuple):
    centres: Array
    values: Array
    cuts: Array  # How often each box has been cut in three. The sides take turns, so this gives its shape.
    threshold: Array  # The value of the last box that was cut in this pass.
    splits: Array


def lower_point(
    evaluate: Callable[[Array], tuple[Array, Array]],
    x: Array,
    value: Array,
    grid: Array,
    splits: int,
    first_variable: Array,
) -> tuple[Array, Array, Array]:
    """The best point found within one and a half `grid` of `x`, its value, and the number of splits made.

    Each pass cuts, from the largest size to the smallest, the best box of each size that is lower than every
    larger one.

    Args:
        evaluate: Takes two points, and returns them within the bounds, and their values.
        x: The centre.
        value: Its value.
        grid: The first cut's step along each variable.
        splits: The most boxes to cut.
        first_variable: The variable to cut first.
    """
    size, places, largest = len(x), jnp.arange(2 * splits + 1), jnp.finfo(x.dtype).max
    thirds = jnp.asarray(3.0 ** -np.arange(splits // size + 1), x.dtype)

    def split(boxes: _Boxes) -> _Boxes:
        # Boxes that are not finite are cut last among their size, and places not yet used never.
        values = jnp.where(places <= 2 * boxes.splits, jnp.minimum(boxes.values, largest), jnp.inf)
        eligible = values < jnp.where(values.min() < boxes.threshold, boxes.threshold, jnp.inf)
        cuts = jnp.min(jnp.where(eligible, boxes.cuts, splits))
        chosen = jnp.argmin(jnp.where(eligible & (boxes.cuts == cuts), values, jnp.inf))
        step = jnp.where(jnp.arange(size) == (cuts + first_variable) % size, grid * thirds[cuts // size], 0)
        centres, new_values = evaluate(boxes.centres[chosen] + step * np.array([[-1], [1]], x.dtype))
        first = 2 * boxes.splits + 1
        return _Boxes(
            lax.dynamic_update_slice_in_dim(boxes.centres, centres, first, 0),
            lax.dynamic_update_slice_in_dim(boxes.values, new_values, first, 0),
            jnp.where((places == chosen) | (places >= first), cuts + 1, boxes.cuts),
            values[chosen],
            boxes.splits + 1,
        )

    start = _Boxes(
        jnp.broadcast_to(x, (len(places), size)),
        jnp.full(len(places), value),
        jnp.zeros(len(places), jnp.int32),
        jnp.full_like(value, jnp.inf),
        jnp.zeros((), jnp.int32),
    )
    boxes = lax.while_loop(
        lambda boxes: (boxes.splits < splits) & (boxes.values.min() >= value), split, start
    )
    best = jnp.argmin(boxes.values)
    return boxes.centres[best], boxes.values[best], boxes.splits
