"""The global test functions that Alexandropoulos, Pardalos and Vrahatis (2019) name.

Each takes `shift`, which moves the function within its box, so that the optimum is not at the centre. A shift
of up to a fifth of the width keeps the optimum inside.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxtraj.base.options import require_count
from jaxtraj.core.problem import Problem
from jaxtraj.problems.families import Entry, shifted

_WATSON_BEST = {6: 2.28767005355e-3, 9: 1.39976013e-6, 12: 4.72238e-10}


def _six_hump_camel(x: Array) -> Array:
    a, b = x[0], x[1]
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def _peaks(x: Array) -> Array:
    a, b = x[0], x[1]
    return (
        3 * (1 - a) ** 2 * jnp.exp(-(a**2) - (b + 1) ** 2)
        - 10 * (a / 5 - a**3 - b**5) * jnp.exp(-(a**2) - b**2)
        - jnp.exp(-((a + 1) ** 2) - b**2) / 3
    )


def _rastrigin(x: Array) -> Array:
    # 10 (1 − cos 2πx), in a form that does not cancel near the optimum.
    return jnp.sum(x**2 + 20 * jnp.sin(np.pi * x) ** 2)


def _griewank(x: Array) -> Array:
    return 1 + jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / np.sqrt(np.arange(1, len(x) + 1))))


def _ackley(x: Array) -> Array:
    funnel = -20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return funnel - jnp.exp(jnp.mean(jnp.cos(2 * np.pi * x))) + 20 + np.e


def _levy(x: Array) -> Array:
    y = (x - 1) / 4
    waves = jnp.sin(np.pi * y) ** 2
    return waves[0] + jnp.sum(y[:-1] ** 2 * (1 + 10 * waves[1:])) + y[-1] ** 2


def _freudenstein_roth(x: Array) -> Array:
    if len(x) % 2:
        raise ValueError(f"`size` must be even for freudenstein_roth, not {len(x)}.")
    a, b = x[::2], x[1::2]
    return jnp.sum((a - 13 + ((5 - b) * b - 2) * b) ** 2 + (a - 29 + ((b + 1) * b - 14) * b) ** 2)


def _helical_valley(x: Array) -> Array:
    turns = jnp.arctan2(-x[0], x[1]) / (2 * np.pi) + 0.25  # From −1/4 to 3/4.
    return 100 * ((x[2] - 10 * turns) ** 2 + (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1) ** 2) + x[2] ** 2


def _watson(x: Array) -> Array:
    if not 2 <= len(x) <= 31:
        raise ValueError(f"`size` must be from 2 to 31 for watson, not {len(x)}.")
    t, degree = np.arange(1, 30)[:, None] / 29, np.arange(len(x))
    misfit = (degree * t ** (degree - 1.0)) @ x - (t**degree @ x) ** 2 - 1
    return jnp.sum(misfit**2) + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2


def _watson_best(size: int = 6, shift: ArrayLike = 0.0) -> float:
    if size not in _WATSON_BEST:
        raise ValueError(f"The best value of watson is known for a `size` of 6, 9 or 12, not {size!r}.")
    return _WATSON_BEST[size]


def _builder(
    function: Callable[[Array], Array], half_width: float, usual: int, any_size: bool = True
) -> Callable[..., Problem]:
    def build(size: int = usual, shift: ArrayLike = 0.0) -> Problem:
        require_count("size", size)
        if size != usual and not any_size:
            raise ValueError(f"`size` must be {usual} for {function.__name__[1:]}, not {size}.")
        return shifted(function, size, shift, lower=-half_width, upper=np.full(size, float(half_width)))

    return build


ENTRIES = {
    "six_hump_camel": Entry(_builder(_six_hump_camel, 5, 2, False), -1.0316284534898774, "six minima"),
    "peaks": Entry(_builder(_peaks, 3, 2, False), -6.551133332835840, "three pits in a plain"),
    "rastrigin": Entry(_builder(_rastrigin, 5.12, 10), 0.0, "a lattice of minima in a bowl; any size"),
    "griewank": Entry(_builder(_griewank, 600, 2), 0.0, "fine coupled ripples on a wide bowl; any size"),
    "ackley": Entry(_builder(_ackley, 32.768, 10), 0.0, "a rippled funnel with a pointed tip; any size"),
    "levy": Entry(_builder(_levy, 10, 10), 0.0, "Levy's No. 8, with about 5ⁿ minima; any size"),
    "freudenstein_roth": Entry(
        _builder(_freudenstein_roth, 10, 2), 0.0, "least squares with a false valley; any even size"
    ),
    "helical_valley": Entry(_builder(_helical_valley, 10, 3, False), 0.0, "a steep valley along a helix"),
    "watson": Entry(_builder(_watson, 20, 6), _watson_best, "an ill-conditioned fit; sizes 2 to 31"),
}
