"""Rounds as wide as an accelerator. They search in float32, and the best of their ends are then finished.

Most GPUs are many times slower in float64. These rounds only rank points, so they skip the judge, and their
starts do not count towards the search's confidence.
"""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from jaxtraj.backend.compiling import compiled
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.evaluation import values_at
from jaxtraj.core.flat import FlatProblem, Tolerances
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.status import Status
from jaxtraj.engine.choice import Prices
from jaxtraj.engine.compiled_runs import lanes_for, run_compiled
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.descend import descend
from jaxtraj.engine.host_loop import Work
from jaxtraj.engine.jobs import Jobs
from jaxtraj.engine.loop import Ends
from jaxtraj.search.auto import proposals
from jaxtraj.search.auto.candidate import Candidate
from jaxtraj.search.auto.pool import UNUSABLE, Pool, first_pool
from jaxtraj.symbolic.precision import in_float32, to_float32

SECONDS_A_TURN = 2
_LANE_STEP_SECONDS = 0.01  # One step of all the lanes takes at most about this long.
_POOL = 32
_FIRST_NUMBER = 2**24  # Of its rounds, so that their starts are not those of the usual rounds.


def wide_rounds(local: LocalMethod, problem: FlatProblem, key: Array) -> Iterator[Candidate]:
    """One round in three has independent starts, and the others start near the best points so far."""
    single, prices = _in_float32(problem.replace(x0=None)), Prices.of(problem)
    fitting = lanes_for(local.suited_to(single), single)
    count = min(fitting, 2 ** int(np.log2(max(_LANE_STEP_SECONDS / prices.compiled_step, _POOL))))
    pool, active, best = first_pool(single, _POOL), np.ones(count, bool), (np.zeros(problem.size), np.inf)
    current_watch().compiled = True
    for number in itertools.count():
        starts, factor = _starts(
            single, key, np.int32(_FIRST_NUMBER + number), np.bool_(number % 3), pool, count
        )
        method = proposals.with_barrier(local, np.asarray(factor)).suited_to(single)
        ends = run_compiled(method, single, Jobs(starts, active), count, lane_step=prices.compiled_step)
        before, (pool, totals) = pool, jax.device_get(_with_ends(single, pool, ends))
        # Minima that float32 cannot tell apart may differ in float64, so any change at the top is finished.
        if pool.tier[0] < before.tier[0] or pool.value[0] < before.value[0]:
            best = _finished(local, problem, pool)
        counts = {"wide_runs": count} | {
            name: int(totals.get(name, 0)) for name in ("fun_evals", "grad_evals")
        }
        yield Candidate(*best, prices.compiled(Work(int(totals["longest"]), int(totals["steps"]))), counts)


def _in_float32(problem: FlatProblem) -> FlatProblem:
    if problem.dtype == np.float32:
        return problem
    fields = {name: to_float32(getattr(problem, name)) for name in ("lower", "upper", "units", "reach")}

    def values(x: Array) -> tuple[Array, Array]:
        fun, rows = problem.functions.interpret([x], in_float32)
        return to_float32(fun), to_float32(rows)

    tolerances = Tolerances.of(np.dtype(np.float32), None, None)
    return problem.with_functions(values, problem.inequalities, tolerances=tolerances, **fields)


@compiled
def _starts(
    problem: FlatProblem, key: Array, number: np.int32, is_restart: np.bool_, pool: Pool, count: int
) -> tuple[Array, Array]:
    fresh = proposals.independent(problem, key, number, count)
    return choose(is_restart, proposals.around(problem, key, number, pool, fresh), fresh)[:2]


@compiled
def _with_ends(problem: FlatProblem, pool: Pool, ends: Ends) -> tuple[Pool, dict[str, Array]]:
    fun, rows = values_at(problem, ends.x)
    violation = problem.violation(ends.x, rows)
    feasible = (ends.status == Status.converged) | (violation <= problem.tolerances.feasibility)
    runs = FlatRuns(ends.x, fun, violation, feasible & (abs(fun) < np.inf), ends.status, ends.steps, {})
    counts = {name: count.sum() for name, count in (ends.counts | {"steps": ends.steps}).items()}
    return pool.joined_by(Pool.of(runs), np.zeros(0, int)), counts | {"longest": ends.steps.max()}


def _finished(local: LocalMethod, problem: FlatProblem, pool: Pool) -> tuple[Array, float]:
    """The best feasible point that the pool leads to in the problem's own precision, and its value."""
    method = proposals.with_barrier(local, proposals.TINY_BARRIER)
    starts, active = pool.x.astype(problem.dtype), pool.tier != UNUSABLE
    runs = jax.device_get(descend(method, problem, starts, active=active, best_only=True))
    best = runs.take(runs.best())
    return best.x, float(best.at_worst) if best.feasible else np.inf
