"""A function of small arrays, written out as one operation for each element.

Under `vmap`, every value of such a function is a plain vector of lanes. XLA's GPU compiler fuses those into a
few kernels that keep their values in registers. It cannot do that across the gathers, joins and short sums of
the original, which take about four times the kernels and three times the memory traffic.
"""

import functools
import operator
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from numpy.typing import ArrayLike

from jaxtraj.base.jaxprs import Shape, bind, call, dtype_of, needed, shape_of
from jaxtraj.base.trees import Array, PyTree, is_traced
from jaxtraj.symbolic.layout_ops import groups, is_elementwise
from jaxtraj.symbolic.walker import Value, Varying, Walker, vector

_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


class _CannotUnroll(Exception):
    pass


def unrolled(
    function: Callable[..., PyTree], *arguments: PyTree, most: int
) -> Callable[..., list[Array]] | None:
    """The function that takes each element of arguments like these, and returns each of the results.

    None if that takes more than `most` operations, or needs an index or a loop that depends on the inputs.
    """
    closed = jax.make_jaxpr(function)(*arguments)
    jaxpr = closed.jaxpr
    sizes = [int(np.prod(shape_of(variable))) for variable in jaxpr.invars]
    if sum(sizes) > most or is_traced(closed.consts):
        return None

    def on_elements(*elements: Array) -> list[Array]:
        walker, parts = _Unroller(most), np.split(vector(elements), np.cumsum(sizes)[:-1])
        inputs = [Varying(part, shape_of(variable)) for part, variable in zip(parts, jaxpr.invars)]
        outputs = zip(call(closed, inputs, walker.apply, needed(jaxpr.eqns, jaxpr.outvars)), jaxpr.outvars)
        return [
            jax.numpy.asarray(each, dtype_of(atom)) for value, atom in outputs for each in walker.data(value)
        ]

    kinds = [
        jax.ShapeDtypeStruct((), dtype_of(v)) for v, size in zip(jaxpr.invars, sizes) for _ in range(size)
    ]
    try:
        scalar = jax.make_jaxpr(on_elements)(*kinds)
    except _CannotUnroll:
        return None
    return lambda *elements: call(scalar, elements)


class _Unroller(Walker[np.ndarray]):
    """Its data are vectors of objects: a traced scalar, or a Python number, for each element."""

    def __init__(self, most: int) -> None:
        self._left = most

    def reserve(self, terms: float) -> None:
        if terms > self._left:
            raise _CannotUnroll

    def _spend(self, operations: int) -> None:
        self.reserve(operations)
        self._left -= operations

    def constants(self, values: np.ndarray) -> np.ndarray:
        return values.astype(object)

    def combine(
        self, weights: ArrayLike, targets: ArrayLike, sources: ArrayLike, data: np.ndarray, count: int
    ) -> np.ndarray:
        terms: list[list[Array | float]] = [[] for _ in range(count)]
        columns = [array.ravel().tolist() for array in np.broadcast_arrays(weights, targets, sources)]
        self._spend(len(columns[0]))
        for weight, target, source in zip(*columns):
            terms[target].append(data[source] if weight == 1 else data[source] * weight)
        return vector(sum(each[1:], each[0]) if each else 0.0 for each in terms)

    def multiply(self, factors: list[np.ndarray], name: str) -> np.ndarray:
        self._spend(len(factors[0]) * (len(factors) - 1))
        return vector(functools.reduce(operator.mul, each) for each in zip(*factors))

    def elementwise(self, equation: JaxprEqn, shape: Shape, *operands: Value) -> None:
        return None  # `unknown` takes these, as it takes those on whole numbers and masks.

    def unknown(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name, shape = equation.primitive.name, shape_of(equation.outvars[0])
        if name == "stop_gradient":
            return operands
        if name in _REDUCTIONS and (members := groups(operands[0].shape, equation.params["axes"])).size:
            self._spend(members.size)
            data = self._typed(operands[0], operands[0].shape, dtype_of(equation.invars[0]))
            return [Varying(vector(functools.reduce(_REDUCTIONS[name], data[row]) for row in members), shape)]
        if name in _REDUCTIONS:  # Of nothing.
            return self.apply(equation, [np.zeros(operands[0].shape, dtype_of(equation.invars[0]))])
        if not (is_elementwise(equation) or name == "select_n"):
            raise _CannotUnroll
        self._spend(int(np.prod(shape)))
        columns = [
            self._typed(value, shape, dtype_of(atom)) for value, atom in zip(operands, equation.invars)
        ]
        return [Varying(vector(bind(equation, each)[0] for each in zip(*columns)), shape)]

    def _typed(self, value: Value, shape: Shape, dtype: np.dtype) -> np.ndarray:
        return vector(each if is_traced(each) else dtype.type(each) for each in self.data(value, shape))
