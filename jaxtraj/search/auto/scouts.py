"""Other methods, which find starts where restarts do not. Each is imported and compiled only if reached."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj.backend.compiling import compiled
from jaxtraj.base import noise
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.engine.choice import Prices
from jaxtraj.engine.control import current_watch, unheard
from jaxtraj.engine.descend import descend
from jaxtraj.search.auto import proposals
from jaxtraj.search.auto.effort import OPEN
from jaxtraj.search.auto.finds import Find
from jaxtraj.search.auto.ledger import Ledger
from jaxtraj.search.auto.pool import FEASIBLE, Pool
from jaxtraj.search.auto.proposals import Round
from jaxtraj.symbolic.opaque.parts import calls

_SECONDS_TO_COMPILE = 3  # Nothing cuts compiling short.
_LEAST_FOR_SWEEPS = 40  # With fewer variables, restarts are done before the trajectories have compiled.
_MOST_SWEEP_WORK = 1e7  # Numbers computed in one sweep over the variables, of which there are thousands.
_MOST_NEIGHBOUR_WORK = 4e9  # Numbers computed in one call: about a second.
_MOST_VARIABLES, _MOST_WORK = 1000, 5e6  # For hops and evolution, which take a great many values.
_VARIABLES_TO_EVOLVE = range(5, 201)  # Restarts do for fewer, and more make the covariance dear.
_RUGGED_DOUBT = 0.5  # More than this says that most starts end on a minimum of their own.
_CAUTION = 2  # The time left must cover so many times the estimate of an explorer's compiling.
_ROUNDS_A_TURN = 3  # An explorer's turn is at least as long as so many rounds.
_STRETCH = 16  # Of the turns of hops that have gained, given a time limit. Restarts then add little.
_LULL = 0.5  # Of a turn with no further gain, after which a gain is handed over.
_TO_CONFIRM = 0.5  # Of a turn, which is left before the time limit for the round to confirm a gain.
_LEAST_GAIN = 0.01  # Of the margin. The minima of a large cluster lie closer together than that.


@dataclasses.dataclass
class _Explorer:
    """A scout that goes on, at each turn, from where it was."""

    finds: Iterator[Find]
    seconds: float  # Of a turn.
    seconds_to_compile: float = 0
    stretch: float = 1  # Of its turns, once it has gained.
    has_gained: bool = False
    misses: int = 0  # Turns in a row without a gain.


class Scouts:
    """Decides when another method runs, and counts its work. Only outside `jit`."""

    def __init__(self, problem: FlatProblem, key: Array) -> None:
        self._problem, self._key, self._sweeps_pay = problem, key, _suits_sweeps(problem)
        stages = ("hop_runs", "evolution_runs", "trajectory_runs", "neighbour_runs")
        self._counts: dict[str, int] = dict.fromkeys((*stages, "fun_evals", "grad_evals"), 0)
        self._explorers: list[_Explorer] | None = None
        self._record = np.inf  # The least value that an explorer has reported, or the pool has held.

    def stats(self) -> dict[str, Any]:
        """The counts, as arrays."""
        return {name: np.asarray(count) for name, count in self._counts.items()}

    def improve(self, round_: Round, ledger: Ledger) -> Round:
        """The round of restarts, with some of them moved to a scout's points if one is due."""
        problem, watch = self._problem, current_watch()
        # A scout takes thousands of values, and those of a black box are dear.
        if ledger.kind() != OPEN or watch.compile is False or calls(problem.functions.program):
            return round_
        may_compile = watch.seconds_left() >= _SECONDS_TO_COMPILE
        if may_compile and len(problem.integers) == problem.size and ledger.rounds % 3 == 2 and ledger.quiet:
            return self._neighbours(round_, ledger.pool)
        is_rare = ledger.hits <= 1 or ledger.doubt > _RUGGED_DOUBT
        is_rugged = ledger.varied and (is_rare or watch.seconds_left() < np.inf)
        if problem.integers or not is_rugged or ledger.pool.tier[1] != FEASIBLE:
            return round_
        if self._explorers is None:
            self._explorers = self._suited(ledger)
        if may_compile and self._sweeps_pay and is_rare:
            return self._trajectories(round_, ledger.pool, jax.random.fold_in(self._key, ledger.rounds))
        return self._explored(round_, ledger)

    def _suited(self, ledger: Ledger) -> list[_Explorer]:
        from jaxtraj.search.auto import blocks, evolution, hopping

        problem, pool, explorers = self._problem, ledger.pool, []
        if problem.size > _MOST_VARIABLES or problem.functions.program.work() > _MOST_WORK:
            return []
        random = np.random.default_rng(noise.seed_from(self._key, np.int32(-(2**31))))
        with np.errstate(all="ignore"):
            places = blocks.blocks_of(problem, pool.x[0], random)
        # Blocks of one variable may be points on a line, but any sum of like terms has them too.
        has_wide_blocks = places is not None and places.shape[1] > 1
        self._sweeps_pay &= not has_wide_blocks
        if not (has_wide_blocks or problem.rows) and problem.size in _VARIABLES_TO_EVOLVE:
            explorers.append(_Explorer(evolution.evolutions(problem, pool, random), evolution.SECONDS_A_TURN))
        is_timed = current_watch().seconds_left() < np.inf
        if places is not None and (has_wide_blocks or is_timed):
            finds = hopping.hops(problem, places, pool, ledger.runs.take(ledger.runs.best()), random)
            compiling = hopping.seconds_to_compile(problem)
            stretch = _STRETCH if has_wide_blocks and is_timed else 1
            explorers.append(_Explorer(finds, hopping.SECONDS_A_TURN, compiling, stretch))
        return explorers

    def _explored(self, round_: Round, ledger: Ledger) -> Round:
        """A turn of the explorer that has missed least. With no time limit, its first miss is its last."""
        left = current_watch().seconds_left()
        able = [
            explorer
            for explorer in self._explorers or []
            if left > _CAUTION * explorer.seconds_to_compile and (left < np.inf or not explorer.misses)
        ]
        if not able:
            return round_
        explorer = min(able, key=lambda explorer: explorer.misses)
        a_round = Prices.of(self._problem).compiled_step * ledger.counts["steps"] / ledger.rounds
        best = self._turn(explorer, max(explorer.seconds, _ROUNDS_A_TURN * a_round), ledger.pool)
        explorer.misses = explorer.misses + 1 if best is None else 0
        if best is None:
            return round_
        explorer.has_gained = True
        return proposals.confirming(round_, best)

    def _turn(self, explorer: _Explorer, seconds: float, pool: Pool) -> np.ndarray | None:
        """A better point than any so far, if the explorer finds one."""
        watch, self._record = current_watch(), min(self._record, pool.value[0])
        best, left = None, seconds * (explorer.stretch if explorer.has_gained else 1)
        while left > 0 and watch.seconds_left() > _TO_CONFIRM * explorer.seconds and not watch.should_stop():
            with np.errstate(all="ignore"):  # The function may be undefined at some points.
                find, explorer.seconds_to_compile = next(explorer.finds), 0
            for name, count in find.counts.items():
                self._counts[name] += count
            left -= find.seconds
            if find.value < self._record - _LEAST_GAIN * pool.margin[0]:
                best, self._record, left = find.x, find.value, _LULL * seconds
        return best

    def _trajectories(self, round_: Round, pool: Pool, key: Array) -> Round:
        """Multiple trajectory search: a restart mends about one variable, and a sweep tries them all."""
        from jaxtraj.search.multiple_trajectory.method import DEFAULTS, MultipleTrajectorySearch

        current_watch().compiled = True
        with unheard():
            method = MultipleTrajectorySearch(local=None).with_defaults(**DEFAULTS)
            found = method.search(self._problem.replace(x0=pool.x[0]), key)
        x, fun = np.asarray(found.runs.x), np.asarray(found.runs.fun)
        best = np.argsort(fun)[: 1 + len(round_.starts) // 8]
        self._sweeps_pay = bool(fun[best[0]] < pool.value[0] - pool.margin[0])
        self._counts["trajectory_runs"] += int(np.isfinite(fun).sum())
        self._counts["fun_evals"] += int(found.stats["fun_evals"])
        return proposals.replaced(self._problem, round_, x[best], np.isfinite(fun[best]))

    def _neighbours(self, round_: Round, pool: Pool) -> Round:
        """The discrete Lagrangian method, on rows of one size, and one more that asks for a better value."""
        from jaxtraj.local.discrete_lagrangian import DiscreteLagrangian

        problem = self._problem
        work = round_.starts.size * 2 * (problem.functions.program.work() + problem.size)
        steps = int(min(1000, _MOST_NEIGHBOUR_WORK / work))
        if steps < 50:
            return round_
        sizes, target = _sizes_and_target(problem, pool)

        def scaled(x: Array) -> tuple[Array, Array]:
            fun, rows = problem.values(x)
            return fun / sizes[0], jnp.append(fun - target, rows) / sizes

        rescaled = problem.with_functions(scaled, problem.inequalities + 1)
        runs = jax.device_get(descend(DiscreteLagrangian(max_steps=steps), rescaled, round_.starts))
        self._counts["neighbour_runs"] += len(runs.x)
        self._counts["fun_evals"] += int(runs.counts["fun_evals"].sum())
        return proposals.replaced(problem, round_, runs.x, runs.feasible)


def _suits_sweeps(problem: FlatProblem) -> bool:
    is_box = not (problem.rows or problem.integers) and np.isfinite([problem.lower, problem.upper]).all()
    is_cheap = problem.size * problem.functions.program.work() <= _MOST_SWEEP_WORK
    return bool(is_box and is_cheap and problem.size >= _LEAST_FOR_SWEEPS)


@compiled
def _sizes_and_target(problem: FlatProblem, pool: Pool) -> tuple[Array, Array]:
    """How much a unit move typically changes the objective and each row, and a value just below the best."""
    from jaxtraj.local.discrete_lagrangian import neighbours

    values = jnp.column_stack(jax.vmap(problem.values)(neighbours(problem, pool.x[0])))
    changes = jnp.nan_to_num(jnp.abs(values - values[0]), posinf=0.0)
    sizes = changes.sum(0) / jnp.maximum(jnp.sum(changes > 0, axis=0), 1).astype(changes.dtype)
    sizes = jnp.where(sizes > 0, sizes, 1)
    # A much smaller gain would hardly raise its row's multiplier.
    target = pool.value[0] - jnp.maximum(pool.margin[0], 0.1 * sizes[0])
    return sizes, jnp.where(pool.tier[0] == FEASIBLE, target, float(jnp.finfo(target.dtype).max) ** 0.25)
