"""JAX's operations in NumPy, so that a jaxpr runs with nothing compiled.

A rule takes an equation and returns the function of its operands, having done once whatever follows from the
shapes. It raises `NoRule` for a case that it does not cover.
"""

from collections.abc import Callable
from typing import Any

from jax.extend.core import JaxprEqn

Function = Callable[..., Any]
NumpyRule = Callable[[JaxprEqn], Function]


class NoRule(Exception):
    """An operation is not known, or not with these parameters."""


def plainly(function: Function) -> NumpyRule:
    """The rule of an operation whose parameters do not change its values."""
    return lambda _: function
