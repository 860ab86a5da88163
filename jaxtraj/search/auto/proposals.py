"""Where the starts of a round come from."""

from typing import Any, NamedTuple

import numpy as np

from jaxtraj.backend.compiling import light
from jaxtraj.base import noise
from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.starts import spread
from jaxtraj.search.auto.pool import FEASIBLE, UNUSABLE, Pool

MILD, WARM = 2e-2, 1e-4  # Values of `Round.warmth`.
_FARTHEST = 30  # Units, of a start that is drawn in.


class Round(NamedTuple):
    """Starts, and how to run them. The last three are for the dives of a problem with integers."""

    starts: Any
    warmth: Any  # The share of its usual first barrier that the local method takes.
    bounds: tuple[Any, Any] | None
    cutoff: Any
    seeds: Array | None = None


def independent(problem: FlatProblem, key: Array, number: Any, count: int) -> Round:
    """Starts that know nothing of earlier rounds.

    Relaxations draw every dive to the same few points, so a quarter of the dives hold some integers at the
    start's own values. The first holds them all, so that a good `x0` is never lost.
    """
    starts, bounds, seeds = spread(problem, key, count, number), None, None
    if problem.integers:
        row = np.arange(count)[:, None]
        share = np.where(row % 4 == 0, 1 - row / count, 0).astype(problem.dtype)
        seed = noise.seed_from(key, ~(2 * number))
        draws, seeds = (
            noise.uniform(seed, starts.shape, problem.dtype),
            noise.bits(noise.next_seed(seed), count),
        )
        bounds = _holding(_box(problem), starts, draws < share)
    # The usual barrier can draw every start into one basin, whose agreement would then prove little.
    warmth = (
        namespace(number).where((number % 2 == 1) & (not problem.integers), MILD, 1).astype(problem.dtype)
    )
    return Round(starts, warmth, bounds, np.full((), np.inf, problem.dtype), seeds)


def drawn_in(problem: FlatProblem, round_: Round) -> Round:
    """With every other start within a few units of 0. Wide bounds often say nothing of a variable's size."""
    return round_._replace(starts=_drawn_in(_box(problem), round_.starts))


def around(problem: FlatProblem, key: Array, number: Any, pool: Pool, fresh: Round) -> Round:
    """Starts near the best points, in place of a round of independent ones."""
    seed = noise.seed_from(key, ~(2 * number + 1))  # `spread` has the streams that are not negative.
    draws = noise.uniform(seed, (len(fresh.starts), 4 * problem.size + 8), problem.dtype)
    round_ = _around(_box(problem), bool(problem.integers), number, pool, fresh.starts, draws)
    return round_._replace(seeds=fresh.seeds)


def confirming(round_: Round, x: np.ndarray) -> Round:
    """Every start at another method's point. Restarts around worse ones would take far longer."""
    starts = np.tile(x.astype(round_.starts.dtype), (len(round_.starts), 1))
    return round_._replace(starts=starts, warmth=np.asarray(WARM, starts.dtype))


def replaced(problem: FlatProblem, round_: Round, points: Any, found: Any) -> Round:
    """The round with its last starts at another method's points, where `found`. Their integers are held."""

    def put(old: Any, new: Any) -> Any:
        old = np.array(old)
        old[len(old) - len(new) :][found] = new[found]
        return old

    bounds = round_.bounds and tuple(map(put, round_.bounds, _holding(_box(problem), points, np.True_)))
    return round_._replace(starts=put(round_.starts, points), bounds=bounds)


def reflected(problem: FlatProblem, points: np.ndarray) -> np.ndarray:
    """The points mirrored into the box. Clipping would pile them up on its faces."""
    return problem.clip(2 * problem.clip(points) - points).astype(problem.dtype)


class _Box(NamedTuple):
    lower: Any
    upper: Any
    is_integer: Any
    units: Any


def _box(problem: FlatProblem) -> _Box:
    return _Box(problem.lower, problem.upper, problem.is_integer, problem.units)


@light
def _drawn_in(box: _Box, starts: Any) -> Any:
    xp, row = namespace(box, starts), np.arange(len(starts))[:, None]
    anchor, width = xp.clip(0, box.lower, box.upper), box.upper - box.lower
    reach = xp.maximum(abs(anchor), box.units) * (_FARTHEST ** (row / len(starts))).astype(starts.dtype)
    is_drawn = (row % 2 == 1) & (reach < width) & xp.isfinite(width)
    return xp.where(is_drawn, anchor + (starts - anchor) * reach / xp.where(is_drawn, width, 1), starts)


@light
def _around(box: _Box, has_integers: bool, number: Any, pool: Pool, fresh: Any, draws: Any) -> Round:
    """Better points are chosen more often. The first start is the best itself, if it has yet to converge."""
    xp, (count, size) = namespace(pool, draws), fresh.shape
    jitter, turn, holding, for_moves = (draws[:, part * size :][:, :size] for part in range(4))
    rank, first, second, hold, side, *choices = draws[:, 4 * size :].T[..., None]
    known = (pool.tier == pool.tier[0]).sum()
    goes_on = (np.arange(count)[:, None] == 0) & ~pool.converged[0]
    parent, first, second = (
        xp.where(pool.tier[0] == UNUSABLE, fresh, pool.x[(draw[:, 0] * known).astype(np.int32)])
        for draw in (rank**3 * ~goes_on, first, second)
    )
    moved = _moved(box, parent, first - second, fresh, jitter, for_moves, choices)
    starts = xp.clip(xp.where(goes_on, parent, moved), box.lower, box.upper)

    # The usual barrier pulls a start to the middle of the box, so it would forget its parent.
    warmth = xp.where((number % 3 == 2) | has_integers, MILD, WARM).astype(fresh.dtype)
    cutoff = xp.where(pool.tier[0] == FEASIBLE, pool.value[0] + pool.margin[0], np.inf)
    if not has_integers:
        return Round(starts, warmth, None, cutoff)
    bounds = _holding(box, parent, (holding < hold) | goes_on)
    bounds = _pushed(box, bounds, xp.round(parent), xp.where(goes_on, -1, turn), side < 0.5)
    return Round(starts, warmth, bounds, cutoff)


def _moved(box: _Box, parent: Any, difference: Any, fresh: Any, steps: Any, turn: Any, choices: Any) -> Any:
    """One, some or all variables take fresh values, a random step, or the difference of two good points.

    One time in eight a variable instead takes another's value, or the two exchange theirs.
    """
    xp, (kind, share, reach) = namespace(parent, steps), choices
    width, length = box.upper - box.lower, xp.maximum(abs(parent), box.units)
    step = xp.where(width < 1e4 * length, width, 4 * length) * 0.02**reach * (steps - 0.5)
    follows = (kind > 0.6) & (difference != 0).any(1, keepdims=True)
    step = xp.where(follows, xp.where(reach < 0.5, difference, difference / 2), step)
    share = xp.where((share > 0.7) & (kind >= 0.3), 1, 0.5 * float(parent.shape[1]) ** -share)
    one, other = turn == turn.min(1, keepdims=True), turn == turn.max(1, keepdims=True)
    moved = xp.where(one | (turn < share), xp.where(kind < 0.3, fresh, parent + step), parent)

    ones, others = ((parent * chosen).sum(1, keepdims=True) for chosen in (one, other))
    exchanged = xp.where(one, others, xp.where(other & (reach < 0.5), ones, parent))
    return xp.where(kind > 7 / 8, exchanged, moved)


def _pushed(box: _Box, bounds: Any, parent: Any, turn: Any, prefers_up: Any) -> tuple[Any, Any]:
    """The bounds with one integer sent to a neighbour or beyond. Else a dive would mostly find its parent."""
    xp = namespace(box, parent, turn)
    turn = xp.where(box.is_integer & (box.lower < box.upper), turn, -1)
    pushed = (turn == turn.max(1, keepdims=True)) & (turn >= 0)
    up = xp.where(prefers_up, parent < box.upper, parent <= box.lower)
    return (
        xp.where(pushed, xp.where(up, parent + 1, box.lower), bounds[0]),
        xp.where(pushed, xp.where(up, box.upper, parent - 1), bounds[1]),
    )


@light
def _holding(box: _Box, points: Any, held: Any) -> tuple[Any, Any]:
    xp, held = namespace(box, points, held), held & box.is_integer
    whole = xp.clip(xp.round(points), box.lower, box.upper)
    return xp.where(held, whole, box.lower), xp.where(held, whole, box.upper)
