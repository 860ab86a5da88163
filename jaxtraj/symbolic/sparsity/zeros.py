"""Which elements of an array that does not depend on the variables are known to be zero.

An operation is run on ones and zeros in place of its operands. Nothing is negative, so nothing cancels.
"""

import functools

import numpy as np
from jax.extend.core import JaxprEqn

from jaxtraj.base.jaxprs import dtype_of, shape_of
from jaxtraj.symbolic.layout_ops import data_positions
from jaxtraj.symbolic.numeric.plan import evaluate, is_native

_AS_THEY_ARE = ("mul", "dot_general", "reduce_sum", "cumsum")
_OF_THE_FIRST = ("div", "neg", "abs", "sqrt", "square", "real", "imag", "conj", "convert_element_type")
_OF_ANY = ("add", "add_any", "sub", "complex", "max", "min")


def nonzeros(
    equation: JaxprEqn, masks: list[np.ndarray], values: list[np.ndarray | None]
) -> np.ndarray | None:
    """A mask of the results that may be other than zero, from those of the operands. None if all may be.

    `values` has the operands that are known, and None for the others.
    """
    name, (result, *others) = equation.primitive.name, equation.outvars
    if others or not is_native(result) or dtype_of(result).kind not in "fc":
        return None
    if name in _OF_THE_FIRST or (name == "integer_pow" and equation.params["y"] > 0):
        return np.broadcast_to(masks[0], shape_of(result))
    if name in _OF_ANY or (name == "select_n" and values[0] is None):
        return np.broadcast_to(functools.reduce(np.logical_or, masks[name == "select_n" :]), shape_of(result))
    data = [0, 2] if name == "scatter-add" else data_positions(equation)
    data = range(len(masks)) if name in _AS_THEY_ARE else data
    if not data or any(value is None for place, value in enumerate(values) if place not in data):
        return None
    operands = [
        masks[place].astype(dtype_of(atom)) if place in data else values[place]
        for place, atom in enumerate(equation.invars)
    ]
    return np.asarray(evaluate(equation, operands)[0]) != 0
