"""A proof that is made in turns beside a search, whose best value is its cutoff."""

import jax
import numpy as np
from jax import Array

from jaxtraj.core.problem import Problem
from jaxtraj.core.solution import Solution
from jaxtraj.engine.control import current_watch
from jaxtraj.proofs import conclusion
from jaxtraj.proofs.tree.prover import Prover

_WIDEST_GAP = 1e-4  # That of `certify`.
_MOST_LAYERS = 100  # Nothing cuts the passes through more, as of a recurrence, short.
_GAP_TO_TELL = (
    0.04  # Of the gap. A smaller gain of the prover's does not keep the search's point from closing.
)


class Attempt:
    """Its gap is the search's own margin: that of `certify` would pass any minimum of a small objective."""

    def __init__(self, problem: Problem, key: Array) -> None:
        """Raises `ValueError` if the prover cannot read the functions, or they are too deep."""
        with np.errstate(all="ignore"):
            self._problem, self._prover = problem, Prover(problem, _WIDEST_GAP, key, is_alone=False)
        self._finder, self._value, self._told = self._prover.finder, np.inf, np.inf
        if len(self._finder.contractor.layers) > _MOST_LAYERS:
            raise ValueError("The functions are too deep for a cheap proof.")

    def follow(self, x: np.ndarray, value: float, margin: float) -> None:
        """Take the search's best point, and how far another value may be and still count as the same."""
        if value != self._value:
            self._value, self._finder.gap = value, min(margin / max(1, abs(value)), _WIDEST_GAP)
            self._finder.accept(x, value)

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
        if conclusion.is_within(min(self._value, self._told), finder.value, _GAP_TO_TELL * finder.gap):
            return None
        self._told = finder.value
        return finder.x

    def is_closed(self) -> bool:
        """Whether the bound is within the gap of the search's value."""
        prover = self._prover
        is_within = bool(prover.trees) and conclusion.is_within(self._value, prover.bound, self._finder.gap)
        return is_within and not prover.loosen()

    def added_to(self, solution: Solution) -> Solution:
        """The search's solution with the bound and the certificate."""
        finder, sure = self._finder, jax.device_put(np.ones((), solution.confidence.dtype))
        with np.errstate(all="ignore"):
            proof = self._prover.proof()
        return conclusion.with_proof(
            solution, self._problem, finder.flat, proof, _WIDEST_GAP, "", confidence=sure
        )
