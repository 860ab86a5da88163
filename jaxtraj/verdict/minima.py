"""Telling distinct end points apart."""

import numpy as np

from jaxtraj.base.trees import Array, namespace, while_loop
from jaxtraj.core.flat import lengths

_Groups = tuple[Array, Array, Array, int]  # The points left, each group's best row and size, and the count.


def distinct(
    x: Array,
    value: Array,
    valid: Array,
    lower: Array,
    upper: Array,
    max_groups: int,
    closeness: float | None = None,
    units: float | Array = 1.0,
) -> tuple[Array, Array]:
    """Group the valid rows of `x`, lowest first. Returns each group's best row and its size (0 if padding).

    Two points are one where every variable agrees to a thousandth of its length (a hundredth in float32).
    """
    xp, closeness = namespace(x, value, valid), closeness or (1e-2 if x.dtype == np.float32 else 1e-3)
    by_variable = x.T.copy()  # NumPy is several times quicker along the long axis.

    def next_group(carry: _Groups) -> _Groups:
        ungrouped, rows, hits, count = carry
        row = xp.argmin(xp.where(ungrouped, value, np.inf)).astype(np.int32)
        radius = closeness * lengths(x[row], lower, upper, units)
        same = ungrouped & xp.all(abs(by_variable - x[row][:, None]) <= radius[:, None], axis=0)
        here = np.arange(max_groups) == count
        rows, hits = xp.where(here, row, rows), xp.where(here, same.sum(dtype=np.int32), hits)
        return ungrouped & ~same, rows, hits, count + 1

    def unfinished(carry: _Groups) -> Array | np.bool_:
        return carry[0].any() & (carry[3] < max_groups)

    empty = np.zeros(max_groups, np.int32)
    return while_loop(unfinished, next_group, (valid, empty, empty, 0))[1:3]
