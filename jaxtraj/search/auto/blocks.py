"""Blocks of variables that play the same part, such as atoms, circles or the centres of clusters.

They are found from the function alone: exchanging them changes neither the objective nor the set of rows.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.evaluation import values_at
from jaxtraj.core.flat import FlatProblem

_FEWEST_BLOCKS = 4
_MOST_ARRAYS = 3  # That the blocks are spread over, as in a mixture's weights, means and widths.
_MOST_SHARED = 3  # Variables of no block, such as a container's size.
_MOST_LAYOUTS, _MOST_WORK = 2048, 2e8  # That are tried, and the numbers computed for them.
_TOGETHER = 64


def blocks_of(problem: FlatProblem, near: Array, random: np.random.Generator) -> np.ndarray | None:
    """The places in `x` of each block, one block a row, or None. The tests are made around `near`."""
    steps = 0.1 * problem.lengths(near) * random.uniform(-1, 1, (2, problem.size))
    points = np.asarray(problem.clip(near + steps), problem.dtype)
    most = int(min(_MOST_LAYOUTS, _MOST_WORK / (problem.functions.program.work() + problem.size)))
    layouts = (
        places
        for places in itertools.islice(_layouts(problem.size), most)
        if all((bound[places] == bound[places[0]]).all() for bound in (problem.lower, problem.upper))
    )
    while some := list(itertools.islice(layouts, _TOGETHER)):
        # A turn of the ring and one exchange together make every order.
        turned = [_reordered(points[0], places, np.roll(places, 1, 0)) for places in some]
        for places in itertools.compress(some, _are_alike(problem, points[0], turned)):
            if _are_alike(problem, points[1], [_reordered(points[1], places[:2], places[1::-1])])[0]:
                return places
    return None


def _layouts(size: int) -> Iterator[np.ndarray]:
    """Arrays end to end, each with the blocks along its first or its last axis. Simple layouts come first."""
    for arrays in range(1, _MOST_ARRAYS + 1):
        for count in range(size, _FEWEST_BLOCKS - 1, -1):
            width, shared = divmod(size, count)
            if shared > _MOST_SHARED:
                continue
            for cuts in itertools.combinations(range(1, width), arrays - 1):
                edges = list(itertools.pairwise((0, *cuts, width)))
                forms = [_forms(count, first, last) for first, last in edges]
                for parts, gap in itertools.product(
                    itertools.product(*forms), range(arrays + 1) if shared else [0]
                ):
                    yield np.hstack([part + shared * (place >= gap) for place, part in enumerate(parts)])


def _forms(count: int, first: int, last: int) -> list[np.ndarray]:
    places = np.arange(count * first, count * last)
    return [places.reshape(count, -1), places.reshape(-1, count).T][: min(last - first, 2)]


def _reordered(x: np.ndarray, places: np.ndarray, sources: np.ndarray) -> np.ndarray:
    result = x.copy()
    result[places] = x[sources]
    return result


def _are_alike(problem: FlatProblem, x: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Which other points have the objective of `x`, and its rows in some order."""
    fun, rows = values_at(problem, np.array([x, *others]))
    alike, rounding = np.ones(len(others), bool), np.finfo(x.dtype).eps ** 0.7
    for values in (fun[:, None], *np.split(rows, [problem.inequalities], 1)):
        values = np.sort(values, 1)
        alike &= (abs(values[1:] - values[0]) <= rounding * abs(values[0]).max(initial=0)).all(1)
    return alike
