"""HiGHS, which is slow to import, and so loads on first use."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# HiGHS drops an entry of its matrix up to the first size, and refuses one from the second.
_SMALLEST_ENTRY, _LARGEST_ENTRY = 1e-9, 1e15
_LARGEST_SIDE = 1e19  # It takes 1e20 as infinite, and refuses that as a lower side.
_BY_ROWS, _MINIMISE = 2, 1  # Its codes for `passModel`.


class Rows(NamedTuple):
    """`low <= matrix @ columns <= high`, with the matrix in compressed sparse rows."""

    low: np.ndarray
    high: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, low: np.ndarray, matrix: Any, high: np.ndarray) -> "Rows":
        """From a `csr_array`."""
        return cls(low, high, matrix.indptr, matrix.indices, matrix.data)


def silent_highs(options: dict[str, Any]) -> Any:
    """A solver that has these options, prints nothing, and starts no thread."""
    import highspy

    highs: Any = highspy.Highs()
    for name, value in ({"output_flag": False, "threads": 1} | options).items():
        highs.setOptionValue(name, value)
    return highs


def load(
    highs: Any, costs: np.ndarray, lower: np.ndarray, upper: np.ndarray, rows: Rows, is_integer: Any = False
) -> bool:
    """Pass a program to minimise, and say whether HiGHS has taken it.

    What HiGHS cannot hold is relaxed, so that its program has every point of this one.
    """
    low, high, indptr, indices, data = _within_range(rows, lower, upper)
    lower, low = (np.minimum(side, _LARGEST_SIDE) for side in (lower, low))
    upper, high = (np.maximum(side, -_LARGEST_SIDE) for side in (upper, high))
    kinds, sizes = np.full(len(costs), is_integer, np.int32), (len(costs), len(low), len(data))
    model = costs, lower, upper, low, high, indptr[:-1], indices, data, kinds
    return highs.passModel(*sizes, _BY_ROWS, _MINIMISE, 0.0, *model).name != "kError"


def _within_range(rows: Rows, lower: np.ndarray, upper: np.ndarray) -> Rows:
    """The rows, with the range of each term whose entry is too small or large moved into the sides."""
    sizes = np.abs(rows.data)
    is_lost = (sizes != 0) & ~((sizes > _SMALLEST_ENTRY) & (sizes < _LARGEST_ENTRY))
    if not is_lost.any():
        return rows
    owners = np.searchsorted(rows.indptr, np.flatnonzero(is_lost), "right") - 1
    ends = rows.data[is_lost] * np.array([lower, upper])[:, rows.indices[is_lost]]
    least, most = (np.bincount(owners, end, len(rows.low)) for end in (ends.min(0), ends.max(0)))
    with np.errstate(invalid="ignore"):
        low, high = np.fmax(rows.low - most, -np.inf), np.fmin(rows.high - least, np.inf)
    return rows._replace(low=low, high=high, data=np.where(is_lost, 0, rows.data))


def run(highs: Any) -> str:
    """Solve, and give the name of the model's status, such as "kOptimal"."""
    with _own_scheduler(highs):
        highs.run()
    return highs.getModelStatus().name


def dual_ray(highs: Any) -> np.ndarray | None:
    """The weights on the rows that show a program to be infeasible. HiGHS may solve again to get them."""
    with _own_scheduler(highs):
        _, exists, ray = highs.getDualRay()
    return np.array(ray) if exists else None


@contextlib.contextmanager
def _own_scheduler(highs: Any) -> Iterator[None]:
    """All solvers share the scheduler that the first one starts, and one with other `threads` then fails.

    So we neither use the one that a user's solver has left, nor leave ours behind.
    """
    highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highs.resetGlobalScheduler(True)
