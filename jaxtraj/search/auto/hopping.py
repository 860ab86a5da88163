"""Basin hopping by moves of whole blocks, in several independent chains.

A chain holds one minimum. A *hop* disturbs that, and descends to another.
"""

from collections.abc import Iterator

import jax
import numpy as np

from jaxtraj import backend
from jaxtraj.base.trees import Array
from jaxtraj.core.evaluation import jacobian_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.status import Status
from jaxtraj.engine.compiled_runs import run_compiled
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.jobs import Jobs
from jaxtraj.engine.loop import Ends
from jaxtraj.search.auto.candidate import Candidate
from jaxtraj.search.auto.moves import TRIALS, Moves
from jaxtraj.search.auto.pool import FEASIBLE, Pool
from jaxtraj.search.auto.quasi_newton import QuasiNewton, merits

SECONDS_A_TURN = 2
_CHAINS = 8  # The fewest. On a CPU a generation is `TRIALS` hops, and on an accelerator many times that.
_PATIENCE = 4  # Hops a block without a gain, after which a chain starts afresh.
_MOST_STEPS = 5000
_PRECISION = 2e-6  # Of a descent, as a fraction of the spread of the minima's values.
_LEAST_GAIN = 300  # Times that precision.
_REACH = 0.3  # The longest step of a descent, in the blocks' spacings.
_OVERLAP = 0.05  # Spacings by which rows may be violated at first, so that blocks can slip past each other.


def hops(
    problem: FlatProblem, places: np.ndarray, pool: Pool, best_run: FlatRuns, random: np.random.Generator
) -> Iterator[Candidate]:
    """Each chain takes the best of its hops if that is lower. After many with no gain it starts afresh."""
    problem, known, where = problem.replace(x0=None), pool.tier == FEASIBLE, backend.current()
    fitting = where.lanes(TRIALS, lambda: problem.functions.program.work() * problem.dtype.itemsize)
    widening = int(np.clip(fitting // TRIALS, 1, where.widening))
    chains = np.arange(max(_CHAINS, widening))
    each = TRIALS * widening // len(chains)  # The hops of one chain in a generation.
    moves, spread = Moves(problem, places, pool.x[0], random), _spread(pool.value[known], 0) or 1.0
    descent, best_value = _descent(problem, best_run, pool.value[0], moves, spread), pool.value[0]
    x, value = (np.asarray(column)[chains % known.sum()] for column in (pool.x, pool.value))
    value[known.sum() :], idle = np.inf, np.zeros(len(chains), int)
    while True:
        value[idle > _PATIENCE * len(places)] = np.inf
        starts, trials = moves.hops(x.repeat(each, 0), np.isinf(value).repeat(each), descent.penalty)
        ends, estimates = _minima(descent, problem, starts, value.repeat(each))
        values = np.where((ends.status == Status.converged) | (problem.rows == 0), estimates, np.inf)
        best = chains * each + values.reshape(-1, each).argmin(1)
        least_gain = _LEAST_GAIN * descent.precision
        gains = values[best] < value - least_gain
        x[gains], value[gains] = ends.x[best[gains]], values[best[gains]]
        idle = np.where(gains, 0, idle + each)

        lowest, steps = values.argmin(), int(ends.steps.sum())
        counts = {"hop_runs": len(starts), "fun_evals": steps + trials, "grad_evals": steps}
        seconds = counts["fun_evals"] * _seconds_a_step(problem) + int(ends.steps.max()) * where.step_latency
        yield Candidate(ends.x[lowest], values[lowest], seconds, counts)
        if values[lowest] < best_value - least_gain:  # The first minima may be nothing like the good ones.
            best_value, end = values[lowest], jax.tree.map(lambda column, row=lowest: column[row], ends)
            spread = _spread(np.maximum(estimates, best_value), least_gain) or spread
            moves = Moves(problem, places, end.x, random)
            descent = _descent(problem, end, best_value, moves, spread)


def seconds_to_compile(problem: FlatProblem) -> float:
    """An estimate, for `hops`."""
    return (3 + 0.03 * len(problem.functions.program)) * backend.current().compile_time


def _seconds_a_step(problem: FlatProblem) -> float:
    return (
        1e-9 * (2000 + 30 * problem.size + 0.7 * problem.functions.program.work()) / backend.current().speed
    )


def _spread(values: Array, least: float | Array) -> float:
    """How far the other minima usually lie above the best, or 0 if there are none."""
    others = values[np.isfinite(values) & (values > values.min() + least)]
    return float(np.median(others) - values.min()) if len(others) else 0


def _descent(
    problem: FlatProblem, minimum: FlatRuns | Ends, value: Array, moves: Moves, spread: float
) -> QuasiNewton:
    """A descent whose sizes suit the surroundings of a good minimum."""
    precision = max(_PRECISION * spread, np.finfo(problem.dtype).eps * abs(value))
    penalty = _penalty(problem, minimum, moves.spacing * moves.lengths, spread) if problem.rows else 1
    options = (moves.lengths, _REACH * moves.spacing, precision, penalty)
    return QuasiNewton(*(np.asarray(each, problem.dtype) for each in options), max_steps=_MOST_STEPS)


def _penalty(problem: FlatProblem, minimum: FlatRuns | Ends, spacings: np.ndarray, spread: float) -> float:
    """The penalty that violates the rows by `_OVERLAP`, given their multipliers or else the spread."""
    slopes = np.nan_to_num(jacobian_at(problem, minimum.x)[1:])
    overlaps = _OVERLAP * np.linalg.norm(slopes * spacings, axis=1)
    multipliers = np.zeros(problem.rows) if minimum.multipliers is None else abs(minimum.multipliers)
    if multipliers @ overlaps > _PRECISION * spread:
        return multipliers @ multipliers / (multipliers @ overlaps)
    return spread / (overlaps.max() or 1) ** 2


def _minima(
    descent: QuasiNewton, problem: FlatProblem, starts: np.ndarray, cutoffs: Array
) -> tuple[Ends, np.ndarray]:
    """Where the descents end, and their values."""
    current_watch().compiled = True
    jobs = Jobs(starts, np.ones(len(starts), bool), cutoff=cutoffs)
    ends = jax.device_get(run_compiled(descent, problem, jobs, lane_step=_seconds_a_step(problem)))
    # The Lagrangian is off by only the square of the little that the rows are still violated.
    return ends, np.asarray(merits(problem, ends.x, ends.multipliers, descent.penalty))
