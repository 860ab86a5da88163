"""How much memory a function needs, read from its trace."""

from collections.abc import Callable

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var

from jaxtraj.base.jaxprs import inner_jaxprs, variables
from jaxtraj.base.trees import PyTree


def peak_bytes(function: Callable[..., PyTree], *arguments: PyTree) -> int:
    """The most that its arrays hold at one time, but for the arguments. XLA's fusion often needs less."""
    return _peak(jax.make_jaxpr(function)(*arguments))


def _peak(jaxpr: Jaxpr | ClosedJaxpr) -> int:
    made = {variable for equation in jaxpr.eqns for variable in equation.outvars}
    live = made.intersection(variables(jaxpr.outvars))
    peak = held = sum(map(_bytes, live))
    for equation in reversed(jaxpr.eqns):  # Going backwards, an array is first met at its last use.
        read = made.intersection(variables(equation.invars)) - live
        held += sum(map(_bytes, read))
        peak = max(peak, held + max(map(_peak, inner_jaxprs(equation)), default=0))
        held -= sum(map(_bytes, live.intersection(equation.outvars)))
        live |= read
    return peak


def _bytes(variable: Var) -> int:
    kind = variable.aval
    return kind.size * kind.dtype.itemsize if isinstance(kind, jax.core.ShapedArray) else 0  # pyright: ignore
