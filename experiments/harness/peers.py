"""The solvers that jaxtraj is measured against, and a check of a point outside them all.

IPOPT, POUNCE and SCIP get a `Problem` as scalar expressions, so they have exact derivatives with no Python in
their loops. SLSQP gets values and exact derivatives from one jitted call a point. Each runs on one thread.
Points are flat vectors, and values are in the problem's own sense.
"""

import collections
import functools
import math
import operator
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from jaxtraj import Problem
from jaxtraj.core.flat import FlatProblem
from jaxtraj.expressions.tape import Tape, tape_of

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Read when IPOPT's libraries load.
os.environ["RUST_LOG"] = "off"  # POUNCE logs whatever its `print_level`.

_IPOPT_OPTIONS = {"print_level": 0, "tol": 1e-8, "constr_viol_tol": 4e-7, "max_iter": 500}


class Unsupported(Exception):
    """The peer has no way to state this problem."""


class Result(NamedTuple):
    x: np.ndarray  # NaN if the peer found no point.
    success: bool  # The peer's own claim. For SCIP it is a proof of global optimality.
    steps: int  # Iterations, or SCIP's nodes.
    bound: float = math.nan


def checker(problem: Problem) -> Callable[[Any], tuple[Any, Any]]:
    """A function from a point, or rows of points, to the value and the largest violation.

    It calls the user's own functions, and shares no code with a solver's test. The violation covers rows,
    bounds and integrality, and is infinite where anything is NaN.
    """
    flat, layout = problem.flatten(), problem.shapes.x

    @jax.jit
    @jax.vmap
    def evaluate(x: jax.Array) -> list[jax.Array]:
        results = [
            f(layout.unflatten(x), *problem.args) if f else []
            for f in (problem.fun, problem.ineq, problem.eq)
        ]
        return [jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(r))]) for r in results]

    def check(points: Any) -> tuple[Any, Any]:
        x = np.atleast_2d(np.asarray(points, float))
        fun, ineq, eq = map(np.asarray, evaluate(x))
        with np.errstate(invalid="ignore"):
            fractions = np.abs(x - np.round(x))[:, flat.is_integer]
            misses = np.hstack([ineq, np.abs(eq), flat.lower - x, x - flat.upper, fractions, 0 * fun])
        violation = np.nan_to_num(misses.max(1), nan=np.inf, posinf=np.inf) + 0.0
        return (fun[:, 0], violation) if np.ndim(points) == 2 else (float(fun[0, 0]), float(violation[0]))

    return check


class Ipopt:
    """IPOPT through CasADi's SX. Build it once, and call it for each start. It relaxes integers.

    With `parametric=True` the problem's data stays symbolic: pass `parameters=ipopt.parameters_of(other)` to
    solve a problem that differs only in its `args`. Further keywords are IPOPT's options.
    """

    def __init__(self, problem: Problem, parametric: bool = False, **options: Any) -> None:
        import casadi

        self._flat = flat = problem.flatten()
        self._tape = _tape(flat)
        numbers = _numbers(self._tape, flat)
        self._literals = len(flat.functions.program.scalars) if parametric else len(numbers)
        self._parameters = np.array(numbers[self._literals :])
        x, data = casadi.SX.sym("x", flat.size), casadi.SX.sym("p", len(self._parameters))
        same_name = "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh erf sign".split()  # noqa: SIM905
        functions = {name: getattr(casadi, name) for name in same_name} | {
            "abs": casadi.fabs,
            "max": casadi.fmax,
            "min": casadi.fmin,
            "logistic": lambda u: 1 / (1 + casadi.exp(-u)),
            "logaddexp": lambda a, b: casadi.logsumexp(casadi.vertcat(a, b)),
        }
        parameters = numbers[: self._literals] + [data[i] for i in range(len(self._parameters))]
        objective, *rows = map(casadi.SX, _translate(self._tape, x, parameters, functions, sum))
        self._solver = casadi.nlpsol(
            "peer",
            "ipopt",
            {"x": x, "p": data, "f": objective, "g": casadi.vertcat(*rows)},
            {
                "ipopt": _IPOPT_OPTIONS | {"sb": "yes"} | options,
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
            },
        )
        self._lowest_rows = np.where(flat.is_inequality, -np.inf, 0)

    def parameters_of(self, problem: Problem) -> np.ndarray:
        return np.array(_numbers(self._tape, problem.flatten())[self._literals :])

    def __call__(self, start: Any, parameters: Any = None, bounds: tuple[Any, Any] | None = None) -> Result:
        lower, upper = bounds or (self._flat.lower, self._flat.upper)
        data = self._parameters if parameters is None else parameters
        end = self._solver(x0=np.asarray(start), p=data, lbx=lower, ubx=upper, lbg=self._lowest_rows, ubg=0)
        stats = self._solver.stats()
        return Result(end["x"].full().ravel(), stats["success"], stats.get("iter_count", 0))


class Pounce:
    """POUNCE by its native path, with `Ipopt`'s options. Call it for each start, or give it `many`."""

    def __init__(self, problem: Problem, **options: Any) -> None:
        import pounce

        flat, expr = problem.flatten(), pounce.NlExpr
        tape, self._solve, self._options = _tape(flat), pounce.solve_nlp_batch, _IPOPT_OPTIONS | options
        same_name = "sqrt exp log sin cos tan asin acos atan sinh cosh tanh erf max min".split()  # noqa: SIM905
        functions = {name: getattr(expr, name) for name in same_name} | {"abs": abs}
        objective, *rows = (
            expr.const_(value) if isinstance(value, float) else value
            for value in _translate(tape, expr.vars(flat.size), _numbers(tape, flat), functions, expr.sum)
        )
        sides = flat.lower, flat.upper, np.where(flat.is_inequality, -np.inf, 0), np.zeros(flat.rows)
        limits = {n: np.clip(a, -1e19, 1e19).tolist() for n, a in zip(("x_l", "x_u", "g_l", "g_u"), sides)}
        self._problem = pounce.build_nl_problem(n=flat.size, objective=objective, constraints=rows, **limits)

    def many(self, starts: Any) -> list[Result]:
        ends = self._solve(
            [self._problem] * len(starts),
            x0s=list(np.asarray(starts, float)),
            options=self._options,
            parallel=False,
            share_structure=True,
        )
        return [Result(x, info["status"] in (0, 1), info["iter_count"]) for x, info in ends]

    def __call__(self, start: Any) -> Result:
        return self.many([start])[0]


class Slsqp:
    """SciPy's SLSQP. Building it compiles; call it for each start. Further keywords are its options."""

    def __init__(self, problem: Problem, **options: Any) -> None:
        self._flat = flat = problem.flatten()
        self._options = {"ftol": 1e-8, "maxiter": 500} | options
        signs = np.concatenate([[1], np.where(flat.is_inequality, -1, 1)])  # SciPy wants `ineq >= 0`.
        differentiate = jax.jacrev if flat.rows < flat.size else jax.jacfwd

        def values(x: jax.Array) -> jax.Array:
            return signs * jnp.hstack(flat.values(x))

        both = jax.jit(lambda x: jnp.column_stack([values(x), differentiate(values)(x)]))
        both(np.zeros(flat.size))
        self._at = functools.lru_cache(1)(lambda x: np.asarray(both(np.frombuffer(x))))
        kinds = {"ineq": slice(1, 1 + flat.inequalities), "eq": slice(1 + flat.inequalities, 1 + flat.rows)}
        self._constraints = [
            {"type": kind, "fun": self._part(rows, 0), "jac": self._part(rows, slice(1, None))}
            for kind, rows in kinds.items()
            if rows.stop > rows.start
        ]

    def _part(self, *index: Any) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: self._at(x.tobytes())[index].copy()

    def __call__(self, start: Any) -> Result:
        end = scipy.optimize.minimize(
            self._part(0, 0),
            np.asarray(start, float),
            jac=self._part(0, slice(1, None)),
            method="SLSQP",
            bounds=scipy.optimize.Bounds(self._flat.lower, self._flat.upper),
            constraints=self._constraints,
            options=self._options,
        )
        return Result(end.x, bool(end.success), end.get("nit", 0))


def scip(
    problem: Problem,
    time_limit: float,
    gap: float = 0.0,
    target: float | None = None,
    absolute_gap: float = 0.0,
) -> Result:
    """SCIP's spatial branch and bound. It stops at either gap, or on reaching the value `target`."""
    import pyscipopt

    flat, sign = problem.flatten(), -1 if problem.maximize else 1
    tape, model = _tape(flat), pyscipopt.Model()
    model.hideOutput()
    model.setParams(
        {"limits/time": time_limit, "limits/gap": gap, "limits/absgap": absolute_gap, "lp/threads": 1}
    )
    x = [
        model.addVar(vtype="I" if whole else "C", lb=max(lower, -1e20), ub=min(upper, 1e20))
        for lower, upper, whole in zip(flat.lower, flat.upper, flat.is_integer)
    ]
    nested = pyscipopt.scip.buildGenExprObj  # Keeps pyscipopt from multiplying out products of sums.
    functions = {name: getattr(pyscipopt, name) for name in ("sqrt", "exp", "log", "sin", "cos")} | {
        "abs": abs,
        "sum": nested,
        "pow": lambda u, v: nested(u) ** v if isinstance(v, float) else pyscipopt.exp(v * pyscipopt.log(u)),
    }
    objective, *rows = (
        pyscipopt.Expr() + value if isinstance(value, float) else value
        for value in _translate(tape, x, _numbers(tape, flat), functions, pyscipopt.quicksum)
    )
    for row, is_inequality in zip(rows, flat.is_inequality):
        model.addCons(row <= 0 if is_inequality else row == 0)
    if not isinstance(objective, pyscipopt.Expr) or objective.degree() > 1:
        level = model.addVar(lb=None)
        model.addCons(objective - level <= 0)
        objective = level
    model.setObjective(objective)
    if target is not None:
        model.setParam("limits/primal", sign * target)
    model.optimize()
    point = [model.getVal(variable) for variable in x] if model.getNSols() else [math.nan] * flat.size
    proven = model.getStatus() in ("optimal", "gaplimit")
    return Result(np.array(point), proven, model.getNTotalNodes(), sign * model.getDualbound())


def _tape(flat: FlatProblem) -> Tape:
    tape = tape_of(flat.functions.program)
    if tape is None:
        raise Unsupported("The problem has no form as scalar expressions.")
    return tape


def _numbers(tape: Tape, flat: FlatProblem) -> list[float]:
    return np.asarray(tape.parameters(flat.functions), float).tolist()


def _translate(
    tape: Tape, x: Any, parameters: Sequence[Any], functions: dict[str, Any], total: Callable[..., Any]
) -> list[Any]:
    """The objective and the rows in a peer's own expressions. What is constant stays a Python float."""
    functions = {"reciprocal": lambda u: 1 / u, "pow": operator.pow, "sum": lambda u: u} | functions

    def polynomial(terms: Any) -> Any:
        products = []
        for monomial, coefficient in terms:
            powers = collections.Counter(monomial).items()
            products.append(
                math.prod((node(n) ** p if p > 1 else node(n) for n, p in powers), start=coefficient)
            )
        return float(sum(products)) if all(isinstance(p, float) for p in products) else total(products)

    @functools.cache
    def node(number: int) -> Any:
        kind, arguments, data = tape.graph.nodes[number]
        if kind in ("input", "parameter"):
            return x[data[1]] if kind == "input" else parameters[data[0]]
        if kind not in functions:
            raise Unsupported(f"The peer has no function `{kind}`.")
        if kind != "sum":
            return functions[kind](*map(node, arguments))
        value = polynomial(data)
        return value if isinstance(value, float) else functions["sum"](value)

    return [polynomial(value.terms.items()) for value in tape.values]
