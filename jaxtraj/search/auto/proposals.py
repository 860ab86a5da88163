"""Where the starts of a round come from."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxtraj.backend.compiling import light
from jaxtraj.base import noise
from jaxtraj.base.trees import Array, namespace
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.starts import spread
from jaxtraj.local.interior_flow import InteriorFlow
from jaxtraj.search.auto.pool import FEASIBLE, UNUSABLE, Pool

SMALL_BARRIER, TINY_BARRIER = 2e-2, 1e-4  # Values of `Round.barrier_factor`.
_FARTHEST = 30  # In units: the most that `near_origin` leaves between a start and the origin.


class Round(NamedTuple):
    """Starts, and how to run them. The last three are for the dives of a problem with integers."""

    starts: Array
    barrier_factor: (
        Array  # On the local method's first barrier. With a small one, a run stays near its start.
    )
    bounds: tuple[Array, Array] | None
    cutoff: Array
    seeds: Array | None = None


def independent(problem: FlatProblem, key: Array, index: Array | np.int32, count: int) -> Round:
    """Starts that know nothing of earlier rounds.

    Relaxations lead every dive to the same few points, so a quarter of the dives hold some integers at the
    start's own values. The first holds them all, so that a good `x0` is never lost.
    """
    starts, bounds, seeds = spread(problem, key, count, index), None, None
    if problem.integers:
        row = np.arange(count)[:, None]
        fraction = np.where(row % 4 == 0, 1 - row / count, 0).astype(problem.dtype)
        seed = noise.seed_from(key, ~(2 * index))
        draws, seeds = (
            noise.uniform(seed, starts.shape, problem.dtype),
            noise.bits(noise.next_seed(seed), count),
        )
        bounds = _with_integers_fixed(_box(problem), starts, draws < fraction)
    # The usual barrier can lead every start into one basin, whose agreement would then prove little.
    is_small = (index % 2 == 1) & (not problem.integers)
    barrier_factor = namespace(index).where(is_small, SMALL_BARRIER, 1).astype(problem.dtype)
    return Round(starts, barrier_factor, bounds, np.full((), np.inf, problem.dtype), seeds)


def near_origin(problem: FlatProblem, round_: Round) -> Round:
    """With every other start within a few units of 0. Wide bounds often say nothing of a variable's size."""
    return round_._replace(starts=_near_origin(_box(problem), round_.starts))


def around(problem: FlatProblem, key: Array, index: Array | np.int32, pool: Pool, fresh: Round) -> Round:
    """Starts near the best points, in place of a round of independent ones."""
    seed = noise.seed_from(key, ~(2 * index + 1))  # `spread` has the streams that are not negative.
    draws = noise.uniform(seed, (len(fresh.starts), 4 * problem.size + 8), problem.dtype)
    round_ = _around(_box(problem), bool(problem.integers), index, pool, fresh.starts, draws)
    return round_._replace(seeds=fresh.seeds)


def confirming(round_: Round, x: Array) -> Round:
    """Every start at another method's point. Restarts around worse ones would take far longer."""
    starts = np.tile(x.astype(round_.starts.dtype), (len(round_.starts), 1))
    return round_._replace(starts=starts, barrier_factor=np.asarray(TINY_BARRIER, starts.dtype))


def replaced(problem: FlatProblem, round_: Round, points: Array, found: Array) -> Round:
    """The round with its last starts at another method's points, where `found`. Their integers are held."""

    def put(old: Array, new: Array) -> Array:
        old = np.array(old)
        old[len(old) - len(new) :][found] = new[found]
        return old

    bounds = round_.bounds and tuple(
        map(put, round_.bounds, _with_integers_fixed(_box(problem), points, np.True_))
    )
    return round_._replace(starts=put(round_.starts, points), bounds=bounds)


def with_barrier(local: LocalMethod, factor: float | Array) -> LocalMethod:
    """The method with its first barrier scaled by a round's `barrier_factor`, if it has one."""
    if not isinstance(local, InteriorFlow):
        return local
    xp = namespace(factor, local.barrier)
    return dataclasses.replace(local, barrier=xp.asarray(xp.asarray(factor) * local.barrier))


def reflected(problem: FlatProblem, points: Array) -> np.ndarray:
    """The points mirrored into the box. Clipping would pile them up on its faces."""
    return np.array(problem.clip(2 * problem.clip(points) - points), problem.dtype)


class _Box(NamedTuple):
    lower: Array
    upper: Array
    is_integer: Array
    units: Array


def _box(problem: FlatProblem) -> _Box:
    return _Box(problem.lower, problem.upper, problem.is_integer, problem.units)


@light
def _near_origin(box: _Box, starts: Array) -> Array:
    xp, row = namespace(box, starts), np.arange(len(starts))[:, None]
    anchor, width = xp.clip(0, box.lower, box.upper), box.upper - box.lower
    reach = xp.maximum(abs(anchor), box.units) * (_FARTHEST ** (row / len(starts))).astype(starts.dtype)
    is_moved = (row % 2 == 1) & (reach < width) & xp.isfinite(width)
    return xp.where(is_moved, anchor + (starts - anchor) * reach / xp.where(is_moved, width, 1), starts)


@light
def _around(
    box: _Box, has_integers: bool, index: Array | np.int32, pool: Pool, fresh: Array, draws: Array
) -> Round:
    """Better points are chosen more often. The first start is the best itself, if it has yet to converge."""
    xp, (count, size) = namespace(pool, draws), fresh.shape
    # Each start has four random numbers for each variable, and eight of its own.
    steps, priorities, holding, for_moves = (draws[:, part * size :][:, :size] for part in range(4))
    rank, first, second, hold, side, *choices = draws[:, 4 * size :].T[..., None]
    known = (pool.tier == pool.tier[0]).sum()
    goes_on = (np.arange(count)[:, None] == 0) & ~pool.converged[0]
    parent, first, second = (
        xp.where(pool.tier[0] == UNUSABLE, fresh, pool.x[(draw[:, 0] * known).astype(np.int32)])
        for draw in (rank**3 * ~goes_on, first, second)
    )
    moved = _moved(box, parent, first - second, fresh, steps, for_moves, choices)
    starts = xp.clip(xp.where(goes_on, parent, moved), box.lower, box.upper)

    # The usual barrier pulls a start to the middle of the box, so it would forget its parent.
    barrier_factor = xp.where((index % 3 == 2) | has_integers, SMALL_BARRIER, TINY_BARRIER).astype(
        fresh.dtype
    )
    cutoff = xp.where(pool.tier[0] == FEASIBLE, pool.value[0] + pool.margin[0], np.inf)
    if not has_integers:
        return Round(starts, barrier_factor, None, cutoff)
    bounds = _with_integers_fixed(box, parent, (holding < hold) | goes_on)
    bounds = _with_one_changed(box, bounds, xp.round(parent), xp.where(goes_on, -1, priorities), side < 0.5)
    return Round(starts, barrier_factor, bounds, cutoff)


def _moved(
    box: _Box,
    parent: Array,
    difference: Array,
    fresh: Array,
    steps: Array,
    priorities: Array,
    choices: list[Array],
) -> Array:
    """One, some or all variables take fresh values, a random step, or the difference of two good points.

    `kind` chooses: fresh values below 0.3, a step up to 0.6, and a difference up to 7/8. Above that, a
    variable takes another's value, or the two exchange theirs. A step or a difference moves all variables if
    `fraction` is above 0.7.
    """
    xp, (kind, fraction, reach) = namespace(parent, steps), choices
    width, length = box.upper - box.lower, xp.maximum(abs(parent), box.units)
    step = xp.where(width < 1e4 * length, width, 4 * length) * 0.02**reach * (steps - 0.5)
    takes_difference = (kind > 0.6) & (difference != 0).any(1, keepdims=True)
    step = xp.where(takes_difference, xp.where(reach < 0.5, difference, difference / 2), step)
    fraction = xp.where((fraction > 0.7) & (kind >= 0.3), 1, 0.5 * float(parent.shape[1]) ** -fraction)
    one = priorities == priorities.min(1, keepdims=True)
    other = priorities == priorities.max(1, keepdims=True)
    moved = xp.where(one | (priorities < fraction), xp.where(kind < 0.3, fresh, parent + step), parent)

    ones, others = ((parent * chosen).sum(1, keepdims=True) for chosen in (one, other))
    exchanged = xp.where(one, others, xp.where(other & (reach < 0.5), ones, parent))
    return xp.where(kind > 7 / 8, exchanged, moved)


def _with_one_changed(
    box: _Box, bounds: tuple[Array, Array], parent: Array, priorities: Array, prefers_up: Array
) -> tuple[Array, Array]:
    """The bounds with one integer sent to a neighbour or beyond. Else a dive would mostly find its parent."""
    xp = namespace(box, parent, priorities)
    priorities = xp.where(box.is_integer & (box.lower < box.upper), priorities, -1)
    pushed = (priorities == priorities.max(1, keepdims=True)) & (priorities >= 0)
    up = xp.where(prefers_up, parent < box.upper, parent <= box.lower)
    return (
        xp.where(pushed, xp.where(up, parent + 1, box.lower), bounds[0]),
        xp.where(pushed, xp.where(up, box.upper, parent - 1), bounds[1]),
    )


@light
def _with_integers_fixed(box: _Box, points: Array, held: Array | np.bool_) -> tuple[Array, Array]:
    xp, held = namespace(box, points, held), held & box.is_integer
    whole = xp.clip(xp.round(points), box.lower, box.upper)
    return xp.where(held, whole, box.lower), xp.where(held, whole, box.upper)
