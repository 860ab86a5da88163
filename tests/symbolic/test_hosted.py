"""Functions give the same values in NumPy as in JAX, and compile only where that pays."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.scipy import linalg, signal, special, stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxtraj as jt
from jaxtraj.backend.compiling import compiled
from jaxtraj.expressions.tape import tape_of
from jaxtraj.symbolic import hosted as hosting
from jaxtraj.symbolic.hosted import evaluate_on_host, hosted, switching
from jaxtraj.symbolic.numeric.plan import Plan
from jaxtraj.symbolic.program import trace

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.uniform(0.1, 0.9, (3, 4))
TWICE = np.array([2, 0, 2], np.int32)  # JAX remembers its type, also when float64 is switched off.


def matrix(x):
    return jnp.eye(4, dtype=x.dtype) * np.arange(1, 5, dtype=x.dtype) + jnp.outer(x, x)


def place(x):
    return (8 * x[0]).astype(int) - 1  # Sometimes out of range.


def each(module, names):
    return lambda x: [getattr(module, name)(x) for name in names.split()]


# These are also differentiated twice.
SMOOTH = {
    "numpy": each(jnp, "sin tan arccos arctanh cosh expm1 exp2 log2 log1p cbrt sinc square var prod cumprod"),
    "nn": each(jax.nn, "relu softplus softmax gelu elu logsumexp"),
    "special": each(special, "erf erfc erfinv gammaln logit i0e"),
    "powers": lambda x: [x**-3, x**0, x**5, x ** x[0], x**0.6, jnp.arctan2(x, x[0]), jnp.polyval(x, x)],
    "moves": lambda x: [
        jnp.pad(x, 1)[::2] ** 2,
        jnp.tile(x, 2)[::-1],
        jnp.stack(list(x)),
        jnp.diag(matrix(x)),
    ],
    "one array in two shapes": lambda x: (lambda a: [jnp.broadcast_to(a, n).sum() for n in (1, 3)])(x[:1]),
    "lookups": lambda x: [
        x[TWICE] ** 2,
        x.at[TWICE].add(x[1:] ** 2),
        x[jnp.argmax(x)] ** 3,
        jnp.sort(x) ** 2,
    ],
    "gaussian": lambda x: stats.multivariate_normal.logpdf(x, 0 * x, matrix(x)),
    "solve": lambda x: [jnp.linalg.solve(matrix(x)[::-1], x), jnp.linalg.eigvalsh(matrix(x)) ** 2],
    "loops": lambda x: [
        lax.scan(lambda c, a: (jnp.sin(c * a * x[0]), c), x[1], x, reverse=True),
        lax.cond(x[0] > 0.5, jnp.sin, jax.checkpoint(jnp.cos), x),
    ],
    "convolution": lambda x: jnp.convolve(x, x[:3]),
}
VALUES = {
    "whole numbers": lambda x: [
        lax.div(place(x) - 4, 3), lax.rem(place(x) - 4, 3), place(x) >> 1, x % 0.3, x ** place(x),
        (jnp.array([np.nan, 1e30, -1e30, -2.5], x.dtype) * x).astype(np.int32), jnp.round(4 * x),
        lax.round(jnp.round(4 * x) - 1.5), jnp.frexp(x), jnp.signbit(-x), (x > 0.5).any(), (x > 0.5).sum(),
    ],
    "out of range": lambda x: [
        *(x.at[place(x) + TWICE].get(mode=mode) for mode in ("fill", "clip")),
        *(x.at[place(x) + TWICE].add(x[1:], mode=mode) for mode in ("drop", "clip")),
        x.at[place(x)].set(7), x.at[TWICE].max(x[1:]), x.at[TWICE].mul(x[1:]), x.at[TWICE].subtract(x[1:]),
        lax.dynamic_slice(matrix(x), (place(x), 1), (2, 3)),
        lax.dynamic_update_slice(matrix(x), x[None, :2], (place(x), place(x))),
        matrix(x)[1:3, TWICE], matrix(x).at[:2, place(x)].set(x[2:]), matrix(x).at[1:3, 1:].add(1),
        lax.pad(x, x[0], [(-1, 2, 1)]), lax.switch(place(x), [jnp.sin, jnp.cos, jnp.exp], x),
    ],
    "orders": lambda x: [
        lax.top_k(jnp.round(3 * x), 3), jnp.argsort(jnp.round(3 * x)), jnp.median(x),
        lax.cummax(x, reverse=True),
        lax.cumlogsumexp(x), jnp.interp(x, jnp.linspace(0, 1, 4, dtype=x.dtype), x), jnp.clip(x, 0.3, x[0]),
    ],
    "special": lambda x: [
        special.gammainc(x, x[0]), special.betainc(x, x[1], x[0]), special.zeta(x + 2, x), special.ndtri(x),
        special.polygamma(1, x), stats.norm.logcdf(-9 * x), stats.t.logpdf(x, 3),
        jnp.fft.irfft(jnp.fft.rfft(x) ** 2),
    ],
    "factors": lambda x: [
        jnp.linalg.cholesky(matrix(x) - 2.2 * x[0] * jnp.eye(4, dtype=x.dtype)),
        jnp.linalg.slogdet(matrix(x)),
        jnp.linalg.pinv(matrix(x)[1:]), jnp.linalg.qr(matrix(x)[:, 1:]), linalg.lu(matrix(x)[::-1]),
        linalg.solve_triangular(matrix(x), x, trans=1), jnp.einsum("ij,kj,k->ik", matrix(x), matrix(x), x),
        signal.convolve2d(matrix(x), matrix(x)[:2, :3], "same"),
    ],
    "while": lambda x: lax.while_loop(lambda c: c[0][0] < 9, lambda c: (2 * c[0], c[1] + 1), (x, 0)),
}  # fmt: skip


def by_lane(function, smooth):
    def total(x):
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(function(x)))

    return jax.vmap(lambda x: [function(x), jax.hessian(total)(x) if smooth else None])


@pytest.mark.parametrize(
    ("function", "smooth"),
    [pytest.param(f, table is SMOOTH, id=name) for table in (SMOOTH, VALUES) for name, f in table.items()],
)
def test_a_plan_gives_the_values_and_the_types_of_jax(function, smooth):
    traced = jax.jit(by_lane(function, smooth)).trace(POINTS)
    expected = traced.lower().compile({"xla_backend_optimization_level": 0})(POINTS)
    with np.errstate(all="ignore"):
        got = Plan(traced.jaxpr)(POINTS)
        once = evaluate_on_host(trace(lambda x: jax.tree.leaves(function(x)), POINTS[1]), [POINTS[1]])
    for ours, theirs in zip(got, jax.tree.leaves(expected), strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-11)
    for ours, theirs in zip(once, got):
        assert_allclose(ours, theirs[1], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("function", [*SMOOTH.values(), *VALUES.values()])
def test_single_precision_stays_single(function):
    points = POINTS.astype(np.float32)
    with jax.enable_x64(False), np.errstate(all="ignore"):
        jaxpr = jax.make_jaxpr(jax.vmap(function))(points)
        assert [output.dtype for output in Plan(jaxpr)(points)] == [kind.dtype for kind in jaxpr.out_avals]


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **_):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_pytrees_and_static_arguments_with_nothing_compiled(compilations):
    traces = []

    @hosted
    def scaled(tree, power, *, shift):
        traces.append(power)
        return {"y": tree["x"] ** power + shift, "ones": jnp.ones(2), "log": jnp.log(-tree["x"])}

    for x, power in ((POINTS, 2), (POINTS + 1, 2), (POINTS, 3), (POINTS[0], 3)):
        result = scaled({"x": x}, power, shift=np.float64(1))
        assert_allclose(result["y"], x**power + 1)
        assert_array_equal(result["ones"], [1, 1])
        result["ones"][:] = 0
    assert (traces, compilations) == ([2, 3, 3], [])


def test_a_tape_is_built_with_nothing_compiled(compilations):
    def fun(x):
        return jnp.sum(jnp.pad(x, 1).at[TWICE].add(jnp.outer(x, x)[TWICE, 1] / np.arange(1, 4)) ** 2)

    assert tape_of(jt.Problem(fun, np.ones(4)).flatten().functions.program) and not compilations


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x), np.sin(0.5)),
        (lambda x: lax.fori_loop(0, 100_000, lambda _, c: c + 1, x), 100_000.5),
        (lambda x: lax.while_loop(lambda c: c < 1e7, lambda c: c + 1, x), 1e7 + 0.5),
    ],
    ids=["callback", "long scan", "long while"],
)
def test_what_numpy_cannot_do_or_not_soon_is_compiled(function, expected, compilations):
    result = hosted(function)(np.float64(0.5))
    assert isinstance(result, np.ndarray) and result == pytest.approx(expected, rel=1e-15) and compilations


def test_a_function_compiles_once_that_would_have_paid(compilations, monkeypatch):
    monkeypatch.setattr(hosting, "_PATIENCE", 1e-3)
    function = hosted(lambda x: jnp.sin(x) + 1)
    with switching(False):
        for _ in range(100):
            function(POINTS)
    assert not compilations
    assert_allclose(function(POINTS), np.sin(POINTS) + 1)
    assert compilations


def test_inside_a_trace_it_is_a_jax_function():
    assert jax.grad(hosted(lambda x: x**3))(2.0) == 12


@pytest.mark.parametrize("order", [0, 1, 2])
def test_polygamma_is_right_far_below_zero(order):
    points = np.array([2.5, -0.3, -7.75, -1e13 + 0.25])
    found = hosted(lambda x: jax.scipy.special.polygamma(order, x))(points)
    np.testing.assert_allclose(found[:3], scipy.special.polygamma(order, points[:3]), rtol=1e-12)
    # By reflection: ψ(x) = ψ(1 - x) - π cot πx, and the derivatives of that.
    assert found[3] == pytest.approx([np.log(1e13) - np.pi, 2 * np.pi**2, -4 * np.pi**3][order])


@pytest.mark.parametrize("unrolled", [False, True])
def test_a_long_simulation_is_compiled_once(unrolled, compilations):
    turn = np.array([[0.0, 1.0], [-1.0, 0.0]])

    def step(state, push, xp=jnp):
        for _ in range(210):
            state = state + 1e-3 * (xp.tanh(turn @ state) + push)
        return xp.linalg.solve(np.eye(2) + 0.1 * turn, state)  # With this there is no tape.

    def miss(push):
        if unrolled:
            end = functools.reduce(jax.jit(step), [push] * 6, jnp.zeros(2))
        else:
            end = lax.fori_loop(0, 6, lambda _, state: step(state, push), jnp.zeros(2))
        return jnp.sum((end - target) ** 2)

    target = functools.reduce(functools.partial(step, xp=np), [np.array([0.4, -0.7])] * 6, np.zeros(2))
    compiled(lambda: ())()  # The first use asks XLA which options it has.
    compilations.clear()
    solution = jt.minimize(miss, np.zeros(2), method=jt.InteriorFlow())
    assert solution.success and solution.derivatives == "forward mode" and len(compilations) == 1
    assert_allclose(solution.x, [0.4, -0.7], atol=1e-5)
