"""`solve`, `minimize` and `maximize`."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxtraj.base.trees import PyTree, Scalar
from jaxtraj.core.flat import Tolerances
from jaxtraj.core.method import Method
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.engine.callback import Best
from jaxtraj.engine.solve import as_key, run
from jaxtraj.search.auto import Auto
from jaxtraj.search.auto.proving import ProofSchedule, Proving

_OF_SOLVE = ("method", "key", "tol", "feasibility_tol", "time_limit", "progress", "compile", "callback")


def solve(
    problem: Problem,
    *,
    method: Method = Auto(),
    key: Array | None = None,
    tol: float | Array | None = None,
    feasibility_tol: float | Array | None = None,
    time_limit: float | None = None,
    progress: bool = False,
    compile: bool | None = None,
    callback: Callable[[Best], object] | None = None,
) -> Solution:
    """Solve a problem. A solve that fails reports a status, and never raises.

    Args:
        problem: What to solve.
        method: A global method, or a local one, which starts from `x0`.
        key: A JAX key. Without one, the same call gives the same answer.
        tol: For optimality: 1e-8 in float64, and 1e-5 in float32.
        feasibility_tol: For the violation, in the user's units: 1e-6 in float64. In float32 it is 1e-5
            plus the rounding of each row's terms.
        time_limit: Seconds after which the best point so far comes back, as on Ctrl-C. Outside `jit` only.
            `Auto` spends a little of it on a proof, and stops if that makes the result `certified`.
        progress: Whether to show a progress bar. Outside `jit` only.
        compile: None starts at once in NumPy, and compiles the search only where that pays. False never
            compiles it, and True does from the start, for a call that will be repeated many times. Under
            `jit`, `vmap` and `grad`, and for methods other than `Auto`, `Multistart` and
            `InteriorFlow`, it is always compiled. `stats["compiled"]` says whether any of it was.
        callback: Called with the best point so far (`x`, `fun` and `violation`) after each step of a local
            method, or at least each round of a global one. Its `StopIteration` acts as Ctrl-C does.
            Outside `jit` only.

    Raises:
        ValueError: If the method cannot take this kind of problem, or an option is wrong.
    """
    prover = None
    if isinstance(method, Auto) and time_limit is not None:
        prover = ProofSchedule(functools.partial(_attempt, problem, key), time_limit)
    options = (key, tol, feasibility_tol, time_limit, progress, compile, callback, prover)
    solution = run(problem, method, *options, pins_kinks=True)
    return prover.concluded(solution) if prover else solution


def _attempt(problem: Problem, key: Array | None, tolerances: Tolerances) -> Proving:
    from jaxtraj.proofs.attempt import ProofAttempt  # HiGHS and SciPy are slow to import.

    return ProofAttempt(problem, as_key(key), tolerances)


def minimize(fun: Callable[..., Scalar], x0: PyTree = None, **keywords: Any) -> Solution:
    """Minimise `fun`. Takes the keywords of both `Problem` and `solve`."""
    _refuse_unknown(keywords)
    options = {name: keywords.pop(name) for name in _OF_SOLVE if name in keywords}
    return solve(Problem(fun, x0, **keywords), **options)


def maximize(fun: Callable[..., Scalar], x0: PyTree = None, **keywords: Any) -> Solution:
    """Maximise `fun`. The value and the bound keep that sense; the multipliers are those of `-fun`."""
    return minimize(fun, x0, maximize=True, **keywords)


def _refuse_unknown(keywords: dict[str, object]) -> None:
    known = [*inspect.signature(Problem.__init__).parameters, *_OF_SOLVE][3:]  # Past self, fun and x0.
    for name in keywords:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1, cutoff=0.75)
            advice = f"Did you mean `{close[0]}`?" if close else "For SciPy's, use `jaxtraj.scipy.minimize`."
            raise TypeError(f"There is no keyword `{name}`. The keywords are {', '.join(known)}. {advice}")
