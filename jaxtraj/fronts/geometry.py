"""Sets of points in the space of the objectives: which dominate, and how to spread over them."""

import numpy as np

_NEIGHBOURS = 4  # For each dimension of a front: how many near points a point is joined to.
_CANDIDATES_PER_POINT = 30  # Candidates for each point that is placed on a surface.
_LLOYD_STEPS = 20


def distances(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """The Euclidean distance from each row of `these` to each row of `those`."""
    return np.sqrt(sum((a[:, None] - b) ** 2 for a, b in zip(these.T, those.T)))


def shortfalls(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """For each pair, the most by which one of these is worse than one of those in any objective."""
    return np.max([a[:, None] - b for a, b in zip(these.T, those.T)], axis=0)


def undominated(fun: np.ndarray) -> np.ndarray:
    """The rows that no other is at least as good as in every objective. Of equal rows, the first."""
    order, kept = np.lexsort(fun.T), np.zeros(0, int)  # Only an earlier row can dominate a later one.
    for block in np.array_split(order, 1 + len(order) // 256):
        covers = shortfalls(fun[np.append(kept, block)], fun[block]) <= 0
        kept = np.append(kept, block[~np.triu(covers, 1 - len(kept)).any(axis=0)])
    return np.sort(kept)


def farthest(fun: np.ndarray, count: int, first: np.ndarray, min_distance: float = 0.0) -> np.ndarray:
    """Up to `count` rows: those of `first`, and then each time the one farthest from all that are kept.

    A row within `min_distance` of one that is kept is left out.
    """
    kept, distance_to_kept, waiting = [], np.full(len(fun), np.inf), list(first[::-1])
    while len(kept) < count and distance_to_kept.max(initial=0) > min_distance:
        row = waiting.pop() if waiting else distance_to_kept.argmax()
        if distance_to_kept[row] > min_distance:
            kept.append(row)
            distance_to_kept = np.minimum(distance_to_kept, np.linalg.norm(fun - fun[row], axis=1))
    return np.array(kept, int)


def thinned(fun: np.ndarray, count: int) -> np.ndarray:
    """Tseng and Chen's choice of rows: each objective's extreme, and then the farthest."""
    return farthest(fun / np.maximum(np.ptp(fun, axis=0), 1e-30), count, fun.argmin(axis=0))


def even_blends(
    fun: np.ndarray, count: int, max_gap: float, generator: np.random.Generator | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`count` places spread evenly over a front, each as two rows and the fraction of the way between them.

    Rows that are more than `max_gap` apart have a gap between them, which gets no place. With a `generator`
    the places differ from call to call, and otherwise they include the ends.
    """
    if len(fun) == 1:
        return np.zeros(1, int), np.zeros(1, int), np.zeros(1)
    return (_along_a_curve if fun.shape[1] == 2 else _over_a_surface)(fun, count, max_gap, generator)


def _along_a_curve(
    fun: np.ndarray, count: int, max_gap: float, generator: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    order = np.argsort(fun[:, 0])
    steps = np.linalg.norm(np.diff(fun[order], axis=0), axis=1)
    pieces = np.split(np.arange(len(fun)), 1 + np.flatnonzero(steps > max_gap))
    arcs = [np.append(0, np.cumsum(steps[piece[:-1]])) for piece in pieces]
    lengths, counts = np.array([arc[-1] for arc in arcs]), np.ones(len(pieces), int)
    for _ in range(count - len(pieces)):  # Each further place goes to the piece that is the most sparse.
        counts[np.argmax(lengths / (counts - 0.5))] += 1
    places = []
    for piece, arc, n in zip(pieces, arcs, counts):
        fractions = np.linspace(0, 1, n) if generator is None else (np.arange(n) + generator.random()) / n
        places.append(np.interp(arc[-1] * fractions, arc, piece))
    place = np.concatenate(places)
    return order[np.floor(place).astype(int)], order[np.ceil(place).astype(int)], place % 1


def _over_a_surface(
    fun: np.ndarray, count: int, max_gap: float, generator: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lloyd's algorithm, on a cloud of points along the lines that join neighbours."""
    pairwise, draws = distances(fun, fun), generator or np.random.default_rng(0)
    neighbours = len(fun) if generator else _NEIGHBOURS * fun.shape[1]  # To explore, join any two.
    nearest = np.argsort(pairwise, axis=1)[:, 1 : 1 + neighbours]
    one, other = np.repeat(np.arange(len(fun)), nearest.shape[1]), nearest.ravel()
    weights = np.where(pairwise[one, other] <= max_gap, pairwise[one, other] ** 2, 0) + 1e-30
    lines = draws.choice(len(one), _CANDIDATES_PER_POINT * count, p=weights / weights.sum())
    own = np.arange(len(fun))
    one, other = np.append(own, one[lines]), np.append(own, other[lines])
    fraction = draws.random(len(one))
    cloud = fun[one] + fraction[:, None] * (fun[other] - fun[one])
    if generator:
        chosen = farthest(cloud, len(fun) + count, own)[len(fun) :]
        return one[chosen], other[chosen], fraction[chosen]

    ends = np.unique(fun.argmin(axis=0))
    rows = farthest(cloud, _CANDIDATES_PER_POINT // 3 * count, ends)  # Of one density everywhere.
    cloud, centres = cloud[rows], cloud[rows[:count]]
    for _ in range(_LLOYD_STEPS):
        members = distances(centres, cloud).argmin(axis=0) == np.arange(len(centres))[:, None]
        means = (members @ cloud + centres) / (members.sum(axis=1, keepdims=True) + 1)
        centres[len(ends) :] = means[len(ends) :]
    chosen = rows[distances(centres, cloud).argmin(axis=1)]
    return one[chosen], other[chosen], fraction[chosen]
