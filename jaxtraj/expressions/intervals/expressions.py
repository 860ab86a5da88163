"""Scalar expressions that equal the user's functions wherever those are defined.

Coefficients are fractions, so nothing is rounded. No product of sums is multiplied out.
"""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxtraj.expressions.intervals.arithmetic import LARGEST
from jaxtraj.expressions.intervals.curves import curve

MOST_TERMS = 200_000
_MOST_FACTORS = 30  # Of a product that is searched for repeats.
_MOST_POWER = 8  # To which a coefficient is raised. Under a higher one it stays in the base.
_MOST_BITS = 2000  # Of a coefficient. Those of a long recurrence would grow without limit.

Need = tuple[str, int]
"""A key of `DOMAINS` and the node that must be in it; "chosen" and a `where` node whose chosen branch must be
defined; or "finite" and a constant that is not."""

ALWAYS_DEFINED = ("always defined",)
CONSTANT = -1
"""In a `Sum.rounding`, the number 1."""


class TooLarge(ValueError):
    """The functions have more terms than a proof can take."""


class Node(NamedTuple):
    """`kind` is "leaf", "sum", "product", "where", the name of a curve, or the exponent of a power.

    `data` is a leaf's name and range, or a sum's coefficients followed by its constant.
    """

    kind: str | Fraction
    arguments: tuple[int, ...] = ()
    data: tuple[Any, ...] = ()


class Sum(NamedTuple):
    """`constant + Σ terms[k] · node k`, which is defined where all its `needs` are met.

    Computed in floating point from those nodes, it is wrong by at most `Σ rounding[k] · |node k|`. Only
    `RoundedOperations` keeps that account.
    """

    terms: dict[int, Fraction]
    constant: Fraction = Fraction(0)
    needs: frozenset[Need] = frozenset()
    rounding: dict[int, float] = {}  # noqa: RUF012


class Expressions:
    """The nodes of some expressions, each stored once and after its arguments. The variables come first."""

    def __init__(self, size: int) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._factors: dict[int, dict[int, Fraction]] = {}
        self._is_chosen_defined: dict[int, Sum] = {}
        self._terms_left = MOST_TERMS
        self.variables = [self.unknown(-np.inf, np.inf) for _ in range(size)]

    def require_room(self, terms: float) -> None:
        """Refuse a step of that many terms, if they are too many."""
        if terms > self._terms_left:
            raise TooLarge(
                f"The functions are too large for a proof: they have more than {MOST_TERMS:,} terms."
            )

    def _atom(self, node: Node, needs: Iterable[Need] = ()) -> Sum:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.require_room(len(node.arguments))
            self._terms_left -= len(node.arguments)
            self.nodes.append(node)
        return Sum({number: Fraction(1)}, needs=frozenset(needs))

    def unknown(self, low: float, high: float) -> Sum:
        """A new number of which only a range is known."""
        return self._atom(Node("leaf", (), (len(self.nodes), low, high)))

    def number(self, value: float) -> Sum:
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
        """The number of a sum node with this value."""
        arguments = tuple(sorted(u.terms))
        (number,) = self._atom(Node("sum", arguments, (*map(u.terms.get, arguments), u.constant))).terms
        return number

    def node(self, u: Sum) -> int:
        """The number of any node with this value."""
        return next(iter(u.terms)) if list(u.terms.values()) == [1] and not u.constant else self.sum_node(u)

    def combine(self, *parts: tuple[Any, Sum]) -> Sum:
        """A sum of expressions, each with a whole or fractional weight. One of 0 adds only its `needs`."""
        terms: dict[int, Fraction] = {}
        constant = Fraction(0)
        for weight, u in parts:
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
                return self.combine((ratio, self.power(v, Fraction(2))), (0, u))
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
            return self.combine((a * b, self.product(factors)), (0, u), (0, v))
        return self.combine((a * b, self._product_of_nodes(left, right)), (0, u), (0, v))

    def factors(self, number: int) -> dict[int, Fraction]:
        """A node as a product: the exponent of each base."""
        return self._factors.get(number, {number: Fraction(1)})

    def product(self, factors: dict[int, Fraction]) -> Sum:
        """The inverse of `factors`."""
        parts = [self._power_of_node(base, p) for base, p in sorted(factors.items()) if p]
        result = parts[0] if parts else self.number(1)
        for part in parts[1:]:
            result = self._product_of_nodes(self.node(result), self.node(part))
        return self.combine((1, result), *((0, part) for part in parts))

    def _product_of_nodes(self, left: int, right: int) -> Sum:
        result = self._atom(Node("product", (min(left, right), max(left, right))))
        ours, theirs = self.factors(left), self.factors(right)
        if len(ours) + len(theirs) <= _MOST_FACTORS and ours.keys().isdisjoint(theirs):
            self._factors[self.node(result)] = ours | theirs
        return result

    def power(self, u: Sum, p: Fraction) -> Sum:
        """`u^p`."""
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
        number = self.node(
            self._atom(self.nodes[self.node(result)]._replace(data=(u.needs, otherwise.needs)))
        )
        self._is_chosen_defined[number] = self.where(
            condition._replace(needs=frozenset()), self.is_defined(u), self.is_defined(otherwise)
        )
        return Sum({number: Fraction(1)}, needs=shared | {("chosen", number)})

    def is_defined(self, u: Sum) -> Sum:
        """1 where an expression is defined, and else 0."""
        result, one = self.number(1), self.number(1)
        for need, number in sorted(u.needs, key=lambda need: need[::-1]):
            v = Sum({number: Fraction(1)})
            if need == "chosen":
                holds = self._is_chosen_defined[number]
            elif need == "finite":
                holds = self.number(0)
            elif need == "nonzero":
                holds = self.call("step", self.call("abs", v))
            else:
                parts = [(1, self.call("abs", v)), (-1, one)] if need == "unit" else [(-1, v)]
                holds = self.combine((1, one), (-1, self.call("step", self.combine(*parts))))
            result = self.where(result, holds, self.number(0))
        return result

    def doubted(self, truth: Sum, u: Sum) -> Sum:
        """A truth about `u`, which may be either where `u` is NaN or infinite."""
        truth = truth._replace(needs=frozenset())
        if not u.needs:
            return truth
        arguments = self.is_defined(u), truth, self.unknown(0, 1)
        return self._atom(Node("where", tuple(map(self.node, arguments)), ALWAYS_DEFINED))


_ON_FRACTIONS: dict[Any, Any] = {"abs": abs, "relu": lambda u: max(u, 0), "step": lambda u: int(u > 0)}


def _is_short(number: Fraction) -> bool:
    return number.numerator.bit_length() + number.denominator.bit_length() < _MOST_BITS
