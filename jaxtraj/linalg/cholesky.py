"""Solving a positive definite system in each lane, or NaN if it is indefinite. Lanes are on the last axis."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxtraj.backend.kernels import once
from jaxtraj.backend.lapack import for_each_matrix
from jaxtraj.backend.vectors import is_worth_writing_out, total
from jaxtraj.base.trees import Array

Solver = Callable[[Array, Array], Array]

_PANEL = 10  # Rows that are factored together. Fewer waste less arithmetic, and take longer to compile.
_LARGEST_UNROLLED = 14  # Variables. Each adds about 30 ms of compiling.
_LARGEST_ACROSS_LANES = 24  # Variables, on the host.
_rows = lax.slice_in_dim
_row = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_set_row = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


def solve_lanewise(matrix: Array, rhs: Array) -> Array:
    """Cholesky's method as array operations across the lanes, which beats a library call on small systems."""
    size, panels = len(rhs), []
    # The extra column does the forward substitution.
    augmented = once(jnp.concatenate(once(matrix, rhs[:, None]), axis=1))
    if size <= _LARGEST_UNROLLED and is_worth_writing_out(rhs):
        return _unrolled(augmented)
    for rows in np.array_split(range(size), -(-size // _PANEL)):
        block = augmented[rows[0] : rows[-1] + 1, rows[0] :]
        for above in (panel[:, rows[0] - size - 1 :] for panel in panels):
            block = once(block - (above[:, : len(rows), None] * above[:, None]).sum(0))
        panels.append(_factored(block))
    solution = rhs[:0]
    for panel in reversed(panels):
        side = panel[:, -1] - total((panel[:, len(panel) : -1] * solution).swapaxes(0, 1))
        solution = jnp.concatenate([_substituted(panel, once(side)), solution])
    return once(solution)


def _unrolled(augmented: Array) -> Array:
    """LDLᵀ with code for each row, which does no arithmetic outside the triangle."""
    above: list[tuple[Array, Array]] = []  # Each row from its pivot on, and what follows that, divided by it.
    for k in range(len(augmented)):
        row = lax.slice(augmented, (k, k, 0), (k + 1, *augmented.shape[1:]))[0]
        for j, (entries, ratios) in enumerate(above):
            row = lax.sub(row, lax.mul(_rows(ratios, k - j - 1, k - j), _rows(entries, k - j, None)))
        row = once(row)
        above.append((row, once(row[1:] / jnp.where(row[0] > 0, row[0], np.nan))))
    solution: list[Array] = []
    for _, ratios in reversed(above):
        entry = ratios[-1:]
        for j, known in enumerate(solution):
            entry = lax.sub(entry, lax.mul(_rows(ratios, j, j + 1), known))
        solution.insert(0, once(entry))
    return once(jnp.concatenate(solution))


def _factored(block: Array) -> Array:
    """These rows of the upper triangular factor, once the panels above have been subtracted."""

    def factor_row(k: Array, panel: Array) -> Array:
        row = _row(block, k, 0) - (panel * _row(panel, k, 1)[:, None]).sum(0)
        pivot = _row(row, k, 0)
        scaled = row * once(jnp.sqrt(pivot) / pivot)  # XLA takes `rsqrt` a lane at a time.
        return _set_row(panel, jnp.where((jnp.arange(len(row)) >= k)[:, None], scaled, 0), k)

    return lax.fori_loop(0, len(block), factor_row, jnp.zeros_like(block))


def _substituted(panel: Array, side: Array) -> Array:
    """Back substitution with the triangle at the left of a panel."""

    def substitute(i: Array, solution: Array) -> Array:
        k = len(panel) - 1 - i
        row = _row(panel, k, 0)
        entry = (_row(side, k, 0) - (row[: len(panel)] * solution).sum(0)) / _row(row, k, 0)
        return _set_row(solution, once(entry), k)

    return lax.fori_loop(0, len(panel), substitute, jnp.zeros_like(side))


def solve_lapack(matrix: Array, rhs: Array) -> Array:
    """A library factorisation for each lane."""

    def solve(matrix: Array, rhs: Array) -> Array:
        return cho_solve((lax.linalg.cholesky(jnp.transpose(matrix), symmetrize_input=False), True), rhs)

    return for_each_matrix(solve, matrix.transpose(2, 0, 1), rhs.T).T


def solve_on_host(matrix: Array, rhs: Array) -> np.ndarray:
    """The same in NumPy: across the lanes if the systems are small, and else by LAPACK."""
    size, solution = len(rhs), np.empty_like(rhs)
    if size > _LARGEST_ACROSS_LANES:
        from scipy.linalg import get_lapack_funcs  # Importing it takes longer than a small solve.

        (solve,) = get_lapack_funcs(["posv"], (matrix,))  # pyright: ignore
        for lane, (one, side) in enumerate(zip(np.ascontiguousarray(matrix.transpose(2, 0, 1)), rhs.T)):
            _, step, failed = solve(one.T, side, lower=True, overwrite_a=True)
            solution[:, lane] = np.nan if failed else step
        return solution
    factor = np.concatenate([matrix, rhs[:, None]], axis=1)  # The extra column: forward substitution.
    for k in range(size):
        row = factor[k, k:]
        row -= np.einsum("jl,jil->il", factor[:k, k], factor[:k, k:])
        row /= np.sqrt(row[0])
    solution[:] = factor[:, -1]
    for k in reversed(range(size)):
        solution[k] /= factor[k, k]
        solution[:k] -= factor[:k, k] * solution[k]
    return solution
