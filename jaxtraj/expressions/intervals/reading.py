"""The contractor of a problem's functions."""

from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.expressions.intervals.exact import ExactGraph, Sum
from jaxtraj.expressions.intervals.rounded import RoundedGraph
from jaxtraj.expressions.reading import Reader
from jaxtraj.symbolic.precision import is_narrowing, roundoff_of
from jaxtraj.symbolic.walker import Value, Varying, vector


def contractor_of(problem: Any, slack: np.ndarray | float | None = 0.0) -> Contractor:
    """The contractor of a `FlatProblem` that is not traced.

    It is for exact arithmetic, and rows that may each miss by their `slack`. With None, it is for the points
    that pass as feasible: JAX's rounded rows are within the problem's tolerance.

    Raises:
        ValueError: If an operation has no interval rule, or the functions are too large.
    """
    lower, upper = np.asarray(problem.lower), np.asarray(problem.upper)
    graph = RoundedGraph(lower, upper, problem.integers) if slack is None else ExactGraph(lower)
    reader = _RoundingReader(graph)
    with np.errstate(all="ignore"):
        outputs = problem.functions.interpret([Varying(vector(graph.variables), lower.shape)], reader.apply)
        return Contractor(graph, list(reader.stack(outputs)), problem, 0.0 if slack is None else slack)


def box_of(problem: Any) -> Contractor:
    """A contractor that knows only the bounds, for functions that are bounded in some other way."""
    graph = ExactGraph(np.asarray(problem.lower))
    return Contractor(graph, [graph.unknown(-np.inf, np.inf)], problem)


class _RoundingReader(Reader[Sum]):
    """Tells a `RoundedGraph` the precision of each equation."""

    def apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        graph = self.graph
        if not isinstance(graph, RoundedGraph) or not (roundoff := roundoff_of(equation)):
            return super().apply(equation, operands)
        graph.roundoff = roundoff
        results = super().apply(equation, operands)
        if is_narrowing(equation) and isinstance(results[0], Varying):
            return [Varying(vector(map(graph.rounded, results[0].data)), results[0].shape)]
        return results
