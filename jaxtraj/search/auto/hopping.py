"""Basin hopping in several funnels at once, by moves of whole blocks."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxtraj.core.evaluation import jacobian_at
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.runs import FlatRuns
from jaxtraj.core.status import Status
from jaxtraj.engine.compiled_runs import run_compiled
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.jobs import Jobs
from jaxtraj.engine.loop import Ends
from jaxtraj.search.auto.finds import Find
from jaxtraj.search.auto.moves import TRIALS, Moves
from jaxtraj.search.auto.pool import FEASIBLE, Pool
from jaxtraj.search.auto.quasi_newton import QuasiNewton, merits

SECONDS_A_TURN = 2
_FUNNELS = 8
_HOPS = TRIALS // _FUNNELS  # Of each in a generation. So `merits` has one shape, and is compiled once.
_PATIENCE = 4  # Hops a block without a gain, after which a funnel is left.
_MOST_STEPS = 5000
_PRECISION = 2e-6  # Of a descent, as a share of the usual gap between minima.
_LEAST_GAIN = 300  # Precisions.
_REACH = 0.3  # Spacings, of one step of a descent.
_OVERLAP = 0.05  # Spacings by which the rows give way at first, so that blocks can slip past each other.


def hops(
    problem: FlatProblem, places: np.ndarray, pool: Pool, leader: FlatRuns, random: np.random.Generator
) -> Iterator[Find]:
    """Each funnel keeps the best of its hops if that is lower. One that has long gained nothing is melted."""
    problem, funnels, known = problem.replace(x0=None), np.arange(_FUNNELS), pool.tier == FEASIBLE
    moves, gap = Moves(problem, places, pool.x[0], random), _gap(pool.value[known], 0) or 1.0
    descent, record = _descent(problem, leader, pool.value[0], moves, gap), pool.value[0]
    x, value = pool.x[funnels % known.sum()], pool.value[funnels % known.sum()]
    value[known.sum() :], idle = np.inf, np.zeros(_FUNNELS, int)
    while True:
        value[idle > _PATIENCE * len(places)] = np.inf
        starts, trials = zip(
            *(
                moves.hop(x[i], descent.stiffness) if value[i] < np.inf else (moves.melted(x[i]), 0)
                for i in funnels.repeat(_HOPS)
            )
        )
        ends, estimates = _minima(descent, problem, np.array(starts), value.repeat(_HOPS))
        values = np.where((ends.status == Status.converged) | (problem.rows == 0), estimates, np.inf)
        best = funnels * _HOPS + values.reshape(_FUNNELS, _HOPS).argmin(1)
        least_gain = _LEAST_GAIN * descent.precision
        gains = values[best] < value - least_gain
        x[gains], value[gains] = ends.x[best[gains]], values[best[gains]]
        idle = np.where(gains, 0, idle + _HOPS)

        lowest, steps = values.argmin(), int(ends.steps.sum())
        counts = {"hop_runs": len(starts), "fun_evals": steps + sum(trials), "grad_evals": steps}
        yield Find(ends.x[lowest], values[lowest], counts["fun_evals"] * _seconds_a_step(problem), counts)
        if values[lowest] < record - least_gain:  # The first minima may be nothing like the good ones.
            record, end = values[lowest], jax.tree.map(lambda column, row=lowest: column[row], ends)
            gap = _gap(np.maximum(estimates, record), least_gain) or gap
            moves = Moves(problem, places, end.x, random)
            descent = _descent(problem, end, record, moves, gap)


def seconds_to_compile(problem: FlatProblem) -> float:
    """An estimate, for `hops`."""
    return 3 + 0.03 * len(problem.functions.program)


def _seconds_a_step(problem: FlatProblem) -> float:
    return 1e-9 * (2000 + 30 * problem.size + 0.7 * problem.functions.program.work())


def _gap(values: np.ndarray, least: float) -> float:
    """How far the other minima usually lie above the best, or 0 if there are none."""
    others = values[np.isfinite(values) & (values > values.min() + least)]
    return float(np.median(others) - values.min()) if len(others) else 0


def _descent(
    problem: FlatProblem, good: FlatRuns | Ends, value: Any, moves: Moves, gap: float
) -> QuasiNewton:
    """A descent whose sizes suit the surroundings of a good minimum."""
    precision = max(_PRECISION * gap, np.finfo(problem.dtype).eps * abs(value))
    stiffness = _stiffness(problem, good, moves.spacing * moves.lengths, gap) if problem.rows else 1
    options = (moves.lengths, _REACH * moves.spacing, precision, stiffness)
    return QuasiNewton(*(np.asarray(each, problem.dtype) for each in options), max_steps=_MOST_STEPS)


def _stiffness(problem: FlatProblem, good: FlatRuns | Ends, spacings: np.ndarray, gap: float) -> float:
    """The weight under which the rows give way by `_OVERLAP`: to their multipliers, or if none to the gap."""
    slopes = np.nan_to_num(jacobian_at(problem, good.x)[1:])
    overlaps = _OVERLAP * np.linalg.norm(slopes * spacings, axis=1)
    pulls = np.zeros(problem.rows) if good.multipliers is None else abs(good.multipliers)
    if pulls @ overlaps > _PRECISION * gap:
        return pulls @ pulls / (pulls @ overlaps)
    return gap / (overlaps.max() or 1) ** 2


def _minima(
    descent: QuasiNewton, problem: FlatProblem, starts: np.ndarray, cutoffs: np.ndarray
) -> tuple[Any, np.ndarray]:
    """Where the descents end, and their values. One lane is as quick as many, and compiles sooner."""
    current_watch().compiled = True
    jobs = Jobs(starts, np.ones(len(starts), bool), cutoff=cutoffs)
    ends = jax.device_get(run_compiled(descent, problem, jobs, lanes=1, lane_step=_seconds_a_step(problem)))
    # The Lagrangian is off by only the square of the little that the rows are still violated.
    return ends, np.asarray(merits(problem, ends.x, ends.multipliers, descent.stiffness))
