"""The graph of scalar expressions, from which both derivatives and intervals are computed.

Both uses share the nodes, the table in `primitives` and the reader in `reading`, and differ in arithmetic:

- A `FoldedGraph` is for derivatives and model files, and must be quick to evaluate. Its coefficients are
  floats, and it collects and reorders terms freely, which changes a value by rounding.
- An `ExactGraph` is for intervals, which must never be false. Its coefficients are fractions and each step is
  an identity of real numbers. A `RoundedGraph` also bounds how far JAX's own rounding strays from that.
"""

import abc
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

from jaxtraj.expressions.primitives import OPERATIONS, Operation

if TYPE_CHECKING:
    from fractions import Fraction

_TOO_LARGE = "The functions are too large for a proof: they have more than {:,} terms."
E = TypeVar("E")
"""An expression: a sum of terms in the nodes of a graph, which becomes a node itself only when it must."""

Monomial = tuple[int, ...]
"""A product of nodes, in order. The empty product is the constant 1."""


class TooLarge(ValueError):
    """A graph has outgrown its limit. Only a proof shows the message, since a solve can do without a tape."""


class Node(NamedTuple):
    """One number, computed from the nodes with the numbers `arguments`.

    An "input" has its array's name and its index as `data`, a "parameter" its index in the problem's data,
    and a "leaf", of which only a range is known, its number and that range. A "sum" has a `Monomial` and a
    coefficient for each term. Any other `kind` is "product", a key of `OPERATIONS`, or a power's exponent.
    """

    kind: "str | Fraction"
    arguments: tuple[int, ...] = ()
    data: tuple[Any, ...] = ()


class Graph(abc.ABC, Generic[E]):
    """Nodes, each stored once and after its arguments. A subclass gives the arithmetic that makes them."""

    is_exact: ClassVar[bool]

    def __init__(self, most_terms: float = math.inf) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._most_terms = self._terms_left = most_terms

    @property
    def one(self) -> E:
        """The constant 1."""
        return self.constant(1)

    def number(self, node: Node) -> int:
        """The node's place in `nodes`, where it is added if it is new."""
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def used(self, roots: Iterable[int]) -> list[int]:
        """The roots and all that they are computed from, in order."""
        used = set(roots)
        for number in reversed(range(len(self.nodes))):
            if number in used:
                used.update(self.nodes[number].arguments)
        return sorted(used)

    def reserve(self, terms: float) -> None:
        """Refuse a step of this many terms before it begins. A folded graph may yet collect them into few."""
        if terms > (self._terms_left if self.is_exact else self._most_terms):
            raise TooLarge(_TOO_LARGE.format(self._most_terms))

    def spend(self, terms: float) -> None:
        """Count work against the limit."""
        self._terms_left -= terms
        if self._terms_left < 0:
            raise TooLarge(_TOO_LARGE.format(self._most_terms))

    def rule(self, name: str) -> Callable[..., E] | None:
        """The function that applies a line of the table, or None if the line lacks what this graph needs."""
        line = OPERATIONS.get(name, Operation())
        if formula := line.formula or (self.is_exact and line.exact):
            return functools.partial(formula, self)
        if line.ranges if self.is_exact else line.derivative:
            return functools.partial(self.call, name)
        return None

    def apply(self, name: str, *operands: E) -> E:
        """A line of the table, applied."""
        rule = self.rule(name)
        assert rule is not None
        return rule(*operands)

    def add(self, u: E, v: E) -> E:
        """`u + v`."""
        return self.combine((1, u), (1, v))

    def subtract(self, u: E, v: E) -> E:
        """`u - v`."""
        return self.combine((1, u), (-1, v))

    def negative(self, u: E) -> E:
        """`-u`."""
        return self.combine((-1, u))

    def product(self, parts: Sequence[E]) -> E:
        """The product of some expressions, from left to right."""
        return functools.reduce(self.multiply, parts)

    @abc.abstractmethod
    def constant(self, value: float) -> E:
        """The expression that is a number."""

    @abc.abstractmethod
    def combine(self, *parts: tuple[float, E]) -> E:
        """A sum of expressions, each after its weight."""

    @abc.abstractmethod
    def multiply(self, u: E, v: E) -> E:
        """`u · v`. A product of sums is never multiplied out."""

    @abc.abstractmethod
    def power(self, u: E, p: float) -> E:
        """`u^p`."""

    @abc.abstractmethod
    def call(self, kind: str, u: E, /) -> E:
        """A node of this kind."""
