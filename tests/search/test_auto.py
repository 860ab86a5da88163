import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtraj as jt
from jaxtraj.core.runs import bayesian_confidence
from jaxtraj.search.auto.effort import UNSURE, Effort

SHIFT = np.linspace(-1.3, 1.7, 8)


def rippled(ripples, floor=-99.0):
    """Rastrigin's function, or with no ripples a bowl. The optimum is 0 at SHIFT, if the row allows."""
    return jt.Problem(
        lambda x, ripples, _: jnp.sum((x - SHIFT) ** 2 + ripples * jnp.sin(np.pi * (x - SHIFT)) ** 2),
        args=(ripples, floor),
        lower=np.full(8, -5.0),
        upper=5,
        ineq=lambda x, _, floor: floor - x.sum(),
    )


def effort(problem, staged=False, has_time_limit=False):
    return Effort.of(problem.flatten(), jt.InteriorFlow(), None, None, staged, has_time_limit)


@pytest.mark.parametrize("time_limit", [None, 1000])
def test_an_easy_problem_stops_early(time_limit):
    solution = jt.solve(rippled(0.0), time_limit=time_limit)
    assert solution.success and solution.stopped_by == jt.StoppedBy.test
    assert solution.stats["rounds"] <= 5 and solution.stats["restart_runs"] == 0
    starts = solution.stats["multistart_runs"]
    assert solution.confidence == pytest.approx((starts - 3) / (starts - 1))  # With one minimum seen.
    assert "thin" not in str(solution)
    assert "Auto ran multistart" in str(solution)


def test_restarts_find_what_independent_starts_miss():
    solution = jt.solve(rippled(20.0))
    assert solution.success
    assert_allclose(solution.x, SHIFT, atol=1e-6)
    assert solution.runs.fun[:256].min() > 0.5
    assert "restart" in str(solution)
    # Restarts have returned to it many times, but they prove nothing.
    assert solution.minima.hits[0] > 9 and solution.confidence == 0
    assert solution.stopped_by == jt.StoppedBy.budget


def test_runs_that_are_not_kept_are_still_counted():
    solution = jt.solve(rippled(20.0), method=jt.Auto(rounds=12))
    stats = solution.stats
    assert stats["multistart_runs"] + stats["restart_runs"] == 12 * 256 > len(solution.runs.fun)
    assert stats["steps"] == stats["grad_evals"] > 2 * solution.runs.steps.sum()


def test_confidence_is_that_of_the_independent_starts():
    solution = jt.solve(rippled(0.9), method=jt.Auto(rounds=2))
    hits = np.sum(solution.runs.fun[:256] < 1e-6)
    assert solution.stats["multistart_runs"] == solution.stats["restart_runs"] == 256 > hits > 0
    assert solution.confidence == pytest.approx(float(bayesian_confidence(np.int32(256), hits)), abs=1e-12)


@pytest.mark.parametrize("method", [jt.Auto(starts=16), jt.Multistart(starts=16), jt.SnymanFatti()])
def test_the_report_of_a_thin_search_says_so(method):
    report = str(jt.minimize(lambda x: x @ x, lower=[-1, -2], upper=3, method=method))
    assert "confidence 0." in report and "thin" in report and "`time_limit`" in report


def test_a_narrow_well_that_is_missed_leaves_doubt():
    def wells(x, centres, widths, depths):
        return -jnp.sum(depths * jnp.exp(-jnp.sum((x - centres) ** 2, 1) / (2 * widths**2)))

    missed = []
    for random in map(np.random.default_rng, range(8)):
        args = (random.uniform(size=(8, 8)), random.uniform(0.04, 0.25, 8), random.uniform(0.5, 1.5, 8))
        solution = jt.minimize(wells, lower=np.zeros(8), upper=1, args=args, compile=False)
        if solution.fun > 1e-3 - args[2].max():
            missed.append(solution.confidence)
    assert missed and max(missed) < 0.99


def test_the_key_decides_the_restarts():
    problem, method = rippled(20.0), jt.Auto(rounds=4)
    first, again, other = (jt.solve(problem, method=method, key=jax.random.key(s)).runs.x for s in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.allclose(first[256:512], other[256:512])


def test_a_time_limit_does_not_hide_that_nothing_is_feasible():
    problem = rippled(20.0, floor=41.0)
    assert jt.solve(problem, method=jt.Auto(rounds=4)).status == jt.Status.infeasible
    solution = jt.solve(problem, method=jt.Auto(rounds=10**9), time_limit=2)
    assert solution.stopped_by == jt.StoppedBy.time_limit
    assert solution.status == jt.Status.infeasible or solution.stats["rounds"] == 1


def test_starts_are_drawn_in_from_wide_bounds_once_many_are_lost():
    """The row has no slope beyond a few dozen units, so a start from the whole box cannot meet it."""
    row = {"eq": lambda x: jnp.exp(-jnp.sum(x**2) / 400) - 0.5}
    problem = jt.Problem(lambda x: jnp.exp(-x[0] / 20), lower=np.zeros(4), upper=1e4, **row)
    solution = jt.solve(problem, method=jt.Auto(starts=32, rounds=4))
    assert not (solution.runs.status[:32] == jt.Status.converged).any()
    assert solution.success and solution.x[0] == pytest.approx(20 * np.log(2) ** 0.5)


def test_a_large_rugged_box_gets_trajectories():
    shift = np.random.default_rng(0).uniform(-1, 1, 48)
    solution = jt.solve(jt.problems.get("rastrigin", size=48, shift=shift), method=jt.Auto(rounds=4))
    assert solution.success and solution.stats["trajectory_runs"] > 0
    assert_allclose(solution.x, shift, atol=1e-6)


def test_effort_follows_the_cost_of_a_start():
    data = np.ones((200_000, 8))
    cheap = effort(rippled(0.0))
    expensive = effort(jt.Problem(lambda x: jnp.tanh(data @ x).sum(), np.zeros(8)))
    large = effort(jt.Problem(lambda x: jnp.sum(jnp.cos(x) + x**2), np.zeros(100_000)))
    assert cheap.starts == 256 and expensive.starts <= 4 and large.starts == 1
    assert large.rounds == 1 < cheap.rounds
    assert effort(rippled(0.0), staged=True).starts == 64
    assert effort(rippled(0.0), has_time_limit=True).patience[UNSURE] > 16 * cheap.patience[UNSURE]


@pytest.mark.parametrize("options", [dict(starts=0), dict(starts=np.zeros((4, 8))), dict(rounds=2.5)])
def test_wrong_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jt.Auto(**options)


def test_more_starts_than_can_be_held_are_refused():
    with pytest.raises(ValueError, match="16 GB"):
        jt.solve(rippled(0.0), method=jt.Auto(starts=10**9))
