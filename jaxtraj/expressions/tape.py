"""Turn a traced function into scalar expressions, and take their sparse derivatives.

Automatic differentiation of `x[3] * x[7]` moves whole Hessians of zeros. On scalars only the entries that
exist are computed, and only one triangle of them. A function that is too large for this, or that uses an
operation with no derivative in `primitives`, has no tape, and is left to JAX.
"""

import functools
import gc
import itertools
import math

import numpy as np
from jax.extend.core import Var

from jaxtraj.base.caches import cached
from jaxtraj.base.jaxprs import read, run, shape_of, variables
from jaxtraj.base.trees import Array, is_float, namespace
from jaxtraj.expressions import emit
from jaxtraj.expressions.derivatives import Differentiator
from jaxtraj.expressions.folded import Expr, FoldedGraph
from jaxtraj.expressions.graph import TooLarge
from jaxtraj.expressions.reading import Reader, Unreadable, is_logaddexp
from jaxtraj.symbolic import layout_ops
from jaxtraj.symbolic.hosted import evaluate_on_host
from jaxtraj.symbolic.program import Program, Traced
from jaxtraj.symbolic.walker import NESTING, Value, Varying, vector

# Each of these costs a few microseconds of Python, so an attempt that fails wastes under a second.
_MOST_WORK = 150_000


class Tape:
    """An objective and its rows as expressions in the input "x", with the Hessian of `f + yᵀ rows`."""

    def __init__(self, program: Program) -> None:
        self.graph = graph = FoldedGraph(_MOST_WORK)
        self._program = program  # An equal program shares this tape, but has variables of its own.
        objective, rows = self._expressions(program)
        self.values: list[Expr] = [objective.item(), *rows]
        derivatives = Differentiator(graph, "x")
        gradient, *jacobian = (derivatives.gradient(value) for value in self.values)
        (size,) = shape_of(program.inputs[0])
        self.gradient = [gradient.get(index, graph.constant(0)) for index in range(size)]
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
        varying, reader = program.dependents([x]), Reader(graph)
        equations = [e for e in program.equations if e.effects or not varying.isdisjoint(e.outvars)]
        # A loop compiles sooner than its unrolled passes, and a call may have derivatives of its own.
        for e in equations:
            if e.effects or (e.primitive.name in NESTING and not is_logaddexp(e)):
                raise Unreadable(e.primitive.name)
        used = dict.fromkeys(variables([a for e in equations for a in e.invars] + program.outputs))
        values: dict[Var, Value] = dict(layout_ops.known_values(program, set(used)))
        values |= {v: Varying(vector([graph.parameter(i)]), ()) for i, v in enumerate(program.scalars)}
        values[x] = Varying(vector(graph.input("x", i) for i in range(*shape_of(x))), shape_of(x))
        self._data = [v for v in used if v not in values and v not in varying]
        numbers = itertools.count(len(program.scalars))
        for variable in self._data:
            if not is_float(variable.aval):
                raise Unreadable("data that are not floats")
            graph.spend(size := math.prod(shape := shape_of(variable)))
            values[variable] = Varying(vector(map(graph.parameter, itertools.islice(numbers, size))), shape)
        return list(map(reader.data, read(run(equations, values, reader.apply), program.outputs)))


@cached
def tape_of(program: Program) -> Tape | None:
    """The tape of a program that maps a vector to `(f, rows)`, if it can have one."""
    if program.work() > 4 * _MOST_WORK:
        return None
    collects = gc.isenabled()
    gc.disable()  # A third of the time would go to searching all the new objects for cycles, in vain.
    try:
        return Tape(program)
    except (Unreadable, TooLarge, RecursionError):
        return None
    finally:
        if collects:
            gc.enable()


def _is_curved(row: Expr) -> bool:
    nodes, parameters = row.graph.nodes, row.graph.parameters
    terms = ([nodes[k].kind for k in monomial if k not in parameters] for monomial in row.terms)
    return any(kinds not in ([], ["input"]) for kinds in terms)
