"""Constraints that agree only to the rounding of their data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraj as jt

ROWS = {
    "twice": {"eq": lambda x, slip: [x[0] + x[1] - 1, 3 * x[0] + 3 * x[1] - 3 - slip]},
    "squeezed": {"ineq": lambda x, slip: [x[0] + x[1] - 1, 3 + slip - 3 * x[0] - 3 * x[1]]},
    "cycle": {"eq": lambda x, slip: [x[0] + x[1] - 1, x[1] - x[2], x[0] + x[2] - 1 - slip]},
    "curved": {"eq": lambda x, slip: [x[0] ** 2 + x[1] ** 2 - 9, 3 * x[0] ** 2 + 3 * x[1] ** 2 - 27 - slip]},
}


def with_a_needle(x, _):
    return jnp.sin(5 * x[0]) + 0.02 * x[0] ** 2 - 3 * jnp.exp(-400 * (x[0] - 2.2) ** 2)


def concave(x, _):
    return 0.3 * x[0] * x[1] - (x[0] - 0.1) ** 2


def problem_of(fun, rows, slip):
    return jt.Problem(fun, np.array([0.0, 1, 1]), lower=-4, upper=4, args=(slip,), **ROWS[rows])


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("fun", [with_a_needle, concave])
def test_the_proof_finds_what_it_does_without_the_slip(fun, rows):
    problem = problem_of(fun, rows, 1e-7)
    exact, solution = jt.certify(problem_of(fun, rows, 0.0)), jt.certify(problem)
    assert exact.certified and "slack" not in exact.certificate.to_dict()
    assert solution.certified and solution.fun == pytest.approx(float(exact.fun), rel=1e-5)
    stored = solution.certificate.to_dict()
    assert "slack" in stored and jt.Certificate.from_dict(stored).verify(problem) == float(solution.bound)


def test_float32_data_of_a_balanced_transport_problem():
    supply, demand = np.float32([0.1, 0.2, 0.7]), np.float32([0.3, 0.3, 0.4])
    assert supply.sum(dtype=float) != demand.sum(dtype=float)
    with jax.enable_x64(False):
        solution = jt.certify(
            jt.Problem(
                lambda x: -jnp.sum(x**2),
                lower=np.zeros((3, 3)),
                upper=1,
                eq=lambda x: (x.sum(1) - supply, x.sum(0) - demand),
            )
        )
    assert solution.certified and "slack" in solution.certificate.to_dict()
    assert solution.fun == pytest.approx(-0.3, abs=1e-4)


@pytest.mark.parametrize("slip", [1e-7, 5e-7])
def test_the_dual_proves_nothing(slip):
    solution = jt.solve(problem_of(concave, "twice", slip), method=jt.CanonicalDual())
    assert not solution.certified and solution.bound == -np.inf and solution.certificate is None


def test_a_point_that_is_feasible_only_to_the_tolerance_is_no_bound():
    solution = jt.certify(problem_of(concave, "twice", 5e-7))
    assert not solution.bound > -18.8


def test_a_slack_of_the_wrong_length_is_refused():
    stored = jt.certify(problem_of(concave, "twice", 1e-7)).certificate.to_dict()
    stored["slack"] = jt.certify(problem_of(concave, "cycle", 1e-7)).certificate.to_dict()["slack"]
    with pytest.raises(ValueError, match="`slack` must have"):
        jt.Certificate.from_dict(stored).verify(problem_of(concave, "twice", 1e-7))
