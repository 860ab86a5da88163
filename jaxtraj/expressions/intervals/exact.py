"""The arithmetic for intervals: expressions that equal the user's functions wherever those are defined."""

from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxtraj.expressions.graph import Graph, Node
from jaxtraj.expressions.intervals.arithmetic import LARGEST
from jaxtraj.expressions.intervals.curves import curve

_MOST_TERMS = 200_000
_MOST_FACTORS = 30  # Of a product that is searched for repeats.
_MOST_POWER = 8  # To which a coefficient is raised. Under a higher one it stays in the base.
_MOST_BITS = 2000  # Of a coefficient. Those of a long recurrence would grow without limit.

Need = tuple[str, int]
"""A key of `DOMAINS` and the node that must be in it; "chosen" and a `where` node whose chosen branch must be
defined; or "finite" and a constant that is not."""

ALWAYS_DEFINED = ("always defined",)
CONSTANT = -1
"""In a `Sum.rounding`, the number 1."""


class Sum(NamedTuple):
    """`constant + Σ terms[k] · node k`, which is defined where all its `needs` are met.

    Computed in floating point from those nodes, it is wrong by at most `Σ rounding[k] · |node k|`. Only
    `RoundedGraph` keeps that account.
    """

    terms: dict[int, Fraction]
    constant: Fraction = Fraction(0)
    needs: frozenset[Need] = frozenset()
    rounding: dict[int, float] = {}  # noqa: RUF012


class ExactGraph(Graph[Sum]):
    """A graph whose coefficients are fractions, and whose first nodes are the variables.

    Stored certificates refer to nodes by number, so the nodes and the order in which they are made must stay.
    """

    is_exact = True

    def __init__(self, lower: np.ndarray) -> None:
        """`lower` has the bounds of the variables."""
        super().__init__(_MOST_TERMS)
        self.lower = lower
        self._factors: dict[int, dict[int, Fraction]] = {}
        self._is_chosen_defined: dict[int, Sum] = {}
        self.variables = [self.unknown(-np.inf, np.inf) for _ in lower]

    def _atom(self, node: Node, needs: Iterable[Need] = ()) -> Sum:
        known = len(self.nodes)
        if (number := self.number(node)) == known:
            self.spend(len(node.arguments))
        return Sum({number: Fraction(1)}, needs=frozenset(needs))

    def unknown(self, low: float, high: float) -> Sum:
        """A new number of which only a range is known."""
        return self._atom(Node("leaf", (), (len(self.nodes), low, high)))

    def constant(self, value: float) -> Sum:
        """A constant. One beyond `LARGEST` in size is only known to be so, and NaN stands for any number."""
        if abs(value) < LARGEST:
            return Sum({}, Fraction(value))
        far = self.unknown(*((-np.inf, np.inf) if np.isnan(value) else (value, value)))
        return far if np.isfinite(value) else far._replace(needs=frozenset({("finite", self.node(far))}))

    def infinity(self, u: Sum) -> int:
        """1 or -1 if an expression is an infinite constant of that sign, and else 0."""
        if len(u.terms) == 1:
            ((number, coefficient),) = u.terms.items()
            kind, _, data = self.nodes[number]
            if kind == "leaf" and data[1] == data[2] and np.isinf(data[1]):
                return 1 if (coefficient > 0) == (data[1] > 0) else -1
        return 0

    def sum_node(self, u: Sum) -> int:
        """The number of a sum node with this value. Its last term is the constant."""
        arguments = tuple(sorted(u.terms))
        terms = (*(((k,), u.terms[k]) for k in arguments), ((), u.constant))
        (number,) = self._atom(Node("sum", arguments, terms)).terms
        return number

    def node(self, u: Sum) -> int:
        """The number of any node with this value."""
        return next(iter(u.terms)) if list(u.terms.values()) == [1] and not u.constant else self.sum_node(u)

    def combine(self, *parts: tuple[Fraction | float, Sum]) -> Sum:
        """A sum of expressions, each after its weight. One of 0 adds only its `needs`."""
        terms: dict[int, Fraction] = {}
        constant = Fraction(0)
        for given, u in parts:
            weight = Fraction(given) if isinstance(given, float) else given
            if weight != 1 and not all(map(_is_short, [*u.terms.values(), u.constant])):
                u = Sum({self.sum_node(u): Fraction(1)})
            for number, coefficient in u.terms.items() if weight else ():
                term = coefficient if weight == 1 else weight * coefficient
                terms[number] = terms[number] + term if number in terms else term
            if u.constant:
                constant += weight * u.constant
        needs = frozenset().union(*(u.needs for _, u in parts))
        return Sum({number: c for number, c in terms.items() if c}, constant, needs)

    def _scale_and_node(self, u: Sum) -> tuple[Fraction, int]:
        if len(u.terms) == 1 and not u.constant and _is_short(*u.terms.values()):
            return next(iter(u.terms.values())), next(iter(u.terms))
        return Fraction(1), self.sum_node(u)

    def multiply(self, u: Sum, v: Sum) -> Sum:
        """`u · v`. Factors that the two share become powers, and `u log u` becomes one function."""
        if not u.terms or not v.terms:
            number, other = (v, u) if u.terms else (u, v)
            return self.combine((number.constant, other), (0, number))
        if len(u.terms) + bool(u.constant) > 1 and u.terms.keys() == v.terms.keys():
            ratio = next(c / v.terms[k] for k, c in u.terms.items())
            if self.combine((ratio, v))[:2] == u[:2]:  # As in `w * r * r`.
                return self.combine((ratio, self.power(v, 2)), (0, u))
        (a, left), (b, right) = self._scale_and_node(u), self._scale_and_node(v)
        for one, other in ((left, v), (right, u)):
            if len(other.terms) > 1 and self._numbers.get(Node("log", (one,))) in other.terms:
                factor = u if other is v else v
                parts = ((c, self.multiply(factor, Sum({k: Fraction(1)}))) for k, c in other.terms.items())
                return self.combine(*parts, (other.constant, factor), (0, other))
        ours, theirs = self.factors(left), self.factors(right)
        factors = {base: ours.get(base, Fraction(0)) + theirs.get(base, 0) for base in sorted(ours | theirs)}
        for logarithm in [k for k, p in factors.items() if p == 1 and self.nodes[k].kind == "log"]:
            if factors.get(base := self.nodes[logarithm].arguments[0]) == 1:
                entropy = self.node(self._atom(Node("entropy", (base,))))
                factors[entropy] = factors.get(entropy, Fraction(0)) + 1
                del factors[base], factors[logarithm]
        if len(factors) < len(ours) + len(theirs):
            return self.combine((a * b, self.from_factors(factors)), (0, u), (0, v))
        return self.combine((a * b, self._product_of_nodes(left, right)), (0, u), (0, v))

    def factors(self, number: int) -> dict[int, Fraction]:
        """A node as a product: the exponent of each base."""
        return self._factors.get(number, {number: Fraction(1)})

    def from_factors(self, factors: dict[int, Fraction]) -> Sum:
        """The inverse of `factors`."""
        parts = [self._power_of_node(base, p) for base, p in sorted(factors.items()) if p]
        result = parts[0] if parts else self.one
        for part in parts[1:]:
            result = self._product_of_nodes(self.node(result), self.node(part))
        return self.combine((1, result), *((0, part) for part in parts))

    def _product_of_nodes(self, left: int, right: int) -> Sum:
        result = self._atom(Node("product", (min(left, right), max(left, right))))
        ours, theirs = self.factors(left), self.factors(right)
        if len(ours) + len(theirs) <= _MOST_FACTORS and ours.keys().isdisjoint(theirs):
            self._factors[self.node(result)] = ours | theirs
        return result

    def power(self, u: Sum, p: Fraction | float) -> Sum:
        """`u^p`."""
        p = Fraction(p)
        if p in (0, 1):
            return u if p else Sum({}, Fraction(1), u.needs)
        if p.denominator > 1 or abs(p) > _MOST_POWER:
            return self.combine((1, self._power_of_node(self.node(u), p)), (0, u))
        if not u.terms and u.constant and _is_short(u.constant):
            return Sum({}, u.constant ** int(p), u.needs)
        scale, base = self._scale_and_node(u)
        if isinstance(inner := self.nodes[base].kind, Fraction):
            base, whole = self.nodes[base].arguments[0], inner * p
            return self.combine((scale ** int(p), self._power_of_node(base, whole)), (0, u))
        return self.combine((scale ** int(p), self._power_of_node(base, p)), (0, u))

    def _power_of_node(self, base: int, p: Fraction) -> Sum:
        if p == 1:
            return Sum({base: Fraction(1)})
        result = self.call(p, Sum({base: Fraction(1)}))
        self._factors[self.node(result)] = {base: p}
        return result

    def call(self, kind: str | Fraction, u: Sum) -> Sum:
        """A function from `curves`, applied."""
        if not u.terms and kind in _ON_FRACTIONS:
            return Sum({}, Fraction(_ON_FRACTIONS[kind](u.constant)), u.needs)
        number = self.node(u)
        return self._atom(Node(kind, (number,)), u.needs | {(need, number) for need in curve(kind).needs})

    def where(self, condition: Sum, u: Sum, otherwise: Sum) -> Sum:
        """`u` where the condition is 1, and the other where it is 0. Only the chosen one need be defined."""
        if not condition.terms:
            return self.combine((1, u if condition.constant else otherwise), (0, condition))
        shared = condition.needs | (u.needs & otherwise.needs)
        result = self._atom(Node("where", tuple(map(self.node, (condition, u, otherwise)))), shared)
        if u.needs | otherwise.needs <= shared:
            return result
        # Branches of equal value may differ in their needs, so this node is not shared with a sure one.
        with_needs = self.nodes[self.node(result)]._replace(data=(u.needs, otherwise.needs))
        number = self.node(self._atom(with_needs))
        self._is_chosen_defined[number] = self.where(
            condition._replace(needs=frozenset()), self.is_defined(u), self.is_defined(otherwise)
        )
        return Sum({number: Fraction(1)}, needs=shared | {("chosen", number)})

    def is_defined(self, u: Sum) -> Sum:
        """1 where an expression is defined, and else 0."""
        result = self.one
        for need, number in sorted(u.needs, key=lambda need: need[::-1]):
            v = Sum({number: Fraction(1)})
            if need == "chosen":
                holds = self._is_chosen_defined[number]
            elif need == "finite":
                holds = self.constant(0)
            elif need == "nonzero":
                holds = self.call("step", self.call("abs", v))
            else:
                parts = [(1, self.call("abs", v)), (-1, self.one)] if need == "unit" else [(-1, v)]
                holds = self.subtract(self.one, self.call("step", self.combine(*parts)))
            result = self.where(result, holds, self.constant(0))
        return result

    def truth_about(self, truth: Sum, *compared: Sum) -> Sum:
        """The result of a comparison, which may be either 0 or 1 where an operand is NaN or infinite."""
        truth, u = truth._replace(needs=frozenset()), self.combine(*((0, u) for u in compared))
        if not u.needs:
            return truth
        arguments = self.is_defined(u), truth, self.unknown(0, 1)
        return self._atom(Node("where", tuple(map(self.node, arguments)), ALWAYS_DEFINED))

    # The formulas of the table that take more than a line.

    def general_power(self, u: Sum, v: Sum) -> Sum:
        """`u^v`, where the exponent may vary."""
        if not v.terms:
            return self.combine((1, self.power(u, v.constant)), (0, v))
        positive = self.call("exp", self.multiply(v, self.call("log", u)))
        if not u.terms and u.constant > 0:
            return positive
        return self.where(self.is_greater(u, Sum({})), positive, self._odd_power(u, v))

    def _odd_power(self, u: Sum, v: Sum) -> Sum:
        """`u^v` for `u <= 0`: of the size of `|u|^v`, with either sign unless `u` is 0; or else undefined."""
        size = self.call("exp", self.multiply(v, self.call("log", self.call("abs", u))))
        of_zero = self.where(self.is_greater(v, Sum({})), Sum({}), self.unknown(1, float("inf")))
        power = self.where(self.is_greater(Sum({}), u), self.multiply(self.unknown(-1, 1), size), of_zero)
        # It is NaN unless `v` is whole, so it gets a need that may or may not be met.
        return power._replace(needs=power.needs | {("nonnegative", self.node(self.unknown(-1, 1)))})

    def cube_root(self, u: Sum) -> Sum:
        """Unlike a power, it takes negative numbers."""
        return self.multiply(self.apply("sign", u), self.power(self.call("abs", u), Fraction(1, 3)))

    def logarithm(self, u: Sum) -> Sum:
        """`log u`. Of a product of powers of what cannot be negative it is a sum, whose range is sharper."""
        if len(u.terms) == 1 and not u.constant:
            ((number, scale),) = u.terms.items()
            factors = self.factors(number)
            if scale > 0 and number not in factors and all(map(self._is_bounded_by_zero, factors)):
                parts = [(p, self.call("log", Sum({base: Fraction(1)}))) for base, p in factors.items()]
                of_scale = [(1, self.call("log", Sum({}, scale)))] * (scale != 1)
                return self.combine(*parts, *of_scale, (0, u))
        return self.call("log", u)

    def _is_bounded_by_zero(self, number: int) -> bool:
        """Whether a node is a variable that cannot be negative, or a sum of such with no negative term."""
        kind, arguments, terms = self.nodes[number]
        if kind == "sum" and any(coefficient < 0 for _, coefficient in terms):
            return False
        parts = arguments if kind == "sum" else [number]
        return all(k < len(self.lower) and self.lower[k] >= 0 for k in parts)

    def angle(self, y: Sum, x: Sum) -> Sum:
        """`atan2`, by the quotient that is at most 1 in size, so that neither axis is a pole."""
        zero, right_angle = Sum({}), self.call("asin", self.one)
        turn = self.where(self.is_greater(zero, y), self.negative(right_angle), right_angle)
        angle = self.call("atan", self.apply("div", y, x))
        flat = self.combine((1, angle), (2, self.where(self.is_greater(zero, x), turn, zero)))
        steep = self.where(
            self.differs(y, zero), self.subtract(turn, self.call("atan", self.apply("div", x, y))), zero
        )
        return self.where(self.is_greater(self.call("abs", x), self.call("abs", y)), flat, steep)

    def maximum(self, u: Sum, v: Sum) -> Sum:
        """`v + max(u - v, 0)`."""
        for low, other in ((u, v), (v, u)):
            if self.infinity(low) < 0:
                return other
        u, v = (u, v) if u.terms else (v, u)
        return self.add(v, self.call("relu", self.subtract(u, v)))

    def _difference(self, u: Sum, v: Sum) -> Sum:
        """What has the sign of a comparison."""
        return self.subtract(u, v)

    def is_greater(self, u: Sum, v: Sum) -> Sum:
        """`u > v`."""
        if side := self.infinity(u) - self.infinity(v):
            return self.truth_about(self.constant(side > 0), v if self.infinity(u) else u)
        return self.truth_about(self.call("step", self._difference(u, v)), u, v)

    def differs(self, u: Sum, v: Sum) -> Sum:
        """`u != v`."""
        if self.infinity(u) != self.infinity(v):
            return self.truth_about(self.one, v if self.infinity(u) else u)
        return self.truth_about(self.call("step", self.call("abs", self._difference(u, v))), u, v)


_ON_FRACTIONS: dict[object, Callable[[Fraction], Fraction | int]]
_ON_FRACTIONS = {"abs": abs, "relu": lambda u: max(u, 0), "step": lambda u: int(u > 0)}


def _is_short(number: Fraction) -> bool:
    return number.numerator.bit_length() + number.denominator.bit_length() < _MOST_BITS


def as_sum(node: Node) -> Sum:
    """The terms of a sum node."""
    return Sum({k: c for (k,), c in node.data[:-1]}, node.data[-1][1])
