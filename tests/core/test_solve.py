"""What a solve returns, and how it is stopped."""

import os
import signal
import threading
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxtraj as jt
from jaxtraj.core.evaluation import values_at
from jaxtraj.core.runs import FlatRuns, bayesian_confidence
from jaxtraj.core.status import RUNNING
from jaxtraj.symbolic.hosted import hosted
from jaxtraj.verdict import optimality

STARTS = {"a": np.linspace(-1.9, 1.9, 8), "b": np.zeros((8, 2))}


def tilted_wells(x, tilt):
    return (x["a"] ** 2 - 1) ** 2 + tilt * x["a"] + jnp.sum((x["b"] - 2) ** 2)


def wells(tilt=0.3, **keywords):
    return jt.Problem(
        tilted_wells,
        {"a": 0.5, "b": [0.0, 0.0]},
        args=tilt,
        lower={"a": -2, "b": None},
        upper={"a": 2, "b": [0.25, 5]},
        ineq=lambda x, _: {"<budget>": x["b"].sum() - 1, "spare": x["a"] - 10},
        **keywords,
    )


@pytest.fixture(scope="module")
def solution():
    return jt.solve(wells(), method=jt.Multistart(jt.InteriorFlow(record=True, max_steps=60), STARTS))


def test_the_best_point_and_its_multipliers(solution):
    assert solution.status == jt.Status.converged
    assert solution.x["a"] == pytest.approx(np.roots([4, 0, -4, 0.3]).min())
    assert_allclose(solution.x["b"], [0.25, 0.75], atol=1e-6)
    assert solution.multipliers.ineq["<budget>"] == pytest.approx(2.5)
    assert solution.multipliers.ineq["spare"] == 0
    assert_allclose(solution.multipliers.upper["b"], [1, 0], atol=1e-6)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(solution))


def test_runs_keep_the_order_of_the_starts_and_minima_are_distinct(solution):
    assert_allclose(np.sign(solution.runs.x["a"]), np.sign(STARTS["a"]))
    assert len(solution.minima) == 2
    assert_allclose(solution.minima.x["a"][:2], np.sort(np.roots([4, 0, -4, 0.3]))[[0, 2]], rtol=1e-6)
    assert_allclose(solution.minima.hits[:3], [4, 4, 0])
    assert solution.stats["steps"] == solution.runs.steps.sum()


def test_the_trajectory_runs_from_a_start_to_the_best_point(solution):
    path = solution.trajectory
    assert path.x["a"][0] in STARTS["a"]
    assert path.fun[-1] == pytest.approx(solution.fun)
    assert path.barrier[-1] < 1e-6 * path.barrier[0]


def test_the_report_names_what_is_active_and_escapes_it_in_html(solution):
    assert "<budget>" in str(solution)
    assert "spare" not in str(solution)
    assert "&lt;budget&gt;" in solution._repr_html_()


def test_of_many_active_constraints_the_report_names_the_dearest():
    solution = jt.minimize(lambda x: np.arange(1, 9) @ x, lower=np.zeros(8), method=jt.InteriorFlow())
    assert "active     lower x[7] (multiplier 8), lower x[6]" in str(solution)


def test_confidence_is_the_surveys_formula():
    assert bayesian_confidence(4, 4) == pytest.approx(0.992063, abs=1e-6)


def test_new_data_compiles_nothing(solution, caplog):
    method = jt.Multistart(jt.InteriorFlow(record=True, max_steps=60), STARTS)
    with jax.log_compiles():
        other = jt.solve(wells(-0.3), method=method)
    assert "Compiling" not in caplog.text
    assert other.x["a"] == pytest.approx(-solution.x["a"])


def test_a_maximum_keeps_the_users_sense_and_the_multipliers_of_the_minimum():
    found = jt.maximize(lambda x: 5 - (x - 2) ** 2, 0.0, ineq=lambda x: x - 1, method=jt.InteriorFlow())
    assert (found.fun, found.multipliers.ineq, found.bound) == pytest.approx((4, 2, np.inf))


class Point(eqx.Module):
    x: jax.Array


class Halving(jt.LocalMethod):
    """A user's own method, which halves x and claims success below a threshold."""

    threshold: float = 1e-9

    def init(self, problem, x):
        return Point(x)

    def step(self, problem, state):
        return Point(state.x / 2)

    def test(self, problem, state):
        return jnp.where(jnp.abs(state.x).max() < self.threshold, jt.Status.converged, RUNNING)


def test_a_method_cannot_claim_success_at_an_infeasible_point():
    for least, success in [(-1.0, True), (0.5, False)]:
        found = jt.minimize(lambda x, _: x**2, 1.0, args=least, ineq=lambda x, a: a - x, method=Halving())
        assert found.success == success


@pytest.mark.parametrize("corner", [0.0, 1.0])
def test_a_bound_does_not_hold_a_slope_that_is_nan(corner):
    peak = jt.Problem(lambda x, c: -jnp.linalg.norm(x - c), lower=[0, 0], upper=1, args=(corner,)).flatten()
    assert hosted(optimality.error)(peak, np.full(2, corner)) > 1


def test_a_result_does_not_depend_on_the_lanes():
    starts = 2.0 ** np.random.default_rng(0).integers(-20, 20, 50)
    found = jt.minimize(jnp.square, 1.0, method=jt.Multistart(Halving(), starts, lanes=7))
    assert_allclose(found.runs.steps, np.log2(starts) + 30)


ENDLESS = jt.Multistart(Halving(-1.0, max_steps=2**31 - 2), starts=8, lanes=2)


def test_the_time_limit_returns_the_best_point_so_far(capsys):
    found = jt.minimize(jnp.square, 1.0, method=ENDLESS, time_limit=0.2, progress=True)
    assert (found.status, found.stopped_by) == (jt.Status.interrupted, jt.StoppedBy.time_limit)
    assert found.fun < 1
    assert (found.runs.status == jt.Status.not_run).any()
    assert "0/8" in capsys.readouterr().err


def test_ctrl_c_returns_the_best_point_so_far():
    usual = signal.getsignal(signal.SIGINT)

    def press_once_the_solve_listens():
        while signal.getsignal(signal.SIGINT) is usual:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=press_once_the_solve_listens, daemon=True).start()
    found = jt.minimize(jnp.square, 1.0, method=ENDLESS, time_limit=60)
    assert found.stopped_by == jt.StoppedBy.interrupt
    assert found.fun < 1
    assert signal.getsignal(signal.SIGINT) is usual


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"lower": [0, 2], "upper": 1}, r"`lower` is above `upper` at x\[1\]"),
        ({"x0": [0, np.nan]}, r"`x0` is not finite at x\[1\]"),
        ({"upper": [1, 2, 3]}, "`upper` has shape"),
        ({"x0": None}, "shape of `x` is unknown"),
        ({"tol": -1}, "`tol`"),
        ({"time_limit": -1}, "`time_limit`"),
        ({"key": 3}, "`key`"),
        ({"integer": True, "method": jt.InteriorFlow()}, "InteriorFlow cannot take `integer`"),
        ({"method": jt.Multistart(starts=np.zeros((4, 3)))}, "`starts` has shapes"),
    ],
)
def test_a_wrong_statement_names_its_argument(keywords, named):
    with pytest.raises(ValueError, match=named):
        jt.minimize(jnp.sum, **({"x0": [0.0, 0.0]} | keywords))


@pytest.mark.parametrize(
    "fun, given",
    [
        (lambda x, order: jnp.diff(x, order)[0] ** 2, 2),
        (lambda x, size: x[:size].sum() - 2, np.int64(2)),
        (lambda x, matrix: (matrix.toarray() @ x)[0], scipy.sparse.eye(3, format="csr")),
        (lambda x, labels: x[list(labels).index("a")], np.array(["a", "b"])),
    ],
)
def test_args_may_hold_sizes_and_objects(fun, given):
    flat = jt.Problem(fun, [1.0, 2.0, 4.0], args=(given,)).flatten()
    assert values_at(flat, flat.x0)[0] == 1


def test_a_function_may_be_given_a_key_and_close_over_one():
    one, other = jax.random.split(jax.random.key(1))
    target = lambda key: jax.random.uniform(key) + jax.random.uniform(other)
    solution = jt.minimize(lambda x, key: (x - target(key)) ** 2, 0.0, args=(one,), method=jt.InteriorFlow())
    assert solution.success and solution.x == pytest.approx(float(target(one)))


def test_vmap_over_no_instances():
    def solve(centre):
        return jt.minimize(lambda x: (x - centre) ** 2, 1.0, method=Halving()).x

    assert jax.vmap(solve)(np.zeros(0)).shape == (0,)


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"timelimit": 3}, "Did you mean `time_limit`"),
        ({"bounds": [(0, 1)]}, "jaxtraj.scipy.minimize"),
        ({"method": jt.InteriorFlow}, r"Add `\(\)`"),
    ],
)
def test_a_mistaken_keyword_gets_advice(keywords, advice):
    with pytest.raises(TypeError, match=advice):
        jt.minimize(lambda x: x**2, 1.0, **keywords)


def test_a_function_with_the_wrong_parameters_is_told_how_it_is_called():
    with pytest.raises(TypeError, match=r"`fun` is called as `fun\(x\)`.*'y'"):
        jt.minimize(lambda x, y: x * y, [1.0, 1.0])
    with pytest.raises(TypeError, match=r"`ineq` is called as `ineq\(x, \*args\)`"):
        jt.minimize(lambda x, a: a * x, 1.0, args=(2.0,), ineq=lambda x: x)
    with pytest.raises(TypeError, match="^object of type"):
        jt.minimize(lambda x: len(None), 1.0)


def test_a_status_equals_its_name(solution):
    assert solution.status == "converged"
    assert solution.status != "stalled"
    assert solution.status in {jt.Status.converged}


def test_minima_print_their_values_and_no_padding(solution):
    assert f"count={len(solution.minima)}" in str(solution.minima)
    assert "nan" not in str(solution.minima)
    assert "f64[" not in str(solution.minima) + str(solution.multipliers)


@pytest.mark.filterwarnings("error")
def test_a_float64_solution_prints_the_same_where_float64_is_off(solution):
    with jax.enable_x64(False):
        text = str(solution)
    assert text == str(solution)


def test_a_dict_that_lacks_a_key_is_told_what_to_give():
    fun, x0 = lambda x: (x["n"] - 0.6) ** 2 + x["r"] ** 2, {"n": 1.0, "r": 1.0}
    with pytest.raises(ValueError, match=r"`integer` has the keys \['n'\].*None"):
        jt.minimize(fun, x0, integer={"n": True})
    solution = jt.minimize(fun, x0, integer={"n": True, "r": None}, lower={"n": None, "r": 0.5})
    assert solution.x["n"] == 1 and solution.x["r"] == pytest.approx(0.5)


def test_at_a_value_of_zero_a_converged_run_still_beats_one_that_stalled():
    zeros, status = np.zeros(2), np.array([jt.Status.stalled, jt.Status.converged], np.int32)
    runs = FlatRuns(zeros[:, None], zeros, zeros, zeros == 0, status, np.ones(2, np.int32), {})
    assert runs.best() == jax.jit(FlatRuns.best)(runs) == 1
