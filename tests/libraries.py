"""One use of each library that we depend on. `make versions` runs these on the lowest and the newest."""

import re
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxtraj as jt
from jaxtraj.cli import main


def test_the_readmes_example(capsys):
    text = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], {})
    assert "converged" in capsys.readouterr().out


def test_a_compiled_solve_with_a_kink_and_a_scan():
    def nearest(target):
        def fun(x):
            return jax.lax.scan(lambda total, u: (total + u**2, None), 0.0, x - target)[0] + abs(x[0])

        return jt.minimize(fun, np.ones(2), method=jt.InteriorFlow()).x

    assert_allclose(jax.jit(nearest)(np.array([0.25, 2.0])), [0, 2], atol=1e-6)


def test_a_loop_that_is_one_kernel():
    method = jt.Multistart(jt.InteriorFlow(record=True), starts=80)
    solution = jt.solve(jt.problems.get("g05"), method=method, compile=True)
    assert solution.success and solution.fun == pytest.approx(jt.problems.best_known("g05"), rel=1e-6)


@pytest.mark.parametrize("method", [jt.Optax(optax.sgd(0.1)), jt.NormalizedFlow(diffrax.Heun())])
def test_a_method_from_another_library(method):
    assert jt.minimize(lambda x: (x - 1) ** 2, 3.0, method=method).x == pytest.approx(1, abs=1e-6)


def test_an_ode_in_the_objective():
    def misfit(rate):
        term = diffrax.ODETerm(lambda t, y, _: rate * y)
        return (diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.01, 1.0).ys[0] - np.e) ** 2

    assert jt.minimize(misfit, 0.5, method=jt.InteriorFlow()).x == pytest.approx(1, abs=1e-3)


def test_a_proof():
    problem = jt.Problem(lambda x: x[0] * x[1] + x[1] * x[2] + x[0] * x[2], lower=-np.ones(3), upper=1.0)
    solution = jt.solve(problem, method=jt.CanonicalDual())
    proven = jt.certify(problem, solution)
    assert proven.certified and proven.bound == pytest.approx(-1, abs=1e-3)


def test_a_proof_by_intervals():
    problem = jt.Problem(
        lambda x: jnp.polyval(np.array([1.0, 0, -2, 0, 0]), x) + jnp.exp(0 * x), lower=-2.0, upper=2.0
    )
    assert jt.certify(problem, jt.solve(problem)).bound == pytest.approx(0, abs=1e-3)


def test_the_command(capsys):
    assert main(["list"]) == 0 and "g10" in capsys.readouterr().out
