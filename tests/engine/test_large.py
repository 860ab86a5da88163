"""Many variables, and many starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxtraj as jt
from jaxtraj.base.jaxprs import inner_jaxprs
from jaxtraj.linalg import kkt


def test_a_large_projection_and_its_derivative_need_no_matrix():
    size = 20_000
    target, weights = np.random.default_rng(0).normal(size=(2, size))
    energy = 0.2 * size

    def solve(energy):
        solution = jt.minimize(
            lambda x: jnp.sum((x - target) ** 2),
            np.zeros(size),
            lower=-0.7,
            upper=0.7,
            ineq=lambda x: [x @ x - energy, x.sum() - size],
            method=jt.InteriorFlow("cg"),
        )
        return weights @ solution.x, solution

    program = jax.jit(jax.grad(solve, has_aux=True)).lower(energy).compile()
    slope, solution = program(energy)
    shrink = brentq(lambda t: np.sum(np.clip(t * target, -0.7, 0.7) ** 2) - energy, 0, 1, xtol=1e-14)
    free = np.abs(shrink * target) < 0.7
    assert solution.success
    assert_allclose(solution.x, np.clip(shrink * target, -0.7, 0.7), atol=1e-3)
    assert_allclose(solution.multipliers.ineq, [1 / shrink - 1, 0], rtol=1e-5)
    assert slope == pytest.approx(
        weights[free] @ target[free] / (2 * shrink * np.sum(target[free] ** 2)), 2e-2
    )
    assert program.memory_analysis().temp_size_in_bytes < 300 * 8 * size


@pytest.mark.parametrize("linear_solver", ["cg", "lapack"])
def test_many_rows_negative_curvature_and_a_steep_fixed_variable(linear_solver):
    # Neighbours share a disc, so a ring of 40 has its greatest sum of squares and values at √½ each.
    solution = jt.minimize(
        lambda x: jnp.sqrt(x[0]) * x[1] - looped_sum(x[1:] + x[1:] ** 2),
        np.zeros(41),
        lower=0,
        upper=np.r_[0, np.ones(40)],
        ineq=lambda x: x[1:] ** 2 + jnp.roll(x[1:], 1) ** 2 - 1,
        method=jt.InteriorFlow(linear_solver),
    )
    assert solution.success
    assert_allclose(solution.x, np.r_[0, np.full(40, 0.5**0.5)], atol=1e-6)


def looped_sum(values):
    """A loop, so that the derivatives come from JAX and not from scalar expressions."""
    return jax.lax.scan(lambda total, value: (total + value, None), 0.0, values)[0]


def test_the_matrix_free_kkt_solve_is_right_or_nan():
    random = np.random.default_rng(0)
    size = 1100
    curvatures, normals = 10 ** random.uniform(-3, 3, size), random.normal(size=(3, size))
    normals[2] = 2 * normals[0]

    def times(vector, xp=jnp):
        return xp.concatenate([curvatures * vector[:size] + vector[size:] @ normals, normals @ vector[:size]])

    solve = jax.jit(lambda target: kkt.solve(times, target, jnp.ones(size), size).or_nan())
    expected = random.normal(size=size + 3)
    assert_allclose(np.asarray(solve(times(expected, np)))[:size], expected[:size], atol=1e-6)
    assert np.isnan(solve(np.eye(size + 3)[-1])).all()  # The dependent rows cannot move apart.


def test_a_million_starts_keep_only_their_points():
    problem, starts = jt.problems.get("g07"), 10**6
    program = jax.make_jaxpr(lambda: jt.solve(problem, method=jt.Multistart(starts=starts)))()

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (getattr(variable.aval, "size", 0) for variable in equation.outvars)
            for inner in inner_jaxprs(equation):
                yield from sizes(inner)

    assert 10 * starts <= max(sizes(program.jaxpr)) < 12 * starts


@pytest.mark.parametrize(
    ("size", "method", "remedy"),
    [
        (100_000, jt.InteriorFlow("lapack"), "linear_solver='cg'"),
        (100_000, jt.Multistart(jt.InteriorFlow("lanewise"), 2), "linear_solver='cg'"),
        (100_000, jt.Multistart(starts=10**6), "in parts"),
        (2, jt.Multistart(starts=10**12), "in parts"),
        (100_000, jt.InteriorFlow(record=True, max_steps=10**5), "max_steps"),
    ],
)
def test_what_cannot_fit_is_refused_with_a_remedy(size, method, remedy):
    with pytest.raises(ValueError, match=remedy):
        jt.minimize(lambda x: x @ x, np.ones(size), method=method)
