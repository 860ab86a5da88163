"""Large sparse problems, on the host and in a trace, and warm starts."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtraj as jt
from experiments.harness.control import TASKS
from jaxtraj.backend.compiling import compiled
from jaxtraj.core import sparse
from jaxtraj.expressions.tape import tape_of
from jaxtraj.linalg import pre_elimination, sparse_kkt
from jaxtraj.linalg.cholesky import solve_lapack
from jaxtraj.local.interior_flow.models import TapeModel


def least_effort(knots):
    """A unit mass goes from rest to rest over a unit distance in unit time, with a force of 6 - 12 t."""
    step = 1 / knots

    def rows(path):
        place, speed = (jnp.pad(path[name], (1, 0)) for name in ("place", "speed"))
        moved = jnp.diff(place) - step * (speed[1:] + speed[:-1]) / 2
        return [moved, jnp.diff(speed) - step * path["force"], place[-1] - 1, speed[-1]]

    start = {"place": np.linspace(0, 1, knots), "speed": np.zeros(knots), "force": np.zeros(knots)}
    return jt.Problem(lambda path: step * path["force"] @ path["force"], start, eq=rows)


def test_a_long_chain_has_its_closed_form_and_its_multipliers():
    solution = jt.solve(least_effort(3000), method=jt.InteriorFlow())
    assert solution.success
    assert "sparse LDLᵀ" in str(solution)
    assert not solution.stats["compiled"]
    assert solution.stats["steps"] < 15
    assert_allclose(solution.x["force"], 6 - 12 * (np.arange(3000) + 0.5) / 3000, atol=1e-4)
    assert_allclose(solution.multipliers.eq[2:], [-24, 12], rtol=1e-5)


def test_the_default_search_answers_from_the_start_first():
    seen = []

    def stop(best):
        seen.append(float(best.fun))
        raise StopIteration

    solution = jt.solve(least_effort(3000), callback=stop)
    assert solution.success
    assert seen == [pytest.approx(12, rel=1e-5)]
    assert solution.stats["multistart_runs"] == 1


def test_a_free_final_time_gives_bang_bang():
    def rows(x):
        place, speed, step = jnp.pad(x["place"], (1, 0)), jnp.pad(x["speed"], (1, 0)), x["time"] / 400
        moved = jnp.diff(place) - step * (speed[1:] + speed[:-1]) / 2
        return [moved, jnp.diff(speed) - step * x["force"], place[-1] - 1, speed[-1]]

    start = {"place": np.linspace(0, 1, 400), "speed": np.ones(400), "force": np.zeros(400), "time": 1.0}
    lower, upper = (dict(place=None, speed=None, force=f, time=t) for f, t in ((-1, 0.1), (1, 10)))
    solution = jt.minimize(
        lambda x: x["time"], start, lower=lower, upper=upper, eq=rows, method=jt.InteriorFlow()
    )
    assert solution.success
    assert solution.stats["sparse_steps"]
    assert solution.fun == pytest.approx(2, rel=1e-5)


def test_a_swing_up_converges_and_restarts_warm():
    problem = TASKS["cart-pole"].problem(50)
    cold = jt.solve(problem, method=jt.InteriorFlow())
    warm = jt.solve(eqx.tree_at(lambda p: p.x0, problem, cold), method=jt.InteriorFlow())
    assert cold.success and warm.success
    assert cold.fun == pytest.approx(59.284805, rel=1e-7)  # IPOPT's value.
    assert warm.fun == pytest.approx(float(cold.fun), rel=1e-7)
    assert 3 * warm.stats["steps"] <= cold.stats["steps"]


@pytest.mark.parametrize(("constant", "is_smoothed"), [(1.0, False), (0.0, True)])
def test_a_norm_is_smoothed_only_if_it_can_reach_its_kink(constant, is_smoothed):
    solution = jt.minimize(
        lambda x: jnp.sqrt(constant + x**2).sum() + ((x - 0.5) ** 2).sum() / 2,
        np.ones(300),
        method=jt.InteriorFlow(record=True),
    )
    x = np.asarray(solution.x)
    assert solution.success
    assert solution.stats["sparse_steps"]
    assert ("smoothing" in solution.trajectory.series) == is_smoothed
    assert_allclose(x if is_smoothed else x / np.hypot(1, x) + x - 0.5, 0, atol=1e-6)


def test_a_step_that_raises_the_value_is_cut_short_where_there_are_no_rows():
    # Newton's own steps on this function grow without limit.
    solution = jt.minimize(
        lambda x: jnp.log(jnp.cosh(x)).sum(), np.full(300, 3.0), method=jt.InteriorFlow(record=True)
    )
    assert solution.success
    assert (np.diff(solution.trajectory.series["fun"][1:]) <= 1e-9).all()


def test_a_black_box_on_a_few_of_many_variables_is_differenced_in_those_alone():
    calls = []

    def box(few):
        calls.append(few)
        return np.cosh(few - 3).sum()

    solution = jt.minimize(
        lambda x: jt.black_box(box)(x[5:8]) + ((x - 3) ** 2).sum(), np.zeros(300), method=jt.InteriorFlow()
    )
    assert solution.success
    assert solution.stats["sparse_steps"]
    assert_allclose(solution.x, 3, atol=1e-5)
    assert len(calls) < 200


def test_rows_that_cannot_be_met_are_infeasible():
    solution = jt.minimize(
        lambda x: x @ x,
        np.zeros(300),
        eq=lambda x: [x[0], x[-1] - 1],
        ineq=lambda x: jnp.diff(x) - 1e-3,
        method=jt.InteriorFlow(),
    )
    assert solution.status == jt.Status.infeasible


def test_what_cannot_be_factorised_is_refused_with_its_cause():
    pairs, method = np.random.default_rng(0).integers(40_000, size=(2, 100_000)), jt.InteriorFlow("sparse")
    tangle = jt.Problem(lambda x: ((x[pairs[0]] - x[pairs[1]] - 1) ** 2).sum() + x @ x, np.ones(40_000))
    with pytest.raises(ValueError, match=r"fill in about \d.*e\+08 entries"):
        jt.solve(tangle, method=method)
    assert not jt.InteriorFlow().needs_host(tangle.flatten())
    with pytest.raises(ValueError, match="dense"):
        jt.minimize(lambda x: x.sum() ** 2, np.ones(1000), method=method)
    with pytest.raises(ValueError, match=r"fill in about \d.*e\+0\d entries"):
        jax.jit(lambda: jt.solve(tangle, method=method))()


def sprint(distance, knots=70, tol=1e-11):
    """A cart with drag trades a free final time, which is a dense column, against effort."""

    def rows(x):
        place, speed, step = jnp.pad(x["place"], (1, 0)), jnp.pad(x["speed"], (1, 0)), x["time"] / knots
        pushed = jnp.diff(speed) - step * (x["force"] - speed[:-1] ** 2 / 4)
        return [jnp.diff(place) - step * speed[1:], pushed, place[-1] - distance, speed[-1]]

    start = {
        "place": np.linspace(0, 1, knots),
        "speed": np.ones(knots),
        "force": np.zeros(knots),
        "time": 1.0,
    }
    lower, upper = (dict(place=None, speed=None, force=f, time=t) for f, t in ((-1, 0.1), (1, 10)))
    solution = jt.minimize(
        lambda x: x["time"] * (1 + (x["force"] ** 2).mean() / 2),
        start,
        lower=lower,
        upper=upper,
        eq=rows,
        method=jt.InteriorFlow(),
        tol=tol,
    )
    return solution.x["time"], solution


def test_under_vmap_and_grad_the_solve_is_the_hosts_and_its_slope_that_of_differences():
    distances = np.array([1.0, 2.0])
    slopes, solutions = compiled(jax.vmap(jax.grad(sprint, has_aux=True)))(distances)
    assert solutions.success.all()
    assert (solutions.stats["sparse_steps"] == solutions.stats["steps"]).all()
    for lane, distance in enumerate(distances):
        (less, _), (_, on_host), (more, _) = map(sprint, distance + np.array([-1e-3, 0, 1e-3]))
        assert_allclose(solutions.x["force"][lane], on_host.x["force"], atol=1e-6)
        assert_allclose(solutions.multipliers.eq[2][lane], on_host.multipliers.eq[2], rtol=1e-6)
        assert_allclose(slopes[lane], (more - less) / 2e-3, rtol=1e-4)


@pytest.mark.usefixtures("accelerator")
def test_a_long_horizon_lowers_for_cuda_with_no_callback_and_no_large_array():
    with jax.enable_x64(False):
        slope = jax.jit(jax.grad(lambda distance: sprint(distance, 1000, None)[0]))
        program = jax.export.export(slope, platforms=["cuda"])(np.float32(1)).mlir_module()
    assert all(name.startswith("Sharding") for name in re.findall(r"custom_call @(\w+)", program))
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", program)
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", program))
    assert (
        max(np.prod([int(size) for size in shape.split("x")[:-1]]) for shape in shapes) < 100 * 5000
    )  # Unknowns.


def test_the_front_solves_a_ring_with_a_dense_row_and_dependent_ones_or_gives_nan():
    random, size = np.random.default_rng(0), 120
    weights = 10 ** random.uniform(-3, 3, size)
    problem = jt.Problem(
        lambda x: weights @ (x - jnp.roll(x, 1)) ** 2,
        np.ones(size),
        eq=lambda x: [x[::3] - 2 * x[1::3], x.sum(), 2 * x[0] - 4 * x[1]],
    ).flatten()

    def times(vector):
        return jnp.concatenate(jax.grad(problem.lagrangian, (0, 1))(vector[:size], vector[size:]))

    found = sparse.require_sparse(problem.functions)
    solve = compiled(jax.vmap(lambda target: sparse_kkt.solve(times, target, np.ones(size), *found).or_nan()))
    expected = random.normal(size=size + problem.rows)
    right, impossible = solve(np.stack([jax.jit(times)(expected), np.eye(len(expected))[-1]]))
    assert found.envelope.width < 10
    assert_allclose(right[:size], expected[:size], atol=1e-7)
    assert np.isnan(impossible).all()  # The dependent rows cannot move apart.


def test_pre_elimination_a_medium_system_solves_it_and_flags_an_indefinite_lane():
    random, size, ones = np.random.default_rng(0), 60, np.ones((60, 3))
    links = np.roll(np.eye(size), 1, 0)
    jacobian = np.eye(size)[::3] - 2 * np.eye(size)[random.permutation(size)[:20]]
    problem = jt.Problem(
        lambda x: x @ jnp.roll(x, 1), np.ones(size), eq=lambda x: x[::3] - 2 * x[jacobian.argmin(1)]
    ).flatten()
    tape = tape_of(problem.functions.program)
    assert len(pre_elimination.rounds_for(tape.hessian, size)) > 1

    def solve(*system):
        parameters, x = jnp.asarray(tape.parameters(problem.functions))[:, None], jnp.asarray(ones)
        return TapeModel(tape, parameters, x, x[:20], ones > 0, solve_lapack).solve(*system)

    weights, diagonal, target = (random.uniform(2, 3, (count, 3)) for count in (20, size, size))
    diagonal[1, 2] = -100
    found = np.array(compiled(solve)(weights, diagonal, target))
    for lane in range(2):
        matrix = links + links.T + jacobian.T * weights[:, lane] @ jacobian + np.diag(diagonal[:, lane])
        assert_allclose(matrix @ found[:, lane], target[:, lane])
    assert np.isnan(found[:, 2]).any()


def project(start, target):
    return jt.minimize(
        lambda x: ((x - target) ** 2).sum(),
        start,
        upper=np.array([np.inf, np.inf, 0]),
        ineq=lambda x: x @ x - 1,
        method=jt.InteriorFlow(),
    )


def test_warm_starts_follow_a_moving_target_under_scan_and_vmap():
    angles = np.linspace(0, 0.1, 11)[:, None] + np.array([0.3, 2.0])
    targets = np.stack([3 * np.cos(angles), 3 * np.sin(angles), np.ones_like(angles)], -1)
    cold = project(np.zeros(3), targets[0, 0])

    def follow(targets):
        return jax.lax.scan(lambda last, target: (project(last, target),) * 2, cold, targets)[1]

    warm = jax.jit(jax.vmap(follow, 1, 1))(targets)
    assert warm.success.all()
    assert_allclose(warm.x, targets * [1 / 3, 1 / 3, 0], atol=1e-6)
    assert_allclose(warm.multipliers.ineq, 2, rtol=1e-5)
    assert 2 * warm.stats["steps"][1:].max() <= cold.stats["steps"]


def test_a_solution_of_other_rows_is_refused_and_a_failed_one_is_a_cold_start():
    solution = project(np.zeros(3), np.ones(3))
    with pytest.raises(ValueError, match=r"`ineq` multipliers have shapes.*`\.x`"):
        jt.minimize(lambda x: x @ x, solution)
    failed = eqx.tree_at(lambda s: s.multipliers.ineq, solution, np.array(np.nan))
    assert project(failed, np.ones(3)).stats["steps"] == project(solution.x, np.ones(3)).stats["steps"]
