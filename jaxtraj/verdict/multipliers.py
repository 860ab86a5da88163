"""The multipliers at a point, and which constraints hold it there.

This runs once in every solve. Outside a trace it is NumPy.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.backend.compiling import compiled, compiled_for_one_use
from jaxtraj.base.trees import Array, is_traced, namespace, while_loop
from jaxtraj.core import sparse
from jaxtraj.core.evaluation import in_chunks, jacobian_at, values_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.slopes import has_small_jacobian, jacobian_of, with_finite_slopes
from jaxtraj.linalg.operators import Operator, probes
from jaxtraj.symbolic.hosted import hosted
from jaxtraj.verdict import optimality
from jaxtraj.verdict.optimality import finite_or_zero

if TYPE_CHECKING:
    import scipy.sparse

_MOST_SIGN_CORRECTIONS = 500
_MOST_INTERMEDIATES = 2**22  # The most numbers that the JVPs or VJPs of one Jacobian may hold at once.
# A multiplier times its constraint's gradient is called its force. One whose force is this many times the
# objective's gradient may only be cancelling another. Looking into that is cheap with a dense Jacobian, and
# in a large problem such multipliers are more often correct.
_SUSPECT_IF_DENSE, _SUSPECT = 2, 100
_MOST_EXCHANGES = 8  # Changes of the active set in `_without_cancelling`.
_FEWEST_CG_STEPS, _MOST_CG_STEPS = 100, 5000


class ActiveSet(NamedTuple):
    """Masks of the rows and the bounds that hold with a multiplier. A fixed variable is held by one side."""

    rows: Array
    at_lower: Array
    at_upper: Array


class _Linearisation(NamedTuple):
    """First derivatives at a point."""

    length: Array
    gradient: Array
    rows: Array
    sizes: Array  # How much each row changes over one length of a variable.
    jacobian: "_DenseJacobian | _SparseJacobian | _MatrixFreeJacobian"


class _DenseJacobian(NamedTuple):
    """The rows' Jacobian `J`, with the products `J v` and `Jᵀ y`. The next two classes have the same."""

    matrix: Array

    def times(self, step: Array) -> Array:
        return (self.matrix * step).sum(1)

    def transposed_times(self, y: Array) -> Array:
        return (y[:, None] * self.matrix).sum(0)


class _SparseJacobian(NamedTuple):
    matrix: "scipy.sparse.csr_array"

    def times(self, step: Array) -> Array:
        return self.matrix @ step

    def transposed_times(self, y: Array) -> Array:
        return y @ self.matrix


class _MatrixFreeJacobian(NamedTuple):
    problem: FlatProblem
    x: Array

    @hosted
    def times(self, step: Array) -> Array:
        return jax.jvp(_rows_of(self.problem), (self.x,), (step,))[1]

    @hosted
    def transposed_times(self, y: Array) -> Array:
        return jax.vjp(_rows_of(self.problem), self.x)[1](y)[0]


def settle(
    problem: FlatProblem, x: Array, y: Array | None, compile: bool = False
) -> tuple[Array, Array, Array, ActiveSet]:
    """The multipliers to report at `x`, and the constraints that are active there.

    It returns the rows' multipliers of least norm, the gradient of the Lagrangian that the bounds must
    balance, the rows' values, and the active set. `y` holds the method's multipliers, if it has any.

    A constraint is active where its multiplier, relative to the objective's gradient, is larger than its
    distance, relative to its own size. With `compile` the derivatives are compiled, which pays if they are
    taken again.
    """
    if y is None:
        y = estimate(problem, x) if problem.rows else np.zeros(0, x.dtype)
    point = _linearise(problem, x, y, compile)
    known = (x, y, problem.lower, problem.upper, problem.tolerances.optimality, problem.is_inequality)
    if is_traced((point, known)):
        return _settle_in_a_trace(point, *known)
    with np.errstate(all="ignore"):  # A failed solve may end on a NaN.
        return _settle(jax.device_get(point), *map(np.asarray, known))


def of_bounds(residual: Array, active: ActiveSet) -> tuple[Array, Array]:
    """The multipliers of the lower and of the upper bounds, from what `settle` returns."""
    xp = namespace(residual, active)
    of_lower = xp.where(active.at_lower & (residual > 0), residual, 0)
    return of_lower, xp.where(active.at_upper & (residual < 0), -residual, 0)


def _linearise(problem: FlatProblem, x: Array, y: Array, compile: bool) -> _Linearisation:
    is_sparse = sparse.is_sparse(problem.functions)
    if is_sparse and not is_traced((problem, x, y)):
        return _linearise_sparsely(problem, x, y)
    if not problem.rows or (has_small_jacobian(problem) and not is_sparse):
        return (_compiled_linearise_densely if compile else _linearise_densely)(problem, x)
    return _Linearisation(*_linearise_matrix_free(problem, x), _MatrixFreeJacobian(problem, x))


def _linearise_densely(problem: FlatProblem, x: Array) -> _Linearisation:
    if not problem.rows or _is_cheap(problem):
        both = jacobian_at(problem, x)
        gradient, jacobian = both[0], finite_or_zero(both[1:])
    else:
        gradient, jacobian = _gradient(problem, x), finite_or_zero(_hosted_jacobian_of_rows(problem, x))
    length, rows = problem.continuous_lengths(x), values_at(problem, x)[1] if problem.rows else x[:0]
    return _Linearisation(length, gradient, rows, (abs(jacobian) * length).max(1), _DenseJacobian(jacobian))


_compiled_linearise_densely = compiled_for_one_use(_linearise_densely)


def _linearise_sparsely(problem: FlatProblem, x: Array, y: Array) -> _Linearisation:
    import scipy.sparse  # Importing it takes longer than a small solve.

    compression, length = sparse.require_sparse(problem.functions).compression, problem.continuous_lengths(x)
    found = sparse.derivatives(problem, compression, x, y)
    (row, column, _), entries, sizes = compression.jacobian, finite_or_zero(found.jacobian), np.zeros_like(y)
    np.maximum.at(sizes, row, abs(entries) * length[column])
    matrix = scipy.sparse.csr_array((entries, (row, column)), shape=(len(y), len(x)))
    return _Linearisation(length, found.gradient, found.rows, sizes, _SparseJacobian(matrix))


@hosted
def _linearise_matrix_free(problem: FlatProblem, x: Array) -> tuple[Array, Array, Array, Array]:
    length, (rows, jvp) = problem.continuous_lengths(x), jax.linearize(_rows_of(problem), x)
    sizes = jnp.abs(jax.vmap(jvp)(probes(problem.size, x.dtype) * length)).max(0)
    return length, _gradient(problem, x), rows, sizes


@hosted
def _gradient(problem: FlatProblem, x: Array) -> Array:
    return jax.grad(with_finite_slopes(problem).objective)(x)


def _rows_of(problem: FlatProblem) -> Operator:
    """The rows alone, so that their derivatives do not pass through a costly objective."""
    functions = with_finite_slopes(problem).functions
    return lambda x: jnp.asarray(functions.interpret([x], outputs=functions.program.outputs[1:])[0])


def _is_cheap(problem: FlatProblem) -> bool:
    """Whether all the passes that make a Jacobian fit in memory at once."""
    return min(problem.size, problem.rows + 1) * problem.functions.program.work() <= _MOST_INTERMEDIATES


def jacobian_of_rows(problem: FlatProblem, x: Array) -> Array:
    """The rows' dense Jacobian, in about the memory of a few gradients."""
    if _is_cheap(problem):
        return jacobian_of(with_finite_slopes(problem), x)[1:]
    chunk_size = max(1, _MOST_INTERMEDIATES // problem.functions.program.work())
    if problem.rows <= problem.size:
        vjp = jax.vjp(_rows_of(problem), x)[1]
        return in_chunks(jax.vmap(vjp), chunk_size, jnp.eye(problem.rows, dtype=x.dtype))[0]
    jvp = jax.linearize(_rows_of(problem), x)[1]
    return in_chunks(jax.vmap(jvp), chunk_size, jnp.eye(problem.size, dtype=x.dtype)).T


_hosted_jacobian_of_rows = hosted(jacobian_of_rows)


def _settle(
    point: _Linearisation,
    x: Array,
    y: Array,
    lower: Array,
    upper: Array,
    tol: float | Array,
    is_inequality: Array,
) -> tuple[Array, Array, Array, ActiveSet]:
    """The work of `settle`. It takes arrays and not the problem, so problems of one size share its trace."""
    xp, (length, gradient, rows, sizes, jacobian) = namespace(point), point
    slope, near = xp.max(finite_or_zero(abs(gradient) * length)), 10 * xp.sqrt(tol)

    def is_active(force: Array, distance: Array, scale: Array) -> Array:
        gap = xp.maximum(distance, optimality.rounding(x.dtype) * scale)
        return (distance <= near * scale) & (force * scale * scale > gap * slope)

    def active_set_for(y: Array) -> tuple[Array, ActiveSet]:
        residual = gradient + jacobian.transposed_times(y)
        fixed_at_upper = (x >= upper) & (residual < 0)
        at_upper = xp.where(length > 0, is_active(-residual, upper - x, length), fixed_at_upper)
        at_lower = xp.where(length > 0, is_active(residual, x - lower, length), (x <= lower) & ~at_upper)
        return residual, ActiveSet(~is_inequality | is_active(y, -rows, sizes), at_lower, at_upper)

    residual, active = active_set_for(y)
    if len(y):
        threshold = slope * (_SUSPECT_IF_DENSE if isinstance(jacobian, _DenseJacobian) else _SUSPECT)
        forces = abs(y) * sizes * active.rows
        on_bounds = abs(residual) * length * (active.at_lower | active.at_upper)
        # Only the barrier term of an inequality or a bound drives multipliers up. A long chain of equalities
        # has large multipliers that are correct, so the suspects are those that stand out among them.
        barrier = xp.maximum((forces * is_inequality).max(), on_bounds.max())
        suspects = (barrier > threshold) & (forces > xp.sqrt(xp.minimum(barrier, forces.max()) * slope))
        if xp is jnp or suspects.any():
            y = _without_cancelling(point, y, residual, active, suspects, is_inequality)
            residual, active = active_set_for(y)
    y = xp.where(active.rows | (-rows <= near * sizes), y, 0)
    if isinstance(jacobian, _DenseJacobian) and len(y) > 1:
        used = active.rows
        least = _least_norm(finite_or_zero(jacobian.matrix * length * used[:, None]), y * used, is_inequality)
        y, active = xp.where(used, least, y), active._replace(rows=used & (~is_inequality | (least > 0)))
    return y, residual, rows, active


_settle_in_a_trace = compiled(_settle)


class _Exchange(NamedTuple):
    """The state of the active-set loop in `_without_cancelling`."""

    forces: Array
    residual: Array
    rows_used: Array
    bounds_used: Array  # A bound that is used absorbs the residual in its variable.
    goes_on: Array | np.bool_
    steps: int


def _without_cancelling(
    point: _Linearisation, y: Array, residual: Array, active: ActiveSet, suspects: Array, is_inequality: Array
) -> Array:
    """`y`, with the `suspects` found again from zero, if smaller ones balance the gradient as well.

    Where constraints leave no interior, as `x ≥ 0` and `x = 0` do, a barrier drives their multipliers to
    infinity, and they cancel. This is a least-squares problem with signs, which needs only products.
    """
    xp, (length, gradient, _, sizes, jacobian) = namespace(point, y), point
    side, slope = active.at_lower * 1 - active.at_upper * 1, finite_or_zero(abs(gradient) * length).max()
    kept, unit = xp.where(suspects, 0, y), suspects / (sizes + (sizes == 0))
    largest = (abs(y) * sizes * suspects).max()
    # The larger the multipliers, the worse the conditioning, and the more steps it needs.
    max_steps = xp.clip(xp.sqrt(largest / slope), _FEWEST_CG_STEPS, _MOST_CG_STEPS)
    noise = optimality.rounding(y.dtype) ** 0.7 * slope
    target = -(gradient + jacobian.transposed_times(kept)) * length

    def times(forces: Array) -> Array:
        return jacobian.transposed_times(forces * unit) * length

    def transposed_times(misfit: Array) -> Array:
        return jacobian.times(misfit * length) * unit

    def exchange(state: _Exchange) -> _Exchange:
        """Solve with the rows and bounds in use, then drop those of the wrong sign and add useful ones."""
        used, absorbs = state.rows_used, state.bounds_used
        found, is_solved = _least_squares(
            lambda v: times(v) * ~absorbs, lambda v: transposed_times(v) * used, target * ~absorbs, max_steps
        )
        misfit = times(found) - target
        absorbing = side * misfit > noise
        is_useful = transposed_times(misfit * ~absorbs) < -noise
        using = suspects & (~is_inequality | xp.where(used, found >= -noise, is_useful))
        goes_on = is_solved & ((using != used).any() | (absorbing != absorbs).any())
        return _Exchange(found, misfit * ~absorbing, using, absorbing, goes_on, state.steps + 1)

    found, misfit, *_ = while_loop(
        lambda state: state.goes_on & (state.steps < _MOST_EXCHANGES),
        exchange,
        _Exchange(xp.zeros_like(y), xp.zeros_like(target), suspects, side != 0, suspects.any(), 0),
    )
    before = xp.linalg.norm(xp.where(side == 0, residual * length, 0))
    is_better = (xp.linalg.norm(misfit) <= before + noise) & (2 * abs(found).max() < largest)
    is_better &= ((found >= -noise) | ~is_inequality).all()
    found = xp.where(is_inequality, xp.maximum(found, 0), found)
    return xp.where(is_better, kept + found * unit, y).astype(y.dtype)


class _NormalCG(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array  # The squared norm of the normal equations' residual.
    steps: int


def _least_squares(
    times: Operator, transposed_times: Operator, target: Array, max_steps: Array
) -> tuple[Array, Array]:
    """The shortest solution, by conjugate gradients on the normal equations, and whether they converged."""
    gradient = transposed_times(target)
    enough = optimality.rounding(target.dtype) ** 2 * (target**2).sum()

    def step(state: _NormalCG) -> _NormalCG:
        solution, residual, direction, square, count = state
        change = times(direction)
        step_size = square / (change**2).sum()
        residual = residual - step_size * change
        gradient = transposed_times(residual)
        new = (gradient**2).sum()
        solution, direction = solution + step_size * direction, gradient + new / square * direction
        return _NormalCG(solution, residual, direction, new, count + 1)

    state = while_loop(
        lambda state: (state.square > enough) & (state.steps < max_steps),
        step,
        _NormalCG(0 * gradient, target, gradient, (gradient**2).sum(), 0),
    )
    return state.solution, state.square <= enough


def null_part(jacobian: Array) -> Operator:
    """The orthogonal projection onto the null space of `Jᵀ`: what dependent rows leave open in `y`."""
    xp, rounding = namespace(jacobian), optimality.rounding(jacobian.dtype)
    # Dependence is judged on rows of one size, but the norm is taken in the user's units.
    normalised = jacobian / _row_sizes(jacobian)[:, None]
    leverage = (normalised * xp.linalg.pinv(normalised, rtol=rounding**0.7).T).sum(1)
    dependent = leverage < 1 - rounding**0.5
    span = jacobian * dependent[:, None]
    inverse = xp.linalg.pinv(span, rtol=rounding)
    return lambda y: dependent * (y - (span * (inverse * y).sum(1)).sum(1))


def _least_norm(jacobian: Array, y: Array, is_inequality: Array) -> Array:
    """The shortest multipliers with the same `Jᵀ y` and the right signs, by Hildreth's method."""
    xp, project = namespace(jacobian, y), null_part(jacobian)
    sizes, rounding = _row_sizes(jacobian), optimality.rounding(y.dtype)
    noise = rounding * xp.max(abs(y) * sizes)

    def sign_errors(least: Array, duals: Array) -> Array:
        return xp.where(duals > 0, abs(least), -least) * sizes * is_inequality

    def correct_the_worst(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        least, duals, count = state
        row = xp.arange(len(y)) == xp.argmax(sign_errors(least, duals))
        direction = project(row.astype(y.dtype))
        step_size = xp.maximum(-(least * row).sum() / (direction * row).sum(), -(duals * row).sum())
        return least + step_size * direction, duals + step_size * row, count + 1

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        return (sign_errors(*state[:2]).max() > noise) & (state[2] < _MOST_SIGN_CORRECTIONS)

    state = while_loop(unfinished, correct_the_worst, (y - project(y), xp.zeros_like(y), 0))
    least = xp.where(is_inequality & (state[0] != y) & (state[0] * sizes <= noise), 0, state[0])
    # Where rounding or the step limit defeats this, the method's own multipliers are still right.
    change = abs(((least - y)[:, None] * jacobian).sum(0)).max()
    return xp.where(change <= noise * rounding**-0.3, least, y)


@hosted
def estimate(problem: FlatProblem, x: Array) -> Array:
    """Multipliers for a method that has none: those of least residual, on the rows that are nearly active."""
    if not has_small_jacobian(problem):
        return jnp.zeros(problem.rows, x.dtype)
    length, gradient, values, _, dense = _linearise_densely(problem, x)
    assert isinstance(dense, _DenseJacobian)
    gradient, scaled = finite_or_zero(gradient * length), finite_or_zero(dense.matrix * length)
    sizes, near = _row_sizes(scaled), jnp.sqrt(problem.tolerances.optimality) / 10
    jacobian, noise = scaled / sizes[:, None], optimality.rounding(x.dtype) * jnp.max(jnp.abs(gradient))
    side = (x - problem.lower <= near * length) * 1 - (problem.upper - x <= near * length)
    candidates = jnp.concatenate([~problem.is_inequality | (values > -near * sizes), side != 0])
    signed = np.concatenate([problem.is_inequality, np.ones(problem.size, bool)])

    def exchange(state: tuple[Array, Array, bool | Array, int]) -> tuple[Array, Array, bool | Array, int]:
        """Drop the constraint with the most negative multiplier, or else take back the most useful one."""
        used, _, _, count = state
        rows, held = jnp.split(used, [problem.rows])
        y = -(jnp.linalg.pinv(jacobian * rows[:, None] * ~held).T * gradient).sum(1) * rows
        residual = gradient + (y[:, None] * jacobian).sum(0)
        wrong = -jnp.concatenate([y, side * residual]) * used * signed
        useful = jnp.concatenate([-(jacobian * residual * ~held).sum(1), side * residual]) * ~used
        gain = jnp.where(wrong.max() > noise, wrong, useful * candidates)
        return used ^ (jnp.arange(len(used)) == gain.argmax()), y, gain.max() > noise, count + 1

    y = lax.while_loop(
        lambda state: state[2] & (state[3] < 3 * candidates.sum()),
        exchange,
        (candidates, jnp.zeros_like(sizes), True, 0),
    )[1]
    return jnp.where(problem.is_inequality, jnp.maximum(y, 0), y) / sizes


def _row_sizes(jacobian: Array) -> Array:
    sizes = abs(jacobian).max(1)
    return sizes + (sizes == 0)
