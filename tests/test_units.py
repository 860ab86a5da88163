"""No verdict depends on the units of `x` or of the objective, or mistakes a plateau for a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxtraj as jt
from experiments.harness import nist

CATALOGUE = ["g04", "g06", "g07", "g10", "g11", "g24", "fp4.4", "six_hump_camel", "rosenbrock", "wood"]


def powers_of_ten(seed, count, most):
    return 10.0 ** np.random.default_rng(seed).integers(-most, most + 1, count)


def solve_rescaled(problem, factor, units):
    """The solution with the objective multiplied by `factor`, and each variable by its entry of `units`."""
    flat, units = problem.flatten(), units.astype(problem.dtype)

    def rescaled(function, factor=None):
        def in_new_units(x, units):
            value = function(problem.shapes.x.unflatten(x / units), *problem.args)
            return value if factor is None else float(factor) * value

        return function and in_new_units

    return jt.minimize(
        rescaled(problem.fun, factor),
        None if flat.x0 is None else flat.x0 * units,
        args=(units,),
        lower=flat.lower * units,
        upper=flat.upper * units,
        ineq=rescaled(problem.ineq),
        eq=rescaled(problem.eq),
        compile=False,
    )


@pytest.mark.parametrize(("x64", "most", "accuracy"), [(True, 12, 1e-5), (False, 5, 1e-3)])
@pytest.mark.parametrize("name", CATALOGUE)
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32))
def test_the_catalogue_in_other_units(name, x64, most, accuracy, seed):
    with jax.enable_x64(x64):
        problem = jt.problems.get(name)
        factor, *units = powers_of_ten(seed, problem.shapes.x.size + 1, most)
        solution = solve_rescaled(problem, factor, np.array(units))
    assert solution.success
    assert float(solution.fun) / factor == pytest.approx(jt.problems.best_known(name), accuracy, accuracy)


@pytest.mark.parametrize("name", ["DanWood", "Eckerle4", "Misra1a", "Misra1c", "Rat43", "Thurber", "Nelson"])
@settings(max_examples=1)
@given(seed=st.integers(1, 2**32))
def test_a_regression_in_other_units(data, name, seed):
    fit = nist.regression(data, name)
    factor, *units = powers_of_ten(seed, len(fit.certified) + 1, 12)
    solution = solve_rescaled(jt.Problem(fit.objective, fit.starts[seed % 2]), factor, np.array(units))
    assert solution.success and fit.is_reached(float(solution.fun) / factor)
    assert fit.digits(solution.x / np.array(units)) >= 6


@pytest.mark.parametrize("start", [0, 1])
def test_an_exact_fit_is_followed_down_to_rounding(data, start):
    fit = nist.regression(data, "Lanczos1")
    solution = jt.minimize(fit.objective, fit.starts[start], method=jt.InteriorFlow())
    assert solution.success and solution.fun < 1e-23


def test_a_plateau_far_away_does_not_hide_the_minimum():
    t = np.linspace(40, 42, 201)
    peak = lambda p: p[1] * p[2] / ((t - p[0]) ** 2 + p[2] ** 2)
    measured = peak([41.1, 1e8, 0.02]) + 3e7 * np.sin(1000 * t)
    solution = jt.minimize(lambda p: jnp.sum((peak(p) - measured) ** 2), [41.05, 2e8, 0.03], compile=False)
    assert solution.success and solution.fun == pytest.approx(9.05383e16, rel=1e-6)


def fit_in_small_units(model, times, truth, x0, **keywords):
    return jt.minimize(
        lambda p: jnp.sum((model(p, times) - model(np.array(truth), times)) ** 2), x0, **keywords
    )


SMALL_FITS = [
    (lambda p, t: p[0] * jnp.exp(-t / p[1]), np.linspace(0, 2e-8, 30), [3e-12, 5e-9], [1e-11, 1e-9]),
    (lambda p, t: p[0] * jnp.exp(1e9 * p[1] * t / 6), np.arange(1.0, 31), [3e-12, 7e-10], [1e-10, 1e-9]),
    (lambda p, t: p[0] * t / (p[1] + t), np.linspace(0, 1e-7, 20), [4e14, 2e-8], [1e14, 1e-7]),
]


@pytest.mark.parametrize("case", SMALL_FITS)
def test_a_fit_in_physical_units(case):
    solution = fit_in_small_units(*case)
    assert solution.success
    assert_allclose(solution.x, case[2], rtol=1e-6)


def test_a_fit_in_physical_units_under_jit():
    *fit, x0 = SMALL_FITS[0]
    solution = jax.jit(lambda x0: fit_in_small_units(*fit, x0, method=jt.InteriorFlow()))(np.array(x0))
    assert solution.success
    assert_allclose(solution.x, fit[2], rtol=1e-6)


@pytest.mark.parametrize(
    ("fun", "keywords"),
    [
        (lambda x: 1 / x, dict(lower=1.0)),
        (lambda x: 5 + 1 / x[0] ** 2 + (x[1] - 1) ** 2, dict(x0=[2.0, 0.0], lower=[1, None])),
        (jnp.arctan, dict(x0=0.0)),
        (lambda x: -jnp.exp(-((x - 500) ** 2)), dict(x0=0.0, method=jt.InteriorFlow())),
        (lambda x: jnp.tanh(x[0]) + x[1] ** 2, dict(x0=[90.0, 1.0], method=jt.InteriorFlow())),
    ],
)
def test_a_value_that_levels_out_is_no_minimum(fun, keywords):
    solution = jt.minimize(fun, **keywords)
    assert solution.status == jt.Status.plateau and "levels out" in solution.message
    assert len(solution.minima) == 0 and not solution.confidence > 0


def softplus_in_a_branch(u):
    return jax.lax.cond(u.sum() < 1e9, jax.nn.softplus, jnp.square, u)


@pytest.mark.parametrize(
    ("loss", "dtype"),
    [
        (jax.nn.softplus, np.float64),
        (jax.nn.softplus, np.float32),
        (lambda u: -jax.scipy.special.log_ndtr(-u), np.float64),
        (jax.checkpoint(jnp.exp), np.float64),
        (lambda u: jax.lax.map(jax.nn.softplus, u), np.float64),
        (softplus_in_a_branch, np.float64),
    ],
)
def test_a_classifier_of_separable_data_has_no_minimum(loss, dtype):
    margins = np.array([2, 1, 1, 2], dtype)
    edge, far = (
        jt.minimize(lambda w: loss(-w * margins).sum(), dtype(x0), method=jt.InteriorFlow())
        for x0 in (80 if dtype == np.float32 else 700, 2000)
    )
    assert far.status == jt.Status.plateau
    assert edge.status in (jt.Status.plateau, jt.Status.stalled)  # Rounding decides which.


def test_a_term_that_has_underflowed_does_not_spoil_a_minimum():
    def loss(w):
        return jax.lax.map(jax.nn.softplus, w[0] * jnp.array([-1e4, -2, 1])).sum()

    solution = jt.minimize(loss, [1.0, 1.0], method=jt.InteriorFlow())  # `w[1]` matters nowhere.
    assert solution.success
    assert 2 * jax.nn.sigmoid(-2 * solution.x[0]) == pytest.approx(jax.nn.sigmoid(solution.x[0]))


@pytest.mark.parametrize("method", [jt.Auto(), jt.InteriorFlow()])
@pytest.mark.parametrize("fun", [lambda x: 1 / x, lambda x: 1 / (x - 0.3), lambda x: -1 / x**2])
def test_a_pole_inside_the_box_is_unbounded(fun, method):
    assert jt.minimize(fun, -0.5, lower=-1, upper=1, method=method).status == jt.Status.unbounded


@pytest.mark.parametrize(
    ("fun", "x0", "x", "atol"),
    [
        (lambda x: x**4, 1.0, 0, 1e-6),
        (lambda x: 1 + (x - 2) ** 4, 1.0, 2, 1e-3),
        (lambda x: -1 / (1e-14 + (x - 0.3) ** 2), 0.0, 0.3, 1e-12),
        (lambda x: (x / 2e30 - 1) ** 2, 1e30, 2e30, 1e22),
        (lambda x: 1 + (x / 1e-12 - 3) ** 2, 0.0, 3e-12, 1e-18),
    ],
)
def test_a_flat_narrow_or_distant_minimum_converges(fun, x0, x, atol):
    solution = jt.minimize(fun, x0)
    assert solution.success and solution.x == pytest.approx(x, abs=atol, rel=0)


@pytest.mark.parametrize("tiny", [1e-5, 1e-12, 1e-30])
def test_a_start_that_is_nearly_zero_is_not_taken_for_a_scale(tiny):
    solution = jt.minimize(
        lambda x: (x[0] - 3) ** 2, [0.0, tiny], ineq=lambda x: [x[0] - x[1], -x[1]], method=jt.InteriorFlow()
    )
    assert solution.success and solution.x[0] == pytest.approx(3)


def test_the_answer_is_never_worse_than_a_feasible_start():
    # The barrier moves the start out of its narrow well.
    fun, keywords = lambda x: x**2 / 100 - jnp.exp(-(((x - 3) * 1e3) ** 2)), dict(lower=-5, upper=3.001)
    alone = jt.minimize(fun, 3.0002, method=jt.InteriorFlow(), **keywords)
    assert alone.fun <= fun(3.0002) + 1e-12 and not alone.success
    searched = jt.minimize(fun, 3.0002, method=jt.Auto(rounds=3), **keywords)
    assert searched.success and searched.fun == pytest.approx(-0.91, abs=1e-6)
