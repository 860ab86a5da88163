"""How much work a problem gets. This reads its structure and never the clock, so a key has one answer."""

from typing import NamedTuple

import numpy as np

from jaxtraj import backend
from jaxtraj.base.trees import Array
from jaxtraj.core.flat import FlatProblem
from jaxtraj.core.method import LocalMethod
from jaxtraj.core.sparse import is_sparse
from jaxtraj.engine.choice import Prices
from jaxtraj.engine.control import current_watch
from jaxtraj.engine.host_loop import Work
from jaxtraj.expressions.tape import tape_of
from jaxtraj.symbolic.opaque.parts import calls

ONE_MINIMUM, CONFIDENT, UNSURE = range(3)  # See `SearchState.certainty`.
_USUAL_STEPS = 40  # Of a slow local run, which its whole round waits for. The mean is half of that.
_STARTS_TO_CONFIRM = 512  # A confident search that has seen several minima stops after so many gain nothing.
_STARTS_IF_TIMED = 4096  # The same, with a time limit.
_NO_LIMIT = 2**31 - 1
_SECONDS_A_ROUND, _FEWEST_STARTS = 0.05, 32  # On the host. Fewer starts could hardly make a search confident.


class Effort(NamedTuple):
    """The size of a round, and when to stop."""

    starts: int
    patience: Array  # Rounds without a gain, for each certainty.
    rounds: np.int32
    steps: np.float32  # Of a usual round. One that takes several times as many counts as several.

    @classmethod
    def of(
        cls,
        problem: FlatProblem,
        local: LocalMethod,
        starts: int | None,
        rounds: int | None,
        staged: bool,
        has_time_limit: bool,
    ) -> "Effort":
        """The effort for a problem, where the user's `starts` and `rounds` do not say."""
        # Only a round that is sure to be compiled can count on an accelerator. A trace may be one instance of
        # very many, which fill the device already.
        where = backend.current() if not staged and current_watch().compile else backend.CPU
        seconds, widening = _seconds_a_start(problem) / where.speed, where.widening
        # With no time limit, a search should be over before compiling would pay. So it has the host's prices.
        one_at_a_time = not staged and local.needs_host(problem)  # Then `x0` is a round, and answers early.
        may_compile = staged or widening > 1 or one_at_a_time or (has_time_limit and not problem.integers)
        prices = Prices(0, 0, 0, 0) if may_compile else Prices.of(problem)
        if starts is None and one_at_a_time and not problem.integers:
            starts = 1
        if starts is None:  # At most a second of compiled work, and a moment on the host, in powers of two.
            fewest = 4 if problem.integers or calls(problem.functions.program) else 1
            in_a_second = 2 ** int(np.log2(max(1 / seconds, fewest)))
            host_overhead = prices.lost_on_host(Work(0, int(_USUAL_STEPS / 2 * _relaxations(problem))))
            in_a_moment = 2 ** int(np.log2(max(_SECONDS_A_ROUND / (seconds + host_overhead), _FEWEST_STARTS)))
            most = local.lanes(problem) * (1 if staged else 4 * widening)
            starts = int(min(in_a_second, most, in_a_moment if host_overhead else most))
        steps = starts * _USUAL_STEPS * _relaxations(problem)
        seconds = (
            starts * seconds
            + steps / starts * where.step_latency
            + prices.lost_on_host(Work(int(steps / starts), int(steps / 2)))
        )
        affordable = int((8 if problem.integers else 3) / seconds)  # The rounds in so many seconds.
        patience = min(affordable, 8 if staged else 16)
        if has_time_limit:  # The patiences are for ONE_MINIMUM, CONFIDENT and UNSURE.
            patiences = [patience // 4, max(2 * patience, _STARTS_IF_TIMED // starts, 2), _NO_LIMIT]
        else:
            patiences = [
                patience // 16 if staged else min(patience // 4, 1),
                min(patience // 4, -(-_STARTS_TO_CONFIRM // starts)),
                min(affordable, 8 if staged else 32),
            ]
        if has_master(problem, local, staged):  # Its turns are not alike, so it counts their work itself.
            patiences[-1] = _NO_LIMIT
        if rounds is None:
            rounds = min(8 * patiences[-1] + 1, _NO_LIMIT)
        else:
            patiences[-1] = rounds = min(rounds, _NO_LIMIT)
            steps = np.inf
        return cls(starts, np.array(patiences, np.int32), np.int32(rounds), np.float32(steps))


def has_master(problem: FlatProblem, local: LocalMethod, staged: bool) -> bool:
    """Whether the dives take turns with `search.integers`. That takes many values, which must be cheap."""
    return bool(problem.integers) and not (staged or local.takes_integers or calls(problem.functions.program))


def usual_steps(problem: FlatProblem, starts: int) -> np.ndarray:
    """Of each run of a round."""
    return np.full(starts, int(_USUAL_STEPS / 2 * _relaxations(problem)))


def seconds_of(problem: FlatProblem, steps: Array) -> float:
    """Roughly what a round takes on the host, from the steps of each run."""
    prices = Prices.of(problem)
    return prices.group_step * int(steps.max()) + prices.lane_step * int(steps.sum())


def seconds_to_read(problem: FlatProblem) -> float:
    """Roughly what it takes to make interval expressions of the functions. Nothing cuts that short."""
    program = problem.functions.program
    return 2e-5 * program.work() + 1e-3 * program.repeats()


def _seconds_a_start(problem: FlatProblem) -> float:
    """Roughly what `InteriorFlow` takes on one core: 40 steps of linear algebra and derivatives."""
    size, program = problem.size, problem.functions.program
    if is_sparse(problem.functions):  # Three times the usual steps, since most starts are far from the rows.
        step = 2e-3 + 2e-6 * (size + problem.rows) + 3e-8 * program.work()
        return 3 * _USUAL_STEPS * step * _relaxations(problem)
    passes = 5 if size <= 1000 and tape_of(program) else 2 * min(size + 2, 50)
    step = 1e-9 * (20 * min(size, 1000) ** 2 + passes * (program.work() + size))
    step += sum(call.source.seconds_a_gradient(size) for call in calls(program))
    return _USUAL_STEPS * step * _relaxations(problem)


def _relaxations(problem: FlatProblem) -> float:
    """About how many local solves one start takes, which with integers is a dive."""
    return 1 + min(len(problem.integers), 64) / 4
