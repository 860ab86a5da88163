"""When a search with a time limit gives the prover a turn.

`proofs` imports this package, so `api` hands the prover in.
"""

import time
from collections.abc import Callable
from typing import Protocol

import numpy as np

from jaxtraj.core.flat import FlatProblem, Tolerances
from jaxtraj.core.solution import Solution
from jaxtraj.core.status import Status
from jaxtraj.engine.control import current_watch, watching
from jaxtraj.search.auto.effort import ONE_MINIMUM, seconds_to_read
from jaxtraj.search.auto.state import SearchState
from jaxtraj.symbolic.opaque.parts import calls

_SHARE, _SECONDS = 0.1, (0.3, 5)  # The prover's share of the time limit, and the least and most seconds.
_MOST_VARIABLES = 50  # Beyond these a proof is seldom cheap.
_SHARE_TO_READ = 0.2  # Of its time, the most that reading the functions may take.
_TIME_TO_SPARE = 3  # The time left must be so many budgets, since checking a proof cannot be cut short.


class Proving(Protocol):
    """What the search needs of a `proofs.attempt.ProofAttempt`, which documents each method."""

    def follow(self, x: np.ndarray, value: float, /) -> None: ...  # noqa: D102
    def advance(self) -> bool: ...  # noqa: D102
    def new_point(self) -> np.ndarray | None: ...  # noqa: D102
    def is_closed(self) -> bool: ...  # noqa: D102
    def added_to(self, solution: Solution, /) -> Solution: ...  # noqa: D102


class ProofSchedule:
    """After a round with no gain the prover runs, until it has had as long as the search, or its budget.

    Attributes:
        better_point: A better point that the prover has just met, or None.
    """

    def __init__(self, make_attempt: Callable[[Tolerances], Proving], time_limit: float) -> None:
        self._make_attempt, self._time_limit, self._attempt = make_attempt, time_limit, None
        self._began, self._spent, self._has_given_up, self._has_proof = time.monotonic(), 0.0, False, False
        self.better_point: np.ndarray | None = None

    def take_turn(self, problem: FlatProblem, state: SearchState) -> bool:
        """Run the prover if it is due. Returns whether it has proved the search's best point optimal."""
        self.better_point, began, best = None, time.monotonic(), state.runs.take(state.runs.best())
        if self._has_given_up or best.status != Status.converged or state.certainty() == ONE_MINIMUM:
            return False
        budget = min(_SHARE * self._time_limit, _SECONDS[1])
        if not (_suits(problem, budget) and current_watch().seconds_left() > _TIME_TO_SPARE * budget):
            return False
        if current_watch().should_stop() or (self._attempt is None and not state.idle_rounds):
            return False
        try:
            attempt = self._attempt = self._attempt or self._make_attempt(problem.tolerances)
        except ValueError:  # The prover cannot read the functions.
            self._has_given_up = True
            return False
        # Only the end of the budget cuts a piece of work short, which would weaken it.
        with watching(max(budget - self._spent, 0), compile=False), np.errstate(all="ignore"):
            attempt.follow(np.asarray(best.x, float), float(best.fun))
            searched = began - self._began - self._spent
            until = began + searched - self._spent  # By then both will have had the same time.
            while state.idle_rounds and time.monotonic() < until and attempt.advance():
                pass
            self.better_point, self._has_proof = attempt.new_point(), attempt.is_closed()
        self._spent += time.monotonic() - began
        return self._has_proof

    def concluded(self, solution: Solution) -> Solution:
        """The search's solution, with the proof if that is what stopped it."""
        return self._attempt.added_to(solution) if self._attempt and self._has_proof else solution


def _suits(problem: FlatProblem, seconds: float) -> bool:
    is_small = problem.size <= _MOST_VARIABLES and seconds_to_read(problem) <= _SHARE_TO_READ * seconds
    return seconds >= _SECONDS[0] and is_small and not calls(problem.functions.program)
