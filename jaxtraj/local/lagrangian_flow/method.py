"""`LagrangianFlow`: its step, and the ways in which it ends."""

from typing import NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import in_precision
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.status import RUNNING, Status
from jaxtraj.local.lagrangian_flow.integrator import step_cost
from jaxtraj.local.lagrangian_flow.rosenbrock import Rosenbrock
from jaxtraj.local.lagrangian_flow.scaling import FlowScaling
from jaxtraj.local.lagrangian_flow.segment import FlowOptions, Segment, attempt_step, begin_segment
from jaxtraj.local.weight_adaptation import Incumbent, has_diverged, is_oscillating
from jaxtraj.nonsmooth.stationarity import confirmed_at_norms
from jaxtraj.verdict import optimality
from jaxtraj.verdict.judge import is_feasible

_MOST_REJECTIONS = 100  # In a row. By then the step has shrunk to nothing.
_LARGEST_LANE_BYTES = 2**32


class LagrangianFlowState(NamedTuple):
    """One lane of `LagrangianFlow`."""

    segment: Segment
    start: Array
    scaling: FlowScaling
    best: Incumbent
    time: Array
    steps: Array
    rejected: Array
    status: Array

    @property
    def x(self) -> Array:
        """The flow's point, which may lie outside the bounds."""
        return self.segment.x * self.scaling.units


class LagrangianFlow(FlowOptions):
    """Follows the saddle-point flow of the augmented Lagrangian: down in `x`, and up in the multipliers.

    Wah, Wang, Shang and Wu (1997), and Wah and Wang (1999). With `adaptive=False` it is equation (10) of 1997
    in the user's units. The bounds are inequalities, which it may cross on its way. It is for watching and
    varying the flow: `InteriorFlow` reaches such a point much sooner. A step is one attempt of the solver.

    The multipliers start at zero. A converted inequality gets `λ = (μ + 2p) p′ − 2g`, which keeps the
    direction of `x`, and converts back if it drifts 100 times `convert_within` from zero. A scaled flow moves
    where the box has width 1, each row a slope of about 4 at the start, and the objective one of about 1/4;
    its weight and recorded multipliers are in those units. The solver damps an oscillation that is smaller
    than `rtol` and `atol`, so tighten them to study the end of a path.

    It ends as `diverged` once the violation passes 1e20 (1e12 in float32) with no restart left, as
    `oscillating` if at the step limit the violation had peaked five times within two windows, and as
    `infeasible` if the multipliers grow and no move of `x` lowers the violation. `x` is then the lowest
    feasible point that it passed, or else the least infeasible, clipped to the bounds.

    `record=True` adds `weight`, the papers' `multipliers` (μ, then λ), `lower_multipliers`,
    `upper_multipliers`, and for MaxQ the number `converted`. A rejected step repeats its point. The
    solution's own multipliers are in the user's units: `2μ/w` for a slack inequality, and `λ/w` for an
    equality. `stats` adds `iterations`, `rejected_steps`, `weight_raises`, `weight_cuts` and `restarts`. Its
    evaluations leave out those of the stopping test and of an implicit solver's root finder.

    Attributes:
        inequality: "slack" or "maxq", how an inequality enters the Lagrangian.
        weight: `w`, the first weight of the objective.
        adaptive: Whether the weight adapts, and a flow that diverges starts again with a lower one.
        solver: Any diffrax solver for ODEs. One with no error estimate takes steps of `time_step`, and
            shorter ones after a restart.
        adaptation: The rules for the weight.
        scaled: Whether to move in units where the box, the objective and the rows are all of a size. By
            default an adaptive flow does so if a row's slope at its start is below 0.5 or above 100.
        convert: Whether MaxQ turns an inequality into an equality once `x` rests just outside it.
        convert_within: How little `x` must move in 10 iterations for that, and how small the violation is.
        time_step: `Δt`, the time of one iteration, in which windows are measured.
        rtol: The solver's relative tolerance. It sets how true the path is, not how accurate its end.
        atol: Its absolute tolerance.
    """

    def check(self, problem: FlatProblem) -> None:
        """Also refuse matrices that cannot fit."""
        super().check(problem)
        if (needed := self._lane_bytes(problem)) > _LARGEST_LANE_BYTES:
            raise ValueError(
                f"LagrangianFlow needs about {needed / 2**30:.0f} GB a start for {problem.size} variables "
                "with this `solver`. Use an explicit one such as `diffrax.Tsit5()`, or InteriorFlow."
            )

    def _lane_bytes(self, problem: FlatProblem) -> int:
        state, work = 3 * problem.size + problem.rows, problem.functions.program.work()
        columns = state * step_cost(self.solver).jacobians
        columns = problem.size if isinstance(self.solver, Rosenbrock) else columns
        probes = 3 * problem.size * (problem.rows + 1)
        return ((columns + 8) * (state + work // 4) + probes) * problem.dtype.itemsize

    def lanes(self, problem: FlatProblem) -> int:
        """Few, since the lengths of flows differ widely and an idle lane costs as much as a busy one."""
        return int(np.clip(2**20 // self._lane_bytes(problem), 1, 16))

    def suited_to(self, problem: FlatProblem) -> LocalMethod:
        """The options in the problem's precision."""
        return in_precision(self, problem.dtype)

    def init(self, problem: FlatProblem, x: Array) -> LagrangianFlowState:
        """Choose the units, and begin the first segment."""
        always, if_needed = (False, self.adaptive) if self.scaled is None else (self.scaled, False)
        scaling, none = FlowScaling.at(problem, x, always, if_needed), jnp.zeros((), jnp.int32)
        start = jnp.clip(x / scaling.units, scaling.walls[0], scaling.walls[1])
        weighting = self.adaptation.begin(jnp.asarray(self.weight, x.dtype))
        segment = begin_segment(self, problem, scaling, start, weighting)
        best = _updated_best(problem, Incumbent.before(x), start * scaling.units)
        time = none.astype(x.dtype)
        return LagrangianFlowState(segment, start, scaling, best, time, none, none, none + RUNNING)

    def step(self, problem: FlatProblem, state: LagrangianFlowState) -> LagrangianFlowState:
        """One attempt of the solver, and what follows from it: Figure 4 of the 1997 paper."""
        segment, time, tried = attempt_step(self, problem, state.scaling, state.segment)
        kept, weighting = segment.rejections == 0, segment.weighting
        can_shrink = isinstance(self.solver, diffrax.AbstractAdaptiveSolver)
        has_failed = segment.rejections >= (_MOST_REJECTIONS if can_shrink else 1)
        escaped = kept & optimality.looks_unbounded(problem, tried.x, tried.fun)
        unbounded = escaped & (tried.violation <= optimality.rounding(time.dtype) * jnp.abs(tried.x).max())
        # A solver that is unstable also goes far, but uphill.
        unbounded &= tried.fun < state.best.fun
        # A flow that reaches infinity in a finite time may take the step to zero before it passes the limit.
        blew_up = has_failed & (weighting.violation > 1e3 * jnp.maximum(state.best.violation, 1))
        diverged = ~unbounded & ((kept & has_diverged(tried.violation)) | escaped | blew_up)
        restarts = diverged & self.adaptive & self.adaptation.can_cut(weighting)
        endings = {
            Status.unbounded: unbounded,
            RUNNING: restarts,
            Status.diverged: diverged,
            Status.nonfinite: has_failed & (state.time == 0),
            Status.stalled: has_failed,
            Status.oscillating: (state.steps + 1 >= self.max_steps) & is_oscillating(weighting),
        }
        again = begin_segment(self, problem, state.scaling, state.start, self.adaptation.restarted(weighting))
        return state._replace(
            segment=choose(restarts, again, segment),
            best=choose(kept, _updated_best(problem, state.best, tried.x), state.best),
            time=state.time + time,
            steps=state.steps + 1,
            rejected=state.rejected + ~kept,
            status=optimality.first_status(endings),
        )

    def test(self, problem: FlatProblem, state: LagrangianFlowState) -> Array:
        """The first-order conditions of the user's problem. A small velocity alone proves nothing."""
        segment = state.segment
        is_inside, multipliers = self._feasibility_and_multipliers(problem, state)
        converged = is_inside & (optimality.error(problem, problem.clip(state.x), multipliers) <= 1)
        infeasible = segment.field(problem, state.scaling).is_stuck(segment.y) & ~is_inside
        infeasible &= segment.weighting.age >= 10 * self.adaptation.window
        infeasible &= state.best.violation > problem.tolerances.feasibility
        status = jnp.where(converged, Status.converged, jnp.where(infeasible, Status.infeasible, RUNNING))
        status = confirmed_at_norms(problem, problem.clip(state.x), multipliers, status)
        return jnp.where(state.status == RUNNING, status, state.status)

    def _feasibility_and_multipliers(
        self, problem: FlatProblem, state: LagrangianFlowState
    ) -> tuple[Array, Array]:
        """Whether the flow's point is feasible, and the rows' multipliers in the user's units."""
        x, field = problem.clip(state.x), state.segment.field(problem, state.scaling)
        rows, multipliers, factors = problem.values(x)[1], state.segment.multipliers, state.scaling.factors
        room = problem.tolerances.feasibility + optimality.rounding(x.dtype) * jnp.abs(x)
        is_inside = is_feasible(problem, x, rows) & jnp.all(jnp.abs(state.x - x) <= room)
        # At rest the forces are λ and 2μ, which are free of the rounding of the rows.
        forces = 2 * multipliers
        if self.inequality == "maxq":
            constraints = field.constraints(state.segment.x, field.values(state.segment.x)[1])
            forces, _ = field.slopes(constraints, multipliers)
        forces = jnp.where(field.is_equality, multipliers, forces)[: problem.rows]
        forces *= factors[1:] / (factors[0] * field.weight)
        return is_inside, jnp.where(problem.is_inequality, jnp.maximum(forces, 0), forces)

    def result(self, problem: FlatProblem, state: LagrangianFlowState) -> tuple[Array, Array]:
        """The flow's point if that is feasible and nothing went wrong, or else the best that it passed."""
        is_inside, multipliers = self._feasibility_and_multipliers(problem, state)
        is_current = (is_inside & (state.status == RUNNING)) | (state.status == Status.unbounded)
        x = problem.clip(jnp.where(is_current, state.x, state.best.x))
        return x, jnp.where(is_current, multipliers, 0)

    def series(self, problem: FlatProblem, state: LagrangianFlowState) -> dict[str, Array]:
        """The flow's time, the weight, the papers' multipliers, and how many inequalities are converted."""
        segment = state.segment
        rows, lower, upper = jnp.split(segment.multipliers, [problem.rows, problem.rows + problem.size])
        series = {"t": state.time, "weight": segment.weighting.weight, "multipliers": rows}
        series |= {"lower_multipliers": lower, "upper_multipliers": upper}
        if segment.conversion is not None:
            series["converted"] = jnp.sum(segment.conversion.converted, dtype=jnp.int32)
        return series

    def counts(self, problem: FlatProblem, state: LagrangianFlowState, steps: Array) -> dict[str, Array]:
        """The solver's evaluations, and the papers' iterations: the flow's time over `time_step`."""
        fields, jacobians = step_cost(self.solver)
        return state.segment.weighting.counts() | {
            "fun_evals": 3 * problem.size + 1 + (fields + 2) * steps,
            "grad_evals": fields * steps,
            "hessian_evals": jacobians * steps,
            "rejected_steps": state.rejected,
            "iterations": jnp.minimum(jnp.ceil(state.time / self.time_step), 2**30),
        }


def _updated_best(problem: FlatProblem, best: Incumbent, x: Array) -> Incumbent:
    """The best point, now that the flow has been at `x`."""
    return best.or_better(Incumbent.at(problem, problem.clip(x)), problem.tolerances.feasibility)
