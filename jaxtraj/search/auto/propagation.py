"""Narrowing the integers' bounds in a dive, by what the rows and the cutoff imply. Only on the host."""

import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.batch import Batch


def narrowed(batch: Batch, boxes: Array, is_due: Array) -> tuple[Array, Array]:
    """The boxes, and which may hold a point. Their axes are (box, side, variable, lane).

    A continuous variable keeps its bounds, which would only repeat the rows, unless one value is left to it.
    """
    contractor, is_nonempty = batch.contractor, np.ones((len(boxes), boxes.shape[-1]), bool)
    if contractor is None or not isinstance(boxes, np.ndarray) or not is_due.any():
        return boxes, is_nonempty
    is_integer, cutoff = batch.problem.is_integer[:, None], np.max(np.asarray(batch.limits().cutoff))
    due, boxes = boxes[..., is_due], boxes.copy()
    sides = due.transpose(1, 0, 3, 2)
    lower, upper = sides.reshape(2, -1, len(is_integer))
    *found, is_empty = contractor.contract(lower, upper, float(cutoff), passes=1)
    is_nonempty[:, is_due] = ~is_empty.reshape(len(boxes), -1)
    found = np.reshape(found, sides.shape).transpose(1, 0, 3, 2)
    is_taken = is_integer | (found[:, :1] == found[:, 1:])
    boxes[..., is_due] = np.where(is_taken & is_nonempty[:, None, None, is_due], found + 0.0, due)
    return boxes, is_nonempty
