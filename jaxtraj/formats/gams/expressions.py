"""Arithmetic and logic, parsed straight into the expressions of a `Graph`."""

import functools
import math
from collections.abc import Callable

from jaxtraj.expressions.folded import Expr
from jaxtraj.formats import algebra
from jaxtraj.formats.algebra import COMPARISONS, DEEPEST_OPEN_SUM, MOST_NESTING
from jaxtraj.formats.decoding import Fault, shown
from jaxtraj.formats.gams.functions import FUNCTIONS
from jaxtraj.formats.gams.tokens import Tokens
from jaxtraj.formats.graph import Folded, ModelGraph, both, either, negation, rounded_once, sum_in_order

NO_SETS = "only scalar models are read, with no sets or indices (GAMS Convert writes one from any model)"

_CONSTANTS = {"inf": math.inf, "eps": 0.0, "pi": math.pi}
_OVER_SETS = ("sum", "prod", "smin", "smax", "ord", "card")
_CLOSING = {"(": ")", "[": "]", "{": "}"}

# Each logical operator, with how tightly it binds.
_OR, _AND, _NOT, _COMPARISON = range(4)
_SPELLED = {"lt": "<", "le": "<=", "eq": "=", "ne": "<>", "ge": ">=", "gt": ">"}
_LOGICAL: dict[str, tuple[int, Callable[[Expr, Expr], Expr]]] = {
    **{word: (_COMPARISON, COMPARISONS[_SPELLED.get(word, word)]) for word in (*COMPARISONS, *_SPELLED)},
    "and": (_AND, both),
    "or": (_OR, either),
    "xor": (_OR, lambda u, v: algebra.differ(negation(u), negation(v))),
    **dict.fromkeys(("imp", "->"), (_OR, lambda u, v: either(negation(u), v))),
    **dict.fromkeys(("eqv", "<=>"), (_OR, lambda u, v: COMPARISONS["="](negation(u), negation(v)))),
}


class GamsExpressionParser:
    """A parser with one method for each level of precedence, so four Python frames for each bracket.

    `look_up` reads what follows a name and returns its value, or None if the name is not declared.
    """

    def __init__(self, tokens: Tokens, graph: ModelGraph, look_up: Callable[[str], Expr | None]) -> None:
        self._tokens, self._graph, self._look_up = tokens, graph, look_up

    def condition(self, depth: int = 0, loosest: int = _OR) -> Expr:
        """Sums joined by logical operators that bind at least as tightly as `loosest`. True is 1."""
        tokens = self._tokens
        self._check(depth)
        value = negation(self.condition(depth + 1, _NOT)) if tokens.accept("not") else self.sum(depth)
        while tokens.word in _LOGICAL and _LOGICAL[tokens.word][0] >= loosest:
            word = tokens.advance()
            binding, build = _LOGICAL[word]
            with self._graph.branch(value, {"and": True, "or": False}.get(word)):
                right = self.condition(depth + 1, binding + 1)
            value = build(value, right)
        return value

    def _check(self, depth: int) -> None:
        if depth > MOST_NESTING:
            raise Fault(self._tokens.line, f"the expression nests deeper than the limit of {MOST_NESTING}")

    def sum(self, depth: int = 0) -> Expr:
        """Terms joined by `+` and `-`."""
        terms = [self._term(depth)]
        while self._tokens.word in ("+", "-"):
            terms.append(self._term(depth))
        if len(terms) == 1 and depth <= DEEPEST_OPEN_SUM:
            return terms[0]
        total = self._graph.total(terms)
        total = total.as_term() if depth > DEEPEST_OPEN_SUM else total
        return Folded(total, sum_in_order, terms)

    def _term(self, depth: int) -> Expr:
        """Powers joined by `*` and `/`. As in GAMS, `-a**b` is `-(a**b)` and `a**b**c` is `(a**b)**c`."""
        tokens, scale, factors, operator = self._tokens, 1.0, [], "*"
        operators, operands, term_sign = [], [], 1.0
        while operator:
            term_sign *= self._sign()
            line, factor, height = tokens.line, self._operand(depth), depth
            while tokens.accept("**"):
                height += 1
                sign, exponent = self._sign(), self._operand(height)
                exponent = exponent if sign > 0 else algebra.apply(Expr.__neg__, exponent)
                factor = _apply(line, "`**`", algebra.power, factor, exponent)
            operators.append(operator)
            operands.append(factor)
            number = factor.value()
            if number is None:
                factors.append(factor if operator == "*" else algebra.reciprocal(factor))
            elif operator == "/" and number == 0:
                raise Fault(line, "division by zero")
            else:
                scale = scale * number if operator == "*" else scale / number
            operator = tokens.accept("*", "/")
        if len(operands) == 1 and term_sign > 0:
            return operands[0]
        product = self._graph.product(factors).scaled(term_sign * scale)
        return Folded(product, functools.partial(_product_in_order, term_sign, operators), operands)

    def _sign(self) -> float:
        sign = 1.0
        while symbol := self._tokens.accept("+", "-"):
            sign = -sign if symbol == "-" else sign
        return sign

    def _operand(self, depth: int) -> Expr:
        """A number, a name, a call, or a sum in brackets."""
        tokens = self._tokens
        line, written, name = tokens.line, tokens.text, ""
        self._check(depth)
        if tokens.kind == "number":
            return self._graph.constant(float(tokens.advance()))
        if tokens.word not in _CLOSING:
            name = tokens.name("a number, a name or `(`")
            value = self._named(name, written, line)
            if value is not None:
                return value
        closing = _CLOSING[tokens.advance()]
        arguments = [self.condition(depth + 1)]
        while name and tokens.accept(","):
            with self._graph.branch(arguments[0], len(arguments) == 1 if name == "ifthen" else None):
                arguments.append(self.condition(depth + 1))
        tokens.expect(closing)
        if not name:
            return arguments[0]
        function = FUNCTIONS[name]
        if not function.fewest <= len(arguments) <= function.most:
            raise Fault(line, f"{shown(written)} does not take {len(arguments)} argument(s)")
        return _apply(line, shown(written), function.build, *arguments)

    def _named(self, name: str, written: str, line: int) -> Expr | None:
        """The value of a name, or None if it starts the call of a known function."""
        value = self._look_up(name)
        if self._tokens.word in _CLOSING:
            if name in FUNCTIONS:
                return None
            is_indexed = value is not None or name in _OVER_SETS
            raise Fault(line, NO_SETS if is_indexed else f"unknown function {shown(written)}")
        if value is not None:
            return value
        if name in _CONSTANTS:
            return self._graph.constant(_CONSTANTS[name])
        if self._tokens.kind == "end":
            raise self._tokens.unexpected("the rest of the expression")
        raise Fault(line, f"{shown(written)} is not a declared variable")


def _product_in_order(sign: float, operators: list[str], product: Expr, *factors: Expr) -> Expr:
    for operator, factor in zip(operators[1:], factors):
        product = rounded_once(product * factor if operator == "*" else algebra.quotient(product, factor))
    return product.scaled(sign)


def _apply(line: int, title: str, build: Callable[..., Expr], *arguments: Expr) -> Expr:
    try:
        return algebra.apply(build, *arguments)
    except (ArithmeticError, ValueError):
        raise Fault(line, f"{title} is undefined or overflows at these numbers") from None
