"""No false bound: against enumeration in exact arithmetic, on badly scaled data, and for any multipliers."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.proofs import extract
from jaxtraj.proofs.bounds.intervals import least_of_parabola
from jaxtraj.proofs.bounds.safe_bound import least
from jaxtraj.proofs.certificate.region import QuadraticRegion
from jaxtraj.proofs.quadratic.frame import UnitFrame

exact = np.vectorize(Fraction, otypes=[object])


def rows_at(x, squares, slopes, constants):
    return (squares @ x) @ x + slopes @ x + constants


def problem_of(data, **keywords):
    return jt.Problem(
        lambda x, *data: rows_at(x, *data)[0],
        args=data,
        ineq=lambda x, *data: rows_at(x, *data)[1:],
        **keywords,
    )


def random_rows(random, size, rows, scales):
    """Rows that differ in size by up to 1e12, for variables of the given scales."""
    sizes = 10.0 ** random.integers(-6, 7, rows + 1)
    squares = random.normal(size=(rows + 1, size, size)) * (random.random((rows + 1, 1, 1)) < 0.8)
    slopes, constants = random.normal(size=(rows + 1, size)), random.normal(size=rows + 1) - 1
    return (
        squares * sizes[:, None, None] / np.outer(scales, scales),
        slopes * sizes[:, None] / scales,
        constants * sizes,
    )


def best_of(points, data):
    """The least exact value among the points that are exactly feasible."""
    data = list(map(exact, data))
    values = (rows_at(exact(np.asarray(x, float)), *data) for x in points)
    return min((rows[0] for rows in values if all(rows[1:] <= 0)), default=np.inf)


@pytest.mark.parametrize("seed", range(20))
def test_integer_problems_against_enumeration(prove, seed):
    random = np.random.default_rng(seed)
    data = random_rows(random, 3, 2, np.ones(3))
    data = tuple(np.round(4 * part) / 4 for part in data) if seed % 4 == 0 else data  # It then has a step.
    best = best_of(itertools.product(range(-2, 3), repeat=3), data)
    value, bound = prove(problem_of(data, lower=np.full(3, -2), upper=2, integer=True))
    assert bound <= best
    assert bound == pytest.approx(float(best), rel=1.1e-4, abs=1.1e-4)
    assert value == pytest.approx(float(best), rel=1e-4, abs=1e-4)


def stationary_points(squares, slopes, lower, upper):
    """One point for each face of a box. The minimum is among them."""
    hessian = squares + squares.T
    for face in map(np.array, itertools.product(range(3), repeat=len(slopes))):
        x, free = np.where(face == 0, lower, upper), face == 2
        x[free] = np.linalg.solve(hessian[np.ix_(free, free)], -(slopes + hessian @ (x * ~free))[free])
        yield np.clip(x, lower, upper)


@pytest.mark.parametrize("seed", range(20))
def test_badly_scaled_boxes_against_enumeration(prove, seed):
    random = np.random.default_rng(seed)
    scales = 10.0 ** random.integers(-6, 7, 4)
    squares = random.normal(size=(1, 4, 4)) / np.outer(scales, scales) * 10.0 ** random.integers(-4, 9)
    centre = scales * random.normal(size=4) * 10.0 ** random.integers(0, 4)
    data = squares, -(squares + squares.mT) @ (centre + scales * random.normal(size=4) / 3), np.zeros(1)
    lower, upper = centre - scales, centre + scales
    best = best_of(stationary_points(data[0][0], data[1][0], lower, upper), data)
    _, bound = prove(problem_of(data, lower=lower, upper=upper))
    assert bound <= best
    assert bound == pytest.approx(float(best), rel=1.1e-4, abs=1.1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_badly_scaled_constraints_against_a_grid(prove, seed):
    random = np.random.default_rng(seed)
    scales = 10.0 ** random.integers(-6, 7, 2)
    data = random_rows(random, 2, 3, scales)
    best = best_of(scales * np.array(list(itertools.product(np.linspace(-2, 2, 13), repeat=2))), data)
    value, bound = prove(problem_of(data, lower=-2 * scales, upper=2 * scales), searches=True)
    assert bound <= best
    assert bound == pytest.approx(value, rel=1e-4, abs=1e-4)


def random_step(random, size, rows):
    def lines(indices, count):
        multipliers = random.normal(size=3) * 10.0 ** random.choice([-320, -9, -1, 0, 0, 0, 1, 9, 200], 3)
        return np.column_stack([random.integers(0, count, (3, indices)), multipliers])[: random.integers(4)]

    multipliers = {
        "rows": lines(1, rows + 1),
        "products": lines(2, 2 * size + 2 + rows),
        "triangles": lines(3, 2 * size + 1),
    }
    sides = [{"factor": int(k), "multipliers": multipliers} for k in random.integers(1, 2 * size + 1, 3)]
    steps = [
        {"rule": "propagate"},
        {"rule": "widen"},
        {"rule": "bound", "multipliers": multipliers},
        {"rule": "empty", "multipliers": multipliers},
        {"rule": "ball", "variables": random.integers(0, size, 2), "multipliers": multipliers},
        {"rule": "tighten", "sides": sides},
    ]
    return steps[random.integers(len(steps))]


@pytest.mark.parametrize("seed", range(20))
def test_no_step_cuts_off_a_feasible_point(seed):
    """The point lies on the edge of the box, the rows and the cutoff, so that any error would show."""
    random = np.random.default_rng(seed)
    scales = 10.0 ** random.integers(-4, 5, 3)
    x = scales * random.normal(size=3)
    squares, slopes, _ = random_rows(random, 3, 3, scales)
    values = rows_at(exact(x), exact(squares), exact(slopes), 0)
    constants = np.nextafter(-values.astype(float), -np.inf)
    lower, upper = (x + sign * scales * random.choice([0, 1e-9, 1, 1, np.inf], 3) for sign in (-1, 1))
    region = QuadraticRegion.whole(
        extract(problem_of((squares, slopes, constants), x0=x, lower=lower, upper=upper))
    )
    region, shifted = region.after("cutoff", value=0.0), x - region.forms.origin
    with np.errstate(all="ignore"):
        for _ in range(60):
            region = region.after(**random_step(random, 3, 3))
    assert region.bound <= values[0] + Fraction(constants[0])
    assert np.all((region.lower <= shifted) & (shifted <= region.upper))


@pytest.mark.parametrize("sides", [(-1.0, 1.0), (-np.inf, np.inf), (-1.0, np.inf)])
def test_the_safe_bound_of_a_convex_function_is_sharp(sides):
    random = np.random.default_rng(0)
    roots, point = random.normal(size=(5, 5)), random.uniform(-1, 1, 5)
    affine = np.column_stack([-roots @ point, roots])
    forms = extract(jt.Problem(lambda x: x.sum(), point))
    lower, upper = (np.array([side] * 3 + [np.sign(side)] * 2) for side in sides)
    matrix = affine.T @ affine
    assert -1e-9 < least(UnitFrame(forms, lower, upper, np.inf), matrix, 1e-15 * np.abs(matrix)) <= 0


@pytest.mark.parametrize(
    ("a", "b", "lower", "upper", "expected"),
    [
        (1, (-2, -2), -np.inf, np.inf, -1),
        (1, (-2, 4), -np.inf, np.inf, -4),
        (-1, (0, 0), -3, 2, -9),
        (0, (1, 2), -1, np.inf, -2),
        (0, (-1e-300, 1), 0, np.inf, -np.inf),
        (0, (0, 0), -np.inf, np.inf, 0),
    ],
)
def test_the_least_of_a_parabola(a, b, lower, upper, expected):
    a, low, high, lower, upper = np.array([[a], [b[0]], [b[1]], [lower], [upper]], float)
    (bound,) = least_of_parabola(a, (low, high), lower, upper)
    assert bound <= expected and bound == pytest.approx(expected, rel=1e-13)
