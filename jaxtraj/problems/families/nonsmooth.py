"""Problems 5.1 to 5.6 of Wang, Shang and Zhang (2010), with the paper's boxes and starts.

Each takes `shift`, which moves the function within its box, so that the optimum is not at a round point. Up
to 1 in each variable keeps the optimum inside.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxtraj.base.options import require_count
from jaxtraj.core.problem import Problem
from jaxtraj.problems.families import Entry, shifted


def _first(x: Array) -> Array:
    quarter = (x[0] - 1) / 4
    return abs(quarter) + abs(jnp.sin(np.pi * (1 + quarter))) + 7


def _second(x: Array) -> Array:
    return abs(x[0] - 2) * (1 + 10 * abs(jnp.sin(x[0] + 2))) + 3


def _third(x: Array) -> Array:
    return jnp.stack([5 * x[0] + x[1], -5 * x[0] + x[1], x[0] ** 2 + x[1] ** 2 + 4 * x[1]]).max()


def _fourth(x: Array) -> Array:
    return -20 * jnp.exp(-0.2 * jnp.sqrt(abs(x).mean())) - jnp.exp(jnp.cos(2 * np.pi * x).mean()) + 20


def _fifth(x: Array) -> Array:
    i = np.arange(1, len(x) + 1, dtype=x.dtype)
    sums = ((i * x - 1) ** 2 / (i + i[:, None] - 1)).sum(1)
    return sums.max() + sums.min()


def _sixth(x: Array) -> Array:
    ripples = 10 * jnp.sin(np.pi * x) ** 2
    return np.pi / len(x) * (ripples[0] + jnp.sum((x[:-1] - 1) ** 2 * (1 + ripples[1:])) + (x[-1] - 1) ** 2)


def _fixed(
    function: Callable[[Array], Array], x0: list[float], half_width: float, best: float, summary: str
) -> Entry:
    def build(shift: ArrayLike = 0.0) -> Problem:
        return shifted(function, len(x0), shift, x0=x0, lower=-half_width, upper=half_width)

    return Entry(build, best, summary)


def _sized(
    function: Callable[[Array], Array],
    usual: int,
    start: float,
    box: tuple[float, float],
    best: float,
    summary: str,
) -> Entry:
    def build(size: int = usual, shift: ArrayLike = 0.0) -> Problem:
        require_count("size", size)
        return shifted(function, size, shift, x0=[start] * size, lower=box[0], upper=box[1])

    return Entry(build, best, summary)


ENTRIES = {
    "nonsmooth_5_1": _fixed(_first, [8.0], 10, 7.0, "|x| and |sin x| in one variable"),
    "nonsmooth_5_2": _fixed(_second, [-5.0], 10, 3.0, "a product of two kinks, with a narrow best basin"),
    "nonsmooth_5_3": _fixed(_third, [-4.0, 2.0], 4, -3.0, "the largest of two planes and a paraboloid"),
    "nonsmooth_5_4": _sized(_fourth, 10, -10.0, (-20, 30), -np.e, "Ackley's function with a cusp"),
    "nonsmooth_5_5": _sized(_fifth, 15, -7.0, (-10, 10), 0.0, "the largest plus the least of weighted sums"),
    "nonsmooth_5_6": _sized(_sixth, 20, 7.0, (-10, 10), 0.0, "a smooth function of Levy's kind"),
}
