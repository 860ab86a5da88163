"""The functions that a `Graph` may call: how each is evaluated, and its derivative."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxtraj.backend import vectors
from jaxtraj.expressions.graph import Expr, Graph


def _one(u: Expr) -> Expr:
    return u.graph.constant(1.0)


# The derivative of f at u, from the graph, u and f(u).
_DERIVATIVES: dict[str, Callable[[Graph, Expr, Expr], Expr]] = {
    "reciprocal": lambda g, u, f: -(f * f),
    "sqrt": lambda g, u, f: (f**-1).scaled(0.5),
    "exp": lambda g, u, f: f,
    "expm1": lambda g, u, f: f + _one(u),
    "log": lambda g, u, f: u**-1,
    "log1p": lambda g, u, f: (u + _one(u)) ** -1,
    "sin": lambda g, u, f: g.call("cos", u),
    "cos": lambda g, u, f: -g.call("sin", u),
    "tan": lambda g, u, f: _one(u) + f * f,
    "asin": lambda g, u, f: g.call("sqrt", _one(u) - u * u) ** -1,
    "acos": lambda g, u, f: -(g.call("sqrt", _one(u) - u * u) ** -1),
    "atan": lambda g, u, f: (_one(u) + u * u) ** -1,
    "sinh": lambda g, u, f: g.call("cosh", u),
    "cosh": lambda g, u, f: g.call("sinh", u),
    "asinh": lambda g, u, f: g.call("sqrt", _one(u) + u * u) ** -1,
    "tanh": lambda g, u, f: _one(u) - f * f,
    "logistic": lambda g, u, f: f - f * f,
    "erf": lambda g, u, f: g.call("exp", -(u * u)).scaled(2 / math.sqrt(math.pi)),
    "abs": lambda g, u, f: g.call("sign", u),
    "sign": lambda g, u, f: g.constant(0.0),
}
DIFFERENTIABLE = frozenset([*_DERIVATIVES, "pow"])
FUNCTIONS: dict[str, Callable[..., Any]] = {"reciprocal": lambda u: 1 / u, "logaddexp": jnp.logaddexp}
FUNCTIONS |= {"sin": vectors.sin, "cos": vectors.cos}
FUNCTIONS |= {name: getattr(lax, name) for name in (*DIFFERENTIABLE, "max", "min") if name not in FUNCTIONS}
# These jump, and only model files put them in a graph. A choice on an undefined number is undefined.
FUNCTIONS |= {name: getattr(lax, name) for name in ("floor", "ceil", "rem", "atan2")}
FUNCTIONS["if_negative"] = lambda u, then, other: lax.select(u < 0, then, other) + 0 * lax.stop_gradient(u)
FUNCTIONS["if_zero"] = lambda u, then, other: lax.select(u == 0, then, other) + 0 * lax.stop_gradient(u)
# XLA turns a division by a constant into a product with its reciprocal, so the divisor is made to vary.
FUNCTIONS["div"] = lambda u, v: lax.div(u, v + 0 * lax.stop_gradient(u))


def partial_derivative(graph: Graph, number: int, position: int) -> Expr:
    """The derivative of a function node with respect to one of its arguments."""
    kind, arguments = graph.nodes[number]
    value, base = graph.atom(number), graph.atom(arguments[0])
    if kind == "logaddexp":
        return graph.call("logistic", graph.atom(arguments[position]) - graph.atom(arguments[1 - position]))
    if kind != "pow":
        return _DERIVATIVES[kind](graph, base, value)
    if position == 1:
        # As in JAX, 1 stands in for a base of 0, whose power does not change with the exponent.
        is_zero = (_one(base) - graph.call("sign", base) ** 2).sealed()
        return value * graph.call("log", base + is_zero)
    inner = graph.nodes[arguments[1]]
    exponent = Expr(graph, dict(inner.content)) if inner.kind == "sum" else graph.atom(arguments[1])
    return exponent * graph.call("pow", base, exponent - _one(base))
