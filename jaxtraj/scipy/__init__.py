"""`scipy.optimize.minimize`, with jaxtraj's search behind it."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from jaxtraj.core.method import LocalMethod, Method
from jaxtraj.core.status import Status
from jaxtraj.scipy.callback import Reporter
from jaxtraj.scipy.checks import Probes
from jaxtraj.scipy.functions import UserFunction, dense
from jaxtraj.scipy.problem import CheckedProblem
from jaxtraj.search.auto import Auto

__all__ = ["minimize"]

_SCIPYS_METHODS = """nelder-mead powell cg bfgs newton-cg l-bfgs-b tnc cobyla cobyqa slsqp trust-constr dogleg
    trust-ncg trust-exact trust-krylov""".split()  # noqa: SIM905
_SOLVE_OPTIONS = ("key", "feasibility_tol", "time_limit", "progress", "compile")
_MOST_STEPS = 10**8  # For `maxiter=np.inf`. Steps are counted in 32 bits.
_STOPPED_BY_CALLBACK = 99  # SciPy's status.
_NO_STEP = "`maxiter` is 0, so no step was taken."
_CHECK_FAILED = "The search was cut short, and the trace or the `jac` that it used is wrong at this point."
_WHY_IGNORED = {
    **dict.fromkeys(("jac", "hess", "hessp"), "JAX can trace the function, and computes exact derivatives"),
    **dict.fromkeys(("eps", "finite_diff_rel_step"), "it chooses the steps of any differences itself"),
    "ftol": "a small change in the value is never success; `tol` sets the optimality test",
    "keep_feasible": "only the bounds hold at every step",
    "method": "it is not one of SciPy's names, nor a jaxtraj method such as `jaxtraj.InteriorFlow()`",
}


def minimize(
    fun: Callable[..., object],
    x0: ArrayLike,
    args: object = (),
    method: str | Method | None = None,
    jac: Callable[..., ArrayLike] | str | bool | None = None,
    hess: object = None,
    hessp: Callable[..., ArrayLike] | None = None,
    bounds: optimize.Bounds | Iterable[Sequence[float | None]] | None = None,
    constraints: object = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> optimize.OptimizeResult:
    """Search for the global minimum, in float64, with SciPy's arguments and result.

    It also works as `scipy.optimize.minimize(..., method=jaxtraj.scipy.minimize)`. What it cannot honour,
    such as `ftol`, gets an `OptimizeWarning`.

    Args:
        fun: The objective. Unless JAX traces it faithfully, it is called as a `black_box`; and so is each
            constraint.
        x0: A vector, which is one of the starts.
        args: More arguments for `fun`, which gets them untouched.
        method: A jaxtraj method, or a name of SciPy's, which runs `Auto()`.
        jac: The gradient, or True if `fun` returns it too. Only a black box uses it, once it is checked.
        hess: The Hessian, which only a black box uses.
        hessp: Its product with a vector, likewise.
        bounds: A `Bounds`, or a `(lower, upper)` pair for each variable.
        constraints: Dicts, `LinearConstraint` and `NonlinearConstraint`: one, or a list of them.
        tol: For optimality, as for `solve`. With 0 it is the default.
        callback: In any of SciPy's three forms. It may raise `StopIteration`.
        options: `maxiter`, `gtol` and `disp`; `integer`, as for `Problem`; and `key`, `feasibility_tol`,
            `time_limit`, `progress` and `compile`, as for `solve`.
        **more_options: Options by name, which is how SciPy passes them to a `method`.

    Returns:
        SciPy's fields, with SLSQP's `multipliers`, trust-constr's `v`, and the whole `solution`.
    """
    _check_types(fun, method, jac)
    unused = {**more_options, **(options or {})}  # Each option is taken out as it is used.
    takes_no_step = unused.get("maxiter") == 0 and unused.pop("maxiter") == 0
    method = unused.pop("method", method)
    settings = {name: unused.pop(name) for name in _SOLVE_OPTIONS if name in unused}
    settings["method"] = _with_step_limit(_method(method, unused), unused)
    settings["tol"] = unused.pop("gtol", unused.pop("tol", tol)) or None
    shown, integer = unused.pop("disp", False), unused.pop("integer", None)

    x0 = np.atleast_1d(np.asarray(x0, float))
    if x0.ndim != 1:
        raise ValueError(f"`x0` must have one dimension, but has shape {x0.shape}.")
    args = args if isinstance(args, tuple) else (args,)
    with jax.enable_x64(True):
        objective = functools.partial(_objective, fun, args, jac, hess, hessp)
        checked = CheckedProblem(objective, x0, bounds, constraints, integer)
        derivatives = {"jac": jac, "hess": hess, "hessp": hessp} if checked.objective.is_traced else {}
        unused |= {name: value for name, value in derivatives.items() if value is True or callable(value)}
        for name in dict.fromkeys([n for n in unused if unused[n] is not None] + checked.rows.ignored()):
            _warn(name, _WHY_IGNORED.get(name, "it has no such option"))
        if takes_no_step:
            result = checked.measured(checked.start)
            result.update(
                success=False, status=int(Status.max_steps), message=_NO_STEP, nit=0, nfev=1, njev=1
            )
        else:
            is_trust_constr = str(method).lower() == "trust-constr"
            reporter = None if callback is None else Reporter(callback, checked.measured, is_trust_constr)
            result = _solved(checked, reporter, bounds is not None, settings)
            if shown:
                print(result.solution)
        result.jac = checked.gradient(result.x)
    for function in checked.functions:
        if function.has_wrong_jac:
            _warn("jac", f"it is not the derivative of `{function.name}`, so finite differences are taken")
    if not checked.objective.is_traced:
        result.nfev = checked.objective.calls
    return result


def _warn(name: str, reason: str) -> None:
    warnings.warn(f"jaxtraj ignores `{name}`: {reason}.", optimize.OptimizeWarning, stacklevel=3)


def _check_types(fun: object, method: object, jac: object) -> None:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not a {type(fun).__name__}.")
    for name, value, kinds in (("method", method, str | Method), ("jac", jac, str | int | np.bool_)):
        if not (value is None or isinstance(value, kinds) or callable(value)):
            raise TypeError(
                f"`{name}` cannot be a {type(value).__name__}. The arguments come in SciPy's order, "
                "so pass `bounds=` and `constraints=` by name."
            )


def _method(given: object, unused: dict[str, Any]) -> Method:
    if isinstance(given, Method):
        return given
    if str(given).lower() not in _SCIPYS_METHODS:
        unused["method"] = given
    return Auto()


def _with_step_limit(method: Method, options: dict[str, Any]) -> Method:
    """Takes `maxiter` out of the options, if there is a local method to give it to."""
    if options.get("maxiter") is None:
        return method
    if isinstance(method, LocalMethod):
        return dataclasses.replace(method, max_steps=int(min(options.pop("maxiter"), _MOST_STEPS)))
    local = getattr(method, "local", None)
    return method if local is None else dataclasses.replace(method, local=_with_step_limit(local, options))


def _objective(
    fun: Callable[..., object],
    args: tuple[object, ...],
    jac: object,
    hess: object,
    hessp: Callable[..., ArrayLike] | None,
    x0: np.ndarray,
    probes: Probes,
) -> UserFunction:
    if type(fun).__name__ == "MemoizeJac":  # What SciPy makes of `jac=True`.
        fun, jac = vars(fun)["fun"], True

    def hessian(x: np.ndarray) -> np.ndarray | list[ArrayLike]:
        if callable(hess):
            return dense(hess(x, *args), len(x))
        assert hessp is not None
        return [hessp(x.copy(), unit, *args) for unit in np.eye(len(x))]

    gradient = (lambda x: jac(x, *args)) if callable(jac) else jac
    name, is_curved = getattr(fun, "__name__", "fun"), callable(hess) or callable(hessp)
    return UserFunction(lambda x: fun(x, *args), name, x0, probes, gradient, is_curved and hessian)


def _solved(
    checked: CheckedProblem, reporter: Reporter | None, has_bounds: bool, settings: dict[str, Any]
) -> optimize.OptimizeResult:
    solution, has_passed = checked.solve(callback=reporter, **settings)
    status, message = int(solution.status), solution.message
    if reporter is not None and reporter.has_stopped:
        status, message = _STOPPED_BY_CALLBACK, "`callback` raised `StopIteration`."
    elif not has_passed:
        status, message = int(Status.interrupted), _CHECK_FAILED
    result = checked.measured(np.array(solution.x))
    result.update(success=status == Status.converged, status=status, message=message, solution=solution)
    counts = {"nit": "steps", "nfev": "fun_evals", "njev": "grad_evals"}
    result.update({name: int(solution.stats[count]) for name, count in counts.items()})
    result.multipliers = checked.rows.slsqp_multipliers(solution)
    result.v = checked.rows.trust_constr_multipliers(solution)
    if has_bounds:
        result.v.append(np.asarray(solution.multipliers.upper) - np.asarray(solution.multipliers.lower))
    return result
