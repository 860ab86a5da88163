"""From a search's flat outcome to the user's `Solution`."""

import jax
import numpy as np

from jaxtraj.backend.compiling import compiled, constant, light, on_the_host
from jaxtraj.base.trees import Array, choose, is_traced, namespace
from jaxtraj.core.evaluation import values_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.layout import Shapes
from jaxtraj.core.runs import FlatRuns, Outcome
from jaxtraj.core.solution import Minima, Multipliers, Runs, Solution, Trajectory
from jaxtraj.core.sparse import is_sparse
from jaxtraj.core.status import Status
from jaxtraj.engine.control import current_watch
from jaxtraj.expressions.tape import tape_of
from jaxtraj.nonsmooth.pinning import pinned
from jaxtraj.symbolic.kinks.sites import survey
from jaxtraj.symbolic.opaque.parts import takes_differences
from jaxtraj.symbolic.undefined import defined_if
from jaxtraj.verdict import multipliers
from jaxtraj.verdict.judge import is_feasible
from jaxtraj.verdict.minima import distinct
from jaxtraj.verdict.sensitivity import Values, with_derivatives

_MOST_MINIMA = 32


def finish(
    live: FlatProblem,
    outcome: Outcome,
    shapes: Shapes,
    maximize: bool,
    method_name: str,
    differentiable: bool,
    pins_kinks: bool = False,
) -> Solution:
    """Choose the best run, and restore the user's shapes and sense. Derivatives flow from `live` alone.

    On a kink, the multipliers and the derivatives are right only if it `pins_kinks`, which takes a trace.
    """
    problem, best = constant(live) if differentiable else live, _best(outcome.runs)
    smooth, kinks = problem, None
    with on_the_host():  # One point is too little for an accelerator.
        best = _or_the_start(problem, best)
        # A point that was cut short has no multipliers worth the time that this takes.
        if pins_kinks and (differentiable or best.status != Status.interrupted):
            smooth, kinks = pinned(problem, best.x, best.multipliers)
        y, residual, rows, active = multipliers.settle(smooth, best.x, best.multipliers, _may_compile())
    values = Values(best.x, y, *multipliers.of_bounds(residual, active), rows, best.fun)
    if differentiable:
        values = _with_derivatives(live, values, active, best.status, best.feasible, kinks)
    if takes_differences(problem.functions.program):
        values = _without_slopes_of_fixed_variables(live, values, differentiable)
    bounds = (problem.lower, problem.upper, problem.units)
    solution = _solution(bounds, outcome, best, values, shapes, maximize, method_name)
    return solution if differentiable or is_traced(outcome) else _on_the_device(solution)


def _without_slopes_of_fixed_variables(live: FlatProblem, values: Values, differentiable: bool) -> Values:
    """Differences stay within the bounds, so what a fixed variable is worth is unknown."""
    xp, is_fixed = namespace(live, values), live.lower == live.upper
    if differentiable:
        values = defined_if(xp.array(True), (live.lower, live.upper), values, [is_fixed, is_fixed])
    return values._replace(
        lower=xp.where(is_fixed, np.nan, values.lower), upper=xp.where(is_fixed, np.nan, values.upper)
    )


def is_worth_compiling(problem: FlatProblem) -> bool:
    """Whether to finish by `compiled_finish`, which takes seconds at first and then saves milliseconds."""
    program = problem.functions.program
    if not (current_watch().compile and _may_compile()) or is_sparse(problem.functions):
        return False
    return tape_of(program) is not None and not survey(program).has_sites


compiled_finish = compiled(finish)


def _may_compile() -> bool:
    """A compiled search is likely to be repeated, but one that was cut short has no time left."""
    return current_watch().compiled and current_watch().cut_short is None


def _on_the_device(solution: Solution) -> Solution:
    leaves, structure = jax.tree.flatten(solution)
    return structure.unflatten(_transfer(leaves) if _may_compile() else jax.device_put(leaves))


_transfer = jax.jit(lambda arrays: arrays)  # Once compiled, several times quicker than `device_put`.
_with_derivatives = compiled(with_derivatives)


@light
def _or_the_start(problem: FlatProblem, best: FlatRuns) -> FlatRuns:
    """The best run, unless a feasible `x0` is better."""
    xp = namespace(problem, best)
    if problem.x0 is None:
        return best
    x0 = problem.clip(problem.x0)
    fun, rows = values_at(problem, x0)
    is_better = xp.isfinite(fun) & ((fun < best.at_worst - best.margins) | ~best.feasible)
    is_better &= (best.status != Status.unbounded) & (best.status != Status.invalid)
    # A run from a minimum of value zero ends a tolerance away, which no margin relative to the value covers.
    is_near = (abs(x0 - best.x) <= xp.sqrt(problem.tolerances.optimality) * problem.lengths(x0)).all()
    is_better &= ~((best.status == Status.converged) & is_near & (2 * abs(fun) <= best.fun))
    if xp is np and not is_better:
        return best
    # These describe the point that is dropped. Any other says why the search failed, which is still true.
    of_the_point = np.array([Status.converged, Status.infeasible, Status.plateau, Status.nonfinite], np.int32)
    start = best.replace(
        x=x0,
        fun=fun,
        violation=problem.violation(problem.x0, rows),
        feasible=np.True_,
        status=xp.where((best.status == of_the_point).any(), Status.stalled, best.status),
        multipliers=jax.tree.map(xp.zeros_like, best.multipliers),
    )
    return choose(is_better & is_feasible(problem, problem.x0, rows), start, best)


@light
def _best(runs: FlatRuns) -> FlatRuns:
    best = runs.replace(trajectory=None).take(runs.best())
    # One start that is sure the violation cannot fall speaks for those that only ran out of steps.
    gave_up = ~best.feasible & ((best.status == Status.max_steps) | (best.status == Status.stalled))
    overruled = gave_up & (runs.status == Status.infeasible).any()
    return best.replace(
        status=namespace(runs).where(overruled, Status.infeasible, best.status).astype(np.int32)
    )


@light
def _solution(
    bounds: tuple[Array, ...],
    outcome: Outcome,
    best: FlatRuns,
    values: Values,
    shapes: Shapes,
    maximize: bool,
    method_name: str,
) -> Solution:
    xp, runs, (x, y, lower, upper, rows, fun) = namespace(best), outcome.runs, values
    sign = -1 if maximize else 1
    paths = None if runs.trajectory is None else _held_at_the_end(runs.trajectory, runs.steps)
    path = outcome.trajectory or (None if paths is None else jax.tree.map(lambda a: a[runs.best()], paths))
    ineq, eq = shapes.split_rows(rows)
    minima = _minima(bounds, runs, shapes, sign)
    confidence = runs.cautious_confidence(minima.fun) if outcome.independent else outcome.confidence
    return Solution(
        x=shapes.x.unflatten(x),
        fun=sign * fun,
        violation=best.violation,
        ineq=ineq,
        eq=eq,
        multipliers=Multipliers(*shapes.split_rows(y), shapes.x.unflatten(lower), shapes.x.unflatten(upper)),
        runs=Runs(
            shapes.x.unflatten(runs.x),
            sign * runs.fun,
            runs.violation,
            runs.status,
            runs.steps,
            _trajectory(paths, shapes, sign),
        ),
        minima=minima,
        confidence=xp.asarray(np.nan if confidence is None else confidence, x.dtype),
        bound=xp.asarray(-sign * np.inf, x.dtype),
        certified=xp.asarray(False),
        stats=_stats(outcome),
        success=best.status == Status.converged,
        status_code=best.status,
        stopped_by_code=xp.asarray(outcome.stopped_by, np.int32),
        shapes=shapes,
        method_name=method_name,
        trajectory=_trajectory(path, shapes, sign),
    )


def _minima(bounds: tuple[Array, ...], runs: FlatRuns, shapes: Shapes, sign: int) -> Minima:
    xp, most, (lower, upper, units) = namespace(runs), min(_MOST_MINIMA, len(runs.x)), bounds
    rows, hits = distinct(
        runs.x, runs.ranks(), runs.status == Status.converged, lower, upper, most, units=units
    )
    x = shapes.x.unflatten(xp.where(hits[:, None] > 0, runs.x[rows], np.nan))
    return Minima(x, xp.where(hits > 0, sign * runs.fun[rows], np.nan), hits, xp.sum(hits > 0))


def _stats(outcome: Outcome) -> dict[str, Array]:
    xp, runs = namespace(outcome), outcome.runs
    stats = {name: xp.sum(count, dtype=int) for name, count in (runs.counts | {"steps": runs.steps}).items()}
    return stats | {
        name: stats[name] + v if name in stats else xp.asarray(v) for name, v in outcome.stats.items()
    }


def _held_at_the_end(series: dict[str, Array], steps: Array) -> dict[str, Array]:
    frames = namespace(steps).minimum(np.arange(series["t"].shape[1]), steps[:, None])
    return {name: values[np.arange(len(steps))[:, None], frames] for name, values in series.items()}


def _trajectory(series: dict[str, Array] | None, shapes: Shapes, sign: int) -> Trajectory | None:
    if series is None:
        return None
    return Trajectory(series | {"x": shapes.x.unflatten(series["x"]), "fun": sign * series["fun"]})
