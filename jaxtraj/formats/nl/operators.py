"""AMPL's operators, by their codes. Sums, products and what branches are read in `expressions`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jaxtraj.expressions.folded import Expr
from jaxtraj.formats.algebra import COMPARISONS, call, divide, extreme, jump, log10, power, signed_power
from jaxtraj.formats.graph import both, choose, either, negation, plus, truth
from jaxtraj.formats.nl import rounding


class Operator(NamedTuple):
    """With no `arity`, the file says how many operands follow."""

    name: str
    arity: int | None
    build: Callable[..., Expr]


def _count(*conditions: Expr) -> Expr:
    return conditions[0].graph.total(map(truth, conditions))


def _acosh(u: Expr) -> Expr:
    return call("log", u + call("sqrt", plus(u, -1)) * call("sqrt", plus(u, 1)))


def _atanh(u: Expr) -> Expr:
    return call("log", divide(plus(u, 1), plus(-u, 1))).scaled(0.5)


_SAME_NAME = {15: "abs", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 79: "logistic"}
_SAME_NAME |= {43: "log", 44: "exp", 45: "cosh", 46: "cos", 49: "atan", 50: "asinh", 51: "asin", 53: "acos"}
_COMPARED = {22: "<", 23: "<=", 24: "=", 28: ">=", 29: ">", 30: "<>"}
_COMPARED |= {62: "<=", 63: ">=", 66: "=", 67: ">", 68: "<", 69: "<>"}  # atleast, atmost, exactly, and not.

OPERATORS: dict[int, Operator] = {
    **{code: Operator(name, 1, functools.partial(call, name)) for code, name in _SAME_NAME.items()},
    **{code: Operator(sign, 2, COMPARISONS[sign]) for code, sign in _COMPARED.items()},
    **dict.fromkeys((5, 76, 78), Operator("^", 2, power)),
    3: Operator("/", 2, divide),
    4: Operator("mod", 2, functools.partial(jump, "rem")),
    6: Operator("less", 2, lambda u, v: call("max", u - v, u.graph.constant(0.0))),
    11: Operator("min", None, functools.partial(extreme, "min")),
    12: Operator("max", None, functools.partial(extreme, "max")),
    13: Operator("floor", 1, functools.partial(jump, "floor")),
    14: Operator("ceil", 1, functools.partial(jump, "ceil")),
    20: Operator("or", 2, either),
    21: Operator("and", 2, both),
    34: Operator("not", 1, negation),
    **dict.fromkeys((35, 72), Operator("if", 3, choose)),
    42: Operator("log10", 1, log10),
    47: Operator("atanh", 1, _atanh),
    48: Operator("atan2", 2, functools.partial(call, "atan2")),
    52: Operator("acosh", 1, _acosh),
    55: Operator("div", 2, rounding.whole_quotient),
    57: Operator("round", 2, rounding.nearest),
    58: Operator("trunc", 2, rounding.truncated),
    59: Operator("count", None, _count),
    70: Operator("forall", None, lambda *us: negation(_count(*map(negation, us)))),
    71: Operator("exists", None, lambda *us: truth(_count(*us))),
    73: Operator("<==>", 2, lambda u, v: COMPARISONS["="](truth(u), truth(v))),
    77: Operator("^", 1, lambda u: u**2),
    80: Operator("signpow", 2, signed_power),
}
# For each operand of what branches: whether it counts only if the first holds, only if it fails, or always.
COUNTS_IF = {"if": (None, True, False), "and": (None, True), "or": (None, False)}
REFUSED = {56: "precision", 60: "numberof", 61: "numberof", 65: "a symbolic if", 74: "alldiff", 75: "alldiff"}


def piecewise_linear(slopes: list[float], breakpoints: list[float], u: Expr) -> Expr:
    """AMPL's `<<breakpoints; slopes>> u`, which is zero at zero."""
    u, zero = u.as_term(), u.graph.constant(0.0)
    hinges = [
        plus(call("max", plus(u, -point), zero), min(point, 0)).scaled(after - before)
        for point, before, after in zip(breakpoints, slopes, slopes[1:])
    ]
    return u.graph.total([u.scaled(slopes[0]), *hinges])
