"""The best feasible point so far, from the project's own search."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtraj.base.rounding import rounded_down
from jaxtraj.base.trees import Array
from jaxtraj.core.evaluation import values_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.solution import Solution
from jaxtraj.core.status import Status
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.descend import descend
from jaxtraj.engine.solve import run
from jaxtraj.expressions.intervals.contractor import Contractor
from jaxtraj.local.interior_flow import InteriorFlow
from jaxtraj.proofs import conclusion
from jaxtraj.proofs.gap import Gap
from jaxtraj.proofs.quadratic.forms import Quadratic
from jaxtraj.proofs.quadratic.lattice import blur_of, find_unit
from jaxtraj.proofs.quadratic.points import Polisher
from jaxtraj.search.auto import Auto
from jaxtraj.verdict.judge import is_feasible

# Fractions of the gap.
_GAP_USED = 0.95  # The bound must come this near, which leaves room for polishing to move the point.
_WORTH_THE_TOLERANCE = 0.8  # What a point must gain by using the tolerance, to replace one that does not.
_AS_GOOD = 0.01

_STARTS, _LOCAL = 8, InteriorFlow(max_steps=100)
# Multiples of the feasibility tolerance.
_STRICTNESS = 1e-3  # An unpolished point with a smaller violation counts as strictly feasible.
_UNUSED = 1e-5  # A search that uses the tolerance leaves this much of it for its own error.
_NEARLY = 1e3  # A point of a quadratic problem with a smaller violation is worth polishing.


class FeasiblePoint(NamedTuple):
    """A feasible point, with JAX's value there, and its multipliers if a search has polished it."""

    x: np.ndarray
    value: float
    multipliers: np.ndarray | None = None


class Finder:
    """Keeps the best point. For a quadratic problem, `points` polishes each one.

    A point that meets the rows as nearly as a search can is preferred. But a proof also covers the points
    that use the tolerance, so one of those takes its place if it is too much better for the gap to close.

    Attributes:
        solution: The best whole `Solution` that is true of this problem, if there is one.
        nodes: The value of each node of the contractor at the best point, or NaN.
        scale: The size of the objective, of which the gap is a share.
        target: The bound at which a box is done with.
        unit: The step in which the objective moves, or 0.
        work: An estimate of the seconds that the local searches took.
    """

    def __init__(
        self, problem: Problem, contractor: Contractor, forms: Quadratic | None, gap: Gap, key: Array
    ) -> None:
        flat = gap.flat
        self.problem, self.flat, self.contractor, self.gap, self.key = problem, flat, contractor, gap, key
        self.generator, self.tolerance = conclusion.generator_of(key), float(flat.tolerances.feasibility)
        self.points = None if forms is None else Polisher(forms, self.tolerance)
        self.unit = 0.0 if forms is None else find_unit(forms)
        self._blur = blur_of(forms, self.unit) if forms is not None and self.unit else np.inf
        self.x: np.ndarray | None = None
        self.solution: Solution | None = None
        self.value, self.target, self.scale, self.work = np.inf, np.inf, 1.0, 0.0
        self.nodes = np.full(contractor.count, np.nan)
        self._strict: FeasiblePoint | None = None
        self._loose: FeasiblePoint | None = None
        self._last: FlatRuns | None = None
        self._lower, self._upper = np.asarray(flat.lower, float), np.asarray(flat.upper, float)

    @property
    def is_unbounded(self) -> bool:
        """Whether a search has seen the objective fall without end."""
        return self.solution is not None and self.solution.status == Status.unbounded

    def is_proven_by(self, bound: float) -> bool:
        """Whether a bound closes the gap of one of its points."""
        return any(self._closes(point, bound) for point in (self._strict, self._loose))

    def offer(self, x: np.ndarray) -> None:
        """Keep the best of some points, if it is feasible and better than ours."""
        flat, x = self.flat, self._nearest(x)
        values, rows = values_at(flat, x.astype(flat.dtype))
        is_better = values < self.value
        x, values, rows = x[is_better], values[is_better], rows[is_better]
        is_near = flat.excess(rows.T).max(0, initial=0) <= _NEARLY * self.tolerance
        for chosen in (is_near, is_feasible(flat, x.astype(flat.dtype), rows)) if len(x) else ():
            if chosen.any():
                self._consider(x[chosen][np.argmin(values[chosen])])
        if len(x) == 1 and not is_near[0] and self.points is not None:
            self._consider(x[0])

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
        self._last = runs = self._runs(self.flat, starts)
        best = runs.take(int(runs.best()))
        if best.status == Status.unbounded:
            self.solution = conclusion.as_solution(self.problem, self.flat, runs)
        elif best.feasible:
            self._consider(np.asarray(best.x, float), np.asarray(best.multipliers, float))

    def search_within_tolerance(self, starts: np.ndarray) -> None:
        """Descend from the best point and some starts, on rows that may miss by nearly the tolerance."""
        flat, widened = self.flat, self._widened
        starts = self._nearest(starts if self.x is None else np.vstack([self.x, starts]))
        if len(starts) and flat.rows and not (flat.is_integer.all() or current_watch().should_stop()):
            runs = self._runs(widened, np.pad(starts, ((0, 0), (0, widened.size - flat.size))))
            for x in np.asarray(runs.x, float)[np.asarray(runs.status) != Status.not_run]:
                self._keep(x[: flat.size], is_strict=False)

    @functools.cached_property
    def _widened(self) -> FlatProblem:
        """The problem with one more variable for each equality: the share of the tolerance that it uses."""
        flat, tolerances = self.flat, self.flat.tolerances
        room, ones = (1 - _UNUSED) * self.tolerance, np.ones(flat.rows - flat.inequalities, flat.dtype)

        def functions(z: Array) -> tuple[Array, Array]:
            objective, rows = flat.values(z[: flat.size])
            return objective, rows - room * jnp.append(np.ones(flat.inequalities, flat.dtype), z[flat.size :])

        def longer(values: Array, more: np.ndarray) -> np.ndarray:
            return np.append(np.broadcast_to(values, flat.size), more)

        return flat.with_functions(
            functions,
            flat.inequalities,
            lower=longer(flat.lower, -ones),
            upper=longer(flat.upper, ones),
            units=longer(flat.units, ones),
            reach=longer(flat.reach, ones),
            x0=None,
            tolerances=dataclasses.replace(tolerances, feasibility=_UNUSED * tolerances.feasibility),
        )

    def _runs(self, flat: FlatProblem, starts: np.ndarray) -> FlatRuns:
        # Always the same number of starts, so that nothing is traced again.
        count = _STARTS if flat.size <= 100 else 2
        x = np.resize(starts, (count, flat.size)).astype(flat.dtype)
        lower, upper = (np.where(flat.is_integer, x, side) for side in (flat.lower, flat.upper))
        bounds, active = (lower, upper) if flat.integers else None, np.arange(count) < len(starts)
        runs = descend(_LOCAL, flat.replace(integers=()), x, active=active, bounds=bounds)
        self.work += 0.01 + int(np.max(runs.steps)) * (2e-3 + 1e-5 * self.contractor.count)
        return runs

    def search_globally(self, rounds: int, seconds: float) -> None:
        """Run the default method."""
        key = self.key if self.solution is None else conclusion.key_of(self.generator)
        tolerance = None if self.flat.tolerances.allows_rounding else self.tolerance
        limit = None if seconds == np.inf else seconds
        self.adopt(run(self.problem, Auto(rounds=rounds), key, feasibility_tol=tolerance, time_limit=limit))

    def adopt(self, solution: Solution) -> None:
        """Take a solution's point. Keep the solution too, if it is the best and is true of this problem."""
        x = self._point_of(solution)
        if not np.isfinite(x).all() or solution.shapes != self.problem.shapes:
            return
        flat, before = self.flat, self.value
        value, rows = values_at(flat, x.astype(flat.dtype))
        is_true = abs(self._value_of(solution) - value) <= _AS_GOOD * self.gap.at(x)
        if solution.success:
            is_true = is_true and is_feasible(flat, x.astype(flat.dtype), rows)
        else:
            is_true = is_true and flat.violation(x, rows) <= self.tolerance + 2 * float(solution.violation)
        self._consider(x, is_polished=bool(is_true and solution.success))
        if is_true and (self.solution is None or self.value < before or solution.status == Status.unbounded):
            self.solution = solution

    def accept(self, x: np.ndarray) -> None:
        """Take a point at which a search has converged."""
        self._consider(x, is_polished=True)
        self._keep(x, is_strict=True)

    def best(self, bound: float) -> Solution:
        """The solution at hand, unless a better point has been found, or one that the bound proves."""
        solution, flat, is_proven = self.solution, self.flat, self.is_proven_by(bound)
        if solution is not None:
            if self.x is None or (self.is_unbounded and not is_proven):
                return solution
            x, value = self._point_of(solution), self._value_of(solution)
            is_as_good = solution.success and value - self.value <= _AS_GOOD * self.gap.at(self.x)
            if is_as_good and self.gap.closes(x, value, bound) >= is_proven:
                return solution
        earlier, chosen = (self._strict, self._loose), self._chosen()
        if chosen is not None and chosen.multipliers is None:
            if self.points is None or chosen is self._loose:
                self.search(chosen.x[None])
            if self._chosen() is self._loose:
                self.search_within_tolerance(np.zeros((0, flat.size)))
        proven = (point for point in (self._strict, self._loose, *earlier) if self._closes(point, bound))
        x, _, y = next(proven, self._chosen()) or FeasiblePoint(self._least_infeasible(), np.inf)
        if self.points is not None:
            y = self.points.multipliers(x - self.points.forms.origin, ~flat.is_integer)
        runs = conclusion.as_runs(flat, x, np.zeros(flat.rows) if y is None else y, is_proven)
        return conclusion.as_solution(self.problem, flat, runs)

    def _least_infeasible(self) -> np.ndarray:
        if self.points is not None:
            return self.points.least_infeasible() + self.points.forms.origin
        if self._last is None:
            return self._nearest(self.contractor.limits[: self.flat.size, 0].middle())
        return self._nearest(np.asarray(self._last.x[self._last.best()]))

    def _point_of(self, solution: Solution) -> np.ndarray:
        return np.asarray(self.problem.shapes.x.flatten(solution.x, float))

    def _value_of(self, solution: Solution) -> float:
        return (-1 if self.problem.maximize else 1) * float(solution.fun)

    def _closes(self, point: FeasiblePoint | None, bound: float) -> bool:
        return point is not None and self.gap.closes(point.x, point.value, bound)

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self.flat.is_integer, np.round(x), x), self._lower, self._upper)

    def _consider(
        self, x: np.ndarray, multipliers: np.ndarray | None = None, is_polished: bool = False
    ) -> None:
        if self.points is not None:
            self.points.offer(x - self.points.forms.origin)
            self._take_from_points()
        self._keep(x, self.points is None and (is_polished or multipliers is not None), multipliers)

    def _take_from_points(self) -> None:
        if self.points is not None and self.points.x is not None:
            self._keep(self.points.x + self.points.forms.origin, is_strict=True)

    def _keep(self, x: np.ndarray, is_strict: bool, multipliers: np.ndarray | None = None) -> None:
        """Keep a point if it is the best of its kind, and the user's own functions make it feasible."""
        flat, x = self.flat, self._nearest(x).astype(self.flat.dtype)
        value, rows = values_at(flat, x)
        point = FeasiblePoint(x.astype(float), float(value), multipliers)
        misses = flat.excess(rows).max(initial=0)
        is_strict = is_strict or bool(self.points is None and misses <= _STRICTNESS * self.tolerance)
        rival = self._strict if is_strict else self._loose
        # A polished point replaces a rough one that is better only by its rounding.
        is_first_polish = rival is not None and multipliers is not None and rival.multipliers is None
        is_better = rival is None or point.value - is_first_polish * 1e-9 * abs(point.value) < rival.value
        if np.isfinite(value) and is_better and is_feasible(flat, x, rows):
            self._strict, self._loose = (point, self._loose) if is_strict else (self._strict, point)
            if (chosen := self._chosen()) is not None and chosen.x is not self.x:
                self._aim_at(chosen)

    def _chosen(self) -> FeasiblePoint | None:
        strict, loose = self._strict, self._loose
        if strict is None or loose is None:
            return strict or loose
        return loose if loose.value < strict.value - _WORTH_THE_TOLERANCE * self.gap.at(strict.x) else strict

    def _aim_at(self, point: FeasiblePoint) -> None:
        self.x, self.value, gap = point.x, point.value, self.gap.at(point.x)
        leaves = np.append(point.x, np.zeros(self.contractor.leaves - self.flat.size))
        self.nodes = self.contractor.at(leaves[:, None]).middle()[:, 0]
        # A bound above the next lower step of the objective is rounded up, to within the blur.
        step = 0.99 * self.unit - 2 * self._blur if self._blur < _GAP_USED * gap else 0
        # The target is a number of the problem's precision, so that reporting it as a bound loses nothing.
        self.target = -rounded_down(max(_GAP_USED * gap, step) - point.value, self.flat.dtype)
        self.scale = gap / self.gap.share
