"""Examples 6 and 7 of Zhou, Gao and Yang (2014), "Global solutions to a class of CEC benchmark constrained
optimization problems". Their Examples 1 to 5 are g01, g04, g07, g10 and g18."""

import jax.numpy as jnp
import numpy as np

from jaxtraj.base.options import require_count
from jaxtraj.core.problem import Problem
from jaxtraj.problems.families import Entry

_MATRIX = [  # A
    [0, 2, 5, 7, 9, 6, 4, 1, 1, 3, 1, 5, 3],
    [2, 0, 4, 6, 9, 6, 5, 2, 3, 4, 3, 5, 4],
    [5, 4, 0, 2, 7, 4, 4, 5, 6, 8, 6, 3, 5],
    [7, 6, 2, 0, 5, 3, 4, 6, 7, 10, 7, 2, 5],
    [9, 9, 7, 5, 0, 3, 5, 8, 9, 11, 9, 4, 6],
    [6, 6, 4, 3, 3, 0, 2, 5, 6, 8, 6, 1, 3],
    [4, 5, 4, 4, 5, 2, 0, 3, 4, 7, 4, 2, 1],
    [1, 2, 5, 6, 8, 5, 3, 0, 1, 4, 1, 4, 2],
    [1, 3, 6, 7, 9, 6, 4, 1, 0, 2, 0, 6, 3],
    [3, 4, 8, 10, 11, 8, 7, 4, 2, 0, 3, 8, 5],
    [1, 3, 6, 7, 9, 6, 4, 1, 0, 3, 0, 5, 3],
    [5, 5, 3, 2, 4, 1, 2, 4, 6, 8, 5, 0, 3],
    [3, 4, 5, 5, 6, 3, 1, 2, 3, 5, 3, 3, 0],
]
_VECTOR = [-4, -4, -2, -3, -6, -2, -2, -3, -5, -7, -5, -2, -3]  # a


def _example_6(size: int = 10) -> Problem:
    require_count("size", size)
    return Problem(
        lambda x: jnp.sum(x - x**2 / 2),
        lower=np.full(size, -1.0),
        upper=1.0,
        ineq=lambda x: jnp.sum(x**2 - x),
    )


def _example_7() -> Problem:
    matrix, vector = np.array(_MATRIX, float), np.array(_VECTOR, float)
    return Problem(
        lambda x: x @ matrix @ x / 2 - vector @ x, lower=np.full(13, -1.0), upper=1.0, eq=lambda x: x**2 - 1
    )


ENTRIES = {
    "zhou6": Entry(_example_6, 0.0, "A concave quadratic in a ball, of any `size`"),
    "zhou7": Entry(_example_7, -164.0, "A quadratic in 13 variables with x² = 1"),
}
