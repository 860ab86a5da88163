"""Bounds on the rounding error of each node, over a box."""

import numpy as np
from scipy import sparse

from jaxtraj.base.rounding import REACH
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.exact import CONSTANT
from jaxtraj.expressions.intervals.layers import Curves, Layer, Sums

_OPEN = 1e9  # Times `REACH`. A range that spans more than this counts as open.
_HIGHER_ORDERS = 1.01  # For the products of errors, and for the rounding of the bound itself.


class Errors:
    """Forward error analysis: a node has its own roundings, and its arguments' errors times its slopes.

    An open range, or a pole, would make every error infinite. There a size or a slope counts only as far as
    `REACH` times its least value, or times the largest constant of the problem if that is more.
    """

    def __init__(
        self, layers: list[Layer], roundings: dict[int, dict[int, float]], row: dict[int, int]
    ) -> None:
        """`roundings` are those of `RoundedGraph`, and `row` has the row of each node in a box."""
        self._layers, column = layers, row | {CONSTANT: len(row)}
        entries = [
            (error, row[node], column[k])
            for node in roundings.keys() & row.keys()
            for k, error in roundings[node].items()
            if k in column
        ]
        errors, *places = np.reshape(entries, (-1, 3)).T
        self._own = sparse.csr_array((errors, np.array(places, int)), (len(row), len(column)))
        sums = (layer for layer in layers if isinstance(layer, Sums))
        self._largest = max([1.0, *(np.abs(layer.constants).max() for layer in sums)])

    def over(self, z: Interval, size: int, relative_error: float) -> np.ndarray:
        """For each node and box, how far the computed value may be from the exact one.

        Each of the first `size` nodes, which are variables, may also be wrong by a `relative_error`.
        """
        sizes = _largest(z, self._largest)
        errors = self._own @ np.vstack([sizes, np.ones(sizes.shape[1])])
        errors[:size] += relative_error * sizes[:size]
        for layer in self._layers:
            given = errors[layer.arguments]
            passed = _largest(layer.sensitivities(z), 1.0) * given
            if isinstance(layer, Curves):  # A root is infinitely steep at 0, and yet changes little.
                reached = layer.curve.value(z[layer.arguments] + Interval(-given, given))
                passed = np.fmin(passed, reached.high - reached.low)
            errors[layer.nodes] += layer.adding @ passed
        return np.where(np.isnan(errors), np.inf, _HIGHER_ORDERS * errors)


def _largest(z: Interval, usual: float) -> np.ndarray:
    sizes = abs(z)
    reach = REACH * np.maximum(sizes.low, usual)
    return np.where(sizes.high < _OPEN * reach, sizes.high, reach)
