"""The shortest vector in the convex hull of the gradients near a point, by Wolfe's nearest-point method."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.base.trees import Array

_MOST_GRADIENTS = 128
_FEWEST_SAMPLES = 4

# Where to look after a sample that was no use: a multiple of the shortest vector so far, plus this much of a
# scattered direction. A convex kink has its best gradient against that vector, and a concave one along it.
_RETRY_DIRECTIONS = np.array(
    [
        (-1, 1e-7),
        (1, 1e-7),
        (-1, 1e-4),
        (1, 1e-4),
        (-1, 1e-3),
        (-1, 0.03),
        (-1, 0.3),
        (1, 0.03),
        (-1, 1),
        (1, 1),
        *[(0, 1)] * 8,
    ]
)


class Sample(NamedTuple):
    """A gradient near the point, and how far the value there is above that at the point."""

    gradient: Array  # NaN if it is not to be trusted.
    rise: Array


class Hull(NamedTuple):
    """The search's state. `shortest` is NaN if no sample was usable."""

    gradients: Array  # The vertices that are kept, one a row.
    weights: Array  # The convex combination of them that gives `shortest`. An unused row has 0.
    shortest: Array
    slopes: Array  # For each variable, the size of the steepest that was sampled.
    drop: Array  # The most that a sample's value lay below the point's.
    settled: Array  # Whether the last step reached the affine hull's minimum, so that a new sample is due.
    misses: Array  # Samples in a row that did not shorten `shortest`.
    samples: Array
    steps: Array

    @property
    def steepest(self) -> Array:
        """The largest entry of any gradient."""
        return self.slopes.max()


def shortest_in_hull(
    sample: Callable[[Array, Array], Sample],
    like: Array,
    is_short: Callable[[Hull], bool | Array],
    held: int | Array = 0,
    due: bool | Array = True,
    accuracy: float = 0,
) -> Hull:
    """Sample gradients until the shortest vector of their hull is short, or no sample shortens it.

    Args:
        sample: Takes a direction whose largest entry is 1, and the steepest slope so far.
        like: A vector of the gradients' shape and type.
        is_short: Says when to stop early.
        held: 1 for a variable at its lower bound and -1 at its upper one. A component of the gradient that
            points out of the box there counts as 0.
        due: Where this is false, nothing is done.
        accuracy: A sample is no use if it promises less than this fraction of the shortest vector.
    """
    kept, eps = min(len(like) + 2, _MOST_GRADIENTS), float(jnp.finfo(like.dtype).eps)
    zero, count = jnp.zeros((), like.dtype), jnp.zeros((), jnp.int32)

    def unfinished(hull: Hull) -> Array:
        is_rounding = _max_norm(hull.shortest) <= 4 * eps * hull.steepest
        done = (hull.misses >= len(_RETRY_DIRECTIONS)) | is_short(hull) | is_rounding
        return due & (~done | (hull.samples < _FEWEST_SAMPLES)) & (hull.steps < 40 * kept + 100)

    def step(hull: Hull) -> Hull:
        new = sample(_direction(hull), hull.steepest)
        hull, candidates = _with_sample(hull, new, accuracy)
        return _towards_the_shortest(hull, candidates, held)

    start = Hull(
        jnp.zeros((kept, len(like)), like.dtype), jnp.zeros(kept, like.dtype), jnp.full_like(like, jnp.nan),
        jnp.zeros_like(like), zero, jnp.asarray(True), count, count, count,
    )  # fmt: skip
    return lax.while_loop(unfinished, step, start)


def _direction(hull: Hull) -> Array:
    """Where to sample next. The first samples are scattered, in opposite pairs."""
    size, dtype = len(hull.shortest), hull.shortest.dtype
    first = hull.samples < _FEWEST_SAMPLES
    number = jnp.where(first, hull.samples // 2, hull.samples)
    turns = np.random.default_rng(0).uniform(size=size).astype(dtype) * (number + 1).astype(dtype)
    unit = 2 * (turns - jnp.floor(turns)) - 1
    scattered = (jnp.where(unit < 0, -0.2, 0.2) + unit) * jnp.where(first & (hull.samples % 2 == 1), -1, 1)
    along, aside = jnp.asarray(_RETRY_DIRECTIONS, dtype)[jnp.minimum(hull.misses, len(_RETRY_DIRECTIONS) - 1)]
    norm = _max_norm(hull.shortest)
    guided = jnp.where(first | ~(norm > 0), 0, along * hull.shortest / norm)
    direction = guided + aside * scattered
    return direction / _max_norm(direction)


def _with_sample(hull: Hull, new: Sample, accuracy: float) -> tuple[Hull, Array]:
    """The hull with the sample in a free place, if it is due and could shorten it; and the places in use."""
    usable = hull.settled & jnp.all(jnp.isfinite(new.gradient))
    gradient, empty = jnp.where(usable, new.gradient, 0), hull.weights.sum() == 0
    slopes = jnp.maximum(hull.slopes, abs(gradient))
    unit = jnp.where(slopes.max() > 0, slopes.max(), 1)
    shortest, noise = hull.shortest / unit, 16 * jnp.finfo(gradient.dtype).eps
    promised = (shortest * ((1 - accuracy) * shortest - gradient / unit)).sum()
    useful = usable & (empty | (promised > noise * abs(shortest).sum()))
    places = jnp.arange(len(hull.weights))
    place = places == jnp.argmin(hull.weights)
    # With no free place, the shortest vector so far stands in for all that made it.
    full, other = useful & (hull.weights.min() > 0), places == jnp.argmax(jnp.where(place, -1, hull.weights))
    gradients = jnp.where(full & other[:, None], _combined(hull.weights, hull.gradients), hull.gradients)
    weights = jnp.where(full, other, jnp.where(useful & empty, place, hull.weights))
    return hull._replace(
        gradients=jnp.where(useful & place[:, None], gradient, gradients),
        weights=weights,
        slopes=slopes,
        drop=jnp.fmax(hull.drop, -new.rise),
        misses=jnp.where(useful | (hull.samples < _FEWEST_SAMPLES), 0, hull.misses + hull.settled),
        samples=hull.samples + hull.settled,
    ), (weights > 0) | (useful & place)


def _towards_the_shortest(hull: Hull, used: Array, held: int | Array) -> Hull:
    """Move the weights towards the shortest vector of the affine hull, until one of them is zero."""
    current, unit = _combined(hull.weights, hull.gradients), jnp.where(hull.steepest > 0, hull.steepest, 1)
    free, is_base = held * current <= 0, jnp.arange(len(used)) == jnp.argmax(hull.weights)
    edges = (hull.gradients - _combined(is_base, hull.gradients)) * (used & ~is_base)[:, None] * free / unit
    change = _least_squares(edges, -current / unit)
    change = jnp.where(is_base, -change.sum(), change)
    room = jnp.where(change < 0, hull.weights / -change, jnp.inf)
    step_size = jnp.minimum(room.min(), 1)
    weights = jnp.where(room <= step_size, 0, hull.weights + step_size * change)
    combined = _combined(weights / weights.sum(), hull.gradients)
    shortest = jnp.where(held * combined > 0, 0, combined)
    return hull._replace(weights=weights, shortest=shortest, settled=step_size == 1, steps=hull.steps + 1)


def _least_squares(rows: Array, target: Array) -> Array:
    """The combination of the rows that is nearest to the target. A plain loop keeps a lane in one kernel."""
    gram = (rows[:, None] * rows).sum(-1)
    places = jnp.arange(len(rows))
    identity = places[:, None] == places
    ridge = 8 * jnp.finfo(rows.dtype).eps * (rows**2).sum(-1)
    rhs = (rows * target).sum(-1, keepdims=True)
    system = jnp.concatenate([gram + identity * (ridge + (ridge == 0)), rhs], 1)

    def eliminate(k: Array, system: Array) -> Array:
        row = jnp.where(system[k, k] > 0, system[k] / system[k, k], 0)
        return jnp.where((places == k)[:, None], row, system - system[:, k, None] * row)

    return lax.fori_loop(0, len(rows), eliminate, system)[:, -1]


def _combined(weights: Array, gradients: Array) -> Array:
    return (weights[:, None] * gradients).sum(0)


def _max_norm(vector: Array) -> Array:
    return jnp.max(abs(vector))
