"""Reads the equations of a jaxpr into a graph of either arithmetic."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Generic

import numpy as np
from jax.extend.core import JaxprEqn
from numpy.typing import ArrayLike

from jaxtraj.base.jaxprs import Shape, call, dtype_of, shape_of
from jaxtraj.expressions.graph import E, Graph
from jaxtraj.expressions.primitives import PRIMITIVES
from jaxtraj.symbolic.layout_ops import groups
from jaxtraj.symbolic.structure import jax_function
from jaxtraj.symbolic.walker import Value, Varying, Walker, vector

_REDUCTIONS = {f"reduce_{name}": name for name in ("max", "min", "and", "or")} | {"reduce_sum": "add"}
_ON_TRUTHS = ("and", "or", "not")
_COMPARISONS = ("gt", "ge", "lt", "le", "eq", "ne", "is_finite")
_ON_ANY_TYPE = (*_COMPARISONS, "add", "sub", "mul", "neg", "max", "min", "clamp")


class Unreadable(ValueError):
    """A graph cannot take an operation. Only a proof shows the message, as with `TooLarge`."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"A proof needs an interval rule for each operation on `x`, and there is none for `{name}` "
            "as it is used here. `solve` takes any function."
        )


def is_logaddexp(equation: JaxprEqn) -> bool:
    """Whether this calls JAX's own `logaddexp`, as `softplus` does."""
    return (jax_function(equation) or "").startswith("logaddexp at") and len(equation.invars) == 2


class Reader(Walker[np.ndarray], Generic[E]):
    """The data are vectors of the graph's expressions. Stored certificates rely on the order of its steps."""

    def __init__(self, graph: Graph[E]) -> None:
        self.graph, self.reserve = graph, graph.reserve

    def apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """The body of `logaddexp` has a `max`, so a graph with a rule for the whole does not enter it."""
        if is_logaddexp(equation) and (rule := self.graph.rule("logaddexp")):
            shape = shape_of(equation.outvars[0])
            return [Varying(self._map(rule, shape, operands), shape)]
        return super().apply(equation, operands)

    def _map(self, rule: Callable[..., E], shape: Shape, operands: Iterable[Value]) -> np.ndarray:
        return vector(map(rule, *(self.data(operand, shape) for operand in operands)))

    def constants(self, values: np.ndarray) -> np.ndarray:
        """Real numbers only."""
        if np.iscomplexobj(values):
            raise Unreadable("complex")
        return vector(map(self.graph.constant, values.tolist()))

    def combine(
        self, weights: ArrayLike, targets: ArrayLike, sources: ArrayLike, data: np.ndarray, count: int
    ) -> np.ndarray:
        """Each target is one sum. A weight that is not finite has no fraction, so it becomes a factor."""
        graph, elements, rows = self.graph, data.tolist(), [[] for _ in range(count)]
        columns = [column.ravel().tolist() for column in np.broadcast_arrays(weights, targets, sources)]
        if graph.is_exact:
            graph.reserve(sum(len(elements[source].terms) for w, _, source in zip(*columns) if w))
        for w, target, source in zip(*columns):
            u = elements[source]
            rows[target].append((w, u) if math.isfinite(w) else (1, graph.multiply(graph.constant(w), u)))
        return vector(graph.combine(*row) for row in rows)

    def multiply(self, factors: list[np.ndarray], name: str) -> np.ndarray:
        """Each element is one product."""
        return vector(map(self.graph.product, zip(*factors)))

    def elementwise(self, equation: JaxprEqn, shape: Shape, *operands: Value) -> np.ndarray | None:
        """A line of the table, applied to each element or along some axes."""
        name, params, graph = equation.primitive.name, equation.params, self.graph
        line = "mul" if name == "cumprod" and not params["reverse"] else _REDUCTIONS.get(name, name)
        if line not in PRIMITIVES or (rule := graph.rule(line)) is None:
            return None
        if name in _REDUCTIONS:
            data, rows = self.data(operands[0]), groups(shape_of(equation.invars[0]), params["axes"])
            return vector(_reduced(rule, list(data[row])) for row in rows) if rows.size else None
        # An exact graph pays for each node as it is stored. A folded one pays for the reading.
        (graph.reserve if graph.is_exact else graph.spend)(math.prod(shape))
        if name == "cumprod":
            data = self.data(operands[0]).reshape(shape)
            return np.frompyfunc(rule, 2, 1).accumulate(data, params["axis"]).ravel()
        return self._map(functools.partial(rule, y=params["y"]) if "y" in params else rule, shape, operands)

    def unknown(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """What gives or takes truths, and small whole numbers that are made of them."""
        name, shapes = equation.primitive.name, list(map(shape_of, equation.outvars))
        if (where := self.graph.rule("where")) is None:
            raise Unreadable(name)
        if name == "cond" and len(equation.params["branches"]) == 2:
            cases = [call(branch, operands[1:], self.apply) for branch in equation.params["branches"]]
        else:
            cases = [operands[1:2], operands[2:]] if name == "select_n" and len(operands) == 3 else None
        if cases:
            return [Varying(self._map(where, s, (operands[0], a, b)), s) for s, b, a in zip(shapes, *cases)]
        before, after = (np.dtype(dtype_of(atom)).kind for atom in (equation.invars[0], equation.outvars[0]))
        if name == "convert_element_type" and (before, after) in (("b", "b"), ("b", "i"), ("i", "i")):
            return operands
        is_logic = _REDUCTIONS.get(name, name) in _ON_TRUTHS and after == "b"
        is_arithmetic = _REDUCTIONS.get(name, name) in _ON_ANY_TYPE and after in "bi" and before != "c"
        data = self.elementwise(equation, shapes[0], *operands) if is_logic or is_arithmetic else None
        if data is None:
            raise Unreadable(name)
        return [Varying(data, shapes[0])]


def _reduced(rule: Callable[[E, E], E], row: Sequence[E]) -> E:
    """As a balanced tree, so that its depth stays small."""
    middle = len(row) // 2
    return rule(_reduced(rule, row[:middle]), _reduced(rule, row[middle:])) if middle else row[0]
