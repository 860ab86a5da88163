import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.base.jaxprs import inner_jaxprs
from jaxtraj.search.multiple_trajectory import method, searches
from jaxtraj.search.multiple_trajectory.method import orthogonal_array

SIZE = 400


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


@jax.jit
def one_pass(centre, search, search_range):
    problem = jt.Problem(bowl, args=(centre,), lower=np.full(SIZE, -0.5), upper=0.5).flatten()
    x = jnp.zeros(SIZE)
    agent = searches.Agent(x, bowl(x, centre), search_range, jnp.int32(0), jnp.array(False), x, jnp.uint32(1))

    def step(agent, place):
        agent, _ = searches.step(problem, agent, search, place, -jnp.inf, 1e-3)
        return agent, agent.x

    return jax.lax.scan(step, agent, jnp.arange(SIZE + 1))


def test_search_1_tries_minus_the_range_and_then_half_of_it():
    agent, _ = one_pass(np.resize([-0.3, 0.3, 0.0, 0.01], SIZE), searches.ONE_VARIABLE, 0.2)
    np.testing.assert_allclose(agent.x, np.resize([-0.2, 0.1, 0, 0], SIZE))
    assert agent.search_range == 0.2


@pytest.mark.parametrize(("before", "after"), [(0.2, 0.1), (0.0015, 0.4)])
def test_the_range_halves_after_a_pass_with_no_gain_and_then_starts_again(before, after):
    assert one_pass(np.zeros(SIZE), searches.ONE_VARIABLE, before)[0].search_range == after


def test_search_2_moves_a_quarter_of_the_variables_at_once():
    path = np.asarray(one_pass(np.full(SIZE, 0.3), searches.A_QUARTER, 1e-3)[1])
    moved = np.mean(np.diff(path, axis=0) != 0, axis=1)
    assert np.mean(moved > 0) > 0.5
    assert moved[moved > 0].mean() == pytest.approx(0.25, abs=0.01)


def test_search_3_probes_every_variable_and_then_moves_them_all():
    centre = np.linspace(-0.015, 0.015, SIZE)
    path = np.asarray(one_pass(centre, searches.PROBE, 0.2)[1])
    assert not path[:-1].any()
    np.testing.assert_allclose(path[-1], centre, atol=1e-9)


def test_each_variable_of_the_starts_takes_each_level_once():
    points = jax.jit(orthogonal_array, static_argnums=(1, 2, 3))(jax.random.key(0), 5, 7, float)
    np.testing.assert_allclose(np.sort(points, axis=0).T, np.tile([0.1, 0.3, 0.5, 0.7, 0.9], (7, 1)))


@pytest.mark.parametrize("half_width", [5.12, 7.3])
def test_it_solves_rastrigin_with_no_local_method_whatever_the_box(half_width):
    shift = np.random.default_rng(0).uniform(-2, 2, 12)
    fun, search = (
        jt.problems.get("rastrigin", size=12).fun,
        jt.MultipleTrajectorySearch(None, patience=60, rounds=400, stop_at=1e-6),
    )
    solution = jt.minimize(
        fun, args=(shift,), lower=np.full(12, -half_width), upper=half_width, method=search
    )
    assert solution.stopped_by == jt.StoppedBy.test
    np.testing.assert_allclose(solution.x, shift, atol=1e-3)


def test_no_array_is_quadratic_in_the_size():
    def largest(jaxpr):
        sizes = [getattr(v.aval, "size", 0) for equation in jaxpr.eqns for v in equation.outvars]
        inner = [largest(body) for equation in jaxpr.eqns for body in inner_jaxprs(equation)]
        return max(sizes + inner, default=0)

    problem, search = jt.problems.get("rastrigin", size=1000), jt.MultipleTrajectorySearch(rounds=4)
    assert largest(jax.make_jaxpr(lambda: jt.solve(problem, method=search).x)().jaxpr) <= 50 * 1000


def sweep(centre):
    """A round's trials and passes for the leader and one agent, from the origin of a bowl."""
    problem = jt.Problem(bowl, args=(centre,), lower=np.full(len(centre), -0.5), upper=0.5).flatten()
    memory = method._begin(problem, jax.random.key(0), 1, 2)
    agents = memory.agents._replace(x=np.zeros((2, len(centre))), fun=np.full(2, centre @ centre))
    return method._advance(problem, method._begin_sweep(memory._replace(agents=agents), True), 10, 1e-12)


def test_a_gain_earns_one_and_a_record_ten_more():
    problem = jt.Problem(bowl, args=(np.array([-0.3, 0.0]),), lower=np.full(2, -0.5), upper=0.5).flatten()
    agent = searches.Agent(np.zeros(2), 0.09, 0.2, np.int32(0), False, np.zeros(2), np.uint32(1))

    @jax.jit
    def grade(place, record):
        return searches.step(problem, agent, searches.ONE_VARIABLE, place, record, 1e-3)[1]

    assert [grade(0, 0.0), grade(0, 0.09), grade(1, 0.09)] == [1, 11, 0]


def test_an_agent_goes_on_with_the_search_that_graded_best_and_the_leader_with_search_1():
    # Only search 3's small probes gain so near the minimum, and its parabolas then land on it.
    near = sweep(np.full(8, 0.1e-3))
    assert np.argmax(near.grades[1, :3]) == searches.PROBE and near.agents.fun[1] < 1e-20
    assert near.agents.search_range[1] == 0.5 / 4  # Search 3 never halves it.
    assert near.agents.search_range[0] < 1e-3 and near.agents.fun[0] > 1e-20
    far = sweep(np.full(8, -0.4))
    assert np.argmax(far.grades[1, :3]) == searches.ONE_VARIABLE and far.grades[1, 3] > 8


def test_every_agent_has_a_turn_and_then_the_best_graded_form_the_foreground():
    problem = jt.Problem(bowl, args=(np.zeros(2),), lower=np.full(2, -0.5), upper=0.5)
    search, flat = jt.MultipleTrajectorySearch(starts=6, foreground=2).flattened(problem), problem.flatten()
    memory, grades, turns = search.begin(flat, jax.random.key(0)), np.array([0, 5, 9, 1, 2, 7, 3]), []

    @jax.jit
    def after_a_round(memory, earned):
        memory, found = method._end_sweep(
            memory, method._begin_sweep(memory, True)._replace(grades=earned[:, None])
        )
        return search.review(flat, memory, found, None)[0]

    for _ in range(4):
        turns.append(sorted(memory.moving.tolist()))
        memory = after_a_round(memory, grades[np.asarray(memory.moving)])
    assert turns == [[0, 1, 2], [0, 3, 4], [0, 5, 6], [0, 2, 5]]
