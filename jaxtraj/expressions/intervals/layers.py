"""Nodes of one kind and depth, as array operations on ranges that have a row a node and a column a box."""

import abc
from typing import Any

import numpy as np
from scipy import sparse

from jaxtraj.expressions.intervals.arithmetic import (
    EVERYTHING,
    ONE,
    SMALLEST,
    ZERO,
    Interval,
    exactly,
    sum_error,
)
from jaxtraj.expressions.intervals.curves import Curve


class Layer(abc.ABC):
    """An *edge* joins a node to one of its arguments.

    Attributes:
        nodes: The rows that this layer computes.
        arguments: For each edge, the row of its argument.
        owners: For each edge, its node, counted within the layer.
        is_sure: Whether the nodes are defined at every feasible point. Only then may they narrow others.
    """

    def __init__(self, nodes: slice, arguments: np.ndarray, owners: np.ndarray, is_sure: bool) -> None:
        self.nodes, self.arguments, self.owners, self.is_sure = nodes, arguments, owners, is_sure
        self.targets, position, counts = np.unique(arguments, return_inverse=True, return_counts=True)
        self.gathering = _adding(position, len(self.targets))
        self.adding = _adding(owners, nodes.stop - nodes.start)
        # Edges that share an argument go in different turns, since NumPy's `maximum.at` is slow.
        order = np.argsort(arguments, kind="stable")
        turn = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
        self._turns = [order[turn == k] for k in range(counts.max(initial=0))]

    @abc.abstractmethod
    def forward(self, z: Interval) -> Interval:
        """The range of each node, from those of its arguments."""

    @abc.abstractmethod
    def backward(self, z: Interval) -> Interval:
        """For each edge, the range that its node and the other arguments leave to its argument."""

    @abc.abstractmethod
    def slopes(self, z: Interval, centre: Interval) -> Interval:
        """For each edge a range of `s`, so that `node - its centre = Σ s · (argument - its centre)`."""

    def sensitivities(self, z: Interval) -> Interval:
        """For each edge, the factor by which an error in its argument reaches its node, but for jumps."""
        return self.slopes(z, z)

    def narrow_arguments(self, z: Interval) -> None:
        """Apply `backward`, in place."""
        found = self.backward(z)
        for edges in self._turns:
            rows = self.arguments[edges]
            z[rows] = z[rows] & found[edges]


class Sums(Layer):
    """`constant + Σ weight · argument`, whose numbers are the floats nearest to the true ones."""

    def __init__(self, *layer: Any, weights: np.ndarray, constants: np.ndarray) -> None:
        super().__init__(*layer)
        self.weights, self.constants = weights[:, None], constants[:, None]
        self._error = sum_error(np.bincount(self.owners, minlength=len(constants)))[:, None]

    def _terms(self, z: Interval) -> tuple[np.ndarray, np.ndarray]:
        ends = self.weights * z.low[self.arguments], self.weights * z.high[self.arguments]
        return np.minimum(*ends), np.maximum(*ends)

    def _total(self, terms: np.ndarray, side: int) -> np.ndarray:
        sizes = self.adding @ np.abs(terms) + np.abs(self.constants)
        return self.adding @ terms + self.constants + side * (self._error * sizes + SMALLEST * (sizes > 0))

    def forward(self, z: Interval) -> Interval:
        """The sums of the terms' ends."""
        low, high = self._terms(z)
        return Interval.rounded(self._total(low, -1), self._total(high, 1))

    def _others(self, terms: np.ndarray, side: int) -> np.ndarray:
        """For each edge, a bound on its sum without its own term."""
        is_open = np.isinf(terms)
        if not is_open.any():
            return self._total(terms, side)[self.owners] - terms
        terms = np.where(is_open, 0, terms)
        has_other_open = (self.adding @ is_open.astype(float))[self.owners] > is_open
        return np.where(has_other_open, side * np.inf, self._total(terms, side)[self.owners] - terms)

    def backward(self, z: Interval) -> Interval:
        """The sum less its other terms."""
        (low, high), own = self._terms(z), z[self.nodes][self.owners]
        first = (own.low - self._others(high, 1)) / self.weights
        last = (own.high - self._others(low, -1)) / self.weights
        is_rising = self.weights > 0
        low, high = np.where(is_rising, first, last), np.where(is_rising, last, first)
        return Interval.rounded(low, high, sum_error(0))

    def slopes(self, z: Interval, centre: Interval) -> Interval:
        """The weights."""
        return Interval.rounded(self.weights, self.weights)


class Products(Layer):
    """The edges to all the left factors come first."""

    def _factors(self) -> list[np.ndarray]:
        return list(self.arguments.reshape(2, -1))

    def forward(self, z: Interval) -> Interval:
        """The products."""
        left, right = self._factors()
        return z[left] * z[right]

    def backward(self, z: Interval) -> Interval:
        """The product over the other factor."""
        return z[self.nodes][self.owners].solved_for(z[np.concatenate(self._factors()[::-1])])

    def slopes(self, z: Interval, centre: Interval) -> Interval:
        """The mean of the other factor and its centre."""
        others = np.concatenate(self._factors()[::-1])
        return (z[others] + centre[others]) * exactly(0.5)


class Curves(Layer):
    """One function of one argument."""

    def __init__(self, *layer: Any, curve: Curve) -> None:
        super().__init__(*layer)
        self.curve = curve

    def forward(self, z: Interval) -> Interval:
        """The function's range."""
        return self.curve.value(z[self.arguments])

    def backward(self, z: Interval) -> Interval:
        """The function's inverse."""
        return self.curve.inverse(z[self.nodes], z[self.arguments])

    def slopes(self, z: Interval, centre: Interval) -> Interval:
        """By the first derivative, and by Taylor's formula with the second."""
        curve, at = self.curve, centre[self.arguments]
        both = z[self.arguments] | at
        by_taylor = curve.slope(at) + curve.bend(both) * (z[self.arguments] - at) * exactly(0.5)
        is_at_pole = at.has_zero() & ("nonzero" in curve.needs)
        return (curve.slope(both) & by_taylor).where(curve.is_defined_on(both) & ~is_at_pole, EVERYTHING)

    def sensitivities(self, z: Interval) -> Interval:
        """The first derivative."""
        return ZERO if self.curve.has_jumps else self.curve.slope(z[self.arguments])


class Choices(Layer):
    """`where`. The edges to the conditions come first, then those to the values for 1, and those for 0."""

    def forward(self, z: Interval) -> Interval:
        """The chosen branch, or the hull of both."""
        condition, first, second = (z[rows] for rows in self.arguments.reshape(3, -1))
        return first.where(condition.low > 0, second.where(condition.high < 1, first | second))

    def backward(self, z: Interval) -> Interval:
        """Only a chosen branch is narrowed, since the other may be undefined."""
        own, (condition, first, second) = z[self.nodes], (z[rows] for rows in self.arguments.reshape(3, -1))
        first, second = first & own, second & own
        truth = Interval(1.0 * (second.low > second.high), 1.0 * (first.low <= first.high))
        is_true, is_false = condition.low > 0, condition.high < 1
        return _stacked(truth, own.where(is_true, EVERYTHING), own.where(is_false, EVERYTHING))

    def slopes(self, z: Interval, centre: Interval) -> Interval:
        """Those of the chosen branch. A jump has any slope."""
        conditions = self.arguments.reshape(3, -1)[0]
        both = z[conditions] | centre[conditions]
        # A condition that is undefined at the centre is 1/2 there, for which `forward` takes the first.
        is_first, is_second = both.low > 0, (both.high < 1) & (centre.low[conditions] <= 0)
        is_settled = is_first | is_second
        by_first = ONE.where(is_first, ZERO.where(is_second, EVERYTHING))
        by_second = ONE.where(is_second, ZERO.where(is_first, EVERYTHING))
        return _stacked(ZERO.where(is_settled, EVERYTHING), by_first, by_second)

    def sensitivities(self, z: Interval) -> Interval:
        """1 for a branch that may be chosen."""
        condition = z[self.arguments.reshape(3, -1)[0]]
        passes = 1.0 * np.vstack([np.zeros(condition.low.shape), condition.high > 0, condition.low < 1])
        return Interval(passes, passes)


def _stacked(*parts: Interval) -> Interval:
    return Interval(np.vstack([part.low for part in parts]), np.vstack([part.high for part in parts]))


def _adding(groups: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix that adds up rows by their group."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups)))
