"""A rule for `Traced.interpret` that gives huge slopes in place of infinite ones."""

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxtraj.base.jaxprs import bind
from jaxtraj.base.trees import Array

STEEP_AT = {"sqrt": 0, "cbrt": 0, "pow": 0, "asin": 1, "acos": 1}  # The size of the argument there.


def beside_the_steep_point(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """The exact value, with the derivatives of a point just beside it."""
    place = STEEP_AT.get(equation.primitive.name)
    if place is None:
        return bind(equation, operands)
    argument, limits = operands[0], jnp.finfo(operands[0].dtype)
    nudge = -limits.eps * argument if place else limits.tiny**0.25
    (beside,) = bind(equation, [argument + jnp.where(abs(argument) == place, nudge, 0), *operands[1:]])
    (exact,) = bind(equation, lax.stop_gradient(operands))
    return [exact + jnp.where(beside == jnp.inf, 0, beside - lax.stop_gradient(beside))]
