"""Other forms of an expression, whose ranges are sharper."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from jaxtraj.expressions.intervals.expressions import Expressions, Sum

_MOST_DEGREE = 20


def logarithm(expressions: Expressions, u: Sum, lower: np.ndarray) -> Sum:
    """`log u`, as a sum of logarithms if `u` is a product of powers of what cannot be negative."""

    def is_positive(number: int) -> bool:
        kind, arguments, data = expressions.nodes[number]
        if kind == "sum":
            return min(data) >= 0 and all(k < len(lower) and lower[k] >= 0 for k in arguments)
        return number < len(lower) and lower[number] >= 0

    if len(u.terms) == 1 and not u.constant:
        ((number, scale),) = u.terms.items()
        factors = expressions.factors(number)
        if scale > 0 and number not in factors and all(map(is_positive, factors)):
            parts = [(p, expressions.call("log", Sum({base: Fraction(1)}))) for base, p in factors.items()]
            of_scale = [(1, expressions.call("log", Sum({}, scale)))] * (scale != 1)
            return expressions.combine(*parts, *of_scale, (0, u))
    return expressions.call("log", u)


def horner_links(expressions: Expressions, numbers: list[int], is_open: np.ndarray) -> Iterator[Sum]:
    """Each sum with a high power of an open variable, less its Horner form. So each is 0.

    Far out, `x⁴ - x³` has the range `inf - inf`, while `x³ (x - 1)` is plainly large.
    """
    for number in numbers:
        kind, arguments, data = expressions.nodes[number]
        if kind != "sum":
            continue
        terms = [(c, expressions.factors(k)) for c, k in zip(data, arguments)]
        high = {
            x
            for _, factors in terms
            for x, p in factors.items()
            if x < len(is_open) and is_open[x] and 3 <= p <= _MOST_DEGREE
        }
        high = [x for x in sorted(high) if sum(_degree(factors, x) > 0 for _, factors in terms) > 1]
        if high:
            parts = [(1, Sum({number: Fraction(1)}, -data[-1]))]
            for x in high:
                parts.append((-1, _horner(expressions, [term for term in terms if _degree(term[1], x)], x)))
                terms = [term for term in terms if not _degree(term[1], x)]
            yield expressions.combine(*parts, *((-c, expressions.product(factors)) for c, factors in terms))


def _degree(factors: dict[int, Fraction], x: int) -> int:
    p = factors.get(x, Fraction(0))
    return int(p) if p.denominator == 1 and 0 < p <= _MOST_DEGREE else 0


def _horner(expressions: Expressions, terms: list[tuple[Fraction, dict[int, Fraction]]], x: int) -> Sum:
    degrees, result = sorted({_degree(factors, x) for _, factors in terms}, reverse=True), Sum({})
    for degree, lower in zip(degrees, [*degrees[1:], 0]):
        parts = [
            (c, expressions.product(factors | {x: Fraction(0)}))
            for c, factors in terms
            if _degree(factors, x) == degree
        ]
        result = expressions.multiply(
            expressions.combine((1, result), *parts), expressions.product({x: Fraction(degree - lower)})
        )
    return result
