"""The local test functions of the 2019 survey of trajectory methods, with their usual starts."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj.base.options import require_count
from jaxtraj.core.problem import Problem
from jaxtraj.problems.families import Entry


def _rosenbrock(size: int = 2) -> Problem:
    require_count("size", size)
    if size < 2:
        raise ValueError("`size` must be at least 2 for Rosenbrock's function.")
    return Problem(
        lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), np.resize([-1.2, 1.0], size)
    )


def _cubic_valley(x: Array) -> Array:
    return 100 * (x[1] - x[0] ** 3) ** 2 + (1 - x[0]) ** 2


def _beale(x: Array) -> Array:
    a, b = x
    return (1.5 - a * (1 - b)) ** 2 + (2.25 - a * (1 - b**2)) ** 2 + (2.625 - a * (1 - b**3)) ** 2


def _powell(x: Array) -> Array:
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def _wood(x: Array) -> Array:
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def _oren(size: int = 20) -> Problem:
    require_count("size", size)
    return Problem(lambda x: jnp.sum(np.arange(1, size + 1) * x**2) ** 2, np.ones(size))


ENTRIES = {
    "rosenbrock": Entry(_rosenbrock, 0.0, "Rosenbrock's parabolic valley, of any `size`"),
    "cubic_valley": Entry(lambda: Problem(_cubic_valley, [-1.2, 1.0]), 0.0, "A valley along a cubic"),
    "beale": Entry(lambda: Problem(_beale, [1.0, 1.0]), 0.0, "Beale's function, with flat valleys"),
    "powell": Entry(lambda: Problem(_powell, [3.0, -1.0, 0.0, 1.0]), 0.0, "Powell's quartic, singular at 0"),
    "wood": Entry(lambda: Problem(_wood, [-3.0, -1.0, -3.0, -1.0]), 0.0, "Wood's two coupled valleys"),
    "oren": Entry(_oren, 0.0, "Oren's power function, of any `size`"),
}
