"""Expressions that keep account of how far floating-point arithmetic may take them from their exact values.

The account is a running error bound, kept as each operation is read, so that terms which cancel in the exact
expression still count. `errors` turns it into numbers for a box.
"""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from jaxtraj.base.rounding import REACH
from jaxtraj.expressions.graph import Node
from jaxtraj.expressions.intervals.curves import CURVES
from jaxtraj.expressions.intervals.exact import CONSTANT, ExactGraph, Need, Sum, as_sum

_LIBRARY_ROUNDINGS = 16  # Of a function such as `exp`. Two make a unit in the last place.
_EXACT = ("abs", "relu", "where")  # These pass an argument on unrounded.
_JUMPS = [name for name, curve in CURVES.items() if curve.has_jumps]
# These jump, or their domain ends, at other places than 0.
_EDGED = {name for name, curve in CURVES.items() if curve.has_jumps or curve.needs} - {"step", "log"}
_DEPTH = 12  # To which an expression is searched for terms that cancel.
_MOST_CANCELLED = 0.01  # A term whose error may be a larger fraction of it has no sure sign.


class RoundedGraph(ExactGraph):
    """Where a function jumps or its domain ends, a tiny error has a large effect.

    So its argument gets a *blur*: a new unknown that stands for the argument's rounding error. A pole
    needs one only if integers lead to it, since a continuous variable comes as near to it unrounded.

    Attributes:
        roundoff: The relative error of one rounding, in the operation that is being read.
        roundings: For a node, the largest `Sum.rounding` with which it is used.
        blurs: For each blur, the node whose error it is.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray, integers: Iterable[int]) -> None:
        self.roundoff = float(np.finfo(lower.dtype).eps) / 2
        self.roundings: dict[int, dict[int, float]] = {}
        self.blurs: dict[int, int] = {}
        self._blur_of: dict[object, Sum] = {}
        # Whole numbers are computed exactly while they are small. This has a bound on each.
        reach = np.nan_to_num(np.maximum(-lower, upper).astype(float), posinf=REACH)
        self._whole = {k: float(reach[k]) for k in integers}
        self._of_integers = set(integers)  # The nodes that depend on one.
        super().__init__(lower)

    def rounded(self, u: Sum) -> Sum:
        """The same expression after one more rounding."""
        return u._replace(rounding=_added((1, u.rounding), (self.roundoff, _sizes(u))))

    def combine(self, *parts: tuple[Fraction | float, Sum]) -> Sum:
        """The terms may be added in any order, so each may meet every rounding."""
        result = super().combine(*parts)
        parts = tuple((w, u) for w, u in parts if w and (u.terms or u.constant or u.rounding))
        if sum(_size(w) * self._whole_size(u, w) for w, u in parts) * self.roundoff < 1:
            return result
        errors = []
        for weight, u in parts:
            # A quotient may be computed as a product with the rounded reciprocal.
            size, count = _size(weight), len(parts) - 1 + 2 * (abs(weight) != 1)
            errors += [(size, u.rounding), (size * count * self.roundoff, _sizes(u) if count else {})]
        return result._replace(rounding=_added(*errors))

    def _whole_size(self, u: Sum, weight: Fraction | float = 1) -> float:
        """A bound on an expression that is whole and exact, if its weight is whole too. Else infinity."""
        if u.rounding or weight % 1 or u.constant.denominator > 1:
            return math.inf
        if not all(k in self._whole and c.denominator == 1 for k, c in u.terms.items()):
            return math.inf
        return sum(size * self._whole.get(k, 1) for k, size in _sizes(u).items())

    def _atom(self, node: Node, needs: Iterable[Need] = ()) -> Sum:
        result, kind = super()._atom(node, needs), node.kind
        (number,), sizes = result.terms, [self._whole.get(k, math.inf) for k in node.arguments]
        if not self._of_integers.isdisjoint(node.arguments):
            self._of_integers.add(number)
        if kind in ("leaf", "sum", "floor"):
            return result
        if isinstance(kind, Fraction) and kind.denominator == 1:
            count, size = _size(kind) + 1, np.power(sizes[0], _size(kind)) if kind > 0 else math.inf
        elif kind == "product":
            count, size = 1, math.prod(sizes)
        elif kind in _EXACT:
            count, size = 0, max(sizes)
        else:
            count, size = _LIBRARY_ROUNDINGS, 1 if kind == "step" else math.inf
        if size * self.roundoff < 1:
            self._whole[number] = size
            return result
        return result._replace(rounding={number: count * self.roundoff})

    def _note(self, number: int, u: Sum, scale: Fraction | float = 1) -> int:
        """Record that a node, times `scale`, stands for `u`."""
        for k, error in u.rounding.items():
            known = self.roundings.setdefault(number, {})
            known[k] = max(known.get(k, 0), error / _size(scale))
        return number

    def sum_node(self, u: Sum) -> int:
        """The node keeps the rounding."""
        number = self._note(super().sum_node(u), u)
        if (size := self._whole_size(u)) < math.inf:
            self._whole[number] = size
        return number

    def node(self, u: Sum) -> int:
        """The node keeps the rounding."""
        return self._note(super().node(u), u)

    def _scale_and_node(self, u: Sum) -> tuple[Fraction, int]:
        scale, number = super()._scale_and_node(u)
        return scale, self._note(number, u, scale)

    def _difference(self, u: Sum, v: Sum) -> Sum:
        """A comparison rounds nothing itself."""
        rounding = {} if u is v else _added((1, u.rounding), (1, v.rounding))
        return super()._difference(u, v)._replace(rounding=rounding)

    def differs(self, u: Sum, v: Sum) -> Sum:
        """The difference is blurred before its sign is dropped."""
        if self.infinity(u) or self.infinity(v):
            return super().differs(u, v)
        difference = self._blurred(self._difference(u, v), True)._replace(rounding={})
        return self.truth_about(super().call("step", self.call("abs", difference)), u, v)

    def call(self, kind: str | Fraction, u: Sum) -> Sum:
        """A function, of a blurred argument if it has a jump or an edge."""
        if kind in _EDGED:
            u = self._blurred(u)
        elif kind == "step" or (kind == "log" and not self._of_integers.isdisjoint(u.terms)):
            u = self._blurred(u, True)
        return super().call(kind, u)

    def _power_of_node(self, base: int, p: Fraction) -> Sum:
        has_edge = base in self._of_integers if p < 0 else p.denominator > 1
        if not has_edge:
            return super()._power_of_node(base, p)
        u = Sum({base: Fraction(1)}, rounding=self.roundings.get(base, {}))
        return super()._power_of_node(self.node(self._blurred(u, True)), p)

    def _blurred(self, u: Sum, is_at_zero: bool = False) -> Sum:
        """`u` as it is computed. If the jump `is_at_zero`, only an error that changes the sign matters."""
        if not u.rounding or (is_at_zero and self._keeps_sign(u)):
            return u
        number = self.node(u)
        key = number, *sorted(u.rounding.items())
        if key not in self._blur_of:
            self._blur_of[key] = self.unknown(-np.inf, np.inf)
            self.blurs[self.node(self._blur_of[key])] = number
        return Sum({number: Fraction(1)} | self._blur_of[key].terms, needs=u.needs)

    def _keeps_sign(self, u: Sum, depth: int = _DEPTH) -> bool:
        """Whether nothing cancels in `u`, so that its error is a small fraction of it."""
        sizes = _sizes(u)
        if not depth or any(error > _MOST_CANCELLED * sizes.get(k, 0) for k, error in u.rounding.items()):
            return False
        signs = {c > 0 for c in (*u.terms.values(), u.constant) if c}
        if len(sizes) > 1 and (len(signs) > 1 or not all(map(self._is_nonnegative, u.terms))):
            return False
        return all(self._node_keeps_sign(k, depth - 1) for k in u.terms)

    def _node_keeps_sign(self, number: int, depth: int) -> bool:
        kind, arguments, _ = self.nodes[number]
        if kind == "sum":
            u = as_sum(self.nodes[number])._replace(rounding=self.roundings.get(number, {}))
            return not self.blurs.keys().isdisjoint(arguments) or self._keeps_sign(u, depth)
        if kind in ("leaf", "exp", *_JUMPS):
            return True
        if kind in ("product", *_EXACT) or isinstance(kind, Fraction):
            return depth > 0 and all(self._node_keeps_sign(k, depth - 1) for k in arguments)
        return False

    def _is_nonnegative(self, number: int) -> bool:
        if number < len(self.lower):
            return self.lower[number] >= 0
        kind, factors = self.nodes[number].kind, self.factors(number)
        if number in factors:
            return kind in ("abs", "relu", "step", "exp")
        return all(p % 2 != 1 or self._is_nonnegative(base) for base, p in factors.items())


def _size(number: Fraction | float) -> float:
    """Its size, kept where a float neither overflows nor becomes 0."""
    try:
        return max(abs(float(number)), 1e-300)
    except OverflowError:
        return 1e300


def _sizes(u: Sum) -> dict[int, float]:
    """The size of each coefficient, and of the constant."""
    return {k: _size(c) for k, c in (*u.terms.items(), (CONSTANT, u.constant)) if c}


def _added(*parts: tuple[float, dict[int, float]]) -> dict[int, float]:
    total: dict[int, float] = {}
    for weight, part in parts:
        for k, error in part.items():
            total[k] = total.get(k, 0) + weight * error
    return total
