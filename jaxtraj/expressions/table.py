"""Evaluate a tape in NumPy. One table holds every node, with lanes on its last axis.

It is planned once. A stage of sums is then a gather, a product and a sum, and a stage of functions one ufunc.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtraj.base.caches import cached
from jaxtraj.expressions.emit import group_by_length, schedule
from jaxtraj.expressions.folded import Expr, FoldedGraph
from jaxtraj.expressions.graph import Monomial
from jaxtraj.expressions.primitives import OPERATIONS
from jaxtraj.expressions.tape import Tape

_ZERO, _ONE = 0, 1  # The table's first rows.


class _Sums(NamedTuple):
    """Sums of one length. The last two axes of each array are the term and the sum."""

    rows: slice
    coefficients: np.ndarray
    parameters: np.ndarray  # Places among the parameters, or -1 for a factor of 1.
    factors: np.ndarray


class _Calls(NamedTuple):
    rows: slice
    function: Callable[..., np.ndarray]
    arguments: np.ndarray


class TablePlan:
    """How to fill a table, which begins with 0, 1 and the `inputs`, until it holds the `outputs`."""

    def __init__(self, graph: FoldedGraph, outputs: Sequence[Expr], inputs: dict[str, int]) -> None:
        self._graph, self._rows, self.stages = graph, {}, []
        firsts = dict(zip(inputs, np.cumsum([2, *inputs.values()]).tolist()))
        self.size = 2 + sum(inputs.values())
        for (_, kind), numbers in sorted(schedule(graph, [list(outputs)]).items()):
            nodes = [graph.nodes[number] for number in numbers]
            if kind == "input":
                rows = [firsts[name] + index for _, _, (name, index) in nodes]
            elif kind == "sum":
                rows = self._add_sums([node.data for node in nodes])
            else:
                rows = self._add_calls(kind, [node.arguments for node in nodes])
            self._rows.update(zip(numbers, rows))
        self.outputs = np.array(self._add_sums([tuple(output.terms.items()) for output in outputs]), np.intp)
        """The row of each output."""
        self.work = self.size + sum(s.factors.size for s in self.stages if isinstance(s, _Sums))
        """About how many numbers a lane moves."""

    def _new_rows(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _add_calls(self, name: str, calls: list[tuple[int, ...]]) -> Sequence[int]:
        arguments = np.array([[self._rows[argument] for argument in each] for each in calls], np.intp).T
        rows = self._new_rows(len(calls))
        self.stages.append(_Calls(rows, OPERATIONS[name].in_numpy or getattr(np, name), arguments))
        return range(rows.start, rows.stop)

    def _add_sums(self, sums: list[Sequence[tuple[Monomial, float]]]) -> list[int]:
        graph, data, row_of, result = self._graph, self._graph.parameters, self._rows, [_ZERO] * len(sums)
        for group in group_by_length([len(terms) for terms in sums]):
            length, rows = max(len(sums[index]) for index in group), self._new_rows(len(group))
            terms = [term for i in group for term in (*sums[i], *[((), 0.0)] * (length - len(sums[i])))]
            factors = [[row_of[f] for f in monomial if f not in data] for monomial, _ in terms]
            parameters = [[graph.nodes[f].data[0] for f in monomial if f in data] for monomial, _ in terms]
            shape = (len(group), length)
            coefficients = np.array([coefficient for _, coefficient in terms]).reshape(shape).T
            self.stages.append(
                _Sums(rows, coefficients, _padded(parameters, -1, shape), _padded(factors, _ONE, shape))
            )
            for row, index in enumerate(group, rows.start):
                result[index] = row
        return result

    def given(self, parameters: np.ndarray) -> Callable[..., np.ndarray]:
        """The function from the inputs to the table, with the problem's numbers multiplied in."""
        numbers = np.append(parameters, np.ones(1, parameters.dtype))
        weights = [
            (stage.coefficients * numbers[stage.parameters].prod(0)).astype(numbers.dtype)
            if isinstance(stage, _Sums)
            else None
            for stage in self.stages
        ]

        def fill(*inputs: np.ndarray) -> np.ndarray:
            table = np.empty((self.size, inputs[0].shape[1]), numbers.dtype)
            table[_ZERO], table[_ONE] = 0, 1
            table[2 : 2 + sum(map(len, inputs))] = np.concatenate(inputs)
            for stage, weight in zip(self.stages, weights):
                if weight is None:
                    table[stage.rows] = stage.function(*table.take(stage.arguments, 0))
                    continue
                products = table.take(stage.factors[0], 0)
                for rows in stage.factors[1:]:
                    products *= table.take(rows, 0)
                np.einsum("ts,tsl->sl", weight, products, out=table[stage.rows])
            return table

        return fill


def _padded(lists: list[list[int]], filler: int, shape: tuple[int, int]) -> np.ndarray:
    width = max(1, *map(len, lists), 1)
    rows = np.array([each + [filler] * (width - len(each)) for each in lists], np.intp)
    return np.ascontiguousarray(rows.reshape(*shape, width).T)


class Tables:
    """A tape's two plans: for its values, and for those with all their derivatives."""

    def __init__(self, tape: Tape) -> None:
        self._tape, size, rows = tape, len(tape.gradient), len(tape.values) - 1
        self.values = TablePlan(tape.graph, tape.values, {"x": size})
        lists = [tape.values, tape.gradient, list(tape.jacobian.values()), list(tape.hessian.values())]
        self.derivatives = TablePlan(tape.graph, sum(lists, []), {"x": size, "y": rows})
        self.parts = np.split(self.derivatives.outputs, np.cumsum([len(part) for part in lists[:-1]]))
        """Rows of the second table: the values, the gradient, and the Jacobian's and Hessian's entries."""

    @functools.cached_property
    def dense(self) -> list[np.ndarray]:
        """Like `parts`, with a row for every place in the two matrices."""
        values, gradient, in_jacobian, in_hessian = self.parts
        jacobian = np.full((len(values) - 1, len(gradient)), _ZERO)
        hessian = np.full((len(gradient), len(gradient)), _ZERO)
        jacobian[*np.array(list(self._tape.jacobian), int).reshape(-1, 2).T] = in_jacobian
        first, second = np.array(list(self._tape.hessian), int).reshape(-1, 2).T
        hessian[first, second] = hessian[second, first] = in_hessian
        return [values, gradient, jacobian, hessian]


tables_of = cached(Tables)
