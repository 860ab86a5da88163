"""With a time limit, a proof ends the default search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.search.auto.effort import seconds_to_read


def ripples(x):
    return jnp.sum(x**2 + 20 * jnp.sin(np.pi * x) ** 2)


def solved(fun, rounds=None, **keywords):
    problem = jt.Problem(fun, lower=np.full(3, -5.0), upper=5, **keywords)
    method = jt.Auto(starts=16, rounds=rounds)
    return problem, jt.solve(problem, method=method, time_limit=1000, compile=False)


@pytest.mark.parametrize("scale", [1, 1e-8])
def test_a_proof_ends_the_search_only_in_a_basin_that_no_start_finds(scale):
    def with_a_needle(x, scale):
        return scale * (ripples(x) - 100 * jnp.exp(-1e6 * jnp.sum((x - 3) ** 2)))

    problem, solution = solved(with_a_needle, args=(scale,))
    assert solution.certified and solution.stopped_by == "test" and "stopped by a proof" in str(solution)
    assert solution.fun == pytest.approx((27 - 100) * scale, rel=1e-6)
    assert solution.certificate.verify(problem) == pytest.approx(float(solution.fun), rel=1e-4)


@pytest.mark.parametrize("slip", [0, 1e-9])
def test_rows_that_agree_only_to_the_tolerance_get_room_in_the_proof(slip):
    def twice(x, slip):
        return jnp.array([x[0], x[0] - slip])

    problem, solution = solved(lambda x, _: ripples(x), eq=twice, args=(float(slip),))
    assert solution.certified
    assert solution.certificate.verify(problem) == pytest.approx(float(solution.fun), abs=1e-4)


def test_a_function_that_the_prover_cannot_read_is_only_searched():
    solution = solved(lambda x: ripples(x) + jax.scipy.special.gammaln(6 + x[0]), rounds=4)[1]
    assert solution.success and not solution.certified and solution.stats["rounds"] == 4


def test_a_long_loop_is_dearer_to_read_than_as_many_numbers_side_by_side():
    long = jt.Problem(lambda x: jax.lax.fori_loop(0, 5000, lambda _, y: jnp.sin(y) + x, x), 0.0)
    wide = jt.Problem(lambda x: jnp.sin(x * np.arange(5000.0)).sum(), 0.0)
    assert seconds_to_read(wide.flatten()) < 1 < 5 < seconds_to_read(long.flatten())


@pytest.mark.parametrize(("scale", "feasibility_tol"), [(1e-7, None), (1e-2, 0.1)])
def test_a_proof_covers_the_tolerance_of_its_solve(scale, feasibility_tol):
    """The origin misses the row by less than the tolerance, and its value is 0."""
    problem = jt.Problem(ripples, lower=np.full(3, -5.0), upper=5, ineq=lambda x: scale * (2 - x[0]))
    method = jt.Auto(starts=16, rounds=4)
    solution = jt.solve(
        problem, method=method, time_limit=1000, feasibility_tol=feasibility_tol, compile=False
    )
    assert solution.bound <= 0 and (not solution.certified or solution.fun < 1e-6)
