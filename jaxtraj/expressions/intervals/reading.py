"""A problem's jaxpr as exact expressions."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxtraj.base.jaxprs import call, shape_of
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.expressions.intervals.expressions import Expressions, Sum
from jaxtraj.expressions.intervals.operations import Operations
from jaxtraj.expressions.intervals.rounded import RoundedOperations
from jaxtraj.symbolic.layout_ops import groups
from jaxtraj.symbolic.precision import is_narrowing, roundoff_of
from jaxtraj.symbolic.walker import Varying, Walker

_REDUCTIONS = {
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
    "reduce_sum": "add",
}
_ON_TRUTHS = ("and", "or", "not")
_COMPARISONS = ("gt", "ge", "lt", "le", "eq", "ne", "is_finite")
_ON_ANY_TYPE = (*_COMPARISONS, "add", "sub", "mul", "neg", "max", "min", "clamp")


def contractor_of(problem: Any, slack: np.ndarray | float | None = 0.0) -> Contractor:
    """The contractor of a `FlatProblem` that is not traced.

    It is for exact arithmetic, and rows that may each miss by their `slack`. With None, it is for the points
    that pass as feasible: JAX's rounded rows are within the problem's tolerance.

    Raises:
        ValueError: If an operation has no interval rule, or the functions are too large.
    """
    lower, upper = np.asarray(problem.lower), np.asarray(problem.upper)
    reader = _Reader(
        RoundedOperations(lower, upper, problem.integers) if slack is None else Operations(lower)
    )
    with np.errstate(all="ignore"):
        outputs = problem.functions.interpret(
            [Varying(reader.algebra.variables, (problem.size,))], reader.apply
        )
        return Contractor(reader.algebra, reader.stack(outputs), problem, 0.0 if slack is None else slack)


def box_of(problem: Any) -> Contractor:
    """A contractor that knows only the bounds, for functions that are bounded in some other way."""
    algebra = Expressions(problem.size)
    return Contractor(algebra, [algebra.unknown(-np.inf, np.inf)], problem)


class _Reader(Walker):
    """Data is a list of `Sum`. A truth is 0 or 1."""

    def __init__(self, algebra: Operations) -> None:
        self.algebra = algebra

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        algebra = self.algebra
        if not isinstance(algebra, RoundedOperations) or not (roundoff := roundoff_of(equation)):
            return super().apply(equation, operands)
        algebra.roundoff = roundoff
        results = super().apply(equation, operands)
        if is_narrowing(equation) and isinstance(results[0], Varying):
            return [Varying(list(map(algebra.rounded, results[0].data)), results[0].shape)]
        return results

    def constants(self, values: np.ndarray) -> list[Sum]:
        if np.iscomplexobj(values):
            raise _no_rule("complex")
        return [self.algebra.number(value) for value in values.tolist()]

    def join(self, parts: list[list[Sum]]) -> list[Sum]:
        return [element for part in parts for element in part]

    def take(self, data: list[Sum], places: np.ndarray) -> list[Sum]:
        return [data[place] for place in places.tolist()]

    def reserve(self, terms: float) -> None:
        self.algebra.require_room(terms)

    def combine(self, weights: Any, targets: Any, sources: Any, data: list[Sum], count: int) -> list[Sum]:
        parts: list[list[tuple[Any, Sum]]] = [[] for _ in range(count)]
        columns = [column.ravel().tolist() for column in np.broadcast_arrays(weights, targets, sources)]
        self.reserve(sum(len(data[source].terms) for weight, source in zip(columns[0], columns[2]) if weight))
        for weight, target, source in zip(*columns):
            if not math.isfinite(weight):
                parts[target].append((1, self.algebra.multiply(self.algebra.number(weight), data[source])))
            else:
                parts[target].append((weight if type(weight) is int else Fraction(weight), data[source]))
        return [self.algebra.combine(*part) for part in parts]

    def multiply(self, factors: list[list[Sum]], name: str) -> list[Sum]:
        return [functools.reduce(self.algebra.multiply, column) for column in zip(*factors)]

    def elementwise(self, equation: JaxprEqn, shape: Any, *operands: Any) -> list[Sum] | None:
        name = equation.primitive.name
        if name in _REDUCTIONS:
            rule, (value,) = self.algebra.rule(_REDUCTIONS[name]), operands
            lines = groups(value.shape, equation.params["axes"])
            return [_reduced(rule, self.take(value.data, line)) for line in lines] if lines.size else None
        if name == "integer_pow":
            name, operands = "pow", (*operands, equation.params["y"])
        if (rule := self.algebra.rule(name)) is None:
            return None
        self.reserve(math.prod(shape))
        return list(map(rule, *(self.data(operand, shape) for operand in operands)))

    def unknown(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        """What gives or takes truths, and small whole numbers that are made of them."""
        name, result = equation.primitive.name, equation.outvars[0]
        before, after = (np.dtype(atom.aval.dtype).kind for atom in (equation.invars[0], result))  # pyright: ignore
        if name == "cond" and len(equation.params["branches"]) == 2:
            results = [call(branch, operands[1:], self.apply) for branch in equation.params["branches"]]
            return [
                self._chosen(shape_of(variable), operands[0], *cases)
                for variable, *cases in zip(equation.outvars, *results)
            ]
        if name == "select_n" and len(operands) == 3:
            return [self._chosen(shape_of(result), *operands)]
        if name == "convert_element_type" and (before, after) in (("b", "b"), ("b", "i"), ("i", "i")):
            return operands
        is_logic = _REDUCTIONS.get(name, name) in _ON_TRUTHS and after == "b"
        is_arithmetic = _REDUCTIONS.get(name, name) in _ON_ANY_TYPE and after in "bi" and before != "c"
        data = self.elementwise(equation, shape_of(result), *operands) if is_logic or is_arithmetic else None
        if data is not None:
            return [Varying(data, shape_of(result))]
        raise _no_rule(name)

    def _chosen(self, shape: tuple[int, ...], condition: Any, otherwise: Any, value: Any) -> Varying:
        return Varying(
            list(map(self.algebra.where, *(self.data(v, shape) for v in (condition, value, otherwise)))),
            shape,
        )


def _reduced(rule: Callable[[Sum, Sum], Sum] | Any, line: list[Sum]) -> Sum:
    """As a balanced tree, so that its depth stays small."""
    middle = len(line) // 2
    return rule(_reduced(rule, line[:middle]), _reduced(rule, line[middle:])) if middle else line[0]


def _no_rule(name: str) -> ValueError:
    return ValueError(
        f"A proof needs an interval rule for each operation on `x`, and there is none for `{name}` "
        "as it is used here. `solve` takes any function."
    )
