import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxtraj as jt
from jaxtraj.search.novel import trace

TIMES = 0.025 * np.arange(400)


def novel(**options):
    """The trace alone, in one compiled form."""
    return jt.Novel(**{"local": None, "starts": 20, "solver": "finite_difference", "record": True} | options)


def bowl(method, steepness=1.0, limit=100.0, **keywords):
    """`steepness |x − 1|²` on [-4, 6]², with `x1 + x2 ≤ limit`."""
    return jt.minimize(
        lambda x, steepness, limit: steepness * jnp.sum((x - 1) ** 2),
        [2.0, 3.0],
        args=(steepness, limit),
        ineq=lambda x, steepness, limit: jnp.sum(x) - limit,
        lower=-4,
        upper=6,
        method=method,
        **keywords,
    )


def test_the_trace_is_the_aperiodic_sine():
    trace = (np.asarray(bowl(novel()).trajectory.trace) - 1) / 5
    phase = np.arctan2(trace[0, 0], np.sign(trace[1, 0] - trace[0, 0]) * np.sqrt(1 - trace[0, 0] ** 2))
    turns = (TIMES[:, None] / 2) ** np.array([0.95, 0.725]) + [0, 0.5]
    np.testing.assert_allclose(trace, np.sin(2 * np.pi * turns + phase), atol=1e-9)


def test_the_first_stage_follows_equation_31():
    path = bowl(
        novel(solver=jt.Rosenbrock(), threshold=1e6, descent=2.0, adaptive=False), limit=3.0
    ).trajectory
    trace = np.vstack([[2, 3], path.trace[1:]])

    def equation_31(t, state):
        x, mu, lead = state[:2], state[2], [np.interp(t, TIMES, column) for column in trace.T]
        felt = 2 * max(0, mu + x.sum() - 3)
        return [*(-2 * (2 * (x - 1) + felt) - 20 * (x - lead)), felt - 2 * mu]

    peer = solve_ivp(equation_31, (0, 10), [2, 3, 0], t_eval=TIMES, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(path.stages[:, 0], peer.y[:2].T, atol=0.02)


def tour(method, limit=0.0):
    """The recorded trace of `bowl`, with no local run."""
    problem = jt.Problem(
        lambda x: jnp.sum((x - 1) ** 2), [2.0, 3.0], ineq=lambda x: x.sum() - limit, lower=-4, upper=6
    )
    method = dataclasses.replace(method.flattened(problem), local=None)
    region = trace.TraceRegion(np.ones(2), np.full(2, 5.0), np.float64(0))
    return {
        name: np.asarray(series)
        for name, series in trace.explore(method, problem.flatten(), region, True).path.items()
    }


@pytest.mark.parametrize(
    "options", [{"inequality": "maxq", "weight": 0.5}, {"local": jt.LagrangianFlow("maxq", 0.5)}], ids=list
)
def test_the_trace_follows_the_chosen_flow(options):
    path = tour(novel(**options))
    x, multiplier, expected = path["stages"][:, 0], 0.0, []
    for point, weight in zip(x, path["weight"][:, 0]):
        excess = max(point.sum(), 0)
        p = excess ** (2.5 / (1 + 0.25**excess))  # MaxQ, with q(1) = 2.
        expected.append(weight * np.sum((point - 1) ** 2) + multiplier * p + p**2)
        multiplier += 0.025 * p
    assert path["weight"][0, 0] == 0.5
    np.testing.assert_allclose(path["lagrangian"][:, 0], expected, rtol=1e-4)


def test_the_weight_halves_two_windows_after_a_violation_that_does_not_fall():
    def weights(**options):
        flow = jt.LagrangianFlow("maxq", adaptation=jt.WeightAdaptation(80, slow_fall=1), **options)
        return tour(novel(local=flow), limit=-20.0)["weight"][:, 0]

    np.testing.assert_array_equal(weights(), 0.5 ** (np.arange(400) // 160))
    assert np.all(weights(adaptive=False) == 1)


def test_each_stage_sinks_deeper():
    values = np.mean(bowl(novel(), steepness=3.0).trajectory.lagrangian, axis=0)
    assert values[0] > 1.3 * values[1] > 1.3**2 * values[2]


def test_the_starts_are_x0_and_the_lowest_sample_of_each_segment():
    solution = bowl(novel(), limit=0.0)
    values, points = (np.asarray(a) for a in (solution.trajectory.lagrangian, solution.trajectory.stages))
    lowest = 20 * np.arange(20)[:, None] + values.reshape(20, 20, 3).argmin(1)
    expected = np.concatenate([points[lowest[:, stage], stage] for stage in range(3)])
    np.testing.assert_array_equal(solution.runs.x, [[2, 3], *expected[1:]])


def test_scaling_lets_the_trace_pull_a_steep_variable():
    def reach(**options):
        return np.ptp(bowl(novel(solver=jt.Rosenbrock(), **options), 1e4).trajectory.stages[100:, 0], axis=0)

    assert np.all(reach() > 4) and np.all(reach(threshold=1e9) < 0.1)


def test_the_finite_difference_trace_takes_one_gradient_a_sample():
    stats = bowl(novel()).stats
    assert stats["trace_grad_evals"] == 3 * 20 * 20 < stats["grad_evals"] and "hessian_evals" not in stats


def test_the_time_limit_cuts_the_trace_short():
    solution = bowl(novel(), time_limit=0)
    assert solution.stopped_by == jt.StoppedBy.time_limit and np.isfinite(solution.fun)
    assert solution.stats["trace_grad_evals"] == 3 * 20


def far_valley(**options):
    """Ripples of period 1, on a slope that bottoms out at 40."""
    method = jt.Novel(solver="finite_difference", starts=20, **options)
    return jt.minimize(lambda x: ((x - 40) / 40) ** 2 - jnp.cos(2 * jnp.pi * x), 0.0, method=method)


def test_the_search_range_grows_while_the_result_improves():
    solution = far_valley()
    assert solution.success and abs(solution.x - 40) < 2.1
    assert solution.stats["rounds"] > 4 and solution.stopped_by == jt.StoppedBy.test


def test_the_users_search_range_is_kept():
    solution = far_valley(search_range=5.0)
    assert solution.stats["rounds"] == 1 and 3.9 < solution.x < 6.1


@pytest.mark.parametrize(
    "option", [{"solver": "euler"}, {"starts": 0}, {"pull": 100.0}, {"threshold": -1}, {"search_range": 0}]
)
def test_refuses_a_bad_option_by_name(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        jt.minimize(jnp.sum, [0.0], method=jt.Novel(**option))


def test_refuses_matrices_that_cannot_fit():
    with pytest.raises(ValueError, match="finite_difference"):
        jt.minimize(jnp.sum, np.zeros(10_000), method=jt.Novel())
