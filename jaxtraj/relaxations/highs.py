"""HiGHS, which is slow to import, and so loads on first use."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxtraj.relaxations.rows import LinearRows

if TYPE_CHECKING:
    from highspy import Highs

# HiGHS drops an entry of its matrix up to the first size, and refuses one from the second.
_SMALLEST_ENTRY, _LARGEST_ENTRY = 1e-9, 1e15
_LARGEST_SIDE = 1e19  # It takes 1e20 as infinite, and refuses that as a lower side.
_BY_ROWS, _MINIMISE = 2, 1  # Its codes for `passModel`.


def silent_highs(options: Mapping[str, bool | int | float | str]) -> "Highs":
    """A solver that has these options, prints nothing, and starts no thread."""
    import highspy

    highs = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def load(
    highs: "Highs",
    costs: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    rows: LinearRows,
    is_integer: np.ndarray | bool = False,
) -> bool:
    """Pass a program to minimise, and say whether HiGHS has taken it.

    What HiGHS cannot hold is relaxed, so that its program has every point of this one.
    """
    is_in_range = (np.abs(rows.data) > _SMALLEST_ENTRY) & (np.abs(rows.data) < _LARGEST_ENTRY)
    low, high, indptr, indices, data = rows.without(~is_in_range, lower, upper)
    lower, low = (np.minimum(side, _LARGEST_SIDE) for side in (lower, low))
    upper, high = (np.maximum(side, -_LARGEST_SIDE) for side in (upper, high))
    kinds, sizes = np.full(len(costs), is_integer, np.int32), (len(costs), len(low), len(data))
    model = costs, lower, upper, low, high, indptr[:-1], indices, data, kinds
    return highs.passModel(*sizes, _BY_ROWS, _MINIMISE, 0.0, *model).name != "kError"


def run(highs: "Highs") -> str:
    """Solve, and give the name of the model's status, such as "kOptimal"."""
    with _own_scheduler(highs):
        highs.run()
    return highs.getModelStatus().name


def dual_ray(highs: "Highs") -> np.ndarray | None:
    """The weights on the rows that show a program to be infeasible. HiGHS may solve again to get them."""
    with _own_scheduler(highs):
        _, exists, ray = highs.getDualRay()  # pyright: ignore  # The stubs lack it.
    return np.array(ray) if exists else None


@contextlib.contextmanager
def _own_scheduler(highs: "Highs") -> Iterator[None]:
    """All solvers share the scheduler that the first one starts, and one with other `threads` then fails.

    So we neither use the one that a user's solver has left, nor leave ours behind.
    """
    highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highs.resetGlobalScheduler(True)
