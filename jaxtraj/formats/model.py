"""A model as its file states it, and the `Problem` that it comes to."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.problem import Problem
from jaxtraj.expressions.emit import evaluate
from jaxtraj.expressions.folded import Expr, FoldedGraph
from jaxtraj.expressions.graph import Node
from jaxtraj.formats.decoding import shown
from jaxtraj.formats.graph import ModelGraph


class Variable(NamedTuple):
    """`level` is the start, if the file gives one."""

    name: str
    lower: float
    upper: float
    level: float | None
    integer: bool

    def conflict(self) -> str:
        """Why no value lies within the bounds, or "" if one does."""
        name, lower, upper, _, integer = self
        least = math.ceil(lower) if integer and math.isfinite(lower) else lower
        if least <= upper and lower < math.inf and upper > -math.inf:
            return ""
        what = "whole number" if integer else "number"
        return f"no {what} lies between the bounds of {shown(name)}, {lower} and {upper}"


class Row(NamedTuple):
    """`value == 0` or `value <= 0`."""

    name: str
    value: Expr
    is_equality: bool


@dataclasses.dataclass(frozen=True)
class Model:
    """The graph's input `("x", i)` is `variables[i]`.

    `objective_variable` is such an `i` where the format can optimise only a variable, as GAMS does.
    `folded` is the same model with even the arguments of its jumps folded, if it has any. Certificates of
    formats 1 and 2 number the nodes of that one, so each function of `problem()` offers it as `.folded`.
    """

    graph: ModelGraph
    variables: list[Variable]
    rows: list[Row]
    objective: Expr
    maximize: bool
    objective_variable: int | None = None
    folded: "Model | None" = None

    def with_folded(self, read: Callable[[ModelGraph], "Model"]) -> "Model":
        """The model with its `folded` one, for which `read` reads the file again into a given graph."""
        if not self.graph.has_written:
            return self
        folded = read(ModelGraph(folds_all=True))
        return dataclasses.replace(self, folded=folded) if folded._eliminated == self._eliminated else self

    def problem(self, *, ignore_start: bool = False) -> Problem:
        """The problem, without the objective variable if an equality defines it."""
        _, rows = self._objective_and_rows()
        kept = [variable for index, variable in enumerate(self.variables) if index != self._eliminated]
        names, lower, upper, levels, integer = zip(*kept)
        has_start = not ignore_start and any(level is not None for level in levels)
        ineq, eq = ([row for row in rows if row.is_equality == wanted] for wanted in (False, True))
        functions = self._functions()
        if self.folded:
            for function, folded in zip(functions, self.folded._functions()):
                vars(function)["folded"] = folded
        return Problem(
            functions[0],
            np.clip([level or 0.0 for level in levels], lower, upper) if has_start else None,
            lower=np.array(lower),
            upper=np.array(upper),
            ineq=functions[1] if ineq else None,
            eq=functions[2] if eq else None,
            integer=np.array(integer) if any(integer) else None,
            maximize=self.maximize,
            names=names,
            row_names=[row.name for row in ineq + eq],
        )

    def conflict(self) -> str:
        """Why some variable has no value within its bounds, or "" if each has one."""
        return next(filter(None, map(Variable.conflict, self.variables)), "")

    def values(self, x: Array, fun: float) -> dict[str, float]:
        """Every variable of the file by name, from the point and the value of a solution of `problem()`."""
        numbers = np.asarray(x, float)
        if self._eliminated is not None:
            numbers = np.insert(numbers, self._eliminated, fun)
        return dict(zip((variable.name for variable in self.variables), numbers.tolist()))

    @property
    def _eliminated(self) -> int | None:
        return None if self._defining_row is None else self.objective_variable

    @functools.cached_property
    def _defining_row(self) -> Row | None:
        """The only row with the objective variable, if it is an equality and is linear in that."""
        index = self.objective_variable
        if index is None or self.variables[index].integer or len(self.variables) == 1:
            return None
        graph, node = self.graph, self.objective.node()
        reached = {node}
        for number in range(node + 1, len(graph.nodes)):
            if not reached.isdisjoint(graph.nodes[number].arguments):
                reached.add(number)
        uses = [(row, term) for row in self.rows for term in row.value.terms if not reached.isdisjoint(term)]
        return uses[0][0] if len(uses) == 1 and uses[0][0].is_equality and uses[0][1] == (node,) else None

    def _objective_and_rows(self) -> tuple[Expr, list[Row]]:
        graph, own, defining = self.graph, self.objective, self._defining_row
        if defining is None or self.objective_variable is None:
            return own, self.rows
        slope = defining.value.terms[(own.node(),)]
        objective = (defining.value - own.scaled(slope)).scaled(-1 / slope)
        rows = [row for row in self.rows if row is not defining]
        name, lower, upper, _, _ = self.variables[self.objective_variable]
        if lower == upper:
            return objective, [*rows, Row(f"{name}.fx", objective - graph.constant(lower), True)]
        if lower > -np.inf:
            rows.append(Row(f"{name}.lo", graph.constant(lower) - objective, False))
        if upper < np.inf:
            rows.append(Row(f"{name}.up", objective - graph.constant(upper), False))
        return objective, rows

    @functools.cached_property
    def _renumbered(self) -> FoldedGraph:
        """The graph for `evaluate`, whose inputs count the variables that are kept."""
        gone, graph = self._eliminated, FoldedGraph()
        graph.nodes = [
            Node("input", (), ("x", node.data[1] - 1))
            if gone is not None and node.kind == "input" and node.data[1] > gone
            else node
            for node in self.graph.nodes
        ]
        return graph

    def _functions(self) -> list[Callable[[Array], Array]]:
        """The objective, the inequalities and the equalities."""
        objective, rows = self._objective_and_rows()
        fun = self._function([objective])
        kinds = ([row.value for row in rows if row.is_equality == wanted] for wanted in (False, True))
        return [lambda x: fun(x)[0], *map(self._function, kinds)]

    def _function(self, outputs: Sequence[Expr]) -> Callable[[Array], Array]:
        graph = self._renumbered

        def function(x: Array) -> Array:
            x = jnp.asarray(x)
            x = x.astype(jnp.result_type(x, 0.0))
            return evaluate(graph, [list(outputs)], {"x": x}, jnp.zeros(0, x.dtype))[0]

        return function
