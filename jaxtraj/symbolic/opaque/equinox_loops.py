"""Two edits to the jaxprs that Equinox writes, and so to those of diffrax, optimistix and lineax."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, primitives

from jaxtraj.base.jaxprs import call
from jaxtraj.base.trees import Array, is_float
from jaxtraj.symbolic.structure import is_checkpointed

Edit = Callable[[JaxprEqn], JaxprEqn]


def edited(value: Any, edit: Edit) -> Any:
    """An equation, a jaxpr or a parameter, with `edit` applied to every equation in it."""
    if isinstance(value, JaxprEqn):
        return edit(value.replace(params={name: edited(inner, edit) for name, inner in value.params.items()}))
    if isinstance(value, Jaxpr):  # First, since in JAX 0.12 the two classes are one.
        return value.replace(eqns=[edited(equation, edit) for equation in value.eqns])
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(edited(value.jaxpr, edit), value.consts)
    if type(value) is tuple:
        return tuple(edited(inner, edit) for inner in value)
    return value


def without_checkpoints(equation: JaxprEqn) -> JaxprEqn:
    """A checkpointed loop as the plain loop that it wraps, which has the same derivatives in forward mode.

    For a few variables that compiles and runs several times faster than the reverse pass does.
    """
    if not is_checkpointed(equation):
        return equation
    params = {"call_jaxpr": equation.params["call_jaxpr"]}
    return equation.replace(primitive=primitives.closed_call_p, params=params)


def without_errors(equation: JaxprEqn) -> JaxprEqn:
    """`equinox.error_if` with NaN in place of the error, so that one point cannot end a whole search."""
    branches = equation.params.get("branches", ())
    if len(branches) != 2 or not any(map(_raises, branches[1].eqns)):
        return equation
    if not any(is_float(variable.aval) for variable in equation.outvars):
        return equation

    def with_nan(*operands: Array) -> list[Array]:
        return [a + jnp.nan if is_float(a) else a for a in map(jnp.asarray, call(branches[0], operands))]

    failing = jax.make_jaxpr(with_nan)(*branches[0].in_avals)
    return equation.replace(params=equation.params | {"branches": (branches[0], failing)})


def _raises(equation: JaxprEqn) -> bool:
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", "") == "equinox._errors"
