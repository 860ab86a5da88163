"""The linear relaxation of a node."""

import numpy as np
from scipy import sparse

from jaxtraj.proofs.bounds.relaxation import MonomialRows
from jaxtraj.relaxations import highs
from jaxtraj.relaxations.rows import LinearRows

_ROOMY = 100.0  # A bound on a monomial of at most 1 in size. It never binds, and so needs no multiplier.


class LinearProgram:
    """The rows, and tangents below each square, in HiGHS. Each solve starts from the basis of the last."""

    def __init__(self, rows: MonomialRows) -> None:
        self._rows, self._highs = rows, highs.silent_highs({"presolve": "off", "solver": "simplex"})
        matrix = sparse.csr_array(sparse.vstack([rows.matrix, self._tangents()], format="csr"))
        self._upper, matrix = -matrix[:, :1].toarray()[:, 0], matrix[:, 1:]
        lower = np.full(len(self._upper), -np.inf)
        lower[: len(rows.cuts)] = np.where(rows.is_equality, self._upper[: len(rows.cuts)], -np.inf)
        i, j = np.divmod(rows.monomials[1:], rows.relaxation.width)
        is_open = np.append(False, rows.relaxation.frame.is_open)
        free = np.where(is_open[i] | is_open[j], np.inf, _ROOMY)
        lines = LinearRows.of(lower, matrix, self._upper)
        self._is_loaded = highs.load(self._highs, np.zeros(len(free)), -free, free, lines)
        self._columns, self._points = np.arange(len(free), dtype=np.int32), np.zeros((0, len(free)))

    def _tangents(self) -> sparse.csr_array:
        """`(s - a)² >= 0`. These need no multiplier in a proof, which drops convex terms anyway."""
        monomials, width = self._rows.monomials, self._rows.relaxation.width
        squares = np.flatnonzero((monomials % (width + 1) == 0) & (monomials > 0))
        linears = np.searchsorted(monomials, monomials[squares] % width)
        columns = np.repeat(np.column_stack([0 * squares, linears, squares]), 3, 0)
        values = np.tile([[-a * a, 2 * a, -1] for a in (-0.5, 0, 0.5)], (len(squares), 1))
        starts = 3 * np.arange(len(columns) + 1)
        shape = (len(columns), len(monomials))
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)

    def set_cutoff(self, holds: bool) -> None:
        """Switch the row `f <= cutoff` on or off."""
        for line in np.flatnonzero((self._rows.cuts == (0, -1, -1)).all(1)).tolist():
            self._highs.changeRowBounds(line, -np.inf, self._upper[line] if holds else np.inf)

    def minimise(self, cost: np.ndarray) -> np.ndarray | None:
        """The multipliers, or None if there is no optimum."""
        self._highs.changeColsCost(len(self._columns), self._columns, cost[1:])
        self._highs.setOptionValue("simplex_iteration_limit", 20 * len(self._upper) + 100)
        if not self._is_loaded or highs.run(self._highs) != "kOptimal":
            return None
        solution = self._highs.getSolution()
        self._points = np.vstack([self._points, solution.col_value])
        return -np.array(solution.row_dual)[: len(self._rows.cuts)]

    def least_seen(self, cost: np.ndarray) -> float:
        """The least cost among the solutions so far."""
        return float(np.min(self._points @ cost[1:], initial=np.inf))

    def ray(self) -> np.ndarray | None:
        """Multipliers that show that no point is feasible, if that is so."""
        ray = highs.dual_ray(self._highs) if self._is_loaded else None
        return None if ray is None else -ray[: len(self._rows.cuts)]
