"""What a solve does to its process: the memory that it keeps, BLAS's threads, and children made by `fork`."""

import gc
import os
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg  # noqa: F401 (its BLAS is counted too)
import threadpoolctl

import jaxtraj as jt
from jaxtraj.backend import blas
from jaxtraj.backend.compiling import compiled
from jaxtraj.base import caches
from jaxtraj.symbolic.hosted import hosted
from jaxtraj.symbolic.program import trace

DATA = np.random.default_rng(0).normal(size=200_000)


@pytest.fixture
def small_caches(monkeypatch):
    """Four megabytes, with the programs of other tests set aside."""
    monkeypatch.setattr(caches, "MOST_BYTES", 2**22)
    monkeypatch.setattr(caches, "_programs", {})


def resampled(seed):
    return np.random.default_rng(seed).integers(len(DATA), size=len(DATA))


def by_indices(chosen):
    return lambda mean: jnp.mean((jnp.asarray(DATA)[chosen] - mean) ** 2)


def by_a_black_box(chosen):
    return jt.black_box(lambda mean: np.mean((DATA[chosen] - mean) ** 2))


@pytest.mark.parametrize("written", [by_indices, by_a_black_box])
def test_the_memory_of_a_bootstrap_levels_out(written, small_caches):
    def solve(chosen):
        problem = jt.Problem(written(chosen), 1.0)
        assert jt.solve(problem, method=jt.InteriorFlow()).x == pytest.approx(DATA[chosen].mean(), abs=1e-5)
        return list(map(weakref.ref, [chosen, *problem.flatten().functions.program.fixed.values()]))

    arrays, live = [], []
    for seed in range(10):
        arrays += solve(resampled(seed))
        gc.collect()
        live.append(sum(array().nbytes for array in arrays if array() is not None))
    assert 0 < live[0] < live[-3] == live[-1] <= 7 * DATA.nbytes


@pytest.mark.parametrize("way", [compiled, hosted])
def test_small_programs_are_kept_and_large_ones_are_let_go(way, small_caches):
    traces = []

    @way
    def value(functions):
        traces.append(1)
        return functions(np.float64(0))

    def use(chosen):
        functions = trace(lambda mean: [by_indices(chosen)(mean)], np.float64(0))
        assert value(functions)[0] == pytest.approx(np.mean(DATA[chosen] ** 2))
        return weakref.ref(functions.program)

    for seed in [*range(7), *range(7)]:
        use(resampled(seed)[:9])
    assert len(traces) == 7
    programs = [use(resampled(seed)) for seed in range(9)]
    gc.collect()
    assert programs[0]() is None and programs[-1]() is not None


def blas_threads():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}


def in_a_new_process(code):
    """Nothing has loaded SciPy's BLAS there, or started XLA."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300, env=environment)


def test_small_dense_steps_take_one_thread_and_the_user_keeps_the_rest():
    in_a_new_process("""
import sys, jax.numpy as jnp, numpy as np, threadpoolctl, jaxtraj as jt
threads = lambda: {each["num_threads"] for each in threadpoolctl.threadpool_info()}
own, in_steps, in_users_code = threads(), set(), set()

class Watched(jt.InteriorFlow):
    def step_lanes(self, batch, state):
        state = super().step_lanes(batch, state)
        in_steps.update(threads())
        return state

assert jt.minimize(lambda x: (x - 1) ** 2, 0.0).success and "scipy.linalg" not in sys.modules
bowl, hear = lambda x: ((x - 1) ** 2).sum(), lambda _: in_users_code.update(threads())
assert jt.minimize(bowl, np.zeros(154), method=Watched(), callback=hear).success
box = jt.black_box(lambda x: hear(x) or bowl(x), jac=lambda x: 2 * (x - 1))
assert jt.minimize(box, np.zeros(154), method=Watched()).success
assert in_steps == {1} and in_users_code == threads() == own, (in_steps, in_users_code, own)
""")


def test_the_threads_come_back_after_solves_that_overlap_or_raise():
    with threadpoolctl.threadpool_limits(3, "blas"):
        before = blas_threads()  # SCS brings a BLAS that only ever has one.
        first, second = blas.one_thread(), blas.one_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        with pytest.raises(ZeroDivisionError):
            jt.minimize(lambda x: x @ x, np.ones(70), method=jt.InteriorFlow(), callback=lambda _: 1 / 0)
        assert 3 in blas_threads() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_child_answers_in_numpy_or_says_to_spawn():
    in_a_new_process("""
import multiprocessing, warnings, jax, numpy as np, jaxtraj as jt
warnings.simplefilter("ignore")
bowl = lambda x: (x - 1) ** 2
scanned = lambda x: bowl(jax.lax.fori_loop(0, 1000, lambda _, c: c / 2 + x / 2, x))
looped = lambda x: bowl(jax.lax.while_loop(lambda c: c < x, lambda c: c + 9, x))
CALLS = {
    "many starts": lambda: jt.minimize(bowl, lower=-2, upper=2, method=jt.Multistart(starts=40_000)),
    "long scan": lambda: jt.minimize(scanned, 0.0, method=jt.InteriorFlow()),
    "compile": lambda: jt.minimize(bowl, 0.0, method=jt.InteriorFlow(), compile=True),
    "method": lambda: jt.minimize(bowl, 0.0, method=jt.SnymanFatti()),
    "loop": lambda: jt.minimize(looped, 0.0),
    "jit": lambda: jax.jit(lambda x: jt.minimize(bowl, x))(0.0),
}

def outcome(name):
    try:
        return round(float(CALLS[name]().x), 2)
    except RuntimeError as error:
        return "`spawn`" in str(error) and "spawn"

def in_a_child(*names):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(outcome, names).get(120)

assert in_a_child("compile") == [1], "JAX has not started yet"
assert jt.minimize(bowl, 0.0).success
assert (found := in_a_child(*CALLS)) == [1, 1, *4 * ["spawn"]], found
""")


def test_an_array_that_is_changed_in_place_is_read_again_in_float32():
    matrix = np.eye(2)
    with jax.enable_x64(False):
        for scale in (1, 2, 4):
            matrix[:] = scale * np.eye(2)
            solution = jt.minimize(lambda x: ((matrix @ x - 1) ** 2).sum(), np.zeros(2))
            assert solution.x == pytest.approx(1 / scale, abs=1e-4)
