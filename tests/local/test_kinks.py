from types import SimpleNamespace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraj as jt
from experiments.papers.nonsmooth import fit_problems
from jaxtraj.engine.descend import descend
from jaxtraj.nonsmooth.avoiding import has_avoided_kinks
from jaxtraj.nonsmooth.stationarity import confirmed
from jaxtraj.symbolic.hosted import hosted

norm = jnp.linalg.norm
FLOW = jt.InteriorFlow()
CONFIRMED = hosted(confirmed)


def run(fun, x0, **keywords):
    """One run of `InteriorFlow`, without the cost of compiling a whole solution."""
    problem = jt.Problem(fun, x0, **keywords).flatten()
    return jax.tree.map(lambda column: np.asarray(column)[0], descend(FLOW, problem, problem.x0[None]))


@pytest.mark.parametrize("x0", [[0, 0], [3, 4]])
def test_a_norm_from_its_kink_and_from_afar(x0):
    solution = jt.minimize(norm, x0)
    assert solution.success
    assert solution.fun < 1e-8


def test_a_ridge_at_any_scale():
    for scale, centre in [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e7)]:
        end = run(
            lambda x, s, c: s * (abs(x[0] - c) + 2 * abs(x[0] - x[1])),
            [0, 0],
            args=(1.0 * scale, 1.0 * centre),
        )
        assert end.status == jt.Status.converged
        np.testing.assert_allclose(end.x, centre, rtol=1e-7)


@pytest.mark.parametrize("name", fit_problems())
def test_convex_fits_agree_with_cvxpy(name):
    size, in_jax, in_cvxpy = fit_problems()[name]
    best = cp.Problem(cp.Minimize(in_cvxpy(cp.Variable(size)))).solve(cp.CLARABEL, tol_gap_rel=1e-10)
    end = run(in_jax, np.zeros(size))
    assert end.status == jt.Status.converged
    assert end.fun == pytest.approx(best, abs=1e-6)


def test_other_forms_convex_and_concave():
    def fun(x):
        return (
            2 * jnp.hypot(x[0] - 1, x[1] + 2) + x[0]
            + jnp.where(x[2] > 3, 2 * (x[2] - 3), 0.5 * (3 - x[2]))
            + jnp.sort(jnp.stack([x[3], -x[3], 2 * x[3] - 1]))[1:].sum() + (x[3] - 0.5) ** 2
            + jnp.minimum((x[4] - 1) ** 2, (x[4] + 1) ** 2)
            + jax.nn.relu(1 - x[5])
        )  # fmt: skip

    end = run(fun, [0, 0, 0, 2, 0.5, 0])
    assert end.status == jt.Status.converged
    np.testing.assert_allclose(end.x[:5], [1, -2, 3, 1 / 3, 1], atol=1e-6)
    assert 1 <= end.x[5] < 100  # The smoothing does not push it far along the flat.


def test_a_feasible_set_thinner_than_the_smoothing_and_an_empty_one():
    def within(radius):
        return run(jnp.sum, [3, 3], ineq=lambda x: norm(x - 1) - radius)

    assert within(1e-4).status == jt.Status.converged
    assert within(1e-4).fun == pytest.approx(2 - 2**0.5 * 1e-4, abs=1e-6)
    assert within(-1.0).status == jt.Status.infeasible


def test_a_row_may_rest_on_the_kink_of_a_fixed_variable():
    def steep_at_zero(x, at):
        return (x[1] - 1 + jnp.sqrt(x[0]) - at) ** 2

    for at in (0.0, 1.0):
        box = dict(lower=[at, -5], upper=[at, 5], args=(at,))
        end = run(steep_at_zero, [at, 3], ineq=lambda x, at: abs(x[0]) - at, **box)
        assert end.status == jt.Status.converged
        assert end.x[1] == pytest.approx(1)


@pytest.mark.parametrize("wall, stiffness", [(0.0, 1.0), (1e9, 1.0), (0.0, 1e8)])
def test_a_steep_term_in_another_variable_does_not_hide_a_ridge(wall, stiffness):
    def ridge(x, wall, stiffness):
        steep = wall * jnp.maximum(abs(x[2]) - 0.1, 0) ** 2 + stiffness * x[2] ** 2
        return abs(x[0] - 1) + 2 * abs(x[0] - x[1]) + steep

    problem = jt.Problem(ridge, np.zeros(3), args=(wall, stiffness)).flatten()
    for point, status in [([0.5, 0.5, 0], "stalled"), ([1.0, 1, 0], "converged")]:
        found = CONFIRMED(problem, np.array(point), np.zeros(0), np.int32(jt.Status.stalled), np.True_)[0]
        assert jt.Status(found) == status


def test_an_unsmoothed_run_does_not_stand_beside_a_norm_that_is_made_of_powers():
    problem = jt.Problem(lambda x: jnp.sum(abs(x[:2]) ** 3) ** (1 / 3) + x @ x, np.zeros(3)).flatten()
    runs = SimpleNamespace(x=np.array([[1e-12, 1e-12, 1], [1, 1, 1]]), status=jt.Status.converged)
    assert has_avoided_kinks(problem, runs).tolist() == [False, True]


@pytest.mark.parametrize(("knots", "bow"), [(40, 0), (50, 3)])
def test_one_start_finds_the_shortest_path_round_a_disc(knots, bow):
    def segments(path):
        return jnp.linalg.norm(jnp.diff(path, axis=0), axis=1)

    guess = np.linspace([0, 0], [10, 0], knots)
    guess[:, 1] = bow * np.sin(np.pi * guess[:, 0] / 10)
    solution = jt.minimize(
        lambda path: segments(path).sum(),
        guess,
        eq=lambda path: [path[0], path[-1] - np.array([10, 0])],
        ineq=lambda path: [2 - jnp.linalg.norm(path - np.array([5, 0]), axis=1), segments(path) - 16 / knots],
        method=jt.InteriorFlow(),
    )
    tangents_and_arc = 2 * np.sqrt(21) + 4 * np.arcsin(2 / 5)
    assert solution.success and solution.fun == pytest.approx(tangents_and_arc, rel=1e-3)


def test_a_fit_through_a_matrix_exponential_keeps_its_count_of_squarings_whole():
    def transition(p):
        return jax.scipy.linalg.expm(jnp.array([[-jnp.exp(p[0]), p[1]], [0, -1]]))

    rate = np.exp(0.3)
    seen = np.array([[np.exp(-rate), 0.5 * (np.exp(-1) - np.exp(-rate)) / (rate - 1)], [0, np.exp(-1)]])
    fit = jt.minimize(lambda p: jnp.sum((transition(p) - seen) ** 2), [0.1, 0.1], method=jt.InteriorFlow())
    assert fit.success and fit.x == pytest.approx(np.array([0.3, 0.5]), abs=1e-6)


def test_kinks_that_cancel_and_jumps_are_not_minima():
    def cancelling_or_jumping(x, jump):
        return (1 - jump) * (2 * abs(x) - abs(2 * x) + 0.1 * x) + jump * jnp.where(
            x >= 1, (x - 1) ** 2 + 1, x**2
        )

    end = run(cancelling_or_jumping, 0.5, args=(0.0,), lower=-1, upper=2)
    assert end.status == jt.Status.converged
    assert end.x == pytest.approx(-1)
    # The slope is zero at 1, but the value drops just beside it.
    end = run(lambda x: (x - 1) ** 2 + jnp.floor(x), 1.7)
    assert end.x == pytest.approx(1)
    assert end.status == jt.Status.stalled


def test_derivatives_and_multipliers_on_kinks():
    """The nearest point to `p` with a price on |x| and within a ball of the 1-norm is a soft threshold."""

    def solved(data):
        p, radius = data[:3], data[3]
        solution = jt.minimize(
            lambda x: jnp.sum((x - p) ** 2) / 2 + 0.5 * abs(x).sum(),
            np.zeros(3),
            ineq=lambda x: abs(x).sum() - radius,
            method=FLOW,
        )
        return jnp.append(solution.x, solution.fun), solution

    jacobian, solution = jax.jit(jax.jacfwd(solved, has_aux=True))(np.array([3, -2, 0.7, 3]))
    assert solution.success
    np.testing.assert_allclose(solution.x, [2, -1, 0], atol=1e-7)
    assert solution.multipliers.ineq == pytest.approx(0.5, abs=1e-6)
    expected = [[0.5, 0.5, 0, 0.5], [0.5, 0.5, 0, -0.5], [0, 0, 0, 0], [1, -1, 0.7, -0.5]]
    np.testing.assert_allclose(jacobian, expected, atol=1e-5)
