import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtraj as jt
from jaxtraj.engine.descend import descend
from jaxtraj.relaxations import highs
from jaxtraj.relaxations.rows import LinearRows
from jaxtraj.search.auto.dive import Dive
from jaxtraj.search.integers.graph import graph_of, ranges
from jaxtraj.search.integers.lifting import Lifting
from jaxtraj.search.integers.tangents import OuterApproximation

FEW = jt.Auto(starts=32)
WHOLE = np.array([True, True, True, False])
GRID = np.array(list(itertools.product(range(-4, 5), repeat=3)), float)


def mixed(matrix, centre, row, total, x0=None):
    """A quadratic of three integers and one real variable, with one equality."""
    return jt.Problem(
        lambda x, matrix, centre, *_: jnp.sum((matrix @ (x - centre)) ** 2),
        x0,
        args=(matrix, centre, np.asarray(row, float), total),
        lower=np.full(4, -4.0),
        upper=4,
        integer=WHOLE,
        eq=lambda x, _, __, row, total: row @ x - total,
    )


def by_enumeration(matrix, centre, row, total):
    points = np.column_stack([GRID, (total - GRID @ row[:3]) / row[3]])
    points = points[np.abs(points[:, 3]) <= 4]
    return points[np.argmin(np.sum(((points - centre) @ matrix.T) ** 2, axis=1))]


def random_data(seed):
    generator = np.random.default_rng(seed)
    return generator.normal(size=(4, 4)), generator.uniform(-3, 3, 4), generator.uniform(0.2, 3, 4), 1.0


@pytest.mark.parametrize("seed", range(8))
def test_a_mixed_problem_agrees_with_enumeration(seed):
    solution, expected = jt.solve(mixed(*random_data(seed)), method=FEW), by_enumeration(*random_data(seed))
    assert solution.success
    assert_array_equal(solution.x[:3], expected[:3])
    assert solution.x[3] == pytest.approx(expected[3], abs=1e-6)


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_the_size_of_the_objective_does_not_close_a_search_early(scale):
    matrix, *rest = random_data(3)
    solution = jt.solve(mixed(scale**0.5 * matrix, *rest), method=FEW)
    assert_array_equal(solution.x[:3], by_enumeration(matrix, *rest)[:3])


def every_kind_of_node(x, w):
    terms = [
        x[0] * x[1] * x[2],
        jnp.sin(x[0] + x[1]),
        jnp.abs(x[1] - x[2] / 3) - jnp.maximum(x[0] / 2, x[2]),
        jnp.exp(x[2] / 2) * x[0],
    ]
    terms += [jnp.where(x[0] > x[2], x[1] ** 2, -x[1]), jnp.sqrt(x[1] + 4.5), x[0] / (x[2] + 5), x[1] ** 3]
    return jnp.stack(terms) @ w


@pytest.mark.parametrize("seed", range(4))
def test_the_master_cuts_off_no_point(seed):
    """With the variables fixed in the relaxation of the whole box, it is no higher than the function."""
    generator = np.random.default_rng(seed)
    weights, whole = generator.normal(size=8), np.array([True, seed % 2 == 0, seed < 2])
    flat = jt.Problem(
        every_kind_of_node, args=(weights,), lower=np.full(3, -4.0), upper=4, integer=whole
    ).flatten()
    with np.errstate(all="ignore"):
        contractor = graph_of(flat)
        program, _ = Lifting(contractor, whole).program(ranges(contractor, flat.lower, flat.upper))
    for x in np.where(whole, generator.integers(-4, 5, (6, 3)), generator.uniform(-4, 4, (6, 3))):
        program.lower[:3] = program.upper[:3] = x
        assert -np.inf < program.solve(np.inf, 100).floor <= every_kind_of_node(x, weights) + 1e-6


def test_jobs_that_binaries_keep_apart_are_ordered_by_the_master_alone():
    generator = np.random.default_rng(0)
    lengths, weights, (i, j) = generator.uniform(1, 5, 6), generator.uniform(1, 3, 6), np.triu_indices(6, 1)

    def overlaps(x):
        start, is_before = x
        late = start[i] + lengths[i] - start[j] - 40 * (1 - is_before)
        return late, start[j] + lengths[j] - start[i] - 40 * is_before

    solution = jt.minimize(
        lambda x: weights @ (x[0] + lengths) ** 2,
        lower=(np.zeros(6), np.zeros(15)),
        upper=(30, 1),
        ineq=overlaps,
        integer=(False, True),
        time_limit=600,
    )
    orders = np.array(list(itertools.permutations(range(6))))
    assert solution.success and solution.stopped_by == jt.StoppedBy.test
    assert solution.fun == pytest.approx(
        (weights[orders] * lengths[orders].cumsum(1) ** 2).sum(1).min(), 1e-5
    )
    assert solution.stats["multistart_runs"] == solution.stats["restart_runs"] == 0
    assert solution.bound == -np.inf and not solution.certified


def test_a_row_that_whole_numbers_meet_only_to_rounding_still_converges():
    weights = np.array([0.1, 0.2, 0.25])
    solution = jt.maximize(
        jnp.sum, lower=np.zeros(3), upper=1, ineq=lambda x: weights @ x - 0.3, integer=True
    )
    assert solution.success and solution.stopped_by == jt.StoppedBy.test
    assert_array_equal(solution.x, [1, 1, 0])


def test_products_of_integers_are_exact():
    """1,763 is 41 times 43, and the product of no other numbers in the box."""
    solution = jt.minimize(
        lambda x: x[0], lower=[2, 2], upper=1000, eq=lambda x: x[0] * x[1] - 1763, integer=True
    )
    assert_array_equal(solution.x, [41, 43])
    assert solution.stats["multistart_runs"] == 0


def test_a_function_with_no_interval_rule_gets_tangents_but_closes_nothing():
    weights, prices = np.array([3.0, 5, 7]), np.array([2.1, 1.2, 0.3])

    def fun(x):
        return jax.scipy.special.gammaln(x + 5).sum(-1) - x @ prices

    solution = jt.minimize(fun, lower=np.full(3, -4.0), upper=4, eq=lambda x: weights @ x + 17, integer=True)
    points = GRID[GRID @ weights == -17]
    assert_array_equal(solution.x, points[np.argmin(fun(points))])
    assert solution.stats["master_runs"] > 0 and solution.stats["multistart_runs"] > 0


def test_tangents_of_a_quadratic_that_only_looks_convex_are_dropped():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    samples = np.random.default_rng(1).uniform(size=(24, 8))
    for least, is_convex in ((0.01, True), (-0.01, False)):
        matrix = rotation * np.append(np.ones(7), least) @ rotation.T
        tangents = OuterApproximation(
            jt.Problem(lambda x, m: x @ m @ x, np.zeros(8), args=(matrix,)).flatten(), np.ones(1, bool)
        )
        for x in samples[:8]:
            tangents.learn(x)
        assert tangents.is_convex.all()
        assert tangents.keep_convex_quadratics(samples) == tangents.is_convex.all() == is_convex


def test_the_master_and_propagation_give_each_row_the_same_slack():
    """The row of integers gets some of the tolerance, and the other only the rounding of its constant."""
    whole = np.array([True, True, False])
    rows = np.array([[0.3, 0.7, 0], [0.3, 0, 0.7]])
    flat = jt.Problem(
        jnp.sum, lower=np.zeros(3), upper=9, integer=whole, ineq=lambda x: rows @ x - 2
    ).flatten()
    with np.errstate(all="ignore"):
        contractor = graph_of(flat)
        program, _ = Lifting(contractor, whole).program(ranges(contractor, flat.lower, flat.upper))
    slack = contractor.limits.high[contractor.outputs[1:], 0]
    assert 1e-7 < slack[0] < flat.tolerances.feasibility and 0 < slack[1] < 1e-14
    assert set(2 + slack) <= set(program._sides[1])


def test_propagation_spares_a_dive_its_relaxations():
    """The first branching decides all of the variables."""
    flat = jt.Problem(
        lambda x: jnp.sum((x - 0.5) ** 2),
        lower=np.zeros(6),
        upper=1,
        ineq=lambda x: x[:, None] - x,
        integer=True,
    ).flatten()
    dive = Dive.over(jt.InteriorFlow(), jt.InteriorFlow(), flat)
    starts = np.random.default_rng(0).uniform(size=(8, 6))
    jobs = dict(seeds=np.arange(8, dtype=np.uint32), cutoffs=np.full(8, np.inf))
    runs = descend(dive, flat, starts, contractor=graph_of(flat), **jobs)
    assert runs.feasible.all() and (runs.counts["relaxations"] == 1).all()
    assert descend(dive, flat, starts, **jobs).counts["relaxations"].sum() > 8


def test_a_feasible_relaxation_with_no_whole_point_is_infeasible():
    solution = jt.solve(mixed(np.eye(4), np.zeros(4), [2, 4, -2, 0], 1.0), method=FEW)
    assert solution.status == jt.Status.infeasible
    assert solution.violation == 1 and solution.stats["rounds"] == 2


def test_a_search_that_is_cut_short_returns_whole_numbers():
    solution = jt.solve(mixed(*random_data(0)), method=FEW, time_limit=0)
    assert solution.stopped_by == jt.StoppedBy.time_limit
    assert_array_equal(solution.x[:3], np.round(solution.x[:3]))


def test_the_first_run_polishes_x0():
    x0 = np.array([4.0, -3, 1, 0])
    solution = jt.solve(mixed(np.eye(4), np.zeros(4), [1, 1, 1, 1], 0.5, x0), method=FEW)
    assert_allclose(solution.runs.x[0], [4, -3, 1, -1.5], atol=1e-6)


def test_under_vmap_and_grad():
    matrix, centre, row, _ = random_data(1)

    def solve(total):
        solution = jt.solve(mixed(matrix, centre, row, total), method=FEW)
        return solution.x, solution.status

    totals = np.array([1.0, -2.5, 99.0])
    x, slope, status = jax.vmap(lambda total: jax.jvp(solve, (total,), (1.0,), has_aux=True))(totals)
    assert_array_equal(status, [jt.Status.converged, jt.Status.converged, jt.Status.infeasible])
    assert_allclose(x[:2], [by_enumeration(matrix, centre, row, total) for total in totals[:2]], atol=1e-6)
    assert_allclose(slope[:2], [[0, 0, 0, 1 / row[3]]] * 2, atol=1e-6)


@pytest.mark.parametrize(("curvature", "status"), [(0.0, jt.Status.unbounded), (1e-6, jt.Status.converged)])
def test_open_bounds(curvature, status):
    solution = jt.minimize(
        lambda x, curvature: curvature * (x - 0.2) ** 2 - x, 0, args=(curvature,), integer=True, method=FEW
    )
    assert solution.status == status
    assert status == jt.Status.unbounded or solution.x == 500_000


def test_neighbours_solve_what_has_no_slope():
    """Each variable picks an entry of a table, so a relaxation says nothing."""
    costs = np.random.default_rng(0).permuted(np.tile(np.arange(3.0), (24, 1)), axis=1)

    def fun(x):
        return jnp.take_along_axis(costs, jnp.round(x).astype(int)[:, None], axis=1).sum()

    solution = jt.minimize(fun, lower=np.zeros(24), upper=2, integer=True, method=jt.Auto(starts=4, rounds=4))
    assert solution.stats["neighbour_runs"] > 0
    assert_array_equal(solution.x, costs.argmin(1))


def test_a_model_with_large_coefficients_on_its_binaries(data):
    solution = jt.solve(jt.read_gams(data / "minlplib" / "synthes3.gms", ignore_start=True), method=FEW)
    assert solution.success
    assert solution.fun == pytest.approx(68.00974052, rel=1e-6)


@pytest.mark.parametrize("method", [jt.Multistart(), jt.InteriorFlow()])
def test_other_methods_refuse_integers_by_name(method):
    with pytest.raises(ValueError, match="`integer`"):
        jt.solve(mixed(*random_data(0)), method=method)


@pytest.mark.parametrize(("scale", "is_whole"), [(1e-10, False), (1e-10, True), (1e10, False)])
def test_a_column_in_other_units(scale, is_whole):
    """The first item can be taken in part, so the best choice of the others is filled up with it."""
    random = np.random.default_rng(2)
    weights = random.integers(10, 99, 16).astype(float)
    profits, capacity = weights + random.integers(0, 20, 16), weights.sum() // 2 + 0.5
    others = np.array(list(itertools.product((0, 1), repeat=15)))
    room = capacity - others @ weights[1:]
    best = np.max((others @ profits[1:] + profits[0] * np.minimum(room / weights[0], 1))[room >= 0])
    units = np.append(scale, np.ones(15))
    problem = jt.Problem(
        lambda x: (profits * units) @ x,
        lower=np.zeros(16),
        upper=1 / units,
        integer=(np.arange(16) > 0) | is_whole,
        ineq=lambda x: (weights * units) @ x - capacity,
        maximize=True,
    )
    assert float(jt.solve(problem).fun) == pytest.approx(best, rel=1e-6)
    proven = jt.certify(problem)
    assert proven.certified and best <= proven.bound <= best * (1 + 1e-4)


@pytest.mark.parametrize("entry", [1e-10, 1e16])
def test_an_entry_that_highs_cannot_hold_cuts_off_no_point(entry):
    """With `x <= entry · y` and `y <= 1 / entry`, the greatest `x` is 1."""
    solver = highs.silent_highs({})
    rows = LinearRows(np.array([-np.inf]), np.zeros(1), np.array([0, 2]), np.arange(2), np.array([1, -entry]))
    assert highs.load(solver, np.array([-1.0, 0]), np.zeros(2), np.array([5, 1 / entry]), rows)
    assert highs.run(solver) == "kOptimal" and solver.getObjectiveValue() == pytest.approx(-1)


@pytest.mark.parametrize("find", [jt.solve, jt.certify])
def test_a_users_own_highs_runs_before_and_after_ours(find):
    def users_own(threads):
        solver = highs.silent_highs({"threads": threads})
        solver.addVars(1, np.zeros(1), np.ones(1))
        return solver.run().name

    weights, box = np.array([5.0, 7, 11, 13]), dict(lower=np.zeros(4), upper=9, integer=True)
    problem = jt.Problem(lambda x: jnp.sqrt(weights) @ x, eq=lambda x: weights @ x - 101, **box)
    best = find(problem).fun
    assert users_own(3) == "kOk"
    assert find(problem).fun == best
    assert users_own(2) == "kOk"
    highs.silent_highs({}).resetGlobalScheduler(True)
