"""The constrained problems of the CEC 2006 competition (Liang, Runarsson, Mezura-Montes and others).

The competition lets an equality miss by 1e-4. Here it is held exactly, so the best values of g03, g05, g11,
g13, g14, g15, g21 and g23 lie a little above those of its report.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj.core.problem import Problem
from jaxtraj.problems.families import Entry

ENTRIES: dict[str, Entry] = {}


def _listed(best: float, summary: str) -> Callable[[Callable[[], Problem]], Callable[[], Problem]]:
    def register(build: Callable[[], Problem]) -> Callable[[], Problem]:
        ENTRIES[build.__name__.removeprefix("_")] = Entry(build, best, f"CEC 2006: {summary}")
        return build

    return register


@_listed(-15.0, "a concave quadratic with linear rows")
def _g01() -> Problem:
    def ineq(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
        return [
            2 * x1 + 2 * x2 + x10 + x11 - 10,
            2 * x1 + 2 * x3 + x10 + x12 - 10,
            2 * x2 + 2 * x3 + x11 + x12 - 10,
            -8 * x1 + x10,
            -8 * x2 + x11,
            -8 * x3 + x12,
            -2 * x4 - x5 + x10,
            -2 * x6 - x7 + x11,
            -2 * x8 - x9 + x12,
        ]

    def fun(x: Array) -> Array:
        return 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:])

    return Problem(fun, lower=0, upper=[1] * 9 + [100] * 3 + [1], ineq=ineq)


@_listed(-0.8036191041, "Keane's bump, with very many minima")
def _g02() -> Problem:
    def fun(x: Array) -> Array:
        # The report takes the absolute value of the numerator, which is never negative.
        squares = jnp.cos(x) ** 2
        return (2 * jnp.prod(squares) - jnp.sum(squares**2)) / jnp.sqrt(jnp.sum(np.arange(1.0, 21) * x**2))

    return Problem(fun, lower=0, upper=[10] * 20, ineq=lambda x: [0.75 - jnp.prod(x), jnp.sum(x) - 150])


@_listed(-1.0, "a product on a sphere")
def _g03() -> Problem:
    return Problem(lambda x: -1e5 * jnp.prod(x), lower=0, upper=[1] * 10, eq=lambda x: [jnp.sum(x**2) - 1])


@_listed(-30665.5386717833, "Himmelblau's quadratic problem")
def _g04() -> Problem:
    def fun(x: Array) -> Array:
        return 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141

    def ineq(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
        v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
        w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
        return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]

    return Problem(fun, lower=[78, 33, 27, 27, 27], upper=[102, 45, 45, 45, 45], ineq=ineq)


@_listed(5126.4981096, "a cubic with trigonometric equalities")
def _g05() -> Problem:
    def eq(x: Array) -> list[Array]:
        x1, x2, x3, x4 = x
        return [
            1000 * jnp.sin(-x3 - 0.25) + 1000 * jnp.sin(-x4 - 0.25) + 894.8 - x1,
            1000 * jnp.sin(x3 - 0.25) + 1000 * jnp.sin(x3 - x4 - 0.25) + 894.8 - x2,
            1000 * jnp.sin(x4 - 0.25) + 1000 * jnp.sin(x4 - x3 - 0.25) + 1294.8,
        ]

    return Problem(
        lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3,
        lower=[0, 0, -0.55, -0.55],
        upper=[1200, 1200, 0.55, 0.55],
        ineq=lambda x: [x[2] - x[3] - 0.55, x[3] - x[2] - 0.55],
        eq=eq,
    )


@_listed(-6961.8138755802, "a cubic on a thin crescent")
def _g06() -> Problem:
    def ineq(x: Array) -> list[Array]:
        return [100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2, (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81]

    return Problem(lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3, lower=[13, 0], upper=100, ineq=ineq)


@_listed(24.3062090682, "a convex quadratic with quadratic rows")
def _g07() -> Problem:
    def fun(x: Array) -> Array:
        weights, centres = np.array([[1.0, 4, 1, 2, 5, 7, 2, 1], [10, 5, 3, 1, 0, 11, 10, 7]])
        x1, x2 = x[:2]
        return x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + jnp.sum(weights * (x[2:] - centres) ** 2) + 45

    def ineq(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
        return [
            -105 + 4 * x1 + 5 * x2 - 3 * x7 + 9 * x8,
            10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
            -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
            3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
            5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
            x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
            0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
            -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
        ]

    return Problem(fun, lower=-10, upper=[10] * 10, ineq=ineq)


@_listed(-0.0958250414, "a ratio of sines, with sharp peaks")
def _g08() -> Problem:
    def fun(x: Array) -> Array:
        return -(jnp.sin(2 * np.pi * x[0]) ** 3) * jnp.sin(2 * np.pi * x[1]) / (x[0] ** 3 * (x[0] + x[1]))

    return Problem(
        fun, lower=0, upper=[10, 10], ineq=lambda x: [x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2]
    )


@_listed(680.6300573744, "a polynomial of degree six")
def _g09() -> Problem:
    def fun(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7 = x
        apart = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
        return apart + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7

    def ineq(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7 = x
        return [
            -127 + 2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5,
            -282 + 7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5,
            -196 + 23 * x1 + x2**2 + 6 * x6**2 - 8 * x7,
            4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
        ]

    return Problem(fun, lower=-10, upper=[10] * 7, ineq=ineq)


@_listed(7049.2480205287, "a heat exchanger, with badly scaled bilinear rows")
def _g10() -> Problem:
    def ineq(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8 = x
        return [
            -1 + 0.0025 * (x4 + x6),
            -1 + 0.0025 * (x5 + x7 - x4),
            -1 + 0.01 * (x8 - x5),
            -x1 * x6 + 833.33252 * x4 + 100 * x1 - 83333.333,
            -x2 * x7 + 1250 * x5 + x2 * x4 - 1250 * x4,
            -x3 * x8 + 1250000 + x3 * x5 - 2500 * x5,
        ]

    lower, upper = [100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5
    return Problem(lambda x: x[0] + x[1] + x[2], lower=lower, upper=upper, ineq=ineq)


@_listed(0.75, "the distance to a parabola")
def _g11() -> Problem:
    return Problem(
        lambda x: x[0] ** 2 + (x[1] - 1) ** 2, lower=-1, upper=[1, 1], eq=lambda x: [x[1] - x[0] ** 2]
    )


@_listed(-1.0, "a feasible set of 729 separate balls")
def _g12() -> Problem:
    def ineq(x: Array) -> list[Array]:
        # The least distance to a centre in {1, ..., 9}³ is found one coordinate at a time.
        return [jnp.sum((x - jnp.clip(jnp.round(x), 1, 9)) ** 2) - 0.0625]

    return Problem(lambda x: jnp.sum((x - 5) ** 2) / 100 - 1, lower=0, upper=[10] * 3, ineq=ineq)


@_listed(0.0539498478, "Powell's exponential with three equalities")
def _g13() -> Problem:
    def eq(x: Array) -> list[Array]:
        return [jnp.sum(x**2) - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]

    reach = [2.3, 2.3, 3.2, 3.2, 3.2]
    return Problem(lambda x: jnp.exp(jnp.prod(x)), lower=[-r for r in reach], upper=reach, eq=eq)


@_listed(-47.7610908594, "a chemical equilibrium")
def _g14() -> Problem:
    energies = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])

    def eq(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
        return [
            x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2,
            x4 + 2 * x5 + x6 + x7 - 1,
            x3 + x7 + x8 + 2 * x9 + x10 - 1,
        ]

    # The report asks for x > 0, where the logarithm is defined.
    return Problem(
        lambda x: jnp.sum(x * (energies + jnp.log(x / jnp.sum(x)))), lower=1e-12, upper=[10] * 10, eq=eq
    )


@_listed(961.7151721, "a concave quadratic on a circle")
def _g15() -> Problem:
    return Problem(
        lambda x: 1000 - x[0] ** 2 - 2 * x[1] ** 2 - x[2] ** 2 - x[0] * x[1] - x[0] * x[2],
        lower=0,
        upper=[10] * 3,
        eq=lambda x: [jnp.sum(x**2) - 25, 8 * x[0] + 14 * x[1] + 7 * x[2] - 56],
    )


@_listed(-0.8660254038, "the largest hexagon of unit diameter, with degenerate solutions")
def _g18() -> Problem:
    def fun(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return -0.5 * (x1 * x4 - x2 * x3 + x3 * x9 - x5 * x9 + x5 * x8 - x6 * x7)

    def ineq(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return [
            x3**2 + x4**2 - 1,
            x9**2 - 1,
            x5**2 + x6**2 - 1,
            x1**2 + (x2 - x9) ** 2 - 1,
            (x1 - x5) ** 2 + (x2 - x6) ** 2 - 1,
            (x1 - x7) ** 2 + (x2 - x8) ** 2 - 1,
            (x3 - x5) ** 2 + (x4 - x6) ** 2 - 1,
            (x3 - x7) ** 2 + (x4 - x8) ** 2 - 1,
            x7**2 + (x8 - x9) ** 2 - 1,
            x2 * x3 - x1 * x4,
            -x3 * x9,
            x5 * x9,
            x6 * x7 - x5 * x8,
        ]

    return Problem(fun, lower=[-10] * 8 + [0], upper=[10] * 8 + [20], ineq=ineq)


@_listed(193.7869253, "a process design with logarithmic equalities")
def _g21() -> Problem:
    def eq(x: Array) -> list[Array]:
        _, x2, x3, x4, x5, x6, x7 = x
        return [
            -300 * x3 + 7500 * x5 - 7500 * x6 - 25 * x4 * x5 + 25 * x4 * x6 + x3 * x4,
            100 * x2 + 155.365 * x4 + 2500 * x7 - x2 * x4 - 25 * x4 * x7 - 15536.5,
            -x5 + jnp.log(900 - x4),
            -x6 + jnp.log(x4 + 300),
            -x7 + jnp.log(700 - 2 * x4),
        ]

    return Problem(
        lambda x: x[0],
        lower=[0, 0, 0, 100, 6.3, 5.9, 4.5],
        upper=[1000, 40, 40, 300, 6.7, 6.4, 6.25],
        ineq=lambda x: [-x[0] + 35 * x[1] ** 0.6 + 35 * x[2] ** 0.6],
        eq=eq,
    )


@_listed(-400.0, "Haverly's pooling problem")
def _g23() -> Problem:
    def eq(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]

    return Problem(
        lambda x: -9 * x[4] - 15 * x[7] + 6 * x[0] + 16 * x[1] + 10 * (x[5] + x[6]),
        lower=[0] * 8 + [0.01],
        upper=[300, 300, 100, 200, 100, 300, 100, 200, 0.03],
        ineq=lambda x: [x[8] * x[2] + 0.02 * x[5] - 0.025 * x[4], x[8] * x[3] + 0.02 * x[6] - 0.015 * x[7]],
        eq=eq,
    )


@_listed(-5.5080132716, "a linear objective on two separate regions")
def _g24() -> Problem:
    def ineq(x: Array) -> list[Array]:
        x1, x2 = x
        return [
            -2 * x1**4 + 8 * x1**3 - 8 * x1**2 + x2 - 2,
            -4 * x1**4 + 32 * x1**3 - 88 * x1**2 + 96 * x1 + x2 - 36,
        ]

    return Problem(lambda x: -x[0] - x[1], lower=0, upper=[3, 4], ineq=ineq)
