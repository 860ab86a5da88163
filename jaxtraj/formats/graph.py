"""The graph of a model file, which can give each expression in two forms.

The *folded* form collects constants and like terms, so `n/49` is `0.0204... * n`. That keeps a linear model
linear and its graph shallow, and changes a value only by rounding. But a function that jumps, such as `floor`
or a comparison, turns the last bit into a whole step. So it takes its arguments *as written*: with the file's
own operations, in the file's order.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from jaxtraj.expressions.folded import Expr, FoldedGraph

Operation = Callable[..., Expr]

_LARGEST_SAFE_EXP = 80  # Past this, float32 overflows.
_SAFE_ARGUMENT = 0.5  # Every function is smooth here.
# Positive where the function and its slope are finite.
_MARGINS: dict[str, Operation] = {
    **dict.fromkeys(("sqrt", "log", "pow"), lambda u: u),
    **dict.fromkeys(("asin", "acos"), lambda u: plus(-(u * u), 1)),
    **dict.fromkeys(("reciprocal", "div"), lambda u: u * u),
    "exp": lambda u: plus(-u, _LARGEST_SAFE_EXP),
}


class ModelGraph(FoldedGraph):
    """A graph that keeps the branch that is not taken from spoiling the slope of the one that is.

    JAX evaluates both branches of `if x > 0 then sqrt(x) else 0`, and the gradient at -1 is 0 times NaN.
    So a function gets a safe argument where it is undefined and its branch is not taken.

    Attributes:
        folds_all: Whether even the arguments of jumps are folded.
        has_written: Whether any expression has been built as written.
        is_taken: 1 where what is now being built counts, or None for everywhere.
    """

    def __init__(self, folds_all: bool = False) -> None:
        super().__init__()
        self.folds_all, self.has_written = folds_all, False
        self.is_taken: Expr | None = None

    def branch(self, condition: Expr, holds: bool | None) -> contextlib.AbstractContextManager[None]:
        """What is built in this block counts only where `condition` holds, or fails. With None, always."""
        if holds is None:
            return contextlib.nullcontext()
        inner = truth(condition) if holds else negation(condition)
        return self.only_where(inner if self.is_taken is None else both(self.is_taken, inner))

    @contextlib.contextmanager
    def only_where(self, is_taken: Expr | None) -> Iterator[None]:
        """Set `is_taken` for a block."""
        outer, self.is_taken = self.is_taken, is_taken
        try:
            yield
        finally:
            self.is_taken = outer

    def call(self, kind: str, *arguments: Expr) -> Expr:
        """A function, applied."""
        guarded, place = list(arguments), 1 if kind == "div" else 0
        if self.is_taken is not None and self.is_taken.value() != 1 and kind in _MARGINS:
            is_kept = self.is_taken + is_negative(-_MARGINS[kind](guarded[place]))
            guarded[place] = choose(is_kept, guarded[place], self.constant(_SAFE_ARGUMENT))
        return super().call(kind, *guarded)


class Folded(Expr):
    """A folded `value`, which the file writes as `operation(*operands)`."""

    __slots__ = ("is_taken", "operands", "operation", "written")

    def __init__(self, value: Expr, operation: Operation, operands: Sequence[Expr]) -> None:
        assert isinstance(value.graph, ModelGraph)
        super().__init__(value.graph, value.terms)
        self.operation, self.operands, self.is_taken = operation, operands, value.graph.is_taken
        self.written: Expr | None = None


def as_written(u: Expr) -> Expr:
    """The value that the file's own operations give, as one node or a number."""
    graph = u.graph
    if not isinstance(u, Folded) or not isinstance(graph, ModelGraph) or graph.folds_all:
        return u
    graph.has_written = True
    # Not by recursion, since the defined variables of an .nl file may form a long chain.
    waiting = [u] if u.written is None else []
    while waiting:
        last = waiting[-1]
        if missing := [each for each in last.operands if isinstance(each, Folded) and each.written is None]:
            waiting += missing
        elif waiting.pop().written is None:
            with graph.only_where(last.is_taken):
                last.written = rounded_once(as_written(last.operation(*map(as_written, last.operands))))
    assert u.written is not None
    return u.written


def rounded_once(u: Expr) -> Expr:
    """The value as one node or a number, so that no later operation is folded into it."""
    return u.graph.atom(u.node()) if u.value() is None else u


def sum_in_order(*terms: Expr) -> Expr:
    """A sum from left to right, in which like terms are not collected."""
    graph = terms[0].graph
    if all(term.value() is not None for term in terms):
        return graph.total(terms)
    return graph.atom(graph.sum_node(item for term in terms for item in term.terms.items()))


def are_finite(values: Iterable[Expr], graph: FoldedGraph, since: int) -> bool:
    """Whether every coefficient is finite, in `values` and in the nodes from number `since` on."""
    sums = [value.terms.items() for value in values]
    sums += [node.data for node in graph.nodes[since:] if node.kind == "sum"]
    return all(math.isfinite(coefficient) for terms in sums for _, coefficient in terms)


def plus(u: Expr, number: float) -> Expr:
    """`u + number`."""
    return u + u.graph.constant(number)


def choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    """`then` where the condition is not zero, and else `otherwise`."""
    condition = as_written(condition)
    graph, number = condition.graph, condition.value()
    if number is not None:
        return then if number else otherwise
    kind, arguments, _ = graph.nodes[condition.node()]
    if kind in ("if_negative", "if_zero"):
        # A choice made straight on its comparison is one that the search can smooth.
        one, zero = graph.constant(1.0).node(), graph.constant(0.0).node()
        if arguments[1:] in ((one, zero), (zero, one)):
            branches = (then, otherwise) if arguments[1] == one else (otherwise, then)
            return graph.call(str(kind), graph.atom(arguments[0]), *branches)
    return graph.call("if_zero", condition, otherwise, then)


def is_negative(u: Expr) -> Expr:
    """`u < 0`, as 1 or 0."""
    graph, number = u.graph, u.value()
    if number is not None:
        return graph.constant(float(number < 0))
    return graph.call("if_negative", u, graph.constant(1.0), graph.constant(0.0))


def truth(u: Expr) -> Expr:
    """1 where `u` is not zero, and else 0."""
    return choose(u, u.graph.constant(1.0), u.graph.constant(0.0))


def negation(u: Expr) -> Expr:
    """1 where `u` is zero, and else 0."""
    return choose(u, u.graph.constant(0.0), u.graph.constant(1.0))


def both(u: Expr, v: Expr) -> Expr:
    """`u and v`, as 1 or 0."""
    return choose(u, truth(v), u.graph.constant(0.0))


def either(u: Expr, v: Expr) -> Expr:
    """`u or v`, as 1 or 0."""
    return choose(u, u.graph.constant(1.0), truth(v))
