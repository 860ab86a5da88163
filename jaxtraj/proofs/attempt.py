"""A proof that is made in turns beside a search, whose best value is its cutoff."""

import jax
import numpy as np

from jaxtraj.base.trees import Array
from jaxtraj.core.flat import Tolerances
from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.engine.control import current_watch
from jaxtraj.proofs import conclusion
from jaxtraj.proofs.tree.prover import Prover, gap_of

_GAPS = {"float32": 1e-4, "float64": 1e-5}  # No wider than the share by which the search tells values apart.
_MOST_LAYERS = 100  # A pass over a deeper graph, as of a recurrence, is slow and cannot be interrupted.
# The prover hands over a point that gains this fraction of the gap. With less, the search's can be proven.
_GAP_TO_TELL = 0.04


class ProofAttempt:
    """It follows the search's best point, and hands over any better one that it meets."""

    def __init__(self, problem: Problem, key: Array, tolerances: Tolerances) -> None:
        """Raises `ValueError` if the prover cannot read the functions, or they are too deep."""
        with np.errstate(all="ignore"):
            gap = gap_of(problem, _GAPS[np.dtype(problem.dtype).name], tolerances)
            self._problem, self._prover = problem, Prover(problem, gap, key, is_alone=False)
        self._finder, self._value, self._told = self._prover.finder, np.inf, np.inf
        self._x = np.zeros(0)
        if len(self._finder.contractor.layers) > _MOST_LAYERS:
            raise ValueError("The functions are too deep for a cheap proof.")

    def follow(self, x: np.ndarray, value: float) -> None:
        """Take the search's best point."""
        if value != self._value:
            self._x, self._value = x, value
            self._finder.accept(x)

    def advance(self) -> bool:
        """Do one more piece of work, if any is left that can help."""
        if self._prover.trees:
            return self._prover.advance()
        if not current_watch().should_stop():
            self._prover.begin()
        return bool(self._prover.trees)

    def new_point(self) -> np.ndarray | None:
        """A point that is better than the search's, and that has not been handed over yet."""
        finder = self._finder
        if min(self._value, self._told) - finder.value <= _GAP_TO_TELL * finder.gap.at(self._x):
            return None
        self._told = finder.value
        return finder.x

    def is_closed(self) -> bool:
        """Whether the bound is within the gap of the search's value."""
        return bool(self._prover.trees) and self._finder.gap.closes(self._x, self._value, self._prover.bound)

    def added_to(self, solution: Solution) -> Solution:
        """The search's solution with the bound and the certificate."""
        finder, sure = self._finder, jax.device_put(np.ones((), solution.confidence.dtype))
        with np.errstate(all="ignore"):
            proof = self._prover.proof()
        return conclusion.with_proof(solution, self._problem, proof, finder.gap, "", confidence=sure)
