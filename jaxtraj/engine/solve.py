"""Running a method on a problem."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.core
import numpy as np

from jaxtraj import backend
from jaxtraj.backend.compiling import compiled, constant, is_staged, join, light, on_the_host, split
from jaxtraj.base.trees import Array, is_key, namespace
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import GlobalMethod, HostMethod, LocalMethod, Method
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import FlatRuns, Outcome
from jaxtraj.core.scales import scaled, with_scales
from jaxtraj.core.solution import Solution
from jaxtraj.core.starts import centre
from jaxtraj.core.status import Status, StoppedBy
from jaxtraj.engine import stand_ins
from jaxtraj.engine.callback import Best, Caller
from jaxtraj.engine.control import current_watch, watching
from jaxtraj.engine.descend import descend
from jaxtraj.engine.finish import compiled_finish, finish, is_worth_compiling
from jaxtraj.engine.handover import evaluating, handed_over
from jaxtraj.symbolic.hosted import switching


def run(
    problem: Problem,
    method: Method,
    key: Array | None = None,
    tol: float | Array | None = None,
    feasibility_tol: float | Array | None = None,
    time_limit: float | None = None,
    progress: bool = False,
    compile: bool | None = None,
    callback: Callable[[Best], object] | None = None,
    prover: object = None,
    pins_kinks: bool = False,
) -> Solution:
    """`jaxtraj.solve`: flatten the problem, search it, and `finish`."""
    _check_arguments(problem, method, compile, callback)
    stated = problem.flatten if isinstance(method, HostMethod) else problem.differentiable
    flat, key = stated(tol, feasibility_tol), as_key(key)
    method = method.flattened(problem)
    method.check(flat)

    def finished(flat: FlatProblem, outcome: Outcome, differentiable: bool) -> Solution:
        flat = flat if method.minimises else flat.replace(x0=None)  # Or `x0` would be a rival to the answer.
        labels = (problem.shapes, problem.maximize, type(method).__name__)
        if not differentiable and method.has_fixed_runs and is_worth_compiling(flat):
            return compiled_finish(flat, outcome, *labels, False)
        return finish(flat, outcome, *labels, differentiable, pins_kinks)

    own = None if isinstance(method, HostMethod) else stand_ins.reference_for(problem, flat)
    if is_staged(flat, method, key):
        if time_limit is not None or progress or callback:
            raise ValueError(
                "`time_limit`, `progress` and `callback` work only outside `jit`, `vmap` and `grad`."
            )
        # The search sees constants. Derivatives come from the conditions at its answer, in `finish`.
        arrays, rest = split((method, flat, key))
        outcome, units, reach = _staged_search(*join(constant(arrays), rest))
        flat = scaled(flat, units, reach)
        solution = finished(flat, outcome, True)
        return handed_over(
            problem, flat, stand_ins.confirmed(own, flat, solution, problem.maximize)[0] if own else solution
        )
    with (
        backend.at(problem.place),
        watching(time_limit, progress, compile) as watch,
        switching(watch.compile is None),
        evaluating(flat),
    ):
        if isinstance(method, HostMethod):
            return method.solve(problem, flat, key)
        watch.prover = prover
        caller = None if callback is None else Caller(callback, problem, isinstance(method, GlobalMethod))

        def searched(flat: FlatProblem) -> Solution:
            with on_the_host():
                flat = with_scales(jax.device_get(flat))
            return finished(flat, _watched_search(method, flat, key, caller), False)

        flat, solution = stand_ins.searched_soundly(searched, problem, method, own, flat)
        solution = solution if solution.trajectory is None else _without_padding(solution)
    return handed_over(problem, flat, solution)


def _check_arguments(problem: object, method: object, compile: object, callback: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a Problem, not a {type(problem).__name__}. For a function, use `minimize`."
        )
    if not isinstance(method, LocalMethod | GlobalMethod):
        hint = " Add `()` to make one." if isinstance(method, type) else ""
        raise TypeError(f"`method` must be a method such as `Multistart()`, not {method!r}.{hint}")
    if compile is not None and not isinstance(compile, bool | np.bool_):
        raise ValueError(f"`compile` must be None, True or False, not {compile!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function, not a {type(callback).__name__}.")


def as_key(key: Array | None) -> jax.Array:
    """A user's key as a typed JAX key, or the fixed one."""
    if key is None:
        return _fixed_key()
    if getattr(key, "shape", None) == (2,) and key.dtype == np.uint32:
        return jax.random.wrap_key_data(key)  # pyright: ignore
    if not isinstance(key, jax.Array) or not is_key(key) or key.shape != ():
        raise ValueError(f"`key` must be one JAX key, such as `jax.random.key(0)`, not {key!r}.")
    return key


@functools.cache
def _fixed_key() -> jax.Array:
    zeros = np.zeros(2, np.uint32)  # An eager `jax.random.key(0)` would compile.
    with jax.core.eval_context():  # A tracer must not be kept.
        return jax.random.wrap_key_data(zeros, impl="threefry2x32")  # pyright: ignore


def _search(method: Method, problem: FlatProblem, key: jax.Array) -> Outcome:
    if isinstance(method, GlobalMethod):
        return method.search(problem, key)
    assert isinstance(method, LocalMethod)
    watch = current_watch()
    return _single(descend(method, problem, centre(problem)[None], each_step=watch.listener and watch.tell))


def _watched_search(method: Method, problem: FlatProblem, key: jax.Array, caller: Caller | None) -> Outcome:
    """The search outside a trace, with what the watch saw of it. The callback is called at least once."""
    watch = current_watch()
    watch.listener = caller
    outcome = _search(method, problem, key)
    if caller and caller.told is None:
        watch.tell(outcome.runs)
    stopped_by = np.int32(outcome.stopped_by if watch.cut_short is None else watch.cut_short)
    stats = outcome.stats | {"compiled": np.bool_(watch.compiled or method.is_compiled)}
    return dataclasses.replace(outcome, stopped_by=stopped_by, stats=stats)


@compiled
def _staged_search(method: Method, problem: FlatProblem, key: jax.Array) -> tuple[Outcome, Array, Array]:
    """The search in a trace, and the `units` and the `reach` that it used."""
    problem = with_scales(problem)
    outcome = _search(method, problem, key)
    stats = outcome.stats | {"compiled": np.True_}
    return dataclasses.replace(outcome, stats=stats), problem.units, problem.reach


@light
def _single(runs: FlatRuns) -> Outcome:
    return Outcome(
        runs, namespace(runs).where(runs.status[0] == Status.max_steps, StoppedBy.budget, StoppedBy.test)
    )


def _without_padding(solution: Solution) -> Solution:
    """Cut the repeats of the last point from the end of the trajectory."""
    moved = 0
    for series in map(np.asarray, jax.tree.leaves(solution.trajectory)):
        same = (series[1:] == series[:-1]) | ((series[1:] != series[1:]) & (series[:-1] != series[:-1]))
        moved = max(moved, 1 + max(np.flatnonzero(~same.all(tuple(range(1, same.ndim)))), default=-1))
    trajectory = jax.tree.map(
        lambda series: jax.device_put(np.asarray(series)[: moved + 1]), solution.trajectory
    )
    return dataclasses.replace(solution, trajectory=trajectory)
