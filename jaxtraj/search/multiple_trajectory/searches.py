"""The three local searches of one agent.

Each step of each search tries two points, so that agents on different searches share one batch. A pass is one
step for each variable, and a last step that closes it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.base import noise
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem

ONE_VARIABLE, A_QUARTER, PROBE = range(3)
FIRST_RANGE = 0.5
_SECOND_RANGE = 0.4
_PROBE_LENGTH = 0.01  # As a fraction of the box.
_NEW_BEST_BONUS = 10


class Agent(NamedTuple):
    """One trajectory."""

    x: Array
    fun: Array
    search_range: Array  # SR, as a fraction of the box.
    resets: Array  # How often SR has been spent, and has started again.
    improved: Array  # Whether this pass has gained.
    move: Array  # The move that the probes of this pass suggest.
    seed: Array


def step(
    problem: FlatProblem, agent: Agent, search: Array, place: Array, best_fun: Array, resolution: float
) -> tuple[Agent, Array]:
    """Step number `place` of a pass, and the grade that it earns. `best_fun` is over all agents."""
    probing, closing = search == PROBE, place == problem.size
    along = jnp.where(jnp.arange(problem.size) == place, problem.upper - problem.lower, 0)
    direction = jnp.where(search == A_QUARTER, a_quarter(problem, agent.seed), along)
    probe = _PROBE_LENGTH * (0.5 + noise.uniform(noise.next_seed(agent.seed, 1), 1, problem.dtype)[0])
    back, forth = jnp.where(probing, probe, agent.search_range * np.array([1, 0.5], problem.dtype))
    both_ways = jnp.stack([-back * direction, forth * direction])
    moves = jnp.where(probing & closing, jnp.stack([agent.move, agent.move / 2]), both_ways)
    points = problem.clip(agent.x + moves)
    funs = jax.vmap(problem.height)(points)

    # Searches 1 and 2 take the first point that gains. Search 3 moves only when all its probes are in.
    gains = funs < agent.fun
    moved = gains.any() & (closing | ~probing)
    grade = jnp.where(gains.any(), 1 + _NEW_BEST_BONUS * (funs.min() < best_fun), 0)
    suggested = jnp.where(probing, _vertex(agent.fun, funs) * probe * along, 0)
    agent = agent._replace(
        x=jnp.where(moved, jnp.where(gains[0], points[0], points[1]), agent.x),
        fun=jnp.where(moved, jnp.where(gains[0], funs[0], funs[1]), agent.fun),
        improved=agent.improved | moved,
        move=jnp.where(closing, 0, agent.move + suggested),
        seed=noise.next_seed(agent.seed),
    )
    agent = _narrowed(agent, closing & ~probing & ~agent.improved, resolution)
    # A probe that gains earns nothing by itself, or search 3 would win every trial on a slope.
    return agent._replace(improved=agent.improved & ~closing), jnp.where(moved, grade, 0).astype(jnp.int32)


def a_quarter(problem: FlatProblem, seed: Array) -> Array:
    """The width, with a random sign, in a random quarter of the variables."""
    fraction = max(0.25, min(1.0, 1.5 / problem.size))  # A quarter of two variables is mostly none.
    draws = noise.uniform(seed, problem.size, problem.dtype)
    width = problem.upper - problem.lower
    return jnp.where(draws < fraction / 2, -width, jnp.where(draws < fraction, width, 0))


def _vertex(middle: Array, sides: Array) -> Array:
    """The lowest point of the parabola through the values at −1, 0 and 1, within four probe lengths."""
    fall, bend = (sides[0] - sides[1]) / 2, sides[0] + sides[1] - 2 * middle
    return jnp.nan_to_num(fall / jnp.maximum(bend, jnp.abs(fall) / 4))


def _narrowed(agent: Agent, due: Array, resolution: float) -> Agent:
    """Halve SR, and start it again when it is spent."""
    spent = due & (agent.search_range / 2 < resolution)
    # The same ranges would try the same points again, so later ones are drawn from an octave.
    drawn = 0.25 + 0.25 * noise.uniform(noise.next_seed(agent.seed, 2), 1, agent.x.dtype)[0]
    fresh = jnp.where(agent.resets == 0, _SECOND_RANGE, drawn)
    halved = jnp.where(due, agent.search_range / 2, agent.search_range)
    return agent._replace(search_range=jnp.where(spent, fresh, halved), resets=agent.resets + spent)
