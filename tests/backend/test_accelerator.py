"""The accelerator's backend, on whatever device there is."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtraj as jt
from jaxtraj import backend
from jaxtraj.backend import compiling, memory
from jaxtraj.engine import unrolled_loop
from jaxtraj.engine.compiled_runs import lanes_for
from jaxtraj.search.auto import wide
from jaxtraj.symbolic.unrolling import unrolled

pytestmark = pytest.mark.usefixtures("accelerator")


def test_a_small_problem_is_answered_on_the_host():
    solution = jt.solve(jt.problems.get("g06"))
    assert solution.success and not solution.stats["compiled"]


def test_a_trace_for_one_backend_does_not_serve_the_other():
    speed = jax.jit(lambda: backend.current().speed)
    with backend.using(backend.CPU):
        assert speed() == 1
    assert speed() > 1


def test_a_solve_follows_the_users_arrays_and_the_default_device():
    code = """
import jax, numpy as np, jaxtraj as jt
jax.config.update("jax_num_cpu_devices", 3)
first, second, third = jax.devices()
def place(x0, centre):
    return jt.minimize(lambda x, c: (x - c) ** 2, x0, args=centre, method=jt.InteriorFlow()).x.device
assert place(1.0, 2.0) == first
assert place(jax.device_put(1.0, second), 2.0) == second
assert place(1.0, jax.device_put(2.0, third)) == third
with jax.default_device(second):
    assert place(1.0, 2.0) == second
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"JAX_PLATFORMS": "cpu"})


def test_the_lanes_are_many_but_fit_the_memory():
    def lanes(size):
        problem = jt.Problem(lambda x: jnp.sin(x.sum()) + x @ x, np.ones(size)).flatten()
        return lanes_for(jt.InteriorFlow("lapack"), problem)

    limit = (backend.device().memory_stats() or {}).get("bytes_limit", 2**31)
    assert lanes(2) >= 2**14
    assert 1 <= lanes(700) <= limit / (700**2 * 8)


def test_peak_bytes_counts_what_is_held_at_one_time():
    def chain(x):
        for _ in range(20):
            x = jnp.sin(x)
        return x

    assert memory.peak_bytes(chain, np.ones(100)) == 2 * 800
    assert memory.peak_bytes(lambda x: jax.lax.map(lambda _: jnp.outer(x, x).sum(), x), np.ones(100)) > 80_000


def test_large_results_stay_on_the_device_and_small_ones_come_back():
    def both(x):
        return x + 1, x.sum()

    large, small = compiling.light(both)(jnp.ones(2**16))
    assert isinstance(large, jax.Array) and not isinstance(small, jax.Array) and small == 2**16
    assert isinstance(compiling.light(both)(jnp.ones(4))[0], np.ndarray)


def test_an_unrolled_function_has_the_same_values():
    def function(x, matrix, count):
        rolled = jax.lax.fori_loop(0, 3, lambda i, y: y.at[i].add(y[i - 1]), x)
        is_large = jnp.any(jnp.cumsum(rolled) > 2) & (count.sum() > 0)
        return (
            jnp.where(is_large, matrix @ rolled, x[:2].max(initial=0)),
            x[:0].sum() + x.prod(),
            np.arange(2.0),
        )

    arguments = (
        np.array([0.5, -1, 3], np.float32),
        np.arange(6, dtype=np.float32).reshape(2, 3),
        np.arange(2),
    )
    on_elements = unrolled(function, *arguments, most=1000)
    found = jax.jit(on_elements)(*(element for array in arguments for element in array.ravel()))
    assert_allclose(found, np.hstack(jax.jit(function)(*arguments)), rtol=1e-6)


@pytest.mark.parametrize("function", [jnp.sort, lambda x: x[x.argmax()], lambda x: jnp.outer(x, x)])
def test_what_cannot_be_unrolled_is_left(function):
    assert unrolled(function, np.ones(20), most=100) is None


def test_the_unrolled_loop_ends_where_the_host_does(monkeypatch):
    def solve(radius, **options):
        method = jt.Multistart(starts=12, lanes=8)
        box = dict(lower=[-2, -2], upper=[2, 2], ineq=lambda x, radius: x @ x - radius**2)
        return jt.minimize(
            lambda x, _: jnp.sin(3 * x).sum(), args=radius, method=method, **box, **options
        ).runs

    made = []
    monkeypatch.setattr(backend, "_FEWEST_UNROLLED", 4)
    monkeypatch.setattr(
        unrolled_loop, "unrolled", lambda *given, most: made.append(unrolled(*given, most=most)) or made[-1]
    )
    radii = np.array([1.0, 1.9])
    mapped = jax.jit(jax.vmap(solve))(radii)
    assert made and all(made)
    for radius, x, status in zip(radii, mapped.x, mapped.status):
        expected = solve(radius, compile=False)
        assert_array_equal(status, expected.status)
        assert_allclose(x, expected.x, atol=1e-6)


def test_the_float32_problem_has_the_same_values_and_no_float64_arithmetic():
    weights = np.linspace(1, 2, 3)

    def fun(x):
        return jnp.exp(weights @ x) + jnp.sum(jnp.arange(3.0) * x**2)

    flat = jt.Problem(fun, lower=np.full(3, -1e300), ineq=lambda x: jax.nn.softplus(x)).flatten()
    single, x = wide._in_float32(flat), np.array([0.1, -0.2, 0.3], np.float32)
    assert single.dtype == np.float32 and np.isfinite(single.lower).all()
    assert_allclose(np.hstack(single.values(x)), np.hstack(flat.values(x.astype(float))), rtol=1e-5)
    assert "f64" not in str(jax.make_jaxpr(single.objective)(x)).split("let")[1]


def test_wide_rounds_find_a_basin_that_few_starts_reach(monkeypatch):
    def fun(x):
        return jnp.sum(jnp.sin(7 * x) ** 2) + 0.01 * x @ x - 3 * jnp.exp(-jnp.sum(((x - 3.3) / 0.04) ** 2))

    def stop_in_the_well(best):
        if best.fun < -1:
            raise StopIteration

    monkeypatch.setattr(backend, "_MOST_LANES", 4096)
    monkeypatch.setattr(wide, "SECONDS_A_TURN", 0.05)  # As estimated for an accelerator.
    box = dict(lower=[-5, -5], upper=[5, 5], time_limit=600, callback=stop_in_the_well)
    solution = jt.minimize(fun, method=jt.Auto(starts=8), **box)
    assert solution.stats["wide_runs"] >= 4096
    assert solution.success and solution.x.dtype == np.float64
    assert_allclose(solution.x, 3.3, atol=0.01)


def test_basin_hopping_takes_wide_generations():
    from jaxtraj.search.auto import blocks, hopping
    from jaxtraj.search.auto.pool import Pool

    flat, random = jt.problems.get("lennard_jones", size=7).flatten(), np.random.default_rng(0)
    runs = jax.device_get(jt.Multistart(starts=4).search(flat, jax.random.key(0)).runs)
    places = blocks.blocks_of(flat, runs.x[0], random)
    candidate = next(hopping.hops(flat, places, Pool.of(runs), runs.take(0), random))
    assert candidate.counts["hop_runs"] == 1024
    assert candidate.value == pytest.approx(jt.problems.best_known("lennard_jones", size=7), abs=1e-4)


def test_a_float32_fit_keeps_its_digits_in_matrix_products():
    random = np.random.default_rng(0)
    matrix, target = (random.normal(size=shape).astype(np.float32) for shape in [(3000, 32), 3000])
    problem = jt.Problem(lambda x: jnp.mean((matrix @ x - target) ** 2), np.zeros(32, np.float32))
    assert "HIGHEST" in str(jax.make_jaxpr(problem.flatten().objective)(problem.x0))
    runs = jt.solve(problem, method=jt.Multistart(starts=16), compile=True).runs
    assert (runs.status == jt.Status.converged).all()
    assert_allclose(runs.x, np.tile(np.linalg.lstsq(matrix, target)[0], (16, 1)), atol=2e-4)
