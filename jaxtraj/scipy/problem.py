"""SciPy's arguments as a `Problem`, whose answer is checked against the user's own functions."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxtraj.api import solve
from jaxtraj.core.evaluation import at_points
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.core.status import StoppedBy
from jaxtraj.scipy.checks import Probes
from jaxtraj.scipy.constraints import ConstraintRows, box
from jaxtraj.scipy.functions import UserFunction


class CheckedProblem:
    """The user's functions, and the `problem` that their present stand-ins make.

    Attributes:
        start: `x0`, moved into the bounds.
        functions: The objective and each nonlinear constraint.
    """

    def __init__(
        self,
        objective: Callable[[np.ndarray, Probes], UserFunction],
        x0: np.ndarray,
        bounds: optimize.Bounds | Iterable[Sequence[float | None]] | None,
        constraints: object,
        integer: object,
    ) -> None:
        """`objective` is called once, with the start."""
        limits = box(bounds, len(x0))
        self._variables = {"x0": x0, "integer": integer, **limits}
        # This refuses a bad start or bad bounds before a function sees them.
        self._box = Problem(lambda x: 0.0, **self._variables).flatten()
        self.start, probes = np.asarray(self._box.clip(x0)), Probes(self._box)
        self.objective = objective(self.start, probes)
        self.rows = ConstraintRows(constraints, self.start, limits, probes)
        self.functions = [self.objective, *self.rows.functions]
        self.problem = self._of_stand_ins()

    def _of_stand_ins(self) -> Problem:
        return Problem(self.objective.stand_in, **self._variables, **self.rows.arguments())

    def solve(self, time_limit: float | None = None, **settings: Any) -> tuple[Solution, bool]:
        """Solve, and solve again while a stand-in fails its check at the answer.

        Returns the solution and whether it passed, which it need not if the search was cut short.
        """
        while True:
            began = time.monotonic()
            solution = solve(self.problem, time_limit=time_limit, **settings)
            # After a failure `x` may be the start again, and the fault shows where the first run ended.
            ends = [solution.x] if solution.success else [solution.x, np.asarray(solution.runs.x)[0]]
            finite_ends = [x for x in ends if np.isfinite(x).all()]
            passed = [function.check(np.array(x)) for x in finite_ends for function in self.functions]
            if all(passed):
                return solution, True
            self.problem = self._of_stand_ins()
            if time_limit is not None:
                time_limit = max(time_limit - (time.monotonic() - began), 0)
            if time_limit == 0 or solution.stopped_by == StoppedBy.interrupt:
                return solution, False

    def measured(self, x: np.ndarray) -> optimize.OptimizeResult:
        """The value and the violation at a point, by the user's own functions."""
        fun = float(self.objective.values(x).item())
        violation = float(np.maximum(self.rows.violation(x), self._box.violation(x, np.zeros(0))))
        return optimize.OptimizeResult(x=x, fun=fun, maxcv=violation, constr_violation=violation)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Of the objective."""
        return np.array(at_points(_gradient, self.problem.differentiable(), x, 1))


def _gradient(problem: FlatProblem, x: jax.Array) -> jax.Array:
    return jax.grad(problem.objective)(x)
