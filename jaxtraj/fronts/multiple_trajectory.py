"""The multiple trajectory search for several objectives: Tseng and Chen (2007, 2009).

Forty agents start on an orthogonal array. In its turn an agent tries 5 passes of each search, and then runs
45 of the one that graded best. After the first round only the 5 best agents go on, until the evaluations are
spent. A trial point earns 9 for entering the archive, and 2 if more objectives improve than worsen.

1. Each variable moves by a random fraction of the agent's range, and half as far backwards if that is
dominated.
2. A random quarter of the variables does so at once.
3. Each variable is scanned on a grid of ten intervals. The next pass narrows that to two on either side.

The range halves after a pass with no gain. A full archive keeps each objective's extreme, and then the points
farthest from those kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtraj.backend.compiling import compiled
from jaxtraj.base import noise
from jaxtraj.base.trees import Array, choose
from jaxtraj.core.flat import FlatProblem
from jaxtraj.engine.control import current_watch
from jaxtraj.fronts import geometry
from jaxtraj.fronts.objectives import Evaluated, Objectives, measure
from jaxtraj.fronts.pool import KnownFront
from jaxtraj.search.multiple_trajectory.method import MultipleTrajectorySearch, orthogonal_array
from jaxtraj.search.multiple_trajectory.searches import FIRST_RANGE, a_quarter

ONE_VARIABLE, A_QUARTER, GRID = range(3)
_DEFAULTS = {"starts": 40, "foreground": 5, "passes": 45}
_TRIAL_PASSES = 5
_ARCHIVE_BONUS, _MAJORITY_BONUS = 9, 2
_SPENT_RANGE = 1e-8
_CELLS = 10  # Of search 3's grid, which narrows to two of them on either side.
_FINEST_CELL = 1e-3
_KEPT, _HELD = 3, 6  # Times `points`: what is left of a full archive, and its size.
_FEWEST_POINTS = 20  # For the archive's size.


class ParetoAgent(NamedTuple):
    """One trajectory. Ranges are fractions of the box."""

    point: Evaluated
    search_range: Array  # SR
    grid_range: Array  # How far search 3's grid reaches on either side.
    seed: Array


class Pass(NamedTuple):
    """A pass over the variables, so far. In the archive, a free row has an infinite `excess`."""

    agent: ParetoAgent
    archive: Evaluated
    grade: Array  # The points that its trials have earned.
    entries: Array  # How many of them entered the archive.
    improved: Array
    evaluations: Array


def search(method: MultipleTrajectorySearch, objectives: Objectives, points: int, key: Array) -> Evaluated:
    """Explore with the agents, and refine their archive if there is a local method."""
    method, flat = method.with_defaults(**_DEFAULTS), objectives.constraints
    if np.isinf(flat.upper - flat.lower).any():
        raise ValueError("MultipleTrajectorySearch needs a finite box: give `lower` and `upper`.")
    if method.stop_at is not None:
        raise ValueError("`stop_at` is a value of one objective, so `pareto` cannot take it.")
    archive = _explored(method, objectives, _HELD * max(points, _FEWEST_POINTS), key)
    if method.local is None:
        return _front_of(archive, points)
    found = Evaluated(archive.x, *(column.astype(float) for column in archive[1:]))
    front = KnownFront(objectives, found, method.local, points, starts=0, smooths=True)
    front.gain_from(front.solved(*front.extremes()))
    return front.spread_evenly()


def _explored(method: MultipleTrajectorySearch, objectives: Objectives, size: int, key: Array) -> Evaluated:
    """The archive, of `size` rows, after rounds in which each agent of the foreground has a turn."""
    flat, stats = objectives.constraints, objectives.stats
    fractions = orthogonal_array(key, method.starts, flat.size, flat.dtype)
    x = np.clip(flat.lower * (1 - fractions) + flat.upper * fractions, flat.lower, flat.upper)
    x[0] = x[0] if flat.x0 is None else np.clip(flat.x0, flat.lower, flat.upper)
    starts = Evaluated(*(column.astype(flat.dtype) for column in objectives.at(x)))
    ranges, seeds = np.array([FIRST_RANGE, 1], flat.dtype), noise.bits(noise.seed_from(key, 1), len(x))
    agents = [ParetoAgent(starts.take(row), ranges[0], ranges[1], seed) for row, seed in enumerate(seeds)]
    archive = _archive(_front_of(starts, size), size)

    def is_spent() -> bool:
        return stats["fun_evals"] >= method.evaluations or current_watch().should_stop()

    def run(number: int, search: int, passes: int) -> int:
        nonlocal archive
        grade = 0
        for _ in range(passes):
            if is_spent():
                break
            done = jax.device_get(one_pass(objectives.rows, flat, agents[number], archive, np.int32(search)))
            agents[number], archive, grade = done.agent, done.archive, grade + int(done.grade)
            stats.update(steps=1, fun_evals=int(done.evaluations), entries=int(done.entries))
            if np.isinf(archive.excess).sum() < size // _HELD:
                archive = _archive(_front_of(archive, size // _HELD * _KEPT), size)
        return grade

    grades, foreground, idle = np.zeros(len(agents)), range(len(agents)), 0
    while stats["rounds"] < method.rounds and idle < method.patience and not is_spent():
        entries = stats["entries"]
        for number in foreground:
            trials = [run(number, search, _TRIAL_PASSES) for search in (ONE_VARIABLE, A_QUARTER, GRID)]
            grades[number] = run(number, int(np.argmax(trials)), method.passes)
        foreground = np.argsort(-grades, kind="stable")[: method.foreground]
        idle = 0 if stats["entries"] > entries else idle + 1
        stats["rounds"] += 1
    return archive


def _front_of(found: Evaluated, count: int) -> Evaluated:
    """Up to `count` feasible points that none dominates, or else the least infeasible."""
    if found.excess.min() > 0:
        return found.take([found.excess.argmin()])
    found = found.take(found.excess == 0)
    found = found.take(geometry.undominated(found.fun))
    return found.take(geometry.thinned(found.fun, count))


def _archive(found: Evaluated, size: int) -> Evaluated:
    free = (np.full((size - len(column), *column.shape[1:]), np.inf, column.dtype) for column in found)
    return found.joined(Evaluated(*free))


def _covers(one: Evaluated, other: Evaluated) -> Array:
    """Whether `one` is at least as good in every objective. The lesser violation always wins."""
    is_infeasible = one.excess + other.excess > 0
    return jnp.where(is_infeasible, one.excess <= other.excess, (one.fun <= other.fun).all(-1))


@compiled
def one_pass(
    objectives: FlatProblem,
    flat: FlatProblem,
    agent: ParetoAgent,
    archive: Evaluated,
    search: Array | np.int32,
) -> Pass:
    """A pass of one of the three searches, one evaluation at a time."""
    width, is_grid = flat.upper - flat.lower, search == GRID
    order = jnp.argsort(noise.bits(noise.next_seed(agent.seed, 3), flat.size))

    def move(place: Array, state: Pass) -> Pass:
        """Searches 1 and 2 try a step, and half of it backwards if that is dominated. Search 3 tries all."""
        agent, is_varied = state.agent, jnp.arange(flat.size) == order[place]
        x, draw = agent.point.x, 2 * noise.uniform(noise.next_seed(agent.seed, 1), flat.size, flat.dtype) - 1
        direction = jnp.where(search == A_QUARTER, a_quarter(flat, agent.seed), is_varied * width)
        step = agent.search_range * draw * direction
        low, high = (flat.clip(x + side * agent.grid_range * width) for side in (-1, 1))

        def attempt(carry: tuple[Pass, Array, Array]) -> tuple[Pass, Array, Array]:
            state, number, _ = carry
            on_grid = jnp.where(is_varied, low + (high - low) * number.astype(x.dtype) / _CELLS, x)
            new = flat.clip(jnp.where(is_grid, on_grid, x + jnp.where(number == 0, step, -step / 2)))
            state, moved = _tried(state, Evaluated(new, *measure(objectives, flat, new)), is_grid)
            return state, number + 1, jnp.where(is_grid, number < _CELLS, (number == 0) & ~moved)

        state = lax.while_loop(lambda carry: carry[2], attempt, (state, jnp.int32(0), jnp.array(True)))[0]
        return state._replace(agent=state.agent._replace(seed=noise.next_seed(agent.seed)))

    none = jnp.int32(0)
    done = lax.fori_loop(0, flat.size, move, Pass(agent, archive, none, none, jnp.array(False), none))
    halved = jnp.where(is_grid | done.improved, agent.search_range, agent.search_range / 2)
    fresh = 0.4 + 0.1 * noise.uniform(noise.next_seed(agent.seed, 2), 1, flat.dtype)[0]
    cell = jnp.minimum(2 * agent.grid_range, 1) / _CELLS
    narrowed = jnp.where(is_grid, jnp.where(cell < _FINEST_CELL, 1, 2 * cell), agent.grid_range)
    ranges = {"search_range": jnp.where(halved < _SPENT_RANGE, fresh, halved), "grid_range": narrowed}
    return done._replace(agent=done.agent._replace(**ranges))


def _tried(state: Pass, new: Evaluated, only_if_better: Array) -> tuple[Pass, Array]:
    """Grade a point and offer it to the archive. Also says whether the agent has moved there."""
    old, archive = state.agent.point, state.archive
    enters = jnp.isfinite(new.excess) & ~_covers(archive, new).any()
    excess = jnp.where(enters & _covers(new, archive), np.inf, archive.excess)
    row = jnp.where(enters & jnp.isinf(excess.max()), excess.argmax(), len(excess))
    archive = archive._replace(excess=excess)
    archive = Evaluated(*(a.at[row].set(b, mode="drop") for a, b in zip(archive, new)))
    majority = jnp.sum(new.fun < old.fun) > jnp.sum(new.fun > old.fun)
    is_better = jnp.where(new.excess + old.excess > 0, new.excess < old.excess, majority)
    moves = jnp.where(only_if_better, is_better, ~_covers(old, new))
    return Pass(
        state.agent._replace(point=choose(moves, new, old)),
        archive,
        state.grade + jnp.int32(_ARCHIVE_BONUS * enters + _MAJORITY_BONUS * is_better),
        state.entries + enters,
        state.improved | is_better,
        state.evaluations + 1,
    ), moves
