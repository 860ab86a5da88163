"""`roots`: run a method's trajectories, keep the points that are roots, and tell them apart."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.backend.compiling import compiled, constant, is_staged, join, split
from jaxtraj.base.options import as_data, in_precision, require_count, require_number
from jaxtraj.base.trees import Array, PyTree, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.layout import Layout
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Minima
from jaxtraj.core.starts import spread
from jaxtraj.core.status import Status
from jaxtraj.engine.control import repeat, watching
from jaxtraj.engine.descend import descend
from jaxtraj.engine.handover import evaluating
from jaxtraj.engine.solve import as_key
from jaxtraj.equations.branin import Branin
from jaxtraj.equations.implicit import implicitly
from jaxtraj.equations.inertial_newton import InertialNewton
from jaxtraj.equations.system import RootMethod, State, System, is_root, polished
from jaxtraj.local.interior_flow import InteriorFlow
from jaxtraj.symbolic.undefined import defined_if
from jaxtraj.verdict import multipliers
from jaxtraj.verdict.minima import distinct
from jaxtraj.verdict.sensitivity import Values, with_derivatives

_LARGEST_JACOBIANS_BYTES = 2**30
_WORK_PER_CALL = 2**25  # About a tenth of a second, after which the clock is read.


def roots(
    fun: Callable[..., PyTree],
    x0: PyTree = None,
    *,
    args: PyTree = (),
    lower: PyTree = None,
    upper: PyTree = None,
    method: RootMethod | None = None,
    key: Array | None = None,
    tol: float | Array | None = None,
    max_roots: int = 64,
    time_limit: float | None = None,
) -> Minima:
    """The distinct solutions of `fun(x, *args) = 0` that the search finds within the bounds.

    Each candidate is polished by Newton's steps. Every residual must then be below 1e-8 (1e-4 in float32),
    and a millionth (a thousandth) of its size at points close by, or else within rounding. Two roots count as
    one if every variable agrees to 1e-5 (1e-3) of the larger of its size and 1, or of the box's width if that
    is less. They are ordered by `‖F‖`.

    Args:
        fun: A JAX function that returns any pytree of arrays.
        x0: One of the starts. Without it, the bounds give the shape of `x`.
        args: More arguments for `fun`. The roots can be differentiated with respect to them.
        lower: Like `x`, or a scalar or pytree prefix. Where a side is open, the starts are spread around
            `x0`.
        upper: Likewise.
        method: `Branin()` or `InertialNewton()`. By default the first for a square system, and else the
            second.
        key: A JAX key. Without one, the same call gives the same answer.
        tol: Take any end point at which no `|F|` is above this, in place of the default test, which also
            rejects a function that is merely small.
        max_roots: The length of the result. If `count` equals it, there may be more.
        time_limit: Seconds after which the roots so far come back, as they do on Ctrl-C. Outside `jit` only.

    Returns:
        The roots in `x`, their `‖F‖` in `fun`, and how often each was met in `hits`. With no root, `count` is
        0.

    Raises:
        ValueError: If the problem or an option is stated wrongly, or the method cannot take the system.
    """
    require_count("max_roots", max_roots)
    problem = _as_problem(fun, x0, args=args, lower=lower, upper=upper)
    flat = problem.differentiable()
    if tol is not None:
        require_number("tol", tol, above=0)
        tol = in_precision(as_data(tol), flat.dtype)
    method, key = _checked(method, flat), as_key(key)
    staged = is_staged(flat, method, key, tol)
    if staged:
        if time_limit is not None:
            raise ValueError("`time_limit` works only outside `jit`, `vmap` and `grad`.")
        arrays, rest = split((method, flat, key, tol))
        found = _staged_search(*join(constant(arrays), rest))
    else:
        with watching(time_limit), evaluating(flat):
            found = _search(method, flat, key, tol)
    return _collect(flat, *found, problem.shapes.x, max_roots, _is_least_squares(method), staged)


def _as_problem(fun: Callable[..., PyTree], x0: PyTree, **keywords: PyTree) -> Problem:
    """The equations as the `eq` of a problem. An error names `fun`, which is what the user passed."""
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not a {type(fun).__name__}.")
    try:
        return Problem(lambda *_: 0.0, x0, eq=fun, **keywords)
    except (TypeError, ValueError) as error:
        if "`eq`" not in str(error):
            raise
        raise type(error)(str(error).replace("`eq`", "`fun`")) from error.__cause__


def _checked(method: RootMethod | None, problem: FlatProblem) -> RootMethod:
    if problem.rows == 0:
        raise ValueError("`fun` returned no equation.")
    if method is None:
        method = Branin() if problem.rows == problem.size else InertialNewton()
    if not isinstance(method, RootMethod):
        raise TypeError(f"`method` must be `Branin()` or `InertialNewton()`, not {method!r}.")
    method.check(problem)
    needed = method.starts * (problem.rows + problem.size) * problem.size * problem.dtype.itemsize
    if needed > _LARGEST_JACOBIANS_BYTES:
        raise ValueError(
            f"The Jacobians of {method.starts} `starts` need {needed / 2**30:.1f} GB, and the limit is 1 GB. "
            "Lower `starts`, or minimise the sum of squares with `minimize`."
        )
    return in_precision(method, problem.dtype)


def _is_least_squares(method: RootMethod) -> bool:
    return isinstance(method, InertialNewton) and method.least_squares


def _search(
    method: RootMethod, problem: FlatProblem, key: Array, tol: float | Array | None
) -> tuple[Array, Array]:
    """Points, and a mask of those that pass the test."""
    system, states = _begin(method, problem, key)
    first = (states, np.int32(0), np.True_)  # With the steps so far, and whether to go on.
    states = repeat(lambda carry: carry[2], lambda carry: _advance(method, system, *carry[:2]), first)[0]
    points, valid = _tested(method, system, states, tol)
    if not _is_least_squares(method):
        return points, valid
    # Gauss–Newton steps are slow, and blind to maxima, where the residual is large.
    runs = descend(InteriorFlow(), _squares(problem), points)
    return _roots_or_minima(points, valid, runs.x, runs.status)


_staged_search = compiled(_search)


@compiled
def _begin(method: RootMethod[State], problem: FlatProblem, key: Array) -> tuple[System, State]:
    starts = spread(problem, key, max(method.starts, 16))
    system = System.of(problem, starts, balanced=not _is_least_squares(method))
    return system, jax.vmap(method.init, (None, 0))(system, starts[: method.starts])


@compiled
def _advance(
    method: RootMethod[State], system: System, states: State, steps: Array | np.int32
) -> tuple[State, Array | np.int32, Array | np.bool_]:
    problem = system.problem
    per_column = problem.functions.program.work() + problem.size * problem.rows + 256
    work = method.starts * problem.size * per_column
    end = jnp.minimum(steps + max(1, _WORK_PER_CALL // work), method.max_steps)

    def step(state: State) -> State:
        return choose(~state.done, method.step(system, state), state)

    states, steps = lax.while_loop(
        lambda carry: (carry[1] < end) & ~carry[0].done.all(),
        lambda carry: (jax.vmap(step)(carry[0]), carry[1] + 1),
        (states, steps),
    )
    return states, steps, (steps < method.max_steps) & ~states.done.all()


@compiled
def _tested(
    method: RootMethod[State], system: System, states: State, tol: float | Array | None
) -> tuple[Array, Array]:
    problem = system.problem

    def test(x: Array, wanted: Array) -> tuple[Array, Array]:
        x = polished(system, problem.clip(x), wanted)
        passes = is_root(system, x) if tol is None else jnp.all(jnp.abs(problem.values(x)[1]) <= tol)
        return x, wanted & passes & jnp.all(jnp.isfinite(x) & (problem.lower <= problem.upper))

    # One candidate of every start at a time, so that no more Jacobians are held than during the search.
    columns = jax.vmap(method.candidates, out_axes=1)(states)
    points, valid = lax.map(lambda column: jax.vmap(test)(*column), columns)
    return points.reshape(-1, problem.size), valid.ravel()


def _sum_of_squares(problem: FlatProblem, x: Array) -> Array:
    return jnp.sum(problem.values(x)[1] ** 2)


@compiled
def _squares(problem: FlatProblem) -> FlatProblem:
    return problem.with_functions(lambda x: (_sum_of_squares(problem, x), x[:0]))


@compiled
def _roots_or_minima(points: Array, is_exact: Array, minima: Array, status: Array) -> tuple[Array, Array]:
    return jnp.where(is_exact[:, None], points, minima), is_exact | (status == Status.converged)


def _equations(problem: FlatProblem, x: Array) -> Array:
    fixed = problem.lower == problem.upper
    rows = problem.values(jnp.where(fixed, problem.lower, x))[1]
    return jnp.concatenate([rows, jnp.where(fixed, x - problem.lower, 0)])


def _differentiable_root(problem: FlatProblem, x: Array, norm: Array, is_found: Array) -> tuple[Array, Array]:
    """A root that moves with the data, and its residual's norm. Both are NaN unless it `is_found`."""
    x, is_regular = implicitly(_equations, problem, x, is_found)
    return defined_if(is_regular, problem, _padded(x, norm, is_found))


def _differentiable_fit(problem: FlatProblem, x: Array, norm: Array, is_found: Array) -> tuple[Array, Array]:
    """The same for a minimum of the sum of squares."""
    squares = _squares(problem)
    y, residual, rows, active = multipliers.settle(constant(squares), x, None)
    values = Values(x, y, *multipliers.of_bounds(residual, active), rows, norm**2)
    status = jnp.where(is_found, Status.converged, Status.not_run)
    moving = with_derivatives(squares, values, active, status, is_found)
    norm = jnp.where(norm > 0, jnp.sqrt(jnp.where(is_found & (norm > 0), moving.fun, 1)), 0)
    return defined_if(is_found, problem, _padded(moving.x, norm, is_found))


def _padded(x: Array, norm: Array, is_found: Array) -> tuple[Array, Array]:
    return jnp.where(is_found, x, jnp.nan), jnp.where(is_found, norm, jnp.nan)


@compiled
def _collect(
    original: FlatProblem,
    points: Array,
    valid: Array,
    layout: Layout,
    max_roots: int,
    is_least_squares: bool,
    differentiable: bool,
) -> Minima:
    """The distinct roots among the valid points, with derivatives if the call is `differentiable`."""
    problem = lax.stop_gradient(original)
    norms = jnp.linalg.norm(jax.vmap(problem.values)(points)[1], axis=1)
    closeness = (1e-3 if original.dtype == np.float32 else 1e-5) * (10 if is_least_squares else 1)
    rows, hits = distinct(points, norms, valid, problem.lower, problem.upper, max_roots, closeness)
    with_tangents = _differentiable_fit if is_least_squares else _differentiable_root
    finished = functools.partial(with_tangents, original) if differentiable else _padded
    x, fun = jax.vmap(finished)(points[rows], norms[rows], hits > 0)
    return Minima(layout.unflatten(x), fun, hits, (hits > 0).sum())
