"""The table of element-wise operations: the values, derivative and ranges of each, on one line.

To add a function of one argument, give its `derivative` and its `ranges`, or an `exact` formula in place of
those. With only one of the two, it has only a tape or only intervals. In the formulas, `g` is the graph.
"""

import importlib
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.backend import vectors

Formula = Callable[..., Any]


class Operation(NamedTuple):
    """One line of the table.

    Attributes:
        derivative: From `g`, the value `f` and the arguments, the derivative. A function of two arguments has
            a tuple with one for each. Without it, a function that holds the operation has no tape.
        ranges: From the module `intervals.ranges`, the first four fields of a `Curve`: the ranges of the
            value, of two derivatives and of the inverse. It is a function so that only a proof loads them.
        needs: The keys of `curves.DOMAINS` that the argument must be in.
        has_jumps: Whether it is constant between jumps.
        formula: From `g` and the arguments, the value by arithmetic that every graph has.
        exact: Likewise for an `ExactGraph` alone, which also has comparisons and `where`.
        in_jax: The values of a node, if they are not those of the function of the same name in `lax`.
        in_numpy: Likewise for NumPy.
    """

    derivative: Formula | tuple[Formula, ...] | None = None
    ranges: Callable[[ModuleType], tuple[Any, ...]] | None = None
    needs: tuple[str, ...] = ()
    has_jumps: bool = False
    formula: Formula | None = None
    exact: Formula | None = None
    in_jax: Formula | None = None
    in_numpy: Formula | None = None


def _special(name: str) -> Callable[[np.ndarray], np.ndarray]:
    """A function of `scipy.special`, whose import takes longer than most solves."""
    return lambda u: getattr(importlib.import_module("scipy.special"), name)(u)


_LOG_2, _ERF_SLOPE = math.log(2), 2 / math.sqrt(math.pi)

# fmt: off
PRIMITIVES: dict[str, Operation] = {
    # Arithmetic.
    "add": Operation(formula=lambda g, u, v: g.add(u, v)),
    "add_any": Operation(formula=lambda g, u, v: g.add(u, v)),
    "sub": Operation(formula=lambda g, u, v: g.subtract(u, v)),
    "neg": Operation(formula=lambda g, u: g.negative(u)),
    "mul": Operation(formula=lambda g, u, v: g.multiply(u, v)),
    # A model file may ask for a true division. XLA would multiply by the reciprocal of a constant divisor.
    "div": Operation(formula=lambda g, u, v: g.multiply(u, g.power(v, -1)),
        in_jax=lambda u, v: lax.div(u, v + 0 * lax.stop_gradient(u))),
    "convert_element_type": Operation(formula=lambda g, u: u),
    "stop_gradient": Operation(exact=lambda g, u: u),
    "real": Operation(exact=lambda g, u: u),
    # Powers.
    "square": Operation(formula=lambda g, u: g.power(u, 2)),
    "integer_pow": Operation(formula=lambda g, u, y: g.power(u, y)),
    "rsqrt": Operation(formula=lambda g, u: g.power(u, -0.5)),
    "sqrt": Operation(lambda g, f, u: (f**-1).scaled(0.5), exact=lambda g, u: g.power(u, 0.5)),
    "cbrt": Operation(lambda g, f, u: (f**-2).scaled(1 / 3), exact=lambda g, u: g.cube_root(u)),
    # As in JAX, 1 stands in for a base of 0, whose power does not change with the exponent.
    "pow": Operation((lambda g, f, u, v: v.opened() * g.call("pow", u, v.opened() - g.one),
        lambda g, f, u, v: f * g.call("log", u + (g.one - g.call("sign", u) ** 2).as_term())),
        exact=lambda g, u, v: g.general_power(u, v)),
    # Exponentials and logarithms. Only later releases of JAX have `lax.log2`.
    "exp": Operation(lambda g, f, u: f, lambda r: (r.exp, r.exp, r.exp, lambda w, u: r.log(w))),
    "exp2": Operation(lambda g, f, u: f.scaled(_LOG_2), exact=lambda g, u: g.general_power(g.constant(2), u)),
    "expm1": Operation(lambda g, f, u: f + g.one, exact=lambda g, u: g.subtract(g.call("exp", u), g.one)),
    "log": Operation(lambda g, f, u: u**-1,
        lambda r: (r.log, lambda u: u.reciprocal(), lambda u: -r.square(u).reciprocal(),
            lambda w, u: r.exp(w)), needs=("nonnegative", "nonzero"), exact=lambda g, u: g.logarithm(u)),
    "log2": Operation(lambda g, f, u: (u**-1).scaled(1 / _LOG_2), in_jax=jnp.log2,
        exact=lambda g, u: g.apply("div", g.logarithm(u), g.call("log", g.constant(2)))),
    "log1p": Operation(lambda g, f, u: (u + g.one) ** -1, exact=lambda g, u: g.call("log", g.add(u, g.one))),
    # Trigonometry.
    "sin": Operation(lambda g, f, u: g.call("cos", u),
        lambda r: (r.sin, r.cos, lambda u: -r.sin(u)), in_jax=vectors.sin),
    "cos": Operation(lambda g, f, u: -g.call("sin", u),
        lambda r: (r.cos, lambda u: -r.sin(u), lambda u: -r.cos(u)), in_jax=vectors.cos),
    "tan": Operation(lambda g, f, u: g.one + f * f,
        lambda r: (r.tan, r.tan_slope, lambda u: r.TWO * r.tan(u) * (r.ONE + r.square(r.tan(u))))),
    "asin": Operation(lambda g, f, u: g.power(g.one - u * u, -0.5),
        lambda r: (r.rising(np.arcsin, r.UNIT), lambda u: r.power(-0.5)(r.ONE - r.square(u)),
            lambda u: u * r.power(-1.5)(r.ONE - r.square(u)), lambda w, u: r.sin(w)), needs=("unit",)),
    "acos": Operation(lambda g, f, u: -g.power(g.one - u * u, -0.5),
        exact=lambda g, u: g.subtract(g.call("asin", g.one), g.call("asin", u))),
    "atan": Operation(lambda g, f, u: (g.one + u * u) ** -1,
        lambda r: (r.rising(np.arctan), lambda u: (r.ONE + r.square(u)).reciprocal(),
            lambda u: -r.TWO * u * r.square(r.ONE + r.square(u)).reciprocal(), r.atan_inverse)),
    "atan2": Operation(exact=lambda g, y, x: g.angle(y, x)),
    # Hyperbolic functions and sigmoids.
    "sinh": Operation(lambda g, f, u: g.call("cosh", u),
        lambda r: (r.sinh, r.cosh, r.sinh, lambda w, u: r.asinh(w))),
    "cosh": Operation(lambda g, f, u: g.call("sinh", u),
        lambda r: (r.cosh, r.sinh, r.cosh, lambda w, u: r.either_sign(r.acosh(w), u))),
    "tanh": Operation(lambda g, f, u: g.one - f * f,
        lambda r: (r.tanh, r.tanh_slope, lambda u: -r.TWO * r.tanh(u) * r.tanh_slope(u),
            lambda w, u: r.rising(np.arctanh, r.UNIT)(w))),
    "asinh": Operation(lambda g, f, u: g.power(g.one + u * u, -0.5),
        lambda r: (r.asinh, lambda u: r.power(-0.5)(r.ONE + r.square(u)),
            lambda u: -u * r.power(-1.5)(r.ONE + r.square(u)), lambda w, u: r.sinh(w))),
    "acosh": Operation(lambda g, f, u: g.power(u * u - g.one, -0.5),
        exact=lambda g, u: g.call("log", g.add(u, g.power(g.subtract(g.power(u, 2), g.one), 0.5)))),
    "atanh": Operation(lambda g, f, u: (g.one - u) ** -1 * (g.one + u) ** -1,
        exact=lambda g, u: g.combine((0.5, g.apply("log1p", u)), (-0.5, g.apply("log1p", g.negative(u))))),
    "logistic": Operation(lambda g, f, u: f - f * f, in_numpy=lambda u: 1 / (1 + np.exp(-u)),
        ranges=lambda r: (r.rising(_special("expit"), image=r.ZERO_TO_ONE),
            lambda u: r.QUARTER * r.tanh_slope(r.HALF * u),
            lambda u: -r.QUARTER * r.tanh(r.HALF * u) * r.tanh_slope(r.HALF * u),
            lambda w, u: r.rising(_special("logit"), r.ZERO_TO_ONE)(w))),
    "erf": Operation(lambda g, f, u: g.call("exp", -(u * u)).scaled(_ERF_SLOPE),
        lambda r: (r.rising(_special("erf"), image=r.UNIT), r.erf_slope,
            lambda u: -r.TWO * u * r.erf_slope(u), lambda w, u: r.rising(_special("erfinv"), r.UNIT)(w)),
        in_numpy=_special("erf")),
    "erfc": Operation(lambda g, f, u: g.call("exp", -(u * u)).scaled(-_ERF_SLOPE),
        exact=lambda g, u: g.subtract(g.one, g.call("erf", u)), in_numpy=_special("erfc")),
    # Kinks and jumps. Those with no derivative here are left to JAX, whose rules settle a tie.
    "abs": Operation(lambda g, f, u: g.call("sign", u), lambda r: (abs, *r.kink(-1.0), r.either_sign)),
    "sign": Operation(lambda g, f, u: g.constant(0),
        exact=lambda g, u: g.subtract(g.call("step", u), g.call("step", g.negative(u)))),
    "floor": Operation(ranges=lambda r: (*r.stairs(np.floor), lambda w, u: w + r.ZERO_TO_ONE),
        has_jumps=True),
    "ceil": Operation(exact=lambda g, u: g.negative(g.call("floor", g.negative(u)))),
    "max": Operation(exact=lambda g, u, v: g.maximum(u, v)),
    "min": Operation(exact=lambda g, u, v: g.negative(g.maximum(g.negative(u), g.negative(v)))),
    "clamp": Operation(exact=lambda g, low, u, high: g.apply("min", g.maximum(u, low), high)),
    # Comparisons and logic. A truth is 1 or 0.
    "gt": Operation(exact=lambda g, u, v: g.is_greater(u, v)),
    "lt": Operation(exact=lambda g, u, v: g.is_greater(v, u)),
    "le": Operation(exact=lambda g, u, v: g.apply("not", g.is_greater(u, v))),
    "ge": Operation(exact=lambda g, u, v: g.apply("not", g.is_greater(v, u))),
    "ne": Operation(exact=lambda g, u, v: g.differs(u, v)),
    "eq": Operation(exact=lambda g, u, v: g.apply("not", g.differs(u, v))),
    "is_finite": Operation(exact=lambda g, u: g.truth_about(g.one, u)),
    "not": Operation(exact=lambda g, u: g.subtract(g.one, u)),
    "and": Operation(exact=lambda g, u, v: g.multiply(u, v)),
    "or": Operation(exact=lambda g, u, v: g.apply("not", g.multiply(g.apply("not", u), g.apply("not", v)))),
}
"""By the names of JAX's primitives."""

OPERATIONS: dict[str, Operation] = PRIMITIVES | {
    "reciprocal": Operation(lambda g, f, u: -(f * f), in_jax=lambda u: 1 / u),
    "logaddexp": Operation((lambda g, f, u, v: g.call("logistic", u - v),
        lambda g, f, u, v: g.call("logistic", v - u)), in_jax=jnp.logaddexp),
    "where": Operation(exact=lambda g, condition, u, otherwise: g.where(condition, u, otherwise)),
    # `u log u`, `max(u, 0)` and `u > 0`.
    "entropy": Operation(ranges=lambda r: (r.entropy, lambda u: r.log(u) + r.ONE, lambda u: u.reciprocal()),
        needs=("nonnegative",)),
    "relu": Operation(ranges=lambda r: (lambda u: u.clipped(0, np.inf), *r.kink(0.0),
        lambda w, u: r.Interval(np.where(w.low > 0, w.low, -np.inf), w.high))),
    "step": Operation(has_jumps=True, ranges=lambda r: (*r.stairs(lambda u: 1.0 * (u > 0)),
        lambda w, u: r.Interval(np.where(w.low > 0, 0, -np.inf), np.where(w.high < 1, 0, np.inf)))),
    # Only model files have these. A choice on an undefined number is undefined.
    "rem": Operation(),
    "if_negative": Operation(in_jax=lambda u, a, b: lax.select(u < 0, a, b) + 0 * lax.stop_gradient(u)),
    "if_zero": Operation(in_jax=lambda u, a, b: lax.select(u == 0, a, b) + 0 * lax.stop_gradient(u)),
}
"""The primitives, and the other kinds of node."""
# fmt: on
