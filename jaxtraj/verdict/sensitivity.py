"""Derivatives of a solution, from the KKT conditions at it. No iteration of any method is differentiated.

They are those of the exact KKT point beside the answer, or NaN if there is none. All the work is inside a
rule of differentiation, so a solve that is not differentiated pays nothing, and has the same values.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxtraj.base.trees import Array, choose, gated
from jaxtraj.core import sparse
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.slopes import has_small_jacobian
from jaxtraj.core.status import Status
from jaxtraj.linalg import kkt, operators
from jaxtraj.symbolic.sealed import sealed
from jaxtraj.symbolic.undefined import defined_if
from jaxtraj.verdict import active_set
from jaxtraj.verdict.active_set import ExactPoint, KKTPoint, kkt_times, lagrangian
from jaxtraj.verdict.multipliers import ActiveSet, jacobian_of_rows, null_part

Result = TypeVar("Result")

_REACH = 0.1  # In lengths: how far the exact point may lie from an answer that has converged.

Leaves = dict[int, Array]
"""Some leaves of a problem, or their tangents, by their place among all its leaves."""


class Values(NamedTuple):
    """What has derivatives. `y`, `lower` and `upper` are the multipliers of the rows and of the bounds."""

    x: Array
    y: Array
    lower: Array
    upper: Array
    rows: Array
    fun: Array


class Kinks(Protocol):
    """What derivatives need to know of the kinks near a solution."""

    def smooth(self, problem: FlatProblem) -> FlatProblem:
        """A smooth problem whose solution moves in the same way."""
        ...

    def exact_point(
        self, problem: FlatProblem, start: KKTPoint, reach: Array, wanted: Array
    ) -> tuple["Kinks", ExactPoint]:
        """The kinks that hold the exact point, and that point, as from `active_set.exact_point`."""
        ...


_Arguments = tuple[FlatProblem, Values, ActiveSet, Array, Array, Kinks | None]
_AtPoint = tuple[FlatProblem, Values, KKTPoint, Array]


def with_derivatives(
    problem: FlatProblem,
    values: Values,
    active: ActiveSet,
    status: Array,
    feasible: Array,
    kinks: Kinks | None = None,
) -> Values:
    """`values` unchanged, but differentiable in the problem's data."""
    gave_up = feasible & ((status == Status.stalled) | (status == Status.max_steps))
    success = status == Status.converged
    # Under `vmap` this gives every value the batch axis that its tangent will have, as JAX requires.
    return _reported(problem, gated(success, values), active, success, gave_up, kinks)


@jax.custom_jvp
def _reported(problem: FlatProblem, values: Values, *_: object) -> Values:
    return values


def _reported_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Values, Values]:
    """Find the exact KKT point, and differentiate that. Where it has no derivative, the tangent is NaN."""
    original, (problem, values, active, success, gave_up, kinks) = primals[0], lax.stop_gradient(primals)
    data, changes = _perturbed_leaves(original, tangents[0])

    # A run that gave up has derivatives only if it is at a KKT point after all.
    nearest = jnp.finfo(problem.dtype).eps ** (1 / 3)
    reach = jnp.where(success, _REACH, jnp.maximum(jnp.sqrt(problem.tolerances.optimality), nearest))
    start = KKTPoint.of(problem, values.x, values.y, active)
    search = (problem, start, reach, success | gave_up)
    exact_kinks, exact = kinks.exact_point(*search) if kinks else (None, active_set.exact_point(*search))
    point, scale, is_exact = exact
    # The derivative of `fun` is continuous where the active set changes, so it needs no exact point.
    fun_has_derivative = (
        is_exact if kinks else is_exact | (success & active_set.is_nearly_stationary(problem, start))
    )
    smooth: Callable[[FlatProblem], FlatProblem] = exact_kinks.smooth if exact_kinks else lambda same: same
    point = choose(is_exact, point, start)
    frozen = lax.stop_gradient(data)
    singular = _singular(lambda data: smooth(_with_leaves(problem, data)), frozen, point, scale)
    singular = [~is_exact | singular.get(place, False) for place in range(len(jax.tree.leaves(original)))]

    def solution(data: Leaves) -> Values:
        moved = _with_leaves(original, data)
        found = _at_kkt_point(smooth(gated(fun_has_derivative, moved)), values, point, is_exact)[0]
        others = defined_if(is_exact, moved, found._replace(fun=values.fun), singular)
        return others._replace(fun=defined_if(fun_has_derivative, moved, found.fun))

    return jax.jvp(solution, (data,), (changes,))


_reported.defjvp(_reported_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _at_kkt_point(
    problem: FlatProblem, values: Values, point: KKTPoint, is_exact: Array
) -> tuple[Values, Array]:
    """The values and the point's unknowns, which both move as the KKT point does."""
    return values, point.unknowns


def _at_kkt_point_jvp(
    primals: _AtPoint, tangents: _AtPoint
) -> tuple[tuple[Values, Array], tuple[Values, Array]]:
    """The implicit function theorem on the KKT conditions, with the active set held fixed."""
    problem, _, point, is_exact = primals
    values, unknowns = sealed(_at_kkt_point, *primals)
    # Without an exact point, the second derivative of `fun` is undefined too.
    point = point._replace(unknowns=defined_if(is_exact, problem, unknowns))
    size, (data, changes) = problem.size, _perturbed_leaves(problem, tangents[0])

    def change_in(function: Callable[[FlatProblem, Array], Result], step: Array) -> Result:
        def of_data(data: Leaves, unknowns: Array) -> Result:
            return function(_with_leaves(problem, data), unknowns)

        return jax.jvp(of_data, (data, point.unknowns), (changes, step))[1]

    held = change_in(lambda problem, _: _bounds_held(problem, point.side), jnp.zeros_like(unknowns))
    # The envelope theorem: the value's derivative is the Lagrangian's, and needs no linear solve.
    fun, residuals = change_in(lagrangian, held)
    step = held + _kkt_step(problem, point, residuals)
    if has_small_jacobian(problem) and problem.rows > 1 and not sparse.is_sparse(problem.functions):
        is_active = point.side[size:] == 0
        dy = change_in(lambda problem, unknowns: _least_norm_multipliers(problem, unknowns, is_active), step)
        step = jnp.concatenate([step[:size], dy])
    slope, rows = jnp.split(change_in(lagrangian, step)[1], [size])
    lower, upper = jnp.where(point.side[:size] < 0, slope, 0), jnp.where(point.side[:size] > 0, -slope, 0)
    lower = jnp.where(problem.is_integer & (lax.stop_gradient(values.lower) == 0), 0, lower)
    return (values, unknowns), (Values(step[:size], step[size:], lower, upper, rows, fun), step)


_at_kkt_point.defjvp(_at_kkt_point_jvp, symbolic_zeros=True)


def _perturbed_leaves(problem: FlatProblem, tangent: FlatProblem) -> tuple[Leaves, Leaves]:
    """The leaves whose tangents are not symbolic zeros, and those tangents.

    Differentiating by the others could only do harm: the exponent of `x ** 2.0` brings in `log(x)`, which may
    be NaN.
    """
    changes = {i: t for i, t in enumerate(jax.tree.leaves(tangent)) if not isinstance(t, SymbolicZero)}
    leaves = jax.tree.leaves(problem)
    return {place: leaves[place] for place in changes}, changes


def _with_leaves(problem: FlatProblem, data: Leaves) -> FlatProblem:
    leaves, structure = jax.tree.flatten(problem)
    return structure.unflatten([data.get(place, leaf) for place, leaf in enumerate(leaves)])


def _bounds_held(problem: FlatProblem, side: Array) -> Array:
    """For each unknown, the bound that it follows, or zero."""
    side = jnp.where(problem.is_integer, 0, side[: problem.size])
    bounds = jnp.where(side < 0, problem.lower, jnp.where(side > 0, problem.upper, 0))
    return jnp.pad(bounds, (0, problem.rows))


def _is_dense(problem: FlatProblem) -> bool:
    return kkt.is_dense(problem.size, problem.rows) and not sparse.is_sparse(problem.functions)


def _kkt_step(problem: FlatProblem, point: KKTPoint, change: Array) -> Array:
    """The step in the free unknowns that undoes a change in their residuals."""
    frozen = lax.stop_gradient((problem, point))

    def solve(_: operators.Operator, target: Array) -> Array:
        solved = active_set.solve(*frozen, target)
        # What the dense solver leaves is a true null vector, which `_singular` has dealt with.
        return jnp.where(target.any(), solved.step if _is_dense(problem) else solved.or_nan(), 0)

    def times(vector: Array) -> Array:
        return active_set.free_times(problem, point, vector)

    return lax.custom_linear_solve(times, -change, solve, symmetric=True)


def _singular(
    problem_of: Callable[[Leaves], FlatProblem], data: Leaves, point: KKTPoint, scale: Array
) -> Leaves:
    """Masks of the entries of the data in which the solution has no derivative.

    Where the KKT matrix is singular, a change in the residuals can be undone only if it has no part along a
    null vector. Otherwise the solution jumps along a valley of minima, or some constraint becomes inactive.
    Dependent equalities do not count: they always stay active, so any change that leaves a solution can be
    undone.
    """
    problem, (unknowns, side) = problem_of(data), point
    probes = operators.probes(len(unknowns), unknowns.dtype)
    length = jnp.pad(problem.continuous_lengths(unknowns[: problem.size]), (0, problem.rows))
    is_disturbed = np.concatenate([np.ones(problem.size, bool), problem.is_inequality])
    # Each held bound, free variable and active inequality is disturbed, to find what cannot be undone.
    by_bounds = kkt_times(problem, unknowns, jnp.where(side != 0, probes[0] * length, 0)) * scale
    by_bounds = jnp.where(side == 0, by_bounds, 0).at[: problem.size].set(0)
    target = probes[0] * is_disturbed + by_bounds * operators.reciprocal(abs(by_bounds).max())
    ray = active_set.solve(problem, point, target / scale).ray

    def slopes_along(weights: Array) -> Leaves:
        on_bounds = kkt_times(problem, unknowns, weights)

        def residual(data: Leaves) -> Array:
            problem = problem_of(data)
            residuals = lagrangian(problem, unknowns)[1]
            return jnp.sum(weights * residuals + on_bounds * _bounds_held(problem, side))

        return jax.grad(residual)(data)

    # Beside the null vector, two vectors as large with no structure show what is only rounding.
    typical = jnp.where(side == 0, probes[1:] * scale * abs(ray / scale).max(), 0)
    found = jax.vmap(slopes_along)(jnp.concatenate([ray[None], typical]))
    # In a least-squares fit, the data's effect along a nearly null vector is only the square root of the
    # curvature there, so the threshold is squared.
    noise = kkt.accuracy(unknowns.dtype) ** (2 if _is_dense(problem) else 1)
    return {i: abs(s[0]) > noise * abs(s[1:]).max(0) for i, s in found.items()}


def _least_norm_multipliers(problem: FlatProblem, unknowns: Array, is_active: Array) -> Array:
    """`y` less the part that dependent rows leave open. This fixes that part's derivative."""
    x, y = jnp.split(unknowns, [problem.size])
    jacobian = jacobian_of_rows(problem, x) * lax.stop_gradient(problem.continuous_lengths(x))
    jacobian = jnp.where(is_active[:, None] & jnp.isfinite(jacobian), jacobian, 0)
    return jnp.where(is_active, y - null_part(jacobian)(y), 0)
