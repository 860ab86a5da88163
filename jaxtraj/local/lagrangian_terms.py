"""What one constraint adds to the augmented Lagrangian of Wah and others (1997 and 1999).

Each function takes the constraints' values and their multipliers, element by element.
"""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtraj.base.trees import Array

_HIGHEST_EXPONENT = 2.5  # s0
_EXPONENT_SLOPE = -math.log(_HIGHEST_EXPONENT / 2 - 1)  # s1, so that q(1) = 2


def equality(value: Array, multiplier: Array) -> Array:
    """`λ h + h²`."""
    return value * (multiplier + value)


def slack(value: Array, multiplier: Array) -> Array:
    """`max(0, μ + g)² − μ²`, equation (9) of 1997, written so that a large `μ` does not swamp `g`."""
    return jnp.where(multiplier + value > 0, value * (2 * multiplier + value), -(multiplier**2))


def maxq(value: Array, multiplier: Array) -> Array:
    """`μ p + p²` with `p = max(0, g)^q`, where `q` falls from 2.5 far away to 1.25 at the boundary."""
    excess = jnp.where(value > 0, value, 0)
    exponent = _HIGHEST_EXPONENT * jax.nn.sigmoid(_EXPONENT_SLOPE * excess)
    # The curvature of g^q is infinite at 0, where no solver can follow it. Below this, p is a parabola.
    rounded = 1e-4 if value.dtype == jnp.float32 else 1e-7
    return equality(excess**2 * jnp.exp((exponent - 2) * jnp.log(excess + rounded)), multiplier)


def terms(form: str, is_equality: ArrayLike, values: Array, multipliers: Array) -> Array:
    """The sum over all constraints, with the inequalities in the given form."""
    inequality = slack(values, multipliers) if form == "slack" else maxq(values, multipliers)
    return jnp.sum(jnp.where(is_equality, equality(values, multipliers), inequality))


def require_form(form: str) -> None:
    """Raise `ValueError` unless this names a form of inequality."""
    if form not in ("slack", "maxq"):
        raise ValueError(f'`inequality` must be "slack" or "maxq", not {form!r}.')
