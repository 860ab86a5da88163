import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtraj.backend.compiling import compiled
from jaxtraj.backend.kernels import in_one_kernel, once


@pytest.mark.parametrize(
    ("length", "sorts", "whole"),
    [(10, False, False), (200, False, False), (200, False, True), (10, True, False), (10, True, True)],
)
def test_a_loop_gives_the_same_result_in_one_kernel_or_several(length, sorts, whole):
    def run(x, ignored, empty):
        def turn(i, both):
            x, log = both
            for _ in range(length):
                # XLA drops the last two terms, which leaves arguments that nothing reads.
                x = once(jnp.cos(x)) + jnp.where(np.array(False), ignored, 0) + empty.sum()
            return jnp.sort(x) if sorts else x, log.at[i].set(x[0])

        return jax.lax.while_loop(
            lambda state: state[0] < 3, lambda state: (state[0] + 1, turn(*state)), (0, (x, jnp.zeros(3)))
        )[1]

    arguments = (np.linspace(0, 2, 5), np.ones(5), np.zeros(0))
    x, log = compiled(lambda *all_: in_one_kernel(lambda all_: run(*all_), all_, whole))(*arguments)
    expected = arguments[0]
    for turn in range(3):
        for _ in range(length):
            expected = np.cos(expected)
        assert log[turn] == pytest.approx(expected[0])
        expected = np.sort(expected) if sorts else expected
    assert_allclose(x, expected)
