"""Pre-elimination of the variables that have few neighbours, so that the dense factorisation is smaller.

Variables that share no entry are eliminated together, in a round of a few array operations across the lanes.
This is Cholesky's method in another order, so a lane that is not positive definite still gets NaN.
"""

from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.vectors import padded, take
from jaxtraj.base.trees import Array
from jaxtraj.expressions import emit

Places = dict[tuple[int, int], int]
"""The row of a table that holds each entry of the upper triangle. The right-hand side is the last column."""
Round = dict[int, list[int]]
"""The pivots, each with its neighbours in order."""

_FEWEST = 50  # Variables. With fewer, the rounds take longer to compile than they save.
_SMALL_CORE, _MOST_ROUNDS = 20, 6
_LEAST_FRACTION = 0.1  # Of the variables, that a round must take.
_MOST_NEIGHBOURS = 0.4  # Of the variables, that a pivot may have. Past this it is quicker in the dense part.


def rounds_for(entries: Iterable[tuple[int, int]], size: int) -> list[Round]:
    """The rounds, by minimum degree. There are none if the matrix is small or nearly full."""
    neighbours: dict[int, set[int]] = {variable: set() for variable in range(size)}
    for i, j in entries:
        neighbours[i] |= {j} - {i}
        neighbours[j] |= {i} - {j}
    rounds: list[Round] = []
    while size > _FEWEST and len(neighbours) > _SMALL_CORE and len(rounds) < _MOST_ROUNDS:
        pivots, beside = {}, set()
        for variable, others in sorted(neighbours.items(), key=lambda item: len(item[1])):
            if variable not in beside and len(others) <= _MOST_NEIGHBOURS * len(neighbours):
                pivots[variable], beside = sorted(others), beside | others
        if not _LEAST_FRACTION * len(neighbours) <= len(pivots) < len(neighbours):
            break
        for pivot, others in pivots.items():
            del neighbours[pivot]
            for other in others:
                neighbours[other] = neighbours[other].union(others) - {other, pivot}
        rounds.append(pivots)
    return rounds


def solve(
    rounds: list[Round], table: Array, places: Places, size: int, dense: Callable[[Array, Array], Array]
) -> tuple[Array, dict[int, int]]:
    """The solution, and the row of each variable in it. `dense` solves for those that no round takes."""
    if not rounds:
        rows = {variable: row for row, variable in enumerate(i for i, j in places if i == j)}
        square = np.full((len(rows), len(rows)), len(table))
        for (i, j), place in places.items():
            if j < size:
                square[rows[i], rows[j]] = square[rows[j], rows[i]] = place
        rhs = take(table, np.array([places[variable, size] for variable in rows]))
        return dense(take(padded(table, 0), square), rhs), rows

    def place_of(i: int, j: int) -> int:
        return places[min(i, j), max(i, j)]

    pivots = rounds[0]
    links = [(pivot, other) for pivot, others in pivots.items() for other in (*others, size)]
    link = {pair: row for row, pair in enumerate(links)}
    diagonal = take(table, np.array([places[pivot, pivot] for pivot, _ in links]))
    ratios = take(table, np.array([place_of(*pair) for pair in links]))
    ratios = ratios / jnp.where(diagonal > 0, diagonal, np.nan)
    sums: dict[tuple[int, int], list[emit.Term]] = {
        pair: [(1.0, ([], [place]))] for pair, place in places.items() if pivots.keys().isdisjoint(pair)
    }
    for pivot, others in pivots.items():
        for position, i in enumerate(others):
            for j in (*others[position:], size):
                sums.setdefault((i, j), []).append((-1.0, ([link[pivot, i]], [place_of(pivot, j)])))
    rest, order = emit.sum_products(list(sums.values()), [ratios, table])
    known, rows = solve(rounds[1:], rest, dict(zip(sums, order.tolist())), size, dense)

    back: list[list[emit.Term]] = [
        [(1.0, ([link[pivot, size]], [])), *((-1.0, ([link[pivot, i]], [rows[i]])) for i in others)]
        for pivot, others in pivots.items()
    ]
    found, order = emit.sum_products(back, [ratios, known])
    return jnp.concatenate([known, found]), rows | dict(zip(pivots, (len(known) + order).tolist()))
