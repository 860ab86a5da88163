"""A problem's functions at many points: in a trace by `vmap`, and outside one in NumPy."""

import functools
from collections.abc import Callable
from types import CodeType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj import backend
from jaxtraj.base.caches import cached_while_alive
from jaxtraj.base.trees import Array, PyTree, is_traced, namespace
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.slopes import jacobian_of, with_finite_slopes
from jaxtraj.core.sparse import is_sparse
from jaxtraj.expressions.table import Tables, tables_of
from jaxtraj.expressions.tape import tape_of
from jaxtraj.symbolic.hosted import evaluate_on_host, hosted
from jaxtraj.symbolic.program import Traced

Result = TypeVar("Result")

_NUMBERS_A_CALL = 2**19  # More spreads the cost of a call, and wastes more on padding.
_MOST_TRACED_POINTS, _MOST_TRACED_NUMBERS = 2**14, 2**24  # Of one `vmap`, to bound its memory.
_MOST_DENSE = 1000  # Variables, for which the tape's full Hessian is still small.
_by_code: dict[CodeType, Callable] = {}


def width_for(work: int, most: int) -> int:
    """How many lanes of this much work one call takes. It is fixed, since each new shape is traced again."""
    return min(2 ** max(0, int(np.log2(_NUMBERS_A_CALL / (work + 1)))), most)


def map_on_host(function: Callable[..., Result], shared: tuple, lanes: tuple, width: int) -> Result:
    """`function(*shared, *one_lane)` for every lane, `width` at a time. Lanes are last, in and out.

    The function is traced once for each structure, so it must close over nothing: use
    `jax.tree_util.Partial`.
    """
    count, parts = jax.tree.leaves(lanes)[0].shape[-1], []
    for first in range(0, count, width):
        chosen = np.minimum(np.arange(first, first + width), count - 1)
        some = lanes if count == width else jax.tree.map(lambda a, c=chosen: a.take(c, -1), lanes)
        parts.append(_mapped(interned(function), shared, some))
    if count == width:
        return parts[0]
    return jax.tree.map(lambda *columns: np.concatenate(columns, -1)[..., :count], *parts)


def interned(function: Callable[..., Result]) -> Callable[..., Result]:
    """The first of all the `lambda`s that have this code and no closure, so that they share one trace."""
    if getattr(function, "__closure__", True) is not None or function.__defaults__:
        return function
    return _by_code.setdefault(function.__code__, function)


@hosted
def _mapped(function: Callable[..., Result], shared: tuple, lanes: tuple) -> Result:
    return jax.vmap(functools.partial(function, *shared), -1, -1)(*lanes)


def at_points(function: Callable[..., PyTree], problem: FlatProblem, x: Array, most: int = 512) -> PyTree:
    """`function(problem, point)` for each point. The axes of `x` before its last lead each result.

    On the host, at `most` so many points go in one call.
    """
    points, problem = x.reshape(-1, x.shape[-1]), problem.replace(x0=None)
    if is_traced((problem, x)):
        work = problem.functions.program.work() + 1
        on_a_core = max(1, min(_MOST_TRACED_POINTS, _MOST_TRACED_NUMBERS // work))
        together = backend.current().lanes(on_a_core, lambda: work * problem.dtype.itemsize)
        results = in_chunks(jax.vmap(functools.partial(function, problem)), together, jnp.asarray(points))
    else:
        width = width_for(problem.functions.program.work() + problem.size, most)
        results = map_on_host(function, (problem,), (np.ascontiguousarray(np.asarray(points).T),), width)
        results = jax.tree.map(lambda result: np.moveaxis(result, -1, 0), results)
    return jax.tree.map(lambda result: result.reshape(x.shape[:-1] + result.shape[1:]), results)


def in_chunks(function: Callable[..., Result], together: int, *columns: Array) -> Result:
    """A function of many rows, on `together` at a time. The last are padded, so that it is compiled once."""
    count = len(columns[0])
    if count <= together:
        return function(*columns)
    padded = (jnp.pad(c, [(0, -count % together)] + [(0, 0)] * (c.ndim - 1), "edge") for c in columns)
    chunks = [c.reshape(-1, together, *c.shape[1:]) for c in padded]
    results = jax.lax.map(lambda chunk: function(*chunk), chunks)
    return jax.tree.map(lambda a: a.reshape(len(a) * together, *a.shape[2:])[:count], results)


def values_at(problem: FlatProblem, x: Array) -> tuple[Array, Array]:
    """The objective and the rows at each point, by the user's own operations."""
    if x.ndim == 1 and not is_traced((problem, x)):
        fun, rows = evaluate_on_host(problem.functions, [np.asarray(x)])
        return fun, rows
    return at_points(FlatProblem.values, problem, x)


def jacobian_at(problem: FlatProblem, x: Array) -> Array:
    """The Jacobian of the objective and then the rows at one point, with huge slopes for infinite ones."""
    if is_traced((problem, x)):
        return _jacobian(problem, x)
    if problem.size > _MOST_DENSE or (tape := host_tape(problem.functions)) is None:
        return at_points(_jacobian, problem, x, 1)
    with np.errstate(all="ignore"):
        _, gradient, jacobian, _ = tape.dense(np.asarray(x)[:, None], np.zeros((problem.rows, 1), x.dtype))
    huge = float(np.finfo(x.dtype).max) ** 0.25
    return np.clip(np.concatenate([gradient[None], jacobian])[..., 0], -huge, huge)


def gradients_at(problem: FlatProblem, x: Array, weights: Array) -> tuple[Array, Array]:
    """At each point, the objective's gradient and that of the rows' weighted sum. Points are rows."""
    may_use_tape = not is_traced((problem, x)) and problem.size <= _MOST_DENSE
    if not may_use_tape or (tape := host_tape(problem.functions)) is None:
        return at_points(_gradients, problem, namespace(problem, x).concatenate([x, weights], 1), 64)
    _, gradient, jacobian, _ = tape.dense(x.T, np.zeros_like(weights.T))
    return gradient.T, np.einsum("ril,lr->li", jacobian, weights)


def _gradients(problem: FlatProblem, both: Array) -> tuple[Array, Array]:
    (x, weights), problem = jnp.split(both, [problem.size]), with_finite_slopes(problem)
    (fun, rows), vjp = jax.vjp(problem.values, x)
    of_rows = vjp((jnp.zeros_like(fun), weights))[0] if problem.rows else jnp.zeros_like(x)
    return vjp((jnp.ones_like(fun), jnp.zeros_like(rows)))[0], of_rows


def _jacobian(problem: FlatProblem, x: Array) -> Array:
    return jacobian_of(with_finite_slopes(problem), x)


class HostTape:
    """A tape with one problem's numbers in it, as NumPy functions. Lanes are on the last axis."""

    def __init__(self, tables: Tables, parameters: np.ndarray) -> None:
        self.tables = tables
        self._values, self.table = tables.values.given(parameters), tables.derivatives.given(parameters)

    def values(self, x: Array) -> tuple[np.ndarray, np.ndarray]:
        """The objective and the rows."""
        both = self._values(x).take(self.tables.values.outputs, 0)
        return both[0], both[1:]

    def dense(self, x: Array, y: Array) -> list[np.ndarray]:
        """The objective followed by the rows, its gradient, their Jacobian and the Lagrangian's Hessian."""
        table = self.table(x, y)
        return [table.take(rows, 0) for rows in self.tables.dense]


@cached_while_alive
def host_tape(functions: Traced) -> HostTape | None:
    """The tape of a problem's functions, if they have one. Sparse ones need none, and it is slow to make."""
    tape = None if is_sparse(functions) else tape_of(functions.program)
    if tape is None:
        return None
    with np.errstate(all="ignore"):
        return HostTape(tables_of(tape), np.asarray(tape.parameters(functions)))
