"""The precision in which an equation of a jaxpr is computed."""

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxtraj.base.jaxprs import Atom, bind, dtype_of, inner_jaxprs
from jaxtraj.base.trees import Array, is_float, namespace

_HUGE = 1e30


def roundoff_of(equation: JaxprEqn) -> float:
    """The relative error of one rounding of its result, or 0 if that is no float."""
    return _roundoff(equation.outvars[0]) if equation.outvars else 0.0


def is_narrowing(equation: JaxprEqn) -> bool:
    """Whether it converts floats to ones of fewer digits."""
    is_conversion = equation.primitive.name == "convert_element_type"
    return is_conversion and 0 < _roundoff(equation.invars[0]) < roundoff_of(equation)


def to_float32(value: Array) -> Array:
    """A float64 value in float32, and any other as it is. A known number that is finite stays finite."""
    xp = namespace(value)
    if (array := xp.asarray(value)).dtype != np.float64:
        return value
    if xp is np:
        array = np.where(np.isinf(array), array, np.clip(array, -_HUGE, _HUGE))
    return array.astype(np.float32)


def in_float32(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """A rule for `Traced.interpret` that computes in float32 what was traced in float64.

    Loops, custom rules, complex numbers and operations on bits keep their precision, and only round their
    results.
    """
    kinds = {getattr(dtype_of(atom), "kind", None) for atom in (*equation.invars, *equation.outvars)}
    if (
        inner_jaxprs(equation)
        or not kinds <= set("fiub")
        or equation.primitive.name == "bitcast_convert_type"
    ):
        originals = [jnp.asarray(value, dtype_of(atom)) for value, atom in zip(operands, equation.invars)]
        return list(map(to_float32, bind(equation, originals)))
    narrower = {
        name: np.dtype(np.float32)
        for name, value in equation.params.items()
        if isinstance(value, np.dtype) and value == np.float64
    }
    equation = equation.replace(params=equation.params | narrower) if narrower else equation
    return bind(equation, list(map(to_float32, operands)))


def _roundoff(atom: Atom) -> float:
    return float(jnp.finfo(dtype_of(atom)).eps) / 2 if is_float(atom.aval) else 0.0
