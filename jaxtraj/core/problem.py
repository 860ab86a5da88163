"""A problem as the user states it."""

import functools
from collections.abc import Iterator, Sequence
from typing import cast

import equinox as eqx
import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxtraj import backend
from jaxtraj.base.trees import Array, PyTree, Scalar, is_traced, namespace
from jaxtraj.core import arguments
from jaxtraj.core.black_box import Function
from jaxtraj.core.flat import FlatProblem, Tolerances
from jaxtraj.core.layout import Held, Layout, Shapes
from jaxtraj.core.solution import Multipliers
from jaxtraj.core.tracing import trace_problem, with_args
from jaxtraj.core.warm import flat_warm, point_and_multipliers
from jaxtraj.symbolic.opaque.differences import frame_of
from jaxtraj.symbolic.opaque.parts import takes_differences, with_parts
from jaxtraj.symbolic.program import Traced
from jaxtraj.symbolic.rewrites.nonfinite import with_finite_limits, with_masked_slopes

_TOL_OF_DIFFERENCES = {"float64": 1e-6, "float32": 1e-4}
_MOST_REHEARSALS = 64


class _Functions:
    """Holds the user's functions out of the pytree's leaves. They may be unhashable, or hold arrays."""

    def __init__(self, by_name: dict[str, Function | None]) -> None:
        self.by_name = by_name

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Functions) and all(f is other.by_name[n] for n, f in self.by_name.items())


class Problem(eqx.Module):
    """Minimise `fun(x, *args)` subject to `ineq(x, *args) <= 0`, `eq(x, *args) == 0` and the bounds.

    The functions are traced here, once. `x0`, `args` and the bounds are read again at each solve, so
    `equinox.tree_at` can replace them.

    Args:
        fun: The objective, a JAX function that returns one number.
        x0: A start: a scalar, an array or a pytree, real or complex. Leaves that are not numbers are held
            fixed. Without it, the bounds give the shape of `x`. A `Solution` is a warm start, from its point
            and its multipliers.
        args: More arguments for all three functions.
        lower: Like `x`, or a scalar or pytree prefix. `None` and `-inf` leave a side open.
        upper: Likewise.
        ineq: Returns any pytree of arrays, which must be at most zero. A dict gives them names.
        eq: Returns any pytree of arrays, which must be zero.
        integer: `True`, or a mask like `x`, for the variables that must be whole.
        maximize: Whether to maximise instead.
        names: A name for each element of `x`, for reports.
        row_names: A name for each inequality and then each equality, for reports.

    Raises:
        ValueError: If shapes disagree, `lower > upper`, `x0` is not finite or an index is out of range.
        TypeError: If a function cannot be traced, or returns a comparison.
    """

    x0: PyTree
    args: tuple[PyTree, ...]
    lower: PyTree
    upper: PyTree
    integer: PyTree
    _traced: Traced
    _exposed: Traced | None
    _warm: tuple[Multipliers, Scalar] | None
    maximize: bool = eqx.field(static=True)
    shapes: Shapes = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    _functions: _Functions = eqx.field(static=True)
    _built_in: Held = eqx.field(static=True)
    _whole: tuple[int, ...] = eqx.field(static=True)
    _place: backend.Place | None = eqx.field(static=True)

    __getattribute__ = object.__getattribute__  # Equinox would make a pytree of each bound method, slowly.

    def __init__(
        self,
        fun: Function,
        x0: PyTree = None,
        *,
        args: PyTree = (),
        lower: PyTree = None,
        upper: PyTree = None,
        ineq: Function | None = None,
        eq: Function | None = None,
        integer: PyTree = None,
        maximize: bool = False,
        names: Sequence[str] | None = None,
        row_names: Sequence[str] | None = None,
    ) -> None:
        self._place = backend.place_of((x0, lower, upper))  # They are about to become NumPy arrays.
        x0, self._warm = point_and_multipliers(x0)
        self.dtype = dtype = arguments.precision((lower, upper) if x0 is None else x0)
        like, held = (
            (arguments.shape_from_bounds(lower, upper), None) if x0 is None else arguments.variables(x0, "x0")
        )
        layout = Layout.of(like, held)
        if layout.size == 0:
            raise ValueError("`x0` is empty: there is nothing to optimise.")

        def spread(value: PyTree, name: str, missing: float, dtype: DTypeLike = dtype) -> PyTree:
            return None if value is None else arguments.broadcast_like(value, like, name, missing, dtype)

        self.x0 = None if x0 is None else spread(like, "x0", np.nan)
        self.lower, self.upper = spread(lower, "lower", -np.inf), spread(upper, "upper", np.inf)
        if is_traced(integer):
            raise ValueError("`integer` must be known while tracing: give a list or a NumPy array.")
        self.integer = spread(integer, "integer", False, bool)
        self._whole = tuple(np.flatnonzero(_vector(layout, self.integer, "integer", False, bool)).tolist())
        self.args = args if type(args) is tuple else (args,)
        self.maximize = bool(maximize)
        self._functions = _Functions({"fun": fun, "ineq": ineq, "eq": eq})
        points = functools.partial(_points_inside, layout, self.lower, self.upper, self.x0, dtype)
        sign = -1.0 if maximize else 1.0
        traced = trace_problem(self._functions.by_name, layout, dtype, self.args, sign, points)
        self._traced, self._exposed, self._built_in = traced.functions, traced.exposed, traced.built_in
        names = _names(names, layout.size, "names")
        row_names = _names(row_names, traced.ineq.size + traced.eq.size, "row_names")
        self.shapes = Shapes(layout, traced.ineq, traced.eq, names, row_names)
        self.flatten()

    @property
    def fun(self) -> Function:
        """The objective, as given."""
        return cast(Function, self._functions.by_name["fun"])

    @property
    def ineq(self) -> Function | None:
        """The inequalities, as given."""
        return self._functions.by_name["ineq"]

    @property
    def eq(self) -> Function | None:
        """The equalities, as given."""
        return self._functions.by_name["eq"]

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each element of `x`."""
        return self.shapes.names or tuple(map(self.shapes.variable_name, range(self.shapes.x.size)))

    @property
    def place(self) -> backend.Place | None:
        """The device that the user has put its arrays on, if any. A solve runs there."""
        return backend.place_of(self) or self._place

    def flatten(self, tol: Scalar | None = None, feasibility_tol: Scalar | None = None) -> FlatProblem:
        """The problem as methods see it: one vector of variables, one of rows, and always a minimum."""
        x0, warm = point_and_multipliers(self.x0)  # `tree_at` may have put a Solution there.
        lower, upper, x0 = _vectors(self.shapes.x, self.lower, self.upper, x0, self.dtype)
        _check(self, lower, upper, x0)
        if self._whole:
            xp, whole = namespace(lower, upper), np.isin(np.arange(len(lower)), self._whole)
            lower, upper = xp.where(whole, xp.ceil(lower), lower), xp.where(whole, xp.floor(upper), upper)
            if not is_traced((lower, upper)):
                message = "No whole number lies between `lower` and `upper` for `integer` {}."
                _refuse(self, lower > upper, message)
        tolerances = Tolerances.of(self.dtype, tol, feasibility_tol)
        functions = with_args(self._traced, self._built_in, self.args)
        flat = FlatProblem(functions, lower, upper, x0, tolerances, self.shapes.ineq.size, self._whole)
        if x0 is None or not (warm := warm or self._warm):
            return flat
        return flat.replace(warm=flat_warm(self.shapes, flat.clip(x0), *warm))

    def differentiable(self, tol: Scalar | None = None, feasibility_tol: Scalar | None = None) -> FlatProblem:
        """`flatten`, rewritten so that its kinks show, and every kind of derivative exists and is finite."""
        flat = self.flatten(tol, feasibility_tol)
        functions = flat.functions
        if self._exposed is not None:
            functions = with_args(self._exposed, self._built_in, self.args)
        if flat.inequalities:
            functions = with_finite_limits(functions)
        functions = _with_derivatives(functions, flat, as_one=False)
        if tol is None and takes_differences(functions.program):
            flat = self.flatten(_TOL_OF_DIFFERENCES[self.dtype.name], feasibility_tol)
        return flat.replace(functions=functions)

    def as_written(self, flat: FlatProblem, opaque: bool = False) -> FlatProblem:
        """`flat` with the user's own operations. If `opaque`, they are one compiled part."""
        functions = with_args(self._traced, self._built_in, self.args)
        return flat.replace(functions=_with_derivatives(functions, flat, as_one=opaque))


def _with_derivatives(functions: Traced, flat: FlatProblem, as_one: bool) -> Traced:
    return with_parts(with_masked_slopes(functions, as_one), lambda: frame_of(flat.lower, flat.upper), as_one)


def _vector(layout: Layout, value: PyTree, name: str, missing: float, dtype: DTypeLike) -> Array:
    like = layout.unflatten(np.zeros(layout.size, bool))
    tree = arguments.broadcast_like(value, like, name, missing, dtype)
    if name == "x0" or not layout.complex_leaves:
        return layout.flatten(tree, dtype)
    leaves = jax.tree.leaves(tree)
    for place in layout.complex_leaves:
        if name != "integer" and (is_traced(leaves[place]) or np.any(leaves[place] != missing)):
            raise ValueError(
                f"`{name}` bounds a complex number, which has no order. Bound a part of it in `ineq`."
            )
        leaves[place] = np.repeat(leaves[place], 2)
    return namespace(leaves).concatenate([leaf.ravel() for leaf in leaves])


def _vectors(
    layout: Layout, lower: PyTree, upper: PyTree, x0: PyTree, dtype: np.dtype
) -> tuple[Array, Array, Array | None]:
    return (
        _vector(layout, lower, "lower", -np.inf, dtype),
        _vector(layout, upper, "upper", np.inf, dtype),
        None if x0 is None else _vector(layout, x0, "x0", np.nan, dtype),
    )


def _points_inside(
    layout: Layout, lower: PyTree, upper: PyTree, x0: PyTree, dtype: np.dtype
) -> Iterator[np.ndarray]:
    """The start, and then scattered points, within the bounds as far as those are known."""
    lower, upper, x0 = (None if is_traced(value) else value for value in (lower, upper, x0))
    lower, upper, x0 = _vectors(layout, lower, upper, x0, dtype)
    start = np.clip(np.ones(layout.size) if x0 is None else np.nan_to_num(x0), lower, upper)
    low = np.where(np.isfinite(lower), lower, start - 2 * (1 + abs(start)))
    high = np.where(np.isfinite(upper), upper, start + 2 * (1 + abs(start)))
    fractions = np.random.default_rng(0).uniform(size=(_MOST_REHEARSALS, layout.size))
    points = [(low + high) / 2 if x0 is None else start, *(low + fractions * (high - low))]
    return (np.clip(point.astype(dtype), lower, upper) for point in points)


def _check(problem: Problem, lower: Array, upper: Array, x0: Array | None) -> None:
    if x0 is not None and not is_traced(x0):
        _refuse(problem, ~np.isfinite(x0), "`x0` is not finite at {}.")
    if not is_traced(lower):
        _refuse(problem, ~(lower < np.inf), "`lower` is NaN or +inf at {}.")
    if not is_traced(upper):
        _refuse(problem, ~(upper > -np.inf), "`upper` is NaN or -inf at {}.")
    if not is_traced((lower, upper)):
        _refuse(problem, lower > upper, "`lower` is above `upper` at {}.")


def _refuse(problem: Problem, wrong: Array, message: str) -> None:
    if wrong.any():
        raise ValueError(message.format(problem.shapes.variable_name(int(wrong.argmax()))))


def _names(names: Sequence[str] | None, count: int, argument: str) -> tuple[str, ...] | None:
    if names is not None and len(names) != count:
        raise ValueError(f"`{argument}` has {len(names)} entries, but {count} are needed.")
    return None if names is None else tuple(map(str, names))
