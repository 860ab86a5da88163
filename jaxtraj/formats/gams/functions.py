"""GAMS's functions."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxtraj.expressions.folded import Expr
from jaxtraj.formats.algebra import call, divide, extreme, jump, log2, log10, power, rounded, signed_power
from jaxtraj.formats.graph import choose, plus


class Function(NamedTuple):
    """How to build a call, and how many arguments it takes."""

    build: Callable[..., Expr]
    fewest: int = 1
    most: float = 1


def _cross_entropy(u: Expr, v: Expr, shift: Expr | None = None) -> Expr:
    shift = u.graph.constant(1e-20) if shift is None else shift
    return u * call("log", divide(u + shift, v + shift))


def _polynomial(u: Expr, *coefficients: Expr) -> Expr:
    u = u.as_term()
    return u.graph.total(coefficient * u**degree for degree, coefficient in enumerate(coefficients))


_SAME_NAME = ("abs", "cos", "cosh", "exp", "log", "sin", "sinh", "sqrt", "tan", "tanh")
_RENAMED = {"arccos": "acos", "arcsin": "asin", "arctan": "atan", "sigmoid": "logistic"}

FUNCTIONS: dict[str, Function] = {
    **{name: Function(functools.partial(call, name)) for name in _SAME_NAME},
    **{name: Function(functools.partial(jump, name)) for name in ("ceil", "floor", "sign")},
    **{name: Function(functools.partial(call, ours)) for name, ours in _RENAMED.items()},
    **{name: Function(functools.partial(extreme, name), 1, math.inf) for name in ("max", "min")},
    **dict.fromkeys(("power", "rpower", "vcpower", "cvpower"), Function(power, 2, 2)),
    "sqr": Function(lambda u: u**2),
    "log2": Function(log2),
    "log10": Function(log10),
    # The integral of the standard normal density, which is not erf.
    "errorf": Function(lambda u: plus(call("erf", u.scaled(math.sqrt(0.5))), 1).scaled(0.5)),
    "entropy": Function(lambda u: -u * call("log", plus(u, 1e-20))),
    "centropy": Function(_cross_entropy, 2, 3),
    "signpower": Function(signed_power, 2, 2),
    "div": Function(divide, 2, 2),
    "edist": Function(lambda *us: call("sqrt", us[0].graph.total(u**2 for u in us)), 1, math.inf),
    "poly": Function(_polynomial, 2, math.inf),
    "arctan2": Function(functools.partial(call, "atan2"), 2, 2),
    "mod": Function(functools.partial(jump, "rem"), 2, 2),
    "frac": Function(lambda u: jump("rem", u, u.graph.constant(1.0))),
    "trunc": Function(functools.partial(rounded, 0.0)),
    "round": Function(functools.partial(rounded, 0.5), 1, 2),
    "ifthen": Function(choose, 3, 3),
}
