"""The quadratic model of a problem at each lane's point. Lanes are on the last axis."""

# ruff: noqa: D102

import abc
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj import backend
from jaxtraj.backend.vectors import padded, take
from jaxtraj.base.trees import Array, PyTree, namespace
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.slopes import with_finite_slopes
from jaxtraj.expressions import emit
from jaxtraj.expressions.tape import Tape
from jaxtraj.linalg import pre_elimination
from jaxtraj.linalg.cholesky import Solver, solve_lanewise

Values = Callable[[Array], tuple[Array, Array]]

_LARGEST_LANEWISE_CORE = 48  # Variables that pre-elimination leaves to the dense solver.


class QuadraticModel(abc.ABC):
    """The values, the gradient, the Jacobian `A` and the Lagrangian's Hessian `W`.

    Derivatives by a fixed variable count as zero, since they may not exist.
    """

    fun: Array
    rows: Array
    gradient: Array
    hessian_diagonal: float | Array = 0.0
    """That of `W`, or 0 for a model that has no matrix."""
    smoothing_error: float | Array = 0.0
    """How far smoothing has taken the model from the user's problem. It has no units."""

    def own_curvature(self) -> float | Array:
        """The part of `W`'s diagonal that says something of each variable's scale."""
        return self.hessian_diagonal

    def max_step_size(self, step: Array) -> float | Array:
        """The fraction of the last solve's step over which the model holds."""
        return 1.0

    def note_direction(self, step: Array) -> None:  # noqa: B027
        """Note which of several solves' steps the line search went along."""

    @abc.abstractmethod
    def jvp(self, step: Array) -> Array:
        """`A step`."""

    @abc.abstractmethod
    def vjp(self, weights: Array) -> Array:
        """`Aᵀ weights`."""

    @abc.abstractmethod
    def abs_jvp(self, lengths: Array) -> Array:
        """`|A| lengths`."""

    @abc.abstractmethod
    def abs_vjp(self, weights: Array) -> Array:
        """`|Aᵀ| |weights|`."""

    @abc.abstractmethod
    def abs_hvp(self, lengths: Array) -> Array:
        """`|W| lengths`."""

    @abc.abstractmethod
    def solve(self, weights: Array, diagonal: Array, rhs: Array) -> Array:
        """Solve with `W + Aᵀ diag(weights) A + diag(diagonal)`. NaN where that is not positive definite."""

    def newton(self, weights: Array, diagonal: Array, rhs: Array, rows: Array) -> tuple[Array, Array]:
        """`dx` and `dy` with `(W + diag(diagonal)) dx + Aᵀ dy = rhs` and `dy = weights (A dx + rows)`."""
        dx = self.solve(weights, diagonal, rhs - self.vjp(weights * rows))
        return dx, weights * (self.jvp(dx) + rows)


class TapeModel(QuadraticModel):
    """For a function that is read as scalar expressions. Only the nonzeros of `A` and `W` are computed."""

    def __init__(
        self, tape: Tape, parameters: Array, x: Array, y: Array, free: Array, solver: Solver
    ) -> None:
        self._tape, self._parameters, self._solver, self._size = tape, parameters, solver, len(x)
        lists = [tape.values, tape.gradient, list(tape.jacobian.values()), list(tape.hessian.values())]
        values, gradient, jacobian, hessian = emit.evaluate(tape.graph, lists, {"x": x, "y": y}, parameters)
        self._row, self._column = np.array(list(tape.jacobian), int).reshape(-1, 2).T
        self._first, self._second = np.array(list(tape.hessian), int).reshape(-1, 2).T
        self.fun, self.rows = _split(values, x)
        self.gradient = jnp.broadcast_to(jnp.where(free, gradient, 0), x.shape)
        self._jacobian = jnp.where(take(free, self._column), jacobian, 0)
        self._hessian = jnp.where(take(free, self._first) & take(free, self._second), hessian, 0)
        self._abs_jacobian = jnp.abs(self._jacobian)
        self._of_jacobian = [(i, k, j) for k, (i, j) in enumerate(tape.jacobian)]  # As `_matvec` takes them.
        self._of_transpose = [(j, k, i) for i, k, j in self._of_jacobian]
        on_diagonal = np.full(len(x), len(self._first))
        on_diagonal[self._first[self._first == self._second]] = np.flatnonzero(self._first == self._second)
        self.hessian_diagonal = take(padded(self._hessian, 0), on_diagonal)

    def values(self, x: Array) -> tuple[Array, Array]:
        """The objective and the rows at another point."""
        (both,) = emit.evaluate(self._tape.graph, [self._tape.values], {"x": x}, self._parameters)
        return _split(both, x)

    def jvp(self, step: Array) -> Array:
        return _matvec(self._jacobian, step, len(self.rows), self._of_jacobian)

    def vjp(self, weights: Array) -> Array:
        return _matvec(self._jacobian, weights, self._size, self._of_transpose)

    def abs_jvp(self, lengths: Array) -> Array:
        return _matvec(self._abs_jacobian, lengths, len(self.rows), self._of_jacobian)

    def abs_vjp(self, weights: Array) -> Array:
        return _matvec(self._abs_jacobian, jnp.abs(weights), self._size, self._of_transpose)

    def abs_hvp(self, lengths: Array) -> Array:
        entries = {(a, k, b) for k, (i, j) in enumerate(self._tape.hessian) for a, b in ((i, j), (j, i))}
        return _matvec(jnp.abs(self._hessian), lengths, self._size, sorted(entries))

    def solve(self, weights: Array, diagonal: Array, rhs: Array) -> Array:
        size, count = self._size, len(self._row)
        matrix = _symmetric(self._hessian, dict(zip(self._tape.hessian, range(len(self._first)))), size)
        pairs = int(np.sum(np.bincount(self._row) ** 2)) // 2  # The products that AᵀA takes.
        if pairs > max(20_000, len(weights) * size**2 / 40):  # Dense enough for a matrix product to win.
            places = np.full((len(weights), size), count)
            places[self._row, self._column] = np.arange(count)
            matrix += _weighted_gram(take(padded(self._jacobian, 0), places), weights)
        elif count:
            sums: dict[tuple[int, int], list[emit.Term]] = defaultdict(list)
            for members in np.split(np.arange(count), np.flatnonzero(np.diff(self._row)) + 1):
                entries = list(zip(members.tolist(), self._column[members].tolist()))
                for position, (a, i) in enumerate(entries):
                    for b, j in entries[position:]:
                        sums[i, j].append((1.0, ([b], [a])))
            weighted = self._jacobian * take(weights, self._row)
            values, order = emit.sum_products(list(sums.values()), [self._jacobian, weighted])
            gram = dict(zip(sums, order.tolist()))
            if rounds := pre_elimination.rounds_for([*gram, *self._tape.hessian], size):
                return self._with_pre_elimination(rounds, values, gram, diagonal, rhs)
            matrix += _symmetric(values, gram, size)
        return self._solver(_plus_diagonal(matrix, diagonal), rhs)

    def _with_pre_elimination(
        self,
        rounds: list[pre_elimination.Round],
        gram: Array,
        places: pre_elimination.Places,
        diagonal: Array,
        rhs: Array,
    ) -> Array:
        size, sums = self._size, defaultdict(list)
        pairs = [*self._tape.hessian, *((i, i) for i in range(size)), *((i, size) for i in range(size))]
        for pair, row in [*places.items(), *zip(pairs, itertools.count(len(gram)))]:
            sums[min(pair), max(pair)].append((1.0, ([row],)))
        hessian = jnp.broadcast_to(self._hessian, (len(self._hessian), gram.shape[1]))
        parts = jnp.concatenate([gram, hessian, diagonal, rhs])
        table, order = emit.sum_products(list(sums.values()), [parts])
        largest = min(_LARGEST_LANEWISE_CORE, backend.current().largest_lanewise)
        solver = solve_lanewise if size - sum(map(len, rounds)) <= largest else self._solver
        solution, rows = pre_elimination.solve(rounds, table, dict(zip(sums, order.tolist())), size, solver)
        return take(solution, np.array([rows[variable] for variable in range(size)]))


class DenseModel(QuadraticModel):
    """Full matrices. `derivatives` holds the objective, the rows, the gradient, `A` and `W`."""

    def __init__(self, derivatives: Sequence[Array], free: Array, solver: Solver) -> None:
        self.fun, self.rows, gradient, jacobian, hessian = derivatives
        self._xp = xp = namespace(free, gradient)
        if xp is not np or not free.all():
            gradient, jacobian = xp.where(free, gradient, 0), xp.where(free, jacobian, 0)
            hessian = xp.where(free & free[:, None], hessian, 0)
        self.gradient, self._jacobian, self._hessian, self._solver = gradient, jacobian, hessian, solver
        self._abs_jacobian, self.hessian_diagonal = abs(jacobian), xp.diagonal(hessian).T

    def _matvec(self, matrix: Array, vector: Array) -> Array:
        # XLA fuses the product into the sum, and NumPy does that only in `einsum`.
        return np.einsum("ijl,jl->il", matrix, vector) if self._xp is np else (matrix * vector).sum(1)

    def jvp(self, step: Array) -> Array:
        return self._matvec(self._jacobian, step)

    def vjp(self, weights: Array) -> Array:
        return self._matvec(self._jacobian.swapaxes(0, 1), weights)

    def abs_jvp(self, lengths: Array) -> Array:
        return self._matvec(self._abs_jacobian, lengths)

    def abs_vjp(self, weights: Array) -> Array:
        return self._matvec(self._abs_jacobian.swapaxes(0, 1), abs(weights))

    def abs_hvp(self, lengths: Array) -> Array:
        return self._matvec(abs(self._hessian), lengths)

    def solve(self, weights: Array, diagonal: Array, rhs: Array) -> Array:
        matrix = self._hessian + _weighted_gram(self._jacobian, weights)
        return self._solver(_plus_diagonal(matrix, diagonal), rhs)


def by_autodiff(_: LocalMethod, problem: FlatProblem, x: Array, y: Array) -> tuple[Array, ...]:
    """What a `DenseModel` is made of, for one lane."""
    problem = with_finite_slopes(problem)

    def first_order(x: Array) -> PyTree:  # One pass each way gives all, and is traced in half the time.
        values, vjp = jax.vjp(problem.values, x)
        return (values, vjp((jnp.ones_like(values[0]), y))[0]), values

    ((gradient, jacobian), hessian), values = jax.jacfwd(first_order, has_aux=True)(x)
    return *values, gradient, jacobian, hessian


def _split(values: Array, x: Array) -> tuple[Array, Array]:
    values = jnp.broadcast_to(values, (len(values), x.shape[1]))
    return values[0], values[1:]


def _matvec(entries: Array, vector: Array, size: int, places: Iterable[tuple[int, int, int]]) -> Array:
    """A sparse product. Each place is a row of the result, an entry, and a row of the vector."""
    sums: list[list[emit.Term]] = [[] for _ in range(size)]
    for row, entry, column in places:
        sums[row].append((1.0, ([entry], [column])))
    return emit.sums_in_order(sums, [entries, vector])


def _symmetric(entries: Array, places: dict[tuple[int, int], int], size: int) -> Array:
    rows = np.full((size, size), len(entries))
    for (i, j), entry in places.items():
        rows[i, j] = rows[j, i] = entry
    return take(padded(entries, 0), rows)


def _plus_diagonal(matrix: Array, diagonal: Array) -> Array:
    if isinstance(matrix, np.ndarray):
        np.einsum("iil->il", matrix)[...] += diagonal
        return matrix
    return matrix + jnp.where(jnp.eye(len(diagonal), dtype=bool)[..., None], diagonal, 0)


def _weighted_gram(jacobian: Array, weights: Array) -> Array:
    """`Aᵀ diag(weights) A`."""
    xp, weighted = namespace(jacobian, weights), jacobian * weights[:, None]
    if jacobian.shape[0] * jacobian.shape[1] ** 2 <= (512 if xp is np else 4096):
        if xp is np:
            return np.einsum("ril,rjl->ijl", weighted, jacobian)
        return (weighted[:, :, None] * jacobian[:, None]).sum(0)
    left, right = weighted.transpose(2, 1, 0), jacobian.transpose(2, 0, 1)
    if xp is np:  # BLAS takes only matrices that lie together in memory.
        return (np.ascontiguousarray(left) @ np.ascontiguousarray(right)).transpose(1, 2, 0)
    return jnp.matmul(left, right, precision="highest").transpose(1, 2, 0)
