"""Which values of a step a CPU should store, so that the step's own code need not say.

XLA fuses a cheap operation into each of its uses, and compiles and computes it again in every one. Along a
chain of formulas that multiplies the work. So a value is stored if it takes several operations, and would be
computed more than once: because it has two uses, or is spread over a larger array.
"""

import collections
import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend.core import JaxprEqn, Var

from jaxtraj.backend.kernels import has_kernels, once
from jaxtraj.base.jaxprs import bind, call, inner_jaxprs, needed, shape_of, variables
from jaxtraj.base.trees import Array, is_traced

State = TypeVar("State")

_FEWEST_OPERATIONS = 4  # From 2 to 12 it makes little difference, and with no stores a step takes 60% longer.
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "convert_element_type")  # Whose uses are their operand's.
_ALREADY_STORED = ("xla_metadata_call", "scan", "while", "cond")


def with_stores(step: Callable[[State], State], state: State) -> State:
    """`step(state)`, with `kernels.once` on the values that need it."""
    if not is_traced(state) or not has_kernels():
        return step(state)
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(state)
    equations = needed(closed.jaxpr.eqns, closed.jaxpr.outvars)
    stored = _worth_storing(equations)

    def storing(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        results = zip(equation.outvars, bind(equation, operands))
        return [once(result) if variable in stored else result for variable, result in results]

    return jax.tree.structure(shapes).unflatten(call(closed, jax.tree.leaves(state), storing, equations))


def _worth_storing(equations: list[JaxprEqn]) -> set[Var]:
    times_computed = collections.Counter[Var]()
    for equation in reversed([equation for equation in equations if equation.outvars]):
        name, result = equation.primitive.name, equation.outvars[0]
        for operand in set(variables(equation.invars)):
            is_spread = name == "gather" or (_size(operand) < _size(result) and name != "concatenate")
            times_computed[operand] += is_spread + (times_computed[result] if name in _VIEWS else 1)
    stored, fused = set[Var](), collections.Counter[Var]()  # The operations that are fused into each value.
    for equation in equations:
        if equation.primitive.name in _ALREADY_STORED:
            continue
        operations = _operations(equation) + sum(
            fused[operand] for operand in set(variables(equation.invars))
        )
        for result in equation.outvars:
            if times_computed[result] > 1 and operations >= _FEWEST_OPERATIONS and _size(result) > 1:
                stored.add(result)
            else:
                fused[result] = operations
    return stored


def _operations(equation: JaxprEqn) -> int:
    if equation.primitive.name in (*_VIEWS, "slice"):
        return 0
    return max(1, sum(_operations(inner) for jaxpr in inner_jaxprs(equation) for inner in jaxpr.eqns))


def _size(variable: Var) -> int:
    return math.prod(shape_of(variable))
