"""Keeping batches of matrices from XLA's LAPACK calls on a CPU.

Such a call shares its batch among the threads that run compiled code, and waits for them. As many calls at
once as there are cores therefore wait for ever, whether they come from our threads, a user's, or one
program's independent operations. A call on one matrix waits for nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxtraj import backend
from jaxtraj.base.jaxprs import bind, call, nested, shape_of
from jaxtraj.base.trees import Array, PyTree

Function = TypeVar("Function", bound=Callable[..., PyTree])

# The axes that one matrix takes in the first operand. Any before those are the batch.
_OWN_AXES = {"tridiagonal_solve": 1} | dict.fromkeys(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd triangular_solve "  # noqa: SIM905
    "tridiagonal".split(),
    2,
)


def one_matrix_at_a_time(function: Function) -> Function:
    """A function of pytrees of arrays, with each batched LAPACK call in it made a loop. Only in a trace."""

    @functools.wraps(function)
    def unbatched(*arguments: PyTree) -> PyTree:
        if backend.device().platform != "cpu":
            return function(*arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.structure(shapes).unflatten(call(closed, jax.tree.leaves(arguments), _in_turn))

    return unbatched  # pyright: ignore


def for_each_matrix(function: Callable[..., Array], *stacks: Array) -> Array:
    """`vmap(function)(*stacks)`. A CPU takes them in turn, so that each factor is used while in the cache."""
    if backend.current().is_accelerator:
        return jax.vmap(function)(*stacks)
    return jax.lax.map(lambda each: function(*each), stacks)


def _batch(equation: JaxprEqn) -> tuple[int, ...]:
    own = _OWN_AXES.get(equation.primitive.name)
    return shape_of(equation.invars[0])[:-own] if own else ()


def _has_batch(equations: list[JaxprEqn]) -> bool:
    return any(math.prod(_batch(equation)) > 1 for equation in nested(equations))


def _in_turn(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    if not _has_batch([equation]):
        return bind(equation, operands)
    if batch := _batch(equation):
        rows = [operand.reshape(math.prod(batch), *operand.shape[len(batch) :]) for operand in operands]
        results = jax.lax.map(functools.partial(bind, equation), rows)
        return [result.reshape(batch + result.shape[1:]) for result in results]
    params = {name: _rewritten(value) for name, value in equation.params.items()}
    return bind(equation.replace(params=params), operands)


def _rewritten(value: object) -> object:
    """A parameter of a loop, a branch or a call."""
    if isinstance(value, tuple) and any(isinstance(item, Jaxpr | ClosedJaxpr) for item in value):
        return getattr(value, "_make", tuple)(map(_rewritten, value))
    if not (isinstance(value, Jaxpr | ClosedJaxpr) and _has_batch(value.eqns)):
        return value
    inputs = [variable.aval for variable in value.invars]
    closed = jax.make_jaxpr(lambda *operands: call(value, operands, _in_turn))(*inputs)
    return closed if isinstance(value, ClosedJaxpr) else closed.jaxpr
