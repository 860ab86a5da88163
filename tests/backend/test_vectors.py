import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxtraj.backend import vectors
from jaxtraj.backend.compiling import compiled
from jaxtraj.backend.kernels import in_one_kernel
from jaxtraj.linalg.cholesky import solve_lanewise

LANES = 16


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_waves_agree_with_numpy_at_any_angle(name):
    ours, random = jax.jit(getattr(vectors, name)), np.random.default_rng(0)
    cases = [size * random.uniform(-1, 1, (64, LANES)) for size in (1e-200, 1, 100, 9e5, 1e18)]
    cases += [np.pi / 2 * np.arange(-512, 512).reshape(64, LANES), np.where(cases[2] > 99, np.nan, cases[2])]
    for angle in cases:
        assert_allclose(ours(angle), getattr(np, name)(angle), rtol=1e-15, atol=0)


@pytest.mark.parametrize("length", [0, 2, 7, 33, 1100])
def test_reductions_of_any_length(length):
    values = np.random.default_rng(0).normal(size=(length, LANES)) - np.arange(LANES)
    values[:1, 3] = np.nan
    total, most = compiled(lambda values: (vectors.total(values), vectors.most(values)))(values)
    assert_allclose(total, values.sum(0))
    assert_array_equal(most, values.max(0, initial=0))


def test_a_kernels_maxima_and_minima_pass_on_nan_from_either_side():
    def extremes(pair):
        a, b = pair
        pairs = [(a, b), (b, a), (a, 1.0), (1.0, a), (a, np.nan)]
        return [pick(*pair) + 0 for pair in pairs for pick in (jax.lax.max, jax.lax.min)]

    pair = np.meshgrid(*[np.array([-np.inf, 0, 2, np.inf, np.nan])] * 2)
    assert_array_equal(compiled(lambda pair: in_one_kernel(extremes, pair))(pair), jax.jit(extremes)(pair))


@pytest.mark.parametrize("size", [1, 6, 23])
def test_each_lane_is_solved_and_only_an_indefinite_one_gets_nan(size):
    random = np.random.default_rng(0)
    roots, target = random.normal(size=(LANES, size, size)), random.normal(size=(LANES, size))
    matrix = roots @ roots.mT + np.eye(size)
    matrix[0, -1, -1] = -1
    solution = np.array(jax.jit(solve_lanewise)(matrix.T, target.T)).T
    assert np.isnan(solution[0]).any()
    assert_allclose(solution[1:], np.linalg.solve(matrix, target[..., None])[1:, :, 0])
