"""Scalar expressions, kept as sums of short products so that like terms can be evaluated together."""

from collections.abc import Iterable
from typing import Any, NamedTuple

# A product of nodes, in order. The empty product is the constant 1.
Monomial = tuple[int, ...]

# Longer products are cut into nodes of their own, since every term of a group is padded to the longest.
_MOST_FACTORS = 3
_MOST_PARAMETERS = 2


class TooLarge(Exception):
    """The graph has outgrown the number of terms that it was allowed."""


class Node(NamedTuple):
    """`kind` is "input", "parameter", "sum", or the name of a function of other nodes."""

    kind: str
    content: Any  # An input's (name, index), a parameter's index, a sum's terms, or a function's arguments.


class Graph:
    """The nodes of a set of expressions, each stored once, and each after those it is made of."""

    def __init__(self, most_terms: float = float("inf")) -> None:
        self.nodes: list[Node] = []
        self.parameters: set[int] = set()
        self._numbers: dict[Node, int] = {}
        self._terms_left = most_terms

    def spend(self, terms: int) -> None:
        """Count work against the limit."""
        self._terms_left -= terms
        if self._terms_left < 0:
            raise TooLarge

    def number(self, node: Node) -> int:
        """The node's place in `nodes`, where it is added if it is new."""
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def atom(self, number: int) -> "Expr":
        """The expression that is one node."""
        return Expr(self, {(number,): 1.0})

    def constant(self, value: float) -> "Expr":
        """The expression that is a number."""
        return Expr(self, {(): value} if value else {})

    def input(self, name: str, index: int) -> "Expr":
        """An element of an array that differs from lane to lane."""
        return self.atom(self.number(Node("input", (name, index))))

    def parameter(self, index: int) -> "Expr":
        """An element of the problem's data."""
        number = self.number(Node("parameter", index))
        self.parameters.add(number)
        return self.atom(number)

    def call(self, function: str, *arguments: "Expr") -> "Expr":
        """A function from `functions.FUNCTIONS`, applied."""
        return self.atom(self.number(Node(function, tuple(argument.node() for argument in arguments))))

    def total(self, parts: Iterable["Expr"]) -> "Expr":
        """A sum, in time linear in its terms."""
        terms: dict[Monomial, float] = {}
        for part in parts:
            for monomial, coefficient in part.terms.items():
                terms[monomial] = terms.get(monomial, 0.0) + coefficient
        return Expr(self, {monomial: c for monomial, c in terms.items() if c})

    def product(self, parts: list["Expr"]) -> "Expr":
        """A product, as a balanced tree so that its depth stays small."""
        if len(parts) <= 1:
            return parts[0] if parts else self.constant(1.0)
        middle = len(parts) // 2
        return self.product(parts[:middle]) * self.product(parts[middle:])

    def children(self, number: int) -> Iterable[int]:
        """The nodes that one is computed from."""
        kind, content = self.nodes[number]
        if kind == "sum":
            return (factor for monomial, _ in content for factor in monomial)
        return () if kind in ("input", "parameter") else content


class Expr:
    """A sum of monomials with their coefficients. Products of sums are never multiplied out."""

    __slots__ = ("graph", "terms")

    def __init__(self, graph: Graph, terms: dict[Monomial, float]) -> None:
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
        return self.graph.number(Node("sum", tuple(self.terms.items())))

    def sealed(self) -> "Expr":
        """The same value in at most one term."""
        return self if len(self.terms) <= 1 else self.graph.atom(self.node())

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
            # Data spreads over a sum, which saves a level.
            left, right = (right, left) if left._is_data() else (left.sealed(), right.sealed())
        return left._times_term(right)

    def _is_data(self) -> bool:
        return len(self.terms) == 1 and self.graph.parameters.issuperset(*self.terms)

    def _times_term(self, single: "Expr") -> "Expr":
        graph, terms = self.graph, {}
        ((factors, scale),) = single.terms.items()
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
        base = self.sealed()
        half = base ** (exponent // 2)
        return half * half * base if exponent % 2 else half * half
