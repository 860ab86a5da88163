import jax
import numpy as np
from scipy.stats import qmc

import jaxtraj as jt
from jaxtraj.base.sobol import unit_points
from jaxtraj.core.starts import spread


def test_starts_fill_a_box_evenly_and_reach_far_where_it_is_open():
    problem = jt.Problem(lambda x: x.sum(), lower=[-1, 2, 5, None], upper=[1, 6, None, None]).flatten()
    starts = np.array(spread(problem, jax.random.key(3), 256))
    assert np.all(np.histogram(starts[:, 0], 64, (-1, 1))[0] == 4)
    assert np.all(np.histogram2d(*starts[:, :2].T, 4, [(-1, 1), (2, 6)])[0] == 16)
    assert starts[:, 2].min() > 5
    assert np.median(np.abs(starts[:, 3])) < 3
    assert starts[:, 3].min() < -100 < 100 < starts[:, 3].max()


def test_a_key_gives_the_same_starts_in_a_trace_and_others_for_each_number():
    problem, key = (
        jt.Problem(lambda x: x.sum(), [0.5, 3], lower=[-1, None], upper=[1, 6]).flatten(),
        jax.random.key(3),
    )
    first, second = (spread(problem, key, 16, number) for number in (0, 1))
    np.testing.assert_allclose(jax.jit(spread, static_argnums=2)(problem, key, 16, 1), second)
    assert first[0].tolist() == [0.5, 3]
    assert not np.isin(second, first).any()


def test_the_points_are_about_as_even_as_scipys():
    for count, dimensions in [(16, 3), (256, 5), (1024, 10)]:
        ours = [qmc.discrepancy(unit_points(np.uint32(seed), count, dimensions, float)) for seed in range(8)]
        theirs = [qmc.discrepancy(qmc.Sobol(dimensions, rng=seed).random(count)) for seed in range(8)]
        assert np.mean(ours) < 1.5 * np.mean(theirs)
    strata = np.sort((unit_points(np.uint32(0), 64, 1024, float) * 64).astype(int), axis=0)
    assert np.all(strata == np.arange(64)[:, None])
