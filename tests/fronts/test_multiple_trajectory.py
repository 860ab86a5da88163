import jax
import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.fronts import geometry
from jaxtraj.fronts import multiple_trajectory as mts
from jaxtraj.fronts.objectives import Objectives

BOX = {"lower": np.zeros(2), "upper": 1.0}


def plane(x, slopes, radius):
    return slopes @ x


def outside(x, slopes, radius):
    return radius**2 - x @ x


def one_pass(search, slopes, x=(0.5, 0.5), search_range=0.1, grid_range=1.0):
    objectives = Objectives(plane, None, {"ineq": outside}, args=(np.array(slopes, float), 0.0), **BOX)
    start = objectives.at(np.array([x]))
    agent = mts.ParetoAgent(start.take(0), np.float64(search_range), np.float64(grid_range), np.uint32(3))
    archive = mts._archive(start, 120)
    return jax.device_get(
        mts.one_pass(objectives.rows, objectives.constraints, agent, archive, np.int32(search))
    )


def test_a_gain_in_most_objectives_earns_two_and_entering_the_archive_nine():
    agreed = one_pass(mts.ONE_VARIABLE, [[1, 1], [2, 2]])
    assert agreed.grade == 2 * 11 and np.isfinite(agreed.archive.excess).sum() == 1
    assert np.all((agreed.agent.point.x < 0.5) & (agreed.agent.point.x >= 0.4))
    assert agreed.agent.search_range == 0.1
    traded = one_pass(mts.ONE_VARIABLE, [[1, 1], [-1, -1]])
    assert traded.grade == 2 * 9 and traded.evaluations == 2 and np.isfinite(traded.archive.excess).sum() == 3
    assert traded.agent.search_range == 0.05


def test_a_dominated_step_is_tried_backwards_and_then_taken_back_and_a_spent_range_starts_again():
    done = one_pass(mts.ONE_VARIABLE, [[1, 1], [2, 2]], x=(0.0, 0.0), search_range=1.5e-8)
    assert done.grade == 0 and done.evaluations == 4 and not done.agent.point.x.any()
    assert 0.4 <= done.agent.search_range <= 0.5


def test_search_3_scans_ten_intervals_and_narrows_to_two_on_either_side():
    wide = one_pass(mts.GRID, [[1, -1], [1, -1]])
    assert wide.evaluations == 22 and wide.agent.point.x.tolist() == [0, 1]
    assert wide.agent.grid_range == pytest.approx(0.2)
    narrow = one_pass(mts.GRID, [[1, -1], [1, -1]], grid_range=0.2)
    np.testing.assert_allclose([*narrow.agent.point.x, narrow.agent.grid_range], [0.3, 0.7, 0.08])


def test_a_full_archive_keeps_the_extremes_and_then_the_farthest():
    first = np.array([0.45, 0.0, 0.1, 1.0, 0.8, 0.95])
    assert geometry.thinned(np.column_stack([first, 1 - first]), 4).tolist() == [1, 3, 0, 4]


def test_the_trials_choose_the_search_and_the_grades_the_foreground(monkeypatch):
    calls = []

    def graded(objectives, flat, agent, archive, search):
        """Agent number `n` of four stands at `x[0] = (n + 0.5) / 4`. It does best by search `n % 3`."""
        number = int(4 * agent.point.x[0])
        calls.append((number, int(search)))
        return mts.Pass(agent, archive, (search == number % 3) * [5, 9, 1, 7][number], 1, False, 1)

    monkeypatch.setattr(mts, "one_pass", graded)
    method = jt.MultipleTrajectorySearch(None, 4, foreground=2, passes=3, rounds=2)
    jt.pareto(lambda x: x, **BOX, method=method)
    turns = np.reshape(calls, (6, 18, 2))
    assert sorted(turns[:4, 0, 0]) == [0, 1, 2, 3] and turns[4:, 0, 0].tolist() == [1, 3]
    for turn in turns:
        assert turn[:, 1].tolist() == [0] * 5 + [1] * 5 + [2] * 5 + [turn[0, 0] % 3] * 3


@pytest.mark.parametrize(
    ("local", "error"), [(None, 0.03), (jt.InteriorFlow(barrier=1e-3), 1e-5)], ids=["", "refined"]
)
def test_it_finds_a_constrained_front(local, error):
    method = jt.MultipleTrajectorySearch(local, passes=10, evaluations=5000)
    front = jt.pareto(plane, args=(np.eye(2), 0.9), ineq=outside, **BOX, points=20, method=method)
    radii = np.linalg.norm(front.fun, axis=1)
    assert front.count == 20 and np.all((radii > 0.9 - 1e-6) & (radii < 0.9 + error))
    assert np.linalg.norm(np.diff(front.fun, axis=0), axis=1).max() < 0.2
    assert local or (5000 <= front.stats["fun_evals"] < 5030 and front.stats["grad_evals"] == 0)
