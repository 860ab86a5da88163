"""Expressions in prefix form, read straight into a `Graph`."""

import functools
from collections.abc import Callable

from jaxtraj.expressions.folded import Expr
from jaxtraj.formats.algebra import DEEPEST_OPEN_SUM, MOST_NESTING, apply
from jaxtraj.formats.decoding import shown
from jaxtraj.formats.graph import Folded, ModelGraph, Operation, rounded_once, sum_in_order
from jaxtraj.formats.nl.fields import Fields
from jaxtraj.formats.nl.header import NO_FUNCTIONS
from jaxtraj.formats.nl.operators import COUNTS_IF, OPERATORS, REFUSED, piecewise_linear

_PLUS, _MINUS, _TIMES, _NEGATIVE, _SUM, _PIECEWISE = 0, 1, 2, 16, 54, 64
_ARITHMETIC: dict[int, Operation] = {
    _PLUS: sum_in_order,
    _SUM: sum_in_order,
    _MINUS: lambda u, v: sum_in_order(u, -v),
    _TIMES: Expr.__mul__,
    _NEGATIVE: Expr.__neg__,
}

# A sum or a product in prefix form: the code and the count of operands of each operator, and None for a leaf.
Prefix = list[tuple[int, int] | None]


class NlExpressionReader:
    """Writers nest a long sum or product as deeply as it is long, so those two are read in loops.

    `variable` reads the index of a variable, which may be a defined one, and returns its value.
    """

    def __init__(self, fields: Fields, graph: ModelGraph, variable: Callable[[], Expr]) -> None:
        self._fields, self._graph, self._variable = fields, graph, variable

    def read(self, depth: int = 0, first: Expr | int | None = None) -> Expr:
        """One expression. `first` is its first item, if that has been read."""
        if depth > MOST_NESTING:
            raise self._fields.fault(f"the expression nests deeper than the limit of {MOST_NESTING}")
        terms, pending = [], [(1.0, 1)]  # The sign of the terms that are still to come, and how many have it.
        prefix: Prefix = []
        leaves = []
        while pending:
            sign, count = pending.pop()
            if count > 1:
                pending.append((sign, count - 1))
            item, first = self._item() if first is None else first, None
            if isinstance(item, Expr) or item not in (_PLUS, _MINUS, _NEGATIVE, _SUM):
                term = item if isinstance(item, Expr) else self._operation(item, depth + 1)
                terms.append(term if sign > 0 else -term)
                prefix.append(None)
                leaves.append(term)
            elif item in (_MINUS, _NEGATIVE):
                pending += [(-sign, 1), (sign, 1)] if item == _MINUS else [(-sign, 1)]
                prefix.append((item, 2 if item == _MINUS else 1))
            elif count := 2 if item == _PLUS else self._length(0):
                pending.append((sign, count))
                prefix.append((item, count))
            else:  # An empty sum.
                prefix.append(None)
                leaves.append(self._graph.constant(0.0))
        total = terms[0] if len(terms) == 1 else self._graph.total(terms)
        total = total.as_term() if depth > DEEPEST_OPEN_SUM else total
        return Folded(total, functools.partial(_in_order, prefix), leaves)

    def _item(self) -> Expr | int:
        """A number, a variable, or the code of an operator."""
        fields = self._fields
        key = fields.key("an expression")
        if key == "o":
            return fields.integer("the code of an operator")
        if key == "v":
            return self._variable()
        if key == "n":
            return self._graph.constant(fields.number("a number"))
        if key in "sl":
            return self._graph.constant(float(fields.integer("a whole number", short=key == "s")))
        raise fields.fault(NO_FUNCTIONS if key in "fh" else f"expected an expression, but found {shown(key)}")

    def _length(self, least: int) -> int:
        self._fields.record("the number of operands")
        return self._fields.count("operands", least)

    def _operation(self, code: int, depth: int) -> Expr:
        if code == _TIMES:
            return self._product(depth)
        if code == _PIECEWISE:
            numbers = [self._constant() for _ in range(2 * self._length(1) - 1)]
            return apply(functools.partial(piecewise_linear, numbers[::2], numbers[1::2]), self.read(depth))
        if code not in OPERATORS:
            known = f" ({REFUSED[code]})" if code in REFUSED else ""
            raise self._fields.fault(f"the operator o{code}{known} is not supported")
        name, arity, build = OPERATORS[code]
        count = arity or self._length(1)
        operands = [self.read(depth)]
        try:
            for place in range(1, count):
                with self._graph.branch(operands[0], COUNTS_IF[name][place] if name in COUNTS_IF else None):
                    operands.append(self.read(depth))
            return apply(build, *operands)
        except (ArithmeticError, ValueError):
            raise self._fields.fault(f"`{name}` is undefined or overflows at these numbers") from None

    def _product(self, depth: int) -> Expr:
        scale, factors, missing = 1.0, [], 2
        prefix: Prefix = [(_TIMES, 2)]
        leaves = []
        while missing:
            item = self._item()
            missing += 1 if item == _TIMES else -1
            prefix.append((_TIMES, 2) if item == _TIMES else None)
            if item != _TIMES:
                factor = item if isinstance(item, Expr) else self.read(depth, item)
                leaves.append(factor)
                if (number := factor.value()) is None:
                    factors.append(factor)
                else:
                    scale *= number
        product = self._graph.product(factors).scaled(scale)
        return Folded(product, functools.partial(_in_order, prefix), leaves)

    def _constant(self) -> float:
        item = self._item()
        number = item.value() if isinstance(item, Expr) else None
        if number is None:
            raise self._fields.fault("expected a slope or a breakpoint")
        return number


def _in_order(prefix: Prefix, *leaves: Expr) -> Expr:
    """A sum or a product, grouped as the file groups it."""
    unused, stack = list(leaves), []
    for item in reversed(prefix):
        if item is None:
            stack.append(unused.pop())
        else:
            code, count = item
            stack.append(rounded_once(_ARITHMETIC[code](*[stack.pop() for _ in range(count)])))
    return stack.pop()
