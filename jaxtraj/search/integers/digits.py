"""Whole numbers as sums of binaries, which makes their products and their functions linear."""

import collections
import math

import numpy as np

from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.curves import Curve
from jaxtraj.relaxations.inequalities import mccormick
from jaxtraj.search.integers.program import MixedIntegerProgram

_MOST_DIGITS = 12
_MOST_VALUES = 64  # A function of an integer with at most this many values becomes a table.
LARGEST = 1e7
"""The largest coefficient that we make. With more, HiGHS's tolerances would swamp the rest of its row."""

Form = tuple[float, list[tuple[int, float]]]
"""A constant, and columns with their weights."""


class BinaryExpansions:
    """Adds to a program. A *digit* is a whole column whose bounds are 1 apart."""

    def __init__(
        self, program: MixedIntegerProgram, z: Interval, is_whole: np.ndarray, forms: dict[int, Form]
    ) -> None:
        """`z` has the nodes' ranges, and `forms` those that equal a weighted sum of others."""
        self.program, self._is_whole, self._forms = program, is_whole, forms
        self._low, self._high = z.low.tolist(), z.high.tolist()
        self._made: dict[int, Form] = {}
        self._products: dict[tuple[int, int], int] = {}
        self._tables: dict[int, list[int]] = {}
        self._expansions: dict[int, list[int]] = {}

    def count(self, node: int) -> float:
        """How many digits a node takes."""
        width = self._high[node] - self._low[node]
        if width <= 1e-12 * abs(self._low[node]) < math.inf:
            return 0
        count = sum(self.count(k) for k, _ in self._forms[node][1]) if node in self._forms else None
        if count is not None and count <= _MOST_DIGITS:
            return count
        return int(width).bit_length() if self._is_whole[node] and width < 2**_MOST_DIGITS else math.inf

    def of(self, node: int) -> Form:
        """A node whose `count` is finite, in digits."""
        if node not in self._made:
            self._made[node] = self._make(node)
        return self._made[node]

    def _make(self, node: int) -> Form:
        low, count = self._low[node], self.count(node)
        if count == 0:
            return low, []
        if self._is_whole[node] and self._high[node] - low == 1:
            return 0, [(node, 1)]
        if node in self._forms and count == sum(self.count(k) for k, _ in self._forms[node][1]):
            constant, terms = self._forms[node]
            parts = [(weight, *self.of(k)) for k, weight in terms]
            constant += sum(weight * part for weight, part, _ in parts)
            return constant, [(k, weight * w) for weight, _, digits in parts for k, w in digits]
        return low, [(bit, 2.0**place) for place, bit in enumerate(self._bits(node))]

    def _bits(self, node: int) -> list[int]:
        if node not in self._expansions:
            low, program = self._low[node], self.program
            bits = [program.add_column(0, 1, True) for _ in range(int(self._high[node] - low).bit_length())]
            program.add_row([*((bit, 2.0**place) for place, bit in enumerate(bits)), (node, -1)], -low, -low)
            self._expansions[node] = bits
        return self._expansions[node]

    def multiply(self, node: int, factors: list[int], uses: collections.Counter[int]) -> bool:
        """Make `node` the product exactly, if that can be. A factor of many `uses` shares its digits."""
        for whole, other in sorted([factors, factors[::-1]], key=lambda f: self.count(f[0]) / uses[f[0]]):
            count, reach = self.count(whole), max(-self._low[other], self._high[other])
            if count == 0 or (count < math.inf and reach < LARGEST):
                constant, digits = self.of(whole)
                if digits != [(whole, 1)]:  # Else McCormick's planes are exact already.
                    terms = [(self._product(digit, other), weight) for digit, weight in digits]
                    self.program.add_row([*terms, (other, constant), (node, -1)], 0, 0)
                return True
        return False

    def _product(self, digit: int, other: int) -> int:
        if (digit, other) not in self._products:
            program = self.program
            self._products[digit, other] = product = program.add_column(-np.inf, np.inf)
            for a, a_side in ((program.lower[digit], 1), (program.upper[digit], -1)):
                for b, b_side in ((self._low[other], 1), (self._high[other], -1)):
                    weights, constant = mccormick(a, b, a_side * b_side)
                    program.add_row(list(zip((product, digit, other), weights)), -constant)
        return self._products[digit, other]

    def tabulate(self, node: int, argument: int, curve: Curve) -> bool:
        """Make `node` the function exactly, by a binary for each value of its argument, if those are few."""
        low, high, program = self._low[argument], self._high[argument], self.program
        if not (self._is_whole[argument] and high - low < _MOST_VALUES):
            return False
        places = np.arange(low, high + 1)
        values = curve.value(Interval.of(places))
        if not (abs(values).high < LARGEST).all() or (values.high - values.low > 1e-6).any():
            return False
        if argument not in self._tables:
            self._tables[argument] = chosen = [program.add_column(0, 1, True) for _ in places]
            program.add_row([(column, 1) for column in chosen], 1, 1)
            program.add_row([*zip(chosen, places), (argument, -1)], 0, 0)
        program.add_row([*zip(self._tables[argument], values.middle()), (node, -1)], 0, 0)
        return True

    def require_distance(self, nodes: np.ndarray, values: np.ndarray, least: float) -> None:
        """Make some variables differ from their `values` in at least so many digits (a no-good cut)."""
        terms, constant = [], 0.0
        for node, value in zip(nodes.tolist(), values.tolist()):
            low, high = self._low[node], self._high[node]
            if not low <= value <= high:
                constant += 1
            elif value in (low, high):
                sign = (low < high) * (1 if value == low else -1)
                terms, constant = [*terms, (node, sign)], constant - sign * value
            elif high - low >= 2**_MOST_DIGITS:
                return
            else:
                for place, digit in enumerate(self._bits(node)):
                    is_set = int(value - low) >> place & 1
                    terms, constant = [*terms, (digit, 1 - 2 * is_set)], constant + is_set
        self.program.add_row(terms, least - constant)
