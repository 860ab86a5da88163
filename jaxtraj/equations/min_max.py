"""`minimax`."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import compiled, constant, is_staged
from jaxtraj.base.trees import Array, PyTree, gated, is_traced
from jaxtraj.core import arguments
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.layout import Layout
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.engine.solve import run
from jaxtraj.equations.implicit import implicitly
from jaxtraj.equations.saddle_flow import SaddleFlow
from jaxtraj.symbolic.undefined import defined_if

_MOST_VARIABLES = 4000


def minimax(
    fun: Callable[..., float | Array],
    x0: PyTree,
    y0: PyTree,
    *,
    args: PyTree = (),
    x_lower: PyTree = None,
    x_upper: PyTree = None,
    y_lower: PyTree = None,
    y_upper: PyTree = None,
    tol: float | Array | None = None,
    max_steps: int = 1000,
    record: bool = False,
    time_limit: float | None = None,
) -> Solution:
    """Solve `min_x max_y fun(x, y, *args)` on boxes.

    If `fun` is convex in `x` and concave in `y`, a success is a global saddle point. Otherwise it is a local
    one: `y` is a local maximum for that `x`, and `x` is a local minimum of the value as `y` follows it.

    Args:
        fun: A twice differentiable JAX function that returns one number.
        x0: The start of the minimising player: a scalar, an array or a pytree.
        y0: That of the maximising player.
        args: More arguments for `fun`. The solution can be differentiated with respect to them and the
            bounds.
        x_lower: Like `x0`, or a scalar or pytree prefix. `None` and `inf` leave a side open.
        x_upper: Likewise.
        y_lower: Like `y0`.
        y_upper: Likewise.
        tol: For optimality, as in `solve`.
        max_steps: The most Newton iterations.
        record: Whether to keep the trajectory.
        time_limit: Seconds after which the last point comes back. Outside `jit` only.

    Returns:
        A `Solution` whose `x` is `(x, y)`. The multipliers of the bounds on `y` are those of minimising
        `-fun`.

    Raises:
        ValueError: If the problem is stated wrongly, or has more than 4,000 variables.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not a {type(fun).__name__}.")
    dtype = arguments.precision((x0, y0))
    x, y = _player("x", x0, x_lower, x_upper, dtype), _player("y", y0, y_lower, y_upper, dtype)
    layouts = Layout.of(x[0]), Layout.of(y[0])
    if layouts[0].size + layouts[1].size > _MOST_VARIABLES:
        raise ValueError(f"`minimax` stores the Hessian, and takes at most {_MOST_VARIABLES:,} variables.")

    @functools.wraps(fun)
    def joint(both: _Pair, *args: PyTree) -> float | Array:
        return fun(*both, *args)

    start, lower, upper = map(_Pair, zip(x, y))
    names = [layout.name(index, name) for layout, name in zip(layouts, "xy") for index in range(layout.size)]
    problem = Problem(joint, start, args=args, lower=lower, upper=upper, names=names)
    method, flat = SaddleFlow(layouts[0].size, max_steps=max_steps, record=record), problem.differentiable()
    # `run` would attach the derivatives of a minimum. So it gets constants, and those of a saddle follow.
    frozen = jax.tree.map(lambda a: constant(a) if is_traced(a) else a, problem)
    solution = run(frozen, method, tol=tol, time_limit=time_limit)
    saddle = (solution.x, solution.fun, solution.success)
    value, point, lower, upper = _for_two_players(flat, method, *saddle, is_staged(flat))
    unflatten = problem.shapes.x.unflatten
    multipliers = dataclasses.replace(solution.multipliers, lower=unflatten(lower), upper=unflatten(upper))
    solution = dataclasses.replace(
        solution, x=unflatten(point), fun=value, multipliers=multipliers, method_name="minimax"
    )
    return jax.tree.map(lambda n: tuple(n) if isinstance(n, _Pair) else n, solution, is_leaf=_is_pair)


class _Pair(tuple[PyTree, PyTree]):
    """Two players' variables. A plain tuple of two scalars would be read as one vector."""


jax.tree_util.register_pytree_node(_Pair, lambda pair: (tuple(pair), None), lambda _, parts: _Pair(parts))


def _is_pair(node: object) -> bool:
    return isinstance(node, _Pair)


def _player(
    name: str, start: PyTree, lower: PyTree, upper: PyTree, dtype: np.dtype
) -> tuple[PyTree, PyTree, PyTree]:
    """One player's start and bounds, as arrays of one structure."""
    like = arguments.as_arrays(start, f"{name}0")
    if Layout.of(like).size == 0:
        raise ValueError(f"`{name}0` is empty: each player needs a variable.")
    return (
        arguments.broadcast_like(like, like, f"{name}0", np.nan, dtype),
        arguments.broadcast_like(lower, like, f"{name}_lower", -np.inf, dtype),
        arguments.broadcast_like(upper, like, f"{name}_upper", np.inf, dtype),
    )


@compiled
def _for_two_players(
    original: FlatProblem, method: SaddleFlow, point: PyTree, fun: Array, success: Array, differentiable: bool
) -> tuple[Array, Array, Array, Array]:
    """The value, the flat point, and the multipliers of its lower and upper bounds, for two players."""

    def signed_gradient(problem: FlatProblem, z: Array) -> Array:
        return method.signs(problem) * jax.grad(problem.objective)(z)

    def conditions(problem: FlatProblem, z: Array) -> Array:
        """What is zero at the point: the distance to a bound that holds, or else the gradient."""
        gradient = signed_gradient(problem, z)
        at_lower = (problem.lower == problem.upper) | ((z <= problem.lower) & (gradient > 0))
        at_upper = (z >= problem.upper) & (gradient < 0)
        return jnp.where(at_lower, z - problem.lower, jnp.where(at_upper, z - problem.upper, gradient))

    def with_multipliers(problem: FlatProblem, z: Array) -> tuple[Array, Array, Array]:
        gradient = signed_gradient(problem, z)
        lower = jnp.where((z <= problem.lower) & (gradient > 0), gradient, 0)
        return z, lower, jnp.where((z >= problem.upper) & (gradient < 0), -gradient, 0)

    z = Layout.of(point).flatten(point, original.dtype)
    if not differentiable:
        return fun, *with_multipliers(original, z)
    (z, is_regular), problem = implicitly(conditions, original, z, success), gated(success, original)
    fun = defined_if(success, original, problem.objective(z))
    return fun, *defined_if(is_regular, original, with_multipliers(problem, z))
