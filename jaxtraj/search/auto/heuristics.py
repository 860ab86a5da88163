"""Primal heuristics: methods that find starts where restarts do not.

Each is imported and compiled only if the search gets to it.
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraj import backend
from jaxtraj.backend.compiling import compiled
from jaxtraj.base import noise
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.engine.choice import Prices
from jaxtraj.engine.control import current_watch, unheard
from jaxtraj.engine.descend import descend
from jaxtraj.search.auto import proposals
from jaxtraj.search.auto.candidate import Candidate
from jaxtraj.search.auto.effort import UNSURE
from jaxtraj.search.auto.pool import FEASIBLE, Pool
from jaxtraj.search.auto.proposals import Round
from jaxtraj.search.auto.state import SearchState
from jaxtraj.symbolic.opaque.parts import calls

_SECONDS_TO_COMPILE = 3  # Nothing cuts compiling short.
_LEAST_FOR_TRAJECTORIES = 40  # With fewer variables, restarts are done before the trajectories have compiled.
_MOST_SWEEP_WORK = 1e7  # Numbers computed in one sweep over the variables, of which there are thousands.
_MOST_NEIGHBOUR_WORK = 4e9  # Numbers computed in one call: about a second.
_MOST_VARIABLES, _MOST_WORK = 1000, 5e6  # For hops and evolution, which take a great many values.
_VARIABLES_TO_EVOLVE = range(5, 201)  # Restarts do for fewer, and more make the covariance costly.
_RUGGED = 0.5  # A `miss_probability` above this says that most starts end on a minimum of their own.
_TIME_TO_SPARE = 2  # The time left must cover so many times the estimate of a heuristic's compiling.
_ROUNDS_A_TURN = 3  # A heuristic's turn is at least as long as so many rounds.
_TURN_FACTOR = 16  # With a time limit, basin hopping's turns are so many times longer once it has gained.
_WAIT_AFTER_GAIN = 0.5  # A turn ends once this fraction of its length has passed since its last gain.
_TO_CONFIRM = (
    0.5  # This fraction of a usual turn is left before the time limit, for a round to confirm a gain.
)
_LEAST_GAIN = 0.01  # In margins of the value. The minima of a large cluster are closer than one margin.


@dataclasses.dataclass
class _Resumable:
    """A heuristic that goes on, at each turn, from where it was."""

    candidates: Iterator[Candidate]
    seconds: float  # Of a turn.
    seconds_to_compile: float = 0
    turn_factor: float = 1  # Its turns are so many times longer once it has gained.
    has_gained: bool = False
    failed_turns: int = 0  # Turns in a row without a gain.


class Heuristics:
    """Decides when each heuristic runs, and counts its work. Only outside `jit`."""

    def __init__(self, local: LocalMethod, problem: FlatProblem, key: Array) -> None:
        self._problem, self._key, self._trajectories_pay = problem, key, _suits_trajectories(problem)
        stages = ("hop_runs", "evolution_runs", "trajectory_runs", "neighbour_runs", "wide_runs")
        self._counts: dict[str, int] = dict.fromkeys((*stages, "fun_evals", "grad_evals"), 0)
        self._wide = _wide_rounds(local, problem, key)
        self._resumables: list[_Resumable] | None = None  # The others, once the problem has proved rugged.
        self._best_value = np.inf  # The least value that a heuristic has reported, or the pool has held.

    def stats(self) -> dict[str, np.ndarray]:
        """The counts, as arrays."""
        return {name: np.asarray(count) for name, count in self._counts.items()}

    def improve(self, round_: Round, state: SearchState) -> Round:
        """The round of restarts, with some of them moved to a heuristic's points if one is due."""
        problem, watch = self._problem, current_watch()
        # A heuristic takes thousands of values, and those of a black box are costly.
        if state.certainty() != UNSURE or watch.compile is False or calls(problem.functions.program):
            return round_
        may_compile = watch.seconds_left() >= _SECONDS_TO_COMPILE * backend.current().compile_time
        is_discrete = len(problem.integers) == problem.size
        if may_compile and is_discrete and state.rounds % 3 == 2 and state.idle_rounds:
            return self._neighbours(round_, state.pool)
        is_seldom_found = state.hits <= 1 or state.miss_probability > _RUGGED
        is_rugged = state.has_several_minima and (is_seldom_found or watch.seconds_left() < np.inf)
        has_two_feasible = state.pool.tier[1] == FEASIBLE
        if problem.integers or not (is_rugged and has_two_feasible):
            return self._next_turn(self._wide, round_, state)
        if self._resumables is None:
            self._resumables = self._suited(state)
        if may_compile and self._trajectories_pay and is_seldom_found:
            return self._trajectories(round_, state.pool, jax.random.fold_in(self._key, state.rounds))
        return self._next_turn(self._resumables + self._wide, round_, state)

    def _suited(self, state: SearchState) -> list[_Resumable]:
        from jaxtraj.search.auto import blocks, evolution, hopping

        problem, pool, heuristics = self._problem, state.pool, []
        if problem.size > _MOST_VARIABLES or problem.functions.program.work() > _MOST_WORK:
            return []
        random = np.random.default_rng(noise.seed_from(self._key, np.int32(-(2**31))))
        with np.errstate(all="ignore"):
            places = blocks.blocks_of(problem, pool.x[0], random)
        # Blocks of one variable may be points on a line, but any sum of like terms has them too.
        has_wide_blocks = places is not None and places.shape[1] > 1
        self._trajectories_pay &= not has_wide_blocks
        if not (has_wide_blocks or problem.rows) and problem.size in _VARIABLES_TO_EVOLVE:
            heuristics.append(
                _Resumable(evolution.evolutions(problem, pool, random), evolution.SECONDS_A_TURN)
            )
        is_timed = current_watch().seconds_left() < np.inf
        if places is not None and (has_wide_blocks or is_timed):
            candidates = hopping.hops(problem, places, pool, state.runs.take(state.runs.best()), random)
            compiling = hopping.seconds_to_compile(problem)
            turn_factor = _TURN_FACTOR if has_wide_blocks and is_timed else 1
            heuristics.append(_Resumable(candidates, hopping.SECONDS_A_TURN, compiling, turn_factor))
        return heuristics

    def _next_turn(self, heuristics: list[_Resumable], round_: Round, state: SearchState) -> Round:
        """A turn of the heuristic that has failed least. With no time limit, one failure retires it."""
        left = current_watch().seconds_left()
        able = [
            heuristic
            for heuristic in heuristics
            if left > _TIME_TO_SPARE * heuristic.seconds_to_compile
            and (left < np.inf or not heuristic.failed_turns)
        ]
        if not able:
            return round_
        heuristic = min(able, key=lambda heuristic: heuristic.failed_turns)
        a_round = Prices.of(self._problem).compiled_step * float(state.counts["steps"] / state.rounds)
        best = self._turn(heuristic, max(heuristic.seconds, _ROUNDS_A_TURN * a_round), state.pool)
        heuristic.failed_turns = heuristic.failed_turns + 1 if best is None else 0
        if best is None:
            return round_
        heuristic.has_gained = True
        return proposals.confirming(round_, best)

    def _turn(self, heuristic: _Resumable, seconds: float, pool: Pool) -> Array | None:
        """A better point than any so far, if the heuristic finds one."""
        watch = current_watch()
        self._best_value = min(self._best_value, pool.value[0] if pool.tier[0] == FEASIBLE else np.inf)
        best, left = None, seconds * (heuristic.turn_factor if heuristic.has_gained else 1)
        while left > 0 and watch.seconds_left() > _TO_CONFIRM * heuristic.seconds and not watch.should_stop():
            with np.errstate(all="ignore"):  # The function may be undefined at some points.
                candidate, heuristic.seconds_to_compile = next(heuristic.candidates), 0
            for name, count in candidate.counts.items():
                self._counts[name] += count
            left -= candidate.seconds
            if candidate.value < self._best_value - _LEAST_GAIN * pool.margin[0]:
                best, self._best_value, left = candidate.x, candidate.value, _WAIT_AFTER_GAIN * seconds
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
        self._trajectories_pay = bool(fun[best[0]] < pool.value[0] - pool.margin[0])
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


def _wide_rounds(local: LocalMethod, problem: FlatProblem, key: Array) -> list[_Resumable]:
    """Only on an accelerator, and with a time limit. They compile for longer than most searches last."""
    is_wanted = backend.current().widening > 1 and current_watch().seconds_left() < np.inf
    if not is_wanted or problem.integers or local.suited_to(problem).needs_host(problem):
        return []
    from jaxtraj.search.auto import wide

    return [
        _Resumable(wide.wide_rounds(local, problem, key), wide.SECONDS_A_TURN, Prices.of(problem).compiling)
    ]


def _suits_trajectories(problem: FlatProblem) -> bool:
    is_box = not (problem.rows or problem.integers) and np.isfinite([problem.lower, problem.upper]).all()
    is_cheap = problem.size * problem.functions.program.work() <= _MOST_SWEEP_WORK
    return bool(is_box and is_cheap and problem.size >= _LEAST_FOR_TRAJECTORIES)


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
