"""The canonical dual of a quadratic problem."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np

from jaxtraj.base.options import require_range
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import HostMethod, LocalMethod, require_local
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.scales import with_scales
from jaxtraj.core.solution import Solution
from jaxtraj.core.status import Status
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.descend import descend
from jaxtraj.local.interior_flow import InteriorFlow
from jaxtraj.proofs import conclusion
from jaxtraj.proofs.bounds.relaxation import LiftedRelaxation
from jaxtraj.proofs.certificate.region import QuadraticRegion
from jaxtraj.proofs.dual.program import DualProgram
from jaxtraj.proofs.dual.recovery import Recovery, recover
from jaxtraj.proofs.gap import Gap
from jaxtraj.proofs.quadratic.extraction import extract
from jaxtraj.proofs.quadratic.points import Polisher
from jaxtraj.proofs.tree import tightening

_MOST_STARTS = 10  # `x0`, the best point, and four from each of two duals.
_NEARLY_FEASIBLE = 1e-5  # Recovered points that miss the rows by less are ranked by their values.
_AS_GOOD = 0.01  # Values that differ by less than this fraction of the gap count as equal.
_WAYS = {
    Recovery.inverse: "`x` comes from G⁻¹F.",
    Recovery.kkt: "G is singular or nearly so, and `x` comes from the KKT conditions.",
    Recovery.perturbation: "G is singular or nearly so, and `x` comes from a linear perturbation.",
    Recovery.none: "The dual gave no point.",
}


class CanonicalDual(HostMethod):
    """Bounds a quadratic problem by one semidefinite program, and recovers a point from its solution.

    Zhou, Gao and Yang (2014). It adds no cuts and does not branch, so it may leave a gap, which `certify`
    closes. It runs on the host, so not under `jit`, `vmap` or `grad`. `stats` has `dual_variables` (ς: the
    inequalities, the equalities, then one for each variable's bounds), the `least_eigenvalue` and
    `condition_number` of `G`, and `recovery`, the way that gave the point.

    Attributes:
        local: Polishes the recovered points, unless Newton's method on the KKT conditions has closed the gap.
            With None they are reported as they are.
        gap: The largest `abs(fun - bound)` that counts as proven, as a share of the objective's size.
        perturbation: The length of the linear term, as a share of the objective's coefficients in the unit
            box.
    """

    local: LocalMethod | None = InteriorFlow()
    gap: float = 1e-4
    perturbation: float = 0.01

    takes_integers: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_local("local", self.local, optional=True)
        conclusion.require_gap(self.gap)
        require_range(self, "perturbation", above=0)

    def check(self, problem: FlatProblem) -> None:
        """Refuse what the local method refuses. It sees integer variables as fixed."""
        if self.local is not None:
            self.local.check(problem.replace(integers=()))

    def solve(self, problem: Problem, flat: FlatProblem, key: Array) -> Solution:
        """Solve the dual, recover points and polish them."""
        forms = extract(problem, flat.tolerances)
        gap = Gap(with_scales(jax.device_get(flat)), self.gap, forms, None)
        points = Polisher(forms, float(flat.tolerances.feasibility))
        with np.errstate(all="ignore"):
            dual = _Dual(points, gap)
            way, starts = self._recover(dual, conclusion.generator_of(key))
            runs = self._polish(flat, dual, starts)
            if dual.region.is_open.any() and points.x is not None and not dual.is_closed:
                again = _Dual(points, gap)  # A feasible value may bound what was open.
                dual = again if again.region.proven > dual.region.proven else dual
            x = starts[0] if points.x is None else points.x
            region = dual.region
            if points.x is not None and not dual.is_closed and dual.closes(x, dual.estimate):
                # The rounding of the rows is all that is in the way, and it is less in a smaller box.
                region = max(region, _Dual(points, gap, narrows=True).region, key=lambda a: a.proven)
            proof = conclusion.Proof.of_region(region)
            if runs is None:
                is_proven = dual.closes(x, proof.bound)
                y = points.multipliers(x, ~flat.is_integer)
                runs = conclusion.as_runs(flat, x + forms.origin, y, is_proven)
            stats = {name: jax.device_put(value) for name, value in dual.report(flat.dtype).items()}
        solution = conclusion.as_solution(problem, flat, runs)
        advice, name = "The dual leaves a gap, which `certify` can close.", type(self).__name__
        stats = solution.stats | stats | {"recovery": way}
        solution = conclusion.with_proof(solution, problem, proof, gap, advice, stats=stats, method_name=name)
        return dataclasses.replace(solution, note=f"{solution.note} {_WAYS[way]}")

    def _recover(self, dual: "_Dual", generator: np.random.Generator) -> tuple[Recovery, list[np.ndarray]]:
        """The way that gave the best point, and all the points, with the best first."""
        points, rows, found = dual.points, dual.rows, []
        if dual.variables is None:
            return Recovery.none, [points.least_infeasible()]

        def add(way: Recovery, candidates: list[np.ndarray]) -> None:
            for x in candidates:
                found.append((way, x))
                if self.local is not None:
                    points.offer(x)

        def rank(entry: tuple[Recovery, np.ndarray]) -> tuple[float, float]:
            return max(points.infeasibility(entry[1]), _NEARLY_FEASIBLE), points.forms.values(entry[1])[0]

        add(*recover(points, rows, rows.objective, dual.variables))
        best = min(found, key=rank)
        is_done = rank(best)[0] <= _NEARLY_FEASIBLE and dual.closes(best[1], dual.region.proven)
        is_singular = found[0][0] != Recovery.inverse
        if is_singular and not (is_done or dual.is_closed or current_watch().should_stop()):
            is_linear = (rows.monomials > 0) & (rows.monomials < rows.relaxation.width)
            tilt = is_linear * generator.uniform(0.5, 1.5, len(is_linear))
            objective = rows.objective + self.perturbation * tilt / np.linalg.norm(tilt)
            if (variables := DualProgram(rows, objective).solve(1e-7)[0]) is not None:
                candidates = recover(points, rows, objective, variables)[1]
                add(Recovery.perturbation, [points.projected(x) for x in candidates])
        found.sort(key=rank)
        return found[0][0], [x for _, x in found]

    def _polish(self, flat: FlatProblem, dual: "_Dual", starts: list[np.ndarray]) -> FlatRuns | None:
        """The local method's runs, if they are needed."""
        points, forms = dual.points, dual.points.forms
        if self.local is None or (dual.is_closed and not self.local.record):
            return None
        starts = starts if points.x is None else [points.x, *starts]
        starts = starts if flat.x0 is None else [forms.nearest(np.asarray(flat.x0) - forms.origin), *starts]
        # Always the same number of starts, so that other data does not compile again.
        x = np.resize(starts, (_MOST_STARTS, forms.size)) + forms.origin
        x, is_used = x.astype(flat.dtype), np.arange(_MOST_STARTS) < len(starts)
        fixed = np.where(flat.is_integer, x, flat.lower), np.where(flat.is_integer, x, flat.upper)
        bounds = fixed if flat.integers else None
        runs = descend(self.local, flat.replace(integers=()), x, active=is_used, bounds=bounds)
        for end in np.asarray(runs.x, float)[np.asarray(runs.feasible)]:
            points.offer(end - forms.origin)
        return runs if points.x is None or _is_as_good(runs, points, dual.gap) else None


def _is_as_good(runs: FlatRuns, points: Polisher, gap: Gap) -> bool:
    """Whether some run has converged to the best value, or has shown that there is none."""
    status, values = np.asarray(runs.status), np.asarray(runs.fun, float)
    best = values[status == Status.converged].min(initial=np.inf)
    is_near = best - points.value <= _AS_GOOD * gap.at(points.x + points.forms.origin)
    return is_near or bool(np.any(status == Status.unbounded))


class _Dual:
    """The solved dual of the problem's own box, with open sides derived, and the bound that it proves."""

    def __init__(self, points: Polisher, gap: Gap, narrows: bool = False) -> None:
        """If it `narrows`, the box is what the rows and the best value leave of the problem's own."""
        self.points, self.gap, self.iterations = points, gap, 0
        self.estimate = -np.inf  # SCS's value, which is no bound.
        region = QuadraticRegion.whole(points.forms)
        if region.is_open.any() or narrows:
            region = region.after("cutoff", value=points.value) if points.x is not None else region
            region = tightening.closed(region)
            region = region if narrows else region.after("widen")
        relaxation = LiftedRelaxation(region.frame(), lifts_linear=True)
        points.rescale(region.lower, region.upper)
        self.rows = relaxation.state(relaxation.with_basics())
        self.variables: np.ndarray | None = None
        self.region = region.after("bound", multipliers={})
        if region.bound < np.inf and not relaxation.is_dropped[0] and not current_watch().should_stop():
            self._solve()

    @property
    def is_closed(self) -> bool:
        return self.points.x is not None and self.closes(self.points.x, self.region.proven)

    def closes(self, x: np.ndarray, bound: float) -> bool:
        """Whether a bound is within the gap of a point's value."""
        forms = self.points.forms
        return self.gap.closes(x + forms.origin, forms.values(x)[0], bound)

    def _solve(self) -> None:
        """Ask for more digits until the safe bound is close to SCS's value."""
        rows, program = self.rows, DualProgram(self.rows, self.rows.objective)
        for accuracy in (1e-6, 1e-8, 1e-10):
            variables, value, is_converged = program.solve(accuracy)
            self.iterations = program.iterations
            if variables is not None:
                self.variables, self.estimate = variables, value * rows.scale
                self.region = tightening.strongest(self.region, "bound", rows, variables, rows.scale)
            elif (
                value == np.inf
                and (ray := DualProgram(rows, 0 * rows.objective, 1.0).solve(1e-6)[0]) is not None
            ):
                self.region = tightening.strongest(self.region, "empty", rows, ray, 1.0)
            doubt = abs(value * rows.scale - self.region.bound) + accuracy * rows.scale
            is_sharp = doubt <= 0.1 * self.gap.share * min(abs(value), 1) * rows.scale
            if current_watch().should_stop() or is_sharp or not is_converged:
                return

    def report(self, dtype: np.dtype) -> dict[str, np.ndarray]:
        """The paper's ς and `G(ς)`, in the user's units."""
        rows, forms, frame = self.rows, self.points.forms, self.rows.relaxation.frame
        y = np.full(len(rows.cuts), np.nan) if self.variables is None else self.variables
        y = np.where(rows.is_equality, y, np.maximum(y, 0)) * rows.scale / rows.lengths
        is_row, is_pair = rows.cuts[:, 1] < 0, rows.cuts[:, 0] > 0
        weights, of_bounds = 1.0 * (np.arange(forms.count) == 0), np.zeros(forms.size)
        weights[rows.cuts[is_row, 0]] = y[is_row]
        index, is_pair = frame.side(rows.cuts[~is_row, 1])[0] - 1, is_pair[~is_row]
        np.add.at(of_bounds, index, y[~is_row] / frame.half[index] ** np.where(is_pair, 2, 1))
        curvature = np.diag(np.where(frame.is_open, 0, of_bounds))
        matrix = 2 * (forms.matrix(weights)[1:, 1:] + curvature)
        values = np.linalg.eigvalsh(matrix) if np.isfinite(matrix).all() else np.full(1, np.nan)
        report = {
            "dual_variables": np.append(weights[1:], of_bounds),
            "least_eigenvalue": values[0],
            "condition_number": np.abs(values).max() / np.abs(values).min() if values.any() else np.inf,
        }
        return {name: np.asarray(v, dtype) for name, v in report.items()} | {
            "sdp_iterations": np.asarray(self.iterations, np.int32)
        }
