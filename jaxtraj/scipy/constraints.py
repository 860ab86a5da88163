"""SciPy's bounds and constraints as jaxtraj's."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from jaxtraj.base.trees import Array
from jaxtraj.core.layout import Layout
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.scipy.checks import Probes
from jaxtraj.scipy.functions import UserFunction, dense


def box(
    bounds: optimize.Bounds | Iterable[Sequence[float | None]] | None, size: int
) -> dict[str, np.ndarray]:
    """`lower` and `upper`, for a `Problem`."""
    if bounds is None:
        return {}
    if isinstance(bounds, optimize.Bounds):
        lower, upper = np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub)
    else:
        pairs = list(bounds)
        if not pairs or not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
            raise ValueError("`bounds` must be a `Bounds`, or a `(lower, upper)` pair for each variable.")
        lower, upper = zip(*pairs)
    if len(lower) not in (1, size):
        raise ValueError(f"`bounds` has {len(lower)} entries, but `x0` has {size}.")
    return {
        name: np.resize(
            [missing if value is None else np.asarray(value, float).item() for value in side], size
        )
        for name, side, missing in (("lower", lower, -np.inf), ("upper", upper, np.inf))
    }


class _Constraint(NamedTuple):
    """`lower <= function(x) <= upper`, which all of SciPy's forms come to. A matrix is a linear function."""

    function: UserFunction | np.ndarray
    lower: ArrayLike
    upper: ArrayLike
    unknown: list[str]  # The names of its options that are never used.
    derivatives: list[str]  # The names of its derivatives, which only a black box uses.

    def stand_in(self, x: Array) -> Array:
        return self.function.stand_in(x) if isinstance(self.function, UserFunction) else self.function @ x

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.function.values(x) if isinstance(self.function, UserFunction) else self.function @ x


def _standard(given: object, name: str, x0: np.ndarray, probes: Probes) -> _Constraint:
    if isinstance(given, Mapping):
        kind, args, jac = str(given.get("type")).lower(), given.get("args", ()), given.get("jac")
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(
                'A dict in `constraints` needs a "type" of "eq" or "ineq", and a function "fun".'
            )
        slopes = callable(jac) and (lambda x: jac(x, *args))
        function = UserFunction(lambda x: given["fun"](x, *args), name, x0, probes, slopes)
        known = ("type", "fun", "args", "jac")
        unknown = [key for key, value in given.items() if key not in known and value is not None]
        return _Constraint(function, 0, 0 if kind == "eq" else np.inf, unknown, ["jac"] * callable(jac))
    if not isinstance(given, optimize.LinearConstraint | optimize.NonlinearConstraint):
        raise TypeError(
            f"`constraints` takes dicts, `LinearConstraint` and `NonlinearConstraint`, not {given!r}."
        )
    unknown = ["keep_feasible"] * bool(np.any(given.keep_feasible))
    if isinstance(given, optimize.LinearConstraint):
        matrix = sparse.coo_array(given.A).toarray().astype(float)
        return _Constraint(matrix, given.lb, given.ub, unknown, [])
    weighted: Any = given.hess

    def hessians(x: np.ndarray) -> list[np.ndarray]:
        return [dense(weighted(x.copy(), unit), len(x)) for unit in np.eye(np.size(given.fun(x.copy())))]

    function = UserFunction(given.fun, name, x0, probes, given.jac, callable(weighted) and hessians)
    derivatives = [key for key in ("jac", "hess") if callable(getattr(given, key))]
    return _Constraint(function, given.lb, given.ub, unknown, derivatives)


class ConstraintRows:
    """Two-sided constraints as jaxtraj's rows: one for each finite side, or one equality."""

    def __init__(self, given: Any, x0: np.ndarray, limits: dict[str, Any], probes: Probes) -> None:
        is_one = isinstance(given, Mapping | optimize.LinearConstraint | optimize.NonlinearConstraint)
        listed = () if given is None or (is_one and not given) else [given] if is_one else given
        self._constraints = constraints = [
            _standard(each, f"constraints[{number}]", x0, probes) for number, each in enumerate(listed)
        ]
        self.functions = [each.function for each in constraints if isinstance(each.function, UserFunction)]
        stand_in = Problem(lambda x: 0.0, x0, ineq=lambda x: [c.stand_in(x) for c in constraints], **limits)
        layout = stand_in.shapes.ineq
        self._sizes = [Layout.of(part).size for part in layout.unflatten(np.zeros(layout.size))]
        self._constraint_of = np.repeat(np.arange(len(self._sizes)), self._sizes)
        sides = [np.zeros((2, 0))]
        for number, (constraint, size) in enumerate(zip(constraints, self._sizes)):
            lower = np.ravel(np.asarray(constraint.lower, float))
            upper = np.ravel(np.asarray(constraint.upper, float))
            if {len(lower), len(upper)} - {1, size} or not np.all(lower <= upper):
                raise ValueError(f"`constraints[{number}]` has {size} values, and needs `lb <= ub` for each.")
            sides.append(np.array([np.resize(lower, size), np.resize(upper, size)]))
        lower, upper = np.concatenate(sides, axis=1)
        if np.any((lower == np.inf) | (upper == -np.inf)):
            raise ValueError("In `constraints`, an `lb` is +inf or a `ub` is -inf.")
        below, above = (np.flatnonzero(np.isfinite(side) & (lower < upper)) for side in (upper, lower))
        equal = np.flatnonzero(lower == upper)
        # Row `i` is `_signs[i] * (values[_places[i]] - _limits[i])`, for the values of all constraints
        # joined.
        self._inequalities = len(below) + len(above)
        self._places = np.concatenate([below, above, equal])
        self._limits = np.concatenate([upper[below], lower[above], lower[equal]])
        self._signs = np.repeat([1.0, -1.0, 1.0], [len(below), len(above), len(equal)])

    def arguments(self) -> dict[str, Any]:
        """`ineq`, `eq` and `row_names`, for a `Problem`."""

        def rows(part: slice) -> Callable[[Array], Array]:
            places = self._places[part]

            def function(x: Array) -> Array:
                values = [
                    each.stand_in(x) if number in self._constraint_of[places] else np.zeros(size)
                    for number, (each, size) in enumerate(zip(self._constraints, self._sizes))
                ]
                joined = jnp.asarray(Layout.of(values).flatten(values, float))
                return self._signs[part] * (joined[places] - self._limits[part])

            return function

        names = [
            f"constraints[{number}]" + f"[{index}]" * (size > 1)
            for number, size in enumerate(self._sizes)
            for index in range(size)
        ]
        parts = {"ineq": slice(self._inequalities), "eq": slice(self._inequalities, None)}
        functions = {name: rows(part) for name, part in parts.items() if len(self._places[part])}
        return {**functions, "row_names": [names[place] for place in self._places]}

    def ignored(self) -> list[str]:
        """The names of what the constraints have that the solve does not use."""
        return [
            name
            for each in self._constraints
            for name in each.unknown + each.derivatives * getattr(each.function, "is_traced", False)
        ]

    def violation(self, x: np.ndarray) -> float:
        """The largest violation, by the user's own functions."""
        parts = [np.resize(each.values(x), size) for each, size in zip(self._constraints, self._sizes)]
        rows = self._signs * (np.concatenate([[], *parts])[self._places] - self._limits)
        return float(np.max([0, *rows, *-rows[self._inequalities :]]))

    def trust_constr_multipliers(self, solution: Solution) -> list[np.ndarray]:
        """An array for each constraint, which is positive where an upper limit binds."""
        joined = np.bincount(self._places, self._signs * _of_rows(solution), sum(self._sizes))
        return np.split(joined, np.cumsum(self._sizes, dtype=int))[:-1]

    def slsqp_multipliers(self, solution: Solution) -> np.ndarray:
        """One for each equality and then each inequality, in the order into which SciPy puts them."""
        is_equality = np.arange(len(self._places)) >= self._inequalities
        owners = self._constraint_of[self._places]
        # A constraint's lower limits precede its upper ones. If it has equalities too, they all go last.
        goes_last = np.isin(owners, owners[is_equality]) & ~is_equality
        order = np.lexsort((self._places, self._signs, owners, goes_last, ~is_equality))
        return (np.where(is_equality, -1, 1) * _of_rows(solution))[order]


def _of_rows(solution: Solution) -> np.ndarray:
    return np.concatenate([[], *jax.tree.leaves((solution.multipliers.ineq, solution.multipliers.eq))])
