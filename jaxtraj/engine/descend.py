"""Run a local method from many starts: on the host, compiled, in a trace, under `vmap`, or across devices."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtraj import backend
from jaxtraj.backend.compiling import compiled, is_staged, on_the_host, sent
from jaxtraj.base.trees import Array
from jaxtraj.core.evaluation import in_chunks
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.status import Status
from jaxtraj.engine.choice import account_of
from jaxtraj.engine.compiled_runs import run_compiled
from jaxtraj.engine.control import Listener, current_watch
from jaxtraj.engine.host_loop import Listeners, lanes_on_host, run_on_host
from jaxtraj.engine.jobs import Jobs
from jaxtraj.engine.loop import Ends
from jaxtraj.nonsmooth.avoiding import has_avoided_kinks, is_tried_unsmoothed
from jaxtraj.symbolic.opaque.parts import calls
from jaxtraj.verdict.judge import Verdict, judge

if TYPE_CHECKING:
    from jaxtraj.expressions.intervals.contractor import Contractor

_JUDGED_ON_A_CORE = 2048  # Points at a time.
_PROBES = 12  # The points that the judge evaluates for each one that it is given.
_LONGEST_RECORD_BYTES = 2**32


def descend(
    method: LocalMethod,
    problem: FlatProblem,
    starts: Array,
    *,
    active: Array | None = None,
    bounds: tuple[Array, Array] | None = None,
    seeds: Array | None = None,
    cutoffs: Array | None = None,
    contractor: "Contractor | None" = None,
    lanes: int | None = None,
    mesh: Mesh | None = None,
    each_step: Listener | None = None,
    best_only: bool = False,
    smooth: bool = True,
) -> FlatRuns:
    """Run `method` from each row of `starts`, and judge where it ends.

    Args:
        method: The local method.
        problem: The problem.
        starts: One point a row. They are clipped to the bounds.
        active: A mask of the starts to run. The others cost nothing, and are `not_run`.
        bounds: `(lower, upper)` with one row a start, to run each within its own part of the box.
        seeds: One for each start, for a method that draws random numbers.
        cutoffs: One for each start, for a method that can tell early that it will end above that value.
        contractor: The problem's, for a method that narrows its bounds. Compiled runs do without.
        lanes: How many starts advance together. By default the method chooses.
        mesh: Devices to share the starts among.
        each_step: Outside a trace, this is given the runs so far after every step.
        best_only: Whether the host may cut short, as `max_steps`, the last few runs if they trail the best.
            With loops or black boxes, it then tells the user's `callback` of each gain as a run converges.
        smooth: False leaves kinks as they are, which is several times quicker. A run may then jam at one, or
            pass its test beside one. So this is for exploring, or for a box that is known to hold none.
    """
    method, count = method.suited_to(problem), len(starts)
    record_bytes = method.record * count * method.max_steps * problem.size * problem.dtype.itemsize
    if record_bytes > _LONGEST_RECORD_BYTES:
        raise ValueError(
            "`record=True` would keep more than 4 GB. Lower `max_steps` or the number of starts."
        )
    active = np.broadcast_to(True, count) if active is None else active
    jobs = Jobs(starts, active, *(bounds or (None, None)), seeds, cutoffs)

    def run(method: LocalMethod, active: Array) -> FlatRuns:
        return _run(
            method, problem, jobs._replace(active=active), contractor, lanes, mesh, each_step, best_only
        )

    # `nonsmooth.avoiding` has the rule. A run that is traced or watched cannot be taken back and run again.
    plain = method.unsmoothed()
    is_final = method.record or each_step or is_staged(method, problem, jobs)
    if plain is None or (smooth and (is_final or not is_tried_unsmoothed(problem))):
        return run(method, active)
    tried = run(plain, active)
    if not smooth:
        return tried
    tried = jax.device_get(tried)
    doubted = np.asarray(active) & ~has_avoided_kinks(problem, tried)
    if count == 1:  # A kink on its way may have thrown it off, and no other start makes up for that.
        doubted |= np.isin(tried.status, [Status.infeasible, Status.stalled, Status.max_steps])
    if best_only:  # A run that was cut short for trailing is not worth smoothing.
        doubted &= (tried.status != Status.max_steps) | (tried.steps >= plain.max_steps)
    return _with_second_tries(tried, doubted, functools.partial(run, method))


def _with_second_tries(runs: FlatRuns, doubted: np.ndarray, run: Callable[[Array], FlatRuns]) -> FlatRuns:
    """Run the doubted starts again. One that gets no time for that keeps its point, and claims nothing."""
    unconfirmed = doubted & (runs.status == Status.converged)
    runs = runs.replace(status=np.where(unconfirmed, Status.interrupted, runs.status).astype(np.int32))
    if not doubted.any() or current_watch().should_stop():
        return runs
    again = jax.device_get(run(doubted))
    ran = again.status != Status.not_run
    return jax.tree.map(lambda old, new: np.where(ran, new.T, old.T).T, runs, again)


def _run(
    method: LocalMethod,
    problem: FlatProblem,
    jobs: Jobs,
    contractor: "Contractor | None",
    lanes: int | None,
    mesh: Mesh | None,
    each_step: Listener | None,
    best_only: bool,
) -> FlatRuns:
    """Run the jobs on the host or compiled, and judge their ends."""

    def hearing(listener: Listener | None) -> Callable[[Ends], None] | None:
        return listener and (lambda ends: listener(_judged_on_host(problem, ends, method.minimises)))

    watch, listener, lane_step, is_repeated = current_watch(), hearing(each_step), 0.0, False
    if mesh is None and not is_staged(method, problem, jobs):
        account = None if method.needs_host(problem) else account_of(method, problem, len(jobs.starts))
        if account is None or not account.should_compile(method):
            is_long = best_only and watch.listener and calls(problem.functions.program)
            gains = functools.partial(watch.tell, only_a_gain=True) if is_long else None
            listeners, lanes = Listeners(listener, hearing(gains), best_only), lanes or lanes_on_host(problem)
            with on_the_host():
                ends, work = run_on_host(method, problem, jobs, lanes, listeners, contractor)
                if account and work.lane_steps:
                    account.charge(work)
                return _judged_on_host(problem, ends, method.minimises)
        lane_step, is_repeated = account.prices.compiled_step, account.is_repeated
    watch.compiled, (problem, jobs) = True, sent((problem, jobs))
    ends = run_compiled(method, problem, jobs, lanes, mesh, listener, lane_step, is_repeated)
    return _as_runs(ends, _compiled_judge(problem, ends.x, ends.status, method.minimises))


@compiled
def _compiled_judge(problem: FlatProblem, x: Array, claims: Array, minimises: bool) -> Verdict:
    numbers = _PROBES * (problem.functions.program.work() + problem.size)
    together = backend.current().lanes(_JUDGED_ON_A_CORE, lambda: numbers * problem.dtype.itemsize)
    return in_chunks(functools.partial(judge, problem, minimises=minimises), together, x, claims)


def _judged_on_host(problem: FlatProblem, ends: Ends, minimises: bool) -> FlatRuns:
    status, x = np.asarray(ends.status), np.asarray(ends.x)
    # Any start that was not run has the verdict of the first such.
    _, judged, places = np.unique(np.where(status == Status.not_run, -1, np.arange(len(x))), True, True)
    with np.errstate(all="ignore"):
        verdict = judge(jax.device_get(problem), x[judged], status[judged], minimises)
    return _as_runs(ends, jax.tree.map(lambda column: column[places], verdict))


def _as_runs(ends: Ends, verdict: Verdict) -> FlatRuns:
    return FlatRuns(**ends._asdict() | verdict._asdict())
