"""`MultipleTrajectorySearch`: which agents move, and by which search."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxtraj.backend.compiling import compiled
from jaxtraj.base import noise
from jaxtraj.base.options import require_count
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.problem import Problem
from jaxtraj.core.runs import FlatRuns, value_margin
from jaxtraj.engine.control import repeat
from jaxtraj.local.interior_flow import InteriorFlow
from jaxtraj.search.multiple_trajectory import searches
from jaxtraj.search.multiple_trajectory.searches import Agent
from jaxtraj.search.trajectories.rounds import Explored, TrajectorySearch

DEFAULTS = {"starts": 12, "foreground": 3, "passes": 10}
_SEARCHES = 3
_FINEST_RANGE = 1e-4  # Of the box. Anything finer is left to the local method.
_LARGEST_FOR_MATRICES = 200
_WORK_PER_CALL = 2**25  # About a tenth of a second, after which the clock is read.


class _AgentMemory(NamedTuple):
    """Row 0 is the leader: the best point so far, which always runs search 1."""

    agents: Agent
    merit: Array  # Each agent's last grade. It decides who moves next.
    moving: Array  # The rows in this round's batch.
    idle: Array  # Rounds since the best value fell.
    best_fun: Array


class _Sweep(NamedTuple):
    """The agents of the foreground during a round."""

    agents: Agent
    grades: Array  # For each agent: of the three trials, and of the search that won them.
    steps: Array
    unfinished: Array


class MultipleTrajectorySearch(TrajectorySearch[_AgentMemory]):
    """Agents that search along the axes at every scale, each by the best of three searches.

    Tseng and Chen (2008), and in `pareto` their search of 2007 for several objectives. It needs no
    derivatives but those of `local`, and its memory is linear in the number of variables. It suits functions
    of many variables that interact weakly.

    Agents start on a simulated orthogonal array, with a range of half the box. Search 1 tries each variable
    at minus the range, and else at plus half of it. Search 2 does so for a random quarter of the variables at
    once. Search 3 probes each variable both ways, and then moves them all. The range halves after a pass with
    no gain, and starts again at 0.4 of the box when it is spent. The agents with the best grades form the
    next foreground, and the best point always runs search 1. Above 200 variables the default `local` uses
    conjugate gradients.

    Attributes:
        starts: The number of agents: 12, or 40 in `pareto`. The first starts at `x0`.
        foreground: How many of them move in a round: 3 and the best point, or 5 in `pareto`.
        passes: Passes over the variables in a round, after the trials of each search: 10, or 45 in `pareto`.
        patience: The search ends after this many rounds with no better value.
        evaluations: In `pareto` only, the agents stop after this many.
    """

    # These three are None, or a whole number. `with_defaults` fills them in before they are read.
    starts: Any = None
    foreground: Any = eqx.field(default=None, kw_only=True)
    passes: Any = eqx.field(default=None, kw_only=True)
    evaluations: int = eqx.field(default=300_000, kw_only=True)
    patience: int = eqx.field(default=12, kw_only=True)
    rounds: int = eqx.field(default=64, kw_only=True)

    needs_box: ClassVar[bool] = True

    def __check_init__(self) -> None:
        given = [name for name in DEFAULTS if getattr(self, name) is not None]
        for name in ("patience", "evaluations", *given):
            require_count(name, getattr(self, name))

    def with_defaults(self, **defaults: int) -> Self:
        """The method with these for the options that were not given. One objective and several differ."""
        return dataclasses.replace(self, **{name: getattr(self, name) or n for name, n in defaults.items()})

    def flattened(self, problem: Problem) -> Self:
        """Also with the defaults for one objective."""
        return super().flattened(problem).with_defaults(**DEFAULTS)

    def refiner(self, problem: FlatProblem) -> LocalMethod:
        """On a large problem, `InteriorFlow` is kept from choosing matrices."""
        local = super().refiner(problem)
        chooses = isinstance(local, InteriorFlow) and local.linear_solver == "auto"
        if chooses and problem.size > _LARGEST_FOR_MATRICES:
            return dataclasses.replace(local, linear_solver="cg")
        return local

    def batch_size(self, problem: FlatProblem) -> int:
        """The foreground and the leader."""
        return min(self.foreground, self.starts) + 1

    def begin(self, landscape: FlatProblem, key: Array) -> _AgentMemory:
        """Agents on a simulated orthogonal array."""
        return _begin(landscape, key, self.starts, self.batch_size(landscape))

    def explore(
        self, landscape: FlatProblem, memory: _AgentMemory, key: Array, number: Array, due: Array
    ) -> tuple[_AgentMemory, Explored]:
        """The trials and the passes of the foreground."""
        resolution = float(np.finfo(landscape.dtype).eps) if self.local is None else _FINEST_RANGE
        sweep = repeat(
            lambda sweep: sweep.unfinished,
            lambda sweep: _advance(landscape, sweep, self.passes, resolution),
            _begin_sweep(memory, due),
        )
        return _end_sweep(memory, sweep)

    def review(
        self, landscape: FlatProblem, memory: _AgentMemory, new: FlatRuns, runs: FlatRuns
    ) -> tuple[_AgentMemory, Array]:
        """Agents go on from their refined points. The leader moves to the best of them."""
        agents, rows = memory.agents, memory.moving
        refined = jax.vmap(landscape.height)(new.x)
        lower = refined < agents.fun[rows]
        x = jnp.asarray(agents.x).at[rows].set(jnp.where(lower[:, None], new.x, agents.x[rows]))
        fun = jnp.asarray(agents.fun).at[rows].min(refined)
        best = jnp.argmin(fun)
        agents = agents._replace(x=x.at[0].set(x[best]), fun=fun.at[0].set(fun[best]))
        idle = jnp.where(fun[best] + value_margin(fun[best]) < memory.best_fun, 0, memory.idle + 1)
        # Among equal grades, the agent that has waited longest goes first.
        merit = memory.merit + 1 / (1 + self.rounds)
        memory = _AgentMemory(agents, merit, _foreground(merit, len(rows)), idle, fun[best])
        return memory, idle >= self.patience


def orthogonal_array(key: Array, count: int, size: int, dtype: DTypeLike) -> Array:
    """`count` points of the unit cube. Each variable takes each of `count` even levels once."""
    levels = noise.bits(noise.seed_from(key), count, size).argsort(axis=0)
    return (levels.astype(dtype) + 0.5) / count


def _foreground(merit: Array, count: int) -> Array:
    return lax.top_k(jnp.asarray(merit).at[0].set(jnp.inf), count)[1]


@compiled
def _begin(problem: FlatProblem, key: Array, count: int, moving: int) -> _AgentMemory:
    fractions = orthogonal_array(key, count, problem.size, problem.dtype)
    x = problem.clip(problem.lower * (1 - fractions) + problem.upper * fractions)
    x = x if problem.x0 is None else jnp.asarray(x).at[0].set(problem.clip(problem.x0))
    fun = jax.vmap(problem.height)(x)
    rows = jnp.append(jnp.argmin(fun), jnp.arange(count))
    agents = Agent(
        x=x[rows],
        fun=fun[rows],
        search_range=jnp.full(count + 1, searches.FIRST_RANGE, x.dtype),
        resets=jnp.zeros(count + 1, jnp.int32),
        improved=jnp.zeros(count + 1, bool),
        move=jnp.zeros_like(x[rows]),
        seed=noise.bits(noise.seed_from(key, 1), count + 1),
    )
    merit = jnp.full(count + 1, 1e30, x.dtype)  # Every agent has its turn before any has a second.
    return _AgentMemory(agents, merit, _foreground(merit, moving), jnp.zeros((), jnp.int32), fun.min())


@compiled
def _begin_sweep(memory: _AgentMemory, due: Array) -> _Sweep:
    agents = jax.tree.map(lambda column: column[memory.moving], memory.agents)
    grades = jnp.zeros((len(memory.moving), _SEARCHES + 1), jnp.int32)
    return _Sweep(agents, grades, jnp.zeros((), jnp.int32), jnp.asarray(due))


@compiled
def _end_sweep(memory: _AgentMemory, sweep: _Sweep) -> tuple[_AgentMemory, Explored]:
    agents = jax.tree.map(lambda old, new: old.at[memory.moving].set(new), memory.agents, sweep.agents)
    merit = jnp.asarray(memory.merit).at[memory.moving].set(sweep.grades[:, -1].astype(memory.merit.dtype))
    steps = jnp.full(len(memory.moving), sweep.steps)
    found = Explored(sweep.agents.x, sweep.agents.fun, {"steps": steps, "fun_evals": 2 * steps})
    return memory._replace(agents=agents, merit=merit), found


@compiled
def _advance(problem: FlatProblem, sweep: _Sweep, passes: int, resolution: float) -> _Sweep:
    """Some of the steps of a round: few enough that the clock is heeded."""
    lanes, total = len(sweep.grades), (_SEARCHES + passes) * (problem.size + 1)
    work = 2 * lanes * (problem.functions.program.work() + 8 * problem.size)
    end = jnp.minimum(sweep.steps + max(1, _WORK_PER_CALL // work), total)

    def step(sweep: _Sweep) -> _Sweep:
        number, place = lax.div(sweep.steps, np.int32(problem.size + 1)), sweep.steps % (problem.size + 1)
        chosen = jnp.where(number < _SEARCHES, number, jnp.argmax(sweep.grades[:, :_SEARCHES], axis=1))
        chosen = jnp.where(np.arange(lanes) == 0, searches.ONE_VARIABLE, chosen)
        agents, earned = jax.vmap(searches.step, (None, 0, 0, None, None, None))(
            problem, sweep.agents, chosen, place, sweep.agents.fun.min(), resolution
        )
        column = np.arange(_SEARCHES + 1) == jnp.minimum(number, _SEARCHES)
        return _Sweep(agents, sweep.grades + earned[:, None] * column, sweep.steps + 1, sweep.unfinished)

    sweep = lax.while_loop(lambda sweep: sweep.steps < end, step, sweep)
    return sweep._replace(unfinished=sweep.steps < total)
