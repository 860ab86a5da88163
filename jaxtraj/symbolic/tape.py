"""Turn a traced function into scalar expressions, and take their sparse derivatives.

Automatic differentiation of `x[3] * x[7]` moves whole Hessians of zeros. On scalars only the entries that
exist are computed, and only one triangle of them. A function that is too large for this, or that uses an
operation with no rule here, has no tape, and is left to JAX.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from jaxtraj.base.trees import is_float
from jaxtraj.symbolic import emit, layout_ops
from jaxtraj.symbolic.derivatives import Derivatives
from jaxtraj.symbolic.functions import DIFFERENTIABLE
from jaxtraj.symbolic.graph import Expr, Graph, TooLarge
from jaxtraj.symbolic.program import Program, Traced, variables

# Each of these costs a few microseconds of Python, so an attempt that fails wastes under a second.
_MOST_WORK = 150_000


class _NoRule(Exception):
    pass


class Tape:
    """An objective and its rows as expressions in the input "x", with the Hessian of `f + yᵀ rows`."""

    def __init__(self, program: Program) -> None:
        self.graph = graph = Graph(_MOST_WORK)
        self._program = program  # An equal program shares this tape, but has variables of its own.
        self._data: list[Var] = []
        objective, rows = self._expressions(program)
        self.values: list[Expr] = [objective.item(), *rows]
        derivatives = Derivatives(graph, "x")
        gradient, *jacobian = (derivatives.gradient(value) for value in self.values)
        (size,) = layout_ops.shape_of(program.inputs[0])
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
        arrays = Traced(self._program, functions.scalars, functions.arrays).interpret([], outputs=self._data)
        return jnp.concatenate([jnp.ravel(array) for array in (functions.scalars, *arrays)])

    def _expressions(self, program: Program) -> list[np.ndarray]:
        graph, (x,) = self.graph, program.inputs
        varying = program.dependents([x])
        equations = [e for e in program.equations if e.effects or not varying.isdisjoint(e.outvars)]
        read_atoms = [atom for equation in equations for atom in equation.invars] + program.outputs
        known = layout_ops.known_values(program, set(variables(read_atoms)))
        values = {v: _array([graph.parameter(index)], ()) for index, v in enumerate(program.scalars)}
        (size,) = layout_ops.shape_of(x)
        values[x] = _array([graph.input("x", index) for index in range(size)], (size,))
        count = len(program.scalars)

        def read(atom: Any) -> np.ndarray:
            nonlocal count
            if isinstance(atom, Literal) or atom in known:
                value = np.asarray(atom.val if isinstance(atom, Literal) else known[atom])
                return _each(lambda v: graph.constant(float(v)), value) if is_float(value) else value
            if atom not in values:
                if not is_float(atom.aval):
                    raise _NoRule
                size = math.prod(atom.aval.shape)
                graph.spend(size)
                values[atom] = _array([graph.parameter(count + i) for i in range(size)], atom.aval.shape)
                self._data.append(atom)
                count += size
            return values[atom]

        for equation in equations:
            values.update(zip(equation.outvars, _apply(graph, equation, [read(a) for a in equation.invars])))
        return [read(atom) for atom in program.outputs]


@functools.lru_cache(maxsize=64)
def tape_of(program: Program) -> Tape | None:
    """The tape of a program that maps a vector to `(f, rows)`, if it can have one."""
    if program.work() > 4 * _MOST_WORK:
        return None
    try:
        return Tape(program)
    except (_NoRule, TooLarge, RecursionError):
        return None


def _is_curved(row: Expr) -> bool:
    graph = row.graph
    for monomial in row.terms:
        factors = [factor for factor in monomial if factor not in graph.parameters]
        if len(factors) > 1 or any(graph.nodes[factor].kind != "input" for factor in factors):
            return True
    return False


def _array(expressions: list[Expr], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(expressions, object, len(expressions)).reshape(shape)


def _each(function: Callable[..., Expr], *operands: np.ndarray) -> np.ndarray:
    arrays = np.broadcast_arrays(*operands)
    return _array([function(*items) for items in zip(*(array.flat for array in arrays))], arrays[0].shape)


def _reduce(combine: Callable[[list[Expr]], Expr], operand: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    kept = [axis for axis in range(operand.ndim) if axis not in axes]
    shape = tuple(operand.shape[axis] for axis in kept)
    groups = operand.transpose(*kept, *axes).reshape(
        math.prod(shape), math.prod(operand.shape[a] for a in axes)
    )
    return _array([combine(list(group)) for group in groups], shape)


def _dot(graph: Graph, left: np.ndarray, right: np.ndarray, numbers: Any) -> np.ndarray:
    left_places, right_places = layout_ops.dot_pairs(left.shape, right.shape, numbers)
    products = _each(Expr.__mul__, left.ravel()[left_places], right.ravel()[right_places])
    return _reduce(graph.total, products, (products.ndim - 1,))


def _apply(graph: Graph, equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    name, params = equation.primitive.name, equation.params
    if not all(is_float(variable.aval) for variable in equation.outvars):
        raise _NoRule
    if positions := layout_ops.data_positions(equation):
        origins = layout_ops.origins(equation, operands)
        if origins is None:
            raise _NoRule
        data = np.concatenate([operands[position].ravel() for position in positions])
        return [data[origin.ravel()].reshape(origin.shape) for origin in origins]
    if name == "scatter-add":
        parts = [[entry] for entry in operands[0].flat]
        for target, update in zip(layout_ops.scatter_targets(equation, operands[1]).flat, operands[2].flat):
            parts[target] += [update] * int(target >= 0)
        return [_array([graph.total(part) for part in parts], operands[0].shape)]
    if name in ("reduce_sum", "reduce_prod"):
        return [_reduce(graph.total if name == "reduce_sum" else graph.product, operands[0], params["axes"])]
    if name in ("cumsum", "cumprod") and not params["reverse"]:
        graph.spend(operands[0].size * operands[0].shape[params["axis"]] // 2)
        return [(np.add if name == "cumsum" else np.multiply).accumulate(operands[0], axis=params["axis"])]
    if name == "dot_general" and all(operand.dtype == object for operand in operands):
        return [_dot(graph, operands[0], operands[1], params["dimension_numbers"])]
    elementwise: dict[str, Callable[..., Expr]] = {
        "add": Expr.__add__,
        "add_any": Expr.__add__,
        "sub": Expr.__sub__,
        "mul": Expr.__mul__,
        "neg": Expr.__neg__,
        "div": lambda u, v: u * v**-1,
        "square": lambda u: u**2,
        "integer_pow": lambda u: u ** params["y"],
        "rsqrt": lambda u: graph.call("sqrt", u) ** -1,
        "convert_element_type": lambda u: u,
    }
    if any(operand.dtype != object for operand in operands) or name not in {
        *elementwise,
        *DIFFERENTIABLE,
        "pow",
    }:
        raise _NoRule
    graph.spend(operands[0].size)
    return [_each(elementwise.get(name, functools.partial(graph.call, name)), *operands)]
