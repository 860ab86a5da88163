"""A sparse LDLᵀ in XLA, by Irons's frontal method. Lanes are on the last axis.

One `scan` eliminates the unknowns in turn, and carries a small dense matrix: the front. So the program is the
same for every length of a chain, and it calls neither the host nor LAPACK. A dense row or column only keeps
a place in the front throughout.

The factor is in float64 whatever the problem's precision, since in float32 a tiny dual regularization drowns
the Hessian.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.backend.vectors import take
from jaxtraj.base.trees import Array, namespace, while_loop

if TYPE_CHECKING:
    from jaxtraj.symbolic.sparsity.fill import Envelope

_Refinement = tuple[Array, Array, Array, int]  # The solution, its last change, the lanes that go on, a count.

_MOST_SOLVES = 6
_ACCURACY = 0.75  # Refinement ends at a relative correction of the machine epsilon to this power.


class Factor:
    """LDLᵀ of a symmetric matrix, given by one triangle in coordinate form. Repeated entries are added."""

    @jax.enable_x64(True)
    def __init__(self, envelope: "Envelope", row: np.ndarray, column: np.ndarray, entries: Array) -> None:
        self._envelope, width, size, lanes = envelope, envelope.width, len(envelope.rank), entries.shape[1]
        earlier, later = np.sort([envelope.rank[row], envelope.rank[column]], 0)
        columns = sums(earlier * width + envelope.slots[later], entries.astype(np.float64), size * width)

        def eliminate(front: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
            slot, column = turn
            column += _at(front, slot)
            stays, scaled = self._stays(slot), column / _at(column, slot)
            front = jnp.where(stays & stays[:, None], front - scaled * column[:, None], 0)
            return front, jnp.where(stays, scaled, column)  # The pivot is kept in its own slot.

        front = jnp.zeros((width, width, lanes), np.float64)
        self._columns = lax.scan(eliminate, front, (envelope.slots, columns.reshape(size, width, lanes)))[1]
        self._pivots = take(self._columns.reshape(-1, lanes), np.arange(size) * width + envelope.slots)
        self.signs = jnp.sign(self._pivots).astype(entries.dtype)

    def _stays(self, slot: Array) -> Array:
        return lax.broadcasted_iota(np.int32, (self._envelope.width, 1), 0) != slot

    @jax.enable_x64(True)
    def solve(self, rhs: Array) -> Array:
        """Substitute forwards, and then back."""

        def forwards(front: Array, turn: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            slot, column, value = turn
            value += _at(front, slot)
            return jnp.where(self._stays(slot), front - column * value, 0), value

        def back(front: Array, turn: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            slot, column, value = turn
            value -= jnp.where(self._stays(slot), column * front, 0).sum(0)
            return jnp.where(self._stays(slot), front, value), value

        envelope, front = self._envelope, jnp.zeros_like(self._columns[0])
        turns = (envelope.slots, self._columns, take(rhs, envelope.order).astype(np.float64))
        turns = (*turns[:2], lax.scan(forwards, front, turns)[1] / self._pivots)
        return take(lax.scan(back, front, turns, reverse=True)[1], envelope.rank).astype(rhs.dtype)


def _at(front: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(front, slot, keepdims=False, allow_negative_indices=False)


def has_inertia(pivots: Array, variables: int) -> Array:
    """Whether there are as many positive pivots as variables and the rest are negative, as at a minimum."""
    return ((pivots > 0).sum(0) == variables) & ((pivots < 0).sum(0) == len(pivots) - variables)


def refined(solve: Callable[[Array], Array], matvec: Callable[[Array], Array], rhs: Array) -> Array:
    """Iterative refinement. Nothing was pivoted for stability, so `solve` alone has few digits."""
    xp, accuracy = namespace(rhs), float(np.finfo(rhs.dtype).eps) ** _ACCURACY

    def correct(state: _Refinement) -> _Refinement:
        solution, last, due, count = state
        correction = solve(rhs - matvec(solution))
        change = abs(correction).max(0)
        helps = due & ((count < 2) | (change < last / 2))
        solution = xp.where(helps, solution + correction, solution)
        return solution, change, helps & (change > accuracy * abs(solution).max(0)), count + 1

    start = (xp.zeros_like(rhs), abs(rhs[0]), xp.ones(rhs.shape[1:], bool), 0)
    return while_loop(lambda state: state[2].any() & (state[3] < _MOST_SOLVES), correct, start)[0]


def sums(places: np.ndarray, terms: Array, count: int) -> Array:
    """`count` sums, with each row of `terms` added at its place."""
    if not isinstance(terms, np.ndarray):
        return jax.ops.segment_sum(terms, places.astype(np.int32), count, mode="promise_in_bounds")
    totals = np.empty((count, terms.shape[1]), terms.dtype)
    for lane, each in enumerate(terms.T):
        totals[:, lane] = np.bincount(places, each, count)
    return totals
