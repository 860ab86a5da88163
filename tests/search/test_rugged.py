"""What `Auto` does on rugged landscapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import special_ortho_group

import jaxtraj as jt
from jaxtraj.core.runs import FlatRuns
from jaxtraj.engine.control import watching
from jaxtraj.search.auto import hopping
from jaxtraj.search.auto.blocks import blocks_of
from jaxtraj.search.auto.effort import UNSURE, Effort
from jaxtraj.search.auto.state import SearchState, outcome, with_round

COUNT = 6
PLACES = np.arange(3 * COUNT)
# Where the x, the y and the radius of each circle are in the flat vector.
LAYOUTS = {
    "rows": PLACES.reshape(COUNT, 3),
    "columns": PLACES.reshape(3, COUNT).T,
    "centres, radii": np.c_[PLACES[:12].reshape(COUNT, 2), PLACES[12:]],
    "centres, a shared variable, radii": np.c_[PLACES[:12].reshape(COUNT, 2), PLACES[12:] + 1],
}


def circles(places, worth=1.0):
    """The greatest sum of radii in the unit square."""
    i, j = np.triu_indices(len(places), 1)

    def overlaps(v):
        centres, radii = v[places[:, :2]], v[places[:, 2]]
        distances = jnp.linalg.norm(centres[i] - centres[j], axis=1)
        return radii[i] + radii[j] - distances, radii[:, None] - centres, radii[:, None] + centres - 1

    lower = np.zeros(places.max() + 1)
    return jt.Problem(lambda v: -jnp.sum(worth * v[places[:, 2]]), lower=lower, upper=1, ineq=overlaps)


def blocks(problem):
    flat, random = problem.flatten(), np.random.default_rng(0)
    return blocks_of(flat, random.uniform(0.2, 0.8, flat.size), random)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_blocks_are_found_in_any_layout(layout):
    assert_array_equal(blocks(circles(LAYOUTS[layout])), LAYOUTS[layout])


def test_blocks_must_be_alike_in_the_objective_and_in_the_rows():
    assert blocks(circles(LAYOUTS["rows"], worth=np.arange(1.0, COUNT + 1))) is None
    assert blocks(jt.Problem(jnp.sum, np.zeros(8), ineq=lambda x: x - np.arange(8))) is None
    # A ring may be turned, but not shuffled.
    assert blocks(jt.Problem(lambda x: x @ jnp.roll(x, 1), np.zeros(7))) is None


def test_hops_spread_points_as_far_apart_as_they_can_be(monkeypatch):
    monkeypatch.setattr(hopping, "SECONDS_A_TURN", 0.3)
    i, j = np.triu_indices(17, 1)
    problem = jt.Problem(
        lambda x: x["gap"],
        lower={"gap": 0.0, "points": np.zeros((17, 2))},
        upper=1,
        ineq=lambda x: x["gap"] ** 2 - jnp.sum((x["points"][i] - x["points"][j]) ** 2, 1),
        maximize=True,
    )
    solution = jt.solve(problem, method=jt.Auto(starts=3, rounds=2), key=jax.random.key(1))
    assert solution.success and solution.stats["hop_runs"] > 0
    # The second round starts from the hops' point. The best gap is that of Peikert and others.
    assert solution.runs.fun[:3].max() < 0.3061
    assert solution.runs.fun[3] == pytest.approx(0.306154, abs=1e-6)


def test_evolution_follows_a_trend_beneath_ripples_and_holds_a_fixed_variable():
    rotation, shift = special_ortho_group.rvs(8, random_state=0), np.linspace(-1.3, 1.7, 8)

    def rastrigin(x):
        z = rotation @ (x - shift)
        return jnp.sum(z**2 + 20 * jnp.sin(np.pi * z) ** 2)

    lower, upper = (np.r_[shift[0], np.full(7, bound)] for bound in (-5, 5))
    solution = jt.minimize(rastrigin, lower=lower, upper=upper, method=jt.Auto(starts=16, rounds=3))
    assert solution.success and solution.stats["evolution_runs"] > 0
    assert_allclose(solution.x, shift, atol=1e-6)


def after_one_round(values, points, lost=0, time_limit=None):
    """The state of runs that converged to these values and points, and of `lost` more that failed."""
    problem, count = jt.Problem(jnp.sum, lower=[0.0], upper=1).flatten(), len(values) + lost
    feasible = np.arange(count) < len(values)
    status = np.where(feasible, jt.Status.converged, jt.Status.infeasible).astype(np.int32)
    x, fun = (np.pad(np.array(each, float), (0, lost)) for each in (points, values))
    runs = FlatRuns(x[:, None], fun, 1.0 - feasible, feasible, status, np.ones(count, np.int32), {})
    effort = Effort.of(problem, jt.InteriorFlow(), count, None, False, time_limit is not None)
    with watching(time_limit):
        return with_round(
            SearchState.initial(runs, effort, problem), runs, np.False_, effort, np.zeros(0, np.int32)
        )


def test_each_minimum_that_is_seen_lowers_the_confidence():
    # (n - w - 2) / (n - 1), for w minima from n starts.
    common, rare = [1] * 20 + [2] * 20, [1] * 20 + list(range(2, 22))
    assert outcome(after_one_round(common, common), {}).confidence == pytest.approx(36 / 39)
    assert outcome(after_one_round(rare, rare), {}).confidence == pytest.approx(17 / 39)


def test_agreement_on_a_flat_set_is_doubted_if_many_starts_were_lost():
    ones, scattered = np.ones(30), np.linspace(0, 1, 30)
    assert outcome(after_one_round(ones, scattered, lost=10), {}).confidence == pytest.approx(0.75)
    assert outcome(after_one_round(ones, scattered), {}).confidence == pytest.approx(27 / 29)
    assert outcome(after_one_round(ones, ones, lost=10), {}).confidence == pytest.approx(37 / 39)
    # Only a search that has a time limit goes on, and then with restarts.
    assert after_one_round(ones, scattered, lost=10).certainty() != UNSURE
    timed = after_one_round(ones, scattered, lost=10, time_limit=100)
    assert timed.certainty() == UNSURE and timed.calls_for_restarts()
