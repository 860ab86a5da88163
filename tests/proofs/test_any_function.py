"""Proofs of problems that are not quadratic, and their certificates."""

import base64
import copy
import itertools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.reading import contractor_of
from jaxtraj.proofs import Certificate
from jaxtraj.proofs.certificate import formats
from jaxtraj.proofs.certificate.rules import Rules

UNARY = [jnp.exp, jnp.log, jnp.sin, jnp.cos, jnp.tan, jnp.tanh, jnp.arctan, jnp.arcsin, jnp.sqrt, jnp.abs]
UNARY += [jnp.sinh, jnp.cosh, jnp.sign, jnp.floor, jax.nn.sigmoid, jax.nn.softplus, jax.scipy.special.erf]
UNARY += [jnp.square, lambda u: u**3, lambda u: u**-2, lambda u: u**1.7, lambda u: u * jnp.log(u)]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, jnp.multiply, jnp.divide, jnp.maximum, jnp.minimum]
BINARY += [lambda u, v: jnp.where(u > 0.3, u, v), lambda u, v: jnp.log(u / v), lambda u, v: u**4 - v * u**3]


def random_function(random, depth):
    if depth == 0:
        index, scale, shift = (
            random.integers(2),
            random.choice([1, 1, -1, 0.3, 3]),
            random.choice([0, 0, 0.7]),
        )
        return lambda x: scale * x[index] + shift
    table = BINARY if depth == 3 or random.random() < 0.5 else UNARY
    operation = table[random.integers(len(table))]
    parts = [random_function(random, random.integers(depth)) for _ in range(1 + (table is BINARY))]
    return lambda x: operation(*(part(x) for part in parts))


def random_problem(seed):
    """With the points of a sample that are feasible, and their values."""
    random = np.random.default_rng(seed)
    first, second, row = (random_function(random, 3) for _ in range(3))
    lower, upper, whole = (
        random.choice([-2.0, 0.0], 2),
        np.array([2.0, 3.0]),
        np.array([False, seed % 3 == 0]),
    )
    points = random.uniform(lower, upper, (3000, 2))
    points[:, 1] = np.round(points[:, 1]) if whole[1] else points[:, 1]
    upper[0] = np.inf if seed % 4 == 1 else upper[0]
    problem = jt.Problem(
        lambda x: first(x) + second(x), lower=lower, upper=upper, ineq=lambda x: row(x) - 1, integer=whole
    )
    values, rows = map(np.asarray, jax.jit(jax.vmap(problem.flatten().values))(points))
    # A division by zero may give a finite value in the end. Such a point does not count as feasible.
    contractor = contractor_of(problem.flatten())
    with np.errstate(all="ignore"):
        z = contractor.at(np.vstack([points.T, np.zeros((contractor.leaves - 2, len(points)))]))
    is_feasible = (
        (np.abs(values) < 1e9) & (rows[:, 0] < -1e-9) & (abs(z).high[contractor.is_sure] < 1e50).all(0)
    )
    return problem, points[is_feasible], values[is_feasible]


@pytest.mark.parametrize("seed", range(24))
def test_no_bound_is_above_a_feasible_value(prove, seed, monkeypatch):
    problem, _, values = random_problem(seed)
    # With no point, there is no cutoff that could hide a bound which is too high.
    monkeypatch.setattr("jaxtraj.proofs.finder.Finder.offer", lambda *_: None)
    least = values.min(initial=np.inf)
    assert prove(problem, nodes=40)[1] <= least + 1e-9 * (1 + abs(least))


@pytest.mark.parametrize("seed", range(100, 124))
def test_no_step_cuts_off_a_feasible_point(seed):
    """Whatever its arguments are, on boxes of every size that have the point inside or on an edge."""
    (problem, points, values), random = random_problem(seed), np.random.default_rng(seed)
    points, values, contractor = points[:300].T, values[:300], contractor_of(problem.flatten(), None)
    rules, lanes = Rules(problem, contractor, problem.flatten().tolerances), np.arange(len(values))
    z, reach = (
        contractor.limits[:, 0 * lanes],
        random.choice([0, 1e-6, 0.01, 0.3, 9, np.inf], (2, *points.shape)),
    )
    with np.errstate(all="ignore"):
        z[:2] = z[:2] & Interval.of(points - reach[0], points + reach[1])
        slack = 1e-7 * (1 + np.abs(values))
        z.high[rules.objective] = values + slack
        for _ in range(6 if len(lanes) else 0):
            boxes = np.repeat(lanes, random.integers(1, 4))
            nodes, variants = (
                random.integers(0, contractor.count, len(boxes)),
                random.integers(0, 4, len(boxes)),
            )
            places, weights = random.normal(size=(2, len(boxes)))
            rules.apply(z, "contract", lanes)
            rules.apply(z, "slopes", lanes, weights=random.normal(size=2 * len(lanes)))
            rules.apply(
                z, "cuts", lanes, boxes=boxes, nodes=nodes, variants=variants, places=places, weights=weights
            )
    assert np.all((z.low[:2] <= points) & (points <= z.high[:2])) and np.all(z.low <= z.high)
    assert np.all(z.low[rules.objective] <= values + slack)


def test_a_condition_that_is_undefined_at_the_centre_cuts_off_nothing():
    """Only `x[0] >= 1` is feasible, and at the box's centre the logarithm is NaN."""
    problem = jt.Problem(
        lambda x: x[1],
        lower=[-3, -1],
        upper=[2, 1],
        ineq=lambda x: jnp.where(jnp.log(x[0]) < 0, x[1] + 10, x[1] - 1),
    )
    contractor, lanes = contractor_of(problem.flatten()), np.arange(1)
    rules, z = Rules(problem, contractor, None), contractor.limits.copy()
    with np.errstate(all="ignore"):
        rules.apply(z, "contract", lanes)
        rules.apply(z, "slopes", lanes, weights=np.array([0.0, 1.0]))
    assert np.all(z.low <= z.high) and z.low[1] == -1


def test_a_planted_well_is_found():
    def fun(x):
        return jnp.sum(x**2) - 3 * jnp.exp(-jnp.sum(((x - np.array([0.7123, -0.3456])) / 1e-6) ** 2))

    problem = jt.Problem(fun, lower=-np.ones(2), upper=1)
    missed = jt.solve(problem, method=jt.InteriorFlow())
    solution = jt.certify(problem, missed)
    assert abs(missed.fun) < 1e-9 and solution.certified
    assert float(solution.fun) == pytest.approx(0.7123**2 + 0.3456**2 - 3, abs=1e-4)


def test_the_least_output_of_a_network(prove):
    weights, biases, last = np.split(np.random.default_rng(0).normal(size=(32, 4)), [2, 3], axis=1)
    problem = jt.Problem(
        lambda x: last[:, 0] @ jnp.tanh(weights @ x + biases[:, 0]), lower=np.full(2, -2), upper=2
    )
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 201)] * 2)).reshape(2, -1)
    least = (last.T @ np.tanh(weights @ grid + biases)).min()
    assert least - 2e-3 * abs(least) <= prove(problem, nodes=20_000)[1] <= least


@pytest.mark.parametrize(
    ("name", "size"), [("peaks", 2), ("griewank", 4), ("ackley", 3), ("helical_valley", 3)]
)
def test_rugged_functions(prove, name, size):
    value, bound = prove(jt.problems.get(name, size=size, shift=0.3), nodes=50_000, searches=True)
    assert value - 1e-4 * max(1, abs(value)) <= bound <= jt.problems.best_known(name)


CLOSED_FORMS = {
    "an open polynomial": (dict(fun=lambda x: x**4 - 4 * x**3, x0=0.0), -27),
    "entropy": (dict(fun=lambda x: x @ jnp.log(x), x0=np.ones(3), eq=lambda x: x.sum() - 1), -np.log(3)),
    "a jump": (
        dict(fun=lambda x: jnp.where(x > 1, x - 3, x**2), lower=-2, upper=2, ineq=lambda x: 1.5 - abs(x)),
        -1.5,
    ),
    "logsumexp": (dict(fun=lambda x: jax.nn.logsumexp(jnp.array([x, -x])), lower=-3, upper=5), np.log(2)),
    "no point": (dict(fun=jnp.sum, x0=np.ones(2), eq=lambda x: jnp.sin(x[0]) + jnp.exp(x[1]) + 1.01), np.inf),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(prove, name):
    keywords, best = CLOSED_FORMS[name]
    bound = prove(jt.Problem(**keywords), searches=True)[1]
    assert bound <= best and bound == pytest.approx(best, rel=1.1e-4, abs=1.1e-4)


def test_a_sum_of_logarithms_and_a_variable_that_follows_others(prove):
    """The least of `x log(x / (x + y))` on `x + y = 1` is at `x = 1 / e`."""
    problem = jt.Problem(
        lambda x: x[2],
        lower=[1e-6, 1e-6, -np.inf],
        upper=[1, 1, np.inf],
        eq=lambda x: [x[0] + x[1] - 1, x[2] - x[0] * jnp.log(2 * x[0] / (x[0] + x[1])) + x[0] * np.log(2)],
    )
    assert -1 / np.e - 1e-4 <= prove(problem, searches=True)[1] <= -1 / np.e + 1e-15


def test_whole_numbers_against_enumeration(prove):
    def fun(x):
        return jnp.sin(x[0] * x[1]) + jnp.exp(x[2] / 3) / (1 + x[0] ** 2)

    problem = jt.Problem(fun, lower=np.full(3, -4), upper=4, integer=True, maximize=True)
    best = jax.vmap(fun)(np.array(list(itertools.product(np.arange(-4.0, 5), repeat=3)))).max()
    value, bound = prove(problem)
    assert value == pytest.approx(best) and best <= bound <= best * (1 + 1e-4)


def waves(shift=0.0, wave=jnp.sin):
    return jt.Problem(
        lambda x: wave(5 * x[0] * x[1]) + jnp.cos(7 * x[0]) * x[1] + shift,
        lower=-np.ones(2),
        upper=2,
        ineq=lambda x: x @ x - 3,
    )


@pytest.fixture(scope="module")
def proven():
    solution = jt.certify(waves())
    assert solution.certified and solution.certificate.leaves > 1
    return float(solution.fun), solution.certificate.to_dict()


def test_saving_loses_nothing(proven, tmp_path):
    Certificate.from_dict(proven[1]).save(tmp_path / "proof.json")
    assert proven[1]["format"] == 3 and Certificate.load(tmp_path / "proof.json").to_dict() == proven[1]


@pytest.mark.parametrize(
    ("change", "problem", "message"),
    [
        (lambda data: data.update(bound=data["bound"] + 0.01), waves(), "only .* is proven"),
        (lambda data: data["rounds"].pop(), waves(), "cut short"),
        (lambda data: data["rounds"].pop(0), waves(), "does not fit"),
        (lambda data: data["rounds"][0].update(boxes="eJw="), waves(), "`boxes` must be a packed array"),
        (lambda data: None, waves(shift=-1.0), "another problem"),
        (lambda data: None, waves(wave=lambda u: jnp.sin(jnp.sin(u))), "another problem"),
    ],
)
def test_a_wrong_certificate_fails_with_a_reason(proven, change, problem, message):
    change(data := copy.deepcopy(proven[1]))
    with pytest.raises(ValueError, match=message):
        Certificate.from_dict(data).verify(problem)


def test_no_alteration_proves_a_false_bound(proven):
    random, problem = np.random.default_rng(0), waves()
    for _ in range(15):
        content = formats.read(proven[1] | {"bound": proven[0] + 1e-3})
        holders = [
            holder for round_ in content["rounds"] for holder in (round_, round_["split"], *round_["steps"])
        ]
        arrays = [(holder, name) for holder in holders for name, a in holder.items() if getattr(a, "size", 0)]
        holder, name = arrays[random.integers(len(arrays))]
        holder[name] = random.choice([random.permutation(holder[name]), holder[name] * 3, holder[name] + 1])
        for round_ in content["rounds"]:
            round_["cutoff"] = None
        with pytest.raises(ValueError, match="certificate"):
            Certificate(content).verify(problem)


def test_a_certificate_past_the_limit_is_refused(proven, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "MOST_BYTES", 2**20)
    data = copy.deepcopy(proven[1])
    data["rounds"][0]["boxes"] = base64.b64encode(zlib.compress(bytes(2**21))).decode()
    with pytest.raises(ValueError, match="too large"):
        Certificate.from_dict(data)
    (tmp_path / "proof.json").write_text(" " * 2**21)
    with pytest.raises(ValueError, match="too large"):
        Certificate.load(tmp_path / "proof.json")
