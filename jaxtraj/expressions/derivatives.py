"""Sparse first and second derivatives of the expressions in a `FoldedGraph`."""

from collections import defaultdict
from collections.abc import Iterator

from jaxtraj.expressions.folded import Expr, FoldedGraph
from jaxtraj.expressions.graph import Monomial
from jaxtraj.expressions.primitives import OPERATIONS


class Differentiator:
    """Differentiates with respect to the input called `variable`. Entries that are zero are left out."""

    def __init__(self, graph: FoldedGraph, variable: str) -> None:
        self._graph, self._variable = graph, variable
        self._varies: list[bool] = []
        self._gradients: dict[int, dict[int, Expr]] = {}

    def gradient(self, expression: Expr) -> dict[int, Expr]:
        """The derivative by each element of the variable, in forward mode."""
        return self._chain(self._partials(expression))

    def hessian(self, expression: Expr) -> dict[tuple[int, int], Expr]:
        """The entries `(i, j)` with `i <= j`.

        A reverse sweep finds each node's adjoint. The Hessian is then the sum of each node's own second
        derivatives, times its adjoint, between the gradients of its arguments.
        """
        graph = self._graph
        entries: dict[tuple[int, int], list[Expr]] = defaultdict(list)
        weights: dict[int, list[Expr]] = defaultdict(list)

        def visit(weight: Expr, partials: dict[int, Expr], second: dict[int, dict[int, Expr]]) -> None:
            for child, partial in partials.items():
                if graph.nodes[child].kind != "input":
                    weights[child].append(weight * partial)
                for other, curvature in second[child].items():
                    weighted = (weight * curvature).as_term()
                    for place, term in self._outer(weighted, child, other):
                        entries[place].append(term)

        last = len(graph.nodes)
        partials = self._partials(expression)
        visit(graph.one, partials, {c: self._partials(p) for c, p in partials.items()})
        for number in reversed(range(last)):
            if number not in weights:
                continue
            partials = self._node_partials(number)
            if graph.nodes[number].kind == "sum":
                second = {child: self._partials(partial) for child, partial in partials.items()}
            else:
                second = {child: self._through(partial, max(partials)) for child, partial in partials.items()}
            visit(graph.total(weights.pop(number)).as_term(), partials, second)
        return {place: graph.total(parts) for place, parts in entries.items()}

    def _outer(self, weight: Expr, first: int, second: int) -> Iterator[tuple[tuple[int, int], Expr]]:
        """The upper triangle of the weighted outer product of two nodes' gradients."""
        for i, left in self._node_gradient(first).items():
            row = weight * left
            yield from (((i, j), row * right) for j, right in self._node_gradient(second).items() if i <= j)

    def _through(self, expression: Expr, newest: int) -> dict[int, Expr]:
        """Like `_partials`, but by nodes up to `newest`: a function's slope, by the function's arguments."""
        parts: dict[int, list[Expr]] = defaultdict(list)
        pending = list(self._partials(expression).items())
        while pending:
            child, factor = pending.pop()
            if child <= newest:
                parts[child].append(factor)
            else:
                of_child = self._node_partials(child)
                pending += [(inner, factor * partial) for inner, partial in of_child.items()]
        return {child: self._graph.total(terms) for child, terms in parts.items()}

    def _varying(self) -> list[bool]:
        """For each node so far, whether it depends on the variable."""
        varies = self._varies
        for kind, arguments, data in self._graph.nodes[len(varies) :]:
            own = kind == "input" and data[0] == self._variable
            varies.append(own or any(map(varies.__getitem__, arguments)))
        return varies

    def _partials(self, expression: Expr) -> dict[int, Expr]:
        """The derivative by each node that is a factor of a term, with the other nodes held."""
        parts: dict[int, dict[Monomial, float]] = defaultdict(dict)
        self._graph.spend(len(expression.terms))
        varies = self._varying()
        for monomial, coefficient in expression.terms.items():
            for position, factor in enumerate(monomial):
                if varies[factor]:
                    rest = monomial[:position] + monomial[position + 1 :]
                    parts[factor][rest] = parts[factor].get(rest, 0.0) + coefficient
        return {factor: Expr(self._graph, terms) for factor, terms in parts.items()}

    def _node_partials(self, number: int) -> dict[int, Expr]:
        graph = self._graph
        kind, arguments, terms = graph.nodes[number]
        if kind == "sum":
            return self._partials(Expr(graph, dict(terms)))
        partials: dict[int, Expr] = {}
        for position, child in enumerate(arguments):
            if self._varying()[child]:
                rules = OPERATIONS[str(kind)].derivative
                rule = rules[position] if isinstance(rules, tuple) else rules
                assert rule is not None
                partial = rule(graph, graph.atom(number), *map(graph.atom, arguments))
                partials[child] = partials[child] + partial if child in partials else partial
        return partials

    def _node_gradient(self, number: int) -> dict[int, Expr]:
        if number not in self._gradients:
            kind, _, data = self._graph.nodes[number]
            if kind == "input":
                self._gradients[number] = {data[1]: self._graph.one}
            else:
                gradient = self._chain(self._node_partials(number))
                self._gradients[number] = {index: entry.as_term() for index, entry in gradient.items()}
        return self._gradients[number]

    def _chain(self, partials: dict[int, Expr]) -> dict[int, Expr]:
        parts: dict[int, list[Expr]] = defaultdict(list)
        for child, partial in partials.items():
            for index, inner in self._node_gradient(child).items():
                parts[index].append(partial * inner)
        return {index: self._graph.total(terms) for index, terms in parts.items()}
