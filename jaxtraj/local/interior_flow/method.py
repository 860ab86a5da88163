"""`InteriorFlow`: its options, and the choice of its linear algebra."""

import functools
from collections.abc import Callable

import equinox as eqx
import numpy as np

from jaxtraj import backend
from jaxtraj.base.options import require_range
from jaxtraj.base.trees import Array, choose, is_traced
from jaxtraj.core import sparse
from jaxtraj.core.batch import Batch
from jaxtraj.core.evaluation import host_tape
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LanewiseMethod, LocalMethod
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.expressions.tape import Tape, tape_of
from jaxtraj.linalg.cholesky import solve_lanewise, solve_lapack, solve_on_host
from jaxtraj.local.interior_flow import line_search, step, tuning
from jaxtraj.local.interior_flow.kinks import for_kinks
from jaxtraj.local.interior_flow.matrix_free import MatrixFreeModel
from jaxtraj.local.interior_flow.models import DenseModel, QuadraticModel, TapeModel, Values, by_autodiff
from jaxtraj.local.interior_flow.secant import for_parts
from jaxtraj.local.interior_flow.state import Iterate, ProblemData, first_iterate, next_point, warm_started

ModelAt = Callable[[Array, Array, Array], tuple[QuadraticModel, Values]]

_LARGEST_DENSE = 1000  # Variables, for which "auto" still takes full matrices.
_LARGEST_LANE_BYTES = 2**32
_MOST_STAGES = 64  # A deeper tape, as of a long recurrence, compiles more slowly than autodiff does.


class InteriorFlow(LanewiseMethod[Iterate]):
    """Linearly implicit steps of a saddle-point flow with a barrier, which grow into Newton's steps.

    Except on sparse problems it has no line search, so every lane does the same work at each step. It takes
    any constraints, and never evaluates a function outside the bounds.

    Attributes:
        linear_solver: "lanewise" (elimination across the lanes), "lapack" (a Cholesky factorisation a lane),
            "sparse" (a sparse LDLᵀ), "cg" (conjugate gradients on Hessian-vector products), or "auto"
            to choose by the problem's size and sparsity.
        barrier: The first barrier μ, up to 1. It also sets how far a start is moved inside the bounds. Lower
            it to stay near a start that is already good.
    """

    linear_solver: str = eqx.field(default="auto", static=True)
    barrier: float | Array = 0.08
    max_steps: int = eqx.field(default=300, kw_only=True)

    def __check_init__(self) -> None:
        require_range(self, "barrier", above=0, most=1)
        if self.linear_solver not in ("auto", "sparse", "lanewise", "lapack", "cg"):
            raise ValueError(
                f"`linear_solver` must be auto, lanewise, lapack, sparse or cg, not {self.linear_solver!r}."
            )

    def check(self, problem: FlatProblem) -> None:
        """Also refuse matrices that cannot fit."""
        super().check(problem)
        if self.linear_solver == "sparse":
            sparse.require_sparse(problem.functions)
        needed = _dense_bytes(problem)
        if self.linear_solver in ("lanewise", "lapack") and needed > _LARGEST_LANE_BYTES:
            raise ValueError(
                f"`linear_solver={self.linear_solver!r}` needs about {needed / 2**30:.0f} GB a start for "
                f"{problem.size} variables. Use `linear_solver='cg'`, which stores no matrix."
            )

    def suited_to(self, problem: FlatProblem) -> LocalMethod:
        """Newton's steps need smooth functions, and their second derivatives."""
        return for_parts(for_kinks(self, problem), problem)

    def lanes(self, problem: FlatProblem) -> int:
        """Fewer lanes as the matrices grow."""
        size = problem.size
        if self._solver(problem) == "sparse":
            fill = sparse.require_sparse(problem.functions).cost(in_a_trace=True)[0]
            return int(np.clip(2**22 // fill, 1, 8)) if is_traced(problem.functions) else 1
        if self._solver(problem) == "cg":
            return int(np.clip(2**16 // (size + problem.rows + problem.functions.program.work() // 8), 1, 16))
        by_cache = 64 if size <= 14 else 40 if size <= 50 else 16 if size <= 80 else 8 if size <= 250 else 1
        return by_cache if _tape(problem) else int(np.clip(2**26 // _dense_bytes(problem), 1, by_cache))

    def needs_host(self, problem: FlatProblem) -> bool:
        """A sparse factorisation is quickest there."""
        return self._solver(problem) == "sparse"

    def _solver(self, problem: FlatProblem) -> str:
        if self.linear_solver != "auto":
            return self.linear_solver
        if sparse.is_sparse(problem.functions):
            return "sparse"
        if problem.size > _LARGEST_DENSE or (_dense_bytes(problem) > 2**29 and not _tape(problem)):
            return "cg"
        return "lanewise" if problem.size <= backend.current().largest_lanewise else "lapack"

    @property
    def runs_on_host(self) -> bool:
        """Yes: the step is written on `batch.xp`."""
        return True

    def init_lanes(self, batch: Batch, x: Array) -> Iterate:
        """Move each start a little way inside the bounds."""
        state = self._cold_start(batch, x)
        if batch.problem.warm is None:
            return state
        return warm_started(ProblemData.of(batch), state, batch.shared(lambda problem: problem.warm))

    def _cold_start(self, batch: Batch, x: Array) -> Iterate:
        state = first_iterate(ProblemData.of(batch), x, self.barrier)
        return line_search.first_iterate(state) if self._solver(batch.problem) == "sparse" else state

    def step_lanes(self, batch: Batch, state: Iterate, model_at: ModelAt | None = None) -> Iterate:
        """One step of every lane. `model_at(x, y, free)` stands in for `model`."""
        model_at = model_at or functools.partial(self.model, batch)
        data = ProblemData.of(batch)
        x = next_point(data, state)
        model, values = model_at(x, state.multipliers, data.free)
        state = state._replace(x=x)
        if state.funnel is not None:
            state = line_search.advance(data, state, model, values)
        else:
            state = step.advance(data, state, model, values, exact=self._solver(batch.problem) != "cg")
        if state.is_warm is None:
            return state
        # If the problem has changed much, the small μ jams a warm lane at its bounds. It retries cold.
        failed = (state.status != RUNNING) | (state.idle_steps > tuning.WARM_PATIENCE)
        retry = state.is_warm & failed & (state.status != Status.converged)
        return choose(retry, self._cold_start(batch, x)._replace(is_warm=batch.xp.zeros_like(retry)), state)

    def model(
        self, batch: Batch, x: Array, y: Array, free: Array, taped: bool = True
    ) -> tuple[QuadraticModel, Values]:
        """The quadratic model at each lane's point, and the function that gives the values at another."""
        name, on_host = self._solver(batch.problem), batch.xp is np
        if name == "sparse":
            from jaxtraj.local.interior_flow.factored import FactoredModel  # SciPy is slow to import.

            return FactoredModel(batch, x, y, free), batch.values
        if name == "cg":
            return MatrixFreeModel(batch, x, y, free), batch.values
        solver = solve_on_host if on_host else solve_lanewise if name == "lanewise" else solve_lapack
        if taped and on_host and (in_numpy := host_tape(batch.problem.functions)):
            values, *derivatives = in_numpy.dense(x, y)
            return DenseModel([values[0], values[1:], *derivatives], free, solver), batch.values
        if taped and not on_host and (tape := _tape(batch.problem)):
            parameters = batch.shared(lambda problem: tape.parameters(problem.functions))
            model = TapeModel(tape, parameters, x, y, free, solver)
            return model, model.values
        return DenseModel(batch.map(by_autodiff, x, y), free, solver), batch.values

    def result(self, problem: FlatProblem, state: Iterate) -> tuple[Array, Array]:
        """The point and its multipliers."""
        return state.x, state.multipliers

    def series(self, problem: FlatProblem, state: Iterate) -> dict[str, Array]:
        """The multipliers, the barrier μ, the scaled KKT error, and ρ under the name "damping"."""
        series = {name: getattr(state, name) for name in ("multipliers", "barrier", "error")}
        return series | {"damping": state.control.primal_reg}

    def counts(self, problem: FlatProblem, state: Iterate, steps: Array) -> dict[str, Array]:
        """Each step evaluates everything at its point, and the values at a trial point."""
        name = self._solver(problem)
        return {"fun_evals": 2 * steps, "grad_evals": steps, "hessian_evals": steps} | {
            "sparse_steps": steps * (name == "sparse"),
            "iterative_steps": steps * (name == "cg"),
        }


def _tape(problem: FlatProblem) -> Tape | None:
    tape = tape_of(problem.functions.program)
    return tape if tape and tape.stages <= _MOST_STAGES else None


def _dense_bytes(problem: FlatProblem) -> int:
    """About the memory that one lane needs for full matrices by automatic differentiation."""
    columns = 4 * problem.size + 2 * problem.rows + problem.functions.program.work() // 4
    return problem.size * columns * problem.dtype.itemsize
