"""Horner's form of a polynomial, whose range is sharper."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from jaxtraj.expressions.intervals.exact import ExactGraph, Sum, as_sum

_MOST_DEGREE = 20


def horner_links(graph: ExactGraph, numbers: list[int], is_open: np.ndarray) -> Iterator[Sum]:
    """Each sum with a high power of an open variable, less its Horner form. So each is 0.

    Far out, `x⁴ - x³` has the range `inf - inf`, while `x³ (x - 1)` is plainly large.
    """
    for number in numbers:
        if graph.nodes[number].kind != "sum":
            continue
        u = as_sum(graph.nodes[number])
        terms = [(c, graph.factors(k)) for k, c in u.terms.items()]
        powers = (power for _, factors in terms for power in factors.items())
        high = {x for x, p in powers if x < len(is_open) and is_open[x] and 3 <= p <= _MOST_DEGREE}
        high = [x for x in sorted(high) if sum(_degree(factors, x) > 0 for _, factors in terms) > 1]
        if high:
            parts = [(1, Sum({number: Fraction(1)}, -u.constant))]
            for x in high:
                parts.append((-1, _horner(graph, [term for term in terms if _degree(term[1], x)], x)))
                terms = [term for term in terms if not _degree(term[1], x)]
            yield graph.combine(*parts, *((-c, graph.from_factors(factors)) for c, factors in terms))


def _degree(factors: dict[int, Fraction], x: int) -> int:
    p = factors.get(x, Fraction(0))
    return int(p) if p.denominator == 1 and 0 < p <= _MOST_DEGREE else 0


def _horner(graph: ExactGraph, terms: list[tuple[Fraction, dict[int, Fraction]]], x: int) -> Sum:
    degrees, result = sorted({_degree(factors, x) for _, factors in terms}, reverse=True), Sum({})
    for degree, lower in zip(degrees, [*degrees[1:], 0]):
        of_degree = [(c, factors) for c, factors in terms if _degree(factors, x) == degree]
        parts = [(c, graph.from_factors(factors | {x: Fraction(0)})) for c, factors in of_degree]
        result = graph.combine((1, result), *parts)
        result = graph.multiply(result, graph.from_factors({x: Fraction(degree - lower)}))
    return result
