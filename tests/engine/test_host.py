"""The host driver: it compiles nothing, agrees with the compiled loop, and hands over by counts."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxtraj as jt
from jaxtraj.engine.descend import descend


def ripples(x, centre, radius):
    return jnp.sum((x - centre) ** 2 / 4 + jnp.sin(3 * x))


def in_a_disc(centre=(2.0, 2.0), radius=2.0, fun=ripples, **keywords):
    keywords = dict(args=(np.array(centre), radius), lower=[-4, -4], upper=[4, 4]) | keywords
    return jt.minimize(fun, ineq=lambda x, _, radius: x @ x - radius * abs(radius), **keywords)


def by_a_linear_solve(x, centre, _):
    return jnp.sum(jax.scipy.linalg.solve_triangular(np.triu(np.ones((2, 2))), jnp.sin(x) - centre) ** 2)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"integer": [True, False]},
        {"fun": lambda x, c, _: jnp.abs(x - c).sum()},
        {"fun": by_a_linear_solve},
    ],
    ids=["tape", "integers", "kinks", "no tape"],
)
def test_a_first_solve_compiles_nothing(keywords, caplog):
    with jax.log_compiles():
        solution = in_a_disc(**keywords)
        report = str(solution)
    assert solution.success and not solution.stats["compiled"] and "converged" in report
    assert not [message[:60] for message in caplog.messages if message.startswith("Compiling")]


@settings(max_examples=6)
@given(st.tuples(st.floats(-5, 5), st.floats(-5, 5)), st.sampled_from([0.5, 2.0, 9.0]), st.booleans())
@example((0.0, 0.0), -1.0, False)
@example((1.0, -3.0), -1.0, True)
def test_the_host_and_the_compiled_loop_agree(centre, radius, whole):
    method = jt.Auto(rounds=2) if radius < 0 else jt.Auto()  # With no feasible point it uses every round.
    keywords = dict(integer=[whole, False], method=method)
    host, loop = (in_a_disc(centre, radius, compile=way, **keywords) for way in (False, True))
    assert loop.stats["compiled"] and not host.stats["compiled"]
    assert host.status == loop.status == ("infeasible" if radius < 0 else "converged")
    if host.success:
        assert host.fun == pytest.approx(float(loop.fun), rel=1e-6, abs=1e-6)


def test_equal_minima_are_chosen_alike_and_each_way_repeats_to_the_bit():
    camel = functools.partial(jt.solve, jt.problems.get("six_hump_camel"))
    host, loop = camel(compile=False), camel(compile=True)
    assert host.minima.fun[0] == pytest.approx(float(host.minima.fun[1]))
    assert_allclose(host.x, loop.x, atol=1e-6)
    assert_array_equal(host.runs.x, camel(compile=False).runs.x)
    assert_array_equal(loop.runs.x, camel(compile=True).runs.x)


def test_a_call_with_no_choice_takes_the_code_that_another_asked_for(caplog):
    camel = functools.partial(jt.solve, jt.problems.get("six_hump_camel"))
    asked = camel(compile=True)
    with jax.log_compiles():
        later = camel()
    assert later.stats["compiled"] and not [line for line in caplog.messages if "_advance" in line]
    assert_array_equal(later.runs.x, asked.runs.x)


def test_a_structure_that_is_solved_again_and_again_is_compiled():
    problem = jt.Problem(lambda x: 1e3 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], upper=2)
    solve = functools.partial(jt.solve, problem, method=jt.InteriorFlow())
    first, calls = solve(), 1
    while not (last := solve()).stats["compiled"] and calls < 2000:
        calls += 1
    assert 20 < calls < 2000
    assert_allclose(last.x, first.x, atol=1e-7)


def test_a_large_batch_is_compiled_unless_the_time_is_short():
    method = jt.Multistart(jt.InteriorFlow(max_steps=4), starts=2**17)
    hurried = in_a_disc(method=method, time_limit=0.2)
    assert hurried.stopped_by == "time_limit" and not hurried.stats["compiled"]
    assert in_a_disc(method=method, time_limit=60).stats["compiled"]


@pytest.mark.parametrize("compile", [False, True])
def test_the_callback_follows_each_step_of_one_run(compile):
    seen = []
    keywords = dict(method=jt.InteriorFlow(), compile=compile)
    peak = lambda x: 3 - (x["a"] - 1) ** 2 - (x["b"] + 2) ** 4
    solution = jt.maximize(peak, {"a": 0.0, "b": 0.0}, callback=seen.append, **keywords)
    assert len(seen) == solution.stats["steps"]
    assert seen[0].fun < seen[-1].fun == solution.fun and seen[-1].violation == 0
    assert seen[-1].x["a"] == solution.x["a"]


@pytest.mark.parametrize("method", [jt.Auto(), jt.Multistart(starts=8), jt.InteriorFlow()])
def test_the_callback_can_stop_the_search(method):
    def stop(best):
        seen.append(best)
        raise StopIteration

    seen = []
    solution = in_a_disc(method=method, callback=stop)
    assert solution.stopped_by == "interrupt" and len(seen) == 1
    assert_array_equal(solution.x, seen[0].x)


def test_the_callback_hears_of_each_round():
    seen = []
    solution = in_a_disc(callback=seen.append)
    assert len(seen) == solution.stats["rounds"] > 1


def test_the_callback_hears_of_a_black_box_within_a_round():
    seen, box = [], jt.black_box(lambda x, centre, _: np.sum((x - centre) ** 2 / 4 + np.sin(3 * x)))
    solution = in_a_disc(fun=box, callback=seen.append)
    assert 1 < solution.stats["rounds"] < len(seen) < solution.stats["rounds"] + 10
    assert (np.diff([best.fun for best in seen]) <= 1e-6).all()
    assert seen[-1].fun == pytest.approx(float(solution.fun))


def test_a_time_limit_acts_between_the_traces_of_one_step():
    solution = in_a_disc(fun=lambda x, c, _: jnp.abs(x * c - 1).max(), time_limit=0)
    assert solution.stopped_by == "time_limit" and solution.stats["steps"] == 0
    assert solution.status == "interrupted" and solution.violation == 0


def test_a_batch_with_no_active_start_takes_no_step():
    seen, problem = [], jt.Problem(lambda x: x @ x, [1.0, 2.0]).flatten()
    runs = descend(
        jt.InteriorFlow(), problem, np.ones((3, 2)), active=np.zeros(3, bool), each_step=seen.append
    )
    assert (runs.status == jt.Status.not_run).all() and not seen


def test_wrong_options_are_named():
    with pytest.raises(ValueError, match="`compile`"):
        in_a_disc(compile="yes")
    with pytest.raises(TypeError, match="`callback`"):
        in_a_disc(callback=3)
    with pytest.raises(ValueError, match="`callback`.*outside"):
        jax.jit(lambda radius: in_a_disc(radius=radius, callback=print).fun)(2.0)


def test_nothing_hangs_on_several_cores():
    code = """
import concurrent.futures, jax, jax.numpy as jnp, numpy as np, jaxtraj as jt
jax.config.update("jax_enable_x64", True)
t = np.linspace(0, 1, 120)

def likelihood(p):
    factor = jnp.linalg.cholesky(p[0] * jnp.exp(-((t - t[:, None]) ** 2) / p[1]) + p[2] * np.eye(120))
    whitened = jax.scipy.linalg.solve_triangular(factor, np.sin(6 * t) + 0.1 * np.sin(900 * t), lower=True)
    return whitened @ whitened / 2 + jnp.log(jnp.diag(factor)).sum()

def fit(_):
    method = jt.Multistart(jt.InteriorFlow(max_steps=3), starts=16, lanes=4)
    return jt.minimize(likelihood, lower=[0.1, 0.01, 1e-3], upper=[9, 1, 1], method=method, compile=True)

fit(0)  # Or each thread would compile, and they would seldom run together.
with concurrent.futures.ThreadPoolExecutor(3) as pool:
    assert all(np.isfinite(solution.fun) for solution in pool.map(fit, range(3)))
valley = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
method = jt.Multistart(jt.InteriorFlow(linear_solver="lapack"), starts=64)
for compile in (True, None):
    assert jt.minimize(valley, lower=[-2] * 70, upper=2, method=method, compile=compile).fun < 1e-9
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
