"""Each interval rule against mpmath, and the contractor against the functions that it was read from."""

import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj.expressions.intervals.arithmetic import Interval
from jaxtraj.expressions.intervals.curves import CURVES, curve
from jaxtraj.expressions.intervals.reading import contractor_of

EDGES = [0.0, 1.0, 1e-300, 1e-17, 1 - 2**-53, np.pi / 2, np.pi, 1 / np.e, 40.0, 710.0, 1e16, 1e200, np.inf]


@pytest.fixture(autouse=True)
def _precise_and_quiet():
    with mp.workdps(60), np.errstate(all="ignore"):
        yield


def seeded_intervals(count):
    """Wide and narrow ones, many with an end at a pole, an edge or infinity; and points in each."""
    random = np.random.default_rng(0)
    ends = random.normal(size=(2, count)) * 10.0 ** random.integers(-3, 3, (2, count))
    edges = random.choice(EDGES, (2, count)) * random.choice([-1, 1], (2, count))
    ends = np.where(random.random((2, count)) < 0.45, edges, ends)
    near = np.clip(ends[0], -1e200, 1e200) * (1 + random.choice([0, 1e-15, 1e-6, 0.1], count))
    low, high = np.sort(np.where([[False], [True]] & (random.random(count) < 0.4), near, ends), 0)
    low, high = np.minimum(low, 1e200), np.maximum(high, -1e200)
    first, last = np.maximum(low, np.minimum(high, -1e6) - 1), np.minimum(high, np.maximum(low, 1e6) + 1)
    inner = [first + (last - first) * random.random(count), np.full(count, 0.0), np.full(count, 1 / np.e)]
    inner += [np.ceil(first / (np.pi / 2) + k) * (np.pi / 2) for k in range(4)]
    return Interval.of(low, high), np.clip([first, last, *inner], low, high).T


def power_of(p):
    p = mp.mpf(p.numerator) / p.denominator
    return lambda u: (u**p, p * u ** (p - 1), p * (p - 1) * u ** (p - 2))


# The function and its two derivatives.
EXACT = {
    "exp": lambda u: (mp.exp(u),) * 3,
    "log": lambda u: (mp.log(u), 1 / u, -1 / u**2),
    "entropy": lambda u: (u * mp.log(u), mp.log(u) + 1, 1 / u),
    "sin": lambda u: (mp.sin(u), mp.cos(u), -mp.sin(u)),
    "cos": lambda u: (mp.cos(u), -mp.sin(u), -mp.cos(u)),
    "tan": lambda u: (mp.tan(u), mp.sec(u) ** 2, 2 * mp.tan(u) * mp.sec(u) ** 2),
    "asin": lambda u: (mp.asin(u), *(((1 - u * u) ** -0.5, u * (1 - u * u) ** -1.5) if abs(u) < 1 else ())),
    "atan": lambda u: (mp.atan(u), 1 / (1 + u * u), -2 * u / (1 + u * u) ** 2),
    "sinh": lambda u: (mp.sinh(u), mp.cosh(u), mp.sinh(u)),
    "cosh": lambda u: (mp.cosh(u), mp.sinh(u), mp.cosh(u)),
    "tanh": lambda u: (mp.tanh(u), mp.sech(u) ** 2, -2 * mp.tanh(u) * mp.sech(u) ** 2),
    "asinh": lambda u: (mp.asinh(u), (1 + u * u) ** -0.5, -u * (1 + u * u) ** -1.5),
    "logistic": lambda u: (mp.sigmoid(u), mp.sech(u / 2) ** 2 / 4, -mp.tanh(u / 2) * mp.sech(u / 2) ** 2 / 4),
    "erf": lambda u: (mp.erf(u), *(k * mp.exp(-u * u) / mp.sqrt(mp.pi) for k in (2, -4 * u))),
    "abs": lambda u: (abs(u), *((mp.sign(u), 0) if u else ())),
    "relu": lambda u: (max(u, 0), *((int(u > 0), 0) if u else ())),
    "step": lambda u: (int(u > 0), 0, 0),
    "floor": lambda u: (mp.floor(u), 0, 0),
}
POWERS = [*map(Fraction, (2, 3, 4, 7, -1, -2, -3, 0.5, -0.5, 1.5, 2.7, -1.3)), Fraction(1, 3)]


def holds(interval, index, value):
    low, high = (float(end if np.ndim(end) == 0 else end[index]) for end in (interval.low, interval.high))
    return low <= value <= high


@pytest.mark.parametrize("kind", [*CURVES, *POWERS], ids=str)
def test_a_curve_against_mpmath(kind):
    rule, exact = curve(kind), EXACT.get(kind) or power_of(kind)
    (u, points), checked = seeded_intervals(150), 0
    ranges, is_defined = (
        (rule.value(u), rule.slope(u), rule.bend(u)),
        np.broadcast_to(rule.is_defined_on(u), 150),
    )
    for index, line in enumerate(points):
        for point in set(line.tolist()):
            try:
                values = exact(mp.mpf(point))
            except ZeroDivisionError:
                continue
            if isinstance(values[0], mp.mpc) or not mp.isfinite(values[0]):
                continue
            for interval, value in zip(ranges if is_defined[index] else ranges[:1], values):
                assert holds(interval, index, value), (u[index], point)
            w = Interval.of(*(np.nextafter(float(values[0]), side) for side in (-np.inf, np.inf)))
            assert holds(rule.inverse(w, u[index]), 0, point), (u[index], point)
            checked += 1
    assert checked > 100


@pytest.mark.parametrize("kind", [*CURVES, *POWERS], ids=str)
def test_a_curve_is_sharp_at_a_point(kind):
    w = curve(kind).value(Interval.of(np.array([0.3, 0.7])))
    assert np.all(w.high - w.low <= 1e-12 * np.abs(w.high))


def test_arithmetic_against_fractions():
    u, points = seeded_intervals(200)
    v, others = u[::-1], points[::-1]
    results = u + v, u - v, u * v, u * v.reciprocal(), u.solved_for(v)
    for index in range(200):
        for a, b in itertools.product(*(map(Fraction, line[index, :4]) for line in (points, others))):
            for interval, value in zip(results, (a + b, a - b, a * b, *((a / b,) * 2 if b else ()))):
                assert holds(interval, index, value)


def test_a_product_of_positive_ranges_stays_positive():
    product = Interval.of(np.zeros(1), np.full(1, np.inf)) * Interval.of(np.zeros(1), np.full(1, np.inf))
    assert product.low == 0


MATRIX = np.random.default_rng(0).normal(size=(3, 2))
FUNCTIONS = {
    "arithmetic": lambda x: x[0] / 3 - x[1] * x[0] * x[0] / (2 + x[1]) + x[0] ** -2,
    "powers": lambda x: (
        x[0] ** x[1] + 2.0 ** x[0] + jnp.cbrt(x[1]) + jax.lax.rsqrt(x[0] + 3) + jnp.exp2(x[1])
    ),
    "a negative base": lambda x: x[0] ** jnp.floor(x[1]) + jnp.ceil(x[0]),
    "logarithms": lambda x: x[0] * jnp.log(x[0]) + jnp.log1p(x[1]) + jnp.expm1(x[0]) + jnp.log10(x[1] ** 2),
    "copies": lambda x: jnp.log2(jax.device_put(x)[0]) + jax.lax.optimization_barrier(x)[1],
    "inverses": lambda x: jnp.arccos(x[0]) + jnp.arctanh(x[1]) + jnp.arccosh(2 + x[0]) + jnp.arcsinh(x[1]),
    "angles": lambda x: jnp.arctan2(x[0], x[1]) + jnp.tan(x[0]) + jnp.hypot(x[0], x[1]),
    "activations": lambda x: jnp.sum(jax.nn.softplus(x) + jax.nn.gelu(x) + jax.nn.elu(x) + jax.nn.silu(x)),
    "logsumexp": lambda x: jax.nn.logsumexp(MATRIX @ x) + jax.nn.softmax(x)[0] + jax.scipy.special.erfc(x[0]),
    "extremes": lambda x: jnp.max(MATRIX @ x) - jnp.min(x) + jnp.clip(x[0], -1, jnp.inf) + jax.nn.relu(x[1]),
    "norms": lambda x: sum(jnp.linalg.norm(MATRIX @ x, order) for order in (1, 2, 3, jnp.inf)),
    "an undefined branch": lambda x: jnp.where(x[0] > 0, jnp.log(x[0]), jnp.sqrt(-x[0])) + jnp.sign(x[1]),
    "an undefined condition": lambda x: (
        jnp.where(jnp.log(x[0]) < 0.2, 1.0, x[1]) + jnp.nan_to_num(jnp.sqrt(x[1]))
    ),
    "an undefined power": lambda x: jnp.where(x[0] ** x[1] < 9, x[0], 5.0),
    "logic": lambda x: jnp.where(((x[0] >= 0) & (x[1] < 1)) | jnp.all(x == 1), x[0], 5.0) + jnp.sum(x > 0.5),
    "control flow": lambda x: jax.lax.cond(
        x[0] > x[1], jnp.sin, jnp.cos, jax.lax.fori_loop(0, 3, lambda _, s: s * x[0] + 1, x[1])
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_expressions_equal_the_function(name):
    points = np.round(np.random.default_rng(0).uniform(-2, 2, (300, 2)), 2)
    points[:30] = np.round(points[:30])
    points += 0.0  # No zero has a sign.
    values = np.asarray(jax.jit(jax.vmap(FUNCTIONS[name]))(points))
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    contractor = contractor_of(jt.Problem(FUNCTIONS[name], np.ones(2)).flatten())
    z = contractor.limits[:, np.zeros(len(points), int)]
    z[:2] = Interval.of(points.T)
    contractor.narrow(z)
    found, slack = z[contractor.outputs[0]], 1e-12 * (1 + np.abs(values))
    assert len(values) > 30 and np.all(z.low <= z.high)
    assert np.all((found.low <= values + slack) & (values - slack <= found.high))
    assert np.mean(found.high - found.low < 1e3 * slack) > 0.2


ROUNDED = FUNCTIONS | {
    "terms that cancel": lambda x: jnp.sin((x[0] + 1e4) - 1e4) * ((1e3 * x[1] + x[0]) - 1e3 * x[1]),
    "jumps": lambda x: jnp.floor(10 * x[0]) + jnp.sign(x[0] + x[1] - 0.3) + (3 * x[0] == x[1]),
    "edges": lambda x: jnp.sqrt(0.3 - x[0] - x[1]) + (x[0] * (1 - 10 * x[1])) ** 0.3,
}


@pytest.mark.parametrize("name", ROUNDED)
def test_the_errors_cover_what_jax_computes_in_float32(name):
    points = np.round(np.random.default_rng(0).uniform(-2, 2, (600, 2)), 1).astype(np.float32) + 0.0
    with jax.enable_x64(False):
        values = np.asarray(jax.jit(jax.vmap(ROUNDED[name]))(points))
        contractor = contractor_of(jt.Problem(ROUNDED[name], np.ones(2)).flatten(), None)
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    z = contractor.limits[:, np.zeros(len(points), int)]
    z[:2] = Interval.of(points.T.astype(float))
    for _ in range(2):
        contractor.narrow(z)
    found, errors = z[contractor.outputs[0]], contractor.errors(z)[contractor.outputs[0]]
    assert len(values) > 30 and np.all(z.low <= z.high)
    assert np.all((found.low - errors <= values) & (values <= found.high + errors))
    assert np.mean(errors < 1e-2 * (1 + np.abs(values))) > 0.2


def test_boxes_are_contracted():
    problem = jt.Problem(
        lambda x: x[0] + x[2],
        np.ones(3),
        ineq=lambda x: jnp.exp(x[0]) + x[1] ** 2 - 5,
        eq=lambda x: jnp.sqrt(x[1]) * x[2] - 2,
        integer=[False, False, True],
    )
    contractor = contractor_of(problem.flatten())
    lower, upper, is_empty = contractor.contract(
        [[0, -9, -9], [2, 0, 0]], [[9, 9, 9], [9, 9, 9]], cutoff=3.5, passes=4
    )
    assert is_empty.tolist() == [False, True]
    assert lower[0] == pytest.approx([0, 4 / 9, 2]) and upper[0] == pytest.approx([1.5, 1, 3])


def test_constants_are_not_rounded():
    """In floating point, 0.1 · 3 - 0.30000000000000004 is 0. It is less."""
    problem = jt.Problem(lambda x: 1e30 * (x * 0.1 * 3 - x * 0.30000000000000004), lower=1, upper=1)
    contractor = contractor_of(problem.flatten())
    value = contractor.at(np.ones((1, 1)))[contractor.outputs[0]]
    assert (
        holds(value, 0, Fraction(1e30) * (Fraction(0.1) * 3 - Fraction(0.30000000000000004)))
        and value.high < 0
    )


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: jax.scipy.special.gammaln(x).sum(), "`lgamma`"),
        (lambda x: jnp.sort(x)[0], "`sort`"),
        (lambda x: x.astype(int).sum() * 1.0, "`convert_element_type`"),
        (lambda x: jnp.sum(np.ones((200_000, 2)) @ jnp.sin(x)), "too large"),
        (lambda x: jnp.sum(1e-200 * jnp.sin(x)), "rescale"),
    ],
)
def test_what_has_no_rule_is_refused(fun, message):
    with pytest.raises(ValueError, match=message):
        contractor_of(jt.Problem(fun, np.ones(2)).flatten())
