"""Turn a traced function into scalar expressions, and take their sparse derivatives.

Automatic differentiation of `x[3] * x[7]` moves whole Hessians of zeros. On scalars only the entries that
exist are computed, and only one triangle of them. A function that is too large for this, or that uses an
operation with no rule here, has no tape, and is left to JAX.
"""

import functools
import gc
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Var

from jaxtraj.base.caches import cached
from jaxtraj.base.jaxprs import read, run, shape_of, variables
from jaxtraj.base.trees import Array, is_float, namespace
from jaxtraj.expressions import emit
from jaxtraj.expressions.derivatives import Derivatives
from jaxtraj.expressions.functions import DIFFERENTIABLE
from jaxtraj.expressions.graph import Expr, Graph, TooLarge
from jaxtraj.symbolic import layout_ops
from jaxtraj.symbolic.hosted import evaluate_on_host
from jaxtraj.symbolic.program import Program, Traced
from jaxtraj.symbolic.structure import jax_function
from jaxtraj.symbolic.walker import NESTING, Varying, Walker

# Each of these costs a few microseconds of Python, so an attempt that fails wastes under a second.
_MOST_WORK = 150_000


class _NoRule(Exception):
    pass


class Tape:
    """An objective and its rows as expressions in the input "x", with the Hessian of `f + yᵀ rows`."""

    def __init__(self, program: Program) -> None:
        self.graph = graph = Graph(_MOST_WORK)
        self._program = program  # An equal program shares this tape, but has variables of its own.
        objective, rows = self._expressions(program)
        self.values: list[Expr] = [objective.item(), *rows]
        derivatives = Derivatives(graph, "x")
        gradient, *jacobian = (derivatives.gradient(value) for value in self.values)
        (size,) = shape_of(program.inputs[0])
        self.gradient = [gradient.get(index, graph.constant(0.0)) for index in range(size)]
        self.jacobian = {(r, i): entry for r, row in enumerate(jacobian) for i, entry in sorted(row.items())}
        weighted = (graph.input("y", index) * row for index, row in enumerate(rows) if _is_curved(row))
        self.hessian = derivatives.hessian(graph.total([self.values[0], *weighted]))

    @functools.cached_property
    def stages(self) -> int:
        """How many array operations, one after another, evaluate everything. Compile time grows with it."""
        derivatives = [*self.gradient, *self.jacobian.values(), *self.hessian.values()]
        return len(emit.schedule(self.graph, [self.values, derivatives]))

    def parameters(self, functions: Traced) -> Array:
        """The numbers that the expressions call parameters."""
        own, xp = Traced(self._program, functions.scalars, functions.arrays), namespace(functions)
        arrays = evaluate_on_host(own, [], self._data) if xp is np else own.interpret([], outputs=self._data)
        numbers = xp.concatenate([xp.ravel(array) for array in (functions.scalars, *arrays)])
        return numbers.astype(self._program.input_types[0].dtype)

    def _expressions(self, program: Program) -> list[np.ndarray]:
        """What does not depend on `x` is a constant if the structure settles it, and else a parameter."""
        graph, (x,) = self.graph, program.inputs
        varying, walker = program.dependents([x]), _Expressions(graph)
        equations = [e for e in program.equations if e.effects or not varying.isdisjoint(e.outvars)]
        if any(e.effects or (e.primitive.name in NESTING and not _is_logaddexp(e)) for e in equations):
            raise _NoRule
        used = dict.fromkeys(variables([a for e in equations for a in e.invars] + program.outputs))
        values: dict[Var, Any] = layout_ops.known_values(program, set(used))
        values |= {v: Varying(_array([graph.parameter(i)]), ()) for i, v in enumerate(program.scalars)}
        values[x] = Varying(_array(graph.input("x", i) for i in range(*shape_of(x))), shape_of(x))
        self._data = [v for v in used if v not in values and v not in varying]
        numbers = itertools.count(len(program.scalars))
        for variable in self._data:
            if not is_float(variable.aval):
                raise _NoRule
            graph.spend(size := math.prod(shape := shape_of(variable)))
            values[variable] = Varying(_array(map(graph.parameter, itertools.islice(numbers, size))), shape)
        return list(map(walker.data, read(run(equations, values, walker.apply), program.outputs)))


@cached
def tape_of(program: Program) -> Tape | None:
    """The tape of a program that maps a vector to `(f, rows)`, if it can have one."""
    if program.work() > 4 * _MOST_WORK:
        return None
    collects = gc.isenabled()
    gc.disable()  # A third of the time would go to searching all the new objects for cycles, in vain.
    try:
        return Tape(program)
    except (_NoRule, TooLarge, RecursionError):
        return None
    finally:
        if collects:
            gc.enable()


def _is_curved(row: Expr) -> bool:
    graph = row.graph
    for monomial in row.terms:
        factors = [factor for factor in monomial if factor not in graph.parameters]
        if len(factors) > 1 or any(graph.nodes[factor].kind != "input" for factor in factors):
            return True
    return False


def _is_logaddexp(equation: JaxprEqn) -> bool:
    """JAX's own, as in `softplus`. Any other call may have a derivative that is not that of its formula."""
    return (jax_function(equation) or "").startswith("logaddexp at") and len(equation.invars) == 2


def _array(expressions: Iterable[Expr]) -> np.ndarray:
    return np.fromiter(expressions, object)


_ARITHMETIC: dict[str, Callable[..., Expr]] = {
    "add": Expr.__add__,
    "add_any": Expr.__add__,
    "sub": Expr.__sub__,
    "mul": Expr.__mul__,
    "neg": Expr.__neg__,
    "div": lambda u, v: u * v**-1,
    "square": lambda u: u**2,
    "rsqrt": lambda u: u.graph.call("sqrt", u) ** -1,
    "exp2": lambda u: u.graph.call("exp", u.scaled(math.log(2))),
    "log2": lambda u: u.graph.call("log", u).scaled(1 / math.log(2)),
    "convert_element_type": lambda u: u,
}


class _Expressions(Walker):
    """The data are vectors of `Expr`."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def apply(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if not _is_logaddexp(equation):
            return super().apply(equation, operands)
        shape = shape_of(equation.outvars[0])
        pairs = zip(*(self.data(operand, shape) for operand in operands))
        return [Varying(_array(self.graph.call("logaddexp", *pair) for pair in pairs), shape)]

    def reserve(self, terms: float) -> None:
        if terms > _MOST_WORK:
            raise TooLarge

    def constants(self, values: np.ndarray) -> np.ndarray:
        return _array(self.graph.constant(float(value)) for value in values)

    def combine(self, weights: Any, targets: Any, sources: Any, data: Any, count: int) -> np.ndarray:
        parts: list[list[Expr]] = [[] for _ in range(count)]
        for weight, target, source in np.broadcast(weights, targets, sources):
            parts[target].append(data[source] if weight == 1 else data[source].scaled(float(weight)))
        return _array(map(self.graph.total, parts))

    def multiply(self, factors: list[Any], name: str) -> np.ndarray:
        return _array(self.graph.product(list(each)) for each in zip(*factors))

    def elementwise(self, equation: JaxprEqn, shape: Any, *operands: Any) -> np.ndarray | None:
        name, params = equation.primitive.name, equation.params
        if name not in {*_ARITHMETIC, *DIFFERENTIABLE, "integer_pow", "cumprod"} or params.get("reverse"):
            return None
        data = [self.data(operand, shape) for operand in operands]
        self.graph.spend(len(data[0]))
        if name == "cumprod":
            return np.multiply.accumulate(data[0].reshape(shape), params["axis"]).ravel()
        if name == "integer_pow":
            return _array(u ** params["y"] for u in data[0])
        return _array(map(_ARITHMETIC.get(name, functools.partial(self.graph.call, name)), *data))

    def unknown(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        raise _NoRule
