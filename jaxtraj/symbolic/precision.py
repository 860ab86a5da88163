"""The precision in which an equation of a jaxpr is computed."""

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxtraj.base.jaxprs import Atom, dtype_of
from jaxtraj.base.trees import is_float


def roundoff_of(equation: JaxprEqn) -> float:
    """The relative error of one rounding of its result, or 0 if that is no float."""
    return _roundoff(equation.outvars[0]) if equation.outvars else 0.0


def is_narrowing(equation: JaxprEqn) -> bool:
    """Whether it converts floats to ones of fewer digits."""
    is_conversion = equation.primitive.name == "convert_element_type"
    return is_conversion and 0 < _roundoff(equation.invars[0]) < roundoff_of(equation)


def _roundoff(atom: Atom) -> float:
    return float(jnp.finfo(dtype_of(atom)).eps) / 2 if is_float(atom.aval) else 0.0
