import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxtraj as jt
from jaxtraj.linalg.cholesky import solve_lanewise


def around_a_kkt_point(seed, objective_scale=1.0, row_scale=1.0, shift=0.0):
    """A convex problem with an active bound, an active and an idle ball, and an equality."""
    random = np.random.default_rng(seed)
    x, centres, normal = (
        random.normal(size=4) + shift,
        random.normal(size=(2, 4)) + shift,
        random.normal(size=4),
    )
    y, weights = random.uniform(0.5, 2, 3), random.uniform(0.5, 5, 4)
    radii = ((x - centres) ** 2).sum(1) + [0, 1]
    slope = -(2 * y[0] * (x - centres[0]) + y[1] * normal - y[2] * np.eye(4)[0])
    problem = jt.Problem(
        lambda v: objective_scale * jnp.sum(slope * (v - x) + weights * (v - x) ** 2),
        x + random.normal(size=4),
        lower=x - [0, 5, 5, np.inf],
        ineq=lambda v: row_scale * (((v - centres) ** 2).sum(1) - radii),
        eq=lambda v: normal @ (v - x),
    )
    return problem, x, y * objective_scale / [row_scale, 1, 1]


def check(solution, x, y):
    assert solution.success, solution
    assert_allclose(solution.x, x, atol=1e-5)
    found = solution.multipliers
    assert_allclose([found.ineq[0], found.eq, found.lower[0]], y, rtol=1e-3)
    assert found.ineq[1] == 0


@given(st.integers(0, 10**6), st.integers(-10, 10), st.integers(-2, 5), st.sampled_from([0.0, 30.0]))
def test_finds_a_known_kkt_point_however_it_is_scaled(seed, objective, row, shift):
    problem, x, y = around_a_kkt_point(seed, 10.0**objective, 10.0**row, shift)
    check(jt.solve(problem, method=jt.InteriorFlow()), x, y)


@pytest.mark.parametrize("linear_solver", ["lapack", "cg"])
def test_every_linear_solver_agrees(linear_solver):
    problem, x, y = around_a_kkt_point(0)
    check(jt.solve(problem, method=jt.InteriorFlow(linear_solver=linear_solver)), x, y)


def test_minima_that_form_a_curved_valley_converge():
    problem = jt.problems.get("lennard_jones", size=4)
    runs = jt.solve(problem, method=jt.Multistart(starts=32)).runs
    at_the_minimum = np.abs(runs.fun + 6) < 1e-6
    assert at_the_minimum.sum() > 16
    assert np.all(runs.status[at_the_minimum] == jt.Status.converged)


def test_the_lanewise_factorisation_solves_and_flags_an_indefinite_lane():
    random = np.random.default_rng(0)
    roots, targets = random.normal(size=(3, 15, 15)), random.normal(size=(3, 15))
    matrices = roots @ roots.mT + np.eye(15)
    matrices[2, -1, -1] = -1
    solutions = np.array(jax.jit(solve_lanewise)(matrices.T, targets.T)).T
    assert_allclose(solutions[:2], np.linalg.solve(matrices, targets[..., None])[:2, :, 0])
    assert np.isnan(solutions[2]).any()


@pytest.mark.parametrize("option", [{"barrier": 0}, {"linear_solver": "qr"}, {"max_steps": 0}])
def test_a_wrong_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        jt.InteriorFlow(**option)
