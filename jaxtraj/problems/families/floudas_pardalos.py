"""Problems from Floudas and Pardalos, *A Collection of Test Problems for Constrained Global Optimization
Algorithms* (1990), numbered as in Wah and Wang (1999). The coefficients agree with GlobalLib's versions."""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxtraj.core.problem import Problem
from jaxtraj.problems.families import Entry, cec2006

_OPEN = np.inf


def _linear(rows: ArrayLike) -> Callable[[Array], Array | np.ndarray]:
    """`A x − b`, from the rows `[A | b]`."""
    table = np.array(rows, float)
    return lambda x: table[:, :-1].astype(x.dtype) @ x - table[:, -1].astype(x.dtype)


def _separable(
    curvatures: ArrayLike,
    slopes: ArrayLike,
    upper: ArrayLike,
    constant: float = 0.0,
    ineq: ArrayLike | None = None,
    eq: ArrayLike | None = None,
) -> Problem:
    """Minimise `constant + slopesᵀx − curvaturesᵀx²/2` over `0 ≤ x ≤ upper`, with linear rows."""
    curvatures, slopes, upper = (np.array(v, float) for v in np.broadcast_arrays(curvatures, slopes, upper))

    def fun(x: Array) -> Array:
        return constant + jnp.sum(x * (slopes.astype(x.dtype) - curvatures.astype(x.dtype) * x / 2))

    inequalities, equalities = (None if rows is None else _linear(rows) for rows in (ineq, eq))
    return Problem(fun, lower=0, upper=upper.tolist(), ineq=inequalities, eq=equalities)


def _problem_2_1() -> Problem:
    return _separable(100, [42, 44, 45, 47, 47.5], 1, ineq=[[20, 12, 11, 7, 4, 40]])


def _problem_2_2() -> Problem:
    rows = [[6, 3, 3, 2, 1, 0, 6.5], [10, 0, 10, 0, 0, 1, 20]]
    return _separable([1] * 5 + [0], [-10.5, -7.5, -3.5, -2.5, -1.5, -10], [1] * 5 + [_OPEN], ineq=rows)


def _problem_2_3() -> Problem:
    g01 = cec2006.ENTRIES["g01"].build()  # Which closes the box.
    return Problem(g01.fun, lower=0, upper=[1] * 9 + [_OPEN] * 3 + [1], ineq=g01.ineq)


def _problem_2_4() -> Problem:
    rows = [
        [1, 2, 8, 1, 3, 5, 16],
        [-8, -4, -2, 2, 4, -1, -1],
        [2, 0.5, 0.2, -3, -1, -4, 24],
        [0.2, 2, 0.1, -4, 2, 2, 12],
        [-0.1, -0.5, 2, 5, -5, 3, 3],
    ]
    return _separable([1] + [0] * 5, [6.5, -1, -2, -3, -2, -1], [1, _OPEN, _OPEN, 1, 1, 2], ineq=rows)


_ROWS_2_5 = [
    [-2, -6, -1, 0, -3, -3, -2, -6, -2, -2, -4],
    [6, -5, 8, -3, 0, 1, 3, 8, 9, -3, 22],
    [-5, 6, 5, 3, 8, -8, 9, 2, 0, -9, -6],
    [9, 5, 0, -9, 1, -8, 3, -9, -9, -3, -23],
    [-8, 7, -4, -5, -9, 1, -7, -1, 3, -2, -12],
    [-7, -5, -2, 0, -6, -6, -7, -6, 7, 7, -3],
    [1, -3, -3, -4, -1, 0, -4, 1, 6, 0, 1],
    [1, -2, 6, 9, 0, -7, 9, -9, -6, 4, 12],
    [-4, 6, 7, 2, 2, 0, 6, 6, -7, 4, 15],
    [1] * 10 + [9],
    [-1] * 10 + [-1],
]


def _problem_2_5() -> Problem:
    return _separable([10] * 7 + [0] * 3, [-20, -80, -20, -50, -60, -90, 0, 10, 10, 10], 1, ineq=_ROWS_2_5)


def _problem_2_6() -> Problem:
    return _separable(100, [48, 42, 48, 45, 44, 41, 47, 42, 45, 46], 1, ineq=_ROWS_2_5[:5])


def _problem_2_7(curvatures: ArrayLike, centre: float) -> Problem:
    """`−Σ curvature (x − centre)² / 2`. The first nine rows are shifts of one another."""
    first = [-3, 7, 0, -5, 1, 1, 0, 2, -1, -1, -9, 3, 5, 0, 0, 1, 7, -7, -4, -6]
    matrix = [np.roll(first, -shift) for shift in range(9)] + [np.ones(20)]
    rows = np.column_stack([matrix, [-5, 2, -1, -3, 5, 4, -1, 0, 9, 40]])
    curvatures = np.broadcast_to(curvatures, 20)
    return _separable(
        curvatures, curvatures * centre, _OPEN, -float(curvatures.sum()) * centre**2 / 2, ineq=rows
    )


def _problem_2_8() -> Problem:
    """Transport from 6 sources to 4 sinks, with economies of scale."""
    prices = [300, 270, 460, 800, 740, 600, 540, 380, 300, 490, 380, 760]
    prices += [430, 250, 390, 600, 210, 830, 470, 680, 360, 290, 400, 310]
    savings = np.array([7, 4, 6, 8, 12, 9, 14, 7, 13, 12, 8, 4, 7, 9, 16, 8, 4, 10, 21, 13, 17, 9, 8, 4])
    matrix = np.vstack([np.kron(np.eye(6), np.ones(4)), np.kron(np.ones(6), np.eye(4))])
    rows = np.column_stack([matrix, [8, 24, 20, 24, 16, 12, 29, 41, 13, 21]])
    return _separable(2 * savings, prices, _OPEN, eq=rows)


def _quadratic(
    linear: Sequence[Sequence[float]], products: Mapping[tuple[int, int, int], float]
) -> Callable[[Array], Array | np.ndarray]:
    """`A x − b` plus `c x_i x_j` in row `r`, for each `(r, i, j): c`. All three count from 1."""
    affine, (row, first, second) = _linear(linear), np.array(list(products)).T - 1
    coefficients = np.zeros((len(linear), len(products)))
    coefficients[row, np.arange(len(products))] = list(products.values())
    return lambda x: affine(x) + coefficients.astype(x.dtype) @ (x[first] * x[second])


def _problem_3_2() -> Problem:
    products = {(1, 2, 5): 0.0056858, (1, 3, 5): -0.0022053, (1, 1, 4): 0.0006262}
    products |= {(2, 2, 5): 0.0071317, (2, 3, 3): 0.0021813, (2, 1, 2): 0.0029955}
    products |= {(3, 3, 5): 0.0047026, (3, 3, 4): 0.0019085, (3, 1, 3): 0.0012547}
    products |= {(row + 3, i, j): -value for (row, i, j), value in products.items()}
    limits = [6.665593, 29.48751, 15.599039, 85.334407, -9.48751, -10.699039]
    return Problem(
        lambda x: 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141,
        lower=[78, 33, 27, 27, 27],
        upper=[102, 45, 45, 45, 45],
        ineq=_quadratic([[0] * 5 + [limit] for limit in limits], products),
    )


def _problem_3_3() -> Problem:
    linear = [
        [0, 0, 6, -1, 0, 0, 5],
        [0, 0, 0, 0, 6, -1, 5],
        [1, -3, 0, 0, 0, 0, 2],
        [-1, 1, 0, 0, 0, 0, 2],
        [1, 1, 0, 0, 0, 0, 6],
        [-1, -1, 0, 0, 0, 0, -2],
    ]
    return Problem(
        lambda x: (
            -jnp.sum(
                np.array([25, 1, 1, 1, 1, 1], x.dtype) * (x - np.array([2, 2, 1, 4, 1, 4], x.dtype)) ** 2
            )
        ),
        lower=[0, 0, 1, 0, 1, 0],
        upper=[_OPEN, _OPEN, 5, 6, 5, 10],
        ineq=_quadratic(linear, {(1, 3, 3): -1, (2, 5, 5): -1}),
    )


def _problem_3_4() -> Problem:
    products = {(1, 1, 1): -4, (1, 2, 2): -2, (1, 3, 3): -2, (1, 1, 2): 4, (1, 1, 3): -4, (1, 2, 3): 2}
    ineq = _quadratic([[20, -9, 13, 24], [1, 1, 1, 4], [0, 3, 1, 6]], products)
    return Problem(lambda x: -2 * x[0] + x[1] - x[2], lower=0, upper=[2, _OPEN, 3], ineq=ineq)


def _stages(
    powers: list[float],
    factors: list[float],
    slopes: ArrayLike,
    upper: ArrayLike,
    ineq: ArrayLike,
    eq: ArrayLike,
) -> Problem:
    """A process in stages. Each of the first variables is a size, whose cost is a power below 1."""

    def fun(x: Array) -> Array:
        costs = np.array(factors, x.dtype) * x[: len(powers)] ** np.array(powers, x.dtype)
        return jnp.sum(costs) + jnp.sum(np.array(slopes, x.dtype) * x)

    return Problem(fun, lower=0, upper=upper, ineq=_linear(ineq), eq=_linear(eq))


def _problem_4_3() -> Problem:
    ineq = [[1, 0, 2, 0, 4], [0, 1, 0, 2, 4]]
    return _stages([0.6, 0.6], [1, 1], [-6, 0, -4, 3], [3, 4, 2, 1], ineq, [[-3, 1, -3, 0, 0]])


def _problem_4_4() -> Problem:
    ineq = [[1, 0, 2, 0, 4], [0, 1, 0, 1, 4]]
    return _stages([0.6, 0.6], [1, 2], [0, -2, 2, -1], [3, _OPEN, _OPEN, 2], ineq, [[-3, 1, -3, 0, 0]])


def _problem_4_5() -> Problem:
    ineq = [[1, 0, 0, 2, 0, 0, 4], [0, 1, 0, 0, 1, 0, 4], [0, 0, 1, 0, 0, 1, 6]]
    eq = [[-3, 1, 0, -3, 0, 0, 0], [0, -2, 1, 0, -2, 0, 0], [0, 0, 0, 4, 0, -1, 0]]
    return _stages([0.6, 0.6, 0.4], [1, 1, 1], [0, 0, -4, 2, 5, -1], [3, 4, 4, 2, 2, 6], ineq, eq)


def _problem_4_7() -> Problem:
    return Problem(
        lambda x: -12 * x[0] - 7 * x[1] + x[1] ** 2,
        lower=0,
        upper=[2, 3],
        eq=lambda x: 2 - 2 * x[0] ** 4 - x[1],
    )


def _pooling(demand: float, price: float) -> Problem:
    """Haverly's pool. `x` is two products, two feeds, two bypasses, its sulphur and its two outflows."""
    profits = [9, 15, -6, -price, -10, -10, 0, 0, 0]
    qualities = [[-2.5, 0, 0, 0, 2, 0, 0, 0, 0, 0], [0, -1.5, 0, 0, 0, 2, 0, 0, 0, 0]]
    balances = [
        [0, 0, -1, -1, 0, 0, 0, 1, 1, 0],
        [1, 0, 0, 0, -1, 0, 0, -1, 0, 0],
        [0, 1, 0, 0, 0, -1, 0, 0, -1, 0],
        [0, 0, -3, -1, 0, 0, 0, 0, 0, 0],
    ]
    return Problem(
        lambda x: jnp.sum(np.array(profits, x.dtype) * x),
        lower=0,
        upper=[demand, 200] + [500] * 7,
        ineq=_quadratic(qualities, {(1, 7, 8): 1, (2, 7, 9): 1}),
        eq=_quadratic(balances, {(4, 7, 8): 1, (4, 7, 9): 1}),
        maximize=True,
    )


_CONCAVE, _CURVED = "a concave quadratic with linear rows", "quadratic rows"
_STAGES, _POOL = "a process in stages, with infinite slopes at 0", "Haverly's pooling problem"
_PROBLEMS = {
    "2.1": (_problem_2_1, -17.0, _CONCAVE),
    "2.2": (_problem_2_2, -213.0, _CONCAVE),
    "2.3": (_problem_2_3, -15.0, _CONCAVE),
    "2.4": (_problem_2_4, -11.0, _CONCAVE),
    "2.5": (_problem_2_5, -268.0146315, _CONCAVE),
    "2.6": (_problem_2_6, -39.0, _CONCAVE),
    "2.7.1": (functools.partial(_problem_2_7, 1, 2), -394.7506124, _CONCAVE),
    "2.7.2": (functools.partial(_problem_2_7, 1, -5), -884.7506124, _CONCAVE),
    "2.7.3": (functools.partial(_problem_2_7, 20, 0), -8695.012248, _CONCAVE),
    "2.7.4": (functools.partial(_problem_2_7, 1, 8), -754.7506124, _CONCAVE),
    "2.7.5": (functools.partial(_problem_2_7, np.arange(1, 21), 2), -4150.410134, _CONCAVE),
    "2.8": (_problem_2_8, 15639.0, "transport with concave costs"),
    "3.1": (cec2006.ENTRIES["g10"].build, 7049.248021, "a heat exchanger network, badly scaled"),
    "3.2": (_problem_3_2, -30665.53867, _CURVED),
    "3.3": (_problem_3_3, -310.0, _CURVED),
    "3.4": (_problem_3_4, -4.0, _CURVED),
    "4.3": (_problem_4_3, -4.514201651, _STAGES),
    "4.4": (_problem_4_4, (4 / 3) ** 0.6 + 2 * 4**0.6 - 8, _STAGES),
    "4.5": (_problem_4_5, -13.40190356, _STAGES),
    "4.6": (cec2006.ENTRIES["g24"].build, -5.508013271, "a feasible region in two nearly separate parts"),
    "4.7": (_problem_4_7, -16.73889318, "a quartic equality"),
    "6.2": (functools.partial(_pooling, 100, 16), 400.0, _POOL),
    "6.3": (functools.partial(_pooling, 600, 16), 600.0, _POOL),
    "6.4": (functools.partial(_pooling, 100, 13), 750.0, _POOL),
}
ENTRIES = {
    f"fp{number}": Entry(build, best, f"Floudas and Pardalos: {summary}")
    for number, (build, best, summary) in _PROBLEMS.items()
}
