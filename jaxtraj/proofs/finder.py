"""The best feasible point so far, from the project's own search."""

import numpy as np
from jax import Array

from jaxtraj.core.evaluation import values_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.solution import Solution
from jaxtraj.core.status import Status
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.descend import descend
from jaxtraj.engine.solve import run
from jaxtraj.local.interior_flow import InteriorFlow
from jaxtraj.proofs import conclusion
from jaxtraj.proofs.quadratic.forms import Quadratic
from jaxtraj.proofs.quadratic.lattice import find_unit
from jaxtraj.proofs.quadratic.points import Points
from jaxtraj.search.auto import Auto
from jaxtraj.symbolic.intervals.contractor import Contractor

_GAP_USED = 0.95  # The rest is for the rounding of the value that is reported.
_STARTS, _LOCAL = 8, InteriorFlow(max_steps=100)
_STRICTNESS = 1e-3  # The share of the tolerance by which a point that no search has polished may miss a row.


class Finder:
    """Keeps the best point. For a quadratic problem, `points` polishes and judges each one.

    Attributes:
        solution: The best whole `Solution` that is true of this problem, if there is one.
        nodes: The value of each node of the contractor at the best point, or NaN.
        unit: The step in which the objective moves, or 0.
        work: An estimate of the seconds that the local searches took.
    """

    def __init__(
        self,
        problem: Problem,
        flat: FlatProblem,
        contractor: Contractor,
        forms: Quadratic | None,
        gap: float,
        key: Array,
    ) -> None:
        self.problem, self.flat, self.contractor, self.gap, self.key = problem, flat, contractor, gap, key
        self.generator, self.tolerance = conclusion.generator_of(key), float(flat.tolerances.feasibility)
        self.points = None if forms is None else Points(forms, self.tolerance)
        self.unit = 0.0 if forms is None else find_unit(forms)
        self.x: np.ndarray | None = None
        self.solution: Solution | None = None
        self.value, self.nodes, self.work = np.inf, np.full(contractor.count, np.nan), 0.0
        self._multipliers: np.ndarray | None = None  # Of the best point, once a search has polished it.
        self._last: FlatRuns | None = None
        self._lower, self._upper = np.asarray(flat.lower, float), np.asarray(flat.upper, float)

    @property
    def target(self) -> float:
        """The bound at which a box is done with."""
        if self.value == np.inf:
            return np.inf
        return self.value - max(_GAP_USED * self.gap * max(1, abs(self.value)), 0.999 * self.unit)

    @property
    def is_unbounded(self) -> bool:
        """Whether a search has seen the objective fall without end."""
        return self.solution is not None and self.solution.status == Status.unbounded

    def offer(self, x: np.ndarray) -> None:
        """Keep the best of some points, if it is feasible and better than ours."""
        contractor, x = self.contractor, self._nearest(x)
        if len(x) and len(contractor.outputs) == 1 + self.flat.rows and contractor.leaves == contractor.size:
            values = contractor.at(x.T)[contractor.outputs].middle()
            is_feasible = self._excess(values[1:].T).max(1, initial=0) <= _STRICTNESS * self.tolerance
            order = np.argsort(np.where(is_feasible, values[0], np.inf))
            x = x[order[is_feasible[order] & (values[0, order] < self.value)]]
        if len(x):
            self._consider(x[0], _STRICTNESS * self.tolerance)

    def search(self, starts: np.ndarray) -> None:
        """Descend from the first few starts, with their whole variables fixed."""
        points, starts = self.points, self._nearest(starts)
        if points is not None and points.has_only_a_box:
            points.sweep(starts - points.forms.origin)
            self._take_from_points()
            return
        self.offer(starts)
        if not (self.flat.is_integer.all() or current_watch().should_stop()):
            self._descend(starts)

    def _descend(self, starts: np.ndarray) -> None:
        flat = self.flat
        # Always the same number of starts, so that nothing is traced again.
        count = _STARTS if flat.size <= 100 else 2
        x = np.resize(starts, (count, flat.size)).astype(flat.dtype)
        lower, upper = (np.where(flat.is_integer, x, side) for side in (flat.lower, flat.upper))
        bounds, active = (lower, upper) if flat.integers else None, np.arange(count) < len(starts)
        self._last = runs = descend(_LOCAL, flat.replace(integers=()), x, active=active, bounds=bounds)
        self.work += 0.01 + int(np.max(runs.steps)) * (2e-3 + 1e-5 * self.contractor.count)
        best = runs.take(int(runs.best()))
        if best.status == Status.unbounded:
            self.solution = conclusion.as_solution(self.problem, flat, runs)
        elif best.feasible:
            self._consider(np.asarray(best.x, float), np.inf, best.multipliers)

    def search_globally(self, rounds: int, seconds: float) -> None:
        """Run the default method."""
        key = self.key if self.solution is None else conclusion.key_of(self.generator)
        found = run(self.problem, Auto(rounds=rounds), key, time_limit=None if seconds == np.inf else seconds)
        self.adopt(found)

    def adopt(self, solution: Solution) -> None:
        """Take a solution's point. Keep the solution too, if it is the best and is true of this problem."""
        x = np.asarray(self.problem.shapes.x.flatten(solution.x, float))
        if not np.isfinite(x).all() or solution.shapes != self.problem.shapes:
            return
        claimed, (value, excess) = (
            (-1 if self.problem.maximize else 1) * float(solution.fun),
            self._measure(x),
        )
        allowed = self.tolerance + (0 if solution.success else float(solution.violation))
        if self.flat.tolerances.allows_rounding:
            allowed = max(allowed, 2 * float(solution.violation))
        is_true = abs(claimed - value) <= 0.01 * self.gap * max(1, abs(value))
        is_true = is_true and max(excess, np.abs(self._nearest(x) - x).max()) <= allowed
        before = self.value
        self._consider(x, allowed if is_true and solution.success else self.tolerance / 2)
        if is_true and solution.success and self.x is None:
            self._keep(x, value)
        if is_true and (self.solution is None or self.value < before or solution.status == Status.unbounded):
            self.solution = solution

    def accept(self, x: np.ndarray, value: float) -> None:
        """Take a point that a search has judged feasible, by its own tolerance."""
        self._consider(x, np.inf)
        if value < self.value:
            self._keep(x, value)

    def switch_to(self, contractor: Contractor) -> None:
        """Go on with another contractor of the same problem."""
        self.contractor = contractor
        if self.x is not None:
            self._keep(self.x, self.value)

    def best(self, is_proven: bool) -> Solution:
        """The solution at hand, unless a better point has been found."""
        solution, points, flat = self.solution, self.points, self.flat
        if solution is not None:
            value = (-1 if self.problem.maximize else 1) * float(solution.fun)
            is_as_good = conclusion.is_within(value, self.value, min(1e-6, 0.04 * self.gap))
            if self.x is None or (self.is_unbounded and not is_proven) or (solution.success and is_as_good):
                return solution
        if points is None and self.x is not None and self._multipliers is None:
            self.search(self.x[None])
        if points is not None:
            x = points.least_infeasible() if self.x is None else self.x - points.forms.origin
            x, y = x + points.forms.origin, points.multipliers(x, ~flat.is_integer)
        elif self.x is not None:
            x, y = self.x, np.zeros(flat.rows) if self._multipliers is None else self._multipliers
        else:
            x = (
                self.contractor.limits[: flat.size, 0].middle()
                if self._last is None
                else self._last.x[self._last.best()]
            )
            x, y = self._nearest(np.asarray(x)), np.zeros(flat.rows)
        own = conclusion.as_solution(self.problem, flat, conclusion.as_runs(flat, x, y, is_proven))
        if (
            solution is not None
            and solution.success
            and not own.success
            and own.violation > solution.violation
        ):
            return solution  # Rounding to float32 has spoilt our point.
        return own

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self.flat.is_integer, np.round(x), x), self._lower, self._upper)

    def _excess(self, rows: np.ndarray) -> np.ndarray:
        return np.where(self.flat.is_inequality, rows, np.abs(rows))

    def _measure(self, x: np.ndarray) -> tuple[float, float]:
        """The objective and the largest violation of a row, by the user's own functions."""
        value, rows = values_at(self.flat, x.astype(self.flat.dtype))
        return float(value), float(self._excess(rows).max(initial=0))

    def _consider(self, x: np.ndarray, allowed: float, multipliers: Array | None = None) -> None:
        if self.points is not None:
            self.points.offer(x - self.points.forms.origin)
            self._take_from_points()
            return
        x = self._nearest(x)
        value, excess = self._measure(x)
        # A polished point replaces a rough one that is better only by its rounding.
        margin = 1e-9 * abs(value) if multipliers is not None and self._multipliers is None else 0
        if np.isfinite(value) and excess <= allowed and value - margin < self.value:
            self._keep(x, value)
            self._multipliers = None if multipliers is None else np.asarray(multipliers, float)

    def _take_from_points(self) -> None:
        if self.points is not None and self.points.x is not None and self.points.value < self.value:
            self._keep(self.points.x + self.points.forms.origin, self.points.value)

    def _keep(self, x: np.ndarray, value: float) -> None:
        leaves = np.append(x, np.zeros(self.contractor.leaves - len(x)))
        self.x, self.value, self.nodes = x, value, self.contractor.at(leaves[:, None]).middle()[:, 0]
