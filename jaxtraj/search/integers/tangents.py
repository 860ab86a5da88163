"""Outer approximation (Duran and Grossmann): the tangent planes of whole functions that look convex."""

import numpy as np
from scipy import sparse

from jaxtraj.core.evaluation import jacobian_at, values_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.relaxations.rows import LinearRows
from jaxtraj.search.integers.digits import LARGEST
from jaxtraj.search.integers.program import MixedIntegerProgram

SAMPLES = 16
_MOST_PLANES = 600
_MOST_NUMBERS = 2e8  # The most operations that the Jacobians at the samples may take.


class OuterApproximation:
    """A *side* is an output, or the negative of an equality. It has planes until a point lies below one.

    Attributes:
        is_convex: Which sides no point has refuted.
    """

    def __init__(self, problem: FlatProblem, is_wanted: np.ndarray) -> None:
        """`is_wanted` is a mask over the objective and the rows."""
        is_wanted = is_wanted & (SAMPLES * problem.size * problem.functions.program.work() <= _MOST_NUMBERS)
        wanted = np.flatnonzero(is_wanted)
        equalities = wanted[wanted > problem.inequalities]
        self._problem, self._outputs = problem, np.append(wanted, equalities)
        self._signs = np.repeat([1.0, -1.0], [len(wanted), len(equalities)])
        self.is_convex = np.ones(len(self._outputs), bool)
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []
        self._sides, self._planes = np.zeros(0, int), np.zeros((0, problem.size + 1))

    def learn(self, x: np.ndarray, level: float = -np.inf) -> None:
        """Add a point's planes: of the rows that it nearly violates, and the objective if above `level`."""
        if not self.is_convex.any():
            return
        values, slopes = self._at(x)
        sizes = np.abs(slopes) @ np.abs(x) + np.abs(values)
        is_new = values > np.where(self._outputs == 0, level, -1e-3 * sizes)
        is_new |= len(self._seen) < SAMPLES
        is_new &= np.isfinite(sizes) & (np.abs(slopes).max(1) < LARGEST)
        self._sides = np.append(self._sides, np.flatnonzero(is_new))
        self._planes = np.vstack([self._planes, np.column_stack([slopes, values - slopes @ x])[is_new]])
        self._seen = [*self._seen[:SAMPLES], *self._seen[SAMPLES:][-SAMPLES:], (np.append(x, 1), values)]
        points, heights = map(np.array, zip(*self._seen))
        excess = points @ self._planes.T - heights[:, self._sides]
        rounding = 1e3 * np.finfo(self._problem.dtype).eps * (np.abs(points) @ np.abs(self._planes).T)
        self.is_convex[self._sides[(excess > rounding).any(0)]] = False
        # A linear side has one plane.
        _, first = np.unique(np.column_stack([self._sides, self._planes]).astype(np.float32), True, axis=0)
        kept = np.sort(first[self.is_convex[self._sides[first]]])[-_MOST_PLANES - len(self._outputs) :]
        self._sides, self._planes = self._sides[kept], self._planes[kept]

    def _at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = x.astype(self._problem.dtype)
        values, slopes = np.append(*values_at(self._problem, x)), jacobian_at(self._problem, x)
        return self._signs * values[self._outputs], self._signs[:, None] * slopes[self._outputs]

    def add_to(self, program: MixedIntegerProgram, objective: int) -> None:
        """Add the planes as rows. The variables are the first columns."""
        matrix = np.zeros((len(self._sides), len(program.lower)))
        matrix[:, : self._problem.size] = self._planes[:, :-1]
        matrix[self._outputs[self._sides] == 0, objective] = -1
        low = np.full(len(matrix), -np.inf)
        program.add_rows(LinearRows.of(low, sparse.csr_array(matrix), -self._planes[:, -1]))

    def keep_convex_quadratics(self, samples: np.ndarray) -> bool:
        """Keep only sides that are convex quadratics at more samples than variables. Say if all were."""
        before = self.is_convex.copy()
        if before.any():
            slopes = np.array([self._at(x)[1] for x in samples])
            moves, changes = samples[1:] - samples[0], np.nan_to_num(slopes[1:] - slopes[0])
            inverse = np.linalg.pinv(moves)
            for side in np.flatnonzero(before):
                hessian = inverse @ changes[:, side]
                error = np.abs(moves @ hessian - changes[:, side]).max()
                bends = np.linalg.eigvalsh(moves @ (hessian + hessian.T) @ moves.T)
                is_quadratic = error <= 1e-7 * np.abs(changes[:, side]).max()
                self.is_convex[side] = is_quadratic and bends[0] >= -1e-9 * bends[-1]
            kept = self.is_convex[self._sides]
            self._sides, self._planes = self._sides[kept], self._planes[kept]
        return bool((self.is_convex == before).all())
