"""The exact KKT point beside a method's answer, and the constraints that hold it.

An answer may lie `sqrt(tol)` from a bound that holds it weakly, or as near to one that does not hold it. Its
derivative depends on which is true. So we take Newton's step on the guessed active set. If a variable would
leave its bounds on the way, a row would be violated or a multiplier would change its sign, the step ends
there and the guess is corrected, as in a parametric active-set method.

Variables and rows are treated alike. The unknowns are `x` followed by the rows' multipliers `y`, and an
inactive row is a multiplier that is held at its lower bound of zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.backend.compiling import compiled
from jaxtraj.base.trees import Array
from jaxtraj.core import sparse
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.slopes import with_finite_slopes
from jaxtraj.linalg import kkt, operators, sparse_kkt
from jaxtraj.verdict import optimality
from jaxtraj.verdict.multipliers import ActiveSet

_MOST_FULL_STEPS = 40  # Newton's method is only linear at a flat minimum, such as that of x⁴.
# The limit on steps that end at a constraint grows with the problem, between these two. In a finely
# discretised obstacle problem, each such step moves the end of the contact by only one grid point.
_FEWEST_BLOCKED_STEPS, _MOST_BLOCKED_STEPS = 60, 500
# Constraints that block a step within this factor of the first one change together, which a large problem
# needs. That can cycle, so one that has changed often changes only if it is the first.
_BLOCK_FACTOR, _MOST_JOINT_CHANGES = 10, 3


class KKTPoint(NamedTuple):
    """The unknowns of the KKT conditions, and which of them are held at a bound."""

    unknowns: Array  # `x` followed by `y`.
    side: Array  # -1 for an unknown at its lower bound, 1 at its upper, and 0 if it is free.

    @classmethod
    def of(cls, problem: FlatProblem, x: Array, y: Array, active: ActiveSet) -> "KKTPoint":
        """A method's answer, with the active set that its multipliers suggest."""
        side = jnp.where(active.at_upper, 1, jnp.where(active.at_lower | problem.is_integer, -1, 0))
        side = jnp.concatenate([side, jnp.where(active.rows, 0, -1)]).astype(np.int8)
        return cls(jnp.concatenate([x, jnp.where(active.rows, y, 0)]), side)


@compiled  # So that it is traced once.
def lagrangian(problem: FlatProblem, unknowns: Array) -> tuple[Array, Array]:
    """The Lagrangian, and the KKT residuals: its gradient in `x` and then in `y`, which is the rows."""
    smooth = with_finite_slopes(problem)
    return jax.value_and_grad(lambda both: smooth.lagrangian(*jnp.split(both, [problem.size])))(unknowns)


def kkt_times(problem: FlatProblem, unknowns: Array, vector: Array) -> Array:
    """The product with the KKT matrix of all variables and rows."""
    return jax.jvp(lambda both: lagrangian(problem, both)[1], (unknowns,), (vector,))[1]


def free_times(problem: FlatProblem, point: KKTPoint, vector: Array) -> Array:
    """The product with the KKT matrix of the free unknowns."""
    is_free = point.side == 0
    return jnp.where(is_free, kkt_times(problem, point.unknowns, jnp.where(is_free, vector, 0)), 0)


@compiled
def solve(problem: FlatProblem, point: KKTPoint, target: Array) -> kkt.KKTSolution:
    """Solve with the KKT matrix of the free unknowns."""
    is_free, length = point.side == 0, problem.lengths(point.unknowns[: problem.size])
    system = (lambda vector: free_times(problem, point, vector), jnp.where(is_free, target, 0), length)
    if sparse.is_sparse(problem.functions):
        step, ray, scale = sparse_kkt.solve(*system, *sparse.require_sparse(problem.functions))
    else:
        step, ray, scale = kkt.solve(*system, problem.functions.program.work())
    return kkt.KKTSolution(jnp.where(is_free, step, 0), jnp.where(is_free, ray, 0), scale)


def term_sizes(problem: FlatProblem, unknowns: Array) -> Array:
    """About how large the terms of each KKT residual are. A residual is small only beside these."""
    x, y = jnp.split(unknowns, [problem.size])
    length = problem.continuous_lengths(x)
    sizes = jnp.concatenate([jnp.where(length > 0, jnp.maximum(abs(x), length), 0), abs(y)])
    sizes *= abs(operators.probes(len(sizes), sizes.dtype, 1)[0])  # Equal sizes could cancel exactly.
    return operators.row_sizes(lambda vector: kkt_times(problem, unknowns, vector), sizes)


class ExactPoint(NamedTuple):
    """The result of `exact_point`."""

    point: KKTPoint
    scale: Array  # The scaling of the KKT matrix in the last linear solve.
    valid: Array  # False if no exact KKT point was found.


class _ActiveSetSearch(NamedTuple):
    found: ExactPoint
    is_running: Array
    changes: Array  # How often each unknown has been held or released.
    full_steps: Array
    blocked_steps: Array


def exact_point(problem: FlatProblem, start: KKTPoint, reach: Array, wanted: Array) -> ExactPoint:
    """The exact KKT point beside `start`, by Newton's method with a changing active set.

    It may lie `reach` times each variable's length away. No step is taken unless it is `wanted`, which lets
    `vmap` skip the instances that do not need it.
    """
    size, eps = problem.size, float(np.finfo(problem.dtype).eps)
    x = start.unknowns[:size]
    length, tol = problem.continuous_lengths(x), _tolerance(problem)
    # A held variable stays a rounding error inside its bound, on which a logarithm would be infinite.
    margin = eps * jnp.maximum(abs(x), 0.01 * length)
    lower = jnp.where(length > 0, jnp.minimum(problem.lower + margin, x), x)
    upper = jnp.where(length > 0, jnp.maximum(problem.upper - margin, x), x)
    lower = jnp.concatenate([lower, np.where(problem.is_inequality, 0, -np.inf).astype(x.dtype)])
    upper = jnp.pad(upper, (0, problem.rows), constant_values=np.inf)
    sign = np.where(np.arange(len(lower)) < size, 1, -1).astype(x.dtype)  # `y` maximises the Lagrangian.
    most_blocked = min(_FEWEST_BLOCKED_STEPS + len(sign) // 10, _MOST_BLOCKED_STEPS)

    def advance(state: _ActiveSetSearch) -> _ActiveSetSearch:
        (unknowns, side), changes = state.found.point, state.changes
        residuals, terms = lagrangian(problem, unknowns)[1], term_sizes(problem, unknowns)
        can_leave = (side != 0) & (lower < upper)
        shift = jnp.where(side < 0, lower, jnp.where(side > 0, upper, unknowns)) - unknowns
        target = -residuals - kkt_times(problem, unknowns, shift)
        solved = solve(problem, state.found.point, target)
        # With no solution, the Lagrangian is linear along a ray, and some constraint has to stop it.
        has_ray = (abs(solved.ray) > tol * terms * solved.scale**2).any()
        step = shift + solved.step + jnp.where(has_ray, sign * solved.ray * eps**-0.75, 0)

        # A weakly active constraint could change sides for ever on rounding alone, so the allowance grows.
        noise = jnp.minimum(eps / 16 * 4**changes, tol)
        overshoot = jnp.pad(2 * margin + noise[:size] * length, (0, problem.rows))
        force, change = -side * sign * residuals, -side * sign * kkt_times(problem, unknowns, step)
        room = jnp.where(step < 0, unknowns - lower, upper - unknowns)
        leaves_at = jnp.where(can_leave, _crossing(force, change, noise * terms), jnp.inf)
        blocks_at = jnp.where(side == 0, _crossing(room, -abs(step), overshoot), leaves_at)
        first = blocks_at.min()
        is_blocked, is_first = jnp.isfinite(first), jnp.arange(len(side)) == blocks_at.argmin()
        is_close = (blocks_at <= _BLOCK_FACTOR * first) & (changes < _MOST_JOINT_CHANGES) & ~has_ray
        flips = is_blocked & (is_first | is_close)
        moved = jnp.clip(unknowns + jnp.minimum(first, 1) * step, lower, upper)
        side = jnp.where(flips, jnp.where(side == 0, jnp.sign(step), 0), side).astype(side.dtype)

        # Noisy slopes may never reach `tol`, so this allowance grows too.
        allowed = jnp.minimum(tol * 2.0**state.full_steps, jnp.sqrt(tol)) * terms
        residuals = lagrangian(problem, moved)[1]
        errors = jnp.where(side == 0, abs(residuals), jnp.where(can_leave, side * sign * residuals, 0))
        is_near = (abs(moved[:size] - x) <= reach * length).all() & jnp.isfinite(moved).all()
        can_go_on = is_near & (is_blocked | ~has_ray)
        is_exact = can_go_on & ~is_blocked & (errors <= allowed).all()
        full, blocked = state.full_steps + ~is_blocked, state.blocked_steps + is_blocked
        is_running = can_go_on & ~is_exact & (full < _MOST_FULL_STEPS) & (blocked < most_blocked)
        found = ExactPoint(KKTPoint(moved, side), solved.scale, is_exact)
        return _ActiveSetSearch(found, is_running, changes + flips, full, blocked)

    nothing, zero = ExactPoint(start, jnp.ones_like(lower), jnp.array(False)), jnp.zeros((), x.dtype)
    state = _ActiveSetSearch(nothing, wanted, jnp.zeros_like(lower), zero, zero)
    return lax.while_loop(lambda state: state.is_running, advance, state).found


def is_nearly_stationary(problem: FlatProblem, point: KKTPoint) -> Array:
    """Whether the multipliers balance the gradient of every free variable, if only roughly."""
    allowed = jnp.sqrt(_tolerance(problem)) * term_sizes(problem, point.unknowns)
    is_balanced = (abs(lagrangian(problem, point.unknowns)[1]) <= allowed) | (point.side != 0)
    return jnp.all(is_balanced[: problem.size])


def _tolerance(problem: FlatProblem) -> Array:
    return jnp.maximum(problem.tolerances.optimality, optimality.rounding(problem.dtype))


def _crossing(value: Array, change: Array, allowance: Array) -> Array:
    """The step size at which `value + step_size * change` falls to zero: the ratio test.

    It is infinite if the full step ends no more than `allowance` below zero.
    """
    before, after = jnp.maximum(value, 0), value + change
    return jnp.where(after < -allowance, before / (before - after), jnp.inf)
