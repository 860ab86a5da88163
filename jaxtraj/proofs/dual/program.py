"""The paper's semidefinite program (19), stated in cvxpy."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxtraj.proofs.bounds.conic import heed_interrupt, limits
from jaxtraj.proofs.bounds.relaxation import MonomialRows

_MOST_ITERATIONS = 20_000


class DualProgram:
    """Maximise the constant of `objective + ςᵀ rows`, less a gap `g`, such that `[[G, F], [Fᵀ, g]] ⪰ 0`.

    Where `G` is block diagonal, that matrix is semidefinite just if each block is, with a share of `g`. A
    block of one variable is then a second-order cone. Here `G` and `F` are the paper's `G / 2` and `-F / 2`.
    """

    def __init__(self, rows: MonomialRows, objective: np.ndarray, ceiling: float | None = None) -> None:
        import cvxpy

        width = rows.relaxation.width
        i, j = np.divmod(rows.monomials, width)
        self._dual = dual = cvxpy.Variable(len(rows.cuts) + 1)  # One is idle, so that there always is one.
        coefficients = sparse.vstack([rows.matrix, sparse.csr_array((1, len(i)))]).T.tocsr()
        place = np.full((width, width), len(i))
        place[i, j] = place[j, i] = np.arange(len(i))
        halved = np.where(i == j, 1, 0.5)
        slopes = sparse.diags_array(halved) @ coefficients
        slopes = sparse.vstack([slopes, sparse.csr_array((1, dual.size))]).tocsr()
        offsets = np.append(halved * objective, 0)

        def entries(places: np.ndarray) -> cvxpy.Expression:
            return slopes[places] @ dual + offsets[places]

        _, block = connected_components(place[1:, 1:] < len(i), directed=False)
        sizes, is_live = np.bincount(block), rows.relaxation.is_live[1:]
        value = entries(np.zeros(1, int))[0]
        constraints: list[cvxpy.Constraint] = [dual[np.flatnonzero(np.append(~rows.is_equality, True))] >= 0]
        if (alone := 1 + np.flatnonzero((sizes[block] == 1) & is_live)).size:
            g = cvxpy.Variable(alone.size)
            square, slope = entries(place[alone, alone]), entries(place[0, alone])
            constraints.append(cvxpy.SOC(square + g, cvxpy.vstack([2 * slope, square - g])))
            value -= cvxpy.sum(g)
        for number in np.flatnonzero(sizes > 1):
            members, g = np.append(0, 1 + np.flatnonzero(block == number)), cvxpy.Variable()
            places = place[np.ix_(members, members)].ravel()
            places[0] = len(i)
            corner = 1.0 * (np.arange(len(places)) == 0)
            constraints.append(cvxpy.reshape(entries(places) + g * corner, (len(members),) * 2, "F") >> 0)
            value -= g
        if ceiling is not None:
            constraints.append(value <= ceiling)
        self._program = cvxpy.Problem(cvxpy.Maximize(value), constraints)
        self.iterations = 0

    def solve(self, accuracy: float) -> tuple[np.ndarray | None, float, bool]:
        """The dual variables if SCS has any, its value (which is no bound), and whether it converged.

        Each call starts from the last one's solution.
        """
        import cvxpy

        options = limits(accuracy, _MOST_ITERATIONS)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An inaccurate solution only gives a weaker bound.
            data, chain, inverse = self._program.get_problem_data(cvxpy.SCS)
            try:
                result: Any = chain.solve_via_data(self._program, data, True, False, options)  # pyright: ignore
                heed_interrupt(result["info"])
                self.iterations += result["info"]["iter"]
                self._program.unpack_results(result, chain, inverse)  # pyright: ignore
            except (cvxpy.SolverError, ValueError):
                return None, -np.inf, False
        dual, value = self._dual.value, float(self._program.value)  # pyright: ignore
        variables = None if dual is None else np.nan_to_num(np.asarray(dual)[:-1])
        return variables, value, self._program.status == cvxpy.OPTIMAL
