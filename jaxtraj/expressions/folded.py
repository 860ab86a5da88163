"""The arithmetic for derivatives: sums of short products, so that like terms are evaluated together."""

import math
from collections.abc import Iterable, Sequence

from jaxtraj.expressions.graph import Graph, Monomial, Node

# Longer products are cut into nodes of their own, since every term of a group is padded to the longest.
_MOST_FACTORS = 3
_MOST_PARAMETERS = 2


class FoldedGraph(Graph["Expr"]):
    """A graph whose coefficients are floats."""

    is_exact = False

    def __init__(self, most_terms: float = math.inf) -> None:
        super().__init__(most_terms)
        self.parameters: set[int] = set()

    def sum_node(self, terms: Iterable[tuple[Monomial, float]]) -> int:
        """The number of the node that adds these terms, in this order."""
        terms = tuple(terms)
        return self.number(Node("sum", tuple([k for monomial, _ in terms for k in monomial]), terms))

    def atom(self, number: int) -> "Expr":
        """The expression that is one node."""
        return Expr(self, {(number,): 1.0})

    def constant(self, value: float) -> "Expr":
        """The expression that is a number."""
        return Expr(self, {(): float(value)} if value else {})

    def input(self, name: str, index: int) -> "Expr":
        """An element of an array that differs from lane to lane."""
        return self.atom(self.number(Node("input", (), (name, index))))

    def parameter(self, index: int) -> "Expr":
        """An element of the problem's data."""
        number = self.number(Node("parameter", (), (index,)))
        self.parameters.add(number)
        return self.atom(number)

    def call(self, kind: str, *arguments: "Expr") -> "Expr":
        """A node that is a function of others."""
        return self.atom(self.number(Node(kind, tuple(argument.node() for argument in arguments))))

    def total(self, parts: Iterable["Expr"]) -> "Expr":
        """A sum, in time linear in its terms."""
        terms: dict[Monomial, float] = {}
        for part in parts:
            for monomial, coefficient in part.terms.items():
                terms[monomial] = terms.get(monomial, 0.0) + coefficient
        return Expr(self, terms if all(terms.values()) else {m: c for m, c in terms.items() if c})

    def combine(self, *parts: tuple[float, "Expr"]) -> "Expr":
        """A weighted sum."""
        return self.total([u if weight == 1 else u.scaled(weight) for weight, u in parts])

    def multiply(self, u: "Expr", v: "Expr") -> "Expr":
        """`u * v`."""
        return u * v

    def power(self, u: "Expr", p: float) -> "Expr":
        """For a whole `p`, or half of one."""
        return u ** int(p) if p == int(p) else self.call("sqrt", u) ** int(2 * p)

    def product(self, parts: Sequence["Expr"]) -> "Expr":
        """As a balanced tree, so that its depth stays small. That of nothing is 1."""
        if len(parts) <= 1:
            return parts[0] if parts else self.constant(1.0)
        middle = len(parts) // 2
        return self.product(parts[:middle]) * self.product(parts[middle:])


class Expr:
    """A sum of monomials with their coefficients. Products of sums are never multiplied out."""

    __slots__ = ("graph", "terms")

    def __init__(self, graph: FoldedGraph, terms: dict[Monomial, float]) -> None:
        self.graph, self.terms = graph, terms

    def value(self) -> float | None:
        """The number that this is, or None if it is not constant."""
        return None if any(self.terms) else self.terms.get((), 0.0)

    def node(self) -> int:
        """The number of a node with this value."""
        if len(self.terms) == 1:
            ((monomial, coefficient),) = self.terms.items()
            if coefficient == 1.0 and len(monomial) == 1 and monomial[0] not in self.graph.parameters:
                return monomial[0]
        return self.graph.sum_node(self.terms.items())

    def as_term(self) -> "Expr":
        """The same value in at most one term."""
        return self if len(self.terms) <= 1 else self.graph.atom(self.node())

    def opened(self) -> "Expr":
        """The same value as the terms of its node, if that is a sum."""
        kind, _, terms = self.graph.nodes[self.node()]
        return Expr(self.graph, dict(terms)) if kind == "sum" else self

    def scaled(self, factor: float) -> "Expr":
        """This times a number."""
        return Expr(self.graph, {m: c * factor for m, c in self.terms.items()} if factor else {})

    def __neg__(self) -> "Expr":
        return self.scaled(-1.0)

    def __add__(self, other: "Expr") -> "Expr":
        return self.graph.total((self, other))

    def __sub__(self, other: "Expr") -> "Expr":
        return self + -other

    def __mul__(self, other: "Expr") -> "Expr":
        graph, left, right = self.graph, self, other
        if not left.terms or not right.terms:
            return graph.constant(0.0)
        graph.spend(1)
        if not right._is_data():
            # A factor made of parameters is multiplied into each term of a sum, which saves a node.
            left, right = (right, left) if left._is_data() else (left.as_term(), right.as_term())
        return left._times_term(right)

    def _is_data(self) -> bool:
        return len(self.terms) == 1 and self.graph.parameters.issuperset(*self.terms)

    def _times_term(self, single: "Expr") -> "Expr":
        graph, terms = self.graph, {}
        ((factors, scale),) = single.terms.items()
        if not factors:
            return Expr(graph, {monomial: c * scale for monomial, c in self.terms.items()})
        for monomial, coefficient in self.terms.items():
            product = monomial + factors
            if len(product) > _MOST_PARAMETERS:
                parameters = sum(map(graph.parameters.__contains__, product))
                if parameters > _MOST_PARAMETERS or len(product) - parameters > _MOST_FACTORS:
                    longer, shorter = (self, single) if len(monomial) >= len(factors) else (single, self)
                    return graph.atom(longer.node()) * shorter
            terms[tuple(sorted(product))] = coefficient * scale
        return Expr(graph, terms)

    def __pow__(self, exponent: int) -> "Expr":
        if exponent < 0:
            return self.graph.call("reciprocal", self) ** -exponent
        if exponent <= 1:
            return self if exponent else self.graph.constant(1.0)
        base = self.as_term()
        half = base ** (exponent // 2)
        return half * half * base if exponent % 2 else half * half
