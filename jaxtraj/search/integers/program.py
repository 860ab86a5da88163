"""A mixed-integer linear program, and its solution by HiGHS."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from jaxtraj.engine.control import current_watch
from jaxtraj.relaxations.highs import load, run, silent_highs
from jaxtraj.relaxations.rows import LinearRows

if TYPE_CHECKING:
    from highspy import Highs

_OPTIONS = {"parallel": "off", "mip_rel_gap": 1e-6, "mip_abs_gap": 0.0}
_OPTIONS |= {"mip_improving_solution_save": True}
# A master is solved many times, so its root must be cheap. We search the neighbourhoods ourselves.
_OPTIONS |= {"mip_allow_cut_separation_at_nodes": False, "mip_find_analytic_centre": False}
_OPTIONS |= {"mip_allow_restart": False, "mip_pscost_minreliable": 1}
_OPTIONS |= {
    f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}
_EASY_NODES = 30
_ODD_UNITS = 1e6  # A column whose entries are all this many times too small or too large is rescaled.
_SECONDS_A_SOLVE, _SECONDS_A_NODE, _SECONDS_A_STEP = 5e-3, 2e-4, 3e-5
_ENTRIES_THAT_DOUBLE = 2000  # A matrix with so many makes a solve and a step twice as dear.
_SHARE_OF_TIME = 0.7  # A solve may take this fraction of the time left. The local solves need the rest.


class MasterResult(NamedTuple):
    """What a solve found below the cutoff."""

    points: np.ndarray  # As rows, best first.
    values: np.ndarray
    floor: float  # No point is lower, by HiGHS's arithmetic.
    is_complete: bool
    is_easy: bool  # Whether it took few of its nodes.
    work: float  # Estimated seconds, from counts.


NOTHING = MasterResult(np.zeros((0, 0)), np.zeros(0), -np.inf, True, True, 0)


def column_scales(matrix: sparse.csr_array, widths: np.ndarray, is_integer: np.ndarray) -> np.ndarray:
    """The unit of each column: 1, unless its entries are tiny and its range is huge, or the reverse.

    An integer is rescaled only if its steps are too small to be felt, and then counts as continuous.
    """
    largest = abs(matrix).max(axis=0).toarray().ravel()
    is_small = (largest > 0) & (largest < 1 / _ODD_UNITS) & (widths > _ODD_UNITS)
    is_large = (largest > _ODD_UNITS) & (widths < 1 / _ODD_UNITS) & ~is_integer
    return 1 / np.where(is_small | is_large, largest, 1)


class MixedIntegerProgram:
    """Minimise one column, whose values are about `unit` in size."""

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, is_integer: np.ndarray, objective: int, unit: float
    ) -> None:
        self.lower, self.upper, self.is_integer = lower.tolist(), upper.tolist(), is_integer.tolist()
        self._objective, self._unit = objective, unit
        self.costs: dict[int, float] = {}  # If there are any, they are minimised instead.
        self._entries: tuple[list[int], list[int], list[float]] = [], [], []
        self._sides: tuple[list[float], list[float]] = [], []

    def add_column(self, low: float, high: float, is_integer: bool = False) -> int:
        """The new column's number."""
        self.lower.append(low)
        self.upper.append(high)
        self.is_integer.append(is_integer)
        return len(self.lower) - 1

    def add_row(self, terms: Sequence[tuple[int, float]], low: float = -np.inf, high: float = np.inf) -> None:
        """`low <= Σ weight · column <= high`."""
        rows, columns, weights = self._entries
        for column, weight in terms:
            rows.append(len(self._sides[0]))
            columns.append(column)
            weights.append(weight)
        self._sides[0].append(low)
        self._sides[1].append(high)

    def add_rows(self, rows: LinearRows) -> None:
        """Many at once."""
        new = rows.row_of_entry + len(self._sides[0]), rows.indices, rows.data, rows.low, rows.high
        for values, more in zip((*self._entries, *self._sides), new):
            values += more.tolist()

    def matrix(self) -> sparse.csr_array:
        """All the rows."""
        rows, columns, weights = self._entries
        matrix = sparse.csr_array((weights, (rows, columns)), (len(self._sides[0]), len(self.lower)), float)
        matrix.eliminate_zeros()
        return matrix

    def solve(self, cutoff: float, nodes: int | None, seed: int = 0, presolve: bool = True) -> MasterResult:
        """Search at most so many nodes. With None, solve the linear relaxation."""
        watch = current_watch()
        matrix = self.matrix()
        scales = column_scales(matrix, np.subtract(self.upper, self.lower), np.array(self.is_integer))
        scales[self._objective] = self._unit
        size = max(abs(cutoff), 1e-3 * self._unit) if cutoff < np.inf else self._unit
        options = _OPTIONS | {"time_limit": max(_SHARE_OF_TIME * watch.seconds_left(), 0.01)}
        options |= {"presolve": "on" if presolve else "off"}  # It refutes some badly scaled programs wrongly.
        if nodes is not None:
            options |= {"mip_max_nodes": nodes, "objective_bound": cutoff / size, "random_seed": seed}
        highs = silent_highs(options)
        if not self._load(highs, matrix, scales, size, nodes is not None):
            no_points = np.zeros((0, len(scales)))
            return NOTHING._replace(points=no_points, is_complete=False, work=_SECONDS_A_SOLVE)
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(watch.interrupted))
        status, info = run(highs), highs.getInfo()
        found = [solution.col_value for solution in highs.getSavedMipSolutions()]
        found += [highs.getSolution().col_value] * (status == "kOptimal")
        points = scales * np.reshape(found[::-1], (-1, len(scales)))
        points = points[points[:, self._objective] < cutoff]
        is_complete = status in ("kOptimal", "kInfeasible", "kObjectiveBound")
        floor = points[:, self._objective].min(initial=cutoff) if is_complete else -np.inf
        steps, visited = max(info.simplex_iteration_count, 0), max(info.mip_node_count, 0)
        work = (_SECONDS_A_SOLVE + steps * _SECONDS_A_STEP) * (1 + matrix.nnz / _ENTRIES_THAT_DOUBLE)
        work += _SECONDS_A_NODE * visited
        is_easy = visited < _EASY_NODES
        return MasterResult(points, points[:, self._objective], floor, is_complete, is_easy, work)

    def _load(
        self, highs: "Highs", matrix: sparse.csr_array, scales: np.ndarray, size: float, has_integers: bool
    ) -> bool:
        """Pass the program, and say whether HiGHS has taken it.

        HiGHS's tolerances are absolute, so the cost is divided by `size`, and small rows are raised.
        """
        matrix = matrix @ sparse.diags_array(scales)
        largest = abs(matrix).max(axis=1).toarray().ravel()
        lengths = np.where(largest > 0, np.minimum(largest, 1), 1)
        matrix = sparse.csr_array(sparse.diags_array(1 / lengths) @ matrix)
        costs = (np.arange(len(scales)) == self._objective) * scales / size
        if self.costs:
            costs = np.bincount(list(self.costs), list(self.costs.values()), len(scales))
        low, high = (sides / lengths for sides in self._sides)
        is_integer = np.array(self.is_integer) & has_integers & (scales == 1)
        rows = LinearRows.of(low, matrix, high)
        return load(highs, costs, self.lower / scales, self.upper / scales, rows, is_integer)
